"""Describes what lowdim saved, for `lowdim inspect`."""

import os
from typing import Any

from lowdim._core.container import MAGIC, open_container
from lowdim._core.messages import byte_size, counted, listed, quoted
from lowdim._core.remote import is_url
from lowdim._core.rows import HASHED_WIDTH
from lowdim._loading import is_collection, restore
from lowdim.collection.collection import Collection
from lowdim.collection.folder import check_every_byte
from lowdim.files.transport.folders import files_in
from lowdim.files.transport.streams import Input
from lowdim.search.maintenance import describe_tuning
from lowdim.search.snapshot import Snapshot

Description = tuple[list[str], dict[str, Any]]
_ID_KINDS = {"numbers": "row numbers", "unsigned": "unsigned integers", "uuids": "UUIDs"}


def describe_snapshot(snapshot: Snapshot, id_column: str | None) -> Description:
    like = snapshot.like
    d = None if like.width in (0, HASHED_WIDTH) else like.width
    form = "compressed" if like.has_estimates else "sparse" if like.is_sparse else "dense"
    source = f", from the column {quoted(id_column)}" if id_column else ""
    lines = [
        f"{counted(snapshot.n, f'{form} row')} of {f'{d:,} dimensions' if d else 'named features'}"
        f", in {counted(len(snapshot.parts), 'segment')}."
        if like.width
        else "No rows yet.",
        f"The ids are {_ID_KINDS.get(snapshot.id_kind, snapshot.id_kind)}{source}.",
        f"Searched by {like.metric}, at a recall of {snapshot.recall:g} ({snapshot.basis}).",
        describe_tuning(snapshot),
    ]
    record = {"rows": snapshot.n, "d": d, "stored": form, "segments": len(snapshot.parts)}
    record |= {"ids": snapshot.id_kind, "id_column": id_column, "metric": like.metric}
    return lines, record | {"recall": snapshot.recall, "basis": snapshot.basis}


def _describe_collection(path: str) -> Description:
    with Collection(path, read_only=True) as collection:
        state = collection._current()
    check_every_byte(state)
    size = sum(entry.stat().st_size for entry in os.scandir(path))
    lines, record = describe_snapshot(state.snapshot, state.id_column)
    types = {
        key: [kind.name.lower().replace("_", " ") for kind in sorted(kinds)]
        for key, kinds in state.field_types().items()
    }
    keys = listed((f"{quoted(key)} ({' or '.join(types[key])})" for key in types), 20)
    lines = [f"{path}: a collection of {byte_size(size)}.", *lines, f"Metadata: {keys or 'none'}."]
    return lines, {"kind": "collection", "bytes": size, **record, "metadata": types}


def describe_saved(path: str) -> Description | None:
    """None for other files, and for compressed rows, which are read as data. Checks every byte."""
    if is_collection(path):
        return _describe_collection(path)
    if not (os.path.isfile(path) or (is_url(path) and files_in(path) == [path])):
        return None
    if (input := Input(path)).peek(len(MAGIC)) != MAGIC or input.compression:
        return None
    path = input.name
    if (contents := open_container(input.make_seekable(), path)).kind == "compressed":
        return None
    for array in contents.arrays.values():
        array.whole()
    thing, size = restore(contents, path), input.size or 0
    lines, record = [repr(thing)], dict[str, Any](description=repr(thing))
    if contents.kind == "index":
        lines, record = describe_snapshot(thing._snapshot, thing._id_column)
    title = f"{path}: a saved {type(thing).__name__} of {byte_size(size)}."
    return [title, *lines], {"kind": contents.kind, "bytes": size} | record
