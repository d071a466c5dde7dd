"""A folder of shards as the files that hold its rows."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import PurePath
from urllib.parse import unquote

# What Spark, Dask, Hugging Face and people put beside the data.
_NOT_DATA = re.compile(
    r"[._].*|.*\.(crc|md|lock|md5|sha256|yaml|yml|py)|(readme|licen[cs]e|citation)(\..*)?"
    r"|(state|dataset_infos?|dataset_dict)\.json|.*\.index\.json",
    re.IGNORECASE,
)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Shard(str):
    """The path of a file that was found in a folder."""

    within: str  # the folders between that one and the file

    @classmethod
    def at(cls, path: str, within: str) -> "Shard":
        shard = cls(path)
        shard.within = within
        return shard

    def columns(self) -> dict[str, str | None]:
        """The columns that folders such as year=2024 stand for."""
        pairs = [part.split("=", 1) for part in PurePath(self.within).parts if "=" in part[1:]]
        return {unquote(key): None if text == _HIVE_NULL else unquote(text) for key, text in pairs}


def is_data(path: str) -> bool:
    return not any(map(_NOT_DATA.fullmatch, PurePath(path).parts))


def _natural(name: str) -> list[int | str]:
    """So that part-2 comes before part-10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _listed_shards(folder: str) -> list[str] | None:
    """The files that Hugging Face's save_to_disk names. What else it leaves there is a cache."""
    try:
        with open(os.path.join(folder, "state.json"), "rb") as file:
            return [PurePath(each["filename"]).name for each in json.load(file)["_data_files"]]
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None


def _walk(folder: str, within: str, above: frozenset[str], others: list[str]) -> Iterator[Shard]:
    if (real := os.path.realpath(folder)) in above:
        return  # a link back up
    shards = _listed_shards(folder)
    yield from (Shard.at(os.path.join(folder, name), within) for name in shards or ())
    for name in sorted(set(os.listdir(folder)) - set(shards or ()), key=_natural):
        path = os.path.join(folder, name)
        if shards is None and os.path.isdir(path) and (is_data(name) or "=" in name):
            yield from _walk(path, os.path.join(within, name), above | {real}, others)
        elif shards is None and is_data(name):
            yield Shard.at(path, within)
        else:
            others.append(path)


def files_in(path: str, others: list[str] | None = None) -> list[str]:
    """A folder's data files in natural order; its other files are added to `others`.

    Any path that is not a folder stands for itself.
    """
    if path == "-" or not os.path.isdir(path):
        return [path]
    return list(_walk(path, "", frozenset(), [] if others is None else others))
