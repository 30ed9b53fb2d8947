"""Weighted least squares: leverages, coefficients and covariances, for one fit or a stack."""

from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from pearsoncorr.core import arrays
from pearsoncorr.core.arrays import Floats, Integers, iter_blocks, sum_row_products
from pearsoncorr.core.basis import BatchedBasis, IndicatorBasis
from pearsoncorr.core.columns import ColumnStructure
from pearsoncorr.errors import InputError

_BLOCK_CELLS = 160_000
_MAX_SINGLE_THREAD_COLUMNS = 100
_MIN_GRAM_EIGENVALUE = 1e-4
_RANK_TOLERANCE = 1e-13


class RankDeficientError(InputError):
    """The model matrix has aliased columns."""

    def __init__(self, message: str = "The model matrix is singular. Drop aliased terms.") -> None:
        super().__init__(message)


class Projection:
    """The projection H onto the columns of S·X, for a diagonal S of signed root weights.

    It keeps a p × p matrix T that makes S·X·T orthonormal, and no copy of X. Normal equations
    alone would square the condition number, so T is refined on the transformed columns until
    their Gram matrix is well conditioned. That gives QR's accuracy with matrix products only.

    The indicators of a factor with many levels are orthogonal already, so T only scales them. They
    are the first columns of X·T.
    """

    def __init__(self, X: Floats, root_weights: Floats) -> None:
        self._root_weights = root_weights
        self.structure = structure = ColumnStructure.from_matrix(X)
        self._center, self._indicators = structure.center, structure.indicators
        self._indicator_indices = structure.indicator_indices
        self._dense_indices: Integers | slice = slice(None)
        if len(self._indicator_indices):
            self._dense_indices = np.delete(np.arange(X.shape[1]), self._indicator_indices)
        self._dense = X[:, self._dense_indices]
        self._transform = self._orthonormalize()

    def compute_leverage(self) -> Floats:
        """Return the diagonal of H."""
        if len(self._indicator_indices):
            (leverage,) = self.build_batched_basis().squared_row_norms
        else:
            leverage = np.empty(len(self._dense))
            for rows, block in self._iter_transformed_blocks(self._transform):
                leverage[rows] = sum_row_products(block, block)
        leverage *= self._root_weights**2
        # Near h = 1, 1 − h cancels, so use the off-diagonal elements: Σ Hᵢⱼ² = h(1 − h).
        for row in np.flatnonzero((leverage > 0.999) & (leverage < 1 - 1e-9)):
            unit = np.zeros(len(leverage))
            unit[row] = 1
            others = np.delete(self._root_weights * self.solve(unit)[1], row)
            leverage[row] = 1 - others @ others / leverage[row]
        return leverage

    def solve(self, v: Floats) -> tuple[Floats, Floats]:
        """Regress v on S·X. Return the coefficients β, and X·β."""
        return self.combine(self.compute_coordinates(v))

    def combine(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Return β and X·β, for which S·X·β has these coordinates in the orthonormal basis."""
        centered = self._transform @ coordinates
        predictor = np.empty(len(self._dense))
        for rows, block in self._iter_centered_blocks():
            predictor[rows] = block @ centered[self._dense_indices]
        if len(self._indicator_indices):
            predictor += self._indicators @ centered[self._indicator_indices]
        return self.structure.to_original @ centered, predictor

    def compute_coordinates(self, v: Floats) -> Floats:
        """Return Qᵀv, for the orthonormal basis Q of the weighted columns."""
        weighted, products = v * self._root_weights, np.zeros(len(self._center))
        for rows, block in self._iter_centered_blocks():
            products[self._dense_indices] += weighted[rows] @ block
        if len(self._indicator_indices):
            products[self._indicator_indices] = weighted @ self._indicators
        return products @ self._transform

    def compute_covariance_root(self) -> Floats:
        """Return L with LLᵀ = (XᵀWX)⁻¹, the covariance of β̂ at unit dispersion."""
        return self.structure.to_original @ self._transform

    def compute_standard_errors(self) -> Floats:
        """Return the coefficients' standard errors at unit dispersion."""
        return np.linalg.norm(self.compute_covariance_root(), axis=1)

    def compute_eta_variance(self, X: Floats) -> Floats:
        """Return xᵀ(XᵀWX)⁻¹x for each row x of `X`: the variance of η̂ at unit dispersion."""
        transformed = X @ self.compute_covariance_root()
        return sum_row_products(transformed, transformed)

    def compute_basis(self) -> Floats:
        """Return X·T, a basis of X's column space that is orthonormal under the weights."""
        return self.build_batched_basis().columns

    def build_batched_basis(self) -> BatchedBasis:
        """Return X·T, for fits with other weights."""
        return self._apply_transform(self._transform)

    def _apply_transform(self, transform: Floats) -> BatchedBasis:
        m = len(self._indicator_indices)
        dense = np.empty(self._dense.shape, order="F")
        for rows, block in self._iter_centered_blocks():
            np.matmul(transform[self._dense_indices, m:].T, block.T, out=dense[rows].T)
        if not m:
            return BatchedBasis(dense)
        dense += self._indicators @ transform[self._indicator_indices, m:]
        scaled = self._indicators.copy()
        scaled.data *= transform[self._indicator_indices[scaled.indices], scaled.indices]
        return IndicatorBasis(scaled, dense)

    def _iter_centered_blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield each block of rows of the centered X, without the indicators."""
        (n, p), center = self._dense.shape, self._center[self._dense_indices]
        size = max(_BLOCK_CELLS // max(p, 1), 1024)
        is_shifted = center.any()
        with (
            arrays.limit_blas_threads()
            if n > 4 * size and p <= _MAX_SINGLE_THREAD_COLUMNS
            else nullcontext()
        ):
            for rows in iter_blocks(n, size):
                yield rows, self._dense[rows] - center if is_shifted else self._dense[rows]

    def _iter_transformed_blocks(self, transform: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield each block of rows of the centered X, times `transform`."""
        for rows, block in self._iter_centered_blocks():
            yield rows, (transform.T @ block.T).T

    def _orthonormalize(self) -> Floats:
        """Return the T that makes S·X·T orthonormal, by iterated eigendecomposition."""
        p, m = len(self._center), len(self._indicator_indices)
        transform = np.eye(p)
        if m:
            transform = np.roll(transform, -self._indicator_indices[0], axis=1)
        for refinement in range(4 if p else 0):
            gram = self._compute_gram(transform, is_identity=not refinement)
            norms = np.sqrt(gram.diagonal())
            if not norms.all():
                raise RankDeficientError
            if not refinement:
                total_weight = self._root_weights @ self._root_weights
                column_norms = np.sqrt(transform @ norms**2 + self._center**2 * total_weight)
            cross, others = np.vsplit(gram[:, m:] / norms[m:] / norms[:, None], [m])
            values, vectors = np.linalg.eigh(others - cross.T @ cross)
            values = np.maximum(values, np.finfo(float).eps)
            transform /= norms
            residualized = transform[:, m:] - transform[:, :m] @ cross
            transform[:, m:] = residualized @ vectors / np.sqrt(values)
            # 1/‖T‖ estimates the least singular value of the columns at unit length.
            smallest = 1 / np.linalg.norm(transform * column_norms[:, None], axis=0).max()
            if smallest < _RANK_TOLERANCE:
                raise RankDeficientError
            if (values > _MIN_GRAM_EIGENVALUE).all():
                break
        return transform

    def _compute_gram(self, transform: Floats, is_identity: bool) -> Floats:
        """Return the Gram matrix of S·X·transform."""
        if len(self._indicator_indices):
            basis = self._apply_transform(transform)
            return np.asarray(basis.compute_gram(self._root_weights[None] ** 2)[0])
        blocks = (
            self._iter_centered_blocks()
            if is_identity
            else self._iter_transformed_blocks(transform)
        )
        weighted = (block * self._root_weights[rows, None] for rows, block in blocks)
        return sum((block.T @ block for block in weighted), start=np.zeros(transform.shape))


def find_independent_columns(X: Floats) -> Integers:
    """Return the indices of columns that are not combinations of earlier ones, as R does."""
    # The stacked R factors of X's row blocks have the same Gram matrix as X, in far fewer rows.
    triangles = np.vstack([np.linalg.qr(X[rows], "r") for rows in iter_blocks(len(X), 8192)])
    retained: list[int] = []
    basis = np.empty_like(triangles, order="F")
    for index, column in enumerate(triangles.T):
        spanned, residual = basis[:, : len(retained)], column
        for _ in range(2):
            residual = residual - spanned @ (residual @ spanned)
        if (norm := np.linalg.norm(residual)) > 1e-11 * np.linalg.norm(column):
            basis[:, len(retained)] = residual / norm
            retained.append(index)
    return np.array(retained, dtype=np.intp)


class BatchedProjection:
    """A `Projection` for each of a stack of root weights. Coefficients refer to `basis`."""

    def __init__(self, basis: BatchedBasis, root_weights: Floats, is_orthonormal: bool) -> None:
        self._basis, self._root_weights = basis, root_weights
        self.gram = basis.identity if is_orthonormal else basis.build_gram(root_weights**2)

    def compute_leverage(self) -> Floats:
        if self.gram is self._basis.identity:
            return self._root_weights**2 * self._basis.squared_row_norms
        return self._root_weights**2 * self._basis.compute_variances(self.gram)

    def solve(self, v: Floats) -> tuple[Floats, Floats]:
        products = self._basis.project(self._root_weights * v)
        coefficients = self.gram.multiply_by_inverse(products[:, None])[:, 0]
        return coefficients, self._basis.combine(coefficients)
