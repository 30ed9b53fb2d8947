"""The ranking rules on whole diagnoses. Gains are compared with R's likelihoods."""

import numpy as np
import pytest

import pearsoncorr as pc
from pearsoncorr.diagnostics.residuals import ZeroCount

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = "set.seed({}); n <- {}; d <- data.frame(x = runif(n)); d$y <- with(d, {});"


def diagnose_script(r, script, **options):
    """Return the diagnosis of the script's `fit`, and its first remedy."""
    diagnosis = pc.diagnose(r(f"{script}; fit"), **{"rng": 1, "replicates": 99} | options)
    return diagnosis, None if diagnosis.remedies.empty else diagnosis.remedies.iloc[0]


def compute_gain_in_r(r, script, code):
    return r(f"{script}; c(logLik(suppressWarnings({code})) - logLik(fit))")[0]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_overdispersed_counts_keep_their_rows(r, seed):
    y = "rnbinom(n, 3, mu = exp(4 + x))"
    diagnosis, _ = diagnose_script(r, DATA.format(seed, 25, y) + "fit <- glm(y ~ x, poisson, d)")
    assert list(diagnosis.remedies["kind"]) == ["variance"]
    assert diagnosis.table["outlier"].sum() > 3
    assert any("excluding them would bias the estimates" in line for line in diagnosis.advice)


@pytest.mark.parametrize(
    ("y", "outlier", "call", "density"),
    [
        ("rnorm(n, x)", 9, "lm(y ~ x, d)", "dcauchy(y, m, 5 * sqrt(deviance(new) / 39))"),
        (
            "rpois(n, 90 + 9 * x)",
            99999,
            "glm(y ~ x, poisson, d)",
            "diff(pcauchy(log(y + c(-0.5, 0.5)), log(m), 5 / sqrt(m)))",
        ),
        (
            "rbinom(n, 20, 0.1)",
            17,
            "glm(cbind(y, 20 - y) ~ x, binomial, d)",
            "diff(pcauchy(qlogis((y + c(-0.5, 0.5)) / 20), qlogis(m), 2))",
        ),
        (
            "statmod::rinvgauss(n, 2 + x, 400)",
            9,
            'glm(y ~ x, inverse.gaussian("log"), d)',
            "dcauchy(log(y), log(m), 5 * sqrt(m * deviance(new) / 39)) / y",
        ),
    ],
)
def test_excluded_row_contributes_its_contamination_likelihood(r, y, outlier, call, density):
    script = DATA.format(1, 40, y) + f"d$y[7] <- y <- {outlier}; fit <- {call}"
    _, best = diagnose_script(r, script)
    assert best.action == "Check row 7 first"
    (gain,) = r(f"""{script}; new <- {best.r_code}; m <- predict(new, d[7, ], type = "response")
        c(logLik(new) + log({density}) - logLik(fit))""")
    assert best.gain == pytest.approx(gain, abs=1e-3)
    assert best.score == pytest.approx(gain - np.log(40), abs=1e-3)


def test_term_that_depends_on_one_row_is_replaced_by_that_row(r):
    script = """fit <- glm(low ~ age + lwt + factor(race) + smoke + ptl + ht + ui, binomial,
        MASS::birthwt)"""
    diagnosis, best = diagnose_script(r, script, replicates=199)
    assert list(diagnosis.remedies["action"]) == ["Check row 188 first"]
    square = "update(fit, . ~ . + I(ptl^2))"
    gain, without = (
        compute_gain_in_r(r, s, square) for s in (script, f"{script}; fit <- {best.r_code}")
    )
    assert (
        f'"Add ptl²" gains {gain:.1f} with this row, but only {without:.1f}' in diagnosis.advice[0]
    )
    assert "row 188" in diagnosis.summary().findings["Lack of fit"]


def test_counts_keep_their_ratios_if_a_transform_does_as_well(r):
    script = "fit <- MASS::glm.nb(art ~ fem + mar + kid5 + phd + ment, pscl::bioChemists)"
    diagnosis, best = diagnose_script(r, script)
    assert best.action == "Replace ment with log1p(ment)"
    assert "link" not in set(diagnosis.remedies["kind"])


def test_a_table_is_given_its_associations_until_it_is_saturated(r):
    script = "fit <- glm(Freq ~ ., poisson, data.frame(UCBAdmissions))"
    steps = [("Dept Gender", 5, 3), ("Admit Dept", 5, 2), ("Admit Dept Gender", 6, 1)]
    for factors, df, candidates in steps:
        diagnosis, best = diagnose_script(r, script)
        assert sorted(best.action[4:].partition(",")[0].split(" × ")) == factors.split()
        assert best.gain == pytest.approx(compute_gain_in_r(r, script, best.r_code))
        (critical,) = r(f"qchisq(1 - 0.05 / {candidates}, {df})")
        assert best.score == pytest.approx(best.gain - critical / 2)
        assert "association" in diagnosis.summary().findings["Lack of fit"]
        assert "outliers" not in set(diagnosis.remedies["kind"])
        assert ("only the saturated one fits" in diagnosis.advice[0]) == (candidates == 1)
        script += f"; fit <- {best.r_code}"


def test_separation_is_reported(r):
    script = "fit <- glm(Freq ~ Sex * (Class + Survived) + Age, poisson, data.frame(Titanic))"
    diagnosis, best = diagnose_script(r, script)
    assert "separation: it predicts rows 4, 8, 20, 24 perfectly" in diagnosis.advice[0]
    script += f"; fit <- {best.r_code}"  # The crew had no children.
    diagnosis, best = diagnose_script(r, script)
    assert "separation" not in diagnosis.advice[0]
    assert best.gain == pytest.approx(compute_gain_in_r(r, script, best.r_code), abs=1e-4)
    diagnosis, _ = diagnose_script(
        r, DATA.format(1, 100, "x > 0.3 & x < 0.6") + "fit <- glm(y ~ x, binomial, d)"
    )
    assert "complete separation" in diagnosis.advice[0]


@pytest.mark.parametrize(("theta", "family"), [(1e8, "Poisson"), (1, "negative binomial")])
def test_counts_that_cannot_be_zero_are_called_truncated(r, theta, family):
    script = DATA.format(1, 400, f"rnbinom(n, {theta}, mu = exp(x))")
    script += "d <- d[d$y > 0, ]; fit <- glm(y ~ x, poisson, d)"
    diagnosis, best = diagnose_script(r, script)
    assert best.action.endswith(f"zero-truncated {family} model")
    (gain,) = r(f"""{script}; loss <- function(b) {{
      at <- function(y) dnbinom(y, if ({theta} > 1) 1e8 else exp(b[3]), mu = exp(b[1] + b[2] * d$x))
      -sum(log(at(d$y) / (1 - at(0))))
    }}; c(-optim(c(0, 1, 0), loss, method = "BFGS")$value - logLik(fit))""")
    assert best.gain == pytest.approx(gain, abs=0.01)
    assert "There is no R code, since" in diagnosis.advice[0]
    assert "keep the model" not in " ".join(diagnosis.advice)


def test_quasi_family_does_not_mask_excess_zeros(r):
    y = "rnbinom(n, 4, mu = 9 + 9 * x) * (runif(n) > 0.3)"
    script = DATA.format(1, 200, y) + "d$twin <- d$x; fit <- glm(y ~ x + twin, poisson, d)"
    diagnosis, best = diagnose_script(r, script)
    assert best.action.endswith("zero-inflated negative binomial model")
    assert best.gain == pytest.approx(compute_gain_in_r(r, script, best.r_code), abs=0.01)
    assert "pscl::zeroinfl" in diagnosis.advice[0]
    diagnosis, best = diagnose_script(
        r, "fit <- glm(interlocks ~ log(assets), poisson, carData::Ornstein)"
    )
    quasi = diagnosis.remedies.iloc[1]
    assert quasi.action == "Use the quasipoisson family"
    assert "Only its mean can be tested" in quasi["size"]
    assert "It does not model the zeros: 28 observed" in quasi["size"]


@pytest.mark.parametrize("function", ["lm", "glm"])
def test_log_response_can_be_replaced_by_a_glm(r, function):
    script = (
        DATA.format(1, 300, "rgamma(n, 1, exp(-x))") + f"fit <- {function}(log(y) ~ x, data = d)"
    )
    _, best = diagnose_script(r, script)
    assert best.action == "Model y itself, with the Gamma family and the log link"
    (gain,) = r(f"""{script}; new <- {best.r_code}; k <- MASS::gamma.shape(new)$alpha
        c(sum(dgamma(d$y, k, k / fitted(new), log = TRUE) + log(d$y)) - logLik(fit))""")
    assert best.gain == pytest.approx(gain, abs=0.01)


def test_lognormal_with_a_rejected_shape_ranks_last(r):
    script = (
        DATA.format(1, 400, "exp(3 * x + rbinom(n, 1, 0.5) + rnorm(n) / 3)") + "fit <- lm(y ~ x, d)"
    )
    remedies = diagnose_script(r, script)[0].remedies
    assert list(remedies["kind"][[0, len(remedies) - 1]]) == ["variance", "lognormal"]
    assert remedies["score"].idxmax() == len(remedies) - 1


@pytest.mark.parametrize(
    ("seen", "probability", "is_far_off", "is_truncated"),
    [
        *((0, 0.0031, True, True), (0, 0.0029, False, False), (4, 0.002, False, False)),
        *((6, 0.002, True, False), (620, 0.5, False, False), (630, 0.5, True, False)),
        (390, 0.5, True, False),
    ],
)
def test_zero_count_thresholds(seen, probability, is_far_off, is_truncated):
    count = ZeroCount.from_probabilities(
        1.0 * (np.arange(1000) >= seen), np.full(1000, probability)
    )
    assert (count.is_far_off, count.suggests_truncation) == (is_far_off, is_truncated)


def test_a_failed_test_gets_its_term_if_that_is_significant(r):
    script = "fit <- MASS::glm.nb(breaks ~ wool + tension, warpbreaks)"
    _, best = diagnose_script(r, script, replicates=199)
    assert best.kind == "interaction"
    assert best.score == pytest.approx(best.gain - r("qchisq(0.95, 2)")[0] / 2)


def test_verdict_explains_a_variable_that_differs_from_the_test(r):
    terms = "age + sex + kappa + lambda + creatinine + mgus"
    script = f"fit <- glm(death ~ {terms}, binomial, survival::flchain)"
    diagnosis, best = diagnose_script(r, script, replicates=None)
    assert (best.action, diagnosis.tests["term"]["curvature"]) == ("Add age²", "kappa")
    assert "The test names kappa, but a refit gains more from age." in diagnosis.verdict
    diagnosis, _ = diagnose_script(
        r, "fit <- glm(y ~ smoke + age + offset(log(n)), poisson, boot::breslow)"
    )
    assert "But a refit gains most from age × smoke." in diagnosis.verdict
    assert "saturated" in diagnosis.advice[0]


def test_a_row_without_which_there_is_no_estimate_is_described_as_that(r):
    script = "y <- c(2, 1, 0, 3, 1, 2, 1, 0, 2, 1, 1:10 == 4); g <- gl(2, 10)"
    diagnosis, _ = diagnose_script(r, f"{script}; fit <- glm(y ~ g, poisson)")
    assert diagnosis.advice == ["Row 14 is influential: without it, g2 has no finite estimate."]
    assert diagnosis.influence["moves"]["14"] == np.inf


def test_a_tiny_deviance_does_not_stop_the_advised_fit_early(r):
    script = DATA.format(1, 100, "1e12 * statmod::rinvgauss(n, exp(3 * x), 5)")
    script += 'fit <- glm(y ~ x, Gamma("log"), d)'
    remedy = diagnose_script(r, script)[0].remedies.set_index("kind").loc["variance"]
    (shift,) = r(f"{script}; sum(abs(fitted({remedy.r_code}) - fitted(fit))) / sum(fitted(fit))")
    assert remedy.mean_shift == pytest.approx(shift, rel=1e-3)


def test_zeros_that_the_negative_binomial_explains_are_not_inflated_on_top_of_it(r):
    diagnosis, best = diagnose_script(
        r, "fit <- glm(Days ~ Eth + Sex + Age + Lrn, poisson, MASS::quine)"
    )
    assert best.action == "Use the negative binomial family"
    assert not diagnosis.remedies["action"].str.contains("zero-inflated negative").any()


def test_a_line_through_an_exponential_mean_is_not_kept(r):
    diagnosis, best = diagnose_script(
        r, DATA.format(1, 200, "exp(5 * x + rnorm(n))") + "fit <- lm(y ~ x, d)"
    )
    assert best.kind == "lognormal"
    assert "matter for its means" in diagnosis.verdict
    assert "Mean model: The first remedy changes the link too" in diagnosis.verdict
    assert "keep the model" not in " ".join(diagnosis.advice)


def test_sparse_omitted_factor_is_referred_to_cluster(r):
    script = "d <- MASS::epil; fit <- MASS::glm.nb(y ~ lbase * trt + lage + V4, d)"
    diagnosis, _ = diagnose_script(
        r, script, against={"id": np.repeat(np.arange(59), 4).astype(str)}
    )
    assert "low power with so few observations per level of id." in diagnosis.verdict
    assert "Assumed: Independent observations" in diagnosis.verdict
    assert "If the levels of id are subjects or groups, pass it as cluster=." in diagnosis.advice
