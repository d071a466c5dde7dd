"""How many rows a codec looks at, and which of them stay unseen to measure it."""

from typing import NamedTuple

from lowdim._core.passes import Passes
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import ALL
from lowdim._core.sample_split import distinct_sample
from lowdim._core.types import Array

# These keep a fit's time and memory flat. A report alone needs fewer rows.
_MOST_BYTES, _MOST_ROWS, _MOST_ROWS_UNFITTED = 80 << 20, 24_000, 5000
# A promise needs a narrow confidence bound, and a report only an estimate.
_QUERIES_TO_REPORT, _QUERIES_TO_PROMISE = 192, 2048


class Sample(NamedTuple):
    """Rows that all differ, drawn from the whole input, in random order."""

    rows: Array
    queries: int  # how many of the first rows no fit may see


def sample_of(passes: Passes, fit: bool, is_promising: bool, seed: int) -> Sample:
    fitting = max(16, _MOST_BYTES // (passes.d * passes.dtype.itemsize))
    count = min(passes.n, _MOST_ROWS if fit else _MOST_ROWS_UNFITTED, fitting)
    rows = distinct_sample(passes, count, numpy_generator(seed, Purpose.CODEC_SAMPLE))[1]
    most, share = (_QUERIES_TO_PROMISE, 2) if is_promising else (_QUERIES_TO_REPORT, 4)
    return Sample(rows.dense(ALL), min(most, rows.n // (share if fit else 1)))
