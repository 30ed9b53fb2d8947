"""The `Remedy` record, and the `Baseline` fit against which its gain and penalty are computed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.fitting import Solution, replace_solution
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.remedies.r_code import write_update
from pearsoncorr.diagnostics.responses import compute_log_likelihood
from pearsoncorr.display.text import format_number
from pearsoncorr.models.model import Model

MEAN_KINDS = ("square", "transform", "link", "interaction", "omitted", "offset")
"""The values of `Remedy.kind` that change the mean model."""
STRONG_EVIDENCE_MARGIN = math.log(10)
"""A likelihood ratio of 10, which Jeffreys calls strong evidence."""
MIN_SUBGROUP_SHIFT = 0.1
"""A smaller relative change of a subgroup's means has no practical size."""
_MIN_SUBGROUP_ROWS = 10
_SUBGROUP_QUANTILES = [0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98]
_MAX_PRINTED_RATIO = 1000
_NO_ROWS = np.empty(0, np.intp)


@dataclass(frozen=True, eq=False, kw_only=True)
class Remedy:
    """A change to a model. `gain` and `penalty` are in units of log-likelihood."""

    kind: str
    action: str
    gain: float
    penalty: float
    write_code: Callable[[], str]
    """Return `r_code` or raise `NoCodeError`. It can be expensive, so it is called last."""
    r_code: str = ""
    has_likelihood: bool = True
    """Whether the code's result has the likelihood behind `gain`. If not, `gain` only ranks it."""
    alternatives: tuple["Remedy", ...] = ()
    """Remedies of the same kind to list after this one."""
    glmmtmb_family: str = ""
    """The family with which a mixed model makes the same change of variance."""
    fit: Solution | None = None
    """The refitted GLM, if the remedy gives one. It is released after ranking."""
    excluded_rows: Integers = field(default_factory=lambda: _NO_ROWS)
    mean_shift: float = 0.0
    max_shift: float = 0.0
    subgroup: str = ""
    """The subgroup in which the means change most, such as "g is b"."""
    subgroup_shift: float = 0.0
    """`mean_shift` in that subgroup."""
    dispersion_ratio: float = math.nan
    ratio_template: str = ""
    """A clause that describes the change in variance, with {} for `dispersion_ratio`."""
    notes: tuple[str, ...] = ()
    """Sentences on the drawbacks of the change and on the next step."""
    finding: str = ""
    """The verdict's description of the lack of fit, if the test's own would mislead."""
    changes_link: bool = False
    """Whether a change of family also changes the link."""
    changes_response: bool = False
    """Whether the remedy takes or removes a logarithm of the response."""
    is_association: bool = False
    """Whether the remedy is an interaction in a contingency table."""
    plot_variable: "pd.Series[Any] | None" = None
    """The variable against which a residual plot shows the lack of fit."""
    should_plot_fitted: bool = False
    """Whether a plot against the fitted values shows it instead."""
    tests: tuple[str, ...] = ()
    """The tests that trigger this remedy."""

    def with_notes(self, *notes: str) -> Self:
        return replace(self, notes=self.notes + notes)

    @property
    def net_gain(self) -> float:
        return self.gain - self.penalty

    @property
    def reported_gain(self) -> float:
        return self.gain if self.has_likelihood else math.nan

    @property
    def size(self) -> str:
        """The `size` column of `Diagnosis.remedies`: the effects, followed by the notes."""
        return ". ".join(filter(None, [self.effect_summary, " ".join(self.notes)]))

    @property
    def effect_summary(self) -> str:
        return ", and ".join(filter(None, [self.variance_effect, self.mean_effect]))

    @property
    def variance_effect(self) -> str:
        if abs(self.dispersion_ratio - 1) < 0.005:
            return ""
        if self.dispersion_ratio > _MAX_PRINTED_RATIO:
            return self.ratio_template.format(f"over {_MAX_PRINTED_RATIO:,}")
        return self.ratio_template.format(_format_three_digits(self.dispersion_ratio))

    @property
    def mean_effect(self) -> str:
        if not self.mean_shift > 1e-6:
            return ""
        average = format_percent(self.mean_shift) if self.mean_shift < 1 else "over 100%"
        maximum = _format_three_digits(self.max_shift)
        text = f"the fitted means change by {average} on average and by at most {maximum}"
        if self.mean_shift < MIN_SUBGROUP_SHIFT <= self.subgroup_shift:
            text += f" ({format_percent(self.subgroup_shift)} on average where {self.subgroup})"
        return text


@dataclass(frozen=True, eq=False)
class Baseline:
    """The current model, with which remedies are compared."""

    observed_fit: ObservedFit
    uses_likelihood_ratio_test: bool = False
    translate: "Callable[[Baseline, Remedy], Remedy | None] | None" = None
    """For a conditional GLM: return a remedy as a change of the original fit, if there is one."""

    @property
    def model(self) -> Model:
        return self.observed_fit.model

    @cached_property
    def log_likelihood(self) -> float:
        return compute_log_likelihood(self.model)

    def compute_penalty(self, parameter_count: int, candidate_count: int = 1) -> float:
        """Return the gain that the best of `candidate_count` changes must exceed.

        This is half the BIC penalty plus log(candidate_count) or, with
        `uses_likelihood_ratio_test`, half the Bonferroni-corrected critical value of that test.
        """
        if self.uses_likelihood_ratio_test:
            level = self.observed_fit.level / candidate_count
            return float(scipy.special.chdtri(max(parameter_count, 1), level)) / 2
        return parameter_count * math.log(self.model.n) / 2 + math.log(candidate_count)

    def make_remedy(
        self,
        fit: Solution,
        write_code: Callable[[Model, Solution], str] = write_update,
        excluded_rows: Integers = _NO_ROWS,
        **fields: Any,
    ) -> Remedy:
        """Return the remedy that leads to `fit`, with its gain and its shift of the means."""
        gain = compute_log_likelihood(fit) - self.log_likelihood
        uncached_fit = replace_solution(fit)  # The cached arrays are larger than the fit itself.
        return Remedy(
            gain=gain / self.observed_fit.response_model.estimate_likelihood_scale(),
            fit=uncached_fit,
            excluded_rows=excluded_rows,
            write_code=partial(write_code, self.model, uncached_fit),
            **measure_mean_shift(np.delete(self.model.state.mu, excluded_rows), fit.state.mu),
            **fields,
        )


def measure_mean_shift(old_means: Floats, new_means: Floats) -> dict[str, Any]:
    """Return the `Remedy` fields `mean_shift`, which is relative, and `max_shift`."""
    shifts = np.abs(new_means - old_means)
    mean_shift = shifts.sum() / (np.abs(old_means).sum() or shifts.sum() or 1)
    return {"mean_shift": float(mean_shift), "max_shift": float(shifts.max())}


def measure_subgroup_shift(observed_fit: ObservedFit, new_means: Floats) -> dict[str, Any]:
    """Return the `Remedy` fields `subgroup` and `subgroup_shift`.

    The subgroups are each factor's levels, and intervals between each other variable's quantiles.
    """
    old_means, worst = observed_fit.model.state.mu, (0.0, "")
    # Means that cross zero have no natural origin, so their shift is relative to the average.
    sizes = old_means if old_means.min() > 0 else np.full_like(old_means, np.abs(old_means).mean())
    shifts = np.abs(new_means - old_means)
    for variable in *observed_fit.predictors, *(observed_fit.auxiliary.against or ()):
        if isinstance(variable.values, pd.Categorical):
            codes = variable.values.codes
        else:
            edges = np.quantile(variable.numbers, _SUBGROUP_QUANTILES)
            codes = np.searchsorted(edges, variable.numbers)
        is_large = np.bincount(codes) >= _MIN_SUBGROUP_ROWS
        by_group = np.bincount(codes, shifts) / np.where(
            is_large, np.bincount(codes, sizes), np.inf
        )
        if by_group.max() > worst[0]:
            values = variable.to_series()[codes == by_group.argmax()]
            worst = float(by_group.max()), f"{variable.name} is {_format_range(values)}"
    return {"subgroup_shift": worst[0], "subgroup": worst[1]}


def _format_range(values: "pd.Series[Any]") -> str:
    ends = [values.iloc[0]] if values.dtype == "category" else [values.min(), values.max()]
    texts = (format_number(end) if isinstance(end, float) else str(end) for end in ends)
    return " to ".join(dict.fromkeys(texts))


def format_percent(fraction: float) -> str:
    return f"{fraction:.0%}" if fraction >= 0.095 else f"{100 * fraction:.2g}%"


def _format_three_digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.15g}"
