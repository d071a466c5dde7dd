"""Draws the figures of docs/tutorial.md.

Run it from the root of a clone, as `python -m examples.tutorial_figures`. It downloads
Fashion-MNIST, and writes the figures to docs/images.
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.random_projection import johnson_lindenstrauss_min_dim

import lowdim
from lowdim import geometry

SIZE = (9, 3.4)


def roomy() -> Figure:
    """Draw random unit vectors' inner products, and how many nearly orthogonal vectors fit."""
    figure, (left, right) = plt.subplots(1, 2, figsize=SIZE, layout="constrained")
    for d in (3, 30, 300):
        products = geometry.sample_sphere(20_000, d)[:, 0]
        left.hist(products, np.linspace(-1, 1, 81), density=True, histtype="step", label=f"d = {d}")
    left.set(xlabel="inner product of two random unit vectors", ylabel="density", xticks=[-1, 0, 1])
    sizes = range(100, 5001, 100)
    for eps in (0.2, 0.1):
        right.plot(
            sizes,
            [float(geometry.capacity(d, eps)) for d in sizes],
            label=f"within {eps} of orthogonal",
        )
    right.plot(sizes, sizes, "k:", label="exactly orthogonal")
    right.set(xlabel="dimensions", ylabel="vectors that fit", yscale="log")
    return figure


def lengths() -> Figure:
    """Draw the distribution of a unit vector's length after it is projected to k dimensions."""
    figure, axes = plt.subplots(figsize=SIZE, layout="constrained")
    for k in (10, 100, 1000):
        # Each column of the map is the projection of one unit vector.
        found = np.linalg.norm(lowdim.Gaussian(5000, k).matrix(), axis=0)
        axes.hist(
            found, np.linspace(0.3, 1.7, 141), density=True, histtype="step", label=f"k = {k}"
        )
    axes.set(xlabel="length after projecting", ylabel="density")
    return figure


def lemma(X: np.ndarray) -> Figure:
    """Draw the error that three formulas allow at each dimension, and the worst error in X."""
    figure, axes = plt.subplots(figsize=SIZE, layout="constrained")
    n = len(X)
    errors = np.linspace(0.08, 0.9, 40)
    axes.plot(24 * math.log(n) / errors**2, errors, label="textbook: 24 ln(n) / eps²")
    axes.plot(johnson_lindenstrauss_min_dim(n, eps=errors), errors, label="scikit-learn")
    axes.plot([lowdim.plan(n, eps, squared=True).k for eps in errors], errors, label="lowdim.plan")
    sizes = [128, 256, 512, 1024, 2048, 4096]
    reports = [lowdim.verify(X, lowdim.Gaussian(X.shape[1], k)(X)) for k in sizes]
    worst = [max(1 - report.min_ratio**2, report.max_ratio**2 - 1) for report in reports]
    axes.plot(sizes, worst, "ko", label=f"worst pair of {n:,} Fashion-MNIST images")
    axes.set(xlabel="dimensions", ylabel="error in squared distance", xscale="log")
    return figure


def pca(X: np.ndarray) -> Figure:
    """Draw the median and the worst error of X's distances, under PCA and under a random map."""
    figure, panels = plt.subplots(1, 2, figsize=SIZE, layout="constrained", sharey=True)
    sizes = [8, 16, 32, 64, 128, 256]
    before = pdist(X)
    components = PCA().fit_transform(X)
    for name, project in (
        ("PCA", lambda k: components[:, :k]),
        ("Hadamard", lambda k: lowdim.Hadamard(X.shape[1], k)(X)),
    ):
        ratios = [pdist(project(k)) / before for k in sizes]
        errors = [abs(ratio / np.median(ratio) - 1) for ratio in ratios]
        for axes, summary in zip(panels, (np.median, np.max), strict=True):
            axes.plot(sizes, list(map(summary, errors)), "o-", label=name)
    for axes, title in zip(panels, ("The typical pair", "The worst pair"), strict=True):
        axes.set(title=title, xlabel="dimensions", xscale="log", yscale="log")
    panels[0].set(ylabel="error in distance, after rescaling")
    return figure


def draw_all(X: np.ndarray, folder: Path) -> None:
    """Save every figure in the folder. Two of the figures measure the rows of X."""
    for name, figure in {
        "roomy": roomy(),
        "lengths": lengths(),
        "lemma": lemma(X),
        "pca": pca(X),
    }.items():
        for axes in figure.axes:
            axes.legend(frameon=False)
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(folder / f"{name}.png", dpi=90)
        plt.close(figure)


if __name__ == "__main__":
    from benchmarks.datasets import fashion_mnist

    draw_all(fashion_mnist()[:1000], Path("docs/images"))
