"""Keeps a tuned index's cells and reaches true as its rows change."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowdim._core.arguments import real_number, whole_number
from lowdim._core.container import Contents
from lowdim._core.inputs import as_rows
from lowdim._core.types import Array
from lowdim.search.calibration import Reach, Trial
from lowdim.search.cells import Cells
from lowdim.search.finding import SearchParams
from lowdim.search.snapshot import State

# A search is run for the next of these counts. For more, it scans.
_COUNTS = (10, 30, 100)
FEWEST_ROWS = 8192
_CHANGED_SHARE = 1 / 32


@dataclass(frozen=True, eq=False)
class Tuning:
    queries: Array | None = None
    fitted_rows: int = 0
    cells: Cells | None = None  # None while the scan is quicker
    reaches: tuple[float, ...] = ()  # for the first of the counts
    fitted_cost: float = 0
    witnesses: Array | None = None  # the slots that the trial's queries found

    def wish(self, count: int) -> SearchParams:
        for most, reach in zip(_COUNTS, self.reaches, strict=False):
            if count <= most:
                return SearchParams(most, cells=self.cells, reach=reach)
        return SearchParams(count)

    def saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        fields = {
            "fitted_rows": self.fitted_rows,
            "reaches": self.reaches,
            "cost": self.fitted_cost,
        }
        arrays = {"tuning_queries": self.queries}
        if cells := self.cells:
            fields["radius"] = cells.radius
            arrays |= {
                "cell_centres": cells.centres,
                "cell_owns": cells.owns,
                "cell_labels": cells.labels,
            }
            arrays["witnesses"] = self.witnesses
        return {"tuning": fields}, {name: each for name, each in arrays.items() if each is not None}


def restored(state: State, contents: Contents) -> State:
    if (fields := contents.fields.get("tuning")) is None:
        return state
    coder, n, queries = state.coder, state.store.n, None
    if "tuning_queries" in contents.arrays:
        queries = contents.array("tuning_queries", (None, coder.width), np.float32, np.float64)
    tuning = Tuning(queries, whole_number("fitted_rows", fields["fitted_rows"], 0))
    if "cell_centres" not in contents.arrays:
        return replace(state, tuning=tuning)
    if coder.recall == 1:
        raise ValueError("an exact index has no cells")
    centres = contents.array("cell_centres", (None, coder.dimensions or coder.width), np.float32)
    cells = Cells(
        centres,
        contents.array("cell_owns", (len(centres),), np.float32),
        real_number("radius", fields["radius"]),
        contents.array("cell_labels", (None,), np.int32),
    )
    witnesses = contents.array("witnesses", (None,), np.int64)
    for values, limit in (
        (cells.labels, len(centres)),
        (witnesses, n),
        (np.array(len(cells.labels)), n + 1),
    ):
        if not (values.size and 0 <= values.min() <= values.max() < limit):
            raise ValueError("its cells do not fit its rows")
    reaches = tuple(real_number("a reach", each) for each in fields["reaches"])
    cost = real_number("cost", fields["cost"])
    tuning = replace(tuning, cells=cells, reaches=reaches, fitted_cost=cost, witnesses=witnesses)
    return replace(cells.arranged(state), tuning=tuning)


def _calibrated(state: State, tuning: Tuning, cells: Cells) -> tuple[State, float]:
    """And the cost of a query for the first count. The state is in the order of the cells."""
    trial = Trial(
        state, None if tuning.queries is None else as_rows(tuning.queries, "queries"), _COUNTS[-1]
    )
    found, guesses = list[Reach](), tuning.reaches or (0.3,)
    for least, most in zip((0, *_COUNTS), _COUNTS, strict=False):
        guess = guesses[len(found)] if len(found) < len(guesses) else found[-1].reach
        if (reach := trial.least_reach(cells, range(least + 1, most + 1), guess)) is None:
            break
        found.append(reach)
    if not found:
        return replace(state, tuning=Tuning(tuning.queries, tuning.fitted_rows)), 1
    reaches, witnesses = (
        tuple(each.reach for each in found),
        trial.truth[1][:, : _COUNTS[0]].ravel(),
    )
    tuning = replace(tuning, cells=cells, reaches=reaches, witnesses=witnesses)
    return replace(
        state, tuning=replace(tuning, fitted_cost=tuning.fitted_cost or found[0].cost)
    ), found[0].cost


def tuned(state: State, queries: Array | None) -> State:
    tuning = Tuning(queries, state.n)
    if state.n < FEWEST_ROWS or state.coder.recall == 1 or state.inverted() is not None:
        return replace(state, tuning=tuning)
    cells = Cells.fitted(state, rounds=2)
    return _calibrated(cells.arranged(state), tuning, cells)[0]


def compacted(state: State) -> State:
    tuning, rebuilt = state.tuning, state.rebuilt()
    if tuning is not None and not _suits(tuning, state.n):
        return tuned(rebuilt, tuning.queries)
    if tuning is None or tuning.cells is None:
        return replace(rebuilt, tuning=tuning)
    cells = Cells.of_labels(rebuilt, tuning.cells.with_later_rows(state).labels[state.live_slots()])
    return _calibrated(cells.arranged(rebuilt), tuning, cells)[0]


def _suits(tuning: Tuning, n: int) -> bool:
    return min(n, tuning.fitted_rows) >= FEWEST_ROWS and 0.5 < n / tuning.fitted_rows < 2


def maintain(state: State) -> State:
    """After a change. Work that is linear in the rows waits until a share of them have changed."""
    if state.store.n > state.n + state.n // 3:
        return compacted(state)
    if (tuning := state.tuning) is None:
        return state
    if not _suits(tuning, state.n):
        return tuned(state, tuning.queries)
    if (cells := tuning.cells) is None:
        return state
    assert tuning.witnesses is not None
    if state.store.n - len(cells.labels) > _CHANGED_SHARE * state.n:
        cells = cells.with_later_rows(state)
        state = cells.arranged(state)
    elif 1 - state.are_alive(tuning.witnesses).mean() <= _CHANGED_SHARE:
        return state
    state, cost = _calibrated(state, tuning, cells)
    return tuned(state, tuning.queries) if cost > min(0.99, 1.5 * tuning.fitted_cost) else state
