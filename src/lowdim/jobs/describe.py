"""Describes what lowdim saved, for `lowdim inspect`."""

import os
from typing import Any

from lowdim._core.container import MAGIC, open_container
from lowdim._core.messages import byte_size, counted, quoted
from lowdim._core.rows import HASHED_WIDTH
from lowdim._loading import restore
from lowdim.search.maintenance import describe_tuning
from lowdim.search.snapshot import Snapshot

Description = tuple[list[str], dict[str, Any]]
_ID_KINDS = {"numbers": "row numbers", "unsigned": "unsigned integers", "uuids": "UUIDs"}


def describe_snapshot(snapshot: Snapshot, id_column: str | None) -> Description:
    like = snapshot.like
    d = None if like.width == HASHED_WIDTH else like.width
    form = "compressed" if like.has_estimates else "sparse" if like.is_sparse else "dense"
    source = f", from the column {quoted(id_column)}" if id_column else ""
    lines = [
        f"{counted(snapshot.n, f'{form} row')} of {f'{d:,} dimensions' if d else 'named features'}"
        f", in {counted(len(snapshot.parts), 'segment')}.",
        f"The ids are {_ID_KINDS.get(snapshot.id_kind, snapshot.id_kind)}{source}.",
        f"Searched by {like.metric}, at a recall of {snapshot.recall:g} ({snapshot.basis}).",
        describe_tuning(snapshot),
    ]
    record = {"rows": snapshot.n, "d": d, "stored": form, "segments": len(snapshot.parts)}
    record |= {"ids": snapshot.id_kind, "id_column": id_column, "metric": like.metric}
    return lines, record | {"recall": snapshot.recall, "basis": snapshot.basis}


def describe_saved(path: str) -> Description | None:
    """None for other files, and for compressed rows, which are read as data. Checks every byte."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            return None
    if (contents := open_container(path)).kind == "compressed":
        return None
    for array in contents.arrays.values():
        array.whole()
    thing, size = restore(contents, path), os.path.getsize(path)
    lines, record = [repr(thing)], dict[str, Any](description=repr(thing))
    if contents.kind == "index":
        lines, record = describe_snapshot(thing._snapshot, thing._id_column)
    title = f"{path}: a saved {type(thing).__name__} of {byte_size(size)}."
    return [title, *lines], {"kind": contents.kind, "bytes": size} | record
