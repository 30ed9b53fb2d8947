import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pearsoncorr as pc

DATA = """d <- transform(mtcars, w = rep(0:3, 8), fraction = drat / 3, k = carb^2)
g <- function(...) eval.parent(substitute(glm(..., data = d, control = list(epsilon = 1e-11))))
"""

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


@pytest.mark.parametrize(
    "code",
    [
        "g(mpg ~ wt, gaussian('log'), weights = fraction, offset = log(drat))",
        "g(mpg ~ 0 + wt + hp, gaussian)",
        "g(mpg ~ wt, Gamma, weights = gear)",
        "g(mpg ~ wt + I(2 * wt), Gamma('log'), weights = w, offset = log(hp))",
        "g(mpg ~ wt, inverse.gaussian('log'), weights = fraction)",
        "g(carb ~ wt + offset(log(hp)), poisson, weights = gear)",
        "g(carb ~ 0 + factor(cyl) + offset(log(wt)), poisson)",
        "g(carb / gear ~ wt, poisson, weights = gear)",
        "g(am ~ wt, binomial, weights = gear)",
        "g(am ~ wt, binomial('probit'), weights = fraction)",
        "g(cbind(carb, gear) ~ wt, binomial)",
        "g(cbind(carb, gear) ~ wt + offset(drat), binomial, weights = cyl)",
        "g(carb / 8 ~ wt, binomial, weights = rep(8, 32))",
        "g(cbind(carb, gear) ~ wt, binomial, weights = w)",
        "g(drat / 5 ~ wt, binomial, weights = gear)",
        "g(mpg ~ 0 + wt, Gamma)",
        "g(mpg ~ wt, quasi('log', 'mu^2'))",
        "g(mpg ~ wt, quasi())",
        "g(carb ~ wt, quasipoisson)",
        "g(mpg ~ wt, statmod::tweedie(1.5, 0))",
        "MASS::glm.nb(k ~ wt + offset(log(hp)), d, gear, control = glm.control(1e-12, 100))",
        "MASS::glm.nb(k ~ wt, d, w, control = glm.control(1e-12, 100))",
    ],
)
def test_the_statistics_and_covariance_are_those_of_r(r, code, tmp_path):
    fit = r(f"{DATA} suppressWarnings({code})")
    expected = r("""function(fit) {
      c(deviance(fit), fit$null.deviance, df.residual(fit), logLik(fit), AIC(fit), BIC(fit))
    }""")(fit)
    covariance = np.array(r("function(f) suppressWarnings(vcov(f, complete = FALSE))")(fit))
    pc.load(fit).save(tmp_path / "fit.npz")
    for source in (fit, tmp_path / "fit.npz"):
        result = pc.correct(source)
        assert_allclose(result.fit_statistics, expected, rtol=1e-7)
        assert_allclose(result.covariance, covariance, rtol=1e-4, atol=1e-12)
        assert list(result.covariance) == list(result.coefficients.index)


@pytest.mark.parametrize("weight_type", [None, "sampling"])
def test_fractional_weights_beside_trials_give_the_likelihood_of_r_or_nan(r, weight_type):
    def compute_aic(fit):
        return pc.correct(pc.load(fit, weight_type=weight_type)).fit_statistics["aic"]

    binary = r(f"{DATA} g(cbind(am, 1 - am) * gear ~ wt, binomial, weights = fraction)")
    assert compute_aic(binary) == pytest.approx(r("AIC")(binary)[0], rel=1e-8)
    # These weights times the trials are integers, which must not be taken as the trials.
    grouped = r(f"{DATA} g(cbind(2 * carb, 2 * gear) ~ wt, binomial, weights = gear / 2)")
    assert np.isnan(compute_aic(grouped))


def test_a_fixed_theta_has_the_covariance_of_r_at_dispersion_one(r):
    fit = r(f"{DATA} g(k ~ wt, MASS::negative.binomial(2))")
    expected = r("function(fit) vcov(fit, dispersion = 1)")(fit)
    assert_allclose(pc.correct(fit).covariance, np.array(expected), rtol=1e-4)


def test_a_weighted_lm_leaves_out_rows_of_zero_weight(r):
    fit = r(f"{DATA} lm(mpg ~ wt, d, weights = w)")
    expected = r("function(f) c(deviance(f), df.residual(f), logLik(f), AIC(f), BIC(f))")(fit)
    assert_allclose(pc.correct(fit).fit_statistics.drop("null_deviance"), expected, rtol=1e-10)


def test_convert_stacks_the_models_and_omits_a_refused_export(r, tmp_path):
    r(f"""{DATA} fits <- list(a = g(mpg ~ wt, Gamma), b = g(carb ~ wt + hp, poisson),
                              secret = lm(mpg ~ factor(carb), d))
    saveRDS(fits, "{tmp_path}/fits.rds")""")
    source, out = tmp_path / "fits.rds", tmp_path / "out"
    pc.convert(source, out, jobs=1)
    assert pc.convert(source, out, jobs=1).attrs["reused"] == 1
    stacked = pd.read_csv(out / "coefficients.csv").set_index(["name", "coefficient"])
    manifest = pd.read_csv(out / "manifest.csv").set_index("name")
    result = pc.correct(source, name="b")
    columns = list(stacked.columns.drop("source"))
    assert_allclose(stacked.loc["b", columns], result.coefficients[columns], rtol=1e-12)
    statistics = manifest.loc["b", result.fit_statistics.index].astype(float)
    assert_allclose(statistics, result.fit_statistics, rtol=1e-12)
    assert manifest.loc["b", "formula"] == "carb ~ wt + hp"

    refused = pc.convert(source, out, jobs=1, rows=False).set_index("name").loc["secret"]
    assert (refused.status, refused.formula, np.isnan(refused.aic)) == ("failed", "", True)
    assert set(pd.read_csv(out / "coefficients.csv")["name"]) == {"a", "b"}
    assert "factor(carb)8" not in (out / ".pearsoncorr" / "journal.jsonl").read_text()
