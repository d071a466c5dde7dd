"""What an index holds at one moment. A state never changes, so searches need no lock.

Rows stand in slots, in the order of their arrival. A removed row keeps its slot until compaction.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lowdim._core.errors import RowError
from lowdim._core.progress import Progress
from lowdim._core.rows import BLOCK_VALUES
from lowdim._core.threads import run_blocks, spans
from lowdim._core.types import Array
from lowdim.search.binary_codes import Codes
from lowdim.search.compressed_rows import CompressedRows
from lowdim.search.exact_rows import ExactRows
from lowdim.search.ids import Ids
from lowdim.search.postings import Postings
from lowdim.search.rabitq import Coder
from lowdim.search.runs import Runs

if TYPE_CHECKING:
    from lowdim.search.tuning import Tuning

Store: TypeAlias = ExactRows | CompressedRows
_MOST_ROWS = 2**31 - 2**24


def new_coder(store: Store, span: slice, recall: float, seed: int) -> Coder:
    """Its centre and scale come from these rows."""
    if isinstance(store, ExactRows):
        return Coder.for_rows(store.rows(span), store.metric, recall, seed)
    metric, centre = "dot" if store.metric == "dot" else "l2", np.zeros(store.width)
    if store.n:
        some = np.linspace(0, store.n - 1, min(store.n, 255)).astype(np.int64)
        centre += np.median(store.screened(some)[0].dense(slice(None)), axis=0)
    return Coder(metric, recall, seed, store.width, False, 0, centre)


def block_rows(coder: Coder) -> int:
    return BLOCK_VALUES // 4 // max(len(coder.centre), coder.dimensions, 64)


def encoded(coder: Coder, codes: Codes, store: Store, first: int) -> Codes:
    """With the store's rows from slot `first` on."""
    if store.n > _MOST_ROWS:
        raise ValueError(f"An index holds at most {_MOST_ROWS:,} rows. Split them among several.")
    count = store.n - first
    codes = codes.with_room(first, count)

    def encode_block(span: slice) -> float:
        try:
            rows, added = store.screened(slice(first + span.start, first + span.stop))
            largest = codes.write(codes.n + span.start, coder.encode(rows, added))
        except RowError as error:
            raise error.moved_by(span.start) from None
        progress.advance(rows.n)
        return largest

    with Progress("Indexing", count, "rows") as progress:
        largest = max(
            [codes.largest_own, *run_blocks(encode_block, spans(count, block_rows(coder)))]
        )
    return replace(codes, n=codes.n + count, largest_own=largest)


@dataclass(frozen=True, eq=False)
class State:
    coder: Coder
    codes: Codes
    store: Store
    ids: Ids
    labels: Ids | None = None  # what only the commands show, as JSON; it may repeat or be empty
    alive: Array | None = None  # None if no slot is of a removed row
    tuning: "Tuning | None" = None
    postings: Runs[Postings] = field(default_factory=Runs)

    @classmethod
    def of(
        cls, store: Store, ids: Ids, recall: float, seed: int, labels: Ids | None = None
    ) -> "State":
        coder = new_coder(store, slice(0, store.n), recall, seed)
        return cls(
            coder, encoded(coder, Codes.empty(coder.dimensions), store, 0), store, ids, labels
        )

    @cached_property
    def n(self) -> int:
        return self.store.n if self.alive is None else int(np.count_nonzero(self.alive))

    def live_slots(self) -> Array:
        return np.arange(self.store.n) if self.alive is None else np.flatnonzero(self.alive)

    def are_alive(self, slots: Array) -> Array:
        return np.ones(len(slots), bool) if self.alive is None else self.alive[slots]

    def inverted(self) -> list[Postings] | None:
        """The inverted index, if that is the quicker way to search these rows."""
        if not self.coder.is_sparse:
            return None

        def build(span: slice) -> Postings:
            return Postings.of(
                self.store.rows(np.arange(span.start, span.stop)), span.start, self.coder
            )

        runs, dimensions = self.postings.covering(self.store.n, build), self.coder.dimensions
        is_crowded = runs and dimensions and runs[0].work_per_row > 4 + dimensions / 64
        return None if is_crowded else runs

    def extended(self, block: Any, ids: Ids, labels: Ids | None) -> "State":
        """`ids` and `labels` are those of all the rows, with the new ones."""
        first, store, coder = self.store.n, self.store.extended(block), self.coder
        if not first:
            coder = new_coder(store, slice(0, store.n), coder.recall, coder.seed)
        alive = (
            None if self.alive is None else np.append(self.alive, np.ones(store.n - first, bool))
        )
        codes = encoded(coder, self.codes, store, first)
        return replace(
            self, coder=coder, codes=codes, store=store, ids=ids, labels=labels, alive=alive
        )

    def without(self, slots: Array) -> "State":
        alive = np.ones(self.store.n, bool) if self.alive is None else self.alive.copy()
        alive[slots] = False
        return replace(self, alive=alive)

    def rebuilt(self) -> "State":
        """From the living rows alone, and untuned, so that nothing of the others is left."""
        slots, coder = self.live_slots(), self.coder
        labels = self.labels and self.labels.only(slots)
        return self.of(
            self.store.only(slots), self.ids.only(slots), coder.recall, coder.seed, labels
        )
