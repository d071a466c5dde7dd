"""What a map did to the cosines and the nearest neighbours, from the tiles of a check."""

import threading
from typing import NamedTuple

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.types import Array
from lowdim.checking.points import Gram, Points

NEIGHBOURS = 10  # Recall@10 is the field's usual measure.
TIE = 1e-5  # Squared distances this close, as a share, are equal but for rounding.
# A pair's cosines are measured exactly if rounding could at worst move them by more than this.
_COSINE_TOLERANCE = 1e-3


class Tile(NamedTuple):
    """Squared distances, in the units of each side's Points."""

    rows: slice
    columns: slice
    before: Array
    after: Array


def _new_lists(n: int) -> tuple[Array, Array, Array]:
    keys, others = np.full((2, n, NEIGHBOURS), np.inf, np.float32)
    return keys, others, np.full(n, np.inf, np.float32)


def _inverses(lengths: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0))


def cosines(first_lengths: Array, second_lengths: Array, distances: Array) -> Array:
    """By the law of cosines. It is 0 with a row of zeros."""
    first, second = _inverses(first_lengths), _inverses(second_lengths)
    with np.errstate(all="ignore"):
        ratios = first_lengths * second + second_lengths * first
        found = (ratios - (distances * first) * (distances * second)) / 2
    return np.asarray(np.clip(np.nan_to_num(found), -1, 1))


class Neighbourhoods:
    """Tiles may come from any thread. Their order does not change the result."""

    def __init__(self, before: Points, after: Points) -> None:
        self._lengths = before.lengths(), after.lengths()
        self._nearest_before, self._nearest_after = (_new_lists(before.rows.n) for _ in range(2))
        self._lock = threading.Lock()
        self.cosine_error = 0.0

    def screen(self, rows: slice, columns: slice, before: Gram, after: Gram) -> tuple[Tile, Array]:
        """The tile as inner products give it, and the flat index of the pairs to measure."""
        dtype, shape = before.products.dtype, before.products.shape
        tile = Tile(rows, columns, np.empty(shape, dtype), np.empty(shape, dtype))
        sides = []
        for gram, lengths, distances in zip((before, after), self._lengths, tile[2:], strict=True):
            ends = [lengths[rows], lengths[columns]]
            with np.errstate(over="ignore", under="ignore"):
                first, second = (np.array([end, _inverses(end)], dtype) for end in ends)
            sides.append((gram, first, second, distances))
        unsure = np.empty(shape, np.uint8)
        limits = self.cosine_error, _COSINE_TOLERANCE
        self._note_cosine(kernels.compare_cosines(*sides, *limits, rows == columns, unsure))
        return tile, np.flatnonzero(unsure.view(bool))

    def correct(self, tile: Tile, i: Array, j: Array, before: Array, after: Array) -> None:
        """Takes the exact distances of some pairs, numbered within the tile and in its units."""
        ends, found = (i + tile.rows.start, j + tile.columns.start), []
        for lengths, exact, squares in zip(self._lengths, (before, after), tile[2:], strict=True):
            with np.errstate(under="ignore"):
                squares[i, j] = exact**2
            found.append(cosines(lengths[ends[0]], lengths[ends[1]], exact))
        has_angle = (self._lengths[0][ends[0]] > 0) & (self._lengths[0][ends[1]] > 0)
        self._note_cosine(float(abs(found[1] - found[0])[has_angle].max(initial=0)))

    def _note_cosine(self, change: float) -> None:
        with self._lock:
            self.cosine_error = max(self.cosine_error, min(change, 2.0))

    def add(self, tile: Tile) -> None:
        place = tile.rows.start, tile.columns.start
        with self._lock:
            kernels.keep_nearest(tile.before, tile.before, *place, *self._nearest_before)
            kernels.keep_nearest(tile.after, tile.before, *place, *self._nearest_after)

    def recall(self) -> float:
        """A row that ties with a true neighbour counts as one."""
        count = min(NEIGHBOURS, len(self._lengths[0]) - 1)
        limits = self._nearest_before[0][:, count - 1, None] * (1 + TIE)
        return float(np.mean(self._nearest_after[1][:, :count] <= limits))
