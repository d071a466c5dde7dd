"""The projection with independent random signs (Achlioptas, 2003).

The moments of |f(x)|^2 are at most those under the Gaussian map, so it keeps distances about as
well, and each entry takes only one random bit.
"""

import math

from lowdim._core.native import kernels
from lowdim._core.public_names import public
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.types import Array
from lowdim._reduction.projections.base import RandomProjection
from lowdim._reduction.projections.dense import DenseProjection


@public
class Sign(RandomProjection, DenseProjection):
    """A random projection with independent entries of +-1/sqrt(k), and no stored matrix.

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
    >>> import lowdim
    >>> f = lowdim.Sign(None, 4)
    >>> abs(f({"word": 1.0}))
    array([0.5, 0.5, 0.5, 0.5])
    """

    _kind = "sign"

    def _fill_entries(self, columns: Array, first_output: int, out: Array) -> None:
        key = derive_key(self._seed, Purpose.SIGN)
        kernels.sign_entries(key, columns, first_output, 1 / math.sqrt(self._k), out)
