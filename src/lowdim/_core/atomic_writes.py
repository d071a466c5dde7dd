"""Writes files so that each name always holds a whole version, old or new."""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from lowdim._core import remote, system
from lowdim._core.types import PathLike


class Drafts:
    """Files that take their final names together, if the `with` block ends without an error."""

    def __init__(self, *, is_durable: bool = False) -> None:
        """With `is_durable`, all are on the disk afterwards, so older files can then be deleted."""
        self._is_durable = is_durable
        self._finished: list[tuple[Path, Path]] = []
        self._uploads: list[tuple[str, str]] = []
        self._temporaries = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        try:
            for path, url in self._uploads if error_type is None else ():
                remote.upload(path, url)
            for draft, target in self._finished if error_type is None else ():
                system.replace(draft, target)
                if self._is_durable:
                    system.sync_folder(target.parent)
        finally:
            self._temporaries.close()
            for draft, _target in self._finished:
                draft.unlink(missing_ok=True)

    @contextmanager
    def open(self, path: PathLike) -> Iterator[BinaryIO]:
        if remote.is_url(url := os.fspath(path)):
            remote.require_writable(url)
            copy, name = self._temporaries.enter_context(system.temporary_file())
            yield copy
            copy.flush()
            self._uploads.append((name, url))
            return
        target = Path(os.path.realpath(path))  # Write through a link, not over it.
        draft = target.parent / f".{target.name[:50]}.{os.urandom(6).hex()}.part"
        try:
            if (stream := system.named_descriptor(path)) is not None:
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
            nameless = system.open_nameless(draft.parent)
            with open(draft, "x+b") if nameless is None else open(nameless, "w+b") as file:
                if mode is not None and nameless is None:
                    os.chmod(draft, stat.S_IMODE(mode) | stat.S_IWUSR)  # A secret stays one.
                yield file
                file.flush()
                if mode is not None or self._is_durable:
                    system.sync_file(file.fileno())  # Even a power cut must not cost both versions.
                if mode is not None:
                    os.chmod(draft if nameless is None else nameless, stat.S_IMODE(mode))
                if nameless is not None:
                    system.give_name(nameless, draft)
            self._finished.append((draft, target))
        except BaseException as error:
            with suppress(OSError):
                draft.unlink()
            if isinstance(error, OSError) and error.errno:
                if error.filename in (None, draft, str(draft)):
                    error.filename = os.fspath(path)
            raise


@contextmanager
def atomic_write(path: PathLike, *, is_durable: bool = False) -> Iterator[BinaryIO]:
    with Drafts(is_durable=is_durable) as drafts, drafts.open(path) as file:
        yield file
