"""The metadata of a run of rows as typed entries, in arrays that may be mapped from a file.

An entry is one value, with a tag, a 64-bit number and some text. The tag holds its key, its type
and its place: a row's own field, an item of such a field's list, or deeper. A slot is a row's index
in the run.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowdim._core.caching import cached_property
from lowdim._core.container import Contents
from lowdim._core.errors import CorruptionError
from lowdim._core.native import kernels
from lowdim._core.stored_array import StoredArray, StreamedArray
from lowdim._core.types import Array
from lowdim._store.metadata import values
from lowdim._store.metadata.nesting import Nesting
from lowdim._store.metadata.value_index import ValueIndex
from lowdim._store.metadata.values import ITEM, KEY_SHIFT, NESTED, TYPE_MASK, Key, Type

_PAGE_BYTES = 4096  # for each checksum, so that reading one row checks little else
_RUN_BYTES = 1 << 23  # of text that is copied at a time
_MOST_INDEX_BYTES = 20  # An entry takes so much of an index if no other has its value.
_MOST_INDEXED_ENTRIES = 2**32 - 1  # An index numbers its postings in 32 bits.
_ARRAYS = ("keys", "starts", "tags", "numbers", "text_edges", "text")


def edges_of(lengths: Array) -> Array:
    """Return the offset at which each item starts, and then their total length."""
    edges = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=edges[1:])
    return edges


def runs_within(edges: Array, most: int) -> Iterator[slice]:
    """Split items into slices whose sizes add up to at most `most`, or that are one larger item.

    `edges` has the offset at which each item starts, and then their total size.
    """
    first = 0
    while first < len(edges) - 1:
        fitting = int(edges.searchsorted(edges[first] + most, "right")) - 1
        stop = max(fitting, first + 1)
        yield slice(first, stop)
        first = stop


def runs_of_text(edges: Array) -> Iterator[slice]:
    """Yield runs of texts that each hold a few megabytes, or one longer text.

    `edges` has the offset at which each text starts, and then their total bytes.
    """
    return runs_within(edges, _RUN_BYTES)


@dataclass(frozen=True, eq=False)
class Entries:
    """The metadata of some rows, with an item in `tags` and in `numbers` for each entry.

    The kernels read its attributes, and `decode_rare`, by name.
    """

    keys: StoredArray  # a JSON list
    starts: StoredArray  # each row's first entry, and then the number of entries
    tags: StoredArray  # each entry's key, place and type
    numbers: StoredArray  # each entry's 64-bit number
    text_edges: StoredArray  # like starts, for each entry's text; empty if none has any
    text: StoredArray  # all the entries' texts, as UTF-8
    saved_index: ValueIndex | None = None  # from a file, or known without building it
    name: str = "The metadata"  # for messages

    decode_rare = staticmethod(values.decode_rare)

    @classmethod
    def of_arrays(
        cls, keys: list[str], starts: Array, tags: Array, numbers: Array, edges: Array, text: Array
    ) -> "Entries":
        """Wrap arrays in memory as entries. `edges` is `text_edges`, dropped if no text exists."""
        if len(keys) > values.MOST_KEYS:
            raise ValueError(f"A segment's metadata may have {values.MOST_KEYS:,} different keys.")
        return cls(
            StoredArray(np.frombuffer(json.dumps(keys).encode(), np.uint8)),
            StoredArray(starts),
            StoredArray(tags),
            StoredArray(numbers),
            StoredArray(edges if len(text) else edges[:0]),
            StoredArray(text),
        )

    @classmethod
    def of(cls, rows: Iterable[Any]) -> "Entries":
        """Encode a dict, or None, for each row."""
        encoder = values.Encoder()
        encoder.add_rows(rows)
        return cls.of_arrays(
            list(encoder.keys),
            np.array(encoder.starts, np.int64),
            np.array(encoder.tags, np.uint32),
            np.array(encoder.numbers, np.int64),
            edges_of(np.fromiter(map(len, encoder.texts), np.int64)),
            np.frombuffer(b"".join(encoder.texts), np.uint8),
        )

    @classmethod
    def given(cls, metadata: Any, n: int) -> "Entries":
        """Encode a user's metadata for n rows, which is a dict for each or columns."""
        columns = values.number_columns(metadata, n)
        if not columns:
            return cls.of(values.rows_of(metadata, n))
        keys, tags, numbers = columns
        starts = np.arange(n + 1) * len(keys)
        return cls.of_arrays(keys, starts, np.tile(tags, n), numbers, starts, np.empty(0, np.uint8))

    def repeated(self, times: int) -> "Entries":
        """Return the entries of `times` copies of this single row."""
        sizes = self.text_sizes(np.arange(len(self.tags)))
        copies = self.of_arrays(
            self.key_names,
            np.arange(times + 1) * len(self.tags),
            np.tile(self.tags.whole(), times),
            np.tile(self.numbers.whole(), times),
            edges_of(np.tile(sizes, times)),
            np.tile(self.text.whole(), times),
        )
        index = self.index
        has_repeated_items = len(index.slots) > len(index.examples)
        if has_repeated_items or not 0 < len(copies.tags) < _MOST_INDEXED_ENTRIES:
            return copies
        # Every copy has each of the row's values, so the copies' index needs no sorting.
        starts = index.starts.whole() * np.uint32(times)
        slots = np.tile(np.arange(times, dtype=np.uint32), len(index.examples))
        index = index._replace(starts=StoredArray(starts), slots=StoredArray(slots))
        return replace(copies, saved_index=index)

    @classmethod
    def restored(cls, contents: Contents, n: int, name: str) -> "Entries":
        """Read the entries of n rows from a container that messages call `name`."""
        tags = contents.stored("metadata_tags", (None,), np.uint32)
        text = contents.stored("metadata_text", (None,), np.uint8)
        edge_count = len(tags) + 1 if len(text) else 0
        return cls(
            contents.stored("metadata_keys", (None,), np.uint8),
            contents.stored("metadata_starts", (n + 1,), np.int64),
            tags,
            contents.stored("metadata_numbers", (len(tags),), np.int64),
            contents.stored("metadata_text_edges", (edge_count,), np.int64),
            text,
            ValueIndex.restored(contents) if "index_tags" in contents.arrays else None,
            name,
        )

    def saved(self, *, with_index: bool) -> dict[str, StreamedArray]:
        """Return the arrays for a saved file by their names, if asked with those of the index."""
        arrays = {
            f"metadata_{name}": getattr(self, name).pieces().read_by_row(_PAGE_BYTES)
            for name in _ARRAYS
        }
        if with_index:
            arrays |= self.index.saved()
        return arrays

    @property
    def n(self) -> int:
        """Return the number of rows."""
        return len(self.starts) - 1

    @cached_property
    def nbytes(self) -> int:
        """Return the size of the arrays, plus the most that their index can take."""
        array_bytes = sum(getattr(self, name).unchecked.nbytes for name in _ARRAYS)
        return int(array_bytes) + _MOST_INDEX_BYTES * len(self.tags)

    @property
    def damage(self) -> str:
        """Return the message that reports these entries as malformed."""
        message = f"{self.name} is damaged: its metadata is malformed."
        return message.encode("utf-8", "backslashreplace").decode()

    @cached_property
    def key_names(self) -> list[str]:
        text = self.keys.whole().tobytes()
        try:
            return list(map(str, json.loads(text)))
        except (ValueError, TypeError, RecursionError):
            raise CorruptionError(self.damage) from None

    @cached_property
    def key_numbers(self) -> dict[str, int]:
        """Return the number by which tags refer to each key."""
        return {name: number for number, name in enumerate(self.key_names)}

    @cached_property
    def bound(self) -> Any:
        """Return the kernels' view of these entries."""
        return kernels.BoundEntries(self)

    def at(self, slots: Array) -> list[dict[str, Any]]:
        """Return a dict for each of the rows in these slots."""
        rows: list[dict[str, Any]] = self.bound.rows(slots)
        return rows

    def checked_tags(self) -> Array:
        """Return the tags, after checking that each has a known key and type."""
        tags = self.tags.whole()
        if len(tags) and tags.max() >> KEY_SHIFT >= len(self.key_names):
            raise CorruptionError(self.damage)
        if (tags & TYPE_MASK).max(initial=0) >= len(Type):
            raise CorruptionError(self.damage)
        return tags

    def owners(self) -> Array:
        """Return the row of each entry."""
        starts = self.starts.whole()
        counts = np.diff(starts)
        if starts[0] or starts[-1] != len(self.tags) or counts.min(initial=0) < 0:
            raise CorruptionError(self.damage)
        return np.arange(self.n).repeat(counts)

    def text_sizes(self, entries: Array) -> Array:
        """Return how many bytes of text each entry has, given the entries' indices."""
        sizes = np.empty(len(entries), np.int64)
        self.bound.measure_texts(entries, sizes)
        return sizes

    def arrow_texts(self, entries: Array) -> Iterator[Any]:
        """Yield the texts of the entries at these indices, as Arrow arrays of a few megabytes."""
        import pyarrow as pa

        edges = edges_of(self.text_sizes(entries))
        for run in runs_of_text(edges):
            offsets = edges[run.start : run.stop + 1] - edges[run.start]
            text = np.empty(offsets[-1], np.uint8)
            self.bound.copy_texts(entries[run], offsets[:-1], text)
            buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
            yield pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)

    def _indexed(self, entries: Array, tags: Array, owners: Array) -> ValueIndex:
        """Build an index of the entries at these indices, with one of `tags` for each.

        `owners` has the row of every entry, and not only of these.
        """
        return ValueIndex._make(map(StoredArray, self.bound.index(entries, tags, owners[entries])))

    @cached_property
    def index(self) -> ValueIndex:
        """Return the index of every key's own values and its lists' items.

        It is built if not saved.
        """
        if self.saved_index:
            return self.saved_index
        tags = self.checked_tags()
        entries = np.flatnonzero(tags & NESTED == 0)
        return self._indexed(entries, tags[entries], self.owners())

    @cached_property
    def bound_index(self) -> Any:
        """Return the kernels' view of `index`."""
        return kernels.BoundIndex(self.index, self.bound)

    def path_index(self, key: Key) -> ValueIndex:
        """Build an index of the values that a dotted key leads to, as key number 0.

        If the key can be read in several ways in one row, the literal key takes precedence.
        """
        tags = self.checked_tags()
        owners = self.owners()
        try:
            nesting = Nesting(tags, self.numbers.whole(), self.key_numbers)
        except ValueError:
            raise CorruptionError(self.damage) from None
        fields = np.flatnonzero(tags & (ITEM | NESTED) == 0)
        reached = np.concatenate(list(nesting.reached(fields, key)))
        # The readings come in order of precedence, so each row's first one counts.
        chosen = reached[np.unique(owners[reached], return_index=True)[1]]
        items = nesting.members(nesting.of_type(chosen, Type.LIST))
        new_tags = np.append(tags[chosen] & TYPE_MASK, tags[items] & TYPE_MASK | ITEM)
        return self._indexed(np.append(chosen, items), new_tags, owners)
