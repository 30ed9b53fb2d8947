"""Stage 1 of `diagnose`: the residuals, null model and predictors of the observed fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.diagnostics.auxiliary import AuxiliaryVariables
from pearsoncorr.diagnostics.effects import Effect, extract_effects
from pearsoncorr.diagnostics.outliers import SequentialDeletion
from pearsoncorr.diagnostics.predictors import Formula, Predictor, get_offset_predictor
from pearsoncorr.diagnostics.residuals import (
    Residuals,
    ZeroCount,
    has_known_variance,
    is_large_sample,
)
from pearsoncorr.diagnostics.response_base import ResponseModel
from pearsoncorr.diagnostics.responses import (
    QuasiResponse,
    has_no_count_above_one,
    is_binary_by_design,
    make_response_model,
)
from pearsoncorr.errors import UnsupportedModelError
from pearsoncorr.models.model import Model
from pearsoncorr.options import Dispersion
from pearsoncorr.residuals.correction import Correction
from pearsoncorr.residuals.simulation import Design, Refits

_GROSS_OUTLIER_PVALUE = 0.005


@dataclass(frozen=True, eq=False)
class FitSummary:
    """The inputs of the test statistics and of their calibration."""

    correction: Correction
    auxiliary: AuxiliaryVariables
    level: float
    seed: int

    response_model: ResponseModel
    is_binary_by_design: bool
    """Whether a count family was fitted to a 0/1 response, as for risk ratios."""
    refits_reach_boundary: bool
    """Whether the bootstrap was abandoned because refitted means left the family's range."""

    design: Design
    """The null model, from which the bootstrap simulates."""
    dispersion_method: Dispersion
    """The dispersion estimator of the observed fit and of every refit."""
    is_large: bool
    """Whether the large-sample approximations are accurate for this model."""
    is_simulated: bool
    """Whether the statistics are calibrated by the bootstrap."""

    free_rows: Integers
    """Indices of the rows with leverage below 1. The other rows are always fitted exactly."""
    stacked_fit: Refits
    """The observed fit as a stack of length 1, so that it shares its code with the refits."""
    residuals: Residuals
    outlier_residuals: Floats
    """Each row's residual on the normal scale, without randomisation."""
    plot_residuals: Floats
    """Each row's plotted residual: standard normal if the family has a distribution."""
    deletion: SequentialDeletion
    zeros: ZeroCount | None
    """None if the family has no point mass at zero, or the mean alone determines it."""

    formula: Formula
    predictors: list[Effect]
    offset: Predictor | None
    """The offset whose coefficient is tested. None omits that test."""
    untested: tuple[str, ...]
    """Each variable that is excluded from the tests, with the reason."""

    @property
    def model(self) -> Model:
        return self.correction.model

    @property
    def clusters(self) -> Integers | None:
        """Each row's cluster code, consecutive from 0; None without `cluster`."""
        clusters = self.correction.clusters
        return clusters.codes if clusters else None

    @property
    def uses_sandwich(self) -> bool:
        """Whether only the mean is tested, with sandwich variances."""
        return self.is_binary_by_design or self.refits_reach_boundary

    @property
    def has_distribution(self) -> bool:
        return self.response_model.has_distribution

    @property
    def is_testable(self) -> bool:
        """Whether a residual degree of freedom remains after estimating any dispersion or θ."""
        model = self.model
        return model.n - model.rank >= (1 if has_known_variance(model.family) else 2)

    @cached_property
    def std_error_ratios(self) -> "pd.Series[float]":
        """robust_std_error / std_error by coefficient. No test or p-value depends on it."""
        table = self.correction.coefficients
        return (table["robust_std_error"] / table["std_error"]).dropna()


def summarize_fit(
    correction: Correction,
    auxiliary: AuxiliaryVariables,
    level: float,
    seed: int,
    *,
    must_simulate: bool = False,
    refits_reach_boundary: bool = False,
) -> FitSummary:
    """Summarise the observed fit, or raise if its family cannot diagnose it."""
    model, leverage = correction.model, correction.columns["leverage"]
    response_model = make_response_model(model, seed)
    response_model.check(correction)
    is_binary = is_binary_by_design(model)
    if is_binary or refits_reach_boundary:
        response_model = QuasiResponse(model, seed)

    # Outliers come first, because the null dispersion excludes the gross ones.
    outlier_residuals = response_model.compute_outlier_residuals(correction)
    lookahead_count = response_model.get_lookahead_count()
    deletion = SequentialDeletion.from_fit(model, outlier_residuals, level, lookahead_count)
    dispersion_method = response_model.get_dispersion_method(correction.dispersion_option)
    design = Design.from_model(
        model, _estimate_null_dispersion(correction, response_model, deletion, level)
    )
    is_large = is_large_sample(model.state, leverage, design.dispersion)
    is_simulated = response_model.has_distribution and (must_simulate or not is_large)

    free_rows = np.flatnonzero(leverage <= MAX_LEVERAGE)
    stacked_fit = _stack_fit(model, design, dispersion_method)
    residuals = response_model.compute_residuals(stacked_fit, free_rows)
    if not is_simulated:
        directions = response_model.compute_fitted_directions(residuals, design.dispersion)
        residuals = replace(residuals, fitted_directions=np.linalg.qr(directions[free_rows]).Q)

    formula = Formula.from_model(model)
    offset, untested = get_offset_predictor(model), auxiliary.untested
    if offset is not None and has_no_count_above_one(model):
        offset = None
        untested += ("the offset, since no count is above one and it may be a time to the event",)

    return FitSummary(
        correction=correction,
        auxiliary=auxiliary,
        level=level,
        seed=seed,
        response_model=response_model,
        is_binary_by_design=is_binary,
        refits_reach_boundary=refits_reach_boundary,
        design=design,
        dispersion_method=dispersion_method,
        is_large=is_large,
        is_simulated=is_simulated,
        free_rows=free_rows,
        stacked_fit=stacked_fit,
        residuals=residuals,
        outlier_residuals=outlier_residuals,
        plot_residuals=response_model.select_plot_residuals(residuals, outlier_residuals),
        deletion=deletion,
        zeros=None if design.is_binary else response_model.count_zeros(design.dispersion),
        formula=formula,
        predictors=extract_effects(model, formula),
        offset=offset,
        untested=untested,
    )


def _estimate_null_dispersion(
    correction: Correction,
    response_model: ResponseModel,
    deletion: SequentialDeletion,
    level: float,
) -> float:
    """Return the dispersion at which the bootstrap simulates.

    Gross outliers are excluded, since they would inflate the estimate and mask themselves.
    """
    if not isinstance(correction.dispersion_option, str):
        return correction.dispersion
    is_gross = deletion.compute_pvalues(level) <= _GROSS_OUTLIER_PVALUE
    estimate = response_model.estimate_dispersion(~is_gross)
    return estimate if 0 < estimate < np.inf else correction.dispersion


def _stack_fit(model: Model, design: Design, dispersion_method: Dispersion) -> Refits:
    stacked_fit = design.correct(model.y[None], model.eta[None], dispersion_method)
    if not len(stacked_fit.eta):
        raise UnsupportedModelError(
            "The dispersion has no maximum-likelihood estimate, so the model cannot be diagnosed. "
            "That happens when it fits its few non-zero responses exactly. Use fewer terms."
        )
    return stacked_fit
