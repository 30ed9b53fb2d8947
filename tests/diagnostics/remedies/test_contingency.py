"""Detection of contingency tables, and forward selection of their associations."""

import pytest
from scipy import stats

from pearsoncorr.diagnostics.remedies import mean

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

CELLS = "d <- expand.grid(lapply({}, gl, 1)); d$y <- 5 + seq_len(nrow(d)) %% 7; fit <- glm({})"
SCATTERED = "1, 2, 6, 7, 11, 12, 13, 16"


@pytest.mark.parametrize(
    ("sizes", "arguments", "is_table"),
    [
        ("3:4", "y ~ ., poisson, d", True),
        ("3:4", "y ~ ., quasipoisson, d", False),
        ("3:4", "y ~ ., poisson, rbind(d, d[1, ])", False),
        ("3:4", "y / 1:12 ~ ., poisson, d, weights = 1:12", False),
        ("3:4", "y ~ ., poisson, d, offset = rep(1, 12)", True),
        ("3:4", "y ~ ., poisson, d, offset = sin(1:12)", False),
        ("2:3", "y ~ ., poisson, transform(d, Var1 = as.numeric(Var1))", True),
        ("2:3", "y ~ ., poisson, transform(d, Var2 = as.numeric(Var2))", False),
        ("9", "y ~ ., poisson, rbind(d, d)", False),
        ("c(4, 4)", f"y ~ ., poisson, d[c({SCATTERED}), ]", False),
        ("c(4, 4)", f"y ~ ., poisson, d[c({SCATTERED}, 3), ]", True),
        ("rep(2, 7)", "y ~ ., poisson, d", True),
        ("rep(2, 8)", "y ~ ., poisson, d", False),
        ("3:4", "cbind(y, 9) ~ ., binomial, d", False),
        ("2:4", "cbind(y, 9) ~ ., binomial, d", True),
        ("2:4", "y > 7 ~ ., binomial, d", False),
    ],
)
def test_contingency_table_detection(make_baseline, sizes, arguments, is_table):
    assert (
        mean.is_contingency_table(make_baseline(CELLS.format(sizes, arguments)).observed_fit)
        == is_table
    )


def get_term_name(remedy):
    return ":".join(sorted(remedy.plot_variable.name.split(" × ")))


@pytest.mark.parametrize(
    ("terms", "missing_df"),
    [
        (".", {"Eye:Hair": 9, "Eye:Sex": 3, "Hair:Sex": 3}),
        ("Hair * Sex + Eye", {"Eye:Hair": 9, "Eye:Sex": 3}),
    ],
)
def test_missing_margins_use_a_likelihood_ratio_threshold(r, make_baseline, terms, missing_df):
    script = f"fit <- glm(Freq ~ {terms}, poisson, data.frame(HairEyeColor))"
    remedies = {
        get_term_name(remedy): remedy for remedy in mean.propose_associations(make_baseline(script))
    }
    assert set(remedies) == set(missing_df)
    for term, remedy in remedies.items():
        (gain,) = r(f"{script}; logLik(update(fit, ~ . + {term})) - logLik(fit)")
        assert remedy.gain == pytest.approx(gain)
        assert stats.chi2.sf(2 * remedy.penalty, missing_df[term]) == pytest.approx(
            0.05 / len(remedies)
        )
        assert "margins" not in remedy.action
        assert not remedy.notes


def make_checkerboard_script(low, high, count=3):
    """Return R code for a table whose only association is that of its first three factors."""
    return f"""d <- expand.grid(lapply(rep(2, {count}), gl, 1))
    d$y <- ifelse(rowSums(d[1:3] == 1) %% 2, {low}, {high}); fit <- glm(y ~ ., poisson, d)"""


def test_a_higher_order_is_added_with_its_margins_if_no_lower_one_helps(r, make_baseline):
    script = make_checkerboard_script(14, 26)
    (remedy,) = mean.propose_associations(make_baseline(script))
    assert remedy.action.endswith("with all its margins")
    assert remedy.gain == pytest.approx(r(f"{script}; deviance(fit)")[0] / 2)
    assert remedy.penalty == pytest.approx(stats.chi2.isf(0.05, 4) / 2)
    assert "only the saturated one fits" in remedy.size
    assert (
        len(list(mean.propose_associations(make_baseline(make_checkerboard_script(14, 26, 4)))))
        == 4
    )


@pytest.mark.parametrize(("low", "high", "count"), [(15, 25, 1), (16, 26, 1), (17, 27, 0)])
def test_insignificant_association_is_not_proposed(make_baseline, low, high, count):
    assert (
        len(list(mean.propose_associations(make_baseline(make_checkerboard_script(low, high)))))
        == count
    )
