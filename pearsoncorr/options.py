"""Validation and defaults of options that several functions share, with no heavy import."""

import math
import os
from numbers import Real
from typing import Literal

from pearsoncorr.errors import InputError, check_count

Dispersion = Literal["pearson", "deviance", "ml"] | float
"""The estimator of the dispersion, or its known value."""
CorrectionMethod = Literal["first_order", "resummed"]
WeightType = Literal["frequency", "sampling"]
"""Whether the weights count identical cases, or are inverse probabilities of selection."""


def check_dispersion(value: object) -> None:
    is_estimator = isinstance(value, str) and value in ("pearson", "deviance", "ml")
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_estimator or (is_number and 0 < float(value) < math.inf)):  # type: ignore[arg-type]
        raise InputError(
            f"dispersion must be 'pearson', 'deviance', 'ml' or a positive number; got {value!r}."
        )


def check_method(method: object) -> None:
    if not (isinstance(method, str) and method in ("first_order", "resummed")):
        raise InputError(f"method must be 'first_order' or 'resummed'; got {method!r}.")


def check_replicates(count: object) -> int:
    """Return the number of replicates as an int. With fewer than 19, no p-value can reach 0.05."""
    return check_count("replicates", count, minimum=19)


def count_available_cpus() -> int:
    """Return the default number of threads or processes."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_weight_type(weight_type: object) -> None:
    is_known = isinstance(weight_type, str) and weight_type in ("frequency", "sampling")
    if not (weight_type is None or is_known):
        raise InputError(f"weight_type must be 'frequency' or 'sampling'; got {weight_type!r}.")
