"""The order-1/n expansion of the Pearson residual R about the true residual ε.

This implements sections 2, 3 and 5 of Cordeiro and Simas (arXiv:0809.1856) for any family and link,
in terms that are all in the residual's units; docs/method/formulas.md derives them. The correction
for a family without a density is original to this package.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pearsoncorr.core.arrays import Booleans, Floats, sum_row_products
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.fitted import Fitted
from pearsoncorr.core.projection import BatchedProjection, Projection

MAX_LEVERAGE = 1 - 1e-8
_EPSILON = np.finfo(float).eps
_COUNT_TOLERANCE = 1e-10
_MAX_BIAS_TERM = 1e9
"""A cap on Var(η̂)·(μ″/μ′)²/2, which is far below 1 unless the row is separated."""


def compute_leverage_complement(leverage: Floats) -> Floats:
    """Return 1 − h; NaN at leverage 1, where the fit interpolates the response."""
    return np.where(leverage <= MAX_LEVERAGE, 1 - leverage, np.nan)


@dataclass(frozen=True, eq=False)
class Expansion:
    """Elementwise terms of the expansion. Functions of x broadcast against them."""

    family: Family
    mu: Floats
    scale: Floats
    weights: Floats
    dispersion: Floats
    leverage: Floats
    link_curvature: Floats
    """g = μ″/(μ′s)."""
    scaled_bias: Floats
    """s·B(η̂) = −σ² H(hg)/2, the bias of η̂ in the residual's units."""

    def __getitem__(self, index: Any) -> "Expansion":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        by_row: dict[str, Any] = {
            name: np.broadcast_to(value, self.mu.shape)[index]
            for name, value in values.items()
            if isinstance(value, np.ndarray) and value.ndim
        }
        return replace(self, **by_row)

    @cached_property
    def row_dispersion(self) -> Floats:
        """The dispersion divided by each row's prior weight."""
        return self.dispersion / self.weights

    @cached_property
    def _variance_derivatives(self) -> tuple[Floats, Floats]:
        """q = V′/√V and r = V″, for V divided by the prior weight."""
        first, second = self.family.variance_derivatives(self.mu)
        return first / (self.weights * self.scale), second / self.weights

    @cached_property
    def _half_variance(self) -> Floats:
        """σ²h/2: half the variance of μ̂, in the residual's units."""
        return self.dispersion * self.leverage / 2

    @cached_property
    def _hessian_slope(self) -> Floats:
        """The coefficient of x in (∂²R/∂η²)/w at R = x, for the working weight w."""
        q, r = self._variance_derivatives
        return q * (0.75 * q - 0.5 * self.link_curvature) - 0.5 * r

    @property
    def mean(self) -> Floats:
        """Cordeiro's E(R)."""
        return -self._half_variance * self.link_curvature - self.scaled_bias

    @property
    def variance(self) -> Floats:
        """Cordeiro's Var(R)."""
        q, r = self._variance_derivatives
        curvature_term = self._half_variance * (r + q * self.link_curvature)
        return self.dispersion * (1 - self.leverage - q * self.scaled_bias - curvature_term)

    def to_response(self, x: Floats) -> Floats:
        """Return the response whose residual is x; NaN outside the support."""
        y = self.mu + self.scale * x
        if not self.family.positive:
            return y
        # A response below ε·μ is lost to rounding in its residual, so y may be zero here.
        min_response = _EPSILON * self.mu
        return np.where(y > -4 * min_response, np.maximum(y, min_response), np.nan)

    def conditional_mean(self, x: Floats) -> Floats:
        """Return θ(x) = E(R − ε | ε = x)."""
        q, _ = self._variance_derivatives
        hessian = q - self.link_curvature + self._hessian_slope * x
        shift = self.leverage * x + self.scaled_bias
        return self._half_variance * hessian - shift * self._compute_gradient(x)

    def conditional_variance(self, x: Floats) -> Floats:
        """Return v(x) = Var(R − ε | ε = x)."""
        return 2 * self._half_variance * self._compute_gradient(x) ** 2

    def log_density_slope(self, x: Floats) -> Floats:
        """Return f′(x)/f(x), for the density f of the true residual."""
        y = self.to_response(x)
        return self.scale * self.family.log_density_slope(y, self.mu, self.row_dispersion)

    def rho(self, x: Floats) -> Floats:
        """Return ρ(x) = −θ(x) + (v′(x) + v(x) f′(x)/f(x)) / 2; without f, match moments."""
        if not self.family.has_density:
            return self._compute_moment_term(x) - self.conditional_mean(x)
        q, _ = self._variance_derivatives
        gradient = self._compute_gradient(x)
        variance_term = self._half_variance * gradient * (q + gradient * self.log_density_slope(x))
        return variance_term - self.conditional_mean(x)

    def compute_quadratic_coefficients(self) -> tuple[Floats, Floats] | None:
        """Return b and c in ρ(x) = a + bx + cx²; None for a family whose ρ is not quadratic."""
        # For the gaussian and the Gamma, the paper's ρ equals the one that matches moments.
        if self.family.has_density and self.family.variance_power not in (0, 2):
            return None
        (q, _), (factor, skewness) = self._variance_derivatives, self._moment_coefficients
        linear = (
            self.leverage + self.scaled_bias * q / 2 - self._half_variance * self._hessian_slope
        )
        linear = linear + factor * (1 - skewness * self.dispersion * q)
        return linear, self.leverage * q / 2 + factor * skewness

    def differentiate_rho(self, x: Floats) -> Floats:
        """Return ρ′(x)."""
        self.family.require_density("the slope of ρ")
        q, _ = self._variance_derivatives
        y, gradient = self.to_response(x), self._compute_gradient(x) * self.scale
        density_term = self._compute_density_term(y, gradient)
        return self._constant_slope + density_term + self.leverage * q * x

    def adjust_residual(self, pearson: Floats) -> Floats:
        """Return Cordeiro's adjusted residual; NaN where its variance is not positive."""
        return (pearson - self.mean) / np.sqrt(self._positive_variance)

    def is_reliable(self, pearson: Floats, corrected: Floats) -> Booleans:
        """Return whether Var(R) > 0, x + ρ(x) rises from 0 to R, and R + ρ(R) is in the support.

        A point mass is moved off the support, and the slope between counts means nothing. So
        without a density, |ρ(R)| must instead be at most half of |R| or of σ.
        """
        has_variance = self._positive_variance > 0
        if not self.family.has_density:
            size = np.maximum(np.abs(pearson), np.sqrt(self.dispersion))
            return has_variance & (np.abs(corrected - pearson) <= size / 2)
        inside = self.family.contains(self.mu + self.scale * corrected)
        return has_variance & inside & self._is_increasing(pearson)

    @cached_property
    def _positive_variance(self) -> Floats:
        """Cordeiro's Var(R); NaN where it is not positive, or the leverage is one."""
        variance = self.variance
        return np.where((variance > 0) & (self.leverage <= MAX_LEVERAGE), variance, np.nan)

    def _compute_gradient(self, x: Floats) -> Floats:
        """Return u(x) = 1 + xV′/(2√V), which is −∂R/∂η over the signed root weight at R = x."""
        return 1 + self._variance_derivatives[0] / 2 * x

    def _compute_moment_term(self, x: Floats) -> Floats:
        """Return the quadratic with the same moments against 1, x and x² as (v′ + v f′/f)/2."""
        factor, skewness_coefficient = self._moment_coefficients
        if not skewness_coefficient.any():
            return factor * x
        return factor * (x + skewness_coefficient * self._compute_orthogonal_quadratic(x))

    @cached_property
    def _moment_coefficients(self) -> tuple[Floats, Floats]:
        """The moment term's overall factor, and the coefficient of its orthogonal quadratic."""
        q, r = self._variance_derivatives
        norm = 2 + self.dispersion * r
        # A binary response, whose norm is 0, has no skewness to match.
        skewness_coefficient = np.divide(q, norm, out=np.zeros(np.shape(norm)), where=norm >= 0.5)
        return -self.leverage / 2 * (1 + self.dispersion / 4 * q * q), skewness_coefficient

    def _compute_orthogonal_quadratic(self, x: Floats) -> Floats:
        """Return x² − σ²qx − σ², which is uncorrelated with the true residual."""
        q, r = self._variance_derivatives
        if not self.family.is_for_counts:
            return x * x - self.dispersion * (1 + q * x)
        # For a count of 0 or 1 at a tiny mean those terms cancel, so use the integer count
        # of successes or of failures, whichever has the smaller mean.
        mean, sd = self.mu / self.row_dispersion, self.scale / self.row_dispersion
        if self.family.is_proportion:
            failures = sd * sd * self.dispersion / self.mu
            mean, sd = np.minimum(mean, failures), np.where(failures < mean, -sd, sd)
        count = mean + sd * x
        rounded = np.round(count)
        is_integer = np.abs(count - rounded) < _COUNT_TOLERANCE * (rounded + mean)
        count = np.where(is_integer, rounded, count)
        mean_term = mean * (2 * count - mean) * (1 + self.dispersion / 2 * r)
        return (count * (count - 1) - mean_term) / (sd * sd)

    @cached_property
    def _constant_slope(self) -> Floats:
        """The terms of ρ′ that do not depend on x."""
        q, _ = self._variance_derivatives
        variance_term = self._half_variance * (q * q / 2 - self._hessian_slope)
        return variance_term + self.leverage + self.scaled_bias * q / 2

    def _compute_density_term(self, y: Floats, gradient: Floats) -> Floats:
        """Return the terms of ρ′(x) with (log f)′ or (log f)″. `gradient` is u(x)·√V."""
        arguments = y, self.mu, self.row_dispersion
        slope = self._variance_derivatives[0] * self.family.log_density_slope(*arguments)
        curvature = gradient * self.family.log_density_curvature(*arguments)
        return self._half_variance * gradient * (slope + curvature)

    def _is_increasing(self, pearson: Floats) -> Booleans:
        """Return whether x + ρ(x) increases all the way from 0 to each residual."""
        at_zero = self._constant_slope + self._compute_density_term(self.mu, self.scale)
        at_end = self.differentiate_rho(pearson)
        increasing = (at_zero > -1) & (at_end > -1)
        # ρ′ is smooth: to reach −1 between the ends, it must be far from 0 at one of them.
        needs_grid_check = increasing & ((np.abs(at_zero) > 0.25) | (np.abs(at_end) > 0.25))
        if needs_grid_check.any():
            path = np.linspace(0, 1, 33)[1:-1, None] * pearson[needs_grid_check]
            slopes = self[needs_grid_check].differentiate_rho(path)
            increasing[needs_grid_check] = (slopes > -1).all(axis=0)
        return increasing


def build_expansion(
    fit: Fitted, dispersion: Floats, projection: Projection | BatchedProjection
) -> tuple[Expansion, Floats]:
    """Return the expansion about a fit, and the order-1/n bias of its coefficients."""
    leverage = projection.compute_leverage()
    terms = -dispersion / 2 * leverage * fit.link_curvature
    capped = terms
    if (sum_row_products(terms, fit.link_curvature) < -_MAX_BIAS_TERM).any():
        # A separated row's term stays in that row, but its rounding error would swamp the others'.
        capped = terms / np.maximum(terms * fit.link_curvature / -_MAX_BIAS_TERM, 1)
    bias_beta, scaled_bias = projection.solve(capped)
    scaled_bias *= fit.root_weights
    if capped is not terms:
        scaled_bias += terms - capped
    row_terms = fit.mu, fit.scale, fit.weights, dispersion, leverage, fit.link_curvature
    return Expansion(fit.family, *row_terms, scaled_bias), bias_beta


def expand_single_case(row_expansion: Expansion, cases: Floats) -> Expansion:
    """Return the expansion of one case, where each row represents `cases` identical cases.

    A row's residual is √cases times the residual of one of its cases.
    """
    if (cases == 1).all():
        return row_expansion
    root = np.sqrt(cases)
    return replace(
        row_expansion,
        scale=row_expansion.scale * root,
        weights=row_expansion.weights / cases,
        leverage=row_expansion.leverage / cases,
        link_curvature=row_expansion.link_curvature * root,
        scaled_bias=row_expansion.scaled_bias / root,
    )
