"""How often 95% prediction intervals cover a new response at n = 20, in percent.

The baseline is the quantiles of the fitted distribution. Each data set adds the true one's
exact mass beyond its intervals, which is far less noisy than a drawn response would be.
"""

import argparse
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from small_models import DESIGNS, iter_solutions, simulate_fits

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.distributions import TrueResidual
from pearsoncorr.core.fitting import Solution, refit
from pearsoncorr.core.intervals import IntervalEstimator
from pearsoncorr.core.pivots import Pivot
from pearsoncorr.formulas.families import get_family, get_link, make_negative_binomial
from pearsoncorr.residuals.simulation import Design

LEVEL = 0.95
SCORES = scipy.stats.norm.interval(LEVEL)
LOCATIONS = {"centre": (1, 0.5, 0.5), "corner": (1, 1, 0), "outside": (1, 1.5, -0.5)}
"""Rows of the model matrix. The design's covariates lie between 0 and 1."""
X = np.array(list(LOCATIONS.values()), dtype=float)


class CountModel(NamedTuple):
    """A model with point masses, whose slopes are 1 and −1 and whose dispersion is 1."""

    family: str
    link: str
    intercept: float
    trials: int = 1
    estimates_theta: bool = False


COUNT_MODELS = {
    "Poisson, mean about 0.4": CountModel("poisson", "log", -1),
    "Poisson, mean about 3": CountModel("poisson", "log", 1),
    "Poisson, mean about 400": CountModel("poisson", "log", 6),
    "Binomial, logit, 10 trials": CountModel("binomial", "logit", 0, 10),
    "Binomial, cloglog, 200 trials": CountModel("binomial", "cloglog", -1, 200),
    "Negative binomial, θ = 3 known, mean about 20": CountModel("negbin(3)", "log", 3),
    "The same, θ estimated": CountModel("negbin(3)", "log", 3, estimates_theta=True),
    "The same, mean about 3": CountModel("negbin(3)", "log", 1, estimates_theta=True),
    "Tweedie, power 1.5, σ² = 1, mean about 1": CountModel("tweedie(1.5)", "log", 0),
    "The same, mean about 7": CountModel("tweedie(1.5)", "log", 2),
}


def concatenate_pivots(pivots: list[Pivot]) -> Pivot:
    """The new rows of many fits as one block, so that one search finds all their intervals."""
    names = [field.name for field in fields(Pivot) if np.ndim(getattr(pivots[0], field.name))]
    arrays = {name: np.concatenate([getattr(pivot, name) for pivot in pivots]) for name in names}
    return replace(pivots[0], **arrays)


def compute_tail_percentages(design: Design, intervals: tuple[Floats, Floats]) -> Floats:
    """The percentages below and above, by location. A row with no intervals counts as missed."""
    mu = design.link.inverse(X @ design.coefficients)
    distribution = TrueResidual(design.family, mu, np.ones(1), np.array(design.dispersion))
    lower, upper = (
        (y.reshape(-1, len(X)) - mu) / design.family.variance(mu) ** 0.5 for y in intervals
    )
    return 100 * np.nan_to_num([distribution.cdf(lower), distribution.sf(upper)], nan=0.5).mean(
        axis=1
    )


def measure_continuous(design: Design, count: int) -> tuple[int, Floats, Floats]:
    """The number of fits, and the tails of the plug-in and the pivot's intervals."""
    y, eta = simulate_fits(design, count, np.random.default_rng(1))
    fits = list(iter_solutions(design, y, eta))
    pivot = concatenate_pivots(
        [
            IntervalEstimator.from_solution(fit).build_pivot(
                X, X @ fit.coefficients, np.ones(len(X))
            )
            for fit in fits
        ]
    )
    dispersion = np.repeat(
        [fit.state.estimate_dispersion("pearson", fit.rank) for fit in fits], len(X)
    )
    quantile, mu = scipy.special.ndtri((1 + LEVEL) / 2), design.link.inverse(pivot.eta)
    lower, upper = (
        design.family.from_normal_score(np.array(z), mu, dispersion) for z in (-quantile, quantile)
    )
    with np.errstate(all="ignore"):
        return (
            len(fits),
            compute_tail_percentages(design, (lower, upper)),
            compute_tail_percentages(design, pivot.compute_prediction_interval(*SCORES)),
        )


def measure_counts(model: CountModel, count: int) -> tuple[int, Floats, Floats]:
    """As `measure_continuous`. A data set with separation has no intervals, and is left out."""
    rng, design = np.random.default_rng(1), next(iter(DESIGNS.values())).X
    truth, link, beta = get_family(model.family), get_link(model.link), [model.intercept, 1, -1.0]
    family = make_negative_binomial(3, is_estimated=True) if model.estimates_theta else truth
    trials = np.full(len(design), float(model.trials))
    start = Solution(
        X=design,
        y=link.inverse(design @ beta),
        eta=design @ beta,
        weights=trials,
        offset=0 * trials,
        family=family,
        link=link,
        coefficients=np.array(beta),
    )
    responses = truth.sampler(start.y, 1 / trials)(rng, count)
    fits = (refit(replace(start, y=y)) for y in responses)
    valid_fits = [fit for fit in fits if fit and not fit.separated_rows.any()]
    pivots = [
        IntervalEstimator.from_solution(fit).build_pivot(X, X @ fit.coefficients, trials[: len(X)])
        for fit in valid_fits
    ]
    blocks = (
        pivots if model.estimates_theta else [concatenate_pivots(pivots)]
    )  # A block shares one family.
    quantiles = scipy.special.ndtri([[(1 - LEVEL) / 2], [(1 + LEVEL) / 2]])
    true = link.inverse(X @ beta), np.array(1 / model.trials)

    def compute_discrete_tails(intervals: list[Any]) -> Floats:
        lower, upper = np.hstack(intervals).reshape(2, -1, len(X))
        scores = truth.score_range(lower, *true).low, -truth.normal_score(upper, *true)
        return 100 * np.nan_to_num(scipy.special.ndtr(scores), nan=0.5).mean(axis=1)

    def compute_plugin_bounds(pivot: Pivot) -> Floats:
        dispersion = (truth.fixed_dispersion or pivot.dispersion) / pivot.weights
        return pivot.family.from_normal_score(quantiles, link.inverse(pivot.eta), dispersion)

    with np.errstate(all="ignore"):
        plugin_tails, pivot_tails = (
            list(map(compute_plugin_bounds, blocks)),
            [block.compute_prediction_interval(*SCORES) for block in blocks],
        )
    return (
        len(valid_fits),
        compute_discrete_tails(plugin_tails),
        compute_discrete_tails(pivot_tails),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=8000, help="a quarter as many for counts")
    count = parser.parse_args().data_sets
    print(f"Each cell: {', '.join(LOCATIONS)}.")
    print("| Model | Data sets | Fitted distribution | These intervals | Below | Above |")
    print("|---" * 6 + "|")
    for name, model in (DESIGNS | COUNT_MODELS).items():
        if isinstance(model, CountModel):
            fits, plugin_tails, pivot_tails = measure_counts(model, count // 4)
        else:
            fits, plugin_tails, pivot_tails = measure_continuous(model, count)
        cells = 100 - plugin_tails.sum(axis=0), 100 - pivot_tails.sum(axis=0), *pivot_tails
        figures = " | ".join(", ".join(f"{value:.1f}" for value in cell) for cell in cells)
        print(f"| {name} | {fits:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
