"""Special functions and normal scores that stay accurate where SciPy's cancel or underflow.

The normal score of a probability p is Φ⁻¹(p). Unlike p, it is representable in both far tails.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
import scipy
from numpy.polynomial import Chebyshev, Polynomial

from pearsoncorr.core.arrays import Booleans, Floats

# Beyond this half deviance (4.4 standard deviations), _FRACTION_TERMS terms are enough.
_FAR_TAIL_HALF_DEVIANCE = 9.7
_FRACTION_TERMS = 20


def evaluate_at_counts(f: np.ufunc, count: Floats, shift: Floats | float) -> Floats:
    """Return f(count + shift), where `shift` is a scalar or has one value per fit of a stack.

    If every count is a small integer, a table is many times faster.
    """
    with np.errstate(invalid="ignore"):
        indices = np.asarray(count).astype(np.uint16)
    length = int(indices.max(initial=0)) + 1
    if length * np.size(shift) > indices.size or (indices != count).any():
        return f(count + shift)
    table = f(np.arange(length) + shift)
    return table.take(indices) if table.ndim == 1 else np.take_along_axis(table, indices, axis=1)


def compute_log_factorial(count: Floats) -> Floats:
    """Return log Γ(count + 1)."""
    return evaluate_at_counts(scipy.special.gammaln, count, 1.0)


def compute_log_poisson_mass(n: Floats, mean: Floats) -> Floats:
    """Return log(meanⁿ e^−mean / n!) for real n > 0, in Loader's saddlepoint form."""
    return _compute_log_poisson_peak(n) - _compute_half_deviance(n, mean)


def compute_log_gamma_tail(shape: Floats, x: Floats, upper: Booleans) -> Floats:
    """Return log P(X > x) where `upper`, else log P(X < x), for X ~ Gamma(shape, 1)."""
    half_deviance = _compute_half_deviance(shape, x)
    is_far_tail, exceeds_mean = half_deviance > _FAR_TAIL_HALF_DEVIANCE, x > shape
    log_tail = np.empty(x.shape)
    for is_upper, tail, fraction in (
        (False, scipy.special.gammainc, _evaluate_lower_fraction),
        (True, scipy.special.gammaincc, _evaluate_upper_fraction),
    ):
        cells = ~is_far_tail & (upper == is_upper)
        log_tail[cells] = np.log(tail(shape[cells], x[cells]))
        cells = is_far_tail & (exceeds_mean == is_upper)
        k = shape[cells]
        log_mass = _compute_log_poisson_peak(k) - half_deviance[cells]
        smaller_tail = log_mass + np.log(k / fraction(k, x[cells]))
        larger_tail = np.log1p(-np.exp(smaller_tail))
        log_tail[cells] = np.where(upper[cells] == is_upper, smaller_tail, larger_tail)
    return log_tail


def convert_t_to_normal(t: Floats, df: float) -> Floats:
    """Return the normal score Φ⁻¹(T(t)) of Student's t, accurate in both far tails.

    The cdf T is slow, so moderate values use a polynomial in log(1 + t²/df).
    """
    if df == np.inf:
        return t
    coefficients, end = _fit_t_to_normal_series(df)
    log_kernel = np.log1p(t * t / df)
    score = np.polyval(coefficients, log_kernel) * np.sqrt(log_kernel)
    if (is_far_tail := log_kernel > end).any():
        score[is_far_tail] = _convert_t_tail_to_normal(np.abs(t[is_far_tail]), df)
    return np.copysign(score, t)


class ScoreRange(NamedTuple):
    """The normal scores Φ⁻¹(P(Y < y)) and Φ⁻¹(P(Y ≤ y)), which differ only at a point mass."""

    low: Floats
    high: Floats

    @classmethod
    def from_log_probabilities(cls, below: Floats, at: Floats, above: Floats) -> Self:
        """Return the range from the logs of P(Y < y), P(Y = y) and P(Y > y)."""
        low = _convert_log_tails_to_score(below, np.logaddexp(at, above))
        return cls(low, _convert_log_tails_to_score(np.logaddexp(below, at), above))

    @np.errstate(divide="ignore")
    def interpolate_score(self, fraction: Floats | float) -> Floats:
        """Return Φ⁻¹(P(Y < y) + fraction · P(Y = y)).

        A `fraction` of 0.5 gives the mid-p residual, and a uniform draw gives Dunn and Smyth's.
        """
        score, has_mass = self.high.copy(), self.low < self.high
        ends = np.array(self)[:, has_mass]
        mass_fraction = np.broadcast_to(fraction, has_mass.shape)[has_mass]
        log_fractions = np.log1p(-mass_fraction), np.log(mass_fraction)
        lower = np.logaddexp(*(log_fractions + scipy.special.log_ndtr(ends)))
        upper = np.logaddexp(*(log_fractions + scipy.special.log_ndtr(-ends)))
        score[has_mass] = _convert_log_tails_to_score(lower, upper)
        return score

    def find_nearest_to_zero(self) -> Floats:
        """Return the score in the range that is nearest zero."""
        return np.clip(0, self.low, self.high)


@dataclass(frozen=True, eq=False)
class LogMasses:
    """The unnormalised logs of P(Y < y), P(Y = y) and P(Y > y).

    Its methods are those of `ScoreRange`, without the cost of converting both ends to scores.
    """

    below: Floats
    at: Floats
    above: Floats

    @cached_property
    def _masses(self) -> list[Floats]:
        """The three masses, relative to the largest."""
        largest = np.maximum(np.maximum(self.below, self.above), self.at)
        return [np.exp(log - largest) for log in (self.below, self.at, self.above)]

    @np.errstate(divide="ignore", invalid="ignore")
    def interpolate_score(self, fraction: Floats | float) -> Floats:
        below, at, above = self._masses
        lower, upper = below + fraction * at, above + (1 - fraction) * at
        tail = np.minimum(lower, upper) / (lower + upper)
        score = np.copysign(scipy.special.ndtri(tail), lower - upper)
        if (underflows := tail < 1e-300).any():
            logs = np.array([self.below, self.at, self.above])[:, underflows]
            scores = ScoreRange.from_log_probabilities(*(logs - np.logaddexp.reduce(logs)))
            fractions = np.broadcast_to(fraction, score.shape)[underflows]
            score[underflows] = scores.interpolate_score(fractions)
        return score

    def find_nearest_to_zero(self) -> Floats:
        is_low = self.above > self.below
        inner_end = self.interpolate_score(is_low.astype(float))
        return np.where(is_low, np.minimum(inner_end, 0), np.maximum(inner_end, 0))


def make_continuous_range(score: Floats, is_lowest: Booleans) -> ScoreRange:
    """Return the score range of a response whose only point mass is at its lowest value."""
    return ScoreRange(np.where(is_lowest, -np.inf, score), score)


def _evaluate_lower_fraction(shape: Floats, x: Floats) -> Floats:
    """Return x^shape e^−x / γ(shape, x), by a continued fraction."""
    value = difference = shape - x
    for j in range(_FRACTION_TERMS, 0, -1):
        value = difference + (j - 1) + j * x / value
    return value


def _evaluate_upper_fraction(shape: Floats, x: Floats) -> Floats:
    """Return x^shape e^−x / Γ(shape, x), by a continued fraction."""
    value = difference = x - shape
    for j in range(_FRACTION_TERMS, 0, -1):
        value = difference + (2 * j - 1) + j * (shape - j) / value
    return value


def _compute_half_deviance(n: Floats, mean: Floats) -> Floats:
    """Return n log(n/mean) − (n − mean), half the Poisson unit deviance."""
    excess = n - mean
    with np.errstate(divide="ignore", over="ignore"):
        log_ratio = np.log1p(excess / mean)
    return n * np.where(np.abs(log_ratio) < 1, log_ratio, np.log(n) - np.log(mean)) - excess


def _compute_log_poisson_peak(n: Floats) -> Floats:
    """Return log(nⁿ e^−n / n!), by Stirling's series for n ≥ 16."""
    inverse = 1 / n
    square = inverse * inverse
    stirling = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    value = -np.log(2 * np.pi * n) / 2 - stirling
    small = n[n < 16]
    value[n < 16] = small * (np.log(small) - 1) - scipy.special.gammaln(small + 1)
    return value


@lru_cache(maxsize=256)
def _fit_t_to_normal_series(df: float) -> tuple[Floats, float]:
    """Fit Φ⁻¹(T(t))/√x as a polynomial in x = log(1 + t²/df).

    Return its coefficients and the largest x for which it is valid.
    """

    def compute_ratio(log_kernel: Floats) -> Floats:
        t = np.sqrt(df * np.expm1(log_kernel))
        return _convert_t_tail_to_normal(t, df) / np.sqrt(log_kernel)

    end = min(25 / df, 2)
    series = Chebyshev.interpolate(compute_ratio, 24, [0, end])
    powers = series.trim(1e-12 * series.coef[0]).convert(kind=Polynomial)
    return powers.coef[::-1].astype(float), end


def _convert_t_tail_to_normal(t: Floats, df: float) -> Floats:
    """Return Φ⁻¹(T(t)) for t > 0, from the log of the tail probability."""
    tail = scipy.special.stdtr(df, -t)
    with np.errstate(all="ignore"):
        # The tail underflows only where t > 37, and there its asymptotic series is exact.
        terms = np.cumprod([-(2 * k - 1) * df / (df + 2 * k) / t**2 for k in range(1, 5)], axis=0)
        leading = np.log1p(df / t**2) / 2 - df / 2 * np.log1p(t**2 / df)
        asymptotic = leading + np.log1p(terms.sum(axis=0)) - np.log(df)
        asymptotic -= scipy.special.betaln(df / 2, 0.5)
        return -scipy.special.ndtri_exp(np.where(tail > 1e-300, np.log(tail), asymptotic))


def _convert_log_tails_to_score(lower: Floats, upper: Floats) -> Floats:
    """Return Φ⁻¹(p) from the smaller, and so more accurate, of log p and log(1 − p)."""
    return np.copysign(scipy.special.ndtri_exp(np.minimum(lower, upper)), lower - upper)
