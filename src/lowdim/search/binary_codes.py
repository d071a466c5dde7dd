"""The one-bit codes of a segment's rows, which a search scans."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lowdim._core.alignment import aligned_zeros
from lowdim._core.errors import rows_from
from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.stored_array import StoredArray
from lowdim._core.threads import run_blocks, spans
from lowdim._core.types import Array
from lowdim.search.rabitq import BLOCK_ROWS, Quantizer
from lowdim.search.row_store import Selection


@dataclass(frozen=True, eq=False)
class BinaryCodes:
    """In blocks of 64 rows, as kernels/search/screen.hpp describes. Exact search has no blocks."""

    n: int
    bits: StoredArray  # (blocks, code bytes, 64)
    factors: StoredArray  # (blocks, 3, 64)
    largest_own: float

    @classmethod
    def of(cls, rows: Selection, quantizer: Quantizer) -> "BinaryCodes":
        def encode(span: slice, bits: Array, factors: Array) -> None:
            with rows_from(span.start):
                block, added = rows.take(span).to_quantize()
            kernels.encode_bits(quantizer, block, added, quantizer.error_bounds, bits, factors)
            progress.advance(len(block))

        with Progress("Indexing", rows.n, "rows") as progress:
            return cls._filled(rows.n, quantizer.dimensions, quantizer.block_rows, encode)

    def only(self, slots: Array) -> "BinaryCodes":
        def gather(span: slice, bits: Array, factors: Array) -> None:
            kernels.gather_codes(self, slots[span], bits, factors)

        return self._filled(len(slots), 8 * self.bits.unchecked.shape[1], 1 << 16, gather)

    @classmethod
    def _filled(
        cls, n: int, dimensions: int, step: int, fill: Callable[[slice, Array, Array], None]
    ) -> "BinaryCodes":
        blocks = -(-n // BLOCK_ROWS) if dimensions else 0
        bits = aligned_zeros((blocks, dimensions // 8, BLOCK_ROWS), np.dtype(np.uint8))
        factors = aligned_zeros((blocks, 3, BLOCK_ROWS), np.dtype(np.float32))

        def fill_run(span: slice) -> None:
            run = slice(span.start // BLOCK_ROWS, -(-span.stop // BLOCK_ROWS))
            fill(span, *(part[run].reshape(run.stop - run.start, -1) for part in (bits, factors)))

        run_blocks(fill_run, spans(n if dimensions else 0, step))
        return cls(n, StoredArray(bits), StoredArray(factors), largest_own(factors))


def largest_own(factors: Array) -> float:
    return float(np.fmax.reduce(abs(factors[:, 0]), axis=None, initial=0))
