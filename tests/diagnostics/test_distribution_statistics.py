"""The tests of shape, variance and zeros, against SciPy's moments and plain regressions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pearsoncorr as pc
from pearsoncorr.diagnostics.pvalues import correct_skewness
from pearsoncorr.diagnostics.statistics.dependence import Serial
from pearsoncorr.diagnostics.statistics.distribution import (
    SaddlepointVariance,
    Shape,
    Variance,
    _to_one_df_chi_square,
)

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

GAMMA = 'glm(Ozone ~ log(Wind) + factor(Month), Gamma("log"), airquality, weights = Day %% 3 + 1)'
DATA = "set.seed(1); x <- runif(60); m <- rep(1:4, 15);"
COUNTS = [
    "glm(rpois(60, 5 + x) ~ x, poisson, epsilon = 1e-14)",
    "glm(rpois(60, 2 * m * x) / m ~ x, poisson, weights = m, epsilon = 1e-14)",
    'glm(rbinom(60, m, x) / m ~ x, binomial("probit"), weights = m, epsilon = 1e-14)',
    "glm(rnbinom(60, 2, mu = 4 * x) ~ x, MASS::negative.binomial(3), epsilon = 1e-14)",
    "MASS::glm.nb(rnbinom(60, 1, mu = 6 * x) ~ x, epsilon = 1e-12)",
]
SUPPORT = np.arange(500)[:, None]


def compute_regression_residuals(values, *columns):
    """The residuals of a regression through the origin, and their share of the sum of squares."""
    X = np.column_stack(columns)
    rest = values - X @ np.linalg.lstsq(X, values)[0]
    return rest, rest @ rest / (values @ values)


def build_count_distributions(model, step=0, theta_factor=1):
    """SciPy's distribution of each row's count, with the coefficients moved by a step."""
    mu = model.link.inverse(model.eta + model.X @ np.broadcast_to(step, model.rank))
    if model.family.name == "poisson":
        return stats.poisson(model.weights * mu)
    if model.family.name == "binomial":
        return stats.binom(model.weights.astype(int), mu)
    theta = model.family.theta * theta_factor
    return stats.nbinom(theta, theta / (theta + mu))


def compute_farrington_terms(counts, rows):
    """R² − 1, less its regression on the Pearson residual R, and the weight that it is given."""
    pearson = (counts - rows.mean()) / rows.std()
    return pearson**2 - 1 - rows.stats("s") * pearson, rows.var() / (1 + rows.var())


def compute_moment(rows, order):
    terms, weights = compute_farrington_terms(SUPPORT, rows)
    return (rows.pmf(SUPPORT) * (weights * terms) ** order).sum(axis=0)


def compute_variance_fraction_given_theta(model, terms):
    if not model.family.shape_parameters:
        return 1
    above, below = (
        build_count_distributions(model, 0, 1 + step).logpmf(model.y) for step in (1e-5, -1e-5)
    )
    rest, _ = compute_regression_residuals(terms, model.state.pearson)
    return compute_regression_residuals(rest, model.state.pearson, above - below)[1]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("call", COUNTS)
def test_the_dispersion_of_counts_is_standardised_by_its_enumerated_moments(
    observe_fit, evaluate_r, call, large
):
    observed_fit = observe_fit(f"{DATA} suppressWarnings({call})", large)
    model, leverage = observed_fit.model, np.array(evaluate_r("hatvalues(fit)"))
    rows = build_count_distributions(model)
    terms, weights = compute_farrington_terms(model.y * model.weights, rows)
    varies = compute_moment(rows, 2) > 1e-20  # A single trial's term is always zero.
    terms = weights * (terms + leverage) * varies
    share = compute_variance_fraction_given_theta(model, terms) if large else 1
    sd = np.sqrt(compute_moment(rows, 2) @ (1 - leverage) * share)
    # The skewness is that of Poisson counts with the same variances.
    alike = stats.poisson(np.where(varies, rows.var(), 1e-9))
    skewness = np.mean(compute_moment(alike, 3) / compute_moment(alike, 2)) / sd
    assert_allclose(
        observed_fit.statistic_values["dispersion"],
        correct_skewness(terms.sum() / sd, skewness),
        rtol=1e-5,
    )


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("call", COUNTS)
def test_the_zeros_are_standardised_by_the_delta_method(observe_fit, evaluate_r, call, large):
    observed_fit = observe_fit(f"{DATA} suppressWarnings({call})", large)
    model, covariance = observed_fit.model, np.array(evaluate_r("summary(fit)$cov.unscaled"))
    zero = stats.bernoulli(build_count_distributions(model).pmf(0))
    slopes = [
        (
            build_count_distributions(model, step).pmf(0)
            - build_count_distributions(model, -step).pmf(0)
        ).sum()
        / 2e-5
        for step in 1e-5 * np.eye(2)
    ]
    terms = (model.y == 0) - zero.mean()
    share = compute_variance_fraction_given_theta(model, terms) if large else 1
    sd = np.sqrt((zero.var().sum() - slopes @ covariance @ slopes) * share)
    assert_allclose(
        observed_fit.statistic_values["zeros"],
        correct_skewness(terms.sum() / sd, 1 / sd),
        rtol=1e-5,
    )
    assert_allclose(
        [observed_fit.zeros.observed, observed_fit.zeros.expected, observed_fit.zeros.variance],
        [np.sum(model.y == 0), zero.mean().sum(), zero.var().sum()],
    )


def test_an_infinite_theta_removes_no_variance(observe_fit):
    data = f"{DATA} y <- rbinom(60, 3, x);"
    negative = observe_fit(f"{data} suppressWarnings(MASS::glm.nb(y ~ x))", large=True)
    poisson = observe_fit(f"{data} glm(y ~ x, poisson)", large=True)
    for test in ("dispersion", "zeros"):
        assert_allclose(negative.statistic_values[test], poisson.statistic_values[test], rtol=1e-3)


@pytest.mark.parametrize(
    ("counts", "is_tested"),
    [("5, 5, 5, 5, 5, 6, 4, 5", True), ("5, 5, 5, 5, 5, 6, 4", False), ("0, 90, 99", True)],
)
def test_zeros_are_tested_if_one_is_seen_or_a_twentieth_is_expected(observe_fit, counts, is_tested):
    assert ("zeros" in observe_fit(f"glm(c({counts}) ~ 1, poisson)").statistic_values) == is_tested


def test_the_shape_statistic_is_jarque_and_beras(observe_fit):
    observed_fit = observe_fit(GAMMA)
    expected = stats.jarque_bera(observed_fit.residuals.normalised[0])
    assert observed_fit.statistic_values["shape"] == pytest.approx([expected.statistic])
    assert Shape().compute_asymptotic_pvalue(expected.statistic) == pytest.approx(expected.pvalue)


def compute_hermite_and_unexplained_fraction(observed_fit):
    """He₃ of the residuals, and its share that the scores of a Gamma fit leave unexplained."""
    model, cubes = (
        observed_fit.model,
        special.eval_hermitenorm(3, stats.zscore(observed_fit.residuals.normalised[0])),
    )
    shapes = model.weights / observed_fit.design.dispersion * [[1 + 1e-5], [1 - 1e-5]]
    narrow, wide = stats.gamma.logpdf(model.y, shapes, scale=model.state.mu / shapes)
    return cubes, compute_regression_residuals(cubes, model.state.pearson, wide - narrow)[1]


def test_the_large_sample_skewness_variance_allows_for_estimation(observe_fit):
    observed_fit = observe_fit(GAMMA, large=True)
    z, (_, share) = (
        observed_fit.residuals.normalised[0],
        compute_hermite_and_unexplained_fraction(observed_fit),
    )
    of_skewness = len(z) * stats.skew(z) ** 2 / 6
    expected = stats.jarque_bera(z).statistic + of_skewness * (1 / share - 1)
    assert_allclose(observed_fit.statistic_values["shape"], expected, rtol=1e-5)


def test_the_shape_violation_names_the_larger_component(observe_fit, fit_least_squares):
    residuals = observe_fit(fit_least_squares(np.sin(np.arange(12.0)))).residuals
    samples = np.random.default_rng(1).standard_t(3, size=(300, 12))
    totals, skews = stats.jarque_bera(samples, axis=1).statistic, stats.skew(samples, axis=1)
    kurtoses = stats.kurtosis(samples, axis=1)
    for z, total, skew, kurtosis in zip(samples, totals, skews, kurtoses, strict=True):
        word = "heavier" if kurtosis > 0 else "lighter"
        if 2 * skew**2 > total / 2:
            word = "right" if skew > 0 else "left"
        assert word in Shape().describe_violation(total, "", replace(residuals, normalised=z[None]))


@pytest.mark.parametrize("call", [GAMMA, "lm(mpg ~ wt, mtcars)", "lm(mpg - 20 ~ wt, mtcars)"])
def test_the_variance_statistic_weighs_the_trend_of_squares_and_the_skewness(observe_fit, call):
    observed_fit = observe_fit(call, large=call == GAMMA)
    model, z = observed_fit.model, observed_fit.residuals.normalised[0]
    mu = model.state.mu
    squares, left = compute_regression_residuals(z**2 / np.mean(z**2) - 1, model.state.pearson)
    cubes, share = special.eval_hermitenorm(3, stats.zscore(z)), 1
    variance = observed_fit.design.dispersion * np.ones(model.n)
    if call == GAMMA:
        (cubes, share), variance = (
            compute_hermite_and_unexplained_fraction(observed_fit),
            variance * mu**2 / model.weights,
        )
    trend, cv = mu, 0 * mu
    if mu.min() > 0:
        trend, cv = np.log(mu), np.sin(np.arctan(np.sqrt(variance) / mu))
    score = np.cov(squares, trend, ddof=0)[0, 1] / 2 + np.mean(cubes * cv) / 6
    information = left * trend.var() / 2 + share * np.mean(cv**2) / 6
    assert_allclose(
        observed_fit.statistic_values["dispersion"],
        score * np.sqrt(model.n / information),
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    ("power", "large", "kind"),
    [
        *((0, False, Variance), (1.9, False, Variance), (2, True, Variance)),
        *((2, False, SaddlepointVariance), (3, False, SaddlepointVariance)),
    ],
)
def test_the_saddlepoint_form_needs_refits_and_no_zeros(
    observe_fit, simulate_model, power, large, kind
):
    observed_fit = observe_fit(simulate_model(12, 0.05, pc.tweedie(power)), large)
    assert type(observed_fit.statistics["dispersion"]) is kind


@pytest.mark.parametrize(("mean", "count"), [(5, 1), (0.5, 1), (0, 0), (-5, 0)])
def test_a_constant_mean_leaves_only_the_skewness_of_a_positive_response(observe_fit, mean, count):
    y = mean + np.array([-3.0, -1, 0, 0, 4])
    model = pc.Model.from_arrays(np.ones((5, 1)), y, family="gaussian", coefficients=[mean])
    test = observe_fit(model).statistics["dispersion"]
    assert test.count == count
    assert "more skewed" in test.describe_violation(0.5, "", None)
    assert "less skewed" in test.describe_violation(-0.5, "", None)


def test_the_spread_statistic_is_glejsers_regression(observe_fit, evaluate_r):
    evaluate_r("d <- subset(airquality, !is.na(Ozone))")
    late, month, wind = (np.array(evaluate_r(f"d${name}")) for name in ("Day > 9", "Month", "Wind"))
    observed_fit = observe_fit(GAMMA, against={"late": late > 0})
    sizes = np.abs(observed_fit.residuals.normalised[0])
    sizes, left = compute_regression_residuals(
        sizes / sizes.mean() - 1, observed_fit.model.state.pearson
    )
    variance = left * stats.halfnorm.var() / stats.halfnorm.mean() ** 2
    regressors = {
        "Wind": (stats.zscore(np.log(wind)), 1),
        "factor(Month)": (pd.get_dummies(month, dtype=float), 4),
        "late": (pd.get_dummies(late, dtype=float), 1),
    }
    test, values = observed_fit.statistics["spread"], observed_fit.statistic_values["spread"]
    assert test.count == len(values) == 3
    for index, value in enumerate(values):
        columns, df = regressors.pop(test.get_term(np.eye(3)[index]))
        explained = sizes @ sizes * (1 - compute_regression_residuals(sizes, columns)[1])
        assert stats.chi2.sf(value, 1) == pytest.approx(stats.chi2.sf(explained / variance, df))


def test_three_levels_are_put_on_one_degree_of_freedom_and_stay_finite():
    actual = _to_one_df_chi_square(np.array([[1.0, 2, 2], [10, 20, 20], [30, 40, 0]]))
    assert_allclose(actual, [*stats.chi2.isf(np.exp([-9 / 2, -900 / 2]), 1), 2500])


def test_the_violation_text_follows_the_sign_of_the_statistic(observe_fit):
    poisson_fit = observe_fit("glm(carb ~ wt, poisson, mtcars)")
    counts, residuals = poisson_fit.statistics, poisson_fit.residuals
    for test, above, below in [
        (counts["dispersion"], "Overdispersion", "Underdispersion"),
        (counts["zeros"], "more zeros", "fewer zeros"),
        (observe_fit(GAMMA).statistics["dispersion"], "grows faster", "grows more slowly"),
        (Serial(pd.Series(range(5)), np.arange(5)), "Positive", "Negative"),
    ]:
        assert above in test.describe_violation(0.5, "", residuals)
        assert below in test.describe_violation(-0.5, "", residuals)
        assert test.compute_asymptotic_pvalue(-1.5) == pytest.approx(2 * stats.norm.cdf(-1.5))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows_per_group", [10, 1000])
@pytest.mark.parametrize("family", ['Gamma("log")', "gaussian()"])
def test_two_valued_residuals_have_no_heteroscedasticity(evaluate_r, family, rows_per_group):
    fit = evaluate_r(f"""g <- gl(3, {rows_per_group}); mu <- 2^as.integer(g)
        y <- mu + c(-0.1, 0.1) * sqrt({family}$variance(mu))
        glm(y ~ g, {family})""")
    tests = pc.diagnose(fit, rng=1).tests
    assert tests["statistic"]["spread"] < 1e-6
    assert tests["pvalue"][["spread", "dispersion"]].min() > 0.05
    assert tests["pvalue"]["shape"] < 0.2
