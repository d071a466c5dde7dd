"""From band keys to checked pairs and groups."""

from functools import cached_property
from typing import Any

import numpy as np

from lowdim._core.memory import require_memory
from lowdim._core.messages import counted
from lowdim._core.native import kernels
from lowdim._core.threads import run_blocks, spans, thread_count
from lowdim._core.types import Array

_LINK = np.dtype([("first", "i8"), ("second", "i8"), ("similarity", "f8")])


def _shared_entries(keys: Array, rows: Array, band: int) -> Array:
    """The rows that share their key in a band, each below that key, in sorted order."""
    entries = np.sort(keys[rows, band].astype(np.uint64) << 32 | rows.astype(np.uint64))
    repeats = np.diff(entries >> 32) == 0
    return np.asarray(
        entries[np.append(repeats, False) | np.append(False, repeats)] if len(rows) else entries
    )


def candidate_rows(keys: Array, rows: Array) -> Array:
    """Those of the rows that share a bucket with another."""
    is_candidate = np.zeros(len(keys), bool)

    def mark(band: int) -> None:
        is_candidate[_shared_entries(keys, rows, band).astype(np.uint32)] = True

    run_blocks(mark, range(keys.shape[1]))
    return np.flatnonzero(is_candidate)


def first_copies(digests: Array) -> Array:
    """For each item, the first that has its digest."""
    _, firsts, places = np.unique(digests, return_index=True, return_inverse=True)
    return np.asarray(firsts[places])


def _check(
    keys: Array, items: Any, threshold: float, bands: range, parents: Array | None
) -> list[Array]:
    every = np.arange(len(keys))
    return [
        kernels.check_band(
            (_shared_entries(keys, every, band), band, keys), items, threshold, (parents,)
        )
        for band in bands
    ]


class Duplicates:
    """What `near_duplicates` found. Rows are numbered from 0.

    Attributes
    ----------
    groups : list of ndarray
        The rows that similar pairs link, directly or through others. Each group ascends, and the
        groups are in order of their first rows.
    pairs : int64 ndarray of shape (m, 2)
        Every pair found at or above the threshold, with i < j, in order. Built when first read:
        a group of n copies has n(n-1)/2.
    similarity : ndarray of shape (m,)
        Each pair's true Jaccard similarity or cosine.
    """

    def __init__(
        self, originals: Array, candidates: Array, keys: Array, items: Any, threshold: float
    ) -> None:
        """`originals` names each row's first exact copy, or -1 for a row that matches nothing.
        The keys and the items are those of the candidates, none of which is a copy."""
        self._originals, self._candidates = originals, candidates
        self._keys, self._items, self._threshold = keys, items, threshold

    @cached_property
    def _leaders(self) -> Array:
        """The first row of each row's group."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        every, workers = np.arange(len(self._keys)), min(thread_count(), self._keys.shape[1])

        def join(worker: int) -> Array:
            bands, parents = range(worker, self._keys.shape[1], workers), every.copy()
            _check(self._keys, self._items, self._threshold, bands, parents)
            return parents

        ends = (np.tile(every, workers), np.concatenate(run_blocks(join, range(workers))))
        graph = sparse.coo_array((np.ones(len(ends[0]), bool), ends), shape=(len(every),) * 2)
        leaders = np.arange(len(self._originals))
        leaders[self._candidates] = self._candidates[
            first_copies(connected_components(graph, directed=False)[1])
        ]
        return np.where(self._originals < 0, leaders, leaders[self._originals])

    @cached_property
    def groups(self) -> list[Array]:
        rows = np.flatnonzero(np.bincount(self._leaders)[self._leaders] > 1)
        rows = rows[np.argsort(self._leaders[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(self._leaders[rows])) + 1) if len(rows) else []

    @cached_property
    def _links(self) -> Array:
        found = run_blocks(
            lambda bands: _check(
                self._keys, self._items, self._threshold, range(bands.start, bands.stop), None
            )[0],
            spans(self._keys.shape[1], 1),
        )
        links = np.concatenate(found).view(_LINK)
        # Each link stands for every pairing of the copies of its two ends, and copies pair up too.
        rows = np.flatnonzero(self._originals >= 0)
        rows = rows[np.argsort(self._originals[rows], kind="stable")]
        sizes = np.bincount(self._originals[rows], minlength=len(self._originals))
        starts, copied = np.cumsum(sizes) - sizes, np.flatnonzero(sizes > 1)
        first, second = (
            np.append(self._candidates[links[end]], copied) for end in ("first", "second")
        )
        counts = sizes[first] * sizes[second]
        require_memory(
            96 * int(counts.sum()), "Listing every pair", "Read groups, which stays small."
        )
        source = np.repeat(np.arange(len(counts)), counts)
        a, b = np.divmod(
            np.arange(len(source)) - (np.cumsum(counts) - counts)[source], sizes[second][source]
        )
        i, j = rows[starts[first][source] + a], rows[starts[second][source] + b]
        kept = (source < len(links)) | (i < j)
        pairs = np.empty(np.count_nonzero(kept), _LINK)
        pairs["first"], pairs["second"] = np.minimum(i, j)[kept], np.maximum(i, j)[kept]
        pairs["similarity"] = np.append(np.minimum(links["similarity"], 1), np.ones(len(copied)))[
            source[kept]
        ]
        return pairs[np.lexsort((pairs["second"], pairs["first"]))]

    @cached_property
    def pairs(self) -> Array:
        return np.stack([self._links["first"], self._links["second"]], axis=1)

    @cached_property
    def similarity(self) -> Array:
        return self._links["similarity"].copy()

    def __repr__(self) -> str:
        members = sum(map(len, self.groups))
        return (
            f"<{counted(len(self.groups), 'group')} of near-duplicates, with {members:,} of "
            f"{counted(len(self._originals), 'row')}>"
        )
