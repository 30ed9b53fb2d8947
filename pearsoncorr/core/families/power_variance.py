"""The base class and lookup tables of the Tweedie families, V(μ) = μᵖ.

These families are closed under scaling, so the density of a positive response is

    f(y) = K(t) / y · exp(−d(y, μ) / (2 dispersion)),   t = log(y^(2−p) / dispersion).

t is the log of the squared mean over the variance, at μ = y. The kernel K depends on t alone, so
log K is tabulated once per power. The normal score depends on t and y/μ, and is tabulated only for
large inputs. For p ≥ 2, the expected unit deviance e = E(d)/σ² is tabulated too.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.numerics import SinhGrid, SplineTable

_TABLE_END = 16
_TABLE_STEPS = 256
"""Grid steps per unit of the log of the squared coefficient of variation."""

_MIN_TABULATED_SIZE = 2000
# Closer to 1, the cdf is nearly a step function, with more steps than a table can resolve.
_MIN_TABULATED_POWER = 1.02


def interpolate_expected_deviance(power: float, log_cv2: Floats) -> tuple[Floats, Floats]:
    """Return e and its derivative at `log_cv2`, the log squared coefficient of variation."""
    values, increments = _tabulate_expected_deviance(power)
    position = np.fmin(np.fmax((log_cv2 + _TABLE_END) * _TABLE_STEPS, 0), len(values) - 1)
    index = position.astype(np.intp)
    increment = increments[index]
    return values[index] + (position - index) * increment, increment * _TABLE_STEPS


def compute_gamma_expected_deviance(dispersion: Floats) -> Floats:
    """Return e = 2k(log k − ψ(k)) for the Gamma with shape k = 1/dispersion."""
    exact = -2 * (np.log(dispersion) + scipy.special.digamma(1 / dispersion)) / dispersion
    # The exact form cancels at large shapes, where Stirling's series is accurate.
    return np.where(dispersion < 1e-3, 1 + dispersion / 6 - dispersion**3 / 60, exact)


@dataclass(frozen=True)
class PowerVariance(Family):
    """V(μ) = μ^power."""

    power: float
    positive = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", f"tweedie({self.power!r})")
        object.__setattr__(self, "variance_power", self.power)

    @property
    @abstractmethod
    def _log_kernel(self) -> Any:
        """A spline (t, derivative's order) of log K(t), for the kernel K = y·f(y; μ = y)."""

    def variance(self, mu: Floats) -> Floats:
        return mu**self.power

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        p = self.power
        return p * mu ** (p - 1), p * (p - 1) * mu ** (p - 2)

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        p, ratio = self.power, y / mu
        with np.errstate(divide="ignore"):
            bracket = ratio - 1 + np.expm1((2 - p) * np.log(ratio)) / (p - 2)
        return 2 * mu ** (2 - p) * bracket / (p - 1)

    def log_density(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        positive_y = np.where(y == 0, 1.0, y)
        t = self._compute_log_precision(positive_y, dispersion)
        peak = self._log_kernel(t) - np.log(positive_y)
        return np.where(y == 0, 0, peak) - self.unit_deviance(y, mu) / (2 * dispersion)

    def normal_score(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return Φ⁻¹(P(Y ≤ y)): exact below `_MIN_TABULATED_SIZE` values, else to six decimals."""
        if np.broadcast(y, mu, dispersion).size < _MIN_TABULATED_SIZE:
            return self.compute_exact_score(y, mu, dispersion)
        return self.interpolate_normal_score(y, mu, dispersion)

    def compute_exact_score(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return `normal_score` without interpolation."""
        return super().normal_score(y, mu, dispersion)

    def interpolate_normal_score(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return `normal_score` to about six decimals, fifty times as fast."""
        y, mu, dispersion = np.broadcast_arrays(y, mu, dispersion)
        score = np.full(y.shape, np.nan)
        if self.power >= _MIN_TABULATED_POWER:
            is_positive = y > 0
            t = self._compute_log_precision(y[is_positive], dispersion[is_positive])
            log_ratio = np.log(y[is_positive] / mu[is_positive])
            adjustment = _tabulate_skewness_adjustment(self)(t, log_ratio)
            score[is_positive] = self._compute_deviance_residual(t, log_ratio) + adjustment
        if (is_untabulated := np.isnan(score)).any():
            score[is_untabulated] = self.compute_exact_score(
                y[is_untabulated], mu[is_untabulated], dispersion[is_untabulated]
            )
        return score

    def _compute_deviance_residual(self, t: Floats, log_ratio: Floats) -> Floats:
        """Return ± √(d(y, μ) / dispersion), from t and log(y/μ)."""
        p = self.power
        bracket = np.expm1((p - 1) * log_ratio) / (p - 1) - np.expm1((p - 2) * log_ratio) / (p - 2)
        return np.copysign(np.sqrt(2 * np.exp(t) * np.abs(bracket)), log_ratio)

    def ml_dispersion(self, y: Floats, weights: Floats, deviance: Floats) -> Floats:
        stack = y.reshape(-1, len(weights))
        with np.errstate(all="ignore"):
            likelihood = DispersionLikelihood(self, stack, weights, np.ravel(deviance))
            log_precision = likelihood.maximize(*self._bracket_maximum(likelihood))
        return np.exp(-log_precision).reshape(np.shape(deviance))

    def _bracket_maximum(self, likelihood: "DispersionLikelihood") -> tuple[Floats, Floats]:
        """Return log precisions that bracket the global maximum and no other local one."""
        # The slope of log K goes from 1/(p − 1) to 1/2, with little overshoot.
        slopes = 1 / (self.power - 1), 0.5
        low = likelihood.find_stationary_point(min(slopes) / 4)
        return low, likelihood.find_stationary_point(max(slopes) * 2)

    def _compute_log_precision(self, y: Floats, dispersion: Floats) -> Floats:
        """Return t = log(y^(2−p) / dispersion), the kernel's argument."""
        return (2 - self.power) * np.log(y) - np.log(dispersion)


class DispersionLikelihood:
    """The log-likelihood of each of a stack of fits, as a function of −log(dispersion).

    A zero enters through the deviance alone, so only the positive responses are kept.
    """

    def __init__(self, family: PowerVariance, y: Floats, weights: Floats, deviance: Floats) -> None:
        # Evaluating the kernel spline is several times faster on sorted input.
        t = np.sort(family._compute_log_precision(y, 1 / weights), axis=1)
        positive = t != -np.inf
        self._t, self._counts = t[positive], positive.sum(axis=1)
        self._fit = np.repeat(np.arange(len(t)), self._counts)
        self._log_kernel = family._log_kernel
        self._half_deviance = deviance / 2

    def __call__(self, log_precision: Floats, order: int = 0) -> Floats:
        """Return the log-likelihood up to a constant, or its derivative of this `order`."""
        kernel = self._log_kernel(self._t + log_precision[self._fit], order)
        total = np.bincount(self._fit, kernel, len(log_precision))
        return total - self._half_deviance * np.exp(log_precision)

    def find_stationary_point(self, kernel_slope: float) -> Floats:
        """Return the log precision with zero score, if log K has `kernel_slope` in every row."""
        return np.log(kernel_slope * self._counts / self._half_deviance)

    def maximize(self, low: Floats, high: Floats) -> Floats:
        """Return the root of the score in each fit's bracket; NaN if there is none."""
        from scipy.optimize import elementwise

        def compute_score(log_precision: Floats, fits: Integers) -> Floats:
            points = low.copy()
            points[fits] = log_precision
            # The log of the ratio of the score's two terms is nearly linear.
            return np.log1p(self(points, 1) / (self._half_deviance * np.exp(points)))[fits]

        fits = np.arange(len(low))
        root = elementwise.find_root(
            compute_score, (low, high), args=(fits,), tolerances={"xatol": 1e-12}
        )
        return np.where(root.success, root.x, np.nan)


def build_kernel_spline(t: Floats, log_kernel: Floats, power: float) -> Any:
    """Return a spline of log K(t) through these values, extended by its linear asymptotes."""
    spline = scipy.interpolate.make_interp_spline(t, log_kernel, k=7)
    knots = spline.t[7:-7]
    taylor = np.array(
        [spline(knots[:-1], k) / scipy.special.factorial(k) for k in range(7, -1, -1)]
    )
    for piece, slope in ((0, 1 / (power - 1)), (-1, 0.5)):
        taylor[:-2, piece], taylor[-2, piece] = 0, slope
    return scipy.interpolate.PPoly(taylor, knots)


@lru_cache(maxsize=64)
def _tabulate_expected_deviance(power: float) -> tuple[Floats, Floats]:
    """Return e on a uniform grid, and its first differences."""
    grid = np.linspace(-_TABLE_END, _TABLE_END, 2 * _TABLE_END * _TABLE_STEPS + 1)
    if power == 2:
        values = compute_gamma_expected_deviance(np.exp(grid))
    else:
        knots = grid[:: _TABLE_STEPS // 4]
        knot_values = _integrate_expected_deviance(power, np.exp(knots))
        values = scipy.interpolate.CubicSpline(knots, knot_values)(grid)
    return values, np.diff(values, append=values[-1])


def _integrate_expected_deviance(power: float, dispersion: Floats) -> Floats:
    """Return e at μ = 1, from the closed-form Laplace transform L.

    With r = power − 2, E(d) = 2(E(y⁻ʳ) − 1)/(r(r + 1)), and E(y⁻ʳ) = ∫ sʳ⁻¹ L(s) ds / Γ(r).
    """
    r, step = power - 2, 0.02
    u = np.arange(-4, np.arcsinh(50 / min(r, 1)), step)[:, None]
    log_s = np.sinh(u)
    with np.errstate(over="ignore"):
        log_base = np.logaddexp(0, log_s + np.log((r + 1) * dispersion))
        log_laplace = -np.expm1(r / (r + 1) * log_base) / (r * dispersion)
        excess = np.exp(r * log_s + log_laplace) - np.exp(r * log_s - np.exp(log_s))
    integral = step * (np.cosh(u) * excess).sum(axis=0)
    return 2 * integral / (scipy.special.gamma(r + 2) * dispersion)


@lru_cache(maxsize=32)
def _tabulate_skewness_adjustment(family: PowerVariance) -> SplineTable:
    """Return a spline in t and log(y/μ) of the normal score minus the deviance residual."""
    p = family.power

    def compute_adjustment(t: Floats, log_ratio: Floats) -> Floats:
        y, dispersion = np.exp(log_ratio), np.exp((2 - p) * log_ratio - t)
        score = family.compute_exact_score(y, np.ones(()), dispersion)
        return score - family._compute_deviance_residual(t, log_ratio)

    # The grids resolve oscillation in t near p = 1, tiny y near p = 2, and curvature at large p.
    unit = 1 / max(p - 1, 1)
    return SplineTable(
        compute_adjustment,
        SinhGrid(-40, 18, step=min(0.35 * (p - 1), 0.22), scale=min(p + 1, 4)),
        SinhGrid(-4 - 8 / (abs(p - 2) + 0.02), 12, step=0.2 * unit, scale=2.5 * unit**0.5),
    )
