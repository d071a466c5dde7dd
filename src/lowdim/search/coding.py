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
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.rows import ALL, BLOCK_VALUES, Csr, Rows, SparseRows
from lowdim._core.types import Array
from lowdim.planning.promises import CALIBRATION_MARGIN, Promise
from lowdim.projections.hadamard import Hadamard
from lowdim.projections.sparse import Sparse

METRICS = ("l2", "cosine", "dot")  # in the order of Metric in the kernels
BLOCK_ROWS = 64
# Below this, codes rule out too little to be worth their error.
_FEWEST_CODED = 24
# Rows wider than these are projected to them first.
_WIDEST_DENSE, _WIDEST_SPARSE = 4096, 2048
_SPARSE_NONZEROS = 64


def is_centred(width: int, is_sparse: bool) -> bool:
    return not is_sparse or width <= _WIDEST_SPARSE


class Encoded(NamedTuple):
    bits: Array  # (n, code bytes)
    factors: Array  # (n, 3), as Codes in the kernels describes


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
    def _narrowing(self) -> Sparse | Hadamard | None:
        seed = derive_key(self.seed, Purpose.INDEX)
        if not len(self.centre):
            return Sparse(None, _WIDEST_SPARSE, seed=seed, nonzeros=_SPARSE_NONZEROS)
        return (
            Hadamard(self.width, _WIDEST_DENSE, seed=seed) if self.width > _WIDEST_DENSE else None
        )

    @cached_property
    def dimensions(self) -> int:
        """Of the codes; 0 for exact search."""
        if self.recall == 1 or self.width < _FEWEST_CODED:
            return 0
        return max(64, -(-(self._narrowing.k if self._narrowing else self.width) // 32) * 32)

    @cached_property
    def _rotation(self) -> Hadamard:
        return Hadamard(self.dimensions, self.dimensions, seed=self.seed)

    @cached_property
    def _errors(self) -> tuple[float, float]:
        """In an inner product of unit vectors: from the codes, a unit of their spread; and from
        the narrowing. Each takes its share of the chance of a miss."""
        miss = (1 - self.recall) / (2 if self._narrowing else 1)
        coding = -special.ndtri(miss / CALIBRATION_MARGIN) / math.sqrt(self.dimensions - 1)
        if not (narrowing := self._narrowing):
            return coding, 0
        # If |x + q|^2 and |x - q|^2 are both kept within e, so is the inner product. Only one
        # tail of each matters, which is about the two tails of one.
        promise = Promise(narrowing.method, narrowing.d, math.log(miss))
        return coding, promise.least_eps(narrowing.k, True, getattr(narrowing, "nonzeros", None))

    def _scaled(self, block: Array) -> tuple[Array, Array]:
        """As new float64 rows, with the lengths that cosine divided them by."""
        if self.metric != "cosine":
            return np.multiply(block, 2.0**-self.exponent, dtype=np.float64), np.ones(len(block))
        block = block.astype(np.float64)
        lengths = np.sqrt(np.einsum("ij,ij->i", block, block))
        block /= np.maximum(lengths, SMALLEST)[:, None]
        return block, lengths

    def _prepare(self, rows: Rows, *, are_queries: bool) -> tuple[Array, Array, Array]:
        """Rotated rows, their squared lengths before narrowing, and their centre products."""
        if len(self.centre):
            block, lengths = self._scaled(rows.dense(ALL))
            along = (
                np.einsum("ij,j->i", block, self.centre)
                if self.metric == "dot"
                else np.zeros(rows.n)
            )
            if are_queries and self.metric == "dot":
                # A query may be anywhere, so it loses only its own share of the centre.
                block -= np.outer(along / (self._centre_square or 1), self.centre)
            else:
                block -= self.centre
            squares = np.einsum("ij,ij->i", block, block)
        else:
            csr = rows.block(ALL)
            assert isinstance(csr, Csr)
            numbers, values = (
                csr.row_numbers(),
                np.multiply(csr.values, 2.0**-self.exponent, dtype=np.float64),
            )
            squares, along = np.bincount(numbers, values**2, rows.n), np.zeros(rows.n)
            lengths = np.sqrt(squares) if self.metric == "cosine" else np.ones(rows.n)
            values /= np.maximum(lengths, SMALLEST)[numbers]
            squares = np.ones(rows.n) if self.metric == "cosine" else squares
            block = csr._replace(values=values).to_scipy(self.width)
        # A row of zeros seems nearer here than the 1 that its exact value is, so it is never lost.
        short = np.flatnonzero(lengths < SMALLEST)
        for row in short.tolist() if len(short) and rows.take(short).largest_magnitude() else ():
            if rows.run(slice(row, row + 1)).largest_magnitude():
                raise RowError(rows.name, row, "it is too small to have a cosine. Scale it.")
        if not self.dimensions:
            return np.empty((rows.n, 0), np.float32), squares, along
        narrow = self._narrowing(block) if self._narrowing else block
        # Rows far larger than the first ones are clipped here, and given no bound by the callers.
        narrow = narrow if squares.max() < 1e30 else np.clip(narrow, -1e15, 1e15)
        return self._rotation.partial(narrow.astype(np.float32), 0), squares, along

    @cached_property
    def _centre_square(self) -> float:
        return float(np.sum(self.centre**2))

    def encode(self, rows: Rows) -> Encoded:
        rotated, squares, along = self._prepare(rows, are_queries=False)
        if not self.dimensions:
            return Encoded(np.empty((rows.n, 0), np.uint8), np.zeros((rows.n, 3), np.float32))
        rotated_squares = np.einsum("ij,ij->i", rotated, rotated).astype(np.float64)
        bits = np.packbits(rotated > 0, axis=1, bitorder="little")
        scale = rotated_squares / np.maximum(np.abs(rotated, out=rotated).sum(axis=1), 1e-37)
        reach = scale * math.sqrt(self.dimensions)
        # At least half the reach, so that it also covers the rounding of a query's tables.
        spread = np.maximum(np.sqrt(np.maximum(reach**2 - rotated_squares, 0)), reach / 2)
        coding, narrowing = self._errors
        error = coding * spread + narrowing * np.sqrt(squares)
        own = self._centre_square - along if self.metric == "dot" else squares
        factors = np.stack([own, scale, error], axis=1)
        is_unbounded = (squares >= 1e30) | ((squares > 0) & (squares < 1e-30))
        factors[is_unbounded] = np.nan  # The scan keeps any row whose bound is NaN.
        return Encoded(bits, factors.astype(np.float32))

    def prepare_queries(self, rows: Rows, limit: float, largest_own: float) -> tuple[Array, Array]:
        """Rotated queries, and their QueryTerms for the kernels."""
        rotated, squares, along = self._prepare(rows, are_queries=True)
        lengths = np.sqrt(np.maximum(squares, np.einsum("ij,ij->i", rotated, rotated)))
        lengths[(squares >= 1e30) | ((squares > 0) & (squares < 1e-30))] = np.nan
        unit = 0.5 if self.metric == "cosine" else 4.0**self.exponent
        terms = np.empty((rows.n, 7))
        if self.metric == "dot":
            weight = along / (self._centre_square or 1)
            gain, constant, size = 1, -along, abs(weight) * largest_own + 1e-8 * abs(along)
        else:
            weight, gain, constant, size = np.ones(rows.n), 2, squares, squares
        # The slack covers float32 rounding in the scan.
        fields: list[Any] = [
            weight,
            gain,
            lengths,
            constant * unit,
            unit,
            2e-6 * size + 1e-35,
            limit,
        ]
        for column, value in enumerate(fields):
            terms[:, column] = value
        return rotated, terms
