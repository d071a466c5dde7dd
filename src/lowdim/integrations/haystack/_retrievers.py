"""The components that search a document store in a pipeline."""

import asyncio
from typing import Any, Self

from haystack import Document, component, default_from_dict, default_to_dict
from haystack.document_stores.types import FilterPolicy, apply_filter_policy

from lowdim._core.arguments import whole_number
from lowdim.integrations.haystack._store import Filters, LowdimDocumentStore, retrieve


class _Retriever:
    """The settings of a retriever, and how they are saved with a pipeline."""

    def __init__(
        self,
        document_store: LowdimDocumentStore,
        *,
        filters: Filters = None,
        top_k: int = 10,
        filter_policy: str | FilterPolicy = "replace",
    ) -> None:
        if not isinstance(document_store, LowdimDocumentStore):
            raise TypeError("document_store must be a LowdimDocumentStore.")
        self.document_store = document_store
        self.filters = filters
        self.top_k = whole_number("top_k", top_k)
        self.filter_policy = FilterPolicy(filter_policy)

    def to_dict(self) -> dict[str, Any]:
        """Return its settings and its store's, for a saved pipeline."""
        saved: dict[str, Any] = default_to_dict(
            self,
            document_store=self.document_store.to_dict(),
            filters=self.filters,
            top_k=self.top_k,
            filter_policy=self.filter_policy.value,
        )
        return saved

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Make the retriever that `to_dict` described."""
        settings = data["init_parameters"]
        store = LowdimDocumentStore.from_dict(settings["document_store"])
        with_store = data | {"init_parameters": settings | {"document_store": store}}
        retriever: Self = default_from_dict(cls, with_store)
        return retriever

    def _run(
        self, text: str | None, embedding: Any, filters: Filters, top_k: int | None
    ) -> dict[str, list[Document]]:
        filters = apply_filter_policy(self.filter_policy, self.filters, filters)
        count = self.top_k if top_k is None else top_k
        return {"documents": retrieve(self.document_store, text, embedding, filters, count)}


@component
class LowdimEmbeddingRetriever(_Retriever):
    """A Haystack retriever of the documents nearest to an embedding, scored by similarity.

    Parameters
    ----------
    document_store : LowdimDocumentStore
        The store to search.
    filters : dict, optional
        A Haystack filter that the documents must pass.
    top_k : int, default 10
        The largest number of documents to return.
    filter_policy : {"replace", "merge"}, default "replace"
        Whether the filters given to `run` replace these filters, or are merged with them.

    Examples
    --------
    >>> from haystack import Document
    >>> from lowdim.integrations.haystack import LowdimDocumentStore, LowdimEmbeddingRetriever
    >>> store = LowdimDocumentStore("passages")
    >>> fox = Document(content="red fox", embedding=[1.0, 0.0])
    >>> sea = Document(content="blue sea", embedding=[0.0, 1.0])
    >>> store.write_documents([fox, sea])
    2
    >>> LowdimEmbeddingRetriever(store).run([0.1, 0.9])["documents"][0].content
    'blue sea'
    """

    @component.output_types(documents=list[Document])
    def run(
        self, query_embedding: list[float], filters: Filters = None, top_k: int | None = None
    ) -> dict[str, list[Document]]:
        """Return the best documents, each with its score."""
        return self._run(None, query_embedding, filters, top_k)

    @component.output_types(documents=list[Document])
    async def run_async(
        self, query_embedding: list[float], filters: Filters = None, top_k: int | None = None
    ) -> dict[str, list[Document]]:
        """Call `run` on another thread."""
        return await asyncio.to_thread(self.run, query_embedding, filters, top_k)


@component
class LowdimBM25Retriever(_Retriever):
    """A Haystack retriever of the documents that best match a query's words, by BM25.

    Parameters
    ----------
    document_store : LowdimDocumentStore
        The store to search.
    filters : dict, optional
        A Haystack filter that the documents must pass.
    top_k : int, default 10
        The largest number of documents to return.
    filter_policy : {"replace", "merge"}, default "replace"
        Whether the filters given to `run` replace these filters, or are merged with them.

    Examples
    --------
    >>> from haystack import Document
    >>> from lowdim.integrations.haystack import LowdimBM25Retriever, LowdimDocumentStore
    >>> store = LowdimDocumentStore("passages")
    >>> store.write_documents([Document(content="red fox"), Document(content="blue sea")])
    2
    >>> LowdimBM25Retriever(store).run("sea")["documents"][0].content
    'blue sea'
    """

    @component.output_types(documents=list[Document])
    def run(
        self, query: str, filters: Filters = None, top_k: int | None = None
    ) -> dict[str, list[Document]]:
        """Return the best documents, each with its score."""
        return self._run(query, None, filters, top_k)

    @component.output_types(documents=list[Document])
    async def run_async(
        self, query: str, filters: Filters = None, top_k: int | None = None
    ) -> dict[str, list[Document]]:
        """Call `run` on another thread."""
        return await asyncio.to_thread(self.run, query, filters, top_k)


@component
class LowdimHybridRetriever(_Retriever):
    """A Haystack retriever that fuses the rankings by a query's words and by its embedding.

    Documents without an embedding are left out, unless no document has one.

    Parameters
    ----------
    document_store : LowdimDocumentStore
        The store to search.
    filters : dict, optional
        A Haystack filter that the documents must pass.
    top_k : int, default 10
        The largest number of documents to return.
    filter_policy : {"replace", "merge"}, default "replace"
        Whether the filters given to `run` replace these filters, or are merged with them.

    Examples
    --------
    >>> from haystack import Document
    >>> from lowdim.integrations.haystack import LowdimDocumentStore, LowdimHybridRetriever
    >>> store = LowdimDocumentStore("passages")
    >>> fox = Document(content="red fox", embedding=[1.0, 0.0])
    >>> sea = Document(content="blue sea", embedding=[0.0, 1.0])
    >>> store.write_documents([fox, sea])
    2
    >>> LowdimHybridRetriever(store).run("sea", [0.1, 0.9])["documents"][0].content
    'blue sea'
    """

    @component.output_types(documents=list[Document])
    def run(
        self,
        query: str,
        query_embedding: list[float],
        filters: Filters = None,
        top_k: int | None = None,
    ) -> dict[str, list[Document]]:
        """Return the best documents, each with its score."""
        return self._run(query, query_embedding, filters, top_k)

    @component.output_types(documents=list[Document])
    async def run_async(
        self,
        query: str,
        query_embedding: list[float],
        filters: Filters = None,
        top_k: int | None = None,
    ) -> dict[str, list[Document]]:
        """Call `run` on another thread."""
        return await asyncio.to_thread(self.run, query, query_embedding, filters, top_k)
