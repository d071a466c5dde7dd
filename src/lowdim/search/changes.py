"""Checks users' rows and queries against a snapshot, and adds rows to it."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowdim._core.column_names import Names, in_order
from lowdim._core.errors import RowError
from lowdim._core.exact_rows import SMALLEST, require_in_range
from lowdim._core.inputs import as_rows, as_table, is_instance
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import ALL, HASHED_WIDTH, Rows, SparseRows
from lowdim._core.stored_array import StoredArray
from lowdim.search import naming
from lowdim.search.postings import row_lengths
from lowdim.search.row_store import RowStore, Selection, exact_store
from lowdim.search.segment import Segment
from lowdim.search.snapshot import Part, Snapshot


def is_compressed(X: Any) -> bool:
    return is_instance(X, "lowdim.compression.compress", "Compressed")


def require_usable(rows: Rows, metric: str) -> None:
    require_in_range(rows)
    for span in rows.spans() if metric == "cosine" and rows.dtype == np.float64 else ():
        block = rows.run(span)
        short = np.flatnonzero(row_lengths(block) < SMALLEST)
        for row in short.tolist() if len(short) and block.take(short).largest_magnitude() else ():
            if block.run(slice(row, row + 1)).largest_magnitude():
                raise RowError(
                    rows.name, span.start + row, "it is too small to have a cosine. Scale it."
                )


def checked_rows(X: Any, name: str, snapshot: Snapshot, names: Names) -> Rows:
    """Rows or queries, with their columns in the index's order."""
    like, owner = snapshot.like, f"this {snapshot.owner}"
    if isinstance(X, list | tuple) and not X:
        X = np.empty((0, 0))
    rows = as_rows(in_order(X, names, name, owner), name)
    if rows.n and (like.width != HASHED_WIDTH or not isinstance(rows, SparseRows)):
        rows.require_width(like.width, owner)
    require_usable(rows, "" if like.has_estimates else like.metric)
    return rows


def _warn_of_other_metric(X: Any, codec: Any, metric: str) -> None:
    """A codec's recall is stated for Euclidean distance. X is the first rows, or their codes."""
    from lowdim.compression import other_metrics

    if metric == "l2":
        return
    if not is_compressed(X):
        rows = as_rows(X)
        some = np.arange(0, rows.n, max(1, rows.n // other_metrics.MOST_ROWS))
        some = numpy_generator(0, Purpose.CODEC_SAMPLE).permutation(some)
        recalls = other_metrics.recalls_by_metric(codec, rows.take(some).dense(ALL))
    elif (recalls := X.report._by_metric) is None:
        other_metrics.warn_if_unmeasured(codec, X.codes, metric)
    other_metrics.warn_of_shortfall(recalls or {}, metric)


def first_store(X: Any, metric: str) -> RowStore:
    """The rows that set an index's width and kind. A dense array is used in place."""
    if is_compressed(X):
        from lowdim.search.compressed_rows import CompressedStore  # It is slow to import.

        store = CompressedStore.starting_with(X.codec, metric, X.codes)
        _warn_of_other_metric(X, X.codec, metric)
        return store
    rows = as_table(X)
    if not rows.width:
        raise ValueError("X has no columns. For an empty index, give an array of shape (0, d).")
    require_usable(rows, metric)
    return exact_store(rows, metric, rows.width, isinstance(rows, SparseRows), rows.dtype)


def later_store(
    X: Any, snapshot: Snapshot, names: Names, *, copies: bool = True, keeps_scale: bool = False
) -> RowStore:
    """Rows of the kind that the snapshot has. Without `copies`, a dense array is used in place."""
    like: Any = snapshot.like
    if like.has_estimates:
        codec = like.space.codec
        if is_compressed(X) and not codec._reads_as(X.codec):
            raise ValueError(
                f"X was compressed with another codec than this {snapshot.owner}'s rows. Add "
                "its rows."
            )
        codes = X.codes.copy() if is_compressed(X) else np.atleast_2d(codec.encode(X))
        if not snapshot.parts:
            _warn_of_other_metric(
                X if is_compressed(X) else codec._rows(X, "X"), codec, like.metric
            )
        store: RowStore = (
            like.of_codes(StoredArray(codes))
            if snapshot.parts or keeps_scale
            else like.starting_with(codec, like.metric, codes)
        )
        return store
    if not (rows := checked_rows(X, "X", snapshot, names)).n:
        return snapshot.like
    store = exact_store(rows, like.metric, like.width, like.is_sparse, rows.dtype)
    name = "values" if like.is_sparse else "rows"
    values, held = (
        store.arrays()[name].unchecked,
        (snapshot.parts[0].segment.rows if snapshot.parts else store).arrays()[name].unchecked,
    )
    with np.errstate(over="ignore"):
        # Numbers from text come as float64, and must not widen float32 rows without need.
        if values.dtype > held.dtype and ((narrow := values.astype(held.dtype)) == values).all():
            values, copies = narrow, False
    values = values.copy() if copies and not like.is_sparse else values
    return store.with_arrays(store.arrays() | {name: StoredArray(values)})


def with_rows(snapshot: Snapshot, store: RowStore, ids: Any, *, replaces: bool = False) -> Snapshot:
    """With one more segment. With `replaces`, rows that had these ids are deleted."""
    snapshot, own_ids, labels = naming.admit(snapshot, ids, store.n, replaces=replaces)
    if not store.n:
        return snapshot
    segment = Segment.of(
        Selection([(store, None)]), own_ids, labels, snapshot.recall, snapshot.seed
    )
    like = snapshot.like if snapshot.parts else store.take(np.arange(0))
    return replace(snapshot, like=like, parts=(*snapshot.parts, Part(segment)))
