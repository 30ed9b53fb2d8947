# Fitting with glm() and glm.fit(), for data and families that come from Python.

# Formulas ----

parse_formula <- function(text) {
  formula <- try_or_null(str2lang(text))
  if (!is_call_to(formula, "~") || length(formula) != 3) {
    stop_input("Cannot read the formula ", sQuote(text, FALSE), ". Write it as in R, such as ",
               "y ~ x + log(z), with backticks around names that have spaces: `my column`.")
  }
  formula
}

# Return the nodes of an expression in preorder, each with its context. A formula nests as deep as
# it has terms, so recursion would overflow the C stack.
list_nodes <- function(expression, in_function = FALSE) {
  stack <- list(list(code = expression, is_named = FALSE, in_function = in_function))
  stack_size <- 1
  nodes <- list()
  while (stack_size > 0) {
    node <- stack[[stack_size]]
    nodes[[length(nodes) + 1]] <- node
    children <- if (is.call(node$code)) list_arguments(node$code, node$in_function)
    stack[stack_size - 1 + seq_along(children)] <- rev(children)
    stack_size <- stack_size - 1 + length(children)
  }
  nodes
}

list_arguments <- function(call, in_function) {
  is_operator <- is_call_to(call, c("~", "+", "-", "*", ":", "/", "^", "(", "%in%"))
  is_named <- nzchar(get_names_or_blank(call))
  lapply(seq_along(call)[-1], function(i) {
    list(code = call[[i]], is_named = is_named[i], in_function = in_function || !is_operator)
  })
}

# Return the names that must be columns. R's constants are exempt where they are unambiguous.
list_required_columns <- function(nodes) {
  names <- lapply(nodes, function(node) {
    if (!is.name(node$code)) return(NULL)
    name <- as.character(node$code)
    is_constant <- (node$is_named && name %in% c("T", "F")) ||
      (node$in_function && grepl("^(pi|contr[.][A-Za-z]+|)$", name))
    if (!is_constant) name
  })
  as.character(unique(unlist(names)))
}

list_formula_names <- function(text) {
  formula <- parse_formula(text)
  terms <- stats::terms.formula(eval(formula, baseenv()), allowDotAsName = TRUE)
  variables <- as.list(attr(terms, "variables"))[-1]
  if (any(vapply(variables, is_call_to, NA, c("|", "||")))) {
    stop_input("The formula has a random effect, and only R's packages fit mixed models. Use the ",
               "group as a fixed factor, or pass a fit of lme4 or glmmTMB to `diagnose`.")
  }
  nodes <- list_nodes(formula)
  list(
    required = list_required_columns(nodes),
    mentioned = all.vars(formula),
    bare = vapply(Filter(is.name, variables), as.character, ""),
    compared_with_numbers = as.character(unlist(lapply(nodes, list_numeric_operands)))
  )
}

# Return the names that a node compares with numbers, as in sex == 2.
list_numeric_operands <- function(node) {
  if (!is_call_to(node$code, c("==", "!=", "<", "<=", ">", ">=", "%in%"))) return(NULL)
  operands <- as.list(node$code)[-1]
  if (any(vapply(operands, is_numeric_literal, NA))) {
    vapply(Filter(is.name, operands), as.character, "")
  }
}

is_numeric_literal <- function(x) {
  while (is_call_to(x, c("c", ":", "-")) && length(x) > 1) x <- x[[2]]
  is.numeric(x)
}

# As list_formula_names(), for an expression such as log(exposure); NULL if the text is not one.
list_expression_names <- function(text) {
  expression <- try_or_null(str2lang(text))
  if (is.null(expression)) return(NULL)
  required <- list_required_columns(list_nodes(expression, in_function = is.call(expression)))
  list(required = required, mentioned = all.vars(expression), bare = character())
}

# Fitting ----

# Build the call to glm() and its frame, so that Python can check them before any fit.
# Each of `by_row` is a vector, the name of a column, or an expression in the columns.
# The call reaches the data through an environment that is saved with it, so that update() works
# in any session and print() does not spell the data out.
prepare_fit <- function(text, data, family, link, by_row) {
  splines <- list(ns = splines::ns, bs = splines::bs)
  env <- list2env(c(list(data = data), splines), parent = asNamespace("stats"))
  env$family <- make_family(family, link)
  formula <- eval(parse_formula(text), env)
  call <- bquote(glm(formula = .(formula), data = .(env)$data))
  for (name in names(by_row)) call[[name]] <- build_row_argument(name, by_row[[name]], env)
  call$na.action <- quote(na.omit)
  frame_call <- call
  frame_call[[1]] <- quote(model.frame)
  frame_call$drop.unused.levels <- TRUE
  frame <- withCallingHandlers(eval(frame_call, env), error = function(e) reject_all_missing(data))
  if (!nrow(frame)) reject_empty_frame(frame_call, env)
  is_binomial <- env$family$family %in% binomial_names
  if (is_binomial && is.character(frame[[1]])) {
    levels <- sort_text_outcomes(frame[[1]], names(frame)[1])
    frame[[1]] <- factor(frame[[1]], levels)
    call$formula[[2]] <- convert_response_to_factor(formula[[2]], levels, env)
  }
  frame_summary <- summarise_frame(frame, is_binomial)
  plan <- list(call = set_call_family(call, family, link, env), home = env, frame = frame,
               y = frame_summary$y, weights = frame_summary$weights)
  c(frame_summary, list(plan = make_handle(plan)))
}

set_call_family <- function(call, family, link, env) {
  if (!is_negative_binomial(family)) {
    is_named <- is.character(family) && is.character(link)
    call$family <- if (is_named) call(family, link = link) else bquote(.(env)$family)
    return(call)
  }
  env$link <- make_link(link)
  if (!is.character(link)) link <- bquote(.(env)$link)
  if (!family$is_estimated) {
    call$family <- bquote(MASS::negative.binomial(.(family$theta), link = .(link)))
    return(call)
  }
  call[[1]] <- quote(MASS::glm.nb)
  call$link <- link
  call
}

# Return the two values of a character response, sorted regardless of case and locale.
sort_text_outcomes <- function(y, name) {
  levels <- unique(y)
  levels <- levels[order(tolower(levels), levels, method = "radix")]
  if (length(levels) != 2) {
    examples <- toString(sQuote(levels[seq_len(min(length(levels), 5))], FALSE))
    stop_input("A binomial response of text needs two values, but ", name, " has ", length(levels),
               ": ", examples, if (length(levels) > 5) ", ...",
               ". Correct them, or name the event in the ",
               "formula, as in I(", name, " == ", deparse(levels[length(levels)]), ") ~ x.")
  }
  levels
}

# glm() does not accept a character response.
convert_response_to_factor <- function(response, levels, env) {
  if (!is.name(response)) return(call("factor", response, levels = levels))
  values <- env$data[[as.character(response)]]
  env$data[[as.character(response)]] <- factor(values, union(levels, values))
  response
}

build_row_argument <- function(name, value, env) {
  if (!is.character(value)) {
    env[[paste0(".pearsoncorr_", name)]] <- value
    return(as.name(paste0(".pearsoncorr_", name)))
  }
  if (value %in% names(env$data)) return(as.name(value))
  expression <- str2lang(value)
  values <- tryCatch(eval(expression, env$data, env), error = function(e) {
    stop_input("Cannot compute `", name, "` from ", value, " (", conditionMessage(e),
               "). Correct the expression, or the columns that it uses.")
  })
  is_subset <- name == "subset"
  if (!(if (is_subset) is.logical else is.numeric)(values) || length(values) != nrow(env$data)) {
    stop_input("`", name, "` must give ", if (is_subset) "TRUE or FALSE" else "a number",
               " for each row, and ", value, " does not. Write it as in ",
               if (is_subset) "age > 18." else "log(exposure).")
  }
  if (is_subset) call("which", expression) else expression
}

reject_all_missing <- function(columns, what = "column") {
  empty <- names(Filter(function(x) length(x) && all(is.na(x)), columns))
  if (length(empty)) {
    stop_input("No row is left to fit: the ", what, " ", sQuote(empty[1], FALSE), " is missing in ",
               "every row. Check the data, or leave it out of the model.")
  }
}

reject_empty_frame <- function(frame_call, env) {
  reject_all_missing(env$data)
  frame_call$na.action <- quote(na.pass)
  frame <- eval(frame_call, env)
  if (!nrow(frame)) stop_input("No row is left to fit. Check the data and the subset.")
  reject_all_missing(frame, "term")
  stop_input("No row is left to fit: each has a missing value in one of ",
             toString(names(Filter(anyNA, frame))), ". Leave one of them out of the model.")
}

# Return the response and the weights as glm() will fit them.
extract_response <- function(frame, is_binomial) {
  y <- frame[[1]]
  weights <- as.double(stats::model.weights(frame))
  if (!length(weights)) weights <- rep(1, nrow(frame))
  if (is.numeric(y) && NCOL(y) == 1) return(list(y = as.double(y), weights = weights))
  if (!is_binomial) {
    stop_input("The response ", names(frame)[1],
               " must be one column of numbers. For two outcomes, ",
               "or cbind(successes, failures), use the binomial family.")
  }
  if (!(is.factor(y) || is.logical(y) || (is.numeric(y) && NCOL(y) == 2))) {
    stop_input("The response ", names(frame)[1], " must be two outcomes, a proportion, or ",
               "cbind(successes, failures) of two columns of numbers.")
  }
  c(as_proportions(y, weights), list(negative = if (NCOL(y) == 2) y[, 1] < 0 | y[, 2] < 0))
}

summarise_frame <- function(frame, is_binomial) {
  response <- extract_response(frame, is_binomial)
  is_factor <- vapply(frame, function(x) is.factor(x) || is.character(x), NA)
  widths <- ifelse(is_factor, lengths(lapply(frame, unique)), vapply(frame, NCOL, 0))
  if (length(constant <- names(frame)[is_factor & widths < 2])) {
    is_response <- constant[1] == names(frame)[1]
    stop_input("The factor ", constant[1], " has one level in the rows used. ",
               if (is_response) "A response needs two." else "Drop it from the formula.")
  }
  has_infinity <- function(x) rowSums(is.infinite(as.matrix(unclass(x)))) > 0
  c(response, list(
    rows = attr(frame, "row.names"),
    infinite = lapply(frame[!is_factor], has_infinity),
    cells = nrow(frame) * count_matrix_columns(attr(frame, "terms"), widths, is_factor)
  ))
}

# Count the model matrix's columns from the terms: even an empty matrix builds all the contrasts.
count_matrix_columns <- function(terms, widths, is_factor) {
  factor_table <- attr(terms, "factors")
  if (!length(factor_table)) return(1)
  variables <- seq_len(nrow(factor_table))
  coded <- widths[variables] - is_factor[variables] * (factor_table == 1)
  1 + sum(apply(replace(coded, factor_table == 0, 1), 2, prod))
}

# Run the prepared call. If `theta` is given, use glm() at that value instead of glm.nb().
run_fit <- function(plan, start, control, theta) {
  call <- plan$call
  if (length(theta)) {
    call[[1]] <- quote(glm)
    call$family <- bquote(MASS::negative.binomial(.(theta), link = .(call$link)))
    call$link <- NULL
  }
  call$start <- start
  call$control <- if (length(control)) control
  estimates_theta <- is.null(call$family)
  # Without a whole `control`, glm.nb() would take `offset` for a part of it.
  if (estimates_theta) call$control <- as.call(c(quote(glm.control), control))
  fit <- withCallingHandlers(eval(call, plan$home), warning = function(w) {
    muffle_redundant_warning(w)
    if (estimates_theta) muffle_inner_fit_warning(w)
  })
  # As glm() does. The columns' types are read from it.
  if (estimates_theta) fit$data <- plan$home$data
  # Starting coefficients would stop update() from changing the terms; a starting mean does not.
  fit$call$start <- NULL
  if (length(start) && is.null(call$mustart)) {
    fit$call$mustart <- bquote(rep(.(mean(fit$fitted.values)), NROW(.(call$formula[[2]]))))
  }
  make_handle(if (length(theta)) as_negbin(fit, theta) else fit)
}

# Add the components of a glm.nb() fit, so that summary() and logLik() treat θ as estimated.
as_negbin <- function(fit, theta) {
  y <- fit$y
  total <- fit$fitted.values + theta
  information <- trigamma(theta) - trigamma(theta + y) - 1 / theta +
    (2 - (y + theta) / total) / total
  fit$theta <- theta
  fit$SE.theta <- 1 / sqrt(max(sum(fit$prior.weights * information), 0))
  fit$twologlik <- 2 * fit$rank - fit$aic
  fit$aic <- fit$aic + 2
  structure(fit, class = c("negbin", class(fit)))
}

# Fit only to obtain the arrays. `boundary` is cleared so that the fit is not rejected.
fit_one_iteration <- function(plan) {
  call <- plan$call
  call$start <- compute_constant_start(plan)
  call$control <- list(maxit = 1)
  fit <- suppressWarnings(eval(call, plan$home))
  fit$boundary <- FALSE
  make_handle(fit)
}

expand_coefficients <- function(fit, values) {
  replace(numeric(length(fit$coefficients)), !is.na(fit$coefficients), values)
}

# Muffle dpois()'s warning for each non-integer rate, and the warnings on θ, which Python checks.
muffle_redundant_warning <- function(w) {
  source <- deparse(conditionCall(w)[[1]])[1]
  if (source %in% c("dpois", "theta.ml", "MASS::glm.nb")) invokeRestart("muffleWarning")
}

# glm.nb() fits at each intermediate θ. Only the last fit matters, and Python checks it.
muffle_inner_fit_warning <- function(w) {
  nonconvergence_message <- gettext("glm.fit: algorithm did not converge", domain = "R-stats")
  if (conditionMessage(w) == nonconvergence_message) invokeRestart("muffleWarning")
}

# Return coefficients that put every fitted mean near the mean response, which is usually valid.
compute_constant_start <- function(plan) {
  frame <- plan$frame
  family <- plan$home$family
  y <- plan$y
  apply_link <- function(mu) tryCatch(suppressWarnings(family$linkfun(mu)), error = function(e) NA)
  eta <- Find(is.finite, lapply(c(mean(y), mean(abs(y)), 0.5), apply_link))
  offset <- c(stats::model.offset(frame), numeric(nrow(frame)))[seq_along(y)]
  x <- stats::model.matrix(attr(frame, "terms"), frame)
  start <- unname(stats::lm.fit(x, rep(eta - min(offset), nrow(x)))$coefficients)
  start <- replace(start, is.na(start), 0)
  if (family$family != "Tweedie" || family$link != "log" || all(y > 0)) return(start)
  compute_newton_start(x, y, plan$weights, offset, family, start)
}

# With many zeros, Fisher scoring can oscillate indefinitely. Under the log link the Tweedie
# deviance is convex, so Newton's method with step halving converges, and glm() then stays there.
compute_newton_start <- function(x, y, weights, offset, family, start) {
  p <- log2(family$variance(2))
  compute_mean <- function(beta) exp(drop(x %*% beta) + offset)
  compute_deviance <- function(beta) sum(family$dev.resids(y, compute_mean(beta), weights))
  for (i in seq_len(50)) {
    mu <- compute_mean(start)
    curvature <- (p - 1) * y + (2 - p) * mu
    step <- stats::lm.wfit(x, (y - mu) / curvature, weights * mu^(1 - p) * curvature)$coefficients
    step <- unname(replace(step, is.na(step), 0))
    previous_deviance <- compute_deviance(start)
    step_length <- Find(function(k) isTRUE(compute_deviance(start + k * step) < previous_deviance),
                        2^-(0:20))
    if (is.null(step_length)) break
    start <- start + step_length * step
  }
  start
}

# Return a column of η for each column of `responses`; NA where glm.fit() fails.
refit_responses <- function(x, responses, weights, offset, start, family, link, control) {
  family <- make_family(family, link)
  family$aic <- function(...) NA
  apply(responses, 2, function(y) {
    fit <- try_or_null(
      stats::glm.fit(x, y, weights, start, offset = offset, family = family, control = control)
    )
    is_valid <- !is.null(fit) && fit$converged && !(fit$boundary && ncol(x) > 0)
    if (is_valid) unname(fit$linear.predictors) else rep(NA_real_, length(y))
  })
}
