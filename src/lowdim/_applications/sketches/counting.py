"""CountMin, CountSketch and NormSketch, whose tables are sized by an error eps and a chance delta.

Below, x is the vector of all the keys' totals. The proofs treat the hash functions as random.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from lowdim._applications.sketches.base import Sketch
from lowdim._applications.sketches.estimates import EstimatesTotals, Estimator
from lowdim._applications.sketches.medians import SignedSketch, median_shape, row_failure_chance
from lowdim._core.arguments import fraction
from lowdim._core.errors import warn
from lowdim._core.public_names import public
from lowdim._core.types import Array

_DEFAULT_EPS = 0.01  # This is 1% of the stream's weight, or of its norm.
# A smaller eps or threshold is sized as this one, which no memory holds, so that sizes stay finite.
LEAST_SHARE = 1e-30
_ROUNDING = 1e-9  # Fractional weights that cancel can leave this share of the largest counter.


class _SizedSketch(Sketch):
    """A sketch whose width and depth are either given, or chosen for eps and delta."""

    def __init__(
        self,
        eps: float | None = None,
        *,
        delta: float = 0.01,
        seed: int = 0,
        width: int | None = None,
        depth: int | None = None,
    ) -> None:
        self._delta = fraction("delta", delta)
        if width is None and depth is None:
            eps = fraction("eps", _DEFAULT_EPS if eps is None else eps)
            width, depth = self._shape_for(max(eps, LEAST_SHARE))
        elif eps is not None or width is None or depth is None:
            raise ValueError("Give either eps, or both width and depth.")
        self._allocate(width, depth, seed)

    @abstractmethod
    def _shape_for(self, eps: float) -> tuple[int, int]:
        """Return the width and depth that meet `eps` with probability 1 - delta."""

    @property
    def delta(self) -> float:
        """The chance that one answer is outside its bound."""
        return self._delta

    def _saved_fields(self) -> dict[str, Any]:
        return self._settings() | {"delta": self._delta}


@public
class CountMin(_SizedSketch, EstimatesTotals):
    """A Count-Min sketch, which bounds each key's total from above if no total is negative.

    With probability 1 - delta, an estimate exceeds the key's true total by at most eps times the
    sum of all totals. An estimate is never too low.

    Parameters
    ----------
    eps : float in (0, 1), default 0.01
        The largest error, as a share of the sum of all totals.
    delta : float in (0, 1), default 0.01
        The chance that the error bound fails.
    seed : int, default 0
        The seed of the random numbers.
    width, depth : int, optional
        The size of the table of counters. Give both `width` and `depth`, instead of `eps`.

    Notes
    -----
    Each row adds a key's weight to one hashed counter, which therefore holds the key's total and
    those of the keys that collide with it. That excess averages sum(x) / width, so by Markov's
    inequality it passes eps * sum(x) with chance at most 1 / e when width = e / eps. The estimate
    is the least of ln(1 / delta) rows (Cormode and Muthukrishnan, 2005).

    Examples
    --------
    >>> import lowdim
    >>> sketch = lowdim.CountMin()
    >>> sketch.update(["a", "b", "a"])
    >>> sketch.estimate("a"), sketch.width, sketch.depth
    (2, 272, 5)
    """

    _kind = "count-min"
    _has_signs = False

    def _shape_for(self, eps: float) -> tuple[int, int]:
        return math.ceil(math.e / eps), math.ceil(-math.log(self._delta))

    @property
    def eps(self) -> float:
        """The error that this width and depth promise at this delta."""
        return max(math.e, self._delta ** (-1 / self.depth)) / self.width

    def _warn_if_negative(self) -> bool:
        """Return whether a counter is negative, and if so warn that the bound is void."""
        counters = self._counters
        if not counters.may_be_negative:
            return False
        rounding = 0.0
        if counters.floats is not None:
            rounding = _ROUNDING * max(1.0, abs(counters.floats).max())
        is_negative = bool(self._table().min() < -rounding)
        if is_negative:
            warn(
                "Some total is negative, so CountMin's bound is void. CountSketch allows "
                "negative totals."
            )
        return is_negative

    @property
    def error_bound(self) -> float:
        """The most by which an estimate is too high, which is eps times the sum of all totals.

        If a total is negative, the bound is infinite and there is a warning.
        """
        if self._warn_if_negative():
            return math.inf
        first_row = self._counters[: self.width]  # Every row sums to the stream's weight.
        return self.eps * float(first_row.sum(dtype=np.float64))

    def _estimator(self) -> Estimator:
        self._warn_if_negative()
        return self._least_of_rows

    def _least_of_rows(self, hashes: Array) -> Array:
        places, _ = self._rows.locate(hashes)
        return np.asarray(self._counters[places].min(axis=0))

    def dot(self, other: CountMin) -> float:
        """Estimate the inner product of two streams' totals.

        The estimate is too high by at most eps times the product of the two streams' sums.
        """
        products = self._row_products(other)
        self._warn_if_negative()
        other._warn_if_negative()
        return float(products.min())


@public
class CountSketch(_SizedSketch, SignedSketch, EstimatesTotals):
    """A CountSketch, which estimates each key's total without bias, for weights of either sign.

    With probability 1 - delta, an estimate is within eps times the Euclidean norm of all totals.

    Parameters
    ----------
    eps : float in (0, 1), default 0.01
        The largest error, as a share of the Euclidean norm of all totals.
    delta : float in (0, 1), default 0.01
        The chance that the error bound fails.
    seed : int, default 0
        The seed of the random numbers.
    width, depth : int, optional
        The size of the table of counters. Give both `width` and `depth`, instead of `eps`.

    Notes
    -----
    Each row adds a key's weight, times a hashed sign, to one hashed counter. That counter times
    the sign estimates the key's total, with variance at most norm(x)^2 / width. By Chebyshev's
    inequality it is off by eps * norm(x) with chance at most 1 / (width * eps^2). The estimate is
    the median of the rows (Charikar, Chen and Farach-Colton, 2002).

    Examples
    --------
    >>> import lowdim
    >>> sketch = lowdim.CountSketch()
    >>> sketch.update(["a", "b"], [3, -4])
    >>> sketch.estimate(["a", "b", "c"]).tolist(), sketch.norm()
    ([3, -4, 0], 5.0)
    """

    _kind = "count-sketch"

    def _shape_for(self, eps: float) -> tuple[int, int]:
        return median_shape(1 / eps**2, self._delta)

    @property
    def eps(self) -> float:
        """The error that this width and depth promise at this delta."""
        return 1 / math.sqrt(self.width * row_failure_chance(self.depth, self._delta))

    @property
    def error_bound(self) -> float:
        """The most by which an estimate is off: eps times the estimated norm of the totals."""
        return self.eps * self.norm()

    def _estimator(self) -> Estimator:
        return self._median_of_rows


@public
class NormSketch(_SizedSketch, SignedSketch):
    """An AMS sketch, which estimates the Euclidean norm of a stream's totals.

    With probability 1 - delta, the estimate is within a factor of 1 +- eps.

    Parameters
    ----------
    eps : float in (0, 1), default 0.01
        The largest relative error of the norm.
    delta : float in (0, 1), default 0.01
        The chance that the error bound fails.
    seed : int, default 0
        The seed of the random numbers.
    width, depth : int, optional
        The size of the table of counters. Give both `width` and `depth`, instead of `eps`.

    Notes
    -----
    The table is that of `CountSketch`. A row's sum of squares estimates norm(x)^2 without bias,
    with variance at most 2 * norm(x)^4 / width, as in the sketch of Alon, Matias and Szegedy
    (1996). The norm is within 1 +- eps if its square is within 1 +- (2 * eps - eps^2). So by
    Chebyshev's inequality a row fails with chance at most 2 / (width * (2 * eps - eps^2)^2).
    The estimate is the median of the rows.

    Examples
    --------
    >>> import lowdim
    >>> today, yesterday = lowdim.NormSketch(), lowdim.NormSketch()
    >>> today.update({"a": 5, "b": 4})
    >>> yesterday.update("a", 2)
    >>> (today - yesterday).norm()
    5.0
    """

    _kind = "norm-sketch"

    def _shape_for(self, eps: float) -> tuple[int, int]:
        return median_shape(2 / (2 * eps - eps**2) ** 2, self._delta)

    @property
    def eps(self) -> float:
        """The error that this width and depth promise at this delta."""
        error_of_square = math.sqrt(2 / (self.width * row_failure_chance(self.depth, self._delta)))
        if error_of_square >= 1:
            return error_of_square
        return 1 - math.sqrt(1 - error_of_square)

    @property
    def error_bound(self) -> float:
        """The most that the true norm differs from `norm()`, with probability 1 - delta."""
        return self.eps / (1 - self.eps) * self.norm() if self.eps < 1 else math.inf
