"""Describes what lowdim saved, for `lowdim inspect`."""

import dataclasses
import os
from typing import Any, NamedTuple

from lowdim._core.container import MAGIC, open_container
from lowdim._core.messages import byte_size, counted, listed, quoted
from lowdim._core.metrics import METRIC_NAMES
from lowdim._core.remote import is_url
from lowdim._files.transport.folders import files_in
from lowdim._files.transport.streams import Input
from lowdim._jobs.saved_map import SavedMap
from lowdim._loading import is_collection, restore
from lowdim._reduction import Projection
from lowdim._store import Snapshot, check_every_byte, describe_tuning, read_collection, snapshot_of

_ID_KINDS = {"numbers": "row numbers", "unsigned": "unsigned integers", "uuids": "UUIDs"}
_MOST_KEYS_SHOWN = 20


class Description(NamedTuple):
    """A description in both of its forms."""

    lines: list[str]
    record: dict[str, Any]  # This says the same for --json.


def _describe_snapshot(snapshot: Snapshot) -> Description:
    """Describe the rows and the settings of an index or a collection."""
    schema = snapshot.schema
    segments = len(snapshot.parts)
    if schema.is_text_only:
        form = "text"
        rows = f"{counted(snapshot.n, 'row')} of text alone"
    else:
        form = "sparse" if schema.row_format.is_sparse else "dense"
        if schema.codec:
            form = "compressed"
        dimensions = f"{schema.d:,} dimensions" if schema.d else "named features"
        rows = f"{counted(snapshot.n, f'{form} row')} of {dimensions}"
    source = f", from the column {quoted(schema.id_column)}" if schema.id_column else ""
    lines = [
        f"{rows}, in {counted(segments, 'segment')}." if schema.width else "No rows yet.",
        f"The ids are {_ID_KINDS.get(schema.id_kind, schema.id_kind)}{source}.",
    ]
    if not schema.is_text_only:
        lines.append(
            f"Searched by {schema.metric}, at a recall of {schema.recall:g} ({schema.basis})."
        )
        if schema.codec:
            lines.append("That recall is of the nearest rows by estimate, not of the true ones.")
        lines.append(describe_tuning(snapshot))
    record: dict[str, Any] = {
        "rows": snapshot.n,
        "d": schema.d,
        "stored": form,
        "segments": segments,
        "ids": schema.id_kind,
        "id_column": schema.id_column,
        "metric": schema.metric,
        "recall": schema.recall,
        "basis": schema.basis,
    }
    if schema.text:
        stemmed = f", stemmed as {quoted(schema.text.language)}" if schema.text.language else ""
        lines.append(f"The words of {quoted(schema.text.key)} are indexed{stemmed}.")
        record |= {"text": schema.text.key, "language": schema.text.language}
    if schema.model is not None:
        lines.append(f"The vectors are from the model {quoted(schema.model, 200)}.")
        record["model"] = schema.model
    return Description(lines, record)


def _describe_collection(path: str) -> Description:
    """Describe the collection in a folder, after checking all its bytes."""
    reader = read_collection(path)
    check_every_byte(reader.snapshot)
    size = sum(entry.stat().st_size for entry in os.scandir(path))
    lines, record = _describe_snapshot(reader.snapshot)
    types = {
        key: [kind.name.lower().replace("_", " ") for kind in sorted(kinds)]
        for key, kinds in reader.field_types().items()
    }
    keys = listed((f"{quoted(key)} ({' or '.join(types[key])})" for key in types), _MOST_KEYS_SHOWN)
    lines = [f"{path}: a collection of {byte_size(size)}.", *lines, f"Metadata: {keys or 'none'}."]
    return Description(lines, {"kind": "collection", "bytes": size, **record, "metadata": types})


def _describe_map(saved: SavedMap) -> Description:
    lines = [repr(saved.projection)]
    plan = None
    if saved.plan:
        lines.append(str(saved.plan))
        plan = dataclasses.asdict(saved.plan)
    lines.append(
        f"Its metric is {saved.metric}: neighbours are ranked by {METRIC_NAMES[saved.metric]}."
    )
    record = {"description": repr(saved.projection), "metric": saved.metric, "plan": plan}
    return Description(lines, record)


def _saved_file(path: str) -> Input | None:
    """Return the file at the path, if it starts as those that lowdim saves do."""
    is_one_file = os.path.isfile(path) or (is_url(path) and files_in(path) == [path])
    if not is_one_file:
        return None
    input = Input(path)
    if input.peek(len(MAGIC)) != MAGIC or input.compression:
        return None
    return input


def describe_saved(path: str) -> Description | None:
    """Describe a collection or a saved object, and check its every byte.

    Return None for any other file, and for compressed rows, which are read as data.
    """
    if is_collection(path):
        return _describe_collection(path)
    input = _saved_file(path)
    if input is None:
        return None
    contents = open_container(input.make_seekable(), input.name)
    if contents.kind == "compressed":
        return None
    for array in contents.arrays.values():
        array.whole()  # This verifies the array's checksums.
    saved = restore(contents, input.name)
    if contents.kind == "index":
        details = _describe_snapshot(snapshot_of(saved))
    elif isinstance(saved, Projection):
        details = _describe_map(SavedMap.of(saved, input.name))
    else:
        details = Description([repr(saved)], {"description": repr(saved)})
    size = input.size or 0
    title = f"{input.name}: a saved {type(saved).__name__} of {byte_size(size)}."
    record = {"kind": contents.kind, "bytes": size} | details.record
    return Description([title, *details.lines], record)
