"""Refits, separation and the distance from the maximum, against R, SciPy and linear programs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import pearsoncorr as pc
from pearsoncorr.core import newton
from pearsoncorr.core.basis import BatchedBasis
from pearsoncorr.core.fitting import (
    Solution,
    fit_maximum_likelihood,
    has_suboptimal_theta,
    is_theta_less_likely,
    refine_convergence,
    refit,
    refit_leave_one_out,
    refit_without_rows,
    replace_solution,
    residualize_column,
)
from pearsoncorr.formulas.families import get_family, get_link, make_negative_binomial

COUNTS = np.array([0.0, 1, 9, 2, 30, 4, 0, 6])


def make_constant_mean_fit(family, y, X=None, link="log", weights=None):
    """Return a solution whose fitted means all equal the weighted mean response."""
    link, ones = get_link(link), np.ones(len(y))
    X, weights = ones[:, None] if X is None else X, ones if weights is None else weights
    eta = link.link(ones * np.average(y, weights=weights))
    arrays = {"X": X, "y": y, "eta": eta, "weights": weights, "offset": 0 * ones}
    return Solution(**arrays, family=family, link=link, coefficients=X[0])


@pytest.mark.filterwarnings("ignore:The weights are integers of undeclared type")
@pytest.mark.parametrize("family", ["Gamma", "gaussian('log')", "poisson('sqrt')"])
def test_a_refit_without_some_rows_is_that_of_r(r, family):
    fit = f"glm(carb ~ wt, {family}, mtcars, weights = gear, offset = am / 9, epsilon = 1e-15"
    model = pc.load(r(f"{fit}, maxit = 99)"))
    expected = r(f"coef({fit}, maxit = 99, subset = -c(1, 31)))")
    assert_allclose(refit_without_rows(model, np.array([0, 30])).coefficients, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "fit",
    [
        "glm(y ~ x + g, Gamma, d, weights = 1 + x, control = tight)",
        "glm(y ~ g + offset(x), poisson, d, contrasts = list(g = 'contr.sum'), control = tight)",
        "glm(cbind(y, 9) ~ x + g, binomial('probit'), d, control = tight)",
        "MASS::glm.nb(y ~ x + g, d, control = tight)",
    ],
)
@pytest.mark.parametrize("level_count", [3, 45])
def test_leave_one_out_refits_are_those_of_r(r, fit, level_count):
    data = f"""set.seed(1); tight <- glm.control(1e-12, 200)
        d <- data.frame(x = runif(270), g = gl({level_count}, 1, 270),
                        y = 1 + rnbinom(270, 3, 0.3))"""
    model, rows = pc.load(r(f"{data}; {fit}")), np.array([30, 0, 19])
    coefficients, causes_separation = refit_leave_one_out(model, rows)
    expected = [r(f"{data}[-{row + 1}, ]; coef({fit})") for row in rows]
    assert_allclose(coefficients, expected, atol=1e-6)
    assert not causes_separation.any()


@pytest.mark.parametrize("level_count", [6, 60])
@pytest.mark.parametrize(("family", "link"), [("binomial", "logit"), ("poisson", "log")])
def test_deleting_the_only_event_of_a_level_causes_separation(family, link, level_count):
    codes, position = np.divmod(np.arange(6 * level_count), 6)
    event_counts = np.resize([1, 2, 0, 3], level_count)[codes]
    X = np.c_[np.ones(len(codes)), np.eye(level_count)[codes, 1:]]
    y = 1.0 * (position < event_counts)
    fit = refit(make_constant_mean_fit(get_family(family), y, X, link))
    _, causes_separation = refit_leave_one_out(fit, rows := np.arange(30))
    assert_array_equal(causes_separation, ((y == 1) & (event_counts == 1))[rows])


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
@pytest.mark.parametrize("gap", [0.5, 0.01])
def test_deleting_the_only_overlapping_row_causes_separation(link, gap):
    x = np.r_[np.linspace(-3, -gap, 8), np.linspace(gap, 3, 8), -1.5]
    y = np.r_[np.zeros(8), np.ones(9)]
    fit = refit(make_constant_mean_fit(get_family("binomial"), y, np.vander(x, 2), link))
    _, causes_separation = refit_leave_one_out(fit, rows := np.arange(17))
    assert_array_equal(causes_separation, rows == 16)


def test_a_refit_needs_as_many_rows_as_columns():
    fit = make_constant_mean_fit(
        get_family("Gamma"), np.array([1.0, 2, 8, 5]), np.vander(np.arange(4.0), 2)
    )
    assert_allclose(refit_without_rows(fit, np.array([0, 3])).state.mu, [2, 8])
    assert refit_without_rows(fit, np.array([0, 1, 3])) is None


def test_newtons_method_takes_few_steps_and_halves_those_that_overshoot(monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 8)
    y, weights = np.array([[1.0, 2, 6], [0.01, 0.02, 0.06], [10, 20, 60]]), np.array([3.0, 2, 1])
    problem = get_family("Gamma"), get_link("log"), BatchedBasis(np.ones((3, 1))), y, weights
    eta, _ = newton.NewtonFitter(*problem, deleted_rows=np.array([2, 0, 1])).run(np.zeros(3))
    assert_allclose(np.exp(eta[[0, 1, 2], [0, 1, 2]]), [7 / 5, 0.1 / 3, 90 / 4], rtol=1e-10)


@pytest.mark.parametrize(("shift", "is_kept"), [(0.9e-4, True), (1.1e-4, False)])
def test_convergence_is_refined_beyond_1e_4_standard_errors(shift, is_kept):
    fit = make_constant_mean_fit(get_family("gaussian"), COUNTS, link="identity")
    loose = replace_solution(fit, eta=fit.eta + shift * stats.sem(COUNTS, ddof=0))
    assert (refine_convergence(loose) is loose) == is_kept
    assert_allclose(refine_convergence(loose).eta, loose.eta if is_kept else fit.eta, rtol=1e-12)


@pytest.mark.parametrize(("error", "is_exact"), [(0.9e-13, True), (1.1e-13, False)])
def test_a_fit_is_exact_if_its_residuals_are_rounding_errors(error, is_exact):
    y = 1e6 * np.array([1 - error, 1 + error])
    assert make_constant_mean_fit(get_family("Gamma"), y, link="identity").is_exact == is_exact


def test_residualizing_on_an_intercept_subtracts_the_weighted_mean():
    weights, column = np.arange(1.0, 9), np.sin(np.arange(8))
    actual = residualize_column(
        make_constant_mean_fit(get_family("poisson"), COUNTS, weights=weights), column
    )
    assert_allclose(actual, column - np.average(column, weights=weights))


def find_separable_rows(X, y, is_binary):
    """Return the mask of separated rows, found by a linear program."""
    n, p = X.shape
    signed_X = X * np.where(y == 0, -1, 1)[:, None]
    equalities = np.c_[X, np.zeros((n, n))][(y > 0) & (not is_binary)]
    costs, bounds = np.r_[np.zeros(p), -np.ones(n)], [(None, None)] * p + [(0, 1)] * n
    solution = optimize.linprog(
        costs, np.c_[-signed_X, np.eye(n)], 0 * y, equalities, equalities[:, 0] * 0, bounds
    )
    return solution.x[p:] > 0.5


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
def test_separated_rows_are_those_that_a_linear_program_finds(link):
    rng, family = np.random.default_rng(1), get_family("poisson" if link == "log" else "binomial")
    counts = set()
    for _ in range(10):
        X = np.c_[np.ones(14), rng.normal(size=14), np.arange(14) < 3]
        y = (rng.logistic(size=14) < X @ [0, 2, -1]) * 1.0
        expected = find_separable_rows(X, y, family.is_proportion)
        assert_array_equal(
            refit(make_constant_mean_fit(family, y, X, link)).separated_rows, expected
        )
        counts.add(expected.sum())
    assert counts >= {0, 3}


def compute_log_likelihood(theta, weights):
    mean = np.average(COUNTS, weights=weights)
    return stats.nbinom.logpmf(COUNTS, theta, theta / (theta + mean)) @ weights


@pytest.mark.parametrize(("loss", "is_missed"), [(0, False), (0.009, False), (0.011, True)])
@pytest.mark.parametrize("weights", [np.ones(8), np.arange(1.0, 9) * 1e3])
def test_theta_is_suboptimal_beyond_the_log_likelihood_tolerance(weights, loss, is_missed):
    best = optimize.minimize_scalar(lambda x: -compute_log_likelihood(np.exp(x), weights))
    theta = optimize.brentq(
        lambda x: compute_log_likelihood(x, weights) + best.fun + loss + 1e-9, np.exp(best.x), 9
    )
    fit = make_constant_mean_fit(
        make_negative_binomial(theta, is_estimated=True), COUNTS, weights=weights
    )
    assert has_suboptimal_theta(fit) == is_missed
    assert not has_suboptimal_theta(replace_solution(fit, family=make_negative_binomial(theta)))
    actual = fit_maximum_likelihood(replace_solution(fit, eta=fit.eta + 9))
    assert_allclose([actual.family.theta, *actual.eta], [np.exp(best.x), *fit.eta], rtol=1e-6)


def test_thetas_above_100_times_the_mean_are_equivalent():
    fit = make_constant_mean_fit(
        make_negative_binomial(1), np.array([4.0, 5, 6]), weights=np.full(3, 1e6)
    )
    assert is_theta_less_likely(fit, 498, than=1e9)
    assert not is_theta_less_likely(fit, 501, than=1e9)


def test_fit_maximum_likelihood_keeps_a_fixed_theta():
    assert (
        fit_maximum_likelihood(
            make_constant_mean_fit(make_negative_binomial(7), COUNTS)
        ).family.theta
        == 7
    )


def test_with_singular_weights_the_separated_rows_are_those_at_their_responses():
    X = np.array([[1, 0], [1, 0], [1, 1], [1, 1], [1, 1], [1, 1]])
    fit = make_constant_mean_fit(
        get_family("poisson"), np.array([0, 0, 0, 0, 2, 0.0]), X[:, [0, 0, 1]]
    )
    fit = replace_solution(fit, eta=np.log([1e-9, 0.9e-6, 1.1e-6, 0.5, 2, 3]))
    assert fit.separated_rows.tolist() == [True, True, False, False, False, False]
    assert fit_maximum_likelihood(fit) is None


@pytest.mark.parametrize(("mean", "is_separated"), [(0.9e-6, True), (1.1e-6, False)])
def test_before_convergence_separation_requires_a_mean_within_1e_6(mean, is_separated):
    X = np.array([[1, 0], [1, 0], [0, 1], [0, 1.0]])
    fit = make_constant_mean_fit(get_family("poisson"), np.array([0, 0, 2, 4.0]), X)
    for other_mean, expected in ((3 / 1.009, True), (3 / 1.011, is_separated)):
        actual = replace_solution(
            fit, eta=np.log([mean, mean, other_mean, other_mean])
        ).separated_rows
        assert actual.tolist() == [expected, expected, False, False]
