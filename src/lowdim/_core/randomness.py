"""Derives keys for the counter-based random generator from a seed, and draws from it.

A counter-based generator computes each word from a key, a column and a position, with no state. So
any column of a random matrix can be made alone, and is the same on every machine and thread.
"""

import enum

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.types import Array


@enum.unique
class Purpose(enum.IntEnum):
    """The uses of a seed, each of which gets an independent key.

    The numbers are part of the definition of each map and sketch, so they must never change.
    """

    GAUSSIAN = 1
    SIGN = 2
    SPARSE = 3
    ORTHOGONAL = 4
    HADAMARD_SIGNS = 5
    HADAMARD_KEPT = 6
    HADAMARD_SMALL = 7
    CHECK_SAMPLE = 8
    GIVEN_DENSITY = 9
    CLUSTER_SEEDS = 10
    TIGHTEN = 11
    SPHERE = 12
    BALL = 13
    NEARLY_ORTHOGONAL = 14
    SKETCH = 15
    HEAVY_BUCKETS = 16
    MINHASH = 17
    SIMHASH = 18
    INDEX = 19
    CODEC = 20
    CODEC_SAMPLE = 21
    PRINCIPAL_DIRECTIONS = 22
    TUNING = 23
    COVERAGE_SAMPLE = 24
    RECALL_SAMPLE = 25
    GRADIENT_FEATURES = 26


def random_words(key: int, count: int, column: int = 0) -> Array:
    """Return the first `count` random 64-bit words of one stream.

    A key has an independent stream for each column of a random matrix, and `column` picks one.
    """
    # The generator gives four 32-bit words, which are two 64-bit ones, for each counter.
    words = np.empty((1, 4 * -(-count // 2)), np.uint32)
    kernels.fill_streams(key, np.array([column], np.uint64), words)
    return words.view(np.uint64)[0, :count]


def derive_key(seed: int, purpose: Purpose) -> int:
    """Return the 64-bit key for one use of a seed."""
    return int(random_words(seed, 1, purpose)[0])


def numpy_generator(seed: int, purpose: Purpose) -> "np.random.Generator":
    """Return a NumPy generator for one use of a seed, such as drawing a sample.

    NumPy may change its streams, so nothing that is rebuilt from its seed may draw from this.
    """
    return np.random.default_rng(derive_key(seed, purpose))
