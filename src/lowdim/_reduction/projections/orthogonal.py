"""The projection onto a uniformly random subspace, as in Johnson and Lindenstrauss (1984).

A basis of the subspace is the Q in the QR factorisation of a d x k Gaussian matrix. Q is uniformly
distributed if R is given a positive diagonal (Mezzadri, 2007).
"""

import math
from typing import Any

import numpy as np

from lowdim._core.caching import cached_property
from lowdim._core.memory import require_memory
from lowdim._core.public_names import public
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.types import Array
from lowdim._reduction.projections.base import RandomProjection
from lowdim._reduction.projections.dense import DenseProjection
from lowdim._reduction.projections.gaussian import standard_normals

_COPIES_IN_QR = 4  # With LAPACK's workspace, factorising holds the matrix this many times.


@public
class Orthogonal(RandomProjection, DenseProjection):
    """A projection onto k orthonormal rows of a uniformly random rotation, times sqrt(d/k).

    It needs the fewest dimensions of the proved methods, and is an isometry at k = d. It is the
    only random map that holds a matrix, which it builds on first use in time d * k**2.

    Parameters
    ----------
    d : int
        The number of input columns.
    k : int
        The number of output columns, at most d.
    seed : int, default 0
        The seed of the random numbers.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> rotation = lowdim.Orthogonal(2, 2)
    >>> round(float(np.linalg.norm(rotation([3.0, 4.0]))), 6)
    5.0
    """

    _kind = "orthogonal"
    _accepts_any_width = False

    @cached_property
    def _basis(self) -> Array:
        """The transposed matrix, of shape (d, k): an orthonormal basis times sqrt(d/k)."""
        d = self._known_width("Orthogonal")
        k = self._k
        require_memory(_COPIES_IN_QR * 8 * d * k, f"Building {self}", "Use Hadamard instead.")
        key = derive_key(self._seed, Purpose.ORTHOGONAL)
        basis, triangle = np.linalg.qr(standard_normals(key, d, k))
        # A positive diagonal makes the factorisation unique, and the basis uniform.
        basis *= np.copysign(math.sqrt(d / k), np.diagonal(triangle))
        return basis

    @cached_property
    def _single_precision_basis(self) -> Array:
        return self._basis.astype(np.float32)

    def _basis_as(self, dtype: np.dtype[Any]) -> Array:
        return self._single_precision_basis if dtype == np.float32 else self._basis

    def _tile(self, first_column: int, count: int, dtype: np.dtype[Any], threads: int) -> Array:
        return self._basis_as(dtype)[first_column : first_column + count]

    def _fill_entries(self, columns: Array, first_output: int, out: Array) -> None:
        out[:] = self._basis_as(out.dtype)[columns, first_output : first_output + out.shape[1]]
