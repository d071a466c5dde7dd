import numpy as np
import pytest

from lowdim._reduction.checking.nearest_lists import NearestSearch, Normaliser
from tests.reduction.checking.brute_force import values_between


@pytest.mark.parametrize("d", [1, 31, 128, 129, 700])
@pytest.mark.parametrize("kind", ["normal", "signs", "spikes", "scales", "close"])
def test_rounding_to_bytes_loses_no_nearest_row(kernels, d, kind, rng):
    X = rng.normal(size=(400, d))
    X = {
        "normal": X,
        "signs": np.sign(X + 2) + 1e-3 * X,
        "spikes": X**7,
        "scales": X * 10.0 ** rng.integers(-9, 9, (400, 1)),
        "close": X[:1] + 1e-3 * X,
    }[kind].astype(np.float32)
    search = NearestSearch(X[:70])
    search.best = search.in_block(X[70:99])
    found = search.best.joined(search.in_block(X[99:]), 29)
    squares = ((X[:70, None].astype(float) - X[70:]) ** 2).sum(axis=2)
    np.testing.assert_allclose(found.values, np.sort(squares)[:, :11], rtol=1e-4)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([6, 8, 10, 12, 50], [-2, -1, 0, 1, 20]),
        ([5, 5, 5, 5, 9], [0, 0, 0, 0, 1]),
        ([5, 5, 5], [0, 0, 0]),
    ],
)
def test_a_frame_centres_rows_and_brings_them_to_a_length_of_one(values, expected):
    rows = np.array(values, float)[:, None]
    assert Normaliser(rows)(rows).ravel().tolist() == expected


def test_a_frame_brings_short_rows_to_a_length_of_one_too():
    rows = np.array([[1], [2], [3]]) * 2.0**-500
    assert Normaliser(rows)(rows).ravel().tolist() == [-1, 0, 1]


def test_blocks_of_a_few_rows_fill_the_lists_in_order(rng):
    Q = rng.normal(size=(20, 6)).astype(np.float32)
    X = rng.normal(size=(60, 6)).astype(np.float32)
    search = NearestSearch(Q + 3)
    for stop in range(5, 61, 5):
        search.best = search.best.joined(search.in_block(X[stop - 5 : stop] + 3), stop - 5)
        expected = np.full((20, 11), -1)
        expected[:, :stop] = np.argsort(values_between(Q, X[:stop], "l2"))[:, :11]
        np.testing.assert_array_equal(search.best.numbers, expected)


def test_a_normaliser_fitted_to_equal_rows_only_centres_others():
    normaliser = Normaliser(np.full((3, 1), 5.0))
    assert normaliser(np.array([[4.0], [7.0]])).ravel().tolist() == [-1, 2]


def test_a_block_of_few_rows_leaves_the_other_places_empty(rng):
    X = rng.standard_normal((4, 8), np.float32)
    found = NearestSearch(X[:1]).in_block(X)
    assert found.numbers[0, 4:].tolist() == [-1] * 7
    assert found.values[0, 4:].tolist() == [np.inf] * 7
