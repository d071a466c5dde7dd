"""Holds the exact measures of pairs to fractions, on rows whose squares no float can hold."""

import math
from fractions import Fraction

import numpy as np
import pytest

from lowdim._reduction.checking.pair_measures import PairMeasures
from tests.reduction.checking.brute_force import as_fractions

# A row has two halves, and each is multiplied by one of these.
SCALES = [(0, 0), (1, 1), (1e-3, 0), (0, 1e-200), (1e-200, 0), (1e200, 1), (1e-200, 1e200)]
SCALES += [(1e200, 3e199), (1e-200, 1e-199), (1e-200, 0), (0, 1e-200), (0, 0)]
FIRST, SECOND = (numbers.ravel() for numbers in np.indices((len(SCALES), len(SCALES))))


@pytest.fixture
def X(rng):
    return rng.standard_normal((len(SCALES), 4)) * np.repeat(SCALES, 2, axis=1)


def measured_in_halves(X):
    numbers = np.arange(len(X))
    left = PairMeasures.of((X, numbers, 0, 2), FIRST, SECOND, with_angles=True)
    right = PairMeasures.of((X, numbers, 2, 4), FIRST, SECOND, with_angles=True)
    return left.plus(right)


def root(square):
    """Return the square root of a fraction as a float."""
    exponent = (square.numerator.bit_length() - square.denominator.bit_length()) // 2
    return math.ldexp(math.sqrt(square / Fraction(4) ** exponent), exponent)


def exact_lengths(rows):
    return np.array([root(square) for square in (rows**2).sum(axis=1)])


def test_distances_and_lengths_are_exact_at_any_scale(X):
    measures = measured_in_halves(X)
    rows = as_fractions(X)
    distances = exact_lengths(rows[FIRST] - rows[SECOND])
    lengths = exact_lengths(rows)
    longer = np.maximum(lengths[FIRST], lengths[SECOND])
    np.testing.assert_allclose(measures.distances(), distances, rtol=1e-14)
    np.testing.assert_allclose(measures.longer_lengths(), longer, rtol=1e-14)
    np.testing.assert_array_equal(measures.are_different, distances > 0)


def test_cosines_are_exact_at_any_scale(X):
    measures = measured_in_halves(X)
    lengths = exact_lengths(as_fractions(X))
    directions = X / np.where(lengths > 0, lengths, 1)[:, None]
    cosines = (directions @ directions.T).ravel()
    np.testing.assert_allclose(measures.cosines(), cosines, atol=1e-14)
    np.testing.assert_allclose(measures.keys("cosine", 0), 1 - cosines, atol=1e-14)
    np.testing.assert_array_equal(measures.have_angles, np.outer(lengths > 0, lengths > 0).ravel())


def test_rounding_takes_no_cosine_beyond_one(rng):
    X = rng.standard_normal((100, 3))
    rows = (np.vstack([X, -X]), np.arange(200), 0, 3)
    cosines = PairMeasures.of(rows, np.arange(200) % 100, np.arange(200), True).cosines()
    assert cosines.min() == -1
    assert cosines.max() == 1


@pytest.mark.parametrize("exponent", [-600, 0, 600])
def test_keys_are_those_of_the_scaled_rows(rng, exponent):
    X = rng.standard_normal((len(SCALES), 4))
    measures = measured_in_halves(np.ldexp(X, exponent))
    squares = ((X[FIRST] - X[SECOND]) ** 2).sum(axis=1)
    np.testing.assert_allclose(measures.keys("l2", exponent), squares, rtol=1e-14)
    np.testing.assert_allclose(measures.keys("dot", exponent), -(X @ X.T).ravel(), atol=1e-14)


def test_ratios_are_exact_between_any_two_scales(rng):
    X = rng.standard_normal((len(SCALES), 4))
    before = measured_in_halves(np.ldexp(X, -700))
    after = measured_in_halves(np.ldexp(3 * X, -600))
    np.testing.assert_allclose(after.ratios_to(before)[FIRST != SECOND], 3 * 2.0**100, rtol=1e-14)
