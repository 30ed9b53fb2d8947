"""The resummed correction beside the paper's, and the coverage of the QQ plot's envelope."""

import argparse

import numpy as np
import pandas as pd
from small_models import simulate_fits

import pearsoncorr as pc
from pearsoncorr.core.corrected import compute_corrected
from pearsoncorr.formulas.families import get_family_and_link
from pearsoncorr.residuals.qq_plot import build_qq_table
from pearsoncorr.residuals.simulation import Design
from pearsoncorr.residuals.study_design import compute_two_sample_distances

# Each is a family, a link, the dispersion, the rows and the rank.
DESIGNS = [
    ("gaussian", "identity", 0.25, 15, 5),
    ("gaussian", "log", 0.1, 25, 7),
    ("Gamma", "log", 0.2, 15, 3),
    ("Gamma", "log", 0.2, 25, 8),
    ("Gamma", "log", 0.8, 25, 4),
    ("Gamma", "log", 0.2, 100, 4),
    ("Gamma", "inverse", 0.1, 18, 5),
    ("Gamma", "identity", 0.1, 18, 4),
    ("inverse.gaussian", "log", 0.05, 25, 6),
    ("inverse.gaussian", "log", 0.4, 25, 3),
    ("tweedie(2.5)", "log", 0.15, 20, 5),
]
PLOTTED_DESIGNS = [DESIGNS[index] for index in (0, 2, 4, 8, 9)]


def make_design(family_name, link_name, dispersion, row_count, rank):
    """Return a design with normal covariates, whose means vary by about a fifth around 2."""
    family, link = get_family_and_link(family_name, link_name)
    X = np.c_[np.ones(row_count), np.random.default_rng(1).normal(size=(row_count, rank - 1))]
    center, shifted = link.link(np.array([2.0, 2.4]))
    beta = np.r_[center, np.full(rank - 1, (shifted - center) / np.sqrt(rank - 1))]
    return Design(family, link, X, beta, X @ beta, np.ones(row_count), 0 * X[:, 0], dispersion)


def compare_residuals(design, data_set_count):
    """Return each residual's K-S distance to the true one, and its variance over the true one."""
    y, eta = simulate_fits(design, data_set_count, np.random.default_rng(2))
    refits = design.correct(y, eta, "pearson")
    pearson, terms = refits.fit.pearson, refits.expansion
    true = (refits.fit.y - design.truth.mu) / design.truth.scale
    residuals = {"standardized": pearson / np.sqrt(1 - terms.leverage)}
    for method in ("first_order", "resummed"):
        residuals[method], _ = compute_corrected(terms, pearson, method)
    return {
        (measure, name): value
        for name, values in residuals.items()
        for measure, value in (
            ("K-S", compute_two_sample_distances(values.ravel(), true.ravel())[0]),
            ("variance", values.var() / true.var()),
        )
    }


def measure_envelope_coverage(design, plot_count):
    """Return the percentage of correct models that stay inside the simultaneous envelope."""
    is_inside = []
    fits = zip(*simulate_fits(design, plot_count, np.random.default_rng(3)), strict=True)
    for seed, (y, eta) in enumerate(fits):
        model = pc.Model.from_arrays(design.X, y, family=design.family, link=design.link, eta=eta)
        result = pc.Correction.from_model(model)
        arguments = result.expansion, result.columns["corrected"], "pearson", "first_order", seed
        table, _ = build_qq_table(model, *arguments)
        is_inside.append(table["observed"].between(table["lower"], table["upper"]).all())
    return 100 * np.mean(is_inside)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=20_000)
    parser.add_argument("--plots", type=int, default=1000)
    options = parser.parse_args()
    rows = {key: compare_residuals(make_design(*key), options.data_sets) for key in DESIGNS}
    table = pd.DataFrame(rows).T.sort_index(axis=1)
    print(table.round(4).to_string())
    ratios = table["K-S", "resummed"] / table["K-S", "first_order"]
    print(
        f"Mean ratio of K-S distances, resummed over first order: {ratios.mean():.2f}", flush=True
    )
    for key in PLOTTED_DESIGNS:
        print(key, f"{measure_envelope_coverage(make_design(*key), options.plots):.1f}% inside")


if __name__ == "__main__":
    main()
