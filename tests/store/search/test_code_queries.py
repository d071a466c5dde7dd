"""A few queries of compressed rows go straight to the kernels, and get a batch's answers."""

import numpy as np
import pytest

import lowdim


@pytest.fixture(scope="module")
def X():
    generator = np.random.default_rng(0)
    centres = 3 * generator.standard_normal((5, 48))
    return 10 + centres[generator.integers(5, size=3000)] + generator.standard_normal((3000, 48))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
def test_a_lone_query_gets_the_codecs_own_estimates(kernels, X, metric, fit, dtype):
    result = lowdim.compress(X[20:], 40, fit=fit, metric=metric)
    index = lowdim.Index(result, metric=metric, recall=1)
    Q = X[:20].astype(dtype)
    estimates = result.codec.compare(Q, result.codes, metric=metric)[0]
    batch_values, _ = index.search(Q)
    for query, expected, in_batch in zip(Q, estimates, batch_values, strict=True):
        values, ids = index.search(query)
        np.testing.assert_allclose(values, in_batch, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(values, expected[ids], rtol=1e-3, atol=1e-4)
    assert index.search(Q[:3])[1].shape == (3, 10)


def test_a_querys_length_changes_no_cosine(X):
    index = lowdim.Index(lowdim.compress(X, 40, metric="cosine"), metric="cosine")
    values, ids = index.search(np.outer([1, 1e-310, 1e-200, 1e100, 3], X[0]))
    np.testing.assert_array_equal(ids, np.tile(ids[0], (5, 1)))
    np.testing.assert_allclose(values, np.tile(values[0], (5, 1)), atol=1e-6)
    for scale in (1e-130, 1e130):
        np.testing.assert_allclose(index.search(scale * X[0])[0], values[0], atol=1e-6)


@pytest.mark.parametrize("fit", [False, True])
def test_a_bad_lone_query_is_refused_by_name(X, fit):
    index = lowdim.Index(lowdim.compress(X, 40, fit=fit))
    for value in (np.nan, np.inf, 1e308):
        with pytest.raises(ValueError, match="Q"):
            index.search(np.full(48, value))
    with pytest.raises(ValueError, match="48"):
        index.search(X[0, :24])
