"""Near-duplicate vectors, by cosine."""

from typing import Any

import numpy as np

from lowdim._core.exact_rows import exact_form, require_in_range
from lowdim._core.memory import require_memory
from lowdim._core.native import kernels
from lowdim._core.rows import Csr, Rows, SparseRows
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim.similarity.banding import Banding, bands_needed
from lowdim.similarity.matching import Duplicates, candidate_rows, first_copies
from lowdim.similarity.simhash import SimHash

# Rough nanoseconds: a bit or an exact check for each stored value, and sorting a row in a band.
_BIT_COST, _SPARSE_BIT_COST, _CHECK_COST, _SORT_COST = 0.03, 1.0, 0.5, 40
_MOST_BITS = 1 << 15
# A cosine this close to the threshold is taken to reach it, so that rounding loses no pair.
_ROUNDING = 1e-12


def _banding(rows: Rows, threshold: float, recall: float, seed: int) -> Banding:
    """Balances longer signatures against the unlike pairs that these very rows would propose."""
    hasher = SimHash(None, 256, seed=seed ^ 1)
    sample = hasher(rows.take(np.linspace(0, rows.n - 1, min(rows.n, 200)).astype(np.int64)))
    agreements = 1 - np.bitwise_count(sample[:, None] ^ sample).sum(axis=2) / hasher.bits
    agreement = SimHash._agreement(threshold)
    unlike = np.append(agreements[agreements < agreement], 0.5)
    is_sparse = isinstance(rows, SparseRows)
    values = rows.nonzeros / rows.n if isinstance(rows, SparseRows) else rows.width

    def cost(banding: Banding) -> float:
        signing = (
            banding.rows * values * (_SPARSE_BIT_COST if is_sparse else _BIT_COST) + _SORT_COST
        )
        checking = rows.n / 2 * float(np.mean(unlike**banding.rows)) * (values * _CHECK_COST + 20)
        return banding.bands * (signing + checking)

    options = [Banding(bands_needed(agreement, length, recall), length) for length in range(1, 65)]
    return min((option for option in options if option.bands * option.rows <= _MOST_BITS), key=cost)


def _measure(rows: Rows) -> tuple[Array, Array]:
    """Each row's length, and a digest of its values."""
    lengths, digests = np.empty(rows.n), np.empty((2, rows.n), np.uint64)
    for span in rows.spans():
        block = exact_form(rows.run(span), isinstance(rows, SparseRows), rows.dtype)
        if isinstance(block, Csr):
            edges, parts = block.starts, (block.values, block.columns)
            squares = np.bincount(
                block.row_numbers(), np.square(block.values, dtype=float), len(edges) - 1
            )
        else:
            edges, parts = np.arange(len(block) + 1) * rows.width, (block.ravel(), block.ravel())
            squares = np.einsum("ij,ij->i", block, block, dtype=np.float64)
        lengths[span] = np.sqrt(squares)
        for digest, part in zip(digests, parts, strict=True):
            places = np.stack([edges[:-1], edges[1:]], axis=1) * part.itemsize
            kernels.hash_spans(part.view(np.uint8), places, digest[span])
    return lengths, digests[0] + 2 * digests[1]


def match_vectors(rows: Rows, threshold: float, recall: float, seed: int) -> Duplicates:
    require_in_range(rows)
    lengths, digests = _measure(rows)
    originals = np.where(lengths == 0, -1, first_copies(digests))
    distinct = np.flatnonzero(originals == np.arange(rows.n))
    banding = (
        _banding(rows.take(distinct), threshold, recall, seed) if len(distinct) else Banding(1, 1)
    )
    require_memory(8 * rows.n * banding.bands, "The band keys", "Raise the threshold.")
    hasher, keys = (
        SimHash(None, banding.bands * banding.rows, seed=seed),
        np.empty((rows.n, banding.bands), np.uint32),
    )
    for span in spans(rows.n, 1 << 14):
        keys[span] = banding.keys(hasher(rows.run(span)))
    candidates = candidate_rows(keys, distinct)
    stored: Any = exact_form(rows.take(candidates), isinstance(rows, SparseRows), rows.dtype)
    return Duplicates(
        originals,
        candidates,
        keys[candidates],
        (stored, lengths[candidates]),
        threshold - _ROUNDING,
    )
