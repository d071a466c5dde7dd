"""Checks the warning before a long check against a clock that the test sets."""

import numpy as np
import pytest
import scipy.sparse

from lowdim._core.inputs import as_rows
from lowdim._core.native import kernels
from lowdim._reduction.checking import duration
from lowdim._reduction.checking.checked_rows import CheckedRows


def set_clock(monkeypatch, seconds_for_a_pair):
    """Make the timed tile of 256 by 256 pairs seem to take so long for each, on two threads."""
    monkeypatch.setattr(duration, "thread_count", lambda: 2)
    seconds = 256**2 * seconds_for_a_pair
    monkeypatch.setattr(duration.timeit, "repeat", lambda *_, **__: [2 * seconds, seconds])


@pytest.mark.parametrize("width", [5, 3 * 2048])
@pytest.mark.parametrize("n", [100, 800])
def test_the_time_for_a_pair_is_that_of_its_multiplications(monkeypatch, n, width):
    multiplications = []

    def add_gram(first, second, scale, centre, is_diagonal, in_double, is_blank, sums):
        count = len(first.numbers) * len(second.numbers) * (first.stop - first.start)
        multiplications.append(2 * count if in_double else count)

    def repeat(work, number, repeat):
        work()
        return [number * multiplications[-1]] * repeat

    monkeypatch.setattr(kernels, "add_gram", add_gram)
    monkeypatch.setattr(duration.timeit, "repeat", repeat)
    rows = CheckedRows.of(as_rows(np.zeros((n, width), np.float32)))
    assert duration.seconds_for_a_pair(rows) == pytest.approx(width)


def ones(n, width):
    return CheckedRows.of(as_rows(np.broadcast_to(np.float32(1), (n, width))))


def test_the_time_is_that_of_both_sides_and_the_screening_shared_by_the_threads(monkeypatch):
    set_clock(monkeypatch, 4e-8)
    sparse = CheckedRows.of(as_rows(scipy.sparse.eye_array(40_000, format="csr")))
    # There are 8e8 pairs, and each takes 4e-8 on each side and 2e-8 for its screening.
    with pytest.warns(UserWarning, match="40,000 rows will take about 40 seconds"):
        duration.announce_if_long(sparse, ones(40_000, 1))


def test_wide_rows_are_timed_on_some_of_their_columns(monkeypatch):
    set_clock(monkeypatch, 1e-6)
    rows = ones(2000, 8 * 2048)
    with pytest.warns(UserWarning, match="about 16 seconds"):
        duration.announce_if_long(rows, rows)


def test_the_warning_starts_at_ten_seconds(monkeypatch):
    set_clock(monkeypatch, 1.9e-7)
    duration.announce_if_long(ones(9_900, 1), ones(9_900, 1))
    with pytest.warns(UserWarning, match="about 10 seconds"):
        duration.announce_if_long(ones(10_100, 1), ones(10_100, 1))


def test_a_small_check_gives_no_warning_however_busy_the_machine(monkeypatch):
    set_clock(monkeypatch, 1)
    duration.announce_if_long(ones(2000, 100), ones(2000, 100))


@pytest.mark.parametrize(
    ("seconds", "shown"),
    [(119, "119 seconds"), (120, "2 minutes"), (7199, "120 minutes"), (7200, "2 hours")],
)
def test_a_duration_is_shown_in_a_unit_of_which_it_has_two(seconds, shown):
    assert duration.shown_duration(seconds) == shown


def test_sparse_rows_are_timed_on_as_many_pairs_as_the_time_is_shared_by(monkeypatch):
    pair_counts = []

    def sparse_gram(first, second, scale, products):
        pair_counts.append((len(first.starts) - 1) * (len(second.starts) - 1))

    monkeypatch.setattr(kernels, "sparse_gram", sparse_gram)
    monkeypatch.setattr(duration.timeit, "repeat", lambda *_, **__: [3 * pair_counts[-1]])
    rows = CheckedRows.of(as_rows(scipy.sparse.eye_array(1000, format="csr")))
    assert duration.seconds_for_a_pair(rows) == 3


def test_a_small_sparse_check_gives_no_warning_however_busy_the_machine(monkeypatch):
    set_clock(monkeypatch, 1)
    rows = CheckedRows.of(as_rows(scipy.sparse.eye_array(2000, format="csr")))
    duration.announce_if_long(rows, rows)
