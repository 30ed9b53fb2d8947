"""A remedy's penalty, and its effects on the means and the variances."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pearsoncorr.core.families.tweedie import tweedie
from pearsoncorr.diagnostics.remedies import distribution, mean
from pearsoncorr.diagnostics.remedies.remedy import measure_mean_shift


@pytest.mark.parametrize(("parameters", "degrees"), [(0, 1), (1, 1), (3, 3)])
def test_penalty_is_bic_or_a_critical_value(make_baseline, parameters, degrees):
    baseline = make_baseline("fit <- lm(mpg ~ wt, mtcars)", level=0.1)
    assert baseline.compute_penalty(parameters) == pytest.approx(np.log(32**parameters) / 2)
    assert baseline.compute_penalty(parameters, 5) == pytest.approx(np.log(25 * 32**parameters) / 2)
    baseline = replace(baseline, uses_likelihood_ratio_test=True)
    assert stats.chi2.sf(2 * baseline.compute_penalty(parameters), degrees) == pytest.approx(0.1)
    assert stats.chi2.sf(2 * baseline.compute_penalty(parameters, 5), degrees) == pytest.approx(
        0.02
    )


def test_quasi_gain_is_half_the_scaled_deviance(r, make_baseline):
    script = "fit <- glm(breaks ~ wool + tension, quasipoisson, warpbreaks, epsilon = 1e-12)"
    (remedy,) = mean.propose_interactions(make_baseline(script))
    (scaled,) = r(f"""{script}
    (deviance(fit) - deviance(update(fit, ~ .^2))) / summary(fit)$dispersion""")
    assert remedy.gain == pytest.approx(scaled / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("before", "after", "mean_shift", "maximum"),
    [([1, -2, 3], [2, -2, 0], 4 / 6, 3), ([0, 0], [2, -5], 1, 5), ([0, 0], [0, 0], 0, 0)],
)
def test_mean_shift_is_relative_to_the_mean_magnitude(before, after, mean_shift, maximum):
    assert measure_mean_shift(np.array(before), np.array(after)) == {
        "mean_shift": mean_shift,
        "max_shift": maximum,
    }


@pytest.mark.parametrize(
    ("means", "family", "power", "ratio", "verb"),
    [
        ("c(0.5, 4, 2)", "Gamma", 3, 8, "rises"),
        ("c(0.5, 4, 2)", "Gamma", 0, 64, "falls"),
        ("c(0.5, 4, -9)", "gaussian", 2, 64, "rises"),
    ],
)
def test_the_change_in_variance_spans_the_valid_means(
    make_baseline, means, family, power, ratio, verb
):
    script = f"""y <- rep({means}, each = 2) * c(0.9, 1.1, 0.8, 1.2, 0.7, 1.3)
    fit <- glm(y ~ gl(3, 2), {family})"""
    change = distribution._measure_variance_change(make_baseline(script).model, tweedie(power))
    assert change["dispersion_ratio"] == pytest.approx(ratio)
    assert f"largest mean {verb} by" in change["ratio_template"]


def test_no_change_in_variance_is_given_without_a_valid_mean(make_baseline):
    assert (
        distribution._measure_variance_change(
            make_baseline("fit <- lm(-mpg ~ wt, mtcars)").model, tweedie(2)
        )
        == {}
    )


@pytest.mark.parametrize(
    ("ratio", "expected"),
    [
        *((0.994, "0.994"), (0.996, ""), (1.004, ""), (1.006, "1.01"), (12.34, "12.3")),
        *((999.4, "999"), (1000.5, "over 1,000")),
    ],
)
def test_ratio_has_three_digits_and_an_upper_bound(make_remedy, ratio, expected):
    assert make_remedy("variance", dispersion_ratio=ratio, ratio_template="{}").size == expected


@pytest.mark.parametrize(
    ("shift", "expected"),
    [
        *((2e-6, "0.0002%"), (0.01234, "1.2%"), (0.094, "9.4%"), (0.096, "10%"), (0.99, "99%")),
        (1.01, "over 100%"),
    ],
)
def test_shift_has_two_digits_and_an_upper_bound(make_remedy, shift, expected):
    size = make_remedy("square", mean_shift=shift, max_shift=1234567).size
    assert size == f"the fitted means change by {expected} on average and by at most 1,230,000"


def test_size_omits_unchanged_quantities(make_remedy):
    assert make_remedy("serial").size == make_remedy("square", mean_shift=9e-7).size == ""
    remedy = make_remedy("zeros", ratio_template="wider", mean_shift=0.5, notes=("A.",)).with_notes(
        "B."
    )
    assert (
        remedy.size
        == "wider, and the fitted means change by 50% on average and by at most 0. A. B."
    )
