"""Which new rows are predicted, scored and warned of, on each side of every bound."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.prediction.predictive_model import PredictiveModel

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


def fit_mean(family, y=(1, 2, 3, 6), weights=None):
    fitted = np.full(len(y), np.average(y, weights=weights))
    X = np.ones((len(y), 1))
    return pc.Model.from_arrays(X, y, family=family, fitted=fitted, weights=weights)


def score(model, y, **options):
    return pc.score(model, pd.DataFrame({"y": y}), response="y", **options)


def assert_warnings(result, *patterns):
    assert len(result.warnings) == len(patterns), result.warnings
    for warning, pattern in zip(result.warnings, patterns, strict=True):
        assert re.search(pattern, warning), warning


def test_a_weight_must_be_positive_and_finite():
    weights = [0.5, 0, -1, np.inf, np.nan, 0]
    result = score(fit_mean("Gamma"), [2, 2, 2, 2, 2, np.nan], weights=weights)
    assert_warnings(result, "^No intervals or score for rows 1, 2, 3, 4, 5: the weight")
    assert result.table["upper"].notna().tolist() == [True] + [False] * 5
    assert result.experience.loc["all", ["rows", "weight"]].tolist() == [1, 0.5]
    assert result.describe()["Weights"] == "as given"


def test_a_frequency_may_be_zero_and_is_one_by_default():
    table = pc.load(fit_mean("poisson", weights=[3, 1, 2, 2]), weight_type="frequency")
    result = score(table, [2] * 5, weights=[3, 0, -1, np.inf, np.nan])
    assert_warnings(result, "^No score for rows 2, 3, 4: the frequency")
    assert result.experience.loc["all", ["rows", "actual_total"]].tolist() == [3, 6]
    assert result.table["upper"].nunique(dropna=False) == 1
    assert_warnings(plain := score(table, [2] * 5))
    assert plain.experience.loc["all", "rows"] == 5


@pytest.mark.parametrize(
    ("family", "y", "weights", "level", "words"),
    [
        (
            "Gamma",
            [1, 2],
            [2, 2],
            0.9,
            "^Intervals and totals assume a weight of 1.* weights of 2:",
        ),
        ("Gamma", [1, 2], [1, 3], None, "^Totals assume a weight of 1.* from 1 to 3:"),
        ("binomial", [0.25, 0.5], [4, 8], 0.9, "assume one trial. The fit had trials from 4 to 8:"),
    ],
)
def test_weights_that_are_not_given_are_taken_as_one(family, y, weights, level, words):
    model = fit_mean(family, y, weights)
    assumed, given = (score(model, [1], level=level, weights=item) for item in (None, 1))
    assert_warnings(assumed, words)
    assert_allclose(*(item.table.filter(regex="er$|fitted") for item in (assumed, given)))


@pytest.mark.parametrize(
    ("family", "y", "weights", "patterns"),
    [
        ("poisson", [1, 2], [1, 2], ["as exposures, but they look like frequencies"]),
        ("binomial", [0, 1], [1, 2], ["as trials, but they look like frequencies"]),
        ("poisson", [1, 0], [1, 2], []),
        ("poisson", [1, 0.5], [1, 2], []),
        ("poisson", [1, 2], [1, 2.5], []),
        ("Gamma", [1, 2], [1, 2], []),
        ("poisson", [1, 0.3], [1, 2], ["^No score for row 1: the response times its weight"]),
        ("poisson", [1, 1], [0.5, 0], ["score for row 1: the weight", "row 0: the response times"]),
        ("poisson", [-0.5, np.nan], [1, 1], ["impossible for the poisson family in row 0. Check"]),
        ("binomial", [0, 3], [1, 1], ["in row 1. Give 0 and 1"]),
        ("binomial", [0.3, 0], [2.5, 1], ["for row 0: the number of trials is not whole"]),
        ("quasipoisson", [0.3, 1], [1, 1], ["for the mean only"]),
    ],
)
def test_ambiguous_counts_get_one_warning_each(family, y, weights, patterns):
    model = fit_mean(family, (0, 1, 1, 0) if family == "binomial" else (1, 2, 3, 6))
    assert_warnings(score(model, y, weights=weights), *patterns)


def test_rows_without_a_prediction_are_counted_once_by_their_first_reason(live):
    model = pc.load(live("glm(y ~ log(x) + z + f, Gamma('identity'), old)"))
    x, z = [2, np.nan, 2, np.nan, -1, 2, 1e-9, 9], [0, 0, np.nan, np.nan, 0, 0, 0, 0]
    result = pc.score(model, pd.DataFrame({"x": x, "z": z, "f": list("aaaaaqaa")}))
    reasons = {"missing values": 3, "undefined term": 1, "unseen level": 1, "no valid mean": 1}
    assert result.omitted == reasons
    assert result.table["fitted"].notna().tolist() == [True] + [False] * 6 + [True]
    assert result.describe()["New rows"] == "8, 1 extrapolated"


def test_a_zero_exposure_preserves_only_rows_that_could_be_predicted(live):
    model = pc.load(live("glm(k ~ x + I(x + 0 * z) + offset(log(e)), poisson, old)"))
    frame = pd.DataFrame({"x": [2, np.nan, 2, 2], "z": 0, "e": [0, 0, 0, 1], "k": [0.5, 1, 0, 1]})
    result = pc.score(model, frame, level=None)
    assert_allclose(result.table["fitted"][:3], [0, np.nan, 0])
    assert_warnings(result, r"\(row 1\): x is missing", "^No score for row 0: the exposure is zero")


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_an_aliased_column_may_differ_by_a_millionth_of_its_size(unit):
    aliasing = {"aliasing": np.array([[2.0], [-1]]), "aliased_sizes": np.array([3 * unit])}
    model = replace(PredictiveModel.from_model(fit_mean("Gamma"), None), **aliasing)
    X, aliased = np.full((4, 2), [1, 5]), -3 + 1e-5 * np.array([[0.9], [-0.9], [1.1], [-1.1]])
    assert model.is_estimable(X * unit, aliased * unit).tolist() == [True, True, False, False]


@pytest.mark.parametrize(("count", "is_cut"), [(30, False), (31, True)])
def test_a_summary_shows_thirty_groups_and_the_total(count, is_cut):
    frame = pd.DataFrame({"y": 2, "g": [f"g{k:02}" for k in range(count)]})
    summary = pc.score(fit_mean("poisson"), frame, response="y", by="g", level=None).summary()
    caption, table = next(iter(summary.tables.items()))
    assert caption.endswith("(the first 30 of 31 groups)") == is_cut
    assert table.index.tolist() == [*frame["g"][:30], "all"]


@pytest.mark.parametrize(
    ("family", "options", "shows_ratios"),
    [
        ("Gamma", {}, False),
        ("Gamma", {"by": "y"}, True),
        ("Gamma", {"level": None}, True),
        ("poisson", {}, True),
    ],
)
def test_the_plot_is_of_ratios_where_single_rows_say_little(
    monkeypatch, family, options, shows_ratios
):
    monkeypatch.setattr(pc.Prediction, "plot_ratios", lambda self, ax: True)
    monkeypatch.setattr(pc.Prediction, "_plot_intervals", lambda self, ax: False)
    assert score(fit_mean(family), [1, 2], **options).plot() == shows_ratios
    assert not score(fit_mean(family), [np.nan], **options).plot()


def test_an_unreadable_response_loses_only_its_score(live):
    model = live("glm(y ~ x, binomial, transform(old, y = z > 0))")
    result = pc.score(model, pd.DataFrame({"x": 2, "y": ["TRUE", "FALSE", "maybe"]}))
    assert result.table["upper"].notna().all()
    assert result.table["studentized"].notna().tolist() == [True, True, False]
    assert_warnings(result, "^No score for row 2")
    result = pc.score(live("lm(y ~ x, old)"), pd.DataFrame({"x": 2, "y": ["3", "4", "five"]}))
    assert_warnings(result, "^The responses are not scored")
    assert result.experience is None


def test_without_responses_the_summary_shows_the_first_rows():
    result = score(fit_mean("Gamma"), [np.nan] * 9, level=None)
    assert len(result.summary().tables["First rows"]) == 5
    with pytest.raises(pc.InputError, match="No row has both"):
        result.plot_lift()
    with pytest.raises(pc.InputError, match="needs intervals or responses"):
        result.plot()


@pytest.mark.parametrize("by", [3, ["y", 3]])
def test_groups_are_given_by_name(by):
    with pytest.raises(pc.InputError, match="must be a column's name"):
        score(fit_mean("Gamma"), [1, 2], by=by)


@pytest.mark.parametrize(
    ("median", "is_refused"), [(0.9, True), (1, False), (3, False), (3.1, True)]
)
def test_a_recipe_of_unknown_steps_is_detected_by_a_median_outside_the_fits_range(
    live, median, is_refused
):
    model = PredictiveModel.from_model(pc.load(live("lm(y ~ x, old)")), None)
    model = replace(model, terms=replace(model.terms, prepared=True), column_ranges={"x": (1, 3)})
    frame = pd.DataFrame({"x": [-9, median, 9]})
    if is_refused:
        with pytest.raises(pc.InputError, match="changed x before"):
            pc.score(model, frame)
    else:
        assert_warnings(pc.score(model, frame, level=None), "x are taken as ready-made")


def test_aliasing_that_was_not_stored_is_reported_as_unchecked(live, new):
    model = PredictiveModel.from_model(pc.load(live("lm(y ~ x + I(2 * x), old)")), None)
    assert_warnings(pc.score(model, new, level=None))
    result = pc.score(replace(model, aliasing=None, aliased_sizes=None), new, level=None)
    assert_warnings(result, "could not be checked")
    assert result.table["fitted"].notna().all()
