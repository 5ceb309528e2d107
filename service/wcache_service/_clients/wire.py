"""A client's exchange on one of the proxy's own sockets."""

import asyncio
from typing import Protocol

from wcache_service._clients.client import Client
from wcache_service._support.spool import Spool
from wcache_service._support.wakeup import Wakeup


class Wire(Protocol):
    """What an exchange needs of its connection."""

    transport: asyncio.Transport
    write_paused: bool
    changed: Wakeup

    def resume_reading(self) -> None: ...


class WireClient(Client):
    wire: Wire
    is_http_1_1 = True
    keep_alive = True
    awaits_continue = False
    upload: Spool | None = None
    upload_ended = False
    answered = False

    _head = b""
    _chunked = False

    async def read(self) -> bytes:
        if self.awaits_continue:
            self.awaits_continue = False
            self._transport().write(b"HTTP/1.1 100 Continue\r\n\r\n")
        while not (self.upload and self.upload.size):
            if self.upload_ended:
                return b""
            self.wire.resume_reading()
            await self.wire.changed.wait()
        return self.upload.take()

    def frame(self, head: bytes, length: int | None) -> None:
        if self.status == 101:
            self._head = head + b"connection: upgrade\r\nupgrade: websocket\r\n\r\n"
            return
        # HTTP/1.0 has no chunks. There, closing ends the body.
        self._chunked = length is None and self.is_http_1_1
        if self._chunked:
            head += b"transfer-encoding: chunked\r\n"
        if self.awaits_continue:
            self.keep_alive = False  # its body may follow or not
        self._head = head + (b"\r\n" if self.keep_alive else b"connection: close\r\n\r\n")

    async def write(self, chunk: bytes, *, last: bool = False) -> None:
        while self.wire.write_paused and (chunk or self._head):
            await self.wire.changed.wait()
        parts = [self._head, chunk]
        if self._chunked:
            if chunk:
                parts = [self._head, b"%x\r\n" % len(chunk), chunk, b"\r\n"]
            if last:
                parts.append(b"0\r\n\r\n")
        if any(parts):
            self._transport().writelines(parts)
        self._head = b""
        self.answered = last

    def cut(self) -> None:
        self.keep_alive = False
        self.wire.transport.close()

    def _transport(self) -> asyncio.Transport:
        if self.wire.transport.is_closing():
            raise asyncio.CancelledError
        return self.wire.transport
