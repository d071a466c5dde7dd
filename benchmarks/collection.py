"""`Collection` beside LanceDB and Chroma, on token vectors with one integer field."""

import itertools
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import lowdim
from benchmarks.harness import Seconds, duration, faster, judged, memory, print_row, timed, within
from benchmarks.large_search import tokens
from benchmarks.neighbours import COUNT, recall_of, true_neighbours
from lowdim._core.threads import thread_count
from lowdim._core.types import Array

BATCH = 10_000
GROUPS = 100
ASKED = 300
Search = Callable[[Array, int | None], Any]  # a query and its group, if any, to ids


class Work(NamedTuple):
    X: Array
    Q: Array
    groups: Array

    @classmethod
    def of(cls, n: int | None = None) -> "Work":
        X, Q = tokens()
        return cls(X[:n], Q[:ASKED], np.random.default_rng(0).integers(GROUPS, size=len(X[:n])))

    def batches(self, size: int = BATCH) -> Iterator[tuple[Array, Array, Array]]:
        for ids in np.array_split(np.arange(len(self.X)), -(-len(self.X) // size)):
            yield ids, self.X[ids[0] : ids[-1] + 1], self.groups[ids]

    def asker(self, *, is_filtered: bool) -> Callable[[Search], tuple[Seconds, float]]:
        """Gives a search's time for one query, and its recall. Each query has another filter."""
        groups = [query % GROUPS if is_filtered else None for query in range(len(self.Q))]
        truth = np.empty((len(self.Q), COUNT), int) if is_filtered else true_neighbours(*self[:2])
        for group in range(GROUPS * is_filtered):
            rows = np.flatnonzero(self.groups == group)
            truth[group::GROUPS] = rows[true_neighbours(self.X[rows], self.Q[group::GROUPS])]

        def ask(search: Search) -> tuple[Seconds, float]:
            list(map(search, self.Q, groups))  # Both sides start from warm caches.
            seconds, found = timed(lambda: list(map(search, self.Q, groups)), 3, patience=4)
            padded = np.array([[*ids, *[-1] * (COUNT - len(ids))] for ids in found])
            return seconds / len(self.Q), recall_of(padded, truth)

        return ask


def own_collection(work: Work, folder: Path) -> lowdim.Collection:
    """The time that this takes includes that of the merges that it brings."""
    with lowdim.Collection(folder) as db:
        for ids, rows, groups in work.batches():
            db.add(rows, ids=ids, metadata={"group": groups})
    return lowdim.Collection(folder)


def own_search(db: lowdim.Collection) -> Search:
    return lambda query, group: (
        db.search(query, where=None if group is None else {"group": group}).ids
    )


def compare_queries(
    work: Work,
    db: Any,
    peer: str,
    settings: dict[str, Search],
    goal: Any,
    filtered: tuple[bool, ...] = (False, True),
) -> str:
    """The peer runs at its first setting that reaches 0.99. Returns that without a filter."""
    chosen = []
    for is_filtered in filtered:
        name = "one under a filter that allows 1%" if is_filtered else "one query"
        ask = work.asker(is_filtered=is_filtered)
        for setting, search in settings.items():  # noqa: B007
            theirs = ask(search)
            if theirs[1] >= 0.99:
                break
        ours = ask(own_search(db))
        chosen.append(setting)
        against = f"{peer} ({setting}) at {theirs[1]:.4f}"
        faster(f"{name}, recall {ours[1]:.4f}", ours[0], against, theirs[0], goal)
    return chosen[0]


def _setting_name(probes: int, refining: int | None) -> str:
    return f"{probes} probes, refined {refining}x" if refining else f"{probes} probes"


def _bytes_written() -> int:
    """Return the bytes that this process has written, as the disk counts them: in whole pages."""
    lines = Path("/proc/self/io").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("write_bytes"))


def upserts(work: Work, upsert: Callable[[int, Array], Any], count: int) -> tuple[Seconds, float]:
    """The mean time and kilobytes of one, with the merges that they bring."""
    ids = np.random.default_rng(1).choice(len(work.X), count).tolist()
    before = _bytes_written()
    seconds = timed(lambda: list(map(upsert, ids, itertools.cycle(work.Q))), 1).seconds
    return seconds / count, (_bytes_written() - before) / count / 1000


def own_upserts(work: Work, db: lowdim.Collection) -> tuple[Seconds, float]:
    return upserts(work, lambda id, row: db.upsert(row, ids=id, metadata={"group": 0}), 4200)


def as_table(ids: Any, rows: Array, groups: Any) -> Any:
    vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[-1])
    return pa.table({"id": ids, "vector": vectors, "bucket": groups})


def lance_table(work: Work, folder: Path) -> Any:
    import lancedb

    batches = itertools.starmap(as_table, work.batches())
    table = lancedb.connect(folder).create_table("rows", next(batches))
    for batch in batches:
        table.add(batch)
    return table


def lance_search(table: Any, probes: int, refining: int | None, ef: int | None = None) -> Search:
    def search(query: Array, group: int | None) -> Any:
        asked = table.search(query).limit(COUNT).nprobes(probes)
        asked = asked.select(["id", "bucket", "_distance"])
        if refining:
            asked = asked.refine_factor(refining)
        if ef:
            asked = asked.ef(ef)
        if group is not None:
            asked = asked.where(f"bucket = {group}", prefilter=True)
        return asked.to_arrow()["id"].to_pylist()

    return search


def lance() -> None:
    import lancedb
    from lancedb.index import Bitmap, BTree, IvfRq

    work = Work.of()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours, db = timed(lambda: own_collection(work, folder / "lowdim"), 1)
        theirs, table = timed(lambda: lance_table(work, folder / "lance"), 1)
        faster("a million tokens, from nothing to searchable", ours, "LanceDB, no index", theirs)
        # It gets the compaction and the scalar indexes that its docs advise, at no charge.
        table.optimize()
        scans = [
            partial(each, work.Q[0], None)
            for each in (own_search(db), lance_search(table, 1, None))
        ]
        faster("one query", timed(scans[0]).seconds, "LanceDB, no index", timed(scans[1]).seconds)
        indexing = timed(lambda: table.create_index("vector", config=IvfRq()), 1).seconds
        faster("from nothing to quickly searchable", ours, "with `IVF_RQ`", theirs + indexing, 5)
        table.create_index("bucket", config=Bitmap())
        table.create_index("id", config=BTree())
        grid = {
            _setting_name(probes, refining): (probes, refining)
            for probes in (10, 20, 40, 80, 160, 320, 640)
            for refining in (None, 2)
        }
        settings = {name: lance_search(table, *each) for name, each in grid.items()}
        best = grid[compare_queries(work, db, "LanceDB", settings, 2.5)]
        ours = timed(lambda: lowdim.Collection(folder / "lowdim").search(work.Q[0])).seconds
        theirs = timed(
            lambda: lance_search(lancedb.connect(folder / "lance").open_table("rows"), *best)(
                work.Q[0], None
            )
        ).seconds
        within("open and answer one query", ours, "LanceDB", theirs, 1.5)

        def upsert(id: int, row: Array) -> None:
            merge = table.merge_insert("id").when_matched_update_all().when_not_matched_insert_all()
            merge.execute(as_table([id], row, [0]))

        (ours, written) = own_upserts(work, db)
        theirs = upserts(work, upsert, 50)
        faster("upsert one row, durably", ours, "LanceDB", theirs[0], 5)
        verdict = judged("64 kB", written < 64)
        print_row(
            "written for each", f"{written:.0f} kB", f"LanceDB, {theirs[1]:.0f} kB", "", verdict
        )


def lance_graph() -> None:
    """Compare with LanceDB's graph index, which takes over ten minutes to build on two cores."""
    from lancedb.index import Bitmap, HnswSq

    work = Work.of()
    with tempfile.TemporaryDirectory() as name:
        db = own_collection(work, Path(name, "lowdim"))
        table = lance_table(work, Path(name, "lance"))
        table.optimize()
        table.create_index("bucket", config=Bitmap())
        graph = timed(lambda: table.create_index("vector", config=HnswSq()), 1)
        settings = {
            f"{probes} probes, ef {ef}, refined 2x": lance_search(table, probes, 2, ef)
            for ef in (20, 40, 80, 160, 320, 640)
            for probes in (1, 8)
        }
        compare_queries(work, db, "`IVF_HNSW_SQ`", settings, None)
        faster("building a graph", timed(db.tune, 1).seconds, "`IVF_HNSW_SQ`", graph.seconds)
        compare_queries(work, db, "tuned, against `IVF_HNSW_SQ`", settings, None, (False,))


def chroma() -> None:
    import chromadb

    def build() -> Any:
        client = chromadb.PersistentClient(
            folder / "chroma", chromadb.Settings(anonymized_telemetry=False)
        )
        hnsw = {"hnsw": {"num_threads": thread_count()}}
        rows = client.create_collection("rows", configuration=hnsw, embedding_function=None)
        for ids, X, groups in work.batches(client.get_max_batch_size()):
            rows.add(list(map(str, ids)), X, [{"group": group} for group in groups.tolist()])
        return rows

    def search(query: Array, group: int | None) -> Any:
        where = None if group is None else {"group": group}
        found = rows.query(query, n_results=COUNT, where=where, include=["metadatas", "distances"])
        return list(map(int, found["ids"][0]))

    work = Work.of(100_000)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours, db = timed(lambda: own_collection(work, folder / "lowdim"), 1)
        theirs, rows = timed(build, 1)
        faster("100,000 tokens, from nothing to searchable", ours, "Chroma", theirs)
        compare_queries(work, db, "Chroma", {"its defaults": search}, None)
        theirs = upserts(work, lambda id, row: rows.upsert(str(id), row, {"group": 0}), 100)[0]
        faster("upsert one row", own_upserts(work, db)[0], "Chroma", theirs)


_TEN_MILLION = """
import sys, threading, time, numpy as np, lowdim
from benchmarks.harness import status_megabytes
X, peak = np.load(sys.argv[2], "r"), [0]
def watch():
    while not time.sleep(0.01):
        peak[0] = max(peak[0], status_megabytes("RssAnon"))
threading.Thread(target=watch, daemon=True).start()
db, adding, noise = lowdim.Collection(sys.argv[1]), 0, np.random.default_rng(0)
for first in range(0, 10_000_000, 10_000):
    rows = X[first % len(X) :][:10_000] + 0.07 * (noise.random((10_000, 384), np.float32) - 0.5)
    start = time.perf_counter()
    db.add(rows, metadata={"group": noise.integers(100, size=len(rows))})
    adding += time.perf_counter() - start
db.close()
db = lowdim.Collection(sys.argv[1])
def once(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start
opening = once(lambda: lowdim.Collection(sys.argv[1]).search(X[0]))[1]
[db.search(X[q], where={"group": q}) for q in range(50, 100)]
plain = np.median([once(lambda: db.search(X[q]))[1] for q in range(50)])
filtered = np.median([once(lambda: db.search(X[q], where={"group": q}))[1] for q in range(50)])
print(adding, opening, plain, filtered, peak[0])
"""


def ten_million() -> None:
    """Needs 18 GB of disk."""
    from benchmarks.datasets import CACHE

    tokens()
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output(
            [sys.executable, "-c", _TEN_MILLION, folder, CACHE / "word-tokens.npy"]
        )
    *times, peak = map(float, printed.split())
    works = (
        "ten million noisy tokens, added",
        "open and answer one query",
        "one query",
        "under the filter",
    )
    for work, seconds in zip(works, times, strict=True):
        print_row(work, duration(seconds), "", "", "")
    memory("all of that", peak, 1500, "peak memory, less the page cache")


CASES = (lance, lance_graph, chroma, ten_million)
