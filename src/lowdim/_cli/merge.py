"""The `lowdim merge` command, which adds and subtracts saved sketches."""

from typing import Annotated

import typer

from lowdim._cli.options import Json, SketchOutput
from lowdim._cli.sketch import save_sketch
from lowdim._core.messages import counted


def merge(
    sketches: Annotated[
        list[str], typer.Argument(metavar="SKETCH...", help="The sketches to add.")
    ],
    output: SketchOutput,
    subtract: Annotated[
        list[str] | None,
        typer.Option("--subtract", metavar="SKETCH", help="A sketch to subtract; may be repeated."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Add and subtract sketches, as if their streams were joined."""
    from lowdim._applications import AnySketch, combine_sketches
    from lowdim._files.output import require_safe
    from lowdim._loading import load_as

    terms = [(path, 1) for path in sketches] + [(path, -1) for path in subtract or ()]
    require_safe([output], [path for path, _ in terms])
    total = load_as(sketches[0], AnySketch, "a sketch")
    for path, sign in terms[1:]:
        term = load_as(path, AnySketch, "a sketch")
        try:
            total = combine_sketches(total, term, sign)
        except ValueError as error:
            raise ValueError(f"{sketches[0]} and {path}: {error}") from None
    save_sketch(
        total,
        output,
        f"Merged {counted(len(terms), 'sketch', 'sketches')}",
        {"sketches": len(terms)},
        as_json,
    )
