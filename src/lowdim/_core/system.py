"""The calls that differ between Linux, macOS and Windows."""

import mmap
from contextlib import suppress
from typing import Literal, TypeAlias

Advice: TypeAlias = Literal["random", "soon", "release"]
_ADVICE = {"random": "MADV_RANDOM", "soon": "MADV_WILLNEED", "release": "MADV_DONTNEED"}


def advise(mapping: mmap.mmap, advice: Advice, start: int, size: int) -> None:
    """Tells the system how a part of a mapped file will be read, where it takes such advice."""
    if size and (option := getattr(mmap, _ADVICE[advice], None)) is not None:
        with suppress(OSError):
            mapping.madvise(option, start - start % mmap.PAGESIZE, size + start % mmap.PAGESIZE)
