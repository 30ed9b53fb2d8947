"""The discrete families, their conditional residuals and their refits, against R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.core import newton
from pearsoncorr.core.fitting import refit, replace_solution
from pearsoncorr.core.intervals import IntervalEstimator
from pearsoncorr.core.pivots import CountPivot
from pearsoncorr.core.studentized import compute_conditional_masses
from pearsoncorr.formulas.families import get_family, make_negative_binomial
from pearsoncorr.residuals.simulation import Design

EXPECTED = Path(__file__).parent
Z95 = scipy.special.ndtri(0.975)
VALUES = pd.read_csv(EXPECTED / "discrete.csv")

DISTRIBUTIONS = {
    "poisson": lambda mu, a: scipy.stats.poisson(a * mu),
    "binomial": lambda mu, a: scipy.stats.binom(a, mu),
    "negative.binomial(0.3)": lambda mu, a: scipy.stats.nbinom(0.3 * a, 0.3 / (0.3 + mu)),
    "negative.binomial(40)": lambda mu, a: scipy.stats.nbinom(40 * a, 40 / (40 + mu)),
}


def load_r_arrays(r, code):
    """Build a model from an R fit's arrays, so that the reader of R objects is not tested."""
    X, y, eta, weights, offset, family, link, theta = r(f"""m <- {{ {code} }}
        list(model.matrix(m), m$y + 0, m$linear.predictors, m$prior.weights + 0,
             if (is.null(m$offset)) 0 * m$y else m$offset, m$family$family, m$family$link,
             c(m$theta, 0))""")
    family = make_negative_binomial(theta[0], is_estimated=True) if theta[0] else family[0]
    arrays = {"eta": eta, "weights": weights, "offset": offset}
    return pc.Model.from_arrays(np.array(X), y, family=family, link=link[0], **arrays)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.parametrize("weight", [1, 7, 10_000])
def test_probabilities_and_quantiles_are_scipys(name, weight):
    family, mu = get_family(name), np.array([[0.01], [0.4], [0.97]])
    reference, at = DISTRIBUTIONS[name](mu, weight), (mu, np.array(1 / weight))
    levels = np.array([1e-9, 0.025, 0.5, 0.975, 1 - 1e-9])
    k = reference.ppf(levels)
    assert_allclose(family.from_normal_score(scipy.special.ndtri(levels), *at) * weight, k)
    assert_allclose(family.log_density(k / weight, *at), reference.logpmf(k), atol=1e-8)
    assert_allclose(
        scipy.special.ndtr(-family.normal_score(k / weight, *at)), reference.sf(k), 1e-8
    )
    below = scipy.special.ndtr(family.score_range(k / weight, *at).low)
    assert_allclose(below, reference.cdf(k - 1), 1e-8)
    samples = family.sampler(mu[:, 0], np.full(3, 1 / weight))(np.random.default_rng(1), 4000)
    assert_allclose(
        (samples * weight <= k[:, 2] + 0.5).mean(axis=0), reference.cdf(k)[:, 2], atol=0.03
    )


@pytest.mark.parametrize("name", VALUES["model"].unique())
def test_expected_values(r, name):
    expected = VALUES[VALUES["model"] == name]
    result = pc.correct(
        load_r_arrays(r, f"{(EXPECTED / 'discrete.R').read_text()}\ndiscrete${name}")
    )
    masses = compute_conditional_masses(result.model.y, result.expansion)
    below, cumulative = scipy.special.ndtr([masses.interpolate_score(end) for end in (0, 1)])
    assert_allclose([below, cumulative - below], expected[["below", "at"]].T, atol=1e-4)
    assert_allclose(result.studentized, expected["studentized"], rtol=0, atol=0.002)
    assert result.dispersion == 1


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.parametrize("size", [1, 30, 1000, 20_000])
def test_windowed_sums_match_untruncated_sums(name, size):
    """With leverages up to 0.9, and gross outliers on both sides."""
    rng, family, x = np.random.default_rng(1), get_family(name), np.r_[np.linspace(0, 1, 11), 3]
    weights, mu = (size, 0.3) if name == "binomial" else (1, size)
    X, ones = np.column_stack([x**0, x]), np.ones(12)
    y = family.sampler(mu * ones, ones / weights)(rng, 1)[0]
    y[[0, 5]] = 0, 1 if name == "binomial" else 6 * size
    link = "probit" if name == "binomial" else "log"
    with pytest.warns(pc.PearsonCorrWarning, match="do not maximise|separation"):
        model = pc.Model.from_arrays(
            X, y, family=family, link=link, fitted=mu * ones, weights=weights * ones
        )
    result = pc.Correction.from_model(model)
    rows = [0, 3, 5, 11] if size > 1000 else slice(None)
    terms = result.expansion[rows]
    h, mean, sd = terms.leverage, terms.mean, weights * terms.scale
    reach = 60 if name == "negative.binomial(0.3)" or size < 1000 else 8
    k = np.arange(size + 1 if name == "binomial" else reach * size + 99)[:, None]
    residual, q = (k - weights * mu) / sd, family.variance_derivatives(mu)[0] / sd
    tilt = (mean - h * residual / 2) * residual / (1 - h) + h * q * residual / 2
    log_mass = DISTRIBUTIONS[name](mu, weights).logpmf(k) + tilt
    count = np.round(y * weights)[rows]
    lower, upper = (
        scipy.special.logsumexp(log_mass, 0, b=side + (k == count) / 2)
        for side in (k < count, k > count)
    )
    tail = np.minimum(lower, upper) - np.logaddexp(lower, upper)
    expected = np.copysign(scipy.special.ndtri_exp(tail), lower - upper)
    assert_allclose(result.studentized.iloc[rows], expected, rtol=0, atol=5e-4)


def test_counts_in_the_millions_have_standardised_pearson_residuals(r):
    code = "set.seed(1); x <- runif(50); glm(rpois(50, 1e9 * exp(x)) ~ x, poisson)"
    result = pc.correct(load_r_arrays(r, code))
    table = result.table
    assert_allclose(result.studentized, table.pearson / np.sqrt(1 - table.leverage), atol=1e-3)


def test_a_rate_with_its_exposure_equals_the_count_with_an_offset(r):
    fit = "suppressWarnings(glm({}, poisson, MASS::Insurance, epsilon = 1e-13))"
    count = load_r_arrays(r, fit.format("formula = Claims ~ Group + Age, offset = log(Holders)"))
    rate = load_r_arrays(
        r, fit.format("formula = Claims / Holders ~ Group + Age, weights = Holders")
    )
    columns = ["leverage", "pearson", "adjusted", "studentized"]
    tables = [pc.correct(model, studentized=True).table[columns] for model in (count, rate)]
    assert_allclose(*tables, atol=1e-7)
    limits = [
        IntervalEstimator.from_solution(m)
        .build_pivot(m.X, m.eta, m.weights)
        .compute_prediction_interval(-Z95, Z95)
        for m in (count, rate)
    ]
    assert_allclose(limits[0], limits[1] * rate.weights)


def test_refits_estimate_theta_as_glm_nb_does(r):
    fit = "MASS::glm.nb({} ~ Sex + Age + Eth, MASS::quine, control = glm.control(1e-12, 99))"
    model, other = (load_r_arrays(r, fit.format(y)) for y in ("Days", "I(Days + 3 * rev(Days))"))
    single_refit = refit(replace_solution(model, y=other.y))
    assert_allclose(single_refit.family.theta, other.family.theta, rtol=1e-6)
    assert_allclose(single_refit.coefficients, other.coefficients, atol=1e-6)
    design, y = (
        Design.from_model(model, 1.0),
        np.array([other.y, model.y, np.round(model.state.mu)]),
    )
    refits = design.correct(y, design.refit_in_numpy(y), "pearson")
    assert_allclose(refits.eta[:2], [other.eta, model.eta], atol=1e-5)
    thetas = refits.fit.family.theta[:, 0]
    assert_allclose(thetas[:2], [other.family.theta, model.family.theta], rtol=1e-5)
    assert thetas[2] > 1e4


@pytest.mark.parametrize(
    ("fit", "named"),
    [
        (
            "glm(count * (spray != 'C') ~ spray, poisson, InsectSprays)",
            "zero in rows 24, .* by x2,",
        ),
        ("glm(mpg > 20 ~ mpg + qsec, binomial, mtcars)", "separation by x1:"),
        (
            "glm(vs ~ wt + factor(cyl), binomial('cloglog'), mtcars, maxit = 99)",
            "zero in .* by x3,",
        ),
    ],
)
def test_separation_is_named(r, fit, named):
    with pytest.warns(pc.PearsonCorrWarning, match=named):
        model = load_r_arrays(r, f"suppressWarnings({fit})")
    assert np.isfinite(pc.correct(model).coefficients["std_error"]).all()


def test_a_mean_that_rounds_to_one_is_no_separation(r):
    code = """set.seed(1); x <- c(rnorm(60), 9, 40); y <- runif(62) < 1 - exp(-exp(x))
        suppressWarnings(glm(y ~ x, binomial("cloglog"), epsilon = 1e-12))"""
    far, near = (
        pc.correct(load_r_arrays(r, code.replace(", 9, 40", extremes)))
        for extremes in (", 9, 40", ", 5, 6")
    )
    assert_allclose(far.coefficients, near.coefficients, atol=1e-6)
    assert_allclose(far.studentized, near.studentized, atol=1e-6)


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (
            "glm(Survived ~ Sex, binomial, as.data.frame(Titanic), weights = Freq)",
            "are frequencies",
        ),
        ("glm(carb ~ wt, poisson, mtcars, weights = gear)", "are frequencies"),
        ("suppressWarnings(glm(mpg ~ wt, poisson, mtcars))", "not whole in rows 2, 3"),
        ("suppressWarnings(glm(carb / 1e4 ~ wt, poisson, mtcars))", "not whole in rows 0, 1"),
        ("glm(carb ~ wt, quasipoisson, mtcars)", "only a mean and a variance"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*weight_type")
def test_non_count_responses_have_no_studentized_residual(r, fit, cause):
    result = pc.Correction.from_model(load_r_arrays(r, fit))
    with pytest.warns(pc.PearsonCorrWarning, match=cause):
        assert result.studentized.isna().all()
    table = np.array(r(f"coef(summary(suppressWarnings(update({fit}, epsilon = 1e-14))))"))
    assert_allclose(result.coefficients.iloc[:, :4], table, rtol=2e-3)


@pytest.mark.parametrize("mean", [12, 60, 3000])
@pytest.mark.parametrize("exposure", [0.1, 1, 5])
def test_count_intervals_have_integer_endpoints_and_nominal_coverage(mean, exposure):
    """The coverage is averaged over 200 quantiles of the one count that the fit saw."""
    totals = scipy.stats.poisson.ppf((np.arange(200) + 0.5) / 200, mean)
    ones, new = np.ones(200), scipy.stats.poisson(mean * exposure)
    row_terms = np.log(totals), exposure * ones, 1 / totals, -0.5 / totals
    pivot = CountPivot(get_family("poisson"), pc.power_link(0), 0, *row_terms, *[ones] * 4)
    counts = np.multiply(pivot.compute_prediction_interval(-Z95, Z95), exposure)
    assert_allclose(counts, counts.round())
    lower, upper = counts.round()
    assert 0.95 <= np.mean(new.cdf(upper) - new.cdf(lower - 1)) < (0.96 if mean > 1000 else 1)


def test_binary_draws_have_the_given_probabilities():
    mu, count = np.array([1e-15, 0.02, 0.4, 0.5, 0.7, 1 - 1e-15]), 20_000
    y = get_family("binomial").sampler(mu, np.ones(6))(np.random.default_rng(1), count)
    assert set(np.unique(y)) == {0, 1}
    assert (np.abs(y.mean(axis=0) - mu) < 4 * np.sqrt(mu * (1 - mu) / count)).all()


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize("contrasts", ["contr.treatment", "contr.sum"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_refits_with_separated_levels_reach_the_means_of_r_in_few_steps(
    r, monkeypatch, family, contrasts
):
    code = f"""set.seed(1); d <- data.frame(x = runif(300), g = gl(50, 6), y = rbinom(300, 1, 0.5))
        suppressWarnings(glm({{}} ~ x + g, {family}, d, contrasts = list(g = "{contrasts}")))"""
    model = pc.load(r(code.format("y")))
    # The first level, the second and the last are separated.
    y = np.concatenate([np.zeros(6), np.ones(6), model.y[12:-6], np.zeros(6)])
    response = f"c({', '.join(map(str, y))})"
    expected = r(f"fitted({{{code.format(response)}}})")
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 9)
    (eta,) = Design.from_model(model, 1.0).refit_in_numpy(y[None])
    assert_allclose(model.link.inverse(eta), expected, atol=1e-6)


@pytest.mark.parametrize(
    "fit", ["y ~ g + offset(log(n)), poisson", "y / n ~ g, binomial, weights = n"]
)
def test_a_refit_of_a_large_factor_alone_starts_at_its_maximum(r, monkeypatch, fit):
    code = f"""d <- data.frame(g = gl(50, 6), n = 5:9); d$y <- 1 + rbinom(300, d$n - 2, 0.4)
               glm({fit}, data = d, epsilon = 1e-12)"""
    model, expected = (pc.load(r(f"set.seed({seed}); {code}")) for seed in (1, 2))
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    (eta,) = Design.from_model(model, 1.0).refit_in_numpy(expected.y[None])
    assert_allclose(eta, expected.eta, atol=1e-9)
