"""The public face of checking."""

import math
from typing import Any

import numpy as np

from lowdim._core.arguments import choice, flag, fraction
from lowdim._core.eps_limits import ratio_limits
from lowdim._core.inputs import as_table
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import Rows
from lowdim._core.types import Array
from lowdim.checking.pairs import compare
from lowdim.checking.report import Report, Whole, summarise

SAMPLE_ROWS = 2000  # Their two million pairs take a fraction of a second.


def verify(
    X: Any, Y: Any, eps: float | None = None, *, squared: bool = False, check: str = "all"
) -> Report:
    """Measure how the distances between the rows of X changed in Y.

    The counts are exact and the extreme ratios good to ten digits, even for near-duplicate rows,
    a large offset, or huge or tiny values. Memory does not grow with the number of pairs.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The points before: dense, sparse, or a list of {name: weight} rows.
    Y : array-like of shape (n, k)
        The same points after, from lowdim or from anything else.
    eps : float in (0, 1), optional
        Count the pairs whose distance changed by more than a factor of 1 +- eps.
    squared : bool, default False
        Whether eps bounds squared distances.
    check : {"all", "sample"}, default "all"
        Every pair, or every pair among 2,000 rows drawn at random.

    Returns
    -------
    Report

    Examples
    --------
    >>> report = verify([[0, 0], [3, 4], [6, 8]], [[0], [5], [11]], eps=0.15)
    >>> report.ok, report.violations, report.worst_pair, report.max_ratio
    (False, 1, (1, 2), 1.2)
    """
    eps = None if eps is None else fraction("eps", eps)
    squared, check = flag("squared", squared), choice("check", check, ("all", "sample"))
    before, after = as_table(X, "X"), as_table(Y, "Y")
    if before.n != after.n:
        raise ValueError(
            f"X has {before.n:,} rows and Y has {after.n:,}. "
            "They must be the same points, in the same order."
        )
    if check == "sample":  # A bad value is refused even outside the sample.
        before.largest_magnitude(), after.largest_magnitude()
    return check_rows(before, after, eps, squared, check)


def sample_numbers(n: int, seed: int) -> Array:
    """The rows that a sampled check looks at, in ascending order."""
    generator = numpy_generator(seed, Purpose.CHECK_SAMPLE)
    return np.sort(generator.choice(n, min(n, SAMPLE_ROWS), replace=False))


def check_rows(
    before: Rows, after: Rows, eps: float | None, squared: bool, check: str, seed: int = 0
) -> Report:
    whole = Whole(before.n, before.nbytes, after.nbytes)
    if check == "all" or before.n <= SAMPLE_ROWS:
        return check_sample(before, after, None, whole, eps, squared)
    chosen = sample_numbers(before.n, seed)
    return check_sample(before.take(chosen), after.take(chosen), chosen, whole, eps, squared)


def check_sample(
    before: Rows, after: Rows, numbers: Array | None, whole: Whole, eps: float | None, squared: bool
) -> Report:
    """Checks all pairs of rows that stand at ascending `numbers` in the whole."""
    tally = compare(before, after, (0, math.inf) if eps is None else ratio_limits(eps, squared))
    if numbers is not None:
        tally.extremes, tally.typical = tally.extremes.copy(), tally.typical.copy()
        for pairs in (tally.extremes, tally.typical):
            pairs["i"], pairs["j"] = numbers[pairs["i"]], numbers[pairs["j"]]
    return summarise(tally, before.n, whole, eps, squared)
