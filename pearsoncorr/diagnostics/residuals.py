"""The residuals behind the tests, the count of zeros, and the criterion for a large sample."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pearsoncorr.core.arrays import Floats, Integers, sum_row_products
from pearsoncorr.core.basis import Gram
from pearsoncorr.core.expansion import MAX_LEVERAGE, compute_leverage_complement
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.fitted import Fitted
from pearsoncorr.residuals.simulation import Refits

_MAX_ZERO_COUNT_RATIO = 1.25
_MIN_EXPECTED_ZEROS_FOR_TRUNCATION = 3
"""With this expectation, the probability of no zeros is below 5%."""
MIN_LARGE_SAMPLE_ROWS = 2000
VERY_LARGE_SAMPLE_ROWS = 20_000
_MIN_ROWS_PER_PARAMETER = 30
_MIN_EVENTS_PER_PARAMETER = 5
_MIN_UNEXPLAINED_FRACTION = 0.01


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of a stack of fits. `normalised` and `outlier_residuals` cover `free_rows`."""

    fit: Fitted
    gram: Gram
    leverage: Floats
    pearson: Floats
    """Scaled to unit variance."""
    normalised: Floats
    """Standard normal under the model."""
    outlier_residuals: Floats
    """As `normalised`, but with the value nearest zero in place of each random draw."""
    free_rows: Integers
    fitted_directions: Floats | None = None
    """Orthonormal score columns, which estimation constrains to sum to 0. None in the bootstrap."""

    @cached_property
    def standardised(self) -> Floats:
        centred = self.normalised - self.normalised.mean(axis=1, keepdims=True)
        return centred / np.sqrt(sum_row_products(centred, centred) / len(self.free_rows))[:, None]

    @cached_property
    def third_hermite(self) -> tuple[Floats, Floats | float]:
        """He₃(z) = z³ − 3z of `standardised`, and its variance after allowing for estimation."""
        z = self.standardised
        cubes = z * (z * z - 3)
        if self.fitted_directions is None:
            return cubes, 6.0
        explained = cubes @ self.fitted_directions
        squares = sum_row_products(explained, explained), sum_row_products(cubes, cubes)
        return cubes, 6 * compute_unexplained_fraction(*squares)

    def expand_to_all_rows(self, values: Floats) -> Floats:
        """Return one value per row from one per free row, with NaN at leverage 1."""
        expanded = np.full(self.pearson.shape[1], np.nan)
        expanded[self.free_rows] = values
        return expanded

    def compute_relative_deviations(
        self, magnitudes: Floats, variance: float
    ) -> tuple[Floats, Floats]:
        """Return magnitudes / mean(magnitudes) − 1, and its variance.

        `variance` applies if the means are known. Estimating them removes the component along the
        Pearson residuals, so it is removed from both results.
        """
        excess = magnitudes / magnitudes.mean(axis=1, keepdims=True) - 1
        pearson = self.pearson.take(self.free_rows, axis=1)
        product, norm = sum_row_products(excess, pearson), sum_row_products(pearson, pearson)
        fraction = compute_unexplained_fraction(product**2 / norm, sum_row_products(excess, excess))
        return excess - pearson * (product / norm)[:, None], variance * fraction


def compute_unexplained_fraction(explained: Floats, total: Floats) -> Floats:
    """Return 1 − explained/total for sums of squares, as a positive factor for a variance.

    If the residuals take only two values, any function of them is explained exactly or is constant.
    """
    return np.maximum(1 - explained / np.where(total > 0, total, 1), _MIN_UNEXPLAINED_FRACTION)


def standardise_deviance_residuals(refits: Refits) -> Floats:
    """Return the deviance residuals divided by √(σ²(1 − h))."""
    terms = refits.expansion
    complement = np.maximum(1 - terms.leverage, 1 - MAX_LEVERAGE)
    return refits.fit.compute_deviance_residuals(terms.dispersion * complement)


def standardise(residuals: Floats, leverage: Floats) -> Floats:
    """Return residuals / √(1 − h), with NaN at leverage 1."""
    return residuals / np.sqrt(compute_leverage_complement(leverage))


@dataclass(frozen=True)
class ZeroCount:
    """The observed number of zero responses, with its expectation and variance under the model."""

    observed: int
    expected: float
    variance: float

    @classmethod
    def from_probabilities(cls, y: Floats, probabilities: Floats) -> Self:
        variance = probabilities @ (1 - probabilities)
        return cls(int(np.sum(y == 0)), float(probabilities.sum()), float(variance))

    @property
    def suggests_truncation(self) -> bool:
        return not self.observed and self.expected >= _MIN_EXPECTED_ZEROS_FOR_TRUNCATION

    @property
    def is_far_off(self) -> bool:
        """Whether observed and expected differ significantly, and by a factor above 1.25."""
        smaller, larger = sorted([self.observed, self.expected])
        is_significant = larger - smaller > 0.5 + 2 * np.sqrt(self.variance)
        return self.suggests_truncation or bool(
            is_significant and larger > _MAX_ZERO_COUNT_RATIO * smaller
        )

    def __str__(self) -> str:
        return f"{self.observed:,} observed, {self.expected:,.1f} expected"


def has_known_variance(family: Family) -> bool:
    """Whether the mean fixes the variance, with no dispersion or θ to estimate."""
    return bool(family.fixed_dispersion) and not family.shape_parameters


def is_large_sample(fit: Fitted, leverage: Floats, dispersion: float) -> bool:
    """Whether the large-sample approximations are accurate for this fit.

    Every test but `outlier` is a sum over rows, with an error proportional to the mean of leverage
    * (1 + skewness²). Its inverse is the number of gaussian rows, or of rare events, per parameter.
    Very large discrete models have a lower threshold, since their refits are slowest.
    """
    n, error = (
        len(leverage),
        np.minimum(leverage * (1 + fit.compute_skewness(dispersion) ** 2), 1).mean(),
    )
    if (
        n > VERY_LARGE_SAMPLE_ROWS
        and fit.family.is_discrete
        and leverage.mean() <= 1 / _MIN_ROWS_PER_PARAMETER
    ):
        return bool(error <= 1 / _MIN_EVENTS_PER_PARAMETER)
    return bool(n >= MIN_LARGE_SAMPLE_ROWS and error <= 1 / _MIN_ROWS_PER_PARAMETER)
