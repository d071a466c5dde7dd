"""A LlamaIndex vector store on a `lowdim.Collection`."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from lowdim._core.types import PathLike
from lowdim.collection.collection import Collection
from lowdim.integrations import _documents
from lowdim.metadata import filters as tree
from lowdim.metadata.conditions import Condition, HasType, Not, all_of, any_of
from lowdim.metadata.documents import TEXT_KEY, Layout
from lowdim.metadata.values import Type

try:
    from llama_index.core.bridge.pydantic import PrivateAttr
    from llama_index.core.schema import BaseNode, MetadataMode, TextNode
    from llama_index.core.vector_stores.types import (
        BasePydanticVectorStore,
        MetadataFilters,
        VectorStoreQuery,
        VectorStoreQueryResult,
    )
    from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict
except ImportError as error:
    raise ImportError(
        "This needs LlamaIndex. Install lowdim with its extra: pip install '.[llama-index]'"
    ) from error

__all__ = ["LowdimVectorStore"]

_ORDERS = {">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_MODES = {"default": "vector", "text_search": "text", "sparse": "text", "hybrid": "hybrid"}
_RANK_OFFSET, _FUSED_DEPTH = 60, 50  # as in a collection's own fusion


def _is_empty(key: str) -> Condition:
    has_items = HasType(key, False, True, tuple(Type))
    is_empty_list = all_of([HasType(key, True, False, (Type.LIST,)), Not(has_items)])
    return any_of([tree.one_of(key, [None, ""], in_field=True, in_items=False), is_empty_list])


def _comparison(key: str, operator: str, value: Any) -> Condition:
    """By the rules of LlamaIndex's own store, in which a list equals none of its items."""
    values = value if isinstance(value, list) else [value]
    if operator in _ORDERS:
        return tree.in_range(key, _ORDERS[operator], value, in_items=False)
    match operator:
        case "==" | "!=" | "in" | "nin":
            operands = values if operator in ("in", "nin") else [value]
            known = [each for each in operands if each is not None]
            found = tree.one_of(key, known, in_field=True, in_items=False)
            return Not(found) if operator in ("!=", "nin") else found
        case "contains" | "any":
            return any_of([tree.contains(key, each) for each in values])
        case "all":
            return all_of([tree.exists(key), *(tree.contains(key, each) for each in values)])
        case "text_match" if isinstance(value, str):
            return tree.has_substring(key, value)
        case "text_match_insensitive" if isinstance(value, str):
            return tree.matches_regex(key, f"(?i){re.escape(value)}")
        case "is_empty":
            return _is_empty(key)
    raise ValueError(f"The operator {operator!r} is not supported with {type(value).__name__}.")


class LowdimVectorStore(BasePydanticVectorStore):  # type: ignore[misc]
    """Keeps nodes, their text and their embeddings in a folder, which other processes may share.

    It has the query modes "default", "text_search" (or "sparse") and "hybrid". Embeddings are
    stored as float32.

    Parameters
    ----------
    path : str or path-like
        Of the collection, which is made if there is none.
    **collection_options
        Those of `Collection`. A new collection's metric is "cosine" by default.
    """

    stores_text: bool = True
    path: str
    _collection: Collection = PrivateAttr()
    _layout: Layout = PrivateAttr()

    def __init__(self, path: PathLike, **collection_options: Any) -> None:
        super().__init__(path=os.fspath(path))
        collection_options.pop("stores_text", None)  # LlamaIndex's from_dict passes these back.
        collection_options.pop("is_embedding_query", None)
        self._collection = _documents.open_documents(path, collection_options, None)
        self._layout = Layout(self._collection.text or TEXT_KEY)

    @classmethod
    def class_name(cls) -> str:
        return "LowdimVectorStore"

    @property
    def client(self) -> Collection:
        return self._collection

    def _condition(self, filters: Any) -> Condition | None:
        if filters is None or not filters.filters:
            return None
        conditions = []
        for each in filters.filters:
            if isinstance(each, MetadataFilters):
                conditions.append(self._condition(each) or all_of([]))
            else:
                key = self._layout.stored_key(each.key)
                conditions.append(_comparison(key, each.operator.value, each.value))
        joining = filters.condition.value if filters.condition else "and"
        if joining == "and":
            return all_of(conditions)
        return any_of(conditions) if joining == "or" else Not(any_of(conditions))

    def _node(self, id: object, fields: dict[str, Any]) -> BaseNode:
        text, metadata = fields.get(self._layout.text_key), self._layout.metadata(fields)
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
            ids = _documents.new_ids(self._collection, last.keys())
            self._collection.upsert(vectors, ids=ids, metadata=rows)
        return [node.node_id for node in nodes]

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        """Delete the nodes that came from a document."""
        self._collection.remove(where=_comparison("ref_doc_id", "==", ref_doc_id))

    def _ids(self, node_ids: list[str] | None) -> list[Any] | None:
        return None if node_ids is None else _documents.fitting_ids(self._collection, node_ids)

    def delete_nodes(
        self, node_ids: list[str] | None = None, filters: Any = None, **delete_kwargs: Any
    ) -> None:
        """Delete the nodes that have these ids and pass these filters; with neither, none."""
        where = self._condition(filters)
        if node_ids is not None or where is not None:
            self._collection.remove(self._ids(node_ids), where=where)

    def clear(self) -> None:
        """Delete all the nodes."""
        self._collection.remove(where=all_of([]))

    def get_nodes(self, node_ids: list[str] | None = None, filters: Any = None) -> list[BaseNode]:
        """Return the nodes that have these ids and pass these filters, with their embeddings."""
        records = self._collection.get(self._ids(node_ids), where=self._condition(filters))
        nodes = list(map(self._node, records.ids, records.metadata))
        for node, vector in zip(nodes, records.vectors.tolist(), strict=True):
            node.embedding = vector or None
        return nodes

    def _found(self, query: VectorStoreQuery, mode: str, count: int) -> list[dict[str, Any]]:
        conditions = [self._condition(query.filters)]
        if query.doc_ids:
            conditions.append(_comparison("ref_doc_id", "in", list(query.doc_ids)))
        known = [each for each in conditions if each is not None]
        vector = query.query_embedding
        hits = self._collection.search(
            None if vector is None else np.asarray(vector, np.float32),
            count,
            where=all_of(known) if known else None,
            among=self._ids(query.node_ids or None),  # An index that has no list gives [].
            text=query.query_str,
            mode=mode,
        )
        return hits.to_list()

    def _weighed(self, query: VectorStoreQuery, count: int) -> list[dict[str, Any]]:
        """Reciprocal rank fusion, in which `alpha` is the share of the vectors."""
        fused: dict[Any, dict[str, Any]] = {}
        for mode, weight in (("vector", query.alpha), ("text", 1 - query.alpha)):
            hits = self._found(query, mode, max(count, _FUSED_DEPTH)) if weight > 0 else []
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
        own_count = {"text": query.sparse_top_k, "hybrid": query.hybrid_top_k}.get(mode)
        count = own_count or query.similarity_top_k
        if mode == "hybrid" and query.alpha is not None:
            hits = self._weighed(query, count)
        else:
            hits = self._found(query, mode, count)
        scores = [hit["value"] for hit in hits]
        if mode == "vector":
            scores = [_documents.similarity(self._collection.metric, each) for each in scores]
        nodes = [self._node(hit["id"], hit["metadata"]) for hit in hits]
        return VectorStoreQueryResult(nodes, scores, [str(hit["id"]) for hit in hits])
