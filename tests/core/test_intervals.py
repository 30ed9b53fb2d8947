import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import pearsoncorr as pc
from pearsoncorr.core.intervals import IntervalEstimator
from pearsoncorr.core.pivots import MassAtZeroPivot, Pivot
from pearsoncorr.formulas.families import get_link

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def compute_interval(pivot, level):
    return pivot.compute_prediction_interval(*scipy.stats.norm.interval(level))


def make_pivot(power, link, count):
    """Return a pivot for rows of mean 0.3, with relative standard errors from 2% to 150%."""
    family, link, ones = pc.tweedie(power), get_link(link), np.ones(count)
    eta, dispersion = link.link(0.3 * ones), 0.25 * 0.3 ** (2 - power) * ones
    error = np.geomspace(0.02, 1.5, count) * 0.3 / link.slope(eta, 0.3 * ones)
    fit_terms = dispersion, 10 * dispersion, ones, ones
    return Pivot(family, link, 10, eta, ones, error**2 / dispersion, 0 * ones, *fit_terms)


CASES = [(0, "log"), (2, "identity"), (2, "inverse"), (3, "log"), (3, "identity"), (3, "1/mu^2")]


@pytest.mark.parametrize(("power", "link"), CASES)
def test_the_deviance_increase_is_the_global_minimum(power, link):
    pivot = make_pivot(power, link, 300)
    y = 0.3 * np.exp(3 * np.random.default_rng(1).normal(size=300))
    saturated = pivot.link.link(y)
    eta = (
        saturated
        + (pivot.eta - saturated) * scipy.special.expit(np.linspace(-25, 25, 4000))[:, None]
    )
    increases = (eta - pivot.eta) ** 2 / pivot.eta_variance
    increases += pivot.family.unit_deviance(y, pivot.link.inverse(eta))
    assert (pivot.compute_deviance_increase(y)[1] <= increases.min(axis=0) * (1 + 1e-7)).all()


@pytest.mark.parametrize(("power", "link"), CASES[1:])
def test_a_pilot_sample_does_not_change_the_intervals(power, link):
    pivot = make_pivot(power, link, 12_000)
    pivot = replace(pivot, eta_variance=pivot.eta_variance / 100)
    pivot.weights[:] = np.random.default_rng(1).uniform(0.02, 1, 12_000)
    rows = np.arange(0, 12_000, 20)
    expected = compute_interval(pivot[rows], 0.95)
    assert_allclose(np.array(compute_interval(pivot, 0.95))[:, rows], expected, rtol=1e-7)


@pytest.mark.parametrize(("power", "link"), [*CASES, (2, "cloglog")])
def test_rows_unlike_the_pilot_sample_get_their_own_intervals(power, link):
    pivot = make_pivot(power, link, 12_000)
    pivot = replace(pivot, eta_variance=pivot.eta_variance / 10_000)
    rows = np.arange(5003, 5009)  # The pilot sample has at most the extremes of these.
    pivot.weights[rows] = 0.01, 0.2, 0.9, 1.1, 5, 300
    pivot.eta_variance[rows] *= 1, 40, 1, 40, 1, 1
    expected = compute_interval(pivot[rows], 0.95)
    assert_allclose(np.array(compute_interval(pivot, 0.95))[:, rows], expected, rtol=1e-7)


def test_a_rare_level_among_many_rows_gets_the_interval_of_r(r):
    fit = """set.seed(1); g <- rep(letters[1:4], c(400, 200, 100, 50))
        fit <- lm(y ~ g, data.frame(g, y = rnorm(750, c(a = 10, b = 20, c = 13, d = 17)[g], 2)))"""
    frame = pd.DataFrame({"g": ["a", "c", *np.resize(list("abd"), 10_000)]})
    expected = r(f"{fit}; predict(fit, list(g = 'c'), interval = 'prediction')[-1]")
    table = pc.predict(pc.load(r(f"{fit}; fit")), frame, empirical=False)
    assert_allclose(table.loc[1, ["lower", "upper"]].astype(float), expected, rtol=1e-7)


def test_a_custom_link_is_called_from_one_thread_in_a_large_prediction():
    thread_ids = set()

    def invert_link(eta):
        thread_ids.add(threading.get_ident())
        return np.exp(eta)

    data = pd.DataFrame({"x": np.arange(30.0), "y": 2 + np.sin(np.arange(30))})
    link = pc.CustomLink("custom", linkfun=np.log, linkinv=invert_link, mu_eta=np.exp)
    model = pc.fit("y ~ x", data, family="Gamma", link=link)
    with threadpool_limits(2):
        pc.predict(model, pd.DataFrame({"x": np.linspace(0, 29, 70_000)}))
    assert thread_ids == {threading.get_ident()}


def test_predictions_do_not_depend_on_the_number_of_threads(r):
    model = pc.load(r('glm(Volume ~ Girth, Gamma("log"), trees)'))
    frame = pd.DataFrame({"Girth": np.random.default_rng(1).uniform(9, 19, 140_000)})
    tables = []
    for thread_count in (1, 3):
        with threadpool_limits(thread_count):
            tables.append(pc.predict(model, frame))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    pd.testing.assert_frame_equal(tables[1][::7000], pc.predict(model, frame[::7000]), rtol=1e-7)


@pytest.mark.parametrize(("power", "link"), [*CASES[1:], (2, "cloglog")])
def test_an_endpoint_is_the_nearest_response_with_the_target_score(power, link):
    pivot, steps = make_pivot(power, link, 12), np.geomspace(0.01, 15, 100)[:, None]
    for side, limit in zip((-1, 1), compute_interval(pivot, 0.95), strict=True):
        y = np.tile(0.3 * np.exp(side * steps), 12)
        scores = side * pivot[np.tile(np.arange(12), 100)].compute_residual(y.ravel()).reshape(
            y.shape
        )
        assert (scores[side * y < side * limit] < 1.96).all()
        inside = np.flatnonzero(pivot.family.contains(limit))
        assert len(inside) >= 6
        assert (
            side * pivot[inside].compute_residual(limit[inside] * (1 + side * 1e-6)) > 1.9599
        ).all()


def test_a_skewed_prediction_interval_can_lie_below_the_mean():
    pivot = replace(make_pivot(2, "log", 1), weights=np.array([0.02]))
    lower, upper = compute_interval(pivot, 0.5)
    assert lower < upper < 0.3
    assert_allclose(pivot.compute_residual(upper), scipy.special.ndtri(0.75))


def test_invalid_rows_do_not_affect_other_rows(r):
    model = pc.load(r('glm(dist ~ speed, Gamma("identity"), cars)'))
    X = np.array([[1, 9], [1, np.nan], [1, 0], [1, 9], [1, 9], [1, 9]])
    rows = X, X @ model.coefficients, np.array([1, 1, 1, 0, 1, 1])
    pivot = IntervalEstimator.from_solution(model).build_pivot(*rows)
    assert np.isnan(compute_interval(pivot, 0.9)).all(axis=0).tolist() == [0, 1, 1, 1, 0, 0]
    z = pivot.studentize(np.array([20, 20, 20, 20, np.nan, 0]))
    np.testing.assert_equal(z[1:], [np.nan] * 4 + [-np.inf])
    assert abs(z[0]) < 1


def test_a_confidence_interval_is_clipped_to_the_link_range(r):
    model = pc.load(r("glm(Volume ~ Girth, Gamma, trees)"))
    X = np.array([[1, -0.999 * model.coefficients[0] / model.coefficients[1]]])
    estimator = IntervalEstimator.from_solution(model)
    pivot = estimator.build_pivot(X, X @ model.coefficients, np.ones(1))
    (lower,), (upper,) = estimator.compute_confidence_interval(pivot, 0.95)
    assert 0 < lower < upper == np.inf


def test_compound_poisson_intervals_allow_for_estimation_error():
    """With η̂ normal and the dispersion known, the upper tail is averaged over η̂'s quantiles."""
    family, ones = pc.tweedie(1.5), np.ones(200)
    eta = 0.7 * scipy.special.ndtri((np.arange(200) + 0.5) / 200)
    row_terms, fit_terms = (eta, ones, 0.49 * ones, 0 * ones), (ones, ones, ones, np.inf * ones)
    pivot = MassAtZeroPivot(family, get_link("log"), np.inf, *row_terms, *fit_terms)
    above = scipy.special.ndtr(-family.normal_score(compute_interval(pivot, 0.95)[1], ones, ones))
    assert_allclose(above.mean(), 0.025, atol=0.006)
