"""Fitting a formula to a frame with R's glm, with restarts where R's default start fails."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pearsoncorr.core.families.base import Family
from pearsoncorr.core.fitting import Solution, fit_maximum_likelihood, has_suboptimal_theta
from pearsoncorr.core.links import Link
from pearsoncorr.errors import InputError, RError, suggest_choice, warn
from pearsoncorr.files import (
    MAX_CELLS,
    StrPath,
    check_output,
    list_input_files,
    record_inputs,
    write_atomically,
)
from pearsoncorr.formulas.families import get_family_and_link, parse_quasi_variance
from pearsoncorr.frames import as_series, infer_value_type
from pearsoncorr.models.convergence import get_theta, is_at_maximum
from pearsoncorr.models.model import Model
from pearsoncorr.models.record import FROM_FIT
from pearsoncorr.models.storage import is_storable
from pearsoncorr.models.validation import (
    build_quasi_notes,
    check_response,
    check_weights,
    format_masked_rows,
)
from pearsoncorr.models.weights import declare_weight_type
from pearsoncorr.options import WeightType, check_weight_type
from pearsoncorr.rbridge.families import encode_family, encode_link
from pearsoncorr.rbridge.frames import as_data, to_r_frame, write_file
from pearsoncorr.rbridge.session import Handle, call
from pearsoncorr.sources.formula_data import (
    FormulaNames,
    build_rounding_warnings,
    replace_r_missing_values,
    select_used_columns,
)
from pearsoncorr.sources.r_models import extract_model

_RESTART_REASON = "R's own start did not lead to the maximum."


class Fit(NamedTuple):
    r_object: Handle
    model: Model


@dataclass(frozen=True)
class GlmCall:
    """A prepared call to glm, which can be run from several starts."""

    prepared: Handle
    control: dict[str, float]
    notes: list[str]
    read_model: Callable[..., Model]
    """Builds a Model from R's fit and its notes."""

    def fit(
        self,
        start: ArrayLike | None,
        control: dict[str, float],
        *notes: str,
        theta: float | None = None,
    ) -> Fit:
        """Run one attempt. R's warnings are stored in its model, and discarded with it."""
        all_notes, control = [*self.notes, *notes], control | self.control
        r_object = call("fit", "run_fit", self.prepared, start, control, theta, notes=all_notes)
        return Fit(r_object, self.read_model(r_object, notes=all_notes))

    def restart(self, reason: str, **control: float) -> Fit:
        constant_start = call("fit", "compute_constant_start", self.prepared)
        note = f"The fit was restarted from a constant mean, because {reason}"
        return self.fit(constant_start, {"maxit": 100, **control}, note)


def run_negative_binomial(glm: GlmCall, start: ArrayLike | None) -> Fit:
    """Fit with glm.nb or, if that misses the maximum, with glm at the maximum-likelihood θ."""
    try:
        initial = glm.fit(None, {}) if start is None else _run_from_start(glm, start)
    except (RError, InputError):
        if start is not None:
            raise
        # Any θ gives the arrays, and glm converges most reliably near the Poisson limit.
        constant_start = call("fit", "compute_constant_start", glm.prepared)
        initial = glm.fit(constant_start, {"maxit": 100}, theta=1e4)
    if _is_final(initial.model) or not (best := fit_maximum_likelihood(initial.model)):
        return initial
    return glm.fit(_expand_start_coefficients(initial, best), {}, theta=get_theta(best))


def run_glm(glm: GlmCall, start: ArrayLike | None) -> Fit:
    if start is not None:
        return _run_from_start(glm, start)
    try:
        default_fit = _run_from_default_starts(glm)
    except (RError, InputError):
        if restarted := _run_from_maximum(glm):
            return restarted
        raise
    return default_fit if _is_final(default_fit.model) else _run_from_maximum(glm) or default_fit


def _is_final(model: Model) -> bool:
    """Return whether no restart can improve the fit. Under separation, only θ is checked."""
    return not has_suboptimal_theta(model) if model.separated_rows.any() else is_at_maximum(model)


def _run_from_default_starts(glm: GlmCall) -> Fit:
    try:
        initial = glm.fit(None, {})
    except RError as error:
        # Every failure is retried, since R translates "please supply starting values".
        with suppress(RError):
            return glm.restart(str(error))
        raise RError(
            f"{error}. A restart from a constant mean failed too. Give starting coefficients, and "
            "check that the link suits the response."
        ) from None
    except InputError:
        with suppress(RError, InputError):
            if is_at_maximum((restarted := glm.restart(_RESTART_REASON)).model):
                return restarted
        raise
    return initial if _is_final(initial.model) else _restart_if_deviance_drops(glm, initial)


@np.errstate(all="ignore")
def _restart_if_deviance_drops(glm: GlmCall, initial: Fit) -> Fit:
    """Return a restarted fit if its deviance is lower. R can stop where it is flat or tiny."""
    deviance = float(initial.model.state.compute_deviance())
    # R divides the change by deviance + 0.1, which stops it early in small units.
    epsilon = 1e-10 * deviance / (deviance + 0.1)
    with suppress(RError, InputError):
        restarted = glm.restart(_RESTART_REASON, epsilon=epsilon)
        if restarted.model.converged and restarted.model.state.compute_deviance() < deviance:
            return restarted
    return initial


def _run_from_maximum(glm: GlmCall) -> Fit | None:
    """Refit from the maximum that Newton's method finds; return None if `control` is set.

    glm does not shorten a step that makes the fit worse, so it can diverge from any other start.
    """
    if glm.control:
        return None
    with suppress(RError, InputError):
        r_object = call("fit", "fit_one_iteration", glm.prepared)
        initial = Fit(r_object, glm.read_model(r_object, notes=[]))
        if (best := fit_maximum_likelihood(initial.model)) and not best.separated_rows.any():
            note = "The fit was restarted from coefficients found by Newton's method."
            return glm.fit(
                _expand_start_coefficients(initial, best), {}, f"{note} {_RESTART_REASON}"
            )
    return None


def _expand_start_coefficients(initial: Fit, best: Solution) -> ArrayLike:
    """Return the coefficients as glm's `start`, with a zero for each aliased column."""
    return np.asarray(call("fit", "expand_coefficients", initial.r_object, best.coefficients))


def _run_from_start(glm: GlmCall, start: ArrayLike) -> Fit:
    try:
        coefficients = np.asarray(start, dtype=float)
    except (TypeError, ValueError):
        raise InputError("`start` must hold numbers, one for each coefficient.") from None
    try:
        return glm.fit(coefficients, {})
    except RError as error:
        raise InputError(
            f"The fit from `start` failed. {error}. Correct `start` or omit it."
        ) from None


_CONTROL_OPTIONS = ("epsilon", "maxit", "trace")


def fit(
    formula: str,
    data: Any,
    *,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    weights: str | ArrayLike | None = None,
    weight_type: WeightType | None = None,
    offset: str | ArrayLike | None = None,
    subset: str | ArrayLike | None = None,
    start: ArrayLike | None = None,
    mustart: str | ArrayLike | None = None,
    control: Mapping[str, float] | None = None,
    save: StrPath | None = None,
) -> Model:
    """Fit a model with R's ``glm``. Rows with missing values are left out, and counted.

    Parameters
    ----------
    formula : str
        An R formula. It is R code, and it may use base R, stats, ``ns`` and ``bs``. Each of its
        variables must be a column; write a name with spaces in backticks.
    data : pandas, polars, Arrow or R frame
        A pandas index labels the rows of every result. Other frames' rows count from 0.
    family, link
        R's names, or objects. The family may be written as in R, with its link:
        ``"Gamma(log)"`` or ``"tweedie(var.power=1.5, link.power=0)"``. For
        ``"negative.binomial"``, MASS's ``glm.nb`` estimates θ, and where it misses the maximum,
        ``glm`` fits at the best θ; ``"negative.binomial(3)"`` fixes it.
        A binomial response may be 0 or 1, boolean, categorical, text with two values,
        ``cbind(successes, failures)``, or a proportion with its trials as `weights`.
    weights, offset, mustart : str or array_like, optional
        A column's name, an R expression such as ``"log(exposure)"``, or one number for each row.
    weight_type : {"frequency", "sampling"}, optional
        As in `load`. `Model.save` stores it, but the R object that `save` writes does not.
    subset : str or array_like, optional
        A boolean column's name, an R expression such as ``"age > 18"``, or a mask of the rows.
    start : array_like, optional
        Starting coefficients. Without them, a fit that R cannot start, or that stops short of
        the maximum, is retried from a constant mean, with a warning.
    control : mapping, optional
        ``epsilon``, ``maxit`` and ``trace``, as in R's ``glm.control``.
    save : path, optional
        Also write the R object there, as an .rds file. It holds the columns that the fit used,
        so R's ``update`` and ``predict`` work on it in any session.

    Returns
    -------
    Model

    Notes
    -----
    The fit is R's own, so factors, contrasts and aliased columns are treated as in R. Prior
    weights are precisions: a row's variance is the dispersion times V(μ), over its weight [1]_.

    References
    ----------
    .. [1] P. McCullagh and J. A. Nelder, "Generalized Linear Models", 2nd edition, Chapman & Hall,
       1989.

    Examples
    --------
    The clotting times of [1]_, as in R's help page for ``glm``:

    >>> import pandas as pd
    >>> import pearsoncorr as pc
    >>> clotting = pd.DataFrame({"plasma": [5, 10, 15, 20, 30, 40, 60, 80, 100]})
    >>> clotting["time"] = [118, 58, 42, 35, 27, 25, 21, 19, 18]
    >>> pc.fit("time ~ log(plasma)", clotting, family="Gamma").coefficients.round(5).tolist()
    [-0.01655, 0.01534]
    """
    quasi = parse_quasi_variance(family)
    family, link = get_family_and_link(family, link)
    control = _check_control(control)
    check_weight_type(weight_type)
    input_files = list_input_files(data)
    if save is not None:
        check_output(save, data)
        if not is_storable(family, link):
            raise InputError(
                "A family or link written in Python cannot be saved for R. Drop `save`."
            )
    row_arguments = {"weights": weights, "offset": offset, "subset": subset, "mustart": mustart}
    by_row = {name: value for name, value in row_arguments.items() if value is not None}
    columns = [value for value in by_row.values() if isinstance(value, str)]
    data = select_used_columns(as_data(data), FormulaNames.from_formula(formula), columns)
    notes = build_rounding_warnings(data)
    data = replace_r_missing_values(data, notes)
    by_row = {
        name: _resolve_row_argument(name, value, data, notes) for name, value in by_row.items()
    }

    row_names = _make_r_row_names(data.index)
    r_data = to_r_frame(data, row_names)
    r_family = encode_family(family), encode_link(link)
    prepared = call("fit", "prepare_fit", formula, r_data, *r_family, by_row)
    positions = _check_frame(prepared, data.index, row_names, family, quasi, notes)
    read = partial(
        extract_model,
        family=family,
        link=link,
        labels=data.index[positions],
        positions=positions,
        _data_index=data.index,
        _source_data=(data,),
        provenance={"source": FROM_FIT, "class": "glm lm"},
    )
    glm = GlmCall(prepared["plan"], control, notes, read)
    r_fit, model = (
        run_negative_binomial(glm, start) if family.shape_parameters else run_glm(glm, start)
    )
    model = declare_weight_type(model, weight_type)
    if save is not None:
        with write_atomically(Path(save)) as temporary_path:
            write_file(r_fit, temporary_path)
    warn(model.warnings)
    return record_inputs(model, *input_files)


def _check_control(control: Mapping[str, float] | None) -> dict[str, float]:
    for option, value in (control or {}).items():
        if option not in _CONTROL_OPTIONS:
            raise InputError(
                f"Unknown control option {option!r}. {suggest_choice(option, _CONTROL_OPTIONS)}"
            )
        if option != "trace" and not (isinstance(value, int | float | np.number) and value > 0):
            raise InputError(
                f"The control option {option} must be a positive number, not {value!r}."
            )
    return dict(control or {})


def _resolve_row_argument(name: str, value: Any, data: pd.DataFrame, notes: list[str]) -> Any:
    """Return a column name or an expression unchanged, or an array with one value per row."""
    if isinstance(value, str) and value not in data.columns:
        return value
    if isinstance(value, pd.Series) and not value.index.equals(data.index):
        raise InputError(f"The index of `{name}` is not the data's. Align it, or pass an array.")
    if not isinstance(value, str) and np.shape(value) != (len(data),):
        raise InputError(
            f"`{name}` needs a column's name, an expression, or {len(data)} values: one per row."
        )
    column = data[value] if isinstance(value, str) else as_series(value)
    if name == "subset":
        if infer_value_type(column) != "boolean":
            raise InputError("`subset` must be boolean, with True for the rows to use.")
        return column.to_numpy(bool, na_value=False)
    if isinstance(value, str) and column.dtype.kind in "iuf":
        return value
    try:
        numbers = column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must hold numbers. Convert it with pd.to_numeric.") from None
    return replace_r_missing_values(pd.DataFrame({name: numbers}, data.index), notes)[
        name
    ].to_numpy()


def _make_r_row_names(index: "pd.Index[Any]") -> list[str] | None:
    """Return the labels as R row names, or None if they are default or invalid in R."""
    if isinstance(index, pd.RangeIndex) and index.start in (0, 1) and index.step == 1:
        return None
    names = [str(label) for label in index]
    return names if len(set(names)) == len(names) and "\0" not in "".join(names) else None


def _check_frame(
    frame: dict[str, Any],
    index: "pd.Index[Any]",
    row_names: list[str] | None,
    family: Family,
    quasi: str | None,
    notes: list[str],
) -> Any:
    """Validate R's model frame, and return the data positions of the rows of positive weight."""
    MAX_CELLS.check(frame["cells"][0], "The model matrix")
    if row_names is None:
        positions = np.asarray(frame["rows"]).astype(np.intp) - 1
    else:
        positions = pd.Index(row_names).get_indexer(frame["rows"])
    labels = index[positions]
    for variable, infinite in (frame["infinite"] or {}).items():
        if infinite.any():
            raise InputError(
                f"{variable.strip('()') if variable[0] == '(' else variable} is infinite in "
                f"{format_masked_rows(infinite, labels)}. Correct or drop those rows."
            )
    if np.any(negative := frame.get("negative")):
        rows = format_masked_rows(np.asarray(negative), labels)
        raise InputError(
            f"The successes or failures are negative in {rows}. Check that no row has more "
            "successes than trials."
        )
    notes += build_quasi_notes(quasi, frame["y"], labels)
    check_response(frame["y"], family, labels)
    check_weights(frame["weights"], labels)
    if not frame["weights"].any():
        raise InputError("Every weight is zero, so no row is left to fit. Check the weights.")
    return positions[frame["weights"] > 0]
