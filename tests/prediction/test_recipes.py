"""Models whose columns went through a recipe. Debian has no workflows, so `flow` builds one."""

import numpy as np
import pytest

import pearsoncorr as pc

FLOW = """library(recipes)
flow <- function(mold, action, formula = ..y ~ .) {
  data <- cbind(mold$outcomes, mold$predictors)
  if (identical(formula[[2]], quote(..y))) names(data)[1] <- "..y"
  fit <- structure(list(fit = lm(formula, data)), class = c("_lm", "model_fit"))
  structure(list(pre = list(actions = action, mold = mold), fit = list(fit = fit)),
            class = "workflow")
}
cooked <- function(r) flow(hardhat::mold(r, old), list(recipe = list(recipe = r)))
r <- recipe(y ~ x + z + f, old)
none <- caret::trainControl("none")
"""


@pytest.mark.parametrize(
    ("step", "changed"),
    [
        ("step_normalize(r, all_numeric_predictors())", "x, z"),
        ("step_log(r, x)", "x"),
        ("step_range(r, z)", "z"),
        ("step_YeoJohnson(r, x)", "x"),
        ("step_mutate(r, x = pmin(x, 100))", "x"),
        ("step_mutate(r, e = 2 * x^2)", "e"),
        ("step_mutate(r, dplyr::across(c(x, z), exp))", "x, z, f"),
        ("step_mutate_at(r, x, fn = exp)", "x"),
        ("step_rename(r, x = z, z = x)", "z, x"),
    ],
)
def test_a_changed_predictor_is_refused_until_prepared(live, table, copy, new, step, changed):
    code = f"{FLOW} m <- cooked({step});"
    baked = "as.data.frame(bake(m$pre$mold$blueprint$recipe, new))"
    right = list(live(f"{code} predict(m$fit$fit$fit, {baked})"))
    for model in (live(f"{code} m"), copy(f"{code} m")):
        with pytest.raises(pc.InputError, match=f"changed {changed} before.*prepared=True"):
            pc.predict(model, new)
        actual = pc.predict(model, table(code + baked), prepared=True)
        np.testing.assert_allclose(actual["fitted"], right)


def test_a_changed_response_is_not_scored_raw(live, new):
    model = pc.load(live(FLOW + "cooked(step_log(r, y, skip = TRUE))"))
    with pytest.raises(pc.InputError, match="changed the response y"):
        pc.score(model, new)
    with pytest.warns(pc.PearsonCorrWarning, match="on the changed scale"):
        pc.predict(model, new.drop(columns="y"))
    right = pc.predict(live("lm(log(y) ~ x + z + f, old)"), new)
    np.testing.assert_allclose(pc.predict(model, new, response="log(y)") * 1.0, right * 1.0)


@pytest.mark.parametrize(
    ("wrapper", "plain"),
    [
        ("cooked(r)", "y ~ x + z + f"),
        ("cooked(step_naomit(step_zv(step_rm(r, z), x), x))", "y ~ x + f"),
        ("cooked(step_rm(step_log(r, z), z))", "y ~ x + f"),
        ("caret::train(r, old, method = 'lm', trControl = none)", "y ~ x + z + f"),
        ("caret::train(y ~ x, old, method = 'lm', preProcess = 'zv', trControl = none)", "y ~ x"),
        (
            "flow(hardhat::mold(old[c('x', 'e')], old['y']), list(variables = list()), "
            "log(y) ~ log(x) + offset(log(e)))",
            "log(y) ~ log(x) + offset(log(e))",
        ),
    ],
)
def test_unchanged_columns_predict_without_a_warning(live, new, wrapper, plain):
    actual, right = (pc.predict(live(FLOW + m), new) for m in (wrapper, f"lm({plain}, old)"))
    np.testing.assert_allclose(actual[list(right)] * 1.0, right * 1.0)


@pytest.mark.parametrize(
    "arguments", ["step_center(r, x), old", "y ~ x, old, preProcess = 'center'"]
)
def test_caret_is_refused_too(live, new, arguments):
    model = live(f"{FLOW} caret::train({arguments}, method = 'lm', trControl = none)")
    with pytest.raises(pc.InputError, match="changed x before"):
        pc.predict(model, new)


def test_added_columns_are_asked_for(live, new):
    with pytest.raises(pc.InputError, match="cannot compute 'f_b', 'f_c'"):
        pc.predict(live(FLOW + "cooked(step_dummy(r, f))"), new)


def test_without_its_steps_the_fitted_rows_detect_a_recipe(live, new):
    lost = "m$pre$actions$recipe$recipe <- m$pre$mold$blueprint$recipe <- NULL; m"
    with pytest.raises(pc.InputError, match="changed x before"):
        pc.predict(live(f"{FLOW} m <- cooked(step_log(r, x)); {lost}"), new)
