from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import lowdim
from lowdim._reduction import tightening as module
from lowdim._reduction.checking.pair_records import random_pairs
from lowdim._reduction.fitting.tightening import frame, reweighting


def decaying(rng, n, d):
    return rng.standard_normal((n, d)) / np.arange(1, d + 1) ** 0.7


def certified(X, eps, **options):
    result = lowdim.tighten(X, eps, **options)
    squared = options.get("squared", False)
    report = lowdim.verify(X, result.points, eps, squared=squared)
    assert report.ok
    assert result.basis == result.plan.basis == "certified"
    assert (report.pairs, report.max_ratio) == pytest.approx(
        (result.report.pairs, result.report.max_ratio)
    )
    np.testing.assert_array_equal(result.projection(X), result.points)
    return result


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize(("n", "d"), [(700, 300), (150, 2000)])
def test_far_fewer_dimensions_than_the_plan(rng, n, d, squared):
    X = decaying(rng, n, d).astype(np.float32)
    result = certified(X, 0.2, squared=squared)
    assert result.points.dtype == np.float32
    assert result.plan.k < 0.6 * lowdim.reduce(X, 0.2, squared=squared).plan.k
    assert "for those points alone" in str(result.plan)
    np.testing.assert_array_equal(lowdim.tighten(X, 0.2, squared=squared).points, result.points)


@pytest.mark.parametrize("eps", [0.001, 0.1, 0.9])
def test_never_more_than_the_plan_or_the_span(rng, eps):
    for X in (
        rng.standard_normal((300, 100)),
        np.eye(40, 5000),
        decaying(rng, 200, 7) @ rng.random((7, 90)),
    ):
        planned = lowdim.plan(len(X), eps, d=X.shape[1], method="hadamard").k
        assert certified(X, eps).plan.k <= min(planned, np.linalg.matrix_rank(X - X[0]))


@pytest.mark.parametrize("is_sketched", [False, True])
def test_sparse_rows_save_and_load(rng, monkeypatch, tmp_path, is_sketched):
    if is_sketched:
        monkeypatch.setattr(frame, "_LARGEST_EIGENPROBLEM", 10)
    columns = rng.zipf(1.3, 300 * 20) % 10**12
    X = scipy.sparse.csr_array((np.ones(6000), columns, np.arange(301) * 20), shape=(300, 10**12))
    result = certified(X, 0.25)
    assert result.plan.k < 0.6 * lowdim.plan(300, 0.25, method="sparse").k
    result.projection.save(tmp_path / "map")
    assert lowdim.load(tmp_path / "map") == result.projection
    np.testing.assert_allclose(
        lowdim.load(tmp_path / "map")(X[:3] * 2), 2 * result.points[:3], atol=1e-12
    )


LINE = np.outer(np.arange(50.0) ** 2, np.linspace(1, 2, 30))


@pytest.mark.parametrize(
    "X",
    [np.ones((9, 30)), np.zeros((9, 30)), LINE[:1], LINE[:2], LINE, LINE + 1e9, LINE[:, :1],
     LINE * 1e-250, LINE * 1e250, scipy.sparse.csr_array((4, 30)), [{"a": 1}, {"a": 3}]],
)  # fmt: skip
def test_one_dimension_and_no_distortion(X):
    result = certified(X, 0.1)
    assert result.plan.k == lowdim.Subspace.fit(X).k == 1
    assert (result.report.min_ratio, result.report.max_ratio) == pytest.approx((1, 1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_duplicates_constant_columns_and_an_offset(rng, dtype):
    X = np.c_[decaying(rng, 200, 80), np.full((200, 20), 3.0)]
    plain = certified(X, 0.2).plan.k
    result = certified(
        (np.vstack([X, X[:50]]) + (1e3 if dtype == np.float32 else 1e10)).astype(dtype), 0.2
    )
    assert result.report.identical_pairs == 50
    assert result.plan.k < 1.4 * plain


def test_rows_too_close_for_float32(rng):
    X = rng.standard_normal((40, 10), np.float32)
    X[:2, 0] = (1e-9, 2e-9)
    X[1, 1:] = X[0, 1:]
    with pytest.warns(UserWarning, match="float64"):
        result = lowdim.tighten(X)
    assert lowdim.verify(X, result.points, 0.1).ok


def test_a_long_job_is_announced_before_it_starts(rng, monkeypatch):
    monkeypatch.setattr(module, "_smallest_map", None)
    with pytest.raises(UserWarning, match=r"3,000,000 rows may take about [\d,]+ (minutes|hours)"):
        lowdim.tighten(rng.standard_normal((3_000_000, 2), np.float32))


def test_subspace_keeps_distances_and_honours_its_tolerance(rng):
    X = (
        5
        + (rng.standard_normal((3000, 4)) * [1, 1, 1e-3, 1e-9]) @ lowdim.Orthogonal(60, 4).matrix()
    )
    f = lowdim.Subspace.fit(X)
    assert f.k == 4
    assert lowdim.Subspace.fit(X, tol=1e-6).k == 3
    assert lowdim.Subspace.fit(X.astype("f4")).k == 3
    assert lowdim.verify(X, f(X), 1e-9).ok
    np.testing.assert_allclose(f.matrix() @ f.matrix().T, np.eye(4), atol=1e-12)
    wide = scipy.sparse.random_array((20, 10**9), density=1e-8, rng=rng, format="csr")
    assert lowdim.Subspace.fit(wide).k == 19
    assert lowdim.verify(wide, lowdim.Subspace.fit(wide)(wide), 1e-9).ok
    with pytest.raises(ValueError, match="tol"):
        lowdim.Subspace.fit(X, tol=2)


def test_the_command(cli, rng, here):
    X = decaying(rng, 400, 200)
    np.save("in.npy", X[:300])
    np.save("later.npy", X[300:])
    record = cli(
        "reduce in.npy -o out.npy --eps 0.2 --tighten --save map --report r.html --json"
    ).json
    assert record["basis"] == "certified"
    assert "certified" in (here / "r.html").read_text("utf-8")
    assert cli("verify in.npy out.npy --eps 0.2").status == 0
    assert "promises nothing for these" in cli("reduce later.npy -o more.npy --using map").out
    np.testing.assert_array_equal(np.load("more.npy"), lowdim.load("map")(X[300:]))
    assert cli("reduce in.npy -o out.npy --tighten -k 3").status == 2


def test_no_rows_are_refused():
    with pytest.raises(ValueError, match="X has no rows"):
        lowdim.tighten(np.empty((0, 5)))
    with pytest.raises(ValueError, match="spans nothing"):
        lowdim.Subspace.fit(np.empty((0, 5)))


def test_rows_too_close_for_float64_are_refused(rng):
    X = rng.standard_normal((40, 10))
    X[:2, 0] = (1e-30, 2e-30)
    X[1, 1:] = X[0, 1:]
    with pytest.raises(ValueError, match="rounding moves them"):
        lowdim.tighten(X)


def test_wide_dense_rows_go_through_a_random_stage(rng, monkeypatch):
    monkeypatch.setattr(frame, "_LARGEST_EIGENPROBLEM", 10)
    result = certified(decaying(rng, 60, 400), 0.4)
    assert result.projection._stage.method == "hadamard"


def test_the_gradient_is_the_sum_over_the_pairs_that_have_an_excess(rng):
    coordinates = rng.standard_normal((1500, 5), np.float32)
    points = rng.standard_normal((1500, 16), np.float32)
    i, j = random_pairs(1400, 1200)
    pairs = SimpleNamespace(i=i, j=j, squares=1 + rng.random(len(i)))
    excess = rng.standard_normal(len(i)) * (rng.random(len(i)) < 0.5)
    found = reweighting._gradient(SimpleNamespace(coordinates=coordinates), pairs, excess, points)
    weighted = (coordinates[i] - coordinates[j]).T * (excess / pairs.squares)
    np.testing.assert_allclose(found, weighted @ (points[i] - points[j]), atol=1e-3)
