"""Tweedie models with zeros, and quasi families, from every source."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pearsoncorr as pc

ZEROS = "d$y[c(1, 2, 4, 9, 14, 20)] <- 0\n"
STATMOD = ZEROS + "g(y ~ x + f, family = statmod::tweedie(1.5, 0), weights = w, offset = o)"
TIGHT = {"epsilon": 1e-14, "maxit": 200}


@pytest.fixture
def zeros(saved):
    return pc.read_table(saved(ZEROS + "d"))


def test_every_source_gives_the_same_table(zeros, live, saved, assert_same_residuals, tmp_path):
    statmod = live(STATMOD)
    options = {"weights": "w", "offset": "o", "control": TIGHT, "save": tmp_path / "own.rds"}
    own = pc.fit("y ~ x + f", zeros, family="tweedie(1.5)", **options)
    own.save(tmp_path / "own.npz")
    family = sm.families.Tweedie(var_power=1.5)
    python = smf.glm("y ~ x + f", zeros, family=family, var_weights=zeros["w"], offset=zeros["o"])
    sources = [
        own,
        tmp_path / "own.rds",
        tmp_path / "own.npz",
        saved(STATMOD),
        saved(STATMOD.replace("statmod::tweedie(1.5, 0)", "mgcv::Tweedie(1.5)")),
        python.fit(tol=1e-13, tol_criterion="params"),
    ]
    for source in sources:
        assert_same_residuals(source, statmod)


def test_zeros_are_recovered_exactly_from_a_trimmed_fit(live, zeros):
    trimmed = live(ZEROS + "g(y ~ x, family = statmod::tweedie(1.8, 0), y = FALSE, model = FALSE)")
    assert_allclose(pc.load(trimmed).y, zeros["y"], rtol=1e-12)
    assert pc.cross_validate(trimmed, dispersion="ml").passed


@pytest.mark.parametrize("dispersion", ["deviance", "ml"])
@pytest.mark.parametrize("family", ["1.05, 0", "1.2, 0", "1.5, -0.5", "1.99, 0"])
def test_the_reference_agrees(live, family, dispersion):
    fit = live(ZEROS + f"g(y ~ f, family = statmod::tweedie({family}), weights = w)")
    validation = pc.cross_validate(fit, dispersion=dispersion)
    assert validation.passed, validation.table


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_fit_starts_well_in_any_units(zeros, unit):
    plain = pc.fit("y ~ x", zeros, family="tweedie(1.5)", control=TIGHT)
    scaled = pc.fit(f"I(y * {unit}) ~ x", zeros, family="tweedie(1.5)", control=TIGHT)
    assert_allclose(scaled.coefficients - [np.log(unit), 0], plain.coefficients, rtol=1e-5)


def test_fit_reaches_the_maximum_where_scoring_oscillates():
    x = np.linspace(-2, 2, 21)
    y = np.where(np.abs(x) > 1.9, 50 + 10 * x, 0.0)
    with pytest.warns(pc.PearsonCorrWarning, match="restarted"):
        model = pc.fit("y ~ x", pd.DataFrame({"x": x, "y": y}), family="tweedie(1.9)")
    mu = np.exp(model.eta)
    assert model.converged
    assert_allclose(model.X.T @ ((y - mu) * mu**-0.9), 0, atol=1e-5)


def test_the_table_is_complete_and_needs_no_warning(live):
    result = pc.correct(live(STATMOD))
    assert result.table["reliable"].all()
    assert np.isfinite(result.table).all(axis=None)
    assert_allclose(result.table["leverage"], live(f"hatvalues({{{STATMOD}}})"), rtol=1e-5)
    (output,) = result.summary().tables.values()
    assert output.index[0] == result.table["adjusted"].abs().idxmax()


@pytest.mark.parametrize(
    "work",
    [
        lambda result: result.expansion.differentiate_rho(0.1),
        lambda result: result.true_distribution(),
        lambda result: result.pearson_distribution(),
        lambda result: result.adjusted_distribution(),
        lambda result: result.plot_density("tree 3"),
        lambda result: pc.study(result.model),
        lambda result: pc.study(family="tweedie(1.5)"),
    ],
)
def test_density_dependent_options_are_refused(live, work):
    with pytest.raises(pc.UnsupportedModelError, match=r"mass at zero.*needs a density"):
        work(pc.correct(live(STATMOD)))


def test_convert_counts_no_row_as_unreliable(saved, command, tmp_path):
    done = command("convert", saved(STATMOD), "--out", "out", "--validate", "--jobs", "1")
    assert done.returncode == 0, done.stderr
    (row,) = pd.read_csv(tmp_path / "out" / "manifest.csv").itertuples()
    assert (row.status, row.family) == ("ok", "tweedie(1.5)")
    assert row.unreliable_rows == 0


def test_an_unfinished_fit_is_not_blamed_on_its_zeros(live):
    fit = live(ZEROS + "glm(y ~ x, statmod::tweedie(1.5, 0), d, start = c(9, 0), maxit = 1)")
    with pytest.warns(pc.PearsonCorrWarning, match="did not converge"):
        pc.load(fit)


def test_a_level_of_zeros_alone_is_named(live, frame):
    code = "d$y[d$f == 'b'] <- 0; glm(y ~ x + f, statmod::tweedie({}, 0), d, maxit = {})"
    message = r"zero in rows tree 2, tree 5.*no maximum"
    for converges_or_not in (code.format(1.2, 100), code.format(1.7, 25)):
        with pytest.warns(pc.PearsonCorrWarning, match=message):
            pc.load(live(converges_or_not))
    with pytest.raises(pc.UnsupportedModelError, match=message):
        pc.load(live(code.format(1.7, 100)))  # R clips these means.
    with pytest.raises(pc.UnsupportedModelError, match=message):
        pc.fit("I(y * (f != 'b')) ~ x + f", frame, family="tweedie(1.7)", control={"maxit": 100})


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("y", "Gamma", r"zero or negative in rows tree 1.*try tweedie\(1.5\)"),
        ("y", "tweedie(2.5)", r"try tweedie\(1.5\)"),
        ("y", "quasi(log, mu^2)", r"quasi.*taken as Gamma, which needs.*try tweedie\(1.5\)"),
        ("I(y - 1)", "Gamma", "use the gaussian family"),
        ("I(y - 1)", "tweedie(1.5)", "zero or more.*negative in rows tree 1.*gaussian"),
        ("I(0 * y)", "tweedie(1.5)", "zero in every row"),
    ],
)
def test_remedies_support_zero_responses(zeros, response, family, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(f"{response} ~ x", zeros, family=family)


@pytest.mark.parametrize(
    ("variance", "family"),
    [("constant", "gaussian"), ("mu^2", "Gamma"), ("mu^3", "inverse.gaussian")],
)
def test_quasi_is_taken_as_its_family(frame, live, saved, assert_same_residuals, variance, family):
    quasi, twin = f"quasi('log', '{variance}')", live(f"g(y ~ x, family = {family}('log'))")
    known = pc.load(twin)
    for source in (
        lambda: saved(f"g(y ~ x, family = {quasi})"),
        lambda: pc.fit("y ~ x", frame, family=quasi, control=TIGHT),
        lambda: pc.Model.from_arrays(known.X, known.y, family=quasi, eta=known.eta),
    ):
        with pytest.warns(pc.PearsonCorrWarning, match=f"is taken as {family},"):
            assert_same_residuals(source(), twin, labels=False)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (ZEROS + "g(y ~ x, family = quasi('log', 'mu^2'))", "taken as Gamma, which needs"),
        ("m <- g(y ~ x, family = quasi); m$family$varfun <- NULL; m", "does not name its variance"),
    ],
)
def test_other_quasi_fits_are_refused(live, code, message):
    with pytest.raises(pc.InputError, match=message):
        pc.load(live(code))
