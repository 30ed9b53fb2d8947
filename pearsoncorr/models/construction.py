"""Conversion of user-supplied arrays to the fields of a Model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.links import Link
from pearsoncorr.core.projection import Projection, RankDeficientError, find_independent_columns
from pearsoncorr.errors import InputError, format_list
from pearsoncorr.files import MAX_CELLS
from pearsoncorr.formulas.families import get_family_and_link, parse_quasi_variance
from pearsoncorr.formulas.values import LOGICAL_LEVELS, R_MISSING_INTEGER
from pearsoncorr.frames import as_frame, as_series, is_frame
from pearsoncorr.models.validation import (
    build_quasi_notes,
    check_response,
    check_weights,
    format_masked_rows,
)

_R_LOGIT_CLIPPING = 1e-13
"""R's logit link puts every mean within this of 0 or 1 at 2.2e-16 from it."""


def build_fields_from_arrays(
    X: ArrayLike,
    family: str | Family,
    link: str | Link | None,
    by_row: Mapping[str, ArrayLike | None],
    coefficients: ArrayLike | None,
    labels: ArrayLike | None,
    column_names: Sequence[str] | None,
) -> dict[str, Any]:
    """Copy and validate the arrays, and return the keyword arguments of `Model`.

    `by_row` has y and, optionally, eta, fitted, offset, weights and frequencies, which are a factor
    of the weights.
    """
    quasi = parse_quasi_variance(family)
    family, link = get_family_and_link(family, link)
    if is_frame(X):
        X = as_frame(X)
        labels = X.index if labels is None else labels
        column_names = list(X.columns) if column_names is None else column_names
    matrix = _to_float_array("X", X)
    if matrix.ndim != 2:
        raise InputError(f"X must have rows and columns, but its shape is {matrix.shape}.")
    MAX_CELLS.check(matrix.size, "The model matrix")
    n, p = matrix.shape
    index = pd.RangeIndex(n) if labels is None else pd.Index(labels)  # type: ignore[arg-type]
    names = [f"x{j}" for j in range(p)] if column_names is None else list(map(str, column_names))
    if len(index) != n or len(names) != p:
        raise InputError(f"X is {n} × {p}, so it needs {n} labels and {p} column names.")

    rows, response_fields = _prepare_row_vectors(by_row, family, index)
    used = rows["weights"] > 0
    matrix, index = matrix[used], index[used]
    rows = {name: values[used] for name, values in rows.items()}
    for name, values in {"X": matrix, **rows}.items():
        across = tuple(range(1, values.ndim))
        if not (finite := np.isfinite(values).all(axis=across)).all():
            raise InputError(
                f"{name} is missing or infinite in {format_masked_rows(~finite, index)}. Pass "
                "only the rows that the fit used."
            )
        if (marked := (values == R_MISSING_INTEGER).any(axis=across)).any():
            raise InputError(
                f"{name} holds {R_MISSING_INTEGER} in {format_masked_rows(marked, index)}. That "
                "is how rpy2 passes on R's NA. Replace it with NaN, and refit without those rows."
            )

    beta = None if coefficients is None else _to_float_vector("coefficients", coefficients, p)
    if beta is not None:
        _check_coefficients(matrix, beta, names)
    eta = _resolve_linear_predictor(matrix, beta, family, link, rows)
    if family.shape_parameters:
        check_response(rows["y"], family, index)
        family = family.reestimated(rows["y"], link.inverse(eta), rows["weights"])
    return {
        **response_fields,
        **drop_aliased_columns(matrix, beta, names, eta - rows["offset"]),
        **{name: rows[name] for name in ("y", "weights", "offset")},
        "_frequencies": rows.get("frequencies"),
        "eta": eta,
        "family": family,
        "notes": build_quasi_notes(quasi, rows["y"], index),
        "link": link,
        "labels": index,
        "positions": np.flatnonzero(used),
        "omitted": {} if used.all() else {"zero weight": int((~used).sum())},
        "provenance": {"source": "arrays"},
    }


def drop_aliased_columns(
    X: Floats, coefficients: Floats | None, names: Sequence[str], predictor: Floats
) -> dict[str, Any]:
    """Drop aliased columns, and find missing coefficients from `predictor` = X·β."""
    retained_indices = np.arange(len(names))
    retained_indices = (
        retained_indices if coefficients is None else retained_indices[~np.isnan(coefficients)]
    )
    ones = np.ones(len(X))
    try:
        projection = Projection(X[:, retained_indices], ones)
    except RankDeficientError:
        retained_indices, coefficients = (
            retained_indices[find_independent_columns(X[:, retained_indices])],
            None,
        )
        projection = Projection(X[:, retained_indices], ones)
    aliased = np.delete(np.arange(len(names)), retained_indices)
    combinations = [projection.solve(X[:, j])[0] for j in aliased]
    estimates = (
        projection.solve(predictor)[0] if coefficients is None else coefficients[retained_indices]
    )
    return {
        "aliasing": np.transpose(combinations) if combinations else None,
        "X": X[:, retained_indices],
        "coefficients": estimates,
        "column_names": tuple(names[int(j)] for j in retained_indices),
        "aliased": tuple(names[int(j)] for j in aliased),
    }


def matches_fitted_means(family: Family, link: Link, eta: Floats, fitted: Floats) -> bool:
    """Whether the inverse link of `eta` equals `fitted`, up to rounding."""
    tolerance = 1e-9 * np.abs(fitted) + (_R_LOGIT_CLIPPING if family.is_for_counts else 0)
    with np.errstate(all="ignore"):
        return bool((np.abs(link.inverse(eta) - fitted) <= tolerance).all())


def _encode_binomial_response(y: Any) -> tuple[Any, Floats | None, tuple[str, ...]]:
    """Return the proportions, trials and outcome names of a binomial `y` in any of R's forms."""
    if np.ndim(y) == 2 and np.shape(y)[1] == 2:
        return _encode_two_column_response(as_frame(y) if is_frame(y) else pd.DataFrame(y))
    if np.ndim(y) != 1:
        return y, None, ()
    column = as_series(y)
    kind = pd.api.types.infer_dtype(column)
    if kind not in ("categorical", "string"):
        return y, None, LOGICAL_LEVELS if kind == "boolean" else ()
    factor = column.astype("category").cat.remove_unused_categories()
    if kind == "string":
        levels = sorted(factor.cat.categories, key=str.lower)
        if len(levels) != 2:
            raise InputError(
                f"A binomial response of text needs two values, but y has {format_list(levels)}. "
                "Give True where the event happened, and False elsewhere."
            )
        factor = factor.cat.reorder_categories(levels)
    codes = factor.cat.codes.to_numpy()
    return np.where(codes < 0, np.nan, codes > 0), None, tuple(map(str, factor.cat.categories))


def _encode_two_column_response(table: pd.DataFrame) -> tuple[Floats, Floats, tuple[str, ...]]:
    counts = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if not (valid := (np.isfinite(counts) & (counts >= 0)).all(axis=1)).all():
        raise InputError(
            "The two columns of y must count successes and failures, but they do not in "
            f"{format_masked_rows(~valid, table.index)}. Correct or drop those rows."
        )
    trials = counts.sum(axis=1)
    names = tuple(name for name in table.columns[::-1] if isinstance(name, str))
    return counts[:, 0] / np.where(trials > 0, trials, 1), trials, names if len(names) == 2 else ()


def _prepare_row_vectors(
    by_row: Mapping[str, ArrayLike | None], family: Family, index: "pd.Index[Any]"
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Return the per-row vectors as glm stores them, and a binomial response's extra fields."""
    n, vectors = len(index), dict(by_row)
    trials, fields = None, dict[str, Any]()
    if family.is_proportion:
        vectors["y"], trials, fields["outcomes"] = _encode_binomial_response(vectors["y"])
    rows = {"weights": np.ones(n), "offset": np.zeros(n)}
    rows |= {
        name: _to_float_vector(name, values, n)
        for name, values in vectors.items()
        if values is not None
    }
    check_weights(rows["weights"], index)
    if trials is not None:
        fields["frequency_weights"] = not np.isin(rows["weights"], (0, 1)).all()
        rows["frequencies"], rows["weights"] = rows["weights"], rows["weights"] * trials
    return rows, fields


def _check_coefficients(X: Floats, coefficients: Floats, names: Sequence[str]) -> None:
    """Raise InputError for a non-finite coefficient, unless it is NaN for an aliased column."""
    if (is_finite := np.isfinite(coefficients)).all():
        return
    others, columns = X[:, is_finite], X[:, ~is_finite]
    residual_norms = np.linalg.norm(columns - others @ np.linalg.lstsq(others, columns)[0], axis=0)
    is_aliased = residual_norms <= 1e-5 * np.linalg.norm(columns, axis=0)
    is_aliased &= np.isnan(coefficients[~is_finite])
    if failed := np.array(names)[~is_finite][~is_aliased].tolist():
        raise InputError(
            f"The coefficient of {format_list(failed)} is missing or infinite, and the column is "
            "not aliased, so the fit has failed. Refit it, with pc.fit or from other starting "
            "values."
        )


def _resolve_linear_predictor(
    X: Floats, coefficients: Floats | None, family: Family, link: Link, rows: Mapping[str, Floats]
) -> Floats:
    if not len(X):
        raise InputError("The model has no rows of positive weight. Check the data and weights.")
    eta, fitted = rows.get("eta"), rows.get("fitted")
    with np.errstate(all="ignore"):
        # A mean that has been rounded to 0 or 1 no longer gives η.
        prefers_coefficients = family.is_for_counts and coefficients is not None
        if eta is None and fitted is not None and not prefers_coefficients:
            eta = link.link(fitted)
        if eta is None:
            if coefficients is None:
                raise InputError(
                    "Give the fit as coefficients, eta or fitted. To fit a model, use pc.fit."
                )
            eta = X @ np.nan_to_num(coefficients) + rows["offset"]
        if fitted is not None and not matches_fitted_means(family, link, eta, fitted):
            raise InputError(
                f"The fitted means do not follow from the {link.name} link. Check it, and that the "
                "matrix, the offset and the coefficients belong to the same fit."
            )
    return eta


def _to_float_array(name: str, values: ArrayLike) -> Floats:
    try:
        if is_frame(values):
            return as_frame(values).to_numpy(float, copy=True, na_value=np.nan)
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only ({error}).") from None


def _to_float_vector(name: str, values: ArrayLike, length: int) -> Floats:
    vector = _to_float_array(name, values)
    if vector.shape not in ((length,), (length, 1)):
        raise InputError(f"{name} must have {length} values to match X, not shape {vector.shape}.")
    return vector.reshape(length)
