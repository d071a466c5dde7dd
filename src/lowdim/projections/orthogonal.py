"""Part of a uniformly random rotation."""

import math
from functools import cached_property

import numpy as np

from lowdim._core.memory import require_memory
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.types import Array
from lowdim.projections.base import RandomProjection
from lowdim.projections.dense import StoredProjection
from lowdim.projections.gaussian import standard_normals

_COPIES_IN_QR = 4


class Orthogonal(RandomProjection, StoredProjection):
    """k orthonormal rows of a uniformly random rotation, times sqrt(d/k).

    It needs the fewest dimensions of the proved methods, and is an isometry at k = d. It is the
    only random map that holds a matrix, which it builds on first use in time d * k**2.

    Parameters
    ----------
    d : int
        Columns in.
    k : int
        Columns out, at most d.
    seed : int, default 0

    Examples
    --------
    >>> float(np.linalg.norm(Orthogonal(2, 2)([3.0, 4.0])).round(12))
    5.0
    """

    _kind = "orthogonal"
    _accepts_any_width = False

    @cached_property
    def _frame(self) -> Array:
        d, k = self._known_width("Orthogonal"), self._k
        require_memory(_COPIES_IN_QR * 8 * d * k, f"Building {self}", "Use Hadamard instead.")
        frame, triangle = np.linalg.qr(
            standard_normals(derive_key(self._seed, Purpose.ORTHOGONAL), d, k)
        )
        # A positive diagonal makes the factorisation unique, and the frame uniform.
        frame *= np.copysign(math.sqrt(d / k), np.diagonal(triangle))
        return frame

    def _table(self) -> Array:
        return self._frame
