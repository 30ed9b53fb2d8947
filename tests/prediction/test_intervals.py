from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pearsoncorr as pc

EXPECTED = Path(__file__).parents[1] / "expected"
BOUNDS = pd.read_csv(Path(__file__).with_name("intervals.csv"), dtype={"row": str}, index_col="row")


@pytest.mark.parametrize("name", BOUNDS["model"].unique())
def test_intervals_of_the_expected_models(name, table, copy):
    fit = f"source('{EXPECTED.as_posix()}/models.R', local = TRUE); m <- models${name}"
    path = copy(f"{fit}; update(m, start = coef(m), epsilon = 1e-13, maxit = 200)")
    expected = BOUNDS[BOUNDS["model"] == name].drop(columns="model")
    frame = table(f"{fit}; m$data").rename(index=str).loc[expected.index]
    np.testing.assert_allclose(pc.predict(path, frame)[expected.columns], expected, rtol=1e-4)


def test_a_linear_model_has_the_intervals_of_predict_lm(live, new):
    fit = "m <- lm(y ~ poly(x, 2) + f + offset(z / 9), old, weights = w)"
    actual = pc.predict(live(fit), new, level=0.9)
    assert list(actual) == [
        *("fitted", "mean_lower", "mean_upper", "lower", "upper", "extrapolated", "studentized")
    ]
    for kind, names in {"confidence": "mean_", "prediction": ""}.items():
        reference = live(
            f"{fit}; predict(m, new, interval = '{kind}', level = 0.9, weights = new$w)"
        )
        computed = actual[["fitted", f"{names}lower", f"{names}upper"]]
        np.testing.assert_allclose(computed, np.array(reference), rtol=1e-8)
    scores = live(f"""{fit}; p <- predict(m, new, se.fit = TRUE)
        qnorm(pt((new$y - p$fit) / sqrt(p$se.fit^2 + sigma(m)^2 / new$w), p$df))""")
    np.testing.assert_allclose(actual["studentized"], scores, rtol=1e-7)


def test_extrapolated_is_leverage_beyond_the_fits(live, table):
    fit = "m <- lm(y ~ x + z, old)"
    far = "far <- transform(make(200), x = 2 * x - 2)"
    beyond = live(f"{fit}; {far}; predict(m, far, TRUE)$se.fit^2 > max(hatvalues(m)) * sigma(m)^2")
    assert 0 < sum(beyond) < 200
    assert pc.predict(live(fit), table(far))["extrapolated"].tolist() == list(beyond)


def test_a_far_row_is_extrapolated_even_where_its_weight_decreases(live, table):
    model = pc.load(live("glm(y ~ x, inverse.gaussian('log'), old, weights = w / 9)"))
    assert not pc.predict(model, table("old"))["extrapolated"].any()
    assert pc.predict(model, pd.DataFrame({"x": [40], "w": [1]}))["extrapolated"].all()


def test_the_summary_shows_a_rise_in_the_responses(live, table):
    held_out = table("transform(make(400), y = 1.5 * y)")
    result = pc.score(live("glm(y ~ x, G, old, weights = w)"), held_out)
    total, fitted = result.experience.loc["all"], result.table["fitted"]
    assert total["ratio"] == pytest.approx((held_out.w @ held_out.y) / (held_out.w @ fitted))
    assert total["above"] == (held_out.y > result.table["upper"]).mean() > 0.1
    assert result.experience["rows"].tolist() == [80] * 5 + [400]
    assert f"{total['above']:.1%} above" in " ".join(repr(result).split())
    crosses = next(x for x in result.plot(Figure().add_subplot()).lines if x.get_marker() == "x")
    assert len(crosses.get_xdata()) == round(400 * (total["below"] + total["above"]))


def test_results_do_not_depend_on_the_block_size(live, new):
    model = pc.load(live("glm(y ~ x * f, G, old)"))
    decimals = np.arange(17_000) % len(new)
    pd.testing.assert_frame_equal(
        pc.predict(model, new.iloc[decimals]), pc.predict(model, new).iloc[decimals], rtol=1e-7
    )
    assert pc.predict(model, new.iloc[:0]).shape == (0, 7)


def test_tweedie_with_zeros_reports_how_its_intervals_are_made(live, new):
    fit = "m <- glm(y * (z > -0.5) ~ x, statmod::tweedie(1.5, 0), old)"
    result = pc.score(live(fit), new)
    expected = live(f"{fit}; predict(m, new, 'response')")
    np.testing.assert_allclose(result.table["fitted"], expected, rtol=1e-10)
    assert (result.table["lower"] == 0).any()
    assert "where a zero is likely" in result.describe()["Intervals"]
