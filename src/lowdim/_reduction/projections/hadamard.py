"""A subsampled randomized Hadamard transform (SRHT; after Ailon and Chazelle, 2006).

The map is f(x) = sqrt(d/k) S (H D3) (H D2) (H D1) x. Each D flips signs at random, H is the
orthonormal Walsh-Hadamard transform, and S keeps a random k of the coordinates. One round of H D
spreads a vector over all the coordinates, and three give its length the tails that a uniformly
random rotation would. docs/definitions.md says how a d that is no power of two is handled.
"""

import math
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np

from lowdim._core.caching import cached_property
from lowdim._core.native import kernels
from lowdim._core.public_names import public
from lowdim._core.randomness import Purpose, derive_key, random_words
from lowdim._core.rows import Csr, Rows, SparseRows, kernel_array
from lowdim._core.stacked_rows import StackedRows
from lowdim._core.types import Array
from lowdim._reduction.projections.base import RandomProjection
from lowdim._reduction.projections.blocks import (
    PART_COLUMNS,
    apply_adjoint,
    project_dense,
    project_sparse,
)
from lowdim._reduction.projections.gaussian import standard_normals

# This is the fewest columns for which the fast transform (the butterfly network) is used. With
# fewer, random signs reach too few distinct rotations to pass for uniform ones, so a matrix is
# used.
SMALLEST_BUTTERFLY = 64
_SMALLEST_BLOCK = 1 << 16  # Up to this many columns are always rotated as one.
_BLOCK_COLUMNS_PER_OUTPUT = 8  # A block is so much wider than k that its outputs are near Gaussian.
_SPARSE_ENTRIES_AT_ONCE = 1 << 12  # Each entry of a wide sparse row may cost a whole rotation.


class HadamardParameters(NamedTuple):
    """The map as the kernels take it. They read these fields by position."""

    sign_key: int  # This key of the random generator gives the signs.
    block_size: int  # One rotation mixes this many columns.
    rounds: int  # The signs and the transform are applied this many times.
    kept: Array  # These k ascending coordinates, as uint32, are the output.


def block_size(k: int) -> int:
    """Return the most columns that one rotation mixes, in a map to k dimensions."""
    next_power_of_two = 1 << (k - 1).bit_length()
    return max(_SMALLEST_BLOCK, _BLOCK_COLUMNS_PER_OUTPUT * next_power_of_two)


def round_count(size: int) -> int:
    """Return how many rounds a rotation of this many columns takes.

    Small rotations mix more slowly; docs/calibration.md has the measurements.
    """
    if size >= 512:
        return 3
    if size >= 128:
        return 4
    return 6


def _positions_of_lowest(draws: Array, count: int) -> Array:
    """Return the ascending positions of the lowest draws. Of equal draws, the first are taken."""
    highest_kept = np.partition(draws, count - 1)[count - 1]
    candidates = np.flatnonzero(draws <= highest_kept)
    return np.sort(candidates[np.argsort(draws[candidates], kind="stable")[:count]])


@public
class Hadamard(RandomProjection):
    """A subsampled randomized Hadamard transform (SRHT), which is the fast map for dense data.

    It takes about d log d additions for each row, and stores no matrix. It is a random rotation
    that keeps k coordinates, and so an isometry at k = d. One rotation mixes up to 65,536 columns,
    or up to 8 * k rounded up to a power of two if that is more. Wider input is cut into blocks of
    that size, which are rotated independently and summed.

    Parameters
    ----------
    d : int
        The number of input columns. It need not be a power of two.
    k : int
        The number of output columns, at most d.
    seed : int, default 0
        The seed of the random numbers.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> f = lowdim.Hadamard(784, 256, seed=7)
    >>> f(np.ones((10, 784), np.float32)).shape
    (10, 256)
    """

    _kind = "hadamard"
    _accepts_any_width = False

    @cached_property
    def _block_size(self) -> int:
        return min(self._known_width("Hadamard"), block_size(self._k))

    @property
    def _part_columns(self) -> int:
        """The most columns that one thread takes at a time, which are whole blocks."""
        return max(PART_COLUMNS, self._block_size)

    @cached_property
    def _parameters(self) -> HadamardParameters:
        """The parameters that the kernels need, which are drawn from the seed on first use."""
        draws = random_words(derive_key(self._seed, Purpose.HADAMARD_KEPT), self._block_size)
        return HadamardParameters(
            sign_key=derive_key(self._seed, Purpose.HADAMARD_SIGNS),
            block_size=self._block_size,
            rounds=round_count(self._block_size),
            kept=_positions_of_lowest(draws, self._k).astype(np.uint32),
        )

    def _small_matrix(self) -> Array:
        """Return the matrix for a tiny d: k rows of an exactly uniform rotation, times sqrt(d/k).

        It is computed without BLAS, so that it is the same on every machine.
        """
        key = derive_key(self._seed, Purpose.HADAMARD_SMALL)
        basis = standard_normals(key, self._k, self._block_size)
        kernels.orthonormalize(basis)
        return basis * math.sqrt(self._block_size / self._k)

    def _apply(self, rows: Rows, first_column: int, out: Array, threads: int) -> None:
        # Sparse rows save work only if there are several blocks of columns, some of them empty.
        if isinstance(rows, SparseRows) and self._d != self._block_size:
            entries = _SPARSE_ENTRIES_AT_ONCE
            project_sparse(self._rotate_sparse, rows, first_column, out, threads, entries=entries)
        elif self._can_read_parts_of(rows):
            rotate = partial(kernels.hadamard_project, self._parameters)
            project_dense(rotate, rows, first_column, out, threads, self._part_columns, rows.tile)
        else:
            project_dense(self._rotate, rows, first_column, out, threads, self._part_columns)

    def _can_read_parts_of(self, rows: Rows) -> TypeGuard[StackedRows]:
        """Return whether these are the parts of `hstack`, and the kernel needs no joined copy."""
        is_fast_transform = self._block_size >= SMALLEST_BUTTERFLY
        return is_fast_transform and isinstance(rows, StackedRows) and rows.has_kernel_layout

    def _rotate(self, rows: Array, first_column: int, out: Array) -> None:
        """Project dense rows that hold the map's columns from `first_column` on."""
        if self._block_size >= SMALLEST_BUTTERFLY:
            kernels.hadamard_project(self._parameters, rows, first_column, out)
        else:
            table = self._small_matrix().T[first_column : first_column + rows.shape[1]]
            kernels.multiply(rows, kernel_array(table, out.dtype), out)

    def _rotate_sparse(self, rows: Csr, first_column: int, out: Array) -> None:
        """Project wide sparse rows, rotating only the blocks of columns that hold an entry."""
        result = np.empty((1, self._k), out.dtype)
        for row in range(len(out)):
            entries = slice(rows.starts[row], rows.starts[row + 1])
            blocks, offsets = np.divmod(rows.columns[entries] + first_column, self._block_size)
            order = np.argsort(blocks, kind="stable")
            used_blocks, firsts = np.unique(blocks[order], return_index=True)
            entries_by_block = np.split(order, firsts[1:])
            total = np.zeros(self._k)
            # For an empty row, np.split gives one piece and there is no block, so the zip is not
            # strict.
            for block, members in zip(used_blocks.tolist(), entries_by_block, strict=False):
                dense = np.zeros((1, self._block_size), out.dtype)
                np.add.at(dense[0], offsets[members], rows.values[entries][members])
                self._rotate(dense, block * self._block_size, result)
                total += result[0]
            out[row] = total

    def _apply_adjoint(self, rows: Rows, out: Array, threads: int) -> None:
        apply_adjoint(self._rotate_back, rows, out, threads, self._part_columns)

    def _rotate_back(self, rows: Array, first_column: int, out: Array) -> None:
        """Fill `out` with the columns of the rows' adjoint from `first_column` on."""
        if self._block_size >= SMALLEST_BUTTERFLY:
            kernels.hadamard_adjoint(self._parameters, rows, first_column, out)
        else:
            kernels.multiply(rows, kernel_array(self._small_matrix(), out.dtype), out)


# Codecs and indexes rotate many small blocks that they have already checked. These functions give
# them the map without its checks and threads.


def hadamard_parameters(projection: Hadamard) -> HadamardParameters:
    """Return the map in the form that the kernels take."""
    return projection._parameters  # noqa: SLF001


def rotate_block(projection: Hadamard, block: Array, out: Array) -> None:
    """Fill `out` with the projection of a C-ordered block of floats, on this thread."""
    projection._rotate(block, 0, out)  # noqa: SLF001


def rotate_block_back(projection: Hadamard, block: Array, out: Array) -> None:
    """Fill `out` with the adjoint of a C-ordered block of floats, on this thread."""
    projection._rotate_back(block, 0, out)  # noqa: SLF001
