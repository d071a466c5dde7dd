"""Holds all of a tally to SciPy's distances, with tiles and batches so small that many are used."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

import lowdim
from lowdim._core.inputs import as_rows
from lowdim._core.progress import Progress
from lowdim._core.rows import DenseRows
from lowdim._reduction.checking import checked_rows, pairs
from lowdim._reduction.checking.checked_rows import CheckedRows
from lowdim._reduction.checking.pair_records import extreme_pairs, pair_records, random_pairs
from lowdim._reduction.checking.ratio_histogram import bin_edges, histogram_of
from lowdim._reduction.checking.report import details_of


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(pairs, "_TILE_ROWS", 14)
    monkeypatch.setattr(pairs, "_FIRST_BATCH", 1)
    monkeypatch.setattr(pairs, "_MEASURED_AT_ONCE", 60)


def assert_records_are_right(records, X, Y, tolerance):
    before = np.linalg.norm(X[records["i"]] - X[records["j"]], axis=1)
    after = np.linalg.norm(Y[records["i"]] - Y[records["j"]], axis=1)
    np.testing.assert_allclose(records["before"], before, rtol=tolerance)
    np.testing.assert_allclose(records["after"], after, rtol=tolerance)
    np.testing.assert_allclose(records["ratio"], after / before, rtol=tolerance)


@pytest.mark.parametrize("scale", [0.2, 1, 5])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_every_part_of_a_tally_agrees_with_pdist(rng, small_tiles, form, scale):
    X = rng.standard_normal((40, 8))
    X[25:35] = X[:10] + 1e-9 * X[25:35]
    X[[11, 12, 20, 38, 39]] = X[10]
    Y = scale * X[:, :6]
    report = lowdim.verify(form(np.pad(X, ((0, 0), (0, 100)))), Y, 0.1)
    tally = details_of(report).tally
    before = pdist(X)
    ratios = np.sort(pdist(Y)[before > 0] / before[before > 0])
    assert report.identical_pairs == 15
    assert report.violations == np.count_nonzero(abs(ratios - 1) > 0.1)
    np.testing.assert_allclose(tally.extremes["ratio"], [*ratios[:10], *ratios[-10:]], rtol=1e-12)
    assert_records_are_right(tally.extremes, X, Y, 1e-12)
    # Among so few rows, every pair with a ratio is a typical one.
    np.testing.assert_allclose(np.sort(tally.typical["ratio"]), ratios, rtol=1e-3)
    assert_records_are_right(tally.typical, X, Y, 1e-3)
    binned_ratios = np.repeat(bin_edges()[:-1], tally.histogram)
    np.testing.assert_allclose(binned_ratios, ratios.clip(1 / 16, 16), rtol=1e-3)


@pytest.mark.parametrize("n", [4, 30])
@pytest.mark.parametrize(("factor", "beyond"), [(0.75, 0.75 - 1e-12), (1.25, 1.25 + 1e-12)])
def test_a_ratio_at_the_limit_is_allowed_and_one_just_beyond_it_is_not(n, factor, beyond):
    X = np.arange(n, dtype=float)[:, None]
    assert lowdim.verify(X, factor * X, 0.25).violations == 0
    assert lowdim.verify(X, beyond * X, 0.25).violations == n * (n - 1) // 2


@pytest.mark.parametrize("keep", [1, 2, 3, 10])
def test_later_tiles_still_yield_the_last_of_the_extremes(rng, small_tiles, keep):
    for _ in range(5):
        X = rng.standard_normal((28, 8))
        Y = 0.3 * (X + 0.1 * rng.standard_normal(X.shape))
        sides = CheckedRows.of(as_rows(X)), CheckedRows.of(as_rows(Y))
        found = pairs.AllPairs(*sides, (0, np.inf), keep).run().extremes["ratio"]
        ratios = np.sort(pdist(Y) / pdist(X))
        np.testing.assert_allclose(found, [*ratios[:keep], *ratios[-keep:]], rtol=1e-12)


def test_identical_pairs_add_up_over_the_parts_of_a_tile(small_tiles):
    assert lowdim.verify(np.ones((28, 2)), np.ones((28, 1))).identical_pairs == 28 * 27 // 2


def test_the_progress_counts_each_pair_once(rng, small_tiles, monkeypatch):
    steps = []
    monkeypatch.setattr(Progress, "advance", lambda self, step: steps.append(step / self._total))
    X = rng.standard_normal((40, 3))
    lowdim.verify(X, X)
    assert sum(steps) == pytest.approx(1)


def test_ratios_whose_squares_are_out_of_range_are_exact(rng):
    X = rng.standard_normal((20, 4))
    ratios = pdist(X[:, :3]) / pdist(X)
    for scale in (1e-200, 1e200):
        with np.errstate(all="raise"):
            report = lowdim.verify(X, scale * X[:, :3], 0.5)
        assert report.violations == 190
        assert report.min_ratio / scale == pytest.approx(ratios.min(), rel=1e-12)
        assert report.max_ratio / scale == pytest.approx(ratios.max(), rel=1e-12)


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("count", [5, 6, 7, 13, 300])
def test_each_extreme_pair_is_listed_once(rng, count, copies):
    i, j = np.divmod(np.arange(count), 4)
    ratios = np.arange(count, dtype=float)
    records = pair_records(i, j, ratios, ratios, ratios)
    extremes = extreme_pairs(rng.permutation(np.tile(records, copies)), keep=3)
    assert extremes["ratio"].tolist() == sorted({*ratios[:3], *ratios[-3:]})


def test_pairs_with_one_ratio_are_listed_once_and_by_their_rows():
    ones = np.ones(6)
    records = pair_records([1, 0, 0, 1, 0, 0], [2, 2, 1, 2, 2, 1], ones, ones, ones)
    assert extreme_pairs(records, keep=3)[["i", "j"]].tolist() == [(0, 1), (0, 2), (1, 2)]


@pytest.mark.parametrize("n", [30, 80, 100, 10**6])
def test_random_pairs_are_distinct_and_evenly_spread(n):
    i, j = random_pairs(n, 400)
    assert 360 <= len(i) <= 400
    assert np.all(i < j)
    assert np.all(np.diff(i * n + j) > 0)
    assert np.mean([i, j]) / (n - 1) == pytest.approx(0.5, abs=0.04)


def test_each_ratio_falls_between_the_edges_of_its_bin(rng):
    ratios = np.append(np.exp(rng.uniform(-4, 4, 500)), [0, 1e-300, 1, 1e300, np.inf])
    edges = bin_edges()
    assert edges[[0, -1]].tolist() == [1 / 16, 16]
    expected, _ = np.histogram(ratios.clip(1 / 16, 16), edges)
    np.testing.assert_array_equal(histogram_of(ratios), expected)


@pytest.mark.parametrize("n", range(13, 22))
def test_rows_that_end_within_a_vector_are_tallied_once(kernels, rng, n):
    X = rng.standard_normal((n, 8))
    Y = X[:, :5]
    ratios = pdist(Y) / pdist(X)
    report = lowdim.verify(X, Y, 0.2)
    assert report.violations == np.count_nonzero(abs(ratios - 1) > 0.2)
    assert details_of(report).tally.histogram.sum() == len(ratios)
    changes = abs(pdist(X, "cosine") - pdist(Y, "cosine"))
    assert report.cosine_error == pytest.approx(changes.max(), abs=1e-5)


def test_extreme_pairs_with_equal_ratios_go_by_their_rows(rng):
    i, j = np.triu_indices(30, 1)
    ratios = rng.choice([*rng.random(200), np.inf], len(i))
    records = pair_records(i, j, ratios, ratios, ratios)
    found = extreme_pairs(rng.permutation(np.tile(records, 2)), len(records))
    np.testing.assert_array_equal(found, np.sort(records, order=["ratio", "i", "j"]))


@pytest.mark.parametrize("most_gathered", [0, 10**6])
def test_chosen_sparse_rows_are_checked_alike_whether_gathered_or_not(
    rng, small_tiles, monkeypatch, most_gathered
):
    monkeypatch.setattr(checked_rows, "_MOST_GATHERED_ENTRIES", most_gathered)
    X = rng.standard_normal((60, 400)) * (rng.random((60, 400)) < 0.05)
    Y = rng.standard_normal((60, 20))
    numbers = np.arange(1, 60, 2)
    before = CheckedRows.of(as_rows(scipy.sparse.csr_array(X)), numbers)
    tally = pairs.AllPairs(before, CheckedRows.of(as_rows(Y), numbers), (0.9, 1.1)).run()
    ratios = pdist(Y[numbers]) / pdist(X[numbers])
    assert tally.violations == np.count_nonzero(abs(ratios - 1) > 0.1)
    assert_records_are_right(tally.extremes, X[numbers], Y[numbers], 1e-12)


@pytest.mark.parametrize("width", [0, 3, 600])
def test_a_tile_keeps_nothing_of_what_its_memory_held(kernels, rng, monkeypatch, width):
    def blank(rows, columns):
        products = np.full((rows, columns), np.nan)
        return checked_rows._TileSums(products, np.zeros((2, rows)), np.zeros((2, columns)))

    monkeypatch.setattr(checked_rows._TileSums, "blank", blank)
    X = rng.standard_normal((75, width))
    rows = CheckedRows.of(DenseRows("X", X, X.dtype))
    products = rows.gram(slice(0, 75), slice(0, 75), in_double=True).products
    scaled = np.ldexp(X, -rows.exponent)
    assert np.isfinite(products).all()
    np.testing.assert_allclose(np.triu(products), np.triu(scaled @ scaled.T), atol=1e-10)
