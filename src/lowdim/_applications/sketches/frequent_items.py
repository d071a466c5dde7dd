"""The sketch of the frequent keys of a stream that only grows. misra_gries.py has its algorithm.

The sketch keeps counters for a bounded number of keys, in a `Summary`. When there are too many, all
counts are lowered alike, and `decremented` is the sum of those amounts. `merged()` returns the
summary with its buffered and pending updates applied.
"""

from __future__ import annotations

import copy
import math
import operator
import sys
import threading
from typing import Any, Self

import numpy as np

from lowdim._applications.sketches.base import Sketch, require_same_kind
from lowdim._applications.sketches.buffered_summary import BufferedSummary
from lowdim._applications.sketches.counting import LEAST_SHARE
from lowdim._applications.sketches.estimates import EstimatesTotals, Estimator
from lowdim._applications.sketches.misra_gries import KeyCounters, Summary, key_objects
from lowdim._applications.sketches.top_keys import KeyAndTotal, as_text_if_utf8, largest_first
from lowdim._applications.sketches.weights import KeysLike, WeightsLike, weighted_batches
from lowdim._core.arguments import fraction, whole_number
from lowdim._core.container import Contents, Saveable
from lowdim._core.keys import KeyBytes, ObjectKeys, hash_keys, spans_between
from lowdim._core.public_names import public
from lowdim._core.types import Array

# The capacity is this over the threshold. Two would keep the promise, with twice the error.
_CAPACITY_FACTOR = 4
_ROUNDING = 1e-9  # A key whose fractional weight falls short by this share is still reported.


@public
class FrequentItems(Saveable, EstimatesTotals):
    """A Misra-Gries sketch, which finds the most frequent keys of a stream with no deletions.

    `top` returns every key with at least the share `threshold` of the total weight, and no key with
    less than half of that share. This is proved and has no chance of failing, after any splits and
    merges, and for keys of any length.

    Parameters
    ----------
    threshold : float in (0, 1], default 0.001
        The share of the total weight that makes a key frequent. The sketch holds up to 4 /
        threshold keys.

    Examples
    --------
    >>> import lowdim
    >>> today, yesterday = lowdim.FrequentItems(0.1), lowdim.FrequentItems(0.1)
    >>> today.update(["home", "login", "home"])
    >>> yesterday.update({"home": 90, 404: 30})
    >>> (today + yesterday).top()
    [('home', 92), (404, 30)]
    """

    _kind = "frequent-items"
    __hash__ = None  # type: ignore[assignment]
    __array_ufunc__ = None

    def __init__(self, threshold: float = 0.001) -> None:
        self._threshold = fraction("threshold", threshold, allow_one=True)
        capacity = math.ceil(_CAPACITY_FACTOR / max(self._threshold, LEAST_SHARE))
        self._summary = BufferedSummary(Summary(capacity))
        self._lock = threading.RLock()

    @property
    def threshold(self) -> float:
        """The share of the total weight that makes a key frequent."""
        return self._threshold

    @property
    def total(self) -> float:
        """The sum of all the weights."""
        return self._summary.total

    @property
    def error_bound(self) -> float:
        """The most by which an estimate is too low. An estimate is never too high."""
        return self._summary.merged().decremented

    @property
    def nbytes(self) -> int:
        """The bytes that the counters and their keys take."""
        counters = self._summary.merged().counters
        return sum(each.nbytes for each in counters) + sum(map(sys.getsizeof, counters.keys))

    def update(self, keys: KeysLike, weights: WeightsLike = 1) -> None:
        """Add weights to the totals of keys. A call that fails leaves the sketch unchanged.

        Parameters
        ----------
        keys : str, bytes, int, or many of them
            A list, any iterable, a NumPy, pandas or Arrow array, or a {key: weight} mapping.
        weights : number or array-like, default 1
            No weight may be negative.
        """
        if self._summary.buffer.add(keys, weights):
            return
        with self._lock:
            try:
                # Other threads' updates now wait for the lock, and so none goes to the old buffer.
                self._summary.buffer.is_open = False
                self._summary = BufferedSummary(self._updated_summary(keys, weights))
            finally:
                self._summary.buffer.is_open = True

    def _updated_summary(self, keys: KeysLike, weights: WeightsLike) -> Summary:
        """Return a new summary that has the buffered updates, and then these."""
        summary = self._summary.flushed()
        for batch_keys, batch_weights in weighted_batches(keys, weights):
            if batch_weights.min() < 0:
                raise ValueError(
                    f"A weight is {batch_weights.min()}, but FrequentItems takes none below 0. "
                    "For a stream with deletions, use HeavyHitters (--kind heavy)."
                )
            summary.add_batch(batch_keys, batch_weights)
        return summary

    def _estimator(self) -> Estimator:
        return self._summary.merged().estimates

    def top(self, count: int | None = None) -> list[KeyAndTotal]:
        """Return the frequent keys with their estimated totals, the largest first.

        Parameters
        ----------
        count : int, optional
            The largest number of keys to return.

        Returns
        -------
        list of (key, estimate)
            A key is an int, a str, or bytes if it is not UTF-8.
        """
        count = None if count is None else whole_number("count", count, 0)
        summary = self._summary.merged()
        counters = summary.counters
        least_total = (1 - _ROUNDING) * self._threshold * summary.total
        may_be_frequent = counters.counts + summary.decremented >= least_total
        keys = map(as_text_if_utf8, counters.keys[may_be_frequent])
        estimates = counters.weights[may_be_frequent].tolist()
        return largest_first(zip(keys, estimates, strict=True))[:count]

    def __add__(self, other: FrequentItems) -> Self:
        if not isinstance(other, Saveable):
            return NotImplemented
        require_same_kind(self, other, "add")
        if self._threshold != other._threshold:
            raise ValueError(
                f"Cannot add sketches that differ in threshold ({self._threshold} and "
                f"{other._threshold}). Make them all with the same arguments."
            )
        summary = self._summary.flushed()
        summary.add_summary(other._summary.merged())
        result: Self = copy.copy(self)
        result._summary = BufferedSummary(summary)
        return result

    def __sub__(self, other: FrequentItems) -> Self:
        if not isinstance(other, Saveable):
            return NotImplemented
        require_same_kind(self, other, "add")
        raise ValueError("FrequentItems cannot be subtracted. Use HeavyHitters (--kind heavy).")

    def __radd__(self, other: int) -> Self:
        """Return a copy for `0 + sketch`, with which `sum` starts."""
        return copy.copy(self) if isinstance(other, int) and other == 0 else NotImplemented

    def __copy__(self) -> Self:
        twin: Self = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        twin._summary = self._summary.copy()
        twin._lock = threading.RLock()
        return twin

    def _state(self) -> tuple[Any, ...]:
        """Return all that two equal sketches share, whatever the order of their counters."""
        summary = self._summary.merged()
        _, keys, counts, weights = summary.counters
        counters = set(zip(keys.tolist(), counts.tolist(), weights.tolist(), strict=True))
        return self._threshold, summary.total, summary.decremented, counters

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrequentItems):
            return NotImplemented
        return self._state() == FrequentItems._state(other)

    def __repr__(self) -> str:
        return f"FrequentItems(threshold={self._threshold})"

    def _saved_fields(self) -> dict[str, Any]:
        return {"threshold": self._threshold}

    def _saved_arrays(self) -> dict[str, Array]:
        summary = self._summary.merged()
        _, keys, counts, weights = summary.counters
        listed = ObjectKeys(keys.tolist(), slice(0, len(keys)), 0)
        data, spans, kinds = listed.bytes_of(np.arange(len(keys)))
        return {
            "sums": np.array([summary.total, summary.decremented]),
            "counts": np.array([counts, weights]),
            "key_bytes": np.frombuffer(data, np.uint8),
            "key_ends": spans[:, 1].copy(),
            "key_kinds": kinds,
        }

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        sketch = cls(**contents.fields)
        kinds = contents.array("key_kinds", (None,), np.uint8)
        counts = contents.array("counts", (2, len(kinds)), np.int64, np.float64)
        sums = contents.array("sums", (2,), np.int64, np.float64)
        edges = np.append(0, contents.array("key_ends", kinds.shape, np.int64))
        data = contents.array("key_bytes", (int(edges[-1]),), np.uint8)
        keys = key_objects(KeyBytes(data, spans_between(edges), kinds))
        numbers = np.concatenate([counts.ravel(), sums, np.diff(edges)])
        if not (np.isfinite(numbers) & (numbers >= 0)).all() or len(set(keys)) < len(keys):
            raise ValueError("its counters are negative or repeated")
        summary = sketch._summary.flushed()
        summary.total, summary.decremented = sums.tolist()
        summary.counters = KeyCounters(hash_keys(keys.tolist()), keys, *counts.copy())
        sketch._summary = BufferedSummary(summary)
        return sketch


AnySketch = Sketch | FrequentItems


def combine_sketches(first: AnySketch, second: AnySketch, sign: int) -> AnySketch:
    """Return first + sign * second, for a sign of 1 or -1. Any mismatch raises ValueError."""
    if isinstance(first, Sketch):
        # With a FrequentItems on their right, the operators would raise TypeError.
        require_same_kind(first, second, "add" if sign > 0 else "subtract")
    operation = operator.add if sign > 0 else operator.sub
    result: AnySketch = operation(first, second)
    return result
