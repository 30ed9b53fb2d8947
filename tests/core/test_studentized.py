from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_ndtr

import pearsoncorr as pc
from pearsoncorr.core import deletion
from pearsoncorr.core.families.tweedie import Tweedie
from pearsoncorr.core.studentized import studentize

MODELS = (Path(__file__).parents[1] / "expected" / "models.R").read_text()
EXPECTED = pd.read_csv(Path(__file__).with_name("studentized.csv"), dtype={"row": str})
# Weights, levels of one to three rows among many, and gross outliers on both sides.
HARD = """set.seed(1); n <- {n}; x <- runif(n); w <- exp(rnorm(n))
    f <- factor(c(1, 2, 2, 3, 3, 3, sample(4:{levels}, n - 6, TRUE)))
    y <- rgamma(n, 8 * w, 8 * w / (0.1 + x / 5)) * replace(rep(1, n), 7:8, c(4, 1 / 8))
    family <- {family}
    glm(y ~ x + f, family, weights = w, mustart = 0.1 + x / 5, maxit = 500)"""
WIDE = """set.seed(1); x <- matrix(runif(400 * 60), 400); y <- rgamma(400, 2, 2)
    glm(y ~ x, {family}, mustart = rep(1, 400), maxit = 200)"""

pytestmark = pytest.mark.filterwarnings(
    "ignore:The correction is unreliable", "ignore:f has only one row"
)


def assert_within_tolerance(actual, expected):
    scale = np.maximum(np.abs(expected) / 2, 1)
    assert_allclose(actual / scale, expected / scale, rtol=0, atol=0.002)


@pytest.mark.parametrize("name", EXPECTED["model"].unique())
def test_expected_values(r, name):
    expected = EXPECTED[EXPECTED["model"] == name].set_index("row")["studentized"]
    actual = pc.correct(r(f"{MODELS}\nmodels${name}"), dispersion=3.0).studentized
    assert list(actual.index) == list(expected.index)
    assert_within_tolerance(actual, expected)


@pytest.mark.parametrize("n", [6, 40, 3000])
@pytest.mark.parametrize("outlier", [0, 1e4])
def test_a_linear_model_has_the_normal_score_of_rstudent(r, n, outlier):
    fit = f"""set.seed(1); x <- rnorm({n}); y <- x + rnorm({n}); y[2] <- y[2] + {outlier}
        w <- rexp({n}); m <- lm(y ~ x, weights = w)"""
    # rstudent loses precision at a gross outlier, so that row is deleted by a refit. R's qnorm
    # is inaccurate in the far tails, so log tail probabilities are compared.
    tails = r(f"""{fit}; t <- rstudent(m)
        p <- predict(update(m, subset = -2), list(x = x[2]), se.fit = TRUE)
        t[2] <- (y[2] - p$fit) / sqrt(p$se.fit^2 + p$residual.scale^2 / w[2])
        sign(t) * pt(-abs(t), {n} - 3, log.p = TRUE)""")
    z = pc.correct(r(f"{fit}; m")).studentized
    assert_allclose(np.sign(z) * log_ndtr(-z.abs()), tails, rtol=1e-10)


@pytest.mark.parametrize(("n", "levels"), [(24, 5), (300, 16)])
@pytest.mark.parametrize(
    "family",
    [
        *(f'Gamma("{link}")' for link in ("log", "inverse", "identity")),
        *(f'gaussian(make.link("{link}"))' for link in ("log", "probit")),
        'inverse.gaussian("log")',
        "statmod::tweedie(2.5, 0)",
    ],
)
def test_difficult_models_agree_with_exact_deletion_in_r(r, monkeypatch, family, n, levels):
    monkeypatch.setattr("pearsoncorr.residuals.cross_validation._MAX_DELETED_ROWS", 60)
    check = pc.cross_validate(r(HARD.format(family=family, n=n, levels=levels)))
    assert check.table.loc["studentized", "passed"], check
    assert check.studentized_rows >= 23


@pytest.mark.parametrize(
    "fit",
    [
        HARD.format(family='Gamma("log")', n=1500, levels=6),
        *(
            HARD.format(family=f, n=200, levels=6)
            for f in ('Gamma("identity")', 'inverse.gaussian("log")')
        ),
        *(WIDE.format(family=f) for f in ('Gamma("log")', 'Gamma("inverse")', 'gaussian("log")')),
    ],
)
def test_newton_steps_agree_with_refitting_every_row(r, monkeypatch, fit):
    model = pc.load(r(fit))
    one_step = studentize(model)
    monkeypatch.setattr(deletion, "TOLERANCE", -1)
    refitted = studentize(model)
    assert_within_tolerance(one_step, refitted)
    assert np.mean(np.abs(one_step - refitted) > 1e-9) > 0.5  # Most rows needed no refit.


def test_a_users_family_agrees_with_the_built_in_one(r):
    class CustomFamily(pc.Family):
        name, positive = "custom", True

    for method in pc.Family.__abstractmethods__:
        setattr(CustomFamily, method, staticmethod(getattr(Tweedie(2.5), method)))
    CustomFamily.__abstractmethods__ = frozenset()
    m = pc.load(r(HARD.format(family="statmod::tweedie(2.5, 0)", n=40, levels=5)))
    custom_model = pc.Model.from_arrays(
        m.X, m.y, family=CustomFamily(), link="log", eta=m.eta, weights=m.weights
    )
    assert_within_tolerance(studentize(custom_model)[1:], studentize(m)[1:])


def test_a_loosely_converged_fit_is_converged_first(r):
    fit = 'glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality, epsilon = {})'
    loose, tight = (pc.load(r(fit.format(epsilon))) for epsilon in (1e-5, 1e-14))
    assert_allclose(studentize(loose), studentize(tight), atol=1e-6)


@pytest.mark.parametrize(
    ("fit", "count", "reason"),
    [
        (
            "glm(mpg ~ factor(carb), Gamma, mtcars)",
            2,
            "missing in rows Ferrari Dino, Maserati Bora: the lev",
        ),
        ("glm(mpg ~ wt, Gamma, mtcars[1:3, ])", 3, "every row: without a row"),
        ("glm(mpg ~ wt, statmod::tweedie(1.5, 0), mtcars)", 32, "every row: .* mass at zero"),
        (
            "glm(c(1, 2, 30, 40, 2) ~ c(1, 2, 3, 6, 7), inverse.gaussian('inverse'))",
            1,
            "row 3: the fit without",
        ),
    ],
)
def test_a_missing_value_has_its_reason(r, fit, count, reason):
    with pytest.warns(pc.PearsonCorrWarning) as caught:
        actual = pc.correct(r(fit)).studentized
    assert actual.isna().sum() == count
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(reason).sum() == 1


def test_the_study_finds_it_nearer_its_distribution_than_the_pearson_residual():
    study = pc.study(replicates=4000, rng=1)
    pooled = study.one_sample.loc["all"]
    assert pooled.ks_studentized < pooled.ks_pearson / 3
    moments = study.overview.loc[["mean", "variance", "skewness"], "studentized"]
    assert_allclose(moments, [0, 1, 0], atol=0.03)


def test_a_counts_residual_does_not_depend_on_a_given_dispersion(r):
    model = pc.load(r("glm(carb ~ hp, poisson, mtcars)"))
    assert_allclose(pc.correct(model, dispersion=0.5).studentized, pc.correct(model).studentized)
