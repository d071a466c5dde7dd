"""A snapshot's fields and arrays in a saved file, as docs/saved-files.md has them."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowdim._core.arguments import choice, flag, fraction, real_number, valid_seed, whole_number
from lowdim._core.container import Contents
from lowdim._core.stored_array import Pieces, StoredArray
from lowdim._core.types import Array
from lowdim.search.binary_codes import BinaryCodes
from lowdim.search.graph import NO_LIMITS, PRECISIONS, Graph, Nodes, WalkPlan
from lowdim.search.ids import KINDS, NUMBERS, TEXTUAL, Ids
from lowdim.search.rabitq import BLOCK_ROWS, Quantizer, has_centre, quantized_metric
from lowdim.search.row_store import METRICS, DenseStore, RowStore, Selection, SparseStore
from lowdim.search.segment import Segment
from lowdim.search.snapshot import Part, Snapshot, Tuning

Saved = tuple[dict[str, Any], dict[str, Array | Pieces]]
_PAGE_BYTES = 4096


def _saved_ids(ids: Ids, name: str) -> dict[str, Array | Pieces]:
    if ids.keys is None:
        return {}
    arrays = {"keys": ids.keys, "text": ids.text, "edges": ids.edges}
    paged = {
        f"{name}_{part}": each.pieces().read_by_row(_PAGE_BYTES)
        for part, each in arrays.items()
        if each is not None
    }
    return {**paged, f"{name}_order": ids.order}


def _restored_ids(contents: Contents, name: str, kind: str, n: int) -> Ids:
    if kind == NUMBERS and f"{name}_keys" not in contents.arrays:
        return Ids.run_of_numbers(whole_number("first", contents.fields["first"], 0, 2**62), n)
    order = contents.stored(f"{name}_order", (None,), np.int64)
    if len(order) not in (0, n):
        raise ValueError("the order of its ids does not fit them")
    ids = Ids(kind, n, contents.stored(f"{name}_keys", (n,), np.int64), saved_order=order)
    if kind not in TEXTUAL:
        return ids
    edges = contents.stored(f"{name}_edges", (n + 1,), np.int64)
    return replace(ids, text=contents.stored(f"{name}_text", (None,), np.uint8), edges=edges)


def saved_segment(segment: Segment) -> Saved:
    codes, graph = segment.codes, segment.graph
    fields: dict[str, Any] = {
        "rows": segment.n,
        "first": segment.ids.first,
        "exponent": segment.quantizer.exponent,
        "largest_own": min(codes.largest_own, 1e38),
        "untuned_reason": segment.untuned_reason,
    }
    arrays = _saved_ids(segment.ids, "id") | (
        _saved_ids(segment.labels, "label") if segment.labels else {}
    )
    arrays |= {
        "centre": segment.quantizer.centre,
        "bits": codes.bits.pieces(),
        "factors": codes.factors.pieces(),
    }
    if segment.centre_slots is not None:
        arrays["centre_slots"] = segment.centre_slots
    if graph:
        names = ("row_length", "cost", "dropped", "dropped_before")
        fields["graph"] = {name: getattr(graph, name) for name in names}
        fields["graph"] |= {
            "bits": graph.nodes.bits,
            "plans": [[*plan[:-1], plan.limits[0]] for plan in graph.plans],
            "further_limits": [plan.limits[1:] for plan in graph.plans],
        }
        arrays |= {"entries": graph.entries, "copies": graph.copies}
        arrays["nodes"] = graph.nodes.lines.pieces().read_by_row(_PAGE_BYTES)
        arrays["edges"] = graph.edges.pieces().read_by_row(_PAGE_BYTES)
    return fields, arrays | segment.source.pieces()


def restored_rows(contents: Contents, like: RowStore, n: int) -> RowStore:
    arrays = {}
    for name, example in like.arrays().items():
        dtype, shape = example.unchecked.dtype.type, example.unchecked.shape[1:]
        length = n + 1 if name == "starts" else None if like.is_sparse else n
        dtypes = (np.float32, np.float64) if name in ("rows", "values") else (dtype,)
        arrays[name] = contents.stored(name, (length, *shape), *dtypes)
        if not like.is_sparse:  # Those are all read, for their inverted index.
            arrays[name].expect_random_reads()
    return like.with_arrays(arrays)


def restored_quantizer(contents: Contents, snapshot: Snapshot) -> Quantizer:
    like = snapshot.like
    centre = contents.array("centre", (like.width if has_centre(like) else 0,), np.float64)
    exponent = (
        0
        if like.has_estimates
        else whole_number("exponent", contents.fields["exponent"], -500, 500)
    )
    return Quantizer(
        quantized_metric(like), snapshot.recall, snapshot.seed, like.width, exponent, centre
    )


def _restored_plan(values: Any, further_limits: Any) -> WalkPlan:
    *sizes, most_novelty = values
    plan = WalkPlan._make([*sizes, (most_novelty, *further_limits)])
    if len(plan.limits) != len(NO_LIMITS):
        raise ValueError("its graph has limits of no known kind")
    for size in (plan.neighbours, plan.least_beam, plan.most_beam, plan.budget):
        whole_number("a plan's size", size, 1, 2**40)
    if not all(0 <= real_number("a limit", x) < 1e38 for x in (plan.margin, *plan.limits)):
        raise ValueError("its graph's limits are out of range")
    return plan


def _restored_graph(contents: Contents, quantizer: Quantizer) -> Graph:
    fields, lines = contents.fields["graph"], contents.stored("nodes", (None, None), np.uint8)
    if fields["bits"] not in PRECISIONS or not len(lines) or quantizer.recall == 1:
        raise ValueError("its graph is of no known kind")
    further = fields.get("further_limits", [NO_LIMITS[1:]] * len(fields["plans"]))
    plans = tuple(_restored_plan(*each) for each in zip(fields["plans"], further, strict=True))
    return Graph(
        Nodes(int(fields["bits"]), quantizer.dimensions or quantizer.width, lines),
        contents.stored("edges", (len(lines), None), np.uint32),
        contents.array("entries", (None,), np.uint32),
        contents.array("copies", (None, 2), np.uint32),
        real_number("row_length", fields["row_length"]),
        plans,
        real_number("cost", fields["cost"]),
        whole_number("dropped", fields["dropped"], 0),
        whole_number("dropped_before", fields.get("dropped_before", 0), 0),
    )


def restored_segment(contents: Contents, snapshot: Snapshot) -> Segment:
    """Maps its arrays, and works nothing out."""
    fields, n = contents.fields, whole_number("rows", contents.fields["rows"], 1, 2**31)
    quantizer, sample = restored_quantizer(contents, snapshot), None
    blocks = -(-n // BLOCK_ROWS) if quantizer.dimensions else 0
    codes = BinaryCodes(
        n,
        contents.stored("bits", (blocks, quantizer.dimensions // 8, BLOCK_ROWS), np.uint8),
        contents.stored("factors", (blocks, 3, BLOCK_ROWS), np.float32),
        real_number("largest_own", fields["largest_own"]),
    )
    if "centre_slots" in contents.arrays:
        sample = contents.array("centre_slots", (None,), np.int64).clip(0, n - 1)
    return Segment(
        Selection([(restored_rows(contents, snapshot.like, n), None)]),
        _restored_ids(contents, "id", snapshot.id_kind, n),
        _restored_ids(contents, "label", "text", n) if snapshot.has_labels else None,
        quantizer,
        codes,
        sample,
        _restored_graph(contents, quantizer) if "graph" in fields else None,
        str(fields["untuned_reason"]),
    )


def saved_settings(snapshot: Snapshot) -> Saved:
    """All of a snapshot but its segments."""
    like: Any = snapshot.like
    fields = {"metric": like.metric, "width": like.width, "is_sparse": like.is_sparse}
    fields |= {
        name: getattr(snapshot, name) for name in ("recall", "seed", "next_number", "has_labels")
    }
    fields |= {"ids": snapshot.id_kind, "is_tuned": snapshot.tuning is not None}
    arrays: dict[str, Array | Pieces] = {}
    if like.has_estimates:
        fields |= {"codec": like.space.codec._saved_fields(), "exponent": like.space.exponent}
        arrays |= like.space.codec._saved_arrays()
    if snapshot.tuning and snapshot.tuning.queries is not None:
        arrays["tuning_queries"] = snapshot.tuning.queries
    return fields, arrays


def restored_settings(contents: Contents, least_width: int = 1) -> Snapshot:
    """A snapshot without segments, from a file of any version."""
    fields, nothing = contents.fields, StoredArray(np.empty(0))
    metric, width = (
        choice("metric", fields["metric"], METRICS),
        whole_number("width", fields["width"], least_width, 2**63 - 1),
    )
    like: RowStore
    if "codec" in fields:
        from lowdim.search.compressed_rows import restored_store  # It is slow to import.

        like = restored_store(contents, metric)
    elif fields["is_sparse"]:
        like = SparseStore(
            metric,
            width,
            StoredArray(np.zeros(1, np.int64)),
            StoredArray(np.empty(0, np.int64)),
            nothing,
        )
    else:
        like = DenseStore(metric, width, StoredArray(np.empty((0, width))))
    if (like.width, like.is_sparse) != (width, bool(fields["is_sparse"])):
        raise ValueError("its codec does not fit its width")
    queries = None
    if "tuning_queries" in contents.arrays:
        queries = contents.array("tuning_queries", (None, width), np.float32, np.float64)
    return Snapshot(
        like,
        fraction("recall", fields["recall"], allow_one=True),
        valid_seed(fields["seed"]),
        id_kind=choice("ids", fields.get("ids", NUMBERS), KINDS),
        next_number=whole_number("next_number", fields.get("next_number", 0), 0, 2**62),
        has_labels=flag("has_labels", fields.get("has_labels", False)),
        tuning=Tuning(queries) if fields.get("is_tuned") or "tuning" in fields else None,
    )


def saved(snapshot: Snapshot) -> Saved:
    """Holds nothing of the deleted rows."""
    fields, arrays = saved_settings(snapshot)
    fields["segments"] = []
    for at, part in enumerate(snapshot.parts):
        its_fields, its_arrays = saved_segment(
            part.segment if part.alive is None else part.segment.only(part.alive)
        )
        fields["segments"].append(its_fields)
        arrays |= {f"{at}/{name}": array for name, array in its_arrays.items()}
    return fields, arrays


def restored(contents: Contents) -> Snapshot:
    snapshot, parts = restored_settings(contents), []
    grouped: dict[str, dict[str, StoredArray]] = {}
    for name, array in contents.arrays.items():
        grouped.setdefault(name.partition("/")[0], {})[name.partition("/")[2]] = array
    for at, fields in enumerate(contents.fields["segments"]):
        own = Contents(contents.kind, dict(fields), grouped[str(at)])
        parts.append(Part(restored_segment(own, snapshot)))
    return replace(snapshot, parts=tuple(parts))
