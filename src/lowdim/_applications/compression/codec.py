"""The public class `Codec`, which checks its input and hands blocks of it to the quantizer."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from lowdim._applications.compression.drift import UsualErrors, warn_of_drift
from lowdim._applications.compression.header import Header
from lowdim._applications.compression.intervals import Comparison
from lowdim._applications.compression.layout import CodeLayout, Run
from lowdim._applications.compression.promise import NO_PROMISE, Promise
from lowdim._applications.compression.rotation import Basis
from lowdim._applications.compression.trellis_quantizer import (
    Anchors,
    TrellisCodes,
    TrellisQuantizer,
)
from lowdim._core.arguments import fraction, real_number, valid_seed, whole_number
from lowdim._core.column_names import Names, in_order, restored_names, saved_names
from lowdim._core.container import Contents, Saveable, saved_arrays, saved_fields
from lowdim._core.errors import rows_from
from lowdim._core.inputs import as_rows
from lowdim._core.memory import allocate
from lowdim._core.metrics import Metric, valid_metric
from lowdim._core.passes import block_spans
from lowdim._core.progress import Progress
from lowdim._core.public_names import public
from lowdim._core.rows import ALL, BLOCK_VALUES, DenseRows, Rows, SparseRows, kernel_array
from lowdim._core.threads import run_blocks, spans
from lowdim._core.types import Array, ArrayLike, PointsLike

_Result = TypeVar("_Result")
# Codes may come as an array of bytes, or as a database returns them.
CodesLike: TypeAlias = ArrayLike | bytes | Iterable[bytes | bytearray | memoryview]

_FEW_QUERIES = 8  # More queries repay sorting the codes by their centres.
# Rows whose lengths are from 2**-124 to 2**124 decode well within a float32's range.
_LARGEST_FLOAT32_EXPONENT = 124
SPARSE_REFUSAL = (
    "is sparse, and codes would fill in its zeros. Shrink it with reduce first, and compress "
    "the result."
)


def require_dense(rows: Rows) -> None:
    if isinstance(rows, SparseRows):
        raise ValueError(f"{rows.name} {SPARSE_REFUSAL}")


def for_blocks(label: str, n: int, d: int, work: Callable[[slice], _Result]) -> list[_Result]:
    """Cut n rows of width d into blocks, and return work(span) for each block, in order.

    The blocks run on threads, under a progress bar with this label. A `RowError` from a block is
    renumbered to count from the first of the n rows.
    """

    def run(span: slice) -> _Result:
        with rows_from(span.start):
            result = work(span)
        progress.advance(span.stop - span.start)
        return result

    with Progress(label, n, "rows") as progress:
        return run_blocks(run, block_spans(n, d), blas=n > 256)


def _from_byte_strings(codes: Any, size: int) -> Any:
    """Return a byte string, or a sequence of them, as a uint8 array. Leave other forms alone.

    Each string of a sequence must have `size` bytes.
    """
    byte_string = bytes | bytearray | memoryview
    if isinstance(codes, byte_string):
        return np.frombuffer(codes, np.uint8)
    if hasattr(codes, "to_pylist"):  # It is a column of Arrow.
        codes = codes.to_pylist()
    elif isinstance(codes, np.ndarray) and codes.dtype == object and codes.ndim == 1:
        codes = list(codes)
    if isinstance(codes, np.ndarray) or not all(isinstance(code, byte_string) for code in codes):
        return codes
    wrong_sizes = {len(code) for code in codes} - {size}
    if wrong_sizes:
        raise ValueError(f"A code has {min(wrong_sizes):,} bytes, but this codec's have {size:,}.")
    return np.frombuffer(b"".join(codes), np.uint8).reshape(-1, size)


def _checked_codes(codes: CodesLike, size: int) -> tuple[Array, bool]:
    """Return a user's codes as rows of bytes, and whether they were one code alone."""
    array = np.asarray(_from_byte_strings(codes, size))
    has_wider_integers = array.dtype.kind in "iu" and array.dtype != np.uint8
    if has_wider_integers and array.size and array.min() >= 0 and array.max() < 256:
        array = array.astype(np.uint8)
    if array.dtype != np.uint8:
        raise TypeError(f"codes must be bytes (uint8), as encode returns, not {array.dtype}.")
    if array.ndim not in (1, 2) or array.shape[-1] != size:
        raise ValueError(
            f"codes has shape {array.shape}, but this codec's have {size:,} bytes each."
        )
    return np.atleast_2d(array), array.ndim == 1


class CodecParts(NamedTuple):
    """The parts of a `Codec`. The rest of lowdim gets them from `parts_of`."""

    quantizer: TrellisQuantizer
    dtype: np.dtype[Any]  # the type of the rows that the codec was made from
    usual_errors: UsualErrors | None  # None if the codec was not fitted
    column_names: Names
    promise: Promise  # the metric, and any recall, that the codec was made for

    def count_unusual(self, encoded: TrellisCodes) -> int:
        """Return how many of these rows were coded worse than nearly all of the fitted ones."""
        return self.usual_errors.count_beyond(encoded) if self.usual_errors else 0


@public
class Codec(Saveable):
    """A quantizer that turns rows into short codes and back, by trellis-coded quantization.

    `compress` makes a codec. It never changes, so threads may share it. The recall that `compress`
    reports assumes queries that are not compressed, so give `compare` the original queries.

    Attributes
    ----------
    d : int
        The number of columns in a row.
    size : int
        The number of bytes in a code.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> rng = np.random.default_rng(0)
    >>> codec = lowdim.compress(rng.normal(size=(500, 128)), size=64).codec
    >>> new_rows = rng.normal(size=(20, 128))
    >>> codes = codec.encode(new_rows)
    >>> codes.shape
    (20, 64)
    >>> estimate, low, high = codec.compare(new_rows[7], codes)
    >>> int(estimate.argmin())
    7
    """

    _kind = "codec"

    def __init__(
        self,
        quantizer: TrellisQuantizer,
        dtype: np.dtype[Any],
        usual: UsualErrors | None,
        names: Names,
        promise: Promise = NO_PROMISE,
    ) -> None:
        self._parts = CodecParts(quantizer, dtype, usual, names, promise)

    @property
    def _quantizer(self) -> TrellisQuantizer:
        return self._parts.quantizer

    @property
    def d(self) -> int:
        return self._quantizer.d

    @property
    def size(self) -> int:
        return self._quantizer.layout.size

    def __repr__(self) -> str:
        manner = "fitted" if self._parts.usual_errors else "not fitted"
        if self._parts.promise != NO_PROMISE:
            manner += f", for {self._parts.promise}"
        return f"<Codec of {self.d:,} dimensions in {self.size:,} bytes, {manner}>"

    def _checked_rows(self, X: PointsLike, name: str) -> Rows:
        """Return a user's rows with their columns in this codec's order, if they suit it."""
        if isinstance(X, list | tuple) and not X:
            return DenseRows(name, np.empty((0, self.d)), self._parts.dtype)
        rows = as_rows(in_order(X, self._parts.column_names, name, "this codec"), name)
        require_dense(rows)
        rows.require_width(self.d, "this codec")
        return rows

    def encode(self, X: PointsLike) -> Array:
        """Return the rows' codes. Each code depends on its own row alone.

        It warns if many rows are unlike those that the codec was fitted to.

        Parameters
        ----------
        X : array-like of shape (n, d) or (d,)
            The rows.

        Returns
        -------
        uint8 ndarray of shape (n, size) or (size,)
            The codes.
        """
        rows = self._checked_rows(X, "X")
        if rows.n == 1:  # One row shows no drift, and needs no threads.
            codes = self._quantizer.encode(rows).codes
            return codes[0] if rows.is_single else codes
        codes = allocate((rows.n, self.size), np.uint8, "The codes", "Pass fewer rows at a time.")

        def encode_block(span: slice) -> int:
            encoded = self._quantizer.encode(rows.run(span))
            codes[span] = encoded.codes
            return self._parts.count_unusual(encoded)

        unusual = sum(for_blocks("Compressing", rows.n, self.d, encode_block))
        warn_of_drift(unusual, rows.n)
        return codes

    def decode(self, codes: CodesLike) -> Array:
        """Return the rows that codes stand for.

        The decoded rows' inner products with other rows are unbiased, except along directions to
        which the fit gave no bits. Those directions decode to the centre, so at small sizes the
        products come out too low.

        Parameters
        ----------
        codes : uint8 array of shape (n, size) or (size,)
            The codes. They may also be bytes or a list of bytes, as a database returns them.

        Returns
        -------
        ndarray of shape (n, d) or (d,)
            The rows are float32 if the codec was made from float32 rows and the values fit in that
            type. Otherwise they are float64.
        """
        table, is_single = _checked_codes(codes, self.size)
        dtype = self._decoded_dtype(table)
        out = allocate((len(table), self.d), dtype, "The result", "Pass fewer codes at a time.")

        def decode_block(span: slice) -> None:
            self._quantizer.decode(kernel_array(table[span], np.uint8), out[span])

        for_blocks("Decoding", len(table), self.d, decode_block)
        return out[0] if is_single else out

    def _decoded_dtype(self, codes: Array) -> np.dtype[Any]:
        """Return the type of the codec's own rows, or float64 if these codes need its range."""
        if self._parts.dtype != np.float32:
            return self._parts.dtype
        header = self._quantizer.layout.header
        for span in spans(len(codes), 1 << 16):
            lengths = header.read(codes[span]).length
            # The header stores each residual's length as a small float. These are its binary
            # exponents.
            exponents = (lengths[lengths > 0] >> header.length_fraction_bits) - header.length.bias
            if (abs(exponents) > _LARGEST_FLOAT32_EXPONENT).any():
                return np.dtype(np.float64)
        return self._parts.dtype

    def compare(
        self, Q: PointsLike, codes: CodesLike, *, metric: Metric = "l2", delta: float = 0.01
    ) -> tuple[Array, Array, Array]:
        """Estimate the distance from each query to each coded row, with a confidence interval.

        Each interval holds the true value with probability 1 - delta, for any rows and queries
        that do not depend on the seed. The error is additive, so a very close pair has no
        relative bound.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (d,)
            The queries, which are not compressed.
        codes : uint8 array of shape (n, size) or (size,)
            The codes of the rows.
        metric : {"l2", "cosine", "dot"}, default "l2"
            Euclidean distance, 1 - cosine, or the inner product, as in `Index`.
        delta : float in (0, 1), default 0.01
            The chance that one interval misses the true value.

        Returns
        -------
        estimate, low, high : float64 ndarrays of shape (m, n)
            The estimates and the ends of their intervals. A single query or code has no axis.
        """
        metric = valid_metric(metric)
        delta = fraction("delta", delta)
        queries = self._checked_rows(Q, "Q")
        table, is_single = _checked_codes(codes, self.size)
        queries.require_finite()
        remedy = "Compare fewer at a time, or search with an Index."
        out = allocate((3, queries.n, len(table)), np.float64, "The result", remedy)

        def compare_tile(tile: tuple[slice, Array]) -> None:
            query_span, code_numbers = tile
            block = kernel_array(queries.dense(query_span), float)
            comparison = Comparison(self._quantizer, block, metric, delta)
            with np.errstate(all="ignore"), rows_from(int(code_numbers[0])):
                interval = comparison.with_codes(table[code_numbers])
            for whole, part in zip(out, interval, strict=True):
                if not np.isfinite(part).all():
                    raise ValueError(
                        "The values are too large for a float to hold. Scale the data."
                    )
                whole[query_span, code_numbers] = part
            progress.advance(interval.estimate.size)

        tiles = self._tiles(queries.n, table)
        with Progress("Comparing", out[0].size, "pairs") as progress:
            run_blocks(compare_tile, tiles, blas=len(tiles) > 1)
        query_axis = 0 if queries.is_single else ALL
        code_axis = 0 if is_single else ALL
        estimate, low, high = out[:, query_axis, code_axis]
        return estimate, low, high

    def _tiles(self, query_count: int, codes: Array) -> list[tuple[slice, Array]]:
        """Split all pairs into tiles. Each is a run of queries, and the numbers of some codes."""
        code_groups = [np.arange(len(codes))]
        if query_count > _FEW_QUERIES:  # A tile whose codes share a centre is one matrix product.
            centre_ids = self._quantizer.header_fields(codes).centre
            order = np.argsort(centre_ids, kind="stable")
            code_groups = np.split(order, np.cumsum(np.bincount(centre_ids)))
        side = max(16, min(512, BLOCK_VALUES // self.d))
        tiles = []
        for numbers in code_groups:
            for part in spans(len(numbers), side):
                tiles += [(query_span, numbers[part]) for query_span in spans(query_count, side)]
        return tiles

    def _saved_fields(self) -> dict[str, Any]:
        return {
            "d": self.d,
            "size": self.size,
            "seed": self._quantizer.seed,
            "header": self._quantizer.layout.header,
            "usual_errors": self._parts.usual_errors,
            **saved_names(self._parts.column_names),
            **self._parts.promise.saved_fields(),
        }

    def _saved_arrays(self) -> dict[str, Array]:
        quantizer = self._quantizer
        arrays = {
            "edges": quantizer.layout.edges,
            "runs": quantizer.layout.runs,
            "sines": quantizer.layout.sines,
            "centres": quantizer.anchors.centres.astype(self._parts.dtype, copy=False),
        }
        if quantizer.basis:
            arrays["basis"] = quantizer.basis.left
            if quantizer.basis.right is not None:
                arrays["basis_right"] = quantizer.basis.right
        return arrays

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        fields = contents.fields
        quantizer = _restored_quantizer(contents)
        usual = None
        if fields["usual_errors"]:
            usual = UsualErrors(*(real_number("an error", each) for each in fields["usual_errors"]))
        dtype = quantizer.anchors.centres.dtype
        return cls(quantizer, dtype, usual, restored_names(fields), Promise.restored(fields))


def _restored_basis(contents: Contents, d: int) -> Basis | None:
    if "basis_right" in contents.arrays:
        right = contents.array("basis_right", (None, d), np.float32)
        return Basis(contents.array("basis", (d, len(right)), np.float32), right)
    if "basis" in contents.arrays:
        return Basis(contents.array("basis", (d, d), np.float32))
    return None


def _restored_quantizer(contents: Contents) -> TrellisQuantizer:
    """Return the quantizer of a saved codec, or raise if its parts do not fit each other."""
    fields = contents.fields
    d = whole_number("d", fields["d"], 1, 2**28)
    header = Header.checked(fields["header"])
    layout = CodeLayout(
        whole_number("size", fields["size"], max(1, d // 32), d + 16),
        header,
        contents.array("edges", (header.groups + 1,), np.int64),
        contents.array("runs", (None, len(Run._fields)), np.float64),
        contents.array("sines", (header.groups,), np.float64),
    )
    centres = contents.array("centres", (None, d), np.float32, np.float64)
    basis = _restored_basis(contents, d)
    if layout.edges[-1] != d or len(centres) >= 2**header.centre_bits:
        raise ValueError("its groups or centres do not fit its codes")
    matrices = [centres, *basis.matrices] if basis else [centres]
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise ValueError("its centres or basis are not finite")
    layout.require_sound()
    return TrellisQuantizer(Anchors(centres), basis, layout, valid_seed(fields["seed"]))


def parts_of(codec: Codec) -> CodecParts:
    """Return what a codec is made of, which its public class keeps private."""
    return codec._parts  # noqa: SLF001


def quantizer_of(codec: Codec) -> TrellisQuantizer:
    return parts_of(codec).quantizer


def codec_column_names(codec: Codec) -> Names:
    """Return the names of the columns that a codec was made from, or None if they had none."""
    return parts_of(codec).column_names


def decode_alike(first: Codec, second: Codec) -> bool:
    """Return whether two codecs decode every code to the same row."""
    first_fields = saved_fields(first)
    second_fields = saved_fields(second)
    if any(first_fields[name] != second_fields[name] for name in ("size", "seed", "header")):
        return False
    first_arrays: Any = saved_arrays(first)
    second_arrays: Any = saved_arrays(second)
    if first_arrays.keys() != second_arrays.keys():
        return False
    return all(np.array_equal(first_arrays[name], second_arrays[name]) for name in first_arrays)
