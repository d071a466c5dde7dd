"""Frees, in a forked child, the locks that its parent's other threads held at that moment."""

import sys
import threading
import weakref
from functools import cached_property
from typing import Any, BinaryIO

from lowdim._core import system

_locks: "weakref.WeakSet[Any]" = weakref.WeakSet()
_files: "weakref.WeakSet[BinaryIO]" = weakref.WeakSet()


def close_in_children(file: BinaryIO) -> None:
    """For a locked file, which a child would keep locked after its parent was killed."""
    _files.add(file)


def lock_freed_by_fork() -> threading.Lock:
    """Only for state that is replaced in one step, so that a child never has half a change."""
    _locks.add(lock := threading.Lock())
    return lock


def _cached_property_locks() -> list[Any]:
    """Python 3.11 gives each cached property one lock, which all its instances share."""
    return [
        vars(member)["lock"]
        for name, module in list(sys.modules.items())
        if name.startswith("lowdim.") and module
        for owner in vars(module).values()
        if isinstance(owner, type) and owner.__module__ == name
        for member in vars(owner).values()
        if isinstance(member, cached_property) and "lock" in vars(member)
    ]


def _free_locks() -> None:
    for lock in (*_locks, *_cached_property_locks()):
        lock._at_fork_reinit()
    for file in list(_files):
        file.close()


system.around_fork(after_in_child=_free_locks)
