"""Runs a batch of queries on a snapshot, in blocks that threads share.

The kernels rank by kernel values, of which the least is the best: squared distances, 1 - cosine, or
negated inner products. `RowStore.values_of` turns those into the values that users see.

A row's position is its number through all the snapshot's segments. A scan goes through every row's
one-bit code, and a walk follows a tuned segment's neighbour graph.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.errors import rows_from
from lowdim._core.memory import require_memory
from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.rows import BLOCK_VALUES, Rows
from lowdim._core.threads import even_spans, run_blocks, thread_count
from lowdim._core.types import Array
from lowdim._store.search.graph import HARDNESS, WalkPlan
from lowdim._store.search.row_set import RowSet
from lowdim._store.search.row_store import WIDEST_DENSIFIED
from lowdim._store.search.snapshot import Snapshot

FEW_QUERIES = 4  # So few are not worth threads, and go to the kernels as they are.
_SCANS_PER_COPY = 20  # Fetching one row's code takes about as long as scanning it so many times.
_BYTES_FOR_A_THREAD = 5 << 20  # of binary codes, whose scan repays starting one


def room_for_outcomes(queries: int) -> Array:
    """Return an array in which each walk notes its number of scored nodes, and then its signs."""
    return np.zeros((queries, 1 + len(HARDNESS)), np.float32)


NO_NODES = np.empty((0, 1), np.uint32)
NO_OUTCOMES = room_for_outcomes(0)


@dataclass(frozen=True)
class SearchParams:
    """The settings of one search. The kernels read them by name."""

    count: int  # of neighbours for each query; 0 for all within the limit
    limit: float = math.inf  # the largest kernel value that is wanted
    allowed: RowSet | None = None  # by default, the living rows
    may_walk: bool = False  # whether to use the graph of a segment that has one
    miss: float | None = None  # the allowed chance of missing a neighbour; by default, 1 - recall
    threads: int = 1  # that share one scan of binary codes


class Trial(NamedTuple):
    """Walks of a graph by a plan that is being tried. An array has a row per query, or none."""

    plan: WalkPlan
    starts: Array = NO_NODES  # in place of the entry points
    withheld: Array = NO_NODES  # nodes that the walk may not visit
    # Given an array from `room_for_outcomes`, a walk that fails gives no rows, and is not scanned.
    outcomes: Array = NO_OUTCOMES

    def of(self, span: slice) -> "Trial":
        """Return the trial for a run of the queries."""
        return Trial(self.plan, self.starts[span], self.withheld[span], self.outcomes[span])


class Matches(NamedTuple):
    """The rows that a batch of queries found: the first query's, then the second's, and so on."""

    values: Array  # kernel values
    positions: Array
    counts: Array  # of each query's matches
    measured: int  # rows that were reranked, in all

    def lists(self, count: int) -> tuple[Array, Array]:
        """Return the values and positions as (queries, count) arrays, if no query has fewer."""
        if (self.counts != count).any():
            raise ValueError("The values are too large for a float to hold. Scale the data.")
        return self.values.reshape(-1, count), self.positions.reshape(-1, count)


def _searcher(snapshot: Snapshot, allowed: RowSet | None, miss: float | None, queries: int) -> Any:
    """Return the kernels' searcher of the allowed rows, for so many queries.

    `miss` is the allowed chance of missing a neighbour, or None for 1 - recall.
    """
    if allowed is None and miss is None:
        return snapshot.searcher
    allowed = allowed or RowSet.living(snapshot)
    # A few queries do better to skip the blocks of codes that hold no allowed row.
    may_gather = queries > FEW_QUERIES or snapshot.schema.row_format.is_sparse
    parts = []
    for part, first, bits, kept in zip(snapshot.parts, snapshot.firsts, *allowed, strict=True):
        if kept:
            # To gather is to copy the allowed rows' codes together, so that scans skip the rest.
            gathers = may_gather and queries * (part.segment.n - kept) > _SCANS_PER_COPY * kept
            parts.append((part.segment.bound, first, bits, gathers))
    return kernels.Searcher(parts, snapshot.scan_bounds(miss))


def useful_threads(snapshot: Snapshot, allowed: RowSet | None, may_walk: bool) -> int:
    """Return how many threads one query would keep busy, as a core reads memory only so fast."""
    if snapshot.code_bytes < 2 * _BYTES_FOR_A_THREAD or snapshot.schema.row_format.is_sparse:
        return 1
    if may_walk and snapshot.has_graph:
        return 1
    share = 1.0
    if allowed is not None:
        share = min(1, _SCANS_PER_COPY * allowed.n / snapshot.n)
    return max(1, int(share * snapshot.code_bytes) // _BYTES_FOR_A_THREAD)


def _scan_threads(
    snapshot: Snapshot, allowed: RowSet | None, may_walk: bool, threads: int | None
) -> int:
    """Return how many threads should share one query's scan, at most `threads`."""
    useful = useful_threads(snapshot, allowed, may_walk)
    return 1 if useful == 1 else min(useful, thread_count(threads))


def _query_blocks(
    snapshot: Snapshot, n: int, params: SearchParams, threads: int | None, *, is_trial: bool
) -> Sequence[slice]:
    """Cut n queries into blocks whose tables fit the cache, and which repay a segment's setup."""
    row_format = snapshot.schema.row_format
    has_codes = snapshot.parts[0].segment.quantizer.dimensions and params.miss != 0
    most = 512
    least = 32
    if has_codes or row_format.is_sparse:
        most = 256 if is_trial else 96
        least = 6
    width = min(row_format.width, WIDEST_DENSIFIED) if row_format.is_sparse else row_format.width
    most = min(most, 4 * BLOCK_VALUES // width)
    return even_spans(n, most, least, threads)


def find(
    snapshot: Snapshot,
    queries: Rows,
    params: SearchParams,
    threads: int | None = None,
    trial: Trial | None = None,
    advice: str = "",
) -> Matches:
    """Return the matches of checked queries. A user is shown `advice` if the search proves slow."""
    row_format = snapshot.schema.row_format
    threads = None if threads is None else thread_count(threads)
    rows = snapshot.n if params.allowed is None else params.allowed.n
    if not (rows and queries.n):
        return Matches(np.empty(0), np.arange(0), np.zeros(queries.n, np.int64), 0)
    searcher = _searcher(snapshot, params.allowed, params.miss, queries.n)
    if queries.n <= FEW_QUERIES:
        if params.miss != 0:
            count = _scan_threads(snapshot, params.allowed, params.may_walk, threads)
            params = replace(params, threads=count)
        return Matches(*searcher.find(row_format.queries(queries), params, trial))

    def search_block(span: slice) -> Any:
        with rows_from(span.start):
            block_matches = searcher.find(
                row_format.queries(queries.run(span)), params, trial.of(span) if trial else None
            )
        progress.advance(span.stop - span.start)
        return block_matches

    blocks = _query_blocks(snapshot, queries.n, params, threads, is_trial=trial is not None)
    with Progress("Searching", queries.n, "queries", advice) as progress:
        uses_blas = len(blocks) > 1 and row_format.codec is not None
        values, positions, counts, measured = zip(
            *run_blocks(search_block, blocks, threads, blas=uses_blas), strict=True
        )
    return Matches(
        np.concatenate(values), np.concatenate(positions), np.concatenate(counts), sum(measured)
    )


def nearest(
    snapshot: Snapshot, queries: Rows, params: SearchParams, threads: int | None
) -> tuple[Array, Array]:
    """Return each query's nearest rows: their values as users see them, and their positions."""
    require_memory(48 * queries.n * params.count, "The result", "Search fewer queries at a time.")
    advice = "A lower recall or a smaller count is quicker."
    if params.may_walk and not snapshot.schema.tuning:
        advice = "A tuned index, a lower recall or a smaller count is quicker."
    values, positions = find(snapshot, queries, params, threads, advice=advice).lists(params.count)
    return snapshot.schema.row_format.values_of(values), positions


def nearest_at_once(
    snapshot: Snapshot, Q: Any, count: int, allowed: RowSet | None, threads: int | None
) -> tuple[Array, Array] | None:
    """Do as `nearest` does in one call to the kernels, which also check the queries.

    Return None unless Q is a plain array of a few sound queries.
    """
    may_walk = allowed is None
    if type(Q) is not np.ndarray:
        return None
    row_format = snapshot.schema.row_format
    Q = row_format.unchecked_queries(Q, FEW_QUERIES)
    if Q is None:
        return None
    searcher = _searcher(snapshot, allowed, None, 1)
    threads = _scan_threads(snapshot, allowed, may_walk, threads)
    result: tuple[Array, Array] | None = searcher.nearest(Q, count, FEW_QUERIES, may_walk, threads)
    if result is None or row_format.codec is None:
        return result
    values, positions = result
    return row_format.values_of(values), positions


def without_own(matches: Matches, positions: Array, count: int) -> tuple[Array, Array]:
    """Return the values and positions that rows found as queries, less each row itself.

    The rows are at `positions`, and each was searched for count + 1 neighbours.
    """
    values, others = matches.lists(count + 1)
    is_other = others != positions[:, None]
    is_other[is_other.all(axis=1), -1] = False  # Its copies can crowd a row out of its own list.
    return values[is_other].reshape(-1, count), others[is_other].reshape(-1, count)
