import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pearsoncorr as pc

TIGHT = "control = glm.control(1e-12, 100)"


@pytest.mark.parametrize(
    "call",
    [
        "Volume ~ Girth + Height, Gamma('inverse'), trees",
        "mpg ~ wt + factor(cyl), inverse.gaussian('log'), mtcars, weights = gear, offset = am / 9",
        "dist ~ speed, gaussian, cars",
    ],
)
def test_limits_and_robust_errors_are_those_of_r(r, call):
    fit = f"f <- glm({call}, {TIGHT}); f <- update(f, start = coef(f));"
    table = pc.correct(r(f"{fit} f")).coefficients
    robust = r(f"{fit} sqrt(diag(sandwich::vcovHC(f, 'HC3')))")
    np.testing.assert_allclose(table["robust_std_error"], robust, rtol=1e-6)
    for name, tail in (("lower", 0.025), ("upper", 0.975)):
        limit = r(f"{fit} coef(f) + qt({tail}, f$df.residual) * sqrt(diag(vcov(f)))")
        np.testing.assert_allclose(table[name], limit, rtol=1e-6)


def test_a_level_with_one_row_has_no_robust_error():
    frame = pd.DataFrame({"f": list("aaabbbc"), "y": [1, 2, 4, 3, 5, 9, 4]})
    with pytest.warns(pc.PearsonCorrWarning):
        table = pc.correct(pc.fit("y ~ f", frame)).coefficients
    assert table["robust_std_error"].isna().tolist() == [False, False, True]


def compute_ratios(r, right, contrasts="NULL"):
    fit = f"glm(breaks ~ {right}, Gamma('log'), d, contrasts = {contrasts}, {TIGHT})"
    return pc.correct(r(f"d <- transform(warpbreaks, x = 1:54 %% 7); {fit}")).ratios


@pytest.mark.parametrize("contrasts", ["contr.sum", "contr.poly", "contr.helmert"])
@pytest.mark.parametrize("right", ["wool + tension + x", "wool * tension", "0 + tension + wool"])
def test_ratios_do_not_depend_on_the_coding(r, right, contrasts):
    coded = compute_ratios(r, right, f"list(tension = '{contrasts}', wool = '{contrasts}')")
    pd.testing.assert_frame_equal(coded, compute_ratios(r, right), rtol=1e-6)


def test_with_treatment_contrasts_a_ratio_is_the_exponential_of_a_coefficient(r):
    result = pc.correct(r("glm(breaks ~ wool * tension, Gamma('log'), warpbreaks)"))
    table = result.ratios
    is_base = table["note"] == "base"
    assert table.index[is_base].tolist() == [("wool", "A"), ("tension", "L")]
    assert (table.loc[is_base, "ratio"] == 1).all()
    expected = np.exp(result.coefficients[["estimate", "lower", "upper"]])
    np.testing.assert_allclose(table.loc[~is_base, ["ratio", "lower", "upper"]], expected)
    assert table.loc[("wool", "B"), "note"] == "only where tension = L"
    assert table.loc[("wool:tension", "B:H"), "note"] == "a ratio of ratios"


def test_the_base_is_the_level_that_the_contrasts_leave_out(r):
    table = compute_ratios(r, "tension", "list(tension = 'contr.SAS')")
    assert table.loc["tension", "note"].tolist() == ["", "", "base"]


def test_a_nested_term_has_a_ratio_within_each_level(r):
    nested, crossed = compute_ratios(r, "wool / x"), compute_ratios(r, "wool * x")
    within_b = crossed.loc[("x", ""), "ratio"] * crossed.loc[("wool:x", "B"), "ratio"]
    assert nested.loc[("wool:x", "B"), "ratio"] == pytest.approx(within_b)


@pytest.mark.parametrize(
    "right",
    [
        "wool:tension",
        "0 + wool:tension",
        "wool:x",
        "x + x:wool",
        "wool + wool:tension:late",
        "wool:tension + wool:late",
        "tension + wool:x + wool:late",
    ],
)
def test_a_rows_ratios_multiply_to_its_mean_whichever_margins_are_omitted(r, right):
    data = "transform(warpbreaks, x = 1:54 %% 7, late = 1:54 %% 2 == 0)"
    fit = r(f"glm(breaks ~ {right}, Gamma('log'), {data}, {TIGHT})")
    table = pc.correct(fit).ratios["ratio"]
    columns = {
        name: list(r(f"as.character({data}${name})")) for name in ("wool", "tension", "late")
    }
    means = np.ones(54)
    for (term, level), ratio in table.items():
        factors = [name for name in term.split(":") if name in columns]
        cells = [":".join(columns[name][row] for name in factors) for row in range(54)]
        power = np.arange(1, 55) % 7 if "x" in term.split(":") else 1
        means *= np.where(np.array(cells) == level, ratio**power, 1)
    np.testing.assert_allclose(means, fit.rx2("fitted.values"), rtol=1e-6)


def test_a_separated_level_has_a_note_and_no_limits(r):
    fit = r("glm(breaks * (tension != 'H') ~ wool + tension, poisson, warpbreaks)")
    with pytest.warns(pc.PearsonCorrWarning):
        table = pc.correct(fit).ratios
    is_separated = table["note"].str.contains("separation")
    assert table.index[is_separated].tolist() == [("tension", "H")]
    assert table["upper"].isna().equals(is_separated)


@pytest.mark.parametrize("right", ["poly(x, 2)", "x + I(x^2)", "splines::ns(x, 3)"])
def test_a_curve_has_no_ratio(r, right):
    table = compute_ratios(r, f"wool + {right}").drop(["(Intercept)", "wool"], level="term")
    assert table["ratio"].isna().all()
    assert table["note"].str.contains("curve").all()


def test_aliased_levels_have_no_ratio(r):
    table = compute_ratios(r, "wool + I(tension == 'H') + tension")
    assert table.loc["tension", "ratio"].isna().tolist() == [False, False, True]


def test_another_link_has_no_ratios(r):
    with pytest.raises(pc.UnsupportedModelError, match="inverse link"):
        _ = pc.correct(r("glm(Volume ~ Girth, Gamma, trees)")).ratios


def test_the_tests_and_the_bias_of_a_single_mean():
    y = np.array([1.0, 2, 4, 9, 3])
    model = pc.Model.from_arrays(np.ones((5, 1)), y, family="gaussian", fitted=[3.8] * 5)
    row, r_values = pc.correct(model).coefficients.iloc[0], stats.ttest_1samp(y, 0)
    np.testing.assert_allclose(row[["statistic", "pvalue"]], r_values)
    # The jackknife's variance is s²/n, and HC3 leaves out its factor of (n − 1)/n.
    robust = stats.t(4, 3.8, stats.sem(y) * np.sqrt(5 / 4))
    expected = [*robust.interval(0.95), 2 * robust.cdf(0)]
    np.testing.assert_allclose(row[["robust_lower", "robust_upper", "robust_pvalue"]], expected)
    # The log of a Poisson total T is too low by 1/(2T), and has a variance of 1/T.
    model = pc.Model.from_arrays(np.ones((5, 1)), y, family="poisson", fitted=[3.8] * 5)
    row, limits = pc.correct(model).coefficients.iloc[0], stats.norm.interval(0.95, 0, 19**-0.5)
    actual = row[["bias_corrected", "lower", "upper"]] - np.log(3.8)
    np.testing.assert_allclose(actual, [1 / 38, *limits])


@pytest.mark.parametrize(
    ("right", "line", "note"),
    [
        ("x", ("x", ""), "per unit"),
        ("wool * x", ("wool", "B"), "only where x = 0"),
        ("wool * x", ("wool:x", "B"), "a ratio of ratios, per unit"),
        ("wool / x", ("wool:x", "A"), "per unit, within wool"),
        ("wool / tension", ("wool:tension", "B:L"), "base"),
        ("wool:tension", ("wool:tension", "B:L"), "against the base cell"),
        ("wool:tension + wool:I(x > 2)", ("wool:I(x > 2)", "A:TRUE"), "within wool"),
        (
            "wool + wool:tension:I(x > 2)",
            ("wool:tension:I(x > 2)", "A:M:TRUE"),
            "beyond the terms above",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
def test_a_note_says_how_to_read_its_ratio(r, right, line, note):
    assert compute_ratios(r, right).loc[line, "note"] == note


def test_a_ratio_that_aliasing_leaves_alone_is_kept(r):
    table = compute_ratios(r, "wool:tension")
    cells = np.array(r("with(warpbreaks, tapply(breaks, list(wool, tension), mean))"))
    np.testing.assert_allclose(table.loc["wool:tension", "ratio"], cells.ravel() / cells[0, 0])
