"""The negative binomial, quasi families and zero models, compared with R's fits."""

import numpy as np
import pytest

from pearsoncorr.diagnostics.remedies import distribution

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = """set.seed(1); n <- 120; x <- runif(n); t <- exp(runif(n, 1, 3)); o <- rnorm(n) / 4
    mu <- t * exp(x + o - 1); y <- {}; fit <- {}
"""
COUNT = "glm(y ~ x + offset(o + log(t)), poisson)"
RATE = "glm(y / t ~ x + offset(o), poisson, weights = t)"
NEGATIVE = "MASS::glm.nb(y ~ x + offset(o + log(t)), epsilon = 1e-11)"
GIVEN_THETA = "glm(y ~ x + offset(o + log(t)), MASS::negative.binomial(40), epsilon = 1e-12)"
TRIALS = "glm(cbind(y, ceiling(t) - y) ~ x, binomial)"
OVER, UNDER = "rnbinom(n, 9, mu = mu)", "rbinom(n, ceiling(2 * mu), 0.5)"
# `m` is the new mean of the count, and `per` turns it into one of the fit's response.
IN_COUNTS = """per <- weights(fit); old <- fitted(fit) * per
    before <- sum(dnbinom(y, {theta}, mu = old, log = TRUE))
    shifts <- function(m) c(sum(abs(m - old) / per) / sum(old / per), max(abs(m - old) / per))
"""
THETA = {COUNT: "Inf", RATE: "Inf", GIVEN_THETA: 40, NEGATIVE: "fit$theta"}
LOG_N = np.log(120)


def evaluate_in_r(r, y, call, code):
    script = DATA.format(y, call) + IN_COUNTS.format(theta=THETA[call])
    return list(r(f"suppressWarnings({{{script}; {code}}})"))


def assert_gain_and_effects(remedy, gain, ratio, mean_shift, max_shift):
    assert remedy.gain == pytest.approx(gain, abs=2e-4)
    sizes = remedy.dispersion_ratio, remedy.mean_shift, remedy.max_shift
    assert sizes == pytest.approx((ratio, mean_shift, max_shift), rel=2e-3, abs=1e-7)


@pytest.mark.parametrize("call", [COUNT, RATE, GIVEN_THETA])
def test_the_negative_binomial_keeps_the_exposure(r, make_baseline, call):
    remedy, _ = distribution.propose_count_variances(make_baseline(DATA.format(OVER, call)))
    code = f"""new <- {NEGATIVE}; m <- fitted(new)
    ratio <- (m + m^2 / new$theta) / (old + old^2 / {THETA[call]})
    c(logLik(new) - before, mean(ratio), shifts(m), coef(new))"""
    *expected, intercept, slope = evaluate_in_r(r, OVER, call, code)
    assert_gain_and_effects(remedy, *expected)
    assert remedy.fit.coefficients == pytest.approx([intercept, slope], rel=1e-5)
    assert remedy.penalty == pytest.approx(LOG_N / 2)
    assert remedy.action.endswith("with θ estimated" if call == GIVEN_THETA else "family")
    assert not remedy.notes


@pytest.mark.parametrize(
    "call",
    [
        NEGATIVE,
        'glm(y / t ~ x, poisson("sqrt"), weights = t)',
        "glm(cbind(y, 99 - y) ~ x, binomial)",
    ],
)
def test_negative_binomial_is_not_proposed_where_it_does_not_apply(make_baseline, call):
    (remedy,) = distribution.propose_count_variances(make_baseline(DATA.format(OVER, call)))
    assert "quasi" in remedy.action


def test_binary_data_have_no_other_variance(make_baseline):
    assert not distribution.propose_count_variances(
        make_baseline("fit <- glm(am ~ wt, binomial, mtcars)")
    )


@pytest.mark.parametrize(("call", "parameters"), [(COUNT, 2), (RATE, 2), (NEGATIVE, 1)])
def test_quasi_poisson_gain_matches_nb1(r, make_baseline, call, parameters):
    remedy = distribution.propose_count_variances(make_baseline(DATA.format(OVER, call)))[-1]
    code = f"""m <- fitted({COUNT}); at <- function(k) sum(dnbinom(y, m / k, mu = m, log = TRUE))
    top <- optimize(at, c(0.01, 9), maximum = TRUE)$objective
    c(top - before, sum((y - m)^2 / m) / (n - 2), shifts(m))"""
    assert_gain_and_effects(remedy, *evaluate_in_r(r, OVER, call, code))
    assert 1 < remedy.dispersion_ratio < 2
    assert remedy.penalty == pytest.approx(parameters * LOG_N / 2)


@pytest.mark.parametrize(("margin", "parameters"), [(0.1, 2), (-0.1, 1)])
def test_quasi_penalty_doubles_if_the_negative_binomial_helps(r, make_baseline, margin, parameters):
    baseline = make_baseline(DATA.format(OVER, COUNT))
    (nb_log_likelihood,) = evaluate_in_r(r, OVER, COUNT, f"logLik({NEGATIVE})")
    vars(baseline)["log_likelihood"] = nb_log_likelihood - LOG_N / 2 - margin
    quasi = distribution.propose_count_variances(baseline)[-1]
    assert quasi.penalty == pytest.approx(parameters * LOG_N / 2)


@pytest.mark.parametrize(("call", "parameters"), [(COUNT, 1), (NEGATIVE, 0)])
def test_underdispersion_gain_matches_a_normal_likelihood(r, make_baseline, call, parameters):
    remedy = distribution.propose_count_variances(make_baseline(DATA.format(UNDER, call)))[-1]
    code = f"""new <- {COUNT}; s <- sqrt(sum(residuals(new, "pearson")^2) / (n - 2))
    c(logLik(new) - before + (n - 2) * log(dnorm(s, sd = s) / dnorm(s)), 1 / s^2)"""
    gain, ratio = evaluate_in_r(r, UNDER, call, code)
    assert (remedy.gain, remedy.dispersion_ratio) == pytest.approx((gain, ratio), rel=1e-5)
    assert remedy.variance_effect == f"the variance is {1 / ratio:.3g} times the Poisson variance"
    assert remedy.penalty == pytest.approx(parameters * LOG_N / 2)


def test_quasi_binomial_gain_matches_the_beta_binomial(r, make_baseline):
    script = DATA.format("rbinom(n, ceiling(t), rbeta(n, 1 + 2 * x, 3))", TRIALS)
    (remedy,) = distribution.propose_count_variances(make_baseline(script))
    gain, dispersion = r(f"""{script}; p <- fitted(fit); k <- ceiling(t)
    at <- function(s) {{
      sum(lchoose(k, y) + lbeta(y + s * p, k - y + s * (1 - p)) - lbeta(s * p, s * (1 - p)))
    }}
    top <- optimize(at, c(0.1, 99), maximum = TRUE)$objective
    c(top - logLik(fit), sum(residuals(fit, "pearson")^2) / (n - 2))""")
    assert_gain_and_effects(remedy, gain, dispersion, 0, 0)
    assert remedy.action == "Use the quasibinomial family"
    assert remedy.penalty == pytest.approx(LOG_N / 2)


def propose_zero_remedies(baseline):
    remedies = distribution.propose_families(baseline, None)
    return [remedy for remedy in remedies if remedy.kind == "zeros"]


@pytest.mark.parametrize(
    ("call", "families"),
    [
        (COUNT, {"poisson": 1, "negbin": 2}),
        (RATE, {"poisson": 1, "negbin": 2}),
        (NEGATIVE, {"negbin": 1}),
    ],
)
def test_zero_inflated_fit_matches_pscl(r, make_baseline, call, families):
    y = f"{OVER} * (runif(n) > 0.25)"
    remedies = propose_zero_remedies(make_baseline(DATA.format(y, call)))
    for remedy, (family, parameters) in zip(remedies, families.items(), strict=True):
        code = f"""formula <- y ~ x + offset(o + log(t)) | 1
        new <- pscl::zeroinfl(formula, dist = "{family}", reltol = 1e-14)
        c(logLik(new) - before, 1 + exp(coef(new, "zero")), shifts(fitted(new)))"""
        gain, ratio, *shifts = evaluate_in_r(r, y, call, code)
        assert_gain_and_effects(remedy, gain, ratio, *shifts)
        assert remedy.variance_effect.startswith(f"{1 - 1 / ratio:.0%} of observations")
        assert remedy.penalty == pytest.approx(parameters * LOG_N / 2)


@pytest.mark.parametrize("call", [COUNT, RATE])
def test_zero_truncated_fit_matches_the_count_part_of_a_hurdle(r, make_baseline, call):
    y = "qnbinom(runif(n, dnbinom(0, 3, mu = mu / 3), 1), 3, mu = mu / 3)"
    remedies = propose_zero_remedies(make_baseline(DATA.format(y, call)))
    for parameters, (remedy, family) in enumerate(
        zip(remedies, ["poisson", "negbin"], strict=True), 1
    ):
        code = f"""d <- rbind(data.frame(y, x, o, t), c(0, 0, 0, 1))
        formula <- y ~ x + offset(o + log(t)) | 1
        new <- pscl::hurdle(formula, d, dist = "{family}", reltol = 1e-14)
        c(new$optim$count$value - before, shifts(predict(new, type = "count")[1:n]))"""
        gain, *shifts = evaluate_in_r(r, y, call, code)
        assert remedy.gain == pytest.approx(gain, abs=2e-4)
        assert [remedy.mean_shift, remedy.max_shift] == pytest.approx(shifts, rel=2e-3)
        assert remedy.penalty == pytest.approx(parameters * LOG_N / 2)
        assert "zero-truncated" in remedy.action


@pytest.mark.parametrize(
    ("counts", "action"),
    [
        # At a mean of one, 100 rows expect 36.8 zeros.
        ("rep(0:2, c(37, 26, 37))", "Allow for excess zeros"),
        ("rep(0:2, c(36, 28, 36))", None),
        # At a mean of three, 62 rows expect 3.09 and 60 expect 2.99.
        ("rep(c(2, 4), 31)", "If a count cannot be zero"),
        ("rep(c(2, 4), 30)", None),
    ],
)
def test_zero_model_requires_excess_zeros_or_none(make_baseline, counts, action):
    baseline = make_baseline(f"y <- {counts}; fit <- glm(y / 4 ~ 1, poisson, weights = 0 * y + 4)")
    remedies = [
        remedy.action.partition(",")[0]
        for remedy in distribution.propose_zero_model(baseline, baseline.model)
    ]
    assert remedies == ([action] if action else [])


@pytest.mark.parametrize(("margin", "count"), [(0.1, 2), (-0.1, 1)])
def test_zero_inflated_negative_binomial_requires_a_positive_net_gain(
    r, make_baseline, margin, count
):
    y = f"{OVER} * (runif(n) > 0.25)"
    baseline = make_baseline(DATA.format(y, COUNT))
    (nb_log_likelihood,) = evaluate_in_r(r, y, COUNT, f"logLik({NEGATIVE})")
    vars(baseline)["log_likelihood"] = nb_log_likelihood - LOG_N / 2 - margin
    assert len(propose_zero_remedies(baseline)) == count
