"""Works out a delimited table's delimiter, decimal mark, header and columns from its first rows."""

import re
from collections import Counter
from functools import cached_property

import numpy as np

from lowdim._core.messages import counted, quoted
from lowdim._core.native import kernels
from lowdim._core.types import Array
from lowdim.files.options import ReadOptions
from lowdim.files.tables.column_roles import Column, looks_like_a_heading, names_no_dimension
from lowdim.files.transport.decoding import TextInput

DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
MOST_COLUMNS = 1 << 20

_CELL = np.dtype(
    [(name, "i8") for name in ("record", "line", "start", "begin", "end", "quoted", "malformed")]
    + [("with_point", "f8"), ("with_comma", "f8")]
)
_LIST = re.compile(rb"[\[({]\s*[-+]?(\.?\d|nan)|([-+]?\d*\.\d[-+\de]*,?\s*){4}", re.IGNORECASE)
# Cells that stand for numbers but cannot be read as one. Their column is still a numeric one, so
# they cause an error, where they might have caused the column to be dropped as text.
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|[-?.]|#[A-Z/0]+[!?]?", re.IGNORECASE)
_DRESSED = re.compile(
    r"[-+($€£¥\s]*(\d{1,3}([,.'’\s]\d{3})+([.,]\d+)?|\d*[.,]?\d+(e[-+]?\d+)?)[-)%$€£¥\s]*"  # noqa: RUF001
)
_PADDED_ID = re.compile(rb"0\d+")
_THOUSANDS = re.compile(rb"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*")


class Cells:
    """The first records of a text under one delimiter."""

    def __init__(self, data: bytes, delimiter: str, is_whole: bool, enough_cells: int) -> None:
        self.data = data
        dialect = (ord(delimiter), ord("."), True)
        cells = np.frombuffer(kernels.survey_cells(data, dialect, 12, enough_cells), _CELL)
        self.records = np.split(cells, np.flatnonzero(np.diff(cells["record"])) + 1)
        if not len(cells) or (not is_whole and len(self.records) > 1 and cells["malformed"][-1]):
            self.records.pop()

    def raw(self, cell: np.void) -> bytes:
        return self.data[cell["begin"] : cell["end"]]

    def is_list(self, cell: np.void) -> bool:
        return _LIST.match(self.data, cell["begin"], cell["end"]) is not None

    def stands_for_number(self, cells: Array) -> Array:
        """Numbers, lists of them, and what is meant as a number; not empty cells."""
        found = is_number(cells)
        for index in np.flatnonzero(~found & is_filled(cells)).tolist():
            text = self.raw(cells[index])[:80].decode("utf-8", "replace")
            looks_numeric = _MISSING.fullmatch(text) or _DRESSED.fullmatch(text)
            found[index] = bool(looks_numeric) or self.is_list(cells[index])
        return found

    def numeric_share(self) -> float:
        """How much of the text is in cells that are numbers or whole lists."""
        cells = np.concatenate([record[:3000] for record in self.records] or [np.empty(0, _CELL)])
        lengths, counts = cells["end"] - cells["begin"], is_number(cells)
        for index in np.flatnonzero(~counts & (lengths > 2)).tolist():
            counts[index] = self.is_list(cells[index]) and self.raw(cells[index])[-1:] in b"])}"
        return float((lengths + 1)[counts].sum() / max(1, (lengths + 1).sum()))

    def has_numeric_columns(self) -> bool:
        """Whether nearly all records are alike, with numbers in two or more of their cells."""
        width = self.usual_width()
        rows = [is_number(record) for record in self.records[1:] if len(record) == width]
        is_even = len(rows) >= max(1, 0.9 * len(self.records) - 3)
        return is_even and bool(np.all(rows, axis=0).sum() >= max(2, width / 2))

    def usual_width(self) -> int:
        """Of the records that hold numbers, if any do. A tie goes to the wider."""
        numeric = [
            record for record in self.records if is_number(record).any() or self.is_list(record[-1])
        ]
        widths = Counter(map(len, numeric or self.records))
        return max(widths, key=lambda width: (widths[width], width), default=0)


def is_number(cells: Array) -> Array:
    is_text = np.isnan(cells["with_point"]) & np.isnan(cells["with_comma"])
    return np.asarray(~is_text & (cells["malformed"] == 0))


def is_filled(cells: Array) -> Array:
    return np.asarray(cells["end"] > cells["begin"])


def find_delimiter(data: bytes, is_whole: bool, usual: str = ",") -> tuple[str, float]:
    """The delimiter under which most of the text is numbers, and that share of the text."""
    tried = {
        delimiter: Cells(data, delimiter, is_whole, 2000)
        for delimiter in DELIMITERS
        if delimiter in (usual, "\t") or delimiter.encode() in data
    }
    splitting = {mark: cells for mark, cells in tried.items() if cells.usual_width() > 1}
    shares = {mark: cells.numeric_share() for mark, cells in tried.items()}
    # Prose has spaces and the odd number, so spaces must win clearly, and over ragged lines never.
    ranks = {mark: shares[mark] for mark in splitting}
    if " " in ranks:
        widths = [len(record) for record in tried[" "].records]
        is_even = widths.count(tried[" "].usual_width()) * 2 >= len(widths)
        ranks[" "] *= 0.5 if is_even and (len(ranks) == 1 or shares[" "] > 0.5) else 0
    best = max(ranks, key=ranks.__getitem__, default=usual)
    if not ranks.get(best) or ranks[best] < shares[usual] / 2:
        others = [mark for mark in splitting if mark != " "]
        best = usual if usual in splitting or shares[usual] or not others else others[0]
    if "\t" not in splitting and shares["\t"] > shares[best] + 0.01:
        best = "\t"  # one column of lists, whose commas are not delimiters
    return best, shares[best]


class TableSurvey:
    """How to read a table. Where two readings are possible, it stops and names the flag."""

    def __init__(self, text: TextInput, options: ReadOptions, usual_delimiter: str) -> None:
        self._text, self._options, self._error = text, options, text.input.error
        data, is_whole = text.sample()
        given = _given_delimiter(options.delimiter)
        if hint := re.match(rb'"?sep=([^\r\n"])"?(?=[\r\n])', data):  # Excel's first line
            given, data = given or hint[1].decode("latin-1"), b" " * hint.end() + data[hint.end() :]
        self.delimiter = given or find_delimiter(data, is_whole, usual_delimiter)[0]
        self._cells = Cells(data, self.delimiter, is_whole, 20_000)
        records = self._cells.records
        if not records:
            raise self._error("the file holds no rows.")
        if len(records[-1]) > MOST_COLUMNS:
            raise self._error(f"there are more than {MOST_COLUMNS:,} columns, which is the limit.")

        self.width = (
            len(records[0]) if options.fields and len(records) < 3 else self._cells.usual_width()
        )
        header, first_row = self._find_header()
        self.header_line = None if header is None else int(records[header]["line"][0]) + 1
        self.titles = [
            self._texts(record)[0] for record in records[: first_row if header is None else header]
        ]
        has_rows = first_row < len(records)
        if not has_rows and not options.fields:
            raise self._error("the file has a header, but no rows below it.")
        self.body_start = int(records[first_row]["start"][0]) if has_rows else len(data)
        rows = [record for record in records[first_row:] if len(record) == self.width]
        self._body = np.stack(rows) if rows else np.empty((0, self.width), _CELL)
        self._names = None if header is None else self._read_names(records[header])

    def _texts(self, record: Array) -> list[str]:
        data, decode = self._cells.data, self._text.decode
        spans = zip(*(record[part].tolist() for part in ("begin", "end", "quoted")), strict=True)
        return [
            decode(data[begin:end].replace(b'""', b'"') if is_quoted else data[begin:end])
            for begin, end, is_quoted in spans
        ]

    @cached_property
    def _numeric(self) -> Array:
        """Which columns hold numbers, judged well below any header."""
        rows = [record for record in self._cells.records if len(record) == self.width]
        rows = rows[len(rows) // 2 :][-8:]
        return np.asarray(2 * sum(map(self._cells.stands_for_number, rows)) >= len(rows))

    def _find_header(self) -> tuple[int | None, int]:
        """The records at which the header and the rows start."""
        records, wanted = self._cells.records, self._options.header
        if self._options.fields:
            wanted = (
                wanted
                if wanted is not None
                else not all(map(str.isdecimal, self._options.fields)) or None
            )
        if wanted and (named := self._record_naming_fields()) is not None:
            return named, named + 1
        if not self._numeric.any():
            first = next(
                i
                for i, record in enumerate(records)
                if self._fills_a_row(record) or i == len(records) - 1
            )
            if wanted is None and self._options.fields:
                raise self._error(
                    "with no numbers below it, this could be names or data. "
                    "Say which with --header or --no-header.",
                    f"line {records[first]['line'][0] + 1}",
                )
            return (None, first) if wanted is False else (first, first + 1)

        first_row = next((i for i, record in enumerate(records) if self._is_row(record)), 0)
        above = [i for i in range(first_row) if self._fills_a_row(records[i])]
        if wanted is False:
            return None, min(above, default=self._first_with_numbers(first_row))
        if above:
            # Of several lines of headings, the names are the one that repeats itself least.
            header = max(above, key=lambda i: len(set(self._texts(records[i])) - {""}))
            if wanted or self._is_header(records[header], is_mostly_numbers=False):
                return header, header + 1
            return None, header
        if wanted or self._is_header(records[first_row], is_mostly_numbers=True):
            return first_row, first_row + 1
        start = self._first_with_numbers(first_row)
        if (
            start
            and self.delimiter != " "
            and is_filled(records[start - 1]).sum() > max(2, self.width / 2)
        ):
            if not self._cells.raw(records[start - 1][0]).startswith(b"#"):
                raise self._error(
                    f"there are {counted(len(records[start - 1]), 'name')} above rows of "
                    f"{counted(self.width, 'cell')}. Mend the header, or skip it with --no-header.",
                    f"line {records[start - 1]['line'][0] + 1}",
                )
        return None, start

    def _record_naming_fields(self) -> int | None:
        """The first line that names the columns asked for, unless a full row comes before it."""
        for index, record in enumerate(self._cells.records if self._options.fields else ()):
            if len(record) == self.width:
                if {name.strip() for name in self._texts(record)}.issuperset(self._options.fields):
                    return index
                if is_filled(record).all():
                    break
        return None

    def _first_with_numbers(self, last: int) -> int:
        """A line of numbers above the first good row is a bad row, and no title."""
        records = self._cells.records
        is_data = (
            2 * is_number(record).sum() >= is_filled(record).sum() for record in records[:last]
        )
        return next((index for index, found in enumerate(is_data) if found), last)

    def _is_row(self, record: Array) -> bool:
        if len(record) != self.width:
            return False
        return bool(
            2 * self._cells.stands_for_number(record)[self._numeric].sum() > self._numeric.sum()
        )

    def _fills_a_row(self, record: Array) -> bool:
        """R leaves out the name of the first column, and NumPy puts "# " before the names."""
        is_comment = self._cells.raw(record[0]).startswith(b"#")
        if is_comment and len(record) == 1 and self.width == 2:
            return False
        is_long = len(record) == self.width + 1 and (
            self._cells.raw(record[0]) == b"#" or not is_filled(record)[-1]
        )
        fits = len(record) in (self.width, self.width - 1) or is_long
        return fits and is_filled(record).sum() >= max(self.width / 2, min(2, self.width - 1))

    def _is_header(self, record: Array, *, is_mostly_numbers: bool) -> bool:
        """Whether a line at the top, which may hold numbers, is names."""
        numbers = record["with_point"][is_number(record)]
        if not is_mostly_numbers and not is_number(record).any():
            return True
        later = [row for row in self._cells.records if row["line"][0] > record["line"][0]]
        below = np.concatenate(later) if later else record
        below = below[is_number(below)]
        are_whole = len(numbers) > 0 and (numbers % 1 == 0).all()
        counts = are_whole and (np.diff(numbers) == 1).all()
        words = self._texts(record[~is_number(record)])
        if record["quoted"][is_number(record)].all() and len(numbers) and not below["quoted"].any():
            return True
        if are_whole and len(set(numbers)) == len(numbers) and words:
            is_index = not is_filled(record)[0] and (counts or not self._numeric[0])
            if is_index or any(word and looks_like_a_heading(word) for word in words):
                return True
        if len(record) != self.width:
            return bool(counts and len(record) == self.width - 1 and not self._numeric[0])
        has_fractions = len(later) > 0 and 2 * (below["with_point"] % 1 != 0).sum() > len(below)
        if counts and numbers[0] == 0 and len(numbers) > 2 and has_fractions:
            return True  # as pandas numbers its columns
        is_doubtful = counts and len(later) > 0 and (
            (numbers[0] == 0 and (len(numbers) > 2 or (len(numbers) == 2 and has_fractions)))
            or (len(numbers) > 3 and has_fractions)
        )  # fmt: skip
        if is_doubtful or not is_mostly_numbers:
            raise self._error(
                f"{quoted(self.delimiter.join(self._texts(record[:8])))} could be the names of "
                "the columns or a row of data. Say which with --header or --no-header.",
                f"line {record['line'][0] + 1}",
            )
        return False

    def _read_names(self, record: Array) -> list[str]:
        names = [name.strip() for name in self._texts(record)]
        if len(names) > self.width:
            names = names[1:] if names[0] == "#" else names[: self.width]
        if names[0].startswith("# "):
            names[0] = names[0][2:]
        if len(names) < self.width:
            ends_empty = not is_filled(self._body[:, -1]).any()
            names = [*names, ""] if ends_empty else ["", *names]
        return names

    def columns(self) -> list[Column]:
        """Leaves out unnamed, empty columns at the end, which a trailing delimiter makes."""
        body, cells = self._body, self._cells
        filled, is_plain = is_filled(body), np.asarray(is_number(body).all(axis=0))
        values = np.where(np.isnan(body["with_point"]), body["with_comma"], body["with_point"])
        first_bytes = np.frombuffer(cells.data + b"\0", np.uint8)[body["begin"]]
        may_be_padded = np.asarray(((first_bytes == ord("0")) & (values >= 1)).any(axis=0))
        plain = np.flatnonzero(is_plain).tolist()
        while self._names and plain and names_no_dimension(self._names[plain[0]]):
            plain.pop(0)
        found = []
        for index in range(self.width):
            name, sample = None if self._names is None else self._names[index], body[:, index]
            if is_plain[index]:
                is_padded = may_be_padded[index] and any(
                    map(_PADDED_ID.fullmatch, map(cells.raw, sample))
                )
                if not is_padded or (plain and plain[0] < index < self.width - 1):
                    found.append(Column(name, "number", values[:, index]))
                    continue
            numeric = 0 if is_plain[index] else int(cells.stands_for_number(sample).sum())
            is_among_numbers = len(plain) > 0 and plain[0] < index < plain[-1]
            has_numbers = is_number(sample).any()
            if 2 * sum(map(cells.is_list, sample)) >= max(1, len(sample)):
                found.append(Column(name, "vector"))
            elif (numeric and 2 * numeric >= filled[:, index].sum()) or (
                is_among_numbers and (has_numbers or not filled[:, index].any())
            ):
                found.append(Column(name, "number"))
            else:
                texts = set(map(cells.raw, sample))
                found.append(Column(name, "other", is_distinct=len(texts - {b""}) == len(sample)))
        while len(found) > 1 and not found[-1].name and not filled[:, len(found) - 1].any():
            found.pop()
        return found

    def decimal(self, numeric_columns: list[int]) -> str:
        if (given := self._options.decimal) is not None:
            if given not in (".", ","):
                raise ValueError(f"The decimal mark must be '.' or ',', not {quoted(given)}.")
            return given
        cells = self._body[:, numeric_columns].ravel()
        points = cells[np.isnan(cells["with_comma"]) & ~np.isnan(cells["with_point"])]
        commas = cells[np.isnan(cells["with_point"]) & ~np.isnan(cells["with_comma"])]
        usual = "," if self.delimiter == ";" else "."
        if not len(points) and not len(commas):
            return usual
        mark, marked = (",", commas) if len(commas) > len(points) else (".", points)
        if mark != usual and all(_THOUSANDS.fullmatch(self._cells.raw(cell)) for cell in marked):
            raise self._error(
                f"the mark in {quoted(self._cells.raw(marked[0]).decode('latin-1'))} could set off "
                f"decimals or thousands. If decimals, give --decimal '{mark}'; if thousands, save "
                "the file without them.",
                f"line {marked[0]['line'] + 1}",
            )
        return mark

    def first_cell(self, column: int) -> bytes:
        return self._cells.raw(self._body[0, column]) if len(self._body) else b""


def _given_delimiter(given: str | None) -> str | None:
    named = {name: mark for mark, name in DELIMITERS.items()} | {r"\t": "\t"}
    mark = named.get(given or "", given)
    if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '\r\n"'):
        raise ValueError(f"The delimiter must be one character, or 'tab', not {quoted(given)}.")
    return mark
