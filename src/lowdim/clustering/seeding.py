"""Greedy k-means++ (Arthur and Vassilvitskii)."""

import math

import numpy as np

from lowdim._core.inputs import as_rows
from lowdim._core.native import kernels
from lowdim._core.threads import run_blocks, spans
from lowdim._core.types import Array
from lowdim.checking.byte_table import ByteTable
from lowdim.checking.points import exact_distances
from lowdim.clustering.spaces import space_of

_ROWS_PER_CLUSTER, _FEWEST_ROWS = 40, 3000


def coreset(
    points: Array, weights: Array, size: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """A weighted sample that favours far rows, so that a small, distant cluster is not missed.

    These are the lightweight coresets of Bachem, Lucic and Krause.
    """
    if len(points) <= size:
        return np.arange(len(points)), weights
    spread = weights * np.einsum("ij,ij->i", points, points)
    chances = weights / weights.sum() + spread / (spread.sum() or 1)
    chances = np.minimum(1, size * chances / chances.sum())
    chosen = np.flatnonzero(generator.random(len(points)) < chances)
    return chosen, weights[chosen] / chances[chosen]


def choose_seeds(
    points: Array, weights: Array, count: int, generator: np.random.Generator
) -> Array:
    """Row numbers. The points must be centred, and of a size whose squares are in range.

    Once there are many seeds, each pass over the points adds a quarter more.
    """
    size = max(_FEWEST_ROWS, _ROWS_PER_CLUSTER * count)
    numbers, weights = coreset(points, weights, size, generator)
    sample = points[numbers].astype(np.float32)
    space, trials = space_of(as_rows(sample)), 2 + int(math.log(count))
    seeds = _draw(weights, 1, generator)
    nearest = space.assign(sample[seeds]).distances
    while len(seeds) < count:
        more = min(max(1, len(seeds) // 4), count - len(seeds))
        if not (odds := weights * nearest).any():
            return np.asarray(
                numbers[np.append(seeds, _draw(weights, count - len(seeds), generator))]
            )
        tried = _draw(odds, more * trials, generator)
        gains = _gains(sample, weights, nearest, tried).reshape(more, trials)
        chosen = tried.reshape(more, trials)[np.arange(more), gains.argmax(axis=1)]
        # Of two that would serve the same rows, the later one is dropped.
        pairs = np.broadcast_arrays(chosen[:, None], chosen)
        gaps = exact_distances(sample, sample, *map(np.ravel, pairs)).values.reshape(more, more)
        is_close = 2 * gaps < nearest[chosen]
        chosen = chosen[~np.triu(is_close, 1).any(axis=0)]
        nearest = np.minimum(nearest, space.assign(sample[chosen]).distances)
        seeds = np.append(seeds, chosen)
    return np.asarray(numbers[seeds])


def _draw(odds: Array, count: int, generator: np.random.Generator) -> Array:
    totals = np.cumsum(odds)
    places = np.searchsorted(totals, generator.random(count) * totals[-1], side="right")
    return np.asarray(np.minimum(places, len(odds) - 1))


def _gains(sample: Array, weights: Array, nearest: Array, tried: Array) -> Array:
    """About how far each tried row, as one more seed, would lower the cost."""
    table = ByteTable.of(sample[tried], 1.0, np.zeros(sample.shape[1]))

    def gains_in(span: slice) -> Array:
        found = np.zeros(table.terms.shape[1], np.float32)
        kernels.seed_gains(sample[span], table, shares[span], nearest[span], found)
        return found[: len(tried)]

    shares = weights / weights.max()
    return np.asarray(np.sum(run_blocks(gains_in, spans(len(sample), 3072)), axis=0))
