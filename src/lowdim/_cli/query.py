"""The `lowdim query` command, which shows what a saved sketch knows."""

from typing import Annotated, Any

import typer

from lowdim._cli.console import show, table
from lowdim._cli.options import IntegerKeys, Json, count


def query(
    sketch: Annotated[
        str, typer.Argument(metavar="SKETCH", help="A file from lowdim sketch or lowdim merge.")
    ],
    keys: Annotated[
        list[str] | None, typer.Argument(metavar="[KEY...]", help="Keys whose totals to estimate.")
    ] = None,
    top: Annotated[int | None, count("--top", help="Show at most this many heavy keys.")] = None,
    integer_keys: IntegerKeys = False,
    as_json: Json = False,
) -> None:
    """Show keys' totals, or the norm and the heavy hitters."""
    from lowdim._applications import AnySketch
    from lowdim._core.container import kind_of
    from lowdim._loading import load_as

    loaded: Any = load_as(sketch, AnySketch, "a sketch")
    record: dict[str, Any] = {"kind": kind_of(loaded), "error_bound": loaded.error_bound}
    if keys:
        lines: list[str] = []
        totals = _totals_of_keys(loaded, sketch, keys, integer_keys)
    else:
        totals = _top_keys(loaded, top)
        lines, figures = _describe_stream(loaded, has_top_keys=bool(totals))
        record |= figures
    if totals:
        rows = [(total if type(total) is int else f"{total:.10g}", key) for key, total in totals]
        lines += table([("estimate", "key"), *rows])
    lines.append(_describe_error(loaded, record["error_bound"]))
    listing = [{"key": key, "estimate": total} for key, total in totals]
    record["estimates" if keys else "heavy_hitters"] = listing
    show(lines, record, as_json)


# The kinds of sketch answer different questions, so these functions ask which methods one has.


def _totals_of_keys(
    sketch: Any, path: str, keys: list[str], are_integers: bool
) -> list[tuple[Any, float]]:
    """Return each of the keys that the user named, with its estimated total."""
    from lowdim._jobs.sketch import integer_key

    if not hasattr(sketch, "estimate"):
        raise ValueError(f"{path} is a norm sketch, which holds no totals. Query it without keys.")
    parsed: list[Any] = list(map(integer_key, keys)) if are_integers else keys
    return list(zip(parsed, sketch.estimate(parsed).tolist(), strict=True))


def _top_keys(sketch: Any, count: int | None) -> list[tuple[Any, float]]:
    """Return the heaviest keys with their totals, or none if the sketch cannot name its keys."""
    from lowdim._core.utf8 import decoded

    if not hasattr(sketch, "top"):
        return []
    return [
        (decoded(key) if isinstance(key, bytes) else key, total) for key, total in sketch.top(count)
    ]


def _describe_stream(sketch: Any, has_top_keys: bool) -> tuple[list[str], dict[str, float]]:
    """Return sentences on the whole stream, and their figures for JSON."""
    from lowdim._core.container import kind_of

    lines = []
    figures = {}
    if hasattr(sketch, "norm"):
        figures["norm"] = sketch.norm()
        lines.append(f"The norm is about {figures['norm']:,.6g}.")
    if hasattr(sketch, "total"):
        figures["total"] = sketch.total
        lines.append(f"The total weight is {sketch.total:,.15g}.")
    if hasattr(sketch, "top"):
        if not has_top_keys:
            lines.append(f"No key's total reaches {sketch.threshold:g} of it.")
    elif hasattr(sketch, "estimate"):
        lines.append(
            f"A {kind_of(sketch)} cannot name its keys. Give some, or sketch with --kind "
            "frequent or heavy."
        )
    return lines, figures


def _describe_error(sketch: Any, error_bound: float) -> str:
    """Say how far an estimate may be off. Only a randomised sketch has a `delta`."""
    if hasattr(sketch, "delta"):
        return f"Each answer is within {error_bound:,.4g}, with probability {1 - sketch.delta:g}."
    return f"Each total is its estimate, or at most {error_bound:,.15g} more."
