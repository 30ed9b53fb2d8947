"""The advice for each combination of test results and remedies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pearsoncorr.diagnostics.report import advice
from pearsoncorr.diagnostics.residuals import ZeroCount

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

MISCALIBRATED = (0.025, 0.06)


def get_advice(impact):
    return advice.format_advice(impact, pd.DataFrame())


@pytest.mark.parametrize(
    ("call", "failed", "lines"),
    [
        ("glm(y - 6 ~ x, Gamma)", 99, ["Try the log link, fewer terms or more observations."]),
        ("lm(y - min(y) ~ x)", 99, ["Try the log link, fewer terms or more observations."]),
        ('glm(y ~ x, Gamma("log"))', 99, ["Try fewer terms or more observations."]),
        ("lm(y - 9 ~ x)", 99, ["Try fewer terms or more observations."]),
        ("lm(y[1:3] ~ x[1:3])", 0, ["Try fewer terms or more observations."]),
        ("glm(y ~ 1, quasipoisson)", 0, []),
    ],
)
def test_advice_without_a_verdict(make_impact, call, failed, lines):
    impact = make_impact(call=call, shape=np.nan)
    assert (
        get_advice(replace(impact, calibration=replace(impact.calibration, failed=failed))) == lines
    )


def test_a_model_that_passes_needs_no_advice(make_impact):
    impact = make_impact(call="lm(y - min(y) ~ x)", shape=0.5)
    assert get_advice(replace(impact, calibration=replace(impact.calibration, failed=1))) == []


@pytest.mark.parametrize(
    ("kinds", "options", "line"),
    [
        ("variance", {}, "Or keep the model as it is."),
        ("", {}, "You can keep the model as it is."),
        ("variance", {"n": 199}, None),
        ("square", {}, None),
        ("variance square", {"curvature": 0.01, "ratios": [2]}, None),
        *(("variance", {test: 0.01}, None) for test in ("serial", "omitted")),
        ("variance", {"shape": 0.01, "omitted": (0.01, 0.01, 0.5)}, None),
        ("", {"ratios": [2]}, "If you keep the model: use its fitted means and report robust"),
        (
            "variance",
            {"ratios": [2], "offset": 0},
            None,
        ),
        (
            "variance",
            {"n": 39, "outside": MISCALIBRATED},
            "means and take prediction intervals from predict",
        ),
        (
            "variance",
            {"n": 38, "outside": MISCALIBRATED},
            "means and do not rely on its prediction",
        ),
        ("variance", {"zeros": ZeroCount(30, 3, 3)}, "means and do not rely on its prediction"),
    ],
)
def test_conditions_for_keeping_the_model(make_impact, make_remedy, kinds, options, line):
    first, *rest = get_advice(make_impact(*map(make_remedy, kinds.split()), **options))
    assert first.startswith(kinds.title().partition(" ")[0] or "None of the changes")
    assert [line in text for text in rest] == ([True] if line else [])
    assert ("intervals" in "".join(rest)) == ("outside" in options or "zeros" in options)


@pytest.mark.parametrize(
    ("call", "is_offered"),
    [
        ("lm(pmax(y - 9, 0) ~ x)", True),
        ("lm(y - 9 ~ x)", False),
        ("lm(y - min(y) ~ x)", False),
        ("lm(log(pmax(y - 9, 1)) ~ x)", False),
        ("glm(round(pmax(y - 9, 0)) ~ x, poisson)", False),
    ],
)
def test_tweedie_is_suggested_for_continuous_responses_with_zeros(make_impact, call, is_offered):
    assert ("Tweedie" in " ".join(get_advice(make_impact(call=call)))) == is_offered


def test_a_later_remedy_is_advised_only_for_clusters_that_failed(
    make_impact, make_remedy, make_calibration
):
    for kinds in ("square cluster variance", "cluster square"):
        impact = make_impact(*map(make_remedy, kinds.split()))
        for pvalue in (0.01, 0.5):
            calibration = make_calibration(shape=0.01, cluster=pvalue)
            actions = [
                line.partition(":")[0]
                for line in get_advice(replace(impact, calibration=calibration))
            ]
            assert actions.count("Cluster") == (pvalue < 0.05 or kinds.startswith("cluster"))
            assert "Variance" not in actions


@pytest.mark.parametrize(
    ("kinds", "expected", "is_noted"),
    [
        *(("", 3.1, True), ("variance", 3.1, True), ("variance", 2.9, False)),
        *(("zeros", 3.1, False), ("outliers", 3.1, False)),
    ],
)
def test_truncation_is_noted_unless_the_remedy_deals_with_it(
    make_impact, make_remedy, kinds, expected, is_noted
):
    impact = make_impact(*map(make_remedy, kinds.split()), zeros=ZeroCount(0, expected, 3))
    assert ("truncated" in " ".join(get_advice(impact))) == is_noted


@pytest.mark.parametrize(
    ("n", "count", "remedy", "start"),
    [
        (200, 2, None, "Check rows 1, 2:"),
        (200, 2, {"kind": "outliers", "excluded_rows": [0]}, "Check rows 1, 2:"),
        (200, 2, {"kind": "outliers", "excluded_rows": [0, 1]}, None),
        (200, 5, {"kind": "square"}, "Recheck rows 1, 2, 3, 4, 5 after"),
        (200, 6, {"kind": "square"}, "Recheck 6 observations after"),
        (200, 10, {"kind": "square"}, "Recheck 10 observations after"),
        (200, 11, {"kind": "square"}, "11 observations are flagged"),
        (20, 3, None, "Check rows 1, 2, 3:"),
        (20, 4, None, "4 observations are flagged"),
        (
            20,
            5,
            {"kind": "interaction", "is_association": True},
            "The lack of fit is largest in rows",
        ),
        (20, 6, {"kind": "interaction", "is_association": True}, None),
    ],
)
def test_outlier_advice_depends_on_their_count_and_the_remedy(
    make_impact, make_remedy, n, count, remedy, start
):
    remedies = [make_remedy(**remedy), make_remedy("variance")] if remedy else []
    lines = advice._describe_outliers(make_impact(*remedies, n=n), np.arange(count))
    assert [text.startswith(start) for text in lines] == ([True] if start else [])


@pytest.mark.parametrize(
    ("rows", "code", "ending"),
    [
        (0, "", ": the log-likelihood rises by 1,234.6. Note."),
        (1, "x" * 500, ". Note. In R:\n" + "x" * 500),
        (2, "x" * 501, ". Note. The table of remedies has the R code."),
    ],
    ids=["none", "short", "long"],
)
def test_a_remedy_has_its_gain_its_notes_and_short_code(
    make_impact, make_remedy, rows, code, ending
):
    remedy = make_remedy(
        "square", 1234.56, excluded_rows=np.arange(rows), r_code=code, notes=("Note.",)
    )
    assert get_advice(make_impact(remedy)) == [f"Square{ending}"]


def test_the_three_largest_heaps_are_named(make_impact):
    call = "lm(replace(y, 1:140, rep(c(8.5, 9.2, 9.9, 10.6), c(50, 40, 30, 20))) ~ 1)"
    (line,) = get_advice(make_impact(call=call, n=400, shape=0.5))
    assert line.startswith(
        "12% of the responses are exactly 8.5, and 10% are 9.2, and 7.5% are 9.9."
    )


def test_a_heap_in_a_logged_response_is_given_in_the_datas_units(make_impact):
    call = "{cost <- replace(y, 1:50, 9); lm(log(cost) ~ 1)}"
    (line,) = get_advice(make_impact(call=call, n=400, shape=0.5))
    assert line.startswith("12% of the values of cost are exactly 9. ")


def test_leverage_one_row_is_reported_as_untestable(make_impact):
    (line,) = get_advice(make_impact(call="lm(y ~ I(x == 1))", shape=0.5))
    assert line.startswith("No test applies to row 200:")


def test_the_most_influential_row_is_described_and_five_others_are_named(make_impact):
    influence = pd.DataFrame({"coefficient": "x", "moves": -np.arange(9.0, 2, -1)}, range(10, 17))
    lines = [
        advice.format_advice(make_impact(shape=0.5), influence[:count])[0] for count in (1, 6, 7)
    ]
    assert lines[0] == "Row 11 is influential: it moves x by -9.0 standard errors."
    assert lines[1] == f"{lines[0]} Also influential: 12, 13, 14, 15, 16."
    assert "17" not in lines[2]
