"""Tests, remedies and plots name the user's variables, not the model matrix's columns."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from statsmodels.formula.api import ols

import pearsoncorr as pc

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = """set.seed(1); n <- 160; ns <- splines::ns; bs <- splines::bs
d <- data.frame(x = runif(n, 0.1, 3), z = runif(n), g = gl(2, 1, n, c("a", "b")))
draw <- function(mu, shape = 60) rgamma(n, shape, shape / mu)
"""
# Joglekar, Schuenemeyer and LaRiccia's windmill data, as in Montgomery, Peck and Vining.
WINDMILL = """d <- data.frame(
  wind = c(5, 6, 3.4, 2.7, 10, 9.7, 9.55, 3.05, 8.15, 6.2, 2.9, 6.35, 4.6, 5.8, 7.4, 3.6, 7.85, 8.8,
           7, 5.45, 9.1, 10.2, 4.1, 3.95, 2.45),
  output = c(1.582, 1.822, 1.057, 0.5, 2.236, 2.386, 2.294, 0.558, 2.166, 1.866, 0.653, 1.93, 1.562,
             1.737, 2.088, 1.137, 2.179, 2.112, 1.8, 1.501, 2.303, 2.31, 1.194, 1.144, 0.123))
"""


def diagnose_formula(r, response, terms, **options):
    fit = r(f'{DATA} d$y <- with(d, {response}); glm(y ~ {terms}, Gamma("log"), d)')
    return pc.diagnose(fit, replicates=199, rng=1, **options)


@pytest.mark.parametrize(
    "terms",
    [
        *("ns(x, 3)", "splines::bs(x, df = 6)", "bs(x, knots = 1, degree = 1)", "poly(x, 3)"),
        *("poly(x, 2, raw = TRUE)", "scale(x)", "log(x)", "I(1/x)", "sqrt(x + 1) * g"),
        *("ns(log(x), 2)", "poly(x - 1, 2)", "I(x^2) + x", "g/x", "g + g:ns(x, 2)"),
    ],
)
def test_residuals_are_plotted_against_the_variable_inside_a_term(r, terms, tmp_path):
    diagnose_formula(r, "draw(1)", terms).model.save(tmp_path / "model.npz")
    diagnosis = pc.diagnose(tmp_path / "model.npz", replicates=19, rng=1, level=0.001)
    ax = diagnosis.plot_residuals("x", Figure().add_subplot())
    dots = next(line for line in ax.lines if line.get_marker() == "o")
    np.testing.assert_allclose(dots.get_xdata(), r(f"{DATA} d$x"), rtol=1e-9)


@pytest.mark.parametrize(
    ("response", "terms", "test", "term", "action"),
    [
        ("draw(exp(sin(2 * x)))", "ns(x, 2)", "curvature", "x", "Replace ns(x, 2) with ns(x, "),
        ("draw(exp(sin(4 * x)))", "z + bs(x, 3)", "curvature", "x", "Replace bs(x, 3) with bs(x, "),
        ("draw(exp((x - 1.5)^3 / 2))", "poly(x, 2) + z", "curvature", "x", "Add x³"),
        ("draw(exp(log(x)^2 / 2))", "log(x) + z", "curvature", "x", "Add log(x)²"),
        ("draw(x * exp(z))", "x + z", "curvature", "x", "Replace x with log(x)"),
        ("draw(exp(x + z))", "log(x) + z", "curvature", "x", "Replace log(x) with x"),
        ("draw(exp(pmin(x, 1) * 3))", "x + z", "curvature", "x", "Replace x with a spline"),
        (
            "draw(exp(sin(x * (1 + (g == 'a')))))",
            "ns(x, 3) + g",
            "interaction",
            "g × x",
            "Add g × ns(x, 3)",
        ),
        ("draw(exp(sin(x)), exp(2 * x))", "ns(x, 3) + z", "spread", "x", "Let the dispersion vary"),
    ],
)
def test_the_variable_is_named_and_its_whole_term_is_changed(
    r, response, terms, test, term, action
):
    diagnosis = diagnose_formula(r, response, terms)
    assert diagnosis.tests["pvalue"][test] <= 0.01
    assert diagnosis.tests["term"][test] == term
    assert diagnosis.remedies["action"][0].startswith(action)
    assert test != "curvature" or "link" not in set(diagnosis.remedies["kind"])


def test_every_test_with_candidates_names_its_own(r):
    columns = {name: pd.Series(np.array(r(f"{DATA} d${name}")), name=name) for name in "xz"}
    against = {"z": columns["z"].to_numpy(), "noise": np.sin(np.arange(160))}
    diagnosis = diagnose_formula(
        r, "draw(exp(z) * (1 + 9 * (1:n == 7)))", "x", against=against, order="x"
    )
    assert diagnosis.tests["term"][["shape", "outlier", "serial", "omitted"]].tolist() == [
        *("", "row 7", "x", "z")
    ]


def test_a_patsy_spline_is_one_variable(r):
    data = pd.DataFrame({"x": np.array(r(f"{DATA} d$x")), "g": ["a", "b"] * 80})
    data["y"] = np.sin(data.x * (1 + (data.g == "a"))) + np.array(r("set.seed(2); rnorm(160)")) / 9
    diagnosis = pc.diagnose(ols("y ~ bs(x, df=4) + g", data).fit(), replicates=99, rng=1)
    gain = ols("y ~ bs(x, df=4) * g", data).fit().llf - ols("y ~ bs(x, df=4) + g", data).fit().llf
    best = diagnosis.remedies.iloc[0]
    assert set(best.action.removeprefix("Add ").split(" × ")) == {"bs(x, df=4)", "g"}
    assert best.gain == pytest.approx(gain)


@pytest.mark.parametrize("terms", ["wind", "wind + I(wind^2)"])
def test_the_windmill_data_get_a_reciprocal_transformation(r, terms):
    script = f"{WINDMILL} fit <- lm(output ~ {terms}, d)\n"
    best = pc.diagnose(r(f"{script} fit"), rng=1, level=0.2).remedies.iloc[0]
    assert best.action == f"Replace {terms} with 1/wind"
    (gain,) = r(f"{script} logLik(lm(output ~ I(1/wind), d)) - logLik(fit)")
    assert best.gain == pytest.approx(gain)
    assert list(r(f"{script} names(coef({best.r_code}))")) == ["(Intercept)", "I(1/wind)"]


def test_the_lognormal_is_compared_on_the_response_scale(r):
    script = """set.seed(1); d <- data.frame(x = runif(1500), t = runif(1500, 1, 2), w = 1:2)
    d$y <- with(d, t * rlnorm(1500, 7 + x, 1.1 / sqrt(w)))
    fit <- glm(y ~ x + offset(log(t)), Gamma("log"), d, weights = w)
    """
    best = pc.diagnose(r(f"{script} fit"), replicates=99, rng=1).remedies.iloc[0]
    (gain,) = r(f"""{script} shape <- MASS::gamma.shape(fit)$alpha * d$w
    gamma <- sum(dgamma(d$y, shape, shape / fitted(fit), log = TRUE))
    logLik({best.r_code}) - sum(log(d$y)) - gamma""")
    assert (best.kind, best.r_code) == (
        "lognormal",
        "update(fit, log(.) ~ ., family = gaussian, data = fit$data)",
    )
    assert best.gain == pytest.approx(gain, abs=0.01)
    assert "mean of log(y)" in best.action
    assert "median" in best["size"]
    assert pc.diagnose(r(script + best.r_code), replicates=99, rng=1).pvalue > 0.05


def test_the_lognormal_does_not_win_for_its_link_alone(r):
    fit = r(f"{DATA} d$y <- draw(exp(d$x + d$z), 2); lm(y ~ x + z, d)")
    best = pc.diagnose(fit, replicates=99, rng=1).remedies.iloc[0]
    assert best.r_code.startswith('glm(y ~ x + z, Gamma("log"), d')


def test_an_lm_is_converted_to_an_idiomatic_glm_call(r):
    script = f"{DATA} d$y <- draw(1 + 9 * d$x, 12); d$w <- 1; d$z[3] <- NA\n"
    for subset, other in (
        ("", ""),
        (", subset = z < 0.9", ", weights = w, na.action = na.exclude"),
    ):
        fit = r(f"{script} lm(y ~ x, d{subset}{other})")
        code = pc.diagnose(fit, replicates=99, rng=1).remedies["r_code"][0]
        rows = "fit$data, subset = names(fitted(fit))" if subset else "fit$model"
        assert f'glm(y ~ x, Gamma("identity"), data = {rows}{other})' in code


def test_heaping_is_detected_and_rounding_is_not(r):
    def get_advice_lines(response):
        fit = r(f'set.seed(1); y <- rgamma(1000, 1, 1 / 1500); glm({response} ~ 1, Gamma("log"))')
        return [line for line in pc.diagnose(fit, replicates=39, rng=1).advice if "exactly" in line]

    (line,) = get_advice_lines("replace(y, 1:150, 200)")
    assert line.startswith("15% of the responses are exactly 200.")
    assert not get_advice_lines("ceiling(y / 500)")
    assert not get_advice_lines("y")


def test_an_orthogonal_polynomial_stays_one_whatever_its_variable_is_called(r):
    script = "set.seed(1); draw <- runif(99, -1, 2); y <- draw^3 + rnorm(99) / 9"
    diagnosis = pc.diagnose(r(f"{script}; lm(y ~ poly(draw, 2))"), replicates=39, rng=1)
    assert "update(fit, . ~ . - poly(draw, 2) + poly(draw, 3), " in diagnosis.remedies["r_code"][0]


def test_a_variable_called_intercept_is_not_taken_for_the_models(r):
    fit = r("set.seed(1); intercept <- 1:40 / 9; lm(intercept^2 + rnorm(40) / 9 ~ intercept)")
    diagnosis = pc.diagnose(fit, replicates=99, rng=1)
    assert "Lack of fit: Nonlinearity in intercept" in diagnosis.verdict
