import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import pearsoncorr as pc
from pearsoncorr.core import sandwich

TIGHT = "control = glm.control(1e-13, 100)"
BACTERIA = f"glm(y ~ trt + week, binomial, MASS::bacteria, {TIGHT})"
ROBUST = ["robust_std_error", "robust_lower", "robust_upper", "robust_pvalue"]


# From a separate program in R, which inverts each cluster's A − A_c.
@pytest.mark.parametrize(
    ("fit", "cluster", "expected"),
    [
        (
            f"glm(y ~ lbase * trt + lage + V4, poisson, MASS::epil, {TIGHT})",
            "MASS::epil$subject",
            [0.11815005, 0.10610742, 0.21006902, 0.33978252, 0.067150059, 0.45678037],
        ),
        (BACTERIA, "MASS::bacteria$ID", [0.48230384, 0.59163858, 0.55246811, 0.038976178]),
        (
            f"glm(weight ~ Time + Diet, Gamma('log'), ChickWeight, {TIGHT})",
            "ChickWeight$Chick",
            [0.035350623, 0.0025235091, 0.076294602, 0.065125002, 0.046779148],
        ),
    ],
)
def test_clustered_errors_are_mancl_and_derouens(r, fit, cluster, expected):
    identifiers = np.array(r(f"as.character({cluster})"))
    table = pc.correct(r(fit), cluster=identifiers).coefficients
    np.testing.assert_allclose(table["robust_std_error"], expected, rtol=1e-6)
    t = stats.t(len(set(identifiers)) - 1, table["estimate"], expected)
    np.testing.assert_allclose(table[["robust_lower", "robust_upper"]].T, t.interval(0.95), 1e-5)
    np.testing.assert_allclose(table["robust_pvalue"], 2 * np.minimum(t.cdf(0), t.sf(0)), 1e-4)


def test_diagnose_passes_the_clusters_on(r):
    identifiers = list(r("as.character(MASS::bacteria$ID)"))
    actual = pc.diagnose(r(BACTERIA), cluster=identifiers, replicates=39, rng=1)
    expected = pc.correct(r(BACTERIA), cluster=identifiers).coefficients
    pd.testing.assert_frame_equal(actual.correction.coefficients, expected)
    assert actual.summary().facts["Clusters"] == "50, of 2 to 5 rows"


def fit_least_squares(X, y, weights=None):
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    return np.linalg.lstsq(X * root[:, None], y * root)[0]


def make_linear_model(X, y, weights=None):
    coefficients = fit_least_squares(X, y, weights)
    return pc.Model.from_arrays(X, y, family="gaussian", coefficients=coefficients, weights=weights)


@pytest.mark.parametrize("own_effects", [0, 5])
def test_in_a_linear_model_the_steps_are_those_of_leaving_each_cluster_out(
    own_effects, monkeypatch
):
    monkeypatch.setattr(sandwich, "_BLOCK_CELLS", 20)
    rng = np.random.default_rng(1)
    codes = rng.permutation(np.repeat(np.arange(40), [2, 3, 12, 15] * 10))
    codes[:3] = 40, 41, 42
    X = np.c_[np.ones(320), rng.normal(size=(320, 3)), codes[:, None] == np.arange(own_effects)]
    y, weights = rng.normal(size=43)[codes] + rng.normal(size=320), rng.uniform(1, 3, 320)
    without = [
        fit_least_squares(X[codes != k], y[codes != k], weights[codes != k]) for k in range(43)
    ]
    expected = np.linalg.norm(without - fit_least_squares(X, y, weights), axis=0)
    expected[4:] = np.nan
    model = make_linear_model(X, y, weights)
    if own_effects:
        with pytest.warns(
            pc.PearsonCorrWarning, match="no clustered error for x4, x5, x6, x7, x8:"
        ):
            result = pc.correct(model, cluster=codes)
    else:
        result = pc.correct(model, cluster=codes)
    np.testing.assert_allclose(result.coefficients["robust_std_error"], expected, rtol=1e-10)


def test_a_cluster_for_each_row_changes_nothing(r):
    result = pc.correct(r(BACTERIA), cluster=range(220))
    pd.testing.assert_frame_equal(result.coefficients, pc.correct(r(BACTERIA)).coefficients)
    assert result.describe()["Clusters"] == "220, of 1 row"


def test_a_clustered_table_of_frequencies_is_its_cases(r):
    table = "aggregate(list(n = rep(1, 220)), MASS::bacteria[c('y', 'trt', 'ID')], sum)"
    counted = r(f"d <- {table}; glm(y ~ trt, binomial, d, weights = n, {TIGHT})")
    counted = pc.load(counted, weight_type="frequency")
    cases = r(f"glm(y ~ trt, binomial, MASS::bacteria, {TIGHT})")
    python_result, r_result = (
        pc.correct(fit, cluster="ID").coefficients[ROBUST] for fit in (counted, cases)
    )
    pd.testing.assert_frame_equal(python_result, r_result, rtol=1e-6)


def test_robust_ratios_are_the_exponentials_of_the_limits_under_any_coding(r):
    table = pc.correct(r(BACTERIA), cluster="ID").coefficients
    coded = r(BACTERIA.replace(TIGHT, f"{TIGHT}, contrasts = list(trt = 'contr.sum')"))
    ratios = pc.correct(coded, cluster="ID").ratios
    base, others = ratios.loc[("trt", "placebo")], ratios.drop(("trt", "placebo"))
    limits, pvalues = ["robust_lower", "robust_upper"], ["pvalue", "robust_pvalue"]
    np.testing.assert_allclose(others[limits], np.exp(table[limits]), rtol=1e-6)
    np.testing.assert_allclose(others[pvalues], table[pvalues], rtol=1e-5)
    assert (base[limits] == 1).all()
    assert base[pvalues].isna().all()


def test_an_infinite_estimate_has_no_robust_limits(r):
    fit = r("glm(breaks * (tension != 'H') ~ wool + tension, poisson, warpbreaks)")
    with pytest.warns(pc.PearsonCorrWarning, match="no maximum exists"):
        result = pc.correct(fit)
    assert result.coefficients["robust_pvalue"].isna().tolist() == [False, False, False, True]
    assert result.ratios.loc[("tension", "H"), ["pvalue", *ROBUST[1:]]].isna().all()


def make_two_arm_model(clusters, treated):
    codes = np.repeat(np.arange(clusters), 3)
    return make_linear_model(
        np.c_[np.ones(len(codes)), codes < treated], np.sin(np.arange(len(codes)))
    ), codes


def test_effective_clusters_are_those_of_a_difference_of_means():
    variances = np.repeat([1 / 4**2, 1 / 16**2], [4, 16])
    expected = [16, variances.sum() ** 2 / (variances @ variances)]
    actual = sandwich.SandwichCovariance.from_solution(*make_two_arm_model(20, 4), np.ones(60))
    np.testing.assert_allclose(actual.effective_clusters, expected)


@pytest.mark.parametrize(
    ("clusters", "treated", "warning"),
    [
        (12, 6, None),
        (11, 5, "There are only 11 clusters"),
        (30, 1, "There is no clustered error for x1:"),
        (30, 3, "A few of the 30 clusters hold most of the information on x1,"),
        (30, 4, "A few of the 30"),
        (30, 5, None),
        (400, 9, "A few of the 400"),
        (400, 10, None),
    ],
)
def test_too_few_clusters_get_a_warning(clusters, treated, warning):
    model, codes = make_two_arm_model(clusters, treated)
    actual = pc.Correction.from_model(model, cluster=codes).warnings
    assert [item.startswith(warning) for item in actual] == ([True] if warning else [])


def test_diagnose_warns_of_too_few_clusters():
    model, codes = make_two_arm_model(8, 4)
    with pytest.warns(pc.PearsonCorrWarning, match="only 8 clusters"):
        actual = pc.diagnose(model, cluster=codes, replicates=39, rng=1)
    assert "only 8 clusters" in actual.warnings[0]


@pytest.mark.parametrize(
    "spell",
    [
        lambda k: [f"p{item}" for item in k],
        lambda k: [(item // 3, item % 3) for item in k],
        lambda k: [str(item) if item % 2 else item - 1 for item in k + 1],
        lambda k: k + 2**60,
        lambda k: pd.Categorical(k, range(99, -1, -1)),
        lambda k: pd.to_datetime(k, unit="D"),
        lambda k: pl.Series(k / 7),
    ],
)
def test_identifiers_can_be_of_any_type(spell):
    model, codes = make_two_arm_model(12, 6)
    python_result, plain = (
        pc.correct(model, cluster=item).coefficients for item in (spell(codes), codes)
    )
    pd.testing.assert_frame_equal(python_result, plain)


@pytest.mark.parametrize(
    ("identifiers", "message"),
    [
        *(([*"abcde", gap] * 6, "missing in rows 5, 11") for gap in (None, np.nan, pd.NA, " ")),
        ([1, 2, -(2**31)] * 12, "missing in rows 2, 5"),
        (["a"] * 36, "the same in every row"),
        ([[1], [2]] * 18, "contain lists"),
        ([1, 2, 3], "needs 36 values"),
        (["firm", "year"], "must be a single column"),
    ],
)
def test_unusable_identifiers_are_refused(identifiers, message):
    with pytest.raises(pc.InputError, match=message):
        pc.correct(make_two_arm_model(12, 6)[0], cluster=identifiers)


@pytest.mark.parametrize("kind", ["factor", "as.character", "as.integer"])
def test_rs_missing_identifiers_are_refused(r, kind):
    with pytest.raises(pc.InputError, match="missing in row 2"):
        pc.correct(make_two_arm_model(12, 6)[0], cluster=r(f"{kind}(c(1, 2, NA, 4:36))"))


@pytest.fixture
def visits(r, tmp_path):
    """An R fit that leaves rows out, its data as a file gives them, and its clustered errors."""
    fit = r(f"""d <- transform(MASS::bacteria, day = sin(1:220), week = replace(week, 3, NA))
    write.csv(d, "{tmp_path}/visits.csv", row.names = FALSE)
    fit <- glm(y ~ trt + week, binomial, d, subset = ID != "X02")
    saveRDS(fit, "{tmp_path}/visits.rds")
    fit""")
    data = pd.read_csv(tmp_path / "visits.csv")
    used = data.dropna().query("ID != 'X02'")["ID"].to_numpy()
    return fit, data, pc.correct(fit, cluster=used).coefficients


def test_a_column_that_can_be_checked_gets_no_warning(r, visits):
    fit, data, expected = visits
    model = pc.load(fit)
    for result in (
        pc.correct(fit, cluster="ID"),
        pc.correct(fit, cluster=data["ID"]),
        pc.correct(model, cluster="ID", data=data),
        pc.correct(model, cluster=data["ID"], data=data),
        pc.correct(model, cluster="ID", data=pl.from_pandas(data)),
        pc.correct(model, cluster="ID", data=fit.rx2("data")),
    ):
        pd.testing.assert_frame_equal(result.coefficients, expected)
        assert result.describe()["Clusters"] == "49 by ID, of 2 to 5 rows"


def test_order_and_against_are_found_and_checked_likewise(visits):
    fit, data, _ = visits
    used, options = data.dropna().query("ID != 'X02'"), {"replicates": 39, "rng": 1}
    arrays = {name: used[name].to_numpy() for name in ("day", "hilo")}
    expected = pc.diagnose(fit, order=arrays["day"], against=arrays, **options).tests
    for requested in (
        {"order": "day", "against": ["day", "hilo"]},
        {"order": data["day"], "against": data[["day", "hilo"]]},
        {"order": data["day"], "against": {"day": data["day"], "hilo": "hilo"}},
    ):
        actual = pc.diagnose(fit, **requested, **options).tests
        pd.testing.assert_frame_equal(actual.iloc[:, :3], expected.iloc[:, :3])


def test_the_columns_of_a_statsmodels_fit_are_checked():
    data = pd.DataFrame(
        {"x": np.cos(range(60)), "y": np.sin(range(60)) ** 3, "id": [*range(20)] * 3}
    )
    by_arrays = sm.OLS(data["y"], sm.add_constant(data["x"])).fit()
    expected = pc.correct(by_arrays, cluster=data["id"]).coefficients
    for cluster in ("id", data["id"].copy()):
        actual = pc.correct(smf.ols("y ~ x", data).fit(), cluster=cluster).coefficients
        np.testing.assert_allclose(actual[ROBUST], expected[ROBUST])


def test_rows_that_have_moved_are_not_passed(r, visits):
    fit, data, _ = visits
    moved = data.sort_values("day", ignore_index=True)
    for column in ("ID", "day"):
        with pytest.warns(pc.PearsonCorrWarning, match="matched by number alone.* data="):
            pc.correct(fit, cluster=moved[column].rename("unknown"))
        with pytest.raises(pc.InputError, match=f"{column} differs from the fitted column"):
            pc.correct(fit, cluster=moved[column])
    with pytest.raises(pc.InputError, match="do not match the model's"):
        pc.correct(fit, cluster="ID", data=moved)
    changed = r(f"fit <- {BACTERIA}; fit$data[] <- fit$data[220:1, ]; fit")
    with pytest.raises(pc.InputError, match="has kept no column 'ID'"):
        pc.correct(changed, cluster="ID")


def test_an_unknown_name_is_refused_with_a_suggestion(visits):
    fit, data, _ = visits
    with pytest.raises(pc.InputError, match=r"kept no column 'id'\. Did you mean 'ID'"):
        pc.correct(fit, cluster="id")
    with pytest.raises(pc.InputError, match="pass the frame as data="):
        pc.correct(pc.load(fit), cluster="clinic")
    with pytest.raises(pc.InputError, match=r"The data have no column 'id'\. Did you mean 'ID'"):
        pc.correct(pc.load(fit), cluster="id", data=data)


def test_the_report_has_ratios_with_the_limits_that_its_verdict_calls_for(r, tmp_path):
    def report(fit, **options):
        actual = pc.diagnose(r(fit), replicates=39, rng=1, **options)
        actual.save(path := tmp_path / "report.html")
        ratios = path.read_text(encoding="utf-8").partition("atios</h2>")[2]
        upper = actual.correction.ratios.iloc[-1][["upper", "robust_upper"]]
        return [f'"{name}">{value:.4g}<' in ratios for name, value in upper.items()]

    assert report("glm(am ~ wt, binomial, mtcars)") == [True, False]
    assert report("glm(breaks ~ wool, poisson, warpbreaks)") == [False, True]
    assert report(BACTERIA, cluster="ID") == [False, True]


def test_the_commands_give_clustered_tables(command, visits, tmp_path):
    fit, data, _ = visits
    done = command("correct", "visits.rds", "--cluster", "ID", "--table", "ratios")
    printed = pd.read_csv(io.StringIO(done.stdout))
    assert printed.iloc[2, :2].tolist() == ["trt", "drug"]
    expected = pc.correct(fit, cluster="ID").ratios
    np.testing.assert_allclose(printed["robust_lower"], expected["robust_lower"])

    # As numbers, 1.1 and 1.10 would be one cluster.
    data.assign(ID=[f"1.{k}" for k in data["ID"].factorize()[0]]).to_csv(tmp_path / "codes.csv")
    line = "codes.csv", "--formula", "y ~ week", "--family", "binomial", "--cluster", "ID"
    command("fit", *line, "--table", "coefficients", "-o", "table.csv")
    model = pc.fit("y ~ week", data, family="binomial")
    expected = pc.correct(model, cluster=data["ID"]).coefficients
    np.testing.assert_allclose(pd.read_csv(tmp_path / "table.csv", index_col=0), expected)
    assert "49 by ID" in command("diagnose", "visits.rds", "--cluster", "ID").stdout


@pytest.mark.skipif(os.name != "posix", reason="It needs a pseudo-terminal.")
def test_a_terminal_shows_the_ratios_with_both_kinds_of_intervals(visits, tmp_path):
    screen, terminal = os.openpty()
    line = "correct", "visits.rds", "--cluster", "ID", "--table", "ratios"
    subprocess.run([sys.executable, "-m", "pearsoncorr", *line], cwd=tmp_path, stdout=terminal)
    os.close(terminal)
    own, _, clustered = os.read(screen, 10_000).decode().partition("Cluster-robust confidence")
    os.close(screen)
    ratios = pc.correct(visits[0], cluster="ID").ratios.loc[("trt", "drug")]
    assert f"{ratios['upper']:.4g}" in own
    assert f"{ratios['robust_upper']:.4g}" in clustered
