"""A Haystack document store, which keeps each document as one row of a collection."""

import asyncio
import datetime
import json
import os
from collections.abc import Callable, Hashable, Iterator
from functools import wraps
from typing import Any, Self

import numpy as np
from haystack import Document, default_from_dict, default_to_dict
from haystack.dataclasses import ByteStream, SparseEmbedding
from haystack.document_stores.errors import DuplicateDocumentError
from haystack.document_stores.types import DuplicatePolicy
from haystack.errors import FilterError
from haystack.utils.filters import document_matches_filter

from lowdim._core.messages import quoted
from lowdim._core.types import Array, PathLike
from lowdim._store import (
    TEXT_KEY,
    Collection,
    Condition,
    DocumentLayout,
    Not,
    all_of,
    stored_documents,
)
from lowdim._store import filters as tree
from lowdim.integrations._comparisons import is_nan
from lowdim.integrations.haystack._filters import NeedsDocumentsError, condition_of

Filters = dict[str, Any] | None
_EXTRAS = "_haystack"  # This key holds a document's blob, sparse embedding and score, as JSON.
_NO_EMBEDDING = "_has_no_embedding"  # Such a row's vector is zeros, and no search finds it by that.
_TYPE_NAMES = {bool: "boolean", int: "int", float: "float"}
_PAGE_ROWS = 4096  # This many are held at a time, where every document must be read.


def _in_thread(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return the async twin of a method, which runs it on another thread."""

    @wraps(method)
    async def run(*arguments: Any, **options: Any) -> Any:
        return await asyncio.to_thread(method, *arguments, **options)

    return run


def _vectors(embeddings: list[Any], width: int) -> Array:
    """Return embeddings as a matrix, with zeros for None.

    Haystack expects its numbers back, so they become float32 only if that changes none.
    """
    if any(each is not None and len(each) != width for each in embeddings):
        raise ValueError(f"Every embedding in this store must have {width:,} values.")
    vectors = np.array([np.zeros(width) if each is None else each for each in embeddings], float)
    with np.errstate(over="ignore"):
        narrow = vectors.astype(np.float32)
    return narrow if (narrow == vectors).all() else vectors


def _hashable(value: Any) -> Hashable:
    """Return a stand-in that is equal for equal values, which may be lists or dicts."""
    if isinstance(value, list):
        return tuple(map(_hashable, value))
    if isinstance(value, dict):
        return frozenset((key, _hashable(member)) for key, member in value.items())
    scalar: Hashable = value
    return scalar


class LowdimDocumentStore:
    """A Haystack document store in a folder, which other processes may share.

    Documents need no embeddings. A method whose name ends in `_async` runs the method without that
    ending on another thread.

    Parameters
    ----------
    path : str or path-like
        The collection's folder, which is made if there is none.
    **collection_options
        The options of `Collection`. A new collection's metric is "cosine" by default.

    Attributes
    ----------
    collection : Collection
        The collection that holds the documents.

    Examples
    --------
    >>> from haystack import Document
    >>> from lowdim.integrations.haystack import LowdimDocumentStore
    >>> store = LowdimDocumentStore("passages")
    >>> store.write_documents([Document(content="red fox", meta={"year": 2024})])
    1
    >>> store.filter_documents({"field": "meta.year", "operator": ">", "value": 2020})[0].content
    'red fox'
    """

    def __init__(self, path: PathLike, **collection_options: Any) -> None:
        self._path = os.fspath(path)
        self._options = collection_options
        self.collection: Collection = stored_documents.open_documents(
            path, collection_options, None
        )
        text_key = self.collection.text or TEXT_KEY
        self._layout = DocumentLayout(text_key, (_EXTRAS, _NO_EMBEDDING))

    def to_dict(self) -> dict[str, Any]:
        """Return its path and options, for a saved pipeline. A codec is in the folder already."""
        options = {
            name: each for name, each in self._options.items() if name not in ("codec", "embed")
        }
        saved: dict[str, Any] = default_to_dict(self, path=self._path, **options)
        return saved

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Open the store that `to_dict` described."""
        store: Self = default_from_dict(cls, data)
        return store

    def _fields(self, document: Document) -> dict[str, Any]:
        """Return the metadata of a document's row."""
        fields = self._layout.fields(document.content, document.meta)
        parts = {"blob": document.blob, "sparse_embedding": document.sparse_embedding}
        extras = {name: part.to_dict() for name, part in parts.items() if part is not None}
        if document.score is not None:
            extras["score"] = document.score
        if extras:
            fields[_EXTRAS] = json.dumps(extras)
        if document.embedding is None:
            fields[_NO_EMBEDDING] = True
        return fields

    def _document(self, row: dict[str, Any], score: float | None = None) -> Document:
        """Return the document of a row. A search's `score` replaces the stored one."""
        fields = row["metadata"]
        extras = json.loads(fields.get(_EXTRAS, "{}"))
        text = fields.get(self._layout.text_key)
        sparse = extras.get("sparse_embedding")
        has_embedding = _NO_EMBEDDING not in fields and row.get("vector")
        return Document(
            id=str(row["id"]),
            content=None if text is None else str(text),
            meta=self._layout.metadata(fields),
            embedding=row["vector"] if has_embedding else None,
            blob=ByteStream.from_dict(extras["blob"]) if "blob" in extras else None,
            sparse_embedding=SparseEmbedding.from_dict(sparse) if sparse else None,
            score=extras.get("score") if score is None else score,
        )

    def _rows(self, ids: Any, where: Condition | None, *include: str) -> Iterator[dict[str, Any]]:
        """Yield the rows that have the ids and pass the condition, reading a page at a time."""
        chosen = self.collection.get(ids, where=where, include=()).ids
        for first in range(0, len(chosen), _PAGE_ROWS):
            yield from self.collection.get(chosen[first : first + _PAGE_ROWS], include=include)

    def _selection(
        self, filters: Filters, *, is_change: bool = False
    ) -> tuple[list[Any] | None, Condition | None]:
        """Return (ids, where), which select the documents that pass a filter.

        At most one is not None. It is the ids if the filter had to be tried on every document. With
        `is_change`, an empty filter is refused, and values that cannot be compared are errors.
        """
        if is_change and not filters:
            raise FilterError(
                "The filter is empty, so nothing was changed. To delete every document, call "
                "delete_all_documents."
            )
        if not filters:
            return None, None
        try:
            return None, condition_of(filters, self._layout, is_strict=is_change)
        except NeedsDocumentsError:
            rows = self._rows(None, None, "vectors", "metadata")
            ids = [
                row["id"] for row in rows if document_matches_filter(filters, self._document(row))
            ]
            return ids, None

    def count_documents(self) -> int:
        """Return the number of documents."""
        return len(self.collection)

    def filter_documents(self, filters: Filters = None) -> list[Document]:
        """Return the documents that pass the filters, with their embeddings."""
        ids, where = self._selection(filters)
        return list(map(self._document, self.collection.get(ids, where=where)))

    def write_documents(
        self, documents: list[Document], policy: DuplicatePolicy = DuplicatePolicy.NONE
    ) -> int:
        """Write documents in one commit, and return how many. By default, a known id fails."""
        if not isinstance(documents, list) or not all(isinstance(d, Document) for d in documents):
            raise ValueError("documents must be a list of Haystack's Documents.")
        with self.collection.transaction():
            ids = stored_documents.new_ids(self.collection, [each.id for each in documents])
            known = set(map(str, self.collection.get(ids, include=()).ids))
            new = {}
            for id, document in zip(ids, documents, strict=True):
                if policy == DuplicatePolicy.OVERWRITE or not (document.id in known or id in new):
                    new[id] = document
                elif policy != DuplicatePolicy.SKIP:
                    raise DuplicateDocumentError(f"The id {quoted(document.id)} is taken already.")
            self._upsert(list(new), list(new.values()))
        return len(documents) if policy == DuplicatePolicy.OVERWRITE else len(new)

    def _upsert(self, ids: list[Any], documents: list[Document]) -> None:
        """Add or replace documents under these ids.

        A collection's rows either all have vectors, or none do. So when the first embedding
        arrives, the earlier rows are written again with vectors of zeros.
        """
        collection = self.collection
        embeddings = [each.embedding for each in documents]
        width = collection.d or next((len(each) for each in embeddings if each is not None), 0)
        if width and collection.d is None and len(collection):  # Its rows have text alone so far.
            earlier = collection.get(include=("metadata",))
            collection.remove(earlier.ids)
            rows = [fields | {_NO_EMBEDDING: True} for fields in earlier.metadata]
            collection.add(np.zeros((len(rows), width), np.float32), ids=earlier.ids, metadata=rows)
        if documents:
            vectors = _vectors(embeddings, width) if width else None
            collection.upsert(vectors, ids=ids, metadata=list(map(self._fields, documents)))

    def delete_documents(self, document_ids: list[str]) -> None:
        """Delete the documents with these ids."""
        self.collection.remove(stored_documents.fitting_ids(self.collection, document_ids))

    def delete_all_documents(self) -> None:
        """Delete all the documents."""
        self.collection.remove(where=all_of([]))

    def delete_by_filter(self, filters: dict[str, Any]) -> int:
        """Delete the documents that pass the filters, and return how many."""
        with self.collection.transaction():
            ids, where = self._selection(filters, is_change=True)
            return self.collection.remove(ids, where=where)

    def update_by_filter(self, filters: dict[str, Any], meta: dict[str, Any]) -> int:
        """Set the keys of `meta` in the documents that pass the filters, and return how many."""
        with self.collection.transaction():
            ids, where = self._selection(filters, is_change=True)
            fields = self._layout.fields(None, meta)
            return self.collection.update(ids, where=where, metadata=fields)

    def count_documents_by_filter(self, filters: dict[str, Any]) -> int:
        """Return how many documents pass the filters."""
        ids, where = self._selection(filters)
        return self.collection.count(where) if ids is None else len(ids)

    def _distinct_values(self, field: str, filters: Filters) -> list[Any]:
        """Return a field's distinct values among the documents that pass.

        To Haystack 1, 1.0 and True are three values, so a facet, which is a dict, cannot serve.
        """
        key = self._layout.stored_key(field.removeprefix("meta."))
        ids, where = self._selection(filters)
        different: dict[tuple[type, Hashable], Any] = {}
        for row in self._rows(ids, all_of([tree.exists((key,)), where or all_of([])]), "metadata"):
            value = row["metadata"].get(key)
            if value is not None:
                different.setdefault((type(value), _hashable(value)), value)
        return list(different.values())

    def count_unique_metadata_by_filter(
        self, filters: dict[str, Any], metadata_fields: list[str]
    ) -> dict[str, int]:
        """Return how many different values each key has in the documents that pass."""
        counts = {}
        for field in metadata_fields:
            values = self._distinct_values(field, filters)
            # Here Haystack counts 1, 1.0 and True as one value.
            counts[field.removeprefix("meta.")] = len(set(map(_hashable, values)))
        return counts

    def get_metadata_fields_info(self) -> dict[str, dict[str, str]]:
        """Return each key of the metadata with its type."""
        return {
            key: {"type": _TYPE_NAMES.get(type(value), "keyword")}
            for row in self._rows(None, None, "metadata")
            for key, value in self._layout.metadata(row["metadata"]).items()
            if value is not None
        }

    def get_metadata_field_min_max(self, metadata_field: str) -> dict[str, Any]:
        """Return a key's least and greatest value, or None if its values have no one order."""
        values = [each for each in self._distinct_values(metadata_field, None) if not is_nan(each)]
        ordered: list[Any] = [each for each in values if isinstance(each, int | float | str)]
        if not ordered:
            ordered = [each for each in values if isinstance(each, datetime.date)]
        try:
            return {"min": min(ordered, default=None), "max": max(ordered, default=None)}
        except TypeError:
            return {"min": None, "max": None}

    def get_metadata_field_unique_values(
        self,
        metadata_field: str,
        search_term: str | None = None,
        from_: int = 0,
        size: int = 10,
        filters: Filters = None,
    ) -> tuple[list[Any], int]:
        """Return a page of a key's different values that hold the term, and how many there are."""
        values = self._distinct_values(metadata_field, filters)
        values = [each for each in values if (search_term or "").lower() in str(each).lower()]
        values.sort(key=lambda each: (str(each), type(each).__name__))
        return values[from_ : from_ + size], len(values)

    def _retrieve(
        self, text: str | None, embedding: Any, filters: Filters, count: int
    ) -> list[Document]:
        collection = self.collection
        if embedding is not None and collection.d is None:
            return [] if text is None else self._retrieve(text, None, filters, count)
        ids, where = self._selection(filters)
        if embedding is not None and collection.count(tree.exists(_NO_EMBEDDING)):
            where = all_of([Not(tree.exists(_NO_EMBEDDING)), where or all_of([])])
        hits = collection.search(embedding, count, where=where, among=ids, text=text)
        scores = hits.values.tolist()
        if text is None:
            scores = [stored_documents.similarity(collection.metric, each) for each in scores]
        return list(map(self._document, hits, scores))

    count_documents_async = _in_thread(count_documents)
    filter_documents_async = _in_thread(filter_documents)
    write_documents_async = _in_thread(write_documents)
    delete_documents_async = _in_thread(delete_documents)
    delete_all_documents_async = _in_thread(delete_all_documents)
    delete_by_filter_async = _in_thread(delete_by_filter)
    update_by_filter_async = _in_thread(update_by_filter)
    count_documents_by_filter_async = _in_thread(count_documents_by_filter)
    count_unique_metadata_by_filter_async = _in_thread(count_unique_metadata_by_filter)
    get_metadata_fields_info_async = _in_thread(get_metadata_fields_info)
    get_metadata_field_min_max_async = _in_thread(get_metadata_field_min_max)
    get_metadata_field_unique_values_async = _in_thread(get_metadata_field_unique_values)


def retrieve(
    store: LowdimDocumentStore, text: str | None, embedding: Any, filters: Filters, count: int
) -> list[Document]:
    """Return a store's best documents for a text, an embedding or both, each with its score."""
    return store._retrieve(text, embedding, filters, count)  # noqa: SLF001
