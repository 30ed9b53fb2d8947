"""Translate the remedies of a conditional GLM into changes of the mixed or other fit behind it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pearsoncorr.core.families.discrete import NegativeBinomial, has_estimated_theta
from pearsoncorr.core.families.tweedie import tweedie
from pearsoncorr.core.fitting import refit, replace_solution
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.predictors import Predictor
from pearsoncorr.diagnostics.remedies.r_code import NoCodeError
from pearsoncorr.diagnostics.remedies.r_data import (
    LATENT_DATA_CODE,
    LATENT_ROWS_CODE,
    bind_latent_data,
    has_variable_family,
)
from pearsoncorr.diagnostics.remedies.r_emulation import TermEdit
from pearsoncorr.diagnostics.remedies.remedy import Baseline, Remedy
from pearsoncorr.diagnostics.responses import compute_log_likelihood
from pearsoncorr.formulas.parsing import split_top_level
from pearsoncorr.models.model import Model
from pearsoncorr.sources.latent_models import LatentModel

_GAM_FAMILIES = {"nbinom2": "mgcv::nb", "nbinom1": "quasipoisson", "tweedie": "mgcv::tw"}
_EXCLUSION_NOTE = "Exclude an observation only if it is an error or from another population."


def translate_remedy(latent: LatentModel, baseline: Baseline, remedy: Remedy) -> Remedy | None:
    """Return `remedy` with R code for the class of `latent`; None if that class cannot make it."""
    try:
        remedy = _translate(latent, baseline, replace(remedy, notes=()))
    except NoCodeError:
        return None
    code = remedy.r_code and bind_latent_data(latent, baseline.observed_fit, remedy.r_code)
    return replace(remedy, fit=None, r_code=code, write_code=partial(str, code))


def propose_log_response(latent: LatentModel, baseline: Baseline) -> Iterator[Remedy]:
    """Yield a model of log(y), for a linear model of a positive response."""
    model = baseline.model
    is_linear = (model.family.name, model.link.name) == ("gaussian", "identity")
    if not is_linear or model.y.min() <= 0 or r_syntax.has_log_response(model):
        return
    # The drawn effects are on the scale of y, so they need a coefficient on that of log(y).
    log_y, X = np.log(model.y), np.column_stack([model.X, model.offset])
    fit = refit(replace_solution(model, X=X, y=log_y, eta=log_y, offset=np.zeros(model.n)))
    if fit and (gain := compute_log_likelihood(fit) - log_y.sum() - baseline.log_likelihood) > 0:
        name = r_syntax.get_response_code(model)
        code = _write_update(latent, response="log(.)")
        code = bind_latent_data(latent, baseline.observed_fit, code)
        yield Remedy(
            kind="lognormal",
            action=f"Model log({name}) in place of {name}",
            gain=gain,
            penalty=baseline.compute_penalty(2),
            write_code=partial(str, code),
            r_code=code,
            should_plot_fitted=True,
        )


def write_zero_inflation(latent: LatentModel, observed_fit: ObservedFit) -> str:
    """Return R code that adds zero inflation to a fit of glmmTMB."""
    return bind_latent_data(latent, observed_fit, _write_update(latent, ziformula="~ 1"))


def _translate(latent: LatentModel, baseline: Baseline, remedy: Remedy) -> Remedy:
    # The keywords of the writer of a glm's code say what the change is.
    model, change = baseline.model, getattr(remedy.write_code, "keywords", {})
    if edit := change.get("edit"):
        return _translate_term_edit(latent, remedy, edit)
    if offset := change.get("offset"):
        return replace(remedy, r_code=_write_update(latent, f" + offset({offset})"))
    weights = change.get("multiplier")
    match remedy.kind:
        case "outliers":
            labels = r_syntax.format_levels(model.labels[remedy.excluded_rows].unique())
            code = _write_update(latent, subset=f"setdiff({LATENT_ROWS_CODE}, {labels})")
            return replace(remedy, r_code=code).with_notes(_EXCLUSION_NOTE)
        case "spread" if weights and latent.package in ("lme4", "mgcv"):
            if own_weights := r_syntax.get_call_argument(model, "weights"):
                weights = f"{r_syntax.wrap_compound_expression(own_weights)} * {weights}"
            return replace(remedy, r_code=_write_update(latent, weights=weights))
        case "spread":
            remedy = replace(remedy, action=remedy.action.removesuffix(", through weights"))
            return remedy.with_notes("glmmTMB's `dispformula` fits that, and DHARMa checks it.")
        case "cluster":
            clusters = baseline.observed_fit.correction.clusters
            return _translate_cluster(latent, clusters.name if clusters else None, remedy)
        case "serial":
            remedy = replace(remedy, action="Model the serial correlation")
            return remedy.with_notes("glmmTMB's ar1() fits it, and DHARMa checks that fit.")
        case "zeros":
            return _translate_zeros(latent, remedy)
        case "lognormal":
            response = r_syntax.get_response_code(model)
            formula = f"log({response}){str(model.formula).removeprefix(response)}"
            return replace(remedy, r_code=_write_fit(latent, "gaussian", formula, "identity"))
        case "variance" if model.family.is_for_counts:
            return _translate_count_variance(latent, model, remedy)
        case "variance":
            return _translate_family(latent, model, remedy)
    raise NoCodeError


def _translate_term_edit(latent: LatentModel, remedy: Remedy, edit: TermEdit) -> Remedy:
    """Write the edit or, for a curve in the variable of a smooth, a larger basis."""
    name = None if remedy.plot_variable is None else remedy.plot_variable.name
    is_curve = remedy.kind in ("square", "transform")
    for smooth in latent.smooths:
        if is_curve and name in smooth["variables"]:
            if not smooth["calls"]:
                raise NoCodeError
            old, new = smooth["calls"]
            code = _write_update(latent, f" - {old} + {new}")
            return replace(remedy, action=f"Enlarge the basis of {old}, to {new}", r_code=code)
    signed_terms = [("-", term) for term in edit.dropped] + [("+", term) for term in edit.added]
    if not all(x.code for _, term in signed_terms for x in term):
        return remedy.with_notes("There is no R code, since a variable has no name in R.")

    def write_variable(x: Predictor) -> str:
        is_new_factor = x.is_factor and remedy.kind == "omitted"
        return f"factor({x.code})" if is_new_factor else str(x.code)

    changes = (f" {sign} {':'.join(map(write_variable, x)) or 1}" for sign, x in signed_terms)
    return replace(remedy, r_code=_write_update(latent, "".join(changes)))


def _translate_cluster(latent: LatentModel, name: str | None, remedy: Remedy) -> Remedy:
    remedy = replace(remedy, action=f"Add a random intercept for {name or 'the clusters'}")
    if not name:
        return remedy
    symbol, data = r_syntax.quote_name(name), LATENT_DATA_CODE
    if latent.package != "mgcv":
        return replace(remedy, r_code=_write_update(latent, f" + (1 | {symbol})"))
    data = f"within({data}, {symbol} <- factor({symbol}))"
    return replace(remedy, r_code=_write_update(latent, f' + s({symbol}, bs = "re")', data=data))


def _translate_zeros(latent: LatentModel, remedy: Remedy) -> Remedy:
    if latent.model.y.all():
        return remedy.with_notes("glmmTMB has truncated families, which DHARMa checks.")
    if latent.package == "mgcv":
        return remedy.with_notes("mgcv's family ziP fits one, which DHARMa checks.")
    if latent.zero_formula:
        raise NoCodeError
    family = "nbinom2" if "negative binomial" in remedy.action else _get_family_name(latent)
    return replace(remedy, r_code=_write_fit(latent, family, zero_formula="1"))


def _translate_count_variance(latent: LatentModel, model: Model, remedy: Remedy) -> Remedy:
    is_nbinom2 = remedy.fit is not None and has_estimated_theta(remedy.fit.family)
    if not is_nbinom2 and np.sum(model.state.pearson**2) < model.n - model.rank:
        remedy = replace(remedy, action="Allow for underdispersion")
        return remedy.with_notes("For counts, glmmTMB has the family compois, which DHARMa checks.")
    if model.family.is_proportion and latent.package != "mgcv":
        data = f"cbind({LATENT_DATA_CODE}, row_id = seq_len(nrow({LATENT_DATA_CODE})))"
        code = _write_update(latent, " + (1 | row_id)", data=data)
        return replace(remedy, action="Add an observation-level random effect", r_code=code)
    if r_syntax.has_weights(model) and not model.family.is_proportion:
        raise NoCodeError
    if is_nbinom2:
        return replace(remedy, r_code=_write_fit(latent, "nbinom2"))
    remedy = remedy.with_notes("Only the mean of the new fit can be tested.")
    if model.family.is_proportion:
        return replace(remedy, r_code=_write_fit(latent, "quasibinomial"))
    action = "Use a variance that is proportional to the mean"
    return replace(remedy, action=action, r_code=_write_fit(latent, "nbinom1"))


def _translate_family(latent: LatentModel, model: Model, remedy: Remedy) -> Remedy:
    """Write a change to a continuous family that glmmTMB or mgcv has."""
    if remedy.fit is None or not np.array_equal(remedy.fit.y, model.y):
        raise NoCodeError
    if latent.package != "mgcv" and r_syntax.has_weights(model):  # glmmTMB's are not precisions.
        raise NoCodeError
    family = remedy.fit.family
    if 1 < (family.variance_power or 0) < 2 and model.link.name == "log":
        code = _write_fit(latent, "tweedie")
        return replace(remedy, action="Use the Tweedie family", r_code=code)
    if family not in map(tweedie, (0, 2, 3) if latent.package == "mgcv" else (2,)):
        raise NoCodeError
    return replace(remedy, r_code=_write_fit(latent, family.name, link=remedy.fit.link.name))


def _get_family_name(latent: LatentModel) -> str:
    """Return glmmTMB's name for the family."""
    if isinstance(latent.model.family, NegativeBinomial):
        return "nbinom2"
    return "nbinom1" if latent.is_nbinom1 else latent.model.family.name


def _write_update(
    latent: LatentModel, terms: str = "", response: str = ".", **arguments: str
) -> str:
    """Write a refit with the same family, with `terms` appended to the formula."""
    # update() would break the two parts of pscl's formula, and would fix the θ of glmer.nb.
    is_glmer_nb = latent.package == "lme4" and has_estimated_theta(latent.model.family)
    if latent.package == "pscl" or is_glmer_nb:
        formula = _append_terms(str(latent.model.formula), terms)
        return _write_fit(latent, _get_family_name(latent), formula, **arguments)
    # A refit would overwrite the estimate that one of mgcv's family objects holds.
    family = latent.model.family
    holds_estimate = has_estimated_theta(family) or family.name.startswith("tweedie")
    if has_variable_family(latent.model) and not (latent.package == "mgcv" and holds_estimate):
        arguments["family"] = "family(fit)"
    return _write_update_call(latent, f"{response} ~ .{terms}", **arguments)


def _append_terms(formula: str, terms: str) -> str:
    """Append `terms` such as " - x + log(x)", and cancel a summand that they replace."""
    response, right = formula.split(" ~ ", 1)
    summands = [summand.strip() for summand in split_top_level(right, "+")]
    for summand in summands:
        others = " + ".join(other for other in summands if other != summand)
        if terms.startswith(prefix := f" - {summand} + ") and set(others).isdisjoint("*^/"):
            return f"{response} ~ {others and others + ' + '}{terms.removeprefix(prefix)}"
    return formula + terms


def _write_update_call(latent: LatentModel, formula: str, **changes: str) -> str:
    arguments = {"data": LATENT_DATA_CODE} | changes
    if has_subset := _has_subset(latent.model):
        arguments.setdefault("subset", LATENT_ROWS_CODE)
    if latent.package != "lme4":
        arguments = _move_subset_to_data(arguments) | ({"subset": "NULL"} if has_subset else {})
    return f"update(fit, {formula}, {_format_arguments(arguments)})"


def _has_subset(model: Model) -> bool:
    """Whether the call has a `subset`, which a refit replaces since its variables can change."""
    return "subset" in (r_syntax.get_call_arguments(model) or {})


def _move_subset_to_data(arguments: dict[str, str]) -> dict[str, str]:
    """Select the rows of `data`: early glmmTMB has no `subset`, and mgcv's sees only globals."""
    others = {name: code for name, code in arguments.items() if name != "subset"}
    rows = arguments.get("subset")
    return others | {"data": f"{others['data']}[{rows}, ]"} if rows else others


def _format_arguments(arguments: dict[str, str]) -> str:
    return ", ".join(f"{name} = {code}" for name, code in arguments.items())


def _write_fit(
    latent: LatentModel,
    family: str,
    formula: str = "",
    link: str = "",
    zero_formula: str = "",
    **changes: str,
) -> str:
    """Write a fit with glmmTMB's `family`, by the model's own package if that can fit it."""
    model, package = latent.model, latent.package
    formula, link = formula or str(model.formula), link or model.link.name
    link_code = "" if link == "log" and family.startswith("nbinom") else f'(link = "{link}")'
    if package == "mgcv":
        family_code = _GAM_FAMILIES.get(family, family) + (link_code or "()")
        return _write_update_call(latent, formula, family=family_code)
    arguments = {"data": LATENT_DATA_CODE}
    for name, code in (r_syntax.get_call_arguments(model) or {}).items():
        # glmmTMB also adds its `offset` argument to the formula.
        if name == "weights" or (name == "offset" and package != "glmmTMB"):
            arguments[name] = code or "NULL"
    if "NULL" in arguments.values():  # The argument was too long to store.
        raise NoCodeError
    arguments |= changes
    if _has_subset(model):
        arguments.setdefault("subset", LATENT_ROWS_CODE)
    zero_formula = zero_formula or latent.zero_formula
    if package == "pscl" and family != "nbinom1" and " + (1 | " not in formula:
        function, formula = "pscl::zeroinfl", f"{formula} | {zero_formula}"
        arguments["dist"] = '"negbin"' if family == "nbinom2" else '"poisson"'
    elif package == "lme4" and (family, link, zero_formula) == ("nbinom2", "log", ""):
        function = "lme4::glmer.nb"
    elif package == "lme4" and family == "gaussian":
        function = "lme4::lmer"
    else:
        function = "glmmTMB::glmmTMB"
        prefix = "glmmTMB::" if family in _GAM_FAMILIES else ""
        arguments["family"] = f"{prefix}{family}{link_code}"
        arguments |= {"ziformula": f"~ {zero_formula}"} if zero_formula else {}
        arguments = _move_subset_to_data(arguments)
    return f"{function}({formula}, {_format_arguments(arguments)})"
