"""The power p in V(μ) = μᵖ, by profile likelihood over the Tweedie families."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.tweedie import tweedie
from pearsoncorr.core.fitting import Solution, refit, replace_solution
from pearsoncorr.diagnostics.responses import compute_log_likelihood

MAX_VARIANCE_POWER = 6.0
_POWER_GRID_WITH_ZEROS = (1.05, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8, 1.9, 1.95, 1.99)
_POWER_GRID_POSITIVE = (1.1, 1.4, 1.7, 2.0, 2.3, 2.6, 3.0, 3.5, 4.0, 5.0, MAX_VARIANCE_POWER)
_LOG_LIKELIHOOD_DROP = 1.920729410347062  # Half the 95% point of χ² on one degree of freedom.


@dataclass(frozen=True)
class VariancePower:
    """The maximum-likelihood variance power, and its 95% profile-likelihood interval.

    0 is the gaussian family, 2 the Gamma and 3 the inverse Gaussian. No family lies between 0 and
    1. The search covers 1.1 to 6 and 0, or 1.05 to 1.99 if the response has zeros, and an interval
    stops at those ends. All three are NaN if the response has negative values, and for counts and
    proportions.
    """

    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    _eta: Floats | None = field(default=None, repr=False, compare=False)


def estimate_variance_power(model: Solution) -> VariancePower:
    if model.y.min() < 0 or model.family.is_for_counts:
        return VariancePower()
    profile, grid = (
        _ProfileLikelihood(model),
        _POWER_GRID_POSITIVE if model.y.all() else _POWER_GRID_WITH_ZEROS,
    )
    profile.scan(grid, model.family.variance_power or 2)
    for _ in range(2):
        for power in profile.find_estimate_and_interval():
            profile.evaluate(round(power, 2))
    points = profile.find_estimate_and_interval()
    max_log_likelihood = max(profile.log_likelihoods.values())
    gaussian = profile.evaluate(0) if model.y.all() else -np.inf
    if gaussian > max_log_likelihood:
        upper = (
            profile.find_interval(gaussian - _LOG_LIKELIHOOD_DROP)[1]
            if max_log_likelihood > gaussian - _LOG_LIKELIHOOD_DROP
            else 0.0
        )
        return VariancePower(0.0, 0.0, upper, profile.etas[0])
    if not points:
        return VariancePower()
    estimate, lower, upper = points
    lower = 0.0 if gaussian >= max_log_likelihood - _LOG_LIKELIHOOD_DROP else lower
    return VariancePower(estimate, lower, upper, profile.get_nearest_eta(estimate))


class _ProfileLikelihood:
    """The log-likelihood at the powers evaluated so far, interpolated by a cubic spline."""

    def __init__(self, model: Solution) -> None:
        self._model = model
        self.log_likelihoods: dict[float, float] = {}
        self.etas: dict[float, Floats] = {}

    def evaluate(self, power: float) -> float:
        if power not in self.log_likelihoods:
            model, family, eta = self._model, tweedie(power), self.get_nearest_eta(power)
            if model.link.inverse(eta).min() <= family.lower_bound:
                with np.errstate(all="ignore"):
                    eta = model.link.link(np.full(model.n, model.y.mean()))
            fit = refit(replace_solution(model, family=family, eta=eta))
            self.log_likelihoods[power] = compute_log_likelihood(fit)
            if fit is not None:
                self.etas[power] = fit.eta
        return self.log_likelihoods[power]

    def get_nearest_eta(self, power: float) -> Floats:
        if not self.etas:
            return self._model.eta
        return self.etas[min(self.etas, key=lambda known: abs(known - power))]

    def scan(self, grid: tuple[float, ...], start: float) -> None:
        """Evaluate the grid outwards from `start`, as far as the ends of the interval."""
        middle = int(np.abs(np.subtract(grid, start)).argmin())
        self.evaluate(grid[middle])
        for side in (grid[middle + 1 :], grid[:middle][::-1]):
            for power in side:
                if self.evaluate(power) < max(self.log_likelihoods.values()) - _LOG_LIKELIHOOD_DROP:
                    break

    def find_estimate_and_interval(self) -> tuple[float, ...]:
        """Return (estimate, lower, upper) from the spline; empty if every refit failed."""
        powers, log_likelihoods = self._interpolate()
        if not len(powers):
            return ()
        return float(powers[log_likelihoods.argmax()]), *self.find_interval(
            log_likelihoods.max() - _LOG_LIKELIHOOD_DROP
        )

    def find_interval(self, threshold: float) -> tuple[float, float]:
        """Return the smallest and largest powers with log-likelihood >= `threshold`."""
        powers, log_likelihoods = self._interpolate()
        inside = powers[log_likelihoods >= threshold]
        return float(inside.min()), float(inside.max())

    def _interpolate(self) -> tuple[Floats, Floats]:
        fitted = self.log_likelihoods.items()
        known = sorted((power, value) for power, value in fitted if power and value > -np.inf)
        powers, log_likelihoods = np.array(known).reshape(-1, 2).T
        if len(known) < 2:
            return powers, log_likelihoods
        fine = np.arange(round(powers[0] * 1e4), round(powers[-1] * 1e4) + 1) / 1e4
        return fine, scipy.interpolate.CubicSpline(powers, log_likelihoods)(fine)
