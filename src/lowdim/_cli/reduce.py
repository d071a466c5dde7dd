"""The command `lowdim reduce`, which plans, projects and checks from files to files.

`joined` is the input files as one data set, and `context.params` has every flag's value by its
parameter's name. `drafts` holds the outputs under temporary names until all are complete.
"""

import dataclasses
import os
import time
from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated

import typer

from lowdim._cli.console import CHECK_FAILED, UsageError, note
from lowdim._cli.options import (
    METHODS,
    Delta,
    Eps,
    Files,
    Json,
    K,
    MetricOption,
    OutputFormat,
    QueriesPath,
    ReportPath,
    Scheduler,
    Seed,
    Squared,
    check_option,
    count,
    if_given,
    is_fraction,
    name_or_rows,
    one_of,
    reads,
)
from lowdim._cli.outcome import describe_queries
from lowdim._files.options import WRITERS, ReadOptions, names_folder

if TYPE_CHECKING:
    from lowdim._core.atomic_writes import Drafts
    from lowdim._core.metrics import Metric
    from lowdim._files.interfaces import Source
    from lowdim._jobs.joined_inputs import JoinedInputs
    from lowdim._jobs.reduce import Outcome, Output
    from lowdim._jobs.rows_to_check import CheckRequest
    from lowdim._jobs.saved_map import ChosenMap, SavedMap
    from lowdim._reduction import Request

_CHECKS = ("sample", "all", "none")


@reads()
def reduce(
    context: typer.Context,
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
    recall: Annotated[
        float | None,
        typer.Option(
            "--recall",
            callback=is_fraction,
            metavar="R",
            help="In place of --eps: keep this share of new rows' ten nearest neighbours.",
        ),
    ] = None,
    metric: MetricOption = "l2",
    queries: QueriesPath = None,
    n: Annotated[
        int | None, count("-n", help="Plan for this many rows, counting later ones.")
    ] = None,
    method: Annotated[str, one_of("--method", (*METHODS, "pca"), "The map", "METHOD")] = "auto",
    delta: Delta = 0.01,
    squared: Squared = False,
    seed: Seed = 0,
    check: Annotated[str, check_option(_CHECKS)] = "sample",
    tighten: Annotated[
        bool,
        typer.Option(
            "--tighten", help="Search for far fewer dimensions, certified on these rows alone."
        ),
    ] = False,
    coverage: Annotated[
        float | None,
        typer.Option(
            "--coverage",
            callback=is_fraction,
            metavar="C",
            help="With --tighten: promise eps for this share of new rows instead, such as 0.99.",
        ),
    ] = None,
    save: Annotated[
        str | None, typer.Option("--save", metavar="P", help="Save the projection.")
    ] = None,
    using: Annotated[
        str | None,
        typer.Option("--using", metavar="P", help="Put these rows in a saved projection's space."),
    ] = None,
    column: Annotated[
        str | None,
        typer.Option(
            "--column", metavar="TEXT", help="A column of texts, whose word counts are the rows."
        ),
    ] = None,
    report: ReportPath = None,
    to: OutputFormat = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Plan, project and check: shrink the vectors in files.

    By default every distance is kept within 10%. Ids and other columns come along.
    """
    _refuse_conflicts(context)
    if column and _picks_numbers(files, reading):
        raise UsageError("--column counts words, so it takes no --vector or --transpose.")
    if check == "none":
        _refuse_what_needs_a_check(context)
    if queries == "-" and "-" in files:
        raise UsageError("Only one of FILE and --queries can be standard input.")
    started = time.perf_counter()
    from lowdim._cli.reduce_summary import show_summary, write_reduction_page
    from lowdim._core.atomic_writes import Drafts
    from lowdim._core.metrics import valid_metric
    from lowdim._jobs.joined_inputs import JoinedInputs
    from lowdim._jobs.queries import gather_queries, make_room_for, open_queries
    from lowdim._jobs.reduce import choose_map, require_fit, run_job, run_tightening
    from lowdim._jobs.rows_to_check import CheckRequest
    from lowdim._jobs.saved_map import ChosenMap, SavedMap
    from lowdim._reduction import Request, provenance_of, valid_check

    is_fitted = bool(coverage or recall) or method == "pca"
    if column:
        reading = dataclasses.replace(reading, fields=(column,), counts_words=True)
    joined = JoinedInputs.open(files, dataclasses.replace(reading, rereads=is_fitted))
    query_inputs = open_queries(queries, reading) if queries else None
    outputs = _outputs(joined, output, to)
    _protect_files(context, joined, outputs)
    # A plan for an eps needs the number of rows, and the survey of sparse rows counts them too.
    needs_n = not (k or n or using or tighten)
    should_count = needs_n or is_fitted or (not using and joined.nonzeros_per_row is not None)
    _survey(joined, scheduler, should_count)
    if needs_n and joined.n is None:
        raise UsageError(
            "The plan needs the number of rows, which a pipe does not tell. "
            "Give it, or more, with -n; or choose the dimensions with -k."
        )
    note(*joined.describe())

    request = Request(eps, k, delta, method, squared)
    checking = CheckRequest(
        valid_check(name_or_rows(check), _CHECKS), valid_metric(metric), None, seed
    )
    # The map comes from --using, from a fit to the rows, from --tighten, or else from a plan.
    chosen = None
    if using:
        chosen = ChosenMap(SavedMap.read(using))
        _require_agreement(context, chosen.saved)
        require_fit(joined, chosen.saved, using)
        metric = if_given(context, "metric") or chosen.saved.metric
        checking = checking._replace(metric=valid_metric(metric), seed=0)
    elif query_inputs:
        make_room_for(query_inputs, joined)
    if query_inputs:
        names = provenance_of(chosen.saved.projection).column_names if chosen else None
        checking = checking._replace(queries=gather_queries(query_inputs, joined, names))
        note(*describe_queries(query_inputs))
    if is_fitted:
        chosen = _fitted_map(joined, request, checking, recall, coverage, with_curves=bool(report))

    with Drafts() as drafts:
        if tighten and not coverage:
            outcome = run_tightening(joined, outputs, drafts, request, checking)
            chosen = ChosenMap(SavedMap(outcome.projection))
        else:
            if chosen is None:
                chosen = ChosenMap(choose_map(joined, request, n, seed))
            if not using:
                require_fit(joined, chosen.saved, "the plan")
            if scheduler:
                from lowdim.distributed._files import reduce_files

                outcome = reduce_files(scheduler, joined, chosen.saved, outputs, request, checking)
            else:
                outcome = run_job(joined, chosen.saved, outputs, drafts, request, checking)
        if save:
            _save_map(save, drafts, joined, outcome, checking.metric)
        if report:
            described = joined.describe()
            if query_inputs:
                described = described + describe_queries(query_inputs)
            write_reduction_page(report, drafts, joined, chosen, outcome, described)
    seconds = time.perf_counter() - started
    paths = [output, save, report]
    show_summary(joined, outputs, chosen, outcome, checking.metric, seconds, as_json, paths)
    if outcome.has_failed:
        raise typer.Exit(CHECK_FAILED)


def _refuse_conflicts(context: typer.Context) -> None:
    """Refuse flags that contradict each other about the map, or about how it is checked."""
    given = context.params

    def has_any(*names: str) -> bool:
        return any(given[name] for name in names)

    has_method = given["method"] != "auto"
    check = given["check"]
    if has_any("eps") and has_any("k"):
        raise UsageError("Give --eps or -k, and not both.")
    if given["recall"] and has_any("eps", "k", "n", "squared", "tighten", "using"):
        raise UsageError(
            "--recall chooses the dimensions by measuring these rows, so it takes no --eps, -k, "
            "-n, --squared, --tighten or --using."
        )
    if given["using"] and (has_any("save", "eps", "k", "n") or has_method):
        raise UsageError("--using fixes the map, so it takes no --save, --eps, -k, -n or --method.")
    certifies = given["tighten"] and not given["coverage"]  # Every pair is then checked.
    has_other_map = has_any("k", "n", "using") or has_method
    if (given["tighten"] and has_other_map) or (certifies and check == "none"):
        raise UsageError(
            "--tighten fits its own map and checks it, so it takes no -k, -n, --method, --using or "
            "--check none."
        )
    if certifies and check.isdigit():
        raise UsageError("--tighten checks every pair, so it takes no number for --check.")
    if given["coverage"] and not given["tighten"]:
        raise UsageError("--coverage needs --tighten.")
    if given["method"] == "pca" and (given["n"] or not has_any("k", "recall")):
        raise UsageError("--method pca promises no eps, so it needs -k or --recall, and no -n.")
    needs_one_process = given["tighten"] or check == "all" or not names_folder(given["output"])
    if given["scheduler"] and needs_one_process:
        raise UsageError(
            "With --scheduler each worker writes its own output: give -o DIR/, and neither "
            "--tighten nor --check all."
        )


def _picks_numbers(files: list[str], reading: ReadOptions) -> bool:
    """Return whether --transpose or --vector was given to say where the files' vectors are."""
    if reading.transpose:
        return True
    if not reading.vector:
        return False
    from lowdim._jobs.opener import has_store

    return not has_store(files)  # For a store, the same flag names a collection or a table.


def _protect_files(context: typer.Context, joined: "JoinedInputs", outputs: "list[Output]") -> None:
    """Refuse to write over an input, and warn if the output folder holds other data."""
    from lowdim._files.output import require_safe, warn_of_other_data

    given = context.params
    written = [*(output.destination.path for output in outputs), given["save"], given["report"]]
    other_inputs = [given["using"], given["queries"]]
    require_safe(written, [*given["files"], *other_inputs])
    if names_folder(given["output"]):
        read = [source.input.given_path for source in joined.sources]
        warn_of_other_data(given["output"], [*written, *read, *other_inputs])


def _survey(joined: "JoinedInputs", scheduler: str | None, should_count: bool) -> None:
    """Learn the inputs' width and columns, here or on a cluster, and count the rows if told to."""
    if scheduler:
        from lowdim.distributed._files import survey_files

        survey_files(scheduler, joined, should_count)
    else:
        joined.survey(is_n_needed=should_count)


def _fitted_map(
    joined: "JoinedInputs",
    request: "Request",
    check: "CheckRequest",
    recall: float | None,
    coverage: float | None,
    *,
    with_curves: bool,
) -> "ChosenMap":
    """Fit a map for the recall or the coverage, or without either to the principal components.

    `with_curves` also measures the recall at other dimensions, for the page of --report.
    """
    from lowdim._jobs.fit import covering_map, principal_map, recall_map

    if recall:
        return recall_map(joined, request, recall, check, with_curves=with_curves)
    if coverage:
        return covering_map(joined, request, coverage, check.seed)
    return principal_map(joined, request.k or 1, check.metric, check.seed)


def _save_map(
    path: str, drafts: "Drafts", joined: "JoinedInputs", outcome: "Outcome", metric: "Metric"
) -> None:
    """Save the projection with its plan, and the names of the columns that it takes."""
    from lowdim._files.output import open_output
    from lowdim._jobs.saved_map import SavedMap, fingerprint
    from lowdim._reduction import with_provenance

    names = joined.dimension_names
    projection = with_provenance(outcome.projection, column_names=names)
    saved = SavedMap(projection, outcome.plan, outcome.rows, fingerprint(names), metric)
    with open_output(path, drafts) as file:
        saved.write(file)


def _refuse_what_needs_a_check(context: typer.Context) -> None:
    """Refuse the flags that would have no effect with --check none."""
    given = context.params
    if given["report"]:
        raise UsageError("--report shows the check, so it cannot go with --check none.")
    if given["recall"]:
        return
    if given["queries"]:
        raise UsageError(
            "--queries are for the check or for --recall, so drop them or --check none."
        )
    if if_given(context, "metric") and not (given["save"] or given["method"] == "pca"):
        raise UsageError(
            "--metric is for the check, --recall, --method pca or --save, so it has no use here "
            "with --check none."
        )


def _require_agreement(context: typer.Context, saved: "SavedMap") -> None:
    """Refuse a flag that contradicts how the map of --using was made."""
    # A fitted map keeps no seed.
    fixed: dict[str, object] = {"seed": getattr(saved.projection, "seed", 0)}
    if saved.plan:
        fixed |= {"delta": saved.plan.delta, "squared": saved.plan.squared}
    if saved.plan and saved.plan.promise == "recall":
        fixed["metric"] = saved.metric  # Any other map may be checked by any metric.
    for name, value in fixed.items():
        given = if_given(context, name)
        if given not in (None, value):
            flag = f"--{name}" if given is True else f"--{name} {given}"
            raise UsageError(f"--using fixes the map, which was not made with {flag}.")


def _outputs(joined: "JoinedInputs", output: str, format: str | None) -> "list[Output]":
    """Return one output for all the inputs, or if `output` is a folder one in it for each."""
    from lowdim._core.remote import is_url
    from lowdim._files.output import Destination
    from lowdim._files.transport.folders import joined_path
    from lowdim._jobs.reduce import Output

    if not names_folder(output):
        try:
            return [Output(Destination.of(output, format, "csv"), joined.sources)]
        except ValueError as error:
            raise UsageError(str(error)) from None
    if not is_url(output):
        os.makedirs(output, exist_ok=True)
    outputs = []
    for source in joined.sources:
        if source.input.given_path == "-":
            raise UsageError(
                "-o DIR/ names each output after its input, and standard input has no name."
            )
        # An .npy file would lose the columns beside the vectors.
        fallback = "parquet" if source.columns or source.constants else "npy"
        output_format = format or (source.format if source.format in WRITERS else fallback)
        path = joined_path(output, _output_name(source, output_format))
        outputs.append(Output(Destination(path, output_format), [source]))
    return outputs


def _output_name(source: "Source", format: str) -> str:
    """Return the name of an input's own output in a folder."""
    from lowdim._files.transport.streams import split_suffixes

    path = source.input.given_path
    # Shards in different folders may share a name, so the folders become part of it.
    folders = PurePath(getattr(path, "within", "")).parts
    stem = split_suffixes(path)[0].removeprefix("_")  # Readers of a folder skip names with a _.
    suffix = "vec" if format == "word2vec" else format
    return f"{'-'.join([*folders, stem])}.{suffix}"
