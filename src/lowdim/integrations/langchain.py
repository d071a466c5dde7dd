"""A LangChain vector store on a `lowdim.Collection`."""

import re
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from lowdim._core.types import PathLike
from lowdim.collection.collection import Collection, Hits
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

_TEXT_KEY = "page_content"
_LIKE_TEXT_KEY = re.compile(f"{_TEXT_KEY}_*")  # A user's key of this form gains an underscore.


def _fields(text: str, metadata: dict[str, Any] | None) -> dict[str, Any]:
    return {_TEXT_KEY: text} | {
        f"{key}_" if _LIKE_TEXT_KEY.fullmatch(str(key)) else key: value
        for key, value in (metadata or {}).items()
    }


def _document(id: object, fields: dict[str, Any]) -> Document:
    text = fields.pop(_TEXT_KEY, "")
    metadata = {k[:-1] if _LIKE_TEXT_KEY.fullmatch(k) else k: value for k, value in fields.items()}
    return Document(text, id=str(id), metadata=metadata)


def _documents(hits: Hits) -> list[Document]:
    return list(map(_document, hits.ids, hits.metadata))


class LowdimVectorStore(VectorStore):
    """Keeps documents and their embeddings in a folder, which other processes may share.

    Searches take `filter`, spelled as the `where` of `Collection.search`. A document's text is in
    the collection's metadata, under "page_content". Embeddings are stored as float32.

    Parameters
    ----------
    embedding : Embeddings
    path : str or path-like
        Of the collection, which is made if there is none.
    **collection_options
        Those of `Collection`. A new collection's metric is "cosine" by default.

    Attributes
    ----------
    collection : Collection
    """

    def __init__(self, embedding: Embeddings, path: PathLike, **collection_options: Any) -> None:
        if collection_options.get("metric") is None and not Folder(path).exists():
            collection_options["metric"] = "cosine"
        self._embedding, self.collection = embedding, Collection(path, **collection_options)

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
        names = [str(uuid.uuid4() if id is None else id) for id in given_ids]
        last = {name: row for row, name in enumerate(names)}  # Of repeated ids, the last counts.
        if rows := list(last.values()):
            vectors = self._embedding.embed_documents([texts[row] for row in rows])
            fields = [_fields(texts[row], metadatas[row] if metadatas else None) for row in rows]
            self.collection.upsert(np.asarray(vectors, np.float32), ids=list(last), metadata=fields)
        return names

    def delete(  # type: ignore[override]
        self, ids: list[str] | None = None, *, filter: dict[str, Any] | None = None
    ) -> bool:
        """Delete the documents with these ids or this filter; with neither, all of them."""
        is_all = ids is None and filter is None
        self.collection.remove(self.collection.ids if is_all else ids, where=filter)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """Return the documents that exist, in the order of their ids."""
        records = self.collection.get(ids)
        return list(map(_document, records.ids, records.metadata))

    def _hits(self, vector: list[float], k: int, filter: dict[str, Any] | None = None) -> Hits:
        return self.collection.search(np.asarray(vector, np.float32), k, where=filter)

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        """Return the k documents that are nearest to a text."""
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        """Return the k documents that are nearest to a vector."""
        return _documents(self._hits(embedding, k, **kwargs))

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """Return the nearest documents, each with its 1 - cosine, distance or inner product."""
        hits = self._hits(self._embedding.embed_query(query), k, **kwargs)
        return list(zip(_documents(hits), hits.values.tolist(), strict=True))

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
        return [_document(records.ids[row], records.metadata[row]) for row in chosen]
