"""Expression trees as plain data, and their evaluation. docs/reference/format.md lists the nodes.

`OPERATIONS` is the closed list of R functions that a stored formula can call.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy

from pearsoncorr.formulas import bases, functions
from pearsoncorr.formulas.functions import (
    make_additive_operator,
    make_binary_operator,
    make_comparison,
    make_logical_operator,
    make_unary_function,
)
from pearsoncorr.formulas.values import (
    MAX_CONSTANT_LENGTH,
    Factor,
    InvalidRowsError,
    Logical,
    NotEvaluableError,
    Times,
    Value,
    to_logical_array,
)

# These have the same names in R and NumPy.
_ARITHMETIC = "abs", "sign", "sqrt", "exp", "expm1", "log1p", "log2", "log10", "floor", "trunc"
_TRIGONOMETRIC = "sin", "cos", "tan", "asin", "acos", "atan"
_HYPERBOLIC = "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"

OPERATIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("(", "I", "offset"), lambda x: x),
    "c": functions.concatenate_constants,
    "list": lambda *items: list(items),
    ":": functions.make_sequence,
    "seq": functions.make_sequence_with_class,
    "as.Date": functions.as_date,
    "+": make_additive_operator(np.add),
    "-": make_additive_operator(np.subtract),
    "*": make_binary_operator(np.multiply),
    "/": make_binary_operator(np.divide),
    "^": make_binary_operator(np.power),
    "%%": make_binary_operator(np.mod),
    "%/%": make_binary_operator(np.floor_divide),
    "==": make_comparison(np.equal),
    "!=": make_comparison(np.not_equal),
    "<": make_comparison(np.less),
    "<=": make_comparison(np.less_equal),
    ">": make_comparison(np.greater),
    ">=": make_comparison(np.greater_equal),
    "&": make_logical_operator(0.0),
    "|": make_logical_operator(1.0),
    "!": functions.negate_logical,
    "xor": functions.compute_xor,
    "%in%": functions.is_in,
    "match": functions.match_values,
    "[": functions.index_table,
    "is.na": functions.is_na,
    "ifelse": functions.select_branches,
    **{
        name: make_unary_function(getattr(np, name))
        for name in _ARITHMETIC + _TRIGONOMETRIC + _HYPERBOLIC
    },
    "ceiling": make_unary_function(np.ceil),
    "sinpi": make_unary_function(lambda x: scipy.special.sindg(180 * x)),
    "cospi": make_unary_function(lambda x: scipy.special.cosdg(180 * x)),
    "atan2": lambda y, x: make_binary_operator(np.arctan2)(y, x),
    "log": functions.compute_log,
    "logb": functions.compute_log,
    "round": functions.round_decimals,
    "signif": functions.round_significant,
    "pmin": functions.make_parallel_extremum(np.minimum, np.fmin),
    "pmax": functions.make_parallel_extremum(np.maximum, np.fmax),
    "factor": functions.make_factor,
    "as.factor": functions.coerce_to_factor,
    "ordered": functions.make_ordered_factor,
    "as.ordered": lambda x: functions.make_ordered_factor(x),
    "relevel": functions.relevel_factor,
    "cut": functions.cut_numbers,
    "as.character": functions.as_character,
    "as.numeric": functions.as_numeric,
    "as.double": functions.as_numeric,
    "as.integer": lambda x: np.trunc(functions.as_numeric(x)),
    "as.logical": lambda x: Logical(to_logical_array(x)),
    "scale": bases.evaluate_scale,
    "poly": bases.evaluate_poly,
    "polym": bases.evaluate_poly,
    "ns": bases.evaluate_ns,
    "bs": bases.evaluate_bs,
}

# R's methods for a first argument that holds dates or times, where they take other arguments.
TIME_METHODS: dict[str, Callable[..., Any]] = {"cut": functions.cut_dates}

Expression = dict[str, Any]

MAX_DEPTH = 64
MAX_NODES = 2_000
# A stored expression may give any function the wrong arguments.
EVALUATION_ERRORS = (
    NotEvaluableError,
    InvalidRowsError,
    ArithmeticError,
    LookupError,
    TypeError,
    ValueError,
)


def iter_nodes(expression: Expression | None) -> Iterator[Expression]:
    """Yield every node, depth first. Raise ValueError for a malformed or oversized expression."""
    pending = [] if expression is None else [(expression, 1)]
    count = 0
    while pending:
        node, depth = pending.pop()
        count += 1
        if depth > MAX_DEPTH or count > MAX_NODES:
            raise ValueError(f"a term is over {MAX_DEPTH} deep, or has over {MAX_NODES:,} parts")
        match node:
            case {"call": str(), "arguments": list(arguments), "names": list(names)}:
                if len(names) != len(arguments) or not all(isinstance(name, str) for name in names):
                    raise ValueError("a call's names do not match its arguments")
                pending += [(argument, depth + 1) for argument in reversed(arguments)]
            case {"numbers": list(values)} | {"logicals": list(values)} | {"text": list(values)}:
                if len(values) > MAX_CONSTANT_LENGTH:
                    raise ValueError(f"a constant has over {MAX_CONSTANT_LENGTH:,} values")
            case {"column": str()} | {"null": True}:
                pass
            case _:
                raise ValueError("a term has a part of no known kind")
        yield node


def list_columns(expression: Expression) -> list[str]:
    names = (node["column"] for node in iter_nodes(expression) if "column" in node)
    return list(dict.fromkeys(names))


@np.errstate(all="ignore")
def evaluate(expression: Expression, get_column: Callable[[str], Value]) -> Any:
    """Evaluate a well-formed expression. `get_column` returns a column's value by name."""
    match expression:
        case {"call": name, "arguments": arguments, "names": names}:
            if name not in OPERATIONS:
                raise NotEvaluableError
            values = [evaluate(argument, get_column) for argument in arguments]
            has_method = name in TIME_METHODS and any(isinstance(v, Times) for v in values)
            function = TIME_METHODS[name] if has_method else OPERATIONS[name]
            return _call_with_r_arguments(function, names, values)
        case {"column": name}:
            return get_column(name)
        case {"numbers": values}:
            return np.array(values, dtype=float).reshape(len(values))
        case {"logicals": values}:
            return Logical(np.array(values, dtype=float).reshape(len(values)))
        case {"text": values}:
            return Factor(np.arange(len(values)), tuple(map(str, values)), is_text=True)
    return None


def _call_with_r_arguments(
    function: Callable[..., Any], names: Sequence[str], values: Sequence[Any]
) -> Any:
    """Call `function`, matching arguments as R does: by name, by prefix, then by position."""
    positional, after_dots = _inspect_parameters(function)
    named, unnamed = {}, []
    for name, value in zip(names, values, strict=True):
        key = name.lower().replace(".", "_")
        partial_matches = [full for full in positional if key and full.startswith(key)]
        if key in positional or key in after_dots:
            named[key] = value
        elif len(partial_matches) == 1:
            named[partial_matches[0]] = value
        elif key and positional:
            raise NotEvaluableError
        else:
            unnamed.append(value)
    leading = [
        named.pop(name) if name in named else unnamed.pop(0) if unnamed else default
        for name, default in positional.items()
    ]
    return function(*leading, *unnamed, **named)


@cache
def _inspect_parameters(function: Callable[..., Any]) -> tuple[dict[str, Any], set[str]]:
    """Return the defaults of the positional parameters, and the keyword-only names."""
    parameters = inspect.signature(function).parameters.values()
    positional = {p.name: p.default for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD}
    return positional, {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
