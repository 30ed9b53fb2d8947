from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pearsoncorr as pc
from pearsoncorr.core.families.tweedie import Tweedie
from pearsoncorr.formulas.families import get_family

SCORES = np.array([-7.0, -3, -1, 0, 0.5, 3, 7])
MU, DISPERSION = np.array(1.5), np.array(0.2)
SCIPY = {
    "gaussian": stats.norm(1.5, np.sqrt(0.2)),
    "Gamma": stats.gamma(5, scale=0.3),
    "inverse.gaussian": stats.invgauss(0.3, scale=5),
}


@pytest.mark.parametrize("name", SCIPY)
def test_closed_forms_match_scipy_and_the_numerical_defaults(name):
    family = get_family(name)
    y = family.from_normal_score(SCORES, MU, DISPERSION)
    arguments = y, MU, DISPERSION
    assert_allclose(SCIPY[name].cdf(y), stats.norm.cdf(SCORES), rtol=1e-9)
    assert_allclose(family.log_density(*arguments), SCIPY[name].logpdf(y), rtol=1e-12)
    for method in ("normal_score", "log_density_slope", "log_density_curvature"):
        default = getattr(pc.Family, method)(family, *arguments)
        assert_allclose(getattr(family, method)(*arguments), default, rtol=1e-8, atol=1e-8)


def test_tweedie_matches_thirty_digit_values():
    table = pd.read_csv(Path(__file__).parents[1] / "expected" / "tweedie_density.csv")
    for power, rows in table.groupby("power"):
        family, arguments = pc.tweedie(power), rows[["y", "mu", "dispersion"]].to_numpy().T
        assert_allclose(family.log_density(*arguments), rows.log_density, rtol=0, atol=1e-8)
        assert_allclose(
            family.log_density_slope(*arguments), rows.dlog_density_dy, rtol=0, atol=1e-8
        )


@pytest.mark.parametrize("dispersion", [1e-4, 0.25, 100.0])
def test_tweedie_at_power_three_is_the_inverse_gaussian(dispersion):
    exact = pc.tweedie(3)
    arguments = exact.from_normal_score(SCORES, MU, np.array(dispersion)), MU, np.array(dispersion)
    for method in ("log_density", "log_density_slope", "log_density_curvature", "normal_score"):
        actual = getattr(Tweedie(3.0), method)(*arguments)
        assert_allclose(actual, getattr(exact, method)(*arguments), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", [*SCIPY, "tweedie(2.5)"])
def test_samples_have_the_family_mean_and_variance(name):
    family, mu, dispersion = get_family(name), np.array([1.0, 2.0]), np.array([0.2, 0.05])
    y = family.sampler(mu, dispersion)(np.random.default_rng(1), 100_000)
    assert_allclose(y.mean(axis=0), mu, rtol=0.01)
    assert_allclose(y.var(axis=0), dispersion * family.variance(mu), rtol=0.04)


@pytest.mark.parametrize("name", [*SCIPY, "tweedie(4)"])
def test_far_tails_are_finite_and_ordered(name):
    scores = get_family(name).normal_score(10.0 ** np.arange(-8, 9), MU, DISPERSION)
    assert np.isfinite(scores).all()
    assert (np.diff(scores) > 0).all()


def test_named_powers():
    assert [pc.tweedie(power).name for power in (0, 2, 3)] == list(SCIPY)


@pytest.mark.parametrize("name", ["poisson", "binomial", "quasipoisson"])
def test_require_density_raises_without_a_density(name):
    with pytest.raises(pc.UnsupportedModelError, match="needs a density"):
        get_family(name).require_density("the correction")


@pytest.mark.parametrize("name", SCIPY)
def test_the_default_sampler_transforms_normal_draws_by_the_quantile_function(name):
    family, mu, dispersion = get_family(name), np.array([1.0, 2.0]), np.array([0.2, 0.05])
    samples = pc.Family.sampler(family, mu, dispersion)(np.random.default_rng(1), 500)
    scores = np.random.default_rng(1).standard_normal((500, 2))
    assert_allclose(family.normal_score(samples, mu, dispersion), scores, atol=1e-4)


@pytest.mark.parametrize("name", SCIPY)
def test_the_ml_dispersion_of_each_fit_is_a_stationary_point(name):
    family, mu, weights = get_family(name), np.linspace(1, 2, 30), np.geomspace(0.5, 2, 30)
    y = family.sampler(mu, 0.3 / weights)(np.random.default_rng(1), 5)
    estimates = family.ml_dispersion(y, weights, family.unit_deviance(y, mu) @ weights)[:, None]
    up, down = (family.log_density(y, mu, estimates * np.exp(k) / weights) for k in (1e-5, -1e-5))
    assert_allclose((up - down).sum(axis=1) / 2e-5, 0, atol=1e-7)
