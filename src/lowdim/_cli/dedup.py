"""The command `lowdim dedup`."""

import os
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from lowdim._cli.console import UsageError, note, show
from lowdim._cli.options import Files, Json, Scheduler, Seed, count, is_fraction, is_share, reads
from lowdim._files.options import ReadOptions, names_folder

if TYPE_CHECKING:
    from lowdim._core.types import Array
    from lowdim._jobs.dedup import NearDuplicates
    from lowdim._jobs.dedup_rows import ComparedRows

_USUAL_SHINGLE = 3


class _Comparison(NamedTuple):
    """The flags that say when two rows are near, and how to find them."""

    threshold: float
    recall: float
    containment: bool
    shingle: int
    characters: bool
    seed: int
    scheduler: str | None


def _files_of_each_output(data: "ComparedRows", output: str) -> list[slice]:
    """Return which input files go to each output: one each for a folder, and otherwise all."""
    if names_folder(output):
        return [slice(index, index + 1) for index in range(len(data.inputs))]
    return [slice(0, len(data.inputs))]


def _output_paths(data: "ComparedRows", output: str, inputs: list[str]) -> list[str]:
    """Return the paths to write for -o, and refuse any that is an input or cannot hold the records.

    In a folder there is a path for each input, and those of the inputs without rows come last.
    """
    from lowdim._core.remote import is_url
    from lowdim._files.output import require_safe, warn_of_other_data
    from lowdim._jobs.kept_records import output_paths
    from lowdim._jobs.opener import StoreInput

    for input in data.inputs:
        if isinstance(input, StoreInput):
            raise UsageError(
                f"-o copies the records of files untouched, but {input.name} is "
                f"{input.description}. Leave out -o to list the groups. To get a file, run "
                "lowdim export on a collection, which lowdim index makes of any store."
            )
    paths = [output]
    if names_folder(output):
        paths = output_paths(output, [*data.inputs, *data.empty_inputs])
        if not is_url(output):
            for path in paths:
                os.makedirs(os.path.dirname(path), exist_ok=True)
    require_safe(paths, inputs)
    for path, files in zip(paths, _files_of_each_output(data, output), strict=False):
        problem = data.problem_with_output(path, files)
        if problem:
            raise UsageError(problem)
    if names_folder(output):
        shards = [input.given_path for input in data.inputs]
        warn_of_other_data(output, [*paths, *shards, *inputs])
    return paths


def _write(data: "ComparedRows", output: str, paths: list[str], is_kept: "Array") -> None:
    """Write the kept rows. No output appears under its final name until all are complete."""
    from lowdim._core.atomic_writes import Drafts
    from lowdim._jobs.kept_records import copy_whole

    with Drafts() as drafts:
        for path, files in zip(paths, _files_of_each_output(data, output), strict=False):
            data.write_kept(path, files, is_kept, drafts)
        for path, input in zip(paths[len(data.inputs) :], data.empty_inputs, strict=False):
            copy_whole(path, input, drafts)


def _find(
    data: "ComparedRows", others: "ComparedRows | None", comparison: _Comparison
) -> "NearDuplicates":
    """Find the near-duplicates. `others` holds the same kind of rows as `data`."""
    from lowdim._applications import Shingler
    from lowdim._jobs.dedup import find_contained, find_texts, find_vectors
    from lowdim._jobs.dedup_rows import Texts, Vectors

    threshold, recall, containment, shingle, characters, seed, scheduler = comparison
    if isinstance(data, Vectors):
        if scheduler or characters or shingle != _USUAL_SHINGLE or containment:
            raise UsageError(
                "--scheduler, --shingle and --characters are for texts, not vectors, and so is "
                "--containment."
            )
        other_vectors = others if isinstance(others, Vectors) else None
        return find_vectors(data, other_vectors, threshold, recall, seed)
    assert isinstance(data, Texts)
    other_texts = others.corpus if isinstance(others, Texts) else None
    cluster_pass = None
    if scheduler:
        from lowdim.distributed._files import first_pass

        cluster_pass = partial(first_pass, scheduler)
    if containment and other_texts:
        # Containment uses no signatures, and a threshold of 1 plans the shortest.
        shingler = Shingler.plan(1, recall, shingle, characters, seed)
        return find_contained(data.corpus, other_texts, shingler, threshold, cluster_pass)
    shingler = Shingler.plan(threshold, recall, shingle, characters, seed)
    return find_texts(data.corpus, other_texts, shingler, threshold, cluster_pass)


@reads("transpose")
def dedup(
    files: Files,
    column: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="COLUMN",
            help="A table's texts or vectors, or a path such as doc.body; may be repeated. "
            "By default each line is a text.",
        ),
    ] = None,
    output: Annotated[
        str | None,
        typer.Option(
            "-o",
            "--output",
            metavar="OUT",
            help="Write the rows that are near no earlier kept one: to a file, or DIR/ for each.",
        ),
    ] = None,
    against: Annotated[
        list[str] | None,
        typer.Option(
            "--against",
            metavar="OTHERS",
            help="Also drop rows near those in this file; may be repeated.",
        ),
    ] = None,
    against_column: Annotated[
        list[str] | None,
        typer.Option(
            "--against-column",
            metavar="COLUMN",
            help="The column to read from the --against files, if it is not --column.",
        ),
    ] = None,
    containment: Annotated[
        bool,
        typer.Option(
            "--containment", help="Drop only the texts that contain a passage from --against."
        ),
    ] = False,
    threshold: Annotated[
        float,
        typer.Option(
            "--threshold",
            callback=is_share,
            metavar="T",
            help="The least Jaccard similarity, containment or cosine; 1 finds copies.",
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
    shingle: Annotated[int, count("--shingle", help="Words in a shingle.")] = _USUAL_SHINGLE,
    characters: Annotated[
        bool, typer.Option("--characters", help="Make shingles of characters, not words.")
    ] = False,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """List near-duplicate texts or vectors, or keep only the first of each."""
    from lowdim._jobs.dedup_rows import open_compared_rows
    from lowdim._jobs.dedup_summary import list_groups, list_matches, summarise
    from lowdim._jobs.opener import has_store

    inputs = [*files, *(against or ())]
    # For a store, --vector is spelled --dataset, and names a collection or a table.
    if column and (reading.exclude or (reading.vector and not has_store(inputs))):
        raise UsageError("Give --column, or --vector and --exclude, and not both.")
    if (containment or against_column) and not against:
        raise UsageError("--containment and --against-column need --against.")
    if inputs.count("-") > 1:
        raise UsageError("Standard input ('-') can be given only once.")

    data = open_compared_rows(files, reading, column or [])
    notes = data.describe()
    others = None
    if against:
        other_columns = against_column or column or []
        others = open_compared_rows(
            against, reading, other_columns, may_be_lines=not against_column, like=data
        )
        if others.noun != data.noun:
            raise UsageError(f"The files hold {data.noun}s, but --against holds {others.noun}s.")
        notes += others.describe()
    paths = _output_paths(data, output, inputs) if output else []
    note(*notes)

    comparison = _Comparison(threshold, recall, containment, shingle, characters, seed, scheduler)
    duplicates = _find(data, others, comparison)
    is_kept = duplicates.keep()

    summary = summarise(data, duplicates, is_kept)
    listings = []
    if others and (containment or not output):
        listings.append(list_matches(data, others, duplicates))
    if duplicates.within and not output:
        listings.append(list_groups(data, duplicates.within))
    lines = []
    record = summary.record
    for listing in listings:
        lines += listing.lines
        record |= listing.record
    if output:
        _write(data, output, paths, is_kept)
        show([*lines, *summary.lines], record, as_json, written=[output])
    else:
        show(lines, record, as_json)
        note(*summary.lines)
