"""Diagnosing counts, proportions and quasi families."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pearsoncorr as pc
from pearsoncorr.diagnostics.pvalues import correct_skewness

DATA = """set.seed(1); n <- 300
    d <- data.frame(x = runif(n, -1, 1), z = runif(n, -1, 1), years = exp(runif(n, -1.5, 1)))
    d$mu <- exp(1.2 + 0.6 * d$x); d$p <- plogis(d$x - d$z); d$y <- with(d, {y})
    fit <- suppressWarnings({fit})"""
POISSON, GROUPED = "glm(y ~ x + z, poisson, d)", "glm(cbind(y, 10 - y) ~ x + z, binomial, d)"
NEGATIVE = "MASS::glm.nb(y ~ x + z, d)"
OVER, EXTRA = "rnbinom(n, 2, mu = mu * years)", " * (runif(n) > 0.2)"


def diagnose_counts(r, y, fit, **options):
    code = DATA.format(y=y, fit=fit)
    return code, pc.diagnose(r(f"{code}; fit"), **{"rng": 1, "replicates": 199} | options)


@pytest.mark.parametrize(
    ("y", "fit", "action"),
    [
        ("rnbinom(n, 3, mu = mu)", POISSON, "Use the negative binomial"),
        (OVER, "glm(y ~ x, poisson, d, offset = log(years), subset = z < 0.9)", "Use the negative"),
        (OVER, "glm(y / years ~ x, poisson, d, weights = years)", "Use the negative binomial"),
        ("rnbinom(n, 1, mu = mu)", "glm(y ~ x, MASS::negative.binomial(9), d)", "Use the negative"),
        (f"rpois(n, mu){EXTRA}", POISSON, "Allow for excess zeros"),
        (f"rnbinom(n, 6, mu = 4 * mu){EXTRA}", NEGATIVE, "Allow for excess zeros"),
        ("rpois(n, mu * exp(z^2))", POISSON, "Add z²"),
        ("rnbinom(n, 6, mu = mu * exp(x * z))", NEGATIVE, "Add x × z"),
        ("rbinom(n, 1, plogis(3 * x * z))", "glm(y ~ x + z, binomial, d)", "Add x × z"),
        ("rbinom(n, 10, 1 - exp(-exp(2 * x - 2 * z)))", GROUPED, "Use the cloglog link"),
    ],
)
def test_the_first_remedy_has_the_expected_kind_and_its_gain_matches_r(r, y, fit, action):
    code, diagnosis = diagnose_counts(r, y, fit)
    best = diagnosis.remedies.iloc[0]
    assert best["action"].startswith(action)
    model = diagnosis.model
    before = model.family.log_density(model.y, model.state.mu, 1 / model.weights).sum()
    (after,) = r(f"{code}; logLik({best['r_code']})")
    assert_allclose(best["gain"], after - before, atol=0.01)


@pytest.mark.parametrize(
    ("y", "fit", "family"),
    [
        ("rbinom(n, 10, rbeta(n, 5 * p, 5 * (1 - p)))", GROUPED, "quasibinomial"),
        ("rbinom(n, 9, mu / 9)", POISSON, "quasipoisson"),
        ("rbinom(n, 9, mu / 9)", NEGATIVE, "quasipoisson"),
    ],
)
@pytest.mark.filterwarnings("ignore:θ has no finite estimate")
def test_a_quasi_family_is_the_fallback_remedy_and_then_passes(r, y, fit, family):
    code, diagnosis = diagnose_counts(r, y, fit)
    assert diagnosis.tests["adjusted_pvalue"]["dispersion"] < 0.05
    assert diagnosis.remedies["action"][0] == f"Use the {family} family"
    assert pc.diagnose(r(f"{code}; {diagnosis.remedies['r_code'][0]}")).pvalue > 0.05


@pytest.mark.parametrize("name", ["years", "log_years"])
def test_a_missing_exposure_is_offered_as_an_offset(r, name):
    code = DATA.format(y="rpois(n, mu * years)", fit=POISSON) + "; d$log_years <- log(d$years)"
    against = {name: np.array(r(f"{code}; d${name}"))}
    best = pc.diagnose(r(f"{code}; fit"), against=against, rng=1, replicates=199).remedies.iloc[0]
    assert best["action"] in ("Add log(years) as an offset", "Add log_years as an offset")
    offset, exposure = r(f"{code}; list(({best['r_code']})$offset, log(d$years))")
    assert_allclose(offset, exposure)


def test_a_rate_is_diagnosed_as_its_count_is(r):
    count, rate = (
        diagnose_counts(r, OVER, f"glm({form}, family = poisson, data = d, epsilon = 1e-13)")[1]
        for form in ("y ~ x + z, offset = log(years)", "y / years ~ x + z, weights = years")
    )
    columns = ["statistic", "pvalue", "adjusted_pvalue"]
    assert_allclose(count.tests[columns], rate.tests[columns], atol=1e-6)
    assert_allclose(count.remedies["gain"], rate.remedies["gain"], atol=1e-3)


def test_outlier_flags_do_not_depend_on_randomisation(r):
    y = "replace(rpois(n, mu / 9), 7, 8)"
    (code, first), (_, second) = (diagnose_counts(r, y, POISSON, rng=seed) for seed in (1, 2))
    assert first.table["outlier"]["7"]
    assert first.table["y"][first.table["outlier"]].min() >= 4  # The means are below one.
    assert_array_equal(first.table["outlier_pvalue"], second.table["outlier_pvalue"])
    assert_allclose(first.table["studentized"], pc.correct(r(f"{code}; fit")).studentized)
    assert stats.kstest(first.table["calibrated"], "norm").pvalue > 0.01
    assert first.remedies["action"][0].startswith(("Check row 7 ", "Check rows 7,"))


def test_tests_that_cannot_apply_are_left_out(r):
    binary = diagnose_counts(r, "rbinom(n, 1, p)", "glm(y ~ x + z, binomial, d)")[1]
    assert list(binary.tests["pvalue"].dropna().index) == ["curvature", "outlier", "interaction"]
    quasi = diagnose_counts(r, OVER, "glm(y ~ x + z, quasipoisson, d)")[1]
    assert list(quasi.tests["pvalue"].dropna().index) == ["curvature", "interaction"]
    assert "no distribution" in quasi.summary().findings["Untested"]
    assert quasi.envelope_holds is None


@pytest.mark.parametrize(("mean", "count"), [(0.2, 3), (4, 14), (50, 80)])
def test_the_correction_for_skewness_gives_a_poisson_tail(mean, count):
    z = (count - mean) / np.sqrt(mean)
    upper, lower = stats.poisson.sf([count - 1, count], mean)
    assert stats.norm.sf(z) < lower < stats.norm.sf(correct_skewness(z, mean**-0.5)) < upper


@pytest.mark.filterwarnings("ignore:The response is zero")
def test_a_level_of_zeros_neither_loses_the_verdict_nor_looks_extreme(r):
    y = "rnbinom(n, 3, mu = mu) * (z < 0.8)"
    diagnosis = diagnose_counts(r, y, "glm(y ~ x * I(z < 0.8), poisson, d)")[1]
    assert diagnosis.failed == 0
    assert diagnosis.remedies["action"][0] == "Use the negative binomial family"
    apart = diagnosis.table["fitted"] < 1e-6
    assert apart.sum() > 10
    assert_allclose(diagnosis.table["studentized"][apart], 0, atol=1e-3)


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize(
    ("fit", "options", "cause"),
    [
        ("glm(Survived ~ Sex, binomial, data.frame(Titanic), weights = Freq)", {}, "frequencies"),
        ("glm(mpg ~ wt, poisson, mtcars)", {}, "not whole.*quasipoisson"),
        ("glm(mpg > 20 ~ mpg, binomial, mtcars)", {}, "separation by mpg"),
        ("glm(c(3, 8) ~ c(1, 2), poisson)", {}, "saturated"),
        ("glm(carb ~ wt, poisson, mtcars)", {"dispersion": 2}, "fixes the dispersion at 1"),
    ],
)
def test_what_cannot_be_diagnosed_is_refused_by_cause(r, fit, options, cause):
    with pytest.raises(pc.InputError, match=cause):
        pc.diagnose(r(f"suppressWarnings({fit})"), **options)


@pytest.mark.filterwarnings("ignore:θ has no finite estimate")
def test_refits_that_are_separated_do_not_fail(r):
    fit = r("""set.seed(29); d <- data.frame(x = rnorm(30), f = gl(3, 10))
        d$y <- rpois(30, c(2, 0.5, 0.12)[d$f]); suppressWarnings(MASS::glm.nb(y ~ x * f, d))""")
    assert pc.diagnose(fit, rng=1, replicates=199).failed == 0


@pytest.mark.parametrize(("family", "function"), [("poisson", "glm.nb"), ("negbin", "zeroinfl")])
def test_advice_on_a_saved_fit_of_a_frame_runs_in_r(r, tmp_path, family, function):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(size=200), "y": rng.negative_binomial(5, 0.2, 200)})
    data["y"] *= rng.uniform(size=200) > 0.2 * (family == "negbin")
    model = pc.fit("y ~ x", data, family=family, save=tmp_path / "fit.rds")
    best = pc.diagnose(model, rng=1, replicates=99).remedies.iloc[0]
    assert function in best["r_code"]
    gain = r(f'fit <- readRDS("{tmp_path}/fit.rds"); logLik({best["r_code"]}) - logLik(fit)')
    assert_allclose(gain, best["gain"], atol=0.01)


def test_a_two_by_two_table_is_tested_on_its_one_degree_of_freedom(r):
    fit = r("glm(Freq ~ Admit + Gender, poisson, data.frame(margin.table(UCBAdmissions, 1:2)))")
    diagnosis = pc.diagnose(fit, rng=1, replicates=99)
    (pearson,) = r("chisq.test(margin.table(UCBAdmissions, 1:2), correct = FALSE)$statistic")
    assert_allclose(diagnosis.tests["statistic"]["interaction"], pearson, rtol=1e-6)
    assert diagnosis.pvalue <= 0.05
    assert diagnosis.remedies["kind"][0] == "interaction"


def test_complete_separation_is_the_cause_given_whatever_else_is_warned_of(r):
    data = 'data.frame(x = 1:12, g = c("a", "A"))'
    fit = r(f"suppressWarnings(glm(x > 6 ~ x + g, binomial, {data}))")
    with pytest.warns(pc.PearsonCorrWarning):
        model = pc.load(fit)
    assert "differ only by case" in model.warnings[-1]
    with pytest.raises(pc.UnsupportedModelError, match=r"diagnosed\. There is separation"):
        pc.diagnose(model)


def test_the_plots_of_binary_data_name_the_standard_normal_column_that_they_show(evaluate_r):
    fit = evaluate_r("""set.seed(1); x <- rnorm(2500)
        glm(rbinom(2500, 1, plogis(x - 1)) ~ x, binomial)""")
    diagnosis = pc.diagnose(fit, rng=1)
    ax = diagnosis.plot_qq(Figure().add_subplot())
    column = diagnosis.table[ax.get_ylabel().split()[0].lower()]
    np.testing.assert_array_equal(diagnosis.qq["observed"], column[diagnosis.qq.index])
    assert column.std() == pytest.approx(1, abs=0.05)
    assert diagnosis.table["studentized"].std() < 0.8
