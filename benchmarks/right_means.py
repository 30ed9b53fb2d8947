"""Data sets for calibration.py whose mean is right, whatever their variance and correlation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import pearsoncorr as pc
from pearsoncorr.core.fitting import Solution, refit
from pearsoncorr.formulas.families import get_family_and_link

FAULTS = (
    *(("poisson", "overdispersed"), ("poisson", "extra zeros")),
    *(("gaussian", "variance follows x"), ("gaussian", "heavy tails")),
    *((family, "correlated") for family in ("gaussian", "poisson", "binomial")),
)
CORRELATION = 0.4


@dataclass(frozen=True)
class RightMean:
    """η = intercept + 0.6 (x₁ − x₂), with covariates from U(−1, 1) that are drawn anew."""

    family: str
    n: int
    intercept: float = 1.0
    fault: str | None = None
    cluster_size: int = 1
    """If above one, `diagnose` is given the clusters, and both covariates are the cluster's."""
    link: str | None = None

    def draw(self, rng: np.random.Generator) -> tuple[pc.Model | None, dict[str, Any]]:
        """The fitted model, if there is a fit, and its clusters."""
        family, link = get_family_and_link(self.family, self.link)
        cluster = np.arange(self.n) // self.cluster_size
        x1, x2 = rng.uniform(-1, 1, size=(2, cluster[-1] + 1))[:, cluster]
        eta = self.intercept + 0.6 * (x1 - x2)
        y = self._draw_responses(family, link.inverse(eta), x1, cluster, rng)
        X = np.column_stack([np.ones(self.n), x1, x2])
        model = fit_model(X, y, eta, family, link, column_names=("(Intercept)", "x1", "x2"))
        return model, {"cluster": cluster} if self.cluster_size > 1 else {}

    def _draw_responses(self, family, mu, x1, cluster, rng: np.random.Generator) -> np.ndarray:
        if self.fault == "overdispersed" or self.family == "quasipoisson":
            size = 2 if self.fault else mu
            return rng.negative_binomial(size, size / (size + mu)).astype(float)
        if self.fault == "binary":
            return (rng.uniform(size=self.n) < mu).astype(float)
        if self.fault == "extra zeros":
            return rng.poisson(mu / 0.7) * (rng.uniform(size=self.n) < 0.7).astype(float)
        if self.fault == "variance follows x":
            return mu + np.exp(2 * x1) * rng.normal(size=self.n)
        if self.fault == "heavy tails":
            return mu + rng.standard_t(3, self.n)
        # A Gaussian copula correlates the rows, and leaves each one's distribution as it is.
        share = CORRELATION if self.fault == "correlated" else 0
        individual, shared = rng.normal(size=(2, self.n))
        scores = np.sqrt(1 - share) * individual + np.sqrt(share) * shared[cluster]
        return family.from_normal_score(scores, mu, np.ones(self.n))


@dataclass(frozen=True)
class Tariff:
    """Rare claims on policies of uneven exposure, by four factors, of which one has thin levels."""

    family: str
    claims: int
    """How many are expected."""
    zones: int = 7
    n: int = 50_000
    fault = None

    def draw(self, rng: np.random.Generator) -> tuple[pc.Model | None, dict[str, Any]]:
        family, link = get_family_and_link(self.family, None)
        shares = np.geomspace(1, 0.01, self.zones)
        zone = rng.choice(self.zones, self.n, p=shares / shares.sum())
        codes = {"zone": zone, "class": rng.integers(7, size=self.n)}
        codes |= {name: rng.integers(3, size=self.n) for name in ("age", "bonus")}
        exposure = rng.exponential(size=self.n) + 0.003
        risk = exposure * np.exp(0.7 * np.cos(zone) + 0.2 * codes["age"])
        eta = np.log(self.claims * risk / risk.sum())
        (y,) = family.sampler(link.inverse(eta), np.ones(self.n))(rng, 1)
        columns = pd.get_dummies(pd.DataFrame(codes), columns=list(codes), drop_first=True)
        X = np.column_stack([np.ones(self.n), columns])
        fields = {"factors": {name: pd.Categorical(column) for name, column in codes.items()}}
        names = ("(Intercept)", *columns)
        return fit_model(
            X, y, eta, family, link, np.log(exposure), column_names=names, **fields
        ), {}


def fit_model(X, y, eta, family, link, offset=0.0, **fields: Any) -> pc.Model | None:
    """The fit that starts from `eta`, unless it fails or is completely separated."""
    arrays = {"X": X, "y": y, "weights": np.ones(len(y)), "offset": offset + np.zeros(len(y))}
    fit = refit(Solution(**arrays, family=family, link=link, eta=eta, coefficients=X[0]))
    if fit is None or fit.state.compute_deviance() < 1e-3:
        return None
    estimates = {"family": fit.family, "eta": fit.eta, "coefficients": fit.coefficients}
    return pc.Model(**arrays, **estimates, link=link, labels=pd.RangeIndex(len(y)), **fields)


def make_independent_cluster_cells() -> list[RightMean]:
    """Few large clusters and many small ones, on both sides of the switch to large samples."""
    designs = [
        *(("gaussian", 120, 1, 20), ("binomial", 120, 0, 3)),
        *(("quasipoisson", 120, 1, 20), ("quasipoisson", 120, 1, 3)),
        *(("poisson", 2000, -2, 3), ("binomial", 2000, 0, 400), ("gaussian", 2000, 1, 3)),
    ]
    return [RightMean(*design, cluster_size=size) for *design, size in designs]


def make_wrong_variance_cells() -> list[RightMean]:
    return [
        RightMean(family, n, 2.0 * (family != "binomial"), fault, 5 if fault == "correlated" else 1)
        for family, fault in FAULTS
        for n in (60, 2000)
    ]
