"""Groups an index's rows into cells round k-means centres, so that a query can skip most."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lowdim._core.inputs import as_rows
from lowdim._core.keys import IntegerKeys
from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import BLOCK_VALUES
from lowdim._core.threads import ordered_map, spans
from lowdim._core.types import Array
from lowdim.checking.byte_table import ByteTable
from lowdim.clustering.kmeans import fit_kmeans
from lowdim.clustering.spaces import Centres, space_of
from lowdim.search.rabitq import BLOCK_ROWS, LENGTH, Prepared
from lowdim.search.snapshot import State, block_rows

_ROWS_PER_CELL, _MOST_CELLS, _FITTED_PER_CELL = 256, 8192, 32


def are_spare(state: State, slots: Array) -> Array:
    """A quarter of the rows never shape a cell, so that they can stand for new queries."""
    return np.asarray(IntegerKeys(state.ids.keys_at(slots)).hashes % 4 == 0)


def _prepared(state: State, slots: Array, work: Any, label: str) -> Any:
    """work(prepared rows) for each block of the slots, in order."""

    def run(span: slice) -> tuple[slice, Any]:
        return span, work(state.coder.prepare(state.store.screened(slots[span])[0]))

    with Progress(label, len(slots), "rows") as progress:
        for span, result in ordered_map(run, spans(len(slots), 2 * block_rows(state.coder))):
            yield span, result
            progress.advance(span.stop - span.start)


@dataclass(frozen=True, eq=False)
class Cells:
    """In the space of the one-bit codes."""

    centres: Array
    owns: Array  # what each centre adds to its value
    radius: float  # of a usual cell
    labels: Array  # of the first slots; later rows are in no cell, and are always scanned

    @classmethod
    def fitted(cls, state: State, rounds: int) -> "Cells":
        slots, seed = state.live_slots(), state.coder.seed
        count = min(len(slots) // _ROWS_PER_CELL, 4 * math.isqrt(len(slots)), _MOST_CELLS)
        shaping = numpy_generator(seed, Purpose.TUNING).permutation(slots[~are_spare(state, slots)])
        most = 128 * BLOCK_VALUES // (state.coder.dimensions or state.coder.width)
        shaping = np.sort(shaping[: min(_FITTED_PER_CELL * count, most)])
        parts = [rows for _, rows in _prepared(state, shaping, _usable_rows, "Sampling")]
        sample = np.concatenate(parts)
        del parts
        options: dict[str, Any] = {"dimensions": None, "eps": None, "starts": 1, "tol": 0.02}
        count = max(1, min(count, len(sample) // 4))
        fit = fit_kmeans(
            space_of(as_rows(sample)),
            count,
            np.ones(len(sample)),
            seed=seed,
            most_rounds=rounds,
            **options,
        )
        cells = cls(fit.clustering.centres, np.empty(0), 0, np.empty(0, np.int32))
        return cells.with_later_rows(state)

    def with_later_rows(self, state: State) -> "Cells":
        """With every row in a cell."""
        chooser = Centres(self.centres)
        labels = np.append(self.labels, np.zeros(state.store.n - len(self.labels), np.int32))
        later = np.arange(len(self.labels), state.store.n)
        later = later[state.are_alive(later)]
        for span, found in _prepared(
            state, later, lambda rows: chooser.labels(rows.rotated), "Placing"
        ):
            labels[later[span]] = found
        if len(self.labels):
            return replace(self, labels=labels)
        return self.of_labels(state, labels)

    @classmethod
    def of_labels(cls, state: State, labels: Array) -> "Cells":
        """With each centre at the mean of some of its living rows."""
        slots = state.live_slots()
        used, labels = np.unique(labels, return_inverse=True)
        slots = slots[~are_spare(state, slots)]
        slots = slots[:: 1 + len(slots) // (_ROWS_PER_CELL * len(used))]
        sums = np.zeros((len(used), state.coder.dimensions or state.coder.width))
        sizes, owns, squares = np.zeros((3, len(used)))
        for span, rows in _prepared(state, slots, lambda rows: rows, "Centring"):
            members, weights = labels[slots[span]].astype(np.int32), 1.0 * (rows.squares < 1e20)
            kernels.add_to_clusters(
                rows.rotated, np.arange(len(members)), members, weights, 0, sums.shape[1], sums
            )
            for total, each in ((sizes, 1), (owns, rows.own), (squares, rows.squares)):
                total += np.bincount(members, np.where(weights, each, 0), len(used))
        centres = sums / np.maximum(sizes, 1)[:, None]
        centre_squares = np.einsum("ij,ij->i", centres, centres)
        radius = math.sqrt(max(0, np.median(squares / np.maximum(sizes, 1) - centre_squares)))
        owns = owns / np.maximum(sizes, 1) if state.coder.metric == "dot" else centre_squares
        return cls(
            centres.astype(np.float32), owns.astype(np.float32), radius, labels.astype(np.int32)
        )

    @cached_property
    def table(self) -> ByteTable:
        return ByteTable.of(self.centres, 1.0, np.zeros(self.centres.shape[1]))

    @cached_property
    def starts(self) -> Array:
        """Each cell takes whole blocks."""
        blocks = -(-np.bincount(self.labels, minlength=len(self.centres)) // BLOCK_ROWS)
        return np.append(0, np.cumsum(blocks) * BLOCK_ROWS)

    def arranged(self, state: State) -> State:
        """With its codes in the order of these cells."""
        for array in state.store.originals.stored:
            array.release()  # to make room for a second copy of the codes
        order, sizes = np.argsort(self.labels, kind="stable"), np.bincount(self.labels)
        gaps = self.starts[: len(sizes)] - (np.cumsum(sizes) - sizes)
        slots = np.full(self.starts[-1], -1)
        slots[np.arange(len(order)) + np.repeat(gaps, sizes)] = order
        later = np.arange(len(self.labels), state.store.n)
        return replace(state, codes=state.codes.of_slots(np.append(slots, later)))

    def for_kernel(self, metric: str, terms: Array, reach: float, tally: Array) -> tuple[Any, ...]:
        """A product has no size to be a share of, so there a usual cell's spread serves."""
        reaches = np.zeros((len(terms), 2))
        if metric == "dot":
            reaches[:, 1] = reach * self.radius * terms[:, LENGTH]
        else:
            reaches[:, 0] = reach
        return self.table, self.owns, self.starts, reaches, tally


def _usable_rows(rows: Prepared) -> Array:
    return np.asarray(rows.rotated[rows.squares < 1e20])
