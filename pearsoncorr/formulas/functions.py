"""NumPy implementations of the R functions and operators that a formula can call.

Parameter names follow R's, because calls are matched by name. Each function follows R's rules for
missing values and classes, and raises `NotEvaluableError` where it cannot reproduce R exactly, or
where a row's value would depend on other rows.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.formulas.values import (
    MAX_CONSTANT_LENGTH,
    Factor,
    InvalidRowsError,
    Level,
    Logical,
    NotEvaluableError,
    Times,
    Value,
    as_factor,
    get_array,
    is_missing,
    list_constant_values,
    match_levels,
    parse_numbers,
    require_constant,
    to_logical_array,
    to_numbers,
    to_scalar,
)

_YEAR_FIRST_DATE = re.compile(r"(\d{4})([-/])(\d\d?)\2(\d\d?)(?:[ T].*)?")
_EPOCH = date(1970, 1, 1)


def concatenate_constants(*items: Value) -> Value:
    """Implement R's c, for constants."""
    if sum(get_array(require_constant(item)).size for item in items) > MAX_CONSTANT_LENGTH:
        raise NotEvaluableError
    times = find_common_time_class(*items)
    if times and not all(map(is_date, items)):
        raise NotEvaluableError
    if not any(isinstance(item, Factor) for item in items):
        joined = np.concatenate([to_numbers(item) for item in items])
        is_logical = all(isinstance(item, Logical) for item in items)
        return Logical(joined) if is_logical else with_class_of(times, joined)
    present = np.concatenate([as_factor(item).codes >= 0 for item in items])
    levels = tuple(level for item in items for level in list_constant_values(item))
    return Factor(np.where(present, present.cumsum() - 1, -1), levels, is_text=True)


def make_sequence(from_: Value, to: Value, by: Value | None = None) -> Floats:
    start, end = to_scalar(from_), to_scalar(to)
    step = (1.0 if end >= start else -1.0) if by is None else to_scalar(by)
    if not step or not 0 <= (steps := (end - start) / step) < MAX_CONSTANT_LENGTH:
        raise NotEvaluableError
    values = start + step * np.arange(int(steps + 1e-10) + 1)
    return np.minimum(values, end) if step > 0 else np.maximum(values, end)


def make_sequence_with_class(from_: Value, to: Value, by: Value | None = None) -> Value:
    return with_class_of(from_, make_sequence(from_, to, by))


def make_factor(
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    *,
    ordered: Value | float | None = None,
) -> Factor:
    source = as_factor(x)
    is_ordered = source.ordered if ordered is None else bool(to_scalar(ordered))
    if levels is None:
        if labels is not None:
            raise NotEvaluableError  # The labels would depend on the column's distinct values.
        return Factor(source.codes, source.levels, ordered=is_ordered)
    table = list_constant_values(levels)
    codes = source.map_levels(match_levels(source.levels, table), -1)
    return _rename_levels(Factor(codes, table, len(table), is_ordered), labels)


def make_ordered_factor(
    x: Value, levels: Value | None = None, labels: Value | None = None
) -> Factor:
    return make_factor(x, levels, labels, ordered=True)


def coerce_to_factor(x: Value) -> Factor:
    """Implement as.factor, which keeps a factor's unused levels."""
    return x if isinstance(x, Factor) and not x.is_text else make_factor(x)


def relevel_factor(x: Value, ref: Value) -> Factor:
    """Implement relevel. The order needs no change here, since the fit's levels determine it."""
    require_constant(ref)
    return make_factor(x)


def as_character(x: Value) -> Factor:
    source = as_factor(x)
    return Factor(source.codes, source.levels, is_text=True)


def as_numeric(x: Value) -> Floats:
    if not isinstance(x, Factor):
        return to_numbers(x)
    return x.map_levels(parse_numbers(x.levels), np.nan) if x.is_text else rank_levels(x, x)


def rank_levels(x: Factor, scale: Factor) -> Floats:
    """Return each row's 1-based rank among the levels that `scale` had in the fit."""
    if not scale.fitted_level_count:
        raise NotEvaluableError
    indices = match_levels(x.levels, scale.levels[: scale.fitted_level_count])
    if (unseen := x.map_levels(indices < 0, False)).any():
        if x.codes.ndim == 1:
            raise NotEvaluableError
        raise InvalidRowsError(
            unseen,
            f"needs the order of the levels, but the fit never saw {x.format_example(unseen)}",
            "Correct or drop those rows.",
        )
    return x.map_levels(indices + 1.0, np.nan)


def cut_numbers(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | float = False,
    right: Value | float = True,
    dig_lab: Value | float = 3,
    ordered_result: Value | float = False,
) -> Value:
    if isinstance(breaks, Times):
        raise NotEvaluableError
    values, ends = to_numbers(x), np.sort(to_numbers(require_constant(breaks)))
    if len(ends) < 2:
        raise NotEvaluableError  # A number of intervals depends on the column's range.
    on_right, closed = bool(to_scalar(right)), bool(to_scalar(include_lowest))
    codes = np.searchsorted(ends, values, "left" if on_right else "right") - 1
    codes[codes == len(ends) - 1] = -1
    if closed:
        codes[values == ends[0 if on_right else -1]] = 0 if on_right else len(ends) - 2
    if labels is not None and list_constant_values(labels) == ("FALSE",):
        return np.where(codes < 0, np.nan, codes + 1)
    names = _format_interval_labels(ends, int(to_scalar(dig_lab)), on_right, closed)
    return _rename_levels(Factor(codes, names, len(names), bool(to_scalar(ordered_result))), labels)


def as_date(x: Value) -> Times:
    """Implement as.Date for dates and text. For a POSIXct, the zone depends on R's version."""
    if is_date(x):
        return Times(to_numbers(x), "Date")
    if not isinstance(x, Factor):
        raise NotEvaluableError
    days = x.map_levels([parse_epoch_days(level) for level in x.levels], np.nan)
    is_invalid = np.isnan(days) & x.map_levels([level != "" for level in x.levels], False)
    if is_invalid.any():
        if x.codes.ndim == 1:
            raise NotEvaluableError
        raise InvalidRowsError(
            is_invalid, f"needs dates, but gets {x.format_example(is_invalid)}", "Write 2024-01-31."
        )
    return Times(days, "Date")


def parse_epoch_days(text: Level) -> float:
    """Return days since 1970 for a year-first date; NaN for any other text."""
    parts = _YEAR_FIRST_DATE.fullmatch(str(text))
    try:
        return (date(*map(int, parts.group(1, 3, 4))) - _EPOCH).days if parts else np.nan
    except ValueError:
        return np.nan


def is_date(x: object) -> bool:
    return isinstance(x, Times) and x.type == "Date"


def find_common_time_class(*values: Value) -> Times | None:
    """Return the first Date, POSIXct or difftime in `values`. All must share class and units."""
    times = [value for value in values if isinstance(value, Times)]
    if len({(value.type, value.units) for value in times}) > 1:
        raise NotEvaluableError
    return next(iter(times), None)


def with_class_of(template: Value | None, values: Floats) -> Value:
    return replace(template, values=values) if isinstance(template, Times) else values


def cut_dates(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    start_on_monday: Value | float = True,
    right: Value | float = False,
    include_lowest: Value | float = False,
    ordered_result: Value | float = False,
) -> Value:
    """Implement cut.Date. Intervals are closed on the left, and labelled by their start."""
    if not (is_date(x) and is_date(breaks)):
        raise NotEvaluableError
    ends = np.sort(to_numbers(require_constant(breaks)))
    if labels is None:
        names = list_constant_values(Times(ends[:-1], "Date"))
        labels = Factor(np.arange(len(names)), names, is_text=True)
    days = to_numbers(x)
    return cut_numbers(days, ends, labels, include_lowest, right, ordered_result=ordered_result)


def make_unary_function(function: Callable[[Floats], Floats]) -> Callable[[Value], Value]:
    return lambda x: _restore_units(x, function(to_numbers(x)))


def make_binary_operator(function: np.ufunc) -> Callable[[Value, Value], Value]:
    def apply(x: Value, y: Value) -> Value:
        _reject_recycling(x, y)
        return _apply_arithmetic(function, x, y)

    return apply


def make_additive_operator(function: np.ufunc) -> Callable[..., Value]:
    """Return R's + or −, which takes one or two operands."""
    apply = make_binary_operator(function)
    return lambda x, y=None: apply(np.zeros(1), x) if y is None else apply(x, y)


def compute_log(x: Value, base: Value | None = None) -> Floats:
    if base is None:
        return np.log(to_numbers(x))
    # These two are exact at integer powers, which matters under floor().
    exact = {10.0: np.log10, 2.0: np.log2}.get(to_scalar(base))
    return exact(to_numbers(x)) if exact else np.log(to_numbers(x)) / np.log(to_scalar(base))


def round_decimals(x: Value, digits: Value | float = 0) -> Value:
    """Implement R 4's round: the nearer candidate as a double, and the even one at a tie."""
    values, power = to_numbers(x), np.power(10.0, np.floor(to_scalar(digits) + 0.5))
    size = np.abs(values)
    steps = np.floor(size * power)
    down, up = steps / power, np.ceil(size * power) / power
    below, above = size - down, up - size
    nearer = np.where((below < above) | ((below == above) & (steps % 2 == 0)), down, up)
    return _restore_units(x, np.where(size * power < 1e15, np.copysign(nearer, values), values))


def round_significant(x: Value, digits: Value | float = 6) -> Value:
    values = to_numbers(x)
    decimals = max(round(to_scalar(digits)), 1) - 1 - np.floor(np.log10(np.abs(values)))
    up, down = 10 ** np.maximum(decimals, 0), 10 ** np.maximum(-decimals, 0)
    rounded = np.rint(values * up / down) / up * down
    return _restore_units(x, np.where(np.isfinite(decimals), rounded, values))


def make_parallel_extremum(propagate_nan: np.ufunc, ignore_nan: np.ufunc) -> Callable[..., Value]:
    """Return R's pmin or pmax."""

    def apply(*values: Value, na_rm: Value | float = False) -> Value:
        _reject_recycling(*values)
        find_common_time_class(*values)
        extrema = reduce(ignore_nan if to_scalar(na_rm) else propagate_nan, map(to_numbers, values))
        return with_class_of(values[0], extrema)

    return apply


def make_comparison(function: np.ufunc) -> Callable[[Value, Value], Logical]:
    def apply(x: Value, y: Value) -> Logical:
        _reject_recycling(x, y)
        if isinstance(x, Times) or isinstance(y, Times):
            x, y = _coerce_time_operands(x, y)
        is_equality = function in (np.equal, np.not_equal)
        a, b = _coerce_for_equality(x, y) if is_equality else _coerce_for_ordering(x, y)
        return Logical(np.where(is_missing(x) | is_missing(y), np.nan, function(a, b)))

    return apply


def make_logical_operator(decisive: float) -> Callable[[Value, Value], Logical]:
    """Return R's & (`decisive` is 0) or | (1). A decisive operand overrides a missing one."""

    def apply(x: Value, y: Value) -> Logical:
        _reject_recycling(x, y)
        a, b = to_logical_array(x), to_logical_array(y)
        return Logical(np.where((a == decisive) | (b == decisive), decisive, a * b))

    return apply


def negate_logical(x: Value) -> Logical:
    return Logical(1 - to_logical_array(x))


def compute_xor(x: Value, y: Value) -> Logical:
    return make_comparison(np.not_equal)(Logical(to_logical_array(x)), Logical(to_logical_array(y)))


def is_na(x: Value) -> Logical:
    return Logical(is_missing(x).astype(float))


def is_in(x: Value, table: Value) -> Logical:
    """Implement %in%. A missing value matches only if `table` has one."""
    if find_common_time_class(x, table) and type(x) is not type(table):
        raise NotEvaluableError  # How a date matches text or a number depends on R's version.
    if isinstance(x, Factor) or isinstance(table, Factor):
        factor = as_factor(x)
        indices = match_levels(factor.levels, list_constant_values(table))
        is_member = factor.map_levels(indices >= 0, False)
    else:
        is_member = np.isin(to_numbers(x), to_numbers(require_constant(table)))
    return Logical(np.where(is_missing(x), is_missing(table).any(), is_member).astype(float))


def match_values(x: Value, table: Value) -> Floats:
    """Return each value's 1-based first index in `table`, a constant with no missing value."""
    has_times = isinstance(x, Times) or isinstance(table, Times)
    if is_missing(require_constant(table)).any() or has_times:
        raise NotEvaluableError
    if isinstance(x, Factor) or isinstance(table, Factor):
        factor = as_factor(x)
    else:
        factor, table = as_factor(to_numbers(x)), to_numbers(table)
    indices = factor.map_levels(match_levels(factor.levels, list_constant_values(table)), -1)
    return np.where(indices < 0, np.nan, indices + 1.0)


def index_table(table: Value, row_indices: Value) -> Floats:
    """Implement table[i], for a numeric constant and one 1-based index per row."""
    require_constant(table)
    if not (isinstance(table, np.ndarray) and isinstance(row_indices, np.ndarray)):
        raise NotEvaluableError
    if row_indices.ndim != 2 or (row_indices < 1).any():  # R drops such entries.
        raise NotEvaluableError
    padded = np.append(to_numbers(table), np.nan)
    return padded[np.fmin(row_indices, len(padded)).astype(np.intp) - 1]


def select_branches(test: Value, yes: Value, no: Value) -> Value:
    _reject_recycling(test, yes, no)
    if get_array(test).ndim < max(get_array(yes).ndim, get_array(no).ndim):
        raise NotEvaluableError  # R would give the first row's value to every row.
    condition = to_logical_array(test)
    # R drops a factor's levels here.
    branches = [as_numeric(x) if isinstance(x, Factor) and not x.is_text else x for x in (yes, no)]
    if any(isinstance(branch, Factor) for branch in branches):
        a, b = (as_factor(x.values if isinstance(x, Times) else x) for x in branches)
        shifted_codes = np.where(b.codes < 0, -1, b.codes + len(a.levels))
        codes = np.select([condition == 1, condition == 0], [a.codes, shifted_codes], -1)
        return Factor(codes, a.levels + b.levels, is_text=True)
    values = np.select([condition == 1, condition == 0], list(map(to_numbers, branches)), np.nan)
    return Logical(values) if isinstance(yes, Logical) and isinstance(no, Logical) else values


def _format_interval_labels(
    ends: Floats, digits: int, on_right: bool, closed: bool
) -> tuple[str, ...]:
    for count in range(int(np.clip(digits, 1, 17)), 18):
        texts = [f"{end + 0:.{count}g}".replace("inf", "Inf") for end in ends]
        if len(set(texts)) == len(texts):
            break
    names = [f"({a},{b}]" if on_right else f"[{a},{b})" for a, b in pairwise(texts)]
    if closed and on_right:
        names[0] = f"[{names[0][1:]}"
    elif closed:
        names[-1] = f"{names[-1][:-1]}]"
    return tuple(names)


def _rename_levels(x: Factor, labels: Value | None) -> Factor:
    """Replace the levels by `labels`, merging those that get the same label."""
    if labels is None:
        return x
    names = list_constant_values(labels)
    if len(names) != len(x.levels):
        raise NotEvaluableError
    merged = tuple(dict.fromkeys(names))
    codes = x.map_levels(match_levels(names, merged), -1)
    return replace(x, codes=codes, levels=merged, fitted_level_count=len(merged))


def _coerce_time_operands(x: Value, y: Value) -> tuple[Floats, Floats]:
    """Return both operands as numbers on one scale. Text compared with a Date is parsed."""
    if is_date(x) or is_date(y):
        x, y = (as_date(v) if isinstance(v, Factor) and v.is_text else v for v in (x, y))
    # R parses text that is compared with a POSIXct in the local time zone, which is unknown.
    if isinstance(x, Factor) or isinstance(y, Factor):
        raise NotEvaluableError
    find_common_time_class(x, y)
    return to_numbers(x), to_numbers(y)


def _apply_arithmetic(function: np.ufunc, x: Value, y: Value) -> Value:
    """Apply an arithmetic operator, and give the result the class that R does."""
    a, b = to_numbers(x), to_numbers(y)
    if not (isinstance(x, Times) and isinstance(y, Times)):
        return with_class_of(find_common_time_class(x, y), function(a, b))
    match x.type, function.__name__, y.type:
        case "Date", "subtract", "Date":
            return Times(a - b, "difftime", "days")
        case "Date", "add" | "subtract", "difftime" if y.units == "days":
            return Times(function(a, np.rint(b)), "Date")
        case "difftime", "add" | "subtract", "difftime":
            return with_class_of(find_common_time_class(x, y), function(a, b))
        case "difftime", "divide", "difftime" if x.units == y.units:
            return a / b
    # Between two POSIXct, R picks the units by the smallest difference in the column.
    raise NotEvaluableError


def _restore_units(x: Value, result: Floats) -> Value:
    """Return `result`, as a difftime if `x` is one. Date and POSIXct are not evaluable."""
    if isinstance(x, Times) and x.type != "difftime":
        raise NotEvaluableError
    return with_class_of(x, result)


def _reject_recycling(*values: Value) -> None:
    """Reject operands that R would recycle, since a value would depend on its row index."""
    shapes = {get_array(value).shape for value in values} - {(1,)}
    if len(shapes) > 1 and any(len(shape) == 1 for shape in shapes):
        raise NotEvaluableError


def _coerce_for_equality(x: Value, y: Value) -> tuple[Any, Any]:
    """Return arrays that are equal where x == y in R, which coerces numbers to match text."""
    if not (isinstance(x, Factor) or isinstance(y, Factor)):
        return to_numbers(x), to_numbers(y)
    if type(x) is not type(y) and get_array(x).ndim == get_array(y).ndim == 2:
        raise NotEvaluableError  # One of the two columns has most likely been misread.
    a, b = as_factor(x), as_factor(y)
    return tuple(f.map_levels(match_levels(f.levels, b.levels), -1) for f in (a, b))


def _coerce_for_ordering(x: Value, y: Value) -> tuple[Floats, Floats]:
    """Return arrays that are ordered as `x` and `y` are in R."""
    for scale in (x, y):
        if isinstance(scale, Factor) and scale.ordered:
            return rank_levels(as_factor(x), scale), rank_levels(as_factor(y), scale)
    if isinstance(x, Factor) or isinstance(y, Factor):
        raise NotEvaluableError  # The order of text depends on the locale.
    return to_numbers(x), to_numbers(y)
