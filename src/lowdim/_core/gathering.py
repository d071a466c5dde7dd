"""Gathers blocks of rows into one matrix, in memory or on disk."""

import io
import mmap
import tempfile
from typing import Any

import numpy as np

from lowdim._core.rows import ALL, Csr, DenseRows, Rows, SparseRows
from lowdim._core.types import Array

_IN_MEMORY_BYTES = 1 << 27  # Beyond this it goes to a file, so that memory stays flat.


class GrowingArray:
    """An array that is appended to. It moves to a temporary file if it grows large, and may."""

    def __init__(self, dtype: Any, may_spill: bool) -> None:
        self._dtype, self._may_spill = np.dtype(dtype), may_spill
        self._file: Any = io.BytesIO()

    def append(self, values: Array) -> None:
        self._file.write(np.ascontiguousarray(values, self._dtype).reshape(-1).data)
        if self._may_spill and self._file.tell() > _IN_MEMORY_BYTES:
            held, self._file = self._file, tempfile.TemporaryFile()  # noqa: SIM115
            self._file.write(held.getbuffer())
            self._may_spill = False

    def finish(self) -> Array:
        if isinstance(self._file, io.BytesIO):
            return np.frombuffer(self._file.getbuffer(), self._dtype)
        with self._file as file:
            file.flush()
            return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), self._dtype)


class Pile:
    def __init__(self, name: str, dtype: np.dtype[Any], is_sparse: bool, may_spill: bool) -> None:
        self._name, self._dtype, self._is_sparse = name, dtype, is_sparse
        self._values = GrowingArray(dtype, may_spill)
        self._columns, self._lengths = (
            GrowingArray(np.int64, may_spill),
            GrowingArray(np.int64, False),
        )
        self.n = 0
        self.used_width = 1  # one past the last column that holds a sparse entry

    def append(self, rows: Rows) -> None:
        self.n += rows.n
        block = rows.block(ALL) if self._is_sparse else rows.dense(ALL)
        if self._is_sparse:
            block = block if isinstance(block, Csr) else Csr.from_dense(block)
            self._columns.append(block.columns)
            self._lengths.append(np.diff(block.starts))
            self.used_width = max(self.used_width, int(block.columns.max(initial=0)) + 1)
        self._values.append(block.values if isinstance(block, Csr) else block)

    def finish(self, width: int) -> Rows:
        values = self._values.finish()
        if not self._is_sparse:
            return DenseRows(self._name, values.reshape(self.n, width), self._dtype)
        starts = np.concatenate([[0], np.cumsum(self._lengths.finish())])
        return SparseRows(
            self._name, Csr(starts, self._columns.finish(), values), width, self._dtype
        )
