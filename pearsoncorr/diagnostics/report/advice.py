"""The text of the advice: the first remedy, how to use the model without it, and rows to check."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Integers
from pearsoncorr.core.families.discrete import Binomial, Poisson
from pearsoncorr.core.fitting import refit
from pearsoncorr.core.intervals import compute_min_residual_count
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.outliers import find_heaped_values
from pearsoncorr.diagnostics.remedies.heavy_tails import HeavyTail
from pearsoncorr.diagnostics.remedies.outliers import get_exclusion_limit, is_exact_without_rows
from pearsoncorr.diagnostics.remedies.r_code import write_firth_fit
from pearsoncorr.diagnostics.remedies.remedy import MEAN_KINDS, Remedy, format_percent
from pearsoncorr.diagnostics.report.impact import Impact
from pearsoncorr.diagnostics.report.verdict import join_with_and
from pearsoncorr.diagnostics.separation import is_separated
from pearsoncorr.errors import format_list
from pearsoncorr.models.model import Model
from pearsoncorr.models.row_matching import format_row_labels, format_rows

_OPTIONAL_TESTS = frozenset(["serial", "omitted", "cluster"])
_MAX_INLINE_CODE_LENGTH = 500
_MAX_LISTED_ROWS = 5
_MAX_LISTED_HEAPS = 3


def format_advice(impact: Impact, influence: pd.DataFrame) -> list[str]:
    """Return the advice in order of priority. `influence` is indexed by row position."""
    observed_fit, model = impact.observed_fit, impact.observed_fit.model
    outlier_rows = impact.calibration.get_outlier_rows(observed_fit.level)
    return [
        *_describe_separation(impact),
        *_describe_next_step(impact, outlier_rows),
        *_describe_masked_mean(impact),
        *_describe_alternative_models(impact),
        *_describe_outliers(impact, outlier_rows),
        *_describe_heaping(model),
        *_describe_influence(model, influence),
        *_describe_untestable_rows(model, observed_fit.free_rows),
    ]


def describe_rows(impact: Impact) -> list[str]:
    """Return only the advice on outliers and heaped values."""
    outlier_rows = impact.calibration.get_outlier_rows(impact.observed_fit.level)
    return [
        *_describe_outliers(impact, outlier_rows),
        *_describe_heaping(impact.observed_fit.model),
    ]


def _describe_separation(impact: Impact) -> Iterator[str]:
    """Yield Firth's method for a fit that is separated, or too nearly so to be tested."""
    model = impact.observed_fit.model
    if not (is_separated(model) or impact.calibration.is_near_separation):
        return
    if model.family not in (Binomial(), Poisson()):  # brglmFit accepts no other family of counts.
        yield "Merge the separated level with another, or drop the term that causes the separation."
        return
    text = (
        "Use Firth's bias-reduced fit, whose estimates are finite, or merge any sparse level with "
        "another. `diagnose` does not accept a bias-reduced fit."
    )
    if r_syntax.has_r_formula(model):
        text += f" In R:\n{write_firth_fit(impact.observed_fit)}"
    yield text


def _describe_masked_mean(impact: Impact) -> Iterator[str]:
    if impact.has_masked_mean_failure and impact.first_kind not in MEAN_KINDS:
        yield (
            "The mean fails a test without the outliers. Diagnose the model without them to find "
            "a remedy, apply that to the full data, and then check them again."
        )


def _describe_next_step(impact: Impact, outlier_rows: Integers) -> Iterator[str]:
    """Yield the first remedy or the reason that there is none, and how to keep the model."""
    model, calibration = impact.observed_fit.model, impact.calibration
    if np.isnan(calibration.pvalue) and (calibration.failed or not impact.observed_fit.is_testable):
        has_constrained_link = model.link.name not in ("log", "logit") and model.y.min() >= 0
        link = "the log link, " if calibration.failed and has_constrained_link else ""
        yield f"Try {link}fewer terms or more observations."
    elif not impact.is_rejected:
        return
    elif impact.first_remedy:
        yield _format_remedy(model, impact.first_remedy)
        yield from _describe_keeping_model(impact)
    elif refit(model) is None:
        yield (
            "No remedy can be evaluated, since this model's likelihood has no maximum to compare "
            "with. Resolve the warning first."
        )
    elif is_exact_without_rows(model, outlier_rows):
        yield "Without its outliers the model fits exactly, so there is no residual variation."
    else:
        yield "None of the changes tried improves the fit significantly."
        yield from _describe_keeping_model(impact)


def _format_remedy(model: Model, remedy: Remedy) -> str:
    """Return the action with its notes and code, and its gain if that code reproduces it."""
    name = "log-likelihood" if model.family.has_distribution else "quasi-likelihood"
    if remedy.changes_response:
        name += ", on the original scale of the response,"
    is_comparable = remedy.has_likelihood and not len(remedy.excluded_rows)
    gain = f": the {name} rises by {remedy.gain:,.1f}" if is_comparable else ""
    text = " ".join([f"{remedy.action}{gain}.", *remedy.notes])
    if len(remedy.r_code) > _MAX_INLINE_CODE_LENGTH:
        return f"{text} The table of remedies has the R code."
    return f"{text} In R:\n{remedy.r_code}" if remedy.r_code else text


def _describe_keeping_model(impact: Impact) -> Iterator[str]:
    """Yield how to use a rejected model, unless its mean is in doubt or an optional test fails."""
    row_count = impact.observed_fit.model.n
    if impact.affects_means or impact.is_mean_rejected or is_separated(impact.observed_fit.model):
        return
    if _OPTIONAL_TESTS & {*impact.failed_tests, *impact.rejecting_tests}:
        return
    if not (impact.affected_outputs or impact.is_negligible):
        return
    steps = ["use its fitted means"]
    if impact.affects_std_errors:
        steps.append("report robust standard errors (robust_std_error)")
    elif names := list(map(str, impact.discrepant_std_error_ratios.index)):
        steps.append(f"report robust_std_error for {format_list(names, _MAX_LISTED_ROWS)}")
    elif impact.is_negligible:
        yield f"{'Or keep' if impact.remedies else 'You can keep'} the model as it is."
        return
    if impact.affects_intervals and impact.coverage:
        # Empirical intervals correct only the average coverage.
        if impact.coverage.is_miscalibrated and row_count >= compute_min_residual_count(0.95):
            steps.append("take prediction intervals from predict(..., empirical=True)")
        else:
            steps.append("do not rely on its prediction intervals")
    prefix = "Or keep the model" if impact.remedies else "If you keep the model"
    yield f"{prefix}: {join_with_and(steps)}."


def _describe_alternative_models(impact: Impact) -> Iterator[str]:
    """Yield advice on zeros, clusters and binary responses that the first remedy does not cover."""
    if impact.is_rejected and _has_unmodelled_zeros(impact.observed_fit.model):
        yield (
            "The response is non-negative, with exact zeros. A Tweedie family with a power between "
            "1 and 2 models that, though its likelihood is not comparable with this one."
        )
    if "cluster" in impact.failed_tests:
        remedies = (remedy for remedy in impact.remedies[1:] if remedy.kind == "cluster")
        yield from (_format_remedy(impact.observed_fit.model, remedy) for remedy in remedies)
    if factor := impact.sparse_factor:
        yield f"If the levels of {factor} are subjects or groups, pass it as cluster=."
    if impact.observed_fit.is_binary_by_design:
        yield (
            "The response is binary. For risk ratios, report robust_std_error and the robust "
            f"confidence intervals. {_compare_std_errors(impact)}"
        )
    # Outliers can mimic truncation.
    if impact.is_truncated and impact.first_kind not in ("zeros", "outliers"):
        yield (
            "No count is zero, though the model expects some. If none can be, the counts are "
            "truncated and the coefficients biased. VGAM's vglm fits zero-truncated models."
        )


def _compare_std_errors(impact: Impact) -> str:
    """Return a sentence on the model-based standard errors, from their ratios to robust ones."""
    ratios = impact.discrepant_std_error_ratios
    if ratios.empty:
        return "Here the model-based standard errors are close to the robust ones."
    directions = dict.fromkeys("too large" if ratio < 1 else "too small" for ratio in ratios)
    share = "The" if len(ratios) == len(impact.observed_fit.std_error_ratios) else "Some"
    return f"{share} model-based standard errors are {' or '.join(directions)}."


def _has_unmodelled_zeros(model: Model) -> bool:
    """Return whether a non-negative response has repeated zeros, where the family has no mass."""
    if model.family.has_mass_at_zero or r_syntax.get_log_response_argument(model):
        return False
    return bool(model.y.min() == 0 and np.count_nonzero(model.y == 0) > 1)


def _describe_outliers(impact: Impact, rows: Integers) -> Iterator[str]:
    """Yield what to do about outlying `rows`, unless the first remedy already excludes them."""
    model, remedies = impact.observed_fit.model, impact.remedies
    if not len(rows) or (remedies and np.isin(rows, remedies[0].excluded_rows).all()):
        return
    labels, can_list = format_rows(model, rows), len(rows) <= _MAX_LISTED_ROWS
    description = f"{'outliers' if len(rows) > 1 else 'an outlier'} under the current model"
    if any(remedy.is_association for remedy in remedies):
        if can_list:
            yield f"The lack of fit is largest in {labels}."
    elif tail := impact.heavy_tail:
        if len(tail.outlier_rows) and impact.first_kind != "outliers":
            yield f"Check {format_rows(model, tail.outlier_rows)}: {description}."
        yield _describe_heavy_tail(tail, len(rows))
    elif len(rows) > max(get_exclusion_limit(model), 3):
        yield (
            f"{len(rows):,} observations are flagged as outliers. So many indicate a misspecified "
            "model, and excluding them would bias the estimates."
        )
    elif remedies and remedies[0].kind != "outliers":
        subject = labels if can_list else f"{len(rows):,} observations"
        yield f"Recheck {subject} after the remedy: {description}."
    else:
        yield f"Check {labels}: {description}."


def _describe_heavy_tail(tail: HeavyTail, flagged_count: int) -> str:
    count = flagged_count - len(tail.outlier_rows)
    subject = f"{count:,} flagged observations" if count > 1 else "flagged observation"
    return (
        f"Do not exclude the {'other ' if len(tail.outlier_rows) else ''}{subject}: {tail}, and "
        "trimming would bias the estimates. If the mean model is right, the coefficients and their "
        "robust standard errors remain consistent, but the family understates the risk of extremes."
    )


def _describe_heaping(model: Model) -> Iterator[str]:
    name = r_syntax.get_log_response_argument(model)
    # Users recognize a floor or a cap on the original scale, and not on the log scale.
    heaps = [
        (format_percent(fraction), f"{np.exp(value) if name else value:,.10g}")
        for value, fraction in find_heaped_values(model).items()
    ]
    if heaps:
        (percent, value), *other_heaps = heaps[:_MAX_LISTED_HEAPS]
        suffix = "".join(f", and {percent} are {value}" for percent, value in other_heaps)
        yield (
            f"{percent} of the {f'values of {name}' if name else 'responses'} are exactly "
            f"{value}{suffix}. The family has no such point mass. If it is a floor, a cap or a "
            "default, model those observations separately. Rounding alone has little effect."
        )


def _describe_influence(model: Model, influence: pd.DataFrame) -> Iterator[str]:
    if influence.empty:
        return
    label, *other_labels = format_row_labels(model, influence.index.to_numpy())
    coefficient, shift = influence.iloc[0].tolist()
    effect = f"it moves {coefficient} by {shift:+.1f} standard errors"
    if np.isinf(shift):
        effect = f"without it, {coefficient} has no finite estimate"
    suffix = (
        f" Also influential: {format_list(other_labels, _MAX_LISTED_ROWS)}." if other_labels else ""
    )
    yield f"Row {label} is influential: {effect}.{suffix}"


def _describe_untestable_rows(model: Model, free_rows: Integers) -> Iterator[str]:
    if len(rows := np.delete(np.arange(model.n), free_rows)):
        yield (
            f"No test applies to {format_rows(model, rows)}: an observation with leverage one "
            "determines a coefficient on its own, and is fitted exactly whatever its response."
        )
