"""Redaction for an export: drop data values that prediction does not need, and round the rest."""

from dataclasses import replace
from decimal import ROUND_CEILING, Context

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.intervals import IntervalEstimator, ResidualQuantiles, TailCounts
from pearsoncorr.core.pivots import CountPivot
from pearsoncorr.formulas.column_types import (
    ColumnType,
    LevelIndex,
    filter_missing_spellings,
    normalize_text,
)
from pearsoncorr.formulas.expressions import iter_nodes
from pearsoncorr.formulas.inference import find_code_dependent_factors, infer_column_types
from pearsoncorr.formulas.terms import Terms
from pearsoncorr.formulas.values import Factor, as_text, get_array
from pearsoncorr.formulas.variables import Variable
from pearsoncorr.models.model import Model
from pearsoncorr.prediction.predictive_model import CHECKED_LEVELS, PredictiveModel, Uncertainty

_MAX_STORED_LEVELS = 50
_MIN_ROWS_PER_STORED_LEVEL = 5
_MAX_SAMPLED_VALUES = 5_000  # As in terms.R.
_RESIDUAL_STEP = 0.1
"""In standard deviations, so that a guess at a response can miss by a twentieth of one."""
_TWO_DIGITS_UP = Context(prec=2, rounding=ROUND_CEILING)


def redact_terms(model: Model) -> Terms:
    """Return the terms without unused variables and levels, or values that may identify rows."""
    terms = model.terms
    variables = [
        terms.used.get(k, Variable(variable.name)) for k, variable in enumerate(terms.variables)
    ]
    used_names = {
        name
        for variable in terms.all_variables
        for name in (*variable.inputs, *variable.precomputed_columns)
    }
    kinds = {
        name: _redact_column_type(model, name)
        for name in terms.recorded_types
        if name in used_names
    }
    return replace(terms, variables=tuple(variables), recorded_types=kinds)


def round_row_statistics(model: PredictiveModel) -> PredictiveModel:
    """Round outward every stored number that a single row determines."""
    minimum, maximum = model.weight_range
    return replace(
        model,
        weight_range=(minimum, maximum)
        if minimum == maximum
        else (-_round_up(-minimum), _round_up(maximum)),
        column_ranges={
            name: _round_range_outward(*bounds) for name, bounds in model.column_ranges.items()
        },
        uncertainty=model.uncertainty and _round_uncertainty(model.uncertainty),
    )


def _redact_column_type(model: Model, name: str) -> ColumnType:
    """Return a column's type, keeping its fitted values only if they are few or a term's levels."""
    terms, column_type = model.terms, model.terms.recorded_types[name]
    if not (column_type.levels or column_type.value_labels):
        return column_type
    values = _get_term_levels(model, name)
    sampled = _get_sampled_values(model, name)
    if name in find_code_dependent_factors(terms.all_variables, terms.recorded_types):
        return (
            _mask_unused_levels(column_type, fitted_values, terms)
            if (fitted_values := values or sampled)
            else column_type
        )
    max_count = max(min(_MAX_STORED_LEVELS, model.n // _MIN_ROWS_PER_STORED_LEVEL), 2)
    if values or 0 < len(sampled) <= max_count:
        return _filter_levels(column_type, values or sampled)
    if not column_type.levels and len(column_type.value_labels) <= max_count:
        return column_type
    # A list of levels is taken to be complete, so those that stay become literals.
    literals = _find_ambiguous_levels(column_type.levels, terms.column_types[name].literals)
    return replace(_filter_levels(column_type, set(literals)), levels=(), literals=literals)


def _get_term_levels(model: Model, name: str) -> set[str]:
    """Return the levels of a term or of the response, if they are this column's values."""
    response = model.terms.response
    if response and response.is_column and response.inputs == [name]:
        return set(model.outcomes)
    implied = infer_column_types(model.terms.all_variables, {}).get(name)
    return set(implied.levels if implied else ())


def _get_sampled_values(model: Model, name: str) -> set[str]:
    """Return the column's fitted values; empty unless the sample is known to contain them all."""
    is_in_call = any(
        variable.is_computed and name in variable.inputs for variable in model.terms.all_variables
    )
    if not (is_in_call and model.sample and name in model.sample.values):
        return set()
    column = model.sample.values[name]
    distinct = np.unique(get_array(column)).tolist()
    if isinstance(column, Factor):
        distinct = [column.levels[code] for code in distinct if code >= 0]
    return set(map(as_text, distinct)) if len(distinct) < _MAX_SAMPLED_VALUES else set()


def _filter_levels(column_type: ColumnType, values: set[str]) -> ColumnType:
    labels = column_type.value_labels.items()
    return replace(
        column_type,
        levels=tuple(level for level in column_type.levels if level in values),
        na_level=column_type.na_level if column_type.na_level in values else None,
        value_labels={label: code for label, code in labels if {label, as_text(code)} & values},
    )


def _mask_unused_levels(column_type: ColumnType, fitted: set[str], terms: Terms) -> ColumnType:
    """Keep every level's position, but its name only if a fitted row or the formula uses it."""
    nodes = (node for variable in terms.all_variables for node in iter_nodes(variable.expression))
    constants = (
        value for node in nodes for value in node.get("text", []) + node.get("numbers", [])
    )
    named_levels = fitted | {as_text(value) for value in constants if value is not None}
    levels = (
        level if level in named_levels else f"(unused {k})"
        for k, level in enumerate(column_type.levels, 1)
    )
    return replace(_filter_levels(column_type, named_levels), levels=tuple(levels))


def _find_ambiguous_levels(levels: tuple[str, ...], compared: tuple[str, ...]) -> tuple[str, ...]:
    """Return levels that resemble a missing value or a formula's literal, and identify no row."""
    formula_values = LevelIndex([normalize_text(value).casefold() for value in compared])
    similar_levels = [
        level for level in levels if formula_values.find_matches(normalize_text(level).casefold())
    ]
    return tuple(dict.fromkeys([*filter_missing_spellings(levels), *similar_levels]))


def _round_uncertainty(uncertainty: Uncertainty) -> Uncertainty:
    return replace(
        uncertainty,
        largest_leverage=_round_up(uncertainty.largest_leverage),
        largest_eta_variance=_round_up(uncertainty.largest_eta_variance),
        tail_counts=uncertainty.tail_counts
        and _select_failing_tail_counts(uncertainty.tail_counts, uncertainty),
        quantiles=uncertainty.quantiles
        and _round_quantiles(uncertainty.quantiles, uncertainty.estimator),
    )


def _select_failing_tail_counts(counts: TailCounts, uncertainty: Uncertainty) -> TailCounts:
    """Keep counts only where coverage fails. Counts at every level would locate each residual."""
    fails = [bool(uncertainty.test_coverage(level, is_sensitive=True)) for level in CHECKED_LEVELS]
    below, above = np.where(fails, [counts.below, counts.above], np.nan)
    return replace(counts, below=below, above=above)


def _round_quantiles(
    quantiles: ResidualQuantiles, estimator: IntervalEstimator
) -> ResidualQuantiles:
    low, high = np.transpose([quantiles.interpolate(level) for level in CHECKED_LEVELS])
    # Other programs rewrite JSON's −0.0 as 0, which would fail the checksum.
    bounds = (
        np.array([-_round_residuals_up(-low, estimator), _round_residuals_up(high, estimator)])
        + 0.0
    )
    return ResidualQuantiles(quantiles.n, CHECKED_LEVELS, *bounds)


@np.errstate(divide="ignore")
def _round_residuals_up(residuals: Floats, estimator: IntervalEstimator) -> Floats:
    """Round residuals up to multiples of `_RESIDUAL_STEP` standard deviations."""
    if estimator.pivot_type.attains_level:
        # A gross outlier inflates the stored dispersion, which with a close deletion residual z
        # would disclose it. So the steps are in the standardised residual r, where nearly
        # z² = −df log(1 − r²/df).
        r = np.copysign(
            np.sqrt(-estimator.df * np.expm1(-(residuals**2) / estimator.df)), residuals
        )
        r = np.ceil(r / _RESIDUAL_STEP) * _RESIDUAL_STEP
        # r is at most √df, so its last step would be too precise. Round that up to the bound.
        share = np.where(r + _RESIDUAL_STEP < np.sqrt(estimator.df), r**2 / estimator.df, 1)
        return np.copysign(np.sqrt(-estimator.df * np.log1p(-share)), r)
    step = _RESIDUAL_STEP
    if estimator.pivot_type is CountPivot:  # Its residuals are not scaled for overdispersion.
        step *= np.sqrt(max(estimator.deviance / max(estimator.df, 1), 1))
    return np.ceil(residuals / step) * step


def _round_up(value: float) -> float:
    return float(_TWO_DIGITS_UP.create_decimal(str(value)))


def _round_range_outward(minimum: float, maximum: float) -> tuple[float, float]:
    """Round a range outward to multiples of a power of two that is 5% to 10% of its length."""
    if minimum == maximum:
        return minimum, maximum
    step = 2 ** np.ceil(np.log2((maximum - minimum) / 20))
    return float(np.floor(minimum / step) * step), float(np.ceil(maximum / step) * step)
