"""Finds the rows that pass a filter, at a cost in step with what its narrowest part lets through.

A condition on values is looked up in each segment's index. Of several that must all hold, the one
with the fewest postings goes first, and once few rows are left the others read just those rows.

A posting is one entry of such an index: a value, and the slot (the row's number in its segment)
that has it. A column holds the values of one key.
"""

import math
import sys
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from lowdim._core import bitmaps
from lowdim._core.errors import warn
from lowdim._core.messages import quoted
from lowdim._core.native import kernels
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim._store.metadata.column import Column
from lowdim._store.metadata.conditions import (
    AllOf,
    AnyOf,
    Condition,
    HasPattern,
    HasWords,
    InRange,
    Not,
    OneOf,
    OnKey,
    OnValues,
    RowPasses,
    ValuePasses,
    leaves,
)
from lowdim._store.metadata.patterns import PatternMatcher
from lowdim._store.metadata.values import FIELD, Key, Type, type_names
from lowdim._store.search.row_set import RowSet
from lowdim._store.search.schema import TextField
from lowdim._store.search.snapshot import SegmentReader, Snapshot

_POSTINGS_PER_ROW_READ = 200  # Marking a posting took 1.5 ns, and reading a far row 300.
_DECODED_AT_A_TIME = 1024  # rows or values, which may be whole documents


def _is_in_place(condition: OnKey, place: int) -> bool:
    """Return whether a condition applies to values in this place: the field, or a list's items."""
    return condition.in_field if place == FIELD else condition.in_items


def _place_of(condition: OnKey, column: Column) -> tuple[int, bool, bool]:
    """Return the key's number, and whether the condition tests whole values and list items."""
    return column.key_number, condition.in_field, condition.in_items


def _has_phrase(texts: list[list[bytes]], phrase: list[bytes]) -> bool:
    """Return whether the phrase's terms stand in a row among those of any one text."""
    spaced_phrase = b" %b " % b" ".join(phrase)
    return any(spaced_phrase in b" %b " % b" ".join(terms) for terms in texts)


class _SegmentPlanner:
    """The evaluation of conditions on one segment. Sets of its rows are bitmaps."""

    def __init__(self, part: SegmentReader, text: TextField | None, matcher: PatternMatcher):
        self._part = part
        self._text = text
        self._matcher = matcher
        self._metadata = part.metadata
        self._n = part.segment.n

    def estimate(self, condition: Condition) -> int:
        """Return about how many rows pass. A test that reads text counts as more, to go last.

        The number only orders the conditions of an AllOf. Those that no index can count get the
        segment's size or more, and a Python test of whole rows gets the most.
        """
        if isinstance(condition, OnValues):
            return sum(
                column.bound_index.count(*_place_of(condition, column), condition.intervals)
                for column in self._metadata.columns(condition.key)
            )
        if isinstance(condition, AllOf):
            return min(map(self.estimate, condition.conditions))
        if isinstance(condition, AnyOf):
            return sum(map(self.estimate, condition.conditions))
        if isinstance(condition, Not) and isinstance(condition.inner, OnValues):
            return self._n
        if isinstance(condition, RowPasses):
            return sys.maxsize
        return self._n + 1

    def rows(self, condition: Condition, among: Array | None) -> Array:
        """Return a new bitmap of the rows that pass, among these or, with None, among all."""
        if isinstance(condition, OnKey):
            return self._rows_by_key(condition, among)
        if isinstance(condition, HasWords):
            return self._rows_with_words(condition, among)
        if isinstance(condition, ValuePasses):
            return self._rows_with_passing_values(condition, among)
        if isinstance(condition, RowPasses):
            return self._passing_rows(condition, among)
        if isinstance(condition, Not):
            everything = bitmaps.full(self._n) if among is None else among
            return everything & ~self.rows(condition.inner, among)
        if isinstance(condition, AnyOf):
            passing = bitmaps.empty(self._n)
            for each in condition.conditions:
                passing |= self.rows(each, among)
            return passing
        return self._rows_passing_all(condition, among)

    def _rows_passing_all(self, condition: AllOf, among: Array | None) -> Array:
        """Apply the conditions in turn, the narrowest first, each to the rows that are left."""
        conditions = list(condition.conditions)
        # Two ranges on a key are one, unless different items of a list could satisfy them.
        keys, joined = condition.with_ranges_joined
        if keys and not any(each.has_items for key in keys for each in self._metadata.columns(key)):
            conditions = joined
        if len(conditions) > 1:
            conditions = sorted(conditions, key=self.estimate)
        for each in conditions:
            among = self.rows(each, among)
            if each is not conditions[-1] and not among.any():
                break
        assert among is not None
        return among

    def _rows_by_key(self, condition: OnKey, among: Array | None) -> Array:
        """Return the rows whose value passes. Each update's column overrides those before it."""
        passing = None
        for column in self._metadata.columns(condition.key):
            if isinstance(condition, OnValues):
                in_column = self._rows_with_values(condition, column, among)
            else:
                assert isinstance(condition, HasPattern)
                in_column = self._rows_with_pattern(condition, column, among)
            if passing is not None:
                kernels.assign_bits(passing, column.replaced, False)
                in_column |= passing
            passing = in_column
        if passing is None:
            return bitmaps.empty(self._n)
        if among is not None:
            passing &= among
        return passing

    def _rows_with_values(self, condition: OnValues, column: Column, among: Array | None) -> Array:
        """Return the rows whose value in one column lies in any of the condition's intervals."""
        lookup = (*_place_of(condition, column), condition.intervals)
        passing: Array
        if among is not None and self._is_quicker_by_row(column, among, lookup):
            passing = among.copy()
            column.entries.bound.keep_accepted(*lookup, passing)
        else:
            passing = column.bound_index.rows(*lookup)
        if column.slots is not None:
            passing = bitmaps.from_slots(column.slots[bitmaps.to_slots(passing)], self._n)
        if Type.LONG_INTEGER in column.kinds:  # Only Python can compare these.
            for postings in column.postings((Type.LONG_INTEGER,)):
                if _is_in_place(condition, postings.place):
                    values, counts = postings.values()
                    passes = np.repeat(list(map(condition.accepts_long, values)), counts)
                    kernels.assign_bits(passing, postings.slots[passes], True)
        return passing

    def _is_quicker_by_row(self, column: Column, among: Array, lookup: Any) -> bool:
        """Return whether reading the rows in question is quicker than marking the postings.

        `among` is a bitmap of those rows. `lookup` holds the kernels' arguments: the three from
        `_place_of`, and then the intervals.
        """
        if column.is_path or column.slots is not None or among is self._part.alive_bits:
            return False
        postings: int = column.bound_index.count(*lookup)
        return bitmaps.count(among) * _POSTINGS_PER_ROW_READ < postings

    def _rows_with_pattern(
        self, condition: HasPattern, column: Column, among: Array | None
    ) -> Array:
        """Return the rows whose text matches. Each different text in question is read once."""
        passing = bitmaps.empty(self._n)
        for postings in column.postings((Type.TEXT,)):
            if among is not None:
                postings = postings.only(bitmaps.to_flags(among, self._n)[postings.slots])
            if _is_in_place(condition, postings.place) and len(postings.slots):
                examples, counts = postings.groups()
                passes = self._matcher.flags(condition, column.entries, examples)
                kernels.assign_bits(passing, postings.slots[passes.repeat(counts)], True)
        return passing

    def _rows_with_passing_values(self, condition: ValuePasses, among: Array | None) -> Array:
        """Return the rows whose value passes a Python test, which sees each value once."""
        flags = self._part.flags() if among is None else bitmaps.to_flags(among, self._n)
        passing = bitmaps.empty(self._n)
        for postings in self._metadata.postings(condition.key, flags, condition.kinds):
            if postings.place != FIELD:
                continue
            examples, counts = postings.groups()
            passes = np.empty(len(examples), bool)
            for span in spans(len(examples), _DECODED_AT_A_TIME):
                values = postings.entries.bound.values(examples[span])
                passes[span] = list(map(condition.test, values))
            kernels.assign_bits(passing, postings.slots[passes.repeat(counts)], True)
        return passing

    def _passing_rows(self, condition: RowPasses, among: Array | None) -> Array:
        """Return the rows that pass a Python test of their whole metadata."""
        slots = np.arange(self._n) if among is None else bitmaps.to_slots(among)
        passes = np.empty(len(slots), bool)
        for span in spans(len(slots), _DECODED_AT_A_TIME):
            passes[span] = list(map(condition.test, self._metadata.at(slots[span])))
        return bitmaps.from_slots(slots[passes], self._n)

    def _rows_with_words(self, condition: HasWords, among: Array | None) -> Array:
        """Return the rows that have all the query's words and phrases.

        Postings hold no positions, so a phrase is looked for in the text of the rows that have its
        words.
        """
        assert self._text
        tokenizer = self._text.tokenizer
        phrases = tokenizer.phrases(condition.query)
        if not phrases:
            return bitmaps.empty(self._n)
        passing = bitmaps.full(self._n) if among is None else among.copy()
        for term in {term for phrase in phrases for term in phrase}:
            passing &= self._part.living_terms(self._text).rows_with(term)
        phrases = [phrase for phrase in phrases if len(phrase) > 1]
        if phrases and passing.any():
            fails = []
            flags = bitmaps.to_flags(passing, self._n)
            for texts in self._text.separate_texts(self._metadata, flags):
                terms = list(map(tokenizer.terms, texts))
                fails.append(not all(_has_phrase(terms, phrase) for phrase in phrases))
            kernels.assign_bits(passing, bitmaps.to_slots(passing)[fails], False)
        return passing


def types_under(snapshot: Snapshot, key: str) -> Iterator[Type]:
    """Yield the types of a key's values and list items among the living rows, with repeats."""
    for part in snapshot.parts:
        for postings in part.metadata.postings(key, part.flags()):
            yield postings.kind


def _types_without_gaps(snapshot: Snapshot, key: str) -> set[Type]:
    """Return the types that the living rows hold under a key, besides None and NaN."""
    held = set()
    for part in snapshot.parts:
        for postings in part.metadata.postings(key, part.flags()):
            least = postings.only(slice(1))
            if postings.kind != Type.FLOAT or not math.isnan(least.values()[0][0]):
                held.add(postings.kind)
    return held - {Type.NULL, Type.LIST}


def _warn_of_mismatch(snapshot: Snapshot, key: str, compared_types: tuple[Type, ...]) -> None:
    """Warn if a key is compared with types that no row holds there, and so can never match."""
    for part in snapshot.parts:
        for column in part.metadata.columns(key):
            if not column.kinds_without_nan.isdisjoint(compared_types):
                return
    held = _types_without_gaps(snapshot, key)
    parent = key.rpartition(".")[0]
    if held:
        warn(
            f"where compares {quoted(key)} with {type_names(compared_types)}, but the rows hold "
            f"{type_names(held)} there. Values of unlike types never match."
        )
    elif "." in key and Type.LIST in types_under(snapshot, parent):
        warn(
            f"No row has {quoted(key)}: a path leads only through dicts, and {quoted(parent)} "
            "holds lists."
        )


def _check(snapshot: Snapshot, condition: Condition) -> None:
    """Refuse a search for words that are not indexed, and warn of comparisons that cannot match."""
    text = snapshot.schema.text
    for leaf in leaves(condition):
        if isinstance(leaf, HasWords) and (text is None or leaf.key != text.key):
            indexed = f"only {quoted(text.key)}" if text else "no key"
            raise ValueError(
                f"$match needs the words of {quoted(leaf.key)}, but this collection indexes "
                f"{indexed}. Give it text=, or use $contains."
            )
        if not (isinstance(leaf, OnKey) and leaf.in_field and leaf.in_items):
            continue  # It is no plain comparison, or follows another store's rules.
        assert isinstance(leaf.key, str)
        if isinstance(leaf, InRange):
            _warn_of_mismatch(snapshot, leaf.key, leaf.kinds)
        elif isinstance(leaf, OneOf) and leaf.operands.kinds:
            _warn_of_mismatch(snapshot, leaf.key, leaf.operands.kinds)


def _plain_columns(snapshot: Snapshot, key: Key) -> list[Column] | None:
    """Return a key's one column in each segment, or None unless all have only a plain one."""
    columns = []
    for part in snapshot.parts:
        layers = part.metadata.columns(key)
        if len(layers) != 1 or not layers[0].is_plain:
            return None
        columns.append(layers[0])
    return columns


def _looked_up(snapshot: Snapshot, condition: OnValues, columns: list[Column]) -> RowSet:
    """Return the living rows that pass, from one lookup in each segment's plain column."""
    lookup = (condition.in_field, condition.in_items, condition.intervals)
    passing = [column.bound_index.rows(column.key_number, *lookup) for column in columns]
    for bits, part in zip(passing, snapshot.parts, strict=True):
        if part.alive_bits is not None:
            bits &= part.alive_bits
    return RowSet.of(passing)


def count_matching(snapshot: Snapshot, condition: Condition) -> int:
    """Return how many living rows pass a condition.

    If no row is deleted or has a list under the key, a row has at most one posting. The indexes
    then give the number without reading any posting.
    """
    if isinstance(condition, OnValues) and not snapshot.has_deletions:
        columns = _plain_columns(snapshot, condition.key)
        if columns and not any(column.has_items for column in columns):
            _check(snapshot, condition)
            lookup = (condition.in_field, condition.in_items, condition.intervals)
            return sum(column.bound_index.count(column.key_number, *lookup) for column in columns)
    return matching(snapshot, condition).n


def matching(snapshot: Snapshot, condition: Condition, among: RowSet | None = None) -> RowSet:
    """Return the living rows that pass a condition, among these or among all."""
    _check(snapshot, condition)
    if among is None and isinstance(condition, OnValues):
        columns = _plain_columns(snapshot, condition.key)
        if columns:
            return _looked_up(snapshot, condition, columns)
    passing = []
    with closing(PatternMatcher(condition)) as matcher:
        for at, part in enumerate(snapshot.parts):
            candidates = part.alive_bits if among is None else among.bitmaps[at]
            planner = _SegmentPlanner(part, snapshot.schema.text, matcher)
            passing.append(planner.rows(condition, candidates))
    return RowSet.of(passing)
