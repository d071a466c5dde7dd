"""Frees, in a forked child, the locks that its parent's other threads held at that moment."""

import threading
import weakref
from typing import Any, BinaryIO

from lowdim._core import system

_locks: "weakref.WeakSet[Any]" = weakref.WeakSet()
_files: "weakref.WeakSet[BinaryIO]" = weakref.WeakSet()


def close_in_children(file: BinaryIO) -> None:
    """For a locked file, which a child would keep locked after its parent was killed."""
    _files.add(file)


def lock_freed_by_fork() -> threading.Lock:
    """Only for state that is replaced in one step, so that a child never has half a change."""
    lock = threading.Lock()
    _locks.add(lock)
    return lock


def _free_locks() -> None:
    for lock in list(_locks):
        lock._at_fork_reinit()
    for file in list(_files):
        file.close()


system.around_fork(after_in_child=_free_locks)
