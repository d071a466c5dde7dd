"""Tells a file's format from its content, and from its name where the content cannot."""

import dataclasses
import re
import struct

from lowdim._core.arguments import choice
from lowdim._core.types import PathLike
from lowdim._lazy_imports import resolve
from lowdim.files.interfaces import Source
from lowdim.files.options import READERS, ReadOptions
from lowdim.files.tables.delimiter_and_header import Cells, find_delimiter
from lowdim.files.transport.decoding import TextInput
from lowdim.files.transport.streams import Input

SUFFIXES = {
    **{f".{name}": name for name in READERS if name not in ("text", "word2vec-binary")},
    **dict.fromkeys((".tab",), "tsv"),
    **dict.fromkeys((".pq", ".parq"), "parquet"),
    **dict.fromkeys((".feather", ".ipc", ".arrows"), "arrow"),
    **dict.fromkeys((".ndjson", ".json"), "jsonl"),
    **dict.fromkeys((".svm", ".libsvm"), "svmlight"),
    **dict.fromkeys((".h5", ".hdf", ".h5ad"), "hdf5"),
    **dict.fromkeys((".vec", ".w2v"), "word2vec"),
}
SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"\x89HDF\r\n": "hdf5",
}
_HEADLESS = ("fvecs", "bvecs", "fbin")
_BINARY = {*SIGNATURES.values(), *_HEADLESS}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_WORD2VEC = re.compile(rb"\s*\d+[ \t]+(\d{1,9})[ \t]*[\r\n]+")
_SVMLIGHT = re.compile(rb"\s*([^\s:]+\s+)?(qid:\S+\s+)?\d+:[-+.\deE]+(\s+\d+:|\s*#|\s*$)")
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*([-\d{\[]\S*\s*[,\]:]|[{\[]|[\r\n]\s*[{\[]))')


def open_source(path: PathLike | Input, options: ReadOptions) -> Source:
    input = path if isinstance(path, Input) else Input(path)
    if not input.peek(1):
        raise input.error("the file is empty.")
    name = choice("format", options.format, READERS) if options.format else detect(input, options)
    with input.explaining(name):
        reader = resolve(f"lowdim.files.formats.{READERS[name]}")
        source: Source = reader(input, dataclasses.replace(options, format=name))
    return source


def detect(input: Input, options: ReadOptions) -> str:
    start, named = input.peek(1 << 16), SUFFIXES.get(input.suffix)
    for signature, name in SIGNATURES.items():
        if start.startswith(signature):
            return name
    if start.startswith(b"\x89LOWDIM"):
        raise input.error("this is something that lowdim saved, and not data.")
    text = TextInput(input, options.encoding)
    is_binary = text.encoding == "utf-8" and len(_CONTROL.findall(start[:4096])) > min(
        3, len(start) // 20
    )
    if named in _HEADLESS and b"\0" in start[:8]:
        return named
    if header := _WORD2VEC.match(start):
        first_values = start[header.end() :].partition(b" ")[2][: 4 * int(header[1])]
        if re.search(rb"[^\s!-~]", first_values.splitlines()[0] if first_values.strip() else b""):
            return "word2vec-binary"
    if b"\0" in start[:8] and (found := _detect_headless(input, start)):
        return found
    if named in _BINARY or named == "parquet":
        if named == "parquet" and start.startswith(b"PAR1"):
            return named
        raise input.error(
            f"it is named as {named}, but does not start as such a file does. "
            "If the name is wrong, give --format."
        )
    if is_binary and (b"\0" in start or not _is_utf8(start)):
        raise input.error(
            "this is neither text nor a binary format that lowdim knows. Try --format."
        )
    return _detect_text(*text.sample(), named, options)


def _is_utf8(data: bytes) -> bool:
    return "\ufffd" not in data.decode("utf-8", "replace")[:-1]


def _detect_headless(input: Input, start: bytes) -> str | None:
    """These formats have no signature, but their sizes must fit together."""
    first, second = struct.unpack("<II", start[:8].ljust(8, b"\0"))
    if input.size == 8 + 4 * first * second:
        return "fbin"
    for name, value_size in (("fvecs", 4), ("bvecs", 1)):
        if 0 < first <= 1 << 20:
            row = 4 + value_size * first
            rows = input.peek(8 * row + 1)
            repeats = all(rows[at : at + 4] == start[:4] for at in range(0, len(rows) - 4, row))
            if repeats and (len(rows) > 8 * row or len(rows) % row == 0):
                return name
    is_plausible = (
        first > 0 and 0 < second <= 1 << 16 and len(input.peek(8 + 4 * second)) == 8 + 4 * second
    )
    return "fbin" if input.size is None and is_plausible and start[1::2][:64].strip(b"\0") else None


def _detect_text(sample: bytes, is_whole: bool, named: str | None, options: ReadOptions) -> str:
    if re.match(rb"\s*%%?matrixmarket", sample, re.IGNORECASE):
        return "mtx"
    lines = [line for line in sample[: 1 << 22].splitlines()[:200] if line.strip()]
    if not lines:
        return named or "text"
    if _JSON.match(sample) and (named not in ("csv", "tsv") or lines[0].lstrip().startswith(b"{")):
        if named == "jsonl" or lines[0].rstrip().endswith((b"}", b"]", b"{", b"[", b",")):
            return "jsonl"
    rows = [line for line in lines if not line.lstrip().startswith(b"#")]
    if rows and 2 * sum(bool(_SVMLIGHT.match(line)) for line in rows) >= len(rows):
        if named not in ("csv", "tsv") or all(b"," not in line.split()[-1] for line in rows):
            return "svmlight"
    header = _WORD2VEC.match(sample)
    if header and len(lines) > 1 and len(lines[1].split()) == int(header[1]) + 1:
        if int(header[1]) > 1 or named == "word2vec" or not lines[1].strip()[:1].isdigit():
            return "word2vec"
    if named and (named != "word2vec" or header):
        return named
    if (
        options.delimiter
        or options.header is not None
        or options.vector
        or options.ids
        or options.fields
    ):
        return "csv"

    if _is_glove(lines):
        return "glove"
    delimiter, numeric_share = find_delimiter(sample, is_whole)
    cells = Cells(sample, delimiter, is_whole, 2000)
    widths = [len(record) for record in cells.records]
    is_even = 4 * widths.count(cells.usual_width()) >= 3 * len(widths) - 8
    if (
        numeric_share < (0.5 if delimiter == " " or not is_even else 0.15)
        and not cells.has_numeric_columns()
    ):
        return "text"
    return "csv"


def _is_glove(lines: list[bytes]) -> bool:
    """A word, then only numbers, from the first line on."""

    def is_number(word: bytes) -> bool:
        return bool(re.fullmatch(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word))

    first = lines[0].split()
    has_words = 2 * sum(not is_number(line.split(None, 1)[0]) for line in lines) >= len(lines)
    ends_in_numbers = all(is_number(line.rsplit(None, 1)[-1]) for line in lines[:3])
    is_spaced = len(first) > 1 and b"\t" not in lines[0] and b"." in lines[0][1:]
    return is_spaced and has_words and ends_in_numbers and all(map(is_number, first[1:]))
