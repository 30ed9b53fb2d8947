"""Write each remedy's R code, for an R session in which the current model is called `fit`.

Throughout, `model` is the current model and `new` is the refit that the code must reproduce.
"""

from collections.abc import Iterable, Sequence
from typing import NoReturn

import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.families.discrete import NegativeBinomial, Poisson, has_estimated_theta
from pearsoncorr.core.fitting import Solution
from pearsoncorr.core.links import NAMED_LINKS, Power, is_built_in
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.auxiliary import UNNAMED_ORDER
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.predictors import Formula, Predictor
from pearsoncorr.diagnostics.r_syntax import format_numeric_vector, quote_string
from pearsoncorr.diagnostics.remedies import r_data, r_emulation
from pearsoncorr.diagnostics.remedies.r_data import DATA_CODE, EXCLUSION_PREFIX
from pearsoncorr.diagnostics.remedies.r_emulation import TermEdit
from pearsoncorr.formulas import parsing
from pearsoncorr.models.convergence import get_theta
from pearsoncorr.models.model import Model
from pearsoncorr.models.record import get_r_classes

_UNNAMED_VARIABLE = "a variable that it needs has no name in R"
_GLMMTMB = "glmmTMB::glmmTMB"
_MAX_IFELSE_LEVELS = 3
_START_ARGUMENTS = ("start", "etastart", "mustart")
_MIXED_MODEL_ARGUMENTS: Sequence[str] = ("weights", "offset")
_CALL_ARGUMENTS: Sequence[str] = ("weights", "offset", "na.action", "contrasts")
"""The arguments that a call to another fitting function repeats."""
# The HC3 of sandwich::vcovCL differs where the working weights vary within a cluster, and its
# time is cubic in the cluster size.
_CLUSTERED_ERRORS_TEMPLATE = """\
clustered <- print(local({{
  id <- {clusters}
  s <- if (is.null(fit$weights)) 1 else sqrt(fit$weights)
  X <- s * model.matrix(fit)[, !is.na(coef(fit)), drop = FALSE]
  A <- crossprod(X); r <- s * fit$residuals
  steps <- sapply(split(seq_along(r), id, drop = TRUE), function(k)
    solve(A - crossprod(X[k, , drop = FALSE]), crossprod(X[k, , drop = FALSE], r[k]), tol = 0))
  cbind(estimate = na.omit(coef(fit)), clustered_std_error = sqrt(rowSums(rbind(steps)^2)))
}}))"""

_NEWEY_WEST_TEMPLATE = """\
newey_west <- print(cbind(estimate = na.omit(coef(fit)), newey_west_std_error = sqrt(diag(
  {call}))))"""
_MIN_ROWS_PER_PREWHITENED_COLUMN = 10


class NoCodeError(Exception):
    """A remedy has no R code. The message completes "There is no R code, since ..."."""


def raise_no_code(reason: str) -> NoReturn:
    raise NoCodeError(reason)


def bind_data(observed_fit: ObservedFit, code: str, kind: str) -> str:
    """Complete the `code` that a `write` function returned for a remedy of this `kind`."""
    columns = r_data.list_auxiliary_columns(observed_fit)
    data_check = f"all.equal(fitted({_write_own_update(observed_fit.model)}), fitted(fit), 1e-4)"
    return _bind_columns(observed_fit.model, columns, code, kind, data_check)


def write_refit_at_theta(model: Model, new: Solution) -> str:
    """Write complete code that refits a negative binomial model at the θ of `new`."""
    code = write_update_at_theta(model, new, *write_start_arguments(model, new))
    # A fit that missed θ cannot be reproduced by refitting, so compare the responses.
    frame = _write_own_update(model, 'method = "model.frame"')
    data_check = f"all.equal(model.response({frame}), fit$y, check.attributes = FALSE)"
    return _bind_columns(model, [], code, "variance", data_check)


def write_update(model: Model, new: Solution, argument: str = "") -> str:
    """Write a refit with the same columns, the family and link of `new`, and `argument`."""
    is_same_family = (new.family, new.link) == (model.family, model.link)
    family = "" if is_same_family or has_estimated_theta(model.family) else _write_family(new)
    if family is None:
        raise NoCodeError("R has no such family with this link")
    starts = write_start_arguments(model, new) if _is_glm(model) or family else []
    if family and not _is_glm(model):
        return _write_lm_as_glm(model, family, starts)
    return _write_update_call(model, new, argument, family and f"family = {family}", *starts)


def write_firth_fit(observed_fit: ObservedFit) -> str:
    """Write the bias-reduced refit of a binomial or Poisson glm."""
    model = observed_fit.model
    code = _write_update_call(model, model, "method = brglm2::brglmFit", *_clear_starts(model))
    return bind_data(observed_fit, code, "separation")


def write_term_edit(model: Model, new: Solution, formula: Formula, edit: TermEdit) -> str:
    _check_formula_updatable(model)
    if not all(x.code for term in (*edit.dropped, *edit.added) for x in term):
        raise NoCodeError(_UNNAMED_VARIABLE)
    needs_start = _is_glm(model) and not r_emulation.can_glm_self_start(new)
    starts = (
        _write_start_after_edit(model, new, formula, edit) if needs_start else _clear_starts(model)
    )

    def write_variable(x: Predictor) -> str:
        is_new_factor = x.is_factor and x not in formula.variables.values()
        return _write_factor(x, needs_start) if is_new_factor else str(x.code)

    signed_terms = [("-", term) for term in edit.dropped] + [("+", term) for term in edit.added]
    changes = (f"{sign} {':'.join(map(write_variable, term)) or 1}" for sign, term in signed_terms)
    return _write_update_call(model, new, f". ~ . {' '.join(changes)}", *starts)


def write_added_offset(model: Model, new: Solution, offset: str | None) -> str:
    _check_formula_updatable(model)
    return write_update(model, new, f". ~ . + offset({offset or raise_no_code(_UNNAMED_VARIABLE)})")


def write_row_exclusion(model: Model, new: Solution, rows: Integers) -> str:
    if model.labels.inferred_type != "string" or not model.labels.is_unique:
        raise NoCodeError("the row labels are not R's row names")
    labels = ", ".join(map(quote_string, model.labels[rows]))
    return write_update(model, new, f"subset = {EXCLUSION_PREFIX}c({labels}))")


def write_weights(model: Model, new: Solution, multiplier: str | None) -> str:
    """Write a refit whose prior weights are multiplied by the R expression `multiplier`."""
    if not multiplier:
        raise NoCodeError(_UNNAMED_VARIABLE)
    if not r_syntax.has_weights(model):
        return write_update(model, new, f"weights = {multiplier}")
    if not (weights := r_syntax.get_call_argument(model, "weights")):
        code = write_update(model, new, f"weights = .(fit$call$weights) * {multiplier}")
        return f"eval(bquote({code}))"
    if not all(
        parsing.is_single_operand(operand.strip())
        for operand in parsing.split_top_level(weights, "*")
    ):
        weights = f"({weights})"
    return write_update(model, new, f"weights = {weights} * {multiplier}")


def write_level_lookup(factor: str | None, levels: Iterable[object], values: Floats) -> str:
    """Write an expression that maps the `levels` of `factor` to `values`."""
    if len(values) > _MAX_IFELSE_LEVELS:
        return f"{format_numeric_vector(values)}[match({factor}, {r_syntax.format_levels(levels)})]"
    *branches, (_, default) = zip(map(r_syntax.format_level, levels), values, strict=True)
    opening = "".join(f"ifelse({factor} == {level}, {value:g}, " for level, value in branches)
    return f"{opening}{default:g}{')' * len(branches)}"


def write_log_response(model: Model) -> str:
    _check_formula_updatable(model)
    family = "family = gaussian" if _is_glm(model) else ""
    return _write_own_update(model, "log(.) ~ .", family, *_clear_starts(model))


def write_untransformed_response(model: Model, new: Solution, response: str) -> str:
    """Write a GLM of `response`, for a model of log(response)."""
    _check_formula_updatable(model)
    family, starts = f"family = {_write_family(new)}", write_start_arguments(model, new)
    arguments = f"{response} ~ .", family, *starts
    return (_write_own_update if _is_glm(model) else _write_as_glm)(model, *arguments)


def write_negative_binomial(model: Model, new: Solution, uses_glm_nb: bool) -> str:
    """Write a call to MASS::glm.nb or, without `uses_glm_nb`, to glm at the θ of `new`."""
    if new.link.name not in ("log", "sqrt", "identity"):
        raise NoCodeError("MASS's negative binomial does not take this link")
    if uses_glm_nb:
        link = "" if new.link.name == "log" else f"link = {quote_string(new.link.name)}"
        return _write_count_model(model, "MASS::glm.nb", link)
    arguments = _write_fixed_theta_family(new), *write_start_arguments(model, new)
    return _mark_theta_estimated(_write_count_model(model, "glm", *arguments), new)


def write_nb1(model: Model) -> str:
    return _write_count_model(model, _GLMMTMB, "family = glmmTMB::nbinom1")


def write_quasi_family(model: Model, new: Solution) -> str:
    if not has_estimated_theta(model.family):
        return write_update(model, new)
    family = f"family = {new.family.name}({quote_string(new.link.name)})"
    return _write_count_model(model, "glm", family, *write_start_arguments(model, new))


def write_zero_inflated(model: Model, fit: Solution) -> str:
    """Write a call to pscl::zeroinfl, whose count model has the family of `fit`."""
    if fit.link.name != "log" or not (fit.family == Poisson() or has_estimated_theta(fit.family)):
        raise NoCodeError(
            "pscl fits only the Poisson and a negative binomial of unknown θ, with the log link"
        )
    distribution = 'dist = "negbin"' if has_estimated_theta(fit.family) else ""
    if not model.aliased:
        return _write_count_model(model, "pscl::zeroinfl", distribution, formula_suffix=" | 1")
    if r_syntax.has_weights(model):
        raise NoCodeError("pscl takes no aliased column. Drop those terms first")
    formula = "fit$y ~ 0 + model.matrix(fit)[, !is.na(coef(fit))] | 1"
    offset = "offset = fit$offset" if model.offset.any() else ""
    return _write_call("pscl::zeroinfl", formula, offset, distribution)


def write_newey_west(observed_fit: ObservedFit) -> str:
    """Write Newey–West standard errors, with the lag that Newey and West's (1994) rule selects."""
    model, order = observed_fit.model, observed_fit.auxiliary.order
    assert order is not None
    order_by = ""
    if not (order.is_monotonic_increasing and order.is_unique):
        if order.name == UNNAMED_ORDER:
            raise NoCodeError("the order was not given as a named column")
        order_by = f"order.by = {_write_own_column(str(order.name))}"
    if "zero weight" in model.omitted or len(observed_fit.free_rows) < model.n:
        raise NoCodeError("sandwich does not allow for rows of zero weight or of leverage one")
    # Prewhitening fits a VAR(1) to the scores, which is singular if there are many columns.
    can_prewhiten = model.n >= _MIN_ROWS_PER_PREWHITENED_COLUMN * model.rank
    options = "adjust = TRUE", "" if can_prewhiten else "prewhite = FALSE"
    return _NEWEY_WEST_TEMPLATE.format(
        call=_write_call("sandwich::NeweyWest", "fit", order_by, *options)
    )


def write_cluster_analysis(observed_fit: ObservedFit, family: str = "") -> str:
    """Write cluster-robust standard errors and, where possible, a random-intercept model.

    `family` is glmmTMB's name for the overdispersion that this model must allow for, if any.
    """
    model, clusters = observed_fit.model, observed_fit.correction.clusters
    if clusters is None or clusters.name is None:
        raise NoCodeError("the clusters were not given as a named column")
    if len(observed_fit.std_error_ratios) < model.rank:
        raise NoCodeError("some coefficient has no clustered standard error")
    code = _CLUSTERED_ERRORS_TEMPLATE.format(clusters=_write_own_column(clusters.name))
    try:
        mixed_model = _write_mixed_model(model, r_syntax.quote_name(clusters.name), family)
    except NoCodeError:
        return code
    data = _write_own_rows(model)
    if "data" not in (r_syntax.get_call_arguments(model) or {}):  # `fit$data` is an environment.
        if data != DATA_CODE:
            return code
        data = data if mixed_model.startswith(_GLMMTMB) else f"as.list({data})"
    # The data need their own name, since `fit$data` is an error once `fit` is an lme4 model.
    return f"{code}\nmixed_data <- {data}\nmixed <- {mixed_model}"


def write_update_at_theta(model: Model, new: Solution, *arguments: str) -> str:
    """Write the update of a fit with an estimated θ as a call to glm at the θ of `new`."""
    arguments = *arguments, _write_fixed_theta_family(new)
    if _is_glm_nb(model):
        code = _write_as_glm(model, *arguments, "link = NULL", "init.theta = NULL")
    else:
        code = _write_own_update(model, *arguments)
    return _mark_theta_estimated(code, new)


def write_start_arguments(model: Model, new: Solution) -> list[str]:
    """Write the arguments from which glm converges to `new`, which has the columns of `model`."""
    if r_emulation.can_glm_self_start(new):
        return _clear_starts(model)
    values = format_numeric_vector(r_emulation.round_coefficients(new))
    if model.aliased:
        values = f"replace(numeric(length(fit$coefficients)), !is.na(fit$coefficients), {values})"
    return [f"start = {values}", *_clear_starts(model, except_for="start")]


def _write_start_after_edit(
    model: Model, new: Solution, formula: Formula, edit: TermEdit
) -> list[str]:
    """Start from the new coefficients or, if R's columns are unknown, from the old means."""
    if (start := r_emulation.compute_start_after_edit(model, new, formula, edit)) is not None:
        return [
            f"start = {format_numeric_vector(start)}",
            *_clear_starts(model, except_for="start"),
        ]
    if not r_emulation.is_first_step_valid(new, model.eta):
        raise NoCodeError("glm would need starting values that cannot be computed here")
    means = 'predict(fit, fit$data, "response")'
    if "subset" in model.omitted:  # predict() fails on a level that only the omitted rows have.
        means = "fitted(fit)[rownames(fit$data)]"
    cleared = _clear_starts(model, except_for="mustart")
    return [*cleared, f"mustart = {means}", "control = list(maxit = 500)"]


def _clear_starts(model: Model, except_for: str = "") -> list[str]:
    """Write arguments that remove the call's starting values, which suit only the old fit."""
    arguments = r_syntax.get_call_arguments(model)
    names = [name for name in _START_ARGUMENTS if arguments is None or name in arguments]
    return [f"{name} = NULL" for name in names if name != except_for] if _is_glm(model) else []


def _write_call(function: str, *arguments: str, **named_arguments: str) -> str:
    """Write an R call. Empty `arguments` are skipped."""
    named = [f"{name} = {code}" for name, code in named_arguments.items()]
    return f"{function}({', '.join([*filter(None, arguments), *named])})"


def _write_own_update(model: Model, *arguments: str) -> str:
    """Write a call to update() with the fit's own formula, rows and family as the defaults."""
    names = [argument.partition(" = ")[0] for argument in filter(None, arguments)]
    defaults = r_data.get_row_arguments(model)
    if r_data.has_variable_family(model):
        defaults["family"] = "family(fit)"
    has_formula = not all(name.replace(".", "").isidentifier() for name in names)
    formula = "" if has_formula or _find_bracketed_variable(model) else ". ~ ."
    named = (f"{name} = {code}" for name, code in defaults.items() if name not in names)
    return _write_call("update", "fit", formula, *arguments, *named)


def _write_own_rows(model: Model) -> str:
    """Write the data of the fitted rows, for a function that has no `subset` argument."""
    if "subset" not in r_data.get_row_arguments(model):
        return DATA_CODE
    return f"{DATA_CODE}[rownames(model.frame(fit)), ]"


def _write_own_column(name: str) -> str:
    """Write the values of the data's column `name` in the fitted rows."""
    formula = f"update(formula(fit), . ~ {r_syntax.quote_name(name)})"
    return f"model.frame({formula}, {DATA_CODE}, na.action = NULL)[names(fit$residuals), 2]"


def _write_update_call(model: Model, new: Solution, *arguments: str) -> str:
    """Write a call to update() that also re-estimates θ, if the model's was estimated."""
    if not has_estimated_theta(model.family):
        return _write_own_update(model, *arguments)
    if not (_is_glm_nb(model) and r_emulation.can_glm_nb_converge(new, model)):
        return write_update_at_theta(model, new, *arguments)
    link = "" if new.link == model.link else f"link = {quote_string(new.link.name)}"
    return _write_own_update(model, *arguments, link)


def _write_as_glm(model: Model, *arguments: str) -> str:
    """Write an update that passes the arguments of the fit's own call to glm."""
    code = _write_own_update(model, *arguments, "evaluate = FALSE")
    return f'do.call("glm", as.list({code})[-1])'


def _write_lm_as_glm(model: Model, family: str, starts: list[str]) -> str:
    """Write a call to glm with the lm's arguments, which are spelled out if they are known."""
    call_arguments = r_syntax.get_call_arguments(model)
    if call_arguments is None or any(call_arguments.get(name) == "" for name in _CALL_ARGUMENTS):
        return _write_as_glm(model, f"family = {family}", *starts)
    named = {name: call_arguments[name] for name in _CALL_ARGUMENTS if name in call_arguments}
    named = r_data.get_row_arguments(model) | named
    return _write_call("glm", str(model.formula), family, *starts, **named)


def _write_count_model(
    model: Model, function: str, *arguments: str, formula_suffix: str = "", data: str = ""
) -> str:
    """Write a call on the model's data, with counts as the response and exposure as an offset."""
    names, rows = _CALL_ARGUMENTS, r_data.get_row_arguments(model)
    if function == _GLMMTMB:
        names, rows = _MIXED_MODEL_ARGUMENTS, {"data": data or _write_own_rows(model)}
    response, terms, call_arguments = _split_call(model, names)
    if (model.weights != 1).any():
        if not (exposure := call_arguments.pop("weights", None)) or "zero weight" in model.omitted:
            raise NoCodeError("the weights cannot be written as an offset")
        rate, multiplier = map(r_syntax.wrap_compound_expression, (response, exposure))
        response, terms = f"round({rate} * {multiplier})", f"{terms} + offset(log({exposure}))"
    named = (f"{name} = {code}" for name, code in (rows | call_arguments).items())
    return _write_call(function, f"{response} ~ {terms}{formula_suffix}", *named, *arguments)


def _write_mixed_model(model: Model, cluster: str, new_family: str) -> str:
    """Write a model of `mixed_data` with a random intercept for `cluster`."""
    if "zero weight" in model.omitted:
        raise NoCodeError("a mixed model takes no zero weights")
    family, intercept = model.family, f" + (1 | {cluster})"
    response, terms, arguments = _split_call(model, _MIXED_MODEL_ARGUMENTS)
    formula, arguments = f"{response} ~ {terms}{intercept}", {"data": "mixed_data", **arguments}
    if new_family and family.is_proportion:  # `diagnose` does not take a beta-binomial fit.
        formula += f" + (1 | seq_along({cluster}))"
    elif new_family:
        argument = f"family = glmmTMB::{new_family}({quote_string(model.link.name)})"
        return _write_count_model(
            model, _GLMMTMB, argument, formula_suffix=intercept, data="mixed_data"
        )
    if (family.name, model.link.name) == ("gaussian", "identity"):
        return _write_call("lme4::lmer", formula, **arguments)
    if has_estimated_theta(family) and model.link.name == "log":
        return _write_call("lme4::glmer.nb", formula, **arguments)
    if family.is_discrete:
        return _write_call("lme4::glmer", formula, family="family(fit)", **arguments)
    if "`" in formula:
        raise NoCodeError("glmmPQL cannot parse backquoted names")
    fixed, random = f"{response} ~ {terms}", f"~ 1 | {cluster}"
    return _write_call("MASS::glmmPQL", fixed, random, "family(fit)", **arguments)


def _split_call(model: Model, names: Sequence[str]) -> tuple[str, str, dict[str, str]]:
    """Return the response, the terms and the arguments in `names`, or raise `NoCodeError`.

    An `offset` argument is moved into the terms.
    """
    call_arguments = r_syntax.get_call_arguments(model)
    arguments = {name: code for name, code in (call_arguments or {}).items() if name in names}
    if call_arguments is None or not all(arguments.values()):
        raise NoCodeError("the fit's own call is unknown, or too long to repeat")
    response, terms = (side.strip() for side in parsing.split_top_level(str(model.formula), "~"))
    if offset := arguments.pop("offset", None):
        terms += f" + offset({offset})"
    return response, terms, arguments


def _write_factor(factor: Predictor, needs_start: bool) -> str:
    """Write a column as a factor. `start` needs levels and contrasts that no locale changes."""
    levels = pd.Categorical(factor.values).categories
    if needs_start:
        return f"C(factor({factor.code}, {r_syntax.format_levels(levels)}), treatment)"
    is_text = pd.to_numeric(levels.to_series().astype(str), errors="coerce").isna().all()
    return str(factor.code) if is_text else f"factor({factor.code})"


def _write_family(fit: Solution) -> str | None:
    """Write the family and link of `fit`; None if R has no such combination."""
    family, link, link_name = fit.family, fit.link, quote_string(fit.link.name)
    if family.is_for_counts and link.name in NAMED_LINKS:
        if isinstance(family, NegativeBinomial):
            return f"MASS::negative.binomial({family.theta:.15g}, {link_name})"
        return family.name if link.name == family.default_link else f"{family.name}({link_name})"
    if (power := family.variance_power) is None or not is_built_in(link):
        return None
    exponent = (
        link.exponent if isinstance(link, Power) else {"log": 0, "identity": 1}.get(link.name)
    )
    if power not in (0, 2, 3):
        if exponent is None:
            return None
        return f"statmod::tweedie(var.power = {power:g}, link.power = {exponent:.15g})"
    if link.name in NAMED_LINKS:
        return f"{family.name}({link_name})"
    # R's power() turns a negative exponent into the log link.
    return f"{family.name}(power({exponent:.15g}))" if exponent and exponent > 0 else None


def _write_fixed_theta_family(new: Solution) -> str:
    return f"family = MASS::negative.binomial({get_theta(new):.6g}, {quote_string(new.link.name)})"


def _bind_columns(model: Model, columns: list[str], code: str, kind: str, data_check: str) -> str:
    is_glm = _is_glm(model) and not _is_glm_nb(model)
    return r_data.bind_data(model, columns, code, kind, data_check, is_glm)


def _mark_theta_estimated(code: str, new: Solution) -> str:
    """Store θ in the fit as glm.nb does, so that `load` treats it as an estimate."""
    return f'replace({code}, "theta", {get_theta(new):.6g})'


def _check_formula_updatable(model: Model) -> None:
    """Raise `NoCodeError` if update() would change the meaning of the formula."""
    if name := _find_bracketed_variable(model):
        raise NoCodeError(f"update() would lose the brackets of ({name}). Write I({name})")


def _find_bracketed_variable(model: Model) -> str:
    """Return the name of a variable that the formula must write in parentheses, or ""."""
    variables = model.source_terms.used.values() if model.source_terms else ()
    names = (variable.name for variable in variables if not variable.is_column)
    return next((name for name in names if not parsing.is_single_operand(name)), "")


def _is_glm(model: Model) -> bool:
    return "glm" in get_r_classes(model)


def _is_glm_nb(model: Model) -> bool:
    arguments = r_syntax.get_call_arguments(model) or {}
    return has_estimated_theta(model.family) and "family" not in arguments
