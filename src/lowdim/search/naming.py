"""What users' ids and masks mean in a state."""

import json
from typing import Any

import numpy as np

from lowdim._core.messages import counted
from lowdim._core.types import Array
from lowdim.search.ids import NUMBERS, TEXT, Ids
from lowdim.search.snapshot import State


def new_ids(given: Any, n: int) -> Ids:
    ids = Ids.of(given)
    if ids.n != n:
        raise ValueError(f"There are {counted(ids.n, 'id')} for {counted(n, 'row')}.")
    if (repeat := ids.first_repeat()) is not None:
        raise ValueError(f"The id {ids.shown(repeat)} is repeated. Each row needs its own.")
    return ids


def as_labels(values: list[Any]) -> Ids:
    def text(value: Any) -> bytes:
        try:
            return json.dumps(value, ensure_ascii=False).encode()
        except UnicodeEncodeError:
            return json.dumps(value).encode()

    return Ids.of_bytes(list(map(text, values)))


def living_matches(state: State, wanted: Ids) -> tuple[Array, Array]:
    held = state.ids
    if state.labels and wanted.kind == TEXT:
        held, wanted = state.labels, as_labels(wanted.at(np.arange(wanted.n)).tolist())
    if wanted.n and held.n and (held.kind == TEXT) != (wanted.kind == TEXT):
        kinds = ("text", "integers") if held.kind == TEXT else ("integers", "text")
        raise TypeError("This index's ids are {}, but these are {}.".format(*kinds))
    places, slots = held.find(wanted)
    are_alive = state.are_alive(slots)
    return places[are_alive], slots[are_alive]


def names_with(state: State, given: Any, n: int) -> tuple[Ids, Ids | None]:
    """The ids and labels once n rows are added."""
    held = state.ids
    if given is None:
        if held.kind != NUMBERS and n:
            raise ValueError("This index's rows have ids, so new rows need them too. Give ids.")
        return held.numbered_on(n), state.labels and state.labels.extended(Ids.of_bytes([b""] * n))
    more = new_ids(given, n)
    if held.kind == NUMBERS and held.next_number and n and not state.labels:
        raise ValueError("This index numbers its rows, so it takes no ids. Build it with ids.")
    if not state.labels or more.kind == TEXT:
        if len(taken := living_matches(state, more)[0]):
            raise ValueError(
                f"The id {more.shown(taken.min())} is in the index already. Remove it first."
            )
    if state.labels:
        return held.numbered_on(n), state.labels.extended(as_labels(more.at(np.arange(n)).tolist()))
    return held.extended(more), None


def slots_to_remove(state: State, given: Any) -> Array:
    wanted = Ids.of(given)
    places, slots = living_matches(state, wanted)
    if len(missing := np.flatnonzero(np.bincount(places, minlength=wanted.n) == 0)):
        others = f", nor are {len(missing) - 1:,} more" * (len(missing) > 1)
        raise ValueError(
            f"The id {wanted.shown(missing[0])} is not in the index{others}. Nothing was removed."
        )
    return slots


def allowed_slots(state: State, among: Any) -> Array:
    """A flag for each slot."""
    allowed = np.zeros(state.store.n, bool)
    is_list = isinstance(among, list | tuple) and among and isinstance(among[0], bool | np.bool_)
    mask = np.asarray(among) if is_list or hasattr(among, "__array__") else None
    if mask is None or mask.dtype != bool:
        allowed[living_matches(state, Ids.of(among, "among"))[1]] = True
        return allowed
    live, is_numbered = (
        slice(None) if state.alive is None else state.alive,
        state.ids.kind == NUMBERS,
    )
    if mask.shape == (state.n,):
        allowed[live] = mask
    elif is_numbered and mask.shape == (state.ids.next_number,):
        allowed[live] = mask[state.ids.at(state.live_slots())]
    else:
        raise ValueError(
            f"among is a mask of shape {mask.shape}, but the index has {counted(state.n, 'row')}. "
            "Give a flag for each, in the order of index.ids, or give ids."
        )
    return allowed
