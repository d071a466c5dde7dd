"""The exact embedding of some points in the subspace that their differences span."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from lowdim._core.arguments import real_number
from lowdim._core.column_names import names_of
from lowdim._core.inputs import as_table
from lowdim._core.memory import require_memory
from lowdim._core.public_names import public
from lowdim._core.rows import BLOCK_VALUES, HASHED_WIDTH, Rows, SparseRows
from lowdim._core.threads import spans
from lowdim._core.types import Array, PointsLike
from lowdim._reduction.projections.base import with_provenance
from lowdim._reduction.projections.fitted import Fitted

_COPIES_IN_SVD = 5  # With LAPACK's workspace, factorising holds the rows this many times.
_LEAST_EXPONENT = -1000  # The scale for smaller values would overflow.
_SVD_ERROR = 8 * 2.0**-52  # Times sqrt(size), this is the SVD's error relative to its top value.


def rounding_level(squares: float, n: int, d: int, dtype: np.dtype[Any]) -> float:
    """Return the largest singular value that rounding alone can give an n x d matrix of this type.

    `squares` is the sum of the squares of its values. Each is rounded by about e, the type's
    precision times a typical value, and a matrix of such errors has a norm of about e (sqrt(n) +
    sqrt(d)).
    """
    typical = math.sqrt(squares / (n * d))
    return float(np.finfo(dtype).eps) * typical * (math.sqrt(n) + math.sqrt(d))


def unit_scale(largest: float) -> float:
    """Return the power of two that brings a magnitude just below 1, so that squares stay finite."""
    exponent = math.frexp(largest)[1]
    return math.ldexp(1, -max(_LEAST_EXPONENT, exponent))


class _Spectrum(NamedTuple):
    """The singular value decomposition of some centred rows."""

    basis: Array  # Its columns are the right singular vectors.
    values: Array  # The singular values descend.
    squares: float  # This is the sum of the squares of the rows before they were centred.


def _centred_spectrum(rows: Rows, scale: float) -> _Spectrum:
    """Return the singular value decomposition of the rows, less their mean, times `scale`.

    Each block of rows is stacked under the R of the QR factorisation of the rows before it, and
    the stack is factorised again. R has the singular values and right vectors of all those rows.
    That keeps the memory independent of n, and unlike a covariance matrix it loses no digits.
    """

    def scaled(part: slice) -> Array:
        return rows.dense(part) * np.float64(scale)

    # The mean is taken from the first row, so that a large common offset costs no digits.
    origin = scaled(slice(0, 1))
    parts = spans(rows.n, max(2 * rows.width, BLOCK_VALUES // rows.width))
    mean = sum((scaled(part) - origin).sum(axis=0) for part in parts) / rows.n
    triangle = np.empty((0, rows.width))
    squares = 0.0
    for part in parts:
        block = scaled(part)
        squares += float(np.vdot(block, block))
        triangle = np.vstack([triangle, block - origin - mean])
        if len(triangle) > rows.width:
            triangle = np.asarray(np.linalg.qr(triangle, mode="r"))
    basis, values, _ = np.linalg.svd(triangle.T, full_matrices=False)
    return _Spectrum(basis, values, squares)


def _numerical_rank(spectrum: _Spectrum, rows: Rows, tol: float | None) -> int:
    """Return how many singular values are above `tol` times the largest.

    Without `tol`, count those above the rounding error. Centred rows have a rank of at most n - 1.
    """
    largest = spectrum.values[0]
    if tol is None:
        error_of_svd = largest * _SVD_ERROR * math.sqrt(max(rows.n, rows.width))
        error_of_rows = rounding_level(spectrum.squares, rows.n, rows.width, rows.dtype)
        threshold = max(error_of_svd, error_of_rows)
    else:
        threshold = tol * largest
    return min(rows.n - 1, int(np.count_nonzero(spectrum.values > threshold)))


@public
class Subspace(Fitted):
    """A map to coordinates in an orthonormal basis of the space that some points span.

    Make one with `Subspace.fit`. The distances between those points are kept exactly, in at most n
    - 1 dimensions. Other points lose whatever part of them lies outside that space.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> line = np.outer(np.arange(5.0), np.ones(100)) + 7
    >>> lowdim.Subspace.fit(line).k
    1
    """

    _kind = "subspace"

    @classmethod
    def fit(cls, X: PointsLike | Rows, *, tol: float | None = None) -> Self:
        """Find the space that the differences between the rows of X span.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows, as a dense array, a sparse matrix or a list of {name: weight} dicts.
        tol : float, optional
            Directions whose singular value is at most `tol` times the largest are dropped. By
            default, only directions that rounding could explain are dropped: those whose singular
            value is at most the precision of X's type, times its typical value, times sqrt(n) +
            sqrt(d).

        Returns
        -------
        Subspace
            The map. Its k is at least 1, even if all rows are equal.
        """
        rows = as_table(X)
        if tol is not None and not 0 <= real_number("tol", tol) < 1:
            raise ValueError(f"tol must be at least 0 and below 1, not {tol}.")
        if not rows.n or not rows.width:
            raise ValueError(f"X has shape ({rows.n}, {rows.width}), and so spans nothing.")
        d = None if rows.width == HASHED_WIDTH else rows.width
        scale = unit_scale(rows.largest_magnitude())
        columns = None
        if isinstance(rows, SparseRows):
            rows, columns = rows.without_unused_columns()
        # The running factorisation holds a triangle and a block of twice its height.
        size = _COPIES_IN_SVD * 8 * rows.width * min(rows.n, 3 * rows.width)
        require_memory(size, "Fitting a Subspace", "Use tighten or reduce, which allow some error.")
        spectrum = _centred_spectrum(rows, scale)
        k = max(1, _numerical_rank(spectrum, rows, tol))
        return with_provenance(cls(d, spectrum.basis[:, :k], columns), column_names=names_of(X))
