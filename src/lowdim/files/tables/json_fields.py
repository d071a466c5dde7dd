"""What the fields of JSON records hold."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lowdim._core.utf8 import encoded
from lowdim.files.interfaces import ABSENT
from lowdim.files.tables.columns import Column, is_named_as_vector, list_column, text_column

Path = tuple[str | int, ...]


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def is_features(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(map(is_number, value.values()))


def list_paths(value: Any, path: Path = ()) -> Iterator[Path]:
    """Where the lists of numbers are, such as data.0.embedding in a service's response."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from list_paths(inner, (*path, key))
    elif isinstance(value, list) and any(map(is_number, value[:8])):
        yield path
    elif isinstance(value, list) and len(value) == 1:
        yield from list_paths(value[0], (*path, 0))


def depth_of(value: Any) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, list | dict)]:
        depth += 1
        level = [
            inner for item in level for inner in (item.values() if isinstance(item, dict) else item)
        ]
    return depth


class LongInteger:
    """Stands among a column's types for an integer that a float would round."""


def column_type(types: set[type]) -> type:
    types = types - {type(None), type(ABSENT)}
    if types - {LongInteger} == {int, float}:  # Some writers drop the ".0".
        return object if LongInteger in types else float
    types -= {LongInteger}
    return types.pop() if len(types) == 1 and types <= {str, int, float, bool} else object


def _nested_numbers(value: Any) -> int:
    """In lists of lists, or of records with lists: many vectors where one is looked for."""
    if isinstance(value, dict):
        return sum(map(_nested_numbers, value.values()))
    if not isinstance(value, list):
        return 0
    inner = [item for item in value if isinstance(item, list | dict)]
    return sum(map(_nested_numbers, inner)) if inner else sum(map(is_number, value))


def value_at(value: Any, path: Path) -> Any:
    """None if there is nothing there."""
    try:
        for step in path:
            value = value[step]
    except (KeyError, IndexError, TypeError):
        return None
    return value


def column_of_lists(name: str, values: list[Any]) -> Column:
    return list_column(name, [len(value) if isinstance(value, list) else 0 for value in values])


def other_column(name: str, values: list[Any], count: int, holds_lists: bool) -> Column:
    """A field that is not itself a list of numbers, though it may be known to hold some."""
    if len(values) == count and all(type(value) is str for value in values):
        column = text_column(name, [encoded(value) for value in values])
        return replace(column, is_weak=True)
    if len(values) == count and 2 * sum(map(is_number, values)) > count:
        are_plain = all(is_number(value) and abs(value) < 1e308 for value in values)
        return Column(name, "number", np.array(values, float) if are_plain else None)
    length = 0 if holds_lists else _nested_numbers(values[0])
    if not holds_lists and is_named_as_vector(name) and isinstance(values[0], list):
        length = max(length, len(values[0]))
    may_be_dimension = all(value is None or isinstance(value, int | float) for value in values)
    return Column(
        name, "unread" if length >= 4 else "other", length=length, may_be_dimension=may_be_dimension
    )
