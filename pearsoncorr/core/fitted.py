"""Row-wise quantities of a GLM at a given η: residuals, scores, information and dispersion."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pearsoncorr.core.arrays import Floats, sum_row_products
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.links import Link, Log, Logit

_MIN_MEAN = 1e-100


class LikelihoodDerivatives:
    """The derivatives in η of each row's log-likelihood, at unit dispersion."""

    def __init__(
        self, family: Family, link: Link, y: Floats, eta: Floats, mu: Floats, weights: Floats
    ) -> None:
        self._family, self._link, self._eta, self._mu = family, link, eta, mu
        self._slope = link.slope(eta, mu)
        self._ratio = self._slope / family.variance(mu)
        self._weighted_ratio = weights * self._ratio
        self.score = self._weighted_ratio * (y - mu)

    def compute_expected_information(self) -> Floats:
        """Return the Fisher information aμ′²/V, which is the working weight."""
        return self._weighted_ratio * self._slope

    def compute_observed_information(self) -> Floats:
        """Return the expected information plus score × (V′μ′/V − μ″/μ′)."""
        log_slope = self._family.variance_derivatives(self._mu)[0] * self._ratio
        log_slope -= self._link.curvature(self._eta, self._mu)
        return self.compute_expected_information() + self.score * log_slope


def compute_mean(family: Family, link: Link, eta: Floats) -> Floats:
    """Return μ at η. For log-linear counts it is floored, since separation could underflow it."""
    mu = link.inverse(eta)
    return np.maximum(mu, _MIN_MEAN) if family.is_for_counts and isinstance(link, Log) else mu


@dataclass(frozen=True, eq=False)
class Fitted:
    """The row-wise terms of one fit, or of a stack of fits. Rows are the last axis."""

    family: Family
    y: Floats
    mu: Floats
    weights: Floats
    scale: Floats
    """√(V(μ)/a), for the prior weight a."""
    pearson: Floats
    root_weights: Floats
    """s = μ′/scale: the paper's w^½, with the sign of μ′."""
    link_curvature: Floats
    """μ″/(μ′s): the link's curvature in the residual's units."""

    @classmethod
    def from_eta(
        cls, family: Family, link: Link, y: Floats, eta: Floats, weights: Floats
    ) -> "Fitted":
        mu = compute_mean(family, link, eta)
        if family.is_for_counts and family.is_proportion:
            complement, cancels = 1 - mu, mu > 0.99
            complement[cancels] = link._compute_complement(eta[cancels], mu[cancels])
            variance, error = mu * complement, y * complement - (1 - y) * mu
            slope = variance if isinstance(link, Logit) else link.slope(eta, mu)
        else:
            variance, error, slope = family.variance(mu), y - mu, link.slope(eta, mu)
        scale = np.sqrt(variance / weights)
        root_weights = slope / scale
        link_curvature = link.curvature(eta, mu) / root_weights
        return cls(family, y, mu, weights, scale, error / scale, root_weights, link_curvature)

    @cached_property
    def row_deviances(self) -> Floats:
        """Each row's term of the deviance, a·d(y, μ)."""
        return np.maximum(self.weights * self.family.unit_deviance(self.y, self.mu), 0)

    def compute_deviance_residuals(self, dispersion: Floats | float = 1.0) -> Floats:
        """Return the deviance residuals, divided by √dispersion."""
        return np.copysign(np.sqrt(self.row_deviances / dispersion), self.pearson)

    def compute_skewness(self, dispersion: float) -> Floats:
        """Return each response's skewness, σV′/√(aV)."""
        slope, _ = self.family.variance_derivatives(self.mu)
        return np.sqrt(dispersion) * slope / (self.weights * self.scale)

    def compute_deviance(self) -> Floats:
        return self.family.unit_deviance(self.y, self.mu) @ self.weights

    def estimate_dispersion(self, method: str | float, rank: int) -> Floats:
        """Return each fit's dispersion by `method`: 'pearson', 'deviance', 'ml' or a number.

        A family's `fixed_dispersion` replaces any estimate.
        """
        residual_df = len(self.weights) - rank
        if isinstance(method, str):
            method = self.family.fixed_dispersion or method
        match method:
            case "pearson":
                return sum_row_products(self.pearson, self.pearson) / residual_df
            case "deviance":
                return self.compute_deviance() / residual_df
            case "ml":
                return self.family.ml_dispersion(self.y, self.weights, self.compute_deviance())
            case _:
                return np.full(self.y.shape[:-1], float(method))
