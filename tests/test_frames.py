import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pearsoncorr as pc
from pearsoncorr.frames import as_frame

COLUMNS = {
    "y": [1.2, 0.9, 2.1, 2.0, 3.9, 3.1, 6.5, 7.4, 5.0, 8.1],
    "x": [1, 2, 3, None, 5, 6, 7, 8, 9, 10],
    "group": list("babababaab"),
    "day": [datetime.date(2024, 1, day) for day in (9, 2, 7, 4, 1, 3, 8, 5, 6, 10)],
    "w": [1.0, 2.0] * 5,
    "is_included": [True] * 9 + [None],
}
FORMULA = "y ~ x + group + day"


def fit_gamma(data, **options):
    return pc.fit(FORMULA, data, family="Gamma", link="log", **options)


@pytest.mark.parametrize("constructor", [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch])
def test_other_frames_fit_and_join_as_pandas_does(constructor):
    expected = pc.correct(fit_gamma(pd.DataFrame(COLUMNS), weights="w", subset="is_included"))
    actual = pc.correct(fit_gamma(constructor(COLUMNS), weights="w", subset="is_included"))
    pd.testing.assert_frame_equal(actual.table, expected.table)
    joined = actual.join(constructor(COLUMNS))
    pd.testing.assert_series_equal(
        joined.corrected.dropna(), expected.table.corrected.rename_axis(None)
    )


@pytest.mark.parametrize(
    "constructor", [pl.Series, pa.array, lambda values: pa.chunked_array([values])]
)
def test_other_columns_serve_as_weights_and_subset(constructor):
    data = pd.DataFrame(COLUMNS)
    actual = fit_gamma(
        data, weights=constructor(COLUMNS["w"]), subset=constructor(COLUMNS["is_included"])
    )
    np.testing.assert_array_equal(
        actual.eta, fit_gamma(data, weights="w", subset="is_included").eta
    )


def test_a_polars_column_is_plotted_at_the_rows_that_the_fit_used():
    data = pl.DataFrame(COLUMNS)
    actual = pc.diagnose(fit_gamma(data), replicates=99, rng=1)
    with pytest.warns(pc.PearsonCorrWarning, match="matched by number alone"):
        axes = actual.plot_residuals(data["w"])
    assert axes.get_xlabel() == "w"


@pytest.mark.parametrize("constructor", [pl.DataFrame, pl.LazyFrame, pa.table])
def test_from_arrays_takes_the_names_of_other_frames(constructor):
    X, y = {"one": [1, 1, 1, 1], "x": [0, 1, 2, 3]}, pa.array([1.0, 1.0, 2.0, 4.0])
    model = pc.Model.from_arrays(constructor(X), y, family="gaussian", coefficients=[0.5, 1])
    assert model.column_names == ("one", "x")
    np.testing.assert_array_equal(model.eta, [0.5, 1.5, 2.5, 3.5])


def test_polars_levels_are_sorted_unless_declared():
    schema = {"inferred": pl.Categorical, "declared": pl.Enum(["z", "a"])}
    frame = as_frame(pl.DataFrame({"inferred": ["z", None, "a"], "declared": list("aza")}, schema))
    assert frame.inferred.dtype == pd.CategoricalDtype(["a", "z"])
    assert (list(frame.inferred.cat.categories), frame.inferred.isna().sum()) == (["a", "z"], 1)
    assert (list(frame.declared.cat.categories), frame.declared.cat.ordered) == (["z", "a"], False)


def test_long_identifiers_with_nulls_stay_exact():
    assert int(as_frame(pa.table({"id": [2**60 + 1, None]})).id[0]) == 2**60 + 1


@pytest.mark.parametrize("data", ["a.csv", COLUMNS, pl.Series([1]), pd.Series([1]), np.eye(2)])
def test_anything_else_is_refused(data):
    with pytest.raises(pc.InputError, match="must be a pandas, polars or Arrow frame"):
        fit_gamma(data)


def test_a_invalid_lazy_query_is_named():
    with pytest.raises(pc.InputError, match="cannot collect"):
        fit_gamma(pl.LazyFrame(COLUMNS).select("absent"))
