"""The `Family` interface, with numerical defaults for a continuous family."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy

from pearsoncorr.core.arrays import (
    Booleans,
    Floats,
    Integers,
    collapse_if_constant,
    differentiate,
    iter_blocks,
)
from pearsoncorr.core.numerics import find_first_root
from pearsoncorr.core.special import ScoreRange, make_continuous_range
from pearsoncorr.errors import UnsupportedModelError

Sampler = Callable[[np.random.Generator, int], Floats]

_NEGLIGIBLE_LOG_DROP = 36.0
_QUADRATURE_NODES = 64
_TABLE_NODES = 160
_TABLE_MAX_SCORE = 7.0


class Family(ABC):
    """An exponential dispersion family with Var(y) = dispersion · V(μ).

    A continuous subclass sets `name` and `positive` and implements the four abstract methods. The
    others have numerical defaults, which closed forms can override. Arguments are arrays that
    broadcast together, and `dispersion` is already divided by the row's prior weight. The manual's
    page on custom links and families has an example.
    """

    name: str
    positive: bool
    """Whether the mean must be above zero."""
    upper_bound: float = np.inf
    """The largest response: 1 for a proportion."""
    has_density: bool = True
    """Whether the distribution has no point mass, as the paper's correction needs."""
    lacks_density_because: str = "has a mass at zero"
    is_discrete: bool = False
    has_distribution: bool = True
    """False for a quasi family, which has only a mean and a variance."""
    default_link: str = "identity"
    variance_power: float | None = None
    """The p of V(μ) = μᵖ in a built-in Tweedie family; None in any other."""
    fixed_dispersion: float | None = None
    """The dispersion, if the family fixes it; None if it is estimated."""

    @abstractmethod
    def variance(self, mu: Floats) -> Floats:
        """Return V(μ)."""

    @abstractmethod
    def variance_derivatives(self, mu: Floats) -> tuple[Floats | float, Floats | float]:
        """Return V′(μ) and V″(μ)."""

    @abstractmethod
    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        """Return d(y, μ) = 2 ∫ (y − t)/V(t) dt from μ to y."""

    @abstractmethod
    def log_density(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return log f(y)."""

    @property
    def label(self) -> str:
        """The name shown in summaries, with any shape parameter."""
        return self.name

    @property
    def shape_parameters(self) -> int:
        """The number of parameters of V(μ) that are estimated from the data."""
        return 0

    @property
    def is_for_counts(self) -> bool:
        """Whether it models counts or proportions: a discrete family, or its quasi form."""
        return self.is_discrete or not self.has_distribution

    @property
    def is_proportion(self) -> bool:
        """Whether the response is a proportion, whose prior weight is its number of trials."""
        return self.upper_bound == 1

    @property
    def has_mass_at_zero(self) -> bool:
        """Whether a response can be exactly zero with a positive probability."""
        return not self.has_density

    @property
    def lower_bound(self) -> float:
        """The lower end of the response's range: 0 if `positive`, else −∞."""
        return 0.0 if self.positive else -np.inf

    @property
    def likelihood_family(self) -> "Family":
        """The family itself, or for a quasi family the one whose variance function it has."""
        return self

    def contains(self, y: Floats) -> Booleans:
        """Return whether each value is in the response's range. Counts need not be integers."""
        return self.is_valid_mean(y) | self.is_on_edge(y)

    def is_on_edge(self, y: Floats) -> Booleans:
        """Return whether each value is a boundary of the support that has a point mass."""
        if not self.has_mass_at_zero:
            return np.zeros(np.shape(y), dtype=bool)
        return (y == 0) | (y == 1) if self.is_proportion else y == 0

    def is_integer_count(self, y: Floats, weights: Floats) -> Booleans:
        """Return whether each y·weights is an integer count; False if the family is continuous."""
        return np.zeros(np.broadcast(y, weights).shape, dtype=bool)

    def is_valid_mean(self, mu: Floats) -> Booleans:
        """Return whether each value is in the interior of the support."""
        return (mu > self.lower_bound) & (mu < self.upper_bound)

    def reestimated(self, y: Floats, mu: Floats, weights: Floats) -> Self:
        """Return the family with its shape parameters estimated at `mu`, for a fit or a stack."""
        return self

    def compute_shape_scores(self, y: Floats, mu: Floats, weights: Floats) -> list[Floats]:
        """Return the row scores of each shape parameter, up to a factor, for frequency weights."""
        return []

    def subset(self, fits: Booleans | Integers) -> Self:
        """Return the family for the selected `fits` of a stack, whose shapes may differ."""
        return self

    def to_plain(self) -> dict[str, Any] | None:
        """Return the JSON-compatible description; None if only code defines the family."""
        if self.variance_power is None:
            return None
        return {"family": self.name, "variance_power": self.variance_power}

    def require_density(self, needed_by: str) -> None:
        """Raise `UnsupportedModelError`, naming `needed_by`, if the family has no density."""
        if not self.has_density:
            raise UnsupportedModelError(
                f"The {self.name} family {self.lacks_density_because}, and {needed_by} needs a "
                "density. Use `diagnose` to assess the model."
            )

    def log_density_slope(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return d log f / dy."""
        step = self._compute_difference_step(y, dispersion)
        return differentiate(lambda at: self.log_density(at, mu, dispersion), y, step)

    def log_density_curvature(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return d² log f / dy²."""
        step = self._compute_difference_step(y, dispersion)
        return differentiate(lambda at: self.log_density_slope(at, mu, dispersion), y, step)

    def peak_elasticity(self, y: Floats, dispersion: Floats) -> Floats | float:
        """Return −∂ log f(y; μ = y) / ∂ log dispersion, which `ml_dispersion` needs."""
        center = np.log(dispersion)
        return -differentiate(
            lambda log_dispersion: self.log_density(y, y, np.exp(log_dispersion)), center, 5e-3
        )

    def ml_dispersion(self, y: Floats, weights: Floats, deviance: Floats) -> Floats:
        """Return each fit's maximum-likelihood dispersion; NaN if it does not exist."""
        stack, deviances = y.reshape(-1, len(weights)), np.ravel(deviance)
        collapsed = collapse_if_constant(weights)

        def evaluate_equation(dispersion: Floats, fits: Integers) -> Floats:
            responses = stack[fits]
            by_row = self.peak_elasticity(responses, dispersion[:, None] / collapsed)
            elasticity = np.broadcast_to(by_row, responses.shape).sum(axis=1)
            return 2 * dispersion * elasticity - deviances[fits]

        guess = deviances / len(weights)  # Each elasticity is near a half.
        root = find_first_root(evaluate_equation, -deviances, guess, np.full_like(guess, np.inf))
        return root.reshape(np.shape(deviance))

    def normal_score(self, y: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return Φ⁻¹(P(Y ≤ y)), which stays accurate in both far tails."""
        y, mu, dispersion = np.broadcast_arrays(y, mu, dispersion)
        start = self._to_unbounded(y)
        with np.errstate(all="ignore"):
            slope = self.log_density_slope(y, mu, dispersion)
            slope = slope * y + 1 if self.positive else slope
            direction = np.where(slope > 0, -1.0, 1.0)
            at_start = self._compute_unbounded_log_density(start, mu, dispersion)

            def compute_log_ratio(distance: Floats) -> Floats:
                t = start + direction * distance
                return self._compute_unbounded_log_density(t, mu, dispersion) - at_start

            scale = 1 / (np.abs(slope) + 1 / self._approximate_unbounded_sd(mu, dispersion))
            # A steep tail is exponential, and rounding error would dominate the ratio.
            steep = np.abs(slope) * scale > 1 - 1e-9
            mass = np.where(steep, scale, _integrate_tail(compute_log_ratio, scale))
        return -direction * scipy.special.ndtri_exp(at_start + np.log(mass))

    def score_range(self, y: Floats, mu: Floats, dispersion: Floats) -> ScoreRange:
        """Return Φ⁻¹(P(Y < y)) and Φ⁻¹(P(Y ≤ y))."""
        return make_continuous_range(self.normal_score(y, mu, dispersion), self.is_on_edge(y))

    def compute_skewness_adjustment(
        self, y: Floats, mu: Floats, dispersion: Floats, root: Floats
    ) -> Floats:
        """Return `normal_score` minus `root`, the signed √(d/dispersion), to four decimals."""
        return self.normal_score(y, mu, dispersion) - root

    def zero_probability(self, mu: Floats, dispersion: Floats) -> Floats:
        """Return P(Y = 0), for a family with a point mass at zero."""
        return np.exp(self.log_density(np.zeros(()), mu, dispersion))

    def expected_deviance(self, mu: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        """Return E(d)/dispersion for the unit deviance d, and its derivative in log dispersion."""
        self.require_density("the integral for its expected deviance")
        expected = self._integrate_deviance(mu, dispersion)
        perturbed = self._integrate_deviance(mu, dispersion * np.exp(1e-3))
        return expected, (perturbed - expected) / 1e-3

    def from_normal_score(self, score: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return the quantile whose `normal_score` is `score`."""
        from scipy.optimize import elementwise

        def compute_response(t: Floats, mu: Floats, dispersion: Floats) -> Floats:
            sd = self._approximate_unbounded_sd(mu, dispersion)
            return self._from_unbounded(self._to_unbounded(mu) + t * sd)

        def evaluate_equation(t: Floats, score: Floats, mu: Floats, dispersion: Floats) -> Floats:
            y = compute_response(t, mu, dispersion)
            return np.arcsinh(self.normal_score(y, mu, dispersion) - score)

        args = tuple(np.broadcast_arrays(score, mu, dispersion))
        with np.errstate(all="ignore"):
            bracket = elementwise.bracket_root(evaluate_equation, -1.0, 1.0, args=args).bracket
            root = elementwise.find_root(
                evaluate_equation, bracket, args=args, tolerances={"xatol": 1e-13}
            )
        return compute_response(root.x, mu, dispersion)

    def sampler(self, mu: Floats, dispersion: Floats) -> Sampler:
        """Return a function (rng, count) that draws `count` responses for each row.

        The default tabulates each row's quantile function once, and interpolates in it.
        """
        end_scores = np.array([[-_TABLE_MAX_SCORE], [_TABLE_MAX_SCORE]])
        ends = self.from_normal_score(end_scores, mu, dispersion)
        low, high = self._to_unbounded(ends)
        spacing = (high - low) / (_TABLE_NODES - 1)
        nodes = low + spacing * np.arange(_TABLE_NODES)[:, None]
        scores = self.normal_score(self._from_unbounded(nodes), mu, dispersion)
        log_normal_density = -(scores**2 + np.log(2 * np.pi)) / 2
        log_density = self._compute_unbounded_log_density(nodes, mu, dispersion)
        slopes = np.exp(log_normal_density - log_density)
        # Offsetting each row's scores to a disjoint range lets one spline serve all rows.
        shift = 4 * _TABLE_MAX_SCORE * np.arange(len(mu))
        quantile = scipy.interpolate.CubicHermiteSpline(
            (scores + shift).T.ravel(), nodes.T.ravel(), slopes.T.ravel()
        )

        def draw(rng: np.random.Generator, count: int) -> Floats:
            samples = rng.standard_normal((count, len(mu))).clip(scores[0], scores[-1])
            return self._from_unbounded(quantile(samples + shift))

        return draw

    def _integrate_deviance(self, mu: Floats, dispersion: Floats) -> Floats:
        """Return E(d)/dispersion by the trapezoid rule, on sinh-spaced nodes about the mean."""
        u = np.linspace(-6, 6, 101)[:, None]
        shape = np.broadcast_shapes(mu.shape, dispersion.shape)
        mu, dispersion = (np.broadcast_to(values, shape).ravel() for values in (mu, dispersion))
        expected = np.empty(len(mu))
        for rows in iter_blocks(len(mu), 512):
            parameters = mu[rows], dispersion[rows]
            with np.errstate(all="ignore"):
                sd = self._approximate_unbounded_sd(*parameters)
                t = self._to_unbounded(mu[rows]) + sd * np.sinh(u)
                mass = np.cosh(u) * np.exp(self._compute_unbounded_log_density(t, *parameters))
                deviances = self.unit_deviance(self._from_unbounded(t), mu[rows])
                expected[rows] = np.nansum(mass * deviances, axis=0) / np.nansum(mass, axis=0)
        return (expected / dispersion).reshape(shape)

    def _compute_difference_step(self, y: Floats, dispersion: Floats) -> Floats:
        """Return a finite-difference step in y: a small fraction of the standard deviation."""
        sd = np.sqrt(dispersion * self.variance(y))
        return 2e-3 * (np.minimum(sd, y) if self.positive else sd)

    def _to_unbounded(self, y: Floats) -> Floats:
        """Return the variable t used for integrals and roots: log y if `positive`, else y."""
        return np.log(y) if self.positive else y

    def _from_unbounded(self, t: Floats) -> Floats:
        return np.exp(t) if self.positive else t

    def _compute_unbounded_log_density(self, t: Floats, mu: Floats, dispersion: Floats) -> Floats:
        """Return the log density of t = `_to_unbounded(y)`."""
        log_jacobian = t if self.positive else 0
        return self.log_density(self._from_unbounded(t), mu, dispersion) + log_jacobian

    def _approximate_unbounded_sd(self, mu: Floats, dispersion: Floats) -> Floats:
        """Return the approximate standard deviation of t = `_to_unbounded(y)`."""
        sd = np.sqrt(dispersion * self.variance(mu))
        return np.minimum(sd / mu, 1.0) if self.positive else sd


def _integrate_tail(log_f: Callable[[Floats], Floats], scale: Floats) -> Floats:
    """Return ∫ exp(log_f(t)) dt over t > 0, where log_f decreases from 0 on about `scale`."""
    inside, outside = np.zeros_like(scale), 8 * scale
    for _ in range(60):
        is_inside = log_f(outside) > -_NEGLIGIBLE_LOG_DROP
        if not is_inside.any():
            break
        inside = np.where(is_inside, outside, inside)
        outside = np.where(is_inside, 2 * outside, outside)
    for _ in range(4):
        middle = (inside + outside) / 2
        is_inside = log_f(middle) > -_NEGLIGIBLE_LOG_DROP
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)

    # t = scale · sinh(u) puts nodes both near the start and along a slow tail.
    half = np.arcsinh(outside / scale) / 2
    total = np.zeros_like(scale)
    for node, weight in zip(*scipy.special.roots_legendre(_QUADRATURE_NODES), strict=True):
        u = half * (1 + node)
        total += weight * np.cosh(u) * np.nan_to_num(np.exp(log_f(scale * np.sinh(u))))
    return total * half * scale
