"""How few dimensions `tighten` certifies, beside PCA and the plan."""

from typing import Any

import numpy as np
from sklearn.decomposition import PCA, TruncatedSVD

import lowdim
from benchmarks import datasets
from benchmarks.harness import duration, extra_megabytes, judged, memory, print_row, timed, within
from lowdim._core.types import Array
from lowdim.planning.promises import least_integer


def rescaled_dimensions(X: Any, components: Array, eps: float) -> int | None:
    """The fewest leading components that some scale brings within eps."""

    def fits(k: int) -> bool:
        return lowdim.verify(X, components[:, :k]).distortion <= (1 + eps) / (1 - eps)

    most = components.shape[1]
    return least_integer(fits, 1, most) if fits(most) else None


def first_rows() -> None:
    for name, X, targets in (
        ("Fashion-MNIST", datasets.fashion_mnist()[:4000], {0.1: 276, 0.2: 135}),
        ("GPT-2", datasets.gpt2_embeddings()[:4000], {0.1: 421, 0.2: 211}),
    ):
        components, fitting = PCA().fit_transform(X), timed(lambda X=X: PCA().fit(X), 3).seconds
        for eps, target in targets.items():
            seconds, result = timed(lambda X=X, eps=eps: lowdim.tighten(X, eps), 1)
            checking, report = timed(lambda X=X, r=result, e=eps: lowdim.verify(X, r.points, e), 3)
            planned = lowdim.plan(4000, eps, d=X.shape[1], method="hadamard").k
            print_row(
                f"4,000 rows of {name}, eps {eps}",
                f"k = {result.plan.k}",
                f"the plan, {planned}; rescaled PCA, {rescaled_dimensions(X, components, eps)}",
                f"{report.violations} pairs outside",
                judged(f"k = {target}", result.plan.k <= target and report.ok),
            )
            within("", seconds, "`PCA().fit` and `verify`", fitting + checking, 10)


def text() -> None:
    X, eps = datasets.gcide_tfidf()[:4000], 0.2
    seconds, result = timed(lambda: lowdim.tighten(X, eps), 1)
    used = X[:, np.unique(X.indices)]
    theirs, components = timed(lambda: TruncatedSVD(result.plan.k).fit_transform(used), 1)
    print_row(
        f"4,000 rows of GCIDE tf-idf, eps {eps}",
        f"k = {result.plan.k}, {duration(seconds)}",
        f"the plan, {lowdim.plan(4000, eps, method='sparse').k}; `TruncatedSVD`, "
        f"{duration(theirs)}",
        f"distortion {result.report.distortion:.2f}; the SVD's at that k, "
        f"{lowdim.verify(X, components).distortion:.3g}",
        "",
    )


def all_images() -> None:
    X = datasets.fashion_mnist()
    extra, (seconds, result) = extra_megabytes(lambda: timed(lambda: lowdim.tighten(X, 0.1), 1))
    checking, report = timed(lambda: lowdim.verify(X, result.points, 0.1), 1)
    work = f"all 60,000 images, eps 0.1: k = {result.plan.k}, {report.violations} pairs outside"
    within(work, seconds, "one `verify`", checking, 10)
    memory("", extra, 1000)


CASES = (first_rows, text, all_images)
