"""One version of a file on the web, through fsspec's aiohttp session."""

import re
from collections.abc import Generator
from typing import Any

_CONNECT_SECONDS, _SILENT_SECONDS = 30, 300  # A download that keeps flowing has no limit.
_STREAM_BYTES = 1 << 20  # enough to repay each hand-over from the event loop


class ReplacedError(Exception):
    """The file is no longer the version that was first read."""


def web_storage(kind: Any, url: str) -> Any:
    import aiohttp
    from fsspec.config import conf

    timeout = aiohttp.ClientTimeout(
        total=None, sock_connect=_CONNECT_SECONDS, sock_read=_SILENT_SECONDS
    )
    # Quoting a signed URL again would break its signature. trust_env takes the user's proxies.
    options = {"trust_env": True, "requote_redirect_url": False, "timeout": timeout}
    for scheme in ("http", "https"):
        options |= conf.get(scheme, {}).get("client_kwargs", {})
    return kind(encoded=" " not in url and url.isascii(), client_kwargs=options)


class WebFile:
    def __init__(self, storage: Any, url: str) -> None:
        self._storage, self._url = storage, url
        self._version: dict[str, str | None] = {}
        self.size: int | None = None  # None if the server gives no ranges
        self._run(self._probe)

    def _run(self, coroutine: Any, *arguments: Any) -> Any:
        from fsspec.asyn import sync

        return sync(self._storage.loop, coroutine, *arguments)

    async def _get(self, headers: dict[str, str]) -> Any:
        session, options = await self._storage.set_session(), dict(self._storage.kwargs)
        options["headers"] = options.get("headers", {}) | headers
        return await session.get(self._storage.encode_url(self._url), **options)

    async def _get_range(self, start: int, size: int) -> Any:
        headers = {"Range": f"bytes={start}-{start + size - 1}", "Accept-Encoding": "identity"}
        tag = self._version.get("ETag")
        if tag and tag.startswith('"'):  # A weak tag never matches.
            headers["If-Match"] = tag
        return await self._get(headers)

    @staticmethod
    def _version_in(response: Any) -> dict[str, str | None]:
        total = response.headers.get("Content-Range", "").rpartition("/")[2]
        names = ("ETag", "Last-Modified")
        return {"size": total} | {name: response.headers.get(name) for name in names}

    async def _probe(self) -> None:
        async with await self._get_range(0, 1) as response:
            if response.status == 416:  # An empty file has no first byte.
                return
            response.raise_for_status()
            found = re.fullmatch(r"bytes 0-0/(\d+)", response.headers.get("Content-Range", ""))
            if response.status == 206 and found and "Content-Encoding" not in response.headers:
                self.size, self._version = int(found[1]), self._version_in(response)
                await response.read()  # The connection can then be used again.

    async def _read(self, start: int, size: int) -> bytes:
        async with await self._get_range(start, size) as response:
            if response.status in (412, 416):
                raise ReplacedError
            response.raise_for_status()
            if self._version_in(response) != self._version:
                raise ReplacedError
            if not response.headers["Content-Range"].startswith(f"bytes {start}-"):
                raise EOFError
            return bytes(await response.read())

    def read(self, start: int, size: int) -> bytes:
        data: bytes = self._run(self._read, start, size)
        return data

    async def _start_whole(self) -> Any:
        response = await self._get({})
        response.raise_for_status()
        return response

    def stream(self) -> Generator[bytes, None, None]:
        """All of it from one request, which is of one version."""
        response = self._run(self._start_whole)
        try:
            while data := self._run(response.content.read, _STREAM_BYTES):
                yield data
        finally:
            self._storage.loop.call_soon_threadsafe(response.close)
