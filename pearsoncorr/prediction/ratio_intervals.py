"""Confidence intervals for ratios of actual to expected totals.

Each is the union of a sandwich interval and a model-based one. The sandwich variance of a few rows
or events can be far too small, so the model-based interval dominates in small groups only.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import is_integer
from pearsoncorr.core.links import Link
from pearsoncorr.models.model import Model
from pearsoncorr.prediction.predictive_model import PredictiveModel, estimate_ratio_dispersion

_ROW_FIELDS = ("row_indices", "y", "fitted", "offset", "weights", "cases")
CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2
_SMALL_GROUP_SIZE = 10


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Responses and predicted means of the rows that have both, and a valid weight."""

    family: Family
    link: Link
    dispersion: float
    """The fit's Pearson dispersion, including any overdispersion."""
    row_indices: Integers
    """The indices of these rows in the frame."""
    y: Floats
    fitted: Floats
    offset: Floats
    weights: Floats
    """The sum of the prior weights of a row's cases."""
    cases: Floats

    @classmethod
    def from_predictions(
        cls,
        model: Model | PredictiveModel,
        y: Floats,
        fitted: Floats,
        offset: Floats,
        prior_weights: Floats | None,
        frequencies: Floats,
        are_declared: bool,
    ) -> Self:
        """`frequencies` count units if they are declared integers, and the family is not quasi."""
        weights = frequencies * (1 if prior_weights is None else prior_weights)
        row_indices = np.flatnonzero(np.isfinite(y + fitted + offset + weights) & (weights > 0))
        are_cases = model.family.has_distribution and is_integer(frequencies[row_indices]).all()
        cases = frequencies.round() if are_declared and are_cases else np.ones(len(y))
        if isinstance(model, Model):
            dispersion = estimate_ratio_dispersion(model)
        else:
            dispersion = model.uncertainty.ratio_dispersion if model.uncertainty else np.nan
        row_values = (values[row_indices] for values in (y, fitted, offset, weights, cases))
        return cls(model.family, model.link, dispersion, row_indices, *row_values)

    def __getitem__(self, rows: Integers) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in _ROW_FIELDS})

    def to_failures(self) -> Self:
        """Return the proportions of failures in place of those of events."""
        return replace(self, y=1 - self.y, fitted=1 - self.fitted)

    @cached_property
    def actual(self) -> float:
        """The weighted total of the responses."""
        return float(self.weights @ self.y)

    @cached_property
    def expected(self) -> float:
        return float(self.weights @ self.fitted)

    @property
    def ratio(self) -> float:
        """The actual total over the expected; NaN unless that is positive."""
        return self.actual / self.expected if self.expected > 0 else np.nan

    @property
    def has_exposure(self) -> bool:
        """Whether the offset is the log of an exposure, which multiplies the mean."""
        return self.link.name == "log" and not self.family.is_proportion and bool(self.offset.any())

    @cached_property
    def exposure(self) -> Floats:
        return self.weights * np.exp(self.offset) if self.has_exposure else self.weights

    @cached_property
    def predicted_rate(self) -> Floats:
        """The mean for a unit of exposure. Single precision keeps equal rates tied."""
        if not self.has_exposure:
            return self.fitted
        return (self.fitted / np.exp(self.offset)).astype(np.float32).astype(float)


@np.errstate(all="ignore")
def compute_ratio_intervals(groups: Sequence[Outcomes]) -> list[tuple[float, float]]:
    """Return an interval for Σ E(actual) / Σ expected in each group.

    A group's model variance is inflated by any excess of the other groups' sandwich variance.
    """
    sandwich_variance = np.array(
        [rows.cases @ _compute_hc2_residuals(rows) ** 2 for rows in groups]
    )
    model_variance = np.array([_compute_model_variance(rows, rows.ratio) for rows in groups])
    is_estimable = np.isfinite(sandwich_variance + model_variance) & [
        rows.cases.sum() > 1 for rows in groups
    ]
    sandwich_variance, model_variance = np.where(
        is_estimable, [sandwich_variance, model_variance], 0
    )
    inflation = np.fmax(
        (sandwich_variance.sum() - sandwich_variance) / (model_variance.sum() - model_variance), 1
    )
    return [
        _compute_ratio_interval(rows, factor)
        for rows, factor in zip(groups, inflation, strict=True)
    ]


def _compute_ratio_interval(rows: Outcomes, inflation: float) -> tuple[float, float]:
    expected, is_proportion = rows.expected, rows.family.is_proportion
    if not expected > 0 or (is_proportion and not rows.family.contains(rows.y).all()):
        return np.nan, np.nan
    max_total = rows.weights.sum() * rows.family.upper_bound
    counts_failures = is_proportion and rows.actual > max_total / 2
    rows = rows.to_failures() if counts_failures else rows
    scale = inflation * _SMALL_GROUP_SIZE / max(_compute_effective_size(rows), _SMALL_GROUP_SIZE)
    intervals = np.array(
        [_compute_model_interval(rows, scale), _compute_sandwich_interval(rows, scale)]
    )
    lower, upper = np.fmin(*intervals[:, 0]), np.minimum(np.fmax(*intervals[:, 1]), max_total)
    if counts_failures:
        lower, upper = max_total - upper, max_total - lower
    return lower / expected, upper / expected


def _compute_effective_size(rows: Outcomes) -> float:
    """Return Kish's effective number of cases, or the number with an event if that is less."""
    variances = rows.weights * rows.family.variance(rows.fitted)
    size = variances.sum() ** 2 / (variances**2 / rows.cases).sum()
    return min(size, rows.cases @ (rows.y != 0))


def _compute_model_variance(rows: Outcomes, ratio: float) -> float:
    """Return the total's variance at the fit's dispersion, for means `ratio` times the fitted."""
    means = np.minimum(ratio * rows.fitted, rows.family.upper_bound)
    return rows.dispersion * float(rows.weights @ rows.family.variance(means))


def _compute_model_interval(rows: Outcomes, scale: float) -> tuple[float, float]:
    """Return an interval for the total's mean, at `scale` times the model variance.

    It is exact for binomial, Poisson, gaussian and identically distributed Gamma responses.
    """
    family, total = rows.family, rows.actual
    if family.is_proportion:
        trials = rows.weights.sum()
        events, failures = np.array([total, trials - total]) / (scale * rows.dispersion)
        lower = scipy.special.betaincinv(events, failures + 1, _TAIL) if total else 0
        return trials * lower, trials * scipy.special.betaincinv(events + 1, failures, 1 - _TAIL)
    # Otherwise a total that is low by chance would understate its own variance.
    ratio = max(rows.ratio, 1)
    mean, variance = ratio * rows.expected, scale * _compute_model_variance(rows, ratio)
    if not variance > 0:  # It underflows for a vanishing mean.
        return np.nan, np.nan
    if _is_signed(rows) or not family.positive:
        margin = -scipy.special.ndtri(_TAIL) * np.sqrt(variance)
        return total - margin, total + margin
    if family.has_mass_at_zero or not total:
        event_size = variance / mean
        return _compute_gamma_interval(total, total * event_size, event_size, _TAIL)
    shape = mean**2 / variance
    lower, upper = total * shape / scipy.special.gammaincinv(shape, [1 - _TAIL, _TAIL])
    return lower, upper


def _compute_sandwich_interval(rows: Outcomes, scale: float) -> tuple[float, float]:
    """Return a gamma interval with the sandwich variance; Student's for signed responses or means.

    A sample of claims usually lacks the largest ones, so the upper bound allows for one more.
    """
    total, n, residuals = rows.actual, rows.cases.sum(), _compute_hc2_residuals(rows)
    variance = float(rows.cases @ residuals**2)
    if n < 2 or not variance:
        return np.nan, np.nan
    # Satterthwaite's degrees of freedom, where only the excess over the family's is estimated.
    excess = np.fmax(1 - scale * _compute_model_variance(rows, rows.ratio) / variance, 0)
    quantile = scipy.special.stdtrit((n - 1) / excess**2, 1 - _TAIL)
    if _is_signed(rows):
        return total - quantile * np.sqrt(variance), total + quantile * np.sqrt(variance)
    return _compute_gamma_interval(total, variance, residuals.max(), scipy.special.ndtr(-quantile))


def _compute_gamma_interval(
    total: float, variance: float, event_size: float, tail: float
) -> tuple[float, float]:
    """Return Fay and Feuer's interval for a sum of events. The upper bound adds one more event."""
    lower = scipy.special.gammaincinv(total**2 / variance, tail) * variance / total if total else 0
    mean, variance = total + event_size, variance + event_size**2
    return lower, scipy.special.gammainccinv(mean**2 / variance, tail) * variance / mean


def _compute_hc2_residuals(rows: Outcomes) -> Floats:
    """Return each row's residual per case about the group's ratio, scaled for leverage (HC2)."""
    weights = rows.weights / rows.cases
    leverage = 1 / rows.cases.sum() if _is_signed(rows) else weights * rows.fitted / rows.expected
    residuals = weights * (rows.y - rows.ratio * rows.fitted)
    return residuals / np.sqrt(np.maximum(1 - leverage, np.finfo(float).eps))


def _is_signed(rows: Outcomes) -> bool:
    return bool((rows.y < 0).any() or (rows.fitted <= 0).any())
