"""Reads the last commit of whichever collection is at a path now."""

import errno
import os
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from lowdim._core.errors import CorruptionError
from lowdim._core.messages import listed, printable
from lowdim._core.paths import FileStamp, with_home
from lowdim._core.remote import is_url
from lowdim._core.stored_array import Pieces
from lowdim._core.types import Array, PathLike
from lowdim._loading import COLLECTION_MANIFEST
from lowdim.collection.containers import CONTAINER_FILE, MARK, Containers, marked_files
from lowdim.collection.manifest import Manifest, ManifestStamp
from lowdim.collection.metadata import saved_metadata
from lowdim.collection.state import Commit, State, Stored
from lowdim.collection.tables import Container, Head, Tables, damaged
from lowdim.search import saving
from lowdim.search.snapshot import Part

WRITER_LOCK = "writer.lock"
NEW_MANIFEST = f"{COLLECTION_MANIFEST}.new"  # It exists until the first commit gives it its name.
_OWN_FILES = {WRITER_LOCK, COLLECTION_MANIFEST, f"{COLLECTION_MANIFEST}-journal"}
# What the system may put in a folder that is otherwise empty.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found", ".gitkeep"}
_SWAP_SECONDS = 0.25  # A swap by two renames leaves nothing at the path for far less than this.


def deleted_after(part: Part, known: tuple[int, int], slots: Array) -> tuple[int, int]:
    """The count and the sum of a part's deleted slots, once these have joined those known."""
    return part.segment.n - part.n, known[1] + int(slots.sum(dtype=np.int64))


def _with_deletions(
    part: Part, stored: Stored, deleted: tuple[int, int], after: int, tables: Tables
) -> Part:
    """Adds those of later commits than `after`."""
    assert stored.container
    if stored.deleted == deleted:
        return part
    with suppress(IndexError, TypeError, ValueError):
        slots = np.unique(tables.deletions(stored.container.name, after))
        if part.alive is not None:
            slots = slots[part.alive[slots]]
        part = part.without(slots)
        if deleted_after(part, stored.deleted, slots) == deleted:
            return part
    raise damaged(tables.path, "its deletions do not match their checksum")


def check_every_byte(state: State) -> None:
    """Of its segments, of which a search checks only the bytes that it needs."""
    for segment, stored in state.stored.items():
        arrays = saving.saved_segment(segment)[1]
        arrays |= saved_metadata([(stored.metadata, np.ones(segment.n, bool))])
        for array in arrays.values():
            if isinstance(array, Pieces):
                deque(array.pieces, 0)


class Folder:
    def __init__(self, path: PathLike) -> None:
        if is_url(os.fspath(path)):
            raise ValueError(
                "A collection is a folder on a local disk, as it needs locks and mapped files. "
                "Copy the folder here first."
            )
        self.name = printable(os.fspath(path))
        self.path = Path(os.path.abspath(with_home(path)))
        self._prefix = os.path.join(self.path, "")  # Text is quicker to join than a Path.

    def resolved(self) -> Path:
        """Where it is now, whatever a link may point to later."""
        return Path(os.path.realpath(self.path))

    def exists(self) -> bool:
        """Whether it holds a collection. Something else, or the remains of one, is refused."""
        if self.path.is_file():
            raise ValueError(f"{self.name} is a file, and a collection is a folder.")
        try:
            names = os.listdir(self.path)
        except FileNotFoundError:
            return False
        if (self.path / COLLECTION_MANIFEST).exists():  # Another process may have just made it.
            return True
        left = set(names) - _LITTER
        if NEW_MANIFEST in left:  # The first commit is under way, or never came.
            left -= {NEW_MANIFEST, f"{NEW_MANIFEST}-journal", WRITER_LOCK}
            left -= {name + suffix for name in marked_files(names) for suffix in ("", MARK)}
        if left & _OWN_FILES or any(map(CONTAINER_FILE.fullmatch, left)):
            raise CorruptionError(
                f"{printable(self.path / COLLECTION_MANIFEST)} is missing, though the rest of a "
                "collection is there. Restore the folder from a copy, or delete it to start again."
            )
        if left:
            raise ValueError(
                f"{self.name} is not a collection: it holds "
                f"{listed(map(printable, sorted(left)), 3)}. Choose a new or empty folder."
            )
        return False

    def manifest_stamp(self) -> ManifestStamp | None:
        try:
            return ManifestStamp.of(self._prefix + COLLECTION_MANIFEST)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def file_stamp(self, name: str) -> FileStamp | None:
        try:
            return FileStamp.of(self._prefix + name)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def has_files_of(self, commit: Commit) -> bool:
        return all(self.file_stamp(name) == stamp for name, stamp in commit.files.items())

    def read(self, known: State | None = None) -> State:
        """The last commit. Only what `known` lacks, or what has changed on disk, is opened."""
        has_failed = False
        while True:
            stamp = self.require_manifest()
            if known and known.commit and known.commit.stamp == stamp:
                if self.has_files_of(known.commit):
                    return known
            try:
                state = self._read_anew(known, stamp)
            except (OSError, ValueError):
                if has_failed and self.manifest_stamp() == stamp:
                    raise
                has_failed = True
                continue  # The folder may only have been swapped meanwhile, and even back.
            if self._has_manifest(stamp):
                return state

    def _has_manifest(self, stamp: ManifestStamp) -> bool:
        """Whether that file is still the one here, at that commit or a later one."""
        found = self.file_stamp(COLLECTION_MANIFEST)
        return found is not None and found.inode == stamp.file.inode

    def require_manifest(self) -> ManifestStamp:
        """Waits a moment for one that is missing."""
        deadline = time.monotonic() + _SWAP_SECONDS
        while not (stamp := self.manifest_stamp()):
            if time.monotonic() > deadline and not self.exists():
                problem = "No collection is there any more: it was moved or deleted"
                raise FileNotFoundError(errno.ENOENT, problem, self.name)
            time.sleep(0.001)
        return stamp

    def _read_anew(self, known: State | None, stamp: ManifestStamp) -> State:
        containers = Containers(self.resolved())

        def read(tables: Tables) -> State:
            tables.require_known()
            head = tables.head()
            files = {name: self.file_stamp(name) for name in head.file_names}
            return _state_at(Commit(head, stamp, files), known, containers, tables)

        return Manifest(containers.folder / COLLECTION_MANIFEST).read(read)


def _still_open(known: State | None, commit: Commit) -> set[Container]:
    """The containers of an earlier state that serve this commit as they are."""
    if not (known and known.commit):
        return set()
    return {
        each
        for each in known.commit.head.containers & commit.head.containers
        if known.commit.files.get(each.file_name) == commit.files.get(each.file_name)
    }


def _state_at(commit: Commit, known: State | None, containers: Containers, tables: Tables) -> State:
    head, still_open = commit.head, _still_open(known, commit)
    if known and head.settings in still_open:
        state = known
    else:
        state = containers.open_settings(head.settings, tables)
    held = _held_parts(known, head, still_open) if known else {}
    parts, stored = [], {}
    for container, deleted in head.segments.items():
        if container in held:
            part, own, after = held[container]
        else:
            segment, own = containers.open_segment(container, state.snapshot, tables)
            part, after = Part(segment), 0
        parts.append(_with_deletions(part, own, deleted, after, tables))
        stored[part.segment] = own._replace(deleted=deleted)
    snapshot = replace(state.snapshot, parts=tuple(parts), next_number=head.next_number)
    return replace(state, snapshot=snapshot, commit=commit, stored=stored)


def _held_parts(
    known: State, head: Head, still_open: set[Container]
) -> dict[Container, tuple[Part, Stored, int]]:
    """Each with the number of the commit up to which its deletions are known."""
    held = {}
    for part in known.snapshot.parts:
        stored = known.stored[part.segment]
        if not (known.commit and stored.container in still_open):
            continue
        if head.descends_from(known.commit.head):
            held[stored.container] = part, stored, known.commit.head.number
        else:
            held[stored.container] = Part(part.segment), stored._replace(deleted=(0, 0)), 0
    return held
