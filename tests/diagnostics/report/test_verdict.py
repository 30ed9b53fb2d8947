"""The verdict for each combination of test results and remedies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pearsoncorr.diagnostics.report.impact import Coverage
from pearsoncorr.diagnostics.report.verdict import (
    format_pvalue,
    format_verdict,
    get_main_test,
    join_with_and,
)
from pearsoncorr.diagnostics.residuals import ZeroCount

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

QUASI = "glm(y ~ x, quasipoisson)"
CLUSTERS = np.arange(200) // 10


def get_labelled_lines(impact):
    return dict(line.split(": ", 1) for line in format_verdict(impact).splitlines()[1:])


def test_lists_and_small_pvalues():
    lists = [join_with_and(list(letters)) for letters in ("", "a", "ab", "abcd")]
    assert lists == ["", "a", "a and b", "a, b, c and d"]
    assert [format_pvalue(pvalue) for pvalue in (1.234e-15, 9e-16)] == ["p = 1.23e-15", "p < 1e-15"]


@pytest.mark.parametrize(
    ("options", "headline", "labels"),
    [
        ({"shape": 0.051}, "No evidence against the model (p = 0.051).", "Coverage, Assumed"),
        ({"shape": 0.5, "n": 199}, "(p = 0.5).", "Caution, Coverage, Assumed"),
        ({"shape": 0.5, "groups": CLUSTERS}, "(p = 0.5).", "Std. errors, Coverage"),
        (
            {"shape": 0.5, "call": QUASI},
            "mean model (p = 0.5).",
            "Std. errors, Untested, Assumed",
        ),
        (
            {"shape": 0.05},
            "may not matter.",
            "Lack of fit, Mean model, Std. errors, Coverage, Assumed",
        ),
        (
            {"n": 199, "ratios": []},
            "does not fit (p = 0.01).",
            "Lack of fit, Mean model, Coverage, Assumed",
        ),
        (
            {"ratios": [2]},
            "its standard errors.",
            "Lack of fit, Mean model, Std. errors, Coverage, Assumed",
        ),
        ({"shape": np.nan}, "too many refits failed for a p-value to be trusted.", ""),
        (
            {"shape": np.nan, "call": "lm(y[1:3] ~ x[1:3])"},
            "need two residual degrees of freedom.",
            "",
        ),
        (
            {"shape": np.nan, "n": 9, "call": "glm(y ~ 1, quasipoisson)"},
            "it has no curve or interaction.",
            "Std. errors, Untested, Assumed",
        ),
    ],
)
def test_the_headline_and_its_lines(make_impact, options, headline, labels):
    impact = make_impact(**options)
    assert format_verdict(impact).splitlines()[0].endswith(headline)
    assert ", ".join(get_labelled_lines(impact)) == labels


def test_independence_is_not_mentioned_if_the_mean_or_serial_test_fails(make_impact, make_remedy):
    assert "Assumed" not in get_labelled_lines(make_impact(make_remedy("square"), curvature=0.01))
    assert "Assumed" not in get_labelled_lines(make_impact(shape=0.01, serial=0.02))
    assert "Assumed" in get_labelled_lines(make_impact(make_remedy("outliers", mean_shift=0.5)))


@pytest.mark.parametrize(
    ("seen", "expected", "is_reported"), [(0, 0.9, False), (0, 1.1, True), (1, 0.1, True)]
)
def test_zeros_are_counted_if_one_is_seen_or_expected(make_impact, seen, expected, is_reported):
    assert (
        "Zeros" in get_labelled_lines(make_impact(zeros=ZeroCount(seen, expected, 1)))
    ) == is_reported


@pytest.mark.parametrize(
    ("kinds", "test"),
    [("", "shape"), ("spread", "spread"), ("link", "curvature"), ("variance spread", "shape")],
)
def test_main_test_is_the_one_that_the_first_remedy_addresses(
    make_impact, make_remedy, kinds, test
):
    remedies = map(make_remedy, kinds.split())
    impact = make_impact(*remedies, shape=0.01, spread=0.02, curvature=(0.03, 0.03, 0.01))
    impact.calibration.tests["term"] = ["", "x", "z"]
    others = {"shape": "shape", "spread": "spread (x)", "curvature": "curvature (z)"}
    assert get_main_test(impact) == test
    del others[test]
    assert get_labelled_lines(impact)["Also failed"] == " and ".join(others.values()) + "."


@pytest.mark.parametrize(
    ("kind", "variable", "named", "rest"),
    [
        ("square", "x", "x", ""),
        ("link", None, "x", ""),
        ("spread", "Fitted value", "x", " But a refit gains most from Fitted value."),
        ("square", "z", "z", " The test names x, but a refit gains more from z."),
        ("spread", "z", "x", " But a refit gains most from z."),
    ],
)
def test_lack_of_fit_line_names_the_remedy_variable_if_it_differs(
    make_impact, make_remedy, kind, variable, named, rest
):
    plot_variable = variable and pd.Series([], name=variable)
    impact = make_impact(make_remedy(kind, plot_variable=plot_variable), curvature=0.01)
    impact.calibration.tests["term"] = "x"
    expected = f"Nonlinearity in {named}.{rest}"
    assert get_labelled_lines(impact)["Lack of fit"] == expected


def test_no_variable_is_named_if_a_marginal_refit_contradicts_the_test(make_impact, make_remedy):
    remedy = make_remedy("square", gain=4, penalty=3, plot_variable=pd.Series([], name="z"))
    impact = make_impact(remedy, curvature=0.01)
    impact.calibration.tests[["statistic", "term"]] = 20.0, "x"
    assert get_labelled_lines(impact)["Lack of fit"].startswith("Nonlinearity in the mean. The")


def test_a_test_with_no_variable_is_given_none(make_impact, make_remedy):
    remedy = make_remedy("spread", plot_variable=pd.Series([], name="z"))
    assert "refit" not in get_labelled_lines(make_impact(remedy))["Lack of fit"]
    assert (
        get_labelled_lines(make_impact(replace(remedy, finding="It is so")))["Lack of fit"]
        == "It is so."
    )


@pytest.mark.parametrize(
    ("flagged", "expected"),
    [
        ([0], "One outlier: row 1 (observed 60, fitted 2)."),
        ([0, 1], "2 outliers, including row 2 (observed 90, fitted 2)."),
    ],
)
def test_reported_outlier_has_the_smallest_pvalue_then_the_largest_residual(
    make_impact, flagged, expected
):
    first_values = "60, 0" if len(flagged) == 1 else "-30, 90"
    call = f"lm(c({first_values}, qnorm(ppoints(28))) ~ 1)"
    impact = make_impact(call=call, outlier=0.01, flagged=flagged)
    calibration = replace(
        impact.calibration, outlier_pvalue=np.where(np.isin(range(30), flagged), 0.01, 1)
    )
    assert get_labelled_lines(replace(impact, calibration=calibration))["Lack of fit"] == expected


@pytest.mark.parametrize(
    ("kind", "template", "has_means"),
    [("outliers", "wider", True), ("spread", "wider", False), ("square", "", True)],
)
def test_magnitude_is_the_main_effect_of_the_first_remedy(
    make_impact, make_remedy, kind, template, has_means
):
    size = get_labelled_lines(
        make_impact(make_remedy(kind, ratio_template=template, mean_shift=0.5))
    )["Magnitude"]
    assert template in size
    assert ("50%" in size) == has_means


MODEL_BASED_REJECTION = {"shape": 0.01, "curvature": (0.01, 0.01, 0.5)}
ROBUST_REJECTION = {"shape": 0.01, "curvature": (0.01, 0.01, 0.01)}


@pytest.mark.parametrize(
    ("remedy", "options", "ending"),
    [
        (None, {"call": "lm(y ~ 1)"}, "no curvature or interaction to test."),
        (None, {}, "Passed its tests (curvature)."),
        (None, MODEL_BASED_REJECTION, "robust forms of its tests (curvature)."),
        (None, MODEL_BASED_REJECTION | {"n": 199}, "low power with 199 observations."),
        (
            None,
            MODEL_BASED_REJECTION | {"n": 201, "groups": np.arange(201) % 199},
            "power with 199 clusters.",
        ),
        (
            None,
            MODEL_BASED_REJECTION | {"n": 201, "groups": np.arange(201) % 200},
            "tests (curvature).",
        ),
        (None, ROBUST_REJECTION, "that was tried fits better."),
        ({"kind": "square"}, {}, "but can be improved."),
        ({"kind": "square"}, ROBUST_REJECTION, None),
        ({"kind": "interaction", "is_association": True}, {}, None),
        (
            {"kind": "outliers", "finding": "A row"},
            ROBUST_REJECTION,
            "because of that observation.",
        ),
        ({"kind": "outliers"}, ROBUST_REJECTION, "is robust to the variance."),
        ({"kind": "zeros", "finding": "No zero"}, {"curvature": 0.01}, "Failed a test."),
        (
            {"kind": "variance"},
            ROBUST_REJECTION | {"serial": 0.02},
            "assumes no serial correlation.",
        ),
    ],
)
def test_mean_model_line(make_impact, make_remedy, remedy, options, ending):
    text = get_labelled_lines(
        make_impact(*[make_remedy(**remedy)] if remedy else [], **options)
    ).get("Mean model")
    assert text.endswith(ending) if ending else text is None


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"ratios": [1.101, 1.099]}, "are 1.10 times the model-based ones."),
        ({"ratios": [1, 3, 2]}, "are 1.00 to 3.00 times the model-based ones."),
        ({"ratios": [1, 9, 2, 3]}, "are 1.00 to 9.00 times the model-based ones (median 2.50)."),
        (
            {"groups": CLUSTERS},
            "Cluster-robust standard errors are 1.00 times the model-based ones.",
        ),
        ({"shape": 0, "serial": 0.01}, "Neither allows for serial correlation."),
        ({"shape": 0, "serial": 0.01, "groups": CLUSTERS}, "serial correlation between clusters."),
    ],
)
def test_std_errors_line(make_impact, options, text):
    assert get_labelled_lines(make_impact(**options))["Std. errors"].endswith(text)


@pytest.mark.parametrize(
    ("seen", "expected", "text"),
    [
        (0.02, 0.025, "2.0% {} below {} and 3.0% above (expected 2.5% each)."),
        (0, 0.0006, "0.0% {} below {} and 3.0% above (expected 0.1% and 2.5%)."),
        (0, 0.0004, "3.0% {} above {} (expected 2.5%)."),
        (0.01, 0.0004, "1.0% {} below {} and 3.0% above (expected 0.0% and 2.5%)."),
    ],
)
def test_unattainable_lower_bound_is_omitted(make_impact, seen, expected, text):
    impact = make_impact()
    vars(impact)["coverage"] = Coverage(0.95, 100, (seen, 0.03), (expected, 0.025))
    assert get_labelled_lines(impact)["Coverage"] == text.format(
        "of observations are", "the 95% prediction interval"
    )


@pytest.mark.parametrize(
    ("kind", "options", "ending"),
    [
        ("outliers", {}, "Outliers widen the intervals."),
        ("spread", {}, "individual intervals are too wide or too narrow."),
        ("spread", {"zeros": ZeroCount(30, 3, 3)}, "The probability of a zero is wrong."),
        ("spread", {"outside": (0.025, 0.06)}, "2.5% each)."),
        ("spread", {"shape": 0.5}, "2.5% each)."),
    ],
)
def test_coverage_line_explains_affected_intervals_with_nominal_coverage(
    make_impact, make_remedy, kind, options, ending
):
    assert get_labelled_lines(make_impact(make_remedy(kind, dispersion_ratio=2), **options))[
        "Coverage"
    ].endswith(ending)
