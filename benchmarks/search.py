"""The index against FAISS: 2,000 held-out queries, top ten. Also draws docs/images/search.png."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np

import lowdim
from benchmarks import datasets
from benchmarks.harness import duration, extra_megabytes, faster, judged, print_row, timed
from lowdim._core.types import Array

PLOT = Path(__file__).parents[1] / "docs" / "images" / "search.png"
COUNT = 10
FEWEST_MISSES = 2e-5  # where a recall of 1 is drawn: below one miss in all the answers


class Point(NamedTuple):
    recall: float
    seconds: float


def real_data() -> Iterator[tuple[str, Array, Array]]:
    yield "Fashion-MNIST", datasets.fashion_mnist(), datasets.fashion_mnist("t10k")[:2000]
    shuffled = np.random.default_rng(0).permutation(datasets.gpt2_embeddings())
    yield "GPT-2", shuffled[2000:], shuffled[:2000]


def true_neighbours(X: Array, Q: Array, metric: str) -> Array:
    """FAISS's float32 search proposes, and float64 decides."""
    scaled = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
    flat = faiss.IndexFlat(
        X.shape[1], faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT
    )
    flat.add(scaled)
    truth = []
    for query, ids in zip(Q.astype(float), flat.search(Q, 4 * COUNT)[1], strict=True):
        rows = X[ids].astype(float)
        values = ((rows - query) ** 2).sum(axis=1) if metric == "l2" else -rows @ query
        values /= np.linalg.norm(rows, axis=1) if metric == "cosine" else 1
        truth.append(ids[np.lexsort((ids, values))[:COUNT]])
    return np.array(truth)


def recall_of(ids: Array, truth: Array) -> float:
    return float((ids[:, :, None] == truth[:, None]).any(axis=1).mean())


def recall() -> None:
    for name, X, Q in real_data():
        for metric in ("l2", "cosine", "dot"):
            truth = true_neighbours(X, Q, metric)
            found = {
                asked: recall_of(lowdim.Index(X, metric=metric, recall=asked).search(Q)[1], truth)
                for asked in (0.9, 0.99, 0.999)
            }
            outcome = ", ".join(f"{value:.4f}" for value in found.values())
            is_met = all(value >= asked for asked, value in found.items())
            print_row(
                f"recall, {name}, {metric}",
                "",
                "asked 0.9, 0.99, 0.999",
                outcome,
                judged("as asked", is_met),
            )


def compare(name: str, X: Array, Q: Array) -> dict[str, list[Point]]:
    d, truth = X.shape[1], true_neighbours(X, Q, "l2")

    def point(index: Any, repeats: int = 3) -> Point:
        seconds, (_, ids) = timed(lambda: index.search(Q, COUNT), repeats, patience=3)
        return Point(recall_of(ids, truth), seconds)

    def sweep(
        index: Any, set_knob: Callable[[int], None], settings: tuple[int, ...]
    ) -> list[Point]:
        return [(set_knob(setting), point(index))[1] for setting in settings]

    def one_at_a_time(index: Any) -> float:
        return (
            timed(lambda: [index.search(Q[row : row + 1], COUNT) for row in range(50)], 3).seconds
            / 50
        )

    building, index = timed(lambda: lowdim.Index(X), 3)
    ours, flat = point(index, 5), faiss.IndexFlatL2(d)
    flat.add(X)
    curves = {
        "lowdim": [point(lowdim.Index(X, recall=r)) for r in (0.5, 0.9, 0.99, 0.999)],
        "IndexFlat": [point(flat)],
    }
    faster(
        f"{name}, a batch, recall {ours.recall:.4f}",
        ours.seconds,
        "`IndexFlat`",
        curves["IndexFlat"][0].seconds,
        5,
    )

    for bits in ("", "2"):
        rabitq = faiss.index_factory(d, f"RR,RaBitQfs{bits},RFlat")
        rabitq.train(X), rabitq.add(X)
        curves[f"RaBitQ fast scan, {bits or 1} bit"] = sweep(
            rabitq,
            lambda factor, index=rabitq: setattr(index, "k_factor", factor),
            (2, 5, 10, 20, 50),
        )
    refined = [found for peer, points in curves.items() if "RaBitQ" in peer for found in points]
    # The peer need only come within 0.001 of lowdim's recall.
    enough = min(ours.recall - 0.001, max(found.recall for found in refined))
    best = min(
        (found for found in refined if found.recall >= enough), key=lambda found: found.seconds
    )
    faster("", ours.seconds, f"RaBitQ fast scan, refined to {best.recall:.4f}", best.seconds, 1.3)
    faster("one query at a time", one_at_a_time(index), "`IndexFlat`", one_at_a_time(flat), 10)

    graph = faiss.IndexHNSWFlat(d, 32)
    faster("building", building, "`IndexHNSWFlat`", timed(lambda: graph.add(X), 1).seconds, 20)
    curves["HNSW"] = sweep(
        graph, lambda size: setattr(graph.hnsw, "efSearch", size), (16, 64, 256, 512)
    )
    codes = index._state.codes
    share = (codes.bits.nbytes + codes.factors.nbytes) / X.nbytes
    print_row(
        "memory",
        "",
        "the original rows",
        f"1/{1 / share:.0f} of theirs",
        judged("1/6", share <= 1 / 6),
    )
    return curves


def speed() -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for (name, X, Q), axes in zip(real_data(), panels, strict=True):
        for peer, points in compare(name, X, Q).items():
            if peer == "IndexFlat":
                axes.axhline(len(Q) / points[0].seconds, color="gray", linestyle="--", label=peer)
                continue
            misses = [max(1 - found.recall, FEWEST_MISSES) for found in points]
            axes.loglog(misses, [len(Q) / found.seconds for found in points], "o-", label=peer)
        axes.set(title=name, xlabel="recall of the top ten", ylabel="queries a second")
        axes.set_xticks(
            [0.1, 0.01, 1e-3, 1e-4, FEWEST_MISSES], ["0.9", "0.99", "0.999", "0.9999", "1"]
        )
        axes.set_xticks([], minor=True)
        axes.invert_xaxis()
        axes.set_yticks(ticks := [1000, 2000, 5000, 10_000], [f"{tick:,}" for tick in ticks])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(PLOT, dpi=90)


def million() -> None:
    generator = np.random.default_rng(0)
    X = (
        generator.standard_normal((1_000_500, 256), np.float32)
        / np.arange(1, 257, dtype=np.float32) ** 0.3
    )
    X, Q = X[500:], X[:500]
    for n in (100_000, 1_000_000):
        extra, (building, index) = extra_megabytes(
            lambda n=n: timed(lambda: lowdim.Index(X[:n]), 1)
        )
        seconds, (_, ids) = timed(lambda index=index: index.search(Q), 1)
        found = recall_of(ids, true_neighbours(X[:n], Q, "l2"))
        costs = f"built in {duration(building)} and {extra:.0f} MB"
        print_row(
            f"{n:,} random rows of 256, 500 queries",
            duration(seconds),
            costs,
            f"recall {found:.4f}",
            judged("0.99", found >= 0.99),
        )


CASES = (speed, recall, million)
