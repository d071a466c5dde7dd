import pickle

import numpy as np
import pytest
import scipy.sparse

import lowdim
from lowdim._core.inputs import as_rows
from lowdim._reduction.checking import neighbour_search
from lowdim._reduction.checking.neighbour_search import Neighbours, NeighbourSearch
from lowdim._reduction.checking.query_recall import QueryRecall, query_recalls
from tests.reduction.checking.brute_force import METRICS, values_between


def hard_rows(kind, rng, d):
    X = rng.normal(size=(300, d))
    if kind == "offset":
        X += 100
    if kind == "scales":
        X *= 10.0 ** rng.integers(-9, 9, (300, 1))
    if kind == "extremes":
        X[[3, 100], 0] = 9.97e36
        X[[4, 101]] *= 1e-30
        X[[5, 102]] = 0
    return X


def assert_finds_the_nearest(Q, X, metric, form=np.asarray):
    search = NeighbourSearch(as_rows(form(Q)), metric)
    first = search.among(as_rows(form(X[:40])))
    found = first.followed_by(search.among(as_rows(form(X[40:])), first))
    values = values_between(Q, X, metric)
    of_found = np.take_along_axis(values, found.numbers, axis=1)
    assert found.numbers.min() >= 0
    np.testing.assert_allclose(of_found, np.sort(values)[:, :11], rtol=1e-7)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["normal", "offset", "scales", "extremes"])
def test_the_dense_search_is_exact(kernels, rng, kind, metric):
    for d, dtype in ((5, np.float32), (129, np.float64), (300, np.float32)):
        X = hard_rows(kind, rng, d).astype(dtype)
        assert_finds_the_nearest(X[:70], X[70:], metric)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["normal", "scales", "extremes"])
def test_sparse_and_very_wide_searches_are_exact(rng, kind, metric, monkeypatch):
    X = (hard_rows(kind, rng, 40) * (rng.random((300, 40)) < 0.7)).astype(np.float32)
    assert_finds_the_nearest(X[:70], X[70:], metric, scipy.sparse.csr_array)
    monkeypatch.setattr(neighbour_search, "_WIDEST_IN_BYTES", 39)
    assert_finds_the_nearest(X[:70], X[70:], metric)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_rows_changes_no_neighbour(rng, metric, form, scale):
    X = rng.normal(size=(200, 20))
    found = NeighbourSearch(as_rows(form(X[:30] * scale)), metric).among(as_rows(form(X * scale)))
    np.testing.assert_array_equal(
        found.numbers, np.argsort(values_between(X[:30], X, metric))[:, :11]
    )


@pytest.mark.parametrize("metric", METRICS)
def test_a_stream_in_parts_gives_each_querys_recall(rng, metric):
    X = rng.normal(size=(600, 30))
    Q = rng.normal(size=(50, 30))
    truth = np.argsort(values_between(Q, X, metric))[:, :10]
    found = np.argsort(values_between(Q[:, :20], X[:, :20], metric))[:, :10]
    expected = (truth[:, :, None] == found[:, None]).any(axis=2).mean(axis=1)
    meter = QueryRecall(as_rows(Q), as_rows(Q[:, :20]), metric)
    other = pickle.loads(pickle.dumps(meter))
    for owner, part in ((meter, X[:5]), (meter, X[5:5]), (meter, X[5:300]), (other, X[300:])):
        owner.add(as_rows(part), as_rows(part[:, :20]))
    meter.absorb(pickle.loads(pickle.dumps(other)))
    np.testing.assert_array_equal(meter.recalls().of_queries, expected)
    whole = query_recalls(*map(as_rows, (X, X[:, :20], Q, Q[:, :20])), metric)
    np.testing.assert_array_equal(whole.of_queries, expected)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_noise_and_shuffled_rows_score_at_chance_among_ties(rng, metric, form):
    # Each row has three words of its topic's five, so most pairs of rows are equally far apart.
    topics = np.arange(1200) % 200
    words = 5 * topics[:, None] + np.argsort(rng.random((1200, 5)))[:, :3]
    rows = np.zeros((1200, 1000), np.float32)
    np.put_along_axis(rows, words, 1, axis=1)

    def recalls(before, after):
        sides = (form(before[200:]), after[200:], form(before[:200]), after[:200])
        return query_recalls(*map(as_rows, sides), metric)

    kept = recalls(rows, rows)
    assert kept.mean == 1
    assert kept.tied == 0.5
    # Chance is 10 in 1,000, with a standard error of 0.003.
    assert recalls(rows, rng.normal(size=(1200, 8))).mean < 0.025
    assert recalls(rows, rng.permutation(rows)).mean < 0.025
    assert recalls(rows, np.zeros((1200, 8))).mean < 0.025


@pytest.mark.parametrize("kind", ["dense", "sparse", "wide"])
def test_a_query_does_not_find_its_own_copies(rng, monkeypatch, kind):
    if kind == "wide":
        monkeypatch.setattr(neighbour_search, "_WIDEST_IN_BYTES", 7)
    form = scipy.sparse.csr_array if kind == "sparse" else np.asarray
    X = rng.normal(size=(30, 8))
    copy_of = np.full(30, -1)
    copy_of[:5] = np.arange(5)
    found = NeighbourSearch(as_rows(form(X[:5])), "l2").among(as_rows(form(X)), copy_of=copy_of)
    np.testing.assert_array_equal(
        found.numbers, np.argsort(values_between(X[:5], X, "l2"))[:, 1:12]
    )


def test_a_search_without_queries_only_counts_the_rows():
    found = NeighbourSearch(as_rows(np.empty((0, 3))), "l2").among(as_rows(np.eye(3)))
    assert found.numbers.shape == (0, 11)
    assert found.rows == 3


@pytest.mark.parametrize("offset", [5e6, 3e7, 1.7e9, 1e200])
@pytest.mark.parametrize("share", [0.3, 1])
def test_sparse_rows_that_share_a_large_value_find_their_nearest(rng, monkeypatch, offset, share):
    monkeypatch.setattr(neighbour_search, "BLOCK_VALUES", 1)
    X = rng.normal(size=(200, 30)) * (rng.random((200, 30)) < 0.3)
    X[:, 0] = offset * (rng.random(200) < share)  # This could be a time in seconds.
    assert_finds_the_nearest(X[:20], X[20:], "l2", scipy.sparse.csr_array)
    copy_of = np.append(np.full(180, -1), np.arange(20))
    search = NeighbourSearch(as_rows(scipy.sparse.csr_array(X[180:])), "l2")
    found = search.among(as_rows(scipy.sparse.csr_array(X)), copy_of=copy_of)
    np.testing.assert_allclose(found.values, np.sort(values_between(X[180:], X, "l2"))[:, 1:12])


@pytest.fixture(params=["dense", "sparse", "wide"])
def rows_of(request, monkeypatch):
    """A function that gives rows in the form that takes each of the three searches."""
    if request.param == "wide":
        monkeypatch.setattr(neighbour_search, "_WIDEST_IN_BYTES", 0)
    convert = scipy.sparse.csr_array if request.param == "sparse" else np.asarray
    return lambda X: as_rows(convert(X))


@pytest.mark.parametrize("metric", METRICS)
def test_rows_that_come_a_few_at_a_time_fill_the_lists_in_order(rng, rows_of, metric):
    Q = rng.normal(size=(20, 6))
    X = rng.normal(size=(60, 6)).astype(np.float32)
    search = NeighbourSearch(rows_of(Q), metric)
    found = Neighbours.none(20)
    for stop in range(5, 61, 5):
        found = found.followed_by(search.among(rows_of(X[stop - 5 : stop]), found))
        expected = np.full((20, 11), -1)
        expected[:, :stop] = np.argsort(values_between(Q, X[:stop], metric))[:, :11]
        np.testing.assert_array_equal(found.numbers, expected)
    if metric != "dot":  # Each query's products have a scale of their own.
        values = np.sort(values_between(Q, X, metric))[:, :11]
        np.testing.assert_allclose(found.values, values, rtol=1e-9)


def test_equal_products_stay_equal_and_the_earlier_row_comes_first(rng, rows_of):
    Q = rng.integers(1, 4, (20, 6)).astype(float)
    X = rng.integers(0, 2, (66, 6)).astype(float)
    search = NeighbourSearch(rows_of(Q), "dot")
    found = Neighbours.none(20)
    for part in np.split(X, 6):
        found = found.followed_by(search.among(rows_of(part)))
    np.testing.assert_array_equal(found.numbers, np.argsort(-Q @ X.T, kind="stable")[:, :11])


@pytest.mark.parametrize("metric", ["l2", "dot"])
def test_queries_and_rows_of_zeros_are_searched_like_any_others(rows_of, metric):
    zeros = rows_of(np.zeros((3, 4)))
    found = NeighbourSearch(zeros, metric).among(zeros)
    assert found.values[:, :4].tolist() == [[0, 0, 0, np.inf]] * 3


def test_dense_queries_search_sparse_rows_that_are_far_longer_or_shorter(rng):
    X = rng.normal(size=(40, 6))
    rows = np.vstack([X, 1e200 * X[:3], 1e-200 * X[:1]])
    with np.errstate(all="raise"):
        found = NeighbourSearch(as_rows(X[:9]), "l2").among(as_rows(scipy.sparse.csr_array(rows)))
    expected = np.argsort(values_between(X[:9], rows, "l2"))[:, :11]
    np.testing.assert_array_equal(found.numbers, expected)


@pytest.mark.parametrize("copies", [9, 10, 11])
def test_copies_of_a_query_hide_no_other_row_beside_a_large_shared_value(copies):
    offsets = np.concatenate([np.zeros(copies), np.ones(50), np.full(2, 0.5)])
    X = np.column_stack([np.full(len(offsets), 1.7e9), offsets])
    search = NeighbourSearch(as_rows(scipy.sparse.csr_array(X[:1])), "l2")
    found = search.among(as_rows(scipy.sparse.csr_array(X)))
    assert found.values.tolist() == [sorted(offsets)[:11]]


def test_near_ties_among_sparse_rows_are_ranked_beside_a_fairly_large_shared_value(rng):
    X = np.column_stack([np.full(201, 3e6), np.append(0, 1 + 1e-3 * rng.random(200))])
    assert_finds_the_nearest(X[:1], X[1:], "l2", scipy.sparse.csr_array)


@pytest.mark.parametrize("width", [200_000, 300_000])
def test_very_wide_rows_are_searched_in_short_runs(width):
    X = np.zeros((26, width), np.float32)
    X[:, -1] = np.arange(26)[::-1]
    found = NeighbourSearch(as_rows(X[-1:]), "l2").among(as_rows(X))
    assert found.numbers.tolist() == [list(range(25, 14, -1))]


def test_a_short_block_of_sparse_rows_hides_a_querys_copy():
    query = scipy.sparse.csr_array([[1.0]])
    search = NeighbourSearch(as_rows(query), "l2")
    first = search.among(as_rows(scipy.sparse.csr_array(np.full((11, 1), 9.0))))
    later = as_rows(scipy.sparse.csr_array([[1.0], [2.0]]))
    found = first.followed_by(search.among(later, first, copy_of=np.array([0, -1])))
    assert found.values.tolist() == [[1] + [8] * 10]


def test_the_sparse_search_relies_on_no_order_within_a_partition(rng, monkeypatch):
    def argpartition(values, kth, axis):
        # NumPy often sorts the places near `kth`, but does not promise to.
        lower, middle, upper = np.split(np.argsort(values, axis), [kth, kth + 1], axis)
        return np.concatenate([np.flip(lower, axis), middle, np.flip(upper, axis)], axis)

    monkeypatch.setattr(np, "argpartition", argpartition)
    X = rng.normal(size=(40, 6))
    rows = as_rows(scipy.sparse.csr_array(X))
    found = NeighbourSearch(rows, "l2").among(rows)
    np.testing.assert_array_equal(found.numbers, np.argsort(values_between(X, X, "l2"))[:, :11])


def test_queries_whose_lengths_overflow_find_their_largest_products(rng, rows_of):
    Q = rng.uniform(1, 1.5, (5, 20))
    X = rng.uniform(1, 2, (30, 20))
    found = NeighbourSearch(rows_of(1e308 * Q), "dot").among(rows_of(X))
    np.testing.assert_array_equal(found.numbers, np.argsort(-Q @ X.T)[:, :11])


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("scale", [1e-312, 1e-301, 1e299, 4e307, 1e308])
def test_rows_at_the_ends_of_float64_keep_their_neighbours(rng, rows_of, metric, scale):
    Q = rng.uniform(-1, 1, (20, 40))
    X = rng.uniform(-1, 1, (200, 40))
    search = NeighbourSearch(rows_of(scale * Q), metric)
    first = search.among(rows_of(scale * X[:50]))
    search = pickle.loads(pickle.dumps(search))
    found = first.followed_by(search.among(rows_of(scale * X[50:]), first))
    np.testing.assert_array_equal(found.numbers, np.argsort(values_between(Q, X, metric))[:, :11])


def test_cosines_ignore_each_rows_own_scale(rng, rows_of):
    X = rng.integers(-3, 4, (220, 40)).astype(float)
    X[30] = 0
    scaled = np.ldexp(X, rng.choice([-1074, -1010, 0, 1022], (220, 1)))
    found = NeighbourSearch(rows_of(scaled[:20]), "cosine").among(rows_of(scaled[20:]))
    expected = np.sort(values_between(X[:20], X[20:], "cosine"))[:, :11]
    np.testing.assert_allclose(found.values, expected, rtol=1e-12)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("scale", [1e-301, 1e308])
def test_verify_gives_the_exact_recall_of_queries_at_any_scale(rng, metric, form, scale):
    Q = rng.uniform(-1, 1, (30, 40))
    X = rng.uniform(-1, 1, (300, 40))
    truth = np.argsort(values_between(Q, X, metric))[:, :10]
    found = np.argsort(values_between(Q[:, :20], X[:, :20], metric))[:, :10]
    expected = (truth[:, :, None] == found[:, None]).any(axis=2).mean()
    queries = (form(scale * Q), scale * Q[:, :20])
    report = lowdim.verify(form(scale * X), scale * X[:, :20], metric=metric, queries=queries)
    assert report.recall == pytest.approx(expected)


@pytest.mark.parametrize("metric", ["l2", "dot"])
def test_values_that_overflow_for_ordinary_queries_are_refused(rng, rows_of, metric):
    X = rng.uniform(0.5, 1, (30, 40))
    search = NeighbourSearch(rows_of(X[:5]), metric)
    with pytest.raises(ValueError, match="overflow float64"):
        search.among(rows_of(1e308 * X))
    X[7] *= 1e308  # One such row is simply the farthest, or has the largest product.
    found = search.among(rows_of(X))
    assert (found.numbers == 7).sum() == (5 if metric == "dot" else 0)


def test_a_row_too_wide_for_float32_sums_is_found_at_its_distance():
    # Each of these 32,768 equal squares would round a float32 sum the same way.
    Q = np.zeros((2, 1 << 22), np.float32)
    Q[0, ::128] = -1.97
    row = Q[:1]
    earlier = Neighbours(np.full((2, 11), 1e-3), np.zeros((2, 11), int), 11)
    found = NeighbourSearch(as_rows(Q), "l2").among(as_rows(row), earlier)
    assert found.values[:, 0].tolist() == [0, np.inf]


@pytest.mark.parametrize("narrow_side", ["queries", "rows"])
def test_float64_values_are_not_rounded_to_the_other_sides_float32(rng, rows_of, narrow_side):
    exact = np.ones((30, 4), np.float32)
    fine = 1 + 1e-9 * rng.standard_normal((30, 4))
    Q, X = (exact, fine) if narrow_side == "queries" else (fine, exact)
    found = NeighbourSearch(rows_of(Q), "l2").among(rows_of(X))
    np.testing.assert_allclose(found.values, np.sort(values_between(Q, X, "l2"))[:, :11], rtol=1e-6)


@pytest.mark.parametrize(("metric", "values"), [("l2", "distances from"), ("dot", "products with")])
def test_an_overflow_is_refused_only_if_it_leaves_a_list_short(rng, metric, values):
    X = rng.uniform(0.5, 1, (12, 40))
    search = NeighbourSearch(as_rows(X[:1]), metric)
    X[5] *= -1e308
    copy_of = np.full(12, -1)
    assert 5 not in search.among(as_rows(X), copy_of=copy_of).numbers
    copy_of[0] = 0
    with pytest.raises(ValueError, match=f"{values} the queries overflow"):
        search.among(as_rows(X), copy_of=copy_of)
    # With ten rows left, the list would be short even without the overflow.
    copy_of[1] = 0
    assert np.count_nonzero(search.among(as_rows(X), copy_of=copy_of).numbers >= 0) == 9


def test_repeated_entries_can_add_up_to_a_very_long_sparse_query():
    entries = ([1e298] * 400, [0] * 400, [0, 400])
    query = scipy.sparse.csr_array(entries, shape=(1, 2))
    X = np.column_stack([np.full(20, -1.7e308), np.linspace(1.7e308, 1e308, 20)])
    found = NeighbourSearch(as_rows(query), "l2").among(as_rows(X))
    assert found.numbers[0].tolist() == list(range(19, 8, -1))


def test_a_row_whose_length_overflows_can_have_the_largest_product(rng, rows_of):
    X = rng.uniform(1, 2, (300, 40))
    X[250] = 1e308
    assert NeighbourSearch(rows_of(np.eye(2, 40)), "dot").among(rows_of(X)).numbers[0, 0] == 250
