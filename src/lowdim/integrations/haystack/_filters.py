"""Haystack's filters as a tree of conditions, with the meaning that its own store gives them."""

import datetime
import re
from typing import Any

from haystack import Document
from haystack.errors import FilterError
from haystack.utils.filters import document_matches_filter

from lowdim.collection.collection import Collection
from lowdim.metadata import filters as tree
from lowdim.metadata.conditions import NOTHING, Condition, Not, all_of, any_of
from lowdim.metadata.documents import Layout

_ORDERS = {">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_OTHER_FIELDS = ("id", "blob", "meta", "score", "embedding", "sparse_embedding")


class NeedsDocumentsError(Exception):
    """No index answers this filter, so Haystack must try it on each document."""


def _member(condition: Any, name: str) -> Any:
    if not isinstance(condition, dict) or name not in condition:
        raise FilterError(
            f"A condition must have the key {name!r}, and {condition!r:.200} has not."
        )
    return condition[name]


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date) or bool(isinstance(value, str) and _DATE.match(value))


def _equals(key: str, values: list[Any]) -> Condition:
    """As in Python, True equals 1."""
    twins = [twin for value in values if value in (0, 1) for twin in (bool(value), int(value))]
    return tree.one_of(key, [*values, *twins], in_field=True, in_items=False)


class Translator:
    def __init__(self, collection: Collection, layout: Layout) -> None:
        self._collection, self._layout = collection, layout

    def key(self, field: str) -> str:
        if field == "content":
            return self._layout.text_key
        if not field.startswith("meta.") and (field in _OTHER_FIELDS or "." in field):
            raise NeedsDocumentsError
        return self._layout.stored_key(field.removeprefix("meta."))

    def condition(self, filters: Any) -> Condition:
        operator = _member(filters, "operator")
        if "field" in filters:
            return self._comparison(filters["field"], operator, _member(filters, "value"))
        inner = [self.condition(each) for each in _member(filters, "conditions")]
        if operator not in ("AND", "OR", "NOT"):
            raise FilterError(f"The operator {operator!r} is not AND, OR or NOT.")
        if operator == "OR":
            return any_of(inner)
        return all_of(inner) if operator == "AND" else Not(all_of(inner))

    def _comparison(self, field: str, operator: str, value: Any) -> Condition:
        if operator in ("!=", "not in"):
            return Not(self._comparison(field, "==" if operator == "!=" else "in", value))
        if operator not in ("==", "in", *_ORDERS):
            raise FilterError(f"The operator {operator!r} is no comparison.")
        if operator != "==" and isinstance(value, list) != (operator == "in"):
            raise FilterError(f"The operator {operator!r} does not take {type(value).__name__}.")
        key, values = self.key(field), value if operator == "in" else [value]
        if any(isinstance(each, list | tuple | dict) for each in values):
            raise NeedsDocumentsError
        if any(map(_is_date, values)) or (operator in _ORDERS and isinstance(value, str)):
            return self._by_each_value(key, operator, value)
        if operator not in _ORDERS:
            return _equals(key, values)
        if value is None:
            return NOTHING
        return tree.in_range(key, _ORDERS[operator], value, in_items=False)

    def _by_each_value(self, key: str, operator: str, value: Any) -> Condition:
        """Haystack reads text as dates, so it judges each different value itself."""
        test = {"field": "meta.value", "operator": operator, "value": value}
        passing = [
            each
            for each in (*self._collection.facet(key), None)
            if document_matches_filter(test, Document(id="value", meta={"value": each}))
        ]
        return tree.one_of(key, passing, in_field=True, in_items=False)
