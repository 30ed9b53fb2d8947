"""Each series or table behind the studentized residual, against direct computation."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.core.deletion import estimate_matched_dispersion
from pearsoncorr.core.special import convert_t_to_normal


@pytest.mark.parametrize("df", [1, 2, 16, 500, 10**6])
def test_t_on_the_normal_scale(r, df):
    t = np.geomspace(1e-3, 1e6, 200)
    tails = r(f"pt(-exp(seq(log(1e-3), log(1e6), length.out = 200)), {df}, log.p = TRUE)")
    assert_allclose(scipy.special.log_ndtr(convert_t_to_normal(-t, df)), tails, rtol=1e-10)


@pytest.mark.parametrize("power", [2, 3])
def test_the_skewness_adjustment_on_and_off_its_table(power):
    family, rng = pc.tweedie(power), np.random.default_rng(1)
    mu, variation = np.exp(rng.normal(size=5000)), rng.uniform(1e-3, 2.5, 5000)
    y, dispersion = (
        mu * np.exp(2 * variation * rng.normal(size=5000)),
        variation**2 * mu ** (2 - power),
    )
    root = np.sign(y - mu) * np.sqrt(family.unit_deviance(y, mu) / dispersion)
    exact = family.normal_score(y, mu, dispersion)
    assert_allclose(
        family.compute_skewness_adjustment(y, mu, dispersion, root),
        exact - root,
        rtol=0,
        atol=2e-4,
    )


@pytest.mark.parametrize("power", [2, 2.05, 2.5, 5])
@pytest.mark.parametrize("dispersion", [0.01, 0.7])
def test_the_expected_deviance(power, dispersion):
    family, mu, y = pc.tweedie(power), np.array([1.5]), np.geomspace(1e-12, 1e4, 20_000)
    mass = y * np.exp(family.log_density(y, mu, np.array(dispersion)))
    expected = mass @ family.unit_deviance(y, mu) / mass.sum() / dispersion
    assert_allclose(family.expected_deviance(mu, np.array([dispersion]))[0], expected, rtol=1e-5)


@pytest.mark.parametrize("weights", [np.full(9, 2.0), np.geomspace(0.01, 10, 9)])
def test_the_matched_dispersion_solves_its_equation(weights):
    deviance = np.array([1e-4, 3, 200])
    dispersion = estimate_matched_dispersion(
        pc.tweedie(2), deviance, np.ones((3, 9)), weights, 2
    ).dispersion
    shape = weights / dispersion
    expected = 2 * shape * (np.log(shape) - scipy.special.digamma(shape))
    assert_allclose(dispersion[:, 0] * (expected.sum(axis=1) - 2), deviance, rtol=1e-6)
