"""The five designs of 20 rows behind studentized.py and coverage.py, and fits simulated on them."""

from collections.abc import Iterator

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.fitting import Solution
from pearsoncorr.residuals.simulation import Design
from pearsoncorr.residuals.study_design import make_uniform_design

DESIGNS = {
    "gaussian, log, φ = 4": make_uniform_design("gaussian", "log", 20, None, 4, seed=1),
    "Gamma, log, φ = 4": make_uniform_design("Gamma", "log", 20, None, 4, seed=1),
    "Gamma, log, φ = 1": make_uniform_design("Gamma", "log", 20, None, 1, seed=1),
    "Gamma, inverse, φ = 4": make_uniform_design("Gamma", "inverse", 20, (1, 1, -0.5), 4, seed=1),
    "Inverse Gaussian, log, φ = 4": make_uniform_design(
        "inverse.gaussian", "log", 20, None, 4, seed=1
    ),
}


def simulate_fits(design: Design, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The responses and η̂ of those data sets that have a fit."""
    y = design.family.sampler(design.truth.mu, design.dispersion / design.weights)(rng, count)
    eta = design.refit_in_numpy(y, tolerance=1e-12)
    is_converged = np.isfinite(eta).all(axis=1)
    return y[is_converged], eta[is_converged]


def iter_solutions(design: Design, responses: Floats, etas: Floats) -> Iterator[Solution]:
    shared = {name: getattr(design, name) for name in ("X", "weights", "offset", "family", "link")}
    coefficients = np.linalg.lstsq(design.X, etas.T)[0].T
    for y, eta, beta in zip(responses, etas, coefficients, strict=True):
        yield Solution(y=y, eta=eta, coefficients=beta, **shared)
