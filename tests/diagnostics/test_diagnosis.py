"""End-to-end properties of `diagnose`: error rates, reproducibility, memory and edge cases."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pearsoncorr as pc


def test_residuals_match_r_and_statmod(r):
    fit = 'glm(mpg ~ wt, Gamma("log"), mtcars, weights = carb, epsilon = 1e-14)'
    diagnosis = pc.diagnose(r(fit), replicates=19, rng=1, dispersion=0.05)
    for column, code in {
        "deviance": "residuals(m)",
        "standardised": 'residuals(m, "pearson") / sqrt(0.05 * (1 - hatvalues(m)))',
        "cooks_distance": "cooks.distance(m, dispersion = 0.05)",
        "quantile": "statmod::qresiduals(m, dispersion = 0.05)",
    }.items():
        np.testing.assert_allclose(
            diagnosis.table[column], list(r(f"m <- {fit}; {code}")), rtol=1e-5
        )


def test_an_unreliable_row_is_not_hidden(r):
    diagnosis = pc.diagnose(
        r('glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality)'), rng=1
    )
    row = diagnosis.table.loc[diagnosis.table["y"].idxmin()]
    assert (str(row.name), row["outlier"], row["reliable"]) == ("21", True, False)


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize(
    ("terms", "absent"),
    [
        ("1", ["curvature", "interaction", "spread"]),
        ("0 + offset(log(x))", ["interaction", "spread"]),
        ("log(x) + I(x == 40)", ["interaction"]),
    ],
)
def test_degenerate_designs_pass_when_right_and_fail_with_an_outlier(r, terms, absent):
    mean = "1" if terms == "1" else "x"
    data = f"x <- 1:40; y <- {mean} * qgamma(ppoints(40), 20, 20)[(x * 17) %% 41]"
    right, wrong = (
        pc.diagnose(r(f'{data}; y[7] <- y[7] * {k}; glm(y ~ {terms}, Gamma("log"))'), rng=1)
        for k in (1, 6)
    )
    assert right.pvalue > 0.5
    assert list(right.tests.index[right.tests["pvalue"].isna()]) == absent
    assert wrong.pvalue < 0.01
    assert list(wrong.table.index[wrong.table["outlier"]]) == ["7"]
    assert len(pc.study(right.model, replicates=99, rng=1).moments) == 40


@pytest.mark.filterwarnings("ignore:.*refits did not converge")
def test_correct_models_are_rejected_at_the_stated_rate(simulate_model):
    """Pooled over the designs, a true rate of 9% would fail this 49 times in 50."""
    designs = [
        (20, 0.06, "gaussian"),
        (20, 0.25, "Gamma"),
        (20, 0.25, "inverse.gaussian"),
        (50, 3, "tweedie(1.5)"),
    ]

    def flag_rejections(design, seed):
        diagnosis = pc.diagnose(
            simulate_model(*design, seed), replicates=39, rng=seed + 10**4, threads=1
        )
        has_outlier = diagnosis.tests["pvalue"]["outlier"] <= 0.05
        return diagnosis.pvalue <= 0.05, not diagnosis.envelope_holds, has_outlier

    seeds = np.arange(1200).reshape(4, 300).tolist()
    counts = [
        np.sum([flag_rejections(design, seed) for seed in own], axis=0)
        for design, own in zip(designs, seeds, strict=True)
    ]
    rates = np.full((4, 3), 0.05)
    rates[3, 2] = 1 / 40  # Its outliers are ranked among 40 fits, and the first round has 4.5%.
    for seen, trials, rate in ((counts, 300, rates), (sum(counts), 1200, rates.mean(axis=0))):
        low, high = stats.binom.interval(0.999, trials, rate)
        assert np.all((low <= seen) & (seen <= high)), seen


def test_the_tests_do_not_depend_on_the_estimate_of_the_dispersion(simulate_model):
    first, second = (
        pc.diagnose(simulate_model(30), rng=1, dispersion=how) for how in ("pearson", "ml")
    )
    pd.testing.assert_frame_equal(first.tests, second.tests)
    assert list(first.tests.index) == [
        "shape",
        "curvature",
        "dispersion",
        "outlier",
        "interaction",
        "spread",
        "offset",
    ]
    pd.testing.assert_series_equal(first.table["studentized"], first.correction.studentized)


def test_a_known_dispersion_that_the_data_reject_gives_a_warning(simulate_model):
    assert not pc.diagnose(simulate_model(100), replicates=19, rng=1, dispersion=0.25).warnings
    with pytest.warns(pc.PearsonCorrWarning, match="do not support the dispersion of 0.1 "):
        pc.diagnose(simulate_model(100), replicates=19, rng=1, dispersion=0.1)


def test_too_many_replicates_are_refused_at_once(simulate_model, tmp_path):
    with pytest.raises(pc.InputError, match="limit of 1,000,000 replicates"):
        pc.diagnose(simulate_model(30), replicates=10**9)
    with pytest.raises(pc.InputError, match="limit of 1,000,000 replicates"):
        pc.convert(tmp_path, tmp_path / "out", diagnose=True, replicates=10**9)


def test_one_residual_degree_of_freedom_gives_no_verdict(r):
    diagnosis = pc.diagnose(r('glm(Volume ~ Girth, Gamma("log"), trees[c(1, 9, 30), ])'), rng=1)
    assert np.isnan(diagnosis.pvalue)
    assert "two residual degrees of freedom" in str(diagnosis)


@pytest.mark.filterwarnings("ignore:The correction is unreliable")
@pytest.mark.parametrize("method", ["pearson", "deviance", "ml"])
def test_a_biased_estimate_of_the_dispersion_does_not_fail_a_large_model(simulate_model, method):
    # The deviance overstates this dispersion by a seventh, however many rows there are.
    diagnosis = pc.diagnose(simulate_model(20_000, 1.0), replicates=99, rng=1, dispersion=method)
    assert diagnosis.tests["pvalue"][["shape", "dispersion", "outlier"]].min() > 0.01
    assert stats.kstest(diagnosis.table["calibrated"], "norm").statistic < 0.02


def test_a_seed_gives_one_result_whatever_the_chunks_and_threads(simulate_model):
    first = pc.diagnose(simulate_model(50), replicates=399, rng=2, threads=1)
    second = pc.diagnose(simulate_model(50), replicates=399, rng=2, threads=3, chunk_size=7)
    pd.testing.assert_frame_equal(first.table, second.table)
    pd.testing.assert_frame_equal(first.tests, second.tests)


def test_memory_does_not_grow_with_rows_times_replicates(simulate_model):
    def measure_peak_memory(replicates):
        tracemalloc.start()
        pc.diagnose(model, replicates=replicates, rng=1, threads=1)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    model = simulate_model(10_000)
    assert measure_peak_memory(819) - measure_peak_memory(419) < 0.2 * 400 * model.y.nbytes


def test_far_rows_stay_finite_and_in_order():
    y = np.append(np.random.default_rng(1).gamma(4, 0.25, 200), [1e-20, 1e-60, 1e-200])
    model = pc.Model.from_arrays(np.ones((203, 1)), y, family="Gamma", fitted=[y.mean()] * 203)
    table = pc.diagnose(model, replicates=99, rng=1).table
    far = table["quantile"].to_numpy()[-3:]
    assert -np.inf < far[2] < far[1] < far[0] < -5
    plotted = table["studentized"].to_numpy()
    assert np.isfinite(plotted).all()
    assert plotted.argsort()[:3].tolist() == [202, 201, 200]


@pytest.mark.filterwarnings("ignore:The data do not support")
def test_many_failed_refits_give_no_pvalue(r):
    fit = r('glm(mpg ~ wt, inverse.gaussian("inverse"), mtcars)')
    with pytest.warns(pc.PearsonCorrWarning, match="no p-value is given"):
        diagnosis = pc.diagnose(fit, replicates=199, rng=1, dispersion=5.0)
    assert np.isnan(diagnosis.pvalue)
    assert diagnosis.verdict.startswith("No verdict")


def test_residuals_are_plotted_against_any_predictor(r):
    diagnosis = pc.diagnose(r('glm(mpg ~ wt + factor(cyl), Gamma("log"), mtcars)'), rng=1)
    frame = pd.DataFrame({"hp": r("mtcars$hp")}, list(r("rownames(mtcars)")))
    for against, values in (("wt", r("mtcars$wt")), (frame["hp"][::-1], frame["hp"])):
        ax = Figure().add_subplot()
        assert diagnosis.plot_residuals(against, ax) is ax
        dots = next(line for line in ax.lines if line.get_marker() == "o")
        np.testing.assert_array_equal(dots.get_data(), [values, diagnosis.table["studentized"]])
    ax = diagnosis.plot_residuals("cyl", Figure().add_subplot())
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["4", "6", "8"]


@pytest.mark.parametrize("rows", [[5], [5, 9, 12]])
def test_a_larger_outlier_does_not_mask_itself(r, rows):
    def diagnose_with_outlier(value):
        data = f"d <- mtcars[1:20, ]; d$mpg[c{tuple(rows * 2)}] <- {value}"
        control = "start = c(3, 0), epsilon = 1e-14, maxit = 99"
        fit = r(f'{data}; glm(mpg ~ wt, inverse.gaussian("log"), d, {control})')
        return pc.diagnose(fit, rng=1)

    bad, worse = diagnose_with_outlier(1), diagnose_with_outlier(0.001)
    at = np.array(rows) - 1
    assert worse.pvalue <= bad.pvalue < 0.01
    assert list(np.flatnonzero(worse.table["outlier"])) == list(at)
    assert (worse.table["calibrated"].iloc[at] <= bad.table["calibrated"].iloc[at]).all()


@pytest.mark.filterwarnings("ignore:The data do not support")
def test_quantile_residuals_of_a_long_gamma_model_are_exact(r):
    r_fit = 'glm(mag ~ stations, Gamma("log"), quakes, weights = rep(3, 1000), epsilon = 1e-14)'
    diagnosis = pc.diagnose(r(r_fit), replicates=19, rng=1, dispersion=0.01)
    expected = r(f"m <- {r_fit}; qnorm(pgamma(m$y / fitted(m), 300, 300))")
    np.testing.assert_allclose(diagnosis.table["quantile"], expected, atol=1e-9)
