"""Remedies for serial and within-cluster correlation, with the gains of Gaussian copulas."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.fitting import Solution, refit, replace_solution
from pearsoncorr.diagnostics.calibration import CLUSTER_SCREENING_LEVEL
from pearsoncorr.diagnostics.remedies import r_code
from pearsoncorr.diagnostics.remedies.remedy import Baseline, Remedy
from pearsoncorr.diagnostics.statistics.dependence import Cluster

_MIN_DISPERSION = 1.2
_BACKFITTING_ITERATIONS = 5
_FAMILY_NAMES = {
    "nbinom1": "the NB1 negative binomial family",
    "nbinom2": "the negative binomial family",
    "betabinomial": "an observation-level random effect",
}


def propose_serial_model(baseline: Baseline) -> Iterator[Remedy]:
    """Yield Newey–West standard errors, with the gain of an AR(1) copula for the residuals."""
    observed_fit = baseline.observed_fit
    row_count = len(observed_fit.free_rows)
    correlation = float(observed_fit.statistic_values["serial"][0]) / math.sqrt(row_count)
    yield Remedy(
        kind="serial",
        action="Allow for serial correlation, with Newey–West standard errors",
        has_likelihood=False,
        gain=-(row_count - 1) * math.log1p(-(correlation**2)) / 2,
        penalty=baseline.compute_penalty(1),
        dispersion_ratio=(1 + abs(correlation)) / (1 - abs(correlation)),
        ratio_template=f"at a lag-1 autocorrelation of {correlation:.2f}, the variance of a mean "
        f"is {'under' if correlation > 0 else 'over'}estimated by a factor of {{}}",
        write_code=partial(r_code.write_newey_west, observed_fit),
        notes=(
            "An omitted trend or seasonal term also correlates the residuals, so test for one "
            "with against=. For forecasts, model the correlation, as nlme::gls does.",
        ),
        plot_variable=observed_fit.auxiliary.order,
    )


def propose_cluster_model(baseline: Baseline) -> Iterator[Remedy]:
    """Yield cluster-robust standard errors, with the gain of an exchangeable copula."""
    observed_fit = baseline.observed_fit
    statistic, clusters = observed_fit.statistics["cluster"], observed_fit.clusters
    assert isinstance(statistic, Cluster)
    assert clusters is not None
    residuals = baseline.model.state.pearson * statistic.weights
    correlation, gain = _fit_exchangeable_correlation(residuals, clusters)
    # With few clusters the fit absorbs much of their variation. The test allows for that and the
    # copula does not, so the gain is at least the one that the test's p-value implies.
    pvalue = statistic.compute_asymptotic_pvalue(observed_fit.statistic_values["cluster"][0])
    notes = [
        "A mixed model estimates the correlation, and `diagnose` checks one of lme4 or glmmTMB."
    ]
    if not (ratios := observed_fit.std_error_ratios).empty:
        notes.insert(
            0,
            f"Report robust_std_error, which is cluster-robust and up to {ratios.max():.2f} times "
            f"the model-based standard error (for {ratios.idxmax()}).",
        )
    yield Remedy(
        kind="cluster",
        has_likelihood=False,
        action="Allow for correlation within clusters",
        gain=max(gain, _convert_pvalue_to_gain(np.clip(pvalue, 1e-15, 0.5))),
        # Cluster-robust errors add no parameter, so the screening level is the only threshold.
        penalty=_convert_pvalue_to_gain(CLUSTER_SCREENING_LEVEL),
        ratio_template=f"the intraclass correlation is {correlation:.2g}",
        notes=tuple(notes),
        write_code=partial(r_code.write_cluster_analysis, observed_fit),
    )


def add_overdispersion(baseline: Baseline, remedy: Remedy, family: str) -> Remedy:
    """Give the cluster `remedy` glmmTMB's `family`, if counts are overdispersed within clusters."""
    observed_fit, clusters = baseline.observed_fit, baseline.observed_fit.clusters
    assert clusters is not None
    residuals = _fit_cluster_intercepts(baseline.model, clusters).state.pearson
    statistic = float(residuals @ residuals)
    df = max(baseline.model.n - clusters.max() - baseline.model.rank, 1)
    if not statistic > max(_MIN_DISPERSION * df, scipy.special.chdtri(df, observed_fit.level)):
        return remedy
    name = _FAMILY_NAMES[family]
    return replace(
        remedy,
        action="Allow for overdispersion and for correlation within clusters",
        finding=f"Intraclass correlation, and overdispersion by a factor of {statistic / df:.3g} "
        "within clusters",
        write_code=partial(r_code.write_cluster_analysis, observed_fit, family),
    ).with_notes(f"The clusters do not explain the overdispersion, so that model needs {name}.")


def _fit_cluster_intercepts(model: Solution, clusters: Integers) -> Solution:
    """Approximate the fit with an intercept per cluster, by backfitting them as an offset."""
    fit = model
    for _ in range(_BACKFITTING_ITERATIONS):
        state = fit.state
        information = np.bincount(clusters, state.root_weights**2)
        scores = np.bincount(clusters, state.root_weights * state.pearson)
        steps = np.clip(scores / information, -1, 1)[clusters]
        start = replace_solution(fit, offset=fit.offset + steps, eta=fit.eta + steps)
        if (new_fit := refit(start)) is None:
            break
        fit = new_fit
    return fit


def _convert_pvalue_to_gain(pvalue: float) -> float:
    """Return z² / 2 for the normal deviate z with this one-sided p-value."""
    return float(scipy.special.ndtri(pvalue)) ** 2 / 2


def _fit_exchangeable_correlation(residuals: Floats, clusters: Integers) -> tuple[float, float]:
    """Return the ML intraclass correlation of normal residuals, and its gain over independence."""
    sizes = np.bincount(clusters)
    shares = np.bincount(clusters, residuals) ** 2 / (residuals @ residuals)

    def compute_loss(log_variance_ratio: float) -> float:
        """Return minus the gain at this log ratio of between- to within-cluster variance."""
        ratio = np.exp(log_variance_ratio)
        within = 1 - shares @ (ratio / (1 + sizes * ratio))
        return float(len(residuals) * np.log(within) + np.log1p(sizes * ratio).sum()) / 2

    optimum = scipy.optimize.minimize_scalar(compute_loss, bounds=(-16, 10))
    return float(scipy.special.expit(optimum.x)), float(-optimum.fun)
