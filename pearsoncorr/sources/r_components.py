"""Decoding the terms, family and link of an R fit from the parts that r_scripts/ extracts."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import has_estimated_theta
from pearsoncorr.core.links import NAMED_LINKS, Link, power_link
from pearsoncorr.errors import InputError, UnsupportedModelError
from pearsoncorr.formulas.column_types import ColumnType
from pearsoncorr.formulas.expressions import Expression, iter_nodes
from pearsoncorr.formulas.families import (
    get_family,
    get_family_by_power,
    get_family_by_variance,
    get_link,
    make_negative_binomial,
)
from pearsoncorr.formulas.terms import Sample, Term, TermComponent, Terms
from pearsoncorr.formulas.variables import Variable
from pearsoncorr.models.construction import matches_fitted_means
from pearsoncorr.models.term_validation import parse_response
from pearsoncorr.models.validation import format_boundary_hint
from pearsoncorr.rbridge.families import wrap_r_link
from pearsoncorr.rbridge.session import Handle

Parts = dict[str, Any]

# What caret and workflows call the response, and pc.fit calls an array of weights or offsets.
_PRIVATE_NAMES = (".outcome", "..y", ".pearsoncorr_", "(offset)")
# R leaves control characters in text as they are.
_DECODER = json.JSONDecoder(strict=False)


def build_formula_fields(model_parts: Parts, weights_are_frequencies: bool) -> dict[str, Any]:
    """Return the Model fields that describe the formula; none if the fit has no terms."""
    aliased = tuple(np.flatnonzero(np.isnan(model_parts.get("coefficients", []))).tolist())
    if (rms := model_parts.get("rms")) and rms["columns"]:
        response = None if rms["response_masked"] else parse_response(model_parts["formula"][0])
        return {"source_terms": _build_rms_terms(rms["columns"], aliased, response)}
    if not (parts := model_parts.get("terms")):
        return {}
    codings, matrices = parts["codings"] or {}, parts["matrices"] or {}
    if any(len(coding["levels"] or ()) < 2 for coding in codings.values()):
        return {}
    variables = [
        Variable(
            name,
            _parse_expression(text),
            *_parse_factor_coding(codings.get(name)),
            parts=tuple(matrices.get(name, ())),
            is_masked=bool(masked),
        )
        for name, text, masked in zip(
            parts["names"], parts["expressions"], parts["masked"], strict=True
        )
    ]
    by_role: dict[str, list[Variable]] = defaultdict(list)
    for role, variable in zip(parts["roles"], variables, strict=True):
        by_role[role].append(variable)
    weights = by_role["trials"] + ([] if weights_are_frequencies else by_role["weights"])
    has_intercept, prepared = map(bool, parts["flags"])
    terms = Terms(
        variables=tuple(variables[: parts["formula_size"][0]]),
        products=_build_products(parts["table"], variables, has_intercept),
        aliased=aliased,
        response=variables[0],
        offsets=tuple(by_role["offset"]),
        weights=next(iter(weights), None),
        frequencies=next(iter(by_role["frequencies"]), None),
        recorded_types={
            name: _build_column_type(column)
            for name, column in _get_sample_columns(parts["sample"]).items()
        },
        prepared=prepared,
        changed=tuple(parts["changed"]),
    )
    return {"source_terms": terms, "sample": _build_sample(parts["sample"], terms.recorded_types)}


def _build_rms_terms(
    names: list[str], aliased: tuple[int, ...], response: Variable | None
) -> Terms:
    """Treat each rms column as precomputed, under R's name: rms labels log(x) as x."""
    return Terms(
        variables=tuple(map(Variable, names)),
        products=((), *((TermComponent(index),) for index in range(len(names)))),
        aliased=aliased,
        response=response,
    )


def _parse_factor_coding(coding: Parts | None) -> tuple[tuple[str, ...], Floats | None]:
    """Return a factor's levels and its contrast matrix, which is None for treatment coding."""
    if coding is None:
        return (), None
    levels, contrasts = tuple(coding["levels"]), coding.get("contrasts")
    if contrasts is not None:
        is_unknown = np.isnan(contrasts).any() or contrasts.size % len(levels)
        shape = len(levels), len(levels) - 1
        contrasts = np.full(shape, np.nan) if is_unknown else contrasts.reshape(-1, len(levels)).T
    return levels, contrasts


def _parse_expression(text: str) -> Expression | None:
    expression = _DECODER.decode(text)
    try:
        list(iter_nodes(expression))
    except ValueError:
        return None
    return None if expression.get("column", "").startswith(_PRIVATE_NAMES) else expression


def _build_products(table: Any, variables: list[Variable], has_intercept: bool) -> tuple[Term, ...]:
    """Decode R's `factors` table: 1 means a variable's contrasts, and 2 all of its levels."""
    products = [
        [TermComponent(index, entry == 2) for index, entry in enumerate(column) if entry]
        for column in (table.T.tolist() if np.ndim(table) == 2 else ())
    ]
    # model.matrix() drops the response from the right-hand side.
    products = [term for term in products if [component.variable for component in term] != [0]]
    if has_intercept:
        return ((), *map(tuple, products))
    # Without an intercept, the first factor has a column for every level.
    component_indices = ((term, i) for term in products for i in range(len(term)))
    for term, i in component_indices:
        if variables[term[i].variable].levels:
            term[i] = TermComponent(term[i].variable, has_all_levels=True)
            break
    return tuple(map(tuple, products))


def _get_sample_columns(sample: Parts) -> dict[str, Parts]:
    return sample["columns"] or {}


def _build_column_type(column: Parts) -> ColumnType:
    (name,), labels = column["type"], column.get("labels") or ()
    codes = column["codes"] if len(labels) else []
    return ColumnType(
        name,
        levels=() if "is_partial" in column else tuple(column.get("levels") or ()),
        zone=column.get("zone", [""])[0],
        units=column.get("units", [""])[0],
        na_level=column.get("na_level", [None])[0],
        value_labels=dict(zip(labels, np.asarray(codes).tolist(), strict=True)),
    )


def _build_sample(sample: Parts, types: dict[str, ColumnType]) -> Sample:
    stored = sample["values"].reshape(len(types), len(sample["rows"]), 1)
    values = {
        name: replace(types[name], levels=tuple(column.get("levels") or ())).from_storage(numbers)
        for (name, column), numbers in zip(_get_sample_columns(sample).items(), stored, strict=True)
    }
    return Sample(sample["rows"].astype(np.intp) - 1, values)


RESAVE_HINT = "Save it again without trimming, or refit it."
R_MIN_MEAN = 2.0**-52
_NEGATIVE_BINOMIAL = re.compile(r"Negative Binomial\((.*)\)")


def resolve_family(family: str | Family, parts: Parts) -> Family:
    """Return the family for a name or an object, with θ from the fit if it was estimated."""
    if isinstance(family, Family):
        return _resolve_negative_binomial("", parts) if has_estimated_theta(family) else family
    if family == "quasi":
        return get_family_by_variance(get_quasi_variance(parts))
    if family == "Tweedie":
        if np.isnan(power := parts["powers"][0]):
            raise InputError(f"The Tweedie power is missing from `family$variance`. {RESAVE_HINT}")
        return get_family_by_power(power)
    if match := _NEGATIVE_BINOMIAL.fullmatch(family):
        return _resolve_negative_binomial(match[1], parts)
    return get_family(family)


def get_quasi_variance(parts: Parts) -> str:
    if "quasi_variance" not in parts:
        raise UnsupportedModelError(
            "The quasi family does not name its variance in `family$varfun`, so no "
            "distribution can stand in for it. Refit with a family such as "
            "statmod::tweedie(p, 0), for a variance of mu^p."
        )
    return parts["quasi_variance"][0]


def _resolve_negative_binomial(rounded: str, parts: Parts) -> Family:
    """Take θ from the variance function, else from the fit, else from the family's name.

    Only glm.nb, which estimates θ, keeps one in the fit itself.
    """
    variance_theta, *estimated = parts["theta"].tolist()
    exact = [theta for theta in (variance_theta, *estimated) if np.isfinite(theta)]
    return make_negative_binomial(exact[0] if exact else rounded, is_estimated=bool(estimated))


def resolve_link(fit: Handle, parts: Parts, family: Family, is_live: bool) -> Link:
    """Return the link that maps the stored η to the stored means; its name can be wrong."""
    if "link" not in parts:
        raise InputError(f"The model's `family$link` is missing. {RESAVE_HINT}")
    name, eta, fitted = parts["link"][0], parts.get("eta"), parts.get("fitted")
    for link in _iter_link_candidates(name, parts["powers"][1], eta, fitted):
        if eta is None or fitted is None or matches_fitted_means(family, link, eta, fitted):
            return link
    is_clipped = fitted is not None and np.isin(fitted, [R_MIN_MEAN, 1 - R_MIN_MEAN]).any()
    if is_clipped and not family.is_for_counts:
        raise UnsupportedModelError(
            "The fit is on the boundary: R has clipped fitted means at 2.2e-16. Rescale the "
            f"response if its units are tiny. Otherwise: {format_boundary_hint(family)}"
        )
    if not is_live:
        raise UnsupportedModelError(
            f"The link {name!r} is not one of R's own, and a function stored in a file is never "
            "run. If you trust the file, read it with rpy2 and pass the live object to pc.load."
        )
    if not (custom_link := wrap_r_link(name, fit)):
        raise InputError(f"The functions of the link {name!r} are missing. {RESAVE_HINT}")
    if eta is None or fitted is None or matches_fitted_means(family, custom_link, eta, fitted):
        return custom_link
    raise InputError("The model's `fitted.values` do not follow from its link. Refit it.")


def _iter_link_candidates(
    name: str, exponent: float, eta: Floats | None, fitted: Floats | None
) -> Iterator[Link]:
    if name in NAMED_LINKS:
        yield NAMED_LINKS[name]
    if not name.startswith("mu^"):
        return
    if np.isfinite(exponent):
        yield power_link(exponent)
    try:
        yield get_link(name)
    except InputError:
        return
    if eta is not None and fitted is not None and min(eta.min(), fitted.min()) > 0:
        log_mu = np.log(fitted)
        yield power_link(log_mu @ np.log(eta) / (log_mu @ log_mu))
