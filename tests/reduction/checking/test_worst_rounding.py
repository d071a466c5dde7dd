"""Shows that a check is exact even if every inner product is almost as wrong as its bound allows.

Real rounding is far below its bound, so ordinary data would not show a bound that is misused.
"""

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import pdist

import lowdim
from lowdim._reduction.checking import neighbourhoods
from lowdim._reduction.checking.checked_rows import CheckedRows
from lowdim._reduction.checking.gram import RowTerms
from lowdim._reduction.checking.report import details_of
from tests.reduction.checking.brute_force import METRICS, values_between


@pytest.fixture(autouse=True)
def worst_rounding(monkeypatch):
    """Move each inner product up or down by nine tenths of its bound."""
    true_gram = CheckedRows.gram

    def gram(self, first, second, in_double):
        tile = true_gram(self, first, second, in_double)
        bounds = np.outer(RowTerms(*tile.first).errors, RowTerms(*tile.second).errors)
        generator = np.random.default_rng(int(tile.products[0, 0] * 1e6) % 2**32)
        tile.products[:] += generator.choice([-0.9, 0.9], bounds.shape) * bounds
        return tile

    monkeypatch.setattr(CheckedRows, "gram", gram)


def groups_that_nearly_tie(rng, longest):
    """Return groups of 14 rows, within which all pairs are almost equally near by every metric."""
    groups = []
    for spread in (1e-5, 1e-4, 1e-3, 1e-2):
        for length in (0.1, 1, 10, longest):
            group = np.hstack([np.ones((14, 1)), 0.2 * np.eye(14)])
            groups.append(length * group * (1 + spread * rng.random(group.shape)))
    return scipy.linalg.block_diag(*groups)


@pytest.mark.parametrize("metric", METRICS)
def test_each_rows_recall_is_exact_among_near_ties(rng, monkeypatch, metric):
    monkeypatch.setattr(neighbourhoods, "_ROWS_SCORED_AT_ONCE", 50)
    # The error of a product with a far longer row would exceed the products within a group.
    longest = 1e3 if metric == "dot" else 1e7
    X = groups_that_nearly_tie(rng, longest)
    Y = groups_that_nearly_tie(rng, longest)
    itself = np.diag(np.full(len(X), np.inf))
    before = values_between(X, X, metric) + itself
    after = values_between(Y, Y, metric) + itself
    eleventh = np.sort(before)[:, 10:11]
    is_true = before < eleventh - 1e-6 * abs(eleventh)
    is_found = after <= np.sort(after)[:, 9:10]
    recalls = details_of(lowdim.verify(X, Y, metric=metric)).recalls
    np.testing.assert_array_equal(recalls.true, is_true.sum(axis=1))
    np.testing.assert_array_equal(recalls.found, (is_true & is_found).sum(axis=1))


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_violations_and_extremes_are_exact_among_ratios_near_the_limit(rng, factor):
    X = rng.standard_normal((100, 200))
    Y = factor * X + 0.01 * rng.standard_normal(X.shape)
    ratios = pdist(Y) / pdist(X)
    report = lowdim.verify(X, Y, 0.1)
    assert report.violations == np.count_nonzero(abs(ratios - 1) > 0.1)
    assert report.min_ratio == pytest.approx(ratios.min(), rel=1e-12)
    assert report.max_ratio == pytest.approx(ratios.max(), rel=1e-12)


def test_ties_are_exact_where_rounding_is_smaller_than_a_tie(rng):
    for _ in range(40):
        # Row 0 is the centre of a ring of 14 rows, and 40 more lie further out.
        radii = np.hstack([0, 1 + 6e-6 * rng.random(14), 2 + rng.random(40)])
        angles = rng.uniform(0, 2 * np.pi, len(radii))
        X = [0.7, 0] + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        ring = np.sort(radii[1:15])
        report = lowdim.verify(X, rng.standard_normal(X.shape))
        assert details_of(report).recalls.true[0] == np.count_nonzero(ring < ring[10] * (1 - 1e-6))


def test_the_cosines_of_a_short_row_far_from_the_centre_are_measured(rng):
    X = 30 + rng.standard_normal((100, 200))
    Y = X + 0.3 * rng.standard_normal(X.shape)
    X[3] = 1e-3 * rng.standard_normal(200)
    Y[3] = X[3] + 1e-4
    largest = abs(pdist(X, "cosine") - pdist(Y, "cosine")).max()
    assert lowdim.verify(X, Y).cosine_error == pytest.approx(largest, abs=1e-3)


def test_fairly_long_rows_push_out_no_neighbour_by_inner_product(rng):
    usual = np.eye(200) + 1e-3 * rng.standard_normal((200, 200))
    X = scipy.linalg.block_diag(usual, 1e5 * np.eye(30))
    Y = X * rng.uniform(0.9, 1.1, X.shape)
    itself = np.diag(np.full(len(X), np.inf))
    before = np.argsort(values_between(X, X, "dot") + itself)[:200, :10]
    after = np.argsort(values_between(Y, Y, "dot") + itself)[:200, :10]
    recalls = details_of(lowdim.verify(X, Y, metric="dot")).recalls
    found = (before[:, :, None] == after[:, None]).sum(axis=(1, 2))
    np.testing.assert_array_equal(recalls.found[:200], found)


def test_a_neighbour_whose_square_underflows_leaves_near_ties_by_cosine_exact(rng):
    X = groups_that_nearly_tie(rng, 1e3)
    Y = groups_that_nearly_tie(rng, 1e3)
    expected = details_of(lowdim.verify(X, Y, metric="cosine")).recalls
    X[::100] *= 2.0**-700
    recalls = details_of(lowdim.verify(X, Y, metric="cosine")).recalls
    np.testing.assert_array_equal(recalls.true, expected.true)
    np.testing.assert_array_equal(recalls.found, expected.found)
