"""`where`, in the spelling of Chroma and Pinecone, as a function from metadata to flags."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lowdim._core.messages import quoted
from lowdim._core.types import Array
from lowdim.collection import comparisons
from lowdim.collection.comparisons import ORDERS, typed_operand
from lowdim.collection.metadata import Column, Metadata
from lowdim.collection.values import FIELD, ITEM, MOST_DEPTH, Type, as_bytes

Filter: TypeAlias = Callable[[Metadata | None, int], Array]  # gives a flag for each of n rows
_Test: TypeAlias = Callable[[int, Any], Array]  # gives a flag for each value of a type

MOST_CONDITIONS, MOST_OPERANDS = 1000, 1 << 20
_OPERATORS = ("$eq", "$ne", *ORDERS, "$in", "$nin", "$contains", "$not")


class Where(NamedTuple):
    passes: Filter
    compared: set[tuple[str, frozenset[Type]]]  # each condition's key, and the types that it seeks


def _passing(metadata: Metadata, kind: int, column: Column, test: _Test) -> Array:
    if column.entries is not None:
        return np.concatenate([test(kind, each) for each in metadata.arrow_texts(column.entries)])
    flags = test(kind, column.values)
    return flags if column.text_codes is None else flags.take(column.text_codes)


def _any_value(key: str, places: tuple[int, ...], types: Any, test: _Test) -> Filter:
    def flags(metadata: Metadata | None, n: int) -> Array:
        found = np.zeros(n, bool)
        for place in places if metadata else ():
            assert metadata
            for kind, column in metadata.columns(key, place).items():
                if kind in types and column.slots is None:
                    found |= _passing(metadata, kind, column, test)
                elif kind in types:
                    found[column.slots[_passing(metadata, kind, column, test)]] = True
        return found

    return flags


def _negated(inner: Filter) -> Filter:
    return lambda metadata, n: ~inner(metadata, n)


def _joined(filters: list[Filter], *, needs_all: bool) -> Filter:
    def flags(metadata: Metadata | None, n: int) -> Array:
        found = filters[0](metadata, n)
        for each in filters[1:]:
            (np.logical_and if needs_all else np.logical_or)(found, each(metadata, n), out=found)
        return found

    return flags


def _one_of(key: str, operands: list[Any], places: tuple[int, ...]) -> Filter:
    wanted: dict[int, list[Any]] = {}
    for types, value in (typed_operand(each, quoted(key)) for each in operands if each is not None):
        for kind in types:
            if comparisons.nearest(kind, value) == value:
                wanted.setdefault(kind, []).append(comparisons.nearest(kind, value))
        if isinstance(value, float) and (twin := comparisons.float32_twin(value)) is not None:
            wanted[Type.FLOAT].append(twin)
    filters = [_any_value(key, places, wanted, partial(comparisons.is_among, wanted))]
    if any(each is None for each in operands):

        def every(_: int, values: Any) -> Array:
            return np.ones(len(values), bool)

        filters.append(_any_value(key, places, (Type.NULL,), every))
        if FIELD in places:
            filters.append(_negated(_any_value(key, (FIELD,), tuple(Type), every)))
    return _joined(filters, needs_all=False)


class _Parser:
    def __init__(self) -> None:
        self._conditions = self._operands = 0
        self.compared: set[tuple[str, frozenset[Type]]] = set()

    def _note_types(self, key: str, operands: list[Any]) -> None:
        examples = {type(each): each for each in operands}.values()
        if not any(each is None for each in examples):
            types = [typed_operand(each, quoted(key))[0] for each in examples]
            self.compared.add((key, frozenset().union(*types)))

    def _members(self, given: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
        if not isinstance(given, Mapping):
            raise TypeError(f"{name} must be a dict, not {type(given).__name__}.")
        if not given:
            raise ValueError(f"{name} has an empty dict, which says nothing.")
        self._conditions += len(given)
        if depth > MOST_DEPTH or self._conditions > MOST_CONDITIONS:
            raise ValueError(
                f"where may be nested {MOST_DEPTH} deep, with {MOST_CONDITIONS:,} keys and "
                "operators in all. For many values of one key, use $in."
            )
        for key, value in given.items():
            if not isinstance(key, str):
                raise TypeError(f"The keys of where must be text, not {type(key).__name__}.")
            yield key, value

    def filter(self, where: Any, depth: int = 1) -> Filter:
        members = self._members(where, "where", depth)
        return _joined([self._clause(*each, depth) for each in members], needs_all=True)

    def _clause(self, key: str, value: Any, depth: int) -> Filter:
        if key == "$not":
            return _negated(self.filter(value, depth + 1))
        if key in ("$and", "$or"):
            if not (isinstance(value, list | tuple) and value):
                raise ValueError(f"{key} takes a list of one or more dicts.")
            inner = [self.filter(each, depth + 1) for each in value]
            return _joined(inner, needs_all=key == "$and")
        if key.startswith("$") and not key.startswith("$$"):
            raise ValueError(
                f"where has the unknown operator {quoted(key)} in the place of a key, where only "
                "$and, $or and $not may stand. For a key that starts with $, double the $."
            )
        return self._conditions_on(key.removeprefix("$"), value, depth)

    def _conditions_on(self, key: str, given: Any, depth: int) -> Filter:
        given = given if isinstance(given, Mapping) else {"$eq": given}
        members = self._members(given, "where", depth)
        return _joined([self._condition(key, *each, depth) for each in members], needs_all=True)

    def _condition(self, key: str, name: str, operand: Any, depth: int) -> Filter:
        if name not in _OPERATORS:
            remedy = f"Choose from {', '.join(_OPERATORS)}."
            if not name.startswith("$"):
                remedy += f" For a value in a nested dict, give the key {quoted(f'{key}.{name}')}."
            raise ValueError(
                f"where has the unknown operator {quoted(name)} for {quoted(key)}. {remedy}"
            )
        if name == "$not":
            return _negated(self._conditions_on(key, operand, depth + 1))
        operands = self._listed(operand, name) if name in ("$in", "$nin") else [operand]
        self._note_types(key, operands)
        if name in ORDERS:
            types, value = typed_operand(operand, quoted(key))
            test = partial(comparisons.is_ordered, name, value)
            return _any_value(key, (FIELD, ITEM), types, test)
        if name == "$contains":
            filters = [_one_of(key, [operand], (ITEM,))]
            if isinstance(operand, str):

                def has_it(_: int, texts: Any) -> Array:
                    return comparisons.arrow_flags("match_substring", texts, as_bytes(operand))

                filters.append(_any_value(key, (FIELD,), (Type.TEXT,), has_it))
            return _joined(filters, needs_all=False)
        found = _one_of(key, operands, (FIELD, ITEM))
        return _negated(found) if name in ("$ne", "$nin") else found

    def _listed(self, operand: Any, name: str) -> list[Any]:
        if isinstance(operand, str | bytes | Mapping) or not hasattr(operand, "__len__"):
            raise TypeError(f"{name} takes a list, not {type(operand).__name__}.")
        self._operands += len(operand)
        if self._operands > MOST_OPERANDS:
            raise ValueError(f"where may list {MOST_OPERANDS:,} values in all.")
        return list(operand)


def parsed(where: Any) -> Where | None:
    """None if it allows every row."""
    if where is None or (isinstance(where, Mapping) and not where):
        return None
    parser = _Parser()
    return Where(parser.filter(where), parser.compared)
