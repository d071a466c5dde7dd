"""Vectors that are written as lists of numbers inside a line."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from lowdim._core.messages import counted, quoted
from lowdim._core.native import kernels
from lowdim._core.types import Array
from lowdim.files.transport.decoding import Fault
from lowdim.files.transport.streams import Input


def list_length(text: bytes) -> int:
    return len(re.findall(rb"[^\s,\[\](){}]+", text))


def parse_lists(
    data: Any,
    spans: Array,
    width: int,
    input: Input,
    place_of: Callable[[int], str],
    noun: str = "vector",
) -> Array:
    """Row i is the list between the offsets spans[i]. `place_of(i)` names it in an error."""
    spans = np.ascontiguousarray(spans, np.int64).reshape(-1, 2)
    # A list too short for its row is an error anyway; nothing after it needs room.
    too_short = np.flatnonzero(spans[:, 1] - spans[:, 0] < width)
    spans = spans[: too_short[0] + 1] if len(too_short) else spans
    vectors = np.empty((len(spans), width))
    fault, row, count, begin, end = kernels.parse_lists(data, spans, vectors)
    if fault == Fault.NOT_A_NUMBER:
        value = re.match(rb"[^\s\])}]*", bytes(data[begin : min(end, begin + 60)]))
        text = value[0].rstrip(b",").decode("utf-8", "replace") if value else ""
        problem = f"value {count + 1} of the {noun}, {quoted(text)}, is not a finite number."
        raise input.error(problem, place_of(row))
    if fault:
        problem = f"the {noun} has {counted(count, 'value')}, where {width:,} are expected."
        raise input.error(problem, place_of(row))
    return vectors
