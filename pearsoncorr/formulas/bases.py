"""R's scale, poly, ns and bs, evaluated with the constants that R recorded in the fit's call."""

import math
from itertools import product
from typing import Any

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.formulas.values import (
    Logical,
    NotEvaluableError,
    Value,
    get_array,
    require_constant,
    to_numbers,
    to_scalar,
)

_MAX_COLUMNS = 500
_MAX_DEGREE = 30
_MAX_POWER_COMBINATIONS = 100_000


def evaluate_scale(x: Value, center: Value | None = None, scale: Value | None = None) -> Floats:
    centered = to_numbers(x) - _resolve_scale_argument(center, 0.0)
    return centered / _resolve_scale_argument(scale, 1.0)


def evaluate_poly(
    x: Value, *more: Value, degree: Value | float = 1, coefs: Any = None, raw: Value | float = False
) -> Floats:
    if len(more) == 1 and get_array(more[0]).ndim == 1:
        degree, more = more[0], ()
    columns = [_require_single_column(item) for item in (x, *more)]
    if to_scalar(raw):
        bases = [column[:, None] ** np.arange(_validate_degree(degree) + 1) for column in columns]
    elif isinstance(coefs, list) and len(recurrences := coefs if more else [coefs]) == len(columns):
        bases = [
            _evaluate_orthogonal_polynomials(c, *item)
            for c, item in zip(columns, recurrences, strict=True)
        ]
    else:
        raise NotEvaluableError
    return _multiply_bases(bases) if more else bases[0][:, 1:]


def evaluate_bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | float = 3,
    intercept: Value | float = False,
    boundary_knots: Value | None = None,
) -> Floats:
    """Return B-splines, extrapolated beyond the boundary knots by the outermost polynomials."""
    spline = _build_b_splines(df, knots, boundary_knots, _validate_degree(degree))
    first = 0 if to_scalar(intercept) else 1
    return _evaluate_with_extrapolation(spline, _require_single_column(x), spline.k)[:, first:]


def evaluate_ns(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value | float = False,
    boundary_knots: Value | None = None,
) -> Floats:
    """Return natural cubic splines, which are linear beyond the boundary knots."""
    spline = _build_b_splines(df, knots, boundary_knots, 3)
    first = 0 if to_scalar(intercept) else 1
    # Adding zero clears the sign of −0, which would flip a Householder reflection in the QR.
    curvature = spline(spline.t[[0, -1]], nu=2)[:, first:] + 0.0
    null_space = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    basis = _evaluate_with_extrapolation(spline, _require_single_column(x), 1)
    return basis[:, first:] @ null_space


def _resolve_scale_argument(value: Value | None, neutral: float) -> Floats | float:
    """Return the numbers of a `center` or `scale` argument, or `neutral` for FALSE."""
    if value is None or (isinstance(value, Logical) and to_scalar(value)):
        raise NotEvaluableError  # It would be computed from the entire column.
    return neutral if isinstance(value, Logical) else to_numbers(require_constant(value))


def _evaluate_orthogonal_polynomials(x: Floats, alpha: Value, norm2: Value) -> Floats:
    """Return a column of ones and the orthogonal polynomials, by their three-term recurrence."""
    centers, norms = to_numbers(require_constant(alpha)), to_numbers(require_constant(norm2))
    if len(norms) != _validate_degree(len(centers)) + 2:
        raise NotEvaluableError
    basis = [np.zeros_like(x), np.ones_like(x)]
    for i, center in enumerate(centers):
        basis.append((x - center) * basis[-1] - norms[i + 1] / norms[i] * basis[-2])
    return np.array([basis[1], *(np.array(basis[2:]) / np.sqrt(norms[2:, None]))]).T


def _multiply_bases(bases: list[Floats]) -> Floats:
    """Return the products of the variables' polynomials, up to their common total degree."""
    degree = bases[0].shape[1] - 1
    too_many = (degree + 1) ** len(bases) > _MAX_POWER_COMBINATIONS
    if too_many or math.comb(degree + len(bases), degree) > _MAX_COLUMNS:
        raise NotEvaluableError
    columns = [
        math.prod(basis[:, power] for basis, power in zip(bases, powers[::-1], strict=True))
        for powers in product(range(degree + 1), repeat=len(bases))
        if 0 < sum(powers) <= degree
    ]
    return np.array(columns).T


def _build_b_splines(
    df: Value | None, knots: Value | None, boundary: Value | None, degree: int
) -> Any:
    if boundary is None or (knots is None and df is not None):
        raise NotEvaluableError  # They would be computed from the entire column.
    ends = np.sort(to_numbers(require_constant(boundary)))
    inner = np.empty(0) if knots is None else np.sort(to_numbers(require_constant(knots)))
    are_inside = len(ends) == 2 and ((ends[0] <= inner) & (inner < ends[1])).all()
    if not are_inside or len(inner) > _MAX_COLUMNS:
        raise NotEvaluableError
    all_knots = np.concatenate([[ends[0]] * (degree + 1), inner, [ends[1]] * (degree + 1)])
    return scipy.interpolate.BSpline(all_knots, np.eye(len(inner) + degree + 1), degree)


def _evaluate_with_extrapolation(spline: Any, x: Floats, degree: int) -> Floats:
    """Return the basis at x, continued past each end by its Taylor polynomial of this degree."""
    basis = spline(x)
    powers = np.arange(degree + 1)
    for end, beyond in ((spline.t[0], x < spline.t[0]), (spline.t[-1], x > spline.t[-1])):
        taylor = [spline(end, nu=power) / math.factorial(power) for power in powers]
        basis[beyond] = (x[beyond, None] - end) ** powers @ np.array(taylor)
    return basis


def _require_single_column(x: Value) -> Floats:
    if (values := to_numbers(x)).shape[1:] != (1,):
        raise NotEvaluableError
    return values[:, 0]


def _validate_degree(degree: Value | float) -> int:
    if not 1 <= to_scalar(degree) <= _MAX_DEGREE:
        raise NotEvaluableError
    return int(to_scalar(degree))
