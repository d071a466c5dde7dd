"""lowdim search"""

import json
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from lowdim.cli.console import UsageError, load_as, note
from lowdim.cli.options import Json, TableFormat, TableOutput, count, reads
from lowdim.cli.tables import table_destination, write_table
from lowdim.files.options import ReadOptions


@reads()
def search(
    index: Annotated[str, typer.Argument(metavar="INDEX", help="From lowdim index.")],
    queries: Annotated[
        str, typer.Argument(metavar="QUERIES", help="Rows to look up; - is standard input.")
    ],
    neighbours: Annotated[
        int | None, count("--count", help="Neighbours for each query; 10 by default.")
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option("--radius", metavar="R", help="Find all rows this near, instead of --count."),
    ] = None,
    output: TableOutput = "-",
    to: TableFormat = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Find each query's nearest rows in an index."""
    if neighbours is not None and radius is not None:
        raise UsageError("Give --count or --radius, and not both.")
    from lowdim.files.interfaces import Batch, as_list
    from lowdim.files.joined_inputs import Collection
    from lowdim.search.index import Index

    destination = table_destination(output, to, as_json, [index, queries])
    opened = load_as(index, Index, "an index")
    collection = Collection.open([queries], reading)
    note(*collection.describe())
    collection.require_width(opened.d, f"the index {index}")
    collection.match_columns(opened._column_names, f"the index {index}")
    labels = opened._labels.split(b"\n") if opened._labels else []
    measure = "product" if opened.metric == "dot" else "distance"

    def find(batch: Batch) -> Any:
        if radius is not None:
            return opened.within(batch.rows, radius)
        return opened.search(batch.rows, neighbours or max(1, min(10, len(opened))))

    def tables() -> Iterator[dict[str, list[Any]]]:
        done = 0
        for batch, (values, rows) in collection.map(find, "Searching", most_rows=256):
            names = (
                as_list(batch.columns[collection.id_column])
                if collection.id_column
                else range(done, done + batch.rows.n)
            )
            done += batch.rows.n
            found = [row for each in rows for row in each.tolist()]
            yield {
                "query": [name for name, each in zip(names, rows, strict=True) for _ in each],
                "rank": [rank for each in rows for rank in range(1, len(each) + 1)],
                "id": [json.loads(labels[row]) if row < len(labels) else row for row in found],
                measure: [value for each in values for value in each.tolist()],
            }

    are_numbers = len(labels) in (0, len(opened)) and all(
        name.isdigit() and len(name) < 19 for name in labels
    )
    query_type = collection.columns.get(collection.id_column or "", int)
    write_table(
        destination,
        tables(),
        {"query": query_type, "rank": int, "id": int if are_numbers else object, measure: float},
    )
