"""Reads a request's body, within the limits that docs/reference/server.md states."""

import base64
import binascii
from typing import Any

import numpy as np
import orjson

from lowdim._core.types import Array
from lowdim._store.server.errors import ApiError, invalid, malformed, unsupported

# These two limits are Chroma's.
MOST_BODY_BYTES = 40 << 20
MOST_BATCH = 5461
# Parsed, a list or a dict takes about 100 bytes and a number 40, so a body takes under 400 MB.
_MOST_CONTAINERS = 1 << 19
_MOST_VALUES = 1 << 23
# One reply may hold this many records, and this many values of embeddings.
MOST_HITS = 1 << 20
MOST_NUMBERS = 1 << 25
MOST_DEPTH = 32  # A collection's metadata may be nested as deeply.
_WIDEST = 1 << 16  # No model gives nearly so many dimensions.


def too_large(message: str) -> ApiError:
    return ApiError(413, "BatchSizeExceededError", message)


def _has_too_many_values(content: bytes) -> bool:
    containers = content.count(b"[") + content.count(b"{")
    return containers > _MOST_CONTAINERS or content.count(b",") > _MOST_VALUES


def _without_strings(content: bytes) -> bytes:
    """Return JSON without the text between its quotes."""
    unescaped = content.replace(b"\\\\", b"").replace(b'\\"', b"")
    characters = np.frombuffer(unescaped, np.uint8)
    is_quoted = np.logical_xor.accumulate(characters == ord('"'))
    return characters[~is_quoted].tobytes()


def parsed_body(content: bytes) -> dict[str, Any]:
    """Parse a body, which must be a JSON object small enough to hold in memory."""
    if len(content) > _MOST_CONTAINERS and _has_too_many_values(content):
        # Most bodies pass that quick count. In the others, the marks may be only text.
        if _has_too_many_values(_without_strings(content)):
            raise too_large("The body has too many values. Send smaller batches.")
    try:
        body = orjson.loads(content) if content else {}
    except orjson.JSONDecodeError as error:
        raise ApiError(400, "ChromaError", f"The body is not JSON: {error.msg}.") from None
    if not isinstance(body, dict):
        raise malformed("The body must be a JSON object.")
    return body


def field(body: dict[str, Any], name: str, kind: type, *, is_needed: bool = False) -> Any:
    """Return a field that has this type, or None if it is absent and not needed."""
    value = body.get(name)
    if value is None and is_needed:
        raise malformed(f"The body is missing the field `{name}`.")
    if value is not None and type(value) is not kind:
        raise malformed(f"`{name}` must be {kind.__name__}, not {type(value).__name__}.")
    return value


def count_field(body: dict[str, Any], name: str, default: int | None) -> int | None:
    """Return a field that is a 32-bit count, or the default."""
    value: int | None = field(body, name, int)
    if value is not None and not 0 <= value < 2**32:
        raise malformed(f"`{name}` must be from 0 to {2**32 - 1}.")
    return default if value is None else value


def texts(body: dict[str, Any], name: str, *, is_needed: bool = False) -> list[str] | None:
    """Return a field that is a list of strings, or None if it is absent and not needed."""
    values: list[str] | None = field(body, name, list, is_needed=is_needed)
    if values and set(map(type, values)) != {str}:
        raise malformed(f"`{name}` must be a list of text.")
    return values


def column(body: dict[str, Any], name: str, kinds: tuple[type, ...], n: int) -> list[Any]:
    """Return a field that has a value or None for each of n records."""
    values: list[Any] | None = field(body, name, list)
    if values is None:
        return [None] * n
    if not set(map(type, values)) <= {*kinds, type(None)}:
        raise malformed(f"`{name}` has a value of the wrong type.")
    if len(values) != n:
        raise invalid(f"Inconsistent number of IDs and {name}: {n} and {len(values)}.")
    return values


def _embedding(given: Any) -> Array:
    """Return one embedding as float32, from a list of numbers or from base64."""
    if isinstance(given, str):
        try:
            return np.frombuffer(base64.b64decode(given, validate=True), "<f4")
        except (binascii.Error, ValueError):
            raise invalid("An embedding is not base64 of 32-bit floats.") from None
    if not isinstance(given, list) or not set(map(type, given)) <= {int, float}:
        raise malformed("An embedding must be a list of numbers.")
    with np.errstate(over="ignore"):
        return np.fromiter(given, np.float64, len(given)).astype(np.float32)


def require_width(width: int, d: int | None) -> None:
    if d and width != d:
        raise invalid(f"Collection expecting embedding with dimension of {d}, got {width}")


def embeddings(given: list[Any], d: int | None) -> Array:
    """Return embeddings as a finite float32 matrix, with `d` columns if that is known."""
    rows = list(map(_embedding, given))
    for row in rows:
        if not 0 < len(row) <= _WIDEST:
            raise invalid(f"An embedding must have from 1 to {_WIDEST} dimensions.")
        d = d or len(row)
        require_width(len(row), d)
    vectors = np.array(rows, np.float32).reshape(len(rows), d or 0)
    if not np.isfinite(vectors).all():
        raise invalid("Embeddings must not contain NaN or Infinity values.")
    return vectors


def _require_value(value: Any) -> None:
    """Refuse a value of metadata unless it is a scalar, or a list of one kind of scalar."""
    if isinstance(value, dict) and "indices" in value:
        raise unsupported("sparse vectors in metadata")
    kinds = set(map(type, value)) if isinstance(value, list) else {type(value)}
    if not (kinds <= {int, float} or kinds in ({str}, {bool})):
        raise malformed("A value of metadata must be text, a number, a boolean or a list of one.")


def require_metadata(metadata: dict[str, Any] | None, *, may_unset: bool) -> None:
    """Refuse the keys and values that Chroma refuses. With `may_unset`, a value may be null."""
    for key, value in (metadata or {}).items():
        if not key or key[0] in "#$":
            raise invalid("A key of metadata cannot be empty, or start with '#' or '$'.")
        if type(value) not in (str, int, float, bool) and not (may_unset and value is None):
            _require_value(value)


def require_shallow(value: Any, depth: int = 1) -> None:
    if isinstance(value, dict | list):
        if depth > MOST_DEPTH:
            raise invalid(f"Lists and dicts may be nested {MOST_DEPTH} deep.")
        for each in value.values() if isinstance(value, dict) else value:
            require_shallow(each, depth + 1)
