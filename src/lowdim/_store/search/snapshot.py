"""The state of an index or a collection at one moment: a schema, and a reader for each segment.

A snapshot never changes, so searches need no lock. A row's slot is its number within its segment,
and its position counts on through all the segments. Deleted rows keep both until a merge.

A row is living unless it was deleted. A snapshot's parts are its segments' readers.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lowdim._core import bitmaps
from lowdim._core.caching import cached_property
from lowdim._core.errors import warn
from lowdim._core.native import kernels
from lowdim._core.rows import Csr
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim._store.metadata.entries import Entries, edges_of, runs_within
from lowdim._store.metadata.metadata import Metadata
from lowdim._store.search.ids import NUMBERS, TEXTUAL, UNSIGNED, Ids
from lowdim._store.search.rabitq import ScanBounds
from lowdim._store.search.row_store import Selection
from lowdim._store.search.schema import Schema, TextField
from lowdim._store.search.segment import Segment
from lowdim._store.text.term_index import TermIndex

STAGED_BYTES = 32 << 20  # of binary codes. Fewer may stay in the cache, where stages cost time.
_SLOW_TO_INDEX = 1 << 15  # rows. Indexing fewer is not worth a warning if it changes no term.
# Indexing holds a batch as Python strings, at up to 30 times its size if all its words differ.
_BATCH_ROWS = 1 << 15
_BATCH_BYTES = 1 << 21


def _batch_spans(metadata: Metadata) -> Iterator[slice]:
    """Yield runs of rows that each hold little text under all their keys, or one longer row."""
    if metadata.nbytes <= _BATCH_BYTES:
        yield from spans(metadata.n, _BATCH_ROWS)
        return
    sizes = np.zeros(metadata.n, np.int64)
    layers: list[tuple[Entries, Any]] = [(metadata.base, slice(None))] if metadata.base else []
    layers += [(each.entries, each.slots) for each in metadata.updates]
    for entries, slots in layers:
        if len(entries.text):
            edges = entries.text_edges.whole().take(entries.starts.whole(), mode="clip")
            sizes[slots] += np.diff(edges)
    yield from runs_within(edges_of(sizes.clip(_BATCH_BYTES // _BATCH_ROWS)), _BATCH_BYTES)


def indexed_terms(metadata: Metadata, text: TextField) -> TermIndex:
    """Return the inverted index of every row's text."""

    def batches() -> Iterator[list[str]]:
        for span in _batch_spans(metadata):
            flags = np.zeros(metadata.n, bool)
            flags[span] = True
            yield text.texts(metadata, flags)

    return TermIndex.of(batches(), text.tokenizer)


@dataclass(frozen=True, eq=False)
class SegmentReader:
    """A segment's components, of which a change replaces only those that it touches."""

    segment: Segment  # the vectors, their ids and the graph
    metadata: Metadata
    terms: TermIndex | None = None
    alive: Array | None = None  # a flag for each slot; None if no row is deleted
    saved: Mapping[str, Any] = field(default_factory=dict)  # what the directory knows of each

    @classmethod
    def of(cls, segment: Segment) -> "SegmentReader":
        return cls(segment, Metadata(segment.n))

    @cached_property
    def n(self) -> int:
        """The number of living rows."""
        return self.segment.n if self.alive is None else int(np.count_nonzero(self.alive))

    @cached_property
    def nbytes(self) -> int:
        """The size with the deleted rows, and without the graph."""
        return self.segment.nbytes + self.metadata.nbytes + (self.terms.nbytes if self.terms else 0)

    @cached_property
    def alive_bits(self) -> Array | None:
        """The flags of the living rows as a bitmap, or None if no row is deleted."""
        return None if self.alive is None else bitmaps.from_flags(self.alive)

    def flags(self) -> Array:
        """Return whether each slot holds a living row."""
        return np.ones(self.segment.n, bool) if self.alive is None else self.alive

    def without(self, slots: Array) -> "SegmentReader":
        """Return the reader with the rows in these slots marked as deleted."""
        alive = self.flags().copy()
        alive[slots] = False
        return replace(self, alive=alive)

    def living_terms(self, text: TextField) -> Any:
        """Return the kernels' view of the living rows' postings, which is made once.

        If the saved postings are missing or out of date, the text is indexed again in memory.
        """
        if "_living_terms" not in vars(self):
            terms = self.terms
            if terms is None or not terms.is_current(text.tokenizer):
                saved = terms
                terms = indexed_terms(self.metadata, text)
                if saved is None or self.n >= _SLOW_TO_INDEX or not saved.has_postings_of(terms):
                    warn(
                        "Some text was indexed with another version of Unicode, of the stemmer or "
                        "of lowdim, so each process must index it again in memory. compact() saves "
                        "that."
                    )
            vars(self)["_living_terms"] = kernels.LivingTerms(terms, self.alive_bits)
        return vars(self)["_living_terms"]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The segments of an index or a collection, in the order in which their rows arrived."""

    schema: Schema
    parts: tuple[SegmentReader, ...] = ()
    next_number: int = 0  # of a row that comes without an id

    @classmethod
    def of_segment(cls, segment: Segment) -> "Snapshot":
        """Return a snapshot of one segment alone, so that it can be searched."""
        quantizer = segment.quantizer
        schema = Schema(segment.rows.take(slice(0)), quantizer.recall, quantizer.seed)
        return cls(schema, (SegmentReader.of(segment),))

    def with_schema(self, **settings: Any) -> "Snapshot":
        """Return the snapshot with these settings, which is itself if it has them already."""
        schema = self.schema.changed(**settings)
        return self if schema is self.schema else replace(self, schema=schema)

    def with_parts(self, run: slice, parts: Sequence[SegmentReader]) -> "Snapshot":
        """Return the snapshot with these parts in the place of a run. Empty ones are dropped."""
        kept = [part for part in parts if part.n]
        return replace(self, parts=(*self.parts[: run.start], *kept, *self.parts[run.stop :]))

    @cached_property
    def n(self) -> int:
        """The number of living rows."""
        return sum(part.n for part in self.parts)

    @cached_property
    def edges(self) -> Array:
        """The first position of each segment, and then the number of positions."""
        return np.cumsum([0, *(part.segment.n for part in self.parts)])

    @cached_property
    def firsts(self) -> list[int]:
        """The first position of each segment."""
        return list(self.edges[:-1].tolist())

    @cached_property
    def searcher(self) -> Any:
        """The kernels' searcher of all the living rows, at the schema's recall."""
        parts = [
            (part.segment.bound, first, part.alive_bits, False)
            for part, first in zip(self.parts, self.firsts, strict=True)
        ]
        return kernels.Searcher(parts, self.scan_bounds())

    def scan_bounds(self, miss: float | None = None) -> ScanBounds:
        """Return a scan's error bounds for this chance of missing a neighbour.

        None stands for 1 - recall. A staged scan, which reads a prefix of each code first, is
        turned off if the codes take less than STAGED_BYTES.
        """
        bounds = self.parts[0].segment.quantizer.scan_bounds(miss)
        return bounds._replace(staged_widening=0) if self.code_bytes < STAGED_BYTES else bounds

    @cached_property
    def code_bytes(self) -> int:
        """The size of all the segments' one-bit codes."""
        return sum(part.segment.codes.bits.unchecked.nbytes for part in self.parts)

    @cached_property
    def has_deletions(self) -> bool:
        return any(part.n < part.segment.n for part in self.parts)

    @cached_property
    def has_graph(self) -> bool:
        return any(part.segment.graph for part in self.parts)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The float type that holds all the vectors."""
        examples = (part.segment.rows.take(slice(1)).rows() for part in self.parts)
        return np.result_type(np.float32, *{each.dtype for each in examples})

    @property
    def rows(self) -> Selection:
        """The rows of all the segments by position, with the deleted ones."""
        stores = [part.segment.rows for part in self.parts] or [self.schema.row_format]
        return Selection([(store, None) for store in stores])

    def flags(self) -> Array:
        """Return whether each position holds a living row."""
        return np.concatenate([np.empty(0, bool), *(part.flags() for part in self.parts)])

    def _sorted_by_segment(self, positions: Array) -> tuple[Array, Array, list[tuple[int, slice]]]:
        """Return a stable order of positions by segment, their slots in that order, and its runs.

        A run is the index in `parts` of a segment that has any, and its slice of that order.
        """
        owners = self.edges[1:].searchsorted(positions, "right")
        # NumPy sorts small integers by radix, in linear time.
        order = owners.astype(np.min_scalar_type(len(self.parts))).argsort(kind="stable")
        runs = []
        first = 0
        for owner, count in enumerate(np.bincount(owners).tolist()):
            if count:
                runs.append((owner, slice(first, first + count)))
                first += count
        return order, (positions - self.edges[owners])[order], runs

    def by_segment(self, positions: Array) -> Iterator[tuple[int, Array, Array]]:
        """Split positions by segment, and yield three things for each segment that has any.

        They are its index in `parts`, the indexes into `positions` of those that lie in it, and
        their slots.
        """
        order, slots, runs = self._sorted_by_segment(positions)
        for owner, run in runs:
            yield owner, order[run], slots[run]

    def _gathered(
        self, positions: Array, read: Callable[[SegmentReader, Array], Any], dtype: Any
    ) -> Array:
        """Return what `read(part, slots)` gives for each position, in the positions' shape."""
        values = np.empty(positions.size, dtype)
        for owner, places, slots in self.by_segment(positions.ravel()):
            values[places] = read(self.parts[owner], slots)
        return values.reshape(positions.shape)

    @cached_property
    def _id_offsets(self) -> Array | None:
        """Each segment's ids less their positions, or None unless all are runs of row numbers."""
        ids = [part.segment.ids for part in self.parts]
        if self.schema.id_kind != NUMBERS or any(each.keys is not None for each in ids):
            return None
        return np.array([each.first for each in ids], np.int64) - self.edges[:-1]

    def ids_at(self, positions: Array) -> Array:
        """Return the ids of the rows at these positions, in the same shape."""
        kind = self.schema.id_kind
        if len(self.parts) == 1:
            return self.parts[0].segment.ids.at(positions, kind)
        if self._id_offsets is not None:
            owners = self.edges[1:].searchsorted(positions, "right")
            numbers: Array = positions + self._id_offsets[owners]
            return numbers
        integers = np.uint64 if kind == UNSIGNED else np.int64
        dtype = object if kind in TEXTUAL else integers
        return self._gathered(
            positions, lambda part, slots: part.segment.ids.at(slots, kind), dtype
        )

    def labels_at(self, positions: Array) -> Array:
        """Return the rows' labels as JSON text, or "" for none. The index must have labels."""

        def read(part: SegmentReader, slots: Array) -> Array:
            assert part.segment.labels
            return part.segment.labels.at(slots)

        return self._gathered(positions, read, object)

    def metadata_at(self, positions: Array) -> list[dict[str, Any]]:
        """Return a dict of metadata for the row at each of these positions."""
        if len(self.parts) == 1:
            return self.parts[0].metadata.at(positions)
        order, slots, runs = self._sorted_by_segment(positions)
        sorted_rows = []
        for owner, run in runs:
            sorted_rows += self.parts[owner].metadata.at(slots[run])
        rows = sorted_rows.copy()
        for place, row in zip(order.tolist(), sorted_rows, strict=True):
            rows[place] = row
        return rows

    def vectors_at(self, positions: Array) -> Any:
        """Return copies of the rows, as an array or a SciPy CSR array."""
        if self.schema.is_text_only or not self.schema.width:
            return np.empty((len(positions), 0))
        block = self.rows.take(positions).rows().block(slice(None))
        return block.to_scipy(self.schema.width).copy() if isinstance(block, Csr) else block.copy()

    def locate(self, wanted: Ids, *, in_labels: bool = False) -> tuple[Array, Array]:
        """Return each living match's index among the wanted ids or labels, and its position."""
        matches = [(np.arange(0), np.arange(0))]
        for part, first in zip(self.parts, self.firsts, strict=True):
            held = part.segment.labels if in_labels and part.segment.labels else part.segment.ids
            places, slots = held.find(wanted)
            if len(places):
                are_alive = slice(None) if part.alive is None else part.alive[slots]
                matches.append((places[are_alive], slots[are_alive] + first))
        places, positions = (np.concatenate(each) for each in zip(*matches, strict=True))
        return places, positions

    def without(self, positions: Array) -> "Snapshot":
        """Return the snapshot with the rows at these positions deleted."""
        if not len(positions):
            return self
        parts = list(self.parts)
        for owner, _, slots in self.by_segment(positions):
            parts[owner] = parts[owner].without(slots)
        return self.with_parts(slice(0, len(parts)), parts)
