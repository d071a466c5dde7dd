"""An index that finds the signatures which agree with a query in at least one band.

A signature is a row of hash values, called slots: 64-bit values for MinHash, and bits for SimHash.
Similar items agree in more slots. The slots are cut into consecutive bands of `rows` slots, and
each band is hashed to one 64-bit key. An item is proposed if it shares a key with the query.

The keys are held in a few sorted arrays, called runs, and are looked up by binary search. As in a
log-structured merge tree, each run is more than twice as long as the next. So there are O(log n)
runs, and adding items one at a time sorts each key O(log n) times.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Sequence, Set
from typing import Any, NamedTuple, Self

import numpy as np

from lowdim._applications.similarity.banding import Banding, bands_needed, choose_banding
from lowdim._applications.similarity.hasher import Hasher, as_signatures, signature_format
from lowdim._applications.similarity.minhash import MinHash
from lowdim._applications.similarity.simhash import SimHash
from lowdim._core.arguments import fraction, whole_number
from lowdim._core.container import Contents, Saveable, kind_of, saved_fields
from lowdim._core.errors import IdError
from lowdim._core.public_names import public
from lowdim._core.types import Array, ArrayLike


class _Run(NamedTuple):
    """Band keys with their items' ids, as parallel arrays. An item appears once for each band."""

    keys: Array
    ids: Array

    def matches(self, keys: Array) -> tuple[Array, Array]:
        """Return how often this sorted run has each key, and the ids for each key in turn."""
        starts = np.searchsorted(self.keys, keys)
        counts = np.searchsorted(self.keys, keys, "right") - starts
        matches_before = np.cumsum(counts) - counts
        places = np.repeat(starts - matches_before, counts) + np.arange(counts.sum())
        return counts, self.ids[places]


@public
class LSH(Saveable):
    """A locality-sensitive hashing index, which proposes stored items that may resemble a query.

    An item at the threshold is proposed with probability `recall`, and a more similar item with a
    higher probability. Less similar items may be proposed too, so check the candidates, as
    `near_duplicates` does.

    Parameters
    ----------
    hasher : MinHash or SimHash
        The hasher that makes the signatures of the items and the queries.
    threshold : float in (0, 1], default 0.8
        The least similarity of interest: Jaccard for `MinHash`, and cosine for `SimHash`.
    recall : float in (0, 1), default 0.99
        The chance of proposing an item whose similarity is exactly the threshold.

    Examples
    --------
    >>> import lowdim
    >>> hasher = lowdim.MinHash()
    >>> lsh = lowdim.LSH(hasher, 0.5)
    >>> lsh.add(hasher([range(100), range(500, 600)]))
    >>> lsh.query(hasher([range(10, 100)]))
    [array([0])]
    """

    _kind = "lsh"

    def __init__(
        self, hasher: MinHash | SimHash, threshold: float = 0.8, *, recall: float = 0.99
    ) -> None:
        if not isinstance(hasher, Hasher):
            raise TypeError(f"hasher must be a MinHash or a SimHash, not {type(hasher).__name__}.")
        self._hasher = hasher
        self._threshold = fraction("threshold", threshold, allow_one=True)
        self._recall = fraction("recall", recall, allow_one=self._threshold == 1)
        self._format = signature_format(hasher)
        agreement = self._format.slot_agreement(self._threshold)
        banding = choose_banding(self._format.slots, agreement, self._recall)
        if banding is None:
            raise ValueError(
                f"threshold={threshold} at recall={recall} is too low for {hasher}. It needs a "
                f"signature of size {bands_needed(agreement, 1, self._recall):,} at the very least."
            )
        self._banding = banding
        self._lock = threading.Lock()
        self._count = 0  # This counts all items ever added, and so is the next id.
        self._runs: tuple[_Run, ...] = ()
        self._removed: set[int] = set()  # A run may still hold them, until it is next merged.

    @property
    def hasher(self) -> MinHash | SimHash:
        """The `MinHash` or `SimHash` whose signatures the index holds."""
        return self._hasher

    @property
    def bands(self) -> int:
        """The number of bands. An item is proposed if it matches the query in a whole band."""
        return self._banding.bands

    @property
    def rows(self) -> int:
        """The number of slots in each band."""
        return self._banding.rows

    def __len__(self) -> int:
        return self._count - len(self._removed)

    def __repr__(self) -> str:
        return (
            f"<LSH of {len(self):,} items, {self._hasher}, threshold={self._threshold}, "
            f"recall={self._recall}>"
        )

    def _band_keys(self, signatures: ArrayLike) -> tuple[_Run, int]:
        """Hash each band of each signature. Return the keys, and the number of signatures.

        The keys come as an unsorted `_Run`, whose ids are the signatures' positions in the
        argument, from 0. The empty set's signature gets no keys, so it matches nothing, but it is
        counted.
        """
        signatures = as_signatures(self._hasher, signatures, "signatures")
        signatures = signatures.reshape(-1, signatures.shape[-1])
        nonempty = np.flatnonzero(~self._format.is_empty(signatures))
        keys = self._banding.keys(signatures)[nonempty]
        return _Run(keys.ravel(), np.repeat(nonempty, self.bands)), len(signatures)

    def _append(self, run: _Run, count: int, removed: Sequence[int] = ()) -> None:
        """Add the keys of `count` new items, and merge them with the shortest runs.

        The ids in `run` count from 0, and are shifted to follow the index's own. So are those in
        `removed`, which lists the new items that another index had already removed.
        """
        with self._lock:
            self._removed.update(id + self._count for id in removed)
            runs = list(self._runs)
            to_merge = [_Run(run.keys, run.ids + self._count)]
            while runs and len(runs[-1].keys) <= 2 * sum(len(each.keys) for each in to_merge):
                to_merge.append(runs.pop())
            merged = self._merged(to_merge)
            # A query takes no lock, and reads the runs first. So the count must grow first.
            self._count += count
            self._runs = (*runs, merged)

    def _is_present(self, ids: Array) -> Array:
        """Return a mask of the ids that have not been removed.

        A few ids are looked up one by one, so that the cost does not grow with the removed set.
        """
        if len(ids) < len(self._removed):
            return np.array([id not in self._removed for id in ids.tolist()], bool)
        return ~np.isin(ids, list(self._removed))

    def _merged(self, runs: Sequence[_Run]) -> _Run:
        """Return one sorted run of the keys of some runs, without those of removed items."""
        keys = np.concatenate([np.empty(0, np.uint64), *(run.keys for run in runs)])
        ids = np.concatenate([np.empty(0, np.int64), *(run.ids for run in runs)])
        order = np.argsort(keys)
        if self._removed:
            order = order[self._is_present(ids[order])]
        return _Run(keys[order], ids[order])

    def add(self, signatures: ArrayLike) -> None:
        """Store one signature, or an array of them. Ids count from 0, and are never reused."""
        self._append(*self._band_keys(signatures))

    def remove(self, ids: ArrayLike | Iterable[int]) -> None:
        """Remove items by id. If any of the ids is not in the index, nothing is removed."""
        listed: Any = list(ids) if isinstance(ids, Set | Iterator) else ids
        given = np.atleast_1d(listed)
        if given.ndim > 1 or (given.size and given.dtype.kind not in "iu"):
            raise TypeError(f"ids must be integers, as query gives them, not {ids!r:.40}.")
        with self._lock:
            for id in given.tolist():
                if not 0 <= id < self._count or id in self._removed:
                    raise IdError(f"The id {id} is not in this LSH. Nothing was removed.")
            self._removed.update(given.tolist())

    def query(self, signatures: ArrayLike) -> Any:
        """Return the proposed ids in ascending order.

        One signature gives an array, and an array of signatures gives a list of arrays.
        """
        query_keys, query_count = self._band_keys(signatures)
        runs = self._runs
        # A pair is coded as query * base + id, so that one sort orders them and drops repeats.
        base = max(1, self._count)
        pairs = [np.empty(0, np.int64)]
        for run in runs:
            counts, ids = run.matches(query_keys.keys)
            pairs.append(np.repeat(query_keys.ids, counts) * base + ids)
        queries, ids = np.divmod(np.unique(np.concatenate(pairs)), base)
        if self._removed:
            is_present = self._is_present(ids)
            queries = queries[is_present]
            ids = ids[is_present]
        cuts = np.searchsorted(queries, np.arange(1, query_count))
        proposals = np.split(ids, cuts) if query_count else []
        return proposals[0] if np.ndim(signatures) == 1 else proposals

    def merge(self, other: LSH) -> None:
        """Add the items of an index with the same settings. Their ids follow this index's ids."""
        if not isinstance(other, LSH):
            raise TypeError(f"merge takes another LSH, not {type(other).__name__}.")
        theirs = other._settings()
        for name, value in self._settings().items():
            if value != theirs.get(name):
                raise ValueError(
                    f"Cannot merge indexes that differ in {name} ({value} and "
                    f"{theirs.get(name)}). Make them all with the same arguments."
                )
        with other._lock:
            run = other._merged(other._runs)
            count = other._count
            removed = list(other._removed)
        self._append(run, count, removed)

    def _settings(self) -> dict[str, Any]:
        """Return the settings that must match for two indexes to be merged."""
        return {
            "hasher": kind_of(self._hasher),
            **saved_fields(self._hasher),
            "threshold": self._threshold,
            "recall": self._recall,
            **self._banding._asdict(),
        }

    def _saved_fields(self) -> dict[str, Any]:
        return self._settings() | {"count": self._count}

    def _saved_arrays(self) -> dict[str, Array]:
        arrays = self._merged(self._runs)._asdict()
        if self._removed:
            arrays["removed"] = np.array(sorted(self._removed), np.int64)
        return arrays

    def _saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        with self._lock:
            return self._saved_fields(), self._saved_arrays()

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        """Rebuild an index with the bands that it was saved with, since its keys depend on them."""
        fields = contents.fields
        hasher: MinHash | SimHash
        if fields["hasher"] == kind_of(MinHash):
            hasher = MinHash(fields["size"], seed=fields["seed"])
        else:
            hasher = SimHash(fields["d"], fields["bits"], seed=fields["seed"])
        lsh = cls(hasher, fields["threshold"], recall=fields["recall"])
        keys = contents.array("keys", (None,), np.uint64)
        slots = signature_format(hasher).slots
        bands = whole_number("bands", fields["bands"], 1, slots)
        lsh._banding = Banding(bands, whole_number("rows", fields["rows"], 1, slots // bands))
        lsh._count = whole_number("count", fields["count"], 0, 2**40)
        lsh._runs = (_Run(keys, contents.array("ids", keys.shape, np.int64)),)
        if "removed" in contents.arrays:
            lsh.remove(contents.array("removed", (None,), np.int64))
        return lsh
