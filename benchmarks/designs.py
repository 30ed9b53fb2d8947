"""Simulated data sets for calibration.py: correct models, and models with one planted fault."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

import pearsoncorr as pc
from pearsoncorr.core.fitting import Solution, refit
from pearsoncorr.formulas.families import get_family_and_link

PLANTED = {"one × 8": [8], "one ÷ 30": [1 / 30], "three × 8": [8, 8, 8]}
FAULTS = (
    *("inverse Gaussian", "square", "interaction", *PLANTED),
    *("spread by group", "AR(1)", "inverse link", "omitted column"),
)


@dataclass(frozen=True)
class Cell:
    """log μ = 0.5 + x₁ − x₂, with uniform covariates that are drawn anew for each data set."""

    family: str
    n: int
    dispersion: float = 0.25
    fault: str | None = None
    levels: int = 1
    """Of a factor, which shifts log μ by 0.3 from its first level to its last."""
    weighted: bool = False
    """With weights from 1/2 to 2."""

    def draw(self, rng: np.random.Generator) -> tuple[pc.Model | None, dict[str, Any]]:
        """Return the fitted model, if any, and the options that `diagnose` needs."""
        x1, x2, x3 = rng.uniform(size=(3, self.n))
        group = np.arange(self.n) % self.levels
        weights = np.geomspace(0.5, 2, self.n) if self.weighted else np.ones(self.n)
        eta = 0.5 + x1 - x2 + 0.3 * group / max(self.levels - 1, 1)
        omitted_terms = {
            "square": 4 * (x1 - 0.5) ** 2,
            "interaction": 4 * (x1 - 0.5) * (x2 - 0.5),
            "inverse link": -np.log(0.1 + x1 + x2) - eta,
            "omitted column": x3,
        }
        y = self._draw_responses(
            np.exp(eta + omitted_terms.get(self.fault, 0)), weights, group, rng
        )
        options = {"AR(1)": {"order": np.arange(self.n)}, "omitted column": {"against": {"x3": x3}}}
        return self._fit(x1, x2, group, y, eta, weights), options.get(self.fault, {})

    def _draw_responses(
        self, mu: np.ndarray, weights: np.ndarray, group: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        family, _ = get_family_and_link(self.family, "log")
        dispersion = self.dispersion / weights
        if self.fault == "inverse Gaussian":
            family = pc.tweedie(3)
        elif self.fault == "spread by group":
            dispersion = dispersion * np.where(group, 2, 0.5)
        elif self.fault == "AR(1)":
            noise = rng.normal(size=self.n) * np.where(np.arange(self.n), np.sqrt(0.75), 1)
            scores = scipy.signal.lfilter([1], [1, -0.5], noise)
            return family.from_normal_score(scores, mu, dispersion)
        (y,) = family.sampler(mu, dispersion)(rng, 1)
        factors = PLANTED.get(self.fault, [])
        y[: len(factors)] *= factors
        return y

    def _fit(self, x1, x2, group, y, eta, weights) -> pc.Model | None:
        family, link = get_family_and_link(self.family, "log")
        X = np.column_stack([np.ones(self.n), x1, x2, group[:, None] == np.arange(1, self.levels)])
        arrays = {"X": X, "y": y, "weights": weights, "offset": np.zeros(self.n)}
        arrays |= {"family": family, "link": link}
        if not (fit := refit(Solution(**arrays, eta=eta, coefficients=np.zeros(X.shape[1])))):
            return None
        return pc.Model(
            **arrays,
            eta=fit.eta,
            coefficients=fit.coefficients,
            labels=pd.RangeIndex(self.n),
            column_names=("(Intercept)", "x1", "x2", *(f"g{k}" for k in range(1, self.levels))),
            factors={"g": pd.Categorical(group)} if self.levels > 1 else {},
        )


def make_zero_mass_cell(n: int, share: float, power: float = 1.5) -> Cell:
    """A Tweedie design in which about this share of the responses is zero."""
    dispersion = np.exp(0.5) ** (2 - power) / ((2 - power) * -np.log(share))
    return Cell(f"tweedie({power})", n, float(f"{dispersion:.3g}"))
