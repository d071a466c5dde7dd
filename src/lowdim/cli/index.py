"""lowdim index"""

from typing import Annotated

import typer

from lowdim._core.messages import counted
from lowdim.cli.console import note, show
from lowdim.cli.options import Files, Json, Seed, is_share, one_of, reads
from lowdim.files.options import ReadOptions


@reads()
def index(
    files: Files,
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="INDEX", help="The index to write.")
    ],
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
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Build a nearest-neighbour index of rows and their ids."""
    from lowdim._core.atomic_writes import Drafts
    from lowdim._core.rows import HASHED_WIDTH
    from lowdim.files.formats.json_writers import json_text
    from lowdim.files.interfaces import ABSENT
    from lowdim.files.joined_inputs import Collection
    from lowdim.files.transport.output import open_output, require_safe
    from lowdim.search.index import Index

    require_safe([output], files)
    collection = Collection.open(files, reading)
    rows, _, ids = collection.gather(with_columns=False)
    note(*collection.describe())
    if collection.is_open_ended:
        rows.width = HASHED_WIDTH  # Queries may have higher indices.
    built = Index(rows, metric=metric, recall=recall, seed=seed)
    built._column_names = collection.dimension_names
    built._labels = b"\n".join(json_text(None if name is ABSENT else name) for name in ids)
    with Drafts() as drafts, open_output(output, drafts) as file:
        built._write(file)
    summary = f"Indexed {counted(rows.n, 'row')} by {metric}, at a recall of {recall:g}."
    show(
        [summary],
        {"rows": rows.n, "metric": metric, "recall": recall},
        as_json,
        written=[output],
    )
