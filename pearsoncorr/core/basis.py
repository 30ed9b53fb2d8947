"""Bases of a model's column space, with the products that a stack of weighted fits needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pearsoncorr.core.arrays import Booleans, Floats, Integers, iter_blocks, sum_row_products

_MAX_PRODUCT_CELLS = 2_000_000
_BLOCK_ROWS = 8192
_EINSUM_BLAS_PATH = "greedy", 2**40  # A smaller memory limit makes einsum bypass BLAS.


@dataclass(frozen=True, eq=False)
class DenseGram:
    """A stack of Gram matrices G. A singular one gives NaN, and does not affect the others."""

    matrices: Floats

    def __getitem__(self, fits: Integers) -> "DenseGram":
        return DenseGram(self.matrices[fits])

    @cached_property
    def inverses(self) -> Floats:
        return solve_batched(self.matrices, np.eye(self.matrices.shape[-1])[None])

    def solve(self, vectors: Floats) -> Floats:
        """Return G⁻¹v for each fit's v, without the cost of an inverse."""
        return solve_batched(self.matrices, vectors[..., None])[..., 0]

    def multiply_by_inverse(self, rows: Floats) -> Floats:
        """Return R·G⁻¹ for each fit's matrix R."""
        return rows @ self.inverses

    def is_positive_definite(self) -> Booleans:
        return is_positive_definite(self.matrices)


@dataclass(frozen=True, eq=False)
class BorderedGram:
    """As `DenseGram`, for matrices [[D, Cᵀ], [C, E]] with a diagonal D, which is eliminated."""

    diagonals: Floats
    loadings: Floats
    """C·D⁻¹."""
    complement: DenseGram
    """The Schur complement, E − C·D⁻¹·Cᵀ."""

    def __getitem__(self, fits: Integers) -> "BorderedGram":
        return BorderedGram(self.diagonals[fits], self.loadings[fits], self.complement[fits])

    def solve(self, vectors: Floats) -> Floats:
        return self.multiply_by_inverse(vectors[:, None])[:, 0]

    @np.errstate(divide="ignore", invalid="ignore")
    def multiply_by_inverse(self, rows: Floats) -> Floats:
        first, rest = np.dsplit(rows, self.diagonals.shape[1:])
        rest = self.complement.multiply_by_inverse(rest - first @ self.loadings.mT)
        return np.dstack([first / self.diagonals[:, None] - rest @ self.loadings, rest])

    def is_positive_definite(self) -> Booleans:
        return (self.diagonals > 0).all(axis=1) & self.complement.is_positive_definite()


Gram = DenseGram | BorderedGram


class BatchedBasis:
    """A basis Z of the model's columns that is near orthonormal under every weight vector used.

    That keeps the normal equations accurate, however ill-conditioned the model matrix was.
    """

    def __init__(self, columns: Floats) -> None:
        self.columns = columns

    @property
    def cells_per_fit(self) -> int:
        """The size of the largest array that one fit needs."""
        n, p = self.columns.shape
        return max(n, p * p)

    @cached_property
    def identity(self) -> Gram:
        """The Gram matrix under weights that make the basis orthonormal, as a stack of one."""
        return DenseGram(np.eye(self.columns.shape[1])[None])

    @cached_property
    def squared_row_norms(self) -> Floats:
        """`compute_variances` of `identity`."""
        return self.compute_variances(self.identity)

    def project(self, values: Floats) -> Floats:
        """Return Zᵀv for each row v of `values`."""
        return values @ self.columns

    def combine(self, coefficients: Floats) -> Floats:
        """Return Z·b for each row b of `coefficients`."""
        return coefficients @ self.columns.T

    def build_gram(self, weights: Floats) -> Gram:
        """Return ZᵀWZ for each row of `weights`, in the form that is fastest to solve."""
        return DenseGram(self.compute_gram(weights))

    def compute_variances(self, gram: Any) -> Floats:
        """Return the diagonal of Z·G⁻¹·Zᵀ for each G in `gram`, which this basis has built."""
        return self.compute_quadratic_forms(gram.inverses)

    def compute_cross_products(self, weights: Floats, columns: Floats, rows: slice) -> Floats:
        """Return CᵀWZ over `rows`, for each row of `weights`. `columns` holds those rows of C."""
        operands = weights, columns, self.columns[rows]
        return np.einsum("fn,nc,nz->fcz", *operands, optimize=_EINSUM_BLAS_PATH)

    def compute_gram(self, weights: Floats) -> Floats:
        """Return ZᵀWZ for each row of `weights`."""
        p = self.columns.shape[1]
        if self._should_cache_products(len(weights)):
            return (weights @ self._products)[:, self._pair_indices]
        grams = np.zeros((len(weights), p, p))
        is_signed = (weights < 0).any()
        for rows in iter_blocks(len(self.columns), _BLOCK_ROWS):
            block = self.columns[rows]
            for gram, fit_weights in zip(grams, weights[:, rows], strict=True):
                # BLAS computes only one triangle of a matrix's product with its own transpose.
                scaled = block.T * (fit_weights if is_signed else np.sqrt(fit_weights))
                gram += scaled @ (block if is_signed else scaled.T)
        return grams

    def compute_quadratic_forms(self, matrices: Floats) -> Floats:
        """Return the diagonal of Z·M·Zᵀ for each symmetric matrix M."""
        if self._should_cache_products(len(matrices)):
            first, second = self._upper_triangle_indices
            # An ill-conditioned inverse's rounding errors cancel only if both triangles are used.
            both = matrices[:, first, second] + matrices[:, second, first]
            return (both * np.where(first == second, 0.5, 1)) @ self._products.T
        diagonals = np.empty((len(matrices), len(self.columns)))
        for rows in iter_blocks(len(self.columns), _BLOCK_ROWS):
            block = self.columns[rows]
            for diagonal, matrix in zip(diagonals, matrices, strict=True):
                diagonal[rows] = sum_row_products((matrix @ block.T).T, block)  # Both column-major.
        return diagonals

    def _should_cache_products(self, count: int) -> bool:
        """Return whether `_products` would be reused, and fits in memory."""
        n, p = self.columns.shape
        return count > 1 and n * p * p / 2 <= _MAX_PRODUCT_CELLS

    @cached_property
    def _upper_triangle_indices(self) -> tuple[Integers, ...]:
        return np.triu_indices(self.columns.shape[1])

    @cached_property
    def _products(self) -> Floats:
        """The elementwise product of each pair of columns, for many Gram matrices at once."""
        first, second = self._upper_triangle_indices
        return self.columns[:, first] * self.columns[:, second]

    @cached_property
    def _pair_indices(self) -> Integers:
        """For each cell of a Gram matrix, its column in `_products`."""
        first, second = self._upper_triangle_indices
        indices = np.empty((self.columns.shape[1],) * 2, dtype=np.intp)
        indices[first, second] = indices[second, first] = np.arange(len(first))
        return indices


class IndicatorBasis(BatchedBasis):
    """A basis whose first columns have disjoint supports, as the indicators of a factor do.

    Their block of every Gram matrix is diagonal. So the cost of a fit is quadratic only in the
    number of other columns. `indicators` is a sparse CSR array, and `others` is dense.
    """

    def __init__(self, indicators: Any, others: Floats) -> None:
        self._indicators, self._others = indicators, BatchedBasis(others)
        self._count = indicators.shape[1]
        # SciPy builds a new array for each transpose, which costs more than a product with it.
        self._transposed, self._squares = indicators.T, indicators.power(2)

    @cached_property
    def columns(self) -> Floats:  # type: ignore[override]
        return np.hstack([self._indicators.toarray(), self._others.columns])

    @property
    def cells_per_fit(self) -> int:
        return max(self._others.cells_per_fit, self._count * self._others.columns.shape[1])

    @cached_property
    def identity(self) -> Gram:
        m, k = self._count, self._others.columns.shape[1]
        return BorderedGram(np.ones((1, m)), np.zeros((1, k, m)), DenseGram(np.eye(k)[None]))

    def project(self, values: Floats) -> Floats:
        return np.hstack([(self._transposed @ values.T).T, self._others.project(values)])

    def combine(self, coefficients: Floats) -> Floats:
        first, rest = np.hsplit(coefficients, [self._count])
        return np.asarray(self._others.combine(rest) + (self._indicators @ first.T).T)

    @np.errstate(divide="ignore", invalid="ignore")
    def build_gram(self, weights: Floats) -> Gram:
        diagonals, border, corner = self._compute_blocks(weights)
        loadings = border / diagonals[:, None]
        return BorderedGram(diagonals, loadings, DenseGram(corner - loadings @ border.mT))

    @np.errstate(divide="ignore", invalid="ignore")
    def compute_variances(self, gram: Any) -> Floats:
        variances = np.ascontiguousarray((self._squares @ (1 / gram.diagonals).T).T)
        for row, loadings, inverse in zip(
            variances, gram.loadings, gram.complement.inverses, strict=True
        ):
            residualized = self._others.columns - self._indicators @ loadings.T
            row += sum_row_products(residualized @ inverse, residualized)
        return variances

    def compute_cross_products(self, weights: Floats, columns: Floats, rows: slice) -> Floats:
        products = _multiply_pairs(self._indicators[rows], columns) @ weights.T
        first = products.T.reshape(len(weights), columns.shape[1], self._count)
        return np.dstack([first, self._others.compute_cross_products(weights, columns, rows)])

    def compute_gram(self, weights: Floats) -> Floats:
        (diagonals, border, corner), m = self._compute_blocks(weights), self._count
        size = m + corner.shape[-1]
        grams = np.zeros((len(weights), size, size))
        grams[:, np.arange(m), np.arange(m)] = diagonals
        grams[:, m:, :m], grams[:, :m, m:], grams[:, m:, m:] = border, border.mT, corner
        return grams

    def compute_quadratic_forms(self, matrices: Floats) -> Floats:
        m = self._count
        diagonals = self._others.compute_quadratic_forms(matrices[:, m:, m:])
        for diagonal, matrix in zip(diagonals, matrices, strict=True):
            cross = self._indicators @ (matrix[:m, m:] + matrix[m:, :m].T)
            diagonal += sum_row_products(cross, self._others.columns)
            diagonal += self._squares @ matrix.diagonal()[:m]
        return diagonals

    def _compute_blocks(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the diagonal of D, and C and E, of each Gram matrix [[D, Cᵀ], [C, E]]."""
        by_row = np.ascontiguousarray(weights.T)
        border = (self._border_products @ by_row).T.reshape(len(weights), -1, self._count)
        return (self._squares.T @ by_row).T, border, self._others.compute_gram(weights)

    @cached_property
    def _border_products(self) -> Any:
        return _multiply_pairs(self._indicators, self._others.columns)


def _multiply_pairs(indicators: Any, columns: Floats) -> Any:
    """Return a sparse array whose row jm + i is the product of column j and indicator i of m."""
    (n, m), k = indicators.shape, columns.shape[1]
    values = indicators.data[:, None] * columns[np.flatnonzero(np.diff(indicators.indptr))]
    indices = indicators.indices[:, None] + m * np.arange(k)
    starts = k * indicators.indptr.astype(np.intp)
    return scipy.sparse.csc_array((values.ravel(), indices.ravel(), starts), (k * m, n))


def solve_batched(grams: Floats, right: Floats) -> Floats:
    """Solve a stack of linear systems. A singular one gives NaN and does not affect the rest."""
    try:
        return np.asarray(np.linalg.solve(grams, right), dtype=float)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.slogdet(grams).sign) == 1)[:, None, None]
        solved = np.linalg.solve(np.where(singular, np.eye(grams.shape[-1]), grams), right)
        return np.where(singular, np.nan, solved)


def is_positive_definite(matrices: Floats) -> Booleans:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        finite = np.where(np.isfinite(matrices), matrices, 0)
        return np.linalg.eigvalsh(finite)[:, 0] > 0
    return np.ones(len(matrices), dtype=bool)
