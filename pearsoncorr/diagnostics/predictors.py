"""The variables, offset and terms of a model's formula, recovered from its model matrix."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.families.discrete import Poisson
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.formulas import bases, parsing
from pearsoncorr.formulas.expressions import Expression
from pearsoncorr.formulas.parsing import parse_expression
from pearsoncorr.formulas.terms import Terms
from pearsoncorr.formulas.variables import Variable
from pearsoncorr.models.model import Model

_PATSY_INDICATOR = re.compile(r"(?P<factor>(?:\(.*?\)|[^:\[(])+)\[(T\.)?(?P<level>[^\]]*)\]")
_BASIS_COLUMN = re.compile(r"(?P<basis>.*\))(\d+|\[\d+\])")


@dataclass(frozen=True, eq=False)
class Predictor:
    """A column of the data, or one variable of a formula, such as x, log(x) or ns(x, 3)."""

    name: str
    values: "Floats | pd.Categorical[Any]"
    """A vector, a factor, or the matrix of a polynomial or a spline."""
    code: str | None = None
    """The R expression for it, where there is one."""
    times: "pd.Series[Any] | None" = None
    """The dates or durations that `values` encodes, for plots."""

    @property
    def is_factor(self) -> bool:
        return isinstance(self.values, pd.Categorical)

    @property
    def width(self) -> int:
        if isinstance(self.values, pd.Categorical):
            return len(self.values.categories)
        return self.to_matrix().shape[1]

    @property
    def numbers(self) -> Floats:
        """The values of a predictor that is a vector."""
        return self.to_matrix()[:, 0]

    def to_matrix(self) -> Floats:
        """Return the values as a matrix, with an indicator column for each level of a factor."""
        if isinstance(self.values, pd.Categorical):
            return (self.values.codes[:, None] == np.arange(self.width)).astype(float)
        return self.values.reshape(len(self.values), -1)

    def take(self, rows: Integers) -> Self:
        """Return the predictor at `rows` only."""
        return replace(self, values=self.values[rows], times=None)

    def to_series(self) -> "pd.Series[Any]":
        return pd.Series(self.values if self.times is None else self.times.array, name=self.name)


Product = tuple[Predictor, ...]
"""A term of a formula: the product of its variables. The empty one is the intercept."""


def build_term_columns(product: Product, n: int) -> Floats:
    """Return the columns of a term, with every level of each factor."""
    columns = np.ones((n, 1))
    for predictor in product:
        columns = (predictor.to_matrix()[:, :, None] * columns[:, None]).reshape(n, -1)
    return columns


@dataclass(frozen=True, eq=False)
class Formula:
    """A model's terms, with the values of their variables."""

    variables: dict[str, Predictor]
    """By name: the variables whose values can be recovered from the model matrix."""
    expressions: dict[str, Expression]
    """By name: the expression that computes the variable, if known."""
    column_indices: dict[tuple[str, ...], list[int]]
    """For each term, by the names of its variables: its columns in the model matrix."""
    r_terms: Terms | None = None
    """R's terms object, if known."""

    @classmethod
    def from_model(cls, model: Model) -> "Formula":
        terms = _get_r_terms(model)
        return _from_column_names(model) if terms is None else _from_terms(model, terms)


def _get_r_terms(model: Model) -> Terms | None:
    """Return the model's terms; None if they were synthesised from the matrix's columns."""
    if model.source_terms is None or not r_syntax.has_r_formula(model):
        return None
    is_in_formula = (
        r_syntax.get_variable_code(model, variable.name) for variable in model.terms.used.values()
    )
    return model.terms if all(is_in_formula) else None


def _from_terms(model: Model, terms: Terms) -> Formula:
    column_indices, variables = {}, dict[str, Predictor]()
    for term, span in zip(terms.products, terms.spans, strict=True):
        used = [terms.variables[use.variable] for use in term]
        first, last = terms.estimated.searchsorted([span.start, span.stop])
        column_indices[tuple(variable.name for variable in used)] = list(range(first, last))
        block, is_full_rank = model.X[:, first:last], last - first == span.stop - span.start
        values_by_name: dict[str, Any] = {
            variable.name: model.factors.get(variable.name) for variable in used
        }
        if len(term) == 1 and not used[0].levels:
            values_by_name[used[0].name] = block
        elif len(term) == 1 and values_by_name[used[0].name] is None and is_full_rank:
            values_by_name[used[0].name] = _decode_factor(used[0], block, term[0].has_all_levels)
        elif (
            is_full_rank
            and len(numeric := [variable for variable in used if not variable.levels]) == 1
        ):
            # In g/x, each row has x in the columns of its own level alone.
            widths = [
                v.count_columns(use.has_all_levels) for v, use in zip(used, term, strict=True)
            ]
            if all(use.has_all_levels or not v.levels for v, use in zip(used, term, strict=True)):
                by_variable = block.reshape(model.n, *widths[::-1])
                last_axis = np.moveaxis(by_variable, len(used) - used.index(numeric[0]), -1)
                values_by_name[numeric[0].name] = last_axis.reshape(
                    model.n, -1, last_axis.shape[-1]
                ).sum(1)
        for name, values in values_by_name.items():
            if values is not None and values.size:
                variables.setdefault(name, _make_predictor(model, name, values))
    expressions = {v.name: v.expression for v in terms.used.values() if v.expression}
    return Formula(variables, expressions, column_indices, terms)


def _decode_factor(factor: Variable, block: Floats, every_level: bool) -> "pd.Categorical[Any]":
    """Recover a factor that the fit did not store, by each row's nearest contrast coding."""
    coding = factor.encode_factor(np.arange(len(factor.levels))[:, None], every_level)
    codes = (block @ coding.T - (coding**2).sum(axis=1) / 2).argmax(axis=1)
    levels = [False, True] if factor.levels == ("FALSE", "TRUE") else list(factor.levels)
    return pd.Categorical.from_codes(codes, pd.Index(levels))


def _from_column_names(model: Model) -> Formula:
    """Infer the formula of a model without stored terms, from statsmodels or from arrays."""
    factors = _find_patsy_factors(model) | dict(model.factors)
    column_indices: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for column_index, name in enumerate(model.column_names):
        values = model.X[:, column_index]
        if np.ptp(values) <= 1e-10 * np.abs(values).max():
            column_indices[()].append(column_index)
            continue
        owners = (
            factor
            for factor, levels in factors.items()
            if parsing.unquote_name(name).startswith(factor) and _is_function_of(values, levels)
        )
        parts = _split_product_name(model, name)
        owner = next(owners, None) if len(parts) == 1 or model.formula is None else None
        column_indices[(owner,) if owner else tuple(map(_get_variable_name, parts))].append(
            column_index
        )
    variables = {
        name: _make_predictor(
            model, name, factors[name] if name in factors else model.X[:, columns]
        )
        for (name, *others), columns in (item for item in column_indices.items() if item[0])
        if not others
    }
    # A function in a column name may be user-defined, so expressions only group the columns.
    is_parsed = model.formula is not None
    expressions = {
        name: expression
        for name in variables
        if is_parsed and (expression := parse_expression(name))
    }
    return Formula(variables, expressions, dict(column_indices))


def _make_predictor(model: Model, name: str, values: "Floats | pd.Categorical[Any]") -> Predictor:
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
    elif values.shape[1] == 1:
        values = values[:, 0]
    return Predictor(name, values, r_syntax.get_variable_code(model, name))


def _split_product_name(model: Model, name: str) -> list[str]:
    """Split a column name at ":". Without a formula, the values must confirm the product."""
    parts = parsing.split_top_level(name, ":")
    if model.formula is not None or len(parts) == 1:
        return parts
    columns = dict(zip(model.column_names, model.X.T, strict=True))
    if set(parts) <= set(columns):
        product = np.prod([columns[part] for part in parts], axis=0)
        if np.allclose(columns[name], product, atol=0):
            return parts
    return [name]


def _get_variable_name(column: str) -> str:
    if match := _BASIS_COLUMN.fullmatch(column):
        return match["basis"]
    return parsing.unquote_name(column.removesuffix("TRUE") or column)


def _find_patsy_factors(model: Model) -> dict[str, "pd.Categorical[Any]"]:
    """Recover factors from indicator columns with names such as g[T.b]."""
    column_indices: dict[str, dict[str, int]] = defaultdict(dict)
    for column_index, name in enumerate(model.column_names):
        if match := _PATSY_INDICATOR.fullmatch(name):
            column_indices[match["factor"]][match["level"]] = column_index
    factors = {}
    for factor, levels in column_indices.items():
        indicators = model.X[:, list(levels.values())]
        is_set = indicators > 0.5
        if np.allclose(indicators, is_set) and is_set.sum(axis=1).max() == 1:
            codes = is_set @ np.arange(1, len(levels) + 1)
            factors[factor] = pd.Categorical.from_codes(codes, pd.Index(["(baseline)", *levels]))
    return factors


def _is_function_of(values: Floats, factor: "pd.Categorical[Any]") -> bool:
    by_level = np.zeros(len(factor.categories))
    by_level[factor.codes] = values
    return bool(np.allclose(by_level[factor.codes], values, rtol=0, atol=1e-8))


def get_offset_predictor(model: Model) -> Predictor | None:
    """Return the total offset; None if it is constant. Poisson weights count as exposure."""
    values, codes = model.offset, _get_offset_codes(model)
    if model.family == Poisson() and model.link.name == "log" and np.ptp(model.weights):
        values = values + np.log(model.weights)
        weights = r_syntax.get_call_argument(model, "weights")
        codes.append(weights and f"log({weights})")
    if np.ptp(values) <= 1e-10 * np.abs(values).max():
        return None
    if not (r_syntax.has_r_formula(model) and all(codes)):
        return Predictor("the offset", values)
    name = " + ".join(map(str, codes))
    return Predictor(name, values, r_syntax.wrap_compound_expression(name, "I"))


def _get_offset_codes(model: Model) -> list[str]:
    """Return the R code of each offset term or argument; "" where it is unknown."""
    if model.source_terms is None:
        return [""] if model.offset.any() else []
    argument = r_syntax.get_call_argument(model, "offset")
    names = (offset.name for offset in model.source_terms.offsets)
    return [name[len("offset(") : -1] if name.startswith("offset(") else argument for name in names]


@dataclass(frozen=True)
class Spline:
    """A cubic regression spline, as R's ns() or bs() constructs it."""

    function: str = "ns"
    df: int = 2

    def build_basis(self, x: Predictor, model: Model | None = None) -> Predictor | None:
        """Return the basis with knots at quantiles; None if `x` has too few distinct values.

        If `model` is given, the result has R code.
        """
        values, count = x.numbers, self.df - (1 if self.function == "ns" else 3)
        if count < 0 or len(np.unique(values)) <= self.df + 1:
            return None
        ends = np.array([values.min(), values.max()])
        quantiles = np.quantile(values, np.arange(1, count + 1) / (count + 1))
        knots = np.setdiff1d(quantiles, ends)
        settings = f"{self.df}" if self.function == "ns" else f"df = {self.df}"
        # R would compute the quantiles from omitted rows too, and would keep tied knots.
        if len(knots) < count or (model and r_syntax.can_have_omitted_rows(model)):
            decimals = 3 - int(np.floor(np.log10(np.diff(np.union1d(knots, ends)).min())))
            ends, knots = ends.round(decimals), knots.round(decimals)
            interior, boundary = map(r_syntax.format_numeric_vector, (knots, ends))
            settings = f"knots = {interior}, Boundary.knots = {boundary}"
        if count and not len(knots):
            return None
        evaluate_basis = bases.evaluate_ns if self.function == "ns" else bases.evaluate_bs
        basis = evaluate_basis(values[:, None], knots=knots, boundary_knots=ends)
        code = None
        if model and x.code:
            is_attached = parsing.has_call(model.formula or "", self.function)
            package = "" if is_attached else "splines::"
            argument = r_syntax.coerce_time_to_numeric(model, x.code)
            code = f"{package}{self.function}({argument}, {settings})"
        return Predictor(f"{self.function}({x.name}, {basis.shape[1]})", basis, code)
