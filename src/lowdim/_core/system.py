"""The calls that differ between Linux, macOS and Windows."""

import errno
import mmap
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Literal, TypeAlias

from lowdim._core.types import PathLike

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

Advice: TypeAlias = Literal["random", "soon", "release"]
_ADVICE = {"random": "MADV_RANDOM", "soon": "MADV_WILLNEED", "release": "MADV_DONTNEED"}


def advise(mapping: mmap.mmap, advice: Advice, start: int, size: int) -> None:
    """Tells the system how a part of a mapped file will be read, where it takes such advice."""
    if size and (option := getattr(mmap, _ADVICE[advice], None)) is not None:
        with suppress(OSError):
            mapping.madvise(option, start - start % mmap.PAGESIZE, size + start % mmap.PAGESIZE)


def sync_file(descriptor: int) -> None:
    """Returns once the file's content is on the disk."""
    if sys.platform == "darwin":
        with suppress(OSError):  # Not every file system has this. Its fsync stops at the cache.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(path: PathLike) -> None:
    """Returns once the names in a folder are on the disk. Windows has no call for that."""
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            sync_file(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems lack it too.
                raise
        finally:
            os.close(descriptor)


@contextmanager
def exclusive_lock(descriptor: int) -> Iterator[None]:
    """Waits for any other thread or process that has locked this file. A kill unlocks it."""
    if sys.platform == "win32":
        while True:
            with suppress(PermissionError):
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
                break
            time.sleep(0.002)
        try:
            yield
        finally:
            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(descriptor, fcntl.LOCK_UN)  # A forked child may still have it open.


def around_fork(**hooks: Callable[[], object]) -> None:
    """Takes the hooks of os.register_at_fork. Windows never forks."""
    if sys.platform != "win32":
        os.register_at_fork(**hooks)
