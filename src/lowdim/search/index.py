"""The public face of search."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from lowdim._core.arguments import choice, fraction, real_number, valid_seed, whole_number
from lowdim._core.column_names import Names, names_of, restored_names, saved_names
from lowdim._core.container import Contents, Saveable
from lowdim._core.errors import warn
from lowdim._core.forking import lock_freed_by_fork
from lowdim._core.keys import is_one_key
from lowdim._core.memory import require_memory
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import ALL, HASHED_WIDTH, Rows
from lowdim._core.sample_split import content_hashes, first_copies
from lowdim._core.types import Array
from lowdim.search import changes, maintenance, naming, older_files, saving
from lowdim.search.finding import SearchParams, find, nearest, nearest_at_once
from lowdim.search.ids import NUMBERS, Ids
from lowdim.search.rabitq import has_centre
from lowdim.search.row_store import METRICS
from lowdim.search.snapshot import Snapshot


def tuning_queries(rows: Rows, snapshot: Snapshot) -> Array | None:
    """A random sample of the different queries, as many as calibration wants."""
    from lowdim.search.calibration import wanted_queries

    if not rows.n:
        raise ValueError("queries has no rows. Leave it out to tune on the index's own.")
    if snapshot.recall == 1 or not has_centre(snapshot.like):
        return None
    distinct = first_copies(content_hashes(rows))
    order = numpy_generator(snapshot.seed, Purpose.TUNING).permutation(distinct)
    return rows.take(order[: wanted_queries(snapshot.recall)]).dense(ALL)


def told_tuning(snapshot: Snapshot) -> str:
    """Describes it, and warns as well if more queries or a lower recall would allow a graph."""
    if " too few " in (outcome := maintenance.describe_tuning(snapshot)):
        warn(outcome)
    return outcome


class Index(Saveable):
    """Nearest-neighbour search whose one setting is the recall.

    It scans binary codes, discards a row only when a tail bound says that it cannot be a
    neighbour, and reranks the rest exactly. Many threads may search at once, even during a change,
    of which each sees all or nothing.

    Parameters
    ----------
    X : array-like of shape (n, d), or the result of `compress`
        Dense, sparse, or a list of {name: weight} rows. A C-ordered float32 or float64 array,
        memory-mapped or not, is used in place, so it must not change afterwards. With compressed
        rows, values are the estimates of `Codec.compare`, and neighbours are the nearest by those.
    ids : integers, text or UUIDs, of length n, optional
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
        store, is_compressed = changes.first_store(X, metric), changes.is_compressed(X)
        ids = X._ids() if ids is None and is_compressed else ids
        empty = Snapshot(store.take(np.arange(0)), recall, seed)
        if ids is not None and not store.n:
            empty = replace(empty, id_kind=Ids.of(ids).kind)
        self._lock = lock_freed_by_fork()
        self._column_names = X.codec._column_names if is_compressed else names_of(X)
        self._id_column: str | None = None  # of the files that the commands took its ids from
        self._snapshot = changes.with_rows(empty, store, ids)

    @classmethod
    def _of(cls, snapshot: Snapshot, column_names: Names, id_column: str | None) -> Self:
        index = cls.__new__(cls)
        index._lock, index._snapshot = lock_freed_by_fork(), snapshot
        index._column_names, index._id_column = column_names, id_column
        return index

    @property
    def d(self) -> int | None:
        """The number of columns, or None for named features."""
        return None if self._snapshot.like.width == HASHED_WIDTH else self._snapshot.like.width

    @property
    def metric(self) -> str:
        return self._snapshot.like.metric

    @property
    def recall(self) -> float:
        return self._snapshot.recall

    @property
    def basis(self) -> str:
        """Of the recall: "calibrated", or "sampled" once tuned. Exact search is "proved"."""
        return self._snapshot.basis

    @property
    def ids(self) -> Array:
        """Those of the rows, in the order in which they arrived."""
        snapshot = self._snapshot
        return snapshot.ids_at(np.flatnonzero(snapshot.flags()))

    def __len__(self) -> int:
        return self._snapshot.n

    def __contains__(self, id: object) -> bool:
        """Whether a row has this id."""
        return naming.contains(self._snapshot, id)

    def __repr__(self) -> str:
        notes = ", tuned" * bool(self._snapshot.tuning)
        notes += ", compressed: its values are estimates" * self._snapshot.like.has_estimates
        return (
            f"<Index of {len(self):,} rows, d={self.d}, metric={self.metric!r}, "
            f"recall={self.recall}{notes}>"
        )

    def _rows(self, X: Any, name: str) -> Rows:
        return changes.checked_rows(X, name, self._snapshot, self._column_names)

    def _insert(self, X: Any, ids: Any, *, replaces: bool) -> None:
        with self._lock:
            snapshot = self._snapshot
            store = changes.later_store(X, snapshot, self._column_names)
            if ids is None and changes.is_compressed(X) and snapshot.id_kind != NUMBERS:
                ids = X._ids()
            grown = changes.with_rows(snapshot, store, ids, replaces=replaces)
            self._snapshot = maintenance.maintain(grown, has_new_part=store.n > 0)

    def add(self, X: Any, *, ids: Any = None) -> None:
        """Add copies of rows, which are found at once. A failure changes nothing.

        Parameters
        ----------
        X : array-like of shape (n, d) or (d,)
            A compressed index encodes them. It also takes rows compressed with its own codec.
        ids : integers, text or UUIDs, optional
            Needed if the index has ids, and refused if one is in it already. Row numbers follow
            on, and are never used again.
        """
        self._insert(X, ids, replaces=False)

    def upsert(self, X: Any, *, ids: Any) -> None:
        """Replace the rows that have these ids, and add the others. A failure changes nothing.

        A replaced row counts as newly arrived.

        Parameters
        ----------
        X : array-like of shape (n, d) or (d,)
        ids : integers, text or UUIDs, of length n
        """
        if ids is None:
            raise TypeError("upsert needs ids. To add rows without, call add.")
        self._insert(X, ids, replaces=True)

    def get(self, ids: Any) -> Any:
        """Return copies of rows, decoded if they are compressed.

        Parameters
        ----------
        ids : integers, text or UUIDs
            One that is not in the index is an error.

        Returns
        -------
        ndarray or scipy.sparse.csr_array of shape (len(ids), d)
            In the order of the ids. For one id alone, a dense row has the shape (d,).
        """
        snapshot = self._snapshot
        found = snapshot.vectors_at(naming.positions_of(snapshot, naming.ordered_ids(ids)))
        return (
            found[0]
            if is_one_key(ids) and isinstance(found, np.ndarray) and len(found) == 1
            else found
        )

    def remove(self, ids: Any) -> None:
        """Remove rows, at once. The others keep their ids or row numbers.

        Parameters
        ----------
        ids : integers, text or UUIDs
            If one is not in the index, nothing is removed.
        """
        with self._lock:
            positions = naming.positions_of(self._snapshot, Ids.of(ids), " Nothing was removed.")
            self._snapshot = maintenance.maintain(self._snapshot.without(positions))

    def tune(self, queries: Any = None) -> str:
        """Build a neighbour graph for searches to walk, where that is quicker at the same recall.

        The basis becomes "sampled": the recall then holds on average over queries like those
        that were tried, with confidence 0.99. A query that is unlike them all is scanned. Later
        rows get graphs of their own once they are many.

        Parameters
        ----------
        queries : array-like of shape (m, d), optional
            Like those to come, and saved with the index. By default, the index's own rows stand in.

        Returns
        -------
        str
            A sentence on what a query now costs, or on why the scan stays.
        """
        kept = (
            None
            if queries is None
            else tuning_queries(self._rows(queries, "queries"), self._snapshot)
        )
        with self._lock:
            self._snapshot = snapshot = maintenance.tune(self._snapshot, kept)
        return told_tuning(snapshot)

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
            Integers, or objects for text and UUIDs. Of rows that tie, the earlier comes first.
        """
        snapshot = self._snapshot
        if type(count) is int and 0 < count <= snapshot.n and among is None and threads is None:
            if found := nearest_at_once(snapshot, Q, count):
                return found[0], snapshot.ids_at(found[1])
        count = whole_number("count", count)
        allowed = None if among is None else naming.allowed_positions(snapshot, among)
        if count > (rows := snapshot.n if allowed is None else np.count_nonzero(allowed)):
            place = "in the index" if allowed is None else "that among allows"
            raise ValueError(f"count={count:,} is more than the {rows:,} rows {place}.")
        queries = self._rows(Q, "Q")
        values, positions = nearest(snapshot, queries, count, allowed, threads)
        chosen = 0 if queries.is_single else ALL
        return values[chosen], snapshot.ids_at(positions[chosen])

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
        snapshot, radius, queries = (
            self._snapshot,
            real_number("radius", radius),
            self._rows(Q, "Q"),
        )
        if math.isnan(radius) or (radius < 0 and self.metric != "dot"):
            raise ValueError(f"radius must be a distance of at least 0, not {radius}.")
        allowed = None if among is None else naming.allowed_positions(snapshot, among)
        params = SearchParams(0, snapshot.like.limit_for(radius), allowed)
        found = find(snapshot, queries, params, threads, advice="A smaller radius is quicker.")
        values, ids = snapshot.like.values_of(found.values), snapshot.ids_at(found.positions)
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

        Among many rows it builds a neighbour graph, and checks on a random sample of them that it
        finds the share `recall` of the true neighbours, with confidence 0.99.

        Parameters
        ----------
        count : int, default 10

        Returns
        -------
        values, ids : ndarrays of shape (len(index), count)
            As from `search`, for the rows in the order of `index.ids`.
        """
        from lowdim.search.neighbours import neighbours  # It is slow to import.

        snapshot, count = self._snapshot, whole_number("count", count)
        if count >= snapshot.n:
            raise ValueError(
                f"count={count:,} is more than the {max(0, snapshot.n - 1):,} other rows in the "
                "index."
            )
        require_memory(32 * snapshot.n * count, "The result", "Lower count.")
        values, positions = neighbours(snapshot, count)
        return snapshot.like.values_of(values), snapshot.ids_at(positions)

    def _saved_fields(self) -> dict[str, Any]:
        return self._saved()[0]

    def _saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        with self._lock:
            self._snapshot = snapshot = maintenance.ready_to_save(self._snapshot)
        fields, arrays = saving.saved(snapshot)
        return fields | {"id_column": self._id_column} | saved_names(self._column_names), arrays

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        fields = contents.fields
        snapshot = (saving if "segments" in fields else older_files).restored(contents)
        column = None if fields.get("id_column") is None else str(fields["id_column"])
        return cls._of(snapshot, restored_names(fields), column)
