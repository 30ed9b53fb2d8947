"""The plots of a diagnosis."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.diagnostics.envelope import QQEnvelope
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.remedies.remedy import Remedy
from pearsoncorr.diagnostics.report.frequencies import draw_calibration, draw_rootogram
from pearsoncorr.display.plots import (
    PALETTE,
    add_legend_above,
    create_figure,
    draw_axis_and_trend,
    draw_envelopes,
    label_points,
    prepare_axes,
    save_figure,
    set_symlog_scale,
)
from pearsoncorr.errors import UnsupportedModelError

MAX_PLOTTED_PREDICTORS = 12
_MAX_SCATTER_POINTS = 3000
_MAX_LABELS = 6
_SYMLOG_THRESHOLD, _SYMLOG_LINEAR_RANGE = 10, 4


class Plot(NamedTuple):
    name: str
    """Identifies the plot, so that the report does not repeat it."""
    draw: Callable[[Axes], Axes]
    shows_remedy: bool = False
    """Whether it plots the residuals against the variable that a remedy concerns."""


@dataclass(frozen=True, eq=False)
class DiagnosticPlots:
    table: pd.DataFrame
    qq_plot: QQEnvelope
    observed_fit: ObservedFit
    random_effects: dict[str, Floats] = field(default_factory=dict)

    def list_default_plots(self) -> list[Plot]:
        """Return the family's four default plots, most informative first."""
        names = self.observed_fit.response_model.plots
        if self.random_effects:
            names = (*names[:3], "random_effects")
        return [self._get_plot(name) for name in names]

    def list_predictor_plots(self) -> list[Plot]:
        """Return residual plots for the strongest predictors, `against` and `order`."""
        auxiliary = self.observed_fit.auxiliary
        groups = self.observed_fit.predictors, auxiliary.against or ()
        variables = [
            item.to_series() for group in groups for item in group[:MAX_PLOTTED_PREDICTORS]
        ]
        if auxiliary.order is not None:
            variables.append(auxiliary.order)
        return [Plot(f"against {x.name}", partial(self.draw_against, x)) for x in variables]

    def select_lead_plot(self, remedy: Remedy | None) -> Plot:
        """Return the plot that best shows the misspecification that `remedy` addresses."""
        first = self.list_default_plots()[0]
        if remedy is None:
            return first
        if (values := remedy.plot_variable) is not None:
            return self._make_remedy_plot(
                remedy, f"against {values.name}", partial(self.draw_against, values)
            )
        if not remedy.should_plot_fitted:
            return self._get_plot("qq") if remedy.kind == "outliers" else first
        if not self.observed_fit.model.family.is_for_counts:
            return self._make_remedy_plot(remedy, "fitted", self.draw_against_fitted)
        if remedy.kind == "link":
            return self._get_plot("calibration")
        return first if first.name == "rootogram" else self._get_plot("qq")

    def _get_plot(self, name: str) -> Plot:
        method = "draw_against_fitted" if name == "fitted" else f"draw_{name}"
        return Plot(name, getattr(self, method))

    def _make_remedy_plot(self, remedy: Remedy, name: str, draw: Callable[[Axes], Axes]) -> Plot:
        def draw_clipped(ax: Axes) -> Axes:
            trend_band = draw(ax).collections[0].get_datalim(ax.transData)
            ax.set_ylim(min(-2, 1.05 * trend_band.ymin), max(2, 1.05 * trend_band.ymax))
            return ax

        # With many rows, the range of the residuals would hide a trend in their mean.
        concerns_variance = remedy.kind in ("variance", "spread", "serial")
        shows_all = concerns_variance or len(self.table) <= _MAX_SCATTER_POINTS
        return Plot(name, draw if shows_all else draw_clipped, shows_remedy=True)

    def draw_panel(self, figure: Figure | None) -> Figure:
        figure = figure or create_figure(2, 2, on_screen=True)
        for plot, ax in zip(self.list_default_plots(), figure.subplots(2, 2).flat, strict=True):
            plot.draw(ax)
        return figure

    def save_panel(self, path: Path) -> None:
        save_figure(self.draw_panel(create_figure(2, 2)), path)

    def draw_qq(self, ax: Axes | None) -> Axes:
        ax = prepare_axes(ax, "QQ plot", "Normal quantile", self.observed_fit.response_model.label)
        points = self.qq_plot.points
        x, y = points["expected"].to_numpy(), points["observed"].to_numpy()
        if self.qq_plot.holds is not None:
            draw_envelopes(ax, points, self.observed_fit.level)
        ax.plot(x, x, color=PALETTE.neutral, linewidth=1)
        self._draw_points(ax, x, y, points.index.to_numpy())
        return ax

    def draw_random_effects(self, ax: Axes | None) -> Axes:
        if not self.random_effects:
            raise UnsupportedModelError("The model has no random effect of positive variance.")
        ax = prepare_axes(ax, "Random effects", "Normal quantile", "Drawn effect / its std. dev.")
        ax.axline((0, 0), slope=1, color=PALETTE.neutral, linewidth=1)
        for (name, effects), marker in zip(self.random_effects.items(), cycle("os^Dv")):
            quantiles = scipy.special.ndtri((np.arange(len(effects)) + 0.5) / len(effects))
            is_dense = len(effects) > _MAX_SCATTER_POINTS
            ax.plot(quantiles, np.sort(effects), marker, ms=4, label=name, rasterized=is_dense)
        return add_legend_above(ax)

    def draw_rootogram(self, ax: Axes | None) -> Axes:
        return draw_rootogram(self.observed_fit, ax)

    def draw_calibration(self, ax: Axes | None) -> Axes:
        return draw_calibration(self.observed_fit, ax)

    def draw_against_fitted(self, ax: Axes | None) -> Axes:
        return self._draw_residuals(ax, self.table["fitted"], "fitted", "Fitted value")

    def draw_against(self, values: "pd.Series[Any]", ax: Axes | None) -> Axes:
        name = "Predictor" if values.name is None else str(values.name)
        return self._draw_residuals(ax, values, name, name)

    def _draw_residuals(
        self, ax: Axes | None, values: "pd.Series[Any]", name: str, label: str
    ) -> Axes:
        ax = prepare_axes(
            ax, f"Residuals against {name}", label, self.observed_fit.response_model.label
        )
        y = self.observed_fit.plot_residuals
        x = draw_axis_and_trend(ax, values, y, -scipy.special.ndtri(self.observed_fit.level / 2))
        ax.axhline(0, color=PALETTE.neutral, linewidth=1)
        self._draw_points(ax, x, y)
        return ax

    def draw_leverage(self, ax: Axes | None) -> Axes:
        ax = prepare_axes(ax, "Leverage", "Leverage", self.observed_fit.response_model.label)
        x = self._get_column("leverage")
        ax.locator_params("x", nbins=5)
        ax.axhline(0, color=PALETTE.neutral, linewidth=1)
        ax.axvline(2 * x.mean(), color=PALETTE.neutral, linestyle=":", label="Twice the average")
        # A row of leverage one has no residual, and matters most here.
        y = np.nan_to_num(self.observed_fit.plot_residuals)
        self._draw_points(
            ax, x, y, label_priority=np.nan_to_num(self._get_column("cooks_distance"), nan=np.inf)
        )
        return ax

    def draw_correction(self, ax: Axes | None) -> Axes:
        before, after = self._get_column("pearson"), self._get_column("corrected")
        # Where the expansion fails, a few extreme values would compress all the others.
        is_off_scale = np.abs(after) > 2 * np.abs(before).max()
        hidden = f" ({is_off_scale.sum():,} off the scale)" if is_off_scale.any() else ""
        title = "Before and after the correction"
        ax = prepare_axes(ax, title, "Pearson residual", f"Corrected residual{hidden}")
        ax.axline((0, 0), slope=1, color=PALETTE.neutral, linewidth=1, label="No change")
        after = np.where(is_off_scale, np.nan, after)
        self._draw_points(
            ax, before, after, label_priority=np.abs(after - before), shows_correction=True
        )
        return ax

    def _get_column(self, name: str) -> Any:
        return self.table[name].to_numpy()

    def _draw_points(
        self,
        ax: Axes,
        x: Floats,
        y: Floats,
        rows: Integers | None = None,
        label_priority: Floats | None = None,
        shows_correction: bool = False,
    ) -> None:
        """Draw the points, mark the flagged rows, and label those of highest priority."""
        rows = np.arange(len(x)) if rows is None else rows
        is_finite = np.isfinite(x) & np.isfinite(y)
        x, y, rows = x[is_finite], y[is_finite], rows[is_finite]
        outlier, influential = (
            self._get_column("outlier")[rows],
            self._get_column("influential")[rows],
        )
        unreliable = ~self._get_column("reliable")[rows] & shows_correction
        if len(x) > _MAX_SCATTER_POINTS:
            ax.hexbin(x, y, gridsize=70, mincnt=1, bins="log", cmap=PALETTE.density, linewidths=0.2)
        else:
            if not shows_correction and np.abs(y).max(initial=0) > _SYMLOG_THRESHOLD:
                set_symlog_scale(ax, _SYMLOG_LINEAR_RANGE)
            marker_size = 4 if len(x) < 300 else 2.5
            ax.plot(
                x[~outlier],
                y[~outlier],
                "o",
                color=PALETTE.primary,
                markersize=marker_size,
                alpha=0.8,
                mew=0,
            )
        ring = {"color": PALETTE.foreground, "mfc": "none"}
        marks: list[tuple[Any, str, dict[str, Any]]] = [
            (outlier, "Outlier", {"marker": "^", "color": PALETTE.highlight, "markersize": 7}),
            (influential, "Influential", ring | {"marker": "o", "markersize": 11}),
            (unreliable, "Unreliable correction", ring | {"marker": "s", "markersize": 10}),
        ]
        for marked, label, style in marks:
            if marked.any():
                is_dense = bool(marked.sum() > _MAX_SCATTER_POINTS)
                ax.plot(
                    x[marked], y[marked], linestyle="", label=label, rasterized=is_dense, **style
                )

        # Labels must not depend on the randomisation.
        unrandomised = (
            self._get_column("studentized")[rows]
            if self.observed_fit.response_model.is_randomised
            else y
        )
        priority = np.abs(unrandomised) if label_priority is None else label_priority[rows]
        flagged = outlier | influential | unreliable
        count = int(np.clip(flagged.sum() + (0 if label_priority is None else 2), 3, _MAX_LABELS))
        labelled = np.lexsort((-np.nan_to_num(priority), ~flagged))[:count]
        ax.margins(0.06)
        label_points(ax, x[labelled], y[labelled], list(map(str, self.table.index[rows[labelled]])))
        add_legend_above(ax)
