"""The corrected residual: the paper's single step R + ρ(R), or this package's resummation of it.

The resummed residual follows dx/dt = ρ(x) from x = R for a time τ = −log(1 − h)/h, which is exact
for a linear model. docs/method/formulas.md gives the details.
"""

import numpy as np

from pearsoncorr.core.arrays import Booleans, Floats
from pearsoncorr.core.expansion import Expansion
from pearsoncorr.options import CorrectionMethod

_STEP_TOLERANCE = 1e-9
"""The error estimate, in units of σ, at which the Runge-Kutta steps are no longer halved."""
_MAX_STEP_COUNT = 2048


def compute_corrected(
    terms: Expansion, pearson: Floats, method: CorrectionMethod
) -> tuple[Floats, Booleans]:
    """Return the corrected residuals, which equal `pearson` where unreliable, and that mask."""
    rho = terms.rho(pearson)
    corrected = pearson + rho
    reliable = terms.is_reliable(pearson, corrected)
    if method == "resummed":
        corrected = pearson + _compute_displacement(terms, pearson, rho, reliable)
        reliable &= np.isfinite(corrected)
    return np.where(reliable, corrected, pearson), reliable


@np.errstate(all="ignore")
def _compute_displacement(
    terms: Expansion, pearson: Floats, rho: Floats, reliable: Booleans
) -> Floats:
    """Return x(τ) − R, bounded by 2|ρ(R)|/√(1 − h) because the solution can diverge."""
    leverage = np.maximum(terms.leverage, 1e-300)
    duration, max_ratio = -np.log1p(-leverage) / leverage, 2 / np.sqrt(1 - leverage)
    if coefficients := terms.compute_quadratic_coefficients():
        linear, quadratic = coefficients
        half_slope = linear / 2 + quadratic * pearson
        discriminant = half_slope * half_slope - rho * quadratic
        inverse_tangent = _compute_u_coth_u(duration * duration * discriminant) / duration
        return rho / np.maximum(inverse_tangent - half_slope, 1 / max_ratio)
    displacement = np.zeros(pearson.shape)
    values = np.broadcast_arrays(pearson, duration, np.abs(rho) * max_ratio)
    displacement[reliable] = _integrate(terms[reliable], *(value[reliable] for value in values))
    return displacement


def _compute_u_coth_u(u_squared: Floats) -> Floats:
    """Return u coth u, which is |u| cot |u| for a negative `u_squared`."""
    result = 1 + u_squared / 3  # Exact to rounding for |u²| ≤ 1e-7, as in most rows of a large fit.
    if (is_large := np.abs(u_squared) > 1e-7).any():
        angle = np.sqrt(np.abs(u_squared[is_large]))
        # Past an angle of π, the solution has already diverged.
        tangent = np.tan(np.minimum(angle, np.pi - 1e-8))
        result[is_large] = angle / np.where(u_squared[is_large] < 0, tangent, np.tanh(angle))
    return result


def _integrate(terms: Expansion, start: Floats, duration: Floats, bound: Floats) -> Floats:
    """Return the displacement by Runge-Kutta steps, halving them in each row until it converges."""

    def run_steps(rows: Booleans, step_count: int) -> Floats:
        selected, origin, limit = terms[rows], start[rows], bound[rows]
        step, displacement = duration[rows] / step_count, np.zeros(len(origin))
        for _ in range(step_count):
            slope = total = np.zeros(len(origin))
            for fraction, weight in (0, 1), (0.5, 2), (0.5, 2), (1, 1):
                trial = np.clip(displacement + fraction * step * slope, -limit, limit)
                slope = selected.rho(origin + trial)
                total = total + weight * slope
            displacement = np.clip(displacement + step * total / 6, -limit, limit)
        return displacement

    pending, step_count = np.ones(len(start), dtype=bool), 1
    tolerance = np.broadcast_to(_STEP_TOLERANCE * np.sqrt(terms.dispersion), start.shape)
    result = run_steps(pending, step_count)
    while pending.any() and (step_count := 2 * step_count) <= _MAX_STEP_COUNT:
        refined = run_steps(pending, step_count)
        error = np.abs(refined - result[pending]) / 15  # The method is of fourth order.
        result[pending] = refined
        pending[pending] = ~(error <= tolerance[pending])
    return np.where(pending, np.nan, result)
