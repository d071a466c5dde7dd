"""The command `lowdim cluster`."""

import dataclasses
from typing import TYPE_CHECKING, Annotated

import typer

from lowdim._cli.console import UsageError, note, show
from lowdim._cli.options import (
    Files,
    Json,
    Seed,
    TableFormat,
    TableOutput,
    count,
    eps_option,
    reads,
)
from lowdim._cli.tables import table_destination, write_table
from lowdim._core.messages import counted
from lowdim._files.options import ReadOptions

if TYPE_CHECKING:
    from lowdim._jobs.joined_inputs import JoinedInputs


@reads()
def cluster(
    files: Files,
    clusters: Annotated[int, count("--clusters", help="How many clusters.")],
    output: TableOutput = "-",
    eps: Annotated[
        float | None,
        eps_option(
            "Choose the first centroids in a projection that keeps distances within 1 +- E."
        ),
    ] = None,
    k: Annotated[
        int | None,
        count("-k", help="The dimensions of that projection; 64 for dense rows by default."),
    ] = None,
    starts: Annotated[
        int, count("--starts", help="Runs from different seeds; the best is kept.")
    ] = 1,
    seed: Seed = 0,
    column: Annotated[
        str | None,
        typer.Option(
            "--column", metavar="TEXT", help="A column of texts, to cluster by their words."
        ),
    ] = None,
    keeps_counts: Annotated[
        bool, typer.Option("--counts", help="Cluster texts by plain word counts, not by tf-idf.")
    ] = False,
    to: TableFormat = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Write each row's k-means cluster beside its id."""
    if eps is not None and k is not None:
        raise UsageError("Give --eps or -k, and not both.")
    from lowdim._jobs.opener import has_store

    # In a store, --vector is also --dataset, which names the collection or table.
    names_vector = column and reading.vector and not has_store(files)
    if names_vector or (column and reading.transpose):
        raise UsageError("--column counts words, so it takes no --vector or --transpose.")
    import numpy as np

    from lowdim._applications import fit_kmeans, one_cluster_cost, space_of, tf_idf
    from lowdim._core.rows import SparseRows
    from lowdim._jobs.joined_inputs import JoinedInputs

    destination = table_destination(output, to, as_json, files)
    if column:
        reading = dataclasses.replace(reading, fields=(column,), counts_words=True)
    joined = JoinedInputs.open(files, reading)
    is_text = _is_text(joined)
    if keeps_counts and not is_text:
        raise UsageError("--counts is for texts: give a .txt file, or a table with --column.")
    rows, _, ids = joined.gather(with_columns=False)
    note(*joined.describe())
    if clusters > rows.n:
        raise ValueError(
            f"{joined.name} has {counted(rows.n, 'row')}, too few for {clusters:,} clusters."
        )
    if isinstance(rows, SparseRows):
        rows = rows.without_unused_columns()[0]
        if is_text and not keeps_counts:
            rows = tf_idf(rows)
            note("The words are weighted by tf-idf. For plain counts, give --counts.")
    space = space_of(rows)
    weights = np.ones(rows.n)
    clustering = fit_kmeans(
        space, clusters, weights, dimensions=k, eps=eps, starts=starts, seed=seed
    ).clustering

    labels = clustering.assignment.labels
    id_name = joined.id_column or "row"
    label_name = "cluster_" if id_name == "cluster" else "cluster"
    columns = {id_name: ids or list(range(rows.n)), label_name: labels.tolist()}
    types = {id_name: joined.columns.get(id_name, int), label_name: int}
    write_table(destination, [columns], types)

    sizes = np.bincount(labels, minlength=clusters)
    cost_of_one = one_cluster_cost(space, weights)
    gain = max(0.0, cost_of_one - clustering.cost)
    lines = [
        f"Put {counted(rows.n, 'row')} in {counted(int(np.count_nonzero(sizes)), 'cluster')} of "
        f"{sizes[sizes > 0].min():,} to {sizes.max():,} rows. The cost, their summed squared "
        f"distance to the centroids, is {clustering.cost:.6g}."
    ]
    if gain and clusters > 1:
        # Random labels gain this share on average, whatever the rows are.
        by_chance = (clusters - 1) / (rows.n - 1)
        lines.append(
            f"That is {gain / cost_of_one:.2%} less than one cluster costs. "
            f"Random labels would save about {by_chance:.2%}."
        )
    record = {"rows": rows.n, "cost": clustering.cost, "gain": gain, "sizes": sizes.tolist()}
    show(lines, record, as_json, written=[output])


def _is_text(joined: "JoinedInputs") -> bool:
    """Return whether the rows are counts of the words in texts."""
    from lowdim._files.formats.plain_text import PlainTextSource, TextColumnSource

    return all(isinstance(each, PlainTextSource | TextColumnSource) for each in joined.sources)
