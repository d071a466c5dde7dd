"""What a collection holds at one commit. It never changes, so a call reads it without a lock."""

import io
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.column_names import Names, restored_names, saved_names
from lowdim._core.container import Contents, write_container
from lowdim._core.errors import warn
from lowdim._core.messages import quoted
from lowdim._core.paths import FileStamp
from lowdim._core.stored_array import StoredArray
from lowdim._core.types import Array
from lowdim.collection.filters import Where
from lowdim.collection.manifest import ManifestStamp
from lowdim.collection.metadata import Metadata
from lowdim.collection.tables import Container, Head
from lowdim.collection.values import FIELD, ITEM, Type, type_names
from lowdim.search import saving
from lowdim.search.index import Index
from lowdim.search.row_store import DenseStore
from lowdim.search.segment import Segment
from lowdim.search.snapshot import Snapshot


def _empty_snapshot(metric: str, recall: float, seed: int, codec: Any = None) -> Snapshot:
    if codec is None:
        return Snapshot(DenseStore(metric, 0, StoredArray(np.empty((0, 0)))), recall, seed)
    from lowdim.search.compressed_rows import CompressedStore  # It is slow to import.

    codes = np.empty((0, codec.size), np.uint8)
    return Snapshot(CompressedStore.starting_with(codec, metric, codes), recall, seed)


def random_name() -> int:
    """Of 63 bits, which SQLite holds as an integer."""
    return int.from_bytes(os.urandom(8)) >> 1


class Commit(NamedTuple):
    """With the stamps by which a call tells that it is still the last, and its files the same."""

    head: Head
    stamp: ManifestStamp | None
    files: Mapping[str, FileStamp | None]


class Stored(NamedTuple):
    container: Container | None  # None for a new segment that is not written yet
    metadata: Metadata | None
    deleted: tuple[int, int] = (0, 0)  # the count and the sum of the committed deletions' slots


@dataclass(frozen=True, eq=False)
class State:
    """Until the first rows set the width, the snapshot's is 0."""

    snapshot: Snapshot
    column_names: Names = None
    id_column: str | None = None  # of the files that the commands took the ids from
    identity: int = field(default_factory=random_name)  # which each of its containers records
    commit: Commit | None = None  # None before the first
    stored: Mapping[Segment, Stored] = field(default_factory=dict)

    @classmethod
    def new(cls, metric: str, recall: float, seed: int, codec: Any = None) -> "State":
        snapshot = replace(_empty_snapshot(metric, recall, seed, codec), owner="collection")
        return cls(snapshot, None if codec is None else codec._column_names)

    @property
    def has_width(self) -> bool:
        return self.snapshot.like.width > 0

    def saved_settings(self) -> saving.Saved:
        fields, arrays = saving.saved_settings(self.snapshot)
        fields |= {"id_column": self.id_column, "identity": self.identity}
        return fields | saved_names(self.column_names), arrays

    def settings_as_bytes(self) -> bytes:
        write_container(file := io.BytesIO(), "collection", *self.saved_settings())
        return file.getvalue()

    @classmethod
    def restored(cls, settings: Contents) -> "State":
        """Without segments."""
        fields = settings.fields
        column = None if fields["id_column"] is None else str(fields["id_column"])
        # A collection that an earlier release made goes by the random name of these settings.
        identity = int(fields["identity"] if "identity" in fields else fields["name"])
        snapshot = replace(saving.restored_settings(settings, 0), owner="collection")
        names = restored_names(fields)
        if snapshot.like.has_estimates:
            names = names or snapshot.like.space.codec._column_names  # type: ignore[attr-defined]
        return cls(snapshot, names, column, identity)

    def as_index(self) -> Index:
        """The same rows, for what an `Index` alone can do."""
        return Index._of(self.snapshot, self.column_names, self.id_column)

    def field_types(self) -> dict[str, set[Type]]:
        """The keys of the living rows, with the types of their values."""
        found: dict[str, set[Type]] = {}
        for part in self.snapshot.parts:
            metadata = self.stored[part.segment].metadata
            for key, kind in metadata.field_types(part.flags()) if metadata else ():
                found.setdefault(key, set()).add(kind)
        return found

    def has_settings_of(self, other: "State") -> bool:
        ours, theirs = self.snapshot, other.snapshot
        return (
            ours.like is theirs.like
            and ours.tuning is theirs.tuning
            and (ours.id_kind, self.id_column) == (theirs.id_kind, other.id_column)
        )

    def types_under(self, key: str) -> Iterator[Type]:
        """Those of the living rows' values and their lists' items. They may repeat."""
        for part in self.snapshot.parts:
            metadata = self.stored[part.segment].metadata
            for place in (FIELD, ITEM) if metadata else ():
                assert metadata
                for kind, column in metadata.columns(key, place).items():
                    if part.alive is None or column.slots is None or part.alive[column.slots].any():
                        yield Type(kind)

    def _warn_of_mismatch(self, key: str, sought: frozenset[Type]) -> None:
        """Such a condition matches no row, and its opposite matches them all."""
        if not sought or not sought.isdisjoint(self.types_under(key)):
            return
        if held := set(self.types_under(key)) - {Type.NULL, Type.LIST}:
            warn(
                f"where compares {quoted(key)} with {type_names(sought)}, but the rows hold "
                f"{type_names(held)} there. Values of unlike types never match."
            )
        elif "." in key and Type.LIST in self.types_under(parent := key.rpartition(".")[0]):
            warn(
                f"No row has {quoted(key)}: a path leads only through dicts, and {quoted(parent)} "
                "holds lists."
            )

    def matching(self, where: Where) -> Array:
        """Whether each position holds a living row that passes."""
        for key, sought in where.compared:
            self._warn_of_mismatch(key, sought)
        flags = [np.empty(0, bool)]
        for part in self.snapshot.parts:
            passes = where.passes(self.stored[part.segment].metadata, part.segment.n)
            flags.append(passes if part.alive is None else passes & part.alive)
        return np.concatenate(flags)

    def metadata_at(self, positions: Array) -> list[Any]:
        """A dict for each position, nested as they are."""

        def read(at: int, slots: Array) -> Array:
            metadata = self.stored[self.snapshot.parts[at].segment].metadata
            rows = metadata.at(slots) if metadata else ({} for _ in slots)
            return np.fromiter(rows, object, len(slots))

        found = self.snapshot.by_segment(positions.ravel(), read, object)
        return list(found.reshape(positions.shape).tolist())
