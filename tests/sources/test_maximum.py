"""A fit that is not at its maximum is noticed, and every cure that is printed reaches it."""

import re
from dataclasses import replace

import numpy as np
import pytest

import pearsoncorr as pc

# glm.nb stops near θ = 0 on the first, which has a claim on a short exposure, and runs off
# towards the Poisson on the second.
TARIFF = """set.seed(1); n <- 2000; d <- data.frame(t = c(runif(n - 1), 1e-3), x = runif(n))
d$y <- c(rnbinom(n, mu = 0.05 * d$t * exp(12 * (d$x - 0.5)^2 - 1), size = 0.05)[-n], 1)
d$x[n] <- 0.5"""
CLUSTERED_COUNTS = """d <- data.frame(t = 1, x = rep(0:1, each = 20))
set.seed(1); repeat {
  d$y <- rnbinom(40, mu = 10 + 20 * d$x, size = 0.1)
  if (isTRUE(try(MASS::glm.nb(y ~ x, d)$theta > 1e4, silent = TRUE))) break
}"""
FORMULA = "y ~ x + offset(log(t))"
GLM_NB = f"(fit <- MASS::glm.nb({FORMULA}, d))"
ignoring_warnings = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


def assert_at_maximum(live, model):
    """Compare θ and the coefficients with those that R's optim finds."""
    from rpy2.robjects import FloatVector

    search = live("""function(y, x, offset) {
      x <- matrix(x, length(y))
      loss <- function(p) -sum(dnbinom(y, exp(p[1]), mu = exp(x %*% p[-1] + offset), log = TRUE))
      suppressWarnings(optim(numeric(ncol(x) + 1), loss, method = "BFGS",
                             control = list(reltol = 1e-14, maxit = 999))$par)
    }""")
    best = np.array(search(*map(FloatVector, (model.y, model.X.T.ravel(), model.offset))))
    assert model.family.is_estimated
    np.testing.assert_allclose([np.log(model.family.theta), *model.coefficients], best, atol=2e-3)


@pytest.mark.parametrize("data", [TARIFF, CLUSTERED_COUNTS], ids=["tariff", "lumpy"])
def test_a_missed_theta_is_found(live, saved, tmp_path, data):
    frame = pc.read_table(saved(f"{data}; d"))
    own = pc.fit(FORMULA, frame, family="negative.binomial", save=tmp_path / "own.rds")
    assert_at_maximum(live, own)
    message = re.escape(f"highest at θ = {own.family.theta:.4g}. Refit with pc.fit")
    with pytest.warns(pc.PearsonCorrWarning, match=message):
        missed = pc.load(live(f"{data}; {GLM_NB}"))
    with pytest.warns(pc.PearsonCorrWarning, match="diagnosed at its maximum"):
        actual = pc.diagnose(missed, replicates=39, rng=1)
    assert_at_maximum(live, actual.model)
    assert "zeros" not in list(actual.remedies["kind"])
    code = actual.warnings[0].partition("dispersion = 1: ")[2]
    assert_at_maximum(live, pc.load(live(f"{data}; {GLM_NB}; {code}")))

    result, expected = live(f"""fit <- readRDS('{(tmp_path / "own.rds").as_posix()}')
    at <- function(theta) sum(dnbinom(fit$y, theta, mu = fitted(fit), log = TRUE))
    step <- fit$theta / 1000
    curve <- (at(fit$theta + step) - 2 * at(fit$theta) + at(fit$theta - step)) / step^2
    list(c(logLik(fit), fit$aic, summary(fit)$SE.theta, summary(fit)$dispersion),
         c(at(fit$theta), 6 - 2 * at(fit$theta), (-curve)^-0.5, 1))""")
    np.testing.assert_allclose(result, expected, rtol=1e-5)


@ignoring_warnings
def test_a_stored_model_drops_its_outdated_hint(live, tmp_path):
    old = "glm.nb did not converge on θ, and stopped at 2e+05. The counts vary no more than a"
    replace(pc.load(live(f"{CLUSTERED_COUNTS}; {GLM_NB}")), notes=(old,)).save(tmp_path / "old.npz")
    (warning,) = pc.load(tmp_path / "old.npz").warnings
    assert "the likelihood is highest at θ" in warning


@ignoring_warnings
def test_advice_reaches_the_maximum_step_after_step(live):
    script = f"{TARIFF}; (fit <- glm({FORMULA}, poisson, d))"
    for expected in ("negative binomial", "x²"):
        remedies = pc.diagnose(live(script), replicates=99, rng=1).remedies
        remedy = next(row for row in remedies.itertuples() if expected in row.action)
        script += f"; old <- fit; (fit <- {remedy.r_code})"
        assert live(f"{script}; c(logLik(fit) - logLik(old))")[0] == pytest.approx(
            remedy.gain, abs=1e-3
        )
        assert_at_maximum(live, model := pc.load(live(script)))
        assert not model.warnings


@pytest.mark.parametrize(
    "fit",
    [
        "glm(y ~ x, binomial, d, weights = w)",
        "glm(w ~ x, poisson, d, maxit = 1)",
        "glm(w * 1e-9 * exp(x) ~ x, gaussian('log'), d)",
        "glm(w ~ x, MASS::negative.binomial(0.5), d, start = c(3, 0))",
    ],
)
@pytest.mark.filterwarnings("ignore:.*weight_type")
def test_the_start_that_is_advised_reaches_the_maximum(live, fit):
    script = f"""set.seed(1); d <- data.frame(x = rnorm(150), w = sample(200:3000, 150))
    d$y <- rbinom(150, 1, plogis(d$x)); (fit <- {fit})"""
    with pytest.warns(pc.PearsonCorrWarning) as caught:
        pc.load(live(script))
    (start,) = re.findall(r"start = c\(.*?\)", " ".join(str(warning.message) for warning in caught))
    cured = pc.load(live(f"{script}; update(fit, {start})"))
    score = cured.X.T @ (cured.state.root_weights * cured.state.pearson)
    scale = np.linalg.norm(cured.state.root_weights * cured.state.pearson)
    np.testing.assert_allclose(score / scale, 0, atol=1e-5)


def test_fit_finds_a_start_where_a_constant_mean_is_none(saved):
    frame = pc.read_table(
        saved("""set.seed(1); d <- data.frame(x = rnorm(40), z = rnorm(40))
    transform(d, y = rnbinom(40, 0.1, mu = 20 * exp(x)))""")
    )
    with pytest.warns(pc.PearsonCorrWarning, match="found by Newton's method"):
        model = pc.fit("y ~ x + I(2 * x) + z", frame, family="negative.binomial(0.05)")
    mu = model.state.mu
    np.testing.assert_allclose(model.X.T @ ((model.y - mu) / (mu + 0.05)), 0, atol=1e-5)


def test_a_mean_at_the_end_of_the_link_is_not_taken_for_separation():
    X, y = np.vander(np.arange(6.0), 2, increasing=True), [0, 1, 1, 4, 3, 6]
    with pytest.warns(pc.PearsonCorrWarning, match="boundary.* in row 0,.*use the log link"):
        pc.Model.from_arrays(X, y, family="poisson(identity)", coefficients=[1e-9, 1])


@pytest.mark.parametrize(
    ("fit", "advice"),
    [
        ("rms::robcov(rms::ols(y ~ x, d, x = TRUE, y = TRUE))", "robust_upper.$"),
        ("rms::robcov(rms::lrm(I(y > 25) ~ z, d, x = TRUE, y = TRUE), d$f)", "as cluster="),
    ],
)
def test_the_errors_of_rms_name_their_replacement(live, fit, advice):
    with pytest.warns(pc.PearsonCorrWarning, match=advice):
        pc.load(live(fit))


def test_a_stall_on_the_way_to_the_maximum_gets_no_warning(live):
    frame, (said,) = live("""set.seed(42); d <- data.frame(x = rnorm(30))
        d$y <- rnbinom(30, mu = exp(1 + d$x), size = 0.15)
        list(d, tryCatch(MASS::glm.nb(y ~ x, d), warning = conditionMessage))""")
    assert "converge" in said
    model = pc.fit("y ~ x", frame, family="negative.binomial")
    assert not model.warnings
    assert_at_maximum(live, model)
