"""R syntax for names, values and a model's variables. All quoting of user text is here."""

import json
import math
import re
from collections.abc import Iterable
from numbers import Real

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.formulas.column_types import TIME_TYPES
from pearsoncorr.formulas.parsing import contains_expression, is_single_operand, split_top_level
from pearsoncorr.models.model import Model
from pearsoncorr.models.record import is_r_fit

_RESERVED = re.compile(
    r"if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN|NA(_\w+_)?"
)


def has_r_formula(model: Model) -> bool:
    """Whether R fitted the model from a formula."""
    return is_r_fit(model) and model.formula is not None


def get_call_arguments(model: Model) -> dict[str, str] | None:
    """Return the code of each argument of the fit's call ("" if too long); None if unknown."""
    stored = model.provenance.get("arguments")
    return None if stored is None else dict(re.findall(r"^(\S+) = (.*)", stored, re.MULTILINE))


def get_call_argument(model: Model, name: str) -> str:
    """Return the code of the call's argument `name`; "" if it is absent, too long or unknown."""
    return (get_call_arguments(model) or {}).get(name, "")


def has_weights(model: Model) -> bool:
    return bool((model.weights != 1).any()) or "zero weight" in model.omitted


def can_have_omitted_rows(model: Model) -> bool:
    """Whether R's data frame might have rows that the model omits."""
    arguments = get_call_arguments(model)
    return bool(model.omitted) or arguments is None or "subset" in arguments


def get_response_code(model: Model) -> str:
    """Return the left side of the formula; "" without a formula."""
    return split_top_level(model.formula or "", "~")[0].strip()


def has_log_response(model: Model) -> bool:
    """Whether the formula takes a logarithm of the response."""
    return get_response_code(model).removeprefix("np.").startswith(("log(", "log10(", "log2("))


def get_log_response_argument(model: Model) -> str | None:
    """Return y for a response written as log(y); otherwise None."""
    code = get_response_code(model).removeprefix("np.")
    is_natural = code.startswith("log(") and is_single_operand(code)
    return code[4:-1] if is_natural and len(split_top_level(code[4:-1], ",")) == 1 else None


def quote_string(value: object) -> str:
    """Return `value` as an R string literal."""
    return json.dumps(str(value), ensure_ascii=False)


def quote_name(column: str) -> str:
    """Return `column` as an R symbol, in backticks unless it is a syntactic name."""
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9._]*", column) and not _RESERVED.fullmatch(column):
        return column
    return "`" + quote_string(column)[1:-1].replace('\\"', '"').replace("`", "\\`") + "`"


def wrap_compound_expression(code: str, function: str = "") -> str:
    """Wrap `code` in parentheses, or a call to `function`, if it has a top-level operator."""
    return code if is_single_operand(code) else f"{function}({code})"


def format_numeric_vector(values: Iterable[float]) -> str:
    return f"c({', '.join(f'{value:.15g}' for value in values)})"


def format_level(value: object) -> str:
    """Return the R literal that compares equal to a factor level."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return f"{value:.15g}" if isinstance(value, Real) else quote_string(value)


def format_levels(values: Iterable[object]) -> str:
    """Return an R vector of levels, for match() and factor()."""
    return f"c({', '.join(map(format_level, values))})"


def get_variable_code(model: Model, label: str) -> str | None:
    """Return the code for `label` as the formula writes it; None if it is not in the formula."""
    if has_r_formula(model):
        for code in (quote_name(label), label):
            if contains_expression(model.formula or "", code):
                return wrap_compound_expression(code)
    return None


def coerce_time_to_numeric(model: Model, code: str | None) -> str | None:
    """Wrap `code` in as.numeric() if it uses a date or time, for which R has no arithmetic."""
    kinds = model.source_terms.recorded_types if model.source_terms else {}
    times = (quote_name(column) for column, kind in kinds.items() if kind.type in TIME_TYPES)
    is_time = (
        code
        and not code.startswith("as.numeric(")
        and any(contains_expression(code, t) for t in times)
    )
    return f"as.numeric({code})" if is_time else code


def center_variable(model: Model, code: str | None, x: Floats) -> tuple[Floats, str]:
    """Return `x` minus its rounded mean, and the R code for that difference."""
    digits = max(round(math.log10(abs(x.mean()) / x.std() + 1)), 0) + 2
    centre = float(f"{x.mean():.{min(digits, 15)}g}")
    return (
        x - centre,
        f"({coerce_time_to_numeric(model, code)} {'-' if centre > 0 else '+'} {abs(centre):.15g})",
    )
