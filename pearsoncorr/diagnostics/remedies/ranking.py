"""Collect the remedies that the tests suggest, then filter and rank them.

One misspecification can fail several tests, so the tests only select what to refit. The refits'
penalized gains, subject to the rules in `filter_and_rank_remedies`, decide the order.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Integers
from pearsoncorr.core.fitting import Solution
from pearsoncorr.diagnostics import r_syntax
from pearsoncorr.diagnostics.calibration import CalibrationResult
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.remedies import (
    curves,
    dependence,
    distribution,
    mean,
    outliers,
    r_code,
)
from pearsoncorr.diagnostics.remedies.heavy_tails import find_heavy_tail
from pearsoncorr.diagnostics.remedies.r_code import NoCodeError
from pearsoncorr.diagnostics.remedies.remedy import (
    MEAN_KINDS,
    STRONG_EVIDENCE_MARGIN,
    Baseline,
    Remedy,
    measure_subgroup_shift,
)
from pearsoncorr.diagnostics.residuals import has_known_variance
from pearsoncorr.diagnostics.statistics.mean import MEAN_TESTS
from pearsoncorr.diagnostics.variance_power import VariancePower
from pearsoncorr.models.row_matching import format_rows

_SCREENING_LEVEL = 0.2
"""A test with an unadjusted p-value up to this has its remedies refitted."""
_MAX_MEAN_RATIO, _MIN_MEAN_RATIO = 10, 1e-8
_COMPLETE_SEPARATION_DEVIANCE = 1e-3
_DISTRIBUTION_TESTS = ("dispersion", "shape", "spread", "outlier", "zeros")
_COLUMN_TYPES = {
    **{"kind": str, "action": str, "reported_gain": float, "net_gain": float, "size": str},
    **{"mean_shift": float, "dispersion_ratio": float, "r_code": str},
}


def find_remedies(
    observed_fit: ObservedFit,
    calibration: CalibrationResult,
    get_variance_power: Callable[[], VariancePower],
    translate: Callable[[Baseline, Remedy], Remedy | None] | None = None,
) -> list[Remedy]:
    """Return the admissible remedies, in the order in which to apply them."""
    baseline, level = Baseline(observed_fit, translate=translate), observed_fit.level
    outlier_rows = calibration.get_outlier_rows(level)
    if outliers.is_exact_without_rows(observed_fit.model, outlier_rows):
        return []
    pvalues = calibration.tests["pvalue"]
    tests = set(pvalues.index[pvalues <= max(_SCREENING_LEVEL, level)])
    proposals = _propose_remedies(baseline, tests, outlier_rows, get_variance_power)
    if remedies := filter_and_rank_remedies(baseline, calibration, proposals):
        return remedies

    # A test can reject although no change exceeds its BIC penalty. If that test names a variable
    # or a row, accept the corresponding change when it is significant.
    baseline = replace(baseline, uses_likelihood_ratio_test=True)
    tests = set(calibration.get_rejecting_tests(level)).intersection([*MEAN_TESTS, "spread"])
    if len(outlier_rows):
        tests.add("outlier")
    proposals = _propose_remedies(baseline, tests, outlier_rows, get_variance_power)
    return filter_and_rank_remedies(baseline, calibration, proposals)


def filter_and_rank_remedies(
    baseline: Baseline, calibration: CalibrationResult, proposals: Iterable[Remedy]
) -> list[Remedy]:
    """Keep the best admissible proposal of each kind, apply the ranking rules and write R code."""
    best_by_kind: dict[str, Remedy] = {}

    def is_best_of_kind(remedy: Remedy) -> bool:
        threshold = best_by_kind[remedy.kind].net_gain if remedy.kind in best_by_kind else 0
        return threshold < remedy.net_gain < math.inf

    for proposal in proposals:
        if is_best_of_kind(proposal) and _is_admissible(baseline, proposal):
            remedy = outliers.check_single_row_influence(baseline, proposal)
            is_outlying = not find_heavy_tail(baseline.observed_fit, remedy.excluded_rows)
            if is_best_of_kind(remedy) and is_outlying:
                best_by_kind[remedy.kind] = remedy

    level = baseline.observed_fit.level
    ranked = sorted(best_by_kind.values(), key=lambda remedy: -remedy.net_gain)
    ranked = _drop_redundant_link(baseline, ranked)
    ranked = _drop_unconfirmed_mean_changes(ranked, calibration, level)
    ranked = _drop_explained_outliers(ranked)
    ranked = _reorder_remedies(
        baseline, ranked, "cluster" in calibration.get_rejecting_tests(level)
    )
    if baseline.translate:
        return [new for remedy in ranked if (new := baseline.translate(baseline, remedy))]
    ranked = [item for remedy in ranked for item in (remedy, *remedy.alternatives)]
    return [_attach_code_and_notes(baseline, remedy) for remedy in ranked]


def tabulate_remedies(remedies: Sequence[Remedy]) -> pd.DataFrame:
    rows = [[getattr(remedy, name) for name in _COLUMN_TYPES] for remedy in remedies]
    table = pd.DataFrame(rows, columns=list(_COLUMN_TYPES)).astype(_COLUMN_TYPES)
    return table.rename(columns={"reported_gain": "gain", "net_gain": "score"})


def _propose_remedies(
    baseline: Baseline,
    tests: set[str],
    outlier_rows: Integers,
    get_variance_power: Callable[[], VariancePower],
) -> Iterator[Remedy]:
    """Yield the remedies that `tests` trigger, each labelled with all the tests that can."""
    # In a contingency table, lack of fit is an association whichever test detects it.
    association_tests = ("interaction", "curvature", *_DISTRIBUTION_TESTS)
    is_table = mean.is_contingency_table(baseline.observed_fit)
    # Generators refit nothing until they are iterated.
    searches: list[tuple[tuple[str, ...], Iterator[Remedy]]] = [
        (("outlier", "shape"), outliers.propose_exclusions(baseline, outlier_rows)),
        (_DISTRIBUTION_TESTS, distribution.propose_families(baseline, get_variance_power)),
        (("curvature", "interaction"), mean.propose_links(baseline)),
        (("curvature",), curves.propose_curves(baseline)),
        (association_tests if is_table else (), mean.propose_associations(baseline)),
        (() if is_table else ("interaction",), mean.propose_interactions(baseline)),
        (("spread",), distribution.propose_dispersion_weights(baseline)),
        (("serial",), dependence.propose_serial_model(baseline)),
        (("omitted",), mean.propose_omitted_variables(baseline)),
        (("omitted",), mean.propose_exposures(baseline)),
        (("offset",), mean.propose_offset_coefficient(baseline)),
        (("cluster",), dependence.propose_cluster_model(baseline)),
    ]
    for triggers, proposals in searches:
        if tests.intersection(triggers):
            yield from (replace(remedy, tests=triggers) for remedy in proposals)


def _is_admissible(baseline: Baseline, remedy: Remedy) -> bool:
    if (fit := remedy.fit) is None:
        return True
    if len(remedy.excluded_rows) > outliers.get_exclusion_limit(baseline.model):
        return False
    if _has_divergent_means(fit, baseline.model):
        return False
    if remedy.kind == "link" and mean.is_negligible_link_change(baseline, remedy):
        return False
    # An estimated dispersion needs residual degrees of freedom, or the gain is unbounded.
    return has_known_variance(fit.family) or fit.n - fit.rank >= 2


def _has_divergent_means(fit: Solution, model: Solution) -> bool:
    """Return whether a mean of `fit` far exceeds max |y|, or tends to an unattainable zero."""
    new_means, old_means, scale = np.abs(fit.state.mu), np.abs(model.state.mu), np.abs(fit.y).max()
    can_vanish = fit.link.name == "identity" or fit.family.is_for_counts
    vanishes = not can_vanish and new_means.min() < _MIN_MEAN_RATIO * min(scale, old_means.min())
    return bool(vanishes or new_means.max() > max(_MAX_MEAN_RATIO * scale, old_means.max()))


def _drop_redundant_link(baseline: Baseline, ranked: list[Remedy]) -> list[Remedy]:
    """Drop a new link, which reinterprets every coefficient, if a curve has a higher net gain.

    A link that gives no ratios must also exceed each curve's gain by log(10). That gain is
    penalized only beyond four parameters, since a large spline can imitate any link.
    """
    curve_remedies = [remedy for remedy in ranked if remedy.kind in ("square", "transform")]

    def is_redundant(link: Remedy) -> bool:
        if any(curve.net_gain > link.net_gain for curve in curve_remedies):
            return True
        gains = (min(x.gain, x.net_gain + baseline.compute_penalty(4)) for x in curve_remedies)
        is_close = any(gain + STRONG_EVIDENCE_MARGIN > link.gain for gain in gains)
        return is_close and mean.is_ratio_scale_lost(baseline, link)

    return [remedy for remedy in ranked if remedy.kind != "link" or not is_redundant(remedy)]


def _drop_unconfirmed_mean_changes(
    ranked: list[Remedy], calibration: CalibrationResult, level: float
) -> list[Remedy]:
    """If variance or independence is violated, require a sandwich test for a change of the mean.

    A missing term also inflates the variance and, in small samples, the sandwich estimate. So a
    model-based rejection is enough for the top remedy, or if every remedy changes the mean.
    """
    violations = calibration.get_variance_violations(level)
    other_gains = [remedy.net_gain for remedy in ranked if remedy.kind not in MEAN_KINDS]
    if not violations or not other_gains:
        return ranked
    confirmed = set(calibration.get_robustly_rejecting_tests(level))
    # With few clusters a term can absorb cluster effects by chance, so require a margin.
    has_margin = ranked[0].net_gain >= max(other_gains) + STRONG_EVIDENCE_MARGIN
    if has_margin or "cluster" not in violations:
        confirmed |= set(ranked[0].tests).intersection(calibration.get_rejecting_tests(level))
    unconfirmed = set(MEAN_TESTS) - confirmed
    return [remedy for remedy in ranked if not unconfirmed.issuperset(remedy.tests)]


def _drop_explained_outliers(ranked: list[Remedy]) -> list[Remedy]:
    """Keep the exclusion of rows only if it leads by log(10), and never for a table's cells.

    A single row needs no margin over a change of variance, which that row alone could cause.
    """

    def is_explained_by(alternative: Remedy) -> bool:
        needs_margin = len(ranked[0].excluded_rows) > 1 or alternative.kind in MEAN_KINDS
        margin = STRONG_EVIDENCE_MARGIN if needs_margin else 0
        return alternative.is_association or alternative.net_gain + margin >= ranked[0].net_gain

    alternatives = [remedy for remedy in ranked if remedy.kind != "outliers"]
    return alternatives if any(map(is_explained_by, alternatives)) else ranked


def _reorder_remedies(baseline: Baseline, ranked: list[Remedy], is_clustered: bool) -> list[Remedy]:
    """Apply the exceptions to the order of net gain."""
    by_kind = {remedy.kind: remedy for remedy in ranked}
    if (variance := by_kind.get("variance")) and (family := variance.glmmtmb_family):
        # Zero inflation posits a second process, so it must clearly beat overdispersion alone.
        has_margin = ranked[0].net_gain >= variance.net_gain + STRONG_EVIDENCE_MARGIN
        if ranked[0].kind == "zeros" and variance.has_likelihood and not has_margin:
            ranked = sorted(ranked, key=lambda remedy: remedy is not variance)
        ranked = [
            dependence.add_overdispersion(baseline, x, family) if x.kind == "cluster" else x
            for x in ranked
        ]
    # Clusters overdisperse counts, and a new variance alone leaves the standard errors too small.
    if (
        is_clustered
        and ranked
        and ranked[0].kind == "variance"
        and baseline.model.family.is_discrete
    ):
        ranked = sorted(ranked, key=lambda remedy: remedy.kind != "cluster")
    if len(ranked) > 1 and ranked[0].kind == "lognormal":
        lognormal, *alternatives = ranked
        if distribution.is_lognormal_shape_rejected(baseline, lognormal):
            note = "Its residuals would still be non-normal, so try the other remedies first."
            return [*alternatives, lognormal.with_notes(note)]
    return sorted(ranked, key=lambda remedy: not remedy.is_association)


def _attach_code_and_notes(baseline: Baseline, remedy: Remedy) -> Remedy:
    """Return `remedy` with its R code and caveats, and with no reference to the refit's arrays."""
    code, notes = "", _describe_refit_caveats(baseline, remedy)
    if remedy.fit and remedy.kind in MEAN_KINDS:
        shift = measure_subgroup_shift(baseline.observed_fit, remedy.fit.state.mu)
        remedy = replace(remedy, **shift)
    if r_syntax.has_r_formula(baseline.model):
        try:
            code = r_code.bind_data(baseline.observed_fit, remedy.write_code(), remedy.kind)
        except NoCodeError as reason:
            notes.append(f"There is no R code, since {reason}.")
    remedy = replace(remedy.with_notes(*notes), fit=None, alternatives=())
    return replace(remedy, r_code=code, write_code=partial(str, code))


def _describe_refit_caveats(baseline: Baseline, remedy: Remedy) -> list[str]:
    """Return sentences on a refit that is saturated, is separated or has no likelihood."""
    model, fit = baseline.model, remedy.fit
    if fit is None:
        return []
    if fit.n == fit.rank:
        return [
            "The new model is saturated: it has one parameter per observation, so it fits exactly "
            "and cannot be diagnosed."
        ]
    if (
        fit.family.is_on_edge(fit.y).all()
        and fit.state.compute_deviance() < _COMPLETE_SEPARATION_DEVIANCE
    ):
        return [
            "The new model has complete separation, so it has no finite estimates and cannot be "
            "diagnosed. Firth's bias-reduced fit, in brglm2, gives finite estimates."
        ]
    retained_rows = np.delete(np.arange(model.n), remedy.excluded_rows)
    separated_rows = retained_rows[fit.separated_rows & ~model.separated_rows[retained_rows]]
    if len(separated_rows):
        return [
            f"The new model has separation: it predicts {format_rows(model, separated_rows)} "
            "perfectly, so some coefficients have no finite estimate."
        ]
    if model.family.has_distribution and not fit.family.has_distribution:
        notes = [
            "A quasi family has no likelihood. Only its mean can be tested, and its prediction "
            "intervals must be empirical."
        ]
        if (zeros := baseline.observed_fit.zeros) and zeros.is_far_off:
            notes.append(f"It does not model the zeros: {zeros}.")
        return notes
    return []
