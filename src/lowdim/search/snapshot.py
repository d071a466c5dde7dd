"""What an index holds at one moment: segments, and which of their rows are deleted.

A snapshot never changes, so searches need no lock. A row's position counts through all segments.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.rows import Csr
from lowdim._core.types import Array
from lowdim.search.ids import NUMBERS, TEXTUAL, UNSIGNED, Ids
from lowdim.search.row_store import RowStore, Selection
from lowdim.search.segment import Segment

_BYTES_FOR_A_THREAD = 10 << 20  # of binary codes, whose scan repays starting one


class SearchedSegment(NamedTuple):
    bound: Any
    allowed: Array | None  # a bit for each row
    gathers: bool  # whether the allowed rows' codes are copied together first


def as_bits(flags: Array) -> Array:
    bits = np.zeros(-(-len(flags) // 64), np.uint64)
    packed = np.packbits(flags, bitorder="little")
    bits.view(np.uint8)[: len(packed)] = packed
    return bits


@dataclass(frozen=True, eq=False)
class Part:
    """A segment in a snapshot."""

    segment: Segment
    alive: Array | None = None  # a flag for each slot; None if no row is deleted

    @cached_property
    def n(self) -> int:
        return self.segment.n if self.alive is None else int(np.count_nonzero(self.alive))

    @cached_property
    def searched(self) -> SearchedSegment:
        return SearchedSegment(
            self.segment.bound, None if self.alive is None else as_bits(self.alive), False
        )

    def flags(self) -> Array:
        return np.ones(self.segment.n, bool) if self.alive is None else self.alive

    def without(self, slots: Array) -> "Part":
        alive = self.flags().copy()
        alive[slots] = False
        return replace(self, alive=alive)


class Tuning(NamedTuple):
    """Says that large segments get graphs."""

    queries: Array | None  # to calibrate on, in place of the segment's own rows


@dataclass(frozen=True, eq=False)
class Snapshot:
    like: RowStore  # without rows, and of the kind that all segments have
    recall: float
    seed: int
    parts: tuple[Part, ...] = ()
    id_kind: str = NUMBERS
    next_number: int = 0
    has_labels: bool = False
    tuning: Tuning | None = None
    owner: str = "index"  # as messages call it

    @classmethod
    def of_segment(cls, segment: Segment) -> "Snapshot":
        like, quantizer = segment.rows.take(slice(0)), segment.quantizer
        return cls(like, quantizer.recall, quantizer.seed, (Part(segment),))

    @cached_property
    def n(self) -> int:
        return sum(part.n for part in self.parts)

    @property
    def basis(self) -> str:
        return "proved" if self.recall == 1 else "sampled" if self.tuning else "calibrated"

    @cached_property
    def edges(self) -> Array:
        """Each segment's first position, and then the number of positions."""
        return np.cumsum([0, *(part.segment.n for part in self.parts)])

    @cached_property
    def searcher(self) -> Any:
        return kernels.Searcher([part.searched for part in self.parts])

    @cached_property
    def useful_threads(self) -> int:
        """How many one query would keep busy, as a core reads memory only so fast."""
        if self.like.is_sparse or any(part.segment.graph for part in self.parts):
            return 1
        size = sum(part.segment.codes.bits.unchecked.nbytes for part in self.parts)
        return max(1, size // _BYTES_FOR_A_THREAD)

    @property
    def rows(self) -> Selection:
        """By position, with the deleted ones."""
        return Selection([(part.segment.rows, None) for part in self.parts] or [(self.like, None)])

    def flags(self) -> Array:
        """Whether each position holds a living row."""
        return np.concatenate([np.empty(0, bool), *(part.flags() for part in self.parts)])

    def by_segment(
        self, positions: Array, read: Callable[[int, Array], Array], dtype: Any
    ) -> Array:
        """Gathers read(number of a part, slots) into the shape of the positions."""
        if len(self.parts) == 1:
            return read(0, positions)
        found, owners = (
            np.empty(positions.shape, dtype),
            self.edges.searchsorted(positions, "right") - 1,
        )
        for owner in np.flatnonzero(np.bincount(owners.ravel())).tolist():
            is_its = owners == owner
            found[is_its] = read(owner, positions[is_its] - self.edges[owner])
        return found

    def ids_at(self, positions: Array) -> Array:
        kind = self.id_kind
        dtype = object if kind in TEXTUAL else np.uint64 if kind == UNSIGNED else np.int64
        return self.by_segment(
            positions, lambda at, slots: self.parts[at].segment.ids.at(slots, kind), dtype
        )

    def vectors_at(self, positions: Array) -> Any:
        """Copies of the rows, as an array or a SciPy CSR array."""
        block = self.rows.take(positions).rows().block(slice(None))
        return block.to_scipy(self.like.width).copy() if isinstance(block, Csr) else block.copy()

    def locate(self, wanted: Ids, *, in_labels: bool = False) -> tuple[Array, Array]:
        """Each living match: its place among those wanted, and its position."""
        found = [(np.arange(0), np.arange(0))]
        for part, first in zip(self.parts, self.edges.tolist(), strict=False):
            held = part.segment.labels if in_labels and part.segment.labels else part.segment.ids
            places, slots = held.find(wanted)
            if len(places):
                are_alive = slice(None) if part.alive is None else part.alive[slots]
                found.append((places[are_alive], slots[are_alive] + first))
        places, positions = (np.concatenate(each) for each in zip(*found, strict=True))
        return places, positions

    def without(self, positions: Array) -> "Snapshot":
        parts, owners = list(self.parts), self.edges.searchsorted(positions, "right") - 1
        for owner in set(owners.tolist()):
            parts[owner] = parts[owner].without(positions[owners == owner] - self.edges[owner])
        return replace(self, parts=tuple(part for part in parts if part.n))
