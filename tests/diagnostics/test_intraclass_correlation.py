"""The test for correlation within clusters, and its remedy."""

import numpy as np
import pytest
from scipy import stats

import pearsoncorr as pc

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

PANEL = """set.seed(1); d <- data.frame(`the id` = sample(rep(1:30, 1:30 %% 5 + 2)),
        check.names = FALSE); d$w <- 1 + seq_len(nrow(d)) %% 3
    id <- d$`the id`; d$id <- id; n <- length(id); d$x <- runif(n); d$g <- id %% 2
    d$u <- exp(rnorm(30))[id]; d$y <- rpois(n, 4 * d$u * exp(d$x)); d$x[3] <- NA"""


def test_the_statistic_has_the_moments_of_its_quadratic_form(evaluate_r):
    fit = evaluate_r("""set.seed(1); id <- sample(9, 40, TRUE); x <- runif(40); g <- id %% 3
        fit <- glm(rnbinom(40, 3, mu = exp(2 * x - 1)) ~ x + g, quasipoisson, epsilon = 1e-14)
        fit""")
    z, skewness = evaluate_r("""R <- residuals(fit, "pearson"); df <- fit$df.residual
        skew <- sqrt(sum(R^2) / df / fitted(fit)); w <- 1 / sqrt(1 + skew^2)
        B <- outer(w, w) * outer(id, id, "==") - diag(w^2)
        N <- qr.Q(qr(sqrt(fitted(fit)) * model.matrix(fit)), complete = TRUE)[, -(1:3)]
        values <- eigen(t(N) %*% B %*% N)$values; centred <- values - mean(values)
        sd <- sqrt(2 * sum(centred^2) * df / (df + 2))
        third <- 8 * sum(centred^3) * df^2 / (df + 2) / (df + 4) + 4 * sum(B^3 * outer(skew, skew))
        ratio <- sum(B * outer(R, R)) / (sum(w^2 * R^2) / mean(w^2) / df)
        c((ratio - sum(values)) / sd, third / sd^3)""")
    row = pc.diagnose(fit, cluster=np.array(evaluate_r("id")), rng=1).tests.loc["cluster"]
    assert row["statistic"] == pytest.approx(z, rel=1e-6)
    degrees = 8 / skewness**2
    assert row["pvalue"] == pytest.approx(
        stats.chi2.sf(degrees + z * (2 * degrees) ** 0.5, degrees)
    )


def test_the_large_sample_pvalue_is_close_to_that_of_the_analysis_of_variance(evaluate_r):
    fit = evaluate_r("set.seed(3); id <- gl(6, 400); y <- rnorm(2400); lm(y ~ 1)")
    diagnosis = pc.diagnose(fit, cluster=np.arange(2400) // 400, rng=1)
    (exact,) = evaluate_r("anova(lm(y ~ id))[1, 5]")
    assert diagnosis.tests["pvalue"]["cluster"] == pytest.approx(exact, abs=0.001)


@pytest.mark.parametrize(
    ("call", "mixed"),
    [
        ("lm(log(y + 1) ~ x + g + I(2 * g), d, weights = w)", "lmerMod"),
        ("do.call(glm, list(y ~ x + g, quote(poisson), d, na.action = 'na.exclude'))", "glmerMod"),
        ("glm(y > 6 ~ 1, binomial, d, subset = !is.na(x))", "glmerMod"),
        ("glm(y ~ x + g, quasipoisson, d, offset = x / 2)", "glmmPQL"),
    ],
)
def test_the_remedys_code_gives_our_errors_and_then_a_mixed_model(evaluate_r, call, mixed):
    fit = evaluate_r(f"{PANEL}; fit <- {call}; fit")
    name = "id" if mixed == "glmmPQL" else "the id"
    diagnosis = pc.diagnose(fit, cluster=name, data=evaluate_r("d"), replicates=199, rng=1)
    remedy, table = diagnosis.remedies.iloc[0], diagnosis.correction.coefficients
    assert remedy["kind"] == "cluster"
    evaluate_r(f"capture.output(suppressMessages({{{remedy['r_code']}}}))")
    np.testing.assert_allclose(evaluate_r("clustered[, 2]"), table["robust_std_error"], rtol=1e-3)
    assert mixed in evaluate_r("class(mixed)")
    largest = (table["robust_std_error"] / table["std_error"]).max()
    assert f"{largest:.2f} times the model-based standard error" in remedy["size"]
    assert "Std. errors: Cluster-robust standard errors are" in diagnosis.verdict
    assert "standard errors" in diagnosis.verdict.splitlines()[0]
    assert "Assumed" not in diagnosis.verdict


def test_the_score_of_a_linear_model_is_that_of_the_mixed_model(evaluate_r):
    fit = evaluate_r("d <- nlme::Rail; fit <- lm(travel ~ 1, d); fit")
    gain, correlation = evaluate_r("""mixed <- nlme::gls(travel ~ 1, d, method = "ML",
            correlation = nlme::corCompSymm(form = ~ 1 | Rail))
        c(logLik(mixed) - logLik(fit), coef(mixed$modelStruct, unconstrained = FALSE))""")
    remedy = pc.diagnose(fit, cluster=np.arange(18) // 3, replicates=199, rng=1).remedies.iloc[0]
    penalty = stats.chi2.isf(2 * 0.2, 1) / 2
    assert remedy["score"] + penalty == pytest.approx(gain, rel=1e-5)
    assert np.isnan(remedy["gain"])
    assert f"intraclass correlation is {correlation:.2g}" in remedy["size"]
    assert "not given as a named column" in remedy["size"]


@pytest.mark.parametrize(
    ("terms", "size"), [("x + gl(10, 4)", 4), ("x", 1), ("diag(40)[, 1:38]", 4)]
)
def test_uninformative_clusters_are_reported_as_untested(evaluate_r, terms, size):
    fit = evaluate_r(f"set.seed(1); x <- runif(40); glm(rpois(40, 9) ~ {terms}, poisson)")
    diagnosis = pc.diagnose(fit, cluster=np.arange(40) // size, replicates=19, rng=1)
    assert np.isnan(diagnosis.tests["pvalue"]["cluster"])
    assert "no within-cluster pair is informative" in diagnosis.summary().facts["Not tested"]


def test_a_pass_without_clusters_says_what_it_assumed(simulate_model):
    diagnosis = pc.diagnose(simulate_model(30), replicates=39, rng=1)
    assert diagnosis.verdict.startswith("No evidence")
    assert diagnosis.verdict.endswith(
        "Independent observations. If they are grouped, pass cluster=."
    )
