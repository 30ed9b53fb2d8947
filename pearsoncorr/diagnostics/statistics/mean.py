"""Score tests for terms added to the mean: `curvature`, `interaction`, `omitted` and `offset`."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pearsoncorr.core.arrays import Floats, Integers, iter_blocks, sum_row_products
from pearsoncorr.core.expansion import compute_leverage_complement
from pearsoncorr.core.special import convert_t_to_normal
from pearsoncorr.diagnostics.effects import Effect
from pearsoncorr.diagnostics.predictors import Predictor, Product
from pearsoncorr.diagnostics.pvalues import correct_skewness
from pearsoncorr.diagnostics.residuals import Residuals
from pearsoncorr.diagnostics.statistics.base import Statistic
from pearsoncorr.errors import format_list
from pearsoncorr.residuals.simulation import Design

_MAX_CANDIDATE_COLUMNS = 200
_LINEAR_PREDICTOR = "linear predictor"
_DESCRIPTIONS = {
    "curvature": (
        "nonlinearity",
        "Nonlinearity in {}",
        "a data-driven smooth test of each predictor (Aerts, Claeskens and Hart 2000), a score "
        "test of the link (Pregibon 1980)",
    ),
    "interaction": (
        "omitted interactions",
        "The model omits the interaction {}",
        "score tests for pairwise interactions (Rao 1948)",
    ),
    "omitted": (
        "omitted variables",
        "The response depends on {}, which the model omits",
        "score tests for omitted variables (Rao 1948)",
    ),
    "offset": (
        "offset coefficient",
        "The coefficient of {} is fixed at 1, which the data reject",
        "a score test that the offset's coefficient is 1 (Rao 1948)",
    ),
}
"""By test name: the subject, the description of a violation, and the citation."""
MEAN_TESTS = tuple(_DESCRIPTIONS)
_BLOCK_ROWS = 2048
_MIN_VARIABLE_FRACTION, _MAX_VARIABLE_SHORTFALL = 0.8, 3.84
"""If a variable's square is the omitted term, η² outscores it by at most a χ² on 1 df."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A term to test for inclusion in the model."""

    name: str
    variables: Product
    """The one or two variables involved; empty for the intercept and the linear predictor."""
    factors: Product
    """The predictors whose column-wise products are the term's columns."""

    @property
    def is_intercept(self) -> bool:
        return not self.factors

    @property
    def width(self) -> int:
        return math.prod(factor.width for factor in self.factors)


def iter_curvature_candidates(design: Design, effects: Sequence[Effect]) -> Iterator[Candidate]:
    """Yield a missing intercept, Pregibon's η², and each effect's next power or finer spline."""
    if np.ptp(design.X, axis=0).all():
        yield Candidate("intercept", (), ())
    # A count's offset is its exposure. Without it, η is the same as in a fit of the rate.
    linear = design.eta - design.offset if design.family.is_for_counts else design.eta
    if np.ptp(linear) > 1e-10 * np.abs(design.eta).max():
        eta = Predictor(_LINEAR_PREDICTOR, linear)
        yield Candidate(eta.name, (), (eta, eta))
    for effect in effects:
        if (x := effect.argument) is None:
            continue
        if effect.spline:
            if finer := replace(effect.spline, df=2 * effect.spline.df).build_basis(x):
                yield Candidate(effect.name, (effect,), (finer,))
        else:
            power = replace(x, values=_standardise_column(x.numbers) ** effect.degree)
            yield Candidate(effect.name, (effect,), (x, power if effect.degree > 1 else x))


def iter_interaction_candidates(effects: Sequence[Effect]) -> Iterator[Candidate]:
    """Yield the interaction of each pair of main effects."""
    main_effects = [(effect, _stack_parts(effect)) for effect in effects if effect.is_main]
    for k, (b, b_columns) in enumerate(main_effects):
        for a, a_columns in main_effects[:k]:
            yield Candidate(f"{a.name} × {b.name}", (a, b), (a_columns, b_columns))


def iter_column_candidates(predictors: Sequence[Predictor]) -> Iterator[Candidate]:
    return (Candidate(predictor.name, (predictor,), (predictor,)) for predictor in predictors)


def format_candidate_name(name: str) -> str:
    """Return the name for use in a sentence, with an article unless it is a variable."""
    return f"the {name}" if name == _LINEAR_PREDICTOR else name


def _stack_parts(effect: Effect) -> Predictor:
    if len(effect.parts) == 1:
        return effect.parts[0]
    return Predictor(effect.name, np.hstack([part.to_matrix() for part in effect.parts]))


def _standardise_column(column: Floats) -> Floats:
    return (column - column.mean()) / sd if (sd := column.std()) else column


def split_by_column_budget(
    candidates: Iterable[Candidate],
) -> tuple[list[Candidate], list[Candidate]]:
    """Split candidates into those within _MAX_CANDIDATE_COLUMNS in total, and the others."""
    selected, skipped, budget = [], [], _MAX_CANDIDATE_COLUMNS
    for candidate in candidates:
        if (width := candidate.width) <= budget:
            selected.append(candidate)
            budget -= width
        else:
            skipped.append(candidate)
    return selected, skipped


@dataclass(frozen=True, eq=False)
class ProductColumns:
    """Products of pairs of stored columns, computed by blocks of rows to bound memory."""

    stored: Floats
    pairs: list[tuple[int, int]]
    candidates: list[Candidate]

    @classmethod
    def from_candidates(cls, candidates: Sequence[Candidate], n: int) -> "ProductColumns":
        stored, column_indices = [np.ones(n)], {}
        for predictor in dict.fromkeys(p for candidate in candidates for p in candidate.factors):
            column_indices[predictor] = range(len(stored), len(stored) + predictor.width)
            stored += map(_standardise_column, predictor.to_matrix().T)
        pairs, owners = list[tuple[int, int]](), list[Candidate]()
        for candidate in candidates:
            first, second, *_ = *(column_indices[p] for p in candidate.factors), range(1), range(1)
            pairs += itertools.product(first, second)
            owners += [candidate] * candidate.width
        return cls(np.array(stored), pairs, owners)

    def select(self, mask: Iterable[bool]) -> "ProductColumns":
        indices = np.flatnonzero(list(mask))
        pairs, candidates = [self.pairs[k] for k in indices], [self.candidates[k] for k in indices]
        return ProductColumns(self.stored, pairs, candidates)

    def __getitem__(self, rows: slice | Integers) -> Floats:
        first, second = np.array(self.pairs, dtype=np.intp).reshape(-1, 2).T
        stored = self.stored[:, rows]
        return (stored[first] * stored[second]).T


class AddedTerms(Statistic):
    """The squared score statistic for adding each candidate column, on Pearson residuals."""

    def __init__(self, name: str, design: Design, candidates: Iterable[Candidate]) -> None:
        self.name, self._design = name, design
        self.subject, self._violation, self.citation = _DESCRIPTIONS[name]
        selected, skipped = split_by_column_budget(candidates)
        if skipped:
            self.untested = [
                f"{format_list([item.name for item in skipped], 3)}, to limit the run time"
            ]
        self._products = ProductColumns.from_candidates(selected, len(design.eta))
        total, cross = self._compute_moments(design.truth.root_weights[None])
        is_new = (total - sum_row_products(cross, cross) > 1e-9 * total)[0]
        self._products = self._products.select(is_new)
        self._at_truth = total[:, is_new], cross[:, is_new]
        self.candidates = self._products.candidates
        """The candidate that each column belongs to."""
        self.count = len(self.candidates)

    def get_term(self, values: Floats) -> str:
        # η² is often a proxy for the square of one variable, whose name is more informative.
        is_named = np.array([bool(candidate.variables) for candidate in self.candidates])
        discounted = np.maximum(values * _MIN_VARIABLE_FRACTION, values - _MAX_VARIABLE_SHORTFALL)
        best = self.candidates[np.where(is_named, values, discounted).argmax()]
        largest = self.candidates[values.argmax()]
        return (largest if largest.is_intercept else best).name

    def describe_violation(self, value: float, term: str, residuals: Residuals) -> str:
        if any(candidate.is_intercept and candidate.name == term for candidate in self.candidates):
            return "The model needs an intercept"
        return self._violation.format(format_candidate_name(term))

    def compute(self, residuals: Residuals) -> Floats:
        design, root_weights = self._design, residuals.fit.root_weights
        is_observed_fit = np.array_equal(root_weights, design.truth.root_weights[None])
        is_known = is_observed_fit or design.has_constant_weights
        total, cross = self._at_truth if is_known else self._compute_moments(root_weights)
        spanned = residuals.gram.multiply_by_inverse(cross)
        weighted = root_weights * residuals.pearson
        score = sum(weighted[:, rows] @ self._products[rows] for rows in self._iter_blocks())
        # Remove the score left by the convergence tolerance, which collinear columns amplify.
        score -= sum_row_products(spanned, design.basis.project(weighted)[:, None])
        variance = total - sum_row_products(spanned, cross)
        # Separation can alias a column in a refit. Its score and variance are then rounding errors.
        variance[variance <= 1e-12 * total] = np.inf
        if residuals.fitted_directions is None:  # The bootstrap calibrates it.
            return score**2 / variance
        skewness = np.sqrt(design.dispersion) * self._third_cumulants / variance**1.5
        z = score / np.sqrt(variance)
        if design.family.fixed_dispersion is None:
            z = studentize_externally(z, len(design.eta) - design.X.shape[1])
        return correct_skewness(z, skewness) ** 2

    def compute_robust(self, residuals: Residuals, clusters: Integers | None) -> Floats:
        """Return the observed fit's statistics, with a sandwich variance for each score."""
        design, (pearson,) = self._design, residuals.fit.pearson
        by_row = design.truth.root_weights * pearson
        inflation = compute_sandwich_inflation(residuals)
        score, sandwich = self._compute_sandwich(by_row, inflation, clusters)
        # A cell with too few events also has small residuals, which biases its sandwich variance
        # down. Add the regression of the sum of squares on the score, capped at the quasi variance.
        (total,), (cross,) = self._at_truth
        variance = total - sum_row_products(cross, cross)
        dispersion = pearson @ pearson / (len(pearson) - design.X.shape[1])
        bias = -score * dispersion * self._third_cumulants / variance
        sandwich = np.maximum(sandwich, np.minimum(sandwich + bias, dispersion * variance))
        return np.divide(score**2, sandwich, out=np.zeros(self.count), where=sandwich > 0)

    def _compute_sandwich(
        self, by_row: Floats, inflation: Floats, clusters: Integers | None
    ) -> tuple[Floats, Floats]:
        """Return each column's score, and the sum of its squared, inflated cluster totals."""
        score, squares, carry = np.zeros((3, self.count))
        order = np.argsort(clusters, kind="stable") if clusters is not None else None
        last = -1
        for block in self._iter_blocks():
            rows = block if order is None else order[block]
            residualized = self._residualize_columns(rows)
            score += by_row[rows] @ residualized
            contributions = residualized * (by_row[rows] * inflation[rows])[:, None]
            if clusters is not None:  # A cluster can span two blocks.
                codes = np.append(last, clusters[rows])
                starts = np.flatnonzero(np.diff(codes, prepend=-2))
                sums = np.add.reduceat(np.vstack([carry, contributions]), starts)
                contributions, carry, last = sums[:-1], sums[-1], codes[-1]
            squares += sum_row_products(contributions.T, contributions.T)
        return score, squares + carry**2

    @cached_property
    def _third_cumulants(self) -> Floats:
        """Each score's third cumulant at unit dispersion. It is large if events are few."""
        truth, cumulants = self._design.truth, np.zeros(self.count)
        by_row = truth.compute_skewness(1.0) * truth.root_weights**3
        for rows in self._iter_blocks() if by_row.any() else ():
            residualized = self._residualize_columns(rows)
            cumulants += by_row[rows] @ (residualized * residualized * residualized)
        return cumulants

    def _residualize_columns(self, rows: slice | Integers) -> Floats:
        """Return `rows` of the candidate columns, after weighted regression on the model matrix."""
        _, (cross,) = self._at_truth
        return self._products[rows] - (cross @ self._design.basis.columns[rows].T).T

    def _iter_blocks(self) -> Iterable[slice]:
        return iter_blocks(len(self._design.eta), _BLOCK_ROWS)

    def _compute_moments(self, root_weights: Floats) -> tuple[Floats, Floats]:
        """Return by fit each column's weighted sum of squares and cross-products with the basis."""
        basis, shape = self._design.basis, (len(root_weights), len(self._products.candidates))
        total, cross = np.zeros(shape), np.zeros((*shape, self._design.X.shape[1]))
        for rows in self._iter_blocks():
            columns, weights = self._products[rows], root_weights[:, rows] ** 2
            total += weights @ columns**2
            cross += basis.compute_cross_products(weights, columns, rows)
        return total, cross


def compute_sandwich_inflation(residuals: Residuals) -> Floats:
    """Return HC2's factor 1/√(1 − h) for each row of the observed fit; 0 at leverage 1."""
    return np.nan_to_num(compute_leverage_complement(residuals.leverage[0]) ** -0.5)


def studentize_externally(z: Floats, df: int) -> Floats:
    """Convert internally studentized scores `z` on `df` to the normal score of Student's t."""
    if df < 2:
        return np.full_like(z, np.nan)
    return convert_t_to_normal(z * np.sqrt((df - 1) / np.maximum(df - z**2, 1e-12)), df - 1)
