"""Sets of a segment's slots, as a bit for each in 64-bit words. Spare bits are always clear."""

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.types import Array


def empty(n: int) -> Array:
    return np.zeros(-(-n // 64), np.uint64)


def full(n: int) -> Array:
    bits = ~empty(n)
    if n % 64:
        bits[-1] = (1 << n % 64) - 1
    return bits


def from_flags(flags: Array) -> Array:
    bits = empty(len(flags))
    packed = np.packbits(flags, bitorder="little")
    bits.view(np.uint8)[: len(packed)] = packed
    return bits


def from_slots(slots: Array, n: int) -> Array:
    bits = empty(n)
    kernels.assign_bits(bits, slots, True)
    return bits


def to_flags(bits: Array, n: int) -> Array:
    return np.unpackbits(bits.view(np.uint8), count=n, bitorder="little").view(bool)


def to_slots(bits: Array) -> Array:
    slots: Array = kernels.slots_of_bits(bits)
    return slots


def count(bits: Array) -> int:
    return int(kernels.count_bits(bits))
