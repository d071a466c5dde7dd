"""Sketches that answer with the median of their rows, and the sizes that make that median right.

A median is outside a bound only if at least half of the rows are. The rows are independent, so if
each fails with chance p, the median fails with chance at most P(Binomial(depth, p) >= depth / 2).
That tail is computed exactly here, which gives smaller tables than a Chernoff bound would.
"""

import math
from functools import cache

import numpy as np

from lowdim._applications.sketches.base import Sketch
from lowdim._core.types import Array

_BISECTIONS = 60  # These narrow the range of a chance's logarithm to a double's precision.
_DEEPEST_TRIED = 999
_ROUNDING = 1e-12  # A width that is whole but for this share is not rounded up.


def _log_chance_that_half_fail(depth: int, chance: float) -> float:
    """Return log P(Binomial(depth, chance) >= depth / 2)."""
    terms = [
        math.log(math.comb(depth, failures))
        + failures * math.log(chance)
        + (depth - failures) * math.log1p(-chance)
        for failures in range((depth + 1) // 2, depth + 1)
    ]
    return float(np.logaddexp.reduce(terms))


def row_failure_chance(depth: int, delta: float) -> float:
    """Return the largest chance of failure per row at which the median's is at most `delta`."""
    if depth == 1:
        return delta
    low = 1e-300
    high = 1 - 1e-9
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if _log_chance_that_half_fail(depth, middle) <= math.log(delta):
            low = middle
        else:
            high = middle
    return low


def median_shape(relative_variance: float, delta: float, slack: float = 1) -> tuple[int, int]:
    """Return the width and odd depth with the fewest counters whose median fails with `delta`.

    A row must fail with chance at most relative_variance / width, which is Chebyshev's bound if
    `relative_variance` is the variance of a row of one bucket, over the squared error allowed.
    With `slack`, the depth is the least that needs at most that many times the fewest counters.
    """

    @cache
    def counters(depth: int) -> float:
        return depth / row_failure_chance(depth, delta)

    best = 1
    while best < _DEEPEST_TRIED and counters(best + 2) < counters(best):
        best += 2
    depth = next(odd for odd in range(1, best + 1, 2) if counters(odd) <= slack * counters(best))
    width = math.ceil(relative_variance / row_failure_chance(depth, delta) * (1 - _ROUNDING))
    return width, depth


def _column_medians(values: Array) -> Array:
    """Return the median of each column. Integers stay exact if the number of rows is odd."""
    if len(values) % 2 == 0:
        return np.asarray(np.median(values, axis=0))
    middle = len(values) // 2
    return np.asarray(np.partition(values, middle, axis=0)[middle])


class SignedSketch(Sketch):
    """A sketch whose rows give keys random signs, so that each row's answer has no bias."""

    def norm(self) -> float:
        """Estimate the Euclidean norm of the totals. For `a - b`, it is the streams' distance."""
        return math.sqrt(self.dot(self))

    def dot(self, other: "SignedSketch") -> float:
        """Estimate the inner product of two streams' totals, from sketches with equal settings."""
        return float(np.median(self._row_products(other)))

    def _median_of_rows(self, hashes: Array) -> Array:
        """Return CountSketch's estimate of the total of each hashed key."""
        places, signs = self._rows.locate(hashes)
        return _column_medians(self._counters[places] * signs) + 0  # Adding 0 turns -0.0 into 0.0.
