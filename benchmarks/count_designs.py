"""Simulated counts and proportions for calibration.py: correct models, and planted faults."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

import pearsoncorr as pc
from pearsoncorr.core.fitting import Solution, refit
from pearsoncorr.formulas.families import get_family_and_link

FAULTS = ("square", "interaction", "overdispersed", "underdispersed", "extra zeros", "one mean × 4")
THETA = 3
SHAPES = {
    "cubic": lambda x: 0.8 * x**3 - 1.9 * x,
    "seasonal": lambda x: 0.5 * np.sin(2 * np.pi * x),
}


@dataclass(frozen=True)
class CountCell:
    """η = intercept + slope (x₁ − x₂), with covariates that are drawn anew from U(−1, 1)."""

    family: str
    n: int
    intercept: float = 0.0
    trials: int = 1
    fault: str | None = None
    levels: int = 1
    """Of a factor with no effect, whose last level is a tenth as common as its first."""

    def draw(self, rng: np.random.Generator) -> tuple[pc.Model | None, dict[str, Any]]:
        """The fitted model, if there is a fit with a verdict, and no further arguments."""
        family, link = get_family_and_link(self.family, None)
        x1, x2 = rng.uniform(-1, 1, size=(2, self.n))
        shares = np.geomspace(1, 0.1, self.levels)
        group = rng.choice(self.levels, self.n, p=shares / shares.sum())
        slope, size = (1, 1 if self.trials > 1 else 1.5) if family.upper_bound == 1 else (0.6, 0.8)
        omitted_term = {"square": x1**2 - 1 / 3, "interaction": x1 * x2}.get(self.fault, 0)
        eta = self.intercept + slope * (x1 - x2)
        y = self._draw_counts(link.inverse(eta + size * omitted_term), rng) / self.trials
        X = np.column_stack([np.ones(self.n), x1, x2, group[:, None] == np.arange(1, self.levels)])
        arrays = {"X": X, "y": y, "weights": np.full(self.n, self.trials + 0.0), "link": link}
        arrays |= {"offset": np.zeros(self.n)}
        fit = refit(Solution(**arrays, family=family, eta=eta, coefficients=X[0]))
        if fit is None or fit.state.compute_deviance() < 1e-3:  # Complete separation.
            return None, {}
        model = pc.Model(
            **arrays,
            family=fit.family,
            eta=fit.eta,
            coefficients=fit.coefficients,
            labels=pd.RangeIndex(self.n),
            column_names=("(Intercept)", "x1", "x2", *(f"g{k}" for k in range(1, self.levels))),
            factors={"g": pd.Categorical(group)} if self.levels > 1 else {},
            frequency_weights=False,
        )
        return model, {}

    def _draw_counts(self, mu: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        is_overdispersed = self.fault == "overdispersed" or self.family.startswith("quasi")
        if "negative" in self.family:
            return rng.negative_binomial(THETA, THETA / (THETA + mu))
        if "binomial" in self.family:
            return rng.binomial(
                self.trials, rng.beta(11 * mu, 11 * (1 - mu)) if is_overdispersed else mu
            )
        if is_overdispersed:
            size = 5 if self.fault else mu
            return rng.negative_binomial(size, size / (size + mu))
        if self.fault == "underdispersed":
            return scipy.stats.binom.rvs(k := np.ceil(2 * mu).astype(int), mu / k, random_state=rng)
        if self.fault == "one mean × 4":
            mu[0] *= 4
        return rng.poisson(mu) * (rng.uniform(size=self.n) > 0.15 * (self.fault == "extra zeros"))


@dataclass(frozen=True)
class ShapeCell:
    """η = intercept + a shape of x₁, fitted as linear in x₁ and x₂, which are from U(−2, 2)."""

    family: str
    n: int
    intercept: float
    fault: str

    def draw(self, rng: np.random.Generator) -> tuple[pc.Model | None, dict[str, Any]]:
        x = rng.uniform(-2, 2, size=(self.n, 2))
        return simulate_and_fit(self.family, x, self.intercept + SHAPES[self.fault](x[:, 0]), rng)


@dataclass(frozen=True)
class StrongSignalCell:
    """A correct logistic model, η = intercept + slope Σ xⱼ, whose data are often separated."""

    n: int
    predictors: int
    intercept: float
    slope: float
    doses: int = 0
    """If positive, each x has this many equally spaced values. Otherwise it is standard normal."""
    fault = None

    def draw(self, rng: np.random.Generator) -> tuple[pc.Model | None, dict[str, Any]]:
        shape = self.n, self.predictors
        doses = np.linspace(-1.5, 1.5, self.doses)
        x = rng.choice(doses, shape) if self.doses else rng.normal(size=shape)
        return simulate_and_fit("binomial", x, self.intercept + self.slope * x.sum(axis=1), rng)


def simulate_and_fit(
    family_name: str, x: np.ndarray, eta: np.ndarray, rng: np.random.Generator
) -> tuple[pc.Model | None, dict[str, Any]]:
    """Return the fit to responses drawn at `eta`, or None if they are separated, and no options."""
    (family, link), n = get_family_and_link(family_name, None), len(eta)
    X, weights = np.column_stack([np.ones(n), x]), np.ones(n)
    (y,) = family.sampler(link.inverse(eta), weights)(rng, 1)
    arrays = {"X": X, "y": y, "weights": weights, "offset": np.zeros(n)}
    arrays |= {"family": family, "link": link}
    fit = refit(Solution(**arrays, eta=np.zeros(n), coefficients=X[0]))
    if fit is None or fit.separated_rows.any() or fit.state.compute_deviance() < 1e-3:
        return None, {}
    names = ("(Intercept)", *(f"x{j}" for j in range(1, X.shape[1])))
    solution = {"eta": fit.eta, "coefficients": fit.coefficients}
    return pc.Model(**arrays, **solution, labels=pd.RangeIndex(n), column_names=names), {}


def make_faulty_cells() -> list[CountCell]:
    """The eleven faults."""
    mean_faults = ("square", "interaction")
    return [
        *(CountCell("poisson", 40, 1.2, fault=fault) for fault in FAULTS),
        *(CountCell("binomial", 40, 0, 10, fault) for fault in (*mean_faults, "overdispersed")),
        *(CountCell("binomial", 200, fault=fault) for fault in mean_faults),
    ]
