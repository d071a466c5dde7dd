import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

import lowdim
from lowdim._core.inputs import as_rows
from lowdim._core.rows import DenseRows
from lowdim._reduction.checking import checked_rows, duration, pairs
from lowdim._reduction.checking.checked_rows import CheckedRows
from lowdim._reduction.checking.gram import RowTerms
from lowdim._reduction.checking.report import DataSize, details_of, worst_pairs
from lowdim._reduction.checking.verify import check_sample, sample_size


def assert_exact(X, Y, eps, squared=False, form=np.asarray):
    """Assert that the report on `form(X)` and Y agrees with SciPy's distances, and return it."""
    before = pdist(X.astype(float))
    after = pdist(Y.astype(float))
    i, j = (side[before > 0] for side in np.triu_indices(len(X), 1))
    ratios = after[before > 0] / before[before > 0]
    errors = abs(ratios ** (2 if squared else 1) - 1)
    report = lowdim.verify(form(X), Y, eps, squared=squared)
    assert (report.pairs, report.identical_pairs) == (len(ratios), (before == 0).sum())
    assert report.violations == (errors > eps).sum()
    assert report.ok == (errors.max() <= eps)
    assert report.exhaustive
    assert report.min_ratio == pytest.approx(ratios.min(), rel=2e-10)
    assert report.max_ratio == pytest.approx(ratios.max(), rel=2e-10)
    assert report.worst_pair == (i[errors.argmax()], j[errors.argmax()])
    assert details_of(report).tally.histogram.sum() == report.pairs
    return report


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("squared", [False, True])
def test_agrees_with_pdist(kernels, rng, dtype, squared):
    X = rng.standard_normal((1300, 60)).astype(dtype)
    assert assert_exact(X, lowdim.Gaussian(60, 30)(X), 0.2, squared).violations > 1000


@pytest.mark.parametrize("density", [0.01, 0.5])
def test_sparse_rows(kernels, rng, density):
    X = rng.standard_normal((700, 400)) * (rng.random((700, 400)) < density)
    assert_exact(X, lowdim.Gaussian(400, 50)(X), 0.2, form=scipy.sparse.csr_array)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("case", ["near duplicates", "offset", "clusters", "lengths", "copies"])
def test_exact_where_a_gram_matrix_is_not(rng, form, case):
    X = rng.standard_normal((600, 20))
    X = {
        "near duplicates": np.vstack([X[:300], X[:300] + 1e-11 * X[300:]]),
        "offset": X + 1e11,
        "clusters": X * 1e-7 + X[np.arange(600) % 3],
        "lengths": X * 10.0 ** rng.integers(-60, 60, (600, 1)),
        "copies": np.vstack([X[:590], X[:5], X[:5]]),
    }[case]
    X = np.pad(X, ((0, 0), (0, 400)))
    Y = lowdim.Sparse(420, 16)(X)
    if case == "copies":
        Y[:5] *= 1 + rng.random((5, 1))  # Otherwise two pairs could tie for the worst.
    assert_exact(X, Y, 0.3, form=form)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("exponent", [-1040, -600, 600, 1017])
def test_huge_and_tiny_values(rng, form, exponent):
    X = np.pad(rng.integers(-99, 99, (300, 8)), ((0, 0), (0, 200))).astype(float)
    Y = X[:, :6] + X[:, 2:8] // 4
    scaled = lowdim.verify(form(np.ldexp(X, exponent)), np.ldexp(Y, exponent), 0.31)
    assert scaled == assert_exact(X, Y, 0.31)


def test_a_map_that_only_rescales(rng):
    X = rng.standard_normal((600, 10))
    for scale in (1, 1e-200, 1e30):
        report = lowdim.verify(X, X * scale, 0.01)
        assert report.violations == (0 if scale == 1 else report.pairs)
        assert (report.min_ratio, report.distortion) == pytest.approx((scale, 1), rel=1e-9, abs=0)


def test_collapsed_points():
    report = lowdim.verify(np.eye(300), np.zeros((300, 2)), 0.5)
    assert (report.violations, report.max_ratio, report.distortion) == (44850, 0, np.inf)


@pytest.mark.parametrize("n", [0, 1, 2, 400])
def test_nothing_to_compare(n):
    report = lowdim.verify(np.ones((n, 3)), np.ones((n, 2)), 0.1)
    assert (report.ok, report.pairs, report.identical_pairs) == (True, 0, n * (n - 1) // 2)
    assert report.worst_pair is None
    assert "no distances" in str(report)


def test_repeated_indices_and_named_features():
    X = scipy.sparse.csr_array(([1.0, 2, 3, 4], [9, 9, 9, 0], [0, 2, 3, 4]), shape=(3, 10**12))
    report = lowdim.verify(X, [[0], [0], [5]])
    assert report.ok is None
    assert report.identical_pairs == 1
    assert (report.min_ratio, report.max_ratio) == (1, 1)
    assert X.indices.tolist() == [9, 9, 9, 0]
    assert lowdim.verify([{"a": 3}, {"b": 4}], [[0], [10]]).max_ratio == 2


def test_a_sample_names_real_rows_and_still_sees_every_bad_value(rng):
    X = rng.standard_normal((9000, 8))
    report = lowdim.verify(X, X[:, :4], 0.5, check="sample")
    assert (report.exhaustive, report.rows, report.pairs) == (False, 2000, 1_999_000)
    difference = np.subtract(*X[list(report.worst_pair)])
    assert np.linalg.norm(difference[:4]) / np.linalg.norm(difference) == pytest.approx(
        report.min_ratio
    )
    for row in (1, 2, 8999):
        Y = X.copy()
        Y[row, 3] = np.nan
        with pytest.raises(ValueError, match=f"Y, row {row}:"):
            lowdim.verify(X, Y, check="sample")


def test_memory_is_bounded_and_threads_change_nothing(rng, monkeypatch):
    X = rng.standard_normal((12_000, 16), np.float32)
    monkeypatch.setenv("LOWDIM_THREADS", "2")
    tracemalloc.start()
    report = lowdim.verify(X, X[:, :12], 0.3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    monkeypatch.setenv("LOWDIM_THREADS", "1")
    assert lowdim.verify(X, X[:, :12], 0.3) == report


def test_bad_arguments():
    with pytest.raises(ValueError, match="3 rows and Y has 2"):
        lowdim.verify(np.eye(3), np.eye(2))
    with pytest.raises(ValueError, match="eps"):
        lowdim.verify(np.eye(3), np.eye(3), 1.5)
    with pytest.raises(ValueError, match="reshape"):
        lowdim.verify([1, 2], [1, 2])


def test_worst_pairs_that_lie_at_one_end_do_not_get_every_pair_measured(rng, monkeypatch):
    X = rng.standard_normal((3000, 20))
    Y = X + 0.05 * rng.standard_normal(X.shape)
    Y[7] *= 9
    measured = count_measured_pairs(monkeypatch)
    monkeypatch.setattr(pairs, "_TILE_ROWS", 128)
    sides = CheckedRows.of(as_rows(X)), CheckedRows.of(as_rows(Y))
    tally = pairs.AllPairs(*sides, (0.5, 2), keep=1000).run()
    assert tally.violations >= 2999
    assert sum(measured) < 50_000


def count_measured_pairs(monkeypatch):
    """Return a list that will get the number of pairs in each exact measurement."""
    counts = []
    measure = pairs.AllPairs._measure

    def counting(self, screened, places):
        counts.append(len(places))
        measure(self, screened, places)

    monkeypatch.setattr(pairs.AllPairs, "_measure", counting)
    return counts


@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("n", [3, 13, 60])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, lambda X: lowdim.hstack([X])])
def test_wide_rows_are_exact(rng, monkeypatch, form, n, offset):
    monkeypatch.setattr(checked_rows, "_MOST_COPIED_AT_ONCE", 0)
    monkeypatch.setattr(checked_rows, "BLOCK_VALUES", 1 << 14)
    X = rng.standard_normal((n, 20_011), np.float32) + np.float32(offset)
    assert_exact(X, lowdim.Hadamard(20_011, 50)(X), 0.1, form=form)


def test_wide_rows_need_no_float64_products_and_few_exact_pairs(rng, monkeypatch):
    X = rng.standard_normal((100, 50_000), np.float32)
    measured = count_measured_pairs(monkeypatch)
    precisions = []
    gram = CheckedRows.gram

    def recording(self, first, second, in_double):
        precisions.append(in_double)
        return gram(self, first, second, in_double)

    monkeypatch.setattr(CheckedRows, "gram", recording)
    assert lowdim.reduce(X, 0.3).report.ok
    assert precisions == [False, False]
    assert sum(measured) < 40


@pytest.mark.parametrize("n", [3, 16])
def test_memory_does_not_grow_with_the_width(rng, monkeypatch, n):
    part = rng.standard_normal((n, 1 << 16), np.float32)
    X = lowdim.hstack([part] * (1024 // n))
    monkeypatch.setenv("LOWDIM_THREADS", "2")
    tracemalloc.start()
    report = lowdim.verify(X, part)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.max_ratio == pytest.approx((1024 // n) ** -0.5, rel=1e-9)
    assert X.nbytes > 240e6
    assert peak < 30e6


@pytest.mark.parametrize("in_double", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (13, 7), (45, 257), (70, 1001)])
def test_products_are_within_their_bounds(kernels, rng, shape, in_double):
    n, d = shape
    # Positive values round worst, and the lengths reach below what the kernel takes for zero.
    X = rng.random((2 * n, d)) * 10.0 ** rng.integers(-20, 20, (2 * n, 1))
    rows = CheckedRows.of(as_rows(X))
    gram = rows.gram(slice(0, n), slice(n, 2 * n), in_double)
    first = RowTerms(*gram.first)
    second = RowTerms(*gram.second)
    scaled = np.ldexp(X, -rows.exponent)
    found = gram.products + first.offsets[:, None] + second.offsets
    is_within = abs(found - scaled[:n] @ scaled[n:].T) <= np.outer(first.errors, second.errors)
    assert np.all(is_within | ~np.isfinite(found))
    assert np.isfinite(found).mean() > 0.9


def test_a_number_of_rows_to_check(rng):
    X = rng.standard_normal((300, 40))
    report = lowdim.reduce(X, k=10, check=50).report
    assert (report.rows, report.pairs, report.exhaustive) == (50, 1225, False)
    assert lowdim.verify(X, X, check=10**6).exhaustive
    with pytest.raises(ValueError, match="check must be at least 2"):
        lowdim.verify(X, X, check=1)
    with pytest.raises(TypeError, match="check must be a whole number"):
        lowdim.reduce(X, k=10, check=True)
    with pytest.raises(ValueError, match="or a number of rows"):
        lowdim.reduce(X, k=10, check="some")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_long_check_says_so_before_it_starts(rng, form):
    X = np.zeros((400_000, 16), np.float32)
    X[:, 0] = rng.standard_normal(len(X))
    # The tests turn the warning into an error, without which this would take minutes.
    with pytest.raises(UserWarning, match=r"400,000 rows will take about .* check="):
        lowdim.verify(form(X), X[:, :2])


@pytest.mark.parametrize("n", [3, 20])
@pytest.mark.parametrize("bad_value", [np.nan, np.inf])
def test_a_bad_value_in_wide_rows_is_refused_by_its_row(rng, monkeypatch, n, bad_value):
    monkeypatch.setattr(checked_rows, "_MOST_COPIED_AT_ONCE", 0)
    X = np.asfortranarray(rng.standard_normal((n, 20_000), np.float32))
    X[2, 3000] = bad_value
    with pytest.raises(ValueError, match="X, row 2:"):
        lowdim.verify(X, X[:, :5])


@pytest.mark.parametrize("n", [3, 20])
def test_a_result_without_columns_has_collapsed_every_pair(n):
    before = CheckedRows.of(as_rows(np.eye(n)))
    after = CheckedRows.of(DenseRows("Y", np.empty((n, 0)), np.dtype(np.float64)))
    tally = pairs.compare(before, after, (0.5, 2))
    assert tally.violations == n * (n - 1) // 2


def test_cached_tiles_give_a_later_map_the_same_tally(rng):
    X = rng.standard_normal((300, 30))
    before = CheckedRows.of(as_rows(X))
    cache = {}
    pairs.AllPairs(before, before, (0.9, 1.1), known_grams=cache).run()
    after = CheckedRows.of(as_rows(X[:, :25]))
    cached = pairs.AllPairs(before, after, (0.9, 1.1), known_grams=cache).run()
    fresh = pairs.AllPairs(before, after, (0.9, 1.1)).run()
    assert cached.violations == fresh.violations
    np.testing.assert_array_equal(cached.extremes, fresh.extremes)
    assert {gram.products.dtype for gram in cache.values()} == {np.dtype(np.float32)}


@pytest.mark.parametrize("by_caller", [False, True])
def test_a_sample_is_checked_like_data_of_only_its_rows(rng, by_caller):
    X = rng.standard_normal((200, 6))
    Y = X[:, :4].astype(np.float32)
    if by_caller:
        numbers = np.arange(5, 200, 10)
        sides = as_rows(X[numbers]), as_rows(Y[numbers])
        report = check_sample(*sides, numbers, DataSize(200, X.nbytes, Y.nbytes), 0.2, False)
    else:
        report = lowdim.verify(X, Y, 0.2, check=20)
    typical = details_of(report).tally.typical
    sampled = np.union1d(typical["i"], typical["j"])
    alone = assert_exact(X[sampled], Y[sampled], 0.2)
    assert len(sampled) == 20
    assert report.violations == alone.violations
    assert report.worst_pair == tuple(sampled[list(alone.worst_pair)])
    assert (report.bytes_before, report.bytes_after) == (9600, 3200)


def test_without_an_eps_no_pair_is_a_violation():
    assert lowdim.verify([[0], [1], [2]], [[0], [0], [1e9]]).violations == 0


def test_a_long_check_of_rows_that_the_caller_drew_says_so_too(monkeypatch):
    monkeypatch.setattr(duration, "_SURELY_QUICK_MULTIPLICATIONS", 0)
    monkeypatch.setattr(duration, "_LONG_SECONDS", 0)
    rows = as_rows(np.eye(4))
    with pytest.warns(UserWarning, match="all pairs of 4 rows will take"):
        check_sample(rows, rows, None, DataSize(4, 128, 128), None, False)


def test_a_refusal_names_the_argument_at_fault():
    good = np.eye(3)
    bad = good * np.nan
    with pytest.raises(ValueError, match="X, row 0:"):
        lowdim.verify(bad, good)
    with pytest.raises(ValueError, match=r"queries\[0\], row 0:"):
        lowdim.verify(good, good, queries=(bad, good))


def test_wide_rows_whose_sums_overflow_are_exact(rng):
    X = rng.standard_normal((14, 1 << 14))
    X[3] *= 1e153
    X[5] *= 1e200
    X[6] = X[5] * np.repeat([1, -1], 1 << 13)  # Their products overflow both ways.
    Y = 0.5 * X
    report = lowdim.verify(X, Y, 0.1)
    assert (report.min_ratio, report.max_ratio, report.violations) == (0.5, 0.5, 91)


def test_sparse_float32_rows_that_share_a_large_value_are_exact(rng):
    X = rng.standard_normal((60, 100)) * (rng.random((60, 100)) < 0.05)
    X[:, 0] = 1e3 + rng.random(60)
    X[-1] = 0
    X = X.astype(np.float32)
    assert_exact(X, lowdim.Gaussian(100, 30)(X.astype(float)), 0.2, form=scipy.sparse.csr_array)


def test_centring_spares_rows_with_an_offset_from_being_measured(rng, monkeypatch):
    X = 1e12 + rng.standard_normal((60, 20))
    measured = count_measured_pairs(monkeypatch)
    assert_exact(X, X[:, :10], 0.3)
    assert sum(measured) < 100


@pytest.mark.parametrize("part_values", [1, 13 * 2100])
def test_wide_sparse_rows_that_are_filled_in_by_parts_are_exact(rng, monkeypatch, part_values):
    monkeypatch.setattr(checked_rows, "_MOST_COPIED_AT_ONCE", 0)
    monkeypatch.setattr(checked_rows, "_PART_VALUES", part_values)
    X = rng.standard_normal((13, 20_000), np.float32)
    assert_exact(X, X[:, :19_990], 0.001, form=scipy.sparse.csr_array)


def test_a_sample_of_sparse_rows_is_that_of_the_same_dense_rows(rng):
    X = scipy.sparse.random_array((300, 400), density=0.03, format="csr", rng=rng)
    Y = rng.standard_normal((300, 20))
    sparse = lowdim.verify(X, Y, 0.5, check=40)
    dense = lowdim.verify(X.toarray(), Y, 0.5, check=40)
    assert sparse.worst_pair == dense.worst_pair
    assert sparse.max_ratio == pytest.approx(dense.max_ratio)


def test_centred_rows_that_are_read_in_several_runs_are_exact(rng, monkeypatch):
    monkeypatch.setattr(checked_rows, "BLOCK_VALUES", 1)
    X = 100 + rng.standard_normal((40, 700))
    assert_exact(X, 2.6 * X[:, :100], 0.1)


@pytest.mark.parametrize("by_caller", [False, True])
def test_squared_bounds_count_the_violations_and_choose_the_worst_pair(by_caller):
    # The ratios are 0.8, 1.19 and 0.995. Squared, the second is the further from 1.
    X = np.array([[0.0], [100], [200]])
    Y = np.array([[0.0], [80], [199]])
    report = lowdim.verify(X, Y, 0.4, squared=True)
    if by_caller:
        report = check_sample(as_rows(X), as_rows(Y), None, DataSize(3, 24, 24), 0.4, True)
    assert report.eps == 0.4
    assert report.squared is True
    assert report.violations == 1
    assert report.worst_pair == (1, 2)
    assert worst_pairs(report)[["i", "j"]].tolist() == [(1, 2), (0, 1), (0, 2)]


def test_the_ratios_of_no_pairs_are_1():
    report = lowdim.verify([[1.0], [1.0]], [[2.0], [2.0]])
    assert (report.min_ratio, report.max_ratio) == (1, 1)


def test_the_sample_is_the_same_as_that_of_reduce(rng):
    X = rng.standard_normal((100, 300))
    result = lowdim.reduce(X, 0.5, check=20)
    assert lowdim.verify(X, result.points, 0.5, check=20) == result.report


def test_the_columns_of_queries_are_matched_by_name(rng):
    X = pd.DataFrame(rng.standard_normal((50, 4)), columns=list("abcd"))
    Y = X.set_axis(list("wxyz"), axis=1)
    queries = (X[:5][list("dcba")], Y[:5][list("xwzy")])
    assert lowdim.verify(X, Y, queries=queries).recall == 1
    with pytest.warns(UserWarning, match=r"queries\[0\] are not named as those of X"):
        lowdim.verify(X, Y, queries=(queries[1], queries[1]))


def test_a_check_of_none_takes_no_rows():
    assert sample_size("none") == 0
