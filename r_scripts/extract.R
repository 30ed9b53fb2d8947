# Extracting the parts of a glm or lm. Nothing here runs the call, a stored function or a method,
# or reads a workspace's data. A part that is missing or empty is left out.

row_components <- c("linear.predictors", "fitted.values", "residuals", "y", "prior.weights")

# Return the first numeric or logical argument of length `n`, as doubles, or NULL.
find_numeric_of_length <- function(n, ...) {
  for (i in seq_len(...length())) {
    values <- ...elt(i)
    if (length(values) != n) next
    if (is.double(values)) return(values)
    is_integer_like <- is.logical(values) || (is.integer(values) && !is.factor(values))
    if (is_integer_like) return(as.double(unclass(values)))
  }
  NULL
}

get_model_frame <- function(fit) {
  frame <- fit[["model"]]
  if (is.data.frame(frame) && .row_names_info(frame, 2L) && !is.null(attr(frame, "terms"))) frame
}

count_rows <- function(fit, frame) {
  n <- max(lengths(fit[row_components]), .row_names_info(frame, 2L))
  if (n < 1) {
    stop_input("The model has been stripped of its `model` frame, `fitted.values` and `y`. ",
               "Save it again without trimming.")
  }
  n
}

get_prior_weights <- function(fit, frame, is_glm, n) {
  stored <- fit[[if (is_glm) "prior.weights" else "weights"]]
  weights <- find_numeric_of_length(n, stored, frame[["(weights)"]])
  if (is.null(weights) && is.null(frame) && "weights" %in% names(fit[["call"]])) {
    stop_input("The fit had weights, but its `prior.weights` and `model` frame are missing. ",
               "Save it again without trimming them.")
  }
  if (is.null(weights)) rep(1, n) else weights
}

# Row numbers stay integers, because converting a million of them to strings is slow in R.
get_row_labels <- function(fit, frame, n) {
  is_complete <- function(labels) length(labels) == n
  labels <- Find(is_complete, list(attr(fit, "row_labels"), attr(frame, "row.names")))
  if (!is.null(labels)) return(labels)
  labels <- Find(is_complete, lapply(fit[row_components], names))
  if (is.null(labels)) list_row_numbers(fit, n) else labels
}

list_row_numbers <- function(fit, n) {
  setdiff(seq_len(n + length(get_na_rows(fit))), get_na_rows(fit))
}

# Return the indices of the rows that na.action dropped. rms stores them inside a list.
get_na_rows <- function(fit) {
  na_action <- fit[["na.action"]]
  if (is.list(na_action)) na_action[["omit"]] else na_action
}

count_omitted_rows <- function(fit, n, zero_weight) {
  missing <- length(get_na_rows(fit))
  has_subset <- "subset" %in% names(fit[["call"]]) && is.data.frame(fit[["data"]])
  subset <- if (has_subset) length(attr(fit[["data"]], "row.names")) - n - missing else 0
  c(missing, max(subset, 0), zero_weight)
}

# Return the scalar `name` from the functions' environments, or NA. A family's name has it rounded.
read_closure_number <- function(functions, name) {
  for (env in lapply(Filter(is.function, functions), environment)) {
    value <- if (!is.null(env) && !is_session_environment(env)) read_binding(name, env)
    if (is.numeric(value) && length(value) == 1) return(value)
  }
  NA_real_
}

deparse_formula <- function(fit) {
  formula <- Find(is.call, fit[c("terms", "formula")])
  attributes(formula) <- NULL
  lines <- if (is.call(formula)) deparse(formula, 500, backtick = TRUE) else ""
  if (length(lines) == 1) lines else paste(trimws(lines), collapse = " ")
}

# Return "name = code" for each argument that a remedy may repeat or clear. The code is blank for a
# value, a long expression, or one that would not parse, such as an embedded environment.
deparse_call_arguments <- function(call) {
  if (!is.call(call)) return(NULL)
  required_names <- c("data", "weights", "subset", "na.action", "offset", "contrasts", "start",
                      "etastart", "mustart", "family")
  arguments <- as.list(unclass(call))[intersect(required_names, names(call))]
  code <- vapply(arguments, function(x) {
    lines <- if (is.name(x) || is.call(x)) deparse(x, 500, backtick = TRUE, nlines = 2)
    if (length(lines) == 1) lines else ""
  }, "")
  code[grepl("<(environment|pointer)", code)] <- ""
  paste(sprintf("%s = %s", names(code), code), collapse = "\n")
}

# Return the name of the component that has every variable of the fit, "data" or "model", or NULL.
find_data_component <- function(fit) {
  arguments <- as.list(unclass(fit[["call"]]))
  variables <- unlist(lapply(c(fit["terms"], arguments[c("weights", "offset")]), all.vars))
  has_variables <- function(name) {
    is.data.frame(fit[[name]]) && all(variables %in% attr(fit[[name]], "names"))
  }
  # The model frame lacks the rows that na.exclude() pads the fitted values with.
  Find(has_variables, c("data", if (!"exclude" %in% class(fit[["na.action"]])) "model"))
}

encode_factors <- function(frame, used) {
  is_factor <- vapply(frame, function(x) is.factor(x) || is.character(x), NA)
  lapply(.subset(frame, is_factor & seq_along(is_factor) > 1), function(x) {
    x <- as.factor(x)
    list(codes = used(as.integer(x)), levels = format_levels(levels(x)))
  })
}

# glm() and lm() silently read the bits of an integer64 as a double near 1e-320.
reject_integer64 <- function(fit, frame) {
  columns <- frame
  if (is.null(frame)) {
    variables <- intersect(names(attr(fit[["terms"]], "dataClasses")), names(get_stored_data(fit)))
    columns <- c(.subset(get_stored_data(fit), variables), list(response = fit[["residuals"]]))
  }
  integer64_names <- names(Filter(function(x) "integer64" %in% class(x), unclass(columns)))
  if (length(integer64_names)) {
    stop_input("The fit's ", integer64_names[1],
               " is of bit64's class integer64, which glm() and lm() misread, ",
               "so the fit is wrong in R too. Convert it with as.numeric(), and refit.")
  }
}

extract_model_parts <- function(fit, max_cells) {
  if (typeof(fit) != "list") {
    stop_input("The object has a model's class, but is not a fit. Refit it.")
  }
  is_glm <- "glm" %in% class(fit)
  fit <- unclass(fit)
  frame <- get_model_frame(fit)
  reject_integer64(fit, frame)
  n <- count_rows(fit, frame)
  weights <- get_prior_weights(fit, frame, is_glm, n)
  zero_weight <- if (min(weights) > 0) 0 else sum(weights == 0)
  used <- if (zero_weight) function(x) x[weights > 0] else identity
  family <- unclass(fit[["family"]])
  rows <- list(
    weights = weights,
    y = find_numeric_of_length(n, fit[["y"]], frame[[1]]),
    eta = if (is_glm) find_numeric_of_length(n, fit[["linear.predictors"]]),
    fitted = find_numeric_of_length(n, fit[["fitted.values"]]),
    offset = find_numeric_of_length(n, fit[["offset"]],
                                    if (length(frame)) stats::model.offset(frame)),
    labels = get_row_labels(fit, frame, n)
  )
  if (is.null(rows$y)) rows$working_residuals <- find_numeric_of_length(n, fit[["residuals"]])
  cells <- as.double(n) * max(length(fit[["coefficients"]]), fit[["rank"]])
  parts <- c(
    lapply(rows, used),
    list(
      cells = cells,
      coefficients = as.double(fit[["coefficients"]]),
      column_names = names(fit[["coefficients"]]),
      formula = deparse_formula(fit),
      terms = try_or_null(extract_terms(fit, frame, rows$labels, used(seq_len(n)))),
      rms = if (length(fit[["Design"]])) try_or_null(extract_rms_parts(fit)),
      aliasing = try_or_null(compute_aliasing(fit)),
      link = if (is_glm) family[["link"]] else "identity",
      # butcher strips the variance of its environment, which statmod's link shares.
      powers = c(read_closure_number(family[c("variance", "linkinv")], "p"),
                 read_closure_number(family["linkinv"], "lambda")),
      quasi_variance = if (is.character(family[["varfun"]])) family[["varfun"]],
      deviance = fit[["deviance"]],
      arguments = try_or_null(deparse_call_arguments(fit[["call"]])),
      data_component = try_or_null(find_data_component(fit)),
      dispersion = if (is.numeric(family[["dispersion"]])) as.double(family[["dispersion"]]),
      # R marks every model without coefficients as being on the boundary.
      flags = c(!isFALSE(fit[["converged"]]), isTRUE(fit[["boundary"]] & fit[["rank"]] > 0)),
      omitted = count_omitted_rows(fit, n, zero_weight),
      factors = encode_factors(frame, used),
      source_data = make_data_handles(fit)
    ),
    extract_count_parts(fit, frame, rows),
    if (cells <= max_cells) extract_matrix_parts(fit, frame, weights)
  )
  parts[lengths(parts) > 0]
}

# Return a handle for each frame that a fit holds: its data, a wrapper's data and its model frame.
# Each has the names of the formula's variables, and no reference to the rest of the fit.
make_data_handles <- function(fit) {
  data <- .subset2(fit, "data")
  if (identical(class(data), "list") && length(unique(lengths(data))) == 1) data <- list2DF(data)
  frames <- list(data, .subset2(attr(fit, "origin"), "data"), .subset2(fit, "model"))
  variables <- c(all.vars(.subset2(fit, "terms")), names(.subset2(fit, "model"))[1])
  lapply(Filter(is.data.frame, frames), function(frame) {
    attr(frame, "terms") <- NULL
    make_handle(list(data = frame, variables = variables))
  })
}

# Return the parts that are specific to the binomial and negative binomial families.
extract_count_parts <- function(fit, frame, rows) {
  family <- unclass(fit[["family"]])
  if (any(grepl("^Negative Binomial", family[["family"]]))) {
    # The variance holds the θ of the last fit, which glm.nb() then updates once more.
    return(list(theta = c(read_closure_number(family["variance"], ".Theta"), fit[["theta"]])))
  }
  if (!any(c(family[["family"]], family[["varfun"]]) %in% binomial_names)) return(NULL)
  y <- rows$y
  if (is.null(y)) y <- as.double(rows$working_residuals > 0)
  # glm() sets the response of a row without weight to 0, whatever its outcome.
  if (min(rows$weights) == 0) y[rows$weights == 0] <- NA
  parts <- extract_frequencies(fit, frame, rows$labels)
  parts$frequencies <- parts[["frequencies"]][rows$weights > 0]
  c(parts, list(outcomes = try_or_null(get_outcome_names(fit, frame, rows$labels, y))))
}

extract_matrix_parts <- function(fit, frame, weights) {
  effects <- if (is.null(fit[["x"]])) try_or_null(list_main_effects(fit, frame, weights))
  if (length(effects)) return(list(effects = effects))
  x <- try_or_null(get_model_matrix(fit, frame, weights))
  list(x = x, matrix_names = if (!length(fit[["coefficients"]])) colnames(x))
}

# Return the terms' values, if each is a numeric column or a factor. NumPy builds a large model
# matrix from them in a quarter of the time that R takes.
list_main_effects <- function(fit, frame, weights) {
  terms <- attr(frame, "terms")
  factor_table <- attr(terms, "factors")
  n <- length(weights)
  if (!length(factor_table) || any(attr(terms, "order") > 1) || min(weights) == 0) return(NULL)
  # A long matrix is shared whole, where its short columns would each be copied.
  if (n < min_shared_length && n >= min_shared_length / ncol(factor_table)) return(NULL)
  classes <- attr(terms, "dataClasses")
  effects <- lapply(names(classes)[row(factor_table)[factor_table > 0]], function(name) {
    x <- .subset2(frame, name)
    if (length(unclass(x)) != n) return(NULL)
    if (typeof(x) %in% c("double", "integer") && !is.factor(x)) return(x)
    # Without an intercept, the first factor has another coding.
    if (attr(terms, "intercept")) encode_main_effect(x, name, fit, frame, classes)
  })
  if (!all(lengths(effects))) return(NULL)
  effects <- c(if (attr(terms, "intercept")) list(1), effects)
  widths <- vapply(effects, function(x) if (is.list(x)) x$width else 1, 0)
  if (sum(widths) == length(fit[["coefficients"]])) effects
}

# Return a factor's codes, its number of columns and, except for treatment coding, its contrasts.
encode_main_effect <- function(x, name, fit, frame, classes) {
  coding <- extract_factor_coding(name, fit, frame, classes)
  level_count <- length(coding$levels)
  if (anyNA(coding$contrasts) || (is.factor(x) && nlevels(x) != level_count)) return(NULL)
  codes <- switch(typeof(x), character = match(unclass(x), coding$levels),
                  logical = unclass(x) + 1L, x)
  contrasts <- coding$contrasts
  width <- if (is.null(contrasts)) level_count - 1 else length(contrasts) / level_count
  list(codes = codes, width = width, contrasts = contrasts)
}

get_model_matrix <- function(fit, frame, weights) {
  x <- fit[["x"]]
  # rms stores its matrix without the intercept.
  if (is.matrix(x) && ncol(x) + 1 == length(fit[["coefficients"]])) x <- cbind(1, x)
  if (!is.matrix(x) || nrow(x) != length(weights)) {
    if (is.null(frame)) return(NULL)
    x <- build_model_matrix(fit, frame)
    if (is.null(x)) return(NULL)
  }
  aliased <- is.na(fit[["coefficients"]])
  if (any(aliased)) x <- x[, !aliased, drop = FALSE]
  if (min(weights) == 0) x <- x[weights > 0, , drop = FALSE]
  x
}

build_model_matrix <- function(fit, frame) {
  if (has_stored_contrast_function(fit)) return(NULL)
  if (!has_stats_contrasts(fit) && length(fit[["qr"]])) return(NULL)
  # model.matrix() would sort text in today's locale, not the fit's.
  for (name in names(fit[["xlevels"]])) {
    values <- .subset2(frame, name)
    if (is.character(values)) frame[[name]] <- factor(values, fit[["xlevels"]][[name]])
  }
  stats::model.matrix.default(attr(frame, "terms"), frame, fit[["contrasts"]])
}

# Rebuild the model matrix from the stored QR, which covers the rows of positive working weight.
recover_matrix_from_qr <- function(fit, n) {
  is_glm <- "glm" %in% class(fit)
  fit <- unclass(fit)
  qr <- unclass(fit[["qr"]])
  weights <- if (length(fit[["weights"]]) || is_glm) fit[["weights"]] else rep(1, n)
  weights <- weights[weights > 0]
  if (!is.matrix(qr[["qr"]]) || nrow(qr[["qr"]]) != n || length(weights) != n) return(NULL)
  pivot_columns <- seq_len(qr[["rank"]])
  triangle <- qr[["qr"]][, pivot_columns, drop = FALSE]
  triangle[lower.tri(triangle)] <- 0
  x <- qr.qy(structure(qr, class = "qr"), triangle) / sqrt(weights)
  x[, order(qr[["pivot"]][pivot_columns]), drop = FALSE]
}

# Return a custom link's functions. Only those of a live fit are called, never those from a file.
get_link_functions <- function(fit) {
  functions <- unclass(.subset2(fit, "family"))[c("linkfun", "linkinv", "mu.eta")]
  lapply(Filter(is.function, functions), make_handle)
}

evaluate_elementwise <- function(f, x) rep_len(as.double(f(x)), length(x))
