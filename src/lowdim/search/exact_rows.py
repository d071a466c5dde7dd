"""The original rows in an index, whose values are exact."""

from typing import Any, NamedTuple

import numpy as np

from lowdim._core.container import Pieces
from lowdim._core.exact_rows import exact_form
from lowdim._core.rows import Block, Csr, DenseRows, Rows, SparseRows
from lowdim._core.types import Array
from lowdim.compression.codec import METRICS
from lowdim.search.row_store import RowStore


class ExactRows(NamedTuple):
    originals: RowStore
    metric: str
    width: int

    @property
    def n(self) -> int:
        return self.originals.n

    def extended(self, block: Block) -> "ExactRows":
        originals, values = self.originals, block.values if isinstance(block, Csr) else block
        with np.errstate(over="ignore"):
            if values.dtype > originals.dtype and (values.astype(np.float32) != values).any():
                originals = originals.widened()
        return self._replace(originals=originals.extended(block))

    def only(self, slots: Array) -> "ExactRows":
        return self._replace(originals=self.originals.only(slots, self.width))

    def rows(self, slots: slice | Array) -> Rows:
        return self.originals.take(slots, self.width)

    def screened(self, slots: slice | Array) -> tuple[Rows, None]:
        return self.rows(slots), None

    def prepare(self, queries: Rows) -> tuple[Rows, tuple[Any, ...]]:
        """The queries for the screen, and all that a kernel needs to measure them."""
        block = exact_form(queries, isinstance(self.originals.first, Csr), np.float64)
        measure = (METRICS.index(self.metric), *self.originals.for_kernel(), block)
        if isinstance(block, Csr):
            return SparseRows(queries.name, block, self.width, block.values.dtype), measure
        return DenseRows(queries.name, block, block.dtype), measure

    def limit_for(self, radius: float) -> float:
        """As the kernels count, and rounded up."""
        limits = {"l2": radius * radius * (1 + 1e-15), "cosine": radius + 1e-15, "dot": -radius}
        return limits[self.metric]

    def values_of(self, found: Array) -> Array:
        if self.metric == "l2":
            return np.asarray(np.sqrt(found))
        return 0 - found if self.metric == "dot" else found.copy()

    def arrays(self) -> dict[str, Pieces]:
        return self.originals.arrays()
