"""`verify`, and the check that `reduce` and the commands share with it.

A check chooses the rows (all of them, or a random sample), has `pairs.compare` tally every pair
among them, and turns the tally into a `Report`.
"""

import math
import sys
from collections.abc import Collection
from typing import Literal, TypeAlias, cast

import numpy as np

from lowdim._core.arguments import flag, fraction, whole_number
from lowdim._core.column_names import in_order, names_of
from lowdim._core.eps_limits import ratio_limits
from lowdim._core.inputs import as_table
from lowdim._core.metrics import Metric, valid_metric
from lowdim._core.public_names import public
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import Rows
from lowdim._core.types import Array, PointsLike
from lowdim._reduction.checking.checked_rows import CheckedRows
from lowdim._reduction.checking.duration import announce_if_long
from lowdim._reduction.checking.pairs import Tally, compare
from lowdim._reduction.checking.report import DataSize, Report, summarise, with_query_recalls

# The `check` argument names the rows whose pairs are checked, or gives the size of a sample.
Check: TypeAlias = Literal["sample", "all", "none"] | int

SAMPLE_ROWS = 2000  # The two million pairs of so many rows take a fraction of a second.
_ROWS_IN_A_PAIR = 2


@public
def verify(
    X: PointsLike,
    Y: PointsLike,
    eps: float | None = None,
    *,
    squared: bool = False,
    check: Literal["all", "sample"] | int = "all",
    metric: Metric = "l2",
    queries: tuple[PointsLike, PointsLike] | None = None,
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
    check : {"all", "sample"} or int, default "all"
        The pairs to measure. "all" takes every pair. "sample" takes all pairs among 2,000 random
        rows, and an integer sets that number of rows. A check that will take over ten seconds warns
        first.
    metric : {"l2", "cosine", "dot"}, default "l2"
        The measure by which neighbours are ranked for the report's recall, both in X and in Y.
        `eps` always bounds Euclidean distances.
    queries : (array-like of shape (m, d), array-like of shape (m, k)), optional
        Some queries before the map and after. The recall is then measured for these queries, among
        all the rows.

    Returns
    -------
    Report
        What the check found. It prints as plain sentences.

    Examples
    --------
    >>> import lowdim
    >>> report = lowdim.verify([[0, 0], [3, 4], [6, 8]], [[0], [5], [11]], eps=0.15)
    >>> report.ok, report.violations, report.worst_pair, report.max_ratio
    (False, 1, (1, 2), 1.2)
    """
    eps = None if eps is None else fraction("eps", eps)
    squared = flag("squared", squared)
    rows_to_check = valid_check(check, ("all", "sample"))
    metric = valid_metric(metric)
    before = as_table(X, "X")
    after = as_table(Y, "Y")
    if before.n != after.n:
        raise ValueError(
            f"X has {before.n:,} rows and Y has {after.n:,}. "
            "They must be the same points, in the same order."
        )
    query_rows = None
    if queries is not None:
        query_rows = _queries_before_and_after(queries, X, Y, before, after)
    if before.n > sample_size(rows_to_check):  # A bad value is refused even outside the sample.
        before.require_finite()
        after.require_finite()
    report = check_rows(before, after, eps, squared, rows_to_check, metric=metric)
    if query_rows is None:
        return report
    return with_queries(report, before, after, query_rows)


def valid_check(check: object, names: Collection[str]) -> Check:
    """Return a user's `check` argument if it is one of the names, or enough rows for a pair."""
    if not isinstance(check, str):
        return whole_number("check", check, _ROWS_IN_A_PAIR)
    if check not in names:
        options = ", ".join(map(repr, names))
        raise ValueError(f"check must be one of {options}, or a number of rows, not {check!r}.")
    return cast(Check, check)


def sample_size(check: Check) -> int:
    """Return the most rows whose pairs `check` measures."""
    if isinstance(check, int):
        return check
    return {"none": 0, "sample": SAMPLE_ROWS, "all": sys.maxsize}[check]


def sample_numbers(n: int, seed: int, size: int = SAMPLE_ROWS) -> Array:
    """Return the numbers, in ascending order, of the rows that a check samples from n."""
    generator = numpy_generator(seed, Purpose.CHECK_SAMPLE)
    return np.sort(generator.choice(n, min(n, size), replace=False))


def queries_for(queries: PointsLike, X: object, rows: Rows, name: str = "queries") -> Rows:
    """Return a user's queries as rows that can be compared with the points.

    `X` is the points as the user gave them, and `rows` is the same points after `as_table`. If X
    names its columns, the queries' columns are put in that order. Errors call the queries `name`.
    """
    query_rows = as_table(in_order(queries, names_of(X), name, rows.name), name)
    if not query_rows.n:
        raise ValueError(f"{name} has no rows. Give at least one query, or leave queries out.")
    query_rows.require_width(rows.width, rows.name)
    query_rows.require_finite()
    return query_rows


def _queries_before_and_after(
    queries: object, X: PointsLike, Y: PointsLike, before: Rows, after: Rows
) -> tuple[Rows, Rows]:
    """Return the two halves of `verify`'s `queries` argument as rows like those of X and Y."""
    if not isinstance(queries, tuple | list) or len(queries) != 2:
        raise TypeError("queries must be a pair: the queries before the map, and after, (Q, f(Q)).")
    queries_before = queries_for(queries[0], X, before, "queries[0]")
    queries_after = queries_for(queries[1], Y, after, "queries[1]")
    if queries_before.n != queries_after.n:
        raise ValueError(
            f"queries[0] has {queries_before.n:,} rows and queries[1] has {queries_after.n:,}. "
            "They must be the same queries, in the same order."
        )
    return queries_before, queries_after


def with_queries(report: Report, before: Rows, after: Rows, queries: tuple[Rows, Rows]) -> Report:
    """Return the report with the queries' recall among all the rows, in place of its own.

    `queries` holds the queries before the map and after it.
    """
    from lowdim._reduction.checking.query_recall import query_recalls

    recalls = query_recalls(before, after, *queries, report.metric)
    return with_query_recalls(report, recalls, before.n)


def check_rows(
    before: Rows,
    after: Rows,
    eps: float | None,
    squared: bool,
    check: Check,
    seed: int = 0,
    *,
    metric: Metric = "l2",
    announces: bool = True,
) -> Report:
    """Check all the pairs among as many rows as `check` says, which `seed` draws at random.

    With `announces`, a check that will take long gives a warning first.
    """
    count = min(before.n, sample_size(check))
    sample = sample_numbers(before.n, seed, count) if count < before.n else None
    tally = _tally_of(before, after, sample, _ratio_limits(eps, squared), metric, announces)
    if sample is not None:
        _renumber(tally, sample)
    whole = DataSize(before.n, before.nbytes, after.nbytes)
    return summarise(tally, count, whole, eps, squared, metric)


def check_sample(
    before: Rows,
    after: Rows,
    numbers: Array | None,
    whole: DataSize,
    eps: float | None,
    squared: bool,
    *,
    metric: Metric = "l2",
) -> Report:
    """Check all the pairs among rows that the caller has already drawn from the whole data.

    `numbers` gives each row's number in the whole data, in ascending order. None means that the
    rows are the whole data.
    """
    tally = _tally_of(before, after, None, _ratio_limits(eps, squared), metric, announces=True)
    if numbers is not None:
        _renumber(tally, numbers)
    return summarise(tally, before.n, whole, eps, squared, metric)


def _ratio_limits(eps: float | None, squared: bool) -> tuple[float, float]:
    """Return the distance ratios that eps allows. Without an eps, any ratio is allowed."""
    return (0, math.inf) if eps is None else ratio_limits(eps, squared)


def _tally_of(
    before: Rows,
    after: Rows,
    sample: Array | None,
    limits: tuple[float, float],
    metric: Metric,
    announces: bool,
) -> Tally:
    """Compare all the pairs among the sampled rows, or all rows. The tally numbers them from 0."""
    if before.n < _ROWS_IN_A_PAIR:
        before.require_finite()
        after.require_finite()
        return Tally()
    checked_before = CheckedRows.of(before, sample)
    checked_after = CheckedRows.of(after, sample)
    if announces:
        announce_if_long(checked_before, checked_after)
    return compare(checked_before, checked_after, limits, metric)


def _renumber(tally: Tally, numbers: Array) -> None:
    """Change the tally's row numbers from places in a sample to `numbers` at those places."""
    for pairs in (tally.extremes, tally.typical):
        pairs["i"] = numbers[pairs["i"]]
        pairs["j"] = numbers[pairs["j"]]
