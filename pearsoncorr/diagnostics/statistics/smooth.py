"""The test `curvature`: a data-driven smooth test of each variable's effect on the mean.

A variable's columns are its next power, and then cosines of its rank. With S_k the score statistic
of the first k columns, its statistic is the maximum of S_k − (k − 1) log n. That is S_1 plus an
excess that is usually 0, so its null distribution tends to χ² on 1 df.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pearsoncorr.core.arrays import Floats, Integers, iter_blocks
from pearsoncorr.core.basis import Gram
from pearsoncorr.diagnostics.effects import Effect
from pearsoncorr.diagnostics.pvalues import correct_skewness
from pearsoncorr.diagnostics.residuals import Residuals
from pearsoncorr.diagnostics.statistics.mean import (
    AddedTerms,
    ProductColumns,
    compute_sandwich_inflation,
    iter_curvature_candidates,
    studentize_externally,
)
from pearsoncorr.residuals.simulation import Design

_MAX_COLUMNS, _MIN_ROWS_PER_COLUMN, _MIN_EVENTS_PER_COLUMN = 12, 10, 3
_MIN_PENALTY = 5.0
"""log n is below this up to n = 148, where it would cost power against a quadratic."""
_SCREENING_FRACTION = 0.6
"""The exact excess is computed only if an approximate one is positive at this penalty fraction."""
_MAX_RANK_BINS = 256
_BLOCK_ROWS = 8192
_ALIASING_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class SmoothBasis:
    """One variable's columns, which are computed by blocks of rows to bound memory."""

    first_column: ProductColumns
    bins: Integers
    """Each row's bin of midranks. Tied values share a bin."""
    by_bin: Floats
    """The cosines, after an unused column in the position of `first_column`."""

    def __getitem__(self, rows: slice) -> Floats:
        columns = self.by_bin.take(self.bins[rows], axis=0)
        columns[:, :1] = self.first_column[rows]
        return columns

    def project(self, values: Floats, weights: Floats | float = 1.0) -> Floats:
        """Return CᵀWv for each row v of `values`. Sums by bin avoid building the columns C."""
        bins = self.bins.astype(np.intp)
        totals = [np.bincount(bins, weights * row, _MAX_RANK_BINS) for row in values]
        products = np.reshape(totals, (-1, _MAX_RANK_BINS)) @ self.by_bin
        products[:, 0] = values @ (weights * self.first_column[:][:, 0])
        return products

    def compute_gram(self, weights: Floats) -> Floats:
        gram = self.by_bin.T * np.bincount(self.bins, weights, _MAX_RANK_BINS) @ self.by_bin
        gram[0] = gram[:, 0] = self.project(self.first_column[:].T, weights)[0]
        return gram


@dataclass(frozen=True, eq=False)
class SmoothComponents:
    """Linear combinations of a `SmoothBasis` that are orthonormal and orthogonal to the model."""

    basis: SmoothBasis
    design: Design
    transform: Floats
    cross: Floats
    """The components are basis·transform − Z·cross, for the design's basis Z."""

    @classmethod
    def from_basis(cls, basis: SmoothBasis, design: Design) -> "SmoothComponents":
        weights = design.truth.root_weights**2
        gram, cross = basis.compute_gram(weights), basis.project(design.basis.columns.T, weights)
        transform = _whiten(gram - cross.T @ cross, np.eye(len(gram)), gram.diagonal()).T
        transform = transform[:, transform.any(axis=0) | (np.arange(len(gram)) == 0)]
        return cls(basis, design, transform, cross @ transform)

    def iter_blocks(self) -> Iterator[tuple[slice, Floats]]:
        # This is quicker whole, since the basis can be sparse.
        spanned = self.design.basis.combine(self.cross.T).T
        for rows in iter_blocks(len(spanned), _BLOCK_ROWS):
            yield rows, self.basis[rows] @ self.transform - spanned[rows]

    def compute_scores(self, weighted: Floats) -> Floats:
        """Return each fit's scores, from its Pearson residuals times its root weights."""
        scores = self.basis.project(weighted) @ self.transform
        return scores - self.design.basis.project(weighted) @ self.cross

    def standardise_scores(self, scores: Floats, weights: Floats, model_gram: Gram) -> Floats:
        """Return `scores`, orthonormalised in order under each refit's own `weights`."""
        basis, gram, cross = self.design.basis, np.zeros(()), np.zeros(())
        for rows, columns in self.iter_blocks():
            gram = gram + (weights[:, None, rows] * columns.T) @ columns
            cross = cross + basis.compute_cross_products(weights[:, rows], columns, rows)
        covariance = gram - model_gram.multiply_by_inverse(cross) @ cross.swapaxes(1, 2)
        return _whiten(covariance, scores[..., None], gram.diagonal(0, 1, 2))[..., 0]

    def compute_skewness(self) -> Floats:
        """Return the skewness of each score."""
        truth = self.design.truth
        by_row = truth.compute_skewness(self.design.dispersion) * truth.root_weights**3
        return np.sum([by_row[rows] @ (c * c * c) for rows, c in self.iter_blocks()], axis=0)

    def compute_sandwich(self, by_row: Floats, clusters: Integers | None) -> Floats:
        """Return the covariance of the scores, from each row's or cluster's contribution."""
        blocks = ((rows, columns * by_row[rows, None]) for rows, columns in self.iter_blocks())
        if clusters is None:
            return np.sum([terms.T @ terms for _, terms in blocks], axis=0)
        totals = np.zeros((clusters.max() + 1, self.transform.shape[1]))
        for rows, terms in blocks:
            np.add.at(totals, clusters[rows], terms)
        return totals.T @ totals


class Curvature(AddedTerms):
    """The score statistics of `AddedTerms`, with each variable's excess added to its first one."""

    def __init__(self, design: Design, effects: Sequence[Effect]) -> None:
        super().__init__("curvature", design, iter_curvature_candidates(design, effects))
        n = len(design.eta)
        self._penalty = max(math.log(n), _MIN_PENALTY)
        # A rare event counts as 1, and so does a row of a symmetric response.
        event_count = np.sum(1 / (1 + design.truth.compute_skewness(design.dispersion) ** 2))
        column_count = int(
            min(_MAX_COLUMNS, n / _MIN_ROWS_PER_COLUMN, event_count / _MIN_EVENTS_PER_COLUMN)
        )
        self._has_one_variable = len(effects) == 1 and not np.ptp(design.offset)
        self._components: dict[int, SmoothComponents] = {}
        for effect in effects if column_count > 1 else ():
            if indices := [k for k, c in enumerate(self.candidates) if effect in c.variables]:
                first_column = replace(self._products, pairs=[self._products.pairs[indices[0]]])
                basis = SmoothBasis(first_column, *_build_cosines(effect, column_count))
                self._components[indices[0]] = SmoothComponents.from_basis(basis, design)

    def get_term(self, values: Floats) -> str:
        # With one variable, any curvature in η is that variable's.
        if self._has_one_variable:
            values = values * [c.is_intercept or bool(c.variables) for c in self.candidates]
        return super().get_term(values)

    def compute(self, residuals: Residuals) -> Floats:
        values, design = super().compute(residuals), self._design
        for index, components, fits, z in self._iter_screened_scores(residuals):
            if residuals.fitted_directions is not None:
                if design.family.fixed_dispersion is None:
                    z = studentize_externally(z, len(design.eta) - design.X.shape[1])
                z = correct_skewness(z, components.compute_skewness())
            elif not design.has_constant_weights:
                weights = residuals.fit.root_weights[fits] ** 2
                z = components.standardise_scores(z, weights, residuals.gram[fits])
            values[fits, index] += _compute_excess(z, self._penalty)
        return values

    def compute_robust(self, residuals: Residuals, clusters: Integers | None) -> Floats:
        values = super().compute_robust(residuals, clusters)
        inflated = residuals.pearson[0] * compute_sandwich_inflation(residuals)
        for index, components, _, (scores,) in self._iter_screened_scores(residuals):
            sandwich = components.compute_sandwich(
                self._design.truth.root_weights * inflated, clusters
            )
            z = _whiten(sandwich, scores[:, None], sandwich.diagonal())[:, 0]
            values[index] += _compute_excess(z, self._penalty)
        return values

    def _iter_screened_scores(
        self, residuals: Residuals
    ) -> Iterator[tuple[int, SmoothComponents, Integers, Floats]]:
        """Yield each variable's index and components, and the fits that may have an excess.

        The last item is the scores of those fits, standardised under the observed fit's weights.
        """
        root_weights, truth = residuals.fit.root_weights, self._design.truth
        weighted = root_weights * residuals.pearson
        information_ratio = (root_weights**2).sum(axis=1) / (truth.root_weights**2).sum()
        penalty = _SCREENING_FRACTION * self._penalty * np.minimum(information_ratio, 1)[:, None]
        for index, components in self._components.items():
            scores = components.compute_scores(weighted)
            if len(fits := np.flatnonzero(_compute_excess(scores, penalty))):
                yield index, components, fits, scores[fits]


def _build_cosines(effect: Effect, column_count: int) -> tuple[Integers, Floats]:
    """Return the `bins` and `by_bin` of cos(πju), for midranks u in (0, 1).

    j starts above the degree of the next power, so at 3 for a linear effect.
    """
    assert effect.argument is not None
    _, codes, counts = np.unique(effect.argument.numbers, return_inverse=True, return_counts=True)
    midranks = (counts.cumsum() - counts / 2) / len(codes)
    bins = (midranks * _MAX_RANK_BINS).astype(np.uint8)[codes]
    frequencies = sum(part.width for part in effect.parts) + 1 + np.arange(column_count)
    centres = (np.arange(_MAX_RANK_BINS) + 0.5) / _MAX_RANK_BINS
    return bins, np.cos(np.pi * np.outer(centres, frequencies))


def _compute_excess(z: Floats, penalty: Floats | float) -> Floats:
    """Return max over k of S_k − S_1 − (k − 1)·penalty, for orthonormal scores `z`."""
    return (z[..., 1:] ** 2 - penalty).cumsum(axis=-1).max(axis=-1, initial=0)


def _whiten(covariance: Floats, right: Floats, scale: Floats) -> Floats:
    """Return L⁻¹·right for each Cholesky factor L of `covariance`, which can be singular.

    A row is 0 if its pivot is negligible beside its entry in `scale`.
    """
    count = covariance.shape[-1]
    rows = np.concatenate([covariance, right], axis=-1)
    for k in range(count):
        pivot = rows[..., k, k]
        is_new = pivot > _ALIASING_TOLERANCE * scale[..., k]
        rows[..., k, :] /= np.sqrt(np.where(is_new, pivot, np.inf))[..., None]
        rows[..., k + 1 :, :] -= rows[..., k, k + 1 : count, None] * rows[..., k, None, :]
    return rows[..., count:]
