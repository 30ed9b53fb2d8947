"""R's vector types, and the conversions between them.

A value that depends on the rows is a matrix, usually with one column. A constant is a
one-dimensional array. Numbers are floats, with NaN for a missing value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans, Floats, Integers

Level = str | float

MAX_CONSTANT_LENGTH = 10_000
# The value to which rpy2 converts R's integer or logical NA.
R_MISSING_INTEGER = -(2**31)
LOGICAL_LEVELS = ("FALSE", "TRUE")


class NotEvaluableError(Exception):
    """An expression cannot be computed exactly as R would, one row at a time."""


class InvalidRowsError(Exception):
    """The mask `rows` has invalid values. The handler adds the row labels to the message."""

    def __init__(self, rows: Booleans, cause: str, fix_hint: str) -> None:
        self.rows, self.cause, self.fix_hint = rows, cause, fix_hint


@dataclass(frozen=True, eq=False)
class Logical:
    values: Floats
    """0, 1 or NaN."""


@dataclass(frozen=True, eq=False)
class Times:
    """A Date in days since 1970, a POSIXct in seconds since then, or a difftime in its units."""

    values: Floats
    type: str
    units: str = ""


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor, or text."""

    codes: Integers
    """Indices into `levels`; −1 is missing."""
    levels: tuple[Level, ...]
    fitted_level_count: int = 0
    """The number of leading levels that have the same index as in the fit."""
    ordered: bool = False
    is_text: bool = False

    def map_levels(self, values: Any, missing: Any) -> Any:
        """Return `values[codes]`, with `missing` for a missing code."""
        return np.append(values, missing)[self.codes]

    def align_levels(self, fitted_levels: tuple[str, ...]) -> "Factor":
        """Return the factor recoded so that `fitted_levels` come first, followed by any others."""
        indices = _match_fitted_levels(self.levels, fitted_levels)
        unseen = np.flatnonzero(indices < 0)
        indices[unseen] = len(fitted_levels) + np.arange(len(unseen))
        levels = (*fitted_levels, *(self.levels[index] for index in unseen))
        return Factor(self.map_levels(indices, -1), levels, len(fitted_levels))

    def format_example(self, rows: Booleans) -> str:
        return format_level(self.levels[self.codes[rows][0]])


Value = Floats | Logical | Times | Factor


def get_array(value: Value) -> Any:
    """Return the underlying array of `value`."""
    match value:
        case Factor():
            return value.codes
        case Logical() | Times():
            return value.values
        case np.ndarray():
            return value
    raise NotEvaluableError


def normalize_nan(values: Floats) -> Floats:
    """Replace R's NA, a signalling NaN that fmax, fmin and power treat differently, by NaN."""
    return np.where(missing, np.nan, values) if (missing := np.isnan(values)).any() else values


def is_missing(value: Value) -> Booleans:
    return value.codes < 0 if isinstance(value, Factor) else np.isnan(get_array(value))


def to_numbers(value: Value) -> Floats:
    if not isinstance(value, Factor):
        return get_array(value)
    if value.codes.ndim == 1:
        raise NotEvaluableError
    is_text = np.array([isinstance(level, str) for level in value.levels], dtype=bool)
    parsed = parse_numbers(value.levels)
    # Report non-numeric values first: they are the usual reason that a column is text.
    for is_invalid in (is_text & np.isnan(parsed), is_text):
        if (rows := value.map_levels(is_invalid, False)).any():
            raise InvalidRowsError(
                rows,
                f"needs numbers, but gets text such as {value.format_example(rows)}",
                "Correct those values, and convert the column with pd.to_numeric.",
            )
    return value.map_levels(parsed, np.nan)


def to_logical_array(value: Value) -> Floats:
    """Implement R's as.logical, as 0, 1 or NaN."""
    return np.sign(np.abs(to_numbers(value)))


def as_factor(value: Value) -> Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        return Factor(np.nan_to_num(value.values, nan=-1).astype(np.intp), LOGICAL_LEVELS)
    codes, distinct = pd.factorize(get_array(value).ravel())
    if isinstance(value, Times) and value.type != "difftime":
        if value.type == "POSIXct":
            raise NotEvaluableError  # R formats times according to the entire column.
        distinct = np.floor(distinct).astype("datetime64[D]").astype(str)
    return Factor(codes.reshape(get_array(value).shape), tuple(distinct.tolist()))


def require_constant(value: Value) -> Any:
    """Return `value`, or raise `NotEvaluableError` if it depends on the rows."""
    if get_array(value).ndim != 1:
        raise NotEvaluableError
    return value


def to_scalar(value: Value | float) -> float:
    """Convert a constant of length 1 to a float, or raise `NotEvaluableError`."""
    if isinstance(value, int | float):
        return float(value)
    if (values := to_numbers(require_constant(value))).shape != (1,) or np.isnan(values[0]):
        raise NotEvaluableError
    return float(values[0])


def list_constant_values(value: Value) -> tuple[Level, ...]:
    """Return the non-missing elements of a constant, in order."""
    factor = as_factor(require_constant(value))
    return tuple(factor.levels[code] for code in factor.codes if code >= 0)


def parse_numbers(levels: Sequence[Level]) -> Floats:
    """Return `levels` as floats, with NaN for each one that is not numeric."""
    return np.asarray(pd.to_numeric(np.array(levels, dtype=object), errors="coerce"), dtype=float)


def format_level(level: Level) -> str:
    return repr(level) if isinstance(level, str) else f"{level:.15g}"


def as_text(level: Level) -> str:
    """Implement R's as.character: 15 digits, in scientific notation if that is shorter."""
    if isinstance(level, str):
        return level
    number = float(f"{level:.15g}") + 0
    fixed = np.format_float_positional(number, trim="-")
    return min(fixed, np.format_float_scientific(number, trim="-"), key=len).replace("inf", "Inf")


def match_levels(levels: Sequence[Level], table: Sequence[Level]) -> Integers:
    """Return the index of each level in `table`, or −1, comparing as text as R's match does."""
    indices = {as_text(level): index for index, level in reversed(list(enumerate(table)))}
    return np.array([indices.get(as_text(level), -1) for level in levels], dtype=np.intp)


def _match_fitted_levels(levels: Sequence[Level], fitted: Sequence[str]) -> Integers:
    """Extend `match_levels` to the formats that other R versions and options give a level."""
    indices = match_levels(levels, fitted)
    if (indices < 0).any():
        rewritten = [
            text.replace(", Inf", ",Inf") if np.isnan(number) else number
            for text, number in zip(fitted, parse_numbers(fitted).tolist(), strict=True)
        ]
        is_generated = [not isinstance(level, str) or ",Inf" in level for level in levels]
        indices = np.where((indices < 0) & is_generated, match_levels(levels, rewritten), indices)
    return indices
