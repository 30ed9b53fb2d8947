"""Families for counts and proportions: Poisson, binomial, negative binomial and quasi.

The response is a count divided by its prior weight a, which is its exposure or its number of
trials. As in every family, `dispersion` is already divided by the weight, so for a discrete family
it is 1/a.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self, TypeGuard

import numpy as np
import scipy

from pearsoncorr.core.arrays import Booleans, Floats, Integers
from pearsoncorr.core.families.base import Family, Sampler
from pearsoncorr.core.numerics import find_first_integer, find_first_root
from pearsoncorr.core.special import ScoreRange, compute_log_factorial, evaluate_at_counts
from pearsoncorr.errors import UnsupportedModelError

_COUNT_TOLERANCE = 1e-3
"""The largest distance of a count from an integer, as in R's binomial family."""

_MAX_LOG_VARIANCE_RATIO = 40.0
_MAX_THETA_TO_MEAN = 1e4
"""At this ratio, the negative binomial is indistinguishable from the Poisson."""


class DiscreteFamily(Family):
    """A family of counts k with log P(k) = k·natural parameter + log base measure + constant."""

    positive = True
    has_density = False
    is_discrete = True
    fixed_dispersion = 1.0
    default_link = "log"
    lacks_density_because = "is discrete"

    @abstractmethod
    def compute_mass_parameters(self, mu: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the natural parameter and the size (trials, a·θ or exposure) of the count."""

    @abstractmethod
    def compute_log_base_measure(self, count: Floats, size: Floats) -> Floats:
        """Return the log base measure, extended smoothly between integers."""

    @abstractmethod
    def compute_base_measure_ratio(self, count: Floats, size: Floats) -> Floats:
        """Return the base measure at count + 1 over that at `count`."""

    @abstractmethod
    def compute_log_zero_mass(self, mu: Floats, weights: Floats) -> Floats:
        """Return log P(K = 0)."""

    @abstractmethod
    def compute_tail_probabilities(
        self, count: Floats, mu: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return P(K ≤ count) and P(K > count), each accurate relative to its own size."""

    def get_max_count(self, weights: Floats) -> Floats:
        """Return the upper end of the count's support."""
        return np.round(self.upper_bound * weights)

    def is_integer_count(self, y: Floats, weights: Floats) -> Booleans:
        return is_integer(y * weights)

    def to_plain(self) -> dict[str, Any]:
        return {"family": self.name}

    def log_density(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return log P(Y = y) at integer counts, interpolated smoothly between them."""
        count, (natural, size) = y / dispersion, self.compute_mass_parameters(mu, 1 / dispersion)
        at_zero = self.compute_log_base_measure(np.zeros(()), size)
        ratio = self.compute_log_base_measure(count, size) - at_zero
        return self.compute_log_zero_mass(mu, 1 / dispersion) + count * natural + ratio

    def zero_probability(self, mu: Floats, dispersion: Floats) -> Floats:
        # The bootstrap calls this for every refit, and `log_density` is many times slower.
        return np.exp(self.compute_log_zero_mass(mu, 1 / dispersion))

    def ml_dispersion(self, y: Floats, weights: Floats, deviance: Floats) -> Floats:
        return np.ones_like(deviance)

    def normal_score(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return `compute_count_score` at the floor of each count."""
        count = np.floor(y / dispersion + _COUNT_TOLERANCE)
        return self.compute_count_score(count, mu, 1 / dispersion)

    @np.errstate(invalid="ignore")
    def score_range(self, y: Floats, mu: Floats, dispersion: Floats) -> ScoreRange:
        """Return Φ⁻¹(P(Y < y)) and Φ⁻¹(P(Y ≤ y)) at integer counts."""
        below = scipy.special.log_ndtr(self.normal_score(y - dispersion, mu, dispersion))
        above = scipy.special.log_ndtr(-self.normal_score(y, mu, dispersion))
        # The mass stays exact where the tails underflow.
        return ScoreRange.from_log_probabilities(below, self.log_density(y, mu, dispersion), above)

    @np.errstate(all="ignore")
    def compute_count_score(self, count: Floats, mu: Floats, weights: Floats) -> Floats:
        """Return Φ⁻¹(P(K ≤ count)), or the deviance residual where a tail underflows."""
        lower, upper = self.compute_tail_probabilities(count, mu, weights)
        score = np.copysign(scipy.special.ndtri(np.minimum(lower, upper)), lower - upper)
        if np.isinf(score).any():
            deviance = weights * self.unit_deviance((count + 0.5) / weights, mu)
            score = np.where(np.isinf(score), np.copysign(np.sqrt(deviance), score), score)
        is_last = count >= self.get_max_count(weights)
        return np.select([count < 0, is_last], [-np.inf, np.inf], score)

    def from_normal_score(self, score: Floats, mu: Floats, dispersion: Floats) -> Floats:
        shape = np.broadcast(score, mu, dispersion).shape
        score, mu, weights = map(np.ravel, np.broadcast_arrays(score, mu, 1 / dispersion))

        def is_reached(count: Floats, cells: Integers) -> Booleans:
            return self.compute_count_score(count, mu[cells], weights[cells]) >= score[cells]

        guess = weights * mu + score * np.sqrt(weights * self.variance(mu))
        count = find_first_integer(is_reached, guess, self.get_max_count(weights))
        return (count / weights).reshape(shape)


@dataclass(frozen=True)
class Poisson(DiscreteFamily):
    """V(μ) = μ. With a prior weight, the response is a rate and the weight its exposure."""

    name = "poisson"

    def variance(self, mu: Floats) -> Floats:
        return mu

    def variance_derivatives(self, mu: Floats) -> tuple[float, float]:
        return 1.0, 0.0

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return 2 * (scipy.special.xlogy(y, y / mu) - (y - mu))

    def compute_mass_parameters(self, mu: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return np.log(weights * mu), weights

    def compute_log_base_measure(self, count: Floats, size: Floats) -> Floats:
        return -compute_log_factorial(count)

    def compute_base_measure_ratio(self, count: Floats, size: Floats) -> Floats:
        return 1 / (count + 1)

    def compute_log_zero_mass(self, mu: Floats, weights: Floats) -> Floats:
        return -weights * mu

    def compute_tail_probabilities(
        self, count: Floats, mu: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        mean = weights * mu
        return _add_upper_tail(scipy.special.pdtr(count, mean), scipy.special.pdtrc, count, mean)

    def sampler(self, mu: Floats, dispersion: Floats) -> Sampler:
        return lambda rng, count: rng.poisson(mu / dispersion, (count, len(mu))) * dispersion


@dataclass(frozen=True)
class Binomial(DiscreteFamily):
    """V(μ) = μ(1 − μ). The response is a proportion, and the prior weight its number of trials."""

    name = "binomial"
    default_link = "logit"
    upper_bound = 1.0

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, float]:
        return 1 - 2 * mu, -2.0

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        failures = 1 - y
        if not np.any(y * failures) and np.all((mu > 0) & (mu < 1)):  # Six times as fast.
            return -2 * np.log(np.abs(failures - mu))
        return 2 * (scipy.special.rel_entr(y, mu) + scipy.special.rel_entr(failures, 1 - mu))

    def is_integer_count(self, y: Floats, weights: Floats) -> Booleans:
        return super().is_integer_count(y, weights) & is_integer(weights)

    def compute_mass_parameters(self, mu: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return scipy.special.logit(mu), weights

    def compute_log_base_measure(self, count: Floats, size: Floats) -> Floats:
        return -compute_log_factorial(count) - compute_log_factorial(size - count)

    def compute_base_measure_ratio(self, count: Floats, size: Floats) -> Floats:
        return (size - count) / (count + 1)

    def compute_log_zero_mass(self, mu: Floats, weights: Floats) -> Floats:
        return weights * np.log1p(-mu)

    def compute_tail_probabilities(
        self, count: Floats, mu: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        shapes = count + 1, weights - count
        lower = scipy.special.betainc(*shapes[::-1], 1 - mu)
        return _add_upper_tail(lower, scipy.special.betainc, *shapes, mu)

    def sampler(self, mu: Floats, dispersion: Floats) -> Sampler:
        trials = np.round(1 / dispersion).astype(np.int64)
        if (trials != 1).any():
            return lambda rng, count: rng.binomial(trials, mu, (count, len(mu))) / trials
        larger, is_flipped = np.maximum(mu, 1 - mu), mu > 0.5

        def draw_binary(rng: np.random.Generator, count: int) -> Floats:
            """Return the draws of rng.binomial, ten times as fast."""
            return ((rng.random((count, len(mu))) > larger) ^ is_flipped).astype(float)

        return draw_binary


@dataclass(frozen=True)
class NegativeBinomial(DiscreteFamily):
    """V(μ) = μ + μ²/θ. A response of weight a is the mean of a such counts."""

    name = "negative.binomial"

    theta: Any
    """A scalar, or a column vector with one value per fit of a stack."""
    is_estimated: bool = False
    """Whether θ was estimated, as by MASS's glm.nb, so that refits estimate it again."""

    @property
    def label(self) -> str:
        status = "estimated" if self.is_estimated else "fixed"
        return f"{self.name} (θ = {self.theta:.4g}, {status})"

    @property
    def shape_parameters(self) -> int:
        return int(self.is_estimated)

    def to_plain(self) -> dict[str, Any]:
        return {"family": self.name, "theta": self.theta, "theta_estimated": self.is_estimated}

    def variance(self, mu: Floats) -> Floats:
        return mu + mu**2 / self.theta

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats | float]:
        return 1 + 2 * mu / self.theta, 2 / self.theta

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        theta_term = (y + self.theta) * np.log1p((y - mu) / (mu + self.theta))
        return 2 * (scipy.special.xlogy(y, y / mu) - theta_term)

    def compute_mass_parameters(self, mu: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return -np.log1p(self.theta / mu), weights * self.theta

    def compute_log_base_measure(self, count: Floats, size: Floats) -> Floats:
        return scipy.special.gammaln(count + size) - compute_log_factorial(count)

    def compute_base_measure_ratio(self, count: Floats, size: Floats) -> Floats:
        return (count + size) / (count + 1)

    def compute_log_zero_mass(self, mu: Floats, weights: Floats) -> Floats:
        return -weights * self.theta * np.log1p(mu / self.theta)

    def compute_tail_probabilities(
        self, count: Floats, mu: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        size, total = weights * self.theta, mu + self.theta
        lower = scipy.special.betainc(size, count + 1, self.theta / total)
        return _add_upper_tail(lower, scipy.special.betainc, count + 1, size, mu / total)

    def sampler(self, mu: Floats, dispersion: Floats) -> Sampler:
        size, p = self.theta / dispersion, self.theta / (mu + self.theta)
        return lambda rng, count: rng.negative_binomial(size, p, (count, len(mu))) * dispersion

    def compute_shape_scores(self, y: Floats, mu: Floats, weights: Floats) -> list[Floats]:
        return [weights * _compute_theta_scores(self.theta, y, mu)] if self.is_estimated else []

    def reestimated(self, y: Floats, mu: Floats, weights: Floats) -> Self:
        if not self.is_estimated:
            return self
        theta = _estimate_theta(np.atleast_2d(y), np.atleast_2d(mu), weights)
        return replace(self, theta=theta.item() if y.ndim == 1 else theta[:, None])

    def subset(self, fits: Booleans | Integers) -> Self:
        return replace(self, theta=self.theta[fits]) if np.ndim(self.theta) else self


def _add_upper_tail(lower: Floats, survival: Any, *arguments: Floats) -> tuple[Floats, Floats]:
    """Return `lower` and its complement, by the slow `survival` only where 1 − lower cancels."""
    upper = np.asarray(1 - lower)
    cancels = upper < 0.002
    upper[cancels] = survival(*(np.broadcast_to(a, upper.shape)[cancels] for a in arguments))
    return lower, upper


def is_integer(values: Floats) -> Booleans:
    """Return whether each value is within `_COUNT_TOLERANCE` of an integer."""
    # The tolerance is relative below 1, so that a small rate is not rounded to a count of zero.
    return np.abs(values - np.round(values)) <= _COUNT_TOLERANCE * np.minimum(np.abs(values), 1)


def has_estimated_theta(family: Family) -> TypeGuard[NegativeBinomial]:
    """Return whether `family` is a negative binomial whose θ is estimated from the data."""
    return isinstance(family, NegativeBinomial) and family.is_estimated


@dataclass(frozen=True)
class Quasi(Family):
    """A quasi-likelihood family: the variance function of `base`, with estimated dispersion."""

    base: DiscreteFamily
    positive = True
    has_density = False
    has_distribution = False
    lacks_density_because = "has only a mean and a variance"

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", f"quasi{self.base.name}")
        for inherited in ("default_link", "upper_bound"):
            object.__setattr__(self, inherited, getattr(self.base, inherited))

    @property
    def likelihood_family(self) -> DiscreteFamily:
        return self.base

    def is_integer_count(self, y: Floats, weights: Floats) -> Booleans:
        return self.base.is_integer_count(y, weights)

    def to_plain(self) -> dict[str, Any]:
        return {"family": self.name}

    def variance(self, mu: Floats) -> Floats:
        return self.base.variance(mu)

    def variance_derivatives(self, mu: Floats) -> tuple[Floats | float, Floats | float]:
        return self.base.variance_derivatives(mu)

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return self.base.unit_deviance(y, mu)

    def log_density(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Raise an error, since there is no distribution."""
        raise UnsupportedModelError(
            f"The {self.name} family {self.lacks_density_because}, so it gives no probabilities. "
            "Fit a family with a distribution."
        )

    def ml_dispersion(self, y: Floats, weights: Floats, deviance: Floats) -> Floats:
        return np.full(np.shape(deviance), np.nan)


def make_quasi_family(family: Family) -> Quasi:
    """Return quasibinomial for a family of proportions, and quasipoisson otherwise."""
    return Quasi(Binomial() if family.is_proportion else Poisson())


@np.errstate(all="ignore")
def _estimate_theta(y: Floats, mu: Floats, weights: Floats) -> Floats:
    """Return each fit's ML θ at `mu`, for frequency weights, as MASS's theta.ml does.

    The search is in x = log(1 + μ̄/θ), from the moment estimate. Without overdispersion x = 0,
    where θ is capped at `_MAX_THETA_TO_MEAN` times the mean.
    """
    average_mu, weights = np.maximum(mu.mean(axis=1), 0.1), np.broadcast_to(weights, y.shape)

    def to_theta(x: Floats, fits: Integers) -> Floats:
        return average_mu[fits] / (np.expm1(x) + 1 / _MAX_THETA_TO_MEAN)

    def compute_score(x: Floats, fits: Integers) -> Floats:
        scores = _compute_theta_scores(to_theta(x, fits)[:, None], y[fits], mu[fits])
        return np.exp(x) * np.vecdot(scores, weights[fits])

    fits, zeros = np.arange(len(y)), np.zeros(len(y))
    moment = average_mu * np.vecdot((y - mu) ** 2 - y, weights) / np.vecdot(mu**2, weights)
    guess = np.log1p(np.maximum(moment, 1e-3))
    end = zeros + _MAX_LOG_VARIANCE_RATIO
    return to_theta(find_first_root(compute_score, compute_score(zeros, fits), guess, end), fits)


def _compute_theta_scores(theta: Floats, y: Floats, mu: Floats) -> Floats:
    """Return each row's score for θ times θ(1 + θ), which is O(1) as θ tends to 0 or ∞."""
    scores = evaluate_at_counts(scipy.special.digamma, y, theta) - scipy.special.digamma(theta)
    return theta * (1 + theta) * (scores - np.log1p(mu / theta) - (y - mu) / (mu + theta))
