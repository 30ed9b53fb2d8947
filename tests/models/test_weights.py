"""Declared frequencies give the results of their cases; other weights keep each row one unit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import pearsoncorr as pc

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

CBIND = "glm(cbind(s, n - s) ~ x, binomial, {}, epsilon = 1e-13)"
FITS = {
    "counts": "glm(k ~ x + offset(log(n)), poisson, {}, epsilon = 1e-13)",
    "theta": "MASS::glm.nb(k ~ x, {}, control = glm.control(1e-13, 99))",
    "binary": "glm(s > 2 ~ x, binomial('probit'), {}, epsilon = 1e-13)",
    "trials": CBIND,
    "trials without a frame": CBIND.replace("{}", "{}, model = FALSE"),
}


def make_table(seed, max_weight=6):
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=30).round(2), rng.integers(3, 9, 30)
    k, s = (
        rng.poisson(n * rng.gamma(2, np.exp(x / 3) / 2)),
        rng.binomial(n, 1 / (1 + np.exp(-x / 2))),
    )
    w = np.r_[0, max_weight, rng.integers(1, max_weight + 1, 28)]
    return pd.DataFrame({"x": x, "n": n, "k": k, "s": s, "w": w, "g": rng.integers(0, 8, 30)})


def expand_cases(table):
    return table.loc[table.index.repeat(table["w"])].assign(w=1).reset_index(drop=True)


def fit_in_r(r, code, table, **options):
    columns = ", ".join(f"{name} = c({', '.join(map(str, table[name]))})" for name in table)
    return pc.load(r(f"d <<- data.frame({columns}); (suppressWarnings({code}))"), **options)


def assert_close(actual, expected):
    pd.testing.assert_frame_equal(
        pd.DataFrame(actual), pd.DataFrame(expected), rtol=1e-4, atol=1e-6
    )


def assert_equal_scores(table_model, case_model, new_rows, **options):
    """Each model scores the table `later` in its own form."""
    actual = pc.score(table_model, new_rows, by=["g"], **options)
    expected = pc.score(case_model, expand_cases(new_rows), by=["g"], **options)
    rows = actual.table.loc[new_rows.index.repeat(new_rows["w"])].reset_index(drop=True)
    assert_close(rows, expected.table)
    for name in ("experience", "bands", "metrics"):
        assert_close(
            *(pd.DataFrame(getattr(s, name)).reset_index(drop=True) for s in (actual, expected))
        )
    assert [w for w in expected.warnings if "do not hold" in w] == [
        w for w in actual.warnings if "do not hold" in w
    ]


@pytest.mark.parametrize("code", FITS.values(), ids=list(FITS))
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 1000), max_weight=st.integers(4, 9))
def test_a_table_gives_the_results_of_its_cases(r, tmp_path_factory, code, seed, max_weight):
    table, new_rows = make_table(seed, max_weight), make_table(seed + 1)
    directory = tmp_path_factory.mktemp("models")
    fit_in_r(r, code.format("d, weights = w"), table, weight_type="frequency").save(
        directory / "table.npz"
    )
    table_model, case_model = (
        pc.load(directory / "table.npz"),
        fit_in_r(r, code.format("d"), expand_cases(table)),
    )
    assert_close(pc.correct(table_model).coefficients, pc.correct(case_model).coefficients)
    assert_close(
        pc.correct(table_model, cluster=table["g"][1:].to_numpy()).coefficients,
        pc.correct(case_model, cluster=expand_cases(table)["g"].to_numpy()).coefficients,
    )
    assert_equal_scores(table_model, case_model, new_rows)
    pc.export(table_model, directory / "short.json")
    pc.export(case_model, directory / "long.json")
    assert_equal_scores(
        directory / "short.json", directory / "long.json", new_rows, level=0.8, empirical=True
    )
    assert f"frequencies of {table['w'].sum()} cases" in table_model.describe()["Weights"]
    assert not table_model.warnings
    with pytest.raises(pc.UnsupportedModelError, match="weights are frequencies"):
        pc.diagnose(table_model)


def make_statsmodels_fitter(formula, family, **weights):
    def fit(d):
        columns = {option: d[name] for option, name in weights.items()}
        return smf.glm(
            formula, d.assign(f=d.n - d.s, rate=d.k / d.n), family=family, **columns
        ).fit()

    return fit


def from_two_columns(d):
    beta = make_statsmodels_fitter("s + f ~ x", sm.families.Binomial(), freq_weights="w")(d).params
    X, y = d[["x"]].assign(one=1)[["one", "x"]], np.c_[d.s, d.n - d.s]
    return pc.Model.from_arrays(X, y, family="binomial", coefficients=beta, weights=d.w)


@pytest.mark.parametrize(
    ("fit", "events"),
    [
        (
            make_statsmodels_fitter(
                "rate ~ x", sm.families.Poisson(), freq_weights="w", var_weights="n"
            ),
            "k",
        ),
        (make_statsmodels_fitter("s + f ~ x", sm.families.Binomial(), freq_weights="w"), "s"),
        (make_statsmodels_fitter("s + f ~ x", sm.families.Binomial(), var_weights="w"), "s"),
        (from_two_columns, "s"),
    ],
)
def test_other_sources_keep_frequencies_apart_from_trials_and_exposures(fit, events):
    table = make_table(1)[1:]
    table_model, case_model = fit(table), fit(expand_cases(table))
    assert_close(pc.correct(table_model).coefficients, pc.correct(case_model).coefficients)
    new_rows = make_table(2)
    options = {"weights": "n", "response": f"{events} / n"}
    assert_equal_scores(
        table_model, case_model, new_rows.assign(frequencies=new_rows["w"]), **options
    )
    with pytest.warns(pc.PearsonCorrWarning, match=r"count each row once.*\(frequencies\)"):
        pc.score(table_model, new_rows, **options)


def test_a_table_with_empty_cells_keeps_its_outcomes(r):
    model = pc.load(r("glm(Survived ~ Sex, binomial, data.frame(Titanic), weights = Freq)"))
    assert model.outcomes == ("No", "Yes")


def test_variance_weights_are_not_frequencies():
    fit = make_statsmodels_fitter("k ~ x", sm.families.Poisson(), var_weights="n")(make_table(1))
    assert pc.load(fit).describe()["Weights"] == "from 3 to 8"


@pytest.mark.parametrize(
    ("response", "family"),
    [("s > 2", "quasibinomial"), ("cbind(s, n - s)", "quasibinomial"), ("k", "quasipoisson")],
)
def test_a_quasi_family_does_not_change_when_its_weights_are_rescaled(r, response, family):
    code = f"glm({response} ~ x, {family}, d, weights = w, epsilon = 1e-13)"
    table, new_rows = make_table(1)[1:], make_table(2)[1:]
    results = []
    for scale in (1, 0.137):
        model = fit_in_r(r, code, table.assign(w=table["w"] * scale))
        scored = pc.score(
            model, new_rows.assign(w=new_rows["w"] * scale), level=0.8, empirical=True
        )
        ratios = scored.experience.filter(regex="rows|ratio|above")
        results.append((pc.correct(model).coefficients, scored.table, ratios))
        assert any("weight_type" in warning for warning in model.warnings) == (scale == 1)
    for whole, scaled in zip(*results, strict=True):
        assert_close(whole, scaled)


def test_weights_beside_trials_that_are_not_whole_count_no_cases(r, tmp_path):
    code = CBIND.format("d, weights = w / 3.7")
    fit_in_r(r, code, make_table(1)[1:]).save(tmp_path / "m.npz")
    actual = pc.correct(tmp_path / "m.npz").coefficients["robust_std_error"]
    quasi = fit_in_r(r, code.replace("binomial", "quasibinomial"), make_table(1)[1:])
    np.testing.assert_allclose(actual, pc.correct(quasi).coefficients["robust_std_error"])


def test_a_model_with_unknown_frequencies_warns(r, tmp_path):
    table = make_table(1)[1:]
    fit_in_r(r, CBIND.format("d, weights = w"), table).save(path := tmp_path / "m.npz")
    arrays = dict(np.load(path))
    del arrays["frequencies"]
    metadata = json.loads(arrays["metadata"].item()) | {"format_version": 3}
    np.savez(path, **arrays | {"metadata": json.dumps(metadata)})
    trimmed = fit_in_r(r, CBIND.format("d, weights = w + 0, model = FALSE"), table)
    for model in (pc.load(path), trimmed):
        assert "kept only that product" in model.warnings[0]
        assert pc.correct(model).coefficients.filter(like="robust").isna().all(axis=None)
        assert not pc.predict(model, table)["extrapolated"].any()
        with pytest.raises(pc.InputError, match="a residual for each case"):
            pc.predict(model, table, empirical=True)


def test_a_table_of_very_many_cases_is_sampled_evenly():
    y, weights = np.arange(4), np.array([1e9, 6e9, 2.9e9, 1e8])
    mean = np.average(y, weights=weights)
    model = pc.Model.from_arrays([[1]] * 4, y, family="poisson", fitted=[mean] * 4, weights=weights)
    for level, expected in {0.7: [1, 2], 0.9: [0, 2], 0.99: [0, 3]}.items():
        table = pc.predict(model, pd.DataFrame(index=[0]), level=level, empirical=True)
        assert table.loc[0, ["lower", "upper"]].tolist() == expected


def test_frequencies_given_to_a_fit_without_weights_get_a_warning(r):
    table = make_table(1)[1:]
    model = fit_in_r(r, "glm(k ~ x, poisson, d)", table)
    with pytest.warns(pc.PearsonCorrWarning, match="taken as exposures, but they look like freq"):
        pc.score(model, table, weights="w")
    rates = pc.score(model, table, weights="n", response="k / n")
    assert not any("frequencies" in warning for warning in rates.warnings)


@pytest.mark.parametrize("weights", ["n", "log(n)"])
@pytest.mark.parametrize("fit", ["MASS::glm.nb(k ~ x", "glm(k ~ x, poisson"])
def test_the_error_for_exposures_given_as_weights_suggests_an_offset(r, fit, weights):
    model = fit_in_r(r, f"{fit}, d, weights = {weights})", make_table(1))
    with pytest.raises(pc.UnsupportedModelError, match=r"exposures.*offset\(log\(exposure\)\)"):
        pc.diagnose(model)


UNDECLARED = {
    "binary": "glm(s > 2 ~ x, binomial, d, weights = w, epsilon = 1e-13)",
    "counts": "glm(k ~ x, poisson, d, weights = w, epsilon = 1e-13)",
    "quasi": "glm(k ~ x, quasipoisson, d, weights = w, epsilon = 1e-13)",
}
STORED = Path(__file__).parents[1] / "compatibility"


def get_robust_errors(model):
    return pc.correct(model).coefficients["robust_std_error"]


def assert_equals_hc3(r, model):
    """Compare with sandwich's errors for the R object `fit`."""
    expected = r("sqrt(diag(sandwich::vcovHC(fit)))")
    np.testing.assert_allclose(get_robust_errors(model), expected, rtol=1e-5)


@pytest.mark.parametrize("code", UNDECLARED.values(), ids=list(UNDECLARED))
@pytest.mark.parametrize("weight_type", [None, "sampling"])
def test_each_row_is_one_unit_unless_frequencies_are_declared(r, tmp_path, code, weight_type):
    model = fit_in_r(r, f"fit <<- {code}", make_table(1)[1:], weight_type=weight_type)
    model.save(tmp_path / "model.npz")
    for loaded in (model, pc.load(tmp_path / "model.npz")):
        assert_equals_hc3(r, loaded)
        assert loaded.weight_type == weight_type
        assert ["weight_type=" in text for text in loaded.warnings] == [True] * (not weight_type)
    pc.export(model, tmp_path / "model.json")
    for source in (model, tmp_path / "model.json"):
        assert pc.score(source, make_table(2)[1:]).experience.loc["all", "rows"] == 29


def test_sampling_weights_beside_cbind_keep_each_row_one_unit(r, tmp_path):
    code = "fit <<- " + CBIND.format("d, weights = w")
    fit_in_r(r, code, make_table(1)[1:], weight_type="sampling").save(tmp_path / "model.npz")
    assert_equals_hc3(r, tmp_path / "model.npz")
    redeclared = pc.load(tmp_path / "model.npz", weight_type="frequency")
    assert_close(get_robust_errors(redeclared), get_robust_errors(r("fit")))


def test_declared_frequencies_of_a_quasi_family_give_the_robust_errors_of_the_cases(r):
    table, code = make_table(1)[1:], UNDECLARED["quasi"]
    model = fit_in_r(r, code, table, weight_type="frequency")
    fit_in_r(r, f"fit <<- {code}", expand_cases(table))
    assert_equals_hc3(r, model)


@pytest.mark.parametrize(
    "code",
    [
        "glm(s / n ~ x, binomial, d, weights = n, epsilon = 1e-13)",
        "glm(k / n ~ x, poisson, d, weights = n, epsilon = 1e-13)",
        "glm(k + 1 ~ x, Gamma('log'), d, weights = n, epsilon = 1e-15, maxit = 99)",
        CBIND.format("d"),
    ],
)
def test_trials_exposures_and_precisions_need_no_declaration(r, code):
    model = fit_in_r(r, f"fit <<- {code}", make_table(1))
    assert not model.warnings
    assert_equals_hc3(r, model)


@pytest.mark.parametrize(
    ("code", "weight_type", "message"),
    [
        ("glm(k ~ x, poisson, d)", "survey", "weight_type must be .* got 'survey'"),
        ("glm(k ~ x, poisson, d, weights = w / 7)", "frequency", "needs integer weights"),
        (CBIND.format("d, weights = w / 7"), "frequency", "needs integer weights"),
        ("glm(s / n ~ x, binomial, d, weights = n)", "frequency", "needs an integer response"),
        ("lm(k ~ x, d, weights = w)", "frequency", "got the gaussian family"),
    ],
)
def test_an_impossible_weight_type_is_refused(r, code, weight_type, message):
    with pytest.raises(pc.InputError, match=message):
        fit_in_r(r, code, make_table(1), weight_type=weight_type)


@pytest.mark.parametrize("kind", ["importance", "frequency"])
def test_a_workflow_declares_the_type_of_its_case_weights(r, kind):
    fit_in_r(r, f"fit <<- {UNDECLARED['binary']}", make_table(1)[1:])
    workflow = r(f"""
        inner <- structure(list(fit = fit), class = c("_glm", "model_fit"))
        pre <- list(actions = list(), case_weights = hardhat::{kind}_weights(d$w))
        structure(list(pre = pre, fit = list(fit = inner), trained = TRUE), class = "workflow")""")
    model, weight_type = pc.load(workflow), kind.replace("importance", "sampling")
    assert (model.weight_type, model.warnings) == (weight_type, ())
    expected = get_robust_errors(pc.load(r("fit"), weight_type=weight_type))
    assert_close(get_robust_errors(model), expected)


def test_fit_and_convert_take_the_weight_type(tmp_path):
    table, path = make_table(1)[1:], tmp_path / "fit.rds"
    expected = get_robust_errors(pc.fit("k ~ x", expand_cases(table), family="poisson"))
    options = {"family": "poisson", "weights": "w", "weight_type": "frequency", "save": path}
    assert_close(get_robust_errors(pc.fit("k ~ x", table, **options)), expected)
    pc.convert(path, tmp_path / "out", jobs=1, weight_type="frequency")
    assert_close(get_robust_errors(tmp_path / "out" / "fit.npz"), expected)


def test_stored_files_that_did_not_declare_frequencies_take_each_row_as_one_unit(r):
    directory = STORED / "version4"
    r(f"""load("{directory.as_posix()}/in/tables.RData")
        fit <<- glm(claims ~ area, poisson, cases$data, weights = cases, epsilon = 1e-13)""")
    assert_equals_hc3(r, directory / "out" / "tables@cases.npz")
    new_rows = directory / "new.csv"
    with pytest.warns(pc.PearsonCorrWarning, match="does not record whether its weights"):
        undeclared = pc.score(directory / "exported" / "tables@cases.json", new_rows)
    beside_cbind = pc.score(directory / "exported" / "tables@both.json", new_rows)
    row_counts = [result.experience["rows"].iloc[-1] for result in (undeclared, beside_cbind)]
    assert row_counts == [5, pd.read_csv(new_rows)["cases"].sum()]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("weight_type", [None, "sampling"])
def test_ratio_intervals_do_not_depend_on_the_scale_of_sampling_weights(family, weight_type):
    intervals = []
    for scale in (20, 300):
        table, new_rows = (
            rows.assign(w=(rows["w"] + 1) * scale, y=(rows["s"] > 3) * 1)
            for rows in (make_table(1), make_table(2)[:5])
        )
        options = {"weights": "w", "weight_type": weight_type, "start": [0, 0]}
        model = pc.fit("y ~ x", table, family=family, **options)
        intervals.append(pc.score(model, new_rows, level=None).experience.filter(like="ratio"))
    assert_close(*intervals)
