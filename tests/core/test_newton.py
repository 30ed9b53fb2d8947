from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.core.basis import BatchedBasis
from pearsoncorr.core.fitting import Solution, refit
from pearsoncorr.core.newton import NewtonFitter
from pearsoncorr.core.projection import find_independent_columns
from pearsoncorr.formulas.families import get_link
from pearsoncorr.residuals.simulation import Design

X = np.column_stack([np.ones(20), np.linspace(0, 1, 20)])
Y = np.exp(X[:, 1] + np.sin(np.arange(20)) / 3)


def make_start(power, link, y=Y):
    link = get_link(link)
    arrays = {"X": X, "y": y, "weights": np.linspace(1, 2, 20), "offset": X[:, 1] ** 2 / 100}
    eta = link.link(np.abs(y))
    return Solution(**arrays, eta=eta, family=pc.tweedie(power), link=link, coefficients=X[0])


@pytest.mark.parametrize("factor", [1, 1e-3, 300])
@pytest.mark.parametrize(
    ("power", "link"), [(2, "log"), (2, "identity"), (2, "inverse"), (3, "log"), (1.5, "log")]
)
def test_refit_zeroes_the_score_despite_a_gross_outlier(power, link, factor):
    fit = refit(make_start(power, link, Y * np.where(np.arange(20) == 12, factor, 1)))
    terms = X.T * (fit.state.root_weights * fit.state.pearson)
    assert_allclose(terms.sum(axis=1) / np.abs(terms).sum(axis=1), 0, atol=1e-9)
    assert_allclose(X @ fit.coefficients + fit.offset, fit.eta, rtol=1e-9)


def test_refit_returns_none_for_aliased_columns_and_divergent_means():
    assert refit(replace(make_start(2, "log"), X=np.column_stack([X, X @ [1, 3]]))) is None
    level = np.arange(20) < 3
    negative_level = make_start(0, "log", np.where(level, -Y, Y))
    assert refit(replace(negative_level, X=np.column_stack([X, level]))) is None


def test_batched_products_match_unbatched_products():
    rng = np.random.default_rng(1)
    basis, weights = BatchedBasis(rng.normal(size=(3000, 4))), rng.uniform(size=(3, 3000))
    grams = basis.compute_gram(weights)
    assert_allclose(grams[1], basis.compute_gram(weights[1:2])[0])
    assert_allclose(
        basis.compute_quadratic_forms(grams)[1], basis.compute_quadratic_forms(grams[1:2])[0]
    )


@pytest.mark.parametrize("power", [1.5, 2, 2.5, 3])
@pytest.mark.parametrize("is_canonical", [False, True])
def test_refits_that_start_with_chord_steps_equal_newtons(power, is_canonical):
    truth = refit(make_start(power, pc.power_link(1 - power if is_canonical else 1 - power / 2)))
    design = Design.from_model(truth, dispersion=0.2)
    y = truth.family.sampler(truth.state.mu, 0.2 / truth.weights)(np.random.default_rng(1), 300)
    problem = truth.family, truth.link, design.basis, y, truth.weights
    newton_eta, _ = NewtonFitter(*problem, tolerance=1e-16).run(truth.eta)
    means = truth.link.inverse(np.array([design.refit_in_numpy(y, tolerance=1e-16), newton_eta]))
    is_inside = np.isfinite(means).all(axis=(0, 2))  # With zeros, a maximum can be on the boundary.
    assert is_inside.mean() > 0.95
    assert_allclose(*means[:, is_inside], rtol=1e-7)


@pytest.mark.parametrize("n", [30, 20_000])
def test_independent_columns_are_those_that_glm_keeps(r, n):
    X, expected = r(f"""set.seed(1); x <- runif({n}); level <- outer(1:{n} %% 3, 0:2, "==")
        X <- cbind(1, x, 0, 2 * x + 1, level, x + 1e-9 * rnorm({n}), x + 1e-13 * rnorm({n}), x^3)
        list(X, unname(which(!is.na(glm.fit(X, rnorm({n}))$coefficients))) - 1)""")
    assert list(find_independent_columns(np.array(X))) == list(expected)
