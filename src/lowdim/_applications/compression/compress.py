"""The public function `compress`, and the class of its result."""

from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np

from lowdim._applications.compression.codec import Codec, require_dense
from lowdim._applications.compression.compressor import CompressionRequest, compress_locally
from lowdim._applications.compression.report import CompressionReport, details_of, restored_report
from lowdim._core.container import Contents, Saveable, restore_saved, saved_arrays, saved_fields
from lowdim._core.memory import allocate
from lowdim._core.metrics import Metric
from lowdim._core.passes import MemoryPasses
from lowdim._core.public_names import public
from lowdim._core.stored_array import StreamedArray
from lowdim._core.stored_columns import StoredColumns
from lowdim._core.types import Array, PointsLike


@public
class Compressed(Saveable):
    """Compressed rows, with the codec that reads them. `Index` searches them as they are.

    Attributes
    ----------
    codes : uint8 ndarray of shape (n, size)
        A code for each row. Each code stands alone, so it can be stored in any database.
    codec : Codec
        The codec, which decodes these codes and encodes more rows.
    report : CompressionReport
        The bytes saved, the error and the recall.
    """

    _kind = "compressed"

    def __init__(
        self,
        codes: Array | StreamedArray,
        codec: Codec,
        report: CompressionReport,
        columns: StoredColumns | None = None,
    ) -> None:
        self._codes = codes
        self._codec = codec
        self._report = report
        self._columns = columns

    @property
    def codes(self) -> Array:
        # Only the writer of a file passes a `StreamedArray`, and it never reads the codes back.
        return cast(Array, self._codes)

    @property
    def codec(self) -> Codec:
        return self._codec

    @property
    def report(self) -> CompressionReport:
        return self._report

    def _ids(self) -> Any:
        """Return the ids that `lowdim compress` kept, or None."""
        return self._columns.ids() if self._columns else None

    def __len__(self) -> int:
        return int(self._codes.shape[0])

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("These are codes, and not rows. For rows, call codec.decode(codes).")

    def __repr__(self) -> str:
        return repr(self._report)

    def _repr_html_(self) -> str:
        return details_of(self._report).as_html()

    def _saved_fields(self) -> dict[str, Any]:
        column_entries = self._columns.fields if self._columns else {}
        return saved_fields(self._codec) | details_of(self._report).saved_fields() | column_entries

    def _saved_arrays(self) -> dict[str, Array | StreamedArray]:
        column_entries = self._columns.arrays if self._columns else {}
        return {**saved_arrays(self._codec), "codes": self._codes, **column_entries}

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        codec = restore_saved(Codec, contents)
        codes = contents.stored("codes", (None, codec.size), np.uint8).whole()
        report = restored_report(
            codec, len(codes), contents.fields["report"], contents.fields.get("recall_for")
        )
        return cls(codes, codec, report, StoredColumns.restore(contents))


@public
def compress(
    X: PointsLike,
    size: int | None = None,
    *,
    recall: float | None = None,
    metric: Metric = "l2",
    queries: PointsLike | None = None,
    fit: bool = True,
    seed: int = 0,
) -> Compressed:
    """Store each dense row in a few bytes, from which distances are estimated with error bars.

    It suits any dense rows, such as embeddings or gradient features. The recall, both the one that
    you ask for and the one that is reported, assumes queries that are not compressed.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The rows.
    size : int, optional
        The bytes for each row, including everything that decoding it needs, from max(4, d // 32) to
        d + 16. The default is two bits for each dimension, plus 8 bytes.
    recall : float in (0, 1], optional
        A target to give instead of `size`. The size is then the smallest at which new rows like
        these find this share of their ten nearest from the codes alone, with confidence 0.99. There
        is a warning if no size reaches it.
    metric : {"l2", "cosine", "dot"}, default "l2"
        The measure by which neighbours are ranked for `recall` and the report, as for `Index`.
    queries : array-like of shape (m, d), optional
        A sample of the queries that you expect, if they are unlike the rows. The recall is then
        measured for these queries.
    fit : bool, default True
        Whether to learn centres and principal directions from a sample, for smaller errors.
        Without a fit, the codec depends only on d, size and seed.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    Compressed
        The `codes`, the `codec` that reads them, and a `report`.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> X = np.random.default_rng(0).normal(size=(1000, 384)).astype(np.float32)
    >>> result = lowdim.compress(X)
    >>> result.codes.shape, result.codec.decode(result.codes).shape
    ((1000, 104), (1000, 384))
    """
    input = MemoryPasses(X)
    require_dense(input.rows)
    codes: Array | None = None

    def store(span: slice, block: Array) -> None:
        nonlocal codes
        if codes is None:  # The size of a code is known only once the first block has come.
            remedy = "The command lowdim compress writes them to a file."
            codes = allocate((input.n, block.shape[1]), np.uint8, "The codes", remedy)
        codes[span] = block

    request = CompressionRequest(size, recall, fit, seed, metric, queries)
    codec, report = compress_locally(input, request, None, store)
    if codes is None:
        codes = np.empty((0, codec.size), np.uint8)
    return Compressed(codes, codec, report)


def joined_compressed(parts: Sequence[Compressed]) -> Compressed:
    """Return the codes of all the parts in order, without their ids or other columns.

    The parts' codecs must decode alike. The result has the codec and the report of the first.
    """
    first = parts[0]
    codes = first.codes if len(parts) == 1 else np.concatenate([part.codes for part in parts])
    return Compressed(codes, first.codec, first.report)


def sliced_compressed(compressed: Compressed, span: slice) -> Compressed:
    """Return a run of the codes, without ids or other columns. It shares the whole's report."""
    return Compressed(compressed.codes[span], compressed.codec, compressed.report)


def compressed_ids(compressed: Compressed) -> Any:
    """Return the ids that `lowdim compress` kept beside the codes, or None."""
    return compressed._ids()  # noqa: SLF001
