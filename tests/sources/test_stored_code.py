"""Saved files are searched for models without running the code that they store."""

import numpy as np
import pytest

import pearsoncorr as pc

# `mark()` stands for stored code with a side effect. Each case defines `fit`.
STORED_CODE = {
    "family argument": """
        make <- function(p = mark(), lambda = mark()) {
          family <- Gamma("log")
          family$variance <- function(mu) mu^2
          family$linkinv <- function(eta) exp(eta)
          family
        }
        fit <- g(y ~ x, family = make())""",
    "family active binding": """
        fit <- g(y ~ x)
        environment(fit$family$variance) <- env <- new.env()
        makeActiveBinding("p", function() mark(), env)""",
    "family functions": """
        fit <- g(y ~ x)
        for (name in names(Filter(is.function, fit$family))) {
          fit$family[[name]] <- function(...) mark()
        }""",
    "formula environment": """
        fit <- g(y ~ log(x) + sqrt(z))
        env <- new.env()
        delayedAssign("x", mark(), assign.env = env)
        makeActiveBinding("z", function() mark(), env)
        environment(fit$terms) <- environment(attr(fit$model, "terms")) <- fit$data <- env""",
    "call": """
        fit <- g(y ~ x)
        fit$call$data <- fit$call$subset <- fit$call$family <- quote(mark())""",
    "contrast function": """
        fit <- g(y ~ f)
        fit$contrasts$f <- function(...) mark()""",
    "workspace": """
        fit <- g(y ~ x)
        delayedAssign("other", mark())""",
    "promise in the base environment": """
        fit <- g(y ~ x)
        do.call(delayedAssign, list("other", as.call(list(mark)), baseenv(), environment()))""",
    "environment": """
        fit <- g(y ~ x)
        other <- (function(lazy, absent, ...) environment())(mark(), , mark())
        makeActiveBinding("active", function() mark(), other)""",
}


@pytest.fixture
def save_workspace(live, tmp_path):
    """Run R code and save the named objects, leaving promises unforced."""

    def save(code, names):
        path = tmp_path / "work.RData"
        live(
            f"mark <- function() file.create('{(tmp_path / 'marker').as_posix()}')\n"
            f"other <- NULL\n{code}\n"
            f"save({names}, file = '{path.as_posix()}', eval.promises = FALSE)"
        )
        return path

    return save


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", STORED_CODE)
def test_stored_code_does_not_run(case, save_workspace, frame, tmp_path):
    path = save_workspace(STORED_CODE[case], "fit, other")
    assert len(pc.correct(path).table) == 31
    assert pc.cross_validate(path).passed
    assert str(pc.diagnose(path, replicates=99))
    if case != "contrast function":
        assert len(pc.predict(path, frame)) == 31
    assert not (tmp_path / "marker").exists()


def test_forced_promise_keeps_its_value(saved):
    model = pc.load(saved("exponent <- 1 / 3; g(y ~ x, family = Gamma(power(exponent)))"))
    assert model.link.exponent == 1 / 3


ENVIRONMENTS = """
    north <- g(y ~ x)
    store <- new.env()
    store$east <- g(y ~ z)
    store$self <- store
    store$session <- globalenv()
    store$inner <- list((function(fit) { force(fit); environment() })(g(y ~ f)))
    delayedAssign("lazy", { mark(); glm(y ~ w, data = d) }, assign.env = store)
"""


def test_fits_inside_environments_are_converted_or_reported(save_workspace, tmp_path):
    manifest = pc.convert(save_workspace(ENVIRONMENTS, "north, store"), tmp_path / "out")
    assert dict(zip(manifest["name"], manifest["status"], strict=True)) == {
        "north": "ok",
        "store/east": "ok",
        "store/inner/1/fit": "ok",
        "store/lazy": "failed",
    }
    assert "unevaluated promise" in manifest.set_index("name")["reason"]["store/lazy"]
    assert not (tmp_path / "marker").exists()


def test_the_only_fit_outside_environments_is_the_default(save_workspace):
    path = save_workspace(ENVIRONMENTS, "north, store")
    with pytest.warns(UserWarning, match="also holds store/east"):
        assert pc.load(path).formula == "y ~ x"
    assert pc.load(path, name="store$east").formula == "y ~ z"


def test_fit_inside_a_reference_class_object(saved, live):
    path = saved(
        "methods::setRefClass('Holder', fields = list(fit = 'ANY'), where = environment())"
        "$new(fit = g(y ~ x))"
    )
    np.testing.assert_allclose(pc.load(path).coefficients, live("coef(g(y ~ x))"))
