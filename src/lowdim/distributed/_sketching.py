"""Sketches Dask arrays, series and bags."""

import numbers
from typing import Any, TypeVar

import dask
from dask.utils import key_split

from lowdim._applications import AnySketch
from lowdim._core.container import saved_fields
from lowdim._core.threads import as_dask_task

SketchT = TypeVar("SketchT", bound=AnySketch)
_FAN_IN = 4  # A task merges this many sketches, which bounds its memory.
_UNLIKE_PARTITIONS = "weights must be one number, or a Dask collection with the partitions of keys."


def recipe_of(sketch: AnySketch) -> tuple[type[Any], dict[str, Any]]:
    """Return the class and arguments of an empty sketch, which are far less to send than it."""
    return type(sketch), saved_fields(sketch)


def _sketch_part(kind: type[Any], fields: dict[str, Any], keys: Any, weights: Any) -> Any:
    """Sketch one partition's keys, in a new sketch of the class `kind` with the arguments `fields`.

    The sketch starts empty, so a rerun after a crash counts nothing twice.
    """
    part = kind(**fields)
    with as_dask_task():
        part.update(keys, weights)
    return part


def _sketch_frame(kind: type[Any], fields: dict[str, Any], frame: Any) -> Any:
    return _sketch_part(kind, fields, frame["key"], frame["weight"])


def _is_series(value: Any) -> bool:
    return hasattr(value, "to_delayed") and hasattr(value, "to_frame") and value.ndim == 1


def _join_partitions(keys: Any, weights: Any) -> Any:
    """Return a pandas frame of keys and weights, paired by position and not by index."""
    if len(keys) != len(weights):
        raise ValueError(_UNLIKE_PARTITIONS)
    return keys.to_frame("key").assign(weight=weights.array)


def _join_series(keys: Any, weights: Any) -> Any:
    """Return two Dask series as one frame.

    Computed apart, each would get a shuffle of its own, which orders the rows anew.
    """
    import dask.dataframe as dd

    if keys.npartitions != weights.npartitions:
        raise ValueError(_UNLIKE_PARTITIONS)
    # Dask documents `_meta`, an empty pandas object, as the way to learn a collection's types.
    example = _join_partitions(keys._meta, weights._meta)  # noqa: SLF001
    return dd.map_partitions(_join_partitions, keys, weights, meta=example, align_dataframes=False)


def _paired_partitions(keys: Any, weights: Any) -> list[tuple[Any, Any]]:
    """Return a pair for each partition: its delayed keys, and its delayed weights or one number."""
    key_parts = list(keys.to_delayed())
    if isinstance(weights, numbers.Real):
        return [(part, weights) for part in key_parts]
    import dask.array as da

    if isinstance(keys, da.Array) and getattr(weights, "shape", None) == keys.shape:
        weights = da.asarray(weights).rechunk(keys.chunks)
    weight_parts = list(weights.to_delayed()) if hasattr(weights, "to_delayed") else []
    if len(weight_parts) != len(key_parts):
        raise ValueError(_UNLIKE_PARTITIONS)
    if any(map(_has_shuffle, (keys, weights))):
        raise ValueError(
            "keys and weights come from a shuffle, which may order each one's rows differently. "
            "Give two series of one data frame, or persist that frame first."
        )
    return list(zip(key_parts, weight_parts, strict=True))


def _has_shuffle(collection: Any) -> bool:
    """Return whether a collection comes from a shuffle that orders rows as they arrive."""
    names = {key_split(key) for key in collection.__dask_graph__()}
    return any(name.startswith(("diskshuffle", "p2pshuffle", "hashjoinp2p")) for name in names)


def _add(*parts: Any) -> Any:
    return sum(parts)


def merged_as_tree(parts: list[Any]) -> Any:
    """Return the delayed sum of delayed sketches, added a few at a time."""
    while len(parts) > 1:
        parts = [
            dask.delayed(_add)(*parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN)
        ]
    return parts[0]


def sketch(empty: SketchT, keys: Any, weights: Any = 1) -> SketchT:
    """Sketch each partition, and merge the sketches as a tree. This computes at once.

    Parameters
    ----------
    empty : CountMin, CountSketch, NormSketch, HeavyHitters or FrequentItems
        The sketch whose kind, sizes and seed the result gets. It is not changed. If it holds any
        keys, they are counted once in the result.
    keys : 1-D Dask array, series or bag
        The stream of keys.
    weights : number, or a Dask collection that is partitioned like `keys`, default 1
        The weight of each key.

    Returns
    -------
    sketch
        A new sketch of the same kind as `empty`.

    Examples
    --------
    >>> import numpy as np
    >>> import dask.array as da
    >>> import lowdim
    >>> statuses = da.from_array(np.array([200, 404, 200, 200, 500, 404]), chunks=2)
    >>> lowdim.distributed.sketch(lowdim.FrequentItems(), statuses).top(2)
    [(200, 3), (404, 2)]
    """
    if not isinstance(empty, AnySketch):
        raise TypeError(f"empty must be a sketch, not {type(empty).__name__}.")
    if not hasattr(keys, "to_delayed") or getattr(keys, "ndim", 1) != 1:
        raise TypeError(
            f"keys must be a 1-D Dask array, series or bag, not this {type(keys).__name__}."
        )
    if _is_series(keys) and _is_series(weights):
        frames = _join_series(keys, weights).to_delayed()
        parts = [dask.delayed(_sketch_frame)(*recipe_of(empty), frame) for frame in frames]
    else:
        parts = [
            dask.delayed(_sketch_part)(*recipe_of(empty), *pair)
            for pair in _paired_partitions(keys, weights)
        ]
    total: SketchT = empty + merged_as_tree(parts).compute()
    return total
