"""Building a Model from a statsmodels result. statsmodels itself is never imported."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import Binomial, Poisson, has_estimated_theta
from pearsoncorr.core.fitting import is_theta_less_likely
from pearsoncorr.core.links import CustomLink, Link, power_link
from pearsoncorr.errors import InputError, UnsupportedModelError
from pearsoncorr.formulas.families import (
    QUASI_VARIANCES,
    get_family,
    get_family_by_power,
    get_family_by_variance,
    get_link,
    make_negative_binomial,
)
from pearsoncorr.models.construction import build_fields_from_arrays
from pearsoncorr.models.convergence import get_theta
from pearsoncorr.models.model import Model
from pearsoncorr.models.record import FROM_STATSMODELS
from pearsoncorr.sources.notes import build_fixed_dispersion_notes, format_covariance_note

# By exact class name: in statsmodels, probit and others are subclasses of logit.
_LINK_NAMES = {
    "log": "log",
    "logit": "logit",
    "probit": "probit",
    "cauchy": "cauchit",
    "cloglog": "cloglog",
}
_DISCRETE_MODELS = {
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
    "NegativeBinomial": ("negative.binomial", "log"),
}
_UNIT_SCALE_FAMILIES = ("Binomial", "Poisson", "NegativeBinomial")
# Such as status[alive], a column of a categorical response.
_LEVEL_COLUMN = re.compile(r".+?\[(.*)\]")


@dataclass(frozen=True)
class FitParts:
    """The arguments of `build_fields_from_arrays`, and the Model fields that it cannot infer."""

    family: str | Family
    link: str | Link
    by_row: dict[str, Any]
    fields: dict[str, Any] = field(default_factory=dict)


def is_statsmodels(value: object) -> bool:
    return type(value).__module__.startswith("statsmodels.")


def extract_fit_parts(result: Any) -> FitParts:
    model = result.model
    if (kind := type(model).__name__) == "GLM":
        return _extract_glm_parts(result)
    if kind not in _DISCRETE_MODELS:
        by_row = {"weights": model.weights, "fitted": result.fittedvalues}
        return FitParts("gaussian", "identity", by_row)
    if getattr(model, "loglike_method", "nb2") != "nb2":
        raise UnsupportedModelError(
            f"Only the 'nb2' form of NegativeBinomial is taken, not {model.loglike_method!r}. Use "
            "that, or GLM's NegativeBinomial family for a fixed alpha."
        )
    return FitParts(*_DISCRETE_MODELS[kind], {"offset": _sum_offsets(model)})


def _extract_glm_parts(result: Any) -> FitParts:
    model, fields = result.model, dict[str, Any]()
    family = _convert_family(result.family, result.mu)
    # Any scale but the default makes counts and proportions quasi-likelihood fits.
    if isinstance(family, Poisson | Binomial) and result.scale != 1:
        family = f"quasi{family.name}"
    if isinstance(names := model.endog_names, list) and len(names) == 2:
        levels = [match[1] for match in map(_LEVEL_COLUMN.fullmatch, names) if match]
        # statsmodels takes the first of two columns for the event, even among a factor's levels.
        fields = {"outcomes": tuple(reversed(levels or names))}
    # Beside two columns, which hold the trials, var_weights count identical rows as R's weights do.
    frequencies = model.freq_weights * (model.var_weights if np.any(model.n_trials != 1) else 1)
    fields["frequency_weights"] = bool(np.any(frequencies != 1))
    fields["weight_type"] = "frequency" if np.any(model.freq_weights != 1) else None
    by_row = {
        "weights": model.var_weights * model.freq_weights * model.n_trials,
        "frequencies": frequencies,
        "offset": _sum_offsets(model),
        "fitted": result.mu,
    }
    return FitParts(family, _convert_link(result.family.link), by_row, fields)


def _sum_offsets(model: Any) -> Floats:
    # statsmodels stores the exposure as its logarithm.
    offsets = [getattr(model, name, None) for name in ("offset", "exposure")]
    return sum((offset for offset in offsets if offset is not None), np.zeros(len(model.endog)))


def _convert_family(family: Any, mu: Floats) -> str | Family:
    """Convert a statsmodels family; to a quasi family if its variance function was replaced."""
    kind = type(family).__name__
    if kind == "NegativeBinomial":
        named: Family = make_negative_binomial(1 / family.alpha)
    else:
        named = get_family_by_power(family.var_power) if kind == "Tweedie" else get_family(kind)
    # A mean outside the valid range has no variance. The model's own checks refuse it.
    mu = mu[named.is_valid_mean(mu)]
    variances = family.variance(mu)
    # statsmodels keeps the variance of a count away from zero.
    if np.allclose(variances, named.variance(mu), atol=1e-15 if named.is_for_counts else 0):
        return named
    for name in QUASI_VARIANCES:
        if np.allclose(variances, get_family_by_variance(name).variance(mu), atol=0):
            return f"quasi(variance={name})"
    raise UnsupportedModelError(
        f"The variance function is not the {kind} family's own, so this is a quasi-likelihood "
        "fit, which has no density. For a variance of mu^p, use Tweedie(var_power=p), which takes "
        "zeros if p is between 1 and 2."
    )


def _convert_link(link: Any) -> Link:
    name = type(link).__name__
    if is_statsmodels(link) and hasattr(link, "power"):
        return power_link(link.power)
    if is_statsmodels(link) and name.lower() in _LINK_NAMES:
        return get_link(_LINK_NAMES[name.lower()])
    return CustomLink(name, linkfun=link, linkinv=link.inverse, mu_eta=link.inverse_deriv)


_RESULT_TYPES = {
    "GLM": ("GLMResults",),
    "Logit": ("BinaryResults", "LogitResults"),
    "Probit": ("BinaryResults", "ProbitResults"),
    "Poisson": ("PoissonResults",),
    "NegativeBinomial": ("NegativeBinomialResults",),
    "OLS": ("RegressionResults", "OLSResults"),
    "WLS": ("RegressionResults",),
}
# Such as region[T.North] or C(region)[North].
_DUMMY = re.compile(r"(?:C\()?(?P<column>\w+)\)?\[(?:T\.)?(?P<level>[^][]*)\]")


def from_statsmodels(result: Any) -> Model:
    model = _get_supported_model(result)
    parts = extract_fit_parts(result)
    # NegativeBinomial has alpha after its coefficients.
    columns = slice(model.exog.shape[1])
    fields = build_fields_from_arrays(
        model.exog,
        parts.family,
        parts.link,
        {"y": model.endog, **parts.by_row},
        np.asarray(result.params)[columns],
        model.data.row_labels,
        model.exog_names[columns],
    )
    fields |= parts.fields
    if fields.get("frequency_weights") and not fields["family"].is_for_counts:
        raise UnsupportedModelError(
            "With freq_weights, one row stands for several, each with a residual of its own. "
            "Repeat the rows instead, or use var_weights if they are averages."
        )
    if missing := list(getattr(model.data, "missing_row_idx", ())):
        positions = np.delete(np.arange(len(model.endog) + len(missing)), missing)
        fields["positions"] = positions[fields["positions"]]
        fields["omitted"] = {"missing values": len(missing), **fields["omitted"]}
        if model.data.row_labels is None:
            fields["labels"] = pd.Index(fields["positions"])
    formula = getattr(model, "formula", None)
    optimizer = getattr(result, "mle_retvals", None) or {}
    fields["notes"] += _build_covariance_notes(result, fields["family"])
    fields["provenance"] = {"source": FROM_STATSMODELS}
    loaded = Model(
        **fields,
        factors=_recover_factors(get_formula_frame(result), fields),
        _source_data=() if (frame := get_formula_frame(result)) is None else (frame,),
        _data_index=None if missing else model.data.row_labels,
        formula=formula if isinstance(formula, str) else None,
        converged=bool(optimizer.get("converged", getattr(result, "converged", True))),
    )
    return _add_alpha_note(loaded, np.asarray(result.params)[-1])


def _add_alpha_note(model: Model, alpha: float) -> Model:
    """Add a note if the re-estimated θ has a higher likelihood than the fit's `alpha`."""
    if not has_estimated_theta(model.family):
        return model
    if not is_theta_less_likely(model, 1 / alpha if alpha > 0 else np.inf, than=get_theta(model)):
        return model
    note = (
        f"statsmodels stopped at alpha = {alpha:.4g}, so its standard errors are wrong. At its "
        f"means the likelihood is highest at alpha = 1/θ = {1 / get_theta(model):.4g}, which is "
        "used here."
    )
    return replace(model, notes=(*model.notes, note))


def _build_covariance_notes(result: Any, family: Family) -> tuple[str, ...]:
    """Return notes on how to reproduce the fit's `cov_type` and `scale`."""
    kind = result.cov_type.lower().replace("_", " ")
    if kind == "fixed scale":
        return build_fixed_dispersion_notes(family, result.cov_kwds["scale"])
    scale = _infer_scale_option(result)
    notes = build_fixed_dispersion_notes(family, scale)
    if isinstance(scale, str) and (family.fixed_dispersion or scale != "X2"):
        notes += (
            f"The fit's errors have scale={scale!r}, and those here do not. To match them, pass "
            f"dispersion={result.scale:.6g} (or --dispersion).",
        )
    if kind in ("nonrobust", "eim", "oim"):
        return notes
    return (
        *notes,
        format_covariance_note(f"cov_type={result.cov_type!r}", not kind.startswith("hc")),
    )


def _infer_scale_option(result: Any) -> str | float | None:
    """Return the `scale` argument of GLM.fit that gives `result.scale`; None for other models.

    statsmodels records the argument only on the model, where every later fit overwrites it.
    """
    model = result.model
    if type(model).__name__ != "GLM":
        return None
    if result.scale == 1 and type(result.family).__name__ in _UNIT_SCALE_FAMILIES:
        return None
    y, mu, family = model.endog, result.mu, result.family
    with np.errstate(all="ignore"):
        statistics = {
            "X2": np.sum(model.iweights * (y - mu) ** 2 / family.variance(mu)),
            "dev": family.deviance(y, mu, model.var_weights, model.freq_weights),
        }
        for option, statistic in statistics.items():
            if np.isclose(statistic / result.df_resid, result.scale, rtol=1e-7, atol=0):
                return option
    return float(result.scale)


def get_formula_frame(result: Any) -> pd.DataFrame | None:
    """Return the frame that a formula was fitted to. It may have been modified since."""
    frame = getattr(result.model.data, "frame", None)
    return frame if isinstance(frame, pd.DataFrame) else None


def _recover_factors(
    frame: pd.DataFrame | None, fields: dict[str, Any]
) -> dict[str, "pd.Categorical[Any]"]:
    """Return the frame's columns that reproduce the model matrix's dummy variables."""
    if frame is None or len(frame) <= fields["positions"].max():
        return {}
    dummies: dict[str, dict[str, Floats]] = defaultdict(dict)
    for name, column in zip(fields["column_names"], fields["X"].T, strict=True):
        if (match := _DUMMY.fullmatch(name)) and list(frame).count(match["column"]) == 1:
            dummies[match["column"]][match["level"]] = column
    texts = {name: frame[name].iloc[fields["positions"]].astype(str) for name in dummies}
    factors = {name: pd.Categorical(values) for name, values in texts.items()}
    return {
        name: factor
        for name, factor in factors.items()
        if all(np.array_equal(factor == level, dummy) for level, dummy in dummies[name].items())
    }


def _get_supported_model(result: Any) -> Any:
    if type(result).__name__.startswith(("MICEResults", "MIResults")):
        raise UnsupportedModelError(
            f"A statsmodels {type(result).__name__} combines fits to several imputed data sets "
            "(multiple imputation), so it has no single set of residuals. Pass the fit to each "
            "completed data set in turn."
        )
    model = getattr(result, "model", None)
    if model is None:
        raise InputError("Pass the result of the statsmodels fit, model.fit(), not the model.")
    if not type(result).__name__.startswith(_RESULT_TYPES.get(type(model).__name__, ())):
        raise UnsupportedModelError(
            f"A statsmodels {type(result).__name__} from {type(model).__name__} is not a plain "
            "maximum-likelihood fit of independent rows. Use the fit() of "
            f"{', '.join(_RESULT_TYPES)}."
        )
    if getattr(result, "k_constr", 0) or getattr(result, "regularized", False):
        raise UnsupportedModelError(
            "A constrained or regularised fit has fewer free coefficients than its matrix has "
            "columns. Fit the reduced model itself, with fit()."
        )
    if model.exog is None:
        raise InputError("The statsmodels result has lost its data to remove_data(). Refit it.")
    if not np.isfinite(np.asarray(result.params)).all():
        raise InputError(
            "The statsmodels fit has diverged: its parameters are NaN or infinite. Refit it with "
            "pc.fit, or with another method= or start_params=."
        )
    return model
