"""Rows in partitions that workers hold or read: an array's chunks, or files."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar

import dask
import numpy as np

from lowdim._core.errors import collected_warnings, warn_once_each
from lowdim._core.gathering import Pile
from lowdim._core.passes import Passes
from lowdim._core.rows import Rows
from lowdim._core.threads import spans
from lowdim._core.types import Array

Result = TypeVar("Result")
Work = Callable[[Passes, int], Result]  # takes a partition's rows and its number
_JOINED_AT_ONCE = 4  # bounds what one task holds


def _with_warnings(work: Work[Result], rows: Passes, index: int) -> tuple[Result, list[str]]:
    """They would otherwise stay in the worker's log."""
    with collected_warnings() as messages:
        return work(rows, index), messages


def _joined(
    join: Callable[[Result, Result], Result], *parts: tuple[Result, list[str]]
) -> tuple[Result, list[str]]:
    """Joining may change the first, which a task that is run again would still need."""
    first, *others = (result for result, _ in parts)
    messages = dict.fromkeys(message for _, own in parts for message in own)
    return reduce(join, others, copy.deepcopy(first)), list(messages)


def _take(numbers: Array, edges: Array, rows: Passes, index: int) -> list[Rows]:
    inside = numbers[slice(*numbers.searchsorted(edges[index : index + 2]))]
    return [rows.take(inside - edges[index])]


def _on_part(work: Callable[[Passes], Result], rows: Passes, _: int) -> Result:
    return work(rows)


def _map(work: Callable[[Rows], Result], rows: Passes, _: int) -> list[tuple[None, Result]]:
    return [(None, result) for _, result in rows.map(work, "")]


class Partitions(Passes):
    """Each task starts from nothing, so one that is run again counts nothing twice."""

    sizes: Sequence[int]
    scheduler: Any = None

    @abstractmethod
    def tasks(self, work: Any, indices: list[int]) -> list[Any]:
        """A delayed call of some delayed Work on each of these partitions."""

    @property
    def edges(self) -> Array:
        return np.cumsum([0, *self.sizes])

    def fold_partitions(
        self, work: Work[Result], join: Callable[[Result, Result], Result], only: Any = None
    ) -> Result:
        """Joins the results of the partitions with rows, in their order, as a tree."""
        # It travels once to each worker.
        shared = dask.delayed([partial(_with_warnings, work)], traverse=False)[0]
        chosen = np.flatnonzero(self.sizes) if only is None else only
        parts = self.tasks(shared, chosen.tolist())
        while len(parts) > 1:
            runs = spans(len(parts), _JOINED_AT_ONCE)
            parts = [dask.delayed(_joined)(join, *parts[run]) for run in runs]
        found: Result
        found, messages = parts[0].compute(scheduler=self.scheduler)
        warn_once_each(messages)
        return found

    def map(self, work: Callable[[Rows], Result], label: str) -> Iterator[tuple[Any, Result]]:
        """All the results come to this process, so they should be small."""
        yield from self.fold_partitions(partial(_map, work), add)

    def in_parts(
        self, work: Callable[[Passes], Result], join: Callable[[Result, Result], Result]
    ) -> Result:
        return self.fold_partitions(partial(_on_part, work), join)

    def take(self, numbers: Array) -> Rows:
        ascending, edges = np.sort(numbers), self.edges
        pile, owners = (
            Pile("X", self.dtype, self.is_sparse, False),
            edges.searchsorted(ascending, "right"),
        )
        work = partial(_take, ascending, edges)
        for rows in self.fold_partitions(work, add, np.unique(owners - 1)) if len(numbers) else ():
            pile.append(rows)
        return pile.finish(self.d).take(ascending.searchsorted(numbers))

    def require_finite(self) -> None:
        self.fold_partitions(lambda rows, _: rows.require_finite(), lambda *_: None)
