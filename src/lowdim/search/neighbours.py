"""Each row's nearest other rows."""

import itertools
from collections.abc import Iterator

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.rows import BLOCK_VALUES
from lowdim._core.threads import ordered_map, spans
from lowdim._core.types import Array
from lowdim.search.calibration import IF_ROWS_CROWD, Trial
from lowdim.search.cells import Cells
from lowdim.search.exact_rows import ExactRows
from lowdim.search.finding import SearchParams, find_others
from lowdim.search.rabitq import BLOCK_ROWS
from lowdim.search.snapshot import State

PAIR = np.dtype([("value", "f8"), ("first", "i8"), ("second", "i8")])
_FEWEST_FOR_SYMMETRY, _MOST_FOR_CELLS = 30_000, 200
_ROUGH_REACH = 0.08
_IF_UNTUNED = "Each row meets every other. Calling tune() first can skip most of them."


def _in_scan_order(state: State) -> tuple[Array, Array]:
    """The living rows' places and slots. Near rows then come together, and share the cache."""
    slots = (
        np.arange(state.codes.n)
        if state.codes.slots is None
        else state.codes.slots[: state.codes.n]
    )
    places = np.flatnonzero((slots >= 0) & state.are_alive(slots))
    return places, slots[places].astype(np.int64)


def _by_queries(state: State, wish: SearchParams) -> tuple[Array, Array]:
    values, others = (
        np.zeros((state.store.n, wish.count)),
        np.zeros((state.store.n, wish.count), np.int64),
    )
    slots = _in_scan_order(state)[1]
    most = min(16384, 8 * BLOCK_VALUES // max(1, len(state.coder.centre)))
    # A short first run soon shows how long the rest will take.
    edges = np.unique(
        np.r_[0, 256, 2048, 0 : len(slots) : max(1, most), len(slots)].clip(0, len(slots))
    ).tolist()
    advice = IF_ROWS_CROWD if wish.cells else _IF_UNTUNED
    with Progress("Searching", len(slots), "rows", advice) as progress:
        for span in itertools.starmap(slice, itertools.pairwise(edges)):
            found = find_others(state, slots[span], wish)
            values[slots[span]], others[slots[span]] = found.lists(wish.count)
            progress.advance(span.stop - span.start)
    return values, others


def pairs_within(state: State, limits: Array) -> Iterator[Array]:
    """The bytes of pairs whose value is within the limit of either slot, or a rounding beyond."""
    coder, codes, (places, slots) = state.coder, state.codes, _in_scan_order(state)
    by_place = np.full(codes.blocks * BLOCK_ROWS, -np.inf, np.float32)
    with np.errstate(over="ignore"):
        scaled = limits[slots] / coder.unit
        by_place[places] = scaled * (1 + 1e-6 * np.sign(scaled)) + 1e-37

    def join(span: slice) -> Array:
        rows, measure = state.store.prepare(state.store.rows(slots[span]))
        queries = (*coder.prepare_queries(rows, np.inf, codes.largest_own), places[span])
        progress.advance((len(slots) - span.start) * (span.stop - span.start))
        return kernels.join_later(measure, codes.for_kernel(), queries, by_place)

    with Progress("Pairing", len(slots) ** 2 / 2, "pairs", IF_ROWS_CROWD) as progress:
        yield from ordered_map(join, spans(len(slots), 192))


def _by_symmetry(state: State, count: int) -> tuple[Array, Array]:
    """A quick search of nearby cells bounds each row's last neighbour. Then each pair is screened
    once, for both its rows, and the recall rests on that alone."""
    cells = Cells.fitted(state, rounds=1)
    state = cells.arranged(state)
    values, others = _by_queries(state, SearchParams(count, cells=cells, reach=_ROUGH_REACH))
    limits = values[:, -1].copy()
    if state.coder.metric != "dot":
        limits[limits == 0] = -np.inf  # A row with enough copies can do no better.
    for pairs in pairs_within(state, limits):
        found = pairs.view(PAIR)
        living = found[state.are_alive(found["second"])]
        kernels.insert_pairs(living.view(np.uint8), values, others)
    return values, others


def neighbours(state: State, count: int) -> tuple[Array, Array]:
    """Values as the kernels count, and slots, for each living row."""
    cells, reach = state.tuning.cells if state.tuning else None, None
    if state.tuning and cells and count <= _MOST_FOR_CELLS:
        guess = state.tuning.wish(count).reach or 0.3
        reach = Trial(state, None, count).least_reach(cells, range(count, count + 1), guess)
    has_symmetry = (
        isinstance(state.store, ExactRows) and state.coder.dimensions and state.inverted() is None
    )
    if reach:
        values, others = _by_queries(state, SearchParams(count, cells=cells, reach=reach.reach))
    elif has_symmetry and state.n >= _FEWEST_FOR_SYMMETRY and count <= _MOST_FOR_CELLS:
        values, others = _by_symmetry(state, count)
    else:
        values, others = _by_queries(state, SearchParams(count))
    return (values, others) if state.alive is None else (values[state.alive], others[state.alive])
