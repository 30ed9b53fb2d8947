# The models and R baselines of speed.py.

# `levels` adds a factor, and `curvature` a square that the model misses.
fit_gamma <- function(n, p, family = Gamma("log"), levels = 0, curvature = 0) {
  set.seed(1)
  x <- matrix(runif(n * (p - 1)), n)
  mu <- family$linkinv((family$link != "log") + rowSums(x) / p + curvature * x[, 1]^2)
  data <- data.frame(x, y = draw_responses(family, mu))
  if (levels) data$g <- factor(rep_len(seq_len(levels), n))
  glm(y ~ ., family, data)
}

# Counts or binary responses, on fit_gamma's design.
fit_counts <- function(n, p, family) {
  set.seed(1)
  x <- matrix(runif(n * (p - 1)), n)
  mu <- family$linkinv(rowSums(x) / p - x[, 1])
  y <- if (family$family == "poisson") rpois(n, mu) else rbinom(n, 1, mu)
  glm(y ~ ., family, data.frame(x, y))
}

# Two covariates, a factor of `levels` levels and one of 5.
fit_factors <- function(n, levels, family) {
  set.seed(1)
  data <- data.frame(x = runif(n), z = rnorm(n), g = factor(sample(levels, n, TRUE)),
                     h = factor(sample(5, n, TRUE)))
  mu <- family$linkinv(0.5 * data$x + 0.2 * data$z + rnorm(levels, sd = 0.2)[data$g])
  data$y <- switch(family$family, binomial = rbinom(n, 1, mu), poisson = rpois(n, mu),
                   draw_responses(family, mu))
  glm(y ~ ., family, data)
}

# Claims at a rate of about 7%, on 30 columns. `shape` makes the rate vary, which the model misses.
fit_claims <- function(n, family, shape = Inf) {
  set.seed(1)
  data <- data.frame(matrix(runif(n * 10), n), g = gl(12, 1, n), h = factor(rbinom(n, 8, 0.4)))
  data$years <- pmin(runif(n, 0.01, 1.6), 1)
  rate <- 0.1 * exp(data$X1 - data$X2 + (as.integer(data$g) - 6) / 20)
  if (is.finite(shape)) rate <- rate * rgamma(n, shape, shape)
  data$y <- rpois(n, rate * data$years)
  if (family == "poisson") return(glm(y ~ . - years + offset(log(years)), poisson, data))
  data$y <- rbinom(n, 1, plogis(log(0.7 * rate) + is.finite(shape) * 2 * (data$X3 - 0.5)^2))
  glm(y ~ . - years, binomial, data)
}

# Claims at a rate of about 1%, by four factors, of which one has thin levels.
fit_tariff <- function(n) {
  set.seed(1)
  data <- data.frame(
    region = factor(sample(8, n, TRUE, c(30, 25, 20, 12, 8, 3, 1.3, 0.7))),
    vehicle = gl(6, 1, n),
    driver = factor(sample(4, n, TRUE)),
    cover = factor(sample(3, n, TRUE)),
    years = runif(n, 0.01, 2)
  )
  data$y <- rpois(n, data$years * 0.016 * exp(-as.integer(data$region) / 6))
  glm(y ~ . - years + offset(log(years)), poisson, data)
}

draw_responses <- function(family, mu) {
  if (family$family == "Gamma") return(rgamma(length(mu), 4, 4 / mu))
  statmod::rinvgauss(length(mu), mu, dispersion = 0.1)
}

# Refits alone: warm-started, with no AIC and nothing computed from them.
run_bare_refits <- function(fit, count) {
  x <- unname(model.matrix(fit))
  family <- replace(fit$family, "aic", list(function(...) NA))
  for (i in seq_len(count)) {
    glm.fit(x, draw_responses(family, fit$fitted.values), start = coef(fit), family = family)
  }
}

refit_model <- function(fit) glm(formula(fit), fit$family, fit$data)

# The correction is the paper's closed form for this one model, the quickest that R can do.
run_paper_study <- function(count) {
  x <- cbind(1, matrix(runif(40), 20))
  beta <- c(0.5, 1, -1)
  mu <- exp(drop(x %*% beta))
  hat <- x %*% solve(crossprod(x), t(x))
  z <- diag(hat)
  family <- replace(Gamma("log"), "aic", list(function(...) NA))
  replicate(count, {
    fit <- glm.fit(x, rgamma(20, 4, 4 / mu), start = beta, family = family)
    r <- fit$residuals
    r + (1 + r) * (z * r - sum(r^2) / 17 * drop(hat %*% z)) / 2
  })
}
