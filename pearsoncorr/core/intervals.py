"""Confidence and prediction intervals for new rows, parametric and empirical.

`IntervalEstimator` gives the family's intervals. The fit's deletion residuals check their coverage
(`TailCounts`) and give empirical intervals (`ResidualQuantiles`). Both summaries are tabulated at
`LEVELS`, so their size does not depend on the number of rows.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from pearsoncorr.core.arrays import Booleans, Floats, Integers, iter_blocks, sum_row_products
from pearsoncorr.core.expansion import build_expansion, compute_leverage_complement
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.fitting import Solution
from pearsoncorr.core.links import Link, Power
from pearsoncorr.core.pivots import CountPivot, MassAtZeroPivot, PearsonPivot, Pivot
from pearsoncorr.core.special import ScoreRange
from pearsoncorr.core.studentized import studentize

_BASIS_POINTS = np.r_[0:5000:500, 5000:9000:100, 9000:9900:50, 9900:9990:10, 9990:10_000]
LEVELS = _BASIS_POINTS / 10_000
_NORMAL_QUANTILES = -scipy.special.ndtri((1 - LEVELS) / 2)
_MAX_CHECKED_ROWS = 20_000
_BLOCK_ROWS = 16_384
_SIGNIFICANCE_LEVEL = 0.01
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class IntervalEstimator:
    """A fit's covariance, bias and dispersion, from which intervals are computed.

    A pivot is built from a block of new rows: their model matrix X, and η̂ including the offset. A
    row gets NaN if it has a missing value, an η̂ with no valid mean, or a non-positive weight.
    """

    family: Family
    link: Link
    has_counts: bool
    """Whether the responses are integer counts, of a discrete or a quasi family."""
    covariance_root: Floats
    """L, where LLᵀ = (XᵀWX)⁻¹."""
    bias: Floats
    """The bias of β̂ at unit dispersion."""
    mean_dispersion: float
    mean_df: float
    """`mean_dispersion` (Pearson's, as in R) and `mean_df` are for confidence intervals."""
    df: float
    dispersion: float
    deviance: float
    elasticity: float
    """`dispersion` and `elasticity` come from the pivot's `estimate_dispersion`."""

    @classmethod
    def from_solution(cls, solution: Solution, *, has_counts: bool | None = None) -> Self:
        fit, family, df = solution.state, solution.family, solution.n - solution.rank
        has_counts = family.is_discrete if has_counts is None else has_counts
        deviance = fit.compute_deviance().item()
        pearson = fit.estimate_dispersion("pearson", solution.rank).item()
        pivot = select_pivot_type(family, has_counts)
        dispersion, elasticity = pivot.estimate_dispersion(solution, deviance, pearson)
        return cls(
            family=family,
            link=solution.link,
            has_counts=has_counts,
            covariance_root=solution.projection.compute_covariance_root(),
            bias=build_expansion(fit, np.ones(()), solution.projection)[1],
            mean_dispersion=pearson,
            mean_df=np.inf if family.fixed_dispersion else df,
            df=df,
            dispersion=dispersion,
            deviance=deviance,
            elasticity=elasticity,
        )

    @property
    def pivot_type(self) -> type[Pivot]:
        """The subclass of `Pivot` for this fit's new rows."""
        return select_pivot_type(self.family, self.has_counts)

    @property
    def has_distribution(self) -> bool:
        """Whether the family gives a new response's probabilities."""
        return self.family.has_distribution and self.pivot_type is not PearsonPivot

    def with_dispersion(self, dispersion: float, *, is_known: bool) -> Self:
        """Return a copy with another estimate of the dispersion, or with a known value."""
        changed = replace(self, mean_dispersion=dispersion, dispersion=dispersion)
        if is_known:  # A new observation does not change a known dispersion.
            return replace(changed, mean_df=np.inf, df=np.inf, elasticity=np.inf)
        return replace(changed, deviance=self.deviance * dispersion / self.dispersion)

    def compute_eta_variance(self, X: Floats) -> Floats:
        """Return xᵀ(XᵀWX)⁻¹x, the variance of η̂ at unit dispersion."""
        transformed = X @ self.covariance_root
        return sum_row_products(transformed, transformed)

    @np.errstate(all="ignore")
    def compute_confidence_interval(self, pivot: Pivot, level: float) -> tuple[Floats, Floats]:
        """Return the Wald interval for each mean, from η̂ ± t standard errors.

        An endpoint outside the link's range is replaced by the boundary of that range.
        """
        link, eta, mu = self.link, pivot.eta, pivot.mu
        t = -scipy.special.stdtrit(self.mean_df, (1 - level) / 2)
        margin = t * np.sqrt(self.mean_dispersion * pivot.eta_variance)
        margin *= np.sign(link.slope(eta, mu))
        lower, upper = link.inverse(eta - margin), link.inverse(eta + margin)
        bound = np.where(isinstance(link, Power) & (mu > 0), 0, self.family.lower_bound)
        lower = np.maximum(np.where(lower <= mu, lower, -np.inf), bound)
        upper = np.minimum(np.where(upper >= mu, upper, np.inf), self.family.upper_bound)
        is_finite = np.isfinite(mu + margin)
        return np.where(is_finite, lower, np.nan), np.where(is_finite, upper, np.nan)

    @np.errstate(all="ignore")
    def build_pivot(
        self, X: Floats, eta: Floats, weights: Floats, eta_variance: Floats | None = None
    ) -> Pivot:
        """Return the pivotal quantity of these rows."""
        mu = self.link.inverse(eta)
        eta, mu = np.where(self.family.is_valid_mean(mu), [eta, mu], np.nan)
        family, expected = self.family.likelihood_family, np.ones(())
        weights = np.where((weights > 0) & (weights < np.inf), weights, np.nan)
        if self.pivot_type is Pivot:  # The others have no matched dispersion to update.
            expected, _ = family.expected_deviance(mu, self.dispersion / weights)
        eta_variance = self.compute_eta_variance(X) if eta_variance is None else eta_variance
        row_terms = eta, weights, eta_variance, X @ self.bias
        fit_terms = self.dispersion, self.deviance, expected, self.elasticity
        terms = np.broadcast_arrays(*row_terms, *fit_terms)
        return self.pivot_type(family, self.link, self.df, *terms)


def select_pivot_type(family: Family, has_counts: bool) -> type[Pivot]:
    """Return the `Pivot` subclass for `family`, given whether responses are integer counts."""
    if family.is_for_counts:
        return CountPivot if has_counts else PearsonPivot
    return MassAtZeroPivot if family.has_mass_at_zero else Pivot


@dataclass(frozen=True, eq=False)
class ResidualQuantiles:
    """The j-th smallest and j-th largest of n deletion residuals, at each of some levels.

    For a tail of α, j = ⌊α(n + 1)⌋, as in jackknife conformal prediction.
    """

    n: int
    _levels: Floats
    low: Floats
    high: Floats

    @classmethod
    def from_solution(cls, fit: Solution, estimator: IntervalEstimator, rows: Integers) -> Self:
        """Return the quantiles of these fitted rows' deletion residuals."""
        if estimator.pivot_type.attains_level:
            residuals = studentize(fit)[rows]
        else:
            ranges = _compute_deletion_ranges(fit, estimator, rows)
            residuals = _compute_quasi_random_residuals(*ranges)
        ordered = np.sort(residuals[~np.isnan(residuals)]).round(6)
        if not (n := len(ordered)):
            return cls(0, LEVELS, np.full(len(LEVELS), -np.inf), np.full(len(LEVELS), np.inf))
        j = np.maximum((10_000 - _BASIS_POINTS) * (n + 1) // 20_000, 1)
        return cls(n, LEVELS, ordered[j - 1], ordered[n - j])

    def interpolate(self, level: float) -> tuple[float, float]:
        """Return the residuals' (1 − level)/2 and (1 + level)/2 quantiles, interpolated."""
        low = float(np.interp(level, self._levels, self.low))
        high = float(np.interp(level, self._levels, self.high))
        return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high


def compute_min_residual_count(level: float) -> int:
    """Return the minimum number of residuals that puts one in each tail at `level`."""
    return math.ceil(round(2 / (1 - level), 6)) - 1


@dataclass(frozen=True, eq=False)
class TailCounts:
    """How many of n fitted rows are below and above the family's prediction interval, by level."""

    n: int
    _levels: Floats
    below: Floats
    above: Floats
    """`below` and `above` are NaN at a level that an export omits."""

    @classmethod
    def from_solution(cls, fit: Solution, estimator: IntervalEstimator, rows: Integers) -> Self:
        """Count the `rows` (or a sample, if many) outside their leave-one-out intervals."""
        if len(rows) > _MAX_CHECKED_ROWS:
            rows = np.sort(np.random.default_rng(0).choice(rows, _MAX_CHECKED_ROWS, replace=False))
        start, end = _compute_deletion_ranges(fit, estimator, rows)
        below = np.sort(end).searchsorted(-_NORMAL_QUANTILES)
        above = np.sort(-start).searchsorted(-_NORMAL_QUANTILES)
        return cls(len(start), LEVELS, below.astype(float), above.astype(float))


def is_miscalibrated(
    counts: Floats | Integers, n: int, expected: Floats | float, level: float
) -> Booleans:
    """Return whether each count out of n differs from the `expected` proportion materially.

    The binomial test must be significant, and the difference must exceed half the tail probability
    of `level`, or five percentage points if that is less.
    """
    pvalues = scipy.special.bdtr(counts, n, expected), scipy.special.bdtrc(counts - 1, n, expected)
    is_large = np.abs(counts - n * expected) > n * min((1 - level) / 4, 0.05)
    return is_large & (np.minimum(*pvalues) < _SIGNIFICANCE_LEVEL / 4)


@np.errstate(all="ignore")
def _compute_deletion_ranges(
    fit: Solution, estimator: IntervalEstimator, rows: Integers
) -> ScoreRange:
    """Return each row's leave-one-out normal scores by one-step deletion, dropping NaNs."""
    state, ranges = fit.state, [np.empty((2, 0))]
    for block in (rows[span] for span in iter_blocks(len(rows), _BLOCK_ROWS)):
        X, root_weights = fit.X[block], state.root_weights[block]
        variance = estimator.compute_eta_variance(X)
        variance /= compute_leverage_complement(variance * root_weights**2)
        eta = fit.eta[block] - variance * root_weights * state.pearson[block]
        pivot = estimator.build_pivot(X, eta, fit.weights[block], variance)
        ranges.append(np.array(pivot.score_range(fit.y[block])))
    scores = np.hstack(ranges)
    return ScoreRange(*scores[:, ~np.isnan(scores).any(axis=0)])


def _compute_quasi_random_residuals(low: Floats, high: Floats) -> Floats:
    """Return one Dunn–Smyth residual for each score range, not in row order.

    A low-discrepancy sequence replaces random draws. Sorting first makes the result independent of
    the row order.
    """
    order = np.lexsort((high, low))
    fractions: Floats = np.arange(1.0, len(order) + 1) * _GOLDEN_RATIO % 1
    return ScoreRange(low[order], high[order]).interpolate_score(fractions)
