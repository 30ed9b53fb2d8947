"""Distinguish outliers from the extremes of a tail that is heavier than the family's."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.remedies.remedy import STRONG_EVIDENCE_MARGIN
from pearsoncorr.diagnostics.response_base import CONTAMINATION_SCALE_IN_SDS

_EXPECTED_COUNTS = (1, 5, 25)
"""The tail is tested beyond the quantiles that this many rows should exceed."""
_MAX_TAIL_PROBABILITY = 0.025
_COUNT_TEST_LEVEL = 0.005
_MAX_POINT_MASS = 0.2
_T_DFS = (2, 3, 5, 8, 15, 30)
_EM_ITERATIONS = 8
_GAP_TEST_LEVEL = 0.01
_MAX_ROWS_ABOVE_GAP = 3
_SPACING_COUNT = 20


@dataclass(frozen=True, eq=False)
class HeavyTail:
    """A tail of the residuals that is heavier than the family's, beyond the flagged rows."""

    upper_fraction: float
    """The fraction of the flagged rows that are above their means."""
    outlier_rows: Integers
    """The rows that are too extreme even for this tail."""

    def __str__(self) -> str:
        side = "upper" if self.upper_fraction > 0.5 else "lower"
        subject = "tails are" if 0.25 <= self.upper_fraction <= 0.75 else f"{side} tail is"
        return f"the {subject} heavier than the family's"


@np.errstate(all="ignore")
def find_heavy_tail(observed_fit: ObservedFit, rows: Integers) -> HeavyTail | None:
    """Return the heavy tail that holds some of `rows`; None if all of them are outliers."""
    model = observed_fit.model
    if not len(rows) or observed_fit.design.is_binary:
        return None
    # Each deleted row keeps its last residual. The others are those of the fit without `rows`.
    residuals = observed_fit.outlier_residuals
    for step in observed_fit.deletion.rounds:
        residuals = np.where(np.isnan(step.residuals), residuals, step.residuals)
        if np.isnan(step.residuals[rows]).all():
            break
    others = np.delete(residuals, rows)
    others, upper_fraction = others[np.isfinite(others)], float(np.mean(residuals[rows] > 0))
    # Point masses give the residuals peaks, which would favour Student's t.
    is_smooth = not model.family.is_discrete and np.mean(model.y == 0) <= _MAX_POINT_MASS
    if not (
        _has_excess_count(observed_fit, others, upper_fraction >= 0.5)
        or (is_smooth and _is_t_more_likely(others, residuals[rows]))
    ):
        return None
    outlier_rows = np.intersect1d(rows, _find_rows_above_gap(np.abs(residuals), len(rows)))
    return HeavyTail(upper_fraction, outlier_rows) if len(outlier_rows) < len(rows) else None


def _has_excess_count(observed_fit: ObservedFit, residuals: Floats, is_upper: bool) -> bool:
    """Return whether significantly too many `residuals` lie beyond some extreme quantile."""
    for count in _EXPECTED_COUNTS:
        if count > _MAX_TAIL_PROBABILITY * len(residuals):
            break
        nominal, dispersion = count / len(residuals), observed_fit.design.dispersion
        tails = observed_fit.response_model.compute_tail_probabilities(nominal, dispersion)
        observed = np.sum((residuals if is_upper else -residuals) > -scipy.special.ndtri(nominal))
        expected = max(tails[is_upper] * len(residuals), count)
        if scipy.stats.poisson.sf(observed - 1, expected) <= _COUNT_TEST_LEVEL:
            return True
    return False


def _is_t_more_likely(others: Floats, outliers: Floats) -> bool:
    """Return whether Student's t fits all residuals clearly better than a normal with outliers."""
    others, outliers = others - np.median(others), outliers - np.median(others)
    log_likelihood = max(_fit_t(np.append(others, outliers), df) for df in _T_DFS)
    threshold = _compute_outlier_log_likelihood(others, outliers) + STRONG_EVIDENCE_MARGIN
    return log_likelihood > threshold


def _fit_t(residuals: Floats, df: int) -> float:
    """Return the log-likelihood of Student's t on `df`, maximized over its scale."""
    squares = residuals**2
    variance = np.median(squares) / scipy.special.stdtrit(df, 0.75) ** 2
    for _ in range(_EM_ITERATIONS):
        weights = 1 / (df + squares / variance)
        variance = weights @ squares / weights.sum()
    return float(scipy.stats.t.logpdf(residuals, df, scale=np.sqrt(variance)).sum())


def _compute_outlier_log_likelihood(others: Floats, outliers: Floats) -> float:
    """Return the log-likelihood of normal `others` and Cauchy `outliers`, less log C(n, k)."""
    scale, row_count = np.sqrt(np.mean(others**2)), len(others) + len(outliers)
    return float(
        scipy.stats.norm.logpdf(others, scale=scale).sum()
        + scipy.stats.cauchy.logpdf(outliers, scale=CONTAMINATION_SCALE_IN_SDS * scale).sum()
        + scipy.special.betaln(len(others) + 1, len(outliers) + 1)
        + math.log(row_count + 1)
    )


def _find_rows_above_gap(magnitudes: Floats, flagged_count: int) -> Integers:
    """Return the largest rows, if a gap that is too wide for a Pareto tail lies below them.

    In such a tail the spacings of the ordered logs, times their ranks, are i.i.d. exponential.
    """
    order = np.argsort(-np.nan_to_num(magnitudes))[: np.sum(magnitudes > 0) // 2]
    order = order[: flagged_count + _SPACING_COUNT + 1]
    spacings = -np.diff(np.log(magnitudes[order])) * np.arange(1, len(order))
    counts = {*range(1, min(flagged_count, _MAX_ROWS_ABOVE_GAP) + 1), flagged_count}
    for count in sorted(counts, reverse=True):
        if (reference := spacings[count:][:_SPACING_COUNT]).any():
            ratio = spacings[count - 1] / reference.mean()
            if scipy.special.fdtrc(2, 2 * len(reference), ratio) <= _GAP_TEST_LEVEL / count:
                return order[:count]
    return order[:0]
