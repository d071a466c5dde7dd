"""Sublinear search, and each row's neighbours."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import lowdim
from lowdim.search.calibration import Trial


def clustered(n, rng, d=32):
    centres = np.random.default_rng(d).normal(size=(300, 6)) @ np.random.default_rng(1).random(
        (6, d)
    )
    return (centres[rng.integers(300, size=n)] + 0.2 * rng.normal(size=(n, d))).astype(np.float32)


def recall_of(found, truth):
    return (found[:, :, None] == truth[:, None]).sum() / truth.size


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
@pytest.mark.parametrize("is_compressed", [False, True])
def test_tuning_keeps_the_recall_and_skips_most_rows(metric, is_compressed, rng):
    X, Q = clustered(16_000, rng), clustered(500, rng)
    X = lowdim.compress(X, 24) if is_compressed else X
    index, exact = (lowdim.Index(X, metric=metric, recall=recall) for recall in (0.95, 1 - 1e-9))
    index.tune()
    assert index.basis == "sampled" and index._state.tuning.fitted_cost < 0.5
    for count in (1, 10, 25, 150):
        assert recall_of(index.search(Q, count)[1], exact.search(Q, count)[1]) >= 0.95
    copy = pickle.loads(pickle.dumps(index))
    assert copy.basis == "sampled" and (copy.search(Q)[1] == index.search(Q)[1]).all()
    allowed = rng.random(16_000) < 0.01
    assert recall_of(index.search(Q, among=allowed)[1], exact.search(Q, among=allowed)[1]) >= 0.95


def test_it_is_tuned_for_the_given_queries(rng):
    X, Q = clustered(16_000, rng), 2 * rng.normal(size=(1500, 32))
    index = lowdim.Index(X, recall=0.95)
    index.tune(Q[:1000])
    truth = lowdim.Index(X, recall=1).search(Q[1000:])[1]
    assert recall_of(index.search(Q[1000:])[1], truth) >= 0.95
    with pytest.warns(UserWarning, match="too few"):
        index.tune(Q[:20])
    assert index._state.tuning.cells is None


def test_it_stays_true_as_the_rows_change(rng):
    X = clustered(12_000, rng)
    index, exact = lowdim.Index(X, recall=0.95), lowdim.Index(X, recall=1)
    index.tune()
    Q = clustered(500, rng)
    for step, count in enumerate((1, 300, 3000, 9000)):
        new = clustered(count + count // 24, rng)[:, ::-1] + 1
        Q = np.vstack([Q, new[count:]])  # The queries change as the rows do.
        for each in (index, exact):
            each.remove(each.ids[step::19])
            each.add(new[:count])
        assert index.search(new[count - 1], 1)[1] == index.ids[-1]
        assert recall_of(index.search(Q)[1], exact.search(Q)[1]) >= 0.95
    assert index._state.tuning.cells is not None
    index.remove(index.ids[50:])
    assert len(np.unique(index.search(X[0], 50)[1])) == 50


@pytest.mark.parametrize("n, d", [(500, 8), (9000, 200)])
def test_the_scan_stays_for_few_rows_or_no_structure(n, d, rng):
    index = lowdim.Index(X := rng.normal(size=(n, d)))
    before = index.search(X[:20])
    index.tune()
    assert index._state.tuning.cells is None and (index.search(X[:20])[1] == before[1]).all()


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
@pytest.mark.parametrize("way", ["queries", "symmetry", "cells"])
def test_each_rows_neighbours(kernels, metric, way, rng, monkeypatch):
    if way == "symmetry":
        monkeypatch.setattr("lowdim.search.neighbours._FEWEST_FOR_SYMMETRY", 0)
    X = clustered(8800 if way == "cells" else 2500, rng)
    X[:12] = X[12]
    index, exact = (lowdim.Index(X, metric=metric, recall=recall) for recall in (0.95, 1))
    for each in (index, exact):
        each.remove(range(20, len(X), 50))
    if way == "cells":
        index.tune()
    (values, ids), (true_values, truth) = index.neighbors(7), exact.neighbors(7)
    assert (ids != index.ids[:, None]).all() and np.isin(ids, index.ids).all()
    assert (np.diff(np.sort(ids)) > 0).all() and recall_of(ids, truth) >= 0.95
    np.testing.assert_allclose(values[ids == truth], true_values[ids == truth], atol=1e-12)
    assert metric == "dot" or (ids[:13] <= 12).all()


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
def test_the_inverted_index_is_exact(kernels, metric, rng):
    columns = np.minimum(rng.zipf(1.3, (3100, 12)), 4999)
    entries = (rng.normal(1, 1, columns.size), (np.repeat(np.arange(3100), 12), columns.ravel()))
    X = scipy.sparse.csr_array(entries, shape=(3100, 5000))
    index = lowdim.Index(X[100:2000], metric=metric, recall=0.5)
    index.add(X[2000:])
    products, squares = (X[:100] @ X[100:].T).toarray(), (X * X).sum(axis=1)
    truth = {
        "l2": np.sqrt(np.maximum(squares[:100, None] + squares[100:] - 2 * products, 0)),
        "cosine": 1 - products / np.sqrt(np.outer(squares[:100], squares[100:])),
        "dot": -products,
    }[metric]
    values = index.search(X[:100])[0] * (-1 if metric == "dot" else 1)
    np.testing.assert_allclose(values, np.sort(truth)[:, :10], atol=1e-7)


def test_rounding_in_an_estimate_is_no_miss(rng, monkeypatch):
    """Else a compressed index could never show a high recall, and would keep the scan."""
    index = lowdim.Index(lowdim.compress(clustered(16_000, rng), 24), recall=0.95)
    find = Trial._find

    def rounded_up(trial, wish, **options):
        found = find(trial, wish, **options)
        return found._replace(values=np.nextafter(found.values, np.inf)) if wish.cells else found

    monkeypatch.setattr(Trial, "_find", rounded_up)
    index.tune()
    assert index._state.tuning.cells is not None


@pytest.mark.parametrize("crowd", [6000, 11_000])
def test_a_crowd_of_rows_ends_the_tuning_at_once(crowd, rng, monkeypatch):
    X = clustered(12_000, rng)
    X[-crowd:] = X[0] + 1e-3 * rng.normal(size=(crowd, 32))
    index, searched, find = lowdim.Index(X[:-crowd]), [], Trial._find
    index.add(X[-crowd:])

    def counted(trial, wish, **options):
        searched.append(len((found := find(trial, wish, **options)).counts))
        return found

    monkeypatch.setattr(Trial, "_find", counted)
    index.tune()
    assert index._state.tuning.cells is None and sum(searched) < 100
