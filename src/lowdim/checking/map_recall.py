"""Measures how many of their ten nearest rows held-out queries keep under some maps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.passes import Passes
from lowdim._core.rows import ALL, BLOCK_VALUES, Block, Csr, Rows
from lowdim._core.sample_split import content_hashes
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim.checking.nearest_lists import Frame, Lists, NearestSearch
from lowdim.checking.neighbourhoods import NEIGHBOURS
from lowdim.checking.points import exact_distances, exact_lengths

Images = Callable[[Rows], list[Array]]  # some rows under each of the maps
_TIE = 1e-9  # Distances that differ by only rounding count as equal.
_SPARSE_RUN = 512  # rows whose products with all the queries are held at once


def _block_of(rows: Rows) -> Block:
    block = rows.block(ALL)
    return block.canonical() if isinstance(block, Csr) else block


class _DenseSearch:
    def __init__(self, queries: Array) -> None:
        self._frame = Frame(queries)
        self._search = NearestSearch(self._frame(queries))

    def in_block(self, rows: Array, best: Lists) -> Lists:
        return self._search.in_block(self._frame(rows), best=best)


class _SparseSearch:
    def __init__(self, queries: Csr) -> None:
        self._queries = queries
        largest = float(abs(queries.values).max(initial=0))
        self._exponent = max(-1000, math.frexp(largest)[1])
        self._squares = exact_lengths(queries).plain(self._exponent) ** 2

    def in_block(self, rows: Csr, best: Lists) -> Lists:
        values = np.empty((len(self._squares), len(rows.starts) - 1))
        kernels.sparse_gram(self._queries, rows, math.ldexp(1, -self._exponent), values)
        values *= -2
        values += exact_lengths(rows).plain(self._exponent) ** 2
        count = min(best.values.shape[1], values.shape[1])
        gaining = np.flatnonzero(values.min(axis=1) + self._squares < best.values[:, -1])
        places = np.argpartition(values[gaining], count - 1, axis=1)[:, :count]
        found = Lists.empty(len(values))
        found.numbers[gaining, :count] = places
        nearest = values[gaining[:, None], places] + self._squares[gaining, None]
        found.values[gaining, :count] = nearest
        found.numbers[found.values >= best.values[:, -1:]] = -1
        found.values[found.numbers < 0] = np.inf
        return found


class _Searches:
    """The queries' nearest rows under each map, with their true distances."""

    def __init__(self, queries: Rows, images: Images | None) -> None:
        """Without maps, the rows are searched as they are."""
        self._queries, self._images = _block_of(queries), images
        self._hashes = content_hashes(queries)
        sides = images(queries) if images else [self._queries]
        self._searches: list[Any] = [
            _SparseSearch(each) if isinstance(each, Csr) else _DenseSearch(each) for each in sides
        ]
        self.best = [Lists.empty(queries.n) for _ in self._searches]
        width = sum(each.shape[1] for each in sides if not isinstance(each, Csr))
        self._run_rows = max(1, 4 * BLOCK_VALUES // width) if width else _SPARSE_RUN

    def among_others(self, rows: Rows) -> list[Lists]:
        """A new row would have no copies, so those of the queries are left out."""
        is_copy = np.isin(content_hashes(rows), self._hashes)
        return self.among(rows.take(np.flatnonzero(~is_copy)) if is_copy.any() else rows)

    def among(self, rows: Rows) -> list[Lists]:
        """It may run on any thread. What it finds is to be joined to `best`."""
        found: list[Lists] = []
        for span in spans(rows.n, self._run_rows):
            run = rows.run(span)
            block = _block_of(run)
            images = self._images(run) if self._images else [block]
            bests = _joined(self.best, found) if found else self.best
            in_run = [
                self._with_truths(search.in_block(image, best), block)
                for search, image, best in zip(self._searches, images, bests, strict=True)
            ]
            found = _joined(found, in_run) if found else in_run
        return found or [Lists.empty(len(self._hashes)) for _ in self._searches]

    def _with_truths(self, lists: Lists, block: Block) -> Lists:
        queries, places = np.nonzero(lists.numbers >= 0)
        exact = exact_distances(self._queries, block, queries, lists.numbers[queries, places])
        truths = np.full(lists.values.shape, np.inf)
        truths[queries, places] = exact.plain()
        is_itself = truths == 0
        truths[is_itself] = np.inf
        return Lists(np.where(is_itself, np.inf, lists.values), lists.numbers, truths)


def _joined(earlier: list[Lists], later: list[Lists]) -> list[Lists]:
    return [first.joined(second, 0) for first, second in zip(earlier, later, strict=True)]


def _search(queries: Rows, images: Images | None, passes: Passes) -> list[Lists]:
    searches = _Searches(queries, images)
    for _, found in passes.map(searches.among_others, "Finding neighbours"):
        searches.best = _joined(searches.best, found)
    return searches.best


class MapRecall:
    """Each call is a pass over the rows. The queries are some of them, and all differ."""

    def __init__(self, passes: Passes, queries: Rows) -> None:
        self._passes, self._queries = passes, queries.run(ALL)
        (truth,) = self._nearest(None)
        self._limits = truth.truths[:, :NEIGHBOURS].max(axis=1, keepdims=True) * (1 + _TIE)

    def _nearest(self, images: Images | None) -> list[Lists]:
        searches = _Searches(self._queries, images)
        searches.best = self._passes.in_parts(partial(_search, self._queries, images), _joined)
        return _joined(searches.best, searches.among(self._queries))

    def recalls(self, images: Images) -> list[Array]:
        """Of each query, under each map. A row that ties with a true neighbour counts as one."""
        found = [lists.truths[:, :NEIGHBOURS] for lists in self._nearest(images)]
        return [((each <= self._limits) & (each < np.inf)).mean(axis=1) for each in found]
