"""Each untidy R fit gives the numbers of its clean twin."""

import os
import pickle
import tracemalloc

import numpy as np
import pytest

import pearsoncorr as pc
from pearsoncorr.sources.loading import find_models

HOLES = "d$x[c(2, 9)] <- NA; "
FULL = "g(y ~ x + f, weights = w, offset = o)"
SHIFTED_LOG = """
link <- structure(class = "link-glm", list(
  name = "shifted", linkfun = function(mu) log(mu) + 1, linkinv = function(eta) exp(eta - 1),
  mu.eta = function(eta) exp(eta - 1), valideta = function(eta) TRUE
))
"""
# parsnip, workflows and glm2 are not in Debian, so their structure is built by hand.
PARSNIP = 'structure(list(spec = list(), fit = g(y ~ x)), class = c("_glm", "model_fit"))'
WORKFLOW = f'structure(list(pre = list(), fit = list(fit = {PARSNIP})), class = "workflow")'
GLM2 = 'm <- g(y ~ x); m$call[[1]] <- quote(glm2); m$method <- "glm.fit2"; m'

TWINS = {
    "na.omit": (HOLES + "g(y ~ x)", "g(y ~ x, d[-c(2, 9), ])"),
    "na.exclude": (HOLES + "g(y ~ x, na.action = na.exclude)", "g(y ~ x, d[-c(2, 9), ])"),
    "subset": ("g(y ~ x, subset = z > 70)", "g(y ~ x, d[d$z > 70, ])"),
    "subset drops a level": ("g(y ~ x + f, subset = f != 'a')", "g(y ~ x + f, d[d$f != 'a', ])"),
    "zero weights": ("g(y ~ x, weights = w - 1)", "g(y ~ x, d[d$w > 1, ], weights = w - 1)"),
    "zero weights empty a level": (
        "g(y ~ x + f, weights = 1 * (f != 'b'))",
        "g(y ~ x + f, d[d$f != 'b', ])",
    ),
    "all omissions, no frame": (
        HOLES + "g(y ~ x, weights = w - 1, subset = z > 65, na.action = na.exclude, model = FALSE)",
        HOLES + "g(y ~ x, na.omit(d[d$w > 1 & d$z > 65, ]), weights = w - 1)",
    ),
    "aliased": ("glm(y ~ x + I(2 * x) + z, Gamma, d)", "glm(y ~ x + z, Gamma, d)"),
    "aliased, no frame": (
        "glm(y ~ x + I(2 * x) + z, Gamma, d, model = FALSE)",
        "glm(y ~ x + z, Gamma, d)",
    ),
    "no intercept": ("g(y ~ 0 + f + x)", "g(y ~ f + x)"),
    "offset only": ("g(y ~ 0 + offset(log(2 * x)))", "g(y ~ 0, offset = log(2 * x))"),
    "offset only, no frame": (
        "g(y ~ 0 + offset(log(2 * x)), model = FALSE)",
        "g(y ~ 0, offset = log(2 * x))",
    ),
    "sum contrasts": ("g(y ~ x + f, contrasts = list(f = 'contr.sum'))", "g(y ~ x + f)"),
    "contrast matrix": ("contrasts(d$f) <- contr.helmert(3); g(y ~ x + f)", "g(y ~ x + f)"),
    "contrast function since deleted": (
        "assign('contr.own', function(n, ...) contr.sum(n), globalenv())\n"
        "m <- g(y ~ x + f, contrasts = list(f = 'contr.own'))\n"
        "rm('contr.own', envir = globalenv()); m",
        "g(y ~ x + f)",
    ),
    "response among the terms": ("lm(y ~ x + y + z, d, qr = FALSE)", "lm(y ~ x + z, d)"),
    "dates as the response": ("lm(.Date(y) ~ x, d)", "lm(y ~ x, d)"),
    "ordered": ("g(y ~ x + ordered(f))", "g(y ~ x + f)"),
    "text and logical": ("g(y ~ as.character(f) + (x > 12))", "g(y ~ f + I(1 * (x > 12)))"),
    "poly": ("g(y ~ poly(x, 2))", "g(y ~ x + I(x^2))"),
    "ns": ("g(y ~ splines::ns(x, 3))", "b <- unclass(splines::ns(d$x, 3)); g(y ~ b)"),
    "interaction": ("g(y ~ x * f)", "g(y ~ 0 + f + f:x)"),
    "offset in formula": ("g(y ~ x + offset(o))", "g(y ~ x, offset = o)"),
    "both offsets": ("g(y ~ x + offset(o), offset = 2 * o)", "g(y ~ x, offset = 3 * o)"),
    "leverage one": ("g(y ~ x + I(1:31 == 5))", "g(y ~ x + I(1:31 == 5), model = FALSE)"),
    "one-column response": ("g(cbind(y) ~ x)", "g(y ~ x)"),
    "non-ASCII": ("names(d)[2] <- 'Größe é'; g(y ~ `Größe é`)", "g(y ~ x)"),
    "model = FALSE": (FULL[:-1] + ", model = FALSE)", FULL),
    "y = FALSE": (FULL[:-1] + ", y = FALSE)", FULL),
    "neither": (FULL[:-1] + ", y = FALSE, model = FALSE)", FULL),
    "x = TRUE": (FULL[:-1] + ", x = TRUE, model = FALSE)", FULL),
    "data deleted": ("m <- g(y ~ x, model = FALSE); rm(d); without(m, 'data')", "g(y ~ x)"),
    "data changed": ("m <- g(y ~ x, model = FALSE); d$x <- rev(d$x); m", "g(y ~ x)"),
    "frame changed": ("m <- g(y ~ x); m$model$x <- rev(d$x); m", "g(y ~ x)"),
    "call is never run": (
        "m <- g(y ~ x, model = FALSE); m$call <- quote(stop('run')); m",
        "g(y ~ x)",
    ),
    "emptied parts": (
        f"m <- {FULL}; m$model <- m$data <- data.frame(); m$y <- m$effects <- numeric(); m",
        FULL,
    ),
    "environments cut": (
        f"m <- {FULL}; environment(m$terms) <- environment(m$formula) <- NULL\n"
        "m$family[c('variance', 'dev.resids', 'aic', 'validmu', 'simulate')] <- NULL; m",
        FULL,
    ),
    **{
        f"no {parts}": (f"without({FULL}, {parts})", FULL)
        for parts in (
            "'qr', 'weights', 'residuals'",
            "'linear.predictors'",
            "'fitted.values'",
            "'linear.predictors', 'fitted.values'",
            "'coefficients'",
            "'prior.weights', 'offset', 'y'",
            "'terms', 'formula', 'call'",
        )
    },
    "lm": ("lm(y ~ x + f, d)", "g(y ~ x + f, family = gaussian)"),
    "untidy lm": (
        HOLES + "lm(y ~ x, d, weights = w - 1, offset = o, na.action = na.exclude, model = FALSE)",
        HOLES + "g(y ~ x, na.omit(d[d$w > 1, ]), gaussian, weights = w - 1, offset = o)",
    ),
    "lm, offset only": ("lm(y ~ 0 + offset(x), d)", "g(y ~ 0 + offset(x), family = gaussian)"),
    "aov": ("aov(y ~ f + x, d)", "lm(y ~ f + x, d)"),
    "aliased aov": ("aov(y ~ f + x + I(2 * x), d)", "lm(y ~ f + x, d)"),
    "glm2": (GLM2, "g(y ~ x)"),
    "parsnip": (PARSNIP, "g(y ~ x)"),
    "workflow": (WORKFLOW, "g(y ~ x)"),
    "workflow with importance weights": (
        f"m <- {WORKFLOW}; m$fit$fit$fit <- g(y ~ x, weights = w);"
        "m$pre$case_weights <- hardhat::importance_weights(d$w); m",
        "g(y ~ x, weights = w)",
    ),
    "butchered": (
        "m <- g(y ~ x); m$call <- quote(dummy_call()); m$data <- data.frame(NA);"
        "m$y <- m$fitted.values <- numeric(); class(m) <- c('butchered_glm', class(m)); m",
        "g(y ~ x)",
    ),
    "butchered Tweedie": (
        "m <- g(y ~ x, family = statmod::tweedie(2.5, 0));"
        "for (f in c('variance', 'dev.resids', 'aic', 'validmu')) "
        "environment(m$family[[f]]) <- baseenv(); m",
        "g(y ~ x, family = statmod::tweedie(2.5, 0))",
    ),
    "mgcv, power 2": ("g(y ~ x, family = mgcv::Tweedie(2, 'log'))", "g(y ~ x)"),
    "rms::Glm": (
        HOLES + "rms::Glm(y ~ x + f, Gamma('log'), d, weights = w, x = TRUE)",
        HOLES + "glm(y ~ x + f, Gamma('log'), d, weights = w)",
    ),
    "rms::ols": (
        HOLES + "rms::ols(y ~ x + f, d, weights = w)",
        HOLES + "lm(y ~ x + f, d, weights = w)",
    ),
    "caret": (
        "caret::train(y ~ x + f, d, method = 'glm', family = Gamma('log'),\n"
        "             trControl = caret::trainControl('none'))",
        "glm(y ~ x + f, Gamma('log'), d)",
    ),
    "statmod, power 2": ("g(y ~ x, family = statmod::tweedie(2, 0))", "g(y ~ x)"),
    "statmod, power 3": (
        "g(y ~ x, family = statmod::tweedie(3, -1))",
        "g(y ~ x, family = inverse.gaussian('inverse'))",
    ),
    "statmod, power 0": ("g(y ~ x, family = statmod::tweedie(0, 1))", "lm(y ~ x, d)"),
    "statmod, cube root": (
        "g(y ~ x, family = statmod::tweedie(2, 1 / 3))",
        "g(y ~ x, family = Gamma(power(1 / 3)))",
    ),
}


@pytest.mark.parametrize(("messy", "clean"), TWINS.values(), ids=TWINS)
def test_saved_form_matches_the_plain_fit(saved, live, assert_same_residuals, messy, clean):
    assert_same_residuals(saved(messy), live(clean))


def test_link_built_in_r_works_live_but_not_from_a_file(saved, live, assert_same_residuals):
    code = SHIFTED_LOG + "g(y ~ x, family = Gamma(link))"
    assert_same_residuals(live(code), live("g(y ~ x)"))
    with pytest.raises(pc.UnsupportedModelError, match=r"shifted.*never run"):
        pc.load(saved(code))


def test_link_is_not_trusted_by_its_name(live, assert_same_residuals):
    code = SHIFTED_LOG + "link$name <- 'log'; g(y ~ x, family = Gamma(link))"
    assert_same_residuals(live(code), live("g(y ~ x)"))


def test_omitted_rows_are_counted(saved):
    result = pc.correct(saved(HOLES + "g(y ~ x, weights = w - 1, subset = 1:28)"))
    assert result.model.omitted == {"missing values": 2, "subset": 3, "zero weight": 7}
    assert "2 (missing values), 3 (subset), 7 (zero weight)" in str(result.summary())


def test_names_survive_the_c_locale(saved, command, tmp_path):
    path = saved("names(d)[2] <- 'Größe'; row.names(d)[1] <- 'Åsa'; g(y ~ Größe)")
    done = command("correct", path, "-o", "out.csv", env=os.environ | {"LC_ALL": "C"})
    assert done.returncode == 0, done.stderr
    assert "Åsa" in (tmp_path / "out.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("row_names", ["", "row.names(d) <- NULL; "], ids=["named", "numbered"])
def test_join_aligns_rows(saved, row_names):
    result = pc.correct(saved(row_names + HOLES + "g(y ~ x, weights = w - 1, subset = z > 65)"))
    data = pc.read_table(saved(row_names + HOLES + "d")).assign(fitted="mine")
    for frame in (data, data.reset_index(drop=True) if row_names else data, data.iloc[::-1]):
        joined = result.join(frame)
        used = frame["x"].notna() & (frame["w"] > 1) & (frame["z"] > 65)
        assert joined.index.equals(frame.index)
        assert joined["corrected"].notna().equals(used)
        assert (joined["fitted"] == "mine").all()
        pearson = (joined["y"] / joined["fitted_pc"] - 1) * np.sqrt(joined["w"] - 1)
        np.testing.assert_allclose(joined["pearson"], pearson)


def test_join_refuses_another_frame(saved, frame):
    result = pc.correct(saved("g(y ~ x)"))
    for other in (frame.iloc[1:], frame.assign(y=frame["y"].to_numpy()[::-1])):
        with pytest.raises(pc.InputError, match="rows do not match"):
            result.join(other)
    with pytest.raises(pc.InputError, match="Arrow frame"):
        result.join("data.csv")


@pytest.mark.parametrize("terms", ["1", "f + x + w", "cbind(x, z) + offset(o) + f", "x:f + z"])
def test_the_matrix_is_exactly_rs_own(live, terms):
    # With no QR to fall back on.
    model = pc.load(live(f"without(g(y ~ {terms}), 'qr')"))
    np.testing.assert_array_equal(model.X, live(f"model.matrix(g(y ~ {terms}))"))


def test_text_keeps_the_order_of_levels_that_the_fit_had(live):
    fit = live("""m <- lm(y ~ f, transform(d, f = factor(f, c("c", "a", "b"))), qr = FALSE)
    m$model$f <- as.character(m$model$f); m""")
    np.testing.assert_array_equal(pc.load(fit).X[:3], [[1, 1, 0], [1, 0, 1], [1, 0, 0]])


def test_a_contrast_function_in_the_workspace_is_not_run(live):
    fit = live("""assign("contr.own", function(n, ...) contr.sum(n), globalenv())
    m <- g(y ~ f, contrasts = list(f = "contr.own"))
    assign("contr.own", function(...) assign("contr.own", "run", globalenv()), globalenv()); m""")
    try:
        assert pc.load(fit).rank == 3
        assert live("is.function(contr.own)")[0]
    finally:
        live("rm(contr.own, envir = globalenv())")


def test_a_dispersion_that_the_family_fixes_gives_a_warning(live):
    with pytest.warns(pc.PearsonCorrWarning, match="dispersion=0.5"):
        pc.load(live("m <- g(y ~ x); m$family$dispersion <- 0.5; m"))
    assert pc.load(live("m <- g(y ~ x); m$family$dispersion <- NA_real_; m")).warnings == ()


def test_a_model_with_a_link_from_r_can_be_pickled(live):
    model = pc.load(live(SHIFTED_LOG + "g(y ~ x, family = Gamma(link))"))
    assert pc.correct(pickle.loads(pickle.dumps(model))).table.equals(pc.correct(model).table)


def test_rms_counts_its_missing_rows(live):
    assert pc.load(live(HOLES + "rms::Glm(y ~ x, Gamma, d)")).omitted == {"missing values": 2}


@pytest.mark.parametrize(
    "trim",
    [
        "without(m, 'coefficients', 'rank')",
        "without(m, 'coefficients', 'qr')",
        "m$family[c('linkfun', 'linkinv', 'mu.eta')] <- NULL; m",
        "m$family$linkfun <- NULL; without(m, 'linear.predictors')",
        "m$family$family <- 'gamma'; m",
        "without(lm(y ~ x + f, d, weights = w - 1), 'fitted.values', 'model')",
    ],
)
def test_whatever_is_accepted_cross_validates(live, trim):
    fit = "glm(y ~ x + I(2 * x) + f, Gamma(power(1 / 3)), d, weights = w - 1, offset = o)"
    assert pc.cross_validate(live(f"m <- {fit}; {trim}")).passed


@pytest.mark.parametrize("n", [12, 100_000])
@pytest.mark.parametrize(
    "terms",
    [
        "x + whole",
        "0 + whole + day + offset(x)",
        "scale(x) + I(2 * x) + log(whole)",
        "I(0 * x)",
        "x + whole + day - whole",
        "cbind(x, whole)",
        "x + I(x > 0)",
    ],
)
def test_the_frames_own_numbers_make_rs_matrix(r, terms, n):
    fit, matrix = r(f"""set.seed(1); whole <- 1:{n}; x <- rnorm({n}); y <- rnorm({n})
        day <- as.Date("2020-01-01") + sample({n}); m <- lm(y ~ {terms}, qr = FALSE)
        list(m, model.matrix(m)[, !is.na(coef(m)), drop = FALSE])""")
    np.testing.assert_array_equal(pc.load(fit).X, matrix)


@pytest.mark.parametrize(
    "fit",
    [
        "m <- lm(y ~ x + z, d, qr = FALSE); m$model <- structure(d[c(1, 3, 2)], terms = m$terms)",
        "d$`log(x)` <- d$z; m <- lm(y ~ `log(x)` + log(x) + w, d, qr = FALSE)",
        "m <- glm(y ~ x + z, Gamma, cbind(d, x = 1))",
        "d$`a b` <- d$z; m <- lm(y ~ `a b` + x, d, qr = FALSE)",
    ],
)
def test_the_frames_columns_go_by_name_as_in_r(live, fit):
    fit, matrix = live(f"{fit}; list(m, model.matrix(m)[, !is.na(coef(m))])")
    np.testing.assert_array_equal(pc.load(fit).X, matrix)


def test_a_large_matrix_of_short_columns_is_not_copied(r):
    fit = r("set.seed(1); lm(X1 ~ ., data.frame(matrix(rnorm(1e6), 1e4)))")
    tracemalloc.start()
    try:
        X = find_models(fit)[0].read().X
        assert tracemalloc.get_traced_memory()[1] < X.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "arguments",
    [
        "y ~ x + group + text + flag + ordered(group)",
        "y ~ ordered(group) + addNA(factor(ifelse(x > 0.8, NA, text))) + x",
        "y ~ group + text, contrasts = list(group = 'contr.sum', text = 'contr.helmert')",
        "y ~ C(group, contr.poly, 2) + flag, contrasts = list(flag = 'contr.SAS')",
        "y ~ 0 + x + group",
    ],
)
def test_a_matrix_of_main_effects_is_that_of_r_without_the_qr_fallback(r, arguments):
    fit, expected = r(
        f"""set.seed(1); data <- data.frame(y = rnorm(60), x = runif(60), group = gl(4, 1, 60),
          text = sample(c("b", "a", "c"), 60, TRUE), flag = runif(60) > 0.5)
        fit <- lm({arguments}, data = data)
        list(replace(fit, "qr", NULL), model.matrix(fit)[, !is.na(coef(fit))])"""
    )
    np.testing.assert_allclose(pc.load(fit).X, np.array(expected), atol=1e-15)
