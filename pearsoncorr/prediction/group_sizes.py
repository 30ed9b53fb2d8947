"""The `min_group_size` check: levels, cells and knots of a model that identify too few rows.

Coefficients give the mean response of every level and interaction cell, and a knot that R placed
is a value of the data. An export of a model with such a small group would disclose its rows.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans, Floats, Integers
from pearsoncorr.core.projection import Projection
from pearsoncorr.errors import InputError, format_count, format_list
from pearsoncorr.formulas import parsing
from pearsoncorr.formulas.expressions import Expression, evaluate
from pearsoncorr.formulas.inference import iter_thresholds
from pearsoncorr.formulas.variables import Variable
from pearsoncorr.models.model import Model
from pearsoncorr.models.weights import get_units_per_row

_MAX_REPORTED_PROBLEMS = 5
_TOLERANCE = 1e-9
_MAX_ROUND_DIGITS = 2
_MAX_UNVERIFIED_DIGITS = 4
"""Significant digits allowed in a constant that cannot be compared with the data."""
_ORDER_STATISTIC_CALL = re.compile(r"\b(quantile|fivenum|median|range|min|max)\(")
_INTERVAL_LABEL = re.compile(r"[(\[]([^,]+), ?([^,]+)[)\]]")
_FORMULA_LITERAL = re.compile(r'"[^"]*"|\b\d[\d.]*+(?![\d,]* (?:small|knot|break|row))')
_KNOT_ARGUMENTS = {"knots": r"\s*k\w*\s*=", "Boundary.knots": r"\s*B[\w.]*\s*="}


def check_group_sizes(model: Model, min_group_size: int, *, quote_levels: bool) -> None:
    """Raise InputError if a level, cell or knot identifies fewer than `min_group_size` rows.

    Without `quote_levels`, the message quotes no level, and no literal of the formula.
    """
    if min_group_size == 1:
        return
    if problems := _GroupSizeCheck(model, min_group_size, quote_levels).find_problems():
        if not quote_levels:
            problems = [_FORMULA_LITERAL.sub("…", problem) for problem in problems]
        if (hidden_count := len(problems) - _MAX_REPORTED_PROBLEMS) > 0:
            problems[_MAX_REPORTED_PROBLEMS:] = [f"There are {hidden_count:,} more such groups."]
        if not quote_levels:
            problems.append("pc.export of this model names the values.")
        raise InputError(
            f"The export would disclose groups of fewer than min_group_size={min_group_size} rows, "
            f"so it was not written. {' '.join(problems)} Then refit. If the data are not "
            "confidential, pass min_group_size=1 (or --min-group-size 1)."
        )


@dataclass(eq=False)
class _GroupSizeCheck:
    model: Model
    min_size: int
    quote_levels: bool
    reported_rows: Booleans = field(init=False)
    """Rows of the groups found so far, so that later checks do not report them again."""
    case_counts: Floats = field(init=False)

    def __post_init__(self) -> None:
        model = self.model
        self.reported_rows = np.zeros(model.n, dtype=bool)
        # Undeclared whole weights may be sampling weights, whose rows are single individuals.
        self.case_counts = np.fmax(get_units_per_row(model), 1)

    def find_problems(self) -> list[str]:
        """Return a description and a remedy for each small group."""
        if self.case_counts.sum() < self.min_size:
            return [f"The whole fit has {format_count(self.model.n, 'row')}: add observations."]
        variables = self.model.terms.all_variables
        return [
            *self._check_levels(),
            *self._check_cells(),
            *(problem for variable in variables for problem in self._check_knots(variable)),
            *(problem for variable in variables for problem in self._check_breaks(variable)),
            *self._check_columns(),
            *self._check_implicit_groups(),
        ]

    def _check_levels(self) -> Iterator[str]:
        terms = self.model.terms
        unused_names = {variable.name for variable in terms.variables}
        unused_names -= {variable.name for variable in terms.used.values()}
        for name, factor in self.model.factors.items():
            levels = pd.Series(self.case_counts).groupby(pd.Series(factor), observed=True)
            sizes = levels.sum().sort_values(kind="stable")
            rare_sizes = sizes[sizes < self.min_size]
            if name in unused_names or rare_sizes.empty:
                continue
            self.reported_rows |= factor.isin(rare_sizes.index.tolist())
            merged_levels = sizes.index[: len(rare_sizes) + int(rare_sizes.sum() < self.min_size)]
            remedy = "Merge such levels with others"
            if len(merged_levels) == len(sizes):
                remedy = f"Remove those rows, or drop {name} from the formula"
            elif self.quote_levels:
                remedy = f"Merge {format_list(list(map(repr, merged_levels)))} into one level"
            yield f"{name} has {self._describe_groups(rare_sizes, 'level')}. {remedy}."

    def _check_cells(self) -> Iterator[str]:
        terms, factors = self.model.terms, self.model.factors
        for term in terms.products:
            names = [terms.variables[use.variable].name for use in term]
            names = [name for name in names if name in factors]
            if len(names) < 2:
                continue
            keys = [factors[name] for name in names]
            cells = pd.Series(self.case_counts).groupby(keys, observed=True)
            if self._record_rows(cells.transform("sum").to_numpy() < self.min_size):
                sizes = cells.sum().sort_values()
                groups = self._describe_groups(sizes[sizes < self.min_size], "cell")
                yield (
                    f"The interaction {':'.join(names)} has {groups}. Merge levels of "
                    f"{' or '.join(names)}, or drop the interaction."
                )

    def _check_columns(self) -> Iterator[str]:
        """Find columns of X that are constant on all but a few rows, such as rare indicators."""
        for index, column in enumerate(self.model.X.T):
            # If a value is shared by all but min_size - 1 rows, it is the median of these.
            mode = np.median(column[: 2 * self.min_size - 1])
            deviations = np.abs(column - mode)
            rows = deviations > _TOLERANCE * (deviations.max() + abs(mode))
            is_minority = 2 * rows.sum() <= len(rows)
            if is_minority and self._is_small(rows) and self._record_rows(rows):
                yield (
                    f"{self._describe_columns([index])} is constant on all but "
                    f"{format_count(int(rows.sum()), 'row')}. Drop that term, or redefine it to "
                    "cover more rows."
                )

    def _check_implicit_groups(self) -> Iterator[str]:
        """Find small sets of rows whose indicator lies in the column space of X.

        That covers a reference level or a cell in any coding. Such a set of m rows has leverages of
        at least 1/m, and is sought among the largest entries of each such row of the hat matrix.
        """
        X, max_size = self.model.X, min(self.min_size - 1, self.model.n)
        if Projection(X, np.ones(len(X))).compute_leverage().max() < 0.5 / max_size:
            return
        Q, R = np.linalg.qr(X)  # Slower, but within _TOLERANCE however ill-conditioned X is.
        leverage = np.einsum("ij,ij->i", Q, Q)
        for row in np.flatnonzero((leverage > 1 / max_size - _TOLERANCE) & ~self.reported_rows):
            nearest = np.argpartition(-(hat_row := Q @ Q[row]), max_size - 1)[:max_size]
            nearest = nearest[np.argsort(-hat_row[nearest])]
            projections = Q[nearest].cumsum(axis=0)
            explained = (projections**2).sum(axis=1) / np.arange(1, max_size + 1)
            for last in np.flatnonzero(explained > 1 - _TOLERANCE)[:1]:
                rows = nearest[: last + 1]
                if self._is_small(rows) and self._record_rows(rows):
                    loadings = np.abs(np.linalg.solve(R, projections[last])) * X.std(axis=0)
                    indices = np.flatnonzero(loadings > 1e-6 * loadings.max())
                    yield (
                        f"{self._describe_columns(indices)} determines the mean of a group of "
                        f"{format_count(len(rows), 'row')}. Merge that level or cell with "
                        "another, or drop that term."
                    )

    def _check_knots(self, variable: Variable) -> Iterator[str]:
        """Find knots of ns or bs that are order statistics, or equal a rare value of the data."""
        call = variable.expression or {}
        if call.get("call") not in ("ns", "bs"):
            return
        arguments = dict(zip(call["names"], call["arguments"], strict=True))
        knots = {name: _evaluate_constant(arguments.get(name)) for name in _KNOT_ARGUMENTS}
        if not knots["Boundary.knots"].size:  # The call is outside the linear predictor.
            return
        span, unsafe_knots = float(np.ptp(knots["Boundary.knots"])), []
        for name, values in knots.items():
            is_from_data = _is_computed_from_data(variable.name, _KNOT_ARGUMENTS[name])
            unsafe_knots += [
                knot for knot in values if self._is_unsafe_knot(variable, knot, span, is_from_data)
            ]
        if unsafe_knots:
            all_knots = np.concatenate(list(knots.values()))
            lower, *interior, upper = _round_knots(all_knots, unsafe_knots)
            yield (
                f"{variable.name} has {format_count(len(unsafe_knots), 'knot')} at values of too "
                f"few rows. Use rounded knots, without df: knots = c({', '.join(interior)}), "
                f"Boundary.knots = c({lower}, {upper})."
            )

    def _is_unsafe_knot(
        self, variable: Variable, knot: float, span: float, is_from_data: bool
    ) -> bool:
        if not is_from_data and _is_round(knot, span):
            return False
        if (distances := self._compute_basis_distances(variable, knot)) is None:
            return is_from_data or _count_digits(knot) > _MAX_UNVERIFIED_DIGITS
        # A quantile that lies between two values of the data discloses them approximately.
        is_data_value = is_from_data or distances.min() < _TOLERANCE
        return is_data_value and self._is_small(distances < distances.min() + _TOLERANCE)

    def _compute_basis_distances(self, variable: Variable, knot: float) -> Floats | None:
        """Return each row's distance from the spline basis at `knot`; None without a main effect.

        The basis is in X, so this works for a model that did not keep its data.
        """
        terms, call = self.model.terms, variable.expression or {}
        call = call | {"arguments": [{"column": "x"}, *call["arguments"][1:]]}
        for term, span in zip(terms.products, terms.spans, strict=True):
            first, last = terms.estimated.searchsorted([span.start, span.stop])
            if first < last and [terms.variables[use.variable] for use in term] == [variable]:
                basis = evaluate(call, lambda _: np.array([[knot]]))
                basis = basis[:, terms.estimated[first:last] - span.start]
                return np.asarray(np.abs(self.model.X[:, first:last] - basis).max(axis=1))
        return None

    def _check_breaks(self, variable: Variable) -> Iterator[str]:
        """Find breaks of cut, and thresholds of comparisons, that are rare values of the data."""
        breaks_by_column = list(iter_thresholds(variable)) or [("", _parse_breaks(variable.levels))]
        is_from_data = not variable.expression and bool(_ORDER_STATISTIC_CALL.search(variable.name))
        for column_name, all_breaks in breaks_by_column:
            breaks = np.unique(all_breaks[np.isfinite(all_breaks)])
            unsafe_breaks = breaks if is_from_data else self._select_unsafe(breaks, column_name)
            if len(unsafe_breaks):
                yield (
                    f"{variable.name} has {format_count(len(unsafe_breaks), 'break')} that may "
                    "equal the value of too few rows. Use rounded values: "
                    f"{', '.join(_round_knots(breaks, unsafe_breaks))}."
                )

    def _select_unsafe(self, breaks: Floats, column_name: str) -> list[float]:
        sample = self.model.sample
        values = sample.values.get(column_name) if sample else None
        if not isinstance(values, np.ndarray):
            return [value for value in breaks if _count_digits(value) > _MAX_UNVERIFIED_DIGITS]
        span = float(np.ptp(values[np.isfinite(values)]))
        return [
            value
            for value in breaks
            if 0 < (values == value).sum() < self.min_size and not _is_round(value, span)
        ]

    def _is_small(self, rows: Booleans | Integers) -> bool:
        return bool(0 < self.case_counts[rows].sum() < self.min_size)

    def _record_rows(self, rows: Booleans | Integers) -> bool:
        """Mark `rows` as reported, and return whether any of them was not yet."""
        has_new_rows = not self.reported_rows[rows].all()
        self.reported_rows[rows] = True
        return has_new_rows

    def _describe_groups(self, sizes: "pd.Series[Any]", noun: str) -> str:
        summary = format_count(len(sizes), f"small {noun}")
        groups = [f"{label!r} ({format_count(int(size), 'row')})" for label, size in sizes.items()]
        return f"{summary}: {format_list(groups)}" if self.quote_levels else summary

    def _describe_columns(self, indices: Iterable[int]) -> str:
        """Name columns of X. Their own names can contain levels."""
        names = [self.model.column_names[k] if self.quote_levels else k + 1 for k in indices]
        subject = "The column" if len(names) == 1 else "A combination of the columns"
        return f"{subject} {format_list(names, 5)} of the model matrix"


def _evaluate_constant(node: Expression | None) -> Floats:
    values = node and evaluate(node, lambda _: np.empty(0))
    return np.empty(0) if values is None else np.asarray(values, dtype=float)


def _is_computed_from_data(call_text: str, argument_pattern: str) -> bool:
    """Whether an argument of the call is an order statistic, or is left to R's default."""
    arguments = parsing.split_top_level(call_text.partition("(")[2].removesuffix(")"), ",")
    matches = [argument for argument in arguments if re.match(argument_pattern, argument)]
    return not matches or bool(_ORDER_STATISTIC_CALL.search(matches[0]))


def _parse_breaks(levels: tuple[str, ...]) -> Floats:
    """Return the bounds in interval labels such as "(0,10]"; NaN for any that is not a number."""
    matches = filter(None, map(_INTERVAL_LABEL.fullmatch, levels))
    bounds = [bound for match in matches for bound in match.groups()]
    return np.asarray(pd.to_numeric(bounds, errors="coerce"), dtype=float)


def _count_digits(value: float) -> int:
    """Return the number of significant digits."""
    return len(Decimal(f"{value:.12g}").normalize().as_tuple().digits)


def _compute_rounding_step(value: float, span: float) -> float:
    """Return the power of ten that gives `value` or `span` two significant digits, if finer."""
    scale = min(filter(None, (abs(value), span)), default=1.0)
    return float(10 ** (np.floor(np.log10(scale)) + 1 - _MAX_ROUND_DIGITS))


def _is_round(value: float, span: float) -> bool:
    """Whether `value` is coarse enough for a column of range `span` to equal a row's by chance."""
    multiple = value / _compute_rounding_step(value, span)
    return abs(multiple - round(multiple)) < _TOLERANCE * max(abs(multiple), 1)


def _round_knots(knots: Floats, unsafe_knots: Iterable[float]) -> list[str]:
    """Format sorted round values near `knots`. The ends move outward, and each unsafe one moves."""
    knots, unsafe_knots, rounded_knots = np.unique(knots), set(unsafe_knots), set()
    for knot in knots:
        step = _compute_rounding_step(knot, float(np.ptp(knots)))
        direction = -1 if knot == knots[0] else 1
        multiple = np.ceil(direction * knot / step - _TOLERANCE)
        if knot in unsafe_knots and np.isclose(direction * multiple * step, knot, _TOLERANCE, 0):
            multiple += 1
        rounded_knots.add(float(f"{direction * multiple * step + 0.0:.12g}"))
    return [f"{knot:.12g}" for knot in sorted(rounded_knots)]
