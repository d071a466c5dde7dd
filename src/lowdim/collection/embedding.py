"""Turns texts into vectors, with a function or a model of sentence-transformers."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lowdim._core.caching import cached_property
from lowdim._core.errors import RowError, warn
from lowdim._core.messages import counted, quoted
from lowdim._core.paths import with_home
from lowdim._core.progress import Progress
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim.search import id_lookup
from lowdim.search.schema import Schema
from lowdim.search.snapshot import Snapshot

_UNNAMED = "(a function without a name)"
_TEXTS_AT_A_TIME = 256  # A model sorts these by length, and services take about so many in a call.


def _require_only_library_code(folder: Path) -> None:
    """The library would import any class that a model's folder names."""
    listing = folder / "modules.json"
    for module in json.loads(listing.read_text("utf-8")) if listing.exists() else ():
        if not str(module["type"]).startswith("sentence_transformers."):
            raise ValueError(
                f"The model in {folder} has code of its own, which lowdim does not run. "
                "Load it yourself, and give a function as embed."
            )


class Embedder:
    def __init__(self, embed: Any, model: str | None, *, may_download: bool = True) -> None:
        """Nothing is loaded until the first text."""
        self._function, self._source, self._may_download = None, "", may_download
        if isinstance(embed, str | os.PathLike):
            path = with_home(embed)
            self._source = os.path.abspath(path) if os.path.isdir(path) else os.fspath(embed)
        elif callable(embed) and not hasattr(embed, "encode_query"):
            self._function = embed
        else:
            raise TypeError(
                "embed must be a function from a list of texts to their vectors, or the name or "
                f"folder of a sentence-transformers model, not {type(embed).__name__}."
            )
        self.name = model or self._source or _UNNAMED

    @classmethod
    def recorded_in(cls, schema: Schema) -> "Embedder | None":
        """For the commands. It loads only a model that is on this machine."""
        if schema.model in (None, _UNNAMED):
            return None
        return cls(schema.model, None, may_download=False)

    @cached_property
    def _model(self) -> Any:
        try:
            from sentence_transformers import SentenceTransformer
        except ImportError as error:
            raise ImportError(
                "A model needs sentence-transformers. Install lowdim with its extra: "
                "pip install '.[embed]'"
            ) from error
        if os.path.isdir(self._source):
            _require_only_library_code(Path(self._source))
        try:
            return SentenceTransformer(self._source, trust_remote_code=False, local_files_only=True)
        except OSError:
            if not self._may_download:
                raise ValueError(
                    f"The collection's model, {quoted(self._source, 200)}, is not on this machine. "
                    "To download it, name it with --embed."
                ) from None
        return SentenceTransformer(self._source, trust_remote_code=False)

    def _batch(self, texts: list[str], *, are_queries: bool) -> Array:
        if self._function:
            vectors = np.asarray(self._function(texts))
        else:
            encode = self._model.encode_query if are_queries else self._model.encode_document
            vectors = encode(texts, show_progress_bar=False)
        if vectors.ndim != 2 or len(vectors) != len(texts):
            raise ValueError(
                f"embed must give a vector for each text, but for {counted(len(texts), 'text')} it "
                f"gave the shape {vectors.shape}."
            )
        return np.asarray(vectors, np.float32)

    def _count_cut(self, texts: list[str]) -> int:
        most = None if self._function else self._model.max_seq_length
        if not most:
            return 0
        prompts = self._model.prompts
        prompt = prompts.get("document") or prompts.get("passage") or prompts.get("corpus") or ""
        tokens = self._model.tokenizer([prompt + text for text in texts], verbose=False)
        return sum(len(each) > most for each in tokens["input_ids"])

    def queries(self, texts: Sequence[str]) -> Array:
        return self._batch(list(texts), are_queries=True)

    def documents(self, texts: list[str]) -> Array:
        """Equal texts are embedded once."""
        places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
        different, batches, cut = list(places), [], 0
        with Progress("Embedding", len(different), "texts") as progress:
            for span in spans(len(different), _TEXTS_AT_A_TIME):
                batches.append(self._batch(different[span], are_queries=False))
                cut += self._count_cut(different[span])
                progress.advance(span.stop - span.start)
        if cut:
            warn(
                f"{cut:,} of {counted(len(different), 'text')} had more than the model's "
                f"{self._model.max_seq_length:,} tokens, so only their start is in their vectors. "
                "All their words are still found. Split long texts to embed them whole."
            )
        return np.concatenate(batches)[[places[text] for text in texts]]

    def vectors_for(self, rows: list[dict[str, Any]], ids: Any, snapshot: Snapshot) -> Array:
        """A row that the snapshot has under the same id, with the same text, keeps its vector."""
        assert snapshot.schema.text
        key = snapshot.schema.text.key
        texts: list[Any] = [(row or {}).get(key) for row in rows]
        for row, text in enumerate(texts):
            if not isinstance(text, str):
                raise RowError("metadata", row, f"it has no text under {quoted(key)} to embed.")
        places = positions = np.arange(0)
        if ids is not None and snapshot.schema.model == self.name:
            places, positions = id_lookup.living_matches(
                snapshot, id_lookup.new_ids(ids, len(rows))
            )
        pairs = zip(places.tolist(), snapshot.metadata_at(positions), strict=True)
        is_same = np.array([texts[place] == held.get(key) for place, held in pairs], bool)
        new = np.setdiff1d(np.arange(len(rows)), places[is_same])
        embedded = self.documents([texts[row] for row in new.tolist()]) if len(new) else None
        if not is_same.any():
            return np.empty((0, 0)) if embedded is None else embedded
        vectors = np.empty((len(rows), snapshot.schema.width), np.float32)
        vectors[places[is_same]] = snapshot.vectors_at(positions[is_same])
        if embedded is not None:
            vectors[new] = embedded
        return vectors


def require_model(snapshot: Snapshot, name: str | None) -> None:
    """Vectors of two models cannot be compared, though they may have one width."""
    held = snapshot.schema.model
    if name is None or not snapshot.parts:
        return
    if snapshot.schema.is_text_only:
        raise ValueError(
            "This collection's rows have no vectors, so it takes no model. Index its texts again, "
            "into a new collection."
        )
    if held not in (None, name):
        raise ValueError(
            f"This collection's vectors are from the model {quoted(held, 200)}, not from "
            f"{quoted(name, 200)}. If the two are the same, give the first as model=. Otherwise "
            "embed the texts again, into a new collection."
        )
