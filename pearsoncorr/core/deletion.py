"""Case deletion: the decrease in deviance without each row, by one Newton step or a refit.

The decrease is scaled by the matched dispersion, the σ² at which the deviance D equals its
expectation: D = σ²(Σe − p), where e = E(a·d)/σ² is a row's expected unit deviance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pearsoncorr.core.arrays import (
    Booleans,
    Floats,
    Integers,
    collapse_if_constant,
    iter_blocks,
    sum_row_products,
)
from pearsoncorr.core.basis import BatchedBasis, Gram, IndicatorBasis
from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.fitted import LikelihoodDerivatives
from pearsoncorr.core.fitting import Solution
from pearsoncorr.core.newton import NewtonFitter

TOLERANCE = 1e-3
"""The maximum error of a one-step t; for |t| > 2, relative to |t|/2."""
_CELLS_PER_CHUNK = 65_536
_MAX_NEWTON_RANK = 10
"""Up to this rank, a refit is faster with Newton steps than with chord steps."""


@dataclass(frozen=True, eq=False)
class MatchedDispersion:
    """The matched dispersion of one fit or of a stack. Its arrays broadcast against the rows."""

    dispersion: Floats
    deviance: Floats
    expected_deviances: Floats
    """Each row's e."""
    elasticity: Floats
    """d log D / d log σ²."""

    def update(self, deviance: Floats, added: Floats) -> Floats:
        """Return σ̃² at a new `deviance`. `added` is e for an added row, −e for a deleted one."""
        ratio = deviance / (self.deviance + self.dispersion * added)
        return self.dispersion * ratio ** (1 / self.elasticity)


def estimate_matched_dispersion(
    family: Family, deviance: Floats, mu: Floats, weights: Floats, rank: int
) -> MatchedDispersion:
    """Return each fit's matched dispersion, by Newton's method in its logarithm.

    Rows of weight zero are excluded. Above Tweedie power 3, a fit with very few residual degrees of
    freedom may have no solution, and gets D/(n − p).
    """
    deviance = np.asarray(deviance)[..., None]
    is_included = weights > 0
    count = is_included.sum(axis=-1, keepdims=True)
    dispersion = mean_deviance = deviance / (count - rank)
    weights = collapse_if_constant(np.where(is_included, weights, weights.max()))

    def sum_rows(by_row: Floats) -> Floats:
        is_common = by_row.shape[-1:] in ((), (1,))
        return count * by_row if is_common else (is_included * by_row).sum(axis=-1, keepdims=True)

    with np.errstate(all="ignore"):
        for _ in range(50):
            expected, slopes = family.expected_deviance(mu, dispersion / weights)
            df = sum_rows(expected) - rank
            elasticity = 1 + sum_rows(slopes) / df
            step = np.log(deviance / (dispersion * df)) / elasticity
            dispersion = dispersion * np.exp(step)
            if not (np.abs(step) > 1e-3).any():  # The remaining error is about step².
                break
    converged = np.abs(step) <= 1e-3
    return MatchedDispersion(
        np.where(converged, dispersion, mean_deviance),
        deviance,
        np.where(converged, expected + slopes * step, 1),
        np.where(converged, elasticity, 1),
    )


@dataclass(frozen=True, eq=False)
class CaseDeletions:
    """Leave-one-out statistics of a converged fit, given its matched dispersion."""

    solution: Solution
    matched: MatchedDispersion

    def compute_t_squared(self, leverage: Floats) -> Floats:
        """Return the squared deletion t, (D − D₍ᵢ₎)/σ̃²₍ᵢ₎; NaN where a row cannot be deleted."""
        t_squared, max_remainder = self._approximate_t_squared()
        needs_refit = leverage <= MAX_LEVERAGE
        for compute_bound in (self._bound_remainder_by_maximum, self._bound_taylor_remainder):
            if needs_refit.any():
                needs_refit &= ~(compute_bound() < max_remainder)
        if self.solution.rank > _MAX_NEWTON_RANK:  # The cheap bound loosens as the rank grows.
            for rows in self._split_rows(needs_refit):
                needs_refit[rows] = ~(self._compute_taylor_remainder(rows) < max_remainder[rows])
        for rows in self._split_rows(needs_refit):
            t_squared[rows] = self._compute_t_squared_by_refit(rows)
        return np.where(leverage <= MAX_LEVERAGE, t_squared, np.nan)

    def _split_rows(self, mask: Booleans) -> list[Integers]:
        """Split the rows in `mask` into chunks that fit in cache but amortize reading the basis."""
        rows, model = np.flatnonzero(mask), self.solution
        size = max(_CELLS_PER_CHUNK // model.n, model.rank // 8, 4)
        return [rows[chunk] for chunk in iter_blocks(len(rows), size)]

    def _approximate_t_squared(self) -> tuple[Floats, Floats]:
        """Return each row's one-step t², and the largest Taylor remainder that needs no refit."""
        fit, matched, eta_variance = self.solution.state, self.matched, self._eta_variance
        score = fit.root_weights * fit.pearson
        deleted_score = score / self._one_minus_leverage
        decrease = fit.row_deviances + score * deleted_score * eta_variance
        dispersion = matched.update(matched.deviance - decrease, -matched.expected_deviances)
        step_length = np.abs(deleted_score) * np.sqrt(eta_variance)  # In the Hessian's metric.
        # Three sources of relative error in t². The last is in proportion to the remainder.
        log_change = np.log(dispersion / matched.dispersion)
        dispersion_error = np.abs((matched.elasticity - 1) * log_change)
        mean_error = step_length * self._compute_dispersion_sensitivity()
        cubed_score = np.abs(deleted_score) * deleted_score**2
        decrease_error = np.where(decrease > 0, cubed_score / (3 * decrease), 0)
        t_squared = decrease / dispersion
        slack = 2 * TOLERANCE / np.minimum(np.sqrt(t_squared), 2) - dispersion_error - mean_error
        return t_squared, np.where(decrease < matched.deviance / 10, slack / decrease_error, np.nan)

    def _compute_taylor_remainder(self, rows: Integers) -> Floats:
        """Bound the cubic term that the one-step decrease omits, in units of |score/(1 − h)|³/3.

        It is Σ |τⱼ Kᵢⱼ³| over j ≠ i, where τ is the derivative of the observed information in η,
        and K = Z·Hessian⁻¹·Zᵀ.
        """
        K = np.abs(self._basis.combine(self._solve(self._basis.columns[rows])))
        K[np.arange(len(rows)), rows] = 0
        return (K * K * K) @ self._information_slopes

    def _bound_taylor_remainder(self) -> Floats:
        """Return a cheap upper bound on every row's Taylor remainder, by Cauchy–Schwarz."""
        sd, inverse = np.sqrt(self._eta_variance), self._inverse_hessian
        inner = self._basis.compute_gram((self._information_slopes * sd)[None])
        return sd * self._basis.compute_quadratic_forms(inverse @ inner @ inverse)[0]

    def _bound_remainder_by_maximum(self) -> Floats:
        """Return a looser bound that needs no matrix product, since Σ wⱼ Kᵢⱼ² = Kᵢᵢ.

        w is the observed information, and the bound is NaN unless that is positive.
        """
        sd, information = np.sqrt(self._eta_variance), self._observed_information
        largest = np.max(self._information_slopes * sd / information)
        return sd * self._eta_variance * (largest if information.min() > 0 else np.nan)

    def _compute_dispersion_sensitivity(self) -> Floats:
        """Return ‖∂ log σ̃²/∂μ‖ at a fixed deviance, with each μ in units of √(V/a)."""
        fit, matched = self.solution.state, self.matched
        step = 1e-4 * np.sqrt(matched.dispersion)
        row_dispersion = matched.dispersion / collapse_if_constant(fit.weights)
        before, _ = fit.family.expected_deviance(fit.mu, row_dispersion)
        after, _ = fit.family.expected_deviance(fit.mu + step * fit.scale, row_dispersion)
        return np.linalg.norm(after - before) / step * matched.dispersion / matched.deviance

    def _compute_t_squared_by_refit(self, rows: Integers) -> Floats:
        """Return t² for `rows`, by refitting without each of them."""
        model, deviance = self.solution, self.matched.deviance
        y = np.broadcast_to(model.y, (len(rows), model.n))
        uses_chord = model.rank > _MAX_NEWTON_RANK and np.isfinite(self._inverse_hessian).all()
        fitter = NewtonFitter(
            model.family,
            model.link,
            self._basis,
            y,
            model.weights,
            deleted_rows=rows,
            chord_steps=12 if uses_chord else 0,
            chord_solve=self._solve_without_row,
        )
        if isinstance(self._basis, IndicatorBasis):
            # Newton's steps cost little here, and the last one squares the error in t².
            fitter = replace(fitter, chord_steps=int(uses_chord), tolerance=TOLERANCE / model.n)
        eta, remaining = fitter.run(model.eta)
        weights = np.where(np.arange(model.n) == rows[:, None], 0, model.weights)
        # With a gross outlier, the full fit can be a poor starting value. Restart from the median
        # if the deviance has halved, or has stalled above that of a constant mean.
        at_median = model.family.unit_deviance(model.y, model.link.inverse(self._median_eta))
        needs_restart = ~(remaining > deviance / 2) | (remaining > weights @ at_median)
        if len(restarted := np.flatnonzero(needs_restart)):
            restart_fitter = replace(fitter.subset(restarted), chord_steps=0)
            other_eta, other = restart_fitter.run(self._median_eta)
            better = other < np.nan_to_num(remaining[restarted], nan=np.inf)
            eta[restarted[better]], remaining[restarted[better]] = other_eta[better], other[better]

        remaining = np.maximum(remaining, 1e-24 * deviance)  # The other rows may fit exactly.
        mu = model.link.inverse(eta)
        matched = estimate_matched_dispersion(model.family, remaining, mu, weights, model.rank)
        return np.maximum(deviance - remaining, 0) / matched.dispersion[:, 0]

    def _solve_without_row(self, fits: NewtonFitter, score: Floats) -> Floats:
        """Return Hessian⁻¹·score, downdating the full Hessian by one row (Sherman–Morrison)."""
        rows = fits.deleted_rows
        solved_row = self._solve(self._basis.columns[rows])
        factor = np.nan_to_num(self._observed_information[rows] / self._one_minus_leverage[rows])
        update = factor * sum_row_products(solved_row, score)
        return self._solve(score) + update[:, None] * solved_row

    def _solve(self, vectors: Floats) -> Floats:
        """Return Hessian⁻¹·v for each row v of `vectors`."""
        return np.asarray(self._hessian.multiply_by_inverse(vectors[None])[0])

    def _differentiate_likelihood(self, eta: Floats) -> LikelihoodDerivatives:
        model, mu = self.solution, self.solution.link.inverse(eta)
        return LikelihoodDerivatives(model.family, model.link, model.y, eta, mu, model.weights)

    @cached_property
    def _median_eta(self) -> Floats:
        """The η in the model's span that comes nearest to giving every row the median response."""
        model = self.solution
        return model.project_eta(model.link.link(np.median(model.y, keepdims=True)))[1]

    @cached_property
    def _observed_information(self) -> Floats:
        return self._differentiate_likelihood(self.solution.eta).compute_observed_information()

    @cached_property
    def _information_slopes(self) -> Floats:
        """The size of the observed information's derivative in η, by a forward difference."""
        step = 1e-4 * np.sqrt(self.matched.dispersion * self._eta_variance)
        derivatives = self._differentiate_likelihood(self.solution.eta + step)
        perturbed = derivatives.compute_observed_information()
        # A row of zeros has a zero step, and a perturbed η may leave the link's range.
        return np.nan_to_num(np.abs(perturbed - self._observed_information) / step)

    @cached_property
    def _basis(self) -> BatchedBasis:
        """Z: the model's columns, made orthonormal under the working weights."""
        return self.solution.projection.build_batched_basis()

    @cached_property
    def _hessian(self) -> Gram:
        return self._basis.build_gram(self._observed_information[None])

    @cached_property
    def _inverse_hessian(self) -> Floats:
        """The inverse of the full fit's Hessian; NaN unless the fit is at a minimum."""
        inverse = self._solve(np.eye(self.solution.rank))
        return np.where(self._hessian.is_positive_definite(), inverse, np.nan)

    @cached_property
    def _eta_variance(self) -> Floats:
        """The variance of each η̂ at unit dispersion, by the observed information."""
        return self._basis.compute_quadratic_forms(self._inverse_hessian[None])[0]

    @cached_property
    def _one_minus_leverage(self) -> Floats:
        """1 − h for the observed leverage h; NaN where that is not positive."""
        complement = 1 - self._observed_information * self._eta_variance
        return np.where(complement > 0, complement, np.nan)
