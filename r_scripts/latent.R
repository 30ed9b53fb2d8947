# Adapters for fits that are a glm given their latent variables: those of lme4, glmmTMB, mgcv and
# pscl. They read stored values and call no stored function. Only mgcv's needs its package.

extract_latent_parts <- function(fit, package, max_cells) {
  adapter <- switch(package, lme4 = read_lme4, glmmTMB = read_glmmtmb, mgcv = read_mgcv,
                    pscl = read_pscl)
  parts <- adapter(fit)
  frame <- parts$frame
  row_labels <- attr(frame, "row.names")
  weights <- frame[["(weights)"]]
  weights <- if (is.null(weights)) rep(1, nrow(frame)) else as.double(weights)
  has_trials <- parts$family %in% binomial_names && NCOL(frame[[1]]) == 1 &&
    !all(as_proportions(frame[[1]], weights)$y %in% 0:1)
  if (isTRUE(parts$has_case_weights) && !has_trials && !all(weights %in% 0:1)) {
    indices <- list_cases(weights, max_cells / max(length(parts$coefficients), 1))
    parts <- select_latent_rows(parts, indices)
    weights <- pmin(weights[indices], 1)
    row_labels <- row_labels[indices]
  }
  rows <- as_proportions(parts$frame[[1]], weights)
  skeleton <- c(build_fixed_part(parts$frame, parts$labels, parts$intercept), list(
    y = rows$y, prior.weights = rows$weights, linear.predictors = as.double(parts$eta),
    family = list(family = parts$family, link = parts$link), theta = parts$theta,
    call = parts$call, na.action = attr(frame, "na.action"), data = structure(frame, terms = NULL)
  ))
  whole_fit <- list(call = parts$call, terms = attr(frame, "terms"), model = frame)
  c(parts[setdiff(names(parts), c("frame", "call", "formula", "coefficients"))], list(
    skeleton = make_handle(structure(skeleton, row_labels = row_labels)), weights = rows$weights,
    formula = deparse_formula(list(formula = parts$formula)),
    coefficients = parts$coefficients, coefficient_names = names(parts$coefficients),
    is_frame_complete = !is.null(find_data_component(whole_fit))
  ))
}

# Return each row's index once for each of its cases, and once for a row of zero weight.
list_cases <- function(weights, max_count) {
  if (any(weights != round(weights))) {
    stop_input("The fit's weights multiply its log-likelihood, so they count cases, but some are ",
               "not whole numbers. Write exposures as an offset, or use lme4 or mgcv, whose ",
               "weights are precisions.")
  }
  if (sum(weights) > max_count) {
    stop_input("The fit's weights count ", format(sum(weights)), " cases, whose model matrix ",
               "exceeds PEARSONCORR_MAX_CELLS. If that size is intended, raise that variable.")
  }
  rep(seq_along(weights), pmax(weights, 1))
}

select_latent_rows <- function(parts, indices) {
  parts$frame <- parts$frame[indices, , drop = FALSE]
  parts$eta <- parts$eta[indices]
  parts$zero_probability <- parts$zero_probability[indices]
  parts$random_terms <- lapply(parts$random_terms, function(term) {
    term$design <- term$design[indices, , drop = FALSE]
    replace(term, "codes", list(term$codes[indices]))
  })
  parts
}

# Return a glm of the fixed part on the rows that `is_retained` selects. The rest of the linear
# predictor is its offset.
build_conditional_fit <- function(fit, is_retained) {
  fit$prior.weights <- fit$prior.weights * is_retained
  is_used <- fit$prior.weights > 0
  projection <- stats::lm.fit(fit$x[is_used, , drop = FALSE], fit$linear.predictors[is_used])
  fit$coefficients <- projection$coefficients
  fit$offset <- replace(numeric(length(is_used)), is_used, projection$residuals)
  make_handle(structure(fit, class = c("glm", "lm")))
}

# Return the terms, model frame and model matrix of the term `labels`, from the columns of `frame`.
build_fixed_part <- function(frame, labels, intercept) {
  list_variables <- function(terms) {
    vapply(as.list(attr(terms, "variables"))[-1], function(x) {
      paste(deparse(x, 500, backtick = is.call(x)), collapse = " ")
    }, "")
  }
  stored <- attr(frame, "terms")
  response <- attr(stored, "variables")[[2]]
  terms <- stats::terms(stats::reformulate(c("1", labels), response, intercept, baseenv()))
  variables <- list_variables(terms)
  # Only the span of the columns matters, so no stored contrast function need be called.
  columns <- lapply(.subset(frame, variables), function(x) {
    if (is.character(x)) factor(x) else structure(x, contrasts = NULL)
  })
  terms <- structure(
    terms, dataClasses = vapply(columns, stats::.MFclass, ""),
    predvars = attr(stored, "predvars")[c(1, 1 + match(variables, list_variables(stored)))]
  )
  fixed <- structure(columns, class = "data.frame", row.names = attr(frame, "row.names"),
                     terms = terms)
  x <- stats::model.matrix.default(terms, fixed)
  list(terms = terms, model = fixed, x = x, contrasts = attr(x, "contrasts"),
       xlevels = stats::.getXlevels(terms, fixed))
}

read_fixed_terms <- function(terms) {
  labels <- attr(terms, "term.labels")
  is_random <- vapply(labels, function(label) is_call_to(str2lang(label), c("|", "||")), NA)
  list(labels = labels[!is_random], intercept = attr(terms, "intercept") == 1)
}

stop_unsupported <- function(...) {
  stop_input("`diagnose` does not take ", ..., ". In R, check the fit with ",
             "plot(DHARMa::simulateResiduals(fit))")
}

check_family <- function(name) {
  pattern <- paste0("^((quasi)?(poisson|binomial)|gaussian|Gamma|inverse.gaussian|",
                    "(tweedie|Negative Binomial)[(].*)$")
  if (!grepl(pattern, name[1])) stop_unsupported("the family ", name[1])
  name
}

# Random effects ----

# Return the entries of a Matrix in compressed or triplet form, with zero-based indices.
read_triplets <- function(x) {
  j <- attr(x, "j", exact = TRUE)
  if (is.null(j)) j <- rep(seq_along(attr(x, "p")[-1]) - 1, diff(attr(x, "p")))
  list(i = attr(x, "i"), j = j, x = attr(x, "x"))
}

# Describe the term whose effects follow the first `start` columns of Z. Its effects are
# `root` %*% u, with a column for each level, and `mode` is the conditional mode of u.
read_random_term <- function(z, n, start, root, mode, group, columns) {
  is_in_term <- z$j >= start & z$j < start + length(mode)
  rows <- z$i[is_in_term] + 1
  indices <- z$j[is_in_term] - start
  values <- matrix(0, n, nrow(root))
  values[cbind(rows, indices %% nrow(root) + 1)] <- z$x[is_in_term]
  list(names = paste(columns, "|", group), design = values %*% root, root = root, mode = t(mode),
       codes = replace(numeric(n), rows, indices %/% nrow(root)))
}

sum_random_terms <- function(terms) {
  Reduce(`+`, lapply(terms, function(x) rowSums(x$design * x$mode[x$codes + 1, , drop = FALSE])), 0)
}

# lme4 ----

read_lme4 <- function(fit) {
  slots <- attributes(fit)
  # A reference class keeps the value of a typed field under this prefix, behind an active binding.
  read_field <- function(slot, name) {
    read_binding(paste0(".->", name), attr(slots[[slot]], ".xData"))
  }
  family <- read_field("resp", "family")
  if (is.null(family)) family <- list(family = "gaussian", link = "identity")
  x <- read_field("pp", "X")
  z <- stats::setNames(read_triplets(read_field("pp", "Zt")), c("j", "i", "x"))
  lambda <- read_triplets(read_field("pp", "Lambdat"))
  sizes <- slots$devcomp$dims
  sigma <- slots$devcomp$cmp[[if (sizes[["REML"]]) "sigmaREML" else "sigmaML"]]
  if (!sizes[["useSc"]] || startsWith(family$family, "Negative")) sigma <- 1
  random_terms <- lapply(seq_along(slots$cnms), function(k) {
    start <- slots$Gp[k]
    size <- length(slots$cnms[[k]])
    is_in_block <- lambda$j >= start & lambda$j < start + size
    root <- matrix(0, size, size)
    root[cbind(lambda$j[is_in_block], lambda$i[is_in_block]) - start + 1] <- lambda$x[is_in_block]
    mode <- matrix(slots$u[(start + 1):slots$Gp[k + 1]], size)
    read_random_term(z, nrow(x), start, root * sigma, mode / sigma, names(slots$cnms)[k],
                     slots$cnms[[k]])
  })
  formula <- attr(slots$frame, "formula")
  offset <- stats::model.offset(slots$frame)
  c(read_fixed_terms(stats::terms(formula, data = slots$frame[-1])), list(
    frame = slots$frame, call = slots$call, formula = formula,
    family = check_family(family$family), link = family$link, dispersions = sigma^2,
    # Only glmer.nb, which estimates θ, records its number of evaluations.
    theta = if (length(slots$nevals)) read_closure_number(family["variance"], ".Theta"),
    coefficients = stats::setNames(slots$beta, colnames(x)), random_terms = random_terms,
    eta = x %*% slots$beta + sum_random_terms(random_terms) + if (is.null(offset)) 0 else offset,
    converged = all(slots$optinfo$conv$opt == 0)
  ))
}

# glmmTMB ----

read_glmmtmb <- function(fit) {
  fit <- unclass(fit)
  info <- fit$modelInfo
  data <- read_binding("data", fit$obj$env)
  estimates <- split(unname(fit$fit$parfull), sub("betadisp", "betad", names(fit$fit$parfull)))
  if (length(info$map) || any(info$sparseX)) stop_unsupported("a fit with `map` or `sparseX`")
  if (length(info$reStruc$ziReStruc)) stop_unsupported("random effects in `ziformula`")
  if (deparse_one_line(info$allForm$dispformula) != "~1") stop_unsupported("a `dispformula`")
  beta <- stats::setNames(as.double(estimates[["beta"]]), colnames(data[["X"]]))
  scale <- exp(as.double(estimates[["betad"]]))
  power <- 1 + stats::plogis(as.double(c(estimates[["psi"]], estimates[["thetaf"]])))
  family <- switch(
    info$family$family,
    # Early versions store the log of the variance, and later ones that of the standard deviation.
    gaussian = list(family = "gaussian", dispersions = c(scale, scale^2)),
    Gamma = list(family = "Gamma", dispersions = 1 / scale),
    tweedie = list(family = sprintf("tweedie(%.15g)", power), dispersions = scale),
    nbinom1 = list(family = "quasipoisson", dispersions = 1 + scale),
    nbinom2 = list(family = "Negative Binomial(1)", theta = scale),
    list(family = check_family(info$family$family))
  )
  zero <- NULL
  if (length(gamma <- estimates[["betazi"]])) {
    if (family$family %in% c("gaussian", "Gamma")) stop_unsupported("a hurdle for continuous data")
    zero <- stats::plogis(as.double(data[["Xzi"]] %*% gamma + data[["zioffset"]]))
    names(gamma) <- paste0("zero_", colnames(data[["Xzi"]]))
  }
  random_terms <- read_glmmtmb_terms(info, data, estimates)
  c(read_fixed_terms(info$terms$cond$fixed), family, list(
    frame = fit$frame, call = fit$call, formula = info$allForm$formula, link = info$family$link,
    coefficients = c(beta, gamma), random_terms = random_terms, zero_probability = zero,
    zero_formula = if (length(zero)) deparse_one_line(info$allForm$ziformula[[2]]),
    eta = data[["X"]] %*% beta + sum_random_terms(random_terms) + data[["offset"]],
    converged = fit$fit$convergence == 0,
    has_case_weights = length(zero) || !family$family %in% c("poisson", "binomial")
  ))
}

read_glmmtmb_terms <- function(info, data, estimates) {
  blocks <- unname(info$reStruc$condReStruc)
  z <- if (length(blocks)) read_triplets(data[["Z"]])
  starts <- cumsum(c(0, vapply(blocks, function(x) x$blockReps * x$blockSize, 0)))
  theta_starts <- cumsum(c(0, vapply(blocks, function(x) x$blockNumTheta, 0)))
  columns <- info$reTrms$cond$cnms
  lapply(seq_along(blocks), function(k) {
    size <- blocks[[k]]$blockSize
    covariance <- names(blocks[[k]]$blockCode)
    if (!covariance %in% c("us", "diag")) stop_unsupported("the covariance structure ", covariance)
    theta <- estimates[["theta"]][(theta_starts[k] + 1):theta_starts[k + 1]]
    # θ holds the log standard deviations, then the rows of an unscaled Cholesky factor.
    upper <- diag(size)
    if (covariance == "us") upper[upper.tri(upper)] <- theta[-seq_len(size)]
    root <- exp(theta[seq_len(size)]) * t(upper) / sqrt(colSums(upper^2))
    mode <- forwardsolve(root, matrix(estimates[["b"]][(starts[k] + 1):starts[k + 1]], size))
    read_random_term(z, length(data[["yobs"]]), starts[k], root, mode, names(columns)[k],
                     columns[[k]])
  })
}

# mgcv ----

read_mgcv <- function(fit) {
  if (!requireNamespace("mgcv", quietly = TRUE)) {
    stop_input("An additive model needs R's package mgcv. In R, run install.packages('mgcv').")
  }
  if (!"glm" %in% class(fit)) {
    stop_input("The `gam` part of a gamm or gamm4 fit lacks its random effects. For `diagnose`, ",
               "refit it with gam, and write each of them as s(group, bs = 're').")
  }
  fit <- unclass(fit)
  if (any(fit$AR1.rho != 0)) stop_unsupported("autocorrelated errors (`rho`)")
  name <- check_family(sub("^Tweedie[(](p=)?", "tweedie(", fit$family$family))
  frame <- fit$model
  smooths <- lapply(fit$smooth, describe_smooth, frame, fit$formula)
  indices <- unlist(lapply(fit$smooth, function(x) x$first.para:x$last.para))
  terms <- read_fixed_terms(fit$pterms)
  terms$labels <- c(terms$labels, unlist(lapply(smooths, `[[`, "labels")))
  is_estimated <- startsWith(name, "Negative") && isTRUE(fit$family$n.theta > 0)
  c(terms, list(
    frame = frame, call = fit$call, formula = fit$formula, family = name, link = fit$family$link,
    theta = if (is_estimated) exp(read_closure_number(fit$family["getTheta"], ".Theta")),
    coefficients = fit$coefficients[seq_len(fit$nsdf)], eta = fit$linear.predictors,
    smooths = smooths, smooth_covariance = fit$Vp[indices, indices, drop = FALSE],
    smooth_basis = do.call(cbind, lapply(fit$smooth, mgcv::PredictMat, frame)),
    converged = !isFALSE(fit$converged)
  ))
}

# Return a smooth's variables as term labels, and its call as written and with a larger `k`.
describe_smooth <- function(smooth, frame, formula) {
  is_random <- inherits(smooth, c("random.effect", "fs.interaction", "mrf.smooth"))
  is_regressor <- function(name) {
    is.null(dim(frame[[name]])) && (is.numeric(frame[[name]]) || !is_random)
  }
  names <- Filter(is_regressor, intersect(c(smooth$term, smooth$by), names(frame)))
  list_unnamed_arguments <- function(x) {
    unname(vapply(as.list(x)[get_names_or_blank(x) == ""][-1], deparse_one_line, ""))
  }
  calls <- as.list(attr(stats::terms(formula, allowDotAsName = TRUE), "variables"))[-1]
  call <- Find(function(x) {
    is_call_to(x, c("s", "te", "ti", "t2")) && startsWith(smooth$label, paste0(x[[1]], "(")) &&
      identical(list_unnamed_arguments(x), smooth$term)
  }, calls)
  sizes <- vapply(if (length(smooth$margin)) smooth$margin else list(smooth), `[[`, 0, "bs.dim")
  max_size <- min(vapply(frame[smooth$term], function(x) length(unique(x)), 0))
  larger <- call
  can_grow <- length(call) && !is_random && max_size > max(sizes)
  if (can_grow) larger$k <- min(max(2 * sizes, 10 / length(sizes)), max_size)
  labels <- intersect(attr(attr(frame, "terms"), "term.labels"), c(names, sprintf("`%s`", names)))
  list(labels = labels, variables = union(smooth$term, if (length(call)) all.vars(call[[2]])),
       calls = if (can_grow) vapply(c(call, larger), deparse_one_line, ""))
}

# pscl ----

read_pscl <- function(fit) {
  fit <- unclass(fit)
  frame <- fit[["model"]]
  contrasts <- list(contrasts = fit$contrasts$count)
  if (is.null(frame) || !has_stats_contrasts(contrasts)) {
    stop_input("A zeroinfl fit needs its model frame and standard contrasts. Refit it with ",
               "model = TRUE, and with no contrast function of your own.")
  }
  terms <- fit$terms$count
  x <- build_model_matrix(c(contrasts, list(xlevels = fit$levels)), structure(frame, terms = terms))
  offset <- fit$offset$count
  eta <- as.double(x %*% fit$coefficients$count + if (is.null(offset)) 0 else offset)
  zero <- fit$coefficients$zero
  c(read_fixed_terms(terms), list(
    frame = frame, call = fit$call, formula = terms, link = "log", eta = eta,
    family = if (fit$dist == "poisson") "poisson" else "Negative Binomial(1)",
    theta = if (fit$dist == "negbin") fit[["theta"]],
    coefficients = c(fit$coefficients$count, stats::setNames(zero, paste0("zero_", names(zero)))),
    zero_probability = pmin(pmax(1 - fit$fitted.values / exp(eta), 0), 1),
    zero_formula = deparse_one_line(fit$terms$zero[[length(fit$terms$zero)]]),
    converged = fit$converged, has_case_weights = TRUE
  ))
}
