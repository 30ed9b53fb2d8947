from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow
import pytest

import pearsoncorr as pc


def predict_means(model, frame, **options):
    return pc.predict(model, frame, level=None, **options)["fitted"]


def assert_predicts_as_r(live, fit, model_source, new="new"):
    reference = live(f"m <- {{{fit}}}; predict(m, {new}, type = 'response')")
    np.testing.assert_allclose(model_source, reference, rtol=1e-10)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("x", np.nan, "x is missing"),
        ("k", -(2**31), "k is missing"),
        ("e", -(2**31), "e is missing"),
        ("f", None, "f is missing"),
        ("f", "d", "never saw the level 'd' of f. Its levels are a, b, c"),
        ("k", 5, r"never saw the level 5 of factor\(k\)"),
        ("x", -1.0, r"log\(x\) is infinite or undefined"),
        ("e", np.nan, "e is missing"),
        ("x", 1e9, "outside the range in which the inverse link"),
    ],
)
def test_a_bad_row_is_named_and_keeps_its_position(live, new, column, value, message):
    model = pc.load(live("glm(y ~ log(x) + f + factor(k), Gamma, old, offset = e / 99)"))
    good = new.astype({"f": object}).set_axis(list("hgfeedba"))
    bad = good.copy()
    bad.loc["f", column] = value
    with pytest.warns(pc.PearsonCorrWarning, match=rf"1 of 8 rows \(row f\).*{message}") as caught:
        actual = pc.predict(model, bad)
    assert len(caught) == 1
    assert actual.index.equals(good.index)
    assert actual.loc["f"].drop("extrapolated").isna().all()
    pd.testing.assert_frame_equal(actual.drop("f"), pc.predict(model, good).drop("f"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(columns="x"), {}, "no column 'x'"),
        (lambda d: d.assign(x=[*"1234567", "eight"]), {}, "text such as 'eight', in row 8"),
        (lambda d: d.assign(x=pd.Timestamp(0)), {}, "holds dates"),
        (lambda d: d.assign(x=[[1]] * 8), {}, "nested"),
        (lambda d: d.rename(columns={"z": "x"}), {}, "Several columns"),
        (lambda d: d.drop(columns="e"), {}, r"had an offset \(log\(e\)\).*Add the column 'e'"),
        (lambda d: d, {"level": 95}, "between 0 and 1"),
        (lambda d: d, {"offset": "log(t)"}, "no column 't'"),
        (lambda d: d, {"offset": "__import__('os')"}, "neither a column nor"),
        (lambda d: d, {"weights": [1, 2]}, "8 values"),
        (lambda d: d, {"weights": pd.Series(np.ones(8))}, "index"),
    ],
)
def test_refusals(live, new, change, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.predict(live("glm(y ~ log(x), G, old, offset = log(e))"), change(new), **options)


@pytest.mark.parametrize("term", ["factor(k)", "g", "I(k == 4)", "I(g %in% c('4', '8'))"])
def test_a_level_matches_in_any_spelling(live, new, term):
    fit = f"glm(y ~ {term}, G, transform(old, g = factor(k)))"
    model, whole = pc.load(live(fit)), new["k"].astype(int)
    kinds = (int, float, str, "Int64", "category", "string[pyarrow]", object)
    for k in (
        *map(whole.astype, kinds),
        new["k"].astype(str),
        whole.astype(str).astype("category"),
    ):
        model_source = predict_means(model, new.assign(k=k, g=k))
        assert_predicts_as_r(live, fit, model_source, "transform(new, g = factor(k))")


def test_codes_that_look_alike_stay_apart(live):
    model = pc.load(live("lm(y ~ g, transform(old, g = c('07', '7', '1.1')))"))
    with pytest.warns(pc.PearsonCorrWarning, match="never saw the level '007', '1.10'"):
        actual = predict_means(model, pd.DataFrame({"g": ["07", "7", "007", "1.10"]}))
    assert actual[0] != actual[1]


def test_factor_codes_are_the_fits_and_not_the_new_frames(live, new):
    fit = "glm(y ~ as.numeric(f), G, old)"
    turned = new.assign(f=new["f"].cat.reorder_categories(list("cba")))
    assert_predicts_as_r(live, fit, predict_means(live(fit), turned))
    with pytest.raises(pc.InputError, match="whether 'f' was a factor"):
        predict_means(live("lm(y ~ as.numeric(f), old)"), turned)


def test_times_are_read_in_the_fits_zone(live):
    add = "transform({}, t = as.POSIXct('2024-01-01', 'Asia/Tokyo') + 3600 * k)".format
    fit = f"lm(y ~ t, {add('old')})"
    naive = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta([4, 6], "h"))
    for t in (naive, naive.astype(str), naive.dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC")):
        assert_predicts_as_r(
            live, fit, predict_means(live(fit), t.to_frame("t")), add("new[1:2, ]")
        )


def test_an_aliased_fit_predicts_only_what_it_can_estimate(live, copy, new):
    data = "transform(subset(old, k > 4 | f != 'b'), twice = 2 * x)"
    fit = f"glm(y ~ x + twice + f * factor(k), G, {data})"
    frame = new.assign(twice=2 * new["x"] + (new.index == 2), f=list("aacbbbca"))
    with pytest.warns(pc.PearsonCorrWarning, match=r"rows 2, 4\).*aliased"):
        actual = predict_means(copy(fit), frame).dropna()
    rows = "transform(new, twice = 2 * x, f = strsplit('aacbbbca', '')[[1]])[-c(2, 4), ]"
    assert_predicts_as_r(live, fit, actual, rows)


def test_offsets_from_options(live, copy, new):
    path = copy("glm(y ~ x, G, old, offset = log(old$e))")
    with pytest.raises(pc.InputError, match="cannot predict without one"):
        predict_means(path, new)
    logged = np.log(new["e"])
    for offset in ("log(e)", "log(`e`^2) / 2", "in.logs", logged, logged.tolist()):
        actual = predict_means(path, new.assign(**{"in.logs": logged}), offset=offset)
        assert_predicts_as_r(live, "glm(y ~ x + offset(log(e)), G, old)", actual)
    np.testing.assert_allclose(predict_means(path, new, offset=0) * new["e"], actual)


def test_the_intervals_say_which_weight_they_assume(live, new):
    model = pc.load(live("glm(y ~ x, G, old, weights = w)"))
    with pytest.warns(pc.PearsonCorrWarning, match=r"assume a weight of 1.*\(w\) from 1 to 4"):
        assumed = pc.score(model, new.drop(columns="w"))
    assert assumed.describe()["Weights"] == "1, assumed"
    np.testing.assert_array_equal(
        assumed.table["upper"], pc.predict(model, new, weights=1)["upper"]
    )
    assert ((pc.predict(model, new)["upper"] < assumed.table["upper"]) == (new["w"] > 1)).all()
    with pytest.warns(pc.PearsonCorrWarning, match="No intervals or score for rows 1, 5"):
        assert pc.predict(model, new, weights="w - 1")["lower"].isna().sum() == 2


def test_an_impossible_response_is_named(live, new):
    with pytest.warns(pc.PearsonCorrWarning, match="impossible for the Gamma family in row 2"):
        actual = pc.predict(live("glm(y ~ x, G, old)"), new.assign(y=[np.nan, 0, *[2] * 6]))
    np.testing.assert_array_equal(actual["studentized"].iloc[:2], [np.nan, -np.inf])


@pytest.mark.parametrize(
    "term",
    [
        *("I(x - mean(x))", "I(scale(x))", "cut(x, 3)", "as.numeric(factor(k))", "I(x + c(0, 1))"),
        *("mine(x)", "old$x", "log(x)", "factor(k, labels = 1:3)", "I(e * ifelse(T, x, 0))"),
    ],
)
def test_a_term_that_cannot_be_computed_comes_ready_made(live, table, copy, term):
    fit = f"mine <- log <- sqrt; m <- glm(y ~ z * {term}, G, old); m"
    path, old = copy(fit), table("old")
    with pytest.raises(pc.InputError, match="ready-made") as caught:
        predict_means(path, old)
    assert f"compute {term!r} for" in str(caught.value)
    made = table(f"{fit}; data.frame(made = c(m$model[[ncol(m$model)]]))")["made"]
    actual = predict_means(path, old.assign(**{term: made.array}))
    np.testing.assert_allclose(actual, live(f"{fit}; fitted(m)"), rtol=1e-10)


@pytest.mark.parametrize(
    "fit",
    [
        "glm(y ~ f * x, G, old, contrasts = list(f = matrix(c(1, 5, -2), 3)))",
        "glm(y ~ C(f, sum) * x + C(factor(k), treatment, base = 2), G, old)",
        "lm(y ~ C(f, contr.helmert, 1), old)",
        "glm(y ~ f * x, G, old, model = FALSE)",
        "degree <- 3; glm(y ~ poly(x, degree), G, old)",
        "glm(y ~ . - k, G, old)",
        "glm(y ~ 1, G, old)",
        "glm(y ~ y + x, G, old)",
        "glm(y ~ 0 + offset(log(e)), G, old)",
        "glm(y ~ x + f, G, old, weights = w - 1)",
        "x <- old$x; y <- old$y; glm(y ~ sqrt(x), G)",
    ],
)
def test_unusual_fits(live, copy, new, fit):
    # R's predict fails on a response that stood on both sides.
    assert_predicts_as_r(live, fit.replace("~ y +", "~"), predict_means(copy(fit), new))


def test_a_users_contrast_function_is_not_run(live, new):
    define = "assign('contr.mine', function(n, ...) {}, globalenv())".format
    fit = "glm(y ~ f * x, G, old, contrasts = list(f = 'contr.mine'))"
    made = live(f"{define('cbind(1:3, c(0, 7, 1))')}; m <- {fit}; {define('stop()')}; m")
    try:
        assert_predicts_as_r(live, "glm(y ~ f * x, G, old)", predict_means(made, new))
    finally:
        live("rm('contr.mine', envir = globalenv())")


def test_caret_predicts_from_its_own_formula(live, new):
    train = "caret::train(y ~ log(x) + f, old, method = 'glm', family = G, {}trControl = none)"
    fit = f"none <- caret::trainControl('none'); {train}".format
    expected = live(f"m <- {{{fit('')}}}; predict(m, new)")
    np.testing.assert_allclose(pc.predict(live(fit("")), new)["fitted"], expected, rtol=1e-10)
    with pytest.raises(pc.InputError, match=r"cannot compute 'log\(x\)', 'fb', 'fc'"):
        predict_means(live(fit("preProcess = 'center', ")), new)


def test_a_recipes_columns_raise_a_warning(live, new):
    workflow = live("""
        fit <- glm(..y ~ x, G, transform(old, ..y = y, x = log(x)))
        pre <- list(actions = list(recipe = list()), mold = list(outcomes = old["y"]))
        structure(list(pre = pre, fit = list(fit = fit)), class = "workflow")""")
    with pytest.warns(pc.PearsonCorrWarning, match="columns x are taken as ready-made"):
        actual = pc.predict(workflow, new.assign(x=np.log(new["x"])))
    assert_predicts_as_r(live, "glm(y ~ log(x), G, old)", actual["fitted"])
    assert "studentized" in actual


def test_statsmodels_and_arrays_take_the_matrixs_columns(table, new):
    import statsmodels.formula.api as smf

    fit = smf.glm("np.log(y) ~ x + np.sqrt(e)", table("old")).fit()
    with pytest.raises(pc.InputError, match=r"cannot compute 'np.sqrt\(e\)'"):
        pc.predict(fit, new)
    actual = pc.predict(fit, new.assign(**{"np.sqrt(e)": np.sqrt(new["e"])}))
    np.testing.assert_allclose(actual["fitted"], fit.predict(new), rtol=1e-10)

    X = np.column_stack([fit.model.exog, 2 * fit.model.exog[:, 1]])
    model = pc.Model.from_arrays(X, fit.model.endog, family="gaussian", fitted=fit.mu)
    columns = {"x1": new["x"], "x2": np.sqrt(new["e"]), "x3": 2 * new["x"], "y": new["y"]}
    repeated = pc.predict(model, pyarrow.table(columns), response="log(y)")
    np.testing.assert_allclose(repeated.astype(float), actual.astype(float), rtol=1e-7)
    with pytest.warns(pc.PearsonCorrWarning, match="8 of 8 rows.*x3, which is aliased"):
        predict_means(model, pd.DataFrame(columns).assign(x3=0))


def test_a_model_from_fit_predicts(live, table, new):
    old = table("old")
    model = pc.fit("y ~ ns(x, 2) + f", old, family="Gamma", link="log", offset="z", weights="w")
    fit = "glm(y ~ splines::ns(x, 2) + f, G, old, offset = z, weights = w)"
    assert_predicts_as_r(live, fit, pc.predict(model, new)["fitted"])
    with pytest.raises(pc.InputError, match=r"had an offset \(given as a vector\)"):
        pc.predict(pc.fit("y ~ x", old, offset=old["z"].to_numpy()), new)


@pytest.mark.parametrize(
    ("fit", "reason"),
    [
        ("glm(y ~ poly(x, 2) * f, G, old, offset = log(e), subset = k > 4)", ""),
        ("lm(y ~ x + f, old)", ""),
        ("mine <- contr.sum(3); glm(y ~ C(f, mine), G, old)", ""),
        ("lm(y ~ log(x), old)", "did not keep its data"),
        ("glm(y ~ I(x - mean(x)), G, old)", "I(x - mean(x)) would have to come ready-made"),
        ("glm(y ~ x + rank(z) - rank(z), G, old)", "rank(z) would have to come ready-made"),
    ],
)
def test_cross_validation_compares_with_predict_or_reports_the_obstacle(live, fit, reason):
    check = pc.cross_validate(live(fit))
    assert check.passed
    assert ("predicted" in check.table.index) == (not reason) == (not check.prediction_unchecked)
    assert reason in repr(check)


@pytest.mark.parametrize("fitter", ["rms::ols({}, old)", "rms::Glm({}, gaussian, old)"])
def test_a_raw_column_is_not_taken_for_the_term_that_rms_names_after_it(copy, live, table, fitter):
    path, old = copy(fitter.format("y ~ log(x) + z")), table("old")
    with pytest.raises(pc.InputError, match=r"cannot compute 'log\(x\)' for"):
        predict_means(path, old)
    actual = predict_means(path, old.assign(**{"log(x)": np.log(old["x"])}))
    assert_predicts_as_r(live, "lm(y ~ log(x) + z, old)", actual, "old")
    assert pc.correct(path).join(old)["fitted"].notna().all()

    without_terms = replace(pc.load(path), source_terms=None)
    with pytest.raises(pc.InputError, match="transformation changed x before the fit"):
        predict_means(without_terms, old)
    with pytest.warns(pc.PearsonCorrWarning, match="columns x, z are taken as ready-made"):
        predict_means(without_terms, old.assign(x=np.log(old["x"])))
    assert pc.correct(without_terms).join(old)["fitted"].notna().all()


@pytest.mark.parametrize(
    ("response", "mold", "actions"),
    [
        ("log(y)", "log(y) ~ x, old", "list(formula = list(formula = log(y) ~ x))"),
        ("y", "old['x'], old['y']", "list(variables = list())"),
    ],
)
def test_a_butchered_workflow_scores_its_response(live, new, response, mold, actions):
    workflow = live(f"""
        mold <- hardhat::mold({mold})
        fit <- lm(..y ~ x, cbind(mold$predictors, ..y = mold$outcomes[[1]]))
        mold$predictors <- mold$outcomes <- NULL
        structure(list(pre = list(actions = {actions}, mold = mold), fit = list(fit = fit)),
                  class = c("butchered_workflow", "workflow"))""")
    expected = pc.predict(live(f"lm({response} ~ x, old)"), new)
    pd.testing.assert_frame_equal(pc.predict(workflow, new), expected)


def test_an_aliased_rms_fit_asks_for_its_terms_too(copy, new):
    path = copy("rms::Glm(y ~ log(x) + z + twin, G, transform(old, twin = z))")
    with pytest.raises(pc.InputError, match=r"cannot compute 'log\(x\)' for"):
        predict_means(path, new.assign(twin=new["z"]))


def test_a_live_r_frame_is_predicted(live):
    fit = "glm(y ~ x + f, G, old)"
    assert_predicts_as_r(live, fit, pc.predict(live(fit), live("new"))["fitted"])
