"""A fitted GLM as arrays (`Solution`), and maximum-likelihood refits of it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pearsoncorr.core.arrays import Booleans, Floats, Integers, iter_blocks
from pearsoncorr.core.basis import BatchedBasis
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import NegativeBinomial, has_estimated_theta
from pearsoncorr.core.fitted import Fitted, compute_mean
from pearsoncorr.core.links import Link
from pearsoncorr.core.newton import NewtonFitter
from pearsoncorr.core.projection import BatchedProjection, Projection, RankDeficientError

LOG_LIKELIHOOD_TOLERANCE = 0.01
"""The loss in log-likelihood at 1/7 of a standard error from the maximum."""
POISSON_THETA_RATIO = 100
"""At this ratio of θ to the mean, the variance is 1% above the Poisson's."""
_CELLS_PER_CHUNK = 131_072
_MIN_ROOT_WEIGHT_RATIO = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A model's matrix, response, family and link, with its fitted η and coefficients."""

    X: Floats
    y: Floats
    eta: Floats
    weights: Floats
    offset: Floats
    family: Family
    link: Link
    coefficients: Floats

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def rank(self) -> int:
        return self.X.shape[1]

    @cached_property
    def state(self) -> Fitted:
        """Each row's μ, Pearson residual and root weight, at the final η̂."""
        with np.errstate(all="ignore"):
            return Fitted.from_eta(self.family, self.link, self.y, self.eta, self.weights)

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.X, self.state.root_weights)

    @cached_property
    def score(self) -> Floats:
        """The coefficients' score at unit dispersion, in the projection's orthonormal basis."""
        return self.projection.compute_coordinates(self.state.pearson)

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are only rounding errors."""
        size = np.linalg.norm(self.state.pearson)
        return bool(size <= 1e-13 * np.linalg.norm(self.y / self.state.scale))

    @cached_property
    def separated_rows(self) -> Booleans:
        """A mask of separated rows: one more scoring step would halve their residuals.

        That step is a direction of separation only if it moves no row away from its response. If
        other rows have not converged, as under the cauchit link, a separated row must also have μ
        within 1e-6 of y, and together they must determine a coefficient.
        """
        rows = self._find_separated_rows()
        rows.flags.writeable = False
        return rows

    def _find_separated_rows(self) -> Booleans:
        if not (on_edge := self.family.is_on_edge(self.y)).any():
            return on_edge
        if is_singular(self):
            return on_edge & _is_fitted_exactly(self.state)
        # The step changes no Pearson residual by more than the norm of the score.
        if not (on_edge & (np.abs(self.state.pearson) <= 2 * np.linalg.norm(self.score))).any():
            return np.zeros(self.n, dtype=bool)
        _, step = self.projection.combine(self.score)
        return _apply_separation_test(self.state, on_edge, step, self.projection)

    def project_eta(self, eta: Floats) -> tuple[Floats, Floats]:
        """Project `eta` on the model's columns by weighted least squares. Return β and η."""
        weighted = self.state.root_weights * (eta - self.offset)
        coefficients, predictor = self.projection.solve(weighted)
        return coefficients, self.offset + predictor


def is_singular(fit: Solution) -> bool:
    """Return whether the weighted matrix is rank-deficient, as separation can make it."""
    try:
        _ = fit.projection
    except RankDeficientError:
        return True
    return False


def _is_fitted_exactly(fit: Fitted) -> Booleans:
    return np.abs(fit.y - fit.mu) < 1e-6


def _apply_separation_test(
    fit: Fitted, on_edge: Booleans, step: Floats, projection: Projection | BatchedProjection
) -> Booleans:
    """Return `Solution.separated_rows` for a fit or a stack, given the scoring `step` in η."""
    change = step * fit.root_weights / np.where(on_edge, fit.pearson, fit.mu / fit.scale)
    away = np.where(on_edge, -change, np.abs(change))
    is_direction = np.fmax.reduce(away, axis=-1, keepdims=True) < 0.01  # A deleted row is NaN.
    rows = on_edge & (change > 0.5)
    if is_direction.all():
        return rows
    exact = rows & _is_fitted_exactly(fit)
    if exact.any():
        exact &= (projection.compute_leverage() * exact).sum(axis=-1, keepdims=True) > 0.99
    return np.where(is_direction, rows, exact)


def residualize_column(fit: Solution, column: Floats) -> Floats:
    """Return the residual of `column` after weighted regression on the model matrix."""
    return column - fit.projection.solve(fit.state.root_weights * column)[1]


def replace_solution(fit: Solution, **changes: Any) -> Solution:
    """Return a base `Solution` with the fields of `fit`, except for `changes`."""
    values = {field.name: getattr(fit, field.name) for field in fields(Solution)}
    return Solution(**values | changes)


@np.errstate(all="ignore")
def refit(start: Solution) -> Solution | None:
    """Return the maximum-likelihood fit, or one near the limit under separation; None on failure.

    It starts from the projection of `start.eta`, and then, if that fails, from a constant mean.
    """
    if not np.isfinite(start.state.root_weights).all() or is_singular(start):
        return None
    family, y, weights = start.family, start.y, start.weights
    problem = family, start.link, start.projection.build_batched_basis(), y[None], weights
    # A separated fit of counts still has a likelihood to compare.
    fitter = NewtonFitter(*problem, interior=not family.is_for_counts)
    for guess in (start.eta, compute_constant_mean_eta(start)):
        (eta,), (deviance,) = fitter.run_with_shape(start.project_eta(guess)[1])
        if np.isfinite(deviance):
            family = family.reestimated(y, compute_mean(family, start.link, eta), weights)
            coefficients, _ = start.project_eta(eta)
            return replace_solution(start, family=family, eta=eta, coefficients=coefficients)
    return None


def compute_constant_mean_eta(fit: Solution) -> Floats:
    """Return the η that gives every row the mean response."""
    return np.repeat(fit.link.link(np.average(fit.y, weights=fit.weights, keepdims=True)), fit.n)


def refine_convergence(solution: Solution) -> Solution | None:
    """Return `solution`, or its refit if it is too inexact for differences of deviances."""
    pearson, score = solution.state.pearson, solution.score
    if score @ score <= 1e-8 * (pearson @ pearson) / solution.n:
        return solution
    return refit(solution)


def refit_without_rows(fit: Solution, rows: Integers) -> Solution | None:
    """Return the maximum-likelihood fit with `rows` deleted; None on failure."""
    if fit.n - np.size(rows) < max(fit.rank, 1):
        return None
    row_fields = ("X", "y", "eta", "weights", "offset")
    retained = {name: np.delete(getattr(fit, name), rows, axis=0) for name in row_fields}
    return refit(replace_solution(fit, **retained))


@np.errstate(all="ignore")
def refit_leave_one_out(fit: Solution, rows: Integers) -> tuple[Floats, Booleans]:
    """Refit without each of `rows` in turn.

    Return each refit's coefficients, NaN on failure, and whether it has more separated rows.
    """
    coefficients, separated_counts = np.full((len(rows), fit.rank), np.nan), np.zeros(len(rows))
    if fit.projection.structure.indicators is not None:
        # Here a refit's own projection would cost far more than its Newton steps.
        basis = fit.projection.build_batched_basis()
        for chunk in iter_blocks(len(rows), max(_CELLS_PER_CHUNK // basis.cells_per_fit, 1)):
            coefficients[chunk], separated_counts[chunk] = _refit_stack(fit, basis, rows[chunk])
    for index in np.flatnonzero(np.isnan(coefficients).any(axis=1)):
        reduced_fit = refit_without_rows(fit, rows[index])
        coefficients[index] = reduced_fit.coefficients if reduced_fit else np.nan
        separated_counts[index] = reduced_fit.separated_rows.sum() if reduced_fit else 0
    previous_counts = fit.separated_rows.sum() - fit.separated_rows[rows]
    return coefficients, separated_counts > previous_counts


def _refit_stack(fit: Solution, basis: BatchedBasis, rows: Integers) -> tuple[Floats, Integers]:
    """Return the coefficients and the number of separated rows without each of `rows`.

    The coefficients are NaN if the refit fails, or if its weights make `basis` ill-conditioned.
    """
    y, is_retained = np.broadcast_to(fit.y, (len(rows), fit.n)), np.arange(fit.n) != rows[:, None]
    problem = fit.family, fit.link, basis, y, fit.weights
    fitter = NewtonFitter(*problem, deleted_rows=rows, interior=not fit.family.is_for_counts)
    eta, _ = fitter.run_with_shape(fit.project_eta(fit.eta)[1])
    weights = fit.weights * is_retained
    family = fit.family.reestimated(y, compute_mean(fit.family, fit.link, eta), weights)
    fits = Fitted.from_eta(family, fit.link, y, eta, weights)
    ratios = np.where(is_retained, np.abs(fits.root_weights / fit.state.root_weights), 1)
    is_accurate = ratios.min(axis=1) > _MIN_ROOT_WEIGHT_RATIO * ratios.max(axis=1)

    separated = family.is_on_edge(fit.y) & is_retained
    if separated.any():
        projection = BatchedProjection(basis, fits.root_weights, is_orthonormal=False)
        _, step = projection.solve(fits.pearson)
        separated = _apply_separation_test(fits, separated, step, projection)
        is_accurate &= np.isfinite(step).all(axis=1)
    # A deleted row's η was held fixed, so only the others give the coefficients.
    root_weights = fit.state.root_weights * is_retained
    projection = BatchedProjection(basis, root_weights, is_orthonormal=False)
    coordinates, _ = projection.solve(root_weights * (eta - fit.offset))
    coefficients = np.array([fit.projection.combine(row)[0] for row in coordinates])
    coefficients[~is_accurate] = np.nan
    return coefficients, np.count_nonzero(separated, axis=1)


@np.errstate(all="ignore")
def fit_maximum_likelihood(fit: Solution) -> Solution | None:
    """Return the maximum-likelihood fit, even if `fit` diverged; None if no valid one is found."""
    family = fit.family
    if has_estimated_theta(family):
        family = replace(family, theta=1.0)
    # A diverged fit is a worse start than a constant mean.
    for start in (replace_solution(fit, family=family, eta=compute_constant_mean_eta(fit)), fit):
        if best := refit(start):
            # Each refit updates θ only a few times, which may be too few from a distant start.
            best = refit(best) or best
            original_deviance = replace_solution(fit, family=best.family).state.compute_deviance()
            if not best.state.compute_deviance() > original_deviance * (1 + 1e-9):
                return best
    return None


@np.errstate(all="ignore")
def has_suboptimal_theta(fit: Solution) -> bool:
    """Return whether θ is marked as estimated, but is not the ML estimate at the fitted means."""
    family, rows = fit.family, (fit.y, fit.state.mu, fit.weights)
    if not has_estimated_theta(family):
        return False
    (scores,) = family.compute_shape_scores(*rows)
    if scores.sum() ** 2 < 1e-4 * scores @ (scores / fit.weights):
        return False
    return is_theta_less_likely(fit, family.theta, than=family.reestimated(*rows).theta)


def is_theta_less_likely(fit: Solution, theta: float, than: float) -> bool:
    """Return whether `than` has a higher log-likelihood than `theta`, beyond the tolerance.

    The means are those of `fit`, and its weights are treated as frequencies.
    """

    def log_likelihood(theta: float) -> float:
        family = NegativeBinomial(min(theta, POISSON_THETA_RATIO * fit.state.mu.max()))
        return float(family.log_density(fit.y, fit.state.mu, np.ones(())) @ fit.weights)

    return log_likelihood(than) - log_likelihood(theta) > LOG_LIKELIHOOD_TOLERANCE
