"""The command `lowdim demo`, which runs the main job on photographs that scikit-learn brings."""

import time
from typing import TYPE_CHECKING

from lowdim._cli.console import show
from lowdim._cli.options import Eps
from lowdim._cli.outcome import exit_if_failed

if TYPE_CHECKING:
    from lowdim._core.types import Array

_PATCH_SIDE = 64
_PATCHES_OF_EACH_PHOTOGRAPH = 1000


def _patches() -> "Array":
    """Return random square patches of the two photographs, each as a row of float32 pixels."""
    import numpy as np
    from sklearn.datasets import load_sample_images
    from sklearn.feature_extraction.image import extract_patches_2d

    size = (_PATCH_SIDE, _PATCH_SIDE)
    patches = [
        extract_patches_2d(photo, size, max_patches=_PATCHES_OF_EACH_PHOTOGRAPH, random_state=0)
        for photo in load_sample_images().images
    ]
    pixels = np.concatenate(patches, dtype=np.float32)
    return pixels.reshape(len(pixels), -1)


def demo(eps: Eps = None) -> None:
    """Reduce patches of two photographs, and check every pair of them."""
    from lowdim._reduce import reduce

    X = _patches()
    started = time.perf_counter()
    result = reduce(X, eps, check="all")
    seconds = time.perf_counter() - started
    assert result.report is not None
    verdict, *details = str(result.report).splitlines()
    lines = [
        f"Data     {len(X):,} patches of {_PATCH_SIDE} x {_PATCH_SIDE} colour pixels, in float32, "
        "from scikit-learn's two photographs (by danielbuechele and vultilion, CC BY 2.0).",
        f"Plan     {result.plan}",
        f"Check    {verdict}",
        *(f"         {line}" for line in details),
        f"Time     Planning, projecting and checking took {seconds:.2f} s.",
        "",
        "Allow more error for fewer dimensions: lowdim demo --eps 0.2",
        "Try your own data: lowdim reduce FILE -o OUT --report report.html",
    ]
    show(lines, None, as_json=False)
    exit_if_failed(result.report)
