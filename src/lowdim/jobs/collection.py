"""Fills a collection from files, whose other columns become its metadata."""

import datetime
import json
import re
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from lowdim._core.errors import IdError, RowError, rows_from, warn
from lowdim._core.gathering import Pile
from lowdim._core.inputs import as_rows
from lowdim._core.messages import listed, printable, quoted
from lowdim._core.rows import HASHED_WIDTH, Rows
from lowdim._loading import restore
from lowdim.collection.change import Change
from lowdim.collection.filters import parsed
from lowdim.collection.state import State
from lowdim.collection.values import FAMILIES, MOST_DEPTH, Type
from lowdim.files.formats.compressed import CompressedSource
from lowdim.files.formats.json_writers import as_text
from lowdim.files.interfaces import ABSENT, Batch, as_list
from lowdim.files.joined_inputs import JoinedInputs
from lowdim.jobs import index as index_jobs
from lowdim.jobs.cell_types import MISSING, CellReader, Survey, choose_readers
from lowdim.search import naming
from lowdim.search.changes import first_store
from lowdim.search.ids import NUMBERS, Ids
from lowdim.search.row_store import exact_store

_UNTYPED_FORMATS = ("csv", "tsv", "xlsx", "arff")
_SEGMENT_VALUES, _SEGMENT_ROWS = 1 << 25, 1 << 17
Readers: TypeAlias = dict[str, CellReader]
Surveys: TypeAlias = dict[str, Survey]


def held_families(state: State) -> dict[str, str]:
    """What each key holds. Text is the exception beside another family, and N/A is no text."""
    found = {}
    for key, types in state.field_types().items():
        families = {FAMILIES.get(kind) for kind in types} & {"numbers", "dates", "booleans"}
        if len(families) == 1:
            found[key] = str(families.pop())
        elif Type.TEXT in types and _has_text(state, key):
            found[key] = "text"
    return found


def _has_text(state: State, key: str) -> bool:
    name = f"${key}" if key.startswith("$") else key
    where = parsed({name: {"$gte": "", "$nin": list(MISSING)}})
    return bool(where and state.matching(where).any())


def untyped_columns(joined: JoinedInputs) -> set[str]:
    """Those that a format without types gives as text."""
    found = set[str]()
    for source in joined.sources:
        if source.format in _UNTYPED_FORMATS:
            found |= {name for name, kind in source.columns.items() if kind is str}
    return found - {joined.id_column}


def survey_cells(joined: JoinedInputs, held: dict[str, str]) -> Surveys:
    surveys = {name: Survey() for name in untyped_columns(joined)}
    families = {name: held[name] for name in held if held[name] != "text"}
    sources = [source for source in joined.sources if source.format in _UNTYPED_FORMATS]
    if not surveys:
        return surveys
    batches: Any = joined.map(lambda _: None, "Reading", sources)
    with closing(batches):
        for batch, _ in batches:
            in_doubt = [name for name in surveys if surveys[name].fitting or name in families]
            if not in_doubt:
                break
            for name in in_doubt:
                cells = (cell for cell in as_list(batch.columns[name]) if isinstance(cell, str))
                surveys[name] = surveys[name].joined(Survey.of(cells, families.get(name)))
    return surveys


def joined_surveys(first: Surveys, second: Surveys) -> Surveys:
    return {
        name: first.get(name, Survey()).joined(second.get(name, Survey()))
        for name in first | second
    }


def cell_readers(joined: JoinedInputs, surveys: Surveys, held: dict[str, str]) -> Readers:
    decimals = {getattr(source, "decimal", ".") for source in joined.sources}
    # JSON has no dates, so ISO text stands for one under a key that holds dates.
    dated = {name: CellReader("plain dates", True) for name in held if held[name] == "dates"}
    return dated | choose_readers(surveys, held, decimals)


class FileRows:
    """The rows of some files in runs that each fill a segment, with their ids and metadata."""

    def __init__(self, joined: JoinedInputs, readers: Readers) -> None:
        self._joined, self._readers = joined, readers
        self._stringified = set[str]()
        self._odd_cells: dict[str, str] = {}  # the first of each column that its reader left

    def _value(self, name: str, value: Any, depth: int = 0) -> Any:
        if value is None or type(value) in (str, int, float, bool) or depth > MOST_DEPTH:
            return value
        if isinstance(value, list | tuple):
            return [self._value(name, item, depth + 1) for item in value]
        if isinstance(value, dict):
            return {key: self._value(name, item, depth + 1) for key, item in value.items()}
        if isinstance(value, datetime.date) and not getattr(value, "nanosecond", 0):
            return value
        self._stringified.add(name)
        return as_text(value)

    def _read_cell(self, name: str, cell: str) -> Any:
        if cell.strip() in MISSING:
            return ABSENT
        value = self._readers[name].value(cell)
        if value is None:
            self._odd_cells.setdefault(name, cell)
        return cell if value is None else value

    def _metadata(self, batch: Batch) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [{} for _ in range(batch.rows.n)]
        for name in (name for name in batch.columns if name != self._joined.id_column):
            for row, value in zip(rows, as_list(batch.columns[name]), strict=True):
                if name in self._readers and isinstance(value, str):
                    value = self._read_cell(name, value)
                if value is not ABSENT:
                    row[name] = self._value(name, value)
        return rows

    def _warn_of_text(self) -> None:
        if self._stringified:
            names = listed(map(quoted, sorted(self._stringified)))
            warn(f"Values of {names} are neither JSON nor dates, so they are kept as text.")
        for name, cell in self._odd_cells.items():
            family = self._readers[name].family
            warn(
                f"The column {quoted(name)} holds {family}, but has cells such as {quoted(cell)}. "
                f"Those are kept as text, which a filter on {family} does not match."
            )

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
        self._warn_of_text()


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


def add_here(change: Change, joined: JoinedInputs) -> Readers:
    """Returns how the columns that are more than text were read."""
    held = held_families(change.state) if joined.columns.keys() - {joined.id_column} else {}
    readers = cell_readers(joined, survey_cells(joined, held), held)
    add_files(change, joined, readers)
    return readers


Adder: TypeAlias = Callable[[Change, JoinedInputs], Readers]


def _require_ids(ids: list[Any], joined: JoinedInputs, first_row: int) -> None:
    """Empty text is an id only if --ids says so."""
    is_guessed = joined.sources[0].options.ids is None
    for row, id in enumerate(ids, first_row):
        if id is None or (is_guessed and id == ""):
            raise IdError(f"Row {row} has no id in {quoted(joined.id_column)}.")


def add_files(change: Change, joined: JoinedInputs, readers: Readers) -> None:
    like: Any = change.state.snapshot.like
    is_coded = like.has_estimates or not like.width
    compressed, _ = (is_coded and index_jobs.as_codes(joined)) or (None, None)
    if compressed is not None and like.width and not compressed.codec._reads_as(like.space.codec):
        compressed = None
    done, codes = 0, None if compressed is None else compressed.codes
    for rows, ids, metadata in FileRows(joined, readers):
        _require_ids(ids or [], joined, done)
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


def _forget_ids(change: Change, joined: JoinedInputs) -> None:
    """The column becomes metadata, and the rows are numbered."""
    joined.id_column = None
    for source in joined.sources:
        source.id_column = None
        source.options = replace(source.options, guesses_ids=False)
    change.state = replace(change.state, id_column=None)


def _add_with_sound_ids(change: Change, joined: JoinedInputs, add: Adder) -> Readers:
    """A column that only looks like ids gives way. Trying it first saves a pass over the files."""
    before, column = change.state, joined.id_column
    is_guessed = column is not None and joined.sources[0].options.ids is None
    if not is_guessed or before.snapshot.id_kind != NUMBERS:
        return add(change, joined)
    if before.snapshot.next_number:  # The collection numbers its rows already.
        if column in before.field_types():
            _forget_ids(change, joined)
        return add(change, joined)
    try:
        return add(change, joined)
    except IdError as error:
        warn(
            f"{quoted(column)} cannot be the ids, so it is kept as metadata and the rows are "
            f"numbered. To name the ids, give --ids. ({str(error).partition('. ')[0].rstrip('.')}.)"
        )
    change.state = before
    _forget_ids(change, joined)
    return add(change, joined)


def _notes_on(readers: Readers, joined: JoinedInputs) -> list[str]:
    notes = []
    for family, label in (
        ("numbers", "Kept as numbers"),
        ("booleans", "Kept as booleans"),
        ("dates", "Read as dates"),
    ):
        names = [name for name in joined.columns if name in readers]
        if names := sorted(name for name in names if readers[name].family == family):
            notes.append(f"  {label}: {listed(map(printable, names), 20)}.")
    return notes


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
        notes = _notes_on(_add_with_sound_ids(change, joined, add), joined)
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

    def holds_dates(key: str) -> bool:
        may_have_dates = re.search(r'"\d{4}-', text) is not None
        return may_have_dates and not {Type.DATE, Type.DATETIME}.isdisjoint(state.types_under(key))

    def with_dates(value: Any, is_dated: bool) -> Any:
        if isinstance(value, dict):
            return {k: with_dates(each, is_dated or holds_dates(k)) for k, each in value.items()}
        if isinstance(value, list):
            return [with_dates(each, is_dated) for each in value]
        with suppress(TypeError, ValueError):
            return datetime.datetime.fromisoformat(value) if is_dated else value
        return value

    try:
        return with_dates(json.loads(text, object_pairs_hook=refuse_repeats), False)
    except (ValueError, RecursionError) as error:
        problem = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise ValueError(
            f"""--where must be JSON, such as '{{"year": {{"$gte": 2020}}}}', but {problem}."""
        ) from None
