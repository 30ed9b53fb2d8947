"""The gaussian, Gamma and inverse Gaussian families, in closed form."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.base import Family, Sampler
from pearsoncorr.core.families.power_variance import (
    compute_gamma_expected_deviance,
    interpolate_expected_deviance,
)
from pearsoncorr.core.numerics import interpolate_bilinear

# Above this shape, SciPy's incomplete gamma function loses precision in the tails.
_MAX_ACCURATE_SHAPE = 1e5
_MAX_ROOT, _ROOT_STEPS = 6, 16
_MAX_CV, _CV_STEPS = 2, 128
"""The range of each axis of the skewness table, and its grid steps per unit."""


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    positive = False
    variance_power = 0.0

    def variance(self, mu: Floats) -> Floats:
        return np.ones_like(mu)

    def variance_derivatives(self, mu: Floats) -> tuple[float, float]:
        return 0.0, 0.0

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return (y - mu) ** 2

    def log_density(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        return -(self.unit_deviance(y, mu) / dispersion + np.log(2 * np.pi * dispersion)) / 2

    def log_density_slope(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        return (mu - y) / dispersion

    def log_density_curvature(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        return -1 / dispersion

    def peak_elasticity(self, y: Floats, dispersion: Floats) -> float:
        return 0.5

    def expected_deviance(self, mu: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        return np.ones(()), np.zeros(())

    def normal_score(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        return (y - mu) / np.sqrt(dispersion)

    def from_normal_score(self, score: Floats, mu: Floats, dispersion: Floats) -> Floats:
        return mu + score * np.sqrt(dispersion)

    def compute_skewness_adjustment(
        self, y: Floats, mu: Floats, dispersion: Floats, root: Floats
    ) -> Floats:
        return np.zeros_like(root)

    def sampler(self, mu: Floats, dispersion: Floats) -> Sampler:
        return lambda rng, count: rng.normal(mu, np.sqrt(dispersion), (count, len(mu)))


@dataclass(frozen=True)
class Gamma(Family):
    name = "Gamma"
    positive = True
    default_link = "inverse"
    variance_power = 2.0

    def variance(self, mu: Floats) -> Floats:
        return mu**2

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, float]:
        return 2 * mu, 2.0

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        ratio = y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def log_density(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        shape = 1 / dispersion
        peak = shape * (np.log(shape) - 1) - scipy.special.gammaln(shape) - np.log(y)
        return peak - shape * self.unit_deviance(y, mu) / 2

    def log_density_slope(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        return ((mu - y) / (mu * dispersion) - 1) / y

    def log_density_curvature(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        return (1 - 1 / dispersion) / y**2

    def peak_elasticity(self, y: Floats, dispersion: Floats) -> Floats:
        return compute_gamma_expected_deviance(dispersion) / 2

    def expected_deviance(self, mu: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        return interpolate_expected_deviance(2, np.log(dispersion))

    def normal_score(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        y, mu, dispersion = np.broadcast_arrays(y, mu, dispersion)
        shape = 1 / dispersion
        scaled = np.asarray(shape * y / mu)
        score = np.asarray(scipy.special.ndtri(scipy.special.gammainc(shape, scaled)))
        if (upper := score > 3).any():
            survival = scipy.special.gammaincc(1 / dispersion[upper], scaled[upper])
            score[upper] = -scipy.special.ndtri(survival)
        if (far := (np.abs(score) > np.where(shape > _MAX_ACCURATE_SHAPE, 4, 37)) & (y > 0)).any():
            score[far] = super().normal_score(y[far], mu[far], dispersion[far])
        return score

    def from_normal_score(self, score: Floats, mu: Floats, dispersion: Floats) -> Floats:
        if np.any(dispersion < 1 / _MAX_ACCURATE_SHAPE):
            return super().from_normal_score(score, mu, dispersion)
        tail = scipy.special.ndtr(-np.abs(score))
        lower = scipy.special.gammaincinv(1 / dispersion, tail)
        upper = scipy.special.gammainccinv(1 / dispersion, tail)
        return mu * dispersion * np.where(score < 0, lower, upper)

    def compute_skewness_adjustment(
        self, y: Floats, mu: Floats, dispersion: Floats, root: Floats
    ) -> Floats:
        return _interpolate_skewness_adjustment(self, y, mu, dispersion, root, np.sqrt(dispersion))

    def sampler(self, mu: Floats, dispersion: Floats) -> Sampler:
        shape, scale = 1 / dispersion, mu * dispersion
        return lambda rng, count: scale * rng.standard_gamma(shape, (count, len(mu)))


@dataclass(frozen=True)
class InverseGaussian(Family):
    name = "inverse.gaussian"
    positive = True
    default_link = "1/mu^2"
    variance_power = 3.0

    def variance(self, mu: Floats) -> Floats:
        return mu**2 * mu

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return 3 * mu**2, 6 * mu

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return ((y - mu) / mu) ** 2 / y

    def log_density(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        normaliser = np.log(2 * np.pi * dispersion) + 3 * np.log(y)
        return -(self.unit_deviance(y, mu) / dispersion + normaliser) / 2

    def log_density_slope(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        return ((1 - (y / mu) ** 2) / (dispersion * y) - 3) / y / 2

    def log_density_curvature(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        return (1.5 - 1 / (dispersion * y)) / y**2

    def peak_elasticity(self, y: Floats, dispersion: Floats) -> float:
        return 0.5

    def expected_deviance(self, mu: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        return np.ones(()), np.zeros(())

    def normal_score(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        # The tail on y's side of the mean, with exp(−near²) factored out to avoid underflow.
        unit = mu * np.sqrt(2 * dispersion * y)
        near, far = np.abs(y - mu) / unit, (y + mu) / unit
        side = np.where(y < mu, -1.0, 1.0)
        scaled_tail = (scipy.special.erfcx(near) - side * scipy.special.erfcx(far)) / 2
        return -side * scipy.special.ndtri_exp(np.log(scaled_tail) - near**2)

    def compute_skewness_adjustment(
        self, y: Floats, mu: Floats, dispersion: Floats, root: Floats
    ) -> Floats:
        cv = np.sqrt(dispersion * mu)
        return _interpolate_skewness_adjustment(self, y, mu, dispersion, root, cv)

    def sampler(self, mu: Floats, dispersion: Floats) -> Sampler:
        return lambda rng, count: rng.wald(mu, 1 / dispersion, (count, len(mu)))


def _interpolate_skewness_adjustment(
    family: Family, y: Floats, mu: Floats, dispersion: Floats, root: Floats, cv: Floats
) -> Floats:
    """Interpolate the skewness adjustment linearly in `root` and the coefficient of variation `cv`.

    The exact cdf, or the spline of the other Tweedie families, would slow the bootstrap by half or
    more. A linear table cannot replace that spline, since prediction intervals need a smooth cdf.
    """
    table = _tabulate_skewness_adjustment(family)
    adjustments = interpolate_bilinear(table, (root + _MAX_ROOT) * _ROOT_STEPS, cv * _CV_STEPS)
    if (off_grid := ~((np.abs(root) < _MAX_ROOT) & (cv < _MAX_CV))).any():
        arguments = (np.broadcast_to(array, root.shape)[off_grid] for array in (y, mu, dispersion))
        adjustments[off_grid] = family.normal_score(*arguments) - root[off_grid]
    return adjustments


@cache
def _tabulate_skewness_adjustment(family: Family) -> Floats:
    """Return the adjustment on a grid of deviance residuals and coefficients of variation."""
    root = np.arange(-_MAX_ROOT * _ROOT_STEPS, _MAX_ROOT * _ROOT_STEPS + 1) / _ROOT_STEPS
    cv = np.arange(1, _MAX_CV * _CV_STEPS + 1) / _CV_STEPS
    one = np.ones(())

    def compute_signed_root(log_y: Floats) -> Floats:
        return np.sign(log_y) * np.sqrt(np.abs(family.unit_deviance(np.exp(log_y), one)))

    log_y_grid = np.sinh(np.linspace(-5.2, 2.5, 4000))
    log_y = np.interp(root[:, None] * cv, compute_signed_root(log_y_grid), log_y_grid)
    adjustments = family.normal_score(np.exp(log_y), one, cv**2) - compute_signed_root(log_y) / cv
    return np.column_stack([np.zeros_like(root), adjustments])
