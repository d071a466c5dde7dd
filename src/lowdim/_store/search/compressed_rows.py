"""Compressed rows in an index, whose values are estimated from their codes.

In the codes' space, a row is  anchor + length * (levels + shift * the anchor's unit vector). For
cosines the row and its anchor are taken at length 1. Otherwise all is scaled by a power of two.
The kernels see squared distances or negated products; twice 1 - cosine is a squared distance.
For a row with the anchor c, the kernels (code_queries.hpp and code_scorer.hpp) compute

    bases[c] + length * (row_term + length * square_weight - gain * product),
    product = shift * pulls[c] + the sum over groups of  scale * <rotated query, unscaled levels>.

That is |query - row|², expanded so that only the last product needs the row's code. For distances,
queries and anchors are taken less a middle point, so that float32 survives a large offset.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from lowdim._applications import (
    Codec,
    TrellisQuantizer,
    as_divisors,
    at_unit_length,
    lengths_of,
    quantizer_of,
)
from lowdim._core.arguments import whole_number
from lowdim._core.caching import cached_property
from lowdim._core.container import Contents, restore_saved
from lowdim._core.errors import RowError
from lowdim._core.exact_rows import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE
from lowdim._core.inputs import as_rows
from lowdim._core.rows import ALL, Rows, kernel_array
from lowdim._core.stored_array import StoredArray
from lowdim._core.threads import run_blocks, spans
from lowdim._core.types import Array
from lowdim._store.search.row_store import Queries, RowStore

_SCALE_ROWS = 256  # About so many codes choose the scale.
_LONGEST_SCREENED = 1e16  # The screen gives longer rows no bound, so they may be shortened to this.


class DecodedCodes(NamedTuple):
    """The rows' terms of the formula above, and the rows from which binary codes are made."""

    lengths: Array
    terms: Array  # for each row: its row term, its shift, and each group's scale
    rows: Array  # in the codes' space
    corrections: Array  # what to add to a squared distance from each row; empty for products


@dataclass(frozen=True, eq=False)
class CodeSpace:
    """A codec's space, scaled for one metric. The kernels read its properties by name."""

    codec: Codec
    metric: str
    exponent: int  # all lengths are divided by 2 to this power

    @classmethod
    def for_codes(cls, codec: Codec, metric: str, codes: Array) -> "CodeSpace":
        """Return the space in which a usual length among these codes is near 1."""
        quantizer = quantizer_of(codec)
        sample = kernel_array(codes[:: 1 + len(codes) // _SCALE_ROWS], np.uint8)
        lengths = np.append(quantizer.anchors.lengths, quantizer.unpack(sample).lengths)
        if metric == "cosine" or not lengths.any():
            return cls(codec, metric, 0)
        usual = float(np.median(lengths[lengths > 0]))
        if not SMALLEST_MAGNITUDE <= usual <= LARGEST_MAGNITUDE:
            raise ValueError(
                f"The rows are {usual:.3g} long, whose square a float cannot hold well."
            )
        return cls(codec, metric, math.frexp(usual)[1])

    @property
    def quantizer(self) -> TrellisQuantizer:
        return quantizer_of(self.codec)

    @property
    def scale(self) -> float:
        return 2.0**-self.exponent

    @property
    def layout(self) -> Any:
        return self.quantizer.layout.for_kernel

    @property
    def centre_mask(self) -> int:
        """The bits of a code's first byte that name its anchor."""
        return int(2**self.quantizer.layout.header.centre_bits - 1)

    @cached_property
    def _anchors(self) -> Array:
        """The anchors, rotated and scaled."""
        return self.quantizer.rotated_units * self.anchor_lengths[:, None]

    @cached_property
    def anchor_units(self) -> Array:
        """The anchors' directions, rotated."""
        return kernel_array(self.quantizer.rotated_units, np.float64)

    @cached_property
    def anchor_lengths(self) -> Array:
        """The anchors' lengths, scaled."""
        lengths = self.quantizer.anchors.lengths
        return np.sign(lengths) if self.metric == "cosine" else lengths * self.scale

    @cached_property
    def middle(self) -> Array:
        """The median of the fitted anchors, or the origin if there are none."""
        fitted = self._anchors[1:]
        return np.asarray(np.median(fitted, axis=0)) if len(fitted) else self._anchors[0]

    @cached_property
    def _offsets(self) -> Array:
        """The anchors less the middle."""
        return self._anchors - self.middle

    @cached_property
    def offset_squares(self) -> Array:
        """Each anchor's squared distance from the middle."""
        return np.asarray(np.sum(self._offsets**2, axis=1))

    @cached_property
    def _offset_alongs(self) -> Array:
        """The component of each offset along its own anchor."""
        return np.asarray(np.sum(self._offsets * self.quantizer.rotated_units, axis=1))

    @cached_property
    def _float32_offsets(self) -> Array:
        return self._offsets.astype(np.float32)

    def decode(self, codes: Array) -> DecodedCodes:
        """Work out from some codes all that a search needs besides the codes themselves."""
        unpacked = self.quantizer.unpack(kernel_array(codes, np.uint8))
        centre_ids = unpacked.fields.centre
        row_terms = np.zeros(len(codes))
        if self.metric == "cosine":
            unpacked, inward = at_unit_length(self.quantizer, unpacked)
            row_terms = 2 * inward
            # At length 1, these terms stand in for the square of the residual's length.
            from_origin = 1 - self.anchor_lengths[centre_ids]
            cosine_corrections = row_terms * unpacked.lengths + from_origin - unpacked.lengths**2
        else:
            if unpacked.lengths.max(initial=0) > LARGEST_MAGNITUDE:
                row = int(unpacked.lengths.argmax())
                raise RowError("X", row, "it is too long for a float's square.")
            unpacked = unpacked._replace(lengths=unpacked.lengths * self.scale)
        if self.metric != "dot" and len(self._anchors) > 1:
            # This is twice the product of each residual's direction with its anchor's offset.
            products = np.einsum("ij,ij->i", unpacked.levels, self._float32_offsets[centre_ids])
            shifted = products + unpacked.shifts * self._offset_alongs[centre_ids]
            row_terms = row_terms + 2 * shifted
        terms = np.column_stack([row_terms, unpacked.shifts, unpacked.scales]).astype(np.float32)

        shortened = unpacked._replace(lengths=np.minimum(unpacked.lengths, _LONGEST_SCREENED))
        rows, corrections = self.quantizer.decode_in_code_space(shortened, self._float32_offsets, 1)
        if self.metric == "dot":
            return DecodedCodes(unpacked.lengths, terms, rows + self.middle, np.empty(0))
        if self.metric == "cosine":
            corrections = corrections + cosine_corrections
        return DecodedCodes(unpacked.lengths, terms, rows, corrections)

    def rotate(self, queries: Array) -> Array:
        """Return dense queries in the codes' coordinates. The kernels scale and centre them."""
        return self.quantizer.rotation.forward(queries.astype(np.float64, copy=False))


@dataclass(frozen=True, eq=False)
class CompressedStore(RowStore):
    """Trellis codes, with the lengths and terms of `DecodedCodes`. The kernels read its fields.

    Finding those takes a slow decoding. So new codes have NaN for their lengths, until
    `to_quantize` or `compute_row_terms` fills in both arrays.
    """

    space: CodeSpace
    codes: StoredArray
    lengths: StoredArray
    terms: StoredArray

    def __post_init__(self) -> None:
        object.__setattr__(self, "metric", self.space.metric)
        object.__setattr__(self, "width", self.space.codec.d)

    @property
    def codec(self) -> Codec:
        return self.space.codec

    @classmethod
    def in_space(cls, space: CodeSpace, codes: StoredArray) -> "CompressedStore":
        terms = np.empty((len(codes), 2 + space.quantizer.layout.header.groups), np.float32)
        return cls(space, codes, StoredArray(np.full(len(codes), np.nan)), StoredArray(terms))

    @classmethod
    def starting_with(cls, codec: Codec, metric: str, codes: Array) -> "CompressedStore":
        """Return a store of an index's first codes, which choose its scale."""
        space = CodeSpace.for_codes(codec, metric, codes)
        return cls.in_space(space, StoredArray(kernel_array(codes, np.uint8)))

    def of_codes(self, codes: StoredArray) -> "CompressedStore":
        """Return a store of other codes in the same space."""
        return self.in_space(self.space, codes)

    @property
    def n(self) -> int:
        return len(self.codes)

    def arrays(self) -> dict[str, StoredArray]:
        return {"codes": self.codes, "lengths": self.lengths, "terms": self.terms}

    def with_arrays(self, arrays: Mapping[str, StoredArray]) -> Self:
        return replace(self, **arrays)  # type: ignore[arg-type]

    def rows(self) -> Rows:
        return as_rows(self.space.codec.decode(self.codes.whole()))

    def content(self) -> Rows:
        return as_rows(self.codes.whole())

    def content_of(self, rows: Rows) -> Rows:
        return as_rows(self.space.quantizer.encode(rows).codes)

    @property
    def _is_described(self) -> bool:
        lengths = self.lengths.unchecked
        return not (lengths.flags.writeable and np.isnan(lengths).any())

    def to_quantize(self) -> tuple[Array, Array]:
        decoded = self.space.decode(self.codes.whole())
        if not self._is_described:
            self.lengths.unchecked[:] = decoded.lengths
            self.terms.unchecked[:] = decoded.terms
        return decoded.rows, decoded.corrections

    def compute_row_terms(self) -> None:
        def describe_block(span: slice) -> None:
            self.take(span).to_quantize()  # A slice is a view, so this fills in the whole's arrays.

        if not self._is_described:
            run_blocks(describe_block, spans(self.n, 512))

    def queries(self, rows: Rows) -> Queries:
        block = rows.dense(ALL).astype(np.float64)
        if self.metric == "cosine":  # Rotating a very short query would lose its digits.
            block /= as_divisors(lengths_of(block))[:, None]
        return Queries(rows.n, self.space.rotate(block))

    def unchecked_queries(self, Q: Array, most: int) -> Array | None:
        if Q.dtype not in (np.float32, np.float64) or Q.shape[-1:] != (self.width,):
            return None
        if not 0 < Q.size <= most * self.width:
            return None
        with np.errstate(all="ignore"):  # The kernels pass back any value that is out of range.
            return self.space.rotate(Q.reshape(-1, self.width)).reshape(Q.shape)

    def limit_for(self, radius: float) -> float:
        scale = self.space.scale
        if self.metric == "cosine":
            return 2 * radius if radius < 2 else math.inf
        if self.metric == "l2":
            return (radius * scale) * (radius * scale)
        return -(radius * scale) * scale

    def values_of(self, found: Array) -> Array:
        scale = self.space.scale
        if self.metric == "cosine":
            return np.clip(found / 2, 0, 2)
        if self.metric == "l2":
            return np.asarray(np.sqrt(np.maximum(found, 0)) / scale)
        return np.asarray(0 - found / scale**2)  # Negating would turn 0 into -0.


def restored_store(contents: Contents, metric: str) -> CompressedStore:
    """Return a store with no rows, in the space that a saved index describes."""
    codec = restore_saved(Codec, contents._replace(fields=contents.fields["codec"]))
    space = CodeSpace(
        codec, metric, whole_number("exponent", contents.fields["exponent"], -500, 500)
    )
    return CompressedStore.in_space(space, StoredArray(np.empty((0, codec.size), np.uint8)))
