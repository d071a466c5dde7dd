"""An open folder: its last commit, any transaction that is under way, and its merges."""

import errno
from collections.abc import Callable
from types import TracebackType
from typing import Any, NamedTuple, TypeVar

from lowdim._core import system
from lowdim._core.errors import ClosedError
from lowdim._core.types import PathLike
from lowdim.collection import locks
from lowdim.collection.commits import Committer, as_sole_writer, hold_as_sole_writer
from lowdim.collection.folder import MERGE_LOCK, WRITER_LOCK, Commit, Folder
from lowdim.collection.merges import Merger
from lowdim.collection.tables import random_name
from lowdim.collection.transactions import Transaction, caller
from lowdim.search.reader import Reader
from lowdim.search.schema import Schema
from lowdim.search.snapshot import Snapshot
from lowdim.search.writer import Writer

Result = TypeVar("Result")


class Wanted(NamedTuple):
    """The settings that a handle needs of whichever collection is at its path. None allows any."""

    metric: str | None = None
    recall: float | None = None
    codec: Any = None

    def difference_from(self, schema: Schema) -> str:
        """What it was made with instead, if anything."""
        if self.metric not in (None, schema.metric):
            return f"metric={schema.metric!r}, not {self.metric!r}"
        if self.recall not in (None, schema.recall):
            return f"recall={schema.recall!r}, not {self.recall!r}"
        if self.codec is None:
            return ""
        if schema.codec is None:
            return "no codec"
        return "" if schema.codec._reads_as(self.codec) else "another codec"


def change_or_create(
    folder: Folder, schema: Schema, work: Callable[[Writer], Result]
) -> tuple[Commit, Result]:
    """One commit. It makes the collection if there is none, so work that fails leaves none."""

    def change(committer: Committer) -> tuple[Commit, Result]:
        if committer.has_collection():
            before = folder.read()
        else:
            before = Commit(Snapshot(schema), random_name())
        transaction = Transaction(committer, before)
        result = transaction.apply(work)
        return transaction.commit(), result

    return as_sole_writer(folder, change, may_create=True)


def read_collection(path: PathLike) -> Reader:
    """Of its last commit, whatever comes later."""
    return Reader(Handle(Folder(path), is_read_only=True).snapshot())


class Handle:
    def __init__(
        self,
        folder: Folder,
        wanted: Wanted | None = None,
        *,
        is_read_only: bool = False,
        known: Commit | None = None,
    ) -> None:
        if not folder.exists():
            raise FileNotFoundError(errno.ENOENT, "No collection is there", folder.name)
        self.folder, self.is_read_only, wanted = folder, is_read_only, wanted or Wanted()
        commit = folder.read(known)
        if difference := wanted.difference_from(commit.snapshot.schema):
            raise ValueError(
                f"{folder.name} was made with {difference}. "
                "Leave that argument out, or copy the rows to a new collection."
            )
        # Values in another metric would be silently misread by a caller that knows this one.
        self._wanted = wanted._replace(metric=commit.snapshot.schema.metric)
        self._commit: Commit | None = commit
        self._transaction: Transaction | None = None
        self._merger = Merger(folder)

    @property
    def is_closed(self) -> bool:
        return self._commit is None

    def known(self) -> Commit:
        commit = self._commit
        if commit is None:
            raise ClosedError(f"The collection {self.folder.name} is closed.")
        return commit

    def remember(self, commit: Commit) -> None:
        if self._commit is not None:  # Another thread may have closed it.
            self._commit = commit

    def last_commit(self) -> Commit:
        known = self.known()
        commit = self.folder.read(known)
        if commit is known:
            return commit
        if commit.snapshot.schema is not known.snapshot.schema:
            if difference := self._wanted.difference_from(commit.snapshot.schema):
                raise ValueError(
                    f"{self.folder.name} now holds another collection, which was made with "
                    f"{difference}. Open it again to use that one."
                )
        self.remember(commit)
        return commit

    def _own_transaction(self) -> Transaction | None:
        transaction = self._transaction
        return transaction if transaction and transaction.owner == caller() else None

    def snapshot(self) -> Snapshot:
        """With the changes of the caller's own transaction."""
        if self._transaction and (transaction := self._own_transaction()):
            return transaction.snapshot
        return self.last_commit().snapshot

    def _prepare_to_write(self) -> None:
        snapshot = self.known().snapshot
        if self.is_read_only:
            raise PermissionError(errno.EROFS, "It was opened with read_only", self.folder.name)
        self._merger.wait_if_behind(snapshot, self)

    def write(self, work: Callable[[Writer], Result]) -> Result:
        """One commit, or a part of the caller's transaction."""
        if transaction := self._own_transaction():
            return transaction.apply(work)
        self._prepare_to_write()
        result = as_sole_writer(self.folder, lambda committer: self._write(committer, work))
        self._start_merges()
        return result

    def _write(self, committer: Committer, work: Callable[[Writer], Result]) -> Result:
        transaction = Transaction(committer, self.last_commit())
        result = transaction.apply(work)
        self.remember(transaction.commit())
        return result

    def _start_merges(self) -> None:
        if commit := self._commit:
            self._merger.start_if_due(commit.snapshot, self)

    def merge_all_due(self) -> None:
        self._merger.merge_here(self)

    def begin(self) -> Transaction:
        if transaction := self._own_transaction():
            transaction.savepoints.append(transaction.snapshot)
            return transaction
        self._prepare_to_write()
        committer = hold_as_sole_writer(self.folder)
        try:
            self._transaction = Transaction(committer, self.last_commit())
        except BaseException:
            committer.release()
            raise
        return self._transaction

    def end(self, transaction: Transaction, *, keeps_changes: bool) -> None:
        """Ends its innermost block. In a forked child that does nothing."""
        if transaction.owner[0] != caller()[0]:
            return
        if transaction is not self._transaction:
            if keeps_changes:
                raise ValueError(
                    f"The collection {self.folder.name} was closed inside its transaction, so "
                    "nothing of that was committed."
                )
        elif transaction.savepoints:
            before = transaction.savepoints.pop()
            if not keeps_changes:
                transaction.snapshot = before
        else:
            self._transaction = None
            try:
                if keeps_changes:
                    self.remember(transaction.commit())
            finally:
                transaction.committer.release()
            self._start_merges()

    def compact(self) -> list[str]:
        """Returns the unused files that it could not delete."""
        if self._own_transaction():
            raise RuntimeError("compact() makes its own commit, so call it after the transaction.")
        self._prepare_to_write()
        if locks.is_held_here(self.folder.path / WRITER_LOCK):
            raise locks.refuse_waiting_for_itself(self.folder.name)

        def compact_and_purge(committer: Committer) -> list[str]:
            self._write(committer, Writer.compact)
            return committer.purge(self.last_commit().identity)

        self._merger.finish(gives_up=True)
        self.folder.require_manifest()
        # A merge that is under way elsewhere has a file, which may hold removed rows.
        with locks.open_lock(self.folder.resolved() / MERGE_LOCK) as lock:
            try:
                locks.take(lock)
                left = as_sole_writer(self.folder, compact_and_purge)
            finally:
                system.unlock_file(lock)
        self._start_merges()
        return left

    def backup(self, path: PathLike) -> None:
        """Its files stay mapped whatever other writers delete, so this needs no lock."""
        snapshot, target = self.last_commit().snapshot, Folder(path)

        def copy(committer: Committer) -> None:
            if committer.has_collection():
                raise FileExistsError(errno.EEXIST, "A collection is there already", target.name)
            empty = Commit(Snapshot(snapshot.schema), random_name())
            transaction = Transaction(committer, empty)
            transaction.apply(lambda writer: writer.copy(snapshot))
            transaction.commit()

        if target.exists():
            raise FileExistsError(errno.EEXIST, "A collection is there already", target.name)
        as_sole_writer(target, copy, may_create=True)

    def close(self) -> None:
        transaction, self._transaction = self._transaction, None
        if transaction:
            transaction.committer.release()
        try:
            self._merger.finish()
        finally:
            self._commit = None


class TransactionBlock:
    """What `Collection.transaction` returns, for a `with` statement."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self._entered: list[Transaction] = []

    def __enter__(self) -> None:
        self._entered.append(self._handle.begin())

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._handle.end(self._entered.pop(), keeps_changes=kind is None)
