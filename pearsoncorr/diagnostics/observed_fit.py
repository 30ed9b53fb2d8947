"""Stage 2 of `diagnose`: select the test statistics, and evaluate them on the observed fit.

The outlier test is not a `Statistic`: it refits the model, and is part of the fit summary.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

from pearsoncorr.core.arrays import Floats
from pearsoncorr.diagnostics.fit_summary import FitSummary
from pearsoncorr.diagnostics.residuals import Residuals
from pearsoncorr.diagnostics.statistics.base import Statistic
from pearsoncorr.diagnostics.statistics.dependence import Cluster, Serial
from pearsoncorr.diagnostics.statistics.distribution import (
    Heteroscedasticity,
    Overdispersion,
    Shape,
    Zeros,
    make_variance_statistic,
)
from pearsoncorr.diagnostics.statistics.mean import (
    AddedTerms,
    iter_column_candidates,
    iter_interaction_candidates,
)
from pearsoncorr.diagnostics.statistics.smooth import Curvature


@dataclass(frozen=True, eq=False)
class ObservedFit(FitSummary):
    """The fit summary with its test statistics. Each dictionary is keyed by test name."""

    statistics: dict[str, Statistic]
    statistic_values: dict[str, Floats]
    """One value per candidate, for each statistic that has candidates."""
    robust_values: dict[str, Floats]
    """The same for the tests of the mean, with sandwich variances."""


def compute_statistics(summary: FitSummary) -> ObservedFit:
    """Evaluate every applicable statistic on the observed residuals."""
    statistics = {statistic.name: statistic for statistic in _select_statistics(summary)}
    stacked_values = evaluate_statistics(statistics, summary.residuals)
    values = {name: stack[0] for name, stack in stacked_values.items()}
    robust_values = {
        name: statistic.compute_robust(summary.residuals, summary.clusters)
        for name, statistic in statistics.items()
        if isinstance(statistic, AddedTerms) and statistic.count and summary.is_testable
    }
    return ObservedFit(
        **{field.name: getattr(summary, field.name) for field in fields(FitSummary)},
        statistics=statistics,
        statistic_values=values | robust_values if summary.uses_sandwich else values,
        robust_values=robust_values,
    )


def evaluate_statistics(
    statistics: dict[str, Statistic], residuals: Residuals
) -> dict[str, Floats]:
    """Return an array of shape (fits, candidates) for each statistic that has candidates."""
    return {
        name: statistic.compute(residuals)
        for name, statistic in statistics.items()
        if statistic.count
    }


def _select_statistics(summary: FitSummary) -> Iterator[Statistic]:
    design, predictors, auxiliary = summary.design, summary.predictors, summary.auxiliary
    yield Curvature(design, predictors)
    yield AddedTerms("interaction", design, iter_interaction_candidates(predictors))
    if summary.has_distribution:
        yield from _select_distribution_statistics(summary)
    if auxiliary.order is not None:
        yield Serial(auxiliary.order, summary.free_rows)
    if auxiliary.against is not None:
        yield AddedTerms("omitted", design, iter_column_candidates(auxiliary.against))
    if summary.offset is not None:
        yield AddedTerms("offset", design, iter_column_candidates([summary.offset]))
    if summary.clusters is not None:
        yield Cluster(design, summary.clusters)


def _select_distribution_statistics(summary: FitSummary) -> Iterator[Statistic]:
    design, free_rows = summary.design, summary.free_rows
    if not design.is_binary:
        yield Shape()
    if design.family.is_discrete:
        yield Overdispersion(design)
        yield Zeros(design, summary.model.y)
    else:
        variables = [*summary.predictors, *(summary.auxiliary.against or ())]
        yield make_variance_statistic(design, free_rows, summary.is_simulated)
        yield Heteroscedasticity(variables, free_rows)
