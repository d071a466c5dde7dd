"""Recognises the forms in which users give sets to MinHash."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from lowdim._core.inputs import is_instance, is_sparse
from lowdim._core.types import Array

# Each of Arrow's types of text has offsets of this type.
_OFFSET_TYPES = {"string": "i4", "binary": "i4", "large_string": "i8", "large_binary": "i8"}


def _is_zero_or_one(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_) and value in (0, 1)


def _may_be_indicator_rows(rows: Sequence[Any]) -> bool:
    """Return whether the first row is of zeros and ones, and all the rows have its length."""
    if not rows or not isinstance(rows[0], list | tuple | np.ndarray):
        return False
    if not all(map(_is_zero_or_one, rows[0])):
        return False
    return all(hasattr(row, "__len__") and len(row) == len(rows[0]) for row in rows)


def is_indicator_matrix(sets: Any) -> bool:
    """Return whether sets are given as a dense matrix, with a 1 in the column of each member.

    Three or more zeros and ones repeat a value, so such a row is not a list of members. Nor is one
    of truth values or floats, which cannot be members.
    """
    if isinstance(sets, list | tuple):
        if not _may_be_indicator_rows(sets):
            return False
    elif is_sparse(sets) or len(getattr(sets, "shape", ())) != 2:
        return False
    matrix = np.asarray(sets)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufO":
        return False
    if matrix.shape[1] <= 2 and matrix.dtype.kind not in "bf":
        return False
    return bool(((matrix == 0) | (matrix == 1)).all())


def as_arrow_lists(sets: Any) -> Any:
    """Return sets as an Arrow column of lists if they are held as one, or else None."""
    if is_instance(sets, "polars", "Series"):
        sets = sets.to_arrow()
    elif is_instance(sets, "pandas", "Series") and hasattr(sets.dtype, "pyarrow_dtype"):
        sets = sets.array.__arrow_array__()
    if not (is_instance(sets, "pyarrow", "Array") or is_instance(sets, "pyarrow", "ChunkedArray")):
        return None
    import pyarrow as pa

    if pa.types.is_fixed_size_list(sets.type):
        return sets.cast(pa.large_list(sets.type.value_type))
    return sets if pa.types.is_list(sets.type) or pa.types.is_large_list(sets.type) else None


def text_members(lists: Any) -> tuple[Array, Array] | None:
    """Return the bytes of an Arrow array of lists of texts, and the offsets between those texts.

    The lists' own offsets are places among these. The result is None if the members are not texts,
    or if anything is missing.
    """
    members = lists.values
    offset_type = _OFFSET_TYPES.get(str(members.type))
    if offset_type is None or lists.null_count or members.null_count or not len(members):
        return None
    _, offsets, data = members.buffers()
    edges = np.frombuffer(offsets, offset_type, members.offset + len(members) + 1)
    return np.frombuffer(data or b"", np.uint8), edges[members.offset :]


def _as_list(members: Any, row: int) -> list[Any]:
    if isinstance(members, str | bytes) or not hasattr(members, "__iter__"):
        may_be_missing = members is None or isinstance(members, float)
        error = ValueError if may_be_missing else TypeError
        raise error(
            f"sets, row {row}: {members!r:.40} is not a set. Give a list of sets, "
            "such as [text.split() for text in texts]."
        )
    return list(members.tolist() if isinstance(members, np.ndarray) else members)


def as_lists(batch: Sequence[Any], first_row: int) -> list[list[Any]]:
    """Return each set of a batch as a list. `first_row` numbers the batch in messages."""
    if set(map(type, batch)) == {list}:
        return list(batch)
    return [_as_list(members, row) for row, members in enumerate(batch, first_row)]
