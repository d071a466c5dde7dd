"""Arrays that are appended to while other threads read what they held before."""

import math
from typing import Any

import numpy as np

from lowdim._core.types import Array

_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


def with_room(buffer: Array, used: int, needed: int) -> Array:
    """The buffer itself if it holds `needed` rows and may be written, or else a larger copy.

    Readers of its first `used` rows are undisturbed either way.
    """
    if len(buffer) >= needed and buffer.flags.writeable:
        return buffer
    larger = aligned_zeros((max(needed, used + used // 4), *buffer.shape[1:]), buffer.dtype)
    larger[:used] = buffer[:used]
    return larger


def appended(buffer: Array, used: int, rows: Array) -> Array:
    buffer = with_room(buffer, used, used + len(rows))
    buffer[used : used + len(rows)] = rows
    return buffer
