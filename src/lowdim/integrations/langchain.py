"""A LangChain vector store on a `lowdim.Collection`."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from lowdim._core.errors import warn
from lowdim._core.messages import listed, quoted
from lowdim._core.types import PathLike
from lowdim._store import Collection, DocumentLayout, Hits, Records, SearchMode, stored_documents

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

# A hybrid score is the sum of 1 / (60 + rank) over the rankings by vector and by text. This is the
# score of a row that is first in both.
_BEST_FUSED = 2 / 61


def _refuse_function(filter: Any) -> None:
    """Refuse a function as a filter. LangChain's own store takes one, but no index can use it."""
    if callable(filter):
        raise TypeError('filter must be a dict, such as {"year": {"$gte": 2020}}, not a function.')


class LowdimVectorStore(VectorStore):
    """A LangChain vector store in a folder, which other processes may share.

    Searches take `filter`, which is written like the `where` of `Collection.search`, and
    `score_threshold`, which is the least relevance to return. With `mode="hybrid"` or "text" they
    use the query's words too, and their scores are higher for better documents. A document's text
    is in the collection's metadata, under `text_key`. Embeddings are stored as float32.

    Parameters
    ----------
    embedding : Embeddings
        The LangChain model that embeds the documents and the queries.
    path : str or path-like
        The collection's folder, which is made if there is none.
    text_key : str, default "page_content"
        The metadata key under which a document's text is stored.
    **collection_options
        The options of `Collection`. A new collection's metric is "cosine" by default, and its text
        is indexed. To index the text of an existing collection that has no text index, give
        `text="page_content"`.

    Attributes
    ----------
    collection : Collection
        The collection that holds the documents.

    Examples
    --------
    >>> from langchain_core.embeddings import DeterministicFakeEmbedding
    >>> from lowdim.integrations.langchain import LowdimVectorStore
    >>> embedding = DeterministicFakeEmbedding(size=64)  # Use a real model here.
    >>> store = LowdimVectorStore(embedding, "documents")
    >>> store.add_texts(["red fox", "blue sea"], ids=["a", "b"])
    ['a', 'b']
    >>> store.similarity_search("sea", k=1, mode="hybrid")[0].page_content
    'blue sea'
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
        self._embedding = embedding
        self._layout = DocumentLayout(text_key)
        self.collection: Collection = stored_documents.open_documents(
            path, collection_options, text_key
        )

    def _document(self, id: object, fields: dict[str, Any]) -> Document:
        text = fields.get(self._layout.text_key)
        if text is None:
            texts = [quoted(key) for key, value in fields.items() if isinstance(value, str)]
            remedy = f" Give text_key, such as {listed(texts, 3)}." if texts else ""
            key = quoted(self._layout.text_key)
            warn(f"A row has no text under {key}, so its document is empty.{remedy}")
        metadata = self._layout.metadata(fields)
        return Document("" if text is None else str(text), id=str(id), metadata=metadata)

    def _documents(self, results: Hits | Records) -> list[Document]:
        return list(map(self._document, results.ids, results.metadata))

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
        """Open or make a store, and add these texts. Give its folder as the keyword `path`."""
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @property
    def embeddings(self) -> Embeddings:
        """The LangChain model that embeds the documents and the queries."""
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
        # Of repeated ids, the last counts.
        last_row_by_id = {name: row for row, name in enumerate(names)}
        own_ids = stored_documents.new_ids(self.collection, last_row_by_id.keys())
        rows = list(last_row_by_id.values())
        if rows:
            vectors = self._embedding.embed_documents([texts[row] for row in rows])
            fields = [
                self._layout.fields(texts[row], metadatas[row] if metadatas else None)
                for row in rows
            ]
            self.collection.upsert(np.asarray(vectors, np.float32), ids=own_ids, metadata=fields)
        return names

    def delete(  # type: ignore[override]
        self, ids: list[str] | None = None, *, filter: dict[str, Any] | None = None
    ) -> bool:
        """Delete the documents with these ids or this filter; with neither, all of them."""
        _refuse_function(filter)
        if ids is None and filter is None:
            self.collection.remove(self.collection.ids)
        else:
            self.collection.remove(
                None if ids is None else stored_documents.fitting_ids(self.collection, ids),
                where=filter,
            )
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """Return the documents that exist, in the order of their ids."""
        return self._documents(
            self.collection.get(stored_documents.fitting_ids(self.collection, ids))
        )

    def _hits(
        self,
        vector: Any,
        k: int,
        *,
        text: str | None = None,
        mode: SearchMode = "vector",
        **options: Any,
    ) -> Hits:
        """Search by a vector, a text or both, with the options that LangChain passes on.

        `fetch_k` is ignored. Other stores fetch that many rows to filter afterwards.
        """
        unknown = options.keys() - {"filter", "score_threshold", "fetch_k"}
        if unknown:
            raise TypeError(
                f"A search takes filter, mode, score_threshold and fetch_k, but not {min(unknown)}."
            )
        _refuse_function(options.get("filter"))
        Q = None if vector is None else np.asarray(vector, np.float32)
        hits = self.collection.search(Q, k, where=options.get("filter"), text=text, mode=mode)
        least_relevance = options.get("score_threshold")
        if least_relevance is None:
            return hits
        relevance = self._relevance(mode)
        count = sum(relevance(value) >= least_relevance for value in hits.values.tolist())
        return Hits(hits.values[:count], hits.ids[:count], hits.metadata[:count])

    def _hits_for_query(self, query: str, k: int, **options: Any) -> Hits:
        vector = None if options.get("mode") == "text" else self._embedding.embed_query(query)
        return self._hits(vector, k, text=query, **options)

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        """Return the k documents that are nearest to a text."""
        return self._documents(self._hits_for_query(query, k, **kwargs))

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        """Return the k documents that are nearest to a vector."""
        return self._documents(self._hits(embedding, k, **kwargs))

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """Return the nearest documents, each with its 1 - cosine, distance, product or score."""
        hits = self._hits_for_query(query, k, **kwargs)
        return list(zip(self._documents(hits), hits.values.tolist(), strict=True))

    def _relevance(self, mode: str) -> Callable[[float], float]:
        """Return the function that turns a search mode's values into relevances from 0 to 1."""
        if mode == "text":
            return lambda score: score / (1 + score)
        if mode == "hybrid":
            return lambda score: min(1.0, score / _BEST_FUSED)
        return self._select_relevance_score_fn()

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        relevance = self._relevance(kwargs.get("mode", "vector"))
        results = self.similarity_search_with_score(query, k, **kwargs)
        return [(document, relevance(score)) for document, score in results]

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        relevance = self._relevance(kwargs.get("mode", "vector"))
        results = await self.asimilarity_search_with_score(query, k, **kwargs)
        return [(document, relevance(score)) for document, score in results]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """Return LangChain's own scale for the metric, which assumes unit vectors, clipped to 0-1.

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
        if kwargs.get("mode", "vector") != "vector":
            kwargs["text"] = query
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
