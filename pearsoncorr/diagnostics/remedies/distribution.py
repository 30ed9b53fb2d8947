"""Remedies that change the response distribution: its family, its zeros or its dispersion."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import (
    Binomial,
    NegativeBinomial,
    Poisson,
    has_estimated_theta,
    make_quasi_family,
)
from pearsoncorr.core.families.tweedie import tweedie
from pearsoncorr.core.fitted import LikelihoodDerivatives
from pearsoncorr.core.fitting import Solution, is_singular, refit, replace_solution
from pearsoncorr.core.links import NAMED_LINKS
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.auxiliary import AuxiliaryVariables
from pearsoncorr.diagnostics.calibration import calibrate, make_replication_plan
from pearsoncorr.diagnostics.fit_summary import summarize_fit
from pearsoncorr.diagnostics.observed_fit import compute_statistics
from pearsoncorr.diagnostics.predictors import Predictor
from pearsoncorr.diagnostics.remedies import r_code, r_emulation
from pearsoncorr.diagnostics.remedies.mean import with_link
from pearsoncorr.diagnostics.remedies.remedy import (
    Baseline,
    Remedy,
    format_percent,
    measure_mean_shift,
)
from pearsoncorr.diagnostics.responses import compute_log_likelihood
from pearsoncorr.diagnostics.statistics.distribution import Heteroscedasticity, get_regressor
from pearsoncorr.diagnostics.variance_power import (
    MAX_VARIANCE_POWER,
    VariancePower,
    estimate_variance_power,
)
from pearsoncorr.display.text import format_number
from pearsoncorr.models.convergence import get_theta, refit_if_theta_suboptimal
from pearsoncorr.residuals.correction import Correction

_MAX_DISPERSION_PREDICTORS = 2
_DISPERSION_PRIOR_DF = 2
_ALTERNATIVE_LINK_COUNT = 4
_MAX_LOG_PARAMETER = 15
"""The bound on the log odds of a structural zero, and on the change in log θ."""
_GLM_NB_NOTE = (
    "glm.nb may not converge to this θ, so the code passes it to glm, whose summary needs "
    "dispersion = 1."
)


def propose_families(
    baseline: Baseline, get_variance_power: Callable[[], VariancePower]
) -> Iterator[Remedy]:
    """Yield the other families for the model's type of response."""
    model = baseline.model
    if model.family.is_discrete:
        yield from propose_zero_model(baseline, model)
        remedies = propose_count_variances(baseline)
        for remedy in remedies:
            yield _add_count_alternatives(baseline, remedy, remedies)
            # Overdispersion can accompany zero inflation, and truncation masks overdispersion.
            can_help = remedy.net_gain > 0 or model.y.all()
            if can_help and remedy.fit and has_estimated_theta(remedy.fit.family):
                for combined in propose_zero_model(baseline, remedy.fit):
                    if combined.net_gain > remedy.net_gain:  # Its gain includes that of `remedy`.
                        yield combined
    elif model.family.has_distribution:
        yield from propose_variance_power(baseline, get_variance_power())
        yield from propose_lognormal(baseline)
        yield from propose_untransformed_response(baseline)


def propose_count_variances(baseline: Baseline) -> list[Remedy]:
    """Return the negative binomial and the quasi family, where each applies."""
    remedies = list(_propose_negative_binomial(baseline))
    # A quasi family has no distribution, so penalize it more if the negative binomial helps.
    parameter_count = 2 if any(remedy.net_gain > 0 for remedy in remedies) else 1
    return [*remedies, *_propose_quasi_family(baseline, parameter_count)]


def propose_zero_model(baseline: Baseline, fit: Solution) -> Iterator[Remedy]:
    """Yield the zero-inflated or zero-truncated form of the model, or of its NB refit `fit`."""
    model, zeros = baseline.model, baseline.observed_fit.zeros
    if zeros is None or not (zeros.observed or zeros.suggests_truncation) or is_singular(fit):
        return
    is_truncated = not zeros.observed
    if 0 < zeros.observed < fit.family.zero_probability(fit.state.mu, 1 / fit.weights).sum():
        return
    if is_truncated and has_estimated_theta(fit.family):
        # Truncation can send θ to infinity, where the likelihood is too flat to start from.
        fit = replace_solution(fit, family=NegativeBinomial(1.0, is_estimated=True))
    log_likelihood, zero_fraction, mu = _fit_zero_model(fit, is_truncated)
    name = _format_family_name(fit.family)
    parameter_count = 1 + fit.family.shape_parameters - model.family.shape_parameters
    make_remedy = partial(
        Remedy,
        kind="zeros",
        gain=log_likelihood - baseline.log_likelihood,
        penalty=baseline.compute_penalty(parameter_count),
        **measure_mean_shift(
            model.state.mu, (1 - zero_fraction) * mu * fit.weights / model.weights
        ),
    )
    if is_truncated:
        reason = (
            "glm has no such family. VGAM's vglm has pospoisson, posnegbinomial and posbinomial"
        )
        yield make_remedy(
            action=f"If a count cannot be zero, use a zero-truncated {name} model",
            finding="Possible zero truncation: no count is zero",
            notes=("`diagnose` does not accept such a fit. DHARMa checks one from glmmTMB.",),
            write_code=partial(r_code.raise_no_code, reason),
        )
    else:
        yield make_remedy(
            action=f"Allow for excess zeros, with a zero-inflated {name} model",
            dispersion_ratio=1 / (1 - zero_fraction),
            ratio_template=f"{format_percent(zero_fraction)} of observations are structural zeros",
            write_code=partial(r_code.write_zero_inflated, model, fit),
        )


def propose_variance_power(baseline: Baseline, power: VariancePower) -> Iterator[Remedy]:
    """Yield the Tweedie family that matches the estimated `power`."""
    model = baseline.model
    # A density at zero is not comparable with a probability mass there.
    has_density_at_zero = not model.y.all() and not model.family.has_mass_at_zero
    if has_density_at_zero or not (fit := _refit_at_rounded_power(model, power)) or fit is model:
        return
    variance_change = _measure_variance_change(model, fit.family)
    suffix = ", the highest power tried" if fit.family == tweedie(MAX_VARIANCE_POWER) else ""
    yield baseline.make_remedy(
        fit,
        kind="variance",
        action=f"Use the {fit.family.name} family{suffix}",
        penalty=baseline.compute_penalty(1),
        should_plot_fitted=variance_change.get("dispersion_ratio", 1) > math.e,
        **variance_change,
    )


def propose_lognormal(baseline: Baseline) -> Iterator[Remedy]:
    """Yield least squares on log(y), with its likelihood on the scale of y.

    It is penalized for a new variance, for no longer modelling E(y), and for any change of link.
    """
    model, gamma = baseline.model, tweedie(2)
    changes_link = model.link.name != "log"
    if (
        model.y.min() <= 0
        or r_syntax.has_log_response(model)
        or (changes_link and model.offset.any())
    ):
        return
    link_count = _ALTERNATIVE_LINK_COUNT if changes_link else 1
    shared_fields = {"changes_link": changes_link, **_measure_variance_change(model, gamma)}
    # The log-link Gamma makes the same two changes and still models E(y), so it competes.
    if changes_link and model.family != gamma:
        start = with_link(replace_solution(model, family=gamma), NAMED_LINKS["log"])
        if fit := refit(start):
            yield baseline.make_remedy(
                fit,
                kind="variance",
                action="Use the Gamma family with the log link",
                penalty=baseline.compute_penalty(1, link_count),
                should_plot_fitted=True,
                **shared_fields,
            )
    log_y = np.log(model.y)
    fit = refit(
        replace_solution(model, y=log_y, eta=log_y, family=tweedie(0), link=NAMED_LINKS["identity"])
    )
    if fit is None or fit.is_exact:
        return
    # Duan's smearing estimate of the means does not assume normal errors.
    smearing = np.average(np.exp(log_y - fit.eta), weights=fit.weights)
    name, median_deficit = r_syntax.get_response_code(model) or "y", max(1 - 1 / smearing, 0)
    yield Remedy(
        kind="lognormal",
        changes_response=True,
        action=f"Use the lognormal, which models the mean of log({name}) and not of {name}",
        notes=(
            f"exp() of a fitted value is then a median, about {format_percent(median_deficit)} "
            "below the mean.",
        ),
        gain=compute_log_likelihood(fit) - log_y.sum() - baseline.log_likelihood,
        penalty=baseline.compute_penalty(2, link_count),
        fit=fit,
        write_code=partial(r_code.write_log_response, model),
        **measure_mean_shift(model.state.mu, smearing * np.exp(fit.eta)),
        **shared_fields,
    )


def propose_untransformed_response(baseline: Baseline) -> Iterator[Remedy]:
    """Yield a log-link GLM of y, for a model that is least squares on log(y)."""
    model, name = baseline.model, r_syntax.get_log_response_argument(baseline.model)
    if name is None or (model.family, model.link) != (tweedie(0), NAMED_LINKS["identity"]):
        return
    with np.errstate(over="ignore"):
        start = replace_solution(
            model, y=np.exp(model.y), family=tweedie(2), link=NAMED_LINKS["log"]
        )
    gamma_fit = refit(start)
    if gamma_fit and (
        fit := _refit_at_rounded_power(gamma_fit, estimate_variance_power(gamma_fit))
    ):
        yield Remedy(
            kind="variance",
            action=f"Model {name} itself, with the {fit.family.name} family and the log link",
            changes_response=True,
            gain=compute_log_likelihood(fit) + model.y.sum() - baseline.log_likelihood,
            penalty=baseline.compute_penalty(2),
            fit=fit,
            write_code=partial(r_code.write_untransformed_response, model, fit, name),
            **measure_mean_shift(np.exp(model.eta), fit.state.mu),
        )


def propose_dispersion_weights(baseline: Baseline) -> Iterator[Remedy]:
    """Yield prior weights that let the dispersion depend on one predictor."""
    model, statistic = baseline.model, baseline.observed_fit.statistics["spread"]
    assert isinstance(statistic, Heteroscedasticity)
    scores = baseline.observed_fit.statistic_values["spread"]
    for index in np.argsort(-scores)[:_MAX_DISPERSION_PREDICTORS]:
        variable = statistic.predictors[index]
        regressor, values = get_regressor(variable), variable.to_series()
        estimate = _estimate_level_weights if regressor.is_factor else _estimate_log_linear_weights
        multipliers, code = estimate(baseline, regressor)
        if fit := refit(replace_solution(model, weights=model.weights * multipliers)):
            extremes = values.iloc[np.array([multipliers.argmin(), multipliers.argmax()])]
            yield baseline.make_remedy(
                fit,
                kind="spread",
                action=f"Let the dispersion vary with {variable.name}, through weights",
                penalty=baseline.compute_penalty(max(regressor.width - 1, 1), statistic.count),
                dispersion_ratio=float(multipliers.max() / multipliers.min()),
                ratio_template=_make_dispersion_template(variable.name, extremes),
                write_code=partial(r_code.write_weights, multiplier=regressor.code and code),
                plot_variable=values,
            )


def is_lognormal_shape_rejected(baseline: Baseline, remedy: Remedy) -> bool:
    """Return whether the lognormal fit is rejected, and only by the shape or dispersion test."""
    names = "y", "eta", "coefficients", "family", "link"
    log_model = replace(baseline.model, **{name: getattr(remedy.fit, name) for name in names})
    level, seed = baseline.observed_fit.level, baseline.observed_fit.seed
    summary = summarize_fit(Correction.from_model(log_model), AuxiliaryVariables(), level, seed)
    plan = make_replication_plan(None, seed, chunk_size=None, threads=1)
    failed_tests = calibrate(compute_statistics(summary), plan).get_rejecting_tests(level)
    return bool(failed_tests) and {"shape", "dispersion"}.issuperset(failed_tests)


def refit_at_ml_theta(correction: Correction) -> Correction:
    """Return `correction` at the ML estimate of θ, since a wrong θ would fail the tests."""
    model = correction.model
    if not (fit := refit_if_theta_suboptimal(model)):
        return correction
    note = (
        f"The fit's θ of {get_theta(model):.4g} is not the estimate, so the model is diagnosed at "
        f"its maximum, where θ is {get_theta(fit):.4g}. Refit it before you use it"
    )
    if r_syntax.has_r_formula(model):
        code = r_code.write_refit_at_theta(model, fit)
        note += f", and give R's summary dispersion = 1: {code}"
    else:
        note += "."
    estimates = {name: getattr(fit, name) for name in ("family", "eta", "coefficients")}
    model = replace(model, **estimates, converged=True, notes=(*model.notes, note))
    refitted = Correction.from_model(model, correction.dispersion_option)
    return replace(refitted, clusters=correction.clusters)


def _propose_negative_binomial(baseline: Baseline) -> Iterator[Remedy]:
    """Yield the negative binomial with θ estimated, for a Poisson model or one with a fixed θ."""
    model = baseline.model
    if model.family.is_proportion or has_estimated_theta(model.family):
        return
    if (count_fit := _convert_rates_to_counts(model)) is None:
        return
    family = NegativeBinomial(1.0, is_estimated=True)
    start = family.reestimated(count_fit.y, count_fit.state.mu, count_fit.weights)
    if not (fit := refit(replace_solution(count_fit, family=start))):
        return
    scale_ratios = fit.state.scale / (model.state.scale * model.weights)
    suffix = "" if model.family == Poisson() else ", with θ estimated"
    uses_glm_nb = r_emulation.can_glm_nb_converge(fit, count_fit)
    yield Remedy(
        kind="variance",
        action=f"Use the negative binomial family{suffix}",
        glmmtmb_family="nbinom2",
        gain=compute_log_likelihood(fit) - baseline.log_likelihood,
        penalty=baseline.compute_penalty(1),
        dispersion_ratio=float(np.mean(scale_ratios**2)),
        ratio_template="the variance changes by an average factor of {}",
        notes=() if uses_glm_nb else (_GLM_NB_NOTE,),
        fit=fit,
        write_code=partial(r_code.write_negative_binomial, model, fit, uses_glm_nb),
        should_plot_fitted=True,
        **measure_mean_shift(model.state.mu, fit.state.mu / model.weights),
    )


def _add_count_alternatives(baseline: Baseline, remedy: Remedy, remedies: list[Remedy]) -> Remedy:
    """If `remedy` is quasi-Poisson and leads `remedies`, return NB1 with them as alternatives."""
    if remedy.glmmtmb_family != "nbinom1" or remedy.net_gain <= 0:
        return remedy
    others = [other for other in remedies if other is not remedy and other.net_gain > 0]
    if any(other.net_gain >= remedy.net_gain for other in others):
        return remedy
    model = baseline.model
    assert remedy.fit
    count_fit = _convert_rates_to_counts(replace_solution(remedy.fit, family=Poisson()))
    if count_fit is None or model.link.name != "log" or is_singular(count_fit):
        return replace(remedy, alternatives=tuple(others))
    log_likelihood, dispersion, mu = _fit_nb1(count_fit, remedy.dispersion_ratio)
    return replace(
        remedy,
        action="Use the NB1 negative binomial, whose variance is proportional to the mean",
        gain=log_likelihood - baseline.log_likelihood,
        has_likelihood=True,
        dispersion_ratio=dispersion,
        ratio_template="the variance is {} times the mean",
        notes=("The quasipoisson family has the same variance, and needs only glm.",),
        fit=None,
        write_code=partial(r_code.write_nb1, model),
        alternatives=(remedy, *others),
        **measure_mean_shift(model.state.mu, mu / model.weights),
    )


@np.errstate(all="ignore")
def _fit_nb1(fit: Solution, dispersion: float) -> tuple[float, float, Floats]:
    """Return the maximum log-likelihood, dispersion and means of NB1, from a Poisson `fit`."""
    basis, y = fit.projection.compute_basis() * math.sqrt(dispersion), fit.y
    scale = 3 / math.sqrt(fit.n)  # About one standard error of log(dispersion - 1).

    def unpack_parameters(parameters: Floats) -> tuple[Floats, float]:
        excess = (dispersion - 1) * np.exp(scale * parameters[-1])
        return np.exp(fit.eta + basis @ parameters[:-1]), excess

    def compute_loss_and_gradient(parameters: Floats) -> tuple[float, Floats]:
        mu, excess = unpack_parameters(parameters)
        size = mu / excess
        total = NegativeBinomial(size).log_density(y, mu, np.ones(fit.n)).sum()
        if not np.isfinite(total):
            return 1e300, np.zeros(len(parameters))
        digammas = scipy.special.digamma(y + size) - scipy.special.digamma(size)
        eta_scores = size * (digammas - np.log1p(excess))
        excess_score = np.sum((y - mu) / (1 + excess) - eta_scores)
        return -total, -np.append(eta_scores @ basis, scale * excess_score)

    optimum = scipy.optimize.minimize(
        compute_loss_and_gradient,
        np.zeros(fit.rank + 1),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 100, "ftol": 1e-11, "gtol": 1e-3},
    )
    mu, excess = unpack_parameters(optimum.x)
    return float(-optimum.fun), float(1 + excess), mu


def _propose_quasi_family(baseline: Baseline, parameter_count: int) -> Iterator[Remedy]:
    """Yield the quasi family, with the likelihood of a distribution that has its variance."""
    model, family = baseline.model, make_quasi_family(baseline.model.family)
    if baseline.observed_fit.design.is_binary:
        return
    if not (fit := refit(replace_solution(model, family=family.base))):
        return
    dispersion = float(fit.state.pearson @ fit.state.pearson) / (fit.n - fit.rank)
    glmmtmb_family = ""
    if dispersion > 1:
        glmmtmb_family = "betabinomial" if family.base == Binomial() else "nbinom1"
        loss = _compute_beta_binomial_loss if family.base == Binomial() else _compute_nb1_loss
        settings = {"bounds": (-14, 14), "options": {"xatol": 0.01}}
        log_likelihood = -float(scipy.optimize.minimize_scalar(partial(loss, fit), **settings).fun)
    else:
        # No simple count distribution is underdispersed, so use the gain of a normal one.
        gain = (fit.n - fit.rank) / 2 * (dispersion - 1 - np.log(max(dispersion, 1e-12)))
        log_likelihood = compute_log_likelihood(fit) + gain
        # The dispersion replaces any θ, which cannot model underdispersion.
        parameter_count -= model.family.shape_parameters
    fit, base_name = replace_solution(fit, family=family), _format_family_name(family.base)
    yield Remedy(
        kind="variance",
        action=f"Use the {family.name} family",
        has_likelihood=False,
        glmmtmb_family=glmmtmb_family,
        gain=log_likelihood - baseline.log_likelihood,
        penalty=baseline.compute_penalty(parameter_count),
        dispersion_ratio=max(dispersion, 1 / max(dispersion, 1e-12)),
        ratio_template=f"the variance is {dispersion:.3g} times the {base_name} variance",
        fit=fit,
        write_code=partial(r_code.write_quasi_family, model, fit),
        should_plot_fitted=True,
        **measure_mean_shift(model.state.mu, fit.state.mu),
    )


def _format_family_name(family: Family) -> str:
    return family.name.replace(".", " ").replace("poisson", "Poisson")


def _convert_rates_to_counts(model: Solution) -> Solution | None:
    """Move exposure weights into the offset; return None if no count model is equivalent."""
    if (model.weights == 1).all():
        return model
    if model.link.name != "log" or model.family != Poisson():
        return None
    log_exposure, counts = np.log(model.weights), np.round(model.y * model.weights)
    eta, offset = model.eta + log_exposure, model.offset + log_exposure
    return replace_solution(model, y=counts, weights=np.ones(model.n), eta=eta, offset=offset)


def _compute_nb1_loss(fit: Solution, log_excess: float) -> float:
    """Return minus the log-likelihood of the negative binomial with variance (1 + excess) μ."""
    family = NegativeBinomial(fit.state.mu * np.exp(-log_excess))
    return -float(family.log_density(fit.y, fit.state.mu, 1 / fit.weights).sum())


def _compute_beta_binomial_loss(fit: Solution, logit_correlation: float) -> float:
    """Return minus the log-likelihood of the beta-binomial with this intraclass correlation."""
    precision, mu, trials = np.exp(-logit_correlation), fit.state.mu, np.round(fit.weights)
    shapes = precision * mu, precision * (1 - mu)
    return -float(scipy.stats.betabinom.logpmf(np.round(fit.y * trials), trials, *shapes).sum())


@np.errstate(all="ignore")
def _fit_zero_model(fit: Solution, is_truncated: bool) -> tuple[float, float, Floats]:
    """Return the maximum log-likelihood, the fraction of structural zeros and the count means."""
    y, weights, basis = fit.y, fit.weights, fit.projection.compute_basis()
    scale = 10 / np.sqrt(fit.n)  # About one standard error of the log odds and of log θ.

    def unpack_parameters(parameters: Floats) -> tuple[Floats, float, float]:
        log_odds, log_theta = scale * parameters[-2:]
        return fit.eta + basis @ parameters[:-2], log_odds - 2, log_theta

    def evaluate_count_model(parameters: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return each row's log-density, and its scores for η and log θ as two rows."""
        eta, _, log_theta = unpack_parameters(parameters)
        family, mu, theta_scores = fit.family, fit.link.inverse(eta), np.zeros(fit.n)
        if has_estimated_theta(family):
            family = replace(family, theta=family.theta * np.exp(log_theta))
            theta_scores = family.compute_shape_scores(y, mu, weights)[0] / (1 + family.theta)
        eta_scores = LikelihoodDerivatives(family, fit.link, y, eta, mu, weights).score
        return family.log_density(y, mu, 1 / weights), np.array([eta_scores, theta_scores])

    def compute_loss_and_gradient(parameters: Floats) -> tuple[float, Floats]:
        log_density, scores = evaluate_count_model(parameters, y)
        if is_truncated:
            log_zero, zero_scores = evaluate_count_model(parameters, np.zeros(fit.n))
            total, odds_score = np.sum(log_density - np.log(-np.expm1(log_zero))), 0.0
            scores = scores + zero_scores / np.expm1(-log_zero)
        else:
            log_odds = unpack_parameters(parameters)[1]
            log_mixture = np.where(y == 0, np.logaddexp(log_odds, log_density), log_density)
            total = log_mixture.sum() + fit.n * scipy.special.log_expit(-log_odds)
            posterior = np.exp(log_density - log_mixture)  # P(not a structural zero | y).
            odds_score = (1 - posterior).sum() - fit.n * scipy.special.expit(log_odds)
            scores = posterior * scores
        if not np.isfinite(total):
            return 1e300, np.zeros(len(parameters))
        return -total, -np.r_[scores[0] @ basis, scale * odds_score, scale * scores[1].sum()]

    bound = _MAX_LOG_PARAMETER / scale
    optimum = scipy.optimize.minimize(
        compute_loss_and_gradient,
        np.zeros(fit.rank + 2),
        jac=True,
        bounds=[(None, None)] * fit.rank + [(-bound, bound)] * 2,
        options={"maxiter": 60, "ftol": 1e-10, "gtol": 1e-3},
    )
    eta, log_odds, _ = unpack_parameters(optimum.x)
    zero_fraction = 0.0 if is_truncated else float(scipy.special.expit(log_odds))
    return float(-optimum.fun), zero_fraction, fit.link.inverse(eta)


def _refit_at_rounded_power(model: Solution, power: VariancePower) -> Solution | None:
    """Refit at the first of 2, 3 and the rounded estimate that is in the confidence interval."""
    if math.isnan(power.estimate):
        return None
    powers = [p for p in (2, 3, round(power.estimate, 1)) if power.lower <= p <= power.upper]
    family = tweedie(powers[0] if powers and power.estimate else round(power.estimate, 2))
    return (
        model
        if family == model.family
        else refit(replace_solution(model, family=family, eta=power._eta))
    )


def _measure_variance_change(model: Solution, family: Family) -> dict[str, Any]:
    """Return the `Remedy` fields `dispersion_ratio` and `ratio_template` for a new `family`."""
    mu = model.state.mu[model.state.mu > family.lower_bound]
    if not len(mu):
        return {}
    ratios = family.variance(mu) / model.family.variance(mu)
    verb = "rises" if ratios[mu.argmax()] > ratios[mu.argmin()] else "falls"
    template = (
        f"the variance at the largest mean {verb} by a factor of {{}} relative to the smallest"
    )
    return {"dispersion_ratio": float(ratios.max() / ratios.min()), "ratio_template": template}


def _make_dispersion_template(name: str, extremes: Iterable[object]) -> str:
    """Return `ratio_template` for the values of `name` with the highest and lowest dispersion."""
    highest, lowest = (format_number(x) if isinstance(x, float) else str(x) for x in extremes)
    comparison = f" times as large at {name} = {highest} as at {lowest}"
    return "the dispersion is {}" + comparison.replace("{", "{{").replace("}", "}}")


def _estimate_level_weights(baseline: Baseline, factor: Predictor) -> tuple[Floats, str]:
    """Return weight multipliers and their R code, shrunk towards 1 to stabilize small levels."""
    response_model = baseline.observed_fit.response_model
    leverage = baseline.observed_fit.correction.columns["leverage"]
    levels, pooled_dispersion = pd.Categorical(factor.values), response_model.estimate_dispersion()
    multipliers = np.ones(factor.width)
    for code in range(factor.width):
        rows = np.flatnonzero(levels.codes == code)
        residual_df = len(rows) - leverage[rows].sum()
        scaled_deviance = (
            len(rows) * response_model.estimate_ml_dispersion(rows) / pooled_dispersion
        )
        if residual_df > 0.5 and 0 < scaled_deviance < np.inf:
            ratio = (residual_df + _DISPERSION_PRIOR_DF) / (scaled_deviance + _DISPERSION_PRIOR_DF)
            multipliers[code] = float(f"{ratio:.3g}")
    lookup = r_code.write_level_lookup(factor.code, levels.categories, multipliers)
    return multipliers[levels.codes], lookup


def _estimate_log_linear_weights(baseline: Baseline, predictor: Predictor) -> tuple[Floats, str]:
    """Return the multipliers exp(slope * x) at the ML slope, and their R code."""
    model = baseline.model
    x, code = r_syntax.center_variable(model, predictor.code, predictor.numbers)

    def compute_loss(scaled_slope: float) -> float:
        weights = model.weights * np.exp(scaled_slope * x / np.ptp(x))
        return min(-compute_log_likelihood(replace_solution(model, weights=weights)), 1e300)

    optimum = scipy.optimize.minimize_scalar(compute_loss, bounds=(-7, 7), options={"xatol": 0.02})
    slope = float(f"{optimum.x / np.ptp(x):.3g}")
    return np.exp(slope * x), f"exp({slope:g} * {code})"
