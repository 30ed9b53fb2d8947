"""Remedies for serial and within-cluster correlation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pearsoncorr.diagnostics.remedies import dependence

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


@pytest.mark.parametrize("correlation", [0.6, -0.3])
def test_serial_gain_matches_an_ar1_likelihood(make_baseline, correlation):
    baseline = make_baseline("fit <- lm(mpg ~ wt, mtcars)", order=range(32))
    baseline.observed_fit.statistic_values["serial"] = np.array([correlation * np.sqrt(32)])
    (remedy,) = dependence.propose_serial_model(baseline)
    matrix = correlation ** np.abs(np.subtract.outer(range(32), range(32)))
    assert remedy.gain == pytest.approx(-np.linalg.slogdet(matrix).logabsdet / 2)
    assert remedy.penalty == pytest.approx(np.log(32) / 2)
    # The variance of a long average, over that of independent rows, is the sum over all lags.
    factor = np.sum(correlation ** np.abs(np.arange(-99, 100)))
    assert remedy.dispersion_ratio == pytest.approx(max(factor, 1 / factor))
    assert f"autocorrelation of {correlation:.2f}" in remedy.size


def test_cluster_gain_matches_an_exchangeable_normal_likelihood(r, make_baseline):
    script = """set.seed(1); id <- rep(1:12, 1:12 %% 4 + 2); x <- runif(42)
    y <- rpois(42, exp(3 * x - 1 + rnorm(12)[id])); fit <- glm(y ~ x, poisson)"""
    ids = np.repeat(range(12), np.arange(1, 13) % 4 + 2)
    z = np.array(r(f'{script}; residuals(fit, "pearson") / sqrt(1 + 1 / fitted(fit))'))

    def compute_loss(correlation):
        matrix = np.where(np.eye(42), 1, correlation * np.equal.outer(ids, ids))
        return -stats.multivariate_normal(
            cov=matrix * (z @ np.linalg.solve(matrix, z)) / 42
        ).logpdf(z)

    optimum = optimize.minimize_scalar(compute_loss, bounds=(0, 0.99))
    baseline = make_baseline(script, cluster=ids)
    baseline.observed_fit.statistic_values["cluster"] = np.array(
        [-1.0]
    )  # So that its p-value implies no gain.
    (remedy,) = dependence.propose_cluster_model(baseline)
    assert remedy.gain == pytest.approx(compute_loss(0) - optimum.fun)
    assert f"intraclass correlation is {optimum.x:.2g}" in remedy.size
    assert remedy.penalty == pytest.approx(stats.chi2.isf(2 * 0.2, 1) / 2)


@pytest.mark.parametrize("value", [-1.5, 3, 500])
def test_cluster_gain_is_at_least_that_implied_by_the_pvalue(make_baseline, value):
    baseline = make_baseline("fit <- lm(rep(1:5, 8) ~ 1)", cluster=np.arange(40) // 5)
    baseline.observed_fit.statistic_values["cluster"] = np.array([value])
    pvalue = baseline.observed_fit.statistics["cluster"].compute_asymptotic_pvalue(value)
    implied = stats.chi2.isf(2 * max(pvalue, 1e-15), 1) / 2 if pvalue < 0.5 else 0
    assert next(dependence.propose_cluster_model(baseline)).gain == pytest.approx(implied, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "function"),
    [
        ("lm(carb ~ wt, d)", "lme4::lmer"),
        ('glm(carb ~ wt, gaussian("log"), d)', "MASS::glmmPQL"),
        ("glm(carb ~ wt, poisson, d)", "lme4::glmer"),
        ("MASS::glm.nb(hp ~ wt, d)", "lme4::glmer.nb"),
        ("MASS::glm.nb(hp ~ wt, d, link = sqrt)", "lme4::glmer"),
        ("glm(carb ~ `a b`, Gamma, d)", ""),
        ("lm(carb ~ wt, d, weights = 0:31)", ""),
    ],
)
def test_mixed_model_function_matches_the_family(make_baseline, call, function):
    script = f"d <- mtcars; d$`a b` <- d$wt; fit <- {call}"
    ids = pd.Series(np.arange(make_baseline(script).model.n) // 4, name="id")
    ids.index = make_baseline(script).model.labels
    code = next(dependence.propose_cluster_model(make_baseline(script, cluster=ids))).write_code()
    assert code.partition("mixed <- ")[2].partition("(")[0] == function
