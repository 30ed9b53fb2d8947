"""`ResponseModel`, the strategy for the family-dependent parts of a diagnosis, and its types."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.fitting import Solution
from pearsoncorr.core.special import ScoreRange
from pearsoncorr.diagnostics.residuals import Residuals, ZeroCount
from pearsoncorr.options import Dispersion
from pearsoncorr.residuals.correction import Correction
from pearsoncorr.residuals.simulation import Refits

CONTAMINATION_SCALE_IN_SDS = 5
_MAX_CONTAMINATION_LOG_SCALE = 2
_MAX_ROWS_FOR_MASKING = 300


class LinkChoices(NamedTuple):
    """Names of R's links for one type of response."""

    candidates: tuple[str, ...]
    """Links that a remedy may try."""
    self_starting: tuple[str, ...] = ()
    """Links for which glm's default starting values are valid for any response."""
    unconstrained: tuple[str, ...] = ()
    """Links under which a refit of a correct model can leave the range of the mean."""


_CONTINUOUS_LINKS = LinkChoices(("log", "identity", "inverse", "sqrt", "1/mu^2"))
_COUNT_LINKS = LinkChoices(
    candidates=("log", "identity", "sqrt"),
    self_starting=("log",),
    unconstrained=("identity", "sqrt"),
)
_PROPORTION_LINKS = LinkChoices(
    candidates=("logit", "probit", "cloglog", "cauchit"),
    self_starting=("logit", "probit", "cloglog"),
    unconstrained=("log", "identity"),
)


def get_link_choices(family: Family) -> LinkChoices:
    if family.is_proportion:
        return _PROPORTION_LINKS
    return _COUNT_LINKS if family.is_for_counts else _CONTINUOUS_LINKS


@dataclass(frozen=True, eq=False)
class Contamination:
    """The distribution of rows excluded as outliers: a Cauchy in y, log y or logit y.

    If excluded rows counted as fitted exactly, exclusion would outscore the correct family under
    any gross misspecification. Each row therefore contributes its density, centred on the mean that
    the other rows predict. The heavy tails make the cost nearly independent of its size.
    """

    family: Family
    mu: Floats
    weights: Floats
    dispersion: float

    def cdf(self, y: Floats) -> Floats:
        return np.asarray(self._make_cauchy().cdf(self._to_unbounded_scale(y)))

    def logpdf(self, y: Floats) -> Floats:
        """Return the log density of `y`, for a response with no upper bound."""
        t = self._to_unbounded_scale(y)
        return np.asarray(self._make_cauchy().logpdf(t) - (t if self.family.positive else 0))

    def _make_cauchy(self) -> Any:
        family, mu = self.family, self.mu
        width = CONTAMINATION_SCALE_IN_SDS * np.sqrt(
            self.dispersion * family.variance(mu) / self.weights
        )
        if family.positive:
            width = np.minimum(
                width / (mu * (1 - mu / family.upper_bound)), _MAX_CONTAMINATION_LOG_SCALE
            )
        return scipy.stats.cauchy(self._to_unbounded_scale(mu), width)

    def _to_unbounded_scale(self, y: Floats) -> Floats:
        if not self.family.positive:
            return y
        y = np.clip(y, 0, self.family.upper_bound)
        return np.log(y) - np.log1p(-y / self.family.upper_bound)


OutlierNull = Callable[[Floats], Floats]
"""The null survival function of the largest absolute outlier residual."""


@dataclass(frozen=True, eq=False)
class ResponseModel(ABC):
    """The dispersion, likelihood, residuals and outliers of one fit and of its refits."""

    fit: Solution
    seed: int = 0

    label: ClassVar[str]
    """The axis label for the residuals."""
    residual_method: ClassVar[str] = (
        "corrected in mean, variance and skewness to order 1/n by the package's own method, and "
        "quantile residuals were randomised as in Dunn and Smyth (1996)"
    )
    """The treatment of the Pearson residuals, for `methods_text`."""
    plots: ClassVar[tuple[str, ...]] = ("qq", "fitted", "leverage", "correction")
    """The names of the four default plots, most informative first."""
    has_distribution: ClassVar[bool] = True
    """Whether the family's distribution is tested, in addition to the mean."""
    is_randomised: ClassVar[bool] = False
    """Whether the residuals are randomised, in which case ranks cannot calibrate them."""

    def check(self, correction: Correction) -> None:  # noqa: B027
        """Raise if this response model cannot diagnose the fit."""

    # The dispersion and the likelihood

    def get_dispersion_method(self, option: Dispersion) -> Dispersion:
        """Return the dispersion estimator of the fit and refits, given the user's `option`."""
        return option

    def estimate_ml_dispersion(self, rows: Any = slice(None)) -> float:
        """Return the maximum-likelihood dispersion of `rows`."""
        fit = self.fit
        with np.errstate(all="ignore"):
            deviance = fit.state.row_deviances[rows].sum()
            return float(fit.family.ml_dispersion(fit.y[rows], fit.weights[rows], deviance))

    def estimate_dispersion(self, rows: Any = slice(None)) -> float:
        """Return the null dispersion: the maximum-likelihood estimate times n/(n − rank).

        Pearson's estimate is correlated with the test statistics: at n = 20, 5% tests reject 7%.
        """
        count = len(self.fit.y[rows])
        return self.estimate_ml_dispersion(rows) * count / max(count - self.fit.rank, 1)

    def compute_log_likelihood(self) -> float:
        """Return the log-likelihood maximised over the dispersion; −∞ if it has no maximum."""
        fit = self.fit
        if not 0 < (dispersion := self.estimate_ml_dispersion()) < np.inf:
            return -np.inf
        with np.errstate(all="ignore"):
            total = fit.family.log_density(fit.y, fit.state.mu, dispersion / fit.weights).sum()
        return float(total) if np.isfinite(total) else -np.inf

    def estimate_likelihood_scale(self) -> float:
        """Return the divisor for gains in log-likelihood over this fit."""
        return 1.0

    def compute_fitted_directions(self, residuals: Residuals, dispersion: float) -> Floats:
        """Return each row's scores for the mean and the dispersion, which sum to 0 at the fit."""
        fit = residuals.fit
        wide, narrow = (
            fit.family.log_density(fit.y, fit.mu, factor * dispersion / fit.weights)
            for factor in (1.01, 1 / 1.01)
        )
        return np.vstack([residuals.pearson, wide - narrow]).T

    # Residuals

    def compute_residuals(self, refits: Refits, free_rows: Integers) -> Residuals:
        """Return the residuals of a stack of fits, normalised for `free_rows` only."""
        fits = refits.fit
        # A row of high leverage can reach leverage 1 in a refit, where its residual is 0.
        normalised, unrandomised = (
            np.where(refits.expansion.leverage <= MAX_LEVERAGE, values, 0).take(free_rows, axis=1)
            for values in self.compute_normalised(refits)
        )
        pearson = (
            fits.pearson / np.sqrt(fits.estimate_dispersion("pearson", self.fit.rank))[:, None]
        )
        leverage = np.minimum(refits.expansion.leverage, 1)
        return Residuals(fits, refits.gram, leverage, pearson, normalised, unrandomised, free_rows)

    @abstractmethod
    def compute_normalised(self, refits: Refits) -> tuple[Floats, Floats]:
        """Return standard normal residuals of a stack of fits, with and without randomisation."""

    def select_plot_residuals(self, residuals: Residuals, outlier_residuals: Floats) -> Floats:
        """Return the observed fit's residual for each row, as the plots show it."""
        return residuals.expand_to_all_rows(residuals.normalised[0])

    def compute_studentized(self, plot_residuals: Floats) -> Floats:
        """Return the column `studentized` of the table, which is by default the plotted one."""
        return plot_residuals

    def compute_quantile_residuals(self, refits: Refits) -> Floats:
        """Return Dunn and Smyth's randomised quantile residuals of a stack of fits."""
        return compute_fitted_score_range(refits).interpolate_score(self.uniforms)

    @cached_property
    def uniforms(self) -> Floats:
        """Uniforms for Dunn–Smyth randomisation, shared by all refits (common random numbers)."""
        return np.random.default_rng(self.seed).uniform(size=self.fit.n)

    def compute_tail_probabilities(self, tail: float, dispersion: float) -> tuple[float, float]:
        """Return the expected fractions below the `tail` and above the 1 − `tail` quantile."""
        return tail, tail

    def compute_zero_probabilities(self, dispersion: float) -> Floats:
        """Return each row's P(Y = 0), for a family with a point mass at zero."""
        return self.fit.family.zero_probability(self.fit.state.mu, dispersion / self.fit.weights)

    def count_zeros(self, dispersion: float) -> ZeroCount | None:
        """Return the observed and expected number of zeros; None without a point mass there."""
        if not (self.has_distribution and self.fit.family.has_mass_at_zero):
            return None
        return ZeroCount.from_probabilities(self.fit.y, self.compute_zero_probabilities(dispersion))

    # Outliers

    @abstractmethod
    def compute_outlier_residuals(self, correction: Correction | None = None) -> Floats:
        """Return each row's residual on the normal scale, without randomisation.

        Pass the fit's `correction` to reuse its studentized residuals.
        """

    @abstractmethod
    def make_outlier_null(self, count: int) -> OutlierNull:
        """Return the large-sample null distribution of the largest of `count` residuals."""

    @abstractmethod
    def compute_outlier_log_likelihood(self, y: Floats, contamination: Contamination) -> Floats:
        """Return the log-likelihood of each response in `y`, which this fit excludes."""

    def make_simulated_outlier_null(self, largest: Floats) -> OutlierNull | None:
        """Return the null from each refit's `largest` residual; None for the large-sample one."""
        return None

    def get_lookahead_count(self) -> int:
        """Return the number of rows to delete after the last significant one, against masking."""
        return 4 if self.fit.n <= _MAX_ROWS_FOR_MASKING else 1

    def compute_deletion_priority(self, magnitudes: Floats) -> Floats:
        """Return values whose argmax is the next row to delete. Unknown `magnitudes` are −1."""
        return magnitudes


def compute_fitted_score_range(refits: Refits) -> ScoreRange:
    """Return the range of each response's normal score in its fitted distribution."""
    fits = refits.fit
    return fits.family.score_range(fits.y, fits.mu, refits.expansion.row_dispersion)
