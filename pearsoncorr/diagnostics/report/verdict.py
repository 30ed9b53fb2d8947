"""The text of the verdict: a headline, followed by labelled lines."""

from collections.abc import Iterator, Sequence

import numpy as np

from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.remedies.remedy import MEAN_KINDS, STRONG_EVIDENCE_MARGIN
from pearsoncorr.diagnostics.report.impact import SMALL_SAMPLE_SIZE, Impact
from pearsoncorr.diagnostics.separation import is_separated
from pearsoncorr.diagnostics.statistics.mean import format_candidate_name
from pearsoncorr.display.text import format_number
from pearsoncorr.models.convergence import Separation
from pearsoncorr.models.row_matching import format_rows

_TEST_BY_REMEDY_KIND = {
    **dict.fromkeys(("square", "transform", "link"), "curvature"),
    **{"outliers": "outlier", "variance": "dispersion", "lognormal": "shape"},
}
"""The test that each kind of remedy addresses, where their names differ."""


def format_verdict(impact: Impact) -> str:
    lines, model = [_format_headline(impact)], impact.observed_fit.model
    if is_separated(model) and (separation := Separation.from_model(model)):
        cause = separation.cause and f" by {separation.cause}"
        headline = f"The fit has separation{cause}, so some coefficients have no finite estimate."
        lines = [headline, f"Other rows: {lines[0]}"]
    if not (np.isnan(impact.calibration.pvalue) and impact.observed_fit.has_distribution):
        lines += [f"{label}: {text}" for label, text in _iter_labelled_lines(impact) if text]
    return "\n".join(lines)


def get_main_test(impact: Impact) -> str:
    """Return the failed test that the first remedy addresses, or else the most significant."""
    test = _get_addressed_test(impact)
    return test if test in impact.failed_tests else impact.failed_tests[0]


def format_pvalue(pvalue: float) -> str:
    return f"p = {pvalue:.3g}" if pvalue > 1e-15 else "p < 1e-15"


def join_with_and(words: Sequence[str]) -> str:
    """Join `words` as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _get_addressed_test(impact: Impact) -> str:
    return _TEST_BY_REMEDY_KIND.get(impact.first_kind, impact.first_kind)


def _format_headline(impact: Impact) -> str:
    observed_fit, pvalue = impact.observed_fit, impact.calibration.pvalue
    if impact.calibration.is_near_separation:
        return "No verdict: nearly all data simulated from the fit are separated."
    if np.isnan(pvalue):
        return f"No verdict: {_describe_missing_pvalue(observed_fit)}."
    if not impact.is_rejected:
        assumption = "mean model" if impact.mean_tests else "independence of the observations"
        subject = "model" if observed_fit.has_distribution else assumption
        return f"No evidence against the {subject} ({format_pvalue(pvalue)})."
    rejection = f"The model does not fit ({format_pvalue(pvalue)})."
    if outputs := join_with_and(impact.affected_outputs).replace("limits", "intervals"):
        return f"{rejection} The lack of fit is large enough to matter for its {outputs}."
    if impact.is_negligible:
        return f"{rejection} The lack of fit is detectable, but small, and may not matter."
    return rejection


def _iter_labelled_lines(impact: Impact) -> Iterator[tuple[str, str]]:
    """Yield each label with its text, which is empty if the line does not apply."""
    observed_fit = impact.observed_fit
    if impact.is_rejected:
        main_test = get_main_test(impact)
        yield "Lack of fit", _describe_lack_of_fit(impact, main_test)
        if tests := [
            _format_test(impact, test) for test in impact.failed_tests if test != main_test
        ]:
            yield "Also failed", f"{join_with_and(tests)}."
        yield "Magnitude", _describe_magnitude(impact)
        yield "Mean model", _describe_mean_model(impact)
    elif observed_fit.model.n < SMALL_SAMPLE_SIZE and not np.isnan(impact.calibration.pvalue):
        yield "Caution", f"With {observed_fit.model.n} observations, the tests may have low power."
    is_clustered = observed_fit.clusters is not None
    if impact.is_rejected or is_clustered or not observed_fit.has_distribution:
        yield "Std. errors", _describe_std_errors(impact)
    yield "Coverage", _describe_coverage(impact)
    if (zeros := observed_fit.zeros) and (zeros.observed or zeros.expected >= 1):
        yield "Zeros", f"{zeros}."
    if not observed_fit.has_distribution:
        yield "Untested", _describe_untested_assumptions(observed_fit)
    # A wrong mean must be fixed first, but a model is often kept after its outliers are checked.
    needs_new_mean = impact.affects_means and impact.first_kind != "outliers"
    if not (is_clustered or needs_new_mean or "serial" in impact.failed_tests):
        yield "Assumed", "Independent observations. If they are grouped, pass cluster=."


def _describe_lack_of_fit(impact: Impact, test: str) -> str:
    observed_fit, remedy = impact.observed_fit, impact.first_remedy
    if remedy and remedy.finding:
        return f"{remedy.finding}."
    if test == "outlier" and impact.heavy_tail and impact.first_kind != "outliers":
        return f"{str(impact.heavy_tail).capitalize()}."
    if test == "outlier":
        return _describe_outliers(impact)
    value, test_term = impact.calibration.tests.loc[[test], ["statistic", "term"]].to_numpy()[0]
    remedy_term = test_term
    if test_term and remedy and remedy.plot_variable is not None:
        remedy_term = str(remedy.plot_variable.name)
    is_addressed = _get_addressed_test(impact) == test
    term = remedy_term if is_addressed else test_term
    # A marginal refit, with a smaller χ² than the test's, does not show which variable is curved.
    is_marginal = remedy and remedy.net_gain < STRONG_EVIDENCE_MARGIN and 2 * remedy.gain < value
    if test == "curvature" and term != test_term and is_marginal:
        term = "the mean"
    finding = observed_fit.statistics[test].describe_violation(value, term, observed_fit.residuals)
    if remedy_term == test_term:
        return f"{finding}."
    if not is_addressed:
        return f"{finding}. But a refit gains most from {remedy_term}."
    test_term = format_candidate_name(test_term)
    return f"{finding}. The test names {test_term}, but a refit gains more from {remedy_term}."


def _describe_outliers(impact: Impact) -> str:
    """Give the number of outliers, and describe the one with the smallest p-value."""
    observed_fit, state = impact.observed_fit, impact.observed_fit.model.state
    magnitudes = np.nan_to_num(np.abs(observed_fit.outlier_residuals))
    row = np.lexsort((-magnitudes, impact.calibration.outlier_pvalue))[0]
    count = len(impact.calibration.get_outlier_rows(observed_fit.level))
    prefix = f"{count} outliers, including" if count > 1 else "One outlier:"
    return (
        f"{prefix} {format_rows(observed_fit.model, np.array([row]))} "
        f"(observed {format_number(state.y[row])}, fitted {format_number(state.mu[row])})."
    )


def _format_test(impact: Impact, test: str) -> str:
    term = impact.calibration.tests["term"][test]
    return f"{test} ({term})" if term else test


def _describe_magnitude(impact: Impact) -> str:
    """Describe the first remedy's effect on the variance or, if it has none, on the means."""
    if (remedy := impact.first_remedy) is None:
        return ""
    if remedy.kind in ("cluster", "serial"):  # These estimate a correlation, with no refit.
        return remedy.variance_effect and f"{remedy.variance_effect.capitalize()}."
    main_effect = remedy.variance_effect or remedy.mean_effect
    effect = remedy.effect_summary if remedy.kind == "outliers" else main_effect
    return effect and f"With the first remedy, {effect}."


def _describe_mean_model(impact: Impact) -> str:
    """Say whether the mean passed its tests, unless it is the reported lack of fit."""
    remedy = impact.first_remedy
    if not impact.mean_tests:
        return "Not tested: the model has no curvature or interaction to test."
    if impact.has_masked_mean_failure and (retest := impact.mean_retest):
        return (
            f"Without the outliers, it fails the test of {retest.test} "
            f"({retest.term}, {format_pvalue(retest.pvalue)})."
        )
    if remedy and remedy.kind in MEAN_KINDS:
        is_reported = impact.failed_mean_tests or remedy.is_association
        return "" if is_reported else "Passed its tests, but can be improved."
    if remedy and impact.needs_new_link:
        return f"The first remedy changes the link too, and {remedy.mean_effect}."
    if not impact.failed_mean_tests:
        tests = ", ".join(impact.mean_tests)
        if set(impact.rejecting_tests).isdisjoint(impact.mean_tests):
            suffix = ", with and without the outliers" if impact.mean_retest else ""
            return f"Passed its tests ({tests}){suffix}."
        return f"Passed the robust forms of its tests ({tests}){_describe_low_power(impact)}."
    if remedy is None:
        return "Failed a test, but no curve, link or interaction that was tried fits better."
    if remedy.kind == "outliers" and remedy.finding:
        return "Failed a test only because of that observation."
    if "serial" in impact.failed_tests:
        return "Failed a test, but that test assumes no serial correlation."
    if impact.calibration.get_variance_violations(impact.observed_fit.level):
        return "Also misspecified: it failed a test that is robust to the variance."
    return "Failed a test."


def _describe_low_power(impact: Impact) -> str:
    """Return a clause on why the sandwich tests have low power, or "" if they do not."""
    if factor := impact.sparse_factor:
        return f", which have low power with so few observations per level of {factor}"
    clusters = impact.observed_fit.clusters
    count = impact.observed_fit.model.n if clusters is None else clusters.max() + 1
    units = "observations" if clusters is None else "clusters"
    return f", which may have low power with {count} {units}" if count < SMALL_SAMPLE_SIZE else ""


def _describe_std_errors(impact: Impact) -> str:
    if (ratios := impact.observed_fit.std_error_ratios).empty:
        return ""
    is_clustered = impact.observed_fit.clusters is not None
    low, high = f"{ratios.min():.2f}", f"{ratios.max():.2f}"
    span = low if low == high else f"{low} to {high}"
    text = f"{'Cluster-robust' if is_clustered else 'Robust'} standard errors are {span} times the"
    text += " model-based ones" + (f" (median {ratios.median():.2f})." if len(ratios) > 3 else ".")
    if "serial" in impact.failed_tests:
        text += (
            f" Neither allows for serial correlation{' between clusters' if is_clustered else ''}."
        )
    return text


def _describe_coverage(impact: Impact) -> str:
    if (coverage := impact.coverage) is None:
        return ""
    below, above, expected_below, expected_above = (
        f"{fraction:.1%}" for fraction in (*coverage.observed, *coverage.expected)
    )
    interval = f"the {coverage.level:.0%} prediction interval"
    if coverage.expected[0] < 5e-4 and not coverage.observed[0]:
        text = f"{above} of observations are above {interval} (expected {expected_above})."
    else:
        is_symmetric = expected_below == expected_above
        expected = f"{expected_below} {'each' if is_symmetric else f'and {expected_above}'}"
        text = (
            f"{below} of observations are below {interval} and {above} above (expected {expected})."
        )
    if not (impact.is_rejected and impact.affects_intervals) or coverage.is_miscalibrated:
        return text
    if impact.has_wrong_zero_count:
        return f"{text} The probability of a zero is wrong."
    if impact.first_kind == "outliers":
        return f"{text} Outliers widen the intervals."
    if impact.heavy_tail:
        return f"{text} Further out, {impact.heavy_tail}."
    return f"{text} That is only on average: individual intervals are too wide or too narrow."


def _describe_untested_assumptions(observed_fit: ObservedFit) -> str:
    if observed_fit.is_binary_by_design:
        return "All but the mean: the response is binary, where the family expects larger counts."
    if observed_fit.refits_reach_boundary:
        return "All but the mean: refits to simulated data reach the boundary of the link's range."
    return "The variance, zeros and outliers: a quasi family has no distribution."


def _describe_missing_pvalue(observed_fit: ObservedFit) -> str:
    if not observed_fit.is_testable:
        return "the tests need two residual degrees of freedom"
    if not observed_fit.statistic_values and not observed_fit.has_distribution:
        return "only the mean of this model can be tested, and it has no curve or interaction"
    return "too many refits failed for a p-value to be trusted"
