"""Stage 3 of `diagnose`: p-values, by the parametric bootstrap or large-sample approximations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.diagnostics.envelope import OrderStatistics, QQEnvelope
from pearsoncorr.diagnostics.observed_fit import ObservedFit, evaluate_statistics
from pearsoncorr.diagnostics.pvalues import (
    RowRanks,
    adjust_sidak,
    compute_monte_carlo_pvalue,
    compute_rank_pvalues,
)
from pearsoncorr.diagnostics.residuals import (
    VERY_LARGE_SAMPLE_ROWS,
    Residuals,
    standardise_deviance_residuals,
)
from pearsoncorr.diagnostics.response_base import get_link_choices
from pearsoncorr.diagnostics.separation import find_separated_refits
from pearsoncorr.diagnostics.statistics.mean import MEAN_TESTS
from pearsoncorr.files import check_diagnosis_replicates
from pearsoncorr.models.convergence import build_convergence_warnings
from pearsoncorr.models.model import Model
from pearsoncorr.models.row_matching import format_rows
from pearsoncorr.residuals.simulation import Refits, ReplicationPlan

CLUSTER_SCREENING_LEVEL = 0.2
"""Passing `cluster` is prior evidence of dependence, and the test is weak with few clusters."""
MAX_FAILED_FRACTION = 0.1
_MAX_QQ_CURVES = 20_000
"""Bounds memory. More curves would barely change the envelopes."""
_ALWAYS_LISTED_TESTS = ("shape", "curvature", "dispersion", "outlier", "interaction", "spread")
"""The first rows of the table of tests, which are NaN where a test does not apply."""

_PValues = dict[str, tuple[float, float]]
"""By test name: the marginal p-value, and the p-value adjusted for multiple testing."""


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    """The p-values, calibrated residuals and QQ envelopes, from either method."""

    tests: pd.DataFrame
    outlier_pvalue: Floats
    calibrated: Floats
    build_qq: Callable[[], QQEnvelope]
    replicates: int = 0
    failed: int = 0
    separated: int = 0
    """The number of simulated data sets excluded for separation. They are not `failed`."""

    @cached_property
    def qq(self) -> QQEnvelope:
        """Built on first use, since most draws and trial refits need only their p-values."""
        return self.build_qq()

    @property
    def refit_count(self) -> int:
        """The number of refits in the reference distribution."""
        return self.replicates - self.failed - self.separated

    @property
    def pvalue(self) -> float:
        return float(self.tests["adjusted_pvalue"].min())

    @property
    def is_near_separation(self) -> bool:
        """Whether separation of the simulated data is the main cause of a missing p-value."""
        return bool(np.isnan(self.pvalue)) and self.separated > self.failed

    def get_outlier_rows(self, level: float) -> Integers:
        return np.flatnonzero(self.outlier_pvalue <= level)

    def get_rejecting_tests(self, level: float) -> list[str]:
        """Return the tests with adjusted_pvalue <= level, in ascending order of p-value."""
        adjusted = self.tests["adjusted_pvalue"]
        return list(adjusted[adjusted <= level].sort_values(kind="stable").index)

    def get_variance_violations(self, level: float) -> list[str]:
        """Return the significant tests of distribution or independence, by marginal p-value."""
        pvalues = self.tests["pvalue"].drop(list(MEAN_TESTS), errors="ignore")
        levels = np.where(pvalues.index == "cluster", max(level, CLUSTER_SCREENING_LEVEL), level)
        return list(pvalues[pvalues <= levels].sort_values(kind="stable").index)

    def get_robustly_rejecting_tests(self, level: float) -> list[str]:
        """Return the tests of the mean whose Šidák-adjusted robust_pvalue is at most `level`."""
        pvalues = self.tests["robust_pvalue"].dropna().sort_values(kind="stable")
        return list(pvalues.index[adjust_sidak(pvalues.to_numpy(), len(pvalues)) <= level])


def make_replication_plan(
    replicates: int | None, seed: int, chunk_size: int | None, threads: int | None
) -> ReplicationPlan:
    count = check_diagnosis_replicates(999 if replicates is None else replicates)
    return ReplicationPlan(count, seed, chunk_size, threads, is_default=replicates is None)


def calibrate(observed_fit: ObservedFit, plan: ReplicationPlan) -> CalibrationResult:
    if observed_fit.is_simulated:
        return calibrate_by_bootstrap(observed_fit, plan)
    return calibrate_asymptotically(observed_fit)


def has_boundary_failures(model: Model, calibration: CalibrationResult) -> bool:
    """Whether too many refits of a converged model failed, under a link that bounds no mean."""
    return (
        calibration.failed > MAX_FAILED_FRACTION * calibration.replicates
        and model.link.name in get_link_choices(model.family).unconstrained
        and not build_convergence_warnings(model)
    )


def calibrate_asymptotically(observed_fit: ObservedFit) -> CalibrationResult:
    """Refer each statistic to its large-sample distribution, and apply Šidák's correction."""
    pvalues = {
        name: observed_fit.statistics[name].compute_asymptotic_pvalue(values.max())
        for name, values in observed_fit.statistic_values.items()
    }
    outlier_pvalue = observed_fit.deletion.compute_pvalues(observed_fit.level)
    if not np.isnan(outlier_pvalue).all():
        pvalues["outlier"] = np.nanmin(outlier_pvalue)
    # The outlier test almost never rejects a correct binary model, so it is not counted there.
    counted_tests = observed_fit.statistic_values if observed_fit.design.is_binary else pvalues
    test_count = max(len(counted_tests), 1)
    tests = _tabulate_tests(
        observed_fit, {name: (p, float(adjust_sidak(p, test_count))) for name, p in pvalues.items()}
    )
    build_qq = OrderStatistics(observed_fit).build_normal_envelope
    return CalibrationResult(tests, outlier_pvalue, observed_fit.plot_residuals, build_qq)


def calibrate_by_bootstrap(observed_fit: ObservedFit, plan: ReplicationPlan) -> CalibrationResult:
    """Rank each statistic among refits to data simulated from the model."""
    if plan.is_default and observed_fit.model.n > VERY_LARGE_SAMPLE_ROWS:
        plan = replace(plan, count=199)
    order_statistics = OrderStatistics(observed_fit)
    samples, row_ranks, separated = _simulate_statistics(observed_fit, plan, order_statistics)
    qq_curves = samples.pop("qq")

    is_testable = observed_fit.is_testable
    if is_testable:
        # One NaN would make every rank NaN, so a refit with any NaN counts as failed.
        is_valid = np.isnan(np.column_stack(list(samples.values()))).sum(axis=1) == 0
        is_valid[: len(qq_curves)] &= ~np.isnan(qq_curves).any(axis=1)
        is_testable, is_valid[0] = is_valid[0], True
        samples = {name: values[is_valid] for name, values in samples.items()}
        qq_curves = qq_curves[is_valid[: len(qq_curves)]]
    simulated_extremes = samples["outlier"][1:]
    failed = plan.count - separated - len(simulated_extremes)

    outlier_null = observed_fit.response_model.make_simulated_outlier_null(simulated_extremes)
    outlier_pvalue = observed_fit.deletion.compute_pvalues(observed_fit.level, outlier_null)
    pvalues = _compute_bootstrap_pvalues(observed_fit, samples, np.fmin.reduce(outlier_pvalue))
    tests = _tabulate_tests(observed_fit, pvalues)
    lacks_refits = separated and observed_fit.level * (len(simulated_extremes) + 1) < 1
    if failed > MAX_FAILED_FRACTION * plan.count or lacks_refits or not is_testable:
        tests[["pvalue", "adjusted_pvalue"]] = np.nan

    calibrated = observed_fit.plot_residuals
    if not observed_fit.response_model.is_randomised:
        scores = row_ranks.compute_normal_scores()[observed_fit.free_rows]
        calibrated = observed_fit.residuals.expand_to_all_rows(scores)
    build_qq = partial(order_statistics.build_bootstrap_envelope, qq_curves)
    return CalibrationResult(
        tests, outlier_pvalue, calibrated, build_qq, plan.count, failed, separated
    )


def _simulate_statistics(
    observed_fit: ObservedFit, plan: ReplicationPlan, order_statistics: OrderStatistics
) -> tuple[dict[str, Floats], RowRanks, int]:
    """Return each test's statistic by fit, each residual's rank, and the count of separated fits.

    The observed fit is first, and the entry "qq" holds the order statistics of the residuals.
    """
    design, separated_counts = observed_fit.design, list[int]()

    def refit_unless_separated(y: Floats) -> Floats:
        eta = design.refit_in_numpy(y)
        is_separated = find_separated_refits(observed_fit.model, design, y, eta)
        eta[is_separated] = np.nan
        separated_counts.append(int(is_separated.sum()))
        return eta

    def summarize(refits: Refits, residuals: Residuals) -> tuple[dict[str, Floats], Floats]:
        by_candidate = evaluate_statistics(observed_fit.statistics, residuals)
        sample = {name: values.max(axis=1) for name, values in by_candidate.items()}
        sample["outlier"] = np.abs(residuals.outlier_residuals).max(axis=1)
        sample["qq"] = order_statistics.compute(residuals.normalised)
        return sample, standardise_deviance_residuals(refits)

    def summarize_chunk(refits: Refits) -> tuple[dict[str, Floats], Floats]:
        residuals = observed_fit.response_model.compute_residuals(refits, observed_fit.free_rows)
        return summarize(refits, residuals)

    observed, (observed_deviances,) = summarize(observed_fit.stacked_fit, observed_fit.residuals)
    chunks, row_ranks, curve_capacity = [observed], RowRanks(observed_deviances), _MAX_QQ_CURVES
    method = observed_fit.dispersion_method
    for chunk, deviances in plan.run(design, method, summarize_chunk, refit_unless_separated):
        chunks.append(chunk | {"qq": chunk["qq"][:curve_capacity].copy()})
        curve_capacity -= len(chunks[-1]["qq"])
        row_ranks.add(deviances)
    samples = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in observed}
    return samples, row_ranks, sum(separated_counts)


def _compute_bootstrap_pvalues(
    observed_fit: ObservedFit, samples: dict[str, Floats], min_outlier_pvalue: float
) -> _PValues:
    """Rank each statistic, and adjust by the null distribution of the minimum p-value."""
    by_fit = {
        name: compute_rank_pvalues(samples[name], observed_fit.statistics[name].signed)
        for name in observed_fit.statistic_values
    }
    marginal = {name: float(compute_monte_carlo_pvalue(-p[0], -p)) for name, p in by_fit.items()}
    if not np.isnan(min_outlier_pvalue):
        # Sequential deletion in every refit is too slow. A refit's p-value is instead the rank of
        # its largest residual, which is also uniform under the null hypothesis.
        by_fit["outlier"] = compute_rank_pvalues(samples["outlier"], signed=False)
        # This test almost never rejects a correct binary model, so it is not counted there.
        if observed_fit.design.is_binary:
            by_fit["outlier"][:] = 1
        by_fit["outlier"][0] = marginal["outlier"] = min_outlier_pvalue
    min_pvalues = np.min(list(by_fit.values()), axis=0)
    return {
        name: (p, max(p, float(compute_monte_carlo_pvalue(-by_fit[name][0], -min_pvalues))))
        for name, p in marginal.items()
    }


def _tabulate_tests(observed_fit: ObservedFit, pvalues: _PValues) -> pd.DataFrame:
    statistics, by_candidate = observed_fit.statistics, observed_fit.statistic_values
    maxima = {name: values.max() for name, values in by_candidate.items()}
    terms = {name: statistics[name].get_term(values) for name, values in by_candidate.items()}
    if "outlier" in pvalues:
        row = np.nanargmax(np.abs(observed_fit.outlier_residuals), keepdims=True)
        (maxima["outlier"],) = observed_fit.outlier_residuals[row]
        terms["outlier"] = format_rows(observed_fit.model, row)
    robust_pvalues = {
        name: statistics[name].compute_asymptotic_pvalue(values.max())
        for name, values in observed_fit.robust_values.items()
    }
    names = pd.Index(dict.fromkeys([*_ALWAYS_LISTED_TESTS, *statistics]).keys(), name="test")
    rows = {name: (maxima[name], *pair) for name, pair in pvalues.items()}
    table = pd.DataFrame(rows, ["statistic", "pvalue", "adjusted_pvalue"], dtype=float).T
    return table.reindex(names).assign(
        term=[terms.get(name, "") for name in names],
        robust_pvalue=[robust_pvalues.get(name, np.nan) for name in names],
    )
