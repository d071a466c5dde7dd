"""An inverted index of sparse rows, as kernels/search/postings.hpp reads it."""

from typing import NamedTuple

import numpy as np

from lowdim._core.rows import ALL, Csr, Rows, numbered
from lowdim._core.types import Array
from lowdim.search.rabitq import Quantizer

# A column that this share of the rows have is quicker to add as a whole line.
_FULL_SHARE = 1 / 8


def row_lengths(rows: Rows) -> Array:
    block = rows.block(ALL)
    if isinstance(block, Csr):
        squares = np.square(block.values, dtype=np.float64)
        return np.sqrt(np.bincount(block.row_numbers(), squares, rows.n))
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", block, block, dtype=np.float64)))


class Postings(NamedTuple):
    rows: int
    columns: Array
    starts: Array
    entry_rows: Array
    entry_values: Array
    peaks: Array
    full_lines: Array
    full: Array
    terms: Array

    @classmethod
    def of(cls, rows: Rows, quantizer: Quantizer) -> "Postings":
        block, lengths = rows.block(ALL), row_lengths(rows)
        assert isinstance(block, Csr)
        divisors = np.repeat(np.where(lengths > 0, lengths, 1), np.diff(block.starts))
        columns, numbers = numbered(block.columns)
        narrow = Csr(block.starts, numbers, (block.values / divisors).astype(np.float32))
        lists = narrow.to_scipy(max(1, len(columns))).tocsc()[:, : len(columns)]
        starts, padded = lists.indptr.astype(np.int64), rows.n // 16 * 16 + 32
        peaks = np.maximum.reduceat(abs(lists.data), starts[:-1]) if len(columns) else lists.data
        is_full = np.diff(starts) >= max(16, _FULL_SHARE * rows.n)
        full = np.zeros((int(is_full.sum()), padded), np.float32)
        full[:, : rows.n] = lists[:, is_full].T.toarray()
        lines = np.where(is_full, np.cumsum(is_full) - 1, -1).astype(np.int32)
        terms = np.zeros((2, padded), np.float32)
        lengths = np.ldexp(lengths, -quantizer.exponent)
        lengths[lengths > 1e15] = np.nan  # which is never ruled out
        terms[1, : rows.n] = 1 if quantizer.metric == "cosine" else lengths
        terms[0, : rows.n] = lengths**2 * (1 - 2e-6) if quantizer.metric == "l2" else 0
        entries = (lists.indices.astype(np.int32), lists.data)
        return cls(rows.n, columns, starts, *entries, peaks, lines, full, terms)

    @property
    def work_per_row(self) -> float:
        """The entries that a query like the rows goes through, for each row."""
        shares = np.diff(self.starts) / self.rows
        return float(shares @ np.minimum(shares, _FULL_SHARE))
