"""CSV, TSV and other delimited tables."""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO, ClassVar

import numpy as np

from lowdim._core.errors import warn
from lowdim._core.messages import counted, listed, quoted
from lowdim._core.native import kernels
from lowdim._core.threads import ordered_map
from lowdim._core.types import Array
from lowdim._core.utf8 import decoded, encoded
from lowdim.files.formats._binary_rows import dense_batch
from lowdim.files.interfaces import (
    ABSENT,
    Batch,
    Piece,
    Schema,
    Source,
    Writer,
    as_list,
    number_lists,
)
from lowdim.files.options import ReadOptions
from lowdim.files.tables.column_roles import OWN_PREFIX, Column, lay_out
from lowdim.files.tables.delimiter_and_header import DELIMITERS, TableSurvey
from lowdim.files.tables.vector_cells import list_length, parse_lists
from lowdim.files.transport.decoding import Chunk, Fault, TextInput
from lowdim.files.transport.streams import FileError, Input

_LOCATED, _ALWAYS_EMPTY = -1, -2
# Text that a spreadsheet would run, after any apostrophes. One more apostrophe makes it inert,
# and taking one away restores it.
_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|average", re.IGNORECASE)
_SIGNED_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def escape_formula(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


class DelimitedSource(Source):
    def __init__(self, input: Input, options: ReadOptions) -> None:
        super().__init__(input, options)
        self.text = TextInput(input, options.encoding)
        survey = TableSurvey(self.text, options, "\t" if self.format == "tsv" else ",")
        columns = [
            Column(name and unescape_formula(name), column.kind, column.numbers, column.is_distinct)
            for column in survey.columns()
            for name in [column.name]
        ]
        layout = lay_out(self, columns)
        self.format = "tsv" if survey.delimiter == "\t" else "csv"
        self.columns = dict.fromkeys(layout.carried.values(), str)
        self.body_start = survey.body_start
        self._names = [column.name for column in columns]
        self._has_header = survey.header_line is not None

        self._roles = np.full(survey.width, _ALWAYS_EMPTY, np.int32)
        self._roles[: len(columns)] = _LOCATED
        self._list_column = None if self.vector_name is None else layout.vector[0]
        if self._list_column is None:
            self._roles[layout.vector] = np.arange(len(layout.vector))
        else:
            self.width = list_length(survey.first_cell(self._list_column))
        self._carried = layout.carried
        numeric = layout.vector
        # A command's first field is its key or its text; any others are numbers.
        numeric = numeric or [i for i, name in layout.carried.items() if name in self.fields[1:]]
        decimal = survey.decimal(numeric if self._list_column is None else [])
        self.decimal = decimal
        self._dialect = (ord(survey.delimiter), ord(decimal), True)

        header = f"header on line {survey.header_line}" if self._has_header else "no header"
        self.notes += [
            f"{DELIMITERS.get(survey.delimiter, quoted(survey.delimiter))}-separated",
            header,
        ]
        self.notes += ["decimal commas"] * (decimal == ",")
        self.notes += [self.text.encoding] * (self.text.encoding != "utf-8")
        if survey.titles:
            titles = listed(map(quoted, survey.titles), 3)
            self.skipped.append(f"{counted(len(survey.titles), 'line')} above the table ({titles})")

    def chunks(self) -> Iterator[Chunk]:
        def end_of_records(data: bytearray) -> int:
            return kernels.count_records(data, self._dialect, True)[1]

        return self.text.chunks(self.body_start, end_of_records)

    def pieces(self) -> Iterator[Piece]:
        return (partial(self.parse, chunk) for chunk in self.chunks())

    def _count(self, chunk: Chunk) -> int:
        return kernels.count_records(chunk.data, self._dialect, False)[0]

    def _survey(self) -> None:
        self.n = sum(ordered_map(self._count, self.chunks()))

    def parse(self, chunk: Chunk) -> Batch:
        data, located = chunk.data, np.flatnonzero(self._roles == _LOCATED).tolist()
        # So many records in so little text must include a short one, which ends the parse.
        n = min(self._count(chunk), len(data) // max(1, len(self._names) - 1) + 1)
        numbers = np.empty((n, self.width if self._list_column is None else 0))
        cells, records = np.empty((n, 3 * len(located)), np.int64), np.empty((n, 3), np.int64)
        fault, *where = kernels.parse_table(
            data, self._dialect, self._roles, numbers, cells, records
        )
        if fault:
            raise self._explain(Fault(fault), chunk, *where)
        lines = records[:, 0] + chunk.first_line
        columns = {}
        for place, column in enumerate(located):
            spans = cells[:, 3 * place : 3 * place + 3]
            if column == self._list_column:
                place_of = partial(lambda at, row: self._place(int(lines[row]), at), column)
                numbers = parse_lists(data, spans[:, :2], self.width, self.input, place_of)
            else:
                columns[self._carried[column]] = self._texts(data, spans)
        if any(texts and _TOTAL.fullmatch(texts[-1]) for texts in columns.values()):
            warn(
                f"{self.input.name}, line {lines[-1]}: this looks like totals, but is "
                f"read as a row."
            )
        return dense_batch(self.input, numbers, columns)._replace(lines=lines, spans=records[:, 1:])

    def _texts(self, data: bytearray, spans: Array) -> list[str]:
        decode = self.text.decode
        texts = [
            decode(data[begin:end]).replace('""', '"') if is_quoted else decode(data[begin:end])
            for begin, end, is_quoted in spans.tolist()
        ]
        return list(map(unescape_formula, texts)) if b"'" in data else texts

    def _place(self, line: int, column: int) -> str:
        name = self._names[column] if column < len(self._names) else None
        return f"line {line}, column {column + 1}" + (f" ({quoted(name)})" if name else "")

    def _explain(
        self, fault: Fault, chunk: Chunk, line: int, column: int, begin: int, end: int
    ) -> FileError:
        value = decoded(chunk.data[begin : min(end, begin + 200)])
        expected = counted(len(self._names), "cell")
        problem = {
            Fault.TOO_FEW: (
                f"the row ends after {counted(column, 'cell')}; the others have {expected}."
            ),
            Fault.TOO_MANY: f"{quoted(value)} lies beyond the {expected} that the other rows have.",
            Fault.OPEN_QUOTE: "a quote opens here and never closes. The file may be cut short.",
            Fault.TEXT_AFTER_QUOTE: (
                "text follows a closing quote. Write a quote inside a cell as two."
            ),
        }.get(fault) or self._explain_value(value, column, chunk.first_line + line)
        return self.input.error(problem, self._place(chunk.first_line + line, column))

    def _explain_value(self, value: str, column: int, line: int) -> str:
        remedy = (
            f"Mend it, or keep the column out of the vector with --exclude {self._handle(column)}."
        )
        if not value:
            return f"the cell is empty. {remedy}"
        other_mark = "." if self._dialect[1] == ord(",") else ","
        if re.fullmatch(rf"[-+]?\d*\{other_mark}\d+([eE][-+]?\d+)?", value):
            remedy = f"If '{other_mark}' marks decimals throughout, give --decimal '{other_mark}'."
        elif re.fullmatch(r"[-+]?\d{1,3}([.,'\s]\d{3})+([.,]\d+)?", value):
            remedy = "Save the file without thousands separators."
        elif value == self._names[column]:
            remedy = "The header is repeated here: give joined files separately."
        elif not self._has_header and line == 1:
            remedy = "If this line names the columns, give --header."
        return f"{quoted(value)} is not a finite number. {remedy}"

    def _handle(self, column: int) -> str:
        name = self._names[column]
        return quoted(name) if name else str(column + 1)


class CsvWriter(Writer):
    _delimiter: ClassVar[str] = ","
    # Any delimiter that a spreadsheet might split at, and white space that would be trimmed.
    _NEEDS_QUOTES = re.compile(r'[,;|\t"\r\n]|^\s|\s$')

    def __init__(self, file: BinaryIO, schema: Schema) -> None:
        super().__init__(file, schema)
        names = [*schema.columns, *(f"{OWN_PREFIX}{index}" for index in range(schema.k))]
        file.write(self._delimiter.encode().join(map(self._cell, names)) + b"\n")

    def _cell(self, value: Any) -> bytes:
        if value is None or value is ABSENT:
            return b""
        if isinstance(value, list | dict):
            value = json.dumps(value, ensure_ascii=False, default=str)
        text = escape_formula(decoded(value) if isinstance(value, bytes) else str(value))
        if self._NEEDS_QUOTES.search(text):
            text = '"' + text.replace('"', '""') + '"'
        return encoded(text)

    def encode(self, points: Array) -> list[list[bytes]]:
        return [number_lists(points, self._delimiter)] if self.schema.k else []

    def write(self, encoded: list[list[bytes]], columns: dict[str, Any]) -> None:
        cells = [map(self._cell, as_list(columns[name])) for name in self.schema.columns]
        rows = map(self._delimiter.encode().join, zip(*cells, *encoded, strict=True))
        self.file.write(b"\n".join([*rows, b""]))


class TsvWriter(CsvWriter):
    _delimiter = "\t"
