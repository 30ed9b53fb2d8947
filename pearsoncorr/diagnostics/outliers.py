"""Outlier tests by sequential deletion, and detection of heaped response values.

As in Rosner's generalised ESD test, rows are flagged up to the last significant round, so that
outliers cannot mask each other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.fitting import Solution, is_singular, refit_without_rows
from pearsoncorr.diagnostics.response_base import OutlierNull
from pearsoncorr.diagnostics.responses import make_response_model

SUBJECT = "outliers"
CITATION = "a generalised ESD test of the studentized residuals for outliers (Rosner 1983)"
_MAX_ROUNDS = 25
_MAX_CANDIDATE_ROUNDS = 3
_GROSS_OUTLIER_PVALUE = 1e-3
_LOW_LEVERAGE_THRESHOLD = 0.02
_MIN_HEAP_FRACTION = 0.02
_MIN_HEAP_RATIO = 5
_HEAP_NEIGHBOUR_COUNT = 3
_HEAP_TEST_LEVEL = 1e-3


@dataclass(frozen=True, eq=False)
class DeletionRound:
    """One round of sequential deletion."""

    residuals: Floats
    """Each row's residual after the earlier rounds' deletions; NaN for the deleted rows."""
    deleted: Integers
    is_significant: bool


@dataclass(frozen=True, eq=False)
class SequentialDeletion:
    """Rounds that each test the most extreme row, delete it and refit."""

    rounds: list[DeletionRound]
    large_sample_null: OutlierNull
    readmitted_residuals: Floats
    """For deleted rows that are not extreme without the outliers: that residual. Otherwise NaN."""

    @classmethod
    def from_fit(
        cls, fit: Solution, residuals: Floats, level: float, lookahead_count: int
    ) -> "SequentialDeletion":
        """Delete rows until more than `lookahead_count` consecutive rounds are not significant."""
        null = make_response_model(fit).make_outlier_null(np.isfinite(residuals).sum())
        rounds: list[DeletionRound] = []
        all_deleted, reduced_fit = np.empty(0, np.intp), fit
        while np.isfinite(residuals).any():
            retained = np.delete(np.arange(fit.n), all_deleted)
            deleted = retained[
                _select_rows_to_delete(
                    reduced_fit, np.nan_to_num(np.abs(residuals[retained]), nan=-1), null
                )
            ]
            pvalue = null(np.abs(residuals[deleted])).min()
            is_significant = pvalue <= level * _get_level_fraction(len(rounds), fit.n)
            rounds.append(DeletionRound(residuals, deleted, is_significant))
            all_deleted = np.union1d(all_deleted, deleted)
            is_past_lookahead = len(rounds) - _count_to_last_significant(rounds) > lookahead_count
            if (
                is_past_lookahead
                or len(all_deleted) > (fit.n - fit.rank) // 4
                or len(rounds) == _MAX_ROUNDS
            ):
                break
            reduced_fit, residuals = _refit_and_compute_residuals(fit, all_deleted)
        return cls(rounds, null, _compute_readmitted_residuals(fit, rounds, null, level))

    def iter_candidate_sets(self) -> Iterator[Integers]:
        """Yield the cumulative sets of deleted rows, for the first few rounds."""
        return accumulate(
            (step.deleted for step in self.rounds[:_MAX_CANDIDATE_ROUNDS]), np.union1d
        )

    def compute_pvalues(self, level: float, null: OutlierNull | None = None) -> Floats:
        """Return each row's p-value, adjusted for the numbers of rows and of rounds."""
        null = null or self.large_sample_null
        pvalues = np.full(n := len(self.readmitted_residuals), np.nan)
        by_round = [
            null(np.abs(step.residuals)) / _get_level_fraction(k, n)
            for k, step in enumerate(self.rounds)
        ]
        min_pvalues = [
            values[step.deleted].min() for values, step in zip(by_round, self.rounds, strict=True)
        ]
        # A row that is never deleted is tested in the first fit without outliers.
        first_clean_round = max((k + 1 for k, p in enumerate(min_pvalues) if p <= level), default=0)
        for values in by_round[: first_clean_round + 1]:
            pvalues = np.where(np.isnan(values), pvalues, values)
        for k, rows in enumerate(step.deleted for step in self.rounds):
            pvalues[rows] = np.minimum(by_round[k][rows], min(min_pvalues[k + 1 :], default=1.0))
        return np.minimum(
            np.fmax(pvalues, null(np.abs(self.readmitted_residuals)) / _get_level_fraction(0, n)), 1
        )


def _select_rows_to_delete(fit: Solution, magnitudes: Floats, null: OutlierNull) -> Integers:
    """Return the most extreme row, with any other gross outliers of low leverage."""
    top_row = np.array([make_response_model(fit).compute_deletion_priority(magnitudes).argmax()])
    if null(magnitudes[top_row]) > _GROSS_OUTLIER_PVALUE:
        return top_row
    # Low-leverage rows cannot inflate other residuals, so they are deleted together. A residual
    # below half the maximum may itself be caused by the most extreme row.
    is_low_leverage = (fit.projection.compute_leverage() < _LOW_LEVERAGE_THRESHOLD) & (
        magnitudes > magnitudes.max() / 2
    )
    return np.union1d(
        top_row,
        np.flatnonzero(is_low_leverage & (null(np.abs(magnitudes)) < _GROSS_OUTLIER_PVALUE)),
    )


def _compute_readmitted_residuals(
    fit: Solution, rounds: list[DeletionRound], null: OutlierNull, level: float
) -> Floats:
    """Return residuals that are not significant once the other deleted rows are excluded."""
    readmitted, counted = np.full(fit.n, np.nan), rounds[: _count_to_last_significant(rounds)]
    for row in (step.deleted for step in counted if not step.is_significant):
        others = np.setdiff1d(np.concatenate([step.deleted for step in counted]), row)
        residual = _refit_and_compute_residuals(fit, others)[1][row]
        if null(np.abs(residual)) > level * _get_level_fraction(0, fit.n):
            readmitted[row] = residual
    return readmitted


def _refit_and_compute_residuals(fit: Solution, rows: Integers) -> tuple[Solution, Floats]:
    """Return the refit without `rows` and its residuals, all NaN if it fails or is exact."""
    residuals, reduced_fit = np.full(fit.n, np.nan), refit_without_rows(fit, rows)
    if reduced_fit is None or is_singular(reduced_fit):
        return fit, residuals
    if not reduced_fit.is_exact:
        residuals[np.delete(np.arange(fit.n), rows)] = make_response_model(
            reduced_fit
        ).compute_outlier_residuals()
    return reduced_fit, residuals


def _count_to_last_significant(rounds: list[DeletionRound]) -> int:
    return max((k + 1 for k, step in enumerate(rounds) if step.is_significant), default=0)


def _get_level_fraction(round_number: int, n: int) -> float:
    """Return the fraction of the significance level that a round may use.

    The fractions can sum to more than 1, since the rounds are dependent. As n grows, a later round
    rarely rejects falsely unless the first does, so the first round's fraction grows.
    """
    return 0.4 if round_number else max(1 - 5 / n, 0.8)


def find_heaped_values(fit: Solution) -> dict[float, float]:
    """Return the fraction of rows at each heaped value, largest first; none for count families.

    A heap, such as a deductible or a cap, is much more frequent than the adjacent values, so
    rounding alone does not produce one.
    """
    if fit.family.is_for_counts:
        return {}
    # Zeros at the lower bound of the range have their own test or advice.
    values, counts = np.unique(fit.y[(fit.y != 0) | (fit.y.min() < 0)], return_counts=True)
    fractions = {}
    for index in np.argsort(-counts, kind="stable")[: np.sum(counts >= _MIN_HEAP_FRACTION * fit.n)]:
        window = counts[max(index - _HEAP_NEIGHBOUR_COUNT, 0) : index + _HEAP_NEIGHBOUR_COUNT + 1]
        count, total = counts[index], window.sum()
        is_peak = count * (len(window) - 1) >= _MIN_HEAP_RATIO * (total - count)
        pvalue = scipy.special.bdtrc(count - 1, total, 1 / len(window))
        if is_peak and pvalue * len(values) < _HEAP_TEST_LEVEL:
            fractions[float(values[index])] = count / fit.n
    return fractions
