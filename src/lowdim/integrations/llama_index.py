"""A LlamaIndex vector store on a `lowdim.Collection`."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from lowdim._core.types import PathLike
from lowdim._store import (
    TEXT_KEY,
    Collection,
    DocumentLayout,
    Not,
    SearchMode,
    all_of,
    stored_documents,
)
from lowdim.integrations._comparisons import equals

try:
    from llama_index.core.bridge.pydantic import PrivateAttr
    from llama_index.core.schema import BaseNode, ImageNode, IndexNode, MetadataMode, TextNode
    from llama_index.core.vector_stores.types import (
        BasePydanticVectorStore,
        MetadataFilters,
        VectorStoreQuery,
        VectorStoreQueryResult,
    )
    from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict

    from lowdim.integrations._llama_index_filters import condition_of
except ImportError as error:
    raise ImportError(
        "This needs LlamaIndex. Install lowdim with its extra: pip install '.[llama-index]'"
    ) from error

__all__ = ["LowdimVectorStore"]

# This gives a collection's search mode for each of LlamaIndex's query modes.
_MODES: dict[str, SearchMode] = {
    "default": "vector",
    "text_search": "text",
    "sparse": "text",
    "hybrid": "hybrid",
}
# These two are as in a collection's own hybrid search: the constant that is added to each rank,
# and the least number of hits that is taken from each ranking.
_RANK_OFFSET = 60
_FUSED_DEPTH = 50
_LISTED_NODES = (IndexNode, ImageNode)  # An index lists these itself, though the store has them.


class LowdimVectorStore(BasePydanticVectorStore):  # type: ignore[misc]
    """A LlamaIndex vector store in a folder, which other processes may share.

    It keeps nodes with their text and their embeddings, and has the query modes "default",
    "text_search" (or "sparse") and "hybrid". Embeddings are stored as float32.

    Parameters
    ----------
    path : str or path-like
        The collection's folder, which is made if there is none.
    **collection_options
        The options of `Collection`. A new collection's metric is "cosine" by default.

    Examples
    --------
    >>> from llama_index.core.schema import TextNode
    >>> from llama_index.core.vector_stores import VectorStoreQuery
    >>> from lowdim.integrations.llama_index import LowdimVectorStore
    >>> store = LowdimVectorStore("nodes")
    >>> fox = TextNode(id_="a", text="red fox", embedding=[1.0, 0.0])
    >>> sea = TextNode(id_="b", text="blue sea", embedding=[0.0, 1.0])
    >>> store.add([fox, sea])
    ['a', 'b']
    >>> store.query(VectorStoreQuery(query_embedding=[0.1, 0.9], similarity_top_k=1)).ids
    ['b']
    """

    stores_text: bool = True
    path: str
    _collection: Collection = PrivateAttr()
    _layout: DocumentLayout = PrivateAttr()
    # These are the ids of the _LISTED_NODES that this object has added.
    _listed_ids: set[str] = PrivateAttr(default_factory=set)

    def __init__(self, path: PathLike, **collection_options: Any) -> None:
        super().__init__(path=os.fspath(path))
        collection_options.pop("stores_text", None)  # LlamaIndex's from_dict passes these back.
        collection_options.pop("is_embedding_query", None)
        self._collection = stored_documents.open_documents(path, collection_options, None)
        self._layout = DocumentLayout(self._collection.text or TEXT_KEY)

    @classmethod
    def class_name(cls) -> str:
        return "LowdimVectorStore"

    @property
    def client(self) -> Collection:
        return self._collection

    def _node(self, id: object, fields: dict[str, Any]) -> BaseNode:
        text = fields.get(self._layout.text_key)
        metadata = self._layout.metadata(fields)
        if "_node_content" not in metadata:  # Something else wrote this row.
            return TextNode(id_=str(id), text=str(text or ""), metadata=metadata)
        return metadata_dict_to_node(metadata, text=text)

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        """Upsert nodes in one commit, and return their ids."""
        last = {node.node_id: node for node in nodes}  # Of repeated ids, the last counts.
        rows = [
            self._layout.fields(
                node.get_content(MetadataMode.NONE), node_to_metadata_dict(node, remove_text=True)
            )
            for node in last.values()
        ]
        if rows:
            vectors = np.array([node.get_embedding() for node in last.values()], np.float32)
            ids = stored_documents.new_ids(self._collection, last.keys())
            self._collection.upsert(vectors, ids=ids, metadata=rows)
        self._listed_ids.update(node.node_id for node in nodes if isinstance(node, _LISTED_NODES))
        return [node.node_id for node in nodes]

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        """Delete the nodes that came from a document."""
        self._collection.remove(
            where=equals(("ref_doc_id",), [] if ref_doc_id is None else [ref_doc_id])
        )

    def _ids(self, node_ids: list[str] | None) -> list[Any] | None:
        if node_ids is None:
            return None
        return stored_documents.fitting_ids(self._collection, node_ids)

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        """Delete the nodes that have these ids and pass these filters; with neither, none."""
        where = condition_of(filters, self._layout, is_strict=True)
        if node_ids is not None or where is not None:
            self._collection.remove(self._ids(node_ids), where=where)

    def clear(self) -> None:
        """Delete all the nodes."""
        self._collection.remove(where=all_of([]))

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        """Return the nodes that have these ids and pass these filters, with their embeddings."""
        where = condition_of(filters, self._layout)
        records = self._collection.get(self._ids(node_ids), where=where)
        nodes = list(map(self._node, records.ids, records.metadata))
        for node, vector in zip(nodes, records.vectors.tolist(), strict=True):
            node.embedding = vector or None
        return nodes

    def _searched_ids(self, node_ids: list[str] | None) -> list[Any] | None:
        """Return the ids to which a query is limited, or None for all the nodes.

        `as_retriever` passes the ids that its index lists. With a store that keeps text, those
        are only the IndexNodes and ImageNodes, or none, so that list stands for the whole index.
        """
        if not node_ids:
            return None
        ids = self._ids(node_ids)
        is_listed = equals(("_node_type",), [each.class_name() for each in _LISTED_NODES])
        if len(self._collection.get(ids, where=Not(is_listed), limit=1, include=())):
            return ids
        if set(node_ids) == self._listed_ids:
            return None
        named = set(self._collection.get(ids, include=()).ids.tolist())
        if named and len(named) == self._collection.count(is_listed):
            return None
        return ids

    def _search(
        self, query: VectorStoreQuery, mode: SearchMode, count: int
    ) -> list[dict[str, Any]]:
        """Return the hits of a query in one of a collection's search modes."""
        conditions = [condition_of(query.filters, self._layout)]
        if query.doc_ids:
            conditions.append(equals(("ref_doc_id",), query.doc_ids))
        given = [each for each in conditions if each is not None]
        vector = query.query_embedding
        hits = self._collection.search(
            None if vector is None else np.asarray(vector, np.float32),
            count,
            where=all_of(given) if given else None,
            among=self._searched_ids(query.node_ids),
            text=query.query_str,
            mode=mode,
        )
        return hits.to_list()

    def _weighted_hybrid_search(self, query: VectorStoreQuery, count: int) -> list[dict[str, Any]]:
        """Fuse the searches by vector and by text, by weighted reciprocal rank fusion.

        A hit scores 2 * weight / (60 + rank) in each ranking. The weight of the vectors is the
        query's `alpha`, so 0.5 gives the collection's own hybrid scores.
        """
        fused: dict[Any, dict[str, Any]] = {}
        weights: dict[SearchMode, float] = {"vector": query.alpha, "text": 1 - query.alpha}
        for mode, weight in weights.items():
            hits = self._search(query, mode, max(count, _FUSED_DEPTH)) if weight > 0 else []
            for rank, hit in enumerate(hits, 1):
                row = fused.setdefault(hit["id"], hit | {"value": 0})
                row["value"] += 2 * weight / (_RANK_OFFSET + rank)
        return sorted(fused.values(), key=lambda hit: -hit["value"])[:count]

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        """Return the best nodes, each with a similarity that is larger for better ones."""
        name = getattr(query.mode, "value", query.mode)
        if name not in _MODES:
            raise ValueError(f"The query mode {name!r} is not one of {', '.join(_MODES)}.")
        mode = _MODES[name]
        count_for_mode = {"text": query.sparse_top_k, "hybrid": query.hybrid_top_k}.get(mode)
        count = count_for_mode or query.similarity_top_k
        if mode == "hybrid" and query.alpha is not None:
            hits = self._weighted_hybrid_search(query, count)
        else:
            hits = self._search(query, mode, count)
        scores = [hit["value"] for hit in hits]
        if mode == "vector":
            scores = [stored_documents.similarity(self._collection.metric, each) for each in scores]
        nodes = [self._node(hit["id"], hit["metadata"]) for hit in hits]
        return VectorStoreQueryResult(nodes, scores, [str(hit["id"]) for hit in hits])
