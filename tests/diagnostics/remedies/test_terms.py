"""Powers, transforms, splines, interactions and omitted columns, against R's fits."""

import numpy as np
import pytest

from pearsoncorr.diagnostics.predictors import Predictor
from pearsoncorr.diagnostics.remedies import curves, mean

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = """set.seed(1); n <- {n}; ns <- splines::ns; x <- seq({minimum}, 3, length = n)
    z <- runif(n); g <- gl(3, 1, n); y <- 9 + {mean} + rnorm(n) / 9; fit <- lm(y ~ {terms})"""


def make_script(terms, mean_code="sin(3 * x)", n=60, minimum=0.2):
    return DATA.format(terms=terms, mean=mean_code, n=n, minimum=minimum)


LADDER = {"x": "x", "sqrt(x)": "sqrt(x)", "log(x)": "log(x)", "1/x": "I(1/x)"}


@pytest.mark.parametrize(
    ("term", "power", "ladder", "splines"),
    [
        # A transform's power and a new spline's df count as a parameter. No penalty is negative.
        ("x", ("x²", "I(x^2)"), {"sqrt(x)": 1, "log(x)": 1, "1/x": 1}, {3: 3, 4: 4, 6: 6}),
        (
            "log(x)",
            ("log(x)²", "I(log(x)^2)"),
            {"x": 1, "sqrt(x)": 1, "1/x": 1},
            {3: 3, 4: 4, 6: 6},
        ),
        ("x + I(x^2)", ("x³", "I(x^3)"), dict.fromkeys(LADDER, 0), {3: 2, 4: 3, 6: 5}),
        ("poly(x, 4)", ("x⁵", "I(x^5)"), dict.fromkeys(LADDER, 0), {4: 1, 5: 2, 8: 5}),
        ("ns(x, 3)", None, dict.fromkeys(LADDER, 0), {4: 1, 5: 2, 8: 5}),
    ],
)
def test_curve_gains_and_penalties_match_r(
    make_baseline, assert_matches, term, power, ladder, splines
):
    script, inner = make_script(f"{term} + z", "sin(4 * x)"), "log(x)" if term == "log(x)" else "x"
    baseline = make_baseline(script)
    set_scores(baseline, "curvature", x=99, z=0)
    expected = {f"Add {power[0]}": (f"{term} + {power[1]}", 1)} if power else {}
    for name, parameters in ladder.items():
        expected[f"Replace {term} with {name}"] = LADDER[name], parameters
    for df, parameters in splines.items():
        spline = f"ns({inner}, {df})"
        expected[f"Replace {term} with {'a spline, ' if power else ''}{spline}"] = (
            spline,
            parameters,
        )
    remedies = {remedy.action: remedy for remedy in curves.propose_curves(baseline)}
    # One more spline has the df that the residuals select.
    assert [action for action in remedies if action in expected] == list(expected)
    assert len(remedies) <= len(expected) + 1
    for action, (new, parameters) in expected.items():
        assert_matches(remedies[action], script, f"lm(y ~ {new} + z)", parameters, candidates=2)


def set_scores(baseline, test, **surplus):
    """Set the score of each named candidate's columns to log(n) plus its `surplus`."""
    names = [term.name for term in baseline.observed_fit.statistics[test].candidates]
    scores = np.array([surplus.get(name, 500) for name in names]) + np.log(baseline.model.n)
    baseline.observed_fit.statistic_values[test] = scores


def join_actions(remedies):
    return " | ".join(remedy.action for remedy in remedies)


@pytest.mark.parametrize(
    ("minimum", "ladder"), [(-0.01, []), (0, ["sqrt(x)"]), (0.01, ["sqrt(x)", "log(x)", "1/x"])]
)
def test_a_transform_needs_values_in_its_domain(make_baseline, minimum, ladder):
    proposed = join_actions(curves.propose_curves(make_baseline(make_script("x", minimum=minimum))))
    assert [name for name in list(LADDER)[1:] if name in proposed] == ladder


@pytest.mark.parametrize(("n", "sizes"), [(19, []), (20, [3]), (37, [3, 4, 5]), (38, [3, 4, 5, 6])])
def test_spline_needs_six_residual_df_per_df(make_baseline, n, sizes):
    proposed = join_actions(curves.propose_curves(make_baseline(make_script("x", n=n))))
    assert [df for df in range(9) if f"ns(x, {df})" in proposed] == sizes


def test_three_variables_get_a_power_and_two_of_them_a_transform(make_baseline):
    # The response is nearly linear, so that no parabola turns.
    baseline = make_baseline(
        "fit <- lm(mpg + 99 * (wt + hp + qsec) ~ wt + hp + disp + qsec, mtcars)"
    )
    set_scores(baseline, "curvature", wt=21, hp=23, disp=20, qsec=22)
    proposed = join_actions(curves.propose_curves(baseline))
    names = "wt", "hp", "disp", "qsec"
    assert [name for name in names if f"{name}²" in proposed] == ["wt", "hp", "qsec"]
    assert [name for name in names if f"log({name})" in proposed] == ["hp", "qsec"]


@pytest.mark.parametrize(("surplus", "is_proposed"), [(14.9, False), (15.1, True)])
def test_curve_score_must_be_nearly_half_of_the_best(make_baseline, surplus, is_proposed):
    baseline = make_baseline(make_script("ns(x, 3) + z"))
    set_scores(baseline, "curvature", z=40, x=surplus)  # A spline's columns do not add up.
    assert ("ns(x" in join_actions(curves.propose_curves(baseline))) == is_proposed


@pytest.mark.parametrize(("surplus", "proposed"), [(14.9, "Add z"), (15.1, "Add z | Add g")])
def test_factor_score_is_the_sum_over_its_levels(
    r, make_baseline, assert_matches, surplus, proposed
):
    script = make_script("x", "z + (g == 1)")
    against = {"z": np.array(r(f"{script}; z")), "g": np.tile(list("123"), 20)}
    baseline = make_baseline(script, against=against)
    set_scores(baseline, "omitted", z=40, g=surplus / 3)
    remedies = list(mean.propose_omitted_variables(baseline))
    assert join_actions(remedies) == proposed
    for remedy, name, parameters in zip(remedies, "zg", (1, 2), strict=False):
        assert_matches(remedy, script, f"lm(y ~ x + {name})", parameters, candidates=2)


def test_a_missing_intercept_is_a_candidate(make_baseline, assert_matches):
    script = make_script("0 + x + z", "x")
    baseline = make_baseline(script)
    set_scores(baseline, "curvature", intercept=99, x=0, z=0)
    (remedy,) = curves.propose_curves(baseline)
    assert_matches(remedy, script, "lm(y ~ x + z)", 1, candidates=3)


def test_a_transform_replaces_the_variable_in_its_interactions_too(make_baseline, assert_matches):
    script = make_script("x * g")
    remedy = next(
        remedy for remedy in curves.propose_curves(make_baseline(script)) if "log" in remedy.action
    )
    assert_matches(remedy, script, "lm(y ~ log(x) * g)", 1)


def test_an_interaction_takes_whole_terms_or_their_lowest_powers(make_baseline, assert_matches):
    script = make_script("x + I(x^2) + z + I(z^2) + g", "9 * x * z")
    whole, lowest = mean.propose_interactions(make_baseline(script))
    assert set(whole.action[4:].split(" × ")) == {"(x + I(x^2))", "(z + I(z^2))"}
    assert set(lowest.action[4:].split(" × ")) == {"x", "z"}
    assert_matches(whole, script, "update(fit, ~ . + (x + I(x^2)):(z + I(z^2)))", 4, candidates=3)
    assert_matches(lowest, script, "update(fit, ~ . + x:z)", 1, candidates=3)


def test_orthogonal_polynomial_matches_r(r):
    polynomial = curves._build_orthogonal_polynomial(
        Predictor("wt", np.array(r("mtcars$wt")), "wt"), 3
    )
    np.testing.assert_allclose(polynomial.values, r("poly(mtcars$wt, 3)"), atol=1e-12)
    assert polynomial.code == "poly(wt, 3)"


@pytest.mark.parametrize(
    ("call", "code"),
    [
        ("lm(mpg ~ poly(hp, 2), mtcars)", "- poly(hp, 2) + poly(hp, 3)"),
        ("lm(mpg ~ poly(hp, 2, raw = TRUE), mtcars)", "+ I(hp^3)"),
        ("lm(mpg ~ poly(hp, 2), mtcars, subset = -1)", "+ I(hp^3)"),
        # A line leaves 0.6 of the square of 1:3 + k, which is 1e-5 of it at k = 255.
        ("lm(y ~ x, data.frame(y = sin(1:9), x = 1:3 + 240))", "+ I(x^2)"),
        ("lm(y ~ x, data.frame(y = sin(1:9), x = 1:3 + 270))", "+ I((x - 272)^2)"),
    ],
)
def test_a_power_is_written_in_the_form_that_r_can_fit(make_baseline, call, code):
    square = next(curves.propose_curves(make_baseline(f"fit <- {call}")))
    assert square.write_code().startswith(f"update(fit, . ~ . {code}, data = ")


def test_interaction_plot_groups_by_level_and_median_split(make_baseline):
    script = "x <- rep(c(1, 1, 1, 2, 3, 9), 2); g <- gl(2, 6); fit <- lm(x * sin(1:12) ~ x + g)"
    variables = sorted(
        make_baseline(script).observed_fit.predictors, key=lambda effect: effect.name
    )
    groups = mean._label_joint_groups(tuple(variables))
    assert groups.name == "g × x"
    assert list(groups) == [f"{g}, {x}" for g in "12" for x in ["low"] * 4 + ["high"] * 2]


def test_a_power_of_a_sum_is_named_in_brackets(make_baseline):
    baseline = make_baseline(make_script("poly(x + 1, 2) + z"))
    set_scores(baseline, "curvature", x=99, z=0)
    assert "Add (x + 1)³" in [remedy.action for remedy in curves.propose_curves(baseline)]
