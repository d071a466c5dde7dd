"""Counts and orders rows by a key, from the segments' indexes, without reading the rows."""

import datetime
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from lowdim._core import bitmaps
from lowdim._core.types import Array
from lowdim.metadata.column import Postings
from lowdim.metadata.comparisons import DATES, NUMBERS
from lowdim.metadata.values import FIELD, Type, microseconds
from lowdim.search.row_set import RowSet
from lowdim.search.snapshot import Snapshot

_ORDERED = (Type.BOOLEAN, *NUMBERS, Type.TEXT, *DATES)


def _postings(snapshot: Snapshot, key: str, rows: RowSet) -> Iterator[tuple[Postings, int]]:
    """Each with its segment's first position."""
    for at, part in enumerate(snapshot.parts):
        if rows.counts[at]:
            flags = bitmaps.to_flags(rows.bitmaps[at], part.segment.n)
            for postings in part.metadata.postings(key, flags, _ORDERED):
                yield postings, snapshot.firsts[at]


def sort_key(value: Any) -> tuple[int, Any] | None:
    """Booleans come before numbers, text and dates. None for what has no order."""
    if isinstance(value, bool):
        return 0, value
    if isinstance(value, int | float):
        return (1, value) if value == value else None
    if isinstance(value, str):
        return 2, value
    return (3, microseconds(value)) if isinstance(value, datetime.date) else None


def facet(snapshot: Snapshot, key: str, rows: RowSet, limit: int | None) -> dict[Any, int]:
    """The commonest values first, and those that tie in their own order."""
    totals = Counter[Any]()
    for postings, _ in _postings(snapshot, key, rows):
        values, counts = postings.values()
        for value, count in zip(values, counts.tolist(), strict=True):
            if value == value:
                totals[value] += count
    commonest = sorted(totals, key=lambda value: (-totals[value], sort_key(value)))
    return {value: totals[value] for value in commonest[:limit]}


def _leading(postings: Postings, count: int, is_descending: bool) -> Postings:
    """Its first or last values, as many as `count` rows need."""
    if postings.kind == Type.LONG_INTEGER or len(postings.slots) <= count:
        return postings
    if not is_descending:
        return postings.only(slice(count))
    ends = postings.groups()[1].cumsum()
    skipped = ends[ends <= len(postings.slots) - count]
    if postings.kind == Type.FLOAT and len(ends) > 1:  # The last value may be NaN.
        skipped = ends[ends <= ends[-2] - count]
    return postings.only(slice(int(skipped.max(initial=0)), None))


def ordered(snapshot: Snapshot, order_by: str, rows: RowSet, count: int) -> Array:
    """The first positions by a key. Rows that tie, and last those without it, keep their order."""
    is_descending, key = order_by.startswith("-"), order_by.removeprefix("-")
    groups: dict[tuple[int, Any], list[Array]] = {}
    for postings, first in _postings(snapshot, key, rows):
        if postings.place != FIELD:
            continue
        leading = _leading(postings, count, is_descending)
        values, counts = leading.values()
        positions = np.split(leading.slots.astype(np.int64) + first, counts.cumsum()[:-1])
        for rank, own in zip(map(sort_key, values), positions, strict=True):
            if rank is not None:
                groups.setdefault(rank, []).append(own)
    ranked = [
        np.sort(np.concatenate(groups[rank])) for rank in sorted(groups, reverse=is_descending)
    ]
    found = np.concatenate([np.arange(0), *ranked])
    if len(found) >= count:
        return found[:count]
    others = rows.without(RowSet.of_positions(snapshot, found))
    return np.append(found, others.positions(snapshot, 0, count - len(found)))


def _reached(fields: dict[str, Any], key: str) -> Iterator[Any]:
    """What a key can mean in a dict: itself first, and then as a path."""
    if key in fields:
        yield fields[key]
    for dot in reversed([at for at, character in enumerate(key) if character == "."]):
        inner = fields.get(key[:dot])
        if isinstance(inner, dict):
            yield from _reached(inner, key[dot + 1 :])


def groups_at(snapshot: Snapshot, key: str, positions: Array) -> list[dict[Any, Any]]:
    """For each row, its value or its list's items, by their sort keys."""
    groups = []
    for row in snapshot.metadata_at(positions):
        value = next(_reached(row, key), None)
        own = {sort_key(item): item for item in (value if isinstance(value, list) else [value])}
        own.pop(None, None)
        groups.append(own)
    return groups
