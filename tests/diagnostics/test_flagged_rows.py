"""The flags for outliers and influential rows in whole diagnoses."""

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

ZEROS = """set.seed(1); x <- runif(400); y <- mgcv::rTweedie(exp(x), 1.5, 4)
glm(y ~ x, statmod::tweedie(1.5, 0))"""


def test_outliers_cannot_mask_each_other(r):
    fit = r("x <- 1:25; y <- x + sin(x^2) + 7 * (x %in% c(4, 9, 14, 20)); lm(y ~ x)")
    diagnosis = pc.diagnose(fit, rng=1)
    assert diagnosis.table["studentized"].abs().max() < 2.8  # No row stands out on its own.
    assert list(diagnosis.table.index[diagnosis.table["outlier"]]) == ["4", "9", "14", "20"]
    assert diagnosis.pvalue <= 0.01


def test_a_hundred_outliers_in_a_large_model_are_all_flagged():
    y = np.random.default_rng(1).normal(size=20_000) + 12 * (np.arange(20_000) < 100)
    model = pc.Model.from_arrays(
        np.ones((20_000, 1)), y, family="gaussian", coefficients=[y.mean()]
    )
    flagged = pc.diagnose(model, rng=1, level=0.01).table["outlier"]
    assert list(np.flatnonzero(flagged)) == list(range(100))


def test_an_influential_row_is_named_although_the_model_passes(r):
    script = "x <- c(sin(1:19), 9); y <- c(cos((1:19)^2), 5); fit <- lm(y ~ x);"
    diagnosis = pc.diagnose(r(f"{script} fit"), level=0.001, replicates=1999, rng=1)
    (moves,) = r(f"{script} dfbeta(fit)[20, 2] / coef(summary(fit))[2, 2]")
    assert diagnosis.verdict.startswith("No evidence")
    assert list(diagnosis.influence.itertuples()) == [("20", "x", pytest.approx(moves))]
    assert list(diagnosis.table.index[diagnosis.table["influential"]]) == ["20"]
    assert f"Row 20 is influential: it moves x by {moves:+.1f} standard errors." in diagnosis.advice


def test_zeros_are_randomised_by_the_seed_but_never_flagged_by_it(r):
    model = pc.load(r(ZEROS))
    first, repeated, other = (
        pc.diagnose(model, replicates=99, rng=seed).table for seed in (1, 1, 2)
    )
    zero = first["y"] == 0
    pd.testing.assert_frame_equal(first, repeated)
    assert ((first["quantile"] != other["quantile"]) == zero).all()
    assert first["quantile"][zero].min() < -2.5
    assert (first["outlier_pvalue"][zero] == 1).all()


def test_an_impossible_zero_is_flagged(r):
    fit = r(
        "set.seed(1); x <- runif(200); y <- replace(mgcv::rTweedie(exp(x), 1.5, 0.1), 7, 0)\n"
        "glm(y ~ x, statmod::tweedie(1.5, 0))"
    )
    table = pc.diagnose(fit, rng=1).table
    assert list(table.index[table["outlier"]]) == ["7"]


def test_the_zeros_are_compared_with_those_expected(r, tmp_path):
    diagnosis = pc.diagnose(r(ZEROS), replicates=99, rng=1, dispersion=4)
    expected = np.exp(-np.sqrt(diagnosis.table["fitted"]) / (4 * 0.5)).sum()
    words = f"{(diagnosis.model.y == 0).sum()} observed, {expected:.1f} expected."
    diagnosis.save(tmp_path / "report.html")
    assert words in diagnosis.verdict
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_leverage_one_in_some_refits_does_not_hide_lack_of_fit(r):
    fit = r("glm(brain ~ body, statmod::tweedie(2.2, 1), MASS::Animals, start = c(604, -.0048))")
    diagnosis = pc.diagnose(fit, replicates=99, rng=1)
    assert diagnosis.table.loc["Asian elephant", "outlier"]
    assert diagnosis.pvalue <= 0.05
    assert diagnosis.tests.loc["shape", "pvalue"] < 1


@pytest.mark.parametrize(
    "call", ["lm(c(rep(1, 11), 2) ~ 1)", "glm(c(rep(1, 11), 2) ~ 1, Gamma)", "lm(c(1:11, 30) ~ x)"]
)
def test_rounding_errors_are_not_outliers_when_the_other_rows_fit_exactly(r, call):
    diagnosis = pc.diagnose(r(f"x <- 1:12; {call}"), replicates=99, rng=1)
    assert list(diagnosis.table.index[diagnosis.table["outlier"]]) == ["12"]
    assert "fits exactly" in diagnosis.advice[0]
    assert diagnosis.advice[1].startswith("Check row 12")


def test_a_row_that_makes_the_whole_slope_and_has_no_residual_is_named(r):
    (line,) = pc.diagnose(r("lm(y4 ~ x4, anscombe)"), replicates=99, rng=1).advice
    assert line.startswith("No test applies to row 8")


def test_advice_distinguishes_rows_with_duplicate_labels():
    y = np.sin(np.arange(30.0)) + 20 * (np.arange(30) == 7)
    model = pc.Model.from_arrays(
        np.ones((30, 1)), y, family="gaussian", coefficients=[y.mean()], labels=["a", "b"] * 15
    )
    advice = pc.diagnose(model, replicates=99, rng=1).advice
    assert advice[0].startswith("Check row b (position 7) first")


@pytest.mark.parametrize("missing", [[], [3, 8]])
def test_only_a_column_of_the_fitted_frame_gives_no_warning(missing):
    data = pd.DataFrame(np.random.default_rng(1).uniform(size=(30, 3)), columns=["y", "x", "t"])
    data.loc[missing, "x"] = np.nan
    model, options = pc.fit("y ~ x", data), {"replicates": 19, "rng": 1}
    diagnosis = pc.diagnose(model, order=data["t"], against=np.log(data[["t"]]), **options)
    used = data["t"].drop(missing).to_numpy()
    plain = pc.diagnose(model, order=used, against=np.log(used), **options)
    pd.testing.assert_frame_equal(diagnosis.tests.iloc[:, :3], plain.tests.iloc[:, :3])

    moved = data.sort_values("t", ignore_index=True)
    for frame in (moved, pd.concat([moved, moved], ignore_index=True)):
        with pytest.warns(pc.PearsonCorrWarning, match="matched by number alone"):
            pc.diagnose(model, order=frame["t"], **options)
