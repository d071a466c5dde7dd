"""Reads the texts of a file, twice, or its vectors, to find the near-duplicates among them."""

import dataclasses
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lowdim._core.atomic_writes import Drafts
from lowdim._core.messages import quoted
from lowdim._core.rows import ALL, SparseRows
from lowdim._core.types import Array
from lowdim._core.utf8 import decoded
from lowdim.files.detection import BINARY_FORMATS, signed_format
from lowdim.files.interfaces import Batch, as_list
from lowdim.files.joined_inputs import JoinedInputs
from lowdim.files.lines_and_fields import Columns, line_spans, open_lines
from lowdim.files.opening import open_input, open_source
from lowdim.files.options import SUFFIXES, TABLE_FORMATS, ReadOptions
from lowdim.files.transport.output import Destination
from lowdim.files.transport.streams import Input
from lowdim.jobs.reduce import schema_of
from lowdim.similarity.matching import Duplicates
from lowdim.similarity.texts import Shingler, Summaries, in_batches, match_texts, summarise_all
from lowdim.similarity.tokens import SAMPLE_ROWS, are_token_ids, as_words

_LIST_OF_DECIMALS = re.compile(r"\[(?=.*\.)[-+\d.eE]+(?:, ?[-+\d.eE]+){7,}\]")


def _is_token_list(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) <= {int}


def rereadable_input(path: str) -> Input:
    if not (input := open_input(path)).is_rereadable:
        with input.explaining("a stream"):
            input.make_seekable()
    return input


def vector_options(input: Input, options: ReadOptions, column: str | None) -> ReadOptions | None:
    """How to read the file's vectors, or None if it is texts that are meant."""
    if column:
        table = Columns(input, options, [column])
        batch = next(table.batches(), (None, 0))[0]
        values = as_list(batch.columns[table.source.fields[0]][:SAMPLE_ROWS]) if batch else []
        if all(isinstance(value, list) for value in values) and are_token_ids(values):
            return None
        if values and all(
            isinstance(value, list)
            or (isinstance(value, str) and _LIST_OF_DECIMALS.fullmatch(value))
            for value in values
        ):
            return dataclasses.replace(options, vector=(column,))
        return None
    format = options.format or signed_format(input) or SUFFIXES.get(input.suffix)
    holds_only_vectors = format in BINARY_FORMATS and format not in TABLE_FORMATS
    is_asked = options.format not in (None, "text", *TABLE_FORMATS)
    return options if options.vector or options.exclude or holds_only_vectors or is_asked else None


class Vectors:
    def __init__(self, input: Input, options: ReadOptions) -> None:
        self.source = open_source(input, options)
        self.joined = JoinedInputs([self.source])
        self.rows, _, self.ids = self.joined.gather(with_columns=False)

    def write_kept(self, destination: Destination, is_kept: Array, drafts: Drafts) -> None:
        """For formats whose records cannot be copied as they are."""
        joined, done = self.joined, 0
        if isinstance(self.rows, SparseRows):
            raise ValueError("lowdim cannot write sparse rows. Leave out -o to list the groups.")
        destination.warn_of_losses(schema := schema_of(joined, [self.source], joined.width))
        with destination.open(schema, drafts) as sink:
            for batch, _ in joined.map(Batch.require_finite, "Writing"):
                kept = np.flatnonzero(is_kept[done : (done := done + batch.rows.n)])
                lists = {name: as_list(values) for name, values in batch.columns.items()}
                columns = {name: [lists[name][row] for row in kept] for name in lists}
                if len(kept):
                    sink.write(sink.encode(sink.as_stored(batch.rows.dense(ALL)[kept])), columns)


class Corpus:
    def __init__(self, input: Input, options: ReadOptions, column: str | None) -> None:
        self.input = input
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
            values = [as_words(value) if _is_token_list(value) else value for value in values]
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
    batches = enumerate(in_batches(Corpus(rereadable_input(path), options, column).texts()))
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
