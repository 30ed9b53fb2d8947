"""Identities of every family, checked by quadrature, finite differences, SciPy and mpmath."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

import pearsoncorr as pc
from pearsoncorr.core.families.discrete import is_integer
from pearsoncorr.core.families.tweedie import Tweedie
from pearsoncorr.core.fitted import Fitted, LikelihoodDerivatives, compute_mean
from pearsoncorr.formulas.families import get_family, get_link, make_negative_binomial

VARIANCES = {
    "gaussian": lambda mu: mu**0,
    "Gamma": lambda mu: mu**2,
    "inverse.gaussian": lambda mu: mu**3,
    "tweedie(1.3)": lambda mu: mu**1.3,
    "tweedie(3.7)": lambda mu: mu**3.7,
    "poisson": lambda mu: mu,
    "binomial": lambda mu: mu - mu**2,
    "quasibinomial": lambda mu: mu - mu**2,
    "negative.binomial(2.5)": lambda mu: mu + 0.4 * mu**2,
}
MU, Y, WEIGHTS = np.array([0.15, 0.6, 0.8]), np.array([0.4, 0.2, 0.9]), np.array([5.0, 15, 10])
ONE = np.ones(1)


def differentiate_twice(f, x, step=1e-4):
    """Return the first two derivatives of f, by central differences."""
    below, at, above = f(x - step), f(x), f(x + step)
    return (above - below) / (2 * step), (above - 2 * at + below) / step**2


@pytest.mark.parametrize("name", VARIANCES)
def test_the_variance_gives_its_derivatives_and_the_deviance(name):
    family, variance = get_family(name), VARIANCES[name]
    assert_allclose(family.variance(MU), variance(MU))
    pairs = zip(family.variance_derivatives(MU), differentiate_twice(variance, MU), strict=True)
    for actual, expected in pairs:
        assert_allclose(actual, expected, atol=1e-6)
    halves = [
        integrate.quad(lambda t, y: (y - t) / variance(t), mu, y, args=y)[0]
        for y, mu in zip(Y, MU, strict=True)
    ]
    assert_allclose(family.unit_deviance(Y, MU) / 2, halves, rtol=1e-9)


@pytest.mark.parametrize("link", ["log", "inverse", "probit"])
@pytest.mark.parametrize("name", ["gaussian", "Gamma", "tweedie(1.3)", "binomial"])
def test_the_score_and_the_information_are_derivatives_of_the_likelihood(name, link):
    family, link = get_family(name), get_link(link)
    eta = link.link(MU)
    derivatives = LikelihoodDerivatives(family, link, Y, eta, MU, WEIGHTS)

    def differentiate_likelihood(y):
        return differentiate_twice(
            lambda at: -WEIGHTS * family.unit_deviance(y, link.inverse(at)) / 2, eta
        )

    assert_allclose(
        [derivatives.score, -derivatives.compute_observed_information()],
        differentiate_likelihood(Y),
        1e-5,
        1e-6,
    )
    assert_allclose(
        -derivatives.compute_expected_information(), differentiate_likelihood(MU)[1], 1e-5, 1e-6
    )


@pytest.mark.parametrize(
    ("name", "dispersion", "reference"),
    [
        ("Gamma", 0.3, stats.gamma(WEIGHTS / 0.3)),
        ("inverse.gaussian", 0.3, stats.invgauss(MU * 0.3 / WEIGHTS)),
        ("binomial", 1, stats.binom(WEIGHTS, MU)),
    ],
)
def test_a_rows_skewness_is_scipys(name, dispersion, reference):
    fit = Fitted.from_eta(get_family(name), get_link("log"), Y, np.log(MU), WEIGHTS)
    assert_allclose(fit.compute_skewness(dispersion), reference.stats("s"))


def test_residuals_and_dispersions_are_those_of_r(r):
    fit = "m <- glm(mpg ~ wt, Gamma, mtcars, weights = gear)"
    state = pc.load(r(f"{fit}; m")).state
    assert_allclose(state.compute_deviance_residuals(4), r(f"{fit}; resid(m) / 2"))
    actual = [state.estimate_dispersion(method, 2) for method in ("pearson", "deviance", 0.3)]
    assert_allclose(actual, r(f"{fit}; c(sum(resid(m, 'pearson')^2), deviance(m), 9) / 30"))


def test_only_the_mean_of_a_count_is_kept_from_underflow():
    log, eta = get_link("log"), np.array([-300.0])
    assert compute_mean(get_family("poisson"), log, eta) == 1e-100
    assert compute_mean(get_family("Gamma"), log, eta) == np.exp(-300)
    assert compute_mean(get_family("poisson"), get_link("identity"), eta) == -300


@pytest.mark.parametrize(
    ("name", "means", "edges"),
    [
        ("gaussian", [-1, 0, 0.5, 1, 2], []),
        ("Gamma", [0.5, 1, 2], []),
        ("tweedie(1.5)", [0.5, 1, 2], [0]),
        ("quasipoisson", [0.5, 1, 2], [0]),
        ("binomial", [0.5], [0, 1]),
    ],
)
def test_the_support(name, means, edges):
    family, y = get_family(name), np.array([-np.inf, -1, 0, 0.5, 1, 2, np.inf, np.nan])
    assert y[family.is_valid_mean(y)].tolist() == means
    assert y[family.is_on_edge(y)].tolist() == edges
    assert y[family.contains(y)].tolist() == sorted(means + edges)


@pytest.mark.parametrize(
    ("name", "lower_bound", "likelihood_family", "is_count"),
    [
        ("gaussian", -np.inf, "gaussian", [False, False]),
        ("tweedie(1.5)", 0, "tweedie(1.5)", [False, False]),
        ("poisson", 0, "poisson", [True, True]),
        ("quasibinomial", 0, "binomial", [True, False]),
    ],
)
def test_every_family_describes_its_responses(name, lower_bound, likelihood_family, is_count):
    family = get_family(name)
    assert (family.lower_bound, family.likelihood_family.name) == (lower_bound, likelihood_family)
    assert family.is_integer_count(np.array([0.4, 0.4]), np.array([5, 2.5])).tolist() == is_count
    assert family.compute_shape_scores(Y, MU, WEIGHTS) == []


def test_powers_at_the_ends_of_each_range():
    assert pc.tweedie(2.5).default_link == "mu^-1.5"
    assert [pc.tweedie(2 + step).name == "Gamma" for step in (9e-10, 11e-10)] == [True, False]
    for power, message in {1: "scaled Poisson", 0.99: "not supp", np.inf: "not supp"}.items():
        with pytest.raises(pc.UnsupportedModelError, match=message):
            pc.tweedie(power)


def test_integer_tolerance_is_1e_3_and_relative_below_one():
    assert is_integer(np.array([0, 0.9995, 7.0009, 6.9991, -3, 5000.0009])).all()
    assert not is_integer(np.array([1e-9, 7.0011, 6.9989, 5000.0011])).any()
    actual = get_family("binomial").is_integer_count(
        np.array([0.4, 0.4, 0.5]), np.array([5, 2.5, 5])
    )
    assert actual.tolist() == [True, False, False]


def test_the_probability_of_a_zero():
    probabilities = {
        "poisson": stats.poisson.pmf(0, WEIGHTS * MU),
        "binomial": stats.binom.pmf(0, WEIGHTS, MU),
        "negative.binomial(2.5)": stats.nbinom.pmf(0, 2.5 * WEIGHTS, 2.5 / (2.5 + MU)),
        "tweedie(1.5)": stats.poisson.pmf(0, 2 * np.sqrt(MU) * WEIGHTS),
    }
    for name, expected in probabilities.items():
        assert_allclose(get_family(name).zero_probability(MU, 1 / WEIGHTS), expected)


def test_discrete_score_range_spans_the_point_mass():
    k = np.arange(6.0)
    actual = get_family("binomial").score_range(k / 5, 0.3 * ONE, ONE / 5)
    assert_allclose(actual, special.ndtri(stats.binom.cdf([k - 1, k], 5, 0.3)))


@pytest.mark.parametrize(("count", "mean"), [(400, 3), (20, 1500)])
@mpmath.workdps(30)
def test_count_score_is_approximated_where_the_tail_underflows(count, mean):
    ends = (0, mean) if count > mean else (mean, mpmath.inf)
    log_tail = float(mpmath.log(mpmath.gammainc(count + 1, *ends, regularized=True)))
    actual = get_family("poisson").compute_count_score(count * ONE, mean / 4 * ONE, 4 * ONE)
    assert_allclose(actual, np.sign(mean - count) * special.ndtri_exp(log_tail), atol=0.04)


@pytest.mark.parametrize("name", ["poisson", "binomial", "negative.binomial(2.5)"])
def test_drawn_counts_have_their_mean_and_variance(name):
    y = get_family(name).sampler(MU, 1 / WEIGHTS)(np.random.default_rng(1), 20_000)
    assert_allclose(y.mean(axis=0), MU, rtol=0.02)
    assert_allclose(y.var(axis=0), VARIANCES[name](MU) / WEIGHTS, rtol=0.04)


def test_theta_maximises_scipys_likelihood_with_weights_as_frequencies():
    y = np.array([[0.0, 1, 9, 2, 30, 4], [3, 0, 0, 9, 8, 12]])
    mu, weights = np.tile([2.0, 3, 4, 5, 9, 8], (2, 1)), np.array([1.0, 4, 2, 1, 3, 2])

    def compute_log_mass(log_theta, fit=0):
        return weights * stats.nbinom.logpmf(
            y[fit], np.exp(log_theta), compute_success_probability(log_theta, fit)
        )

    def compute_success_probability(log_theta, fit):
        return special.expit(log_theta - np.log(mu[fit]))

    family = make_negative_binomial(3, is_estimated=True)
    best = [
        optimize.minimize_scalar(lambda x, k: -compute_log_mass(x, k).sum(), args=k).x
        for k in (0, 1)
    ]
    stack = family.reestimated(y, mu, weights)
    assert_allclose(stack.theta[:, 0], np.exp(best), rtol=1e-6)
    assert_array_equal(stack.subset(np.array([1])).theta, stack.theta[1:])
    # The scores are in θ, times θ(1 + θ).
    (scores,) = family.compute_shape_scores(y[0], mu[0], weights)
    assert_allclose(scores, 4 * differentiate_twice(compute_log_mass, np.log(3))[0], rtol=1e-6)


@pytest.mark.parametrize(("mean", "theta"), [(5, 5e4), (0.05, 1e3)])
def test_theta_is_capped_without_overdispersion(mean, theta):
    y, mu = np.resize([np.floor(mean)] * 19 + [np.ceil(mean)], 20), np.full(20, float(mean))
    actual = make_negative_binomial(3, is_estimated=True).reestimated(y, mu, np.ones(20))
    assert actual.theta == pytest.approx(theta)
    assert make_negative_binomial(3).reestimated(y, mu, np.ones(20)).theta == 3


@pytest.mark.parametrize(
    ("shape", "ratio"), [(5, 1e-80), (5, 4), (5, 12), (5, 400), (2e5, 0.985), (2e5, 1.015)]
)
@mpmath.workdps(30)
def test_the_gammas_far_tails(shape, ratio):
    ends = (0, shape * ratio) if ratio < 1 else (shape * ratio, mpmath.inf)
    log_tail = float(mpmath.log(mpmath.gammainc(shape, *ends, regularized=True)))
    score, family = np.sign(1 - ratio) * special.ndtri_exp(log_tail), get_family("Gamma")
    assert_allclose(family.normal_score(3 * ratio * ONE, 3 * ONE, ONE / shape), score, rtol=1e-9)
    if abs(score) < 37:
        assert_allclose(family.from_normal_score(score * ONE, 3 * ONE, ONE / shape), 3 * ratio)


@pytest.mark.parametrize("dispersion", [1e-6, 9e-4, 11e-4, 0.5, 40])
@mpmath.workdps(40)
def test_the_gammas_peak_elasticity(dispersion):
    def compute_log_peak(log_dispersion):
        shape = mpmath.exp(-log_dispersion)
        return shape * mpmath.log(shape) - shape - mpmath.loggamma(shape)

    exact = -float(mpmath.diff(compute_log_peak, mpmath.log(dispersion)))
    actual = get_family("Gamma").peak_elasticity(ONE, dispersion * ONE)
    assert_allclose(actual, exact, rtol=1e-11)


@pytest.mark.parametrize("power", [0, 2, 2.5, 3])
def test_the_numerical_defaults_agree_with_each_closed_form(power):
    family, dispersion = pc.tweedie(power), np.array([0.01, 0.4, 2])
    expected, slope = pc.Family.expected_deviance(family, MU, dispersion)
    assert_allclose(expected, family.expected_deviance(MU, dispersion)[0] * MU**0, rtol=1e-5)
    assert_allclose(slope, family.expected_deviance(MU, dispersion)[1] * MU**0, 5e-3, 1e-6)
    elasticity = family.peak_elasticity(Y, dispersion)
    assert_allclose(pc.Family.peak_elasticity(family, Y, dispersion), elasticity, rtol=1e-8)
    for method in ("log_density_slope", "log_density_curvature"):
        default = getattr(pc.Family, method)(family, Y, MU, dispersion)
        assert_allclose(getattr(family, method)(Y, MU, dispersion), default, rtol=1e-6)


def test_the_expected_deviance_of_power_three_is_one_at_any_dispersion():
    expected, slope = Tweedie(3.0).expected_deviance(ONE, np.geomspace(1e-9, 1e9, 19))
    assert_allclose([expected, slope + 1], 1, rtol=1e-6)


@pytest.mark.parametrize("name", ["gaussian", "Gamma", "inverse.gaussian"])
def test_the_default_cdf_and_quantiles_are_accurate_in_far_tails(name):
    family, scores = get_family(name), np.array([-30.0, -5, 0.2, 5, 30])
    for dispersion in (1e-4 * ONE, 0.5 * ONE):
        y = pc.Family.from_normal_score(family, scores, 2 * ONE, dispersion)
        assert_allclose(family.normal_score(y, 2 * ONE, dispersion), scores, rtol=1e-9)
        assert_allclose(pc.Family.normal_score(family, y, 2 * ONE, dispersion), scores, rtol=1e-8)
    steep = 1e12 * ONE, 2 * ONE, 0.5 * ONE
    assert_allclose(pc.Family.normal_score(family, *steep), family.normal_score(*steep), 1e-12)


def test_the_tweedie_density_is_accurate_outside_its_table():
    dispersion = np.array([1e-40, 1e-20, 1e20, 1e30])
    normal = -np.log(2 * np.pi * dispersion) / 2
    assert_allclose(Tweedie(3.0).log_density(ONE, ONE, dispersion), normal, rtol=1e-10)
    family = pc.tweedie(1.25)
    assert_allclose(family.log_density(ONE, ONE, dispersion[:2]), normal[:2], rtol=1e-10)
    # So small a response is a single claim.
    one_claim = stats.poisson.logpmf(1, 4 / 3) + stats.gamma.logpdf(1e-60, 3, scale=0.25)
    assert_allclose(family.log_density(1e-60 * ONE, ONE, ONE), one_claim, rtol=1e-10)


@pytest.mark.parametrize("power", [1.1, 1.6])
@pytest.mark.parametrize("claims", [0.2, 3, 150])
def test_the_tweedie_cdf_matches_the_untruncated_series(power, claims):
    shape, n = (2 - power) / (power - 1), np.arange(1, 500)[:, None]
    y = 2.5 * np.exp(np.array([-1.5, -0.2, 0.3, 1.2]) / np.sqrt(claims))
    tails = stats.gamma.sf(y, n * shape, scale=2.5 / (claims * shape))
    above = (stats.poisson.pmf(n, claims) * tails).sum(axis=0)
    dispersion = 2.5 ** (2 - power) / (claims * (2 - power)) * ONE
    actual = pc.tweedie(power).normal_score(y, 2.5 * ONE, dispersion)
    assert_allclose(special.ndtr(-actual), above, rtol=1e-10)


@pytest.mark.parametrize("power", [1.4, 2.2, 3.5, 6])
@pytest.mark.parametrize("variance", [1e-7, 0.1, 1, 8])
def test_tweedie_draws_have_their_laplace_transform(power, variance):
    y = pc.tweedie(power).sampler(ONE, variance * ONE)(np.random.default_rng(1), 40_000)
    s = np.array([0.2, 1, 3]) / np.sqrt(variance)
    growth = np.expm1((power - 2) / (power - 1) * np.log1p((power - 1) * variance * s))
    ratios = np.exp(growth / ((power - 2) * variance) - s * y)
    assert (np.abs(ratios.mean(axis=0) - 1) < 4 * stats.sem(ratios)).all()


def test_beyond_its_table_the_expected_deviance_keeps_its_last_value():
    shape = np.exp(-16)
    expected, slope = pc.tweedie(2).expected_deviance(ONE, np.exp([16.0, 30]))
    assert_allclose(expected, 2 * shape * (np.log(shape) - special.digamma(shape)), rtol=1e-12)
    assert_array_equal(slope, 0)
