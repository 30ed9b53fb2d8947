"""Whether a lack of fit affects the means, the standard errors or the prediction intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.intervals import is_miscalibrated
from pearsoncorr.diagnostics.calibration import CalibrationResult
from pearsoncorr.diagnostics.masking import MeanRetest, retest_mean
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.remedies.heavy_tails import HeavyTail, find_heavy_tail
from pearsoncorr.diagnostics.remedies.remedy import MEAN_KINDS, MIN_SUBGROUP_SHIFT, Remedy
from pearsoncorr.diagnostics.statistics.mean import MEAN_TESTS

SMALL_SAMPLE_SIZE = 200
"""Below this, the tests have too little power to show that a lack of fit is small."""
_MIN_MEAN_SHIFT, _MIN_LINK_MEAN_SHIFT = 0.02, 0.1
_MIN_GAIN_PER_ROW = 0.03
"""The gain from shifting the means by a quarter of the residual standard deviation."""
_MAX_STD_ERROR_RATIO, _MAX_AFFECTED_COEFFICIENT_FRACTION = 1.25, 0.25
_MAX_VARIANCE_RATIO = 1.5
_MIN_ROWS_PER_LEVEL = 20
_MAX_ISOLATED_OUTLIERS = 3


@dataclass(frozen=True)
class Coverage:
    """The fractions of `n` observations below and above their prediction intervals at `level`."""

    level: float
    n: int
    observed: tuple[float, float]
    expected: tuple[float, float]

    @classmethod
    def from_fit(cls, observed_fit: ObservedFit, level: float) -> Self:
        tail, response_model = (1 - level) / 2, observed_fit.response_model
        residuals = observed_fit.outlier_residuals[np.isfinite(observed_fit.outlier_residuals)]
        critical_value, n = -scipy.special.ndtri(tail), max(len(residuals), 1)
        below, above = (np.sum(side > critical_value) / n for side in (-residuals, residuals))
        expected = response_model.compute_tail_probabilities(tail, observed_fit.design.dispersion)
        return cls(level, n, (below, above), expected)

    @property
    def is_miscalibrated(self) -> bool:
        counts = np.round(np.array(self.observed) * self.n).astype(np.intp)
        return bool(is_miscalibrated(counts, self.n, np.array(self.expected), self.level).any())


@dataclass(frozen=True, eq=False)
class Impact:
    """The test results and the remedies, with what they imply for each output of the model."""

    observed_fit: ObservedFit
    calibration: CalibrationResult
    remedies: Sequence[Remedy]

    @property
    def is_rejected(self) -> bool:
        return self.calibration.pvalue <= self.observed_fit.level

    @property
    def first_remedy(self) -> Remedy | None:
        return self.remedies[0] if self.remedies else None

    @property
    def first_kind(self) -> str:
        """The `kind` of the first remedy, or "" if there is none."""
        return self.remedies[0].kind if self.remedies else ""

    @property
    def rejecting_tests(self) -> list[str]:
        """The tests whose model-based form rejects, smallest p-value first."""
        return self.calibration.get_rejecting_tests(self.observed_fit.level)

    @cached_property
    def failed_tests(self) -> list[str]:
        """The tests that the verdict reports as failed, smallest p-value first.

        If variance or independence is violated, a test of the mean is judged by its sandwich form,
        unless it triggered the first remedy.
        """
        level, rejecting = self.observed_fit.level, self.rejecting_tests
        violations = self.calibration.get_variance_violations(level)
        if not (rejecting and violations):
            return rejecting
        robust = self.calibration.get_robustly_rejecting_tests(level)
        confirmed = {*violations, *robust, *(self.first_remedy.tests if self.first_remedy else ())}
        failed = [name for name in rejecting if name in confirmed] or violations[:1]
        return list(dict.fromkeys(failed + robust))

    @property
    def mean_tests(self) -> list[str]:
        """The tests of the mean that apply to this model."""
        return [name for name in MEAN_TESTS if name in self.observed_fit.statistic_values]

    @property
    def failed_mean_tests(self) -> list[str]:
        return [name for name in self.failed_tests if name in MEAN_TESTS]

    @cached_property
    def mean_retest(self) -> MeanRetest | None:
        """The tests of the mean without the flagged outliers, if the mean passed with them.

        Trimming a heavy tail biases the means, so many outliers count only if they are the remedy.
        """
        is_remedy = self.first_kind == "outliers"
        flagged_rows = self.calibration.get_outlier_rows(self.observed_fit.level)
        rows = self.remedies[0].excluded_rows if is_remedy else flagged_rows
        if not (self.is_rejected and len(rows)) or self.failed_mean_tests or self.sparse_factor:
            return None
        if not is_remedy and len(rows) > _MAX_ISOLATED_OUTLIERS:
            return None
        trusts_variance = is_remedy and self.observed_fit.clusters is None
        return retest_mean(self.observed_fit, rows, use_sandwich=not trusts_variance)

    @property
    def has_masked_mean_failure(self) -> bool:
        return bool(self.mean_retest and self.mean_retest.pvalue <= self.observed_fit.level)

    @property
    def is_mean_rejected(self) -> bool:
        return bool(self.failed_mean_tests) or self.has_masked_mean_failure

    @property
    def is_negligible(self) -> bool:
        """Whether the lack of fit was measured, and is too small to affect any output."""
        is_measured = not self.is_mean_rejected or any(r.kind in MEAN_KINDS for r in self.remedies)
        is_large_sample = self.observed_fit.model.n >= SMALL_SAMPLE_SIZE
        return is_measured and is_large_sample and not self.affected_outputs

    @property
    def affected_outputs(self) -> list[str]:
        """The values of the batch manifest's `matters_for` column, which journals store."""
        outputs = {
            "means": self.affects_means,
            "standard errors": self.affects_std_errors,
            "prediction limits": self.affects_intervals,
        }
        return [output for output, is_affected in outputs.items() if is_affected]

    @property
    def affects_means(self) -> bool:
        """Whether the first remedy, or any after a failed test of the mean, shifts the means."""
        remedies = self.remedies if self.failed_mean_tests else self.remedies[:1]
        return (
            any(map(self._has_large_mean_shift, remedies))
            or self.is_truncated
            or self.needs_new_link
        )

    @property
    def discrepant_std_error_ratios(self) -> "pd.Series[float]":
        """The entries of `std_error_ratios` that differ from 1 by a factor of practical size."""
        model, ratios = self.observed_fit.model, self.observed_fit.std_error_ratios
        max_ratio = _MAX_STD_ERROR_RATIO / np.sqrt(1 - model.rank / model.n)  # HC3's upward bias.
        return ratios[(ratios > max_ratio) | (ratios < 1 / _MAX_STD_ERROR_RATIO)]

    @property
    def affects_std_errors(self) -> bool:
        if "serial" in self.failed_tests:
            return True
        # Clustering can affect only one coefficient: that of a between-cluster effect.
        max_fraction = 0 if "cluster" in self.failed_tests else _MAX_AFFECTED_COEFFICIENT_FRACTION
        max_count = max_fraction * len(self.observed_fit.std_error_ratios)
        return len(self.discrepant_std_error_ratios) > max_count

    @property
    def affects_intervals(self) -> bool:
        """Whether coverage, P(y = 0) or a tail is wrong, or the first remedy changes variances."""
        if self.coverage is None:
            return False
        if self.is_rejected and self.heavy_tail:
            return True
        changes_widths = self.first_kind != "serial" and any(
            remedy.dispersion_ratio > _MAX_VARIANCE_RATIO for remedy in self.remedies[:1]
        )
        return self.coverage.is_miscalibrated or self.has_wrong_zero_count or changes_widths

    @cached_property
    def coverage(self) -> Coverage | None:
        """The coverage at 95%, or at 99% if only that is wrong. None if there are no intervals."""
        if self.observed_fit.design.is_binary or not self.observed_fit.has_distribution:
            return None
        at_95, at_99 = (Coverage.from_fit(self.observed_fit, level) for level in (0.95, 0.99))
        is_only_99_wrong = at_99.is_miscalibrated and not at_95.is_miscalibrated
        return at_99 if self.is_rejected and is_only_99_wrong else at_95

    @property
    def needs_new_link(self) -> bool:
        """Whether a test of the mean is significant, and a new family's link shifts the means.

        The sandwich tests have low power under heavy tails, so passing them is not enough.
        """
        remedy = self.first_remedy
        if not (remedy and remedy.changes_link and remedy.mean_shift >= _MIN_LINK_MEAN_SHIFT):
            return False
        pvalues = self.calibration.tests["pvalue"][self.mean_tests]
        return bool((pvalues <= self.observed_fit.level).any())

    @property
    def sparse_factor(self) -> str:
        """The name of a rejected omitted factor with too few rows per level for a sandwich test.

        A level's sandwich statistic is bounded by about its number of rows.
        """
        if self.observed_fit.clusters is not None or "omitted" not in self.rejecting_tests:
            return ""
        name = self.calibration.tests["term"]["omitted"]
        max_level_count = max(self.observed_fit.model.n / _MIN_ROWS_PER_LEVEL, 10)
        factors = (x for x in self.observed_fit.auxiliary.against or () if x.is_factor)
        return name if any(x.name == name and x.width > max_level_count for x in factors) else ""

    @cached_property
    def heavy_tail(self) -> HeavyTail | None:
        """The tail that holds the flagged rows, unless a new mean or count model may explain it."""
        model, remedy = self.observed_fit.model, self.first_remedy
        if remedy and model.family.is_discrete and remedy.kind != "outliers":
            return None
        if remedy and remedy.kind in MEAN_KINDS and remedy.gain >= _MIN_GAIN_PER_ROW * model.n:
            return None
        rows = self.calibration.get_outlier_rows(self.observed_fit.level)
        return find_heavy_tail(self.observed_fit, rows)

    @property
    def is_truncated(self) -> bool:
        return bool(self.observed_fit.zeros and self.observed_fit.zeros.suggests_truncation)

    @property
    def has_wrong_zero_count(self) -> bool:
        return bool(self.observed_fit.zeros and self.observed_fit.zeros.is_far_off)

    def _has_large_mean_shift(self, remedy: Remedy) -> bool:
        if remedy.kind not in (*MEAN_KINDS, "outliers"):
            return False
        # A relative shift says little if the origin of the response is arbitrary.
        model = self.observed_fit.model
        can_use_gain = remedy.kind != "outliers" and not model.family.has_mass_at_zero
        has_large_gain = remedy.gain >= _MIN_GAIN_PER_ROW * model.n
        return (
            (can_use_gain and has_large_gain)
            or remedy.mean_shift >= _MIN_MEAN_SHIFT
            or remedy.subgroup_shift >= MIN_SUBGROUP_SHIFT
        )
