"""A served collection's name, metadata and index settings. Only the space matters here."""

import re
from typing import Any

from lowdim.server import requests
from lowdim.server.errors import invalid

METRICS = {"l2": "l2", "cosine": "cosine", "ip": "dot"}
_NAME = re.compile(r"[a-zA-Z0-9][a-zA-Z0-9._-]{1,510}[a-zA-Z0-9]")
_ADDRESS = re.compile(r"(\d{1,3}\.){3}\d{1,3}")
# What Chroma reports for settings that are not given, and their older names in the metadata.
_HNSW_DEFAULTS = {
    "ef_construction": 100,
    "ef_search": 100,
    "max_neighbors": 16,
    "resize_factor": 1.2,
    "sync_threshold": 1000,
}
_OLDER_NAMES = {
    "hnsw:space": "space",
    "hnsw:construction_ef": "ef_construction",
    "hnsw:search_ef": "ef_search",
    "hnsw:M": "max_neighbors",
    "hnsw:resize_factor": "resize_factor",
    "hnsw:sync_threshold": "sync_threshold",
    "hnsw:num_threads": "num_threads",
    "hnsw:batch_size": "batch_size",
}
_NOT_PARSED = "Failed to parse hnsw parameters from segment metadata"


def is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and ".." not in name and not _ADDRESS.fullmatch(name)


def require_name(name: str) -> str:
    if not is_name(name):
        raise invalid(
            "Validation error: name: Expected a name of 3-512 characters from [a-zA-Z0-9._-], "
            "starting and ending with a letter or digit, without two periods in a row, and not an "
            f"IPv4 address. Got: {name[:80]}"
        )
    return name


def checked_metadata(metadata: dict[str, Any] | None) -> dict[str, Any] | None:
    if metadata == {}:
        raise invalid("Validation error: metadata: Metadata cannot be empty")
    requests.require_metadata(metadata, may_unset=True)
    return {key: each for key, each in (metadata or {}).items() if each is not None} or None


def _given(settings: Any) -> dict[str, Any]:
    if not isinstance(settings, dict | None):
        raise invalid("Index settings must be a JSON object.")
    return {name: value for name, value in (settings or {}).items() if value is not None}


def _vector_index_in(schema: Any) -> dict[str, Any]:
    for step in ("keys", "#embedding", "float_list", "vector_index", "config"):
        schema = _given(schema).get(step)
    return _given(schema)


def configuration_for(body: dict[str, Any]) -> dict[str, Any]:
    """Of a new collection."""
    requests.require_shallow(body)
    given, in_schema = _given(body.get("configuration")), _vector_index_in(body.get("schema"))
    if given.get("hnsw") and given.get("spann"):
        raise invalid("Multiple vector index configurations provided")
    older = {key: each for key, each in _given(body.get("metadata")).items() if key[:5] == "hnsw:"}
    if older.keys() - _OLDER_NAMES.keys():
        raise invalid(_NOT_PARSED)
    hnsw = {"space": in_schema.get("space", "l2")} | _HNSW_DEFAULTS | _given(in_schema.get("hnsw"))
    hnsw |= {_OLDER_NAMES[key]: value for key, value in older.items()}
    hnsw |= _given(given.get("hnsw"))
    hnsw["space"] = _given(given.get("spann")).get("space", hnsw["space"])
    numbers = [value for name, value in hnsw.items() if name != "space"]
    if hnsw["space"] not in list(METRICS) or not set(map(type, numbers)) <= {int, float}:
        raise invalid(_NOT_PARSED)
    function = given.get("embedding_function", in_schema.get("embedding_function"))
    return {"hnsw": hnsw, "spann": None, "embedding_function": function}


def configuration_of(metric: str) -> dict[str, Any]:
    """Of a collection that Python or a command made."""
    (space,) = (space for space in METRICS if METRICS[space] == metric)
    return configuration_for({"configuration": {"hnsw": {"space": space}}})


def changed_configuration(held: dict[str, Any], changes: Any) -> dict[str, Any]:
    requests.require_shallow(changes)
    given = _given(changes)
    hnsw = held["hnsw"] | _given(given.get("hnsw"))
    if hnsw["space"] != held["hnsw"]["space"]:
        raise invalid("The distance function of a collection cannot be changed.")
    function = given.get("embedding_function", held["embedding_function"])
    return held | {"hnsw": hnsw, "embedding_function": function}
