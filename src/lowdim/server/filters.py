"""`where` and `where_document` as a tree of conditions, by Chroma's rules.

A comparison never looks into a list, and `$contains` looks nowhere else.
"""

from typing import Any

from lowdim.metadata import filters as tree
from lowdim.metadata.comparisons import ORDERS
from lowdim.metadata.conditions import Condition, Not, all_of, any_of
from lowdim.metadata.documents import Layout
from lowdim.server.errors import invalid
from lowdim.server.requests import MOST_DEPTH

_OPPOSITES = {"$ne": "$eq", "$nin": "$in", "$not_contains": "$contains", "$not_regex": "$regex"}
_FAMILIES = {str: "text", bool: "boolean", int: "number", float: "number"}


class _Parser:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._conditions, self._operands = layout, 0, 0

    def _only_member(self, clause: Any, depth: int) -> tuple[str, Any]:
        self._conditions += 1
        if depth > MOST_DEPTH or self._conditions > 2 * tree.MOST_CONDITIONS:
            raise invalid(
                f"A filter may be nested {MOST_DEPTH} deep, with {tree.MOST_CONDITIONS} conditions."
            )
        if not isinstance(clause, dict) or len(clause) != 1:
            raise invalid("Invalid where clause: each dict must have exactly one key.")
        member: tuple[str, Any] = next(iter(clause.items()))
        return member

    def filter(self, clause: Any, *, is_of_documents: bool, depth: int = 1) -> Condition:
        key, given = self._only_member(clause, depth)
        if key in ("$and", "$or") and isinstance(given, list):
            inner = [
                self.filter(c, is_of_documents=is_of_documents, depth=depth + 1) for c in given
            ]
            return all_of(inner) if key == "$and" else any_of(inner)
        if is_of_documents:
            return self._on_document(key, given)
        if key.startswith("$"):
            raise invalid(f"Invalid where clause: {key!r:.40} is not a key.")
        name, operand = "$eq", given
        if isinstance(given, dict):
            name, operand = self._only_member(given, depth)
        if key == "#document":
            return self._on_document(name, operand)
        return self._on_key(self._layout.stored_key(key), name, operand)

    def _on_document(self, name: str, operand: Any) -> Condition:
        if name in ("$not_contains", "$not_regex"):
            return Not(self._on_document(_OPPOSITES[name], operand))
        if name not in ("$contains", "$regex") or not isinstance(operand, str):
            raise invalid("Invalid where document clause")
        match = tree.has_substring if name == "$contains" else tree.matches_regex
        return match(self._layout.text_key, operand)

    def _on_key(self, key: str, name: str, operand: Any) -> Condition:
        if name in _OPPOSITES:
            return Not(self._on_key(key, _OPPOSITES[name], operand))
        operands = operand if name == "$in" and isinstance(operand, list) else [operand]
        self._operands += len(operands)
        if self._operands > tree.MOST_OPERANDS:
            raise invalid(f"A filter may list {tree.MOST_OPERANDS} values in all.")
        families = {_FAMILIES.get(kind) for kind in set(map(type, operands))}
        if len(families) != 1 or None in families or (name == "$in") != isinstance(operand, list):
            raise invalid(f"Invalid where clause: {name!r:.40} does not take this value.")
        if name in ORDERS and families == {"number"}:
            return tree.in_range(key, name, operand, in_items=False)
        if name not in ("$eq", "$in", "$contains"):
            raise invalid(f"Invalid where clause: {name!r:.40} does not apply to this value.")
        is_in_list = name == "$contains"
        return tree.one_of(key, operands, in_field=not is_in_list, in_items=is_in_list)


def condition_of(body: dict[str, Any], layout: Layout) -> Condition | None:
    parser = _Parser(layout)
    conditions = [
        parser.filter(body[name], is_of_documents=name == "where_document")
        for name in ("where", "where_document")
        if body.get(name) is not None
    ]
    return all_of(conditions) if conditions else None
