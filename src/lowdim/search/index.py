"""The public face of search."""

import math
import threading
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from lowdim._core.arguments import choice, fraction, real_number, valid_seed, whole_number
from lowdim._core.column_names import in_order, names_of, restored_names, saved_names
from lowdim._core.container import Contents, Pieces, Saveable
from lowdim._core.errors import RowError
from lowdim._core.exact_rows import exact_form, require_in_range
from lowdim._core.inputs import as_rows, as_table
from lowdim._core.memory import require_memory
from lowdim._core.native import kernels
from lowdim._core.rows import BLOCK_VALUES, HASHED_WIDTH, Csr, Rows, SparseRows
from lowdim._core.threads import even_spans, run_blocks, spans
from lowdim._core.types import Array
from lowdim.search.coding import METRICS, Coder, is_centred
from lowdim.search.storage import Codes, Originals

_MATCH = np.dtype([("value", "f8"), ("row", "i8")])
_QUERIES_PER_BLOCK = 48


class _State(NamedTuple):
    coder: Coder
    codes: Codes
    originals: Originals


class Index(Saveable):
    """Nearest-neighbour search whose one setting is the recall.

    It scans one bit a dimension, discards a row only when a tail bound says that it cannot be a
    neighbour, and ranks the rest exactly. Many threads may search at once, even during `add`.

    Parameters
    ----------
    X : array-like of shape (n, d)
        Dense, sparse, or a list of {name: weight} rows. A C-ordered float32 or float64 array,
        memory-mapped or not, is used in place, so it must not change afterwards.
    metric : {"l2", "cosine", "dot"}, default "l2"
        Euclidean distance, 1 - cosine, or the inner product (for which larger is nearer).
    recall : float in (0, 1], default 0.99
        The least expected share of the true neighbours that is found, on any data. 1 is exact.
    seed : int, default 0

    Examples
    --------
    >>> distances, ids = Index(np.eye(100) * 3).search(np.zeros((1, 100)), count=2)
    >>> distances.tolist(), ids.tolist()
    ([[3.0, 3.0]], [[0, 1]])
    """

    _kind = "index"

    def __init__(self, X: Any, *, metric: str = "l2", recall: float = 0.99, seed: int = 0) -> None:
        settings = (
            choice("metric", metric, METRICS),
            fraction("recall", recall, allow_one=True),
            valid_seed(seed),
        )
        rows = as_table(X)
        if not rows.width:
            raise ValueError("X has no columns. For an empty index, give an array of shape (0, d).")
        self._lock = threading.Lock()
        self._labels: bytes = b""  # the ids that `lowdim index` read, as lines of JSON
        self._column_names = names_of(X)
        self._state = _build(rows, *settings)

    @property
    def d(self) -> int | None:
        """The number of columns, or None for named features."""
        return None if self._state.coder.width == HASHED_WIDTH else self._state.coder.width

    @property
    def metric(self) -> str:
        return self._state.coder.metric

    @property
    def recall(self) -> float:
        return self._state.coder.recall

    def __len__(self) -> int:
        return self._state.codes.n

    def __repr__(self) -> str:
        return (
            f"<Index of {len(self):,} rows, d={self.d}, metric={self.metric!r}, "
            f"recall={self.recall}>"
        )

    def _first_rows(self) -> Any:
        """The rows that it was built or loaded with."""
        first = self._state.originals.first
        return first.to_scipy(self._state.coder.width) if isinstance(first, Csr) else first

    def _rows(self, X: Any, name: str) -> Rows:
        width = self._state.coder.width
        if isinstance(X, list | tuple) and not X:
            X = np.empty((0, 0))
        rows = as_rows(in_order(X, self._column_names, name, "this index"), name)
        if rows.n and (width != HASHED_WIDTH or not isinstance(rows, SparseRows)):
            rows.require_width(width, "this index")
        require_in_range(rows)
        return rows

    def add(self, X: Any) -> None:
        """Add copies of rows, of shape (n, d), whose ids follow on. A failure changes nothing."""
        rows = self._rows(X, "X")
        with self._lock:
            coder, codes, originals = self._state
            if not rows.n:
                return
            block = exact_form(rows, coder.is_sparse, rows.dtype)
            rows = _as_rows_like(coder, block, rows)
            if not codes.n:  # The centre and the scale come from the first rows.
                coder = Coder.for_rows(rows, coder.metric, coder.recall, coder.seed)
            values = block.values if isinstance(block, Csr) else block
            with np.errstate(over="ignore"):
                if values.dtype > originals.dtype and (values.astype(np.float32) != values).any():
                    originals = originals.widened()
            self._state = _State(coder, _encode(coder, codes, rows), originals.extended(block))

    def search(self, Q: Any, count: int = 10) -> tuple[Array, Array]:
        """Find each query's nearest rows.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,)
        count : int, default 10

        Returns
        -------
        values : float64 ndarray of shape (m, count) or (count,)
            Exact distances (not squared), 1 - cosine, or inner products. Best first.
        ids : int64 ndarray of the same shape
            Row numbers. Of rows that tie, the lower comes first.
        """
        state, count = self._state, whole_number("count", count)
        if count > state.codes.n:
            raise ValueError(
                f"count={count:,} is more than the {state.codes.n:,} rows in the index."
            )
        queries = self._rows(Q, "Q")
        require_memory(48 * queries.n * count, "The result", "Search fewer queries at a time.")
        values, ids, _ = _find(state, queries, count, math.inf)
        shape = (count,) if queries.is_single else (queries.n, count)
        return values.reshape(shape), ids.reshape(shape)

    def within(self, Q: Any, radius: float) -> tuple[Any, Any]:
        """Find all rows within a distance of each query, or for "dot" with at least that product.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,)
        radius : float

        Returns
        -------
        values, ids : lists of m ndarrays, or one ndarray each for a single query
            As from `search`.
        """
        radius, metric, queries = real_number("radius", radius), self.metric, self._rows(Q, "Q")
        if math.isnan(radius) or (radius < 0 and metric != "dot"):
            raise ValueError(f"radius must be a distance of at least 0, not {radius}.")
        limit = {"l2": radius * radius * (1 + 1e-15), "cosine": radius + 1e-15, "dot": -radius}[
            metric
        ]
        values, ids, counts = _find(self._state, queries, 0, limit)
        edges = np.append(0, np.cumsum(counts)).tolist()
        parts = [slice(*edges[query : query + 2]) for query in range(queries.n)]
        if metric == "l2":  # The square of the radius was rounded up.
            parts = [
                slice(p.start, p.start + np.searchsorted(values[p], radius, "right")) for p in parts
            ]
        if queries.is_single:
            return values[parts[0]], ids[parts[0]]
        return [values[part] for part in parts], [ids[part] for part in parts]

    def _saved_fields(self) -> dict[str, Any]:
        names = ("metric", "recall", "seed", "width", "is_sparse", "exponent")
        fields = {name: getattr(self._state.coder, name) for name in names}
        return fields | saved_names(self._column_names)

    def _saved_arrays(self) -> dict[str, Array | Pieces]:
        coder, codes, originals = self._state
        return {
            "centre": coder.centre,
            **codes.arrays(),
            "labels": np.frombuffer(self._labels, np.uint8),
            **originals.arrays(),
        }

    def _snapshot(self) -> tuple[dict[str, Any], dict[str, Array | Pieces]]:
        with self._lock:
            return self._saved_fields(), self._saved_arrays()

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        fields = contents.fields
        coder = Coder(
            choice("metric", fields["metric"], METRICS),
            fraction("recall", fields["recall"], allow_one=True),
            valid_seed(fields["seed"]),
            whole_number("width", fields["width"]),
            bool(fields["is_sparse"]),
            whole_number("exponent", fields["exponent"], -500, 500),
            contents.array("centre", (None,), np.float64),
        )
        if len(coder.centre) != (coder.width if is_centred(coder.width, coder.is_sparse) else 0):
            raise ValueError("its centre does not fit its width")
        stored = contents.arrays["starts" if coder.is_sparse else "rows"].unchecked
        n = len(stored) - coder.is_sparse
        bits = contents.stored("bits", (-(-n // 64), coder.dimensions // 8, 64), np.uint8).whole()
        factors = contents.array("factors", (len(bits), 3, 64), np.float32)
        codes = Codes(n, bits, factors, float(np.nan_to_num(abs(factors[:, 0])).max(initial=0)))
        index = cls.__new__(cls)
        index._lock, index._labels = (
            threading.Lock(),
            contents.array("labels", (None,), np.uint8).tobytes(),
        )
        index._column_names = restored_names(fields)
        index._state = _State(
            coder, codes, Originals.restore(contents, n, coder.width, coder.is_sparse)
        )
        return index


def _as_rows_like(coder: Coder, block: Any, rows: Rows) -> Rows:
    return as_rows(block.to_scipy(coder.width) if coder.is_sparse else block, rows.name)


def _build(rows: Rows, metric: str, recall: float, seed: int) -> _State:
    if metric == "cosine":
        require_in_range(rows)
    coder = Coder.for_rows(rows, metric, recall, seed)
    block = exact_form(rows, coder.is_sparse, rows.dtype)
    codes = _encode(coder, Codes.empty(coder.dimensions), _as_rows_like(coder, block, rows))
    return _State(coder, codes, Originals.starting_with(block))


def _encode(coder: Coder, codes: Codes, rows: Rows) -> Codes:
    codes = codes.with_room(rows.n)

    def encode_block(span: slice) -> float:
        try:
            return codes.write(codes.n + span.start, coder.encode(rows.run(span)))
        except RowError as error:
            raise error.moved_by(span.start) from None

    parts = spans(rows.n, BLOCK_VALUES // 8 // max(len(coder.centre), coder.dimensions, 64))
    largest = max([codes.largest_own, *run_blocks(encode_block, parts)])
    return replace(codes, n=codes.n + rows.n, largest_own=largest)


def _find(state: _State, queries: Rows, count: int, limit: float) -> tuple[Array, Array, Array]:
    """Every query's values and ids in turn, and how many each has."""
    coder, codes, originals = state
    counts, stored, scanned = (
        np.zeros(queries.n, np.int64),
        originals.for_kernel(),
        codes.for_kernel(),
    )

    def search_block(span: slice) -> Array:
        part = queries.run(span)
        exact = exact_form(part, coder.is_sparse, np.float64)
        try:
            rotated, terms = coder.prepare_queries(
                _as_rows_like(coder, exact, part), limit, codes.largest_own
            )
        except RowError as error:
            raise error.moved_by(span.start) from None
        try:
            wanted = (rotated, terms, count, counts[span])
            return kernels.search(scanned, wanted, METRICS.index(coder.metric), *stored, exact)
        except ValueError:
            for array in originals.stored:
                array.whole()  # If a checksum failed, this names the file.
            raise

    most = min(_QUERIES_PER_BLOCK, 4 * BLOCK_VALUES // max(1, len(coder.centre)))
    found = run_blocks(search_block, even_spans(queries.n, most, 6))
    matches = np.concatenate([np.empty(0, np.uint8), *found]).view(_MATCH)
    values = matches["value"]
    values = (
        np.sqrt(values)
        if coder.metric == "l2"
        else 0 - values
        if coder.metric == "dot"
        else values.copy()
    )
    return values, matches["row"].copy(), counts
