"""The paper's QQ plot: corrected residuals against the distribution of the true residual."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.corrected import compute_corrected
from pearsoncorr.core.deletion import estimate_matched_dispersion
from pearsoncorr.core.distributions import TrueResidual
from pearsoncorr.core.expansion import MAX_LEVERAGE, Expansion
from pearsoncorr.errors import UnsupportedModelError
from pearsoncorr.models.model import Model
from pearsoncorr.options import CorrectionMethod, Dispersion
from pearsoncorr.residuals.simulation import Design, Refits, ReplicationPlan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVEL = 0.05
_MAX_QQ_POINTS = 200
_MIN_REPLICATES, _MAX_REPLICATES = 99, 999
_SIMULATED_CELLS = 5_000_000
_MAX_LABELS = 3


def select_qq_ranks(row_count: int) -> tuple[Integers, Floats]:
    """Return at most 200 ranks, evenly spaced on the normal scale, and their normal quantiles."""
    quantiles = scipy.special.ndtri((np.arange(row_count) + 0.5) / row_count)
    ranks = np.arange(row_count)
    if row_count > _MAX_QQ_POINTS:
        grid = np.linspace(quantiles[0], quantiles[-1], _MAX_QQ_POINTS)
        ranks = np.unique(np.searchsorted(quantiles, grid))
    return ranks, quantiles[ranks]


def compute_envelopes(curves: Floats, level: float) -> tuple[Floats, bool]:
    """Return the pointwise and simultaneous bounds, and whether the latter contain curves[0].

    The simultaneous envelope is the pointwise one, scaled to contain 1 − level of the curves.
    """
    ordered = np.sort(curves, axis=0)  # np.quantile is faster on sorted input.
    low, middle, high = np.quantile(ordered, [level / 2, 0.5, 1 - level / 2], axis=0)
    below, above = np.maximum(middle - low, 1e-9), np.maximum(high - middle, 1e-9)
    deviation = np.maximum((middle - curves) / below, (curves - middle) / above).max(axis=1)
    scale = np.sort(deviation)[-1 - int(level * len(deviation) + 1e-9)]
    edges = np.array([low, high, middle - scale * below, middle + scale * above])
    return edges, bool(deviation[0] <= scale)


def build_qq_table(
    model: Model,
    expansion: Expansion,
    corrected: Floats,
    dispersion: Dispersion,
    method: CorrectionMethod,
    seed: int,
) -> tuple[pd.DataFrame, bool]:
    """Return the plot's points and envelopes by row label, and whether they are normal scores.

    Each refit is scored by its own estimates, so the envelopes allow for estimating them.
    """
    model.family.require_density("the QQ plot of corrected residuals")
    design = Design.from_model(model, _estimate_simulation_dispersion(model, dispersion))
    rows = np.flatnonzero(expansion.leverage <= MAX_LEVERAGE)
    ranks, quantiles = select_qq_ranks(len(rows))

    def compute_curves(refits: Refits) -> Floats:
        residuals, _ = compute_corrected(refits.expansion, refits.fit.pearson, method)
        if design.has_identical_residuals:  # Scoring keeps their order, and is slow.
            ordered = np.sort(residuals[:, rows])[:, ranks]
            return TrueResidual.from_expansion(refits.expansion[:, :1]).normal_score(ordered)
        scores = TrueResidual.from_expansion(refits.expansion).normal_score(residuals)
        return np.sort(scores[:, rows])[:, ranks]

    count = int(np.clip(_SIMULATED_CELLS // model.n, _MIN_REPLICATES, _MAX_REPLICATES))
    curves = np.vstack(list(ReplicationPlan(count, seed).run(design, dispersion, compute_curves)))
    curves = curves[np.isfinite(curves).all(axis=1)]
    if len(curves) < count / 2:
        raise UnsupportedModelError(
            f"Only {len(curves)} of {count} simulated data sets could be refitted, so there is no "
            "valid envelope. Refit the model with the log link."
        )
    scores = TrueResidual.from_expansion(expansion).normal_score(corrected)[rows]
    order = np.argsort(scores)[ranks]
    bounds, _ = compute_envelopes(np.vstack([scores[order], curves]), LEVEL)
    values = np.vstack([quantiles, scores[order], bounds])
    if design.has_identical_residuals:
        values = TrueResidual.from_expansion(expansion[:1]).from_normal_score(values)
        values[1] = corrected[rows[order]]
    columns = "expected", "observed", "pointwise_lower", "pointwise_upper", "lower", "upper"
    table = pd.DataFrame(values.T, model.labels[rows[order]], columns)
    return table, not design.has_identical_residuals


def _estimate_simulation_dispersion(model: Model, dispersion: Dispersion) -> float:
    """Return `dispersion` if it is a number, and otherwise the deviance-matched estimate.

    Pearson's estimate depends on the sample's shape, so envelopes simulated at it undercover.
    """
    if not isinstance(dispersion, str):
        return float(dispersion)
    arguments = model.state.compute_deviance(), model.state.mu, model.weights, model.rank
    return estimate_matched_dispersion(model.family, *arguments).dispersion.item()


def draw_corrected_qq(ax: "Axes | None", table: pd.DataFrame, is_normal_scale: bool) -> "Axes":
    from pearsoncorr.display import plots

    labels = "Quantile of the true residual", "Corrected Pearson residual"
    if is_normal_scale:
        labels = "Normal quantile", "Corrected residual, as a normal score"
    ax = plots.prepare_axes(ax, "QQ plot of corrected residuals", *labels)
    x, y = table["expected"].to_numpy(), table["observed"].to_numpy()
    plots.draw_envelopes(ax, table, LEVEL)
    ax.plot(x, x, color=plots.PALETTE.neutral, linewidth=1)
    ax.plot(x, y, "o", color=plots.PALETTE.primary, markersize=4.5 if len(x) < 100 else 3, mew=0)
    excess = np.maximum(table["lower"] - y, y - table["upper"]).to_numpy()
    outside = np.argsort(-excess)[: min(np.count_nonzero(excess > 0), _MAX_LABELS)]
    plots.label_points(ax, x[outside], y[outside], list(map(str, table.index[outside])))
    return plots.add_legend_above(ax)
