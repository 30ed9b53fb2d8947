"""Deviances, the log-likelihood and information criteria, by R's conventions."""

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.discrete import Binomial, NegativeBinomial, Poisson, is_integer
from pearsoncorr.core.fitted import compute_mean
from pearsoncorr.core.fitting import compute_constant_mean_eta, refit, replace_solution
from pearsoncorr.models.record import ModelData, get_r_classes, is_r_fit
from pearsoncorr.models.validation import QUASI_NOTE_PREFIX
from pearsoncorr.models.weights import get_cases_per_row, is_frequency_table


@np.errstate(all="ignore")
def compute_fit_statistics(model: ModelData) -> dict[str, float]:
    """Return the deviance, null deviance, residual df, log-likelihood, AIC and BIC."""
    family, deviance = model.family, float(model.state.compute_deviance())
    log_likelihood = float(_compute_log_likelihood(model, deviance))
    parameter_count = model.rank + family.shape_parameters + (family.fixed_dispersion is None)
    row_count = model.n
    if "glm" in get_r_classes(model):
        row_count += model.omitted.get("zero weight", 0)  # As R's logLik.glm counts them.
    return {
        "deviance": deviance,
        "null_deviance": _compute_null_deviance(model),
        "df_residual": model.n - model.rank,
        "log_likelihood": log_likelihood,
        "aic": -2 * log_likelihood + 2 * parameter_count,
        "bic": -2 * log_likelihood + float(np.log(row_count)) * parameter_count,
    }


def _compute_null_deviance(model: ModelData) -> float:
    """Return the deviance of the offset and any intercept alone, at the model's own θ."""
    family, eta = model.family, model.offset
    has_intercept = "(Intercept)" in model.column_names
    if not (has_intercept or is_r_fit(model)):
        has_intercept = bool((model.X[0] == model.X).all(axis=0).any())
    if has_intercept:
        eta = compute_constant_mean_eta(model)
    if has_intercept and model.offset.any():
        if isinstance(family, NegativeBinomial):
            family = NegativeBinomial(family.theta)
        intercept = {"X": np.ones((model.n, 1)), "coefficients": np.zeros(1)}
        if not (null_fit := refit(replace_solution(model, family=family, **intercept))):
            return np.nan
        eta = null_fit.eta
    deviance = family.unit_deviance(model.y, compute_mean(family, model.link, eta)) @ model.weights
    return float(deviance) if np.isfinite(deviance) else np.nan


def _compute_log_likelihood(model: ModelData, deviance: float) -> Floats | float:
    """Return R's logLik, whose families each treat the weights differently; NaN if R has none."""
    family, y, mu, weights = model.family, model.y, model.state.mu, model.weights
    if any(note.startswith(QUASI_NOTE_PREFIX) for note in model.notes):
        return np.nan  # Only this note distinguishes quasi(variance = "mu^2") from Gamma.
    if family.variance_power == 0:  # The weights are precisions.
        return family.log_density(y, mu, deviance / model.n / weights).sum()
    if family.variance_power in (2, 3):  # From here on, they are frequencies.
        return family.log_density(y, mu, np.asarray(deviance / weights.sum())) @ weights
    if isinstance(family, Poisson) and not is_integer(y).all():
        return -np.inf
    if isinstance(family, Poisson | NegativeBinomial):
        return family.log_density(y, mu, np.ones(())) @ weights
    if not isinstance(family, Binomial):
        return np.nan
    return _compute_binomial_log_likelihood(model)


def _compute_binomial_log_likelihood(model: ModelData) -> Floats | float:
    """Return R's binomial logLik, which rounds the successes and trials of each case."""
    cases, terms = get_cases_per_row(model), model.source_terms
    has_case_weights = model.frequency_weights or (
        model.weight_type and terms and terms.frequencies
    )
    if np.isin(model.y, (0, 1)).all():  # The saturated model then has a likelihood of 1.
        weights = model.weights if has_case_weights else model.weights.round()
        return -(model.family.unit_deviance(model.y, model.state.mu) @ weights) / 2
    if has_case_weights and not is_frequency_table(model):
        return np.nan  # The model has only the product of its trials and fractional weights.
    trials = model.weights / cases
    successes = np.round(model.y * trials)
    return scipy.stats.binom.logpmf(successes, trials.round(), model.state.mu) @ cases
