"""A LanceDB table, as a temporary Arrow file, whose columns are then understood as any table's."""

import dataclasses
import os
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from lowdim._core.messages import quoted
from lowdim.files.interfaces import Source
from lowdim.files.opening import open_source
from lowdim.files.options import ReadOptions
from lowdim.files.transport.streams import Input
from lowdim.jobs.stores import chosen, lance_tables, library

_BATCH_ROWS = 4096  # A reader holds a whole batch.


def _delete(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)


def _metric(table: Any, column: str | None) -> str | None:
    """Only an index records one."""
    for index in table.list_indices():
        if list(index.columns) == [column]:
            return str(table.index_stats(index.name).distance_type)
    return None


def open_table(input: Input, options: ReadOptions) -> Source:
    lancedb = library(input, "lancedb", "a LanceDB table", "lancedb")
    folders = {each.resolve().stem: each.resolve() for each in lance_tables(Path(input.path))}
    name = chosen(input, options, list(folders), "LanceDB table")
    descriptor, path = tempfile.mkstemp(".arrow", "lowdim-")
    try:
        with open(descriptor, "wb") as file, input.explaining("a LanceDB table"):
            table = lancedb.connect(folders[name].parent).open_table(name)
            batches = table.search().limit(None).to_batches(_BATCH_ROWS)
            with pa.ipc.new_file(file, batches.schema) as writer:
                for batch in batches:
                    writer.write_batch(batch)
        columns = tuple(
            each for each in options.vector if each != name or name in table.schema.names
        )
        copy = Input(path)
        copy.name = input.name
        source = open_source(copy, dataclasses.replace(options, format="arrow", vector=columns))
    except BaseException:
        _delete(path)
        raise
    weakref.finalize(source, _delete, path)
    source.notes.append(f"from the LanceDB table {quoted(name)}")
    source.metric = _metric(table, source.vector_name)
    if source.metric not in (None, "l2", "cosine", "dot"):
        raise input.error(f"this LanceDB table is searched by {source.metric}, which lowdim lacks.")
    return source
