"""Compressed rows in an index, whose values are estimated from their codes.

In the codes' space, a row is its anchor plus length * (levels + shift * the anchor's unit). For
cosines that is the row at length 1, and the anchor is its unit. All is scaled by a power of two.
The kernels see squared distances or products: twice 1 - cosine is a distance. Queries for those
are taken less a middle point, so that float32 survives an offset.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.appending import with_room
from lowdim._core.errors import RowError
from lowdim._core.exact_rows import LARGEST, SMALLEST
from lowdim._core.inputs import as_rows
from lowdim._core.rows import ALL, Rows, kernel_array
from lowdim._core.types import Array
from lowdim.compression.codec import Codec
from lowdim.compression.intervals import Known
from lowdim.compression.trellis_quantizer import lengths_of
from lowdim.search.row_store import RowStore


@dataclass(frozen=True, eq=False)
class CodeSpace:
    codec: Codec
    metric: str
    exponent: int

    @classmethod
    def for_codes(cls, codec: Codec, metric: str, codes: Array) -> "CodeSpace":
        row = codec._quantizer.unpack(kernel_array(codes[:: 1 + len(codes) // 256], np.uint8))
        sizes = np.append(codec._quantizer.anchors.lengths, row.lengths)
        usual = float(np.median(sizes[sizes > 0])) if sizes.any() and metric != "cosine" else 0.5
        if not SMALLEST <= usual <= LARGEST:
            raise ValueError(
                f"The rows are {usual:.3g} long, whose square a float cannot hold well."
            )
        return cls(codec, metric, math.frexp(usual)[1])

    @property
    def scale(self) -> float:
        return 2.0**-self.exponent

    @cached_property
    def _anchors(self) -> Array:
        coding = self.codec._quantizer
        return coding.turned_units * self._anchor_lengths[:, None]

    @cached_property
    def _anchor_lengths(self) -> Array:
        lengths = self.codec._quantizer.anchors.lengths
        return np.sign(lengths) if self.metric == "cosine" else lengths * self.scale

    @cached_property
    def _middle(self) -> Array:
        fitted = self._anchors[1:]
        return np.asarray(np.median(fitted, axis=0)) if len(fitted) else self._anchors[0]

    @cached_property
    def _offsets(self) -> Array:
        return self._anchors - self._middle

    @cached_property
    def _offset_squares(self) -> Array:
        return np.asarray(np.sum(self._offsets**2, axis=1))

    @cached_property
    def _offset_alongs(self) -> Array:
        return np.asarray(np.sum(self._offsets * self.codec._quantizer.turned_units, axis=1))

    @cached_property
    def _short_offsets(self) -> Array:
        return self._offsets.astype(np.float32)

    def describe(self, codes: Array) -> tuple[Array, Array, Rows, Array | None]:
        """The kernel's lengths and terms; and rows to screen by, with what they add to a value."""
        coding = self.codec._quantizer
        row = coding.unpack(kernel_array(codes, np.uint8))
        labels, own = row.fields.centre, np.zeros(len(codes))
        if self.metric == "cosine":
            cosines, ratios = Known.of(coding, row).polar(coding.anchors.lengths[labels])
            inward = (1 - cosines.estimate) * (labels > 0) / np.maximum(ratios.estimate, 1e-300)
            row, own = (
                row._replace(lengths=ratios.estimate, shifts=row.shifts - row.alongs - inward),
                2 * inward,
            )
            not_square = own * row.lengths + (1 - self._anchor_lengths[labels]) - row.lengths**2
        elif row.lengths.max(initial=0) > LARGEST:
            raise RowError("X", int(row.lengths.argmax()), "it is too long for a float's square.")
        else:
            row = row._replace(lengths=row.lengths * self.scale)
        if self.metric != "dot" and len(self._anchors) > 1:
            products = np.einsum("ij,ij->i", row.levels, self._short_offsets[labels])
            own = own + 2 * (products + row.shifts * self._offset_alongs[labels])
        terms = np.column_stack([own, row.shifts, row.scales]).astype(np.float32)
        # The screen gives absurdly long rows no bound, so they need not keep their length.
        held_back = row._replace(lengths=np.minimum(row.lengths, 1e16))
        placed, added = coding.placed(held_back, self._short_offsets, 1)
        if self.metric == "dot":
            return row.lengths, terms, as_rows(placed + self._middle), None
        return (
            row.lengths,
            terms,
            as_rows(placed),
            added + not_square if self.metric == "cosine" else added,
        )

    def prepare(self, queries: Rows) -> tuple[Rows, tuple[Any, ...]]:
        coding, block = self.codec._quantizer, queries.dense(ALL).astype(np.float64)
        sizes = lengths_of(block)[:, None] if self.metric == "cosine" else np.array(1 / self.scale)
        gaps = coding.rotation.forward(block / np.where(sizes > 0, sizes, 1))
        gaps -= self._middle * (self.metric != "dot")
        pulls, lengths = gaps @ coding.turned_units.T, lengths_of(gaps)[:, None]
        bases = -self._anchor_lengths * pulls
        if self.metric != "dot":
            bases = 2 * (bases + (gaps @ self._middle)[:, None]) + lengths**2 + self._offset_squares
        if self.metric == "cosine":  # Zeros have no length of 1.
            bases += (1 - self._anchor_lengths) + (sizes == 0)
        lengths[lengths == 0] = 1
        rotated = np.zeros((len(gaps), gaps.shape[1] + 16), np.float32)
        rotated[:, :-16] = gaps / lengths
        gains = lengths[:, 0] * (1 if self.metric == "dot" else 2)
        return as_rows(gaps, queries.name), (
            rotated,
            bases,
            pulls / lengths,
            gains,
            float(self.metric == "l2"),
        )


class CompressedRows(NamedTuple):
    """Has the methods of ExactRows. `screened` fills in the lengths and terms of a run of rows."""

    space: CodeSpace
    originals: RowStore
    lengths: Array  # these two have room to grow
    terms: Array

    @classmethod
    def starting_with(cls, space: CodeSpace, codes: RowStore) -> "CompressedRows":
        terms = np.empty((codes.n, 2 + space.codec._quantizer.layout.header.groups), np.float32)
        return cls(space, codes, np.empty(codes.n), terms)

    @property
    def n(self) -> int:
        return self.originals.n

    @property
    def metric(self) -> str:
        return self.space.metric

    @property
    def width(self) -> int:
        return self.space.codec.d

    def extended(self, codes: Any) -> "CompressedRows":
        n = self.n
        lengths, terms = (with_room(part, n, n + len(codes)) for part in (self.lengths, self.terms))
        space = self.space if n else CodeSpace.for_codes(self.space.codec, self.metric, codes)
        return CompressedRows(space, self.originals.extended(codes), lengths, terms)

    def only(self, slots: Array) -> "CompressedRows":
        return self.starting_with(self.space, self.originals.only(slots, self.space.codec.size))

    def _codes(self, slots: slice | Array) -> Array:
        return self.originals.take(slots, self.space.codec.size).dense(ALL)

    def rows(self, slots: slice | Array) -> Rows:
        return as_rows(self.space.codec.decode(self._codes(slots)))

    def screened(self, slots: slice | Array) -> tuple[Rows, Array | None]:
        lengths, terms, rows, added = self.space.describe(self._codes(slots))
        if isinstance(slots, slice):
            self.lengths[slots], self.terms[slots] = lengths, terms
        return rows, added

    def prepare(self, queries: Rows) -> tuple[Rows, tuple[Any, ...]]:
        n, layout = self.n, self.space.codec._quantizer.layout
        first, added, _ = self.originals.for_kernel()
        rows = (first, added, self.lengths[:n], self.terms[:n], 2**layout.header.centre_bits - 1)
        screened, measured = self.space.prepare(queries)
        return screened, (layout.for_kernel, rows, measured)

    def limit_for(self, radius: float) -> float:
        scale = self.space.scale
        if self.metric == "cosine":
            return 2 * radius if radius < 2 else math.inf
        return radius * scale * (radius * scale if self.metric == "l2" else -scale)

    def values_of(self, found: Array) -> Array:
        scale = self.space.scale
        if self.metric == "cosine":
            return np.clip(found / 2, 0, 2)
        return np.asarray(
            np.sqrt(np.maximum(found, 0)) / scale if self.metric == "l2" else 0 - found / scale**2
        )

    def arrays(self) -> dict[str, Any]:
        codec = self.space.codec._saved_arrays()
        return {**codec, "codes": self.originals.arrays()["rows"]}
