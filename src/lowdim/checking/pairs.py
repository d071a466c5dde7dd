"""Compares every pair of rows before and after a map, a tile at a time.

Inner products give each ratio with a bound on its error. A pair is measured again from its exact
differences whenever that error could change the count of violations or the worst pairs.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import Block, Rows
from lowdim._core.threads import run_blocks, spans, thread_count
from lowdim._core.types import Array
from lowdim.checking.neighbourhoods import Neighbourhoods
from lowdim.checking.points import Gram, Points, SquaredDistances, exact_distances

PAIR = np.dtype([("i", "i8"), ("j", "i8"), ("ratio", "f8"), ("before", "f8"), ("after", "f8")])

_TILE_ROWS = 1024  # A tile of pairs then takes a few megabytes.
_SAMPLE_ROWS, _SAMPLE_PAIRS = 256, 4096  # enough to show the usual pairs in a figure
# With more unsure pairs than this share, float64 inner products cost less than measuring them.
_TOO_UNSURE = 0.08
# The rounding of longer float32 sums would leave too many pairs in doubt.
_MOST_SINGLE_PRECISION_TERMS = 20_000
# Ratios this close count as tied for worst; otherwise an isometry would have every pair measured.
_TIE = 1e-10
_LONGEST_WAVE = 128  # tiles, whose results are held at once
_MEASURED_AT_ONCE = 1 << 17  # pairs. It bounds the memory when many are in doubt.

# A bin is a float32 squared ratio without its low bits: 2,048 an octave, from 1/256 to 256.
_DROPPED_BITS, _BINS_PER_OCTAVE, _BINS = 12, 2048, 16 * 2048
_FIRST_BIN = (127 - 8) * _BINS_PER_OCTAVE


def bin_edges() -> Array:
    """The histogram's edges as ratios of plain distances. The outer bins also take all beyond."""
    bits = (_FIRST_BIN + np.arange(_BINS + 1, dtype=np.int32)) << _DROPPED_BITS
    return np.sqrt(bits.view(np.float32), dtype=np.float64)


def _histogram_of(ratios: Array) -> Array:
    squares = (np.clip(ratios, 1e-3, 1e3) ** 2).astype(np.float32)
    bins = (squares.view(np.int32) >> _DROPPED_BITS) - _FIRST_BIN
    return np.bincount(np.clip(bins, 0, _BINS - 1), minlength=_BINS)


def extremes(pairs: Array, keep: int) -> Array:
    """The `keep` lowest and highest ratios, in ascending order and without repeats."""
    if len(pairs) > 4 * keep:
        # Room for repeats: the pairs come from two sets that have none.
        places = [2 * keep - 1, len(pairs) - 2 * keep]
        ends = np.argpartition(pairs["ratio"], places)
        pairs = pairs[np.concatenate([ends[: 2 * keep], ends[-2 * keep :]])]
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"], pairs["ratio"]))]
    is_new = np.ones(len(pairs), bool)
    is_new[1:] = (np.diff(pairs["i"]) != 0) | (np.diff(pairs["j"]) != 0)
    pairs = pairs[is_new]
    return pairs if len(pairs) <= 2 * keep else np.concatenate([pairs[:keep], pairs[-keep:]])


@dataclass
class Tally:
    violations: int = 0
    identical: int = 0
    histogram: Array = field(default_factory=lambda: np.zeros(_BINS, np.int64))
    extremes: Array = field(default_factory=lambda: np.empty(0, PAIR))
    typical: Array = field(default_factory=lambda: np.empty(0, PAIR))  # a sample, for plots
    rounding: float = 0  # about how far storing the longest reduced row moves it
    recall: float | None = None
    cosine_error: float | None = None


class _Blocks(NamedTuple):
    """The rows at both ends of some pairs, before and after the map."""

    first_before: Block
    second_before: Block
    first_after: Block
    second_after: Block

    def measure(self, i: Array, j: Array) -> tuple[SquaredDistances, SquaredDistances]:
        """Exactly, before and after, of rows that are numbered within the blocks."""
        before = exact_distances(self.first_before, self.second_before, i, j)
        return before, exact_distances(self.first_after, self.second_after, i, j)


def _as_pairs(i: Array, j: Array, before: SquaredDistances, after: SquaredDistances) -> Array:
    """Identical rows are left out."""
    pairs = np.empty(len(i), PAIR)
    pairs["i"], pairs["j"] = i, j
    pairs["before"], pairs["after"] = before.plain(), after.plain()
    with np.errstate(all="ignore"):
        root = np.sqrt(after.values / before.values)
        pairs["ratio"] = np.ldexp(root, after.exponents - before.exponents)
    return pairs[before.values > 0]


class AllPairs:
    """Counts the ratios outside `limits`, and finds the `keep` lowest and highest."""

    def __init__(
        self,
        before: Points,
        after: Points,
        limits: tuple[float, float],
        keep: int = 10,
        progress: Progress | None = None,
        neighbourhoods: Neighbourhoods | None = None,
    ) -> None:
        self._neighbourhoods = neighbourhoods
        self._before, self._after, self._limits, self._keep = before, after, limits, keep
        self._n = before.rows.n
        self._block_rows = min(_TILE_ROWS, before.block_rows, after.block_rows)
        self._shift = 2 * (before.exponent - after.exponent)  # from true ratios to a tile's
        terms = max(0 if side.is_sparse else side.terms for side in (before, after))
        self._too_wide = terms > _MOST_SINGLE_PRECISION_TERMS
        self._skip_single = self._too_wide
        self._total, self._progress = Tally(), progress

    def run(self) -> Tally:
        total = self._total
        total.typical = self._sample()
        after = self._after.rows
        length = math.sqrt(self._after.terms) * self._after.largest / 4
        total.rounding = float(np.finfo(after.dtype).eps) * length
        # The sample shows roughly where the worst pairs begin. With more than ten to keep, that
        # guess can leave some out, but never the very worst.
        rank = max(10, 2 * self._keep * len(total.typical) // self._n**2)
        total.extremes, self._records = extremes(total.typical, rank), (np.inf, 0.0)
        self._raise_records(rank)
        blocks = spans(self._n, min(self._block_rows, max(256, -(-self._n // 4))))
        tiles = ((a, b) for index, a in enumerate(blocks) for b in blocks[index:])
        # Records change only between waves, so the result does not depend on the threads.
        wave_size = 16
        with Progress("Checking", self._n * (self._n - 1) / 2, "pairs") as own_progress:
            self._progress = self._progress or own_progress
            while wave := [tile for _, tile in zip(range(wave_size), tiles, strict=False)]:
                results = run_blocks(self._check_tile, wave, thread_count(), blas=True)
                for tally, _ in results:
                    total.violations += tally.violations
                    total.identical += tally.identical
                    total.histogram += tally.histogram
                found = np.concatenate([tally.extremes for tally, _ in results])
                total.extremes = extremes(np.concatenate([total.extremes, found]), self._keep)
                self._raise_records(self._keep)
                # After a wave that needed float64 throughout, skip float32 for one wave.
                hopeless = all(needed_double for _, needed_double in results)
                self._skip_single = self._too_wide or (hopeless and not self._skip_single)
                wave_size = min(2 * wave_size, _LONGEST_WAVE)
        return total

    def _raise_records(self, rank: int) -> None:
        """Only pairs beyond the records, the ratios at this rank from each end, are measured."""
        if len(ratios := self._total.extremes["ratio"]) >= 2 * rank:
            # Never inwards: if most of those found lie at one end, that would take in every pair.
            low, high = self._records
            self._records = (min(low, ratios[rank - 1]), max(high, ratios[-rank]))

    def _sample(self) -> Array:
        """Some exact pairs, which set the first records."""
        generator = numpy_generator(0, Purpose.CHECK_SAMPLE)
        count = min(self._n, max(2, min(_SAMPLE_ROWS, self._block_rows)))
        chosen = np.sort(generator.choice(self._n, count, replace=False))
        i, j = np.triu_indices(count, 1)
        picked = generator.permutation(len(i))[: _SAMPLE_PAIRS * (1 if self._keep <= 10 else 4)]
        before, after = self._before.chosen(chosen), self._after.chosen(chosen)
        i, j = i[picked], j[picked]
        exact = _Blocks(before, before, after, after).measure(i, j)
        return _as_pairs(chosen[i], chosen[j], *exact)

    def _check_tile(self, tile: tuple[slice, slice]) -> tuple[Tally, bool]:
        first, second = tile
        before, after = self._before.block(first), self._after.block(first)
        if first == second:
            blocks = _Blocks(before, before, after, after)
        else:
            blocks = _Blocks(before, self._before.block(second), after, self._after.block(second))
        rows, columns = first.stop - first.start, second.stop - second.start
        count = rows * (rows - 1) // 2 if first == second else rows * columns

        needed_double = self._skip_single
        if not needed_double:
            tally, unsure, grams = self._screen(tile, blocks, np.float32)
            needed_double = len(unsure) > _TOO_UNSURE * count
        if needed_double:
            tally, unsure, grams = self._screen(tile, blocks, np.float64)
        watch = self._neighbourhoods
        if watch:
            distances, unsure_cosines = watch.screen(first, second, *grams)

        def measure(places: Array) -> Array:
            i, j = np.divmod(places, columns)
            before, after = blocks.measure(i, j)
            if watch:
                exact = before.plain(self._before.exponent), after.plain(self._after.exponent)
                watch.correct(distances, i, j, *exact)
            return _as_pairs(i + first.start, j + second.start, before, after)

        for run in spans(len(unsure), _MEASURED_AT_ONCE):
            pairs = measure(unsure[run])
            ratios, (low, high) = pairs["ratio"], self._limits
            tally.identical += run.stop - run.start - len(pairs)
            tally.violations += int(np.count_nonzero((ratios < low) | (ratios > high)))
            tally.histogram += _histogram_of(ratios)
            tally.extremes = extremes(np.concatenate([tally.extremes, pairs]), self._keep)
        if watch:
            for run in spans(len(unsure_cosines), _MEASURED_AT_ONCE):
                measure(unsure_cosines[run])
            watch.add(distances)
        if self._progress:
            self._progress.advance(count)
        return tally, needed_double

    def _screen(
        self, tile: tuple[slice, slice], blocks: _Blocks, dtype: type[np.floating[Any]]
    ) -> tuple[Tally, Array, tuple[Gram, Gram]]:
        """The tally of the pairs that inner products settle, the flat index of the rest, and those
        products."""
        with np.errstate(over="ignore", under="ignore"):
            marks = np.ldexp([*self._limits, *self._records], self._shift // 2) ** 2
            marks = np.append(marks, 0 if dtype is np.float32 else 2 * _TIE).astype(dtype)
        before = self._before.tile_gram(tile, blocks.first_before, blocks.second_before, dtype)
        after = self._after.gram(blocks.first_after, blocks.second_after, dtype)
        tally, unsure = Tally(), np.empty(before.products.shape, np.uint8)
        histogram = (tally.histogram, _DROPPED_BITS, _FIRST_BIN + self._shift * _BINS_PER_OCTAVE)
        tally.violations = kernels.screen_pairs(
            before, after, marks, tile[0] == tile[1], histogram, unsure
        )
        return tally, np.flatnonzero(unsure.view(bool)), (before, after)


def compare(before: Rows, after: Rows, limits: tuple[float, float]) -> Tally:
    if before.n < 2:
        before.largest_magnitude(), after.largest_magnitude()
        return Tally()
    sides = Points(before), Points(after)
    watch = Neighbourhoods(*sides)
    tally = AllPairs(*sides, limits, neighbourhoods=watch).run()
    tally.recall, tally.cosine_error = watch.recall(), watch.cosine_error
    return tally
