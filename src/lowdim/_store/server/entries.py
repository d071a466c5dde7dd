"""One served collection: its Chroma record, and its table, which is opened when it is used.

The *record* is a JSON file with the collection's id, name, metadata and settings. The *table* is
the open collection, wrapped in Chroma's calls. A file's *stamp* is a value that changes when the
file does.
"""

import json
import os
import threading
import time
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from lowdim._core import system
from lowdim._core.atomic_writes import atomic_write
from lowdim._core.errors import CorruptionError
from lowdim._core.logs import log
from lowdim._core.paths import FileStamp
from lowdim._loading import COLLECTION_MANIFEST
from lowdim._store.collection.collection import Collection
from lowdim._store.collection.folder import Folder
from lowdim._store.server import settings
from lowdim._store.server.errors import ApiError, not_found
from lowdim._store.server.records import Table

DEFAULT_TENANT = "default_tenant"
DEFAULT_DATABASE = "default_database"
RECORD = "chroma.json"  # This file holds a collection's id, name, metadata and settings.
_MOST_OPEN = 128  # An open collection holds its newest rows in memory, and maps its other files.
_LIST_PATIENCE_SECONDS = 1  # A list waits this long for a lock. A commit holds it for far less.
_POLL_SECONDS = 0.005


class Database(NamedTuple):
    """A database's name, with its tenant's."""

    tenant: str
    name: str

    def as_json(self) -> dict[str, str]:
        id = uuid.uuid5(uuid.NAMESPACE_URL, json.dumps(self))
        if self == (DEFAULT_TENANT, DEFAULT_DATABASE):
            id = uuid.UUID(int=0)
        return {"id": str(id), "name": self.name, "tenant": self.tenant}


class OpenTables:
    """Opens collections, and keeps the most recently used ones open."""

    def __init__(self, *, is_read_only: bool) -> None:
        self._is_read_only = is_read_only
        self._lock = threading.Lock()
        self._recent: dict[Table, None] = {}

    def open(self, folder: Path) -> Table:
        Folder(folder).require_manifest()  # Collection would make a new one in an empty folder.
        return Table(Collection(folder, read_only=self._is_read_only), folder)

    def keep(self, table: Table) -> None:
        """Keep a table open, as the most recently used.

        If there are then too many, the least recently used is let go. It is freed once no request
        or merge uses it.
        """
        with self._lock:
            self._recent.pop(table, None)
            self._recent[table] = None
            if len(self._recent) > _MOST_OPEN:
                del self._recent[next(iter(self._recent))]

    def release(self, table: Table) -> None:
        with self._lock:
            self._recent.pop(table, None)


def _stamp_of(folder: Path) -> tuple[int, FileStamp | None] | None:
    """Return what changes if the folder or its record is replaced, or None if it is gone."""
    try:
        inode = folder.stat().st_ino
    except OSError:
        return None
    try:
        return inode, FileStamp.of(f"{folder}{os.sep}{RECORD}")  # Text is quicker than a Path.
    except OSError:
        return inode, None


def save_record(place: Path, folder_name: str, record: dict[str, Any]) -> None:
    """Write a record into the folder `place`, which is or will be named `folder_name`."""
    with atomic_write(place / RECORD, is_durable=True) as file:
        file.write(json.dumps(record | {"folder": folder_name}).encode())


class _ListedFacts(NamedTuple):
    """The facts that a list shows of a collection, which hold until its manifest changes."""

    manifest_stamp: FileStamp
    metric: str
    d: int | None


class Entry:
    """A served collection: its folder, its Chroma record, and its table once that is open.

    One that cannot be opened keeps its name, and using it is an error. `earlier` is the folder's
    previous entry, whose record stands in if the file cannot be read.
    """

    def __init__(
        self, database: Database, folder: Path, tables: OpenTables, earlier: "Entry | None"
    ) -> None:
        self.database = database
        self.folder = folder
        self._tables = tables
        self._stamp = _stamp_of(folder)
        self._lock = threading.Lock()  # This guards opening and closing the collection.
        # Only OpenTables and running requests keep the table alive.
        self._table: weakref.ref[Table] | None = None
        self._is_closed = False
        self._listed: _ListedFacts | None = None
        self._record_error: Exception | None = None
        # A collection that was not made through the server has no saved record, and gets this one.
        id = uuid.uuid5(uuid.NAMESPACE_URL, json.dumps([*database, folder.name]))
        self.record: dict[str, Any] = {
            "id": str(id),
            "name": folder.name,
            "metadata": None,
            "schema": None,
            "configuration_json": settings.default_configuration(),
            "created": 0,
        }
        try:
            self.record = self._saved_record()
        except (OSError, CorruptionError) as error:
            self._record_error = error
            if earlier:
                self.record = earlier.record

    def _saved_record(self) -> dict[str, Any]:
        """Return the record in the folder's file, with defaults for whatever that lacks."""
        path = self.folder / RECORD
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return self.record
        try:
            record: dict[str, Any] = self.record | json.loads(content)
            settings.schema_of(record["configuration_json"], record["schema"])
            record["created"] = int(record["created"])
        except (ApiError, ValueError, LookupError, TypeError) as error:
            raise CorruptionError(f"{path} is damaged. Restore it, or delete it.") from error
        # A copied folder brings its original's record, but must not share its id or its name.
        is_copy = record.pop("folder", None) != self.folder.name
        for key in ("id", "name"):
            record[key] = self.record[key] if is_copy else str(record[key])
        return record

    @property
    def id(self) -> str:
        return str(self.record["id"])

    @property
    def name(self) -> str:
        return str(self.record["name"])

    def is_current(self) -> bool:
        """Return whether the folder and its record are still those that were read."""
        return self._record_error is None and self._stamp == _stamp_of(self.folder)

    def change(self, changes: dict[str, Any]) -> None:
        save_record(self.folder, self.folder.name, self.record | changes)
        self.record = self.record | changes
        self._stamp = _stamp_of(self.folder)

    def _table_if_open(self) -> Table | None:
        return self._table() if self._table else None

    def _open(self, patience_seconds: float = -1) -> Table:
        """Return the collection's table, and open it if it is not open.

        If another request is opening it, wait for `patience_seconds`, where -1 means for ever.
        """
        if self._record_error:
            raise self._record_error
        if not self._lock.acquire(timeout=patience_seconds):
            raise TimeoutError("Another request is still opening it.")
        try:
            if self._is_closed:
                raise not_found("The collection does not exist any more.")
            table = self._table_if_open()
            if table is None:
                table = self._tables.open(self.folder)
                self._table = weakref.ref(table)
            return table
        finally:
            self._lock.release()

    @contextmanager
    def table(self) -> Iterator[Table]:
        """Open the collection for one request, and yield its table.

        An error becomes "not found" only if the collection was closed or its folder is gone.
        """
        try:
            table = self._open()
            self._tables.keep(table)
            yield table
        except ApiError:
            raise
        except Exception as error:
            if self._is_closed or not self.folder.exists():
                raise not_found("The collection does not exist any more.") from error
            self.release()  # The next request opens it afresh, in case it was mended or replaced.
            raise

    def release(self) -> None:
        """Forget the open table, so that the next request opens the collection afresh."""
        table = self._table_if_open()
        self._table = None
        if table:
            self._tables.release(table)

    def close(self) -> None:
        """Close the collection, once its background merges end. Later requests get "not found"."""
        self._is_closed = True
        with self._lock:
            table = self._table_if_open()
            self.release()
        if table:
            table.collection.close()

    def configuration(self) -> dict[str, Any]:
        """Return the index settings, with the space that the collection really has."""
        with self.table() as table:
            return settings.with_metric(self.record["configuration_json"], table.collection.metric)

    def _as_json(self, metric: str | None, d: int | None) -> dict[str, Any]:
        """Return Chroma's description of the collection. The metric is None if it is unknown."""
        fields = {name: each for name, each in self.record.items() if name != "created"}
        if metric:
            fields["configuration_json"] = settings.with_metric(
                fields["configuration_json"], metric
            )
        fields["schema"] = settings.schema_of(fields["configuration_json"], fields["schema"])
        place = {"tenant": self.database.tenant, "database": self.database.name}
        unused = {"version": 0, "log_position": 0}
        return fields | {"dimension": d} | place | unused

    def described(self) -> dict[str, Any]:
        """Return the collection as Chroma describes one. Failing to open it is an error."""
        with self.table() as table:
            return self._as_json(table.collection.metric, table.collection.d)

    def _require_unlocked(self, manifest: Path) -> None:
        """Wait a short while for any other program's lock on a manifest, or raise TimeoutError."""
        deadline = time.monotonic() + _LIST_PATIENCE_SECONDS
        descriptor = os.open(manifest, system.READS_BYTES)
        try:
            while not system.try_database_lock(descriptor, is_exclusive=False):
                if time.monotonic() > deadline:
                    raise TimeoutError("Another program has locked it.")
                time.sleep(_POLL_SECONDS)
        finally:
            os.close(descriptor)

    def as_json(self) -> dict[str, Any]:
        """Describe the collection for a list of collections.

        One that is locked or damaged must not stall or break the list. So this waits only briefly,
        and on any error it uses the metric and dimension that were last seen, if any.
        """
        manifest = self.folder / COLLECTION_MANIFEST
        try:
            stamp = FileStamp.of(manifest)
            if self._listed is None or self._listed.manifest_stamp != stamp:
                self._require_unlocked(manifest)
                collection = self._open(_LIST_PATIENCE_SECONDS).collection
                self._listed = _ListedFacts(stamp, collection.metric, collection.d)
        except Exception as error:
            if not self._is_closed:
                log.warning("%s is listed, but cannot be opened: %s", self.folder, error)
        if self._listed is None:
            return self._as_json(None, None)
        return self._as_json(self._listed.metric, self._listed.d)
