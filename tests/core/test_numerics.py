"""Special functions, sums, roots and splines, against mpmath and brute force."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, special

from pearsoncorr.core.arrays import collapse_if_constant, differentiate, iter_blocks
from pearsoncorr.core.numerics import (
    SinhGrid,
    SplineTable,
    find_first_integer,
    find_first_root,
    interpolate_bilinear,
    sum_log_terms,
    sum_log_terms_between,
)
from pearsoncorr.core.special import (
    compute_log_factorial,
    compute_log_gamma_tail,
    compute_log_poisson_mass,
    convert_t_to_normal,
    evaluate_at_counts,
)


@mpmath.workdps(40)
def test_log_poisson_mass_matches_mpmath():
    n = np.repeat([0.3, 3, 15.9, 16, 17, 40, 1e9], 5)
    mean = n * np.tile([1e-200, 0.2, 1, 1.0001, 30], 7)
    pairs = zip(map(mpmath.mpf, n), mean, strict=True)
    exact = [float(k * mpmath.log(m) - m - mpmath.loggamma(k + 1)) for k, m in pairs]
    assert_allclose(compute_log_poisson_mass(n, mean), exact, rtol=1e-11)
    # Stirling's series is least accurate at its threshold, n = 16.
    assert_allclose(compute_log_poisson_mass(n, mean)[17], exact[17], rtol=1e-14)


@pytest.mark.parametrize("shape", [0.05, 2.5, 30, 900])
@mpmath.workdps(40)
def test_log_gamma_tails_match_mpmath(shape):
    tails = np.array([1e-12, 4e-6, 1e-4, 0.3])
    x = np.r_[
        special.gammaincinv(shape, tails), special.gammainccinv(shape, tails), 900 + 9 * shape
    ]
    for is_upper in (False, True):
        ends = [(point, mpmath.inf) if is_upper else (0, point) for point in x]
        exact = [float(mpmath.log(mpmath.gammainc(shape, *e, regularized=True))) for e in ends]
        actual = compute_log_gamma_tail(np.full(9, float(shape)), x, np.full(9, is_upper))
        assert_allclose(actual, exact, rtol=1e-11, atol=1e-30)


@pytest.mark.parametrize(("df", "t"), [(3, 1e120), (900, 80), (5000, 41), (10**5, 38)])
@mpmath.workdps(30)
def test_t_to_normal_is_accurate_where_the_tail_underflows(df, t):
    x = df / (df + mpmath.mpf(t) ** 2)
    exact = mpmath.log(mpmath.betainc(df / 2, 0.5, 0, x, regularized=True) / 2)
    score = convert_t_to_normal(np.array([-float(t)]), df)
    assert_allclose(special.log_ndtr(score), float(exact), rtol=1e-12)


def test_a_strided_sum_is_the_geometric_series():
    first, stride, lengths = np.array([1, 0.5, 7, 2]), np.array([2, 0.25, 1, 1]), np.r_[5, 9, 0, 1]
    actual = sum_log_terms(lambda k, cell: 800 - k, first, stride, lengths)
    series = np.exp(-first) * np.expm1(-stride * lengths) / np.expm1(-stride)
    assert_allclose(np.exp(actual - 800), series, rtol=1e-12)


@pytest.mark.parametrize(("length", "error"), [(0, 0), (1, 0), (34, 0), (35, 3e-7), (400, 3e-7)])
def test_a_sum_over_counts_is_exact_to_34_terms_and_close_beyond(length, error):
    first, slopes = np.array([0.0, 3, 1000]), np.array([-0.05, 0.02, -0.04])

    def compute_log_term(k, cell):
        return slopes[cell] * k + 900

    terms = np.exp(compute_log_term(first + np.arange(length)[:, None], slice(None)) - 900)
    actual = np.exp(sum_log_terms_between(compute_log_term, first, first + length - 1) - 900)
    assert_allclose(actual, terms.sum(axis=0), rtol=error + 1e-12)


def find_roots(f, guess, end=np.inf):
    guess = np.array(guess, dtype=float)
    at_zero = f(np.zeros(len(guess)))
    return find_first_root(lambda x, cells: f(x), at_zero, guess, np.full(len(guess), float(end)))


@pytest.mark.parametrize(
    ("f", "root"),
    [
        (lambda x: x - 3, 3),
        (lambda x: x**3 - 2, np.cbrt(2)),
        (lambda x: np.expm1(x) - 50, np.log(51)),
        (lambda x: np.arctan(20 * (x - 0.7)), 0.7),
        (lambda x: np.sqrt(x) - 1e-4, 1e-8),
        (lambda x: np.where(x < 2.5, x - 4, 1e9), 2.5),
        (lambda x: np.where(x < 2.5, -1, np.nan), 2.5),
    ],
    ids=["line", "cube", "exponential", "flat", "tiny", "jump", "undefined"],
)
def test_a_root_is_found_from_any_guess(f, root):
    assert_allclose(
        find_roots(f, root * np.array([1e-6, 0.3, 0.99, 1, 1.01, 4, 60])), root, rtol=1e-8
    )


def test_the_root_is_the_first_of_several():
    assert_allclose(find_roots(lambda x: -np.cos(x), [1e-3, 0.1, 0.7, 1.5]), np.pi / 2, rtol=1e-9)
    assert_allclose(find_roots(lambda x: -np.cos(x), [50], end=7), np.pi / 2, rtol=1e-9)


def test_the_root_search_stops_at_its_bounds():
    assert_array_equal(
        find_roots(lambda x: x - 9, [0.1, 20, 0, np.nan], end=5), [5, 5, np.nan, np.nan]
    )
    assert_array_equal(find_roots(lambda x: x + np.arange(len(x)), [1, 1]), 0)


def test_a_smooth_root_takes_few_calls():
    calls = []
    find_roots(lambda x: calls.append(x) or x**3 - 2, [1.1, 1.4])
    assert len(calls) <= 8


@pytest.mark.parametrize("end", [0, 1, 12, np.inf])
def test_the_first_integer_is_found_from_any_guess(end):
    grid = np.meshgrid([0, 1, 2, 11, 12, 13, 1e9], [-5, 0, 1.5, 12, 77, 1e12, np.nan])
    first, guess = map(np.ravel, grid)

    def is_reached(k, cells):
        assert ((k >= 0) & (k < end)).all()
        return k >= first[cells]

    actual = find_first_integer(is_reached, guess, np.full(len(guess), float(end)))
    assert_array_equal(actual, np.minimum(first, end) + 0 * guess)
    assert find_first_integer(lambda k, cells: k < 0, np.ones(1), np.array([float(end)])) == end


def test_the_integer_search_is_bounded_by_two_to_the_fiftieth():
    first = 2.0**50 + np.array([-1, 1])
    actual = find_first_integer(lambda k, cells: k >= first[cells], np.ones(2), np.full(2, np.inf))
    assert_array_equal(actual, [first[0], np.inf])


def test_the_central_difference_is_exact_for_a_quartic():
    x = np.array([-2.0, 0.5, 3])
    assert_allclose(differentiate(lambda at: at**4 - at, x, 0.75), 4 * x**3 - 1, rtol=1e-14)


def test_blocks_and_collapsed_values():
    assert list(iter_blocks(7, 3)) == [slice(0, 3), slice(3, 6), slice(6, 7)]
    assert collapse_if_constant(np.full((2, 3), 4.0)).tolist() == [4]
    assert collapse_if_constant(np.array([4.0, 5])).tolist() == [4, 5]


def test_a_sinh_grid_spans_its_range_with_increasing_steps():
    axis = SinhGrid(-30, 12, step=0.1, scale=2)
    nodes = axis.build_nodes()
    assert_allclose(axis.locate(nodes), np.arange(len(nodes)), atol=1e-10)
    assert_allclose([nodes[0], np.diff(nodes).min()], [-30, 0.1], rtol=1e-3)
    assert nodes[-2] < 12 <= nodes[-1]


def test_a_spline_table_has_six_decimals_or_no_value():
    def f(x, y):
        return np.where(y < 2, np.sin(x) * np.cos(y) + np.abs(x - 1), np.inf)

    table = SplineTable(f, SinhGrid(-4, 4, 0.05, 3), SinhGrid(-4, 4, 0.05, 3))
    x, y = np.random.default_rng(1).uniform(-5, 5, (2, 4000))
    actual = table(x, y)
    has_value = ~np.isnan(actual)
    assert_allclose(actual[has_value], f(x, y)[has_value], rtol=0, atol=1e-6)
    assert has_value[(x > -3) & (x < 0) & (y > -3) & (y < 0.5)].all()
    assert not has_value[(np.abs(x - 1) < 0.1) | (y > 2) | (x < -4) | (x > 4.1)].any()


@pytest.mark.parametrize("extra", [0, 2.5, -1, 65_536, 1e30, np.nan])
def test_the_log_factorial_is_exact_inside_and_outside_its_table(extra):
    count = np.r_[np.arange(200.0) % 50, extra]
    assert_array_equal(compute_log_factorial(count), special.gammaln(count + 1))


@pytest.mark.parametrize("extra", [0, 2.5, 500])
@pytest.mark.parametrize("shift", [0.3, np.array([[0.3]]), np.array([[0.3], [7.0], [np.nan]])])
def test_a_function_of_counts_is_exact_for_each_shift_of_a_stack(extra, shift):
    count = np.random.default_rng(1).poisson(3, (3, 200)).astype(float)
    count[1, 0] = extra
    actual = evaluate_at_counts(special.digamma, count, shift)
    assert_array_equal(actual, special.digamma(count + shift), strict=True)


def test_bilinear_interpolation_is_that_of_scipy():
    rng = np.random.default_rng(1)
    table, rows, columns = rng.normal(size=(5, 7)), rng.uniform(0, 4, (3, 50)), np.c_[[0, 2.5, 6]]
    expected = ndimage.map_coordinates(table, np.broadcast_arrays(rows, columns), order=1)
    assert_allclose(interpolate_bilinear(table, rows, columns), expected, atol=1e-14)
