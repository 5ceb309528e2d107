"""A client's connection: uvicorn's httptools protocol, with what a proxy needs on top."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import (
    STATUS_LINE,
    HttpToolsProtocol,
    RequestResponseCycle,
)

from wcache_service._http.fields import Headers, field, serialize, without
from wcache_service._settings import Settings

_LONGEST_TARGET = 16_384
_LONGEST_HEAD = 65_536
_MOST_FIELDS = 256
_MOST_PIPELINED = 1024

# (target, headers, peer) -> the whole response to a GET, if it is a plain hit
Shortcut = Callable[[str, Headers, str], tuple[bytes, bytes] | None]


class _Refusal(Exception):
    """Raised through the parser, to stop it."""


class Connection(HttpToolsProtocol):
    """Answers plain hits as they are parsed, and hands every other request to the ASGI app.

    The task and the two writes of an ASGI call cost several times what the hit itself does.
    """

    def __init__(self, settings: Settings, shortcut: Shortcut, **uvicorn_arguments: Any) -> None:
        super().__init__(**uvicorn_arguments)
        self.peer = ""
        self.endless = False  # a stream with no end to wait for at shutdown
        self.early_frames: bytes | None = None  # not None after a WebSocket handshake
        self._settings = settings
        self._shortcut = shortcut
        self._head_size = 0
        self._skipped = False  # the message being parsed has no ASGI call
        self._running: tuple[RequestResponseCycle, asyncio.Task[None]] | None = None
        self._progress = 0
        self._watchdog: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.peer = self.client[0] if self.client else "0.0.0.0"
        self._watch(None)
        if len(self.connections) > self._settings.max_connections:
            self._refuse(503)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._watchdog:
            self._watchdog.cancel()
        if self._running and not self._running[0].response_complete:
            self._running[0].disconnected = True
            self._running[1].cancel()
        self._running = None

    def data_received(self, data: bytes) -> None:
        if self.timeout_keep_alive_task:
            self._unset_keepalive_if_required()
        if self.early_frames is not None:
            self.early_frames += data
            self.flow.pause_reading()
            return
        while data:
            self._head_size += len(data)
            try:
                self.parser.feed_data(data)
                break
            except httptools.HttpParserUpgrade as upgrade:
                data = self._without_upgrade(data[upgrade.args[0] :])
            except httptools.HttpParserCallbackError as error:
                if isinstance(error.__context__, _Refusal):
                    self._refuse(error.__context__.args[0])
                elif not self.transport.is_closing():
                    raise
                return
            except httptools.HttpParserError:
                self._refuse(400)
                return
        if self._head_size > _LONGEST_HEAD:
            self._refuse(431)

    def on_message_begin(self) -> None:
        self.url = b""
        self.headers = []
        self.expect_100_continue = False

    def on_headers_complete(self) -> None:
        self._head_size = 0
        self._progress += 1
        self._skipped = True
        parser, url, headers = self.parser, self.url, self.headers
        method = parser.get_method()
        if len(url) > _LONGEST_TARGET:
            raise _Refusal(414)
        if len(headers) > _MOST_FIELDS:
            raise _Refusal(431)
        if parser.should_upgrade():
            if method == b"CONNECT":
                raise _Refusal(405)
            return
        target = url.decode("latin-1")
        if (
            method == b"GET"
            and (self.cycle is None or self.cycle.response_complete)
            and not self.flow.write_paused
            and parser.should_keep_alive()
            and parser.get_http_version() == "1.1"
            and (response := self._shortcut(target, headers, self.peer))
        ):
            self.transport.writelines(response)
        else:
            self._call_app(target)

    def on_body(self, body: bytes) -> None:
        self._head_size = 0
        self._progress += 1
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._head_size = 0
        if not self._skipped:
            super().on_message_complete()

    def on_response_complete(self) -> None:
        self._progress += 1
        super().on_response_complete()

    def resume_writing(self) -> None:
        self._progress += 1
        super().resume_writing()

    def shutdown(self) -> None:
        if self.endless:
            self.hang_up()
        else:
            super().shutdown()

    def hang_up(self) -> None:
        """End the response by closing, once what was written has been sent."""
        if self._running:
            self._running[0].disconnected = True
        self.transport.close()

    def _call_app(self, target: str) -> None:
        if (
            len(target) + sum(len(name) + len(value) for name, value in self.headers)
            > _LONGEST_HEAD
        ):
            raise _Refusal(431)
        if len(self.pipeline) >= _MOST_PIPELINED:
            raise _Refusal(429)
        headers, expects = self.headers, self.expect_100_continue
        super().on_message_begin()
        # The app gets the target as sent, and fields that no trailer will be added to.
        self.url, self.expect_100_continue, self._skipped = b"/", expects, False
        self.scope["headers"] = headers
        self.scope["state"].update(connection=self, target=target)
        super().on_headers_complete()

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        task = self.loop.create_task(cycle.run_asgi(app))
        task.add_done_callback(self.tasks.discard)
        self.tasks.add(task)
        self._running = (cycle, task)

    def _without_upgrade(self, rest: bytes) -> bytes:
        """Restate a request that has Upgrade: httptools stops at its head, and loses the body."""
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        head = b"%b %b HTTP/%b\r\n" % (method, self.url, version)
        headers = without(self.headers, {b"upgrade"})
        wanted = (field(self.headers, b"upgrade") or b"").lower()
        idle = self.cycle is None or self.cycle.response_complete
        if wanted == b"websocket" and method == b"GET" and idle:
            self.early_frames, rest = rest, b""
            # An empty body keeps it off the shortcut. A refused handshake ends the connection.
            headers = without(headers, {b"content-length", b"transfer-encoding"})
            headers += [(b"content-length", b"0"), (b"connection", b"close")]
        self.parser = httptools.HttpRequestParser(self)
        return head + serialize(headers) + b"\r\n" + rest

    def _refuse(self, status: int) -> None:
        if self.cycle is None or self.cycle.response_complete:
            with contextlib.suppress(RuntimeError):  # the client has gone already
                head = b"content-length: 0\r\nconnection: close\r\n\r\n"
                self.transport.write(STATUS_LINE[status] + head)
        self.hang_up()

    def _watch(self, before: tuple[int, int] | None) -> None:
        """Drop a client that has neither sent a request nor read for a whole period."""
        unsent = self.transport.get_write_buffer_size()
        now = (self._progress, unsent)
        waits_for_us = self._running and not self._running[1].done()
        if now == before and (unsent or not waits_for_us):
            self.transport.abort()
        else:
            self._watchdog = self.loop.call_later(self._settings.client_timeout, self._watch, now)
