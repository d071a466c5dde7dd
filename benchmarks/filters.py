"""One query at a time under filters of every width, alone and beside zvec and Qdrant Edge."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import lowdim
from benchmarks import datasets
from benchmarks.collection import ASKED, BATCH
from benchmarks.harness import Seconds, duration, faster, judged, print_row, timed, within
from benchmarks.large_search import tokens
from benchmarks.neighbours import COUNT, recall_of
from lowdim._core.threads import spans, thread_count
from lowdim._core.types import Array

VALUES = 30_000  # of the field that the peers filter by. Each query takes another range of them.
Search = Callable[[Array, int, int], list[int]]  # a query, and the range that it allows


def _url(number: int) -> str:
    return f"https://example.org/manuals/operations/chapters/and/their/sections/{number:05}.html"


def _mean(search: Callable[[int], Any]) -> tuple[Seconds, Any]:
    list(map(search, range(ASKED)))
    seconds, found = timed(lambda: list(map(search, range(ASKED))), 3, patience=2)
    return seconds / ASKED, found


def widths() -> None:
    (X, Q) = tokens()
    rng = np.random.default_rng(0)
    numbers = rng.integers(10_000, size=len(X))
    lists = [rng.choice(10_000, 2000, replace=False).tolist() for _ in range(ASKED)]
    filters: dict[str, tuple[Callable[[int], Any], float]] = {
        "half": (lambda q: {"n": {"$gte": q, "$lt": q + 5000}}, 1.2),
        "a fifth, as 2,000 listed values": (lambda q: {"n": {"$in": lists[q]}}, 1.5),
        "1%": (lambda q: {"n": {"$gte": q, "$lt": q + 100}}, 0.4),
        "0.01%, by a number": (lambda q: {"n": q}, 0.15),
        "0.01%, by a URL": (lambda q: {"url": _url(q)}, 0.15),
    }
    with tempfile.TemporaryDirectory() as folder:
        with lowdim.Collection(folder) as db:
            for span in spans(len(X), BATCH):
                db.add(
                    X[span], metadata={"n": numbers[span], "url": list(map(_url, numbers[span]))}
                )
        db = lowdim.Collection(folder)
        flat = X.ravel()
        plain = _mean(lambda q: db.search(Q[q]))[0]
        read = timed(lambda: flat @ flat).seconds
        recall = db.measure_recall(Q[:ASKED]).recall
        print_row(
            f"a million tokens, no filter, recall {recall:.4f}",
            duration(plain),
            f"one read of the rows, {duration(read)}",
            f"{read / plain:.0f} queries in its time",
            judged("45", read / plain >= 45),
        )
        for name, (where, target) in filters.items():
            seconds = _mean(lambda q, where=where: db.search(Q[q], where=where(q)))[0]
            within(f"a filter that allows {name}", seconds, "no filter", plain, target)
        db.close()


def _qdrant(X: Array, numbers: Array, folder: Path) -> Iterator[tuple[str, list[Search]]]:
    import qdrant_edge as edge

    def searcher(shard: Any, ef: int) -> Search:
        def search(query: Array, first: int, end: int) -> list[int]:
            condition = edge.FieldCondition("n", range=edge.RangeFloat(gte=first, lt=end))
            request = edge.SearchRequest(
                edge.Query.Nearest(query.tolist()),
                COUNT,
                filter=edge.Filter(must=[condition]) if end - first < VALUES else None,
                params=edge.SearchParams(hnsw_ef=ef),
                with_payload=True,
            )
            return [hit.id for hit in shard.search(request)]

        return search

    bytes_each = edge.ScalarQuantizationConfig(edge.ScalarType.Int8, always_ram=True)
    for name, quantization in (("Qdrant Edge", None), ("Qdrant Edge, int8", bytes_each)):
        (folder / name).mkdir()
        config = edge.EdgeConfig(
            vectors=edge.EdgeVectorParams(X.shape[1], edge.Distance.Cosine),
            quantization_config=quantization,
            on_disk_payload=False,
            optimizers=edge.EdgeOptimizersConfig(default_segment_number=1),
            max_search_threads=thread_count(),
        )
        shard = edge.EdgeShard.create(str(folder / name), config)
        shard.update(edge.UpdateOperation.create_field_index("n", edge.PayloadSchemaType.Integer))
        for span in spans(len(X), 2000):
            rows = range(span.start, span.stop)
            points = [edge.Point(row, X[row].tolist(), {"n": int(numbers[row])}) for row in rows]
            shard.update(edge.UpdateOperation.upsert_points(points))
        shard.optimize()
        yield name, [searcher(shard, ef) for ef in (16, 32, 64, 128, 256, 512)]


def _zvec(X: Array, numbers: Array, folder: Path) -> Iterator[tuple[str, list[Search]]]:
    import zvec

    def searcher(rows: Any, ef: int, refines: bool) -> Search:
        def search(query: Array, first: int, end: int) -> list[int]:
            param = zvec.HnswQueryParam(ef=ef, is_using_refiner=refines)
            where = f"n >= {first} and n < {end}" if end - first < VALUES else None
            hits = rows.query(zvec.Query("v", vector=query, param=param), topk=COUNT, filter=where)
            return [int(hit.id) for hit in hits]

        return search

    zvec.init(query_threads=thread_count(), optimize_threads=thread_count())
    for name, kind in (
        ("zvec", zvec.QuantizeType.UNDEFINED),
        ("zvec, int8", zvec.QuantizeType.INT8),
    ):
        ranged = zvec.InvertIndexParam(enable_range_optimization=True)
        graph = zvec.HnswIndexParam(zvec.MetricType.IP, 32, 200, quantize_type=kind)
        schema = zvec.CollectionSchema(
            "rows",
            zvec.FieldSchema("n", zvec.DataType.INT32, index_param=ranged),
            zvec.VectorSchema("v", zvec.DataType.VECTOR_FP32, X.shape[1], index_param=graph),
        )
        rows = zvec.create_and_open(str(folder / name.replace(", ", "-")), schema)
        for span in spans(len(X), 1000):
            own = range(span.start, span.stop)
            rows.insert(
                [zvec.Doc(str(n), vectors={"v": X[n]}, fields={"n": int(numbers[n])}) for n in own]
            )
        rows.optimize()
        choices = (False,) if name == "zvec" else (False, True)
        yield name, [searcher(rows, ef, each) for ef in (16, 32, 64, 128, 256) for each in choices]


def peers() -> None:
    glosses = np.random.default_rng(0).permutation(np.array(datasets.gloss_embeddings()))
    X = glosses[ASKED:]
    Q = glosses[:ASKED]
    numbers = np.random.default_rng(1).integers(VALUES, size=len(X))
    products = Q @ X.T

    def own(query: Array, first: int, end: int) -> list[int]:
        where = {"n": {"$gte": first, "$lt": end}} if end - first < VALUES else None
        return list(db.search(query, where=where).ids)

    def tried(search: Search, width: int) -> tuple[Seconds, float]:
        firsts = np.arange(ASKED) if width < VALUES else np.zeros(ASKED, int)
        is_allowed = (numbers >= firsts[:, None]) & (numbers < firsts[:, None] + width)
        truth = np.argpartition(np.where(is_allowed, -products, np.inf), COUNT)[:, :COUNT]
        seconds, found = _mean(lambda q: search(Q[q], int(firsts[q]), int(firsts[q]) + width))
        return seconds, recall_of(np.array([(ids + [-1] * COUNT)[:COUNT] for ids in found]), truth)

    shares = {"no filter": 1, "half": 2, "a 30th": 30, "a 1,000th": 1000}
    with tempfile.TemporaryDirectory() as name, lowdim.Collection(Path(name, "own")) as db:
        db.add(X, metadata={"n": numbers})
        db.tune()
        others = [*_qdrant(X, numbers, Path(name)), *_zvec(X, numbers, Path(name))]
        for label, share in shares.items():
            reached = {}
            for peer, settings in others:
                results = (tried(search, VALUES // share) for search in settings)
                first = next((each for each in results if each[1] >= 0.99), None)
                if first:
                    reached[f"{peer} at {first[1]:.4f}"] = first[0]
            seconds, recall = tried(own, VALUES // share)
            best = min(reached, key=reached.__getitem__)
            target = 1.5 if share == 1000 else 3
            work = f"glosses, tuned, {label}, recall {recall:.4f}"
            for peer, theirs in reached.items():
                faster(work, seconds, peer, theirs, target if peer == best else None)


CASES = (widths, peers)
