"""The matched dispersion and one-step case deletion, against refits and direct algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import pearsoncorr as pc
from pearsoncorr.core.deletion import CaseDeletions, estimate_matched_dispersion
from pearsoncorr.core.expansion import build_expansion
from pearsoncorr.core.fitting import Solution, refit, refit_without_rows
from pearsoncorr.core.studentized import approximate_studentized, studentize
from pearsoncorr.formulas.families import get_family, get_link

WEIGHTS = np.geomspace(0.3, 5, 12)


def solve_gamma_dispersion(deviance, weights, rank):
    def evaluate_equation(dispersion):
        shape = weights / dispersion
        return dispersion * (2 * shape @ (np.log(shape) - special.digamma(shape)) - rank) - deviance

    return optimize.brentq(evaluate_equation, 1e-4, 1e3, xtol=1e-14)


def test_the_matched_dispersion_follows_the_deviance_and_the_rows():
    matched = estimate_matched_dispersion(pc.tweedie(2), np.array(15.0), np.ones(12), WEIGHTS, 2)
    low, at, high = (solve_gamma_dispersion(15 * np.exp(k), WEIGHTS, 2) for k in (-1e-3, 0, 1e-3))
    assert_allclose(matched.dispersion, at, rtol=1e-6)
    assert_allclose(matched.elasticity, 2e-3 / np.log(high / low), rtol=1e-3)
    assert_allclose(matched.expected_deviances.sum(), 15 / at + 2, rtol=1e-6)
    without_last = solve_gamma_dispersion(12, WEIGHTS[:-1], 2)
    assert_allclose(matched.update(12, -matched.expected_deviances[-1]), without_last, rtol=2e-3)
    zero_weighted = estimate_matched_dispersion(
        pc.tweedie(2), np.array(12.0), np.ones(12), np.r_[WEIGHTS[:-1], 0], 2
    )
    assert_allclose(zero_weighted.dispersion, without_last, rtol=1e-6)


def test_without_a_match_the_dispersion_is_the_mean_deviance():
    matched = estimate_matched_dispersion(
        pc.tweedie(6), np.array(300.0), np.ones(12), np.ones(12), 10
    )
    assert (matched.dispersion, matched.elasticity) == (150, 1)
    assert (matched.expected_deviances == 1).all()


def make_log_linear_start(family, y, X, weights):
    arrays = {"X": X, "y": y, "eta": 0 * y, "weights": weights, "offset": 0 * y}
    return Solution(**arrays, family=family, link=get_link("log"), coefficients=X[0])


def simulate_deletions(power, n, rank, dispersion=0.3):
    rng, family = np.random.default_rng(1), pc.tweedie(power)
    X, weights = np.c_[np.ones(n), rng.normal(size=(n, rank - 1))], rng.uniform(1, 3, n)
    (y,) = family.sampler(np.exp(X[:, 1] / 3), dispersion / weights)(rng, 1)
    fit = refit(make_log_linear_start(family, y, X, weights))
    return CaseDeletions(fit, match_dispersion(fit))


def match_dispersion(fit, mu=None):
    mu = fit.state.mu if mu is None else mu
    return estimate_matched_dispersion(
        fit.family, fit.state.compute_deviance(), mu, fit.weights, fit.rank
    )


@pytest.mark.parametrize(("power", "n", "rank"), [(2, 20, 2), (2, 150, 12), (2.5, 150, 3)])
def test_the_deletion_t_statistic_is_within_its_tolerance_of_a_refit(power, n, rank):
    case_deletions = simulate_deletions(power, n, rank)
    fit, rows = (
        case_deletions.solution,
        np.argsort(case_deletions.solution.state.row_deviances)[np.r_[:3, -12:0]],
    )
    reduced_fits = [match_dispersion(refit_without_rows(fit, row)) for row in rows]
    exact = np.ravel(
        [
            (fit.state.compute_deviance() - reduced.deviance) / reduced.dispersion
            for reduced in reduced_fits
        ]
    )
    assert_allclose(case_deletions._compute_t_squared_by_refit(rows), exact, rtol=1e-5, atol=1e-9)
    t = np.sqrt(case_deletions.compute_t_squared(fit.projection.compute_leverage())[rows])
    assert (np.abs(t - np.sqrt(exact)) < 1e-3 * np.maximum(t / 2, 1)).all()


def test_deletions_with_a_factor_of_many_levels_are_those_of_full_refits():
    rng, n = np.random.default_rng(1), 250
    X = np.c_[np.ones(n), rng.normal(size=n), np.eye(50)[np.arange(n) % 50, 1:]]
    fit = refit(make_log_linear_start(pc.tweedie(2), rng.gamma(2, size=n), X, np.ones(n)))
    rows = np.argsort(fit.state.row_deviances)[-8:]
    reduced_fits = [match_dispersion(refit_without_rows(fit, row)) for row in rows]
    exact = [(fit.state.compute_deviance() - r.deviance) / r.dispersion for r in reduced_fits]
    leverage = fit.projection.compute_leverage()
    actual = CaseDeletions(fit, match_dispersion(fit)).compute_t_squared(leverage)[rows]
    assert_allclose(actual, np.ravel(exact), rtol=1e-5)


def test_the_remainder_of_a_step_is_the_cubic_term_of_the_other_rows():
    case_deletions = simulate_deletions(2, 30, 3)
    fit = case_deletions.solution
    # With a log link, this is the Gamma's observed information and minus its derivative.
    information = fit.weights * fit.y / fit.state.mu
    K = np.abs(fit.X @ np.linalg.solve(fit.X.T * information @ fit.X, fit.X.T))
    sd = np.sqrt(K.diagonal())
    remainder = (K - np.diag(sd**2)) ** 3 @ information
    assert_allclose(case_deletions._compute_taylor_remainder(np.arange(30)), remainder, rtol=1e-4)
    assert_allclose(
        case_deletions._bound_taylor_remainder(), sd * (K**2 @ (information * sd)), rtol=1e-4
    )


def test_dispersion_sensitivity_is_the_gradient_norm():
    case_deletions = simulate_deletions(2.5, 15, 2)
    state = case_deletions.solution.state
    up, down = (
        match_dispersion(case_deletions.solution, state.mu + step * np.diag(state.scale)).dispersion
        for step in (0.01, -0.01)
    )
    length = np.linalg.norm(np.log(up / down) / 0.02) * case_deletions.matched.elasticity
    assert_allclose(case_deletions._compute_dispersion_sensitivity(), length, rtol=0.01)


def test_if_the_other_rows_fit_exactly_t_is_about_a_trillion():
    y = np.array([1.0, 1, 1, 1, 1, 3])
    fit = refit(make_log_linear_start(pc.tweedie(0), y, np.ones((6, 1)), np.ones(6)))
    t_squared = CaseDeletions(fit, match_dispersion(fit)).compute_t_squared(np.full(6, 1 / 6))
    assert_allclose(t_squared, [0.16 / 0.96] * 5 + [4e24], rtol=1e-3)


@pytest.mark.parametrize(
    "data",
    ["Volume ~ Girth, data = trees, weights = Height / 70", "c(1, 1.1, 0.9, 1, 1.2, 80) ~ 1"],
)
def test_williams_approximation_matches_a_computation_in_r(r, data):
    fit = f"m <- glm({data}, family = inverse.gaussian('log'), epsilon = 1e-14, maxit = 99)"
    expected = r(f"""{fit}; h <- hatvalues(m); d <- resid(m); df <- m$df.residual; a <- weights(m)
        sigma <- sqrt(deviance(m) / df); others <- deviance(m) - d^2
        saved <- pmin(h / (1 - h) * resid(m, "pearson")^2, 0.99 * others)
        t <- sign(d) * sqrt((d^2 + saved) / (others - saved) * (df - 1))
        skew <- qnorm(statmod::pinvgauss(m$y, fitted(m), dispersion = sigma^2 / a)) - d / sigma
        mean <- -sigma^2 / 2 * qr.resid(m$qr, h / sqrt(m$weights))
        qnorm(pt(t, df - 1)) + (1 - h)^1.5 * skew - mean / sigma / sqrt(1 - h)""")
    model = pc.load(r(f"{fit}; m"))
    expansion, _ = build_expansion(model.state, np.array(7.0), model.projection)
    assert_allclose(
        approximate_studentized(model.state, expansion, model.rank), expected, atol=2e-4
    )


@pytest.mark.parametrize(("n", "is_defined"), [(2, False), (3, True)])
def test_a_deletion_needs_two_residual_degrees_of_freedom(n, is_defined):
    fit = refit(
        make_log_linear_start(pc.tweedie(2), np.array([1.0, 2, 4])[:n], np.ones((n, 1)), np.ones(n))
    )
    expansion, _ = build_expansion(fit.state, np.ones(()), fit.projection)
    actual = studentize(fit), approximate_studentized(fit.state, expansion, 1)
    assert (np.isfinite(actual) == is_defined).all()


@pytest.mark.parametrize(("variance", "is_separated"), [(99.5, False), (100.5, True)])
def test_a_nearly_separated_count_uses_its_fitted_distribution(variance, is_separated):
    mean = 1 / (4 * variance)
    fit = make_log_linear_start(
        get_family("poisson"), np.zeros(4), np.ones((4, 1)), np.full(4, mean)
    )
    zero = np.exp(-mean) if is_separated else 1  # Conditional on a zero total, P(0) = 1.
    assert_allclose(studentize(fit), special.ndtri(zero / 2), atol=1e-6)


def test_a_deletion_restarts_when_an_outlier_dominates_the_fit():
    x, y = np.arange(7.0), np.array([1, 1.1, 0.9, 1, 1.2, 0.8, 1e6])
    fit = refit(make_log_linear_start(pc.tweedie(0), y, np.c_[np.ones(7), x], np.ones(7)))
    reduced_fit = optimize.least_squares(lambda b: y[:6] - np.exp(b[0] + b[1] * x[:6]), [0, 0])
    full_deviance, reduced_deviance = ((y - np.exp(fit.eta)) ** 2).sum(), 2 * reduced_fit.cost
    actual = CaseDeletions(fit, match_dispersion(fit))._compute_t_squared_by_refit(np.array([6]))
    assert_allclose(actual, (full_deviance - reduced_deviance) / (reduced_deviance / 4), rtol=1e-5)


@pytest.mark.parametrize(("power", "outlier"), [(3, 1e12), (3, 1e20), (4, 1e8), (2.5, 1e20)])
def test_a_deletion_restarts_after_stalling_on_a_flat_deviance(power, outlier):
    family, y = pc.tweedie(power), np.array([1, 1.1, 0.9, 1, 1.2, 0.8, outlier])
    arrays = {"family": family, "link": "log", "fitted": np.full(7, y.mean())}
    fit = pc.Model.from_arrays(np.ones((7, 1)), y, **arrays)
    # With only an intercept, the fit to the other rows is their mean of 1.
    reduced_deviance = family.unit_deviance(y[:6], np.ones(6)).sum()
    dispersion = estimate_matched_dispersion(
        family, reduced_deviance, np.ones(6), np.ones(6), 1
    ).dispersion
    actual = CaseDeletions(fit, match_dispersion(fit))._compute_t_squared_by_refit(np.array([6]))
    assert_allclose(
        actual, (fit.state.compute_deviance() - reduced_deviance) / dispersion, rtol=1e-6
    )


def test_williams_approximation_is_the_same_in_tiny_units():
    def studentize_scaled(unit):
        y = unit * np.array([1, 1.4, 0.7, 1.1, 2])
        model = pc.Model.from_arrays(np.ones((5, 1)), y, family="gaussian", eta=0 * y + y.mean())
        expansion, _ = build_expansion(model.state, np.ones(()), model.projection)
        return approximate_studentized(model.state, expansion, 1)

    assert_allclose(studentize_scaled(1e-9), studentize_scaled(1), rtol=1e-6, equal_nan=False)


def test_both_bounds_exceed_the_remainder_of_every_row():
    case_deletions = simulate_deletions(2, 200, 4)
    remainder = case_deletions._compute_taylor_remainder(np.arange(200))
    tight = case_deletions._bound_taylor_remainder()
    assert (remainder <= tight).all()
    assert (tight <= case_deletions._bound_remainder_by_maximum()).all()
