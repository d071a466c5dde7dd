"""Turns rows into one bit a dimension with an error bound, and queries into what scans them.

The estimator and its bound are those of RaBitQ (Gao and Long, 2024).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lowdim._core.errors import RowError
from lowdim._core.exact_rows import SMALLEST, require_in_range
from lowdim._core.native import kernels
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.rows import ALL, BLOCK_VALUES, Csr, Rows, SparseRows, kernel_array
from lowdim._core.types import Array
from lowdim.planning.promises import CALIBRATION_MARGIN, Promise
from lowdim.projections.hadamard import Hadamard

BLOCK_ROWS = 64
# Below this, codes rule out too little to be worth their error.
_FEWEST_CODED = 24
_WIDEST_DENSE = 4096  # Wider rows are projected to this first.
_WIDEST_SPARSE = 2048  # Wider rows have no codes, and only an inverted index.


def is_centred(width: int, is_sparse: bool) -> bool:
    return not is_sparse or width <= _WIDEST_SPARSE


class Encoded(NamedTuple):
    bits: Array  # (n, code bytes)
    factors: Array  # (n, 3), as Codes in the kernels describes


class Prepared(NamedTuple):
    rotated: Array
    squares: Array  # before any narrowing
    along: Array  # the product with the centre
    own: Array


LENGTH = 2  # its column among a query's terms


def query_terms(count: int, *fields: Any) -> Array:
    """The members of QueryTerms in the kernels, each a number or one for each query."""
    terms = np.empty((count, len(fields)))
    for column, value in enumerate(fields):
        terms[:, column] = value
    return terms


def row_lengths(rows: Rows) -> Array:
    block = rows.block(ALL)
    if isinstance(block, Csr):
        squares = np.square(block.values, dtype=np.float64)
        return np.sqrt(np.bincount(block.row_numbers(), squares, rows.n))
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", block, block, dtype=np.float64)))


def require_cosines(rows: Rows, lengths: Array) -> None:
    short = np.flatnonzero(lengths < SMALLEST)
    for row in short.tolist() if len(short) and rows.take(short).largest_magnitude() else ():
        if rows.run(slice(row, row + 1)).largest_magnitude():
            raise RowError(rows.name, row, "it is too small to have a cosine. Scale it.")


@dataclass(frozen=True, eq=False)
class Coder:
    metric: str
    recall: float
    seed: int
    width: int
    is_sparse: bool
    exponent: int  # rows are scaled by 2**-exponent, so that float32 holds their squares
    centre: Array  # after that scaling; empty for wide sparse rows, which it would fill in

    @classmethod
    def for_rows(cls, rows: Rows, metric: str, recall: float, seed: int) -> "Coder":
        is_sparse = isinstance(rows, SparseRows)
        exponent = 0 if metric == "cosine" else math.frexp(require_in_range(rows))[1]
        centre = np.zeros(rows.width if is_centred(rows.width, is_sparse) else 0)
        coder = cls(metric, recall, seed, rows.width, is_sparse, exponent, centre)
        if len(centre) and rows.n:
            count = min(rows.n, 4096, max(16, 4 * BLOCK_VALUES // rows.width))
            sample = rows.take(np.linspace(0, rows.n - 1, count).astype(np.int64))
            centre += coder._scaled(sample.dense(ALL))[0].mean(axis=0)
        return coder

    @cached_property
    def _narrowing(self) -> Hadamard | None:
        seed = derive_key(self.seed, Purpose.INDEX)
        return (
            Hadamard(self.width, _WIDEST_DENSE, seed=seed) if self.width > _WIDEST_DENSE else None
        )

    @cached_property
    def dimensions(self) -> int:
        """Of the codes; 0 for exact search."""
        if self.recall == 1 or len(self.centre) < _FEWEST_CODED:
            return 0
        return max(64, -(-(self._narrowing.k if self._narrowing else self.width) // 32) * 32)

    @cached_property
    def _rotation(self) -> Hadamard:
        return Hadamard(self.dimensions, self.dimensions, seed=self.seed)

    @cached_property
    def _errors(self) -> tuple[float, float]:
        return self._errors_at(1 - self.recall)

    def widening(self, miss: float) -> float:
        """What a query's length is multiplied by for the bounds to miss no more often than this."""
        pairs = zip(self._errors_at(miss), self._errors, strict=True) if self.dimensions else ()
        return max((wider / usual for wider, usual in pairs if usual), default=1)

    def _errors_at(self, miss: float) -> tuple[float, float]:
        """In an inner product of unit vectors: from the codes, a unit of their spread; and from
        the narrowing. Each takes its share of the chance of a miss."""
        miss /= 2 if self._narrowing else 1
        coding = -special.ndtri(miss / CALIBRATION_MARGIN) / math.sqrt(self.dimensions - 1)
        if not (narrowing := self._narrowing):
            return coding, 0
        # If |x + q|^2 and |x - q|^2 are both kept within e, so is the inner product. Only one
        # tail of each matters, which is about the two tails of one.
        promise = Promise(narrowing.method, narrowing.d, math.log(miss))
        return coding, promise.least_eps(narrowing.k, True, None)

    def _scaled(self, block: Array) -> tuple[Array, Array]:
        """As new float64 rows, with the lengths that cosine divided them by."""
        if self.metric != "cosine":
            return np.multiply(block, 2.0**-self.exponent, dtype=np.float64), np.ones(len(block))
        block = block.astype(np.float64)
        lengths = np.sqrt(np.einsum("ij,ij->i", block, block))
        block /= np.maximum(lengths, SMALLEST)[:, None]
        return block, lengths

    def prepare(self, rows: Rows, *, are_queries: bool = False) -> Prepared:
        along = np.zeros(rows.n)
        if self.metric == "l2":
            block, squares = (
                np.empty((rows.n, self.width), np.float32),
                np.empty(rows.n, np.float32),
            )
            kernels.centre_rows(rows.dense(ALL), 2.0**-self.exponent, self.centre, block, squares)
            squares = squares.astype(np.float64)
        else:
            block, lengths = self._scaled(rows.dense(ALL))
            # A row of zeros seems nearer here than its exact 1, so it is never lost.
            require_cosines(rows, lengths)
            if self.metric == "dot":
                along = np.einsum("ij,j->i", block, self.centre)
            if are_queries and self.metric == "dot":
                # A query may be anywhere, so it loses only its own share of the centre.
                block -= np.outer(along / (self._centre_square or 1), self.centre)
            else:
                block -= self.centre
            squares = np.einsum("ij,ij->i", block, block)
        # Rows far larger than the first ones are clipped here, and given no bound by the callers.
        block = block if squares.max() < 1e30 else np.clip(block, -1e15, 1e15)
        block = kernel_array(self._narrowing(block) if self._narrowing else block, np.float32)
        if self.dimensions:
            block = self._rotation.partial(block, 0)
        own = self._centre_square - along if self.metric == "dot" else squares
        return Prepared(block, squares, along, own)

    @property
    def unit(self) -> float:
        """The value that 1 stands for in the screen."""
        return 0.5 if self.metric == "cosine" else 4.0**self.exponent

    @cached_property
    def _centre_square(self) -> float:
        return float(np.sum(self.centre**2))

    def encode(self, rows: Rows, added: Array | None) -> Encoded:
        """`added` is what each row adds to every squared distance from it."""
        if not self.dimensions:
            if self.metric == "cosine":
                require_cosines(rows, row_lengths(rows))
            return Encoded(np.empty((rows.n, 0), np.uint8), np.zeros((rows.n, 3), np.float32))
        rotated, squares, _, own = self.prepare(rows)
        rotated_squares = np.einsum("ij,ij->i", rotated, rotated).astype(np.float64)
        bits = np.packbits(rotated > 0, axis=1, bitorder="little")
        scale = rotated_squares / np.maximum(np.abs(rotated, out=rotated).sum(axis=1), 1e-37)
        reach = scale * math.sqrt(self.dimensions)
        # At least half the reach, so that it also covers the rounding of a query's tables.
        spread = np.maximum(np.sqrt(np.maximum(reach**2 - rotated_squares, 0)), reach / 2)
        coding, narrowing = self._errors
        error = coding * spread + narrowing * np.sqrt(np.minimum(squares, 1e30))
        factors = np.stack([own if added is None else own + added, scale, error], axis=1)
        is_unbounded = (squares >= 1e30) | ((squares > 0) & (squares < 1e-30))
        factors[is_unbounded] = np.nan  # The scan keeps any row whose bound is NaN.
        return Encoded(bits, factors.astype(np.float32))

    def prepare_queries(self, rows: Rows, limit: float, largest_own: float) -> tuple[Array, Array]:
        """Rotated queries, and their QueryTerms for the kernels."""
        rotated, squares, along, _ = self.prepare(rows, are_queries=True)
        lengths = np.sqrt(np.maximum(squares, np.einsum("ij,ij->i", rotated, rotated)))
        lengths[(squares >= 1e30) | ((squares > 0) & (squares < 1e-30))] = np.nan
        squares = np.where(squares < 1e30, squares, np.nan)
        unit = self.unit
        if self.metric == "dot":
            weight = along / (self._centre_square or 1)
            gain, constant, size = 1, -along, abs(weight) * largest_own + 1e-8 * abs(along)
        else:
            weight, gain, constant, size = np.ones(rows.n), 2, squares, squares
        # The slack covers float32 rounding in the scan.
        slack = 2e-6 * size + 1e-35
        with np.errstate(over="ignore"):
            return rotated, query_terms(
                rows.n, weight, gain, lengths, constant * unit, unit, slack, limit
            )
