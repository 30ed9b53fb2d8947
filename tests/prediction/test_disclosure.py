"""What can be worked out about a fit's rows from its export alone."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy

import pearsoncorr as pc
from pearsoncorr.prediction.disclosure import round_row_statistics
from pearsoncorr.prediction.predictive_model import PredictiveModel


@pytest.fixture
def exported(tmp_path):
    def export(model):
        pc.export(model, tmp_path / "m.json")
        return json.loads((tmp_path / "m.json").read_bytes())

    return export


def fit_two_groups(y, family="gaussian", **options):
    """A fit of a mean to each of two groups, whose rows alternate."""
    X = pd.DataFrame({"one": 1.0, "second": np.arange(len(y)) % 2})
    fitted = pd.Series(y).groupby(X["second"]).transform("mean")
    return pc.Model.from_arrays(X, y, family=family, fitted=fitted, **options)


def compute_standardised_quantiles(file):
    """A linear model's stored quantiles as (y − μ̂)/(s√(1 − h)), by inverting their definition."""
    df, stored = file["n"] - 2, file["limits"]["residual_quantiles"]
    z = np.array([stored["low"], stored["high"]], dtype=float)
    t = scipy.stats.t.isf(scipy.stats.norm.sf(np.abs(z)), df - 1)
    with np.errstate(divide="ignore"):
        return np.sign(z) * np.sqrt(df / ((df - 1) / t**2 + 1))


@pytest.mark.parametrize("n", [30, 1000])
def test_pay_cannot_be_read_back_to_the_cent(exported, n):
    pay = np.random.default_rng(1).normal(900, 150, n).round(2)
    file = exported(fit_two_groups(pay))
    means = np.cumsum([value for _, value in file["coefficients"]])
    sd = np.sqrt(file["limits"]["mean_dispersion"] * (1 - 2 / n))
    guesses = means[:, None] + sd * np.unique(compute_standardised_quantiles(file))
    assert guesses.size <= 40
    assert sum(np.isin(guesses[k].round(2), pay[k::2]).sum() for k in (0, 1)) <= 1


@pytest.mark.parametrize(("n", "tops"), [(12, (2, 7)), (40, (2.5, 11)), (400, (3.5, 9))])
def test_the_top_response_is_located_only_within_a_tenth_of_a_standard_deviation(exported, n, tops):
    y, stored, true = np.random.default_rng(2).uniform(-1, 1, n), [], []
    for y[0] in np.geomspace(*tops, 25):
        model = fit_two_groups(y)
        stored.append(compute_standardised_quantiles(exported(model))[1, -1])
        residuals = model.state.pearson
        true.append(residuals[0] / np.sqrt(residuals @ residuals / n))
    assert np.all(np.subtract(stored, true) > 0)
    assert np.median(np.subtract(stored, true)) < 0.08
    assert np.diff(np.unique(stored)).min() > 0.08


def test_overdispersed_counts_are_rounded_by_their_own_spread(exported):
    y = np.random.default_rng(3).normal(1e6, 1e5, 200).round()
    high = exported(fit_two_groups(y, "quasipoisson"))["limits"]["residual_quantiles"]["high"]
    steps = np.array(high) / (y.std() / np.sqrt(y.mean()) / 10)
    np.testing.assert_allclose(steps, steps.round(), atol=0.25)
    assert steps[4] == pytest.approx(20, abs=4)


def test_tails_are_counted_only_where_a_warning_quotes_them(exported, tmp_path):
    rng, new = np.random.default_rng(4), pd.DataFrame({"one": [1.0], "second": 0})
    counts = exported(fit_two_groups(rng.normal(size=300)))["limits"]["tail_counts"]
    assert set(counts["below"] + counts["above"]) == {"NaN"}

    exported(skewed := fit_two_groups(rng.lognormal(size=1000)))
    with pytest.warns(pc.PearsonCorrWarning, match="95% prediction intervals do not hold") as whole:
        pc.predict(skewed, new)
    with pytest.warns(pc.PearsonCorrWarning) as from_file:
        pc.predict(tmp_path / "m.json", new)
    assert str(whole[0].message) == str(from_file[0].message)


def test_a_gross_outlier_is_warned_of_and_gives_an_infinite_bound(exported, tmp_path):
    with pytest.warns(pc.PearsonCorrWarning, match="nearly all of the dispersion"):
        exported(fit_two_groups(np.r_[1e4, np.random.default_rng(5).normal(size=39)]))
    table = pc.predict(
        tmp_path / "m.json", pd.DataFrame({"one": [1.0], "second": 0}), empirical=True
    )
    assert table["upper"][0] == np.inf
    assert np.isfinite(table["lower"][0])


def test_the_extremes_of_weights_and_leverage_are_rounded_outward(live, exported):
    fit = "m <- lm(y ~ x, old, weights = seq(0.01237, 56.21, length.out = 60))"
    file = exported(live(fit))
    assert file["weight_range"] == [0.012, 57]
    for key, code in {
        "leverage": "hatvalues(m)",
        "eta_variance": "hatvalues(m) / weights(m)",
    }.items():
        (largest,), stored = live(f"{fit}; max({code})"), file["limits"][f"largest_{key}"]
        assert largest < stored == float(f"{stored:.2g}") < 1.1 * largest


def test_the_range_of_a_column_is_widened():
    model = PredictiveModel.from_model(fit_two_groups(np.arange(10.0)), None)
    model.column_ranges.update({"pay": (512.37, 1290.55), "one": (1, 1), "dummy": (0, 1)})
    assert round_row_statistics(model).column_ranges == {
        "pay": (512, 1344),
        "one": (1, 1),
        "dummy": (0, 1),
    }
