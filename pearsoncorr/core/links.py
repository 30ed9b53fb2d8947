"""Link functions: η = g(μ), its inverse, and the inverse's first two derivatives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats, differentiate
from pearsoncorr.errors import InputError


class Link(ABC):
    """A link function. `CustomLink` makes one from plain functions.

    The derivatives receive both η and μ = inverse(η), so that they can use the cheaper one.
    """

    name: str

    @abstractmethod
    def link(self, mu: Floats) -> Floats:
        """Return η = g(μ)."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """Return μ = g⁻¹(η); NaN where η is outside the link's range."""

    @abstractmethod
    def slope(self, eta: Floats, mu: Floats) -> Floats:
        """Return μ′ = dμ/dη."""

    @abstractmethod
    def curvature(self, eta: Floats, mu: Floats) -> Floats:
        """Return μ″/μ′, a ratio that does not overflow in any units of the response."""

    def _compute_complement(self, eta: Floats, mu: Floats) -> Floats:
        """Return 1 − μ. Probability links compute it from η, to avoid cancellation near μ = 1."""
        return 1 - mu


@dataclass(frozen=True)
class Log(Link):
    name = "log"

    def link(self, mu: Floats) -> Floats:
        return np.log(mu)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return mu

    def curvature(self, eta: Floats, mu: Floats) -> Floats:
        return np.ones_like(eta)

    def _compute_complement(self, eta: Floats, mu: Floats) -> Floats:
        return -np.expm1(eta)


@dataclass(frozen=True)
class Identity(Link):
    name = "identity"

    def link(self, mu: Floats) -> Floats:
        return mu

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return np.ones_like(eta)

    def curvature(self, eta: Floats, mu: Floats) -> Floats:
        return np.zeros_like(eta)


@dataclass(frozen=True)
class Power(Link):
    """η = μ^exponent. `power_link` also covers the exponents 0 and 1."""

    exponent: float

    def __post_init__(self) -> None:
        names = {-1.0: "inverse", -2.0: "1/mu^2", 0.5: "sqrt"}
        object.__setattr__(self, "name", names.get(self.exponent, f"mu^{self.exponent!r}"))

    def link(self, mu: Floats) -> Floats:
        return mu**self.exponent

    def inverse(self, eta: Floats) -> Floats:
        if self.exponent == -1:
            return 1 / eta
        # NumPy takes squares and square roots eight times as fast as other powers.
        raised = np.where(eta > 0, eta, np.nan) ** (1 / abs(self.exponent))
        return raised if self.exponent > 0 else 1 / raised

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return mu / (self.exponent * eta)

    def curvature(self, eta: Floats, mu: Floats) -> Floats:
        return (1 / self.exponent - 1) / eta


class ClippedLink(Link):
    """A probability link that, as in R, clips μ away from 0 and 1, where V(μ) vanishes."""

    def _clip_eta(self, eta: Floats) -> Floats:
        """Clip η so that μ is at least one machine epsilon from 0 and from 1."""
        epsilon = np.finfo(float).eps
        return np.clip(eta, *self.link(np.array([epsilon, 1 - epsilon])))


@dataclass(frozen=True)
class Logit(ClippedLink):
    name = "logit"

    def link(self, mu: Floats) -> Floats:
        return scipy.special.logit(mu)

    def inverse(self, eta: Floats) -> Floats:
        return 1 / (1 + np.exp(-self._clip_eta(eta)))  # Faster than SciPy's expit.

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def curvature(self, eta: Floats, mu: Floats) -> Floats:
        return 1 - 2 * mu

    def _compute_complement(self, eta: Floats, mu: Floats) -> Floats:
        return mu / np.exp(self._clip_eta(eta))


@dataclass(frozen=True)
class Probit(ClippedLink):
    name = "probit"

    def link(self, mu: Floats) -> Floats:
        return scipy.special.ndtri(mu)

    def inverse(self, eta: Floats) -> Floats:
        return scipy.special.ndtr(self._clip_eta(eta))

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return np.exp(-(self._clip_eta(eta) ** 2) / 2) / math.sqrt(2 * math.pi)

    def curvature(self, eta: Floats, mu: Floats) -> Floats:
        return -self._clip_eta(eta)

    def _compute_complement(self, eta: Floats, mu: Floats) -> Floats:
        return scipy.special.ndtr(-self._clip_eta(eta))


@dataclass(frozen=True)
class Cauchit(Link):
    name = "cauchit"

    def link(self, mu: Floats) -> Floats:
        # π/2 is rounded, so its tangent alone would be finite.
        is_end = (mu == 0) | (mu == 1)
        return np.where(is_end, np.copysign(np.inf, mu - 0.5), np.tan(np.pi * (mu - 0.5)))

    def inverse(self, eta: Floats) -> Floats:
        return np.arctan2(1, -eta) / np.pi

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return 1 / (np.pi * (1 + eta**2))

    def curvature(self, eta: Floats, mu: Floats) -> Floats:
        return -2 * eta / (1 + eta**2)

    def _compute_complement(self, eta: Floats, mu: Floats) -> Floats:
        return self.inverse(-eta)


@dataclass(frozen=True)
class CLogLog(ClippedLink):
    name = "cloglog"

    def link(self, mu: Floats) -> Floats:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(self._clip_eta(eta)))

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        eta = self._clip_eta(eta)
        return np.exp(eta - np.exp(eta))

    def curvature(self, eta: Floats, mu: Floats) -> Floats:
        return -np.expm1(self._clip_eta(eta))

    def _compute_complement(self, eta: Floats, mu: Floats) -> Floats:
        return np.exp(-np.exp(self._clip_eta(eta)))


@dataclass(frozen=True)
class CustomLink(Link):
    """A link made of elementwise functions, named as in R's ``link-glm`` objects.

    Parameters
    ----------
    name : str
    linkfun, linkinv : callable
        η as a function of μ, and μ as a function of η.
    mu_eta : callable
        dμ/dη as a function of η.
    mu_eta2 : callable, optional
        d²μ/dη² as a function of η. By default it is computed numerically.

    Notes
    -----
    The derivatives are checked against `linkinv`, and an inconsistent one raises an error.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import pearsoncorr as pc
    >>> data = pd.DataFrame({"x": [1, 2, 3, 4, 5], "y": [1.2, 1.3, 2.6, 2.4, 4.1]})
    >>> asinh = pc.CustomLink("asinh", linkfun=np.arcsinh, linkinv=np.sinh, mu_eta=np.cosh)
    >>> pc.fit("y ~ x", data, link=asinh).coefficients.round(2).tolist()
    [0.65, 0.29]
    """

    name: str
    _: KW_ONLY
    linkfun: Callable[[Floats], Floats]
    linkinv: Callable[[Floats], Floats]
    mu_eta: Callable[[Floats], Floats]
    mu_eta2: Callable[[Floats], Floats] | None = None

    def link(self, mu: Floats) -> Floats:
        return self.linkfun(mu)

    def inverse(self, eta: Floats) -> Floats:
        return self.linkinv(eta)

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return self.mu_eta(eta) + np.zeros_like(eta)

    def curvature(self, eta: Floats, mu: Floats) -> Floats:
        second = self.mu_eta2(eta) if self.mu_eta2 else _differentiate_adaptively(self.mu_eta, eta)
        return second / self.slope(eta, mu)

    def check(self, eta: Floats) -> None:
        """Raise `InputError` if `mu_eta` or `mu_eta2` disagrees with `linkinv` at `eta`."""
        slope = self.slope(eta, self.inverse(eta))
        derivatives = [("mu_eta", slope, "linkinv", 0.0)]
        if self.mu_eta2:
            noise = np.abs(slope).max() / (np.abs(eta).max() or 1.0)
            derivatives.append(("mu_eta2", self.mu_eta2(eta), "mu_eta", noise))
        for name, supplied, antiderivative, floor in derivatives:
            numerical = _differentiate_adaptively(getattr(self, antiderivative), eta)
            error = np.abs(supplied - numerical).max()
            if not error <= 1e-6 * max(np.abs(supplied).max(), floor):
                raise InputError(
                    f"In the link {self.name!r}, {name} is not the derivative of {antiderivative}: "
                    f"it is off by up to {error:.3g}. Correct {name}."
                )


def power_link(exponent: float) -> Link:
    """Return the link η = μ^exponent.

    Parameters
    ----------
    exponent : float
        0 gives the log link.

    Returns
    -------
    Link

    Notes
    -----
    Wherever a link is named, text such as ``"power(1/3)"`` does the same. A negative exponent is
    kept, though R's ``power`` would turn it into the log link.

    Examples
    --------
    >>> import pearsoncorr as pc
    >>> [pc.power_link(exponent).name for exponent in (-1, 0, 0.25)]
    ['inverse', 'log', 'mu^0.25']
    """
    if not math.isfinite(exponent):
        raise InputError(f"The exponent of a power link must be finite; got {exponent}.")
    if exponent in (0, 1):
        return Identity() if exponent else Log()
    return Power(float(exponent))


NAMED_LINKS: dict[str, Link] = {
    link.name: link
    for link in (*map(power_link, (1, 0, -1, -2, 0.5)), Logit(), Probit(), Cauchit(), CLogLog())
}


def is_built_in(link: Link) -> bool:
    """Return whether the link's name alone defines it, so that it can be stored or sent to R."""
    return type(link) is Power or link in NAMED_LINKS.values()


def _differentiate_adaptively(f: Callable[[Floats], Floats], eta: Floats) -> Floats:
    """Return f′(η) by central differences, at the step size where the estimate is most stable."""
    largest = np.nanmax(np.abs(eta), initial=0.0) or 1.0
    best, min_change = np.full_like(eta, np.nan), np.full_like(eta, np.inf)
    previous = best
    with np.errstate(all="ignore"):
        for step in largest / 4.0 ** np.arange(3, 11):
            estimate = differentiate(f, eta, step)
            change = np.abs(estimate - previous)
            is_more_stable = change < min_change
            best = np.where(is_more_stable, estimate, best)
            min_change = np.where(is_more_stable, change, min_change)
            previous = estimate
    return best
