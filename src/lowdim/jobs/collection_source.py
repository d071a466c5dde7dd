"""A collection as an input, so that every command and `read` can get its rows out."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lowdim._core.inputs import as_rows
from lowdim._core.messages import listed, quoted
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim.collection.collection import Collection
from lowdim.collection.filters import parsed
from lowdim.collection.values import Type
from lowdim.files.interfaces import ABSENT, Batch, Piece, Source, batch_rows
from lowdim.files.options import ReadOptions
from lowdim.files.transport.streams import Input
from lowdim.jobs.collection import parse_where
from lowdim.search import naming
from lowdim.search.ids import INTEGERS, NUMBERS, TEXTUAL, Ids

_COLUMN_TYPES = {Type.BOOLEAN: bool, Type.INTEGER: int, Type.FLOAT: float, Type.TEXT: str}


def column_type(types: set[Type]) -> Any:
    """Of a table's column that can hold a key's values. `object` means JSON."""
    if len(types := types - {Type.NULL}) != 1:
        return object
    if types == {Type.DATE}:
        import pyarrow as pa

        return pa.date32()
    return _COLUMN_TYPES.get(types.pop(), object)


class CollectionSource(Source):
    def __init__(self, input: Input, options: ReadOptions) -> None:
        super().__init__(input, options)
        if options.vector or options.exclude:
            raise input.error("a collection has one vector, so it takes no --vector or --exclude.")
        with Collection(input.path, read_only=True) as collection:
            self._state = state = collection._current()
        snapshot, like = state.snapshot, state.snapshot.like
        if not snapshot.n:
            raise input.no_rows("the collection has no rows.")
        self.format, self.n, self.width = "collection", snapshot.n, like.width
        self.vector_note = "decoded from its codes" if like.has_estimates else "its rows"
        self.dimension_names = state.column_names and list(state.column_names)  # type: ignore[assignment]
        stores = [part.segment.rows for part in snapshot.parts]
        self.dtype = np.result_type(*(store.take(slice(1)).rows().dtype for store in stores))
        if like.is_sparse:
            values = sum(len(store.arrays()["values"]) for store in stores)
            self.nonzeros_per_row = values / int(snapshot.edges[-1])
        self._keys = {key: column_type(types) for key, types in state.field_types().items()}
        self._own_ids = state.id_column or "id"
        while self._own_ids in self._keys:
            self._own_ids += "_"
        id_types = {NUMBERS: int, INTEGERS: int} | dict.fromkeys(TEXTUAL, str)
        self.columns = {self._own_ids: id_types.get(snapshot.id_kind, object)} | self._keys
        if options.ids is not None and options.ids not in self.columns:
            raise input.error(f"it has no column {quoted(options.ids)} for --ids.")
        self.id_column = options.ids or self._own_ids

    def _batch(self, positions: Array) -> Batch:
        snapshot, metadata = self._state.snapshot, self._state.metadata_at(positions)
        ids = snapshot.ids_at(positions).tolist()
        columns = {self._own_ids: list(map(str, ids)) if snapshot.id_kind in TEXTUAL else ids}
        columns |= {key: [row.get(key, ABSENT) for row in metadata] for key in self._keys}
        return Batch(as_rows(snapshot.rows.take(positions).rows(), self.input.name), columns)

    def pieces(self) -> Iterator[Piece]:
        positions = np.flatnonzero(self._state.snapshot.flags())
        step = batch_rows(int(self.nonzeros_per_row or self.width))
        return (partial(self._batch, positions[span]) for span in spans(len(positions), step))


class ShownFields:
    """The metadata that `lowdim search` filters on, and prints beside its hits."""

    def __init__(self, path: str, names: list[str]) -> None:
        with Collection(path, read_only=True) as collection:
            self.state = collection._current()
        known = self.state.field_types() if names else {}
        keys = [key for name in names for key in ([name] if name in known else name.split(","))]
        if (unknown := next((key for key in keys if key not in known), None)) is not None:
            found = listed(map(quoted, known)) or "none"
            raise ValueError(
                f"No row has the key {quoted(unknown)} for --show. There are: {found}."
            )
        taken = ("query", "rank", "id", "distance", "product")
        self._keys = {f"metadata.{key}" if key in taken else key: key for key in keys}
        self.types = {name: column_type(known[key]) for name, key in self._keys.items()}

    def matching(self, where: str) -> Array:
        """A flag for each living row."""
        living, passes = self.state.snapshot.flags(), parsed(parse_where(where, self.state))
        return (self.state.matching(passes) if passes else living)[living]

    def of(self, ids: Array) -> dict[str, list[Any]]:
        if not self._keys:
            return {}
        rows = self.state.metadata_at(naming.positions_of(self.state.snapshot, Ids.of(ids)))
        return {name: [row.get(key, ABSENT) for row in rows] for name, key in self._keys.items()}
