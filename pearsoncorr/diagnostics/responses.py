"""The response models of continuous, count, proportion, Tweedie and quasi families."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.expansion import build_expansion
from pearsoncorr.core.fitting import Solution
from pearsoncorr.core.special import LogMasses, ScoreRange
from pearsoncorr.core.studentized import (
    approximate_studentized,
    compute_conditional_masses,
    studentize,
)
from pearsoncorr.diagnostics.pvalues import adjust_sidak, compute_monte_carlo_pvalue
from pearsoncorr.diagnostics.residuals import Residuals, standardise
from pearsoncorr.diagnostics.response_base import (
    Contamination,
    OutlierNull,
    ResponseModel,
    compute_fitted_score_range,
)
from pearsoncorr.errors import InputError, UnsupportedModelError
from pearsoncorr.models.convergence import build_convergence_warnings
from pearsoncorr.models.model import Model
from pearsoncorr.models.weights import explain_invalid_counts
from pearsoncorr.options import Dispersion
from pearsoncorr.residuals.correction import Correction
from pearsoncorr.residuals.simulation import Refits

_MAX_GROSS_OUTLIERS = 25
_GROSS_DEVIANCE_LEVEL = 1e-3
_MAX_AVERAGED_ROWS = 1000
_RESIDUAL_GRID = np.linspace(1.5, 6, 10)
_MIN_EXPECTED_REPEAT_EVENTS = 3
"""With this expectation, the probability that no count exceeds 1 is 5%."""


class ContinuousResponse(ResponseModel):
    """Studentized residuals: exact in the fit, and by Williams' approximation in refits."""

    label = "Studentized residual"
    residual_method = (
        "corrected to order 1/n by the method of Cordeiro and Simas (arXiv:0809.1856); the "
        "studentized residuals that the tests use are the package's own"
    )

    def compute_normalised(self, refits: Refits) -> tuple[Floats, Floats]:
        studentized = approximate_studentized(refits.fit, refits.expansion, self.fit.rank)
        return studentized, studentized

    def select_plot_residuals(self, residuals: Residuals, outlier_residuals: Floats) -> Floats:
        return outlier_residuals

    def compute_outlier_residuals(self, correction: Correction | None = None) -> Floats:
        return studentize(self.fit) if correction is None else correction.studentized_values

    def make_outlier_null(self, count: int) -> OutlierNull:
        return lambda magnitude: adjust_sidak(2 * scipy.special.ndtr(-magnitude), count)

    def compute_outlier_log_likelihood(self, y: Floats, contamination: Contamination) -> Floats:
        return contamination.logpdf(y)

    def compute_deletion_priority(self, magnitudes: Floats) -> Floats:
        # Several gross rows inflate a skewed family's dispersion until ordinary rows look worse.
        deviances = np.where(magnitudes < 0, 0, self.fit.state.row_deviances)
        return deviances if _has_gross_deviances(deviances, self.fit.rank) else magnitudes


def _has_gross_deviances(deviances: Floats, rank: int) -> bool:
    """Whether any of the largest deviances fails an F test against all smaller ones."""
    n, ordered = len(deviances), np.sort(deviances)
    indices = np.arange(n - min((n - rank) // 4, _MAX_GROSS_OUTLIERS), n)
    with np.errstate(all="ignore"):
        ratios = ordered[indices] * (indices - rank) / np.cumsum(ordered)[indices - 1]
    return bool((scipy.special.fdtrc(1, indices - rank, ratios) < _GROSS_DEVIANCE_LEVEL / n).any())


class CountResponse(ResponseModel):
    """Conditional quantile residuals: randomised for plots and tests, and never for outliers."""

    label = "Calibrated residual (randomised)"
    plots = ("rootogram", "fitted", "leverage", "qq")
    is_randomised = True

    def check(self, correction: Correction) -> None:
        model = correction.model
        if cause := explain_invalid_counts(model):
            raise UnsupportedModelError(f"The model cannot be diagnosed, since {cause}")
        if correction.dispersion != 1:
            raise InputError(
                f"The {model.family.name} family fixes the dispersion at 1, and `diagnose` tests "
                "that. Leave the dispersion out, or fit a quasi family."
            )
        if model.n == model.rank:
            raise UnsupportedModelError(
                "The model is saturated: it fits every row exactly, so there is nothing to test. "
                "Use fewer terms."
            )
        if model.separated_rows.all():
            causes = " ".join(build_convergence_warnings(model))
            raise UnsupportedModelError(f"The model cannot be diagnosed. {causes}")

    def estimate_dispersion(self, rows: Any = slice(None)) -> float:
        return 1.0

    def compute_fitted_directions(self, residuals: Residuals, dispersion: float) -> Floats:
        family, fit = residuals.fit.family, residuals.fit
        return np.vstack(
            [residuals.pearson, *family.compute_shape_scores(fit.y, fit.mu, fit.weights)]
        ).T

    def compute_normalised(self, refits: Refits) -> tuple[Floats, Floats]:
        masses = compute_conditional_masses(refits.fit.y, refits.expansion)
        return masses.interpolate_score(self.uniforms), masses.find_nearest_to_zero()

    def compute_studentized(self, plot_residuals: Floats) -> Floats:
        return self._conditional_masses.interpolate_score(0.5)

    def compute_tail_probabilities(self, tail: float, dispersion: float) -> tuple[float, float]:
        below, above = self._compute_attained_tails(-scipy.special.ndtri(np.array([tail])))
        return below.item(), above.item()

    def compute_outlier_residuals(self, correction: Correction | None = None) -> Floats:
        return self._conditional_masses.find_nearest_to_zero()

    def make_outlier_null(self, count: int) -> OutlierNull:
        # A discrete response attains less than the nominal tail probability, and often 0.
        attained = np.add(*self._compute_attained_tails(_RESIDUAL_GRID)) / scipy.special.ndtr(
            -_RESIDUAL_GRID
        )
        tails = np.maximum(count * attained, 1)  # The tested row itself counts as one.
        return lambda magnitude: adjust_sidak(
            scipy.special.ndtr(-magnitude), np.interp(magnitude, _RESIDUAL_GRID, tails)
        )

    def compute_outlier_log_likelihood(self, y: Floats, contamination: Contamination) -> Floats:
        low, high = (contamination.cdf(y + half / contamination.weights) for half in (-0.5, 0.5))
        return np.log(np.maximum(high - low, np.finfo(float).tiny))

    def get_lookahead_count(self) -> int:
        # Outliers mask each other only through θ. Deleting ordinary counts makes others extreme.
        return self.fit.family.shape_parameters

    @cached_property
    def _conditional_masses(self) -> LogMasses:
        fit = self.fit
        return compute_conditional_masses(
            fit.y, build_expansion(fit.state, np.ones(()), fit.projection)[0]
        )

    def _compute_attained_tails(self, magnitudes: Floats) -> tuple[Floats, Floats]:
        """Return the mean probabilities of a residual below −magnitudes and above +magnitudes."""
        fit = self.fit
        order = np.argsort(fit.state.compute_skewness(1.0), kind="stable")
        rows = order[np.linspace(0, fit.n - 1, min(fit.n, _MAX_AVERAGED_ROWS)).round().astype(int)]
        family, parameters = fit.family, (fit.state.mu[rows], 1 / fit.weights[rows])
        low = family.score_range(
            family.from_normal_score(-magnitudes[:, None], *parameters), *parameters
        ).low
        high = family.normal_score(
            family.from_normal_score(magnitudes[:, None], *parameters), *parameters
        )
        return scipy.special.ndtr(low).mean(axis=1), scipy.special.ndtr(-high).mean(axis=1)


class ProportionResponse(CountResponse):
    """Binomial responses, for which the calibration plot replaces the rootogram."""

    plots = ("calibration", "fitted", "leverage", "qq")


class MassAtZeroResponse(ResponseModel):
    """Quantile residuals divided by √(1 − h), randomised where the response is zero."""

    label = "Calibrated residual (randomised)"
    is_randomised = True

    def get_dispersion_method(self, option: Dispersion) -> Dispersion:
        # Pearson's estimate varies too much when many responses are zero.
        return "ml" if isinstance(option, str) else option

    def compute_normalised(self, refits: Refits) -> tuple[Floats, Floats]:
        ranges, leverage = compute_fitted_score_range(refits), refits.expansion.leverage
        randomised, unrandomised = (
            ranges.interpolate_score(self.uniforms),
            ranges.find_nearest_to_zero(),
        )
        return standardise(randomised, leverage), standardise(unrandomised, leverage)

    def compute_tail_probabilities(self, tail: float, dispersion: float) -> tuple[float, float]:
        zero = self.compute_zero_probabilities(dispersion)
        # Where P(Y = 0) >= tail, the lower quantile is 0 and no response is below it.
        return tail * float(np.mean(zero < tail)), np.minimum(1 - zero, tail).mean()

    def compute_outlier_residuals(self, correction: Correction | None = None) -> Floats:
        unrandomised = self._compute_score_range(self.fit.y).find_nearest_to_zero()
        return standardise(unrandomised, self.fit.projection.compute_leverage())

    def make_outlier_null(self, count: int) -> OutlierNull:
        # The residual of a zero response is a lower bound on that row's residual.
        lower_bounds = np.sort(self._compute_score_range(np.zeros(self.fit.n)).high)
        return lambda magnitude: adjust_sidak(
            scipy.special.ndtr(-magnitude), count + np.searchsorted(lower_bounds, -magnitude)
        )

    def make_simulated_outlier_null(self, largest: Floats) -> OutlierNull:
        # In small samples these residuals are too far from normal in the tails.
        reference = np.append(largest, np.inf)
        return lambda magnitude: np.where(
            np.isnan(magnitude), np.nan, compute_monte_carlo_pvalue(magnitude, reference)
        )

    def compute_outlier_log_likelihood(self, y: Floats, contamination: Contamination) -> Floats:
        # Zero and positive responses each have probability 1/2.
        return np.where(y > 0, contamination.logpdf(y), 0) - np.log(2)

    @cached_property
    def uniforms(self) -> Floats:
        # rng.uniform would change the result for a given seed.
        return np.exp(-np.random.default_rng(self.seed).exponential(size=self.fit.n))

    def _compute_score_range(self, y: Floats) -> ScoreRange:
        fit = self.fit
        return fit.family.score_range(y, fit.state.mu, self.estimate_ml_dispersion() / fit.weights)


class QuasiResponse(ResponseModel):
    """Standardised Pearson residuals, and the quasi-likelihood. No row is tested."""

    label = "Standardised Pearson residual"
    residual_method = (
        "corrected in mean, variance and skewness to order 1/n by the package's own method"
    )
    plots = ("calibration", "fitted", "leverage", "correction")
    has_distribution = False

    def estimate_dispersion(self, rows: Any = slice(None)) -> float:
        pearson = self.fit.state.pearson[rows]
        return float(pearson @ pearson / max(len(pearson) - self.fit.rank, 1))

    def compute_log_likelihood(self) -> float:
        """Return the quasi-likelihood at unit dispersion."""
        return float(-self.fit.state.compute_deviance() / 2)

    def estimate_likelihood_scale(self) -> float:
        return self.fit.family.fixed_dispersion or self.estimate_dispersion()

    def compute_fitted_directions(self, residuals: Residuals, dispersion: float) -> Floats:
        return residuals.pearson.T

    def compute_normalised(self, refits: Refits) -> tuple[Floats, Floats]:
        pearson = refits.fit.pearson / np.sqrt(refits.expansion.dispersion)
        return standardise(pearson, refits.expansion.leverage), np.full(pearson.shape, np.nan)

    def compute_studentized(self, plot_residuals: Floats) -> Floats:
        return self.compute_outlier_residuals()

    def compute_quantile_residuals(self, refits: Refits) -> Floats:
        return np.full(refits.fit.y.shape, np.nan)

    def compute_outlier_residuals(self, correction: Correction | None = None) -> Floats:
        return np.full(self.fit.n, np.nan)

    def make_outlier_null(self, count: int) -> OutlierNull:
        return lambda magnitude: np.full(np.shape(magnitude), np.nan)

    def compute_outlier_log_likelihood(self, y: Floats, contamination: Contamination) -> Floats:
        return np.zeros(len(y))  # The quasi-likelihood has no constant to match.


def has_no_count_above_one(model: Model) -> bool:
    """Whether the family allows any count, and no row has more than one event."""
    family, counts = model.family, model.y * model.weights
    is_event = np.isclose(counts, 0) | np.isclose(counts, 1)
    return family.is_for_counts and not family.is_proportion and bool(is_event.all())


def is_binary_by_design(model: Model) -> bool:
    """Whether no count exceeds 1, although the fitted means predict several that do."""
    means = model.state.mu * model.weights
    return has_no_count_above_one(model) and bool(means @ means / 2 >= _MIN_EXPECTED_REPEAT_EVENTS)


def make_response_model(fit: Solution, seed: int = 0) -> ResponseModel:
    """Return the response model for the fit's family. `seed` is for randomised residuals."""
    family = fit.family
    if family.is_discrete:
        return (ProportionResponse if family.is_proportion else CountResponse)(fit, seed)
    if not family.has_distribution:
        return QuasiResponse(fit, seed)
    return (ContinuousResponse if family.has_density else MassAtZeroResponse)(fit, seed)


def compute_log_likelihood(fit: Solution | None) -> float:
    """Return the log-likelihood maximised over the dispersion; −∞ for a failed fit."""
    return float("-inf") if fit is None else make_response_model(fit).compute_log_likelihood()
