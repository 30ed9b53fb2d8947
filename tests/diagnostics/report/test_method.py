"""What the report says of how a diagnosis was made."""

from dataclasses import replace

import pytest

from pearsoncorr.diagnostics.influence import Influence
from pearsoncorr.diagnostics.report import methods

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


@pytest.mark.parametrize(
    ("failed", "replicates", "level", "words"),
    [
        *((0, 0, 0.05, ""), (10, 1000, 0.05, ""), (11, 1000, 0.05, "slightly inaccurate")),
        *((100, 1000, 0.05, "slightly inaccurate"), (101, 1000, 0.05, "no p-value is given")),
        *((0, 19, 0.05, ""), (0, 18, 0.05, "no p-value can reach 0.05")),
    ],
)
def test_failed_or_too_few_refits_are_warned_of(failed, replicates, level, words):
    lines = methods.get_refit_warnings(failed, replicates, level)
    assert [words in line for line in lines] == ([True] if words else [])


@pytest.mark.parametrize(("pvalue", "count"), [(0.00105, 0), (0.00095, 1)])
def test_a_given_dispersion_is_warned_of_by_a_likelihood_ratio(r, make_baseline, pvalue, count):
    script = "fit <- lm(mpg ~ wt, mtcars, weights = gear)"
    given, estimate = r(f"""{script}
    at <- function(s) sum(dnorm(resid(fit), 0, sqrt(s / mtcars$gear), log = TRUE))
    miss <- function(s) 2 * (at(sigma(fit)^2) - at(s)) - qchisq(1 - {pvalue}, 1)
    c(uniroot(miss, c(1, 99) * sigma(fit)^2, tol = 1e-9)$root, sigma(fit)^2)""")
    lines = methods.get_dispersion_warnings(make_baseline(script, dispersion=given).observed_fit)
    assert [f"the estimate is {estimate:.3g}." in line for line in lines] == [True] * count


@pytest.mark.parametrize(
    ("n", "call", "replicates", "ending"),
    [
        (200, "lm(y ~ x)", 0, "with no refits"),
        (200, "lm(y ~ x)", 99, "parametric bootstrap"),
        (2000, "lm(y ~ x)", 99, "parametric bootstrap"),
        (2000, "glm(y > 12 ~ x, binomial)", 99, "for the large-sample approximations"),
    ],
)
def test_the_method_says_why_many_rows_were_simulated(make_impact, n, call, replicates, ending):
    impact = make_impact(n=n, call=call)
    facts = methods.describe_method(
        impact.observed_fit,
        replace(impact.calibration, replicates=replicates),
        Influence({}, None, True),
    )
    assert facts["Method"].endswith(ending)
    assert list(facts) == (["Method", "Refits"] if replicates else ["Method"])


@pytest.mark.parametrize(
    ("call", "is_complete", "start"),
    [
        ("glm(round(y) ~ x + offset(x^2), poisson)", True, ""),
        ("glm(y > 10 ~ x + offset(x^2), poisson)", True, "the offset"),
        ("lm(y ~ x)", False, "the influence"),
    ],
)
def test_untested_items_are_listed(make_impact, call, is_complete, start):
    impact = make_impact(call=call)
    untested = methods.describe_method(
        impact.observed_fit, impact.calibration, Influence({}, None, is_complete)
    ).get("Not tested", "")
    assert untested.replace(",", "").split()[:2] == start.split()


def test_the_methods_text_counts_the_refits_that_converged(make_impact):
    impact = make_impact(outlier=0.25, curvature=0.5)
    text = methods.format_methods_text(
        impact.observed_fit, replace(impact.calibration, replicates=99, failed=4)
    )
    assert "parametric bootstrap with 95 refits" in text
