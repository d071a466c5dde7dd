"""One document a line, read as counts of its words."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lowdim._core.inputs import FLOAT32
from lowdim._core.native import kernels
from lowdim._core.rows import HASHED_WIDTH, Csr, SparseRows
from lowdim._core.utf8 import normalised
from lowdim.files.interfaces import Batch, Piece, Source
from lowdim.files.options import ReadOptions
from lowdim.files.transport.decoding import Chunk, TextInput
from lowdim.files.transport.streams import Input


def word_counts(lines: bytes) -> Csr:
    """Of normalised text. A word's column is that of a feature with its name."""
    starts = np.empty(kernels.count_line_ends(lines) + 2, np.int64)
    columns = np.empty(len(lines) // 2 + 1, np.int64)
    n = kernels.word_columns(lines, starts, columns)
    return Csr(starts[: n + 1], columns[: starts[n]], np.ones(starts[n], np.float32)).canonical()


class PlainTextSource(Source):
    """A blank line is an empty document, so that rows and lines keep the same numbers."""

    def __init__(self, input: Input, options: ReadOptions) -> None:
        super().__init__(input, options)
        self.refuse_column_options()
        self.text = TextInput(input, options.encoding)
        self.width, self.dtype, self.nonzeros_per_row = HASHED_WIDTH, FLOAT32, 1.0
        self.vector_note = "the word counts of each line"

    def pieces(self) -> Iterator[Piece]:
        return (partial(self._parse, chunk) for chunk in self.text.chunks(size=1 << 20))

    def _survey(self) -> None:
        self.n = sum(
            kernels.count_line_ends(data) + (data[-1] not in b"\r\n")
            for data, _ in self.text.chunks()
        )

    def _parse(self, chunk: Chunk) -> Batch:
        counts = word_counts(normalised(self.text.decode(chunk.data)))
        return Batch(SparseRows(self.input.name, counts, HASHED_WIDTH, FLOAT32), {})
