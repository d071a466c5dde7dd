"""Makes each next snapshot, in the same way for an index in memory and for a folder.

A part is one segment with its metadata, text postings and deletions, and a run is a slice of
neighbouring parts. A row's position is its number through all the parts.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lowdim._core.messages import counted
from lowdim._core.progress import Progress
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim._store.metadata.entries import Entries
from lowdim._store.metadata.metadata import Metadata, Update
from lowdim._store.metadata.rewriting import Layer
from lowdim._store.search import id_lookup, merging, new_rows
from lowdim._store.search.ids import NUMBERS
from lowdim._store.search.merge_policy import MergePolicy, SegmentSize
from lowdim._store.search.reader import Reader
from lowdim._store.search.row_store import RowStore, Selection
from lowdim._store.search.schema import Schema, TextField, Tuning
from lowdim._store.search.segment import Segment
from lowdim._store.search.snapshot import SegmentReader, Snapshot, indexed_terms

_FEW_LATER_ROWS = 1 / 64  # One graph is quickest, but these are not worth copying all the others.


class Directory:
    """The place where segments are kept. This base class keeps them in memory."""

    most_rows: float = math.inf  # in one segment
    most_bytes: float = math.inf
    copies_rows = False  # whether `keep` leaves nothing of the caller's arrays in use

    def keep(self, part: SegmentReader, schema: Schema) -> SegmentReader:
        """Store a segment's new components, and return it as it is to be searched."""
        return replace(part, segment=part.segment.gathered())

    def holds_dead_values(self, part: SegmentReader) -> bool:
        """Return whether a replaced component is still stored beside a segment's vectors."""
        return False


MEMORY = Directory()


def sizes_of(parts: tuple[SegmentReader, ...]) -> list[SegmentSize]:
    """Return each segment's size, as the merge policy needs it."""
    sizes = []
    for part in parts:
        deleted = part.segment.n - part.n
        freed = part.segment.nbytes * deleted // part.segment.n
        sizes.append(SegmentSize(part.n, deleted, part.nbytes - freed))
    return sizes


class Writer:
    """A draft of the next snapshot, with the operations that change it.

    The snapshot changes only when a call succeeds, and no one else sees it before a commit.
    """

    def __init__(self, snapshot: Snapshot, directory: Directory = MEMORY) -> None:
        self.snapshot = snapshot
        self.directory = directory

    @property
    def schema(self) -> Schema:
        return self.snapshot.schema

    @property
    def reader(self) -> Reader:
        return Reader(self.snapshot)

    def change_schema(self, **settings: Any) -> None:
        self.snapshot = self.snapshot.with_schema(**settings)

    def insert(
        self, X: Any, ids: Any, metadata: Any = None, *, replaces: bool, keeps_scale: bool = False
    ) -> Array:
        """Add a user's rows, and return their ids.

        With `replaces`, the rows that had those ids are removed. With `keeps_scale`, the first
        compressed rows do not set a scale of their own, since other writers' rows must fit it too.
        """
        snapshot = self.snapshot
        copies = not self.directory.copies_rows
        new = new_rows.converted(X, snapshot, copies=copies, keeps_scale=keeps_scale)
        is_numbered = snapshot.schema.id_kind == NUMBERS and snapshot.next_number
        if ids is None and new_rows.is_compressed(X) and not is_numbered:
            from lowdim._applications import compressed_ids  # It is slow to import.

            ids = compressed_ids(X)
        entries = None
        if metadata is not None:
            is_one_dict = new.is_single and isinstance(metadata, Mapping)
            entries = Entries.given([metadata] if is_one_dict else metadata, new.store.n)
        if new.store.n:
            snapshot = replace(snapshot, schema=new.schema)
        return self.insert_store(new.store, ids, entries, replaces=replaces, snapshot=snapshot)

    def insert_store(
        self,
        store: RowStore,
        ids: Any,
        entries: Entries | None = None,
        *,
        replaces: bool = False,
        snapshot: Snapshot | None = None,
    ) -> Array:
        """Add rows that are checked and of the schema's kind, and return their ids."""
        snapshot, new_ids, labels = id_lookup.admit(
            snapshot or self.snapshot, ids, store.n, replaces=replaces
        )
        if not store.n:
            return snapshot.ids_at(np.arange(0))
        schema = snapshot.schema
        segment = Segment.of(
            Selection([(store, None)]), new_ids, labels, schema.recall, schema.seed
        )
        metadata = Metadata(store.n, entries)
        terms = indexed_terms(metadata, schema.text) if schema.text else None
        part = SegmentReader(segment, metadata, terms)
        kept = [self.directory.keep(piece, schema) for piece in self._pieces(part, schema)]
        self.snapshot = replace(snapshot, parts=(*snapshot.parts, *kept))
        return new_ids.at(np.arange(store.n), schema.id_kind)

    def _pieces(self, part: SegmentReader, schema: Schema) -> Iterator[SegmentReader]:
        """Yield a new segment whole, or cut into pieces that the directory allows.

        Their size is limited because dropping a segment's deleted rows rewrites all of it.
        """
        shares = (part.n / self.directory.most_rows, part.nbytes / self.directory.most_bytes)
        if max(shares) <= 1:
            yield part
            return
        for span in spans(part.n, -(-part.n // math.ceil(max(shares)))):
            flags = np.zeros(part.n, bool)
            flags[span] = True
            yield merging.merged([replace(part, alive=flags)], schema)

    def adopt(self, part: SegmentReader, id_kind: str) -> None:
        """Add a segment that another writer has kept in the same directory."""
        segment = part.segment
        ids = None if id_kind == NUMBERS else segment.ids.at(np.arange(segment.n))
        snapshot = id_lookup.admit(self.snapshot, ids, segment.n, replaces=False).snapshot
        self.snapshot = replace(snapshot, parts=(*snapshot.parts, part))

    def copy(self, source: Snapshot) -> None:
        """Take a copy of all of another directory's snapshot."""
        parts = []
        with Progress("Copying", source.n, "rows") as progress:
            for part in source.parts:
                parts.append(self.directory.keep(replace(part, saved={}), source.schema))
                progress.advance(part.n)
        self.snapshot = replace(source, parts=tuple(parts))

    def remove(self, positions: Array) -> None:
        """Mark the rows at these positions as deleted."""
        self.snapshot = self.snapshot.without(positions)

    def update(self, positions: Array, changes: Entries) -> None:
        """Set and unset keys of the metadata, and write nothing else. The positions ascend.

        `changes` has a row for each position, or one for them all.
        """
        snapshot = self.snapshot
        for owner, places, slots in self.snapshot.by_segment(positions):
            if changes.n == 1:
                update = Update(slots, changes.repeated(len(slots)))
            else:
                targets = np.full(len(positions), -1)
                targets[places] = slots
                update = Update.of_layers([Layer(changes, targets)])
            part = snapshot.parts[owner]
            metadata = part.metadata.with_update(update)
            part = self.directory.keep(replace(part, metadata=metadata), self.schema)
            snapshot = snapshot.with_parts(slice(owner, owner + 1), [part])
        self.snapshot = snapshot

    def reinsert(self, positions: Array, metadata: list[dict[str, Any]]) -> None:
        """Replace rows with copies that have other metadata."""
        ids = self.snapshot.ids_at(positions)
        store = self.snapshot.rows.take(positions)
        self.insert_store(store, ids, Entries.of(metadata), replaces=True)

    def index_text(self, text: TextField) -> None:
        """Index the text under a key, in each segment whose postings are missing or stale."""
        snapshot = self.snapshot.with_schema(text=text)
        with Progress("Indexing text", snapshot.n, "rows") as progress:
            for at, part in enumerate(snapshot.parts):
                if part.terms is None or not part.terms.is_current(text.tokenizer):
                    part = replace(part, terms=indexed_terms(part.metadata, text))
                    kept = self.directory.keep(part, snapshot.schema)
                    snapshot = snapshot.with_parts(slice(at, at + 1), [kept])
                progress.advance(part.n)
        self.snapshot = snapshot

    def _longest_runs(self, sizes: list[SegmentSize]) -> list[slice]:
        """Return all the segments, in as few runs as the directory's limits allow."""
        policy = MergePolicy(self.directory.most_rows, self.directory.most_bytes, True)
        return list(policy.longest_runs(sizes))

    def rebuilt(self, run: slice, *, keeps_slots: bool = False) -> SegmentReader:
        """Return one stored segment for a run of them, with a graph if it is due one.

        With `keeps_slots`, only the graph and the metadata of a single segment are new.
        """
        parts = self.snapshot.parts[run]
        schema = self.schema
        if keeps_slots:
            part = merging.with_updates_applied(parts[0])
        else:
            from lowdim._core.logs import log  # It is slow to import.

            part = merging.merged(parts, schema)
            log.debug("Merging %s of %s.", counted(len(parts), "segment"), counted(part.n, "row"))
        if part.segment.may_get_graph:
            part = replace(part, segment=merging.with_graph(part.segment, schema.tuning))
        return self.directory.keep(part, schema)

    def rebuild(self, run: slice, *, keeps_slots: bool = False) -> None:
        """Replace a run of segments with what `rebuilt` gives for it."""
        self.snapshot = self.snapshot.with_parts(run, [self.rebuilt(run, keeps_slots=keeps_slots)])

    def merge_all_due(self) -> None:
        """Do all due merges and build due graphs now. A folder does so in the background."""
        policy = MergePolicy(math.inf, math.inf, self.schema.tuning is not None)
        while True:
            run = next(policy.due_merges(sizes_of(self.snapshot.parts)), None)
            if run is None:
                break
            self.rebuild(run)
        for at, part in enumerate(self.snapshot.parts):
            if self.schema.tuning and part.segment.may_get_graph:
                self.rebuild(slice(at, at + 1), keeps_slots=True)

    def tune(self, queries: Any) -> None:
        """Merge the segments into few, and give each a graph where that is quicker."""
        tuning_queries = None
        if queries is not None:
            if not self.schema.width:
                raise ValueError("The collection has no rows yet. Add some, and then tune it.")
            rows = new_rows.checked_rows(queries, "queries", self.schema)
            tuning_queries = new_rows.tuning_queries(rows, self.schema)
        parts = [replace(part, segment=part.segment.untried()) for part in self.snapshot.parts]
        schema = replace(self.schema, tuning=Tuning(tuning_queries))
        draft = Writer(replace(self.snapshot, schema=schema, parts=tuple(parts)), self.directory)
        sizes = sizes_of(self.snapshot.parts)
        for run in reversed(self._longest_runs(sizes)):
            first, *later = sizes[run]
            later_rows = sum(each.rows for each in later)
            if first.deleted or later_rows > _FEW_LATER_ROWS * (first.rows + later_rows):
                draft.rebuild(run)
                continue
            for at in range(run.start, run.stop):
                draft.rebuild(slice(at, at + 1), keeps_slots=True)
        self.snapshot = draft.snapshot

    def _runs_to_compact(self) -> list[slice]:
        """Return the runs to merge. A segment with a graph stays apart, as that can be mended."""
        parts = self.snapshot.parts
        runs = []
        first = 0
        for end in range(len(parts) + 1):
            if end < len(parts) and not parts[end].segment.graph:
                continue
            for run in self._longest_runs(sizes_of(parts[first:end])):
                runs.append(slice(first + run.start, first + run.stop))
            if end < len(parts):
                runs.append(slice(end, end + 1))
            first = end + 1
        return runs

    def compact(self) -> None:
        """Leave few segments, which hold nothing of a removed row or of a replaced value."""
        with Progress("Compacting", self.snapshot.n, "rows") as progress:
            for run in reversed(self._runs_to_compact()):
                first, *others = self.snapshot.parts[run]
                if others or (first.alive is not None and not first.segment.graph):
                    self.rebuild(run)
                elif first.alive is not None or self.directory.holds_dead_values(first):
                    part = merging.without_deleted(first, self.schema)
                    kept = self.directory.keep(part, self.schema)
                    self.snapshot = self.snapshot.with_parts(run, [kept])
                elif first.metadata.updates:
                    self.rebuild(run, keeps_slots=True)
                progress.advance(first.n + sum(part.n for part in others))
        if self.schema.text:
            self.index_text(self.schema.text)
