import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pearsoncorr as pc
from pearsoncorr.core.links import NAMED_LINKS
from pearsoncorr.residuals import study_design
from pearsoncorr.residuals.study_design import make_uniform_design


def test_the_papers_study_is_reproduced():
    study = pc.study(rng=1)
    pooled, overview = study.two_sample.loc["all"], study.overview
    assert 0.022 < pooled.ks_pearson < 0.034
    assert pooled.ks_corrected < 0.007
    moments = overview.loc[["variance", "skewness", "kurtosis"]]
    for kind in ("pearson", "corrected", "adjusted"):
        assert_allclose(moments[kind], moments[f"paper_{kind}"], rtol=0.04)


def test_a_study_in_r_has_the_same_residuals():
    actual, expected = (pc.study(engine=values, replicates=200, rng=1) for values in ("numpy", "r"))
    for kind in ("pearson", "corrected", "adjusted"):
        assert_allclose(actual.residuals[kind], expected.residuals[kind], atol=2e-4)


@pytest.mark.parametrize("link", [*NAMED_LINKS, "power(1/3)"])
@pytest.mark.parametrize("family", ["gaussian", "Gamma", "inverse.gaussian", "tweedie(2.5)"])
def test_the_engines_agree(family, link):
    design = make_uniform_design(family, link, 20, None, None, seed=1)
    draw = design.family.sampler(design.truth.mu, design.dispersion / design.weights)
    y = draw(np.random.default_rng(2), 20)
    with np.errstate(all="ignore"):
        actual, expected = design.refit_in_numpy(y, 1e-13), design.refit_in_r(y, 1e-13)
    both = np.isfinite(actual + expected).all(axis=1)
    assert both.sum() >= 18
    assert_allclose(
        design.link.inverse(actual[both]), design.link.inverse(expected[both]), rtol=1e-5
    )


def test_a_seed_gives_one_result_whatever_the_chunks_and_threads():
    first, second = (
        pc.study(family="inverse.gaussian", replicates=900, rng=3, **options).residuals["corrected"]
        for options in ({"threads": 1}, {"chunk_size": 37, "threads": 3})
    )
    assert_allclose(first, second, atol=1e-11)


def test_failed_refits_are_counted_and_spare_the_rest():
    with pytest.warns(pc.PearsonCorrWarning, match="did not converge"):
        study = pc.study(
            family="inverse.gaussian", link="inverse", precision=0.3, replicates=300, rng=1
        )
    assert 0 < study.failed < 300
    assert np.isfinite(study.two_sample).all(axis=None)


def test_a_users_model_is_the_design(r):
    study = pc.study(
        r('glm(mpg ~ wt, Gamma("log"), mtcars, weights = carb)'), replicates=3000, rng=1
    )
    assert list(study.two_sample.index[:2]) == ["all", "Mazda RX4"]
    assert_allclose(study.moments.variance_true, study.design.dispersion, rtol=0.12)


def test_distances_match_scipy():
    a, b = np.random.default_rng(1).normal(size=(2, 300))
    anderson = stats.goodness_of_fit(
        stats.norm, a, known_params={"loc": 0, "scale": 1}, n_mc_samples=9
    )
    assert_allclose(
        study_design.compute_one_sample_distances(a),
        [stats.kstest(a, "norm").statistic, anderson.statistic],
    )
    assert_allclose(
        study_design.compute_two_sample_distances(a, b)[0], stats.ks_2samp(a, b).statistic
    )


def test_distances_of_a_stack_leave_out_each_rows_missing_scores():
    scores = np.random.default_rng(1).normal(size=(3, 40))
    scores[1, ::3], scores[2] = np.nan, np.nan
    present = scores[1, ~np.isnan(scores[1])]
    expected = [*map(study_design.compute_one_sample_distances, [scores[0], present])]
    actual = np.transpose(study_design.compute_one_sample_distances(scores))
    assert_allclose(actual, [*expected, [np.nan, np.nan]])


def test_a_failed_refit_leaves_the_others():
    design = make_uniform_design("Gamma", "log", 20, None, None, seed=1)
    y = design.truth.mu * np.random.default_rng(1).gamma(4, 0.25, (3, 20))
    y[1, 0] = -1
    assert np.isfinite(design.refit_in_numpy(y)).all(axis=1).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("precision", "4"),
        *(("beta", values) for values in ([], "a", [[1, 2], [3, 4]], [1, np.nan])),
    ],
)
def test_a_bad_setting_is_named(option, value):
    with pytest.raises(pc.InputError, match=f"{option} must be"):
        pc.study(**{option: value})


def test_a_name_without_a_source_is_not_ignored_in_silence():
    with pytest.warns(pc.PearsonCorrWarning, match="`name` was ignored"):
        pc.study(name="fit", precision=np.array(4.0), replicates=100, rng=1)
