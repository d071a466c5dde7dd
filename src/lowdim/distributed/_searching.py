"""Searches each chunk where it lies, and merges the hits."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lowdim._core.arguments import whole_number
from lowdim._core.rows import Rows
from lowdim._core.types import Array
from lowdim.distributed._chunks import Chunks
from lowdim.search.index import Index

_Hits = tuple[Array, Array]


def _search(
    queries: Rows, count: int, settings: dict[str, Any], edges: Array, chunk: Any, index: int
) -> _Hits:
    values, rows = Index(chunk.rows, **settings).search(queries, min(count, chunk.n))
    return values, rows + edges[index]


def _merged(count: int, sign: int, earlier: _Hits, later: _Hits) -> _Hits:
    values, rows = (np.concatenate(pair, axis=-1) for pair in zip(earlier, later, strict=True))
    order = np.argsort(sign * values, axis=-1, kind="stable")[..., :count]
    return np.take_along_axis(values, order, -1), np.take_along_axis(rows, order, -1)


def search(
    X: Any,
    Q: Any,
    count: int = 10,
    *,
    metric: str = "l2",
    recall: float = 0.99,
    seed: int = 0,
    column: str | None = None,
) -> _Hits:
    """Find each query's nearest rows now, in one pass over X. No index is kept.

    A true neighbour is also one within its own chunk, so the recall is that of `lowdim.Index`.

    Parameters
    ----------
    X, column
        As for `project`.
    Q : array-like of shape (m, d) or (d,)
        In memory, not on Dask.
    count, metric, recall, seed
        As for `Index` and its `search`.

    Returns
    -------
    values, rows : ndarrays of shape (m, count) or (count,)
        As from `Index.search`, with row numbers for ids.
    """
    if hasattr(Q, "__dask_graph__"):
        raise TypeError("Q goes to every worker, so it must be in memory. Call its compute().")
    chunks, count = Chunks.of(X, column), whole_number("count", count)
    if count > chunks.n:
        raise ValueError(f"count={count:,} is more than the {chunks.n:,} rows of X.")
    settings: dict[str, Any] = {"metric": metric, "recall": recall, "seed": seed}
    # This checks the arguments before any work.
    empty = Index(
        csr_array((0, chunks.d)) if chunks.is_sparse else np.empty((0, chunks.d)), **settings
    )
    empty._column_names = chunks.names
    work = partial(_search, empty._rows(Q, "Q"), count, settings, chunks.edges)
    hits: _Hits = chunks.fold_partitions(
        work, partial(_merged, count, -1 if metric == "dot" else 1)
    )
    return hits
