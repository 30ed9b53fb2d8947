"""The interface of a test statistic."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.diagnostics.pvalues import adjust_sidak
from pearsoncorr.diagnostics.residuals import Residuals


class Statistic(ABC):
    """A statistic with one or more candidates, such as predictors. The test uses the maximum."""

    name: str
    subject: str
    """The alternative hypothesis in a few words, for the table of tests."""
    citation: str
    """The published name and source of the test, for `methods_text`."""
    count = 1
    """The number of candidates; 0 if the test does not apply."""
    signed = False
    """Whether the statistic is asymptotically standard normal, instead of χ² on 1 df."""
    untested: Sequence[str] = ()
    """The candidates that were skipped, with the reason."""

    @abstractmethod
    def compute(self, residuals: Residuals) -> Floats:
        """Return the values, with shape (fits, candidates)."""

    @abstractmethod
    def describe_violation(self, value: float, term: str, residuals: Residuals) -> str:
        """Return the conclusion from a small p-value, without a final period."""

    def get_term(self, values: Floats) -> str:
        """Return the name of the candidate with the largest of `values`, or "" if it has none."""
        return ""

    def compute_asymptotic_pvalue(self, value: float) -> float:
        return float(
            adjust_sidak(scipy.special.chdtrc(1, value**2 if self.signed else value), self.count)
        )
