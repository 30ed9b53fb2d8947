"""The rootogram and the calibration plot: observed against expected values, with bands."""

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.discrete import DiscreteFamily
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.display.plots import (
    PALETTE,
    add_legend_above,
    prepare_axes,
    set_symlog_scale,
)
from pearsoncorr.errors import InputError

_MAX_BARS = 25
_LONG_TAIL_RATIO = 5
_MAX_GROUPS = 20
_MAX_TICKS = 9
_MAX_LINEAR_BAR_HEIGHT = 40
_SQUARE_ROOT = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))


def count_frequencies(observed_fit: ObservedFit) -> tuple[pd.DataFrame, Floats]:
    """Return each bin's observed and expected frequency and band, and its smallest count."""
    model, family = observed_fit.model, observed_fit.model.family
    if not isinstance(family, DiscreteFamily):
        raise InputError(
            f"A rootogram needs a distribution of counts, and the {family.name} family has none. "
            "Use plot_calibration."
        )
    counts, largest = np.round(model.y * model.weights), family.get_max_count(model.weights)
    starts = _select_bin_starts(counts, largest.max())
    survival, cumulants = np.ones(model.n), []
    for end in [*(starts[1:] - 1), np.inf]:
        beyond = np.zeros(model.n)
        if (rows := end < largest).any():
            beyond[rows] = family.compute_tail_probabilities(
                np.array(end), model.state.mu[rows], model.weights[rows]
            )[1]
        p, survival = np.maximum(survival - beyond, 0), beyond
        cumulants.append([p.sum(), p @ (1 - p), (p * (1 - p)) @ (1 - 2 * p)])
    expected, variance, third = np.transpose(cumulants)
    lower, upper = np.maximum(
        _compute_band(expected, variance, third, observed_fit.level), 0
    ).round()
    observed = np.bincount(starts.searchsorted(counts, "right") - 1, minlength=len(starts))
    labels = [f"{start:.0f}" for start in starts]
    if starts[-1] < largest.max():
        labels[-1] += "+"
    columns = {"observed": observed, "expected": expected, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, labels), starts


def compute_calibration_groups(observed_fit: ObservedFit) -> pd.DataFrame:
    """Return weighted means of the response and the fit, in quantile groups of the fit."""
    model, fit, dispersion = (
        observed_fit.model,
        observed_fit.model.state,
        observed_fit.design.dispersion,
    )
    cases = model.weights.sum() if model.family.is_proportion else model.n
    count = np.clip(round(np.sqrt(cases) / 1.5), 2, _MAX_GROUPS)
    # Single precision keeps equal means tied, and so in one group.
    ranks = scipy.stats.rankdata(fit.mu.astype(np.float32), method="min") - 1
    variances = dispersion * (fit.weights * fit.scale) ** 2
    parts = [fit.weights * values for values in (1, fit.y, fit.mu)]
    parts += [variances, fit.compute_skewness(dispersion) * variances**1.5]
    sums = pd.DataFrame(np.transpose(parts)).groupby(ranks * count // model.n).sum()
    weight, observed, expected, variance, third = sums.to_numpy().T
    ends = _compute_band(expected, variance, third, observed_fit.level)
    ends = ends.round() if model.family.is_discrete else ends
    lower, upper = np.clip(ends / weight, model.family.lower_bound, model.family.upper_bound)
    means = {"observed": observed / weight, "expected": expected / weight}
    return pd.DataFrame(means | {"lower": lower, "upper": upper})


def _select_bin_starts(counts: Floats, largest: float) -> Floats:
    """Return each bin's smallest count. Bins have equal widths, or widen along a long tail."""
    top = min(np.quantile(counts, 0.999, method="higher") + 1, largest)
    if top < _MAX_BARS:
        return np.arange(top + 1)
    bars = np.clip(round(2 * np.sqrt(len(counts))), 5, _MAX_BARS)
    low = counts.min()
    if top < _LONG_TAIL_RATIO * counts.mean():
        starts = np.arange(low, top + 1, np.ceil((top - low) / bars))
    else:
        # Widths that alternated would make the expected frequencies zigzag.
        widths = np.diff(np.round(np.linspace(np.sqrt(low), np.sqrt(top), bars) ** 2))
        starts = low + np.append(0, np.sort(widths).cumsum())
    return np.unique(np.append(0, starts))


def _compute_band(mean: Floats, variance: Floats, third: Floats, level: float) -> Floats:
    """Return pointwise bounds for a sum with these cumulants, by a Pearson type III fit."""
    sd = np.sqrt(np.maximum(variance, 1e-12))
    return scipy.stats.pearson3.ppf([[level / 2], [1 - level / 2]], third / sd**3, mean, sd)


def draw_rootogram(observed_fit: ObservedFit, ax: Axes | None) -> Axes:
    """Draw Tukey's hanging rootogram, whose bars hang from the root expected frequencies."""
    table, starts = count_frequencies(observed_fit)
    is_grouped = starts[-1] != len(starts) - 1
    x_label = "Smallest count in the bin" if is_grouped else "Count"
    ax = prepare_axes(ax, "Hanging rootogram", x_label, "√frequency")
    ax.use_sticky_edges = False
    observed, expected, lower, upper = np.sqrt(table.to_numpy().T)
    positions, is_outside = np.arange(len(table)), (observed < lower) | (observed > upper)
    ax.bar(
        positions,
        -observed,
        bottom=expected,
        color=PALETTE.faint,
        edgecolor=PALETTE.neutral,
        linewidth=0.5,
    )
    ax.bar(
        positions,
        upper - lower,
        1,
        expected - upper,
        color=PALETTE.band,
        alpha=0.4,
        label=_format_band_label(observed_fit),
    )
    ax.axhline(0, color=PALETTE.neutral, linewidth=1)
    ax.plot(positions, expected, "o-", color=PALETTE.primary, markersize=4, label="Expected")
    if is_outside.any():
        bar_bottoms = (expected - observed)[is_outside]
        ax.plot(
            positions[is_outside],
            bar_bottoms,
            "D",
            color=PALETTE.highlight,
            markersize=5,
            label="Outside the band",
        )
    ticks = positions[:: -(-len(positions) // _MAX_TICKS)]
    ax.set_xticks(ticks, table.index[ticks], fontsize="small")
    if expected.max() > _MAX_LINEAR_BAR_HEIGHT:
        set_symlog_scale(ax, 4)
        ax.set_ylim(top=1.5 * expected.max())
    return add_legend_above(ax)


def draw_calibration(observed_fit: ObservedFit, ax: Axes | None) -> Axes:
    table = compute_calibration_groups(observed_fit)
    quantity = "proportion" if observed_fit.model.family.is_proportion else "mean"
    ax = prepare_axes(
        ax, "Observed against predicted", f"Predicted {quantity}", f"Observed {quantity}"
    )
    observed, expected, lower, upper = table.to_numpy().T
    ax.plot(expected, expected, color=PALETTE.neutral, linewidth=1)
    band = _format_band_label(observed_fit)
    if len(table) > 2:
        ax.fill_between(expected, lower, upper, color=PALETTE.band, alpha=0.45, lw=0, label=band)
    else:
        ax.vlines(expected, lower, upper, color=PALETTE.band, linewidth=8, label=band)
    is_outside = (observed < lower) | (observed > upper)
    ax.plot(
        expected[~is_outside],
        observed[~is_outside],
        "o",
        color=PALETTE.primary,
        ms=4,
        label="Group mean",
    )
    if is_outside.any():
        ax.plot(
            expected[is_outside],
            observed[is_outside],
            "D",
            color=PALETTE.highlight,
            ms=5,
            label="Outside",
        )
    if observed_fit.model.family.positive and expected.mean() > 1.25 * np.median(expected):
        # Most groups would crowd into the corner.
        ax.set_xscale("function", functions=_SQUARE_ROOT)
        ax.set_yscale("function", functions=_SQUARE_ROOT)
        roots = np.linspace(np.sqrt(expected[0]), np.sqrt(expected[-1]), 6)
        ticks = sorted({float(f"{root**2:.1g}") for root in roots})
        for axis in (ax.xaxis, ax.yaxis):
            axis.set(major_locator=FixedLocator(ticks), major_formatter="{x:g}")
    return add_legend_above(ax)


def _format_band_label(observed_fit: ObservedFit) -> str:
    return f"{100 * (1 - observed_fit.level):g}% pointwise"
