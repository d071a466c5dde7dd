"""Finds how far queries must reach into the cells, by trying them against the scan."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowdim._core.progress import Progress
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import Rows
from lowdim._core.types import Array
from lowdim.planning.sampled_bounds import SAMPLED_DELTA, shows_mean
from lowdim.search.cells import Cells, are_spare
from lowdim.search.finding import Found, SearchParams, find, find_others
from lowdim.search.snapshot import State

_REACHES = np.append(0, np.geomspace(0.004, 4, 120))
# The scan that stands for the truth may lose this share of the misses that are allowed.
_TRUTH_MISSES = 0.01
# Costs, in rows of a plain scan: of a row in a cell, and of a centre.
_CELL_ROW_COST, _CENTRE_COST = 1.2, 3
_MOST_COST = 0.7  # as a share of the scan's
# Measuring this share of the rows exactly takes a few times as long as scanning all their codes.
_CROWDED_SHARE, _USUAL_MEASURES_A_NEIGHBOUR = 1 / 32, 50
_USUAL_TRIES, _PROBES = 6, 64
IF_ROWS_CROWD = "If many rows are nearly the same, drop those that near_duplicates finds."


def wanted_queries(recall: float) -> int:
    return int(np.clip(20 / (1 - recall), 600, 20_000))


def fewest_queries(recall: float) -> int:
    """That could show the recall, if they missed nothing."""
    return math.ceil(7 / (1 - recall))


class Reach(NamedTuple):
    reach: float
    cost: float  # as a share of the scan's


class Trial:
    """Queries whose neighbours are known. Without given ones, spare rows serve."""

    def __init__(self, state: State, given: Rows | None, most: int) -> None:
        self._state, self._given, recall = state, given, state.coder.recall
        slots = state.live_slots()
        spare = numpy_generator(state.coder.seed + 1 & 2**64 - 1, Purpose.TUNING).permutation(
            slots[are_spare(state, slots)]
        )
        self._slots = spare[: wanted_queries(recall)]
        self._goal = recall + _TRUTH_MISSES * (1 - recall)
        self._scan = SearchParams(most, widening=state.coder.widening(_TRUTH_MISSES * (1 - recall)))

    @cached_property
    def truth(self) -> tuple[Array, Array]:
        """Values and slots."""
        return self._find(self._scan).lists(self._scan.count)

    def _find(self, wish: SearchParams, *, is_probe: bool = False) -> Found:
        n = len(self._slots) if self._given is None else self._given.n
        some = np.arange(0, n, max(1, n // _PROBES) if is_probe else 1)
        if self._given is None:
            return find_others(self._state, self._slots[some], wish)
        return find(self._state, self._given.take(some) if is_probe else self._given, wish)

    def _cost(self, cells: Cells, found: Found) -> float:
        scanned = found.scanned / len(found.counts)
        return (_CELL_ROW_COST * scanned + _CENTRE_COST * len(cells.centres)) / self._state.store.n

    def _try(self, cells: Cells, counts: range, reach: float) -> tuple[bool, float, float]:
        """Whether the recall is shown for every count, the worst share missed, and the cost."""
        found = self._find(SearchParams(counts[-1], cells=cells, reach=reach))
        (values, slots), (true_values, true_slots) = found.lists(counts[-1]), self.truth
        # An estimate from codes can change in its last bit with the batch that its query is in.
        is_same = slots == true_slots[:, : counts[-1]]
        values = np.where(is_same, true_values[:, : counts[-1]], values)
        recalls = [
            np.mean(values[:, :count] <= true_values[:, count - 1 : count], axis=1)
            for count in counts
        ]
        is_shown = all(shows_mean(each, self._goal, SAMPLED_DELTA) for each in recalls)
        return is_shown, 1 - min(each.mean() for each in recalls), self._cost(cells, found)

    def _is_hopeless(self, cells: Cells, count: int) -> bool:
        """Where rows crowd together, even the least reach costs a scan, and so would every try."""
        probe = self._find(SearchParams(count, cells=cells), is_probe=True)
        most = _CROWDED_SHARE * self._state.n + _USUAL_MEASURES_A_NEIGHBOUR * count
        codes_fail = self._state.coder.dimensions and probe.measured > most * len(probe.counts)
        return bool(codes_fail) or self._cost(cells, probe) > _MOST_COST

    def least_reach(self, cells: Cells, counts: range, guess: float = 0.3) -> Reach | None:
        """None if the scan is about as quick.

        More reach only opens more cells, so the least that passes is safe however it is found.
        """
        if self._is_hopeless(cells, counts[-1]):
            return None
        _ = self.truth  # The scan has a progress bar of its own.
        with Progress("Tuning", _USUAL_TRIES, "trials", IF_ROWS_CROWD) as progress:
            return self._search(cells, counts, guess, progress)

    def _search(
        self, cells: Cells, counts: range, guess: float, progress: Progress
    ) -> Reach | None:
        low, high, best = -1, len(_REACHES), None
        place, aim = int(np.searchsorted(_REACHES, guess)), 0.65 * (1 - self._goal)
        for tries in range(12):
            place = min(max(place, low + 1), high - 1)
            is_shown, missed, cost = self._try(cells, counts, float(_REACHES[place]))
            progress.advance(1, total=max(_USUAL_TRIES, tries + 1))
            if is_shown:
                high, best = place, Reach(float(_REACHES[place]), cost)
            elif cost > _MOST_COST:
                break
            else:
                low = place
            if high - low <= (2 if best else 1):
                break
            # Misses fall about as the cube of the reach. If that guess is slow, bisect.
            step = math.log(max(missed, aim / 30) / aim) / 3 / math.log(_REACHES[2] / _REACHES[1])
            step = min(-2, step) if is_shown else max(2, step)
            place = place + round(step) if tries < 4 else (low + high) // 2
        return best if best and best.cost <= _MOST_COST else None
