"""Millions of rows: tuning, filters and compressed rows. Also draws docs/images/tuned.png."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import faiss
import numpy as np
import rabitqlib

import lowdim
from benchmarks import datasets
from benchmarks.harness import (
    LOWDIM,
    Seconds,
    duration,
    faster,
    judged,
    print_row,
    run_command,
    timed,
    within,
)
from benchmarks.neighbours import COUNT, QUERIES, Point, held_out, recall_of, true_neighbours, unit
from lowdim._core.threads import thread_count
from lowdim._core.types import Array

PLOT = Path(__file__).parents[1] / "docs" / "images" / "tuned.png"


def tokens() -> tuple[Array, Array]:
    X = datasets.token_embeddings()
    return X[QUERIES:], X[:QUERIES]


def tuned_index(X: Array, recall: float = 0.99) -> lowdim.Index:
    index = lowdim.Index(X, recall=recall)
    index.tune()
    return index


Curves = dict[str, list[tuple[Point, Seconds]]]  # a batch, and the time of one query alone


def against_peers(name: str, X: Array, Q: Array) -> Curves:
    truth = true_neighbours(X, Q)
    threads = thread_count()
    is_large = len(X) > 500_000

    def point(search: Callable[[Array, int], Array]) -> tuple[Point, Seconds]:
        seconds, ids = timed(lambda: search(Q, threads), patience=3)
        alone = timed(lambda: [search(query[None], 1) for query in Q], 3, patience=3)
        return Point(recall_of(ids, truth), seconds), alone.seconds / len(Q)

    def own_point(index: lowdim.Index) -> tuple[Point, Seconds]:
        return point(lambda queries, _: index.search(queries)[1])

    building, index = timed(lambda: tuned_index(X), 1)
    (ours, alone) = own_point(index)
    graph = index._snapshot.parts[0].segment.graph
    curves = {
        "lowdim, tuned": [own_point(tuned_index(X, 0.95)), (ours, alone)],
        "lowdim, scanning": [own_point(lowdim.Index(X))],
    }
    extra = (graph.nodes.lines.unchecked.nbytes + graph.edges.unchecked.nbytes) / len(X)
    work = f"{name}, tuned, recall {ours.recall:.4f}"
    print_row(work, "", "untuned", f"{extra:.0f} more bytes a row", judged("600", extra <= 600))
    faster("a batch", ours.seconds, "the scan", curves["lowdim, scanning"][0][0].seconds)

    # Its search takes one thread unless it is told otherwise, and its building takes them all.
    peer = rabitqlib.SymqgIndex(X.shape[1])
    seconds = timed(lambda: peer.add(X), 1).seconds
    points = [
        point(lambda queries, n, ef=ef: peer.search(queries, COUNT, ef, num_threads=n)[0])
        for ef in (15, 30, 50, 75, 100, 125, 150, 200, 250, 400)
    ]
    curves["SymphonyQG"] = points
    best, best_alone = next((each for each in points if each[0].recall >= 0.99), points[-1])
    within("a batch", ours.seconds, f"SymphonyQG at {best.recall:.4f}", best.seconds, 1.3)
    within("one query at a time", alone, "SymphonyQG", best_alone, 1.3)
    within("building and tuning", building, "SymphonyQG", seconds, 0.5 if is_large else None)
    if is_large:
        from_files(X, Q, index)
    return curves


def tuned() -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, 2, figsize=(10, 7), layout="constrained", sharex=True)
    data = {"glosses": held_out(datasets.gloss_embeddings()), "a million tokens": tokens()}
    for (name, (X, Q)), (batches, singles) in zip(data.items(), panels, strict=True):
        for peer, points in against_peers(name, X, Q).items():
            misses = [max(1 - batch.recall, 1e-4) for batch, _ in points]
            batches.loglog(
                misses, [len(Q) / batch.seconds for batch, _ in points], "o-", label=peer
            )
            singles.loglog(misses, [1 / alone for _, alone in points], "o-")
        batches.set(title=f"{name}, in a batch", ylabel="queries a second")
        singles.set(title=f"{name}, one at a time")
    for axes in panels[1]:
        axes.set_xticks([0.1, 0.01, 1e-3, 1e-4], ["0.9", "0.99", "0.999", "0.9999"])
        axes.set_xticks([], minor=True)
        axes.set(xlabel="recall@10", xlim=(0.4, 7e-5))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(PLOT, dpi=90)


_COLD = """
import os, resource, sys, numpy as np, lowdim
Q, file, _ = np.load(sys.argv[2]), os.open(sys.argv[1], os.O_RDONLY), lowdim.Index(np.eye(99))
os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
before, index = resource.getrusage(resource.RUSAGE_SELF).ru_inblock, lowdim.load(sys.argv[1])
[index.search(query) for query in Q]
print(512 * (resource.getrusage(resource.RUSAGE_SELF).ru_inblock - before))
"""


def from_files(X: Array, Q: Array, tuned: lowdim.Index) -> None:
    building, plain = timed(lambda: lowdim.Index(X), 3)
    kinds = {"rows": plain, "compressed rows": lowdim.Index(lowdim.compress(X)), "tuned": tuned}
    with tempfile.TemporaryDirectory() as folder:
        queries = Path(folder, "queries.npy")
        np.save(queries, Q[:200])
        for name, index in kinds.items():
            path = Path(folder, "index")
            index.save(path)
            opening = timed(lambda path=path: lowdim.load(path).search(Q[0])).seconds
            within(
                f"open and answer one query, {name}", opening, "building, untuned", building, 0.04
            )
            share = (
                int(subprocess.check_output([sys.executable, "-c", _COLD, path, queries]))
                / path.stat().st_size
            )
            print_row(
                "200 queries with nothing cached",
                "",
                "the file",
                f"{share:.0%} is read",
                judged("a third", share <= 1 / 3),
            )
        saving = timed(lambda: tuned.save(path), 3).seconds
        rows = iter(range(1, 9))
        removing = timed(lambda: (tuned.remove(next(rows)), tuned.save(path)), 3).seconds
        within("remove one row of that, and save", removing, "saving alone", saving, 1.5)


def filtered() -> None:
    X, Q = tokens()
    index = lowdim.Index(X)
    mask = np.random.default_rng(0).random(len(X)) < 0.01
    ours, (_, ids) = timed(lambda: index.search(Q, among=mask))
    found = recall_of(ids, np.flatnonzero(mask)[true_neighbours(X[mask], Q)])
    work = f"a filter that allows 1%, recall {found:.4f}"
    faster(work, ours, "no filter", timed(lambda: index.search(Q), 3).seconds, 5)


_SEARCH = """
import sys, time, numpy as np, lowdim
index, Q, start = lowdim.load(sys.argv[1]), np.load(sys.argv[2]), time.perf_counter()
ids = index.search(Q)[1]
np.savez(sys.argv[3], ids=ids, seconds=time.perf_counter() - start)
"""


def ten_million() -> None:
    """Needs 17 GB of disk."""
    (X, Q) = tokens()
    generator = np.random.default_rng(0)
    X = np.vstack([X, X[:QUERIES]])
    Q = Q[:500]
    best = faiss.ResultHeap(500, COUNT)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        queries = folder / "queries.npy"
        np.save(queries, Q)
        files = [folder / f"part-{part}.npy" for part in range(10)]
        for part, path in enumerate(files):
            noisy = unit(X + 0.02 * generator.standard_normal(X.shape, np.float32))
            np.save(path, noisy)
            values, ids = faiss.knn(Q, noisy, COUNT)
            best.add_result(values, ids + part * len(X))
        best.finalize()
        codes = folder / "rows.lowdim"
        index = folder / "rows.index"
        found = folder / "found.npz"

        def step(work: str, *command: object) -> None:
            seconds, peak = run_command(*command)
            result = f"{peak:,.0f} MB"
            if found.exists():
                with np.load(found) as saved:
                    work += f", recall {recall_of(saved['ids'], best.I):.3f} of the true ten"
                    result += f"; {duration(float(saved['seconds']))} once open"
                found.unlink()
            print_row(
                work, duration(seconds), "peak memory", result, judged("2.5 GB", peak <= 2500)
            )

        search = (sys.executable, "-c", _SEARCH, index, queries, found)
        step("ten million noisy tokens, to 104 bytes", LOWDIM, "compress", *files, "-o", codes)
        step("indexing them", LOWDIM, "index", codes, "-o", index)
        step("500 queries", *search)
        opening = timed(lambda: lowdim.load(index))
        asking = timed(lambda: lowdim.load(index).search(Q[0])).seconds
        scanning = timed(lambda: opening.result.search(Q[0])).seconds
        within("open it and answer one query", asking, "that query once open", scanning)


CASES = (tuned, filtered, ten_million)
