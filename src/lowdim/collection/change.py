"""Changes to a collection on their way to one commit, with the merges that they make due."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lowdim._core.column_names import names_of
from lowdim._core.inputs import as_rows
from lowdim._core.progress import Progress
from lowdim._core.rows import ALL
from lowdim._core.types import Array
from lowdim.collection.containers import Containers
from lowdim.collection.metadata import Metadata, saved_metadata
from lowdim.collection.state import State, Stored
from lowdim.collection.tables import Container
from lowdim.search import changes, maintenance, naming, saving
from lowdim.search.ids import NUMBERS
from lowdim.search.index import tuning_queries
from lowdim.search.segment import Segment
from lowdim.search.snapshot import Part, Snapshot, Tuning

# No merge makes a larger segment, which bounds the time, memory and spare disk that one takes.
_MOST_ROWS, _MOST_BYTES = 1 << 20, 1 << 31
# A scan gains little from longer segments than this, or than this share of all the rows.
_ENOUGH_ROWS, _ENOUGH_SHARE = 1 << 17, 1 / 8


def _most_rows(snapshot: Snapshot) -> int:
    if not snapshot.parts:
        return _MOST_ROWS
    largest = max(snapshot.parts, key=lambda part: part.n).segment
    size = sum(array.unchecked.nbytes for array in largest.rows.arrays().values())
    return min(_MOST_ROWS, 1 + _MOST_BYTES * largest.n // size)


def _runs(parts: Sequence[Part], most_rows: int, *, keeps_graphs: bool) -> Iterator[list[Part]]:
    """As few runs of neighbours as fit in segments."""
    run: list[Part] = []
    for part in parts:
        is_apart = keeps_graphs and any(each.segment.graph for each in (*run, part))
        if run and (is_apart or sum(each.n for each in run) + part.n > most_rows):
            yield run
            run = []
        run.append(part)
    yield from [run] * bool(run)


class Change:
    """For the sole writer. Nothing shows until its state is committed."""

    def __init__(self, containers: Containers, state: State, *, keeps_scale: bool = False) -> None:
        """With `keeps_scale`, the first codes do not set their own, as other workers' must fit."""
        self._keeps_scale = keeps_scale
        self.containers, self.before, self.state = containers, state, state

    def _set(self, snapshot: Snapshot, *new: tuple[Segment, Stored]) -> None:
        known = {**self.state.stored, **dict(new)}
        stored = {part.segment: known.pop(part.segment) for part in snapshot.parts}
        self.state = replace(self.state, snapshot=snapshot, stored=stored)
        for segment, each in known.items():
            if each.container and segment not in self.before.stored:
                self.containers.discard(each.container)  # A long change needs no more room.

    def insert(self, X: Any, ids: Any, metadata: Any, *, replaces: bool) -> Array:
        """Returns the rows' ids."""
        state, is_compressed = self.state, changes.is_compressed(X)
        snapshot, names = state.snapshot, state.column_names
        is_new = not (state.has_width or (isinstance(X, list | tuple) and not X))
        if is_new or (snapshot.like.has_estimates and not snapshot.parts):
            names = names or (X.codec._column_names if is_compressed else names_of(X))
        if is_compressed:
            is_numbered = snapshot.id_kind == NUMBERS and snapshot.next_number
            ids = X._ids() if ids is None and not is_numbered else ids
        else:
            X = as_rows(X) if is_new else changes.checked_rows(X, "X", snapshot, names)
        is_single = not is_compressed and X.is_single
        if is_new:
            store = changes.first_store(X.run(ALL) if is_single else X, snapshot.like.metric)
        else:
            store = changes.later_store(
                X, snapshot, names, copies=False, keeps_scale=self._keeps_scale
            )
        fields = None
        if metadata is not None:
            fields = Metadata.given(
                [metadata] if is_single and isinstance(metadata, Mapping) else metadata, store.n
            )
        snapshot = changes.with_rows(snapshot, store, ids, replaces=replaces)
        if not store.n:
            return snapshot.ids_at(np.arange(0))
        segment, self.state = snapshot.parts[-1].segment, replace(state, column_names=names)
        self._set(snapshot, (segment, Stored(None, fields)))
        self._maintain()
        return segment.ids.at(np.arange(store.n), snapshot.id_kind)

    def adopt(self, container: Container, id_kind: str) -> None:
        """Adds a segment that a worker wrote. Merging is left to later changes."""
        snapshot = self.state.snapshot
        segment, stored = self.containers.open_segment(
            container, replace(snapshot, id_kind=id_kind)
        )
        ids = None if id_kind == NUMBERS else segment.ids.at(np.arange(segment.n))
        snapshot = naming.admit(snapshot, ids, segment.n, replaces=False)[0]
        self._set(replace(snapshot, parts=(*snapshot.parts, Part(segment))), (segment, stored))

    def remove(self, positions: Array) -> None:
        if len(positions):
            self._set(self.state.snapshot.without(positions))
            self._maintain()

    def _maintain(self) -> None:
        """A new segment is written only now, so that one which is merged at once never is."""
        most = _most_rows(snapshot := self.state.snapshot)
        if not snapshot.tuning:
            most = min(most, max(_ENOUGH_ROWS, int(_ENOUGH_SHARE * snapshot.n)))
        left = most  # Further merges wait for the next change.
        while left > 0 and (run := maintenance.next_merge(self.state.snapshot, most)):
            left -= sum(part.n for part in self.state.snapshot.parts[run])
            self._merge(self.state.snapshot.parts[run])
        for part in self.state.snapshot.parts[-1:]:
            if self.state.stored[part.segment].container is None:
                self._write(
                    [part], maintenance.with_graph(part.segment, self.state.snapshot.tuning)
                )

    def _merge(self, run: Sequence[Part]) -> None:
        segment = maintenance.merged(run)
        if tuning := self.state.snapshot.tuning:
            segment = maintenance.with_graph(segment.gathered(), tuning)
        self._write(run, segment)

    def _write(self, run: Sequence[Part], segment: Segment) -> None:
        """Puts in the place of some parts a segment that has their living rows."""
        snapshot, (fields, arrays) = self.state.snapshot, saving.saved_segment(segment)
        arrays |= saved_metadata([(self.state.stored[p.segment].metadata, p.flags()) for p in run])
        container = self.containers.keep(self.state, "segment", fields, arrays)
        written = self.containers.open_segment(container, snapshot)
        parts, first = list(snapshot.parts), snapshot.parts.index(run[0])
        parts[first : first + len(run)] = [Part(written[0])]
        self._set(replace(snapshot, parts=tuple(parts)), written)

    def tune(self, queries: Any) -> None:
        if queries is not None:
            if not self.state.has_width:
                raise ValueError("The collection has no rows yet. Add some, and then tune it.")
            snapshot, names = self.state.snapshot, self.state.column_names
            rows = changes.checked_rows(queries, "queries", snapshot, names)
            queries = tuning_queries(rows, snapshot)
        self._set(snapshot := replace(self.state.snapshot, tuning=Tuning(queries)))
        for run in _runs(snapshot.parts, _most_rows(snapshot), keeps_graphs=False):
            self._merge(run)

    def compact(self) -> None:
        snapshot = self.state.snapshot
        with Progress("Compacting", snapshot.n, "rows") as progress:
            for run in _runs(snapshot.parts, _most_rows(snapshot), keeps_graphs=True):
                has_deleted = run[0].alive is not None
                if run[0].segment.graph and has_deleted:
                    self._write(run, maintenance.without_deleted(run[0], snapshot.tuning))
                elif len(run) > 1 or has_deleted:
                    self._merge(run)
                progress.advance(sum(part.n for part in run))
