"""An inverted index of sparse rows, as kernels/search/postings.hpp reads it."""

from typing import Any, NamedTuple

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.rows import ALL, Csr, Rows, numbered
from lowdim._core.types import Array
from lowdim.search.rabitq import Coder, query_terms, require_cosines, row_lengths

# A column that this share of the rows have is quicker to add as a whole line.
_FULL_SHARE = 1 / 8


def _at_unit_length(rows: Rows) -> tuple[Csr, Array]:
    block, lengths = rows.block(ALL), row_lengths(rows)
    assert isinstance(block, Csr)
    divisors = np.repeat(np.where(lengths > 0, lengths, 1), np.diff(block.starts))
    return block._replace(values=block.values / divisors), lengths


class Postings(NamedTuple):
    first_row: int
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
    def of(cls, rows: Rows, first_row: int, coder: Coder) -> "Postings":
        block, lengths = _at_unit_length(rows)
        columns, numbers = numbered(block.columns)
        narrow = Csr(block.starts, numbers, block.values.astype(np.float32))
        lists = narrow.to_scipy(max(1, len(columns))).tocsc()[:, : len(columns)]
        starts, padded = lists.indptr.astype(np.int64), rows.n // 16 * 16 + 32
        peaks = np.maximum.reduceat(abs(lists.data), starts[:-1]) if len(columns) else lists.data
        is_full = np.diff(starts) >= max(16, _FULL_SHARE * rows.n)
        full = np.zeros((int(is_full.sum()), padded), np.float32)
        full[:, : rows.n] = lists[:, is_full].T.toarray()
        lines = np.where(is_full, np.cumsum(is_full) - 1, -1).astype(np.int32)
        terms = np.zeros((2, padded), np.float32)
        lengths = np.ldexp(lengths, -coder.exponent)
        lengths[lengths > 1e15] = np.nan  # which is never ruled out
        terms[1, : rows.n] = 1 if coder.metric == "cosine" else lengths
        terms[0, : rows.n] = lengths**2 * (1 - 2e-6) if coder.metric == "l2" else 0
        entries = (lists.indices.astype(np.int32), lists.data)
        return cls(first_row, rows.n, columns, starts, *entries, peaks, lines, full, terms)

    @property
    def work_per_row(self) -> float:
        """The entries that a query like the rows goes through, for each row."""
        shares = np.diff(self.starts) / self.rows
        return float(shares @ np.minimum(shares, _FULL_SHARE))


def search_postings(
    runs: list[Postings], coder: Coder, queries: Rows, measure: Any, wishes: Any, limit: float
) -> Array:
    block, lengths = _at_unit_length(queries)
    scale, count = 2.0**coder.exponent, wishes[0]
    terms: tuple[Any, ...]
    if coder.metric == "l2":
        sizes = np.where(lengths / scale < 1e15, lengths / scale, np.nan)
        terms = (1, 2 * sizes, 0, lengths**2, scale**2, 2e-6 * sizes**2 + 1e-35)
    elif coder.metric == "cosine":
        require_cosines(queries, lengths)
        terms = (0, 1, 0, 1, 1, 1e-35)
    else:
        terms = (0, 1, 0, 0, scale * np.where(lengths > 0, lengths, 1), 1e-35)
    ties = count if count and coder.metric != "l2" else 2**62
    return kernels.search_postings(
        measure, (query_terms(queries.n, *terms, limit), *wishes), runs, block, ties
    )
