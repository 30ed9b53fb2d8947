"""The numbers behind the rootogram and the calibration plot, against SciPy's distributions."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pearsoncorr.diagnostics.report import frequencies

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = "set.seed(1); n <- {}; x <- 1:n / n; w <- rep_len(2:4, n); fit <- {}"
RATE = "glm(rnbinom(n, 1, mu = w * exp(x)) / w ~ x, poisson, weights = w)"
TRIALS = "glm(rbinom(n, w, x) / w ~ x, binomial, weights = w)"
EVEN_ODDS = "glm(cbind(1:n %% 2 * 2, 2 - 1:n %% 2 * 2) ~ 1, binomial)"
GAMMA = 'glm(rgamma(n, w, w / exp(3 * x + 4 * (x > 0.7))) ~ x, Gamma("log"), weights = w)'


def compute_expected_band(mean, variance, third, level):
    """The quantiles of the shifted gamma distribution that has these cumulants."""
    scale = third / (2 * variance)
    shape, tails = variance / scale**2, np.array([[level / 2], [1 - level / 2]])
    standard = stats.gamma.ppf(np.where(scale > 0, tails, 1 - tails), shape)
    return mean + scale * (standard - shape)


def get_labelled_points(ax, label):
    points = [line.get_xydata() for line in ax.lines if line.get_label() == label]
    return np.concatenate([np.empty((0, 2)), *points])


@pytest.mark.parametrize(("n", "call"), [(60, RATE), (400, TRIALS)])
def test_each_bar_has_the_cumulants_of_its_rows(make_baseline, n, call):
    observed_fit = make_baseline(DATA.format(n, call), level=0.1).observed_fit
    mu, w, counts = (
        observed_fit.model.state.mu,
        observed_fit.model.weights,
        observed_fit.model.y * observed_fit.model.weights,
    )
    table, starts = frequencies.count_frequencies(observed_fit)
    rows = stats.poisson(w * mu) if call == RATE else stats.binom(w, mu)
    chances = np.diff(rows.cdf(np.append(starts, np.inf)[:, None] - 1), axis=0)
    mean, variance, skewness = stats.bernoulli.stats(np.clip(chances, 1e-99, 1), moments="mvs")
    ends = compute_expected_band(
        mean.sum(1), variance.sum(1), np.sum(skewness * variance**1.5, 1), 0.1
    )
    assert_array_equal(table["observed"], np.histogram(counts.round(), [*starts, np.inf])[0])
    assert_allclose(table["expected"], mean.sum(1), atol=1e-9)
    assert_array_equal(table[["lower", "upper"]].T, np.maximum(ends, 0).round())
    assert list(table.index[-2:]) == [
        f"{starts[-2]:.0f}",
        f"{starts[-1]:.0f}+" if call == RATE else "4",
    ]


@pytest.mark.parametrize(
    ("counts", "largest", "starts"),
    [
        ([0, 3], np.inf, range(5)),
        ([0, 3], 3, range(4)),
        ([5, 23], np.inf, range(25)),
        ([2] * 2000 + [500], np.inf, range(4)),  # One row in two thousand gets no bar.
        # Even bars: 2√n of them, but at least 5 and at most 25.
        ([5, 24], np.inf, [0, *range(5, 26, 4)]),
        ([20, 119] * 8, np.inf, [0, *range(20, 121, 13)]),
        ([20, 119] * 200, np.inf, [0, *range(20, 121, 4)]),
        # Past five times the mean, the bars are even in the root of the count.
        ([4] * 8 + [35] * 1, np.inf, [0, *range(4, 37, 6)]),
        ([4] * 8 + [48] * 1, np.inf, [0, 4, 9, 16, 25, 36, 49]),
    ],
)
def test_many_counts_are_grouped_into_bars(counts, largest, starts):
    assert list(frequencies._select_bin_starts(np.array(counts, float), largest)) == list(starts)


@pytest.mark.parametrize(
    ("n", "call", "label", "is_tall"),
    [
        (60, "glm(rnbinom(n, 1, mu = 3) ~ x, poisson)", "Count", False),
        # The middle bar expects half of the rows, and is tall past 40².
        (3120, EVEN_ODDS, "Count", False),
        (3280, EVEN_ODDS, "Count", True),
        (60, "glm(rpois(n, 99 * x) ~ 1, poisson)", "Smallest count in the bin", False),
    ],
)
def test_the_rootograms_bars_hang_from_what_is_expected(make_baseline, n, call, label, is_tall):
    observed_fit = make_baseline(DATA.format(n, call)).observed_fit
    ax = frequencies.draw_rootogram(observed_fit, Figure().add_subplot())
    ax.figure.draw_without_rendering()
    observed, expected, lower, upper = (
        frequencies.count_frequencies(observed_fit)[0].to_numpy().T ** 0.5
    )
    bars, bands = (np.array([bar.get_bbox().extents for bar in item]).T for item in ax.containers)
    assert_allclose(bars[[1, 3]], [expected, expected - observed], atol=1e-12)
    assert_allclose(bands[[1, 3]], [expected - upper, expected - lower], atol=1e-12)
    assert_allclose(bands[2] - bands[0], 1)
    off = np.flatnonzero(observed != np.clip(observed, lower, upper))
    assert_allclose(
        get_labelled_points(ax, "Outside the band"), np.c_[off, bars[3][off]], atol=1e-12
    )
    assert (ax.get_xlabel(), ax.containers[1].get_label()) == (label, "95% pointwise")
    assert min(len(expected), 5) <= len(ax.get_xticks()) <= 9
    assert [0, 0] in [list(line.get_ydata()) for line in ax.lines]
    assert (ax.get_yscale() != "linear") == is_tall
    assert not is_tall or ax.get_ylim()[1] == pytest.approx(1.5 * expected.max())


@pytest.mark.parametrize(
    ("n", "call", "count"),
    [
        # There are √cases / 1.5 groups, but at least 2 and at most 20.
        *((36, RATE, 4), (48, TRIALS, 8), (36, GAMMA, 4), (1000, GAMMA, 20)),
        (4, "lm(x^2 - 1 ~ x, weights = w)", 2),
    ],
)
def test_each_calibration_group_has_the_cumulants_of_its_total(make_baseline, n, call, count):
    observed_fit = make_baseline(DATA.format(n, call), level=0.1).observed_fit
    table, order = (
        frequencies.compute_calibration_groups(observed_fit),
        observed_fit.model.state.mu.argsort(),
    )
    y, mu, w = (
        item[order]
        for item in (observed_fit.model.y, observed_fit.model.state.mu, observed_fit.model.weights)
    )
    dispersion = observed_fit.design.dispersion
    totals = {
        RATE: stats.poisson(w * mu),
        TRIALS: stats.binom(w, mu),
        GAMMA: stats.gamma(w / dispersion, scale=dispersion * mu),
    }.get(call, stats.norm(w * mu, np.sqrt(dispersion * w)))
    mean, variance, skewness = totals.stats("mvs")
    by_row = [w, w * y, mean, variance, skewness * variance**1.5]
    weight, seen, mean, variance, third = np.reshape(by_row, (5, count, -1)).sum(axis=2)
    ends = (
        compute_expected_band(mean, variance, third, 0.1)
        if third.any()
        else stats.norm.interval(0.9, mean, variance**0.5)
    )
    ends = np.round(ends) if call in (RATE, TRIALS) else ends
    assert_allclose(table.T, np.array([seen, mean, *ends]) / weight, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "scale", "is_filled"),
    [
        (GAMMA, "function", True),
        ("glm(rpois(n, 9 * exp(3 * x)) ~ x, poisson)", "function", True),
        ("glm(rpois(n, 9 + 9 * sin(9 * x)) ~ x, poisson)", "linear", True),
        ("lm(exp(9 * x) ~ exp(8 * x))", "linear", True),
        ("glm(rbinom(n, 1, x) ~ I(x > 0.5), binomial)", "linear", False),
        ("glm(rbinom(n, 1, x) ~ cut(x, 3), binomial)", "linear", True),
    ],
)
def test_the_calibration_plot_marks_the_groups_outside_their_band(
    make_baseline, call, scale, is_filled
):
    observed_fit = make_baseline(DATA.format(90, call)).observed_fit
    ax = frequencies.draw_calibration(observed_fit, Figure().add_subplot())
    table = frequencies.compute_calibration_groups(observed_fit)
    points = table[["expected", "observed"]].to_numpy()
    is_inside = table["observed"].between(table["lower"], table["upper"])
    assert_array_equal(get_labelled_points(ax, "Group mean"), points[is_inside])
    assert_array_equal(get_labelled_points(ax, "Outside"), points[~is_inside])
    assert (ax.get_xscale(), ax.get_yscale()) == (scale, scale)
    assert hasattr(ax.collections[0], "get_segments") != is_filled
    if scale == "function":
        ax.figure.draw_without_rendering()
        transform, ticks = ax.xaxis.get_transform(), ax.get_xticks()
        assert list(transform.transform(np.array([-4, 9]))) == [-2, 3]
        assert list(transform.inverted().transform(np.array([-2, 3]))) == [-4, 9]
        assert ticks[[0, -1]] == pytest.approx(points[[0, -1], 0], rel=0.34)
