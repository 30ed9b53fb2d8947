"""Selecting and validating the columns that a formula uses."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.errors import InputError, find_close_match, suggest_choice
from pearsoncorr.formulas.values import R_MISSING_INTEGER
from pearsoncorr.frames import ColumnMetadata, infer_value_type
from pearsoncorr.models.validation import format_masked_rows
from pearsoncorr.rbridge.session import call, is_r_object


@dataclass(frozen=True)
class FormulaNames:
    """The variable names in an R formula or expression."""

    required: list[str]
    """Names that must be columns; "." stands for all the others."""
    mentioned: list[str]
    """Those, and names such as pi that R supplies unless a column does."""
    bare: list[str]
    """Names that are terms as they stand, outside any function."""
    compared_with_numbers: list[str] = field(default_factory=list)
    """Names that are compared with numbers."""

    @classmethod
    def from_formula(cls, formula: str) -> "FormulaNames":
        if not isinstance(formula, str):
            raise InputError(f"The formula must be text such as 'y ~ x', not {formula!r}.")
        return cls(**call("fit", "list_formula_names", formula))

    @classmethod
    def from_expression(cls, text: str) -> "FormulaNames | None":
        """Parse an expression such as log(exposure); return None on a syntax error."""
        names = call("fit", "list_expression_names", text)
        return names and cls(**names)


def select_used_columns(
    data: pd.DataFrame, names: FormulaNames, by_row: Iterable[str]
) -> pd.DataFrame:
    """Return the columns that the fit needs, with their names as strings.

    Each of `by_row` is a column's name or, failing that, an expression in the columns.
    """
    available = [str(name) for name in data.columns]
    for name in names.required:
        if name != "." and name not in available:
            raise _make_missing_column_error(name, available)
    selected_names = {*names.mentioned}
    for text in by_row:
        selected_names.update(
            [text] if text in available else _list_expression_columns(text, available)
        )
    used = data.set_axis(available, axis="columns")
    used = used.loc[:, ["." in selected_names or name in selected_names for name in available]]
    if used.columns.has_duplicates:
        duplicate = used.columns[used.columns.duplicated()][0]
        raise InputError(f"Several columns are named {duplicate!r}. Rename all but one.")
    for name in used.columns:
        if name in names.bare or name not in names.mentioned:
            _reject_numeric_strings(used[name])
    return used.assign(
        **{
            name: _convert_labels_to_codes(used, name)
            for name in names.compared_with_numbers
            if name in used
        }
    )


def _convert_labels_to_codes(data: pd.DataFrame, name: str) -> "pd.Series[Any]":
    """Return a labelled column's numeric codes, as haven does, unless its labels are numeric."""
    column, codes = data[name], ColumnMetadata.from_frame(data, name).value_labels
    if not codes or infer_value_type(column) != "categorical":
        return column
    levels = column.cat.categories
    if (
        not levels.isin(list(codes)).all()
        or pd.notna(pd.to_numeric(list(levels), errors="coerce")).any()
    ):
        return column
    return column.astype(object).map(codes)


def replace_r_missing_values(data: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Replace rpy2's NA objects and its integer NA sentinel with NaN."""
    for name, column in data.items():
        if column.dtype == object and infer_value_type(column).startswith("mixed"):
            data = data.assign(**{str(name): column.mask(column.map(_is_r_na).astype(bool))})
        elif column.dtype.kind in "if" and (is_missing := column.isin([R_MISSING_INTEGER])).any():
            data = data.assign(**{str(name): column.astype(float).mask(is_missing)})
            notes.append(
                f"The column {name!r} holds {R_MISSING_INTEGER} in "
                f"{format_masked_rows(is_missing.to_numpy(bool), data.index)}. That is "
                "how rpy2 represents R's NA, so it was treated as missing."
            )
    return data


def _is_r_na(value: object) -> bool:
    return is_r_object(value) and type(value).__name__.startswith("NA")


def build_rounding_warnings(data: pd.DataFrame) -> list[str]:
    """Return a warning for each integer column whose values collide at R's 15 digits."""
    warnings = []
    for name, column in data.items():
        if (
            infer_value_type(column) == "integer"
            and np.abs(column.dropna().to_numpy(float)).max() >= 1e15
        ):
            distinct = column.dropna().unique()
            if len({f"{float(value):.14e}" for value in distinct}) < len(distinct):
                warnings.append(
                    f"The integers in {name!r} are too long for R to tell apart. If they are "
                    "identifiers, make the column categorical; otherwise subtract a base value."
                )
    return warnings


def _list_expression_columns(text: str, available: list[str]) -> list[str]:
    names = FormulaNames.from_expression(text)
    if names is None:
        raise InputError(
            f"{text!r} is neither a column nor an R expression such as log(`my column`). "
            f"{suggest_choice(text, available)}"
        )
    for name in names.required:
        if name not in available:
            raise _make_missing_column_error(name, available, is_code=name != text)
    return names.mentioned


def _make_missing_column_error(
    name: str, available: list[str], *, is_code: bool = True
) -> InputError:
    hint, close_match = suggest_choice(name, available), find_close_match(name, available)
    for column in available if is_code else ():
        # R reads claim-cost as two names.
        words = re.split(r"[^\w.]", column)
        if len(words) > 1 and (name in words or column == close_match):
            hint += f" In R code, a name such as `{column}` needs its backticks."
            break
    return InputError(f"The data have no column {name!r}. {hint}")


def _reject_numeric_strings(column: "pd.Series[Any]") -> None:
    kind = infer_value_type(column)
    if kind not in ("string", "mixed", "mixed-integer"):
        return
    distinct = pd.Series(column.dropna().unique(), dtype=object)
    numeric = pd.to_numeric(distinct.astype(str).str.replace(",", "."), errors="coerce").notna()
    if 2 * column.isin(distinct[numeric]).sum() <= column.notna().sum():
        return
    is_non_numeric = column.isin(distinct[~numeric]).to_numpy(bool)
    detail = (
        f", with {column[is_non_numeric].iloc[0]!r} in "
        f"{format_masked_rows(is_non_numeric, column.index)}"
        if is_non_numeric.any()
        else ""
    )
    raise InputError(
        f"The column {column.name!r} holds numbers as text{detail}, and R would make it a factor. "
        "Convert it with pd.to_numeric, or with .astype('category') if it is one."
    )
