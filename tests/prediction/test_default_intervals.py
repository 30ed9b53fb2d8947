"""The default empirical=None: which prediction intervals it selects, and what it reports."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

BOUNDS = ["lower", "upper"]
NEW_ROW = pd.DataFrame({"one": [1.0]})


def fit_mean(y, family):
    X, fitted = pd.DataFrame({"one": np.ones(len(y))}), np.full(len(y), np.mean(y))
    return pc.Model.from_arrays(X, y, family=family, fitted=fitted)


def draw_overdispersed(rng, row_count):
    return rng.negative_binomial(4, 0.05, row_count)


def predict_with_warnings(model, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = pc.score(model, NEW_ROW, **options)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.fixture(params=["model", "export"])
def prepare(request, tmp_path):
    """Return a function that gives the full model or its export."""

    def export_model(model):
        pc.export(model, tmp_path / "model.json")
        return tmp_path / "model.json"

    return export_model if request.param == "export" else lambda model: model


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
@pytest.mark.parametrize("level", [0.5, 0.93, 0.95, 0.99])
def test_empirical_intervals_replace_failing_ones(prepare, family, level):
    model = prepare(fit_mean(draw_overdispersed(np.random.default_rng(1), 500), family))
    result, message = predict_with_warnings(model, level=level)
    assert "Empirical prediction intervals were used" in message
    assert "empirical, from the fit's 500 residuals" in repr(result.describe())
    pd.testing.assert_frame_equal(
        result.table, pc.predict(model, NEW_ROW, level=level, empirical=True)
    )


def test_a_correct_family_keeps_its_intervals(prepare):
    model = prepare(fit_mean(np.random.default_rng(2).gamma(3, size=500), "Gamma"))
    result, message = predict_with_warnings(model)
    assert not message
    assert "from the Gamma distribution" in repr(result.describe())
    pd.testing.assert_frame_equal(result.table, pc.predict(model, NEW_ROW, empirical=False))


def test_a_correct_family_is_seldom_replaced():
    rng = np.random.default_rng(3)
    models = (fit_mean(rng.normal(size=100), "gaussian") for _ in range(200))
    assert np.mean([bool(predict_with_warnings(model)[1]) for model in models]) < 0.05


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
@pytest.mark.parametrize(("row_count", "level"), [(22, 0.95), (60, 0.99)])
def test_an_unsupported_level_is_extrapolated(family, row_count, level):
    rng, miss_rates = np.random.default_rng(4), []
    held_out = draw_overdispersed(rng, 20_000)
    for _ in range(100):
        model = fit_mean(draw_overdispersed(rng, row_count), family)
        result, message = predict_with_warnings(model, level=level)
        assert "extrapolated from the extremes" in message
        lower, upper = result.table[BOUNDS].iloc[0]
        miss_rates.append(np.mean((held_out < lower) | (held_out > upper)))
    assert 0.5 * (1 - level) < np.mean(miss_rates) < 1.4 * (1 - level)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_a_tiny_fit_whose_family_fails_has_no_prediction_interval(prepare, family):
    model = prepare(fit_mean(draw_overdispersed(np.random.default_rng(5), 15), family))
    result, message = predict_with_warnings(model)
    assert "the fit has 15" in message
    assert result.table[BOUNDS].isna().all(axis=None)
    assert result.table["mean_upper"].notna().all()


def test_an_export_without_quantiles_withholds_only_failing_intervals(tmp_path):
    rng, path = np.random.default_rng(6), tmp_path / "model.json"
    pc.export(fit_mean(rng.poisson(20, 300), "poisson"), path, empirical=False)
    assert pc.predict(path, NEW_ROW)[BOUNDS].notna().all(axis=None)

    pc.export(fit_mean(draw_overdispersed(rng, 300), "poisson"), path, empirical=False)
    result, message = predict_with_warnings(path)
    assert result.table[BOUNDS].isna().all(axis=None)
    assert "Export the full model again" in message
    result, message = predict_with_warnings(path, empirical=False)
    assert result.table[BOUNDS].notna().all(axis=None)
    assert "do not hold" in message


def test_intervals_that_are_only_too_wide_are_not_withheld(tmp_path):
    model = fit_mean(np.linspace(0, 1, 1000), "gaussian")
    pc.export(model, tmp_path / "model.json", empirical=False)
    result, message = predict_with_warnings(tmp_path / "model.json")
    assert "only too wide" in message
    assert result.table["upper"][0] > 1 > predict_with_warnings(model)[0].table["upper"][0]


def test_ratio_intervals_of_single_rows_allow_for_overdispersion(prepare):
    rng = np.random.default_rng(7)
    model = prepare(fit_mean(rng.negative_binomial(0.3, 0.1, 5000), "poisson"))
    frame = pd.DataFrame({"one": 1.0, "y": rng.negative_binomial(0.3, 0.1, 600)})
    frame["group"] = frame.index.astype(str)
    groups = pc.score(model, frame, response="y", by="group", level=None).experience[:-1]
    assert 0.94 < ((groups["ratio_lower"] <= 1) & (groups["ratio_upper"] >= 1)).mean() < 0.995
