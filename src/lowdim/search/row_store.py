"""The rows that an index holds, whether dense, sparse or codes."""

from typing import Any, NamedTuple

import numpy as np

from lowdim._core.appending import appended
from lowdim._core.container import Contents, Pieces, StoredArray
from lowdim._core.gathering import Pile
from lowdim._core.rows import ALL, BLOCK_VALUES, Block, Csr, DenseRows, Rows, SparseRows
from lowdim._core.threads import spans
from lowdim._core.types import Array


class RowStore(NamedTuple):
    """The rows that the index began with, which it only refers to, and copies of later ones."""

    first: Block
    later: Block  # with room to grow
    later_rows: int = 0
    stored: tuple[StoredArray, ...] = ()  # what `first` is mapped from, if it was loaded

    @classmethod
    def starting_with(cls, first: Block, stored: tuple[StoredArray, ...] = ()) -> "RowStore":
        if isinstance(first, Csr):
            return cls(
                first,
                Csr(np.zeros(1, np.int64), first.columns[:0].copy(), first.values[:0].copy()),
                0,
                stored,
            )
        return cls(first, np.empty((0, first.shape[1]), first.dtype), 0, stored)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.first.values.dtype if isinstance(self.first, Csr) else self.first.dtype

    @property
    def first_rows(self) -> int:
        return len(self.first.starts) - 1 if isinstance(self.first, Csr) else len(self.first)

    @property
    def n(self) -> int:
        return self.first_rows + self.later_rows

    def check_whole(self) -> None:
        for array in self.stored:
            array.whole()

    def take(self, slots: slice | Array, width: int) -> Rows:
        """A run of rows must not straddle the two parts."""
        first, later = (
            SparseRows("X", part, width, self.dtype)
            if isinstance(part, Csr)
            else DenseRows("X", part, self.dtype)
            for part in (self.first, self._used())
        )
        if isinstance(slots, slice):
            is_first = slots.start < first.n
            return (
                first.run(slots)
                if is_first
                else later.run(slice(slots.start - first.n, slots.stop - first.n))
            )
        self.check_whole()
        is_later = slots >= first.n
        if not is_later.any():
            return first.take(slots)
        pile = Pile("X", self.dtype, isinstance(first, SparseRows), may_spill=False)
        pile.append(first.take(slots[~is_later]))
        pile.append(later.take(slots[is_later] - first.n))
        return pile.finish(width).take(np.argsort(np.argsort(is_later, kind="stable")))

    def only(self, slots: Array, width: int) -> "RowStore":
        """Rows that were mapped from a file go to a temporary one, if they are many."""
        is_sparse = isinstance(self.first, Csr)
        pile = Pile("X", self.dtype, is_sparse, may_spill=bool(self.stored))
        for span in spans(len(slots), 4096 if is_sparse else BLOCK_VALUES // width):
            pile.append(self.take(slots[span], width))
        return RowStore.starting_with(pile.finish(width).block(ALL))

    def extended(self, block: Block) -> "RowStore":
        later, used = self.later, self.later_rows
        if isinstance(later, Csr) and isinstance(block, Csr):
            entries = int(later.starts[used])
            later = Csr(
                appended(later.starts, used + 1, block.starts[1:] + entries),
                appended(later.columns, entries, block.columns),
                appended(later.values, entries, block.values),
            )
            return self._replace(later=later, later_rows=used + len(block.starts) - 1)
        assert not isinstance(later, Csr) and not isinstance(block, Csr)
        return self._replace(later=appended(later, used, block), later_rows=used + len(block))

    def widened(self) -> "RowStore":
        """In float64, for new rows that float32 would round."""
        self.check_whole()
        first, later = (
            part._replace(values=part.values.astype(np.float64))
            if isinstance(part, Csr)
            else part.astype(np.float64)
            for part in (self.first, self.later)
        )
        return RowStore(first, later, self.later_rows)

    def _used(self) -> Block:
        later, used = self.later, self.later_rows
        if isinstance(later, Csr):
            entries = later.starts[used]
            return Csr(later.starts[: used + 1], later.columns[:entries], later.values[:entries])
        return later[:used]

    def for_kernel(self) -> tuple[Block, Block, tuple[Any, ...]]:
        seals = tuple(array.seal() for array in self.stored)
        return (
            self.first,
            self._used(),
            seals or (None,) * (2 if isinstance(self.first, Csr) else 1),
        )

    def arrays(self) -> dict[str, Pieces]:
        self.check_whole()  # Damage must not be saved under new checksums.
        first, later = self.first, self._used()
        parts: dict[str, tuple[Any, Any]] = {"rows": (first, later)}
        if isinstance(first, Csr) and isinstance(later, Csr):
            parts = {
                "starts": (first.starts, later.starts[1:] + first.starts[-1]),
                "columns": (first.columns, later.columns),
                "values": (first.values, later.values),
            }
        return {
            name: Pieces(a.dtype, (len(a) + len(b), *a.shape[1:]), (a, b))
            for name, (a, b) in parts.items()
        }

    @classmethod
    def restore(cls, contents: Contents, n: int, width: int, is_sparse: bool) -> "RowStore":
        if not is_sparse:
            rows = contents.stored("rows", (n, width), np.float32, np.float64)
            return cls.starting_with(rows.unchecked, (rows,))
        starts = contents.array("starts", (n + 1,), np.int64)
        columns = contents.stored("columns", (int(starts[-1]),), np.int64)
        values = contents.stored("values", (int(starts[-1]),), np.float32, np.float64)
        return cls.starting_with(
            Csr(starts, columns.unchecked, values.unchecked), (columns, values)
        )
