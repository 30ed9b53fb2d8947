"""Validation of a model's response, weights, factor levels and linear predictor."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans, Floats
from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.links import CustomLink
from pearsoncorr.errors import InputError, UnsupportedModelError, format_list, format_row_list
from pearsoncorr.formulas.families import (
    get_family_by_variance,
)
from pearsoncorr.models.record import ModelData

QUASI_NOTE_PREFIX = "The quasi family with variance"
"""Identifies a quasi fit in stored notes, so it must not change."""


class PredictorMismatchError(InputError):
    """X·β + offset is not η."""


def format_masked_rows(mask: Booleans, labels: "pd.Index[Any]") -> str:
    """Return text such as 'rows 3, 7' for the `labels` where `mask` is true."""
    return format_row_list(labels[mask].tolist())


def check_response(y: Floats, family: Family, labels: "pd.Index[Any]") -> None:
    if not (finite := np.isfinite(y)).all():
        raise InputError(
            f"The response is missing or infinite in {format_masked_rows(~finite, labels)}. "
            "Correct or drop those rows."
        )
    if not family.contains(y).all():
        raise InputError(
            f"The {family.name} family {_describe_support_violation(y, family, labels)}"
        )
    if len(y) and family.is_on_edge(y[:1]) and not np.ptp(y):
        value = "one" if y[0] else "zero"
        raise InputError(
            f"The response is {value} in every row, so no mean fits it. Check the data."
        )


def build_quasi_notes(variance: str | None, y: Floats, labels: "pd.Index[Any]") -> tuple[str, ...]:
    """Return a note naming the distribution assumed for a quasi family, after checking `y`."""
    if variance is None or not (family := get_family_by_variance(variance)).has_distribution:
        return ()
    assumption = f"{QUASI_NOTE_PREFIX} {variance} is taken as {family.name}"
    if np.isfinite(y).all() and not family.contains(y).all():
        raise InputError(f"{assumption}, which {_describe_support_violation(y, family, labels)}")
    return (
        f"{assumption}, which gives the same fit. Corrections, tests and prediction intervals "
        "assume that distribution, and not only its variance.",
    )


def check_weights(weights: Floats, labels: "pd.Index[Any]") -> None:
    if not (valid := np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(
            "The weights are negative, missing or infinite in "
            f"{format_masked_rows(~valid, labels)}. Correct or drop those rows."
        )


def check_model(model: ModelData) -> None:
    _check_shapes(model)
    is_fixed = model.family.fixed_dispersion is not None
    if model.n < model.rank or (model.n == model.rank and not is_fixed):
        raise UnsupportedModelError(
            f"The fit has no residual degrees of freedom ({model.n} observations, "
            f"{model.rank} parameters), so its residuals are all zero. Use fewer terms or more "
            "rows."
        )
    check_response(model.y, model.family, model.labels)
    if isinstance(model.link, CustomLink):
        model.link.check(model.eta)
    state = model.state
    valid = model.family.is_valid_mean(state.mu) & (state.root_weights != 0)
    for values in (state.pearson, state.root_weights, state.link_curvature):
        valid &= np.isfinite(values)
    if not valid.all():
        raise UnsupportedModelError(
            f"The fit is on the boundary: the fitted mean is outside the valid range in "
            f"{format_masked_rows(~valid, model.labels)}. {format_boundary_hint(model.family)}"
        )
    if model.is_exact and not is_fixed:
        raise UnsupportedModelError(
            "The fit is exact, so it has zero dispersion and no residuals to correct. Check that "
            "no predictor is derived from the response."
        )
    _check_predictor(model, compute_residual_norm(model) / np.sqrt(model.n))


def format_boundary_hint(family: Family) -> str:
    if family.is_proportion:
        return (
            "If the link lets a probability pass 0 or 1, use the logit link or, for risk ratios, "
            "the poisson family with its robust errors. Or try other starting values."
        )
    return "If the link lets a mean pass 0, use the log link. Or try other starting values."


def compute_residual_norm(model: ModelData) -> float:
    """Return the norm of the Pearson residuals, but at least √(nσ²) for a fixed dispersion σ²."""
    pearson = model.state.pearson
    return max(float(pearson @ pearson), model.n * (model.family.fixed_dispersion or 0)) ** 0.5


def build_level_warnings(model: ModelData) -> Iterator[str]:
    """Yield warnings for near-duplicate levels, and for levels with a single observation."""
    for name, factor in model.factors.items():
        levels = factor.categories.tolist()
        counts = np.bincount(factor.codes[factor.codes >= 0], minlength=len(levels))
        if duplicates := _find_near_duplicate_levels([levels[k] for k in np.flatnonzero(counts)]):
            yield (
                f"{name} has separate levels that differ only by case or spacing: "
                f"{format_list(duplicates)}. If they mean the same, spell them alike and refit."
            )
        if not (counts == 1).any():
            continue
        # A column may be in the frame and have no coefficients, as in y ~ . - id.
        is_singleton = (counts == 1)[factor.codes] & (
            model.projection.compute_leverage() > MAX_LEVERAGE
        )
        if is_singleton.any():
            yield (
                f"{name} has only one row at "
                f"{format_list([repr(level) for level in factor[is_singleton]])}. The fit passes "
                f"through {format_masked_rows(is_singleton, model.labels)}, which leaves no "
                "residual to judge. Merge each such level with another."
            )


def _describe_support_violation(y: Floats, family: Family, labels: "pd.Index[Any]") -> str:
    rows = format_masked_rows(~family.contains(y), labels)
    if family.is_proportion:
        return (
            f"needs a response between 0 and 1, but it is not so in {rows}. For counts of "
            "successes, give cbind(successes, failures), or proportions with their trials as "
            "weights. For two coded outcomes, name the event, as in I(y == 2)."
        )
    problem = f"needs a positive response, but it is zero or negative in {rows}"
    if family.has_mass_at_zero:
        problem = f"needs a response of zero or more, but it is negative in {rows}"
    if y.min() < 0:
        return f"{problem}. Correct or drop those rows, or use the gaussian family."
    if np.array_equal(y, y.round()):
        return f"{problem}. For counts, try poisson or negative.binomial; otherwise, tweedie(1.5)."
    return f"{problem}. A Tweedie power between 1 and 2 takes real zeros: try tweedie(1.5)."


def _check_shapes(model: ModelData) -> None:
    n, p = model.X.shape
    by_row: list[Any] = [model.y, model.eta, model.weights, model.offset, model.labels]
    by_row += [values for values in (model.positions, model._frequencies) if values is not None]
    by_row += model.factors.values()
    if (
        any(np.shape(values) != (n,) for values in by_row)
        or model.coefficients.shape != (p,)
        or len(model.column_names) != p
    ):
        raise InputError(f"The model's parts do not all match its {n} × {p} matrix. Refit it.")


def _check_predictor(model: ModelData, residual_size: float) -> None:
    error = np.abs(model.X @ model.coefficients + model.offset - model.eta)
    mismatches = np.flatnonzero(~(error * np.abs(model.state.root_weights) <= 1e-7 * residual_size))
    # Large terms that cancel, as in a raw polynomial, leave an error that is only rounding.
    terms = np.abs(model.X[mismatches]) @ np.abs(model.coefficients) + np.abs(
        model.offset[mismatches]
    )
    mismatches = mismatches[~(error[mismatches] <= 1e-10 * terms)]
    if len(mismatches):
        raise PredictorMismatchError(
            f"X·coefficients + offset differs from the linear predictor in "
            f"{format_row_list(model.labels[mismatches].tolist())}. Check that the matrix, the "
            "offset, the link and the fitted values belong to the same fit."
        )


def _find_near_duplicate_levels(levels: list[str]) -> list[str]:
    spellings = defaultdict(list)
    for level in levels:
        spellings[" ".join(str(level).casefold().split())].append(repr(level))
    return [" and ".join(variants) for variants in spellings.values() if len(variants) > 1]
