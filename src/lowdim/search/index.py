"""The public face of search."""

import math
import threading
from typing import Any, Self

import numpy as np

from lowdim._core.arguments import choice, fraction, real_number, valid_seed, whole_number
from lowdim._core.column_names import in_order, names_of, restored_names, saved_names
from lowdim._core.container import Contents, Saveable
from lowdim._core.errors import warn
from lowdim._core.exact_rows import exact_form, require_in_range
from lowdim._core.inputs import as_rows, as_table
from lowdim._core.memory import require_memory
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import ALL, HASHED_WIDTH, Rows, SparseRows, kernel_array
from lowdim._core.types import Array
from lowdim.compression.codec import METRICS
from lowdim.compression.compress import Compressed
from lowdim.search import naming, saving, tuning
from lowdim.search.calibration import fewest_queries, wanted_queries
from lowdim.search.compressed_rows import CodeSpace, CompressedRows
from lowdim.search.exact_rows import ExactRows
from lowdim.search.finding import SearchParams, find
from lowdim.search.ids import Ids
from lowdim.search.neighbours import neighbours
from lowdim.search.row_store import RowStore
from lowdim.search.snapshot import State, Store


def _new_store(X: Any, metric: str) -> Store:
    if isinstance(X, Compressed):
        space = CodeSpace.for_codes(X.codec, metric, X.codes)
        return CompressedRows.starting_with(
            space, RowStore.starting_with(kernel_array(X.codes, np.uint8))
        )
    rows = as_table(X)
    if not rows.width:
        raise ValueError("X has no columns. For an empty index, give an array of shape (0, d).")
    if metric == "cosine":
        require_in_range(rows)
    block = exact_form(rows, isinstance(rows, SparseRows), rows.dtype)
    return ExactRows(RowStore.starting_with(block), metric, rows.width)


class Index(Saveable):
    """Nearest-neighbour search whose one setting is the recall.

    It scans one bit a dimension, discards a row only when a tail bound says that it cannot be a
    neighbour, and ranks the rest exactly. Many threads may search at once, even during a change,
    of which each sees all or nothing.

    Parameters
    ----------
    X : array-like of shape (n, d), or the result of `compress`
        Dense, sparse, or a list of {name: weight} rows. A C-ordered float32 or float64 array,
        memory-mapped or not, is used in place, so it must not change afterwards. With compressed
        rows, values are the estimates of `Codec.compare`, and neighbours are the nearest by those.
    ids : integers or text, of length n, optional
        A different one for each row. By default, rows are numbered from 0 as they arrive.
    metric : {"l2", "cosine", "dot"}, default "l2"
        Euclidean distance, 1 - cosine, or the inner product (for which larger is nearer).
    recall : float in (0, 1], default 0.99
        The least expected share of the true neighbours that is found, on any data. 1 is exact.
    seed : int, default 0

    Examples
    --------
    >>> distances, ids = Index(np.eye(100) * 3).search(np.zeros((1, 100)), count=2)
    >>> distances.tolist(), ids.tolist()
    ([[3.0, 3.0]], [[0, 1]])
    """

    _kind = "index"

    def __init__(
        self, X: Any, *, ids: Any = None, metric: str = "l2", recall: float = 0.99, seed: int = 0
    ) -> None:
        metric = choice("metric", metric, METRICS)
        recall, seed = fraction("recall", recall, allow_one=True), valid_seed(seed)
        store = _new_store(X, metric)
        ids = X._ids() if ids is None and isinstance(X, Compressed) else ids
        names = Ids.row_numbers(store.n) if ids is None else naming.new_ids(ids, store.n)
        self._lock = threading.Lock()
        self._column_names = X.codec._column_names if isinstance(X, Compressed) else names_of(X)
        self._state = State.of(store, names, recall, seed)

    @property
    def d(self) -> int | None:
        """The number of columns, or None for named features."""
        return None if self._state.store.width == HASHED_WIDTH else self._state.store.width

    @property
    def metric(self) -> str:
        return self._state.store.metric

    @property
    def recall(self) -> float:
        return self._state.coder.recall

    @property
    def basis(self) -> str:
        """Of the recall: "calibrated", or "sampled" once tuned. Exact search is "proved"."""
        return "proved" if self.recall == 1 else "sampled" if self._state.tuning else "calibrated"

    @property
    def ids(self) -> Array:
        """Those of the rows, in the order in which they arrived."""
        state = self._state
        return state.ids.at(state.live_slots())

    @property
    def _has_estimates(self) -> bool:
        return isinstance(self._state.store, CompressedRows)

    def __len__(self) -> int:
        return self._state.n

    def __repr__(self) -> str:
        notes = ", tuned" * bool(self._state.tuning)
        notes += ", compressed: its values are estimates" * self._has_estimates
        return (
            f"<Index of {len(self):,} rows, d={self.d}, metric={self.metric!r}, "
            f"recall={self.recall}{notes}>"
        )

    def _rows(self, X: Any, name: str) -> Rows:
        width = self._state.store.width
        if isinstance(X, list | tuple) and not X:
            X = np.empty((0, 0))
        rows = as_rows(in_order(X, self._column_names, name, "this index"), name)
        if rows.n and (width != HASHED_WIDTH or not isinstance(rows, SparseRows)):
            rows.require_width(width, "this index")
        require_in_range(rows)
        return rows

    def _to_store(self, X: Any) -> tuple[Any, int]:
        store = self._state.store
        if isinstance(store, ExactRows):
            rows = self._rows(X, "X")
            return rows.n and exact_form(rows, self._state.coder.is_sparse, rows.dtype), rows.n
        if isinstance(X, Compressed) and not store.space.codec._reads_as(X.codec):
            raise ValueError(
                "X was compressed with another codec than this index's rows. Add its rows."
            )
        codes = X.codes if isinstance(X, Compressed) else np.atleast_2d(store.space.codec.encode(X))
        return codes, len(codes)

    def add(self, X: Any, *, ids: Any = None) -> None:
        """Add copies of rows, which are found at once. A failure changes nothing.

        Parameters
        ----------
        X : array-like of shape (n, d) or (d,)
            A compressed index encodes them. It also takes rows compressed with its own codec.
        ids : integers or text, optional
            Needed if the index has ids, and refused if one is in it already. Row numbers follow
            on, and are never used again.
        """
        block, n = self._to_store(X)
        with self._lock:
            state = self._state
            if ids is None and isinstance(X, Compressed) and state.ids.kind != "numbers":
                ids = X._ids()
            names = naming.names_with(state, ids, n)
            if n:
                self._state = tuning.maintain(state.extended(block, *names))

    def remove(self, ids: Any) -> None:
        """Remove rows, at once. The others keep their ids or row numbers.

        Parameters
        ----------
        ids : integers or text
            If one is not in the index, nothing is removed.
        """
        with self._lock:
            if len(slots := naming.slots_to_remove(self._state, ids)):
                self._state = tuning.maintain(self._state.without(slots))

    def tune(self, queries: Any = None) -> None:
        """Make searches skip most rows, where that is quicker, at the same recall.

        The basis becomes "sampled": the recall then holds on average over queries like those that
        were tried, with confidence 0.99. `add` and `remove` tune again when they must.

        Parameters
        ----------
        queries : array-like of shape (m, d), optional
            Like those to come, and saved with the index. By default, held-out rows stand in.
        """
        kept = None
        if queries is not None:
            rows = self._rows(queries, "queries")
            if not rows.n:
                raise ValueError("queries has no rows. Leave it out to tune on the index's own.")
            if self.recall < 1 and len(self._state.coder.centre):
                if rows.n < (fewest := fewest_queries(self.recall)):
                    warn(
                        f"{rows.n:,} queries are too few to show a recall of {self.recall:g}, "
                        f"so the index goes on scanning. Give at least {fewest:,}, or none."
                    )
                order = numpy_generator(self._state.coder.seed, Purpose.TUNING).permutation(rows.n)
                kept = rows.take(order[: wanted_queries(self.recall)]).dense(ALL)
        with self._lock:
            self._state = tuning.tuned(self._state, kept)

    def search(
        self, Q: Any, count: int = 10, *, among: Any = None, threads: int | None = None
    ) -> tuple[Array, Array]:
        """Find each query's nearest rows.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,)
        count : int, default 10
        among : ids, or a mask, optional
            The only rows that may be found. Ids that the index lacks are passed over. A mask has
            a flag for each of `index.ids`, or for each row number so far.
        threads : int, optional
            By default LOWDIM_THREADS, or else every core that this process may use.

        Returns
        -------
        values : float64 ndarray of shape (m, count) or (count,)
            Distances (not squared), 1 - cosine, or inner products. Best first.
        ids : ndarray of the same shape
            int64, or objects for text. Of rows that tie, the earlier comes first.
        """
        state, count = self._state, whole_number("count", count)
        allowed = None if among is None else naming.allowed_slots(state, among)
        if count > (rows := state.n if allowed is None else np.count_nonzero(allowed)):
            place = "in the index" if allowed is None else "that among allows"
            raise ValueError(f"count={count:,} is more than the {rows:,} rows {place}.")
        queries = self._rows(Q, "Q")
        # What was tuned on all the rows says nothing of a part of them.
        wish = (
            state.tuning.wish(count)
            if state.tuning and rows == state.n
            else SearchParams(count, allowed=allowed)
        )
        require_memory(48 * queries.n * wish.count, "The result", "Search fewer queries at a time.")
        values, slots = find(state, queries, wish, threads).lists(wish.count)
        chosen = (0 if queries.is_single else ALL, slice(count))
        return state.store.values_of(values[chosen]), state.ids.at(
            np.ascontiguousarray(slots[chosen])
        )

    def within(
        self, Q: Any, radius: float, *, among: Any = None, threads: int | None = None
    ) -> tuple[Any, Any]:
        """Find all rows within a distance of each query, or for "dot" with at least that product.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,)
        radius : float
        among, threads
            As for `search`.

        Returns
        -------
        values, ids : lists of m ndarrays, or one ndarray each for a single query
            As from `search`.
        """
        state, radius, queries = self._state, real_number("radius", radius), self._rows(Q, "Q")
        if math.isnan(radius) or (radius < 0 and self.metric != "dot"):
            raise ValueError(f"radius must be a distance of at least 0, not {radius}.")
        allowed = None if among is None else naming.allowed_slots(state, among)
        found = find(
            state, queries, SearchParams(0, state.store.limit_for(radius), allowed), threads
        )
        values, ids = state.store.values_of(found.values), state.ids.at(found.slots)
        edges = np.append(0, np.cumsum(found.counts)).tolist()
        parts = [slice(*edges[query : query + 2]) for query in range(queries.n)]
        if self.metric == "l2":  # The square of the radius was rounded up.
            parts = [
                slice(p.start, p.start + np.searchsorted(values[p], radius, "right")) for p in parts
            ]
        if queries.is_single:
            return values[parts[0]], ids[parts[0]]
        return [values[part] for part in parts], [ids[part] for part in parts]

    def neighbors(self, count: int = 10) -> tuple[Array, Array]:
        """Find each row's nearest other rows. A row is never its own neighbour, but a copy is.

        Parameters
        ----------
        count : int, default 10

        Returns
        -------
        values, ids : ndarrays of shape (len(index), count)
            As from `search`, for the rows in the order of `index.ids`.
        """
        state, count = self._state, whole_number("count", count)
        if count >= state.n:
            raise ValueError(
                f"count={count:,} is more than the {max(0, state.n - 1):,} other rows in the index."
            )
        require_memory(32 * state.store.n * count, "The result", "Lower count.")
        values, slots = neighbours(state, count)
        return state.store.values_of(values), state.ids.at(slots)

    def _saved_fields(self) -> dict[str, Any]:
        return self._snapshot()[0]

    def _snapshot(self) -> tuple[dict[str, Any], dict[str, Any]]:
        with self._lock:
            if self._state.alive is not None:
                self._state = tuning.compacted(self._state)
            fields, arrays = saving.saved(self._state)
        return fields | saved_names(self._column_names), arrays

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        index = cls.__new__(cls)
        index._lock, index._column_names = threading.Lock(), restored_names(contents.fields)
        index._state = saving.restored(contents)
        return index
