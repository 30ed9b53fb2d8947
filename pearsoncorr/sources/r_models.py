"""Building a Model from an R fit: checking its class, and recovering its missing components."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import NegativeBinomial
from pearsoncorr.core.links import Link
from pearsoncorr.errors import InputError, UnsupportedModelError
from pearsoncorr.files import MAX_CELLS
from pearsoncorr.models.construction import drop_aliased_columns
from pearsoncorr.models.convergence import format_separation_warning
from pearsoncorr.models.model import Model
from pearsoncorr.models.validation import (
    PredictorMismatchError,
    build_quasi_notes,
    format_boundary_hint,
)
from pearsoncorr.rbridge.session import Handle, call
from pearsoncorr.sources.notes import build_fixed_dispersion_notes, format_covariance_note
from pearsoncorr.sources.r_components import (
    R_MIN_MEAN,
    RESAVE_HINT,
    Parts,
    build_formula_fields,
    get_quasi_variance,
    resolve_family,
    resolve_link,
)

_SUPPORTED_CLASSES = {"glm", "lm", "aov", "Glm", "ols", "rms", "negbin"}
_CLASSES_BY_REASON = {
    "an additive model, whose smooths are penalised": ("gam", "bam", "Gam", "gamm", "scam"),
    "a survey fit, whose weights are not precisions": ("svyglm", "svrepglm"),
    "a GEE fit, whose rows are not independent": ("geeglm", "gee", "geese"),
    "a bias-reduced fit": ("brglm", "brglmFit", "brnb", "logistf"),
    "a penalised fit": ("glmnet", "cv.glmnet", "ridgelm"),
    "a Bayesian fit, penalised by its prior": ("bayesglm", "stanreg", "brmsfit"),
    "a robust fit": ("rlm", "lmrob", "glmrob"),
    "a mixed model": (
        *("lmerMod", "glmerMod", "lmerModLmerTest", "nlmerMod"),
        *("lme", "glmmPQL", "glmmTMB", "MixMod"),
    ),
    "an analysis of variance with error strata, which is a mixed model": ("aovlist",),
    "a fit of several responses at once": ("mlm",),
    "a fit of several categories": ("lrm", "orm", "polr", "multinom", "brmultinom", "bracl"),
}
_UNSUPPORTED_REASONS = {
    name: reason for reason, names in _CLASSES_BY_REASON.items() for name in names
}
LATENT_PACKAGES = {
    **dict.fromkeys(("lmerMod", "glmerMod", "lmerModLmerTest"), "lme4"),
    **{"glmmTMB": "glmmTMB", "gam": "mgcv", "bam": "mgcv", "zeroinfl": "pscl"},
}
"""By class: the package of a fit that only `diagnose` takes."""
_DHARMA_CODE = "plot(DHARMa::simulateResiduals(fit))"
_HINTS = {
    **dict.fromkeys(
        LATENT_PACKAGES,
        "Use `diagnose` to check it. Every other function and command needs glm() or lm().",
    ),
    **dict.fromkeys(
        ("lme", "glmmPQL", "aovlist"), "For `diagnose`, refit it with lme4 or glmmTMB."
    ),
    **dict.fromkeys(("Gam", "gamm", "scam"), "For `diagnose`, refit it with mgcv's gam."),
    "MixMod": f"For `diagnose`, refit it with lme4 or glmmTMB. Or, in R: {_DHARMA_CODE}",
    "hurdle": "To see whether the counts need one, diagnose their Poisson or negative binomial "
    f"fit. Or refit it with a truncated family of glmmTMB, and run in R: {_DHARMA_CODE}",
}
_TWO_PART_CLASSES = ("zeroinfl", "hurdle")
_AGGREGATED_CLASSES = ("speedglm", "speedlm", "bigglm", "biglm")
# From Hmisc, mice, MatchThem, mitools and mitml.
_IMPUTATION_CLASSES = {
    *("fit.mult.impute", "mira", "mipo", "mimira", "mimipo"),
    *("MIresult", "mitml.testEstimates"),
}
_OTHER_CLASSES = (
    *("nls", "gls", "coxph", "survreg", "betareg", "loess", "rq", "ivreg"),
    *("fixest", "plm", "vglm", "cpglm", "Rq", "Gls", "bj"),
)
_TRAIT_WARNINGS = {
    "unnamed rows": (
        "rpy2's converter dropped the fit's row names, so its rows are numbered in order from 1. "
        "To keep them, fetch the fit with the converters off, as in rpy2.robjects.r['fit']."
    ),
    "robust errors": format_covariance_note("rms's robcov or bootcov", has_dependent_rows=False),
    "clustered errors": format_covariance_note("rms's robcov or bootcov", has_dependent_rows=True),
    "own method": (
        "The fit's `method` is not glm.fit. The residuals hold only if it maximises the "
        "likelihood, with no penalty or bias reduction."
    ),
}

MODEL_CLASSES = [
    *("glm", "lm", "aov"),
    *(
        *_UNSUPPORTED_REASONS,
        *_TWO_PART_CLASSES,
        *_AGGREGATED_CLASSES,
        *_IMPUTATION_CLASSES,
        *_OTHER_CLASSES,
    ),
]


def check_traits(traits: Sequence[str]) -> list[str]:
    """Raise for an unsupported trait from `list_traits` in files.R; return any warnings."""
    if "penalty" in traits:
        raise UnsupportedModelError(
            "The fit is penalised, and the theory covers maximum-likelihood fits. Refit it without "
            "`penalty`."
        )
    if "no rows" in traits:
        raise UnsupportedModelError(
            "An lrm fit keeps its rows only if asked. Refit it with x = TRUE, y = TRUE."
        )
    if "lost offset" in traits:
        raise UnsupportedModelError("An lrm fit does not keep its offset. Refit it with glm().")
    return [warning for trait, warning in _TRAIT_WARNINGS.items() if trait in traits]


def check_classes(classes: Sequence[str]) -> list[str]:
    """Raise for an unsupported class; return a warning for an unknown one."""
    hint = "The theory covers maximum-likelihood fits of independent rows: use glm() or lm()."
    # butcher only takes parts away, and what is left is checked.
    classes = [name for name in classes if not name.startswith("butchered_")] or classes
    if classes[0] == "unforced_promise":
        raise UnsupportedModelError(
            "The object is an unevaluated promise, as from delayedAssign(), and stored code is "
            "never run. In R, evaluate it and save the result with saveRDS()."
        )
    if not _IMPUTATION_CLASSES.isdisjoint(classes):
        raise UnsupportedModelError(
            f"A model of class {classes[0]} combines fits to several imputed data sets (multiple "
            "imputation), so it has no single set of residuals. Pass the fit to each completed "
            "data set in turn: fit$analyses[[1]] from mice's with(), or glm() on the data from "
            "mice::complete() or Hmisc::impute.transcan()."
        )
    if classes[0] in _AGGREGATED_CLASSES:
        raise UnsupportedModelError(
            f"A model of class {classes[0]} keeps too little of its rows to give their residuals "
            "and leverages. Refit it with glm() or lm()."
        )
    for name in classes:
        if name in _TWO_PART_CLASSES:
            raise UnsupportedModelError(
                f"A model of class {name} has a second part for its zeros, so it is not a glm. "
                f"{_HINTS[name]}"
            )
        if name in _UNSUPPORTED_REASONS:
            raise UnsupportedModelError(
                f"A model of class {name} is {_UNSUPPORTED_REASONS[name]}. {_HINTS.get(name, hint)}"
            )
    if {"glm", "lm", "aov"}.isdisjoint(classes):
        if classes[0] == "NULL":
            raise UnsupportedModelError("The object holds no fitted model yet. Fit it first.")
        raise UnsupportedModelError(f"A model of class {classes[0]} is not a glm. {hint}")
    base_class = "glm" if "glm" in classes else "lm"
    return [
        f"The class {name} is unknown, and was treated as a plain {base_class}. "
        "The residuals hold only if it is an unpenalised maximum-likelihood fit."
        for name in classes
        if name not in _SUPPORTED_CLASSES
    ][:1]


_STRING_DTYPE = pd.Index([""]).dtype


def extract_model(
    fit: Handle,
    family: str | Family,
    *,
    link: Link | None = None,
    parts: Parts | None = None,
    is_live: bool = False,
    has_frequency_weights: bool = False,
    notes: Sequence[str] = (),
    **fields: Any,
) -> Model:
    """Build the Model. `fields` add to or override what the fit itself provides."""
    parts = parts or call("extract", "extract_model_parts", fit, MAX_CELLS.value)
    MAX_CELLS.check(parts["cells"][0], "The model matrix")
    for name in ("weights", "frequencies", "y", "eta", "fitted", "offset", "working_residuals"):
        if name in parts:
            parts[name] = parts[name].reshape(-1)
    if "weights" not in parts:
        raise InputError("The model has no rows of positive weight. Check its weights.")
    quasi = get_quasi_variance(parts) if family == "quasi" else None
    family = resolve_family(family, parts)
    frequency_weights = _resolve_frequency_weights(family, parts, has_frequency_weights)
    labels = _convert_row_labels(parts["labels"])
    notes = (*notes, *build_quasi_notes(quasi, parts.get("y", np.empty(0)), labels))
    notes += build_fixed_dispersion_notes(family, parts.get("dispersion", [None])[0])
    if family.has_mass_at_zero and not family.is_for_counts:
        _reject_clipped_zero_means(parts, fields.get("labels", labels))
    converged, on_boundary = parts["flags"]
    if on_boundary:
        raise UnsupportedModelError(
            f"The fit stopped on the boundary of the valid means (R's `boundary` is TRUE), so it "
            f"is not a maximum. {format_boundary_hint(family)}"
        )
    link = link or resolve_link(fit, parts, family, is_live)
    reasons = zip(("missing values", "subset", "zero weight"), parts["omitted"], strict=True)
    base_fields = {
        "family": family,
        "link": link,
        "weights": parts["weights"],
        "offset": parts.get("offset", np.broadcast_to(0.0, parts["weights"].shape)),
        "labels": labels,
        "formula": parts["formula"][0] or None,
        **build_formula_fields(parts, bool(frequency_weights)),
        "frequency_weights": frequency_weights,
        "weight_type": "frequency" if has_frequency_weights else None,
        "_frequencies": parts.get("frequencies"),
        "_source_data": tuple(parts.get("source_data", ())),
        "outcomes": tuple(parts.get("outcomes", ())),
        "factors": {
            name: _convert_factor(factor["codes"], factor["levels"])
            for name, factor in parts.get("factors", {}).items()
            if len(set(factor["levels"])) == len(factor["levels"])
        },
        "omitted": {reason: int(count) for reason, count in reasons if count},
        "converged": bool(converged),
        "notes": notes,
    }
    call_parts = {key: parts[key][0] for key in ("arguments", "data_component") if key in parts}
    fields["provenance"] = {**fields.get("provenance", {}), **call_parts}
    model = _build_with_consistent_matrix(fit, parts, base_fields | fields)
    _check_deviance(model, parts)
    return model


def _convert_row_labels(labels: Any) -> "pd.Index[Any]":
    if isinstance(labels, list):
        return pd.Index(labels)
    # Arrow turns a million integers into text some ten times faster than Python does. Its own
    # pool would hold on to every buffer that the text outgrew.
    pool = pyarrow.system_memory_pool()
    text = pyarrow.array(labels).cast(pyarrow.large_string(), memory_pool=pool)
    return pd.Index(text, dtype=_STRING_DTYPE)


def _convert_factor(codes: Any, levels: list[str]) -> "pd.Categorical[Any]":
    """Convert R's codes, which start at 1 and are negative where missing, to a Categorical."""
    return pd.Categorical.from_codes(np.maximum(codes, 0) - 1, pd.Index(levels))


def _resolve_frequency_weights(family: Family, parts: Parts, is_declared: bool) -> bool | None:
    if is_declared and not family.is_for_counts:
        raise UnsupportedModelError(
            "With frequency_weights, one row stands for several, each with a residual of its own. "
            "Repeat the rows instead (tidyr::uncount), or use importance_weights if they are "
            "averages."
        )
    implied = parts.get("frequency_weights")
    return is_declared or (None if implied is None else bool(implied[0]))


def _reject_clipped_zero_means(parts: Parts, labels: "pd.Index[Any]") -> None:
    if "y" in parts and "fitted" in parts:
        clipped = parts["fitted"] == R_MIN_MEAN
        if clipped.any() and not parts["y"][clipped].any():
            raise UnsupportedModelError(format_separation_warning(clipped, labels))


def _build_with_consistent_matrix(fit: Handle, parts: Parts, base_fields: dict[str, Any]) -> Model:
    has_candidate = False
    for X in _iter_candidate_matrices(fit, parts):
        has_candidate = True
        try:
            solution = _recover_solution(
                X, parts, base_fields["family"], base_fields["link"], base_fields["offset"]
            )
            return Model(**base_fields, **solution)
        except PredictorMismatchError:
            continue
    if has_candidate:
        cause = "is missing, or its" if "offset" not in parts else "or"
        raise InputError(
            f"The model's `offset` {cause} `model` frame or `coefficients` were changed: "
            f"X·β + offset no longer gives the stored `linear.predictors`. {RESAVE_HINT}"
        )
    raise InputError(
        "The model matrix cannot be recovered: the `model` frame is missing, and so is `qr` or the "
        f"working `weights`. {RESAVE_HINT}"
    )


def _iter_candidate_matrices(fit: Handle, parts: Parts) -> Iterator[Floats]:
    n = len(parts["weights"])
    if not parts["cells"][0] and "x" not in parts:
        yield np.empty((n, 0))
        return
    if "effects" in parts:
        is_estimated = ~np.isnan(parts["coefficients"])
        X = np.empty((n, is_estimated.sum()), order="F")
        for j, column in enumerate(compress(_iter_columns(parts["effects"]), is_estimated)):
            X[:, j] = column
        yield X
    if "x" in parts:
        yield parts["x"]
    if (from_qr := call("extract", "recover_matrix_from_qr", fit, n)) is not None:
        yield from_qr


def _iter_columns(effects: list[Any]) -> Iterator[Any]:
    """Yield the model matrix's columns, from the result of `list_main_effects` in extract.R."""
    for effect in effects:
        if not isinstance(effect, dict):
            yield effect.ravel()
            continue
        codes, width = effect["codes"].ravel(), int(effect["width"][0])
        if effect["contrasts"] is None:
            yield from (codes == level for level in range(2, width + 2))
        else:
            indices = codes.astype(np.intp) - 1
            for contrast in effect["contrasts"].reshape(width, -1):
                yield contrast.take(indices, mode="clip")


def _recover_solution(
    X: Floats, parts: Parts, family: Family, link: Link, offset: Floats
) -> dict[str, Any]:
    """Return the columns, η and y, deriving any that is missing from the others."""
    coefficients, eta = parts.get("coefficients"), parts.get("eta")
    with np.errstate(all="ignore"):
        if eta is None and "fitted" in parts:
            eta = link.link(parts["fitted"])
    if coefficients is not None:
        names = parts.get("column_names") or [f"x{j}" for j in range(len(coefficients))]
        aliased = np.isnan(coefficients)
        columns = {
            "X": X,
            "aliasing": parts.get("aliasing"),
            "coefficients": coefficients[~aliased],
            "column_names": tuple(
                n for n, is_aliased in zip(names, aliased, strict=True) if not is_aliased
            ),
            "aliased": tuple(n for n, is_aliased in zip(names, aliased, strict=True) if is_aliased),
        }
        if X.shape[1] != len(columns["column_names"]):
            raise PredictorMismatchError
        eta = X @ coefficients[~aliased] + offset if eta is None else eta
    elif eta is not None:
        names = parts.get("matrix_names") or [f"x{j}" for j in range(X.shape[1])]
        columns = drop_aliased_columns(X, None, names, eta - offset)
    else:
        raise InputError(
            f"The model's `coefficients`, `linear.predictors` and `fitted.values` are missing. "
            f"{RESAVE_HINT}"
        )
    return {**columns, "eta": eta, "y": _recover_response(parts, family, link, eta)}


def _recover_response(parts: Parts, family: Family, link: Link, eta: Floats) -> Floats:
    if "y" in parts:
        return parts["y"]
    if "working_residuals" not in parts:
        raise InputError(
            f"The response cannot be recovered: `y`, `residuals` and the `model` frame are "
            f"missing. {RESAVE_HINT}"
        )
    mu = link.inverse(eta)
    y = mu + parts["working_residuals"] * link.slope(eta, mu)
    if family.is_for_counts:
        counts = y * parts["weights"]
        is_integer = np.abs(counts - counts.round()) < 1e-9 * (1 + mu * parts["weights"])
        y = np.where(is_integer, counts.round() / parts["weights"], y)
        return np.where(np.abs(y - family.upper_bound) < 1e-9, family.upper_bound, y)
    if family.has_mass_at_zero:  # A zero comes back as a rounding error.
        return np.where(np.abs(y) < 1e-13 * mu, 0.0, y)
    return y


def _check_deviance(model: Model, parts: Parts) -> None:
    """Raise unless the response, weights and family reproduce the stored deviance."""
    # If the means have diverged, the deviance has no significant digits to compare.
    if "deviance" not in parts or np.abs(model.state.mu).max() > 1e6 * np.abs(model.y).max():
        return
    stored, state = parts["deviance"][-1], model.state
    if model.family.is_for_counts:
        deviance, rounding = _compute_count_deviance(model, parts.get("fitted", state.mu))
    else:
        deviance = state.compute_deviance()
        rounding = 1e-13 * np.square(np.linalg.norm(model.y / state.scale))
    if abs(deviance - stored) > 1e-6 * abs(stored) + rounding:
        raise InputError(
            "The model's `y`, `prior.weights` and family do not give its stored `deviance`, so "
            f"one of them is missing or was changed. {RESAVE_HINT}"
        )


def _compute_count_deviance(model: Model, mu: Floats) -> tuple[Floats, Floats]:
    """Return the deviance as R computes it, at R's clipped means, and its rounding error."""
    family, y = model.family, model.y
    unit, size = family.unit_deviance(y, mu), 1 + y
    if isinstance(family, NegativeBinomial):
        # MASS takes log(max(y, 1)), which differs for a rate below one.
        unit, size = unit - 2 * scipy.special.xlogy(y, np.minimum(y, 1)), size + family.theta
    return unit @ model.weights, 1e-13 * size @ model.weights
