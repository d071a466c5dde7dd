"""Fits, chooses a size, encodes and measures, for rows in memory and in files alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lowdim._core.arguments import flag, fraction, valid_seed, whole_number
from lowdim._core.errors import warn
from lowdim._core.inputs import as_rows
from lowdim._core.passes import Passes, block_spans
from lowdim._core.rows import ALL, Rows
from lowdim._core.threads import serial_blas
from lowdim._core.types import Array
from lowdim.compression.allocation import size_limits
from lowdim.compression.codec import Codec
from lowdim.compression.drift import warn_of_drift
from lowdim.compression.other_metrics import recalls_by_metric
from lowdim.compression.recall import RecallMeter
from lowdim.compression.report import CompressionReport, Recall
from lowdim.compression.sampling import Sample, sample_of
from lowdim.compression.training import SMALLEST_WITH_CENTRES, train, untrained
from lowdim.compression.trellis_quantizer import lengths_of
from lowdim.planning.sampled_bounds import SAMPLED_DELTA, least_mean

_SIZE_STEP = 1.03  # The size for a recall is then within 3% of the least.
_CURVE_BITS = (0.5, 1, 1.5, 2, 3, 4, 6, 8)  # a dimension, for the report's plot


@dataclass(frozen=True)
class Request:
    size: int | None = None
    recall: float | None = None
    fit: bool = True
    seed: int = 0

    def check(self, d: int) -> None:
        flag("fit", self.fit), valid_seed(self.seed)
        if self.size is not None and self.recall is not None:
            raise ValueError("Give size or recall, and not both.")
        if self.recall is not None:
            fraction("recall", self.recall, allow_one=True)
        least, most = size_limits(d)
        if self.size is not None and not least <= whole_number("size", self.size, -(2**63)) <= most:
            raise ValueError(
                f"size is in bytes a row, and must be from {least:,} to {most:,} for {d:,} "
                f"dimensions, not {self.size:,}. Two bits a dimension is {size_at(2, d):,}."
            )


def size_at(bits: float, d: int) -> int:
    return math.ceil(bits * d / 8) + 8


class Pass(NamedTuple):
    recalls: Array | None
    unusual: int  # rows that are coded worse than nearly all of the sample


Keep: TypeAlias = Callable[[Any, Array], None]  # takes what came with a block, and its codes
Trial: TypeAlias = Callable[[Codec, RecallMeter | None], Pass]  # encodes all, and keeps nothing
LastPass: TypeAlias = Callable[[Codec, RecallMeter | None, float], Pass]  # takes the error too


def encode_all(input: Passes, codec: Codec, meter: RecallMeter | None, keep: Keep | None) -> int:
    """Returns how many rows were unusual."""

    def encode(rows: Rows) -> tuple[Array, int, Any]:
        encoded = codec._quantizer.encode(rows)
        unusual = codec._usual.count_beyond(encoded) if codec._usual else 0
        return encoded.codes, unusual, meter and meter.measure(rows.dense(ALL), encoded.codes)

    if meter:
        meter.start(codec._quantizer)
    total, label = 0, "Compressing" if keep else f"Trying {codec.size:,} bytes"
    with serial_blas:
        for beside, (codes, unusual, measured) in input.map(encode, label):
            total += unusual
            if meter:
                meter.take(measured)
            if keep:
                keep(beside, codes)
    return total


def _meter(sample: Sample) -> RecallMeter | None:
    return RecallMeter(sample) if sample.queries and len(sample.rows) > 2 else None


def _recall_within(sample: Sample, codec: Codec) -> Recall | None:
    """Among the sample's rows alone."""
    if not (meter := _meter(sample)):
        return None
    meter.start(codec._quantizer)
    for span in block_spans(*sample.rows.shape):
        block = sample.rows[span]
        meter.take(meter.measure(block, codec._quantizer.encode(as_rows(block)).codes))
    return Recall.of(meter.finish(), len(sample.rows))


def _size_for_recall(
    input: Passes,
    trial: Trial,
    make: Callable[[int], Codec],
    meter: RecallMeter | None,
    wanted: float,
) -> tuple[int, Recall | None]:
    """The bound holds for every size that might be tried at once."""
    least, most = max(SMALLEST_WITH_CENTRES, size_limits(input.d)[0]), size_limits(input.d)[1]
    steps = math.ceil(math.log(most / least, _SIZE_STEP))
    sizes = np.unique(np.rint(np.geomspace(least, most, steps + 1)).astype(int))
    delta, found = SAMPLED_DELTA / len(sizes), {}
    low, high, place = -1, len(sizes), int(np.searchsorted(sizes, size_at(2, input.d)))
    while meter and high - low > 1:
        place = min(max(place, low + 1), high - 1)
        recalls = trial(make(int(sizes[place])), meter).recalls
        assert recalls is not None
        measured = Recall.of(recalls, input.n, delta)
        bound = measured.bound
        found[place] = measured
        low, high = (low, place) if bound >= wanted else (place, high)
        # Each bit a dimension about halves the misses. If that guess is slow, bisect.
        guess = sizes[place] + input.d / 8 * math.log2((1 - bound) / max(1 - wanted, 1e-9))
        is_hopeless = least_mean(np.ones(len(recalls)), delta) < wanted
        place = int(np.searchsorted(sizes, guess)) if len(found) < 4 else (low + high) // 2
        place = len(sizes) if is_hopeless else place
    if high == len(sizes):
        best = found.get(high - 1)
        is_unproved = best is None or best.mean >= wanted
        reason = "There are too few rows to show it" if is_unproved else "Neighbours are too close"
        shown = f", for which {math.floor(1e3 * best.bound) / 1e3:g} is shown" if best else ""
        warn(
            f"No size reaches a recall of {wanted:g}. {reason}, so the codes have the largest "
            f"size, {most:,} bytes{shown}."
        )
    place = min(high, len(sizes) - 1)
    return int(sizes[place]), found.get(place)


def _error(sample: Sample, codec: Codec) -> float:
    """The root mean square of the rows' errors, over that of their distances from their mean."""
    rows = sample.rows[: sample.queries if sample.queries > 1 else None][:256].astype(np.float64)
    decoded = np.empty(rows.shape)
    codec._quantizer.decode(codec._quantizer.encode(as_rows(rows)).codes, decoded)
    around_mean = rows - (rows / max(1, len(rows))).sum(axis=0) * (rows != rows[:1]).any()
    error, spread = (
        float(lengths_of(each.reshape(1, -1))[0]) for each in (decoded - rows, around_mean)
    )
    return error / (spread or 1)


def run_here(
    input: Passes, request: Request, given: Codec | None, keep: Keep
) -> tuple[Codec, CompressionReport]:
    """`keep` gets each block's codes in order."""

    def go_through(codec: Codec, meter: RecallMeter | None, keep: Keep | None = None) -> Pass:
        unusual = encode_all(input, codec, meter, keep)
        return Pass(meter.finish() if meter else None, unusual)

    return run(
        input, request, given, go_through, lambda codec, meter, _: go_through(codec, meter, keep)
    )


def run(
    input: Passes, request: Request, given: Codec | None, trial: Trial, last: LastPass | None
) -> tuple[Codec, CompressionReport]:
    """A `given` codec is used as it is. Without a last pass, the report makes one when asked."""
    request.check(input.d)
    sample, seed = (
        sample_of(input, request.fit, request.recall is not None, request.seed),
        request.seed,
    )
    size = int(request.size or size_at(2, input.d))
    model = untrained(input.d)
    if request.fit:
        with serial_blas:
            model = train(
                sample.rows[sample.queries :],
                max(size, SMALLEST_WITH_CENTRES * bool(request.recall)),
                seed,
            )

    def make(size: int) -> Codec:
        return model.codec(size, input.dtype, seed, input.names)

    meter, recall = _meter(sample) if request.fit or request.recall else None, None
    if request.recall is not None:
        size, recall = _size_for_recall(input, trial, make, meter, request.recall)
    codec = given or make(size)
    error, meter = _error(sample, codec), None if recall else meter
    if last:
        recalls, unusual = last(codec, meter, error)
        warn_of_drift(unusual if given else 0, input.n)
        recall, meter = recall if recalls is None else Recall.of(recalls, input.n), None
    # The report holds only a part of the sample, for what it works out when it is asked.
    queries = min(sample.queries, 256)
    kept = Sample(sample.rows[: max(queries, min(5000, 2**22 // input.d))].copy(), queries)

    def curve() -> dict[int, float]:
        sizes = {size_at(bits, input.d) for bits in _CURVE_BITS if not given}
        codecs = [make(each) for each in sizes if each >= min(size, SMALLEST_WITH_CENTRES)]
        found = {each.size: _recall_within(kept, each) for each in (*codecs, codec)}
        return {size: each.mean for size, each in sorted(found.items()) if each}

    def later_recall() -> Recall | None:
        recalls = later(codec, meter).recalls if later else None
        return _recall_within(kept, codec) if recalls is None else Recall.of(recalls, n)

    # The report must not keep the input alive without need.
    model, n, later = model._replace(trial=None), input.n, trial if meter else None
    return codec, CompressionReport(
        codec,
        input.n,
        input.dtype.itemsize,
        error,
        recall or later_recall,
        curve,
        len(kept.rows),
        partial(recalls_by_metric, codec, kept.rows),
    )
