from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy
from matplotlib.figure import Figure

import pearsoncorr as pc
from pearsoncorr.prediction.ratio_intervals import Outcomes, compute_ratio_intervals

BOUNDS = ["ratio_lower", "ratio_upper"]


@pytest.fixture(scope="module")
def model(live):
    return pc.load(live("glm(y ~ x + offset(log(e)), G, old, weights = w)"))


@pytest.fixture
def held_out(table):
    return table("transform(make(300), y = y * e * ifelse(f == 'b', 1.5, 1))")


def fit_constant(family, mean):
    return pc.Model.from_arrays(np.ones((2, 1)), [0, 2 * mean], family=family, fitted=[mean] * 2)


def test_totals_by_a_column_outside_the_model_need_no_intervals(model, held_out):
    result = pc.score(model, held_out, by="f", level=None)
    totals = held_out.assign(a=held_out.w * held_out.y, e=held_out.w * result.table["fitted"])
    totals = totals.groupby("f", observed=True)[["w", "a", "e"]].sum()
    table = result.experience
    np.testing.assert_allclose(table[["weight", "actual_total", "expected_total"]][:3], totals)
    assert table.loc["b", "ratio_lower"] > table.loc["a", "ratio_upper"]
    assert table[["below", "above"]].isna().all(axis=None)
    with_limits = pc.score(model, held_out, by=["f", "z"]).experience
    pd.testing.assert_frame_equal(with_limits.loc["f"][BOUNDS], table[BOUNDS], check_names=False)
    assert with_limits.loc["z", "rows"].tolist() == [60] * 5 + [300]


@pytest.mark.parametrize("y", [[3], [3, np.nan], [np.nan, 3]])
def test_a_single_response_is_compared_wherever_it_stands(y):
    result = pc.score(fit_constant("poisson", 2), pd.DataFrame({"y": y}), response="y")
    assert result.summary().headline.startswith("The total is 3, against 2 expected")


def test_every_row_is_in_one_group(model, held_out):
    held_out["g"] = np.resize(["all", None, "x"], 300)
    held_out["day"] = pd.date_range("2020-01-01", periods=300)
    table = pc.score(model, held_out, by=["g", "day"]).experience["rows"]
    assert table["g"].to_dict() == {"'all'": 100, "x": 100, "(missing)": 100, "all": 300}
    assert table["day"].index[0] == "1: 2020-01-01 to 2020-02-29"


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("codes", [["01", "1", "2"], ["1.1", "1.10", "2"], ["10", "20", "7a"]])
def test_codes_in_a_file_stay_apart_as_groups(model, held_out, tmp_path, codes, suffix):
    held_out["code"], path = np.resize(codes, 300), tmp_path / f"later{suffix}"
    held_out.to_csv(path) if suffix == ".csv" else held_out.to_parquet(path)
    rows = pc.score(model, path, by="code", level=None).experience["rows"]
    assert rows.to_dict() == dict.fromkeys(codes, 100) | {"all": 300}


def test_a_factors_groups_are_in_the_order_of_the_fit(live, held_out, tmp_path):
    model = pc.load(live("glm(y ~ f, G, transform(old, f = factor(f, c('b', 'c', 'a'))))"))
    held_out.to_csv(tmp_path / "later.csv")
    for rows in (held_out, held_out.astype({"f": str}), tmp_path / "later.csv"):
        table = pc.score(model, rows, by="f", level=None).experience
        assert table.index.tolist() == ["b", "c", "a", "all"]
        assert table.loc["a", "actual"] == pytest.approx(held_out["y"][held_out["f"] == "a"].mean())


def test_dates_and_decimals_as_objects_are_cut_into_bands(model, held_out):
    held_out["day"] = pd.date_range("2020-01-01", periods=300).date
    held_out["sum"] = list(map(Decimal, range(300)))
    rows = pc.score(model, held_out, by=["day", "sum"], level=None).experience["rows"]
    assert rows.tolist() == ([60] * 5 + [300]) * 2
    with pytest.raises(pc.InputError, match="nested"):
        pc.score(model, held_out.assign(parts=[[1]] * 300), by="parts")


@pytest.mark.parametrize("kind", [int, bool])
def test_named_outcomes_may_come_as_zero_and_one(live, new, tmp_path, kind):
    model = pc.load(
        live("glm(b ~ x, binomial, transform(old, b = factor(z > 0, labels = c('no', 'yes'))))")
    )
    new["b"] = (new["z"] > 0).astype(kind)
    new.to_csv(tmp_path / "new.csv")
    for rows in (new, tmp_path / "new.csv"):
        assert pc.score(model, rows).experience.loc["all", "actual_total"] == (new["z"] > 0).sum()


def test_impossible_proportions_give_a_ratio_no_intervals(live, new):
    with pytest.warns(pc.PearsonCorrWarning, match="impossible"):
        result = pc.score(live("glm(z > 0 ~ x, binomial, old)"), new, response=1 + (new["z"] > 0))
    assert result.experience[BOUNDS].isna().all(axis=None)


def test_by_needs_its_column_and_a_response(model, held_out):
    with pytest.raises(pc.InputError, match="'area'"):
        pc.score(model, held_out, by="area")
    with pytest.raises(pc.InputError, match="response="):
        pc.score(model, held_out.drop(columns="y"), by="f")


@pytest.mark.parametrize(
    ("draw", "n"),
    [
        (lambda rng, mu: mu * rng.gamma(0.5, 2, len(mu)), 50),
        (lambda rng, mu: mu * rng.lognormal(-0.5, 1, len(mu)), 300),
        (
            lambda rng, mu: mu * rng.binomial(1, 0.07, len(mu)) * rng.gamma(1, 1 / 0.07, len(mu)),
            500,
        ),
        (lambda rng, mu: mu + rng.normal(0, 2, len(mu)), 15),
    ],
    ids=["gamma", "lognormal", "mostly zero", "signed"],
)
def test_the_intervals_of_a_ratio_cover_skewed_claims(draw, n):
    rng = np.random.default_rng(1)
    mu = rng.lognormal(0, 0.4, n)
    model, ones = (
        fit_constant("gaussian", 1e-3),
        np.ones(n),
    )  # Its own variance is too small to help.
    groups = (
        Outcomes.from_predictions(model, draw(rng, mu), mu, 0 * ones, None, ones, are_declared=True)
        for _ in range(2000)
    )
    lower, upper = np.array([compute_ratio_intervals([rows])[0] for rows in groups]).T
    assert 0.935 < ((lower <= 1) & (upper >= 1)).mean() < 0.98


@pytest.mark.parametrize("events", [0, 3, 40])
def test_rare_counts_get_about_the_exact_poisson_intervals(events):
    y = np.arange(5000) < events
    table = pc.score(
        fit_constant("poisson", 0.5), pd.DataFrame({"y": y * 1}), response="y", level=None
    )
    exact = np.nan_to_num(scipy.stats.gamma.ppf([0.025, 0.975], [events, events + 1])) / 2500
    np.testing.assert_allclose(table.experience.loc["all", BOUNDS], exact, rtol=0.01)


def compute_ratio_interval(model, y, **options):
    scored = pc.score(model, pd.DataFrame({"y": y}), response="y", level=None, **options)
    return scored.experience.loc["all", BOUNDS].to_numpy(float)


@pytest.mark.parametrize("n", [1, 3, 10])
def test_a_few_identical_rows_get_the_exact_intervals_of_their_family(n):
    tails = np.array([0.025, 0.975])
    counts = scipy.stats.chi2.ppf(tails, [4 * n, 4 * n + 2]) / 2
    np.testing.assert_allclose(
        compute_ratio_interval(fit_constant("poisson", 0.5), [2] * n), counts / (0.5 * n)
    )
    for events in (3, 8):
        exact = scipy.stats.binomtest(events * n, 10 * n).proportion_ci()
        actual = compute_ratio_interval(
            fit_constant("binomial", 0.5), [events / 10] * n, weights=10
        )
        np.testing.assert_allclose(actual, np.array(exact) / 0.5, rtol=1e-6)
    normal = scipy.stats.norm.ppf(tails, 3, np.sqrt(8 / n)) / 2
    np.testing.assert_allclose(compute_ratio_interval(fit_constant("gaussian", 2), [3] * n), normal)
    gamma = pc.Model.from_arrays(np.ones((2, 1)), [1, 3], family="Gamma", fitted=[2, 2])
    amounts = 1.5 * 4 * n / scipy.stats.chi2.isf(tails, 4 * n)  # The shape of a row is 2.
    np.testing.assert_allclose(compute_ratio_interval(gamma, [3] * n), amounts)


def test_a_few_rows_that_vary_far_more_than_the_family_get_students_intervals():
    y = np.array([-300.0, 100, 800])
    exact = scipy.stats.ttest_1samp(y, 0).confidence_interval()
    np.testing.assert_allclose(
        compute_ratio_interval(fit_constant("gaussian", 0.5), y), np.array(exact) / 0.5, 1e-3
    )


def test_a_small_group_borrows_the_residual_variance_of_the_others():
    held_out = pd.DataFrame({"y": [-9, 1, 11, 17, 23, 5], "g": list("aaabbc")})
    table = pc.score(
        fit_constant("gaussian", 1), held_out, response="y", by="g", level=None
    ).experience
    pooled = (3 * 100 + 2 * 18) / 5
    exact = scipy.stats.norm.interval(0.95, 5, pooled**0.5)
    np.testing.assert_allclose(table.loc["c", BOUNDS], exact)


def test_the_familys_variance_decreases_as_a_group_grows():
    exact = scipy.stats.norm.interval(0.95, 3, np.sqrt(2 / 40 * 10 / 40))
    np.testing.assert_allclose(compute_ratio_interval(fit_constant("gaussian", 1), [3] * 40), exact)
    # Where one row has most of the weight, the group is still small.
    actual = compute_ratio_interval(fit_constant("gaussian", 1), [3] * 40, weights=[161] + [1] * 39)
    np.testing.assert_allclose(actual, scipy.stats.norm.interval(0.95, 3, np.sqrt(2 / 200)))


@pytest.mark.parametrize(("count", "variance_over_mean"), [(1, 1 + 4 / 2), (8, 1 + 8 / 2)])
def test_a_low_count_does_not_lower_its_own_variance(count, variance_over_mean):
    events = count / variance_over_mean
    quasi_poisson = scipy.stats.gamma.ppf([0.025, 0.975], [events, events + 1]) * variance_over_mean
    actual = compute_ratio_interval(
        pc.Model.from_arrays(np.ones((2, 1)), [3, 5], family="negative.binomial(2)", fitted=[4, 4]),
        [count],
    )
    np.testing.assert_allclose(actual, quasi_poisson / 4)


def test_a_verdict_on_single_rows_reports_what_it_rests_on():
    held_out = pd.DataFrame({"y": [1, 30, 2, 2], "g": list("abcc")})
    for rows, is_reported in ((held_out, True), (pd.concat([held_out] * 2), False)):
        advice = (
            pc.score(fit_constant("poisson", 2), rows, response="y", by="g").summary().advice[0]
        )
        assert "exclude 1" in advice
        assert ("A single row" in advice) == is_reported


def test_a_score_shows_a_response_and_an_offset_that_are_not_the_fits(model, held_out, tmp_path):
    assert not {"Response", "Offset"} & set(pc.score(model, held_out, level=None).describe())
    result = pc.score(model, held_out, response="y * k", offset=np.log(held_out["e"]), level=None)
    result.save(tmp_path / "score.html")
    for text in (repr(result), (tmp_path / "score.html").read_text(encoding="utf-8")):
        assert "y * k, in place of the fit" in text
        assert "as given, in place of the fit" in text


def test_a_group_of_events_alone_has_intervals_within_the_possible():
    held_out = pd.DataFrame({"y": [1] * 40})
    table = pc.score(fit_constant("binomial", 0.5), held_out, response="y", level=None).experience
    np.testing.assert_allclose(table.loc["all", BOUNDS], [2 * 0.025 ** (1 / 40), 2], rtol=0.02)


def test_the_deviance_explained_on_the_fitted_rows_is_that_of_r(live, model, table):
    expected = live(
        "with(glm(y ~ x + offset(log(e)), G, old, weights = w), 1 - deviance / null.deviance)"
    )
    actual = pc.score(model, table("old")).metrics["deviance_explained"]
    assert actual == pytest.approx(expected[0], rel=1e-6)


def test_the_gini_index_orders_by_rate_and_weighs_by_exposure(model, held_out):
    rows = held_out.sort_values("x", ascending=model.coefficients[1] > 0)
    exposure, loss = (np.r_[0, np.cumsum(rows.w * item)] for item in (rows.e, rows.y))
    area = scipy.integrate.trapezoid(loss / loss[-1], exposure / exposure[-1])
    assert pc.score(model, held_out).metrics["gini"] == pytest.approx(1 - 2 * area)


def test_the_auc_is_mann_and_whitneys():
    X = pd.DataFrame({"one": 1.0, "x": [0, 0, 0, 1, 1, 1]})
    fitted = np.repeat([1 / 3, 2 / 3], 3)
    model = pc.Model.from_arrays(X, [0, 0, 1, 0, 1, 1], family="binomial", fitted=fitted)
    rng = np.random.default_rng(2)
    x = rng.integers(0, 5, 200)
    y = rng.binomial(1, 0.2 + x / 8)
    u = scipy.stats.mannwhitneyu(x[y == 1], x[y == 0]).statistic
    actual = pc.score(model, pd.DataFrame({"x": x, "y": y}), response="y", level=None).metrics
    assert actual["auc"] == pytest.approx(u / y.sum() / (1 - y).sum())


def test_nothing_is_expected_below_a_bound_of_zero(live, table):
    zeros = "transform({}, y = y * (k == 4))"
    fit = live(f"glm(y ~ x, statmod::tweedie(1.5, 0), {zeros.format('old')})")
    text = " ".join(repr(pc.score(fit, table(zeros.format("make(90)")))).split())
    assert "(expected at most 2.5%). None can be below a lower bound of 0." in text


def test_the_plots_show_the_tables_numbers(model, held_out):
    result = pc.score(model, held_out, by="f", level=None)
    drawn = [x for line in result.plot(Figure().add_subplot()).lines[1:] for x in line.get_xdata()]
    assert sorted(drawn) == sorted(result.experience["ratio"])
    actual = result.plot_lift(Figure().add_subplot()).lines[-1].get_ydata()
    assert len(actual) == 10
    assert actual.mean() == pytest.approx(
        held_out.w @ held_out.y / (held_out.w @ held_out.e), rel=0.02
    )


def test_the_command_groups_a_file_and_writes_one_page(model, held_out, command, tmp_path):
    model.save(tmp_path / "m.npz")
    held_out.assign(g=held_out.f.map({"a": "<b>$x$", "b": "q", "c": "r"})).to_csv(
        tmp_path / "new.csv"
    )
    done = command("predict", "m.npz", "new.csv", "--by", "g", "--by", "k", "-o", "score.html")
    assert "Actual against expected, by g" in done.stdout
    page = (tmp_path / "score.html").read_text(encoding="utf-8")
    assert page.count("<img") == 5
    assert "&lt;b&gt;$x$" in page
