"""The shape of a variable's fitted curve: where it turns, and how many knots it needs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.fitting import Solution
from pearsoncorr.diagnostics.effects import Effect
from pearsoncorr.diagnostics.predictors import Formula, Predictor, Spline, build_term_columns
from pearsoncorr.diagnostics.remedies.r_emulation import TermEdit

MIN_ROWS_PER_SPLINE_DF = 6
_SPLINE_DFS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 22, 26, 32, 40, 50)
_MAX_BINS = 512


@dataclass(frozen=True)
class Curve:
    """A variable's contribution to η, at its values in ascending order."""

    x: Floats
    eta: Floats

    def find_turning_points(self, tolerance: float) -> list[float]:
        """Return the x of each extremum from which η reverses by over `tolerance` × its range."""
        _, first_indices = np.unique(self.x, return_index=True)
        x, eta = self.x[first_indices], self.eta[first_indices]
        slopes = np.sign(np.diff(eta))
        extrema = [0, *np.flatnonzero(slopes[1:] != slopes[:-1]) + 1, len(x) - 1]
        threshold, points = tolerance * np.ptp(eta), []
        direction, extremum = 0.0, 0
        for index in extrema[1:]:
            change = eta[index] - eta[extremum]
            if change * direction > 0:
                extremum = index
            elif abs(change) > threshold:
                points += [float(x[extremum])] if direction else []
                direction, extremum = np.sign(change), index
        return points


def compute_curve(
    model: Solution, formula: Formula, effect: Effect, edit: TermEdit, fit: Solution
) -> Curve | None:
    """Return the curve of `effect` in `fit`, which is `model` after `edit`.

    Variables that interact with it are held at their means. Returns None if one is unknown.
    """
    names = {part.name for part in effect.parts}
    keys = [key for key in formula.column_indices if names.intersection(key)]
    if any(name not in formula.variables for key in keys for name in key):
        return None
    old_terms = [tuple(formula.variables[name] for name in key) for key in keys]
    terms = [term for term in old_terms if term not in edit.dropped] + list(edit.added)
    # `TermEdit.apply` puts the retained columns first, in their old order.
    own_indices = [k for key in keys for k in formula.column_indices[key]]
    dropped_indices = [
        k
        for key, term in zip(keys, old_terms, strict=True)
        for k in formula.column_indices[key]
        if term in edit.dropped
    ]
    retained = np.delete(np.arange(model.rank), dropped_indices)
    is_own = np.ones(fit.rank, bool)
    is_own[: len(retained)] = np.isin(retained, own_indices)
    contribution = fit.X[:, is_own] @ fit.coefficients[is_own]
    if any(len(term) > 1 for term in terms):
        others = {x for term in old_terms for x in term if x.name not in names}
        means = {x: replace(x, values=np.tile(x.to_matrix().mean(0), (fit.n, 1))) for x in others}
        averaged_terms = [tuple(means.get(x, x) for x in term) for term in terms]
        columns, averaged_columns = (
            np.hstack([build_term_columns(term, fit.n) for term in term_list])
            for term_list in (terms, averaged_terms)
        )
        contribution = averaged_columns @ np.linalg.lstsq(columns, contribution)[0]
    order = np.argsort(effect.numbers)
    return Curve(effect.numbers[order], contribution[order])


def select_spline_df(model: Solution, x: Predictor) -> int:
    """Return the df of the natural spline in `x` with the best BIC for the working residuals.

    They are averaged in bins of equal size, so the cost per df does not depend on n.
    """
    state, order = model.state, np.argsort(x.numbers)
    starts = np.linspace(0, model.n, min(model.n, _MAX_BINS), endpoint=False).astype(np.intp)
    weights, scores, totals = (
        np.add.reduceat(values[order], starts)
        for values in (state.root_weights**2, state.root_weights * state.pearson, x.numbers)
    )
    centers = Predictor(x.name, totals / np.diff(starts, append=model.n))
    root_weights = np.sqrt(weights + np.finfo(float).tiny)
    criteria = {}
    for df in _SPLINE_DFS:
        if df * MIN_ROWS_PER_SPLINE_DF > model.n - model.rank:
            break
        if basis := Spline(df=df).build_basis(centers):
            columns = np.column_stack([root_weights, basis.to_matrix() * root_weights[:, None]])
            explained = columns @ np.linalg.lstsq(columns, scores / root_weights)[0]
            fraction = min(explained @ explained / (state.pearson @ state.pearson), 1 - 1e-12)
            criteria[df] = model.n * math.log1p(-fraction) + basis.width * math.log(model.n)
    return min(criteria, key=criteria.__getitem__, default=0)
