"""The SQLite file that says what a collection holds. Each commit is one transaction in it.

It has a rollback journal and no write-ahead log. An idle connection then holds no lock and no
shared memory, so the folder can be copied, made read-only or carried across a fork.
"""

import errno
import json
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lowdim._core import system
from lowdim._core.messages import printable
from lowdim._core.native import kernels
from lowdim._core.types import Array

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"lowd", "big")
_TABLES = (
    "head (number INTEGER NOT NULL, content TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "containers (name INTEGER PRIMARY KEY, content BLOB NOT NULL)",
    "deletions (segment INTEGER, number INTEGER, slots BLOB NOT NULL, PRIMARY KEY (segment, "
    "number))"
    " WITHOUT ROWID",
)
_PRAGMAS = ("journal_mode=TRUNCATE", "synchronous=FULL", "fullfsync=ON", "secure_delete=OFF")
_MOST_DELETION_LISTS = 128  # for one segment. More would slow the opening, so they are joined.
_PATIENCE_SECONDS = 120  # A commit takes milliseconds, so a longer lock is another program's.
_ERROR_NUMBERS = {
    sqlite3.SQLITE_FULL: errno.ENOSPC,
    sqlite3.SQLITE_IOERR: errno.EIO,
    sqlite3.SQLITE_BUSY: errno.ETIMEDOUT,
    sqlite3.SQLITE_READONLY: errno.EACCES,
    sqlite3.SQLITE_CANTOPEN: errno.EACCES,
}

_all: "weakref.WeakSet[Manifest]" = weakref.WeakSet()
_all_lock, _paused = threading.Lock(), list["Manifest"]()


def _before_fork() -> None:
    """SQLite forbids carrying a connection into a child, so each is closed, and opens again."""
    _all_lock.acquire()
    for manifest in list(_all):
        manifest._lock.acquire()
        _paused.append(manifest)
        manifest.disconnect()


def _after_fork() -> None:
    while _paused:
        _paused.pop()._lock.release()
    _all_lock.release()


system.around_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)


def _checksum(number: int, content: str) -> int:
    return kernels.xxh64(np.frombuffer(content.encode(), np.uint8), number) >> 1


class Manifest:
    """Its other methods are for use within `reading` or `writing`."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._connection: sqlite3.Connection | None = None
        with _all_lock:
            _all.add(self)

    def damaged(self, problem: str) -> ValueError:
        return ValueError(
            f"{printable(self._path)} is damaged: {problem}. Restore the folder from a copy."
        )

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self._path, timeout=0.003, isolation_level=None, check_same_thread=False
        )
        try:
            for pragma in ("page_size=1024", *_PRAGMAS):
                connection.execute(f"PRAGMA {pragma}").fetchall()
        except BaseException:
            connection.close()
            raise
        return connection

    def _run(self, statement: str, *values: object) -> list[Any]:
        """Waits for another process's commit in short steps, between which Ctrl-C is seen."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                if self._connection is None:
                    os.stat(self._path)  # SQLite would make an empty one.
                    self._connection = self._connect()
                return self._connection.execute(statement, values).fetchall()
            except (sqlite3.Error, UnicodeError) as error:
                code = getattr(error, "sqlite_errorcode", 0) & 0xFF
                if code == sqlite3.SQLITE_BUSY and time.monotonic() < deadline:
                    continue
                if number := _ERROR_NUMBERS.get(code):
                    raise OSError(number, os.strerror(number), str(self._path)) from error
                raise self.damaged(f"SQLite says {printable(error)[:80]!r}") from error

    @contextmanager
    def _transaction(self, kind: str) -> Iterator[None]:
        with self._lock:
            try:
                self._run(f"BEGIN {kind}")
                yield
                self._run("COMMIT")
            except BaseException:
                self.disconnect()  # That rolls back, or leaves the journal for the next reader to.
                raise

    def reading(self) -> Any:
        """No commit can finish meanwhile, so the files that it names stay."""
        return self._transaction("DEFERRED")

    def writing(self) -> Any:
        return self._transaction("EXCLUSIVE")

    def disconnect(self) -> None:
        if (connection := self._connection) is not None:
            self._connection = None
            with suppress(sqlite3.Error):
                connection.close()

    def __del__(self) -> None:
        self.disconnect()

    def close(self) -> None:
        with self._lock:
            self.disconnect()

    def is_at(self, number: int) -> bool:
        """Whether the last commit has this number. It needs no transaction."""
        with self._lock:
            return self._run("SELECT number FROM head") == [(number,)]

    def vacuum(self) -> None:
        """Rewrites the file, so that its free pages hold nothing of what was removed."""
        with self._lock:
            self._run("VACUUM")

    def is_blank(self) -> bool:
        """Whether its creation never finished. Refuses another program's file, or a newer one."""
        [(owner,)], [(version,)] = (
            self._run(f"PRAGMA {name}") for name in ("application_id", "user_version")
        )
        if not (owner or version or self._run("SELECT 1 FROM sqlite_master")):
            return True
        if owner != _APPLICATION_ID:
            raise ValueError(f"{printable(self._path)} was not made by lowdim, or is damaged.")
        if version != VERSION:
            raise ValueError(
                f"{printable(self._path)} has format version {version}, from a newer lowdim; "
                f"this one reads version {VERSION}. Upgrade lowdim."
            )
        return False

    def create(self) -> None:
        self._run(f"PRAGMA application_id={_APPLICATION_ID}")
        self._run(f"PRAGMA user_version={VERSION}")
        for table in _TABLES:
            self._run(f"CREATE TABLE {table}")
        self._run("INSERT INTO head VALUES (0, '', 0)")

    def head(self) -> tuple[int, Any]:
        """The number of the last commit, and what it recorded."""
        match self._run("SELECT number, content, checksum FROM head"):
            case [(int(number), str(content), checksum)]:
                if number >= 0 and _checksum(number, content) == checksum:
                    return number, json.loads(content)
        raise self.damaged("its list of segments does not match its checksum")

    def set_head(self, number: int, record: Any) -> None:
        if self._run("SELECT number FROM head") != [(number - 1,)]:
            raise OSError(
                errno.ENOLCK, "Another writer ignored the lock, so nothing was changed", self._path
            )
        content = json.dumps(record, separators=(",", ":"))
        statement = "UPDATE head SET number = ?, content = ?, checksum = ?"
        self._run(statement, number, content, _checksum(number, content))

    def container(self, name: int) -> bytes:
        match self._run("SELECT content FROM containers WHERE name = ?", name):
            case [(bytes(content),)]:
                return content
        raise self.damaged(f"its part {name:016x} is missing")

    def add_container(self, name: int, content: bytes) -> None:
        self._run("INSERT INTO containers VALUES (?, ?)", name, content)

    def drop(self, name: int) -> None:
        self._run("DELETE FROM containers WHERE name = ?", name)
        self._run("DELETE FROM deletions WHERE segment = ?", name)

    def deletions(self, name: int, after: int = 0) -> Array:
        """The slots of a segment that later commits than `after` deleted, and perhaps others."""
        statement = "SELECT slots FROM deletions WHERE segment = ? AND number > ?"
        return np.frombuffer(b"".join(row[0] for row in self._run(statement, name, after)), "<u4")

    def add_deletions(self, name: int, number: int, slots: Array) -> None:
        [(lists,)] = self._run("SELECT count(*) FROM deletions WHERE segment = ?", name)
        if lists >= _MOST_DELETION_LISTS:
            slots = np.append(self.deletions(name), slots)
            self._run("DELETE FROM deletions WHERE segment = ?", name)
        self._run(
            "INSERT INTO deletions VALUES (?, ?, ?)", name, number, slots.astype("<u4").tobytes()
        )
