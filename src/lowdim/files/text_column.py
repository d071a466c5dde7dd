"""A table's column of texts, read as counts of their words."""

from collections.abc import Iterator
from functools import partial

from lowdim._core.inputs import FLOAT32
from lowdim._core.messages import quoted
from lowdim._core.rows import HASHED_WIDTH, SparseRows
from lowdim._core.utf8 import decoded, normalised
from lowdim.files.formats.plain_text import word_counts
from lowdim.files.interfaces import ABSENT, Batch, Piece, Source, as_list
from lowdim.files.options import TABLE_FORMATS


class TextColumnSource(Source):
    """Its rows are those that a file of the same texts, one a line, would give."""

    def __init__(self, table: Source) -> None:
        """The table was opened with that column as its one field."""
        if table.format not in TABLE_FORMATS:
            raise table.input.error(f"a {table.format} file has no columns for --column.")
        super().__init__(table.input, table.options)
        self._table, self._name = table, table.fields[0]
        self.width, self.dtype, self.nonzeros_per_row = HASHED_WIDTH, FLOAT32, 1.0
        self.vector_note = f"the word counts of the column {quoted(self._name)}"
        self.notes, self.skipped, self.constants = table.notes, table.skipped, table.constants
        self.layout_needs_survey = table.layout_needs_survey
        self.id_column = None if table.id_column == self._name else table.id_column
        self.id_candidates = {
            name: repeats for name, repeats in table.id_candidates.items() if name != self._name
        }
        self._take_layout()

    def _take_layout(self) -> None:
        self.n = self._table.n
        self.columns = {
            name: kind for name, kind in self._table.columns.items() if name != self._name
        }

    def _survey(self) -> None:
        self._table.survey()
        self._take_layout()

    def pieces(self) -> Iterator[Piece]:
        return (partial(self._counted, piece) for piece in self._table.pieces())

    def _counted(self, piece: Piece) -> Batch:
        """A missing text is an empty one, as a blank line is."""
        batch, lines = piece(), []
        columns = dict(batch.columns)
        for row, value in enumerate(as_list(columns.pop(self._name))):
            text = "" if value is None or value is ABSENT else value
            text = decoded(text) if isinstance(text, bytes) else text
            if not isinstance(text, str):
                line = "" if batch.lines is None else f"line {batch.lines[row]}, "
                raise self.input.error(
                    f"{quoted(value)} is not text. For vectors, use --vector.",
                    f"{line}column {quoted(self._name)}",
                )
            lines.append(text.replace("\r", " ").replace("\n", " ") + "\n")
        counts = word_counts(normalised("".join(lines)))
        rows = SparseRows(self.input.name, counts, HASHED_WIDTH, FLOAT32)
        return batch._replace(rows=rows, columns=columns)
