"""The ratios that an eps allows."""

import math
from typing import NamedTuple


class Band(NamedTuple):
    """How far a ratio of squared distances may fall below 1, and rise above it.

    Held as offsets from 1, which stay accurate for a tiny eps.
    """

    below: float
    above: float

    @classmethod
    def of(cls, eps: float, squared: bool) -> "Band":
        shrink = min(eps, 1.0)  # From eps = 1 up there is no lower limit.
        return cls(shrink, eps) if squared else cls(shrink * (2 - shrink), eps * (2 + eps))

    @property
    def lo(self) -> float:
        return 1 - self.below

    @property
    def hi(self) -> float:
        return 1 + self.above


def ratio_limits(eps: float, squared: bool) -> tuple[float, float]:
    """The least and greatest ratio of plain distances."""
    low, high = max(0.0, 1 - eps), 1 + eps
    return (math.sqrt(low), math.sqrt(high)) if squared else (low, high)


def error_of(ratio: float, squared: bool) -> float:
    """The eps that a ratio of plain distances needs."""
    return abs((ratio * ratio if squared else ratio) - 1)


def distortion_of(min_ratio: float, max_ratio: float) -> float:
    return max_ratio / min_ratio if min_ratio > 0 else math.inf
