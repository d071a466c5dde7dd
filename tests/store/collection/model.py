"""A plain Python model of the filters in docs/filters.md, and filters to try."""

import datetime as dt
import operator
import re
import warnings

import numpy as np
from hypothesis import strategies as st

from lowdim._store.search.schema import Schema
from lowdim._store.search.snapshot import Snapshot
from lowdim._store.search.writer import Writer

KEYS = st.sampled_from(["a", "b", "'\" OR 1=1 --", ""])
ORDERED = st.sampled_from(
    [
        *(True, False, 0, 1, 1.0, 1.5, -0.0, 2**53 + 1, 2.0**53, 2**63 - 1, 2.0**63, 2**70),
        *(10**400, float("inf"), "", "1", "a", "ab", "é\0", "\ud800", "b" * 200),
        *(dt.date(2020, 1, 1), dt.datetime(2020, 1, 1), dt.datetime(1969, 1, 1, 0, 0, 0, 1)),
        dt.datetime(2020, 1, 1, 2, tzinfo=dt.timezone(dt.timedelta(hours=2))),
    ]
)
SCALARS = ORDERED | st.none()
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=4
)
FIELDS = st.dictionaries(KEYS, VALUES)
_ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
CONDITIONS = (
    st.dictionaries(st.sampled_from(list(_ORDERS)), ORDERED, min_size=1, max_size=2)
    | st.dictionaries(
        st.sampled_from(["$eq", "$ne", "$contains", "$not_contains"]),
        SCALARS,
        min_size=1,
        max_size=1,
    )
    | st.fixed_dictionaries({"$exists": st.booleans()})
    | st.fixed_dictionaries({"$regex": st.sampled_from(["^a", "b{2}", "é", "1$", ""])})
    | st.dictionaries(st.sampled_from(["$in", "$nin"]), st.lists(SCALARS), min_size=1, max_size=1)
)
WHERES = st.recursive(
    st.dictionaries(
        KEYS, SCALARS | CONDITIONS | CONDITIONS.map(lambda c: {"$not": c}), min_size=1, max_size=2
    ),
    lambda inner: (
        inner.map(lambda where: {"$not": where})
        | st.dictionaries(
            st.sampled_from(["$and", "$or"]), st.lists(inner, min_size=1, max_size=3), min_size=1
        )
    ),
    max_leaves=3,
)


def _comparable(value):
    if isinstance(value, dt.date):
        moment = value if isinstance(value, dt.datetime) else dt.datetime(*value.timetuple()[:3])
        return dt.date, moment.replace(tzinfo=moment.tzinfo or dt.UTC)
    return (float if type(value) is int else type(value)), value


def _any(compare, values, operand):
    kind, operand = _comparable(operand)
    return any(own is kind and compare(value, operand) for own, value in map(_comparable, values))


def _holds(fields, key, name, operand):
    value = fields.get(key)
    items = value if isinstance(value, list) else [value]
    if name == "$not":
        return not all(_holds(fields, key, *each) for each in operand.items())
    if name == "$exists":
        return (key in fields) == operand
    if name == "$regex":
        return any(isinstance(item, str) and re.search(operand, item) for item in items)
    if name == "$not_contains":
        return not _holds(fields, key, "$contains", operand)
    if name == "$contains":
        if isinstance(value, str):
            return isinstance(operand, str) and operand in value
        return isinstance(value, list) and _any(operator.eq, value, operand)
    if name in _ORDERS:
        return _any(_ORDERS[name], items, operand)
    operands = operand if name in ("$in", "$nin") else [operand]
    return any(_any(operator.eq, items, each) for each in operands) != (name in ("$ne", "$nin"))


def matches(fields, where):
    def clause(key, given):
        if key == "$not":
            return not matches(fields, given)
        if key in ("$and", "$or"):
            return (all if key == "$and" else any)(matches(fields, each) for each in given)
        conditions = given if isinstance(given, dict) else {"$eq": given}
        return all(_holds(fields, key, *each) for each in conditions.items())

    return all(clause(*each) for each in (where or {}).items())


def rank(value):
    """Return a value's sort key in `order_by`, or None if it has no place in the order."""
    kind, comparable = _comparable(value)
    families = [bool, float, str, dt.date]
    return (families.index(kind), comparable) if kind in families else None


def writer_with(rows):
    """One segment in memory with this metadata."""
    schema = Schema.without_width("l2", 0.99, 0)
    writer = Writer(Snapshot(schema))
    writer.insert(np.ones((len(rows), 1)), None, rows, replaces=False)
    return writer


def passing(rows, where):
    """A flag for each row, from the real planner."""
    with warnings.catch_warnings(action="ignore"):
        found = writer_with(rows).reader.positions(where=where).tolist()
    return [row in found for row in range(len(rows))]
