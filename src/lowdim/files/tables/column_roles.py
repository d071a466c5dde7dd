"""Decides which columns of a table are the vector, which the ids, and which come along."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lowdim._core.messages import counted, listed, printable, quoted
from lowdim._core.types import Array
from lowdim.files.interfaces import Source

# lowdim names the columns that it writes so, and knows them again.
OWN_PREFIX = "lowdim_"
VECTOR_NAMES = {"vector", "vectors", "embedding", "embeddings", "emb", "features", "values", "vec"}

_ID = re.compile(r"(.*_)?(id|ids|uuid|guid)|id_.*|(doc|row|user|item)id|key|pk|barcode")
_ROW_NUMBER = re.compile(r"|index|idx|row(_?(no|num|number|index|idx))?|unnamed_0|(index_)?level_0")
_LABEL = re.compile(r"(.*_)?(label|labels|class|target|category|cluster)|y|qid|fold|split")
_DATE = re.compile(r"(.*_)?(date|datetime|timestamp)|(created|updated)_at")
_NAME = re.compile(r"(.*_)?(name|word|token|term|gene|symbol|sample|cell|file|filename|path|url)")


@dataclass(frozen=True)
class Column:
    name: str | None  # None without a header
    kind: Literal["number", "vector", "other"]
    numbers: Array | None = None  # from the first rows
    is_distinct: bool = False  # text that does not repeat in the first rows


class Layout(NamedTuple):
    vector: list[int]
    ids: int | None
    carried: dict[int, str]  # every column outside the vector, with a name that is unique


def _plain(name: str) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return re.sub(r"[\W_]+", "_", words).strip("_")


def names_no_dimension(name: str) -> bool:
    """Whether a column of this name holds ids, row numbers, labels or dates."""
    return any(pattern.fullmatch(_plain(name)) for pattern in (_ID, _ROW_NUMBER, _LABEL, _DATE))


def looks_like_a_heading(text: str) -> bool:
    return names_no_dimension(text) or bool(_NAME.fullmatch(_plain(text)))


def _family(name: str) -> str | None:
    """What v0, v1 and v2 have in common."""
    stem = re.sub(r"\d+", "#", name)
    return stem if stem != name else None


def describe(names: Sequence[str]) -> str:
    """Numbered runs are shortened, so that any column that is unlike the rest shows."""
    parts = []
    for family, members in itertools.groupby(names, _family):
        run = [printable(name[:40]) for name in members]
        parts += [f"{run[0]} to {run[-1]}"] if family and len(run) > 2 else run
    return listed(parts, 12) if len(parts) <= 12 else f"{listed(parts[:-1], 10)}, and {parts[-1]}"


def _is_whole(numbers: Array | None) -> bool:
    return numbers is not None and bool((numbers == np.round(numbers)).all())


def _counts_up(numbers: Array | None) -> bool:
    if numbers is None or len(numbers) < 4:
        return False
    return _is_whole(numbers) and bool((np.diff(numbers) == 1).all())


class _Chooser:
    def __init__(self, source: Source, columns: Sequence[Column]) -> None:
        self.source, self.options, self.columns = source, source.options, columns
        self.names = [
            f"column {index + 1}" if column.name is None else column.name
            for index, column in enumerate(columns)
        ]
        self.places = {name: index for index, name in reversed(list(enumerate(self.names)))}

    def find(self, text: str, flag: str) -> int:
        """A name, or else a position from 1."""
        for name in (text, text.strip()):
            if name in self.places:
                return self.places[name]
        if text.strip().isdecimal() and 1 <= int(text) <= len(self.names):
            return int(text) - 1
        alike = [index for name, index in self.places.items() if name.lower() == text.lower()]
        if len(alike) == 1:
            return alike[0]
        raise self.source.input.error(
            f"there is no column {quoted(text)} for {flag}. It has {describe(self.names)}."
        )

    def select(self, texts: Iterable[str], flag: str) -> list[int]:
        """Each text is a column, a range FIRST:LAST, or several of those joined by commas."""
        found: list[int] = []
        for text in texts:
            for part in [text] if text in self.places else text.split(","):
                first, colon, last = part.partition(":")
                if part in self.places or not colon:
                    found.append(self.find(part, flag))
                    continue
                start = self.find(first, flag) if first else 0
                found += range(start, self.find(last, flag) + 1 if last else len(self.names))
        return list(dict.fromkeys(found))

    def choose(self) -> Layout:
        options = self.options
        ids = None if options.ids is None else self.find(options.ids, "--ids")
        taken = {ids, *self.select(options.exclude, "--exclude")}
        if options.fields:
            vector = []
        elif options.vector:
            vector = [i for i in self.select(options.vector, "--vector") if i not in taken]
        else:
            vector = self.guess_vector([i for i in range(len(self.names)) if i not in taken])
        if not vector and not options.fields:
            raise self.source.input.error(
                f"no column holds numbers for a vector, among {describe(self.names)}. "
                "Name them with --vector, or use --format text for one document a line."
            )
        inside = set(vector)
        outside = [index for index in range(len(self.names)) if index not in inside]
        ids = self.guess_ids(outside) if ids is None else ids
        carried: dict[int, str] = {}
        used: set[str] = set()
        for index in outside:
            name = self.names[index] or (
                "id" if index == ids and "id" not in self.places else "index"
            )
            carried[index] = name if name not in used else f"{name} (column {index + 1})"
            used.add(carried[index])
        return Layout(vector, ids, carried)

    def guess_vector(self, free: list[int]) -> list[int]:
        if own := [i for i in free if re.fullmatch(rf"{OWN_PREFIX}\d+", self.names[i])]:
            return own
        lists = [i for i in free if self.columns[i].kind == "vector"]
        if len(lists) > 1:
            if len(named := [i for i in lists if self.names[i].lower() in VECTOR_NAMES]) == 1:
                return named
            names = describe([self.names[i] for i in lists])
            raise self.source.input.error(f"{names} all hold vectors. Choose one with --vector.")
        if lists:
            return lists
        vector = [
            i for i in free if self.columns[i].kind == "number" and not self.is_named_apart(i)
        ]
        self.refuse_suspects(vector)
        return vector

    def is_named_apart(self, index: int) -> bool:
        name = self.columns[index].name
        if name is None or (name == "" and index > 0):
            return False
        if name.lower() == "y" and not self.places.keys().isdisjoint(("x", "X", "z", "Z")):
            return False  # a coordinate
        return names_no_dimension(name)

    def refuse_suspects(self, vector: list[int]) -> None:
        """Stops at a column that may be no dimension, though nothing in its name says so."""
        if len(vector) < 3:
            return
        families = [_family(self.columns[i].name or "") for i in vector]
        family, size = Counter(families).most_common(1)[0]
        is_numbered = family is not None and size >= max(3, 0.75 * len(vector))
        has_header = self.columns[vector[0]].name is not None
        inner = [self.columns[i].numbers for i in vector[1:-1]]
        ends = {vector[0], vector[-1]}
        for index, own_family in zip(vector, families, strict=True):
            numbers = self.columns[index].numbers
            if is_numbered and own_family == family and family != "#":
                continue
            if is_numbered and own_family != family:
                reason = "whole numbers, and is named unlike the rest" * _is_whole(numbers)
            elif index not in ends or numbers is None or not _is_whole(numbers):
                continue
            elif _counts_up(numbers) and not any(map(_counts_up, inner)):
                reason = "numbers that count the rows"
            elif (is_numbered or not has_header) and len(numbers) >= 4 and numbers.any():
                reason = "whole numbers, unlike the rest" * (
                    len(inner) > 1 and not any(map(_is_whole, inner))
                )
            else:
                continue
            if reason:
                name = self.names[index]
                given = quoted(name) if has_header else str(index + 1)
                span = f"{self.names[vector[0]]}:{self.names[vector[-1]]}"
                span = quoted(span, 99) if has_header else f"{vector[0] + 1}:{vector[-1] + 1}"
                raise self.source.input.error(
                    f"column {given} holds {reason}, so it may be ids or labels. Keep it out of "
                    f"the vector with --ids {given} or --exclude {given}, or in with "
                    f"--vector {span}."
                )

    def guess_ids(self, outside: list[int]) -> int | None:
        columns = self.columns
        plain = {i: _plain(name) for i in outside if (name := columns[i].name) is not None}
        texts = [i for i in outside if columns[i].is_distinct]
        candidates = itertools.chain(
            (i for i, name in plain.items() if name == "id"),
            (i for i, name in plain.items() if _ID.fullmatch(name)),
            (i for i in texts if _NAME.fullmatch(plain.get(i, ""))),
            (i for i, name in plain.items() if _ROW_NUMBER.fullmatch(name)),
            (i for i in texts if i == 0 and not _LABEL.fullmatch(plain.get(i, ""))),
        )
        return next(candidates, None)


def lay_out(source: Source, columns: Sequence[Column]) -> Layout:
    """Chooses the columns, and notes the choice in the source."""
    chooser = _Chooser(source, columns)
    layout = chooser.choose()
    source.id_column = None if layout.ids is None else layout.carried[layout.ids]
    source.fields = [
        layout.carried[chooser.find(field, "this command")] for field in source.options.fields
    ]
    names = [chooser.names[index] for index in layout.vector]
    if len(names) == 1 and columns[layout.vector[0]].kind == "vector":
        source.vector_name, source.vector_note = names[0], f"the lists in {quoted(names[0])}"
    else:
        source.width = len(names)
        has_names = bool(names) and columns[layout.vector[0]].name is not None
        source.dimension_names = names if has_names else None
        source.vector_note = f"{counted(len(names), 'column')}: {describe(names)}"
    return layout
