"""The web application: it admits a request, answers it on a thread, and spells any error."""

import asyncio
import json
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

try:
    import orjson
    import uvicorn
    from starlette.applications import Starlette
    from starlette.requests import ClientDisconnect, Request
    from starlette.responses import HTMLResponse, Response
    from starlette.routing import Route as StarletteRoute
except ImportError as error:
    raise ImportError(
        "The server needs Starlette and Uvicorn. Install lowdim with its extra: "
        "pip install '.[server]'"
    ) from error

from lowdim._core.errors import ClosedError, CorruptionError, collected_warnings
from lowdim._core.logs import log
from lowdim._core.threads import thread_count
from lowdim.server import openapi, requests
from lowdim.server.catalog import Catalog
from lowdim.server.errors import ApiError, invalid, not_found
from lowdim.server.guard import BODY_SECONDS, Guard, is_loopback
from lowdim.server.routes import ROUTES, Call, Route

_WRITERS = 4  # threads. A collection's writers take turns, so more would only wait.
_SPARE_READERS = 2  # threads beyond the cores, so that a long query keeps no short one waiting
_MOST_CONNECTIONS = 900  # A process may have 1,024 files open by default.
_NO_TRACE = "0" * 32  # as Chroma sends when its tracing is off


def _as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _json(content: Any, status: int = 200) -> Response:
    try:
        text = orjson.dumps(content, _as_plain, orjson.OPT_SERIALIZE_NUMPY)
    except orjson.JSONEncodeError:  # Python can store longer integers and stranger text.
        text = json.dumps(content, default=_as_plain).encode()
    return Response(text, status, media_type="application/json")


def _explained(error: Exception) -> Response:
    if isinstance(error, FileNotFoundError | ClosedError):
        error = not_found("The collection does not exist any more.")
    elif isinstance(error, ValueError | TypeError) and not isinstance(error, CorruptionError):
        error = invalid(str(error))
    if not isinstance(error, ApiError):
        log.error("A request failed.", exc_info=error)
        reason = getattr(error, "strerror", None) or type(error).__name__
        error = ApiError(500, "InternalError", f"{reason}. The server's log has more.")
    response = _json({"error": error.name, "message": str(error)}, error.status)
    response.headers["chroma-trace-id"] = _NO_TRACE
    return response


class Server:
    def __init__(
        self, folder: Path, token: str | None, *, is_read_only: bool, allows_reset: bool
    ) -> None:
        self._catalog, self._guard = Catalog(folder, is_read_only=is_read_only), Guard(token)
        self._is_read_only, self._allows_reset = is_read_only, allows_reset
        self._readers = ThreadPoolExecutor(thread_count() + _SPARE_READERS, "lowdim-read")
        self._writers = ThreadPoolExecutor(_WRITERS, "lowdim-write")
        routes = [
            StarletteRoute(each.path, partial(self._serve, each), methods=[each.method])
            for each in ROUTES
        ]
        pages: dict[str, Callable[[], Response]] = {
            "/openapi.json": lambda: _json(openapi.specification()),
            "/docs": lambda: HTMLResponse(openapi.page()),
        }
        routes += [StarletteRoute(path, partial(self._show, pages[path])) for path in pages]
        unknown: Any = partial(
            self._show, partial(_explained, not_found("There is no such route."))
        )
        self.app = Starlette(routes=routes, exception_handlers={404: unknown, 405: unknown})
        self.app.router.redirect_slashes = False

    async def _show(self, page: Callable[[], Response], request: Request, *_: Any) -> Response:
        try:
            self._guard.admit(request)
        except ApiError as error:
            return _explained(error)
        return page()

    async def _serve(self, route: Route, request: Request) -> Response:
        try:
            self._guard.admit(request)
            async with self._guard.body(request) as content:
                pool = self._writers if route.writes else self._readers
                loop = asyncio.get_running_loop()
                return await loop.run_in_executor(pool, self._answer, route, request, content)
        except ApiError as error:
            return _explained(error)
        except ClientDisconnect:
            return Response(status_code=400)

    def _answer(self, route: Route, request: Request, content: bytes) -> Response:
        try:
            body = requests.parsed_body(content)
            call = Call(
                self._catalog, self._allows_reset, request.path_params, request.query_params, body
            )
            if route.writes and self._is_read_only:
                if not (body.get("get_or_create") and self._catalog.find(call.database, call.name)):
                    raise ApiError(403, "AuthorizationError", "This server is read-only.")
            with collected_warnings():
                answer = route.answer(call)
            return _json({} if answer is None else answer, route.status)
        except Exception as error:
            return _explained(error)

    def close(self) -> None:
        self._readers.shutdown()
        self._writers.shutdown()
        self._catalog.close()


def listening_socket(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, port), family=family, backlog=_MOST_CONNECTIONS)
    # Replies are written in two parts, and the second must not wait for the first to be confirmed.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def require_token(host: str, token: str | None) -> None:
    if not (token or is_loopback(host)):
        raise ValueError(
            "On any address but loopback the server needs a token. Set LOWDIM_TOKEN to a long, "
            "random one."
        )


def run(server: Server, listener: socket.socket) -> None:
    """Until Ctrl-C or SIGTERM. What is in flight then is finished."""
    config = uvicorn.Config(
        server.app,
        lifespan="off",
        ws="none",
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        limit_concurrency=_MOST_CONNECTIONS,
        timeout_keep_alive=BODY_SECONDS,
        timeout_graceful_shutdown=BODY_SECONDS,
    )
    try:
        uvicorn.Server(config).run([listener])
    finally:
        server.close()
