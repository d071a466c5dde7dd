"""The command `lowdim index`."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from lowdim._cli.console import UsageError, note, show
from lowdim._cli.options import (
    IDS_HELP,
    Json,
    Scheduler,
    Seed,
    count,
    if_given,
    is_share,
    one_of,
    reads,
)
from lowdim._core.messages import counted, quoted
from lowdim._files.options import ReadOptions, names_folder

if TYPE_CHECKING:
    from lowdim._jobs.indexing.outputs import IndexOutcome
    from lowdim._jobs.indexing.request import IndexRequest


@reads()
def index(
    context: typer.Context,
    output: Annotated[
        str,
        typer.Option(
            "-o",
            "--output",
            metavar="INDEX",
            help="The index file to write or change; or a collection, if it is a folder or ends "
            "in /.",
        ),
    ],
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FILE...", help="One data set, in files or folders; - is standard input."
        ),
    ] = None,
    metric: Annotated[
        str,
        one_of("--metric", ("l2", "cosine", "dot"), "The metric that ranks neighbours", "METRIC"),
    ] = "l2",
    recall: Annotated[
        float,
        typer.Option(
            "--recall",
            callback=is_share,
            metavar="R",
            help="The share of neighbours to find; 1 is exact.",
        ),
    ] = 0.99,
    seed: Seed = 0,
    tune: Annotated[
        bool,
        typer.Option("--tune", help="Build a graph for quicker searches, at a sampled recall."),
    ] = False,
    queries: Annotated[
        str | None,
        typer.Option("--queries", metavar="FILE", help="With --tune: queries like those to come."),
    ] = None,
    update: Annotated[
        bool, typer.Option("--update", help="Add the files' rows to the index.")
    ] = False,
    remove: Annotated[
        str | None,
        typer.Option("--remove", metavar="IDS", help=f"First remove these rows: {IDS_HELP}"),
    ] = None,
    remove_where: Annotated[
        str | None,
        typer.Option(
            "--remove-where",
            metavar="JSON",
            help="In a collection: first remove the rows that match.",
        ),
    ] = None,
    text: Annotated[
        str | None,
        typer.Option(
            "--text", metavar="COLUMN", help="In a collection: index this column's words."
        ),
    ] = None,
    language: Annotated[
        str | None,
        typer.Option(
            "--language",
            metavar="NAME",
            help="With --text: stem the words in this language, such as english.",
        ),
    ] = None,
    tokenizer: Annotated[
        int | None,
        count("--tokenizer", help="With --text: the tokenizer's version; the newest by default."),
    ] = None,
    embed: Annotated[
        str | None,
        typer.Option(
            "--embed",
            metavar="MODEL",
            help="With --text: make the vectors with this sentence-transformers model.",
        ),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            "--model",
            metavar="NAME",
            help="In a collection: record the model that made the files' vectors.",
        ),
    ] = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Build or change a nearest-neighbour index or a collection.

    A collection keeps the files' other columns as metadata. Compressed files are indexed as their
    codes. --remove and --tune need no FILE. With --update, --remove passes over ids that only the
    files have, so that naming the same file upserts it.
    """
    from lowdim._jobs.indexing.outputs import write_collection, write_index
    from lowdim._jobs.indexing.request import IndexRequest

    request = IndexRequest(
        output=output,
        files=files,
        reading=reading,
        is_change=update or not files,
        metric=if_given(context, "metric"),
        recall=if_given(context, "recall"),
        seed=if_given(context, "seed"),
        tune=tune,
        queries=queries,
        remove=remove,
        remove_where=remove_where,
        text=text,
        language=language,
        tokenizer=tokenizer,
        embed=embed,
        model=model,
    )
    _require_flags_that_agree(request, scheduler)
    if scheduler:
        from lowdim.distributed._file_partitions import add_files

        outcome = write_collection(request, partial(add_files, scheduler))
    elif names_folder(output):
        outcome = write_collection(request)
    else:
        outcome = write_index(request)
    _show_outcome(request, outcome, as_json)


def _require_flags_that_agree(request: "IndexRequest", scheduler: str | None) -> None:
    """Refuse flags that contradict each other, or that lack one which they need."""
    files = request.files
    is_collection = names_folder(request.output)
    removes = request.remove is not None or request.remove_where is not None
    if not (files or request.tune or removes or request.text is not None):
        raise UsageError("Give the files to index, or --remove or --tune to change an index.")
    if removes and not request.is_change:
        raise UsageError(
            "--remove changes a saved index. To add these files to it too, give --update."
        )
    if request.queries is not None and not request.tune:
        raise UsageError("--queries goes with --tune.")
    collection_flags = (request.remove_where, request.text, request.language, request.embed)
    if any(flag is not None for flag in collection_flags) and not is_collection:
        raise UsageError("--remove-where, --text and --embed need a collection: give -o DIR/.")
    if request.tokenizer is not None and request.text is None:
        raise UsageError("--tokenizer goes with --text.")
    if request.model is not None and not (files and is_collection and request.embed is None):
        raise UsageError("--model needs files that have vectors, and -o DIR/, but no --embed.")
    if request.embed is not None and (scheduler or not files):
        raise UsageError("--embed needs files to embed, and runs without --scheduler.")
    if request.is_change and request.output == "-":
        raise UsageError("An index on standard output cannot be changed. Give its file with -o.")
    if scheduler and not (files and is_collection):
        raise UsageError("With --scheduler workers write segments: give files, and -o DIR/.")


def _show_outcome(request: "IndexRequest", outcome: "IndexOutcome", as_json: bool) -> None:
    """Print how the files were read, and what the index or the collection now holds."""
    added, removed, notes = outcome.change
    note(*notes)
    schema = outcome.reader.schema
    rows = len(outcome.reader)
    opening = "Indexed"
    if request.is_change:
        opening = f"Added {added:,} and removed {removed:,}. The {schema.owner} has"
    ways = []
    if not schema.is_text_only:
        ways.append(f"by {schema.metric}, at a recall of {schema.recall:g} ({schema.basis})")
    if schema.text:
        ways.append(f"by the words of {quoted(schema.text.key)}")
    lines = [f"{opening} {counted(rows, 'row')} {', and '.join(ways)}."]
    if outcome.tuning_note:
        lines.append(outcome.tuning_note)
    if schema.codec:
        lines.append(
            "The rows are compressed, so the values are estimates, and that recall is of the "
            "nearest rows by estimate. lowdim compress reported how many of those are true."
        )
    record = {
        "rows": rows,
        "metric": schema.metric,
        "recall": schema.recall,
        "basis": schema.basis,
        "added": added,
        "removed": removed,
    }
    show(lines, record, as_json, written=[request.output])
