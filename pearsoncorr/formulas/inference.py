"""Infer column types from how a formula uses them, for fits such as lm that keep no data."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from enum import IntEnum, auto
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.formulas.column_types import ColumnType, filter_missing_spellings
from pearsoncorr.formulas.expressions import (
    EVALUATION_ERRORS,
    Expression,
    evaluate,
    iter_nodes,
    list_columns,
)
from pearsoncorr.formulas.functions import is_date, parse_epoch_days
from pearsoncorr.formulas.values import (
    LOGICAL_LEVELS,
    Factor,
    Value,
    as_text,
    is_missing,
    list_constant_values,
    to_numbers,
)
from pearsoncorr.formulas.variables import Variable

_EQUALITIES = ("==", "!=", "%in%", "match")
_INEQUALITIES = ("<", "<=", ">", ">=")
_DATE_FUNCTIONS = (*_EQUALITIES, *_INEQUALITIES, "-", "pmin", "pmax", "cut")
_VALUE_PRESERVING_FUNCTIONS = (
    "factor",
    "as.factor",
    "ordered",
    "as.ordered",
    "relevel",
    "as.character",
)
_CODE_FUNCTIONS = ("as.numeric", "as.double", "as.integer")
_MAX_BRANCH_COMBINATIONS = 16
_MIN_TRIAL_CODES = 1_000


class Role(IntEnum):
    """How a formula uses a column. The lowest of a column's roles determines its type."""

    DATE = auto()
    DATE_OR_TEXT = auto()
    NUMBER = auto()
    LEVEL = auto()
    """Its values are the variable's levels."""
    EQUALS_TEXT = auto()
    EQUALS_NUMBER = auto()
    CODE = auto()
    """A factor would give its codes, and any other type its values."""
    ANY = auto()


class Usage(NamedTuple):
    """One use of a column, with the levels or literals that it is compared with."""

    role: Role
    values: tuple[str, ...] = ()


def infer_column_types(
    variables: Iterable[Variable], recorded: Mapping[str, ColumnType]
) -> dict[str, ColumnType]:
    """Return the `recorded` types with the formula's literals added, plus inferred types."""
    types = dict(recorded)
    for name, usages in _collect_usages(variables, recorded).items():
        levels = _collect_values(usages, Role.LEVEL)
        literals = _collect_values(usages, Role.EQUALS_TEXT, Role.EQUALS_NUMBER)
        role = min(usage.role for usage in usages)
        if column_type := recorded.get(name) or _infer_type_from_role(role, levels):
            known = (*literals, *column_type.literals)
            text = replace(column_type, levels=column_type.levels or levels, literals=known)
            types[name] = text if column_type.is_text else column_type
    return types


def find_possible_factors(
    variables: Iterable[Variable], recorded: Mapping[str, ColumnType]
) -> dict[Variable, list[str]]:
    """Map each variable to the untyped columns whose codes it would use if they were factors."""
    variables = list(variables)
    usages = _collect_usages(variables, recorded)
    settled = {*recorded, *_filter_columns_by_role(usages, Role.DATE, Role.NUMBER)}
    candidates = {}
    for variable in variables:
        coded = _filter_columns_by_role(_collect_usages([variable], recorded), Role.CODE)
        if variable.is_computed and (names := [name for name in coded if name not in settled]):
            candidates[variable] = names
    return candidates


def find_code_dependent_factors(
    variables: Iterable[Variable], recorded: Mapping[str, ColumnType]
) -> set[str]:
    """Return the factors for which a computed variable may depend on the order of the levels."""
    usages = _collect_usages([variable for variable in variables if variable.is_computed], recorded)
    return {
        name
        for name, column_type in recorded.items()
        for usage in usages.get(name, ())
        if column_type.type == "ordered"
        or (column_type.type == "factor" and usage.role is Role.CODE)
    }


def is_invariant_to_missing_text(variable: Variable, name: str) -> bool:
    """Return whether `variable` treats a missing value and text such as "NA" in `name` alike.

    That holds if the column appears only on the left of %in%, with a table that contains neither.
    """
    parts = list(iter_nodes(variable.expression))
    tables = [
        _try_evaluate(node["arguments"][1], {})
        for node in parts
        if node.get("call") == "%in%" and node["arguments"][0] == {"column": name}
    ]
    return 0 < len(tables) == parts.count({"column": name}) and all(
        table is not None
        and not is_missing(table).any()
        and not filter_missing_spellings(list(map(as_text, list_constant_values(table))))
        for table in tables
    )


def iter_thresholds(variable: Variable) -> Iterator[tuple[str, Floats]]:
    """Yield each column that `variable` cuts or compares, with the numeric thresholds."""
    for node in iter_nodes(variable.expression):
        if node.get("call") in (*_EQUALITIES, *_INEQUALITIES, "cut"):
            for first, second in permutations(node["arguments"][:2], 2):
                values = _try_evaluate(second, {}) if "column" in first else None
                if isinstance(values, np.ndarray):
                    yield first["column"], values


def matches_factor_codes(variable: Variable, name: str, fitted: Floats | None) -> bool:
    """Return whether factor codes in the column `name` could have produced `fitted`."""
    alternatives = _expand_branches(variable.expression or {})
    if variable.levels:
        is_direct = all("call" not in branch for branch in alternatives)
        return not is_direct or any(map(str.isdecimal, variable.levels))
    if fitted is None:
        return True
    codes = np.arange(1.0, max(len(fitted), _MIN_TRIAL_CODES) + 1)[:, None]
    try:
        values = [
            to_numbers(evaluate(branch, {name: codes}.__getitem__)) for branch in alternatives
        ]
    except EVALUATION_ERRORS:
        return True
    possible = np.sort(np.concatenate([branch.reshape(len(branch), -1)[:, 0] for branch in values]))
    tolerance = 1e-9 * np.abs(fitted).max()
    below, above = possible.searchsorted([fitted - tolerance, fitted + tolerance])
    return bool((below < above).all()) or not tolerance


def _expand_branches(node: Expression) -> list[Expression]:
    """Return the expressions that result from taking either branch of each ifelse."""
    if node.get("call") == "ifelse" and not any(node["names"]):
        return [variant for branch in node["arguments"][1:] for variant in _expand_branches(branch)]
    if "call" not in node:
        return [node]
    choices = [_expand_branches(argument) for argument in node["arguments"]]
    if math.prod(map(len, choices)) > _MAX_BRANCH_COMBINATIONS:
        return [node]
    return [{**node, "arguments": list(variant)} for variant in product(*choices)]


def _collect_values(usages: list[Usage], *roles: Role) -> tuple[str, ...]:
    return tuple(dict.fromkeys(v for usage in usages if usage.role in roles for v in usage.values))


def _filter_columns_by_role(usages: Mapping[str, list[Usage]], *roles: Role) -> list[str]:
    return [name for name in usages if any(usage.role in roles for usage in usages[name])]


def _infer_type_from_role(role: Role, levels: tuple[str, ...]) -> ColumnType | None:
    match role:
        case Role.DATE:
            return ColumnType("Date")
        case Role.DATE_OR_TEXT:
            return ColumnType("Date", is_inferred=True)
        case Role.LEVEL if levels == LOGICAL_LEVELS:
            return ColumnType("logical", is_inferred=True)
        case Role.LEVEL | Role.EQUALS_TEXT:
            return ColumnType("character", is_inferred=True)
        case Role.NUMBER | Role.EQUALS_NUMBER:
            return ColumnType("numeric", is_inferred=True)
    return None


def _collect_usages(
    variables: Iterable[Variable], recorded: Mapping[str, ColumnType]
) -> dict[str, list[Usage]]:
    usages = defaultdict(list)
    for variable in variables:
        usage = Usage(Role.LEVEL, variable.levels) if variable.levels else Usage(Role.NUMBER)
        if not variable.is_column:
            for name in variable.precomputed_columns:
                usages[name].append(usage)
        for name, column_usage in _iter_usages(variable.expression or {}, usage, recorded):
            usages[name].append(column_usage)
    return usages


def _iter_usages(
    node: Expression, usage: Usage, recorded: Mapping[str, ColumnType]
) -> Iterator[tuple[str, Usage]]:
    """Yield each column under `node` with its usage, given the `usage` of the node's value."""
    if "column" in node:
        yield node["column"], usage
    for index, argument in enumerate(node.get("arguments", ())):
        if list_columns(argument):
            yield from _iter_usages(
                argument, _classify_argument(node, index, usage, recorded), recorded
            )


def _classify_argument(
    call: Expression, index: int, usage: Usage, recorded: Mapping[str, ColumnType]
) -> Usage:
    function, arguments = call["call"], call["arguments"]
    if function in ("(", "I"):
        return usage
    if function == "as.Date":
        return Usage(Role.DATE_OR_TEXT)
    if function in _CODE_FUNCTIONS or (function in ("ifelse", "[") and index > 0):
        return Usage(Role.CODE)
    if function == "is.na":
        return Usage(Role.ANY)
    has_pair = function in (*_DATE_FUNCTIONS, *_VALUE_PRESERVING_FUNCTIONS)
    is_paired = has_pair and len(arguments) > 1 and index < 2
    other = _try_evaluate(arguments[1 - index], recorded) if is_paired else None
    if function in _DATE_FUNCTIONS and is_date(other):
        return Usage(Role.DATE)
    is_listed = function in ("factor", "ordered") and other is not None
    has_explicit_levels = is_listed and call["names"][1] in ("", "levels")
    if function in _VALUE_PRESERVING_FUNCTIONS and not has_explicit_levels:
        return Usage(Role.EQUALS_NUMBER) if usage.role is Role.CODE else usage
    if function not in (*_EQUALITIES, *_INEQUALITIES, *_VALUE_PRESERVING_FUNCTIONS):
        return Usage(Role.NUMBER)
    return _classify_comparison(function, other)


def _classify_comparison(function: str, other: Value | None) -> Usage:
    try:
        values = () if other is None else tuple(map(as_text, list_constant_values(other)))
    except EVALUATION_ERRORS:
        values = ()
    if not isinstance(other, Factor):
        if function in _INEQUALITIES:
            return Usage(Role.NUMBER)
        return Usage(Role.ANY) if other is None else Usage(Role.EQUALS_NUMBER, values)
    is_one_date = len(values) == 1 and not np.isnan(parse_epoch_days(values[0]))
    if is_one_date and function not in ("%in%", "match"):
        return Usage(Role.DATE_OR_TEXT)
    return Usage(Role.EQUALS_TEXT, values)


def _try_evaluate(node: Expression, recorded: Mapping[str, ColumnType]) -> Value | None:
    """Evaluate `node` on zero rows of the `recorded` types; return None if that fails."""
    try:
        return evaluate(node, lambda name: recorded[name].from_storage(np.empty((0, 1))))
    except EVALUATION_ERRORS:
        return None
