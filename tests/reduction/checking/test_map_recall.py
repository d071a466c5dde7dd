"""Holds the recall under candidate maps to a brute-force search."""

import numpy as np
import pytest

import lowdim
from lowdim._core.inputs import as_rows
from lowdim._core.passes import MemoryPasses, Passes
from lowdim._reduction.checking import map_recall
from lowdim._reduction.checking.map_recall import MapRecall, Maps
from tests.reduction.checking.brute_force import values_between


class Stream(Passes):
    """Rows that can only be read in order, in three blocks."""

    take = None
    require_finite = None

    def __init__(self, X):
        self.n = len(X)
        self._blocks = np.array_split(X, 3)

    def map(self, work, label):
        return ((None, work(as_rows(block))) for block in self._blocks)


@pytest.mark.parametrize("are_held_out", [False, True])
@pytest.mark.parametrize("passes", [MemoryPasses, Stream])
def test_each_weighted_map_gets_each_querys_recall(rng, monkeypatch, passes, are_held_out):
    monkeypatch.setattr(map_recall, "_PROJECTED_RUN_VALUES", 200)
    X = rng.standard_normal((120, 12))
    f = lowdim.Gaussian(12, 8)
    maps = Maps(f, [np.ones(8), np.ones(5), np.linspace(2, 3, 8), np.linspace(3, 0.1, 6)])
    meter = MapRecall(passes(X), as_rows(X[:20]), "l2", are_held_out=are_held_out)
    places = slice(1, 11) if are_held_out else slice(0, 10)
    truth = np.argsort(values_between(X[:20], X, "l2"))[:, places]
    for weights, recalls in zip(maps.weights, meter.recalls(maps), strict=True):
        Y = f(X)[:, : len(weights)] * weights
        found = np.argsort(values_between(Y[:20], Y, "l2"))[:, places]
        expected = (truth[:, :, None] == found[:, None]).any(axis=2).mean(axis=1)
        np.testing.assert_array_equal(recalls.of_queries, expected)


def test_multiples_of_one_row_all_tie_by_cosine(rng):
    X = np.outer(rng.uniform(1, 2, 30), rng.standard_normal(20)).astype(np.float32)
    meter = MapRecall(Stream(X), as_rows(X[:5]), "cosine", are_held_out=False)
    (recalls,) = meter.recalls(Maps.only(lowdim.Gaussian(20, 5)))
    assert recalls.tied == 1
