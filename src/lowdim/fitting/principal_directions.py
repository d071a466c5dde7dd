"""The directions in which rows vary most."""

import numpy as np

from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.types import Array


def principal_directions(rows: Array, count: int, seed: int) -> Array:
    """About the origin, as orthonormal rows, the strongest first."""
    d = rows.shape[1]
    if count == d:
        return np.linalg.eigh((rows.T @ rows).astype(np.float64))[1].T[::-1]
    frame = numpy_generator(seed, Purpose.PRINCIPAL_DIRECTIONS).standard_normal((d, count + 8))
    for _ in range(4):
        frame = np.linalg.qr((rows.T @ (rows @ frame.astype(rows.dtype))).astype(np.float64))[0]
    inner = rows @ frame
    return np.asarray((frame @ np.linalg.eigh(inner.T @ inner)[1]).T[::-1][:count])
