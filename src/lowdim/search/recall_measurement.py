"""Measures a search's recall on users' own queries, against exact search."""

from dataclasses import dataclass

import numpy as np

from lowdim._core.messages import counted
from lowdim._core.rows import ALL, Rows
from lowdim._core.types import Array
from lowdim.planning.sampled_bounds import SAMPLED_DELTA, least_mean
from lowdim.search.reader import Reader
from lowdim.search.row_set import RowSet

_WORST_SHOWN = 5  # what fits a sentence
_TIE = 1e-12  # Two routes to one value differ by less than this share of it.


@dataclass(frozen=True, eq=False)
class RecallMeasurement:
    """How many of their true neighbours some queries found.

    Attributes
    ----------
    recall : float
        The mean share.
    recall_bound : float
        The least recall for more queries from the same source, with confidence 0.99.
    worst : ndarray
        The numbers of the queries that missed any neighbour, the worst first.
    """

    recall: float
    recall_bound: float
    worst: Array
    _queries: int
    _count: int
    _is_by_codes: bool

    def __str__(self) -> str:
        truth = " by their codes' estimates" if self._is_by_codes else ""
        text = (
            f"On {counted(self._queries, 'query', 'queries')}, the search found {self.recall:.2%} "
            f"of the {self._count:,} nearest rows{truth}. For more queries like them it finds at "
            f"least {np.floor(self.recall_bound * 1e4) / 1e4:.2%}, with confidence "
            f"{1 - SAMPLED_DELTA:.0%}."
        )
        if len(self.worst):
            numbers = ", ".join(map(str, self.worst[:_WORST_SHOWN].tolist()))
            text += f" The queries that did worst, from 0: {numbers}."
        return text


def measured_recall(
    reader: Reader, queries: Rows, count: int, allowed: RowSet | None
) -> RecallMeasurement:
    """A row that ties with the last true neighbour counts as one."""
    if not (queries.n and reader.count(allowed)):
        raise ValueError("A recall needs at least one query, and one row that it may find.")
    found, truth = (
        reader.nearest(queries.run(ALL), count, allowed, recall).values for recall in (None, 1)
    )
    if reader.schema.metric == "dot":
        found, truth = -found, -truth
    last = truth[:, -1:]
    recalls = np.mean(found <= last + _TIE * abs(last), axis=1)
    worst = np.argsort(recalls, kind="stable")[: np.count_nonzero(recalls < 1)]
    bound = least_mean(recalls, SAMPLED_DELTA)
    is_by_codes = reader.schema.codec is not None
    return RecallMeasurement(
        float(recalls.mean()), bound, worst, queries.n, truth.shape[1], is_by_codes
    )
