"""The Gaussian random projection, which is the usual form of the Johnson-Lindenstrauss map.

For a unit vector x, each output is N(0, 1/k), so k |f(x)|^2 is chi-squared with k degrees of
freedom, whatever x is.
"""

import math

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.public_names import public
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.types import Array
from lowdim._reduction.projections.base import RandomProjection
from lowdim._reduction.projections.dense import DenseProjection


def standard_normals(key: int, streams: int, length: int) -> Array:
    """Return an array whose row j has the first `length` normal values of the key's stream j."""
    values = np.empty((streams, length))
    kernels.normal_entries(key, np.arange(streams, dtype=np.uint64), 0, 1.0, values)
    return values


@public
class Gaussian(RandomProjection, DenseProjection):
    """The classic random projection, with independent N(0, 1/k) entries and no stored matrix.

    Parameters
    ----------
    d : int or None
        The number of input columns. With None, the map accepts rows of any width, and rows of
        {name: weight}. A column of the map does not depend on d.
    k : int
        The number of output columns.
    seed : int, default 0
        The seed of the random numbers.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> lowdim.Gaussian(1000, 50)(np.ones((3, 1000))).shape
    (3, 50)
    """

    _kind = "gaussian"

    def _fill_entries(self, columns: Array, first_output: int, out: Array) -> None:
        key = derive_key(self._seed, Purpose.GAUSSIAN)
        kernels.normal_entries(key, columns, first_output, 1 / math.sqrt(self._k), out)
