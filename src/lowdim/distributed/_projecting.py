"""Projects Dask arrays and data frames."""

import math
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from lowdim._core.arguments import choice
from lowdim._core.column_names import in_order, names_of
from lowdim._core.errors import RowError, warn
from lowdim._core.inputs import as_rows, as_table, float_type, is_sparse
from lowdim._core.rows import ALL, Csr, Rows, SparseRows
from lowdim._core.threads import as_worker
from lowdim._core.types import Array
from lowdim.checking.report import advise
from lowdim.checking.verify import check_sample, sample_numbers
from lowdim.compression.codec import Codec
from lowdim.planning.method_choice import Request, Shape, checked_eps
from lowdim.projections.base import Projection
from lowdim.reduction.reduce import Reduction


def _chunk_rows(chunk: Any) -> Rows:
    return as_table(chunk.to_scipy_sparse() if hasattr(chunk, "to_scipy_sparse") else chunk)


def _stack_vectors(part: Any, width: int, dtype: np.dtype[Any]) -> Array:
    if not len(part):
        return np.empty((0, width), dtype)
    rows = as_table(part.tolist() if part.ndim == 1 else part)
    rows.require_width(width, "a column whose first vector is that long")
    return rows.dense(ALL).astype(dtype, copy=False)


def _as_array(X: Any, column: str | None) -> Any:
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


class _Job(NamedTuple):
    """Travels once to each worker, and keeps the tasks themselves small and few."""

    f: Projection | Codec
    first_rows: Array  # of each chunk; NaN where Dask does not know
    first_columns: Array


def _project_chunk(chunk: Any, job: _Job, block_id: tuple[int, ...]) -> Array:
    first_row, first_column = job.first_rows[block_id[0]], job.first_columns[block_id[1]]
    # Dask gives each worker as many tasks as it has cores, so a task uses one.
    with as_worker():
        try:
            if isinstance(job.f, Codec):
                return job.f.encode(_chunk_rows(chunk))[:, None]
            return job.f.partial(_chunk_rows(chunk), int(first_column))[:, None]
        except RowError as error:
            if math.isnan(first_row):
                raise RowError("A partition of X", error.row, error.problem) from None
            raise error.moved_by(int(first_row)) from None


def project(f: Projection | Codec, X: Any, *, column: str | None = None) -> Any:
    """Project or encode lazily.

    Parameters
    ----------
    f : Projection or Codec
    X : Dask array of shape (n, d), series or data frame
        An array may be chunked by rows, columns or both, and its chunks may be sparse.
    column : str, optional
        A data frame's column of vectors, if it has more than one.

    Returns
    -------
    Dask array of shape (n, k), or of codes of shape (n, size)
        With the row chunks of X.
    """
    if not isinstance(f, Projection | Codec):
        raise TypeError(f"f must be a projection or a codec, not {type(f).__name__}.")
    owner = "this codec" if isinstance(f, Codec) else "this projection"
    X = _as_array(X if column else in_order(X, f._column_names, "X", owner), column)
    if f.d not in (None, X.shape[1]):
        raise ValueError(f"X has {X.shape[1]:,} columns, but {owner} takes {f.d:,}.")
    dtype, width = float_type(X.dtype, "X"), f.size if isinstance(f, Codec) else f.k
    if isinstance(f, Codec):  # A code needs its whole row.
        X, dtype = X.rechunk({1: -1}) if X.numblocks[1] > 1 else X, np.dtype(np.uint8)
    job = dask.delayed(_Job(f, *(np.cumsum((0, *sizes)) for sizes in X.chunks)), traverse=False)
    meta = np.empty((0, 0, 0), dtype)
    chunks = (X.chunks[0], (1,) * X.numblocks[1], (width,))
    parts = X.map_blocks(_project_chunk, job, new_axis=2, chunks=chunks, meta=meta)
    if X.numblocks[1] > 1:
        return parts.sum(axis=1)
    return parts.map_blocks(np.squeeze, 1, drop_axis=1, meta=meta.reshape(0, 0))


def _take(chunk: Any, numbers: Array) -> Any:
    rows = _chunk_rows(chunk).take(numbers)
    block = rows.block(ALL)
    return block.to_scipy(rows.width) if isinstance(block, Csr) else block


def _sample(X: Any, numbers: Array) -> Rows:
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


def reduce(
    X: Any,
    eps: float | None = None,
    *,
    k: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    squared: bool = False,
    check: str = "sample",
    seed: int = 0,
    column: str | None = None,
) -> Reduction:
    """Plan for all the rows, project them lazily, and check a sample from across all chunks now.

    The arguments are those of `lowdim.reduce` and of `project`, but `check` is "sample" or "none".

    Returns
    -------
    Reduction
        Whose `points` are a Dask array.
    """
    check, names = choice("check", check, ("sample", "none")), names_of(X)
    X = _as_array(X, column)
    if math.isnan(X.shape[0]):
        X = X.copy().compute_chunk_sizes()
    n, d = map(int, X.shape)
    numbers = sample_numbers(n, seed)
    sample = _sample(X, numbers if check == "sample" else numbers[:: max(1, len(numbers) // 8)])
    per_row = sample.nonzeros / max(1, sample.n) if isinstance(sample, SparseRows) else None
    promised = Request(eps, k, delta, method, squared).plan_for(Shape(n, d, per_row))
    f, report = promised.projection(seed=seed), None
    f._column_names = names if names and len(names) == d and not column else None
    if check == "sample":
        try:
            after = as_rows(f(sample))
        except RowError as error:
            raise RowError("X", int(numbers[error.row]), error.problem) from None
        report = check_sample(
            sample, after, numbers, n, checked_eps(promised, sample.dtype), squared
        )
        if not report.ok:
            warn(f"The check failed. {report} {advise(report)}")
    return Reduction(project(f, X), f, promised, report)
