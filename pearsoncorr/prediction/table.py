"""The columns of a prediction table, computed in blocks of rows to bound memory."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from pearsoncorr.core.arrays import (
    Booleans,
    Floats,
    count_blas_threads,
    iter_blocks,
    limit_blas_threads,
    map_blocks,
)
from pearsoncorr.core.families.discrete import is_integer
from pearsoncorr.core.fitted import compute_mean
from pearsoncorr.core.pivots import Pivot
from pearsoncorr.display.progress import show_progress
from pearsoncorr.errors import format_list
from pearsoncorr.models.storage import is_storable
from pearsoncorr.models.validation import format_masked_rows
from pearsoncorr.prediction.inputs import Inputs
from pearsoncorr.prediction.intervals import IntervalMethod
from pearsoncorr.prediction.predictive_model import PredictiveModel

_BLOCK_ROWS = 65_536
_BLOCK_CELLS = 4_000_000
_MAX_THREADS = 4
"""Each holds a block in memory, and more would mostly wait for the interpreter lock."""


@dataclass(frozen=True, eq=False)
class PredictionTable:
    """The model, interval method and row values from which the table is computed."""

    model: PredictiveModel
    method: IntervalMethod | None
    offset: Floats
    weights: Floats | None
    y: Floats | None

    def compute_columns(self, inputs: Inputs, values: Mapping[int, Any]) -> dict[str, Any]:
        """Return the table's columns, and record unpredictable rows and warnings in `inputs`."""
        terms, n = self.model.terms, len(self.offset)
        columns: dict[str, Any] = defaultdict(lambda: np.full(n, np.nan))
        estimable, separated = np.ones(n, dtype=bool), np.zeros(n, dtype=bool)
        block_size = int(np.clip(_BLOCK_CELLS // max(terms.width, 1), 1, _BLOCK_ROWS))
        blocks = list(iter_blocks(n, block_size)) or [slice(0, 0)]

        @np.errstate(all="ignore")
        def predict_rows(rows: slice) -> dict[str, Any]:
            X = terms.build_matrix(values, rows)
            if terms.aliased:
                X, aliased = X[:, terms.estimated], X[:, terms.aliased]
                estimable[rows] = self.model.is_estimable(X, aliased)
            eta = X @ self.model.coefficients + self.offset[rows]
            eta[~(inputs.usable[rows] & estimable[rows])] = np.nan
            if self.model.separation:
                separated[rows] = self.model.separation.affects(X)
            return self._predict_block(X, eta, rows, separated[rows])

        is_large = n > _BLOCK_ROWS
        # A user's own family or link may not be thread-safe.
        is_parallel = is_large and self.method and is_storable(self.model.family, self.model.link)
        threads = min(count_blas_threads(), _MAX_THREADS) if is_parallel else 1
        with (
            limit_blas_threads() if is_large else nullcontext(),
            show_progress("Predicting", n) as advance,
        ):
            for rows, results in map_blocks(predict_rows, blocks, threads):
                for name, block in results.items():
                    columns[name][rows] = block
                advance(rows.stop - rows.start)
        is_unexposed = np.isneginf(self.offset) & inputs.usable & estimable
        for name in columns.keys() - {"studentized"}:
            columns[name][is_unexposed] = 0
        self._omit_unpredictable_rows(inputs, estimable, columns["fitted"])
        inputs.warnings += self._check_separation(inputs, separated & inputs.usable & ~is_unexposed)
        if self.method:
            inputs.warnings += [*self.method.warnings, *self._check_counts(inputs, self.method)]
            columns["extrapolated"] = columns["extrapolated"] == 1
        return dict(columns)

    def _predict_block(
        self, X: Floats, eta: Floats, rows: slice, separated: Booleans
    ) -> dict[str, Any]:
        mu = compute_mean(self.model.family, self.model.link, eta)
        is_valid = self.model.family.is_valid_mean(mu) & np.isfinite(eta)
        columns: dict[str, Any] = {"fitted": np.where(is_valid, mu, np.nan)}
        if (method := self.method) is None:
            return columns
        eta = np.where(is_valid & ~separated, eta, np.nan)
        estimator, weights = method.estimator, self._get_case_weights(rows)
        pivot, missing = estimator.build_pivot(X, eta, weights), np.full(len(eta), np.nan)
        columns["mean_lower"], columns["mean_upper"] = estimator.compute_confidence_interval(
            pivot, method.level
        )
        pivot_bounds = method.pivot_bounds
        columns["lower"], columns["upper"] = (
            pivot.compute_prediction_interval(*pivot_bounds) if pivot_bounds else (missing, missing)
        )
        columns["extrapolated"] = self._is_extrapolated(method, pivot)
        if (y := self.y) is not None:
            columns["studentized"] = (
                pivot.studentize(y[rows]) if estimator.has_distribution else missing
            )
        return columns

    def _get_case_weights(self, rows: slice) -> Floats:
        """Return the prior weights of single cases, or 1 if they are unknown."""
        return np.ones(len(self.offset[rows])) if self.weights is None else self.weights[rows]

    def _is_extrapolated(self, method: IntervalMethod, pivot: Pivot) -> Booleans:
        """Whether a row's leverage, or the variance of its η̂, exceeds every fitted row's.

        Leverage alone would miss a distant row wherever the working weight decays with distance.
        """
        model, uncertainty, mu = self.model, method.uncertainty, pivot.mu
        prior_weights = model.weight_range[0] if self.weights is None else pivot.weights
        information = (
            prior_weights * model.link.slope(pivot.eta, mu) ** 2 / model.family.variance(mu)
        )
        exceeds_variance = (pivot.eta_variance > uncertainty.largest_eta_variance) & ~np.isnan(mu)
        return exceeds_variance | (pivot.eta_variance * information > uncertainty.largest_leverage)

    def _omit_unpredictable_rows(self, inputs: Inputs, estimable: Booleans, fitted: Floats) -> None:
        model, aliased = self.model, format_list(self.model.aliased, 5)
        if model.aliased and model.aliasing is None:
            inputs.warnings.append(
                f"Whether the fit can estimate these rows could not be checked: {aliased} was "
                "aliased, and the linear dependence is not stored. Convert the untrimmed R model."
            )
        inputs.omit_rows(
            ~estimable,
            "not estimable",
            f"they depend on {aliased}, which is aliased, so the fit cannot estimate them",
            "Refit with fewer terms, or with rows like these.",
        )
        inputs.omit_rows(
            np.isnan(fitted),
            "no valid mean",
            f"the linear predictor is outside the range in which the {model.link.name} link gives "
            f"a valid {model.family.name} mean",
            "Check their values: they are far from the fit's.",
        )

    def _check_separation(self, inputs: Inputs, rows: Booleans) -> list[str]:
        if not (separation := self.model.separation) or not rows.any():
            return []
        cause = separation.cause and f" by {separation.cause}"
        consequence = ", and has no intervals" if self.method else ""
        return [
            f"The mean of {format_masked_rows(rows, inputs.frame.index)} has no finite estimate on "
            f"the link's scale, because of separation{cause}. It depends on where the iterations "
            f"stopped{consequence}. Merge that level with another, or drop that term, and refit."
        ]

    def _check_counts(self, inputs: Inputs, method: IntervalMethod) -> list[str]:
        """Warn of rows whose trials or counts are not integers."""
        if not (method.estimator.has_counts and method.pivot_bounds):
            return []
        warnings, labels = [], inputs.frame.index
        weights, family = self._get_case_weights(slice(None)), self.model.family
        rows = inputs.usable & (weights > 0) & (weights < np.inf)
        if family.is_proportion and (is_fractional := rows & ~is_integer(weights)).any():
            rows &= ~is_fractional
            warnings.append(
                f"No prediction interval for {format_masked_rows(is_fractional, labels)}: the "
                "number of trials is not whole. Pass the trials with weights= (or --weights)."
            )
        if self.y is None or self.weights is None or not family.is_discrete:
            return warnings
        rows &= family.contains(self.y)
        if (is_fractional := rows & ~is_integer(np.where(rows, self.y * weights, 0))).any():
            warnings.append(
                f"No score for {format_masked_rows(is_fractional, labels)}: the response times its "
                "weight is not a whole count. Check both."
            )
        return warnings
