"""Refuses work that cannot fit in memory."""

import math
import os
import resource
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from lowdim._core.errors import TooLargeError
from lowdim._core.messages import byte_size
from lowdim._core.types import Array

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 1 << 26


def memory_limit() -> int:
    """The most that this process could hold: the machine's memory, or a limit set on it."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(size: int, what: str, remedy: str) -> None:
    if size > _ALWAYS_FITS and size > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} needs {byte_size(size)} of memory, and there is {byte_size(limit)}. {remedy}"
        )


def allocate(shape: tuple[int, ...], dtype: DTypeLike, what: str, remedy: str) -> Array:
    """An array of zeros, or a clear error. The system maps its pages only as they are used."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > _ALWAYS_FITS:
        require_memory(size, f"{what} ({' x '.join(f'{side:,}' for side in shape)})", remedy)
    return np.zeros(shape, dtype)
