"""The smooth test of curvature, against score tests of nested models in R."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pearsoncorr as pc

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

SEASONAL = """set.seed(1); n <- 256; x <- runif(n, -2, 2); w <- runif(n)
    simulate <- function(slope) rpois(n, exp(1 + slope * w + 0.5 * sin(2 * pi * x)))
    y <- simulate(0.5); glm(y ~ x + w, poisson, epsilon = 1e-14)"""
DEFINITION = """compute_statistic <- function(fit, id = NULL) {
    s <- sqrt(fit$weights); R <- residuals(fit, "pearson")
    added <- cbind(x^2, cos(pi * outer((rank(x) - 0.5) / n, 3:13)))
    added <- qr.resid(qr(s * model.matrix(fit)), s * added)
    score <- colSums(added * R)
    terms <- if (is.null(id)) added else rowsum(added * R / sqrt(1 - hatvalues(fit)), id)
    nested <- sapply(1:12, function(k) score[1:k] %*% solve(crossprod(terms[, 1:k]), score[1:k]))
    max(nested - (0:11) * log(n))
}"""


def get_candidate_index(observed_fit, name):
    return [item.name for item in observed_fit.statistics["curvature"].candidates].index(name)


def test_the_statistic_is_the_largest_penalised_score_statistic(observe_fit, evaluate_r):
    observed_fit = observe_fit(SEASONAL)
    actual = observed_fit.statistic_values["curvature"][get_candidate_index(observed_fit, "x")]
    assert actual > 20
    assert_allclose(actual, evaluate_r(f"{DEFINITION}; compute_statistic(fit)"), rtol=1e-6)


def test_a_refit_has_the_statistic_of_its_own_weights(observe_fit, evaluate_r):
    observed_fit = observe_fit(SEASONAL)
    evaluate_r(
        f"{DEFINITION}; fits <- list(update(fit, simulate(0) ~ .), update(fit, simulate(2) ~ .))"
    )
    y, eta = (np.array(evaluate_r(f"t(sapply(fits, {f}))")) for f in ('`[[`, "y"', "predict"))
    residuals = observed_fit.response_model.compute_residuals(
        observed_fit.design.correct(y, eta, "pearson"), observed_fit.free_rows
    )
    actual = observed_fit.statistics["curvature"].compute(residuals)
    expected = evaluate_r("sapply(fits, compute_statistic)")
    assert_allclose(actual[:, get_candidate_index(observed_fit, "x")], expected, rtol=1e-6)


@pytest.mark.parametrize("cluster_count", [256, 128])
def test_the_sandwich_form_uses_the_covariance_of_the_scores(
    observe_fit, evaluate_r, monkeypatch, cluster_count
):
    monkeypatch.setattr("pearsoncorr.diagnostics.statistics.smooth._BLOCK_ROWS", 100)
    cluster = np.arange(256) % cluster_count if cluster_count < 256 else None
    call = SEASONAL.replace("rpois(n, exp(1 +", "rnorm(n, sd = 0.1 + w / 5, (")
    observed_fit = observe_fit(call.replace("poisson", "gaussian"), cluster=cluster)
    actual = observed_fit.robust_values["curvature"][get_candidate_index(observed_fit, "x")]
    expected = evaluate_r(f"{DEFINITION}; compute_statistic(fit, 0:255 %% {cluster_count})")
    assert actual > 20
    assert_allclose(actual, expected, rtol=1e-6)


@pytest.mark.parametrize("n", [300, 5000])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("rbinom(n, 1, plogis(0.8 * x^3 - 1.9 * x))", "binomial"),
        ("rpois(n, exp(1 + 0.5 * sin(2 * pi * x)))", "poisson"),
        ("rnbinom(n, 9, mu = exp(2 + 0.7 * sin(2 * pi * x)))", "quasipoisson"),
    ],
)
def test_cubic_and_seasonal_means_are_attributed_to_their_variable(evaluate_r, response, family, n):
    fit = evaluate_r(f"""set.seed(1); n <- {n}; x <- runif(n, -2, 2); w <- x + rnorm(n)
        y <- {response}; glm(y ~ w + x, {family})""")
    test = pc.diagnose(fit, rng=1).tests.loc["curvature"]
    assert test["term"] == "x"
    assert max(test["adjusted_pvalue"], test["robust_pvalue"]) < 0.01


def test_cosines_of_a_variable_with_few_values_span_its_factor(observe_fit, evaluate_r):
    observed_fit = observe_fit("""set.seed(1); x <- rep(1:5, 40); y <- rpois(200, 5 + 4 * x %% 2)
        glm(y ~ x, poisson, epsilon = 1e-14)""")
    (score,) = evaluate_r('anova(fit, update(fit, ~ factor(x)), test = "Rao")$Rao[2]')
    actual = observed_fit.statistic_values["curvature"].max()
    assert actual == pytest.approx(score - 2 * np.log(200), rel=1e-6)
