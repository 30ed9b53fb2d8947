# Whether a term's names may have meant something else to the fit than they do in R, as after
# log <- log10. Nothing that a fit stores is run to find out.

r_constants <- c("pi", "T", "F")

# `env` is the formula's environment, and `workspace` is the result of select_masking_objects().
is_masked <- function(x, env, workspace) {
  if (!is.call(x) || !is.environment(env)) return(FALSE)
  names <- unique(c(list_called_names(x), r_constants[r_constants %in% all.vars(x)]))
  any(vapply(names, is_name_masked, NA, env, workspace))
}

# Return the functions that `x` calls by unqualified name. A name like base::log cannot be masked.
list_called_names <- function(x, depth = 1) {
  if (!is.call(x) || depth >= max_expression_depth) return(NULL)
  x <- as.list(unclass(x))
  c(if (is.name(x[[1]])) as.character(x[[1]]), unlist(lapply(x[-1], list_called_names, depth + 1)))
}

is_name_masked <- function(name, env, workspace) {
  standard_value <- get_standard_value(name)
  if (is.null(standard_value)) return(FALSE)
  mode <- if (name %in% r_constants) "any" else "function"
  while (!is_session_environment(env)) {
    if (exists(name, env, inherits = FALSE)) {
      if (bindingIsActive(name, env)) return(TRUE)
      # Unlike get(), this gives a promise's code and does not run it.
      value <- do.call(substitute, list(as.name(name), env))
      if (mode == "any" || is.function(value) || is.language(value)) {
        return(is_redefined(value, standard_value))
      }
    }
    env <- parent.env(env)
  }
  value <- if (name %in% names(workspace)) workspace[[name]] else get0(name, env, mode)
  !is.null(value) && is_redefined(value, standard_value)
}

get_standard_value <- function(name) {
  for (package in standard_packages) {
    value <- asNamespace(package)[[name]]
    if (!is.null(value)) return(value)
  }
  NULL
}

# Packages such as terra turn R's functions into S4 generics, which keep them as default methods.
is_redefined <- function(value, standard_value) {
  !identical(value, standard_value) &&
    !(isS4(value) && any(attr(value, "package") %in% standard_packages))
}

# Return the objects of an .RData file that could mask a standard function or constant.
select_masking_objects <- function(objects) {
  objects[vapply(objects, is.function, NA) | names(objects) %in% r_constants]
}
