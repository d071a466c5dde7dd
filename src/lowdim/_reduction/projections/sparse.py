"""The sparse Johnson-Lindenstrauss transform (Kane and Nelson, 2014).

The k outputs are cut into s bands. Each input column has one entry of +-1/sqrt(s) in each band, so
the matrix is s CountSketch matrices, one above another. Kane and Nelson show that s of the order
of log(n) / eps keeps the distances among n points, with no more outputs than a dense map needs.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arguments import whole_number
from lowdim._core.caching import cached_property
from lowdim._core.memory import allocate
from lowdim._core.native import kernels
from lowdim._core.public_names import public
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.rows import BLOCK_VALUES, Rows, SparseRows, all_finite
from lowdim._core.threads import ordered_map, spans
from lowdim._core.types import Array
from lowdim._reduction.projections.base import RandomProjection
from lowdim._reduction.projections.blocks import (
    apply_adjoint,
    project_sparse,
    project_whole_rows,
    project_wide_rows,
)

BANDS_AT_ONCE = 8  # The kernel handles this many bands for the cost of one.
_ROWS_AT_ONCE = 8  # It also projects up to this many dense rows for the cost of one.
# A block of sparse or of dense rows takes milliseconds, and Ctrl-C is seen between blocks.
_ADDITIONS_PER_BLOCK = 1 << 23
_VECTOR_ADDITIONS_PER_BLOCK = 1 << 21
_PART_COLUMNS = 1 << 16  # The cuts in a wide row never move, since they order the additions.
# `f @ A` works on strips of A's columns, which should fill whole cache lines.
_FEWEST_STRIP_COLUMNS = 64
# Each part of a tall A has sums of its own, so it must be long enough to repay adding them.
_FEWEST_PART_ROWS = 1 << 15
_PART_ROWS_PER_BAND_OUTPUT = 48


class SparseParameters(NamedTuple):
    """The map as the kernels take it. They read these fields by position."""

    key: int  # This key of the random generator gives each entry's output and sign.
    k: int
    bands: int  # Each column has one non-zero in each band.


@public
class Sparse(RandomProjection):
    """A sparse Johnson-Lindenstrauss transform, which is the fast map for wide, sparse data.

    Its cost follows the input's non-zeros, not d. The k outputs are cut into `nonzeros` bands, and
    each input column adds to one output in each band, with a random sign.

    Parameters
    ----------
    d : int or None
        The number of input columns. With None, the map accepts rows of any width, and rows of
        {name: weight}. A column of the map does not depend on d.
    k : int
        The number of output columns.
    seed : int, default 0
        The seed of the random numbers.
    nonzeros : int, optional
        The number of non-zero entries in each column, at most k. The default is sqrt(2k), rounded
        up. Too few break the promise on sparse rows: `plan(..., method="sparse").projection()`
        chooses enough. To sketch a least-squares problem, give `nonzeros=8`. That use needs only a
        few, and the cost grows with their number.

    Examples
    --------
    >>> import lowdim
    >>> f = lowdim.Sparse(None, 2048)
    >>> f.nonzeros, f([{"red": 1, "fox": 2}, {"red": 1}]).shape
    (64, (2, 2048))
    """

    _kind = "sparse"

    _nonzeros: int

    def __init__(
        self, d: int | None, k: int, *, seed: int = 0, nonzeros: int | None = None
    ) -> None:
        super().__init__(d, k, seed=seed)
        if nonzeros is None:
            root_rounded_up = math.isqrt(2 * self._k - 1) + 1
            nonzeros = min(self._k, root_rounded_up)
        self._initialise(_nonzeros=whole_number("nonzeros", nonzeros, 1, self._k))

    @property
    def nonzeros(self) -> int:
        """The number of non-zero entries in each column of the matrix."""
        return self._nonzeros

    @cached_property
    def _parameters(self) -> SparseParameters:
        return SparseParameters(derive_key(self._seed, Purpose.SPARSE), self._k, self._nonzeros)

    def _saved_fields(self) -> dict[str, Any]:
        return super()._saved_fields() | {"nonzeros": self._nonzeros}

    def _apply(self, rows: Rows, first_column: int, out: Array, threads: int) -> None:
        """Project the rows in blocks that take about equal numbers of additions."""
        kernel = partial(kernels.sparse_project, self._parameters)
        additions_per_value = max(BANDS_AT_ONCE, self._nonzeros)
        if isinstance(rows, SparseRows):
            entries = _ADDITIONS_PER_BLOCK // additions_per_value
            project_sparse(kernel, rows, first_column, out, threads, entries=entries)
        elif rows.width <= _PART_COLUMNS:
            # A group is the _ROWS_AT_ONCE rows that the kernel projects together.
            additions_per_group = rows.width * additions_per_value + _ROWS_AT_ONCE * self._k
            groups = max(1, _VECTOR_ADDITIONS_PER_BLOCK // additions_per_group)
            blocks = spans(rows.n, groups * _ROWS_AT_ONCE)
            project_whole_rows(kernel, rows, first_column, out, threads, blocks, rows.dense)
        else:
            project_wide_rows(
                kernel,
                rows,
                first_column,
                out,
                threads,
                _PART_COLUMNS,
                rows_at_once=_ROWS_AT_ONCE,
                read=rows.dense,
            )

    def _left_multiply(self, A: Rows) -> Array:
        """Return `f @ A`. The rows of a dense A are added to their outputs without a transpose."""
        if A.is_single or isinstance(A, SparseRows) or A.width <= 1:
            return super()._left_multiply(A)
        out = allocate((self._k, A.width), A.dtype, "The result", "Pass fewer columns at a time.")
        for columns in spans(A.width, max(_FEWEST_STRIP_COLUMNS, 4 * BLOCK_VALUES // self._k)):
            with np.errstate(over="ignore", invalid="ignore"):
                out[:, columns] = self._signed_sums(A, columns) / math.sqrt(self._nonzeros)
        if not all_finite(out):
            A.require_finite()
            raise ValueError(f"The product is too large for {A.dtype}. Scale A down.")
        return out

    def _signed_sums(self, A: Rows, columns: slice) -> Array:
        """Return `f @ A[:, columns]` times sqrt(nonzeros), which takes only additions.

        Row i of the result is the signed sum of the rows of A that the map sends to output i. A is
        cut into parts of consecutive rows, for threads to sum. The cuts do not depend on the number
        of threads, and so neither does the order of the additions.
        """
        width = columns.stop - columns.start

        def sum_part(part: slice) -> Array:
            sums = np.zeros((self._k, width), A.dtype)
            for run in spans(part.stop - part.start, BLOCK_VALUES // width):
                rows = slice(part.start + run.start, part.start + run.stop)
                kernels.add_rows_to_bands(
                    self._parameters, A.dense(rows, columns), rows.start, sums
                )
            return sums

        total = np.zeros((self._k, width))
        part_rows = max(_FEWEST_PART_ROWS, _PART_ROWS_PER_BAND_OUTPUT * self._k // self._nonzeros)
        for sums in ordered_map(sum_part, spans(A.n, part_rows)):
            total += sums
        return total

    def _apply_adjoint(self, rows: Rows, out: Array, threads: int) -> None:
        apply_adjoint(partial(kernels.sparse_adjoint, self._parameters), rows, out, threads)


def sparse_parameters(projection: Sparse) -> SparseParameters:
    """Return the map in the form that the kernels take."""
    return projection._parameters  # noqa: SLF001
