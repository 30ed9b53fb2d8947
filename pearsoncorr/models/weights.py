"""The meaning of the weights of counts and proportions.

A prior weight is the product of two factors: each case's exposure or trials, and the number of
cases that the row represents. Residuals and predictions are for one case, whether the second
factor is a frequency or a sampling weight. Only declared frequencies are independent observations,
so for any other weights the sandwich takes each row as one sampling unit.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.discrete import (
    DiscreteFamily,
    has_estimated_theta,
    is_integer,
    make_quasi_family,
)
from pearsoncorr.errors import InputError, UnsupportedModelError
from pearsoncorr.models.record import ModelData, is_r_fit
from pearsoncorr.models.validation import format_masked_rows
from pearsoncorr.options import WeightType

ModelT = TypeVar("ModelT", bound=ModelData)

OFFSET_HINT = "leave them out, and fit the counts with + offset(log(exposure)) in the formula"


def declare_weight_type(model: ModelT, weight_type: WeightType | None) -> ModelT:
    """Return the model with this `weight_type`, which overrides any that its source declared."""
    # R reports frequency_weights=False only for cbind(successes, failures) without weights.
    has_only_trials = is_r_fit(model) and model.frequency_weights is False and not model.weight_type
    if weight_type in (None, model.weight_type) or has_only_trials or (model.weights == 1).all():
        return model
    frequencies = model._frequencies
    if weight_type == "frequency":
        frequencies = _validate_frequencies(model) if frequencies is None else frequencies
    elif frequencies is None and model.frequency_weights:
        frequencies = np.ones(model.n)  # Fractional weights beside trials are not frequencies.
    return replace(
        model,
        weight_type=weight_type,
        frequency_weights=weight_type == "frequency",
        _frequencies=frequencies,
    )


def resolve_frequencies(model: ModelData) -> Floats | None:
    """Return the factor of each weight that multiplies cases: None if none, NaN if it is unknown.

    Unless the source gives it, that is the weight itself, if it and the response are integers.
    """
    is_excluded = model.frequency_weights is False and model.weight_type is None
    if is_excluded or not model.family.is_for_counts:
        return None
    if (frequencies := model._frequencies) is None:
        frequencies = model.weights
        has_trials = model.frequency_weights and model.source_terms and model.source_terms.weights
        if has_trials or (model.y != model.y.round()).any():
            return np.full(model.n, np.nan) if model.frequency_weights else None
    are_integers = (is_integer(frequencies) & (frequencies > 0)).all()
    are_counts = are_integers and (frequencies.round() > 1).any()
    return frequencies.round() if are_counts or np.isnan(frequencies).all() else None


def get_weight_type(model: ModelData) -> WeightType | None:
    """Return the declared type of the weights, or "frequency" for those beside cbind's trials."""
    is_implied = model.frequency_weights and is_frequency_table(model)
    return "frequency" if is_implied else model.weight_type


def is_frequency_table(model: ModelData) -> bool:
    """Whether rows represent several cases. A quasi family's dispersion takes each row as one."""
    return model._frequencies is not None and model.family.has_distribution


def get_cases_per_row(model: ModelData) -> Floats:
    """Return the number of cases that each row represents; NaN if that is unknown."""
    frequencies = model._frequencies if is_frequency_table(model) else None
    return np.ones(model.n) if frequencies is None else frequencies


def get_units_per_row(model: ModelData) -> Floats:
    """Return the number of independent sampling units in each row, for the sandwich."""
    frequencies = model._frequencies if get_weight_type(model) == "frequency" else None
    return np.ones(model.n) if frequencies is None else frequencies


def get_case_weights(model: ModelData) -> Floats:
    """Return the prior weight of one case in each row; the row's, if its cases are unknown."""
    return model.weights / np.fmax(get_cases_per_row(model), 1)


def describe_weights(model: ModelData) -> str:
    """Return the summary's line on the weights; empty for an unweighted fit."""
    minimum, maximum = model.weights.min(), model.weights.max()
    if minimum == maximum == 1:
        return ""
    span = f"from {minimum:.4g} to {maximum:.4g}"
    if model.weight_type == "sampling":
        return f"{span}; sampling weights, so only robust standard errors and intervals are valid"
    unit_count = get_units_per_row(model).sum()
    return f"{span}; frequencies of {unit_count:,.0f} cases" if unit_count > model.n else span


def explain_invalid_counts(model: ModelData) -> str | None:
    """Return why a discrete model's rows cannot be tested as counts, and the fix; or None."""
    family = model.family
    if not isinstance(family, DiscreteFamily):
        return None
    if is_frequency_table(model) and model.weight_type == "sampling":
        return (
            "the weights are sampling weights, which the family's distribution does not describe. "
            "Check the fit without them."
        )
    if is_frequency_table(model):
        other = f". If they are exposures, {OFFSET_HINT}"
        if family.is_proportion:
            other = ", or fit cbind(successes, failures) with no weights"
        return (
            "the weights are frequencies, so each row stands for several cases. Give each case its "
            f"own row (in R, data[rep(seq_len(nrow(data)), weights), ]){other}."
        )
    if not (whole := family.is_integer_count(model.y, model.weights)).all():
        rows = format_masked_rows(~whole, model.labels)
        quasi = f"the {make_quasi_family(family).name} family"
        if family.is_proportion:
            return f"the numbers of successes and trials are not whole in {rows}. Use {quasi}."
        hint = f"Use {quasi}."
        if is_integer(model.y).all():
            hint = f"If the weights are exposures, {OFFSET_HINT}. For survey weights, use {quasi}."
        return f"the counts (response × weight) are not whole in {rows}. {hint}"
    if has_estimated_theta(family) and (model.weights != 1).any():
        return (
            "θ was estimated with the weights as numbers of cases, which they are not. If they are "
            f"exposures, {OFFSET_HINT}."
        )
    return None


def build_weight_warnings(model: ModelData) -> list[str]:
    """Return a warning if integer weights are undeclared, or are frequencies that are unusable."""
    if model._frequencies is None or model.weight_type == "sampling":
        return []
    if get_weight_type(model) is None:
        quasi_hint = (
            " A quasi family's dispersion is wrong for frequencies: give each case its own row."
        )
        return [
            "The weights are integers of undeclared type, so robust standard errors and ratio "
            "intervals take each row as one unit. If they count identical cases, load or fit the "
            "model with weight_type='frequency' (--weight-type frequency). For survey or "
            "importance weights, pass 'sampling', and quote only the robust columns."
            + ("" if model.family.has_distribution else quasi_hint)
        ]
    if np.isnan(model._frequencies).any():
        return [
            "The weights are frequencies times trials or exposures, and the model has kept only "
            "that product. So its residuals are uncorrected, and it has no robust standard errors "
            "or empirical intervals. Load or convert the original fit again, with its model frame."
        ]
    if not model.family.has_distribution:
        return [
            "A quasi family takes each row as one case, so with frequency weights its dispersion "
            "and std_error are wrong. Quote the robust columns, or give each case its own row."
        ]
    return []


def _validate_frequencies(model: ModelData) -> Floats:
    """Return the prior weights, after checking that they can count identical cases."""
    if not model.family.is_for_counts:
        raise UnsupportedModelError(
            f"weight_type='frequency' is for counts and proportions; got the {model.family.name} "
            "family, whose dispersion takes each row as one case. Give each case its own row or, "
            "if each response is an average, omit weight_type."
        )
    if model.frequency_weights or not is_integer(model.weights).all():
        raise InputError(
            "weight_type='frequency' needs integer weights, but some are fractional. For survey "
            "or importance weights, pass weight_type='sampling'."
        )
    if (is_fractional := model.y != model.y.round()).any():
        raise InputError(
            "weight_type='frequency' needs an integer response, but it is fractional in "
            f"{format_masked_rows(is_fractional, model.labels)}. If the weights are trials or "
            "exposures, omit weight_type."
        )
    return model.weights
