"""Fits that rpy2's converters have made lists of give the live fit's model."""

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

HOLES = "d$x[c(2, 9)] <- NA; "
FITS = {
    "factors": "g(y ~ x * f)",
    "reordered levels": "d$f <- factor(d$f, c('c', 'a', 'b')); g(y ~ f + x)",
    "ordered, text and logical": (
        "d$s <- rep_len(c('v', 'U'), 31); g(y ~ ordered(f) + s + I(z > 75) + log(x))"
    ),
    "contrasts": "g(y ~ f + factor(w), contrasts = list(f = contr.sum, 'factor(w)' = 'contr.SAS'))",
    "another baseline": "g(y ~ f, contrasts = list(f = contr.treatment(levels(d$f), 2)))",
    "weights and offsets": "g(y ~ x + offset(log(z)), weights = as.integer(w), offset = o)",
    "all omissions": HOLES
    + "g(y ~ x + f, weights = w - 1, subset = z > 65, na.action = na.exclude)",
    "numbered rows": "glm(Ozone ~ Temp + factor(Month), Gamma('log'), airquality[-2, ])",
    "aliased": "glm(y ~ x + I(2 * x) + f, Gamma, d)",
    "power link": "g(y ~ x, family = Gamma(power(1 / 3)))",
    "Tweedie": "g(y ~ x, family = statmod::tweedie(2.5, -1 / 3))",
    "own link": "l <- make.link('log'); l$name <- 'mine'; g(y ~ x, family = Gamma(l))",
    "dates and times": (
        "d$day <- as.Date('2020-01-01') + d$z; d$time <- .POSIXct(86400 * d$w, 'UTC');"
        "g(y ~ day + time)"
    ),
    "awkward data": "d$s <- c(NA, letters, 1:4); d$l <- d$x > c(NA, 1:30); d$n <- NA; g(y ~ x)",
    "no data": "with(d, glm(y ~ x + f, Gamma))",
    "splines, no frame": HOLES + "g(y ~ poly(z, 2) + splines::ns(x, 2) + f, model = FALSE)",
    "stored matrix": "g(y ~ x + f, x = TRUE, y = FALSE)",
    "no coefficients": "g(y ~ 0 + offset(log(2 * x)))",
    "lm": HOLES + "lm(y ~ x + f, d, weights = w - 1, offset = o)",
    "aov": "aov(y ~ f + x, d)",
    "rms": HOLES + "rms::Glm(y ~ x + f, Gamma('log'), d)",
    "caret": "caret::train(y ~ x + f, d, method = 'glm', trControl = caret::trainControl('none'))",
    "do.call": "do.call(glm, list(y ~ x, Gamma, d))",
}
REFUSED = {
    "additive": "mgcv::gam(y ~ s(x), Gamma('log'), d)",
    "survey": "survey::svyglm(y ~ x, survey::svydesign(~1, weights = ~w, data = d))",
    "GEE": "geepack::geeglm(y ~ x, data = d[order(d$f), ], id = f)",
    "bias-reduced": "glm(y ~ x, Gamma('log'), d, method = brglm2::brglmFit)",
    "robust": "fitter <- MASS::rlm; fitter(y ~ x, d)",
    "penalised fit": "MASS::lm.ridge(y ~ x + z, d, lambda = 1)",
    "is penalised": "rms::ols(y ~ x + z, d, penalty = 20)",
    "mixed model": "nlme::lme(y ~ x, d, ~ 1 | f)",
    "error strata": "aov(y ~ x + Error(f), d)",
    "several responses": "lm(cbind(y, z) ~ x, d, model = FALSE)",
    "frequency_weights": (
        "list(pre = list(case_weights = hardhat::frequency_weights(d$w)), trained = TRUE,"
        "fit = list(fit = list(spec = 1, preproc = 1, fit = g(y ~ x, weights = as.integer(w)))))"
    ),
    "holds no glm": "summary(g(y ~ x))",
    "stored `deviance`": "m <- g(y ~ x); m$y <- rev(m$y); m",
    "`coefficients` were changed": "m <- g(y ~ x); m$coefficients[2] <- 1; m",
}

pytestmark = pytest.mark.filterwarnings("ignore:The correction is unreliable")


@pytest.fixture
def converters(r):
    from rpy2.robjects import default_converter, numpy2ri, pandas2ri

    return {
        "pandas": default_converter + pandas2ri.converter,
        "numpy": default_converter + numpy2ri.converter,
    }


@pytest.fixture
def convert(converters):
    def convert(value, kind="pandas"):
        with converters[kind].context() as converter:
            converted = converter.rpy2py(value)
        assert type(converted).__name__ in ("OrdDict", "NamedList")
        return converted

    return convert


def assert_same_model(actual, expected):
    for name in ("column_names", "aliased", "formula", "omitted", "family"):
        assert getattr(actual, name) == getattr(expected, name), name
    for name in ("X", "y", "eta", "weights", "offset"):
        np.testing.assert_allclose(getattr(actual, name), getattr(expected, name), 1e-12, 1e-12)
    assert actual.factors.keys() == expected.factors.keys()
    for name, factor in expected.factors.items():
        pd.testing.assert_extension_array_equal(actual.factors[name], factor)
    np.testing.assert_allclose(
        *(pc.correct(m).table.astype(float) for m in (actual, expected)), 1e-9
    )


@pytest.mark.parametrize("code", FITS.values(), ids=FITS)
def test_pandas_converter(live, convert, code):
    fit = live(code)
    actual, expected = pc.load(convert(fit)), pc.load(fit)
    assert_same_model(actual, expected)
    assert actual.labels.equals(expected.labels)
    assert pc.cross_validate(convert(fit)).passed


@pytest.mark.parametrize("code", FITS.values(), ids=FITS)
def test_numpy_converter(live, convert, code):
    fit = live(code)
    with pytest.warns(pc.PearsonCorrWarning, match="dropped the fit's row names"):
        validation = pc.cross_validate(convert(fit, "numpy"))
    assert validation.passed
    assert_same_model(validation.correction.model, pc.load(fit))


@pytest.mark.filterwarnings("ignore:rpy2's converter dropped")
def test_rows_without_names_are_numbered_past_the_missing(live, convert):
    model = pc.load(convert(live(HOLES + "g(y ~ x)"), "numpy"))
    assert list(model.labels[:3]) == ["1", "3", "4"]


@pytest.mark.filterwarnings("ignore:rpy2's converter dropped")
@pytest.mark.parametrize("kind", ["pandas", "numpy"])
@pytest.mark.parametrize(
    "name", ["contrasts", "weights and offsets", "all omissions", "splines, no frame"]
)
def test_a_converted_fit_is_saved_and_predicts(live, convert, frame, tmp_path, name, kind):
    pc.load(convert(live(FITS[name]), kind)).save(tmp_path / "model.npz")
    predicted = pc.predict(pc.load(tmp_path / "model.npz"), frame.iloc[12:15])
    expected = live(f"predict({{{FITS[name]}}}, d[13:15, ], type = 'response')")
    np.testing.assert_allclose(predicted["fitted"], list(expected), rtol=1e-10)


@pytest.mark.parametrize("message", REFUSED)
def test_converted_unsupported_fit_is_refused(live, convert, message):
    with pytest.raises(pc.InputError, match=message):
        pc.load(convert(live(REFUSED[message])))


@pytest.mark.parametrize(
    "code",
    [
        "m <- g(y ~ x); m$call[[1]] <- quote(pkg::mine); m",
        "mine <- function(...) glm.fit(...); glm(y ~ x, Gamma, d, method = mine)",
    ],
)
def test_an_unknown_fitter_gives_a_warning(live, convert, code):
    with pytest.warns(pc.PearsonCorrWarning, match="mine is unknown"):
        pc.load(convert(live(code)))


def test_a_list_of_fits(live, convert, assert_same_residuals):
    fits = convert(live("list(north = g(y ~ x), south = list(1, lm(y ~ z, d)))"))
    assert_same_residuals(fits, live("lm(y ~ z, d)"), name="south/2")


@pytest.mark.parametrize("kind", ["pandas", "numpy"])
def test_an_active_converter_changes_nothing(live, frame, converters, assert_same_residuals, kind):
    fit = live("glm(y ~ x + f, Gamma('log'), d, weights = w)")
    link = pc.CustomLink("mine", linkfun=np.log, linkinv=np.exp, mu_eta=np.exp)
    with converters[kind].context() as converter:
        assert_same_residuals(
            fit, pc.fit("y ~ x + f", frame, family="Gamma", link=link, weights="w")
        )
        if kind == "pandas":
            assert_same_residuals(converter.rpy2py(fit), fit)
