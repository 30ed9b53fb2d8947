"""Tables of coefficients and of ratios, with model-based and robust Wald confidence intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.sandwich import SandwichCovariance
from pearsoncorr.errors import UnsupportedModelError
from pearsoncorr.formulas.terms import Term, Terms
from pearsoncorr.formulas.values import Factor
from pearsoncorr.formulas.variables import Variable
from pearsoncorr.models.convergence import Separation
from pearsoncorr.models.model import Model

_ESTIMABILITY_TOLERANCE = 1e-6


def build_coefficient_table(
    model: Model, dispersion: float, df: float, bias: Floats, sandwich: SandwichCovariance
) -> pd.DataFrame:
    """Return estimates, Wald inference on `df` degrees of freedom, biases and robust columns."""
    wald = compute_wald_columns(model, dispersion, df)
    interval = {name: wald.pop(name) for name in ("lower", "upper")}
    columns = {
        **wald,
        "bias": bias,
        "bias_corrected": model.coefficients - bias,
        **interval,
        **compute_robust_columns(model, sandwich, np.eye(model.rank), model.coefficients),
    }
    return pd.DataFrame(columns, pd.Index(model.column_names, name="coefficient"), copy=True)


def compute_wald_columns(model: Model, dispersion: float, df: float) -> dict[str, Floats]:
    """Return the estimates with their model-based tests and 95% confidence intervals."""
    estimate = model.coefficients
    error = np.sqrt(dispersion) * model.projection.compute_standard_errors()
    lower, upper, pvalue = compute_wald_inference(estimate, error, df)
    tests = {"statistic": estimate / error, "pvalue": pvalue}
    return {"estimate": estimate, "std_error": error, **tests, "lower": lower, "upper": upper}


def compute_robust_columns(
    model: Model, sandwich: SandwichCovariance, contrasts: Floats, estimate: Floats
) -> dict[str, Floats]:
    """Return the sandwich standard error, confidence interval and p-value of each contrast."""
    error = sandwich.compute_standard_errors(contrasts)
    # Separated rows have no residuals, so a sandwich makes an infinite estimate look precise.
    if separation := Separation.from_model(model):
        error[separation.affects(contrasts)] = np.nan
    names = "robust_std_error", *get_wald_column_names(is_robust=True)
    return dict(
        zip(names, (error, *compute_wald_inference(estimate, error, sandwich.df)), strict=True)
    )


@np.errstate(divide="ignore", invalid="ignore")  # A reference level has a standard error of 0.
def compute_wald_inference(
    estimate: Floats, error: Floats, df: float
) -> tuple[Floats, Floats, Floats]:
    """Return the 95% confidence bounds and the two-sided p-value, from Student's t on `df`."""
    quantile = scipy.special.stdtrit(df, 0.975) if df < np.inf else scipy.special.ndtri(0.975)
    pvalue = 2 * scipy.special.stdtr(df, -np.abs(estimate / error))
    return estimate - quantile * error, estimate + quantile * error, pvalue


def get_wald_column_names(is_robust: bool) -> list[str]:
    return [f"robust_{name}" if is_robust else name for name in ("lower", "upper", "pvalue")]


def select_coefficient_columns(table: pd.DataFrame, is_robust: bool) -> pd.DataFrame:
    """Return the columns to display, with either robust or model-based intervals."""
    interval = get_wald_column_names(is_robust)
    # The bias is found from the model's own variance.
    rest = ["robust_std_error", *interval] if is_robust else [*interval, "bias", "robust_std_error"]
    return table[["estimate", "std_error", *rest]]


class _RatioContrast(NamedTuple):
    term: str
    level: str
    contrast: Floats
    """Over the full matrix's columns. NaN if no ratio describes the term."""
    note: str


def build_ratio_table(
    model: Model, dispersion: float, df: float, sandwich: SandwichCovariance
) -> pd.DataFrame:
    """Return exp(cᵀβ̂) and its intervals, for the contrast c of each level with the reference."""
    if model.link.name not in ("log", "logit"):
        raise UnsupportedModelError(
            f"With the {model.link.name} link, a term does not multiply the mean or the odds, so "
            "it has no ratio. Read `coefficients`, or refit with the log or the logit link."
        )
    rows = list(_ContrastBuilder(model.terms).generate_contrasts())
    full = np.reshape([row.contrast for row in rows], (len(rows), model.terms.width))
    contrasts, is_aliased = full[:, model.terms.estimated], _is_aliased(model, full)
    estimate = np.where(is_aliased, np.nan, contrasts @ model.coefficients)
    error = np.sqrt(dispersion * model.projection.compute_eta_variance(contrasts))
    labels = [(row.term, row.level) for row in rows]
    index = pd.MultiIndex.from_tuples(labels, names=["term", "level"])
    notes = np.array([row.note for row in rows], dtype=object)
    if separation := Separation.from_model(model):
        is_separated = separation.affects(contrasts)
        notes[is_separated] = "separation: no finite estimate"
        error[is_separated] = np.nan
    notes[is_aliased] = "aliased: not estimable"
    lower, upper, pvalue = compute_wald_inference(estimate, error, df)
    robust = compute_robust_columns(model, sandwich, contrasts, estimate)
    with np.errstate(over="ignore"):
        columns = {
            "ratio": np.exp(estimate),
            "lower": np.exp(lower),
            "upper": np.exp(upper),
            "note": notes.tolist(),
            "pvalue": pvalue,
            "robust_lower": np.exp(robust["robust_lower"]),
            "robust_upper": np.exp(robust["robust_upper"]),
            "robust_pvalue": robust["robust_pvalue"],
        }
    return pd.DataFrame(columns, index)


def select_ratio_columns(table: pd.DataFrame, is_robust: bool) -> pd.DataFrame:
    """Return the columns to display, with either robust or model-based intervals."""
    labels = [f"{term} = {level}" if level else term for term, level in table.index]
    selected = table[["ratio", *get_wald_column_names(is_robust), "note"]]
    return selected.set_axis(pd.Index(labels, name="term"))


@dataclass(frozen=True, eq=False)
class _ContrastBuilder:
    """Builds contrasts as differences of model matrix rows, which do not depend on the coding."""

    terms: Terms

    def generate_contrasts(self) -> Iterator[_RatioContrast]:
        if self._build_row({}).any():
            yield _RatioContrast(
                "(Intercept)", "", self._build_row({}), "at base levels, with other terms at 0"
            )
        for term in filter(None, self.terms.products):
            yield from self._generate_term_contrasts(term)

    def _generate_term_contrasts(self, term: Term) -> Iterator[_RatioContrast]:
        variables = {index: self.terms.used[index] for index, _ in term}
        name = ":".join(item.name for item in variables.values())
        if any(map(self._is_curve, variables.values())):
            yield _RatioContrast(
                name, "", np.full(self.terms.width, np.nan), "a curve: no single ratio"
            )
            return
        effects = self._list_effects(term)
        # In x + f:x, f:x is a ratio of ratios. In f + f:x, x varies within each level of f.
        changed = [index for index in variables if all(index in item for item in effects)]
        if changed:
            note = self._describe_contrast(
                changed, [index for index in variables if index not in changed]
            )
        else:
            has_all_margins = len(effects) == 2 ** len(term) - 1
            note = "against the base cell" if has_all_margins else "beyond the terms above"
        choices = (range(len(item.levels)) or [1] for item in variables.values())
        for cell in (dict(zip(variables, codes, strict=True)) for codes in product(*choices)):
            is_reference = all(
                any(cell[k] == self._reference_codes[k] for k in item) for item in effects
            )
            if not is_reference or len(changed) <= 1:
                level = ":".join(v.levels[cell[k]] for k, v in variables.items() if v.levels)
                parts = [
                    self._compute_difference({k: cell[k] for k in item}, item) for item in effects
                ]
                yield _RatioContrast(
                    name, level, np.sum(parts, axis=0), "base" if is_reference else note
                )

    def _list_effects(self, term: Term) -> list[list[int]]:
        """Return the effects that `term` contains and no simpler or earlier term does.

        A row's ratios then multiply to its mean or its odds, whichever margins the formula omits.
        """
        ranked = sorted(self.terms.products, key=len)
        covered = {
            margin
            for other in ranked[: ranked.index(term)]
            for margin in self._generate_margins(other)
        }
        return [list(margin) for margin in self._generate_margins(term) if margin not in covered]

    def _generate_margins(self, term: Term) -> Iterator[tuple[int, ...]]:
        """Yield each subset of the term's variables that includes all of its numeric ones."""
        indices = sorted(use.variable for use in term)
        numbers = {index for index in indices if not self.terms.used[index].levels}
        for size in range(1, len(indices) + 1):
            yield from filter(numbers.issubset, combinations(indices, size))

    def _describe_contrast(self, changed: list[int], within: list[int]) -> str:
        used = self.terms.used
        partners = {
            index: None
            for term in self.terms.products
            if set(changed) <= {use.variable for use in term}
            for index, _ in term
            if index not in changed + within
        }
        conditions = [
            f"{used[k].name} = {used[k].levels[self._reference_codes[k]] if used[k].levels else 0}"
            for k in partners
        ]
        parts = {
            "a ratio of ratios": len(changed) > 1,
            "per unit": any(not used[index].levels for index in changed),
            f"within {', '.join(used[index].name for index in within)}": within,
            f"only where {' and '.join(conditions)}": conditions,
        }
        return ", ".join(phrase for phrase, applies in parts.items() if applies)

    def _is_curve(self, variable: Variable) -> bool:
        """Whether `variable` is a basis, or shares its inputs with another, as x and I(x^2) do."""
        others = (other for other in self.terms.used.values() if other is not variable)
        is_tied = any(set(other.inputs) == set(variable.inputs) for other in others)
        return not variable.levels and (is_tied or len(variable.parts) > 1)

    def _compute_difference(self, cell: dict[int, int], changed: list[int]) -> Floats:
        """Return the row of `cell`, differenced from the reference in each `changed` variable."""
        if not changed:
            return self._build_row(cell)
        first, *rest = changed
        at_reference = cell | {first: self._reference_codes[first]}
        return self._compute_difference(cell, rest) - self._compute_difference(at_reference, rest)

    def _build_row(self, cell: dict[int, int]) -> Floats:
        """Return the model matrix row for `cell`, with other variables at their reference."""
        values: dict[int, Any] = {}
        for index, value in (self._reference_codes | cell).items():
            variable = self.terms.used[index]
            column = np.full((1, len(variable.precomputed_columns)), value)
            values[index] = Factor(column, variable.levels) if variable.levels else column
        return self.terms.build_matrix(values, slice(0, 1))[0]

    @cached_property
    def _reference_codes(self) -> dict[int, int]:
        """By variable index: the level coded as zero, or else the first; 0 for a numeric one."""
        return {
            index: 0 if variable.contrasts is None else int(variable.contrasts.any(axis=1).argmin())
            for index, variable in self.terms.used.items()
        }


def _is_aliased(model: Model, contrasts: Floats) -> Any:
    """Whether each contrast depends on which of the aliased columns were dropped."""
    estimated, dropped = (
        contrasts[:, model.terms.estimated],
        contrasts[:, list(model.terms.aliased)],
    )
    if model.terms.aliased and model.aliasing is not None:
        dropped = dropped - estimated @ model.aliasing
    return (np.abs(dropped) > _ESTIMABILITY_TOLERANCE).any(axis=1)
