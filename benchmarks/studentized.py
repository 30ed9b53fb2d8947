"""Pooled K-S distances to the standard normal in small samples, with everything estimated.

The corrected residual is taken through the fitted distribution. The studentized residual is by
real deletion, as `Correction.studentized` has it, and by Williams' approximation, as in refits.
For counts, Dunn and Smyth's randomised residual stands beside the randomised conditional one.
"""

import argparse

import numpy as np
from small_models import DESIGNS, iter_solutions, simulate_fits

from pearsoncorr.core.distributions import TrueResidual
from pearsoncorr.core.studentized import (
    approximate_studentized,
    compute_conditional_masses,
    studentize,
)
from pearsoncorr.formulas.families import get_family, get_link, make_negative_binomial
from pearsoncorr.residuals.simulation import Design
from pearsoncorr.residuals.study_design import compute_one_sample_distances

POISSON, BINOMIAL = get_family("poisson"), get_family("binomial")
# Each is a family, a link, the central mean, the trials, the rows and the rank.
COUNTS = {
    "Poisson, mean about 3": (POISSON, "log", 3, 1.0, 20, 3),
    "The same": (POISSON, "log", 3, 1.0, 20, 6),
    "Poisson, mean about 0.4": (POISSON, "log", 0.4, 1.0, 50, 3),
    "Poisson, sqrt link, mean about 9": (POISSON, "sqrt", 9, 1.0, 20, 6),
    **{
        f"Binomial, 10 trials, {link}": (BINOMIAL, link, 0.4, 10.0, 20, 6)
        for link in ("logit", "probit", "cloglog")
    },
    "Binary, logit": (BINOMIAL, "logit", 0.5, 1.0, 50, 6),
    "Negative binomial, θ = 3 known, mean about 3": (
        make_negative_binomial(3),
        "log",
        3,
        1.0,
        20,
        3,
    ),
    "The same, θ estimated": (make_negative_binomial(3, is_estimated=True), "log", 3, 1.0, 20, 3),
    "The same, mean about 30": (
        make_negative_binomial(3, is_estimated=True),
        "log",
        30,
        1.0,
        20,
        3,
    ),
}


def print_continuous_table(count: int) -> None:
    print(f"Noise alone gives about {0.87 / np.sqrt(20 * count):.4f}.")
    print("| Model | Data sets | Corrected | Studentized | Williams | Rows without one |")
    print("|---" * 6 + "|")
    for name, design in DESIGNS.items():
        y, eta = simulate_fits(design, count, np.random.default_rng(1))
        refits = design.correct(y, eta, "pearson")
        fit, terms = refits.fit, refits.expansion
        true = TrueResidual(fit.family, fit.mu, fit.weights, terms.dispersion)
        corrected = true.normal_score(fit.pearson + terms.rho(fit.pearson))
        deleted = np.array([studentize(solution) for solution in iter_solutions(design, y, eta)])
        kinds = corrected, deleted, approximate_studentized(fit, terms, design.X.shape[1])
        distances = " | ".join(
            f"{compute_one_sample_distances(scores.ravel())[0]:.4f}" for scores in kinds
        )
        print(f"| {name} | {len(y):,} | {distances} | {np.isnan(deleted).sum()} |", flush=True)


def print_discrete_table(count: int) -> None:
    print("| Model | n, rank | Dunn and Smyth | Conditional |", "|---" * 4 + "|", sep="\n")
    for name, (family, link, mean, trials, n, rank) in COUNTS.items():
        rng, link = np.random.default_rng(1), get_link(link)
        X = np.column_stack([np.ones(n), rng.uniform(-0.5, 0.5, (n, rank - 1))])
        beta = np.r_[link.link(np.array(mean)), np.resize([1, -1], rank - 1) / np.sqrt(rank / 3)]
        design = Design(family, link, X, beta, X @ beta, np.full(n, trials), np.zeros(n), 1.0)
        refits = design.correct(*simulate_fits(design, count, rng), "pearson")
        fit, uniforms = refits.fit, rng.uniform(size=refits.eta.shape)
        dunn_smyth = fit.family.score_range(fit.y, fit.mu, 1 / fit.weights).interpolate_score(
            uniforms
        )
        conditional = compute_conditional_masses(fit.y, refits.expansion).interpolate_score(
            uniforms
        )
        distances = " | ".join(
            f"{compute_one_sample_distances(scores.ravel())[0]:.4f}"
            for scores in (dunn_smyth, conditional)
        )
        print(f"| {name} | {n}, {rank} | {distances} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["continuous", "discrete"])
    parser.add_argument("--data-sets", type=int, default=10_000)
    options = parser.parse_args()
    for name in options.tables:
        {"continuous": print_continuous_table, "discrete": print_discrete_table}[name](
            options.data_sets
        )


if __name__ == "__main__":
    main()
