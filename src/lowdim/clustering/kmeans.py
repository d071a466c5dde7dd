"""Project, seed, iterate, lift and polish."""

from typing import NamedTuple

import numpy as np

from lowdim._core.inputs import as_rows
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import BLOCK_VALUES
from lowdim._core.threads import run_blocks, spans
from lowdim._core.types import Array
from lowdim.clustering.lloyd import CANDIDATES, Clustering, improve
from lowdim.clustering.seeding import choose_seeds, coreset
from lowdim.clustering.spaces import Space, space_of
from lowdim.planning.method_choice import Request, Shape
from lowdim.planning.plan import Plan
from lowdim.projections.base import Projection

# The kmeans_dimension benchmark compares the cost and the time of other sizes.
DEFAULT_DIMENSIONS = 64
DEFAULT_TOL = 0.003  # Rounds that gain less of the cost are not worth their time.
# With few clusters a bad start costs most, so it makes several. With many, rounds cost most.
_CLUSTERS_FOR_ONE_ATTEMPT, _MANY_CLUSTERS = 50, 500
_SMALL_ROUNDS, _SMALL_TOL = 4, 0.002  # The sample only gives the full rounds a start.
# Enough for a sample to place each centroid.
_SMALL_ROWS_PER_CLUSTER, _FEWEST_SMALL_ROWS = 150, 10_000


class Fit(NamedTuple):
    clustering: Clustering
    plan: Plan | None  # None if the rows were narrow enough already
    projection: Projection | None


def _plan(space: Space, dimensions: int | None, eps: float | None) -> Plan | None:
    if dimensions is not None and eps is not None:
        raise ValueError("Give either the number of dimensions or eps, and not both.")
    shape = Shape.of(space.rows)
    if not space.points.is_sparse:
        shape = shape._replace(nonzeros_per_row=None)
    request = Request(eps=eps, k=dimensions or (None if eps is not None else DEFAULT_DIMENSIONS))
    chosen = request.fastest(shape)
    return chosen if chosen.k < space.rows.width else None


def _shrink(space: Space, projection: Projection | None) -> Array:
    """Dense rows are centred first: float32 would lose a small spread round a large offset."""
    rows, points = space.rows, space.points
    small = np.empty((rows.n, projection.k if projection else rows.width), rows.dtype)
    if points.is_sparse and projection:
        np.ldexp(projection(rows, out=small), -points.exponent, out=small)
        return np.asarray(small - small.mean(axis=0))

    def shrink_block(span: slice) -> None:
        block = rows.dense(span)
        block = (
            np.ldexp(block, -points.exponent)
            if points.is_sparse
            else points.centred(block, rows.dtype.type)[0]
        )
        small[span] = projection(block) if projection else block

    run_blocks(shrink_block, spans(rows.n, BLOCK_VALUES // 4 // rows.width))
    return small


def fit_kmeans(
    space: Space,
    count: int,
    weights: Array,
    *,
    dimensions: int | None,
    eps: float | None,
    starts: int,
    seed: int,
    most_rounds: int = 100,
    tol: float = DEFAULT_TOL,
) -> Fit:
    chosen = _plan(space, dimensions, eps)
    projection = chosen.projection(seed=seed) if chosen else None
    points = _shrink(space, projection)
    small, generator = space_of(as_rows(points)), numpy_generator(seed, Purpose.CLUSTER_SEEDS)

    def run_once() -> Clustering:
        size = max(_FEWEST_SMALL_ROWS, _SMALL_ROWS_PER_CLUSTER * count)
        numbers, sample_weights = coreset(points, weights, size, generator)
        sample = space_of(as_rows(points[numbers]))

        # With many clusters a small round costs a third of a real one, and gains less.
        rounds = (
            _SMALL_ROUNDS if count < _MANY_CLUSTERS or not projection else min(1, most_rounds - 1)
        )

        def attempt() -> Clustering:
            seeds = points[numbers[choose_seeds(points[numbers], sample_weights, count, generator)]]
            start = sample.assign(seeds, CANDIDATES)
            if not rounds:
                return Clustering(seeds, start, np.inf, 0)
            return improve(sample, sample_weights, start, count, _SMALL_TOL, rounds)

        # With few clusters one bad seed costs much, and another attempt little.
        attempts = int(np.clip(_CLUSTERS_FOR_ONE_ATTEMPT // count, 1, 4))
        rough = min((attempt() for _ in range(attempts)), key=lambda clustering: clustering.cost)
        is_whole = len(numbers) == len(points)
        start = rough.assignment if is_whole else small.assign(rough.centres, CANDIDATES)
        return improve(space, weights, start, count, tol, most_rounds)

    best = min((run_once() for _ in range(starts)), key=lambda clustering: clustering.cost)
    return Fit(best, chosen, projection)
