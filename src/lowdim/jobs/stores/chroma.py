"""A collection in a Chroma folder."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lowdim._core.inputs import FLOAT32, as_rows
from lowdim._core.messages import quoted
from lowdim._core.threads import spans
from lowdim.files.interfaces import FOLDED_KEYS, Batch, Piece, Source, batch_rows
from lowdim.files.options import ReadOptions
from lowdim.files.transport.streams import Input
from lowdim.jobs.stores import chosen, library
from lowdim.metadata.documents import TEXT_KEY, URI_KEY, Layout

_METRICS = {"l2": "l2", "cosine": "cosine", "ip": "dot"}
_MOST_IDS = 2000  # in one call. SQLite limits the variables of a statement.
# The Rust reader parses the folder's pickle as data, where the older one would run it.
_RUST_READER = "chromadb.api.rust.RustBindingsAPI"


def _close(clients: list[Any], copy: str) -> None:
    for client in clients:
        getattr(client, "close", lambda: None)()
    shutil.rmtree(copy, ignore_errors=True)


class ChromaSource(Source):
    """Chroma writes to any folder that it opens, so it is given a temporary copy."""

    def __init__(self, input: Input, options: ReadOptions) -> None:
        super().__init__(input, options)
        chromadb = library(input, "chromadb", "a Chroma folder", "chromadb")
        folder, copy = Path(input.path), tempfile.mkdtemp(prefix="lowdim-")
        clients: list[Any] = []
        weakref.finalize(self, _close, clients, copy)
        try:
            self._copy(folder if folder.is_dir() else folder.parent, Path(copy))
            settings = chromadb.Settings(anonymized_telemetry=False, chroma_api_impl=_RUST_READER)
            clients.append(chromadb.PersistentClient(copy, settings))
            collections = {each.name: each for each in clients[0].list_collections()}
        except BaseException as error:  # A panic in Rust is no Exception.
            if isinstance(error, KeyboardInterrupt | OSError):
                raise
            raise input.error(
                f"this is a Chroma folder, which Chroma {chromadb.__version__} cannot open: "
                f"{quoted(error, 200)}. Try the version that made it."
            ) from None
        name = chosen(input, options, list(collections), "Chroma collection")
        self._collection = collections[name]
        with input.explaining("a Chroma folder"):
            self._ids = self._collection.get(include=[])["ids"]
            if not self._ids:
                raise input.no_rows(f"the Chroma collection {quoted(name)} has no rows.")
            if not options.fields:  # Otherwise only the texts and the metadata are wanted.
                self.width = len(
                    self._collection.get(limit=1, include=["embeddings"])["embeddings"][0]
                )
        self.format, self.n, self.dtype = "Chroma", len(self._ids), FLOAT32
        self.vector_name, self.vector_note = "vector", f"the embeddings of {quoted(name)}"
        self.notes = [f"its documents under {TEXT_KEY}"]
        self.id_column, self.columns = "id", {"id": str, FOLDED_KEYS: object}
        index = self._collection.configuration_json.get("hnsw") or {}
        self.metric = _METRICS[index.get("space") or "l2"]

    @staticmethod
    def _copy(folder: Path, copy: Path) -> None:
        """Its database and its segments, and not whatever else shares the folder."""
        segments = [each.parent for each in folder.glob("*/header.bin")]
        for path in (*folder.glob("chroma.sqlite3*"), *(f for s in segments for f in s.iterdir())):
            target = copy / path.relative_to(folder)
            target.parent.mkdir(exist_ok=True)
            shutil.copyfile(path, target)

    def _records(self, ids: list[str]) -> Batch:
        found = self._collection.get(ids, include=["embeddings", "metadatas", "documents", "uris"])
        if len(found["ids"]) != len(ids) or len(found["embeddings"]) != len(ids):
            raise self.input.error("Chroma has lost the embeddings of some of its records.")
        layout, rows = Layout(TEXT_KEY, (URI_KEY,)), []
        for text, own, uri in zip(
            found["documents"], found["metadatas"], found["uris"], strict=True
        ):
            rows.append(layout.fields(text, own) | ({} if uri is None else {URI_KEY: uri}))
        vectors = as_rows(
            np.asarray(found["embeddings"], np.float32)[:, : self.width], self.input.name
        )
        return Batch(vectors, {"id": found["ids"], FOLDED_KEYS: rows})

    def pieces(self) -> Iterator[Piece]:
        step = min(_MOST_IDS, batch_rows(self.width))
        return (partial(self._records, self._ids[span]) for span in spans(len(self._ids), step))
