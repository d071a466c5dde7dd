"""Answers every question about one snapshot, for an index and a collection alike.

Rows are given by position, which is their number through all the segments. `allowed` is always the
set of rows that may be found, or None for all the living (undeleted) rows.

The modules that query metadata are slow to import, and an `Index` needs none of them. So each is
imported by the methods that use it.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arguments import fraction, real_number
from lowdim._core.memory import require_memory
from lowdim._core.native import kernels
from lowdim._core.rows import Rows
from lowdim._core.types import Array
from lowdim._store.metadata.values import Type
from lowdim._store.search import executor, id_lookup, labels, new_rows
from lowdim._store.search.executor import SearchParams
from lowdim._store.search.ids import INTEGERS, NUMBERS, Ids
from lowdim._store.search.row_set import RowSet
from lowdim._store.search.snapshot import Snapshot

_RANK_OFFSET = 60  # of reciprocal rank fusion, as Cormack, Clarke and Buettcher (2009) have it
_FUSED_DEPTH = 50  # Each ranking goes at least this deep, where a rank weighs half as much as 1.
_GROUPED_DEPTH = 4  # Each round of a grouped search takes so many times the hits that it needs.


class Ranking(NamedTuple):
    """The best rows for one query, or a row of them for each query of a batch."""

    values: Array
    positions: Array


# A ranker gives one query's best rows among those allowed, and is told how many are wanted.
Ranker = Callable[[int, RowSet | None], Ranking]
NO_HITS = Ranking(np.empty(0), np.arange(0))


class RankFusion:
    """Reciprocal rank fusion (Cormack, Clarke and Buettcher, 2009) of one query's rankings.

    A row scores the sum of 1 / (60 + rank) over the rankings that have it, with ranks from 1. Only
    ranks count, so distances and BM25 scores need no common scale.
    """

    def __init__(self, rankers: list[Ranker], count: int) -> None:
        self._rankers = rankers
        self._depth = max(count, _FUSED_DEPTH)
        self._offset = float(_RANK_OFFSET)

    def next_rows(self, _count: int, allowed: RowSet | None) -> Ranking:
        """Return every row of the rankings, the best first, and the earlier of two that tie.

        A grouped search may call again, for rows that no ranking has reached so far. Their ranks
        count from an offset that puts even one that leads all rankings below the rows before.
        """
        scores = defaultdict[int, float](float)
        for ranker in self._rankers:
            positions = ranker(self._depth, allowed).positions.tolist()
            for rank, position in enumerate(positions, 1):
                scores[position] += 1 / (self._offset + rank)
        self._offset = len(self._rankers) * (self._offset + self._depth)
        best = sorted(scores, key=lambda position: (-scores[position], position))
        return Ranking(np.array([scores[each] for each in best], float), np.array(best, np.int64))


class Reader:
    """The searches, counts and look-ups of one snapshot."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.schema = snapshot.schema

    def __len__(self) -> int:
        return self.snapshot.n

    def __contains__(self, id: object) -> bool:
        return id_lookup.contains(self.snapshot, id)

    @property
    def ids(self) -> Array:
        """The ids of the living rows, in the order in which those arrived."""
        return self.snapshot.ids_at(np.flatnonzero(self.snapshot.flags()))

    def allowed(self, where: Any = None, among: Any = None) -> RowSet | None:
        """Return the rows that a filter and some ids or a mask allow, or None for all rows."""
        rows = None if among is None else id_lookup.allowed_rows(self.snapshot, among)
        return self.narrowed(rows, where)

    def narrowed(self, rows: RowSet | None, where: Any) -> RowSet | None:
        """Return those of the rows that pass a filter. None stands for all the living rows."""
        if where is None:
            return rows
        from lowdim._store.metadata import filters
        from lowdim._store.search import planner

        condition = filters.parsed(where)
        return rows if condition is None else planner.matching(self.snapshot, condition, rows)

    def count(self, allowed: RowSet | None) -> int:
        """Return how many rows are allowed."""
        return self.snapshot.n if allowed is None else allowed.n

    def count_passing(self, where: Any) -> int:
        """Return how many living rows pass a filter."""
        from lowdim._store.metadata import filters
        from lowdim._store.search import planner

        condition = filters.parsed(where)
        if condition is None:
            return self.snapshot.n
        return planner.count_matching(self.snapshot, condition)

    def positions(
        self,
        ids: Any = None,
        where: Any = None,
        order_by: str | None = None,
        offset: int = 0,
        limit: int | None = None,
    ) -> Array:
        """Return a page of the rows that pass, ordered by a key, or the ids, or their arrival."""
        from lowdim._store.metadata import filters
        from lowdim._store.search import ordering, planner

        snapshot = self.snapshot
        rows = None
        end = None if limit is None else offset + limit
        condition = filters.parsed(where)
        if ids is not None:
            id_lookup.refuse_filter("ids", ids)
            places, of_ids = id_lookup.living_matches(snapshot, Ids.of(ids))
            of_ids = of_ids[np.argsort(places, kind="stable")]
            if condition is None and order_by is None:
                return of_ids[offset:end]
            rows = RowSet.of_positions(snapshot, of_ids)
        if condition is not None:
            rows = planner.matching(snapshot, condition, rows)
        rows = rows or RowSet.living(snapshot)
        if order_by is not None:
            return ordering.page(snapshot, order_by, rows, offset, end)
        if ids is not None:
            return of_ids[rows.has(snapshot, of_ids)][offset:end]
        return rows.positions(snapshot, offset, end)

    def find(self, ids: list[Any]) -> tuple[Array, list[Any]]:
        """Return the positions of the rows with these shown ids, and the ids that no row has."""
        if self.schema.has_labels:
            places, positions = labels.matches(self.snapshot, list(map(str, ids)))
        else:
            places, positions = id_lookup.living_matches(self.snapshot, Ids.of(ids))
        lacking = np.flatnonzero(np.bincount(places, minlength=len(ids)) == 0)
        return np.unique(positions), [ids[place] for place in lacking.tolist()]

    def shown_ids(self, positions: Array) -> list[Any]:
        """Return the rows' ids as the commands write them, which are labels if there are any."""
        if self.schema.has_labels:
            return labels.shown(self.snapshot, positions)
        ids = self.snapshot.ids_at(positions)
        return list(map(str, ids) if self.schema.has_text_ids else ids.tolist())

    def shown_id_type(self) -> type:
        """Return `int` if all the shown ids fit an int64, or else `object`."""
        if self.schema.has_labels:
            return int if labels.are_numbers(self.snapshot) else object
        return int if self.schema.id_kind in (NUMBERS, INTEGERS) else object

    def neighbours(self, count: int) -> Ranking:
        """Return each living row's nearest other rows."""
        from lowdim._store.search.neighbours import neighbours  # It is slow to import.

        if count >= len(self):
            others = max(0, len(self) - 1)
            raise ValueError(
                f"count={count:,} is more than the {others:,} other rows in the index."
            )
        require_memory(32 * len(self) * count, "The result", "Lower count.")
        values, positions = neighbours(self.snapshot, count)
        return Ranking(self.schema.row_format.values_of(values), positions)

    def facet(self, key: str, where: Any, limit: int | None) -> dict[Any, int]:
        """Return the commonest values of a key among the rows that pass, with their counts."""
        from lowdim._store.search import aggregation

        rows = self.allowed(where) or RowSet.living(self.snapshot)
        return aggregation.facet(self.snapshot, key, rows, limit)

    def field_types(self) -> dict[str, set[Type]]:
        """Return the keys of the living rows, with the types of their values."""
        types: dict[str, set[Type]] = {}
        for part in self.snapshot.parts:
            for key, kind in part.metadata.field_types(part.flags()):
                types.setdefault(key, set()).add(kind)
        return types

    def types_under(self, key: str) -> set[Type]:
        """Return the types of a key's values and list items among the living rows."""
        from lowdim._store.search import planner

        return set(planner.types_under(self.snapshot, key))

    def queries(self, Q: Any, name: str = "Q") -> Rows:
        """Return a user's queries as checked rows."""
        return new_rows.checked_rows(Q, name, self.schema)

    def _params(self, count: int, allowed: RowSet | None, recall: float | None) -> SearchParams:
        """Return a search's settings. It may walk only without a filter or a higher recall."""
        if recall is None or fraction("recall", recall, allow_one=True) == self.schema.recall:
            return SearchParams(count, allowed=allowed, may_walk=allowed is None)
        may_walk = allowed is None and recall < self.schema.recall
        return SearchParams(count, allowed=allowed, may_walk=may_walk, miss=1 - recall)

    def nearest(
        self,
        Q: Any,
        count: int,
        allowed: RowSet | None = None,
        recall: float | None = None,
        threads: int | None = None,
    ) -> Ranking:
        """Return `count` rows for each query, or all that are allowed. A 1-D Q gives 1-D arrays."""
        count = min(count, self.snapshot.n if allowed is None else allowed.n)
        if count and recall is None and not self.schema.is_text_only:
            quick_result = executor.nearest_at_once(self.snapshot, Q, count, allowed, threads)
            if quick_result:
                return Ranking(*quick_result)
        queries = self.queries(Q)
        params = self._params(count, allowed, recall)
        values = np.empty((queries.n, 0))
        positions = np.empty((queries.n, 0), np.int64)
        if count:
            values, positions = executor.nearest(self.snapshot, queries, params, threads)
        if queries.is_single:
            return Ranking(values[0], positions[0])
        return Ranking(values, positions)

    def nearest_within(self, queries: Rows, count: int, limit: float) -> executor.Matches:
        """Return up to `count` rows for each query. The limit and the values are kernel values."""
        return executor.find(self.snapshot, queries, SearchParams(count, limit))

    def within(
        self, queries: Rows, radius: float, allowed: RowSet | None, threads: int | None
    ) -> list[Ranking]:
        """Return each query's ranking of all the allowed rows within the radius."""
        radius = real_number("radius", radius)
        row_format = self.schema.row_format
        if math.isnan(radius) or (radius < 0 and self.schema.metric != "dot"):
            raise ValueError(f"radius must be a distance of at least 0, not {radius}.")
        params = SearchParams(0, row_format.limit_for(radius), allowed)
        advice = "A smaller radius is quicker."
        matches = executor.find(self.snapshot, queries, params, threads, advice=advice)
        values = row_format.values_of(matches.values)
        rankings = []
        first = 0
        for count in matches.counts.tolist():
            end = first + count
            if self.schema.metric == "l2":  # The square of the radius was rounded up.
                end = first + int(values[first:end].searchsorted(radius, "right"))
            rankings.append(Ranking(values[first:end], matches.positions[first:end]))
            first += count
        return rankings

    def best_by_words(self, query: str, count: int, allowed: RowSet | None = None) -> Ranking:
        """Return the best rows by BM25, among those that have any of the query's terms."""
        text = self.schema.text
        parts = self.snapshot.parts
        assert text
        segments = [part.living_terms(text) for part in parts]
        bitmaps = allowed.bitmaps if allowed else [part.alive_bits for part in parts]
        count = min(count, self.snapshot.n + 1)
        return Ranking(*kernels.best_by_bm25(segments, bitmaps, text.tokenizer.terms(query), count))

    def grouped(
        self, ranker: Ranker, count: int, allowed: RowSet | None, key: str, size: int
    ) -> Ranking:
        """Return the best rows, of which at most `size` share a value or a list item under `key`.

        Each round searches again without the full groups, so that a large one costs no more.
        """
        from lowdim._store.metadata.comparisons import Operands
        from lowdim._store.metadata.conditions import Not, OneOf
        from lowdim._store.search import aggregation, planner

        kept: list[tuple[float, int]] = []
        sizes = Counter[Any]()
        while True:
            depth = _GROUPED_DEPTH * (count - len(kept))
            values, positions = ranker(depth, allowed)
            groups = aggregation.groups_at(self.snapshot, key, positions)
            full = []
            for value, position, row_groups in zip(values, positions, groups, strict=True):
                if len(kept) < count and all(sizes[group] < size for group in row_groups):
                    kept.append((value, position))
                    sizes.update(row_groups.keys())
                    full += [item for group, item in row_groups.items() if sizes[group] == size]
            if len(kept) == count or len(positions) < min(depth, count):
                break
            seen = RowSet.of_positions(self.snapshot, positions)
            allowed = (allowed or RowSet.living(self.snapshot)).without(seen)
            if full:
                is_open = Not(OneOf(key, True, True, Operands.of(full, key)))
                allowed = planner.matching(self.snapshot, is_open, allowed)
        return Ranking(*map(np.array, zip(*kept, strict=True))) if kept else NO_HITS
