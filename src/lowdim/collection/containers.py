"""Writes, opens and deletes the containers that hold a collection's segments and settings.

A writer marks each file before it makes it, and before a commit drops it. Only marked files are
swept away, so one that somebody else put in the folder is safe, even in the middle of a restore.
"""

import io
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lowdim._core import system
from lowdim._core.container import Contents, open_container, parse_container, write_container
from lowdim._core.errors import CorruptionError
from lowdim._core.messages import printable
from lowdim._core.stored_array import Pieces
from lowdim._core.types import Array
from lowdim._loading import COLLECTION_MANIFEST
from lowdim.collection.metadata import Metadata
from lowdim.collection.state import State, Stored, random_name
from lowdim.collection.tables import Container, Tables
from lowdim.search import saving
from lowdim.search.segment import Segment
from lowdim.search.snapshot import Snapshot

MARK = ".pending"  # the suffix of an empty file beside the one that it marks
CONTAINER_FILE = re.compile(r"[0-9a-f]{16}\.segment")
_LEAST_FILE_BYTES = 1 << 17  # Below this, a file's own syncs would cost more than its bytes.


def marked_files(names: list[str]) -> set[str]:
    """From the names in a folder. A marked file need not exist."""
    marked = (name.removesuffix(MARK) for name in names if name.endswith(MARK))
    return set(filter(CONTAINER_FILE.fullmatch, marked))


class Containers:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def mark(self, file_name: str) -> None:
        (self.folder / f"{file_name}{MARK}").touch()

    def keep(
        self, state: State, kind: str, fields: Any, arrays: Mapping[str, Array | Pieces]
    ) -> Container:
        """A file is on the disk when this returns. It counts once a commit names it."""
        size = sum(np.prod(each.shape) * each.dtype.itemsize for each in arrays.values())
        container = Container(random_name(), bool(size >= _LEAST_FILE_BYTES))
        fields = fields | {"name": container.name, "identity": state.identity}
        if not container.is_file:
            content = io.BytesIO()
            write_container(content, kind, fields, arrays)
            return container._replace(uncommitted=content.getvalue())
        self.mark(container.file_name)
        path = self.folder / container.file_name
        try:
            with open(path, "xb") as file:
                write_container(file, kind, fields, arrays)
                file.flush()
                system.sync_file(file.fileno())
        except OSError as error:
            error.filename = error.filename or str(path)
            raise
        system.sync_folder(self.folder)
        return container

    def discard(self, container: Container) -> None:
        """One that was never committed. Windows cannot delete a mapped file, but a sweep will."""
        if container.is_file:
            with suppress(OSError):
                (self.folder / container.file_name).unlink()
                (self.folder / f"{container.file_name}{MARK}").unlink()

    def identity_in(self, file_name: str) -> Any:
        """Of the collection that wrote a file, if the file says."""
        with suppress(OSError, ValueError):
            return open_container(self.folder / file_name).fields.get("identity")
        return None

    @contextmanager
    def _opened(
        self, container: Container, kind: str, tables: Tables | None
    ) -> Iterator[tuple[Contents, str]]:
        """With its name for messages. What is wrong with its fields is reported as its damage."""
        if container.is_file:
            name = printable(self.folder / container.file_name)
            if not os.path.exists(self.folder / container.file_name):
                raise CorruptionError(
                    f"{name} is missing, so the collection is damaged. Restore it from a copy."
                )
            contents = open_container(self.folder / container.file_name, name)
        else:
            name = f"{printable(self.folder / COLLECTION_MANIFEST)}, part {container.name:016x},"
            content = tables.container(container.name) if tables else container.uncommitted
            contents = parse_container(content, name)
        try:
            if (contents.kind, contents.fields["name"]) != (kind, container.name):
                raise ValueError("it is another file than the one that had this name")
            yield contents, name
        except (TypeError, ValueError, LookupError, OverflowError) as error:
            if str(error).startswith(name):
                raise
            raise CorruptionError(f"{name} is damaged: {error}. Restore it from a copy.") from error

    def open_segment(
        self, container: Container, snapshot: Snapshot, tables: Tables | None = None
    ) -> tuple[Segment, Stored]:
        """Without tables, one that is not committed yet."""
        with self._opened(container, "segment", tables) as (contents, name):
            segment = saving.restored_segment(contents, snapshot)
            return segment, Stored(container, Metadata.restore(contents, segment.n, name))

    def open_settings(self, container: Container, tables: Tables) -> State:
        with self._opened(container, "collection", tables) as (contents, _):
            return State.restored(contents)
