"""Compress sentence embeddings to the fewest bytes that keep a recall, and test new queries.

It needs Matplotlib, Debian's wordnet-base, and huggingface_hub, onnxruntime and tokenizers. The
first run downloads Xenova/all-MiniLM-L6-v2 and embeds WordNet's glosses into ~/.cache/lowdim.

    python -m examples.smallest_embeddings
"""

import numpy as np
from matplotlib.figure import Figure

import lowdim


def nearest(rows: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Return the numbers of each query's ten nearest rows by cosine, by an exact search."""
    _, ids = lowdim.Index(rows, metric="cosine", recall=1).search(queries, count=10)
    return ids


def recall_of(ids: np.ndarray, true_ids: np.ndarray) -> float:
    """Return the share of the true neighbours that were found."""
    return (ids[:, :, None] == true_ids[:, None, :]).any(axis=2).mean()


def scalar_quantized(X: np.ndarray, bits: int) -> np.ndarray:
    """Cut each column's range into 2**bits equal bins, and move each value to its bin's middle."""
    low = X.min(axis=0)
    step = (X.max(axis=0) - low) / 2**bits
    bins = np.minimum((X - low) // step, 2**bits - 1)
    return low + (bins + 0.5) * step


def measure(X: np.ndarray, queries: np.ndarray, targets: tuple) -> dict[str, list[tuple]]:
    """Return each method's (bytes a row, recall@10) at several sizes, and print them."""
    true_ids = nearest(X, queries)
    d = X.shape[1]
    scores = {}

    def record(method: str, size: int, ids: np.ndarray) -> None:
        recall = recall_of(ids, true_ids)
        print(f"{method:<22}{size:>4} bytes a row: recall {recall:.1%}")
        scores.setdefault(method, []).append((size, recall))

    for target in targets:
        compressed = lowdim.compress(X, recall=target, metric="cosine")
        _, ids = lowdim.Index(compressed, metric="cosine").search(queries, count=10)
        record("lowdim.compress", compressed.codes.shape[1], ids)
        report = compressed.report
        print(
            f"    Asked for {target:.0%}, it promised {report.recall_bound:.1%}. "
            f"With the codec, {report.bytes_before / 1e6:.0f} MB became "
            f"{report.bytes_after / 1e6:.1f} MB."
        )

    record("sign bits", d // 8, nearest(np.sign(X), queries))
    for bits in (4, 8):
        record("scalar quantization", d * bits // 8, nearest(scalar_quantized(X, bits), queries))
    for k in (d // 8, d // 4, d // 2):
        principal = lowdim.pca(X, k, center=False)
        ids = nearest(principal.points.astype(np.float16), principal.projection(queries))
        record("PCA in float16", 2 * k, ids)
    return scores


def draw(scores: dict[str, list[tuple]], targets: tuple) -> Figure:
    """Plot each method's recall against its bytes, with the recalls that were asked for."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    for (method, points), marker in zip(scores.items(), "oD^s", strict=True):
        axes.plot(*np.transpose(points), marker=marker, label=method)
    sizes = [size for size, _ in scores["lowdim.compress"]]
    axes.plot(sizes, targets, "k_", markersize=16, label="the recall that was asked for")
    axes.set(xlabel="bytes a row", ylabel="recall@10 of queries that were never seen")
    axes.set_xlim(left=0)
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    return figure


if __name__ == "__main__":
    from benchmarks.datasets import gloss_embeddings

    shuffled = np.random.default_rng(0).permutation(gloss_embeddings())
    queries, X = shuffled[:2000], shuffled[2000:]
    targets = (0.8, 0.9, 0.95)
    scores = measure(X, queries, targets)
    draw(scores, targets).savefig("docs/images/smallest-embeddings.png", dpi=100)
