"""The bootstrap near separation, and the verdict and advice for a separated fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.diagnostics.separation import find_separated_refits
from pearsoncorr.residuals.simulation import Design

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

ENDOMETRIAL = 'data(endometrial, package = "brglm2", envir = environment()); d <- endometrial'
STRONG_SIGNAL = """set.seed({seed}); d <- data.frame(matrix(rnorm(130 * 7), 130))
    d$y <- rbinom(130, 1, plogis(-9 + 2.2 * rowSums(d)))
    suppressWarnings(glm(y ~ ., binomial, d))"""


def test_refits_are_excluded_only_if_separation_fits_most_rows(evaluate_r):
    model = pc.load(
        evaluate_r("""x <- rep(1:6, each = 2); rare <- seq_along(x) %in% c(1, 3)
        glm(c(1, 0, 0, 0, 1, 0, 1, 0, 0, 1, 1, 1) ~ x + rare, binomial)""")
    )
    complete = [0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1]
    tied_at_threshold = [0, 0, 0, 0, 0, 0, 1, 0, 1, 1, 1, 1]
    sparse_level = [0, 1, 0, 0, 1, 0, 1, 0, 0, 1, 1, 1]
    y = np.array([complete, tied_at_threshold, sparse_level, model.y], dtype=float)
    design = Design.from_model(model, 1)
    is_excluded = find_separated_refits(model, design, y, design.refit_in_numpy(y))
    assert is_excluded.tolist() == [True, True, False, False]


def test_correct_models_with_a_strong_signal_are_seldom_rejected(evaluate_r):
    models = (pc.load(evaluate_r(STRONG_SIGNAL.format(seed=seed))) for seed in range(50))
    diagnoses = [
        pc.diagnose(model, replicates=199, rng=1)
        for model in models
        if not model.separated_rows.any()
    ]
    pvalues = np.array([diagnosis.pvalue for diagnosis in diagnoses])
    assert np.isfinite(pvalues).sum() >= 12
    assert np.sum(pvalues <= 0.05) <= 2
    assert "were excluded for separation" in diagnoses[0].summary().facts["Refits"]
    assert diagnoses[0].failed <= 2

    untested = next(diagnosis for diagnosis in diagnoses if np.isnan(diagnosis.pvalue))
    assert untested.verdict.startswith("No verdict: nearly all data simulated from the fit are sep")
    assert untested.advice[0].startswith("Use Firth's")


def test_separation_is_the_headline_and_the_code_gives_firths_estimates(evaluate_r):
    fit = evaluate_r(f"{ENDOMETRIAL}; fit <- glm(HG ~ NV + PI + EH, binomial, d); fit")
    diagnosis = pc.diagnose(fit, replicates=99, rng=1)
    assert diagnosis.verdict.startswith("The fit has separation by NV, so some coefficients")
    assert "\nOther rows: " in diagnosis.verdict
    estimates = evaluate_r(f"coef({diagnosis.advice[0].partition('In R:')[2]})")
    # Heinze and Schemper (2002), Statistics in Medicine 21, 2409-2419.
    assert_allclose(estimates[1:], [2.93, -0.035, -2.60], atol=0.005)


@pytest.mark.parametrize(
    ("family", "advice"), [("poisson", "Use Firth's"), ("quasipoisson", "Merge the separated")]
)
def test_a_level_without_events_is_separation(evaluate_r, family, advice):
    fit = evaluate_r(f"""set.seed(1); g <- gl(3, 20); x <- runif(60); y <- rpois(60, 3 * (g != 3))
        fit <- glm(y ~ g + x, {family}); fit""")
    diagnosis = pc.diagnose(fit, replicates=99, rng=1)
    assert diagnosis.verdict.startswith("The fit has separation by level 3 of g")
    assert diagnosis.advice[0].startswith(advice)
    if code := diagnosis.advice[0].partition("In R:")[2]:
        assert abs(evaluate_r(f"coef({code})[3]")[0]) < 6


def test_complete_separation_is_refused_with_firths_method_as_the_fix(evaluate_r):
    fit = evaluate_r("x <- 1:20; suppressWarnings(glm(x > 10 ~ x, binomial))")
    with pytest.raises(pc.InputError, match="method = brglm2::brglmFit"):
        pc.diagnose(fit)


@pytest.mark.parametrize("contrasts", ["treatment", "sum", "helmert"])
@pytest.mark.parametrize("level_count", [12, 45])
def test_a_deeply_separated_level_leaves_the_other_rows_as_without_it(r, contrasts, level_count):
    """glm.nb iterates until the mean of a level without events is below 1e-13."""
    code = f"""set.seed(1); d <- data.frame(x = runif(360), g = gl({level_count}, 1, 360))
        d$y <- rnbinom(360, 3, mu = exp(1 + d$x)) * (d$g != 1)
        fit <- function(d) MASS::glm.nb(y ~ g + x, d, contrasts = list(g = "contr.{contrasts}"),
                                        control = glm.control(1e-10))"""
    model = pc.load(r(f"{code}; suppressWarnings(fit(d))"))
    assert model.eta.min() < -30
    expected = pc.correct(r(f"{code}; fit(droplevels(d[d$g != 1, ]))"), studentized=True).table
    actual = pc.correct(model, studentized=True).table.loc[expected.index]
    columns = ["corrected", "adjusted", "studentized"]
    assert_allclose(actual[columns], expected[columns], atol=1e-4)
    diagnosis = pc.diagnose(model, rng=1, replicates=99)
    assert (diagnosis.failed, diagnosis.table["outlier"].sum()) == (0, 0)
