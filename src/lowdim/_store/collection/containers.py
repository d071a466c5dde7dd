"""Writes, opens and deletes the containers that hold a collection's segments and settings.

A container is a checksummed set of fields and arrays. A mark is an empty file beside a container's
file, which a writer makes before it writes that file, and before a commit drops it. The clean-up
after a commit, called a sweep, deletes only marked files. So a file that somebody else put in the
folder is safe, even in the middle of a restore.
"""

import errno
import io
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from lowdim._core import system
from lowdim._core.container import Contents, open_container, parse_container, write_container
from lowdim._core.errors import CorruptionError, VersionError
from lowdim._core.messages import printable
from lowdim._core.stored_array import StreamedArray
from lowdim._core.threads import check_stop, is_in_background
from lowdim._core.types import Array
from lowdim._loading import COLLECTION_MANIFEST
from lowdim._store.collection import room
from lowdim._store.collection.names import MARK
from lowdim._store.collection.tables import Container, Tables, random_name

Result = TypeVar("Result")
LEAST_FILE_BYTES = 1 << 17  # Below this, a file's own syncs would cost more than its bytes.
# A merge syncs after so many bytes, since a commit's sync may have to wait for all of them.
_UNSYNCED_BYTES = 1 << 23


def size_of(arrays: Mapping[str, Array | StreamedArray]) -> int:
    """Return the total bytes of some arrays."""
    return sum(math.prod(each.shape) * each.dtype.itemsize for each in arrays.values())


class _NewFile:
    """A container's file while it is written, which copes with a full disk.

    It has no buffer, since a forked child could write that a second time.
    """

    def __init__(self, file: BinaryIO, containers: "Containers") -> None:
        self._file = file
        self._containers = containers
        self._unsynced = 0

    def write(self, data: Any) -> int:
        """Write all the bytes and return their number, unless the work is told to stop."""
        check_stop()
        whole = memoryview(data)
        left = whole
        while len(left):
            written = self._containers.with_room(partial(self._file.write, left))
            left = left[written:]
        self._unsynced += len(whole)
        if self._unsynced > _UNSYNCED_BYTES and is_in_background():
            system.sync_file(self._file.fileno())
            self._unsynced = 0
        return len(whole)


class Containers:
    """The containers of one folder. A new one counts only once a commit names it.

    `mark` is the suffix of the marks that it makes: a write's or a merge's.
    """

    def __init__(self, folder: Path, mark: str = MARK) -> None:
        self.folder = folder
        self._mark = mark
        self.uncommitted: dict[Container, bytes | None] = {}  # with the content of the small ones

    def mark(self, file_name: str) -> None:
        """Allow a sweep to delete this file whenever the last commit does not name it."""
        (self.folder / f"{file_name}{self._mark}").touch()

    def require_marks(self) -> None:
        """Raise OSError if a write has renamed this merge's marks, to ask for its room."""
        for container in self.uncommitted:
            if container.is_file:
                if not (self.folder / f"{container.file_name}{self._mark}").exists():
                    raise OSError(errno.ENOSPC, "A write needed its room", str(self.folder))

    def with_room(self, step: Callable[[], Result]) -> Result:
        """Run a step that takes room on the disk, and return its result.

        A write that finds the disk full makes any merge give up, and tries again. A merge first
        checks that no write has asked for its room.
        """
        if self._mark == MARK:
            return room.run_with_priority(self.folder, step)
        self.require_marks()
        return step()

    def write(
        self, identity: int, kind: str, fields: Any, arrays: Mapping[str, Array | StreamedArray]
    ) -> Container:
        """Write a new container, and return it.

        A large one is a file, which is on the disk when this returns. A small one stays in memory,
        until a commit puts it in the manifest. `identity` is the random number that identifies the
        collection, and `kind` is "segment", or "collection" for the settings.
        """
        container = Container(random_name(), size_of(arrays) >= LEAST_FILE_BYTES)
        fields = fields | {"name": container.name, "identity": identity}
        if not container.is_file:
            content = io.BytesIO()
            write_container(content, kind, fields, arrays)
            self.uncommitted[container] = content.getvalue()
            return container
        self.with_room(partial(self.mark, container.file_name))
        self.uncommitted[container] = None
        path = self.folder / container.file_name
        try:
            with self.with_room(lambda: open(path, "xb", buffering=0)) as file:
                output: Any = _NewFile(file, self)
                write_container(output, kind, fields, arrays)
                system.sync_file(file.fileno())
        except OSError as error:
            error.filename = error.filename or str(path)
            raise
        system.sync_folder(self.folder)
        return container

    def discard_all_but(self, needed: set[Container]) -> None:
        """Delete the uncommitted containers that are not needed.

        No commit may have been tried with them. On Windows, a mapped file is left for a sweep.
        """
        for container in self.uncommitted.keys() - needed:
            del self.uncommitted[container]
            if container.is_file:
                with suppress(OSError):
                    (self.folder / container.file_name).unlink(missing_ok=True)
                    (self.folder / f"{container.file_name}{self._mark}").unlink()

    def identity_in(self, file_name: str) -> Any:
        """Return the identity of the collection that wrote a file, or None if it is unknown."""
        with suppress(OSError, ValueError):
            return open_container(self.folder / file_name).fields.get("identity")
        return None

    @contextmanager
    def opened(
        self, container: Container, kind: str, tables: Tables | None = None
    ) -> Iterator[tuple[Contents, str]]:
        """Yield a container's contents, and its name for messages.

        An error that its fields cause in the block is reported as damage to it. `tables` is None
        for a container that is not committed yet.

        A container that is not of this `kind`, or that records another name, is damaged too.
        """
        if container.is_file:
            path = str(self.folder / container.file_name)
            name = printable(path)
            if not os.path.exists(path):
                raise CorruptionError(
                    f"{name} is missing, so the collection is damaged. Restore it from a copy."
                )
            contents = open_container(path, name)
        else:
            name = f"{printable(self.folder / COLLECTION_MANIFEST)}, part {container.name:016x},"
            content = tables.container(container.name) if tables else self.uncommitted[container]
            contents = parse_container(content, name)
        try:
            if (contents.kind, contents.fields["name"]) != (kind, container.name):
                raise ValueError("it is another file than the one that had this name")
            yield contents, name
        except (CorruptionError, VersionError):
            raise
        except (TypeError, ValueError, LookupError, OverflowError, AttributeError) as error:
            raise CorruptionError(f"{name} is damaged: {error}. Restore it from a copy.") from error
