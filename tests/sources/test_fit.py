"""pc.fit, on pandas frames of every type, against glm() run in R."""

import gc
import subprocess
import weakref
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pearsoncorr as pc

TIGHT = {"epsilon": 1e-14, "maxit": 200}
fit = partial(pc.fit, family="Gamma", link="log", control=TIGHT)


def days(column):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta(column, unit="D")


NUMBERS = {
    **{
        kind: lambda z, kind=kind: z.astype(kind)
        for kind in ("Int64", "UInt8", "Float32", "int64[pyarrow]", "double[pyarrow]", "object")
    },
    "large integers": lambda z: z.astype("int64") * 10**10,
    "unsigned": lambda z: z.astype("uint64") * 2**57,
    "sparse": lambda z: z.astype(pd.SparseDtype(float)),
    "decimals": lambda z: z.map(Decimal),
    "Arrow decimals": lambda z: z.map(Decimal).astype(pd.ArrowDtype(pa.decimal128(5, 1))),
    "datetimes": days,
    "zoned times": lambda z: days(z).dt.tz_localize("Asia/Tokyo"),
    "dates": lambda z: days(z).dt.date,
    "Arrow dates": lambda z: days(z).dt.date.astype("date32[pyarrow]"),
    "Arrow times": lambda z: days(z).astype("timestamp[us][pyarrow]"),
    "periods": lambda z: days(z).dt.to_period("D"),
    "durations": lambda z: pd.to_timedelta(z, unit="h"),
    "Arrow durations": lambda z: pd.to_timedelta(z, unit="h").astype("duration[s][pyarrow]"),
}
GROUPS = {
    **{
        kind: lambda f, kind=kind: f.astype(object).astype(kind)
        for kind in ("object", "string", "string[pyarrow]")
    },
    "Arrow text": lambda f: f.astype(object).astype(pd.ArrowDtype(pa.string())),
    "Arrow dictionary": lambda f: pd.arrays.ArrowExtensionArray(pa.array(f)),
    "reordered": lambda f: f.cat.reorder_categories(["c", "a", "b"]),
    "ordered": lambda f: f.cat.as_ordered(),
    "unused level": lambda f: f.cat.add_categories("unused"),
    "integers": lambda f: f.cat.rename_categories([30, 10, 20]),
    "intervals": lambda f: f.cat.rename_categories(pd.interval_range(0, 3)),
    "dates": lambda f: f.cat.rename_categories(pd.date_range("2020", periods=3)),
    "awkward text": lambda f: f.cat.rename_categories(["NA", "'); stop('é", ""]),
}


@pytest.mark.parametrize("convert", NUMBERS.values(), ids=NUMBERS)
def test_numeric_types(frame, live, assert_same_residuals, convert):
    column = convert(frame["z"].iloc[1:]).reindex(frame.index)
    assert_same_residuals(
        fit("y ~ z", frame.assign(z=column)), live("g(y ~ z, d[-1, ])"), validate=False
    )


@pytest.mark.parametrize("convert", GROUPS.values(), ids=GROUPS)
def test_categorical_types(frame, live, assert_same_residuals, convert):
    frame.loc["tree 1", "f"] = None
    assert_same_residuals(
        fit("y ~ f", frame.assign(f=convert(frame["f"]))), live("g(y ~ f, d[-1, ])")
    )


@pytest.mark.parametrize("kind", [bool, "boolean", "bool[pyarrow]", object, "category"])
def test_booleans(frame, live, assert_same_residuals, kind):
    model = fit("y ~ b", frame.assign(b=(frame["x"] > 12).astype(kind)))
    assert_same_residuals(model, live("g(y ~ I(x > 12))"))


def test_first_category_is_the_baseline(frame):
    frame["f"] = frame["f"].cat.reorder_categories(["c", "a", "b"])
    assert fit("y ~ f", frame).column_names == ("(Intercept)", "fa", "fb")


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(31),
        pd.Index([7] * 31),
        pd.Index(range(31, 0, -1)),
        pd.date_range("2020", periods=31),
        pd.MultiIndex.from_arrays([["a"] * 31, range(31)]),
        pd.Index([None, "NA", "", *map(str, range(28))]),
    ],
    ids=["range", "duplicates", "reversed", "dates", "two levels", "blanks"],
)
def test_labels_and_join(frame, index):
    frame.loc["tree 4", "x"] = np.nan
    frame = frame.set_axis(index)
    result = pc.correct(fit("y ~ x", frame))
    assert result.model.labels.equals(index.delete(3))
    joined = result.join(frame)
    np.testing.assert_allclose(joined["pearson"], joined["y"] / joined["fitted"] - 1)
    assert np.flatnonzero(joined["corrected"].isna()).tolist() == [3]


@pytest.mark.parametrize("name", ["my x", "Größe", "a'); stop('b", "data", "family", "T", "pi"])
def test_column_names_are_data(frame, live, assert_same_residuals, name):
    renamed = frame.rename(columns={"x": name, "w": f"{name} w"})
    model = fit(f"y ~ `{name}`", renamed, weights=f"{name} w")
    assert_same_residuals(model, live("g(y ~ x, weights = w)"))


@pytest.mark.parametrize(
    ("formula", "twin"),
    [
        ("y ~ .", "y ~ ."),
        ("y ~ ns(x, df = 3) * f", "y ~ splines::ns(x, 3) * f"),
        ("y ~ splines::ns(x, 3)", "y ~ splines::ns(x, 3)"),
        ("y ~ poly(x, 2, raw = T) + sin(pi * o)", "y ~ poly(x, 2) + sin(pi * o)"),
        ("y ~ C(f, contr.sum)", "y ~ f"),
        ("y ~ 0 + offset(log(2 * x))", "y ~ 0 + offset(log(2 * x))"),
    ],
)
def test_formulas(frame, live, assert_same_residuals, formula, twin):
    assert_same_residuals(fit(formula, frame), live(f"g({twin})"))


@pytest.mark.parametrize("form", ["name", "series", "array", "list"])
def test_values_by_row(frame, live, assert_same_residuals, form):
    frame = frame.assign(w=frame["w"] - 1, s=frame["z"] > 65)
    pick = {
        "name": lambda name: name,
        "series": frame.get,
        "array": lambda name: frame[name].to_numpy(),
        "list": lambda name: frame[name].tolist(),
    }[form]
    model = fit(
        "y ~ x", frame, weights=pick("w"), offset=pick("o"), subset=pick("s"), mustart=pick("y")
    )
    assert_same_residuals(model, live("g(y ~ x, weights = w - 1, offset = o, subset = z > 65)"))
    assert model.omitted == {"subset": 3, "zero weight": 6}


def test_expressions_by_row(frame, live, assert_same_residuals):
    frame.loc["tree 4", "z"] = np.nan
    frame = frame.rename(columns={"w": "my w"})
    options = {"weights": "1 / `my w`", "offset": "log(pi * z)", "subset": "z > 65 & f != 'b'"}
    model = pc.fit("y ~ x", frame, family="Gamma(link = 'log')", control=TIGHT, **options)
    twin = "g(y ~ x, d[-4, ], weights = 1 / w, offset = log(pi * z), subset = z > 65 & f != 'b')"
    assert_same_residuals(model, live(twin))
    predicted = pc.predict(model, frame.loc[model.labels])
    np.testing.assert_allclose(predicted["fitted"], model.state.mu)


def test_a_column_wins_over_an_expression(frame, live, assert_same_residuals):
    model = fit("y ~ x", frame.assign(**{"log(z)": frame["o"]}), offset="log(z)")
    assert_same_residuals(model, live("g(y ~ x, offset = o)"))


def test_the_command_takes_what_r_users_type(frame, live, assert_same_residuals, command, tmp_path):
    frame.assign(unused=["oops", *range(30)]).to_csv(tmp_path / "d.csv", index=False)
    done = command(
        *("fit", "d.csv", "--formula", "y ~ x", "--family", "Gamma(log)", "--save", "fit.rds"),
        *("--offset", "log(z)", "--weights", "1/w"),
    )
    assert done.returncode == 0, done.stderr
    twin = live("glm(y ~ x, Gamma(log), d, weights = 1 / w, offset = log(z))")
    assert_same_residuals(tmp_path / "fit.rds", twin, labels=False)


@pytest.mark.parametrize(
    ("formula", "offset"), [("y ~ claim-cost", None), ("y ~ x", "log(claim_cost2 + cost)")]
)
def test_a_name_that_needs_backticks(frame, formula, offset):
    frame = frame.rename(columns={"z": "claim-cost", "o": "claim cost2"})
    with pytest.raises(pc.InputError, match=r"`claim.cost2?` needs its backticks"):
        fit(formula, frame, offset=offset)


def test_missing_values_as_rpy2_converts_them(live, assert_same_residuals):
    from rpy2.robjects import default_converter, pandas2ri

    holes = (
        "d$z <- replace(as.integer(d$z), 1, NA); d$s <- replace(as.character(d$f), 2, NA);"
        "d$l <- replace(d$x > 12, 3, NA); d$w <- replace(as.integer(d$w), 4, NA);"
    )
    data = live(holes + "d")
    with (default_converter + pandas2ri.converter).context() as converter:
        frame = converter.rpy2py(data)
    with pytest.warns(pc.PearsonCorrWarning, match="-2147483648 in row tree [14].*as missing"):
        model = fit("y ~ z + s + l", frame, weights=frame["w"])
    assert_same_residuals(model, live(holes + "g(y ~ z + s + l, weights = w)"))
    with pytest.raises(pc.InputError, match="X holds -2147483648 in row tree 1"):
        pc.Model.from_arrays(frame[["z"]], frame["y"], family="gaussian", coefficients=[0])


def test_near_duplicate_levels_give_a_warning(frame):
    frame["f"] = frame["f"].astype(object)
    frame.loc[["tree 2", "tree 5"], "f"] = "b "
    frame.loc["tree 1", "f"] = "A"
    with pytest.warns(pc.PearsonCorrWarning):
        duplicates, singletons = fit("y ~ f", frame).warnings
    assert "only by case or spacing: " in duplicates
    assert all(level in duplicates for level in ("'a'", "'A'", "'b'", "'b '"))
    assert "f has only one row at 'A'. The fit passes through row tree 1," in singletons


def test_a_column_outside_the_model_has_no_singleton_levels(frame):
    assert not fit("y ~ . - id", frame.assign(id=frame.index)).warnings


def test_a_diverged_fit_is_restarted():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.uniform(size=3000), "y": np.exp(7 + 1.05 * rng.normal(size=3000))}
    )
    options = {"family": "tweedie(4)", "control": None}
    with pytest.warns(pc.PearsonCorrWarning, match="restarted.*did not lead to the maximum"):
        model = fit("y ~ x", data, **options)
    assert len(model.warnings) == 1
    best = fit("y ~ x", data, family="tweedie(4)", start=[7.5, 0], control={"epsilon": 1e-17})
    np.testing.assert_allclose(model.eta, best.eta, atol=1e-4)
    with pytest.warns(pc.PearsonCorrWarning, match="diverged.*start="):
        fit("y ~ x", data, start=[20, 0], **options)


@pytest.mark.parametrize(
    ("options", "in_r"),
    [
        ({"offset": "log(z)", "weights": "w"}, "Gamma('log'), offset = log(z), weights = w"),
        ({"family": "tweedie(2.5)", "start": [1, 0, 0, 0]}, "statmod::tweedie(2.5, 0)"),
        ({"subset": np.arange(31) > 2}, "Gamma('log'), subset = 4:31"),
    ],
)
def test_saved_fit_updates_and_predicts_in_a_fresh_r(frame, live, tmp_path, options, in_r):
    fit("y ~ ns(x, 1) + f", frame, save=tmp_path / "fit.rds", **options)
    predict = "predict(m, data.frame(x = 9, f = 'b', z = 70), type = 'response')"
    code = (
        "fit <- readRDS('fit.rds'); stopifnot(length(capture.output(fit)) < 30);"
        f"m <- update(fit, . ~ . + I(x^2)); cat(sprintf('%.15g', {predict}))"
    )
    done = subprocess.run(
        ["Rscript", "--vanilla", "-e", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    (expected,) = live(f"m <- g(y ~ x + f + I(x^2), family = {in_r}); {predict}")
    assert float(done.stdout) == pytest.approx(expected, rel=1e-6)


def test_start_and_control_reach_r(frame):
    best = fit("y ~ x", frame)
    assert fit("y ~ x", frame, start=best.coefficients, control={"maxit": 1}).converged
    assert fit("y ~ x", frame, mustart=best.state.mu, control={"maxit": 1}).converged
    with pytest.warns(pc.PearsonCorrWarning, match="did not converge"):
        assert not fit("y ~ x", frame, control={"maxit": 1}).converged


def test_restart_when_r_requires_starting_values(frame, live, assert_same_residuals):
    frame.loc["tree 1", "y"] = -1
    with pytest.warns(pc.PearsonCorrWarning, match="restarted.*starting values"):
        model = fit("y ~ x", frame, family="gaussian")
    twin = live("d$y[1] <- -1; g(y ~ x, family = gaussian('log'), start = c(1, 0.1))")
    assert_same_residuals(model, twin)


def test_restart_when_the_first_step_is_invalid():
    data = pd.DataFrame({"x": range(8), "y": [5, 9, 3, 0.1, 0.02, 2, 4, 1]})
    with pytest.warns(pc.PearsonCorrWarning) as caught:
        model = fit("y ~ x", data, link="identity", control=None)
    assert "supply starting values" in " ".join(str(warning.message) for warning in caught)
    assert model.converged


@pytest.mark.parametrize("family", ["Gamma", pc.tweedie(2.5)], ids=str)
@pytest.mark.parametrize("link", ["log", pc.power_link(-1 / 3)], ids=str)
def test_saved_fit_is_the_same_model(frame, assert_same_residuals, tmp_path, family, link):
    path = tmp_path / "fit.rds"
    model = fit("y ~ x + f", frame, family=family, link=link, weights=frame["w"], save=path)
    assert_same_residuals(path, model)


def test_tweedie_matches_statmod(frame, saved, assert_same_residuals):
    path = saved("g(y ~ x, family = statmod::tweedie(2.5, 0))")
    assert_same_residuals(path, fit("y ~ x", frame, family="tweedie(2.5)"))


def test_link_written_in_python(frame, assert_same_residuals, tmp_path):
    link = pc.CustomLink("mine", linkfun=np.log, linkinv=np.exp, mu_eta=np.exp)
    assert_same_residuals(fit("y ~ x", frame), fit("y ~ x", frame, link=link))
    with pytest.raises(pc.InputError, match="cannot be saved"):
        fit("y ~ x", frame, link=link, save=tmp_path / "fit.rds")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ X", {}, "no column 'X'. Did you mean 'x'"),
        ("y ~ trees", {}, "no column 'trees'"),
        ("y ~ pi", {}, "no column 'pi'"),
        ("y ~ x", {"weights": "W"}, "Did you mean 'w'"),
        ("y ~ x", {"offset": "log(Z)"}, "no column 'Z'. Did you mean 'z'"),
        ("y ~ x", {"offset": "log_z"}, "no column 'log_z'. Choose from"),
        ("y ~ x", {"offset": "log(z"}, "neither a column nor an R expression.*Choose from"),
        ("y ~ x", {"offset": "log(f)"}, r"Cannot compute `offset` from log\(f\)"),
        ("y ~ x", {"offset": "log(o)"}, "offset is infinite in rows tree 5"),
        ("y ~ x", {"weights": "mean(w)"}, "a number for each row"),
        ("y ~ x", {"weights": "pi"}, "no column 'pi'"),
        ("y ~ x", {"subset": "w + 1"}, "TRUE or FALSE for each row"),
        ("y ~ x", {"family": "Gamma(inverse)"}, "only once"),
        ("~ x", {}, "Cannot read the formula"),
        ("y ~ x + (1 | f)", {}, "mixed models"),
        ("y ~ x + (x || f)", {}, "mixed models"),
        ("f ~ x", {}, "one column of numbers"),
        ("I(y - 10.3) ~ x", {}, "zero or negative in rows tree 1, tree 2, tree 3"),
        ("y ~ log(o)", {}, r"log\(o\) is infinite in rows tree 5"),
        ("y ~ x", {"family": "binomial"}, "between 0 and 1"),
        ("y ~ x", {"weights": [1, 2]}, "31 values"),
        ("y ~ x", {"weights": [-1] + [1] * 30}, "negative.*row tree 1"),
        ("y ~ x", {"weights": [0] * 31}, "Every weight is zero"),
        ("y ~ x", {"weights": "f"}, "must hold numbers"),
        ("y ~ x", {"offset": pd.Series(range(31))}, "Align it"),
        ("y ~ x", {"subset": "w"}, "must be boolean"),
        ("y ~ x", {"subset": [False] * 31}, "No row is left"),
        ("y ~ x", {"start": [1]}, "`start`"),
        ("y ~ x", {"start": ["a", "b"]}, "`start`"),
        ("y ~ x", {"start": [np.nan, 1]}, "`start`"),
        ("y ~ x", {"control": {"maxiter": 5}}, "Did you mean 'maxit'"),
        ("y ~ x", {"control": {"epsilon": 0}}, "positive number"),
    ],
)
def test_bad_arguments(frame, formula, options, message):
    with pytest.raises(pc.InputError, match=message):
        fit(formula, frame, **options)


def test_r_workspace_is_not_searched(frame, r):
    r("assign('height', 1:31, globalenv())")
    try:
        with pytest.raises(pc.InputError, match="Did you mean 'Height'"):
            fit("y ~ height", frame.rename(columns={"z": "Height"}))
    finally:
        r("rm('height', envir = globalenv())")


@pytest.mark.parametrize("kind", [str, object])
def test_numbers_never_become_a_factor(frame, kind):
    frame["x"] = frame["x"].astype(kind)
    frame.loc["tree 3", "x"] = "oops"
    with pytest.raises(pc.InputError, match="numbers as text, with 'oops' in row tree 3"):
        fit("y ~ x", frame)


def test_integers_too_long_for_r(frame):
    frame["id"] = 2**60 + frame["f"].cat.codes.astype("int64") % 2 + 2**59 * (frame["x"] > 12)
    with pytest.warns(pc.PearsonCorrWarning, match="too long for R"):
        fit("y ~ factor(id)", frame)


def test_a_link_written_in_python_is_released(frame):
    link = pc.CustomLink("mine", linkfun=np.log, linkinv=np.exp, mu_eta=np.exp)
    pc.fit("y ~ x", frame, family="Gamma", link=link)
    link = weakref.ref(link)
    gc.collect()
    assert link() is None
