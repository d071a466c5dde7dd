"""Arrays side by side, as rows that are joined only a block at a time."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lowdim._core.inputs import FLOAT32, as_numbers, float_type, is_instance, is_sparse
from lowdim._core.rows import ALL, DenseRows, Rows
from lowdim._core.types import Array


def _is_tensor(part: Any) -> bool:
    return is_instance(part, "torch", "Tensor")


def _flattened(part: Any) -> Any:
    """As a 2-D view. A part that has none keeps its shape, and is flattened by blocks."""
    is_contiguous = part.is_contiguous() if _is_tensor(part) else part.flags.c_contiguous
    if is_contiguous or part.ndim == 1:
        return part.reshape(len(part), math.prod(part.shape[1:]))
    return part


class StackedRows(DenseRows):
    def __init__(self, parts: list[Any], dtype: np.dtype[Any]) -> None:
        self._edges = np.cumsum([0, *(math.prod(part.shape[1:]) for part in parts)])
        Rows.__init__(self, "X", len(parts[0]), int(self._edges[-1]), dtype)
        self.source = list(map(_flattened, parts))
        self.shape, self.ndim = (self.n, self.width), 2

    @property
    def nbytes(self) -> int:
        return sum(int(part.nbytes) for part in self.source)

    def _select(self, rows: slice | Array, columns: slice) -> Array:
        first, stop, _ = columns.indices(self.width)
        count = len(range(self.n)[rows]) if isinstance(rows, slice) else len(rows)
        out, edges = np.empty((count, stop - first), self.dtype), self._edges.tolist()
        for index in range(int(self._edges.searchsorted(first, "right")) - 1, len(self.source)):
            if edges[index] >= stop:
                break
            begin, end = max(first, edges[index]), min(stop, edges[index + 1])
            part, inside = self.source[index], slice(begin - edges[index], end - edges[index])
            if part.ndim == 2:
                values = part[rows, inside]
            else:
                values = part[rows].reshape(count, edges[index + 1] - edges[index])[:, inside]
            out[:, begin - first : end - first] = values.float() if _is_tensor(part) else values
        return out

    def __len__(self) -> int:
        return self.n

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("The parts are not one array, so they must be copied.")
        return self.dense(ALL).astype(dtype or self.dtype, copy=False)

    def __repr__(self) -> str:
        return f"<{self.n:,} rows of {self.width:,} columns, in {len(self.source):,} parts>"


def hstack(parts: Iterable[Any] | Mapping[Any, Any]) -> Any:
    """Put arrays side by side as the columns of one set of rows, without copying them.

    Parameters
    ----------
    parts : list or dict of arrays or CPU tensors
        Each has a first axis of n, and is flattened after it. A dict gives its values in its own
        order, which must be the same for rows that are to share a space.

    Returns
    -------
    rows of shape (n, d)
        They go wherever X does, and give the same bits as the joined array.

    Examples
    --------
    >>> X = hstack({"weight": np.ones((8, 20, 30)), "bias": np.ones((8, 20))})
    >>> X.shape, Hadamard(620, 64)(X).shape
    ((8, 620), (8, 64))
    """
    if hasattr(parts, "shape") or not isinstance(parts, Iterable):
        raise TypeError(f"parts must be a list or dict of arrays, not {type(parts).__name__}.")
    arrays: list[Any] = []
    types = []
    for key, given in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
        name = f"Part {key!r:.60}"
        if is_sparse(given):
            raise TypeError(f"{name} is sparse. Join sparse parts with scipy.sparse.hstack.")
        part = as_numbers(given, name)
        if not part.ndim:
            raise ValueError(f"{name} is one number. Each part needs a first axis, of the rows.")
        if arrays and len(part) != len(arrays[0]):
            raise ValueError(
                f"{name} has a first axis of {len(part):,}, and the parts before it of "
                f"{len(arrays[0]):,}. Each must have one entry there for each row."
            )
        arrays.append(part)
        types.append(FLOAT32 if _is_tensor(part) else float_type(part.dtype, name))
    if not arrays:
        raise ValueError("parts is empty. Give at least one array.")
    return StackedRows(arrays, np.result_type(*set(types)))
