"""k-means, the SVM and the drop-in, against scikit-learn and FAISS. Medians of three seeds."""

import statistics
import warnings
from collections.abc import Callable
from typing import Any

import faiss
import numpy as np
from sklearn import random_projection
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.svm import LinearSVC
from superkmeans import SuperKMeans

import lowdim
from benchmarks import datasets
from benchmarks.harness import Timed, duration, faster, judged, print_row, timed
from lowdim._core.inputs import as_rows
from lowdim._core.threads import thread_count
from lowdim._core.types import Array
from lowdim.clustering.spaces import space_of
from lowdim.estimators import ProjectedKMeans, ProjectedSVC


def over_seeds(work: Callable[[int], Any], score: Callable[[Any], float]) -> Timed:
    """The median time, and the median score. A peer that takes over a minute runs only once."""
    runs = []
    for seed in range(3):
        seconds, result = timed(lambda seed=seed: work(seed), 1)
        runs.append((seconds, score(result)))
        if seconds > 60:
            break
    return Timed(*map(statistics.median, zip(*runs, strict=True)))


def faiss_centres(X: Array, clusters: int, seed: int) -> Array:
    model = faiss.Kmeans(X.shape[1], clusters, seed=seed)
    model.train(X)
    model.assign(X)  # The others label every row too.
    return np.asarray(model.centroids)


def compare_kmeans(
    name: str, X: Any, clusters: int, targets: dict[str, tuple[float, float]]
) -> None:
    """`targets` gives a peer's speed ratio, and the share by which lowdim's cost may exceed its."""
    space = space_of(as_rows(X))

    def run(centres: Callable[[int], Array]) -> Timed:
        return over_seeds(centres, lambda found: float(space.assign(found).distances.sum()))

    def fitting(kind: Any) -> Callable[[int], Array]:
        return lambda seed: kind(clusters, random_state=seed).fit(X).cluster_centers_

    ours, work = run(fitting(ProjectedKMeans)), f"k-means, {name}, {clusters} clusters"
    peers = {"`KMeans`": fitting(KMeans), "`MiniBatchKMeans`": fitting(MiniBatchKMeans)}
    if isinstance(X, np.ndarray):
        peers["`faiss.Kmeans`"] = lambda seed: faiss_centres(X, clusters, seed)
    for peer, centres in peers.items():
        theirs = run(centres)
        speed, excess = theirs.seconds / ours.seconds, ours.result / theirs.result - 1
        goal = ""
        if peer in targets:
            times, slack = targets[peer]
            goal = judged(f"{times:g}x, cost +{slack:.0%}", speed >= times and excess <= slack)
        outcome = f"{speed:.3g}x its speed, cost {excess:+.2%}"
        print_row(
            work, duration(ours.seconds), f"{peer}, {duration(theirs.seconds)}", outcome, goal
        )
        work = ""


def kmeans() -> None:
    targets = {"`KMeans`": (10, 0.01), "`faiss.Kmeans`": (2, 0.0)}
    compare_kmeans("Fashion-MNIST", datasets.fashion_mnist(), 100, targets)
    compare_kmeans("GPT-2", datasets.gpt2_embeddings(), 100, {"`KMeans`": (5, 0.01)})


def many_clusters() -> None:
    """Every side labels all the rows, unless the row says otherwise."""
    X, clusters = np.array(datasets.token_embeddings()[:250_000]), 2048
    space = space_of(as_rows(X))

    def run(centres: Callable[[], Array], repeats: int = 3) -> Timed:
        seconds, found = timed(centres, repeats)
        return Timed(seconds, float(space.assign(found).distances.sum()))

    def ours(rounds: int) -> Timed:
        model = ProjectedKMeans(clusters, max_iter=rounds, random_state=0)
        return run(lambda: model.fit(X).cluster_centers_)

    def by_faiss() -> Array:
        (model := faiss.Kmeans(X.shape[1], clusters, niter=10)).train(X)
        model.assign(X)
        return np.asarray(model.centroids)

    def by_superkmeans(is_hierarchical: bool, labels: bool) -> Array:
        model = SuperKMeans(clusters, X.shape[1], is_hierarchical, n_threads=thread_count())
        centres = model.train(X)
        if labels:
            model.assign_training_points(X, centres)
        return np.asarray(centres)

    quick, work = ours(1), "k-means, 250,000 tokens, 2,048 clusters"
    for name, found, peer, theirs, target in (
        (work, ours(100), "`faiss.Kmeans`, 10 rounds", run(by_faiss, 1), 6),
        (
            "with `max_iter=1`",
            quick,
            "SuperKMeans, flat",
            run(lambda: by_superkmeans(False, True)),
            1,
        ),
        ("", quick, "hierarchical", run(lambda: by_superkmeans(True, True)), 1),
        ("", quick, "hierarchical, with no labels", run(lambda: by_superkmeans(True, False)), 1),
    ):
        speed, excess = theirs.seconds / found.seconds, found.result / theirs.result - 1
        print_row(
            name,
            duration(found.seconds),
            f"{peer}, {duration(theirs.seconds)}",
            f"{speed:.3g}x its speed, cost {excess:+.2%}",
            judged(f"{target}x", speed >= target and excess <= 0),
        )


def kmeans_text() -> None:
    compare_kmeans("GCIDE tf-idf", datasets.gcide_tfidf(), 20, {"`KMeans`": (5, 0.01)})


def kmeans_dimension() -> None:
    """What the default dimension was chosen from."""
    for name, X in (
        ("Fashion-MNIST", datasets.fashion_mnist()),
        ("GPT-2", datasets.gpt2_embeddings()),
    ):
        runs = {
            k: over_seeds(
                lambda seed, k=k, X=X: ProjectedKMeans(100, n_components=k, random_state=seed).fit(
                    X
                ),
                lambda model: model.inertia_,
            )
            for k in (16, 32, 64, 128, 256)
        }
        cells = [
            f"{k}: {duration(run.seconds)}, {run.result / runs[256].result - 1:+.2%}"
            for k, run in runs.items()
        ]
        print_row(f"k-means on {name} by dimension", "", "the cost at 256", "; ".join(cells), "")


def shirts(part: str) -> tuple[Array, Array]:
    """T-shirts against shirts, as 16,384 random ReLU features of about unit length."""
    labels = datasets.fashion_labels(part)
    chosen = (labels == 0) | (labels == 6)
    weights = np.random.default_rng(0).standard_normal((784, 16384), np.float32)
    features = np.maximum(datasets.fashion_mnist(part)[chosen] @ weights, 0)
    return features / np.float32(255 * 12 * 90), labels[chosen]


def svm() -> None:
    train, test = shirts("train"), shirts("t10k")

    def run(make: Callable[[int], Any]) -> Timed:
        return over_seeds(lambda seed: make(seed).fit(*train), lambda model: model.score(*test))

    ours = run(lambda seed: ProjectedSVC(random_state=seed))
    with warnings.catch_warnings(action="ignore"):
        theirs = min(
            run(lambda seed, dual=dual: LinearSVC(dual=dual, random_state=seed))
            for dual in (True, False)
        )
    speed = theirs.seconds / ours.seconds
    print_row(
        "SVM, 12,000 x 16,384 ReLU features",
        duration(ours.seconds),
        f"`LinearSVC`, {duration(theirs.seconds)}",
        f"{speed:.3g}x its speed, accuracy {ours.result:.1%} against {theirs.result:.1%}",
        judged("3x, within 1.5 points", speed >= 3 and theirs.result - ours.result <= 0.015),
    )


def drop_in() -> None:
    X, eps = datasets.gcide_tfidf(), 0.2

    def run(module: Any) -> Timed:
        return over_seeds(
            lambda seed: module.SparseRandomProjection(eps=eps, random_state=seed).fit_transform(X),
            lambda Y: lowdim.verify(X[:4000], Y[:4000].toarray(), eps, squared=True).violations,
        )

    ours, theirs = run(lowdim.random_projection), run(random_projection)
    work = f"drop-in `SparseRandomProjection(eps={eps})` on GCIDE, sparse output"
    faster(work, ours.seconds, "the original", theirs.seconds, 20)
    outside = f"the original: {theirs.result:,} of 4,000 rows' pairs outside eps"
    print_row("", "", outside, f"{ours.result} outside", judged("none", not ours.result))


CASES = (kmeans, many_clusters, kmeans_text, kmeans_dimension, svm, drop_in)
