"""The columns that the tests of the mean try, and their statistics, against R's score tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pearsoncorr.diagnostics.predictors import Predictor
from pearsoncorr.diagnostics.pvalues import correct_skewness
from pearsoncorr.diagnostics.statistics import mean

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

ETA = "predict(fit)^2"


def build_mtcars_call(formula, family='Gamma("log")'):
    control = "epsilon = 1e-14, maxit = 99"
    return f"suppressWarnings(glm({formula}, {family}, mtcars, weights = gear, {control}))"


def get_omitted_columns(evaluate_r):
    return {"qsec": np.array(evaluate_r("mtcars$qsec"))}


@pytest.mark.parametrize(
    ("call", "test", "columns"),
    [
        (build_mtcars_call("mpg ~ poly(wt, 2)"), "curvature", f"{ETA}, wt^3"),
        (build_mtcars_call("mpg ~ wt + I(wt^2) + I(wt^3)"), "curvature", f"{ETA}, wt^4"),
        (build_mtcars_call("mpg ~ log(wt) + am"), "curvature", f"{ETA}, log(wt)^2"),
        (build_mtcars_call("mpg ~ splines::ns(wt, 2)"), "curvature", f"{ETA}, splines::ns(wt, 4)"),
        (build_mtcars_call("mpg ~ 0 + wt"), "curvature", "1, scale(wt)^2, scale(wt)^2"),
        (
            build_mtcars_call("mpg ~ wt + offset(-log(hp))"),
            "curvature",
            "scale(predict(fit))^2, wt^2",
        ),
        (
            build_mtcars_call("carb / gear ~ wt + offset(log(hp))", "poisson"),
            "curvature",
            "wt^2, wt^2",
        ),
        (
            build_mtcars_call("mpg ~ wt + factor(cyl)"),
            "interaction",
            "wt * outer(cyl, c(4, 6, 8), '==')",
        ),
        (build_mtcars_call("mpg ~ wt + I(wt^2) + hp"), "interaction", "wt * hp, wt^2 * hp"),
        (build_mtcars_call("mpg ~ wt * hp + qsec"), "interaction", "wt * qsec, hp * qsec"),
    ],
)
def test_each_candidate_has_statmods_score_statistic(observe_fit, evaluate_r, call, test, columns):
    actual = observe_fit(call).statistic_values[test]
    expected = evaluate_r(f"statmod::glm.scoretest(fit, with(mtcars, cbind({columns})))^2")
    assert_allclose(np.sort(actual), np.sort(expected), rtol=1e-4)


@pytest.mark.parametrize("family", ['Gamma("log")', 'Gamma("identity")'])
def test_a_refit_has_the_score_statistic_of_its_own_fit(observe_fit, evaluate_r, family):
    observed_fit = observe_fit(
        build_mtcars_call("mpg ~ wt", family), against=get_omitted_columns(evaluate_r)
    )
    evaluate_r("fits <- list(update(fit, hp ~ .), update(fit, drat ~ .))")
    y, eta = (
        np.array(evaluate_r(f"t(sapply(fits, {predictor}))"))
        for predictor in ('`[[`, "y"', "predict")
    )
    residuals = observed_fit.response_model.compute_residuals(
        observed_fit.design.correct(y, eta, "pearson"), observed_fit.free_rows
    )
    expected = evaluate_r("sapply(fits, statmod::glm.scoretest, mtcars$qsec)^2")
    assert_allclose(
        observed_fit.statistics["omitted"].compute(residuals)[:, 0], expected, rtol=1e-5
    )


@pytest.mark.parametrize("level_count", [20, 45])
def test_a_separated_refit_has_no_score_statistic_above_pearsons(observe_fit, level_count):
    observed_fit = observe_fit(f"""set.seed(1)
        d <- data.frame(x = rnorm(180), f = gl({level_count}, 1, 180), h = rbinom(180, 1, 0.5))
        glm(rpois(180, 0.05) ~ x + f + h, poisson, d)""")
    design = observed_fit.design
    y = np.random.default_rng(1).poisson(design.truth.mu, (200, 180)).astype(float)
    refits = design.correct(y, design.refit_in_numpy(y), "pearson")
    residuals = observed_fit.response_model.compute_residuals(refits, observed_fit.free_rows)
    statistics = observed_fit.statistics["interaction"].compute(residuals)
    # A score statistic is the squared length of a projection of the Pearson residuals.
    assert statistics.min() >= 0
    assert (statistics.max(axis=1) <= (refits.fit.pearson**2).sum(axis=1) + 1e-6).all()


@pytest.mark.parametrize("n", [3, 4, 32])
def test_the_large_sample_form_is_students_test_in_a_linear_model(observe_fit, evaluate_r, n):
    against = {"hp": np.array(evaluate_r(f"mtcars$hp[1:{n}]"))}
    observed_fit = observe_fit(f"lm(mpg ~ wt, mtcars[1:{n}, ])", large=True, against=against)
    expected = evaluate_r("coef(summary(update(fit, ~ . + hp)))[3, 4]")
    actual = observed_fit.statistics["omitted"].compute(observed_fit.residuals)[0]
    assert_allclose(stats.chi2.sf(actual, 1), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("response", "family"), [("carb / gear", "poisson"), ("mpg", 'Gamma("sqrt")')]
)
def test_the_large_sample_form_allows_for_the_scores_skewness(
    observe_fit, evaluate_r, response, family
):
    observed_fit = observe_fit(
        build_mtcars_call(f"{response} ~ wt", family),
        large=True,
        against=get_omitted_columns(evaluate_r),
    )
    shares = np.array(
        evaluate_r("""s <- sqrt(fit$weights)
        rest <- qr.resid(qr(s * model.matrix(fit)), s * mtcars$qsec); rest / sqrt(sum(rest^2))""")
    )
    model, dispersion = observed_fit.model, observed_fit.design.dispersion
    (z,) = evaluate_r("statmod::glm.scoretest(fit, mtcars$qsec)")
    if family == "poisson":
        rows = stats.poisson(model.weights * model.state.mu)
    else:
        rows = stats.gamma(model.weights / dispersion)
        z = np.sign(z) * stats.norm.isf(stats.beta.sf(z**2 / 30, 1 / 2, 29 / 2) / 2)
    expected = correct_skewness(z, shares**3 @ rows.stats("s")) ** 2
    assert_allclose(observed_fit.statistic_values["omitted"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "values", "term"),
    [
        ("mpg ~ wt + hp", [10, 8.1, 1], "wt"),
        ("mpg ~ wt + hp", [10, 1, 8.1], "hp"),
        ("mpg ~ wt + hp", [10, 7.9, 1], "linear predictor"),
        ("mpg ~ wt + hp", [100, 96.5, 1], "wt"),
        ("mpg ~ wt + hp", [100, 95, 1], "linear predictor"),
        ("mpg ~ wt + factor(am)", [10, 1], "linear predictor"),
        ("mpg ~ 0 + wt", [10, 1, 9], "intercept"),
        ("mpg ~ 0 + wt", [9, 10, 10], "wt"),
        ("mpg ~ poly(wt, 2)", [10, 1], "wt"),
    ],
)
def test_a_variable_is_named_if_it_does_nearly_as_well_as_the_predictor(
    observe_fit, formula, values, term
):
    test = observe_fit(f"lm({formula}, mtcars)").statistics["curvature"]
    assert test.get_term(np.array(values)) == term
    words = {"intercept": "needs an intercept", "linear predictor": "in the linear predictor"}
    assert words.get(term, f"Nonlinearity in {term}") in test.describe_violation(10, term, None)


def test_two_hundred_columns_are_tested_at_most():
    blocks = [Predictor(str(width), np.ones((3, width))) for width in (150, 51, 50, 1)]
    chosen, left = mean.split_by_column_budget(mean.iter_column_candidates(blocks))
    assert [item.name for item in chosen + left] == ["150", "50", "51", "1"]
    assert len(chosen) == 2


@pytest.mark.parametrize(("size", "within"), [(2, 0), (4, 0), (2, 4)])
def test_the_cluster_statistic_is_a_standardised_beta_in_a_balanced_layout(
    observe_fit, fit_least_squares, size, within
):
    values = np.random.default_rng(1).normal(size=(1 + within, 8, size))
    columns = (values - values.mean(axis=2, keepdims=True))[1:].reshape(within, 8 * size)
    model = fit_least_squares(values[0].ravel(), *columns)
    observed_fit = observe_fit(model, large=True, cluster=np.arange(8 * size) // size)
    residuals = model.state.pearson.reshape(8, size)
    between = stats.beta(7 / 2, (8 * size - 8 - within) / 2)
    z = (residuals.mean(axis=1).var() / residuals.var() - between.mean()) / between.std()
    assert observed_fit.statistic_values["cluster"] == pytest.approx([z])
    null = stats.norm() if within else stats.pearson3(between.stats("s"))
    assert observed_fit.statistics["cluster"].compute_asymptotic_pvalue(z) == pytest.approx(
        null.sf(z)
    )


@pytest.mark.parametrize("cluster", [None, np.arange(32) % 5])
def test_the_sandwich_form_holds_in_any_units_and_across_blocks(
    observe_fit, evaluate_r, monkeypatch, cluster
):
    monkeypatch.setattr("pearsoncorr.diagnostics.statistics.mean._BLOCK_ROWS", 5)
    call = "lm(mpg / 1000 ~ wt, mtcars, weights = gear)"
    observed_fit = observe_fit(call, against=get_omitted_columns(evaluate_r), cluster=cluster)
    expected = evaluate_r(f"""rest <- resid(update(fit, qsec ~ .))
        id <- 0:31 %% {32 if cluster is None else 5}
        shares <- mtcars$gear * rest * resid(fit)
        sum(shares)^2 / sum(rowsum(shares / sqrt(1 - hatvalues(fit)), id)^2)""")
    actual = observed_fit.statistics["omitted"].compute_robust(
        observed_fit.residuals, observed_fit.clusters
    )
    assert_allclose(actual, expected)


def test_the_tests_of_the_mean_do_not_depend_on_the_responses_units(observe_fit):
    plain, tiny = (
        observe_fit(f"lm({unit} * mpg ~ wt + hp, mtcars, offset = {unit} * qsec)").statistic_values
        for unit in (1, 1e-9)
    )
    for test in ("curvature", "interaction", "offset"):
        assert_allclose(tiny[test], plain[test])


def test_students_test_stays_exact_where_a_column_explains_nearly_everything(
    observe_fit, evaluate_r
):
    near = {"z": np.array(evaluate_r("z <- mtcars$mpg + sin(1:32) / 9"))}
    actual = observe_fit("lm(mpg ~ wt, mtcars)", large=True, against=near).statistic_values[
        "omitted"
    ]
    expected = evaluate_r("coef(summary(update(fit, ~ . + z)))[3, 4]")
    assert_allclose(stats.chi2.sf(actual, 1), expected, rtol=1e-6)
