"""JSON Lines: one record a line."""

import json
import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.inputs import hash_features
from lowdim._core.messages import quoted
from lowdim._core.rows import HASHED_WIDTH, SparseRows
from lowdim._core.types import Array
from lowdim._core.utf8 import decoded
from lowdim.files.formats._binary_rows import dense_batch
from lowdim.files.interfaces import ABSENT, Batch, Piece, Source, Writer, as_list, number_lists
from lowdim.files.options import ReadOptions
from lowdim.files.tables.column_roles import Column, lay_out, names_no_dimension
from lowdim.files.tables.vector_cells import parse_lists
from lowdim.files.transport.decoding import Chunk, TextInput
from lowdim.files.transport.streams import Input

DEEPEST_NESTING = 100
_ARRAY_HINT = " To split a JSON array into lines: jq -c '.[]'"
_SAMPLE_RECORDS = 200
_BARE_LIST = "vector"  # the name of a line that is a list and nothing else

Path = tuple[str | int, ...]


class _Record(NamedTuple):
    line: int
    span: tuple[int, int]
    fields: dict[str, Any]
    vector: Any  # the text of a list, or {name: weight}


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _is_features(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(map(_is_number, value.values()))


def _list_paths(value: Any, path: Path = ()) -> Iterator[Path]:
    """Where the lists of numbers are, such as data.0.embedding in a service's response."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _list_paths(inner, (*path, key))
    elif isinstance(value, list) and any(map(_is_number, value[:8])):
        yield path
    elif isinstance(value, list) and len(value) == 1:
        yield from _list_paths(value[0], (*path, 0))


def _depth(value: Any) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, list | dict)]:
        depth += 1
        level = [
            inner for item in level for inner in (item.values() if isinstance(item, dict) else item)
        ]
    return depth


def _column_type(types: set[type]) -> type:
    types = types - {type(None), type(ABSENT)}
    return types.pop() if len(types) == 1 and types <= {str, int, float, bool} else object


class JsonLinesSource(Source):
    layout_needs_survey = True

    def __init__(self, input: Input, options: ReadOptions) -> None:
        super().__init__(input, options)
        self.text = TextInput(input, options.encoding)
        self.body_start = 0
        lines = enumerate(self.text.sample()[0].splitlines(), 1)
        filled = [(number, line) for number, line in lines if line.strip()][:_SAMPLE_RECORDS]
        records = [self._load(line, number) for number, line in filled]
        if not records:
            raise input.error("the file holds no records.")
        self._path: Path = ()  # of the vector; empty if the record's own numbers are the features
        self._is_list = False
        self._apart: set[str] = set()
        self._lay_out(records)
        self._types: dict[str, set[type]] = {}
        self._note_types([self._split(line, number, (0, 0)) for number, line in filled])

    def _lay_out(self, records: list[dict[str, Any]]) -> None:
        paths = {".".join(map(str, path)): path for path in _list_paths(records[0])}
        names = list(dict.fromkeys(key for record in records for key in record))
        values = {name: [record[name] for record in records if name in record] for name in names}
        # A mapping such as {"tokens": 12} is no rival to a list, or to a mapping named as a vector.
        mappings = [name for name in names if any(map(_is_features, values[name]))]
        rivals = set(paths) or set(mappings)
        chosen = set(self.options.vector)
        columns = [Column(name, "vector") for name in paths if name not in values]
        for name in names:
            texts = {value for value in values[name] if type(value) is str}
            is_vector = name in rivals or name in chosen
            columns.append(
                Column(
                    name, "vector" if is_vector else "other", is_distinct=len(texts) == len(records)
                )
            )
        if self.options.fields or any(column.kind == "vector" for column in columns):
            lay_out(self, columns)
            if self.options.fields:
                return
            if self.vector_name is None:
                raise self.input.error("--vector must name one field: a list, or {name: weight}.")
            self._path = paths.get(self.vector_name, (self.vector_name,))
            first: Any = records[0]
            for step in self._path:
                first = first.get(step) if isinstance(first, dict) else first[step]
            self._is_list = isinstance(first, list)
            self.vector_name = str(self._path[-1])
        else:
            self._lay_out_flat(values, len(records))
        if self._is_list:
            self.width = len(first)
            key = re.escape(json.dumps(self._path[-1]).encode())
            self._list_start = re.compile(
                key + rb"\s*:\s*\[" if type(self._path[-1]) is str else b"(?!)"
            )
        else:
            self.width, self.nonzeros_per_row = HASHED_WIDTH, 1.0
            owner = quoted(self.vector_name) if self._path else "each record"
            self.vector_note = f"the {{name: weight}} features of {owner}"

    def _lay_out_flat(self, values: dict[str, list[Any]], count: int) -> None:
        """Each number in a record is a feature, unless it is in all of them and named as an id."""
        given = {
            self.options.ids,
            *(n for text in self.options.exclude for n in (text, *text.split(","))),
        }
        columns = []
        for name, found in values.items():
            is_apart = name in given or (len(found) == count and names_no_dimension(name))
            if is_apart or 2 * sum(map(_is_number, found)) < len(found):
                self._apart.add(name)
                texts = {value for value in found if type(value) is str}
                columns.append(Column(name, "other", is_distinct=len(texts) == count))
        if self._apart == values.keys():
            raise self.input.error(
                "no field holds a list of numbers, or a number. Numbers in quotes are text."
            )
        lay_out(self, [*columns, Column("", "vector")])
        self.vector_name = None

    def _load(self, line: bytes | bytearray, number: int) -> dict[str, Any]:
        place = f"line {number}"
        try:
            value = json.loads(self.text.decode(line).lstrip("\ufeff"))
        except json.JSONDecodeError as error:
            problem = f"this is not JSON ({error.msg}). Each line must be one whole record."
            problem += _ARRAY_HINT * (line.strip() == b"[")
            raise self.input.error(problem, f"{place}, column {error.colno}") from None
        except RecursionError:
            value = None
        except ValueError:
            raise self.input.error("an integer has too many digits.", place) from None
        brackets = line.count(b"[") + line.count(b"{")
        if brackets > DEEPEST_NESTING and (value is None or _depth(value) > DEEPEST_NESTING):
            raise self.input.error(f"nesting is over the limit of {DEEPEST_NESTING} levels.", place)
        if isinstance(value, list) and not any(isinstance(item, list | dict) for item in value[:1]):
            return {_BARE_LIST: value}
        if not isinstance(value, dict):
            problem = "each line must be one object, or one list of numbers."
            raise self.input.error(problem + _ARRAY_HINT * isinstance(value, list), place)
        return value

    def _pop_vector(self, record: Any, number: int) -> Any:
        try:
            for step in self._path[:-1]:
                record = record[step]
            vector = record.pop(self._path[-1])
        except (KeyError, IndexError, TypeError, AttributeError):
            vector = None
        if not isinstance(vector, list if self._is_list else dict):
            wanted = "list of numbers" if self._is_list else "{name: weight} features"
            raise self.input.error(
                f"there is no {wanted} in {quoted(self.vector_name)}.", f"line {number}"
            )
        return vector

    def _split(self, line: bytes | bytearray, number: int, span: tuple[int, int]) -> _Record:
        if self._is_list and (found := self._list_start.search(line)):
            # The kernel reads numbers far faster than json does, so lift them out first. Finding
            # the stand-in at the vector's place proves that they were the right ones.
            end = line.find(b"]", found.end())
            try:
                record = self._load(line[: found.end()] + b'"\\u0000"' + line[end:], number)
                if end > 0 and self._pop_vector(record, number) == ["\0"]:
                    return _Record(number, span, record, line[found.end() : end])
            except ValueError:
                pass  # The slow way names the true column.
        record = self._load(line, number)
        if self.options.fields:
            return _Record(number, span, record, None)
        if self._is_list:
            return _Record(
                number, span, record, json.dumps(self._pop_vector(record, number)).encode()
            )
        if self._path:
            features = self._pop_vector(record, number)
        else:
            features = {name: record.pop(name) for name in list(record) if name not in self._apart}
        for name, weight in features.items():
            if not (_is_number(weight) and abs(weight) < 1e308):
                problem = f"{quoted(json.dumps(weight))} is not a finite number."
                raise self.input.error(problem, f"line {number}, feature {quoted(name)}")
        return _Record(number, span, record, features)

    def _records(self, chunk: Chunk) -> list[_Record]:
        records, begin = [], 0
        for number, line in enumerate(chunk.data.splitlines(keepends=True), chunk.first_line):
            if not line.isspace():
                records.append(self._split(line, number, (begin, begin + len(line))))
            begin += len(line)
        return records

    def _note_types(self, records: list[_Record]) -> None:
        for record in records:
            for name, value in record.fields.items():
                is_huge = type(value) is int and not -(2**63) <= value < 2**63
                self._types.setdefault(name, set()).add(object if is_huge else type(value))
        self.columns = {name: _column_type(types) for name, types in self._types.items()}

    def _survey(self) -> None:
        self.n = 0
        for chunk in self.chunks():
            self._note_types(records := self._records(chunk))
            self.n += len(records)

    def chunks(self) -> Iterator[Chunk]:
        return self.text.chunks()

    def pieces(self) -> Iterator[Piece]:
        return (partial(self.parse, chunk) for chunk in self.chunks())

    def parse(self, chunk: Chunk) -> Batch:
        records = self._records(chunk)
        names = dict.fromkeys(
            [*self.columns, *(name for record in records for name in record.fields)]
        )
        columns = {name: [record.fields.get(name, ABSENT) for record in records] for name in names}
        vectors = [record.vector for record in records]
        if self.options.fields:
            batch = dense_batch(self.input, np.empty((len(records), 0)), columns)
        elif self._is_list:
            ends = np.cumsum([0, *map(len, vectors)])
            spans = np.stack([ends[:-1], ends[1:]], axis=1)

            def place_of(row: int) -> str:
                return f"line {records[row].line}, field {quoted(self.vector_name)}"

            values = parse_lists(b"".join(vectors), spans, self.width, self.input, place_of)
            batch = dense_batch(self.input, values, columns)
        else:
            csr = hash_features(vectors, self.input.name)
            batch = Batch(SparseRows(self.input.name, csr, HASHED_WIDTH, self.dtype), columns)
        return batch._replace(
            lines=np.array([record.line for record in records], np.int64),
            spans=np.array([record.span for record in records], np.int64).reshape(-1, 2),
        )


def _plain(value: Any) -> Any:
    return decoded(value) if isinstance(value, bytes) else str(value)


def json_text(value: Any) -> bytes:
    """NaN, which JSON lacks, becomes null."""
    if isinstance(value, float) and not math.isfinite(value):
        return b"null"
    try:
        return json.dumps(value, ensure_ascii=False, default=_plain).encode()
    except UnicodeEncodeError:
        return json.dumps(value, default=_plain).encode()


class JsonLinesWriter(Writer):
    takes_new_columns = True

    def encode(self, points: Array) -> list[bytes]:
        if not self.schema.k:
            return [b""] * len(points)
        name = json_text(self.schema.vector_name)
        return [b"%s: [%s]" % (name, numbers) for numbers in number_lists(points, ", ")]

    def write(self, encoded: list[bytes], columns: dict[str, Any]) -> None:
        fields = [
            [b"" if value is ABSENT else key + json_text(value) for value in as_list(values)]
            for name, values in columns.items()
            for key in [json_text(name) + b": "]
        ]
        records = (b", ".join(filter(None, parts)) for parts in zip(*fields, encoded, strict=True))
        self.file.write(b"".join(b"{%s}\n" % record for record in records))
