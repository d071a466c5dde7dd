"""What an index holds. Each state is immutable, so searches need no lock."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.appending import appended, with_room
from lowdim._core.container import Contents, Pieces, StoredArray
from lowdim._core.rows import Block, Csr
from lowdim._core.types import Array
from lowdim.search.coding import BLOCK_ROWS, Encoded


@dataclass(frozen=True, eq=False)
class Codes:
    """In blocks of 64 rows, laid out as kernels/search/one_bit_scan.hpp describes."""

    n: int
    bits: Array  # (blocks, code bytes, 64)
    factors: Array  # (blocks, 3, 64)
    largest_own: float = 0

    @classmethod
    def empty(cls, dimensions: int) -> "Codes":
        bits = np.zeros((0, dimensions // 8, BLOCK_ROWS), np.uint8)
        return cls(0, bits, np.zeros((0, 3, BLOCK_ROWS), np.float32))

    @property
    def blocks(self) -> int:
        return -(-self.n // BLOCK_ROWS)

    def with_room(self, more: int) -> "Codes":
        needed = -(-(self.n + more) // BLOCK_ROWS)
        bits, factors = (with_room(part, self.blocks, needed) for part in (self.bits, self.factors))
        return replace(self, bits=bits, factors=factors)

    def write(self, first_row: int, encoded: Encoded) -> float:
        """Into the room past row n. Returns the largest of the rows' own terms."""
        blocks, rows = np.divmod(first_row + np.arange(len(encoded.bits)), BLOCK_ROWS)
        self.bits[blocks, :, rows % 16 * 4 + rows // 16] = encoded.bits
        self.factors[blocks, :, rows] = encoded.factors
        return float(np.nan_to_num(abs(encoded.factors[:, 0])).max(initial=0))

    def arrays(self) -> dict[str, Pieces]:
        """The last block is copied, since `add` writes into its spare places."""
        full, found = self.n // BLOCK_ROWS, {}
        for name, part in (("bits", self.bits), ("factors", self.factors)):
            pieces = (part[:full], part[full : self.blocks].copy())
            found[name] = Pieces(part.dtype, (self.blocks, *part.shape[1:]), pieces)
        return found

    def for_kernel(self) -> tuple[Array, Array, int]:
        bits, factors = (
            part.reshape(len(part), part.shape[1] * BLOCK_ROWS)
            for part in (self.bits, self.factors)
        )
        return bits, factors, self.n


class Originals(NamedTuple):
    """The rows that the index began with, which it only refers to, and copies of later ones."""

    first: Block
    later: Block  # with room to grow
    later_rows: int = 0
    stored: tuple[StoredArray, ...] = ()  # what `first` is mapped from, if it was loaded

    @classmethod
    def starting_with(cls, first: Block, stored: tuple[StoredArray, ...] = ()) -> "Originals":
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

    def extended(self, block: Block) -> "Originals":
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

    def widened(self) -> "Originals":
        """In float64, for new rows that float32 would round."""
        for array in self.stored:
            array.whole()
        first, later = (
            part._replace(values=part.values.astype(np.float64))
            if isinstance(part, Csr)
            else part.astype(np.float64)
            for part in (self.first, self.later)
        )
        return Originals(first, later, self.later_rows)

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
        for array in self.stored:
            array.whole()  # Damage must not be saved under new checksums.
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
    def restore(cls, contents: Contents, n: int, width: int, is_sparse: bool) -> "Originals":
        if not is_sparse:
            rows = contents.stored("rows", (n, width), np.float32, np.float64)
            return cls.starting_with(rows.unchecked, (rows,))
        starts = contents.array("starts", (n + 1,), np.int64)
        columns = contents.stored("columns", (int(starts[-1]),), np.int64)
        values = contents.stored("values", (int(starts[-1]),), np.float32, np.float64)
        return cls.starting_with(
            Csr(starts, columns.unchecked, values.unchecked), (columns, values)
        )
