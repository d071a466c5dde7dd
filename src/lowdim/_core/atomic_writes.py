"""Writes files so that each name always holds a whole version, old or new."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from lowdim._core.descriptors import named_descriptor
from lowdim._core.types import PathLike


class Drafts:
    """Files that take their final names together, if the `with` block ends without an error."""

    def __init__(self) -> None:
        self._finished: list[tuple[Path, Path]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        try:
            for draft, target in self._finished if error_type is None else ():
                os.replace(draft, target)
        finally:
            for draft, _target in self._finished:
                draft.unlink(missing_ok=True)

    @contextmanager
    def open(self, path: PathLike) -> Iterator[BinaryIO]:
        target = Path(os.path.realpath(path))  # Write through a link, not over it.
        draft = target.with_name(f".{target.name[:50]}.{os.urandom(6).hex()}.part")
        try:
            if (stream := named_descriptor(path)) is not None:
                # Opening it by name would empty a file that the shell opened with >>.
                with open(os.dup(stream), "wb") as shared:
                    yield shared
                return
            mode = None
            with suppress(FileNotFoundError):
                mode = os.stat(path).st_mode
            if mode is not None and not stat.S_ISREG(mode):
                with open(path, "wb") as device:  # A pipe or a device cannot be replaced.
                    yield device
                return
            descriptor, is_named = _open_draft(draft)
            with open(descriptor, "w+b") as file:
                yield file
                file.flush()
                if mode is not None:
                    os.fchmod(descriptor, stat.S_IMODE(mode))
                    os.fsync(descriptor)  # Even a power cut must not cost both versions.
                if not is_named:
                    # Giving a directory descriptor makes Python follow the link, as this needs.
                    os.link(f"/proc/self/fd/{descriptor}", draft, src_dir_fd=descriptor)
            self._finished.append((draft, target))
        except BaseException as error:
            with suppress(OSError):
                draft.unlink()
            if isinstance(error, OSError) and error.errno:
                if error.filename in (None, draft, str(draft)):
                    error.filename = os.fspath(path)
            raise


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    with Drafts() as drafts, drafts.open(path) as file:
        yield file


def _open_draft(draft: Path) -> tuple[int, bool]:
    """Where the system can, the draft has no name yet, so even a killed run leaves no litter."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return os.open(draft.parent, os.O_TMPFILE | os.O_RDWR, 0o666), False
    return os.open(draft, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o666), True
