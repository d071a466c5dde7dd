"""The results of a collection's calls, and their conversion to lists and Arrow tables."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lowdim._core.public_names import public
from lowdim._core.types import Array

if TYPE_CHECKING:
    import pyarrow as pa

# A key that at most one row in so many has is stored as a chunk for each value, between chunks of
# nulls. Those two chunks take about the room of so many cells of a plain column.
_ROWS_PER_SPARSE_VALUE = 200


def _listed_vectors(vectors: Any) -> list[Any]:
    """Return each vector as a list, or if sparse as a dict of its indices and values."""
    if isinstance(vectors, np.ndarray):
        return list(vectors.tolist())
    runs = map(slice, vectors.indptr[:-1], vectors.indptr[1:])
    return [
        {"indices": vectors.indices[run].tolist(), "values": vectors.data[run].tolist()}
        for run in runs
    ]


def _rows(ids: Array, values: Any, vectors: Any, metadata: Any) -> list[dict[str, Any]]:
    """Return a dict of Python's own values for each row, without the columns that are None."""
    columns = {"id": ids.tolist()}
    if values is not None:
        columns["value"] = values.tolist()
    if vectors is not None:
        columns["vector"] = _listed_vectors(vectors)
    if metadata is not None:
        columns["metadata"] = metadata
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _arrow_column(values: list[Any]) -> Any:
    """Return the values as an Arrow array, of JSON texts if no one type keeps them as they are."""
    import pyarrow as pa

    try:
        column = pa.array(values)
        is_nested = pa.types.is_nested(column.type)
        kinds = set(map(type, values)) - {type(None)}
        if (len(kinds) < 2 or kinds == {int, float}) and not is_nested:
            return column
        if is_nested and column.to_pylist() == values:
            return column
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass
    return pa.array([None if each is None else json.dumps(each, default=str) for each in values])


def _key_columns(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Return an Arrow column for each key of the rows' metadata, by that key.

    A rare key's column is made of its values and of slices of one shared array of nulls, so that
    many rare keys take little memory.
    """
    import pyarrow as pa

    places: dict[str, list[int]] = {}
    for place, row in enumerate(rows):
        for key in row:
            places.setdefault(key, []).append(place)
    columns = {}
    nulls_by_type = {}
    for key, key_places in places.items():
        if len(key_places) * _ROWS_PER_SPARSE_VALUE > len(rows):
            columns[key] = _arrow_column([row.get(key) for row in rows])
            continue
        values = _arrow_column([rows[place][key] for place in key_places])
        if values.type not in nulls_by_type:
            nulls_by_type[values.type] = pa.nulls(len(rows), values.type)
        nulls = nulls_by_type[values.type]
        chunks = []
        end = 0
        for at, place in enumerate(key_places):
            chunks += [nulls[end:place], values[at : at + 1]]
            end = place + 1
        columns[key] = pa.chunked_array([*chunks, nulls[end:]])
    return columns


def _table(rows: list[dict[str, Any]], ids: Array, leading: dict[str, Any], vectors: Any) -> Any:
    """Return an Arrow table of the ids, the `leading` columns, the vectors and each metadata key.

    A key whose name is taken gets the prefix "metadata.".

    `rows` has each row's metadata, and `leading` maps the names of further columns to their values.
    """
    import pyarrow as pa

    id_column = pa.array(list(map(str, ids)), pa.string()) if ids.dtype == object else pa.array(ids)
    columns = {"id": id_column} | leading
    if isinstance(vectors, np.ndarray) and vectors.shape[1]:
        columns["vector"] = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
    elif vectors is not None:
        columns["vector"] = pa.array(_listed_vectors(vectors))
    keys = _key_columns(rows)
    for key in keys:
        name = key
        while name in columns or (name != key and name in keys):
            name = f"metadata.{name}"
        columns[name] = keys[key]
    return pa.table(columns)


@public
@dataclass(frozen=True, eq=False)
class Records:
    """The rows that `Collection.get` returns.

    `len` gives the number of rows, and iterating gives the dicts of `to_list`.

    Attributes
    ----------
    ids : ndarray
        Each row's id.
    vectors : ndarray, scipy.sparse.csr_array or None
        Each row's vector, or None unless `include` names "vectors".
    metadata : list of dicts, or None
        Each row's metadata, or None unless `include` names "metadata".
    """

    # `| Any` stands for the forms that the call chose, so that callers need not rule them out.
    ids: Array
    vectors: Array | Any
    metadata: list[dict[str, Any]] | Any

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.to_list())

    def to_list(self) -> list[dict[str, Any]]:
        """Return a dict of plain Python values for each row: "id", "vector" and "metadata"."""
        return _rows(self.ids, None, self.vectors, self.metadata)

    def to_arrow(self) -> "pa.Table":
        """Return a table with the columns "id" and "vector", and one for each key."""
        return _table(self.metadata or [], self.ids, {}, self.vectors)


@public
@dataclass(frozen=True, eq=False)
class Hits:
    """The rows that a search of a collection found, the best first.

    `len` gives the number of hits, and iterating gives the dicts of `to_list`. For a batch of
    queries, each attribute has a row for each query, and iterating gives each query's own `Hits`.
    Where queries have different numbers of hits, the attributes are lists.

    Attributes
    ----------
    values : ndarray
        Each hit's distance, inner product or score.
    ids : ndarray
        Each hit's id.
    metadata : list of dicts, or None
        Each hit's metadata, or None unless `include` names "metadata".
    vectors : ndarray, scipy.sparse.csr_array or None
        Each hit's vector, or None unless `include` names "vectors".
    """

    # `| Any` stands for the forms that the call chose, so that callers need not rule them out.
    values: Array | Any
    ids: Array | Any
    metadata: list[Any] | Any
    vectors: Array | Any = None

    def _is_batch(self) -> bool:
        return isinstance(self.ids, list) or self.ids.ndim > 1

    def _each_query(self) -> list["Hits"]:
        attributes = (self.values, self.ids, self.metadata, self.vectors)
        return [
            Hits(*(None if each is None else each[query] for each in attributes))
            for query in range(len(self.ids))
        ]

    def __len__(self) -> int:
        return len(self.ids)

    def __bool__(self) -> bool:
        return any(map(len, self.ids)) if self._is_batch() else len(self.ids) > 0

    def __iter__(self) -> Iterator[Any]:
        return iter(self._each_query() if self._is_batch() else self.to_list())

    def to_list(self) -> list[Any]:
        """Return a dict of plain Python values for each hit: "id", "value" and "metadata".

        For a batch, the result has one such list for each query.
        """
        if self._is_batch():
            return [each.to_list() for each in self._each_query()]
        return _rows(self.ids, self.values, self.vectors, self.metadata)

    def to_arrow(self) -> "pa.Table":
        """Return a table with a row for each hit: "id", "value", and a column for each key.

        A batch has the column "query" too.
        """
        if not self._is_batch():
            return _table(self.metadata or [], self.ids, {"value": self.values}, self.vectors)
        ids = np.concatenate(self.ids) if len(self) else np.arange(0)
        values = np.concatenate([np.empty(0), *self.values])
        queries = np.arange(len(self)).repeat(np.fromiter(map(len, self.ids), np.int64))
        rows = [row for query_rows in self.metadata or () for row in query_rows]
        vectors = None
        if self.vectors is not None and len(self):
            from scipy.sparse import vstack

            stack = np.concatenate if isinstance(self.vectors[0], np.ndarray) else vstack
            vectors = stack(self.vectors)
        return _table(rows, ids, {"value": values, "query": queries}, vectors)
