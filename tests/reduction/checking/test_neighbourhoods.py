import re

import numpy as np
import pytest
import scipy.sparse

import lowdim
from lowdim._reduction.checking.report import details_of
from tests.reduction.checking.brute_force import METRICS, values_between


def recall_and_ties(before, after, metric):
    """Return the recall and the share of ties, from all the values before and after a map."""
    nearest = np.sort(before, axis=1)[:, :11]
    limits = nearest[:, 10:] - 1e-6 * abs(nearest[:, 10:]) - (1e-13 if metric == "cosine" else 0)
    found = np.take_along_axis(before, np.argsort(after, axis=1, kind="stable")[:, :10], axis=1)
    true = (nearest < limits).sum(axis=1)
    return np.mean((found < limits).sum(axis=1)[true > 0] / true[true > 0]), 1 - true.mean() / 10


def exact(X, Y, metric="l2"):
    """Return the recall, the share of ties, and the largest change in a cosine."""
    before = values_between(X, X, metric)
    after = values_between(Y, Y, metric)
    np.fill_diagonal(before, np.inf)
    np.fill_diagonal(after, np.inf)
    has_angle = X.any(axis=1)
    cosines = [values_between(side[has_angle], side[has_angle], "cosine") for side in (X, Y)]
    changes = np.triu(abs(cosines[0] - cosines[1]), 1)
    return *recall_and_ties(before, after, metric), changes.max()


def changed_row(X, change):
    X = X.copy()
    X[7] = change(X[7])
    return X


KINDS = {
    "plain": lambda X, rng: X,
    "offset": lambda X, rng: X + 1000,
    "lengths": lambda X, rng: (X + 3) * 10.0 ** rng.integers(-5, 1, (len(X), 1)),
    "tight groups": lambda X, rng: X[rng.integers(20, size=len(X))] + 1e-4 * X,
    "a zero": lambda X, rng: X * (np.arange(len(X)) != 7)[:, None],
    "a fill value": lambda X, rng: changed_row(X, lambda x: np.append(9.96921e36, x[1:])),
    "a tiny row": lambda X, rng: changed_row(X, lambda x: x * 1e-16),
    "a tiny row beside an offset": lambda X, rng: changed_row(X + 30, lambda x: x * 1e-30),
    "copies": lambda X, rng: X[rng.integers(200, size=len(X))],
    "whole numbers": lambda X, rng: np.round(X / 2),
    "sparse": lambda X, rng: X * (rng.random(X.shape) < 0.07) + np.eye(1, X.shape[1]) * X,
}


def assert_figures_are_exact(X, Y, metric, form=np.asarray):
    report = lowdim.verify(form(X), Y, metric=metric)
    recall, tied, cosine_error = exact(X, Y, metric)
    assert report.metric == metric
    # One neighbour more or less would change either share by 2e-4.
    assert report.recall == pytest.approx(recall, abs=1e-4)
    assert report.tied == pytest.approx(tied, abs=1e-4)
    assert report.cosine_error == pytest.approx(cosine_error, abs=1e-3)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_recall_and_cosines_are_the_exact_ones(rng, kind, dtype, metric):
    X = KINDS[kind](rng.standard_normal((400, 100)), rng).astype(dtype)
    form = scipy.sparse.csr_array if kind == "sparse" else np.asarray
    assert_figures_are_exact(X, lowdim.Gaussian(100, 40)(X), metric, form)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("n", [12, 13, 40, 530])
def test_every_instruction_set_finds_the_exact_neighbours(rng, kernels, n, metric):
    X = rng.standard_normal((n, 50), np.float32)
    assert_figures_are_exact(X, X[:, :30], metric)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("factor", [1e-300, 1e300])
def test_a_row_whose_square_is_out_of_range_leaves_the_others_right(rng, factor, metric):
    X = rng.standard_normal((300, 40))
    usual = lowdim.verify(X, X[:, :20], metric=metric)
    X[7] *= factor
    report = lowdim.verify(X, X[:, :20], metric=metric)
    assert report.cosine_error == pytest.approx(usual.cosine_error, abs=1e-3)
    assert report.recall == pytest.approx(usual.recall, abs=1e-9 if metric == "cosine" else 0.1)


@pytest.mark.parametrize("length", [1e6, 1e8, 1e9])
@pytest.mark.parametrize("offset", [0, 5])
def test_very_long_orthogonal_rows_push_out_no_neighbour_by_inner_product(rng, length, offset):
    usual = np.zeros((600, 60))
    usual[30:, :50] = rng.standard_normal((570, 50)) + offset
    long = np.zeros((600, 60))
    long[:30, 50:] = length * rng.standard_normal((30, 10))
    order = rng.permutation(600)
    # After a rotation, the long rows' products with the others cancel only within rounding.
    X = (usual + long)[order] @ lowdim.Orthogonal(60, 60).matrix()
    Y = (usual * rng.uniform(0.8, 1.2, usual.shape) + long)[order]
    assert_figures_are_exact(X, Y, "dot")
    assert_figures_are_exact(Y, X, "dot")


@pytest.mark.parametrize("n", [14, 16, 17])
def test_ties_among_few_rows_survive_rounding(rng, n):
    # The rows of each group are equally far apart, and float32 products round that coarsely.
    X = np.hstack([np.eye(n), np.tile(rng.standard_normal(50), (n, 1))])
    X[:2, n:] = 0
    X = X @ lowdim.Orthogonal(n + 50, n + 50).matrix()
    assert lowdim.verify(X, X[:, :9]).tied == pytest.approx(exact(X, X[:, :9])[1])


def short_texts(rng):
    """Return rows that share words with the seven others of their topic, and tie with the rest."""
    topics = rng.permutation(800) // 8
    words = 6 * topics[:, None] + np.argsort(rng.random((800, 6)), axis=1)[:, :4]
    starts = np.arange(0, words.size + 1, 4)
    return scipy.sparse.csr_array((np.full(words.size, 0.5), words.ravel(), starts))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("with_queries", [False, True])
@pytest.mark.parametrize("useless", ["noise", "shuffled", "constant"])
def test_a_useless_result_scores_at_chance(rng, useless, with_queries, metric):
    X = short_texts(rng)
    Y = {
        "noise": rng.standard_normal((800, 8)),
        "shuffled": X.toarray()[rng.permutation(800)],
        "constant": np.ones((800, 8)),
    }[useless]
    queries = (X[:200], Y[200:400]) if with_queries else None
    report = lowdim.verify(X, Y, metric=metric, queries=queries)
    assert report.recall < 3 * 10 / 800
    assert report.tied == pytest.approx(0.2 if with_queries else 0.3)
    assert "of the places, which tie with the eleventh" in str(report)
    assert lowdim.verify(X, X.toarray(), metric=metric).recall == 1


@pytest.mark.parametrize("metric", METRICS)
def test_queries_search_all_the_rows_whatever_is_checked(rng, metric):
    X = rng.standard_normal((900, 60)) * rng.random((900, 1))
    Q = rng.standard_normal((50, 60))
    result = lowdim.reduce(X, k=30, check=100, metric=metric, queries=Q)
    reduced = result.projection(Q)
    before = values_between(Q, X, metric)
    recall, _ = recall_and_ties(before, values_between(reduced, result.points, metric), metric)
    assert result.report.recall == pytest.approx(recall)
    assert "Among all 900 rows, 50 queries kept" in str(result)
    assert result.plan.metric == metric
    report = lowdim.verify(X, result.points, metric=metric, queries=(Q, reduced))
    assert report.recall == pytest.approx(recall)


def test_bad_metrics_and_queries(rng):
    X = rng.standard_normal((30, 8))
    Y = X[:, :4]
    with pytest.raises(ValueError, match="metric must be one of"):
        lowdim.verify(X, Y, metric="euclidean")
    with pytest.raises(TypeError, match=r"\(Q, f\(Q\)\)"):
        lowdim.verify(X, Y, queries=X[:2])
    with pytest.raises(ValueError, match=r"queries\[1\] has 8 columns"):
        lowdim.verify(X, Y, queries=(X, X))
    with pytest.raises(ValueError, match="must be the same queries"):
        lowdim.verify(X, Y, queries=(X, Y[:5]))
    with pytest.raises(ValueError, match="queries, row 0: found NaN"):
        lowdim.reduce(X, k=4, queries=X * np.nan)
    with pytest.raises(ValueError, match="queries has no rows"):
        lowdim.reduce(X, k=4, queries=X[:0])
    with pytest.raises(ValueError, match="queries serve a recall or the check"):
        lowdim.reduce(X, k=4, queries=X, check="none")


def test_rows_that_all_tie_have_no_recall():
    report = lowdim.reduce(np.eye(300), k=20).report
    assert (report.recall, report.tied) == (None, 1)
    assert "There is no recall to measure" in str(report)


def test_a_rotation_loses_nothing_among_ties(rng):
    X = rng.integers(2, size=(400, 64)).astype(np.float32)
    report = lowdim.verify(X, lowdim.Hadamard(64, 64)(X))
    assert report.recall == 1
    assert report.cosine_error < 1e-5
    assert lowdim.verify(X[:1], X[:1]).recall is None


def test_every_check_gives_the_sizes_of_all_the_rows(rng):
    X = rng.integers(256, size=(2100, 30), dtype=np.uint8)
    results = [lowdim.reduce(X, k=10), lowdim.pca(X, 10), lowdim.tighten(X[:200], 0.4)]
    for result, given in zip(results, (X, X, X[:200]), strict=True):
        report = result.report
        assert (report.bytes_before, report.bytes_after) == (given.nbytes, result.points.nbytes)
        assert 0 < report.recall < 1
        assert "no smaller than the input" in repr(result)
    assert "Among those 2,000 rows" in str(results[0])
    assert "1.3 times larger" in str(results[0])


def test_the_command_says_what_was_lost(rng, here, cli):
    X = scipy.sparse.random_array((300, 20_000), density=0.001, format="csr", rng=rng)
    scipy.sparse.save_npz("in.npz", X)
    ran = cli("reduce in.npz -o out.npy --eps 0.3 --report r.html")
    assert "times larger" in ran.out
    assert "lowdim index takes them" in ran.out
    assert re.search(
        r"<h1>The distances survived, but \d+% of", (here / "r.html").read_text("utf-8")
    )
    report = cli("verify in.npz out.npy --json").json
    assert report["bytes_after"] == np.load("out.npy").nbytes
    assert report["recall"] == pytest.approx(exact(X.toarray(), np.load("out.npy"))[0], abs=1e-3)
    cli("reduce in.npz -o out.npy -k 2 --report r.html")
    assert "<h1>Distances changed by up to" in (here / "r.html").read_text("utf-8")


@pytest.mark.parametrize("metric", ["cosine", "dot"])
def test_centring_changes_no_angle_between_rows_of_different_lengths(rng, metric):
    X = (5 + rng.standard_normal((200, 30))) * rng.uniform(0.8, 1.2, (200, 1))
    assert_figures_are_exact(X, X + 0.3 * rng.standard_normal(X.shape), metric)


@pytest.mark.parametrize("first_long_row", [0, 290, 580])
def test_long_rows_whose_products_round_upwards_push_out_no_neighbour(rng, first_long_row):
    X = np.empty((600, 10))
    X[:, 2:] = rng.standard_normal((600, 8))
    # Float32 rounds these two apart, which turns a long row's product of 2**-9 into 128.
    X[:, 0] = 1 + 2.0**-24 + 2.0**-40
    X[:, 1] = 1 + 2.0**-24 - 2.0**-40
    long_rows = X[first_long_row : first_long_row + 20]
    long_rows[:] = 0
    long_rows[:, 0] = 2.0**30 * (1 + np.arange(20) / 32)
    long_rows[:, 1] = -long_rows[:, 0]
    assert_figures_are_exact(X, X * rng.uniform(0.8, 1.2, X.shape), "dot")


@pytest.mark.parametrize(("gap", "true"), [(0.75e-6, 9), (1.25e-6, 10)])
def test_the_width_of_a_tie_is_a_share_of_the_distance_and_not_of_its_square(gap, true):
    X = np.array([0, *np.arange(1, 10) / 10, 1 - gap, 1, 2, 3])[:, None]
    assert details_of(lowdim.verify(X, X)).recalls.true[0] == true


@pytest.mark.parametrize("with_queries", [False, True])
def test_multiples_of_one_row_all_tie_by_cosine(rng, with_queries):
    X = np.outer(rng.uniform(1, 2, 30), rng.standard_normal(20)).astype(np.float32)
    queries = (X[:5], X[:5]) if with_queries else None
    assert lowdim.verify(X, X, metric="cosine", queries=queries).tied == 1
