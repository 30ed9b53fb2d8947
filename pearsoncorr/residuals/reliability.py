"""Warnings for residuals and cluster-robust standard errors that are unreliable or missing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pearsoncorr.core.arrays import Booleans, Floats
from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.core.sandwich import SandwichCovariance
from pearsoncorr.core.studentized import can_studentize
from pearsoncorr.errors import format_list
from pearsoncorr.models.clusters import Clusters
from pearsoncorr.models.model import Model
from pearsoncorr.models.validation import format_boundary_hint, format_masked_rows
from pearsoncorr.models.weights import explain_invalid_counts, get_cases_per_row

_MIN_CLUSTERS = 12
_MIN_EFFECTIVE_CLUSTERS = 10


def find_misleading_rows(model: Model, columns: Mapping[str, Any], dispersion: float) -> Booleans:
    """Return a mask of the unreliable rows that need a warning.

    Separated rows and unknown frequencies are covered by the model's own warnings. A response of 0
    or 1 with a small residual is excluded: Cordeiro's variance is often negative there, but the
    residual cannot mislead.
    """
    rows = ~columns["reliable"] & ~model.separated_rows & ~np.isnan(get_cases_per_row(model))
    y, pearson, corrected, leverage = (
        columns[name][rows] for name in ("y", "pearson", "corrected", "leverage")
    )
    is_small = np.maximum(np.abs(pearson), 2 * np.abs(corrected - pearson)) <= np.sqrt(dispersion)
    rows[rows] = ~(model.family.is_on_edge(y) & is_small & (leverage <= MAX_LEVERAGE))
    return rows


def build_reliability_warnings(model: Model, rows: Booleans, leverage: Floats) -> list[str]:
    """Return a warning that names the unreliable `rows` and the residual to use instead."""
    if not rows.any():
        return []
    alternative = "`studentized` (in the command, --studentized)"
    if not model.family.has_distribution or explain_invalid_counts(model):
        alternative = "`pearson`"
    elif not can_studentize(model.family):
        alternative = "the quantile residuals of `diagnose`"
    reason = (
        "the expansion breaks down there, so `corrected` is the uncorrected Pearson residual. "
        f"Judge such rows by {alternative}."
    )
    if (leverage[rows] > MAX_LEVERAGE).all():
        reason = "the leverage is one, so the residuals there carry no information."
    return [f"The correction is unreliable in {format_masked_rows(rows, model.labels)}: {reason}"]


def build_studentized_warnings(model: Model, studentized: Floats, leverage: Floats) -> list[str]:
    """Return a warning for each cause of NaN in `studentized`."""
    missing, has_unit_leverage = np.isnan(studentized), leverage > MAX_LEVERAGE
    family = model.family
    if not_counts := explain_invalid_counts(model):
        reason = not_counts
    elif not family.has_distribution:
        reason = f"the {family.name} family {family.lacks_density_because}. Use `adjusted`."
    elif not can_studentize(family):
        reason = (
            f"the {family.name} family has a mass at zero, and it needs a density. Use the "
            "quantile residuals of `diagnose`."
        )
    elif family.has_density and model.n - model.rank < 2:
        reason = "without a row, none is left to estimate the dispersion. Fit fewer terms."
    elif family.has_density and missing.all():
        reason = (
            f"the likelihood has no maximum at or near this fit. {format_boundary_hint(family)}"
        )
    else:
        reasons = {
            "the leverage is one, so the other rows predict nothing there. Merge rare levels, or "
            "drop the term that fits a single row.": missing & has_unit_leverage,
            "the fit without such a row leaves the link's range, or does not converge. That makes "
            "it influential: check it, or use the log link.": missing & ~has_unit_leverage,
        }
        return [
            f"`studentized` is missing in {format_masked_rows(rows, model.labels)}: {reason}"
            for reason, rows in reasons.items()
            if rows.any()
        ]
    return [f"`studentized` is missing in every row: {reason}"]


def build_cluster_warnings(
    model: Model, clusters: Clusters, sandwich: SandwichCovariance
) -> list[str]:
    """Return warnings for cluster-robust errors that are NaN or rest on too few clusters."""
    names, warnings = np.array(model.column_names), []
    if (missing := np.isnan(sandwich.compute_standard_errors(np.eye(model.rank)))).any():
        warnings.append(
            f"There is no clustered error for {format_list(names[missing].tolist(), 5)}: a "
            "coefficient that rests on one cluster is confounded with that cluster's own effect. "
            "If you need it, merge its level with another, or choose smaller clusters."
        )
    # In simulations, coverage falls below 93% at about this effective cluster count.
    min_effective_count = min(np.sqrt(clusters.count), _MIN_EFFECTIVE_CLUSTERS)
    if clusters.count < _MIN_CLUSTERS:
        warnings.append(
            f"There are only {clusters.count} clusters. With fewer than {_MIN_CLUSTERS}, "
            "clustered errors are themselves very uncertain, so their intervals are approximate."
        )
    elif (is_concentrated := ~missing & (sandwich.effective_clusters < min_effective_count)).any():
        warnings.append(
            f"A few of the {clusters.count:,} clusters hold most of the information on "
            f"{format_list(names[is_concentrated].tolist(), 5)}, so the confidence intervals may "
            "be too narrow there. Look for a level that few clusters have, or for very large "
            "clusters."
        )
    return warnings
