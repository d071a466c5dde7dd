"""lowdim dedup"""

from typing import Annotated, Any

import typer

from lowdim._core.messages import counted, quoted
from lowdim.cli.console import UsageError, note, show
from lowdim.cli.options import (
    RECORD_FORMATS,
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


@reads("vector", "exclude", "transpose", "decimal", formats=RECORD_FORMATS)
def dedup(
    file: File,
    column: Annotated[
        str | None,
        typer.Option(
            "--column", metavar="COLUMN", help="A table's texts; by default each line is one."
        ),
    ] = None,
    output: Annotated[
        str | None,
        typer.Option(
            "-o",
            "--output",
            metavar="OUT",
            help="Write the file again, with the first of each group.",
        ),
    ] = None,
    threshold: Annotated[
        float,
        typer.Option(
            "--threshold",
            callback=is_share,
            metavar="T",
            help="The least Jaccard similarity; 1 finds copies.",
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
    """List near-duplicate texts, or keep only the first of each."""
    import numpy as np

    from lowdim._core.atomic_writes import Drafts
    from lowdim.files.detection import BINARY_FORMATS
    from lowdim.files.interfaces import ABSENT
    from lowdim.files.lines_and_fields import Columns, copy_kept
    from lowdim.files.options import SUFFIXES
    from lowdim.files.transport.output import open_output, require_safe
    from lowdim.files.transport.streams import split_suffixes
    from lowdim.jobs.dedup import Corpus, find_duplicates
    from lowdim.similarity.texts import Shingler

    require_safe([output], [file])
    shingler, corpus = (
        Shingler.plan(threshold, recall, shingle, characters, seed),
        Corpus(file, reading, column),
    )
    format = corpus.source.source.format if isinstance(corpus.source, Columns) else None
    suffix = split_suffixes(output or "")[1]
    wanted, own = SUFFIXES.get(suffix), (None, format, SUFFIXES.get(corpus.input.suffix))
    if (
        wanted not in own
        and (format or wanted in BINARY_FORMATS)
        and (format, suffix) != ("json", ".json")
    ):
        raise UsageError(
            f"The records are copied untouched, so the output must be {format or 'text'} too."
        )
    naming = (
        f"ids from {quoted(corpus.id_column)}"
        if corpus.id_column
        else "rows numbered from 0"
        if column
        else "lines numbered from 1"
    )
    note(f"{corpus.input.name}: texts from {quoted(column) if column else 'each line'}, {naming}.")
    summaries = None
    if scheduler:
        from lowdim.distributed._files import summarise_file

        summaries = summarise_file(scheduler, shingler, file, reading, column)
    found = find_duplicates(corpus, shingler, threshold, summaries)

    is_kept = found._leaders == np.arange(len(found._leaders))
    record: dict[str, Any] = {"rows": len(is_kept), "duplicates": int((~is_kept).sum())}
    summary = (
        f"{counted(len(found.groups), 'group')} among {counted(len(is_kept), 'text')}; "
        f"keeping the first of each drops {record['duplicates']:,}."
    )
    if output:
        with Drafts() as drafts, open_output(output, drafts) as target:
            copy_kept(corpus.source, is_kept, target, suffix)
        show([summary], record, as_json, written=[output])
        return
    rows = np.sort(np.concatenate([np.empty(0, int), *found.groups]))
    ids = {
        row: None if name is ABSENT else name
        for row, (_, name) in zip(rows.tolist(), corpus.chosen(rows), strict=True)
    }
    record["groups"] = [[ids[row] for row in group.tolist()] for group in found.groups]
    show((", ".join(map(str, group)) for group in record["groups"]), record, as_json)
    note(summary)
