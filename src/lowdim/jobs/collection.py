"""Fills a collection from files, whose other columns become its metadata."""

import datetime
import json
import re
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from lowdim._core.errors import RowError, rows_from, warn
from lowdim._core.gathering import Pile
from lowdim._core.inputs import as_rows
from lowdim._core.messages import listed, printable, quoted
from lowdim._core.rows import HASHED_WIDTH, Rows
from lowdim._loading import restore
from lowdim.collection.change import Change
from lowdim.collection.state import State
from lowdim.collection.values import MOST_DEPTH, Type
from lowdim.files.formats.compressed import CompressedSource
from lowdim.files.formats.json_writers import as_text
from lowdim.files.interfaces import ABSENT, Batch, as_list
from lowdim.files.joined_inputs import JoinedInputs
from lowdim.jobs import index as index_jobs
from lowdim.search import naming
from lowdim.search.changes import first_store
from lowdim.search.ids import Ids
from lowdim.search.row_store import exact_store

_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,299})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")
_UNTYPED_FORMATS = ("csv", "tsv", "xlsx", "arff")
_SEGMENT_VALUES, _SEGMENT_ROWS = 1 << 25, 1 << 17


def textual_keys(state: State) -> set[str]:
    return {key for key, types in state.field_types().items() if Type.TEXT in types}


def has_untyped_columns(joined: JoinedInputs) -> bool:
    is_untyped = all(source.format in _UNTYPED_FORMATS for source in joined.sources)
    return is_untyped and bool(joined.columns.keys() - {joined.id_column})


def numeric_columns(joined: JoinedInputs, textual: set[str]) -> set[str]:
    """The columns of a text table that hold only numbers, which filters must see as numbers.

    One that the collection holds as text stays text, and so does one with a cell such as 007.
    """
    found = {name for name, kind in joined.columns.items() if kind is str}
    found -= {joined.id_column, *textual}
    batches: Any = joined.map(lambda _: None, "Reading")
    with closing(batches):
        while found and (each := next(batches, None)):
            for name in list(found):
                cells = (cell for cell in as_list(each[0].columns[name]) if cell is not ABSENT)
                if not all(map(_NUMBER.fullmatch, filter(None, cells))):
                    found.remove(name)
    return found


class FileRows:
    """The rows of some files in runs that each fill a segment, with their ids and metadata."""

    def __init__(self, joined: JoinedInputs, numeric: set[str]) -> None:
        self._joined, self._numeric, self.stringified = joined, numeric, set[str]()

    def _value(self, name: str, value: Any, depth: int = 0) -> Any:
        if value is None or type(value) in (str, int, float, bool) or depth > MOST_DEPTH:
            return value
        if isinstance(value, list | tuple):
            return [self._value(name, item, depth + 1) for item in value]
        if isinstance(value, dict):
            return {key: self._value(name, item, depth + 1) for key, item in value.items()}
        if isinstance(value, datetime.date) and not getattr(value, "nanosecond", 0):
            return value
        self.stringified.add(name)
        return as_text(value)

    def _metadata(self, batch: Batch) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [{} for _ in range(batch.rows.n)]
        for name in (name for name in batch.columns if name != self._joined.id_column):
            for row, value in zip(rows, as_list(batch.columns[name]), strict=True):
                if value is not ABSENT and name not in self._numeric:
                    row[name] = self._value(name, value)
                elif value is not ABSENT and value:
                    row[name] = json.loads(value)
        return rows

    def __iter__(self) -> Iterator[tuple[Rows, list[Any] | None, list[dict[str, Any]]]]:
        joined, pile, ids, metadata = self._joined, None, list[Any](), list[dict[str, Any]]()
        is_sparse, column = joined.nonzeros_per_row is not None, joined.id_column
        most = min(_SEGMENT_ROWS, _SEGMENT_VALUES // (joined.nonzeros_per_row or joined.width))
        for batch, _ in joined.map(Batch.require_finite, "Indexing"):
            pile = pile or Pile(joined.name, joined.dtype, is_sparse, False)
            pile.append(batch.rows)
            metadata += self._metadata(batch)
            if column:
                ids += [None if id is ABSENT else id for id in as_list(batch.columns[column])]
            if pile.n >= most:
                yield pile.finish(joined.width), ids if column else None, metadata
                pile, ids, metadata = None, [], []
        if pile:
            yield pile.finish(joined.width), ids if column else None, metadata
        if self.stringified:
            names = listed(map(quoted, sorted(self.stringified)))
            warn(f"Values of {names} are neither JSON nor dates, so they are kept as text.")


def prepare(change: Change, joined: JoinedInputs, path: str) -> None:
    """Matches the files' dimensions to the collection's, or sets a new one's from them."""
    if change.state.has_width:
        index_jobs.require_fit(joined, change.state.as_index(), path)
        return
    if joined.is_open_ended:
        joined.width = HASHED_WIDTH  # Later rows and queries may have higher indices.
    names, column = joined.dimension_names, joined.id_column
    change.state = replace(change.state, column_names=names, id_column=column)


def set_width(change: Change, joined: JoinedInputs) -> None:
    """Gives a collection without rows the kind that these files' rows will have."""
    snapshot: Any = change.state.snapshot
    like, first = snapshot.like, joined.sources[0]
    if snapshot.parts or (like.width and not like.has_estimates):
        return
    if like.has_estimates:
        codec, rows = like.space.codec, next(iter(first.pieces()))().rows
        like = like.starting_with(codec, like.metric, codec.encode(rows))
    elif isinstance(first, CompressedSource) and index_jobs.share_codec(joined):
        like = first_store(restore(first.contents, first.input.name), like.metric)
    elif joined.nonzeros_per_row is None:
        like = first_store(np.empty((0, joined.width)), like.metric)
    else:
        like = exact_store(as_rows([{}]), like.metric, joined.width, True, joined.dtype)
    change.state = replace(change.state, snapshot=replace(snapshot, like=like.take(np.arange(0))))


def add_here(change: Change, joined: JoinedInputs) -> set[str]:
    """Returns the columns that were kept as numbers."""
    numeric = set[str]()
    if has_untyped_columns(joined):
        numeric = numeric_columns(joined, textual_keys(change.state))
    add_files(change, joined, numeric)
    return numeric


Adder: TypeAlias = Callable[[Change, JoinedInputs], set[str]]


def add_files(change: Change, joined: JoinedInputs, numeric: set[str]) -> None:
    like: Any = change.state.snapshot.like
    is_coded = like.has_estimates or not like.width
    compressed, _ = (is_coded and index_jobs.as_codes(joined)) or (None, None)
    if compressed is not None and like.width and not compressed.codec._reads_as(like.space.codec):
        compressed = None
    done, codes = 0, None if compressed is None else compressed.codes
    for rows, ids, metadata in FileRows(joined, numeric):
        if compressed is not None and codes is not None:
            compressed._codes = codes[done : done + rows.n]
        try:
            with rows_from(done):
                ids = ids and index_jobs.spelled_as(change.state.snapshot, ids)
                X = rows if compressed is None else compressed
                change.insert(X, ids, metadata if any(metadata) else None, replaces=False)
        except RowError as error:
            raise ValueError(f"{joined.name}, row {error.row}: {error.problem}") from None
        done += rows.n


def change_by_files(
    change: Change,
    path: str,
    joined: JoinedInputs | None,
    remove: str | None,
    encoding: str | None,
    add: Adder,
) -> tuple[int, list[str]]:
    """Removes rows, and then adds those of the files. Returns how many went, and some notes."""
    removed, lacking, notes = 0, list[Any](), []
    if joined:
        prepare(change, joined, path)
    if remove is not None:
        ids, lacking = index_jobs.read_ids(change.state.as_index(), remove, encoding)
        positions = np.unique(naming.positions_of(change.state.snapshot, Ids.of(ids)))
        change.remove(positions)
        removed = len(positions)
    if joined:
        if numeric := add(change, joined):
            notes.append(f"  Kept as numbers: {listed(map(printable, sorted(numeric)), 20)}.")
    snapshot = change.state.snapshot
    spelled = index_jobs.spelled_as(snapshot, lacking)
    if lacking := [id for id in spelled if not naming.contains(snapshot, id)]:
        message = index_jobs.lacking_message(lacking, remove or "", "collection")
        raise ValueError(f"{message} Nothing was changed.")
    return removed, notes


def parse_where(text: str, state: State) -> Any:
    """JSON has no dates, so ISO text stands for one under a key that holds dates."""

    def refuse_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise ValueError("an object has one key twice. Join the two with $and")
        return found

    def with_dates(value: Any, is_dated: bool) -> Any:
        if isinstance(value, dict):
            return {k: with_dates(each, is_dated or k in dated) for k, each in value.items()}
        if isinstance(value, list):
            return [with_dates(each, is_dated) for each in value]
        with suppress(TypeError, ValueError):
            return datetime.datetime.fromisoformat(value) if is_dated else value
        return value

    types = state.field_types() if re.search(r'"\d{4}-', text) else {}
    dated = {key for key in types if types[key] & {Type.DATE, Type.DATETIME}}
    try:
        return with_dates(json.loads(text, object_pairs_hook=refuse_repeats), False)
    except (ValueError, RecursionError) as error:
        problem = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise ValueError(
            f"""--where must be JSON, such as '{{"year": {{"$gte": 2020}}}}', but {problem}."""
        ) from None
