"""Empirical intervals, the option `dispersion`, and the warning of miscoverage."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.core.fitting import refit, replace_solution

BOUNDS = ["lower", "upper"]


def simulate_fit(family, draw, n):
    """A fit to n rows whose mean is exp(1 + x), and a frame of 20,000 more."""
    rng = np.random.default_rng(1)
    x = rng.uniform(size=n + 20_000)
    frame = pd.DataFrame({"one": 1.0, "x": x, "y": draw(rng, np.exp(1 + x))})
    X, y = frame[["one", "x"]][:n], frame["y"][:n]
    with warnings.catch_warnings(action="ignore"):
        start = pc.Model.from_arrays(X, y, family=family, link="log", coefficients=[1, 1])
    best = refit(replace_solution(start)).coefficients
    return pc.Model.from_arrays(X, y, family=family, link="log", coefficients=best), frame[n:]


def compute_tail_shares(frame, table):
    return (frame["y"] < table["lower"]).mean(), (frame["y"] > table["upper"]).mean()


def draw_lognormal(rng, mu):
    return mu * rng.lognormal(-0.72, 1.2, len(mu))


def draw_overdispersed(rng, mu):
    return rng.poisson(30 * mu * rng.gamma(4, 1 / 4, len(mu)))


def draw_rare_claims(rng, mu):
    return rng.poisson(mu / 40) * rng.lognormal(3, 1.3, len(mu))


@pytest.mark.parametrize(("level", "j"), [(0.5, 15), (0.8, 6), (0.95, 1)])
def test_a_linear_models_intervals_are_at_order_statistics_of_rstudent(live, new, level, j):
    fit = "m <- lm(y ~ x + f, old, weights = w)"
    expected = live(f"""{fit}; t <- sort(rstudent(m))[c({j}, 61 - {j})]
        p <- predict(m, new, se.fit = TRUE)
        p$fit + sqrt(p$se.fit^2 + sigma(m)^2 / new$w) %o% qt(pt(t, p$df - 1), p$df)""")
    actual = pc.predict(live(fit), new, level=level, empirical=True)
    assert_allclose(actual[BOUNDS], np.array(expected), rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "draw", "expected"),
    [
        ("Gamma", draw_lognormal, (0.025, 0.025)),
        ("quasipoisson", draw_lognormal, (0.025, 0.025)),
        ("poisson", draw_overdispersed, (0.025, 0.025)),
        ("quasipoisson", draw_overdispersed, (0.025, 0.025)),
        ("tweedie(1.5)", draw_rare_claims, (0, 0.025)),
        ("quasipoisson", draw_rare_claims, (0, 0.025)),
    ],
)
def test_empirical_intervals_hold_where_the_family_is_wrong(family, draw, expected):
    model, held_out = simulate_fit(family, draw, 5000)
    table = pc.predict(model, held_out, empirical=True)
    assert_allclose(compute_tail_shares(held_out, table), expected, atol=0.006)
    if draw is draw_overdispersed:
        assert (table[BOUNDS] % 1 == 0).all(axis=None)


def test_a_right_discrete_family_keeps_nearly_its_own_intervals():
    model, held_out = simulate_fit("poisson", lambda rng, mu: rng.poisson(mu / 20), 20_000)
    from_family, empirical = (
        pc.predict(model, held_out, empirical=item)[BOUNDS] for item in (False, True)
    )
    assert (from_family == empirical).mean().min() > 0.9


def test_the_order_of_the_rows_does_not_matter(live, new):
    fit = "old$n <- rpois(60, old$x); glm(n ~ x, poisson, old[{}, ])"
    first, second = (
        pc.predict(live(fit.format(rows)), new, empirical=True, level=0.6)[BOUNDS]
        for rows in ("1:60", "60:1")
    )
    pd.testing.assert_frame_equal(first, second)


def test_a_level_needs_a_residual_in_each_tail(live, new):
    assert len(pc.predict(live("lm(y ~ x, old[1:39, ])"), new, empirical=True)) == len(new)
    model = pc.load(live("lm(y ~ x, old[1:38, ])"))
    with pytest.raises(pc.InputError, match=r"of 39 rows, and the fit has 38\..* at most 0\.945"):
        pc.predict(model, new, empirical=True)
    assert pc.predict(model, new, empirical=True, level=0.945)["upper"].notna().all()


def test_a_wrong_family_gets_one_warning_with_the_true_shares():
    model, held_out = simulate_fit("Gamma", draw_lognormal, 5000)
    with pytest.warns(pc.PearsonCorrWarning, match="empirical=False") as caught:
        table = pc.predict(model, held_out, empirical=False)
    assert len(caught) == 1
    shares = [float(word[:-1]) / 100 for word in str(caught[0].message).split() if word[-1] == "%"]
    assert_allclose(shares[1:3], compute_tail_shares(held_out, table), atol=0.005)


def test_tweedie_intervals_use_the_dispersion_of_the_diagnosis():
    model, held_out = simulate_fit("tweedie(1.5)", draw_rare_claims, 5000)
    table = pc.predict(model, held_out, empirical=False)
    assert 0.015 < compute_tail_shares(held_out, table)[1] < 0.03
    likeliest = model.state.estimate_dispersion("ml", model.rank).item()
    assert_allclose(
        pc.predict(model, held_out, dispersion=likeliest)[BOUNDS], table[BOUNDS], rtol=0.01
    )
    with pytest.warns(pc.PearsonCorrWarning, match="'pearson' dispersion .* may be far off"):
        pc.predict(model, held_out, dispersion="pearson")


def test_a_known_dispersion_gives_normal_intervals(live, new):
    fit = "m <- glm(y ~ x, gaussian, old)"
    error = np.array(live(f"{fit}; predict(m, new, se.fit = TRUE, dispersion = 4)$se.fit"))
    table, z = pc.predict(live(fit), new, dispersion=4), scipy.special.ndtri(0.975)
    assert_allclose(table["mean_upper"] - table["fitted"], z * error)
    assert_allclose(table["upper"] - table["fitted"], z * np.hypot(error, 2), rtol=1e-6)


def test_with_empirical_intervals_a_dispersion_moves_only_those_of_the_mean(live, new):
    model = pc.load(live("glm(y ~ x, G, old)"))
    plain, wide = (pc.predict(model, new, empirical=True, dispersion=d) for d in (None, 5))
    pd.testing.assert_frame_equal(plain[BOUNDS], wide[BOUNDS])
    assert (wide["mean_upper"] > plain["mean_upper"]).all()


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("poisson", {"dispersion": 2}, "fixes its dispersion at 1"),
        ("quasipoisson", {"dispersion": "ml"}, "no 'ml' estimate"),
        ("G", {"dispersion": -1}, "positive number"),
        ("G", {"level": None, "empirical": True}, "changes only the intervals"),
    ],
)
def test_options_that_cannot_apply_are_refused(live, new, family, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.predict(live(f"glm(k ~ x, {family}, old)"), new, **options)
