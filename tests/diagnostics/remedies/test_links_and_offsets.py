"""Links, exposures and offset coefficients, compared with R's fits."""

import numpy as np
import pytest

from pearsoncorr.core.fitting import replace_solution
from pearsoncorr.core.links import NAMED_LINKS
from pearsoncorr.diagnostics.remedies import mean

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = """set.seed(1); n <- 100; x <- runif(n); t <- runif(n, 0.5, 3); o <- rnorm(n) / 4
    y <- rpois(n, t * exp(1.5 + x + o)); fit <- """


@pytest.mark.parametrize(
    ("response", "family", "link_names"),
    [
        ("y + 1", 'Gamma("log")', ["identity", "inverse", "sqrt", "1/mu^2"]),
        ("y", 'poisson("sqrt")', ["log", "identity"]),
        ("cbind(y, 60 - y)", 'binomial("logit")', ["probit", "cloglog", "cauchit"]),
    ],
)
def test_link_gains_match_r(make_baseline, assert_matches, response, family, link_names):
    script = f"{DATA} glm({response} ~ x, {family}, epsilon = 1e-12)"
    remedies = list(mean.propose_links(make_baseline(script)))
    for remedy, link in zip(remedies, link_names, strict=True):
        assert remedy.action == f"Use the {link} link"
        other = f'{family.partition("(")[0]}(make.link("{link}"))'
        new = f"update(fit, family = {other}, mustart = fitted(fit))"
        assert_matches(remedy, script, new, 0, len(link_names))
        assert ("no longer log ratios" in remedy.size) == ("sqrt" not in family)


@pytest.mark.parametrize("call", ["glm(y ~ x + offset(o), poisson)", "lm(log(y + 1) ~ x)"])
def test_an_offset_or_a_logged_response_keeps_its_link(make_baseline, call):
    assert not list(mean.propose_links(make_baseline(DATA + call)))


def test_a_new_link_starts_at_the_same_means_or_their_average(make_baseline):
    positive, mixed = (
        make_baseline(f"fit <- lm(c(1, 2, 6, 9) - {k} ~ I(1:4))").model for k in (0, 2)
    )
    assert np.exp(mean.with_link(positive, NAMED_LINKS["log"]).eta) == pytest.approx(positive.eta)
    assert np.exp(mean.with_link(mixed, NAMED_LINKS["log"]).eta) == pytest.approx([2.5] * 4)


@pytest.mark.parametrize(
    ("old", "new", "gain", "shift", "is_negligible"),
    [
        # With 400 rows, one parameter's penalty is 2.996, and a gain of 0.01 per row is 4.
        *(("log", "sqrt", 2.9, 0.5, True), ("log", "sqrt", 3.1, 0.021, False)),
        *(("log", "sqrt", 3.9, 0.019, True), ("log", "sqrt", 4.1, 0.019, False)),
        *(("identity", "sqrt", 1, 0, True), ("identity", "log", 1, 0, False)),
        ("sqrt", "identity", 1, 0, False),
    ],
)
def test_interpretable_link_is_kept_if_the_gain_is_negligible(
    make_baseline, make_remedy, old, new, gain, shift, is_negligible
):
    baseline = make_baseline(f'fit <- glm(rep(1:4, 100) ~ 1, poisson("{old}"))')
    fit = replace_solution(baseline.model, link=NAMED_LINKS[new])
    assert (
        mean.is_negligible_link_change(
            baseline, make_remedy("link", gain, mean_shift=shift, fit=fit)
        )
        == is_negligible
    )


def evaluate_columns(r, **codes):
    return {name: np.array(r(f"{DATA} 0; {code}")) for name, code in codes.items()}


def test_three_highest_scoring_exposures_are_refitted(r, make_baseline, assert_matches):
    script = DATA + "glm(y ~ x + offset(o), poisson)"
    against = evaluate_columns(r, noise="9 * sin(1:n)", t="t", root="sqrt(t)") | {
        "g": ["a", "b"] * 50
    }
    remedies = list(mean.propose_exposures(make_baseline(script, against=against)))
    # R's gains are in this order, and far above those of t and noise.
    codes = {"log(t)": "log(t)", "root": "sqrt(t)", "log(root)": "log(t) / 2"}
    assert {remedy.action for remedy in remedies} == {f"Add {name} as an offset" for name in codes}
    for remedy in remedies:
        new = f"update(fit, ~ . + offset({codes[remedy.plot_variable.name]}))"
        assert_matches(remedy, script, new, 0, candidates=3)


def test_approximate_offset_gain_is_quadratic_in_the_score(r, make_baseline):
    script = DATA + "glm(y ~ x, poisson, epsilon = 1e-12)"
    baseline = make_baseline(script, against=evaluate_columns(r, t="t"))
    (expected,) = r(f"""{script}; score <- sum(t * (y - fitted(fit)))
    score - (score / statmod::glm.scoretest(fit, t))^2 / 2""")
    gain = mean._approximate_offset_gain(baseline.model, baseline.observed_fit.auxiliary.against[0])
    assert gain == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "column", "names"),
    [
        ("glm(y ~ x, poisson)", "t", {"v", "log(v)"}),
        ("glm(y ~ x, poisson)", "t - min(t)", {"v"}),
        ("glm(y ~ x, poisson)", "1 + 50.5 * (t > 1)", {"log(v)"}),
        ('glm(y > 12 ~ x, binomial("cloglog"))', "log(t)", {"v"}),
        ("glm(y > 12 ~ x, binomial)", "t", set()),
        ('glm(y + 1 ~ x, Gamma("log"))', "t", set()),
    ],
)
def test_an_exposure_needs_events_on_a_log_scale(r, make_baseline, call, column, names):
    remedies = mean.propose_exposures(
        make_baseline(DATA + call, against=evaluate_columns(r, v=column))
    )
    assert {remedy.plot_variable.name for remedy in remedies} == names


def test_offset_coefficient_matches_r(r, make_baseline, assert_matches):
    script, new = DATA + "glm(y ~ x + offset(t), poisson)", "glm(y ~ x + t, poisson)"
    (remedy,) = mean.propose_offset_coefficient(make_baseline(script))
    assert_matches(remedy, script, new, 1)
    assert remedy.action.endswith(f"from 1 to {r(f'{script}; coef({new})')[2]:.3g}")
    assert not list(
        mean.propose_offset_coefficient(make_baseline(DATA + "glm(y ~ t + offset(t), poisson)"))
    )
