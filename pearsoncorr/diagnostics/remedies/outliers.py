"""Remedies that exclude rows: outliers, or a single row that drives a change of the mean."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.core.fitting import Solution, is_singular, refit_without_rows, replace_solution
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.remedies import r_code, r_data
from pearsoncorr.diagnostics.remedies.heavy_tails import find_heavy_tail
from pearsoncorr.diagnostics.remedies.remedy import MEAN_KINDS, Baseline, Remedy
from pearsoncorr.diagnostics.response_base import Contamination
from pearsoncorr.diagnostics.responses import compute_log_likelihood, make_response_model
from pearsoncorr.models.model import Model
from pearsoncorr.models.row_matching import format_rows


def propose_exclusions(baseline: Baseline, outlier_rows: Integers) -> Iterator[Remedy]:
    """Yield the exclusion of `outlier_rows` or, if it is empty, of the most extreme few rows."""
    deletion = baseline.observed_fit.deletion
    if (tail := find_heavy_tail(baseline.observed_fit, outlier_rows)) and len(tail.outlier_rows):
        outlier_rows = tail.outlier_rows
    for rows in [outlier_rows] if len(outlier_rows) else deletion.iter_candidate_sets():
        if (
            reduced_fit := refit_without_rows(baseline.model, rows)
        ) is None or reduced_fit.is_exact:
            return
        yield _make_exclusion(baseline, rows, reduced_fit)


def check_single_row_influence(baseline: Baseline, remedy: Remedy) -> Remedy:
    """Return `remedy` or, if it changes the mean only to fit one row, the exclusion of that row."""
    model, fit = baseline.model, remedy.fit
    if remedy.kind not in MEAN_KINDS or remedy.is_association or fit is None or fit.n == fit.rank:
        return remedy
    fit = replace_solution(fit, family=model.family)  # Deviances are comparable only at the same θ.
    if (row := _find_dominant_row(baseline, fit)) is None:
        return remedy
    if (reduced_fit := refit_without_rows(model, row)) is None or reduced_fit.is_exact:
        return remedy
    reduced_gain = 0.0  # A term that is only the row's indicator gains nothing without the row.
    if fit.projection.compute_leverage()[row] <= MAX_LEVERAGE or fit.rank > model.rank + 1:
        if (reduced_new_fit := refit_without_rows(fit, row)) is None:
            return remedy
        reduced_gain = compute_log_likelihood(reduced_new_fit) - compute_log_likelihood(reduced_fit)
        reduced_gain /= make_response_model(reduced_fit).estimate_likelihood_scale()
    # In a small sample, some row accounts for much of any gain.
    max_share = np.clip(3 / math.sqrt(model.n), 1 / 3, 2 / 3)
    if reduced_gain >= min(remedy.penalty, (1 - max_share) * remedy.gain):
        return remedy

    exclusion, label = _make_exclusion(baseline, row, reduced_fit), format_rows(model, row)
    gains = f"{remedy.gain:,.1f} with this row, but only {max(reduced_gain, 0):,.1f} without it"
    if exclusion.gain <= 0:
        return remedy.with_notes(f"Check {label} too: the change gains {gains}.")
    return replace(
        exclusion,
        notes=(f'The change "{remedy.action}" gains {gains}.', *exclusion.notes),
        # A test identified the row, so cap the selection penalty to keep the net gain positive.
        penalty=min(exclusion.penalty, exclusion.gain / 2),
        finding=f"The evidence against the mean model depends on one observation, {label}",
        tests=remedy.tests,
    )


def get_exclusion_limit(model: Model) -> int:
    """Return max(3, n // 20), less the number of rows that earlier advice excluded."""
    subset = r_syntax.get_call_argument(model, "subset")
    is_advised = subset.startswith(r_data.EXCLUSION_PREFIX)
    excluded_count = model.omitted.get("subset", 1) if is_advised else 0
    return max(3, (model.n + excluded_count) // 20) - excluded_count


def is_exact_without_rows(model: Solution, rows: Integers) -> bool:
    """Return whether the other rows fit exactly, so that excluding `rows` has an infinite gain."""
    if model.family.fixed_dispersion or not len(rows):  # A likelihood of counts is bounded.
        return False
    return (reduced_fit := refit_without_rows(model, rows)) is not None and reduced_fit.is_exact


@np.errstate(all="ignore")
def compute_contaminated_log_likelihood(
    model: Solution, rows: Integers, reduced_fit: Solution
) -> float:
    """Return the log-likelihood of `rows` as contamination of `reduced_fit`, which omits them."""
    response_model, family = make_response_model(reduced_fit), reduced_fit.family
    mu = reduced_fit.link.inverse(model.X[rows] @ reduced_fit.coefficients + model.offset[rows])
    mu = np.where(family.is_valid_mean(mu), mu, model.state.mu[rows])
    dispersion = response_model.estimate_ml_dispersion()
    contamination = Contamination(family, mu, model.weights[rows], dispersion)
    return float(response_model.compute_outlier_log_likelihood(model.y[rows], contamination).sum())


def _make_exclusion(baseline: Baseline, rows: Integers, reduced_fit: Solution) -> Remedy:
    model = baseline.model
    old_dispersion = baseline.observed_fit.response_model.estimate_ml_dispersion()
    log_subset_count = -math.log(model.n + 1) - scipy.special.betaln(
        reduced_fit.n + 1, len(rows) + 1
    )
    remedy = baseline.make_remedy(
        reduced_fit,
        excluded_rows=rows,
        kind="outliers",
        action=f"Check {format_rows(model, rows)} first",
        penalty=0 if baseline.uses_likelihood_ratio_test else log_subset_count,
        dispersion_ratio=old_dispersion / make_response_model(reduced_fit).estimate_ml_dispersion(),
        ratio_template="the dispersion falls by a factor of {}",
        notes=("Exclude an observation only if it is an error or from another population.",),
        write_code=partial(r_code.write_row_exclusion, rows=rows),
    )
    # Both likelihoods must cover the same rows.
    excluded_log_likelihood = compute_contaminated_log_likelihood(model, rows, reduced_fit)
    return replace(remedy, gain=remedy.gain + excluded_log_likelihood)


def _find_dominant_row(baseline: Baseline, fit: Solution) -> Integers | None:
    """Return the row with the largest share of `fit`'s drop in deviance, if at least 1/4."""
    model, leverage = baseline.model, baseline.observed_fit.correction.columns["leverage"]
    threshold = (model.state.compute_deviance() - fit.state.compute_deviance()) / 4
    old_deviances = _compute_deletion_deviances(model, leverage)
    if old_deviances.max() < threshold or is_singular(fit):
        return None
    shares = old_deviances - _compute_deletion_deviances(fit, fit.projection.compute_leverage())
    return None if shares.max() < threshold else np.array([shares.argmax()])


def _compute_deletion_deviances(fit: Solution, leverage: Floats) -> Floats:
    """Return the drop in deviance on deleting each row, by Williams' one-step approximation."""
    leverage = np.minimum(leverage, MAX_LEVERAGE)
    return fit.state.row_deviances + leverage * fit.state.pearson**2 / (1 - leverage)
