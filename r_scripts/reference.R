# Corrected Pearson residuals (Cordeiro and Simas, arXiv:0809.1856) in base R.
#
# To use it from R, source this file and pass a glm or lm to corrected_residuals().
#
# This program checks the Python package, so it shares none of its algebra. It writes down the
# residual and the log density, lets D() differentiate them, and takes Cordeiro's moments as
# expectations of the conditional ones. Time is O(n p^2).
#
# The paper needs a density. Without one, the correction is the package's own, and is found here by
# projection on orthogonal polynomials.

# `fit` is a glm or lm. `dispersion` is "pearson", "deviance", "ml" or a number.
# `cases` is how many identical cases each row stands for, if the weights are frequencies.
# `method` is "first_order", for the paper's correction, or "resummed".
# With `trusted = FALSE` no function stored in the fit is called, so its link must be one of R's.
# An unreliable row keeps its Pearson residual in `corrected`.
# Returns the table, the dispersion, the biases of beta, eta and mu, and Cordeiro's moments. For a
# negative binomial it adds the fit's theta and, if that was estimated, a new estimate.
corrected_residuals <- function(fit, dispersion = "pearson", cases = 1, method = "first_order",
                                trusted = TRUE) {
  model <- extract_reference_arrays(fit, trusted)
  result <- do.call(corrected_residuals_at, c(model, list(dispersion, cases, method)))
  if (!anyDuplicated(names(model$eta))) row.names(result$table) <- names(model$eta)
  beta <- fit$coefficients
  if (length(beta)) names(result$bias_beta) <- names(beta)[!is.na(beta)]
  result
}

# The same from arrays: a full-rank matrix, the response, the linear predictor, the prior weights,
# the family, and the link as a name, an exponent or the result of make_reference_link(). The
# family is a Tweedie power, a name such as "poisson", or list(theta, is_estimated).
corrected_residuals_at <- function(x, y, eta, a, family, link, dispersion = "pearson", cases = 1,
                                   method = c("first_order", "resummed")) {
  if (!is.list(link)) link <- make_named_link(link)
  a <- as.vector(a)
  cases <- as.vector(cases)
  rows <- compute_row_means(as.vector(y), as.vector(eta), family, link)
  distribution <- make_distribution(family)
  sd <- sqrt(eval(distribution$variance, rows) / a)
  pearson <- (rows$y - rows$mu) / sd
  sigma2 <- estimate_dispersion(dispersion, distribution, rows$y, rows$mu, a, pearson,
                                 nrow(x) - ncol(x))
  design <- factorize_design(x, rows$d1 / sd)
  z <- design$leverage * (sd / rows$d1)^2
  bias <- design$regress(-sigma2 / 2 * z * rows$d2 / sd)

  expand <- function(a) expand_residuals(rows, a, family, distribution, sigma2, z, bias$eta)
  row_expansion <- expand(a)
  case_expansion <- if (all(cases %in% 1)) row_expansion else expand(a / cases)
  reliable <- case_expansion$reliable %in% TRUE
  corrected <- case_expansion$corrected
  if (match.arg(method) == "resummed") {
    corrected <- resum_correction(case_expansion, design$leverage / cases, sigma2)
  }
  result <- list(
    table = data.frame(
      y = as.vector(y),
      fitted = rows$fitted,
      leverage = design$leverage,
      pearson = rows$side * pearson,
      corrected = rows$side * ifelse(reliable, sqrt(cases) * corrected, pearson),
      adjusted = rows$side * row_expansion$adjusted,
      reliable = reliable,
      row.names = NULL
    ),
    dispersion = sigma2,
    bias_beta = bias$beta,
    bias_eta = bias$eta,
    bias_mu = rows$side * (rows$d1 * bias$eta + sigma2 * rows$d2 * z / 2),
    mean = rows$side * row_expansion$mean,
    variance = row_expansion$variance
  )
  if (is.list(family)) result$theta <- family$theta
  if (is.list(family) && family$is_estimated) {
    result$ml_theta <- estimate_theta(rows$y, rows$mu, a)
  }
  result
}

# Each row's response, mean, and derivatives of the mean in eta. Near 1, 1 - mu has no digits left,
# so where successes are the more frequent outcome these are of the failures, and `side` is -1.
compute_row_means <- function(y, eta, family, link) {
  # Under the log link, separation can take a count's mean so low that it would underflow.
  if (!is.numeric(family) && all(link$mu(eta) == exp(eta))) eta <- pmax(eta, log(1e-100))
  mu <- fitted <- link$mu(eta)
  swapped <- mu > 0.5 & (is.character(family) && endsWith(family, "binomial"))
  y[swapped] <- 1 - y[swapped]
  mu[swapped] <- link$failure(eta[swapped])
  side <- 1 - 2 * swapped
  list(y = y, mu = mu, d1 = side * link$d1(eta), d2 = side * link$d2(eta), side = side,
       fitted = fitted)
}

# The residuals and Cordeiro's moments. The estimate of eta has the variance sigma2 * z, and `bias`.
expand_residuals <- function(rows, a, family, distribution, sigma2, z, bias) {
  mu <- rows$mu
  sd <- sqrt(eval(distribution$variance) / a)
  pearson <- (rows$y - mu) / sd
  s <- rows$d1 / sd
  # The residual's derivatives in eta are linear in its value x: e0 + e1 x, and h0 + h1 x.
  at_0 <- differentiate_residual(mu, mu, a, distribution$variance, rows$d1, rows$d2)
  at_1 <- differentiate_residual(mu + sd, mu, a, distribution$variance, rows$d1, rows$d2)
  e0 <- at_0$first
  e1 <- at_1$first - e0
  # theta(x) = (s z x + bias) e(x) + sigma2 z h(x) / 2, by powers of x.
  t0 <- bias * e0 + sigma2 * z * at_0$second / 2
  t1 <- s * z * e0 + bias * e1 + sigma2 * z * (at_1$second - at_0$second) / 2
  t2 <- s * z * e1
  theta <- function(x) t0 + x * (t1 + x * t2)

  # The expectations of x^3, and of v(x) = sigma2 z e(x)^2.
  third_moment <- sigma2^2 * eval(stats::D(distribution$variance, "mu")) / (a * sd)
  mean_v <- sigma2 * z * (e0^2 + e1^2 * sigma2)
  mean <- t0 + t2 * sigma2
  variance <- sigma2 + 2 * (t1 * sigma2 + t2 * third_moment) + mean_v
  cancels <- which(abs(variance) < 1e-3 * mean_v)
  variance[cancels] <- compute_mean_square(rows, a, distribution, sigma2, z, bias)[cancels]
  usable <- variance > 0 & z * s^2 <= 1 - 1e-8
  if (is.null(distribution$slope)) {
    # The term g of rho has E(g p) = -E(v p') / 2 for the orthogonal polynomials p, which are
    # 1, x and x^2 - x third_moment / sigma2 - sigma2. The last has the variance sigma2^2 * norm.
    d <- sigma2 / a
    quadratic <- pearson^2 - pearson * third_moment / sigma2 - sigma2
    if (!is.null(distribution$likelihood)) {
      quadratic <- ifelse(mu < d, compute_count_quadratic(distribution, rows$y, mu, d) * sigma2,
                          quadratic)
    }
    norm <- 2 + d * eval(stats::D(stats::D(distribution$variance, "mu"), "mu"))
    mean_xv <- sigma2 * z * e1 * (2 * e0 * sigma2 + e1 * third_moment)
    coefficient <- (2 * mean_xv - mean_v * third_moment / sigma2) / (sigma2^2 * norm)
    coefficient[norm < 0.5] <- 0
    rho <- -(mean_v / sigma2 * pearson + coefficient * quadratic) / 2 - theta(pearson)
    corrected <- pearson + rho
    rho_beyond <- function(u) {
      by_quadratic <- coefficient * (2 * pearson + u - third_moment / sigma2)
      rho - u * ((mean_v / sigma2 + by_quadratic) / 2 + t1 + t2 * (2 * pearson + u))
    }
    is_valid <- 4 * rho^2 <= pmax(pearson^2, sigma2)
  } else {
    rho <- function(x) {
      e <- e0 + e1 * x
      response <- if (family > 0) pmax(mu + sd * x, mu * .Machine$double.eps) else mu + sd * x
      score <- sd * distribution$slope(response, mu, sigma2 / a)
      sigma2 * z * e * (e1 + e * score / 2) - theta(x)
    }
    corrected <- pearson + rho(pearson)
    rho_beyond <- function(u) rho(pearson + u)
    step_scale <- if (family > 0) pmin(rows$y / sd, sqrt(sigma2)) else sqrt(sigma2)
    is_valid <- (family == 0 | mu + sd * corrected > 0) &
      is_increasing(rho, pearson, corrected, 1e-4 * pmax(step_scale, 1e-8 * sqrt(sigma2)))
  }
  list(corrected = corrected, reliable = usable & is_valid, mean = mean, variance = variance,
       adjusted = (pearson - mean) / sqrt(replace(variance, !usable, NaN)),
       pearson = pearson, rho_beyond = rho_beyond)
}

# Follow dx/dt = rho(x) from the Pearson residual, by inverting the travel time: the integral of
# 1 / rho. The distance is s * rho(pearson), and s is found by Newton's method within a bracket.
resum_correction <- function(expansion, leverage, sigma2) {
  initial <- expansion$rho_beyond(0)
  is_moving <- expansion$reliable %in% TRUE & initial != 0
  initial[!is_moving] <- 0
  h <- ifelse(is_moving, pmax(leverage, 1e-300), 0.5)
  duration <- -log1p(-h) / h
  compute_speed <- function(s) {
    speed <- ifelse(is_moving, expansion$rho_beyond(s * initial) / initial, 1)
    ifelse(is.finite(speed) & speed > 0, speed, 0)
  }
  # Tanh-sinh quadrature, since the integrand has a pole where the motion stops.
  grid <- seq(-3, 3, by = 0.125)
  nodes <- stats::plogis(pi * sinh(grid))
  weights <- 0.125 * pi * cosh(grid) * stats::dlogis(pi * sinh(grid))
  compute_time <- function(s) {
    s * Reduce(`+`, Map(function(node, weight) weight / compute_speed(s * node), nodes, weights))
  }
  upper <- 2 / sqrt(1 - h)
  lower <- ifelse(compute_time(upper) <= duration, upper, 0)
  s <- pmin(pmax(duration, lower), upper)
  for (iteration in 1:60) {
    remaining <- duration - compute_time(s)
    lower[remaining >= 0] <- s[remaining >= 0]
    upper[remaining <= 0] <- s[remaining <= 0]
    newton <- s + remaining * compute_speed(s)
    previous <- s
    s <- ifelse((newton >= lower & newton <= upper) %in% TRUE, newton, (lower + upper) / 2)
    if (all(abs((s - previous) * initial) <= 1e-12 * sqrt(sigma2))) break
  }
  expansion$pearson + s * initial
}

# The residual's variance without the terms that cancel at a mean near 0. Let S(m) be its expected
# square at the fitted mean, if the true mean is m. By Bartlett's identities, fitting lowers S by as
# much as giving the true eta the estimate's bias and variance would raise it.
compute_mean_square <- function(rows, a, distribution, sigma2, z, bias) {
  square <- bquote((a * (mu - fitted)^2 + sigma2 * .(distribution$variance)) / v)
  values <- list(mu = rows$mu, fitted = rows$mu, v = eval(distribution$variance, rows))
  first <- eval(stats::D(square, "mu"), values)
  second <- eval(stats::D(stats::D(square, "mu"), "mu"), values)
  sigma2 - bias * first * rows$d1 - sigma2 * z / 2 * (second * rows$d1^2 + first * rows$d2)
}

# The orthogonal quadratic of a count, over sigma2, in a form whose terms do not cancel at a tiny
# mean. It is a multiple of the likelihood's second derivative in the mean.
compute_count_quadratic <- function(distribution, y, mu, d) {
  k <- ifelse(abs(y / d - round(y / d)) < 1e-10 * y / d, round(y / d), y / d)
  second <- stats::D(stats::D(distribution$likelihood, "t"), "t")
  eval(second, list(t = 1, k = k)) * d * eval(distribution$variance) / mu^2
}

# Extracting the model ----

# The first arguments of corrected_residuals_at().
extract_reference_arrays <- function(fit, trusted) {
  is_glm <- inherits(fit, "glm")
  family <- if (is_glm) fit$family else stats::gaussian()
  specification <- identify_family(family, fit[["theta"]])
  if (!trusted) family <- make_safe_link(family)
  beta <- fit$coefficients
  rows <- select_weighted_rows(fit, family, is_glm)
  x <- recover_model_matrix(fit, rows)
  eta <- if (length(rows$eta)) rows$eta else drop(x %*% beta[!is.na(beta)]) + rows$offset
  link <- make_reference_link(family, eta, rows$mu)
  y <- if (length(rows$y)) rows$y else link$mu(eta) + rows$residuals * link$d1(eta)
  # A recovered zero or one comes back with a rounding error, which matters where it has a mass.
  if (!length(rows$y) && is.null(make_distribution(specification)$slope)) {
    y[abs(y) < 1e-13 * link$mu(eta)] <- 0
    y[abs(y - 1) < 1e-13] <- 1
  }
  list(x = x, y = y, eta = eta, a = rows$a, family = specification, link = link)
}

identify_family <- function(family, estimated_theta) {
  name <- family$family
  if (name %in% c("poisson", "binomial", "quasipoisson", "quasibinomial")) return(name)
  if (startsWith(name, "Negative Binomial(")) {
    rounded <- as.numeric(gsub(".*[(]|[)]", "", name))
    stored_theta <- if (is.function(family$variance)) environment(family$variance)[[".Theta"]]
    theta <- c(stored_theta, estimated_theta, rounded)[[1]]
    return(list(theta = theta, is_estimated = length(estimated_theta) > 0))
  }
  if (identical(family$varfun, "mu(1-mu)")) return("quasibinomial")
  power <- identify_variance_power(family)
  if (power == 1) "quasipoisson" else power
}

identify_variance_power <- function(family) {
  named <- c(gaussian = 0, gamma = 2, inversegaussian = 3)
  power <- named[gsub("[^a-z]", "", tolower(family$family))]
  # statmod keeps the power only in its functions' environment, and mgcv writes it into the name.
  if (family$family == "Tweedie") {
    power <- c(environment(family$variance)[["p"]], environment(family$linkinv)[["p"]])[1]
  }
  if (startsWith(family$family, "Tweedie(")) power <- as.numeric(gsub("[^0-9.]", "", family$family))
  by_variance <- c(constant = 0, mu = 1, "mu^2" = 2, "mu^3" = 3)
  if (family$family == "quasi") power <- by_variance[family$varfun]
  if (is.character(power) || !isTRUE(power == 0 || power >= 1)) {
    stop("The reference covers R's own families, the negative binomial, and Tweedie powers from ",
         "1 up, but not this ", family$family, " family.", call. = FALSE)
  }
  unname(power)
}

# The rows of positive weight. A part that was trimmed away is empty.
select_weighted_rows <- function(fit, family, is_glm) {
  coalesce <- function(stored, recovered) if (length(stored)) stored else recovered
  frame <- if (length(fit[["model"]])) fit[["model"]]
  mu <- fit[["fitted.values"]]
  can_link <- length(mu) && is.function(family$linkfun)
  rows <- list(
    y = coalesce(fit[["y"]], if (!is.factor(frame[[1]]) && NCOL(frame[[1]]) == 1) frame[[1]] + 0),
    mu = mu,
    eta = coalesce(if (is_glm) fit[["linear.predictors"]], if (can_link) family$linkfun(mu)),
    residuals = fit[["residuals"]]
  )
  n <- max(lengths(rows))
  if (!n) stop("The model has lost its response and its fitted values.", call. = FALSE)
  prior <- fit[[if (is_glm) "prior.weights" else "weights"]]
  rows$a <- rep_len(coalesce(prior, coalesce(frame[["(weights)"]], 1)), n)
  rows$working <- rep_len(coalesce(fit[["weights"]], 1), n)
  rows$offset <- rep_len(coalesce(fit[["offset"]], coalesce(stats::model.offset(frame), 0)), n)
  used <- rows$a > 0
  c(lapply(rows, function(values) if (length(values)) values[used]),
    list(used = used, frame = frame))
}

# model.matrix(fit) would read today's data if the fit has no frame, so use the QR then.
recover_model_matrix <- function(fit, rows) {
  beta <- fit$coefficients
  if (identical(as.numeric(fit$rank), 0)) return(matrix(0, length(rows$a), 0))
  x <- read_stored_matrix(fit, rows$frame)
  if (length(x) && !length(beta)) {
    x <- x[rows$used, , drop = FALSE]
    return(x[, find_independent_columns(qr(x)), drop = FALSE])
  }
  if (length(x) && ncol(x) == length(beta)) {
    x <- x[rows$used, !is.na(beta), drop = FALSE]
    predictor <- drop(x %*% beta[!is.na(beta)]) + rows$offset
    agrees <- isTRUE(all.equal(predictor, c(rows$eta), 1e-6, check.attributes = FALSE))
    if (agrees || !length(rows$eta)) return(x)
  }
  x <- qr.X(fit$qr, ncol = ncol(fit$qr$qr)) / sqrt(rows$working)
  x[, find_independent_columns(fit$qr), drop = FALSE]
}

read_stored_matrix <- function(fit, frame) {
  x <- fit[["x"]]
  # rms stores its matrix without the intercept.
  if (length(x)) return(if (inherits(fit, "rms")) cbind(1, x) else x)
  # model.matrix() would call a contrast function that the fit stores or names.
  builtin <- paste0("contr.", c("treatment", "sum", "helmert", "poly", "SAS"))
  is_safe <- function(x) is.null(x) || is.numeric(x) || (is.character(x) && all(x %in% builtin))
  contrasts <- c(fit$contrasts, lapply(frame, attr, "contrasts"))
  if (is.null(frame) || !all(vapply(contrasts, is_safe, NA))) return(NULL)
  tryCatch(
    stats::model.matrix(attr(frame, "terms"), frame, fit$contrasts),
    error = function(e) NULL
  )
}

find_independent_columns <- function(qr) sort(qr$pivot[seq_len(qr$rank)])

# Links ----

make_inverse_link_expression <- function(link) {
  if (is.numeric(link)) return(if (link == 0) quote(exp(eta)) else bquote(eta^.(1 / link)))
  switch(link,
    identity = quote(eta),
    log = quote(exp(eta)),
    inverse = quote(1 / eta),
    "1/mu^2" = quote(1 / sqrt(eta)),
    sqrt = quote(eta^2),
    logit = quote(1 / (1 + exp(-eta))),
    probit = quote(pnorm(eta)),
    cauchit = quote(1 / 2 + atan(eta) / pi),
    cloglog = quote(-expm1(-exp(eta)))
  )
}

# 1 - mu.
make_complement_expression <- function(link) {
  switch(as.character(link),
    log = quote(-expm1(eta)),
    logit = quote(plogis(eta, lower.tail = FALSE)),
    probit = quote(pnorm(eta, lower.tail = FALSE)),
    cauchit = quote(pcauchy(eta, lower.tail = FALSE)),
    cloglog = quote(pexp(exp(eta), lower.tail = FALSE)),
    bquote(1 - .(make_inverse_link_expression(link)))
  )
}

# The inverse link, its first two derivatives and 1 - mu; NULL if the name is not one of R's.
make_named_link <- function(name) {
  inverse <- make_inverse_link_expression(name)
  if (is.null(inverse)) return(NULL)
  # As in glm(), a probability stops short of 0 and 1.
  ends <- c(-Inf, Inf)
  if (name %in% c("logit", "probit", "cloglog")) {
    ends <- stats::make.link(name)$linkfun(c(.Machine$double.eps, 1 - .Machine$double.eps))
  }
  first <- stats::D(inverse, "eta")
  # The arctangent serves D(), but a small mean would be the difference of two halves.
  if (name == "cauchit") inverse <- quote(pcauchy(eta))
  expressions <- list(mu = inverse, d1 = first, d2 = stats::D(first, "eta"),
                      failure = make_complement_expression(name))
  lapply(expressions, function(expression) {
    function(eta) {
      if (is.finite(ends[1])) eta <- pmin.int(pmax.int(eta, ends[1]), ends[2])
      rep_len(eval(expression, list(eta = eta), asNamespace("stats")), length(eta))
    }
  })
}

# Return the name of the family's link with R's own link function, in place of the stored functions.
make_safe_link <- function(family) {
  name <- family$link
  linkfun <- tryCatch(stats::make.link(name)$linkfun, error = function(e) NULL)
  closure <- if (is.function(family$linkinv)) environment(family$linkinv)
  list(link = name, linkfun = linkfun, closure = closure)
}

make_reference_link <- function(family, eta, mu = NULL) {
  name <- family$link
  if (startsWith(name, "mu^")) {
    name <- as.numeric(substring(name, 4))
    # The name is rounded.
    if (is.function(family$linkfun)) {
      name <- log2(family$linkfun(2) / family$linkfun(1))
    } else if (name != 0 && length(mu) && all(mu > 0)) {
      name <- unname(log(eta) / log(mu))[which.max(abs(log(mu)))]
    } else if (is.numeric(family[["closure"]][["lambda"]])) {
      name <- family[["closure"]][["lambda"]]
    }
    if (!is.finite(name)) name <- 0
  }
  link <- make_named_link(name)
  if (!is.null(link)) {
    probe <- as.vector(range(eta))
    if (!is.function(family$linkinv)) return(link)
    if (isTRUE(all.equal(link$mu(probe), family$linkinv(probe), 1e-10))) return(link)
  }
  # A custom link is opaque to D().
  d1 <- function(eta) rep_len(family$mu.eta(eta), length(eta))
  d2 <- function(eta) approximate_slope(d1, eta, 5e-4 * pmax(abs(eta), min(abs(eta)) + 0.01))
  list(mu = family$linkinv, d1 = d1, d2 = d2, failure = function(eta) 1 - family$linkinv(eta))
}

approximate_slope <- function(f, x, step) {
  (8 * (f(x + step) - f(x - step)) - (f(x + 2 * step) - f(x - 2 * step))) / (12 * step)
}

# The true residual's first two derivatives in eta, by the chain rule through mu.
differentiate_residual <- function(y, mu, a, variance, d1, d2) {
  residual <- bquote((y - mu) * .(variance)^-0.5)
  first <- stats::D(residual, "mu")
  values <- list(y = y, mu = mu)
  by_mu <- eval(first, values)
  list(
    first = sqrt(a) * by_mu * d1,
    second = sqrt(a) * (eval(stats::D(first, "mu"), values) * d1 * d1 + by_mu * d2)
  )
}

# Families ----

# The variance as an expression in mu, the unit deviance, and the log density's derivatives in y and
# in the dispersion d. A distribution with a point mass has no `slope`. A count has the `likelihood`
# of the mean t * mu, relative to that of mu, for the response k * d.
make_distribution <- function(family) {
  if (!is.numeric(family)) return(make_count_distribution(family))
  c(make_continuous_distribution(family), variance = if (family == 0) 1 else bquote(mu^.(family)))
}

make_count_distribution <- function(family) {
  x_log <- function(x, mean) ifelse(x > 0, x * log(x / mean), 0)
  if (is.list(family)) {
    theta <- family$theta
    likelihood <- bquote(t^k * (1 + (t - 1) * mu / (mu + .(theta)))^-(k + .(theta) / d))
    return(list(variance = bquote(mu + mu^2 / .(theta)), likelihood = likelihood, dispersion = 1))
  }
  parts <- if (endsWith(family, "poisson")) {
    list(variance = quote(mu), likelihood = quote(t^k * exp((1 - t) * mu / d)),
         deviance = function(y, mu) 2 * (x_log(y, mu) - y + mu))
  } else {
    list(variance = quote(mu * (1 - mu)),
         likelihood = quote(t^k * (1 + (1 - t) * mu / (1 - mu))^(1 / d - k)),
         deviance = function(y, mu) 2 * (x_log(y, mu) + x_log(1 - y, 1 - mu)))
  }
  c(parts, if (!startsWith(family, "quasi")) list(dispersion = 1))
}

# The negative binomial's maximum-likelihood theta at these means, with weights as in glm.nb().
# It is NaN if the likelihood is still rising where the family is all but Poisson.
estimate_theta <- function(y, mu, a) {
  log_mass <- quote(lgamma(y + theta) - lgamma(theta) - theta * log1p(mu / theta) -
                      y * log(mu + theta))
  score <- function(t) {
    sum(a * eval(stats::D(log_mass, "theta"), list(y = y, mu = mu, theta = exp(t))))
  }
  ends <- log(c(1e-5, 100 * mean(mu)))
  if (score(ends[1]) < 0 || score(ends[2]) > 0) return(NaN)
  exp(stats::uniroot(score, ends, tol = 1e-13)$root)
}

make_continuous_distribution <- function(power) {
  if (power > 1 && power < 2) return(make_compound_poisson(power))
  if (!power %in% c(0, 2, 3)) return(make_tilted_stable(power))
  density <- switch(as.character(power),
    "0" = quote(-(y - mu)^2 / (2 * d) - log(2 * pi * d) / 2),
    "2" = quote((log(y / (mu * d)) - y / mu) / d - log(y) - lgamma(1 / d)),
    "3" = quote(-(y / mu - 1)^2 / (2 * d * y) - log(2 * pi * d * y^3) / 2)
  )
  as_function <- function(expression) {
    function(y, mu, d) eval(expression, list(y = y, mu = mu, d = d))
  }
  log_density <- as_function(density)
  list(
    log_density = log_density,
    slope = as_function(stats::D(density, "y")),
    by_dispersion = as_function(stats::D(density, "d")),
    deviance = switch(as.character(power),
      "0" = function(y, mu) (y - mu)^2,
      "2" = function(y, mu) 2 * (y / mu - 1 - log(y / mu)),
      "3" = function(y, mu) (y / mu - 1)^2 / y
    )
  )
}

# A Tweedie distribution with p > 2 is a tilted positive stable distribution. By Zolotarev's formula
# its density is proportional to
#   k / y * integral of B exp(-k B) over (0, pi) * exp((y theta - kappa) / d),
# where k = y^(2 - p) / (d (p - 1) (p - 2)) and B(0) = 1.
make_tilted_stable <- function(p) {
  alpha <- (p - 2) / (p - 1)
  # Tanh-sinh quadrature, with the distance to pi kept exact.
  step <- 0.02 / max(p - 1, 2)
  nodes <- seq(-3.4, 3.4, by = step)
  u <- pi * stats::plogis(pi * sinh(nodes))
  rest <- pi * stats::plogis(-pi * sinh(nodes))
  log_sinc <- function(fraction) {
    v <- fraction * u
    series <- -v^2 / 6 - v^4 / 180 - v^6 / 2835 - v^8 / 37800 - v^10 / 467775
    ifelse(v < 0.1, series, log(sin(pmin(v, rest + (1 - fraction) * u)) / v))
  }
  log_b <- (p - 1) * (alpha * log_sinc(alpha) + (1 - alpha) * log_sinc(1 - alpha) - log_sinc(1))
  excess <- expm1(pmin(log_b, 300))
  weight <- u * rest * cosh(nodes) * (1 + excess)
  # The derivative in log k of log(k * integral * exp(k)).
  elasticity <- function(y, d) {
    vapply(y^(2 - p) / (d * (p - 1) * (p - 2)), function(k) {
      terms <- weight * exp(-k * excess)
      1 - k * sum(terms * excess) / sum(terms)
    }, 0)
  }
  # The log of k * integral * exp(k) / pi is smooth in log k, and straight at both ends.
  log_k <- seq(-30, 40, by = 0.1)
  integrals <- vapply(exp(log_k), function(k) step * sum(weight * exp(-k * excess)) / pi, 0)
  kernel <- stats::splinefun(log_k, log_k + log(integrals), method = "natural")
  half <- make_half_deviance(p)
  # The textbook form loses its digits where y is near mu, and deletions take differences of it.
  deviance <- function(y, mu) {
    2 * mu^(2 - p) / (1 - p) * (expm1((2 - p) * log(y / mu)) / (2 - p) - (y / mu - 1))
  }
  list(
    log_density = function(y, mu, d) {
      log((p - 2) / y) + kernel((2 - p) * log(y) - log(d * (p - 1) * (p - 2))) -
        deviance(y, mu) / (2 * d)
    },
    slope = function(y, mu, d) ((2 - p) * elasticity(y, d) - 1) / y - half$slope(y, mu) / d,
    by_dispersion = function(y, mu, d) (half$value(y, mu) / d - elasticity(y, d)) / d,
    deviance = deviance
  )
}

# A Tweedie distribution with 1 < p < 2 is a Poisson sum of gammas. Its density is that at mu = y,
# summed here over the number of gammas, times exp(-deviance / (2 d)).
make_compound_poisson <- function(p) {
  shape <- (2 - p) / (p - 1)
  # The log of that sum, and minus its derivative in log d. Both are 0 at y = 0.
  sum_at_mean_y <- function(y, d) {
    if (y == 0) return(c(0, 0))
    rate <- y^(2 - p) / (d * (2 - p))
    half_width <- 12 * sqrt(rate) + 20
    j <- seq(max(floor(rate - half_width), 1), rate + half_width,
             by = max(sqrt(rate * (p - 1)) %/% 4, 1))
    terms <- stats::dpois(j, rate, log = TRUE) +
      stats::dgamma(y, j * shape, rate = rate * shape / y, log = TRUE)
    mass <- exp(terms - max(terms))
    c(max(terms) + log(sum(mass) * (j[2] - j[1])), sum(mass * (j - rate)) / sum(mass) / (p - 1))
  }
  half <- make_half_deviance(p)$value
  list(
    log_density = function(y, mu, d) mapply(sum_at_mean_y, y, d)[1, ] - half(y, mu) / d,
    by_dispersion = function(y, mu, d) (half(y, mu) / d - mapply(sum_at_mean_y, y, d)[2, ]) / d,
    deviance = function(y, mu) 2 * half(y, mu),
    peak_width = p - 1
  )
}

make_half_deviance <- function(p) {
  value <- bquote(
    y^.(2 - p) / .((1 - p) * (2 - p)) - y * mu^.(1 - p) / .(1 - p) + mu^.(2 - p) / .(2 - p)
  )
  lapply(list(value = value, slope = stats::D(value, "y")), function(expression) {
    function(y, mu) eval(expression, list(y = y, mu = mu))
  })
}

estimate_dispersion <- function(method, distribution, y, mu, a, pearson, df) {
  if (is.numeric(method)) return(method)
  method <- match.arg(method, c("pearson", "deviance", "ml"))
  if (length(distribution[["dispersion"]])) return(distribution[["dispersion"]])
  if (method == "pearson") return(sum(pearson^2) / df)
  deviance <- sum(a * distribution$deviance(y, mu))
  if (method == "deviance") return(deviance / df)
  if (is.null(distribution$by_dispersion)) stop("A quasi family has no likelihood.", call. = FALSE)
  score <- function(t) sum(distribution$by_dispersion(y, mu, exp(t) / a) * exp(t) / a)
  around <- log(deviance / length(y)) + c(-1, 1)
  # Near power 1 the likelihood has many peaks, so look for the highest first.
  if (!is.null(distribution$peak_width)) {
    step <- distribution$peak_width / 2
    grid <- log(deviance / sum(y > 0)) + seq(log(step) - 1, 2, by = step)
    height <- vapply(grid, function(t) sum(distribution$log_density(y, mu, exp(t) / a)), 0)
    around <- grid[which.max(height)] + c(-step, step)
  }
  exp(stats::uniroot(score, around, extendInt = "downX", tol = 1e-13)$root)
}

# Linear algebra ----

# Leverages of s * x, and a function that regresses on it. Centring helps raw polynomials.
factorize_design <- function(x, s) {
  if (!ncol(x)) {
    return(list(leverage = 0 * s, regress = function(v) list(beta = numeric(), eta = 0 * s)))
  }
  centre <- if (all(x[, 1] == 1)) c(0, colMeans(x)[-1]) else numeric(ncol(x))
  x <- unname(x) - rep(unname(centre), each = nrow(x))
  weighted <- s * x
  qr <- qr(weighted, tol = 0)
  leverage <- colSums(backsolve(qr.R(qr), t(weighted), transpose = TRUE)^2)
  # Near 1, what the columns leave of a unit vector has more digits.
  for (i in which(leverage > 0.999 & leverage < 1 - 1e-9)) {
    leverage[i] <- 1 - sum(qr.resid(qr, as.numeric(seq_along(s) == i))^2)
  }
  list(
    leverage = leverage,
    regress = function(v) {
      beta <- qr.coef(qr, v)
      eta <- drop(x %*% beta)
      beta[1] <- beta[1] - sum(centre * beta)
      list(beta = beta, eta = eta)
    }
  )
}

# Whether x + rho(x) rises at 0, at the residual, and between them.
is_increasing <- function(rho, pearson, corrected, step) {
  rises <- function(x, value = x + rho(x)) x + step + rho(x + step) > value
  rises(0) & rises(pearson / 2) & rises(pearson, corrected)
}
