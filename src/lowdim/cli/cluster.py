"""lowdim cluster"""

from typing import Annotated

from lowdim._core.messages import counted
from lowdim.cli.console import UsageError, note, show
from lowdim.cli.options import (
    Files,
    Json,
    Seed,
    TableFormat,
    TableOutput,
    count,
    eps_option,
    reads,
)
from lowdim.cli.tables import table_destination, write_table
from lowdim.files.options import ReadOptions


@reads()
def cluster(
    files: Files,
    clusters: Annotated[int, count("--clusters", help="How many clusters.")],
    output: TableOutput = "-",
    eps: Annotated[
        float | None, eps_option("Work in enough dimensions to keep distances within 1 +- E.")
    ] = None,
    k: Annotated[int | None, count("-k", help="Dimensions to work in; 64 by default.")] = None,
    starts: Annotated[
        int, count("--starts", help="Runs from different seeds; the best is kept.")
    ] = 1,
    seed: Seed = 0,
    to: TableFormat = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Write each row's k-means cluster beside its id."""
    if eps is not None and k is not None:
        raise UsageError("Give --eps or -k, and not both.")
    import numpy as np

    from lowdim._core.rows import SparseRows
    from lowdim.clustering.kmeans import fit_kmeans
    from lowdim.clustering.spaces import space_of
    from lowdim.files.joined_inputs import JoinedInputs

    destination = table_destination(output, to, as_json, files)
    joined = JoinedInputs.open(files, reading)
    rows, _, ids = joined.gather(with_columns=False)
    note(*joined.describe())
    if clusters > rows.n:
        raise ValueError(
            f"{joined.name} has {counted(rows.n, 'row')}, too few for {clusters:,} clusters."
        )
    if isinstance(rows, SparseRows):
        rows = rows.without_unused_columns()[0]
    found = fit_kmeans(
        space_of(rows), clusters, np.ones(rows.n), dimensions=k, eps=eps, starts=starts, seed=seed
    ).clustering

    labels = found.assignment.labels
    name = joined.id_column or "row"
    columns = {
        name: ids or list(range(rows.n)),
        "cluster_" if name == "cluster" else "cluster": labels.tolist(),
    }
    write_table(
        destination,
        [columns],
        dict(zip(columns, (joined.columns.get(name, int), int), strict=True)),
    )
    sizes = np.bincount(labels, minlength=clusters)
    summary = (
        f"Put {counted(rows.n, 'row')} in {counted(int(np.count_nonzero(sizes)), 'cluster')} of "
        f"{sizes[sizes > 0].min():,} to {sizes.max():,} rows. The cost, their summed squared "
        f"distance to the centroids, is {found.cost:.6g}."
    )
    record = {"rows": rows.n, "cost": found.cost, "sizes": sizes.tolist()}
    show([summary], record, as_json, written=[output])
