"""The metadata of a segment: its rows as they were written, and the updates since.

A slot is a row's index in the segment, and `flags` has a boolean for each slot.

A layer is the base, which has the rows as they were written, or one update. In an update, the value
UNSET takes a key away from its row. A column is one key's values in one layer, and a posting says
that one row has one value.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowdim._core.caching import cached_property
from lowdim._core.native import kernels
from lowdim._core.types import Array
from lowdim._store.metadata.column import Column, Postings
from lowdim._store.metadata.entries import Entries
from lowdim._store.metadata.rewriting import Layer, Rewriter
from lowdim._store.metadata.values import FIELD, UNSET, Key, Type

_CACHED_KEYS = 64  # Only a dotted key's columns take memory of their own.
_SMALL_UPDATE_BYTES = 1 << 15  # Joining such an update with the next costs less than a commit.


def _literal_name_and_roots(key: Key) -> tuple[str | None, set[str]]:
    """Return the top-level key that `key` may name, and those at which it may start as a path.

    For "a.b.c" these are "a.b.c" and {"a", "a.b"}. A tuple is exactly one path, so ("a", "b") gives
    None and {"a"}.
    """
    if isinstance(key, str):
        return key, {key[:at] for at, character in enumerate(key) if character == "."}
    if len(key) == 1:
        return key[0], set()
    return None, {key[0]}


def _has_any_key(entries: Entries, keys: set[str]) -> bool:
    return any(key in entries.key_numbers for key in keys)


@dataclass(frozen=True, eq=False)
class Update:
    """New values of some keys, for some rows."""

    slots: Array  # ascending
    entries: Entries

    @classmethod
    def of_layers(cls, layers: Sequence[Layer]) -> "Update":
        """Join layers into one update, in which later layers win.

        Each layer's `targets` has the slot of each of its rows, or -1 to leave that row out.
        """
        slots = np.sort(np.concatenate([each.targets for each in layers]))
        slots = slots[np.diff(slots, prepend=-1) > 0]  # This drops the repeats, and any -1.
        renumbered = [
            Layer(entries, np.where(targets >= 0, slots.searchsorted(targets), -1))
            for entries, targets in layers
        ]
        return cls(slots, Rewriter(renumbered).entries(len(slots), keeps_unset=True))

    def apply(self, slots: Array, rows: list[dict[str, Any]]) -> None:
        """Write this update's values into `rows`, which has a dict for each of `slots`.

        A key that it takes away gets the value UNSET, which the caller must remove.
        """
        places = self.slots.searchsorted(slots)
        changed = np.flatnonzero(self.slots.take(places, mode="clip") == slots)
        for at, changes in zip(changed.tolist(), self.entries.at(places[changed]), strict=True):
            rows[at].update(changes)


@dataclass(frozen=True, eq=False)
class Metadata:
    """The metadata of a segment's n slots, in layers: a base, and updates that override it."""

    n: int
    base: Entries | None = None
    updates: tuple[Update, ...] = ()
    _columns: dict[Key, list[Column]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def merged(cls, parts: Sequence[tuple["Metadata", Array]]) -> "Metadata":
        """Return the flagged rows of some segments as one base, with their updates applied."""
        layers = []
        n = 0
        for metadata, flags in parts:
            layers += metadata.layers(np.where(flags, n + flags.cumsum() - 1, -1))
            n += int(np.count_nonzero(flags))
        return cls(n, Rewriter(layers).entries(n) if layers else None)

    def layers(self, targets: Array) -> list[Layer]:
        """Return the base and the updates as layers to rewrite, from the oldest.

        `targets` has, for each slot, the row of the result that it goes to, or -1 to leave it out.
        """
        layers = [Layer(self.base, targets)] if self.base else []
        return layers + [Layer(each.entries, targets[each.slots]) for each in self.updates]

    def with_update(self, update: Update) -> "Metadata":
        """Return the metadata with one more update, joined to the last one if both are small."""
        earlier = list(self.updates)
        if earlier and earlier[-1].entries.nbytes + update.entries.nbytes < _SMALL_UPDATE_BYTES:
            pair = (earlier.pop(), update)
            update = Update.of_layers([Layer(each.entries, each.slots) for each in pair])
        return Metadata(self.n, self.base, (*earlier, update))

    @cached_property
    def nbytes(self) -> int:
        updated = sum(each.entries.nbytes for each in self.updates)
        return updated + (self.base.nbytes if self.base else 0)

    def at(self, slots: Array) -> list[dict[str, Any]]:
        """Return the current dict of each of the rows in these slots."""
        rows = self.base.at(slots) if self.base else [{} for _ in slots]
        if not self.updates:
            return rows
        for update in self.updates:
            update.apply(slots, rows)
        return [{key: value for key, value in row.items() if value is not UNSET} for row in rows]

    def field_types(self, flags: Array) -> Iterator[tuple[str, Type]]:
        """Yield each pair of a key and a type in the flagged rows, in order of first occurrence."""
        layers = self.layers(np.where(flags, np.arange(self.n), -1))
        if not layers:
            return
        rewriter = Rewriter(layers)
        fields = rewriter.fields()
        firsts = np.unique(fields.keys * len(Type) + fields.kinds, return_index=True)[1]
        for at in np.sort(firsts).tolist():
            yield rewriter.key_names[fields.keys[at]], Type(fields.kinds[at])

    def columns(self, key: Key) -> list[Column]:
        """Return a key's column in each layer that has it. A later one overrides those before."""
        columns = self._columns.get(key)
        if columns is None:
            columns = self._find_columns(key)
            if len(self._columns) >= _CACHED_KEYS:
                self._columns.clear()
            self._columns[key] = columns
        return columns

    def _find_columns(self, key: Key) -> list[Column]:
        """Return a key's columns: the layers' own, unless it may be a path into nested dicts."""
        layers: list[tuple[Entries, Array | None]] = [(self.base, None)] if self.base else []
        layers += [(each.entries, each.slots) for each in self.updates]
        name, roots = _literal_name_and_roots(key)
        if any(_has_any_key(entries, roots) for entries, _ in layers):
            if name is not None:
                roots.add(name)
            return [self._path_column(key, roots, layers[0][0])]
        return [
            Column(entries, entries.index, entries.bound_index, entries.key_numbers[name], slots)
            for entries, slots in layers
            if name in entries.key_numbers
        ]

    def _path_column(self, key: Key, roots: set[str], first_layer: Entries) -> Column:
        """Index a dotted key, after applying any updates of the keys at which it may start.

        `roots` has those top-level keys. `first_layer` is indexed as it is if no update touches
        them.
        """
        entries = first_layer
        if any(_has_any_key(each.entries, roots) for each in self.updates):
            entries = Rewriter(self.layers(np.arange(self.n))).entries(self.n, keys=roots)
        index = entries.path_index(key)
        return Column(entries, index, kernels.BoundIndex(index, entries.bound), 0, is_path=True)

    def postings(self, key: Key, flags: Array, kinds: Any = None) -> Iterator[Postings]:
        """Yield the values of these types, or of all, that the flagged rows have under a key.

        The layers are read from the newest, and a row whose key one of them sets or unsets is
        passed over in the older ones.
        """
        for column in reversed(self.columns(key)):
            for postings in column.postings(kinds):
                is_wanted = flags[postings.slots]
                if postings.kind != Type.UNSET and is_wanted.any():
                    yield postings.only(is_wanted)
            if column.slots is not None:
                flags = flags.copy()
                flags[column.replaced] = False

    def texts(self, key: str, flags: Array) -> list[str]:
        """Return each flagged row's text under a key, or "" if it has none."""
        texts = np.full(self.n, "", object)
        for postings in self.postings(key, flags, (Type.TEXT,)):
            if postings.place == FIELD:
                different, counts = postings.values()
                texts[postings.slots] = np.array(different, object).repeat(counts)
        return list(texts[flags].tolist())
