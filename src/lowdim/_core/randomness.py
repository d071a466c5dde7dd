"""Keys for the counter-based generator, and draws from it."""

import enum

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.types import Array


@enum.unique
class Purpose(enum.IntEnum):
    """Keeps the uses of one seed independent. The numbers are part of each map's definition."""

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


def random_words(key: int, count: int, column: int = 0) -> Array:
    """The first `count` 64-bit words of a column's stream."""
    words = np.empty((1, 4 * -(-count // 2)), np.uint32)
    kernels.fill_streams(key, np.array([column], np.uint64), words)
    return words.view(np.uint64)[0, :count]


def derive_key(seed: int, purpose: Purpose) -> int:
    return int(random_words(seed, 1, purpose)[0])


def numpy_generator(seed: int, purpose: Purpose) -> np.random.Generator:
    """For draws that are no part of a definition: NumPy may change its streams."""
    return np.random.default_rng(derive_key(seed, purpose))
