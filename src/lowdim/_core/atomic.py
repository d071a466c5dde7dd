"""Writes a file so that its name always holds a whole version, old or new."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from lowdim._core.types import PathLike


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yields a file that takes the place of `path` only if the block ends without an error."""
    mode = None
    with suppress(FileNotFoundError):
        mode = os.stat(path).st_mode
    if mode is not None and not stat.S_ISREG(mode):
        with open(path, "wb") as device:  # A pipe or a device cannot be replaced.
            yield device
        return

    target = Path(os.path.realpath(path))  # Write through a link, not over it.
    draft = target.with_name(f".{target.name[:100]}.{os.urandom(6).hex()}.part")
    try:
        descriptor, is_named = _open_draft(draft)
        with open(descriptor, "w+b") as file:
            yield file
            file.flush()
            if mode is not None:
                os.fchmod(descriptor, stat.S_IMODE(mode))
            os.fsync(descriptor)
            if not is_named:
                # Giving a directory descriptor makes Python follow the link, as this needs.
                os.link(f"/proc/self/fd/{descriptor}", draft, src_dir_fd=descriptor)
        os.replace(draft, target)
    except OSError as error:
        if error.errno and error.filename in (None, draft, str(draft)):
            error.filename, error.filename2 = os.fspath(path), None
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def _open_draft(draft: Path) -> tuple[int, bool]:
    """Where the system can, the draft has no name yet, so even a killed run leaves no litter."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return os.open(draft.parent, os.O_TMPFILE | os.O_RDWR, 0o666), False
    return os.open(draft, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o666), True
