"""Checks on scalar arguments."""

import numbers
from collections.abc import Collection

import numpy as np


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r} ({type(value).__name__}).")
    number = int(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}, not {number:,}.")
    return number


def real_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r} ({type(value).__name__}).")
    return float(value)


def fraction(name: str, value: object, *, allow_one: bool = False) -> float:
    number = real_number(name, value)
    if not (0 < number < 1 or (allow_one and number == 1)):
        limit = "at most" if allow_one else "below"
        raise ValueError(f"{name} must be above 0 and {limit} 1, not {number}. For 10%, give 0.1.")
    return number


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def valid_seed(value: object) -> int:
    return whole_number("seed", value, 0, 2**64 - 1)
