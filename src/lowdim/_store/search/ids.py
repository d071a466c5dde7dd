"""The ids of a segment's rows: row numbers, given integers, text or UUIDs.

An id's slot is its index in the sequence, which is its row's number within the segment.
"""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias
from uuid import UUID

import numpy as np

from lowdim._core.caching import cached_property
from lowdim._core.errors import CorruptionError
from lowdim._core.keys import TextKeys, is_one_key, spans_between
from lowdim._core.messages import quoted
from lowdim._core.native import kernels
from lowdim._core.stored_array import StoredArray
from lowdim._core.types import Array, ArrayLike

# These are the kinds of ids, by their names in saved files.
NUMBERS = "numbers"  # row numbers, which the index gives out
INTEGERS = "integers"
UNSIGNED = "unsigned"  # integers, once one of them is 2**63 or more
TEXT = "text"
UUIDS = "uuids"  # held as their usual text
KINDS = (NUMBERS, INTEGERS, UNSIGNED, TEXT, UUIDS)
TEXTUAL = (TEXT, UUIDS)
MOST_ROW_NUMBERS = 2**62  # Counting on from any of them cannot overflow an int64.

# A user gives one id, or a list, array or column of them.
IdsLike: TypeAlias = int | str | UUID | Iterable[int | str | UUID] | ArrayLike


def _as_values(given: Any, name: str) -> Array | list[Any]:
    """Return a user's ids as an integer array if they are one, or else as a list."""
    if is_one_key(given):
        return [given.item() if isinstance(given, np.ndarray) else given]
    if hasattr(given, "to_pylist"):
        return list(given.to_pylist())
    if not hasattr(given, "__array__"):
        return list(given)
    array = np.asarray(given)
    if array.ndim != 1:
        raise ValueError(f"{name} must be 1-D, but its shape is {array.shape}.")
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} must be integers or text, not {array.dtype}.")
    return array if array.dtype.kind in "iu" else array.tolist()


@dataclass(frozen=True, eq=False)
class Ids:
    """A sequence of ids of one kind. Each has a 64-bit key, by which it is looked up."""

    kind: str
    n: int
    keys: StoredArray | None  # the integers' bits, or the texts' hashes; None for a run of numbers
    first: int = 0  # of that run
    text: StoredArray | None = None  # the UTF-8 of text ids, one after another
    edges: StoredArray | None = None  # of each id within the text
    saved_order: StoredArray | None = None  # `order`, as a file has it

    @classmethod
    def run_of_numbers(cls, first: int, n: int) -> "Ids":
        """Return n consecutive row numbers, which take no memory."""
        return cls(NUMBERS, n, None, first)

    @classmethod
    def of(cls, given: Any, name: str = "ids") -> "Ids":
        """Return the checked ids that a user gave as the argument `name`."""
        values = _as_values(given, name)
        if isinstance(values, np.ndarray):
            is_unsigned = values.dtype == np.uint64 and values.max(initial=0) >= 2**63
            return cls(
                UNSIGNED if is_unsigned else INTEGERS,
                len(values),
                StoredArray(values.astype(np.int64)),
            )
        kinds = set(map(type, values))
        if kinds and all(issubclass(kind, str) for kind in kinds):
            return cls.of_bytes([value.encode("utf-8", "surrogatepass") for value in values])
        if kinds and all(isinstance(value, UUID) for value in values):
            return replace(cls.of(list(map(str, values))), kind=UUIDS)
        if all(issubclass(kind, numbers.Integral) for kind in kinds) and bool not in kinds:
            values = list(map(int, values))
            try:
                return cls.of(
                    np.array(values, np.uint64 if max(values, default=0) >= 2**63 else np.int64)
                )
            except OverflowError:
                raise ValueError(
                    f"{name} must fit in 64 bits, all with a sign or all without. "
                    "Give them as text."
                ) from None
        type_names = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(
            f"{name} must be all integers or all text, or else all UUIDs, not {type_names}."
        )

    @classmethod
    def of_bytes(cls, texts: list[bytes]) -> "Ids":
        """Return text ids from the UTF-8 of each."""
        lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        return cls.of_text(np.frombuffer(b"".join(texts), np.uint8), np.append(0, lengths.cumsum()))

    @classmethod
    def of_text(cls, text: Array, edges: Array) -> "Ids":
        """Return the text ids that lie between these edges of some UTF-8 bytes."""
        hashes = TextKeys(text, spans_between(edges)).hashes.view(np.int64)
        return cls(TEXT, len(hashes), StoredArray(hashes), 0, StoredArray(text), StoredArray(edges))

    @classmethod
    def joined(cls, parts: Sequence[tuple["Ids", Array | None]]) -> "Ids":
        """Return the kept ids of each part in turn. A part has a flag for each id, or None."""
        first = parts[0][0]
        flags = [np.ones(ids.n, bool) if kept is None else kept for ids, kept in parts]
        if len(parts) == 1 and parts[0][1] is None:
            return first
        keys = np.concatenate(
            [ids.all_keys()[kept] for (ids, _), kept in zip(parts, flags, strict=True)]
        )
        if first.text is None:
            is_run = first.kind == NUMBERS and len(keys) and (np.diff(keys) == 1).all()
            if is_run:
                return cls.run_of_numbers(int(keys[0]), len(keys))
            return cls(first.kind, len(keys), StoredArray(keys))
        texts = []
        lengths = [np.zeros(1, np.int64)]
        for (ids, _), kept in zip(parts, flags, strict=True):
            assert ids.text is not None
            assert ids.edges is not None
            sizes = np.diff(ids.edges.whole())
            if (sizes < 0).any() or sizes.sum() != len(ids.text):
                raise CorruptionError("The ids of the index are damaged.")
            texts.append(ids.text.whole()[np.repeat(kept, sizes)])
            lengths.append(sizes[kept])
        text = np.concatenate(texts)
        edges = np.concatenate(lengths).cumsum()
        return cls(
            first.kind, len(keys), StoredArray(keys), 0, StoredArray(text), StoredArray(edges)
        )

    @property
    def nbytes(self) -> int:
        # The keys count twice, since `order` is as large as they are.
        arrays = (self.keys, self.keys, self.text, self.edges)
        return sum(each.unchecked.nbytes for each in arrays if each is not None)

    def all_keys(self) -> Array:
        """Return each id's int64 key: the integer's own bits, or the text's hash."""
        return (
            np.arange(self.first, self.first + self.n) if self.keys is None else self.keys.whole()
        )

    def bytes_at(self, slots: Array) -> Iterable[bytes]:
        """Return the UTF-8 of the text ids in these slots."""
        texts: list[bytes] = self._texts.at(slots)
        return texts

    @cached_property
    def _texts(self) -> Any:
        return kernels.BoundTexts(self)

    def at(self, slots: Array, kind: str | None = None) -> Array:
        """Return the ids in these slots as users see them. `kind` is that of the whole index."""
        kind = kind or self.kind
        if kind not in TEXTUAL:
            keys = slots + self.first if self.keys is None else self.keys.rows(slots)
            return keys.view(np.uint64) if kind == UNSIGNED else keys
        texts: Iterable[Any] = [
            each.decode("utf-8", "surrogatepass") for each in self.bytes_at(slots.ravel())
        ]
        if kind == UUIDS:
            texts = map(UUID, texts)
        return np.fromiter(texts, object, slots.size).reshape(slots.shape)

    def shown(self, slot: int) -> str:
        """Return the id in a slot as a message shows it."""
        value = self.at(np.array([slot]))[0]
        return quoted(value) if self.kind in TEXTUAL else str(value)

    @cached_property
    def order(self) -> Array:
        """The slots by ascending key; empty if they ascend as they are."""
        if self.saved_order is not None:
            return self.saved_order.whole()
        keys = self.all_keys()
        return np.arange(0) if (keys[1:] >= keys[:-1]).all() else np.argsort(keys, kind="stable")

    @cached_property
    def key_range(self) -> tuple[int, int]:
        """The least and the greatest key, or zeros if there is no id."""
        keys = self.all_keys()
        return (int(keys.min()), int(keys.max())) if self.n else (0, 0)

    def find(self, wanted: "Ids") -> tuple[Array, Array]:
        """Return each match's index among the wanted ids, and its slot, even if it was removed."""
        keys = wanted.all_keys()
        if self.keys is None:
            least, greatest = wanted.key_range
            if greatest < self.first or least >= self.first + self.n:
                return np.arange(0), np.arange(0)
            places = np.flatnonzero((keys >= self.first) & (keys < self.first + self.n))
            return places, keys[places] - self.first
        held = self.keys.whole()
        order = self.order if len(self.order) else None
        firsts = held.searchsorted(keys, "left", order)
        counts = held.searchsorted(keys, "right", order) - firsts
        if not counts.any():
            return counts[:0], counts[:0]
        places = np.repeat(np.arange(len(keys)), counts)
        slots = np.arange(len(places)) + (firsts + counts - counts.cumsum())[places]
        slots = slots if order is None else order[slots].clip(0, self.n - 1)
        if self.text is None:
            return places, slots
        pairs = zip(wanted.bytes_at(places), self.bytes_at(slots), strict=True)  # Hashes collide.
        are_equal = np.fromiter((ours == theirs for ours, theirs in pairs), bool, len(slots))
        return places[are_equal], slots[are_equal]

    def first_repeat(self) -> int | None:
        """Return the first slot whose id an earlier slot has too, or None."""
        if self.n < 2:
            return None
        slots = self.order if len(self.order) else np.arange(self.n)
        ties = np.flatnonzero(np.diff(self.all_keys()[slots]) == 0)
        tied = np.unique(slots[np.append(ties, ties + 1)])
        seen = set()
        for slot, value in zip(tied.tolist(), self.at(tied).tolist(), strict=True):
            if value in seen:
                return int(slot)
            seen.add(value)
        return None
