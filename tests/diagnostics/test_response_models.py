"""Each kind of response's dispersion, likelihood, residuals and tails, against R and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pearsoncorr as pc
from pearsoncorr.core.fitting import replace_solution
from pearsoncorr.diagnostics.residuals import ZeroCount, standardise_deviance_residuals
from pearsoncorr.diagnostics.responses import (
    _has_gross_deviances,
    compute_log_likelihood,
    has_no_count_above_one,
    is_binary_by_design,
    make_response_model,
)

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

WEIGHTED = "lm(mpg ~ wt, mtcars, weights = gear)"
GAMMA = 'glm(mpg ~ wt, Gamma("log"), mtcars, weights = gear, epsilon = 1e-14)'
POISSON = "glm(carb ~ wt, poisson, mtcars, epsilon = 1e-14)"
QUASI = "glm(carb ~ wt, quasipoisson, mtcars, weights = gear, epsilon = 1e-14)"
TWEEDIE = """set.seed(1); x <- seq(-8, 4, length = 40); w <- rep(1:2, 20)
    y <- rgamma(40, rpois(40, w * exp(x / 2)), w / exp(x / 2))
    glm(y ~ x, statmod::tweedie(1.5, 0), weights = w)"""


@pytest.mark.parametrize(
    ("call", "dispersion", "likelihood", "scale"),
    [
        (WEIGHTED, "sigma(fit)^2", "logLik(fit)", "1"),
        (
            GAMMA,
            "(phi <- 1 / MASS::gamma.shape(fit, eps.max = 1e-9)$alpha) * 32 / 30",
            "with(mtcars, sum(dgamma(mpg, gear / phi, gear / phi / fitted(fit), log = TRUE)))",
            "1",
        ),
        (POISSON, "1", "logLik(fit)", "1"),
        (QUASI, "phi <- summary(fit)$dispersion", "-deviance(fit) / 2", "phi"),
    ],
)
def test_the_dispersion_and_likelihood_are_rs(
    observe_fit, evaluate_r, call, dispersion, likelihood, scale
):
    observed_fit = observe_fit(call)
    actual = (
        observed_fit.design.dispersion,
        compute_log_likelihood(observed_fit.model),
        observed_fit.response_model.estimate_likelihood_scale(),
    )
    assert_allclose(actual, evaluate_r(f"c({dispersion}, {likelihood}, {scale})"), rtol=1e-6)


@pytest.mark.parametrize("call", [WEIGHTED, QUASI])
@pytest.mark.parametrize(("rows", "df"), [(10, 8), (3, 1), (2, 1)])
def test_the_dispersion_of_some_rows_has_their_degrees_of_freedom(
    observe_fit, evaluate_r, call, rows, df
):
    actual = observe_fit(call).response_model.estimate_dispersion(np.arange(32) < rows)
    assert_allclose(actual, evaluate_r(f'sum(residuals(fit, "pearson")[1:{rows}]^2) / {df}'))


def test_a_failed_or_exact_fit_has_no_likelihood(fit_least_squares):
    model = fit_least_squares(np.arange(5.0))
    assert (
        compute_log_likelihood(None)
        == compute_log_likelihood(replace_solution(model, y=model.eta))
        == -np.inf
    )


@pytest.mark.parametrize("call", [GAMMA, POISSON, QUASI])
def test_the_residuals_of_the_real_fit_are_scaled_as_in_r(observe_fit, evaluate_r, call):
    observed_fit = observe_fit(call)
    assert_allclose(
        standardise_deviance_residuals(observed_fit.stacked_fit)[0],
        evaluate_r("rstandard(fit)"),
        rtol=1e-6,
    )
    assert_allclose(observed_fit.residuals.leverage[0], evaluate_r("hatvalues(fit)"), rtol=1e-6)
    pearson = evaluate_r('residuals(fit, "pearson") / sqrt(summary(fit)$dispersion)')
    assert_allclose(observed_fit.residuals.pearson[0], pearson, rtol=1e-6)
    if call == QUASI:
        assert_allclose(
            observed_fit.plot_residuals, evaluate_r('rstandard(fit, type = "pearson")'), rtol=1e-6
        )
    studentized = observed_fit.response_model.compute_studentized(observed_fit.plot_residuals)
    assert np.isnan(studentized).all() == (call == QUASI)


def test_a_row_of_leverage_one_is_left_out(observe_fit, evaluate_r):
    observed_fit = observe_fit("lm(mpg ~ wt + I(carb == 8), mtcars)")
    assert list(observed_fit.free_rows) == [*range(30), 31]
    expected = evaluate_r("qnorm(pt(rstudent(fit), 28))[-31]")
    assert_allclose(observed_fit.residuals.normalised[0], expected)
    assert (
        observed_fit.response_model.compute_residuals(
            observed_fit.stacked_fit, np.arange(32)
        ).normalised[0, 30]
        == 0
    )
    assert_allclose(
        observed_fit.residuals.expand_to_all_rows(expected), np.insert(expected, 30, np.nan)
    )


def test_the_continuous_outlier_null_is_the_maximum_of_normal_residuals(observe_fit):
    response, sizes = observe_fit(WEIGHTED).response_model, np.array([0.5, 2, 3.5])
    assert_allclose(response.make_outlier_null(30)(sizes), 1 - stats.halfnorm.cdf(sizes) ** 30)
    assert response.compute_tail_probabilities(0.1, 1) == (0.1, 0.1)


@pytest.mark.parametrize("count", [1, 2, 5, 6])
@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_gross_deviances_fail_an_f_test_and_are_at_most_a_quarter(count, factor):
    df = 22 - count - 2
    critical = stats.f.isf(0.001 / 22, 1, df) * (22 - count) / df
    deviances = np.where(np.arange(22) < count, factor * critical, 1)
    assert _has_gross_deviances(deviances, 2) == (factor > 1 and count <= 5)


@pytest.mark.parametrize(("outlier", "size", "first"), [(50, 0.5, 3), (50, -1, 9), (1, 0.5, 9)])
def test_a_gross_deviance_is_deleted_before_a_larger_residual(
    fit_least_squares, outlier, size, first
):
    y, sizes = np.sin(np.arange(60.0)), np.ones(60)
    y[3], sizes[3], sizes[9] = outlier, size, 2
    assert (
        make_response_model(fit_least_squares(y)).compute_deletion_priority(sizes).argmax() == first
    )


def test_deletion_looks_further_ahead_where_rows_can_mask_each_other(
    observe_fit, fit_least_squares
):
    models = [fit_least_squares(np.sin(np.arange(n))) for n in (300, 301)]
    models += [POISSON, "MASS::glm.nb(Days ~ Sex, MASS::quine)"]
    assert [observe_fit(item).response_model.get_lookahead_count() for item in models] == [
        4,
        1,
        0,
        1,
    ]


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_tails_that_counts_attain_are_found_by_enumeration(observe_fit, family):
    observed_fit = observe_fit(f"""set.seed(1); x <- seq(-4, 2, length = 25)
        m <- rep(c(3, 9, 20, 40, 60), 5)
        glm(rbinom(25, m, plogis(x)) / m ~ x, {family}, weights = m)""")
    mu, weights, counts = (
        observed_fit.model.state.mu,
        observed_fit.model.weights,
        np.arange(400)[:, None],
    )
    rows = stats.poisson(weights * mu) if family == "poisson" else stats.binom(weights, mu)
    mass, ends = rows.pmf(counts), np.array([rows.cdf(counts), rows.sf(counts - 1)])
    for size in (1.5, 2, 3.5, 6):
        tail = stats.norm.sf(size)
        attained = (mass * (ends < tail)).sum(axis=1).mean(axis=1)
        assert_allclose(
            observed_fit.response_model.compute_tail_probabilities(tail, 1), attained, rtol=1e-6
        )
        for count in (1, 25):
            tails = max(count * attained.sum() / tail, 1)
            actual = observed_fit.response_model.make_outlier_null(count)(np.array([size]))
            assert_allclose(actual, stats.beta.cdf(tail, 1, tails), rtol=1e-6)


def test_a_counts_quantile_residual_is_drawn_from_within_its_mass(observe_fit):
    observed_fit = observe_fit(POISSON)
    response, y, rows = (
        observed_fit.response_model,
        observed_fit.model.y,
        stats.poisson(observed_fit.model.state.mu),
    )
    expected = rows.cdf(y - 1) + response.uniforms * rows.pmf(y)
    assert_allclose(
        stats.norm.cdf(response.compute_quantile_residuals(observed_fit.stacked_fit)[0]), expected
    )
    assert_allclose(
        observed_fit.residuals.outlier_residuals[0], observed_fit.outlier_residuals, atol=1e-9
    )
    assert (np.abs(observed_fit.outlier_residuals) < np.abs(observed_fit.plot_residuals)).all()


def compute_compound_poisson_cdf(model, y, dispersion):
    """At power 1.5, a Poisson number of exponential amounts."""
    mu, claims = model.state.mu, np.arange(1, 300)[:, None]
    number = stats.poisson(2 * np.sqrt(mu) * model.weights / dispersion)
    amounts = stats.gamma.cdf(y, claims, scale=mu / number.mean())
    return number.pmf(0) + (number.pmf(claims) * amounts).sum(axis=0)


def test_a_tweedie_residual_is_its_quantile_over_the_root_of_one_less_leverage(observe_fit):
    observed_fit = observe_fit(TWEEDIE)
    model, response = observed_fit.model, observed_fit.response_model
    root = np.sqrt(1 - observed_fit.correction.columns["leverage"])
    cdf = compute_compound_poisson_cdf(model, model.y, response.estimate_ml_dispersion())
    undrawn = stats.norm.ppf(np.where(model.y > 0, cdf, np.minimum(cdf, 0.5))) / root
    assert_allclose(observed_fit.outlier_residuals, undrawn, atol=1e-5)
    assert_allclose(observed_fit.residuals.outlier_residuals[0], undrawn, atol=1e-5)
    drawn = stats.norm.ppf(np.where(model.y > 0, cdf, cdf * response.uniforms)) / root
    assert_allclose(observed_fit.plot_residuals, drawn, atol=1e-5)
    assert stats.kstest(response.uniforms, "uniform").pvalue > 0.01


def test_a_tweedie_row_has_a_lower_tail_only_if_its_zero_is_rare(observe_fit):
    observed_fit = observe_fit(TWEEDIE)
    model, response = observed_fit.model, observed_fit.response_model
    zero = compute_compound_poisson_cdf(model, 0, 3)
    assert_allclose(response.compute_zero_probabilities(3), zero)
    # Each row's chance of lying strictly beyond its own 10% and 90% quantiles.
    below, above = np.where(zero < 0.1, 0.1, 0), np.where(zero > 0.9, 1 - zero, 0.1)
    assert_allclose(response.compute_tail_probabilities(0.1, 3), [below.mean(), above.mean()])
    zero = compute_compound_poisson_cdf(model, 0, response.estimate_ml_dispersion())
    for size in (1.0, 2.5):
        tail = stats.norm.sf(size)
        expected = stats.binom.sf(0, 40 + np.sum(zero < tail), tail)
        assert_allclose(response.make_outlier_null(40)(np.array([size])), expected)
    null = response.make_simulated_outlier_null(np.array([3.0, 1, 2]))
    assert_array_equal(null(np.array([0, 2, 2.5, 9, np.nan])), [1, 3 / 4, 2 / 4, 1 / 4, np.nan])


@pytest.mark.parametrize(
    ("family", "counts", "only_events", "is_binary"),
    [
        ("poisson", [1] * 25 + [0] * 75, True, True),
        ("poisson", [1] * 24 + [0] * 76, True, False),
        ("poisson", [2] + [1] * 50 + [0] * 49, False, False),
        ("binomial", [1] * 50 + [0] * 50, False, False),
        ("gaussian", [1] * 50 + [0] * 50, False, False),
    ],
)
def test_rates_are_binary_if_they_lack_three_expected_repeats(
    family, counts, only_events, is_binary
):
    y = np.divide(counts, 4)
    fit = {"fitted": np.full(100, y.mean()), "weights": np.full(100, 4)}
    model = pc.Model.from_arrays(np.ones((100, 1)), y, family=family, **fit)
    assert (has_no_count_above_one(model), is_binary_by_design(model)) == (only_events, is_binary)


@pytest.mark.parametrize(("expected", "is_far_off"), [(3.51, False), (3.49, True)])
def test_zeros_must_be_off_by_two_standard_deviations_and_a_half_count(expected, is_far_off):
    assert ZeroCount(10, expected, 9).is_far_off == is_far_off


@pytest.mark.parametrize(
    ("call", "is_testable"),
    [
        ("glm(c(1, 4, 5) ~ c(1, 2, 4), poisson)", True),
        ("glm(c(1, 4, 5) ~ c(1, 2, 4), Gamma)", False),
        ("glm(c(1, 4, 5, 9) ~ c(1, 2, 4, 5), Gamma)", True),
        ("suppressWarnings(MASS::glm.nb(c(9, 90, 20) ~ c(1, 2, 4)))", False),
    ],
)
def test_a_test_needs_a_degree_of_freedom_beyond_the_dispersion(observe_fit, call, is_testable):
    assert observe_fit(call).is_testable == is_testable


@pytest.mark.parametrize(
    ("call", "has_zeros"),
    [
        *((POISSON, True), (TWEEDIE, True), (QUASI, False), (GAMMA, False)),
        *(
            ("glm(am ~ wt, binomial, mtcars)", False),
            ("glm(am ~ 1, poisson, rbind(mtcars, mtcars))", False),
        ),
    ],
)
def test_zeros_are_counted_only_where_the_mean_does_not_fix_them(observe_fit, call, has_zeros):
    assert (observe_fit(call).zeros is not None) == has_zeros


def test_the_error_ratios_are_those_of_the_sandwich(observe_fit, evaluate_r):
    actual = observe_fit(GAMMA).std_error_ratios
    assert_allclose(actual, evaluate_r("sqrt(diag(sandwich::vcovHC(fit) / vcov(fit)))"), rtol=1e-6)
