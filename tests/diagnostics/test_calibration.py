"""How statistics become p-values and bands: by ranks among refits, or in large samples."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pearsoncorr.core.fitted import Fitted
from pearsoncorr.diagnostics import residuals as information
from pearsoncorr.diagnostics.calibration import (
    calibrate_asymptotically,
    calibrate_by_bootstrap,
    make_replication_plan,
)
from pearsoncorr.diagnostics.envelope import OrderStatistics
from pearsoncorr.diagnostics.observed_fit import evaluate_statistics
from pearsoncorr.diagnostics.pipeline import diagnose_correction
from pearsoncorr.diagnostics.pvalues import compute_rank_pvalues
from pearsoncorr.diagnostics.residuals import standardise_deviance_residuals
from pearsoncorr.diagnostics.statistics.distribution import Shape
from pearsoncorr.formulas.families import get_family_and_link
from pearsoncorr.residuals.simulation import ReplicationPlan

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

LINEAR = "lm(mpg ~ wt + qsec, mtcars)"
BINARY = "glm(case ~ age + parity, binomial, infert)"
BANDS = ["pointwise_lower", "pointwise_upper", "lower", "upper"]


@dataclass(frozen=True)
class Failing(ReplicationPlan):
    """Replicates in one chunk, of which the first few fail to converge."""

    failures: int = 0

    def run(self, design, method, reduce, _):
        def refit(y):
            eta = np.tile(design.eta, (len(y), 1))
            eta[: self.failures] = np.nan
            return eta

        return super().run(design, method, reduce, refit)


def simulate_refits(observed_fit, plan):
    (refits,) = plan.run(observed_fit.design, observed_fit.dispersion_method, lambda refits: refits)
    return refits, observed_fit.response_model.compute_residuals(refits, observed_fit.free_rows)


@pytest.mark.parametrize("call", [LINEAR, BINARY, "glm(carb ~ wt + qsec, poisson, mtcars)"])
def test_the_bootstrap_ranks_each_statistic_and_the_minimum_pvalue(observe_fit, call):
    observed_fit, plan = observe_fit(call), make_replication_plan(99, 1, 99, 1)
    calibration, (_, residuals) = (
        calibrate_by_bootstrap(observed_fit, plan),
        simulate_refits(observed_fit, plan),
    )
    marginal, tails = {}, {}
    for name, simulated in evaluate_statistics(observed_fit.statistics, residuals).items():
        values = np.vstack([observed_fit.statistic_values[name], simulated]).max(axis=1)
        tails[name] = compute_rank_pvalues(values, signed=name in ("dispersion", "zeros"))
        marginal[name] = np.mean(tails[name] <= tails[name][0])
        if name in ("shape", "curvature", "interaction", "spread"):
            assert marginal[name] == np.mean(values >= values[0])
    marginal["outlier"] = np.nanmin(observed_fit.deletion.compute_pvalues(0.05))
    extremes = np.abs(
        [*observed_fit.residuals.outlier_residuals, *residuals.outlier_residuals]
    ).max(axis=1)
    tails["outlier"] = (
        np.ones(100) if call == BINARY else compute_rank_pvalues(extremes, signed=False)
    )
    tails["outlier"][0] = marginal["outlier"]
    min_pvalues = np.min(list(tails.values()), axis=0)
    for name, pvalue in marginal.items():
        adjusted = max(pvalue, np.mean(min_pvalues <= tails[name][0]))
        assert list(calibration.tests.loc[name].iloc[1:3]) == pytest.approx([pvalue, adjusted])
    assert (calibration.replicates, calibration.failed) == (99, 0)


def test_the_bootstraps_residuals_and_bands_come_from_its_refits(observe_fit, evaluate_r):
    observed_fit, plan = observe_fit(LINEAR), make_replication_plan(39, 1, 39, 1)
    refits, residuals = simulate_refits(observed_fit, plan)
    calibration = calibrate_by_bootstrap(observed_fit, make_replication_plan(39, 1, 7, 1))
    observed, simulated = (
        evaluate_r("rstandard(fit)"),
        np.sort(standardise_deviance_residuals(refits).T),
    )
    ranks = [np.interp(observed[k], simulated[k], np.arange(1, 40)) for k in range(32)]
    assert_allclose(40 * stats.norm.cdf(calibration.calibrated), ranks)
    exact = evaluate_r("sort(qnorm(pt(rstudent(fit), 28)))")
    assert_allclose(calibration.qq.points["observed"], exact)
    assert_allclose(calibration.qq.points["expected"], evaluate_r("qnorm(ppoints(32))"))
    assert_array_equal(calibration.qq.points.index + 1, evaluate_r("order(rstudent(fit))"))
    bands = np.quantile([exact, *np.sort(residuals.normalised)], [0.025, 0.975], axis=0)
    assert_allclose(calibration.qq.points[BANDS[:2]].T, bands, atol=1e-7)


@pytest.mark.parametrize(("error", "shift"), [(0.3, 0.3), (0.5, 0.4), (-3, -0.4)])
def test_the_bands_shift_by_the_clipped_approximation_error(observe_fit, error, shift):
    observed_fit = observe_fit(LINEAR)
    exact, refits = (
        np.sort(observed_fit.plot_residuals),
        np.random.default_rng(1).normal(size=(39, 32)),
    )
    points = (
        OrderStatistics(observed_fit)
        .build_bootstrap_envelope(np.vstack([exact - error, refits]))
        .points
    )
    bands = np.quantile([exact, *(refits + shift)], [0.025, 0.975], axis=0)
    assert_allclose(points[BANDS[:2]].T, bands)


def test_large_sample_bands_are_those_of_sorted_normal_samples(observe_fit, fit_least_squares):
    rng = np.random.default_rng(1)
    observed_fit = observe_fit(fit_least_squares(rng.normal(size=400)), large=True)
    points = OrderStatistics(observed_fit).build_normal_envelope().points
    ranks = stats.rankdata(observed_fit.plot_residuals)[points.index].astype(int) - 1
    assert (ranks[0], ranks[-1]) == (0, 399)
    assert 100 < len(ranks) <= 200
    assert_allclose(stats.norm.cdf(points["expected"]), (ranks + 0.5) / 400)
    # Each sample is given the residuals' line, in which a point stands for the rows around it.
    curves = np.sort([observed_fit.plot_residuals, *rng.normal(size=(4000, 400))])[:, ranks]
    X = np.column_stack([np.ones(len(ranks)), points["expected"]])
    weighted = X.T * np.gradient(ranks)
    centre, scale = np.linalg.solve(weighted @ X, weighted @ curves.T)[..., None]
    low, high = np.quantile((curves - centre) / scale * scale[0] + centre[0], [0.025, 0.975], 0)
    errors = (points[BANDS[:2]].to_numpy().T - [low, high]) / (high - low)
    assert np.abs(errors).max() < 0.12
    assert np.abs(errors).mean() < 0.025

    observed_fit.plot_residuals[:] = 3 + 2 * observed_fit.plot_residuals
    assert_allclose(
        OrderStatistics(observed_fit).build_normal_envelope().points[BANDS], 3 + 2 * points[BANDS]
    )


@pytest.mark.parametrize("failures", [10, 11])
def test_a_pvalue_needs_90_percent_of_refits_to_converge(observe_fit, failures):
    calibration = calibrate_by_bootstrap(
        observe_fit(LINEAR), Failing(100, 1, 100, 1, failures=failures)
    )
    assert (calibration.failed, np.isnan(calibration.pvalue)) == (failures, failures == 11)


@pytest.mark.parametrize("fit", [0, 2])
def test_a_statistic_that_is_undefined_fails_its_refit_or_the_verdict(observe_fit, fit):
    class Undefined(Shape):
        def compute(self, residuals):
            values = super().compute(residuals)
            if (len(values) == 1) == (fit == 0):
                values[fit] = np.nan
            return values

    observed_fit = observe_fit(LINEAR)
    observed_fit.statistics["shape"] = Undefined()
    calibration = calibrate_by_bootstrap(observed_fit, make_replication_plan(39, 1, 39, 1))
    assert (calibration.failed, np.isnan(calibration.pvalue)) == ((1, False) if fit else (0, True))


@pytest.mark.parametrize(
    ("model", "failures", "by_sandwich"),
    [
        ('carb ~ wt, poisson("identity")', 2, False),
        ('carb ~ wt, poisson("identity")', 3, True),
        ('carb ~ wt, poisson("sqrt")', 3, True),
        ('carb ~ wt, poisson("sqrt"), maxit = 1', 3, False),
        ("carb ~ wt, poisson", 3, False),
        ('am ~ vs, binomial("log")', 3, True),
        ("am ~ vs, binomial", 3, False),
        ('mpg ~ wt, Gamma("identity")', 3, False),
    ],
)
def test_boundary_failures_of_a_converged_fit_fall_back_to_the_sandwich(
    observe_fit, model, failures, by_sandwich
):
    observed_fit = observe_fit(f"suppressWarnings(glm({model}, data = mtcars))")
    plan = Failing(20, 1, 20, 1, failures=failures)
    diagnosis = diagnose_correction(observed_fit.correction, plan)
    assert diagnosis.replicates == (0 if by_sandwich else 20)
    assert diagnosis._observed_fit.uses_sandwich == by_sandwich


@pytest.mark.parametrize(
    ("row_threshold", "replicates", "expected"), [(32, None, 999), (31, None, 199), (31, 19, 19)]
)
def test_many_rows_take_fewer_refits_by_default(
    observe_fit, monkeypatch, row_threshold, replicates, expected
):
    monkeypatch.setattr("pearsoncorr.diagnostics.calibration.VERY_LARGE_SAMPLE_ROWS", row_threshold)
    assert (
        calibrate_by_bootstrap(
            observe_fit(LINEAR), make_replication_plan(replicates, 1, None, 1)
        ).replicates
        == expected
    )


@pytest.mark.parametrize(
    ("call", "count"), [(LINEAR, 6), (BINARY, 2), ("glm(carb ~ wt, quasipoisson, mtcars)", 1)]
)
def test_large_sample_pvalues_allow_for_the_candidates_and_the_tests(observe_fit, call, count):
    observed_fit = observe_fit(call, large=True)
    calibration = calibrate_asymptotically(observed_fit)
    tests = calibration.tests.dropna(subset="pvalue")
    assert_allclose(tests["adjusted_pvalue"], stats.binom.sf(0, count, tests["pvalue"]))
    for name, values in observed_fit.statistic_values.items():
        tail = stats.chi2.sf(values.max(), 2 if name == "shape" else 1)
        if name == "dispersion":
            tail = 2 * stats.norm.sf(abs(values[0]))
        assert tests["pvalue"][name] == pytest.approx(stats.binom.sf(0, len(values), tail))
    assert ("outlier" in tests.index) == calibration.qq.points["lower"].notna().all() == (count > 1)


@pytest.mark.parametrize(
    ("family", "n", "rank", "mean", "dispersion", "is_large"),
    [
        ("gaussian", 2000, 66, 1, 1, True),
        ("gaussian", 2000, 67, 1, 1, False),
        ("gaussian", 1999, 1, 1, 1, False),
        # A Gamma's squared skewness is four times its dispersion, and a Poisson's is 1/mean.
        ("Gamma", 3000, 10, 1, 2.24, True),
        ("Gamma", 3000, 10, 1, 2.26, False),
        ("Gamma", 30_000, 100, 1, 2.26, False),
        ("poisson", 3000, 10, 1 / 8.9, 1, True),
        ("poisson", 3000, 10, 1 / 9.1, 1, False),
        ("poisson", 30_000, 990, 1, 1, True),
        ("poisson", 30_000, 1010, 1, 1, False),
    ],
)
def test_a_large_model_has_thirty_gaussian_rows_to_a_coefficient(
    family, n, rank, mean, dispersion, is_large
):
    mu = np.full(n, mean)
    fit = Fitted.from_eta(*get_family_and_link(family, "log"), mu, np.log(mu), np.ones(n))
    assert information.is_large_sample(fit, np.full(n, rank / n), dispersion) == is_large


@pytest.mark.parametrize(("empty", "is_large"), [(90, True), (100, False)])
def test_a_row_with_no_information_counts_as_one_row(empty, is_large):
    mu = np.where(np.arange(3000) < empty, 1e-9, 1e9)
    fit = Fitted.from_eta(*get_family_and_link("poisson", "log"), mu, np.log(mu), np.ones(3000))
    assert information.is_large_sample(fit, np.full(3000, 0.001), 1) == is_large
