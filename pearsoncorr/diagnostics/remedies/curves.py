"""Remedies that change the curve of one variable: its next power, a transform or a spline."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.effects import Effect
from pearsoncorr.diagnostics.predictors import Predictor, Spline
from pearsoncorr.diagnostics.remedies.curve_shape import (
    MIN_ROWS_PER_SPLINE_DF,
    compute_curve,
    select_spline_df,
)
from pearsoncorr.diagnostics.remedies.mean import (
    is_nearly_aliased,
    refit_edit,
    select_candidates,
    transform_predictor,
)
from pearsoncorr.diagnostics.remedies.r_emulation import TermEdit
from pearsoncorr.diagnostics.remedies.remedy import STRONG_EVIDENCE_MARGIN, Baseline, Remedy
from pearsoncorr.display.text import format_number
from pearsoncorr.models.model import Model

_MAX_TRANSFORMED_CANDIDATES = 2
_PLATEAU_PREFIXES = ("I(pmin(", "I(pmax(")
"""The variable of a plateau cannot be recovered, and a curve of the term itself has no meaning."""
_REVERSAL_TOLERANCES = {"square": 0.002, "transform": 0.05}
"""The fraction of its range by which a curve may reverse and still count as monotone.

A spline wiggles where the curve is flat, but a polynomial's reversal accelerates beyond the data.
"""
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def propose_curves(baseline: Baseline) -> Iterator[Remedy]:
    """Yield a missing intercept, and each curved effect's next power, transforms and splines."""
    candidates, candidate_count = select_candidates(baseline, "curvature")
    for rank, candidate in enumerate(candidates):
        if candidate.is_intercept:
            fields = {"kind": "omitted", "action": "Add an intercept"}
            yield from refit_edit(baseline, TermEdit([()]), candidate_count, 0, **fields)
            continue
        (effect,) = candidate.variables
        assert isinstance(effect, Effect)
        if effect.name.startswith(_PLATEAU_PREFIXES):
            continue
        has_replacements = rank < _MAX_TRANSFORMED_CANDIDATES or bool(effect.spline)
        yield from _propose_effect_curves(baseline, effect, candidate_count, has_replacements)


def _propose_effect_curves(
    baseline: Baseline, effect: Effect, candidate_count: int, has_replacements: bool
) -> Iterator[Remedy]:
    """Yield the curves for `effect`, less any that turns without clearly beating the monotone ones.

    A parabola fitted to a curve that levels off turns where the data are sparse, and predicts a
    reversal that they do not show. So the same parabola, held flat from its vertex, competes too.
    """
    model, formula = baseline.model, baseline.observed_fit.formula
    old_terms = " + ".join(part.name for part in effect.parts)
    # Where the variance is large, a curve can leave the data at little cost in likelihood.
    max_mean = max(model.y.max() + np.ptp(model.y) / 2, model.state.mu.max())
    curves: list[tuple[Remedy, list[float]]] = []

    def add_curve(edit: TermEdit | None, tuning_count: int, **fields: Any) -> None:
        fields["plot_variable"] = effect.to_series()
        for remedy in refit_edit(baseline, edit, candidate_count, tuning_count, **fields):
            assert edit
            assert remedy.fit
            if remedy.fit.state.mu.max() > max_mean:
                continue
            curve = compute_curve(model, formula, effect, edit, remedy.fit)
            tolerance = _REVERSAL_TOLERANCES[remedy.kind]
            curves.append((remedy, curve.find_turning_points(tolerance) if curve else []))

    def add_replacement(new: Predictor, description: str, tuning_count: int) -> None:
        edit = TermEdit.from_replacement(formula, effect.parts, new)
        action = f"Replace {old_terms} with {description}"
        add_curve(edit, tuning_count, kind="transform", action=action)

    def is_plausible(remedy: Remedy, points: list[float]) -> bool:
        rivals = [other.net_gain for other, turns in curves if not turns and other.net_gain > 0]
        return not points or all(remedy.net_gain > x + STRONG_EVIDENCE_MARGIN for x in rivals)

    if not effect.spline:
        action, edit = _build_next_power(baseline, effect)
        add_curve(edit, 0, kind="square", action=action)
    parabolas = list(curves) if effect.degree == 1 else []
    if has_replacements or any(points for _, points in curves):
        for replacement in _iter_replacements(model, effect):
            add_replacement(*replacement)
    for remedy, points in parabolas:
        is_leading = len(points) == 1 and remedy.net_gain > 0 and is_plausible(remedy, points)
        if is_leading and (plateau := _build_plateau(model, effect, points[0])):
            add_replacement(*plateau, 1)
    for remedy, points in curves:
        if is_plausible(remedy, points):
            yield remedy.with_notes(*_describe_turning_points(effect, points))


def _build_plateau(model: Model, effect: Effect, vertex: float) -> tuple[Predictor, str] | None:
    """Return a parabola that is flat on the sparser side of `vertex`, and its description."""
    x = effect.argument
    if x is None or effect.times is not None or len(effect.parts) > 1:
        return None
    decimals = 2 - math.floor(math.log10(np.ptp(x.numbers)))
    knot = round(float(x.numbers[effect.numbers == vertex][0]), decimals)
    is_flat_above = np.mean(x.numbers > knot) < 0.5
    function, name = (np.minimum, "pmin") if is_flat_above else (np.maximum, "pmax")
    template = f"I({name}({{}} {'+' if knot < 0 else '-'} {abs(knot):.15g}, 0)^2)"
    before, _, after = template.partition("{}")
    code = x.code and before + str(r_syntax.coerce_time_to_numeric(model, x.code)) + after
    plateau = Predictor(before + x.name + after, function(x.numbers - knot, 0) ** 2, code)
    side = "above" if is_flat_above else "below"
    return plateau, f"a parabola that is flat {side} {x.name} = {knot:.15g}"


def _describe_turning_points(effect: Effect, points: list[float]) -> Iterator[str]:
    if len(points) > 1:
        yield f"The new curve turns {len(points)} times, so plot it before you use it."
    elif points:
        values = effect.to_series()
        value = values[effect.numbers == points[0]].iloc[0]
        count = min(np.sum(values < value), np.sum(values > value))
        yield (
            f"The new curve turns at {effect.name} = "
            f"{format_number(value) if isinstance(value, float) else value}, with {count:,} "
            "observations beyond it. Check that a reversal is plausible there."
        )


def _build_next_power(baseline: Baseline, effect: Effect) -> tuple[str, TermEdit | None]:
    """Return the action and the edit that raise the polynomial degree of `effect` by one."""
    model, formula = baseline.model, baseline.observed_fit.formula
    x, degree, first = effect.argument, effect.degree + 1, effect.parts[0]
    assert x is not None
    base = x.name if x.name == effect.name else r_syntax.wrap_compound_expression(x.name)
    action = f"Add {base}{str(degree).translate(_SUPERSCRIPTS)}"
    is_orthogonal = effect.basis == "poly" and "coefs" in formula.expressions[first.name]["names"]
    # R's poly() would orthogonalize over the rows that the fit omitted too.
    if is_orthogonal and len(effect.parts) == 1 and not r_syntax.can_have_omitted_rows(model):
        polynomial = _build_orthogonal_polynomial(x, degree)
        return action, TermEdit.from_replacement(formula, [first], polynomial)
    values, code = x.numbers, r_syntax.coerce_time_to_numeric(model, x.code)
    if is_nearly_aliased(model, (x,) * degree):
        values, code = r_syntax.center_variable(model, x.code, values)
    power = Predictor(f"{x.name}^{degree}", values**degree, x.code and f"I({code}^{degree})")
    return action, TermEdit([(power,)])


def _build_orthogonal_polynomial(x: Predictor, degree: int) -> Predictor:
    """Return R's poly(x, degree)."""
    Q, R = np.linalg.qr(np.vander(x.numbers - x.numbers.mean(), degree + 1, increasing=True))
    columns = (Q * np.sign(R.diagonal()))[:, 1:]
    return Predictor(f"poly({x.name}, {degree})", columns, x.code and f"poly({x.code}, {degree})")


def _iter_replacements(model: Model, effect: Effect) -> Iterator[tuple[Predictor, str, int]]:
    """Yield each transform and larger spline, with its description and tuning parameter count."""
    if r_syntax.coerce_time_to_numeric(model, effect.code) == effect.code:
        for new in _iter_power_transforms(effect):
            if len(effect.parts) > 1 or not _are_collinear(effect.parts[0], new):
                yield new, new.name, 1
    assert effect.argument
    spline = effect.spline or Spline(df=max(sum(part.width for part in effect.parts) - 1, 2))
    dfs = {spline.df + 1, spline.df + 2, 2 * spline.df + 2}
    # bs() has two more columns than ns() for the same knots.
    selected_df = select_spline_df(model, effect.argument) + 2 * (spline.function == "bs")
    for df in sorted(dfs | {max(selected_df, spline.df + 1)}):
        has_rows = df * MIN_ROWS_PER_SPLINE_DF <= model.n - model.rank
        if has_rows and (basis := replace(spline, df=df).build_basis(effect.argument, model)):
            yield (basis, basis.name, 0) if effect.spline else (basis, f"a spline, {basis.name}", 1)


def _iter_power_transforms(x: Predictor) -> Iterator[Predictor]:
    """Yield the rungs of Tukey's ladder of powers that are defined for all values of `x`."""
    yield transform_predictor(x, np.positive, "{}")
    if x.numbers.min() >= 0:
        yield transform_predictor(x, np.sqrt, "sqrt({})")
    if x.numbers.min() == 0:
        yield transform_predictor(x, np.log1p, "log1p({})")
        # log1p depends on the units of x, so also shift by a power of 10 on the scale of x.
        shift = 10.0 ** round(math.log10(np.median(x.numbers[x.numbers > 0]) / 3))
        if shift != 1:
            yield transform_predictor(
                x, lambda values: np.log(values + shift), f"log({{}} + {shift:g})"
            )
    if x.numbers.min() > 0:
        yield transform_predictor(x, np.log, "log({})")
        yield transform_predictor(x, np.reciprocal, "1/{}", code_template="I(1/{})")


def _are_collinear(part: Predictor, x: Predictor) -> bool:
    return part.width == 1 and abs(np.corrcoef(part.numbers, x.numbers)[0, 1]) > 1 - 1e-6
