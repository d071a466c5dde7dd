"""SimHash signatures of vectors, from which the angle between two of them is estimated.

Each bit says on which side of a random hyperplane through the origin a vector lies. The hyperplane
separates two vectors with chance angle / pi (Charikar, 2002). So if h of their b bits differ, their
cosine is about cos(pi * h / b).
"""

import math
from typing import Any

import numpy as np

from lowdim._applications.similarity.hasher import Hasher, SignatureFormat, as_signatures
from lowdim._core.arguments import valid_seed, whole_number
from lowdim._core.errors import rows_from
from lowdim._core.inputs import as_rows
from lowdim._core.public_names import public
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.rows import BLOCK_VALUES, Rows
from lowdim._core.threads import spans
from lowdim._core.types import Array, ArrayLike, PointsLike
from lowdim._reduction import Gaussian

# A batch of rows, and its projection, each hold at most this many values.
_BATCH_VALUES = 16 * BLOCK_VALUES
_WIDEST_DENSE = 2**16  # Wider rows are nearly always sparse, so their width overstates their size.


def bit_agreement(cosine: float) -> float:
    """Return the chance that one bit agrees, for two vectors with this cosine."""
    return 1 - math.acos(cosine) / math.pi


@public
class SimHash(Hasher):
    """A hasher of vectors, whose signatures are the signs of a Gaussian projection.

    Two rows' signatures differ in each bit with probability angle / pi, which gives an estimate of
    their cosine.

    Parameters
    ----------
    d : int or None
        The number of input columns. With None, the map accepts rows of any width, and rows of
        {name: weight}.
    bits : int, default 256
        The number of bits in a signature.
    seed : int, default 0
        The seed of the random numbers.

    Examples
    --------
    >>> import lowdim
    >>> hasher = lowdim.SimHash(None)
    >>> a, b = hasher([{"x": 1, "y": 2}, {"x": -2, "y": -4}])
    >>> a.shape, hasher.similarity(a, b)
    ((32,), -1.0)
    """

    _kind = "simhash"

    def __init__(self, d: int | None, bits: int = 256, *, seed: int = 0) -> None:
        self._seed = valid_seed(seed)
        # Only a Gaussian map, or a true rotation, gives angle / pi; sign and sparse maps do not.
        bits = whole_number("bits", bits, 1, 2**20)
        self._map = Gaussian(d, bits, seed=derive_key(self._seed, Purpose.SIMHASH))

    @property
    def d(self) -> int | None:
        """The number of input columns, or None if the hasher accepts any width."""
        return self._map.d

    @property
    def bits(self) -> int:
        """The number of bits in a signature."""
        return self._map.k

    @property
    def seed(self) -> int:
        """The seed of the projection. Only signatures with equal seeds can be compared."""
        return self._seed

    @property
    def _format(self) -> SignatureFormat:
        return SignatureFormat(
            slots=self.bits, length=-(-self.bits // 8), dtype=np.uint8, slot_agreement=bit_agreement
        )

    def _saved_fields(self) -> dict[str, Any]:
        return {"d": self.d, "bits": self.bits, "seed": self._seed}

    def __call__(self, X: PointsLike | Rows) -> Array:
        """Return the signatures of rows of shape (n, d) or (d,): dense, sparse or {name: weight}.

        Returns
        -------
        uint8 ndarray of shape (n, bits / 8) or (bits / 8,)
            The signatures, packed eight bits to a byte with the lowest bit first.
        """
        rows = as_rows(np.empty((0, 0)) if isinstance(X, list) and not X else X)
        signatures = np.empty((rows.n, self._format.length), np.uint8)
        values_per_row = max(self.bits, min(rows.width, _WIDEST_DENSE))
        for span in spans(rows.n, _BATCH_VALUES // values_per_row):
            with rows_from(span.start):
                is_positive = self._map(rows.run(span)) > 0
            signatures[span] = np.packbits(is_positive, axis=1, bitorder="little")
        return signatures[0] if rows.is_single else signatures

    def similarity(self, a: ArrayLike, b: ArrayLike) -> Any:
        """Estimate the cosine from two signatures, or from arrays of them that broadcast.

        Two signatures give a float, and arrays an array.
        """
        differences = as_signatures(self, a, "a") ^ as_signatures(self, b, "b")
        cosine = np.cos(np.pi * np.bitwise_count(differences).sum(axis=-1) / self.bits)
        return cosine if cosine.ndim else float(cosine)
