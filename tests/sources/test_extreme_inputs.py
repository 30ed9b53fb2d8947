"""Long formulas, deeply nested objects and distant dates."""

import datetime
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.errors import RError


def make_wide_frame(column_count, row_count):
    names = [f"x{j}" for j in range(column_count)]
    values = np.random.default_rng(0).normal(size=(row_count, column_count + 1))
    return pd.DataFrame(values, columns=["y", *names]), " + ".join(names)


def solve_least_squares(predictors, y):
    X = np.column_stack([np.ones(len(y)), predictors])
    return X @ np.linalg.lstsq(X, y, rcond=None)[0]


@pytest.mark.parametrize("term_count", [150, 1200])
def test_long_formula(term_count, tmp_path):
    data, terms = make_wide_frame(term_count, term_count + 100)
    pc.fit(f"y ~ {terms}", data, save=tmp_path / "fit.rds")
    model = pc.load(tmp_path / "fit.rds")
    expected = solve_least_squares(data.drop(columns="y"), data["y"])
    assert_allclose(pc.predict(model, data[:5])["fitted"], expected[:5], atol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_long_expression_in_a_term_and_an_offset():
    data, terms = make_wide_frame(1200, 40)
    model = pc.fit(f"y ~ I({terms})", data, offset=terms)
    total = data.drop(columns="y").sum(axis="columns")
    assert_allclose(model.eta, solve_least_squares(total, data["y"] - total) + total, atol=1e-9)
    assert str(pc.diagnose(model, replicates=99))


@pytest.mark.parametrize("wrapper", ["list(inner = x)", "list2env(list(inner = x))"])
def test_deeply_nested_fit(saved, wrapper):
    path = saved(f"x <- g(y ~ x); for (i in 1:1000) x <- {wrapper}; x")
    assert pc.load(path).formula == "y ~ x"


@pytest.mark.skipif("sys.platform != 'linux'")
@pytest.mark.parametrize("in_thread", [False, True])
def test_infinite_recursion_in_r_is_an_error(frame, in_thread):
    def fit_recursive_formula():
        return pc.fit("y ~ I((\\(x) sapply(1, \\(z) Recall(x)))(x))", frame)

    with ThreadPoolExecutor(1) as pool, pytest.raises(RError, match=r"stack|recursion"):
        pool.submit(fit_recursive_formula).result() if in_thread else fit_recursive_formula()
    assert pc.fit("y ~ x", frame).rank == 2


DAYS = np.array(["1500-01-01", "2021-01-01", "9999-12-31", "NaT"] * 5, "datetime64[D]")


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(DAYS.astype("datetime64[s]")),
        pd.Series(DAYS.astype("datetime64[us]")).dt.tz_localize("UTC"),
        pd.Series(DAYS.tolist(), dtype=object),
        pd.Series(DAYS.tolist(), dtype="date32[pyarrow]"),
        pd.Series(DAYS.astype("datetime64[s]").tolist(), dtype=object),
        pd.Series(DAYS.astype("datetime64[s]")).dt.to_period("D"),
    ],
    ids=["seconds", "zoned", "date", "arrow", "datetime", "period"],
)
def test_distant_dates_reach_r(column):
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=20), "end": column})
    assert_allclose(pc.fit("y ~ end", data).X[:3, 1], DAYS[:3].astype(int))


@pytest.mark.parametrize(
    ("constructor", "unit"), [("as.Date(text)", 1), ("as.POSIXct(text, 'UTC') + 1", 86_400)]
)
def test_distant_dates_come_from_r(live, constructor, unit):
    data = live(
        f"text <- rep(c('2021-01-01', '9999-12-31', NA), 5)\n"
        f"data.frame(y = 1:15, end = {constructor})"
    )
    days = (datetime.date(9999, 12, 31) - datetime.date(1970, 1, 1)).days
    assert pc.fit("y ~ end", data).X[1, 1] == days * unit + (unit > 1)
