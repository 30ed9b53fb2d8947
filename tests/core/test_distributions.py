import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.integrate import cumulative_simpson, simpson

import pearsoncorr as pc
from pearsoncorr.core.distributions import TrueResidual
from pearsoncorr.core.expansion import Expansion


@pytest.fixture(
    scope="module",
    params=["gaussian('log')", "Gamma()", "inverse.gaussian('log')", "statmod::tweedie(2.5, 0)"],
)
def result(r, request):
    return pc.correct(r(f"glm(mpg ~ wt + hp, {request.param}, mtcars, weights = gear)"))


def test_densities_integrate_to_their_cdfs_and_have_cordeiros_moments(result):
    true, sigma = result.true_distribution(), np.sqrt(result.dispersion)
    x = np.linspace(-10, 20, 3001)[:, None] * sigma
    cases = [
        (true, x, 0, sigma**2),
        (result.pearson_distribution(), x, result.mean, result.variance),
        (result.adjusted_distribution(), x / sigma, 0, 1),
    ]
    for distribution, at, mean, second in cases:
        pdf, step = distribution.pdf(at), at[1, 0] - at[0, 0]
        moments = [simpson(pdf * at**k, dx=step, axis=0) for k in range(3)]
        assert_allclose(moments[0], 1, rtol=1e-8)
        assert_allclose(moments[1], mean, atol=1e-8)
        assert_allclose(moments[2], second, rtol=1e-7)
        area = cumulative_simpson(pdf, dx=step, axis=0, initial=0)
        assert_allclose(area[::100], distribution.cdf(at[::100]), atol=1e-7)


def test_quantiles_and_samples_of_one_row(result):
    distribution = result.true_distribution("Valiant")
    assert_allclose(
        distribution.cdf(distribution.ppf([0, 0.01, 0.5, 1])), [0, 0.01, 0.5, 1], atol=1e-10
    )
    assert_allclose(distribution.sf(distribution.isf(1e-12)), 1e-12, rtol=1e-7)
    assert_allclose(distribution.rvs(50_000, rng=1).var(), distribution.var(), rtol=0.03)
    assert len(result.plot_density("Valiant").lines) == 5


def test_conditional_moments_average_to_cordeiros(result):
    x = np.linspace(-10, 20, 3001) * np.sqrt(result.dispersion)
    pdf = result.true_distribution("Valiant", bias_corrected=False).pdf(x)
    theta, v = result.conditional_mean(x, "Valiant"), result.conditional_variance(x, "Valiant")
    assert_allclose(simpson(pdf * theta, x=x), result.mean["Valiant"], rtol=1e-6)
    second_moment = simpson(pdf * (x**2 + 2 * x * theta + v), x=x)
    assert_allclose(second_moment, result.variance["Valiant"], rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian('log')", "Gamma()", "inverse.gaussian('log')"])
def test_expansion_is_closer_to_a_simulated_histogram_than_the_true_density(r, family):
    result = pc.correct(r(f"glm(mpg ~ wt + hp, {family}, mtcars)"))
    position = result.table.leverage.argmax()
    row = result.table.index[position]
    simulated = pc.study(result.model, replicates=20_000, rng=1).residuals["pearson"][:, position]
    edges = np.linspace(-3, 3, 13) * np.sqrt(result.dispersion)
    proportions = np.histogram(simulated, edges)[0] / len(simulated)
    true, expanded = (
        np.abs(np.diff(distribution.cdf(edges)) - proportions).sum()
        for distribution in (result.true_distribution(row), result.pearson_distribution(row))
    )
    assert expanded < true / 2


def test_the_true_residual_is_scipys_distribution_in_other_units():
    mu, weights = np.array([2.0, 5]), np.array([3, 0.5])
    actual = TrueResidual(pc.tweedie(2), mu, weights, np.array(0.2))
    reference = stats.gamma(weights / 0.2, -np.sqrt(weights), 0.2 / np.sqrt(weights))
    x, q = np.array([[-9], [-0.5], [0.1], [2], [np.nan]]), np.array([[0], [0.01], [0.7], [1]])
    for method, at in {"logpdf": x, "cdf": x, "sf": x, "ppf": q, "isf": q}.items():
        assert_allclose(getattr(actual, method)(at), getattr(reference, method)(at))
    assert_allclose([*actual.support(), actual.var()], [*reference.support(), reference.var()])
    assert (actual.rvs(rng=0).shape, actual.rvs(0).shape) == ((2,), (0, 2))
    assert stats.kstest(reference.cdf(actual.rvs(1000, rng=1)).ravel(), "uniform").pvalue > 1e-3
    normal = TrueResidual(pc.tweedie(0), mu, weights, np.array(0.2))
    assert_allclose(normal.support(), [[-np.inf] * 2, [np.inf] * 2])


def test_the_true_distribution_uses_the_bias_corrected_mean(r):
    """With one mean and the inverse link, μ̂ is the sample mean, and so has no bias."""
    intercept_only = pc.correct(r("glm(mpg ~ 1, inverse.gaussian('inverse'), mtcars)"))
    assert_allclose(intercept_only.bias_mu, 0, atol=1e-14)
    result = pc.correct(r("glm(mpg ~ wt, inverse.gaussian('inverse'), mtcars)"))
    assert_allclose(result.true_distribution().mu, result.table["fitted"] - result.bias_mu)
    assert_allclose(result.true_distribution(bias_corrected=False).mu, result.table["fitted"])


@pytest.mark.parametrize("dispersion", [0.002, 0.1])
def test_a_correction_is_reliable_if_increasing_and_in_the_support(r, dispersion):
    model = pc.load(r("glm(mpg ~ wt + hp, inverse.gaussian('log'), mtcars[1:8, ])"))
    terms = pc.Correction.from_model(model, dispersion).expansion
    flags = []
    for ratio in (0.02, 0.1, 0.2, 0.4, 0.7, 1.5, 4, 30):
        path = np.linspace(0, ratio - 1, 400)[:, None] * terms.mu / terms.scale
        corrected = path + terms.rho(path)
        is_increasing = (np.diff(corrected, axis=0) * (ratio - 1) > 0).all(axis=0)
        expected = is_increasing & (corrected[-1] > -terms.mu / terms.scale) & (terms.variance > 0)
        assert terms.is_reliable(path[-1], corrected[-1]).tolist() == expected.tolist()
        flags += expected.tolist()
    assert 0 < np.mean(flags) < 1


def test_rho_is_missing_off_the_support_and_takes_a_value_for_each_row(r):
    result = pc.correct(r("glm(mpg ~ wt, Gamma('log'), mtcars)"))
    assert np.isnan(result.rho([-1.001, -1, -0.999], "Valiant")).tolist() == [True, False, False]
    assert result.rho([0.1]).shape == result.rho(np.zeros(32)).shape == (32,)
    with pytest.raises(pc.InputError, match="x has 3 values for 2 rows"):
        result.rho(np.zeros(3), ["Valiant", "Fiat 128"])


def test_a_correction_that_decreases_at_zero_is_unreliable():
    def make_expansion(bias):
        one, family = np.ones(1), pc.tweedie(2)
        return Expansion(family, one, one, one, 0.1 * one, 0.5 * one, 0 * one, bias * one)

    def compute_increment(bias):
        x = np.array([-1e-6, 1e-6])
        return np.diff(x + make_expansion(bias).rho(x)).item()

    level = optimize.brentq(compute_increment, -9, 9)
    for shift, is_reliable in ((1e-3, True), (-1e-3, False)):
        assert make_expansion(level + shift).is_reliable(np.ones(1), np.ones(1)) == is_reliable


@pytest.mark.parametrize("power", [2, 3])
def test_a_reliable_correction_increases_over_the_entire_path(power):
    rng, one = np.random.default_rng(1), np.ones(4000)
    dispersion, leverage = rng.uniform(0.02, 1, (2, 4000))
    curvature, bias = rng.normal(size=(2, 4000))
    terms = Expansion(pc.tweedie(power), one, one, one, dispersion, leverage, curvature, bias)
    path = np.linspace(0, 1, 33)[:, None] * np.expm1(rng.normal(size=4000))
    is_increasing = terms.rho(path + 1e-7) - terms.rho(path - 1e-7) > -2e-7
    expected = is_increasing.all(axis=0) & (terms.variance > 0)
    assert (is_increasing[:-1].all(axis=0) & ~is_increasing[-1]).any()
    assert terms.is_reliable(path[-1], 0 * one).tolist() == expected.tolist()


def test_a_response_rounded_to_zero_is_in_the_support():
    one = np.ones(1)
    terms = Expansion(pc.tweedie(2), one, one, one, one / 2, one / 5, one, one / 10)
    # The Gamma's ρ is a polynomial, so its value at y = 0 follows from those further in.
    x = np.linspace(-0.5, 1.5, 5)
    expected = np.polyval(np.polyfit(x, terms.rho(x), 3), -1)
    assert_allclose(terms.rho(-one), expected, atol=1e-10)
    assert np.isnan(terms.rho(-one - 1e-12)).all()
