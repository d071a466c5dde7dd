"""Saves and restores a segment's components, in the containers of docs/saved-files.md.

A component is one separately replaceable piece of a segment: its vectors, its graph, its metadata,
its term index, or one update of its metadata. A container is a file, or a row of the manifest, that
holds one or more components, each with a version of its own. A large component has a container to
itself, so that replacing it writes none of the others.

A `part` is a segment together with its metadata, its term index and its deleted rows. Its `saved`
maps the name of each component to a `SavedComponent`. A slot is a row's index in its segment. A
`name` beside `contents` is what messages call that container.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.container import Contents
from lowdim._core.errors import VersionError
from lowdim._store.collection.containers import LEAST_FILE_BYTES, Containers, size_of
from lowdim._store.collection.tables import Container, Tables
from lowdim._store.metadata.entries import Entries
from lowdim._store.metadata.metadata import Metadata, Update
from lowdim._store.search import saving
from lowdim._store.search.schema import Schema
from lowdim._store.search.snapshot import SegmentReader, Snapshot
from lowdim._store.search.writer import Directory
from lowdim._store.text.term_index import TermIndex

_VERSIONS = {"vectors": 1, "graph": 1, "metadata": 1, "terms": 1, "update": 1}
_FEWEST_INDEXED = 2048  # Fewer entries are indexed at the first filter, in under 0.2 ms.


class SavedComponent(NamedTuple):
    """The place where a component is saved, and the object that was read from there."""

    container: Container
    value: object  # If the segment has another value later, the component must be saved again.
    neighbours: tuple[str, ...]  # the kinds of all the components in that container


def _components(part: SegmentReader) -> Iterator[tuple[str, str, Any]]:
    """Yield the name, the kind and the value of each of a segment's components.

    The name is the kind, except that updates are numbered, as in "update 0".
    """
    segment = part.segment
    yield "vectors", "vectors", segment.codes
    # A segment without a graph may save the reason why it has none in the graph's place.
    if segment.graph or segment.untuned_reason or "graph" in part.saved:
        yield "graph", "graph", segment.graph or segment.untuned_reason
    if part.metadata.base:
        yield "metadata", "metadata", part.metadata.base
    if part.terms:
        yield "terms", "terms", part.terms
    for at, update in enumerate(part.metadata.updates):
        yield f"update {at}", "update", update


def _saved_entries(entries: Entries) -> dict[str, Any]:
    """Return the arrays that store some metadata, with its index unless it has few values."""
    return entries.saved(with_index=len(entries.tags) >= _FEWEST_INDEXED)


def _saved(part: SegmentReader, kind: str, value: Any) -> saving.Saved:
    """Return the fields and the arrays that store one component."""
    match kind:
        case "vectors":
            return saving.saved_vectors(part.segment)
        case "graph":
            return saving.saved_graph(part.segment)
        case "metadata":
            return {}, _saved_entries(value)
        case "update":
            return {}, {"update_slots": value.slots} | _saved_entries(value.entries)
    terms: saving.Saved = value.saved()
    return terms


def _kinds_in(contents: Contents, name: str) -> tuple[str, ...]:
    """Return the kinds of a container's components that this release can read.

    An unknown component is passed over if it is listed as optional, and is otherwise an error.
    """
    fields = contents.fields
    if "components" not in fields:  # Version 1 of the folder has all of a segment in one.
        has_metadata = "metadata_tags" in contents.arrays
        return ("vectors", "graph", "metadata") if has_metadata else ("vectors", "graph")
    known = [kind for kind, most in _VERSIONS.items() if fields["components"].get(kind) == most]
    unknown = fields["components"].keys() - {*known, *fields.get("optional", ())}
    if unknown:
        raise VersionError(
            f"{name} has a component, {min(unknown)!r:.40}, from a newer lowdim. Upgrade lowdim."
        )
    return tuple(known)


def _restored_update(contents: Contents, n: int, name: str) -> Update:
    """Read an update of the metadata of a segment with n slots."""
    slots = contents.array("update_slots", (None,), np.int64)
    if not len(slots) or slots[0] < 0 or slots[-1] >= n or (np.diff(slots) <= 0).any():
        raise ValueError("its update is of rows that the segment lacks")
    return Update(slots, Entries.restored(contents, len(slots), name))


def _with_component(
    part: SegmentReader | None, kind: str, contents: Contents, name: str, schema: Schema
) -> SegmentReader:
    """Return the segment with one more component read from the container's contents."""
    if (part is None) != (kind == "vectors"):
        raise ValueError("it does not belong where it is listed")
    if part is None:
        return SegmentReader.of(saving.restored_vectors(contents, schema))
    n = part.segment.n
    metadata = part.metadata
    match kind:
        case "graph":
            return replace(part, segment=saving.with_restored_graph(part.segment, contents))
        case "metadata":
            base = Entries.restored(contents, n, name)
            return replace(part, metadata=replace(metadata, base=base))
        case "update":
            updates = (*metadata.updates, _restored_update(contents, n, name))
            return replace(part, metadata=replace(metadata, updates=updates))
    return replace(part, terms=TermIndex.restored(contents, n, name))


def with_container(
    part: SegmentReader | None,
    container: Container,
    containers: Containers,
    schema: Schema,
    tables: Tables | None = None,
) -> SegmentReader:
    """Return the segment with the components of one more container.

    `part` is None for a segment's first container, and `tables` for one that is not committed.
    """
    with containers.opened(container, "segment", tables) as (contents, name):
        kinds = _kinds_in(contents, name)
        for kind in kinds:
            part = _with_component(part, kind, contents, name, schema)
        if part is None:
            raise ValueError("it has no vectors")
    saved = dict(part.saved)
    last_update = f"update {len(part.metadata.updates) - 1}"
    for component_name, kind, value in _components(part):
        if kind in kinds and component_name in (kind, last_update):
            saved[component_name] = SavedComponent(container, value, kinds)
    return replace(part, saved=saved)


def containers_of(part: SegmentReader) -> tuple[Container, ...]:
    """Return a segment's containers, in the order in which to read them."""
    saved: list[SavedComponent] = [part.saved[name] for name, _, _ in _components(part)]
    return tuple(dict.fromkeys(each.container for each in saved))


def containers_in(*snapshots: Snapshot) -> set[Container]:
    """Return the containers of all the segments in these snapshots."""
    parts = {part for snapshot in snapshots for part in snapshot.parts}
    return {each for part in parts for each in containers_of(part)}


def name_of(part: SegmentReader) -> int:
    """Return the number by which the manifest knows a segment: that of its vectors' container."""
    return int(part.saved["vectors"].container.name)


def check_every_byte(snapshot: Snapshot) -> None:
    """Verify all the checksums of a snapshot's segments. A search checks only what it reads."""
    for part in snapshot.parts:
        for _, kind, value in _components(part):
            for array in _saved(part, kind, value)[1].values():
                for _ in getattr(array, "pieces", ()):  # Reading a piece checks it.
                    pass


class FolderDirectory(Directory):
    """Saves a writer's segments as containers in a collection's folder."""

    # These bound the time, the memory and the spare disk that one merge takes.
    most_rows = 1 << 20
    most_bytes = 1 << 31
    copies_rows = True

    def __init__(self, containers: Containers, identity: int) -> None:
        self.containers = containers
        self.identity = identity

    def keep(self, part: SegmentReader, schema: Schema) -> SegmentReader:
        """Write a segment's new or changed components, and return it as read back from them."""
        new = []
        saved = {}
        for name, kind, value in _components(part):
            if name in part.saved and part.saved[name].value == value:
                saved[name] = part.saved[name]
            else:
                new.append((kind, _saved(part, kind, value)))
        if not new and len(saved) == len(part.saved):
            return part
        kept = None
        if "vectors" in saved:
            count = sum(name.startswith("update") for name in saved)
            metadata = Metadata(part.segment.n, part.metadata.base, part.metadata.updates[:count])
            kept = replace(part, metadata=metadata, saved=saved)
        for group in self._grouped(new):
            fields: dict[str, Any] = {"components": {kind: _VERSIONS[kind] for kind, _ in group}}
            arrays: dict[str, Any] = {}
            for _, (component_fields, component_arrays) in group:
                fields |= component_fields
                arrays |= component_arrays
            container = self.containers.write(self.identity, "segment", fields, arrays)
            kept = with_container(kept, container, self.containers, schema)
        assert kept
        return replace(kept, alive=part.alive)

    @staticmethod
    def _grouped(new: list[tuple[str, saving.Saved]]) -> list[list[tuple[str, saving.Saved]]]:
        """Group components into containers.

        `new` has each component's kind, with its fields and arrays. Each component gets a container
        of its own, except that those of a small new segment share one, which makes its commit
        quicker.
        """
        kinds = [kind for kind, _ in new]
        is_small = sum(size_of(arrays) for _, (_, arrays) in new) < LEAST_FILE_BYTES
        if is_small and "vectors" in kinds and "update" not in kinds:
            return [new]
        return [[each] for each in new]

    def holds_dead_values(self, part: SegmentReader) -> bool:
        """Return whether the vectors' container also holds metadata that has been replaced."""
        first: SavedComponent = part.saved["vectors"]
        if "metadata" not in first.neighbours:
            return False
        return bool(part.metadata.updates) or part.saved["metadata"].container != first.container
