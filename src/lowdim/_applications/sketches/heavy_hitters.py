"""A linear sketch from which the keys with the largest totals can be read back.

A key is *heavy* if its total is at least threshold * norm(x) in size, where x is the vector of all
totals, so at most 1 / threshold**2 keys are. They are found by group testing on their bits, in the
manner of Cormode and Muthukrishnan's "What's hot and what's not" (2005), here with random signs.

Updating. A key's *spelling* is a string of bytes of fixed length that encodes it, as
docs/definitions.md defines. Each row hashes the key to a bucket and a sign. The bucket has a
counter for each bit of a spelling, and a last one for its total. The signed weight is added to the
total, and to the counter of each bit that the spelling has set.

Decoding. For each bit, 2 * counter - total is the weight in the bucket that has the bit set, less
the weight that has it clear. If one key outweighs the rest of its bucket, that *vote* has the sign
of the total just where the key's bit is set, so the votes give its spelling.

Confirming. A bucket without such a key decodes to noise. So a separate CountSketch estimates the
total of each decoded key, and only those with a large estimate are reported.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from lowdim._applications.sketches.counter_rows import CounterRows
from lowdim._applications.sketches.counters import for_kernel
from lowdim._applications.sketches.counting import LEAST_SHARE
from lowdim._applications.sketches.estimates import EstimatesTotals, Estimator
from lowdim._applications.sketches.medians import SignedSketch, median_shape
from lowdim._applications.sketches.top_keys import KeyAndTotal, as_text_if_utf8, largest_first
from lowdim._core.arguments import fraction, whole_number
from lowdim._core.errors import warn
from lowdim._core.keys import HASHED, NATURAL, NEGATIVE, TEXT, Keys, hash_keys
from lowdim._core.native import kernels
from lowdim._core.public_names import public
from lowdim._core.randomness import Purpose
from lowdim._core.threads import run_blocks, spans
from lowdim._core.types import Array

# A spelling starts with a header that holds 4 * length + kind. The kernels mirror these numbers.
_HEADER_BYTES = 2
_KINDS = 4
_CUT = 3  # This kind of spelling has the start of a long key, and then the key's hash.
_HASH_BYTES = 8
_SPELLING_UNIT = 8  # The kernels read spellings that are padded to a multiple of this.
_SHORT_PREFIX_BYTES = 16  # A prefix gives way to the hash only if it is longer than this.

# A row loses a heavy key if another shares its bucket, or if the light keys flip one of its bits.
_COLLISION_CHANCE = 0.1
_BUCKETS_PER_HEAVY_KEY = 10.24  # This keeps collisions just under their chance.
_FLIP_CHANCE = 0.3

# A key is reported if its estimate reaches this share of the threshold, which is midway between
# the keys that must be and those that must not. An estimate may be off by nearly the gap to each.
_REPORTED_SHARE = 0.75
_ESTIMATE_ERROR = 0.23
# The confirming sketch may have this many times the fewest counters, for half the rows to update.
_SPARE_COUNTERS = 1.25

_FEWEST_KEYS_FOR_THREADS = 1001
_BUCKETS_AT_ONCE = 1024  # This bounds the memory for their votes.


def _decoding_shape(most_heavy: float, spelling_bytes: int, delta: float) -> tuple[int, int]:
    """Return the width and depth at which decoding loses any heavy key with chance `delta`.

    `most_heavy` is the most keys that can be heavy, 1 / threshold**2.
    """
    # The light keys add noise of deviation norm / sqrt(width) to a vote. A heavy key must stand
    # this many deviations clear of it, for a union bound over its bits to give half of the chance.
    deviations = -NormalDist().inv_cdf(_FLIP_CHANCE / 2 / (8 * spelling_bytes))
    width = math.ceil(max(_BUCKETS_PER_HEAVY_KEY, deviations**2) * most_heavy)
    # These are the two hard streams: all keys are heavy, or one is, among a great many light ones.
    rows_for_collisions = math.log(delta / most_heavy, _COLLISION_CHANCE)
    rows_for_flips = math.log(delta, _FLIP_CHANCE)
    return width, math.ceil(max(rows_for_collisions, rows_for_flips))


def _confirming_shape(most_heavy: float, delta: float) -> tuple[int, int]:
    """Return the width and depth of the CountSketch that confirms the decoded keys."""
    # Estimates matter only for the keys above half the threshold, which are at most this many.
    most_estimated = 4 * most_heavy
    # This is half of Chebyshev's bound, so the promise is calibrated and not proved.
    relative_variance = most_heavy / _ESTIMATE_ERROR**2 / 2
    return median_shape(relative_variance, delta / most_estimated, slack=_SPARE_COUNTERS)


def _sum_repeats(keys: Keys, weights: Array) -> tuple[Array, Array]:
    """Shorten a batch by summing repeats of a key. Return the places of the keys left, and sums.

    This is only a quick first pass: a key may still occur more than once.
    """
    places = np.empty(len(keys), np.int64)
    sums = np.empty(len(keys), weights.dtype)
    count = kernels.sum_repeats(keys.hashes, for_kernel(weights), places, for_kernel(sums))
    return places[:count], sums[:count]


class _DecodedKey(NamedTuple):
    """A key that was read from a bucket."""

    hash: int
    key: str | bytes | int


class KeyPrefix(str):
    """The start of a key that was too long to record whole, followed by an ellipsis."""

    __slots__ = ()


@public
class HeavyHitters(SignedSketch, EstimatesTotals):
    """A sketch that finds the keys with the largest totals of either sign, even after deletions.

    With probability 1 - delta, `top` returns every key whose absolute total is at least `threshold`
    times the Euclidean norm of all totals, and no key below half of that. This promise rests on
    measurements, and not on a proof.

    Parameters
    ----------
    threshold : float in (0, 1], default 0.05
        The share of the norm that makes a key heavy. Memory grows as 1 / threshold**2, and is about
        55 MB at the default.
    delta : float in (0, 1), default 0.01
        The chance that the error bound fails.
    seed : int, default 0
        The seed of the random numbers.
    max_key_bytes : int, default 32
        The length up to which text keys are kept whole. A longer key comes back as a prefix that
        ends in an ellipsis.

    Examples
    --------
    >>> import lowdim
    >>> today, yesterday = lowdim.HeavyHitters(0.2), lowdim.HeavyHitters(0.2)
    >>> today.update({"home": 900, "login": 40, 404: 70})
    >>> yesterday.update({"home": 901, "login": 340})
    >>> (today - yesterday).top()
    [('login', -300), (404, 70)]
    """

    _kind = "heavy-hitters"
    _needs_key_bytes = True
    _advice_if_too_large = (
        "Raise the threshold. If no weight is negative, FrequentItems (--kind frequent) takes "
        "kilobytes."
    )

    def __init__(
        self,
        threshold: float = 0.05,
        *,
        delta: float = 0.01,
        seed: int = 0,
        max_key_bytes: int = 32,
    ) -> None:
        self._threshold = fraction("threshold", threshold, allow_one=True)
        self._delta = fraction("delta", delta)
        longest = whole_number("max_key_bytes", max_key_bytes, 8, 4096)
        self._max_key_bytes = longest
        self._prefix_bytes = max(longest - _HASH_BYTES, min(longest, _SHORT_PREFIX_BYTES))
        self._spelling_bytes = _HEADER_BYTES + max(longest, self._prefix_bytes + _HASH_BYTES)
        self._bucket_size = 8 * self._spelling_bytes + 1

        # The counters are those of the confirming CountSketch, and then the buckets for decoding.
        # Each of the two steps may fail with half of delta.
        most_heavy = max(self._threshold, LEAST_SHARE) ** -2
        width, depth = _decoding_shape(most_heavy, self._spelling_bytes, self._delta / 2)
        confirming_shape = _confirming_shape(most_heavy, self._delta / 2)
        self._allocate(*confirming_shape, seed, extra_counters=width * depth * self._bucket_size)
        self._buckets = CounterRows(width, depth, self._seed, Purpose.HEAVY_BUCKETS, has_signs=True)

    @property
    def threshold(self) -> float:
        """The share of the Euclidean norm of all totals that makes a key heavy."""
        return self._threshold

    @property
    def delta(self) -> float:
        """The chance that `top` breaks its promise."""
        return self._delta

    @property
    def width(self) -> int:
        """The number of buckets in each of the rows from which keys are decoded."""
        return self._buckets.width

    @property
    def depth(self) -> int:
        """The number of rows from which keys are decoded."""
        return self._buckets.depth

    @property
    def error_bound(self) -> float:
        """The most that the estimates in `top` are off by, with probability 1 - delta."""
        return _ESTIMATE_ERROR * self._threshold * self.norm()

    def _settings(self) -> dict[str, Any]:
        return {
            "threshold": self._threshold,
            "delta": self._delta,
            "seed": self._seed,
            "max_key_bytes": self._max_key_bytes,
        }

    def _saved_fields(self) -> dict[str, Any]:
        return self._settings()

    def _scatter(self, keys: Keys, weights: Array, counters: Array) -> None:
        """Add each key's weight to the confirming sketch, and to its bucket in every row."""
        places, sums = _sum_repeats(keys, weights)
        hashes = keys.hashes.take(places)
        padding = -self._spelling_bytes % _SPELLING_UNIT
        spellings = np.zeros((len(places), self._spelling_bytes + padding), np.uint8)
        kernels.spell_keys(
            *keys.bytes_of(places), hashes, self._max_key_bytes, self._prefix_bytes, spellings
        )
        buckets = for_kernel(counters[self._rows.size :]).reshape(self.depth, self.width, -1)

        def add(row: int | None) -> None:
            """Update one row of buckets, or the confirming sketch if `row` is None."""
            if row is None:
                self._rows.add(hashes, HASHED, sums, counters[: self._rows.size])
                return
            hash_function = self._buckets.hash_functions[row]
            kernels.add_spellings(hash_function, hashes, for_kernel(sums), spellings, buckets[row])

        threads = None if len(places) >= _FEWEST_KEYS_FOR_THREADS else 1
        run_blocks(add, [None, *range(self.depth)], threads)

    def _flush_into(self, counters: Array) -> None:
        self._buffer.flush_to_heavy_hitters(
            self._rows.hash_functions,
            self._buckets.hash_functions,
            self._max_key_bytes,
            self._prefix_bytes,
            counters,
        )

    def _estimator(self) -> Estimator:
        return self._median_of_rows

    def _votes(self, buckets: Array) -> Array:
        """Return each bit's vote in each of these buckets, with shape (buckets, bits).

        `buckets` holds indices into the flattened (depth, width) table. A vote is the weight in the
        bucket that has the bit set, less the weight that has it clear.
        """
        starts = self._rows.size + buckets[:, None] * self._bucket_size
        counters = self._counters[starts + np.arange(self._bucket_size)]
        return np.asarray(2.0 * counters[:, :-1] - counters[:, -1:])

    def _decode(self, spelling: bytes) -> _DecodedKey | None:
        """Return the key that a spelling stands for, or None if it is not well formed."""
        length, kind = divmod(int.from_bytes(spelling[:_HEADER_BYTES], "little"), _KINDS)
        end = _HEADER_BYTES + length
        body = spelling[_HEADER_BYTES:end]
        if kind == _CUT and length == self._prefix_bytes:
            key_hash = int.from_bytes(spelling[end : end + _HASH_BYTES], "little")
            text = body.decode("utf-8", "ignore") + "\N{HORIZONTAL ELLIPSIS}"
            return _DecodedKey(key_hash, KeyPrefix(text))
        key: str | bytes | int
        if kind in (NATURAL, NEGATIVE) and length == 8:
            key = int.from_bytes(body, "little", signed=kind == NEGATIVE)
        elif kind == TEXT and length <= self._max_key_bytes:
            key = as_text_if_utf8(body)
        else:
            return None
        return _DecodedKey(int(hash_keys(key)[0]), key)

    def _candidates(self, least_total: float) -> dict[int, str | bytes | int]:
        """Decode every bucket whose total is above `least_total` in size. Return keys by hash."""
        first_total = self._rows.size + self._bucket_size - 1
        totals = self._counters[first_total :: self._bucket_size]
        large = np.flatnonzero(abs(totals) > least_total)
        candidates: dict[int, str | bytes | int] = {}
        for run in spans(len(large), _BUCKETS_AT_ONCE):
            buckets = large[run]
            bits = self._votes(buckets) * np.sign(totals[buckets])[:, None] > 0
            for spelling in np.unique(np.packbits(bits, axis=1, bitorder="little"), axis=0):
                decoded = self._decode(spelling.tobytes())
                if decoded:
                    candidates.setdefault(decoded.hash, decoded.key)
        return candidates

    def _corrected_prefix(self, prefix: KeyPrefix, key_hash: int, estimate: float) -> KeyPrefix:
        """Decode a prefix again, from the median of the votes of all the key's buckets.

        A whole key with a flipped bit has another hash, and so is not confirmed. A prefix comes
        with its hash, which therefore does not vouch for it.
        """
        places, signs = self._buckets.locate(np.array([key_hash], np.uint64))
        votes = np.median(self._votes(places[:, 0]) * signs, axis=0) * estimate
        decoded = self._decode(np.packbits(votes > 0, bitorder="little").tobytes())
        if decoded and isinstance(decoded.key, KeyPrefix):
            return decoded.key
        return prefix

    def top(self, count: int | None = None) -> list[KeyAndTotal]:
        """Return the heavy keys with their estimated totals, the largest absolute total first.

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
        least_estimate = _REPORTED_SHARE * self._threshold * self.norm()
        # Other keys may cancel much of a heavy key's weight in its bucket's total.
        candidates = self._candidates(least_estimate / 4)
        estimates = self._median_of_rows(np.array(list(candidates), np.uint64)).tolist()
        heavy: list[KeyAndTotal] = []
        for (key_hash, key), estimate in zip(candidates.items(), estimates, strict=True):
            if estimate == 0 or abs(estimate) < least_estimate:
                continue
            if isinstance(key, KeyPrefix):
                key = self._corrected_prefix(key, key_hash, estimate)
            heavy.append((key, estimate))
        prefixes = [key for key, _ in heavy if isinstance(key, KeyPrefix)]
        if len(set(prefixes)) < len(prefixes):
            warn(
                f"Some heavy keys are longer than {self._max_key_bytes} bytes, and start alike. To "
                "tell them apart, sketch again with a larger --max-key-bytes (max_key_bytes)."
            )
        return largest_first(heavy)[:count]
