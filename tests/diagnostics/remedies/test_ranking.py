"""Which remedies are proposed, and both sides of each filtering and ranking rule."""

import numpy as np
import pytest

from pearsoncorr.core.fitting import refit, replace_solution
from pearsoncorr.core.links import NAMED_LINKS
from pearsoncorr.diagnostics.remedies import distribution, outliers, ranking
from pearsoncorr.diagnostics.variance_power import VariancePower

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

LINE = "fit <- lm(mpg ~ wt, mtcars)"
COUNTS = "fit <- glm(carb ~ wt, poisson, mtcars)"
# Odds of ten to one are 2.303 in log-likelihood.
BELOW_MARGIN, ABOVE_MARGIN = 2.29, 2.31


def join_kinds(remedies):
    return " ".join(remedy.kind for remedy in remedies)


@pytest.mark.parametrize(
    ("test", "expected_kinds"),
    [
        ("curvature", "link square transform"),
        ("interaction", "link interaction"),
        ("dispersion", "variance lognormal"),
        ("spread", "variance lognormal spread"),
        ("shape", "outliers variance lognormal"),
        ("outlier", "outliers variance lognormal"),
        ("serial", "serial"),
    ],
)
def test_tests_trigger_their_remedies(make_baseline, test, expected_kinds):
    baseline = make_baseline("fit <- lm(mpg ~ wt + hp, mtcars)", order=range(32))
    remedies = list(ranking._propose_remedies(baseline, {test}, np.array([3]), VariancePower))
    assert list(dict.fromkeys(remedy.kind for remedy in remedies)) == expected_kinds.split()
    assert all(test in remedy.tests for remedy in remedies)


def make_quadratic_script(gain):
    """Return R code for a line for which only a square applies, and has this `gain`."""
    return f"""x <- rep(-1:1, c(133, 134, 133)); e <- resid(lm(sin(1:400) ~ factor(x)))
    bend <- x^2 - mean(x^2); size <- sqrt(sum(e^2) / sum(bend^2) * expm1({gain} / 200))
    fit <- lm(e + size * bend ~ x + offset(0 * x + 1))"""


@pytest.mark.parametrize(
    ("gain", "pvalue", "level", "penalty"),
    [
        # Schwarz's penalty is 2.996, and half the critical value is 1.921.
        *((3.1, 0.19, 0.05, 2.996), (3.1, 0.21, 0.05, None), (3.1, 0.25, 0.3, 2.996)),
        *((2.9, 0.06, 0.05, None), (2.9, 0.04, 0.05, 1.921), (1.9, 0.04, 0.05, None)),
    ],
)
def test_penalty_is_bic_after_screening_and_a_critical_value_after_rejection(
    make_baseline, make_calibration, gain, pvalue, level, penalty
):
    observed_fit = make_baseline(make_quadratic_script(gain), level=level).observed_fit
    remedies = ranking.find_remedies(
        observed_fit, make_calibration(curvature=pvalue), VariancePower
    )
    assert [round(remedy.penalty, 3) for remedy in remedies] == ([penalty] if penalty else [])
    assert list(ranking.tabulate_remedies(remedies)["score"]) == [
        remedy.gain - remedy.penalty for remedy in remedies
    ]


@pytest.mark.parametrize(("flagged", "expected"), [([0], "outliers"), ([], "")])
def test_flagged_row_has_no_selection_penalty(make_baseline, make_calibration, flagged, expected):
    observed_fit = make_baseline("fit <- lm(c(3.5, qnorm(ppoints(99))) ~ 1)").observed_fit
    calibration = make_calibration(flagged, outlier=0.01)
    assert join_kinds(ranking.find_remedies(observed_fit, calibration, VariancePower)) == expected


def test_best_finite_net_gain_of_each_kind_is_retained(
    make_baseline, make_calibration, make_remedy
):
    gains = [("spread", 3), ("variance", 2.1), ("spread", 5), ("spread", 4), ("serial", 1.9)]
    gains += [("zeros", np.inf), ("cluster", np.nan)]
    proposals = [make_remedy(kind, gain, penalty=2) for kind, gain in gains]
    remedies = ranking.filter_and_rank_remedies(
        make_baseline(LINE), make_calibration(shape=0.5), proposals
    )
    assert [(remedy.kind, remedy.gain) for remedy in remedies] == [("spread", 5), ("variance", 2.1)]


@pytest.mark.parametrize(
    ("script", "rank", "rows", "is_admissible"),
    [
        *((LINE, 2, 3, True), (LINE, 2, 4, False)),
        *((LINE, 30, 0, True), (LINE, 31, 0, False), (COUNTS, 32, 0, True)),
    ],
)
def test_admissibility_limits_exclusions_and_residual_df(
    make_baseline, make_remedy, script, rank, rows, is_admissible
):
    baseline = make_baseline(script)
    fit = replace_solution(baseline.model, X=np.eye(32)[:, :rank])
    remedy = make_remedy("square", fit=fit, excluded_rows=np.arange(rows))
    assert ranking._is_admissible(baseline, remedy) == is_admissible


@pytest.mark.parametrize(("kind", "gain"), [("link", 1), ("link", 9), ("square", 1)])
def test_only_a_link_change_can_be_negligible(make_baseline, make_remedy, kind, gain):
    baseline = make_baseline(LINE)
    fit = replace_solution(
        baseline.model, link=NAMED_LINKS["sqrt"], eta=np.sqrt(baseline.model.eta)
    )
    is_admissible = ranking._is_admissible(baseline, make_remedy(kind, gain, fit=fit))
    assert is_admissible == ((kind, gain) != ("link", 1))


@pytest.mark.parametrize(
    ("family", "old", "new", "is_divergent"),
    [
        # The largest response is 6.
        *(('Gamma("log")', 4, 59, False), ('Gamma("log")', 4, 61, True)),
        *(('Gamma("log")', 99, 98, False), ('Gamma("log")', 1e-9, 1e-10, False)),
        *(('Gamma("log")', 4, 4.1e-8, False), ('Gamma("log")', 4, 3.9e-8, True)),
        *(("poisson", 4, 1e-12, False), ("gaussian", 4, 1e-12, False)),
    ],
)
def test_divergent_means_are_detected(make_baseline, make_remedy, family, old, new, is_divergent):
    model = make_baseline(f"fit <- glm(c(2, 4, 6) ~ 1, {family})").model
    old, new = (
        replace_solution(model, eta=model.link.link(np.array([4, 4, mu]))) for mu in (old, new)
    )
    assert ranking._has_divergent_means(new, old) == is_divergent


@pytest.mark.parametrize(
    ("kind", "is_association", "rank", "result"),
    [
        *(("omitted", False, 2, "outliers"), ("spread", False, 2, "spread")),
        *(("interaction", True, 2, "interaction"), ("omitted", False, 9, "omitted")),
    ],
)
def test_only_a_regression_term_is_replaced_by_its_row(
    make_baseline, make_remedy, kind, is_association, rank, result
):
    baseline = make_baseline("fit <- glm(c(60, rep(4:5, 4)) ~ 1, poisson)")
    fit = refit(
        replace_solution(baseline.model, X=np.column_stack([np.ones(9), np.eye(9)])[:, :rank])
    )
    remedy = make_remedy(kind, 50, penalty=1, fit=fit, is_association=is_association)
    assert outliers.check_single_row_influence(baseline, remedy).kind == result


@pytest.mark.parametrize(
    ("script", "alternative", "margin", "penalty", "is_retained"),
    [
        *((LINE, "square", 0.1, 0, True), (LINE, "square", -0.1, 0, False)),
        *((LINE, "transform", -0.1, 1, True), (LINE, "interaction", -5, 0, True)),
        *(
            (COUNTS, "transform", ABOVE_MARGIN, 5, True),
            (COUNTS, "transform", BELOW_MARGIN, 5, False),
        ),
    ],
)
def test_link_must_beat_curves_by_a_margin_if_it_loses_ratios(
    make_baseline, make_remedy, script, alternative, margin, penalty, is_retained
):
    baseline = make_baseline(script)
    link = make_remedy(
        "link", 10 + margin, fit=replace_solution(baseline.model, link=NAMED_LINKS["sqrt"])
    )
    retained = ranking._drop_redundant_link(
        baseline, [link, make_remedy(alternative, penalty=penalty)]
    )
    assert join_kinds(retained) == (f"link {alternative}" if is_retained else alternative)


@pytest.mark.parametrize(
    ("pvalues", "alternative", "margin", "is_retained"),
    [
        ({"curvature": (0.01, 0.01, 0.5), "dispersion": 0.06}, "variance", -1, True),
        ({"curvature": (0.01, 0.01, 0.5), "dispersion": 0.04}, "variance", -1, False),
        ({"curvature": (0.01, 0.01, 0.04), "dispersion": 0.04}, "variance", -1, True),
        ({"curvature": (0.01, 0.01, 0.5), "dispersion": 0.04}, "variance", 0.1, True),
        ({"curvature": (0.01, 0.06, 0.5), "dispersion": 0.04}, "variance", 9, False),
        ({"curvature": (0.01, 0.06, 0.5), "dispersion": 0.04}, "link", -1, True),
        ({"curvature": (0.01, 0.01, 0.5), "cluster": 0.21}, "cluster", BELOW_MARGIN, True),
        ({"curvature": (0.01, 0.01, 0.5), "cluster": 0.19}, "cluster", BELOW_MARGIN, False),
        ({"curvature": (0.01, 0.01, 0.5), "cluster": 0.04}, "cluster", ABOVE_MARGIN, True),
    ],
)
def test_mean_change_needs_a_sandwich_test_or_top_rank_under_a_wrong_variance(
    make_calibration, make_remedy, pvalues, alternative, margin, is_retained
):
    square = make_remedy("square", 10 + margin, tests=("curvature",))
    other = make_remedy(alternative, tests=("dispersion", "cluster"))
    ranked = [square, other] if margin > 0 else [other, square]
    retained = ranking._drop_unconfirmed_mean_changes(ranked, make_calibration(**pvalues), 0.05)
    assert retained == (ranked if is_retained else [other])


@pytest.mark.parametrize(
    ("rows", "alternative", "margin", "is_retained"),
    [
        *((1, "variance", 0.1, True), (1, "variance", -0.1, False)),
        *((2, "variance", ABOVE_MARGIN, True), (2, "variance", BELOW_MARGIN, False)),
        *((1, "square", ABOVE_MARGIN, True), (1, "square", BELOW_MARGIN, False)),
        (1, "interaction", 99, False),
    ],
)
def test_exclusion_must_beat_every_other_remedy(
    make_remedy, rows, alternative, margin, is_retained
):
    outliers = make_remedy("outliers", 10 + margin, excluded_rows=np.arange(rows))
    other = make_remedy(alternative, is_association=alternative == "interaction")
    ranked = [outliers, other] if margin > 0 else [other, outliers]
    assert ranking._drop_explained_outliers(ranked) == (ranked if is_retained else [other])


@pytest.mark.parametrize(
    ("script", "ranked", "is_clustered", "ordered"),
    [
        (COUNTS, "variance zeros cluster", True, "cluster variance zeros"),
        (COUNTS, "variance zeros cluster", False, "variance zeros cluster"),
        (COUNTS, "zeros variance cluster", True, "zeros variance cluster"),
        (LINE, "variance spread cluster", True, "variance spread cluster"),
        (COUNTS, "variance zeros interaction", False, "interaction variance zeros"),
        (LINE, "lognormal", False, "lognormal"),
    ],
)
def test_clusters_of_counts_and_associations_go_before_a_variance(
    make_baseline, make_remedy, script, ranked, is_clustered, ordered
):
    ranked = [make_remedy(kind, is_association=kind == "interaction") for kind in ranked.split()]
    assert (
        join_kinds(ranking._reorder_remedies(make_baseline(script), ranked, is_clustered))
        == ordered
    )


@pytest.mark.parametrize(
    ("y", "family", "columns", "note"),
    [
        ("c(1, 2, 3, 4, 5, 9)", "poisson", [0, 1, 2, 3, 4, 5], "is saturated"),
        ("c(0, 0, 0, 1, 1, 1)", "binomial", [0, 0, 0, 1, 1, 1], "complete separation"),
        ("c(0, 0, 1, 0, 1, 1)", "binomial", [0, 0, 1, 1, 1, 1], "predicts rows 1, 2 perfectly"),
        ("c(0, 1, 1, 0, 1, 1)", "binomial", [0, 0, 1, 1, 1, 1], ""),
        ("c(2, 2, 2, 5, 5, 5)", "poisson", [0, 0, 0, 1, 1, 1], ""),
        ("c(1, 2, 3, 4, 5, 9)", "quasipoisson", [0, 0, 0, 1, 1, 1], ""),
    ],
)
def test_saturation_and_separation_are_reported(
    make_baseline, make_remedy, y, family, columns, note
):
    baseline = make_baseline(f"fit <- glm({y} ~ 1, {family})")
    fit = refit(replace_solution(baseline.model, X=np.eye(max(columns) + 1)[columns]))
    notes = ranking._describe_refit_caveats(baseline, make_remedy("omitted", fit=fit))
    assert [note in text for text in notes] == ([True] if note else [])


@pytest.mark.parametrize(("zeros", "count"), [(0, 1), (20, 2)])
def test_quasi_family_note_mentions_only_a_wrong_zero_count(make_baseline, zeros, count):
    baseline = make_baseline(f"fit <- glm(c(rep(0, {zeros}), 1:40) ~ 1, poisson)")
    negative, quasi = distribution.propose_count_variances(baseline)
    assert len(ranking._describe_refit_caveats(baseline, quasi)) == count
    assert not ranking._describe_refit_caveats(baseline, negative)


@pytest.mark.parametrize(("lead", "first"), [(BELOW_MARGIN, "variance"), (ABOVE_MARGIN, "zeros")])
def test_zero_inflation_must_clearly_beat_the_negative_binomial(
    make_baseline, make_remedy, lead, first
):
    ranked = [make_remedy("zeros", 10 + lead), make_remedy("variance", glmmtmb_family="nbinom2")]
    assert ranking._reorder_remedies(make_baseline(COUNTS), ranked, False)[0].kind == first
