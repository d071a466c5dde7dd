"""A folder of shards as the files that hold its rows."""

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


def _walk(folder: str, within: str, above: frozenset[str]) -> Iterator[Shard]:
    if (real := os.path.realpath(folder)) in above:
        return  # a link back up
    for name in sorted(os.listdir(folder), key=_natural):
        path = os.path.join(folder, name)
        if os.path.isdir(path) and (is_data(name) or "=" in name):
            yield from _walk(path, os.path.join(within, name), above | {real})
        elif is_data(name):
            yield Shard.at(path, within)


def files_in(path: str) -> list[str]:
    """A folder's data files in natural order. Any other path stands for itself."""
    return list(_walk(path, "", frozenset())) if path != "-" and os.path.isdir(path) else [path]
