from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import pearsoncorr as pc

EXPECTED = pd.read_csv(Path(__file__).with_name("resummed.csv"))
MODELS = Path(__file__).parents[1] / "expected" / "models.R"

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


@pytest.mark.parametrize("name", EXPECTED["model"].unique())
def test_python_and_r_give_the_expected_values(r, name):
    models = r(MODELS.read_text() + "\nmodels")
    validation = pc.cross_validate(models, name=name, method="resummed")
    expected = EXPECTED["resummed"][EXPECTED["model"] == name]
    assert_allclose(validation.correction.table["corrected"], expected, rtol=1e-8)
    assert validation.passed


def test_a_linear_model_gets_the_standardized_residual(r):
    fit = r("lm(mpg ~ wt * hp + qsec, mtcars, weights = gear)")
    expected = r("function(fit) rstandard(fit) * sigma(fit)")(fit)
    assert_allclose(pc.correct(fit, method="resummed").table["corrected"], expected, rtol=1e-10)


def test_small_leverages_are_as_exact_as_large_ones(r):
    fit = r("set.seed(1); x <- rnorm(5000); lm(x + rnorm(5000) ~ x)")
    result = pc.correct(fit, method="resummed").table
    expected = result["pearson"] / np.sqrt(1 - result["leverage"])
    assert_allclose(result["corrected"], expected, rtol=1e-13)


@pytest.mark.parametrize(
    "code",
    [
        "glm(carb ~ wt + hp, poisson, mtcars)",
        "glm(carb ~ wt + hp, quasipoisson('sqrt'), mtcars)",
        "glm(am ~ wt + qsec, binomial, mtcars)",
        "glm(cbind(ncases, ncontrols) ~ agegp + alcgp, binomial('cloglog'), esoph)",
        "MASS::glm.nb(Days ~ Eth * Age, MASS::quine)",
        "glm(count ~ spray, statmod::tweedie(1.5, 0), InsectSprays)",
        "glm(Volume ~ Girth, statmod::tweedie(2.5, 0), trees[1:12, ])",
    ],
)
def test_every_family_follows_its_differential_equation(r, code):
    validation = pc.cross_validate(r(code), method="resummed")
    result = validation.correction
    assert validation.passed
    for label, row in result.table.query("reliable").nlargest(3, "leverage").iterrows():
        duration = -np.log1p(-row.leverage) / row.leverage
        solution = scipy.integrate.solve_ivp(
            lambda _, x, label=label: result.rho(x, label),
            (0, duration),
            [row.pearson],
            rtol=1e-10,
            atol=1e-12,
        )
        assert row.corrected == pytest.approx(solution.y[0, -1], rel=1e-7)


def test_a_table_of_frequencies_matches_its_cases(r):
    data = "d <- data.frame(x = c(1, 2, 3, 4, 5), y = c(0, 3, 1, 6, 4), w = c(2, 1, 3, 2, 4))"
    table = pc.load(r(f"{data}; glm(y ~ x, poisson, d, w)"), weight_type="frequency")
    cases = r(f"{data}; glm(y ~ x, poisson, d[rep(1:5, d$w), ])")
    expected = pc.correct(cases, method="resummed").table["corrected"][list("12345")]
    actual = pc.correct(table, method="resummed").table["corrected"] / np.sqrt(table.weights)
    assert_allclose(actual, expected, rtol=1e-6)


def test_a_divergent_solution_is_bounded(r):
    fit = r("x <- 1:12; glm(c(1, 0, 0, 0, 0, 0, 0, 2, 5, 14, 41, 120) ~ x, poisson)")
    validation = pc.cross_validate(fit, method="resummed")
    table = validation.correction.table
    bound = 2 * np.abs(validation.correction.rho(table["pearson"])) / np.sqrt(1 - table["leverage"])
    ratio = np.abs(table["corrected"] - table["pearson"]) / bound
    assert ratio.max() == pytest.approx(1)
    assert validation.passed


def test_the_study_shows_the_gain_at_high_leverage():
    options = {"beta": [0.5, 1, -1, 0.5, 0, 0], "replicates": 3000, "rng": 1}
    first_order, resummed = (
        pc.study(method=method, **options).overview.loc["variance"]
        for method in ("first_order", "resummed")
    )
    assert first_order["corrected"] / first_order["true"] < 0.9
    assert resummed["corrected"] / resummed["true"] == pytest.approx(1, abs=0.05)


def test_the_commands_take_the_method(r, command, tmp_path):
    r(f'saveRDS(glm(Volume ~ Girth, Gamma, trees), "{tmp_path}/fit.rds")')
    expected = pc.correct(tmp_path / "fit.rds", method="resummed").table["corrected"]
    command("correct", "fit.rds", "--method", "resummed", "-o", "table.csv")
    pc.convert(tmp_path / "fit.rds", tmp_path / "out", jobs=1)
    command("convert", "fit.rds", "--out", "out", "--method", "resummed")
    for name in ("table.csv", "out/fit.csv"):
        assert_allclose(pd.read_csv(tmp_path / name)["corrected"], expected, rtol=1e-12)
    assert "resummed" in command("validate", "fit.rds", "--method", "resummed").stdout
    assert "method must be" in command("study", "--method", "second").stderr
