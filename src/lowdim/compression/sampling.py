"""How many rows a codec looks at, and which of them stay unseen to measure it."""

from typing import NamedTuple

from lowdim._core.passes import Passes, finite_sample
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import ALL
from lowdim._core.types import Array

_MOST_BYTES, _MOST_ROWS, _MOST_ROWS_UNFITTED = 80 << 20, 24_000, 5000
_QUERIES_TO_REPORT, _QUERIES_TO_PROMISE = 192, 2048


class Sample(NamedTuple):
    """Drawn from the whole input, in random order."""

    rows: Array
    numbers: Array
    queries: int  # how many of the first rows no fit may see


def sample_of(passes: Passes, fit: bool, is_promising: bool, seed: int) -> Sample:
    fitting = max(16, _MOST_BYTES // (passes.d * passes.dtype.itemsize))
    count = min(passes.n, _MOST_ROWS if fit else _MOST_ROWS_UNFITTED, fitting)
    numbers = numpy_generator(seed, Purpose.CODEC_SAMPLE).choice(passes.n, count, replace=False)
    most, share = (_QUERIES_TO_PROMISE, 2) if is_promising else (_QUERIES_TO_REPORT, 4)
    rows = finite_sample(passes, numbers).dense(ALL)
    return Sample(rows, numbers, min(most, count // (share if fit else 1)))
