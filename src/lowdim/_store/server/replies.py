"""Encodes replies as JSON. Records are read and encoded a few at a time, so memory stays flat."""

import datetime
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import orjson

from lowdim._core.caching import cached_property
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim._store.metadata.documents import URI_KEY, DocumentLayout
from lowdim._store.search.snapshot import Snapshot
from lowdim._store.server.errors import unsupported
from lowdim._store.server.requests import too_large

MOST_REPLY_BYTES = 1 << 30
MOST_KEPT_BYTES = 16 << 20  # A longer reply is encoded twice: to measure it, and to send it.
_BLOCK_BYTES = 1 << 18
_READ_BYTES = 8 << 20  # About this much of the stored rows is read at a time.
_MOST_READ_ROWS = 1024
_COLUMNS = ("ids", "embeddings", "documents", "uris", "metadatas")


def _as_plain(value: Any) -> Any:
    """Return a stand-in for a value that JSON lacks, such as a date or a NumPy number."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _with_finite_numbers(value: Any) -> Any:
    """Replace NaN and the infinities with None, as orjson does, since JSON has no such numbers."""
    if isinstance(value, dict):
        return {key: _with_finite_numbers(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_with_finite_numbers, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def as_json(value: Any) -> bytes:
    try:
        return orjson.dumps(value, _as_plain, orjson.OPT_SERIALIZE_NUMPY)
    except orjson.JSONEncodeError:  # Python can store longer integers and stranger text.
        return json.dumps(_with_finite_numbers(value), default=_as_plain, allow_nan=False).encode()


def _json_list(values: Iterable[Any]) -> Iterator[bytes]:
    yield b"["
    separator = b""
    for value in values:
        yield separator + as_json(value)
        separator = b","
    yield b"]"


class _Batch:
    """Some records that are read together. Their fields are read once for all the columns."""

    def __init__(self, snapshot: Snapshot, positions: Array) -> None:
        self._snapshot = snapshot
        self.positions = positions

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        return self._snapshot.metadata_at(self.positions)


@dataclass(frozen=True)
class RecordsReply:
    """The reply to a `get` or a query, before its records are read."""

    snapshot: Snapshot
    layout: DocumentLayout
    positions: Array  # These locate the records in the snapshot, one query's after another's.
    counts: list[int] | None  # Each query has this many hits. A `get` has None.
    include: list[str]
    fields: dict[str, Any]  # These are sent besides the columns, such as the distances.

    def _read(self, column: str, batch: _Batch) -> Any:
        """Return one column's values for the records of a batch."""
        if column == "ids":
            return list(map(str, self.snapshot.ids_at(batch.positions)))
        if column == "embeddings":
            vectors = self.snapshot.vectors_at(batch.positions)
            if not isinstance(vectors, np.ndarray):
                raise unsupported("the embeddings of a collection with sparse rows")
            return vectors
        if column == "metadatas":
            return [self.layout.metadata(row) or None for row in batch.rows]
        key = URI_KEY if column == "uris" else self.layout.text_key
        return [row.get(key) for row in batch.rows]

    @cached_property
    def _batch_size(self) -> int:
        row_bytes = max((part.nbytes // part.segment.n for part in self.snapshot.parts), default=0)
        return min(_MOST_READ_ROWS, 1 + _READ_BYTES // (1 + row_bytes))

    def _values(self, column: str) -> Iterator[Any]:
        """Yield one column's value for each of the `positions`, in order.

        They are read in batches, and a record that comes twice in a batch is read once.
        """
        for span in spans(len(self.positions), self._batch_size):
            positions = self.positions[span].tolist()
            distinct = list(set(positions))
            batch = _Batch(self.snapshot, np.array(distinct))
            values = dict(zip(distinct, self._read(column, batch), strict=True))
            yield from map(values.get, positions)

    def _column(self, column: str) -> Iterator[bytes]:
        """Yield the JSON of one column: a list for a `get`, and a list of lists for a query."""
        values = self._values(column)
        if self.counts is None:
            yield from _json_list(values)
            return
        yield b"["
        for query, count in enumerate(self.counts):
            if query:
                yield b","
            yield from _json_list(itertools.islice(values, count))
        yield b"]"

    def _pieces(self) -> Iterator[bytes]:
        # The hits of a lone query all differ, and if they are few, the columns share one batch.
        is_lone_query = self.counts is not None and len(self.counts) == 1
        hits = None
        if is_lone_query and 0 < len(self.positions) <= self._batch_size:
            hits = _Batch(self.snapshot, self.positions)
        yield b"{"
        for column in _COLUMNS:
            label = b'"%b":' % column.encode()
            if column != "ids" and column not in self.include:
                yield label + b"null,"
            elif hits:
                yield label + b"["
                yield from _json_list(self._read(column, hits))
                yield b"],"
            else:
                yield label
                yield from self._column(column)
                yield b","
        for name, value in self.fields.items():
            yield as_json(name) + b":" + as_json(value) + b","
        yield b'"include":' + as_json(self.include) + b"}"

    def blocks(self) -> Iterator[bytes]:
        """Yield the JSON in blocks, which are the same each time, as a snapshot never changes."""
        block = bytearray()
        for piece in self._pieces():
            block += piece
            if len(block) >= _BLOCK_BYTES:
                yield bytes(block)
                block.clear()
        yield bytes(block)


class Content(NamedTuple):
    """The body of a reply, with its length in bytes."""

    size: int
    blocks: Iterator[bytes]


def _measured_content(blocks: Callable[[], Iterator[bytes]]) -> Content:
    """Encode a reply once to learn its size, and return that with its blocks.

    `blocks()` starts the encoding. A short reply's blocks are kept, and a long one is encoded again
    as it is sent.
    """
    size = 0
    kept = []
    for block in blocks():
        size += len(block)
        if size > MOST_REPLY_BYTES:
            raise too_large(
                f"A reply may have {MOST_REPLY_BYTES} bytes. Ask for fewer records or include "
                "less, or use limit and offset."
            )
        if size <= MOST_KEPT_BYTES:
            kept.append(block)
    return Content(size, iter(kept) if size <= MOST_KEPT_BYTES else blocks())


def content_of(answer: Any) -> Content:
    """Encode a route's answer. Any error comes here, before the first byte is sent."""
    if isinstance(answer, Content):
        return answer
    if isinstance(answer, RecordsReply):
        return _measured_content(answer.blocks)
    text = as_json({} if answer is None else answer)
    return Content(len(text), (text[span] for span in spans(len(text), _BLOCK_BYTES)))
