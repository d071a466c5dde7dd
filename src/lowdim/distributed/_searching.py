"""Searches each chunk of a Dask array on a worker, and merges the hits.

A query's *limit* is the value of the last of its `count` nearest rows so far. A row beyond it
cannot be in the answer, so later chunks need not rank such rows. Values are as the kernels give
them, which for l2 is the squared distance.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lowdim._core.arguments import whole_number
from lowdim._core.memory import require_memory
from lowdim._core.metrics import Metric
from lowdim._core.rows import ALL, Rows
from lowdim._core.threads import spans
from lowdim._core.types import Array, PointsLike
from lowdim._store import Index, Reader, snapshot_of
from lowdim.distributed._chunks import Chunks, DaskRows

# A first round on a few chunks gives limits that make the others quick, if there are enough others.
_FEWEST_CHUNKS_FOR_TWO_ROUNDS = 6
_FIRST_ROUND_SHARE = 1 / 16
_QUERIES_SHARING_A_LIMIT = 96
_BYTES_PER_HIT = 100  # This allows for the copies that merging makes.


class _Hits(NamedTuple):
    """The lists of each query's nearest rows so far, the nearest first."""

    values: Array  # as the kernels give them, so lower is nearer; infinite in an empty place
    rows: Array  # numbers in the whole array; -1 in an empty place

    @classmethod
    def none(cls, queries: int, count: int) -> "_Hits":
        """Return empty lists for this number of queries, with `count` places each."""
        return cls(np.full((queries, count), np.inf), np.full((queries, count), -1))


def _search_chunk(
    Q: Rows,
    count: int,
    settings: dict[str, Any],
    edges: Array,
    limits: Array,
    chunk: Any,
    index: int,
) -> _Hits:
    """Return each query's `count` nearest rows in one chunk, without most of those past its limit.

    `settings` are the arguments of `Index`. `chunk` has the rows of the chunk number `index`, whose
    first row is number `edges[index]` of the whole array. `limits` has a limit for each query.

    One search takes one limit, so queries with like limits go together, and share the loosest.
    """
    reader = Reader(snapshot_of(Index(chunk.rows, **settings)))
    queries = reader.queries(Q)
    by_limit = np.argsort(limits, kind="stable")
    group_size = _QUERIES_SHARING_A_LIMIT if np.isfinite(limits).any() else Q.n
    hits = _Hits.none(Q.n, count)
    for span in spans(Q.n, group_size):
        group = by_limit[span]
        limit = float(limits[group[-1]])
        nearest = reader.nearest_within(queries.take(group), min(count, chunk.n), limit)
        # The hits come as flat arrays, query after query. These give each hit's query and rank.
        members, ranks = np.nonzero(np.arange(count) < nearest.counts[:, None])
        hits.values[group[members], ranks] = nearest.values
        hits.rows[group[members], ranks] = nearest.positions + edges[index]
    return hits


def _merged(first: _Hits, second: _Hits) -> _Hits:
    """Return each query's nearest rows from two sets of lists, in lists of the same length.

    Rows with equal values are ordered by their numbers, and empty places come last.
    """
    values = np.hstack([first.values, second.values])
    rows = np.hstack([first.rows, second.rows])
    order = np.lexsort((rows, rows < 0, values))[:, : first.values.shape[1]]
    return _Hits(np.take_along_axis(values, order, 1), np.take_along_axis(rows, order, 1))


def _rounds(sizes: Sequence[int]) -> list[Array]:
    """Return the indices of the chunks to search in each round.

    A few chunks from across the data go first, as their hits spare the rest most reranking.

    `sizes` has each chunk's number of rows. Empty chunks are in no round.
    """
    filled = np.flatnonzero(sizes)
    if len(filled) < _FEWEST_CHUNKS_FOR_TWO_ROUNDS:
        return [filled]
    first_count = max(2, int(_FIRST_ROUND_SHARE * len(filled)))
    first = np.linspace(0, len(filled) - 1, first_count).astype(int)
    return [filled[first], np.delete(filled, first)]


def search(
    X: DaskRows,
    Q: PointsLike,
    count: int = 10,
    *,
    metric: Metric = "l2",
    recall: float = 0.99,
    seed: int = 0,
    column: str | None = None,
) -> tuple[Array, Array]:
    """Find each query's nearest rows now, in one pass over X. No index is kept.

    A true neighbour is also one within its own chunk, so the recall is that of `lowdim.Index`.

    Parameters
    ----------
    X, column
        As for `project`.
    Q : array-like of shape (m, d) or (d,)
        The queries, as an array in memory and not a Dask array.
    count, metric, recall, seed
        As for `Index` and its `search`.

    Returns
    -------
    values, rows : ndarrays of shape (m, count) or (count,)
        As from `Index.search`, with row numbers for ids.

    Examples
    --------
    >>> import dask.array as da
    >>> import lowdim
    >>> X = da.random.default_rng(0).normal(size=(600, 64), chunks=(200, 64))
    >>> query = X[450].compute() + 0.01
    >>> distances, rows = lowdim.distributed.search(X, query, count=1)
    >>> rows.tolist()
    [450]
    """
    if hasattr(Q, "__dask_graph__"):
        raise TypeError("Q goes to every worker, so it must be in memory. Call its compute().")
    chunks = Chunks.of(X, column)
    count = whole_number("count", count)
    if count > chunks.n:
        raise ValueError(f"count={count:,} is more than the {chunks.n:,} rows of X.")
    settings: dict[str, Any] = {"metric": metric, "recall": recall, "seed": seed}
    # An empty index checks the arguments before any work.
    no_rows = csr_array((0, chunks.d)) if chunks.is_sparse else np.empty((0, chunks.d))
    empty = Index(no_rows, **settings)
    reader = Reader(snapshot_of(empty).with_schema(column_names=chunks.names))
    queries = reader.queries(Q)
    size = _BYTES_PER_HIT * queries.n * count
    require_memory(size, "The result", "Search fewer queries at a time.")
    hits = _Hits.none(queries.n, count)
    for indices in _rounds(chunks.sizes):
        limits = hits.values[:, -1]
        work = partial(_search_chunk, queries, count, settings, chunks.edges, limits)
        hits = _merged(hits, chunks.fold_partitions(work, _merged, indices))
    values, rows = hits
    if (rows < 0).any():
        raise ValueError("The values are too large for a float to hold. Scale the data.")
    chosen = 0 if queries.is_single else ALL
    return reader.schema.row_format.values_of(values)[chosen], rows[chosen]
