import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import lowdim
from lowdim._core.inputs import as_rows
from lowdim._core.passes import MemoryPasses
from lowdim.checking.map_recall import MapRecall


def decaying(rng, n, d=96):
    return (rng.standard_normal((n, d)) / np.arange(2, d + 2)).astype(np.float32)


def topics(rng, n):
    """Sparse rows, in groups that share most of their words."""
    words = np.random.default_rng(1).integers(5000, size=(100, 12))[rng.integers(100, size=n)]
    rows = np.repeat(np.arange(n), 12)
    return scipy.sparse.csr_array((rng.random(12 * n), (rows, words.ravel())), (n, 5000))


def dense(X):
    return X.toarray() if scipy.sparse.issparse(X) else X


def recall_of(f, X, Q):
    before, after = cdist(dense(Q), dense(X)), cdist(f(Q), f(X))
    found = np.take_along_axis(before, np.argsort(after, axis=1)[:, :10], axis=1)
    return (found <= np.sort(before, axis=1)[:, 9:10]).mean()


@pytest.mark.parametrize("make", [decaying, topics])
def test_the_meter_gives_each_querys_exact_recall_among_the_other_rows(rng, make):
    X = make(rng, 700)
    f = lowdim.Gaussian(X.shape[1], 12)
    meter = MapRecall(MemoryPasses(X), as_rows(X[:50]))
    before, after = cdist(dense(X[:50]), dense(X)), cdist(f(X[:50]), f(X))
    truth, found = (np.argsort(each, axis=1)[:, 1:11] for each in (before, after))
    expected = [len(set(a) & set(b)) / 10 for a, b in zip(truth, found, strict=True)]
    assert meter.recalls(lambda rows: [f(rows)])[0].tolist() == expected


@pytest.mark.parametrize("method", ["auto", "pca", "hadamard"])
def test_new_rows_reach_the_recall_with_few_dimensions_to_spare(rng, method):
    X, Q = decaying(rng, 5000), decaying(rng, 1000)
    result = lowdim.reduce(X, recall=0.8, method=method)
    assert (result.basis, result.plan.recall, result.report.ok) == ("sampled", 0.8, None)
    assert result.plan.method == ("hadamard" if method == "hadamard" else "pca")
    assert 0.8 <= recall_of(result.projection, X, Q) < 0.88
    assert "at least 80% of new rows' ten nearest among these 5,000 rows" in str(result)


def test_sparse_rows(rng):
    X, Q = topics(rng, 1500), topics(rng, 400)
    result = lowdim.reduce(X, recall=0.7)
    assert result.plan.k < 200 and recall_of(result.projection, X, Q) >= 0.7


def test_copies_do_not_flatter_it(rng):
    X, Q = np.tile(decaying(rng, 1500), (3, 1)), decaying(rng, 1000)
    assert recall_of(lowdim.reduce(X, recall=0.8).projection, X, Q) >= 0.79


def test_a_recall_out_of_reach_gives_the_best(rng):
    X = rng.standard_normal((1500, 6))
    with pytest.warns(UserWarning, match=r"No reduction reaches a recall of 0.95.* 5 dimensions"):
        result = lowdim.reduce(X, recall=0.95)
    found = recall_of(result.projection, X, rng.standard_normal((1000, 6)))
    assert found - 0.08 < result.plan.recall <= found


@pytest.mark.parametrize("more", [{"eps": 0.1}, {"k": 5}, {"n": 9000}, {"squared": True}])
def test_recall_goes_alone(rng, more):
    with pytest.raises(ValueError, match=f"takes no {next(iter(more))}"):
        lowdim.reduce(decaying(rng, 2000), recall=0.9, **more)


@pytest.mark.parametrize("copies", [1, 50])
def test_too_few_rows(rng, copies):
    with pytest.raises(ValueError, match=r"takes at least \d+ different rows, .* only 100"):
        lowdim.reduce(np.tile(decaying(rng, 100), (copies, 1)), recall=0.9)


def test_files_and_dask_give_what_memory_gives(rng, here, cli):
    X = decaying(rng, 2500)
    np.save("in.npy", X)
    expected = lowdim.reduce(X, recall=0.8)
    record = cli("reduce in.npy -o out.npy --recall 0.8 --save map --report r.html --json").json
    assert (record["k"], record["basis"]) == (expected.plan.k, "sampled")
    np.testing.assert_allclose(np.load("out.npy"), expected.points, atol=1e-5)
    page = (here / "r.html").read_text("utf-8")
    assert "<h1>New rows keep at least 80%" in page and "A fitted map" in page
    assert "at least 80%" in cli("reduce in.npy -o again.npy --using map").out
    assert cli("reduce in.npy -o out.npy --recall 0.8 -k 4").status == 2
    lazy = lowdim.distributed.reduce(da.from_array(X, (700, 50)), recall=0.8)
    np.testing.assert_allclose(lazy.points.compute(), expected.points, atol=1e-5)
