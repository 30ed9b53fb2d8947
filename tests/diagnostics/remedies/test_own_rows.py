"""A remedy's code refits the model's own rows, wherever the model was fitted."""

import numpy as np
import pandas as pd
import pytest
from rpy2.rinterface_lib.embedded import RRuntimeError

import pearsoncorr as pc

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DATA = """set.seed(1); n <- 240
d <- data.frame(k = gl(2, n / 2), x = runif(n, 0.1, 3), z = runif(n, 1, 2), id = gl(24, 10))
mu <- with(d, 9 * x^(as.numeric(k) * 0.7))
d$count <- rnbinom(n, 4, mu = mu); d$other <- rev(d$count); d$y <- rgamma(n, 9, 9 / mu)
d$linear <- rnbinom(n, mu / 3, mu = mu)
d$curved <- rnbinom(n, 9, mu = 20 * d$x^2)
fits <- list()
"""
CONTEXTS = {
    "loop": "for (j in 1:2) {{part <- d[d$k == j, ]; fits[[j]] <- {call}(%s, data = part)}}",
    "subset": "for (j in 1:2) fits[[j]] <- {call}(%s, data = d, subset = k == j)",
    "lapply": "fits <- lapply(split(d, d$k), function(rows) {call}(%s, data = rows))",
    "with": "for (j in 1:2) fits[[j]] <- with(d[d$k == j, ], {call}(%s))",
    "vectors": "for (j in 1:2) {{list2env(d[d$k == j, ], environment()); fits[[j]] <- {call}(%s)}}",
}
MODELS = [
    ("glm", "count ~ x, family = poisson"),
    ("glm", "linear ~ x, family = poisson"),
    ("lm", "y ~ x"),
    ("MASS::glm.nb", "curved ~ x"),
]


def assert_remedies_refit_first_group(evaluate_r):
    diagnosis = pc.diagnose(evaluate_r("fit <- first <- fits[[1]]"), replicates=39, rng=1)
    assert len(diagnosis.remedies)
    means = diagnosis.model.state.mu
    for remedy in diagnosis.remedies.query("kind not in ('outliers', 'lognormal')").itertuples():
        new_means = np.array(evaluate_r(f"fit <- first; fitted(fit <- {remedy.r_code})"))
        shift = np.abs(new_means - means).sum() / np.abs(means).sum()
        assert shift == pytest.approx(remedy.mean_shift, abs=1e-3), remedy.r_code
        # The new call must stay valid once the new model is called `fit`.
        np.testing.assert_allclose(evaluate_r("fitted(update(fit))"), new_means, rtol=1e-3)


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize(("call", "arguments"), MODELS)
def test_code_refits_the_models_own_rows(evaluate_r, context, call, arguments):
    evaluate_r(DATA + CONTEXTS[context].format(call=call) % arguments)
    assert_remedies_refit_first_group(evaluate_r)


@pytest.mark.parametrize(
    "script",
    [
        'for (v in c("count", "other")) fits[[v]] <- glm(reformulate("x", v), poisson, d)',
        'for (f in c("poisson", "gaussian")) fits[[f]] <- glm(count ~ x, f, d)',
        "for (p in 1:2) fits[[p]] <- glm(y ~ x, statmod::tweedie(1 + p / 3, 0), d)",
        "fits <- lapply(split(d, d$k), function(rows) lm(y ~ x + log(z), rows))",
        "for (j in 1:2) fits[[j]] <- with(d[d$k == j, ], glm(count ~ x + log(z), poisson))",
    ],
)
def test_code_does_not_depend_on_other_loop_variables(evaluate_r, script):
    evaluate_r(DATA + script)
    assert_remedies_refit_first_group(evaluate_r)


def test_code_stops_if_the_rows_cannot_be_recovered(evaluate_r):
    evaluate_r(DATA + CONTEXTS["loop"].format(call="lm") % "y ~ x + log(z)")
    code = pc.diagnose(evaluate_r("fit <- fits[[1]]"), replicates=39, rng=1).remedies["r_code"][0]
    with pytest.raises(RRuntimeError, match="The data have changed since the fit"):
        evaluate_r(code)


@pytest.mark.parametrize("context", ["loop", "subset", "lapply", "with"])
def test_cluster_and_serial_code_use_the_models_own_rows(evaluate_r, context):
    script = DATA + "d$count <- rpois(n, mu * exp(rnorm(24))[d$id]); d$t <- n:1;"
    fit = evaluate_r(script + CONTEXTS[context].format(call="glm") % MODELS[0][1] + "; fits[[1]]")
    options = {
        "cluster": pd.Series(np.arange(120) // 10, name="id"),
        "order": pd.Series(np.arange(120.0)[::-1], name="t"),
    }
    for column in options.values():
        column.index = pc.load(fit).labels
    diagnosis = pc.diagnose(fit, replicates=99, rng=1, **options)
    codes = dict(zip(diagnosis.remedies["kind"], diagnosis.remedies["r_code"], strict=True))
    evaluate_r(f"fit <- fits[[1]]; capture.output({codes['serial']}, {{{codes['cluster']}}})")
    robust = diagnosis.correction.coefficients["robust_std_error"]
    np.testing.assert_allclose(evaluate_r("clustered[, 2]"), robust, rtol=1e-3)
    expected = "sandwich::NeweyWest(glm(count ~ x, poisson, d[120:1, ]), adjust = TRUE)"
    np.testing.assert_allclose(
        evaluate_r("newey_west[, 2]"), evaluate_r(f"sqrt(diag({expected}))"), rtol=1e-6
    )
    counts = evaluate_r("fit <- mixed; model.frame(update(fit))$count")
    np.testing.assert_array_equal(counts, diagnosis.model.y)
