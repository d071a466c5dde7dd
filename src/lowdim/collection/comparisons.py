"""Compares a filter's operands with a column of one type."""

import datetime
import math
import operator
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from lowdim._core.types import Array
from lowdim.collection.values import Type, as_bytes, microseconds, plain

ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_ARROW_ORDERS = {"$gt": "greater", "$gte": "greater_equal", "$lt": "less", "$lte": "less_equal"}
NUMBERS, DATES = (Type.INTEGER, Type.FLOAT, Type.LONG_INTEGER), (Type.DATE, Type.DATETIME)
_FLOAT32_DIGITS = 9  # which tell any two of them apart


def typed_operand(value: Any, name: str) -> tuple[tuple[Type, ...], Any]:
    """The types that it can match, and itself as their columns hold it."""
    value = plain(value)
    if isinstance(value, bool):
        return (Type.BOOLEAN,), int(value)
    if isinstance(value, int | float):
        if value != value:
            raise ValueError(f"where compares {name} with NaN, which matches nothing.")
        return NUMBERS, value
    if isinstance(value, str):
        return (Type.TEXT,), as_bytes(value)
    if isinstance(value, datetime.date):
        return DATES, microseconds(value)
    found = "None" if value is None else type(value).__name__
    message = f"where compares {name} with a number, text or a date, not {found}."
    if isinstance(value, list | tuple | set):
        message += " For one of several values, use $in."
    raise TypeError(message)


def nearest(kind: int, operand: Any) -> Any:
    """The nearest value of a column's type, since NumPy would compare integers as floats."""
    if kind == Type.INTEGER:
        return int(min(max(operand, -(2**63)), 2**63 - 1))
    if kind == Type.FLOAT and abs(operand) > sys.float_info.max:
        return math.inf if operand > 0 else -math.inf
    return float(operand) if kind == Type.FLOAT else operand


def float32_twin(value: float) -> float | None:
    """The other spelling of a float32, such as 0.699999988079071 for 0.7 and the reverse.

    The two count as equal, since either may be what became of one column. A value with few digits
    is no sign of float32, so 4194303.75 is no twin of 4194303.8.
    """
    if not abs(value) < 2**24 or value == int(value):
        return None
    single = np.float32(value)
    widened, shortest = float(single), float(str(single))
    if float(f"{widened:.{_FLOAT32_DIGITS}g}") == widened or widened == shortest:
        return None
    return {widened: shortest, shortest: widened}.get(value)


def arrow_flags(function: str, texts: Any, *arguments: Any, **options: Any) -> Array:
    import pyarrow.compute as pc

    return np.asarray(getattr(pc, function)(texts, *arguments, **options))


def is_ordered(name: str, operand: Any, kind: int, values: Any) -> Array:
    if kind == Type.TEXT:
        return arrow_flags(_ARROW_ORDERS[name], values, operand)
    near = nearest(kind, operand)
    if near != operand:  # No value lies between the two, so only `near` itself is in doubt.
        strict, loose = ("$gt", "$gte") if name.startswith("$gt") else ("$lt", "$lte")
        name = loose if ORDERS[name](near, operand) else strict
    flags = np.asarray(ORDERS[name](values, near), bool)
    if kind == Type.FLOAT and (twin := float32_twin(near)) is not None:
        flags[values == twin] = ORDERS[name](near, near)
    return flags


def is_among(wanted: Mapping[int, list[Any]], kind: int, values: Any) -> Array:
    if kind == Type.TEXT:
        import pyarrow as pa

        return arrow_flags("is_in", values, value_set=pa.array(wanted[kind], pa.large_binary()))
    if kind == Type.LONG_INTEGER:
        return np.fromiter(map(set(wanted[kind]).__contains__, values), bool, len(values))
    return np.isin(values, np.array(wanted[kind], values.dtype))
