"""Reads the texts of a file, twice, to find the near-duplicates among them."""

from collections.abc import Iterable, Iterator
from typing import Any

from lowdim._core.messages import quoted
from lowdim._core.types import Array
from lowdim._core.utf8 import decoded
from lowdim.files.interfaces import as_list
from lowdim.files.lines_and_fields import Columns, line_spans, open_lines
from lowdim.files.opening import open_input
from lowdim.files.options import ReadOptions
from lowdim.similarity.matching import Duplicates
from lowdim.similarity.texts import Shingler, Summaries, in_batches, match_texts, summarise_all


class Corpus:
    def __init__(self, path: str, options: ReadOptions, column: str | None) -> None:
        self.input = open_input(path)
        if not self.input.is_rereadable:
            with self.input.explaining("a stream"):
                self.input.make_seekable()
        self.source = (
            Columns(self.input, options, [column])
            if column
            else open_lines(self.input, options, "--column")
        )
        self.id_column = None
        if (
            isinstance(self.source, Columns)
            and self.source.source.id_column not in self.source.source.fields
        ):
            self.id_column = self.source.source.id_column

    def _batches(self) -> Iterator[tuple[list[str], list[Any]]]:
        """Texts with their ids. Without an id column, those are line or row numbers."""
        source = self.source
        if not isinstance(source, Columns):
            with self.input.explaining("text"):
                for chunk in source.chunks():
                    texts = [
                        source.decode(chunk.data[begin:end])
                        for begin, end in line_spans(chunk).tolist()
                    ]
                    yield texts, list(range(chunk.first_line, chunk.first_line + len(texts)))
            return
        for batch, first_row in source.batches():
            values = source.values(batch, first_row, 0)
            for row in (
                row for row, value in enumerate(values) if not isinstance(value, str | bytes)
            ):
                raise self.input.error(
                    f"{quoted(values[row])} is not text.", source.place(batch, first_row, row, 0)
                )
            ids = (
                as_list(batch.columns[self.id_column])
                if self.id_column
                else list(range(first_row, first_row + len(values)))
            )
            yield [value if isinstance(value, str) else decoded(value) for value in values], ids

    def texts(self) -> Iterator[str]:
        return (text for texts, _ in self._batches() for text in texts)

    def chosen(self, rows: Array) -> Iterator[tuple[str, Any]]:
        """The text and the id of some ascending rows."""
        done = 0
        for texts, ids in self._batches() if len(rows) else ():
            inside = rows[slice(*rows.searchsorted([done, done + len(texts)]))] - done
            yield from ((texts[row], ids[row]) for row in inside.tolist())
            done += len(texts)


def summarise_share(
    shingler: Shingler, path: str, options: ReadOptions, column: str | None, share: int, shares: int
) -> list[Summaries]:
    """One of several workers' share of the batches."""
    batches = enumerate(in_batches(Corpus(path, options, column).texts()))
    return [shingler.summarise(texts) for index, texts in batches if index % shares == share]


def find_duplicates(
    corpus: Corpus, shingler: Shingler, threshold: float, summaries: Iterable[Summaries] | None
) -> Duplicates:
    """`summaries` are those that a cluster made, if one did."""
    if summaries is None:
        summaries = summarise_all(shingler, corpus.texts())
    return match_texts(
        shingler, summaries, lambda rows: (text for text, _ in corpus.chosen(rows)), threshold
    )
