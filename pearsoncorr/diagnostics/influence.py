"""The classical case diagnostics: standardised residuals, Cook's distance and DFBETAS."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.expansion import compute_leverage_complement
from pearsoncorr.core.fitting import Solution, refit_leave_one_out
from pearsoncorr.residuals.correction import Correction

MAX_INFLUENCE_REFITS = 50
_DFBETAS_REFIT_THRESHOLD = 0.6


@dataclass(frozen=True, eq=False)
class Influence:
    columns: dict[str, Floats]
    """The classical residuals and Cook's distance, by column name of `Diagnosis.table`."""
    rows: pd.DataFrame
    """The result of `find_influential_rows`."""
    is_complete: bool
    """False if more than MAX_INFLUENCE_REFITS rows were candidates, so some were not checked."""


def measure_influence(correction: Correction) -> Influence:
    model, dispersion = correction.model, correction.dispersion
    leverage = correction.columns["leverage"]
    one_minus_h = compute_leverage_complement(leverage)
    standardised = model.state.pearson / np.sqrt(dispersion * one_minus_h)
    cooks_distance = standardised**2 * leverage / (one_minus_h * max(model.rank, 1))
    columns = {
        "deviance": model.state.compute_deviance_residuals(),
        "standardised": standardised,
        "standardised_deviance": model.state.compute_deviance_residuals(dispersion * one_minus_h),
        "cooks_distance": cooks_distance,
    }
    is_complete = len(select_influence_candidates(model, cooks_distance)) <= MAX_INFLUENCE_REFITS
    return Influence(columns, find_influential_rows(correction, cooks_distance), is_complete)


def select_influence_candidates(model: Solution, cooks_distance: Floats) -> Integers:
    """Return indices of rows with sqrt(rank * cooks_distance) > 0.6, in descending order.

    To first order, that quantity is an upper bound on every DFBETAS of the row.
    """
    bounds = np.sqrt(model.rank * np.nan_to_num(cooks_distance))
    return _find_indices_above(bounds, _DFBETAS_REFIT_THRESHOLD)


def find_influential_rows(correction: Correction, cooks_distance: Floats) -> pd.DataFrame:
    """Return the largest DFBETAS and its coefficient, for rows where it exceeds 1 in magnitude.

    Rows are in descending order. DFBETAS is infinite if deleting the row causes separation.
    """
    model, leverage = correction.model, correction.columns["leverage"]
    std_errors = np.sqrt(correction.dispersion) * model.projection.compute_standard_errors()
    rows = np.sort(select_influence_candidates(model, cooks_distance)[:MAX_INFLUENCE_REFITS])
    dfbetas, causes_separation = np.empty((len(rows), model.rank)), np.zeros(len(rows), bool)
    for index, row in enumerate(rows):
        deleted_residual = np.zeros(model.n)
        deleted_residual[row] = model.state.pearson[row] / (1 - leverage[row])
        dfbetas[index] = model.projection.solve(deleted_residual)[0] / std_errors
    if (large := (np.abs(dfbetas) > _DFBETAS_REFIT_THRESHOLD).any(axis=1)).any():
        coefficients, causes_separation[large] = refit_leave_one_out(model, rows[large])
        exact = (model.coefficients - coefficients) / std_errors
        dfbetas[large] = np.where(np.isnan(exact), dfbetas[large], exact)
    indices = np.array([np.abs(values).argmax() for values in dfbetas], dtype=np.intp)
    largest = dfbetas[np.arange(len(rows)), indices] * np.where(causes_separation, np.inf, 1)
    order = _find_indices_above(np.abs(largest), threshold=1)
    names = np.array(model.column_names, dtype=object)[indices[order]]
    return pd.DataFrame({"coefficient": names, "moves": largest[order]}, rows[order])


def _find_indices_above(magnitudes: Floats, threshold: float) -> Integers:
    rows = np.flatnonzero(magnitudes > threshold)
    return rows[np.argsort(-magnitudes[rows], kind="stable")]
