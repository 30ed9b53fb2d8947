"""The points of the QQ plot, with pointwise and simultaneous envelopes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.diagnostics.fit_summary import FitSummary
from pearsoncorr.residuals.qq_plot import compute_envelopes, select_qq_ranks

_NORMAL_SAMPLE_COUNT = 999
_MAX_APPROXIMATION_SHIFT = 0.4
_COLUMNS = ["expected", "observed", "pointwise_lower", "pointwise_upper", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class QQEnvelope:
    points: pd.DataFrame
    """Expected and observed quantiles and both envelopes, indexed by row position."""
    holds: bool | None
    """Whether all points are inside the simultaneous envelope; None without a distribution."""


class OrderStatistics:
    """At most 200 order statistics of the residuals, evenly spaced on the normal scale."""

    def __init__(self, summary: FitSummary) -> None:
        self._summary, row_count = summary, len(summary.free_rows)
        # The plot shows the exact residuals of the table. Refits use an approximation to them.
        exact = summary.plot_residuals[summary.free_rows]
        self._residuals = np.where(np.isnan(exact), summary.residuals.normalised[0], exact)
        self._ranks, self._expected = select_qq_ranks(row_count)

    def compute(self, residuals: Floats) -> Floats:
        return np.sort(residuals)[..., self._ranks]

    def build_bootstrap_envelope(self, curves: Floats) -> QQEnvelope:
        """Build envelopes from `curves`: the observed fit's order statistics, then each refit's.

        All use Williams' approximation, so shifting the refits by its error in the observed fit
        preserves the level. The shift is clipped, since a gross outlier would distort the bands.
        """
        exact = self.compute(self._residuals)
        shift = np.clip(exact - curves[0], -_MAX_APPROXIMATION_SHIFT, _MAX_APPROXIMATION_SHIFT)
        return self._build_envelope(np.vstack([exact, curves[1:] + shift]))

    def build_normal_envelope(self) -> QQEnvelope:
        """Build envelopes from normal samples with the location and scale of the residuals."""
        # Spacings of uniform order statistics are gamma variates divided by their sum.
        spacings = np.diff(self._ranks, prepend=-1, append=len(self._residuals))
        rng = np.random.default_rng(self._summary.seed)
        sums = rng.gamma(spacings, size=(_NORMAL_SAMPLE_COUNT, len(spacings))).cumsum(1)
        samples = scipy.special.ndtri(sums[:, :-1] / sums[:, -1:])
        curves = np.vstack([self.compute(self._residuals), samples])
        scale, centre = np.polyfit(self._expected, curves.T, 1, w=np.sqrt(np.gradient(self._ranks)))
        curves[1:] = (samples - centre[1:, None]) / scale[1:, None] * scale[0] + centre[0]
        return self._build_envelope(curves)

    def _build_envelope(self, curves: Floats) -> QQEnvelope:
        bands, holds = compute_envelopes(curves, self._summary.level)
        is_normal = self._summary.has_distribution
        table = np.column_stack([self._expected, curves[0], *np.where(is_normal, bands, np.nan)])
        rows = self._summary.free_rows[np.argsort(self._residuals)[self._ranks]]
        return QQEnvelope(pd.DataFrame(table, rows, _COLUMNS), holds if is_normal else None)
