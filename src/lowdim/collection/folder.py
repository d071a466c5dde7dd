"""A collection's folder, as docs/saved-files.md has it: reading a commit, and making one."""

import errno
import io
import os
import re
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lowdim._core import system
from lowdim._core.arguments import whole_number
from lowdim._core.container import Contents, open_container, parse_container, write_container
from lowdim._core.messages import listed, printable
from lowdim._core.remote import is_url
from lowdim._core.stored_array import Pieces
from lowdim._core.types import Array, PathLike
from lowdim._loading import COLLECTION_MANIFEST
from lowdim.collection.manifest import Manifest
from lowdim.collection.metadata import Metadata, saved_metadata
from lowdim.collection.state import Container, State, Stored
from lowdim.search import saving
from lowdim.search.segment import Segment
from lowdim.search.snapshot import Part, Snapshot

_LOCK = "writer.lock"
_CONTAINER_FILE = re.compile(r"[0-9a-f]{16}\.segment")
# What an unfinished creation, or the system, may leave in a folder that is otherwise empty.
_LITTER = {_LOCK, COLLECTION_MANIFEST, f"{COLLECTION_MANIFEST}-journal"}
_LITTER |= {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found", ".gitkeep"}
_LEAST_FILE_BYTES = 1 << 17  # Below this, a file's own syncs would cost more than its bytes.


def write_file(folder: Path, kind: str, fields: Any, arrays: Mapping[str, Any]) -> Container:
    """Returns once it is on the disk. It counts for nothing until a commit names it."""
    container = Container(_new_name(), True)
    with open(folder / _file_name(container), "xb") as file:
        try:
            write_container(file, kind, fields | {"name": container.name}, arrays)
            file.flush()
            system.sync_file(file.fileno())
        except OSError as error:
            error.filename = error.filename or file.name
            raise
    system.sync_folder(folder)
    return container


def _new_name() -> int:
    return int.from_bytes(os.urandom(8)) >> 1


def _file_name(container: Container) -> str:
    return f"{container.name:016x}.segment"


def _deleted(part: Part, known: tuple[int, int], slots: Array) -> tuple[int, int]:
    return part.segment.n - part.n, known[1] + int(slots.sum(dtype=np.int64))


class Folder:
    def __init__(self, path: PathLike) -> None:
        if is_url(given := os.fspath(path)):
            raise ValueError(
                "A collection is a folder on a local disk, as it needs locks and mapped files. "
                "Copy the folder here first."
            )
        self.path, self.name = Path(os.path.abspath(given)), printable(given)
        self.manifest = Manifest(self.path / COLLECTION_MANIFEST)

    def exists(self) -> bool:
        """Whether it holds a collection. A folder that holds something else is refused."""
        if self.path.is_file():
            raise ValueError(f"{self.name} is a file, and a collection is a folder.")
        try:
            names = os.listdir(self.path)
        except FileNotFoundError:
            return False
        if (self.path / COLLECTION_MANIFEST).exists():  # Another process may have just made it.
            with self.manifest.reading():
                if not self.manifest.is_blank():
                    return True
        if any(map(_CONTAINER_FILE.fullmatch, names)):
            raise self.manifest.damaged("it is missing or empty, though the folder has segments")
        if others := sorted(set(names) - _LITTER):
            raise ValueError(
                f"{self.name} is not a collection: it holds {listed(map(printable, others), 3)}. "
                "Choose a new or empty folder."
            )
        return False

    def create(self, snapshot: Snapshot) -> None:
        """Unless another process does so first."""
        made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        with self.sole_writer():
            if self.exists():
                return
            if not (manifest := self.path / COLLECTION_MANIFEST).exists():
                manifest.touch()
            state = State(snapshot)
            settings = self._keep_settings(state, may_be_file=False)
            with self.manifest.writing():
                self.manifest.create()
                self._record(state, replace(state, settings=settings))
            for folder in (self.path, *(each.parent for each in made)):
                system.sync_folder(folder)

    @contextmanager
    def sole_writer(self) -> Iterator[None]:
        """Writers take turns on a lock of their own, so readers wait only for the commit itself."""
        with (
            open(self.path / _LOCK, "ab", buffering=0) as file,
            system.exclusive_lock(file.fileno()),
        ):
            yield

    def keep(
        self, kind: str, fields: Any, arrays: Mapping[str, Array | Pieces], may_be_file: bool = True
    ) -> Container:
        size = sum(np.prod(each.shape) * each.dtype.itemsize for each in arrays.values())
        if size >= _LEAST_FILE_BYTES and may_be_file:
            return write_file(self.path, kind, fields, arrays)
        name, file = _new_name(), io.BytesIO()
        write_container(file, kind, fields | {"name": name}, arrays)
        return Container(name, False, file.getvalue())

    def _keep_settings(self, state: State, *, may_be_file: bool = True) -> Container:
        return self.keep("collection", *state.saved_settings(), may_be_file)

    @contextmanager
    def _opened(self, container: Container, kind: str) -> Iterator[tuple[Contents, str]]:
        """With its name for messages. What is wrong with its fields is reported as its damage."""
        name = printable(self.path / _file_name(container))
        if container.is_file:
            try:
                contents = open_container(self.path / _file_name(container), name)
            except FileNotFoundError:
                raise ValueError(
                    f"{name} is missing, so the collection is damaged. Restore it from a copy."
                ) from None
        else:
            name = f"{printable(self.path / COLLECTION_MANIFEST)}, part {container.name:016x},"
            content = container.uncommitted or self.manifest.container(container.name)
            contents = parse_container(content, name)
        try:
            if (contents.kind, contents.fields["name"]) != (kind, container.name):
                raise ValueError("it is another file than the one that had this name")
            yield contents, name
        except (TypeError, ValueError, LookupError, OverflowError) as error:
            if str(error).startswith(name):
                raise
            raise ValueError(f"{name} is damaged: {error}. Restore it from a copy.") from error

    def open_segment(self, container: Container, snapshot: Snapshot) -> tuple[Segment, Stored]:
        with self._opened(container, "segment") as (contents, name):
            segment = saving.restored_segment(contents, snapshot)
            return segment, Stored(container, Metadata.restore(contents, segment.n, name))

    def _open_settings(self, container: Container) -> State:
        with self._opened(container, "collection") as (contents, _):
            return replace(State.restored(contents), settings=container)

    def _part(self, part: Part, stored: Stored, deleted: Any, after: int) -> Part:
        assert stored.container
        if stored.deleted == deleted:
            return part
        with suppress(IndexError, TypeError, ValueError):
            slots = np.unique(self.manifest.deletions(stored.container.name, after))
            slots = slots if part.alive is None else slots[part.alive[slots]]
            if _deleted(part := part.without(slots), stored.deleted, slots) == deleted:
                return part
        raise self.manifest.damaged("its deletions do not match their checksum")

    def read(self, known: State | None = None) -> State:
        """The last commit. Only what `known` lacks is opened."""
        if known and self.manifest.is_at(known.number):
            return known
        with self.manifest.reading():
            try:
                number, head = self.manifest.head()
                settings = Container(*_named(*head["settings"]))
                entries = [
                    (Container(*_named(name, is_file)), (int(count), int(total)))
                    for name, is_file, count, total in head["segments"]
                ]
                next_number = whole_number("next_number", head["next_number"], 0, 2**62)
            except (TypeError, ValueError, LookupError, OverflowError, RecursionError) as error:
                if " is damaged" in str(error):
                    raise
                raise self.manifest.damaged("its list of segments is malformed") from error
            state = known if known and known.settings == settings else self._open_settings(settings)
            held = {}
            if known and known.number < number:
                held = {known.stored[each.segment].container: each for each in known.snapshot.parts}
            parts, stored = [], {}
            for container, deleted in entries:
                if known and (part := held.get(container)):
                    own, after = known.stored[part.segment], known.number
                else:
                    segment, own = self.open_segment(container, state.snapshot)
                    part, after = Part(segment), 0
                parts.append(self._part(part, own, deleted, after))
                stored[part.segment] = own._replace(deleted=deleted)
        snapshot = replace(state.snapshot, parts=tuple(parts), next_number=next_number)
        return replace(state, snapshot=snapshot, number=number, stored=stored)

    def check(self, state: State) -> None:
        """Reads every byte of its segments, of which a search checks only those that it needs."""
        for segment, stored in state.stored.items():
            arrays = saving.saved_segment(segment)[1]
            arrays |= saved_metadata([(stored.metadata, np.ones(segment.n, bool))])
            for array in arrays.values():
                deque(array.pieces if isinstance(array, Pieces) else (), 0)

    def commit(self, before: State, after: State) -> State:
        """For the sole writer. All segments must have their containers."""
        if not after.has_settings_of(before):
            after = replace(after, settings=self._keep_settings(after))
        with self.manifest.writing():
            return self._record(before, after)

    def _record(self, before: State, after: State) -> State:
        number, manifest, stored, entries = before.number + 1, self.manifest, {}, []

        def committed(container: Container | None) -> Container:
            assert container
            if container.uncommitted:
                manifest.add_container(container.name, container.uncommitted)
            return container._replace(uncommitted=None)

        for name, *_ in _containers(before) - _containers(after):
            manifest.drop(name)
        earlier = {part.segment: part for part in before.snapshot.parts}
        for part in after.snapshot.parts:
            own, was = after.stored[part.segment], earlier.get(part.segment, Part(part.segment))
            container, deleted = committed(own.container), own.deleted
            if part.n != was.n:
                slots = np.flatnonzero(was.flags() > part.flags())
                manifest.add_deletions(container.name, number, slots)
                deleted = _deleted(part, deleted, slots)
            stored[part.segment] = Stored(container, own.metadata, deleted)
            entries.append([container.name, int(container.is_file), *deleted])
        settings = committed(after.settings)
        head = {"settings": [settings.name, int(settings.is_file)], "segments": entries}
        manifest.set_head(number, head | {"next_number": after.snapshot.next_number})
        return replace(after, number=number, settings=settings, stored=stored)

    def delete(self, container: Container) -> None:
        """Windows cannot delete a file that is mapped, so a later sweep may have to."""
        if container.is_file:
            with suppress(OSError):
                (self.path / _file_name(container)).unlink()

    def sweep(self, last: State) -> list[str]:
        """For the sole writer: deletes the files that no commit needs. Returns those that stay."""
        left, named = [], {_file_name(each) for each in _containers(last) if each.is_file}
        for name in set(filter(_CONTAINER_FILE.fullmatch, os.listdir(self.path))) - named:
            try:
                os.unlink(self.path / name)
            except OSError as error:
                left += [name] * (error.errno != errno.ENOENT)
        return left


def _named(name: Any, is_file: Any) -> tuple[int, bool]:
    return whole_number("name", name, 0, 2**63 - 1), bool(is_file)


def _containers(state: State) -> set[Container]:
    segments = (state.stored[part.segment].container for part in state.snapshot.parts)
    return set(filter(None, (state.settings, *segments)))
