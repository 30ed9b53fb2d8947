"""The Tweedie families on both sides of power 2, against mgcv, quadrature and exact scores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pearsoncorr as pc
from pearsoncorr.core.families.power_variance import PowerVariance

COMPOUND_POISSON_POWERS = [1.01, 1.1, 1.3, 1.5, 1.7, 1.9, 1.99]
STABLE_POWERS = [2.01, 2.5, 3.5, 6]
ONE = np.ones(())


def compute_dispersion(power, claims, mu=1.0):
    """Return the dispersion that gives this mean number of claims."""
    return np.asarray(mu ** (2 - power) / (claims * (2 - power)))


def draw_responses(power, dispersion, count, mu=1.0):
    mu, dispersion = np.broadcast_arrays(mu, np.atleast_1d(dispersion))
    return pc.tweedie(power).sampler(mu, dispersion)(np.random.default_rng(1), count)


@pytest.mark.parametrize("power", COMPOUND_POISSON_POWERS)
@pytest.mark.parametrize("claims", [0.1, 2.3, 150])
def test_density_matches_mgcv(r, power, claims):
    y = np.r_[0, 2.5 * np.geomspace(1e-6, 100, 41)]
    dispersion = compute_dispersion(power, claims, mu=2.5)
    code = f"mgcv::ldTweedie(c{tuple(y.tolist())}, 2.5, {power}, {dispersion})[, 1]"
    actual = pc.tweedie(power).log_density(y, 2.5 * ONE, dispersion)
    assert_allclose(actual, np.array(r(code)), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("power", COMPOUND_POISSON_POWERS)
@pytest.mark.parametrize("claims", [0.1, 2.3, 2000])
def test_cdf_is_the_integral_of_the_density_far_into_both_tails(power, claims):
    family, dispersion = pc.tweedie(power), compute_dispersion(power, claims)
    scores = np.array([-60, -40, -9, -3, -0.5, 0.5, 1.5, 3, 9, 40, 60.0])
    y = family.from_normal_score(scores, ONE, dispersion)
    scores, y = scores[y > 0], y[y > 0]
    assert_allclose(family.normal_score(y, ONE, dispersion), scores, atol=1e-9)

    # Each tail, in log y, on sinh-spaced nodes.
    u = np.linspace(0, np.arcsinh(5e4), 20_001)[:, None]
    log_y = np.log(y) + np.sign(scores) * 1e-2 * np.sinh(u)
    at = np.exp(np.clip(log_y, -700, 100))
    log_tail = special.log_ndtr(-np.abs(scores))
    density = np.exp(family.log_density(at, ONE, dispersion) + np.log(at) - log_tail)
    total = integrate.simpson(density * 1e-2 * np.cosh(u), x=u[:, 0], axis=0)
    # Near power 2 the lower tail extends below the smallest float.
    below = special.log_ndtr(family.normal_score(at[-1], ONE, dispersion))
    total += np.exp(np.where(scores < 0, below - log_tail, -np.inf))
    assert_allclose(total, 1, rtol=1e-7)


@pytest.mark.parametrize("claims", [1e-12, 0.1, 2.3, 1e6])
def test_zero_has_the_poisson_mass(claims):
    family, parameters = pc.tweedie(1.4), (3 * ONE, compute_dispersion(1.4, claims, mu=3))
    score = family.normal_score(0 * ONE, *parameters)
    assert_allclose(
        [family.log_density(0 * ONE, *parameters), special.log_ndtr(score)], -claims, 1e-9
    )
    assert family.normal_score(1e-200 * ONE, *parameters) == pytest.approx(score, rel=1e-12)
    inside, above = family.from_normal_score(score + np.array([-0.01, 0.01]), *parameters)
    assert inside == 0 < above
    assert family.contains(0 * ONE)
    assert not family.is_valid_mean(0 * ONE)


@pytest.mark.parametrize("power", [2, 3])
@pytest.mark.parametrize("step", [-1e-7, 1e-7])
def test_likelihood_is_continuous_in_the_power(power, step):
    y, mu, weights = np.geomspace(0.05, 20, 9), np.full(9, 2.0), np.linspace(0.5, 30, 9)

    def compute_profile(family):
        dispersion = family.ml_dispersion(y, weights, family.unit_deviance(y, mu) @ weights)
        return np.r_[dispersion, family.log_density(y, mu, dispersion / weights)]

    assert_allclose(
        compute_profile(pc.tweedie(power + step)), compute_profile(pc.tweedie(power)), rtol=1e-5
    )


@pytest.mark.parametrize("power", COMPOUND_POISSON_POWERS + STABLE_POWERS)
@pytest.mark.parametrize("dispersion", [1e-3, 0.5, 6])
def test_draws_follow_the_cdf(power, dispersion):
    family = pc.tweedie(power)
    mu = np.array([0.7, 1.6])
    y = draw_responses(power, dispersion, 5000, mu)
    uniform = special.ndtr(family.normal_score(y, mu, dispersion * ONE))
    uniform[y == 0] *= np.random.default_rng(2).random(np.count_nonzero(y == 0))
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("power", [1.05, *COMPOUND_POISSON_POWERS[1:], *STABLE_POWERS])
def test_interpolated_scores_match_exact_scores(power, monkeypatch):
    family, dispersion = pc.tweedie(power), np.geomspace(1e-5, 10, 40)
    y = draw_responses(power, dispersion, 25)
    extreme = np.geomspace(1e-12, 1e7, 30)[:, None]
    for values in (y, extreme):
        exact = family.compute_exact_score(values, ONE, dispersion)
        assert_allclose(family.interpolate_normal_score(values, ONE, dispersion), exact, 1e-9, 3e-6)

    # Typical draws must use the table, and not fall back on the exact score.
    owner = PowerVariance if power > 2 else type(family)
    monkeypatch.setattr(
        owner, "compute_exact_score", lambda _, y, *parameters: np.full(y.shape, np.inf)
    )
    assert np.isinf(family.interpolate_normal_score(y, ONE, dispersion)[y > 0]).mean() < 0.05


@pytest.mark.parametrize("power", [1.01, 1.1, 1.24, 1.25, 1.5, 1.99, 2.5, 6])
@pytest.mark.parametrize("dispersion", [0.05, 1, 12])
def test_ml_dispersion_is_the_global_maximum_of_each_likelihood(power, dispersion):
    family, mu, weights = pc.tweedie(power), np.geomspace(0.5, 3, 60), np.tile([0.5, 1, 2], 20)
    y = draw_responses(power, dispersion / weights, 4, mu)
    estimates = family.ml_dispersion(y, weights, family.unit_deviance(y, mu) @ weights)
    factors = np.exp(np.r_[0, -1e-5, 1e-5, np.linspace(-3, 3, 1200)])[:, None]
    for responses, estimate in zip(y, estimates, strict=True):
        assert (
            family.log_density(responses, mu, factors * estimate / weights).sum(axis=1).argmax()
            == 0
        )


@pytest.mark.parametrize("power", [1.1, 1.5])
def test_an_all_zero_fit_has_nan_ml_dispersion_and_affects_no_other(power):
    family, weights, y = pc.tweedie(power), np.ones(3), np.array([[0, 0, 0], [0, 1.0, 2.5]])
    deviance = family.unit_deviance(y, ONE) @ weights
    alone = family.ml_dispersion(y[1], weights, deviance[1])
    assert_allclose(family.ml_dispersion(y, weights, deviance), [np.nan, alone])


def test_a_nearly_discrete_likelihood_is_rejected():
    with pytest.raises(pc.UnsupportedModelError, match="nearly discrete"):
        pc.tweedie(1.00001).log_density(ONE, ONE, ONE)
