"""Sketches Dask arrays, series and bags."""

import numbers
from typing import Any, TypeVar

import dask

from lowdim._core.threads import as_dask_task
from lowdim.sketches.base import Sketch

AnySketch = TypeVar("AnySketch", bound=Sketch)
_FAN_IN = 4


def recipe_of(sketch: Sketch) -> tuple[type[Any], dict[str, Any]]:
    """What a worker needs to make an empty one, which is far less than its counters."""
    return type(sketch), sketch._saved_fields()


def _sketch_part(kind: type[Any], fields: dict[str, Any], keys: Any, weights: Any) -> Any:
    # A task starts from nothing, so running it again after a crash counts nothing twice.
    part = kind(**fields)
    with as_dask_task():
        part.update(keys, weights)
    return part


def _add(*parts: Any) -> Any:
    return sum(parts)


def merged_as_tree(parts: list[Any]) -> Any:
    while len(parts) > 1:
        parts = [
            dask.delayed(_add)(*parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN)
        ]
    return parts[0]


def sketch(empty: AnySketch, keys: Any, weights: Any = 1) -> AnySketch:
    """Sketch each partition, and merge the sketches as a tree. This computes at once.

    Parameters
    ----------
    empty : CountMin, CountSketch, NormSketch or HeavyHitters
        It sets the sizes and the seed, and is not changed. Anything in it is counted once.
    keys : 1-D Dask array, series or bag
    weights : number, or a Dask collection that is partitioned like `keys`, default 1

    Returns
    -------
    A new sketch of the same kind.
    """
    if not isinstance(empty, Sketch):
        raise TypeError(f"empty must be a sketch, not {type(empty).__name__}.")
    if not hasattr(keys, "to_delayed") or getattr(keys, "ndim", 1) != 1:
        raise TypeError(
            f"keys must be a 1-D Dask array, series or bag, not this {type(keys).__name__}."
        )
    key_parts = list(keys.to_delayed())
    if isinstance(weights, numbers.Real):
        weight_parts = [weights] * len(key_parts)
    else:
        import dask.array as da

        if isinstance(keys, da.Array) and getattr(weights, "shape", None) == keys.shape:
            weights = da.asarray(weights).rechunk(keys.chunks)
        weight_parts = list(weights.to_delayed()) if hasattr(weights, "to_delayed") else []
    if len(weight_parts) != len(key_parts):
        raise ValueError(
            "weights must be one number, or a Dask collection with the partitions of keys."
        )
    parts = [
        dask.delayed(_sketch_part)(*recipe_of(empty), *pair)
        for pair in zip(key_parts, weight_parts, strict=True)
    ]
    total: Sketch = merged_as_tree(parts).compute()
    return empty + total
