"""Each row's nearest other rows."""

from dataclasses import replace

import numpy as np

from lowdim._core.progress import Progress
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import BLOCK_VALUES
from lowdim._core.threads import ordered_map, spans
from lowdim._core.types import Array
from lowdim.planning.sampled_bounds import SAMPLED_DELTA, shows_mean
from lowdim.search import calibration
from lowdim.search.finding import SearchParams, Trial, find, without_own
from lowdim.search.graph import Graph, WalkPlan
from lowdim.search.graph_building import FOR_NEIGHBOURS, build_graph, distinct_rows
from lowdim.search.segment import Segment
from lowdim.search.snapshot import Snapshot

_FEWEST_FOR_GRAPH, _MOST_FOR_GRAPH = 12_000, 200
_IF_SLOW = (
    "A lower recall is quicker. If many rows are nearly the same, "
    "drop those that near_duplicates finds."
)


def _walk_plan(snapshot: Snapshot, graph: Graph, nodes: Array, count: int) -> WalkPlan | None:
    """The least walk that reaches the recall on a random sample of rows, if any is quick."""
    segment, recall = snapshot.parts[0].segment, snapshot.recall
    generator = numpy_generator(snapshot.seed ^ 2, Purpose.TUNING)
    slots = np.sort(generator.choice(segment.n, calibration.wanted_queries(recall)))
    rows = segment.rows.take(slots).rows()
    scanned = calibration.scan_for_truth(segment, rows, count + 1)
    truth = without_own(scanned, slots, count)
    costs = calibration.Costs.of(segment, graph, scanned.measured / len(slots))

    def passes(margin: float) -> bool | None:
        trial = Trial(costs.plan(count + 1, margin), nodes[slots, None])
        found = find(snapshot, rows, SearchParams(count + 1, may_walk=True), trial=trial)
        recalls = calibration.recalls_of(
            without_own(found, slots, count), truth, range(count, count + 1)
        )
        return shows_mean(recalls[0], calibration.goal_for(recall), SAMPLED_DELTA)

    if (place := calibration.least_passing(passes, 0.03)) is None:
        return None
    plan = costs.plan(count + 1, float(calibration.MARGINS[place]))
    trial = Trial(plan, nodes[slots, None], outcomes=np.zeros((len(slots), 2), np.float32))
    find(snapshot, rows, SearchParams(count + 1, may_walk=True), trial=trial)
    return plan if trial.outcomes[:, 0].mean() * costs.node < costs.scan else None


def _with_graph(segment: Segment) -> Segment:
    if segment.graph:
        return segment
    if len((distinct := distinct_rows(segment))[0]) < _FEWEST_FOR_GRAPH // 2:
        return segment
    bits = calibration.choose_precision(segment, distinct[0])
    return replace(segment, graph=build_graph(segment, distinct, bits, FOR_NEIGHBOURS))


def neighbours(snapshot: Snapshot, count: int) -> tuple[Array, Array]:
    """Values as the kernels count, and positions, for each living row."""
    living, (first, *others) = np.flatnonzero(snapshot.flags()), snapshot.parts
    segment = first.segment
    if others or first.alive is not None:
        parts = [(part.segment, part.alive) for part in snapshot.parts]
        segment = Segment.merged(parts).gathered()
    recall, plan, nodes = snapshot.recall, None, np.empty(0, np.uint32)
    can_show = recall < 1 and calibration.fewest_queries(recall) <= calibration.MOST_QUERIES
    if (
        can_show
        and segment.n >= _FEWEST_FOR_GRAPH
        and count <= _MOST_FOR_GRAPH
        and not segment.postings
    ):
        segment = _with_graph(segment)
        if graph := segment.graph:
            nodes = graph.node_of_each_row(segment.n)
            plan = _walk_plan(Snapshot.of_segment(segment), graph, nodes, count)
    whole, params = Snapshot.of_segment(segment), SearchParams(count + 1, may_walk=bool(plan))
    # In the order of the nodes, one walk finds in the cache what the last one left there.
    order = np.argsort(nodes, kind="stable") if plan else np.arange(segment.n)
    values, slots = np.empty((segment.n, count)), np.empty((segment.n, count), np.int64)

    def search_block(span: slice) -> int:
        some = order[span]
        trial = plan and Trial(plan, nodes[some, None])
        found = find(whole, segment.rows.take(some).rows(), params, trial=trial)
        values[some], slots[some] = without_own(found, some, count)
        return len(some)

    _ = whole.searcher  # so that the threads share one
    blocks = spans(
        segment.n, min(1024 if plan else 192, max(6, BLOCK_VALUES // min(segment.rows.width, 4096)))
    )
    with Progress("Searching", segment.n, "rows", _IF_SLOW) as progress:
        for done in ordered_map(search_block, blocks):
            progress.advance(done)
    return values, slots if segment.n == snapshot.edges[-1] else living[slots]
