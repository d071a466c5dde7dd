"""The one-bit codes of an index's rows, in the order in which they are scanned."""

from dataclasses import dataclass, replace

import numpy as np

from lowdim._core.appending import aligned_zeros, appended, with_room
from lowdim._core.container import Pieces
from lowdim._core.native import kernels
from lowdim._core.threads import run_blocks, spans
from lowdim._core.types import Array
from lowdim.search.rabitq import BLOCK_ROWS, Encoded


@dataclass(frozen=True, eq=False)
class Codes:
    """At n places in blocks of 64, laid out as kernels/search/one_bit_scan.hpp describes."""

    n: int
    bits: Array  # (blocks, code bytes, 64)
    factors: Array  # (blocks, 3, 64)
    largest_own: float = 0
    slots: Array | None = None  # of the row at each place, or -1; None if they are the places

    @classmethod
    def empty(cls, dimensions: int) -> "Codes":
        bits = np.zeros((0, dimensions // 8, BLOCK_ROWS), np.uint8)
        return cls(0, bits, np.zeros((0, 3, BLOCK_ROWS), np.float32))

    @property
    def blocks(self) -> int:
        return -(-self.n // BLOCK_ROWS)

    def with_room(self, first_slot: int, more: int) -> "Codes":
        slots = self.slots
        if slots is not None:
            slots = appended(slots, self.n, np.arange(first_slot, first_slot + more))
        needed = -(-(self.n + more) // BLOCK_ROWS)
        bits, factors = (with_room(part, self.blocks, needed) for part in (self.bits, self.factors))
        return replace(self, bits=bits, factors=factors, slots=slots)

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

    def for_kernel(self) -> tuple[Array, Array, int, Array | None]:
        bits, factors = (
            part.reshape(len(part), part.shape[1] * BLOCK_ROWS)
            for part in (self.bits, self.factors)
        )
        return bits, factors, self.n, self.slots

    def of_slots(self, slots: Array) -> "Codes":
        """The codes of these rows in this order, with a gap for -1."""
        places = slots.astype(np.int64, copy=False)
        if self.slots is not None:
            held = self.slots[: self.n]
            place_of = np.empty(held.max(initial=0) + 2, np.int64)
            place_of[held], place_of[-1] = np.arange(self.n), -1
            places = place_of[slots]
        blocks = -(-len(slots) // BLOCK_ROWS)
        bits, factors = (
            aligned_zeros((blocks, *p.shape[1:]), p.dtype) for p in (self.bits, self.factors)
        )
        chosen = Codes(len(slots), bits, factors, self.largest_own, slots.astype(np.int32))
        source, target = self.for_kernel(), chosen.for_kernel()

        def gather(span: slice) -> None:
            some = places[span.start * BLOCK_ROWS : span.stop * BLOCK_ROWS]
            kernels.gather_codes(source, some, target[0][span], target[1][span])

        run_blocks(gather, spans(blocks, 1024))
        return chosen
