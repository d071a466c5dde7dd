"""The metadata of a segment's rows: the entries of values.py, row after row, in mapped arrays."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.container import Contents
from lowdim._core.stored_array import Pieces, StoredArray
from lowdim._core.types import Array
from lowdim.collection import values
from lowdim.collection.nesting import Nesting
from lowdim.collection.values import KEY_SHIFT, TYPE_MASK, Type

_PAGE_BYTES, _RUN_BYTES = 4096, 1 << 23
_CACHED_COLUMNS, _LONGEST_CACHED_TEXT = 32, 64


class Column(NamedTuple):
    """The values of one type that one key has, for filters."""

    slots: Array | None  # the row of each value; None if each row has just one
    values: Any  # numbers, or an Arrow array of the different texts; None for long texts
    text_codes: Array | None = None  # the place of each value among those texts
    entries: Array | None = None  # of long texts, which are read each time


def _edges(lengths: Array) -> Array:
    edges = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=edges[1:])
    return edges


def _runs(edges: Array) -> Iterator[slice]:
    """Runs of items that each hold a few megabytes, or one longer item."""
    first = 0
    while first < len(edges) - 1:
        stop = int(edges.searchsorted(edges[first] + _RUN_BYTES, "right")) - 1
        yield slice(first, first := max(stop, first + 1))


@dataclass(frozen=True, eq=False)
class Metadata:
    keys: StoredArray  # a JSON list
    starts: StoredArray  # each row's first entry, and then the number of entries
    tags: StoredArray
    numbers: StoredArray
    text_edges: StoredArray  # like starts, for each entry's text; empty if none has any
    text: StoredArray
    name: str = "The metadata"

    @classmethod
    def of(cls, rows: Iterable[Any]) -> "Metadata":
        encoder = values.Encoder()
        for row in rows:
            encoder.add_row(row)
        text = np.frombuffer(b"".join(encoder.texts), np.uint8)
        arrays = (
            _saved_keys(list(encoder.keys)),
            np.array(encoder.starts, np.int64),
            np.array(encoder.tags, np.uint32),
            np.array(encoder.numbers, np.int64),
            _edges(np.fromiter(map(len, encoder.texts), np.int64)) if len(text) else np.arange(0),
            text,
        )
        return cls(*map(StoredArray, arrays))  # type: ignore[arg-type]

    @classmethod
    def given(cls, metadata: Any, n: int) -> "Metadata":
        """From a dict for each row, or from columns."""
        if not (columns := values.number_columns(metadata, n)):
            return cls.of(values.rows_of(metadata, n))
        keys, tags, numbers = columns
        starts, no_text = np.arange(n + 1) * len(keys), (np.arange(0), np.empty(0, np.uint8))
        arrays = (_saved_keys(keys), starts, np.tile(tags, n), numbers, *no_text)
        return cls(*map(StoredArray, arrays))  # type: ignore[arg-type]

    @classmethod
    def restore(cls, contents: Contents, n: int, name: str) -> "Metadata | None":
        if "metadata_tags" not in contents.arrays:
            return None
        tags = contents.stored("metadata_tags", (None,), np.uint32)
        text = contents.stored("metadata_text", (None,), np.uint8)
        return cls(
            contents.stored("metadata_keys", (None,), np.uint8),
            contents.stored("metadata_starts", (n + 1,), np.int64),
            tags,
            contents.stored("metadata_numbers", (len(tags),), np.int64),
            contents.stored("metadata_text_edges", (len(text) and len(tags) + 1,), np.int64),
            text,
            name,
        )

    def _damaged(self) -> ValueError:
        return ValueError(f"{self.name} is damaged: its metadata is malformed.")

    @cached_property
    def key_names(self) -> list[str]:
        text = self.keys.whole().tobytes()
        try:
            return list(map(str, json.loads(text)))
        except (ValueError, TypeError, RecursionError):
            raise self._damaged() from None

    @cached_property
    def _key_numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.key_names)}

    def _ranges(self, edges: StoredArray, chosen: Array, most: int) -> tuple[Array, Array]:
        firsts, ends = edges.rows(np.stack([chosen, chosen + 1]))
        if ((firsts < 0) | (ends < firsts) | (ends > most)).any():
            raise self._damaged()
        return firsts, ends

    def _lengths(self, edges: StoredArray, total: int) -> Array:
        whole = edges.whole()
        if whole[0] or whole[-1] != total or ((lengths := np.diff(whole)) < 0).any():
            raise self._damaged()
        return lengths

    def texts_of(self, entries: Array) -> list[bytes]:
        if not len(self.text):
            return [b""] * len(entries)
        firsts, ends = self._ranges(self.text_edges, entries, len(self.text))
        return [
            self.text.rows(slice(first, end)).tobytes() if end > first else b""
            for first, end in zip(firsts.tolist(), ends.tolist(), strict=True)
        ]

    def at(self, slots: Array) -> list[dict[str, Any]]:
        firsts, ends = self._ranges(self.starts, slots, len(self.tags))
        counts, keys = ends - firsts, self.key_names
        chosen = (ends - counts.cumsum()).repeat(counts)
        chosen += np.arange(len(chosen))
        tags, numbers = self.tags.rows(chosen).tolist(), self.numbers.rows(chosen).tolist()
        entries = zip(tags, numbers, self.texts_of(chosen), strict=True)
        try:
            return [values.decoded(islice(entries, count), keys) for count in counts.tolist()]
        except (ValueError, LookupError, OverflowError, StopIteration, RecursionError):
            raise self._damaged() from None

    def field_types(self, flags: Array) -> Iterator[tuple[str, Type]]:
        """Each key of the flagged rows with each of its types, as they first occur."""
        tags = self.tags.whole()[flags.repeat(self._lengths(self.starts, len(self.tags)))]
        tags, firsts = np.unique(tags, return_index=True)
        for tag in tags[np.argsort(firsts)].tolist():
            if tag >> KEY_SHIFT >= len(self.key_names) or tag & TYPE_MASK >= len(Type):
                raise self._damaged()
            if not tag & (values.ITEM | values.NESTED):
                yield self.key_names[tag >> KEY_SHIFT], Type(tag & TYPE_MASK)

    def arrow_texts(self, entries: Array) -> Iterator[Any]:
        """The texts of ascending entries, as Arrow arrays of a few megabytes."""
        import pyarrow as pa

        if not len(self.text):
            yield pa.repeat(pa.scalar(b"", pa.large_binary()), len(entries))
            return
        self._lengths(self.text_edges, len(self.text))
        edges = self.text_edges.whole()
        for run in _runs(edges):
            if len(own := entries[slice(*entries.searchsorted([run.start, run.stop]))]):
                within = edges[run.start : run.stop + 1]
                text = self.text.rows(slice(int(within[0]), int(within[-1])))
                buffers = [None, pa.py_buffer(within - within[0]), pa.py_buffer(text)]
                whole = pa.Array.from_buffers(pa.large_binary(), len(within) - 1, buffers)
                yield whole.take(own - run.start)

    @cached_property
    def columns(self) -> Any:
        """Gives a key's values by type, of its own field or of the items of its lists."""
        # A copy, so that the cache does not keep this object, and its mapped file, in a cycle.
        return lru_cache(_CACHED_COLUMNS)(Metadata(**self._fields())._columns)

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _columns(self, key: str, place: int) -> dict[int, Column]:
        if key not in self._key_numbers and "." not in key:
            return {}
        tags, counts = self.tags.whole(), self._lengths(self.starts, len(self.tags))
        owners = np.arange(len(counts), dtype="i4").repeat(counts)
        if "." in key:
            entries = self._on_path(key, place, owners)
        else:
            entries = np.flatnonzero(
                tags >> 4 == (self._key_numbers[key] << KEY_SHIFT | place) >> 4
            )
        types = tags[entries] & TYPE_MASK
        found = {}
        for kind in np.flatnonzero(np.bincount(types)).tolist():
            own = entries[types == kind]
            is_full = place == values.FIELD and len(own) == len(counts)
            found[kind] = self._column(kind, own, None if is_full else owners[own])
        return found

    def _on_path(self, key: str, place: int, owners: Array) -> Array:
        """The entries of a dotted key, or of its lists' items. A row's literal key comes first."""
        tags = self.tags.whole()
        try:
            nesting = Nesting(tags, self.numbers.whole(), self._key_numbers)
        except ValueError:
            raise self._damaged() from None
        fields = np.flatnonzero(tags & (values.ITEM | values.NESTED) == 0)
        reached = np.concatenate(list(nesting.reached(fields, key)))
        entries = reached[np.unique(owners[reached], return_index=True)[1]]
        if place == values.ITEM:
            return nesting.members(nesting.of_type(entries, Type.LIST))
        return np.asarray(entries)

    def _column(self, kind: int, entries: Array, slots: Array | None) -> Column:
        if kind == Type.LONG_INTEGER:
            return Column(slots, np.array([int(each, 16) for each in self.texts_of(entries)], "O"))
        if kind != Type.TEXT:
            numbers = self.numbers.whole()[entries]
            return Column(slots, numbers.view(np.float64) if kind == Type.FLOAT else numbers)
        edges = self.text_edges.whole()
        size = np.sum(edges[entries + 1] - edges[entries]) if len(edges) else 0
        if size > _LONGEST_CACHED_TEXT * len(entries):
            return Column(slots, None, entries=entries)
        import pyarrow as pa

        encoded = pa.concat_arrays(list(self.arrow_texts(entries))).dictionary_encode()
        return Column(slots, encoded.dictionary, encoded.indices.to_numpy())

    def _kept_text(self, is_kept: Array) -> Iterator[Array]:
        edges = self.text_edges.whole()
        for run in _runs(edges):
            text = self.text.rows(slice(int(edges[run.start]), int(edges[run.stop])))
            flags = is_kept[run]
            yield (
                text
                if flags.all()
                else text[flags.repeat(np.diff(edges[run.start : run.stop + 1]))]
            )


def _saved_keys(keys: list[str]) -> Array:
    if len(keys) > values.MOST_KEYS:
        raise ValueError(f"A segment's metadata may have {values.MOST_KEYS:,} different keys.")
    return np.frombuffer(json.dumps(keys).encode(), np.uint8)


def saved_metadata(parts: Sequence[tuple[Metadata | None, Array]]) -> dict[str, Array | Pieces]:
    """The arrays for the flagged rows of some segments. Not even a key of the others is left."""
    keys: dict[str, int] = {}
    counts, tags, numbers, lengths, texts = [], [], [], [], []
    for metadata, flags in parts:
        if metadata is None:
            counts.append(np.zeros(np.count_nonzero(flags), np.int64))
            continue
        each = metadata._lengths(metadata.starts, len(metadata.tags))
        is_kept = flags.repeat(each)
        own = metadata.tags.whole()[is_kept]
        renumbered = np.zeros(len(metadata.key_names), np.uint32)
        if len(own) and own.max() >> KEY_SHIFT >= len(renumbered):
            raise metadata._damaged()
        for number in np.flatnonzero(np.bincount(own >> KEY_SHIFT)).tolist():
            renumbered[number] = keys.setdefault(metadata.key_names[number], len(keys))
        counts.append(each[flags])
        tags.append(renumbered[own >> KEY_SHIFT] << KEY_SHIFT | own & (1 << KEY_SHIFT) - 1)
        numbers.append(metadata.numbers.whole()[is_kept])
        if len(metadata.text):
            lengths.append(metadata._lengths(metadata.text_edges, len(metadata.text))[is_kept])
            texts.append(metadata._kept_text(is_kept))
        else:
            lengths.append(np.zeros(len(own), np.int64))
    if not keys:
        return {}
    edges = _edges(np.concatenate(lengths))
    arrays = {
        "keys": _saved_keys(list(keys)),
        "starts": _edges(np.concatenate(counts)),
        "tags": np.concatenate(tags),
        "numbers": np.concatenate(numbers),
        "text_edges": edges if edges[-1] else edges[:0],
    }
    pieces = {name: Pieces(array.dtype, array.shape, [array]) for name, array in arrays.items()}
    text = (piece for each in texts for piece in each)
    pieces["text"] = Pieces(np.dtype(np.uint8), (int(edges[-1]),), text)
    return {f"metadata_{name}": each.read_by_row(_PAGE_BYTES) for name, each in pieces.items()}
