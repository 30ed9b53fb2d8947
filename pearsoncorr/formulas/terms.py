"""A formula's terms, their model matrix, and their serialization (docs/reference/format.md)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.formulas import inference
from pearsoncorr.formulas.coercion import Columns
from pearsoncorr.formulas.column_types import ColumnType
from pearsoncorr.formulas.expressions import iter_nodes
from pearsoncorr.formulas.values import Factor, Value
from pearsoncorr.formulas.variables import Variable


class TermComponent(NamedTuple):
    """One variable of a term, by its index in `Terms.variables`."""

    variable: int
    has_all_levels: bool = False
    """Whether a factor is coded here by one indicator per level, instead of by contrasts."""


Term = tuple[TermComponent, ...]
"""A product of variables. The empty one is the intercept."""


@dataclass(frozen=True, eq=False)
class Sample:
    """A sample of the fit's rows, on which its terms are validated."""

    rows: Integers
    """Their indices among the model's rows."""
    values: Mapping[str, Value]


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """A model formula as plain data, like R's `terms` object."""

    variables: tuple[Variable, ...]
    products: tuple[Term, ...]
    aliased: tuple[int, ...] = ()
    """The indices of the aliased columns in the full matrix."""
    response: Variable | None = None
    offsets: tuple[Variable, ...] = ()
    weights: Variable | None = None
    frequencies: Variable | None = None
    """The `weights` argument for a two-column response, whose trials are in `weights`."""
    recorded_types: dict[str, ColumnType] = field(default_factory=dict)
    """The columns' types, where the fit recorded them."""
    prepared: bool = False
    """Whether a recipe transformed the columns before the formula was applied."""
    changed: tuple[str, ...] = ()
    """The columns that the recipe changed under the same name. Empty if they are not known."""
    checked: bool = False
    """Whether every computed variable has been verified to reproduce the fit's values."""

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns in the full matrix."""
        widths = (
            math.prod(self.variables[index].count_columns(all_levels) for index, all_levels in term)
            for term in self.products
        )
        return [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]

    @property
    def width(self) -> int:
        return self.spans[-1].stop if self.spans else 0

    @cached_property
    def estimated(self) -> Integers:
        """The indices in the full matrix of the columns that have coefficients."""
        return np.delete(np.arange(self.width), self.aliased)

    @cached_property
    def used(self) -> dict[int, Variable]:
        """The variables that the matrix needs, by index."""
        return {index: self.variables[index] for term in self.products for index, _ in term}

    @property
    def computed(self) -> list[Variable]:
        """The variables of the linear predictor that are computed from an expression."""
        variables = *self.used.values(), *self.offsets
        return [variable for variable in variables if variable.is_computed]

    @property
    def all_variables(self) -> list[Variable]:
        """The variables of the linear predictor, the weights and the response."""
        row_variables = *self.offsets, self.weights, self.frequencies, self.response
        variables = *self.used.values(), *row_variables
        return [variable for variable in variables if variable]

    @cached_property
    def column_types(self) -> dict[str, ColumnType]:
        """The types that new columns are coerced to: recorded, or else implied by the formula."""
        return inference.infer_column_types(self.all_variables, self.recorded_types)

    def is_precomputed(self, variable: Variable) -> bool:
        return self.prepared or variable.expression is None

    def map_variables(self, transform: Callable[[Variable], Variable]) -> "Terms":
        return replace(
            self,
            variables=tuple(map(transform, self.variables)),
            response=self.response and transform(self.response),
            offsets=tuple(map(transform, self.offsets)),
            weights=self.weights and transform(self.weights),
            frequencies=self.frequencies and transform(self.frequencies),
        )

    def wrap_frame(self, frame: pd.DataFrame) -> Columns:
        return Columns(frame, frame.index, self.column_types)

    def wrap_sample(self, sample: Sample) -> Columns:
        return Columns(sample.values, pd.RangeIndex(len(sample.rows)), self.recorded_types)

    def build_matrix(self, values: Mapping[int, Any], rows: slice) -> Floats:
        """Return `rows` of the full model matrix, from the `values` of the variables by index."""
        matrix = np.empty((rows.stop - rows.start, self.width), order="F")
        for term, span in zip(self.products, self.spans, strict=True):
            matrix[:, span] = self.build_term_columns(term, values, rows)
        return matrix

    def build_term_columns(self, term: Term, values: Mapping[int, Any], rows: slice) -> Floats:
        """Return one term's columns. Those of its first variable vary fastest, as in R."""
        block = None
        for index, has_all_levels in term:
            value = values[index]
            if isinstance(value, Factor):
                part = self.variables[index].encode_factor(value.codes[rows], has_all_levels)
            else:
                part = value[rows]
            block = part if block is None else np.hstack([block * c[:, None] for c in part.T])
        return np.ones((rows.stop - rows.start, 1)) if block is None else block


def serialize_terms(terms: Terms) -> dict[str, Any]:
    return {
        "variables": [_serialize_variable(item) for item in terms.variables],
        "products": terms.products,
        "aliased": terms.aliased,
        "response": terms.response and _serialize_variable(terms.response),
        "offsets": [_serialize_variable(item) for item in terms.offsets],
        "weights": terms.weights and _serialize_variable(terms.weights),
        "frequencies": terms.frequencies and _serialize_variable(terms.frequencies),
        "kinds": {
            name: _serialize_column_type(item) for name, item in terms.recorded_types.items()
        },
        "prepared": terms.prepared,
        "changed": terms.changed,
        "checked": terms.checked,
    }


def deserialize_terms(plain: dict[str, Any], rank: int, aliased: int) -> Terms:
    """Invert `serialize_terms`. Malformed data raise a built-in exception."""
    terms = Terms(
        variables=tuple(map(_deserialize_variable, plain["variables"])),
        products=tuple(
            tuple(TermComponent(int(index), bool(has_all_levels)) for index, has_all_levels in term)
            for term in plain["products"]
        ),
        aliased=tuple(sorted({int(index) for index in plain["aliased"]})),
        response=_deserialize_variable(plain["response"]) if plain["response"] else None,
        offsets=tuple(map(_deserialize_variable, plain["offsets"])),
        weights=_deserialize_variable(plain["weights"]) if plain["weights"] else None,
        frequencies=_deserialize_variable(plain["frequencies"])
        if plain.get("frequencies")
        else None,
        recorded_types={
            name: _deserialize_column_type(item) for name, item in plain["kinds"].items()
        },
        prepared=bool(plain["prepared"]),
        changed=_to_strings(plain.get("changed", ())),
        checked=bool(plain["checked"]),
    )
    if terms.width not in (rank, rank + aliased) or len(terms.estimated) != rank:
        raise ValueError("the terms do not give one column for each coefficient")
    plain_numbers = terms.response, terms.weights, terms.frequencies, *terms.offsets
    if any(item and (item.levels or item.parts) for item in plain_numbers):
        raise ValueError("the response, an offset or a weight is not one column of numbers")
    return terms


def _serialize_column_type(column: ColumnType) -> dict[str, Any]:
    stored = "type", "levels", "zone", "units", "na_level", "value_labels", "literals"
    return {key: getattr(column, key) for key in stored}


def _deserialize_column_type(plain: dict[str, Any]) -> ColumnType:
    """Read a stored column type. Format version 2 has only `type`, `levels` and `zone`."""
    levels, na_level = _to_strings(plain["levels"]), plain.get("na_level")
    literals = _to_strings(plain.get("literals", ()))
    if na_level is not None and na_level not in levels + literals:
        raise ValueError("a factor's level for missing values is not one of its levels")
    labels = {
        label: code if isinstance(code, str) else float(code)
        for label, code in plain.get("value_labels", {}).items()
    }
    zone, units = str(plain["zone"]), str(plain.get("units", ""))
    return ColumnType(str(plain["type"]), levels, zone, units, na_level, labels, literals)


def _serialize_variable(variable: Variable) -> dict[str, Any]:
    return {
        "name": variable.name,
        "expression": variable.expression,
        "levels": variable.levels,
        "contrasts": None if variable.contrasts is None else variable.contrasts.tolist(),
        "parts": variable.parts,
        "untyped": variable.untyped_columns,
    }


def _deserialize_variable(plain: dict[str, Any]) -> Variable:
    levels, contrasts = _to_strings(plain["levels"]), plain["contrasts"]
    list(iter_nodes(plain["expression"]))  # Raises if the expression is malformed.
    if contrasts is not None:
        contrasts = np.array(contrasts, dtype=float)
        if contrasts.ndim != 2 or len(contrasts) != len(levels) or not contrasts.size:
            raise ValueError("a factor's contrasts do not match its levels")
    if len(levels) == 1 or (levels and plain["parts"]):
        raise ValueError("a factor has one level, or is a matrix")
    name, parts = str(plain["name"]), _to_strings(plain["parts"])
    untyped = _to_strings(plain.get("untyped", ()))
    return Variable(name, plain["expression"], levels, contrasts, parts, untyped_columns=untyped)


def _to_strings(values: Any) -> tuple[str, ...]:
    return tuple(map(str, values))
