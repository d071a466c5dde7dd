"""Measures how many of their nearest rows held-out queries find from the codes alone."""

from typing import NamedTuple

import numpy as np

from lowdim._core.inputs import as_rows
from lowdim._core.sample_split import content_hashes
from lowdim._core.types import Array
from lowdim.checking.nearest_lists import Frame, Lists, NearestSearch
from lowdim.checking.neighbourhoods import NEIGHBOURS
from lowdim.checking.points import exact_distances
from lowdim.compression.sampling import Sample
from lowdim.compression.trellis_quantizer import TrellisQuantizer


class Measured(NamedTuple):
    truth: Lists | None
    found: Lists
    rows: int
    copies: Array  # for each row of the block that equals a query, that query

    def joined(self, later: "Measured") -> "Measured":
        return Measured(
            self.truth and later.truth and self.truth.joined(later.truth, self.rows),
            self.found.joined(later.found, self.rows),
            self.rows + later.rows,
            np.append(self.copies, later.copies),
        )


class RecallMeter:
    """The true neighbours that one pass finds serve the later ones, which may try other codings.

    A query finds neither itself nor its copies, which a new row would not have. So rows that equal
    a query are only counted as they pass, and are offered to the other queries at the end.
    """

    def __init__(self, sample: Sample) -> None:
        # From this much of the sample, another machine can make the same meter.
        self.sample = sample._replace(rows=sample.rows[: max(sample.queries, Frame.ROWS)])
        self._queries, self._frame = sample.rows[: sample.queries], Frame(sample.rows)
        hashes = content_hashes(as_rows(self._queries))
        self._by_hash = np.argsort(hashes)
        self._hashes = hashes[self._by_hash]
        self._truth = NearestSearch(self._frame(self._queries))
        self._knows_truth = False

    def start(self, quantizer: TrellisQuantizer) -> None:
        self._quantizer, self._rows = quantizer, 0
        self._copies = np.zeros(len(self._queries), np.int64)
        self._found = NearestSearch(quantizer.rotation.forward(self._truth.queries))
        with np.errstate(all="ignore"):
            anchors = quantizer.anchors.points * self._frame.scale - self._frame.origin
            self._anchors = quantizer.rotation.forward(anchors).astype(np.float32)

    def measure(self, block: Array, codes: Array) -> Measured:
        """Searches one block of rows. It may run on any thread."""
        hashes = content_hashes(as_rows(block))
        places = np.searchsorted(self._hashes, hashes).clip(max=len(self._hashes) - 1)
        is_query = self._hashes[places] == hashes
        others = np.flatnonzero(~is_query) if is_query.any() else slice(None)
        truth, found = self._search(block[others], codes[others])
        return Measured(truth, found, len(block), self._by_hash[places[is_query]])

    def _search(self, block: Array, codes: Array) -> tuple[Lists | None, Lists]:
        block, row = self._frame(block), self._quantizer.unpack(codes)
        truth = None if self._knows_truth else self._truth.in_block(block)
        with np.errstate(all="ignore"):
            found = self._found.in_block(
                *self._quantizer.placed(row, self._anchors, self._frame.scale)
            )
        queries, places = np.nonzero(found.numbers >= 0)
        truths = found.values.copy()
        exact = exact_distances(self._truth.queries, block, queries, found.numbers[queries, places])
        truths[queries, places] = exact.values
        return truth, found._replace(truths=truths)

    def take(self, measured: Measured) -> None:
        for search, lists in ((self._truth, measured.truth), (self._found, measured.found)):
            if lists and not (search is self._truth and self._knows_truth):
                search.best = search.best.joined(lists, self._rows)
        np.add.at(self._copies, measured.copies, 1)
        self._rows += measured.rows

    def so_far(self) -> Measured:
        """All that it took in, as if that had been one block."""
        copies = np.arange(len(self._copies)).repeat(self._copies)
        return Measured(self._truth.best, self._found.best, self._rows, copies)

    def finish(self) -> Array:
        """Each query's recall. A row that ties with a true neighbour counts as one."""
        codes = self._quantizer.encode(as_rows(self._queries)).codes
        among_queries = self._search(self._queries, codes)
        for search, lists in zip((self._truth, self._found), among_queries, strict=True):
            if lists:
                is_other = (lists.numbers >= 0) & (lists.numbers != np.arange(len(codes))[:, None])
                copies = self._copies[lists.numbers] * is_other
                for copy in range(min(NEIGHBOURS, copies.max())):
                    values, truths = (np.where(copies > copy, each, np.inf) for each in lists[::2])
                    search.best = search.best.joined(Lists(values, lists.numbers, truths), 0)
        self._knows_truth = True
        counts = np.clip(self._rows - self._copies, 1, NEIGHBOURS)[:, None]
        limits = np.take_along_axis(self._truth.best.truths, counts - 1, axis=1) * (1 + 1e-9)
        is_hit = (self._found.best.truths <= limits) & (limits < np.inf)
        return np.asarray((is_hit & (np.arange(is_hit.shape[1]) < counts)).sum(1) / counts[:, 0])
