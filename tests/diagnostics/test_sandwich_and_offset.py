"""The sandwich tests of the mean, the models that use only them, and the offset test."""

import numpy as np
import pytest

import pearsoncorr as pc
from pearsoncorr.core.families.discrete import Poisson
from pearsoncorr.core.fitted import Fitted
from pearsoncorr.core.links import NAMED_LINKS
from pearsoncorr.diagnostics import residuals

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

SANDWICH = """
    s <- sqrt(fit$weights); R <- residuals(fit, "pearson"); phi <- sum(R^2) / fit$df.residual
    c <- qr.resid(qr(s * model.matrix(fit)), s * z); score <- sum(c * R)
    meat <- sum(rowsum(c * R / sqrt(1 - hatvalues(fit)), id)^2)"""
POLICIES = """set.seed(1); n <- 2500; x <- runif(n); e <- runif(n, 0.01, 1); `log e` <- log(e)
    y <- rpois(n, 2 * e^0.75 * exp(x))"""


@pytest.mark.parametrize("ids", ["seq_len(n)", "sample(3, n, TRUE)", "sample(900, n, TRUE)"])
def test_the_robust_pvalue_is_the_sandwich_score_test(evaluate_r, ids):
    fit = evaluate_r(f"""set.seed(1); n <- 7000; x <- runif(n); z <- rexp(n); id <- {ids}
        y <- x + z / 50 + z * rnorm(n); fit <- glm(y ~ x, weights = 1 + x); fit""")
    cluster = None if ids == "seq_len(n)" else np.array(evaluate_r("id"))
    diagnosis = pc.diagnose(fit, against={"z": np.array(evaluate_r("z"))}, cluster=cluster, rng=1)
    (expected,) = evaluate_r(f"{SANDWICH}; pchisq(score^2 / meat, 1, lower.tail = FALSE)")
    assert diagnosis.tests["robust_pvalue"]["omitted"] == pytest.approx(expected, rel=1e-8)
    assert list(diagnosis.tests["robust_pvalue"].dropna().index) == ["curvature", "omitted"]


@pytest.mark.parametrize(
    ("cell", "variance"),
    [
        ("rep(0, 30)", "phi * sum(c^2)"),
        ("rep(1:0, c(1, 29))", "meat - score * phi * sum(c^3 / s) / sum(c^2)"),
        ("rep(1:0, c(12, 18))", "meat"),
    ],
)
def test_a_cell_with_few_events_does_not_shrink_its_own_sandwich(evaluate_r, cell, variance):
    fit = evaluate_r(f"""y <- c({cell}, rep(c(2, 0), c(10, 160))); z <- rep(1:0, c(30, 170))
        id <- 1:200; fit <- glm(y ~ 1, poisson, epsilon = 1e-14); fit""")
    diagnosis = pc.diagnose(fit, against={"z": np.array(evaluate_r("z"))}, replicates=19, rng=1)
    (expected,) = evaluate_r(f"{SANDWICH}; pchisq(score^2 / ({variance}), 1, lower.tail = FALSE)")
    assert diagnosis.tests["robust_pvalue"]["omitted"] == pytest.approx(expected, rel=1e-6)


def test_overdispersion_is_not_attributed_to_the_mean(evaluate_r):
    fit = evaluate_r("""set.seed(1); x <- runif(150); z <- runif(150)
        glm(rnbinom(150, 1, mu = exp(4 + x - z)) ~ x + z, poisson)""")
    diagnosis = pc.diagnose(fit, replicates=99, rng=1)
    assert diagnosis.tests["adjusted_pvalue"][["curvature", "interaction"]].min() <= 0.05
    assert set(diagnosis.remedies["kind"]) <= {"variance", "zeros", "outliers"}
    assert "Mean model: Passed the robust forms of its tests" in diagnosis.verdict


def test_a_term_is_listed_beside_overdispersion_if_its_sandwich_test_fails(evaluate_r):
    fit = evaluate_r("""set.seed(1); x <- runif(400, -1, 1)
        glm(rnbinom(400, 2, mu = exp(3 + x^2)) ~ x, poisson)""")
    diagnosis = pc.diagnose(fit, replicates=99, rng=1)
    assert diagnosis.remedies["kind"][0] == "variance"
    assert "square" in set(diagnosis.remedies["kind"])
    assert "Mean model: Also misspecified" in diagnosis.verdict


def test_a_gross_square_is_named_where_the_sandwich_is_too_weak(evaluate_r):
    fit = evaluate_r("""set.seed(1); x <- qnorm(ppoints(12)); z <- runif(12)
        glm(rpois(12, exp(5 - x^2)) ~ x + z, poisson)""")
    diagnosis = pc.diagnose(fit, replicates=199, rng=1)
    assert diagnosis.tests["robust_pvalue"].min() > 0.03
    assert diagnosis.tests["pvalue"]["dispersion"] < 0.05
    assert diagnosis.remedies["action"][0] == "Add x²"
    assert "Lack of fit: Nonlinearity in x" in diagnosis.verdict


@pytest.mark.parametrize(
    ("call", "term"),
    [
        ("glm(y ~ x + offset(log(e)), poisson", "log(e)"),
        ("glm(y ~ x + offset(`log e`), poisson", "`log e`"),
        ("glm(y ~ x + offset(log(e) / 2), poisson, offset = log(e) / 2", "log(e)/2 + log(e)/2"),
        ("glm(y / e ~ x, poisson, weights = e", "log(e)"),
    ],
)
def test_the_offset_has_raos_test_and_a_remedy_that_reaches_its_gain(evaluate_r, call, term):
    fit = evaluate_r(f"{POLICIES}; fit <- suppressWarnings({call}, epsilon = 1e-13)); fit")
    rao, gain, slope = evaluate_r("""held <- glm(y ~ x + offset(log(e)), poisson, epsilon = 1e-13)
        free <- glm(y ~ x + log(e), poisson); both <- anova(held, free, test = "Rao")
        c(both$Rao[2], both$Deviance[2] / 2, coef(free)[3])""")
    simulated = pc.diagnose(fit, replicates=19, rng=1)
    assert simulated.tests["statistic"]["offset"] == pytest.approx(rao, rel=1e-5)
    diagnosis = pc.diagnose(fit, rng=1)
    best = diagnosis.remedies.iloc[0]
    assert (best["kind"], best["gain"]) == ("offset", pytest.approx(gain))
    assert best["action"] == f"Add {term} as a term, to move its coefficient from 1 to {slope:.3g}"
    cured = evaluate_r(f"cured <- suppressWarnings({best['r_code']}); cured")
    assert evaluate_r("deviance(fit) - deviance(cured)")[0] / 2 == pytest.approx(gain)
    assert np.isnan(pc.diagnose(cured, rng=1).tests["pvalue"]["offset"])


def test_an_offset_given_as_bare_numbers_is_tested_but_has_no_code(evaluate_r):
    fit = evaluate_r(f"{POLICIES}; do.call(glm, list(y ~ x, poisson, offset = log(e)))")
    best = pc.diagnose(fit, rng=1).remedies.iloc[0]
    assert (best["kind"], best["r_code"]) == ("offset", "")


def test_a_poisson_fit_to_a_binary_response_has_its_mean_alone_tested(evaluate_r):
    data = "set.seed(2); x <- runif(600); y <- rbinom(600, 1, exp({}))"
    right, curved = (
        pc.diagnose(evaluate_r(f"{data.format(eta)}; glm(y ~ x, poisson)"), rng=1)
        for eta in ("-0.1 - x", "-0.1 - 8 * (x - 0.5)^2")
    )
    assert right.verdict.startswith("No evidence against the mean model")
    assert "the response is binary" in right.verdict
    assert "report robust_std_error" in right.advice[0]
    assert list(right.tests["pvalue"].dropna().index) == ["curvature"]
    assert right.pvalue == pytest.approx(right.tests["robust_pvalue"]["curvature"])
    assert curved.remedies["action"][0] == "Add x²"
    (gain,) = evaluate_r("diff(sapply(1:2, function(k) logLik(glm(y ~ poly(x, k), poisson))))")
    assert curved.remedies["gain"][0] == pytest.approx(gain)


@pytest.mark.parametrize(("events", "is_binary"), [(24, False), (25, True)])
def test_rare_counts_are_not_taken_for_a_binary_response(evaluate_r, events, is_binary):
    fit = evaluate_r(f"glm(1 * (1:100 <= {events}) ~ 1, poisson)")
    assert ("binary" in pc.diagnose(fit, replicates=19, rng=1).verdict) == is_binary


def test_a_time_to_the_event_is_not_tested_as_an_offset(evaluate_r):
    fit = evaluate_r("""set.seed(1); x <- runif(500); time <- pmin(rexp(500, exp(x)), 1)
        glm(1 * (time < 1) ~ x + offset(log(time)), poisson)""")
    diagnosis = pc.diagnose(fit, rng=1)
    assert diagnosis.pvalue > 0.05
    assert diagnosis.summary().facts["Not tested"].startswith("the offset")


def test_a_correct_log_binomial_model_uses_the_sandwich_tests(evaluate_r):
    fit = evaluate_r("""set.seed(4); x <- runif(200); z <- rbinom(200, 1, 0.5)
        y <- rbinom(200, 1, exp(-1.2 + 0.4 * z + 0.5 * x))
        glm(y ~ z + x, binomial("log"), start = c(-1, 0, 0))""")
    diagnosis = pc.diagnose(fit, replicates=99, rng=1)
    assert diagnosis.pvalue == pytest.approx(1 - (1 - diagnosis.tests["robust_pvalue"].min()) ** 2)
    assert "reach the boundary of the link's range" in diagnosis.verdict
    assert (diagnosis.warnings, diagnosis.advice) == ((), [])


@pytest.mark.parametrize(
    ("n", "claims", "is_large"), [(20001, 55, True), (20001, 45, False), (20000, 55, False)]
)
def test_many_rows_of_rare_claims_need_five_for_each_coefficient(n, claims, is_large):
    mu = np.full(n, claims / n)
    fit = Fitted.from_eta(Poisson(), NAMED_LINKS["log"], mu, np.log(mu), np.ones(n))
    assert residuals.is_large_sample(fit, np.full(n, 10 / n), 1.0) == is_large
