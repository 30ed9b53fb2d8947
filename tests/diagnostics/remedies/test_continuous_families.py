"""Variance powers, the lognormal and dispersion weights, compared with R's fits."""

import numpy as np
import pytest

from pearsoncorr.core.families.tweedie import tweedie
from pearsoncorr.diagnostics.remedies import distribution, ranking
from pearsoncorr.diagnostics.variance_power import VariancePower

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = """set.seed(1); n <- 80; x <- runif(n); w <- runif(n, 1, 3)
    y <- rgamma(n, 3 * w, 3 * w / exp(x)); fit <- """
GAMMA = 'glm(y ~ x, Gamma("log"), weights = w, epsilon = 1e-12)'


@pytest.mark.parametrize(
    ("interval", "power"),
    [
        *(((2.6, 1.99, 3.1), 2), ((2.2, 2.01, 3.01), 3), ((2.443, 2.01, 2.99), 2.4)),
        *(((2.443, 2.41, 2.49), 2.44), ((0, 0, 2.5), 0)),
    ],
)
def test_power_is_rounded_within_its_confidence_interval(make_baseline, interval, power):
    model = make_baseline(DATA + GAMMA).model
    assert distribution._refit_at_rounded_power(
        model, VariancePower(*interval, model.eta)
    ).family == tweedie(power)


def propose_at_power(baseline, power):
    return list(
        distribution.propose_variance_power(
            baseline, VariancePower(power, power, power, baseline.model.eta)
        )
    )


def test_variance_power_gain_matches_r(make_baseline, assert_matches):
    baseline = make_baseline(DATA + GAMMA)
    (remedy,) = propose_at_power(baseline, 3)
    assert remedy.action == "Use the inverse.gaussian family"
    assert_matches(remedy, DATA + GAMMA, 'update(fit, family = inverse.gaussian("log"))', 1)
    assert propose_at_power(baseline, 6)[0].action.endswith("the highest power tried")
    assert propose_at_power(baseline, 2) == propose_at_power(baseline, np.nan) == []


@pytest.mark.parametrize(("ratio", "should_plot"), [(2.7, False), (2.8, True)])
def test_only_a_large_change_of_variance_is_plotted(make_baseline, ratio, should_plot):
    script = f"fit <- glm(c(1:3, {ratio} * 1:3) ~ gl(2, 3), Gamma)"
    (remedy,) = propose_at_power(make_baseline(script), 3)
    assert remedy.dispersion_ratio == pytest.approx(ratio)
    assert remedy.should_plot_fitted == should_plot


@pytest.mark.parametrize(("family", "count"), [("gaussian", 0), ("statmod::tweedie(1.2, 1)", 1)])
def test_a_mass_at_zero_is_never_compared_with_a_density(make_baseline, family, count):
    baseline = make_baseline(f"fit <- glm(c(0, 2, 3, 5, 9, 4) ~ gl(2, 3), {family})")
    assert len(propose_at_power(baseline, 1.5)) == count


@pytest.mark.parametrize(
    ("family", "links", "has_gamma"),
    [
        *(("gaussian", 4, True), ('gaussian("log")', 1, False)),
        *(("Gamma", 4, False), ('Gamma("log")', 1, False)),
    ],
)
def test_lognormal_is_penalized_for_a_new_link_and_competes_with_the_gamma(
    r, make_baseline, assert_matches, family, links, has_gamma
):
    script = f"{DATA} glm(y ~ x, {family}, weights = w, epsilon = 1e-12)"
    *gamma_remedies, remedy = distribution.propose_lognormal(make_baseline(script))
    assert len(gamma_remedies) == has_gamma
    for gamma in gamma_remedies:
        assert_matches(gamma, script, GAMMA, 1, links)
    gain, below, *shifts = r(f"""{script}; new <- lm(log(y) ~ x, weights = w); old <- fitted(fit)
    after <- sum(dlnorm(y, fitted(new), sqrt(deviance(new) / n / w), log = TRUE))
    k <- if (family(fit)$family == "Gamma") MASS::gamma.shape(fit)$alpha * w
    before <- if (is.null(k)) logLik(fit) else sum(dgamma(y, k, k / old, log = TRUE))
    smearing <- weighted.mean(exp(resid(new)), w); moves <- abs(smearing * exp(fitted(new)) - old)
    c(after - before, 100 - 100 / smearing, sum(moves) / sum(old), max(moves))""")
    assert remedy.gain == pytest.approx(gain, abs=1e-4)
    assert [remedy.mean_shift, remedy.max_shift] == pytest.approx(shifts)
    assert remedy.penalty == pytest.approx(np.log(80 * links))
    assert f"about {below:.2g}% below the mean" in remedy.size
    assert all(remedy.changes_link == (links > 1) for remedy in [*gamma_remedies, remedy])
    assert remedy.action.endswith("the mean of log(y) and not of y")
    assert bool(remedy.variance_effect) == family.startswith("gaussian")


@pytest.mark.parametrize(
    ("call", "applies"),
    [
        ('glm(y ~ x + offset(w / 9), Gamma("log"))', True),
        ("lm(y ~ x + offset(w / 9))", False),
        ("lm(y - min(y) ~ x)", False),
        ("lm(log(y + 1) ~ x)", False),
        ("glm(exp(x) ~ x, Gamma)", False),  # Its log is fitted exactly.
    ],
)
def test_lognormal_requires_a_positive_untransformed_response(make_baseline, call, applies):
    assert bool(list(distribution.propose_lognormal(make_baseline(DATA + call)))) == applies


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_counts_get_no_continuous_family(make_baseline, family):
    remedies = distribution.propose_families(
        make_baseline(f"{DATA}glm(ceiling(y) ~ x, {family})"), None
    )
    assert all(remedy.fit is None or remedy.fit.family.is_for_counts for remedy in remedies)


def test_untransformed_response_gain_uses_the_scale_of_y(r, make_baseline):
    script = DATA + "lm(log(y) ~ x, weights = w)"
    (remedy,) = distribution.propose_untransformed_response(make_baseline(script))
    gain, shift = r(f"""{script}; new <- {GAMMA}; k <- MASS::gamma.shape(new)$alpha * w
    before <- sum(dlnorm(y, fitted(fit), sqrt(deviance(fit) / n / w), log = TRUE))
    c(sum(dgamma(y, k, k / fitted(new), log = TRUE)) - before,
      sum(abs(fitted(new) - exp(fitted(fit)))) / sum(exp(fitted(fit))))""")
    assert (remedy.gain, remedy.mean_shift) == pytest.approx((gain, shift), abs=1e-4)
    assert remedy.penalty == pytest.approx(np.log(80))
    for call in (DATA + "lm(y ~ x)", DATA + "glm(log(y + 1) ~ x, Gamma)"):
        assert not list(distribution.propose_untransformed_response(make_baseline(call)))


@pytest.mark.parametrize(
    ("log_y", "is_rejected"),
    [("x + qnorm(u) / 4", False), ("x + u", True), ("x + x^2 + u", False)],
)
def test_lognormal_ranks_last_if_only_its_shape_is_rejected(
    make_baseline, make_remedy, log_y, is_rejected
):
    script = f"""n <- 2000; x <- rep(1:20 / 20, 100); u <- rep(ppoints(100), each = 20)
    y <- exp({log_y}); fit <- glm(y ~ x, Gamma("log"))"""
    baseline = make_baseline(script)
    (remedy,) = distribution.propose_lognormal(baseline)
    ordered = ranking._reorder_remedies(
        baseline, [remedy, make_remedy("variance")], is_clustered=False
    )
    assert ordered[is_rejected].kind == "lognormal"
    assert ("try the other remedies first" in ordered[is_rejected].size) == is_rejected


SPREAD = """set.seed(1); n <- 90; x <- runif(n, 10, 14); z <- runif(n); w <- runif(n, 1, 3)
    g <- factor(rep(c("a", "{b}", "two", "one"), c(43, 44, 2, 1)))
    y <- rnorm(n, x, exp(x / 3) * ifelse(g == "a", 1, 5) * ifelse(g == "two", 0.1, 1) / sqrt(w))
    fit <- lm(y ~ z + x + g, weights = w)"""


def test_level_weights_are_shrunk_by_two_degrees_of_freedom(r, make_baseline, assert_matches):
    remedy, _ = distribution.propose_dispersion_weights(make_baseline(SPREAD))
    script = f"""{SPREAD}; total <- function(values) ave(values, g, FUN = sum)
    k <- (total(1 - hatvalues(fit)) + 2) / (total(w * resid(fit)^2) / sigma(fit)^2 + 2)
    k <- signif(k, 3)"""
    assert_matches(remedy, script, "update(fit, weights = w * k)", 3, candidates=3)
    (ratio,) = r(f"{script}; max(k) / min(k)")
    expected = f"the dispersion is {ratio:.3g} times as large at g = {{b}} as at a"
    assert remedy.variance_effect == expected


def test_log_linear_weights_use_the_ml_slope(r, make_baseline):
    _, remedy = distribution.propose_dispersion_weights(make_baseline(SPREAD))
    gain, ratio, high, low = r(f"""{SPREAD}; e <- resid(fit); at <- function(slope) {{
      k <- w * exp(slope * x); sum(dnorm(e, 0, sqrt(mean(k * e^2) / k), log = TRUE))
    }}; slope <- optimize(at, c(-2, 2), maximum = TRUE)$maximum
    c(logLik(update(fit, weights = w * exp(slope * x))) - logLik(fit),
      exp(-slope * diff(range(x))), max(x), min(x))""")
    assert (remedy.gain, remedy.dispersion_ratio) == pytest.approx((gain, ratio), rel=0.01)
    assert remedy.penalty == pytest.approx(np.log(90) / 2 + np.log(3))
    assert remedy.variance_effect.endswith(f"at x = {high:.4g} as at {low:.4g}")


@pytest.mark.parametrize("slope", [-9, 9])
def test_the_log_of_the_weights_spans_at_most_seven(make_baseline, slope):
    script = f"x <- rep(0:9 / 9, each = 2); fit <- lm(c(-1, 1) * exp({slope} * x) ~ x)"
    (remedy,) = distribution.propose_dispersion_weights(make_baseline(script))
    assert np.log(remedy.dispersion_ratio) == pytest.approx(7, abs=0.03)
