# Simulates data with one misspecification for cures.py, and measures an advised refit in R.

# Each family's call, its small and large means, and its dispersion at each.
families <- list(
  gaussian = list(call = "lm(%s, d)", means = c(8, 200), dispersions = c(1, 100)),
  Gamma = list(call = "Gamma('log')", means = c(1, 500), dispersions = c(0.25, 0.04)),
  inverse.gaussian = list(call = "inverse.gaussian('log')", means = c(1, 500),
                          dispersions = c(0.2, 1e-4)),
  tweedie = list(call = "statmod::tweedie(1.5, 0)", means = c(1, 500), dispersions = c(1.5, 5)),
  poisson = list(call = "poisson", means = c(1.5, 60), dispersions = c(1, 1)),
  negative.binomial = list(call = "MASS::glm.nb(%s, d)", means = c(2, 60), dispersions = c(1, 1)),
  quasipoisson = list(call = "quasipoisson", means = c(2, 60), dispersions = c(2, 4)),
  binomial = list(call = "binomial", means = c(0.25, 0.5), trials = c(8, 100)),
  quasibinomial = list(call = "quasibinomial", means = c(0.25, 0.5), trials = c(8, 100)),
  binary = list(call = "binomial", means = c(0.2, 0.5), trials = c(1, 1))
)
theta <- 5

draw_response <- function(family, mu, dispersion, trials) {
  n <- length(mu)
  switch(family,
    gaussian = rnorm(n, mu, sqrt(dispersion)),
    Gamma = rgamma(n, 1 / dispersion, 1 / dispersion / mu),
    inverse.gaussian = statmod::rinvgauss(n, mu, dispersion = dispersion),
    tweedie = mgcv::rTweedie(mu, 1.5, dispersion),
    poisson = rpois(n, mu),
    negative.binomial = rnbinom(n, theta, mu = mu),
    quasipoisson = rnbinom(n, mu / (dispersion - 1), mu = mu),
    quasibinomial = rbinom(n, trials, rbeta(n, 15 * mu, 15 * (1 - mu))),
    rbinom(n, trials, mu)
  )
}

# The standard deviation of a row at the central mean, on the scale of the link.
compute_link_sd <- function(family, mu, dispersion, trials) {
  sqrt(switch(family,
    gaussian = , Gamma = dispersion,
    inverse.gaussian = dispersion * mu,
    tweedie = dispersion / sqrt(mu),
    poisson = , quasipoisson = dispersion / mu,
    negative.binomial = 1 / mu + 1 / theta,
    (1 + (family == "quasibinomial") * (trials - 1) / 16) / (trials * mu * (1 - mu))
  ))
}

# Interpolates a misspecification's size from `slight`, about three standard errors, to `gross`.
interpolate_size <- function(slight, gross, strength) {
  min(slight, gross)^(1 - strength) * gross^strength
}

# Two covariates and a factor. `scale` is 1 for small means and 2 for large.
simulate_regression_fit <- function(family, scenario, n, scale, strength) {
  spec <- families[[family]]
  centre <- spec$means[scale]
  dispersion <- spec$dispersions[scale]
  trials <- spec$trials[scale]
  sd <- compute_link_sd(family, centre, dispersion, trials)
  link <- if (length(trials)) "logit" else "log"
  link <- make.link(if (family == "gaussian") "identity" else link)
  unit <- if (family == "gaussian") centre / 3 else 1
  scale_size <- function(slight, gross) interpolate_size(slight / sqrt(n), gross, strength)
  d <- data.frame(x = runif(n, 0.05, 2), z = runif(n, -1, 1), g = gl(2, 1, n), w = rnorm(n))
  if (scenario == "log1p") d$x <- rnbinom(n, 0.7, mu = 4) / 10
  shape <- switch(scenario, square = (d$x - 1)^2, logarithm = log(d$x), omitted = d$w,
                  cubic = (d$x - 1)^3, seasonal = sin(4 * pi * d$x), log1p = log1p(10 * d$x),
                  interaction = if (runif(1) < 0.5) d$x * d$z else d$z * (d$g == 1))
  slope <- if (scenario == "log1p") 0 else 0.6
  line <- slope * (d$x - 1) - 0.5 * d$z + 0.3 * (d$g == 1) - 0.15
  eta <- link$linkfun(centre) + unit * line
  if (length(shape)) {
    curvature <- residuals(lm(shape ~ x + z + g, d))
    effect <- scale_size(3 * sd, min(max(1.5 * sd, 0.3 * unit), 1.5 * unit))
    term <- if (scenario %in% c("square", "cubic")) curvature else shape - mean(shape)
    eta <- eta + effect / sd(curvature) * term
  }
  mu <- link$linkinv(eta)
  if (scenario == "link") {
    wide <- line * scale_size(6, 2.5)
    mu <- switch(family,
      gaussian = centre * exp(wide / 2),
      binomial = , binary = 1 - exp(-exp(wide)),
      centre / (1 + wide / max(abs(wide)) * 0.95 * tanh(max(abs(wide))))
    )
  }
  if (scenario == "variance power") mu <- centre * exp(line * scale_size(5, 2))
  if (scenario == "variance power" && family == "gaussian") {
    mu <- centre * (1 + line * scale_size(2, 0.75))
  }
  if (scenario == "truncation") {
    mu <- exp(line) * interpolate_size(max(log(n / 6), 1.5), 1, strength)
  }
  if (scenario == "clustered overdispersion") {
    d$id <- as.integer(gl(n %/% 6 + 1, 6, n))
    mu <- link$linkinv(eta + rnorm(n, 0, scale_size(4, 0.8))[d$id])
  }
  if (scenario == "NB1") mu <- centre * exp(2 * line)
  if (scenario == "spread") dispersion <- dispersion * exp(scale_size(8, 3) * d$z / 2)
  d$y <- draw_misspecified_response(family, scenario, mu, dispersion, trials, sd, strength)
  d$trials <- trials
  fit_model(d, family, "x + z + g")
}

draw_misspecified_response <- function(family, scenario, mu, dispersion, trials, sd, strength) {
  n <- length(mu)
  scale_size <- function(slight, gross) interpolate_size(slight / sqrt(n), gross, strength)
  centre <- exp(mean(log(abs(mu))))
  y <- draw_response(family, mu, dispersion, trials)
  excess <- scale_size(5, if (centre > 20 || isTRUE(trials > 20)) 25 else 5)
  switch(scenario,
    "variance power" = switch(family,
      gaussian = draw_response("Gamma", mu, 0.2),
      Gamma = draw_response("inverse.gaussian", mu, 0.3 / centre),
      draw_response("Gamma", mu, 0.25)
    ),
    lognormal = mu * rlnorm(n, 0, scale_size(6, 1.5)),
    serial = mu + sqrt(dispersion) * c(scale(arima.sim(list(ar = scale_size(3, 0.8)), n))),
    outliers = add_outliers(y, family, mu, trials, sd * interpolate_size(4.5, 15, strength)),
    "heavy tails" = draw_heavy_tails(family, mu, y, sd, strength),
    NB1 = rnbinom(n, mu / excess, mu = mu),
    "clustered overdispersion" = rnbinom(n, centre / max(excess, 1), mu = mu),
    overdispersion = if (length(trials)) {
      prior <- max((trials - 1) / excess - 1, 1)
      rbinom(n, trials, rbeta(n, prior * mu, prior * (1 - mu)))
    } else {
      rnbinom(n, centre / excess, mu = mu)
    },
    underdispersion = rbinom(n, k <- ceiling(mu / scale_size(4, 0.85)), mu / k),
    "extra zeros" = {
      share <- if (min(y) > 0) interpolate_size(2 / n, 0.4, strength) else scale_size(2, 0.4)
      y * (runif(n) > share)
    },
    truncation = {
      while (any(zero <- y == 0)) y[zero] <- draw_response(family, mu[zero], dispersion, trials)
      y
    },
    y
  )
}

# Student's t errors for the gaussian, and otherwise a Pareto multiplier of mean 1.
draw_heavy_tails <- function(family, mu, y, sd, strength) {
  index <- interpolate_size(1 / 5, 1 / 2.2, strength)
  if (family == "gaussian") return(mu + sd * rt(length(mu), 1 / index))
  y * (1 - index) * runif(length(mu))^-index
}

# One to three rows, no more than a tenth of them, moved by `shift` on the scale of the link.
add_outliers <- function(y, family, mu, trials, shift) {
  rows <- seq_len(sample(min(3, length(y) %/% 10), 1))
  if (length(trials)) rows <- order(mu)[rows]
  moved <- switch(family,
    gaussian = mu + shift,
    binomial = round(trials * plogis(qlogis(mu) + shift)),
    poisson = , negative.binomial = round(mu * (1 + shift)^1.3 + 2),
    mu * (1 + shift)^1.5
  )
  replace(y, rows, moved[rows])
}

# A table of about n cells, with two or three factors, of which the first two are associated.
simulate_table_fit <- function(n, scale, strength) {
  levels <- if (runif(1) < 0.5) c(3, 2, n / 6) else c(sqrt(n) - 1, sqrt(n) + 1)
  d <- expand.grid(setNames(lapply(round(levels), gl, 1), letters[seq_along(levels)]))
  centre <- c(5, 200)[scale]
  margins <- Reduce(`+`, lapply(d, function(f) rnorm(nlevels(f), 0, 0.4)[f]))
  cell <- interaction(d$a, d$b)
  pattern <- residuals(lm(rnorm(nlevels(cell))[cell] ~ a + b, d))
  effect <- interpolate_size(sqrt((6 + 4 * sqrt(nlevels(cell))) / nrow(d) / centre), 1, strength)
  d$y <- rpois(nrow(d), centre * exp(margins + effect * pattern / sd(pattern)))
  fit_model(d, "poisson", paste(letters[seq_along(levels)], collapse = " + "))
}

# The data are assigned to the global `d`, where the remedy's code looks them up.
fit_model <- function(d, family, terms) {
  assign("d", d, globalenv())
  formula <- paste(if (length(d$trials)) "cbind(y, trials - y)" else "y", "~", terms)
  call <- families[[family]]$call
  if (!grepl("%s", call)) call <- sprintf("glm(%%s, %s, d)", call)
  fit <- try(eval(str2lang(sprintf(call, formula)), globalenv()), silent = TRUE)
  if (is.list(fit) && !isFALSE(fit$converged)) fit
}

# The log-likelihood at the best dispersion, or NA if R has no density for the family.
compute_log_likelihood <- function(fit) {
  if (!inherits(fit, "glm")) return(c(logLik(fit)))
  name <- family(fit)$family
  y <- fit$y
  mu <- fit$fitted.values
  if (length(fit$theta)) return(sum(dnbinom(y, fit$theta, mu = mu, log = TRUE)))
  if (name %in% c("poisson", "binomial", "gaussian")) return(c(logLik(fit)))
  power <- round(log2(family(fit)$variance(2)), 6)
  if (startsWith(name, "quasi") || (power > 2 && power != 3)) return(NA_real_)
  sum_log_densities <- function(log_dispersion) {
    s <- exp(log_dispersion) / fit$prior.weights
    if (power == 3) return(sum(statmod::dinvgauss(y, mu, dispersion = s, log = TRUE)))
    if (power == 2) return(sum(dgamma(y, 1 / s, 1 / s / mu, log = TRUE)))
    # The series takes one dispersion, so each row is rescaled to have that.
    k <- s^(1 / (power - 2))
    sum(mgcv::ldTweedie(k * y, k * mu, p = power, phi = 1)[, 1] + (y > 0) * log(k))
  }
  bounds <- log(deviance(fit) / length(y)) + c(-1.5, 1.5)
  optimize(sum_log_densities, bounds, maximum = TRUE)$objective
}

# The log-likelihood gain of `new` over `old`, and the relative shift of its means.
measure_gain_and_shift <- function(old, new, kind) {
  after <- fitted(new)
  before <- if (length(after) < nobs(old)) fitted(old)[names(after)] else fitted(old)
  gain <- compute_log_likelihood(new) - compute_log_likelihood(old)
  if (kind == "lognormal") gain <- gain - sum(model.response(model.frame(new)))
  c(gain, sum(abs(after - before)) / sum(abs(before)))
}
