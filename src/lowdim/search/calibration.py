"""Gives a segment a graph, and finds by trial how far queries must walk it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lowdim._core.inputs import as_rows
from lowdim._core.progress import Progress
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import Rows
from lowdim._core.types import Array
from lowdim.planning.sampled_bounds import SAMPLED_DELTA, shows_mean
from lowdim.search.finding import NO_NODES, Found, SearchParams, Trial, find, without_own
from lowdim.search.graph import NO_NODE, Graph, WalkPlan
from lowdim.search.graph_building import FOR_SEARCH, build_graph, distinct_rows
from lowdim.search.segment import Segment
from lowdim.search.snapshot import Snapshot

FEWEST_ROWS, MOST_QUERIES = 8192, 20_000
COUNTS = (3, 10, 30, 100)  # A search walks as for the next of these. For more, it scans.
MARGINS = np.append(0, np.geomspace(0.005, 3, 95))
# The scan that stands for the truth may lose this share of the misses that are allowed.
_TRUTH_MISSES = 0.01
_WIDEST_EXACT = 128  # A batch of queries scans narrower rows quicker than their binary codes.
_HARD_QUERIES, _WITHHELD = 384, (30, 100, 300)
_MOST_COST = 0.7  # of a walk, as a share of the scan's
_FREE_COST = 1.08  # Safety that costs no more than this is taken.
# More queries show the recall with less to spare. They pay where they are few beside the rows.
_ROWS_PER_QUERY, _USUAL_COUNT = 128, 10


def wanted_queries(recall: float) -> int:
    return int(np.clip(20 / (1 - recall), 600, MOST_QUERIES))


def fewest_queries(recall: float) -> int:
    """That could show the recall, if they missed nothing."""
    return math.ceil(7 / (1 - recall))


def goal_for(recall: float) -> float:
    """The share of the scan's neighbours that a walk must find."""
    return recall + _TRUTH_MISSES * (1 - recall)


def scan_for_truth(
    segment: Segment, queries: Rows, count: int, allowed: Array | None = None
) -> Found:
    quantizer, store = segment.quantizer, segment.rows
    is_narrow = store.width <= _WIDEST_EXACT and not (store.is_sparse or store.has_estimates)
    if is_narrow and quantizer.dimensions and queries.n >= _HARD_QUERIES:
        segment = Segment.of(segment.source, segment.ids, None, 1, quantizer.seed)
    widening = quantizer.widening(_TRUTH_MISSES * (1 - quantizer.recall))
    return find(
        Snapshot.of_segment(segment),
        queries,
        SearchParams(count, allowed=allowed, widening=widening),
    )


def recalls_of(found: tuple[Array, Array], truth: tuple[Array, Array], counts: range) -> Array:
    """For each count and query. A row that ties with a true neighbour counts as one."""
    (values, slots), (true_values, true_slots) = found, (each[:, : counts[-1]] for each in truth)
    # An estimate from trellis codes can change in its last bit with the batch that its query is in.
    values = np.where(slots == true_slots, true_values, values)
    return np.array([np.mean(values[:, :k] <= true_values[:, k - 1 : k], axis=1) for k in counts])


def least_passing(passes: Callable[[float], bool | None], guess: float) -> int | None:
    """The place of the least margin that passes. `passes` gives None once walks cost too much.

    A wider margin only adds to a walk, so trying several costs no confidence.
    """
    low, high, best = -1, len(MARGINS), None
    place, step = int(np.searchsorted(MARGINS, guess)), 8
    while high - low > 1:
        place = min(max(place, low + 1), high - 1)
        outcome = passes(float(MARGINS[place]))
        low, high = (place, high) if outcome is False else (low, place)
        best = place if outcome else best
        is_bracketed = low >= 0 and high < len(MARGINS)
        place = (low + high) // 2 if is_bracketed else place + (step if outcome is False else -step)
        step *= 2
    return best


class Costs(NamedTuple):
    """Rough nanoseconds, by which a walk is compared with the scan."""

    scan: float
    node: float
    row: float

    @classmethod
    def of(cls, segment: Segment, graph: Graph, measured_by_scan: float) -> "Costs":
        row, dimensions = 30 + 0.25 * segment.quantizer.width, segment.quantizer.dimensions
        scanning = (
            (dimensions / 8 + 12) * 0.025 if dimensions else 1 + 0.1 * segment.quantizer.width
        )
        return cls(
            segment.n * scanning + measured_by_scan * row,
            6 + graph.nodes.lines.unchecked.shape[1] / 20,
            row,
        )

    def plan(self, count: int, margin: float, most_novelty: float = math.inf) -> WalkPlan:
        budget = int(self.scan / self.node) + 200 * count
        return WalkPlan(count, margin, count + 4, 1000 + 20 * count, budget, most_novelty)


def choose_precision(segment: Segment, slots: Array) -> int:
    """The fewest bits with which a walk can tell a row's nearest rows from the next ones."""
    quantizer, store = segment.quantizer, segment.rows
    if not quantizer.dimensions:
        return 32
    if quantizer.metric == "dot":
        return 7
    some, allowed = slots[:: -(-len(slots) // 64)], np.zeros(segment.n, bool)
    allowed[slots] = True
    near = scan_for_truth(segment, store.take(some).rows(), 31, allowed).lists(31)[1][:, [10, 30]]
    own, tenth, thirtieth = (
        quantizer.rotate(store.take(each).to_quantize()[0]).values.astype(float)
        for each in (some, *near.T)
    )
    square, inner, outer = (np.sum(each**2, axis=1) for each in (own, tenth - own, thirtieth - own))
    for bits, error in ((4, 0.11), (7, 0.014))[quantizer.dimensions < 128 :]:
        length = error * np.sqrt(square)
        noise = 2 * length * (np.sqrt(inner) + length) / math.sqrt(quantizer.dimensions)
        if np.mean(noise <= 0.5 * (outer - inner)) >= 0.9:
            return bits
    return 32


class _Walks(NamedTuple):
    recalls: Array  # for each count and query; 1 where the walk gave way to the scan
    costs: Array
    novelties: Array


class _Option(NamedTuple):
    hard_recall: float
    cost: float  # as a share of the scan's
    plan: WalkPlan


class _Queries(NamedTuple):
    """Queries whose neighbours are known."""

    rows: Rows
    withheld: Array
    truth: tuple[Array, Array]

    def first(self, n: int) -> "_Queries":
        values, slots = self.truth
        rows = self.rows.run(slice(0, min(n, self.rows.n)))
        return _Queries(rows, self.withheld[:n], (values[:n], slots[:n]))

    def walk(self, snapshot: Snapshot, costs: Costs, counts: range, margin: float) -> _Walks:
        n, count = self.rows.n, counts[-1]
        trial = Trial(
            costs.plan(count, margin), NO_NODES, self.withheld, np.zeros((n, 2), np.float32)
        )
        found = find(snapshot, self.rows, SearchParams(count, may_walk=True), trial=trial)
        values, slots = (each[:, :count].copy() for each in self.truth)
        is_done, lasts = found.counts == count, found.counts.cumsum()
        places = (lasts - count)[is_done, None] + np.arange(count)
        values[is_done], slots[is_done] = found.values[places], found.positions[places]
        spent = trial.outcomes[:, 0] * costs.node + found.measured / n * costs.row
        return _Walks(
            recalls_of((values, slots), self.truth, counts),
            spent + costs.scan * ~is_done,
            np.where(is_done, trial.outcomes[:, 1], 0),
        )


class _Calibration:
    """It sees each distinct row once. Copies only put a query's neighbours among fewer nodes."""

    def __init__(self, segment: Segment, graph: Graph, given: Array | None) -> None:
        recall, size = segment.quantizer.recall, len(graph.edges)
        self._goal = goal_for(recall)
        self._segment = replace(segment, graph=replace(graph, copies=graph.copies[:0]))
        self._snapshot, self._nodes = (
            Snapshot.of_segment(self._segment),
            graph.node_of_each_row(segment.n),
        )
        slots = graph.nodes.tails["row"].astype(np.int64)
        self._allowed = None if size == segment.n else np.bincount(slots, minlength=segment.n) > 0
        generator = numpy_generator(segment.quantizer.seed ^ 1, Purpose.TUNING)
        self._wanted = wanted_queries(recall)
        most = int(np.clip(size // _ROWS_PER_QUERY, self._wanted, 4 * self._wanted))
        some = generator.choice(slots, min(size, _HARD_QUERIES + most), False)
        self._usual = self._usual_queries(some[_HARD_QUERIES:], given)
        self._hard = self._hard_queries(some[:_HARD_QUERIES], size)
        probe = find(self._snapshot, self._usual.rows.take(np.arange(64)), SearchParams(COUNTS[0]))
        self._costs = Costs.of(segment, graph, probe.measured / 64)

    def _scan(self, rows: Rows, count: int) -> Found:
        return scan_for_truth(self._segment, rows, count, self._allowed)

    def _usual_queries(self, slots: Array, given: Array | None) -> _Queries:
        if given is not None:
            rows = as_rows(given, "queries")
            return _Queries(rows, NO_NODES, self._scan(rows, COUNTS[-1]).lists(COUNTS[-1]))
        rows = self._segment.rows.take(slots).rows()
        truth = without_own(self._scan(rows, COUNTS[-1] + 1), slots, COUNTS[-1])
        return _Queries(rows, self._nodes[slots, None], truth)

    def _hard_queries(self, slots: Array, size: int) -> _Queries:
        """Rows whose neighbourhood is withheld stand for queries from groups never indexed."""
        rows, sizes = (
            self._segment.rows.take(slots).rows(),
            np.resize(np.minimum(_WITHHELD, size // 20), len(slots)),
        )
        values, near = without_own(
            self._scan(rows, sizes.max() + COUNTS[-1] + 1), slots, sizes.max() + COUNTS[-1]
        )
        withheld = np.where(np.arange(near.shape[1]) < sizes[:, None], self._nodes[near], NO_NODE)
        beyond = sizes[:, None] + np.arange(COUNTS[-1])
        truth = np.take_along_axis(values, beyond, 1), np.take_along_axis(near, beyond, 1)
        return _Queries(
            rows, np.column_stack([self._nodes[slots], withheld]).astype(np.uint32), truth
        )

    def _guarded(self, counts: range, margin: float, usual: _Walks, affordable: float) -> _Option:
        """Sends the most novel queries to the scan, as far as that is affordable and helps."""
        hard = self._hard.walk(self._snapshot, self._costs, counts, margin)
        spare = int(len(usual.costs) * max(0, affordable - usual.costs.mean()) / self._costs.scan)
        # Each limit sends one more of the usual queries to the scan than the one before.
        limits = np.sort(usual.novelties)[::-1][1 : len(usual.costs) // 20 + 2]
        each, kinds = (
            np.where(hard.novelties > limits[:, None], 1, hard.recalls[-1]),
            len(_WITHHELD),
        )
        recalls = np.min([each[:, kind::kinds].mean(axis=1) for kind in range(kinds)], axis=0)
        # The most novel of the usual queries are hard ones too, such as rows far from any group.
        novel = np.argsort(-usual.novelties)[: max(40, len(usual.costs) // 50)]
        each = np.where(usual.novelties[novel] > limits[:, None], 1, usual.recalls[-1, novel])
        recalls = np.minimum(recalls, each.mean(axis=1) + (1 - self._goal))
        # How many it takes to reach the goal, and to miss at most twice as much, or to come
        # nearest.
        to_goal, to_bearable = (
            int(np.argmax(recalls >= min(wanted, recalls[-1] - (1 - self._goal) / 2)))
            for wanted in (self._goal, 2 * self._goal - 1)
        )
        place = max(min(spare, to_goal), to_bearable)
        cost = np.mean(usual.costs / self._costs.scan + (usual.novelties > limits[place]))
        plan = self._costs.plan(counts[-1], margin, float(limits[place]))
        return _Option(float(recalls[place]), float(cost), plan)

    def plan(self, counts: range, guess: float) -> tuple[WalkPlan, float] | None:
        """With the cost of a query as a share of the scan's. None if the scan is about as quick."""
        tried: dict[float, _Walks] = {}
        usual = self._usual if counts[-1] <= _USUAL_COUNT else self._usual.first(self._wanted)

        def walks(margin: float) -> _Walks:
            if margin not in tried:
                tried[margin] = usual.walk(self._snapshot, self._costs, counts, margin)
            return tried[margin]

        def passes(margin: float) -> bool | None:
            if walks(margin).costs.mean() > _MOST_COST * self._costs.scan:
                return None
            return all(
                shows_mean(each, self._goal, SAMPLED_DELTA) for each in walks(margin).recalls
            )

        if (least := least_passing(passes, guess)) is None:
            return None
        # Safety that is nearly free can go to a wider walk, or to scanning more queries.
        affordable, options = _FREE_COST * walks(MARGINS[least]).costs.mean(), list[_Option]()
        for margin in MARGINS[least::2][:4].tolist():
            if options and walks(margin).costs.mean() > affordable:
                break
            options.append(self._guarded(counts, margin, walks(margin), affordable))
        cheapest = min(option.cost for option in options)
        free = [option for option in options if option.cost <= _FREE_COST * cheapest]
        safest = max(free, key=lambda option: (option.hard_recall, option.plan.margin))
        return safest.plan, safest.cost


def _obstacle(segment: Segment, queries: Array | None, distinct: int) -> str:
    """Why a graph is not worth building, if it is not."""
    recall = segment.quantizer.recall
    if distinct < FEWEST_ROWS:
        kind = "rows" if distinct == segment.n else "different rows"
        return f"a graph is no quicker than the scan for fewer than {FEWEST_ROWS:,} {kind}"
    fewest, spare = fewest_queries(recall), distinct - _HARD_QUERIES
    if fewest > MOST_QUERIES:
        return (
            f"the {MOST_QUERIES:,} queries that tuning tries at most are too few to show a recall "
            f"of {recall:g}"
        )
    if queries is None and spare < fewest:
        return (
            f"{distinct:,} rows are too few to show a recall of {recall:g}; "
            f"give at least {fewest:,} queries"
        )
    return ""


def tuned(segment: Segment, queries: Array | None) -> Segment:
    """With a graph if that is quicker, and otherwise with the reason why it has none."""

    def left(reason: str) -> Segment:
        return replace(segment, graph=None, untuned_reason=reason)

    if (recall := segment.quantizer.recall) == 1:
        return left("a recall of 1 needs every row to be looked at")
    if queries is not None and len(queries) < (fewest := fewest_queries(recall)) <= MOST_QUERIES:
        return left(
            f"{len(queries):,} different queries are too few to show a recall of {recall:g}; "
            f"give at least {fewest:,}, or none"
        )
    if segment.n >= FEWEST_ROWS and segment.postings is not None:
        return left("these sparse rows have an inverted index, which is exact")
    distinct = distinct_rows(segment) if segment.n >= FEWEST_ROWS else (np.arange(segment.n),) * 2
    if reason := _obstacle(segment, queries, len(distinct[0])):
        return left(reason)
    graph = build_graph(segment, distinct, choose_precision(segment, distinct[0]), FOR_SEARCH)
    if graph is None:
        return left("the rows differ too much in size for a graph")
    calibration, found = _Calibration(segment, graph, queries), list[tuple[WalkPlan, float]]()
    with Progress("Calibrating", len(COUNTS), "counts") as progress:
        for least, most in zip((0, *COUNTS), COUNTS, strict=False):
            guess = found[-1][0].margin if found else 0.15
            if not (planned := calibration.plan(range(least + 1, most + 1), guess)):
                break
            found.append(planned)
            progress.advance(1)
    if not found:
        return left(f"it is as quick on these rows as a graph with a recall of {recall:g}")
    graph = replace(graph, plans=tuple(plan for plan, _ in found), cost=found[:2][-1][1])
    return replace(segment, graph=graph, untuned_reason="")
