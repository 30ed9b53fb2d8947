"""Both sides of each threshold at which a lack of fit affects an output."""

import numpy as np
import pytest
from scipy import stats

from pearsoncorr.diagnostics.report.impact import Coverage, Impact
from pearsoncorr.diagnostics.residuals import ZeroCount

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

COUNTS = "glm(round(y) ~ x, poisson)"
MISCALIBRATED = (0.025, 0.06)


@pytest.mark.parametrize(
    ("pvalues", "triggers", "failed"),
    [
        ({"shape": (0.01, 0.06, np.nan), "curvature": (0.1, 0.3, 0.01)}, (), []),
        ({"shape": 0.06, "curvature": (0.01, 0.02, 0.5)}, (), ["curvature"]),
        ({"shape": 0.03, "curvature": (0.01, 0.02, 0.5)}, (), ["shape"]),
        ({"shape": 0.03, "curvature": (0.01, 0.02, 0.5)}, ("curvature",), ["curvature", "shape"]),
        ({"shape": 0.03, "curvature": (0.1, 0.3, 0.01)}, (), ["shape", "curvature"]),
        (
            {"shape": (0.04, 0.2, np.nan), "spread": (0.03, 0.1, np.nan), "offset": 0},
            (),
            ["spread"],
        ),
    ],
)
def test_mean_tests_use_their_sandwich_form_under_a_wrong_variance(
    make_impact, make_remedy, pvalues, triggers, failed
):
    assert make_impact(make_remedy("square", tests=triggers), **pvalues).failed_tests == failed


@pytest.mark.parametrize(
    ("call", "kind", "gain", "shift", "is_affected"),
    [
        # At 0.03 for each of 200 rows, a gain of 6 is large.
        *(("lm(y ~ x)", "square", 5.9, 0.019, False), ("lm(y ~ x)", "square", 5.9, 0.021, True)),
        *(("lm(y ~ x)", "square", 6.1, 0, True), (COUNTS, "square", 99, 0.019, False)),
        *(("lm(y ~ x)", "outliers", 99, 0.019, False), ("lm(y ~ x)", "outliers", 1, 0.021, True)),
        ("lm(y ~ x)", "variance", 99, 0.5, False),
    ],
)
def test_means_are_affected_by_a_2_percent_shift_or_a_large_gain(
    make_impact, make_remedy, call, kind, gain, shift, is_affected
):
    assert (
        make_impact(make_remedy(kind, gain, mean_shift=shift), call=call).affects_means
        == is_affected
    )


@pytest.mark.parametrize(
    ("options", "affected"),
    [
        ({"curvature": 0.01}, ["means"]),
        ({"shape": 0.01}, []),
        ({"curvature": 0.01, "ratios": [2]}, ["means", "standard errors"]),
        ({"curvature": 0.01, "outside": MISCALIBRATED}, ["means", "prediction limits"]),
        ({"zeros": ZeroCount(0, 3.1, 3)}, ["means", "prediction limits"]),
        ({"zeros": ZeroCount(30, 3.1, 3)}, ["prediction limits"]),
        ({"zeros": ZeroCount(0, 2.9, 3)}, []),
    ],
)
def test_later_term_affects_the_means_if_they_failed_a_test(
    make_impact, make_remedy, options, affected
):
    assert (
        make_impact(make_remedy("variance"), make_remedy("square"), **options).affected_outputs
        == affected
    )


@pytest.mark.parametrize(
    ("ratios", "test", "is_affected"),
    [
        # With 18 residual degrees of freedom in 20, a quarter more is 1.25 / √0.9 = 1.3176.
        *(([1.31], "shape", False), ([1.32], "shape", True)),
        *(([0.81], "shape", False), ([0.79], "shape", True)),
        *(([2, 1, 1, 1], "shape", False), ([2, 1, 1], "shape", True)),
        *(([2, *[1] * 9], "cluster", True), ([1], "cluster", False), ([1], "serial", True)),
    ],
)
def test_std_errors_are_affected_if_over_a_quarter_differ_by_25_percent(
    make_impact, ratios, test, is_affected
):
    assert make_impact(n=20, ratios=ratios, **{test: 0.01}).affects_std_errors == is_affected


@pytest.mark.parametrize(
    ("kind", "ratio", "is_affected"),
    [("spread", 1.49, False), ("spread", 1.51, True), ("serial", 9, False)],
)
def test_intervals_are_affected_above_a_variance_ratio_of_1_5(
    make_impact, make_remedy, kind, ratio, is_affected
):
    remedies = (
        make_remedy(kind, dispersion_ratio=ratio),
        make_remedy("variance", dispersion_ratio=9),
    )
    assert make_impact(*remedies).affects_intervals == is_affected


@pytest.mark.parametrize("call", ["glm(y > 9 ~ x, binomial)", "glm(y ~ x, quasipoisson)"])
def test_fit_without_intervals_has_none_affected(make_impact, make_remedy, call):
    assert not make_impact(make_remedy("variance", dispersion_ratio=9), call=call).affects_intervals


def test_coverage_matches_student_t_intervals(r, make_baseline):
    script = "fit <- lm(log(Ozone) ~ Temp + I(seq_along(Temp) == 1), airquality)"
    coverage = Coverage.from_fit(make_baseline(script).observed_fit, 0.8)
    fractions = r(f"""{script}; t <- rstudent(fit)[-1]; edge <- qt(0.9, fit$df.residual - 1)
    c(mean(t < -edge), mean(t > edge))""")
    assert coverage.n == 115
    assert coverage.observed == pytest.approx(tuple(fractions))
    assert coverage.expected == pytest.approx((0.1, 0.1))


def test_miscalibration_threshold_is_a_binomial_quantile():
    max_count = stats.binom.isf(0.01 / 4, 200, 0.025)
    for count in (max_count, max_count + 1):
        assert Coverage(0.95, 200, (0.025, count / 200), (0.025, 0.025)).is_miscalibrated == (
            count > max_count
        )


@pytest.mark.parametrize(
    ("size", "count", "pvalue", "level"),
    [(3, 8, 0.01, 0.99), (3, 8, 0.5, 0.95), (3, 30, 0.01, 0.95), (2, 8, 0.01, 0.95)],
)
def test_99_percent_coverage_is_reported_if_only_it_fails(make_impact, size, count, pvalue, level):
    impact = make_impact(shape=pvalue)
    vars(impact.observed_fit)["outlier_residuals"] = size * (np.arange(200) < count)
    assert impact.coverage.level == level


@pytest.mark.parametrize(
    ("changes_link", "shift", "pvalue", "is_affected"),
    [
        *((True, 0.11, 0.04, True), (True, 0.09, 0.04, False)),
        *((True, 0.11, 0.06, False), (False, 0.11, 0.04, False)),
    ],
)
def test_new_link_affects_the_means_above_a_10_percent_shift(
    make_impact, make_remedy, changes_link, shift, pvalue, is_affected
):
    remedy = make_remedy("lognormal", changes_link=changes_link, mean_shift=shift)
    assert (
        make_impact(remedy, shape=0.01, curvature=(pvalue, 0.2, 0.5)).affects_means == is_affected
    )


@pytest.mark.parametrize(
    ("n", "levels", "pvalue", "cluster", "expected"),
    [
        *((100, 11, 0.01, None, "g"), (100, 10, 0.01, None, ""), (100, 11, 0.06, None, "")),
        *((420, 22, 0.01, None, "g"), (420, 21, 0.01, None, "")),
        (100, 11, 0.01, np.arange(100) // 2, ""),
    ],
)
def test_factor_is_sparse_with_over_ten_levels_of_under_twenty_rows(
    make_baseline, make_calibration, n, levels, pvalue, cluster, expected
):
    against = {"g": (np.arange(n) % levels).astype(str), "h": (np.arange(n) % 30).astype(str)}
    observed_fit = make_baseline(
        f"fit <- lm(sin(1:{n}) ~ 1)", against=against, cluster=cluster
    ).observed_fit
    calibration = make_calibration(omitted=pvalue)
    calibration.tests["term"] = "g"
    assert Impact(observed_fit, calibration, []).sparse_factor == expected
