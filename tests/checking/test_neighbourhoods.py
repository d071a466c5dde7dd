import re

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import lowdim


def exact(X, Y):
    before, after = cdist(X, X), cdist(Y, Y)
    np.fill_diagonal(before, np.inf), np.fill_diagonal(after, np.inf)
    found = np.take_along_axis(before, np.argsort(after, axis=1)[:, :10], axis=1)
    has_angle = X.any(axis=1)
    X, Y = X[has_angle], Y[has_angle]
    change = abs(cdist(X, X, "cosine") - cdist(Y, Y, "cosine")).max()
    return (found <= np.sort(before, axis=1)[:, 9:10]).mean(), change


KINDS = {
    "plain": lambda X, rng: X,
    "offset": lambda X, rng: X + 1000,
    "lengths": lambda X, rng: (X + 3) * 10.0 ** rng.integers(-5, 1, (len(X), 1)),
    "tight groups": lambda X, rng: X[rng.integers(20, size=len(X))] + 1e-4 * X,
    "a zero": lambda X, rng: X * (np.arange(len(X)) != 7)[:, None],
    "sparse": lambda X, rng: X * (rng.random(X.shape) < 0.07) + np.eye(1, X.shape[1]) * X,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_recall_and_cosines_are_the_exact_ones(rng, kernels, kind, dtype):
    X = KINDS[kind](rng.standard_normal((600, 200)), rng).astype(dtype)
    Y = lowdim.Gaussian(200, 60)(X)
    report = lowdim.verify(scipy.sparse.csr_array(X) if kind == "sparse" else X, Y)
    assert (report.recall, report.cosine_error) == pytest.approx(exact(X, Y), abs=1e-3)


def test_ties_and_rotations_lose_nothing(rng):
    assert lowdim.reduce(np.eye(300), k=20).report.recall == 1
    X = rng.integers(2, size=(400, 64)).astype(np.float32)
    report = lowdim.verify(X, lowdim.Hadamard(64, 64)(X))
    assert report.recall == 1 and report.cosine_error < 1e-5
    assert lowdim.verify(X[:1], X[:1]).recall is None


def test_every_check_gives_the_sizes_of_all_the_rows(rng):
    X = rng.integers(256, size=(2100, 30), dtype=np.uint8)
    results = lowdim.reduce(X, k=10), lowdim.pca(X, 10), lowdim.tighten(X[:200], 0.4)
    for result, given in zip(results, (X, X, X[:200]), strict=True):
        report = result.report
        assert (report.bytes_before, report.bytes_after) == (given.nbytes, result.points.nbytes)
        assert 0 < report.recall < 1 and "no smaller than the input" in repr(result)
    assert "Among those 2,000 rows" in str(results[0]) and "1.3 times larger" in str(results[0])


def test_the_command_says_what_was_lost(rng, here, cli):
    X = scipy.sparse.random_array((300, 20_000), density=0.001, format="csr", rng=rng)
    scipy.sparse.save_npz("in.npz", X)
    ran = cli("reduce in.npz -o out.npy --eps 0.3 --report r.html")
    assert "times larger" in ran.out and "lowdim index takes them" in ran.out
    assert re.search(
        r"<h1>The distances survived, but \d+% of", (here / "r.html").read_text("utf-8")
    )
    report = cli("verify in.npz out.npy --json").json
    assert report["bytes_after"] == np.load("out.npy").nbytes
    assert report["recall"] == pytest.approx(exact(X.toarray(), np.load("out.npy"))[0], abs=1e-3)
    cli("reduce in.npz -o out.npy -k 2 --report r.html")
    assert "<h1>Distances changed by up to" in (here / "r.html").read_text("utf-8")
