"""Pivotal quantities for new responses, which give their residuals and prediction intervals.

There is one `Pivot` class for each type of response. The method is original to this package, and is
validated by simulation, not proved. docs/method/formulas.md derives it.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pearsoncorr.core.arrays import Booleans, Floats, Integers
from pearsoncorr.core.deletion import MatchedDispersion, estimate_matched_dispersion
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import DiscreteFamily
from pearsoncorr.core.fitted import Fitted, LikelihoodDerivatives
from pearsoncorr.core.fitting import Solution
from pearsoncorr.core.links import Link
from pearsoncorr.core.numerics import find_first_integer, find_first_root
from pearsoncorr.core.special import ScoreRange, convert_t_to_normal, make_continuous_range
from pearsoncorr.errors import UnsupportedModelError

_MAX_RESPONSE_RATIO = 1e10
"""Beyond this multiple of the mean or standard deviation, rounding error dominates the residual."""
_PILOT_ROWS, _MIN_ROWS_FOR_PILOT, _MAX_PILOT_LEVERAGE = 128, 4096, 0.05
_MAX_CHORD_STEPS, _CHORD_TOLERANCE = 4, 1e-6
"""The error that remains is the last step times the relative error of the predicted slope."""


@dataclass(frozen=True, eq=False)
class Pivot:
    """The pivot for a continuous response. Rows may come from different fits with the same `df`."""

    family: Family
    link: Link
    df: float
    eta: Floats
    weights: Floats
    eta_variance: Floats
    """Var(η̂)/σ²."""
    bias: Floats
    """B(η̂)/σ²."""
    dispersion: Floats
    deviance: Floats
    expected_deviance: Floats
    elasticity: Floats
    """The last four fields are the fit's `MatchedDispersion`, with the new row's e."""

    attains_level: ClassVar[bool] = True
    """Whether intervals have nominal coverage. A point mass makes them conservative."""

    @staticmethod
    def estimate_dispersion(fit: Solution, deviance: float, pearson: float) -> tuple[float, float]:
        """Return the σ² at which D equals its expectation, and the elasticity d log D / d log σ².

        `deviance` and `pearson` are the fit's D and its Pearson dispersion.
        """
        mu = fit.state.mu
        matched = estimate_matched_dispersion(
            fit.family, np.array(deviance), mu, fit.weights, fit.rank
        )
        return matched.dispersion.item(), matched.elasticity.item()

    def __getitem__(self, rows: Integers) -> Self:
        """Select rows, of the cached arrays too."""
        selected = copy(self)
        vars(selected).update(
            (name, values[rows])
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray)
        )
        return selected

    @cached_property
    def mu(self) -> Floats:
        return self.link.inverse(self.eta)

    def compute_residual(self, y: Floats) -> Floats:
        """Return each new response's studentized residual, which is nearly standard normal."""
        eta, increase = self.compute_deviance_increase(y)
        matched = MatchedDispersion(
            self.dispersion, self.deviance, self.expected_deviance, self.elasticity
        )
        dispersion = matched.update(self.deviance + increase, self.expected_deviance)
        side = np.sign(y - self.mu)
        t = side * np.sqrt(increase / self.dispersion)
        adjustment = self._compute_skewness_and_bias(y, side, eta, dispersion)
        return convert_t_to_normal(t, self.df) + adjustment

    def studentize(self, y: Floats) -> Floats:
        """Return `compute_residual`, or ±∞ for a response outside the support."""
        mu, inside = self.mu, self.family.contains(y)
        residual = self.compute_residual(np.where(inside, y, mu))
        return np.where(inside, residual, residual + np.inf * np.sign(y - mu))

    def score_range(self, y: Floats) -> ScoreRange:
        """Return the residuals just below each response and at it."""
        return make_continuous_range(self.compute_residual(y), self.family.is_on_edge(y))

    def compute_prediction_interval(self, low: float, high: float) -> tuple[Floats, Floats]:
        """Return the responses nearest the mean whose residuals are `low` and `high`.

        Where there is none, the endpoint is the boundary of the support.
        """
        bounds = np.full((2, len(self.eta)), np.nan)
        variance = self._compute_predictive_sd() ** 2
        rows = np.flatnonzero(self._compute_mean_variance() < _MAX_PILOT_LEVERAGE * variance)
        if len(rows) >= _MIN_ROWS_FOR_PILOT:
            bounds[:, rows] = self[rows]._invert_from_pilot([low, high])
        if len(rows := np.flatnonzero(np.isnan(bounds).any(axis=0))):
            pivot = self[rows]
            at_mean = pivot.compute_residual(pivot.mu)
            for target, bound in zip((low, high), bounds, strict=True):
                if len(pending := np.flatnonzero(np.isnan(bound[rows]))):
                    bound[rows[pending]] = pivot[pending]._invert(target, at_mean[pending])
        return bounds[0], bounds[1]

    def _compute_skewness_and_bias(
        self, y: Floats, side: Floats, eta: Floats, dispersion: Floats
    ) -> Floats:
        """Return the adjustment to the normal score for the skewness of y and the bias of η̂."""
        fit = Fitted.from_eta(self.family, self.link, y, eta, self.weights)
        quantile = self.family.normal_score(y, fit.mu, dispersion / self.weights)
        skewness = quantile - side * np.sqrt(fit.row_deviances / dispersion)
        complement = 1 / (1 + fit.root_weights**2 * self.eta_variance)
        bias = (1 - complement) * fit.link_curvature / 2 + fit.root_weights * self.bias
        return np.sqrt(complement) * (complement * skewness + np.sqrt(dispersion) * bias)

    def _invert(self, target: float, at_mean: Floats) -> Floats:
        """Return the response nearest the mean with residual `target`, or the boundary."""
        side, distance = np.sign(target - at_mean), np.abs(target - at_mean)
        guess, end = distance, np.full_like(distance, _MAX_RESPONSE_RATIO)
        if self.family.positive:
            guess = np.minimum(distance, 1 / self._unit)
            end = np.log(_MAX_RESPONSE_RATIO) / self._unit

        def compute_gap(x: Floats, rows: Integers) -> Floats:
            pivot = self[rows]
            residual = pivot.compute_residual(pivot._to_response(side[rows] * x))
            return np.where(np.isnan(residual), -np.inf, side[rows] * (residual - target))

        # Where there is no root, no search starts from 0.
        guess = np.where(self._is_quantile_zero(target), 0, guess)
        x = find_first_root(compute_gap, -distance, guess, end)
        reaches_end = (x == end) | ((guess == 0) & (side < 0))
        return self._to_response(side * np.where(reaches_end, np.inf, x))

    def _invert_from_pilot(self, targets: Sequence[float]) -> Floats:
        """As `_invert` for each target, in a third of the time; NaN for a row where this fails.

        At low leverage a root is a smooth function of a few terms, so a regression on a pilot
        sample predicts it and its slope. One chord step then usually confirms it. No row may skip
        that step: a rare level can be predicted badly while every sampled row is exact.
        """
        state = Fitted.from_eta(self.family, self.link, self.mu, self.eta, self.weights)
        spread = np.arctan(np.sqrt(self.dispersion) * state.scale / np.abs(self.mu))
        leverage, bias = state.root_weights**2 * self.eta_variance, state.root_weights * self.bias
        features = _build_pilot_features(spread, leverage, bias)
        extremes = [f(x) for x in (spread, leverage, bias) for f in (np.argmin, np.argmax)]
        sample = np.r_[extremes, np.linspace(0, len(spread) - 1, _PILOT_ROWS, dtype=int)]
        pilot, bounds = self[sample], np.full((len(targets), len(spread)), np.nan)
        at_mean = pilot.compute_residual(pilot.mu)
        for target, bound in zip(targets, bounds, strict=True):
            roots = pilot._from_response(pilot._invert(target, at_mean))
            slopes = (pilot.compute_residual(pilot._to_response(roots + 1e-4)) - target) / 1e-4
            is_finite = np.isfinite(roots) & (slopes > 0)
            values = np.column_stack([roots, slopes])[is_finite]
            start, slope = np.linalg.lstsq(features.T[sample[is_finite]], values)[0].T @ features
            bound[is_zero := self._is_quantile_zero(target)] = 0
            rows = np.flatnonzero(~is_zero & (slope > 0))
            x = start[rows]
            for _ in range(_MAX_CHORD_STEPS):
                pivot = self if len(rows) == len(bound) else self[rows]
                gap = pivot.compute_residual(pivot._to_response(x)) - target
                x -= (step := gap / slope[rows])
                is_done = np.maximum(np.abs(gap), np.abs(step)) < _CHORD_TOLERANCE
                bound[rows[is_done]] = pivot._to_response(x)[is_done]
                # A root far from its predicted value may not be the first.
                is_active = ~is_done & (np.abs(x - start[rows]) < 0.1)
                if not len(rows := rows[is_active]):
                    break
                x = x[is_active]
        return bounds

    @cached_property
    def _unit(self) -> Floats:
        """The predictive standard deviation; for a positive response, relative to the mean."""
        sd = self._compute_predictive_sd()
        return sd / self.mu if self.family.positive else sd

    def _to_response(self, x: Floats) -> Floats:
        """Return the response x `_unit`s from the mean, on the log scale if it is positive."""
        move = self._unit * x
        return self.mu * np.exp(move) if self.family.positive else self.mu + move

    def _from_response(self, y: Floats) -> Floats:
        return (np.log(y / self.mu) if self.family.positive else y - self.mu) / self._unit

    def _is_quantile_zero(self, target: float) -> Booleans:
        """Return whether the point mass at zero contains the entire tail below `target`."""
        return np.zeros(len(self.eta), dtype=bool)

    def _compute_predictive_sd(self) -> Floats:
        """Return the standard deviation of y − μ̂."""
        of_response = self.family.variance(self.mu) / self.weights
        return np.sqrt(self.dispersion * of_response + self._compute_mean_variance())

    def _compute_mean_variance(self) -> Floats:
        """Return the variance of μ̂."""
        slope = self.link.slope(self.eta, self.mu)
        return self.dispersion * self.eta_variance * slope**2

    def compute_deviance_increase(self, y: Floats) -> tuple[Floats, Floats]:
        """Return a new row's η after it is added to the fit, and the deviance increase G.

        G is approximated by the minimum of (η − η̂)²/`eta_variance` + a·d(y, μ(η)). A second local
        minimum may exist near link(y); it is sought only where it could be the lower one.
        """
        saturated = self.link.link(y)
        at_fit = LikelihoodDerivatives(self.family, self.link, y, self.eta, self.mu, self.weights)
        move = saturated - self.eta
        distance = np.where(move * at_fit.score > 0, np.abs(move), np.inf)
        eta, increase = self._find_local_minimum(y, self.eta, at_fit, np.zeros_like(y), distance)
        may_have_two = ~(self.eta_variance * increase <= (distance / 4) ** 2) & (distance < np.inf)
        if len(rows := np.flatnonzero(may_have_two)):
            penalty_gradient = move[rows] / self.eta_variance[rows]
            at_y = self._differentiate_likelihood(y[rows], saturated[rows], rows)
            other, other_increase = self[rows]._find_local_minimum(
                y[rows], saturated[rows], at_y, penalty_gradient, distance[rows]
            )
            lower = np.isfinite(other_increase) & ~(other_increase > increase[rows] * (1 + 1e-12))
            eta[rows[lower]], increase[rows[lower]] = other[lower], other_increase[lower]
        return eta, increase

    def _find_local_minimum(
        self,
        y: Floats,
        start: Floats,
        derivatives: LikelihoodDerivatives,
        penalty_gradient: Floats,
        distance: Floats,
    ) -> tuple[Floats, Floats]:
        """Return η and the value at the first local minimum of G's objective from `start`."""
        descent = derivatives.score - penalty_gradient
        side, gradient = np.sign(descent), np.abs(descent)
        stride = side * self.eta_variance

        def compute_gap(x: Floats, rows: Integers) -> Floats:
            eta = start[rows] + stride[rows] * x
            score = self._differentiate_likelihood(y[rows], eta, rows).score
            return x + side[rows] * (penalty_gradient[rows] - score)

        guess = gradient / (1 + derivatives.compute_expected_information() * self.eta_variance)
        x = find_first_root(compute_gap, -gradient, guess, distance / self.eta_variance)
        eta = start + stride * x
        penalty = self.eta_variance * (penalty_gradient + side * x) ** 2
        deviance = self.family.unit_deviance(y, self.link.inverse(eta))
        return eta, penalty + np.maximum(self.weights * deviance, 0)

    def _differentiate_likelihood(
        self, y: Floats, eta: Floats, rows: Integers
    ) -> LikelihoodDerivatives:
        mu = self.link.inverse(eta)
        return LikelihoodDerivatives(self.family, self.link, y, eta, mu, self.weights[rows])


class MassAtZeroPivot(Pivot):
    """The pivot for a compound Poisson response, whose residual jumps from −∞ at zero."""

    attains_level = False

    @staticmethod
    def estimate_dispersion(fit: Solution, deviance: float, pearson: float) -> tuple[float, float]:
        """Return the ML dispersion times n/(n − p), or Pearson's if that fails.

        A new row's deviance does not change it, so the elasticity is infinite.
        """
        with suppress(UnsupportedModelError), np.errstate(all="ignore"):
            if np.isfinite(ml_dispersion := fit.state.estimate_dispersion("ml", fit.rank).item()):
                return ml_dispersion * fit.n / (fit.n - fit.rank), np.inf
        return pearson, np.inf

    def compute_residual(self, y: Floats) -> Floats:
        """Evaluate a zero response just above zero, where every link is finite."""
        min_response = self.mu / _MAX_RESPONSE_RATIO
        return super().compute_residual(np.maximum(y, min_response))

    def studentize(self, y: Floats) -> Floats:
        """Return NaN for every row, since a zero has no unique residual."""
        return np.full(len(y), np.nan)

    def _is_quantile_zero(self, target: float) -> Booleans:
        return self.compute_residual(np.zeros(len(self.eta))) >= target


class CountPivot(Pivot):
    """The pivot for a discrete response, with a continuity correction of half a count."""

    family: DiscreteFamily
    attains_level = False

    @staticmethod
    def estimate_dispersion(fit: Solution, deviance: float, pearson: float) -> tuple[float, float]:
        """Return n/(n − p) if θ is estimated, else `pearson`; and an elasticity of 1."""
        if fit.family.shape_parameters:
            return fit.n / max(fit.n - fit.rank, 1), 1.0
        return pearson, 1.0

    def compute_residual(self, y: Floats) -> Floats:
        """Return Φ⁻¹(P(K ≤ k)) at the nearest integer count k, allowing for the error in η̂."""
        return self._compute_count_score(np.round(y * self.weights))

    def score_range(self, y: Floats) -> ScoreRange:
        count = np.round(y * self.weights)
        return ScoreRange(self._compute_count_score(count - 1), self._compute_count_score(count))

    def studentize(self, y: Floats) -> Floats:
        """Return each response's mid-p normal score; NaN if its count is not an integer."""
        is_whole = self.family.is_integer_count(y, self.weights)
        return np.where(is_whole, self.score_range(y).interpolate_score(0.5), np.nan)

    def compute_prediction_interval(self, low: float, high: float) -> tuple[Floats, Floats]:
        """Return the smallest attainable responses whose residuals reach `low` and `high`."""
        return self._find_quantile(low), self._find_quantile(high)

    def _find_quantile(self, target: float) -> Floats:
        """Return the smallest attainable response whose residual reaches `target`."""

        def is_reached(count: Floats, rows: Integers) -> Booleans:
            return self[rows]._compute_count_score(count) >= target

        guess = self.mu + target * self._compute_predictive_sd()
        # A fractional number of trials has no attainable responses.
        guess[~self.family.is_integer_count(np.zeros(()), self.weights)] = np.nan
        max_count = self.family.get_max_count(self.weights)
        return find_first_integer(is_reached, guess * self.weights, max_count) / self.weights

    def _compute_count_score(self, count: Floats) -> Floats:
        """Return the approximate Φ⁻¹(P(K ≤ count)), allowing for the errors in η̂ and θ̂."""
        max_count = self.family.get_max_count(self.weights)
        y = (np.clip(count, 0, max_count - 1) + 0.5) / self.weights
        eta, increase = self.compute_deviance_increase(y)
        side = np.sign(y - self.mu)
        score = side * np.sqrt(increase)
        score += self._compute_skewness_and_bias(y, side, eta, np.ones(()))
        if self.family.shape_parameters:
            # Allow for the error in θ̂ by Student's t, as for an estimated normal variance.
            score = convert_t_to_normal(score / np.sqrt(self.dispersion), self.df)
        score = np.select([count < 0, count >= max_count], [-np.inf, np.inf], score)
        return np.where(np.isnan(eta + count), np.nan, score)


class PearsonPivot(Pivot):
    """The standardised Pearson residual. It is not normal, so its quantiles must be empirical."""

    attains_level = False

    @staticmethod
    def estimate_dispersion(fit: Solution, deviance: float, pearson: float) -> tuple[float, float]:
        """Return Pearson's dispersion, and an elasticity of 1."""
        return pearson, 1.0

    def compute_residual(self, y: Floats) -> Floats:
        """Return y − μ̂ divided by its predictive standard deviation."""
        return (y - self.mu) / self._compute_predictive_sd()

    def score_range(self, y: Floats) -> ScoreRange:
        """Return the residual as both ends of the range; ±∞ on the boundary of the support.

        That keeps an endpoint on the boundary if many responses lie there.
        """
        residual = self.compute_residual(y)
        residual = np.where(self.family.is_on_edge(y), residual * np.inf, residual)
        return ScoreRange(residual, residual)

    def compute_prediction_interval(self, low: float, high: float) -> tuple[Floats, Floats]:
        mu, sd = self.mu, self._compute_predictive_sd()
        upper_bound = self.family.upper_bound
        return np.clip(mu + low * sd, 0, upper_bound), np.clip(mu + high * sd, 0, upper_bound)


def _build_pilot_features(spread: Floats, leverage: Floats, bias: Floats) -> Floats:
    """Return a row for each product of polynomials, of high degree only in `spread`."""
    spread, h, b = (
        (2 * x - x.min() - x.max()) / max(np.ptp(x), 1e-9) for x in (spread, leverage, bias)
    )
    powers = np.polynomial.chebyshev.chebvander(spread, 10).T
    second_order = (powers[:4] * x for x in (h * h, h * b, b * b))
    return np.vstack([powers, powers[:7] * h, powers[:7] * b, *second_order, h * h * h])
