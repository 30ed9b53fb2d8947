"""The structure that least squares can exploit in a model matrix: an intercept and a factor."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from pearsoncorr.core.arrays import Booleans, Floats, Integers

_MIN_INDICATORS = 40
"""With fewer indicator columns, dense products are as fast as sparse ones."""
_CENTERING_THRESHOLD = 4
"""A column is centered only if its mean is more standard deviations from zero than this."""


@dataclass(frozen=True, eq=False)
class ColumnStructure:
    """Columns with the span of X: `indicators` at their indices, and X − `center` elsewhere."""

    center: Floats
    """Subtracting nearby floats is exact, so centering improves conditioning at no loss."""
    to_original: Floats
    """The matrix that maps these columns' coefficients to those of X."""
    indicator_indices: Integers
    indicators: Any
    """A CSR array of columns with disjoint supports; None if there are too few."""
    has_intercept: bool

    @classmethod
    def from_matrix(cls, X: Floats) -> Self:
        n, p = X.shape
        sample = X[:: max(n // 256, 1)]
        center, unit = np.zeros(p), _find_intercept(X, sample)
        if unit.any():
            center = np.where(unit, 0, sample.mean(axis=0))
            center[np.abs(center) <= _CENTERING_THRESHOLD * sample.std(axis=0)] = 0
        indices, indicators = _find_disjoint_columns(X, center)
        to_original = np.eye(p)
        if not len(indices) and unit.any() and p >= _MIN_INDICATORS:
            indices, indicators = _find_sum_coded_factor(X)
            # A level's indicator is its column, plus (1 − the sum of the columns)/level count.
            last_level = unit - np.isin(np.arange(p), indices)
            to_original[:, indices] += last_level[:, None] / (len(indices) + 1)
            center[indices] = 0
        to_original -= np.outer(unit, center)
        return cls(center, to_original, indices, indicators, bool(unit.any()))

    @cached_property
    def level_codes(self) -> Integers | None:
        """Each row's level, if the indicators are those of a factor; 0 for its reference level."""
        if self.indicators is None or (self.indicators.data != 1).any():
            return None
        codes = (self.indicators @ np.arange(1, self.indicators.shape[1] + 1)).astype(np.intp)
        return codes if self.has_intercept or codes.all() else None


def _find_intercept(X: Floats, sample: Floats) -> Floats:
    """Return the coefficients that give a column of ones; zeros if no column is constant."""
    unit = np.zeros(X.shape[1])
    for column in np.flatnonzero((sample == X[0]).all(axis=0) & (X[0] != 0)):
        if (X[:, column] == X[0, column]).all():
            unit[column] = 1 / X[0, column]
            break
    return unit


def _find_disjoint_columns(X: Floats, center: Floats) -> tuple[Integers, Any]:
    """Return the indices and values of the longest disjoint run of columns in X − center."""
    if X.shape[1] < _MIN_INDICATORS:
        return np.arange(0), None
    indices, rows, columns = _find_disjoint_run(center != X)
    values = X[rows, indices[columns]] - center[indices[columns]]
    indicators = scipy.sparse.csr_array((values, (rows, columns)), (len(X), len(indices)))
    return indices, indicators if len(indices) else None


def _find_sum_coded_factor(X: Floats) -> tuple[Integers, Any]:
    """Return the indices of the columns of a factor with sum contrasts, and its indicators."""
    indices, rows, columns = _find_disjoint_run(X == 1)
    block = X[:, indices]
    is_last_level = (block == -1).all(axis=1)
    others = block[~is_last_level]
    # Each other row must have a single 1, and otherwise zeros.
    if not len(indices) or len(rows) != len(others) or np.count_nonzero(others) != len(others):
        return np.arange(0), None
    return indices, scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), block.shape)


def _find_disjoint_run(mask: Booleans) -> tuple[Integers, Integers, Integers]:
    """Find the longest run of columns in which no row is true twice; empty if it is too short.

    Return their indices, and the row and the position in the run of each true element.
    """
    by_column = np.ascontiguousarray(mask.T)
    longest, start, last_true = range(0), 0, np.full(len(mask), -1)
    for index, column in enumerate(by_column):
        (rows,) = column.nonzero()
        # A column that is never true would lengthen the run without being part of the factor.
        start = max(start, last_true[rows].max() + 1) if len(rows) else index + 1
        last_true[rows] = index
        longest = max(longest, range(start, index + 1), key=len)
    indices = np.array(longest if len(longest) >= _MIN_INDICATORS else [], dtype=np.intp)
    columns, rows = np.divmod(np.flatnonzero(by_column[indices]), len(mask))
    return indices, rows, columns
