"""Predict what R does with a remedy's code: the columns of update(), and whether glm converges.

R's glm does not halve a step that increases the deviance, so some refits need `start` values,
which must be in the order and coding of R's model matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.discrete import NegativeBinomial
from pearsoncorr.core.fitting import Solution, is_singular, is_theta_less_likely, replace_solution
from pearsoncorr.core.projection import RankDeficientError, find_independent_columns
from pearsoncorr.diagnostics.predictors import Formula, Predictor, Product, build_term_columns
from pearsoncorr.diagnostics.response_base import get_link_choices
from pearsoncorr.formulas.terms import Term, TermComponent, Terms
from pearsoncorr.formulas.values import Factor
from pearsoncorr.formulas.variables import Variable
from pearsoncorr.models.convergence import get_theta

_MAX_FIRST_STEP_LOG_RATIO = 1.0
_MIN_DEVIANCE_PER_ROW = 1e-6
"""glm stops when a step gains under 1e-9, which is premature if the total deviance is tiny."""
_MAX_GLM_RATE, _MAX_GLM_NB_RATE = 0.5, 0.75
"""Bounds on `_compute_convergence_rate`. At 0.5, glm needs 15 of its 25 iterations."""


@dataclass(frozen=True, eq=False)
class TermEdit:
    """Terms to add to and drop from a formula, as update() would."""

    added: Sequence[Product]
    dropped: Sequence[Product] = ()

    @classmethod
    def from_replacement(
        cls, formula: Formula, old: Sequence[Predictor], new: Predictor
    ) -> Self | None:
        """Substitute `new` for `old` in every term; None if such a term has an unknown variable."""
        old_names = {x.name for x in old}
        affected = [names for names in formula.column_indices if old_names.intersection(names)]
        if any(name not in formula.variables for names in affected for name in names):
            return None
        dropped = [tuple(formula.variables[name] for name in names) for names in affected]
        added = (dict.fromkeys(new if x.name in old_names else x for x in term) for term in dropped)
        return cls(list({frozenset(term): tuple(term) for term in added}.values()), dropped)

    def apply(self, model: Solution, formula: Formula) -> Solution:
        """Return `model` with the edited columns, less any aliased ones, and not yet refitted."""
        keys = (tuple(x.name for x in term) for term in self.dropped)
        retained = np.delete(model.X, [k for key in keys for k in formula.column_indices[key]], 1)
        X = np.hstack([retained, *(build_term_columns(term, model.n) for term in self.added)])
        return replace_solution(model, X=X[:, find_independent_columns(X)])


def compute_start_after_edit(
    model: Solution, new: Solution, formula: Formula, edit: TermEdit
) -> Floats | None:
    """Return the coefficients of `new` in R's coding, zero where aliased; None if unknown."""
    if (matrix := _build_updated_matrix(model, formula, edit)) is None:
        return None
    estimable, start = find_independent_columns(matrix), np.zeros(matrix.shape[1])
    recoded = replace_solution(new, X=matrix[:, estimable])
    coefficients, eta = recoded.project_eta(new.eta)
    if not np.allclose(eta, new.eta, rtol=0, atol=1e-6 * np.abs(new.eta).max()):
        return None
    start[estimable] = round_coefficients(replace_solution(recoded, coefficients=coefficients))
    return start


def round_coefficients(fit: Solution) -> Floats:
    """Round the coefficients to the fewest digits from which glm converges in one iteration."""
    for digits in range(3, 16):
        rounded = np.array([float(f"{value:.{digits}g}") for value in fit.coefficients])
        error = fit.state.root_weights * (fit.X @ (rounded - fit.coefficients))
        if error @ error < 1e-9 * fit.state.compute_deviance():
            break
    return rounded


@np.errstate(all="ignore")
def can_glm_self_start(new: Solution) -> bool:
    """Return whether glm reliably converges to `new` from its default start, which is near y."""
    family, state = new.family, new.state
    if family.variance_power == 0 and new.link.name == "identity":
        return True
    if is_singular(new):  # There is no maximum to start from, and glm tends to the same limit.
        return True
    if not family.fixed_dispersion and state.compute_deviance() < _MIN_DEVIANCE_PER_ROW * new.n:
        return False
    has_small_theta = isinstance(family, NegativeBinomial) and family.theta < 1
    if has_small_theta or new.link.name not in get_link_choices(family).self_starting:
        mustart = np.where(new.y == 0, 0.1, new.y) if family.positive else new.y
        means = _compute_first_step_means(new, new.link.link(mustart))
        if not np.all(np.abs(np.log(means / state.mu)) < _MAX_FIRST_STEP_LOG_RATIO):
            return False
    return _compute_convergence_rate(new) < _MAX_GLM_RATE


@np.errstate(all="ignore")
def can_glm_nb_converge(new: Solution, model: Solution) -> bool:
    """Return whether glm.nb reliably reaches `new`, passing through means like those of `model`.

    It finds θ by Newton's method from a moment estimate, whatever init.theta is. That stops at a
    step under 0.0001, overshoots from above, and has 24 iterations to converge from below.
    """
    if is_singular(new):
        return False
    theta = get_theta(new)
    for fit in (new, model):
        start = 1 / np.average((fit.y / fit.state.mu - 1) ** 2, weights=fit.weights)
        if not 1e-3 < start < 1.5 * theta or is_theta_less_likely(
            new, min(theta, 1e3 * start), theta
        ):
            return False
    if new.link.name == "log":
        return _compute_convergence_rate(new) < _MAX_GLM_NB_RATE
    return can_glm_self_start(new)


@np.errstate(all="ignore")
def is_first_step_valid(new: Solution, eta: Floats) -> bool:
    """Return whether a step from `eta` gives valid means. Without `start`, glm cannot halve it."""
    return bool(new.family.is_valid_mean(_compute_first_step_means(new, eta)).all())


def _compute_first_step_means(new: Solution, eta: Floats) -> Floats:
    """Return the means after one Fisher scoring step from `eta`, or NaN if the step fails."""
    start = replace_solution(new, eta=eta)
    state = start.state
    try:
        if np.isfinite(state.root_weights).all():
            return new.link.inverse(start.project_eta(eta + state.pearson / state.root_weights)[1])
    except (RankDeficientError, np.linalg.LinAlgError):
        pass
    return np.full(new.n, np.nan)


def _compute_convergence_rate(fit: Solution) -> float:
    """Return the factor by which a Fisher scoring step reduces the error near `fit`."""
    state = fit.state
    # Observed minus expected information, in a basis in which the expected is the identity.
    row_terms = state.pearson * (state.compute_skewness(1.0) - state.link_curvature)
    basis = fit.projection.compute_basis() * state.root_weights[:, None]
    return float(np.abs(np.linalg.eigvalsh((basis.T * row_terms) @ basis)).max(initial=0))


def _build_updated_matrix(model: Solution, formula: Formula, edit: TermEdit) -> Floats | None:
    """Return R's model matrix after `edit`, with zeros for aliased columns; None if unknown."""
    if (old := formula.r_terms) is None:
        return None
    variables = list(old.variables)
    indices = {
        formula.variables[v.name]: k for k, v in old.used.items() if v.name in formula.variables
    }
    for new in dict.fromkeys(x for term in edit.added for x in term if x not in indices):
        indices[new] = len(variables)
        variables.append(_make_variable(new))
    terms = replace(old, variables=tuple(variables))
    terms = replace(terms, products=_assign_contrasts(terms, _sort_terms(old, edit, indices)))

    old_matrix = np.zeros((model.n, old.width))
    old_matrix[:, old.estimated] = model.X
    blocks = {term: old_matrix[:, span] for term, span in zip(old.products, old.spans, strict=True)}
    values = {index: _get_variable_values(x, variables[index]) for x, index in indices.items()}
    for term in terms.products:
        if term not in blocks:
            if any(use.variable not in values for use in term):
                return None
            blocks[term] = terms.build_term_columns(term, values, slice(0, model.n))
    matrix = np.hstack([blocks[term] for term in terms.products])
    return matrix if matrix.shape[1] == terms.width else None


def _sort_terms(old: Terms, edit: TermEdit, indices: dict[Predictor, int]) -> list[list[int]]:
    """Return the terms as update() sorts them: by order, with variables by first appearance."""
    dropped = [sorted(indices[x] for x in term) for term in edit.dropped]
    added = [sorted(indices[x] for x in term) for term in edit.added]
    existing = [[use.variable for use in term] for term in old.products]
    products = sorted([term for term in existing if term not in dropped] + added, key=len)
    appearance = list(dict.fromkeys(index for term in products for index in term))
    return [sorted(term, key=appearance.index) for term in products]


def _assign_contrasts(terms: Terms, products: list[list[int]]) -> tuple[Term, ...]:
    """Apply R's rule: a factor has contrasts if an earlier term contains its term's margin."""
    coded_terms, lacks_intercept = [], [] not in products
    for position, term in enumerate(products):
        uses = []
        for index in term:
            margin = set(term) - {index}
            every_level = bool(margin) and not any(map(margin.issubset, products[:position]))
            if lacks_intercept and terms.variables[index].levels:
                every_level, lacks_intercept = True, False
            uses.append(TermComponent(index, every_level))
        coded_terms.append(tuple(uses))
    return tuple(coded_terms)


def _make_variable(predictor: Predictor) -> Variable:
    if isinstance(predictor.values, pd.Categorical):
        return Variable(predictor.name, levels=tuple(map(str, predictor.values.categories)))
    return Variable(predictor.name, parts=(predictor.name,) * predictor.width)


def _get_variable_values(predictor: Predictor, variable: Variable) -> Any:
    if not isinstance(predictor.values, pd.Categorical):
        return predictor.to_matrix()
    codes = predictor.values.codes
    if len(variable.levels) > predictor.width:  # Some levels occur only in rows of zero weight.
        codes = predictor.values.set_categories(list(variable.levels)).codes
    return Factor(codes[:, None].astype(np.intp), variable.levels)
