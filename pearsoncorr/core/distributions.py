"""The distributions of the true, the Pearson and the adjusted residual, as in scipy.stats."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.expansion import Expansion
from pearsoncorr.core.families.base import Family
from pearsoncorr.errors import check_count


@dataclass(frozen=True, eq=False)
class TrueResidual:
    """The exact distribution of ε = (y − μ)/√(V(μ)/a). Arguments broadcast against the rows."""

    family: Family
    mu: Floats
    weights: Floats
    dispersion: Floats

    @classmethod
    def from_expansion(cls, terms: Expansion) -> "TrueResidual":
        return cls(terms.family, terms.mu, terms.weights, terms.dispersion)

    def support(self) -> tuple[Floats, Floats]:
        lower = (self.family.lower_bound - self.mu) / self._scale
        return lower, np.full(np.shape(self.mu), np.inf)[()]

    def mean(self) -> Floats:
        return np.zeros_like(self.mu)[()]

    def var(self) -> Floats:
        return self.mean() + self.dispersion

    def logpdf(self, x: ArrayLike) -> Floats:
        y = self._to_response(x)
        inside = self.family.contains(y)
        log_density = self.family.log_density(np.where(inside, y, self.mu), *self._parameters)
        outside = np.where(np.isnan(y), np.nan, -np.inf)
        return np.where(inside, log_density + np.log(self._scale), outside)[()]

    def pdf(self, x: ArrayLike) -> Floats:
        return np.exp(self.logpdf(x))

    def normal_score(self, x: ArrayLike) -> Floats:
        """Return Φ⁻¹(cdf(x)), which stays accurate in both far tails."""
        y = self._to_response(x)
        inside = self.family.contains(y)
        score = self.family.normal_score(np.where(inside, y, self.mu), *self._parameters)
        return np.where(inside, score, np.copysign(np.abs(y) + np.inf, y - self.mu))[()]

    def cdf(self, x: ArrayLike) -> Floats:
        return scipy.special.ndtr(self.normal_score(x))

    def sf(self, x: ArrayLike) -> Floats:
        return scipy.special.ndtr(-self.normal_score(x))

    def from_normal_score(self, score: ArrayLike) -> Floats:
        """Return the inverse of `normal_score`."""
        score = np.asarray(score, dtype=float)
        finite = np.isfinite(score)
        y = self.family.from_normal_score(np.where(finite, score, 0), *self._parameters)
        edge = np.maximum(score, self.support()[0])
        return np.where(finite, (y - self.mu) / self._scale, edge)[()]

    def ppf(self, q: ArrayLike) -> Floats:
        return self.from_normal_score(scipy.special.ndtri(q))

    def isf(self, q: ArrayLike) -> Floats:
        return self.from_normal_score(-scipy.special.ndtri(q))

    def rvs(
        self, size: int | None = None, *, rng: int | np.random.Generator | None = None
    ) -> Floats:
        """Draw `size` values for each row, along a new first axis; by default, one value."""
        mu, dispersion = map(np.ravel, np.broadcast_arrays(*self._parameters))
        size = None if size is None else check_count("size", size, minimum=0)
        seed = check_count("The seed", rng, minimum=0) if isinstance(rng, Real) else rng
        draw = self.family.sampler(mu, dispersion)
        y = draw(np.random.default_rng(seed), 1 if size is None else size)
        shape = np.shape(self.mu) if size is None else (size, *np.shape(self.mu))
        return (y.reshape(shape) - self.mu) / self._scale

    @property
    def _scale(self) -> Floats:
        """√(V(μ)/a), the residual's denominator."""
        return np.sqrt(self.family.variance(self.mu) / self.weights)

    @property
    def _parameters(self) -> tuple[Floats, Floats]:
        """The family's parameters for each row: μ and σ²/a."""
        return self.mu, self.dispersion / self.weights

    def _to_response(self, x: ArrayLike) -> Floats:
        return self.mu + self._scale * np.asarray(x, dtype=float)


@dataclass(frozen=True, eq=False)
class ExpandedResidual:
    """The order-1/n distribution of the Pearson residual R, or of Cordeiro's adjusted residual.

    Both have the cdf F + k·f, where F and f belong to the true residual and k is of order 1/n.
    Values are not clipped, so it need not be a proper distribution.
    """

    expansion: Expansion
    adjusted: bool = False

    def pdf(self, x: ArrayLike) -> Floats:
        x, shift, shift_slope = self._compute_expansion_term(x)
        density = self._true.pdf(x)
        with np.errstate(invalid="ignore"):
            factor = 1 + shift_slope + shift * self.expansion.log_density_slope(x)
            return self._to_true_scale * np.where(density == 0, 0, density * factor)[()]

    def cdf(self, x: ArrayLike) -> Floats:
        x, shift, _ = self._compute_expansion_term(x)
        density = self._true.pdf(x)
        with np.errstate(invalid="ignore"):
            return self._true.cdf(x) + np.where(density == 0, 0, shift * density)[()]

    @property
    def _true(self) -> TrueResidual:
        return TrueResidual.from_expansion(self.expansion)

    @property
    def _to_true_scale(self) -> Floats | float:
        """The factor from x to the true residual's scale: σ for the adjusted residual, else 1."""
        return np.sqrt(self.expansion.dispersion) if self.adjusted else 1.0

    def _compute_expansion_term(self, x: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Return x on the true residual's scale, k(x) and k′(x), where the cdf is F + k·f."""
        terms = self.expansion
        at = self._to_true_scale * np.asarray(x, dtype=float)
        with np.errstate(invalid="ignore", over="ignore"):
            shift, slope = terms.rho(at), terms.differentiate_rho(at)
            if not self.adjusted:
                return at, shift, slope
            excess_scale = (terms.variance / terms.dispersion - 1) / 2
            return at, shift + terms.mean + excess_scale * at, slope + excess_scale
