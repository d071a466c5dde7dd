"""Bends a map towards the pairs that it treats worst."""

import numpy as np
from scipy import sparse

from lowdim._core.types import Array
from lowdim.reduction.tightening.frame import Frame
from lowdim.reduction.tightening.suspects import Suspects

_MOMENTUM = 0.7


def reweight(
    frame: Frame, suspects: Suspects, matrix: Array, band: tuple[float, float], steps: int
) -> Array:
    """Gradient descent on how far the suspects' squared ratios lie outside `band`.

    Each pair weighs in by its excess. Directions of low variance, which few pairs depend on, may
    move furthest.
    """
    coordinates, n = frame.coordinates, len(frame.coordinates)
    freedom = (1 / (frame.variances + 1 / frame.rank)).astype(np.float32)[:, None]
    matrix = matrix.astype(np.float32)
    points, previous = coordinates @ matrix, np.zeros_like(matrix)
    for _ in range(steps):
        ratios = suspects.ratios(points)
        excess = ratios - np.clip(ratios, *band)
        if not len(outside := np.flatnonzero(excess)):
            break
        i, j, squares = suspects.i[outside], suspects.j[outside], suspects.squares[outside]
        ends = (np.tile(np.array([1, -1], np.float32), len(i)), np.stack([i, j], axis=1).ravel())
        incidence = sparse.csr_array((*ends, 2 * np.arange(len(i) + 1)), shape=(len(i), n))
        gaps = incidence @ points
        pulls = gaps * (excess[outside] / squares).astype(np.float32)[:, None]
        direction = -freedom * (coordinates.T @ (incidence.T @ pulls))
        direction /= np.linalg.norm(direction) or 1
        previous = direction = direction + _MOMENTUM * previous
        # The step that best cancels the excess, to first order.
        motion = coordinates @ direction
        slopes = 2 * np.einsum("ij,ij->i", gaps, incidence @ motion) / squares
        size = np.float32(-(excess[outside] @ slopes) / (slopes @ slopes or 1))
        matrix, points = matrix + size * direction, points + size * motion
    return matrix.astype(np.float64)
