"""Actual against expected by group, and metrics: deviance explained, Gini index, AUC and lift."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.errors import InputError, format_list
from pearsoncorr.formulas.terms import Terms
from pearsoncorr.formulas.values import get_array
from pearsoncorr.prediction.ratio_intervals import Outcomes, compute_ratio_intervals

Groups = dict[Hashable, Integers]
"""The row indices of each group, by label."""
By = str | Sequence[str] | None
TOTAL_LABEL = "all"
_MAX_BANDS = 5
_MIN_BAND_SIZE = 10
_MAX_UNBANDED_VALUES = 25
_MAX_LIFT_BANDS = 10
_COLUMNS = [
    *("rows", "actual", "expected", "ratio", "below", "above"),
    *("ratio_lower", "ratio_upper", "weight", "actual_total", "expected_total"),
]


def parse_group_names(by: By) -> list[str]:
    names = [] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"by must be a column's name or a list of names; got {type(by).__name__}.")
    return list(dict.fromkeys(names))


def select_group_columns(frame: pd.DataFrame, by: By, terms: Terms) -> "dict[str, pd.Series[Any]]":
    """Return copies of the grouping columns, each in a type that sorts its groups correctly."""
    column_names = [str(name) for name in frame.columns]
    for name in parse_group_names(by):
        if column_names.count(name) != 1:
            raise InputError(
                f"by (or --by) needs one column named {name!r}, and the frame has "
                f"{column_names.count(name) or 'none'}. Its columns are "
                f"{format_list(column_names, 30)}."
            )
    return {
        name: _make_sortable(frame.iloc[:, column_names.index(name)], terms)
        for name in parse_group_names(by)
    }


def group_by_band(values: "pd.Series[Any]", cases: Floats) -> Groups:
    """Return quantile bands of about equal case counts; none if too few cases for two."""
    is_present = values.notna().to_numpy()
    total = cases[is_present].sum()
    band_count = min(total // _MIN_BAND_SIZE, _MAX_BANDS)
    if band_count < 2:
        return {}
    # Equal values stay together, so the order of the rows cannot make a pattern.
    ranks = pd.factorize(values, sort=True)[0]
    tie_sizes = np.bincount(ranks[is_present], cases[is_present])
    codes = np.where(
        is_present, (tie_sizes.cumsum() - tie_sizes)[ranks] * band_count // total, np.nan
    )
    row_indices = values.groupby(codes).indices.values()
    return {
        f"{number}: {_format_range(values.iloc[rows])}": rows
        for number, rows in enumerate(map(np.asarray, row_indices), start=1)
    }


def group_by_level(values: "pd.Series[Any]", cases: Floats) -> Groups:
    """Return a group for each value, or bands for a number or a date with many values."""
    if values.dtype.kind in "iufMm" and values.nunique() > _MAX_UNBANDED_VALUES:
        groups = group_by_band(values, cases)
    else:
        factor = pd.Categorical(values)
        row_indices = pd.Series(factor.codes).groupby(factor.codes).indices
        labels = [_make_group_label(level) for level in factor.categories]
        groups = {
            label: np.asarray(row_indices[k]) for k, label in enumerate(labels) if k in row_indices
        }
    if values.hasnans:
        groups["(missing)"] = np.flatnonzero(values.isna())
    return groups


def compute_metrics(rows: Outcomes) -> "pd.Series[float]":
    ranking = (
        {"auc": compute_auc(rows)} if rows.family.is_proportion else {"gini": compute_gini(rows)}
    )
    return pd.Series({"deviance_explained": compute_deviance_explained(rows), **ranking})


def compute_deviance_explained(rows: Outcomes) -> float:
    """Return 1 − D/D₀, where D₀ is the deviance of an intercept and the offset on these rows."""
    is_possible = rows.family.contains(rows.y)
    y, fitted, weights, offset = (
        values[is_possible] for values in (rows.y, rows.fitted, rows.weights, rows.offset)
    )
    if rows.cases[is_possible].sum() < 2:
        return np.nan

    def compute_deviance(mu: Floats) -> float:
        is_valid = rows.family.is_valid_mean(mu).all()
        return float(rows.family.unit_deviance(y, mu) @ weights) if is_valid else np.inf

    with np.errstate(all="ignore"):
        null_deviance = compute_deviance(np.full(len(y), np.average(y, weights=weights)))
        if np.ptp(offset) and null_deviance < np.inf:
            eta = rows.link.link(fitted) - offset
            start = np.average(eta, weights=weights)
            null_deviance = scipy.optimize.minimize_scalar(
                lambda intercept: compute_deviance(rows.link.inverse(intercept + offset)),
                (start, start + 0.1 * (eta.std() + abs(start))),
            ).fun
    return 1 - compute_deviance(fitted) / null_deviance if 0 < null_deviance < np.inf else np.nan


def compute_gini(rows: Outcomes) -> float:
    """Return twice the area between the diagonal and the Lorenz curve by predicted rate."""
    if (rows.y < 0).any():
        return np.nan
    return 2 * _compute_concordance(rows.predicted_rate, rows.weights * rows.y, rows.exposure) - 1


def compute_auc(rows: Outcomes) -> float:
    """Return the probability that an event has a higher prediction than a non-event."""
    y = np.where(rows.family.contains(rows.y), rows.y, np.nan)
    events, non_events = np.nan_to_num(rows.weights * [y, 1 - y])
    return _compute_concordance(rows.fitted, events, non_events)


def compute_lift(rows: Outcomes) -> pd.DataFrame:
    """Return actual and expected rates in bands of equal exposure, by ascending predicted rate."""
    band_count = np.clip(rows.cases.sum() // _MIN_BAND_SIZE, 1, _MAX_LIFT_BANDS)
    sums = {"actual": rows.weights * rows.y, "expected": rows.weights * rows.fitted}
    by_rate = pd.DataFrame(sums | {"exposure": rows.exposure}).groupby(rows.predicted_rate).sum()
    share = by_rate["exposure"] / by_rate["exposure"].sum()
    bands = by_rate.groupby((share.cumsum() - share / 2) * band_count // 1).sum()
    return bands[list(sums)].div(bands["exposure"], axis=0).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Experience:
    """Tables of actual against expected. `prediction_bounds` is NaN for a row with no interval."""

    outcomes: Outcomes
    prediction_bounds: Floats
    columns: "dict[str, pd.Series[Any]]"

    @cached_property
    def by_band(self) -> pd.DataFrame:
        return self._build_table(
            group_by_band(pd.Series(self.outcomes.fitted), self.outcomes.cases)
        )

    @cached_property
    def by_column(self) -> dict[str, pd.DataFrame]:
        row_indices, cases = self.outcomes.row_indices, self.outcomes.cases
        return {
            name: self._build_table(group_by_level(values.iloc[row_indices], cases)).rename_axis(
                name
            )
            for name, values in self.columns.items()
        }

    @property
    def named_tables(self) -> list[tuple[str, pd.DataFrame]]:
        """Every table, with the name of its grouping variable."""
        return [*self.by_column.items(), ("predicted mean", self.by_band)]

    @cached_property
    def metrics(self) -> "pd.Series[float]":
        return compute_metrics(self.outcomes)

    def _build_table(self, groups: Groups) -> pd.DataFrame:
        summaries = self._summarize_groups(list(groups.values())) if groups else []
        labels = list(groups)
        if n := len(self.outcomes.y):
            summaries, labels = (
                summaries + self._summarize_groups([np.arange(n)]),
                [*labels, TOTAL_LABEL],
            )
        return pd.DataFrame(summaries, pd.Index(labels, tupleize_cols=False), _COLUMNS)

    def _summarize_groups(self, row_indices: list[Integers]) -> list[list[float]]:
        groups = [self.outcomes[rows] for rows in row_indices]
        return list(
            map(
                _summarize_group,
                groups,
                (self.prediction_bounds[rows] for rows in row_indices),
                compute_ratio_intervals(groups),
            )
        )


def _make_sortable(values: "pd.Series[Any]", terms: Terms) -> "pd.Series[Any]":
    """Return a copy that sorts by the fit's levels, or by the native type of object values."""
    name = str(values.name)
    try:
        distinct = values.drop_duplicates().dropna()
        set(distinct)
    except (TypeError, NotImplementedError):
        raise InputError(f"The column {name!r} is nested. Give one value a row.") from None
    if (column_type := terms.column_types.get(name)) and column_type.is_text and column_type.levels:
        level_codes = get_array(terms.wrap_frame(distinct.to_frame())[name])[:, 0]
        order = pd.Index(distinct.to_numpy()[level_codes.argsort(kind="stable")])
        return pd.Series(pd.Categorical.from_codes(order.get_indexer(pd.Index(values)), order))
    match pd.api.types.infer_dtype(distinct) if values.dtype.kind == "O" else "":
        case "date" if len(distinct) > _MAX_UNBANDED_VALUES:
            return pd.to_datetime(values)
        case "decimal" | "floating" | "integer" | "mixed-integer-float":
            return pd.Series(values.to_numpy(float, na_value=np.nan))
    return values.copy()


def _make_group_label(level: Any) -> Hashable:
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return f"'{level}'" if level in (TOTAL_LABEL, "(missing)") else level


def _format_range(values: "pd.Series[Any]") -> str:
    return f"{_format_bound(values.min())} to {_format_bound(values.max())}"


def _format_bound(value: Any) -> str:
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.0f}" if 9999 <= abs(value) < 1e15 else f"{value:.4g}"


def _compute_concordance(predicted: Floats, first: Floats, second: Floats) -> float:
    """Return P(a row drawn with weights `first` outranks one drawn with `second`). Ties count ½."""
    if not (first.any() and second.any()):
        return np.nan
    ranks = np.unique(predicted, return_inverse=True)[1]
    first, second = (np.bincount(ranks, weights) / weights.sum() for weights in (first, second))
    return float(first @ (second.cumsum() - second / 2))


def _summarize_group(
    rows: Outcomes, prediction_bounds: Floats, ratio_interval: tuple[float, float]
) -> list[float]:
    weight, actual, expected = rows.weights.sum(), rows.actual, rows.expected
    lower, upper = prediction_bounds.T
    interval_count = rows.cases @ ~np.isnan(lower) or np.nan
    return [
        *(int(rows.cases.sum()), actual / weight, expected / weight, rows.ratio),
        *(
            rows.cases @ (rows.y < lower) / interval_count,
            rows.cases @ (rows.y > upper) / interval_count,
        ),
        *(*ratio_interval, weight, actual, expected),
    ]
