"""Tests of the response's distribution: `shape`, `dispersion`, `zeros` and `spread`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.arrays import Floats, Integers, sum_row_products
from pearsoncorr.core.fitted import Fitted
from pearsoncorr.diagnostics.effects import Effect
from pearsoncorr.diagnostics.predictors import Predictor
from pearsoncorr.diagnostics.pvalues import correct_skewness
from pearsoncorr.diagnostics.residuals import Residuals, compute_unexplained_fraction
from pearsoncorr.diagnostics.statistics.base import Statistic
from pearsoncorr.residuals.simulation import Design

_MIN_EXPECTED_ZEROS = 0.05


class Shape(Statistic):
    """Jarque and Bera's statistic, from the skewness and kurtosis of the normalised residuals."""

    name = "shape"
    subject = "skewness and kurtosis"
    citation = "the Jarque–Bera test of skewness and kurtosis (Jarque and Bera 1987)"

    def describe_violation(self, value: float, term: str, residuals: Residuals) -> str:
        (z,) = residuals.standardised
        skewness, kurtosis = (z**3).mean(), (z**4).mean() - 3
        description = f"have {'heavier' if kurtosis > 0 else 'lighter'} tails"
        if skewness**2 / 6 > kurtosis**2 / 24:
            description = f"are more skewed to the {'right' if skewness > 0 else 'left'}"
        return f"The residuals {description} than the family allows"

    def compute(self, residuals: Residuals) -> Floats:
        n, squares = len(residuals.free_rows), residuals.standardised**2
        cubes, variance = residuals.third_hermite
        kurtosis = sum_row_products(squares, squares) / n
        return (n * (cubes.mean(axis=1) ** 2 / variance + (kurtosis - 3) ** 2 / 24))[:, None]

    def compute_asymptotic_pvalue(self, value: float) -> float:
        return float(scipy.special.chdtrc(2, value))


class Variance(Statistic):
    """The score for the power p in V(μ) = μᵖ, by Edgeworth's expansion in the normal score z.

    Raising p widens the rows of large mean, and skews every row: the score is the sum of
    (z² − 1) log(μ)/2 + (z³ − 3z) cv/6, where cv is the row's coefficient of variation.
    """

    name = "dispersion"
    subject = "variance function"
    citation = "a score test for the power of the Tweedie variance function (Jørgensen 1987)"
    signed = True

    def __init__(self, design: Design, free_rows: Integers) -> None:
        mu, sd = (
            design.truth.mu[free_rows],
            np.sqrt(design.dispersion) * design.truth.scale[free_rows],
        )
        if mu.min() > 0:
            # The expansion fails for a large cv, which must then not outweigh the trend.
            trend, self._skew = np.log(mu), sd / np.hypot(mu, sd)
        else:
            trend, self._skew = mu / np.abs(mu).max() if mu.any() else mu, np.zeros_like(mu)
        self._trend = trend - trend.mean()
        self._has_trend = np.ptp(trend) > 1e-10
        self.count = int(self._has_trend or self._skew.any())

    def describe_violation(self, value: float, term: str, residuals: Residuals) -> str:
        if not self._has_trend:
            comparison = "more" if value > 0 else "less"
            return f"The response is {comparison} skewed than the family allows"
        rate = "faster" if value > 0 else "more slowly"
        return f"The variance grows {rate} with the mean than the family allows"

    def compute(self, residuals: Residuals) -> Floats:
        squares, square_variance = residuals.compute_relative_deviations(residuals.normalised**2, 2)
        cubes, cube_variance = residuals.third_hermite
        score = squares @ self._trend / 2 + cubes @ self._skew / 6
        return (score / np.sqrt(self._compute_information(square_variance, cube_variance)))[:, None]

    def _compute_information(
        self, square_variance: Floats | float, cube_variance: Floats | float
    ) -> Floats:
        """Return the variance of the score, given the variances of z² and of z³ − 3z."""
        trend, skew = self._trend, self._skew
        return square_variance * (trend @ trend) / 4 + cube_variance * (skew @ skew) / 36


class SaddlepointVariance(Variance):
    """The same score from the saddlepoint density: −½ Σ log y − (n/2) ∂log D/∂p, for deviance D.

    It has more power in small samples. But it needs positive responses, and its bias grows with
    n, so only refits can calibrate it.
    """

    def __init__(self, design: Design, free_rows: Integers, power: float) -> None:
        super().__init__(design, free_rows)
        self._power = power
        self._is_free = np.bincount(free_rows, minlength=len(design.eta)).astype(float)

    def compute(self, residuals: Residuals) -> Floats:
        fit, is_free = residuals.fit, self._is_free
        log_y = np.log(fit.y)
        slopes = _differentiate_deviance(fit, self._power, log_y)
        relative_slope = (slopes @ is_free) / (fit.row_deviances @ is_free)
        score = -(log_y @ is_free + is_free.sum() * relative_slope) / 2
        return (score / np.sqrt(self._compute_information(2, 6)))[:, None]


def _differentiate_deviance(fit: Fitted, p: float, log_y: Floats) -> Floats:
    """Return ∂d/∂p for each row's deviance, d = 2c(r − 1 − E)/(p − 1).

    Here c = aμ^(2−p), r = y/μ, and E = (r^(2−p) − 1)/(2 − p), which is log r at p = 2.
    """
    d, c, r = fit.row_deviances, (fit.mu / fit.scale) ** 2, fit.y / fit.mu
    E = r - 1 - (p - 1) / 2 * d / c
    log_r = E if p == 2 else np.log(r)
    minus_dE_dp = E**2 / 2 if p == 2 else E * log_r + (log_r - E) / (2 - p)
    return (2 * c * minus_dE_dp - d) / (p - 1) - d * (log_y - log_r)


def make_variance_statistic(design: Design, free_rows: Integers, is_simulated: bool) -> Variance:
    power = design.family.variance_power or 0
    if is_simulated and power >= 2:
        return SaddlepointVariance(design, free_rows, power)
    return Variance(design, free_rows)


class Overdispersion(Statistic):
    """Farrington's modified Pearson statistic, Σ w{R² − (1 − h) − qR}, standardised.

    q is the row's skewness. The weight w = v/(1 + v), where v is the variance of the count,
    prevents rows with means near zero from dominating the sum.
    """

    name = "dispersion"
    subject = "over- or underdispersion"
    citation = "a weighted form of Farrington's test of overdispersion (Farrington 1996)"
    signed = True

    def __init__(self, design: Design) -> None:
        self.count, self._rank = int(not design.is_binary), design.X.shape[1]

    def describe_violation(self, value: float, term: str, residuals: Residuals) -> str:
        (pearson,), rank = residuals.fit.pearson, self._rank
        factor = pearson @ pearson / (len(pearson) - rank)
        violation = "Overdispersion" if value > 0 else "Underdispersion"
        # For sparse counts, the unmodified Pearson statistic can be on the other side of 1.
        is_consistent = (factor > 1) == (value > 0)
        return (
            f"{violation}, by an estimated factor of {factor:.2f}" if is_consistent else violation
        )

    def compute(self, residuals: Residuals) -> Floats:
        fit = residuals.fit
        sd = fit.weights * fit.scale
        first, second = fit.family.variance_derivatives(fit.mu)
        variances = 2 + second / fit.weights  # Of each term, and zero for a single trial.
        w = sd**2 / (1 + sd**2) * (variances > 0)
        terms = w * (fit.pearson * (fit.pearson - first / sd) - 1 + residuals.leverage)
        variance = (w * w * variances * (1 - residuals.leverage)).sum(axis=1)
        return _standardise_sum(terms, variance, 2 + 2 * w.mean(axis=1), residuals)


class Zeros(Statistic):
    """The number of zeros less its expectation, standardised as in van den Broek's score test."""

    name = "zeros"
    subject = "zero inflation or deflation"
    citation = "a score test of zero inflation (van den Broek 1995)"
    signed = True

    def __init__(self, design: Design, y: Floats) -> None:
        self._basis = design.basis
        expected = design.family.zero_probability(design.truth.mu, 1 / design.weights).sum()
        is_possible = expected > _MIN_EXPECTED_ZEROS
        self.count = int((is_possible or not y.all()) and not design.is_binary)

    def describe_violation(self, value: float, term: str, residuals: Residuals) -> str:
        return f"Zero {'inflation: more' if value > 0 else 'deflation: fewer'} zeros than expected"

    def compute(self, residuals: Residuals) -> Floats:
        fit = residuals.fit
        zero = fit.family.zero_probability(fit.mu, 1 / fit.weights)
        # The count's covariance with the coefficients' score, which estimation removes.
        cross = self._basis.project(fit.root_weights * zero * fit.mu / fit.scale)
        solved = residuals.gram.multiply_by_inverse(cross[:, None])[:, 0]
        explained = sum_row_products(cross, solved)
        variance = sum_row_products(zero, 1 - zero) - explained
        return _standardise_sum((fit.y == 0) - zero, variance, np.ones(()), residuals)


def _standardise_sum(
    terms: Floats, variance: Floats, cumulant_ratio: Floats, residuals: Residuals
) -> Floats:
    """Return the normal score of Σ terms, whose third cumulant is cumulant_ratio * variance."""
    total = terms.sum(axis=1)
    if residuals.fitted_directions is not None and residuals.fit.family.shape_parameters:
        variance = variance * _compute_variance_fraction_given_theta(
            terms[0, residuals.free_rows], residuals
        )
    sd = np.sqrt(np.maximum(variance, 1e-12))
    return correct_skewness(total / sd, cumulant_ratio / sd)[:, None]


def _compute_variance_fraction_given_theta(terms: Floats, residuals: Residuals) -> float:
    """Return the fraction of the variance of Σ terms that remains after estimating θ."""
    assert residuals.fitted_directions is not None
    mean_direction, theta_direction = residuals.fitted_directions.T
    if abs(theta_direction.sum()) > 0.1:  # θ̂ is infinite, so its score is not held at zero.
        return 1.0
    total = terms @ terms - (terms @ mean_direction) ** 2
    return float(compute_unexplained_fraction((terms @ theta_direction) ** 2, total))


class Heteroscedasticity(Statistic):
    """Glejser's test: the score statistic for regressing |z| on each variable.

    In small samples that has more power than z², whose null distribution has a long tail.
    """

    name = "spread"
    subject = "heteroscedasticity"
    citation = "Glejser's test of heteroscedasticity (Glejser 1969)"

    def __init__(self, predictors: Sequence[Predictor], free_rows: Integers) -> None:
        self.predictors = [
            predictor for predictor in predictors if _has_variation(predictor.values[free_rows])
        ]
        self._bases = [
            _build_orthonormal_basis(get_regressor(predictor).values[free_rows])
            for predictor in self.predictors
        ]
        self.count = len(self.predictors)

    def get_term(self, values: Floats) -> str:
        return self.predictors[values.argmax()].name

    def describe_violation(self, value: float, term: str, residuals: Residuals) -> str:
        return f"Heteroscedasticity: the dispersion depends on {term}"

    def compute(self, residuals: Residuals) -> Floats:
        magnitudes, variance = residuals.compute_relative_deviations(
            np.abs(residuals.normalised), np.pi / 2 - 1
        )
        magnitudes /= np.sqrt(variance)[:, None]
        return np.column_stack([_to_one_df_chi_square(magnitudes @ basis) for basis in self._bases])


def get_regressor(predictor: Predictor) -> Predictor:
    """Return the predictor on the scale that the model uses, such as log(x)."""
    return (predictor.argument if isinstance(predictor, Effect) else None) or predictor


def _has_variation(values: "Floats | pd.Categorical[Any]") -> bool:
    return bool(np.any(values != values[0]))


def _build_orthonormal_basis(values: "Floats | pd.Categorical[Any]") -> Floats:
    """Return orthonormal columns for a centred numeric variable, or for the levels of a factor."""
    if isinstance(values, pd.Categorical):
        _, codes, counts = np.unique(values.codes, return_inverse=True, return_counts=True)
        return scipy.sparse.csr_array((counts[codes] ** -0.5, (np.arange(len(codes)), codes)))
    centred = values - values.mean()
    return (centred / np.linalg.norm(centred))[:, None]


def _to_one_df_chi_square(coordinates: Floats) -> Floats:
    """Convert each row's sum of squares to the χ² on 1 df with the same p-value."""
    total, df = (coordinates**2).sum(axis=1), coordinates.shape[1] - 1
    if df <= 1:
        return total
    pvalue = scipy.special.chdtrc(df, total)
    return np.where(pvalue > 1e-300, scipy.special.ndtri(pvalue / 2) ** 2, total)
