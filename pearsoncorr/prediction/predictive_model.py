"""A model without its rows: the estimates and summaries that prediction needs."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from pearsoncorr.core.arrays import Booleans, Floats, Integers
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.fitting import replace_solution
from pearsoncorr.core.intervals import (
    LEVELS,
    IntervalEstimator,
    ResidualQuantiles,
    TailCounts,
)
from pearsoncorr.core.links import Link
from pearsoncorr.errors import UnsupportedModelError
from pearsoncorr.formulas.terms import Terms
from pearsoncorr.models.convergence import Separation
from pearsoncorr.models.model import Model
from pearsoncorr.models.record import describe_event, describe_size, is_r_fit
from pearsoncorr.models.term_validation import has_offset, list_precomputed_inputs
from pearsoncorr.models.weights import (
    get_case_weights,
    get_cases_per_row,
    get_units_per_row,
    get_weight_type,
    is_frequency_table,
)
from pearsoncorr.options import WeightType

CHECKED_LEVELS = np.array([0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999, 0.9999])
"""The levels at which coverage is tested. An export stores these alone, and so decides alike."""
_DEFAULT_LEVEL = 0.95
_STRICT_SIGNIFICANCE = 0.0025
_SENSITIVE_SIGNIFICANCE = 0.025
_LEVERAGE_MARGIN = 1 + 1e-7
_MAX_EXPANDED_CASES = 200_000
_ESTIMABILITY_TOLERANCE = 1e-6
"""Ten times the tolerance at which lm declares a column aliased."""


class Miscoverage(NamedTuple):
    """The shares of fitted rows outside the family's prediction intervals, where those fail."""

    level: float
    share_below: float
    share_above: float
    is_too_narrow: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Uncertainty:
    """The summaries that intervals need, at any level. Their size is independent of n."""

    estimator: IntervalEstimator
    dispersions: Mapping[str, float]
    """The requested estimates that exist, by name."""
    ratio_dispersion: float
    """See `estimate_ratio_dispersion`."""
    is_frequency_table: bool
    largest_leverage: float
    largest_eta_variance: float
    tail_counts: TailCounts | None
    """At `CHECKED_LEVELS`. None without a distribution, or if a table has lost its frequencies."""
    quantiles: ResidualQuantiles | None
    """None if they are not needed, or if a table has lost its frequencies."""

    @classmethod
    def from_model(
        cls,
        model: Model,
        dispersion_names: Iterable[str],
        *,
        empirical: bool | None,
        level: float = _DEFAULT_LEVEL,
    ) -> Self:
        """With empirical=None, residual quantiles are computed only if `level` needs them."""
        is_table, cases = is_frequency_table(model), get_cases_per_row(model)
        estimator = IntervalEstimator.from_solution(model, has_counts=_has_counts(model))
        rows = np.flatnonzero(~model.separated_rows)
        leverage = model.projection.compute_leverage()[rows] * _LEVERAGE_MARGIN
        eta_variance = leverage / model.state.root_weights[rows] ** 2
        leverage /= np.fmax(cases[rows], 1)
        has_case_counts = not np.isnan(cases).any()
        case_fit = replace_solution(model, weights=get_case_weights(model)) if is_table else model
        if is_table and has_case_counts:
            estimator = _with_case_df(estimator, cases.sum(), model.rank)
            rows = _repeat_by_frequency(rows, cases)
        tail_counts = None
        if has_case_counts and estimator.has_distribution:
            counts = TailCounts.from_solution(case_fit, estimator, rows)
            tail_counts = select_checked_levels(counts.n, LEVELS, counts.below, counts.above)
        uncertainty = cls(
            estimator=estimator,
            dispersions=_estimate_dispersions(model, dispersion_names),
            ratio_dispersion=estimate_ratio_dispersion(model),
            is_frequency_table=is_table,
            largest_leverage=leverage.max(initial=0),
            largest_eta_variance=eta_variance.max(initial=0),
            tail_counts=tail_counts,
            quantiles=None,
        )
        if empirical is None:
            miscoverage = uncertainty.find_miscoverage(level, is_sensitive=True)
            empirical = bool(miscoverage) or not estimator.has_distribution
        if not (empirical and has_case_counts):
            return uncertainty
        quantiles = ResidualQuantiles.from_solution(case_fit, estimator, rows)
        return replace(uncertainty, quantiles=quantiles)

    def find_miscoverage(self, level: float, *, is_sensitive: bool) -> Miscoverage | None:
        """Test the family's intervals on the fitted rows, at the nearest checked level.

        Few rows fall in the tails of a high level, so undercoverage at 95% also counts against it.
        """
        nearest_level = CHECKED_LEVELS[np.abs(CHECKED_LEVELS - level).argmin()]
        miscoverage = self.test_coverage(nearest_level, is_sensitive=is_sensitive)
        if level <= _DEFAULT_LEVEL or (miscoverage and miscoverage.is_too_narrow):
            return miscoverage
        at_default = self.test_coverage(_DEFAULT_LEVEL, is_sensitive=is_sensitive)
        return at_default if at_default and at_default.is_too_narrow else miscoverage

    def test_coverage(self, level: float, *, is_sensitive: bool) -> Miscoverage | None:
        """Apply binomial tests to the tails at one of `CHECKED_LEVELS`; None if they pass.

        A share must also be off by half of the tail, or by 5 points. Too few rows in a tail
        count only for a continuous family, whose intervals should attain their level.
        """
        if not (counts := self.tail_counts) or not counts.n:
            return None
        index, tail = CHECKED_LEVELS.searchsorted(level), (1 - level) / 2
        below, above = counts.below[index], counts.above[index]
        observed, expected = np.array([below, above, below + above]), tail * np.array([1, 1, 2])
        excess = (observed / counts.n - expected) / np.array([1, 1, 2])
        margin = min(tail / 2, 0.05)
        significance = _SENSITIVE_SIGNIFICANCE if is_sensitive else _STRICT_SIGNIFICANCE
        upper_pvalues = scipy.special.bdtrc(observed - 1, counts.n, expected)
        lower_pvalues = scipy.special.bdtr(observed, counts.n, expected)
        is_too_narrow = ((excess > margin) & (upper_pvalues < significance)).any()
        is_too_wide = ((excess < -margin) & (lower_pvalues < _STRICT_SIGNIFICANCE)).any()
        if not (is_too_narrow or (is_too_wide and self.estimator.pivot_type.attains_level)):
            return None
        return Miscoverage(level, below / counts.n, above / counts.n, bool(is_too_narrow))


def select_checked_levels(n: int, levels: Floats, below: Floats, above: Floats) -> TailCounts:
    """Return the tail counts at `CHECKED_LEVELS`, from those at a superset `levels`."""
    indices = np.abs(levels[:, None] - CHECKED_LEVELS).argmin(axis=0)
    return TailCounts(n, CHECKED_LEVELS, below[indices], above[indices])


def estimate_ratio_dispersion(model: Model) -> float:
    """Return Pearson's χ²/df per sampling unit, and at least the family's fixed dispersion."""
    fixed_dispersion, pearson = model.family.fixed_dispersion, model.state.pearson
    units = get_units_per_row(model)
    residual_df = units.sum() - model.rank
    if not fixed_dispersion:
        return float(pearson @ pearson / np.float64(model.n - model.rank))
    # A single trial cannot be overdispersed.
    is_binary = model.family.is_proportion and (model.weights == units).all()
    if is_binary or not residual_df > 0:
        return fixed_dispersion
    return max(float(pearson @ pearson / residual_df), fixed_dispersion)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictiveModel:
    """A model without its rows. Fields that `Model` also has mean the same."""

    formula: str | None
    family: Family
    link: Link
    outcomes: tuple[str, ...]
    n: int
    terms: Terms
    column_names: tuple[str, ...]
    coefficients: Floats
    aliased: tuple[str, ...]
    aliasing: Floats | None
    aliased_sizes: Floats | None
    """The mean absolute value of each aliased column."""
    separation: Separation | None
    has_offset: bool
    ready_made: tuple[str, ...]
    weight_range: tuple[float, float]
    has_frequency_weights: bool
    """Whether new rows' weights count cases, and are not their trials or exposures."""
    weight_type: WeightType | None
    column_ranges: Mapping[str, tuple[float, float]]
    """The range of each column, only if a recipe of unknown steps may have changed them."""
    may_be_version_1: bool
    warnings: tuple[str, ...]
    uncertainty: Uncertainty | None
    """None if no intervals are requested."""

    @classmethod
    def from_model(cls, model: Model, uncertainty: Uncertainty | None) -> Self:
        terms, aliasing = model.terms, model.aliasing
        return cls(
            formula=model.formula,
            family=model.family,
            link=model.link,
            outcomes=model.outcomes,
            n=model.n,
            terms=terms,
            column_names=model.column_names,
            coefficients=model.coefficients,
            aliased=model.aliased,
            aliasing=aliasing,
            aliased_sizes=None if aliasing is None else np.abs(model.X @ aliasing).mean(axis=0),
            separation=Separation.from_model(model),
            has_offset=has_offset(model, terms),
            ready_made=tuple(list_precomputed_inputs(model, terms)),
            weight_range=_compute_range(get_case_weights(model)),
            weight_type=get_weight_type(model),
            has_frequency_weights=is_frequency_table(model) and terms.frequencies is None,
            column_ranges=_compute_column_ranges(model)
            if terms.prepared and not terms.changed
            else {},
            may_be_version_1=model.source_terms is None and is_r_fit(model),
            warnings=model.warnings,
            uncertainty=uncertainty,
        )

    @property
    def has_declared_frequencies(self) -> bool:
        """Whether each case of a new row's frequency is an independent unit, as in the fit."""
        if self.weight_type is None:
            return self.terms.frequencies is not None  # They are beside trials.
        return self.weight_type == "frequency"

    def is_estimable(self, X: Floats, aliased: Floats) -> Booleans:
        """Whether each row's aliased columns have the same linear dependence as in the fit."""
        if self.aliasing is None or self.aliased_sizes is None:
            return np.ones(len(X), dtype=bool)
        size = np.abs(X) @ np.abs(self.aliasing) + self.aliased_sizes
        return np.all(np.abs(aliased - X @ self.aliasing) <= _ESTIMABILITY_TOLERANCE * size, axis=1)

    def describe(self) -> dict[str, str]:
        """Return the header lines of a summary."""
        lines = {
            "Formula": self.formula,
            "Family": f"{self.family.label}, {self.link.name} link",
            "Event": describe_event(self.outcomes),
            "Size": describe_size(self.n, len(self.coefficients)),
        }
        return {name: text for name, text in lines.items() if text}

    def __repr__(self) -> str:
        lines = "; ".join(f"{name}: {text}" for name, text in self.describe().items())
        return f"<Model without its rows; {lines}>"


def _has_counts(model: Model) -> bool:
    """Whether each case is a whole count, whose weight means what the family takes it to mean."""
    family = model.family
    # A quasi family takes frequencies for precisions, which are neither trials nor exposures.
    if model._frequencies is not None and not is_frequency_table(model):
        return False
    weights = get_case_weights(model)
    is_theta_valid = not family.shape_parameters or (weights == 1).all()
    return bool(is_theta_valid and family.is_integer_count(model.y, weights).all())


def _with_case_df(estimator: IntervalEstimator, n: float, rank: int) -> IntervalEstimator:
    """Return a frequency table's estimator with the degrees of freedom of its n cases."""
    allows_for_theta = estimator.has_counts and estimator.family.shape_parameters
    dispersion = n / (n - rank) if allows_for_theta else estimator.dispersion
    return replace(estimator, df=n - rank, dispersion=dispersion)


def _repeat_by_frequency(rows: Integers, cases: Floats) -> Integers:
    """Repeat each row index once per case; for very many cases, return a systematic sample."""
    total = cases[rows].sum()
    positions = np.linspace(0, total, int(min(total, _MAX_EXPANDED_CASES)), endpoint=False)
    return rows[cases[rows].cumsum().searchsorted(positions, side="right")]


def _estimate_dispersions(model: Model, names: Iterable[str]) -> dict[str, float]:
    estimates = {}
    for name in names:
        with suppress(UnsupportedModelError), np.errstate(all="ignore"):
            estimates[name] = float(model.state.estimate_dispersion(name, model.rank))
    return {name: value for name, value in estimates.items() if 0 < value < np.inf}


def _compute_column_ranges(model: Model) -> dict[str, tuple[float, float]]:
    columns = dict(zip(model.column_names, model.X.T, strict=True))
    if (response := model.terms.response) and response.is_column:
        columns[response.inputs[0]] = model.y
    return {name.strip("`"): _compute_range(values) for name, values in columns.items()}


def _compute_range(values: Floats) -> tuple[float, float]:
    return float(values.min()), float(values.max())
