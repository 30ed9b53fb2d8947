import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pearsoncorr.core.special import ScoreRange

SCORES = ScoreRange(np.array([-np.inf, -1, 0.5, 2, np.nan]), np.array([-1.5, 1, np.inf, 2, np.nan]))


def test_a_fraction_of_the_mass_is_added_to_the_probability_below():
    fractions, (below, cumulative) = np.linspace(0.1, 0.9, 5), stats.norm.cdf(SCORES)
    expected = below + fractions * (cumulative - below)
    assert_allclose(stats.norm.cdf(SCORES.interpolate_score(fractions)), expected)


def test_scores_are_accurate_in_both_far_tails():
    scores = ScoreRange(np.array([-np.inf, 50]), np.array([-50, np.inf])).interpolate_score(0.5)
    assert_allclose(stats.norm.logsf(scores * [-1, 1]), stats.norm.logsf(50) - np.log(2))


def test_find_nearest_to_zero_clips_zero_to_the_range():
    assert_array_equal(SCORES.find_nearest_to_zero(), [-1.5, 0, 0.5, 2, np.nan])
