"""Curves that turn, splines with many knots, heavy tails, and count models that can be checked."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pearsoncorr as pc
from pearsoncorr.diagnostics.remedies import heavy_tails
from pearsoncorr.diagnostics.remedies.curve_shape import Curve

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = "set.seed(1); n <- {}; d <- data.frame(x = runif(n, -2, 2)); d$y <- with(d, {}); fit <- {}"
CLAIMS = "rgamma(n, 2, 2 / exp(x / 4)) * runif(n)^-0.4"
GAMMA = 'glm(y ~ x, Gamma("log"), d)'


@pytest.fixture
def diagnose_script(evaluate_r):
    def diagnose(script, **options):
        options = {"rng": 1, "replicates": 99} | options
        return pc.diagnose(evaluate_r(f"{script}; fit"), **options)

    return diagnose


def test_mortality_does_not_fall_with_the_number_of_nodes(evaluate_r, diagnose_script):
    script = """d <- subset(survival::rotterdam, death == 1 | dtime >= 1826)
    fit <- glm(dtime < 1826 ~ age + size + grade + nodes + hormon + chemo, binomial, d)"""
    remedies = diagnose_script(script, replicates=None).remedies
    assert remedies["action"][0] == "Replace nodes with log1p(nodes)"
    assert "Add nodes²" not in list(remedies["action"])
    (gain,) = evaluate_r(f"logLik({remedies['r_code'][0]}) - logLik(fit)")
    assert remedies["gain"][0] == pytest.approx(gain)


@pytest.mark.parametrize(("sign", "side"), [("", "above"), ("-", "below")])
def test_a_curve_that_levels_off_is_not_given_a_reversal(evaluate_r, diagnose_script, sign, side):
    script = DATA.format(200, f"rnorm(n, -pmin({sign}x - 1.2, 0)^2, 2)", "lm(y ~ x, d)")
    remedies = diagnose_script(script).remedies
    best = remedies.iloc[0]
    assert best.action.startswith(f"Replace x with a parabola that is flat {side} x = ")
    assert "square" not in list(remedies["kind"])
    evaluate_r(f"new <- {best.r_code}")
    assert best.gain == pytest.approx(evaluate_r("logLik(new) - logLik(fit)")[0])
    predictions = pc.predict(evaluate_r("new"), pd.DataFrame({"x": np.linspace(-2, 2, 9)}))[
        "fitted"
    ]
    assert predictions.is_monotonic_decreasing if sign else predictions.is_monotonic_increasing


def test_a_plateau_is_not_curved_again(diagnose_script):
    script = DATA.format(200, "rnorm(n, pmin(x, 0)^4, 0.3)", "lm(y ~ I(pmin(x, 0)^2), d)")
    diagnosis = diagnose_script(script)
    assert diagnosis.tests["pvalue"]["curvature"] < 0.05
    assert {"square", "transform"}.isdisjoint(diagnosis.remedies["kind"])


def test_a_clear_reversal_is_advised_with_its_vertex(evaluate_r, diagnose_script):
    script = DATA.format(200, "rnorm(n, (x - 0.5)^2, 0.3)", "lm(y ~ x, d)")
    best = diagnose_script(script).remedies.iloc[0]
    assert best.action == "Add x²"
    (vertex,) = evaluate_r(f"b <- coef({best.r_code}); -b[2] / b[3] / 2")
    reported = float(best["size"].partition("turns at x = ")[2].partition(",")[0])
    assert reported == pytest.approx(vertex, abs=0.03)


@pytest.mark.parametrize(
    ("eta", "expected"),
    [
        ([0, 1, 2, 3, 4], []),
        ([0, 10, 9.6, 9.7, 10], []),
        ([0, 10, 9, 9, 8], [1]),
        ([0.1, 0, 5, 0, 5], [2, 3]),
    ],
)
def test_turning_points_ignore_reversals_within_the_tolerance(eta, expected):
    assert Curve(np.arange(5.0), np.array(eta)).find_turning_points(0.05) == expected


def test_a_seasonal_mean_gets_enough_knots(evaluate_r, diagnose_script):
    mean = "exp(1 + sin(2 * pi * x) / 2)"
    script = DATA.format(3000, f"rpois(n, {mean})", "glm(y ~ x, poisson, d)")
    code = diagnose_script(script, replicates=None).remedies["r_code"][0]
    (error,) = evaluate_r(f"mean(abs(fitted({code}) / with(d, {mean}) - 1))")
    assert error < 0.06


def test_an_omitted_month_is_added_as_a_curve(diagnose_script):
    script = """d <- data.frame(Seatbelts, t = 1:192, month = rep(1:12, 16))
    fit <- glm(DriversKilled ~ law + t, poisson, d)"""
    action = diagnose_script(script, against=["month"]).remedies["action"][0]
    assert action.startswith("Add a spline, ns(month, ")


@pytest.mark.parametrize(
    ("response", "call"), [(CLAIMS, GAMMA), ("x + rt(n, 3)", "lm(y ~ x, d)")], ids=["claims", "t"]
)
def test_a_heavy_tail_is_named_and_not_trimmed(diagnose_script, response, call):
    diagnosis = diagnose_script(DATA.format(3000, response, call), replicates=None)
    assert diagnosis.table["outlier"].any()
    assert "outliers" not in list(diagnosis.remedies["kind"])
    assert any("heavier than the family's" in line for line in diagnosis.advice)


def test_claims_with_many_zeros_are_never_trimmed(diagnose_script):
    response = "(runif(n) < 0.07) * (200 + rlnorm(n, 6, 1.5))"
    script = DATA.format(20000, response, "glm(y ~ x, statmod::tweedie(1.53, 0), d)")
    diagnosis = diagnose_script(script, replicates=None)
    assert "outliers" not in list(diagnosis.remedies["kind"])
    assert any(line.startswith("Do not exclude") for line in diagnosis.advice)


def test_a_gross_error_in_a_heavy_tail_is_still_checked(diagnose_script):
    script = DATA.format(3000, "replace(x + rt(n, 4), 7, 999)", "lm(y ~ x, d)")
    diagnosis = diagnose_script(script, replicates=None)
    assert diagnosis.remedies["action"][0] == "Check row 7 first"


def test_t_likelihood_matches_scipys_fit():
    values = stats.t.rvs(3, size=500, random_state=1)
    expected = stats.t.logpdf(values, *stats.t.fit(values, fdf=3, floc=0)).sum()
    assert heavy_tails._fit_t(values, 3) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "call", ["y ~ x + offset(log(t)), poisson, d", "y / t ~ x, poisson, d, t, x > -1.9"]
)
def test_nb1_is_named_and_its_code_reaches_its_gain(evaluate_r, diagnose_script, call):
    script = DATA.format(300, "0", "0") + "; d$t <- 1 + 1:n %% 3; mu <- d$t * exp(1 + d$x);"
    script += f"d$y <- rnbinom(n, mu / 4, mu = mu); fit <- glm({call})"
    nb1, quasi, nb2 = diagnose_script(script).remedies.iloc[:3].itertuples()
    assert "NB1" in nb1.action
    assert (quasi.action, np.isnan(quasi.gain)) == ("Use the quasipoisson family", True)
    assert nb2.action == "Use the negative binomial family"
    gain, dispersion = evaluate_r(f"""new <- {nb1.r_code}; w <- weights(fit)
    old <- sum(dpois(round(fit$y * w), fitted(fit) * w, log = TRUE))
    c(logLik(new) - old, 1 + sigma(new))""")
    assert (nb1.gain, nb1.dispersion_ratio) == pytest.approx((gain, dispersion), rel=1e-3)


def test_advice_continues_from_nb1_on_the_same_rows(evaluate_r, diagnose_script):
    script = DATA.format(400, "0", "0") + "; d$z <- runif(n, -1, 1);"
    script += """mu <- exp(1.5 + d$x + (d$x > 0) * d$z / 2); d$y <- rnbinom(n, mu / 9, mu = mu)
    fit <- glm(y ~ x + z, poisson, d); rm(d)"""
    for expected in ("Use the NB1", "Add "):
        best = diagnose_script(script).remedies.iloc[0]
        assert best.action.startswith(expected)
        script = f"fit <- {best.r_code}"
    assert evaluate_r(f"{script}; nobs(update(fit))")[0] == 400


def test_overdispersed_proportions_get_an_observation_level_effect(evaluate_r, diagnose_script):
    script = DATA.format(200, "0", "0") + "; d$id <- gl(20, 10);"
    script += "d$y <- rbinom(n, 30, plogis(d$x / 2 + rnorm(20, 0, 0.6)[d$id] + rnorm(n, 0, 0.7)));"
    diagnosis = diagnose_script(
        script + "fit <- glm(y / 30 ~ x, binomial, d, 0 * x + 30)", cluster="id"
    )
    evaluate_r(f"capture.output({{{diagnosis.remedies['r_code'][0]}}})")
    deviations = evaluate_r("sqrt(unlist(lme4::VarCorr(mixed)))")
    assert list(deviations) == pytest.approx([0.7, 0.6], abs=0.2)
    assert diagnose_script("fit <- mixed").pvalue > 0.05


@pytest.mark.parametrize(
    ("draw", "family"),
    [
        ("rpois(n, mu)", "poisson"),
        ("rnbinom(n, 2, mu = mu)", "nbinom2"),
        ("rnbinom(n, mu / 5, mu = mu)", "nbinom1"),
    ],
)
def test_the_mixed_model_has_the_family_that_the_counts_need(
    evaluate_r, diagnose_script, draw, family
):
    script = DATA.format(400, "0", "0") + "; d$id <- gl(40, 10);"
    script += f"mu <- exp(2 + d$x + rnorm(40, 0, 0.4)[d$id]); d$y <- {draw};"
    diagnosis = diagnose_script(script + "fit <- glm(y ~ x, poisson, d)", cluster="id")
    assert ("overdispersion" in diagnosis.advice[0]) == (family != "poisson")
    assert "rises by" not in diagnosis.advice[0]
    evaluate_r(f"capture.output({{{diagnosis.remedies['r_code'][0]}}})")
    assert evaluate_r("family(mixed)$family")[0] == family
