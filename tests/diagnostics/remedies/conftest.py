import numpy as np
import pytest

# For these two families R's logLik reads weights as frequencies, and misses the Gamma's best shape.
COMPARISON = """
likelihood <- function(m) {
  if (family(m)$family == "inverse.gaussian") {
    dispersion <- deviance(m) / nobs(m) / m$prior.weights
    return(sum(statmod::dinvgauss(m$y, fitted(m), dispersion = dispersion, log = TRUE)))
  }
  if (family(m)$family != "Gamma") return(c(logLik(m)))
  shape <- MASS::gamma.shape(m)$alpha * m$prior.weights
  sum(dgamma(m$y, shape, shape / fitted(m), log = TRUE))
}
moves <- abs(fitted(new) - fitted(fit))
c(likelihood(new) - likelihood(fit), sum(moves) / sum(abs(fitted(fit))), max(moves), length(moves))
"""


@pytest.fixture(scope="session")
def assert_matches(r):
    """Compare a remedy with R's `new` fit, and its penalty with the BIC plus log(candidates)."""

    def check(remedy, script, new, parameters, candidates=1):
        gain, *shifts, n = r(f"suppressWarnings({{{script}; new <- {new}}}); {COMPARISON}")
        assert remedy.gain == pytest.approx(gain, abs=1e-4), remedy.action
        assert [remedy.mean_shift, remedy.max_shift] == pytest.approx(shifts, rel=2e-3)
        expected_penalty = parameters * np.log(n) / 2 + np.log(candidates)
        assert remedy.penalty == pytest.approx(expected_penalty), remedy.action

    return check
