"""The table of tests in whole diagnoses, and the `order` and `against` arguments."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.api import OLS
from statsmodels.formula.api import ols

import pearsoncorr as pc


@pytest.fixture
def cars(r):
    columns = {name: r(f"mtcars${name}") for name in ("mpg", "wt", "hp", "qsec", "gear")}
    return pd.DataFrame(columns, list(r("rownames(mtcars)")))


@pytest.mark.parametrize("family", ['Gamma("log")', "Gamma", 'inverse.gaussian("log")'])
def test_added_terms_have_statmods_score_statistics(r, cars, family):
    script = f"fit <- glm(mpg ~ wt + hp, {family}, mtcars, weights = carb, epsilon = 1e-14);"
    diagnosis = pc.diagnose(r(f"{script} fit"), against=cars["qsec"], replicates=19, rng=1)
    for test, columns in {
        "curvature": "wt^2, hp^2, predict(fit)^2",
        "interaction": "wt * hp",
        "omitted": "qsec",
    }.items():
        (score,) = r(f"{script} max(statmod::glm.scoretest(fit, with(mtcars, cbind({columns})))^2)")
        assert diagnosis.tests["statistic"][test] == pytest.approx(score, rel=1e-5)


def test_a_nearly_spanned_square_does_not_magnify_loose_convergence(r):
    fit = """set.seed(2); x <- rep(0:1, c(30, 10)) + rnorm(40) * 1e-4; z <- runif(40)
        y <- rgamma(40, 2, 2 / exp(x / 2 + z))
        fit <- glm(y ~ x + z, inverse.gaussian("log"), mustart = rep(2, 40), epsilon = {})"""
    (score,) = r(f"{fit.format(1e-15)}; statmod::glm.scoretest(fit, x * (x - 1))^2")
    diagnosis = pc.diagnose(r(f"{fit.format(1e-8)}; fit"), replicates=19, rng=1)
    assert diagnosis.tests["statistic"]["curvature"] == pytest.approx(score, rel=1e-3)


@pytest.mark.parametrize("power", [2, 2.01, 3, 4.5])
def test_the_dispersion_statistic_is_the_saddlepoint_score_for_the_power(simulate_model, power):
    model = simulate_model(30, family=pc.tweedie(power))
    diagnosis = pc.diagnose(model, replicates=19, rng=1, dispersion=0.25)
    y, mu, weights = model.y, model.state.mu, model.weights

    def compute_profile(p):
        return (
            -(p * np.log(y).sum() + 30 * np.log(weights @ pc.tweedie(p).unit_deviance(y, mu))) / 2
        )

    cv = np.sqrt(0.25 * mu ** (power - 2) / weights)
    information = 30 * np.log(mu).var() / 2 + (cv**2 / (1 + cv**2)).sum() / 6
    score = (compute_profile(power + 1e-4) - compute_profile(power - 1e-4)) / 2e-4
    assert diagnosis.tests["statistic"]["dispersion"] == pytest.approx(
        score / information**0.5, 1e-4
    )


def test_a_colon_in_a_name_does_not_hide_the_column():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-1, 1, (2, 80))
    y = x + 2 * z**2 + rng.normal(0, 0.4, 80)
    data = pd.DataFrame({"const": 1.0, "x": x, "N:P": z})
    fits = OLS(y, data.rename(columns={"N:P": "NP"})), OLS(y, data), ols("y ~ x + Q('N:P')", data)
    plain, *others = (pc.diagnose(item.fit(), replicates=199, rng=1) for item in fits)
    assert plain.tests["pvalue"]["curvature"] == 0.005
    for item in others:
        np.testing.assert_allclose(item.tests["statistic"], plain.tests["statistic"])


def test_the_serial_statistic_follows_the_order_given(r, cars):
    cars["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(32) * 7 % 32, "D")
    diagnosis = pc.diagnose(
        r("lm(mpg ~ wt, mtcars)"), order=cars["time"][::-1], replicates=19, rng=1
    )
    z = diagnosis.table["studentized"][cars.sort_values("time").index].to_numpy()
    z = z - z.mean()
    assert diagnosis.tests["statistic"]["serial"] == pytest.approx(
        32**0.5 * z[1:] @ z[:-1] / (z @ z)
    )


def test_ties_in_the_order_do_not_follow_rows_sorted_by_the_response(r):
    fit = r("set.seed(1); lm(sort(rnorm(200)) ~ 1)")
    assert abs(pc.diagnose(fit, order=np.arange(200) % 2, rng=1).tests["statistic"]["serial"]) < 3


def test_columns_that_cannot_be_tested_are_named(r, cars):
    cars = cars.assign(name=cars.index, gap=cars["hp"].where(cars["hp"] > 60))
    diagnosis = pc.diagnose(r("lm(log(mpg) ~ wt, mtcars)"), against=cars, replicates=99, rng=1)
    assert diagnosis.summary().facts["Not tested"] == (
        "mpg, which is part of the response; wt, which is already in the model; "
        "name, which has too many levels; gap, which has missing or infinite values"
    )
    assert diagnosis.tests["pvalue"]["omitted"] < 0.05


@pytest.mark.parametrize(
    ("auxiliary", "message"),
    [
        ({"against": "hp"}, "no column .hp.*data="),
        ({"against": ["hp", "qsec"]}, "no column .hp.*data="),
        ({"against": np.ones(5)}, "needs 32 values"),
        ({"order": ["a", "b"] * 16}, "numbers, dates or an ordered factor"),
        ({"order": [np.nan, *range(31)]}, "missing in row Mazda RX4"),
        ({"order": np.ones(32)}, "the same in every row"),
    ],
)
def test_invalid_order_and_against_are_refused(r, auxiliary, message):
    with pytest.raises(pc.InputError, match=message):
        pc.diagnose(r("lm(mpg ~ wt, mtcars)"), **auxiliary)


def test_work_is_bounded_for_hundreds_of_columns_and_the_strongest_are_tested():
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(900), rng.normal(size=(900, 250))])
    y = X[:, -1] + X[:, -2] + X[:, -1] * X[:, -2] + rng.normal(size=900)
    model = pc.Model.from_arrays(X, y, family="gaussian", coefficients=np.linalg.lstsq(X, y)[0])
    diagnosis = pc.diagnose(model, replicates=199, rng=1)
    assert set(diagnosis.remedies["action"][0].split()) == {"Add", "x249", "×", "x250"}
    assert "30,922 more" in diagnosis.summary().facts["Not tested"]


def test_the_command_takes_the_names_of_columns(command, tmp_path, cars):
    cars.to_csv(tmp_path / "cars.csv", index=False)
    line = "diagnose", "cars.csv", "--formula", "mpg ~ qsec", "--seed", 1
    done = command(*line, "--order", "hp", "--against", "wt", "--against", "gear")
    assert "Add a spline, ns(wt, 2)" in done.stdout
    assert "serial" in done.stdout
    assert "Did you mean 'gear'?" in command(*line, "--against", "gaer").stderr


def test_a_large_model_needs_no_refits_and_agrees_with_them(simulate_model, tmp_path):
    model = simulate_model(4000)
    large, refitted = pc.diagnose(model, rng=1), pc.diagnose(model, replicates=999, rng=1)
    assert (large.method, large.replicates, refitted.method) == ("large-sample", 0, "bootstrap")
    assert "large-sample" in str(large)
    assert "more rows" not in large.verdict
    same = ["curvature", "outlier", "interaction"]
    np.testing.assert_allclose(
        large.tests["pvalue"][same], refitted.tests["pvalue"][same], atol=0.1
    )
    assert list(large.table) == list(refitted.table)
    assert list(large.qq) == list(refitted.qq)
    assert np.corrcoef(large.table["calibrated"], refitted.table["calibrated"])[0, 1] > 0.99
    large.save(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("data:image/png") == 6


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize(
    "call",
    [
        "glm(mgcv::rTweedie(exp(x), 1.5, 60) ~ x, statmod::tweedie(1.5, 0))",
        'glm(rgamma(2500, 0.2, 0.2) ~ poly(x, 4), Gamma("log"), start = numeric(5))',
        "glm(rpois(2500, 0.01) ~ x, poisson)",
    ],
)
def test_many_rows_with_little_information_are_still_simulated(observe_fit, call):
    observed_fit = observe_fit(f"set.seed(1); x <- runif(2500); {call}")
    assert observed_fit.is_simulated
    diagnosis = pc.diagnose(observed_fit.model, replicates=19, rng=1)
    assert "too skewed or isolated" in diagnosis.summary().facts["Method"]


def test_one_rare_level_does_not_make_a_long_model_small(r):
    fit = r("""set.seed(1); x <- runif(5000); f <- factor(pmin(rgeom(5000, 0.7), 4))
        glm(rpois(5000, 0.2) ~ x + f, poisson)""")
    diagnosis = pc.diagnose(fit, rng=1)
    assert (diagnosis.method, diagnosis.pvalue > 0.05) == ("large-sample", True)


@pytest.mark.parametrize(
    ("curvature", "words"), [(0.1, "detectable, but small"), (2, "large enough")]
)
def test_the_verdict_reports_practical_significance(r, curvature, words):
    fit = r(
        f"set.seed(1); x <- runif(30000); y <- rgamma(30000, 50, 50 / exp(x + {curvature} * x^2))\n"
        'glm(y ~ x, Gamma("log"))'
    )
    diagnosis = pc.diagnose(fit, rng=1)
    assert diagnosis.pvalue < 1e-6
    assert words in diagnosis.verdict
    assert (
        f"{(diagnosis.table['studentized'] < -1.959964).mean():.1%} of observations are below"
        in diagnosis.verdict
    )
