"""Keeps a snapshot's segments few and mostly alive, at a cost that is spread over the changes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowdim._core.errors import warn
from lowdim._core.messages import byte_size
from lowdim._core.types import Array
from lowdim.search.segment import Segment
from lowdim.search.snapshot import Part, Snapshot, Tuning

# A segment is merged with those after it once they hold this many times its rows. Small segments
# cost little to merge, and graphs gain from being few.
_TIER, _SMALL_ROWS = 7, 4096
_MOST_DELETED = 1 / 4
_MOST_MENDED = 1 / 32  # With more of its rows dropped than this, a graph is built again.
# Dropped rows that are under this share of the allowed misses cannot show in a trial's recall.
_TRACE = 0.1
_TOLD_BYTES = 1 << 20


def next_merge(snapshot: Snapshot, most_rows: int | None = None) -> slice | None:
    """The run of parts that is due to be written again as one. Only neighbours are merged, so that
    the rows keep their order. No merge makes a segment of more than `most_rows`."""
    sizes = [part.n for part in snapshot.parts]
    for first, size in enumerate(sizes):
        later = 0
        for last in range(first + 1, len(sizes)):
            if most_rows and size + later + sizes[last] > most_rows:
                break
            later, end = later + sizes[last], last + 1
        if later and later >= size * (1 if size < _SMALL_ROWS or snapshot.tuning else _TIER):
            return slice(first, end)
    for at, part in enumerate(snapshot.parts):
        if part.segment.n - part.n > _MOST_DELETED * part.segment.n:
            return slice(at, at + 1)
    return None


def merged(parts: Sequence[Part]) -> Segment:
    """A segment of the living rows, which are not copied yet."""
    arrays = [array.unchecked for part in parts for array in part.segment.rows.arrays().values()]
    singles = sum(array.nbytes for array in arrays if array.dtype == np.float32)
    doubles = sum(array.nbytes for array in arrays if array.dtype == np.float64)
    if singles > max(_TOLD_BYTES, doubles) and doubles and not parts[0].segment.rows.has_estimates:
        warn(
            "Some rows need float64, so the float32 rows beside them now take "
            f"{byte_size(2 * singles)}, "
            "twice as much. To avoid that, add rows as float32."
        )
    return Segment.merged([(part.segment, part.alive) for part in parts])


def with_graph(segment: Segment, tuning: Tuning | None) -> Segment:
    if tuning is None:
        return segment
    from lowdim.search.calibration import tuned  # It is slow to import, and seldom needed.

    return tuned(segment, tuning.queries)


def _rewritten(snapshot: Snapshot, run: slice) -> Snapshot:
    parts = list(snapshot.parts)
    parts[run] = [Part(with_graph(merged(parts[run]).gathered(), snapshot.tuning))]
    return replace(snapshot, parts=tuple(parts))


def maintain(snapshot: Snapshot, *, has_new_part: bool = False) -> Snapshot:
    """After a change."""
    newest = snapshot.parts[-1] if has_new_part else None
    while run := next_merge(snapshot):
        snapshot = _rewritten(snapshot, run)
    if snapshot.tuning and newest and snapshot.parts[-1] is newest:
        tuned = Part(with_graph(newest.segment, snapshot.tuning))
        return replace(snapshot, parts=(*snapshot.parts[:-1], tuned))
    return snapshot


def _needs_new_graph(part: Part) -> bool:
    """Whether its graph is beyond mending once the deleted rows are dropped."""
    graph, deleted = part.segment.graph, part.segment.n - part.n
    if graph is None or part.alive is None:
        return False
    if graph.dropped + deleted > _MOST_MENDED * part.segment.n:
        return True
    if not graph.row_length:
        return False
    # For inner products, the longest row sets every node's height, and so all their distances.
    living = graph.node_of_each_row(part.segment.n)[part.alive]
    return bool(graph.nodes.tails["height"][living].min() > 0)


def _needs_calibrating(part: Part) -> bool:
    """Whether dropping its deleted rows changes its codes, or more than a trace of its edges."""
    segment, graph = part.segment, part.segment.graph
    if graph is None or part.alive is None:
        return False
    dropped = graph.dropped - graph.dropped_before + segment.n - part.n
    is_trace = dropped <= _TRACE * (1 - segment.quantizer.recall) * segment.n
    return not (is_trace and segment.keeps_centre(part.alive))


def without_deleted(part: Part, tuning: Tuning | None) -> Segment:
    """Its living rows alone, with plans that hold for whatever graph they then have."""
    if _needs_new_graph(part):
        return with_graph(merged([part]).gathered(), tuning)
    segment = part.segment if part.alive is None else part.segment.only(part.alive)
    if not (segment.graph and _needs_calibrating(part)):
        return segment
    from lowdim.search.calibration import calibrated

    return calibrated(segment.gathered(), tuning.queries if tuning else None)


def ready_to_save(snapshot: Snapshot) -> Snapshot:
    """With the slow part of dropping deleted rows done, so that the next save need not."""
    parts = [
        Part(without_deleted(part, snapshot.tuning).gathered())
        if _needs_new_graph(part) or _needs_calibrating(part)
        else part
        for part in snapshot.parts
    ]
    return snapshot if parts == list(snapshot.parts) else replace(snapshot, parts=tuple(parts))


def tune(snapshot: Snapshot, queries: Array | None) -> Snapshot:
    """One graph is quickest, but a few later rows are not worth copying all the others for."""
    snapshot, parts = replace(snapshot, tuning=Tuning(queries)), snapshot.parts
    if not parts:
        return snapshot
    if parts[0].alive is not None or 64 * (snapshot.n - parts[0].n) > snapshot.n:
        return _rewritten(snapshot, slice(0, len(parts)))
    tuned = (replace(part, segment=with_graph(part.segment, snapshot.tuning)) for part in parts)
    return replace(snapshot, parts=tuple(tuned))


def describe_tuning(snapshot: Snapshot) -> str:
    """A sentence on how the largest segment is searched, and why."""
    if not snapshot.tuning:
        return "Searches scan all the rows."
    later = "" if snapshot.recall == 1 else " The basis is sampled, as later rows may get a graph."
    if not snapshot.parts:
        return f"The scan stays, as there are no rows.{later}"
    segment = max(snapshot.parts, key=lambda part: part.n).segment
    if segment.graph:
        return f"A query walks a graph, at about {segment.graph.cost:.0%} of the cost of a scan."
    return f"The scan stays, as {segment.untuned_reason}.{later}"
