"""One writer's turn at a folder: the lock, the commit, and deleting what is no longer needed."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np

from lowdim._core import system
from lowdim._core.errors import CorruptionError
from lowdim._core.forking import close_in_children
from lowdim._core.paths import is_same_file
from lowdim._loading import COLLECTION_MANIFEST
from lowdim.collection.change import Change
from lowdim.collection.containers import CONTAINER_FILE, MARK, Containers, marked_files
from lowdim.collection.folder import NEW_MANIFEST, WRITER_LOCK, Folder, deleted_after
from lowdim.collection.manifest import Manifest, ManifestStamp, ReplacedError
from lowdim.collection.state import Commit, State, Stored, random_name
from lowdim.collection.tables import Container, Head, Tables
from lowdim.search.snapshot import Part

Result = TypeVar("Result")
_HISTORY = 8  # A reader that is more commits behind than this reads all the deletions again.


def as_sole_writer(
    folder: Folder, work: Callable[["Writer"], Result], *, may_create: bool = False
) -> Result:
    """Writers take turns on a lock of their own, so readers wait only for the commit itself.

    The lock is held by `with` on its file, which Ctrl-C cannot skip as it can a generator's end.
    """
    while True:
        made = _start_creating(folder) if may_create and not folder.exists() else None
        if made is None:
            folder.require_manifest()  # A lock must not be left in a folder of something else.
        place = folder.resolved()
        try:
            lock = open(place / WRITER_LOCK, "ab", buffering=0)  # noqa: SIM115
        except FileNotFoundError:
            if place.exists() and not folder.exists():
                raise
            continue  # The folder is being swapped.
        with lock:
            close_in_children(lock)
            try:
                system.lock_file(lock)
                writer = Writer(folder, place, lock)
                if writer.is_in_place():
                    return writer.run(work, made)
            finally:
                system.unlock_file(lock)


def _start_creating(folder: Folder) -> list[Path]:
    """Returns the folders that it made, from the innermost."""
    place = folder.resolved()
    made = [each for each in (place, *place.parents) if not each.exists()]
    place.mkdir(parents=True, exist_ok=True)
    (place / NEW_MANIFEST).touch()  # Beside it, a lock without a manifest is no sign of damage.
    return made


class Writer:
    def __init__(self, folder: Folder, place: Path, lock: BinaryIO) -> None:
        """`place` is where the folder's path led when its lock was taken."""
        self._folder, self._place, self._lock = folder, place, lock
        self._containers = Containers(place)
        self._manifest = Manifest(place / COLLECTION_MANIFEST)

    def is_in_place(self) -> bool:
        """Whether the path still leads to the folder that is locked."""
        is_locked = is_same_file(self._lock.fileno(), self._place / WRITER_LOCK)
        return is_locked and self._folder.resolved() == self._place

    def has_collection(self) -> bool:
        return self._manifest.path.exists()

    def run(self, work: Callable[["Writer"], Result], made: list[Path] | None) -> Result:
        """`made` is None unless a collection may be created."""
        try:
            result = work(self)
            for folder in made or ():
                system.sync_folder(folder.parent)
            return result
        except (OSError, ValueError) as error:
            if not isinstance(error, ReplacedError) and self._is_cause_of(error):
                raise ReplacedError(self._folder.name) from error
            raise
        finally:
            # A commit that failed may still have been made, so the manifest says what stays.
            with suppress(OSError, ValueError):
                self.sweep()
                if made is not None:
                    self._end_creating(made)

    def _is_cause_of(self, error: Exception) -> bool:
        """A folder that went away explains a missing file better than that file's own error."""
        return isinstance(error, OSError | CorruptionError) and not self.is_in_place()

    def _end_creating(self, made: list[Path]) -> None:
        """Leaves nothing behind if the first commit never came."""
        if not self.is_in_place():
            return
        if not self.has_collection():
            system.delete_lock_file(self._lock, self._place / WRITER_LOCK)
        for name in (f"{NEW_MANIFEST}-journal", NEW_MANIFEST):
            (self._place / name).unlink(missing_ok=True)
        for folder in () if self.has_collection() else made:
            folder.rmdir()

    def change(self, before: State, work: Callable[[Change], Result]) -> tuple[State, Result]:
        """All that the work does is one commit. A state that has none yet makes the collection."""
        self.sweep()  # A dead writer's files may be what fills the disk.
        change = Change(self._containers, before)
        try:
            result = work(change)
            if change.state is before and before.commit:
                return before, result
            return self._commit(before, change.state), result
        finally:
            vars(change).clear()  # Windows deletes only files that are no longer mapped.

    def _commit(self, before: State, after: State) -> State:
        if before.commit and after.has_settings_of(before):
            settings = before.commit.head.settings
        else:
            settings = self._containers.keep(after, "collection", *after.saved_settings())

        def record(tables: Tables) -> State:
            if not self.is_in_place():
                raise ReplacedError(self._folder.name)
            if not before.commit:
                tables.create()
            elif tables.head() != before.commit.head:
                raise ReplacedError(self._folder.name)
            return self._recorded(tables, before, after, settings)

        state = self._manifest.write(record) if before.commit else self._create(record)
        assert state.commit
        # It is not stamped unless the file is known to be at this commit, so it is then read anew.
        with suppress(OSError):
            stamp = ManifestStamp.of(self._manifest.path)
            if stamp.holds(state.commit.head):
                return replace(state, commit=state.commit._replace(stamp=stamp))
        return state

    def _create(self, record: Callable[[Tables], State]) -> State:
        """The manifest appears whole, so one that is empty or missing is always damage."""
        draft, journal = self._place / NEW_MANIFEST, self._place / f"{NEW_MANIFEST}-journal"
        journal.unlink(missing_ok=True)
        draft.write_bytes(b"")
        state = Manifest(draft).write(record)
        journal.unlink(missing_ok=True)
        system.replace(draft, self._manifest.path)
        system.sync_folder(self._place)
        return state

    def _recorded(self, tables: Tables, before: State, after: State, settings: Container) -> State:
        last = before.commit.head if before.commit else None
        number = last.number + 1 if last else 1

        def committed(container: Container | None) -> Container:
            assert container
            if container.uncommitted:
                tables.add_container(container.name, container.uncommitted)
            return container._replace(uncommitted=None)

        earlier = {part.segment: part for part in before.snapshot.parts}
        stored, segments = {}, {}
        for part in after.snapshot.parts:
            own, was = after.stored[part.segment], earlier.get(part.segment, Part(part.segment))
            container, deleted = committed(own.container), own.deleted
            if part.n != was.n:
                slots = np.flatnonzero(was.flags() > part.flags())
                tables.add_deletions(container.name, number, slots)
                deleted = deleted_after(part, deleted, slots)
            stored[part.segment] = Stored(container, own.metadata, deleted)
            segments[container] = deleted
        history = (random_name(), *(last.history if last else ()))[:_HISTORY]
        head = Head(number, history, committed(settings), segments, after.snapshot.next_number)
        for container in last.containers - head.containers if last else ():
            tables.drop(container.name)
            if container.is_file:
                self._containers.mark(container.file_name)
        files = {name: self._folder.file_stamp(name) for name in head.file_names}
        if None in files.values():
            raise ReplacedError(self._folder.name)
        tables.set_head(head)
        return replace(after, commit=Commit(head, None, files), stored=stored)

    def sweep(self) -> None:
        """Deletes the marked files that the manifest, as it is now, does not name."""
        marked = marked_files(os.listdir(self._place))
        if not marked:
            return
        with system.deleting_in(self._place) as delete:
            named = set[str]()
            if self.has_collection():
                named = self._manifest.read(Tables.head).file_names
            elif not (self._place / NEW_MANIFEST).exists():
                return  # The manifest is lost, and may yet be restored.
            if not is_same_file(self._lock.fileno(), self._place / WRITER_LOCK):
                return
            for name in marked:
                with suppress(OSError):  # Windows cannot delete a mapped file. Its mark stays.
                    if name not in named:
                        delete(name)
                    delete(name + MARK)

    def purge(self, state: State) -> list[str]:
        """Leaves no byte of a removed row. Returns the unused files that it could not delete.

        Restoring an older copy over the folder leaves such files without a mark.
        """
        self._manifest.vacuum()
        for name in self._unused_files():
            if self._containers.identity_in(name) == state.identity:
                self._containers.mark(name)
        self.sweep()
        return self._unused_files()

    def _unused_files(self) -> list[str]:
        names = set(filter(CONTAINER_FILE.fullmatch, os.listdir(self._place)))
        return sorted(names - self._manifest.read(Tables.head).file_names)
