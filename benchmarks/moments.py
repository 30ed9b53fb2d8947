"""The variance and skewness of residuals, by simulation, for families without a density.

Each moment is taken by row, over the data sets, and then averaged over the rows. Residuals are
divided by the true σ, and corrected at each data set's own Pearson dispersion.
"""

import argparse

import numpy as np
import scipy
from small_models import simulate_fits

from pearsoncorr.core.arrays import Floats
from pearsoncorr.formulas.families import get_family, get_link, make_negative_binomial
from pearsoncorr.residuals.simulation import Design

POISSON, BINOMIAL = get_family("poisson"), get_family("binomial")
# Each is a family, a link, the central mean, the trials, the rows and the rank.
MODELS = {
    "Poisson, mean about 5": (POISSON, "log", 5, 1.0, 25, 3),
    "The same": (POISSON, "log", 5, 1.0, 25, 7),
    "Poisson, sqrt link, mean about 6": (POISSON, "sqrt", 6, 1.0, 25, 4),
    "Poisson, mean about 0.7": (POISSON, "log", 0.7, 1.0, 50, 4),
    "Binomial, 8 trials, logit": (BINOMIAL, "logit", 0.25, 8.0, 25, 4),
    "Binomial, 8 trials, cloglog": (BINOMIAL, "cloglog", 0.25, 8.0, 25, 4),
    "Binary, logit": (BINOMIAL, "logit", 0.3, 1.0, 80, 4),
    "Negative binomial, θ = 2 known": (make_negative_binomial(2), "log", 5, 1.0, 30, 4),
    "The same, θ estimated": (make_negative_binomial(2, is_estimated=True), "log", 5, 1.0, 30, 4),
    "Tweedie, power 1.6, σ² = 1": (get_family("tweedie(1.6)"), "log", 3, 1.0, 40, 4),
}


def format_moments(residuals: Floats) -> str:
    return f"{residuals.var(axis=0).mean():.2f}, {scipy.stats.skew(residuals).mean():.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=20_000)
    count = parser.parse_args().data_sets
    print("| Model | Rows, rank | True | Pearson | Over √(1 − h) | Corrected | Data sets |")
    print("|---" * 7 + "|")
    for name, (family, link, mean, trials, n, rank) in MODELS.items():
        rng, link = np.random.default_rng(1), get_link(link)
        X = np.column_stack([np.ones(n), rng.standard_normal((n, rank - 1))])
        beta = np.r_[link.link(np.array(mean)), np.full(rank - 1, 0.35 / np.sqrt(rank - 1))]
        design = Design(family, link, X, beta, X @ beta, np.full(n, trials), np.zeros(n), 1.0)
        refits = design.correct(*simulate_fits(design, count, rng), "pearson")
        pearson, terms = refits.fit.pearson, refits.expansion
        true = (refits.fit.y - design.truth.mu) / design.truth.scale
        kinds = true, pearson, pearson / np.sqrt(1 - terms.leverage), pearson + terms.rho(pearson)
        cells = " | ".join(map(format_moments, kinds))
        print(f"| {name} | {n}, {rank} | {cells} | {len(true):,} |", flush=True)


if __name__ == "__main__":
    main()
