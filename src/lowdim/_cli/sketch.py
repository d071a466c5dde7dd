"""The command `lowdim sketch`."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lowdim._cli.console import UsageError, show
from lowdim._cli.options import (
    RECORD_FORMATS,
    Delta,
    Files,
    IntegerKeys,
    Json,
    Scheduler,
    Seed,
    SketchOutput,
    count,
    eps_option,
    if_given,
    is_share,
    one_of,
    reads,
)
from lowdim._core.messages import byte_size, counted
from lowdim._files.options import ReadOptions

if TYPE_CHECKING:
    from lowdim._applications import AnySketch

_KINDS = {
    "heavy": "HeavyHitters",
    "frequent": "FrequentItems",
    "count-sketch": "CountSketch",
    "count-min": "CountMin",
    "norm": "NormSketch",
}
# These parameters set each kind's size. Any other kind takes eps.
_SIZE_PARAMETERS = {"heavy": {"threshold", "max_key_bytes"}, "frequent": {"threshold"}}


@reads("vector", "ids", "exclude", "transpose", formats=RECORD_FORMATS)
def sketch(
    context: typer.Context,
    files: Files,
    output: SketchOutput,
    key: Annotated[
        str | None,
        typer.Option(
            "--key",
            metavar="COLUMN",
            help="The column that holds the keys; by default each line is a key.",
        ),
    ] = None,
    weight: Annotated[
        str | None,
        typer.Option(
            "--weight",
            metavar="COLUMN",
            help="The column that holds the weights; by default each is 1.",
        ),
    ] = None,
    dataset: Annotated[
        str | None,
        typer.Option(
            "--dataset",
            metavar="NAME",
            help="The collection or table to read from another library's store.",
        ),
    ] = None,
    integer_keys: IntegerKeys = False,
    kind: Annotated[str, one_of("--kind", _KINDS, "The kind of sketch", "KIND")] = "heavy",
    threshold: Annotated[
        float | None,
        typer.Option(
            "--threshold",
            callback=is_share,
            metavar="T",
            help="For frequent, a share of the sum (0.001); for heavy, of the norm (0.05).",
        ),
    ] = None,
    max_key_bytes: Annotated[
        int | None,
        count("--max-key-bytes", help="For heavy: longer keys are cut; 32 by default.", least=8),
    ] = None,
    eps: Annotated[
        float | None, eps_option("For the other kinds: the error; 0.01 by default.")
    ] = None,
    delta: Delta = 0.01,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Summarise a stream of keys, to merge and query later."""
    sizes = {"threshold": threshold, "max_key_bytes": max_key_bytes, "eps": eps}
    parameters: dict[str, Any] = {name: size for name, size in sizes.items() if size is not None}
    has_size_of_other_kind = not parameters.keys() <= _SIZE_PARAMETERS.get(kind, {"eps"})
    if kind == "frequent":
        if has_size_of_other_kind or if_given(context, "delta") or if_given(context, "seed"):
            raise UsageError("--kind frequent draws nothing at random, and takes only --threshold.")
    elif has_size_of_other_kind:
        raise UsageError(
            "--kind heavy, the default, takes --threshold and --max-key-bytes, and "
            "frequent takes --threshold. The other kinds take --eps."
        )
    else:
        parameters |= {"delta": delta, "seed": seed}
    if weight and not key:
        raise UsageError("--weight needs --key.")
    import lowdim
    from lowdim._files.output import require_safe
    from lowdim._jobs.opener import has_store
    from lowdim._jobs.sketch import Feed

    if dataset is not None:
        if not has_store(files):
            raise UsageError("--dataset names a part of a Chroma or LanceDB folder.")
        reading = dataclasses.replace(reading, vector=(dataset,))
    require_safe([output], files)
    summary = getattr(lowdim, _KINDS[kind])(**parameters)
    feed = Feed(reading, key, weight, integer_keys)
    if scheduler:
        from lowdim.distributed._files import sketch_files

        summary, updates = sketch_files(scheduler, summary, feed, files)
    else:
        updates = sum(feed.update_sketch(path, summary) for path in files)
    opening = f"Sketched {counted(updates, 'update')}"
    save_sketch(summary, output, opening, {"updates": updates}, as_json)


def save_sketch(
    summary: "AnySketch", output: str, opening: str, record: dict[str, Any], as_json: bool
) -> None:
    """Write the sketch `summary` to `output`, and print a description of it.

    `opening` starts the sentence, as in "Merged 2 sketches". `record` has the first keys for
    --json.
    """
    from lowdim._core.atomic_writes import Drafts
    from lowdim._core.container import kind_of, write_saved
    from lowdim._files.output import open_output

    with Drafts() as drafts, open_output(output, drafts) as file:
        write_saved(summary, file)
    description = {
        "kind": kind_of(summary),
        "width": getattr(summary, "width", None),
        "depth": getattr(summary, "depth", None),
        "bytes": summary.nbytes,
    }
    sentence = f"{opening} into {summary}, of {byte_size(summary.nbytes)}."
    show([sentence], record | description, as_json, written=[output])
