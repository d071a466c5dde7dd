"""Projects Dask arrays and data frames."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import dask
import numpy as np

from lowdim._applications import Codec, advise_on_bits, codec_column_names
from lowdim._core.column_names import Names, column_list, in_order, names_of
from lowdim._core.errors import RowError
from lowdim._core.inputs import as_rows, as_table, float_type
from lowdim._core.metrics import Metric, valid_metric
from lowdim._core.passes import Passes
from lowdim._core.rows import Rows, SparseRows
from lowdim._core.threads import as_dask_task
from lowdim._core.types import Array, PointsLike
from lowdim._reduction import (
    Check,
    DataSize,
    MethodOrPca,
    PrincipalComponents,
    Projection,
    QueryRecall,
    Reduction,
    Report,
    Request,
    Shape,
    advise_on_size,
    check_sample,
    checked_eps,
    fit_pca,
    map_for_recall,
    planned_map,
    provenance_of,
    sample_numbers,
    sample_size,
    valid_check,
    warn_if_failed,
    with_plan,
    with_provenance,
    with_query_recalls,
)
from lowdim.distributed._chunks import (
    Chunks,
    DaskRows,
    as_array,
    as_counted_array,
    chunk_rows,
    sample_of,
    with_whole_rows,
)

_ROWS_TO_JUDGE_SPARSITY = 8  # Without a check, so few rows still tell how sparse the rest are.


class _Job(NamedTuple):
    """The one argument of every task, which travels once to each worker and keeps tasks small."""

    f: Projection | Codec
    first_rows: Array  # where each row of chunks starts; NaN where Dask does not know
    first_columns: Array  # where each column of chunks starts


def _project_chunk(chunk: Any, job: _Job, block_id: tuple[int, ...]) -> Array:
    """Encode or project one chunk, and return an array of shape (rows, 1, width of the result).

    `block_id` is the chunk's row and column in the grid of chunks. A chunk with only some of the
    columns gives its term of the projection, and the caller sums the terms along the middle axis.
    """
    first_row = job.first_rows[block_id[0]]
    first_column = job.first_columns[block_id[1]]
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


def project(f: Projection | Codec, X: DaskRows, *, column: str | None = None) -> Any:
    """Apply a projection or a codec to the rows of a Dask collection, lazily.

    Parameters
    ----------
    f : Projection or Codec
        The map that projects the rows, or the codec that encodes them.
    X : Dask array of shape (n, d), series or data frame
        An array may be chunked by rows, columns or both, and its chunks may be sparse.
    column : str, optional
        A data frame's column of vectors, if it has more than one.

    Returns
    -------
    Dask array of shape (n, k), or of codes of shape (n, size)
        The result, which has the same row chunks as X.

    Examples
    --------
    >>> import dask.array as da
    >>> import lowdim
    >>> X = da.ones((1000, 512), chunks=(250, 512))
    >>> Y = lowdim.distributed.project(lowdim.Hadamard(512, 64), X)
    >>> Y.numblocks, Y.compute().shape
    ((4, 1), (1000, 64))
    """
    if not isinstance(f, Projection | Codec):
        raise TypeError(f"f must be a projection or a codec, not {type(f).__name__}.")
    owner = "this codec" if isinstance(f, Codec) else "this projection"
    names = codec_column_names(f) if isinstance(f, Codec) else provenance_of(f).column_names
    array = as_array(X if column else in_order(X, names, "X", owner), column)
    if f.d not in (None, array.shape[1]):
        raise ValueError(f"X has {array.shape[1]:,} columns, but {owner} takes {f.d:,}.")
    dtype = float_type(array.dtype, "X")
    if isinstance(f, Codec):  # A code needs its whole row.
        return _map_chunks(f, with_whole_rows(array), f.size, np.dtype(np.uint8))
    return _map_chunks(f, array, f.k, dtype)


def _map_chunks(f: Projection | Codec, X: Any, width: int, dtype: np.dtype[Any]) -> Any:
    """Return the lazy result of f on a Dask array, as an array of shape (n, width).

    A projection is linear, so the results for the chunks of the same rows are summed.
    """
    first_rows, first_columns = (np.cumsum((0, *sizes)) for sizes in X.chunks)
    job = dask.delayed(_Job(f, first_rows, first_columns), traverse=False)
    meta = np.empty((0, 0, 0), dtype)
    chunks = (X.chunks[0], (1,) * X.numblocks[1], (width,))
    parts = X.map_blocks(_project_chunk, job, new_axis=2, chunks=chunks, meta=meta)
    if X.numblocks[1] > 1:
        return parts.sum(axis=1)
    return parts.map_blocks(np.squeeze, 1, drop_axis=1, meta=meta.reshape(0, 0))


def _query_rows(queries: Any, names: Names, d: int, column: str | None) -> Rows:
    """Return the queries in memory, with their named columns in the order of the rows'."""
    if dask.is_dask_collection(queries):
        queries = queries.compute()
    if column and column in (column_list(names_of(queries)) or ()):
        queries = queries[column].tolist()
    rows = as_table(in_order(queries, names, "queries", "X"), "queries")
    rows.require_width(d, "a map of X")
    if not rows.n:
        raise ValueError("queries has no rows.")
    rows.require_finite()
    return rows


def _search_chunk(f: Projection, queries: Rows, metric: Metric, chunk: Passes) -> QueryRecall:
    """Return a meter that holds the queries' neighbours in one chunk, before f and after it."""
    meter = QueryRecall(queries, as_rows(f(queries)), metric)
    for _, neighbours in chunk.map(lambda rows: meter.search(rows, as_rows(f(rows))), ""):
        meter.record(*neighbours)
    return meter


def _absorbed(earlier: QueryRecall, later: QueryRecall) -> QueryRecall:
    """Merge the neighbours from later chunks into the earlier chunks' meter, and return that."""
    earlier.absorb(later)
    return earlier


class _Sample:
    """Rows drawn from across all the chunks, from which a map is planned and then checked."""

    def __init__(self, X: Any, names: Names, check: Check, seed: int) -> None:
        """Compute the sample of the Dask array X now, and estimate the size of all the rows."""
        n = int(X.shape[0])
        if check == "none":
            numbers = sample_numbers(n, seed)
            self.numbers = numbers[:: max(1, len(numbers) // _ROWS_TO_JUDGE_SPARSITY)]
        else:
            self.numbers = sample_numbers(n, seed, sample_size(check))  # the sampled rows' indices
        self.rows = sample_of(X, self.numbers)
        self.chunks = Chunks(X, names, isinstance(self.rows, SparseRows))
        self.nonzeros_per_row = None
        self.bytes_of_all_rows = int(X.nbytes)
        if isinstance(self.rows, SparseRows):  # Only a pass would tell these exactly.
            self.nonzeros_per_row = self.rows.nonzeros / self.rows.n
            self.bytes_of_all_rows = round(self.rows.nbytes * n / self.rows.n)

    def check(
        self, f: Projection, eps: float | None, squared: bool, metric: Metric, queries: Rows | None
    ) -> Report:
        """Check a map on the sample. Any queries search all the rows, which takes a pass."""
        try:
            after = as_rows(f(self.rows))
        except RowError as error:
            raise RowError("X", int(self.numbers[error.row]), error.problem) from None
        n = self.chunks.n
        whole = DataSize(n, self.bytes_of_all_rows, n * f.k * after.dtype.itemsize)
        report = check_sample(self.rows, after, self.numbers, whole, eps, squared, metric=metric)
        if queries is None or not n:
            return report
        meter = self.chunks.in_parts(partial(_search_chunk, f, queries, metric), _absorbed)
        return with_query_recalls(report, meter.recalls(), n)


def reduce(
    X: DaskRows,
    eps: float | None = None,
    *,
    k: int | None = None,
    delta: float = 0.01,
    method: MethodOrPca = "auto",
    squared: bool = False,
    check: Literal["sample", "none"] | int = "sample",
    seed: int = 0,
    column: str | None = None,
    recall: float | None = None,
    n: int | None = None,
    metric: Metric = "l2",
    queries: PointsLike | None = None,
) -> Any:
    """Plan for all the rows, project them lazily, and check a sample from across all chunks now.

    The arguments are those of `lowdim.reduce` and of `project`, but `check` cannot be "all".
    `method` may also be "pca", with `k`. That takes a few passes over X now, and so does `recall`.
    The `queries` must fit in memory, and checking them takes a pass.

    Returns
    -------
    Reduction, or for "pca" PrincipalComponents
        The result, whose `points` are a Dask array.

    Examples
    --------
    >>> import dask.array as da
    >>> import lowdim
    >>> X = da.random.default_rng(0).normal(size=(400, 1024), chunks=(100, 1024))
    >>> result = lowdim.distributed.reduce(X, k=256)
    >>> result.points.compute().shape, result.report.ok
    ((400, 256), True)
    """
    rows_to_check = valid_check(check, ("sample", "none"))
    metric = valid_metric(metric)
    if queries is not None and check == "none" and recall is None:
        raise ValueError('queries are for the check or for a recall, so drop them or check="none".')
    array, names = as_counted_array(X, column)
    query_rows = None
    if queries is not None:
        query_rows = _query_rows(queries, names, int(array.shape[1]), column)
    sample = _Sample(array, names, rows_to_check, seed)
    chunks = sample.chunks

    if method == "pca" and recall is None:
        if k is None or eps is not None or n is not None:
            raise ValueError('method="pca" promises no eps, so give it k alone.')
        # Centring changes cosines and inner products.
        fit = fit_pca(chunks, k, center=metric == "l2", seed=seed)
        fit = fit._replace(projection=with_provenance(fit.projection, metric=metric))
        points = project(fit.projection, array)
        if check == "none":
            return PrincipalComponents(points, fit, None, sample.bytes_of_all_rows)
        kept = (sample.rows, sample.numbers)
        components = PrincipalComponents(points, fit, kept, sample.bytes_of_all_rows)
        # This fills in a cached property, which would know nothing of the metric or the queries.
        vars(components)["report"] = sample.check(fit.projection, None, squared, metric, query_rows)
        return components

    request = Request(eps, k, delta, method, squared)
    advice_on_fit = ""
    advice_on_bits = ""
    if recall is None:
        shape = Shape(chunks.n, chunks.d, sample.nonzeros_per_row)
        f, promised = planned_map(request, shape, n, seed)
        promised = replace(promised, metric=metric)
    else:
        search = map_for_recall(chunks, recall, request, n, seed, metric=metric, queries=query_rows)
        f = search.projection
        promised = search.plan
        advice_on_fit = search.advice
        row_bytes = f.k * chunks.dtype.itemsize
        advice_on_bits = advise_on_bits(chunks, recall, metric, query_rows, row_bytes, seed)
    f = with_plan(with_provenance(f, column_names=names), promised, chunks.n)
    report = None
    if check != "none":
        eps_to_check = checked_eps(promised, sample.rows.dtype)
        report = sample.check(f, eps_to_check, squared, metric, query_rows)
        warn_if_failed(report)
    advice_on_size = advice_on_bits or advise_on_size(report, chunks.d, f.k, chunks.is_sparse)
    advice = "\n".join(filter(None, [advice_on_fit, advice_on_size]))
    return Reduction(project(f, array), f, promised, report, advice)
