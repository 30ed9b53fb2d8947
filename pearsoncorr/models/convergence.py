"""Detection of fits that are not at a finite maximum: non-convergence, a wrong θ, or separation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans, Floats
from pearsoncorr.core.families.discrete import NegativeBinomial, has_estimated_theta, is_integer
from pearsoncorr.core.fitting import (
    POISSON_THETA_RATIO,
    Solution,
    fit_maximum_likelihood,
    has_suboptimal_theta,
    is_theta_less_likely,
)
from pearsoncorr.errors import format_list
from pearsoncorr.models.record import FROM_FIT, FROM_STATSMODELS, ModelData, is_r_fit
from pearsoncorr.models.validation import (
    compute_residual_norm,
    format_boundary_hint,
    format_masked_rows,
)

_MAX_START_VALUES = 12


def is_at_maximum(model: ModelData) -> bool:
    return not (
        model.separated_rows.any()
        or _describe_convergence_failure(model)
        or _is_theta_suboptimal(model)
    )


def build_convergence_warnings(model: ModelData) -> list[str]:
    """Return warnings that say why the fit is not at its maximum, and how to refit it."""
    separation = _build_boundary_warnings(model) or build_separation_warnings(model)
    if best := refit_if_theta_suboptimal(model):
        return [_format_theta_warning(model, best), *separation]
    if separation or not (problem := _describe_convergence_failure(model)):
        return separation
    return [f"{problem} {_format_fix_hint(model)}"]


def refit_if_theta_suboptimal(model: ModelData) -> Solution | None:
    """Return the maximum-likelihood fit if the estimate of θ is suboptimal, and otherwise None."""
    if (
        not _can_check_theta(model)
        or is_at_maximum(model)
        or not (best := fit_maximum_likelihood(model))
    ):
        return None
    return best if is_theta_less_likely(best, get_theta(model), than=get_theta(best)) else None


def build_infinite_theta_warnings(model: ModelData) -> list[str]:
    """Return a warning if θ has no finite estimate."""
    if (
        not _can_check_theta(model)
        or not _is_effectively_poisson(model)
        or refit_if_theta_suboptimal(model)
    ):
        return []
    return [
        f"θ has no finite estimate, and the fit stopped at {get_theta(model):.4g}. The counts vary "
        "no more than a Poisson's, so use that family."
    ]


def get_theta(fit: Solution) -> float:
    assert isinstance(fit.family, NegativeBinomial)
    return float(fit.family.theta)


@dataclass(frozen=True, eq=False)
class Separation:
    """The directions in which the coefficients have no finite estimate."""

    directions: Floats
    """A column for each, scaled to the standard error at which the fit stopped."""
    cause: str

    @classmethod
    def from_model(cls, model: ModelData) -> Self | None:
        if not (rows := model.separated_rows).any():
            return None
        return cls(
            _find_separation_directions(model, rows), _describe_separation_cause(model, rows)
        )

    def affects(self, X: Floats) -> Booleans:
        """Return whether the linear predictor of each row of `X` changes along `directions`."""
        rounding = 1e-7 * (np.abs(X) @ np.abs(self.directions).max(axis=1, initial=0))
        return np.abs(X @ self.directions).max(axis=1, initial=0) > rounding + 1e-3


def build_separation_warnings(model: ModelData) -> list[str]:
    if not (rows := model.separated_rows).any():
        return []
    return [
        format_separation_warning(
            rows, model.labels, _describe_separation_cause(model, rows), 1 in model.y[rows]
        )
    ]


def format_separation_warning(
    rows: Booleans, labels: "pd.Index[Any]", cause: str = "", has_ones: bool = False
) -> str:
    """Return the warning for the separated `rows`. `cause` names the separating term, if known."""
    where = format_masked_rows(rows, labels)
    fix = "Merge their level with another, or drop the term that sets them apart."
    if has_ones:
        fix = "Firth's method gives finite estimates: in R, glm(..., method = brglm2::brglmFit)."
        by = f" by {cause}" if cause else ""
        problem = f"There is separation{by}: the fit predicts the response perfectly in {where}"
    else:
        cause_text = f"set apart by {cause}, " if cause else ""
        problem = f"The response is zero in {where}, {cause_text}and their means tend to zero"
    return (
        f"{problem}, so no maximum exists: some coefficients, their intervals and these rows' "
        f"residuals mean nothing. {fix}"
    )


@np.errstate(divide="ignore")
def _build_boundary_warnings(model: ModelData) -> list[str]:
    """Return a warning if means reach the boundary at a finite η, which is not separation."""
    if not (rows := model.separated_rows).any() or np.isinf(model.link.link(model.y[rows])).any():
        return []
    return [
        "The fit is on the boundary of the valid means in "
        f"{format_masked_rows(rows, model.labels)}, so its errors and those residuals mean "
        "nothing. If those rows make up a level, merge it with another. "
        f"{format_boundary_hint(model.family)}"
    ]


def _can_check_theta(model: ModelData) -> bool:
    """Whether θ was estimated from whole counts. Rates have no likelihood to check it against."""
    return bool(has_estimated_theta(model.family) and is_integer(model.y).all())


def _is_theta_suboptimal(model: ModelData) -> bool:
    return _can_check_theta(model) and has_suboptimal_theta(model)


def _is_effectively_poisson(fit: Solution) -> bool:
    y, mu = fit.y, fit.state.mu
    excess = ((y - mu) ** 2 - y) @ fit.weights
    return bool(get_theta(fit) > POISSON_THETA_RATIO * mu.mean() and excess <= 0)


def _format_theta_warning(model: ModelData, best: Solution) -> str:
    problem = (
        f"The fit stopped at θ = {get_theta(model):.4g}, so its errors and residuals are wrong"
    )
    if _is_effectively_poisson(best):
        return f"{problem}: the counts vary no more than a Poisson's. Use that family."
    hint = "Refit with pc.fit, or with the R code that `diagnose` gives for this fit."
    if not is_r_fit(model):
        hint = _format_start_values_hint(model, best)
    return f"{problem}: the likelihood is highest at θ = {get_theta(best):.4g}. {hint}"


def _describe_convergence_failure(model: ModelData) -> str | None:
    # At the maximum, the residuals are orthogonal to the columns. R's stopping rule has an
    # absolute term, so it can declare convergence far from there when the deviance is tiny.
    relative_step = np.linalg.norm(model.score) / compute_residual_norm(model)
    # With huge counts, rounding in the deviance can keep R from meeting a tight epsilon.
    if not model.converged and relative_step > 1e-9:
        return "The fit did not converge, so its residuals may be wrong."
    if relative_step <= 2e-3:
        return None
    if (largest := np.abs(model.state.mu).max()) > 10 * np.abs(model.y).max():
        return (
            f"The fit has diverged: its means reach {largest:.2g}, far beyond the response, so "
            "its residuals are wrong."
        )
    return (
        "The coefficients do not maximise the unpenalised likelihood: one more step would move "
        f"the residuals by {relative_step:.1%} of their size."
    )


def _format_fix_hint(model: ModelData) -> str:
    if not (best := fit_maximum_likelihood(model)):
        return f"No maximum was found among the valid means. {format_boundary_hint(model.family)}"
    if best.separated_rows.any():
        return "It has separation, so no maximum exists. Merge rare levels, or use fewer terms."
    return _format_start_values_hint(model, best)


def _format_start_values_hint(model: ModelData, best: Solution) -> str:
    """Return advice to refit from `best`, since more iterations do not help a divergent fit."""
    if model.aliased or model.rank > _MAX_START_VALUES:
        return "Refit with pc.fit and no `start` or `control`, so that it finds its own start."
    values = ", ".join(f"{value:.8g}" for value in best.coefficients)
    if model.provenance.get("source") == FROM_STATSMODELS:
        alpha = f", {1 / get_theta(best):.8g}" if has_estimated_theta(best.family) else ""
        return f"Refit with start_params=[{values}{alpha}]."
    if model.provenance.get("source") == FROM_FIT:
        return f"Refit with start=[{values}]."
    if has_estimated_theta(model.family) and is_r_fit(model):
        return f"Refit with start = c({values}), init.theta = {get_theta(best):.8g}."
    return f"Refit with start = c({values})."


def _find_separation_directions(model: ModelData, rows: Booleans) -> Floats:
    """Return the coefficient directions on which `rows` carry all the information."""
    root = model.projection.compute_covariance_root()
    basis = model.state.root_weights[rows, None] * (model.X[rows] @ root)
    shares, directions = np.linalg.eigh(basis.T @ basis)
    return root @ directions[:, shares > 0.99]


def _describe_separation_cause(model: ModelData, rows: Booleans) -> str:
    """Return the names of the levels or terms that separate `rows`."""
    levels, explained = [], np.zeros(model.n, dtype=bool)
    terms = model.source_terms
    # The frame also holds what the formula takes out, as in y ~ . - id.
    unused = {v.name for v in terms.variables if v not in terms.used.values()} if terms else ()
    for name, factor in model.factors.items():
        if name in unused:
            continue
        frame = pd.DataFrame({"apart": rows, "y": model.y, "level": factor})
        by_level = frame.groupby("level", observed=True)
        is_separated = by_level["apart"].all() & (by_level["y"].nunique() == 1)
        levels += [f"level {level} of {name}" for level in is_separated.index[is_separated]]
        explained |= factor.isin(is_separated.index[is_separated])
    if levels and explained[rows].all():
        return format_list(levels, 5)
    sizes = np.linalg.norm(_find_separation_directions(model, rows), axis=1) * np.ptp(
        model.X, axis=0
    )
    moving = np.flatnonzero(sizes > 1e-3 * sizes.max()).tolist()
    separating_columns = [j for j in moving if _is_separating_column(model, j)]
    names = _get_column_term_names(model)
    return format_list(list(dict.fromkeys(names[j] for j in separating_columns or moving)), 5)


def _get_column_term_names(model: ModelData) -> Sequence[str]:
    """Return the term name of each column, or the column names if the model has no terms."""
    if not (terms := model.source_terms) or len(terms.estimated) != model.rank:
        return model.column_names
    names = [":".join(terms.variables[use.variable].name for use in t) for t in terms.products]
    widths = [span.stop - span.start for span in terms.spans]
    return list(np.repeat(names, widths)[terms.estimated])


def _is_separating_column(model: ModelData, column: int) -> bool:
    """Whether a threshold on `column` separates the successes from the failures."""
    if not model.family.is_proportion:
        return False
    successes, failures = model.X[model.y > 0, column], model.X[model.y < 1, column]
    return bool(successes.min() >= failures.max() or successes.max() <= failures.min())
