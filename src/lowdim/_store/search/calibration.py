"""Tuning: gives a segment a neighbour graph, and finds by trial how far queries must walk it.

A walk's one free setting is its margin: it goes on looking until its nodes' squared distances are
that share beyond its last neighbour's. For each of a few counts of neighbours, tuning takes three
steps.

First it finds the least margin at which the usual queries (the user's, or else random rows) reach
the recall, by a lower confidence bound on their mean. Then it tries hard queries, which
trial_queries.py makes. These are helped by a wider margin, or by limits that send queries to the
scan when they look hard (hardness_limits.py). Last, among the plans that serve every hard kind well
enough and cost about the least, it keeps the one that serves them best.

Costs come from a model and not from a clock, so the same rows always get the same plans.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lowdim._core.progress import Progress
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.types import Array
from lowdim._store.search.executor import NO_NODES, SearchParams, Trial, find, room_for_outcomes
from lowdim._store.search.graph import NO_LIMITS, Graph, WalkPlan
from lowdim._store.search.graph_building import FOR_SEARCH, DistinctRows, build_graph, distinct_rows
from lowdim._store.search.hardness_limits import MOST_SCANNED, LimitChooser
from lowdim._store.search.segment import FEWEST_ROWS, Segment
from lowdim._store.search.snapshot import Snapshot
from lowdim._store.search.trial_queries import (
    QUERIES_PER_KIND,
    TRUTH_MISSES,
    QueryMaker,
    TrialQueries,
    recalls_of,
    scan_for_truth,
    shows_recall,
)

MOST_QUERIES = 20_000  # Their exact answers then cost about as much as a small graph does.
COUNTS = (3, 10, 30, 100)  # A search walks as for the next of these. For more, it scans.
# A margin is the share by which a walk looks beyond its last neighbour.
# Each is 7% more than the one before.
MARGINS = np.append(0, np.geomspace(0.005, 3, 95))
_HARD_ROWS = 3 * QUERIES_PER_KIND  # which serve as hard queries, and so not as usual ones
_MOST_COST = 0.7  # A walk must cost no more than this share of a scan.
_FREE_COST = 1.08  # Safety for hard queries is taken if it costs up to this factor.
_HARD_MISSES = 2.5  # A hard kind of query may miss this many times as much as the recall allows.
_MARGIN_STEP = 3  # So many steps along MARGINS widen a margin by about a fifth.
# More queries show the recall with less to spare. They pay where they are few beside the rows.
_ROWS_PER_QUERY = 128
_USUAL_COUNT = 10  # Only searches for up to so many neighbours get those extra queries.
_FIRST_MARGIN = 0.25  # The search for the least margin starts here.
# Each count needs about this share of the margin of the one before. Too wide a guess walks slowly.
_MARGIN_RATIO = 0.5
_FIRST_GALLOP = 4  # steps along MARGINS from a guess
_PROBES = 64  # So many queries are enough to estimate a cost or a precision.
# A node's error is about this share of its length, for each number of bits to a coordinate.
_NODE_ERRORS = {4: 0.11, 7: 0.014}
_NARROWEST_FOR_4_BITS = 128  # dimensions


def usual_query_count(recall: float) -> int:
    """Return how many usual queries to try: about three times the fewest, to allow some misses."""
    return int(np.clip(20 / (1 - recall), 600, MOST_QUERIES))


def fewest_queries(recall: float) -> int:
    """Return the fewest queries that could show the recall, if they missed nothing.

    The bound needs 4.6 / (1 - recall) for a confidence of 0.99, and more because the scan that
    stands for the truth has misses of its own.
    """
    return math.ceil(7 / (1 - recall))


def goal_for(recall: float) -> float:
    """Return the share of the scan's neighbours that a walk must find."""
    return recall + TRUTH_MISSES * (1 - recall)


def least_passing(passes: Callable[[float], bool | None], guess: float) -> int | None:
    """Return the index in MARGINS of the least margin that passes, or None if none does.

    `passes` gives None once walks cost too much. The search gallops from the guess until it has a
    margin on each side, and then bisects. A wider margin only adds to a walk, so trying several
    costs no confidence.
    """
    low = -1
    high = len(MARGINS)
    best = None
    place = int(np.searchsorted(MARGINS, guess))
    step = _FIRST_GALLOP
    while high - low > 1:
        place = min(max(place, low + 1), high - 1)
        outcome = passes(float(MARGINS[place]))
        if outcome is False:
            low = place
        else:
            high = place
        if outcome:
            best = place
        if low >= 0 and high < len(MARGINS):
            place = (low + high) // 2
        elif outcome is False:
            place += step
        else:
            place -= step
        step *= 2
    return best


class Costs(NamedTuple):
    """A model of the time that a search takes, in rough nanoseconds."""

    scan: float  # for one query's whole scan, with its reranking
    node: float  # for scoring one node of the graph
    row: float  # for measuring one row exactly

    @classmethod
    def of(cls, segment: Segment, graph: Graph, measured_by_scan: float) -> "Costs":
        """Return the costs for a segment whose scan reranks `measured_by_scan` rows for a query."""
        row = 30 + 0.25 * segment.quantizer.width
        dimensions = segment.quantizer.dimensions
        if dimensions:
            scan_per_row = (dimensions / 8 + 12) * 0.025  # by the bytes of a code and its factors
        else:
            scan_per_row = 1 + 0.1 * segment.quantizer.width
        node_bytes = graph.nodes.lines.unchecked.shape[1]
        scan = segment.n * scan_per_row + measured_by_scan * row
        return cls(scan=scan, node=6 + node_bytes / 20, row=row)

    def plan(self, count: int, margin: float, limits: tuple[float, ...] = NO_LIMITS) -> WalkPlan:
        """Return a plan whose walks give up once they have cost somewhat more than a scan."""
        budget = int(self.scan / self.node) + 200 * count
        return WalkPlan(
            count,
            margin,
            least_beam=count + 4,
            most_beam=1000 + 20 * count,
            budget=budget,
            limits=limits,
        )


def choose_precision(segment: Segment, slots: Array) -> int:
    """Return the fewest bits with which a walk can tell a row's nearest rows from the next ones.

    The result is 4, 7 or 32 bits for each coordinate of a node. `slots` are the rows to be nodes.
    For nine in ten of some sampled rows, the noise that quantizing adds to a squared distance must
    be at most half the gap between the squared distances to their 10th and 30th neighbours.
    """
    quantizer = segment.quantizer
    store = segment.rows
    if not quantizer.dimensions:
        return 32
    if quantizer.metric == "dot":
        return 7
    some = slots[:: -(-len(slots) // _PROBES)]
    allowed = np.zeros(segment.n, bool)
    allowed[slots] = True
    near = scan_for_truth(segment, store.take(some).rows(), 31, allowed).lists(31)[1][:, [10, 30]]

    def rotated(chosen: Array) -> Array:
        return quantizer.rotate(store.take(chosen).to_quantize()[0]).values.astype(float)

    sample = rotated(some)
    square = np.sum(sample**2, axis=1)
    inner = np.sum((rotated(near[:, 0]) - sample) ** 2, axis=1)
    outer = np.sum((rotated(near[:, 1]) - sample) ** 2, axis=1)
    for bits, error in _NODE_ERRORS.items():
        if bits == 4 and quantizer.dimensions < _NARROWEST_FOR_4_BITS:
            continue
        length = error * np.sqrt(square)
        noise = 2 * length * (np.sqrt(inner) + length) / math.sqrt(quantizer.dimensions)
        if np.mean(noise <= 0.5 * (outer - inner)) >= 0.9:
            return bits
    return 32


class _Walks(NamedTuple):
    """The outcomes of walking some trial queries with one margin."""

    recalls: Array  # for each count and query; 1 where the walk gave way to the scan
    costs: Array  # for each query, as a share of the scan's
    signs: Array  # each query's signs of hardness (HARDNESS); 0 where the walk gave way


class _Candidate(NamedTuple):
    """A plan that tuning may choose, with its recall on hard queries and its cost."""

    hard_recall: float  # of the worst kind
    cost: float  # as a share of the scan's
    plan: WalkPlan


class _Calibration:
    """The trial queries and the cost model with which one graph's plans are chosen."""

    def __init__(self, segment: Segment, graph: Graph, given: Array | None) -> None:
        """Make the trial queries and scan for their true neighbours, which is slow.

        `given` holds the user's queries. With None, random rows of the segment are the usual ones.
        """
        recall = segment.quantizer.recall
        node_count = len(graph.edges)
        self._goal = goal_for(recall)
        self._least_hard_recall = 1 - _HARD_MISSES * (1 - recall)
        without_copies = replace(segment, graph=replace(graph, copies=graph.copies[:0]))
        self._snapshot = Snapshot.of_segment(without_copies)
        maker = QueryMaker(without_copies, graph, COUNTS[-1] + 1)
        # The seed differs from that of the graph's building, so that the two are independent.
        generator = numpy_generator(segment.quantizer.seed ^ 1, Purpose.TUNING)
        self._query_count = usual_query_count(recall)
        self._are_given = given is not None
        # A large graph can afford up to four times as many usual queries.
        usual_count = int(
            np.clip(node_count // _ROWS_PER_QUERY, self._query_count, 4 * self._query_count)
        )
        sampled_slots = generator.choice(
            maker.slots, min(node_count, _HARD_ROWS + usual_count), False
        )
        self._usual = (
            maker.own_rows(sampled_slots[_HARD_ROWS:]) if given is None else maker.given(given)
        )
        self._hard = maker.hard(sampled_slots[:_HARD_ROWS], generator)
        probe = find(
            self._snapshot, self._usual.rows.take(np.arange(_PROBES)), SearchParams(COUNTS[0])
        )
        self._costs = Costs.of(segment, graph, probe.measured / _PROBES)

    def _walk(self, queries: TrialQueries, counts: range, margin: float) -> _Walks:
        """Walk the graph for these queries, and return their recalls at each of the counts.

        `counts` are numbers of neighbours. One walk for the largest serves them all.
        """
        n = queries.rows.n
        count = counts[-1]
        costs = self._costs
        trial = Trial(costs.plan(count, margin), NO_NODES, queries.withheld, room_for_outcomes(n))
        matches = find(
            self._snapshot, queries.rows, SearchParams(count, may_walk=True), trial=trial
        )
        # A query whose walk gives up is scanned, and so keeps its true neighbours.
        values, slots = (each[:, :count].copy() for each in queries.truth)
        is_done = matches.counts == count
        ends = matches.counts.cumsum()
        places = (ends - count)[is_done, None] + np.arange(count)
        values[is_done] = matches.values[places]
        slots[is_done] = matches.positions[places]
        spent = trial.outcomes[:, 0] * costs.node + matches.measured / n * costs.row
        return _Walks(
            recalls_of((values, slots), queries.truth, counts),
            np.where(is_done, spent, spent + costs.scan) / costs.scan,
            np.where(is_done[:, None], trial.outcomes[:, 1:], 0),
        )

    def _with_limits(
        self, counts: range, margin: float, usual: _Walks, affordable: float, needed: float
    ) -> _Candidate:
        """Return the plan for a margin, with limits that send hard-looking queries to the scan.

        The limits tighten until every hard kind has the `needed` recall, and then further for as
        long as the mean cost stays `affordable`.

        `usual` has the walks of the usual queries at this margin. Costs are shares of a scan's.
        """
        hard = [self._walk(queries, counts, margin) for queries in self._hard]
        chooser = LimitChooser(
            usual.signs,
            np.concatenate([each.signs for each in hard]),
            np.concatenate([each.recalls[-1] for each in hard]).reshape(-1, QUERIES_PER_KIND),
            # Withheld nodes cut paths that a graph built without them would have.
            overstated_kinds=self._hard[0].rows.n // QUERIES_PER_KIND,
        )
        free_share = affordable - usual.costs.mean()
        limits = chooser.first_limits(max(free_share, (_FREE_COST - 1) / 2 * usual.costs.mean()))
        limits = chooser.tightened(limits, needed, MOST_SCANNED)
        limits = chooser.tightened(limits, self._goal, free_share)
        plan = self._costs.plan(counts[-1], float(margin), tuple(limits.values.tolist()))
        return _Candidate(float(limits.recalls.min()), usual.costs.mean() + limits.scanned, plan)

    def plan(self, counts: range, guess: float) -> _Candidate | None:
        """Return the best plan for a range of counts, or None if the scan is about as quick.

        `guess` is the margin to try first.
        """
        usual = self._usual
        if counts[-1] > _USUAL_COUNT:
            usual = usual.first(self._query_count)

        @cache
        def walks(margin: float) -> _Walks:
            return self._walk(usual, counts, margin)

        def passes(margin: float) -> bool | None:
            if walks(margin).costs.mean() > _MOST_COST:
                return None
            return all(
                shows_recall(recalls, usual.truth[0], count, self._goal)
                for count, recalls in zip(counts, walks(margin).recalls, strict=True)
            )

        least = least_passing(passes, guess)
        if least is None:
            return None
        # Hard queries are helped by a wider walk or by scanning more, whichever is cheaper.
        affordable = _FREE_COST * walks(MARGINS[least]).costs.mean()
        acceptable: list[_Candidate] = []
        for margin in MARGINS[least::_MARGIN_STEP].tolist():
            most_cost = min((_FREE_COST * each.cost for each in acceptable), default=_MOST_COST)
            if walks(margin).costs.mean() > most_cost:
                break
            candidate = self._with_limits(
                counts, margin, walks(margin), affordable, self._least_hard_recall
            )
            if (
                candidate.hard_recall >= self._least_hard_recall
                and candidate.cost <= _MOST_COST * _FREE_COST
            ):
                acceptable.append(candidate)
            if candidate.hard_recall >= self._goal and candidate.cost <= affordable:
                break
        if not acceptable and self._are_given:
            # The queries to come are known not to be the hard ones.
            return self._with_limits(counts, MARGINS[least], walks(MARGINS[least]), affordable, 0)
        cheapest = min((candidate.cost for candidate in acceptable), default=0)
        nearly_cheapest = [
            candidate for candidate in acceptable if candidate.cost <= _FREE_COST * cheapest
        ]
        return max(nearly_cheapest, key=lambda candidate: candidate.hard_recall, default=None)


def _reason_against_graph(segment: Segment, queries: Array | None, distinct: int) -> str:
    """Return why a graph is not worth building on so many distinct rows, or "" if it is."""
    recall = segment.quantizer.recall
    if distinct < FEWEST_ROWS:
        kind = "rows" if distinct == segment.n else "different rows"
        return f"a graph is no quicker than the scan for fewer than {FEWEST_ROWS:,} {kind}"
    fewest = fewest_queries(recall)
    rows_for_usual_queries = distinct - _HARD_ROWS
    if fewest > MOST_QUERIES:
        return (
            f"the {MOST_QUERIES:,} queries that tuning tries at most are too few to show a recall "
            f"of {recall:g}"
        )
    if queries is None and rows_for_usual_queries < fewest:
        return (
            f"{distinct:,} rows are too few to show a recall of {recall:g}; "
            f"give at least {fewest:,} queries"
        )
    return ""


def tuned(segment: Segment, queries: Array | None) -> Segment:
    """Return the segment with a graph if that is quicker, or else with the reason why not.

    `queries` are the user's examples of the queries to come, or None.
    """

    def without_graph(reason: str, *, lacks_queries: bool = False) -> Segment:
        return replace(segment, graph=None, untuned_reason=reason, lacks_queries=lacks_queries)

    recall = segment.quantizer.recall
    if recall == 1:
        return without_graph("a recall of 1 needs every row to be looked at")
    fewest = fewest_queries(recall)
    if queries is not None and len(queries) < fewest <= MOST_QUERIES:
        return without_graph(
            f"{len(queries):,} different queries are too few to show a recall of {recall:g}; "
            f"give at least {fewest:,}, or none",
            lacks_queries=True,
        )
    if segment.n >= FEWEST_ROWS and segment.postings is not None:
        return without_graph("these sparse rows have an inverted index, which is exact")
    if segment.n >= FEWEST_ROWS:
        distinct = distinct_rows(segment)
    else:
        distinct = DistinctRows.without_copies(segment.n)
    reason = _reason_against_graph(segment, queries, len(distinct.slots))
    if reason:
        return without_graph(reason, lacks_queries=len(distinct.slots) >= FEWEST_ROWS)
    graph = build_graph(segment, distinct, choose_precision(segment, distinct.slots), FOR_SEARCH)
    if graph is None:
        return without_graph("the rows differ too much in size for a graph")
    return calibrated(replace(segment, graph=graph), queries)


def calibrated(segment: Segment, queries: Array | None) -> Segment:
    """Return the segment with new plans for its graph, or without a graph that saves nothing.

    The segment must have a graph. `queries` are as for `tuned`.
    """
    assert segment.graph
    graph = segment.graph
    chosen = list[_Candidate]()
    calibration = _Calibration(segment, graph, queries)
    with Progress("Calibrating", len(COUNTS), "counts") as progress:
        for least, most in pairwise((0, *COUNTS)):
            guess = _MARGIN_RATIO * chosen[-1].plan.margin if chosen else _FIRST_MARGIN
            candidate = calibration.plan(range(least + 1, most + 1), guess)
            if candidate is None:
                break
            chosen.append(candidate)
            progress.advance(1)
    if not chosen:
        recall = segment.quantizer.recall
        reason = f"it is as quick on these rows as a graph with a recall of {recall:g}"
        return replace(segment, graph=None, untuned_reason=reason)
    plans = tuple(candidate.plan for candidate in chosen)
    usual = chosen[min(1, len(chosen) - 1)]  # The cost that is reported is that of ten neighbours.
    graph = replace(graph, plans=plans, cost=float(usual.cost), dropped_before=graph.dropped)
    return replace(segment, graph=graph, untuned_reason="")
