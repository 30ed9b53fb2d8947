"""Steep, sparse and saturated fits: both programs keep their digits, and errors still show."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.core.links import NAMED_LINKS
from pearsoncorr.formulas.families import get_link
from pearsoncorr.residuals import cross_validation
from tests.exact_links import INVERSES

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


@mpmath.workdps(50)
def compute_with_50_digits(model):
    """The manual's formulas as they stand, with every derivative numerical."""

    def vectorize(f, values, order=0):
        return np.array([mpmath.diff(f, mpmath.mpf(value), order) for value in values])

    mu, slope, second = (vectorize(INVERSES[model.link.name], model.eta, k) for k in range(3))
    V, V1, r = (vectorize(model.family.variance, mu, k) / model.weights for k in range(3))
    y = vectorize(mpmath.nint, model.y * model.weights) / model.weights
    x, q, s = (y - mu) / V**0.5, V1 / V**0.5, slope / V**0.5
    weighted = model.X * s[:, None]
    H = weighted @ np.array((mpmath.matrix(weighted.T @ weighted) ** -1).tolist()) @ weighted.T
    h, g = H.diagonal(), second / (slope * s)
    b = -H @ (h * g) / 2
    theta = h / 2 * (q - g + (3 * q * q - 2 * r - 2 * q * g) * x / 4) - (h * x + b) * (
        1 + q * x / 2
    )
    skewness = q * (x * x - q * x - 1) / np.where(2 + r < 0.5, mpmath.inf, 2 + r)
    values = {
        "pearson": x,
        "corrected": x - h / 2 * (1 + q * q / 4) * (x + skewness) - theta,
        "mean": -b - h * g / 2,
        "variance": 1 - h - q * b - h * (r + q * g) / 2,
    }
    return {name: exact.astype(float) for name, exact in values.items()}


@pytest.mark.parametrize(
    ("family", "link", "trials"),
    [
        *(
            ("binomial", link, n)
            for link in ("logit", "probit", "cauchit", "cloglog")
            for n in (1, 7)
        ),
        ("poisson", "log", 3),
    ],
)
def test_both_programs_agree_with_50_digits(family, link, trials):
    """At each end of the range, one response is certain, and one is a single count away."""
    mu = np.array([1e-14, 1e-13, 0.2, 0.3, 0.5, 0.6, 0.8, 1 - 1e-13, 1 - 1e-14])
    counts = np.r_[0, 1, np.arange(5) % (trials + 1), trials - 1, trials]
    X = np.c_[np.ones(9), np.linspace(-1, 2, 9)]
    eta = get_link(link).link(mu)
    arrays = {"coefficients": [0, 0], "offset": eta, "weights": np.full(9, trials)}
    model = pc.Model.from_arrays(X, counts / trials, family=family, link=link, **arrays)
    python_result = pc.correct(model)
    r_result = cross_validation._run_reference("reference", "corrected_residuals", model, None)
    expected = compute_with_50_digits(model)
    pearson, corrected = expected["pearson"], expected["corrected"]
    assert_allclose(pearson + python_result.rho(pearson), corrected, rtol=1e-10, atol=1e-13)
    expected["corrected"] = np.where(python_result.table["reliable"], corrected, pearson)
    for name, exact in expected.items():
        in_python = (
            python_result.columns[name]
            if name in python_result.columns
            else getattr(python_result, name)
        )
        for actual in (in_python, (r_result["table"] | r_result)[name]):
            assert_allclose(actual, exact, rtol=1e-10, atol=1e-13, err_msg=name)
    assert pc.cross_validate(model).passed


def test_a_probability_near_one_keeps_its_digits_under_the_log_link():
    arrays = {"coefficients": [0], "offset": [-1e-13, -1], "family": "binomial", "link": "log"}
    model = pc.Model.from_arrays([[0], [1]], [0, 1], **arrays)
    assert_allclose(model.state.pearson, compute_with_50_digits(model)["pearson"], rtol=1e-13)
    assert pc.cross_validate(model).table["passed"]["pearson"]


def test_a_leverage_just_short_of_one_keeps_its_digits():
    mu, x = np.array([1, 2, 3, 5, 2e5]), np.array([0, 1, 1.5, 2, 14])
    arrays = {"coefficients": [0, 0], "offset": np.log(mu)}
    model = pc.Model.from_arrays(np.c_[np.ones(5), x], mu, family="poisson", **arrays)
    assert_allclose(
        pc.correct(model).variance, compute_with_50_digits(model)["variance"], rtol=5e-9
    )
    assert pc.cross_validate(model).passed


def test_a_mean_near_zero_under_the_identity_link_raises_no_alarm():
    X = np.c_[np.ones(5), np.arange(5)]
    arrays = {"coefficients": [1e-6, 1], "family": "poisson", "link": "identity"}
    check = pc.cross_validate(pc.Model.from_arrays(X, [0, 1, 2, 4, 3], **arrays))
    assert check.passed, check


STEEP = "glm(sex ~ FL + RW + CL + CW + BD, binomial, MASS::crabs)"
SATURATED = "glm(Freq ~ Admit * Gender * Dept, poisson, as.data.frame(UCBAdmissions))"
FACTORIAL = """set.seed({})
d <- expand.grid(a = gl(4, 1), b = gl(2, 1), c = gl(2, 1), e = gl(2, 1))[sample(32, 150, TRUE), ]
d$y <- rgamma(150, 1.5); glm(y ~ a * b * c * e, {}, d)"""


@pytest.mark.parametrize(
    "fit",
    [
        STEEP,
        SATURATED,
        "glm(Species == 'virginica' ~ ., binomial, iris)",
        "glm(cbind(Menarche, Total - Menarche) ~ Age, binomial('cloglog'), MASS::menarche)",
        "glm(rep(0:1, 10) ~ 1, binomial)",
        "glm(rep(0:1, 10) ~ gl(2, 10), binomial('probit'))",
        # In these, terms cancel exactly.
        *(FACTORIAL.format(seed, "Gamma('log')") for seed in (5, 6, 7)),
        *(FACTORIAL.format(1, family) for family in ("Gamma", "Gamma('identity')")),
        "glm(weight ~ feed, inverse.gaussian, chickwts)",
        "glm(I(weight * 1e6) ~ feed, gaussian('log'), chickwts)",
        "glm(I(weight - ave(weight, feed)) ~ feed, gaussian, chickwts)",
        "x <- rep(c(-1, 1), 4); glm(rep(1:4, each = 2) / 2 ~ 0 + x, Gamma('log'))",
    ],
)
def test_sound_fits_pass_with_digits_to_spare(r, fit):
    check = pc.cross_validate(r(fit))
    assert check.passed, check
    assert check.worst_error < 1e-10


# A link that can leave the family's range is fitted to groups, from their own means.
RANDOM_FIT = """set.seed({seed}); link <- make.link("{link}"); kind <- "{kind}"
is_binomial <- "{family}" == "binomial"
n <- if (kind == "saturated") sample(2:8, 1) else 60
is_free <- link$name %in% if (is_binomial) c("logit", "probit", "cauchit", "cloglog") else "log"
x <- if (kind == "saturated") gl(n, 1) else if (is_free) 4 * rt(n, 4) else gl(3, 1, n)
m <- rep(if (kind == "saturated") 20 else if (is_binomial) sample(c(1, 2, 9), 1) else 1, n)
mu <- switch(kind, saturated = runif(n), sparse = 0.15, steep = plogis(2 * as.numeric(x) - 4))
y <- if (is_binomial) rbinom(n, m, mu) else rpois(n, m * mu * (1 + 9 * (kind != "sparse")))
if (kind == "saturated") y <- pmax(y - is_binomial, 1)
start <- ave(y + 0.01, if (is.factor(x)) x else m) / if (is_binomial) m + 0.02 else 1
if (is_binomial) y <- cbind(y, m - y)
tryCatch(suppressWarnings(glm(y ~ x, {family}(link), mustart = start, maxit = 99)), error = list)"""
COUNT_LINKS = ["log", "identity", "sqrt", "inverse", "1/mu^2"]


@pytest.mark.parametrize("kind", ["steep", "sparse", "saturated"])
@pytest.mark.parametrize(
    ("family", "link"),
    [*(("binomial", link) for link in NAMED_LINKS), *(("poisson", link) for link in COUNT_LINKS)],
)
@settings(max_examples=3, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10_000))
def test_no_fit_raises_a_false_alarm(r, family, link, kind, seed):
    fit = r(RANDOM_FIT.format(seed=seed, family=family, link=link, kind=kind))
    assume("glm" in fit.rclass)
    check = pc.cross_validate(fit)
    assert check.passed, check


@pytest.mark.parametrize("fit", [STEEP, SATURATED, "glm(carb ~ wt, quasipoisson, mtcars)"])
def test_an_error_in_one_row_of_any_quantity_fails(r, monkeypatch, fit):
    result = pc.correct(r(fit))

    def make_faulty_result(values):
        wrong = np.array(values)
        if wrong.dtype == bool:
            wrong[0] = not wrong[0]
        else:
            wrong[0] = np.nan_to_num(wrong[0]) + 1e-6 * np.nanmax(np.r_[1, np.abs(wrong)])
        return wrong

    def get_failed_quantities(wrong):
        return set(
            cross_validation.compare_with_reference(wrong, None)[0].query("error > 1e-8").index
        )

    for name, values in result.columns.items():
        assert get_failed_quantities(
            replace(result, columns=result.columns | {name: make_faulty_result(values)})
        ) == {name}
    for name in ("bias_beta", "bias_eta", "bias_mu", "mean", "variance"):
        wrong = getattr(result, name)
        wrong[:] = make_faulty_result(wrong)
        with monkeypatch.context() as patch:
            patch.setattr(pc.Correction, name, wrong)
            assert get_failed_quantities(result) == {name}
    assert get_failed_quantities(replace(result, dispersion=result.dispersion * (1 + 1e-7))) == {
        "dispersion"
    }
