"""The tables of a collection's manifest, as docs/saved-files.md has them."""

import json
import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arguments import whole_number
from lowdim._core.errors import CorruptionError
from lowdim._core.messages import printable
from lowdim._core.native import kernels
from lowdim._core.types import Array

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"lowd", "big")
_TABLES = (
    "head (number INTEGER NOT NULL, content TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "containers (name INTEGER PRIMARY KEY, content BLOB NOT NULL)",
    "deletions (segment INTEGER, number INTEGER, slots BLOB NOT NULL, "
    "PRIMARY KEY (segment, number)) WITHOUT ROWID",
)
_MOST_DELETION_LISTS = 128  # for one segment. More would slow the opening, so they are joined.


def damaged(path: Path, problem: str) -> CorruptionError:
    return CorruptionError(
        f"{printable(path)} is damaged: {problem}. Restore the folder from a copy."
    )


def checksum(number: int, content: str) -> int:
    return kernels.xxh64(np.frombuffer(content.encode(), np.uint8), number) >> 1


class Container(NamedTuple):
    """Where a segment or the settings are saved: in the manifest if small, or else in a file."""

    name: int  # random, so that no name is used twice
    is_file: bool
    uncommitted: bytes | None = None  # what the next commit puts into the manifest

    @classmethod
    def parsed(cls, name: Any, is_file: Any) -> "Container":
        return cls(whole_number("name", name, 0, 2**63 - 1), bool(is_file))

    @property
    def file_name(self) -> str:
        return f"{self.name:016x}.segment"


class Head(NamedTuple):
    """What one commit recorded."""

    number: int
    # The random names of this commit and of the few before it. A number alone would not tell two
    # histories apart once a backup is restored. Empty if an earlier release made the commit.
    history: tuple[int, ...]
    settings: Container
    segments: dict[Container, tuple[int, int]]  # with the count and the sum of their deleted slots
    next_number: int  # of a row that comes without an id

    @classmethod
    def parsed(cls, number: int, content: str) -> "Head":
        record = json.loads(content)
        segments = {
            Container.parsed(name, is_file): (int(count), int(total))
            for name, is_file, count, total in record["segments"]
        }
        return cls(
            number,
            tuple(map(int, record.get("history", ()))),
            Container.parsed(*record["settings"]),
            segments,
            whole_number("next_number", record["next_number"], 0, 2**62),
        )

    def as_json(self) -> str:
        record = {
            "history": self.history,  # It comes first, so that it is in the manifest's stamp.
            "settings": [self.settings.name, int(self.settings.is_file)],
            "segments": [
                [each.name, int(each.is_file), *deleted] for each, deleted in self.segments.items()
            ],
            "next_number": self.next_number,
        }
        return json.dumps(record, separators=(",", ":"))

    @property
    def containers(self) -> set[Container]:
        return {self.settings, *self.segments}

    @property
    def file_names(self) -> set[str]:
        return {each.file_name for each in self.containers if each.is_file}

    def descends_from(self, earlier: "Head") -> bool:
        return bool(earlier.history) and earlier.history[0] in self.history


class Tables:
    """Within one transaction."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection = connection
        self.path = path

    def _run(self, statement: str, *values: object) -> list[Any]:
        return self._connection.execute(statement, values).fetchall()

    def vacuum(self) -> None:
        self._run("VACUUM")

    def require_known(self) -> None:
        """Refuses an empty file, another program's, or a newer one."""
        [(owner,)] = self._run("PRAGMA application_id")
        [(version,)] = self._run("PRAGMA user_version")
        if not (owner or version or self._run("SELECT 1 FROM sqlite_master")):
            raise damaged(self.path, "it is empty")
        if owner != _APPLICATION_ID:
            raise ValueError(f"{printable(self.path)} was not made by lowdim, or is damaged.")
        if version != VERSION:
            raise ValueError(
                f"{printable(self.path)} has format version {version}, from a newer lowdim; "
                f"this one reads version {VERSION}. Upgrade lowdim."
            )

    def create(self) -> None:
        self._run(f"PRAGMA application_id={_APPLICATION_ID}")
        self._run(f"PRAGMA user_version={VERSION}")
        for table in _TABLES:
            self._run(f"CREATE TABLE {table}")
        self._run("INSERT INTO head VALUES (0, '', 0)")

    def head(self) -> Head:
        """The last commit."""
        match self._run("SELECT number, content, checksum FROM head"):
            case [(int(number), str(content), saved)] if number >= 0:
                if checksum(number, content) == saved:
                    return self._parsed_head(number, content)
        raise damaged(self.path, "its list of segments does not match its checksum")

    def _parsed_head(self, number: int, content: str) -> Head:
        try:
            return Head.parsed(number, content)
        except (TypeError, ValueError, LookupError, OverflowError, RecursionError) as error:
            raise damaged(self.path, "its list of segments is malformed") from error

    def set_head(self, head: Head) -> None:
        content = head.as_json()
        statement = "UPDATE head SET number = ?, content = ?, checksum = ?"
        self._run(statement, head.number, content, checksum(head.number, content))

    def container(self, name: int) -> bytes:
        match self._run("SELECT content FROM containers WHERE name = ?", name):
            case [(bytes(content),)]:
                return content
        raise damaged(self.path, f"its part {name:016x} is missing")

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
