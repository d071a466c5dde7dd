"""Reads one key's values from one layer of a segment's metadata, through an inverted index.

The first layer, the base, is the metadata that the segment was written with. Each update adds a
layer, which overrides the earlier ones for some rows. An update that deletes a key from a row
stores a tombstone, which is a value of the type `Type.UNSET`.

An entry is one stored value, and a slot is a row's index in the segment. A value's place is FIELD
if it is the key's own, or ITEM if it is in the key's list.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.caching import cached_property
from lowdim._core.types import Array
from lowdim._store.metadata.entries import Entries
from lowdim._store.metadata.value_index import ValueIndex, ValueList
from lowdim._store.metadata.values import FIELD, Type

_NAN_SORT_KEY = 2**63 - 1  # as in kernels/store/metadata/entries.hpp


class Postings(NamedTuple):
    """The postings of some values that have the same type and place.

    A posting says that one row has one value. Postings ascend by value, and then by row.
    """

    entries: Entries
    place: int  # FIELD or ITEM
    kind: Type
    examples: Array  # for each posting, an entry with its value; the same one for equal values
    slots: Array  # for each posting, its row's slot in the segment

    def only(self, chosen: Array | slice) -> "Postings":
        """Return the chosen postings."""
        return self._replace(examples=self.examples[chosen], slots=self.slots[chosen])

    def groups(self) -> tuple[Array, Array]:
        """Return an entry for each different value, and how many postings that value has."""
        firsts = np.flatnonzero(np.diff(self.examples.astype(np.int64), prepend=-1))
        return self.examples[firsts].astype(np.int64), np.diff(firsts, append=len(self.examples))

    def values(self) -> tuple[list[Any], Array]:
        """Return each different value with its number of postings.

        This method cannot decode lists or dicts, so the postings must be of another type.
        """
        examples, counts = self.groups()
        native_entries = self.entries.bound  # This C++ object reads the entries' arrays in place.
        return native_entries.values(examples), counts


@dataclass(frozen=True, eq=False)
class Column:
    """One key's values in a segment's base metadata, or in one of its updates.

    Attributes
    ----------
    entries : Entries
        The entries are the layer's stored values, for all its keys.
    index : ValueIndex
        The inverted index leads from each value to the layer's rows that have it.
    bound_index : kernels.BoundIndex
        This C++ object wraps the arrays of `index`, and looks up filters' conditions in them.
    key_number : int
        The index knows the key by this number.
    slots : ndarray or None
        An update holds only some rows, and this array has their slots. It is None for the base.
    is_path : bool
        This flag is set if the index was built for this key alone, as a path into nested dicts.
    """

    entries: Entries
    index: ValueIndex
    bound_index: Any
    key_number: int
    slots: Array | None = None
    is_path: bool = False

    @property
    def _corruption_message(self) -> str:
        """Return the message of the CorruptionError to raise if the saved index is malformed."""
        return self.entries.damage

    @cached_property
    def value_lists(self) -> list[ValueList]:
        """Return the key's distinct values in the index, as a list for each place and type."""
        return list(self.index.value_lists(self.key_number, self._corruption_message))

    @cached_property
    def kinds(self) -> set[Type]:
        """Return the types of the key's values, and of the items in its lists."""
        return {each.kind for each in self.value_lists}

    @cached_property
    def kinds_without_nan(self) -> set[Type]:
        """Return the types of the values, without floats if every float is NaN."""
        return {each.kind for each in self.value_lists if not self._is_only_nan(each)}

    def _is_only_nan(self, values: ValueList) -> bool:
        """Return whether a list holds only NaN. NaN sorts last, so the first value tells."""
        if values.kind != Type.FLOAT:
            return False
        return _NAN_SORT_KEY in self.index.sort_keys.rows(
            slice(values.span.start, values.span.start + 1)
        )

    @cached_property
    def has_items(self) -> bool:
        """Return whether any row has a list with items under the key."""
        return any(each.place != FIELD for each in self.value_lists)

    @cached_property
    def is_plain(self) -> bool:
        """Return whether a lookup in the index alone gives the slots of the rows that pass.

        That fails for an update, which numbers its own rows, and for integers beyond 64 bits.
        """
        return self.slots is None and Type.LONG_INTEGER not in self.kinds

    def postings(self, kinds: Any = None) -> Iterator[Postings]:
        """Yield the postings of these types, or of all, with the segment's slots."""
        for each in self.value_lists:
            if kinds is None or each.kind in kinds:
                examples, rows = self.index.postings(each, self.entries.n, self._corruption_message)
                slots = rows if self.slots is None else self.slots[rows]
                yield Postings(self.entries, each.place, each.kind, examples, slots)

    @cached_property
    def replaced(self) -> Array:
        """Return the slots of the rows in which this layer gives the key a value, or deletes it."""
        slots = [each.slots for each in self.postings() if each.place == FIELD]
        return np.concatenate([np.arange(0), *slots])
