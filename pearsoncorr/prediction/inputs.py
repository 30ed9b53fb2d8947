"""Reading the predictors, offset, weights and response of new rows, and recording omitted rows."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans, Floats
from pearsoncorr.errors import InputError, format_list
from pearsoncorr.files import StrPath
from pearsoncorr.formulas.coercion import MISSING_VALUES, Columns
from pearsoncorr.formulas.column_types import ColumnType
from pearsoncorr.formulas.inference import (
    infer_column_types,
    is_invariant_to_missing_text,
)
from pearsoncorr.formulas.parsing import parse_expression
from pearsoncorr.formulas.terms import Terms
from pearsoncorr.formulas.values import Factor, format_level, is_missing, parse_numbers
from pearsoncorr.formulas.variables import Variable
from pearsoncorr.frames import as_series
from pearsoncorr.models.term_validation import try_evaluate
from pearsoncorr.models.validation import format_masked_rows
from pearsoncorr.prediction.column_checks import check_columns, reject_numeric_dates
from pearsoncorr.prediction.experience import By, parse_group_names
from pearsoncorr.prediction.predictive_model import PredictiveModel
from pearsoncorr.tables.inputs import ReadOptions
from pearsoncorr.tables.reading import read_with_options

_EXPOSURE_LINKS = ("log", "cloglog", "logit")


def read_new_rows(
    path: StrPath, terms: Terms, expressions: Iterable[object], options: ReadOptions, by: By = None
) -> pd.DataFrame:
    """Read the columns that the model and `expressions` use, with the types they had in the fit.

    `expressions` are the caller's offset, weights and response.
    """
    overrides = [
        Variable(text, parse_expression(text)) for text in expressions if isinstance(text, str)
    ]
    variables = [*terms.all_variables, *overrides]
    used_names = {
        name for variable in variables for name in (*variable.inputs, *variable.precomputed_columns)
    }
    options = replace(
        options, groups=[name for name in parse_group_names(by) if name not in used_names]
    )
    used_names.update(parse_group_names(by))
    types = infer_column_types(overrides, {}) | terms.column_types
    return read_with_options(path, replace(options, columns=used_names, types=types))


class Overrides(NamedTuple):
    """The caller's replacements for the model's own expressions; None where there is none."""

    offset: Any
    weights: Any
    response: Any

    def describe(self) -> dict[str, str]:
        """Return the summary lines for an overridden response or offset."""
        return {
            name: f"{value if isinstance(value, str | Real) else 'as given'}, in place of the fit's"
            for name, value in {"Response": self.response, "Offset": self.offset}.items()
            if value is not None
        }


class RowWeights(NamedTuple):
    """The weights of new rows. `prior` and `for_intervals` are None if they are unknown."""

    prior: Floats | None
    frequencies: Floats
    for_intervals: Floats | None
    source: str


@dataclass(eq=False)
class Inputs:
    """Evaluates a model's variables on a frame, and records the rows that cannot be predicted."""

    model: PredictiveModel
    frame: pd.DataFrame
    warnings: list[str] = field(default_factory=list)
    omitted: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.terms = self.model.terms
        self.columns = self.terms.wrap_frame(self.frame)
        self.usable = np.ones(len(self.frame), dtype=bool)

    def omit_rows(self, rows: Booleans, reason: str, cause: str, hint: str) -> None:
        """Mark `rows` as unusable, with a warning for those that were still usable."""
        if not (rows := rows & self.usable).any():
            return
        self.usable &= ~rows
        self.omitted[reason] = self.omitted.get(reason, 0) + int(rows.sum())
        self.warnings.append(
            f"No prediction for {rows.sum():,} of {len(rows):,} rows "
            f"({format_masked_rows(rows, self.frame.index)}): {cause}. {hint}".rstrip()
        )

    def read_predictors(self) -> dict[int, Any]:
        """Return the value of each variable of the model matrix, by its index in the terms."""
        used = self.terms.used
        if missing_variables := [
            variable
            for variable in used.values()
            if variable.find_source_columns(self.columns) is None
        ]:
            raise InputError(self._describe_missing_columns(missing_variables))
        reject_numeric_dates(self.terms, self.frame)
        values = {index: variable.evaluate(self.columns) for index, variable in used.items()}
        for index, variable in used.items():
            self._omit_invalid_rows(variable, self.columns, values[index])
        self.warnings += check_columns(self.terms, self.columns, self.usable)
        return values

    def read_offset(self, override: Any) -> Floats:
        if override is not None:
            return self._evaluate_offset_term(*self._resolve_override("offset", override))
        offset_terms = self.terms.offsets
        is_computable = offset_terms and all(
            term.find_source_columns(self.columns) is not None for term in offset_terms
        )
        if not is_computable and self.model.has_offset:
            formula_note = (
                f" ({' + '.join(term.name for term in offset_terms)})" if offset_terms else ""
            )
            required_names = [
                name for term in offset_terms if term.expression for name in term.inputs
            ]
            missing_names = [repr(name) for name in required_names if name not in self.columns]
            raise InputError(
                f"The model had an offset{formula_note}, and cannot predict without one. "
                + (
                    f"Add the column {format_list(missing_names)}, or give"
                    if missing_names
                    else "Give"
                )
                + " the whole offset, on the link's scale, as offset= (or --offset)."
                + "".join(
                    f" {_describe_untyped_inputs(term)}"
                    for term in offset_terms
                    if term.untyped_columns
                )
            )
        values = (self._evaluate_offset_term(term, self.columns) for term in offset_terms)
        return sum(values, np.zeros(len(self.frame)))

    def read_response(self, override: Any) -> Floats | None:
        if override is not None:
            return self._evaluate_response(*self._resolve_override("response", override))
        if (variable := self.terms.response) is None:
            return None
        if variable.find_source_columns(self.columns) is None:
            if any(name in self.columns for name in variable.untyped_columns):
                self.warnings.append(
                    f"The responses are not scored. {_describe_untyped_inputs(variable)} Pass "
                    "them, as the fit had them, with response= (or --response)."
                )
            return None
        try:
            return self._evaluate_response(variable, self.columns)
        except InputError as error:
            self.warnings.append(f"The responses are not scored. {error}")
            return None

    def read_weights(self, override: Any, y: Floats | None, has_intervals: bool) -> RowWeights:
        """Read the weights and frequencies, as far as the intervals and the scores need them."""
        prior, source, frequencies = None, "", np.ones(len(self.frame))
        if has_intervals or y is not None:
            prior, source = self._read_prior_weights(override, y, has_intervals)
        # A quasi family multiplies any frequencies into its prior weights.
        uncertainty = self.model.uncertainty
        are_precisions = uncertainty and not (
            uncertainty.is_frequency_table or uncertainty.estimator.has_distribution
        )
        if are_precisions or y is not None:
            frequencies = self._read_frequencies(override)
        for_intervals = prior
        if are_precisions and prior is not None:
            for_intervals = np.where(frequencies > 0, frequencies, 1) * prior
        return RowWeights(prior, frequencies, for_intervals, source)

    def _read_prior_weights(
        self, override: Any, y: Floats | None, has_intervals: bool
    ) -> tuple[Floats | None, str]:
        """Return each row's prior weight per case (None if unknown), and a note of its source."""
        variable, columns = self._resolve_weights(override)
        ones = np.ones(len(self.frame))
        if variable is None or variable.find_source_columns(columns) is None:
            if self.model.has_frequency_weights:
                return ones, "one case a row; give any frequencies as weights"
            minimum, maximum = self.model.weight_range
            if minimum == maximum == 1:
                return ones, ""
            name_note = f" ({variable.name})" if variable and variable.expression else ""
            has_trials = self.model.family.is_proportion
            assumption, noun = (
                ("one trial", "trials") if has_trials else ("a weight of 1", "weights")
            )
            span = (
                f"of {maximum:.4g}"
                if minimum == maximum
                else f"from {minimum:.4g} to {maximum:.4g}"
            )
            self.warnings.append(
                f"{'Intervals and totals' if has_intervals else 'Totals'} assume {assumption}. "
                f"The fit had {noun}{name_note} {span}: give the new rows' with weights= "
                "(or --weights)."
            )
            return None, "1, assumed"
        origin = variable.name if columns is self.columns else "as given"
        if self.model.has_frequency_weights:
            return ones, f"{origin}, taken as frequencies"
        consequence = "No intervals or score" if has_intervals else "No score"
        weights = self._mask_unreadable(variable.evaluate(columns), variable, columns, consequence)
        is_required = self.usable if has_intervals or y is None else self.usable & ~np.isnan(y)
        if (is_invalid := is_required & ~((weights > 0) & (weights < np.inf))).any():
            self.warnings.append(
                f"{consequence} for {format_masked_rows(is_invalid, self.frame.index)}: the "
                "weight is missing, infinite or not positive. Correct it, or pass weights= "
                "(or --weights)."
            )
        return weights, origin

    def _read_frequencies(self, weights: Any) -> Floats:
        """Return each row's frequency: its weight, if the fit's weights were frequencies alone."""
        variable, columns = self.terms.frequencies, self.columns
        if self.model.has_frequency_weights:
            variable, columns = self._resolve_weights(weights)
        if variable is None or variable.find_source_columns(columns) is None:
            if variable and not self.model.has_frequency_weights:
                self.warnings.append(
                    "Totals count each row once. Beside its trials or exposures, the fit had "
                    f"frequencies ({variable.name}): add that column if the new rows have any."
                )
            return np.ones(len(self.frame))
        counts = self._mask_unreadable(variable.evaluate(columns), variable, columns, "No score")
        if (is_invalid := self.usable & ~((counts >= 0) & (counts < np.inf))).any():
            self.warnings.append(
                f"No score for {format_masked_rows(is_invalid, self.frame.index)}: the frequency "
                f"({variable.name}) is missing, infinite or negative. Correct it."
            )
        return counts

    def _resolve_weights(self, override: Any) -> tuple[Variable | None, Columns]:
        if override is None:
            return self.terms.weights, self.columns
        return self._resolve_override("weights", override)

    def _evaluate_response(self, variable: Variable, columns: Columns) -> Floats:
        """Return the response as numbers, with NaN for a level that the fit did not have."""
        values, factor = variable.evaluate_response(columns, self.model.outcomes)
        if (
            np.isnan(values).all()
            and (events := self._read_indicator_response(variable)) is not None
        ):
            return events
        if factor and (unseen := factor.codes[:, 0] >= len(self.model.outcomes)).any():
            levels = [format_level(factor.levels[code]) for code in np.unique(factor.codes[unseen])]
            self.warnings.append(
                f"No score for {format_masked_rows(unseen, self.frame.index)}: the fit never saw "
                f"the outcome {format_list(levels, 5)}. Its outcomes are "
                f"{format_list(self.model.outcomes)}."
            )
        return self._mask_unreadable(values, variable, columns, "No score")

    def _read_indicator_response(self, response: Variable) -> Floats | None:
        """Read a 0/1 or logical column in place of named outcomes; None if it is not one."""
        outcomes = self.model.outcomes
        are_names = outcomes and np.isnan(parse_numbers(outcomes)).all()
        if not (are_names and response.is_column and response.find_source_columns(self.columns)):
            return None
        types = dict.fromkeys(response.inputs, ColumnType("logical"))
        columns = Columns(self.frame, self.frame.index, types)
        values = try_evaluate(response, columns)
        return None if values is None or np.isnan(values).all() else values[:, 0]

    def _mask_unreadable(
        self, values: Floats, variable: Variable, columns: Columns, consequence: str
    ) -> Floats:
        """Return `values` with NaN, and warn, where a source column could not be parsed."""
        values = values[:, 0]
        for rows, _, cause, hint in columns.get_unreadable_rows(
            variable.find_source_columns(columns)
        ):
            values = np.where(rows, np.nan, values)
            self.warnings.append(
                f"{consequence} for {format_masked_rows(rows, self.frame.index)}: {cause}. {hint}"
            )
        return values

    def _evaluate_offset_term(self, variable: Variable, columns: Columns) -> Floats:
        """Evaluate an offset term. A log exposure of −∞ is valid if it implies a zero mean."""
        values, model = variable.evaluate(columns), self.model
        gives_zero = model.family.positive and model.link.name in _EXPOSURE_LINKS
        self._omit_invalid_rows(
            variable, columns, np.where(gives_zero & np.isneginf(values), 0, values)
        )
        return np.asarray(values[:, 0])

    def _omit_invalid_rows(self, variable: Variable, columns: Columns, value: Any) -> None:
        """Omit the rows in which `variable` is unreadable, missing, infinite or an unseen level."""
        for name in variable.find_source_columns(columns) or ():
            for omission in columns.get_unreadable_rows([name]):
                if omission.reason != MISSING_VALUES or not is_invariant_to_missing_text(
                    variable, name
                ):
                    self.omit_rows(*omission)
        is_factor = isinstance(value, Factor)
        is_invalid = ~variable.has_level(value) if is_factor else ~np.isfinite(value).all(axis=1)
        if not is_invalid.any():
            return
        for name in variable.find_source_columns(columns) or ():
            missing = is_invalid & is_missing(columns[name])[:, 0]
            self.omit_rows(missing, MISSING_VALUES, f"{name} is missing", "")
        if is_factor and (unseen := is_invalid & self.usable & (value.codes[:, 0] >= 0)).any():
            levels = [format_level(value.levels[code]) for code in np.unique(value.codes[unseen])]
            self.omit_rows(
                unseen,
                "unseen level",
                f"the fit never saw the level {format_list(levels, 5)} of {variable.name}",
                f"Its levels are {format_list(variable.levels)}.",
            )
        cause = f"{variable.name} is {'undefined' if is_factor else 'infinite or undefined'} there"
        self.omit_rows(
            is_invalid, "undefined term", cause, "Check the values that it is made from."
        )

    def _resolve_override(self, option: str, override: Any) -> tuple[Variable, Columns]:
        """Resolve a column name, an expression, a scalar or an array to a variable and its data."""
        if isinstance(override, str):
            return self._parse_override(option, override), self.columns
        if isinstance(override, pd.Series) and not override.index.equals(self.frame.index):
            raise InputError(
                f"The index of {option} differs from the frame's. Align it, or pass an array."
            )
        values = np.full(len(self.frame), override) if isinstance(override, Real) else override
        if np.shape(values) != (len(self.frame),):
            raise InputError(
                f"`{option}` needs a column's name, a number, or {len(self.frame):,} values: one "
                "for each row."
            )
        columns = Columns(as_series(values).to_frame(option), self.frame.index, {})
        return Variable.from_column(option), columns

    def _parse_override(self, option: str, text: str) -> Variable:
        if text in self.columns:
            return Variable.from_column(text)
        variable = Variable(text, parse_expression(text)).validate_expression(
            self.terms.column_types
        )
        if variable.expression is None:
            raise InputError(
                f"The {option} {text!r} is neither a column nor simple arithmetic such as "
                "'log(exposure)'. Add it to the frame as a column, and give that column's name."
            )
        if variable.find_source_columns(self.columns) is None:
            raise InputError(self._describe_missing_columns([variable]))
        return variable

    def _describe_missing_columns(self, variables: list[Variable]) -> str:
        def list_missing_names(is_precomputed: bool) -> list[str]:
            selected = (
                variable
                for variable in variables
                if self.terms.is_precomputed(variable) == is_precomputed
            )
            names = dict.fromkeys(name for variable in selected for name in variable.inputs)
            return [repr(name) for name in names if name not in self.columns]

        sentences = []
        if names := list_missing_names(is_precomputed=False):
            sentences.append(f"The frame has no column {format_list(names, 30)}. Add or rename it.")
        if names := list_missing_names(is_precomputed=True):
            sentences.append(
                f"The model cannot compute {format_list(names, 30)} for new rows. Add each as a "
                "ready-made column of exactly that name, computed as it was for the fit."
            )
            sentences += [
                _describe_untyped_inputs(variable)
                for variable in variables
                if variable.untyped_columns
            ]
            if masked := [variable.name for variable in variables if variable.is_masked]:
                sentences.append(
                    f"The fit's workspace may have changed R's own meaning of a name in "
                    f"{format_list(masked)}."
                )
            if self.model.may_be_version_1:
                sentences.append("If the file is from pearsoncorr 0.2, convert the R model again.")
        return " ".join(
            [*sentences, f"The frame's columns are {format_list(self.columns.names, 30)}."]
        )


def _describe_untyped_inputs(variable: Variable) -> str:
    names = format_list(list(map(repr, variable.untyped_columns)))
    return (
        f"{variable.name} depends on whether {names} was a "
        "factor, which the fit did not record; glm with a data argument does."
    )
