"""Dask arrays and data frames as rows."""

import copy
import math
from collections.abc import Callable
from functools import reduce as fold
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

from lowdim._core.column_names import Names
from lowdim._core.errors import rows_from
from lowdim._core.inputs import as_rows, as_table, float_type, is_sparse
from lowdim._core.passes import Folds
from lowdim._core.rows import ALL, Csr, Rows
from lowdim._core.threads import as_worker, spans
from lowdim._core.types import Array

Result = TypeVar("Result")
_JOINED_AT_ONCE = 4


def chunk_rows(chunk: Any) -> Rows:
    return as_table(chunk.to_scipy_sparse() if hasattr(chunk, "to_scipy_sparse") else chunk)


def _stack_vectors(part: Any, width: int, dtype: np.dtype[Any]) -> Array:
    if not len(part):
        return np.empty((0, width), dtype)
    rows = as_table(part.tolist() if part.ndim == 1 else part)
    rows.require_width(width, "a column whose first vector is that long")
    return rows.dense(ALL).astype(dtype, copy=False)


def as_array(X: Any, column: str | None) -> Any:
    """A data frame gives its column of vectors, or else all its columns."""
    if isinstance(X, da.Array):
        if X.ndim != 2 or math.isnan(X.shape[1]):
            raise ValueError(f"X must be 2-D with a known width, but its shape is {X.shape}.")
        return X
    if not hasattr(X, "map_partitions") or not hasattr(X, "head"):
        raise TypeError(f"X must be a Dask array, series or data frame, not {type(X).__name__}.")
    first = X.head(1, npartitions=-1)
    if not len(first):
        raise ValueError("X has no rows, so the width of its vectors is unknown.")
    if X.ndim == 2:
        names = (
            [column] if column else [name for name in first if np.ndim(first[name].iloc[0]) == 1]
        )
        if not names and all(dtype.kind in "biuf" for dtype in first.dtypes):
            return _from_partitions(X, as_table(first))
        if len(names) != 1 or names[0] not in first:
            raise ValueError(
                f"Name the column of vectors with column=, from {list(first)}. If Dask made text "
                "of it, build the frame under dask.config.set({'dataframe.convert-string': False})."
            )
        X, first = X[names[0]], first[names[0]]
    return _from_partitions(X, as_table(first.tolist()))


def _from_partitions(X: Any, example: Rows) -> Any:
    stack, shape = dask.delayed(_stack_vectors, pure=True), (np.nan, example.width)
    parts = [
        da.from_delayed(stack(part, example.width, example.dtype), shape, example.dtype)
        for part in X.to_delayed()
    ]
    return da.concatenate(parts, allow_unknown_chunksizes=True)


def _work_on(work: Callable[[Rows], Result], chunk: Any, first_row: int) -> Result:
    with as_worker(), rows_from(first_row):
        return work(chunk_rows(chunk))


def _joined(join: Callable[[Result, Result], Result], first: Result, *others: Result) -> Result:
    """Joining may change the first, which a task that is run again would still need."""
    return fold(join, others, copy.deepcopy(first))


class Chunks(Folds):
    def __init__(self, X: Any, names: Names, are_sparse: bool) -> None:
        self._X = X.rechunk({1: -1}) if X.numblocks[1] > 1 else X
        (self.n, self.d), self.dtype = map(int, X.shape), float_type(X.dtype, "X")
        self.names, self.is_sparse = names, are_sparse

    def fold(
        self, work: Callable[[Rows], Result], join: Callable[[Result, Result], Result], label: str
    ) -> Result:
        sizes, shared = self._X.chunks[0], dask.delayed([work], traverse=False)[0]
        chunks = zip(
            self._X.to_delayed()[:, 0], np.cumsum((0, *sizes)).tolist(), sizes, strict=False
        )
        parts = [dask.delayed(_work_on)(shared, chunk, first) for chunk, first, n in chunks if n]
        while len(parts) > 1:
            runs = spans(len(parts), _JOINED_AT_ONCE)
            parts = [dask.delayed(_joined)(join, *parts[run]) for run in runs]
        found: Result = parts[0].compute()
        return found


def _take(chunk: Any, numbers: Array) -> Any:
    rows = chunk_rows(chunk).take(numbers)
    block = rows.block(ALL)
    return block.to_scipy(rows.width) if isinstance(block, Csr) else block


def sample_of(X: Any, numbers: Array) -> Rows:
    edges, take, grid = np.cumsum((0, *X.chunks[0])), dask.delayed(_take), []
    for chunks, start, stop in zip(X.to_delayed(), edges, edges[1:], strict=False):
        if len(inside := numbers[slice(*np.searchsorted(numbers, [start, stop]))]):
            grid.append([take(chunk, inside - start) for chunk in chunks])
    if not grid:
        return as_rows(np.empty((0, X.shape[1])))
    (grid,) = dask.compute(grid)
    if not is_sparse(grid[0][0]):
        return as_rows(np.block(grid))
    from scipy import sparse

    return as_rows(sparse.block_array(grid, format="csr"))
