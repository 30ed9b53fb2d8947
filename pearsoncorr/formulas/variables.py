"""One variable of a formula, such as x, log(x) or poly(x, 3), and its value in each row."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans, Floats
from pearsoncorr.errors import InputError, format_row_list
from pearsoncorr.formulas.coercion import Columns
from pearsoncorr.formulas.column_types import ColumnType
from pearsoncorr.formulas.expressions import EVALUATION_ERRORS, Expression, evaluate, list_columns
from pearsoncorr.formulas.values import (
    Factor,
    InvalidRowsError,
    NotEvaluableError,
    Value,
    as_factor,
    get_array,
    parse_numbers,
    to_numbers,
)

_NUMERIC = ColumnType("numeric")


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    expression: Expression | None = None
    """The expression that computes it; None if the frame must contain it precomputed."""
    levels: tuple[str, ...] = ()
    """Its levels, if it is a factor."""
    contrasts: Floats | None = None
    """The contrast matrix, with a row for each level. None means treatment contrasts."""
    parts: tuple[str, ...] = ()
    """The names of its columns, if it is a matrix."""
    is_masked: bool = False
    """Whether a name in it, such as log, may have been redefined in the fit's environment."""
    untyped_columns: tuple[str, ...] = ()
    """The columns whose unknown types caused `expression` to be dropped."""

    @classmethod
    def from_column(cls, name: str, levels: tuple[str, ...] = ()) -> "Variable":
        return cls(name, {"column": name}, levels)

    @property
    def is_column(self) -> bool:
        return self.expression is not None and "column" in self.expression

    @property
    def is_computed(self) -> bool:
        return self.expression is not None and not self.is_column

    @property
    def precomputed_columns(self) -> list[str]:
        """The names of the columns that can supply its precomputed values."""
        return list(self.parts) or [self.name]

    @cached_property
    def inputs(self) -> list[str]:
        """The columns that it is computed from."""
        if self.expression is None:
            return self.precomputed_columns
        return list_columns(self.expression)

    def find_source_columns(self, columns: Columns) -> list[str] | None:
        """Return its inputs, or else its precomputed columns; None if `columns` has neither."""
        for names in (self.inputs, self.precomputed_columns):
            if all(name in columns for name in names):
                return names
        return None

    def count_columns(self, has_all_levels: bool) -> int:
        if not self.levels:
            return len(self.precomputed_columns)
        if has_all_levels:
            return len(self.levels)
        return len(self.levels) - 1 if self.contrasts is None else self.contrasts.shape[1]

    def drop_expression(self) -> "Variable":
        return replace(self, expression=None)

    def validate_expression(self, column_types: Mapping[str, ColumnType]) -> "Variable":
        """Return the variable, dropping its expression if that fails on `column_types`."""
        if self.expression is None or (self.is_column and not self.parts):
            return self
        no_rows = np.empty((0, 1))
        empty = {
            name: column_types.get(name, _NUMERIC).from_storage(no_rows) for name in self.inputs
        }
        try:
            self._evaluate_expression(
                self.expression, Columns(empty, pd.RangeIndex(0), column_types)
            )
        except EVALUATION_ERRORS:
            return self.drop_expression()
        return self

    def evaluate(self, columns: Columns) -> Any:
        """Return a numeric matrix, or a `Factor` whose levels begin with the fit's."""
        with self._translate_errors(columns):
            value = self._evaluate_raw(columns)
            return as_factor(value).align_levels(self.levels) if self.levels else to_numbers(value)

    def evaluate_response(
        self, columns: Columns, outcomes: tuple[str, ...]
    ) -> tuple[Floats, Factor | None]:
        """Return a response as numbers, and also as a `Factor` if its values are `outcomes`.

        The first outcome gives 0, the others 1, and any other level NaN.
        """
        with self._translate_errors(columns):
            value = self._evaluate_raw(columns)
            has_numeric_outcomes = not np.isnan(parse_numbers(outcomes)).all()
            if not outcomes or not (isinstance(value, Factor) or has_numeric_outcomes):
                return to_numbers(value), None
            factor = as_factor(value).align_levels(outcomes)
        is_named = (factor.codes >= 0) & (factor.codes < len(outcomes))
        as_numbers = parse_numbers(factor.levels)
        if not is_named.any() and not np.isnan(as_numbers[len(outcomes) :]).any():
            return factor.map_levels(as_numbers, np.nan), None
        return np.where(is_named, factor.codes > 0, np.nan), factor

    @contextmanager
    def _translate_errors(self, columns: Columns) -> Iterator[None]:
        try:
            yield
        except InvalidRowsError as error:
            rows = format_row_list(columns.labels[np.unique(error.rows.nonzero()[0])].tolist())
            raise InputError(f"{self.name} {error.cause}, in {rows}. {error.fix_hint}") from None
        except NotEvaluableError:
            raise InputError(
                f"{self.name} cannot be computed from columns of these types. Give them the types "
                f"that they had in the fit, or give {self.name!r} as a column in their place."
            ) from None

    def has_level(self, value: Factor) -> Booleans:
        """Return whether each row of its value is at a level that the fit had."""
        return (value.codes[:, 0] >= 0) & (value.codes[:, 0] < len(self.levels))

    def encode_factor(self, codes: Any, has_all_levels: bool) -> Floats:
        """Return a factor's model matrix columns. Rows with an unknown level are arbitrary."""
        if has_all_levels or self.contrasts is None:
            return (codes == np.arange(0 if has_all_levels else 1, len(self.levels))).astype(float)
        return self.contrasts.take(codes[:, 0], axis=0, mode="clip")

    def _evaluate_raw(self, columns: Columns) -> Value:
        names = self.find_source_columns(columns) or self.inputs
        if self.expression and self.is_computed and names is self.inputs:
            return self._evaluate_expression(self.expression, columns)
        if self.parts:
            return np.hstack([to_numbers(columns[name]) for name in self.parts])
        return columns[names[0]]

    def _evaluate_expression(self, expression: Expression, columns: Columns) -> Value:
        value = evaluate(expression, columns.__getitem__)
        shape = len(columns.labels), len(self.precomputed_columns)
        if get_array(value).shape == (1,) and not isinstance(value, Factor):
            value = np.full((shape[0], 1), get_array(value)[0])
        if get_array(value).shape != shape:
            raise NotEvaluableError
        return value


def has_inputs(variable: Variable, columns: Columns) -> bool:
    """Return whether `columns` has every input of `variable`."""
    return all(name in columns for name in variable.inputs)
