"""Arrays that list pairs of rows with their distances before and after a map."""

import numpy as np

from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.types import Array
from lowdim._reduction.checking.pair_measures import PairMeasures

# A record holds the rows i < j, the ratio after / before, and the two distances.
PAIR = np.dtype([("i", "i8"), ("j", "i8"), ("ratio", "f8"), ("before", "f8"), ("after", "f8")])

# Independent draws seldom repeat a pair if n**2 is at least this many times their number.
_ROOM_FOR_INDEPENDENT_DRAWS = 16


def no_pairs() -> Array:
    return np.empty(0, PAIR)


def pair_records(i: Array, j: Array, ratios: Array, before: Array, after: Array) -> Array:
    """Return `PAIR` records with these fields."""
    pairs = np.empty(len(i), PAIR)
    pairs["i"] = i
    pairs["j"] = j
    pairs["ratio"] = ratios
    pairs["before"] = before
    pairs["after"] = after
    return pairs


def measured_records(i: Array, j: Array, before: PairMeasures, after: PairMeasures) -> Array:
    """Return `PAIR` records for pairs that were measured on both sides of the map."""
    return pair_records(i, j, after.ratios_to(before), before.distances(), after.distances())


def _sorted_pairs(pairs: Array) -> Array:
    """Return the records in order of their ratios, and those with equal ratios by their rows."""
    # NumPy copies records far more quickly with `take` than with an index.
    pairs = pairs.take(np.argsort(pairs["ratio"]))
    # A sort by three keys is slow, so only the ties get one.
    equals_next = pairs["ratio"][:-1] == pairs["ratio"][1:]
    is_tied = np.zeros(len(pairs), bool)
    is_tied[:-1] = equals_next
    is_tied[1:] |= equals_next
    tied = pairs.compress(is_tied)
    pairs[is_tied] = tied.take(np.lexsort((tied["j"], tied["i"], tied["ratio"])))
    return pairs


def extreme_pairs(pairs: Array, keep: int) -> Array:
    """Return the records with the `keep` lowest and `keep` highest ratios, in ascending order.

    A pair may be listed twice in `pairs`, but no more often. It is returned once.
    """
    from_each_end = 2 * keep  # So many records hold at least `keep` different pairs.
    if len(pairs) > 2 * from_each_end:
        order = np.argpartition(pairs["ratio"], [from_each_end - 1, len(pairs) - from_each_end])
        pairs = pairs.take(np.concatenate([order[:from_each_end], order[-from_each_end:]]))
    pairs = _sorted_pairs(pairs)
    is_new = np.ones(len(pairs), bool)
    is_new[1:] = (np.diff(pairs["i"]) != 0) | (np.diff(pairs["j"]) != 0)
    pairs = pairs.compress(is_new)
    if len(pairs) <= 2 * keep:
        return pairs
    return np.concatenate([pairs[:keep], pairs[-keep:]])


def random_pairs(n: int, count: int) -> tuple[Array, Array]:
    """Return i and j for up to `count` different pairs i < j of n rows, in ascending order.

    The seed is fixed, so the pairs depend only on the arguments.
    """
    generator = numpy_generator(0, Purpose.CHECK_SAMPLE)
    if n * n < _ROOM_FOR_INDEPENDENT_DRAWS * count:
        i, j = np.triu_indices(n, 1)
        chosen = np.sort(generator.permutation(len(i))[:count])
        return i[chosen], j[chosen]
    i, j = np.sort(generator.integers(n, size=(2, count)), axis=0)
    codes = np.unique((i * n + j)[i < j])
    return codes // n, codes % n
