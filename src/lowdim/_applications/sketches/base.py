"""The base of the linear sketches, which updates, adds, subtracts, compares and saves them.

A stream of (key, weight) updates defines a vector x, with each key's total as a coordinate. A
linear sketch holds Ax, for a sparse random matrix A that its seed and sizes fix. So the sketches of
two streams add up to the sketch of both, in any order, and a deletion is a negative weight.

An update of one key waits in a buffer, which is flushed when it is full and before the counters are
read. The buffer takes only updates that cannot fail, so an error is raised by its own call.
"""

from __future__ import annotations

import copy
import itertools
import threading
from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from lowdim._applications.sketches.counter_rows import MOST_BUCKETS, CounterRows
from lowdim._applications.sketches.counters import Counters, for_kernel
from lowdim._applications.sketches.weights import KeysLike, WeightsLike, weighted_batches
from lowdim._core.arguments import valid_seed, whole_number
from lowdim._core.container import Contents, Saveable, kind_of
from lowdim._core.keys import Keys
from lowdim._core.memory import allocate, require_memory
from lowdim._core.native import kernels
from lowdim._core.randomness import Purpose
from lowdim._core.types import Array

MOST_ROWS = 1001  # Depth grows only as log(1 / delta), so no useful sketch has more.

# A buffered update takes 32 bytes. Fewer than the least would not repay the fixed cost of a flush.
_FEWEST_BUFFERED = 1 << 11
_MOST_BUFFERED = 1 << 18
_COUNTERS_PER_BUFFERED = 24  # A large sketch's buffer thus takes a sixth of its counters' memory.


def buffer_capacity(wanted: int) -> int:
    """Return how many updates a buffer holds, which is the number wanted within fixed limits."""
    return min(max(wanted, _FEWEST_BUFFERED), _MOST_BUFFERED)


class Sketch(Saveable):
    """A linear summary of a stream of (key, weight) updates."""

    __hash__ = None  # type: ignore[assignment]
    __array_ufunc__ = None  # NumPy then leaves `array + sketch` to the sketch, which refuses it.

    _has_signs: ClassVar[bool] = True  # Each row gives a key a random sign, besides a bucket.
    _needs_key_bytes: ClassVar[bool] = False  # A key's hash is enough to update the counters.
    _advice_if_too_large: ClassVar[str] = "Allow a larger error."

    def _allocate(self, width: int, depth: int, seed: int, extra_counters: int = 0) -> None:
        """Make an empty table of `depth` rows, followed by any counters of a subclass's own."""
        self._seed = valid_seed(seed)
        depth = whole_number("depth", depth, 1, MOST_ROWS)
        size = whole_number("width", width) * depth + extra_counters
        # A counter has 8 bytes, and an update in several batches works on a copy.
        require_memory(2 * 8 * size, "Updating the sketch", self._advice_if_too_large)
        zeros = allocate((size,), np.int64, "The sketch", self._advice_if_too_large)
        self._flushed_counters = Counters(zeros)
        self._buffer = self._new_buffer()
        width = whole_number("width", width, 1, MOST_BUCKETS)
        self._rows = CounterRows(width, depth, self._seed, Purpose.SKETCH, self._has_signs)
        self._lock = threading.RLock()

    def _new_buffer(self) -> kernels.UpdateBuffer:
        """Return an empty buffer. It is closed until `_update_counters` opens it."""
        wanted = len(self._flushed_counters.integers) // _COUNTERS_PER_BUFFERED
        return kernels.UpdateBuffer(buffer_capacity(wanted), keeps_keys=self._needs_key_bytes)

    @property
    def _counters(self) -> Counters:
        """The counters, with every buffered update added. All reading goes through this."""
        if self._buffer:
            with self._lock:
                counters = self._flushed_counters
                self._flush_into(for_kernel(counters.integers))
                if counters.floats is not None:
                    self._flush_into(counters.floats)
        return self._flushed_counters

    def _flush_into(self, counters: Array) -> None:
        """Move the buffered updates whose weights have the type of `counters` into them."""
        self._buffer.flush_to_rows(self._rows.hash_functions, counters)

    @property
    def width(self) -> int:
        """The number of buckets in each row."""
        return self._rows.width

    @property
    def depth(self) -> int:
        """The number of rows in the table of counters."""
        return self._rows.depth

    @property
    def seed(self) -> int:
        """The seed of the hash functions. Only sketches with equal seeds can be merged."""
        return self._seed

    @property
    def nbytes(self) -> int:
        """The bytes that the counters take. This doubles with the first fractional weight."""
        return self._flushed_counters.nbytes

    @property
    @abstractmethod
    def error_bound(self) -> float:
        """The most that an answer is now off by, with probability 1 - delta."""

    def _settings(self) -> dict[str, Any]:
        """Return the settings that must match for two sketches to be combined."""
        return {"width": self.width, "depth": self.depth, "seed": self._seed}

    def _scatter(self, keys: Keys, weights: Array, counters: Array) -> None:
        """Add each key's weight to its places in `counters`."""
        self._rows.add(*keys.for_kernel(), weights, counters)

    def _table(self) -> Array:
        """Return the table's counters, with shape (depth, width)."""
        return self._counters[: self._rows.size].reshape(self._rows.depth, self._rows.width)

    def update(self, keys: KeysLike, weights: WeightsLike = 1) -> None:
        """Add weights to the totals of keys. A call that fails leaves the sketch unchanged.

        Parameters
        ----------
        keys : str, bytes, int, or many of them
            A list, any iterable, a NumPy, pandas or Arrow array, or a {key: weight} mapping.
            A str is the same key as its UTF-8 bytes; an integer differs from its digits.
        weights : number or array-like, default 1
            They may be of either sign. Integers are counted exactly.
        """
        if not self._buffer.add(keys, weights):
            self._update_counters(keys, weights)

    def _update_counters(self, keys: KeysLike, weights: WeightsLike) -> None:
        """Flush the buffer, apply an update that it declined, and open it for the next ones."""
        batches = weighted_batches(keys, weights)
        first_two = list(itertools.islice(batches, 2))
        with self._lock:
            # Other threads' updates now wait for the lock, so the checks for overflow see them all.
            self._buffer.is_open = False
            # A later batch may prove bad, so several go to a copy.
            counters = self._counters.copy() if len(first_two) > 1 else self._counters
            for batch_keys, batch_weights in itertools.chain(first_two, batches):
                counters.add_batch(batch_keys, batch_weights, self._scatter)
            self._flushed_counters = counters
            # The first negative or fractional weight takes this path, which prepares the counters.
            self._buffer.allow(
                counters.reserve_allowance(),
                negatives=counters.may_be_negative,
                fractions=counters.floats is not None,
            )
            self._buffer.is_open = True

    def _require_alike(self, other: Sketch, action: str) -> None:
        """Refuse a sketch of another kind or with other settings. `action` is the verb to use."""
        require_same_kind(self, other, action)
        theirs = other._settings()
        differences = [
            f"{name} ({value} and {theirs[name]})"
            for name, value in self._settings().items()
            if value != theirs[name]
        ]
        if differences:
            raise ValueError(
                f"Cannot {action} sketches that differ in {', '.join(differences)}. "
                "Make them all with the same arguments."
            )

    def _row_products(self, other: Sketch) -> Array:
        """Return the inner product of each row with the same row of a sketch made alike."""
        if not isinstance(other, Sketch):
            raise TypeError(f"dot takes another sketch, not {type(other).__name__}.")
        self._require_alike(other, "multiply")
        return np.asarray(np.einsum("ij,ij->i", self._table(), other._table(), dtype=np.float64))

    def _combine(self, other: Sketch, sign: int) -> Self:
        """Return the sum of two sketches if `sign` is 1, or their difference if it is -1."""
        self._require_alike(other, "add" if sign > 0 else "subtract")
        result: Self = copy.copy(self)
        with other._lock:
            result._counters.add_counters(other._counters, sign)
        return result

    def __add__(self, other: Sketch) -> Self:
        return self._combine(other, 1) if isinstance(other, Sketch) else NotImplemented

    def __sub__(self, other: Sketch) -> Self:
        return self._combine(other, -1) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """Return a copy for `0 + sketch`, with which `sum` starts."""
        return copy.copy(self) if isinstance(other, int) and other == 0 else NotImplemented

    def __copy__(self) -> Self:
        twin: Self = type(self).__new__(type(self))
        with self._lock:
            vars(twin).update(vars(self))
            twin._flushed_counters = self._counters.copy()
        twin._buffer = twin._new_buffer()
        twin._lock = threading.RLock()
        return twin

    def __eq__(self, other: object) -> bool:
        return self._equals(other) if isinstance(other, Sketch) else NotImplemented

    def _equals(self, other: Sketch) -> bool:
        is_alike = self._kind == kind_of(other) and self._settings() == other._settings()
        return is_alike and np.array_equal(self._counters[:], other._counters[:])

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in self._saved_fields().items())
        return f"{type(self).__name__}({fields})"

    def _saved_arrays(self) -> dict[str, Array]:
        with self._lock:
            return self._counters.saved_arrays()

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        sketch = cls(**contents.fields)
        sketch._flushed_counters = Counters.restore(contents, len(sketch._counters.integers))
        return sketch


def require_same_kind(first: Saveable, second: Saveable, action: str) -> None:
    """Refuse two sketches of different kinds. `action` is the verb for the message."""
    if kind_of(first) != kind_of(second):
        raise ValueError(
            f"Cannot {action} a {type(first).__name__} and a {type(second).__name__}: the "
            "kind differs."
        )
