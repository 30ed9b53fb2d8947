"""Monte Carlo p-values and envelopes, Šidák's correction, and a correction for skewness.

In arrays by fit, index 0 is the observed fit and the others are refits. All are treated
identically, so the observed fit's rank is uniform under the null hypothesis, however the statistics
are combined.
"""

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats, Integers


def compute_monte_carlo_pvalue(values: Floats, reference: Floats) -> Floats:
    """Return the fraction of `reference` that is at least as large as each of `values`."""
    return (len(reference) - np.searchsorted(np.sort(reference), values)) / len(reference)


def adjust_sidak(pvalue: Floats | float, count: Floats | Integers | int) -> Floats:
    """Return Šidák's adjusted p-value for `count` independent tests, 1 − (1 − p)^count."""
    with np.errstate(divide="ignore"):
        return -np.expm1(count * np.log1p(-pvalue))


@np.errstate(all="ignore")
def correct_skewness(z: Floats, skewness: Floats) -> Floats:
    """Return the normal score of a standardised sum `z` with the given skewness.

    It is the deviance residual of a Poisson count of equal skewness, whose mean is 1/skewness².
    Unlike a count, the sum has no lower bound, so the correction is capped halfway to that bound.
    """
    excess = np.maximum(z * skewness, -0.5)
    ratio = 2 * ((1 + excess) * np.log1p(excess) - excess) / excess**2
    return z * np.sqrt(np.where(np.abs(excess) > 1e-4, ratio, 1))


def compute_rank_pvalues(values: Floats, signed: bool) -> Floats:
    """Return each fit's Monte Carlo p-value among all fits, two-sided if `signed`.

    Ranks put different statistics on one scale. A fraction of a rank breaks ties between them.
    """
    if signed:
        return 2 * np.minimum(
            compute_rank_pvalues(values, False), compute_rank_pvalues(-values, False)
        )
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], method="nearest")
    fraction = np.arctan2(values - middle, high - low) / np.pi
    return compute_monte_carlo_pvalue(values, values) - fraction / len(values)


class RowRanks:
    """The rank of each row's residual among its refits, accumulated in O(n) memory."""

    def __init__(self, observed: Floats) -> None:
        self._observed = observed
        self._count = 0
        self._below = np.zeros(len(observed))
        self._nearest = np.zeros((2, len(observed)))
        """The minimum and maximum of 1/(refitted − observed): the nearest refit on each side."""

    def add(self, refitted: Floats) -> None:
        if len(refitted):
            with np.errstate(divide="ignore"):
                inverse_distance = 1 / (refitted - self._observed)
            self._count += len(refitted)
            self._below += np.count_nonzero(inverse_distance < 0, axis=0)
            self._nearest[0] = np.minimum(self._nearest[0], inverse_distance.min(axis=0))
            self._nearest[1] = np.maximum(self._nearest[1], inverse_distance.max(axis=0))

    def compute_normal_scores(self) -> Floats:
        """Return the normal score of each row's rank.

        Ranks are interpolated between adjacent refits, and clipped to the range 1 to count.
        """
        if not self._count:
            return np.full_like(self._observed, np.nan)
        is_first, is_last = self._below == 0, self._below == self._count
        with np.errstate(divide="ignore", invalid="ignore"):
            down, up = 1 / np.abs(self._nearest)
            rank = self._below + np.select([is_first, is_last], [1, 0], down / (down + up))
        return scipy.special.ndtri(rank / (self._count + 1))
