# R's family and link objects, from what rbridge/families.py sends.

# stats::power() turns every negative exponent into the log link.
make_power_link <- function(lambda) {
  force(lambda)
  link <- list(
    linkfun = function(mu) mu^lambda,
    linkinv = function(eta) eta^(1 / lambda),
    mu.eta = function(eta) eta^(1 / lambda - 1) / lambda,
    valideta = function(eta) all(is.finite(eta) & eta > 0),
    name = paste0("mu^", format(lambda, digits = 15, decimal.mark = "."))
  )
  structure(link, class = "link-glm")
}

make_link <- function(link) {
  if (is.character(link)) return(stats::make.link(link))
  if (is.numeric(link)) return(make_power_link(link))
  structure(c(link, valideta = function(eta) all(is.finite(link$linkinv(eta)))), class = "link-glm")
}

# The same variance and deviance as statmod::tweedie, which need not be installed.
make_tweedie_parts <- function(p) {
  force(p)
  list(
    name = "Tweedie",
    positive = TRUE,
    variance = function(mu) mu^p,
    deviance = function(y, mu) {
      2 * mu^(2 - p) * (y / mu - 1 + expm1((2 - p) * log(y / mu)) / (p - 2)) / (p - 1)
    }
  )
}

is_negative_binomial <- function(family) is.list(family) && !is.null(family$theta)

import_from_mass <- function(name) {
  if (!requireNamespace("MASS", quietly = TRUE)) {
    stop_input("The negative binomial family needs R's package MASS. In R, run ",
               "install.packages('MASS').")
  }
  # MASS looks for poisson() on the search path, where the command does not attach stats.
  if (!"package:stats" %in% search()) attachNamespace("stats")
  getExportedValue("MASS", name)
}

make_family <- function(family, link) {
  link <- make_link(link)
  if (is.character(family)) return(getExportedValue("stats", family)(link))
  if (is_negative_binomial(family)) {
    return(import_from_mass("negative.binomial")(family$theta, link))
  }
  parts <- if (is.numeric(family)) make_tweedie_parts(family) else family
  result <- stats::gaussian(link)
  result$family <- parts$name
  result$variance <- parts$variance
  result$validmu <- function(mu) all(is.finite(mu) & (mu > 0 | !parts$positive))
  result$dev.resids <- function(y, mu, wt) wt * parts$deviance(y, mu)
  result$aic <- function(...) NA
  # Zero is not a valid starting mean. The midpoint of y and its mean is valid in any units.
  if (is.numeric(family) && family < 2) {
    result$initialize <- expression({
      n <- rep.int(1, nobs)
      mustart <- (y + stats::weighted.mean(y, weights)) / 2
    })
  }
  result
}
