"""Decides whether a request may be read at all, and reads it within the limits."""

import asyncio
import hmac
import ipaddress
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.requests import Request

from lowdim._store.server.errors import ApiError
from lowdim._store.server.limits import Budget
from lowdim._store.server.requests import MOST_BODY_BYTES, too_large

BODY_SECONDS = 60  # The whole of a body must arrive in this time.


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


@lru_cache(maxsize=16)  # A client sends the same header each time, and parsing it is slow.
def _names_loopback(host_header: str) -> bool:
    """Return whether the value of a Host header is a name or an address of loopback."""
    try:
        return is_loopback(urlsplit(f"//{host_header}").hostname)
    except ValueError:
        return False


def _forbidden(message: str) -> ApiError:
    return ApiError(403, "AuthorizationError", message)


def _too_long() -> ApiError:
    return too_large(f"A body may have {MOST_BODY_BYTES} bytes. Send smaller batches.")


def _given_token(request: Request) -> str:
    """Return a request's X-Chroma-Token, or else its bearer token, or else an empty string."""
    token = request.headers.get("x-chroma-token")
    if token:
        return token
    scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
    return bearer if scheme.lower() == "bearer" else ""


class Guard:
    """The checks that a request passes before any work is done for it."""

    def __init__(self, token: str | None) -> None:
        self._token = token.encode("utf-8", "surrogateescape") if token else None
        self._bodies = Budget(
            "uploads", most_for_one=4 * MOST_BODY_BYTES, most_in_all=6 * MOST_BODY_BYTES
        )

    def admit(self, request: Request) -> None:
        """Refuse a request from a web page, or one without the token, if there is one.

        A page that a browser loads sends its Origin, or through rebound DNS its own Host. So a
        server without a token answers only to the names of loopback.
        """
        headers = request.headers
        if "origin" in headers or headers.get("sec-fetch-site", "none") != "none":
            raise _forbidden("This server takes no requests from web pages.")
        if self._token:
            if not hmac.compare_digest(_given_token(request).encode("latin-1"), self._token):
                raise ApiError(401, "AuthError", "The token is missing or wrong.")
            return
        if not _names_loopback(headers.get("host", "")):
            raise _forbidden("Without a token, this server answers only to localhost.")

    @asynccontextmanager
    async def body(self, request: Request, collection: Hashable) -> AsyncIterator[bytes]:
        """Read a request's body and yield its bytes, refusing one that is too long or too slow.

        Until the block ends, the bytes count against the budget for uploads, under the key
        `collection`.
        """
        if int(request.headers.get("content-length", 0)) > MOST_BODY_BYTES:
            raise _too_long()
        chunks = []
        size = 0
        try:
            async with asyncio.timeout(BODY_SECONDS):
                async for chunk in request.stream():
                    chunks.append(chunk)
                    size += len(chunk)
                    self._bodies.take(collection, len(chunk))
                    if size > MOST_BODY_BYTES:
                        raise _too_long()
                    self._bodies.require_room(collection, size)
            content = b"".join(chunks)
            chunks.clear()
            yield content
        except TimeoutError:
            raise ApiError(408, "ChromaError", "The body took too long to arrive.") from None
        finally:
            self._bodies.give_back(collection, size)
