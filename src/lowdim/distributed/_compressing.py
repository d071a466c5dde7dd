"""Fits a codec on a sample of all partitions, and measures it where they lie."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from lowdim._applications import (
    SPARSE_REFUSAL,
    BlockNeighbours,
    Codec,
    CompressionReport,
    CompressionRequest,
    PassResult,
    RecallMeter,
    RecallTask,
    encode_all,
    quantizer_of,
    run_compression,
)
from lowdim._core.metrics import Metric
from lowdim._core.passes import Passes
from lowdim._core.types import PointsLike, Shaped
from lowdim.distributed._chunks import Chunks
from lowdim.distributed._partitions import Partitions
from lowdim.distributed._projecting import project

# Such a function encodes one partition. It takes the partition's rows and index, the codec, and its
# own meter of recall. It returns how many rows were unusual, which means coded worse than nearly
# all of the sample that the codec was fitted to.
Encode: TypeAlias = Callable[[Passes, int, Codec, RecallMeter | None], int]


@dataclass(frozen=True, eq=False, repr=False)
class LazyCompressed:
    """A result like `lowdim.Compressed`, whose codes are a Dask array."""

    codes: Any
    codec: Codec
    report: CompressionReport

    def __repr__(self) -> str:
        return repr(self.report)


def _discarding(rows: Passes, _: int, codec: Codec, meter: RecallMeter | None) -> int:
    """Encode a partition only to measure it, and keep none of its codes."""
    return encode_all(rows, codec, meter, None)


class _PartitionResult(NamedTuple):
    """The measurements from encoding some consecutive partitions."""

    unusual: int
    neighbours: BlockNeighbours | None  # None if no recall is measured


def _measure(
    encode: Encode, codec: Codec, task: RecallTask | None, rows: Passes, index: int
) -> _PartitionResult:
    """Encode one partition on a worker. With a `task`, also find its queries' neighbours there."""
    meter = RecallMeter(task) if task else None
    unusual = encode(rows, index, codec, meter)
    return _PartitionResult(unusual, meter.so_far() if meter else None)


def _joined(first: _PartitionResult, second: _PartitionResult) -> _PartitionResult:
    neighbours = None
    if first.neighbours and second.neighbours:
        neighbours = first.neighbours.joined(second.neighbours)
    return _PartitionResult(first.unusual + second.unusual, neighbours)


def pass_on_workers(
    input: Partitions, codec: Codec, meter: RecallMeter | None, encode: Encode = _discarding
) -> PassResult:
    """Encode every partition on a worker, and score the recall here if there is a meter.

    Return the scores, and the number of unusual rows. By default the codes are not kept.
    """
    work = partial(_measure, encode, codec, meter.task if meter else None)
    unusual, neighbours = input.fold_partitions(work, _joined)
    if meter is None:
        return PassResult(None, unusual)
    assert neighbours is not None  # Every partition was given the task.
    meter.start(quantizer_of(codec))
    meter.record(neighbours)
    return PassResult(meter.finish(), unusual)


def compress(
    X: Shaped,
    size: int | None = None,
    *,
    recall: float | None = None,
    metric: Metric = "l2",
    queries: PointsLike | None = None,
    fit: bool = True,
    seed: int = 0,
    column: str | None = None,
) -> LazyCompressed:
    """Fit a codec now, on a sample from across all chunks, and encode lazily.

    The arguments are those of `lowdim.compress` and of `project` (for X and `column`), and the
    codec is the one that a single machine would fit.

    Returns
    -------
    result
        An object with `codes` (a Dask array), `codec` and `report`. The report's recall is among
        all the rows, so reading or printing it first takes a pass over them.

    Examples
    --------
    >>> import dask.array as da
    >>> import lowdim
    >>> X = da.random.default_rng(0).normal(size=(600, 128), chunks=(200, 128))
    >>> result = lowdim.distributed.compress(X, size=32)
    >>> result.codes.compute().shape
    (600, 32)
    """
    chunks = Chunks.of(X, column)
    if chunks.is_sparse:
        raise ValueError(f"X {SPARSE_REFUSAL}")
    request = CompressionRequest(size, recall, fit, seed, metric, queries)
    codec, report = run_compression(chunks, request, None, partial(pass_on_workers, chunks), None)
    return LazyCompressed(project(codec, chunks.X), codec, report)
