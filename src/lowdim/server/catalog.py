"""Tenants, databases and collections as folders. The folders are the only record of them.

The default database is the served folder itself. No name becomes a path unless it is plainly safe.
"""

import errno
import json
import os
import re
import shutil
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from lowdim._core import system
from lowdim._core.atomic_writes import atomic_write
from lowdim._core.errors import ClosedError
from lowdim._core.logs import log
from lowdim._loading import is_collection
from lowdim.collection.collection import Collection
from lowdim.metadata.documents import TEXT_KEY
from lowdim.server import settings
from lowdim.server.errors import invalid, not_found, taken
from lowdim.server.records import Table

DEFAULT_TENANT, DEFAULT_DATABASE = "default_tenant", "default_database"
_RECORD = "chroma.json"  # in a collection's folder: its id, name, metadata and settings
_TENANTS, _SCRATCH = "_tenants", "_scratch"  # No collection's name starts so.
_LONGEST_FOLDER = 200  # characters. File systems allow 255.
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)  # of Windows


class Database(NamedTuple):
    tenant: str
    name: str

    def as_json(self) -> dict[str, str]:
        id = uuid.uuid5(uuid.NAMESPACE_URL, json.dumps(self))
        if self == (DEFAULT_TENANT, DEFAULT_DATABASE):
            id = uuid.UUID(int=0)
        return {"id": str(id), "name": self.name, "tenant": self.tenant}


@dataclass
class Entry:
    database: Database
    folder: Path
    record: dict[str, Any]
    table: Table

    def as_json(self) -> dict[str, Any]:
        place = {"tenant": self.database.tenant, "database": self.database.name}
        unused = {"version": 0, "log_position": 0}
        fields = {name: each for name, each in self.record.items() if name != "created"}
        fields["schema"] = settings.schema_of(fields["configuration_json"], fields["schema"])
        fields["dimension"] = None
        # Another request may have deleted it since it was found.
        with suppress(FileNotFoundError, ClosedError):
            fields["dimension"] = self.table.collection.d
        return fields | place | unused


def _folder_name(kind: str, name: str) -> str:
    """Different names differ in more than case, and none has a dot or a slash."""
    spelled = "".join(
        chr(byte) if re.fullmatch(r"[a-z0-9_-]", chr(byte)) else f"%{byte:02X}"
        for byte in name.encode()
    )
    if len(name) < 3 or len(spelled) > _LONGEST_FOLDER:
        raise invalid(f"A {kind}'s name must have at least 3 characters, and be short.")
    return f"{kind}-{spelled}"


class Catalog:
    def __init__(self, root: Path, *, is_read_only: bool) -> None:
        self._root, self._is_read_only = root.resolve(), is_read_only
        self._lock = threading.RLock()
        self._open: dict[Path, tuple[Any, Entry]] = {}  # each with the stamp of its record
        self._by_id: dict[str, Entry] = {}
        if not is_read_only:
            self._root.mkdir(parents=True, exist_ok=True)
            self._empty_scratch()
        if not self._root.is_dir():
            raise FileNotFoundError(errno.ENOENT, "No such folder", str(root))
        if is_collection(self._root):
            raise ValueError(f"{root} is one collection. Serve the folder that holds it.")

    def _empty_scratch(self) -> None:
        """Of what a kill left half made or half deleted."""
        for path in (self._root / _SCRATCH).glob("lowdim-*"):
            shutil.rmtree(path, ignore_errors=True)

    def _scratch(self) -> Path:
        (self._root / _SCRATCH).mkdir(exist_ok=True)
        return self._root / _SCRATCH / f"lowdim-{uuid.uuid4().hex}"

    def _make_folder(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        for parent in folder.relative_to(self._root).parents:
            system.sync_folder(self._root / parent)

    def _delete_folder(self, folder: Path) -> None:
        """It goes in one step, and its files afterwards."""
        if folder.is_symlink():
            folder.unlink()
        else:
            folder.rename(self._scratch())
        system.sync_folder(folder.parent)
        self._empty_scratch()

    def _tenant_folder(self, tenant: str) -> Path:
        return self._root / _TENANTS / _folder_name("tenant", tenant)

    def require_tenant(self, tenant: str) -> None:
        if tenant != DEFAULT_TENANT and (
            len(tenant) < 3 or not self._tenant_folder(tenant).is_dir()
        ):
            raise not_found(f"Tenant [{tenant}] not found")

    def create_tenant(self, tenant: str) -> None:
        with self._lock:
            if tenant == DEFAULT_TENANT or self._tenant_folder(tenant).exists():
                raise taken("Tenant", tenant)
            self._make_folder(self._tenant_folder(tenant))

    def _folder_of(self, database: Database) -> Path:
        if database == (DEFAULT_TENANT, DEFAULT_DATABASE):
            return self._root
        return self._tenant_folder(database.tenant) / _folder_name("database", database.name)

    def require_database(self, database: Database) -> Path:
        folder = self._folder_of(database)
        if not folder.is_dir():
            raise not_found(f"Database [{database.name}] not found. Are you sure it exists?")
        return folder

    def databases(self, tenant: str) -> list[Database]:
        folders = self._tenant_folder(tenant).glob("database-*")
        names = [unquote(folder.name.removeprefix("database-")) for folder in folders]
        if tenant == DEFAULT_TENANT:
            names.append(DEFAULT_DATABASE)
        return [Database(tenant, name) for name in sorted(names)]

    def create_database(self, database: Database) -> None:
        with self._lock:
            if self._folder_of(database).exists():
                raise taken("Database", database.name)
            self._make_folder(self._folder_of(database))

    def delete_database(self, database: Database) -> None:
        """The default one is only emptied."""
        with self._lock:
            folder = self.require_database(database)
            for entry in self.collections(database):
                self.delete(entry)
            if folder != self._root:
                self._delete_folder(folder)

    def reset(self) -> None:
        """Deletes the collections and the tenants, and leaves any other file."""
        with self._lock:
            self.delete_database(Database(DEFAULT_TENANT, DEFAULT_DATABASE))
            self.close()
            for folder in list((self._root / _TENANTS).glob("tenant-*")):
                self._delete_folder(folder)

    def _opened(self, database: Database, folder: Path) -> Entry:
        """A folder may have been replaced, or copied from another with its record."""
        stamp = [folder.stat().st_ino]
        with suppress(FileNotFoundError):
            stamp.append((folder / _RECORD).stat().st_mtime_ns)
        if folder in self._open and self._open[folder][0] == stamp:
            return self._open[folder][1]
        self._forget(folder)
        collection = Collection(folder, read_only=self._is_read_only)
        saved = json.loads((folder / _RECORD).read_bytes()) if len(stamp) > 1 else {}
        record: dict[str, Any] = {"metadata": None, "schema": None, "created": 0} | saved
        if record.pop("folder", None) != folder.name:
            id = uuid.uuid5(uuid.NAMESPACE_URL, json.dumps([*database, folder.name]))
            record |= {"id": str(id), "name": folder.name}
        own = settings.configuration_of(collection.metric)
        record["configuration_json"] = record.get("configuration_json", own)
        record["configuration_json"]["hnsw"]["space"] = own["hnsw"]["space"]
        entry = Entry(database, folder, record, Table(collection))
        self._open[folder], self._by_id[record["id"]] = (stamp, entry), entry
        return entry

    def _forget(self, folder: Path) -> Entry | None:
        _, entry = self._open.pop(folder, (None, None))
        if entry:
            self._by_id.pop(entry.record["id"], None)
        return entry

    def _entries(self, database: Database) -> Iterator[Entry]:
        for folder in self.require_database(database).iterdir():
            is_inside = not folder.is_symlink() or folder.resolve().is_relative_to(self._root)
            if is_inside and not folder.name.startswith(("_", ".")) and is_collection(folder):
                try:
                    yield self._opened(database, folder)
                except (OSError, ValueError, LookupError, TypeError) as error:
                    log.warning("%s is not served: %s", folder, error)

    def collections(self, database: Database) -> list[Entry]:
        with self._lock:
            entries = list(self._entries(database))
        return sorted(entries, key=lambda each: (each.record["created"], each.record["name"]))

    def find(self, database: Database, name: str) -> Entry | None:
        found = (each for each in self.collections(database) if each.record["name"] == name)
        return next(found, None)

    def by_name(self, database: Database, name: str) -> Entry:
        entry = self.find(database, name)
        if entry is None:
            raise not_found(f"Collection [{name}] does not exist")
        return entry

    def by_id(self, database: Database, id: str) -> Entry:
        if id not in self._by_id:
            try:
                id = str(uuid.UUID(id))
            except ValueError:
                raise invalid("Collection ID is not a valid UUIDv4") from None
            self.collections(database)
        entry = self._by_id.get(id)
        if entry is None or entry.database != database:
            raise not_found(f"Collection [{id}] does not exist.")
        return entry

    def _save_record(self, place: Path, folder: Path, record: dict[str, Any]) -> None:
        with atomic_write(place / _RECORD, is_durable=True) as file:
            file.write(json.dumps(record | {"folder": folder.name}).encode())

    def create(self, database: Database, record: dict[str, Any], *, may_exist: bool) -> Entry:
        """Its folder has its name, unless that is taken or not every system allows it."""
        name, id = settings.require_name(record["name"]), str(uuid.uuid4())
        with self._lock:
            entry = self.find(database, name)
            if entry and may_exist:
                return entry
            if entry:
                raise taken("Collection", name)
            folder = self.require_database(database) / name
            if len(name) > _LONGEST_FOLDER or _DEVICES.fullmatch(name) or os.path.lexists(folder):
                folder = folder.with_name(f"{id}-{name[:40].rstrip('.')}")
            draft, space = self._scratch(), record["configuration_json"]["hnsw"]["space"]
            Collection(draft, metric=settings.METRICS[space], text=TEXT_KEY).close()
            self._save_record(draft, folder, record | {"id": id, "created": time.time_ns()})
            draft.rename(folder)
            system.sync_folder(folder.parent)
            return self._opened(database, folder)

    def change(self, entry: Entry, changes: dict[str, Any]) -> None:
        """A new name leaves the folder where it is, as other processes may have it open."""
        with self._lock:
            name = changes.get("name", entry.record["name"])
            if name != entry.record["name"] and self.find(
                entry.database, settings.require_name(name)
            ):
                raise taken("Collection", name)
            self._save_record(entry.folder, entry.folder, entry.record | changes)
            entry.record |= changes
            stamp = [entry.folder.stat().st_ino, (entry.folder / _RECORD).stat().st_mtime_ns]
            self._open[entry.folder] = stamp, entry

    def delete(self, entry: Entry) -> None:
        with self._lock:
            self._forget(entry.folder)
            entry.table.collection.close()
            self._delete_folder(entry.folder)

    def close(self) -> None:
        with self._lock:
            for folder in list(self._open):
                if entry := self._forget(folder):
                    entry.table.collection.close()
