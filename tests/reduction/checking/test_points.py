"""Holds the distances that fitting and clustering estimate in bulk to SciPy's."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from lowdim._core.inputs import as_rows
from lowdim._reduction.checking.points import Points, exact_distances


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("exponent", [-700, 0, 700])
@pytest.mark.parametrize("kind", ["offset", "sparse", "filled in"])
def test_inner_products_give_the_distances_at_any_scale(rng, kind, exponent, dtype):
    X = rng.standard_normal((20, 60))
    if kind == "sparse":
        X *= rng.random(X.shape) < 0.05
        X[[11, 19]] = 0
    else:
        X += 1e4 * rng.standard_normal(60)
    form = np.asarray if kind == "offset" else scipy.sparse.csr_array
    points = Points(as_rows(form(np.ldexp(X, exponent))))
    assert points.is_sparse == (kind == "sparse")
    assert isinstance(points.block_rows, int)
    first = points.block(slice(0, 12))
    second = points.block(slice(12, 20))
    expected = np.ldexp(cdist(X[:12], X[12:]), exponent - points.exponent)

    gram = points.gram(first, second, dtype)
    squares = gram.first_squares[:, None] + gram.second_squares - 2 * gram.products
    assert [part.dtype for part in gram] == [dtype] * 3
    np.testing.assert_allclose(squares, expected**2, rtol=1e-5)

    i, j = np.indices(expected.shape, np.int32).reshape(2, -1)
    exact = exact_distances(first, second, i, j).distances(points.exponent)
    np.testing.assert_allclose(exact, expected.ravel(), rtol=1e-12)


def test_repeated_sparse_entries_are_summed_before_they_are_squared():
    X = scipy.sparse.csr_array(([0.25, 0.5], [7, 7], [0, 2]), shape=(1, 100))
    points = Points(as_rows(X))
    block = points.block(slice(0, 1))
    squares = points.gram(block, block, np.float64).first_squares
    assert np.ldexp(squares, 2 * points.exponent).tolist() == [0.75**2]


def test_a_distance_too_large_for_a_float_is_infinite_without_a_warning():
    X = np.array([[1e308], [-1e308]])
    distances = exact_distances(X, X, [0], [1])
    assert distances.distances().tolist() == [np.inf]
    assert distances.distances(1) == pytest.approx([1e308])


def test_a_block_can_be_multiplied_with_itself(rng):
    X = rng.standard_normal((20, 5))
    points = Points(as_rows(X))
    products, first_squares, second_squares = points.gram(X, X, np.float64)
    squares = first_squares[:, None] + second_squares - 2 * products
    np.testing.assert_allclose(np.ldexp(squares, 2 * points.exponent), cdist(X, X) ** 2, atol=1e-12)
