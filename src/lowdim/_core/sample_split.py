"""Samples distinct rows, and finds their copies, for estimates that are made on held-out rows.

A held-out row must stand for a new one. A copy of a row that the fit saw, or of a row that it is
measured against, would make the estimated recall or coverage too high. So copies of a row count as
one row. They are recognised by a 64-bit hash of their content.
"""

import numpy as np

from lowdim._core.keys import IntegerKeys, TextKeys, spans_between
from lowdim._core.passes import Passes, finite_sample
from lowdim._core.rows import ALL, Csr, DenseRows, Rows
from lowdim._core.threads import run_blocks
from lowdim._core.types import Array

# If a smaller share of a random sample is distinct, a pass over the input draws a full sample.
_ENOUGH_DISTINCT = 0.9
_PREFILTER_COLUMNS = 16  # This many columns of a dense row tell it from most others.
_HASHED_BLOCK_VALUES = 1 << 17  # A block is copied to be hashed, so it is kept within the cache.
_ENTRY_BYTES = 16  # A sparse entry is hashed as an int64 column and a float64 value.


def content_hashes(rows: Rows) -> Array:
    """Return a 64-bit hash of each row's values.

    Equal rows of one input hash alike, whether a zero is 0, -0, stored or left out.
    """

    def hash_block(span: slice) -> Array:
        block = rows.block(span)
        if isinstance(block, Csr):
            starts, columns, values = block.canonical()
            is_nonzero = values != 0
            edges = _ENTRY_BYTES * np.append(0, np.cumsum(is_nonzero))[starts]
            data = np.column_stack([columns, values.astype(np.float64).view(np.int64)])[is_nonzero]
        else:
            data = block + block.dtype.type(0)  # Adding zero turns -0 into 0.
            edges = np.arange(len(block) + 1) * data[:1].nbytes
        return TextKeys(data.reshape(-1).view(np.uint8), spans_between(edges)).hashes

    hashes = run_blocks(hash_block, rows.spans(_HASHED_BLOCK_VALUES))
    return np.concatenate([np.empty(0, np.uint64), *hashes])


def first_copies(hashes: Array) -> Array:
    """Return the index at which each distinct hash first occurs, in ascending order."""
    return np.sort(np.unique(hashes, return_index=True)[1])


def _places_in(ascending: Array, hashes: Array) -> Array:
    """Return the index of each hash in the sorted array `ascending`, or -1 if it is absent."""
    places = np.searchsorted(ascending, hashes).clip(max=len(ascending) - 1)
    return np.where(ascending[places] == hashes, places, -1)


class CopyFinder:
    """A lookup that finds the copies of some distinct rows among other rows of the same input.

    Most rows are no copy. So wide dense rows are first filtered by a hash of a few columns, and
    only those that pass are hashed whole.
    """

    def __init__(self, distinct: Rows) -> None:
        hashes = content_hashes(distinct)
        self._places = np.argsort(hashes)  # the distinct row that has each of the sorted hashes
        self._hashes = hashes[self._places]
        # The prefilter reads one column in each step. With a step of 0 or 1 it is not used.
        self._step = distinct.width // _PREFILTER_COLUMNS if isinstance(distinct, DenseRows) else 0
        if self._step > 1:
            self._prefilter = np.sort(self._partial_hashes(distinct))

    def _partial_hashes(self, rows: Rows) -> Array:
        """Return a hash of a few columns of each row, which is far quicker than one of all."""
        columns = slice(self._step // 2, None, self._step)
        return content_hashes(DenseRows(rows.name, rows.dense(ALL, columns), rows.dtype))

    def __call__(self, rows: Rows) -> Array:
        """Return, for each row, the index of the distinct row that it equals, or -1 if none."""
        places = np.full(rows.n, -1, np.int64)
        candidates = np.arange(rows.n)
        if self._step > 1:
            candidates = np.flatnonzero(
                _places_in(self._prefilter, self._partial_hashes(rows)) >= 0
            )
            rows = rows.take(candidates)
        ranks = _places_in(self._hashes, content_hashes(rows))
        is_copy = ranks >= 0
        places[candidates[is_copy]] = self._places[ranks[is_copy]]
        return places

    def counts(self, rows: Rows) -> Array:
        """Return how often each of the distinct rows occurs in `rows`."""
        places = self(rows)
        return np.bincount(places[places >= 0], minlength=len(self._hashes))


def copy_counts(passes: Passes, distinct: Rows) -> Array:
    """Return how often each of some distinct rows occurs, by reading the whole input."""
    return passes.fold(CopyFinder(distinct).counts, np.add, "Counting copies")


def distinct_sample(
    passes: Passes, count: int, generator: "np.random.Generator"
) -> tuple[Array, Rows]:
    """Return the indices and the values of up to `count` distinct rows, in random order."""
    indices = generator.choice(passes.n, count, replace=False)
    rows = finite_sample(passes, indices)
    kept = first_copies(content_hashes(rows))
    if len(kept) == count:
        return indices, rows
    if count == passes.n or len(kept) >= _ENOUGH_DISTINCT * count:
        return indices[kept], rows.take(kept)
    indices = _bottom_k_sample(passes, count, generator.integers(2**64, dtype=np.uint64))
    return indices, finite_sample(passes, indices)


def _bottom_k_sample(passes: Passes, count: int, salt: np.uint64) -> Array:
    """Return the indices of up to `count` distinct rows, drawn uniformly in one pass.

    This is a bottom-k sample: it keeps the rows whose salted hashes are least. Copies share a hash,
    so a row is no likelier to be drawn for having many. Memory does not grow with the input.
    """
    hashes = np.empty(0, np.uint64)  # the least so far, in ascending order
    indices = np.empty(0, np.int64)  # the first row that has each of them
    first_row = 0
    for _, block_hashes in passes.map(lambda rows: content_hashes(rows.run(ALL)), "Sampling"):
        salted = IntegerKeys(block_hashes ^ salt).hashes
        limit = hashes[-1] if len(hashes) == count else np.iinfo(np.uint64).max
        places = np.flatnonzero(salted < limit)
        if len(places):
            hashes, firsts = np.unique(np.append(hashes, salted[places]), return_index=True)
            hashes = hashes[:count]
            indices = np.append(indices, places + first_row)[firsts[:count]]
        first_row += len(block_hashes)
    return indices
