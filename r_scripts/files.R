# Reading and writing R's files, and finding the models in what they hold.

# Read `source`, a path or a file's bytes, and pass its contents to the function named `action`.
apply_to_file <- function(source, format, action, ...) {
  # R warns when it puts .GlobalEnv in place of an absent package, but no stored function is run.
  contents <- withCallingHandlers(read_objects(source, format), warning = function(w) {
    if (grepl(".GlobalEnv", conditionMessage(w), fixed = TRUE)) invokeRestart("muffleWarning")
  })
  get(action)(contents, ...)
}

read_objects <- function(source, format) {
  if (format == "rds") return(if (is.raw(source)) unserialize(source) else readRDS(source))
  if (is.raw(source)) {
    source <- rawConnection(source)
    on.exit(close(source))
  }
  objects <- new.env(parent = emptyenv())
  names <- load(source, envir = objects)
  structure(read_bindings(objects, names), is_workspace = TRUE)
}

write_file <- function(value, path) {
  # A full disk is only a warning when the connection closes.
  withCallingHandlers(saveRDS(value, path), warning = function(w) stop(conditionMessage(w)))
  NULL
}

is_plain_frame <- function(x) {
  "data.frame" %in% get_classes(x) && all(vapply(unclass(x), is.atomic, NA))
}

# Return every object in `x` of one of the space-separated `classes`, named by its path.
find_models <- function(x, classes, max_cells) {
  nodes <- search_models(x, strsplit(classes, " ", fixed = TRUE)[[1]])
  fits <- lapply(nodes, function(node) unwrap_fit(node$value))
  if (isTRUE(attr(x, "is_workspace"))) {
    fits <- lapply(fits, attach_workspace, select_masking_objects(x))
  }
  format_paths <- function(field) {
    make.unique(vapply(nodes, function(node) paste(node[[field]], collapse = "/"), ""), sep = "~")
  }
  list(
    names = format_paths("path"),
    plain_names = format_paths("plain_path"),
    is_enclosed = vapply(nodes, `[[`, NA, "is_enclosed"),
    traits = vapply(fits, function(fit) paste(list_traits(fit), collapse = ","), ""),
    classes = vapply(fits, function(fit) paste(get_classes(fit), collapse = " "), ""),
    families = vapply(fits, get_family_name, ""),
    fits = lapply(fits, make_handle),
    top = get_classes(x)[1],
    parts = if (length(fits) == 1) try_extract_parts(fits[[1]], max_cells)
  )
}

attach_workspace <- function(fit, objects) {
  if (typeof(fit) == "list") attr(fit, "workspace") <- objects
  fit
}

# Extract a single model's parts early, to save a call. On failure, that call reports the error.
try_extract_parts <- function(fit, max_cells) {
  if (!get_classes(fit)[1] %in% c("glm", "lm")) return(NULL)
  tryCatch(suppressWarnings(extract_model_parts(fit, max_cells)), error = function(e) NULL)
}

# Search lists and environments depth first, with an explicit stack, so that no depth overflows.
search_models <- function(x, classes) {
  stack <- list(list(value = x, is_enclosed = FALSE))
  stack_size <- 1
  visited <- new.env(parent = emptyenv())
  models <- list()
  while (stack_size > 0) {
    node <- stack[[stack_size]]
    is_match <- is_model(node$value, classes)
    if (is_match) models[[length(models) + 1]] <- node
    # mice's mira holds an ordinary fit for each imputation.
    children <- if (!is_match || "mira" %in% get_classes(node$value)) list_children(node, visited)
    stack[stack_size - 1 + seq_along(children)] <- rev(children)
    stack_size <- stack_size - 1 + length(children)
  }
  models
}

# An unforced promise is reported as a model if its code mentions a function that returns one.
is_model <- function(x, classes) {
  if (identical(get_classes(x), "unforced_promise")) {
    return(any(all.names(get_component(x, "code")) %in% c(classes, "glm.nb", "update", "readRDS")))
  }
  any(get_classes(x) %in% c(classes, "workflow", "model_fit", "train"))
}

# A model in a frame's list column has two paths: by its row's groups, and by plain position.
# A node is enclosed if it is inside an environment or a mira, or is an unforced promise.
list_children <- function(node, visited) {
  x <- node$value
  if (typeof(x) == "S4") x <- attr(x, ".xData") # The environment of a reference class object.
  is_enclosed <- node$is_enclosed || typeof(x) == "environment" || "mira" %in% get_classes(x)
  if (typeof(x) == "environment") x <- visit_environment(x, visited)
  if (typeof(x) != "list") return(NULL)
  row_groups <- if ("data.frame" %in% get_classes(x)) format_group_names(x)
  x <- unclass(x)
  keys <- get_keys(x)
  groups <- node[["groups"]]
  labels <- if (is.null(names(x)) && length(groups) == length(x)) groups else keys
  lapply(which(vapply(x, typeof, "") %in% c("list", "environment", "S4")), function(i) {
    list(value = x[[i]], path = c(node[["path"]], labels[i]),
         plain_path = c(node[["plain_path"]], keys[i]), groups = row_groups,
         is_enclosed = is_enclosed || identical(get_classes(x[[i]]), "unforced_promise"))
  })
}

# Return the bindings of `env` on its first visit only, because environments can form cycles.
visit_environment <- function(env, visited) {
  address <- format.default(env)
  if (is_session_environment(env) || !is.null(visited[[address]])) return(NULL)
  visited[[address]] <- TRUE
  read_bindings(env)
}

# Label each row by dplyr's grouping columns, or else by the first columns that form a unique key.
format_group_names <- function(frame) {
  columns <- unclass(frame)
  if (!any(vapply(columns, is.list, NA))) return(NULL)
  keys <- names(Filter(function(x) is.atomic(x) && is.null(dim(x)), columns))
  grouping <- intersect(names(attr(frame, "groups")), keys)
  names <- NULL
  for (key in union(grouping, keys)) {
    values <- as.character(columns[[key]])
    # A bare number would be taken for a position.
    values <- ifelse(grepl("^[-0-9.]*$", values), paste0(key, "=", values), paste0(values))
    names <- if (is.null(names)) values else paste(names, values, sep = "/")
    grouping <- setdiff(grouping, key)
    if (!length(grouping) && !anyDuplicated(names)) return(names)
  }
  NULL
}

# Unlike inherits(), this never loads the package that defines an S4 class.
get_classes <- function(x) as.character(class(x))

get_component <- function(x, name) if (typeof(x) == "list") .subset2(x, name)

has_counts_above_one <- function(counts) any(unclass(counts) > 1, na.rm = TRUE)

# Return the properties of a fit that its class does not show, for check_traits in r_models.py.
list_traits <- function(fit) {
  weights <- get_component(get_component(fit, "model"), "(weights)")
  are_counts <- "hardhat_frequency_weights" %in% get_classes(weights) &&
    has_counts_above_one(weights)
  is_importance <- "hardhat_importance_weights" %in% get_classes(weights)
  is_penalised <- "rms" %in% get_classes(fit) && any(unlist(get_component(fit, "penalty")) != 0)
  c(attr(fit, "traits"), if (are_counts) "frequency weights", if (is_penalised) "penalty",
    if (is_importance) "importance weights", get_covariance_trait(fit),
    if (identical(get_classes(fit), c("glm", "lm")) && has_custom_method(fit)) "own method")
}

# rms's robcov() and bootcov() move the model-based covariance to `orig.var`.
get_covariance_trait <- function(fit) {
  if (is.null(get_component(fit, "orig.var"))) return(NULL)
  if (is.null(get_component(fit, "clusterInfo"))) "robust errors" else "clustered errors"
}

# A custom `method` can maximise something other than the likelihood without changing the class.
has_custom_method <- function(fit) {
  method <- get_component(fit, "method")
  if (is.function(method)) method <- as.list(.subset2(fit, "call"))[["method"]]
  length(method) > 0 && !grepl("^(\\w+::)?glm[.]fit2?$", gsub('"', "", deparse(method)[1]))
}

get_family_name <- function(fit) {
  name <- get_component(get_component(fit, "family"), "family")
  if (is.character(name) && length(name)) name[1] else ""
}
