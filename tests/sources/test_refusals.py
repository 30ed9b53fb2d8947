"""Fits outside the theory, built with the real packages, are refused by name."""

import pytest

import pearsoncorr as pc

UNSUPPORTED = {
    "gam is an additive": "mgcv::gam(y ~ s(x), Gamma('log'), d)",
    "svyglm is a survey": "survey::svyglm(y ~ x, survey::svydesign(~1, weights = ~w, data = d))",
    "geeglm is a GEE": "geepack::geeglm(y ~ x, data = d[order(d$f), ], id = f)",
    "brglmFit is a bias-reduced": "glm(y ~ x, Gamma('log'), d, method = brglm2::brglmFit)",
    "glmnet is a penalised": "glmnet::glmnet(cbind(d$x, d$z), d$y)",
    "ridgelm is a penalised": "MASS::lm.ridge(y ~ x + z, d, lambda = 1)",
    "rlm is a robust": "MASS::rlm(y ~ x, d)",
    "lmerMod is a mixed": "lme4::lmer(y ~ x + (1 | f), d)",
    "glmerMod is a mixed": "lme4::glmer(y ~ log(x) + (1 | f), d, Gamma('log'))",
    "lme is a mixed": "nlme::lme(y ~ x, d, ~ 1 | f)",
    "aovlist.*error strata": "aov(y ~ x + Error(f), d)",
    "mlm.*several responses": "lm(cbind(y, z) ~ x, d)",
    "is penalised.*`penalty`": "rms::ols(y ~ x + z, d, penalty = 20, x = TRUE, y = TRUE)",
    "lrm is a fit of several": "rms::lrm(w ~ x, d, x = TRUE, y = TRUE)",
    "x = TRUE, y = TRUE": "rms::lrm(w > 2 ~ x, d)",
    "keep its offset": "rms::lrm(w > 2 ~ x + offset(o), d, x = TRUE, y = TRUE)",
    "is penalised": "rms::lrm(w > 2 ~ x, d, penalty = 2, x = TRUE, y = TRUE)",
    "brglmFit is a bias": "glm(w > 2 ~ x, binomial, d, method = brglm2::brglmFit)",
    "brnb is a bias": "brglm2::brnb(Days ~ Sex, MASS::quine)",
    "svyglm is a": (
        "survey::svyglm(w ~ x, survey::svydesign(~1, weights = ~z, data = d), family = poisson)"
    ),
    "zeroinfl has a second part": "pscl::zeroinfl(Days ~ Sex, MASS::quine)",
    "speedglm keeps too little.*glm": "structure(list(rank = 2), class = c('speedglm', 'speedlm'))",
    "frequency_weights, one row": (
        "m <- structure(list(fit = g(y ~ x, weights = as.integer(w))), class = 'model_fit');"
        "pre <- list(case_weights = hardhat::frequency_weights(d$w));"
        "structure(list(pre = pre, fit = list(fit = m)), class = 'workflow')"
    ),
    "frequency_weights.*importance_weights": (
        "structure(list(fit = lm(y ~ x, d, weights = as.integer(w))), class = 'model_fit')"
    ),
    "frequency_weights.*Repeat": "d$n <- hardhat::frequency_weights(d$w); g(y ~ x, weights = n)",
    "gls is not a glm": "nlme::gls(y ~ x, d)",
    "no fitted model yet": "structure(list(fit = list()), class = 'workflow')",
    "boundary": "m <- g(y ~ x); m$boundary <- TRUE; m",
    "boundary: R has clipped": "d$y <- d$y * 1e-17; g(y ~ x)",
    "no residual degrees of freedom": "g(y ~ x, d[1:2, ])",
    "zero dispersion": "lm(I(2 * x + 1) ~ x, d)",
    "fit is exact": "glm(exp(x / 10) ~ x, Gamma('log'), d)",
}
TRIMMED = {
    "model matrix cannot be recovered": "without(g(y ~ x), 'model', 'qr')",
    "working `weights`": "without(g(y ~ x), 'model', 'weights')",
    "response cannot be recovered": "without(g(y ~ x), 'model', 'y', 'residuals')",
    "`offset` is missing": "without(g(y ~ x, offset = o), 'model', 'offset')",
    "`prior.weights`": "without(g(y ~ x, weights = w), 'model', 'prior.weights')",
    "stored `deviance`": "m <- g(y ~ x); m$y <- rev(m$y); m",
    "`coefficients` were changed": "m <- g(y ~ x); m$coefficients[2] <- 1; m",
    "`family` is missing": "without(g(y ~ x), 'family')",
    "link` is missing": "m <- g(y ~ x); m$family$link <- NULL; m",
    "Tweedie power is missing": (
        "m <- g(y ~ x, family = statmod::tweedie(2.5, 0)); "
        "m$family <- without(m$family, 'variance', 'linkinv'); m"
    ),
    "has been stripped": "m <- g(y ~ x); structure(m[c('coefficients', 'family')], class = 'glm')",
    "is not a fit": "structure(1, class = 'lm')",
    "holds no glm or lm model.*data.frame": "d",
    "holds no glm or lm model.*summary.glm": "summary(g(y ~ x))",
    "holds no glm or lm model.*NULL": "NULL",
}


@pytest.mark.parametrize("message", UNSUPPORTED)
def test_outside_the_theory(saved, message):
    with pytest.raises(pc.UnsupportedModelError, match=message):
        pc.load(saved(UNSUPPORTED[message]))


@pytest.mark.parametrize("message", TRIMMED)
def test_missing_part_is_named(saved, message):
    with pytest.raises(pc.InputError, match=message):
        pc.load(saved(TRIMMED[message]))


def test_refusal_exits_with_2(saved, command):
    done = command("correct", saved("MASS::rlm(y ~ x, d)"))
    assert done.returncode == 2
    assert "robust" in done.stderr


def test_brglm2_at_maximum_likelihood_is_accepted(saved):
    path = saved("glm(y ~ x, Gamma('log'), d, method = brglm2::brglmFit, type = 'ML')")
    assert pc.cross_validate(path).passed


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("m <- g(y ~ x); class(m) <- c('mine', class(m)); m", "class mine is unknown"),
        ("m <- g(y ~ x); class(m) <- c(class(m), 'mine'); m", "class mine is unknown"),
        ("own <- function(...) glm.fit(...); g(y ~ x, method = own)", "`method` is not glm.fit"),
        ("g(y ~ x, control = list(maxit = 2))", "did not converge"),
    ],
)
def test_warning_stays_with_the_result(saved, code, message):
    with pytest.warns(pc.PearsonCorrWarning, match=message):
        result = pc.correct(saved(code))
    assert message in " ".join(result.warnings)
    assert message in " ".join(str(result.summary()).split())


IMPUTATIONS = "imputed <- mice::mice(mice::nhanes, m = 2, printFlag = FALSE, seed = 1)\n"


@pytest.mark.parametrize(
    "code",
    [
        "Hmisc::fit.mult.impute(chl ~ bmi, glm, imputed, data = mice::nhanes, pr = FALSE)",
        "Hmisc::fit.mult.impute(chl ~ age, lm, imputed, data = mice::nhanes, pr = FALSE)",
        "with(imputed, glm(chl ~ bmi))",
        "mice::pool(with(imputed, glm(chl ~ bmi)))",
    ],
)
def test_pooled_imputation_fit_is_refused(saved, code):
    with pytest.raises(pc.InputError, match=r"multiple imputation.*each completed data set"):
        pc.load(saved(IMPUTATIONS + code))


def test_fit_to_one_imputation_is_accepted(saved):
    path = saved(IMPUTATIONS + "with(imputed, glm(chl ~ bmi))")
    assert len(pc.load(path, name="analyses/2").y) == 25
