"""Exclusion of rows, and terms that depend on a single row, compared with R's refits."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pearsoncorr.diagnostics.remedies import curves, mean, outliers

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

ADVISED = 'setdiff(names(fitted(fit)), c("1", "2"))'


@pytest.mark.parametrize(
    ("n", "subset", "limit"),
    [
        *((20, "", 3), (79, "", 3), (80, "", 4), (82, "-(1:2)", 4)),
        *((40, ADVISED, 1), (79, ADVISED, 1), (80, ADVISED, 2)),
    ],
)
def test_exclusion_limit_is_cumulative(make_baseline, n, subset, limit):
    script = f"d <- data.frame(y = sin(1:{n})); fit <- glm(y ~ 1, data = d)"
    script += subset and f"; fit <- update(fit, subset = {subset})"
    assert outliers.get_exclusion_limit(make_baseline(script).model) == limit


@pytest.mark.parametrize(
    ("family", "flagged", "is_exact"),
    [("gaussian", [0, 1], True), ("gaussian", [0], False), ("poisson", [0, 1], False)],
)
def test_exact_fit_without_outliers_needs_an_estimated_dispersion(
    make_baseline, family, flagged, is_exact
):
    baseline = make_baseline(f"fit <- glm(c(9, 30, rep(2, 9)) ~ 1, {family})")
    assert outliers.is_exact_without_rows(baseline.model, np.array(flagged)) == is_exact
    assert len(list(outliers.propose_exclusions(baseline, np.array(flagged)))) == (
        len(flagged) == 1
    )


def test_exclusion_includes_contamination_likelihood_and_selection_penalty(r, make_baseline):
    script = "fit <- lm(time ~ dist + climb, MASS::hills)"
    baseline, flagged = make_baseline(script), np.array([6, 17])
    (remedy,) = outliers.propose_exclusions(baseline, flagged)
    expected = r(f"""{script}; out <- c(7, 18); d <- MASS::hills; new <- update(fit, subset = -out)
    paid <- dcauchy(d$time[out], predict(new, d[out, ]), 5 * sqrt(deviance(new) / 33), log = TRUE)
    moves <- abs(fitted(new) - fitted(fit)[-out])
    c(logLik(new) + sum(paid) - logLik(fit), deviance(fit) / 35 / (deviance(new) / 33),
      sum(moves) / sum(fitted(fit)[-out]))""")
    assert [remedy.gain, remedy.dispersion_ratio, remedy.mean_shift] == pytest.approx(
        list(expected)
    )
    assert remedy.penalty == pytest.approx(np.log(math.comb(35, 2)))
    assert (
        next(
            outliers.propose_exclusions(replace(baseline, uses_likelihood_ratio_test=True), flagged)
        ).penalty
        == 0
    )
    unflagged = outliers.propose_exclusions(baseline, flagged[:0])
    assert [list(remedy.excluded_rows) for remedy in unflagged][:2] == [[17], [6, 17]]


def test_the_deletion_deviance_is_exact_for_least_squares(r, make_baseline):
    script = "fit <- lm(mpg ~ wt, mtcars, weights = gear)"
    model = make_baseline(script).model
    expected = r(f"""{script}; without <- function(k) update(fit, data = mtcars[-k, ])
    deviance(fit) - sapply(lapply(1:32, without), deviance)""")
    assert outliers._compute_deletion_deviances(
        model, model.projection.compute_leverage()
    ) == pytest.approx(list(expected))


# A curve, whose last row is then raised until some function of the fits reaches its target.
RAISED = """set.seed(1); n <- {n}; x <- 1:n / n; e <- resid(lm(rnorm(n) ~ poly(x, 2))); e[n] <- 0
    fits <- function(rise) {{
      y <- 9 + {bend} * x^2 + e + rise * (x == 1); fit <- lm(y ~ x); new <- lm(y ~ x + I(x^2))
      rest <- lm(y ~ x, subset = -n); new_rest <- lm(y ~ x + I(x^2), subset = -n)
      environment()
    }}
    miss <- function(rise) with(fits(rise), {measure}) - {target}
    list2env(as.list(fits(uniroot(miss, c(0, 99), tol = 1e-9)$root)), environment())"""
SHARE = "1 - (deviance(rest) - deviance(new_rest)) / (deviance(fit) - deviance(new))"
GAIN_OF_ROW = """c(logLik(rest) - logLik(fit)) + dcauchy(
    y[n], sum(coef(rest)), 5 * sqrt(deviance(rest) / (n - 1)), log = TRUE)"""
GAINS = "c(logLik(new) - logLik(fit), logLik(new_rest) - logLik(rest))"


def propose_square(baseline):
    action, edit = curves._build_next_power(baseline, baseline.observed_fit.predictors[0])
    return next(mean.refit_edit(baseline, edit, kind="square", action=action, tests=("curvature",)))


@pytest.mark.parametrize(("share", "is_detected"), [(0.24, False), (0.26, True)])
def test_row_is_examined_above_a_quarter_of_the_deviance_drop(make_baseline, share, is_detected):
    baseline = make_baseline(RAISED.format(n=100, bend=5, measure=SHARE, target=share))
    remedy = replace(propose_square(baseline), gain=999, penalty=999)
    assert (outliers.check_single_row_influence(baseline, remedy) is not remedy) == is_detected


@pytest.mark.parametrize(("n", "retained_fraction"), [(16, 1 / 3), (49, 4 / 7), (100, 2 / 3)])
def test_term_is_retained_if_its_gain_survives_the_deletion(r, make_baseline, n, retained_fraction):
    script = RAISED.format(n=n, bend=5, measure=SHARE, target=0.8)
    baseline, (_, reduced_gain) = make_baseline(script), r(f"{script}; {GAINS}")
    remedy = propose_square(baseline)
    for factor, is_retained in [(0.99, True), (1.01, False)]:
        for gain, penalty in [
            (999, factor * reduced_gain),
            (factor * reduced_gain / retained_fraction, 999),
        ]:
            proposal = replace(remedy, gain=gain, penalty=penalty)
            assert (
                outliers.check_single_row_influence(baseline, proposal) is proposal
            ) == is_retained


@pytest.mark.parametrize(("gain", "penalty"), [(-0.5, None), (0.5, 0.25), (20, np.log(60))])
def test_exclusion_replaces_the_term_if_its_gain_is_positive(r, make_baseline, gain, penalty):
    script = RAISED.format(n=60, bend=1, measure=GAIN_OF_ROW, target=gain)
    baseline = make_baseline(script)
    remedy = outliers.check_single_row_influence(baseline, propose_square(baseline))
    gains = "gains {:.1f} with this row, but only {:.1f} without it".format(
        *r(f"{script}; {GAINS}")
    )
    assert gains in remedy.notes[0]
    assert remedy.action == ("Check row 60 first" if penalty else "Add x²")
    assert remedy.tests == ("curvature",)
    if penalty:
        assert (remedy.gain, remedy.penalty) == pytest.approx((gain, penalty))


def test_a_quasi_gain_without_the_row_is_scaled_by_the_other_rows(r, make_baseline):
    script = """x <- 1:30; y <- c(rep(c(2, 12), 14) + round((1:28 - 14)^2 / 60), 9, 60)
    fit <- glm(y ~ x, quasipoisson)"""
    baseline = make_baseline(script)
    (reduced_gain,) = r(f"""{script}; rest <- update(fit, subset = -30)
    (deviance(rest) - deviance(update(rest, ~ . + I(x^2)))) / summary(rest)$dispersion / 2""")
    assert (
        f"only {reduced_gain:.1f} without it"
        in outliers.check_single_row_influence(baseline, propose_square(baseline)).notes[0]
    )


def test_indicator_of_one_row_gains_nothing_without_it(make_baseline):
    script = "fit <- lm(time ~ dist + climb, MASS::hills)"
    baseline = make_baseline(script, against={"misprint": 1.0 * (np.arange(35) == 17)})
    remedy = outliers.check_single_row_influence(
        baseline, next(mean.propose_omitted_variables(baseline))
    )
    assert list(remedy.excluded_rows) == [17]
    assert "only 0.0 without it" in remedy.notes[0]
