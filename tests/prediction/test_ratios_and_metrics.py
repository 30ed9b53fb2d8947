"""The intervals of actual over expected, the metrics and the groups, on rows made by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import pearsoncorr as pc
from pearsoncorr.formulas.families import get_family, get_link
from pearsoncorr.prediction import experience
from pearsoncorr.prediction.experience import Experience
from pearsoncorr.prediction.ratio_intervals import Outcomes, compute_ratio_intervals

TAILS = np.array([0.025, 0.975])


def make_outcomes(family, y, fitted, weights=1, dispersion=1, offset=0, cases=1, link="log"):
    by_row = np.array(np.broadcast_arrays(y, fitted, offset, weights, cases), dtype=float)
    return Outcomes(get_family(family), get_link(link), dispersion, np.arange(len(y)), *by_row)


def compute_interval(*arguments, **options):
    return np.array(compute_ratio_intervals([make_outcomes(*arguments, **options)])[0])


def compute_clopper_pearson(events, trials):
    return np.array(stats.binomtest(events, trials).proportion_ci())


def compute_garwood(events):
    return np.nan_to_num(stats.chi2.ppf(TAILS, [2 * events, 2 * events + 2])) / 2


@pytest.mark.parametrize("events", [0, 2, 5, 9, 12])
def test_a_proportion_has_clopper_and_pearsons_intervals_at_its_effective_trials(events):
    expected = compute_clopper_pearson(events, 12) / 0.3
    assert_allclose(compute_interval("binomial", [events / 12], 0.3, 12), expected)
    assert_allclose(
        compute_interval("quasibinomial", [events / 12], 0.3, 36, dispersion=3), expected
    )


def test_the_variance_of_many_identical_proportions_decreases():
    assert_allclose(
        compute_interval("binomial", [0.25] * 20, 0.5, 4), compute_clopper_pearson(40, 160) / 0.5
    )


def test_the_intervals_of_a_proportion_stay_between_no_events_and_all():
    assert compute_interval("binomial", [0, 0.9], 0.3, 10)[1] == pytest.approx(1 / 0.3)
    assert compute_interval("binomial", [1, 0.1], 0.3, 10)[0] == 0


def test_events_and_failures_have_mirrored_intervals():
    y, fitted, trials = np.array([0.1, 0.7, 0.2, 0, 0.5]), np.linspace(0.1, 0.6, 5), np.r_[1:6] * 10
    events = compute_interval("binomial", y, fitted, trials) * (trials @ fitted)
    failures = compute_interval("binomial", 1 - y, 1 - fitted, trials) * (trials @ (1 - fitted))
    assert_allclose(events + failures[::-1], 150)


def test_claims_with_zeros_are_counted_in_events_of_their_variance_over_their_mean():
    # At a mean of 4 that is 1.5 √4, and at a mean raised to the response of 9 it is 1.5 √9.
    assert_allclose(
        compute_interval("tweedie(1.5)", [0], 4, dispersion=1.5), compute_garwood(0) * 3 / 4
    )
    assert_allclose(
        compute_interval("tweedie(1.5)", [3], 4, dispersion=1.5), compute_garwood(1) * 3 / 4
    )
    assert_allclose(
        compute_interval("tweedie(1.5)", [9], 4, dispersion=1.5), compute_garwood(2) * 4.5 / 4
    )


def test_a_negative_response_of_a_positive_family_gets_normal_intervals():
    assert_allclose(compute_interval("poisson", [-1], 4), stats.norm.ppf(TAILS, -1, 2) / 4)


@pytest.mark.parametrize("share", [1e-9, 0.5])
def test_residual_variance_gives_fay_and_feuers_intervals_on_the_hc2_variance(share):
    """The family explains this share of the variance, and only the rest is estimated."""
    y, fitted = np.array([0.2, 3, 1, 0.1, 14, 2]), np.array([1, 2, 1.5, 3, 2, 4])
    weights = np.array([1, 2, 3, 1, 0.5, 2])
    fit = sm.WLS(y, fitted, weights / fitted).fit()
    ratio, variance, expected = fit.params[0], fit.HC2_se[0] ** 2, weights @ fitted
    largest = np.max(weights * fit.resid / np.sqrt(1 - weights * fitted / expected)) / expected
    tail = stats.norm.sf(stats.t.isf(0.025, 5 / (1 - share) ** 2))
    means, variances = np.array([[ratio, ratio + largest], [variance, variance + largest**2]])
    exact = stats.chi2.ppf([tail, 1 - tail], 2 * means**2 / variances) * variances / (2 * means)
    dispersion = share * variance * expected / ratio
    assert_allclose(
        compute_interval("quasipoisson", y, fitted, weights, dispersion), exact, rtol=1e-6
    )


@pytest.mark.parametrize(("n", "faded"), [(2, 1), (20, 0.5)])
def test_signed_rows_get_satterthwaites_intervals(n, faded):
    y = 9 * np.cos(3 * np.arange(n))
    actual = compute_interval("gaussian", y, 2, dispersion=0.75 * y.var(ddof=1) / faded)
    assert_allclose(actual, stats.t.ppf(TAILS, 16 * (n - 1), y.mean(), stats.sem(y)) / 2)


def test_a_group_is_as_small_as_its_effective_size_or_its_events():
    # Kish's size of 20 rows of variance 1 and 5 of variance 4 is 16.
    fitted = np.repeat([1.0, 2], [20, 5])
    shape = 30**2 / (40 * 10 / 16)
    assert_allclose(
        compute_interval("Gamma", fitted, fitted), shape / stats.gamma.isf(TAILS, shape)
    )
    # So large a dispersion outweighs the scatter. There are 20 events in 60 rows.
    actual = compute_interval("quasipoisson", [3, 0, 0] * 20, 1, dispersion=24)
    assert_allclose(actual, compute_garwood(5) / 5)


def test_a_group_borrows_only_from_the_others_and_only_an_excess():
    calm, overdispersed = (
        make_outcomes("gaussian", [3, 3], 1),
        make_outcomes("gaussian", [1, 4, 7], 1),
    )
    assert_allclose(
        compute_ratio_intervals([calm, overdispersed])[0], stats.norm.ppf(TAILS, 3, np.sqrt(9 / 2))
    )
    assert_allclose(
        compute_ratio_intervals([calm, calm])[0], stats.norm.ppf(TAILS, 3, np.sqrt(1 / 2))
    )


def test_a_ratio_needs_a_positive_expected_total():
    assert make_outcomes("gaussian", [1, 2], 0.25).ratio == 6
    assert np.isnan(make_outcomes("gaussian", [1, 2], [-1, 1]).ratio)
    assert np.isnan(compute_interval("gaussian", [1, 2], [-1, 1])).all()


def test_a_row_of_several_cases_counts_as_its_cases():
    y, fitted, cases = np.array([0, 9, 2, 30.0]), np.array([1, 2, 3, 4.0]), np.array([9, 1, 14, 3])
    short = make_outcomes("poisson", y, fitted, 2 * cases, cases=cases)
    long = make_outcomes("poisson", y.repeat(cases), fitted.repeat(cases), 2)
    assert_allclose(compute_ratio_intervals([short]), compute_ratio_intervals([long]))
    assert_allclose(experience.compute_metrics(short), experience.compute_metrics(long))
    assert_allclose(experience.compute_lift(short), experience.compute_lift(long))


def test_rows_are_kept_if_they_have_all_their_numbers_and_a_positive_weight():
    model = pc.Model.from_arrays(np.ones((2, 1)), [1, 3], family="Gamma", fitted=[2, 2])
    y, fitted, offset, prior, frequencies = np.full((5, 7), 2.0)
    y[0], fitted[1], offset[2], prior[3], frequencies[4], prior[5] = (
        np.nan,
        np.nan,
        -np.inf,
        -1,
        0,
        0.25,
    )
    rows = Outcomes.from_predictions(
        model, y, fitted, offset, prior, frequencies, are_declared=True
    )
    assert_allclose([rows.row_indices, rows.weights, rows.cases], [[5, 6], [0.5, 4], [2, 2]])
    assert rows.dispersion == pytest.approx(0.5)
    rows = Outcomes.from_predictions(
        model, y, fitted, offset, None, frequencies * 1.25, are_declared=True
    )
    assert_allclose([rows.weights, rows.cases], [[2.5] * 3, [1] * 3])


def test_a_row_of_the_table():
    rows = make_outcomes(
        "poisson", [0, 1, 5, 9, 4], [2, 2, 3, 3, 5], [2, 4, 6, 8, 5], cases=[1, 2, 3, 4, 5]
    )
    ends = np.array([[1, 5]] * 4 + [[np.nan, np.nan]])
    line = Experience(rows, ends, {}).by_band.loc["all"].drop(["ratio_lower", "ratio_upper"])
    totals = {"weight": 25, "actual_total": 126, "expected_total": 79, "ratio": 126 / 79}
    shares = {"actual": 126 / 25, "expected": 79 / 25, "below": 0.1, "above": 0.4}
    assert line.to_dict() == pytest.approx({"rows": 15} | totals | shares)


def test_the_deviance_explained_is_against_an_intercept_with_the_offset():
    y, exposure, weights = np.array([[0, 3, 1, 9, 4], [1, 2, 0.5, 3, 4], [1, 2, 1, 3, 1]])
    fitted = np.array([1, 2, 1, 7, 6])

    def compute_deviance(mu):
        return weights @ (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mu))

    for item in (exposure, np.ones(5)):
        rows = make_outcomes(
            "poisson", [*y, -1], [*fitted, 1], [*weights, 1], offset=np.log([*item, 1])
        )
        null = item * (weights @ y) / (weights @ item)
        assert experience.compute_deviance_explained(rows) == pytest.approx(
            1 - compute_deviance(fitted) / compute_deviance(null)
        )
    assert experience.compute_deviance_explained(make_outcomes("gaussian", [1, 2], [1, 1.5])) == 0.5


@pytest.mark.parametrize("y", [[3], [0, 0], [2, 2]])
def test_no_deviance_is_explained_where_the_responses_do_not_vary(y):
    assert np.isnan(experience.compute_deviance_explained(make_outcomes("poisson", y, 1)))


def test_the_gini_index_and_the_auc_count_pairs():
    y, rate, weights = np.array(
        [[0, 0.5, 1, 0.25, 0.5], [0.1, 0.3, 0.3, 0.2, 0.6], [1, 2, 3, 4, 6]]
    )
    exposure, order = np.array([3, 0.7, 1.3, 5, 0.1]), np.sign(rate[:, None] - rate)

    def compute_net_share(first, second):
        return first @ order @ second / (first.sum() * second.sum())

    rows = make_outcomes("poisson", y, rate * exposure, weights, offset=np.log(exposure))
    assert experience.compute_gini(rows) == pytest.approx(
        compute_net_share(weights * y, weights * exposure)
    )
    for family, link in (
        ("poisson", "sqrt"),
        ("binomial", "log"),
    ):  # Their offsets are no exposures.
        rows = make_outcomes(family, y, rate, weights, offset=np.log(exposure), link=link)
        assert experience.compute_gini(rows) == pytest.approx(
            compute_net_share(weights * y, weights)
        )
    assert 2 * experience.compute_auc(rows) - 1 == pytest.approx(
        compute_net_share(weights * y, weights * (1 - y))
    )
    assert np.isnan(experience.compute_gini(replace(rows, y=y - 0.1)))
    assert np.isnan(
        [experience.compute_auc(replace(rows, y=0 * y + item)) for item in (0, 1)]
    ).all()


@pytest.mark.parametrize(("n", "count"), [(9, 1), (19, 1), (20, 2), (30, 3), (120, 10)])
def test_lift_is_in_bands_of_equal_exposure(n, count):
    rate, y = np.arange(n, 0.0, -1), np.arange(n) % 7
    actual = experience.compute_lift(make_outcomes("poisson", y, 2 * rate, 3, offset=np.log(2)))
    expected = [item[::-1].reshape(count, -1).mean(axis=1) for item in (y / 2, rate)]
    assert_allclose(actual[["actual", "expected"]].T, expected)


def test_a_heavy_row_goes_to_the_band_of_its_middle():
    for weights, expected in (([4, 3, 3], [1, 2.5]), ([3, 3, 4], [1.5, 3])):
        actual = experience.compute_lift(
            make_outcomes("poisson", [1, 2, 3], [1, 2, 3], weights, cases=7)
        )
        assert_allclose(actual["actual"], expected)


@pytest.mark.parametrize(
    ("n", "sizes"), [(19, []), (20, [10, 10]), (49, [13, 12, 12, 12]), (70, [14] * 5)]
)
def test_bands_have_ten_cases_or_more_and_number_up_to_five(n, sizes):
    actual = experience.group_by_band(pd.Series([*range(n), np.nan]), np.ones(n + 1))
    assert list(map(len, actual.values())) == sizes


def test_equal_values_share_a_band_whose_label_gives_its_range():
    values = pd.Series([0.123456, 0.123456, 5.5, 12345.6, 2e15, 9998.4])
    actual = experience.group_by_band(values, np.array([6.0, 6, 4, 6, 4, 4]))
    assert {label: rows.tolist() for label, rows in actual.items()} == {
        "1: 0.1235 to 0.1235": [0, 1],
        "2: 5.5 to 9998": [2, 5],
        "3: 12346 to 2e+15": [3, 4],
    }


@pytest.mark.parametrize(("values", "count"), [(range(25), 25), (range(26), 2), ("ab" * 13, 2)])
def test_a_number_is_cut_into_bands_beyond_25_values(values, count):
    assert len(experience.group_by_level(pd.Series(list(values)), np.ones(len(values)))) == count


def test_a_whole_number_is_labelled_without_a_point():
    actual = experience.group_by_level(pd.Series([2.0, 0.5, np.nan, 2.0]), np.ones(4))
    assert [(str(label), *rows) for label, rows in actual.items()] == [
        ("0.5", 1),
        ("2", 0, 3),
        ("(missing)", 2),
    ]


def test_the_residual_variance_of_proportions_is_judged_at_the_means_of_the_rarer_outcome():
    y, fitted = np.array([1, 0.5, 1, 0.9, 1]), np.array([0.9, 0.6, 0.7, 0.95, 0.8])
    # With a negligible dispersion, these failures scatter as any counts would.
    failures = compute_interval("quasipoisson", 1 - y, 1 - fitted, 20, 1e-9) * (1 - fitted).sum()
    actual = compute_interval("quasibinomial", y, fitted, 20, 1e-9) * fitted.sum()
    assert_allclose(actual, 5 - failures[::-1], rtol=1e-6)
