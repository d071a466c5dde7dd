"""lowdim search"""

import os
from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import typer

from lowdim.cli.console import UsageError, note
from lowdim.cli.options import IDS_HELP, Json, TableFormat, TableOutput, count, reads
from lowdim.cli.tables import table_destination, write_table
from lowdim.files.options import ReadOptions, names_folder


@reads()
def search(
    index: Annotated[str, typer.Argument(metavar="INDEX", help="An index or a collection.")],
    queries: Annotated[
        str | None,
        typer.Argument(
            metavar="[QUERIES]",
            help="Rows to look up; - is standard input. Without, each row's neighbours.",
        ),
    ] = None,
    neighbours: Annotated[
        int | None, count("--count", help="Neighbours for each query; 10 by default.")
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option("--radius", metavar="R", help="Find all rows this near, instead of --count."),
    ] = None,
    among: Annotated[
        str | None, typer.Option("--among", metavar="IDS", help=f"Find only these rows: {IDS_HELP}")
    ] = None,
    where: Annotated[
        str | None,
        typer.Option(
            "--where",
            metavar="JSON",
            help="Of a collection: find only rows whose metadata matches.",
        ),
    ] = None,
    show: Annotated[
        list[str] | None,
        typer.Option(
            "--show", metavar="COLUMNS", help="Of a collection: metadata to print beside the hits."
        ),
    ] = None,
    output: TableOutput = "-",
    to: TableFormat = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Find each query's nearest rows in an index or a collection."""
    if neighbours is not None and radius is not None:
        raise UsageError("Give --count or --radius, and not both.")
    if queries is None and (radius, among, where) != (None, None, None):
        raise UsageError("--radius, --among and --where need QUERIES.")
    import numpy as np

    from lowdim._core.threads import spans
    from lowdim._loading import load_as
    from lowdim.files.interfaces import Batch, as_list
    from lowdim.files.joined_inputs import JoinedInputs
    from lowdim.jobs import index as jobs
    from lowdim.jobs.collection_source import ShownFields
    from lowdim.search import naming
    from lowdim.search.index import Index

    inputs = [index, queries, among if among and os.path.exists(among) else None]
    destination = table_destination(output, to, as_json, filter(None, inputs))
    fields = ShownFields(index, show or []) if names_folder(index) else None
    if not fields and (where is not None or show):
        raise UsageError("--where and --show need a collection, which lowdim index -o DIR/ makes.")
    opened = fields.state.as_index() if fields else load_as(index, Index, "an index")
    note(
        *["The rows are compressed, so the values are estimates."]
        * opened._snapshot.like.has_estimates
    )
    measure, mask = "product" if opened.metric == "dot" else "distance", None
    if among is not None:
        ids, lacking = jobs.read_ids(opened, among, reading.encoding)
        if lacking and not len(ids):
            raise ValueError(jobs.lacking_message(lacking, among))
        note(*[f"warning: {jobs.lacking_message(lacking, among)}"] if lacking else [])
        snapshot = opened._snapshot
        mask = naming.allowed_positions(snapshot, np.unique(ids))[snapshot.flags()]
    if fields and where is not None:
        mask = fields.matching(where) if mask is None else fields.matching(where) & mask
    candidates = (len(opened) if mask is None else int(mask.sum())) - (queries is None)
    wanted = neighbours or max(1, min(10, candidates))
    if fields and (wanted := min(wanted, candidates)) < 1:
        note("warning: No row matches, so there are no hits.")

    def table(names: Iterable[Any], values: Any, rows: Any) -> dict[str, list[Any]]:
        ids = np.concatenate(rows) if len(rows) else np.arange(0)
        return {
            "query": [name for name, each in zip(names, rows, strict=True) for _ in each],
            "rank": [rank for each in rows for rank in range(1, len(each) + 1)],
            "id": jobs.shown_ids(opened, ids),
            measure: [value for each in values for value in each.tolist()],
        } | (fields.of(ids) if fields else {})

    def find(batch: Batch) -> Any:
        if radius is not None:
            return opened.within(batch.rows, radius, among=mask)
        return opened.search(batch.rows, wanted, among=mask)

    def answers(joined: JoinedInputs) -> Iterator[dict[str, list[Any]]]:
        done, column = 0, joined.id_column
        for batch, found in joined.map(find, "Searching", most_rows=512):
            yield table(
                as_list(batch.columns[column]) if column else range(done, done + batch.rows.n),
                *found,
            )
            done += batch.rows.n

    def own_neighbours() -> Iterator[dict[str, list[Any]]]:
        (values, rows), ids = opened.neighbors(wanted), opened.ids
        for span in spans(len(ids), 4096):
            yield table(jobs.shown_ids(opened, ids[span]), values[span], rows[span])

    id_type = jobs.id_type(opened)
    tables, query_type = own_neighbours(), id_type
    if queries is not None:
        joined = JoinedInputs.open([queries], reading)
        note(*joined.describe())
        jobs.require_fit(joined, opened, index)
        tables, query_type = (
            answers(joined),
            joined.columns.get(joined.id_column or "", int),
        )
    types = {"query": query_type, "rank": int, "id": id_type, measure: float}
    write_table(destination, tables if wanted > 0 else (), types | (fields.types if fields else {}))
