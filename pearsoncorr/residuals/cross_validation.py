"""`cross_validate`: comparison of the Python core with the independent R reference."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.core.families.discrete import NegativeBinomial
from pearsoncorr.core.links import is_built_in
from pearsoncorr.display.text import Summary, SummaryMixin
from pearsoncorr.errors import InputError
from pearsoncorr.models.model import Model
from pearsoncorr.models.storage import is_storable
from pearsoncorr.models.weights import explain_invalid_counts, get_cases_per_row
from pearsoncorr.options import CorrectionMethod, Dispersion, check_dispersion, check_method
from pearsoncorr.prediction.reference import IncomparableError, predict_with_python_and_r
from pearsoncorr.rbridge.families import encode_family, encode_link
from pearsoncorr.rbridge.session import Handle, call, get_versions
from pearsoncorr.residuals.correction import Correction
from pearsoncorr.sources.loading import load_with_r_object

DEFAULT_TOLERANCE = 1e-8
STUDENTIZED_TOLERANCE = 2e-3
"""Relative to max(1, |residual| / 2). Python refits only the influential rows, and R all."""
_FINITE_UNDER_SEPARATION = ("y", "fitted", "pearson", "dispersion")
"""The other quantities rest on variances that grow without bound, and their rounding with them."""
_MAX_ROWS_TO_DELETE_ALL = 60
_MAX_DELETED_ROWS = 12
_MAX_SUMMED_ROWS = 300
_DELETION_OPERATION_BUDGET = 50_000_000


def cross_validate(
    source: Any,
    *,
    name: str | None = None,
    dispersion: Dispersion = "pearson",
    method: CorrectionMethod = "first_order",
    tolerance: float = DEFAULT_TOLERANCE,
) -> "Validation":
    """Compute every quantity in Python and in R, and compare them.

    Parameters
    ----------
    source, name, dispersion, method
        As in `correct`. The reference reads an R object itself, so that the extraction is
        checked too. For any other source, it gets the model's arrays.
    tolerance : float
        The largest error allowed, relative to each quantity's scale. The studentized residual
        is allowed at least 0.002.

    Returns
    -------
    Validation

    Notes
    -----
    The reference is a second implementation of [1]_, in base R. It shares no code with the
    Python one, and takes its derivatives symbolically. For the studentized residual it really
    deletes each of up to 60 rows, or sums the distribution of each of up to 300 counts. In a larger
    model it checks up to 18 rows or 300 counts: the most extreme, those of highest leverage, and
    evenly spaced ones. It estimates a negative binomial's θ again. A family or link written in
    Python cannot be checked.

    References
    ----------
    .. [1] G. M. Cordeiro and A. B. Simas, "The distribution of Pearson residuals in generalized
       linear models", arXiv:0809.1856.

    Examples
    --------
    >>> import pearsoncorr as pc
    >>> from rpy2 import robjects
    >>> check = pc.cross_validate(robjects.r('glm(Volume ~ log(Girth), Gamma("log"), trees)'))
    >>> check.passed, check.extraction_checked, check.studentized_rows
    (True, True, 31)
    """
    check_dispersion(dispersion)
    check_method(method)
    check_tolerance(tolerance)
    model, r_object = load_with_r_object(source, name)
    return validate_correction(
        Correction.from_model(model, dispersion, method=method), r_object, tolerance
    )


def check_tolerance(tolerance: float) -> None:
    if not (isinstance(tolerance, SupportsFloat) and tolerance >= 0):
        raise InputError(
            f"tolerance must be a non-negative number such as 1e-8; got {tolerance!r}."
        )


def validate_correction(
    result: Correction, r_object: Handle | None, tolerance: float
) -> "Validation":
    """Compare `result` with the R reference, which reads `r_object` itself if there is one."""
    table, unchecked = compare_with_reference(result, r_object)
    table["passed"] = table["error"] <= tolerance
    worst, rows_compared = compare_studentized(result, r_object)
    if worst is not None:
        row: list[Any] = [*worst, worst.error <= max(tolerance, STUDENTIZED_TOLERANCE)]
        table.loc["studentized"] = row
    return Validation(
        result,
        table,
        tolerance,
        extraction_checked=r_object is not None,
        versions=get_software_versions(),
        prediction_unchecked=unchecked,
        studentized_rows=rows_compared,
    )


class Discrepancy(NamedTuple):
    """A quantity's largest error, the scale that it is relative to, and its location."""

    error: float
    scale: float
    where: str


@dataclass(frozen=True, eq=False, repr=False)
class Validation(SummaryMixin):
    """The result of `cross_validate`.

    Attributes
    ----------
    passed : bool
    worst_error : float
        Of every quantity but the studentized residual, which has a tolerance of its own.
    studentized_rows : int
        In how many rows the studentized residual was compared with R's.
    table : pandas.DataFrame
        Each quantity's worst error.
    tolerance : float
    extraction_checked : bool
        Whether the reference read the R object itself.
    prediction_unchecked : str
        Why the stored formula was not compared with R's ``predict``; empty if it was.
    versions : dict
    correction : Correction
    """

    correction: Correction
    table: pd.DataFrame
    tolerance: float
    extraction_checked: bool
    versions: dict[str, str]
    prediction_unchecked: str = ""
    studentized_rows: int = 0

    @property
    def passed(self) -> bool:
        return bool(self.table["passed"].all())

    @property
    def worst_error(self) -> float:
        return float(self.table["error"].drop("studentized", errors="ignore").max())

    def summary(self) -> Summary:
        reference_input = "the R object" if self.extraction_checked else "the model's arrays"
        facts = {"R was given": reference_input}
        if self.prediction_unchecked:
            facts["R's predict"] = f"not compared: {self.prediction_unchecked}"
        return Summary(
            "Python against the R reference",
            self.correction.describe() | facts | self.versions,
            {"Worst errors, relative to scale": self.table},
            self.correction.model.warnings,
            f"{'Passed' if self.passed else 'FAILED'}: the worst error is {self.worst_error:.1e}, "
            f"and the tolerance is {self.tolerance:g}. {self._describe_studentized_check()}",
        )

    def _describe_studentized_check(self) -> str:
        if _is_separated(self.correction.model):
            return (
                "Under separation, the leverages, the biases and every residual but Pearson's "
                "depend on where the fit stopped, and were not compared."
            )
        if not self.studentized_rows:
            return "The studentized residual was not compared: no row has one in both programs."
        return (
            f"For the studentized residual they are {self.table['error']['studentized']:.1e} and "
            f"{max(self.tolerance, STUDENTIZED_TOLERANCE):g}, in {self.studentized_rows:,} of "
            f"{self.correction.model.n:,} rows."
        )


def get_software_versions() -> dict[str, str]:
    return get_versions() | {"NumPy": np.__version__, "NumPy's BLAS": _describe_blas()}


@cache
def _describe_blas() -> str:
    import threadpoolctl

    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    numpy_pools = [pool for pool in pools if "numpy" in pool["filepath"]] or pools
    return (
        f"{numpy_pools[0]['internal_api']} {numpy_pools[0]['version']}"
        if numpy_pools
        else "the system's"
    )


def compare_with_reference(result: Correction, r_object: Handle | None) -> tuple[pd.DataFrame, str]:
    """Return each quantity's largest error, and the reason if predictions were not compared."""
    arguments = result.model, r_object, result.dispersion_option, get_cases_per_row(result.model)
    reference = _run_reference("reference", "corrected_residuals", *arguments, result.method)
    expected = reference.pop("table") | reference
    actual = result.columns | {"dispersion": np.array([result.dispersion])}
    actual.pop("studentized", None)
    for name in ("bias_beta", "bias_eta", "bias_mu", "mean", "variance"):
        actual[name] = getattr(result, name).to_numpy()

    model = result.model
    sigma = np.sqrt(result.dispersion)
    # Coefficients are compared in standard errors, so that no column's units dominate.
    for side in (actual, expected):
        side["bias_beta"] = side["bias_beta"] / (sigma * model.projection.compute_standard_errors())
    min_scales = _compute_minimum_scales(result)
    locations = {"dispersion": [""], "bias_beta": model.column_names}
    if _is_separated(model):
        actual = {
            name: values for name, values in actual.items() if name in _FINITE_UNDER_SEPARATION
        }
    rows = {
        name: _find_worst_discrepancy(
            values, expected[name], min_scales.get(name, 0), locations.get(name, model.labels)
        )
        for name, values in actual.items()
    }
    if isinstance(model.family, NegativeBinomial):
        rows["theta"] = _compare_theta(model, model.family, expected)
    unchecked = ""
    try:
        python_means, r_means, labels = predict_with_python_and_r(model, r_object)
        rows["predicted"] = _find_worst_discrepancy(
            python_means, r_means, min_scales["fitted"], labels
        )
    except IncomparableError as error:
        unchecked = str(error)
    table = pd.DataFrame(rows.values(), list(rows), list(Discrepancy._fields))
    return table.rename_axis("quantity"), unchecked


def compare_studentized(
    result: Correction, r_object: Handle | None
) -> tuple[Discrepancy | None, int]:
    """Return the studentized residual's largest error, if any, and the number of rows compared."""
    model, actual = result.model, result.studentized_values
    if explain_invalid_counts(model) or _is_separated(model):
        return None, 0
    rows = _select_rows_to_check(model, actual, result.expansion.leverage)
    expected = _run_reference("studentized", "studentized_residuals", model, r_object, rows + 1.0)
    is_defined = ~np.isnan(expected)
    rows, expected = rows[is_defined], expected[is_defined]
    if not len(rows):
        return None, 0
    scales = np.maximum(np.abs(expected) / 2, 1)
    errors = np.nan_to_num(np.abs(actual[rows] - expected) / scales, nan=np.inf)
    worst = errors.argmax()
    return Discrepancy(errors[worst], scales[worst], str(model.labels[rows[worst]])), len(rows)


def _is_separated(model: Model) -> bool:
    return model.family.is_for_counts and bool(model.separated_rows.any())


def _compare_theta(
    model: Model, family: NegativeBinomial, reference: dict[str, Any]
) -> Discrepancy:
    """Return the error in 1/θ, both as read from the fit and as re-estimated at its means."""
    pairs = {"as fitted": (family.theta, reference["theta"][0])}
    if np.isfinite(estimate := reference.get("ml_theta", [np.nan])[0]):
        actual = family.reestimated(model.y, model.state.mu, model.weights).theta
        pairs["estimated again"] = actual, estimate
    inverses = 1 / np.array(list(pairs.values()))
    return _find_worst_discrepancy(
        inverses[:, 0], inverses[:, 1], 1 / model.state.mu.mean(), list(pairs)
    )


def _compute_minimum_scales(result: Correction) -> dict[str, float]:
    """Return a lower bound on the scale of each quantity whose terms can cancel exactly.

    Rounding error is in proportion to the terms, and not to their sum. The residual's mean and
    the bias of μ̂ cancel in a one-way layout, and any bias can in a symmetric design. A
    saturated model's residuals are zero, and have no variance.
    """
    model, state = result.model, result.model.state
    # In the Pearson residual's units, the terms are σ²h/2 times the link's curvature or V′/√(aV).
    factor = result.dispersion * result.expansion.leverage / 2
    link_term = factor * np.abs(state.link_curvature)
    variance_term = factor * np.abs(state.compute_skewness(1.0))
    if model.family.is_proportion:
        # At a mean of a half, 1 − 2μ cancels too: in V′, and in the logit's curvature.
        link_term = np.maximum(link_term, factor / (model.weights * state.scale))
    # Only a family that fixes its dispersion can fit exactly.
    residual = min(np.abs(model.y / state.scale).max(), model.family.fixed_dispersion or 0)
    return {
        **dict.fromkeys(("pearson", "corrected", "adjusted"), residual),
        "fitted": np.abs(model.y).max(),
        "variance": result.dispersion,
        "mean": (link_term + variance_term).max(),
        "bias_mu": (link_term * state.scale).max(),
        "bias_eta": (link_term / np.abs(state.root_weights)).max(),
        "bias_beta": np.linalg.norm(link_term) / np.sqrt(result.dispersion),
    }


def _select_rows_to_check(model: Model, studentized: Floats, leverage: Floats) -> Integers:
    """Return indices of extreme, high-leverage and evenly spaced rows, within R's time budget."""
    max_count = model.n if model.n <= _MAX_ROWS_TO_DELETE_ALL else _MAX_DELETED_ROWS
    count = np.clip(_DELETION_OPERATION_BUDGET // (model.n * (model.rank**2 + 200)), 3, max_count)
    count = _MAX_SUMMED_ROWS if model.family.is_discrete else count
    if model.n <= count:
        return np.arange(model.n)
    third, is_deletable = count // 3, leverage <= MAX_LEVERAGE
    sizes = np.nan_to_num(np.abs(studentized), nan=np.inf), leverage
    extreme_rows = [
        np.argpartition(-np.where(is_deletable, size, 0), third)[:third] for size in sizes
    ]
    return np.unique([*extreme_rows, np.linspace(0, model.n - 1, third).astype(np.intp)])


def _run_reference(
    script: str, function: str, model: Model, r_object: Handle | None, *options: Any
) -> Any:
    """Call the R reference `function` on `r_object` or, if that is None, on the model's arrays."""
    if r_object is not None:
        # Only a custom link of a live R object needs the functions that the fit stores.
        is_trusted = not is_built_in(model.link)
        return call(script, function, r_object, *options, is_trusted)
    if not is_storable(model.family, model.link):
        raise InputError(
            "The R reference cannot check a family or link written in Python. A link built in R "
            "can be checked: pass the live R object."
        )
    arrays = model.X, model.y, model.eta, model.weights
    power = model.family.variance_power
    family = encode_family(model.family) if power is None else power
    return call(script, f"{function}_at", *arrays, family, encode_link(model.link), *options)


def _find_worst_discrepancy(
    actual: Any, reference: Any, min_scale: float, locations: Any
) -> Discrepancy:
    """Return the largest difference, relative to the greater of max |reference| and `min_scale`."""
    actual, reference = np.ravel(actual).astype(float), np.ravel(reference).astype(float)
    if actual.shape != reference.shape:
        return Discrepancy(np.inf, np.nan, "the number of rows")
    scale = max(np.abs(reference[np.isfinite(reference)]).max(initial=0), min_scale)
    same = (actual == reference) | (np.isnan(actual) & np.isnan(reference))
    if same.all():
        return Discrepancy(0.0, scale, "")
    with np.errstate(all="ignore"):
        errors = np.where(same, 0, np.abs(actual - reference) / scale)
    errors[np.isnan(errors)] = np.inf
    return Discrepancy(errors.max(), scale, str(locations[errors.argmax()]))
