"""Runs queries on a state, by the quickest way that keeps the recall."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.errors import RowError
from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.rows import ALL, BLOCK_VALUES, Rows
from lowdim._core.threads import even_spans, run_blocks
from lowdim._core.types import Array
from lowdim.checking.byte_table import ByteTable
from lowdim.search.cells import Cells
from lowdim.search.exact_rows import ExactRows
from lowdim.search.postings import search_postings
from lowdim.search.rabitq import LENGTH, query_terms, require_cosines, row_lengths
from lowdim.search.snapshot import State

_MATCH = np.dtype([("value", "f8"), ("slot", "i8")])
_FEWEST_FOR_BYTES = 4  # Fewer queries do not repay the rounding of every row.
_SCANS_PER_COPY = 20
_IF_SLOW = "A tuned index, a lower recall or a smaller count is quicker."


@dataclass(frozen=True)
class SearchParams:
    count: int  # 0 for all within the limit
    limit: float = math.inf
    allowed: Array | None = None  # by slot; by default, the living rows
    cells: Cells | None = None  # in whose order the state's codes are
    reach: float = 0
    widening: float = 1  # of the codes' error bounds


class Found(NamedTuple):
    """Every query's matches in turn."""

    values: Array  # as the kernels count
    slots: Array
    counts: Array
    scanned: int  # places in cells
    measured: int  # rows, by a search of cells

    def lists(self, count: int) -> tuple[Array, Array]:
        if (self.counts != count).any():
            raise ValueError("The values are too large for a float to hold. Scale the data.")
        return self.values.reshape(-1, count), self.slots.reshape(-1, count)


# Takes the queries for the screen, the measure, and the count, flags and room for the counts.
_Way = Callable[[Rows, Any, tuple[int, Array | None, Array]], Array]


def _by_codes(state: State, wish: SearchParams, chosen: Array | None, tallies: list[Array]) -> _Way:
    codes = (state.codes if chosen is None else state.codes.of_slots(chosen)).for_kernel()

    def search(queries: Rows, measure: Any, wishes: Any) -> Array:
        rotated, terms = state.coder.prepare_queries(queries, wish.limit, state.codes.largest_own)
        cells, tally = None, np.zeros(2, np.int64)
        if wish.cells:
            cells = wish.cells.for_kernel(state.coder.metric, terms, wish.reach, tally)
            tallies.append(tally)
        terms[:, LENGTH] *= wish.widening
        return kernels.search_codes(measure, (terms, *wishes), codes, rotated, (cells,))

    return search


def _by_bytes(state: State, wish: SearchParams, chosen: Array | None) -> _Way:
    state.store.originals.check_whole()
    metric, scale = state.coder.metric, 2.0**-state.coder.exponent
    origin = state.coder.centre * (metric == "l2")

    def search(queries: Rows, measure: Any, wishes: Any) -> Array:
        block = queries.dense(ALL)
        if metric == "cosine":
            require_cosines(queries, lengths := row_lengths(queries))
            block = block / np.where(lengths > 0, lengths, 1)[:, None]
        terms = query_terms(queries.n, 0, 0, 0, metric == "cosine", scale**-2, 1e-30, wish.limit)
        return kernels.search_surely(
            measure, (terms, *wishes), ByteTable.of(block, scale, origin), (chosen,)
        )

    return search


def find(state: State, queries: Rows, wish: SearchParams, threads: int | None = None) -> Found:
    allowed, chosen = state.alive if wish.allowed is None else wish.allowed, None
    if allowed is not None and not wish.cells:
        kept = np.count_nonzero(allowed)
        if queries.n * (len(allowed) - kept) > _SCANS_PER_COPY * kept:
            chosen = np.flatnonzero(allowed)
    flags = None if allowed is None else allowed.view(np.uint8)
    counts, tallies = np.zeros(queries.n, np.int64), [np.zeros(2, np.int64)]
    has_no_codes = isinstance(state.store, ExactRows) and not state.coder.dimensions
    is_few = chosen is not None and len(chosen) * 64 < state.store.n
    most, least = 1024 if wish.cells else 96, 6
    if (runs := state.inverted()) is not None and not (is_few and state.coder.dimensions):

        def way(rows: Rows, measure: Any, wishes: Any) -> Array:
            return search_postings(runs, state.coder, rows, measure, wishes, wish.limit)

    elif has_no_codes and not wish.cells and queries.n >= _FEWEST_FOR_BYTES:
        way, most, least = _by_bytes(state, wish, chosen), 512, 32  # type: ignore[assignment]
    else:
        way = _by_codes(state, wish, chosen, tallies)  # type: ignore[assignment]

    def search_block(span: slice) -> Array:
        try:
            found = way(*state.store.prepare(queries.run(span)), (wish.count, flags, counts[span]))
        except RowError as error:
            raise error.moved_by(span.start) from None
        except ValueError:
            state.store.originals.check_whole()  # If a checksum failed, this names the file.
            raise
        progress.advance(span.stop - span.start)
        return found

    most = min(most, 4 * BLOCK_VALUES // max(1, len(state.coder.centre)))
    parts = even_spans(queries.n, most, least, threads)
    with Progress("Searching", queries.n, "queries", _IF_SLOW) as progress:
        uses_blas = len(parts) > 1 and not isinstance(state.store, ExactRows)
        found = run_blocks(search_block, parts, threads, blas=uses_blas)
    matches = np.concatenate([np.empty(0, np.uint8), *found]).view(_MATCH)
    return Found(matches["value"], matches["slot"].copy(), counts, *np.sum(tallies, 0).tolist())


def find_others(
    state: State, slots: Array, wish: SearchParams, threads: int | None = None
) -> Found:
    """For the index's own rows as queries, none of which finds itself."""
    found = find(state, state.store.rows(slots), replace(wish, count=wish.count + 1), threads)
    values, others = found.lists(wish.count + 1)
    is_other = others != slots[:, None]
    is_other[is_other.all(axis=1), -1] = False  # Its copies can crowd a row out of its own list.
    return found._replace(values=values[is_other], slots=others[is_other], counts=found.counts - 1)
