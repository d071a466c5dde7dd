"""Measure what a random projection costs a classifier and a search, at each eps.

It turns Fashion-MNIST's images into 4,096 features each, reduces those, and scores the result on
the test images. It needs Matplotlib, about 4 GB of memory, and Debian's dataset-fashion-mnist.

    python -m examples.projection_cost
"""

import numpy as np
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.linear_model import RidgeClassifier

import lowdim

QUERIES = 1000  # The first test rows also serve as the queries of the search.


def features_of(images: np.ndarray, filters: int = 256) -> np.ndarray:
    """Apply random 5 x 5 filters and a ReLU to 28 x 28 images, and average over a 4 x 4 grid."""
    weights = np.random.default_rng(0).standard_normal((25, filters), np.float32)
    features = np.empty((len(images), 16 * filters), np.float32)
    for number, image in enumerate(images):
        patches = sliding_window_view(image.reshape(28, 28) / 255, (5, 5))[::2, ::2]
        responses = np.maximum(patches.reshape(144, 25) @ weights, 0)
        features[number] = responses.reshape(4, 3, 4, 3, filters).mean(axis=(1, 3)).ravel()
    return features


def measure(
    X: np.ndarray, labels: np.ndarray, X_test: np.ndarray, test_labels: np.ndarray, epsilons: tuple
) -> dict[str, list[tuple]]:
    """Return each method's (dimensions, accuracy, recall@10) at each eps, and print them."""
    _, true_ids = lowdim.Index(X, recall=1).search(X_test[:QUERIES], count=10)

    def score(name: str, Y: np.ndarray, Y_test: np.ndarray) -> tuple:
        accuracy = RidgeClassifier().fit(Y, labels).score(Y_test, test_labels)
        _, ids = lowdim.Index(Y, recall=1).search(Y_test[:QUERIES], count=10)
        recall = (ids[:, :, None] == true_ids[:, None, :]).any(axis=2).mean()
        k = Y.shape[1]
        print(f"{name:<17}{k:>6,} dimensions: accuracy {accuracy:.1%}, recall {recall:.1%}")
        return k, accuracy, recall

    scores = {"all": [score("All features", X, X_test)], "random": [], "pca": []}
    for eps in epsilons:
        result = lowdim.reduce(X, eps=eps, n=len(X) + len(X_test))
        Y_test = result.projection(X_test)
        scores["random"].append(score(f"Random, eps {eps}", result.points, Y_test))
        report = result.report
        print(
            f"    {report.violations} of {report.pairs:,} checked pairs are outside eps; "
            f"the ratios run from {report.min_ratio:.3f} to {report.max_ratio:.3f}."
        )

    sizes = [k for k, _, _ in scores["random"]]
    principal = lowdim.pca(X, max(sizes))
    Y_test = principal.projection(X_test)
    for k in sizes:
        scores["pca"].append(score("PCA", principal.points[:, :k], Y_test[:, :k]))
    return scores


def draw(scores: dict[str, list[tuple]], epsilons: tuple) -> Figure:
    """Plot the accuracy and the recall against the dimensions."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    full, random, principal = (np.array(scores[name]) for name in ("all", "random", "pca"))
    sizes = random[:, 0]
    ticks = [f"{k:,.0f}\neps {eps}" for k, eps in zip(sizes, epsilons, strict=True)]
    titles = ("Test accuracy of a linear classifier", "Recall@10 of a nearest-neighbour search")
    for column, axes in enumerate(figure.subplots(1, 2), start=1):
        axes.plot(sizes, random[:, column], "o-", label="random projection")
        axes.plot(sizes, principal[:, column], "s-", label="principal components")
        axes.axhline(full[0, column], color="k", ls=":", label=f"all {full[0, 0]:,.0f} features")
        axes.set(title=titles[column - 1], xlabel="dimensions", xscale="log")
        axes.set_xticks(sizes, ticks)
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:.0%}")
        axes.legend(loc="lower right")
    return figure


if __name__ == "__main__":
    from benchmarks.datasets import fashion_labels, fashion_mnist

    images, labels = fashion_mnist("train"), fashion_labels("train")
    test_images, test_labels = fashion_mnist("t10k"), fashion_labels("t10k")
    on_pixels = RidgeClassifier().fit(images / 255, labels).score(test_images / 255, test_labels)
    print(f"On the 784 pixels, the accuracy is {on_pixels:.1%}.")

    epsilons = (0.1, 0.2, 0.3, 0.5)
    scores = measure(features_of(images), labels, features_of(test_images), test_labels, epsilons)
    draw(scores, epsilons).savefig("docs/images/projection-cost.png", dpi=100)
