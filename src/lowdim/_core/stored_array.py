"""Arrays that may be mapped from a saved file, whose blocks are checked when first read."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lowdim._core import system
from lowdim._core.native import kernels
from lowdim._core.threads import spans
from lowdim._core.types import Array

BLOCK_BYTES = 1 << 16  # for each checksum, unless an array is read by row
_LEAST_ROW_BLOCK = 512  # Checksums of blocks this large add under 2% to an array.
_BYTES_KEPT = 1 << 26  # A scan gives its pages back each time that it has read this much.
_PIECE_BYTES = 1 << 22  # A whole array is checked or copied this much at a time.
_ZERO_OFFSET = np.zeros(1, np.int64)  # Adding to this is the quickest way to an array of one.


class StreamedArray(NamedTuple):
    """An array to save that is never whole in memory."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    pieces: Iterable[Array]
    block_bytes: int = BLOCK_BYTES  # for each checksum

    def read_by_row(self, least_bytes: int = _LEAST_ROW_BLOCK) -> "StreamedArray":
        """Return this with a checksum for every few rows, so that reading one checks few others."""
        row_bytes = max(1, math.prod(self.shape[1:]) * self.dtype.itemsize)
        return self._replace(block_bytes=-(-least_bytes // row_bytes) * row_bytes)


class StoredArray:
    """An array in memory, with the interface of one that is mapped from a file.

    The kernels read `unchecked`, the values before any checksum is verified, and `checksums`.
    """

    checksums: Array | None = None

    def __init__(self, unchecked: Array) -> None:
        self.unchecked = unchecked

    def __len__(self) -> int:
        return len(self.unchecked)

    def whole(self) -> Array:
        """Return all the rows, after verifying every checksum."""
        return self.unchecked

    def rows(self, chosen: slice | Array) -> Array:
        """Return some rows, after verifying the checksums of only the blocks that hold them."""
        return self.unchecked[chosen]

    def expect_random_reads(self) -> None:
        """Turn off the system's read-ahead, which would multiply what one row costs."""

    def release(self) -> None:
        """Give back the memory of any mapped pages that were read. They can be read again."""

    def pieces(self) -> StreamedArray:
        """Return the array in the form that is saved, checked a piece at a time."""
        values = self.unchecked
        if self.checksums is None and values.nbytes <= _PIECE_BYTES:
            return StreamedArray(values.dtype, values.shape, [values])
        parts = spans(len(values), _PIECE_BYTES // max(1, values[:1].nbytes))
        return StreamedArray(values.dtype, values.shape, map(self.rows, parts))


class MappedArray(StoredArray):
    """An array at `offset` in the bytes of a saved file, where its checksums follow it.

    The kernels read all its public attributes by name.
    """

    def __init__(
        self, unchecked: Array, file: Any, offset: int, block_bytes: int, seed: int, damage: str
    ) -> None:
        super().__init__(unchecked)
        self.block_bytes = block_bytes  # covered by each checksum
        self.first_seed = seed % 2**64  # Each later block's seed is one more.
        self.damage = damage  # the message of the error for a block that fails its checksum
        self._bytes = unchecked.reshape(-1).view(np.uint8)
        blocks = -(-len(self._bytes) // block_bytes)
        self.is_checked = np.zeros(blocks, np.uint8)
        self.checksums = np.frombuffer(file, np.uint8, 8 * blocks, offset + len(self._bytes))
        self._file = file if isinstance(file, memoryview) else None
        self._offset = offset
        self._row_bytes = unchecked[:1].nbytes
        self._is_all_checked = False
        self._is_random = False
        self._bytes_read = 0  # since the pages were last given back

    def _advise(self, advice: system.Advice, start: int = 0, size: int | None = None) -> None:
        if self._file is not None:
            size = len(self._bytes) if size is None else size
            system.advise(self._file, advice, self._offset + start, size)

    def whole(self) -> Array:
        if not self._is_all_checked:
            for span in spans(len(self), _PIECE_BYTES // max(1, self._row_bytes)):
                self.rows(span)
            self._is_all_checked = True
        return self.unchecked

    def rows(self, chosen: slice | Array) -> Array:
        if isinstance(chosen, slice):
            first, stop, _ = chosen.indices(len(self))
            self._read_run(first * self._row_bytes, max(0, stop - first) * self._row_bytes)
        elif not self._is_all_checked:
            offsets = np.multiply(chosen.ravel(), self._row_bytes, dtype=np.int64)
            kernels.check_blocks(self, self._bytes, offsets, self._row_bytes)
        return self.unchecked[chosen]

    def _read_run(self, start: int, size: int) -> None:
        """Check consecutive bytes that are about to be read, and advise the system of them."""
        self._bytes_read += size
        if self._bytes_read > _BYTES_KEPT:  # Reading through a file then stays flat.
            self._advise("release")
            self._bytes_read = 0
        if self._is_random and size > BLOCK_BYTES:
            self._advise("soon", start, size)
        if not self._is_all_checked:
            kernels.check_blocks(self, self._bytes, _ZERO_OFFSET + start, size)

    def release(self) -> None:
        self._advise("release")

    def expect_random_reads(self) -> None:
        self._is_random = True
        self._advise("random")
