"""join and plot_residuals check a frame with the evaluator that predict uses."""

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc
from pearsoncorr.models.row_matching import resolve_column

# Filtered, and numbered anew, as dplyr does.
KEPT = "kept <- old[old$z > 0, ]; rownames(kept) <- NULL; "
WORKFLOW = """structure(class = 'workflow', list(pre = list(actions = list({} = list())),
    fit = list(fit = glm(..y ~ x, G, transform(kept, ..y = y, x = {})))))"""


@pytest.mark.parametrize(
    ("fit", "shared"),
    [
        ("glm(y / e ~ x, G, kept)", ["y", "e"]),
        ("lm(log(y) ~ x, kept)", ["y"]),
        ("lm(y ~ x, kept)", ["x"]),
        ("lm(y ~ poly(x, 2), kept)", ["x"]),
        ("lm(y ~ f:x, kept)", ["f"]),
        ("lm(y ~ x, kept, weights = 1 / w)", ["w"]),
        ("glm(y ~ x + offset(log(e)), G, kept)", ["e"]),
        (WORKFLOW.format("variables", "x"), ["x"]),
        (WORKFLOW.format("recipe", "-log(x)"), ["x"]),
        (
            "caret::train(y ~ log(x), kept, method = 'lm',trControl = caret::trainControl('none'))",
            ["x"],
        ),
    ],
)
def test_whatever_is_shared_detects_mismatched_rows(live, table, fit, shared):
    result = pc.correct(live(KEPT + fit))
    joined = result.join(table(KEPT + "kept")[shared])
    np.testing.assert_array_equal(joined["corrected"], result.table["corrected"])
    with pytest.raises(pc.InputError, match=r"rows do not match.*they differ in"):
        result.join(table("old")[shared])


def test_a_model_without_terms_is_checked_by_its_names(live, table, tmp_path):
    import statsmodels.formula.api as smf

    kept, old = table(KEPT + "kept"), table("old")
    result = pc.correct(smf.glm("I(y / e) ~ np.log(x)", kept).fit())
    for shared in (["y", "e"], ["x"]):
        assert result.join(kept[shared])["corrected"].notna().all()
        with pytest.raises(pc.InputError, match="they differ in"):
            result.join(old[shared])


def test_rows_that_cannot_be_checked_are_reported(live, table):
    old = table("old").reset_index(drop=True)
    with pytest.warns(pc.PearsonCorrWarning, match="could not be checked"):
        pc.correct(live(KEPT + "lm(y ~ x, kept)")).join(old[["z"]])
    X = np.column_stack([np.ones(60), old["x"]])
    beta = np.linalg.lstsq(X, old["y"])[0]
    result = pc.correct(pc.Model.from_arrays(X, old["y"], family="gaussian", coefficients=beta))
    assert result.join(old.assign(x1=old["z"]))["corrected"].notna().all()
    with pytest.warns(pc.PearsonCorrWarning, match="could not be checked"):
        result.join(old.iloc[::-1].reset_index(drop=True))


def test_a_series_is_checked_too(live, table):
    model, kept, old = pc.load(live(KEPT + "lm(y ~ x, kept)")), table(KEPT + "kept"), table("old")
    for series in (kept["x"], np.log(kept["x"]), kept["y"].rename("cost")):
        pd.testing.assert_series_equal(resolve_column(model, series), series)
    with pytest.raises(pc.InputError, match="they differ in x"):
        resolve_column(model, old["x"])
    with pytest.warns(pc.PearsonCorrWarning, match="could not be checked"):
        resolve_column(model, old["z"])


def test_the_response_verifies_a_column_that_a_recipe_has_folded(live, table):
    result = pc.correct(live(KEPT + WORKFLOW.format("recipe", "(x - 2)^2")))
    assert result.join(table(KEPT + "kept"))["corrected"].notna().all()
    with pytest.raises(pc.InputError, match="they differ in x"):
        result.join(table("old"))


def test_each_join_keeps_the_columns_of_those_before(live, table):
    frame, results = table("old"), [pc.correct(live(f"lm(y ~ {x}, old)")) for x in "xzew"]
    for result in results:
        frame = result.join(frame)
    for suffix, result in zip(["", "_pc", "_pc2", "_pc3"], results, strict=True):
        np.testing.assert_array_equal(frame[f"fitted{suffix}"], result.table["fitted"])


@pytest.mark.parametrize(
    ("change", "formula"),
    [
        ("rownames(old) <- 2001 + 0:59 / 4", "y ~ x"),
        ("rownames(old) <- sprintf('%03d', 60:1)", "y ~ x"),
        ("old$f <- factor(old$k)", "y ~ x + as.numeric(f)"),
        ("", "as.numeric(f) ~ x"),
        ("old$f <- c('1.1', '1.10', 'None')", "y ~ x + f"),
    ],
)
def test_the_fitted_rows_join_after_a_trip_through_csv(live, tmp_path, change, formula):
    fit = live(f"{change}\nwrite.csv(old, '{tmp_path}/old.csv'); lm({formula}, old)")
    joined = (result := pc.correct(fit)).join(pd.read_csv(tmp_path / "old.csv", index_col=0))
    np.testing.assert_array_equal(joined["fitted"], result.table["fitted"])


def test_a_subset_that_lost_its_row_names_gets_a_fix_hint(live, table):
    subset = "part <- old[sample(60, 20), ]; "
    result = pc.correct(live(subset + "lm(y ~ x, part)"))
    frame = table(subset + "part").reset_index(drop=True)
    with pytest.raises(pc.InputError, match=r"frame\.set_axis\(result\.model\.labels\)"):
        result.join(frame)
    assert result.join(frame.set_axis(result.model.labels))["fitted"].notna().all()
