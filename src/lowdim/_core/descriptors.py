"""Standard streams that lose nothing."""

import io
import os
import sys

from lowdim._core.system import named_descriptor


def is_standard_output(path: str | None) -> bool:
    if path is None or path == "-":
        return path == "-"
    try:
        descriptor = named_descriptor(path)
        return descriptor is not None and os.path.sameopenfile(descriptor, 1)
    except OSError:
        return False


def secure_standard_streams() -> None:
    """For a command, before it opens any file."""
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            # Or the next file opened would take this number, and a library's stray prints with it.
            os.open(os.devnull, os.O_RDONLY)
    if sys.stderr is None:  # print would turn to standard output, and so to the data
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    if sys.stdout is not None and isinstance(sys.stdout.buffer, io.RawIOBase):
        # Under PYTHONUNBUFFERED, the rest of a short write is dropped without an error.
        sys.stdout = open(1, "w", 1, sys.stdout.encoding, closefd=False)  # noqa: SIM115
