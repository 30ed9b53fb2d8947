import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

BOUNDS = ["mean_lower", "mean_upper", "lower", "upper"]


def test_a_quasi_family_reports_once_that_it_has_intervals_for_the_mean_only(live, new):
    fit = "m <- glm(k ~ x, quasipoisson, old, epsilon = 1e-13)"
    with pytest.warns(pc.PearsonCorrWarning, match="mean only.*empirical=False") as caught:
        result = pc.score(live(fit), new, empirical=False)
    assert len(caught) == 1
    assert result.table[["lower", "upper"]].isna().all(axis=None)
    assert "nan" not in result.summary().verdict
    upper = live(f"{fit}; with(predict(m, new, se.fit = TRUE), exp(fit + qt(0.975, 58) * se.fit))")
    np.testing.assert_allclose(result.table["mean_upper"], upper, rtol=1e-6)


@pytest.mark.parametrize("level", ["a", "b"])
@pytest.mark.parametrize("family", ["poisson", "statmod::tweedie(1.5, 0)"])
def test_a_level_with_only_zeros_has_no_intervals_and_leaves_the_others_alone(
    live, new, family, level
):
    data = f"old$n <- rpois(60, 4) * (old$f != '{level}')"
    with pytest.warns(pc.PearsonCorrWarning, match="no maximum"):
        model = pc.load(live(f"{data}; glm(n ~ x + f, {family}, old)"))
    with pytest.warns(pc.PearsonCorrWarning, match=f"separation by level {level} of f"):
        table = pc.predict(model, new)
    apart = new["f"] == level
    assert table["fitted"].notna().all()
    assert table.loc[apart, BOUNDS].isna().all(axis=None)
    assert table.loc[~apart, BOUNDS].notna().all(axis=None)
    if family == "poisson":
        rest = live(f"{data}; glm(n ~ x + f, poisson, subset(old, f != '{level}'))")
        expected = pc.predict(rest, new[~apart])
        pd.testing.assert_frame_equal(table[~apart], expected, rtol=1e-3)


def test_a_table_of_frequencies_predicts_single_cases(live, new):
    fit = "glm(k ~ x, poisson, {})"
    table = pc.load(live(fit.format("old, weights = w")), weight_type="frequency")
    cases = live(fit.format("old[rep(1:60, old$w), ]"))
    for frame in (new, new.drop(columns="w")):
        pd.testing.assert_frame_equal(pc.predict(table, frame), pc.predict(cases, frame), rtol=1e-5)


def test_frequencies_beside_trials_multiply_the_totals_and_not_the_intervals(live, new, tmp_path):
    fit = "m <- glm(cbind(w, k - w) ~ x, binomial, old, weights = w)"
    pc.export(live(fit), path := tmp_path / "m.json")
    expected = live(f"{fit}; with(new, sum(w * k * predict(m, new, type = 'response')))")[0]
    for model in (live(fit), path):
        total = pc.score(model, new).experience.loc["all"]
        assert total["actual_total"] == pytest.approx((new["w"] ** 2).sum())
        assert total["expected_total"] == pytest.approx(expected)
    successes = pc.predict(path, new)["upper"] * new["k"]
    np.testing.assert_allclose(successes, successes.round())
    with pytest.warns(pc.PearsonCorrWarning, match=r"count each row once.*frequencies \(\(e > 0"):
        pc.score(live(fit.replace("= w)", "= (e > 0) + 1)")), new.drop(columns="e"))
    with pytest.warns(pc.PearsonCorrWarning, match="No score for rows 1, 2: the frequency"):
        pc.score(live(fit.replace("= w)", "= round(e))")), new.assign(e=[np.nan, -1, *[1] * 6]))


def test_counts_that_are_not_whole_get_only_empirical_intervals(live, new):
    model = pc.load(live("glm(y ~ x, quasipoisson, old)"))
    poisson = pc.Model.from_arrays(model.X, model.y, family="poisson", eta=model.eta)
    frame = pd.DataFrame({poisson.column_names[1]: new["x"]})
    with pytest.warns(pc.PearsonCorrWarning, match="not whole counts"):
        assert pc.predict(poisson, frame, empirical=False)["upper"].isna().all()
    actual, expected = (
        pc.predict(poisson, frame, empirical=True),
        pc.predict(model, new, empirical=True),
    )
    np.testing.assert_allclose(actual["upper"], expected["upper"], rtol=1e-5)


def test_new_rows_that_cannot_be_counts_are_named(live, new):
    model = pc.load(live("glm(w / 5 ~ x, binomial, old, weights = 5 + 0 * w)"))
    with pytest.warns(pc.PearsonCorrWarning) as caught:
        table = pc.predict(model, new[:3], weights=[5, 2.5, 7])
    assert table["upper"].isna().tolist() == [False, True, False]
    assert table["studentized"].isna().tolist() == [False, True, True]
    assert ["trials is not whole" in str(item.message) for item in caught] == [True, False]
