"""Mixed, additive and zero-inflated fits: reading them, drawing from them, and their reports."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy

import pearsoncorr as pc
from pearsoncorr.sources.loading import load_for_diagnosis

DATA = """set.seed(1); n <- 240
d <- data.frame(x = runif(n, -1, 1), `z 1` = runif(n, -1, 1), g = gl(24, 10), h = gl(8, 1, n),
  f = sample(c("a", "b"), n, TRUE), o = runif(n), w = rep(1:3, n / 3), check.names = FALSE)
rownames(d) <- paste0("r", 1:n)
d$fixed <- 0.5 + 0.5 * d$x; d$eta <- d$fixed + rnorm(24, sd = 0.6)[d$g]; mu <- exp(d$eta)
d$y <- rnorm(n, d$eta + d$x * rnorm(24)[d$g]); d$count <- rpois(n, mu)
d$successes <- rbinom(n, 6, plogis(d$eta)); d$amount <- rgamma(n, 5, 5 / mu)
d$spread <- rnbinom(n, 2, mu = mu); d$inflated <- rpois(n, 3 * exp(d$fixed)) * (runif(n) > 0.3)
"""
TMB = "glmmTMB::glmmTMB"
FITS = {
    "slopes, weights and dropped rows": (
        "d$x[3] <- NA; lme4::lmer(y ~ x + f + (x | g), d, weights = w, subset = o > 0.05)"
    ),
    "uncorrelated slopes": "lme4::lmer(y ~ poly(x, 2) + `z 1` + (x || g), d, REML = FALSE)",
    "crossed, with offsets": (
        "lme4::glmer(count ~ x + offset(o) + (1 | g) + (1 | h), d, poisson, offset = o / 2)"
    ),
    "nested": "lme4::glmer(cbind(successes, 6 - successes) ~ x + (1 | g / f), d, binomial)",
    "binary factor": "lme4::glmer(factor(y > 0) ~ x + (1 | g), d, binomial('probit'), nAGQ = 5)",
    "glmer Gamma": "lme4::glmer(amount ~ x + (1 | g), d, Gamma('log'))",
    "glmer.nb": "lme4::glmer.nb(spread ~ x + (1 | g), d)",
    "four correlated effects": f"{TMB}(y ~ x + (x + o + f | g), d)",
    "diagonal": f"{TMB}(amount ~ x + diag(x | g) + offset(o), d, Gamma('log'))",
    "proportions": f"{TMB}(successes / 6 ~ x + (1 | g), d, binomial, weights = rep(6, n))",
    "nbinom1": f"{TMB}(spread ~ x + (1 | g), d, glmmTMB::nbinom1)",
    "inflated nbinom2": f"{TMB}(spread * (o > 0.3) ~ x + (1 | g), d, glmmTMB::nbinom2, ~ f)",
    "tweedie": f"{TMB}(amount * count ~ x + (1 | g), d, glmmTMB::tweedie)",
    "gam": "mgcv::gam(count ~ s(x) + f + s(g, bs = 're') + offset(o), poisson, d)",
    "bam": "mgcv::bam(spread ~ te(x, o), mgcv::nb(), d, discrete = TRUE)",
    "zeroinfl": "pscl::zeroinfl(inflated ~ x + f + offset(o) | x, d, dist = 'negbin')",
}
LINEAR_PREDICTOR = """
if (inherits(fit, "zeroinfl")) log(predict(fit, type = "count")) else
  if (inherits(fit, "gam")) fit$linear.predictors else predict(fit, type = "link")"""


@pytest.fixture
def fit(r):
    def evaluate(code):
        return r(f"{DATA}suppressWarnings(suppressMessages({{{code}}}))")

    return evaluate


def diagnose(source, **options):
    return pc.diagnose(source, **{"rng": 1, "replicates": 99} | options)


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_has_its_own_linear_predictor_and_is_diagnosed(fit, tmp_path, name):
    path = tmp_path / "fit.rds"
    expected = fit(f"fit <- {{{FITS[name]}}}; saveRDS(fit, '{path}'); {LINEAR_PREDICTOR}")
    latent = load_for_diagnosis(path)
    np.testing.assert_allclose(latent.model.eta, np.ravel(expected), atol=1e-5)
    if latent.random_terms:
        assert latent.measure_mode_error() < 0.01
    if name != "four correlated effects":  # It has a singular covariance, and does not converge.
        assert "x" in diagnose(path, replicates=19).tests["term"].sum()


def test_draws_of_a_linear_mixed_model_have_the_conditional_moments_of_lme4(fit, r):
    from rpy2 import robjects

    model = fit("lme4::lmer(y ~ x + (x | g), d, weights = w)")
    effects = robjects.r("function(fit) as.data.frame(lme4::ranef(fit))")(model)
    scales = robjects.r("function(fit) attr(lme4::VarCorr(fit)$g, 'stddev')")(model)
    latent, rng = load_for_diagnosis(model), np.random.default_rng(1)
    draws = np.array([[*latent.draw(rng).random_effects.values()] for _ in range(300)])
    draws = (draws * np.array(scales)[:, None]).reshape(300, -1)
    scores = (draws - np.array(effects.rx2("condval"))) / np.array(effects.rx2("condsd"))
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(300)
    assert scores.std() == pytest.approx(1, abs=0.03)


def test_draws_in_binary_pairs_follow_the_exact_distribution_and_not_the_laplace_one(r):
    latent = load_for_diagnosis(
        r("""set.seed(1); g <- gl(1000, 2); y <- rbinom(2000, 1, plogis(rnorm(1000, sd = 3)[g]))
        lme4::glmer(y ~ (1 | g), family = binomial, nAGQ = 9)""")
    )
    (term,), rng = latent.random_terms, np.random.default_rng(1)
    has_two_events = latent.model.y.reshape(-1, 2).all(axis=1)
    grid = np.linspace(-8, 8, 801)
    probability = scipy.special.expit(latent.coefficients.item() + term.root.item() * grid)
    expected = np.average(grid, weights=scipy.stats.norm.pdf(grid) * probability**2)
    draws = [latent.draw(rng).random_effects["(Intercept) | g"][has_two_events] for _ in range(20)]
    assert np.mean(draws) == pytest.approx(expected, abs=0.03)
    assert expected - term.mode[has_two_events].mean() > 0.15


def test_zeros_are_structural_with_their_posterior_probability(fit):
    model, probability = fit(
        """fit <- pscl::zeroinfl(spread ~ x | f, d)
        posterior <- predict(fit, type = "zero") / predict(fit, type = "prob")[, 1]
        list(fit, (d$spread == 0) * posterior)"""
    )
    latent, rng = load_for_diagnosis(model), np.random.default_rng(1)
    is_structural = np.array([~latent.draw(rng).rows for _ in range(40)])
    assert not is_structural[:, latent.model.y > 0].any()
    assert is_structural.sum(axis=1).mean() == pytest.approx(sum(probability), abs=2.5)


def test_the_drawn_smooth_has_the_standard_errors_of_mgcv(fit):
    model, expected = fit(
        "fit <- mgcv::gam(y ~ s(x), data = d);"
        "list(fit, predict(fit, type = 'terms', se = TRUE)[[2]])"
    )
    std_errors = np.linalg.norm(load_for_diagnosis(model).smooth_root, axis=1)
    np.testing.assert_allclose(std_errors, np.ravel(expected), rtol=1e-6)


CURVED = "d$k <- rpois(n, exp(1 + d$eta - 1.5 * d$x^2)); "
REMEDIES = {
    "glmer term": (f"{CURVED}lme4::glmer(k ~ x + (1 | g), d, poisson)", "update(fit, . ~ ."),
    "glmer.nb term": (
        "d$k <- rnbinom(n, 5, mu = exp(2 + d$eta - 2 * d$x^2)); lme4::glmer.nb(k ~ x + (1 | g), d)",
        "glmer.nb(k ~ x + (1 | g) ",
    ),
    "glmer family": (
        "d$k <- rnbinom(n, 2, mu = mu^2);"
        "lme4::glmer(k ~ x + (1 | g), d, poisson, subset = o > 0.1)",
        "glmer.nb(",
    ),
    "glmer zeros": ("lme4::glmer(inflated ~ x + (1 | g), d, poisson)", "ziformula = ~ 1"),
    "glmer proportions": (
        "d$k <- rbinom(n, 20, plogis(d$eta + rnorm(n)));"
        "lme4::glmer(cbind(k, 20 - k) ~ x + (1 | g), d, binomial)",
        "(1 | row_id)",
    ),
    "lmer spread": (
        "d$e <- exp(3 * d$o); d$k <- rnorm(n, d$eta, sqrt(d$e^2));"
        "lme4::lmer(k ~ x + e + (1 | g), d)",
        "weights = ",
    ),
    "transformed variables": (
        f"{CURVED}{TMB}(k ~ x + poly(`z 1`, 2) + f + offset(o / 9) + (1 | g), d, poisson)",
        "The data have changed",
    ),
    "lmer outlier": (
        "d$y[7] <- 30; lme4::lmer(y ~ x + (x | g), d)",
        'setdiff(refit_rows, c("r7"))',
    ),
    "lmer logarithm": ("d$k <- exp(d$eta + rnorm(n)); lme4::lmer(k ~ x + (1 | g), d)", "log(.)"),
    "glmmTMB family": (
        f"d$k <- rnbinom(n, 2, mu = mu^2); {TMB}(k ~ x + (1 | g), d, poisson)",
        "nbinom2",
    ),
    "gam basis": (
        "d$k <- rnorm(n, 2 * sin(6 * d$x)); mgcv::gam(k ~ s(x, k = 3), data = d)",
        "k = 10",
    ),
    "gam family": (
        "d$k <- rnbinom(n, 1, mu = exp(3 * d$fixed)); mgcv::gam(k ~ s(x), poisson, d)",
        "mgcv::nb",
    ),
    "zeroinfl term": (
        "d$k <- rpois(n, exp(2 + 2 * d$x * (d$o - 0.5))) * (runif(n) > 0.3);"
        "pscl::zeroinfl(k ~ x + o | f, d)",
        " | f, data = refit_data",
    ),
    "zeroinfl family": (
        "d$k <- rnbinom(n, 2, mu = exp(4 * d$fixed)) * (d$o > 0.3); pscl::zeroinfl(k ~ x | 1, d)",
        'dist = "negbin"',
    ),
}


@pytest.mark.parametrize("name", REMEDIES)
def test_the_first_remedy_runs_in_r_and_improves_the_fit(fit, name):
    code, expected = REMEDIES[name]
    remedies = diagnose(fit(code)).remedies
    assert expected in remedies["r_code"][0]
    assert remedies["gain"].isna().all()
    jacobian = "sum(log(d$k))" if "log(.)" in expected else "0"
    refitted, gain = fit(
        f"""fit <- {{{code}}}; new <- {remedies["r_code"][0]}
        list(new, logLik(new) - {jacobian} - logLik(fit))"""
    )
    assert gain[0] > 10
    assert diagnose(refitted).pvalue > 0.01


LOOPED_FITS = {
    "lme4": "lme4::glmer(k ~ x + {} + (1 | g), {}, family)",
    "glmmTMB": f"{TMB}(k ~ x + {{}} + (1 | g), {{}}, family)",
    "mgcv": "mgcv::gam(k ~ x + {} + s(g, bs = 're'), family, {})",
    "pscl": "pscl::zeroinfl(inflated ~ x + {} | 1, {})",
}


def fit_in_loop(template, term, data="d[d$f == level, ]"):
    """Return R code that leaves the first of two fits in `fit`, with the second's variables."""
    return f"""{CURVED}d$inflated <- rpois(n, exp(3 - 1.5 * d$x^2)) * (runif(n) > 0.3)
    fits <- list()
    for (level in c("a", "b")) {{
      family <- if (level == "a") poisson else poisson("sqrt")
      fits[[level]] <- try({template.format(term, data)}, silent = TRUE)
    }}
    fit <- fits$a"""


def get_term_remedy_code(model):
    return diagnose(model).remedies.set_index("kind")["r_code"][["square"]].iloc[0]


@pytest.mark.parametrize("package", LOOPED_FITS)
def test_the_remedy_of_a_fit_from_a_loop_refits_its_own_rows_and_family(fit, package):
    setup = fit_in_loop(LOOPED_FITS[package], "o")
    model, expected_rows = fit(f"{setup}; list(fit, rownames(d)[d$f == 'a'])")
    refitted = load_for_diagnosis(fit(f"{setup}; {get_term_remedy_code(model)}")).model
    assert list(refitted.labels) == list(expected_rows)
    assert refitted.link.name == "log"


def test_a_remedy_ignores_the_last_value_of_a_variable_in_subset(fit):
    setup = fit_in_loop(LOOPED_FITS["lme4"], "log(o)", "data = d, subset = f == level")
    model, expected_rows = fit(f"{setup}; list(fit, rownames(d)[d$f == 'a'])")
    refitted = load_for_diagnosis(fit(f"{setup}; {get_term_remedy_code(model)}")).model
    assert list(refitted.labels) == list(expected_rows)


@pytest.mark.parametrize("package", ["lme4", "glmmTMB", "pscl"])
def test_a_remedy_stops_if_the_data_of_a_transformed_variable_have_changed(fit, package):
    setup = fit_in_loop(LOOPED_FITS[package], "log(o)")
    code = get_term_remedy_code(fit(f"{setup}; fit"))
    (message,) = fit(f"{setup}; tryCatch({code}, error = conditionMessage)")
    assert message == "The data have changed since the fit"


@pytest.mark.parametrize(
    "code",
    [
        "pscl::zeroinfl(inflated ~ x | f, {})",
        f"{TMB}(spread ~ x + (x | g), {{}}, glmmTMB::nbinom2)",
        f"{TMB}(y ~ x + (1 | g), {{}})",
    ],
)
def test_case_weights_give_the_diagnosis_of_the_repeated_rows(fit, code):
    weighted, data = fit(f"list({code.format('data = d, weights = w')}, d)")
    repeated = fit(code.format("data = d[rep(1:n, d$w), ]"))
    actual, expected = diagnose(weighted), diagnose(repeated)
    np.testing.assert_allclose(actual.table["pearson"], expected.table["pearson"], atol=1e-2)
    assert set(actual.table.index) <= set(data.rownames)
    assert diagnose(weighted, data=data, against=["o"]).tests["pvalue"]["omitted"] > 0


def test_the_command_takes_other_columns_from_a_data_file(fit, command, tmp_path):
    fit(
        f"""rownames(d) <- NULL; d$x[5] <- NA; d$k <- rpois(n, exp(d$eta + 2 * d$o))
        saveRDS(lme4::glmer(k ~ x + (1 | g), d, poisson), '{tmp_path}/fit.rds')
        write.csv2(d, '{tmp_path}/data.csv', row.names = FALSE)
        write.csv(d[n:1, ], '{tmp_path}/sorted.csv', row.names = FALSE)"""
    )
    line = "diagnose", "fit.rds", "--against", "o", "--seed", 1, "--replicates", 99
    assert "--data" in command(*line).stderr
    assert "Add o." in command(*line, "--data", "data.csv").stdout
    assert "do not match" in command(*line, "--data", "sorted.csv").stderr
    assert "destroy the input" in command(*line, "--data", "data.csv", "-o", "data.csv").stderr


MISSING = "d$x[3] <- NA; u <- d$o; "
UNUSUAL_CALLS = {
    "weights outside the data": "lme4::lmer(sqrt(k) ~ x + (1 | g), d, weights = d$w)",
    "offset outside the data": (
        "lme4::glmer(k ~ x + (1 | g), d, poisson, offset = u / 9, subset = w > 1)"
    ),
    "a term of all rows": "lme4::glmer(k ~ x + cut(o, 3) + (1 | g), d, poisson, subset = o > 0.2)",
    "no data": "with(d, lme4::glmer(k ~ x + log(o) + (1 | g), family = poisson))",
    "gam subset": "mgcv::gam(k ~ x + log(o) + s(g, bs = 're'), poisson, d, subset = w > 1)",
}


@pytest.mark.parametrize("name", UNUSUAL_CALLS)
def test_a_remedy_keeps_the_rows_weights_and_offset_of_an_unusual_call(fit, name):
    setup = f"{CURVED}{MISSING}fit <- {UNUSUAL_CALLS[name]}"
    code = get_term_remedy_code(fit(f"{setup}; fit"))
    old, new = fit(f"{setup}; lapply(list(fit, {code}), model.frame)")
    assert list(new.rownames) == list(old.rownames)
    assert set(new.names) - set(old.names) == {"I(x^2)"}


@pytest.mark.parametrize("function", ["lme4::lmer", TMB])
def test_an_outlier_is_excluded_from_a_fit_without_data(fit, function):
    setup = f"d$y[7] <- 30; list2env(d, environment()); fit <- {function}(y ~ x + log(o) + (x | g))"
    code = diagnose(fit(f"{setup}; fit")).remedies["r_code"][0]
    assert list(fit(f"{setup}; setdiff(1:n, rownames(model.frame({code})))")) == [7]


def test_a_remedy_stops_if_the_data_have_gained_rows(fit):
    setup = f"""{CURVED}last <- 200
    fit <- lme4::glmer(k ~ x + log(o) + (1 | g), d[1:last, ], poisson)"""
    code = get_term_remedy_code(fit(f"{setup}; fit"))
    (message,) = fit(f"{setup}; last <- n; tryCatch({code}, error = conditionMessage)")
    assert message == "The data have changed since the fit"


def test_a_remedy_leaves_the_theta_of_a_gam_unchanged(fit):
    setup = f"""{CURVED}make_family <- mgcv::nb
    fit <- mgcv::gam(k ~ x + s(g, bs = 're'), make_family, d)"""
    code = get_term_remedy_code(fit(f"{setup}; fit"))
    before, after = fit(f"{setup}; c(fit$family$getTheta(), {{{code}; fit$family$getTheta()}})")
    assert after == before


def test_a_new_family_applies_the_offset_argument_of_glmmtmb_once(fit):
    setup = f"""d$k <- rnbinom(n, 2, mu = mu^2 * exp(d$o))
    fit <- {TMB}(k ~ x + (1 | g), d, poisson, offset = o)"""
    code = diagnose(fit(f"{setup}; fit")).remedies["r_code"][0]
    assert "nbinom" in code
    actual, expected = fit(f"{setup}; list(({code})$obj$env$data$offset, d$o)")
    np.testing.assert_allclose(actual, expected)


def test_a_replaced_term_leaves_the_formula_of_a_zeroinfl_fit(r):
    setup = "fit <- pscl::zeroinfl(art ~ ment + fem | 1, pscl::bioChemists, dist = 'negbin')"
    code = diagnose(r(f"{setup}; fit"), replicates=199).remedies["r_code"][0]
    assert "art ~ fem + log1p(ment) | 1" in code
    assert r(f"{setup}; AIC(fit) - AIC({code})")[0] > 10


def test_excess_zeros_of_nbinom1_get_advice_that_lowers_the_aic(r, fit):
    setup = f"""fit <- {TMB}(SiblingNegotiation ~ FoodTreatment + splines::ns(ArrivalTime, 5) +
      offset(log(BroodSize)) + (1 | Nest), glmmTMB::Owls, glmmTMB::nbinom1)"""
    diagnosis = diagnose(r(f"{setup}; fit"))
    assert "suggests zero inflation" in diagnosis.verdict
    (code,) = [line.partition("In R:")[2] for line in diagnosis.advice if "inflation" in line]
    refitted, decrease = r(f"{setup}; new <- {code}; list(new, AIC(fit) - AIC(new))")
    assert decrease[0] > np.log(599) - 2  # So the BIC falls too.
    assert "inflation" not in diagnose(refitted).verdict + diagnose(fit(FITS["nbinom1"])).verdict


def test_order_against_and_cluster_follow_the_rows_of_the_draw(fit):
    model, data = fit("d$k <- d$count * (d$o > 0.3); list(pscl::zeroinfl(k ~ x | 1, d), d)")
    diagnosis = diagnose(model, data=data, cluster="g", against=["f"], order=np.arange(240))
    assert diagnosis.tests["pvalue"][["serial", "omitted", "cluster"]].notna().all()
    assert len(diagnosis.table) < 240
    code = diagnosis.remedies.set_index("kind")["r_code"]["cluster"]
    refitted = fit(f"d$k <- d$count * (d$o > 0.3); fit <- pscl::zeroinfl(k ~ x | 1, d); {code}")
    assert diagnose(refitted, data=data, cluster="g").tests["pvalue"]["cluster"] > 0.05


def test_the_verdict_is_reproducible_from_the_seed_and_leaves_that_of_r_alone(fit, r):
    model = fit(FITS["crossed, with offsets"])
    seed = list(r(".Random.seed"))
    first = diagnose(model, rng=None)
    pd.testing.assert_frame_equal(first.table, diagnose(model, rng=first.seed).table)
    assert not first.table.equals(diagnose(model, rng=first.seed + 1).table)
    assert "offset" not in first.tests.index
    assert list(r(".Random.seed")) == seed


def test_the_report_shows_the_estimates_of_the_fit_and_nothing_of_the_conditional_glm(
    fit, command, tmp_path
):
    code = REMEDIES["glmer term"][0]
    estimates = fit(f"fit <- {{{code}}}; saveRDS(fit, '{tmp_path}/fit.rds'); lme4::fixef(fit)")
    done = command("diagnose", "fit.rds", "--seed", 1, "--replicates", 99, "-o", "report.html")
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    displayed = re.findall(r'data-column="estimate">([^<]*)', page)
    np.testing.assert_allclose(np.array(displayed, float), estimates, rtol=2e-3)
    assert "Each effect is drawn given the data" in page
    for text in (" ".join(done.stdout.split()), page):
        assert "Nonlinearity in x" in text
        assert "structure and distribution of the random effects" in text
        assert not re.search("std_error|interval|rises by|standard errors are", text)
    assert command("diagnose", "fit.rds", "-o", "fit.rds").returncode
    diagnosis = diagnose(tmp_path / "fit.rds")
    assert len(diagnosis.plot_random_effects().lines[-1].get_xdata()) == 24
    for name in ("model", "correction"):
        with pytest.raises(pc.UnsupportedModelError, match="conditional on a random draw"):
            getattr(diagnosis, name)


REFUSALS = {
    "family genpois.*DHARMa": f"{TMB}(count ~ x, d, glmmTMB::genpois)",
    "dispformula.*DHARMa": f"{TMB}(y ~ x, d, dispformula = ~ f)",
    "random effects in `ziformula`.*DHARMa": f"{TMB}(inflated ~ x, d, poisson, ~ (1 | g))",
    "structure cs.*DHARMa": f"{TMB}(y ~ x + cs(x | g), d)",
    "family Scaled t.*DHARMa": "mgcv::gam(y ~ s(x), mgcv::scat(), d)",
    "autocorrelated.*DHARMa": "mgcv::bam(y ~ s(x), data = d, rho = 0.5)",
    "hurdle has a second part.*DHARMa": "pscl::hurdle(inflated ~ x, d)",
    "lme is a mixed model.*lme4": "nlme::lme(y ~ x, d, ~ 1 | g)",
    "not whole numbers.*offset": "pscl::zeroinfl(inflated ~ x, d, weights = w / 2)",
    "PEARSONCORR_MAX_CELLS": "pscl::zeroinfl(inflated ~ x, d, weights = w * 1e7)",
    "model = TRUE": "pscl::zeroinfl(inflated ~ x, d, model = FALSE)",
    "not the conditional modes": "m <- lme4::lmer(y ~ x + (1 | g), d); m@u <- -m@u; m",
    "lacks a component": f"m <- {TMB}(y ~ x + (1 | g), d); m$obj <- NULL; m",
}


@pytest.mark.parametrize("message", REFUSALS)
def test_any_other_fit_is_refused_by_its_cause(fit, message):
    with pytest.raises(pc.InputError, match=message):
        pc.diagnose(fit(REFUSALS[message]))


@pytest.mark.parametrize("name", ["nested", "nbinom1", "gam", "zeroinfl"])
def test_other_functions_point_to_diagnose(fit, name):
    model = fit(FITS[name])
    for function in (pc.correct, lambda source: pc.predict(source, pd.DataFrame({"x": [0]}))):
        with pytest.raises(pc.UnsupportedModelError, match="Use `diagnose`"):
            function(model)


@pytest.mark.parametrize(
    ("name", "environment"), [("nested", "fit@pp@.xData"), ("nbinom1", "fit$obj$env")]
)
def test_a_saved_fit_has_no_promise_forced_and_no_function_called(fit, tmp_path, name, environment):
    fit(
        f"""fit <- {FITS[name]}; stored <- {environment}
        for (name in c("unused", "report", "ptr")) {{
          if (exists(name, stored, inherits = FALSE)) unlockBinding(name, stored)
          delayedAssign(name, file.create('{tmp_path}/forced'), baseenv(), stored)
        }}
        saveRDS(fit, '{tmp_path}/fit.rds')"""
    )
    assert 0 < diagnose(tmp_path / "fit.rds").pvalue <= 1
    assert not (tmp_path / "forced").exists()
