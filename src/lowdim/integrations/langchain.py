"""A LangChain vector store on a `lowdim.Collection`."""

import re
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from lowdim._core.errors import warn
from lowdim._core.keys import is_one_key
from lowdim._core.messages import listed, quoted
from lowdim._core.types import PathLike
from lowdim.collection.collection import Collection, Hits, Records
from lowdim.collection.folder import Folder

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ImportError as error:
    raise ImportError(
        "This needs LangChain. Install lowdim with its extra: pip install '.[langchain]'"
    ) from error

__all__ = ["LowdimVectorStore"]

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")


class LowdimVectorStore(VectorStore):
    """Keeps documents and their embeddings in a folder, which other processes may share.

    Searches take `filter`, spelled as the `where` of `Collection.search`, and `score_threshold`,
    the least relevance. A document's text is in the collection's metadata, under `text_key`.
    Embeddings are stored as float32.

    Parameters
    ----------
    embedding : Embeddings
    path : str or path-like
        Of the collection, which is made if there is none.
    text_key : str, default "page_content"
    **collection_options
        Those of `Collection`. A new collection's metric is "cosine" by default.

    Attributes
    ----------
    collection : Collection
    """

    def __init__(
        self,
        embedding: Embeddings,
        path: PathLike,
        *,
        text_key: str = "page_content",
        **collection_options: Any,
    ) -> None:
        if not isinstance(text_key, str):
            raise TypeError(f"text_key must be text, not {type(text_key).__name__}.")
        self._text_key = text_key
        # A key of this form in a document's own metadata is stored with one more underscore.
        self._like_text_key = re.compile(f"{re.escape(text_key)}_*")
        if collection_options.get("metric") is None and not Folder(path).exists():
            collection_options["metric"] = "cosine"
        self._embedding, self.collection = embedding, Collection(path, **collection_options)

    def _fields(self, text: str, metadata: dict[str, Any] | None) -> dict[str, Any]:
        fields = {self._text_key: text}
        for key, value in (metadata or {}).items():
            fields[f"{key}_" if self._like_text_key.fullmatch(str(key)) else key] = value
        return fields

    def _document(self, id: object, fields: dict[str, Any]) -> Document:
        text = fields.pop(self._text_key, None)
        if text is None:
            texts = [quoted(key) for key, value in fields.items() if isinstance(value, str)]
            remedy = f" Give text_key, such as {listed(texts, 3)}." if texts else ""
            key = quoted(self._text_key)
            warn(f"A row has no text under {key}, so its document is empty.{remedy}")
        metadata = {
            key[:-1] if self._like_text_key.fullmatch(key) else key: value
            for key, value in fields.items()
        }
        return Document("" if text is None else str(text), id=str(id), metadata=metadata)

    def _documents(self, found: Hits | Records) -> list[Document]:
        return list(map(self._document, found.ids, found.metadata))

    def _own_ids(self, ids: Any) -> list[Any]:
        """LangChain's ids are text, and the collection's may be integers. None fits no row."""
        if isinstance(ids, Mapping):
            raise TypeError("ids is a dict. Give a filter as filter=.")
        texts = [str(id) for id in ([ids] if is_one_key(ids) else ids)]
        first = self.collection.get(limit=1, include=()).ids
        if not len(first) or first.dtype == object:
            return texts
        return [int(text) if _INTEGER.fullmatch(text) else None for text in texts]

    def _fitting_ids(self, ids: Any) -> list[Any]:
        return [id for id in self._own_ids(ids) if id is not None]

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Open or make a store, for which `kwargs` must have the `path`, and add these texts."""
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Upsert texts in one commit, and return their ids. One without an id gets a UUID."""
        if isinstance(texts, str):
            raise TypeError("texts is one string. Give a list of them.")
        texts = list(texts)
        for name, given in (("metadatas", metadatas), ("ids", ids)):
            if given and len(given) != len(texts):
                raise ValueError(f"There are {len(given):,} {name} for {len(texts):,} texts.")
        given_ids: Sequence[str | None] = ids if ids else [None for _ in texts]
        names = [str(uuid.uuid4() if id in (None, "") else id) for id in given_ids]
        last = {name: row for row, name in enumerate(names)}  # Of repeated ids, the last counts.
        if None in (own_ids := self._own_ids(last.keys())):
            raise ValueError("This collection's ids are integers, so give one for each text.")
        if rows := list(last.values()):
            vectors = self._embedding.embed_documents([texts[row] for row in rows])
            fields = [
                self._fields(texts[row], metadatas[row] if metadatas else None) for row in rows
            ]
            self.collection.upsert(np.asarray(vectors, np.float32), ids=own_ids, metadata=fields)
        return names

    def delete(  # type: ignore[override]
        self, ids: list[str] | None = None, *, filter: dict[str, Any] | None = None
    ) -> bool:
        """Delete the documents with these ids or this filter; with neither, all of them."""
        if ids is None and filter is None:
            self.collection.remove(self.collection.ids)
        else:
            self.collection.remove(None if ids is None else self._fitting_ids(ids), where=filter)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """Return the documents that exist, in the order of their ids."""
        return self._documents(self.collection.get(self._fitting_ids(ids)))

    def _hits(self, vector: list[float], k: int, **options: Any) -> Hits:
        """Other stores fetch `fetch_k` rows to filter afterwards, which here is never needed."""
        if unknown := options.keys() - {"filter", "score_threshold", "fetch_k"}:
            raise TypeError(
                f"A search takes filter, score_threshold and fetch_k, but not {min(unknown)}."
            )
        hits = self.collection.search(
            np.asarray(vector, np.float32), k, where=options.get("filter")
        )
        if (least := options.get("score_threshold")) is None:
            return hits
        relevance = self._select_relevance_score_fn()
        count = sum(relevance(value) >= least for value in hits.values.tolist())
        return Hits(hits.values[:count], hits.ids[:count], hits.metadata[:count])

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        """Return the k documents that are nearest to a text."""
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        """Return the k documents that are nearest to a vector."""
        return self._documents(self._hits(embedding, k, **kwargs))

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """Return the nearest documents, each with its 1 - cosine, distance or inner product."""
        hits = self._hits(self._embedding.embed_query(query), k, **kwargs)
        return list(zip(self._documents(hits), hits.values.tolist(), strict=True))

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """LangChain's own scales, which assume unit vectors, held between 0 and 1.

        Its scale for inner products expects them negated, so the product stands for itself.
        """
        scales = {
            "cosine": self._cosine_relevance_score_fn,
            "l2": self._euclidean_relevance_score_fn,
        }
        scale = scales.get(self.collection.metric, float)
        return lambda value: min(1.0, max(0.0, scale(value)))

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """Return k of the `fetch_k` documents nearest to a text, chosen for diversity."""
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, **kwargs
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **kwargs: Any,
    ) -> list[Document]:
        """Return k of the `fetch_k` documents nearest to a vector, chosen for diversity."""
        ids = self._hits(embedding, max(k, fetch_k), **kwargs).ids
        records = self.collection.get(ids, where=kwargs.get("filter"))  # A row may have changed.
        chosen = maximal_marginal_relevance(
            np.asarray(embedding), records.vectors.tolist(), lambda_mult, k
        )
        return [self._document(records.ids[row], records.metadata[row]) for row in chosen]
