"""Validation of the `order` and `against` arguments of `diagnose`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.predictors import Predictor
from pearsoncorr.errors import InputError
from pearsoncorr.formulas import parsing
from pearsoncorr.frames import UTC_EPOCH, as_frame
from pearsoncorr.models import row_matching
from pearsoncorr.models.model import Model
from pearsoncorr.models.validation import format_masked_rows

UNNAMED_ORDER = "order"
"""The name given to an `order` that has none."""


@dataclass(frozen=True, eq=False)
class AuxiliaryVariables:
    """Variables outside the model, aligned with its rows."""

    order: "pd.Series[Any] | None" = None
    against: tuple[Predictor, ...] | None = None
    untested: tuple[str, ...] = ()
    """Each column of `against` that cannot be tested, with the reason."""

    @classmethod
    def from_arguments(cls, model: Model, order: Any, against: Any) -> "AuxiliaryVariables":
        order = None if order is None else _parse_order(model, order)
        if against is None:
            return cls(order)
        predictors, untested = [], []
        for column in map(_to_numeric_or_datetime, _iter_columns(model, against)):
            if reason := _get_untestable_reason(model, column):
                untested.append(f"{column.name}, which {reason}")
            else:
                predictors.append(_to_predictor(model, column))
        return cls(order, tuple(predictors), tuple(untested))

    def select_rows(self, rows: Booleans) -> "AuxiliaryVariables":
        def select(x: Predictor) -> Predictor:
            values = x.values[rows]
            if isinstance(values, pd.Categorical):
                values = values.remove_unused_categories()
            return replace(x, values=values, times=None if x.times is None else x.times[rows])

        order = None if self.order is None else self.order[rows]
        return replace(self, order=order, against=self.against and tuple(map(select, self.against)))


def _parse_order(model: Model, order: Any) -> "pd.Series[Any]":
    values = row_matching.resolve_column(model, order)
    values = values.rename(UNNAMED_ORDER) if values.name is None else values
    if (missing := values.isna().to_numpy()).any():
        rows = format_masked_rows(missing, model.labels)
        raise InputError(f"order is missing in {rows}. Supply a value for every row.")
    is_ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
    if not is_ordered and (values := _to_numeric_or_datetime(values)).dtype.kind not in "iufmM":
        raise InputError(
            "order must be numbers, dates or an ordered factor; got values of type "
            f"{values.dtype}. Convert it, or pass range(n) for the order of the rows."
        )
    if values.nunique() < 2:
        raise InputError("order is the same in every row. Pass each row's time or position.")
    return values


def _to_numeric_or_datetime(values: "pd.Series[Any]") -> "pd.Series[Any]":
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    kind = pd.api.types.infer_dtype(values)
    if kind in ("date", "datetime"):
        return pd.to_datetime(values, utc=True)
    return values.astype(float) if kind == "decimal" else values.infer_objects()


def _iter_columns(model: Model, against: Any) -> Iterator["pd.Series[Any]"]:
    if isinstance(against, Mapping):
        for name, values in against.items():
            yield row_matching.resolve_column(model, values).rename(name)
    elif hasattr(against, "columns"):
        frame = as_frame(against)
        for _, column in frame.iloc[row_matching.locate_rows(model, frame)].items():
            yield row_matching.cast_to_fitted_type(model, column)
    elif isinstance(against, list | tuple) and all(map(np.ndim, against)):
        for item in against:
            yield from _iter_columns(model, item)
    elif isinstance(against, np.ndarray) and against.ndim == 2:
        yield from _iter_columns(model, {f"column {k}": item for k, item in enumerate(against.T)})
    else:
        yield row_matching.resolve_column(model, against)


def _get_untestable_reason(model: Model, column: "pd.Series[Any]") -> str | None:
    response = r_syntax.get_response_code(model)
    is_number = column.dtype.kind in "iufbmM"
    spellings = str(column.name), r_syntax.quote_name(str(column.name))
    is_named = any(parsing.contains_expression(response, item) for item in spellings)
    if is_named or np.array_equal(column.to_numpy(), model.y):
        return "is part of the response"
    if _is_in_model(model, column):
        return "is already in the model"
    max_magnitude = (
        np.abs(column.dropna().to_numpy(float)).max(initial=0) if column.dtype.kind == "f" else 1
    )
    if (
        0 < max_magnitude < 1e-50 or 1e50 < max_magnitude < np.inf
    ):  # Its squares could underflow or overflow.
        return "is beyond 1e±50, and needs rescaling"
    if column.isna().any() or (column.dtype.kind == "f" and np.isinf(column).any()):
        return "has missing or infinite values"
    if column.nunique() < 2:
        return "is constant"
    if not is_number and 2 * column.nunique() > model.n - model.rank:
        return "has too many levels"
    return None


def _is_in_model(model: Model, column: "pd.Series[Any]") -> bool:
    """Whether the model has a column with the same name and the same values."""
    name = str(column.name)
    if name in model.factors:
        return np.array_equal(column.factorize()[0], pd.Series(model.factors[name]).factorize()[0])
    names = [parsing.unquote_name(item) for item in model.column_names]
    return name in names and np.array_equal(column.to_numpy(), model.X[:, names.index(name)])


def _to_predictor(model: Model, column: "pd.Series[Any]") -> Predictor:
    name = "against" if column.name is None else str(column.name)
    code = (
        r_syntax.quote_name(name) if r_syntax.has_r_formula(model) and name == column.name else None
    )
    if column.dtype.kind in "mM":
        return _to_day_predictor(name, column, code)
    if column.dtype.kind not in "iuf":
        return Predictor(name, pd.Categorical(column).remove_unused_categories(), code)
    return Predictor(name, column.to_numpy(float), code)


def _to_day_predictor(name: str, times: "pd.Series[Any]", code: str | None) -> Predictor:
    """Convert times to days since 1970, or durations to days, with equivalent R code."""
    if times.dtype.kind == "M":
        spans = pd.to_datetime(times, utc=True) - UTC_EPOCH
        code = code and f"as.numeric(julian({code}))"
    else:
        spans, code = pd.to_timedelta(times), code and f'as.numeric({code}, "days")'
    days = np.asarray(spans / np.timedelta64(1, "D"), dtype=np.float64)
    return Predictor(name, days, code, times=times)
