"""`Index`, the public class for nearest-neighbour search in memory.

An index holds one immutable `Snapshot`, which is a list of segments as in Lucene. Each segment has
a `RowStore` of vectors, and the binary codes that a search scans. Added rows form a new segment,
and a removal only marks rows as deleted. A merge rewrites neighbouring segments as one, without
their deleted rows, so that a search has few segments to visit.

A search reads the current snapshot and takes no lock. A change builds the next snapshot with a
`Writer`, and then swaps it in.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np

from lowdim._core.arguments import fraction, valid_seed, whole_number
from lowdim._core.column_names import names_of
from lowdim._core.container import Contents, Saveable
from lowdim._core.forking import lock_freed_by_fork
from lowdim._core.keys import is_one_key
from lowdim._core.metrics import Metric, valid_metric
from lowdim._core.public_names import public
from lowdim._core.threads import thread_count
from lowdim._core.types import Array, PointsLike
from lowdim._store.search import executor, id_lookup, merging, new_rows, older_files, saving
from lowdim._store.search.ids import Ids, IdsLike
from lowdim._store.search.reader import Reader
from lowdim._store.search.schema import Schema
from lowdim._store.search.snapshot import Snapshot
from lowdim._store.search.writer import Writer

if TYPE_CHECKING:
    from lowdim._applications import Compressed
    from lowdim._reduction import Basis
    from lowdim._store.search.recall_measurement import RecallMeasurement

Result = TypeVar("Result")


def snapshot_of(index: "Index") -> Snapshot:
    """Return an index's snapshot, for code that treats an index and a collection alike."""
    return index._snapshot  # noqa: SLF001


def index_of(snapshot: Snapshot) -> "Index":
    """Return an index that holds this snapshot."""
    return Index._holding(snapshot)  # noqa: SLF001


@public
class Index(Saveable):
    """An in-memory index for nearest-neighbour search, whose one setting is the recall.

    It scans binary codes, discards a row only when a tail bound says that it cannot be a
    neighbour, and reranks the rest exactly. Many threads may search at once, even during a change.
    Each search sees either all of a change or none of it.

    Parameters
    ----------
    X : array-like of shape (n, d), or the result of `compress`
        The rows, as a dense array, a sparse matrix or a list of {name: weight} dicts. A C-ordered
        float32 or float64 array, memory-mapped or not, is used in place, so it must not change
        afterwards. With compressed rows, values are the estimates of `Codec.compare`, and
        neighbours are the nearest by those.
    ids : integers, text or UUIDs, of length n, optional
        A different id for each row. By default, rows are numbered from 0 as they arrive.
    metric : {"l2", "cosine", "dot"}, default "l2"
        Euclidean distance, 1 - cosine, or the inner product (for which larger is nearer).
    recall : float in (0, 1], default 0.99
        The least expected share of the true neighbours that is found, on any data. A recall of 1
        makes the search exact.
    seed : int, default 0
        The seed of the random numbers.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> X = np.random.default_rng(0).normal(size=(1000, 64))
    >>> index = lowdim.Index(X, recall=0.99)
    >>> distances, ids = index.search(X[[5, 42]] + 0.01, count=1)
    >>> ids.tolist(), distances.round(3).tolist()
    ([[5], [42]], [[0.08], [0.08]])
    """

    _kind = "index"

    def __init__(
        self,
        X: "PointsLike | Compressed",
        *,
        ids: IdsLike | None = None,
        metric: Metric = "l2",
        recall: float = 0.99,
        seed: int = 0,
    ) -> None:
        metric = valid_metric(metric)
        recall = fraction("recall", recall, allow_one=True)
        seed = valid_seed(seed)
        vectors = new_rows.first_store(X, metric)  # This `RowStore` wraps the validated rows of X.
        names = names_of(X)
        if new_rows.is_compressed(X):
            from lowdim._applications import codec_column_names, compressed_ids  # slow to import

            compressed = cast("Compressed", X)
            if ids is None:
                ids = compressed_ids(compressed)
            names = codec_column_names(compressed.codec)
        # A `RowStore` without rows tells the schema the vectors' width, type and metric.
        row_format = vectors.take(np.arange(0))
        writer = Writer(Snapshot(Schema(row_format, recall, seed, column_names=names)))
        if ids is not None and not vectors.n:
            # Inserting no rows leaves the schema as it is, so the type of the ids is set here.
            writer.change_schema(id_kind=Ids.of(ids).kind)
        writer.insert_store(vectors, ids)
        self._lock = lock_freed_by_fork()
        self._snapshot = writer.snapshot

    @property
    def d(self) -> int | None:
        """The number of columns, or None for named features."""
        return self._snapshot.schema.d

    @property
    def metric(self) -> Metric:
        """The measure by which rows are near: "l2", "cosine" or "dot"."""
        return cast(Metric, self._snapshot.schema.metric)

    @property
    def recall(self) -> float:
        """The least expected share of the true neighbours that a search finds."""
        return self._snapshot.schema.recall

    @property
    def basis(self) -> "Basis":
        """The kind of evidence that the promised recall rests on.

        It is "proved" if the recall is 1, as the search is then exact. Otherwise it is "calibrated"
        at first: the scan discards rows by tail bounds that were measured on hard inputs. After
        `tune` it is "sampled": the recall is a confidence bound from a sample of queries.
        """
        return self._snapshot.schema.basis

    @property
    def ids(self) -> Array:
        """The ids of the rows, in the order in which they arrived."""
        return Reader(self._snapshot).ids

    def __len__(self) -> int:
        return self._snapshot.n

    def __contains__(self, id: object) -> bool:
        """Return whether a row has this id."""
        return id in Reader(self._snapshot)

    def __repr__(self) -> str:
        notes = ", tuned" if self._snapshot.schema.tuning else ""
        if self._snapshot.schema.codec:
            notes += ", compressed: its values are estimates"
        return (
            f"<Index of {len(self):,} rows, d={self.d}, metric={self.metric!r}, "
            f"recall={self.recall}{notes}>"
        )

    def _change(self, work: Callable[[Writer], Result]) -> Result:
        """Make a change under the lock, and publish it only if it succeeds.

        The change may leave segments that the merge policy wants merged. Those merges run within
        this call, and not in the background, so that the same calls always give the same index.
        """
        with self._lock:
            writer = Writer(self._snapshot)
            result = work(writer)
            writer.merge_all_due()
            self._snapshot = writer.snapshot
        return result

    def add(self, X: "PointsLike | Compressed", *, ids: IdsLike | None = None) -> None:
        """Add copies of rows, which the next search can find. A failed call changes nothing.

        Parameters
        ----------
        X : array-like of shape (n, d) or (d,)
            The rows. A compressed index encodes them, and also accepts rows that were compressed
            with its own codec.
        ids : integers, text or UUIDs, optional
            The rows' ids, which are required if the index has ids. An id that is in the index
            already is refused. Without ids, the rows get the next row numbers, which are never
            reused.
        """
        self._change(lambda writer: writer.insert(X, ids, replaces=False))

    def upsert(self, X: "PointsLike | Compressed", *, ids: IdsLike) -> None:
        """Replace the rows that have these ids, and add the others. A failure changes nothing.

        A replaced row counts as newly arrived.

        Parameters
        ----------
        X : array-like of shape (n, d) or (d,)
            The rows.
        ids : integers, text or UUIDs, of length n
            An id for each row.
        """
        if ids is None:
            raise TypeError("upsert needs ids. To add rows without, call add.")
        self._change(lambda writer: writer.insert(X, ids, replaces=True))

    def get(self, ids: IdsLike) -> Any:
        """Return copies of rows, decoded if they are compressed.

        Parameters
        ----------
        ids : integers, text or UUIDs
            The rows to return. An id that is not in the index is an error.

        Returns
        -------
        ndarray or scipy.sparse.csr_array of shape (len(ids), d)
            The rows, in the order of the ids. For a single id, a dense row has the shape (d,).
        """
        snapshot = self._snapshot
        rows = snapshot.vectors_at(id_lookup.positions_of(snapshot, id_lookup.ordered_ids(ids)))
        if is_one_key(ids) and isinstance(rows, np.ndarray) and len(rows) == 1:
            return rows[0]
        return rows

    def remove(self, ids: IdsLike) -> None:
        """Remove rows, at once. The others keep their ids or row numbers.

        Parameters
        ----------
        ids : integers, text or UUIDs
            The rows to remove. If any of the ids is not in the index, nothing is removed.
        """

        def remove(writer: Writer) -> None:
            outcome = " Nothing was removed."
            writer.remove(id_lookup.positions_of(writer.snapshot, Ids.of(ids), outcome))

        self._change(remove)

    def tune(self, queries: PointsLike | None = None) -> str:
        """Build a neighbour graph for searches to walk, where that is quicker at the same recall.

        The recall then holds on average over queries like those that were tried, with confidence
        0.99, and `basis` becomes "sampled" to say so. A query that is unlike them all is answered
        by a scan. Rows that are added later get their own graphs once there are enough of them.

        Parameters
        ----------
        queries : array-like of shape (m, d), optional
            A sample of the queries that you expect, which is saved with the index. By default, the
            index's own rows are used as queries.

        Returns
        -------
        str
            A sentence that says what a query now costs, or why searches still scan every row.
        """
        self._change(lambda writer: writer.tune(queries))
        return merging.describe_tuning(self._snapshot, may_warn=True)

    def search(
        self,
        Q: PointsLike,
        count: int = 10,
        *,
        among: IdsLike | None = None,
        threads: int | None = None,
        recall: float | None = None,
    ) -> tuple[Array, Array]:
        """Find each query's nearest rows.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,)
            The queries, or one query.
        count : int, default 10
            The number of neighbours to find.
        among : ids, or a mask, optional
            The only rows that may be found. Ids that the index lacks are ignored. A mask has
            a flag for each of `index.ids`, or for each row number so far.
        threads : int, optional
            The number of threads. The default is LOWDIM_THREADS, or else every core that this
            process may use.
        recall : float in (0, 1], optional
            The recall for this search, instead of the index's. A recall of 1 gives the exact
            answer.

        Returns
        -------
        values : float64 ndarray of shape (m, count) or (count,)
            Distances (not squared), 1 - cosine, or inner products. Best first.
        ids : ndarray of the same shape
            The ids, as integers, or as objects for text and UUIDs. If two rows tie, the earlier row
            comes first.
        """
        snapshot = self._snapshot
        # A fast path saves Python's overhead on a few dense queries in a NumPy array: one C++ call
        # validates them and searches. For any other Q that call returns None, and the general path
        # below converts the queries, or raises the error that says what is wrong with them.
        has_default_options = among is None and threads is None and recall is None
        if has_default_options and type(count) is int and 0 < count <= snapshot.n:
            result = executor.nearest_at_once(snapshot, Q, count, None, threads)
            if result:
                values, positions = result
                return values, snapshot.ids_at(positions)
        reader = Reader(snapshot)
        count = whole_number("count", count)
        allowed = reader.allowed(among=among)
        rows = reader.count(allowed)
        if count > rows:
            place = "in the index" if allowed is None else "that among allows"
            raise ValueError(f"count={count:,} is more than the {rows:,} rows {place}.")
        threads = None if threads is None else thread_count(threads)
        values, positions = reader.nearest(Q, count, allowed, recall, threads)
        return values, snapshot.ids_at(positions)

    def measure_recall(
        self, Q: PointsLike, count: int = 10, *, among: IdsLike | None = None
    ) -> "RecallMeasurement":
        """Compare what `search` finds for your own queries with the exact answer.

        Parameters
        ----------
        Q, count, among
            As for `search`.

        Returns
        -------
        RecallMeasurement
            The measurement, which prints as a sentence. Its `recall` is the mean share of the true
            neighbours that were found. `recall_bound` is the least recall for more queries from the
            same source, with confidence 0.99. `worst` has the numbers of the queries that missed a
            neighbour, the worst first.
        """
        from lowdim._store.search.recall_measurement import measured_recall  # It is slow to import.

        reader = Reader(self._snapshot)
        count = whole_number("count", count)
        return measured_recall(reader, reader.queries(Q), count, reader.allowed(among=among))

    def within(
        self,
        Q: PointsLike,
        radius: float,
        *,
        among: IdsLike | None = None,
        threads: int | None = None,
    ) -> tuple[Any, Any]:
        """Find all rows within `radius` of each query. For "dot", `radius` is the least product.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,)
            The queries, or one query.
        radius : float
            The largest distance, or for "dot" the smallest inner product.
        among, threads
            As for `search`.

        Returns
        -------
        values, ids : lists of m ndarrays, or one ndarray each for a single query
            As from `search`.
        """
        reader = Reader(self._snapshot)
        queries = reader.queries(Q)
        rankings = reader.within(queries, radius, reader.allowed(among=among), threads)
        values = [each.values for each in rankings]
        ids = [reader.snapshot.ids_at(each.positions) for each in rankings]
        return (values[0], ids[0]) if queries.is_single else (values, ids)

    def neighbors(self, count: int = 10) -> tuple[Array, Array]:
        """Find each row's nearest other rows. A row is never its own neighbour, but a copy is.

        In a large index, each row is compared with only some of the others. The method then checks
        on a random sample of rows that it finds the share `recall` of the true neighbours, with
        confidence 0.99.

        Parameters
        ----------
        count : int, default 10
            The number of neighbours to find.

        Returns
        -------
        values, ids : ndarrays of shape (len(index), count)
            As from `search`, for the rows in the order of `index.ids`.
        """
        reader = Reader(self._snapshot)
        values, positions = reader.neighbours(whole_number("count", count))
        return values, reader.snapshot.ids_at(positions)

    def _saved_fields(self) -> dict[str, Any]:
        return self._saved()[0]

    def _saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the fields and the arrays of the index's file."""
        with self._lock:
            snapshot = merging.ready_to_save(self._snapshot)
            self._snapshot = snapshot
        return saving.saved(snapshot)

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        if "segments" in contents.fields:
            return cls._holding(saving.restored(contents))
        return cls._holding(older_files.restored(contents))

    @classmethod
    def _holding(cls, snapshot: Snapshot) -> Self:
        """Return an index that holds this snapshot, without going through `__init__`."""
        index = cls.__new__(cls)
        index._lock = lock_freed_by_fork()  # noqa: SLF001
        index._snapshot = snapshot  # noqa: SLF001
        return index
