"""The web application: it admits a request, answers it on a thread, and reports any error."""

import asyncio
import socket
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

try:
    import httptools  # noqa: F401
    import orjson  # noqa: F401
    import uvicorn
    from starlette.applications import Starlette
    from starlette.requests import ClientDisconnect, Request
    from starlette.responses import HTMLResponse, Response, StreamingResponse
    from starlette.routing import Route as StarletteRoute
    from starlette.types import Receive, Scope, Send
except ImportError as error:
    raise ImportError(
        "The server needs Starlette and Uvicorn. Install lowdim with its extra: "
        "pip install '.[server]'"
    ) from error

from lowdim._core import system
from lowdim._core.errors import CorruptionError, VersionError, collected_warnings
from lowdim._core.logs import log
from lowdim._core.threads import thread_count
from lowdim._store.server import openapi, replies, requests
from lowdim._store.server.catalog import Catalog
from lowdim._store.server.connections import Connections
from lowdim._store.server.errors import ApiError, not_found, read_only
from lowdim._store.server.guard import BODY_SECONDS, Guard, is_loopback
from lowdim._store.server.limits import SMALL_BYTES, Budget, Turns
from lowdim._store.server.routes import CREATE_COLLECTION, ROUTES, Call, Route

_MOST_THREADS = 128  # They start as they are needed, and a collection takes only a few.
_SPARE_READERS = 2  # With more threads than cores, a long query keeps no short one waiting.
_MOST_READERS = 32  # This many may read one collection at once.
_MOST_CONNECTIONS = 900
_WANTED_FILES = 4096  # These cover the connections, a burst of new ones, and the collections.
_NO_TRACE = "0" * 32  # Chroma sends this trace id when its tracing is off.
_JSON = "application/json"


def _json(content: Any, status: int = 200) -> Response:
    return Response(replies.as_json(content), status, media_type=_JSON)


def _error_response(error: Exception) -> Response:
    """Return an error as Chroma's JSON. Any but an ApiError is the server's own, and is logged."""
    if not isinstance(error, ApiError):
        log.error("A request failed.", exc_info=error)
        reason = getattr(error, "strerror", None) or type(error).__name__
        if isinstance(error, CorruptionError | FileNotFoundError):
            reason = "A file of the collection is damaged or missing"
        elif isinstance(error, VersionError):
            reason = "A newer lowdim saved the collection"
        error = ApiError(500, "InternalError", f"{reason}. The server's log has more.")
    response = _json({"error": error.name, "message": str(error)}, error.status)
    response.headers["chroma-trace-id"] = _NO_TRACE
    return response


def _openapi_json() -> Response:
    return _json(openapi.specification())


def _docs_page() -> Response:
    return HTMLResponse(openapi.page())


def _no_such_route() -> Response:
    return _error_response(not_found("There is no such route."))


def _subject(route: Route, request: Request, content: bytes = b"") -> Hashable:
    """Return the key under which a request's limits are counted: its collection, or its path.

    A request to make a collection names it in the body, `content`, which is parsed here only if it
    is small.
    """
    path = request.path_params
    collection = path.get("collection")
    if route is CREATE_COLLECTION and len(content) <= SMALL_BYTES:
        with suppress(ApiError):
            collection = requests.field(requests.parsed_body(content), "name", str)
    if collection is None:
        return str(request.scope["path"])
    return path["tenant"], path["database"], collection


class _LongResponse(StreamingResponse):
    """A reply that is sent block by block, and counts against a budget until it has been read."""

    def __init__(
        self, content: replies.Content, status: int, budget: Budget, subject: Hashable
    ) -> None:
        super().__init__(content.blocks, status, {"content-length": str(content.size)}, _JSON)
        self._held_bytes = min(content.size, replies.MOST_KEPT_BYTES)
        self._budget = budget
        self._subject = subject

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._budget.take(self._subject, self._held_bytes)
        try:
            self._budget.require_room(self._subject, self._held_bytes)
            await super().__call__(scope, receive, send)
        except ApiError as error:
            await _error_response(error)(scope, receive, send)
        finally:
            self._budget.give_back(self._subject, self._held_bytes)


class Server:
    """The ASGI application for a folder of collections, with its threads and its limits."""

    def __init__(
        self, folder: Path, token: str | None, *, is_read_only: bool, allows_reset: bool
    ) -> None:
        self._catalog = Catalog(folder, is_read_only=is_read_only)
        self._guard = Guard(token)
        self._is_read_only = is_read_only
        self._allows_reset = allows_reset
        readers = min(thread_count() + _SPARE_READERS, _MOST_READERS)
        self._threads = ThreadPoolExecutor(_MOST_THREADS, "lowdim-request")
        files = system.raise_open_file_limit(_WANTED_FILES)
        self.most_connections = min(_MOST_CONNECTIONS, files // 2)
        # One busy collection must leave a third of the connections to the others.
        self._turns = Turns(readers=readers, most_requests=self.most_connections * 2 // 3)
        self._replies = Budget(
            "long replies",
            most_for_one=16 * replies.MOST_KEPT_BYTES,
            most_in_all=24 * replies.MOST_KEPT_BYTES,
        )
        routes = [
            StarletteRoute(route.path, partial(self._serve, route), methods=[route.method])
            for route in ROUTES
        ]
        routes.append(StarletteRoute("/openapi.json", partial(self._show, _openapi_json)))
        routes.append(StarletteRoute("/docs", partial(self._show, _docs_page)))
        unknown: Any = partial(self._show, _no_such_route)
        self.app = Starlette(routes=routes, exception_handlers={404: unknown, 405: unknown})
        self.app.router.redirect_slashes = False

    async def _show(self, page: Callable[[], Response], request: Request, *_: Any) -> Response:
        """Answer with a fixed page, if the request is admitted."""
        try:
            self._guard.admit(request)
        except ApiError as error:
            return _error_response(error)
        return page()

    async def _serve(self, route: Route, request: Request) -> Response:
        """Admit a request and read its body, then answer it on a thread when its turn comes."""
        try:
            self._guard.admit(request)
            # A read-only catalog finds a collection for get_or_create, and refuses to make one.
            if self._is_read_only and route.writes and route is not CREATE_COLLECTION:
                raise read_only()
            async with self._guard.body(request, _subject(route, request)) as content:
                subject = _subject(route, request, content)
                async with self._turns.turn(subject, writes=route.writes):
                    answer = partial(self._answer, route, request, content, subject)
                    return await asyncio.get_running_loop().run_in_executor(self._threads, answer)
        except ClientDisconnect:
            return Response(status_code=400)
        except Exception as error:
            return _error_response(error)

    def _answer(
        self, route: Route, request: Request, content: bytes, subject: Hashable
    ) -> Response:
        """Do a request's work. This runs on a thread, off the event loop.

        `content` is the request's body, and `subject` the key under which its limits are counted.
        """
        try:
            body = requests.parsed_body(content)
            query: Mapping[str, str] = request.query_params if request.scope["query_string"] else {}
            call = Call(self._catalog, self._allows_reset, request.path_params, query, body)
            # The library's warnings are collected here and then discarded.
            with collected_warnings():
                reply = replies.content_of(route.answer(call))
            if reply.size <= SMALL_BYTES or route.writes:
                return Response(b"".join(reply.blocks), route.status, media_type=_JSON)
            return _LongResponse(reply, route.status, self._replies, subject)
        except Exception as error:
            return _error_response(error)

    def close(self) -> None:
        self._threads.shutdown()
        self._catalog.close()


def listening_socket(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, port), family=family, backlog=_MOST_CONNECTIONS)
    # Replies are written in two parts, and the second must not wait for the first to be confirmed.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def require_token(host: str, token: str | None) -> None:
    """Refuse to listen beyond this machine without a token."""
    if not (token or is_loopback(host)):
        raise ValueError(
            "On any address but loopback the server needs a token. Set LOWDIM_TOKEN to a long, "
            "random one."
        )


def uvicorn_config(server: Server) -> uvicorn.Config:
    """Return Uvicorn's settings, with our own protocol, which drops idle connections."""
    protocol: Any = Connections(server.most_connections).protocol
    return uvicorn.Config(
        server.app,
        lifespan="off",
        ws="none",
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        http=protocol,
        backlog=server.most_connections // 2,  # So many are accepted before any is dropped.
        timeout_keep_alive=BODY_SECONDS,
        timeout_graceful_shutdown=BODY_SECONDS,
    )


def run(server: Server, listener: socket.socket) -> None:
    """Serve until Ctrl-C or SIGTERM. What is in flight then is finished."""
    try:
        uvicorn.Server(uvicorn_config(server)).run([listener])
    finally:
        server.close()
