"""Zero exposures and weights, R's NA, and columns whose types a fit did not keep."""

import numpy as np
import pytest

import pearsoncorr as pc

COUNTS = "glm(round(y) ~ x + offset(log(e)), poisson, old)"


@pytest.mark.parametrize(
    "fit", [COUNTS, "glm(y > 3 ~ x, binomial('cloglog'), old, offset = log(e))"]
)
def test_a_zero_exposure_predicts_zero(live, new, fit):
    new.loc[1, "e"] = 0
    actual = pc.predict(live(fit), new.drop(columns="y"))
    expected = live(f"new$e[1] <- 0; predict({fit}, new, type = 'response')")
    np.testing.assert_allclose(actual["fitted"], expected, atol=1e-15)
    assert (actual.loc[1] == 0).all()


def test_a_zero_exposure_adds_nothing_to_a_score(live, new):
    model = pc.load(live(COUNTS))
    new.loc[[1, 2], ["e", "y"]] = [[0, 0], [0, 3]]
    with pytest.warns(pc.PearsonCorrWarning, match="No score for row 2: the exposure is zero"):
        actual = pc.score(model, new)
    np.testing.assert_allclose(actual.experience, pc.score(model, new.iloc[2:]).experience)


def test_a_zero_exposure_leaves_a_normal_response_unknown(live, new):
    with pytest.warns(pc.PearsonCorrWarning, match="No prediction for 8 of 8"):
        pc.predict(live("glm(y ~ x + offset(log(e)), gaussian('log'), old)"), new.assign(e=0))


def test_without_intervals_only_a_lost_score_is_warned_of(live, new):
    new.loc[[1, 2], ["w", "y"]] = [[0, np.nan], [0, 3]]
    with pytest.warns(pc.PearsonCorrWarning, match="^No score for row 2: the weight"):
        pc.score(live("glm(y ~ x, G, old, weights = w)"), new, level=None)


@pytest.mark.parametrize("fitter", ["lm", "glm"])
@pytest.mark.parametrize(
    "term", ["pmax(z, 0, na.rm = TRUE)", "pmin(0, z, na.rm = TRUE)", "I(z^(k %% 4))"]
)
def test_the_position_of_an_na_does_not_matter(live, fitter, term):
    script = (
        f"old$z[c(1, 58)] <- NA; m <- {fitter}(y ~ {term}, data = old); rows <- old[c(2:7, 58), ]"
    )
    actual = pc.predict(live(f"{script}; m"), live(f"{script}; rows"), level=None)
    np.testing.assert_allclose(actual["fitted"], live(f"{script}; predict(m, rows)"))


@pytest.mark.parametrize(
    ("term", "message"), [("c(2, 4, 9)[g]", "whether 'g' was a factor"), ("I(id == 12)", "'012'")]
)
def test_an_lm_refuses_what_depends_on_an_unknown_type(live, tmp_path, term, message):
    path = tmp_path / "rows.rds"
    fit = live(f"""old <- transform(old, g = factor(1:3, c(3, 1, 2)), id = c("012", "12"))
    saveRDS(old, '{path.as_posix()}'); lm(y ~ {term}, old)""")
    with pytest.raises(pc.InputError, match=message):
        pc.predict(fit, path)
