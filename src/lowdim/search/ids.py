"""The names of an index's rows: row numbers, given integers, or text."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lowdim._core.appending import appended
from lowdim._core.arguments import choice, whole_number
from lowdim._core.container import Contents
from lowdim._core.keys import TextKeys, is_one_key, spans_between
from lowdim._core.messages import quoted
from lowdim._core.types import Array
from lowdim.search.runs import Runs

NUMBERS, INTEGERS, TEXT = KINDS = ("numbers", "integers", "text")
_NO_KEYS, _NO_TEXT = np.empty(0, np.int64), np.empty(0, np.uint8)


def _as_values(given: Any, name: str) -> Array | list[Any]:
    if is_one_key(given):
        return [given.item() if isinstance(given, np.ndarray) else given]
    if hasattr(given, "to_pylist"):
        return list(given.to_pylist())
    array = np.asarray(given) if hasattr(given, "__array__") else None
    if array is not None and array.ndim != 1:
        raise ValueError(f"{name} must be 1-D, but its shape is {array.shape}.")
    if array is not None and array.dtype.kind in "mM":
        raise TypeError(f"{name} must be integers or text, not {array.dtype}.")
    return list(given) if array is None else array if array.dtype.kind == "i" else array.tolist()


@dataclass(frozen=True, eq=False)
class Ids:
    """By slot. The arrays have room to grow."""

    kind: str
    n: int
    keys: Array | None  # the integers, or the texts' hashes; None while they are the slots
    text: Array = field(default_factory=lambda: _NO_TEXT)
    edges: Array = field(default_factory=lambda: np.zeros(1, np.int64))
    next_number: int = 0
    runs: Runs[tuple[Array, Array]] = field(default_factory=Runs)

    @classmethod
    def row_numbers(cls, n: int) -> "Ids":
        return cls(NUMBERS, n, None, next_number=n)

    @classmethod
    def of(cls, given: Any, name: str = "ids") -> "Ids":
        values = _as_values(given, name)
        if isinstance(values, np.ndarray):
            return cls(INTEGERS, len(values), values.astype(np.int64))
        kinds = set(map(type, values))
        if kinds and all(issubclass(kind, str) for kind in kinds):
            return cls.of_bytes([value.encode("utf-8", "surrogatepass") for value in values])
        if all(issubclass(kind, numbers.Integral) for kind in kinds) and bool not in kinds:
            try:
                return cls(INTEGERS, len(values), np.array(list(map(int, values)), np.int64))
            except OverflowError:
                raise ValueError(
                    f"{name} must fit in 64 bits with a sign. Give them as text."
                ) from None
        found = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(f"{name} must be all integers or all text, not {found}.")

    @classmethod
    def of_bytes(cls, texts: list[bytes]) -> "Ids":
        edges = np.append(0, np.cumsum(np.fromiter(map(len, texts), np.int64, len(texts))))
        return cls._of_text(np.frombuffer(b"".join(texts), np.uint8), edges)

    @classmethod
    def _of_text(cls, text: Array, edges: Array) -> "Ids":
        hashes = TextKeys(text, spans_between(edges)).hashes.view(np.int64)
        return cls(TEXT, len(hashes), hashes, text, edges)

    def keys_at(self, slots: Array) -> Array:
        return slots if self.keys is None else self.keys[slots]

    def bytes_at(self, slots: Array) -> Iterable[bytes]:
        view, starts, ends = (
            self.text.data,
            self.edges[slots].tolist(),
            self.edges[slots + 1].tolist(),
        )
        return (bytes(view[start:end]) for start, end in zip(starts, ends, strict=True))

    def at(self, slots: Array) -> Array:
        if self.kind != TEXT:
            return self.keys_at(slots)
        texts = (each.decode("utf-8", "surrogatepass") for each in self.bytes_at(slots.ravel()))
        return np.fromiter(texts, object, slots.size).reshape(slots.shape)

    def shown(self, slot: int) -> str:
        value = self.at(np.array([slot]))[0]
        return quoted(value) if self.kind == TEXT else str(value)

    def _sorted_run(self, span: slice) -> tuple[Array, Array]:
        slots = np.arange(span.start, span.stop, dtype=np.int32)
        keys = slots if self.keys is None else self.keys[span]
        if (keys[1:] >= keys[:-1]).all():
            return keys, slots
        order = np.argsort(keys)
        return keys[order], slots[order]

    def find(self, wanted: "Ids") -> tuple[Array, Array]:
        """Each match: its place among those wanted, and its slot, even if that was removed."""
        keys = wanted.keys_at(np.arange(wanted.n))
        if self.keys is None:
            places = np.flatnonzero((keys >= 0) & (keys < self.n))
            return places, keys[places]
        found = [(_NO_KEYS, _NO_KEYS)]
        for ordered, slots in self.runs.covering(self.n, self._sorted_run):
            firsts = np.searchsorted(ordered, keys)
            counts = np.searchsorted(ordered, keys, "right") - firsts
            places = np.repeat(np.arange(len(keys)), counts)
            found.append(
                (
                    places,
                    slots[np.arange(len(places)) + (firsts + counts - counts.cumsum())[places]],
                )
            )
        places, slots = (np.concatenate(parts) for parts in zip(*found, strict=True))
        if self.kind == TEXT:  # Hashes may collide.
            pairs = zip(wanted.bytes_at(places), self.bytes_at(slots), strict=True)
            are_equal = np.fromiter((ours == theirs for ours, theirs in pairs), bool, len(slots))
            return places[are_equal], slots[are_equal]
        return places, slots

    def first_repeat(self) -> int | None:
        """The slot of an id that an earlier slot has too."""
        if self.n < 2:
            return None
        ordered, slots = self._sorted_run(slice(0, self.n))
        ties = np.flatnonzero(ordered[1:] == ordered[:-1])
        suspects, seen = np.unique(slots[np.append(ties, ties + 1)]), set()
        for slot, value in zip(suspects.tolist(), self.at(suspects).tolist(), strict=True):
            if value in seen:
                return int(slot)
            seen.add(value)
        return None

    def numbered_on(self, count: int) -> "Ids":
        new = np.arange(self.next_number, self.next_number + count)
        keys = None if self.keys is None else appended(self.keys, self.n, new)
        return replace(self, n=self.n + count, keys=keys, next_number=self.next_number + count)

    def extended(self, more: "Ids") -> "Ids":
        if not self.n or not more.n:
            return more if more.n else self
        assert self.keys is not None and more.keys is not None
        grown = replace(self, n=self.n + more.n, keys=appended(self.keys, self.n, more.keys))
        if self.kind != TEXT:
            return grown
        used = int(self.edges[self.n])
        edges = appended(self.edges, self.n + 1, more.edges[1:] + used)
        return replace(grown, text=appended(self.text, used, more.text), edges=edges)

    def only(self, slots: Array) -> "Ids":
        if self.kind == TEXT:
            return self.of_bytes(list(self.bytes_at(slots)))
        return Ids(self.kind, len(slots), self.keys_at(slots), next_number=self.next_number)

    def saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        if self.keys is None:
            return {}, {}
        fields = {"ids": self.kind, "next_number": self.next_number}
        if self.kind != TEXT:
            return fields, {"ids": self.keys[: self.n]}
        return fields, {
            "id_text": self.text[: self.edges[self.n]],
            "id_edges": self.edges[: self.n + 1],
        }

    @classmethod
    def restore(cls, contents: Contents, n: int) -> "Ids":
        if "ids" not in contents.fields:
            return cls.row_numbers(n)
        if (kind := choice("ids", contents.fields["ids"], KINDS)) != TEXT:
            next_number = whole_number("next_number", contents.fields["next_number"], 0, 2**62)
            return cls(kind, n, contents.array("ids", (n,), np.int64), next_number=next_number)
        text = contents.stored("id_text", (None,), np.uint8).whole()
        return cls._of_text(text, contents.array("id_edges", (n + 1,), np.int64))
