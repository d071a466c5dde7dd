"""Holds the bounds on a Gram matrix's rounding to the worst case, and to exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from lowdim._core.inputs import as_rows
from lowdim._core.rows import Csr
from lowdim._reduction.checking import neighbour_search
from lowdim._reduction.checking.checked_rows import CheckedRows
from lowdim._reduction.checking.gram import Gram, RowTerms, dense_row_errors, sparse_row_errors
from tests.reduction.checking.brute_force import as_fractions


def worst_error(roundings, dtype):
    """Return the most by which so many roundings in turn can change a value, as a share of it."""
    unit_roundoff = Fraction(float(np.finfo(dtype).eps)) / 2
    return float((1 + unit_roundoff) ** roundings - 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 40, 256, 10**4, 10**6])
def test_dense_bounds_cover_the_worst_case_and_stay_near_it(width, dtype):
    in_a_block = min(width, 256) + 2  # Converting each of the two factors rounds too.
    over_blocks = width // 256
    # A squared distance has the errors of its product, and those of the squares in float64.
    worst = worst_error(in_a_block, dtype) + 2 * worst_error(over_blocks, np.float64)
    worst += worst_error(in_a_block, np.float64)
    lengths = np.array([1e-3, 1, 1e3])
    bounds = (dense_row_errors(lengths**2, width, dtype is np.float64) / lengths) ** 2
    assert bounds.min() >= worst
    assert bounds.max() <= 8 * worst


@pytest.mark.parametrize("entries", [1, 40, 1000])
def test_sparse_bounds_cover_the_worst_case_and_stay_near_it(entries):
    worst = 2 * worst_error(entries + 2, np.float64)
    lengths = np.array([1e-3, 1, 1e3])
    bounds = (sparse_row_errors(lengths**2, entries) / lengths) ** 2
    assert bounds.min() >= worst
    assert bounds.max() <= 8 * worst


def test_bounds_never_shrink_as_a_row_grows():
    squares = np.append(0, 2.0 ** np.arange(-1074, 100))
    assert np.diff(sparse_row_errors(squares, 5) ** 2).min() >= 0
    assert np.diff(dense_row_errors(squares, 5, in_double=True) ** 2).min() >= 0


def assert_within_bounds(gram, scaled):
    """Assert that a tile of the first half of some rows with the second is within its bounds."""
    first = RowTerms(*map(as_fractions, np.nan_to_num(gram.first)))
    second = RowTerms(*map(as_fractions, np.nan_to_num(gram.second)))
    products = as_fractions(gram.products)
    rows, columns = np.split(as_fractions(scaled), 2)
    exact = (rows**2).sum(axis=1)[:, None] + (columns**2).sum(axis=1) - 2 * rows @ columns.T
    estimates = first.squares[:, None] + second.squares - 2 * products
    assert np.all(abs(estimates - exact) <= first.errors[:, None] ** 2 + second.errors**2)


@pytest.mark.parametrize("in_double", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("kind", ["float32", "offset", "underflowing"])
def test_squared_distances_are_within_their_bounds(rng, kind, form, in_double):
    X = rng.random((16, 16))
    if kind == "float32":
        X = X.astype(np.float32)
    if kind == "offset":
        X += 1e5
    if kind == "underflowing":
        # The first of these lies just below what the kernel takes for zero.
        X[[1, 9]] = 0.99 * 2.0**-50
        X[[2, 10]] *= 1e-25
        X[[3, 11]] *= 1e-165
    rows = CheckedRows.of(as_rows(form(np.pad(X, ((0, 0), (0, 200))))))
    gram = rows.gram(slice(0, 8), slice(8, 16), in_double)
    assert_within_bounds(gram, np.ldexp(X, -rows.exponent))
    assert_within_bounds(gram.in_float32().in_float64(), np.ldexp(X, -rows.exponent))


def test_products_are_within_their_bounds_where_float32_drops_a_whole_row():
    X = np.full((16, 64), 0.75)
    X[3] = 0.99 * 2.0**-50
    gram = CheckedRows.of(as_rows(X[:14])).gram(slice(0, 7), slice(7, 14), in_double=False)
    bound = RowTerms(*gram.first).errors[3] * RowTerms(*gram.second).errors[0]
    assert gram.products[3, 0] == 0
    assert X[3] @ X[7] <= bound


@pytest.mark.parametrize("length", [1e-30, 1e-22, 2.0**-48, 1e-3, 1, 1e3])
def test_a_tile_in_float32_allows_for_that_rounding(rng, length):
    lengths = length * (1 + rng.random(50))
    terms = np.array(RowTerms.of(lengths**2, lengths**2, np.zeros(50)))
    exact = Gram(np.outer(lengths, lengths), terms, terms)
    rounded = exact.in_float32()
    errors = RowTerms(*rounded.first).errors
    assert np.all(abs(rounded.products - exact.products) <= np.outer(errors, errors))
    assert np.all(errors < 1e-3 * lengths + 1e-17)


def test_a_length_whose_square_is_out_of_range_has_no_inverse():
    squares = np.array([1e-320, 4, np.inf])
    terms = RowTerms.of(squares, squares, np.zeros(3))
    np.testing.assert_array_equal(terms.inverse_lengths, [np.nan, 0.5, np.nan])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_only_a_row_of_zeros_is_taken_for_one(rng, form):
    X = np.pad(rng.random((20, 3)), ((0, 0), (0, 50)))
    X[12] = 0
    X[17] *= 1e-200
    gram = CheckedRows.of(as_rows(form(X))).gram(slice(0, 10), slice(10, 20), in_double=False)
    assert np.flatnonzero(RowTerms(*gram.second).inverse_lengths == 0).tolist() == [2]


def test_a_product_too_large_for_float32_becomes_infinite_without_a_warning():
    terms = np.ones((4, 1))
    assert Gram(np.array([[1e300]]), terms, terms).in_float32().products.tolist() == [[np.inf]]


def test_the_bounds_on_bytes_cover_the_worst_case_at_the_greatest_width():
    # The kernel sums products exactly, and squares in float32, by chunks of 128 columns. For rows
    # of length 1, it allows 6e-4 for the errors of the two squares in a squared distance.
    chunks = neighbour_search._WIDEST_IN_BYTES // 128
    assert 2 * worst_error(chunks, np.float32) <= 6e-4


@pytest.mark.parametrize("radius", [1e-3, 1, 1e3])
def test_the_sparse_searchs_bounds_cover_the_longest_row_within_a_radius(radius):
    entries = 100
    query = Csr.from_dense(np.full((1, entries), 0.1))
    search = neighbour_search._SparseSearch(query, "l2")
    scale = search._scale
    (bound,) = search._key_errors(query, np.array([(radius * scale) ** 2])) / scale**2
    # The query has a length of 1, and the row lies straight beyond it.
    worst = 2 * worst_error(entries + 2, np.float64) * (1 + (1 + radius) ** 2)
    assert worst <= bound <= 4 * worst


def test_the_bounds_cover_adding_up_the_blocks_of_very_wide_rows():
    blocks = 10**6
    errors = dense_row_errors(np.ones(1), 256 * blocks, in_double=True)
    assert errors[0] ** 2 >= worst_error(256 + blocks, np.float64)


@pytest.mark.parametrize("usual", [1e-42, 1e-20, 1, 1e20, 1e38])
def test_float32_rows_are_within_their_bounds_at_any_scale(kernels, rng, usual):
    X = usual * rng.uniform(-1, 1, (16, 43))
    X[[1, 9]] *= 2.0**-51
    X[[2, 10], ::2] *= 1e-30
    X = X.astype(np.float32)
    rows = CheckedRows.of(as_rows(X))
    gram = rows.gram(slice(0, 8), slice(8, 16), in_double=False)
    assert_within_bounds(gram, np.ldexp(X, -rows.exponent, dtype=np.float64))
