"""The public face of collections."""

import errno
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from lowdim._core.arguments import choice, flag, fraction, whole_number
from lowdim._core.errors import warn
from lowdim._core.inputs import as_rows, is_instance
from lowdim._core.messages import listed
from lowdim._core.rows import HASHED_WIDTH
from lowdim._core.threads import thread_count
from lowdim._core.types import Array, PathLike
from lowdim.collection import filters
from lowdim.collection.change import Change
from lowdim.collection.folder import Folder
from lowdim.collection.state import State
from lowdim.collection.writer import Writer, as_sole_writer
from lowdim.search import changes, finding, naming
from lowdim.search.ids import Ids
from lowdim.search.index import told_tuning
from lowdim.search.row_store import METRICS

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Records:
    """Rows of a collection: their ids, their vectors, and a dict of metadata for each."""

    ids: Array
    vectors: Any
    metadata: list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Hits:
    """The nearest rows, best first: their values, their ids, and a dict of metadata for each."""

    values: Array
    ids: Array
    metadata: list[Any]


def _refuse_filter(name: str, given: Any) -> None:
    if isinstance(given, Mapping):
        raise TypeError(
            f"{name} is a dict. Give a filter as where=, or list(...) of the dict if its keys are "
            "the ids."
        )


def _chosen(state: State, ids: Any, where: filters.Where | None) -> Array:
    """The positions of the rows that pass, in the order of the ids if there are any."""
    if ids is None:
        return np.flatnonzero(state.matching(where) if where else state.snapshot.flags())
    _refuse_filter("ids", ids)
    places, positions = naming.living_matches(state.snapshot, Ids.of(ids))
    positions = positions[np.argsort(places, kind="stable")]
    return positions[state.matching(where)[positions]] if where else positions


class _Wanted(NamedTuple):
    """The settings that a handle needs of whichever collection is at its path. None allows any."""

    metric: str | None
    recall: float | None
    codec: Any

    def difference_from(self, state: State) -> str:
        """What it was made with instead, if anything."""
        like: Any = state.snapshot.like
        if self.metric not in (None, like.metric):
            return f"metric={like.metric!r}, not {self.metric!r}"
        if self.recall not in (None, state.snapshot.recall):
            return f"recall={state.snapshot.recall!r}, not {self.recall!r}"
        if self.codec is None:
            return ""
        if not like.has_estimates:
            return "no codec"
        return "" if like.space.codec._reads_as(self.codec) else "another codec"


def _create(new: State, writer: Writer) -> None:
    if not writer.has_collection():  # Another process may have come first.
        writer.change(new, lambda _: None)


class Collection:
    """Vectors with ids and metadata in a folder, searched by approximate nearest neighbours.

    There is no index to build, and the recall holds for any query under any filter. Each call
    that changes it is atomic, and on disk when it returns. Many threads and processes may read
    while others write. Writers take turns, and a reader sees a commit at its next call.
    If the folder is replaced, the next call goes to the collection that is there now.

    Parameters
    ----------
    path : str or path-like
        A folder on a local disk. If it is missing or empty, a collection is made there.
    metric : {"l2", "cosine", "dot"}, optional
        As for `Index`; "l2" for a new collection.
    recall : float in (0, 1], optional
        As for `Index`; 0.99 for a new collection.
    codec : Codec, optional
        With one, only the rows' codes are kept, and values are estimates. This and the two
        settings above are stored, and one that contradicts the stored one is an error.
    read_only : bool, default False
        Whether to refuse every change, and a folder that holds no collection.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        metric: str | None = None,
        recall: float | None = None,
        codec: Any = None,
        read_only: bool = False,
    ) -> None:
        metric = None if metric is None else choice("metric", metric, METRICS)
        recall = None if recall is None else fraction("recall", recall, allow_one=True)
        if codec is not None and not is_instance(codec, "lowdim.compression.codec", "Codec"):
            raise TypeError(
                f"codec must be a Codec, such as compress(X).codec, not {type(codec).__name__}."
            )
        self._is_read_only, self._folder = flag("read_only", read_only), Folder(path)
        self._wanted = _Wanted(metric, recall, codec)
        if not self._folder.exists():
            if read_only:
                raise FileNotFoundError(errno.ENOENT, "No collection is there", self._folder.name)
            new = State.new(metric or "l2", recall or 0.99, 0, codec)
            as_sole_writer(self._folder, partial(_create, new), may_create=True)
        state = self._folder.read()
        if difference := self._wanted.difference_from(state):
            raise ValueError(
                f"{self._folder.name} was made with {difference}. "
                "Leave that argument out, or copy the rows to a new collection."
            )
        # Values in another metric would be silently misread by a caller that knows this one.
        self._wanted = self._wanted._replace(metric=state.snapshot.like.metric)
        self._state: State | None = state

    def _known(self) -> State:
        if (state := self._state) is None:
            raise ValueError(f"The collection {self._folder.name} is closed.")
        return state

    def _remember(self, state: State) -> None:
        if self._state is not None:  # Another thread may have closed it.
            self._state = state

    def _current(self) -> State:
        known = self._known()
        state = self._folder.read(known)
        if state is known:
            return state
        if state.snapshot.like is not known.snapshot.like:
            if difference := self._wanted.difference_from(state):
                raise ValueError(
                    f"{self._folder.name} now holds another collection, which was made with "
                    f"{difference}. Open it again to use that one."
                )
        self._remember(state)
        return state

    def _as_sole_writer(self, work: Callable[[Writer], Result]) -> Result:
        self._known()
        if self._is_read_only:
            raise PermissionError(errno.EROFS, "It was opened with read_only", self._folder.name)
        return as_sole_writer(self._folder, work)

    def _commit(self, work: Callable[[Change], Result], writer: Writer) -> Result:
        state, result = writer.change(self._current(), work)
        self._remember(state)
        return result

    def _change(self, work: Callable[[Change], Result]) -> Result:
        """All that the work does to the change is one commit."""
        return self._as_sole_writer(partial(self._commit, work))

    @property
    def d(self) -> int | None:
        """The number of columns. None before the first rows, and for named features."""
        width = self._current().snapshot.like.width
        return None if width in (0, HASHED_WIDTH) else width

    @property
    def metric(self) -> str:
        return self._known().snapshot.like.metric

    @property
    def recall(self) -> float:
        return self._current().snapshot.recall

    @property
    def basis(self) -> str:
        """Of the recall: "calibrated", or "sampled" once tuned. Exact search is "proved"."""
        return self._current().snapshot.basis

    @property
    def ids(self) -> Array:
        """Those of the rows, in the order in which they arrived."""
        snapshot = self._current().snapshot
        return snapshot.ids_at(np.flatnonzero(snapshot.flags()))

    def __len__(self) -> int:
        return self._current().snapshot.n

    def __contains__(self, id: object) -> bool:
        """Whether a row has this id."""
        return naming.contains(self._current().snapshot, id)

    def __repr__(self) -> str:
        if self._state is None:
            return f"<Collection {self._folder.name}, closed>"
        note = ", compressed: its values are estimates" * self._state.snapshot.like.has_estimates
        return (
            f"<Collection {self._folder.name} of {len(self):,} rows, d={self.d}, "
            f"metric={self.metric!r}, recall={self.recall}{note}>"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the path alone, so that a worker process opens the same folder."""
        return partial(Collection, read_only=self._is_read_only), (str(self._folder.path),)

    def close(self) -> None:
        """Let go of the files. Nothing is written, as every change is on disk already."""
        self._state = None

    def add(self, X: Any, *, ids: Any = None, metadata: Any = None) -> Array:
        """Add rows. The first ones set the width, and whether rows are kept dense or sparse.

        Parameters
        ----------
        X : array-like of shape (n, d) or (d,), or the result of `compress`
        ids : integers, text or UUIDs, optional
            One that the collection has is refused. By default, rows are numbered from 0.
        metadata : list of n dicts, dict of columns, or data frame, optional
            JSON values and dates. One vector of shape (d,) takes one dict.

        Returns
        -------
        ndarray of shape (n,)
            The ids.
        """
        return self._change(lambda change: change.insert(X, ids, metadata, replaces=False))

    def upsert(self, X: Any, *, ids: Any, metadata: Any = None) -> None:
        """Replace the rows that have these ids, with all their metadata, and add the others.

        Parameters
        ----------
        X, ids, metadata
            As for `add`.
        """
        if ids is None:
            raise TypeError("upsert needs ids. To add rows without, call add.")
        self._change(lambda change: change.insert(X, ids, metadata, replaces=True))

    def remove(self, ids: Any = None, *, where: Any = None) -> int:
        """Remove the rows that have these ids, or pass the filter, or with both given do both.

        Parameters
        ----------
        ids : integers, text or UUIDs, optional
            Those that the collection lacks are passed over.
        where : dict, optional
            A filter on the metadata, as for `search`.

        Returns
        -------
        int
            How many rows were removed.
        """
        if (passes := filters.parsed(where)) is None and ids is None:
            raise ValueError(
                "Give ids or a filter. To remove every row, give the collection's ids."
            )

        def remove_chosen(change: Change) -> int:
            positions = np.unique(_chosen(change.state, ids, passes))
            change.remove(positions)
            return len(positions)

        return self._change(remove_chosen)

    def get(self, ids: Any = None, *, where: Any = None) -> Records:
        """Return copies of rows, decoded if they are compressed. By default, of them all.

        Parameters
        ----------
        ids : integers, text or UUIDs, optional
            The rows come in this order. Ids that the collection lacks are left out.
        where : dict, optional
            A filter on the metadata, as for `search`.

        Returns
        -------
        Records
            With `ids`, `vectors` (an array, or a SciPy CSR array) and `metadata` (a list of dicts).
        """
        state = self._current()
        positions, snapshot = _chosen(state, ids, filters.parsed(where)), state.snapshot
        vectors = snapshot.vectors_at(positions) if state.has_width else np.empty((0, 0))
        return Records(snapshot.ids_at(positions), vectors, state.metadata_at(positions))

    def search(
        self,
        Q: Any,
        count: int = 10,
        *,
        where: Any = None,
        among: Any = None,
        threads: int | None = None,
    ) -> Hits:
        """Find each query's nearest rows: `count` of them, or all that match if they are fewer.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,)
        count : int, default 10
        where : dict, optional
            A filter on the metadata, such as {"lang": "en", "year": {"$gte": 2020}}. The operators
            are $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $contains, $and, $or and $not.
        among, threads
            As for `Index.search`.

        Returns
        -------
        Hits
            With `values` and `ids` as from `Index.search`, and `metadata` nested in the same way.
        """
        state, count = self._current(), whole_number("count", count)
        snapshot, passes = state.snapshot, filters.parsed(where)
        threads = None if threads is None else thread_count(threads)
        _refuse_filter("among", among)
        allowed = None if among is None else naming.allowed_positions(snapshot, among)
        if passes:
            allowed = (
                state.matching(passes) if allowed is None else state.matching(passes) & allowed
            )
        rows = snapshot.n if allowed is None else int(np.count_nonzero(allowed))
        count = min(count, rows)
        found = None
        if count and allowed is None:
            found = finding.nearest_at_once(snapshot, Q, count)
        if found is None:
            names = state.column_names
            queries = (
                changes.checked_rows(Q, "Q", snapshot, names)
                if state.has_width
                else as_rows(Q, "Q")
            )
            found = np.empty((queries.n, 0)), np.empty((queries.n, 0), np.int64)
            if count:
                found = finding.nearest(snapshot, queries, count, allowed, threads)
            found = (found[0][0], found[1][0]) if queries.is_single else found
        return Hits(found[0], snapshot.ids_at(found[1]), state.metadata_at(found[1]))

    def tune(self, queries: Any = None) -> str:
        """Build neighbour graphs for searches without a filter, as `Index.tune` does.

        The basis becomes "sampled". Later merges build graphs too, and so take longer.

        Parameters
        ----------
        queries : array-like of shape (m, d), optional
            Like those to come, and saved in the folder. By default, the rows stand in.

        Returns
        -------
        str
            A sentence on what a query now costs, or on why the scan stays.
        """
        self._change(lambda change: change.tune(queries))
        return told_tuning(self._known().snapshot)

    def compact(self) -> None:
        """Merge the segments, so that no byte of a removed row or its metadata is in the folder."""

        def compact_and_purge(writer: Writer) -> list[str]:
            self._commit(Change.compact, writer)
            return writer.purge(self._current())

        if left := self._as_sole_writer(compact_and_purge):
            warn(
                f"The collection does not use {listed(left, 3)}, which may hold removed rows. "
                "It deletes only files that it wrote, so delete any others yourself. On Windows, "
                "compact again once other readers have made a call or closed."
            )
