"""The public class `Collection`, which checks its arguments and hands the work to a `Handle`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from lowdim._core.arguments import flag, fraction, whole_number
from lowdim._core.errors import warn
from lowdim._core.inputs import is_instance
from lowdim._core.messages import listed
from lowdim._core.metrics import Metric, valid_metric
from lowdim._core.public_names import public
from lowdim._core.threads import thread_count
from lowdim._core.types import Array, PathLike, PointsLike
from lowdim._store.collection import changes
from lowdim._store.collection.argument_types import (
    EmbedLike,
    Filter,
    Include,
    MetadataLike,
    SearchMode,
)
from lowdim._store.collection.blocks import TransactionBlock
from lowdim._store.collection.embedding import Embedder, require_model
from lowdim._store.collection.folder import Folder
from lowdim._store.collection.handle import Handle, RequiredSettings, change_or_create
from lowdim._store.collection.queries import Search, hits_of, included, listed_hits
from lowdim._store.collection.results import Hits, Records
from lowdim._store.metadata import filters
from lowdim._store.search import id_lookup, merging
from lowdim._store.search.ids import IdsLike
from lowdim._store.search.reader import Reader
from lowdim._store.search.schema import Schema
from lowdim._store.search.writer import Writer
from lowdim._store.text.tokenizer import stemmer_language

if TYPE_CHECKING:
    from lowdim._applications import Codec, Compressed
    from lowdim._reduction import Basis
    from lowdim._store.search.recall_measurement import RecallMeasurement

__all__ = ["Collection", "Hits", "Records"]  # Earlier releases' pickles name the results here.
_DEFAULT_RECALL = 0.99


def _key(name: str, given: Any) -> str:
    """Return the argument called `name`, after checking that it is text."""
    if not isinstance(given, str):
        raise TypeError(f"{name} must be text, not {type(given).__name__}.")
    return given


def _require_choice_of_rows(ids: Any, where: Any, action: str) -> None:
    """Refuse a call that would change every row because it names none."""
    if ids is None and filters.parsed(where) is None:
        raise ValueError(f"Give ids or a filter. To {action} every row, give the collection's ids.")


@public
class Collection:
    """Vectors with ids and metadata in a folder, searched by approximate nearest neighbours.

    There is no index to build, and the recall holds for any query under any filter. Each call that
    changes the collection is atomic, and its change is on disk when it returns. Many threads and
    processes may read while others write. Writers take turns, and a reader sees a commit at its
    next call. If the folder is replaced, the next call goes to the collection that is there now.

    Parameters
    ----------
    path : str or path-like
        A folder on a local disk. If it is missing or empty, a collection is made there.
    metric : {"l2", "cosine", "dot"}, optional
        The measure of nearness, as for `Index`. The default for a new collection is "l2", unless
        the model in `embed` needs another.
    recall : float in (0, 1], optional
        The share of the true neighbours to find, as for `Index`. The default for a new collection
        is 0.99.
    codec : Codec, optional
        With a codec, only the rows' codes are kept, and distances are estimates. The metric, the
        recall and the codec are stored, and giving a different one later is an error.
    read_only : bool, default False
        Whether to refuse every change. The folder must then hold a collection already.
    text : str, optional
        The metadata key whose words are indexed for text search. Its values are texts or lists of
        texts. An existing collection that has no text index gets one now.
    language : str, optional
        The name of a Snowball stemmer, such as "english". The collection stores `language` and
        `text` too.
    embed : callable, str or path-like, optional
        A function from a list of texts to their vectors, or the name or folder of a
        sentence-transformers model. Rows and queries can then be given as text alone.
    model : str, optional
        The name to record for the model that made the vectors. Giving a different name later is an
        error.

    Examples
    --------
    >>> import lowdim
    >>> with lowdim.Collection("notes") as db:
    ...     ids = db.add(
    ...         [[1.0, 0.0], [0.9, 0.1], [0.0, 1.0]],
    ...         ids=["fox", "wolf", "sea"],
    ...         metadata={"year": [2019, 2024, 2024]},
    ...     )
    ...     hits = db.search([1.0, 0.0], count=2, where={"year": {"$gte": 2020}})
    >>> hits.ids.tolist()
    ['wolf', 'sea']
    """

    def __init__(
        self,
        path: PathLike,
        *,
        metric: Metric | None = None,
        recall: float | None = None,
        codec: "Codec | None" = None,
        read_only: bool = False,
        text: str | None = None,
        language: str | None = None,
        embed: EmbedLike | None = None,
        model: str | None = None,
    ) -> None:
        """Open the collection, after making it if need be, and index its text if that is new."""
        metric = None if metric is None else valid_metric(metric)
        recall = None if recall is None else fraction("recall", recall, allow_one=True)
        if codec is not None and not is_instance(codec, "lowdim._applications", "Codec"):
            raise TypeError(
                f"codec must be a Codec, such as compress(X).codec, not {type(codec).__name__}."
            )
        text = None if text is None else _key("text", text)
        language = None if language is None else stemmer_language(language)
        model = None if model is None else _key("model", model)
        self._embedder = None if embed is None else Embedder(embed, model)
        self._model = self._embedder.name if self._embedder else model
        self._embed = embed
        folder = Folder(path)
        read_only = flag("read_only", read_only)
        if not (folder.exists() or read_only):
            if metric is None and self._embedder:
                new_metric = valid_metric(self._embedder.metric_for("l2"))
            else:
                new_metric = metric or "l2"
            schema = Schema.without_width(new_metric, recall or _DEFAULT_RECALL, 0, codec)
            schema = schema.changed(text=changes.text_field_to_index(schema, text, language))
            change_or_create(folder, schema, lambda _: None)
        self._handle = Handle(
            folder, RequiredSettings(metric, recall, codec), is_read_only=read_only
        )
        snapshot = self._handle.known().snapshot
        require_model(snapshot, self._model)

        def index_text(writer: Writer) -> None:
            field = changes.text_field_to_index(writer.schema, text, language)
            if field:
                writer.index_text(field)
                changes.warn_of_unindexed(writer.snapshot)

        if changes.text_field_to_index(snapshot.schema, text, language):
            self._handle.write(index_text)

    def _reader(self) -> Reader:
        return Reader(self._handle.snapshot())

    @property
    def d(self) -> int | None:
        """The number of columns. It is None until there are vectors, and for named features."""
        return self._reader().schema.d

    @property
    def metric(self) -> Metric:
        """The measure by which rows are ranked."""
        return valid_metric(self._handle.known().snapshot.schema.metric)

    @property
    def recall(self) -> float:
        """The recall that a search aims for, unless it is given another."""
        return self._reader().schema.recall

    @property
    def basis(self) -> "Basis":
        """The evidence for the recall: "calibrated", "sampled" once tuned, or "proved" if exact."""
        return self._reader().schema.basis

    @property
    def text(self) -> str | None:
        """The key whose words are indexed."""
        field = self._reader().schema.text
        return field.key if field else None

    @property
    def ids(self) -> Array:
        """The ids of the rows, in the order in which they arrived."""
        return self._reader().ids

    def __len__(self) -> int:
        return self._handle.snapshot().n

    def __contains__(self, id: object) -> bool:
        """Return whether a row has this id."""
        return id in self._reader()

    def __repr__(self) -> str:
        name = self._handle.folder.name
        if self._handle.is_closed:
            return f"<Collection {name}, closed>"
        note = ", compressed: its values are estimates" if self._reader().schema.codec else ""
        return (
            f"<Collection {name} of {len(self):,} rows, d={self.d}, "
            f"metric={self.metric!r}, recall={self.recall}{note}>"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the path and no rows, so that a worker process opens the same folder."""
        options: dict[str, Any] = {
            "read_only": self._handle.is_read_only,
            "embed": self._embed,
            "model": self._model,
        }
        return partial(Collection, **options), (str(self._handle.folder.path),)

    def close(self) -> None:
        """Wait for background merges, and release the files. An open transaction is rolled back."""
        self._handle.close()

    def transaction(self) -> AbstractContextManager[None]:
        """Make all the changes inside a `with` block one commit.

        Reads inside the block see its changes, and other readers see none until it ends. An
        exception undoes them all. The transaction belongs to the thread that began it, and other
        writers wait for it. A nested block that fails is undone alone, and one that succeeds is
        committed with the outer block.
        """
        return TransactionBlock(self._handle)

    def _insert(self, X: Any, ids: Any, metadata: Any, *, replaces: bool) -> Array:
        """Add or upsert rows, embedding their text if X is left out, and return their ids."""
        fingerprint = None
        if X is None:  # Embedding is slow, so it comes before the writers' lock is taken.
            snapshot = self._handle.snapshot()
            metadata = changes.rows_with_text(metadata, snapshot.schema)
            if self._embedder:
                require_model(snapshot, self._model)
                ids = list(ids) if isinstance(ids, Iterator) else ids
                X = []
                if metadata:
                    X = self._embedder.vectors_for(metadata, ids, snapshot)
                    fingerprint = self._embedder.fingerprint_for(snapshot)
        return self._handle.write(
            lambda writer: changes.insert(
                writer, X, ids, metadata, self._model, replaces=replaces, fingerprint=fingerprint
            )
        )

    def add(
        self,
        X: "PointsLike | Compressed | None" = None,
        *,
        ids: IdsLike | None = None,
        metadata: MetadataLike | None = None,
    ) -> Array:
        """Add rows. The first rows set the width, and whether rows are kept dense or sparse.

        Parameters
        ----------
        X : array-like of shape (n, d) or (d,), or the result of `compress`, optional
            The vectors. If you leave them out, the rows' text is embedded by `embed`. Without
            `embed`, only the text and other metadata are kept.
        ids : integers, text or UUIDs, optional
            An id for each row. An id that is in the collection already is refused. By default, rows
            are numbered from 0.
        metadata : list of n dicts, dict of columns, or data frame, optional
            The rows' fields, which may be JSON values and dates. One vector of shape (d,) takes one
            dict.

        Returns
        -------
        ndarray of shape (n,)
            The ids.
        """
        return self._insert(X, ids, metadata, replaces=False)

    def upsert(
        self,
        X: "PointsLike | Compressed | None" = None,
        *,
        ids: IdsLike,
        metadata: MetadataLike | None = None,
    ) -> None:
        """Replace the rows that have these ids, with all their metadata, and add the others.

        Parameters
        ----------
        X, ids, metadata
            As for `add`. A row whose text has not changed is not embedded again.
        """
        if ids is None:
            raise TypeError("upsert needs ids. To add rows without, call add.")
        self._insert(X, ids, metadata, replaces=True)

    def update(
        self,
        ids: IdsLike | None = None,
        *,
        where: Filter | None = None,
        metadata: MetadataLike | None = None,
        unset: str | Iterable[str] = (),
    ) -> int:
        """Set or unset metadata keys in some rows. Their other keys and their vectors stay.

        Parameters
        ----------
        ids, where
            The rows to change, chosen as for `remove`.
        metadata : dict, or a list with a dict for each id, optional
            The keys to set, with their new values.
        unset : list of str, optional
            The keys to remove.

        Returns
        -------
        int
            How many rows were chosen, whether or not their values changed.
        """
        _require_choice_of_rows(ids, where, "update")
        return self._handle.write(
            lambda writer: changes.update(writer, ids, where, metadata, unset, self._embedder)
        )

    def remove(self, ids: IdsLike | None = None, *, where: Filter | None = None) -> int:
        """Remove the rows that have these ids and pass the filter. Give ids, a filter or both.

        Parameters
        ----------
        ids : integers, text or UUIDs, optional
            The rows to remove. Ids that the collection lacks are ignored.
        where : dict, optional
            A filter on the metadata, as for `search`.

        Returns
        -------
        int
            How many rows were removed.
        """
        _require_choice_of_rows(ids, where, "remove")

        def remove_chosen(writer: Writer) -> int:
            positions = changes.chosen_positions(writer, ids, where)
            writer.remove(positions)
            return len(positions)

        return self._handle.write(remove_chosen)

    def count(self, where: Filter | None = None) -> int:
        """Return how many rows pass a filter.

        Parameters
        ----------
        where : dict, optional
            A filter on the metadata, as for `search`. By default, all the rows are counted.
        """
        return self._reader().count_passing(where)

    def facet(
        self, key: str, *, where: Filter | None = None, limit: int | None = None
    ) -> dict[Any, int]:
        """Return each value of a key with its number of rows, the commonest first.

        Parameters
        ----------
        key : str
            The metadata key. Each item of a list is counted. None, NaN and dicts are left out.
        where : dict, optional
            A filter on the metadata, as for `search`.
        limit : int, optional
            The largest number of values to return.
        """
        limit = None if limit is None else whole_number("limit", limit, 0)
        return self._reader().facet(_key("key", key), where, limit)

    def get(
        self,
        ids: IdsLike | None = None,
        *,
        where: Filter | None = None,
        order_by: str | None = None,
        limit: int | None = None,
        offset: int = 0,
        include: Include = ("vectors", "metadata"),
    ) -> Records:
        """Return copies of rows, decoded if they are compressed. By default, return every row.

        Parameters
        ----------
        ids : integers, text or UUIDs, optional
            The rows come in this order. Ids that the collection lacks are left out.
        where : dict, optional
            A filter on the metadata, as for `search`.
        order_by : str, optional
            A metadata key to sort by, with "-" before it for descending order. Rows that lack the
            key come last.
        limit : int, optional
            The largest number of rows to return.
        offset : int, default 0
            The number of rows to skip first.
        include : list of str, default ("vectors", "metadata")
            What to read besides the ids.

        Returns
        -------
        Records
            The rows' ids, with whatever `include` names.
        """
        reader = self._reader()
        to_read = included(include)
        order_by = None if order_by is None else _key("order_by", order_by)
        limit = None if limit is None else whole_number("limit", limit, 0)
        positions = reader.positions(ids, where, order_by, whole_number("offset", offset, 0), limit)
        snapshot = reader.snapshot
        return Records(
            snapshot.ids_at(positions),
            snapshot.vectors_at(positions) if "vectors" in to_read else None,
            snapshot.metadata_at(positions) if "metadata" in to_read else None,
        )

    def search(
        self,
        Q: PointsLike | None = None,
        count: int = 10,
        *,
        where: Filter | Sequence[Filter | None] | None = None,
        among: IdsLike | None = None,
        threads: int | None = None,
        text: str | Iterable[str] | None = None,
        mode: SearchMode | None = None,
        group_by: str | None = None,
        group_size: int = 1,
        recall: float | None = None,
        include: Include = ("metadata",),
    ) -> Hits:
        """Find each query's best `count` rows, or all the matching rows if there are fewer.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,), optional
            The queries, or one query.
        count : int, default 10
            The number of neighbours to find.
        where : dict, or a list with one for each query, optional
            A filter on the metadata, such as {"lang": "en", "year": {"$gte": 2020}}. The operators
            are $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $exists, $contains, $not_contains,
            $regex, $match, $and, $or and $not.
        among, threads, recall
            As for `Index.search`.
        text : str, or a list of m, optional
            Words to rank by BM25. If there is also a vector, from Q or from `embed`, the two
            rankings are fused.
        mode : {"text", "vector", "hybrid"}, optional
            The rankings to use. By default, every ranking that the arguments allow is used.
        group_by : str, optional
            A metadata key. At most `group_size` hits may share a value of this key.
        group_size : int, default 1
            The largest number of hits for each value of `group_by`.
        include : list of str, default ("metadata",)
            What to read besides the ids and values: "metadata" and "vectors".

        Returns
        -------
        Hits
            The hits, whose `values` are as from `Index.search`. In a text or hybrid search, the
            values are scores, the highest first.
        """
        reader = self._reader()
        count = whole_number("count", count)
        to_read = included(include)
        threads = None if threads is None else thread_count(threads)
        is_by_vector = mode == "vector" or (mode is None and text is None)
        # A plain search with one filter ranks all its queries in one call. `Search` takes the
        # others one query at a time.
        is_plain = is_by_vector and group_by is None and Q is not None
        allowed = None
        if among is not None:
            id_lookup.refuse_filter("among", among)
            allowed = reader.allowed(among=among)
        if is_plain and not isinstance(where, list | tuple):
            ranking = reader.nearest(Q, count, reader.narrowed(allowed, where), recall, threads)
            return hits_of(reader.snapshot, ranking, to_read)
        group_by = None if group_by is None else _key("group_by", group_by)
        size = whole_number("group_size", group_size)
        search = Search(reader, count, where, allowed, group_by, size, recall, threads)
        return search.hits(Q, text, mode, self._embedder, to_read)

    def within(self, Q: PointsLike, radius: float, *, where: Filter | None = None) -> Hits:
        """Find all rows within `radius` of each query. For "dot", `radius` is the least product.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,)
            The queries, or one query.
        radius : float
            The largest distance, or for "dot" the smallest inner product.
        where : dict, optional
            A filter on the metadata, as for `search`.

        Returns
        -------
        Hits
            The hits. For a batch, `ids` and `values` are lists with an array for each query.
        """
        reader = self._reader()
        queries = reader.queries(Q)
        rankings = reader.within(queries, radius, reader.allowed(where), None)
        if queries.is_single:
            return hits_of(reader.snapshot, rankings[0], ("metadata",))
        return listed_hits(reader.snapshot, rankings, ("metadata",))

    def measure_recall(
        self, Q: PointsLike, count: int = 10, *, where: Filter | None = None
    ) -> "RecallMeasurement":
        """Compare what `search` finds for your own queries with the exact answer.

        Parameters
        ----------
        Q, count, where
            As for `search`, with one filter for all the queries.

        Returns
        -------
        RecallMeasurement
            The measurement, as from `Index.measure_recall`. It prints as a sentence.
        """
        from lowdim._store.search.recall_measurement import measured_recall  # It is slow to import.

        reader = self._reader()
        count = whole_number("count", count)
        return measured_recall(reader, reader.queries(Q), count, reader.allowed(where))

    def backup(self, path: PathLike) -> None:
        """Copy the last commit to a new collection, while others go on writing.

        Parameters
        ----------
        path : str or path-like
            A folder that is missing or empty. A backup that fails leaves no collection there.
        """
        self._handle.backup(path)

    def tune(self, queries: PointsLike | None = None) -> str:
        """Build neighbour graphs for searches without a filter, as `Index.tune` does.

        The basis becomes "sampled". Later rows get their graphs in the background.

        Parameters
        ----------
        queries : array-like of shape (m, d), optional
            A sample of the queries that you expect, which is saved in the folder. By default, the
            collection's rows are used as queries.

        Returns
        -------
        str
            A sentence that says what a query now costs, or why searches still scan every row.
        """
        self._handle.write(lambda writer: writer.tune(queries))
        return merging.describe_tuning(self._handle.snapshot(), may_warn=True)

    def compact(self) -> None:
        """Merge the segments, so that no byte of a removed row or value is in the folder."""
        unused_files = self._handle.compact()
        if unused_files:
            warn(
                f"The collection does not use {listed(unused_files, 3)}, which may hold removed "
                "rows. It deletes only files that it wrote, so delete any others yourself. On "
                "Windows, compact again once other readers have made a call or closed."
            )


def reader_of(collection: Collection) -> Reader:
    """Return a reader of the last commit, with the changes of the caller's own transaction."""
    return collection._reader()  # noqa: SLF001
