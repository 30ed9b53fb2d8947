"""Projections and stacks of systems, against QR and exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pearsoncorr.core.basis import BatchedBasis, IndicatorBasis, is_positive_definite, solve_batched
from pearsoncorr.core.projection import (
    BatchedProjection,
    Projection,
    RankDeficientError,
    find_independent_columns,
)

RNG = np.random.default_rng(1)
COLUMNS, ROOTS, V = RNG.normal(size=(40, 3)), RNG.uniform(-2, 2, (2, 40)), RNG.normal(size=(2, 40))


@pytest.mark.parametrize(
    "X",
    [
        COLUMNS,
        np.c_[COLUMNS + np.array([0, 50, -900]), np.full(40, 2.5)],
        np.c_[np.arange(40) > 0, COLUMNS + 50],
        np.c_[COLUMNS, COLUMNS[:, 0] + 1e-5 * V[1]],
    ],
    ids=["plain", "far from zero", "no intercept", "ill-conditioned"],
)
def test_a_projection_is_that_of_qr(X):
    projection, (Q, R) = Projection(X, ROOTS[0]), np.linalg.qr(ROOTS[0, :, None] * X)
    root, beta = np.linalg.inv(R), np.linalg.solve(R, Q.T @ V[0])
    assert_allclose(projection.compute_leverage(), (Q**2).sum(axis=1), rtol=1e-8)
    assert_allclose(np.concatenate(projection.solve(V[0])), np.r_[beta, X @ beta], rtol=1e-7)
    assert_allclose(projection.compute_standard_errors() ** 2, np.diag(root @ root.T), rtol=1e-8)
    assert_allclose(
        projection.compute_eta_variance(2 * X), 4 * (Q**2).sum(axis=1) / ROOTS[0] ** 2, rtol=1e-8
    )
    basis = ROOTS[0, :, None] * projection.compute_basis()
    assert_allclose(basis @ basis.T, Q @ Q.T, atol=1e-9)


@pytest.mark.parametrize("far", [300, 30_000])
def test_leverage_complement_is_accurate_near_leverage_one(far):
    x = np.array([Fraction(value) for value in (0, 1, 2, 3, far)])
    deviations = x - x.sum() / 5
    exact = Fraction(4, 5) - deviations**2 / (deviations @ deviations)
    leverage = Projection(np.c_[np.ones(5), x.astype(float)], np.full(5, 3.0)).compute_leverage()
    assert_allclose(1 - leverage, exact.astype(float), rtol=1e-12, atol=1.2e-16)


@pytest.mark.parametrize("column", [np.zeros(40), COLUMNS @ [1, 2, 3], 1e15 + V[0]])
def test_a_numerically_dependent_column_is_rejected(column):
    with pytest.raises(RankDeficientError):
        Projection(np.c_[np.ones(40), COLUMNS, column], 1e3 * ROOTS[0])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_columns_are_independent_down_to_the_tolerance_of_glm(unit):
    X = unit * np.array([[1, 1, 1], [0, 0.9e-11, 0], [0, 0, 1.1e-11]])
    assert find_independent_columns(X).tolist() == [0, 2]


@pytest.mark.parametrize("count", [1, 2])
def test_a_stack_of_projections_is_that_of_the_pseudoinverse(count):
    projection = BatchedProjection(BatchedBasis(COLUMNS), ROOTS[:count], is_orthonormal=False)
    coefficients, predictors = projection.solve(V[:count])
    for k in range(count):
        inverse = np.linalg.pinv(weighted := ROOTS[k, :, None] * COLUMNS)
        assert_allclose(projection.compute_leverage()[k], np.diag(weighted @ inverse))
        assert_allclose(coefficients[k], inverse @ V[k])
        assert_allclose(predictors[k], COLUMNS @ inverse @ V[k])


LEVELS = np.eye(50)[RNG.permutation(np.arange(300) % 50)]
COVARIATES, FACTOR_ROOTS = RNG.normal(size=(300, 3)), RNG.uniform(0.2, 2, (3, 300))
FACTOR_DESIGNS = {
    "factor alone": LEVELS,
    "treatment contrasts": np.c_[np.ones(300), COVARIATES[:, 0], LEVELS[:, 1:], COVARIATES[:, 1]],
    "sum contrasts": np.c_[np.full(300, 2), COVARIATES + 50, LEVELS[:, :-1] - LEVELS[:, -1:]],
    "slope per level": np.c_[np.ones(300), LEVELS * COVARIATES[:, :1]],
    "crossed factors": np.c_[np.eye(7)[np.arange(300) % 7], LEVELS[:, 1:]],
    "far from zero": np.c_[np.ones(300), LEVELS[:, 1:], COVARIATES + 2000],
    "ill-conditioned": np.c_[LEVELS, LEVELS @ np.arange(50) + 1e-4 * COVARIATES[:, 0]],
}


@pytest.mark.parametrize("X", FACTOR_DESIGNS.values(), ids=FACTOR_DESIGNS)
def test_projections_with_a_factor_of_many_levels_are_those_of_qr(X):
    v = np.sin(np.arange(900)).reshape(3, 300)
    projection = Projection(X, FACTOR_ROOTS[0])
    basis = projection.build_batched_basis()
    assert isinstance(basis, IndicatorBasis)
    stack = BatchedProjection(basis, FACTOR_ROOTS, is_orthonormal=False)
    Q, R = np.linalg.qr(FACTOR_ROOTS[:, :, None] * X)
    leverage, coordinates = (Q**2).sum(axis=2), np.einsum("fnp,fn->fp", Q, v)
    assert_allclose(projection.compute_leverage(), leverage[0], rtol=1e-8)
    assert_allclose(projection.solve(v[0])[0], np.linalg.solve(R[0], coordinates[0]), rtol=1e-6)
    assert_allclose(stack.compute_leverage(), leverage, rtol=1e-8)
    expected = np.einsum("fnp,fp->fn", Q, coordinates) / FACTOR_ROOTS
    assert_allclose(stack.solve(v)[1], expected, atol=1e-8)
    rows, dense = slice(20, 200), BatchedBasis(basis.columns)
    arguments = FACTOR_ROOTS[:, rows], COVARIATES[rows], rows
    assert_allclose(
        basis.compute_cross_products(*arguments),
        dense.compute_cross_products(*arguments),
        atol=1e-9,
    )


def test_sum_contrasts_are_not_centered_if_most_rows_are_at_the_last_level():
    levels = np.eye(42)[np.minimum(np.arange(2000) // 2, 41)]
    X, v = np.c_[np.ones(2000), levels[:, :-1] - levels[:, -1:]], np.sin(np.arange(2000))
    projection = Projection(X, np.ones(2000))
    assert isinstance(projection.build_batched_basis(), IndicatorBasis)
    assert_allclose(projection.solve(v)[0], np.linalg.lstsq(X, v)[0], atol=1e-10)


@pytest.mark.parametrize("change", ["a row of zeros", "a stray value", "no intercept"])
def test_columns_that_only_resemble_sum_contrasts_stay_dense(change):
    X = np.c_[np.ones(300), LEVELS[:, :-1] - LEVELS[:, -1:]]
    row, v = LEVELS[:, 0].argmax(), np.sin(np.arange(300))
    if change == "a row of zeros":
        X[row, 1] = 0
    elif change == "a stray value":
        X[row, 2] = 0.5
    else:
        X = X[:, 1:]
    projection = Projection(X, np.ones(300))
    assert projection.structure.indicators is None
    assert_allclose(projection.solve(v)[0], np.linalg.lstsq(X, v)[0], atol=1e-10)


@pytest.mark.parametrize("X", FACTOR_DESIGNS.values(), ids=FACTOR_DESIGNS)
def test_a_bordered_gram_matrix_solves_and_tests_as_the_dense_one(X):
    basis = Projection(X, FACTOR_ROOTS[0]).build_batched_basis()
    weights = FACTOR_ROOTS**2 * np.c_[[1, 1, -1]]
    weights[1, 7] = -500
    dense = np.einsum("np,fn,nq->fpq", basis.columns, weights, basis.columns)
    gram, vectors = basis.build_gram(weights), np.sin(np.arange(3 * X.shape[1])).reshape(3, -1)
    assert_allclose(basis.compute_gram(weights), dense, atol=1e-9)
    assert_allclose(np.einsum("fpq,fq->fp", dense, gram.solve(vectors)), vectors, atol=1e-8)
    assert_allclose(gram[np.array([2])].solve(vectors[2:]), gram.solve(vectors)[2:])
    assert list(gram.is_positive_definite()) == list(np.linalg.eigvalsh(dense)[:, 0] > 0)


@pytest.mark.parametrize("column", [np.zeros(300), np.ones(300), LEVELS @ np.sqrt(np.arange(50))])
def test_a_column_that_depends_on_a_factor_of_many_levels_is_rejected(column):
    with pytest.raises(RankDeficientError):
        Projection(np.c_[LEVELS, COVARIATES, column], FACTOR_ROOTS[0])


def test_a_singular_matrix_does_not_affect_the_rest_of_its_stack():
    stack = np.array([np.diag(value) for value in ([0.5, 0.25], [1, 0], [-1, 2])])
    solved = solve_batched(stack, np.ones((3, 2, 1)))[..., 0]
    assert_allclose(solved, [[2, 4], [np.nan, np.nan], [-1, 0.5]])
    stack = np.r_[stack, np.full((1, 2, 2), np.nan)]
    assert is_positive_definite(stack).tolist() == [True, False, False, False]
    assert is_positive_definite(stack[:1]).tolist() == [True]
