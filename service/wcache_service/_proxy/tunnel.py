"""A WebSocket after its handshake: bytes copied both ways, at the pace of the slower side."""

import asyncio
from typing import cast

from wcache_service._clients.client import Client
from wcache_service._http.fields import serialize
from wcache_service._origin.upstream import Response


class _Relay(asyncio.Protocol):
    """Takes over one transport, and writes what it receives to the other."""

    def __init__(self, source: asyncio.Transport, sink: asyncio.Transport) -> None:
        self._replaced = cast(asyncio.Protocol, source.get_protocol())
        self._sink = sink
        source.set_protocol(self)
        source.resume_reading()

    def data_received(self, data: bytes) -> None:
        if not self._sink.is_closing():
            self._sink.write(data)

    def pause_writing(self) -> None:
        self._replaced.pause_writing()
        self._sink.pause_reading()

    def resume_writing(self) -> None:
        self._replaced.resume_writing()
        self._sink.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._sink.close()
        self._replaced.connection_lost(exc)


async def tunnel(client: Client, response: Response) -> None:
    """Pass on the origin's 101, then relay until the client's connection closes."""
    origin, origin_frames = response.detach()
    connection = client.connection
    client.status = response.status
    connection.endless = True
    _Relay(connection.transport, origin)
    _Relay(origin, connection.transport)
    switch = [(b"connection", b"upgrade"), (b"upgrade", response.upgrade or b"websocket")]
    head = b"HTTP/1.1 101 Switching Protocols\r\n%b\r\n" % serialize(response.headers + switch)
    connection.transport.write(head + origin_frames)
    origin.write(connection.early_frames or b"")
    await asyncio.Future()  # cancelled when the connection is lost
