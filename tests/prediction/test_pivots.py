"""Intervals and scores of new rows, against a scalar implementation of the definitions."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

import pearsoncorr as pc

Z95 = special.ndtri(0.975)
LOG = np.exp, np.exp, lambda eta: 1
PROBIT = special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), lambda eta: -eta
"""A link's μ, μ′ and μ″/μ′, as functions of η."""
ROWS = pd.DataFrame({"x": [2.0, 3.6], "a": [7.0, 12]})


@dataclass
class NewRow:
    """A row at x with a prior weight, for a fit of y ~ x."""

    model: Any
    link: tuple
    variance: Any
    x: float
    weight: float

    def __post_init__(self):
        X, eta, (mean, slope, curvature) = self.model.X, self.model.eta, self.link
        W = self.model.weights * slope(eta) ** 2 / self.variance(mean(eta))
        covariance, row = np.linalg.inv(X.T * W @ X), np.array([1, self.x])
        self.eta, self.eta_variance = row @ self.model.coefficients, row @ covariance @ row
        # Cordeiro and McCullagh's bias.
        xi = -np.diag(X @ covariance @ X.T) * curvature(eta) / 2
        self.bias = row @ covariance @ X.T @ (W * xi)

    def score(self, y, cdf, dispersion=1, df=np.inf, updated=None):
        """z, for the cdf at y as a function of the mean and the dispersion."""
        (mean, slope, curvature), a, c = self.link, self.weight, self.eta_variance

        def compute_gradient(eta):
            return (eta - self.eta) / c - a * (y - mean(eta)) * slope(eta) / self.variance(
                mean(eta)
            )

        eta = optimize.brentq(compute_gradient, self.eta - 3, self.eta + 3, xtol=1e-14)
        mu, side = mean(eta), np.sign(y - mean(self.eta))
        deviance = 2 * a * integrate.quad(lambda t: (y - t) / self.variance(t), mu, y)[0]
        rise = (eta - self.eta) ** 2 / c + deviance
        joint = updated(rise) if updated else dispersion
        s = slope(eta) * np.sqrt(a / self.variance(mu))
        h = s**2 * c / (1 + s**2 * c)
        skewness = special.ndtri(cdf(mu, joint)) - side * np.sqrt(deviance / joint)
        root = -side * special.ndtri(special.stdtr(df, -np.sqrt(rise / dispersion)))
        bias = np.sqrt(joint * (1 - h)) * (h * curvature(eta) / s / 2 + s * self.bias)
        return root + (1 - h) ** 1.5 * skewness + bias


COUNTS = {
    "poisson": "glm(round(2 * y) / w ~ x, poisson, old[1:12, ], weights = w)",
    "binomial": "glm(cbind(round(y), k) ~ x, binomial('probit'), old[1:12, ])",
    "fixed θ": "glm(round(y^2) ~ x, MASS::negative.binomial(3), old[1:12, ])",
    "estimated θ": "MASS::glm.nb(round(y^2) ~ x, old[1:12, ])",
}


def count_score(model, x, weight, k):
    theta = getattr(model.family, "theta", None)
    if theta:
        parts, size = (LOG, lambda mu: mu + mu**2 / theta), weight * theta

        def cdf(mu, _):
            return stats.nbinom.cdf(k, size, theta / (theta + mu))
    elif model.family.name == "poisson":
        parts, cdf = (LOG, lambda mu: mu), lambda mu, _: stats.poisson.cdf(k, weight * mu)
    else:
        parts, cdf = (PROBIT, lambda mu: mu - mu**2), lambda mu, _: stats.binom.cdf(k, weight, mu)
    if k < 0 or (model.family.is_proportion and k >= weight):
        return np.copysign(np.inf, k)
    z = NewRow(model, *parts, x, weight).score((k + 0.5) / weight, cdf)
    if theta and model.family.is_estimated:
        return special.ndtri(special.stdtr(10, z * np.sqrt(10 / 12)))
    return z


@pytest.mark.parametrize("fit", COUNTS.values(), ids=COUNTS)
def test_a_counts_score_is_mid_p_and_each_bound_the_first_to_reach_its_quantile(live, fit):
    model = pc.load(live(fit))
    rows = pd.concat([ROWS] * 3, ignore_index=True)
    counts = np.array([0, 3, 4, 11, 7, 12]) * (1 if model.family.is_proportion else 6)
    table = pc.predict(model, rows, weights="a", response=counts / rows["a"])
    for x, a, k, actual in zip(rows["x"], rows["a"], counts, table.itertuples(), strict=True):
        ends = [count_score(model, x, a, item) for item in (k - 1, k)]
        assert actual.studentized == pytest.approx(special.ndtri(special.ndtr(ends).mean()), 1e-6)
        for limit, target in ((actual.lower * a, -Z95), (actual.upper * a, Z95)):
            assert limit == pytest.approx(round(limit))
            before, at = (count_score(model, x, a, round(limit) - step) for step in (1, 0))
            assert before < target <= at


@pytest.mark.parametrize("dispersion", [None, "pearson", "ml", 0.05])
def test_an_inverse_gaussian_score_at_each_dispersion(live, dispersion):
    fit = "m <- glm(y ~ x, inverse.gaussian('log'), old[1:12, ], weights = w)"
    deviance, pearson = live(f"{fit}; c(deviance(m), sum(resid(m, 'pearson')^2))")
    estimates = {None: deviance / 10, "pearson": pearson / 10, "ml": deviance / 12}
    at = {"dispersion": dispersion}
    if estimate := estimates.get(dispersion):
        at = {"dispersion": estimate, "df": 10, "updated": lambda rise: (10 * estimate + rise) / 11}
    model = pc.load(live(fit))
    table = pc.predict(model, ROWS, weights="a", response=4, dispersion=dispersion)
    for x, a, actual in zip(ROWS["x"], ROWS["a"], table.itertuples(), strict=True):
        row = NewRow(model, LOG, lambda mu: mu**3, x, a)
        for y, z in ((4, actual.studentized), (actual.lower, -Z95), (actual.upper, Z95)):

            def cdf(mu, dispersion, y=y, a=a):
                return stats.invgauss.cdf(y, mu * dispersion / a, scale=a / dispersion)

            assert row.score(y, cdf, **at) == pytest.approx(z, abs=1e-6)


def test_tweedie_intervals_are_at_the_ml_dispersion_times_n_over_its_degrees_of_freedom(live):
    model = pc.load(live("glm(y * (z > -0.5) ~ x, statmod::tweedie(1.5, 0), old[1:20, ])"))
    claims = np.arange(1, 300)

    def compute_loss(dispersion):
        y, mean = model.y, 2 * np.exp(model.eta / 2) / dispersion
        sizes = stats.gamma.pdf(y, claims[:, None], scale=np.exp(model.eta) / mean)
        density = (stats.poisson.pmf(claims[:, None], mean) * sizes).sum(axis=0)
        return -np.where(y == 0, -mean, np.log(density)).sum()

    likeliest = optimize.minimize_scalar(compute_loss, bounds=(0.2, 9), options={"xatol": 1e-9}).x
    table = pc.predict(model, ROWS, weights="a")
    for x, a, actual in zip(ROWS["x"], ROWS["a"], table.itertuples(), strict=True):
        row = NewRow(model, LOG, lambda mu: mu**1.5, x, a)
        for y, z in ((actual.lower, -Z95), (actual.upper, Z95)):

            def cdf(mu, dispersion, y=y, a=a):
                mean = 2 * np.sqrt(mu) * a / dispersion
                return 1 - stats.poisson.pmf(claims, mean) @ stats.gamma.sf(y * mean / mu, claims)

            assert row.score(y, cdf, likeliest * 20 / 18, 18) == pytest.approx(z, abs=1e-6)
    assert pc.predict(model, ROWS, weights=0.2)["lower"].tolist() == [0, 0]


@pytest.mark.filterwarnings("ignore:.*weight_type")
@pytest.mark.parametrize(
    ("model", "top"), [("y ~ x, quasipoisson", "Inf"), ("y / (y + 1) ~ x, quasibinomial", "1")]
)
def test_quasi_intervals_are_order_statistics_of_deleted_pearson_residuals(live, new, model, top):
    fit = f"m <- glm({model}, old[1:39, ], weights = e, epsilon = 1e-14)"
    expected = live(f"""{fit}; phi <- summary(m)$dispersion; f <- family(m); d <- m$data
        d$working <- predict(m) + resid(m, "working"); d$W <- m$weights
        sd <- function(p, a) {{
          sqrt(phi * f$variance(f$linkinv(p$fit)) / a + (f$mu.eta(p$fit) * p$se.fit)^2)
        }}
        deleted <- sapply(1:39, function(i) {{
          p <- predict(lm(working ~ x, d[-i, ], weights = W), d[i, ], TRUE, scale = sqrt(phi))
          (m$y[i] - f$linkinv(p$fit)) / sd(p, d$e[i])
        }})
        p <- predict(m, new, se.fit = TRUE)
        limits <- f$linkinv(p$fit) + sd(p, new$e^9 / 30) %o% sort(deleted)[c(2, 38)]
        pmin(pmax(limits, 0), {top})""")
    actual = pc.predict(live(fit), new, level=0.9, empirical=True, weights="e^9 / 30")
    assert_allclose(actual[["lower", "upper"]], np.array(expected), rtol=1e-5, atol=1e-5)


def test_a_quasi_bound_stays_on_an_edge_where_many_responses_lie(live, new):
    fit = live("glm(pmin(pmax(z + 0.5, 0), 1) ~ x, quasibinomial, old)")
    actual = pc.predict(fit, new.drop(columns="z"), level=0.8, empirical=True, weights=1e4)
    assert_array_equal(actual[["lower", "upper"]], [[0, 1]] * 8)


@pytest.mark.parametrize(
    ("fit", "x", "range_"),
    [
        ("k ~ x, poisson", 2, "0, Inf"),
        ("z > 0 ~ x, binomial('cloglog')", 2, "0, 1"),
        ("z > 0 ~ x, binomial('log'), start = c(-1, 0)", -1.5, "0, 1"),
        ("w ~ x, poisson('identity')", 9, "0, Inf"),
        ("z ~ x, gaussian", 2, "-Inf, Inf"),
        ("y ~ x, Gamma", 2, "0, Inf"),
        ("y ~ x, gaussian('sqrt')", -0.9, "0, Inf"),
    ],
)
def test_intervals_of_the_mean_are_walds_within_its_range(live, fit, x, range_):
    fit = f"m <- glm({fit}, old, epsilon = 1e-15, maxit = 99)"
    expected = live(f"""{fit}; p <- predict(m, list(x = {x}), se.fit = TRUE); ends <- c({range_})
        df <- if (family(m)$family %in% c("poisson", "binomial")) Inf else 58
        eta <- p$fit + qt(c(0.005, 0.995), df) * p$se.fit
        if (family(m)$link == "sqrt") eta <- pmax(eta, 0)
        sort(pmin(pmax(family(m)$linkinv(eta), ends[1]), ends[2]))""")
    with warnings.catch_warnings(action="ignore", category=pc.PearsonCorrWarning):
        actual = pc.predict(live(fit), pd.DataFrame({"x": [x]}), level=0.99)
    assert_allclose(actual.loc[0, ["mean_lower", "mean_upper"]].tolist(), expected, rtol=1e-5)


@pytest.mark.parametrize("has_weights", [True, False])
def test_a_row_is_extrapolated_beyond_the_largest_leverage_or_variance(live, has_weights):
    fit = "m <- glm(y ~ x, inverse.gaussian('log'), old, weights = e + 1, epsilon = 1e-14)"
    x, weights = np.linspace(0, 4, 401), np.resize([0.5, 3, 9], 401)
    expected = live(f"""{fit}; p <- predict(m, list(x = 0:400 / 100), se.fit = TRUE, dispersion = 1)
        a <- {"rep_len(c(0.5, 3, 9), 401)" if has_weights else "min(weights(m))"}
        p$se.fit^2 * a / exp(p$fit) > max(hatvalues(m)) |
          p$se.fit^2 > max(hatvalues(m) / m$weights)""")
    with warnings.catch_warnings(action="ignore", category=pc.PearsonCorrWarning):
        actual = pc.predict(
            live(fit), pd.DataFrame({"x": x}), weights=weights if has_weights else None
        )
    assert actual["extrapolated"].tolist() == list(expected)
