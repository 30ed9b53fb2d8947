"""Names that meant something else to the fit than they do in R, in terms that cannot be tried."""

import numpy as np
import pytest

import pearsoncorr as pc


@pytest.fixture
def workspace(r):
    """Run R code at the top level, and clear away what it defines."""
    before = list(r("ls(globalenv())"))
    yield lambda code: r(f"evalq({{{code}}}, globalenv())")
    for name in set(r("ls(globalenv())")) - set(before):
        r(f"rm('{name}', envir = globalenv())")


@pytest.mark.parametrize(
    ("code", "term"),
    [
        ("log <- log10; lm(y ~ log(x), old)", "log(x)"),
        ("log <- function(x) x^2; local(lm(y ~ I(1 + log(x)), old))", "I(1 + log(x))"),
        ("(function(log) lm(y ~ log(x), old))(sqrt)", "log(x)"),
        ("log <- sqrt; with(old, glm(y ~ log(x), G))", "log(x)"),
        ("log <- sqrt; lm(y ~ x + log(x):poly(z, 2), old)", "log(x)"),
        ("`%%` <- `+`; lm(y ~ I(x %% 2), old)", "I(x%%2)"),
        ("C <- sqrt; lm(y ~ C(x), old)", "C(x)"),
        ("pi <- 3; lm(y ~ sin(pi * x), old)", "sin(pi * x)"),
        ("T <- 4; lm(y ~ I(k == T), old)", "I(k == T)"),
    ],
)
def test_a_redefined_term_must_come_ready_made(live, copy, tmp_path, new, code, term):
    live(f"saveRDS({{{code}}}, '{tmp_path}/fit.rds')")
    for source in (live(code), tmp_path / "fit.rds", copy(code)):
        with pytest.raises(pc.InputError, match="ready-made") as caught:
            pc.predict(source, new)
        assert f"compute {term!r} for" in str(caught.value)


def test_the_error_names_the_cause_and_its_fix_works(live, new):
    fit = "log <- log10; m <- lm(y ~ log(x) + sqrt(e), old)"
    with pytest.raises(pc.InputError, match=r"R's own meaning.* in log\(x\)"):
        pc.predict(live(f"{fit}; m"), new)
    actual = pc.predict(live(f"{fit}; m"), new.assign(**{"log(x)": np.log10(new["x"])}))
    np.testing.assert_allclose(actual["fitted"], live(f"{fit}; predict(m, new)"), rtol=1e-10)
    with pytest.raises(pc.InputError, match=r"as it was for the fit\. The frame's columns"):
        pc.predict(live("mine <- sqrt; lm(y ~ mine(x), old)"), new)


@pytest.mark.parametrize(
    "fit",
    [
        "lm(y ~ log(x), old)",
        "log <- c <- 3; lm(y ~ log(x) + I(k %in% c(4, 6)), old)",
        "(function(log = TRUE) lm(y ~ log(x), old))()",
        "log <- sqrt; lm(y ~ base::log(x), old)",
        "ns <- splines::ns; lm(y ~ ns(x, 2), old)",
        "setGeneric('scale', where = environment()); lm(y ~ scale(x), old)",
        "lm(y ~ poly(x, 2, raw = T) + cut(k, c(0, 5, 9), F) + sin(pi * e), old)",
        "log <- function(x) base::log(x); glm(y ~ log(x), G, old)",
    ],
)
def test_a_name_that_keeps_its_meaning_raises_no_warning(live, copy, new, fit):
    reference = live(f"predict({{{fit}}}, new, type = 'response')")
    np.testing.assert_allclose(pc.predict(copy(fit), new)["fitted"], reference, rtol=1e-10)


def test_the_offset_weights_and_response_are_held_to_the_same_rule(live, new):
    with pytest.raises(pc.InputError, match="cannot predict without one"):
        pc.predict(live("log <- sqrt; lm(y ~ x, old, offset = log(e))"), new)
    with pytest.warns(pc.PearsonCorrWarning, match="assume a weight of 1"):
        pc.predict(live("log <- sqrt; lm(y ~ x, old, weights = log(e))"), new)
    for fitter in ("lm", "rms::ols"):
        assert "studentized" in pc.predict(live(f"{fitter}(log(y) ~ x, old)"), new)
        assert "studentized" not in pc.predict(live(f"log <- sqrt; {fitter}(log(y) ~ x, old)"), new)


def test_a_workspace_is_consulted_live_or_saved(r, workspace, tmp_path, new):
    fit = workspace("log <- sqrt; m <- lm(dist ~ log(speed), cars); m")
    with pytest.raises(pc.InputError, match="ready-made"):
        pc.predict(fit, new.assign(speed=10))
    workspace(f"save(log, m, file = '{tmp_path}/all.RData'); rm(log)")
    with pytest.raises(pc.InputError, match="ready-made"):
        pc.predict(tmp_path / "all.RData", new.assign(speed=10))


@pytest.mark.parametrize(
    "binding", ["delayedAssign('log', spy())", "makeActiveBinding('log', spy, environment())"]
)
def test_no_stored_code_runs_to_find_out(live, tmp_path, new, binding):
    fit = live(f"""m <- lm(y ~ log(x), old); spy <- function() file.create('{tmp_path}/ran')
        {binding}; m""")
    with pytest.raises(pc.InputError, match="ready-made"):
        pc.predict(fit, new)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("term", ["I(x / T)", "pmin(x, F)", "I(x * log(T))", "I(x > F)"])
def test_t_and_f_are_columns_where_a_number_is_due(live, new, term):
    fit = f"lm(y ~ {term}, transform(old, T = e, F = e))"
    actual = pc.predict(live(fit), new.assign(T=new["e"], F=new["e"]))["fitted"]
    reference = live(f"predict({fit}, transform(new, T = e, F = e))")
    np.testing.assert_allclose(actual, reference, rtol=1e-10)


@pytest.mark.parametrize(("term", "name"), [("I(pi * x)", "pi"), ("ifelse(x > 2, T, 0)", "T")])
def test_a_column_named_like_a_constant_raises_a_warning(live, copy, new, term, name):
    data, frame = f"transform(old, {name} = e)", new.assign(**{name: new["e"]})
    with pytest.warns(pc.PearsonCorrWarning, match=f"R's constant {name}, and not the column"):
        pc.predict(copy(f"lm(y ~ {term}, {data})"), frame)
    pc.predict(copy(f"glm(y ~ {term}, G, {data})"), frame)
