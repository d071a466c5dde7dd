"""Gathers blocks of rows into one matrix, in memory or on disk."""

import io
import mmap
from typing import Any

import numpy as np

from lowdim._core.rows import ALL, Csr, DenseRows, Rows, SparseRows
from lowdim._core.types import Array

_IN_MEMORY_BYTES = 1 << 27  # A larger array moves to a file, so that memory stays flat.


class GrowingArray:
    """A flat array that is built by appending.

    If `may_spill` is true, it moves to a temporary file once it grows large.
    """

    def __init__(self, dtype: Any, may_spill: bool) -> None:
        self._dtype = np.dtype(dtype)
        self._may_spill = may_spill
        self._file: Any = io.BytesIO()

    def append(self, values: Array) -> None:
        """Add values of any shape at the end, in C order."""
        self._file.write(np.ascontiguousarray(values, self._dtype).reshape(-1).data)
        if self._may_spill and self._file.tell() > _IN_MEMORY_BYTES:
            in_memory = self._file
            import tempfile  # It is slow to import.

            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            self._file.write(in_memory.getbuffer())
            self._may_spill = False

    def finish(self) -> Array:
        """Return all the values without copying them. Nothing can be appended after this."""
        if isinstance(self._file, io.BytesIO):
            return np.frombuffer(self._file.getbuffer(), self._dtype)
        with self._file as file:
            file.flush()
            return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), self._dtype)


class RowsBuilder:
    """A builder that joins blocks of rows into one dense or sparse matrix.

    Messages call the result by `name`. If `may_spill` is true, a large result is kept in temporary
    files and mapped into memory.
    """

    def __init__(self, name: str, dtype: np.dtype[Any], is_sparse: bool, may_spill: bool) -> None:
        self._name = name
        self._dtype = dtype
        self._is_sparse = is_sparse
        self._values = GrowingArray(dtype, may_spill)
        # Sparse rows also have a column for each value, and a number of values for each row.
        self._columns = GrowingArray(np.int64, may_spill)
        self._lengths = GrowingArray(np.int64, may_spill=False)
        self.n = 0  # the rows so far
        self.used_width = 1  # one past the last column that holds a sparse entry

    def append(self, rows: Rows) -> None:
        """Add rows at the end, converted to the builder's type and its dense or sparse form."""
        self.n += rows.n
        if not self._is_sparse:
            self._values.append(rows.dense(ALL))
            return
        block = rows.block(ALL)
        csr = block if isinstance(block, Csr) else Csr.from_dense(block)
        self._columns.append(csr.columns)
        self._lengths.append(np.diff(csr.starts))
        self._values.append(csr.values)
        self.used_width = max(self.used_width, int(csr.columns.max(initial=0)) + 1)

    def finish(self, width: int) -> Rows:
        """Return all the rows, with `width` columns. Nothing can be appended after this."""
        values = self._values.finish()
        if not self._is_sparse:
            return DenseRows(self._name, values.reshape(self.n, width), self._dtype)
        starts = np.concatenate([[0], np.cumsum(self._lengths.finish())])
        return SparseRows(
            self._name, Csr(starts, self._columns.finish(), values), width, self._dtype
        )
