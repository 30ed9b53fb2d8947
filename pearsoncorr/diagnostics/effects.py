"""Each data variable, with all the forms in which it enters the formula.

A fit stores its model matrix, but often not the data. The values of x are therefore recovered by
inverting log(x), poly(x, 3), ns(x, 2) and similar expressions.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.predictors import Formula, Predictor, Spline
from pearsoncorr.formulas import parsing
from pearsoncorr.formulas.column_types import DATE_TYPES
from pearsoncorr.formulas.expressions import Expression, evaluate, list_columns
from pearsoncorr.formulas.values import NotEvaluableError, to_numbers
from pearsoncorr.frames import SECONDS_PER_DAY
from pearsoncorr.models.model import Model

BASES = ("scale", "poly", "ns", "bs")
"""Functions whose constants come from the data, and whose columns span their argument."""
_INVERSES: dict[str, Callable[[Floats], Floats]] = {
    **dict.fromkeys(("I", "("), np.positive),
    **{"log": np.exp, "log2": np.exp2, "log10": lambda v: 10**v, "log1p": np.expm1},
    **{"sqrt": np.square, "exp": np.log},
}
_INVERSE_OPERATORS = {"+": np.subtract, "-": np.add, "*": np.divide, "/": np.multiply}


def recover_basis_argument(basis: Expression, columns: Floats) -> Floats | None:
    """Recover the first argument of a basis, as an affine combination of its columns."""
    settings = basis["arguments"][1:]
    if basis["names"][0] not in ("", "x") or any(map(list_columns, settings)):
        return None
    grid = _make_basis_grid(basis)
    try:
        at_grid = evaluate(basis | {"arguments": [{"column": ""}, *settings]}, lambda _: grid)
    except NotEvaluableError:
        return None
    known = np.column_stack([np.ones(len(grid)), to_numbers(at_grid)])
    if known.shape[1] != columns.shape[1] + 1:
        return None
    sizes = np.linalg.norm(known, axis=0)
    coefficients = np.linalg.lstsq(known / sizes, grid[:, 0])[0] / sizes
    return coefficients[0] + columns @ coefficients[1:]


def recover_column_values(expression: Expression, values: Floats) -> Floats | None:
    """Invert `expression` to recover its one data column; None if it is not invertible."""
    match expression:
        case {"column": _}:
            return values
        case {"call": name, "arguments": [inner]} if name in _INVERSES:
            inner_values = _INVERSES[name](values)
        case {"call": "+" | "-" | "*" | "/" as name, "arguments": [inner, {"numbers": [k]}]}:
            inner_values = _INVERSE_OPERATORS[name](values, k)
        case {"call": "/", "arguments": [{"numbers": [k]}, inner]}:
            inner_values = k / values
        case _:
            return None
    return recover_column_values(inner, inner_values)


def round_recovered_values(x: Floats) -> Floats:
    """Round to 12 digits relative to the largest value, which restores ties and exact zeros."""
    return x.round(12 - int(np.ceil(np.log10(np.abs(x).max()))))


def _make_basis_grid(basis: Expression) -> Floats:
    """Return a column of points in every interval of a spline, or around a basis's centre."""
    settings = dict(zip(basis["names"], basis["arguments"], strict=True))
    if coefs := settings.get("coefs"):
        settings = dict(zip(coefs["names"], coefs["arguments"], strict=True))
    constants = {
        name: to_numbers(evaluate(argument, lambda _: np.empty(0))).ravel()
        for name, argument in settings.items()
        if name in ("knots", "Boundary.knots", "alpha", "norm2")
    }
    if "alpha" in constants:
        _, count, sum_of_squares, *_ = constants["norm2"]
        breaks = constants["alpha"][0] + np.sqrt(sum_of_squares / count) * np.linspace(-2, 2, 5)
    else:
        breaks = np.unique(np.concatenate(list(constants.values()) or [np.linspace(-1, 1, 5)]))
    return np.linspace(breaks[:-1], breaks[1:], 12).reshape(-1, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Effect(Predictor):
    """A variable of the data. For ns(log(x), 3), its name and values are those of x."""

    parts: tuple[Predictor, ...]
    """The formula's variables that are derived from it: ns(log(x), 3), or x and I(x^2)."""
    argument: Predictor | None
    """The argument of the line, polynomial or spline, such as log(x); None if unknown."""
    basis: str | None = None
    """The function of the first part, if it is in `BASES`."""
    is_main: bool = True
    """Whether every part is a term by itself."""

    @property
    def spline(self) -> Spline | None:
        return Spline(self.basis, self.parts[0].width) if self.basis in ("ns", "bs") else None

    def take(self, rows: Integers) -> Self:
        parts = tuple(part.take(rows) for part in self.parts)
        argument = self.argument and self.argument.take(rows)
        return replace(super().take(rows), parts=parts, argument=argument)

    @cached_property
    def degree(self) -> int:
        """The highest degree of polynomial in the argument that the parts span."""
        if self.argument is None or (width := sum(part.width for part in self.parts)) == 1:
            return 1
        x = self.argument.numbers
        columns = [np.ones(len(x)), *(part.to_matrix() for part in self.parts)]
        spanned = np.linalg.qr(np.column_stack(columns)).Q
        powers = ((x - x.mean()) / x.std())[:, None] ** np.arange(2, width + 1)
        rest = np.linalg.norm(powers - spanned @ (spanned.T @ powers), axis=0)
        return 1 + int(np.cumprod(rest < 1e-5 * np.linalg.norm(powers, axis=0)).sum())


def extract_effects(model: Model, formula: Formula) -> list[Effect]:
    """Return the model's variables, in descending order of their largest absolute t statistic."""
    groups: dict[str | None, list[Predictor]] = defaultdict(list)
    for name, variable in formula.variables.items():
        inputs = list_columns(formula.expressions[name]) if name in formula.expressions else []
        groups[inputs[0] if len(inputs) == 1 and not variable.is_factor else None].append(variable)
    effects = []
    for column, parts in groups.items():
        effect = None if column is None else _build_column_effect(formula, column, parts)
        effects += (
            [effect]
            if effect
            else [_build_standalone_effect(model, formula, part) for part in parts]
        )
    t = np.abs(model.coefficients) / model.projection.compute_standard_errors()

    def get_max_t_statistic(effect: Effect) -> float:
        column_indices = [
            k for part in effect.parts for k in formula.column_indices.get((part.name,), ())
        ]
        return float(t[column_indices].max(initial=0))

    effects = [
        replace(effect, is_main=all(formula.column_indices.get((p.name,)) for p in effect.parts))
        for effect in effects
        if np.any(effect.values != effect.values[0])
    ]
    return sorted(effects, key=get_max_t_statistic, reverse=True)


def _build_column_effect(formula: Formula, column: str, parts: list[Predictor]) -> Effect | None:
    """Return the effect of `column`; None if no part is invertible, as with I(x^2)."""

    def get_function_name(part: Predictor) -> str | None:
        return formula.expressions[part.name].get("call")

    def get_priority(part: Predictor) -> int:
        return {"ns": 0, "bs": 0, "poly": 1, None: 2}.get(get_function_name(part), 3)

    for part in sorted(parts, key=get_priority):
        expression, basis = formula.expressions[part.name], None
        argument: Predictor | None = part if part.width == 1 else None
        if get_function_name(part) in BASES:
            basis, argument = get_function_name(part), _recover_argument_predictor(formula, part)
            expression = expression["arguments"][0]
        if argument is None:
            continue
        with np.errstate(all="ignore"):
            values = recover_column_values(expression, argument.numbers)
        if values is not None and np.isfinite(values).all():
            if "column" not in expression:
                values = round_recovered_values(values)
            code = r_syntax.quote_name(column) if part.code else None
            raw = Predictor(column, values, code, _recover_times(formula, column, values))
        elif basis:
            raw = argument
        else:
            continue
        others = (other for other in parts if other is not part)
        argument = raw if "column" in expression else argument
        return Effect(**vars(raw), parts=(part, *others), argument=argument, basis=basis)
    return None


def _recover_argument_predictor(formula: Formula, part: Predictor) -> Predictor | None:
    if formula.r_terms is None:
        return None
    values = recover_basis_argument(formula.expressions[part.name], part.to_matrix())
    if values is None:
        return None
    written = parsing.split_top_level(part.name.partition("(")[2][:-1], ",")[0].removeprefix("x = ")
    code = r_syntax.wrap_compound_expression(written, "I")
    return Predictor(written, round_recovered_values(values), code)


def _build_standalone_effect(model: Model, formula: Formula, part: Predictor) -> Effect:
    """Return the effect of a factor, or of a variable not known to derive from one column."""
    if part.is_factor:
        return Effect(**vars(part), parts=(part,), argument=None)
    if part.width == 1:
        # Inside another call, R would recompute the constants of scale() for new rows.
        code = part.name.replace("::", " ")
        is_reusable = not any(parsing.has_call(code, basis) for basis in BASES)
        predictor = part if is_reusable else replace(part, code=None)
        return Effect(**vars(predictor), parts=(part,), argument=predictor)
    column_indices = formula.column_indices.get((part.name,))
    fitted = (
        part.to_matrix() @ model.coefficients[column_indices]
        if column_indices
        else part.to_matrix().sum(axis=1)
    )
    return Effect(part.name, fitted, parts=(part,), argument=None)


def _recover_times(
    formula: Formula, column: str, values: Floats
) -> "pd.Series[pd.Timestamp] | None":
    kind = formula.r_terms.recorded_types.get(column) if formula.r_terms else None
    if kind is None or kind.type not in DATE_TYPES:
        return None
    seconds = values * (SECONDS_PER_DAY if kind.type == "Date" else 1)
    return pd.Series(seconds.round().astype("datetime64[s]"))
