"""One ASGI exchange with a client, and what the access log will say of it."""

import asyncio
import time
from collections.abc import AsyncIterator

from starlette.types import Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import STATUS_LINE

from wcache_service._caching.allowance import SMALL_BODY
from wcache_service._caching.entry import Entry
from wcache_service._caching.request import Request
from wcache_service._clients.connection import Connection
from wcache_service._http import conditional
from wcache_service._http.fields import (
    Headers,
    content_length,
    format_date,
    has_any,
    serialize,
    without,
)
from wcache_service._http.forwarding import VIA


class Client:
    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.connection: Connection = scope["state"]["connection"]
        self.status = 0  # until the response has begun
        self.size = 0
        self.cost: float | None = None
        self.outcome = "error"
        self.stalled = False
        self._scope = scope
        self._receive = receive
        self._send = send
        self._unframed = False

    @property
    def has_body(self) -> bool:
        headers = self._scope["headers"]
        return bool(content_length(headers)) or has_any(headers, {b"transfer-encoding"})

    async def body(self, timeout: float) -> AsyncIterator[bytes]:
        more = True
        while more:
            try:
                message = await asyncio.wait_for(self._receive(), timeout)
            except TimeoutError:
                self.stalled = True
                raise
            if message["type"] != "http.request":
                raise ConnectionResetError("the client left in mid-request")
            more = message["more_body"]
            yield message["body"]

    async def send_entry(self, request: Request, entry: Entry, note: str) -> None:
        """Answer from a whole stored response: all of it, a range of it, or a 304."""
        status, part = entry.status, range(len(entry.body))
        self.size = length = len(part)
        headers = with_length(aged_headers(entry), status, length)
        if await self.send_if_not_modified(request, status, headers, note):
            return
        if status == 200 and request.method == "GET":
            asked = conditional.requested_range(request.headers, headers, length)
            if asked:
                status, part = 206, asked
                headers = conditional.partial_headers(headers, part, length)
            elif asked is not None:
                whole = (b"content-range", b"bytes */%d" % length)
                await self.send_error(416, "The range is past the end.", note, [whole])
                return
        await self._start(status, headers, note)
        if request.method == "GET":
            for start in part[::SMALL_BODY]:
                await self._write(entry.body[start : min(start + SMALL_BODY, part.stop)])
        await self._end()

    async def send_if_not_modified(
        self, request: Request, status: int, headers: Headers, note: str
    ) -> bool:
        if not conditional.is_not_modified(request.headers, status, headers):
            return False
        await self._start(304, conditional.not_modified_headers(headers), note)
        await self._end()
        return True

    async def send_stream(
        self, status: int, headers: Headers, note: str, chunks: AsyncIterator[bytes]
    ) -> None:
        await self._start(status, headers, note)
        async for chunk in chunks:
            self.size += len(chunk)
            await self._write(chunk)
        await self._end()

    async def send_error(
        self, status: int, message: str, note: str, extra: Headers | None = None
    ) -> None:
        body = f"{message}\n".encode()
        headers = [
            (b"date", format_date(time.time())),
            (b"content-type", b"text/plain; charset=utf-8"),
            (b"cache-control", b"no-store"),
            VIA,
            *(extra or ()),
        ]
        await self._start(status, with_length(headers, status, len(body)), note)
        await self._write(body)
        await self._end()

    async def _start(self, status: int, headers: Headers, note: str) -> None:
        """`note` holds the parameters of Cache-Status (RFC 9211)."""
        self.status = status
        headers = [*headers, (b"cache-status", f"wcache; {note}".encode())]
        # uvicorn would send chunks, which HTTP/1.0 does not have; there, closing ends the body.
        self._unframed = self._scope["http_version"] == "1.0" and content_length(headers) is None
        if self._unframed:
            self.connection.transport.write(STATUS_LINE[status] + serialize(headers) + b"\r\n")
        else:
            await self._send({"type": "http.response.start", "status": status, "headers": headers})

    async def _write(self, chunk: bytes) -> None:
        if self.connection.transport.is_closing():
            raise asyncio.CancelledError
        if self._unframed:
            await self.connection.flow.drain()
            self.connection.transport.write(chunk)
        else:
            await self._send({"type": "http.response.body", "body": chunk, "more_body": True})

    async def _end(self) -> None:
        self.connection.endless = False
        if self._unframed:
            self.connection.hang_up()
        else:
            await self._send({"type": "http.response.body"})


def aged_headers(entry: Entry) -> Headers:
    return [*entry.headers(), (b"age", b"%d" % max(0, time.time() - entry.freshness.born))]


def with_length(headers: Headers, status: int, length: int | None) -> Headers:
    if length is None or status == 204:
        return headers
    return [*without(headers, {b"content-length"}), (b"content-length", b"%d" % length)]
