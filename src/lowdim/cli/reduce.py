"""lowdim reduce"""

import dataclasses
import os
import time
from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated

import typer

from lowdim._core.messages import counted, listed
from lowdim.cli.console import UsageError, note, show
from lowdim.cli.options import (
    METHODS,
    Delta,
    Eps,
    Files,
    Json,
    K,
    OutputFormat,
    ReportPath,
    Scheduler,
    Seed,
    Squared,
    count,
    one_of,
    reads,
)
from lowdim.cli.outcome import exit_if_failed, report_lines, report_record, write_page
from lowdim.files.options import WRITERS, ReadOptions

if TYPE_CHECKING:
    from lowdim.files.joined_inputs import Collection
    from lowdim.jobs.reduce import Outcome, Output


@reads()
def reduce(
    files: Files,
    output: Annotated[
        str,
        typer.Option(
            "-o",
            "--output",
            metavar="OUT",
            help="A file, - for standard output, or DIR/ for a file each.",
        ),
    ],
    eps: Eps = None,
    k: K = None,
    n: Annotated[
        int | None, count("-n", help="Plan for this many rows, counting later ones.")
    ] = None,
    method: Annotated[str, one_of("--method", METHODS, "The map", "METHOD")] = "auto",
    delta: Delta = 0.01,
    squared: Squared = False,
    seed: Seed = 0,
    check: Annotated[
        str, one_of("--check", ("sample", "all", "none"), "Which pairs to check", "PAIRS")
    ] = "sample",
    tighten: Annotated[
        bool,
        typer.Option(
            "--tighten", help="Search for far fewer dimensions, certified on these rows alone."
        ),
    ] = False,
    save: Annotated[
        str | None, typer.Option("--save", metavar="P", help="Save the projection.")
    ] = None,
    using: Annotated[
        str | None,
        typer.Option("--using", metavar="P", help="Put these rows in a saved projection's space."),
    ] = None,
    report: ReportPath = None,
    to: OutputFormat = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Plan, project and check: shrink the vectors in files.

    Without --eps or -k, every distance is kept within 10%. Ids and other columns come along.
    """
    if eps is not None and k is not None:
        raise UsageError("Give --eps or -k, and not both.")
    if using and (save or eps or k or n or seed or method != "auto"):
        raise UsageError(
            "--using fixes the map, so it takes no --save, --eps, -k, -n, --method or --seed."
        )
    if tighten and (k or n or using or method != "auto" or check == "none"):
        raise UsageError(
            "--tighten fits its own map and checks it, so it takes no -k, -n, --method, --using or "
            "--check none."
        )
    if scheduler and (tighten or check == "all" or not _is_folder(output)):
        raise UsageError(
            "With --scheduler each worker writes its own output: give -o DIR/, and neither "
            "--tighten nor --check all."
        )
    if report and check == "none":
        raise UsageError("--report shows the check, so it cannot go with --check none.")
    started = time.perf_counter()
    from lowdim._core.atomic_writes import Drafts
    from lowdim.files.joined_inputs import Collection
    from lowdim.files.transport.output import open_output, require_safe
    from lowdim.jobs.reduce import choose_map, require_fit, run_job, run_tightening
    from lowdim.jobs.saved_map import SavedMap, fingerprint
    from lowdim.planning.method_choice import Request

    collection = Collection.open(files, reading)
    outputs = _outputs(collection, output, to)
    require_safe([*(each.destination.path for each in outputs), save, report], [*files, using])
    needs_n = not (k or n or using or tighten)
    should_count = needs_n or (not using and collection.nonzeros_per_row is not None)
    if scheduler:
        from lowdim.distributed._files import reduce_files, survey_files

        survey_files(scheduler, collection, should_count)
    else:
        collection.survey(is_n_needed=should_count)
    if needs_n and collection.n is None:
        raise UsageError(
            "The plan needs the number of rows, which a pipe does not tell. "
            "Give it, or more, with -n; or choose the dimensions with -k."
        )
    note(*collection.describe())

    request = Request(eps, k, delta, method, squared)
    with Drafts() as drafts:
        if tighten:
            outcome = run_tightening(collection, outputs, drafts, request, seed)
        else:
            chosen = SavedMap.read(using) if using else choose_map(collection, request, n, seed)
            require_fit(collection, chosen, using or "the plan")
            if scheduler:
                outcome = reduce_files(scheduler, collection, chosen, outputs, request, check, seed)
            else:
                outcome = run_job(collection, chosen, outputs, drafts, request, check, seed)
        if save:
            outcome.projection._column_names = collection.dimension_names
            columns = fingerprint(collection.dimension_names)
            with open_output(save, drafts) as file:
                SavedMap(outcome.projection, outcome.plan, outcome.rows, columns).write(file)
        if report and outcome.report:
            write_page(
                report, drafts, outcome.report, outcome.plan, outcome.ids, collection.describe()
            )
    _summarise(
        collection,
        outputs,
        outcome,
        time.perf_counter() - started,
        as_json,
        [output, save, report],
    )
    exit_if_failed(outcome.report)


def _is_folder(output: str) -> bool:
    return output.endswith(os.sep) or os.path.isdir(output)


def _outputs(collection: "Collection", output: str, format: str | None) -> "list[Output]":
    from lowdim.files.transport.output import Destination
    from lowdim.files.transport.streams import split_suffixes
    from lowdim.jobs.reduce import Output

    if not _is_folder(output):
        try:
            return [Output(Destination.of(output, format, "csv"), collection.sources)]
        except ValueError as error:
            raise UsageError(str(error)) from None
    os.makedirs(output, exist_ok=True)
    outputs = []
    for source in collection.sources:
        if source.input.given_path == "-":
            raise UsageError(
                "-o DIR/ names each output after its input, and standard input has no name."
            )
        fallback = "parquet" if source.columns or source.constants else "npy"
        chosen = format or (source.format if source.format in WRITERS else fallback)
        path = source.input.given_path
        # Shards in different folders may share a name.
        parts = [*PurePath(getattr(path, "within", "")).parts, split_suffixes(path)[0]]
        name = f"{'-'.join(parts)}.{'vec' if chosen == 'word2vec' else chosen}"
        outputs.append(Output(Destination(os.path.join(output, name), chosen), [source]))
    return outputs


def _summarise(
    collection: "Collection",
    outputs: "list[Output]",
    outcome: "Outcome",
    seconds: float,
    as_json: bool,
    written: list[str | None],
) -> None:
    from lowdim.checking.report import advise
    from lowdim.reduction.reduce import advise_compressing, basis_of

    report, promised, k = outcome.report, outcome.plan, outcome.projection.k
    names = listed([each.destination.name for each in outputs], 3)
    lines = [
        str(promised or "This map was fitted to other rows, and promises nothing for these."),
        *(report_lines(report, outcome.ids) if report else ["The result was not checked."]),
        f"Wrote {counted(outcome.rows, 'row')} of {counted(k, 'dimension')} to {names} in "
        f"{seconds:.1f} s.",
    ]
    if advice := advise_compressing(collection.width, k, collection.nonzeros_per_row is not None):
        lines.append(advice.replace("compress", "lowdim compress"))
    record = {
        "rows": outcome.rows,
        "k": k,
        "basis": promised and basis_of(promised, report),
        "plan": promised and dataclasses.asdict(promised),
        "report": report and report_record(report, outcome.ids),
        "input": collection.record(),
        "outputs": [each.destination.path for each in outputs],
    }
    show(lines, record, as_json, written=written)
    if report and report.ok is False:
        note(f"warning: The check failed, but the output was written. {advise(report)}")
