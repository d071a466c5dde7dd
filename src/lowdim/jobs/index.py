"""Builds and changes an index from files, whose ids it shares with Python."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from lowdim._core.errors import warn
from lowdim._core.messages import printable
from lowdim._core.rows import HASHED_WIDTH
from lowdim._core.types import Array
from lowdim._loading import restore
from lowdim.files.formats.compressed import CompressedSource
from lowdim.files.formats.json_writers import json_text
from lowdim.files.interfaces import ABSENT
from lowdim.files.joined_inputs import JoinedInputs
from lowdim.files.lines_and_fields import Columns, line_spans
from lowdim.files.opening import open_input
from lowdim.files.options import SUFFIXES, ReadOptions
from lowdim.files.transport.decoding import TextInput
from lowdim.search import naming
from lowdim.search.ids import NUMBERS, TEXT, Ids
from lowdim.search.index import Index


def _as_codes(joined: JoinedInputs) -> tuple[Any, Any] | None:
    """Compressed files that share a codec, as one, with their ids."""
    sources = [each for each in joined.sources if isinstance(each, CompressedSource)]
    if len(sources) < len(joined.sources):
        return None
    if not all(each.codec._reads_as(sources[0].codec) for each in sources):
        warn(
            "The files have different codecs, so their decoded rows are indexed. "
            "To share one codec, compress with --using."
        )
        return None
    whole, *others = (restore(each.contents, each.input.name) for each in sources)
    if others:
        whole._codes = np.concatenate([whole.codes, *(each.codes for each in others)])
    whole._columns = None
    parts = [
        each.stored.ids() if each.stored and each.id_column else [None] * (each.n or 0)
        for each in sources
    ]
    if joined.id_column is None or len(parts) == 1:
        return whole, parts[0] if joined.id_column else None
    return whole, [
        value for part in parts for value in (part if isinstance(part, list) else part.tolist())
    ]


def _gathered(joined: JoinedInputs) -> tuple[Any, Any]:
    rows, _, ids = joined.gather(with_columns=False)
    return rows, [None if name is ABSENT else name for name in ids] if joined.id_column else None


def build_index(joined: JoinedInputs, metric: str, recall: float, seed: int) -> Index:
    X, given = _as_codes(joined) or _gathered(joined)
    if joined.is_open_ended:
        X.width = HASHED_WIDTH  # Queries may have higher indices.
    index = Index(X, metric=metric, recall=recall, seed=seed)
    index._column_names = joined.dimension_names
    try:
        if given is not None:
            index._state = replace(index._state, ids=naming.new_ids(given, len(index)))
    except (TypeError, ValueError) as error:
        warn(f"{error} So these ids only label the commands' answers, and Python sees row numbers.")
        index._state = replace(index._state, labels=Ids.of_bytes(list(map(json_text, given))))
    return index


def require_fit(joined: JoinedInputs, index: Index, path: str) -> None:
    joined.require_width(index.d, f"the index {path}")
    joined.match_columns(index._column_names, f"the index {path}")


def add_files(index: Index, joined: JoinedInputs) -> None:
    codes = _as_codes(joined) if index._has_estimates else None
    has_its_codec = codes and codes[0].codec._reads_as(index._state.store.space.codec)  # type: ignore[union-attr]
    X, given = codes if codes and has_its_codec else _gathered(joined)
    if isinstance(given, np.ndarray) and index._state.ids.kind == TEXT:
        given = given.tolist()
    index.add(X, ids=_spelled_as(index, given) if isinstance(given, list) else given)


def _spelled_as(index: Index, values: list[Any]) -> list[Any]:
    """One format holds as text the integers of another."""
    state = index._state
    if state.labels or not state.ids.n:
        return values
    if state.ids.kind == TEXT:
        return [str(value) if type(value) is int else value for value in values]
    texts = [value for value in values if isinstance(value, str)]
    if wrong := [text for text in texts if not text.strip().removeprefix("-").isdecimal()]:
        kind = "row numbers" if state.ids.kind == NUMBERS else "integers"
        raise ValueError(f"This index's ids are {kind}, and {wrong[0]!r:.60} is not one.")
    return [int(value) if isinstance(value, str) else value for value in values]


def _listed_ids(given: str, encoding: str | None) -> list[Any]:
    if given != "-" and not os.path.exists(given):
        return list(given.split(","))
    input = open_input(given)
    if input.suffix == ".npy":
        with input.explaining("npy"):
            return list(np.load(input.make_seekable()).ravel().tolist())
    if SUFFIXES.get(input.suffix):
        header = True if SUFFIXES[input.suffix] in ("csv", "tsv") else None
        table = Columns(input, ReadOptions(encoding=encoding, header=header), ["id"])
        return [
            value for batch, first in table.batches() for value in table.values(batch, first, 0)
        ]
    text = TextInput(input, encoding)
    with input.explaining("text"):
        lines = [
            text.decode(chunk.data[begin:end])
            for chunk in text.chunks()
            for begin, end in line_spans(chunk).tolist()
        ]
    return [line for line in lines if line]


def read_ids(index: Index, given: str, encoding: str | None) -> tuple[Array, list[Any]]:
    """The rows that a file or a list names, by the index's own ids; and the names that it lacks."""
    state, values = index._state, _listed_ids(given, encoding)
    try:
        values = _spelled_as(index, values)
    except ValueError as error:
        raise ValueError(f"{error}{_no_such_file(given)}") from None
    if state.labels:  # A label may be text or a number, or be missing and shown as a row number.
        texts = list(map(str, values))
        as_text, as_number = (
            state.labels.find(each) for each in (naming.as_labels(texts), Ids.of(texts))
        )
        numbers = state.ids.find(
            Ids.of([int(text) if text.isdecimal() and len(text) < 19 else -1 for text in texts])
        )
        is_bare = state.labels.edges[numbers[1]] == state.labels.edges[numbers[1] + 1]
        places, slots = (
            np.concatenate([a, b, c[is_bare]])
            for a, b, c in zip(as_text, as_number, numbers, strict=True)
        )
    else:
        places, slots = naming.living_matches(state, Ids.of(values))
    lacking = np.flatnonzero(np.bincount(places, minlength=len(values)) == 0)
    return state.ids.at(slots), [values[place] for place in lacking.tolist()]


def _no_such_file(given: str) -> str:
    return f" Nor is there a file {printable(given)[:80]}." * (
        given != "-" and not os.path.exists(given)
    )


def lacking_message(lacking: list[Any], given: str) -> str:
    others = f", nor are {len(lacking) - 1:,} more" * (len(lacking) > 1)
    hint = _no_such_file(given) * ("," not in given)
    return f"The id {lacking[0]!r:.60} is not in the index{others}.{hint}"


def shown_ids(index: Index, ids: Array) -> list[Any]:
    """As the commands answer."""
    state = index._state
    if not state.labels:
        return list(ids.tolist())
    slots = ids if state.ids.keys is None else np.searchsorted(state.ids.keys[: state.ids.n], ids)
    labels = state.labels.bytes_at(slots)
    return [
        json.loads(label) if label else row for label, row in zip(labels, ids.tolist(), strict=True)
    ]


def id_type(index: Index) -> type:
    state = index._state
    if not state.labels:
        return object if state.ids.kind == TEXT else int
    labels = state.labels.bytes_at(np.arange(state.labels.n))
    return int if all(label.isdigit() and len(label) < 19 for label in labels) else object


@contextmanager
def sole_writer(path: str) -> Iterator[None]:
    """Two changes at once would each replace the file, and one of them would be lost."""
    while True:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                yield
                return
