"""p-values, ranks and envelopes, against counting and SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import Poisson

from pearsoncorr.diagnostics.calibration import CalibrationResult
from pearsoncorr.diagnostics.pvalues import (
    RowRanks,
    adjust_sidak,
    compute_monte_carlo_pvalue,
    compute_rank_pvalues,
    correct_skewness,
)
from pearsoncorr.residuals.qq_plot import compute_envelopes


def test_a_monte_carlo_pvalue_counts_ties_as_extreme():
    actual = compute_monte_carlo_pvalue(np.array([0, 2, 2.5, 5, 6]), np.array([5, 2, 1, 2, 3]))
    assert list(actual) == [1, 4 / 5, 2 / 5, 1 / 5, 0]


def test_sidaks_correction_is_the_familywise_error_rate():
    pvalues = np.array([0, 1e-30, 0.01, 0.6, 1])
    assert_allclose(adjust_sidak(pvalues, 7), stats.binom.sf(0, 7, pvalues))


@pytest.mark.parametrize("side", [1, -1])
def test_an_unskewed_poisson_count_is_its_deviance_residual(side):
    count, mean = np.array([[3, 14, 5, 8, 9, 10_002.0], [0.2, 4, 10, 10, 9, 10_000]])
    z, skewness = side * np.array([count - mean, np.ones(6)]) / np.sqrt(mean)
    assert_allclose(
        correct_skewness(z, skewness), side * Poisson().resid_dev(count, mean), rtol=1e-6
    )


def test_the_correction_for_skewness_stops_growing_halfway_to_zero():
    z, halfway = np.array([-2.0, -3, -9]), Poisson().resid_dev(8.0, 16.0)
    assert_allclose(correct_skewness(z, 1 / 4), z * halfway / -2)
    assert_allclose(correct_skewness(z, 0), z)


def test_tie_breaking_moves_ranks_by_less_than_one_half():
    values = np.random.default_rng(1).gamma(2, size=21).round(1)
    cauchy = stats.cauchy(np.median(values), stats.iqr(values))
    upper = (stats.rankdata(-values, "max") + cauchy.sf(values) - 0.5) / 21
    lower = (stats.rankdata(values, "max") + cauchy.cdf(values) - 0.5) / 21
    assert_allclose(compute_rank_pvalues(values, signed=False), upper)
    assert_allclose(compute_rank_pvalues(values, signed=True), 2 * np.minimum(lower, upper))


@pytest.mark.parametrize(
    ("count", "level", "outside"), [(40, 0.05, 2), (39, 0.05, 1), (100, 0.29, 29)]
)
def test_the_simultaneous_band_excludes_the_nominal_fraction_of_curves(count, level, outside):
    curves = np.random.default_rng(1).gamma(2, size=(count, 6)) / 10
    curves[:, 0] = 3
    (low, high, lower, upper), _ = compute_envelopes(curves, level)
    tails = stats.scoreatpercentile(curves, [50 * level, 100 - 50 * level], axis=0)
    assert_allclose([low, high], tails)
    margins = np.minimum(curves - lower, upper - curves)[:, 1:].min(axis=1)
    assert (np.sum(margins < -1e-12), np.sum(np.abs(margins) < 1e-12)) == (outside, 1)
    holds = [compute_envelopes(np.roll(curves, -k, axis=0), level)[1] for k in range(count)]
    assert holds == list(margins > -1e-12)
    median = np.median(curves, axis=0)
    stretches = ([lower, upper] - median)[:, 1:] / (tails - median)[:, 1:]
    assert_allclose(stretches, stretches[0, 0])


def test_a_rows_rank_is_interpolated_between_its_refits():
    refits = np.random.default_rng(1).normal(size=(9, 6)) * 5
    observed = np.array([-40, -2, 0, 1, 3, 40.0])
    ranks = RowRanks(observed)
    assert np.isnan(ranks.compute_normal_scores()).all()
    for chunk in np.split(refits, [4, 4, 5]):
        ranks.add(chunk)
    expected_ranks = [
        np.interp(observed[k], np.sort(refits[:, k]), np.arange(1, 10)) for k in range(6)
    ]
    assert_allclose(10 * stats.norm.cdf(ranks.compute_normal_scores()), expected_ranks)


def test_rejecting_tests_are_listed_in_ascending_order_of_pvalue():
    rows = {
        "shape": (0.05, 0.2, np.nan),
        "curvature": (0.01, 0.05, 0.0169),  # Šidák's bound for three tests is 0.01695.
        "dispersion": (0.001, 0.004, np.nan),
        "interaction": (0.02, 0.051, 0.017),
        "spread": (0.051, 0.3, np.nan),
        "zeros": (np.nan, np.nan, np.nan),
        "omitted": (0.5, 0.9, 0.001),
    }
    tests = pd.DataFrame(rows, ["pvalue", "adjusted_pvalue", "robust_pvalue"]).T
    calibration = CalibrationResult(tests, np.array([0.051, 0.05, np.nan, 0.01]), None, None)
    assert (calibration.pvalue, calibration.replicates, calibration.failed) == (0.004, 0, 0)
    assert list(calibration.get_outlier_rows(0.05)) == [1, 3]
    assert calibration.get_rejecting_tests(0.05) == ["dispersion", "curvature"]
    assert calibration.get_variance_violations(0.05) == ["dispersion", "shape"]
    assert calibration.get_robustly_rejecting_tests(0.05) == ["omitted", "curvature"]
