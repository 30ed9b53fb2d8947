"""The conditions on advice to keep a rejected model, and on statements about standard errors."""

import re

import numpy as np
import pytest

import pearsoncorr as pc
from pearsoncorr.diagnostics.masking import retest_mean

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

ONE_OUTLIER = """set.seed(1); x <- runif(300, -1, 1); y <- x + {size} * x^2 + rnorm(300, sd = 0.3)
    y[7] <- 200; lm(y ~ x)"""


def has_advice_to_keep(diagnosis):
    return any("keep the model" in line for line in diagnosis.advice)


def test_a_fault_is_measured_in_its_worst_subgroup(evaluate_r):
    fit = evaluate_r("""set.seed(1); x <- runif(6000, -2, 2); g <- rep(c("b", "a"), c(60, 5940))
        y <- rpois(6000, exp(1 + 0.3 * x - 0.6 * x * (g == "b")))
        fit <- glm(y ~ x + g, poisson)""")
    diagnosis = pc.diagnose(fit, rng=1)
    (expected,) = evaluate_r("""shift <- abs(fitted(update(fit, ~ x * g)) - fitted(fit))
        sum(shift[1:60]) / sum(fitted(fit)[1:60])""")
    assert diagnosis.remedies["mean_shift"][0] < 0.02
    assert "matter for its means" in diagnosis.verdict
    assert f"({expected:.0%} on average where g is b)" in diagnosis.verdict
    assert not has_advice_to_keep(diagnosis)


def test_a_small_fault_in_the_mean_is_called_small_but_not_kept(evaluate_r):
    fit = evaluate_r("""set.seed(1); x <- runif(5000, -1, 1)
        glm(rpois(5000, exp(6 + x + 0.02 * x^2)) ~ x, poisson)""")
    diagnosis = pc.diagnose(fit, rng=1)
    assert "detectable, but small" in diagnosis.verdict
    assert not has_advice_to_keep(diagnosis)


def test_a_mean_that_an_outlier_masks_is_tested_without_it(evaluate_r):
    diagnosis = pc.diagnose(evaluate_r(ONE_OUTLIER.format(size=0.4)), replicates=199, rng=1)
    assert diagnosis.tests["pvalue"]["curvature"] > 0.05
    (expected,) = evaluate_r("coef(summary(lm(y ~ x + I(x^2), subset = -7)))[3, 4]")
    (actual,) = re.findall(r"fails the test of curvature \(x, p = (.*)\)", diagnosis.verdict)
    assert float(actual) == pytest.approx(2 * expected, rel=0.01)  # The candidates are x² and η².
    assert any("fails a test without the outliers" in line for line in diagnosis.advice)
    assert not has_advice_to_keep(diagnosis)


def test_a_correct_mean_passes_with_and_without_its_outlier(evaluate_r):
    diagnosis = pc.diagnose(evaluate_r(ONE_OUTLIER.format(size=0)), replicates=199, rng=1)
    assert "(curvature), with and without the outliers" in diagnosis.verdict


def test_the_retest_equals_the_sandwich_tests_of_the_reduced_data(observe_fit, evaluate_r):
    evaluate_r("""set.seed(1); d <- data.frame(x = runif(200), z = runif(200), e = runif(200, 1, 2))
        d$g <- gl(2, 1, 200); d$y <- rpois(200, d$e * exp(1 + d$x + d$z))""")
    call = "glm(y ~ poly(x, 2) + g + offset(log(e)), quasipoisson, d[{}, ], epsilon = 1e-14)"
    z, cluster = np.array(evaluate_r("d$z")), np.arange(200) // 4
    full = observe_fit(call.format(""), against={"z": z}, cluster=cluster)
    reduced = observe_fit(call.format("-(1:4)"), against={"z": z[4:]}, cluster=cluster[4:])
    pvalue = reduced.statistics["omitted"].compute_asymptotic_pvalue(
        reduced.robust_values["omitted"].max()
    )
    retest = retest_mean(full, np.arange(4), use_sandwich=True)
    assert (retest.test, retest.term) == ("omitted", "z")
    assert retest.pvalue == pytest.approx(1 - (1 - pvalue) ** 4, rel=1e-5)


@pytest.mark.parametrize(("risk", "expected"), [(0.6, "are too large"), (0.1, "are close to")])
def test_the_advice_on_risk_ratios_agrees_with_the_computed_ratio(evaluate_r, risk, expected):
    fit = evaluate_r(f"""set.seed(1); x <- runif(2000)
        glm(rbinom(2000, 1, {risk}) ~ x, poisson)""")
    assert expected in pc.diagnose(fit, rng=1).advice[-1]
