"""The calls on one collection's records, with Chroma's meaning."""

from typing import Any

import numpy as np

from lowdim._core.types import Array
from lowdim.collection.collection import Collection
from lowdim.collection.results import Hits, Records
from lowdim.integrations import _documents
from lowdim.metadata.documents import TEXT_KEY, URI_KEY, Layout
from lowdim.server import requests
from lowdim.server.errors import invalid, malformed, unsupported
from lowdim.server.filters import condition_of
from lowdim.server.requests import MOST_BATCH, MOST_HITS, MOST_NUMBERS

Body = dict[str, Any]
_INCLUDABLE = ("embeddings", "documents", "uris", "metadatas", "distances")
_AS_ADDED = "#"  # No row has this key, so ordering by it keeps the order of arrival.


class Table:
    """A collection as Chroma's clients see it."""

    def __init__(self, collection: Collection) -> None:
        self.collection = collection
        self._layout = Layout(collection.text or TEXT_KEY, (URI_KEY,))

    def _batch(self, body: Body, *, is_add: bool) -> list[tuple[Any, Array | None, dict[str, Any]]]:
        """Each record's id, vector and fields. A field that is None is to be unset."""
        ids = requests.texts(body, "ids", is_needed=True) or []
        n = len(ids)
        if n > MOST_BATCH:
            raise requests.too_large(f"Batch size {n} exceeds maximum batch size {MOST_BATCH}")
        if "" in ids:
            raise invalid("At least one ID is empty.")
        given = requests.column(body, "embeddings", (list, str), n)
        known = [each for each in given if each is not None]
        vectors = iter(requests.embeddings(known, self.collection.d))
        columns = [requests.column(body, name, (str,), n) for name in ("documents", "uris")]
        rows = []
        for metadata, text, uri in zip(
            requests.column(body, "metadatas", (dict,), n), *columns, strict=True
        ):
            requests.require_metadata(metadata, may_unset=not is_add)
            rows.append(
                self._layout.fields(text, metadata) | ({} if uri is None else {URI_KEY: uri})
            )
        own_ids = _documents.new_ids(self.collection, ids)
        own_vectors = [None if each is None else next(vectors) for each in given]
        return list(zip(own_ids, own_vectors, rows, strict=True))

    def add(self, body: Body) -> Body:
        """A record whose id is known already is passed over."""
        batch = self._batch(body, is_add=True)
        if any(vector is None for _, vector, _ in batch):
            raise malformed("Each record needs an embedding, as this server runs no model.")
        with self.collection.transaction():
            known = set(map(str, self.collection.get([id for id, _, _ in batch], include=()).ids))
            new: dict[Any, Any] = {}
            for id, vector, fields in batch:
                if str(id) not in known:
                    new.setdefault(id, (vector, fields))
            self._upsert(new)
        return {}

    def _upsert(self, rows: dict[Any, Any]) -> None:
        if rows:
            vectors = np.array([vector for vector, _ in rows.values()])
            metadata = [{k: v for k, v in row.items() if v is not None} for _, row in rows.values()]
            self.collection.upsert(vectors, ids=list(rows), metadata=metadata)

    def _merge(self, body: Body, *, adds: bool) -> Body:
        """Given keys join a record's own. Without a new vector, only they are written."""
        batch = self._batch(body, is_add=False)
        if adds and any(vector is None for _, vector, _ in batch):
            raise malformed("Each record needs an embedding, as this server runs no model.")
        changes: dict[Any, Any] = {}
        for id, vector, fields in batch:
            earlier_vector, earlier_fields = changes.get(id, (None, {}))
            changes[id] = earlier_vector if vector is None else vector, earlier_fields | fields
        with self.collection.transaction():
            held = self.collection.get(list(changes), include=("metadata",))
            known = dict(zip(map(str, held.ids), held.metadata, strict=True))
            replaced, by_unset = {}, dict[tuple[str, ...], dict[Any, Any]]()
            for id, (vector, fields) in changes.items():
                if vector is not None and (adds or str(id) in known):
                    replaced[id] = vector, known.get(str(id), {}) | fields
                elif str(id) in known:
                    unset = tuple(key for key in fields if fields[key] is None)
                    kept = {key: fields[key] for key in fields if key not in unset}
                    by_unset.setdefault(unset, {})[id] = kept
            for unset, rows in by_unset.items():
                self.collection.update(list(rows), metadata=list(rows.values()), unset=unset)
            self._upsert(replaced)
        return {}

    def upsert(self, body: Body) -> Body:
        return self._merge(body, adds=True)

    def update(self, body: Body) -> Body:
        return self._merge(body, adds=False)

    def _ids(self, body: Body) -> list[Any] | None:
        ids = requests.texts(body, "ids")
        return None if ids is None else _documents.fitting_ids(self.collection, ids)

    def delete(self, body: Body) -> Body:
        """With neither ids nor a filter, it deletes nothing."""
        ids, where = self._ids(body), condition_of(body, self._layout)
        limit = requests.count_field(body, "limit", None)
        if where is None and limit is not None:
            raise invalid("limit can only be specified when a where clause is provided")
        if where is None:
            self.collection.remove(ids or [])
            return {"deleted": len(body.get("ids") or ())}  # Chroma counts unknown ids too.
        with self.collection.transaction():
            chosen = self.collection.get(
                ids, where=where, order_by=_AS_ADDED, limit=limit, include=()
            )
            return {"deleted": self.collection.remove(chosen.ids)}

    def count(self, body: Body) -> int:
        return len(self.collection)

    def _included(self, body: Body, default: list[str]) -> tuple[list[str], list[str]]:
        """As Chroma names it, and as a collection does."""
        names = requests.texts(body, "include")
        names = default if names is None else names
        if unknown := set(names) - set(_INCLUDABLE):
            raise malformed(f"`include` cannot have {min(unknown)!r:.40}.")
        own = ["vectors"] if "embeddings" in names else []
        if not set(names) <= {"embeddings", "distances"}:
            own.append("metadata")
        return names, own

    def _require_fit(self, rows: int, own: list[str]) -> None:
        numbers = rows * (self.collection.d or 1) if "vectors" in own else 0
        if rows > MOST_HITS or numbers > MOST_NUMBERS:
            raise requests.too_large(
                f"A reply may hold {MOST_HITS} records, and {MOST_NUMBERS} values of embeddings. "
                "Ask for fewer, or use limit and offset."
            )

    def _columns(self, found: Records | Hits, names: list[str]) -> Body:
        columns: Body = {"ids": list(map(str, found.ids))}
        if "embeddings" in names:
            if not isinstance(found.vectors, np.ndarray):
                raise unsupported("the embeddings of a collection with sparse rows")
            columns["embeddings"] = found.vectors
        if "documents" in names:
            columns["documents"] = [row.get(self._layout.text_key) for row in found.metadata]
        if "uris" in names:
            columns["uris"] = [row.get(URI_KEY) for row in found.metadata]
        if "metadatas" in names:
            columns["metadatas"] = [self._layout.metadata(row) or None for row in found.metadata]
        return columns

    def get(self, body: Body) -> Body:
        ids, where = self._ids(body), condition_of(body, self._layout)
        names, own = self._included(body, ["documents", "metadatas"])
        limit, offset = (requests.count_field(body, name, None) for name in ("limit", "offset"))
        most = self.collection.count(where) if ids is None else len(ids)
        self._require_fit(min(most - (offset or 0), most if limit is None else limit), own)
        found = self.collection.get(
            ids, where=where, order_by=_AS_ADDED, limit=limit, offset=offset or 0, include=own
        )
        return dict.fromkeys(_INCLUDABLE[:-1]) | self._columns(found, names) | {"include": names}

    def _distances(self, values: Array) -> Array:
        match self.collection.metric:
            case "l2":
                return values**2
            case "dot":
                return 1 - values
        return values

    def _searched(self, body: Body, vectors: Array | None, **words: Any) -> Body:
        n = len(words["text"] if vectors is None else vectors)
        if n > MOST_BATCH:
            raise requests.too_large(f"A request may have {MOST_BATCH} queries.")
        ids, where = self._ids(body), condition_of(body, self._layout)
        count = requests.count_field(body, "n_results", 10) or 0
        names, own = self._included(body, ["documents", "metadatas", "distances"])
        if n * count > MOST_BATCH:
            self._require_fit(n * min(count, len(self.collection)), own)
        if not count:
            ids = []
        hits = self.collection.search(
            vectors, max(1, count), where=where, among=ids, include=own, **words
        )
        measure = "scores" if words else "distances"
        wanted = [measure if name == "distances" else name for name in names]
        reply: Body = dict.fromkeys((*_INCLUDABLE[:-1], measure)) | {
            n: [] for n in ("ids", *wanted)
        }
        for each in hits:
            columns = self._columns(each, names)
            if measure in wanted:
                columns[measure] = each.values if words else self._distances(each.values)
            for name, values in columns.items():
                reply[name].append(values)
        return reply | {"include": names}

    def _query_vectors(self, body: Body) -> Array:
        given = requests.field(body, "query_embeddings", list, is_needed=True)
        return requests.embeddings(given[: MOST_BATCH + 1], self.collection.d)

    def query(self, body: Body) -> Body:
        return self._searched(body, self._query_vectors(body))

    def text_query(self, body: Body) -> Body:
        """The one route that Chroma does not have."""
        texts = requests.texts(body, "query_texts", is_needed=True)
        vectors = None if body.get("query_embeddings") is None else self._query_vectors(body)
        return self._searched(body, vectors, text=texts)
