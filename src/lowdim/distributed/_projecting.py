"""Projects Dask arrays and data frames."""

import math
from typing import Any, NamedTuple

import dask
import numpy as np

from lowdim._core.arguments import choice
from lowdim._core.column_names import in_order, names_of
from lowdim._core.errors import RowError
from lowdim._core.inputs import as_rows, float_type
from lowdim._core.rows import SparseRows
from lowdim._core.threads import as_dask_task
from lowdim._core.types import Array
from lowdim.checking.report import Whole
from lowdim.checking.verify import check_sample, sample_numbers
from lowdim.compression.codec import Codec
from lowdim.distributed._chunks import Chunks, as_array, chunk_rows, sample_of
from lowdim.fitting.principal.pca import PrincipalComponents, fit_pca
from lowdim.planning.method_choice import Request, Shape, checked_eps
from lowdim.planning.plan import keep_plan
from lowdim.projections.base import Projection
from lowdim.reduction.reduce import (
    Reduction,
    advise_on_size,
    map_for_recall,
    planned_map,
    warn_if_failed,
)


class _Job(NamedTuple):
    """Travels once to each worker, and keeps the tasks themselves small and few."""

    f: Projection | Codec
    first_rows: Array  # of each chunk; NaN where Dask does not know
    first_columns: Array


def _project_chunk(chunk: Any, job: _Job, block_id: tuple[int, ...]) -> Array:
    first_row, first_column = job.first_rows[block_id[0]], job.first_columns[block_id[1]]
    # Dask gives each worker as many tasks as it has cores, so a task uses one.
    with as_dask_task():
        try:
            if isinstance(job.f, Codec):
                return job.f.encode(chunk_rows(chunk))[:, None]
            return job.f.partial(chunk_rows(chunk), int(first_column))[:, None]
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
    X = as_array(X if column else in_order(X, f._column_names, "X", owner), column)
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
    recall: float | None = None,
    n: int | None = None,
) -> Any:
    """Plan for all the rows, project them lazily, and check a sample from across all chunks now.

    The arguments are those of `lowdim.reduce` and of `project`, but `check` is "sample" or "none".
    `method` may also be "pca", with `k`. That takes a few passes over X now, and so does `recall`.

    Returns
    -------
    Reduction, or for "pca" PrincipalComponents
        Whose `points` are a Dask array.
    """
    check, names = choice("check", check, ("sample", "none")), names_of(X)
    X = as_array(X, column)
    if math.isnan(X.shape[0]):
        X = X.copy().compute_chunk_sizes()
    count, d = map(int, X.shape)
    numbers = sample_numbers(count, seed)
    sample = sample_of(X, numbers if check == "sample" else numbers[:: max(1, len(numbers) // 8)])
    is_sparse = isinstance(sample, SparseRows)
    per_row = sample.nonzeros / max(1, sample.n) if isinstance(sample, SparseRows) else None
    # Only a pass would tell what all the sparse rows take.
    bytes_before = round(sample.nbytes * count / sample.n) if is_sparse else int(X.nbytes)
    names = names if names and len(names) == d and not column else None
    request, report = Request(eps, k, delta, method, squared), None
    if recall is not None:
        f, promised = map_for_recall(Chunks(X, names, is_sparse), recall, request, n, seed)
    elif method == "pca":
        if k is None or eps is not None or n is not None:
            raise ValueError('method="pca" promises no eps, so give it k alone.')
        fit = fit_pca(Chunks(X, names, is_sparse), k, seed=seed)
        kept = (sample, numbers) if check == "sample" else None
        return PrincipalComponents(project(fit.projection, X), fit, kept, bytes_before)
    else:
        f, promised = planned_map(request, Shape(count, d, per_row), n, seed)
    f._column_names = names
    keep_plan(f, promised, count)
    points = project(f, X)
    if check == "sample":
        try:
            after = as_rows(f(sample))
        except RowError as error:
            raise RowError("X", int(numbers[error.row]), error.problem) from None
        whole, bound = (
            Whole(count, bytes_before, points.nbytes),
            checked_eps(promised, sample.dtype),
        )
        report = check_sample(sample, after, numbers, whole, bound, squared)
        warn_if_failed(report)
    return Reduction(points, f, promised, report, advise_on_size(report, d, f.k, is_sparse))
