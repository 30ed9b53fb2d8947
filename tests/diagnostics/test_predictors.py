"""The user's variables, read back from the model matrix or given beside it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.formula.api import ols

import pearsoncorr as pc
from pearsoncorr.diagnostics.auxiliary import AuxiliaryVariables
from pearsoncorr.diagnostics.effects import extract_effects, round_recovered_values
from pearsoncorr.diagnostics.predictors import (
    Formula,
    Predictor,
    Spline,
    build_term_columns,
    get_offset_predictor,
)

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = """set.seed(1); ns <- splines::ns; bs <- splines::bs
    d <- data.frame(x = round(runif(36, 1, 5), 2), z = runif(36), y = rexp(36), g = gl(3, 1, 36))
    d$h <- gl(2, 18); d$day <- as.Date("2020-01-01") + 1:36; d$time <- as.POSIXct(d$day) + 1:36"""


@pytest.fixture
def load_model(evaluate_r):
    evaluate_r(DATA)
    return lambda terms, more="": pc.load(evaluate_r(f"fit <- lm(y ~ {terms}, d{more})"))


def get_effects_by_name(model):
    return {
        predictor.name: predictor for predictor in extract_effects(model, Formula.from_model(model))
    }


@pytest.mark.parametrize(
    ("terms", "argument", "degree"),
    [
        ("log10(x)", "log10(x)", 1),
        ("log2(x * 3)", "log2(x * 3)", 1),
        ("log1p(x / 3)", "log1p(x / 3)", 1),
        ("exp(x - 2)", "exp(x - 2)", 1),
        ("I(3 / (x + 2))", "3 / (x + 2)", 1),
        ("scale(x)", "x", 1),
        ("poly(x, 4)", "x", 4),
        ("poly(x + 1000, 3)", "x + 1000", 3),
        ("poly(x = sqrt(x), 2)", "sqrt(x)", 2),
        ("I(x^2) + x", "x", 2),
        ("x + I(x^3)", "x", 1),
        ("log(x) + x", "x", 1),
        ("log(x) + poly(x, 2)", "x", 2),
        ("bs(x, 5)", "x", 3),
        ("ns(log(x), 3)", "log(x)", 1),
        ("g / x", "x", 1),
        ("x:g + g", "x", 1),
        ("g:h:poly(x, 2)", "x", 2),
    ],
)
def test_a_variable_is_recovered_with_its_scale_and_degree(
    load_model, evaluate_r, terms, argument, degree
):
    effect = get_effects_by_name(load_model(terms))["x"]
    assert_allclose(effect.values, evaluate_r("d$x"), rtol=1e-10)
    assert_allclose(effect.argument.values, evaluate_r(f"with(d, {argument})"))
    assert (effect.degree, effect.code) == (degree, "x")
    assert effect.is_main == (":" not in terms and "/ x" not in terms)


@pytest.mark.parametrize(
    ("terms", "name", "basis", "spline"),
    [
        ("poly(log(x), 2) + ns(x, 3)", "x", "ns", Spline("ns", 3)),
        ("poly(log(x), 2) + bs(x, 5)", "x", "bs", Spline("bs", 5)),
        ("x + poly(log(x), 2)", "x", "poly", None),
        ("scale(log(x)) + x", "x", None, None),
        ("ns(abs(x - 3), 2)", "abs(x - 3)", "ns", Spline("ns", 2)),
    ],
)
def test_the_most_flexible_part_represents_its_variable(load_model, terms, name, basis, spline):
    (effect,) = get_effects_by_name(load_model(terms)).values()
    assert (effect.name, effect.basis, effect.spline) == (name, basis, spline)


def test_a_variable_of_several_columns_is_a_standalone_effect(load_model, evaluate_r):
    effects = get_effects_by_name(load_model("I(x * z) + poly(x, z) + I(scale(z)^2) + I(x > 3)"))
    product, surface = effects["I(x * z)"], effects["poly(x, z)"]
    assert_allclose(product.argument.values, evaluate_r("d$x * d$z"))
    assert (product.code, effects["I(scale(z)^2)"].code) == ("I(x * z)", None)
    assert_allclose(surface.values, evaluate_r("c(model.matrix(fit)[, 3:4] %*% coef(fit)[3:4])"))
    assert (surface.argument, surface.degree) == (None, 1)
    assert_array_equal(effects["I(x > 3)"].values.codes, evaluate_r("as.numeric(d$x > 3)"))


def test_variables_are_in_the_order_of_their_largest_t(load_model, evaluate_r):
    effects = get_effects_by_name(load_model("x + z + h + day"))
    expected = evaluate_r("c('x', 'z', 'h', 'day')[order(coef(summary(fit))[-1, 4])]")
    assert list(effects) == list(expected)


@pytest.mark.parametrize(
    "contrasts", ["contr.treatment(3)", "contr.poly(3)", "cbind(2:4, c(0, 0, 1))"]
)
def test_a_factor_that_the_fit_did_not_keep_is_decoded(load_model, evaluate_r, contrasts):
    model = load_model("x + g", f", model = FALSE, contrasts = list(g = {contrasts})")
    formula = Formula.from_model(replace(model, factors={}))
    assert list(formula.variables["g"].values) == list(evaluate_r("as.character(d$g)"))
    assert formula.column_indices == {(): [0], ("x",): [1], ("g",): [2, 3]}


def test_an_aliased_column_has_no_index(load_model):
    formula = Formula.from_model(load_model("x + I(2 * x) + z"))
    assert formula.column_indices == {(): [0], ("x",): [1], ("I(2 * x)",): [], ("z",): [2]}
    assert list(formula.variables) == ["x", "z"]


@pytest.mark.parametrize(("column", "seconds"), [("day", 0), ("time", 1)])
def test_dates_are_plotted_as_dates(load_model, column, seconds):
    effects = get_effects_by_name(load_model(column))[column].to_series()
    step = pd.Timedelta(days=1, seconds=seconds)
    assert list(effects) == [pd.Timestamp("2020-01-01") + k * step for k in range(1, 37)]


def test_terms_are_read_from_patsys_column_names():
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 3)), columns=["y", "x", "z"])
    data["g"] = list("abc") * 10
    formula = Formula.from_model(pc.load(ols("y ~ g + bs(z, df=3) + x + g:x", data).fit()))
    assert formula.column_indices == {
        **{(): [0], ("g",): [1, 2], ("bs(z, df=3)",): [3, 4, 5], ("x",): [6]},
        **{("g[T.b]", "x"): [7], ("g[T.c]", "x"): [8]},
    }
    assert list(formula.variables) == ["g", "bs(z, df=3)", "x"]
    assert list(formula.variables["g"].values) == list(data["g"])


def test_without_a_formula_a_name_must_agree_with_the_values(fit_least_squares):
    y, x, z, other = np.random.default_rng(1).normal(size=(4, 30)) * 1e-5
    first, second = np.arange(30) < 20, np.arange(30) > 10
    columns = {"x": x, "z": z, "x:z": x * z, "z:x": other * x, "u[a]": first, "u[b]": second}
    columns |= {"v[a]": first * y**2, "f[b]": np.arange(30) % 2, "far": 1 + np.arange(30) / 99}
    model = fit_least_squares(y, *columns.values(), column_names=["one", *columns])
    formula = Formula.from_model(model)
    assert list(formula.variables["f"].values) == ["(baseline)", "b"] * 15
    assert list(formula.column_indices) == [
        *(
            (),
            ("x",),
            ("z",),
            ("x", "z"),
            ("z:x",),
            ("u[a]",),
            ("u[b]",),
            ("v[a]",),
            ("f",),
            ("far",),
        )
    ]


def test_recovered_values_keep_twelve_digits_of_the_largest():
    actual = round_recovered_values(np.array([-987.6543210123456, 4e-10, 6e-10]))
    assert list(actual) == [-987.654321012, 0, 1e-9]


@pytest.mark.parametrize("spline", [Spline(), Spline("ns", 1), Spline("bs", 3), Spline("bs", 6)])
def test_a_spline_has_rs_basis(load_model, evaluate_r, spline):
    model = load_model("x")
    actual = spline.build_basis(get_effects_by_name(model)["x"], model)
    expected = np.array(evaluate_r(f"{spline.function}(d$x, df = {spline.df})"))
    assert_allclose(actual.values, expected, atol=1e-12)
    assert_allclose(evaluate_r(f"with(d, {actual.code})"), expected)
    assert actual.name == f"{spline.function}(x, {spline.df})"
    assert actual.code.startswith("splines::")
    assert "knots" not in actual.code


def test_a_spline_has_explicit_knots_where_r_would_choose_others(load_model, evaluate_r):
    model = load_model("z", ", subset = 1:21")
    x = Predictor("x", np.append(np.zeros(10), np.pi * np.arange(1, 12)), "x")
    actual = Spline("ns", 3).build_basis(x, model)
    # The lower third falls on the ties, and the upper at 13.614: four digits of the least gap.
    assert actual.code == "splines::ns(x, knots = c(13.61), Boundary.knots = c(0, 34.56))"
    expected = evaluate_r(f"x <- c(rep(0, 10), pi * 1:11); {actual.code}")
    assert_allclose(actual.values, expected, atol=1e-12)
    assert "knots" in Spline().build_basis(x, model).code
    assert "knots" in Spline("ns", 3).build_basis(x, load_model("z")).code


@pytest.mark.parametrize(
    ("spline", "values", "exists"),
    [
        *((Spline(), [1, 2, 3, 4], True), (Spline(), [1, 2, 3, 3], False)),
        *((Spline(), [0] * 9 + [1, 2, 3], False), (Spline("bs", 2), range(9), False)),
    ],
)
def test_a_spline_needs_more_values_than_coefficients_and_a_knot(spline, values, exists):
    assert (spline.build_basis(Predictor("x", np.array(values, float))) is not None) == exists


def test_crossed_variables_have_rs_columns(load_model, evaluate_r):
    variables = Formula.from_model(load_model("g + poly(x, 2)")).variables
    expected = evaluate_r("model.matrix(~ 0 + g:poly(x, 2), d)")
    assert_allclose(build_term_columns(tuple(variables.values()), 36), expected, atol=1e-12)
    assert_array_equal(build_term_columns((), 2), [[1], [1]])


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("+ offset(z), poisson, weights = x", "z + log(x)"),
        (", poisson, offset = z", "z"),
        ("+ offset(z), poisson('sqrt'), weights = x", "z"),
        (", gaussian('log'), weights = x", None),
        (", poisson, offset = rep(2, 36), weights = rep(3, 36)", None),
    ],
)
def test_the_offset_includes_the_exposure_of_a_poisson_rate(evaluate_r, arguments, name):
    fit = evaluate_r(f"{DATA}; glm(ceiling(y) ~ g {arguments}, data = d)")
    actual = get_offset_predictor(pc.load(fit))
    assert (actual and actual.name) == name
    if name:
        assert_allclose(actual.values, evaluate_r(f"with(d, {name})"))


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        *((np.linspace(0, size, 12), "1e±50") for size in (9e-51, 2e50)),
        *((np.linspace(0, size, 12), "") for size in (2e-50, 9e49)),
        (np.zeros(12), "is constant"),
        (np.append(np.arange(11), np.inf), "infinite"),
        (np.append(np.arange(11), np.nan), "missing"),
        (np.arange(12) % 2, ""),
        (np.arange(12), ""),
        (list("abcdeabcdeab"), ""),
        (list("abcdefabcdef"), "too many levels"),
        (np.sin(np.arange(12)), "part of the response"),
    ],
)
def test_a_column_is_left_untested_for_a_reason(fit_least_squares, values, reason):
    model = fit_least_squares(np.sin(np.arange(12)), np.cos(np.arange(12)))
    auxiliary = AuxiliaryVariables.from_arguments(model, None, {"z": values})
    assert (len(auxiliary.against), len(auxiliary.untested)) == ((0, 1) if reason else (1, 0))
    assert reason in "".join(auxiliary.untested)


def test_a_column_is_in_the_model_if_its_name_and_values_are(load_model):
    model, g = load_model("x + g"), np.array(list("abc") * 12)
    x = model.X[:, 1]
    assert AuxiliaryVariables.from_arguments(model, None, {"x": x, "g": g}).against == ()
    others = {"x": x[::-1], "g": np.sort(g), "u": x}
    assert [
        predictor.code
        for predictor in AuxiliaryVariables.from_arguments(model, None, others).against
    ] == ["x", "g", "u"]


def test_times_are_counted_in_days(fit_least_squares):
    spans = pd.to_timedelta([12, 36, 48, 240], "h")
    against = {"span": spans, "time": pd.Timestamp("1970-01-01") + spans}
    auxiliary = AuxiliaryVariables.from_arguments(
        fit_least_squares(np.arange(4.0)), [1, 1, 2, 2], against
    )
    assert [list(predictor.values) for predictor in auxiliary.against] == [[0.5, 1.5, 2, 10]] * 2
    assert (auxiliary.order.name, auxiliary.against[0].code) == ("order", None)


@pytest.mark.parametrize(
    ("terms", "argument"), [("log(x)", "log(x)"), ("poly(x, 2)", "x"), ("scale(x * 2)", "I(x * 2)")]
)
def test_recovered_values_are_exact_and_their_argument_has_code(
    load_model, evaluate_r, terms, argument
):
    effect = get_effects_by_name(load_model(terms))["x"]
    assert_array_equal(effect.values, evaluate_r("d$x"))
    assert effect.argument.code == argument


def test_a_matrix_or_a_list_of_columns_is_taken_column_by_column(fit_least_squares):
    model, columns = fit_least_squares(np.arange(6.0)), np.cos(np.arange(12)).reshape(2, 6)
    for against in (columns.T, list(columns)):
        assert_array_equal(
            [p.values for p in AuxiliaryVariables.from_arguments(model, None, against).against],
            columns,
        )


def test_the_code_for_times_counts_days_in_r(load_model, evaluate_r):
    spans = pd.to_timedelta(np.arange(1, 37) * 6, "h")
    against = {"span": spans, "day": pd.date_range("2020-01-02", periods=36)}
    auxiliary = AuxiliaryVariables.from_arguments(load_model("x"), None, against)
    evaluate_r('d$span <- as.difftime(1:36 * 6, units = "hours")')
    for predictor in auxiliary.against:
        assert_allclose(evaluate_r(f"with(d, {predictor.code})"), predictor.values)


def test_an_order_may_be_a_factor_only_if_that_is_ordered(fit_least_squares):
    model, months = fit_least_squares(np.arange(4.0)), pd.Categorical(["May", "June"] * 2)
    auxiliary = AuxiliaryVariables.from_arguments(model, months.as_ordered(), [3, 1, 4, 1])
    assert (list(auxiliary.order), list(auxiliary.against[0].values)) == (
        list(months),
        [3, 1, 4, 1],
    )
    with pytest.raises(pc.InputError, match="an ordered factor"):
        AuxiliaryVariables.from_arguments(model, months, None)
