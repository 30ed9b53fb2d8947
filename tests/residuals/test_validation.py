import subprocess

import numpy as np
import pytest

import pearsoncorr as pc
from pearsoncorr.core.expansion import Expansion
from pearsoncorr.core.links import NAMED_LINKS
from pearsoncorr.rbridge.startup import get_script_path

FAMILIES = ["gaussian", "Gamma", "inverse.gaussian"]


@pytest.mark.parametrize("link", [*(f'make.link("{name}")' for name in NAMED_LINKS), "power(1/3)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_and_link(r, family, link):
    extras = "weights = gear, offset = qsec / 500"
    fit = r(f"link <- {link}; glm(mpg / 50 ~ wt, {family}(link), mtcars, {extras})")
    check = pc.cross_validate(fit)
    assert check.passed, check
    assert check.extraction_checked


@pytest.mark.parametrize("dispersion", ["pearson", "deviance", "ml", 0.01])
@pytest.mark.parametrize(
    "family", [*FAMILIES, "statmod::tweedie(2.5, 0)", "statmod::tweedie(4, 1)"]
)
def test_every_dispersion_from_the_object_and_from_arrays(r, family, dispersion):
    fit = r(f"glm(mpg / 20 ~ wt, {family}, mtcars, weights = gear)")
    for source in (fit, pc.load(fit)):
        check = pc.cross_validate(source, dispersion=dispersion)
        assert check.passed, check


@pytest.mark.parametrize(
    "fit",
    [
        "t <- 1990:2020; glm(trees$Volume ~ t + I(t^2) + I(t^3), Gamma('log'))",
        "glm(mpg ~ factor(cyl), Gamma, mtcars)",
        "glm(Ozone ~ Temp + Wind, inverse.gaussian('log'), airquality)",
        "set.seed(1); x <- runif(120000); glm(rgamma(120000, 3, exp(x)) ~ x, Gamma('log'))",
    ],
)
def test_awkward_designs(r, fit):
    check = pc.cross_validate(r(fit))
    assert check.passed, check


def test_a_wrong_value_fails(r, monkeypatch):
    rho = Expansion.rho
    monkeypatch.setattr(Expansion, "rho", lambda self, x: rho(self, x) * (1 + 1e-5))
    check = pc.cross_validate(r("glm(Volume ~ Girth, Gamma, trees)"))
    assert not check.passed
    assert list(check.table.index[~check.table.passed]) == ["corrected"]


def test_an_r_user_can_source_the_reference():
    code = """source(commandArgs(TRUE))
    fit <- glm(Volume ~ log(Girth) + log(Height), Gamma("log"), trees)
    cat(format(corrected_residuals(fit)$table$corrected[1], digits = 15))"""
    printed = subprocess.check_output(
        ["Rscript", "--vanilla", "-e", code, get_script_path("reference")]
    )
    assert float(printed) == pytest.approx(0.0205027642673409, rel=1e-8)


@pytest.mark.parametrize("tolerance", [-1, float("nan"), "1e-8", None])
def test_a_bad_tolerance_is_named(r, tolerance):
    with pytest.raises(pc.InputError, match="tolerance must be a non-negative number"):
        pc.cross_validate(r("lm(dist ~ speed, cars)"), tolerance=tolerance)


def test_a_small_error_in_a_quantity_that_is_zero_fails(r, monkeypatch):
    mean = pc.Correction.mean.fget
    monkeypatch.setattr(pc.Correction, "mean", property(lambda self: mean(self) + 1e-9))
    check = pc.cross_validate(r("glm(weight ~ feed, Gamma('log'), chickwts)"))
    assert list(check.table.index[~check.table.passed]) == ["mean"]


@pytest.mark.parametrize(("rows", "error"), [(slice(None), 0.004), (500, 5.0), (500, np.nan)])
def test_a_planted_error_fails_where_only_some_rows_are_deleted(r, monkeypatch, rows, error):
    wrong = pc.correct(fit := r("glm(stations ~ mag, Gamma('log'), quakes)"), studentized=True)
    monkeypatch.setattr(pc.Correction, "from_model", lambda *_, **__: wrong)
    assert pc.cross_validate(fit).passed
    wrong.columns["studentized"][rows] += error
    check = pc.cross_validate(fit)
    assert list(check.table.index[~check.table.passed]) == ["studentized"]
    assert f"in {check.studentized_rows} of 1,000 rows" in " ".join(str(check).split())


@pytest.mark.parametrize("error", [0.004, np.nan])
@pytest.mark.parametrize(
    "model", ["Volume ~ Girth, Gamma, trees", "am ~ hp + wt, binomial, mtcars"]
)
def test_a_wrong_or_missing_studentized_residual_fails(r, monkeypatch, model, error):
    wrong = pc.correct(fit := r(f"glm({model})"), studentized=True)
    wrong.columns["studentized"] += error
    monkeypatch.setattr(pc.Correction, "from_model", lambda *_, **__: wrong)
    check = pc.cross_validate(fit)
    assert list(check.table.index[~check.table.passed]) == ["studentized"]
    assert (check.passed, check.worst_error < 1e-8) == (False, True)


@pytest.mark.parametrize(
    "code",
    [
        'glm(Volume ~ Girth, Gamma("log"), trees)',
        "glm(Volume ~ Girth, Gamma(power(1 / 3)), trees)",
        "glm(Volume ~ Girth, statmod::tweedie(2.5, 0.25), trees)",
        "glm(breaks ~ tension, poisson, warpbreaks)",
        "glm(breaks ~ tension, poisson, warpbreaks, contrasts = list(tension = 'own_contrasts'))",
    ],
)
def test_cross_validation_calls_no_stored_function(r, tmp_path, code):
    path = tmp_path / "fit.rds"
    r(f"""own_contrasts <<- function(...) contr.sum(...)
        fit <- {code}
        for (name in names(Filter(is.function, fit$family))) {{
          body(fit$family[[name]]) <- quote(options(was_called = TRUE))
        }}
        saveRDS(fit, "{path.as_posix()}")
        own_contrasts <<- function(...) options(was_called = TRUE)
        options(was_called = FALSE)""")
    assert pc.cross_validate(path).passed
    assert not r("getOption('was_called')")[0]


@pytest.mark.filterwarnings("ignore:The correction is unreliable")
def test_an_unreliable_row_keeps_its_pearson_residual_in_both_programs(r):
    check = pc.cross_validate(r('glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality)'))
    table = check.correction.table
    assert check.passed
    assert (table["corrected"] == table["pearson"]).equals(~table["reliable"])
    pearson = table.loc["21", "corrected"]
    assert pearson == pytest.approx(-0.247, abs=5e-4)
    assert pearson + check.correction.rho(pearson, "21") == pytest.approx(-0.072, abs=5e-4)
