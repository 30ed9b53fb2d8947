"""Plots of new rows: prediction intervals, ratios of actual to expected, and lift."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pearsoncorr.core.arrays import Floats
from pearsoncorr.display.plots import PALETTE, add_legend_above, prepare_axes
from pearsoncorr.prediction.experience import TOTAL_LABEL, compute_lift
from pearsoncorr.prediction.ratio_intervals import CONFIDENCE, Outcomes

_MAX_PLOTTED_ROWS = 2_000
_MAX_PLOTTED_GROUPS = 25
_LOG_SCALE_RATIO = 15
_MIN_RATIO_AXIS_LIMIT = 3


def draw_intervals(
    ax: Axes | None, table: pd.DataFrame, y: Floats | None, bands: pd.DataFrame | None, level: float
) -> Axes:
    """Draw prediction intervals and responses against the predicted mean."""
    rows = table.assign(y=np.nan if y is None else y).dropna(subset="fitted").sort_values("fitted")
    title = "Predictions" if y is None else "Responses and prediction intervals"
    if len(rows) > _MAX_PLOTTED_ROWS:
        title += f" ({_MAX_PLOTTED_ROWS:,} of {len(rows):,} rows)"
        rows = rows.iloc[np.linspace(0, len(rows) - 1, _MAX_PLOTTED_ROWS).astype(int)]
    ax = prepare_axes(ax, title, "Predicted mean", "Response")
    fitted, lower, upper, actual = rows[["fitted", "lower", "upper", "y"]].to_numpy().T
    ax.plot(fitted, fitted, color=PALETTE.neutral, linewidth=1)
    if y is not None:
        is_outside = (actual < lower) | (actual > upper)
        marker_size = 4 if len(rows) < 300 else 2
        ax.plot(
            fitted[~is_outside],
            actual[~is_outside],
            "o",
            color=PALETTE.primary,
            ms=marker_size,
            label="Inside",
        )
        ax.plot(
            fitted[is_outside],
            actual[is_outside],
            "x",
            color=PALETTE.highlight,
            ms=marker_size + 2,
            label="Outside",
        )
    if bands is not None and len(bands) > 1:
        means = bands.drop(TOTAL_LABEL)
        ax.plot(
            means["expected"],
            means["actual"],
            "s-",
            color=PALETTE.foreground,
            label="Mean of a band",
        )
    # An infinite bound is clipped to the range of the finite values.
    plotted_values = np.concatenate([fitted, lower, upper, actual])
    if (plotted_values := plotted_values[np.isfinite(plotted_values)]).size:
        bounds = np.clip([lower, upper], plotted_values.min(), plotted_values.max())
        ax.vlines(
            fitted,
            *bounds,
            color=PALETTE.band,
            alpha=0.5,
            zorder=1,
            label=f"{100 * level:g}% prediction interval",
        )
        add_legend_above(ax)
        if plotted_values.min() >= 0 and plotted_values.max() > _LOG_SCALE_RATIO * (
            median := np.median(fitted)
        ):
            # Linear near zero and logarithmic above, so that one large claim flattens nothing.
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(median)))
            ax.set_ylim(0, 2 * plotted_values.max())
    return ax


def draw_ratios(ax: Axes | None, table: pd.DataFrame, name: str) -> Axes:
    """Draw each group's ratio and confidence interval; of many, those with the largest totals."""
    title, groups = f"Actual against expected, by {name}", table.drop(TOTAL_LABEL)
    if len(groups) > _MAX_PLOTTED_GROUPS:
        title += f"\n(the largest {_MAX_PLOTTED_GROUPS} of {len(groups):,} groups)"
        ranks = groups["expected_total"].rank(method="first", ascending=False)
        table = pd.concat([groups[ranks <= _MAX_PLOTTED_GROUPS], table.tail(1)])
    ax = prepare_axes(
        ax, title, f"Actual / expected, with {CONFIDENCE:.0%} confidence intervals", ""
    )
    ratio, lower, upper = table[["ratio", "ratio_lower", "ratio_upper"]].to_numpy().T
    positions, excludes_one = np.arange(len(table)), (lower > 1) | (upper < 1)
    ax.axvline(1, color=PALETTE.neutral, linewidth=1)
    for rows, marker, color in (
        (~excludes_one, "o", PALETTE.primary),
        (excludes_one, "D", PALETTE.highlight),
    ):
        ax.hlines(positions[rows], lower[rows], upper[rows], color=color)
        ax.plot(ratio[rows], positions[rows], marker, color=color, ms=5)
    labels = [f"{label!s:.28}" for label in table.index]
    ax.set_yticks(positions, labels, parse_math=False, fontsize="small")
    ax.set_ylim(len(table) - 0.5, -0.5)
    # Clip the wide intervals of small groups, so that the others stay legible, and mark them.
    right = min(ax.get_xlim()[1], 1.1 * np.nanmax([*ratio, _MIN_RATIO_AXIS_LIMIT]))
    ax.set_xlim(max(ax.get_xlim()[0], np.nanmin([*lower, *ratio, 0]) - 0.03 * right), right)
    if len(clipped := positions[upper > right]):
        ax.plot(np.full(len(clipped), right), clipped, ">", color=PALETTE.neutral, clip_on=False)
    return ax


def draw_lift(ax: Axes | None, rows: Outcomes) -> Axes:
    rates = compute_lift(rows)
    unit = "Response per unit of exposure" if rows.has_exposure else "Mean response"
    ax = prepare_axes(ax, "Lift", "Band of equal exposure, by prediction", unit)
    positions = np.arange(len(rates)) + 1
    overall = rows.actual / rows.exposure.sum()
    ax.axhline(overall, color=PALETTE.neutral, linewidth=1, linestyle=":", label="All rows")
    ax.plot(positions, rates["expected"], "s--", color=PALETTE.neutral, ms=4, label="Expected")
    ax.plot(positions, rates["actual"], "o-", color=PALETTE.primary, label="Actual")
    ax.set_xticks(positions)
    return add_legend_above(ax)
