"""Remedies that change the mean model: its interactions, omitted terms, offset or link."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.families.discrete import Binomial, Poisson
from pearsoncorr.core.fitting import Solution, refit, replace_solution, residualize_column
from pearsoncorr.core.links import NAMED_LINKS, Link
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.effects import Effect
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.predictors import Predictor, Product, Spline, build_term_columns
from pearsoncorr.diagnostics.remedies import r_code
from pearsoncorr.diagnostics.remedies.curve_shape import (
    select_spline_df,
)
from pearsoncorr.diagnostics.remedies.r_emulation import TermEdit
from pearsoncorr.diagnostics.remedies.remedy import Baseline, Remedy
from pearsoncorr.diagnostics.response_base import get_link_choices
from pearsoncorr.diagnostics.statistics.mean import AddedTerms, Candidate
from pearsoncorr.models.model import Model

_MAX_CANDIDATES = 3
_MAX_SCORE_SHORTFALL = 5
"""How far a score statistic can be below twice the refit's gain, in a small sample."""
_ALIASING_TOLERANCE = 1e-5
"""lm drops a column whose residual on the other columns is under 1e-7 of its norm."""
_MAX_TABLE_FACTORS, _MAX_MARGIN_CELLS = 7, 400
_RATIO_LINKS = ("log", "logit")
_NEGLIGIBLE_MEAN_SHIFT, _NEGLIGIBLE_GAIN_PER_ROW = 0.02, 0.01


def propose_interactions(baseline: Baseline) -> Iterator[Remedy]:
    """Yield the products of two variables' terms, and of their first terms alone."""
    candidates, candidate_count = select_candidates(baseline, "interaction")
    for candidate in candidates:
        first, second = (effect for effect in candidate.variables if isinstance(effect, Effect))
        all_parts, first_parts = (first.parts, second.parts), (first.parts[:1], second.parts[:1])
        for left, right in dict.fromkeys([all_parts, first_parts]):
            terms = itertools.product(left, right)
            yield from refit_edit(
                baseline,
                TermEdit([_center_if_nearly_aliased(baseline.model, term) for term in terms]),
                candidate_count,
                kind="interaction",
                action=f"Add {_format_sum(left)} × {_format_sum(right)}",
                plot_variable=_label_joint_groups((first, second)),
            )


def propose_omitted_variables(baseline: Baseline) -> Iterator[Remedy]:
    """Yield the columns of `against` as terms, and as splines where the residuals need one."""
    candidates, candidate_count = select_candidates(baseline, "omitted")
    for (column,) in (candidate.variables for candidate in candidates):
        yield from refit_edit(
            baseline,
            TermEdit([_center_if_nearly_aliased(baseline.model, (column,))]),
            candidate_count,
            kind="omitted",
            action=f"Add {column.name}",
            plot_variable=column.to_series(),
        )
        df = 0 if column.is_factor else select_spline_df(baseline.model, column)
        if df > 1 and (basis := Spline(df=df).build_basis(column, baseline.model)):
            yield from refit_edit(
                baseline,
                TermEdit([(basis,)]),
                candidate_count,
                tuning_parameter_count=1,
                kind="omitted",
                action=f"Add a spline, {basis.name}",
                plot_variable=column.to_series(),
            )


def propose_associations(baseline: Baseline) -> Iterator[Remedy]:
    """Yield one step of forward selection for a contingency table.

    Interactions whose margins are in the model come first, then each higher order with its
    margins. The BIC does not suit cells that hold many cases, so a term need only be significant.
    """
    baseline = replace(baseline, uses_likelihood_ratio_test=True)
    factors = [effect.parts[0] for effect in baseline.observed_fit.predictors]
    orders = range(2, len(factors) + 1)
    all_terms = (term for order in orders for term in itertools.combinations(factors, order))
    missing = [term for term in all_terms if not _is_margin_spanned(baseline.model, term)]
    hierarchies = [[margin for margin in missing if set(margin) <= set(term)] for term in missing]
    stages = [[terms for terms in hierarchies if len(terms) == 1]]
    for order in orders:
        stages.append(
            [terms for terms in hierarchies if len(terms) > 1 and len(terms[-1]) == order]
        )
    for stage in stages:
        remedies = [
            remedy for terms in stage for remedy in _refit_association(baseline, terms, len(stage))
        ]
        if any(remedy.net_gain > 0 for remedy in remedies):
            yield from remedies
            return


def propose_exposures(baseline: Baseline) -> Iterator[Remedy]:
    """Yield the numeric columns of `against`, or their logs, as offsets."""
    model, against = baseline.model, baseline.observed_fit.auxiliary.against or ()
    if model.link.name not in ("log", "cloglog") or not model.family.has_mass_at_zero:
        return
    columns = [column for column in against if not column.is_factor]
    offsets = [x for x in columns if x.times is None and np.ptp(x.numbers) < 50]
    offsets += [transform_predictor(x, np.log, "log({})") for x in columns if x.numbers.min() > 0]
    offsets.sort(key=partial(_approximate_offset_gain, model), reverse=True)
    for offset in offsets[:_MAX_CANDIDATES]:
        if fit := refit(replace_solution(model, offset=model.offset + offset.numbers)):
            yield baseline.make_remedy(
                fit,
                kind="omitted",
                action=f"Add {offset.name} as an offset",
                penalty=baseline.compute_penalty(0, len(columns)),
                write_code=partial(r_code.write_added_offset, offset=offset.code),
                plot_variable=offset.to_series(),
            )


def propose_offset_coefficient(baseline: Baseline) -> Iterator[Remedy]:
    """Yield the offset as an additional term, whose coefficient is its departure from 1."""
    offset = baseline.observed_fit.offset
    assert offset is not None
    action, edit = f"Add {offset.name} as a term", TermEdit([(offset,)])
    for remedy in refit_edit(baseline, edit, kind="offset", action=action):
        assert remedy.fit
        action += f", to move its coefficient from 1 to {1 + remedy.fit.coefficients[-1]:.3g}"
        yield replace(remedy, action=action, plot_variable=offset.to_series())


def propose_links(baseline: Baseline) -> Iterator[Remedy]:
    """Yield R's other links for the family."""
    model = baseline.model
    # An offset is specific to its link, and a link of log(y) would depend on the units of y.
    if model.offset.any() or r_syntax.has_log_response(model):
        return
    names = [name for name in get_link_choices(model.family).candidates if name != model.link.name]
    for name in names:
        if fit := refit(with_link(model, NAMED_LINKS[name])):
            remedy = baseline.make_remedy(
                fit,
                kind="link",
                action=f"Use the {name} link",
                penalty=baseline.compute_penalty(0, len(names)),
                should_plot_fitted=True,
            )
            if is_ratio_scale_lost(baseline, remedy):
                remedy = remedy.with_notes("The coefficients are then no longer log ratios.")
            yield remedy


def is_ratio_scale_lost(baseline: Baseline, remedy: Remedy) -> bool:
    """Return whether `remedy` replaces a link whose coefficients are log ratios by one without."""
    assert remedy.fit
    return baseline.model.link.name in _RATIO_LINKS and remedy.fit.link.name not in _RATIO_LINKS


def is_negligible_link_change(baseline: Baseline, remedy: Remedy) -> bool:
    """Return whether `remedy` gives up an interpretable link for a gain of no practical size."""
    assert remedy.fit
    is_interpretable = baseline.model.link.name in (*_RATIO_LINKS, "identity")
    if not is_interpretable or remedy.fit.link.name in _RATIO_LINKS:
        return False
    has_small_shift = remedy.mean_shift < _NEGLIGIBLE_MEAN_SHIFT
    has_small_gain_per_row = remedy.gain / baseline.model.n < _NEGLIGIBLE_GAIN_PER_ROW
    return (has_small_shift and has_small_gain_per_row) or remedy.gain < baseline.compute_penalty(1)


@np.errstate(all="ignore")
def with_link(model: Solution, link: Link) -> Solution:
    """Return `model` under `link`, started at its means or, if those are out of range, mean(y)."""
    eta = link.link(model.state.mu)
    if not np.allclose(link.inverse(eta), model.state.mu, atol=0):
        eta = link.link(np.full(model.n, model.y.mean()))
    return replace_solution(model, link=link, eta=eta)


def is_contingency_table(observed_fit: ObservedFit) -> bool:
    """Return whether the rows are distinct cells that cover over half of a cross-classification.

    Proportions need three factors, since two are as often blocks and treatments.
    """
    model, factors = observed_fit.model, tuple(observed_fit.predictors)
    has_counts = model.family == Poisson() and (model.weights == 1).all()
    has_proportions = model.family == Binomial() and not observed_fit.design.is_binary
    if not (has_counts or has_proportions) or np.ptp(model.offset):
        return False
    sizes = [len(pd.unique(factor.values)) for factor in factors]
    are_factors = all(x.is_factor or size == 2 for x, size in zip(factors, sizes, strict=True))
    if not (are_factors and (2 if has_counts else 3) <= len(factors) <= _MAX_TABLE_FACTORS):
        return False
    return math.prod(sizes) < 2 * model.n and _index_cells(factors).max() + 1 == model.n


def select_candidates(baseline: Baseline, test: str) -> tuple[list[Candidate], int]:
    """Return the candidates of `test` with the highest penalized scores, and the number tested."""
    statistic = baseline.observed_fit.statistics[test]
    assert isinstance(statistic, AddedTerms)
    codes, candidates = pd.factorize(pd.Series(statistic.candidates))
    groups = pd.Series(baseline.observed_fit.statistic_values[test]).groupby(codes)
    penalty = math.log(baseline.model.n)
    # The columns of a finer spline overlap, so only the largest of their scores counts.
    scores = (
        groups.max() - penalty if test == "curvature" else groups.sum() - groups.size() * penalty
    )
    scores = scores[[bool(term.variables) or term.is_intercept for term in candidates]]
    top_scores = scores[scores >= scores.max() / 2 - _MAX_SCORE_SHORTFALL].nlargest(_MAX_CANDIDATES)
    return [candidates[code] for code in top_scores.index], len(scores)


def refit_edit(
    baseline: Baseline,
    edit: TermEdit | None,
    candidate_count: int = 1,
    tuning_parameter_count: int = 0,
    **fields: Any,
) -> Iterator[Remedy]:
    """Yield the remedy for `edit`, unless its refit fails or its new columns are all aliased.

    Tuning parameters, such as a transform's power, are penalized but have no coefficient.
    """
    model, formula = baseline.model, baseline.observed_fit.formula
    if edit is None or (fit := refit(edit.apply(model, formula))) is None:
        return
    if fit.rank > model.rank or edit.dropped:
        parameter_count = max(fit.rank - model.rank + tuning_parameter_count, 0)
        yield baseline.make_remedy(
            fit,
            penalty=baseline.compute_penalty(parameter_count, candidate_count),
            write_code=partial(r_code.write_term_edit, formula=formula, edit=edit),
            **fields,
        )


def _refit_association(
    baseline: Baseline, terms: list[Product], candidate_count: int
) -> Iterator[Remedy]:
    """Yield the remedy that adds `terms`, the last of which has the others as its margins."""
    if _index_cells(terms[-1]).max() >= _MAX_MARGIN_CELLS:
        return
    name = " × ".join(factor.name for factor in terms[-1])
    for remedy in refit_edit(
        baseline,
        TermEdit(terms),
        candidate_count,
        kind="interaction",
        action=f"Add {name}" + (", with all its margins" if len(terms) > 1 else ""),
        is_association=True,
        finding=f"The table has an association that the model omits: {name}",
        plot_variable=_label_joint_groups(terms[-1]),
    ):
        if remedy.fit and remedy.fit.rank == remedy.fit.n:
            remedy = remedy.with_notes(
                "Of the models with interactions, only the saturated one fits. If each row is one "
                "plot or subject, and not a cell of a table, the lack of fit is overdispersion."
            )
        yield remedy


def transform_predictor(
    x: Predictor, function: Callable[[Floats], Floats], template: str, code_template: str = ""
) -> Predictor:
    code = x.code and (code_template or template).format(x.code)
    return Predictor(template.format(x.name), function(x.numbers), code)


def is_nearly_aliased(model: Model, term: Product) -> bool:
    """Return whether R might drop a numeric `term`, in a model whose intercept allows centering."""
    if any(x.width > 1 for x in term) or np.ptp(model.X, axis=0).all():
        return False
    column = build_term_columns(term, model.n)[:, 0]
    return bool(
        np.abs(residualize_column(model, column)).max() < _ALIASING_TOLERANCE * np.abs(column).max()
    )


def _center_if_nearly_aliased(model: Model, term: Product) -> Product:
    if not is_nearly_aliased(model, term):
        return term
    centered = (r_syntax.center_variable(model, x.code, x.numbers) for x in term)
    values, codes = zip(*centered, strict=True)
    code = f"I({' * '.join(codes)})" if all(x.code for x in term) else None
    return (Predictor(" * ".join(x.name for x in term), np.prod(values, axis=0), code),)


def _format_sum(parts: Product) -> str:
    return parts[0].name if len(parts) == 1 else f"({' + '.join(part.name for part in parts)})"


def _label_joint_groups(variables: Product) -> "pd.Series[str]":
    """Label each row by its factors' levels, and by "low" or "high" for numeric variables."""
    labels = []
    for variable in variables:
        values = pd.Series(variable.values)
        if not variable.is_factor:
            values = (values > np.median(values.unique())).map({True: "high", False: "low"})
        labels.append(values.astype(str))
    groups = reduce(lambda left, right: left + ", " + right, labels)
    return groups.rename(" × ".join(variable.name for variable in variables))


def _is_margin_spanned(model: Model, term: Product) -> bool:
    """Return whether the model can fit arbitrary values in the cells of `term`."""
    cells, root_weights = _index_cells(term), model.state.root_weights
    values = np.random.default_rng(0).normal(size=cells.max() + 1)[cells]
    return bool(
        np.abs(root_weights * residualize_column(model, values)).max() < 1e-6 * root_weights.max()
    )


def _index_cells(factors: Product) -> Integers:
    """Return each row's cell in the cross-classification of `factors`, numbered from 0."""
    codes = np.column_stack([pd.factorize(factor.values)[0] for factor in factors])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def _approximate_offset_gain(model: Model, offset: Predictor) -> float:
    """Return the gain in log-likelihood from adding `offset`, to second order."""
    residual = model.state.root_weights * residualize_column(model, offset.numbers)
    return float(residual @ (model.state.pearson - residual / 2))
