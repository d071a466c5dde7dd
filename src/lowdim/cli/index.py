"""lowdim index"""

from functools import partial
from typing import Annotated

import typer

from lowdim._core.messages import counted
from lowdim.cli.console import UsageError, note, show
from lowdim.cli.options import IDS_HELP, Json, Scheduler, Seed, if_given, is_share, one_of, reads
from lowdim.files.options import ReadOptions, names_folder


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
        str, one_of("--metric", ("l2", "cosine", "dot"), "What is near", "METRIC")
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
    if not (files or tune or remove is not None):
        raise UsageError("Give the files to index, or --remove or --tune to change an index.")
    if files and remove is not None and not update:
        raise UsageError(
            "--remove changes a saved index. To add these files to it too, give --update."
        )
    if queries is not None and not tune:
        raise UsageError("--queries goes with --tune.")
    is_change = update or not files
    if is_change and output == "-":
        raise UsageError("An index on standard output cannot be changed. Give its file with -o.")
    if scheduler and not (files and names_folder(output)):
        raise UsageError("With --scheduler workers write segments: give files, and -o DIR/.")
    from lowdim.jobs.indexing import Request, write_collection, write_index

    metric, recall, seed = (if_given(context, name) for name in ("metric", "recall", "seed"))
    request = Request(
        output, files, reading, metric, recall, seed, is_change, remove, tune, queries
    )
    if scheduler:
        from lowdim.distributed._file_partitions import add_files

        outcome = write_collection(request, partial(add_files, scheduler))
    else:
        outcome = (write_collection if names_folder(output) else write_index)(request)
    built, added, removed, notes, tuned = outcome
    note(*notes)
    owner = built._snapshot.owner
    change = f"Added {added:,} and removed {removed:,}. The {owner} has" if is_change else "Indexed"
    lines = [
        f"{change} {counted(len(built), 'row')} by {built.metric}, "
        f"at a recall of {built.recall:g} ({built.basis})."
    ]
    lines += [tuned] * bool(tuned)
    lines += [
        "The rows are compressed, so the values are estimates."
    ] * built._snapshot.like.has_estimates
    record = {
        "rows": len(built),
        "metric": built.metric,
        "recall": built.recall,
        "basis": built.basis,
    }
    show(lines, record | {"added": added, "removed": removed}, as_json, written=[output])
