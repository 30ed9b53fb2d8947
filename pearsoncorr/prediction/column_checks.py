"""Checks of new columns that parse correctly, but may not mean what they meant in the fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans
from pearsoncorr.errors import InputError, format_list
from pearsoncorr.formulas.coercion import Columns
from pearsoncorr.formulas.column_types import DATE_TYPES
from pearsoncorr.formulas.expressions import iter_nodes
from pearsoncorr.formulas.inference import (
    iter_thresholds,
)
from pearsoncorr.formulas.parsing import list_names
from pearsoncorr.formulas.terms import Terms
from pearsoncorr.formulas.values import Factor, is_missing
from pearsoncorr.formulas.variables import Variable, has_inputs
from pearsoncorr.frames import NUMERIC_KINDS, infer_value_type
from pearsoncorr.models.term_validation import try_evaluate
from pearsoncorr.models.validation import format_masked_rows
from pearsoncorr.prediction.predictive_model import PredictiveModel

_R_CONSTANTS = ("pi", "T", "F")


def check_columns(terms: Terms, columns: Columns, usable: Booleans) -> list[str]:
    """Return a warning for each predictor column that the formula may misinterpret."""
    return [
        *_check_shadowed_constants(terms, columns),
        *_check_ambiguous_blanks(terms, columns, usable),
        *_check_single_precision(terms, columns),
    ]


def reject_numeric_dates(terms: Terms, frame: pd.DataFrame) -> None:
    """Reject numbers where the fit had dates, since each program counts from its own origin."""
    variables = filter(None, [*terms.used.values(), *terms.offsets, terms.weights])
    for name in dict.fromkeys(name for variable in variables for name in variable.inputs):
        fitted = terms.column_types.get(name)
        if fitted and fitted.type in DATE_TYPES and name in frame:
            column = frame[[name]].iloc[:, 0]
            if infer_value_type(column) in NUMERIC_KINDS and column.notna().any():
                raise InputError(
                    f"The fit had dates in {name!r}, but it holds numbers such as "
                    f"{column.dropna().iloc[0]}, which Excel, R, Stata and SAS count from "
                    "different origins. Format the cells as dates, or convert them with "
                    "pd.to_datetime(x, unit='D', origin='1899-12-30'), or '1970-01-01' for R."
                )


def check_recipe(model: PredictiveModel, columns: Columns, *, reads_response: bool) -> list[str]:
    """Raise InputError for raw columns that a recipe transformed; warn if its steps are unknown."""
    terms = model.terms
    if not terms.prepared:
        return []
    changed = terms.changed or tuple(_find_rescaled_columns(model, columns))
    variables = [*terms.used.values(), *terms.offsets]
    predictors = list(dict.fromkeys(name for variable in variables for name in variable.inputs))
    if names := [name for name in predictors if name in changed]:
        raise InputError(
            f"A recipe or transformation changed {format_list(names)} before the fit. It is not "
            f"applied here, so raw rows would give wrong predictions. Apply it in R "
            "(recipes::bake, or predict on a preProcess), and pass prepared=True (or --prepared)."
        )
    if names := [name for name in changed if terms.response and name in terms.response.inputs]:
        cause = f"A recipe changed the response {format_list(names)} before the fit"
        if reads_response and all(name in columns for name in names):
            raise InputError(
                f"{cause}, so its raw values cannot be compared with the predictions. Give it on "
                f"the fit's scale with response= (or --response), or leave it out. If it "
                "has been through the recipe, pass prepared=True (or --prepared)."
            )
        return [f"{cause}, so the predictions are on the changed scale."] if reads_response else []
    if terms.changed:
        return []
    return [
        f"The columns {format_list(predictors)} are taken as ready-made. No recipe or "
        "transformation of the fit is applied, so pass data that have been through it."
    ]


def _find_rescaled_columns(model: PredictiveModel, columns: Columns) -> Iterator[str]:
    """Yield columns whose median is outside the fit's range, for a recipe of unknown steps."""
    for name, (minimum, maximum) in model.column_ranges.items():
        values = try_evaluate(Variable.from_column(name), columns)
        if values is None or np.isnan(values).all():
            continue
        if not minimum <= np.nanmedian(values) <= maximum:
            yield name


def _check_shadowed_constants(terms: Terms, columns: Columns) -> list[str]:
    """Warn of a column named pi, T or F, if the fit does not record whether it had one."""
    return [
        f"{variable.name} was computed with R's constant {name}, and not the column of that name. "
        "If the fit used the column, refit with glm, which keeps its data; if not, drop it."
        for variable in terms.all_variables
        if variable.is_computed
        and not all(source in terms.recorded_types for source in variable.inputs)
        for name in list_names(variable.name)
        if name in _R_CONSTANTS and name in columns and name not in variable.inputs
    ]


def _check_single_precision(terms: Terms, columns: Columns) -> Iterator[str]:
    """Warn where a float32 value, such as Stata's 0.1, just misses a threshold of the formula."""
    for variable in terms.computed:
        for name, thresholds in iter_thresholds(variable) if has_inputs(variable, columns) else ():
            with np.errstate(over="ignore"):
                rounded_thresholds = np.setdiff1d(thresholds.astype(np.float32), thresholds)
            values = columns[name]
            if (
                isinstance(values, np.ndarray)
                and (rows := np.isin(values[:, 0], rounded_thresholds)).any()
            ):
                value = values[rows, 0][0]
                yield (
                    f"{name} seems to be in single precision: in "
                    f"{format_masked_rows(rows, columns.labels)}, {variable.name} takes it as "
                    f"a value such as {value:.12g}, and not {np.float32(value)!s}, as R would too. "
                    "Unless the fit's data were stored like that, round the column."
                )


def _check_ambiguous_blanks(terms: Terms, columns: Columns, usable: Booleans) -> list[str]:
    """Warn where is.na is applied to missing text, and the fit's own values are unknown."""
    types = terms.column_types
    terms_by_column = {
        node["arguments"][0].get("column"): variable.name
        for variable in terms.used.values()
        if variable.is_computed and has_inputs(variable, columns)
        for node in iter_nodes(variable.expression or {})
        if node.get("call") == "is.na"
    }
    return [
        f"{term} takes {name!r} as missing in {format_masked_rows(rows, columns.labels)}. The "
        "model does not record whether blanks or N/A were values in the fit, as they are for R's "
        "read.csv. To record that, fit it with glm and convert it again."
        for name, term in terms_by_column.items()
        if name and not (name in types and types[name].levels)
        if isinstance(value := columns[name], Factor)
        if (rows := usable & is_missing(value)[:, 0]).any()
    ]
