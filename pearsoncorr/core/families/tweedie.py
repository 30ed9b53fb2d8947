"""Tweedie families with no closed-form density: powers between 1 and 2, and above 2."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from pearsoncorr.core.arrays import Booleans, Floats, Integers, iter_blocks
from pearsoncorr.core.families.base import Family, Sampler
from pearsoncorr.core.families.continuous import Gamma, Gaussian, InverseGaussian
from pearsoncorr.core.families.power_variance import (
    DispersionLikelihood,
    PowerVariance,
    build_kernel_spline,
    interpolate_expected_deviance,
)
from pearsoncorr.core.numerics import LogTerm, sum_log_terms
from pearsoncorr.core.special import compute_log_gamma_tail, compute_log_poisson_mass
from pearsoncorr.errors import UnsupportedModelError

_MIN_LIKELIHOOD_POWER = 1.001
# From this power on, (log K)″ < (log K)′ everywhere, so every stationary point is the maximum.
_MIN_UNIMODAL_POWER = 1.25

CLOSED_FORMS: dict[float, Family] = {0: Gaussian(), 2: Gamma(), 3: InverseGaussian()}


class TiltedStable:
    """A rejection sampler for Tweedie variables with power > 2, mean 1 and variance 1/precision.

    With α = (p−2)/(p−1), Kanter's representation gives a positive stable variable x in terms of an
    angle u, uniform on (0, π), and a standard exponential e:

        (x/x₀)^α (e/e₀)^(1−α) = ζ(u) = sinc(αu)^α sinc((1−α)u)^(1−α) / sinc(u).

    After tilting by exp(−x), with x₀ = αL, e₀ = (1−α)L and L = precision/(p−2), x/x₀ has the target
    distribution. The joint density is exp(−e − x). Bounding either term by a tangent in its
    logarithm leaves a gamma density for the other, times ζ(u)^−L, which has a normal envelope. The
    choice between two gamma proposals is from Qu, Dassios and Zhao (2021).
    """

    def __init__(self, power: float, precision: Floats) -> None:
        self._alpha = alpha = (power - 2) / (power - 1)
        self._tilt = precision / (power - 2)
        x0, e0 = alpha * self._tilt, (1 - alpha) * self._tilt
        # Each envelope's log mass, up to a common constant. The smaller has fewer rejections.
        proposing_e = scipy.special.gammaln(e0 + 1) - x0
        proposing_x = scipy.special.gammaln(x0) - x0 * np.log(x0) + np.log(power - 2)
        proposing_x += (e0 + 1) * (np.log1p(e0) - 1)
        # At high precision these sums cancel, so use the limiting choice.
        self._proposes_x = np.where(precision > 1e6, power < 3, proposing_x < proposing_e)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        samples = np.full((count, len(self._tilt)), np.nan)
        valid = (self._tilt > 0) & (self._tilt < np.inf)
        pending = np.flatnonzero(np.broadcast_to(valid, samples.shape))
        while len(pending):
            with np.errstate(all="ignore"):
                samples.flat[pending], accepted = self._propose(rng, pending % len(self._tilt))
            pending = pending[~accepted]
        return samples

    def _propose(self, rng: np.random.Generator, rows: Integers) -> tuple[Floats, Booleans]:
        """Return one proposal for each of `rows`, and whether it is accepted."""
        alpha, tilt, proposes_x = self._alpha, self._tilt[rows], self._proposes_x[rows]
        x0, e0 = alpha * tilt, (1 - alpha) * tilt

        rate = np.sqrt(alpha * e0 / 2)
        deviate = scipy.special.erfinv(rng.random(len(rows)) * scipy.special.erf(np.pi * rate))
        u = deviate / rate
        log_zeta = (
            alpha * np.log(np.sin(alpha * u) / alpha)
            + (1 - alpha) * np.log(np.sin((1 - alpha) * u) / (1 - alpha))
            - np.log(np.sin(u))
        )

        gamma = rng.standard_gamma(np.where(proposes_x, x0, e0 + 1))
        share = np.where(proposes_x, alpha, 1 - alpha)
        proposed = np.log(gamma / (share * tilt))
        implied = (log_zeta - share * proposed) / (1 - share)
        # The tangent touches at e = e₀ + 1, or at x = x₀.
        tangent_point = np.where(proposes_x, e0 + 1, x0)
        log_distance = implied + np.log((1 - share) * tilt / tangent_point)
        tangent_gap = tangent_point * (np.expm1(log_distance) - log_distance)
        slack = tangent_gap + tilt * log_zeta - deviate**2
        accepted = rng.standard_exponential(len(rows)) > slack
        return np.exp(np.where(proposes_x, proposed, implied)), accepted


@dataclass(frozen=True)
class Tweedie(PowerVariance):
    """V(μ) = μ^power for power > 2, from Zolotarev's integral for the positive stable density.

    With λ = y^(2−p) / (dispersion (p−1)(p−2)) and α = (p−2)/(p−1), the density's kernel is

        K = (p−2) λ G(λ),
        G(λ) = (1/π) ∫ B(u) exp(−λ (B(u) − 1)) du  over (0, π),
        B(u) = (sinc(αu)^α sinc((1−α)u)^(1−α) / sinc(u))^(p−1).

    The integrand is positive, so there is no cancellation.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "default_link", f"mu^{1 - self.power!r}")

    @property
    def _log_kernel(self) -> Any:
        return _tabulate_stable_kernel(self.power)

    def log_density_slope(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        p = self.power
        tilt = mu ** (1 - p) * np.expm1((1 - p) * np.log(y / mu)) / ((p - 1) * dispersion)
        return tilt - (1 + (p - 2) * self.peak_elasticity(y, dispersion)) / y

    def log_density_curvature(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        p, t = self.power, self._compute_log_precision(y, dispersion)
        first, second = self._log_kernel(t, 1), self._log_kernel(t, 2)
        return (1 + (p - 2) * first + (p - 2) ** 2 * second) / y**2 - y**-p / dispersion

    def peak_elasticity(self, y: Floats, dispersion: Floats) -> Floats:
        return self._log_kernel(self._compute_log_precision(y, dispersion), 1)

    def expected_deviance(self, mu: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        log_cv2 = -self._compute_log_precision(mu, dispersion)
        return interpolate_expected_deviance(self.power, log_cv2)

    def sampler(self, mu: Floats, dispersion: Floats) -> Sampler:
        stable = TiltedStable(self.power, np.exp(self._compute_log_precision(mu, dispersion)))
        return lambda rng, count: mu * stable.draw(rng, count)


@dataclass(frozen=True)
class CompoundPoisson(PowerVariance):
    """V(μ) = μ^power for 1 < power < 2: the sum of a Poisson number of gamma claims.

    The claim count has mean μ^(2−p) / (dispersion (2−p)). Each claim has shape (2−p)/(p−1) and
    scale dispersion (p−1) μ^(p−1). The density and the cdf are series over the count, whose
    positive terms peak near the expected count at μ = y (Dunn and Smyth, 2005). At y = 0,
    `log_density` is the log of the point mass.
    """

    has_density = False
    default_link = "log"

    @property
    def _log_kernel(self) -> Any:
        return _tabulate_compound_poisson_kernel(self.power)

    @property
    def _claim_shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def _compute_mean_claim_count(self, mu: Floats, dispersion: Floats) -> Floats:
        """Return the mean of the Poisson number of claims."""
        return mu ** (2 - self.power) / (dispersion * (2 - self.power))

    def compute_exact_score(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        ratio, count = np.broadcast_arrays(y / mu, self._compute_mean_claim_count(mu, dispersion))
        score = np.full(ratio.shape, np.nan)
        zero, is_positive = ratio == 0, (ratio > 0) & np.isfinite(ratio * count) & (count > 0)
        score[zero] = scipy.special.ndtri_exp(-count[zero])
        if is_positive.any():
            score[is_positive] = self._sum_score_series(ratio[is_positive], count[is_positive])
        return score

    def _sum_score_series(self, ratio: Floats, mean_count: Floats) -> Floats:
        """Return Φ⁻¹(cdf) at y/μ = `ratio`, by summing gamma tails over the claim count."""
        shape = self._claim_shape
        upper = (ratio > 1) | (mean_count < np.log(2))
        in_claim_scales = ratio * mean_count * shape

        def compute_log_term(n: Floats, cell: Integers) -> Floats:
            tail = compute_log_gamma_tail(n * shape, in_claim_scales[cell], upper[cell])
            return compute_log_poisson_mass(n, mean_count[cell]) + tail

        peak = mean_count * ratio ** (2 - self.power)
        tail = _sum_log_series(compute_log_term, peak, self.power, variance_ratio=1)
        tail = np.where(upper, tail, np.logaddexp(tail, -mean_count))
        return np.where(upper, -1, 1) * scipy.special.ndtri_exp(tail)

    def from_normal_score(self, score: Floats, mu: Floats, dispersion: Floats) -> Floats:
        score, mu, dispersion = np.broadcast_arrays(score, mu, dispersion)
        y = np.zeros(score.shape)
        # Near power 2, a quantile just above the point mass underflows.
        is_positive = ~(score <= self.normal_score(1e-300 * mu, mu, dispersion))
        y[is_positive] = super().from_normal_score(
            score[is_positive], mu[is_positive], dispersion[is_positive]
        )
        return y

    def sampler(self, mu: Floats, dispersion: Floats) -> Sampler:
        claims, shape = self._compute_mean_claim_count(mu, dispersion), self._claim_shape
        scale = mu / (claims * shape)
        return lambda rng, count: rng.gamma(shape * rng.poisson(claims, (count, len(mu))), scale)

    def _bracket_maximum(self, likelihood: DispersionLikelihood) -> tuple[Floats, Floats]:
        if self.power >= _MIN_UNIMODAL_POWER:
            return super()._bracket_maximum(likelihood)
        # Nearly constant claims give a local maximum wherever their multiples match the data.
        step = self.power - 1
        shifts = np.arange(np.log(1 / 8), np.log(1 / step) + step, step)
        centre = likelihood.find_stationary_point(1)
        best = centre + shifts[np.argmax([likelihood(centre + shift) for shift in shifts], axis=0)]
        return best - step, best + step


def tweedie(power: float) -> Family:
    """Return the Tweedie family with V(μ) = μ^power.

    Parameters
    ----------
    power : float
        0, or any number above 1.

    Returns
    -------
    Family
        Powers 0, 2 and 3 give the gaussian, Gamma and inverse Gaussian families.

    Notes
    -----
    Between 1 and 2, the response is a Poisson sum of gamma variables [1]_. It is zero with
    probability exp(−μ^(2−power) / (dispersion (2 − power))), so `has_density` is false, and
    `correct` matches three moments, not the distribution. The default link there is the log.

    References
    ----------
    .. [1] Bent Jørgensen, "The Theory of Dispersion Models", Chapman & Hall, 1997, chapter 4.

    Examples
    --------
    >>> import pearsoncorr as pc
    >>> pc.tweedie(1.5).name, pc.tweedie(1.5).has_density
    ('tweedie(1.5)', False)
    >>> pc.tweedie(2).name
    'Gamma'
    """
    if abs(power - 2) < 1e-9:  # Rounding error, as from np.arange. Tweedie divides by power − 2.
        power = 2
    if power in CLOSED_FORMS:
        return CLOSED_FORMS[power]
    if 2 < power < math.inf:
        return Tweedie(float(power))
    if 1 < power < 2:
        return CompoundPoisson(float(power))
    if power == 1:
        raise UnsupportedModelError(
            "The Tweedie family with power 1 is a scaled Poisson. Use the quasipoisson family, "
            "which gives the same fit, or tweedie(1.5) for a continuous response with zeros."
        )
    raise UnsupportedModelError(
        f"The Tweedie family with power {power:g} is not supported. Use power 0 (gaussian) for a "
        "response of either sign, a power between 1 and 2 for one with zeros, or any power above 1 "
        "for a positive one."
    )


@lru_cache(maxsize=512)
def _tabulate_stable_kernel(power: float) -> Any:
    """Return the log kernel as a piecewise polynomial, from Zolotarev's integral."""
    lowest = -40 * (power - 1)
    log_rate = 5 * np.sinh(np.arange(np.arcsinh(lowest / 5), np.arcsinh(10), 0.03))

    # The trapezoid rule converges geometrically in t = logit(u/π).
    step = 0.2 / max(power - 1, 2)
    t = np.arange(-65, 50, step)
    log_b = _compute_log_zolotarev(t, power)
    log_excess = log_b + np.log(-np.expm1(-log_b))
    log_weight = np.log(step) + scipy.special.log_expit(t) + scipy.special.log_expit(-t) + log_b
    values = np.empty(len(log_rate))
    for rows in iter_blocks(len(log_rate), 16):
        exponent = np.exp(np.clip(log_rate[rows, None] + log_excess, -100, 100))
        log_terms = log_rate[rows, None] + log_weight - exponent
        values[rows] = np.log(np.exp(np.maximum(log_terms, -100)).sum(axis=1))
    log_precision = log_rate + np.log((power - 1) * (power - 2))
    return build_kernel_spline(log_precision, values + np.log(power - 2), power)


def _compute_log_zolotarev(t: Floats, power: float) -> Floats:
    """Return the log of Zolotarev's function B(u) at u = π expit(t), accurate at both ends."""
    alpha = (power - 2) / (power - 1)
    u, rest = np.pi * scipy.special.expit(t), np.pi * scipy.special.expit(-t)

    def compute_log_sinc(share: float) -> Floats:
        angle = share * u
        direct = np.log(np.sin(np.minimum(angle, rest + (1 - share) * u)) / angle)
        k, square = np.arange(11, 0, -1), (angle / np.pi) ** 2
        series = -square * np.polyval(scipy.special.zeta(2 * k) / k, square)
        return np.where(angle < 0.5, series, direct)

    mixture = alpha * compute_log_sinc(alpha) + (1 - alpha) * compute_log_sinc(1 - alpha)
    return (power - 1) * (mixture - compute_log_sinc(1))


@lru_cache(maxsize=512)
def _tabulate_compound_poisson_kernel(power: float) -> Any:
    """Return the log kernel as a piecewise polynomial, from the sum over the number of claims."""
    if power < _MIN_LIKELIHOOD_POWER:
        raise UnsupportedModelError(
            f"With power {power!r}, the Tweedie family is nearly discrete, and its likelihood is "
            f"highly multimodal. Use a power of at least {_MIN_LIKELIHOOD_POWER}."
        )
    shape = (2 - power) / (power - 1)
    # Nodes are dense where the kernel oscillates with the claim count, and sparser elsewhere.
    step = 0.15 * (power - 1)
    close = np.arange(-1, np.log(2 * max(1 + shape, 1 / shape)), step)
    flank = step * np.cumsum(1.04 ** np.arange(400))
    log_count = np.r_[close[0] - flank[flank < 45][::-1], close, close[-1] + flank[flank < 28]]
    count = np.exp(log_count)

    def compute_log_term(n: Floats, cell: Integers) -> Floats:
        total_shape = n * shape
        density = np.log(total_shape) + compute_log_poisson_mass(total_shape, count[cell] * shape)
        return compute_log_poisson_mass(n, count[cell]) + density

    values = _sum_log_series(compute_log_term, count, power, variance_ratio=power - 1)
    return build_kernel_spline(log_count + np.log(2 - power), values, power)


def _sum_log_series(log_term: LogTerm, peak: Floats, power: float, variance_ratio: float) -> Floats:
    """Return each cell's log Σ exp(log_term(n, cell)) over n ≥ 1, from the terms near `peak`.

    The terms have a variance of at most variance_ratio · peak. They are smooth on the scale √((p−1)
    peak), so where that is large, a strided sample gives the same sum.
    """
    half_width = 8 * np.sqrt(variance_ratio * peak)
    first = np.maximum(np.floor(peak - half_width), 1)
    stride = np.where(first > 1, np.maximum(np.sqrt((power - 1) * peak) / 1.3, 1), 1)
    lengths = ((peak - first + half_width + 10 * variance_ratio) / stride + 3).astype(np.intp)
    return np.log(stride) + sum_log_terms(log_term, first, stride, lengths)
