# Rscript dharma.R DESIGN DATA_SETS OUTPUT_DIRECTORY, for dharma.py: fit simulated data sets, save
# each fit and, if DHARMa is installed, write the p-values of its tests. DESIGN is "model:fault".

simulate_data <- function(family, fault, group_count, group_size, sd = 0.7, intercept = 1,
                          slope_sd = 0, crossed_sd = 0, wave = 0, zero_fraction = 0) {
  n <- group_count * group_size
  data <- data.frame(x = runif(n, -1, 1), z = runif(n, -1, 1), g = gl(group_count, group_size),
                     h = factor(sample(12, n, TRUE), 1:12))
  omitted <- switch(fault, square = 0.5 * (data$x^2 - 1 / 3), interaction = 0.35 * data$x * data$z,
                    0)
  eta <- intercept + (0.5 + rnorm(group_count, sd = slope_sd)[data$g]) * data$x - 0.3 * data$z +
    rnorm(group_count, sd = sd)[data$g] + rnorm(12, sd = crossed_sd)[data$h] +
    wave * sin(3 * data$x) + omitted * switch(family, binomial = 4, gaussian = 2, 1)
  mu <- exp(eta)
  if (fault == "outlier") mu[1] <- if (family == "Gamma") 8 * mu[1] else 4 * mu[1] + 4
  if (fault == "zeros") zero_fraction <- 0.08
  data$y <- (runif(n) >= zero_fraction) * switch(
    if (fault == "overdispersion") fault else family,
    binomial = rbinom(n, 1, plogis(eta - intercept)), gaussian = rnorm(n, eta),
    Gamma = rgamma(n, 4, 4 / mu), poisson = rpois(n, mu), nbinom2 = rnbinom(n, 3, mu = mu),
    nbinom1 = rnbinom(n, mu / 2, mu = mu), overdispersion = rnbinom(n, 8, mu = mu)
  )
  data
}

fit_model <- function(model, fault) {
  draw <- function(family, ...) simulate_data(family, fault, ...)
  mixed <- y ~ x + z + (1 | g)
  fit_tmb <- function(data, ...) glmmTMB::glmmTMB(mixed, data, ...)
  switch(
    model,
    glm_poisson = glm(y ~ x + z, poisson, draw("poisson", 60, 1, 0)),
    glm_binary = glm(y ~ x + z, binomial, draw("binomial", 200, 1, 0)),
    glm_gamma = glm(y ~ x + z, Gamma("log"), draw("Gamma", 100, 1, 0)),
    poisson = lme4::glmer(mixed, draw("poisson", 30, 6), poisson),
    few_groups = lme4::glmer(mixed, draw("poisson", 5, 25), poisson),
    binary = lme4::glmer(mixed, draw("binomial", 30, 6), binomial),
    binary_pairs = lme4::glmer(mixed, draw("binomial", 100, 2, 2), binomial),
    slopes = lme4::lmer(y ~ x + z + (x | g), draw("gaussian", 20, 8, slope_sd = 0.5)),
    crossed = lme4::glmer(y ~ x + z + (1 | g) + (1 | h), draw("poisson", 25, 6, crossed_sd = 0.5),
                          poisson),
    gamma = lme4::glmer(mixed, draw("Gamma", 25, 6), Gamma("log")),
    nbinom2 = fit_tmb(draw("nbinom2", 25, 6), glmmTMB::nbinom2),
    nbinom1 = fit_tmb(draw("nbinom1", 25, 6), glmmTMB::nbinom1),
    inflated_mixed = fit_tmb(draw("poisson", 25, 6, zero_fraction = 0.25), poisson, ~1),
    inflated_nbinom1 = fit_tmb(draw("nbinom1", 25, 6, zero_fraction = 0.25), glmmTMB::nbinom1, ~1),
    smooth = mgcv::gam(y ~ s(x) + z, poisson, draw("poisson", 150, 1, 0, wave = 0.5),
                       method = "REML"),
    inflated = pscl::zeroinfl(y ~ x + z | 1, draw("poisson", 150, 1, 0, zero_fraction = 0.25))
  )
}

# Run each test on the default residuals and, for lme4, on those given the random effects.
run_dharma <- function(fit) {
  run_tests <- function(...) {
    residuals <- if (inherits(fit, "gam")) { # simulateResiduals() would need mgcViz.
      DHARMa::createDHARMa(as.matrix(simulate(fit, 250)), fit$y, fitted(fit), TRUE)
    } else {
      DHARMa::simulateResiduals(fit, ...)
    }
    tests <- list(uniformity = DHARMa::testUniformity, dispersion = DHARMa::testDispersion,
                  zeros = DHARMa::testZeroInflation, quantiles = DHARMa::testQuantiles,
                  outliers = function(...) DHARMa::testOutliers(..., type = "binomial"))
    vapply(tests, function(test) test(residuals, plot = FALSE)$p.value, 0)
  }
  c(default = run_tests(), conditional = if (inherits(fit, "merMod")) run_tests(re.form = NULL))
}

arguments <- commandArgs(TRUE)
design <- strsplit(arguments[1], ":")[[1]]
has_dharma <- design[2] != "none" && requireNamespace("DHARMa", quietly = TRUE)
pvalues <- lapply(seq_len(as.integer(arguments[2])), function(index) {
  set.seed(index)
  fit <- suppressMessages(suppressWarnings(fit_model(design[1], design[2])))
  saveRDS(fit, file.path(arguments[3], paste0(index, ".rds")))
  if (has_dharma) suppressMessages(suppressWarnings(run_dharma(fit)))
})
write.csv(do.call(rbind, pvalues), file.path(arguments[3], "dharma.csv"), row.names = FALSE)
