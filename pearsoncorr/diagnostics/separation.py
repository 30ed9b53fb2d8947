"""Separation in the observed fit, and in the data that the bootstrap simulates."""

import numpy as np

from pearsoncorr.core.arrays import Booleans, Floats
from pearsoncorr.core.fitted import Fitted
from pearsoncorr.core.projection import BatchedProjection
from pearsoncorr.models.model import Model
from pearsoncorr.residuals.simulation import Design

_EXACT_FIT_TOLERANCE = 1e-6


@np.errstate(divide="ignore")
def is_separated(model: Model) -> bool:
    """Return whether some η diverges. A mean on the boundary at a finite η is not separation."""
    return bool(np.isinf(model.link.link(model.y[model.separated_rows])).any())


def find_separated_refits(model: Model, design: Design, y: Floats, eta: Floats) -> Booleans:
    """Return a mask of the refits that the reference distribution of `model` must exclude.

    If separation fits most rows exactly, every statistic is near 0, and the observed ones would
    look extreme. A sparse level alone leaves the statistics intact, so such refits stay.
    """
    if not design.family.is_proportion:
        return np.zeros(len(y), dtype=bool)
    is_exact = np.abs(y - design.link.inverse(eta)) < _EXACT_FIT_TOLERANCE
    is_exact &= design.family.is_on_edge(y)
    is_excluded = np.asarray(is_exact.all(axis=1))
    candidates = np.flatnonzero((is_exact.mean(axis=1) > 0.5) & ~is_excluded)
    if len(candidates) and not model.separated_rows.any():
        # A strong signal also fits rows exactly, but those rows determine no coefficient.
        fits = Fitted.from_eta(
            design.family, design.link, y[candidates], eta[candidates], design.weights
        )
        leverage = BatchedProjection(design.basis, fits.root_weights, False).compute_leverage()
        is_excluded[candidates] = ~((leverage * is_exact[candidates]).sum(axis=1) < 0.5)
    return is_excluded
