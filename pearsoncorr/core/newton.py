"""Newton's method with step halving, for a stack of GLM fits that share one column space."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from pearsoncorr.core.arrays import Booleans, Floats, Integers, sum_row_products
from pearsoncorr.core.basis import BatchedBasis
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.fitted import LikelihoodDerivatives, compute_mean
from pearsoncorr.core.links import Link

MAX_ITERATIONS = 100
_MAX_HALVINGS = 40
_RELATIVE_DEVIANCE_FLOOR = 1e-26
_NEGLIGIBLE_INFORMATION = 1e-12
_SHAPE_ITERATIONS = 3
"""The shape is orthogonal to the coefficients, so each iteration gains at least two digits."""


@dataclass(frozen=True, eq=False)
class NewtonFitter:
    """Maximum likelihood for a stack of fits, each with its own responses or deleted row."""

    family: Family
    link: Link
    basis: BatchedBasis
    y: Floats
    weights: Floats
    _: KW_ONLY
    deleted_rows: Integers | None = None
    """The row that each fit omits. Its η is held fixed, since it could leave the link's range."""
    tolerance: float = 1e-10
    """The Newton decrement, relative to the deviance, at which a fit takes its last step."""
    chord_steps: int = 0
    chord_solve: Callable[["NewtonFitter", Floats], Floats] = lambda fits, score: score
    """Hessian⁻¹·score for a fixed Hessian, used in the first `chord_steps` (the chord method).

    That costs np where Newton's step costs np². The default is for an orthonormal basis.
    """
    interior: bool = False
    """Whether to fail a fit whose deviance converges while its means diverge to the boundary."""

    @np.errstate(all="ignore")
    def run(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return each fit's η̂ and deviance; NaN for a fit that fails.

        `eta` is the starting value, in the column space: one for all fits, or one row per fit.
        """
        final_eta, final_deviance = np.full(self.y.shape, np.nan), np.full(len(self.y), np.nan)
        eta = np.atleast_2d(eta)
        mu = self._compute_mean(eta)
        squared_size = (mu * mu / self.family.variance(mu)) @ self.weights
        floor = _RELATIVE_DEVIANCE_FLOOR * np.nanmax(squared_size, initial=0)
        if self.family.is_for_counts:
            # As in R. Under separation the deviance tends to zero geometrically.
            floor += 0.1 * self.tolerance
        fits, active, deviance = self, np.arange(len(self.y)), self._compute_deviance(mu)
        for iteration in range(MAX_ITERATIONS):
            step, decrement = fits._compute_step(eta, mu, is_chord=iteration < self.chord_steps)
            done = decrement <= self.tolerance * deviance + floor
            max_deviance = np.where(done, np.inf, deviance)
            eta, mu, deviance = fits._search_step_length(eta, step, max_deviance, decrement)
            is_valid = np.isfinite(deviance)
            if self.interior and done.any():
                is_valid &= ~(done & self._is_diverging(eta, mu, step))
            done &= is_valid
            final_eta[active[done]], final_deviance[active[done]] = eta[done], deviance[done]
            if not (is_active := is_valid & ~done).any():
                break
            if not is_active.all():
                fits, active = fits.subset(is_active), active[is_active]
                eta, mu, deviance = eta[is_active], mu[is_active], deviance[is_active]
        return final_eta, final_deviance

    def run_with_shape(self, eta: Floats) -> tuple[Floats, Floats]:
        """Alternate `run` with estimation of any shape parameter, such as θ."""
        eta, deviance = self.run(eta)
        if not self.family.shape_parameters:
            return eta, deviance
        weights = self._zero_deleted_rows(np.tile(self.weights, (len(eta), 1)))
        for _ in range(_SHAPE_ITERATIONS):
            family = self.family.reestimated(self.y, self._compute_mean(eta), weights)
            eta, deviance = replace(self, family=family, chord_steps=0).run(eta)
        return eta, deviance

    def subset(self, fits: Booleans | Integers) -> "NewtonFitter":
        deleted_rows = None if self.deleted_rows is None else self.deleted_rows[fits]
        family = self.family.subset(fits)
        return replace(self, family=family, y=self.y[fits], deleted_rows=deleted_rows)

    def _compute_mean(self, eta: Floats) -> Floats:
        return compute_mean(self.family, self.link, eta)

    def _zero_deleted_rows(self, values: Floats) -> Floats:
        """Set the value of each fit's deleted row to zero, in place."""
        if self.deleted_rows is not None:
            values[np.arange(len(values)), self.deleted_rows] = 0
        return values

    def _compute_deviance(self, mu: Floats) -> Floats:
        deviance = self._zero_deleted_rows(self.family.unit_deviance(self.y, mu)) @ self.weights
        if not self.family.positive:
            return deviance
        is_valid = (mu.min(axis=1) > 0) & (mu.max(axis=1) < self.family.upper_bound)
        return np.where(is_valid, deviance, np.nan)

    def _compute_step(self, eta: Floats, mu: Floats, is_chord: bool) -> tuple[Floats, Floats]:
        """Return the Newton step in η (fixed Hessian if `is_chord`) and the Newton decrement."""
        derivatives = LikelihoodDerivatives(self.family, self.link, self.y, eta, mu, self.weights)
        score = self.basis.project(self._zero_deleted_rows(derivatives.score))
        if is_chord:
            coordinates = self.chord_solve(self, score)
        else:
            coordinates = self._solve_newton_direction(derivatives, score)
        step = self._zero_deleted_rows(self.basis.combine(coordinates))
        return step, sum_row_products(coordinates, score)

    def _solve_newton_direction(self, derivatives: LikelihoodDerivatives, score: Floats) -> Floats:
        """Return Hessian⁻¹·score; if indefinite, use max(observed, expected) information."""
        observed = derivatives.compute_observed_information()
        if self.family.is_for_counts and (observed < _NEGLIGIBLE_INFORMATION).any():
            observed = self._apply_information_floor(observed, derivatives.score)
        observed = self._zero_deleted_rows(observed)
        hessian = self.basis.build_gram(observed)
        if (observed < 0).any() and (indefinite := ~hessian.is_positive_definite()).any():
            expected = derivatives.compute_expected_information()
            larger = self._zero_deleted_rows(np.maximum(expected, observed))
            hessian = self.basis.build_gram(np.where(indefinite[:, None], larger, observed))
        return hessian.solve(score)

    def _apply_information_floor(self, observed: Floats, score: Floats) -> Floats:
        """Stop a separated row from moving on until its step is only amplified rounding error."""
        floor: Floats | float = _NEGLIGIBLE_INFORMATION
        if self.family.is_proportion:
            # Complete separation shrinks every row's information, and that error with it.
            floor = np.minimum(floor, 1e-9 * np.abs(observed).max(axis=1, keepdims=True))
        return np.where(np.maximum(observed, np.abs(score)) < floor, floor, observed)

    def _search_step_length(
        self, start: Floats, step: Floats, deviance: Floats, decrement: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Halve each step until Armijo's condition holds. Return η, μ and the deviance or NaN."""
        start = np.broadcast_to(start, step.shape)
        eta = start + step
        mu = self._compute_mean(eta)
        new_deviance = self._compute_deviance(mu)
        rejected = np.flatnonzero(~(new_deviance <= deviance - decrement / 2))
        for length in 0.5 ** np.arange(1, _MAX_HALVINGS):
            if not len(rejected):
                break
            eta[rejected] = start[rejected] + length * step[rejected]
            mu[rejected] = self._compute_mean(eta[rejected])
            new_deviance[rejected] = self.subset(rejected)._compute_deviance(mu[rejected])
            max_deviance = deviance[rejected] - length * decrement[rejected] / 2
            rejected = rejected[~(new_deviance[rejected] <= max_deviance)]
        new_deviance[rejected] = np.nan
        return eta, mu, new_deviance

    def _is_diverging(self, eta: Floats, mu: Floats, step: Floats) -> Booleans:
        """Return whether the last step changed any μ′, or any positive μ, by more than 10%."""
        rate = np.abs(self.link.curvature(eta, mu))
        if self.family.positive:
            rate = np.maximum(rate, np.abs(self.link.slope(eta, mu) / mu))
        return (rate * np.abs(step)).max(axis=1) > 0.1
