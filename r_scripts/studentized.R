# The studentized residual of docs/method/formulas.md, by real deletion, in base R.
#
# To use it from R, source reference.R and this file, and pass a glm or lm to
# studentized_residuals().
#
# Like reference.R, it checks the Python package by another route. Every row is really deleted, and
# the rest refitted by nlminb(); tails and expected deviances are integrals of the density.
# Time is O(n p^2) for each row. A count is not deleted: its distribution given the coefficients is
# summed, with the prior weight as its trials or its exposure.

# `fit` is a glm or lm, and `rows` are positions among its rows of positive weight.
# A row gets NaN if, without it, there is no fit or an exact one. `trusted` is as in reference.R.
studentized_residuals <- function(fit, rows = NULL, trusted = TRUE) {
  model <- extract_reference_arrays(fit, trusted)
  if (is.null(rows)) rows <- seq_along(model$y)
  stats::setNames(do.call(studentized_residuals_at, c(model, list(rows))), names(model$eta)[rows])
}

# The same from arrays, as corrected_residuals_at() takes them.
studentized_residuals_at <- function(x, y, eta, a, family, link, rows = seq_along(y)) {
  if (!is.list(link)) link <- make_named_link(link)
  method <- if (is.numeric(family)) studentize_by_deletion else studentize_by_summation
  method(x, as.vector(y), as.vector(eta), as.vector(a), family, link, rows)
}

# Continuous responses ----

studentize_by_deletion <- function(x, y, eta, a, power, link, rows) {
  distribution <- make_distribution(power)
  df <- length(y) - ncol(x) - 1
  basis <- make_orthonormal_basis(x, link$d1(eta) * sqrt(a / link$mu(eta)^power))
  refit <- function(retained, start) {
    minimize_deviance(basis[retained, , drop = FALSE], y[retained], start[retained], a[retained],
                      power, link, distribution)
  }
  full <- if (df > 0 && !is.null(distribution$slope)) refit(TRUE, eta)
  if (is.null(full)) return(rep(NaN, length(rows)))

  expected_deviance <- make_expected_deviance(power, distribution)
  matched_dispersion <- function(fit, a) {
    excess <- function(t) {
      sum(expected_deviance(fit$mu, exp(t) / a)) - ncol(x) - fit$deviance / exp(t)
    }
    exp(stats::uniroot(excess, log(fit$deviance / df) + c(-1, 1), extendInt = "upX",
                       tol = 1e-9)$root)
  }
  sigma2 <- matched_dispersion(full, a)
  terms <- corrected_residuals_at(x, y, full$eta, a, power, link, sigma2)
  vapply(rows, function(i) {
    one_minus_h <- 1 - terms$table$leverage[i]
    rest <- if (one_minus_h >= 1e-8) refit(-i, full$eta)
    if (is.null(rest) || rest$deviance <= 1e-20 * full$deviance) return(NaN)
    side <- if (y[i] < full$mu[i]) -1 else 1
    t <- sqrt(max(full$deviance - rest$deviance, 0) / matched_dispersion(rest, a[-i]))
    tail <- compute_log_tail(power, distribution, y[i], full$mu[i], sigma2 / a[i], side)
    root <- sqrt(max(a[i] * distribution$deviance(y[i], full$mu[i]), 0) / sigma2)
    skewness_adjustment <- -stats::qnorm(tail, log.p = TRUE) - root
    normal <- -stats::qnorm(stats::pt(-t, df, log.p = TRUE), log.p = TRUE)
    side * (normal + one_minus_h^1.5 * skewness_adjustment) -
      terms$mean[i] / sqrt(sigma2 * one_minus_h)
  }, 0)
}

# Columns with the span of x, orthonormal when weighted by s.
make_orthonormal_basis <- function(x, s) if (ncol(x)) qr.Q(qr(s * x, tol = 0)) / s else x

# The least deviance over eta + z b, or NULL if the search ends anywhere but at a minimum.
minimize_deviance <- function(z, y, eta, a, power, link, distribution) {
  slope <- link$d1(eta)
  deviance_at <- function(eta) {
    mu <- link$mu(eta)
    in_range <- isTRUE(all(link$d1(eta) * slope > 0 & (power == 0 | mu > 0)))
    if (in_range) sum(a * distribution$deviance(y, mu)) else Inf
  }
  # nlminb() works best where the parameters and the changes in its objective are near 1.
  unit <- sqrt(deviance_at(eta) / length(y))
  at <- function(b) eta + unit * drop(z %*% b)
  by_mu <- if (power == 0) quote(mu - y) else bquote((mu - y) / mu^.(power))
  by_mu_twice <- stats::D(by_mu, "mu")
  gradient <- function(b) {
    eta <- at(b)
    drop(crossprod(z, a * eval(by_mu, list(y = y, mu = link$mu(eta))) * link$d1(eta))) / unit
  }
  hessian <- function(b) {
    eta <- at(b)
    values <- list(y = y, mu = link$mu(eta))
    second <- eval(by_mu_twice, values) * link$d1(eta)^2 + eval(by_mu, values) * link$d2(eta)
    crossprod(z, a * second * z)
  }
  b <- numeric(ncol(z))
  if (length(b) && unit > 0) {
    objective <- function(b) deviance_at(at(b)) / (2 * unit^2)
    tight <- list(rel.tol = 1e-14)
    # nlminb() stops if a derivative overflows, as it can where the means run to the range's end.
    b <- tryCatch(stats::nlminb(b, objective, gradient, hessian, control = tight)$par,
                  error = function(e) b + NaN)
    if (!isTRUE(max(abs(gradient(b))) <= 1e-4)) return(NULL)
  }
  eta <- at(b)
  list(eta = eta, mu = link$mu(eta), deviance = deviance_at(eta))
}

# A function of mu and the dispersion d that gives E(unit deviance) / d.
make_expected_deviance <- function(power, distribution) {
  if (power %in% c(0, 3)) return(function(mu, d) rep(1, length(mu)))
  if (power == 2) {
    return(function(mu, d) {
      # digamma() is slow, and rows of equal weight share a dispersion.
      u <- unique(d)
      ifelse(u < 1e-6, 1, -2 * (log(u) + digamma(1 / u)) / u)[match(d, u)]
    })
  }
  # A change of units takes mu to 1 and d to d mu^(power - 2).
  knots <- seq(-12, 12, by = 0.5)
  at_knots <- vapply(exp(knots), function(d) {
    mass <- rbind(discretize_tail(distribution, 1, 1, d, -1),
                  discretize_tail(distribution, 1, 1, d, 1))
    sum(exp(mass$log) * distribution$deviance(mass$y, 1)) / d
  }, 0)
  spline <- stats::splinefun(knots, at_knots)
  function(mu, d) spline(pmin(pmax(log(d * mu^(power - 2)), -12), 12))
}

# The log of the probability beyond y, on the given side.
compute_log_tail <- function(power, distribution, y, mu, d, side) {
  if (power == 0) return(stats::pnorm(-abs(y - mu) / sqrt(d), log.p = TRUE))
  if (power == 2) return(stats::pgamma(y / mu, 1 / d, 1 / d, lower.tail = side < 0, log.p = TRUE))
  log_sum_exp(discretize_tail(distribution, y, mu, d, side)$log)
}

# Nodes beyond y with the logs of their masses: the trapezoid rule in log |log(node / y)|.
discretize_tail <- function(distribution, y, mu, d, side) {
  step <- 0.02
  distance <- exp(seq(-35, 6, by = step))
  nodes <- y * exp(side * distance)
  widths <- nodes * distance * step
  mass <- data.frame(y = nodes, log = distribution$log_density(nodes, mu, d) + log(widths))
  mass[is.finite(mass$log), ]
}

# Counts ----

# The normal score of P(k < y) + P(y) / 2, where P is the fitted distribution times
# exp(-(z u^2 / 2 + b u) / (1 - h)), and u is the score of the count k.
studentize_by_summation <- function(x, y, eta, a, family, link, rows) {
  if (is.character(family) && startsWith(family, "quasi")) return(rep(NaN, length(rows)))
  terms <- corrected_residuals_at(x, y, eta, a, family, link)
  means <- compute_row_means(y, eta, family, link)
  y <- means$y
  mu <- means$mu
  h <- terms$table$leverage
  variance <- make_distribution(family)$variance
  score_per_count <- means$d1 / eval(variance)
  z <- h / (a * means$d1 * score_per_count)
  curvature <- means$d2 / means$d1
  b <- terms$bias_eta +
    z / 2 * (curvature - (1 - h) * score_per_count * eval(stats::D(variance, "mu")))
  vapply(rows, function(i) {
    count <- round(a[i] * y[i])
    if (!is.finite(b[i]) || h[i] > 1 - 1e-8 || abs(count - a[i] * y[i]) > 1e-3) return(NaN)
    fitted <- make_fitted_count_distribution(family, mu[i], a[i])
    # Under separation the natural parameter's variance is huge, and nothing is tilted.
    is_separated <- z[i] * score_per_count[i]^2 > 100
    log_mass <- function(k) {
      u <- if (is_separated) 0 else (k - a[i] * mu[i]) * score_per_count[i]
      fitted$log_mass(k) - (z[i] * u^2 / 2 + b[i] * u) / (1 - h[i])
    }
    width <- diff(fitted$bulk) + 20
    lowest <- max(min(count, fitted$bulk[1]) - width, 0)
    highest <- min(max(count, fitted$bulk[2]) + width, fitted$largest)
    half <- log_mass(count) - log(2)
    below <- log_sum_exp(c(half, compute_log_masses(log_mass, lowest, count - 1)))
    above <- log_sum_exp(c(half, compute_log_masses(log_mass, count + 1, highest)))
    smaller <- min(below, above) - log_sum_exp(c(below, above))
    means$side[i] * sign(above - below) * stats::qnorm(smaller, log.p = TRUE)
  }, 0)
}

# A count's log mass function, its greatest value, and the range that holds nearly all its mass.
make_fitted_count_distribution <- function(family, mu, a) {
  ends <- c(1e-10, 1 - 1e-10)
  if (is.list(family)) {
    size <- a * family$theta
    list(log_mass = function(k) stats::dnbinom(k, size, mu = a * mu, log = TRUE), largest = Inf,
         bulk = stats::qnbinom(ends, size, mu = a * mu))
  } else if (family == "poisson") {
    list(log_mass = function(k) stats::dpois(k, a * mu, log = TRUE), largest = Inf,
         bulk = stats::qpois(ends, a * mu))
  } else {
    list(log_mass = function(k) stats::dbinom(k, round(a), mu, log = TRUE), largest = round(a),
         bulk = stats::qbinom(ends, round(a), mu))
  }
}

# The log masses of the counts from `first` to `last`. Past 20,000 of them, neighbours are pooled
# into cells, which stay single counts towards both ends.
compute_log_masses <- function(log_mass, first, last) {
  if (last - first < 2e4) return(log_mass(first + seq_len(max(last - first + 1, 0)) - 1))
  steps <- (last - first)^seq(0, 1, length.out = 5e3)
  edges <- c(seq(first, last + 1, length.out = 2e4), first + steps, last + 1 - steps)
  edges <- sort(unique(round(edges)))
  middles <- edges[-1] - (diff(edges) + 1) / 2
  (log_mass(floor(middles)) + log_mass(ceiling(middles))) / 2 + log(diff(edges))
}

log_sum_exp <- function(logs) max(logs) + log(sum(exp(logs - max(logs))))
