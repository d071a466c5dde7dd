"""Parquet, and Arrow's file and stream formats."""

import json
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lowdim._core.errors import RowError, warn
from lowdim._core.inputs import FLOAT32, FLOAT64
from lowdim._core.messages import counted, quoted
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim._core.utf8 import encoded
from lowdim.files.formats._binary_rows import dense_batch
from lowdim.files.interfaces import (
    ABSENT,
    Batch,
    Piece,
    Schema,
    Source,
    Writer,
    as_list,
    batch_rows,
)
from lowdim.files.options import ReadOptions
from lowdim.files.tables.column_roles import Column, lay_out
from lowdim.files.transport.streams import Input, KeptOpen

_SAMPLE_ROWS = 64
_ROW_GROUP_BYTES = 1 << 24


def _is_number(kind: Any) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _storage(kind: Any) -> Any:
    return getattr(kind, "storage_type", kind)


def _is_vector(kind: Any) -> bool:
    kind, types = _storage(kind), pa.types
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return bool(is_list) and _is_number(kind.value_type)


def _float_type(kind: Any) -> np.dtype[Any]:
    return FLOAT32 if kind.bit_width <= (32 if pa.types.is_floating(kind) else 16) else FLOAT64


def _numbers(array: Any) -> Array:
    """The values of an array without nulls. `to_numpy` would import pandas, which is slow."""
    if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        array = array.cast(pa.float64())
    kind = "f" if pa.types.is_floating(array.type) else str(array.type)[0]
    size = array.type.bit_width // 8
    return np.frombuffer(
        array.buffers()[1] or b"", f"<{kind}{size}", len(array), array.offset * size
    )


def _first_null(array: Any) -> int:
    return int(array.is_null().index(True).as_py())


class _TableSource(Source):
    def _lay_out(self, schema: Any, sample: Any) -> None:
        """`sample` is a record batch of the first rows, or None if there are none."""
        self._file_schema, columns = schema, []
        for index, field in enumerate(schema):
            values = None if sample is None else sample.column(index).slice(0, _SAMPLE_ROWS)
            if _is_number(field.type):
                numbers = None if values is None or values.null_count else _numbers(values)
                columns.append(Column(field.name, "number", numbers))
            elif _is_vector(field.type):
                columns.append(Column(field.name, "vector"))
            else:
                texts = [] if values is None else values.to_pylist()
                is_distinct = all(type(t) is str for t in texts) and len(set(texts)) == len(texts)
                columns.append(Column(field.name, "other", is_distinct=is_distinct))
        self._layout = layout = lay_out(self, columns)
        self.columns = {name: schema[index].type for index, name in layout.carried.items()}
        kinds = [schema[index].type for index in layout.vector]
        if self.vector_name is not None:
            kinds = [_storage(kinds[0]).value_type]
            first = None if sample is None else sample.column(layout.vector[0])
            first = None if first is None else getattr(first, "storage", first)[0].as_py()
            self.width = len(first or ()) or getattr(schema[layout.vector[0]].type, "list_size", 0)
            if not self.width:
                raise self.input.error(
                    f"there is no vector in {quoted(self.vector_name)}.", "row 0"
                )
        for index, kind in zip(layout.vector, kinds, strict=True):
            if not _is_number(kind) and not pa.types.is_boolean(kind):
                raise self.input.error(
                    f"column {quoted(schema[index].name)} holds {kind}, not numbers."
                )
        self.dtype = FLOAT64 if FLOAT64 in map(_float_type, kinds) else FLOAT32

    @abstractmethod
    def record_batches(self) -> Iterator[Any]: ...

    def pieces(self) -> Iterator[Piece]:
        for batch in self.record_batches():
            for span in spans(batch.num_rows, batch_rows(self.width)):
                yield partial(self._convert, batch.slice(span.start, span.stop - span.start))

    def copy_kept(self, is_kept: Array, file: BinaryIO) -> None:
        """Writes the table again in its own format and schema, with only some of its rows."""
        opener, done = pq.ParquetWriter if self.format == "parquet" else pa.ipc.new_file, 0
        with opener(KeptOpen(file), self._file_schema) as writer:
            for batch in self.record_batches():
                writer.write_batch(batch.filter(pa.array(is_kept[done : done + len(batch)])))
                done += len(batch)

    def _convert(self, batch: Any) -> Batch:
        vector = self._layout.vector
        if self.vector_name is not None:
            values = self._from_lists(batch.column(vector[0]))
        else:
            values = np.empty((self.width, batch.num_rows), self.dtype)
            for place, index in enumerate(vector):
                if (column := batch.column(index)).null_count:
                    problem = f"column {quoted(batch.schema[index].name)} is null. Fill it in."
                    raise RowError(self.input.name, _first_null(column), problem)
                values[place] = _numbers(column)
            values = values.T
        carried = {name: batch.column(index) for index, name in self._layout.carried.items()}
        return dense_batch(self.input, values, carried)

    def _from_lists(self, lists: Any) -> Array:
        lists, name = getattr(lists, "storage", lists), self.input.name
        if lists.null_count:
            raise RowError(name, _first_null(lists), "the vector is null. Drop the row.")
        if pa.types.is_fixed_size_list(lists.type):
            start = lists.offset * self.width
        else:
            offsets = _numbers(lists.offsets)
            start, lengths = int(offsets[0]), np.diff(offsets)
            if len(wrong := np.flatnonzero(lengths != self.width)):
                found = counted(int(lengths[wrong[0]]), "value")
                problem = f"the vector has {found}, where the others have {self.width:,}."
                raise RowError(name, int(wrong[0]), problem)
        flat = lists.values.slice(start, len(lists) * self.width)
        if flat.null_count:
            row, place = divmod(_first_null(flat), self.width)
            raise RowError(name, row, f"value {place + 1} of the vector is null. Fill it in.")
        return _numbers(flat).reshape(len(lists), self.width)


class ParquetSource(_TableSource):
    def __init__(self, input: Input, options: ReadOptions) -> None:
        super().__init__(input, options)
        input.make_seekable()
        self._metadata = pq.read_metadata(input.path)
        with self._open() as file:
            self.n = file.metadata.num_rows
            batches = file.iter_batches(_SAMPLE_ROWS, use_threads=False)
            self._lay_out(file.schema_arrow, next(batches, None))

    def _open(self) -> Any:
        # Buffered reads keep a row group of any size from being loaded whole.
        return pq.ParquetFile(
            self.input.path, metadata=self._metadata, buffer_size=1 << 16, pre_buffer=False
        )

    def record_batches(self, groups: Sequence[int] | None = None) -> Iterator[Any]:
        with self._open() as file:
            for group in groups or range(file.num_row_groups):
                yield from file.iter_batches(batch_rows(self.width), [group], use_threads=False)

    def pieces(self) -> Iterator[Piece]:
        """Decoding is the slow part, and only whole row groups can be decoded side by side."""
        for group in range(self._metadata.num_row_groups):
            rows = self._metadata.row_group(group).num_rows
            if 0 < rows <= 6 * batch_rows(self.width):
                yield partial(self._read_group, group, rows)
            else:
                yield from (partial(self._convert, batch) for batch in self.record_batches([group]))

    def _read_group(self, group: int, rows: int) -> Batch:
        with self._open() as file:
            return self._convert(next(file.iter_batches(rows, [group], use_threads=False)))


class ArrowSource(_TableSource):
    def __init__(self, input: Input, options: ReadOptions) -> None:
        super().__init__(input, options)
        self._is_file = input.peek(6) == b"ARROW1"
        input.make_seekable()
        with pa.OSFile(input.path) as file:
            schema = self._reader(file).schema
        self._lay_out(schema, next((batch for batch in self.record_batches() if len(batch)), None))

    def _reader(self, file: Any) -> Any:
        return pa.ipc.open_file(file) if self._is_file else pa.ipc.open_stream(file)

    def record_batches(self) -> Iterator[Any]:
        with pa.OSFile(self.input.path) as file:
            batches = reader = self._reader(file)
            if self._is_file:
                batches = map(reader.get_batch, range(reader.num_record_batches))
            for batch in batches:
                batch.validate(full=True)  # Arrow trusts the offsets in a file unless asked.
                yield batch

    def _survey(self) -> None:
        self.n = sum(batch.num_rows for batch in self.record_batches())


_ARROW_TYPES = {int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


def arrow_type(kind: Any) -> Any:
    return kind if isinstance(kind, pa.DataType) else _ARROW_TYPES.get(kind, pa.string())


class _TableWriter(Writer):
    def __init__(self, file: BinaryIO, schema: Schema) -> None:
        super().__init__(file, schema)
        fields = [(name, arrow_type(kind)) for name, kind in schema.columns.items()]
        if schema.k:
            fields.append(
                (schema.vector_name, pa.list_(pa.from_numpy_dtype(schema.dtype), schema.k))
            )
        self._schema = pa.schema(fields)
        self._writer = self._open()
        self._waiting: list[Any] = []
        self._waiting_bytes = 0
        self._has_warned = False

    @abstractmethod
    def _open(self) -> Any: ...

    def _array(self, name: str, values: Any) -> Any:
        kind, target = self.schema.columns[name], self._schema.field(name).type
        if isinstance(values, pa.Array) and values.type == target:
            return values
        values = [None if value is ABSENT else value for value in as_list(values)]
        if kind is object:
            values = [
                value if value is None or type(value) is str else json.dumps(value, default=str)
                for value in values
            ]
        if pa.types.is_integer(target) and any(type(value) is float for value in values):
            raise self._unfit(name, target)
        try:
            return pa.array(values, target)
        except UnicodeEncodeError:
            if not self._has_warned:
                warn(f"Column {quoted(name)} is not all UTF-8; such bytes are written as \\xNN.")
            self._has_warned = True
            texts = [text and encoded(text).decode("utf-8", "backslashreplace") for text in values]
            return pa.array(texts, target)
        except (pa.ArrowException, OverflowError) as error:
            raise self._unfit(name, target) from error

    def _unfit(self, name: str, target: Any) -> ValueError:
        return ValueError(
            f"Column {quoted(name)} began as {target}, but later holds something else. "
            "Write JSON Lines or CSV, which allow that, or read from a file and not a pipe."
        )

    def write(self, encoded: Array, columns: dict[str, Any]) -> None:
        arrays = [self._array(name, columns[name]) for name in self.schema.columns]
        if self.schema.k:
            kind = pa.from_numpy_dtype(encoded.dtype)
            flat = pa.Array.from_buffers(kind, encoded.size, [None, pa.py_buffer(encoded.ravel())])
            arrays.append(pa.FixedSizeListArray.from_arrays(flat, self.schema.k))
        self._waiting.append(pa.RecordBatch.from_arrays(arrays, schema=self._schema))
        self._waiting_bytes += self._waiting[-1].nbytes
        if self._waiting_bytes >= _ROW_GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            self._writer.write_table(pa.Table.from_batches(self._waiting))
        self._waiting, self._waiting_bytes = [], 0

    def finish(self) -> None:
        self._flush()
        self._writer.close()

    def abandon(self) -> None:
        with suppress(OSError, pa.ArrowException):
            self._writer.close()


class ParquetWriter(_TableWriter):
    def _open(self) -> Any:
        # Projected values neither repeat nor compress, so only the other columns try.
        others = list(self.schema.columns)
        return pq.ParquetWriter(
            self.file,
            self._schema,
            use_dictionary=others,
            write_statistics=others,
            compression=dict.fromkeys(others, "snappy") or "none",
        )


class ArrowWriter(_TableWriter):
    def _open(self) -> Any:
        # The file format allows a column one dictionary, but each batch read may bring its own.
        self._schema = pa.schema(
            field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
            for field in self._schema
        )
        return pa.ipc.new_file(self.file, self._schema)
