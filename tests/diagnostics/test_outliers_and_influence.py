"""Sequential deletion, influence, heaps and the outlier likelihood, against explicit refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import OLS

import pearsoncorr as pc
from pearsoncorr.core.fitting import refit_without_rows
from pearsoncorr.diagnostics import influence
from pearsoncorr.diagnostics.outliers import (
    DeletionRound,
    SequentialDeletion,
    _compute_readmitted_residuals,
    _select_rows_to_delete,
    find_heaped_values,
)
from pearsoncorr.diagnostics.remedies.outliers import compute_contaminated_log_likelihood
from pearsoncorr.diagnostics.responses import make_response_model

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


def simulate_with_outliers(n, *shifts):
    y = np.sin(np.arange(n) ** 2)
    y[: len(shifts)] = shifts
    return y, np.cos(np.arange(n))


def compute_student_pvalue(model, row, without=()):
    """The p-value of an indicator for the row, as the least of as many as there are rows."""
    kept = np.delete(np.arange(model.n), list(without))
    fit = OLS(model.y[kept], np.column_stack([model.X[kept], kept == row])).fit()
    return stats.binom.sf(0, model.n, fit.pvalues[-1])


def run_deletion(model, level=0.05, look_ahead=0):
    residuals = make_response_model(model).compute_outlier_residuals()
    return SequentialDeletion.from_fit(model, residuals, level, look_ahead)


@pytest.mark.parametrize(("n", "first_share"), [(20, 0.8), (50, 0.9)])
def test_each_round_is_students_test_at_its_fraction_of_the_level(
    fit_least_squares, n, first_share
):
    model = fit_least_squares(*simulate_with_outliers(n, 6, -3.5))
    pvalues = (
        compute_student_pvalue(model, 0) / first_share,
        compute_student_pvalue(model, 1, [0]) / 0.4,
    )
    for k, pvalue in enumerate(pvalues):
        for factor in (0.999, 1.001):
            taken = run_deletion(model, pvalue * factor, look_ahead=1).rounds[k]
            assert (list(taken.deleted), taken.is_significant) == ([k], factor > 1)
    assert_allclose(
        run_deletion(model, 0.1).compute_pvalues(0.1)[:2], [min(pvalues), pvalues[1]], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("n", "outliers", "look_ahead", "rounds"),
    [(40, 0, 0, 1), (40, 2, 0, 3), (40, 2, 4, 7), (21, 0, 9, 5), (22, 0, 9, 6), (120, 0, 99, 25)],
)
def test_deletion_stops_after_the_lookahead_or_a_quarter_of_the_rows(
    fit_least_squares, n, outliers, look_ahead, rounds
):
    deletion = run_deletion(
        fit_least_squares(*simulate_with_outliers(n, *[90, 20][:outliers])), 0.05, look_ahead
    )
    assert len(deletion.rounds) == rounds
    assert [len(rows) for rows in deletion.iter_candidate_sets()] == [1, 2, 3][:rounds]


def test_a_rows_pvalue_comes_from_the_round_that_tests_it():
    """Rows 0 to 4 are deleted in turn, and the third round is the last that is significant."""
    nan = np.nan
    by_round = np.ones((5, 20))
    by_round[:, :6] = [
        [0.08, 0.5, 0.6, 0.7, 0.72, 0.3],
        [nan, 0.001, 0.1, 0.2, 0.3, 0.3],
        [nan, nan, 0.012, 0.1, 0.2, 0.3],
        [nan, nan, nan, 0.2, 0.24, 0.28],
        [nan, nan, nan, nan, 0.32, 0.36],
    ]
    rounds = [
        DeletionRound(np.log(values), np.array([k]), k in (1, 2))
        for k, values in enumerate(by_round)
    ]
    cleared = np.full(20, nan)
    deletion = SequentialDeletion(rounds, lambda size: np.exp(-size), cleared)
    assert_allclose(deletion.compute_pvalues(0.05)[:7], [0.0025, 0.0025, 0.03, 0.5, 0.8, 0.7, 1])
    assert_allclose(deletion.compute_pvalues(0.01)[5], 0.75)
    assert_allclose(deletion.compute_pvalues(0.001)[5], 0.375)
    assert_allclose(deletion.compute_pvalues(0.05, lambda size: np.exp(-size) / 2)[2], 0.015)
    cleared[0] = np.log(0.4)
    assert_allclose(deletion.compute_pvalues(0.05)[:2], [0.5, 0.0025])


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_a_row_is_readmitted_if_not_significant_without_the_outliers(fit_least_squares, factor):
    model = fit_least_squares(*simulate_with_outliers(20, 2.5, 9))
    rounds = [DeletionRound(None, np.array([k]), k == 1) for k in range(3)]
    null, pvalue = (
        make_response_model(model).make_outlier_null(20),
        compute_student_pvalue(model, 0, [1]),
    )
    cleared = _compute_readmitted_residuals(model, rounds, null, factor * pvalue / 0.8)
    assert_allclose(null(cleared[:3]), [pvalue if factor < 1 else np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("n", "sizes", "deleted"),
    [
        (51, [4.1, 8, 3.9], [0, 1]),
        (49, [4.1, 8, 3.9], [1]),
        (51, [3.1, 4, 3.08], [0, 1]),  # One in a thousand lies beyond 3.09.
        (51, [3, 3.08, 3], [1]),
    ],
)
def test_gross_outliers_of_low_leverage_are_deleted_together(fit_least_squares, n, sizes, deleted):
    model, sizes = fit_least_squares(np.sin(np.arange(n))), np.pad(sizes, (0, n - 3))
    assert list(_select_rows_to_delete(model, sizes, stats.norm.sf)) == deleted


@pytest.mark.parametrize("pvalue", [0.0049, 0.0051])
def test_the_null_dispersion_excludes_gross_outliers(observe_fit, fit_least_squares, pvalue):
    y = np.sin(np.arange(1, 20) ** 2)
    t = stats.t.isf(stats.beta.ppf(0.8 * pvalue, 1, 20) / 2, 18)
    y = np.append(y, y.mean() + t * y.std(ddof=1) * np.sqrt(20 / 19))
    kept = (y - y.mean())[: 19 if pvalue < 0.005 else 20]
    observed_fit = observe_fit(fit_least_squares(y))
    assert observed_fit.design.dispersion == pytest.approx(kept @ kept / (len(kept) - 1))
    assert observe_fit(observed_fit.model, dispersion=3.0).design.dispersion == 3


def test_the_table_names_the_most_extreme_row_with_its_sign(fit_least_squares):
    model = fit_least_squares(*simulate_with_outliers(20, 2, -4))
    row = pc.diagnose(model, replicates=19, rng=1).tests.loc["outlier"]
    assert row["term"] == "row 1"
    assert row["pvalue"] == pytest.approx(compute_student_pvalue(model, 1) / 0.8)
    assert stats.binom.sf(0, 20, 2 * stats.norm.cdf(row["statistic"])) == pytest.approx(
        compute_student_pvalue(model, 1)
    )


def test_the_summary_shows_the_ten_most_extreme_of_the_flagged_rows(fit_least_squares):
    y, _ = simulate_with_outliers(200, *1.5 ** np.arange(6, 17) * (-1) ** np.arange(11))
    tables = pc.diagnose(fit_least_squares(y), replicates=19, rng=1).summary().tables
    assert tables["Tests"].columns[0] == "tests for"
    assert list(tables["Flagged rows (10 of 11)"].index) == list(range(10, 0, -1))


@pytest.mark.parametrize("level", [0, 0.5, "0.05"])
def test_an_invalid_level_is_refused(fit_least_squares, level):
    with pytest.raises(pc.InputError, match=r"level must be between 0 and 0\.5"):
        pc.diagnose(fit_least_squares(np.arange(5.0)), level=level)


def test_influence_candidates_have_a_dfbetas_bound_above_the_threshold(fit_least_squares):
    cooks_distance = np.array([0.179, 0.181, np.nan, 3, 0.5])
    assert list(
        influence.select_influence_candidates(
            fit_least_squares(*simulate_with_outliers(5)), cooks_distance
        )
    ) == [3, 4, 1]


@pytest.mark.parametrize("move", [0.99, 1.01, -1.01])
def test_an_influential_row_moves_a_coefficient_by_a_standard_error(fit_least_squares, move):
    # The mean of 16 rows of variance 9 has the error 3/4.
    y = np.append(np.arange(-7, 8) / 7, 16 * move * 3 / 4)
    influence = pc.diagnose(fit_least_squares(y), replicates=19, rng=1, dispersion=9).influence
    assert influence["moves"].to_dict() == pytest.approx({15: move} if abs(move) > 1 else {})


@pytest.mark.parametrize(
    "call",
    ["glm(stack.loss ~ ., poisson('sqrt'), stackloss * 9)", "glm(hp ~ wt + qsec, poisson, mtcars)"],
)
def test_influence_is_that_of_deleting_each_row_in_r(evaluate_r, call):
    influence = pc.diagnose(evaluate_r(f"fit <- {call}"), replicates=19, rng=1).influence
    evaluate_r("""refits <- sapply(seq_along(fit$y), function(i) coef(update(fit, subset = -i)))
        moves <- (coef(fit) - refits) / sqrt(diag(vcov(fit)))
        largest <- apply(abs(moves), 2, which.max)
        moves <- moves[cbind(largest, seq_along(largest))]
        rows <- head(order(-abs(moves)), sum(abs(moves) > 1))""")
    assert list(influence.index) == list(evaluate_r("names(fit$y)[rows]"))
    assert list(influence["coefficient"]) == list(evaluate_r("names(coef(fit))[largest[rows]]"))
    assert_allclose(influence["moves"], evaluate_r("moves[rows]"), rtol=1e-3)


def find_heaps_in_counts(fit_least_squares, counts, first=1):
    return find_heaped_values(
        fit_least_squares(np.repeat(first + np.arange(len(counts), dtype=float), counts))
    )


@pytest.mark.parametrize(
    ("counts", "first", "expected"),
    [
        ([20] + [1] * 980, 1, {1: 0.02}),
        ([19] + [1] * 981, 1, {}),
        ([50] * 5 + [250] + [50] * 10, 1, {6: 0.25}),
        ([50] * 5 + [249] + [50] * 10, 1, {}),
        ([40, 1, 1, 1, 56, 1], 1, {5: 0.56, 1: 0.4}),
        ([1, 1, 1, 45, 1, 1, 1, 46, 1, 1, 1], 1, {8: 0.46, 4: 0.45}),
        ([49, 1, 1, 49], 1, {}),
        ([90] + [1] * 10, 0, {}),
        ([90] + [1] * 10, -0.5, {-0.5: 0.9}),
        ([1, 90] + [1] * 9, -1, {0: 0.9}),
        ([1, 90] + [1] * 9, 0, {1: 0.9}),
    ],
)
def test_a_heap_is_a_fiftieth_of_the_rows_and_five_times_its_neighbours(
    fit_least_squares, counts, first, expected
):
    assert list(find_heaps_in_counts(fit_least_squares, counts, first).items()) == list(
        expected.items()
    )


def test_a_heap_must_be_significant_among_all_the_values(fit_least_squares):
    max_value_count = int(0.001 / stats.binomtest(10, 16, 1 / 7, "greater").pvalue)
    for values in (max_value_count, max_value_count + 1):
        counts = [1, 1, 1, 10] + [1] * (values - 4)
        assert bool(find_heaps_in_counts(fit_least_squares, counts)) == (values == max_value_count)


@pytest.mark.parametrize(
    ("model", "paid"),
    [
        ("y, gaussian", "dcauchy(y, m, 5 * sqrt(phi / w))"),
        ("y, Gamma('log')", "dcauchy(log(y), log(m), 5 * sqrt(phi / w)) / y"),
        ("y^9, Gamma('log')", "dcauchy(log(y), log(m), 2) / y"),
        ("k / w, poisson", "between(log, 5 / sqrt(m * w))"),
        ("k / w, binomial", "between(qlogis, 5 / sqrt(m * (1 - m) * w))"),
        (
            "k / w, statmod::tweedie(1.5, 0)",
            "ifelse(y > 0, dcauchy(log(y), log(m), 5 * sqrt(phi / w) / m^0.25) / y, 1) / 2",
        ),
        ("k / w, quasipoisson", "1"),
    ],
)
def test_left_out_rows_have_a_cauchy_likelihood_on_the_unbounded_scale(evaluate_r, model, paid):
    response, family = model.split(", ", 1)
    fit = pc.load(
        evaluate_r(f"""set.seed(1); x <- runif(30); w <- rep(c(60, 90), 15)
        y <- rgamma(30, 20, 20); k <- replace(rbinom(30, w, 0.4), 1:2, c(0, 80))
        fit <- suppressWarnings(glm({response} ~ x + offset(x^2 / 9), {family}, weights = w))""")
    )
    rest = refit_without_rows(fit, rows := np.arange(2))
    dispersion = make_response_model(rest).estimate_ml_dispersion()
    expected = evaluate_r(f"""phi <- as.numeric("{dispersion}")
        rest <- suppressWarnings(update(fit, subset = -(1:2), epsilon = 1e-14, maxit = 99))
        m <- predict(rest, data.frame(x = x[1:2]), type = "response"); y <- fit$y[1:2]; w <- w[1:2]
        between <- function(scale, width) {{
            pcauchy(scale(y + 0.5 / w), scale(m), width) -
                pcauchy(scale(pmax(y - 0.5 / w, 0)), scale(m), width)
        }}
        sum(log({paid}))""")
    assert_allclose(compute_contaminated_log_likelihood(fit, rows, rest), expected, rtol=1e-5)


@pytest.mark.parametrize("terms", ["1", "wt + hp"])
def test_the_classical_columns_are_rs(evaluate_r, terms):
    fit = evaluate_r(f"fit <- lm(mpg ~ {terms}, mtcars, weights = gear)")
    table = pc.diagnose(fit, replicates=19, rng=1).table
    assert_allclose(table["cooks_distance"], evaluate_r("cooks.distance(fit)"))
    for column in ("standardised", "standardised_deviance"):
        assert_allclose(table[column], evaluate_r("rstandard(fit)"))


def test_a_row_that_alone_prevents_separation_moves_a_coefficient_without_limit(r):
    fit = r("x <- 1:12; glm(x > 6 | x == 2 ~ x, binomial)")
    assert abs(pc.diagnose(fit, replicates=19, rng=1).influence["moves"]["2"]) == np.inf


def test_a_row_with_no_residual_is_never_the_one_deleted(observe_fit):
    (only,) = observe_fit("glm(c(9, 5, 5, 5, 7, 5) ~ I(1:6 == 1), poisson)").deletion.rounds
    assert list(only.deleted) == [4]
