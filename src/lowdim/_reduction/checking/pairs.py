"""Compares every pair of rows before and after a map, exactly and in bounded memory.

Measuring each pair from its differences would be exact but slow. A Gram matrix is fast, but loses
the digits of rows that are close together. So the check uses the Gram matrix wherever its error
bound shows that rounding cannot matter, and measures the rest. The upper triangle of the n by n
pairs is cut into tiles, and each tile goes through these steps:

1. Multiply. Both sides give a tile of their Gram matrix (`gram.py`). For each pair, that estimates
   the squared distances x before and y after, with bounds dx and dy on their errors.
2. Screen. The squared ratio r = y / x is then within about dr = (dy + r dx) / x of the truth. The
   pair is settled if x > 128 dx, r > 128 dr, and neither limit lies within dr of r. The kernel
   counts the settled pairs, and flags the others. It also flags each settled pair whose interval
   r +- dr reaches among the most extreme ratios so far.
3. Retry. If many pairs were flagged, the tile is multiplied and screened again in float64.
4. Measure. The flagged pairs are measured from their values (`pair_measures.py`).

So the count of violations and the extreme ratios are those that measuring every pair would give.
Threads share the tiles of a batch. The thresholds for the worst pairs are updated only between
batches, so the results do not depend on the threads.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from lowdim._core.metrics import Metric
from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.threads import run_blocks, spans, thread_count
from lowdim._core.types import Array
from lowdim._reduction.checking.checked_rows import CheckedRows
from lowdim._reduction.checking.gram import Gram, Tile, TileGrams
from lowdim._reduction.checking.neighbourhoods import Neighbourhoods
from lowdim._reduction.checking.pair_records import (
    extreme_pairs,
    measured_records,
    no_pairs,
    pair_records,
    random_pairs,
)
from lowdim._reduction.checking.ratio_histogram import (
    KernelHistogram,
    empty_histogram,
    histogram_of,
)
from lowdim._reduction.checking.recall_rule import Recalls

_TILE_ROWS = 512  # A block of columns of so many rows stays in the L2 cache.
_PANEL_ROWS = 32  # The kernel pads a run to a multiple of up to this many rows.
# So that threads have tiles to share, few rows are still cut into a few runs, but not short ones.
_RUNS_FOR_THREADS = 4
_SHORT_RUN_ROWS = 256
# A batch's results are held at once. Batches start small, so that the thresholds tighten early.
_FIRST_BATCH = 16
_LONGEST_BATCH = 128
_TILES_TO_BUSY_A_THREAD = 4  # With fewer for each thread, threads share the columns of wide tiles.

_REPORTED_EXTREMES = 10  # A report keeps this many pairs from each end of the ratios.
_TYPICAL_PAIRS = 1500  # This many random pairs are kept, to be drawn in a figure.
_PAIRS_TO_GUESS_THRESHOLDS = 16_384
# The worst pairs are always measured, and among so few rows those are a good share of all.
_TOO_FEW_FOR_GRAM = 12
# With more flagged pairs than this share, float64 inner products cost less than measuring them.
_TOO_MANY_FLAGGED = 0.08
_MEASURED_AT_ONCE = 1 << 16  # This bounds the memory when many pairs are flagged.
# The kernels give this flag to a pair whose ratio is unsure, which they have not counted. A pair
# with the flag 1 has been counted, but must be measured too. A settled pair has the flag 0.
_UNCOUNTED = 2


@dataclass
class Tally:
    """The findings of a check among some pairs. Pickled reports hold these fields by name."""

    violations: int = 0  # pairs whose ratio is outside the limits
    identical: int = 0  # pairs whose rows were equal before the map, and so have no ratio
    histogram: Array = field(default_factory=empty_histogram)  # of the ratios
    extremes: Array = field(default_factory=no_pairs)  # the lowest and highest ratios, ascending
    typical: Array = field(default_factory=no_pairs)  # a random sample of pairs, for figures
    rounding: float = 0  # about how far rounding moves a reduced row of the extreme pairs
    recalls: Recalls | None = None  # each row's recall among the others
    cosine_error: float | None = None  # the largest change in a cosine


class _ScreenedTile(NamedTuple):
    """A tile whose settled pairs have been counted, and whose flagged pairs await measurement."""

    tile: Tile
    grams: TileGrams
    tally: Tally
    flags: Array  # one for each pair of the tile
    flagged: Array  # the places of the non-zero flags, in the flattened tile


class _CheckedTile(NamedTuple):
    """The result for one tile."""

    tally: Tally
    used_double: bool  # whether its inner products were summed in float64


class AllPairs:
    """One pass over all the pairs, which counts the violations and finds the extreme ratios.

    Parameters
    ----------
    before, after : CheckedRows
        The same rows on the two sides of the map.
    limits : (float, float)
        The least and the greatest distance ratio that is not a violation.
    keep : int
        How many of the lowest ratios to find, and how many of the highest.
    progress : Progress, optional
        The caller's count of pairs, which is advanced in place of the pass's own.
    neighbourhoods : Neighbourhoods, optional
        If given, it is passed every tile, and the tally gets typical pairs and a cosine error.
    known_grams : dict, optional
        A cache of the tiles of `before`, for later passes with other maps. It fills with about
        2 n**2 bytes.
    """

    def __init__(
        self,
        before: CheckedRows,
        after: CheckedRows,
        limits: tuple[float, float],
        keep: int = _REPORTED_EXTREMES,
        progress: Progress | None = None,
        *,
        neighbourhoods: Neighbourhoods | None = None,
        known_grams: dict[tuple[int, int], Gram] | None = None,
    ) -> None:
        self._before = before
        self._after = after
        self._limits = limits
        self._keep = keep
        self._progress = progress
        self._neighbourhoods = neighbourhoods
        self._known_grams = known_grams
        self._n = before.n
        self._is_wide = before.is_wide or after.is_wide
        # Each side has its own scale, so a ratio from the tiles is the true one times 2**shift.
        self._shift = before.exponent - after.exponent
        self._typical_i, self._typical_j = random_pairs(self._n, _TYPICAL_PAIRS)
        self._total = Tally()
        # Only a ratio below the low threshold, or above the high one, can be among the extremes.
        self._low_threshold = math.inf
        self._high_threshold = 0.0
        self._starts_in_double = False

    def run(self) -> Tally:
        """Check every tile, and return the tally of all the pairs."""
        if self._keep > _REPORTED_EXTREMES:
            self._guess_thresholds()
        with Progress("Checking", self._n * (self._n - 1) / 2, "pairs") as progress:
            if self._progress is None:
                self._progress = progress
            for batch in _growing_batches(self._tiles()):
                self._check_batch(batch)
        return self._total

    def _tiles(self) -> Iterator[Tile]:
        """Yield the tiles. Those on the diagonal are half the work, so they come last."""
        run_count = math.ceil(self._n / _TILE_ROWS)
        if not self._is_wide:
            short_runs = math.ceil(self._n / _SHORT_RUN_ROWS)
            run_count = max(run_count, min(_RUNS_FOR_THREADS, short_runs))
        panels = math.ceil(self._n / run_count / _PANEL_ROWS)
        runs = spans(self._n, min(_TILE_ROWS, panels * _PANEL_ROWS))
        for first, second in combinations(runs, 2):
            yield Tile(first, second)
        for run in runs:
            yield Tile(run, run)

    def _guess_thresholds(self) -> None:
        """Set the thresholds from a sample, lest the first tiles each measure `keep` pairs.

        The guess can leave out some of the `keep` most extreme pairs, but never the very worst.
        """
        self._require_finite()
        i, j = random_pairs(self._n, _PAIRS_TO_GUESS_THRESHOLDS)
        before = self._before.measure(i, j, with_angles=False)
        after = self._after.measure(i, j, with_angles=False)
        sample = measured_records(i, j, before, after)[before.are_different]
        # Of the `keep` most extreme among all n**2 / 2 pairs, about this many are in the sample.
        expected = 2 * self._keep * len(sample) // self._n**2
        rank = max(_REPORTED_EXTREMES, expected)
        self._total.extremes = extreme_pairs(sample, rank)
        self._update_thresholds(rank)

    def _update_thresholds(self, rank: int) -> None:
        """Move the thresholds out to the ratios at this rank from each end of those found."""
        ratios = self._total.extremes["ratio"]
        if len(ratios) >= 2 * rank:
            # They never move inwards: if most pairs found lie at one end, that would admit all.
            self._low_threshold = min(self._low_threshold, ratios[rank - 1])
            self._high_threshold = max(self._high_threshold, ratios[-rank])

    def _require_finite(self) -> None:
        self._before.require_finite()
        self._after.require_finite()

    def _check_batch(self, batch: list[Tile]) -> None:
        """Check some tiles, add them to the total, and prepare for the next batch."""
        if self._is_wide and len(batch) < _TILES_TO_BUSY_A_THREAD * thread_count():
            results = [self._check_tile(tile) for tile in batch]
        else:
            results = run_blocks(self._check_tile, batch)
        self._add_to_total([result.tally for result in results])
        self._update_thresholds(self._keep)
        # After a batch that needed float64 throughout, float32 is skipped for one batch.
        # It is then tried again, as later rows may differ.
        all_used_double = all(result.used_double for result in results)
        self._starts_in_double = all_used_double and not self._starts_in_double

    def _add_to_total(self, tallies: list[Tally]) -> None:
        total = self._total
        for tally in tallies:
            total.violations += tally.violations
            total.identical += tally.identical
            total.histogram += tally.histogram
            total.cosine_error = max(total.cosine_error or 0, tally.cosine_error or 0)
        total.typical = np.concatenate([tally.typical for tally in (total, *tallies)])
        extremes = np.concatenate([tally.extremes for tally in (total, *tallies)])
        total.extremes = extreme_pairs(extremes, self._keep)

    def _check_tile(self, tile: Tile) -> _CheckedTile:
        """Take one tile through the four steps. Any thread may call this."""
        in_double = self._starts_in_double
        screened = self._screen(tile, in_double)
        # The extreme pairs at both ends are flagged whatever the precision.
        most_flagged = _TOO_MANY_FLAGGED * tile.pair_count + 2 * self._keep
        if not in_double and len(screened.flagged) > most_flagged:
            in_double = True
            screened = self._screen(tile, in_double)
        for span in spans(len(screened.flagged), _MEASURED_AT_ONCE):
            self._measure(screened, screened.flagged[span])
        if self._neighbourhoods:
            self._neighbourhoods.add(tile, screened.grams)
        if self._progress:
            self._progress.advance(tile.pair_count)
        return _CheckedTile(screened.tally, in_double)

    def _multiply(self, tile: Tile, in_double: bool) -> TileGrams:
        """Return the tile of each side's Gram matrix."""
        if self._n <= _TOO_FEW_FOR_GRAM:
            self._require_finite()
            return TileGrams(Gram.unknown(*tile.shape), Gram.unknown(*tile.shape))
        return TileGrams(self._gram_before(tile, in_double), self._after.gram(*tile, in_double))

    def _gram_before(self, tile: Tile, in_double: bool) -> Gram:
        """Return the tile before the map, from the cache if there is one and float32 will do."""
        if self._known_grams is None or in_double:
            return self._before.gram(*tile, in_double)
        corner = (tile.rows.start, tile.columns.start)
        if corner in self._known_grams:
            return self._known_grams[corner].in_float64()
        gram = self._before.gram(*tile, in_double)
        self._known_grams[corner] = gram.in_float32()
        return gram

    def _screen(self, tile: Tile, in_double: bool) -> _ScreenedTile:
        """Multiply a tile, count the pairs that its inner products settle, and flag the rest."""
        grams = self._multiply(tile, in_double)
        ratios = [*self._limits, self._low_threshold, self._high_threshold]
        with np.errstate(over="ignore", under="ignore"):
            squared_ratios = np.ldexp(ratios, self._shift) ** 2
        tally = Tally()
        histogram = KernelHistogram.of(tally.histogram, self._shift)
        flags = np.zeros(tile.shape, np.uint8)
        tally.violations = kernels.screen_pairs(
            *grams, squared_ratios, self._keep, tile.is_diagonal, histogram, flags
        )
        if self._neighbourhoods:
            # The typical pairs need the inner products, which the next step overwrites.
            tally.typical = self._settled_typical_pairs(tile, grams, flags)
            largest_so_far = self._total.cosine_error or 0.0
            tally.cosine_error = self._neighbourhoods.screen(tile, grams, largest_so_far, flags)
        return _ScreenedTile(tile, grams, tally, flags, np.flatnonzero(flags != 0))

    def _settled_typical_pairs(self, tile: Tile, grams: TileGrams, flags: Array) -> Array:
        """Return estimated records for the tile's typical pairs, but not for the unsure ones."""
        is_inside = tile.contains(self._typical_i, self._typical_j)
        i = self._typical_i[is_inside]
        j = self._typical_j[is_inside]
        rows = i - tile.rows.start
        columns = j - tile.columns.start
        with np.errstate(all="ignore"):
            before = np.sqrt(grams.before.squared_distances(rows, columns))
            after = np.sqrt(grams.after.squared_distances(rows, columns))
            ratios = np.ldexp(after / before, -self._shift)
            before = np.ldexp(before, self._before.exponent)
            after = np.ldexp(after, self._after.exponent)
        pairs = pair_records(i, j, ratios, before, after)
        return np.asarray(pairs[flags[rows, columns] != _UNCOUNTED])

    def _measure(self, screened: _ScreenedTile, places: Array) -> None:
        """Measure the flagged pairs at these places of a tile, and add them to its tally."""
        rows, columns = np.divmod(places, screened.flags.shape[1])
        i = screened.tile.rows.start + rows
        j = screened.tile.columns.start + columns
        with_angles = self._neighbourhoods is not None
        before = self._before.measure(i, j, with_angles=with_angles)
        after = self._after.measure(i, j, with_angles=with_angles)
        tally = screened.tally
        if self._neighbourhoods:
            cosine_error = self._neighbourhoods.correct(screened.grams, places, before, after)
            tally.cosine_error = max(tally.cosine_error or 0, cosine_error)

        pairs = measured_records(i, j, before, after)
        has_ratio = before.are_different
        tally.identical += len(pairs) - int(np.count_nonzero(has_ratio))
        tally.extremes = np.concatenate([tally.extremes, pairs.compress(has_ratio)])
        if len(tally.extremes) > 2 * self._keep:  # Fewer are sorted when they join the total.
            tally.extremes = extreme_pairs(tally.extremes, self._keep)
        uncounted = pairs[has_ratio & (screened.flags[rows, columns] == _UNCOUNTED)]
        if len(uncounted):
            self._count(uncounted, tally)

    def _count(self, pairs: Array, tally: Tally) -> None:
        """Add measured pairs that the screening left out to a tally's counts and typical pairs."""
        ratios = pairs["ratio"]
        low, high = self._limits
        tally.violations += int(np.count_nonzero((ratios < low) | (ratios > high)))
        tally.histogram += histogram_of(ratios)
        if self._neighbourhoods:
            typical_codes = self._typical_i * self._n + self._typical_j
            is_typical = np.isin(pairs["i"] * self._n + pairs["j"], typical_codes)
            tally.typical = np.concatenate([tally.typical, pairs[is_typical]])


def _growing_batches(tiles: Iterator[Tile]) -> Iterator[list[Tile]]:
    """Yield the tiles in batches, each twice as long as the last, up to the longest."""
    size = _FIRST_BATCH
    while True:
        batch = list(islice(tiles, size))
        if not batch:
            return
        yield batch
        size = min(2 * size, _LONGEST_BATCH)


def compare(
    before: CheckedRows, after: CheckedRows, limits: tuple[float, float], metric: Metric = "l2"
) -> Tally:
    """Return all that a report needs to know about the pairs of two or more rows.

    `limits` are the allowed distance ratios, and `metric` ranks the neighbours for the recall.
    """
    neighbourhoods = Neighbourhoods(before, after, metric)
    tally = AllPairs(before, after, limits, neighbourhoods=neighbourhoods).run()
    tally.recalls = neighbourhoods.recalls()
    if tally.violations:
        extremes = after.measure(tally.extremes["i"], tally.extremes["j"])
        longest = float(extremes.longer_lengths().max())
        tally.rounding = float(np.finfo(after.dtype).eps) * longest
    return tally
