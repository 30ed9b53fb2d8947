"""Vectorized root finding, summation in log space, and two-dimensional interpolation.

Each routine solves many independent problems, called cells, at once. A callback receives the
indices of the cells that are still active.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from pearsoncorr.core.arrays import Booleans, Floats, Integers, iter_blocks

_OVERSHOOT = 1 + 1e-9
"""Keeps successive iterates distinct when one is already the root."""
_MAX_ITERATIONS = 200
_MAX_INTEGER = 2.0**50

LogTerm = Callable[[Floats, Integers], Floats]
"""A function (k, cell) that returns the log of the k-th term. Its arguments broadcast."""

_CELLS_PER_BLOCK = 1024
_END_TERMS = 5
_QUADRATURE_NODES = 24
MAX_DIRECT_TERMS = _QUADRATURE_NODES + 2 * _END_TERMS

# A quintic spline's error is between 1/15,000 and 1/500 of its coefficients' sixth difference.
_SIXTH_DIFFERENCE = np.array([1, -6, 15, -20, 15, -6, 1])
_MAX_SIXTH_DIFFERENCE = 5e-4
_PADDING_NODES = 8


@np.errstate(all="ignore")
def find_first_root(
    f: Callable[[Floats, Integers], Floats], at_zero: Floats, guess: Floats, end: Floats
) -> Floats:
    """Return the smallest root x ≥ 0 of each f(x, cell); `end` if none, NaN on failure.

    Each f is negative at 0, and a NaN value counts as past the root. Secant steps at most double x.
    SciPy's bracketing needs twice as many calls, and may miss the smallest root.
    """
    root = np.where(at_zero >= 0, 0.0, np.nan)
    cells = np.flatnonzero((at_zero < 0) & (guess > 0))
    lower, upper = np.zeros(len(cells)), np.full(len(cells), np.inf)
    previous, previous_value, x = lower, at_zero[cells], np.minimum(guess, end / 2)[cells]
    for _ in range(_MAX_ITERATIONS):
        if not len(cells):
            break
        value = f(x, cells)
        lower, upper = np.where(value < 0, x, lower), np.where(value < 0, upper, x)
        secant = x - value * (x - previous) / (value - previous_value)
        # The secant's error is about the product of its last two steps, once both are small.
        step, previous_step = np.abs(secant / x - 1), np.abs(previous / x - 1)
        converged = (step * previous_step < 1e-9) & (step < 1e-4) & (previous_step < 0.05)
        converged &= np.isfinite(previous_value)
        converged &= np.abs(value) < -1e-3 * at_zero[cells]  # Otherwise bisect a discontinuity.
        done = converged | (upper - lower < 1e-12 * x) | (lower >= end[cells])
        if done.all():
            root[cells] = np.where(converged, secant, upper)
            break
        use_secant = (lower < secant * _OVERSHOOT) & (secant <= np.minimum(upper, 2 * x))
        use_secant &= np.abs(value) < 0.7 * np.abs(previous_value)
        previous, previous_value = x, value
        x = np.where(use_secant, secant * _OVERSHOOT, np.minimum((lower + upper) / 2, 2 * x))
        x = np.minimum(x, end[cells])
        if done.any():
            root[cells[done]] = np.where(converged, secant, upper)[done]
            active = np.flatnonzero(~done)
            cells, lower, upper = cells[active], lower[active], upper[active]
            previous, previous_value, x = previous[active], previous_value[active], x[active]
    return np.minimum(root, end)


def find_first_integer(
    predicate: Callable[[Floats, Integers], Booleans], guess: Floats, end: Floats
) -> Floats:
    """Return the smallest integer k in [0, end] with predicate(k, cell); `end` if none.

    `predicate` must be monotone in k. Steps from `guess` double until they bracket k, and then
    bisect. A NaN guess gives NaN.
    """
    lower, upper = np.full(len(guess), -1.0), np.minimum(end, _MAX_INTEGER)
    cells = np.flatnonzero(np.isfinite(guess) & (upper > 0))
    k, step = np.clip(np.floor(guess[cells]), 0, upper[cells] - 1), 1.0
    while len(cells):
        is_reached = predicate(k, cells)
        upper[cells[is_reached]], lower[cells[~is_reached]] = k[is_reached], k[~is_reached]
        width = upper[cells] - lower[cells]
        move = np.minimum(step, np.floor(width / 2))
        cells, k = cells[width > 1], np.where(is_reached, k - move, k + move)[width > 1]
        step *= 2
    return np.where(np.isfinite(guess), np.where(upper < _MAX_INTEGER, upper, end), np.nan)


def sum_log_terms(log_term: LogTerm, first: Floats, stride: Floats, lengths: Integers) -> Floats:
    """Return each cell's log sum of `lengths` terms, at k = first, first + stride, …."""
    total, nonempty = np.full(len(first), -np.inf), np.flatnonzero(lengths > 0)
    for block in iter_blocks(len(nonempty), _CELLS_PER_BLOCK):
        length = lengths[cells := nonempty[block]]
        starts = np.cumsum(length) - length
        cell = np.repeat(cells, length)
        term_index = np.arange(len(cell)) - np.repeat(starts, length)
        terms = log_term(first[cell] + stride[cell] * term_index, cell)
        largest = np.maximum.reduceat(terms, starts)
        scaled = np.exp(terms - np.repeat(largest, length))
        total[cells] = largest + np.log(np.add.reduceat(scaled, starts))
    return total


def sum_log_terms_between(log_term: LogTerm, first: Floats, last: Floats) -> Floats:
    """Return each cell's log sum of a smooth term over first ≤ k ≤ last, in bounded time.

    A long sum adds its end terms directly and integrates the middle (Euler–Maclaurin).
    """
    lengths = last - first + 1
    is_long = lengths > MAX_DIRECT_TERMS
    short = np.flatnonzero((lengths > 0) & ~is_long)
    rules = (short, _build_direct_rule), (np.flatnonzero(is_long), _build_euler_maclaurin_rule)
    total = np.full(len(first), -np.inf)
    for indices, build_rule in rules:
        for block in iter_blocks(len(indices), _CELLS_PER_BLOCK):
            cells = indices[block]
            nodes, weights = build_rule(first[cells], last[cells])
            terms = log_term(nodes, cells)
            largest = terms.max(axis=0)
            total[cells] = largest + np.log((weights * np.exp(terms - largest)).sum(axis=0))
    return total


@np.errstate(invalid="ignore")
def interpolate_bilinear(table: Floats, row: Floats, column: Floats) -> Floats:
    """Return `table` at fractional indices; arbitrary values outside it.

    SciPy's map_coordinates takes three times as long.
    """
    i, j, width = row.astype(np.intp), column.astype(np.intp), table.shape[1]
    corner, down, right = i * width + j, row - i, column - j
    a, b, c, d = (table.ravel()[k:].take(corner, mode="clip") for k in (0, 1, width, width + 1))
    top, bottom = a + right * (b - a), c + right * (d - c)
    return top + down * (bottom - top)


@dataclass(frozen=True)
class SinhGrid:
    """A sinh-spaced grid: nodes are `step` apart within `scale` of zero, and wider beyond."""

    low: float
    high: float
    step: float
    scale: float

    def build_nodes(self) -> Floats:
        stretched = np.arange(float(self.locate(self.high)) + 1) * self.step / self.scale
        return self.scale * np.sinh(np.arcsinh(self.low / self.scale) + stretched)

    def locate(self, x: Floats | float) -> Floats:
        """Return the fractional index of x among the nodes."""
        stretched = np.arcsinh(x / self.scale) - np.arcsinh(self.low / self.scale)
        return stretched * (self.scale / self.step)


class SplineTable:
    """A quintic spline of f, accurate to six decimals; NaN off the grid or where f is rough."""

    def __init__(
        self, f: Callable[[Floats, Floats], Floats], first: SinhGrid, second: SinhGrid
    ) -> None:
        self._axes = first, second
        with np.errstate(all="ignore"):
            values = f(*np.meshgrid(first.build_nodes(), second.build_nodes(), indexing="ij"))
        is_finite = np.isfinite(values)
        values = np.where(is_finite, values, 0)
        padded = np.pad(values, _PADDING_NODES, "reflect", reflect_type="odd")
        self._coefficients = scipy.ndimage.spline_filter(padded, order=5)
        rough = np.pad(~is_finite, _PADDING_NODES, constant_values=True)
        for axis in (0, 1):
            difference = scipy.ndimage.correlate1d(self._coefficients, _SIXTH_DIFFERENCE, axis)
            rough |= np.abs(difference) > _MAX_SIXTH_DIFFERENCE
        # A grid cell is rough if any corner is, and is indexed by its lowest corner.
        self._rough = scipy.ndimage.maximum_filter(rough, size=2, origin=-1)

    def __call__(self, first: Floats, second: Floats) -> Floats:
        """Evaluate the spline. `first` and `second` must have the same shape."""
        positions = [
            np.fmin(np.fmax(axis.locate(x) + _PADDING_NODES, 0), length - 1)
            for axis, x, length in zip(self._axes, (first, second), self._rough.shape, strict=True)
        ]
        values = scipy.ndimage.map_coordinates(
            self._coefficients, positions, order=5, mode="mirror", prefilter=False
        )
        values[self._rough[tuple(position.astype(np.intp) for position in positions)]] = np.nan
        return values


def _build_direct_rule(first: Floats, last: Floats) -> tuple[Floats, Floats]:
    """Return nodes and weights, one column per sum. Padding repeats `last` with weight zero."""
    nodes = first + np.arange((last - first).max() + 1)[:, None]
    return np.minimum(nodes, last), (nodes <= last).astype(float)


def _build_euler_maclaurin_rule(first: Floats, last: Floats) -> tuple[Floats, Floats]:
    """Return nodes and weights, one column per sum. The integral is Gauss–Legendre in log k."""
    offsets = np.arange(_END_TERMS)[:, None]
    # The last two terms of each end give the slope that corrects the midpoint rule.
    end_weights = np.tile(np.c_[[*np.ones(_END_TERMS - 2), 23 / 24, 1 / 24]], (2, len(first)))
    low, high = np.log(first + (_END_TERMS - 1.5)), np.log(last - (_END_TERMS - 1.5))
    unit_nodes, unit_weights = (values[:, None] for values in _build_gauss_legendre_rule())
    middle = np.exp((low + high) / 2 + (high - low) / 2 * unit_nodes)
    nodes = np.vstack([first + offsets, last - offsets, middle])
    return nodes, np.vstack([end_weights, (high - low) / 2 * unit_weights * middle])


@cache
def _build_gauss_legendre_rule() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
