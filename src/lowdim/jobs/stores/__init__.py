"""Collections and other libraries' stores as inputs. None of them is ever written to."""

import importlib
import os
import re
from pathlib import Path
from typing import Any

from lowdim._core.messages import listed, quoted
from lowdim._lazy_imports import resolve
from lowdim._loading import is_collection
from lowdim.files.interfaces import Source
from lowdim.files.options import ReadOptions
from lowdim.files.transport.streams import Input

_FAISS_START = re.compile(rb"I[xwvHNBPRLM][A-Za-z0-9]{2}..\0\0", re.DOTALL)  # its kind, and its d


def is_faiss_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return _FAISS_START.match(file.read(8)) is not None


def lance_tables(folder: Path) -> list[Path]:
    return [each for each in (folder, *folder.glob("*.lance")) if (each / "_versions").is_dir()]


def _reader_for(path: Path) -> str | None:
    if is_collection(path):
        return "collection:CollectionSource"
    if path.name == "chroma.sqlite3" or (path / "chroma.sqlite3").is_file():
        return "chroma:ChromaSource"
    if path.is_dir() and lance_tables(path):
        return "lance:open_table"
    if is_faiss_file(path) or is_faiss_file(path / "index.faiss"):
        return "faiss_index:open_index"
    return None


def open_store(path: Any, options: ReadOptions) -> Source | None:
    """None for any other input."""
    reader = _reader_for(Path(path)) if path != "-" and os.path.exists(path) else None
    if reader is None:
        return None
    source: Source = resolve(f"lowdim.jobs.stores.{reader}")(Input(path), options)
    return source


def library(input: Input, module: str, store: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise input.error(
            f"this is {store}, which lowdim reads through its own library. Install that: "
            f"pip install {package}"
        ) from None


def chosen(input: Input, options: ReadOptions, names: list[str], kind: str) -> str:
    """The only one, or else the one that --dataset names."""
    named = [name for name in names if name in options.vector]
    if len(named or names) == 1:
        return (named or names)[0]
    if not names:
        raise input.no_rows(f"it has no {kind}.")
    raise input.error(
        f"it has more than one {kind}: {listed(map(quoted, sorted(names)), 20)}. "
        "Name one with --dataset."
    )
