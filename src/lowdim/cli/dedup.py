"""lowdim dedup"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from lowdim._core.messages import counted, quoted
from lowdim.cli.console import UsageError, note, show
from lowdim.cli.options import (
    File,
    Json,
    Scheduler,
    Seed,
    count,
    is_fraction,
    is_share,
    reads,
)
from lowdim.files.options import ReadOptions

if TYPE_CHECKING:
    from lowdim._core.atomic_writes import Drafts
    from lowdim._core.types import Array
    from lowdim.files.interfaces import Source
    from lowdim.files.transport.decoding import TextInput
    from lowdim.files.transport.streams import Input
    from lowdim.jobs.dedup import Corpus, Vectors


class _Records(NamedTuple):
    noun: str
    ids_of: "Callable[[Array], Iterable[Any]]"
    write_kept: "Callable[[Array, Drafts], None]"


def _copier(
    input: "Input", source: "Source | TextInput", output: str
) -> "Callable[[Array, Drafts], None]":
    from lowdim.files.detection import BINARY_FORMATS
    from lowdim.files.lines_and_fields import copy_kept
    from lowdim.files.options import SUFFIXES
    from lowdim.files.transport.output import open_output
    from lowdim.files.transport.streams import split_suffixes

    format, suffix = getattr(source, "format", None), split_suffixes(output)[1]
    wanted, own = SUFFIXES.get(suffix), (None, format, SUFFIXES.get(input.suffix))
    if (
        wanted not in own
        and (format or wanted in BINARY_FORMATS)
        and (format, suffix) != ("json", ".json")
    ):
        raise UsageError(
            f"The records are copied untouched, so the output must be {format or 'text'} too."
        )

    def copy(is_kept: "Array", drafts: "Drafts") -> None:
        with open_output(output, drafts) as target:
            copy_kept(source, is_kept, target, suffix)

    return copy


def _of_texts(corpus: "Corpus", column: str | None, output: str) -> _Records:
    from lowdim.files.lines_and_fields import Columns

    source = corpus.source.source if isinstance(corpus.source, Columns) else corpus.source
    copier = _copier(corpus.input, source, output)
    naming = "rows numbered from 0" if column else "lines numbered from 1"
    naming = f"ids from {quoted(corpus.id_column)}" if corpus.id_column else naming
    note(f"{corpus.input.name}: texts from {quoted(column) if column else 'each line'}, {naming}.")
    return _Records("text", lambda rows: (name for _, name in corpus.chosen(rows)), copier)


def _of_vectors(vectors: "Vectors", output: str) -> _Records:
    from lowdim.files.options import TABLE_FORMATS
    from lowdim.files.transport.output import Destination

    source, ids = vectors.source, vectors.ids or range(vectors.rows.n)
    write: Callable[[Array, Drafts], None]
    if source.format in TABLE_FORMATS or not output:
        write = _copier(source.input, source, output)
    else:
        write = partial(vectors.write_kept, Destination.of(output, None, "csv"))
    note(*vectors.joined.describe())
    return _Records("vector", lambda rows: (ids[row] for row in rows.tolist()), write)


@reads("transpose")
def dedup(
    file: File,
    column: Annotated[
        str | None,
        typer.Option(
            "--column",
            metavar="COLUMN",
            help="A table's texts or vectors; by default each line is a text.",
        ),
    ] = None,
    output: Annotated[
        str | None,
        typer.Option(
            "-o",
            "--output",
            metavar="OUT",
            help="Write the file again, without each row that is near an earlier kept one.",
        ),
    ] = None,
    threshold: Annotated[
        float,
        typer.Option(
            "--threshold",
            callback=is_share,
            metavar="T",
            help="The least Jaccard similarity of texts, or cosine of vectors; 1 finds copies.",
        ),
    ] = 0.8,
    recall: Annotated[
        float,
        typer.Option(
            "--recall",
            callback=is_fraction,
            metavar="R",
            help="The chance to find a pair at the threshold.",
        ),
    ] = 0.99,
    shingle: Annotated[int, count("--shingle", help="Words in a shingle.")] = 3,
    characters: Annotated[
        bool, typer.Option("--characters", help="Make shingles of characters, not words.")
    ] = False,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """List near-duplicate texts or vectors, or keep only the first of each."""
    import numpy as np

    from lowdim._core.atomic_writes import Drafts
    from lowdim.files.interfaces import ABSENT
    from lowdim.files.transport.output import require_safe
    from lowdim.jobs import dedup as job
    from lowdim.similarity.texts import Shingler
    from lowdim.similarity.vectors import match_vectors

    if column and (reading.vector or reading.exclude):
        raise UsageError("Give --column, or --vector and --exclude, and not both.")
    require_safe([output], [file])
    input = job.rereadable_input(file)
    if options := job.vector_options(input, reading, column):
        if scheduler or characters or shingle != 3:
            raise UsageError("--scheduler, --shingle and --characters are for texts, not vectors.")
        records = _of_vectors(vectors := job.Vectors(input, options), output or "")
        found = match_vectors(vectors.rows, threshold, recall, seed)
    else:
        shingler, summaries = Shingler.plan(threshold, recall, shingle, characters, seed), None
        records = _of_texts(corpus := job.Corpus(input, reading, column), column, output or "")
        if scheduler:
            from lowdim.distributed._files import summarise_file

            summaries = summarise_file(scheduler, shingler, file, reading, column)
        found = job.find_duplicates(corpus, shingler, threshold, summaries)

    is_kept = found.keep
    record: dict[str, Any] = {"rows": len(is_kept), "duplicates": int((~is_kept).sum())}
    summary = (
        f"{counted(len(found.groups), 'group')} among {counted(len(is_kept), records.noun)}; "
        f"dropping each that is near an earlier kept one drops {record['duplicates']:,}."
    )
    if output:
        with Drafts() as drafts:
            records.write_kept(is_kept, drafts)
        show([summary], record, as_json, written=[output])
        return
    rows = np.sort(np.concatenate([np.empty(0, int), *found.groups]))
    ids = {
        row: None if name is ABSENT else name
        for row, name in zip(rows.tolist(), records.ids_of(rows), strict=True)
    }
    record["groups"] = [[ids[row] for row in group.tolist()] for group in found.groups]
    show((", ".join(map(str, group)) for group in record["groups"]), record, as_json)
    note(summary)
