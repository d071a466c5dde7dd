"""Greedy k-means++ (Arthur and Vassilvitskii)."""

import math

import numpy as np

from lowdim._core.threads import serial_blas
from lowdim._core.types import Array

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
    """Row numbers. The points must be centred, and of a size whose squares are in range."""
    numbers, weights = coreset(
        points, weights, max(_FEWEST_ROWS, _ROWS_PER_CLUSTER * count), generator
    )
    sample = points[numbers]
    squares = np.einsum("ij,ij->i", sample, sample)
    trials, nearest = 2 + int(math.log(count)), np.full(len(sample), np.inf, sample.dtype)
    seeds: list[int] = []
    with serial_blas:
        for _ in range(count):
            odds = weights * nearest if seeds else weights
            totals = np.cumsum(odds if odds.any() else weights)
            draws = generator.random(trials if seeds else 1) * totals[-1]
            tried = np.minimum(np.searchsorted(totals, draws, side="right"), len(sample) - 1)
            distances = (sample @ (-2 * sample[tried].T)).T + squares + squares[tried, None]
            distances[np.arange(len(tried)), tried] = 0
            distances = np.clip(distances, 0, nearest)
            best = int(np.argmin(distances @ weights))
            nearest = distances[best]
            seeds.append(tried[best])
    return np.asarray(numbers[seeds])
