from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pearsoncorr as pc

EXPECTED = Path(__file__).parents[1] / "expected"
FITS = sorted(path.stem for path in EXPECTED.glob("*.csv") if path.stem != "tweedie_density")
quick = settings(max_examples=20, derandomize=True, deadline=None)


@pytest.fixture(scope="module")
def models(r):
    return r((EXPECTED / "models.R").read_text() + "\nmodels")


@pytest.mark.parametrize("name", FITS)
def test_expected_values(models, name):
    expected = pd.read_csv(EXPECTED / f"{name}.csv", dtype={"row": str}, index_col="row")
    if name.startswith("airquality"):
        with pytest.warns(pc.PearsonCorrWarning, match="unreliable in row 21:"):
            result = pc.correct(models, name=name)
    else:
        result = pc.correct(models, name=name)
    assert list(result.table.index) == list(expected.index)
    # The files hold the formula's value in every row, which `rho` still gives.
    pearson = expected["pearson"]
    assert_allclose(pearson + result.rho(pearson), expected["corrected"], rtol=1e-8)
    expected["corrected"] = expected["corrected"].where(expected["reliable"], pearson)
    actual = result.table.assign(dispersion=result.dispersion)
    assert list(actual) == list(expected)
    assert_allclose(actual.astype(float), expected.astype(float), rtol=1e-8)


def test_correction_cuts_the_distance_threefold_under_a_decreasing_link():
    study = pc.study(family="Gamma", link="inverse", precision=8, replicates=20_000, rng=1)
    pooled = study.two_sample.loc["all"]
    assert pooled.ks_corrected < pooled.ks_pearson / 3


def test_leverage_of_a_raw_cubic_in_years_is_that_of_exact_arithmetic(r):
    fit = r("t <- 1990:2020; glm(trees$Volume ~ t + I(t^2) + I(t^3))")
    basis = []
    for power in range(4):
        column = np.array([Fraction(year) ** power for year in range(1990, 2021)])
        basis.append(column - sum(b * (b @ column) / (b @ b) for b in basis))
    exact = sum(b * b / (b @ b) for b in basis).astype(float)
    assert_allclose(pc.correct(fit).table.leverage, exact, rtol=1e-9)


def test_maximum_likelihood_dispersion_matches_mass(r):
    fit = 'glm(mpg ~ wt, Gamma("log"), mtcars, weights = gear)'
    shape = r(f"MASS::gamma.shape({fit}, it.lim = 50, eps.max = 1e-12)$alpha")[0]
    assert_allclose(pc.correct(r(fit), dispersion="ml").precision, shape, rtol=1e-9)


@pytest.mark.parametrize("bad", ["Pearson", 0, -1.0, np.nan, True, None])
def test_bad_dispersion(models, bad):
    with pytest.raises(pc.InputError, match="dispersion must be"):
        pc.correct(models, name="trees_gamma_log", dispersion=bad)


@pytest.fixture(scope="module", params=["gaussian", "Gamma", "inverse.gaussian"])
def base(r, request):
    return pc.correct(r(f'glm(mpg ~ wt + hp, {request.param}("inverse"), mtcars, weights = gear)'))


def changed(base, rows=slice(None), mix=None, units=1.0, weight=1.0):
    model = base.model
    return pc.correct(
        pc.Model.from_arrays(
            model.X[rows] if mix is None else model.X @ mix,
            model.y[rows] * units,
            family=model.family,
            link=model.link,
            eta=model.eta[rows] / units,
            weights=model.weights[rows] * weight,
        )
    ).table


def assert_same(table, expected, residual_unit=1.0):
    for name in ("leverage", "adjusted", "reliable", "pearson", "corrected"):
        unit = residual_unit if name in ("pearson", "corrected") else 1
        assert_allclose(table[name] / unit, expected[name], rtol=1e-8)


@quick
@given(order=st.permutations(range(32)))
def test_reordering_rows(base, order):
    assert_same(changed(base, rows=order), base.table.iloc[order])


@quick
@given(seed=st.integers(0, 1000))
def test_reparametrising(base, seed):
    rng = np.random.default_rng(seed)
    mix = np.linalg.qr(rng.normal(size=(3, 3))).Q * 10.0 ** rng.integers(-8, 8, 3)
    assert_same(changed(base, mix=mix), base.table)


@quick
@given(units=st.integers(-40, 40), weight=st.integers(-12, 12))
def test_rescaling_the_response_and_weights(base, units, weight):
    power = {"gaussian": 0, "Gamma": 2, "inverse.gaussian": 3}[base.model.family.name]
    table = changed(base, units=10.0**units, weight=10.0**weight)
    assert_same(table, base.table, 10.0 ** (units * (1 - power / 2) + weight / 2))


def test_editing_the_table_changes_no_other_result(r):
    model = pc.load(r("glm(Volume ~ log(Girth), Gamma(log), trees)"))
    untouched, result = pc.correct(model), pc.correct(model)
    for column in result.table.columns.drop("reliable"):
        result.table.loc["1", column] = 99.0
    result.table.sort_values("pearson", inplace=True)
    assert str(result) == str(untouched)
    np.testing.assert_equal(result.columns, untouched.columns)
    pd.testing.assert_series_equal(result.mean, untouched.mean)


@pytest.mark.parametrize(
    ("family", "size"), [("Gamma", "studentized"), ("quasipoisson", "adjusted")]
)
def test_the_summary_shows_the_ten_largest_residuals(r, family, size):
    result = pc.correct(r(f"glm(mpg ~ wt, {family}, mtcars)"), studentized=size == "studentized")
    (text,) = result.summary().tables.values()
    assert text.index.equals(result.table[size].abs().nlargest(10).index)


def test_every_block_of_a_long_model_has_the_normal_closed_form():
    x, y = np.random.default_rng(1).normal(size=(2, 33_000))
    fitted, centred = np.polyval(np.polyfit(x, y, 1), x), x - x.mean()
    leverage = 1 / len(x) + centred**2 / (centred @ centred)
    model = pc.Model.from_arrays(np.vander(x, 2), y, family="gaussian", eta=fitted)
    expected = (y - fitted) * (1 + leverage / 2)
    assert_allclose(pc.correct(model).table.corrected, expected, atol=1e-10)
