"""Remedies on whole diagnoses: the right one ranks first, and its R code gives the reported fit."""

import json
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from statsmodels.formula.api import ols

import pearsoncorr as pc
from pearsoncorr.diagnostics.remedies import curves, distribution, mean

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = """
set.seed(1)
n <- 300
d <- data.frame(x = runif(n), `my z` = runif(n), w = runif(n, 0.5, 2), extra = runif(n),
                g = rep_len(c("a", 'b"); stop("', "c\\\\`"), n), check.names = FALSE)
mu <- exp(0.5 + d$x - d$`my z` + 0.3 * (d$g == "a"))
draw <- function(mu, shape = 4) rgamma(n, shape * d$w, shape * d$w / mu)
"""
MISSPECIFIED_RESPONSES = {
    "variance": "statmod::rinvgauss(n, mu, dispersion = 0.6 / d$w)",
    "link": "draw(1 / (0.05 + d$x + d$`my z`), 20)",
    "square": "draw(mu * exp(4 * (d$`my z` - 0.5)^2))",
    "interaction": 'draw(mu * exp(2 * d$x * (d$g == "a")))',
    "spread": 'draw(mu, ifelse(d$g == "a", 2, 12))',
    "outliers": "draw(mu) * replace(rep(1, n), 11:13, 15)",
    "omitted": "draw(mu * exp(d$extra))",
}
# The likelihood at its best dispersion, by R's own densities.
LIKELIHOOD = """
likelihood <- function(m) {
  p <- log2(family(m)$variance(2))
  y <- model.response(model.frame(m))
  mu <- m$fitted.values
  a <- c(model.weights(model.frame(m)), rep(1, length(y)))[seq_along(y)]
  density <- function(s) {
    if (p == 0) return(dnorm(y, mu, sqrt(s / a), log = TRUE))
    if (p == 3) return(statmod::dinvgauss(y, mu, dispersion = s / a, log = TRUE))
    if (p == 2) return(dgamma(y, a / s, a / s / mu, log = TRUE))
    mgcv::ldTweedie(y, mu, p = p, phi = s)[, 1]
  }
  total <- function(t) sum(density(exp(t)))
  optimize(total, log(summary(m)$dispersion) + c(-2, 2), maximum = TRUE, tol = 1e-8)$objective
}
"""


def make_misspecified_script(kind):
    return (
        f"{DATA}; d$y <- {MISSPECIFIED_RESPONSES[kind]}; d$x[5] <- NA; d$twin <- d$x\n"
        'fit <- glm(y ~ x + twin + `my z` + g, Gamma("log"), d, weights = w, subset = -7, '
        "start = c(1, 1, 0, -1, 0, 0), na.action = na.exclude)\n"
    )


@pytest.mark.parametrize("kind", MISSPECIFIED_RESPONSES)
def test_first_remedy_corrects_the_simulated_misspecification(r, kind):
    script = make_misspecified_script(kind)
    extra = {"extra": np.array(r(f"{script} d[names(fit$y), 'extra']"))}
    diagnosis = pc.diagnose(r(f"{script} fit"), against=extra, replicates=199, rng=1)
    best = diagnosis.remedies.iloc[0]
    assert best.kind == kind
    assert diagnosis.remedies["score"].is_monotonic_decreasing
    assert best.r_code in diagnosis.advice[0]

    refitted = pc.load(r(f"{script} {best.r_code}"))
    assert pc.diagnose(refitted, replicates=199, rng=1).pvalue > 0.01
    if kind == "outliers":
        assert diagnosis.advice[0].startswith("Check rows 11, 12, 13 first")
        assert set(diagnosis.model.labels) - set(refitted.labels) == {"11", "12", "13"}
        return
    (gain,) = r(f"{script} {LIKELIHOOD} likelihood({best.r_code}) - likelihood(fit)")
    assert best.gain == pytest.approx(gain, abs=0.01)
    moves = np.abs(refitted.state.mu - diagnosis.model.state.mu)
    assert best.mean_shift == pytest.approx(moves.sum() / diagnosis.model.state.mu.sum(), abs=1e-3)


@pytest.mark.parametrize(
    "call",
    [
        'glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality)',
        "lm(Ozone ~ Temp + Wind, airquality)",
        "lm(breaks ~ wool + tension, warpbreaks)",
        "glm(Volume ~ poly(Girth, 2) + Height, Gamma, trees)",
        "glm(mpg ~ wt + hp, inverse.gaussian, mtcars)",
        "lm(time ~ dist + climb, MASS::hills)",
        "lm(brain ~ body, MASS::Animals)",
        'glm(time ~ dist + climb, Gamma("identity"), MASS::hills)',
        'glm(medv ~ lstat + rm + I(chas > 0), Gamma("log"), MASS::Boston)',
    ],
)
def test_repeated_advice_has_no_cycle_and_its_code_runs(r, call):
    script, applied = f"fit <- {call}", []
    for _ in range(3):
        diagnosis = pc.diagnose(r(f"{script}; fit"), replicates=199, rng=1)
        for remedy in diagnosis.remedies.itertuples():
            refitted = pc.load(r(f"{script}; {remedy.r_code}"))
            assert refitted.converged
            assert refitted.state.mu.max() < 10 * refitted.y.max()
            if remedy.kind not in ("outliers", "lognormal"):
                moves = np.abs(refitted.state.mu - diagnosis.model.state.mu).sum()
                size = np.abs(diagnosis.model.state.mu).sum()
                assert moves / size == pytest.approx(remedy.mean_shift, abs=1e-3)
        if diagnosis.remedies.empty:
            break
        applied.append(diagnosis.remedies["action"][0])
        script += f"; fit <- {diagnosis.remedies['r_code'][0]}"
    assert applied
    assert len(set(applied)) == len(applied)


def test_lognormal_claims_are_also_offered_a_power_between_the_named_families():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.uniform(size=1500)})
    data["y"] = np.exp(7 + 0.2 * data.x + 1.05 * rng.normal(size=len(data)))
    diagnosis = {
        family: pc.diagnose(pc.fit("y ~ x", data, family=family, link="log"), replicates=99, rng=1)
        for family in ("Gamma", "inverse.gaussian")
    }
    assert {result.remedies["kind"][0] for result in diagnosis.values()} == {"lognormal"}
    (advice,) = {
        result.remedies.set_index("kind")["action"]["variance"] for result in diagnosis.values()
    }
    power = diagnosis["Gamma"].variance_power
    assert 2.3 < power.lower < power.estimate < power.upper < 2.8
    refitted = pc.fit("y ~ x", data, family=advice.split()[2], link="log")
    assert "variance" not in list(pc.diagnose(refitted, replicates=99, rng=1).remedies["kind"])


def test_the_variance_power_and_its_interval_match_a_profile_in_r(r):
    script = f"""{LIKELIHOOD}
    at <- function(p) glm(Ozone ~ Temp + Wind, statmod::tweedie(p, 0), airquality, epsilon = 1e-12)
    profile <- function(p) likelihood(at(p))
    top <- optimize(profile, c(1.2, 1.9), maximum = TRUE, tol = 1e-4)
    drop <- function(p) 2 * (top$objective - profile(p)) - qchisq(0.95, 1)
    edge <- function(ends) uniroot(drop, ends)$root
    c(top$maximum, edge(c(1.1, top$maximum)), edge(c(top$maximum, 1.99)))"""
    fit = r('glm(Ozone ~ Temp + Wind, Gamma("log"), airquality)')
    power = pc.diagnose(fit, replicates=19, rng=1).variance_power
    np.testing.assert_allclose([power.estimate, power.lower, power.upper], r(script), atol=2e-3)


def test_a_negative_response_has_no_variance_power(r):
    diagnosis = pc.diagnose(r("lm(extra ~ group, sleep)"), replicates=19, rng=1)
    assert np.isnan(diagnosis.variance_power.estimate)


def test_it_says_when_nothing_helps(r):
    diagnosis = pc.diagnose(r("set.seed(1); x <- runif(400); lm(x + runif(400, -1, 1) ~ x)"), rng=1)
    assert diagnosis.pvalue < 0.05
    assert diagnosis.remedies.empty
    assert diagnosis.advice[0].startswith("None of the changes tried")


def test_serial_correlation_is_named(r):
    fit = r("set.seed(1); x <- runif(200); lm(c(x + arima.sim(list(ar = 0.6), 200)) ~ x)")
    assert pc.diagnose(fit, order=range(200), rng=1).remedies["kind"][0] == "serial"


def test_advice_says_when_no_remedy_can_be_evaluated(r):
    fit = r("""set.seed(1); x <- runif(200); g <- gl(4, 50)
    y <- mgcv::rTweedie(exp(12 * (x - 0.5)^2), 1.5, 1) * (g != 1)
    glm(y ~ x + g, statmod::tweedie(1.5, 0))""")
    advice = pc.diagnose(fit, replicates=199, rng=1).advice
    assert any(line.startswith("No remedy can be evaluated") for line in advice)


def test_a_constant_mean_is_not_said_to_change_the_variance(r):
    fit = r("set.seed(1); glm(rlnorm(2500, sdlog = 0.5) ~ 1, Gamma)")
    verdict = pc.diagnose(fit, rng=1).verdict
    assert "skewed" in verdict
    assert "with the mean" not in verdict
    assert "factor of" not in verdict


COLUMNS = """set.seed(1); n <- 150
d <- data.frame(x = runif(n), z = runif(n), g = gl(3, 1, n), o = ordered(sample(4, n, TRUE)),
                day = as.Date("2020-01-01") + 1:n, t = 1:n / n, w = rep(0:1, c(5, n - 5)))
d$hour <- as.POSIXct("2020-01-01", tz = "UTC") + 86400 * 1:n
draw <- function(mu, shape = 20) rgamma(n, shape, shape / mu)
"""


@pytest.mark.parametrize(
    ("response", "call", "action"),
    [
        ("draw(exp(5 * (d$t - 0.5)^2))", 'y ~ day, Gamma("log")', "Add day²"),
        ("draw(1, exp(4 * d$t))", 'y ~ day, Gamma("log")', "Let the dispersion vary with day"),
        ("draw(1, exp(4 * d$t))", 'y ~ t, Gamma("log"), weights = w', "Let the dispersion"),
        ("draw(exp(5 * (d$t - 0.5)^2))", "y ~ t + x * z, Gamma", "Add t²"),
        ("draw(1 / (0.1 + d$x * d$z))", "y ~ 0 + x:z, Gamma", "Add an intercept"),
        (
            "draw(exp(d$x * as.numeric(d$o)))",
            'y ~ x + o + g, Gamma("identity"), start = c(5, rep(0, 6)), maxit = 200',
            "Add x × o",
        ),
    ],
)
def test_r_code_gives_the_reported_fit_in_edge_case_designs(r, response, call, action):
    script = f"{COLUMNS}; d$y <- {response}; fit <- glm({call}, data = d)\n"
    check_remedy_code(r, script, action)


@pytest.mark.parametrize("response", ["draw(1 / (0.1 + d$t))", "draw(1, exp(4 * d$t))"])
@pytest.mark.parametrize("column", ["day", "hour"])
def test_r_code_counts_dates_as_the_diagnosis_does(r, response, column):
    script = f"{COLUMNS}; d$y <- {response}; fit <- glm(y ~ x, Gamma, d)\n"
    against = {column: pd.date_range("2020-01-02", periods=150)}
    assert column in check_remedy_code(r, script, against=against).action


def check_remedy_code(r, script, action="", **options):
    """Check the R code of the first remedy that starts with `action`, and return that remedy."""
    diagnosis = pc.diagnose(r(f"{script}\nfit"), replicates=199, rng=1, **options)
    remedy = next(
        remedy for remedy in diagnosis.remedies.itertuples() if remedy.action.startswith(action)
    )
    assert_matches_remedy(r(f"{script}\n{remedy.r_code}"), diagnosis.model, remedy)
    return remedy


def assert_matches_remedy(r_fit, model, remedy):
    refitted = pc.load(r_fit)
    assert refitted.converged
    moves = np.abs(refitted.state.mu - model.state.mu).sum()
    assert moves / model.state.mu.sum() == pytest.approx(remedy.mean_shift, abs=1e-4)


def test_factors_are_found_where_only_the_column_names_record_them(r):
    call = "lm(count ~ spray, InsectSprays, model = {})"
    data = pd.DataFrame({"count": r("InsectSprays$count"), "spray": np.repeat(list("ABCDEF"), 12)})
    fits = r(call.format("TRUE")), r(call.format("FALSE")), ols("count ~ spray", data).fit()
    reference, *others = (pc.diagnose(fit, replicates=199, rng=1).remedies.iloc[0] for fit in fits)
    for remedy in others:
        assert (remedy.action, remedy.gain) == (reference.action, pytest.approx(reference.gain))


def test_against_takes_a_matrix_and_decimals_and_skips_what_the_model_has(r):
    fit, hp = r("lm(mpg ~ wt, mtcars)"), np.array(r("mtcars$hp"))
    forms = hp, hp[:, None], {"hp": list(map(Decimal, hp)), "wt": np.array(r("mtcars$wt"))}
    diagnosis = [pc.diagnose(fit, against=form, replicates=39, rng=1) for form in forms]
    for result in diagnosis[1:]:
        pd.testing.assert_frame_equal(result.tests.iloc[:, :3], diagnosis[0].tests.iloc[:, :3])
    assert diagnosis[2].summary().facts["Not tested"] == "wt, which is already in the model"


def test_no_remedy_takes_means_to_zero_to_fit_one_large_row(r):
    script = """set.seed(32); n <- 80
    d <- data.frame(x = runif(n), z = runif(n), e = runif(n), g = gl(3, 1, n), w = runif(n, 0.5, 2))
    d$y <- with(d, rgamma(n, 0.5, 0.5 / exp(3 * x * (g == 1))))
    fit <- glm(y ~ x + z + g, gaussian("log"), d, weights = w)
    """
    codes = pc.diagnose(r(f"{script} fit"), replicates=99, rng=1).remedies
    codes = codes["r_code"][codes["kind"] != "lognormal"]
    assert len(codes)
    for code in codes:
        assert pc.load(r(script + code)).state.mu.min() > 1e-15


def test_a_variable_with_its_square_is_offered_its_cube(r):
    script = (
        "set.seed(1); x <- runif(99, -1, 2); y <- x^3 + rnorm(99) / 9; fit <- lm(y ~ x + I(x^2));"
    )
    diagnosis = pc.diagnose(r(f"{script} fit"), replicates=99, rng=1)
    best = diagnosis.remedies.iloc[0]
    assert (best.kind, best.action) == ("square", "Add x³")
    assert np.isnan(diagnosis.tests["pvalue"]["interaction"])
    cubic = r(f"{script} fitted(lm(y ~ poly(x, 3)))")
    np.testing.assert_allclose(r(f"{script} fitted({best.r_code})"), cubic, atol=1e-10)


@pytest.mark.parametrize("start", ["etastart = log(y)", "mustart = y", "start = c(0, 0)"])
def test_r_code_overrides_the_calls_own_start(r, start):
    script = f"""{COLUMNS}; d$y <- draw(1 / (0.05 + 3 * d$x))
    fit <- glm(y ~ x, Gamma("log"), d, {start})"""
    check_remedy_code(r, script, "Use the inverse link")
    check_remedy_code(r, script, "Replace x with")


def test_stale_start_values_are_cleared_after_an_exclusion(r):
    script = f"""{COLUMNS}; d$y <- draw(exp(2 * (d$x - 0.5)^2)) * replace(rep(1, n), 9, 20)
    fit <- glm(y ~ x, Gamma("log"), d); fit <- update(fit, mustart = fitted(fit))"""
    code = pc.diagnose(r(f"{script}; fit"), replicates=99, rng=1).remedies["r_code"][0]
    assert '"9"' in code
    check_remedy_code(r, f"{script}; fit <- {code}", "Add x²")


def test_log_link_gets_start_values_if_the_default_diverges(r):
    script = f"""{COLUMNS}; d$y <- draw(exp(6 * d$z), 0.15)
    fit <- glm(y ~ x, Gamma("log"), d, start = c(4, 0))"""
    assert not r(f"{script}; tryCatch(glm(y ~ x + z, family(fit), d)$converged, error = isTRUE)")[0]
    check_remedy_code(r, script, "Add z", against={"z": np.array(r(f"{script}; d$z"))})


@pytest.mark.parametrize("formula", ["x * z", "0 + x", "0 + g + x"])
@pytest.mark.parametrize(
    ("column", "values"),
    [
        ('rep_len(c("b", "b", "C", "a", "a"), n)', np.array(list("bbCaa"))),
        ("ordered(rep_len(c(3, 3, 2, 1, 1), n), 3:1)", pd.Categorical([3.0, 3, 2, 1, 1])),
        ("rep_len(1:5 < 4, n)", np.arange(5) < 3),
    ],
)
def test_an_omitted_factor_gets_its_start_however_r_would_code_it(
    r, make_baseline, formula, column, values
):
    script = f"""{COLUMNS}; d$h <- {column}
    d$y <- draw(rep_len(c(1, 1, 1, 30, 30), n) * d$x^0.5)
    d$y[9] <- d$y[9] / 100  # It throws out R's own start.
    fit <- glm(y ~ {formula}, Gamma("identity"), d, mustart = rep(50, n), maxit = 99)"""
    against = {"h": values[np.arange(150) % 5]}
    r('options(contrasts = c("contr.sum", "contr.poly"))')
    try:
        baseline = make_baseline(script, against=against)
        (remedy,) = mean.propose_omitted_variables(baseline)
        refitted = r(f"{script}; {remedy.write_code()}")
        assert_matches_remedy(refitted, baseline.model, remedy)
        assert refitted.rx2("iter")[0] == 1
    finally:
        r('options(contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"))')


def test_a_level_that_is_a_number_keeps_its_weight(r):
    script = f"{COLUMNS}; d$k <- 1:2; d$y <- draw(1, c(2, 40)); fit <- glm(y ~ x, Gamma, d)"
    against = {"k": pd.Categorical([1.0, 2.0] * 75)}
    check_remedy_code(r, script, "Let the dispersion vary with k", against=against)


def test_no_code_is_given_that_r_could_not_start(r):
    script = f"""{COLUMNS}; d$y <- draw(exp(5 * d$w * (d$t > 0.8)), 0.3); d$late <- d$t > 0.8
    fit <- glm(y ~ x:z + w, Gamma, d, mustart = rep(mean(y), n), maxit = 99)"""
    against = {"late": np.array(r(f"{script}; d$late"), bool)}
    check_remedy_code(r, script, "Add late", against=against)
    # Without its terms, as in a file of format 1, R's columns cannot be foreseen.
    model = replace(pc.load(r(f"{script}; fit")), source_terms=None, sample=None)
    best = pc.diagnose(model, against=against, replicates=99, rng=1).remedies.iloc[0]
    assert (best.action, best.r_code) == ("Add late", "")
    attempt = "c(try(update(fit, . ~ . + late, mustart = fitted(fit)), silent = TRUE))"
    assert "no valid set of coefficients" in r(f"{script}; {attempt}")[0]


@pytest.mark.parametrize(
    ("signal", "formula", "action"),
    [
        ("20 * (t - 0.5)^2", "minute", "Add minute²"),
        ("40 * (t - 0.5)^3", "year + I(year^2)", "Add year³"),
        ("9 * x * z", "north + east", "Add "),
    ],
)
def test_r_code_adds_the_term_that_lm_would_drop(r, signal, formula, action):
    script = f"""{COLUMNS}; d <- transform(d, y = rnorm(n, 9 + {signal}, 0.2), year = 2000 + 10 * t,
      minute = hour[1] + 600 * 1:n, north = 5e6 + 500 * x, east = 4e5 + 500 * z)
    fit <- lm(y ~ {formula}, d)"""
    remedy = check_remedy_code(r, script, action)
    assert r(f"{script}; {remedy.r_code}$rank - fit$rank")[0] == 1


def test_a_bracketed_comparison_is_never_garbled(r):
    script = f"""{COLUMNS}; d$y <- with(d, rnorm(n, 9 + 20 * (x - 0.5)^2, 0.2 + 2 * (z > 0.5)))
    fit <- lm(y ~ x + (z > 0.5), d)"""
    check_remedy_code(r, script, "Let the dispersion vary with z > 0.5")
    remedies = pc.diagnose(r(f"{script}; fit"), replicates=99, rng=1).remedies.set_index("kind")
    assert remedies["r_code"]["square"] == ""
    assert remedies["size"]["square"].endswith("brackets of (z > 0.5). Write I(z > 0.5).")


def test_a_column_far_from_zero_is_added_and_not_aliased(r):
    script = f"{COLUMNS}; d$y <- draw(exp(d$t)); d$k <- 1e14 + 1:n; fit <- glm(y ~ x, Gamma, d)"
    remedy = check_remedy_code(r, script, "Add k", against={"k": 1e14 + np.arange(1, 151)})
    (shift,) = r(f"{script}; sum(abs(fitted(update(fit, ~ . + t)) - fitted(fit))) / sum(d$y)")
    assert remedy.mean_shift == pytest.approx(shift, rel=1e-4)


HOSTILE_NAMES = [
    'stop("RAN")',
    'Pipe 2" class',
    "a`b",
    "a\\b",
    "N:P",
    "if",
    "größe",
    "a\nb",
    "x + z",
]


@pytest.mark.parametrize("name", HOSTILE_NAMES)
@pytest.mark.parametrize(
    ("column", "response", "search"),
    [
        ("g", "draw(1, ifelse(d$g == 1, 2, 400))", distribution.propose_dispersion_weights),
        ("g", "draw(exp(2 * d$x * (d$g == 1)))", mean.propose_interactions),
        ("t", "draw(exp(5 * (d$t - 0.5)^2))", curves.propose_curves),
    ],
)
def test_a_columns_name_is_never_run_as_code(r, make_baseline, name, column, response, search):
    script = f"""{COLUMNS}; d$y <- {response}; name <- {json.dumps(name)}; d[[name]] <- d${column}
    fit <- eval(bquote(glm(y ~ x + .(as.name(name)), Gamma("log"), d)))"""
    baseline = make_baseline(script)
    remedy = next(search(baseline))
    assert_matches_remedy(r(f"{script}; {remedy.write_code()}"), baseline.model, remedy)


def test_advice_for_an_aov_allows_for_its_aliased_columns(r):
    script = f"""{COLUMNS}; d$y <- draw(c(2, 10, 40)[d$g], 1); d$first <- d$g == 1
    fit <- aov(y ~ g + first, d)"""
    assert "start = " in check_remedy_code(r, script, "Use the Gamma family").r_code


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_column_with_an_extreme_scale_is_not_tested(r, unit):
    fit, t = r("glm(Volume ~ Girth, Gamma('log'), trees)"), np.arange(1, 32) * unit
    diagnosis = pc.diagnose(fit, order=t, against={"t": t}, replicates=99, rng=1)
    assert "t, which is beyond 1e±50" in " ".join(str(diagnosis).split())
    plain = pc.diagnose(fit, order=t / unit, replicates=99, rng=1)
    assert diagnosis.tests.loc["serial", "statistic"] == plain.tests.loc["serial", "statistic"]
    diagnosis.plot_residuals(t, Figure().add_subplot()).figure.draw_without_rendering()
