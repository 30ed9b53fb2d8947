"""Descriptions of how a diagnosis was computed: summary lines, `methods_text` and warnings."""

import scipy

from pearsoncorr import __version__
from pearsoncorr.diagnostics import outliers
from pearsoncorr.diagnostics.calibration import MAX_FAILED_FRACTION, CalibrationResult
from pearsoncorr.diagnostics.influence import MAX_INFLUENCE_REFITS, Influence
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.report.verdict import format_pvalue, join_with_and
from pearsoncorr.diagnostics.residuals import MIN_LARGE_SAMPLE_ROWS


def describe_method(
    observed_fit: ObservedFit, calibration: CalibrationResult, influence: Influence
) -> dict[str, str]:
    """Return the summary's lines on the calibration method and on what was not tested."""
    lines = {"Method": "large-sample approximations, with no refits"}
    if calibration.replicates:
        method, dispersion = "parametric bootstrap", observed_fit.design.dispersion
        if observed_fit.model.n >= MIN_LARGE_SAMPLE_ROWS and not observed_fit.is_large:
            method += (
                ", since some rows are too skewed or isolated for the large-sample approximations"
            )
        separated = f" and {calibration.separated:,} were excluded for separation"
        lines = {
            "Method": method,
            "Refits": f"{calibration.replicates:,} at dispersion {dispersion:.4g}, of which "
            f"{calibration.failed:,} failed{separated if calibration.separated else ''}; "
            f"seed {observed_fit.seed}",
        }
    untested = [
        *observed_fit.untested,
        *(item for statistic in observed_fit.statistics.values() for item in statistic.untested),
    ]
    if not influence.is_complete:
        untested.append(
            f"the influence of rows past the {MAX_INFLUENCE_REFITS} of largest Cook's distance"
        )
    return lines | ({"Not tested": "; ".join(untested)} if untested else {})


def format_methods_text(observed_fit: ObservedFit, calibration: CalibrationResult) -> str:
    """Return a paragraph that names and cites each test, its calibration and the residuals."""
    model = observed_fit.model
    opening = (
        f"The fit of the {model.family.name} model with the {model.link.name} link was checked "
        f"with pearsoncorr {__version__}"
    )
    residuals = f"Pearson residuals were {observed_fit.response_model.residual_method}."
    citations = {name: statistic.citation for name, statistic in observed_fit.statistics.items()}
    citations["outlier"] = outliers.CITATION
    tests = [citations[name] for name in calibration.tests["pvalue"].dropna().index]
    if not tests:
        return f"{opening}, which could give no overall p-value. {residuals}"
    return (
        f"{opening}, by {join_with_and(tests)}. {_describe_calibration(observed_fit, calibration)} "
        f"(overall {format_pvalue(calibration.pvalue)}). {residuals}"
    )


def _describe_calibration(observed_fit: ObservedFit, calibration: CalibrationResult) -> str:
    if calibration.replicates:
        condition = ", conditional on no separation" if calibration.separated else ""
        return (
            f"The tests were calibrated by a parametric bootstrap with {calibration.refit_count:,} "
            f"refits{condition}, and combined by the minimum p-value method of Westfall and Young "
            "(1993)"
        )
    variances = " with sandwich variances (Boos 1992)" if observed_fit.uses_sandwich else ""
    return (
        f"The tests used large-sample approximations{variances}, and were combined by the "
        "correction of Šidák (1967)"
    )


def get_refit_warnings(failed: int, replicates: int, level: float) -> list[str]:
    lines = []
    if failed > 0.01 * replicates:
        effect = "no p-value is given, and the envelopes and outliers are only a guide"
        if failed <= MAX_FAILED_FRACTION * replicates:
            effect = "the p-values use the remaining refits, and may be slightly inaccurate"
        lines.append(
            f"{failed:,} of {replicates:,} refits did not converge or left the valid range, so "
            f"{effect}."
        )
    if replicates and level * (replicates + 1) < 1:
        lines.append(
            f"With {replicates} replicates no p-value can reach {level:g}. Increase replicates."
        )
    return lines


def get_dispersion_warnings(observed_fit: ObservedFit) -> list[str]:
    """Return a warning if a likelihood-ratio test rejects a numeric `dispersion`."""
    model, option = observed_fit.model, observed_fit.correction.dispersion_option
    if isinstance(option, str) or model.family.is_for_counts:
        return []
    estimate = observed_fit.response_model.estimate_dispersion()
    at_estimate, at_option = (
        model.family.log_density(model.y, model.state.mu, dispersion / model.weights).sum()
        for dispersion in (estimate, option)
    )
    if not 2 * (at_estimate - at_option) > scipy.special.chdtri(1, 0.001):
        return []
    return [
        f"The data do not support the dispersion of {option:g} that was given: the estimate is "
        f"{estimate:.3g}. Check it, or leave it to be estimated."
    ]
