"""Adjusts a map's matrix until the pairs that it treats worst are back within their band.

A pair's excess is how far its ratio of squared distances lies outside the band. The sum of the
squared excesses is minimised by nonlinear conjugate gradients, with Polak and Ribiere's update.
"""

import numpy as np
from scipy import sparse

from lowdim._core.native import kernels
from lowdim._core.rows import Csr, compact_columns
from lowdim._core.threads import run_blocks
from lowdim._core.types import Array
from lowdim._reduction.fitting.tightening.frame import PrincipalFrame, row_parts
from lowdim._reduction.fitting.tightening.worst_pairs import WorstPairs

_NEWTON_STEPS = 4  # Each doubles the correct digits.
_COLUMNS_PER_LINE = 16  # The kernels take whole cache lines of float32.


def _excess(ratios: Array, band: tuple[float, float]) -> Array:
    """Return how far each ratio lies above the band, or as a negative number, below it."""
    return np.asarray(ratios - np.clip(ratios, *band))


def reweight(
    frame: PrincipalFrame, pairs: WorstPairs, matrix: Array, band: tuple[float, float], steps: int
) -> Array:
    """Return the matrix after up to so many steps towards putting the pairs' ratios in `band`."""
    k = matrix.shape[1]
    # Directions of low variance, which few pairs depend on, may move furthest.
    preconditioner = (1 / (frame.variances + 1 / frame.rank)).astype(np.float32)[:, None]
    matrix = np.pad(matrix.astype(np.float32), ((0, 0), (0, -k % _COLUMNS_PER_LINE)))
    points = frame.apply(matrix)
    ratios = pairs.ratios(points)
    direction = np.zeros_like(matrix)
    last_descent = np.zeros_like(matrix)
    last_norm = np.inf  # The first step then takes nothing from an earlier direction.
    for _ in range(steps):
        excess = _excess(ratios, band)
        if not excess.any():
            break
        gradient = _gradient(frame, pairs, excess, points)
        descent = -preconditioner * gradient
        polak_ribiere = max(0.0, float(np.sum(gradient * (last_descent - descent))) / last_norm)
        direction = descent + polak_ribiere * direction
        last_descent = descent
        last_norm = -float(np.sum(gradient * descent)) or np.inf

        scaled_direction = direction / (np.abs(direction).max() or 1)
        motion = frame.apply(scaled_direction)
        linear, quadratic = pairs.ratio_changes(points, motion)
        step = _line_search(ratios, linear, quadratic, band)
        matrix += step * scaled_direction
        points += step * motion
        ratios += step * (linear + step * quadratic)
    return matrix[:, :k].astype(np.float64)


def _laplacian(pairs: WorstPairs, excess: Array) -> tuple[Array, Csr]:
    """Return the Laplacian of the graph whose edges are the pairs that have an excess.

    An edge's weight is its excess over its true squared length. The result has the numbers of the
    rows that have an edge, and those rows of the Laplacian. Its other rows are zero.
    """
    outside = np.flatnonzero(excess)
    i = pairs.i[outside]
    j = pairs.j[outside]
    weights = excess[outside] / pairs.squares[outside]
    numbers, places = compact_columns(np.concatenate([i, j]))
    i_places, j_places = np.split(places, 2)
    degrees = np.bincount(places, np.concatenate([weights, weights]))
    values = np.concatenate([-weights, degrees, -weights])
    rows = np.concatenate([j_places, np.arange(len(numbers)), i_places])
    columns = np.concatenate([i, numbers, j])
    matrix = sparse.csr_array((values, (rows, columns)), dtype=np.float32)
    starts = matrix.indptr.astype(np.int64)
    return numbers, Csr(starts, matrix.indices.astype(np.int64), matrix.data)


def _gradient(frame: PrincipalFrame, pairs: WorstPairs, excess: Array, points: Array) -> Array:
    """Return the gradient in the matrix, up to a factor: coordinates.T @ Laplacian @ points."""
    numbers, laplacian = _laplacian(pairs, excess)

    def gradient_from(part: slice) -> Array:
        starts = laplacian.starts[part.start : part.stop + 1]
        entries = slice(starts[0], starts[-1])
        block = Csr(starts - starts[0], laplacian.columns[entries], laplacian.values[entries])
        product = np.empty((len(starts) - 1, points.shape[1]), np.float32)
        kernels.multiply(block, points, product)
        return np.asarray(frame.coordinates[numbers[part]].T @ product)

    return np.asarray(sum(run_blocks(gradient_from, row_parts(len(numbers)), blas=True)))


def _line_search(
    ratios: Array, linear: Array, quadratic: Array, band: tuple[float, float]
) -> float:
    """Return the step t that minimises the squared excesses, by the Gauss-Newton method.

    Each ratio becomes ratio + linear * t + quadratic * t^2, so this needs no pass over the rows.
    """
    step = 0.0
    for _ in range(_NEWTON_STEPS):
        excess = _excess(ratios + step * (linear + step * quadratic), band)
        outside = np.flatnonzero(excess)
        slopes = linear[outside] + 2 * step * quadratic[outside]
        step -= float(np.sum(excess[outside] * slopes) / (np.sum(slopes * slopes) or 1))
    return step
