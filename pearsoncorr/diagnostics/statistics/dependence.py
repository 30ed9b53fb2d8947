"""Tests of independence: serial correlation and intraclass correlation."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.arrays import Floats, Integers, sum_row_products
from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.diagnostics.residuals import Residuals
from pearsoncorr.diagnostics.statistics.base import Statistic
from pearsoncorr.residuals.simulation import Design

_ROUNDING_ERROR = 1e-12


class Serial(Statistic):
    """The lag-1 autocorrelation of the normalised residuals, times √n."""

    name = "serial"
    subject = "serial correlation"
    citation = "the Box–Pierce test of serial correlation at lag 1 (Box and Pierce 1970)"
    signed = True

    def __init__(self, order: "pd.Series[Any]", free_rows: Integers) -> None:
        self._order_name = str(order.name)
        # Data are often sorted by the response, so ties must not keep the order of the rows.
        shuffled = np.random.default_rng(0).permutation(len(free_rows))
        self._sequence = shuffled[order.iloc[free_rows[shuffled]].array.argsort(kind="stable")]

    def get_term(self, values: Floats) -> str:
        return self._order_name

    def describe_violation(self, value: float, term: str, residuals: Residuals) -> str:
        return f"{'Negative' if value < 0 else 'Positive'} serial correlation of the residuals"

    def compute(self, residuals: Residuals) -> Floats:
        z = residuals.normalised[:, self._sequence]
        z = z - z.mean(axis=1, keepdims=True)
        return (
            np.sqrt(z.shape[1]) * sum_row_products(z[:, 1:], z[:, :-1]) / sum_row_products(z, z)
        )[:, None]


class Cluster(Statistic):
    """The standardised sum of products of Pearson residuals over pairs within clusters.

    This quadratic form RᵀBR is the score for an exchangeable correlation. A row of skewness γ has
    weight 1/√(1 + γ²), so that rows with means near zero do not dominate the sum.
    """

    name = "cluster"
    subject = "intraclass correlation"
    citation = "a score test of intraclass correlation (Jacqmin-Gadda and Commenges 1995)"

    def __init__(self, design: Design, clusters: Integers) -> None:
        skewness, root_weights = (
            design.truth.compute_skewness(design.dispersion),
            design.truth.root_weights,
        )
        self._members = scipy.sparse.csr_array(
            (np.ones(len(clusters)), (clusters, np.arange(len(clusters))))
        )
        self._clusters, self.weights = clusters, 1 / np.hypot(1, skewness)
        basis = design.basis.columns * root_weights[:, None]
        self._df = len(basis) - basis.shape[1]
        totals = self._members @ (basis * root_weights[:, None])
        is_free = sum_row_products(totals, totals) <= MAX_LEVERAGE * (
            self._members @ root_weights**2
        )
        self._mean, variance, third = self._compute_cumulants(basis, skewness)
        if (is_free & (np.bincount(clusters) > 1)).any() and variance > _ROUNDING_ERROR:
            self._sd = np.sqrt(variance)
            self._skewness = third / self._sd**3
        else:
            self.count = 0
            self.untested = ["intraclass correlation, since no within-cluster pair is informative"]

    def describe_violation(self, value: float, term: str, residuals: Residuals) -> str:
        return "Observations within a cluster are correlated"

    def compute(self, residuals: Residuals) -> Floats:
        weighted = residuals.fit.pearson * self.weights
        totals, squares = (self._members @ weighted.T).T, sum_row_products(weighted, weighted)
        dispersion = squares / (np.mean(self.weights**2) * self._df)
        pairs = (sum_row_products(totals, totals) - squares) / dispersion
        return ((pairs - self._mean) / self._sd)[:, None]

    def compute_asymptotic_pvalue(self, value: float) -> float:
        # A few large clusters, or rare events, leave the sum skewed however many rows there are.
        return float(scipy.stats.pearson3.sf(value, max(self._skewness, 0)))

    def _compute_cumulants(self, basis: Floats, skewness: Floats) -> tuple[float, float, float]:
        """The first three cumulants of RᵀBR over the dispersion's estimate.

        They come from the traces of the powers of B(I − QQᵀ), for the fit's orthonormal basis Q,
        and are exact for normal errors.
        """
        df, weights, paired_basis = self._df, self.weights, self._multiply_by_pair_matrix(basis)
        inner, squared = basis.T @ paired_basis, paired_basis.T @ paired_basis
        w2, w4, w6 = (self._members @ weights**power for power in (2, 4, 6))
        first = -np.trace(inner)
        second = np.sum(w2**2 - w4) - 2 * np.trace(squared) + np.vdot(inner, inner)
        third = np.sum(w2**3 - 3 * w2 * w4 + 2 * w6) - 3 * np.vdot(
            paired_basis, self._multiply_by_pair_matrix(paired_basis)
        )
        third += 3 * np.vdot(inner, squared) - np.vdot(inner, inner @ inner)
        # Dividing by the estimate centres the eigenvalues, as for Durbin and Watson's statistic.
        third += 2 * first**3 / df**2 - 3 * first * second / df
        second -= first**2 / df
        cubes = weights**3 * skewness
        skewness_term = 4 * (np.sum((self._members @ cubes) ** 2) - cubes @ cubes)
        shrinkage = df / (df + 2)
        return first, 2 * second * shrinkage, 8 * third * shrinkage * df / (df + 4) + skewness_term

    def _multiply_by_pair_matrix(self, columns: Floats) -> Floats:
        """Return B @ columns: each row's weighted sum over the other rows of its cluster."""
        weighted = columns * self.weights[:, None]
        return ((self._members @ weighted)[self._clusters] - weighted) * self.weights[:, None]
