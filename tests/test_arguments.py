"""Argument validation common to all entry points: suggestions for typos, and integer options."""

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc
from pearsoncorr.errors import suggest_choice


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("Exposure", "exposure"),
        ("expsoure", "exposure"),
        ("exposures", "exposure"),
        ("claim_cost", "Claim Cost"),
        ("fits/nort", "fits/north"),
    ],
)
def test_a_typo_gets_a_suggestion(typed, meant):
    assert suggest_choice(typed, ["other", meant]) == f"Did you mean {meant!r}?"


@pytest.mark.parametrize(
    ("typed", "other"),
    [
        ("log(exposure)", "exposure"),
        ("log_exposure", "exposure"),
        ("exposure_log", "exposure"),
        ("exposure", "lnexposure"),
        ("age^2", "age"),
        ("cost2023", "cost2024"),
        ("fits/south", "fits/north"),
        ("loglog", "cloglog"),
        ("power", "power(1/3)"),
        ("inverse.gamma", "inverse.gaussian"),
        ("y", "x"),
    ],
)
def test_a_distinct_name_is_not_suggested(typed, other):
    assert suggest_choice(typed, [other]) == f"Choose from: {other}."


def test_a_long_list_starts_with_the_nearest():
    choices = [*(f"v{k}" for k in range(40)), "exposure"]
    assert suggest_choice("log_exposure", choices).startswith("Choose from: exposure, ")


@pytest.fixture
def model():
    x = np.arange(12.0)
    X, y = np.column_stack([np.ones(12), x]), np.sin(x)
    return pc.Model.from_arrays(X, y, family="gaussian", coefficients=np.linalg.lstsq(X, y)[0])


def test_integral_floats_are_accepted_as_counts_and_seeds(model):
    integers = {"replicates": 39, "rng": 1, "threads": 1, "chunk_size": 7}
    floats = {name: float(value) for name, value in integers.items()}
    assert str(pc.diagnose(model, **floats)) == str(pc.diagnose(model, **integers))
    assert str(pc.study(n=12.0, **floats)) == str(pc.study(n=12, **integers))
    true = pc.correct(model).true_distribution()
    np.testing.assert_array_equal(true.rvs(2.0, rng=1.0), true.rvs(2, rng=1))


def test_integral_floats_are_accepted_by_read_table_and_convert(model, tmp_path):
    (tmp_path / "data.csv").write_text("title\nx,y\n1,2\n3,4\n")
    assert list(pc.read_table(tmp_path / "data.csv", skip=1.0)) == ["x", "y"]
    model.save(path := tmp_path / "model.npz")
    first = pc.convert(path, tmp_path / "out", jobs=1.0, diagnose=True, replicates=39.0, rng=1.0)
    second = pc.convert(path, tmp_path / "out", jobs=1, diagnose=True, replicates=39, rng=1)
    assert second.attrs["reused"] == 1
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("count", [39.5, np.nan, np.inf, "39", 18.0])
def test_invalid_counts_are_rejected(model, count):
    with pytest.raises(pc.InputError, match="must be an integer"):
        pc.diagnose(model, replicates=count)


def test_a_row_number_may_come_as_a_float(r):
    result = pc.correct(r("glm(Volume ~ Girth, Gamma('log'), trees)"))
    assert result.rho(0.1, 3.0) == result.rho(0.1, "3") != result.rho(0.1, "4")
    with pytest.raises(pc.InputError, match=r"No row is labelled 3\.5"):
        result.rho(0.1, 3.5)
