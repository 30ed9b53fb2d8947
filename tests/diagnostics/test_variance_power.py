"""The search for the variance power, on profiles whose peak and interval are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pearsoncorr.diagnostics import variance_power


@pytest.fixture
def search_power(simulate_model, monkeypatch):
    """Search a normal curve's log density, where the gaussian family has a value of its own."""

    def search(peak, sd, has_zeros=False, gaussian=-np.inf):
        def compute_profile(fit):
            if fit is None:
                return -np.inf
            power = fit.family.variance_power
            return -(((power - peak) / sd) ** 2) / 2 if power else gaussian

        model = simulate_model(30, 2, "tweedie(1.5)") if has_zeros else simulate_model(30, 0.01)
        monkeypatch.setattr(variance_power, "compute_log_likelihood", compute_profile)
        actual = variance_power.estimate_variance_power(model)
        return actual.estimate, actual.lower, actual.upper

    return search


@pytest.mark.parametrize(
    ("peak", "sd", "has_zeros"),
    [
        *((peak, 0.1, False) for peak in (1.0, 1.234, 2.1, 2.8, 4.4, 6.1)),
        *((peak, 0.02, True) for peak in (1.04, 1.234, 1.55, 1.87, 2.0)),
        *((3, 9, False), (1.5, 9, True)),
    ],
)
def test_the_interval_is_the_normal_one_within_the_range_search_power(
    search_power, peak, sd, has_zeros
):
    ends = (1.05, 1.99) if has_zeros else (1.1, 6)
    best = np.clip(peak, *ends)
    reach = np.hypot(best - peak, sd * stats.norm.ppf(0.975))
    expected = np.clip([peak, peak - reach, peak + reach], *ends)
    assert_allclose(search_power(peak, sd, has_zeros), expected, atol=1.01e-4)


@pytest.mark.parametrize(
    ("gaussian", "expected"),
    [
        (-1.93, (2, 1.804, 2.196)),
        (-1.91, (2, 0, 2.196)),
        (stats.chi2.ppf(0.95, 1) / 2 - 1 / 2, (0, 0, 2.1)),
        (1.93, (0, 0, 0)),
    ],
)
def test_power_zero_can_be_in_the_interval_or_be_the_estimate(search_power, gaussian, expected):
    assert_allclose(search_power(2, 0.1, gaussian=gaussian), expected, atol=1.01e-4)


@pytest.mark.parametrize(("lowest", "has_power"), [(-0.1, False), (0.1, True)])
def test_a_positive_response_has_a_power_though_its_line_falls_below_zero(
    fit_least_squares, lowest, has_power
):
    model = fit_least_squares(np.array([lowest, 0.5, 0.4, 2, 1, 4, 9, 7]), np.arange(8))
    assert model.eta.min() < 0
    assert (variance_power.estimate_variance_power(model).estimate > 1) == has_power
