"""Keys, from whatever holds them, as 64-bit hashes. Equal keys hash alike in every container."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.caching import cached_property
from lowdim._core.inputs import is_instance
from lowdim._core.native import kernels
from lowdim._core.rows import kernel_array
from lowdim._core.threads import spans
from lowdim._core.types import Array

TEXT, NATURAL, NEGATIVE = 0, 1, 2  # mirrors KeyKind in the kernels
HASHED, UNSIGNED, SIGNED = 0, 1, 2  # mirrors KeyForm
BATCH_KEYS = 1 << 21  # bounds the memory for hashes, and the wait for Ctrl-C


class KeyBytes(NamedTuple):
    data: Any
    spans: Array  # each key's begin and end
    kinds: Array


class Keys(ABC):
    hashes: Array

    def __len__(self) -> int:
        return len(self.for_kernel()[0])

    def for_kernel(self) -> tuple[Array, int]:
        """64 bits for each key, and what they are."""
        return self.hashes, HASHED

    @abstractmethod
    def bytes_of(self, chosen: Array) -> KeyBytes:
        """What was hashed, for some of the keys."""


class BadKeyError(TypeError, ValueError):
    def __init__(self, place: int, key: object) -> None:
        super().__init__(place, key)
        self.place, self.key = place, key

    def __str__(self) -> str:
        is_missing = self.key is None or str(self.key) in ("nan", "<NA>", "NaT")
        problem = "is missing" if is_missing else f"is {self.key!r:.40} ({type(self.key).__name__})"
        return f"Key {self.place} {problem}. A key must be str, bytes or a 64-bit integer."


class ObjectKeys(Keys):
    def __init__(self, items: list[Any], span: slice, place: int) -> None:
        self._items, self._first = items, span.start
        self.hashes = np.empty(span.stop - span.start, np.uint64)
        if (good := kernels.hash_objects(items, span.start, self.hashes)) < len(self.hashes):
            raise BadKeyError(place + good, items[span.start + good])

    def bytes_of(self, chosen: Array) -> KeyBytes:
        edges, kinds = np.zeros(len(chosen) + 1, np.int64), np.empty(len(chosen), np.uint8)
        data = kernels.pack_objects(self._items, self._first, chosen, edges[1:], kinds)
        return KeyBytes(data, spans_between(edges), kinds)


class IntegerKeys(Keys):
    def __init__(self, values: Array) -> None:
        self._values = kernel_array(values, np.uint64 if values.dtype.kind == "u" else np.int64)

    @cached_property
    def hashes(self) -> Array:  # type: ignore[override]
        hashes = np.empty(len(self._values), np.uint64)
        kernels.hash_integers(self._values, hashes)
        return hashes

    def for_kernel(self) -> tuple[Array, int]:
        return self._values.view(np.uint64), SIGNED if self._values.dtype == np.int64 else UNSIGNED

    def bytes_of(self, chosen: Array) -> KeyBytes:
        values = self._values[chosen]
        kinds = np.where(values < 0, NEGATIVE, NATURAL).astype(np.uint8)
        return KeyBytes(values.view(np.uint8), spans_between(8 * np.arange(len(values) + 1)), kinds)


class TextKeys(Keys):
    """Parts of one buffer, such as its lines."""

    def __init__(self, data: Any, spans: Array) -> None:
        self._data, self._spans = data, spans
        self.hashes = np.empty(len(spans), np.uint64)
        kernels.hash_spans(data, spans, self.hashes)

    def bytes_of(self, chosen: Array) -> KeyBytes:
        return KeyBytes(
            self._data, self._spans.take(chosen, axis=0), np.full(len(chosen), TEXT, np.uint8)
        )


def spans_between(edges: Array) -> Array:
    pairs = np.empty((len(edges) - 1, 2), np.int64)
    pairs[:, 0], pairs[:, 1] = edges[:-1], edges[1:]
    return pairs


def is_one_key(keys: object) -> bool:
    return (
        isinstance(keys, str | bytes)
        or not isinstance(keys, Iterable)
        or getattr(keys, "ndim", 1) == 0
    )


def key_batches(keys: Any) -> Iterator[Keys]:
    """A string is one key, and not a run of characters."""
    if isinstance(keys, Keys):
        yield keys
        return
    if is_one_key(keys):
        keys = [keys.item() if isinstance(keys, np.ndarray) else keys]
    if is_instance(keys, "polars", "Series"):
        keys = keys.to_arrow()
    if is_instance(keys, "pandas", "Series") or is_instance(keys, "pandas", "Index"):
        if isinstance(keys.dtype, np.dtype):
            keys = keys.to_numpy()
        elif (
            hasattr(keys.array, "__arrow_array__")
            and getattr(keys.dtype, "storage", "") != "python"
        ):
            keys = keys.array.__arrow_array__()
    if getattr(keys, "ndim", 1) != 1 or isinstance(keys, bytearray | memoryview):
        raise TypeError(
            f"keys must be one key or a 1-D run of them, not this {type(keys).__name__}."
        )

    if isinstance(keys, list):
        yield from (ObjectKeys(keys, span, span.start) for span in spans(len(keys), BATCH_KEYS))
    elif isinstance(keys, np.ndarray) and keys.dtype.kind in "iu" and not np.ma.is_masked(keys):
        yield from (IntegerKeys(np.asarray(keys[span])) for span in spans(len(keys), BATCH_KEYS))
    elif isinstance(keys, np.ndarray):
        if keys.dtype.kind in "mM":
            raise BadKeyError(0, keys[0])
        for span in spans(len(keys), BATCH_KEYS // 8):
            yield _from_list(keys[span].tolist(), span.start)
    elif is_instance(keys, "pyarrow", "Array") or is_instance(keys, "pyarrow", "ChunkedArray"):
        place = 0
        for chunk in getattr(keys, "chunks", [keys]):
            for span in spans(len(chunk), BATCH_KEYS):
                yield _from_arrow(chunk[span], place + span.start)
            place += len(chunk)
    else:
        stream, place = iter(keys), 0
        while items := list(itertools.islice(stream, BATCH_KEYS // 8)):
            yield _from_list(items, place)
            place += len(items)


def _from_list(items: list[Any], place: int) -> Keys:
    return ObjectKeys(items, slice(0, len(items)), place)


def _from_arrow(array: Any, place: int) -> Keys:
    import pyarrow as pa

    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if pa.types.is_integer(array.type) and not array.null_count:
        return IntegerKeys(array.to_numpy())
    widths = {"string": 4, "binary": 4, "large_string": 8, "large_binary": 8}
    if array.null_count or not (width := widths.get(str(array.type))):
        return _from_list(array.to_pylist(), place)
    _, offsets, data = array.buffers()
    edges = np.frombuffer(offsets, f"<i{width}", len(array) + 1, array.offset * width)
    return TextKeys(np.frombuffer(data or b"", np.uint8), spans_between(edges))


def hash_keys(keys: Any) -> Array:
    parts = [batch.hashes for batch in key_batches(keys)]
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.uint64), *parts])
