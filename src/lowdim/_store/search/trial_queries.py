"""The queries on which a graph is calibrated, with their true neighbours.

The usual queries are the user's own, or else rows of the segment, whose own nodes are withheld from
the walk (leave-one-out). The hard queries are of kinds that graphs serve badly: rows whose
neighbourhood is withheld, means of several rows, points from clusters that have no rows, outliers,
and near-copies.
"""

from typing import NamedTuple

import numpy as np

from lowdim._core.inputs import as_rows
from lowdim._core.rows import ALL, Rows
from lowdim._core.sample_split import content_hashes
from lowdim._core.types import Array
from lowdim._reduction import (
    SAMPLED_DELTA,
    fewest_values,
    score_recalls,
    shows_mean,
    true_neighbour_limits,
)
from lowdim._store.search.executor import Matches, SearchParams, find
from lowdim._store.search.graph import NO_NODE, Graph
from lowdim._store.search.graph_building import row_hashes
from lowdim._store.search.row_set import RowSet
from lowdim._store.search.segment import Segment
from lowdim._store.search.snapshot import Snapshot

# The scan that stands for the truth may lose this share of the misses that are allowed.
TRUTH_MISSES = 0.01
_WIDEST_EXACT = 128  # columns of rows whose truth is found without codes
_FEWEST_EXACT = 128  # So many queries scan such rows quicker than their codes.
QUERIES_PER_KIND = 192  # hard queries. Their mean recall then has an error of about 0.005.
_WITHHELD = (30, 100, 300)  # nearest rows, from a small group to a large one
_AVERAGED = (2, 4, 16)  # Means of more rows than that all lie near the centre, and are alike.
# Each pair weighs a row and a random point, both taken from the rows' mean. In turn they give a
# cluster near a known one, a cluster anywhere, and one in the thick of the known ones.
_BLENDS = ((0.7, 0.7), (0.0, 1.0), (0.0, 0.75))
_FARTHEST_TYPICAL = 4  # times the median distance from the centre


def scan_for_truth(
    segment: Segment,
    queries: Rows,
    count: int,
    allowed: Array | None = None,
    *,
    are_hard: bool = False,
) -> Matches:
    """Return each query's nearest rows, by a scan that misses far fewer than the recall allows.

    `allowed` has a flag for each slot that may be found, or is None for all. With `are_hard`, the
    queries lie far from the rows, where one-bit codes rule out little. An exact scan of dense rows
    is then several times quicker.
    """
    quantizer = segment.quantizer
    store = segment.rows
    is_dense = not (store.is_sparse or store.codec)
    is_narrow = is_dense and store.width <= _WIDEST_EXACT
    if is_narrow and quantizer.dimensions and queries.n >= _FEWEST_EXACT:
        segment = Segment.of(segment.source, segment.ids, None, 1, quantizer.seed)
    snapshot = Snapshot.of_segment(segment)
    rows = None if allowed is None else RowSet.of_flags(snapshot, allowed)
    miss = 0 if are_hard and is_dense else TRUTH_MISSES * (1 - quantizer.recall)
    return find(snapshot, queries, SearchParams(count, allowed=rows, miss=miss))


class TrialQueries(NamedTuple):
    """Some queries, with the nodes that each may not use and the rows that each should find."""

    rows: Rows
    withheld: Array  # for each, the nodes that its walk may not visit, padded with NO_NODE
    truth: tuple[Array, Array]  # the values and slots of its nearest other rows

    def first(self, n: int) -> "TrialQueries":
        """Return the first n of the queries."""
        values, slots = self.truth
        rows = self.rows.run(slice(0, min(n, self.rows.n)))
        return TrialQueries(rows, self.withheld[:n], (values[:n], slots[:n]))


class QueryMaker:
    """A maker of trial queries for one graph.

    It sees each distinct row once, since copies only put a query's neighbours among fewer nodes.
    """

    def __init__(self, segment: Segment, graph: Graph, count: int) -> None:
        """`count` is how many neighbours each query needs."""
        self._segment = segment
        self._graph = graph
        self._count = count
        self._nodes = graph.node_of_each_row(segment.n)
        self.slots = graph.nodes.tails["row"].astype(np.int64)  # of each node
        self._allowed = None
        if len(self.slots) < segment.n:
            self._allowed = np.bincount(self.slots, minlength=segment.n) > 0

    def _rows_at(self, slots: Array) -> Array:
        return self._segment.rows.take(slots).rows().dense(ALL)

    def _with_truth(
        self, rows: Array, own_nodes: Array, nearest: Array, *, are_hard: bool = False
    ) -> TrialQueries:
        """Return the rows as trial queries, with their true neighbours among what is not withheld.

        Each query's own node is withheld, unless that is NO_NODE, and so are as many of its nearest
        other nodes as `nearest` says for it.
        """
        queries = as_rows(rows, "queries")
        length = int(nearest.max()) + self._count + 1
        matches = scan_for_truth(self._segment, queries, length, self._allowed, are_hard=are_hard)
        values, slots = matches.lists(length)
        others = np.argsort(self._nodes[slots] == own_nodes[:, None], axis=1, kind="stable")
        values, slots = (np.take_along_axis(each, others, 1) for each in (values, slots))
        is_withheld = np.arange(nearest.max()) < nearest[:, None]
        withheld = np.where(is_withheld, self._nodes[slots[:, : nearest.max()]], NO_NODE)
        beyond = nearest[:, None] + np.arange(self._count)
        return TrialQueries(
            queries,
            np.column_stack([own_nodes, withheld]).astype(np.uint32),
            (np.take_along_axis(values, beyond, 1), np.take_along_axis(slots, beyond, 1)),
        )

    def own_rows(self, slots: Array) -> TrialQueries:
        """Return the rows in these slots as queries, each with its own node withheld."""
        return self._with_truth(self._rows_at(slots), self._nodes[slots], np.zeros_like(slots))

    def given(self, queries: Array) -> TrialQueries:
        """Return a user's queries. One that equals a row has that row's node withheld."""
        stored_hashes = row_hashes(self._segment)
        order = np.argsort(stored_hashes)
        query_hashes = self._hashes_as_stored(queries)
        slots = order.take(stored_hashes.searchsorted(query_hashes, sorter=order), mode="clip")
        own_nodes = np.where(stored_hashes[slots] == query_hashes, self._nodes[slots], NO_NODE)
        return self._with_truth(queries, own_nodes, np.zeros_like(slots))

    def _hashes_as_stored(self, queries: Array) -> Array:
        """Return the hash that each query would have if it were stored as a row of the segment."""
        return content_hashes(self._segment.rows.take(slice(0)).content_of(as_rows(queries)))

    def hard(self, slots: Array, generator: np.random.Generator) -> list[TrialQueries]:
        """Return the hard queries, QUERIES_PER_KIND of each kind in turn. `slots` are random rows.

        The first item has the kinds whose neighbourhoods are withheld, and the second all others.
        """
        # Rows whose neighbourhood is withheld stand for queries from a gap in the rows.
        sizes = np.minimum(_WITHHELD, len(self.slots) // 20).repeat(QUERIES_PER_KIND)
        some = slots[: len(sizes)]
        apart = self._with_truth(self._rows_at(some), self._nodes[some], sizes, are_hard=True)
        # A mean of rows, such as a user's profile, lies between their groups.
        means = [self._means(size, generator) for size in _AVERAGED]
        new_clusters = self._from_new_clusters(slots, generator)
        # Outliers have few edges that lead to them. Near-copies differ less than their codes err.
        tails = self._graph.nodes.tails
        blur = tails["error"].astype(float) ** 2 / np.maximum(tails["radius"], 1e-30)
        nodes = np.concatenate(
            [np.argsort(each)[-QUERIES_PER_KIND:] for each in (tails["radius"], blur)]
        )
        rows = np.concatenate([*means, *new_clusters, self._rows_at(self.slots[nodes])])
        own_nodes = np.append(np.full(len(rows) - len(nodes), NO_NODE), nodes)
        none_withheld = np.zeros(len(rows), np.int64)
        return [apart, self._with_truth(rows, own_nodes, none_withheld, are_hard=True)]

    def _typical_rows(self, slots: Array) -> Array:
        """Return these rows as the metric sees them, less any so far out as to swamp a sum."""
        rows = self._rows_at(slots).astype(np.float64)
        if self._segment.rows.metric == "cosine":
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            rows /= np.where(lengths > 0, lengths, 1)
        distances = np.linalg.norm(rows - np.median(rows, axis=0), axis=1)
        return np.asarray(rows[distances <= _FARTHEST_TYPICAL * np.median(distances)])

    def _from_new_clusters(self, slots: Array, generator: np.random.Generator) -> list[Array]:
        """Return queries from clusters that have no rows, of one kind for each of the blends.

        A sum of many centred rows with random signs has the rows' covariance, but lies in none of
        their clusters. Withheld rows alone would not do: the hole that they leave shows in the
        signs of a walk, and a real new cluster leaves none.
        """
        rows = self._typical_rows(slots)
        mean = rows.mean(axis=0)
        centred = rows - mean
        kinds = []
        for row_weight, random_weight in _BLENDS:
            signs = generator.choice([-1.0, 1.0], (QUERIES_PER_KIND, len(rows)))
            points = np.einsum("qr,rd->qd", signs, centred) / np.sqrt(len(rows))
            known_rows = centred[generator.integers(len(rows), size=QUERIES_PER_KIND)]
            kinds.append(mean + row_weight * known_rows + random_weight * points)
        return kinds

    def _means(self, size: int, generator: np.random.Generator) -> Array:
        """Return one kind of hard queries, each the mean of `size` random rows."""
        picks = generator.choice(self.slots, (size, QUERIES_PER_KIND))
        return np.asarray(sum(self._rows_at(each) / size for each in picks))


def recalls_of(results: tuple[Array, Array], truth: tuple[Array, Array], counts: range) -> Array:
    """Return the recall for each count and query, giving no credit for rows that only tie.

    A row counts as a true neighbour only if it is strictly nearer than the first one beyond count.
    That needs one more row in the truth than the count, and it leaves out a query whose nearest
    rows all tie. A search must still fill tied places with rows that are as near, so no query
    scores more than the share of its results that are.

    `results` and `truth` each hold kernel values (less is nearer) and slots, with a row for each
    query, the nearest first. The result has the shape (len(counts), queries).
    """
    values, slots = results
    true_values, true_slots = truth
    most = counts[-1]
    # An estimate from trellis codes can change in its last bit with the batch that its query is in.
    values = np.where(slots == true_slots[:, :most], true_values[:, :most], values)
    recalls = []
    for count in counts:
        shares = np.mean(values[:, :count] <= true_values[:, count - 1 : count], axis=1)
        if count < true_values.shape[1]:
            # The values are as the kernels count, so only their relative gaps tell a tie.
            by_rule = score_recalls(true_values[:, : count + 1], values[:, :count], "l2")
            is_scored = by_rule.true > 0
            shares[is_scored] = np.minimum(shares[is_scored], by_rule.of_queries)
        recalls.append(shares)
    return np.array(recalls)


def shows_recall(
    recalls: Array, true_values: Array, count: int, goal: float, delta: float = SAMPLED_DELTA
) -> bool:
    """Return whether a lower confidence bound on the mean of `recalls` reaches the goal.

    It must hold for all the queries, and also for just those whose nearest row does not tie with
    the first row beyond `count`. `true_values` has each query's true kernel values, ascending.
    The answer is wrongly yes with a chance of at most `delta`.
    """
    if not shows_mean(recalls, goal, delta):
        return False
    limits = true_neighbour_limits(true_values[:, : count + 1], "l2")
    scored = recalls[true_values[:, 0] < limits[:, 0]]
    if len(scored) in (0, len(recalls)):
        return True
    # Where nearly all queries tie, the others are too few for a bound, so their mean must do.
    if len(scored) < 2 * fewest_values(goal, delta):
        return bool(scored.mean() >= goal)
    return shows_mean(scored, goal, delta)
