"""Coverage of the 95% confidence intervals for actual / expected, beside Student's t intervals."""

import warnings

import numpy as np
import pandas as pd
import scipy

import pearsoncorr as pc
from pearsoncorr.formulas.families import get_family_and_link
from pearsoncorr.prediction.predictive_model import estimate_ratio_dispersion
from pearsoncorr.prediction.ratio_intervals import Outcomes, compute_ratio_intervals

TABLES = 400
GROUPS = 5
"""Groups per table. Each one's interval also uses the residual variance of the others."""
SIZES = (1, 3, 10, 50, 300)
# For each response: the family that was fitted, the typical mean, the weight, and a draw.
RESPONSES = {
    "Poisson, mean 0.07": ("poisson", 0.07, 1, lambda rng, mu: rng.poisson(mu)),
    "Poisson, mean 5": ("poisson", 5, 1, lambda rng, mu: rng.poisson(mu)),
    "Negative binomial, θ = 2, fitted as Poisson": (
        *("poisson", 5, 1),
        lambda rng, mu: rng.poisson(mu * rng.gamma(2, 1 / 2, mu.shape)),
    ),
    "Negative binomial, θ = 0.3, fitted as Poisson": (
        *("poisson", 3, 1),
        lambda rng, mu: rng.poisson(mu * rng.gamma(0.3, 1 / 0.3, mu.shape)),
    ),
    "Binary": ("binomial", 0.3, 1, lambda rng, mu: rng.binomial(1, mu)),
    "Binomial, 20 trials": ("binomial", 0.3, 20, lambda rng, mu: rng.binomial(20, mu) / 20),
    "Beta-binomial, 20 trials, fitted as binomial": (
        *("binomial", 0.3, 20),
        lambda rng, mu: rng.binomial(20, rng.beta(4 * mu, 4 * (1 - mu))) / 20,
    ),
    "Gaussian": ("gaussian", 3, 1, lambda rng, mu: rng.normal(mu)),
    "Gamma, shape 8": ("Gamma", 1, 1, lambda rng, mu: mu * rng.gamma(8, 1 / 8, mu.shape)),
    "Gamma, shape 0.5": ("Gamma", 1, 1, lambda rng, mu: mu * rng.gamma(0.5, 2, mu.shape)),
    "Lognormal, σ = 1": ("Gamma", 1, 1, lambda rng, mu: mu * rng.lognormal(-0.5, 1, mu.shape)),
    "Lognormal, σ = 1.5": (
        *("Gamma", 1, 1),
        lambda rng, mu: mu * rng.lognormal(-1.125, 1.5, mu.shape),
    ),
    "7% lognormal claims, σ = 1.2": (
        *("tweedie(1.5)", 0.07, 1),
        lambda rng, mu: (rng.random(mu.shape) < mu) * rng.lognormal(-0.72, 1.2, mu.shape),
    ),
}
FITTED_ROWS = 500


def measure_coverage(family_name, mean, weight, draw, size, rng):
    family, link = get_family_and_link(family_name, None)

    def draw_sample(*shape):
        mu = np.minimum(mean * rng.lognormal(-0.08, 0.4, shape), 0.95 * family.upper_bound)
        return draw(rng, mu).astype(float), mu

    ones, covered_count, student_count = np.ones(size), 0, 0
    for _ in range(TABLES):
        y, mu = draw_sample(FITTED_ROWS)
        X, weights = np.ones((FITTED_ROWS, 1)), np.full(FITTED_ROWS, weight)
        model = pc.Model.from_arrays(
            X, y, family=family, weights=weights, coefficients=[0], offset=link.link(mu)
        )
        dispersion = estimate_ratio_dispersion(model)
        y, mu = draw_sample(GROUPS, size)
        groups = [
            Outcomes(
                family, link, dispersion, np.arange(size), *pair, 0 * ones, weight * ones, ones
            )
            for pair in zip(y, mu, strict=True)
        ]
        covered_count += sum(low <= 1 <= high for low, high in compute_ratio_intervals(groups))
        if size > 1:
            margin = scipy.special.stdtrit(size - 1, 0.975) * scipy.stats.sem(y - mu, axis=1)
            student_count += (np.abs((y - mu).mean(axis=1)) <= margin).sum()
    coverage, student = 100 * np.array([covered_count, student_count]) / (TABLES * GROUPS)
    return f"{coverage:.0f} ({student:.0f})" if size > 1 else f"{coverage:.0f}"


def main() -> None:
    warnings.simplefilter("ignore", pc.PearsonCorrWarning)  # The models hold the true means.
    rng = np.random.default_rng(1)
    table = {
        name: {size: measure_coverage(*response, size, rng) for size in SIZES}
        for name, response in RESPONSES.items()
    }
    print(pd.DataFrame(table).T.to_string())


if __name__ == "__main__":
    main()
