"""Millions of rows: tuning, filters and compressed rows. Also draws docs/images/tuned.png."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import rabitqlib

import lowdim
from benchmarks import datasets
from benchmarks.harness import (
    LOWDIM,
    duration,
    faster,
    judged,
    print_row,
    run_command,
    timed,
    within,
)
from benchmarks.neighbours import COUNT, QUERIES, Point, recall_of, true_neighbours, unit
from lowdim._core.types import Array

PLOT = Path(__file__).parents[1] / "docs" / "images" / "tuned.png"


def tokens() -> tuple[Array, Array]:
    X = datasets.token_embeddings()
    return X[QUERIES:], X[:QUERIES]


def tuned_index(X: Array, recall: float = 0.99) -> lowdim.Index:
    index = lowdim.Index(X, recall=recall)
    index.tune()
    return index


def tuned() -> None:
    X, Q = tokens()
    truth, flat = true_neighbours(X, Q), faiss.IndexFlatL2(X.shape[1])

    def point(search: Any, ids_at: int = 1) -> Point:
        seconds, found = timed(search, patience=5)
        return Point(recall_of(found[ids_at], truth), seconds)

    flat.add(X)
    exact = point(lambda: flat.search(Q, COUNT)).seconds
    flat.reset()
    building, index = timed(lambda: tuned_index(X), 1)
    ours, small = point(lambda: index.search(Q)), tuned_index(X[:100_000])
    work = f"a million tokens, tuned, recall {ours.recall:.4f}"
    faster(work, ours.seconds, "`IndexFlat`", exact, 60)
    within("", ours.seconds, "a tenth of the rows", timed(lambda: small.search(Q)).seconds, 4)
    scanning, plain = timed(lambda: lowdim.Index(X), 1)
    added = [
        each._state.codes.bits.nbytes + each._state.codes.factors.nbytes for each in (index, plain)
    ]
    cells = index._state.tuning.cells
    parts = (index._state.codes.slots, cells.labels, cells.centres, cells.table.panels)
    extra = (added[0] - added[1] + sum(part.nbytes for part in parts)) / len(X)
    print_row("", "", "untuned", f"{extra:.0f} more bytes a row", judged("200", extra <= 200))

    others = [tuned_index(X, recall) for recall in (0.9, 0.95)]
    curves = {
        f"lowdim, tuned ({building:.0f} s)": [
            *(point(lambda each=each: each.search(Q)) for each in others),
            ours,
        ],
        f"lowdim, scanning ({scanning:.0f} s)": [point(lambda: plain.search(Q))],
    }
    for name, peer, settings in (
        ("rabitqlib's IVF", rabitqlib.IvfIndex(384, 4096, nbits=32), (16, 64, 256, 512, 1024)),
        ("SymphonyQG", rabitqlib.SymqgIndex(384), (15, 30, 50, 75, 100, 150, 250, 400)),
    ):
        seconds = timed(lambda peer=peer: peer.add(X), 1).seconds
        curves[f"{name} ({seconds:.0f} s)"] = points = [
            point(lambda peer=peer, each=each: peer.search(Q, COUNT, each), 0) for each in settings
        ]
        best = next((each for each in points if each.recall >= 0.99), points[-1])
        is_graph = name == "SymphonyQG"
        within(
            "", ours.seconds, f"{name} at {best.recall:.4f}", best.seconds, 3 if is_graph else None
        )
        faster("building", building, name, seconds, 4 if is_graph else None)
    draw(curves, len(Q) / exact)


def draw(curves: dict[str, list[Point]], flat_rate: float) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 3.8), layout="constrained")
    for name, points in curves.items():
        misses = [max(1 - found.recall, 1e-4) for found in points]
        axes.loglog(misses, [QUERIES / found.seconds for found in points], "o-", label=name)
    axes.axhline(flat_rate, color="gray", linestyle="--", label="IndexFlat")
    axes.set(title="A million tokens", xlabel="recall of the top ten", ylabel="queries a second")
    axes.set_xticks([0.1, 0.01, 1e-3, 1e-4], ["0.9", "0.99", "0.999", "0.9999"])
    axes.set_xticks([], minor=True)
    axes.invert_xaxis()
    figure.legend(loc="outside right center", title="with the time to build")
    figure.savefig(PLOT, dpi=90)


def filtered() -> None:
    X, Q = tokens()
    index, mask = lowdim.Index(X), np.random.default_rng(0).random(len(X)) < 0.01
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
    (X, Q), generator = tokens(), np.random.default_rng(0)
    X, Q, best = np.vstack([X, X[:QUERIES]]), Q[:500], faiss.ResultHeap(500, COUNT)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(queries := folder / "queries.npy", Q)
        files = [folder / f"part-{part}.npy" for part in range(10)]
        for part, path in enumerate(files):
            np.save(path, noisy := unit(X + 0.02 * generator.standard_normal(X.shape, np.float32)))
            values, ids = faiss.knn(Q, noisy, COUNT)
            best.add_result(values, ids + part * len(X))
        best.finalize()
        codes, index, found = folder / "rows.lowdim", folder / "rows.index", folder / "found.npz"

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
        step("tuning", LOWDIM, "index", "-o", index, "--tune")
        step("500 queries", *search)


CASES = (tuned, filtered, ten_million)
