"""The design of a simulation study, and the distances between distributions that it reports."""

from contextlib import suppress

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.links import Link, Log
from pearsoncorr.core.newton import MAX_ITERATIONS
from pearsoncorr.errors import InputError, check_count
from pearsoncorr.files import MAX_CELLS
from pearsoncorr.formulas.families import get_family_and_link
from pearsoncorr.rbridge.families import encode_family, encode_link
from pearsoncorr.rbridge.session import call
from pearsoncorr.residuals.simulation import REFIT_TOLERANCE, Design

PAPER_N = 20
PAPER_BETA = (0.5, 1.0, -1.0)
PAPER_PRECISION = 4.0


# A residual outside the support would make the Anderson–Darling distance infinite.
_MAX_NORMAL_SCORE = 8.0


class StudyDesign(Design):
    def refit_in_r(self, y: Floats, tolerance: float = REFIT_TOLERANCE) -> Floats:
        """As `refit_in_numpy`, by R's glm.fit, one replicate at a time."""
        # R divides the change by deviance + 0.1, which would stop it early in small units.
        expected = self.dispersion * len(self.eta)
        control = {"epsilon": tolerance * expected / (expected + 0.1), "maxit": MAX_ITERATIONS}
        model = self.weights, self.offset, self.coefficients
        family = encode_family(self.family), encode_link(self.link)
        return np.array(call("fit", "refit_responses", self.X, y.T, *model, *family, control).T)


def make_uniform_design(
    family: str | Family,
    link: str | Link | None,
    n: int,
    beta: ArrayLike | None,
    precision: float | None,
    seed: int,
) -> StudyDesign:
    """Return a design with an intercept and a fixed U(0, 1) covariate for each slope."""
    family, link = get_family_and_link(family, link, default_link="log")
    coefficients = _get_default_beta(link) if beta is None else _validate_beta(beta)
    n = check_count("n", n, minimum=len(coefficients) + 2)
    MAX_CELLS.check(n * len(coefficients), "The model matrix")
    X = np.ones((n, len(coefficients)))
    X[:, 1:] = np.random.default_rng(seed).uniform(size=(n, len(coefficients) - 1))
    eta = X @ coefficients
    with np.errstate(all="ignore"):
        mu = link.inverse(eta)
    if not family.is_valid_mean(mu).all():
        raise InputError(
            f"With the {link.name} link, these coefficients give means that the {family.name} "
            "family cannot have. Choose others: each covariate lies between 0 and 1."
        )
    if precision is None:
        precision = _compute_default_precision(family, link, coefficients)
    return StudyDesign(family, link, X, coefficients, eta, np.ones(n), np.zeros(n), 1 / precision)


def is_paper_design(design: Design) -> bool:
    settings = design.family.name, design.link, len(design.eta), tuple(design.coefficients)
    paper_settings = "Gamma", Log(), PAPER_N, PAPER_BETA
    return settings == paper_settings and 1 / design.dispersion == PAPER_PRECISION


def compute_one_sample_distances(scores: Floats) -> tuple[Floats, Floats]:
    """Return the Kolmogorov–Smirnov and Anderson–Darling distances from N(0, 1), on the last axis.

    NaN values, as at leverage one, are dropped.
    """
    ordered = np.sort(scores).clip(-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)  # NaN sorts last.
    counts = np.count_nonzero(~np.isnan(ordered), axis=-1)
    n = np.where(counts, counts, np.nan)
    middle = (np.arange(scores.shape[-1]) + 0.5) / n[..., None]
    lower, upper = scipy.special.ndtr(ordered), scipy.special.ndtr(-ordered)
    log_tails = np.nansum(middle * np.log(lower) + (1 - middle) * np.log(upper), axis=-1)
    return np.fmax.reduce(np.abs(lower - middle), axis=-1) + 0.5 / n, -n - 2 * log_tails


def compute_two_sample_distances(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Return the K-S and Anderson–Darling (Pettitt, 1976) distances, on last axes of one length."""
    n = first.shape[-1]
    order = np.argsort(np.concatenate([np.sort(first), np.sort(second)], axis=-1), kind="stable")
    cdf_difference = np.cumsum(np.where(order < n, 1, -1), axis=-1)[..., :-1] / n
    pooled_cdf = np.arange(1, 2 * n) / (2 * n)
    anderson_darling = np.sum(cdf_difference**2 / (pooled_cdf * (1 - pooled_cdf)), axis=-1) / 4
    return np.abs(cdf_difference).max(axis=-1), anderson_darling


def _validate_beta(beta: ArrayLike) -> Floats:
    with suppress(TypeError, ValueError):
        values = np.array(beta, dtype=float, ndmin=1)
        if values.ndim == 1 and len(values) and np.isfinite(values).all():
            return values
    raise InputError(f"beta must be a list of numbers, such as {list(PAPER_BETA)}; got {beta!r}.")


def _get_default_beta(link: Link) -> Floats:
    """Return an intercept and two opposite slopes, as in the paper, whose means are all valid."""
    if link == Log():
        return np.array(PAPER_BETA)
    with np.errstate(all="ignore"):
        ends = link.link(np.array([1.0, 2.0]))
        if not (np.isfinite(ends).all() and np.allclose(link.inverse(ends), [1, 2])):
            ends = link.link(np.array([0.2, 0.5]))
    half = (ends[1] - ends[0]) / 2
    return np.array([ends.mean(), half, -half])


def _compute_default_precision(family: Family, link: Link, coefficients: Floats) -> float:
    """Return the paper's φ under the log link, or else φ for a coefficient of variation of 1/4."""
    if link == Log():
        return PAPER_PRECISION
    # Bounded links fail at the paper's coefficient of variation, 1/2.
    centre = link.inverse(coefficients[:1] + coefficients[1:].sum() / 2)
    return float(16 * family.variance(centre)[0] / (centre[0] ** 2 or 1))
