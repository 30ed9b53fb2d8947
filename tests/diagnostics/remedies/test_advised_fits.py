"""Each remedy's R code gives the reported fit, which predicts alike in R and in Python."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pearsoncorr as pc

DATA = """ns <- splines::ns; bs <- splines::bs
rows <- function(n) data.frame(
  x = round(runif(n, 0.3, 3), 1), z = runif(n, 1, 2), w = runif(n, 1, 2), extra = runif(n),
  g = sample(c("a", "B", "c"), n, TRUE), o = ordered(sample(5, n, TRUE)), yes = runif(n) > 0.5
)
"""
X_TERMS = [
    *("x", "log(x)", "scale(x)", "x + I(x^2)", "poly(x, 2)", "poly(x, 2, raw = TRUE)", "ns(x, 2)"),
    *("splines::ns(x, df = 3)", "bs(x, 4)", "ns(log(x), 2)", "ns(x, knots = 1)", "I(1/x)"),
]
FORMULAS = ["{} + g", "z + {} + o", "({}) * g + z", "0 + g + {}", "g/({})", "yes + {} * z"]
MEANS = [
    *("2 + sin(3 * x)", "3 - 0.7 / x", "1 + x^3 / 5", "1 + x * (g == 'a') + z * yes"),
    *("exp(x * as.numeric(o) / 6)", "exp(x / 2 + 2 * extra)"),
]
NOISE = {
    "gamma": "rgamma(n, 30, 30 / mu)",
    "by x": "rgamma(n, 4 * x^3 + 4, (4 * x^3 + 4) / mu)",
    "by level": "rgamma(n, k <- ifelse(g == 'a' | o == 1, 5, 80), k / mu)",
    "lognormal": "rlnorm(n, log(mu), 0.6)",
    "outlier": "rgamma(n, 30, 30 / mu) * replace(rep(1, n), 20, 5)",
}
FITTERS = [
    "lm(y ~ {}, d{})",
    'glm(y ~ {}, Gamma("log"), d{})',
    "glm(y ~ {}, Gamma, d{}, mustart = rep(mean(d$y, na.rm = TRUE), n), maxit = 99)",
    'glm(y ~ {}, Gamma("identity"), d{}, mustart = rep(mean(d$y, na.rm = TRUE), n), maxit = 99)',
    "glm(y ~ {}, statmod::tweedie(1.5, 0), d{})",
]
COUNTS = {"poisson": "rpois(n, 3 * mu)", "trials": "rbinom(n, 20, mu / (mu + 2))"}
COUNT_FITTERS = [
    ("poisson", "glm(y ~ {}, poisson, d{})"),
    ("poisson", 'glm(y ~ {}, poisson("sqrt"), d{})'),
    ("poisson", "glm(y ~ {}, quasipoisson, d{})"),
    ("poisson", "MASS::glm.nb(y ~ {}, d{})"),
    ("trials", "glm(cbind(y, 20 - y) ~ {}, binomial, d{})"),
    ("trials", 'glm(I(y > 11) ~ {}, binomial("cloglog"), d{})'),
]
ROWS = [("", ""), ("", ", weights = w"), ("d$y[1:9] <- NA", ""), ("", ", subset = z > 1.1")]


def check_advice(r, seed, of_x, formula, mean, noise, fitter, rows):
    """Check each remedy and return their kinds, or [] if R cannot fit the model itself."""
    script = f"""{DATA} set.seed({seed}); n <- 200; d <- rows(n); new <- rows(12)
    new$x[1:2] <- c(0.25, 3.1); new$o <- factor(new$o, 1:5, ordered = TRUE)
    d$y <- with(d, {{mu <- {mean}; {(NOISE | COUNTS)[noise]}}}); {rows[0]}
    fit <- try(suppressWarnings({fitter.format(formula.format(of_x), rows[1])}), silent = TRUE)
    """
    if r(f"{script} !is.list(fit) || isFALSE(fit$converged) || isTRUE(fit$boundary)")[0]:
        return []
    extra = np.array(r(f"{script} d[names(fit$fitted.values), 'extra']"))
    diagnosis = pc.diagnose(r(f"{script} fit"), against={"extra": extra}, replicates=39, rng=1)
    columns = dict(r(f"{script} transform(new, o = as.character(o))").items())
    new = pd.DataFrame({name: list(values) for name, values in columns.items()})
    for remedy in diagnosis.remedies.query("kind != 'zeros'").itertuples():
        assert remedy.r_code, remedy.action
        fit, fitted_means, together, singly = r(f"""{script} refitted <- {remedy.r_code}
        at <- function(rows) unname(suppressWarnings(predict(refitted, rows, type = "response")))
        list(refitted, at(d[names(fitted(refitted))[1:5], ]), at(new),
             sapply(split(new, 1:12), at))""")
        refitted = pc.load(fit)
        assert refitted.converged, remedy.r_code
        np.testing.assert_allclose(
            fitted_means, refitted.state.mu[:5], rtol=1e-7, err_msg=remedy.r_code
        )
        np.testing.assert_allclose(together, singly, rtol=1e-9, err_msg=remedy.r_code)
        is_valid = refitted.family.is_valid_mean(np.array(together))
        predictions = pc.predict(refitted, new[is_valid])
        np.testing.assert_allclose(predictions["fitted"], np.array(together)[is_valid], rtol=1e-8)
        if remedy.kind == "spread":
            (weights,) = r(f"{script} list(with(new, eval({remedy.r_code}$call$weights)))")
            weighted = pc.predict(refitted, new[is_valid], weights=np.array(weights)[is_valid])
            np.testing.assert_allclose(
                predictions["upper"], weighted["upper"], err_msg=remedy.r_code
            )
        if remedy.kind not in ("outliers", "lognormal"):
            before = diagnosis.model.state.mu
            shift = np.abs(refitted.state.mu - before).sum() / np.abs(before).sum()
            assert shift == pytest.approx(remedy.mean_shift, abs=1e-3), remedy.r_code
    return list(diagnosis.remedies["kind"])


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
def test_advised_continuous_fits_predict_as_in_r(r):
    kinds = set()

    @settings(max_examples=30, derandomize=True, deadline=None, database=None)
    @given(
        st.tuples(
            *map(st.sampled_from, (range(99), X_TERMS, FORMULAS, MEANS, list(NOISE), FITTERS, ROWS))
        )
    )
    @example((1, "ns(x, 2)", FORMULAS[1], MEANS[4], "gamma", FITTERS[3], ROWS[2]))
    @example((1, "x", FORMULAS[1], MEANS[4], "by level", FITTERS[1], ROWS[1]))
    @example((1, "x", FORMULAS[1], MEANS[4], "gamma", FITTERS[1], ROWS[0]))
    def check(case):
        kinds.update(check_advice(r, *case))

    check()
    assert kinds >= {"square", "transform", "interaction", "spread", "variance", "link", "omitted"}


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize(("noise", "fitter"), COUNT_FITTERS)
def test_advised_count_fits_predict_as_in_r(r, noise, fitter):
    kinds = check_advice(r, 1, "ns(x, 2)", FORMULAS[0], "exp(sin(3 * x))", noise, fitter, ROWS[2])
    assert kinds[0] == "transform"
