"""The studentized residual, which is nearly standard normal with all parameters estimated.

For a continuous response it is the deletion t statistic on the normal scale, adjusted for skewness
and bias. For a count it is the mid-p score of the conditional distribution given β̂. The method is
original to this package, and is validated by simulation, not proved. docs/method/formulas.md
derives it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pearsoncorr.core.arrays import Floats, Integers, iter_blocks
from pearsoncorr.core.deletion import CaseDeletions, estimate_matched_dispersion
from pearsoncorr.core.expansion import (
    MAX_LEVERAGE,
    Expansion,
    build_expansion,
    compute_leverage_complement,
)
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import DiscreteFamily
from pearsoncorr.core.fitted import Fitted
from pearsoncorr.core.fitting import Solution, refine_convergence
from pearsoncorr.core.numerics import MAX_DIRECT_TERMS, sum_log_terms_between
from pearsoncorr.core.special import LogMasses, convert_t_to_normal

_BLOCK_ROWS = 32_768
_NEGLIGIBLE_LOG_RATIO = 14.0
_SEPARATED_VARIANCE = 100.0
"""Above this variance of the estimated natural parameter, the expansion fails and is not used."""


@np.errstate(all="ignore")
def compute_conditional_masses(y: Floats, expansion: Expansion) -> LogMasses:
    """Return the masses about each count given β̂, for a fit or a stack; NaN at leverage 1.

    The conditional distribution is the fitted one, tilted by an Edgeworth expansion of the other
    rows' score. For a count k with Pearson residual r, leverage h, Cordeiro's mean E(R) and
    q = V′/√V:

        P(k) ∝ f(k; μ̂) exp{−(h r²/2 − E(R) r)/(1 − h) + h q r/2}
    """
    mass = _ConditionalMass.from_expansion(expansion)
    count = np.round(y * expansion.weights).ravel()
    if (mass.max_count == 1).all():  # A binary response has only one other outcome.
        log_odds = mass.linear + mass.quadratic * (1 - 2 * mass.mean)
        below, above = np.where(count > 0, -log_odds, -np.inf), np.where(count, -np.inf, log_odds)
    else:
        (lowest, low), (highest, high) = (mass.find_window_ends(count, side) for side in (-1, 1))
        at_count = mass.compute_log_mass(count, slice(None))
        below = mass.sum_between(lowest, np.minimum(count - 1, high)) - at_count
        above = mass.sum_between(np.maximum(count + 1, low), highest) - at_count
    at = np.where(expansion.leverage <= MAX_LEVERAGE, np.zeros(y.shape), np.nan)
    return LogMasses(below.reshape(y.shape), at, above.reshape(y.shape))


@dataclass(frozen=True, eq=False)
class _ConditionalMass:
    """The unnormalised mass function of each cell, in flat arrays."""

    family: DiscreteFamily
    mean: Floats
    size: Floats
    max_count: Floats
    linear: Floats
    quadratic: Floats
    """The coefficients of k − mean and of its square, in the log of the mass."""
    center: Floats
    width: Floats
    """The approximate conditional mean, rounded to a count, and standard deviation."""

    @classmethod
    def from_expansion(cls, expansion: Expansion) -> Self:
        family, mu, weights = expansion.family, expansion.mu, expansion.weights
        assert isinstance(family, DiscreteFamily)
        mean, sd = weights * mu, weights * expansion.scale
        is_free = expansion.leverage <= np.minimum(MAX_LEVERAGE, _SEPARATED_VARIANCE * sd**2)
        h = np.where(is_free, expansion.leverage, 0)
        shift = np.where(is_free, expansion.mean / expansion.dispersion, 0)
        natural, size = family.compute_mass_parameters(mu, weights)
        if family.is_proportion:
            natural = np.log(mean * mu / sd**2)  # This avoids cancellation in 1 − μ.
        q = family.variance_derivatives(mu)[0] / sd
        linear, quadratic = natural + (shift / (1 - h) + h * q / 2) / sd, h / (2 * (1 - h) * sd**2)
        max_count = family.get_max_count(weights)
        center = np.clip(np.round(mean + sd * shift), 0, max_count)
        terms = mean, size, max_count, linear, -quadratic, center, sd * np.sqrt(1 - h)
        return cls(family, *map(np.ravel, np.broadcast_arrays(*terms)))

    def compute_log_mass(self, count: Floats, cells: Integers | slice) -> Floats:
        excess = count - self.mean[cells]
        tilt = excess * (self.linear[cells] + excess * self.quadratic[cells])
        return tilt + self.family.compute_log_base_measure(count, self.size[cells])

    def sum_between(self, first: Floats, last: Floats) -> Floats:
        """Return the log of each cell's mass from `first` to `last`, in bounded time."""
        lengths = last - first + 1
        is_short = (lengths > 0) & (lengths <= MAX_DIRECT_TERMS)
        cells = np.flatnonzero(is_short)
        cells = cells[np.argsort(-lengths[cells].astype(np.int8), kind="stable")]
        sums = np.full(len(first), -np.inf)
        sums[cells] = self._sum_by_recurrence(first[cells], lengths[cells], cells)
        # The recurrence can overflow at an extreme mean.
        if len(rest := np.flatnonzero(np.where(is_short, ~np.isfinite(sums), lengths > 0))):
            sums[rest] = sum_log_terms_between(
                lambda k, indices: self.compute_log_mass(k, rest[indices]), first[rest], last[rest]
            )
        return sums

    def _sum_by_recurrence(self, first: Floats, lengths: Floats, cells: Integers) -> Floats:
        """Return each log sum, for `lengths` in descending order.

        Each term is a multiple of the last, which costs far less than its exponential.
        """
        size, quadratic = self.size[cells], self.quadratic[cells]
        tilt = np.exp(self.linear[cells] + quadratic * (2 * (first - self.mean[cells]) + 1))
        tilt_ratio, term, total = np.exp(2 * quadratic), np.ones(len(cells)), np.ones(len(cells))
        for step, m in enumerate(np.searchsorted(-lengths, -np.arange(1, lengths.max(initial=0)))):
            term[:m] *= tilt[:m] * self.family.compute_base_measure_ratio(
                first[:m] + step, size[:m]
            )
            total[:m] += term[:m]
            tilt[:m] *= tilt_ratio[:m]
        return self.compute_log_mass(first, cells) + np.log(total)

    def find_window_ends(self, count: Floats, direction: int) -> tuple[Floats, Floats]:
        """Return the end of the window that extends beyond `count`, and that beyond the center."""
        distance = direction * (count - self.center)
        start = self.center + direction * np.maximum(distance, 0)
        beyond_count = self._find_window_end(start, direction, np.arange(len(count)))
        # The second window limits a sum only if it can end short of the count.
        cells = np.flatnonzero(distance > np.sqrt(2 * _NEGLIGIBLE_LOG_RATIO) * self.width)
        beyond_center = beyond_count.copy()
        beyond_center[cells] = self._find_window_end(self.center[cells], direction, cells)
        return beyond_count, beyond_center

    def _find_window_end(self, start: Floats, direction: int, cells: Integers) -> Floats:
        """Return the count beyond `start` whose mass is negligible relative to that at `start`."""
        # The initial length is exact for a normal distribution.
        distance, width = np.abs(start - self.center[cells]), self.width[cells]
        length = np.sqrt(distance**2 + 2 * _NEGLIGIBLE_LOG_RATIO * width**2) - distance
        max_length = self.max_count[cells] - start if direction > 0 else start
        active, negligible = np.flatnonzero(np.ceil(length) < max_length), np.empty(len(cells))
        negligible[active] = (
            self.compute_log_mass(start[active], cells[active]) - _NEGLIGIBLE_LOG_RATIO
        )
        while len(active):
            end = start[active] + direction * np.ceil(length[active])
            active = active[self.compute_log_mass(end, cells[active]) > negligible[active]]
            length[active] = longer = 1.25 * length[active] + 1
            active = active[np.ceil(longer) < max_length[active]]
        return start + direction * np.minimum(np.ceil(length), max_length)


def can_studentize(family: Family) -> bool:
    """Return whether `family` has studentized residuals; quasi and compound Poisson do not."""
    return family.has_density or family.is_discrete


def studentize(solution: Solution, expansion: Expansion | None = None) -> Floats:
    """Return each row's studentized residual; NaN where it is undefined.

    `expansion` is that of `solution` at any dispersion, if it has already been computed.
    """
    if solution.family.is_discrete:
        if expansion is None:
            expansion, _ = build_expansion(solution.state, np.ones(()), solution.projection)
        scores = np.empty(solution.n)
        for rows in iter_blocks(solution.n, _BLOCK_ROWS):
            masses = compute_conditional_masses(solution.y[rows], expansion[rows])
            scores[rows] = masses.interpolate_score(0.5)
        return scores
    is_defined = solution.family.has_density and solution.n - solution.rank >= 2
    if not is_defined or (converged := refine_convergence(solution)) is None:
        return np.full(solution.n, np.nan)
    fit, rank = converged.state, converged.rank
    with np.errstate(all="ignore"):
        if expansion is None or converged is not solution:
            expansion, _ = build_expansion(fit, np.ones(()), converged.projection)
        deviance = fit.row_deviances.sum()
        matched = estimate_matched_dispersion(fit.family, deviance, fit.mu, fit.weights, rank)
        t_squared = CaseDeletions(converged, matched).compute_t_squared(expansion.leverage)
        return _convert_to_normal_scale(t_squared, fit, expansion, matched.dispersion, rank)


def approximate_studentized(fit: Fitted, expansion: Expansion, rank: int) -> Floats:
    """Approximate `studentize` for a stack, by Williams' D − D₍ᵢ₎ ≈ ad + hR²/(1 − h).

    The result is finite, except at leverage 1 or below two residual degrees of freedom.
    """
    if fit.y.shape[-1] - rank < 2:
        return np.full(fit.y.shape, np.nan)
    with np.errstate(all="ignore"):
        deviances = fit.row_deviances
        deviance = deviances.sum(axis=-1)
        matched = estimate_matched_dispersion(fit.family, deviance, fit.mu, fit.weights, rank)
        other_deviance = np.maximum(matched.deviance - deviances, 1e-16 * matched.deviance)
        refit_decrease = expansion.leverage / (1 - expansion.leverage) * fit.pearson**2
        # For a gross outlier the approximation can exceed the other rows' total deviance.
        refit_decrease = np.minimum(refit_decrease, 0.99 * other_deviance)
        without_row = matched.update(other_deviance - refit_decrease, -matched.expected_deviances)
        t_squared = (deviances + refit_decrease) / without_row
        return _convert_to_normal_scale(t_squared, fit, expansion, matched.dispersion, rank)


def _convert_to_normal_scale(
    t_squared: Floats, fit: Fitted, expansion: Expansion, dispersion: Floats, rank: int
) -> Floats:
    """Return the normal score of the deletion t statistic, corrected for skewness and bias."""
    t = np.copysign(np.sqrt(t_squared), fit.pearson)
    root = fit.compute_deviance_residuals(dispersion)
    skew = fit.family.compute_skewness_adjustment(fit.y, fit.mu, dispersion / fit.weights, root)
    complement = compute_leverage_complement(expansion.leverage)
    bias = expansion.mean * (np.sqrt(dispersion) / expansion.dispersion)
    correction = (complement * complement * skew - bias) / np.sqrt(complement)
    return convert_t_to_normal(t, fit.y.shape[-1] - rank - 1) + correction
