"""Writes a collection's rows to a file, from which `lowdim index` makes an equal one."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lowdim._core.atomic_writes import Drafts
from lowdim._core.progress import Progress
from lowdim._core.rows import ALL
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim.files.interfaces import ABSENT, FOLDED_KEYS, Schema, batch_rows
from lowdim.files.transport.output import Destination
from lowdim.jobs import json_cells
from lowdim.jobs.cell_types import MISSING, Survey
from lowdim.jobs.stores.collection import MOST_KEY_COLUMNS, column_type
from lowdim.search.reader import Reader

_WIDEST_DENSIFIED = 1 << 16  # A sparse row of more columns would take half a megabyte.
_MOST_BLOCK_ROWS = 4096  # whose metadata may be whole documents
_UNTYPED, _JSON = ("csv", "tsv"), ("jsonl", "json")


def _is_json(value: Any) -> bool:
    if isinstance(value, list | dict):
        return all(map(_is_json, value.values() if isinstance(value, dict) else value))
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, str | int)


def _is_plain_cell(value: Any) -> bool:
    if not isinstance(value, str):
        return type(value) in (int, float) and math.isfinite(value)
    is_formula = value[:1] in "=+-@'"
    is_one_line = value.replace("\n", "").replace("\t", "").isprintable()
    return is_one_line and value == value.strip() and not is_formula and value not in MISSING


class _ColumnCheck:
    """Whether a format gives all of a column's values back as they are."""

    def __init__(self, format: str, kind: Any) -> None:
        self._format, self.kind, self._survey = format, kind, Survey()
        self._is_kept, self._count = format in _JSON or kind is not object, 0

    def add(self, values: list[Any]) -> None:
        self._count += len(values)
        if not self._is_kept:
            return
        if self._format in _JSON:
            self._is_kept = all(map(_is_json, values))
        elif self._format in _UNTYPED:
            self._is_kept = all(map(_is_plain_cell, values))
            if self._is_kept and self.kind is str and self._survey.fitting:
                self._survey = self._survey.joined(Survey.of(values, None))
        else:
            texts = "".join(each for each in values if isinstance(each, str))
            has_surrogates = texts.encode(errors="ignore").decode() != texts
            self._is_kept = None not in values and not has_surrogates

    def is_kept(self, rows: int) -> bool:
        if self._format in _UNTYPED and self.kind is str:
            # Such cells could be read as numbers or dates, and an empty one is read as text.
            return self._is_kept and not self._survey.fitting and self._count == rows
        return self._is_kept


class Export:
    def __init__(self, reader: Reader, positions: Array, destination: Destination) -> None:
        self._reader, self._positions, self._destination = reader, positions, destination
        self._width = 0 if reader.schema.is_text_only else reader.schema.width
        if reader.schema.row_format.is_sparse and self._width > _WIDEST_DENSIFIED:
            raise ValueError(
                "These rows are sparse and too wide for the formats that lowdim writes, which are "
                "dense. In Python, lowdim.read gives them as a SciPy array, and backup copies them."
            )
        types = reader.field_types()
        self._is_folded = len(types) > MOST_KEY_COLUMNS and destination.format not in _JSON
        self._id_key = "id"
        while self._id_key in types:
            self._id_key += "_"
        kinds = {self._id_key: str if reader.schema.has_text_ids else reader.shown_id_type()}
        if self._is_folded:
            kinds[FOLDED_KEYS] = object
        else:
            kinds |= {key: column_type(each) for key, each in types.items()}
        self._names, self._types = self._columns(kinds)
        self.id_column = self._names[self._id_key]

    def _blocks(self, label: str) -> Iterator[tuple[Array, list[dict[str, Any]]]]:
        step = min(_MOST_BLOCK_ROWS, batch_rows(self._width))
        with Progress(label, len(self._positions), "rows") as progress:
            for span in spans(len(self._positions), step):
                positions = self._positions[span]
                rows = self._reader.snapshot.metadata_at(positions)
                if self._is_folded:
                    rows = [{FOLDED_KEYS: row} for row in rows]
                for row, id in zip(rows, self._reader.shown_ids(positions), strict=True):
                    row[self._id_key] = id
                yield positions, rows
                progress.advance(len(positions))

    def _columns(self, kinds: dict[str, Any]) -> tuple[dict[str, str], dict[str, Any]]:
        """Each key's column, and each column's type. This takes a pass over the metadata."""
        checks = {key: _ColumnCheck(self._destination.format, kinds[key]) for key in kinds}
        for _, rows in self._blocks("Reading") if self._destination.writer.keeps_ids else ():
            values: dict[str, list[Any]] = {}
            for row in rows:
                for key, value in row.items():
                    values.setdefault(key, []).append(value)
            for key in values:
                checks[key].add(values[key])
        names, types = {}, {}
        for key, check in checks.items():
            is_plain = check.is_kept(len(self._positions)) and not json_cells.is_marked(key)
            if key == self._id_key and self._destination.format in _UNTYPED:
                is_plain = is_plain and check.kind is str  # Ids in cells are read as text.
            if not self._destination.writer.keeps_other_columns:
                is_plain = True
            names[key] = key if is_plain else json_cells.marked(key)
            types[names[key]] = check.kind if is_plain else str
        return names, types

    def _cells(self, rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
        keys: Any = self._names
        if self._destination.writer.takes_new_columns:  # JSON spends nothing on a missing key.
            keys = dict.fromkeys([self._id_key, *(key for row in rows for key in row)])
        columns = {}
        for key in keys:
            values, name = [row.get(key, ABSENT) for row in rows], self._names[key]
            columns[name] = values if name == key else list(map(json_cells.encoded, values))
        return columns

    def write(self, drafts: Drafts) -> None:
        snapshot, destination = self._reader.snapshot, self._destination
        dtype = snapshot.dtype
        if destination.format in _UNTYPED + _JSON:
            dtype = np.dtype(np.float64)  # A float32's shortest digits read back as another double.
        names = list(snapshot.schema.column_names or ()) or None
        schema = Schema(
            self._width, dtype, self.id_column, self._types, "vector", names, nulls_are_absent=True
        )
        destination.warn_of_losses(schema)
        with destination.open(schema, drafts) as sink:
            for positions, rows in self._blocks("Exporting"):
                vectors = np.empty((len(positions), 0))
                if self._width:
                    vectors = snapshot.rows.take(positions).rows().dense(ALL)
                sink.write(sink.encode(sink.as_stored(vectors)), self._cells(rows))
