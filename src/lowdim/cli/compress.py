"""lowdim compress"""

import dataclasses
import time
from typing import Annotated

import typer

from lowdim._core.messages import shown_path
from lowdim.cli.console import UsageError, note, repeat_command, show
from lowdim.cli.options import Files, Json, Scheduler, Seed, count, if_given, is_share, reads
from lowdim.files.options import SUFFIXES, ReadOptions, names_folder

_FIGURES = (
    "bytes_before",
    "bytes_after",
    "codec_bytes",
    "error",
    "recall",
    "recall_bound",
    "basis",
)


@reads()
def compress(
    context: typer.Context,
    files: Files,
    output: Annotated[
        str,
        typer.Option(
            "-o",
            "--output",
            metavar="OUT",
            help="The file to write, such as rows.lowdim; with --scheduler, a folder.",
        ),
    ],
    size: Annotated[
        int | None, count("--size", help="Bytes a row; by default, about two bits a dimension.")
    ] = None,
    recall: Annotated[
        float | None,
        typer.Option(
            "--recall",
            callback=is_share,
            metavar="R",
            help="Take the fewest bytes that reach this recall@10.",
        ),
    ] = None,
    no_fit: Annotated[bool, typer.Option("--no-fit", help="Learn nothing from the rows.")] = False,
    using: Annotated[
        str | None,
        typer.Option(
            "--using",
            metavar="SAVED",
            help="Use the codec of this compressed file, or a saved codec.",
        ),
    ] = None,
    seed: Seed = 0,
    report: Annotated[
        str | None,
        typer.Option(
            "--report", metavar="R.html", help="Write recall against bytes as a web page."
        ),
    ] = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Quantize dense rows, such as embeddings, to a few bytes each.

    Ids and other columns come along. Every command reads the result.
    """
    if size is not None and recall is not None:
        raise UsageError("Give --size or --recall, and not both.")
    if using and (size or recall or no_fit):
        raise UsageError("--using fixes the codec, so it takes no --size, --recall or --no-fit.")
    if scheduler and not names_folder(output):
        raise UsageError("With --scheduler each worker writes its own part: give -o DIR/.")
    started = time.perf_counter()
    from lowdim._core.atomic_writes import Drafts
    from lowdim.compression.compressor import Request
    from lowdim.files.joined_inputs import JoinedInputs
    from lowdim.files.transport.output import open_output, require_safe
    from lowdim.files.transport.streams import split_suffixes
    from lowdim.jobs.compress import compress_files, saved_codec
    from lowdim.jobs.report_page import render_compression_page

    if not scheduler and (named := SUFFIXES.get(split_suffixes(output)[1])) is not None:
        raise UsageError(
            f"The output is in lowdim's own format, and not {named}. Name it such as rows.lowdim."
        )
    require_safe([None if scheduler else output, report], [*files, using])
    given = saved_codec(using) if using else None
    if given and if_given(context, "seed") not in (None, given._quantizer.seed):
        raise UsageError(f"--using fixes the codec, whose --seed is {given._quantizer.seed}.")
    joined = JoinedInputs.open(files, dataclasses.replace(reading, rereads=True))
    if scheduler:
        from lowdim.distributed._files import survey_files

        survey_files(scheduler, joined, True)
    else:
        joined.survey()
    note(*joined.describe())
    if given and joined.nonzeros_per_row is None:
        joined.require_width(given.d, f"the codec in {using}")
        joined.match_columns(given._column_names, f"the codec in {using}")
    request = Request(size, recall, not (no_fit or using), 0 if given else seed)
    with Drafts() as drafts:
        if scheduler:
            from lowdim.distributed._file_partitions import compress_parts

            found = compress_parts(scheduler, joined, request, given, output)
        else:
            found = compress_files(joined, request, given, output, drafts, bool(report))
        if report:
            with open_output(report, drafts) as file:
                file.write(render_compression_page(found, joined.describe(), repeat_command()))
    name = "standard output" if output == "-" else shown_path(output)
    record = {
        "rows": joined.n,
        "size": found._codec.size,
        "report": {figure: getattr(found, figure) for figure in _FIGURES},
        "input": joined.record(),
    }
    lines = [*found._sentences(), f"Wrote {name} in {time.perf_counter() - started:.1f} s."]
    show(lines, record, as_json, written=[output, report])
