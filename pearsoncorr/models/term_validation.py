"""Validation of a model's terms against its model matrix, response, weights and offset.

A variable that cannot be evaluated, or that disagrees with the fit, loses its expression. New data
must then supply it precomputed.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.errors import InputError
from pearsoncorr.formulas import inference
from pearsoncorr.formulas.coercion import Columns
from pearsoncorr.formulas.column_types import ColumnType
from pearsoncorr.formulas.parsing import is_name, parse_expression, unquote_name
from pearsoncorr.formulas.terms import Term, TermComponent, Terms
from pearsoncorr.formulas.values import LOGICAL_LEVELS, Factor
from pearsoncorr.formulas.variables import Variable, has_inputs
from pearsoncorr.models.record import ModelData, get_r_classes
from pearsoncorr.models.weights import get_case_weights, is_frequency_table

# Wide enough for data that have been through single precision.
_TOLERANCE = 1e-6


# The responses of workflows and caret, whose recipes an old file does not record.
_WRAPPED_RESPONSES = ("..y", ".outcome")
_QR_ROUNDING = 1e-10


def validate_terms(model: ModelData) -> Terms:
    """Return the source's terms, without the expressions that fail to reproduce the fit."""
    terms = _validate_source_terms(model)
    # New rows' `weights` give their trials or exposures, so frequencies need a column of their own.
    names_trials = terms.weights and _has_separate_trials(model, terms)
    if is_frequency_table(model) and (names_trials or (get_case_weights(model) != 1).any()):
        return replace(terms, frequencies=terms.frequencies or Variable("frequencies"))
    return terms


@dataclass(frozen=True, eq=False)
class Comparison:
    """The fitted values of some variables, and their values evaluated from a frame."""

    variables: tuple[Variable, ...]
    fitted: Floats
    evaluated: Floats
    """Both are matrices, with a row for each row compared."""

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    @np.errstate(invalid="ignore")  # R's NA is a signalling NaN.
    def agrees(self) -> bool:
        size = np.abs(self.fitted)
        tolerance = _TOLERANCE * (size + size.mean(axis=0))
        return bool((np.abs(self.evaluated - self.fitted) <= tolerance).all())


def compare_terms(
    model: ModelData, terms: Terms, columns: Columns, rows: Integers | slice
) -> Iterator[Comparison]:
    """Yield a Comparison for each term, response, weight and offset that `columns` can give."""
    values = {
        index: value
        for index, variable in terms.used.items()
        if (value := try_evaluate(variable, columns)) is not None
    }
    all_rows = slice(0, len(columns.labels))
    for term, span in zip(terms.products, terms.spans, strict=True):
        first, last = terms.estimated.searchsorted([span.start, span.stop])
        if term and first < last and all(use.variable in values for use in term):
            with np.errstate(all="ignore"):
                block = terms.build_term_columns(term, values, all_rows)
            block = block[:, terms.estimated[first:last] - span.start]
            variables = tuple(terms.variables[use.variable] for use in term)
            for use, variable in zip(term, variables, strict=True):
                if isinstance(factor := values[use.variable], Factor):
                    block[~variable.has_level(factor)] = np.nan
            yield Comparison(variables, model.X[rows, first:last], block)

    for parts, fitted, outcomes in (
        ([terms.response], model.y, model.outcomes),
        # The trials of a frequency table are only one factor of its weights.
        ([] if _has_separate_trials(model, terms) else [terms.weights], model.weights, ()),
        (terms.offsets, model.offset, ()),
    ):
        known = tuple(part for part in parts if part)
        evaluated = [try_evaluate(part, columns, outcomes) for part in known]
        if evaluated and all(value is not None for value in evaluated):
            yield Comparison(known, fitted[rows, None], np.sum(evaluated, axis=0))


def try_evaluate(variable: Variable, columns: Columns, outcomes: tuple[str, ...] = ()) -> Any:
    """Return the value of `variable`, or None if its columns are absent or unreadable."""
    with suppress(InputError):
        if (names := variable.find_source_columns(columns)) is not None:
            value = (
                variable.evaluate_response(columns, outcomes)[0]
                if outcomes
                else variable.evaluate(columns)
            )
            return None if columns.get_unreadable_rows(names) else value
    return None


def list_precomputed_inputs(model: ModelData, terms: Terms) -> list[str]:
    """Return the names of the terms that new data must supply precomputed."""
    names = [variable.name for variable in terms.used.values() if terms.is_precomputed(variable)]
    is_computed = terms.offsets and all(variable.expression for variable in terms.offsets)
    return names if is_computed or not has_offset(model, terms) else [*names, "the offset"]


def has_offset(model: ModelData, terms: Terms) -> bool:
    return bool(terms.offsets or model.offset.any())


def parse_response(formula: str) -> Variable | None:
    name = formula.partition("~")[0].strip()
    return Variable(name, parse_expression(name)).validate_expression({}) if name else None


def _validate_source_terms(model: ModelData) -> Terms:
    if (source_terms := model.source_terms) is None:
        return _build_terms_from_matrix(
            model, _add_response_type(model, _parse_formula_text(model))
        )
    source_terms = _add_response_type(model, source_terms)
    terms = source_terms.map_variables(
        lambda variable: variable.validate_expression(source_terms.column_types)
    )
    if terms.width - len(terms.aliased) != model.rank:
        terms = _build_terms_from_matrix(model, terms)
    terms = _recover_contrasts(model, _drop_untyped_expressions(model, terms))
    terms, is_consistent = _verify_on_sample(model, terms)
    if not is_consistent or any(map(_has_unknown_contrasts, terms.used.values())):
        return _build_terms_from_matrix(model, terms)
    return terms


def _add_response_type(model: ModelData, terms: Terms) -> Terms:
    """Add the column type of a response with named outcomes, if the fit did not record it."""
    if not (model.outcomes and terms.response and terms.response.is_column):
        return terms
    is_logical = model.outcomes == LOGICAL_LEVELS
    kind = ColumnType("logical") if is_logical else ColumnType("factor", model.outcomes)
    return replace(terms, recorded_types={terms.response.inputs[0]: kind} | terms.recorded_types)


def _drop_untyped_expressions(model: ModelData, terms: Terms) -> Terms:
    """Drop each expression whose value depends on whether an untyped column was a factor."""
    possible_factors = inference.find_possible_factors(terms.all_variables, terms.recorded_types)
    cleared = {
        name
        for variable, names in possible_factors.items()
        for name in names
        if not inference.matches_factor_codes(
            variable, name, _get_fitted_column(model, terms, variable)
        )
    }

    def drop_if_untyped(variable: Variable) -> Variable:
        untyped = tuple(name for name in possible_factors.get(variable, ()) if name not in cleared)
        return replace(variable, expression=None, untyped_columns=untyped) if untyped else variable

    return terms.map_variables(drop_if_untyped) if possible_factors else terms


def _get_fitted_column(model: ModelData, terms: Terms, variable: Variable) -> Floats | None:
    """Return the first fitted column of a numeric `variable`, or None if the model lacks it."""
    for parts, values in (
        ((terms.response,), model.y),
        ((terms.weights,), model.weights),
        (terms.offsets, model.offset),
    ):
        if parts == (variable,):
            return values
    for term, span in zip(terms.products, terms.spans, strict=True):
        is_alone = [terms.variables[use.variable] for use in term] == [variable]
        if is_alone and span.start not in terms.aliased:
            return model.X[:, terms.estimated.searchsorted(span.start)]
    return None


def _verify_on_sample(model: ModelData, terms: Terms) -> tuple[Terms, bool]:
    """Return the terms without unverified expressions, and whether they reproduce the matrix.

    An expression is dropped if it disagrees with the sample, or is masked and cannot be evaluated.
    """
    if (sample := model.sample) is None:
        return terms, True
    columns = terms.wrap_sample(sample)
    agreeing, disagreeing = _partition_by_agreement(model, terms, columns, sample.rows)

    def is_confirmed(variable: Variable) -> bool:
        return variable in agreeing and has_inputs(variable, columns)

    masked = {
        variable
        for variable in terms.all_variables
        if variable.is_masked and not is_confirmed(variable)
    }
    if disagreeing or masked:
        unverified = (disagreeing - agreeing) | masked
        terms = terms.map_variables(lambda v: v.drop_expression() if v in unverified else v)
        agreeing, disagreeing = _partition_by_agreement(model, terms, columns, sample.rows)
    checked = all(map(is_confirmed, terms.computed))
    return replace(terms, checked=checked), disagreeing.isdisjoint(terms.used.values())


def _partition_by_agreement(
    model: ModelData, terms: Terms, columns: Columns, rows: Integers
) -> tuple[set[Variable], set[Variable]]:
    """Return the variables whose comparisons agree, and those whose comparisons do not."""
    agreeing: set[Variable] = set()
    disagreeing: set[Variable] = set()
    for comparison in compare_terms(model, terms, columns, rows):
        (agreeing if comparison.agrees else disagreeing).update(comparison.variables)
    untried = [v for v in terms.computed if v not in agreeing and has_inputs(v, columns)]
    return agreeing, disagreeing | {
        variable for variable in untried if try_evaluate(variable, columns) is None
    }


def _has_unknown_contrasts(variable: Variable) -> bool:
    return variable.contrasts is not None and bool(np.isnan(variable.contrasts).any())


def _recover_contrasts(model: ModelData, terms: Terms) -> Terms:
    """Read user-defined contrasts from the model matrix, without running their function."""
    variables = list(terms.variables)
    for index, variable in terms.used.items():
        main_effect: Term = (TermComponent(index),)
        if not _has_unknown_contrasts(variable):
            continue
        if not any(TermComponent(index) in term for term in terms.products):
            variables[index] = replace(variable, contrasts=None)
        elif main_effect in terms.products and variable.name in model.factors:
            span = terms.spans[terms.products.index(main_effect)]
            first, last = terms.estimated.searchsorted([span.start, span.stop])
            factor = model.factors[variable.name].set_categories(list(variable.levels))
            codes, rows = np.unique(factor.codes, return_index=True)
            if last - first == len(codes) - 1 == len(variable.levels) - 1:
                variables[index] = replace(variable, contrasts=model.X[rows, first:last])
    return replace(terms, variables=tuple(variables))


def _parse_formula_text(model: ModelData) -> Terms:
    """Return terms with only the response and the `prepared` flag, from the formula's text."""
    formula = model.formula or ""
    response = parse_response(formula)
    if response and response.name in _WRAPPED_RESPONSES:
        return Terms(variables=(), products=(), prepared=True)
    # statsmodels writes successes + failures where R has cbind.
    total = " + ".join(reversed(model.outcomes))
    if response and response.name.replace(" ", "") == total.replace(" ", ""):
        proportion = Variable(
            total, parse_expression(f"{model.outcomes[1]} / ({total})")
        ).validate_expression({})
        return Terms(variables=(), products=(), response=proportion, weights=response)
    # rms calls the column of log(x) plain x.
    prepared = "rms" in get_r_classes(model) and "(" in formula.partition("~")[2]
    return Terms(variables=(), products=(), response=response, prepared=prepared)


def _build_terms_from_matrix(model: ModelData, terms: Terms) -> Terms:
    """Return terms in which each column of the model matrix is a precomputed variable."""
    aliased = () if model.aliasing is None else model.aliased
    names = *model.column_names, *aliased
    variables = [Variable(unquote_name(name) if is_name(name) else name) for name in names]
    products: list[Term] = [(TermComponent(index),) for index in range(len(variables))]
    for index in np.flatnonzero(np.abs(model.X[0] - 1) < _QR_ROUNDING):
        if (np.abs(model.X[:, index] - 1) < _QR_ROUNDING).all():
            products[index] = ()
            break
    return replace(
        terms,
        variables=tuple(variables),
        products=tuple(products),
        aliased=tuple(range(model.rank, len(variables))),
        offsets=tuple(variable.drop_expression() for variable in terms.offsets),
        checked=False,
    )


def _has_separate_trials(model: ModelData, terms: Terms) -> bool:
    """Whether `terms.weights` gives only the trials or exposures, and not the whole weight."""
    is_declared = model.frequency_weights or model.weight_type
    return bool(is_declared and (terms.frequencies or model.source_terms is None))
