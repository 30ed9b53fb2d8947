"""Coverage of cluster-robust 95% confidence intervals, for effects between and within clusters.

The responses have the model's own margins, joined in each cluster by a normal copula.
"""

import itertools

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.fitting import Solution, refit
from pearsoncorr.core.sandwich import SandwichCovariance
from pearsoncorr.formulas.families import get_family_and_link
from pearsoncorr.residuals.coefficients import compute_wald_inference

DATA_SETS = 2000
CORRELATION = 0.3
TRUTH = np.array([0.0, 0.4, 0.3])
QUANTILES = {
    "gaussian": lambda u, mu: mu + scipy.special.ndtri(u),
    "Gamma(log)": lambda u, mu: mu * scipy.special.gammaincinv(2, u) / 2,
    "poisson": scipy.stats.poisson.ppf,
    "binomial": lambda u, mu: (u > 1 - mu).astype(float),
}
SIZES = {
    "8": lambda rng, count: np.full(count, 8),
    "lognormal": lambda rng, count: np.ceil(rng.lognormal(1.8, 1, count)).astype(int),
}


def check_coverage(name, sizes, rng):
    """Return whether robust and model-based intervals cover each effect; NaN without a fit."""
    family, link = get_family_and_link(name, None)
    codes = np.repeat(np.arange(len(sizes)), sizes)
    n = len(codes)
    X = np.c_[np.ones(n), codes % 2, rng.normal(size=n)]
    shared, individual = rng.normal(size=len(sizes))[codes], rng.normal(size=n)
    u = scipy.special.ndtr(np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * individual)
    rows = {"X": X, "eta": X @ TRUTH, "weights": np.ones(n), "offset": np.zeros(n)}
    y = QUANTILES[name](u, link.inverse(rows["eta"]))
    fit = refit(Solution(**rows, y=y, family=family, link=link, coefficients=TRUTH))
    if fit is None or fit.separated_rows.any():
        return [np.nan] * 3
    sandwich = SandwichCovariance.from_solution(fit, codes, fit.weights)
    *_, clustered = compute_wald_inference(
        fit.coefficients - TRUTH, sandwich.compute_standard_errors(np.eye(3)), sandwich.df
    )
    error = (
        np.sqrt(fit.state.estimate_dispersion("pearson", 3))
        * fit.projection.compute_standard_errors()
    )
    *_, model_based = compute_wald_inference(
        fit.coefficients - TRUTH, error, np.inf if family.fixed_dispersion else n - 3
    )
    return [*(clustered[1:] > 0.05), model_based[1] > 0.05]


def main() -> None:
    rng, cells, failure_count = np.random.default_rng(1), {}, 0
    for name, size, count in itertools.product(QUANTILES, SIZES, (12, 30, 100)):
        is_covered = np.array(
            [check_coverage(name, SIZES[size](rng, count), rng) for _ in range(DATA_SETS)]
        )
        between, within, model_based = 100 * np.nanmean(is_covered, axis=0)
        cells[name, size, count] = f"{between:.1f} / {within:.1f} ({model_based:.0f})"
        failure_count += np.isnan(is_covered[:, 0]).sum()
    print("Between / within (the model's own, between), by family, cluster size and clusters")
    print(pd.Series(cells).unstack().to_string())
    print(f"{failure_count} data sets had no finite fit, and are left out.")


if __name__ == "__main__":
    main()
