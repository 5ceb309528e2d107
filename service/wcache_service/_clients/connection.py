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

from wcache_service._config.settings import Settings
from wcache_service._http.fields import field, serialize, without

_LONGEST_TARGET = 16_384
_LONGEST_HEAD = 65_536
_MOST_FIELDS = 256
_MOST_PIPELINED = 1024

# (request, peer) -> the head and body of the response, if it is a plain hit
Shortcut = Callable[[bytes, str], tuple[bytes, bytes] | None]


class _Refusal(Exception):
    """Raised through the parser, to stop it."""


class Connection(HttpToolsProtocol):
    """Adds the shortcut for hits, limits, stall detection and upgrades."""

    def __init__(self, settings: Settings, shortcut: Shortcut, **uvicorn_arguments: Any) -> None:
        super().__init__(**uvicorn_arguments)
        self.peer = ""
        self.endless = False  # a stream with no end to wait for at shutdown
        self.early_frames: bytes | None = None  # not None after a WebSocket handshake
        self._settings = settings
        self._shortcut = shortcut
        self._head_size = 0
        self._in_message = False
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
        elif (
            not self._in_message
            and not self.flow.write_paused
            and self._is_idle()
            and len(data) <= _LONGEST_HEAD
            and (response := self._shortcut(data, self.peer))
        ):
            self._progress += 1
            self.transport.writelines(response)
        else:
            self._parse(data)

    def _parse(self, data: bytes) -> None:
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
        self._in_message = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._head_size = 0
        self._progress += 1
        self._check_limits()
        if not self.parser.should_upgrade():
            self.scope["state"].update(connection=self, target=self.url.decode("latin-1"))
            # The app gets the target as sent, and fields that no trailer will be added to.
            self.url, self.headers = b"/", []
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_size = 0
        self._progress += 1
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._head_size = 0
        self._in_message = False
        if not self.parser.should_upgrade():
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

    def _is_idle(self) -> bool:
        return self.cycle is None or self.cycle.response_complete

    def _check_limits(self) -> None:
        if len(self.url) > _LONGEST_TARGET:
            raise _Refusal(414)
        if len(self.headers) > _MOST_FIELDS or len(serialize(self.headers)) > _LONGEST_HEAD:
            raise _Refusal(431)
        if len(self.pipeline) >= _MOST_PIPELINED:
            raise _Refusal(429)
        if self.parser.get_method() == b"CONNECT":
            raise _Refusal(405)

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
        if wanted == b"websocket" and method == b"GET" and self._is_idle():
            self.early_frames, rest = rest, b""
            headers = without(headers, {b"content-length", b"transfer-encoding"})
            headers.append((b"connection", b"close"))  # in case the origin refuses
        self.parser = httptools.HttpRequestParser(self)
        return head + serialize(headers) + b"\r\n" + rest

    def _refuse(self, status: int) -> None:
        if self._is_idle():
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
