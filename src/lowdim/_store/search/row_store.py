"""The rows of a segment, against which the candidates of a search are reranked.

To rerank is to measure a candidate exactly. The kernels rank by kernel values, of which the least
is the best: squared distances, 1 - cosine, or negated inner products.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from lowdim._core.caching import cached_property
from lowdim._core.errors import CorruptionError
from lowdim._core.exact_rows import exact_form
from lowdim._core.gathering import GrowingArray
from lowdim._core.inputs import require_valid_csr
from lowdim._core.rows import ALL, BLOCK_VALUES, Csr, DenseRows, Rows, SparseRows
from lowdim._core.stored_array import StoredArray, StreamedArray
from lowdim._core.threads import spans
from lowdim._core.types import Array

METRICS = ("l2", "cosine", "dot")
WIDEST_DENSIFIED = 2048  # Wider sparse rows have no binary codes, and only an inverted index.
_NOTHING_ADDED = np.empty(0)


class Queries(NamedTuple):
    """A block of queries in each form that the kernels need for one kind of row store."""

    n: int
    dense: Array | None  # None only for very wide sparse rows; rotated for compressed ones
    sparse: Csr | None = None  # for sparse rows


class RowStore(ABC):
    """Dense rows, sparse rows or trellis codes. The kernels read the arrays by their names."""

    metric: str
    width: int
    is_sparse = False

    @property
    def codec(self) -> Any:
        """The codec of compressed rows, whose values are estimates, or None."""
        return None

    @property
    @abstractmethod
    def n(self) -> int: ...

    @abstractmethod
    def arrays(self) -> dict[str, StoredArray]:
        """Return the arrays that hold the rows, by their names in a saved file."""

    @abstractmethod
    def with_arrays(self, arrays: Mapping[str, StoredArray]) -> Self:
        """Return a store of the same kind that holds these arrays."""

    @abstractmethod
    def rows(self) -> Rows:
        """Return all the rows, decoded if they are compressed."""

    def content(self) -> Rows:
        """Return the rows as they are stored, by which copies are recognised."""
        return self.rows()

    def content_of(self, rows: Rows) -> Rows:
        """Return other rows as they would be stored here."""
        dtype = self.rows().dtype
        return exact_store(rows, self.metric, self.width, self.is_sparse, dtype).rows()

    def compute_row_terms(self) -> None:  # noqa: B027
        """Complete any arrays that `to_quantize` has not filled in on its way."""

    def take(self, chosen: slice | Array) -> Self:
        """Return a store of some rows, checked and in memory. A slice gives views."""
        arrays = self.arrays()
        return self.with_arrays({name: StoredArray(arrays[name].rows(chosen)) for name in arrays})

    def to_quantize(self) -> tuple[Array, Array]:
        """Return dense rows for the one-bit codes, and any term that each adds to a distance."""
        return self.rows().dense(ALL), _NOTHING_ADDED

    @abstractmethod
    def queries(self, rows: Rows) -> Queries:
        """Return queries in the forms that the kernels need to search this kind of store."""

    def unchecked_queries(self, Q: Array, most: int) -> Array | None:
        """Return a user's array in the form that the kernels check and search in one call.

        The result may be None if Q is not `most` or fewer rows of floats, of the right width.
        """
        return Q

    def limit_for(self, radius: float) -> float:
        """Return a radius as a kernel value, rounded up."""
        limits = {"l2": radius * radius * (1 + 1e-15), "cosine": radius + 1e-15, "dot": -radius}
        return limits[self.metric]

    def values_of(self, kernel_values: Array) -> Array:
        """Return kernel values as users see them: distances, 1 - cosine, or inner products."""
        if self.metric == "l2":
            return np.asarray(np.sqrt(kernel_values))
        if self.metric == "dot":
            return 0 - kernel_values  # Negating would turn 0 into -0.
        return kernel_values.copy()


@dataclass(frozen=True, eq=False)
class DenseStore(RowStore):
    """Rows in one float32 or float64 matrix."""

    metric: str
    width: int
    values: StoredArray

    @property
    def n(self) -> int:
        return len(self.values)

    def arrays(self) -> dict[str, StoredArray]:
        return {"rows": self.values}

    def with_arrays(self, arrays: Mapping[str, StoredArray]) -> Self:
        return replace(self, values=arrays["rows"])

    def rows(self) -> Rows:
        return DenseRows("X", self.values.whole(), self.values.unchecked.dtype)

    def queries(self, rows: Rows) -> Queries:
        return Queries(rows.n, rows.dense(ALL))


@dataclass(frozen=True, eq=False)
class SparseStore(RowStore):
    """Rows in the three arrays of compressed sparse row (CSR) form."""

    metric: str
    width: int
    starts: StoredArray
    columns: StoredArray
    values: StoredArray
    is_sparse = True

    @property
    def n(self) -> int:
        return len(self.starts) - 1

    def arrays(self) -> dict[str, StoredArray]:
        return {"starts": self.starts, "columns": self.columns, "values": self.values}

    def with_arrays(self, arrays: Mapping[str, StoredArray]) -> Self:
        return replace(self, **arrays)  # type: ignore[arg-type]

    def take(self, chosen: slice | Array) -> Self:
        slots = np.arange(*chosen.indices(self.n)) if isinstance(chosen, slice) else chosen
        firsts = self.starts.rows(slots)
        ends = self.starts.rows(slots + 1)
        stored = min(len(self.columns), len(self.values))
        if ((firsts < 0) | (ends < firsts) | (ends > stored)).any():
            raise CorruptionError("The sparse rows of the index are damaged.")
        starts = np.append(0, np.cumsum(ends - firsts))
        entries: Any = slice(int(firsts[0]), int(ends[-1])) if len(slots) else slice(0)
        if not isinstance(chosen, slice):
            entries = np.repeat(firsts - starts[:-1], ends - firsts) + np.arange(starts[-1])
        columns, values = (StoredArray(each.rows(entries)) for each in (self.columns, self.values))
        return replace(self, starts=StoredArray(starts), columns=columns, values=values)

    def rows(self) -> Rows:
        csr = Csr(self.starts.whole(), self.columns.whole(), self.values.whole())
        require_valid_csr(csr, self.width, "The index")
        return SparseRows("X", csr, self.width, csr.values.dtype)

    def queries(self, rows: Rows) -> Queries:
        sparse = exact_form(rows, True, np.float64)
        assert isinstance(sparse, Csr)
        return Queries(rows.n, rows.dense(ALL) if self.width <= WIDEST_DENSIFIED else None, sparse)


def exact_store(rows: Rows, metric: str, width: int, is_sparse: bool, dtype: Any) -> RowStore:
    """Return a store of the rows.

    Dense rows of this dtype are used in place. Sparse ones are copied, as callers change them.
    """
    block = exact_form(rows, is_sparse, dtype)
    if not isinstance(block, Csr):
        return DenseStore(metric, width, StoredArray(block))
    owned = (part if not part.flags.writeable else part.copy() for part in block)
    return SparseStore(metric, width, *map(StoredArray, owned))


@dataclass(frozen=True, eq=False)
class Selection:
    """Some rows of one or more stores, in order. They are copied only a block at a time."""

    parts: Sequence[tuple[RowStore, Array | None]]  # each with its chosen rows, or None for all

    @cached_property
    def _edges(self) -> Array:
        """The index of each part's first selected row, and then the number of rows."""
        return np.cumsum(
            [0, *(store.n if slots is None else len(slots) for store, slots in self.parts)]
        )

    @property
    def n(self) -> int:
        return int(self._edges[-1])

    @property
    def first_store(self) -> RowStore:
        """The first of the stores. All the others are of its kind."""
        return self.parts[0][0]

    @property
    def nbytes(self) -> int:
        """About the number of bytes that the selected rows take."""
        total = 0
        for store, slots in self.parts:
            size = sum(array.unchecked.nbytes for array in store.arrays().values())
            total += size if slots is None else size * len(slots) // max(1, store.n)
        return total

    def _blocks(self, chosen: slice | Array) -> Iterator[RowStore]:
        """Yield the chosen rows, which ascend, as a small store for each part that has any."""
        chosen = np.arange(*chosen.indices(self.n)) if isinstance(chosen, slice) else chosen
        cuts = np.searchsorted(chosen, self._edges)
        for at in np.flatnonzero(np.diff(cuts)).tolist():
            store, slots = self.parts[at]
            rows = chosen[cuts[at] : cuts[at + 1]] - self._edges[at]
            rows = rows if slots is None else slots[rows]
            is_run = rows[-1] - rows[0] == len(rows) - 1
            yield store.take(slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows)

    def take(self, chosen: slice | Array) -> RowStore:
        """Return a store of some rows in any order, checked and in memory."""
        if not isinstance(chosen, slice) and (np.diff(chosen) <= 0).any():
            ascending, places = np.unique(chosen, return_inverse=True)
            return self.take(ascending).take(places)
        blocks = list(self._blocks(chosen)) or [self.first_store.take(slice(0))]
        if len(blocks) == 1:
            return blocks[0]
        arrays = {name: list(_pieces_of(blocks, name)) for name in self.first_store.arrays()}
        return self.first_store.with_arrays(
            {name: StoredArray(np.concatenate(arrays[name])) for name in arrays}
        )

    def _each_block(self) -> Iterator[RowStore]:
        """Yield all the selected rows in order, as stores that each take little memory."""
        for span in spans(
            self.n, 4096 if self.first_store.is_sparse else BLOCK_VALUES // self.first_store.width
        ):
            yield from self._blocks(span)

    def pieces(self) -> dict[str, StreamedArray]:
        """Return the arrays of one store of all these rows, to be read a piece at a time.

        The values are float64 if those of any part are.
        """
        arrays = {}
        length = self.n
        if self.first_store.is_sparse:
            length = 0
            for store, slots in self.parts:
                row_lengths = np.diff(store.arrays()["starts"].whole())
                length += int(row_lengths[ALL if slots is None else slots].sum())
        for name, first in self.first_store.arrays().items():
            dtype = np.result_type(
                *{store.arrays()[name].unchecked.dtype for store, _ in self.parts}
            )
            shape = (self.n + 1 if name == "starts" else length, *first.unchecked.shape[1:])
            arrays[name] = StreamedArray(
                dtype, shape, _pieces_of(self._each_block(), name)
            ).read_by_row()
        return arrays

    def gathered(self) -> RowStore:
        """Return one store of all the rows. Many rows from mapped files go to a temporary file."""
        if len(self.parts) == 1 and self.parts[0][1] is None:
            return self.first_store
        if self.n * min(self.first_store.width, 4096) <= BLOCK_VALUES:
            small = self.take(ALL)
            return small.with_arrays(
                {name: StoredArray(each.unchecked.copy()) for name, each in small.arrays().items()}
            )
        arrays = {}
        is_mapped = next(iter(self.first_store.arrays().values())).checksums is not None
        for name, (dtype, shape, pieces, _) in self.pieces().items():
            whole = GrowingArray(dtype, may_spill=is_mapped)
            for piece in pieces:
                whole.append(piece)
            arrays[name] = StoredArray(whole.finish().reshape(shape))
        return self.first_store.with_arrays(arrays)


def _pieces_of(blocks: Iterable[RowStore], name: str) -> Iterator[Array]:
    """Yield one array of each block, with CSR row starts shifted to follow on."""
    entries = 0
    if name == "starts":
        yield np.zeros(1, np.int64)
    for block in blocks:
        piece = block.arrays()[name].unchecked
        if name == "starts":
            piece = piece[1:] + entries
            entries = piece[-1]
        yield piece
