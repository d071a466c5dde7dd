"""Estimates how long a check of all pairs will take, so that a long one can warn first."""

import timeit

from lowdim._core.errors import warn
from lowdim._core.threads import thread_count
from lowdim._reduction.checking.checked_rows import CheckedRows

_LONG_SECONDS = 10
_TIMED_ROWS = 256  # The tile that is timed has this many rows and columns.
_SCREENING_SECONDS = 2e-8  # A pair takes about this long besides its two inner products.
# No machine needs ten seconds for fewer multiplications, with a pair's screening as 500 of them.
_SURELY_QUICK_MULTIPLICATIONS = 2e10
_SCREENING_MULTIPLICATIONS = 500
_MINUTE = 60
_HOUR = 3600


def seconds_for_a_pair(rows: CheckedRows) -> float:
    """Time a small tile on one thread, and return the time for one pair's inner product."""
    count = min(_TIMED_ROWS, rows.n // 2)
    share_done = rows.multiply_for_timing(count)  # This first call also warms the caches.
    seconds = min(timeit.repeat(lambda: rows.multiply_for_timing(count), number=1, repeat=2))
    return seconds / share_done / count**2


def seconds_for_all_pairs(n: int, product_seconds: float) -> float:
    """Return the time for all pairs of n rows on all threads, given that for a pair's products."""
    pairs = n * (n - 1) / 2
    return pairs * (product_seconds + _SCREENING_SECONDS) / thread_count()


def shown_duration(seconds: float) -> str:
    """Format a time in the largest unit of which it has at least two."""
    if seconds < 2 * _MINUTE:
        return f"{seconds:,.0f} seconds"
    if seconds < 2 * _HOUR:
        return f"{seconds / _MINUTE:,.0f} minutes"
    return f"{seconds / _HOUR:,.0f} hours"


def announce_if_long(before: CheckedRows, after: CheckedRows) -> None:
    """Warn if checking all the pairs of these rows will take over ten seconds."""
    n = before.n
    for_a_pair = before.multiplications + after.multiplications + _SCREENING_MULTIPLICATIONS
    if n * n / 2 * for_a_pair < _SURELY_QUICK_MULTIPLICATIONS:
        return
    seconds = seconds_for_all_pairs(n, seconds_for_a_pair(before) + seconds_for_a_pair(after))
    if seconds > _LONG_SECONDS:
        warn(
            f"Checking all pairs of {n:,} rows will take about {shown_duration(seconds)}. The time "
            "grows with the square of the rows: give check= (--check) a smaller number of them."
        )
