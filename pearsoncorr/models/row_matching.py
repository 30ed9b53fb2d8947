"""Lookup of a model's rows by label, and their alignment with a user's frame or column."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.errors import InputError, format_list, format_row_list, suggest_choice, warn
from pearsoncorr.formulas.coercion import Columns
from pearsoncorr.formulas.inference import infer_column_types
from pearsoncorr.formulas.parsing import parse_expression
from pearsoncorr.formulas.terms import Terms
from pearsoncorr.formulas.values import get_array
from pearsoncorr.formulas.variables import Variable
from pearsoncorr.frames import as_frame, as_series, from_r_times
from pearsoncorr.models.model import Model
from pearsoncorr.models.record import is_r_fit
from pearsoncorr.models.term_validation import Comparison, compare_terms, try_evaluate

_UNVERIFIED_MATCH_WARNING = (
    "The rows were matched by number alone, and could not be checked: the model has nothing to "
    "compare with {}. They are wrong if the data were filtered or sorted before the fit. Pass the "
    "whole frame as data= with the column's name, or an array with one value for each of the "
    "model's rows. To `join` a frame, include the response or a predictor."
)


def get_result_index(model: Model) -> "pd.Index[Any]":
    """Return the index of a per-row result table."""
    return model.labels.to_flat_index().rename("row")


def select_rows(model: Model, rows: Any) -> Any:
    """Return an array index for one label, a list of labels, or None for all rows."""
    if rows is None:
        return slice(None)
    if pd.api.types.is_list_like(rows) and not isinstance(rows, tuple):
        return np.concatenate(
            [np.empty(0, np.intp), *(_find_label_positions(model, row) for row in rows)]
        )
    positions = _find_label_positions(model, rows)
    return positions[0] if len(positions) == 1 else positions


def format_row_labels(model: Model, rows: Integers) -> list[str]:
    """Return the labels of `rows` as text, with their positions if labels are not unique."""
    labels = model.labels[rows]
    if model.labels.is_unique:
        return list(map(str, labels))
    return [f"{label} (position {row})" for label, row in zip(labels, rows, strict=True)]


def format_rows(model: Model, rows: Integers) -> str:
    """Return text such as 'row 21' or 'rows 3, 7'."""
    return format_row_list(format_row_labels(model, rows))


@dataclass(frozen=True)
class RowMatch:
    """The outcome of comparing a frame's rows with a model's."""

    differences: list[str]
    """The names of the terms that differ."""
    is_confirmed: bool
    """Whether a comparison passed that a different row order would have failed."""


def match_rows(model: Model, rows: pd.DataFrame, *, may_be_rescaled: bool = False) -> RowMatch:
    """Compare `rows`, which are in the model's order, with every term that they can give.

    With `may_be_rescaled`, a column need only be a monotone function of the fitted one.
    """
    terms = model.terms if model.source_terms else _infer_terms_from_names(model)
    may_be_rescaled |= terms.prepared or model.formula is None
    columns = terms.wrap_frame(rows)
    # A recipe may have made anything of a column, and a response without ties settles the rows.
    if terms.prepared and pd.Index(model.y).is_unique and _contains_response(model, columns):
        return RowMatch([], is_confirmed=True)
    comparisons = list(compare_terms(model, terms, columns, slice(None)))
    if not terms.prepared:
        comparisons += _compare_factors(model, terms, rows)
    differing = [
        c for c in comparisons if not (c.agrees or (may_be_rescaled and _is_order_preserved(c)))
    ]
    is_confirmed = any(map(_can_identify_rows, comparisons)) or _contains_response(model, columns)
    return RowMatch(list(dict.fromkeys(comparison.name for comparison in differing)), is_confirmed)


def has_same_columns(rows: pd.DataFrame, known: pd.DataFrame) -> bool:
    """Whether every column has the values of its namesake in `known`, as numbers or as text."""
    return all(
        name in known and _has_same_values(column, known[name]) for name, column in rows.items()
    )


def locate_rows(
    model: Model,
    frame: pd.DataFrame,
    *,
    may_be_rescaled: bool = False,
    known: pd.DataFrame | None = None,
) -> Integers:
    """Return the position in `frame` of each model row, verified against the shared columns.

    `known` has further columns for the model's rows, which can verify or refute the match.
    """
    differences: list[str] = []
    misaligned: list[str] = []
    for positions in _generate_candidate_positions(model, frame.index):
        rows = frame.iloc[positions]
        match = match_rows(model, rows, may_be_rescaled=may_be_rescaled)
        if not match.differences:
            # Names stay with their rows, but filtering and sorting can assign new numbers.
            is_fitted_index = frame.index.is_(model._data_index) or frame.index.is_(model.labels)
            if is_fitted_index or not _to_string_index(model.labels).str.isdecimal().all():
                return positions
            if known is not None and (names := _find_misaligned_columns(frame, positions, known)):
                misaligned = misaligned or names
                continue
            if not (match.is_confirmed or (known is not None and has_same_columns(rows, known))):
                warn([_UNVERIFIED_MATCH_WARNING.format(format_list(list(frame.columns), 5))])
            return positions
        differences = differences or match.differences
    if misaligned:
        raise InputError(
            f"The rows do not match the model's: {format_list(misaligned, 5)} differs from the "
            "fitted column of that name, as if the data were sorted or filtered and then "
            "renumbered. Pass the column's name instead or, if it is another variable, rename it."
        )
    detail = f": they differ in {format_list(differences, 5)}" if differences else ""
    raise InputError(
        f"The frame's rows do not match the model's, labelled {format_list(list(model.labels), 3)}"
        f"{detail}. {_format_fix_hint(model, frame)}"
    )


def join_results(model: Model, table: pd.DataFrame, frame: Any) -> pd.DataFrame:
    """Return `frame` with the columns of `table` except y. Duplicate names get _pc, _pc2, ..."""
    frame = as_frame(frame)
    added = table.drop(columns="y").set_axis(locate_rows(model, frame))
    added = added.astype(dict.fromkeys(added.select_dtypes(bool), "boolean"))
    added = added.reindex(range(len(frame)))
    shared = [name for name in added if name in frame]
    # One suffix for them all shows which columns belong together.
    suffixes = (f"_pc{number if number > 1 else ''}" for number in count(1))
    suffix = next(
        candidate for candidate in suffixes if not any(f"{n}{candidate}" in frame for n in shared)
    )
    return frame.assign(**{f"{n}{suffix if n in shared else ''}": added[n].array for n in added})


def cast_to_fitted_type(model: Model, column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Convert a text column to the numeric, date or ordered type that it had in the fit.

    Any other column, or one that cannot be converted, is returned unchanged.
    """
    name = str(column.name)
    fitted = model.source_terms and model.terms.recorded_types.get(name)
    if not fitted or column.dtype.kind not in "OU" or fitted.type in ("character", "factor"):
        return column
    value = try_evaluate(
        Variable.from_column(name, fitted.levels), model.terms.wrap_frame(column.to_frame())
    )
    if value is None:
        return column
    values = get_array(value)[:, 0]
    if fitted.type == "ordered":
        values = pd.Categorical.from_codes(values, pd.Index(value.levels), ordered=True)
    elif fitted.type in ("Date", "POSIXct"):
        values = from_r_times(values, is_date=fitted.type == "Date")
    return pd.Series(values, column.index, name=column.name)


def resolve_column(model: Model, column: Any) -> "pd.Series[Any]":
    """Return a Series with one value per model row, from a term's name, a Series or an array."""
    if isinstance(column, str):
        for name in (column, f"`{column}`", f"factor({column})"):
            if name in model.factors:
                return pd.Series(model.factors[name], name=column)
            if name in model.column_names:
                return pd.Series(model.X[:, model.column_names.index(name)], name=column)
        hint = suggest_choice(column, [*model.factors, *model.column_names])
        raise InputError(
            f"The model has no term {column!r}. {hint} Or pass the data's column itself."
        )
    values = as_series(column) if np.ndim(column) == 1 else pd.Series()
    # A named column of polars has no index, but may still hold the rows that the fit left out.
    if isinstance(column, pd.Series) or (values.name and len(values) > model.n):
        rows = locate_rows(model, values.to_frame(), may_be_rescaled=True)
        return cast_to_fitted_type(model, values.iloc[rows])
    if len(values) != model.n:
        raise InputError(
            f"A column needs {model.n} values, one for each row that the fit used. Pass those, or "
            "a single pandas column of the data."
        )
    return pd.Series(values, name=values.name or None)


def _find_label_positions(model: Model, label: Any) -> Integers:
    # R's row names are text even when they look like numbers, and reticulate sends 1 as 1.0.
    is_whole = isinstance(label, float) and label.is_integer()
    for key in (label, str(label), str(int(label) if is_whole else label)):
        if key in model.labels:
            return np.atleast_1d(np.arange(model.n)[model.labels.get_loc(key)])
    raise InputError(
        f"No row is labelled {label!r}. The labels are {format_list(list(model.labels))}."
    )


def _has_same_values(a: "pd.Series[Any]", b: "pd.Series[Any]") -> bool:
    with suppress(TypeError, ValueError):
        x, y = (column.to_numpy(float, na_value=np.nan) for column in (a, b))
        if np.allclose(x, y, rtol=1e-14, atol=0, equal_nan=True):  # R writes 15 digits.
            return True
    return [*map(str, a)] == [*map(str, b)]


def _infer_terms_from_names(model: Model) -> Terms:
    """Return terms parsed from the column names, such as log(x), for a model without terms."""

    def parse_variable(variable: Variable) -> Variable:
        if model.formula is None and re.fullmatch(r"x\d+", variable.name):
            return Variable("")  # A generated name does not refer to a column.
        return replace(
            variable, expression=variable.expression or parse_expression(variable.name)
        ).validate_expression({})

    return model.terms.map_variables(parse_variable)


def _compare_factors(model: Model, terms: Terms, rows: pd.DataFrame) -> Iterator[Comparison]:
    """Yield a comparison for each factor, including those that enter only in interactions."""
    known = {variable.name: variable.expression for variable in terms.variables}
    for name, factor in model.factors.items():
        variable = Variable(
            name, known.get(name, parse_expression(name)), tuple(map(str, factor.categories))
        )
        types = infer_column_types([variable], terms.recorded_types)
        value = try_evaluate(variable.validate_expression(types), Columns(rows, rows.index, types))
        if value is not None:
            fitted = np.asarray(factor.codes, dtype=float)[:, None]
            yield Comparison((variable,), fitted, value.codes.astype(float))


def _is_order_preserved(comparison: Comparison) -> bool:
    return all(map(_is_monotone, comparison.fitted.T, comparison.evaluated.T))


def _can_identify_rows(comparison: Comparison) -> bool:
    """Whether other rows would have failed a comparison that these have passed."""
    fitted, evaluated = comparison.fitted, comparison.evaluated
    if not (np.isfinite(evaluated).all() and (evaluated != evaluated[0]).any()):
        return False
    # Any rows of a sorted frame would keep the order.
    positions = np.arange(len(fitted), dtype=float)
    return comparison.agrees or not all(_is_monotone(positions, column) for column in fitted.T)


def _is_monotone(x: Floats, y: Floats) -> bool:
    """Whether `y` is a monotone function of `x`, ignoring missing values of `y`."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    return any((np.diff(z[np.lexsort((z, x))]) >= 0).all() for z in (y, -y))


def _contains_response(model: Model, columns: Columns) -> bool:
    """Whether any of `columns` equals the response, regardless of its name."""
    candidates = (try_evaluate(Variable.from_column(name), columns) for name in columns.names)
    comparisons = (
        Comparison((), model.y[:, None], candidate)
        for candidate in candidates
        if candidate is not None
    )
    return any(candidate.agrees for candidate in comparisons)


def _format_fix_hint(model: Model, frame: pd.DataFrame) -> str:
    is_renumbered = _is_default_index(frame.index)
    if is_renumbered and _matches_by_position(model, frame):
        return (
            "It seems to hold the fitted rows in order, but without their names. Give it those "
            "with frame.set_axis(result.model.labels), or save it again with its row names."
        )
    if is_renumbered and model.n < len(frame) <= model.n + sum(model.omitted.values()):
        return (
            "If it was saved without its row names, save it again with them, or drop the rows "
            "that the fit left out and use frame.set_axis(result.model.labels)."
        )
    return (
        "Pass the same rows that the model was fitted to, with their row names as the index, and "
        "rename any column that has been changed since."
    )


def _matches_by_position(model: Model, frame: pd.DataFrame) -> bool:
    return len(frame) == model.n and not match_rows(model, frame).differences


def _generate_candidate_positions(model: Model, index: "pd.Index[Any]") -> Iterator[Integers]:
    """Yield the positions of the model's rows for each way of matching its labels to `index`."""
    known = model.positions
    if index.is_(model.labels):
        yield np.arange(model.n)
    elif known is not None and known.max() < len(index):
        is_fitted_index = index.is_(model._data_index)
        if is_fitted_index or _to_string_index(index[known]).equals(_to_string_index(model.labels)):
            yield known
    # R numbers rows from 1, and pandas from 0.
    labels = _to_string_index(model.labels)
    has_text_labels = model.labels.inferred_type == "string"
    if has_text_labels and _is_default_index(index) and labels.str.fullmatch("[0-9]{1,18}").all():
        positions = pyarrow.array(labels).cast(pyarrow.int64()).to_numpy() - 1
        if positions.min() >= 0 and positions.max() < len(index):
            yield positions
    names = _to_string_index(index)
    # R's row names are unique, so a label of an R fit repeats only for the cases of one row.
    has_distinct_rows = labels.is_unique or is_r_fit(model)
    if names.is_unique and has_distinct_rows and (indices := names.get_indexer(labels)).min() >= 0:
        yield indices
    # Row names such as 2001 and 2001.25, or 007, become numbers in a reader's index.
    elif index.dtype.kind in "if" and index.is_unique:
        numbers = pd.Index(pd.to_numeric(labels.to_numpy(), errors="coerce"))
        if numbers.is_unique and ((indices := index.get_indexer(numbers)) >= 0).all():
            yield indices


def _to_string_index(index: "pd.Index[Any]") -> "pd.Index[Any]":
    if isinstance(index.dtype, pd.StringDtype) and not index.hasnans:
        return index
    return pd.Index(list(map(str, index.tolist())), dtype=object)


def _is_default_index(index: "pd.Index[Any]") -> bool:
    counts = (pd.RangeIndex(first, len(index) + first) for first in (0, 1))
    return index.inferred_type == "integer" and any(map(index.equals, counts))


def _find_misaligned_columns(
    frame: pd.DataFrame, positions: Integers, known: pd.DataFrame
) -> list[str]:
    """Return the columns of `frame` that, at `positions`, contradict their namesakes in `known`."""
    return [
        str(name)
        for name, column in frame.items()
        if name in known and _is_misaligned(column, positions, known[name])
    ]


def _is_misaligned(column: "pd.Series[Any]", positions: Integers, fitted: "pd.Series[Any]") -> bool:
    """Whether `column` at `positions` is neither `fitted` nor a transformation of it."""
    if _has_same_values(column.iloc[positions], fitted):
        return False
    values, fitted_values = _to_comparable(column), _to_comparable(fitted)
    pairs = pd.DataFrame({"fitted": fitted_values, "value": values[positions]}).drop_duplicates()
    if pairs["fitted"].duplicated().any():
        return True
    # Any order is a function of distinct values, but a transformation would change those values.
    return not fitted_values.equals(values[positions]) and _contains_all(values, fitted_values)


def _contains_all(values: "pd.Index[Any]", required: "pd.Index[Any]") -> bool:
    """Whether `values` has each of `required`, allowing for numbers written with 15 digits."""
    if not values.dtype.kind == required.dtype.kind == "f":
        return bool(required.isin(values).all())
    targets, candidates = required.dropna(), values.dropna().unique().sort_values()
    tolerance = 1e-14 * np.abs(targets.to_numpy())
    return bool((candidates.get_indexer(targets, "nearest", tolerance=tolerance) >= 0).all())


def _to_comparable(column: "pd.Series[Any]") -> "pd.Index[Any]":
    """Return the values as floats if they are numbers, and otherwise as text."""
    if column.dtype.kind != "M":
        with suppress(TypeError, ValueError):
            return pd.Index(column.to_numpy(float, na_value=np.nan))
    return pd.Index(column.astype(str).fillna("nan"))
