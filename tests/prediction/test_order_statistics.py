"""The fit's own residuals as intervals, and as a check on the family's, by counting them."""

import math
import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import constants, special, stats

import pearsoncorr as pc
from pearsoncorr.core import intervals
from pearsoncorr.core.intervals import LEVELS, ResidualQuantiles, TailCounts
from pearsoncorr.prediction.intervals import IntervalOptions, select_interval_method
from pearsoncorr.prediction.predictive_model import CHECKED_LEVELS, Uncertainty


def summarize_mean_fit(y, family="gaussian", **options):
    """The summaries of a fit that has only an intercept."""
    fitted = np.full(len(y), np.average(y, weights=options.get("weights")))
    model = pc.Model.from_arrays(np.ones((len(y), 1)), y, family=family, fitted=fitted, **options)
    return Uncertainty.from_model(model, ["pearson", "ml"], empirical=True)


def draw_skewed(n):
    return np.random.default_rng(1).gamma(3, size=n)


def select_method(fit, level=0.95, empirical=False, dispersion=None):
    return select_interval_method(fit, IntervalOptions(level, empirical, dispersion))


def test_the_levels_are_those_of_the_manual():
    steps = np.repeat([0.05, 0.01, 0.005, 0.001, 0.0001], [10, 40, 18, 9, 9])
    assert_allclose(LEVELS, np.r_[0, steps.cumsum()])


@pytest.mark.parametrize("n", [38, 39, 199])
def test_a_tail_of_alpha_takes_the_residual_of_rank_alpha_times_n_plus_one(n):
    y = np.sort(draw_skewed(n))
    others = np.array([np.delete(y, row) for row in range(n)])
    t = (y - others.mean(axis=1)) / (others.std(axis=1, ddof=1) * np.sqrt(n / (n - 1)))
    z = -special.ndtri(stats.t.sf(t, n - 2))
    tails = [(1 - Fraction(str(level))) / 2 for level in LEVELS]
    ranks = np.array([max(math.floor(tail * (n + 1)), 1) for tail in tails])
    actual = summarize_mean_fit(y).quantiles
    assert actual.n == n
    assert_allclose([actual.low, actual.high], [z[ranks - 1], z[-ranks]], rtol=0, atol=6e-7)


def test_quantiles_are_interpolated_and_stay_infinite_beside_an_infinite_one():
    low, high = np.array([[0, -2, -np.inf, -np.inf], [0, 1, np.inf, np.inf]])
    quantiles = ResidualQuantiles(9, np.array([0, 0.5, 0.8, 0.9]), low, high)
    assert quantiles.interpolate(0.125) == (-0.5, 0.25)
    assert quantiles.interpolate(0.6) == quantiles.interpolate(0.85) == (-np.inf, np.inf)


def test_a_fit_without_residuals_has_infinite_quantiles_and_refuses_them():
    fit = summarize_mean_fit(np.array([1.0, 2]))
    assert (fit.quantiles.n, *fit.quantiles.interpolate(0.5)) == (0, -np.inf, np.inf)
    with pytest.raises(pc.InputError, match=r"has 0\. Fit more rows"):
        select_method(fit, empirical=True)


def test_the_rows_needed_leave_one_in_each_tail():
    levels = [0.05, 0.5, 0.6, 0.9, 0.93, 0.95, 0.9999]
    assert list(map(intervals.compute_min_residual_count, levels)) == [2, 3, 4, 19, 28, 39, 19_999]


def test_empirical_intervals_stop_at_the_last_level():
    fit = summarize_mean_fit(draw_skewed(50))
    fit = replace(fit, quantiles=replace(fit.quantiles, n=10**6))
    assert select_method(fit, 0.9999, empirical=True).pivot_bounds[1] == fit.quantiles.high[-1]
    with pytest.raises(pc.InputError, match=r"at most 0\.9999;"):
        select_method(fit, 0.99991, empirical=True)


def test_point_masses_are_spread_by_the_golden_ratio():
    low, high = np.tile([[0.5, -1.0], [2, 0.5]], 20)
    below, cumulative = special.ndtr(np.sort([low, high]))
    shares = np.modf(np.arange(1, 41) * constants.golden)[0]
    actual = intervals._compute_quasi_random_residuals(low, high)
    assert_allclose(special.ndtr(actual), below + shares * (cumulative - below))


def test_tails_are_counted_by_each_rows_leave_one_out_score(live):
    fit = "m <- lm(y ~ x + f, old, weights = w)"
    shares = np.array(live(f"{fit}; pt(rstandard(m), 56)"))[:, None]
    actual = Uncertainty.from_model(pc.load(live(fit)), [], empirical=False).tail_counts
    assert actual.n == 60
    assert_array_equal(actual.below, (shares < (1 - CHECKED_LEVELS) / 2).sum(axis=0))
    assert_array_equal(actual.above, (shares > (1 + CHECKED_LEVELS) / 2).sum(axis=0))


def test_a_count_is_in_a_tail_only_if_its_whole_mass_is():
    y = np.repeat([0, 1, 2, 3, 4, 9], [5000, 4000, 3000, 2000, 500, 50])
    actual, reference = summarize_mean_fit(y, "poisson").tail_counts, stats.poisson(y.mean())
    for level in (0.5, 0.8, 0.9, 0.95):
        (k,), (lower, upper) = np.flatnonzero(level == CHECKED_LEVELS), reference.interval(level)
        assert (actual.below[k], actual.above[k]) == ((y < lower).sum(), (y > upper).sum())


def test_zeros_are_in_the_lower_tail_only_if_their_whole_mass_is():
    fit = summarize_mean_fit(np.r_[np.zeros(100), draw_skewed(400)], "tweedie(1.5)")
    zero = np.exp(-2 * np.sqrt(draw_skewed(400).sum() / 500) / fit.estimator.dispersion)
    tails, below = (1 - CHECKED_LEVELS) / 2, fit.tail_counts.below
    assert set(below[tails < 0.95 * zero]) == {0}
    assert below[tails > 1.05 * zero].min() >= 100


def test_only_twenty_thousand_rows_are_counted():
    assert summarize_mean_fit(draw_skewed(20_001)).tail_counts.n == 20_000


@pytest.mark.parametrize("n", [203, 1511, 20_003])
@pytest.mark.parametrize(("level", "margin"), [(0.5, 0.05), (0.95, 0.0125)])
def test_a_tail_is_miscalibrated_if_that_is_both_significant_and_large(n, level, margin):
    counts, tail = np.arange(n // 2), (1 - level) / 2
    lower, upper = stats.binom.interval(0.995, n, tail)
    expected = ((counts < lower) | (counts > upper)) & (np.abs(counts / n - tail) > margin)
    assert_array_equal(intervals.is_miscalibrated(counts, n, tail, level), expected)


def with_tail_counts(fit, n, below, above):
    counts = (np.full(len(CHECKED_LEVELS), float(item)) for item in (below, above))
    return replace(fit, tail_counts=TailCounts(n, CHECKED_LEVELS, *counts))


@pytest.mark.parametrize(
    ("family", "level", "below", "above", "pattern"),
    [
        ("gaussian", 0.951, 25, 70, "95% pred.* 2.5% are below and 7.0% above .expected 2.5%"),
        ("gaussian", 0.95, 2, 25, "0.2% are below and 2.5% above"),
        ("gaussian", 0.95, 25, 25, None),
        ("gaussian", 0.99, 30, 5, r"3.0% are below .* 0.5% each"),
        ("gaussian", 0.999, 30, 0, r"3.000% are below .* 0.05% each"),
        ("poisson", 0.95, 2, 25, None),
        ("poisson", 0.95, 70, 2, "7.0% are below and 0.2% above .expected at most 2.5% each"),
    ],
)
def test_the_warning_quotes_the_tails_that_fail(family, level, below, above, pattern):
    fit = with_tail_counts(summarize_mean_fit(np.arange(9), family), 1000, below, above)
    actual = select_method(fit, level).warnings
    assert [bool(re.search(pattern, item)) for item in actual] == ([True] if pattern else [])
    assert bool(select_method(fit, level, dispersion=1).warnings) == bool(
        pattern and family == "poisson"
    )


@pytest.mark.parametrize(
    ("n", "below", "above", "expected"),
    [
        (400, 10, 17, None),  # P(K ≥ 17) = 0.026
        (400, 10, 18, "sensitive"),
        (400, 10, 21, "strict"),  # P(K ≥ 21) = 0.0014
        (40, 3, 3, "sensitive"),  # Only the sum of the tails is significant.
        (20_000, 740, 740, None),  # Significant, but under 3.75%.
    ],
)
def test_undercoverage_is_significant_and_large(n, below, above, expected):
    fit = with_tail_counts(summarize_mean_fit(np.arange(9)), n, below, above)
    assert bool(fit.test_coverage(0.95, is_sensitive=True)) == bool(expected)
    assert bool(fit.test_coverage(0.95, is_sensitive=False)) == (expected == "strict")


@pytest.mark.parametrize(
    ("ratio", "is_warned"), [(1.49, False), (1.51, True), (1 / 1.49, False), (1 / 1.51, True)]
)
def test_an_estimator_is_warned_of_beyond_a_factor_of_one_and_a_half(ratio, is_warned):
    fit = summarize_mean_fit(draw_skewed(30) / 9, "Gamma")
    value = ratio * fit.estimator.dispersion
    actual = select_method(replace(fit, dispersions={"ml": value}), dispersion="ml")
    assert any("may be far off" in item for item in actual.warnings) == is_warned
    assert not select_method(fit, dispersion=value).warnings


@pytest.mark.parametrize(
    ("family", "options", "method"),
    [
        ("gaussian", {"level": 0.8}, "80%, from the gaussian distribution"),
        ("gaussian", {"dispersion": 3}, r"95%, .*, at dispersion 3 \(given\)"),
        ("gaussian", {"dispersion": "ml"}, r"95%, .*, at dispersion 133.2 \(ml\)"),
        ("gaussian", {"empirical": True, "dispersion": 3}, r".*, with the mean at dispersion 3 .*"),
        ("poisson", {"dispersion": 1}, "95%, or more, since .* attainable counts, .*"),
        ("quasipoisson", {}, "95%, for the mean only, at dispersion 7.009"),
        ("tweedie(1.5)", {}, r"95%, or more where a zero is likely, .*, at dispersion [\d.]+"),
        (
            "tweedie(1.5)",
            {"empirical": True},
            "95%, empirical, from the fit's 40 residuals; [a-z ]+",
        ),
    ],
)
def test_the_summary_reports_how_the_intervals_were_made(family, options, method):
    assert re.fullmatch(
        method, select_method(summarize_mean_fit(np.arange(40), family), **options).description
    )


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize(
    ("family", "cause", "suggests_offset"),
    [
        ("quasipoisson", "has no distribution", False),
        ("poisson", "not whole counts", True),
        ("binomial", "not whole counts", False),
        ("negative.binomial", "θ was not estimated from whole", True),
    ],
)
def test_intervals_for_the_mean_only_have_their_cause(family, cause, suggests_offset):
    (warning,) = select_method(summarize_mean_fit(np.array([0.1, 0.25, 0.7]), family)).warnings
    assert cause in warning
    assert ("are exposures" in warning) == suggests_offset


@pytest.mark.parametrize("level", [0, 1, 1.5, -0.5, np.nan, "0.95"])
def test_a_level_is_strictly_between_zero_and_one(level):
    with pytest.raises(pc.InputError, match="between 0 and 1"):
        IntervalOptions(level, False, None)


@pytest.mark.parametrize("family", ["poisson", "negative.binomial"])
@pytest.mark.filterwarnings("ignore:.*weight_type")
def test_a_table_has_the_summaries_of_its_cases(family):
    y, cases = np.array([0, 1, 2, 5, 14]), np.array([4, 1, 6, 2, 3])
    short, long = (
        summarize_mean_fit(y, family, weights=cases),
        summarize_mean_fit(y.repeat(cases), family),
    )

    def collect_statistics(fit):
        new, counts = fit.estimator, fit.tail_counts
        return np.r_[new.df, new.dispersion, fit.largest_leverage, counts.above, fit.quantiles.high]

    assert_allclose(collect_statistics(short), collect_statistics(long), rtol=1e-5, atol=1e-6)
    assert_allclose(
        [short.largest_leverage, short.largest_eta_variance / long.largest_eta_variance],
        [1 / 16, 1],
        rtol=1e-6,
    )
