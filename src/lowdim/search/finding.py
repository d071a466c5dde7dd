"""Runs a batch of queries on a snapshot, in blocks that threads share."""

import math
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
from lowdim.search.graph import HARDNESS, WalkPlan
from lowdim.search.row_store import WIDEST_DENSIFIED, Queries
from lowdim.search.snapshot import SearchedSegment, Snapshot, as_bits

FEW_QUERIES = 4  # So few are not worth threads, and go to the kernels as they are.
_SCANS_PER_COPY = 20


def room_for_outcomes(queries: int) -> Array:
    """For each walk: how many nodes it scored, and then its signs of hardness."""
    return np.zeros((queries, 1 + len(HARDNESS)), np.float32)


NO_NODES, NO_OUTCOMES = np.empty((0, 1), np.uint32), room_for_outcomes(0)


@dataclass(frozen=True)
class SearchParams:
    count: int  # 0 for all within the limit
    limit: float = math.inf
    allowed: Array | None = None  # a flag for each position; by default, the living rows
    may_walk: bool = False  # a graph, where a segment has one
    widening: float = 1  # of the error bounds of the binary codes
    share: int = 0  # which part of each segment is scanned,
    shares: int = 1  # out of how many


class Trial(NamedTuple):
    """Walks of a graph by another plan. Each array has a row for each query, or none."""

    plan: WalkPlan
    starts: Array = NO_NODES  # in place of the entry points
    withheld: Array = NO_NODES  # nodes that the walk may not visit
    # With room for outcomes, a walk that fails gives no rows.
    outcomes: Array = NO_OUTCOMES

    def of(self, span: slice) -> "Trial":
        return Trial(self.plan, self.starts[span], self.withheld[span], self.outcomes[span])


class Found(NamedTuple):
    """Every query's matches in turn."""

    values: Array  # as the kernels count
    positions: Array
    counts: Array
    measured: int  # rows that were reranked, in all

    def lists(self, count: int) -> tuple[Array, Array]:
        if (self.counts != count).any():
            raise ValueError("The values are too large for a float to hold. Scale the data.")
        return self.values.reshape(-1, count), self.positions.reshape(-1, count)


def _searcher(snapshot: Snapshot, allowed: Array | None, queries: int) -> Any:
    if allowed is None:
        return snapshot.searcher
    parts = []
    for part, first in zip(snapshot.parts, snapshot.edges.tolist(), strict=False):
        flags = allowed[first : first + part.segment.n]
        kept = int(np.count_nonzero(flags))
        gathers = queries * (len(flags) - kept) > _SCANS_PER_COPY * kept
        # A few queries do better to skip the blocks of codes that hold no allowed row.
        gathers &= queries > FEW_QUERIES or snapshot.like.is_sparse
        parts.append(SearchedSegment(part.segment.bound, as_bits(flags), gathers))
    return kernels.Searcher(parts)


def _in_shares(searcher: Any, queries: Queries, params: SearchParams, shares: int) -> Found:
    """Threads scan a part of the rows each. A neighbour is one within its own part too."""

    def scan(share: int) -> Any:
        return searcher.find(queries, replace(params, share=share, shares=shares), None)

    values, positions, counts, measured = zip(*run_blocks(scan, range(shares), shares), strict=True)
    owners = np.concatenate([np.arange(queries.n).repeat(each) for each in counts])
    found, totals = (np.concatenate(values), np.concatenate(positions)), np.sum(counts, axis=0)
    order = np.lexsort((found[1], found[0], owners))
    if params.count:
        order = order[
            np.arange(len(order)) - (totals.cumsum() - totals).repeat(totals) < params.count
        ]
        totals = np.minimum(totals, params.count)
    return Found(found[0][order], found[1][order], totals, sum(measured))


def find(
    snapshot: Snapshot,
    queries: Rows,
    params: SearchParams,
    threads: int | None = None,
    trial: Trial | None = None,
    advice: str = "",
) -> Found:
    """The queries must have been checked. A user's search that proves slow gives the advice."""
    like = snapshot.like
    threads = None if threads is None else thread_count(threads)
    if not (snapshot.parts and queries.n):
        return Found(np.empty(0), np.arange(0), np.zeros(queries.n, np.int64), 0)
    searcher = _searcher(snapshot, params.allowed, queries.n)
    if queries.n <= FEW_QUERIES:
        if (
            snapshot.useful_threads > 1
            and (shares := min(snapshot.useful_threads, thread_count(threads))) > 1
        ):
            return _in_shares(searcher, like.queries(queries), params, shares)
        return Found(*searcher.find(like.queries(queries), params, trial))

    def search_block(span: slice) -> Any:
        with rows_from(span.start):
            found = searcher.find(like.queries(queries.run(span)), params, trial and trial.of(span))
        progress.advance(span.stop - span.start)
        return found

    has_codes = like.is_sparse or snapshot.parts[0].segment.quantizer.dimensions
    most, least = (256 if trial else 96, 6) if has_codes else (512, 32)
    most = min(
        most,
        4 * BLOCK_VALUES // min(like.width, WIDEST_DENSIFIED if like.is_sparse else like.width),
    )
    blocks = even_spans(queries.n, most, least, threads)
    with Progress("Searching", queries.n, "queries", advice) as progress:
        uses_blas = len(blocks) > 1 and like.has_estimates
        values, positions, counts, measured = zip(
            *run_blocks(search_block, blocks, threads, blas=uses_blas), strict=True
        )
    return Found(
        np.concatenate(values), np.concatenate(positions), np.concatenate(counts), sum(measured)
    )


def nearest(
    snapshot: Snapshot, queries: Rows, count: int, allowed: Array | None, threads: int | None
) -> tuple[Array, Array]:
    """Values as users see them, and positions. A graph was not calibrated under any filter."""
    require_memory(48 * queries.n * count, "The result", "Search fewer queries at a time.")
    params = SearchParams(count, allowed=allowed, may_walk=allowed is None)
    advice = "A lower recall or a smaller count is quicker."
    if params.may_walk and not snapshot.tuning:
        advice = "A tuned index, a lower recall or a smaller count is quicker."
    values, positions = find(snapshot, queries, params, threads, advice=advice).lists(count)
    return snapshot.like.values_of(values), positions


def nearest_at_once(snapshot: Snapshot, Q: Any, count: int) -> tuple[Array, Array] | None:
    """As `nearest`, in one call to the kernels. None unless Q is a few plain, unchecked queries."""
    if type(Q) is not np.ndarray or snapshot.useful_threads > 1:
        return None
    found: tuple[Array, Array] | None = snapshot.searcher.nearest(Q, count, FEW_QUERIES)
    return found


def without_own(found: Found, positions: Array, count: int) -> tuple[Array, Array]:
    """The lists of rows that were queries for count + 1, less each row itself."""
    values, others = found.lists(count + 1)
    is_other = others != positions[:, None]
    is_other[is_other.all(axis=1), -1] = False  # Its copies can crowd a row out of its own list.
    return values[is_other].reshape(-1, count), others[is_other].reshape(-1, count)
