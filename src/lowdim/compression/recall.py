"""Measures how many of their nearest rows held-out queries find from the codes alone."""

import numpy as np

from lowdim._core.types import Array
from lowdim.checking.points import exact_distances
from lowdim.compression.coding import Coding
from lowdim.compression.nearest_lists import NEIGHBOURS, Frame, Lists, Search
from lowdim.compression.sampling import Sample


class RecallMeter:
    """The true neighbours that one pass finds serve the later ones, which may try other codings."""

    def __init__(self, sample: Sample) -> None:
        self._numbers, self._frame = sample.numbers[: sample.queries], Frame(sample.rows)
        self._truth = Search(self._frame(sample.rows[: sample.queries]))
        self._knows_truth = False

    def start(self, coding: Coding) -> None:
        self._coding, self._rows = coding, 0
        self._found = Search(coding.rotation.forward(self._truth.queries))
        with np.errstate(all="ignore"):
            anchors = coding.anchors.points * self._frame.scale - self._frame.origin
            self._anchors = coding.rotation.forward(anchors).astype(np.float32)

    def measure(self, block: Array, codes: Array) -> tuple[Lists | None, Lists]:
        """On any thread."""
        block, row = self._frame(block), self._coding.unpack(codes)
        truth = None if self._knows_truth else self._truth.in_block(block)
        with np.errstate(all="ignore"):
            found = self._found.in_block(
                *self._coding.placed(row, self._anchors, self._frame.scale)
            )
        queries, places = np.nonzero(found.numbers >= 0)
        truths = found.values.copy()
        exact = exact_distances(self._truth.queries, block, queries, found.numbers[queries, places])
        truths[queries, places] = exact.values
        return truth, found._replace(truths=truths)

    def take(self, measured: tuple[Lists | None, Lists], rows: int) -> None:
        for search, lists in zip((self._truth, self._found), measured, strict=True):
            if lists:
                search.best = search.best.joined(lists, self._rows)
        self._rows += rows

    def finish(self) -> Array:
        """Each query's recall. A row that ties with a true neighbour counts as one."""
        self._knows_truth, count = True, min(NEIGHBOURS, self._rows - 1)

        def others(lists: Lists) -> Array:
            order = np.argsort(lists.numbers == self._numbers[:, None], axis=1, kind="stable")
            return np.take_along_axis(lists.truths, order[:, :count], axis=1)

        limits = others(self._truth.best)[:, -1:] * (1 + 1e-9)
        return np.asarray(np.mean((others(self._found.best) <= limits) & (limits < np.inf), axis=1))
