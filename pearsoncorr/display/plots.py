"""Shared plot components. Colours follow the active style, and are never the only visual cue."""

import io
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib import colors, dates, rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.distributions import ExpandedResidual, TrueResidual
from pearsoncorr.files import write_atomically

_PLOT_WIDTH, _PLOT_HEIGHT = 5.2, 4.0  # In inches.
_SCREEN_DPI = 150
_LEGEND_COLUMNS = 3
_MAX_TICKS = 30
_REPORT_TICK_INTERVALS = 5
_MAX_DISCRETE_VALUES = 6


RGB = tuple[float, float, float]


class _Palette:
    """The active style's colours by role. They are resolved at once, so a style context holds."""

    primary = property(lambda _: colors.to_rgb("C0"))
    highlight = property(lambda _: colors.to_rgb("C1"))
    trend = property(lambda _: colors.to_rgb("C2"))
    foreground = property(lambda _: colors.to_rgb(rcParams["text.color"]))
    band = property(lambda self: _blend(self.primary, self.background, 0.45))
    neutral = property(lambda self: _blend(self.foreground, self.background, 0.35))
    faint = property(lambda self: _blend(self.foreground, self.background, 0.87))

    @property
    def background(self) -> RGB:
        """The axes' colour, over white paper if it is transparent."""
        red, green, blue, alpha = colors.to_rgba(rcParams["axes.facecolor"])
        return _blend((1, 1, 1), (red, green, blue), alpha)

    @property
    def density(self) -> colors.Colormap:
        sparse = _blend(self.primary, self.background, 0.65)
        dense = _blend(self.primary, self.foreground, 0.7)
        return colors.LinearSegmentedColormap.from_list("density", [sparse, self.primary, dense])


PALETTE = _Palette()


class ScreenFigure(Figure):
    """A pyplot figure that a notebook shows once: as the cell's value, and not again after it."""

    def _repr_mimebundle_(self, **_: object) -> None:
        from matplotlib import pyplot

        if pyplot.get_backend().endswith("inline"):
            pyplot.close(self)


def prepare_axes(ax: Axes | None, title: str, x_label: str, y_label: str) -> Axes:
    """Set the title and labels of `ax`, or of new axes if it is None."""
    if ax is None:
        ax = create_figure(on_screen=True).add_subplot()
    # Users' text may hold dollar signs, which must not start TeX.
    ax.set_title(title, loc="left", parse_math=False)
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def add_legend_above(ax: Axes) -> Axes:
    """Add any legend between the title and the axes, where it covers no data."""
    if ax.get_legend_handles_labels()[0]:
        legend = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=_LEGEND_COLUMNS,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            columnspacing=1,
            handletextpad=0.4,
        )
        pad = 8 + 14 * math.ceil(len(legend.texts) / _LEGEND_COLUMNS)
        ax.set_title(ax.get_title("left"), loc="left", pad=pad, parse_math=False)
    return ax


def create_figure(rows: int = 1, columns: int = 1, *, on_screen: bool = False) -> Figure:
    """Return a figure for a grid of plots. Only with `on_screen` is it registered with pyplot."""
    size = _PLOT_WIDTH * columns, _PLOT_HEIGHT * rows
    if not on_screen:
        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained", FigureClass=ScreenFigure)


def render_single_plot(draw: Callable[[Axes], Axes]) -> tuple[str, bytes]:
    """Draw one plot off screen, and return its title and its PNG."""
    # With a layout engine attached, savefig would measure every label twice and draw it twice.
    figure = Figure((_PLOT_WIDTH, _PLOT_HEIGHT), dpi=_SCREEN_DPI, layout="none")  # type: ignore[arg-type]
    canvas, ax, content = FigureCanvasAgg(figure), figure.add_subplot(), io.BytesIO()
    ax.locator_params(nbins=_REPORT_TICK_INTERVALS)  # Ticks take half of Matplotlib's time.
    title = draw(ax).get_title("left")
    with _ignore_missing_glyphs():
        # The default `rect` costs a second pass.
        TightLayoutEngine(pad=0.4, rect=None).execute(figure)  # type: ignore[arg-type]
        canvas.print_png(content)  # type: ignore[no-untyped-call]
    return title, content.getvalue()


@contextmanager
def _ignore_missing_glyphs() -> Iterator[None]:
    """A label in a script that the font lacks is drawn as boxes; the tables show it properly."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def save_figure(figure: Figure, path: Path) -> None:
    # Many journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with (
        write_atomically(path) as partial,
        rc_context({"pdf.fonttype": 42}),
        _ignore_missing_glyphs(),
    ):
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=300)


def draw_axis_and_trend(
    ax: Axes, values: "pd.Series[Any]", y: Floats, critical_value: float
) -> Floats:
    """Set the x axis for `values`, draw the trend of `y`, and return the x coordinates.

    `y` has unit variance, and the trend's band is ± `critical_value` standard errors.
    """
    if values.dtype.kind in "iufM":
        is_date = values.dtype.kind == "M"
        x = _set_date_axis(ax, values) if is_date else values.to_numpy(float, na_value=np.nan)
        draw_trend = _draw_group_means if values.nunique() <= _MAX_DISCRETE_VALUES else _draw_smooth
        draw_trend(ax, x, y, critical_value)
        return x
    codes = _set_category_axis(ax, values)
    _draw_group_means(ax, codes, y, critical_value)
    # The golden ratio jitters a group's points evenly, and the same way every time.
    return codes + (np.arange(len(codes)) * 0.618034 % 1 - 0.5) * 0.4


def draw_envelopes(ax: Axes, points: pd.DataFrame, level: float) -> None:
    """Draw the simultaneous and pointwise envelopes of a QQ plot's `points`."""
    for prefix, alpha, kind in ("", 0.3, "simultaneous"), ("pointwise_", 0.45, "pointwise"):
        bounds = points[f"{prefix}lower"], points[f"{prefix}upper"]
        label = f"{100 * (1 - level):g}% {kind}"
        ax.fill_between(
            points["expected"], *bounds, color=PALETTE.band, alpha=alpha, lw=0, label=label
        )


def set_symlog_scale(ax: Axes, limit: int) -> None:
    """Make the y axis logarithmic beyond ± `limit`, so that outliers do not compress the rest."""
    ax.set_yscale("symlog", linthresh=limit, linscale=1.5)
    ticks = np.array([limit / 2, limit, 10, 30, 100, 1e3, 1e4])
    ax.yaxis.set(major_locator=FixedLocator([*-ticks[::-1], 0, *ticks]), major_formatter="{x:g}")
    ax.set_ylabel(f"{ax.get_ylabel()}\n(log scale beyond ±{limit})")


def label_points(ax: Axes, x: Floats, y: Floats, names: list[str]) -> None:
    """Annotate each point on the side with more space, skipping labels that would overlap."""
    ax.autoscale_view()
    in_axes = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y]))
    taken: list[tuple[float, float, float]] = []
    for at, (across, up), name in zip(zip(x, y, strict=True), in_axes, names, strict=True):
        name = name if len(name) <= 24 else name[:23] + "…"
        side = 1 if across < 0.6 else -1
        left, right = sorted((across, across + side * (0.03 + 0.016 * len(name))))
        if not any(left < b and a < right and abs(up - height) < 0.04 for a, b, height in taken):
            taken.append((left, right, up))
            ax.annotate(
                name,
                at,
                (7 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize="small",
                parse_math=False,
                path_effects=[withStroke(linewidth=2, foreground=PALETTE.background)],
            )


def draw_densities(
    ax: Axes | None,
    label: str,
    observed: float,
    true: TrueResidual,
    pearson: ExpandedResidual,
    adjusted: ExpandedResidual,
) -> Axes:
    ax = prepare_axes(ax, f"Residual densities, row {label}", "Residual", "Density")
    low, high = true.ppf([0.001, 0.998])
    x = np.linspace(min(low, observed), max(high, observed), 400)
    sigma = np.sqrt(true.dispersion)
    ax.plot(x, true.pdf(x), color=PALETTE.foreground, label="True")
    ax.plot(x, pearson.pdf(x), "--", color=PALETTE.primary, label="Pearson, to order 1/n")
    ax.plot(x, adjusted.pdf(x / sigma) / sigma, "-.", color=PALETTE.highlight, label="Adjusted × σ")
    ax.axvline(observed, color=PALETTE.neutral, linestyle=":", label="Observed Pearson")
    ax.axhline(0, color=PALETTE.neutral, linewidth=0.5)
    ax.set_ylim(top=1.2 * ax.get_ylim()[1])  # Room for the legend.
    ax.legend(loc="upper center", ncols=2, fontsize="small", framealpha=1)
    return ax


def _blend(first: RGB, second: RGB, fraction: float) -> RGB:
    """Return the colour that is `fraction` of the way from `first` to `second`."""
    red, green, blue = (
        (1 - fraction) * a + fraction * b for a, b in zip(first, second, strict=True)
    )
    return red, green, blue


def _draw_smooth(ax: Axes, x: Floats, y: Floats, critical_value: float) -> None:
    """Draw a least-squares quadratic spline and its band, with more knots for more rows."""
    x, y = (values[np.isfinite(x + y)] for values in (x, y))
    if len(x) < 10 or not np.ptp(x):
        return
    edge_count = int(np.clip(np.log10(len(x)) * 1.5, 2, 7))
    edges = np.unique(np.quantile(x, np.linspace(0, 1, edge_count)))
    knots = np.pad(edges, 2, mode="edge")
    # Beyond these quantiles, too few observations support the curve.
    grid = np.linspace(np.quantile(x, 0.005), np.quantile(x, 0.995), 100)
    at_rows, at_grid = (scipy.interpolate.BSpline.design_matrix(at, knots, 2) for at in (x, grid))
    smoother = at_grid @ np.linalg.pinv((at_rows.T @ at_rows).toarray())
    curve = smoother @ (at_rows.T @ y)
    width = critical_value * np.sqrt((smoother * at_grid.toarray()).sum(axis=1))
    ax.fill_between(
        grid, curve - width, curve + width, color=PALETTE.trend, alpha=0.25, lw=0, zorder=3
    )
    ax.plot(grid, curve, color=PALETTE.trend, linewidth=2, label="Smooth, with its band", zorder=3)


def _draw_group_means(ax: Axes, x: Floats, y: Floats, critical_value: float) -> None:
    groups = pd.DataFrame({"x": x, "y": y}).dropna().groupby("x")["y"]
    style: dict[str, Any] = {
        "fmt": "_",
        "color": PALETTE.trend,
        "markersize": 14,
        "mew": 2,
        "zorder": 3,
    }
    means, width = groups.mean(), critical_value / np.sqrt(groups.size())
    ax.errorbar(means.index, means, width, label="Mean, with its band", **style)


def _set_date_axis(ax: Axes, values: "pd.Series[Any]") -> Floats:
    locator = dates.AutoDateLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return dates.date2num(pd.to_datetime(values, utc=True).dt.tz_localize(None).to_numpy())


def _set_category_axis(ax: Axes, values: "pd.Series[Any]") -> Floats:
    groups = pd.Categorical(values)
    names = [str(name) for name in groups.categories]
    ticks = range(0, len(names), math.ceil(len(names) / _MAX_TICKS))
    rotation = 90 if sum(len(names[tick]) + 1 for tick in ticks) > 50 else 0
    ax.set_xticks(ticks, [names[t] for t in ticks], rotation=rotation, parse_math=False)
    return np.where(groups.codes < 0, np.nan, groups.codes)
