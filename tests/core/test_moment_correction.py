"""The correction that matches three moments, for families that have no density."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal

import pearsoncorr as pc

HERE = Path(__file__).parent
EXPECTED = pd.read_csv(HERE / "corrected.csv", index_col="model")["corrected"]


@pytest.fixture(scope="module")
def fits(r):
    return r((HERE / "discrete.R").read_text() + "c(discrete, without_density)")


@pytest.mark.parametrize("name", EXPECTED.index.unique())
def test_expected_values_come_with_no_warning(fits, name):
    result = pc.correct(fits, name=name)
    table = result.table
    formula_value = table["pearson"] + result.rho(table["pearson"])
    assert_allclose(formula_value, EXPECTED[name], rtol=0, atol=1e-8)
    assert_allclose(table["corrected"], formula_value.where(table["reliable"], table["pearson"]))
    assert_array_equal(table["reliable"], result.variance > 0)


@pytest.mark.parametrize("family", ["gaussian('log')", "Gamma('log')", "Gamma('inverse')"])
def test_moment_correction_equals_the_papers_for_gaussian_and_gamma(r, monkeypatch, family):
    result = pc.correct(r(f"glm(mpg ~ wt + hp, {family}, mtcars, weights = gear)"))
    x = np.linspace(-3, 3, 7)[:, None] * np.sqrt(result.dispersion)
    expected = result.rho(x)
    monkeypatch.setattr(type(result.model.family), "has_density", False)
    assert_allclose(result.rho(x), expected, rtol=1e-11, atol=1e-15, equal_nan=False)


@pytest.mark.parametrize(
    ("family", "mu", "weight", "counts"),
    [
        ("poisson", 0.4, 2.5, scipy.stats.poisson(1)),
        ("binomial", 0.3, 2, scipy.stats.binom(2, 0.3)),
        ("binomial", 0.9, 7, scipy.stats.binom(7, 0.9)),
        ("negative.binomial(3)", 2, 1, scipy.stats.nbinom(3, 0.6)),
    ],
)
def test_moment_correction_solves_the_moment_equations(family, mu, weight, counts):
    """E(gψ) = −E(vψ′)/2 for ψ = 1, x and x², where g = ρ + θ, summed over the counts."""
    ones = np.ones(4)
    arrays = {"fitted": mu * ones, "weights": weight * ones}
    result = pc.Correction.from_model(
        pc.Model.from_arrays(ones[:, None], mu * ones + [-0.1, 0.1, 0, 0], family=family, **arrays)
    )
    k = np.arange(min(counts.support()[1], 99) + 1)
    x, mass = (k - counts.mean()) / counts.std(), counts.pmf(k)
    g, v = result.rho(x, 0) + result.conditional_mean(x, 0), result.conditional_variance(x, 0)
    for psi, slope in ((1, 0), (x, 1), (x * x, 2 * x)):
        assert mass @ (g * psi) == pytest.approx(-mass @ (v * slope) / 2, abs=1e-13)


@pytest.mark.parametrize(("dispersion", "is_linear"), [(0.75, False), (0.76, True)])
def test_skewness_is_not_corrected_for_a_nearly_binary_response(r, dispersion, is_linear):
    result = pc.Correction.from_model(pc.load(r("glm(am ~ wt, quasibinomial, mtcars)")), dispersion)
    x = np.arange(3.0)
    g = result.rho(x, "Valiant") + result.conditional_mean(x, "Valiant")
    assert (abs(np.diff(g, 2).item()) < 1e-12) == is_linear


@pytest.mark.parametrize(
    ("fit", "data"),
    [
        ("Admit ~ Gender + Dept, binomial('probit')", "UCBAdmissions"),
        ("carb ~ cyl, poisson", "table(mtcars[c('carb', 'cyl')])"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*weight_type")
def test_a_frequency_table_has_the_residuals_of_its_cases(r, fit, data):
    start = f"""d <- type.convert(subset(as.data.frame({data}), Freq > 0), as.is = FALSE)
        glm({fit}, epsilon = 1e-14, """
    r_fit = r(start + "d, weights = Freq)")
    table, cases = pc.correct(r_fit), pc.correct(r(start + "d[rep(seq_len(nrow(d)), d$Freq), ])"))
    counts = table.model.weights.astype(int)
    pearson, corrected = table.table[["pearson", "corrected"]].T.to_numpy()
    assert_allclose((corrected / np.sqrt(counts)).repeat(counts), cases.table["corrected"], 1e-6)
    assert_allclose(pearson + table.rho(pearson), corrected)
    assert pc.cross_validate(r_fit).passed


@pytest.mark.parametrize(
    ("pearson", "rho", "is_reliable"),
    [(0.1, 0.99, True), (0.1, -1.01, False), (-6, 2.99, True), (-6, 3.01, False)],
)
def test_a_reliable_correction_is_at_most_half_the_residual_or_sigma(r, pearson, rho, is_reliable):
    terms = pc.correct(r("glm(carb ~ wt, poisson, mtcars)"), dispersion=4).expansion[0]
    assert terms.is_reliable(np.array(pearson), np.array(pearson + rho)) == is_reliable


@pytest.mark.parametrize(
    ("family", "instead"),
    [
        ("poisson", "`studentized`"),
        ("quasipoisson", "`pearson`"),
        ("statmod::tweedie(1.01, 0)", "the quantile residuals of `diagnose`"),
    ],
)
def test_unreliable_rows_are_reported_and_listed_first(r, family, instead):
    fit = r(f"x <- c(-26, 1:20); glm(c(2, 1, 0, 1, round(exp(4:20 / 4))) ~ x, {family})")
    with pytest.warns(pc.PearsonCorrWarning, match=f"in row 1: .* Judge such rows by {instead}"):
        result = pc.correct(fit, dispersion=1)
    ((caption, displayed),) = result.summary().tables.items()
    assert (caption.endswith("after the unreliable"), displayed.index[0]) == (True, "1")


def test_rows_with_extreme_probabilities_are_not_listed_first(fits):
    result = pc.correct(fits, name="mtcars_binary")
    assert not result.table["reliable"].all()
    displayed = result.summary().tables["Largest residuals"]
    assert displayed.index[0] == result.studentized.abs().idxmax()


def test_separated_rows_are_unreliable_and_named_once(r):
    fit = r("glm(breaks * (tension != 'H') ~ wool + tension, poisson, warpbreaks)")
    with pytest.warns(pc.PearsonCorrWarning, match="set apart by level H") as caught:
        table = pc.correct(fit).table
    assert len(caught) == 1
    assert_array_equal(table["reliable"], table["y"] > 0)


@pytest.mark.parametrize("name", ["mtcars_binary", "sprays_tweedie", "warpbreaks_quasi"])
def test_diagnosis_plots_the_moment_correction_without_citing_the_paper(fits, name):
    diagnosis = pc.diagnose(fits, name=name, replicates=19, rng=1)
    assert "Simas" not in diagnosis.methods_text
    assert "skewness to order 1/n by the package's own method" in diagnosis.methods_text
    ax = diagnosis.plot_correction()
    plotted = np.concatenate([line.get_ydata() for line in ax.lines[1:]])
    assert np.isin(diagnosis.table["corrected"], plotted).all()


def test_an_expected_deviance_that_would_omit_the_zeros_is_rejected():
    with pytest.raises(pc.UnsupportedModelError, match="has a mass at zero"):
        pc.tweedie(1.5).expected_deviance(np.ones(1), np.ones(1))


def test_the_separated_rows_cannot_be_changed():
    model = pc.Model.from_arrays(np.ones((2, 1)), [0, 4], family="poisson", fitted=[2, 2])
    with pytest.raises(ValueError, match="read-only"):
        model.separated_rows[0] = True
