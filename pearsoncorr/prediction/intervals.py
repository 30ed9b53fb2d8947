"""Selection of the interval method: the family's distribution, or the fit's own residuals."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import scipy

from pearsoncorr.core.families.discrete import has_estimated_theta
from pearsoncorr.core.intervals import (
    LEVELS,
    IntervalEstimator,
    ResidualQuantiles,
    compute_min_residual_count,
)
from pearsoncorr.core.pivots import CountPivot, MassAtZeroPivot
from pearsoncorr.errors import InputError
from pearsoncorr.models.weights import OFFSET_HINT
from pearsoncorr.options import Dispersion, check_dispersion
from pearsoncorr.prediction.predictive_model import Miscoverage, Uncertainty

_MAX_DISPERSION_RATIO = 1.5
_MIN_RESIDUALS_TO_EXTRAPOLATE = 19
_OVERCOVERAGE_NOTES = {
    CountPivot: "or more, since the bounds are attainable counts",
    MassAtZeroPivot: "or more where a zero is likely",
}


@dataclass(frozen=True)
class IntervalOptions:
    """The validated arguments of `predict` that determine the intervals."""

    level: float | None
    empirical: bool | None
    dispersion: Dispersion | None

    def __post_init__(self) -> None:
        level, dispersion = self.level, self.dispersion
        if level is not None and not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
        if self.empirical not in (None, True, False):
            raise InputError(f"empirical must be None, True or False; got {self.empirical!r}.")
        if dispersion is not None:
            check_dispersion(dispersion)
        if level is None and (self.empirical or dispersion is not None):
            raise InputError(
                f"The option {'empirical' if self.empirical else 'dispersion'} changes only the "
                "intervals. Drop it, or drop level=None (or --no-limits)."
            )


@dataclass(frozen=True, eq=False)
class IntervalMethod:
    """How one call computes its confidence and prediction intervals."""

    level: float
    uncertainty: Uncertainty
    estimator: IntervalEstimator
    """The fit's estimator, at the selected dispersion."""
    pivot_bounds: tuple[float, float] | None
    """The pivot's values at the ends of a prediction interval; None if there is no interval."""
    description: str
    warnings: tuple[str, ...]


def select_interval_method(
    uncertainty: Uncertainty | None, options: IntervalOptions
) -> IntervalMethod | None:
    """Return the method for these options; None if no intervals are requested."""
    if uncertainty is None or (level := options.level) is None:
        return None
    dispersion = options.dispersion
    estimator = _apply_dispersion(uncertainty, dispersion)
    if options.empirical:
        _check_empirical_support(uncertainty, level)
        return _make_empirical_method(uncertainty, estimator, level, dispersion)
    if not estimator.has_distribution:
        return _select_without_distribution(uncertainty, estimator, level, options)
    if estimator is not uncertainty.estimator:  # Tails were counted at the fit's own dispersion.
        warnings = _check_dispersion(uncertainty, estimator, dispersion)
        return _make_family_method(uncertainty, estimator, level, dispersion, *warnings)
    return _select_by_coverage(uncertainty, level, options)


def _select_without_distribution(
    uncertainty: Uncertainty, estimator: IntervalEstimator, level: float, options: IntervalOptions
) -> IntervalMethod:
    """Select empirical intervals or none, for a model that has only a mean and a variance."""
    family = estimator.family
    cause = f"The {family.name} family has no distribution."
    if family.has_distribution:
        cause = f"The responses are not whole counts, as the {family.name} family assumes."
    if has_estimated_theta(family):
        cause = "θ was not estimated from whole, unweighted counts."
    if family.is_discrete and not family.is_proportion:
        cause += f" If the fit's weights are exposures, {OFFSET_HINT}."
    if options.empirical is not None:
        hint = "For empirical ones, drop empirical=False (or --no-empirical)."
        return _make_mean_only_method(uncertainty, estimator, level, cause, hint)
    if hint := _explain_missing_quantiles(uncertainty, _MIN_RESIDUALS_TO_EXTRAPOLATE):
        return _make_mean_only_method(uncertainty, estimator, level, cause, hint)
    return _make_empirical_method(uncertainty, estimator, level, options.dispersion, cause)


def _select_by_coverage(
    uncertainty: Uncertainty, level: float, options: IntervalOptions
) -> IntervalMethod:
    """Select the family's intervals unless they fail on the fit's own rows."""
    estimator, dispersion = uncertainty.estimator, options.dispersion
    missing_hint = _explain_missing_quantiles(uncertainty, _MIN_RESIDUALS_TO_EXTRAPOLATE)
    # Weak evidence suffices to switch, since empirical intervals also hold for a correct family.
    can_switch = options.empirical is None and not missing_hint
    if not (miscoverage := uncertainty.find_miscoverage(level, is_sensitive=can_switch)):
        return _make_family_method(uncertainty, estimator, level, dispersion)
    cause = _describe_miscoverage(miscoverage, estimator)
    if can_switch:
        return _make_empirical_method(uncertainty, estimator, level, dispersion, cause)
    if options.empirical is not None:
        warning = f"{cause} For empirical intervals, drop empirical=False (or --no-empirical)."
        return _make_family_method(uncertainty, estimator, level, dispersion, warning)
    if not miscoverage.is_too_narrow:
        warning = f"{cause} They were used, since they are only too wide. {missing_hint}"
        return _make_family_method(uncertainty, estimator, level, dispersion, warning)
    hint = f"{missing_hint} To use the family's anyway, pass empirical=False (or --no-empirical)."
    return _make_mean_only_method(uncertainty, estimator, level, cause, hint)


def _make_family_method(
    uncertainty: Uncertainty,
    estimator: IntervalEstimator,
    level: float,
    dispersion: Dispersion | None,
    *warnings: str,
) -> IntervalMethod:
    quantile = -float(scipy.special.ndtri((1 - level) / 2))
    notes = [f"{100 * level:g}%", _OVERCOVERAGE_NOTES.get(estimator.pivot_type)]
    notes.append(f"from the {estimator.family.name} distribution")
    if dispersion is not None or estimator.pivot_type is MassAtZeroPivot:
        notes.append(_describe_dispersion(estimator, dispersion))
    description = ", ".join(filter(None, notes))
    return IntervalMethod(
        level, uncertainty, estimator, (-quantile, quantile), description, warnings
    )


def _make_empirical_method(
    uncertainty: Uncertainty,
    estimator: IntervalEstimator,
    level: float,
    dispersion: Dispersion | None,
    cause: str = "",
) -> IntervalMethod:
    """Build the empirical method. A `cause` of its automatic selection becomes a warning."""
    quantiles = uncertainty.quantiles
    assert quantiles is not None
    if level <= LEVELS[-1] and compute_min_residual_count(level) <= quantiles.n:
        bounds, source = quantiles.interpolate(level), f"from the fit's {quantiles.n:,} residuals"
    else:
        bounds = _extrapolate_quantiles(quantiles, level)
        source = f"approximate, extrapolated from the extremes of {quantiles.n:,} residuals"
    description = f"{100 * level:g}%, empirical, {source}; they hold on average over rows"
    if dispersion is not None and (note := _describe_dispersion(estimator, dispersion)):
        description += f", with the mean {note}"
    # The residuals are on the scale of the fit's own dispersion.
    estimator = replace(
        uncertainty.estimator, mean_dispersion=estimator.mean_dispersion, mean_df=estimator.mean_df
    )
    warnings = (f"{cause} Empirical prediction intervals were used ({source}).",) if cause else ()
    return IntervalMethod(level, uncertainty, estimator, bounds, description, warnings)


def _make_mean_only_method(
    uncertainty: Uncertainty, estimator: IntervalEstimator, level: float, cause: str, hint: str
) -> IntervalMethod:
    warning = f"{cause} There are intervals for the mean only, and no prediction intervals. {hint}"
    description = f"{100 * level:g}%, for the mean only"
    if not estimator.family.fixed_dispersion:
        description += f", at dispersion {estimator.mean_dispersion:.4g}"
    return IntervalMethod(level, uncertainty, estimator, None, description, (warning,))


def _apply_dispersion(uncertainty: Uncertainty, dispersion: Dispersion | None) -> IntervalEstimator:
    estimator, family = uncertainty.estimator, uncertainty.estimator.family
    if dispersion is None or dispersion == family.fixed_dispersion:
        return estimator
    if family.fixed_dispersion:
        raise InputError(
            f"The {family.name} family fixes its dispersion at {family.fixed_dispersion:g}; got "
            f"dispersion={dispersion!r}. Omit it: empirical intervals allow for overdispersion."
        )
    if not isinstance(dispersion, str):
        return estimator.with_dispersion(float(dispersion), is_known=True)
    if (estimate := uncertainty.dispersions.get(dispersion)) is None:
        raise InputError(
            f"This {family.name} fit has no {dispersion!r} estimate of its dispersion. Omit "
            "dispersion, or pass a number."
        )
    return estimator.with_dispersion(estimate, is_known=False)


def _check_dispersion(
    uncertainty: Uncertainty, estimator: IntervalEstimator, dispersion: Dispersion | None
) -> list[str]:
    """Return a warning if the named estimate is far from the likelihood-based one."""
    default_estimate = uncertainty.estimator.dispersion
    if not isinstance(dispersion, str) or not default_estimate > 0:
        return []
    if abs(math.log(estimator.dispersion / default_estimate)) < math.log(_MAX_DISPERSION_RATIO):
        return []
    return [
        f"The {dispersion!r} dispersion is {estimator.dispersion:.4g}, but the likelihood-based "
        f"estimate is {default_estimate:.4g}, so these intervals may be far off. Omit dispersion, "
        "or pass empirical=True (or --empirical)."
    ]


def _check_empirical_support(uncertainty: Uncertainty, level: float) -> None:
    """Raise InputError unless the residual quantiles at `level` are stored order statistics."""
    if hint := _explain_missing_quantiles(uncertainty, compute_min_residual_count(level)):
        if uncertainty.quantiles and (max_level := _get_max_level(uncertainty.quantiles.n)) > 0:
            hint += f" This fit supports a level of at most {max_level:g}."
        raise InputError(f"empirical=True cannot give {100 * level:g}% intervals. {hint}")
    if level > LEVELS[-1]:
        raise InputError(f"With empirical=True, level must be at most {LEVELS[-1]}; got {level}.")


def _explain_missing_quantiles(uncertainty: Uncertainty, min_count: int) -> str:
    """Return why there are no quantiles of `min_count` residuals; empty if there are."""
    if (quantiles := uncertainty.quantiles) is not None:
        if quantiles.n >= min_count:
            return ""
        return (
            f"Empirical intervals need the residuals of {min_count:,} rows, and the fit has "
            f"{quantiles.n:,}. Fit more rows."
        )
    if uncertainty.is_frequency_table:
        return (
            "Empirical intervals need a residual for each case, and this table of frequencies was "
            "stored without them. Load the original fit, with its model frame, and save it or "
            "export it again, without empirical=False."
        )
    return (
        "This model was exported without the residuals' quantiles, which empirical intervals need. "
        "Export the full model again without empirical=False (or --no-empirical)."
    )


def _get_max_level(residual_count: int) -> float:
    """Return the highest tabulated level that leaves a residual in each tail."""
    levels = (level for level in LEVELS if compute_min_residual_count(level) <= residual_count)
    return float(max(levels, default=0))


def _extrapolate_quantiles(quantiles: ResidualQuantiles, level: float) -> tuple[float, float]:
    """Scale the extreme residuals from their own tail probability to that of `level`.

    The scale is a ratio of Student's t quantiles, whose tails allow for the few residuals.
    """
    low, high = quantiles.interpolate(LEVELS[-1])
    extreme_tail = max(1 / (quantiles.n + 1), (1 - LEVELS[-1]) / 2)
    target, extreme = scipy.special.stdtrit(quantiles.n - 1, [(1 - level) / 2, extreme_tail])
    scale = max(float(target / extreme), 1)
    return min(low, low * scale), max(high, high * scale)


def _describe_dispersion(estimator: IntervalEstimator, dispersion: Dispersion | None) -> str:
    if estimator.family.fixed_dispersion:
        return ""
    if dispersion is None:
        return f"at dispersion {estimator.dispersion:.4g}"
    source = dispersion if isinstance(dispersion, str) else "given"
    return f"at dispersion {estimator.mean_dispersion:.4g} ({source})"


def _describe_miscoverage(miscoverage: Miscoverage, estimator: IntervalEstimator) -> str:
    level, below, above = miscoverage.level, miscoverage.share_below, miscoverage.share_above
    decimals = 1 if level <= 0.99 else 3
    qualifier = "" if estimator.pivot_type.attains_level else "at most "
    return (
        f"The {estimator.family.name} family's {100 * level:g}% prediction intervals do not hold "
        f"on the fit's own rows: {below:.{decimals}%} are below and {above:.{decimals}%} above "
        f"(expected {qualifier}{50 * (1 - level):.3g}% each)."
    )
