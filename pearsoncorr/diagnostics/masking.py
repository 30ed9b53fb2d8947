"""The tests of the mean without the flagged outliers, which can mask a misspecified mean."""

from dataclasses import dataclass, replace

import numpy as np

from pearsoncorr.core.arrays import Integers
from pearsoncorr.core.fitting import refit_without_rows
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.predictors import Predictor
from pearsoncorr.diagnostics.pvalues import adjust_sidak
from pearsoncorr.diagnostics.responses import make_response_model
from pearsoncorr.diagnostics.statistics.mean import (
    AddedTerms,
    iter_column_candidates,
    iter_interaction_candidates,
)
from pearsoncorr.diagnostics.statistics.smooth import Curvature
from pearsoncorr.residuals.simulation import Design


@dataclass(frozen=True, order=True)
class MeanRetest:
    """The most significant test of the mean, with its Šidák-adjusted large-sample p-value."""

    pvalue: float
    test: str
    term: str


@np.errstate(all="ignore")
def retest_mean(observed_fit: ObservedFit, rows: Integers, use_sandwich: bool) -> MeanRetest | None:
    """Test the mean in the fit without `rows`. Return None if that fit cannot be tested."""
    fit = refit_without_rows(observed_fit.model, rows)
    if fit is None or fit.is_exact or fit.n - fit.rank < 2 or fit.separated_rows.any():
        return None
    response_model = make_response_model(fit)
    design = Design.from_model(fit, response_model.estimate_dispersion())
    stacked_fit = design.correct(fit.y[None], fit.eta[None], "pearson")
    residuals = response_model.compute_residuals(stacked_fit, np.arange(fit.n))
    # The tests of the mean only check that this is set, to select their large-sample form.
    residuals = replace(residuals, fitted_directions=np.empty((fit.n, 0)))

    retained = np.delete(np.arange(observed_fit.model.n), rows)
    effects = [effect.take(retained) for effect in observed_fit.predictors]
    statistics = [
        Curvature(design, effects),
        AddedTerms("interaction", design, iter_interaction_candidates(effects)),
    ]
    offset: list[Predictor] = [observed_fit.offset] if observed_fit.offset else []
    for name, columns in ("omitted", observed_fit.auxiliary.against or ()), ("offset", offset):
        candidates = iter_column_candidates([column.take(retained) for column in columns])
        statistics.append(AddedTerms(name, design, candidates))
    statistics = [statistic for statistic in statistics if statistic.count]

    clusters = None if observed_fit.clusters is None else observed_fit.clusters[retained]
    results = []
    for statistic in statistics:
        if use_sandwich:
            values = statistic.compute_robust(residuals, clusters)
        else:
            (values,) = statistic.compute(residuals)
        pvalue = adjust_sidak(statistic.compute_asymptotic_pvalue(values.max()), len(statistics))
        results.append(MeanRetest(float(pvalue), statistic.name, statistic.get_term(values)))
    return min((result for result in results if not np.isnan(result.pvalue)), default=None)
