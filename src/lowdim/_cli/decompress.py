"""The command `lowdim decompress`."""

from typing import Annotated

import typer

from lowdim._cli.console import UsageError, note, show
from lowdim._cli.options import Json, OutputFormat
from lowdim._core.messages import counted
from lowdim._files.options import ReadOptions


def decompress(
    file: Annotated[
        str,
        typer.Argument(metavar="FILE", help="A file from lowdim compress; - is standard input."),
    ],
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="OUT", help="A file, or - for standard output.")
    ],
    to: OutputFormat = None,
    as_json: Json = False,
) -> None:
    """Write a compressed file's decoded rows, with their ids and other columns."""
    from lowdim._core.atomic_writes import Drafts
    from lowdim._files.output import Destination, require_safe
    from lowdim._jobs.compress import decompress_files
    from lowdim._jobs.joined_inputs import JoinedInputs

    try:
        destination = Destination.of(output, to, "csv")
    except ValueError as error:
        raise UsageError(str(error)) from None
    require_safe([output], [file])
    joined = JoinedInputs.open([file], ReadOptions())
    format = joined.sources[0].format
    if format != "lowdim":
        raise ValueError(f"{joined.name} is {format}, and not a file from lowdim compress.")
    note(*joined.describe())
    with Drafts() as drafts:
        decompress_files(joined, destination, drafts)
    rows = joined.n or 0
    d = joined.width
    summary = f"Wrote {counted(rows, 'row')} of {counted(d, 'dimension')} to {destination.name}."
    show([summary], {"rows": rows, "dimensions": d}, as_json, written=[output])
