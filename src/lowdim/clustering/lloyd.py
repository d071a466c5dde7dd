"""Lloyd's algorithm, with cheap steps between the full ones."""

from typing import NamedTuple

import numpy as np

from lowdim._core.types import Array
from lowdim.clustering.spaces import Assignment, DenseSpace, Space

CANDIDATES = 4  # centroids for each row. One that moves seldom goes further.
_MOST_CHEAP_STEPS = 10  # among those candidates, which go stale as the centroids move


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

    def relabel(self, labels: Array) -> None:
        moved = np.flatnonzero(labels != self.labels)
        both = np.stack([self.labels[moved], labels[moved]], axis=1).ravel()
        weights = np.outer(self._weights[moved], [-1, 1]).ravel()
        self._space.add(np.repeat(moved, 2), both, weights, self._sums)
        self.labels = labels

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

    Both kinds of step end when one lowers the cost by less than the share `tol`.
    """
    clusters, assignment = Clusters(space, weights, start.labels, count), start
    cost, rounds = np.inf, 0
    while True:
        centres = clusters.means(assignment.distances)
        for _ in range(_MOST_CHEAP_STEPS):
            if not isinstance(space, DenseSpace):
                break
            labels, distances = space.choose(centres, assignment.nearest)
            clusters.relabel(labels)
            centres = clusters.means(assignment.distances)
            cost, before = _cost(weights, distances), cost
            if before - cost <= tol * cost:
                break
        assignment, rounds = space.assign(centres, CANDIDATES), rounds + 1
        cost, before = _cost(weights, assignment.distances), cost
        is_done = np.array_equal(assignment.labels, clusters.labels) or before - cost <= tol * cost
        has_empty = np.bincount(assignment.labels, weights, count).min() == 0
        if rounds == most_rounds or (is_done and not (has_empty and 0 < cost < before)):
            return Clustering(centres, assignment, cost, rounds)
        clusters.relabel(assignment.labels)


def _cost(weights: Array, distances: Array) -> float:
    return float((weights * distances).sum())  # BLAS would wake its threads for this.
