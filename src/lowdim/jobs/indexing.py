"""What `lowdim index` does, to an index file or to a collection."""

import os
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

from lowdim._core.atomic_writes import Drafts
from lowdim._core.errors import UsageError
from lowdim._core.remote import is_url
from lowdim._core.rows import Rows
from lowdim._loading import load_as
from lowdim.collection.change import Change
from lowdim.collection.folder import Folder
from lowdim.collection.state import State
from lowdim.collection.writer import Writer, as_sole_writer
from lowdim.files.joined_inputs import JoinedInputs
from lowdim.files.options import ReadOptions
from lowdim.files.transport.output import open_output, require_safe
from lowdim.jobs import index as jobs
from lowdim.jobs.collection import Adder, add_here, change_by_files
from lowdim.search.index import Index, told_tuning


class Request(NamedTuple):
    output: str
    files: list[str] | None
    reading: ReadOptions
    metric: str | None  # These three are None unless they were given.
    recall: float | None
    seed: int | None
    is_change: bool  # of what is there, as opposed to a new one
    remove: str | None
    tune: bool
    queries: str | None

    def new_settings(self) -> tuple[str, float, int]:
        return self.metric or "l2", self.recall or 0.99, self.seed or 0

    def require_settings_of(self, index: Index) -> None:
        for flag, given, held in (
            ("--metric", self.metric, index.metric),
            ("--recall", self.recall, index.recall),
            ("--seed", self.seed, index._snapshot.seed),
        ):
            if given not in (None, held):
                raise UsageError(
                    f"The {index._snapshot.owner} keeps its {flag} {held}, so it cannot take "
                    f"{given}. Leave that out, or build a new one."
                )

    def tuning_queries(self, index: Index) -> Rows | None:
        if self.queries is None:
            return None
        return jobs.read_queries(index, self.output, self.queries, self.reading)


class Outcome(NamedTuple):
    written: Index
    added: int
    removed: int
    notes: list[str]  # on how the files were read
    tuned: str


def write_index(request: Request) -> Outcome:
    output, files, reading = request.output, request.files, request.reading
    if request.is_change and is_url(output):
        raise ValueError(
            "Storage has no locks, so two changes at once would lose one. Change a local copy."
        )
    require_safe([output], [*(files or ()), request.queries])
    with jobs.sole_writer(output) if request.is_change else nullcontext():
        joined, removed = None, 0
        if files and not request.is_change:
            joined = JoinedInputs.open(files, reading)
            index = jobs.build_index(joined, *request.new_settings())
        else:
            request.require_settings_of(index := load_as(output, Index, "an index"))
            joined = jobs.open_like(index, files, reading) if files else None
            removed = jobs.change(index, output, joined, request.remove, reading.encoding)
        tuned = index.tune(request.tuning_queries(index)) if request.tune else ""
        with Drafts() as drafts, open_output(output, drafts) as file:
            index._write(file)
    added, notes = (joined.n or 0, joined.describe()) if joined else (0, [])
    return Outcome(index, added, removed, notes, tuned)


def write_collection(request: Request, add: Adder = add_here) -> Outcome:
    """All of it is one commit."""
    output, files = request.output, request.files
    reading = replace(request.reading, rereads=True)
    if any(os.path.realpath(file) == os.path.realpath(output) for file in files or ()):
        raise ValueError(f"The output {output} is also an input. Choose another name.")
    folder = Folder(output)
    if not (files or folder.exists()):
        raise ValueError(f"There is no collection in {output}. Give the files to index.")

    def fill(change: Change) -> tuple[int, int, list[str]]:
        index = change.state.as_index()
        request.require_settings_of(index)
        if len(index) and not request.is_change:
            raise UsageError(
                f"{output} holds a collection with rows. To add to it, give --update. To start "
                "again, delete the folder."
            )
        joined = jobs.open_like(index, files, reading) if files else None
        removed, notes = change_by_files(
            change, output, joined, request.remove, reading.encoding, add
        )
        if request.tune:
            change.tune(request.tuning_queries(change.state.as_index()))
        if joined is None:
            return 0, removed, []
        return joined.n or 0, removed, joined.describe() + notes

    def commit(writer: Writer) -> tuple[State, tuple[int, int, list[str]]]:
        """The first commit makes the collection, so a run that fails leaves none."""
        before = folder.read() if writer.has_collection() else State.new(*request.new_settings())
        return writer.change(before, fill)

    state, (added, removed, notes) = as_sole_writer(folder, commit, may_create=True)
    tuned = told_tuning(state.snapshot) if request.tune else ""
    return Outcome(state.as_index(), added, removed, notes, tuned)
