"""Bind a remedy's R code to the rows that the model was fitted to.

update() evaluates the fit's call again, in which a loop variable has its last value and a
function's argument is out of scope. So the code takes its data, subset and family from `fit`.
"""

import re
import textwrap

from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.auxiliary import UNNAMED_ORDER
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.models.model import Model
from pearsoncorr.sources.fitted_data import FittedData
from pearsoncorr.sources.latent_models import LatentModel

DATA_CODE = "fit$data"
LATENT_DATA_CODE, LATENT_ROWS_CODE = "refit_data", "refit_rows"
EXCLUSION_PREFIX = "setdiff(names(fitted(fit)), "
"""The start of an advised `subset` argument, by which a later diagnosis recognizes it."""
_LITERAL_FAMILY = re.compile(
    r'"[\w.]+"|(quasi)?(poisson|binomial)|gaussian|Gamma|inverse\.gaussian'
    r"|(glmmTMB::)?(nbinom[12]|tweedie)"
    r'|[\w.:]+\((([\w.]+ = )?("[^"]*"|[-\d.]+)(, )?)*\)'
)
_FRAME_CODES = {"lme4": "fit@frame", "glmmTMB": "fit$frame"}
_GLM_CALL = re.compile(r'(replace\()?(glm\(|do\.call\("glm")')


def get_row_arguments(model: Model) -> dict[str, str]:
    """Return the `data` and `subset` arguments that select the model's own rows."""
    arguments = r_syntax.get_call_arguments(model) or {}
    if "subset" not in arguments and "subset" not in model.omitted:
        return {"data": DATA_CODE}
    subset = arguments.get("subset", "")
    is_advised = subset.startswith(EXCLUSION_PREFIX)
    return {"data": DATA_CODE, "subset": subset if is_advised else "names(fitted(fit))"}


def has_variable_family(model: Model) -> bool:
    """Return whether the call's `family` argument might depend on a variable."""
    code = (r_syntax.get_call_arguments(model) or {}).get("family")
    return code is not None and not _LITERAL_FAMILY.fullmatch(code)


def bind_data(
    model: Model, columns: list[str], code: str, kind: str, data_check: str, is_glm: bool
) -> str:
    """Return `code`, preceded by any statements that `fit$data` needs.

    `columns` are needed besides the model's own, and `kind` is the remedy's. `data_check` is
    an R condition that `fit$data` is the fitted data. `is_glm` says whether update() calls glm.
    """
    if DATA_CODE not in code:
        return code
    component = model.provenance.get("data_component")
    if columns and not (component == "data" and FittedData(model, None).has_columns(columns)):
        component = None
    is_update = code.startswith(("update(", "replace(update(", "eval(bquote("))
    returns_glm = _GLM_CALL.match(code) or (is_update and is_glm)
    keeps_columns = kind not in ("transform", "lognormal")
    if component == "model" and keeps_columns and (is_update or returns_glm):
        return code.replace(DATA_CODE, "fit$model")
    if not (returns_glm or kind in ("cluster", "serial")):
        # Store the data in the new fit, as glm does, so that its call stays valid.
        code = f'replace({code}, "data", fit["data"])'
    if component == "data":
        return code
    setup = f"{DATA_CODE} <- fit$model"
    if component is None:
        setup = _write_checked_lookup(model, columns, data_check)
    return _write_block(setup, code)


def bind_latent_data(latent: LatentModel, observed_fit: ObservedFit, code: str) -> str:
    """Return `code`, preceded by statements that assign LATENT_DATA_CODE and LATENT_ROWS_CODE.

    These fits keep only their model frame. If that lacks a variable, the call's data are used,
    provided that they still give that frame.
    """
    frame = _FRAME_CODES.get(latent.package, "fit$model")
    rows = [f"{LATENT_ROWS_CODE} <- rownames({frame})"] if LATENT_ROWS_CODE in code else []
    columns = list_auxiliary_columns(observed_fit)
    if latent.is_frame_complete and FittedData(latent.model, None).has_columns(columns):
        return _write_block(f"{LATENT_DATA_CODE} <- {frame}", *rows, code)
    arguments = r_syntax.get_call_arguments(latent.model) or {}
    source = f"get_all_vars(terms({frame}))"
    if "data" in arguments:
        # mgcv replaces the formula's environment with the global one.
        scope = "" if latent.package == "mgcv" else ", environment(formula(fit))"
        source = f"as.data.frame(eval(getCall(fit)$data{scope}))"
    # As in the fit, the terms are evaluated before any row is dropped.
    retained = f"!rownames(refit_frame) %in% names(na.action({frame}))"
    return _write_block(
        f"{LATENT_DATA_CODE} <- {source}",
        *rows,
        f"refit_frame <- model.frame(terms({frame}), {LATENT_DATA_CODE}, na.action = na.pass)",
        'stopifnot("The data have changed since the fit" = isTRUE(all.equal(',
        f"  lapply(refit_frame[{LATENT_ROWS_CODE if 'subset' in arguments else retained}, ], "
        "as.vector),",
        f"  lapply({frame}[names(refit_frame)], as.vector))))",
        code,
    )


def list_auxiliary_columns(observed_fit: ObservedFit) -> list[str]:
    """Return the names of the `against`, `order` and `cluster` columns."""
    auxiliary, clusters = observed_fit.auxiliary, observed_fit.correction.clusters
    names = [column.name for column in auxiliary.against or ()]
    if auxiliary.order is not None and auxiliary.order.name != UNNAMED_ORDER:
        names.append(str(auxiliary.order.name))
    return [*names, clusters.name] if clusters is not None and clusters.name else names


def _write_block(*lines: str) -> str:
    return "{\n" + textwrap.indent("\n".join(lines), "  ") + "\n}"


def _write_checked_lookup(model: Model, columns: list[str], data_check: str) -> str:
    """Write statements that find the call's data, and stop unless they reproduce the fit."""
    arguments, source = r_syntax.get_call_arguments(model), "environment(formula(fit))"
    if arguments is None or "data" in arguments:
        source = f"eval(fit$call$data, {source})"
    condition = f"is.null({DATA_CODE})"
    if columns:  # They might have been added to the data after the fit.
        condition = f"!all({r_syntax.format_levels(columns)} %in% names({DATA_CODE}))"
    return (
        f"if ({condition}) {DATA_CODE} <- {source}\n"
        'stopifnot("The data have changed since the fit" =\n'
        f"  {data_check})"
    )
