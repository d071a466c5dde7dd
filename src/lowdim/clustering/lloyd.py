"""Lloyd's algorithm, with cheap steps between the full ones."""

from typing import NamedTuple

import numpy as np

from lowdim._core.types import Array
from lowdim.clustering.spaces import Assignment, DenseSpace, Space

CANDIDATES = 4
_CHEAP_STEPS = 8
# Cheap steps stop once they move fewer than this share of the rows.
_SETTLED = 0.004


class Clustering(NamedTuple):
    centres: Array
    assignment: Assignment  # exact, for those centres
    cost: float
    rounds: int


class Clusters:
    """A labelling with its weighted sums, which follow the rows that change their label."""

    def __init__(self, space: Space, weights: Array, labels: Array, count: int) -> None:
        self._space, self._weights, self.labels = space, weights, labels
        self._sums = space.new_sums(count)
        space.add(np.arange(len(labels)), labels, weights, self._sums)

    def relabel(self, labels: Array) -> int:
        moved = np.flatnonzero(labels != self.labels)
        both = np.stack([self.labels[moved], labels[moved]], axis=1).ravel()
        weights = np.outer(self._weights[moved], [-1, 1]).ravel()
        self._space.add(np.repeat(moved, 2), both, weights, self._sums)
        self.labels = labels
        return len(moved)

    def means(self, distances: Array) -> Array:
        """An empty cluster starts again at one of the rows that are furthest from their centres."""
        rows = self._space.rows
        sizes = np.bincount(self.labels, self._weights, len(self._sums))
        means = np.empty(self._sums.shape, rows.dtype)
        np.divide(self._sums, np.where(sizes > 0, sizes, 1)[:, None], out=means)
        if len(empty := np.flatnonzero(sizes == 0)):
            ranks = np.where(self._weights > 0, -distances, np.inf)
            far = np.argsort(ranks, kind="stable")[
                : min(len(empty), np.count_nonzero(self._weights))
            ]
            means[empty] = rows.take(np.resize(far, len(empty))).dense(slice(None))
            self._sums[empty] = 0
        return means


def improve(
    space: Space, weights: Array, start: Assignment, count: int, tol: float, most_rounds: int
) -> Clustering:
    """Each round tries only each row's few nearest centres for a while, and then all of them.

    It ends when that last step, and what the cheap steps may have left, gain less than `tol`.
    """
    clusters, assignment = Clusters(space, weights, start.labels, count), start
    cost, rounds = np.inf, 0
    while True:
        centres = clusters.means(assignment.distances)
        for _ in range(_CHEAP_STEPS if isinstance(space, DenseSpace) else 0):
            assert isinstance(space, DenseSpace)
            moved = clusters.relabel(space.choose(centres, assignment.nearest))
            centres = clusters.means(assignment.distances)
            if moved <= _SETTLED * space.rows.n:
                break
        assignment, rounds = space.assign(centres, CANDIDATES), rounds + 1
        cost, before = float(weights @ assignment.distances), cost
        is_still = np.array_equal(assignment.labels, clusters.labels)
        has_empty = cost > 0 and np.bincount(clusters.labels, weights, count).min() == 0
        is_slow = before - cost <= tol * cost
        if rounds == most_rounds or ((is_still or is_slow) and not (has_empty and cost < before)):
            return Clustering(centres, assignment, cost, rounds)
        clusters.relabel(assignment.labels)
