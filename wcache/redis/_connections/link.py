"""One connection to one server, on which a timeout means silence, however long a transfer is."""

import asyncio
import contextlib
import socket
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import redis

from wcache.redis._connections.resp import Reader, pack
from wcache.redis._protocol.command import Words

_PIECE = 65_536  # bytes sent at once: a socket's timeout is for a whole `sendall`
# What has been sent can lie in buffers on the way, where its progress cannot be seen.
_MOST_BUFFERED = 8_000_000
_SLOWEST_BYTES_PER_SECOND = 1_000_000
_SECOND_LOOK_SECONDS = 0.002
_ONE_NOTICE = b"*3\r\n$7\r\nmessage\r\n$20\r\n__redis__:invalidate\r\n*1\r\n"
_SHORTEST_WAIT = 0.001  # zero would make the socket non-blocking


def _pieces(data: bytes) -> Iterator[bytes]:
    return (data[at : at + _PIECE] for at in range(0, len(data), _PIECE))


def _time_in_buffers(data: bytes) -> float:
    return min(len(data), _MOST_BUFFERED) / _SLOWEST_BYTES_PER_SECOND


def _show_progress(connected: Any) -> None:
    """Have a send wait for the network, not for a third of a buffer of megabytes to empty."""
    with contextlib.suppress(AttributeError, OSError):  # not on Windows, or on a Unix socket
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 2 * _PIECE)


class Link:
    """redis-py opens and closes the connection. Its socket is then used directly, for speed."""

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.server: bytes | None = None  # the identity of what answered at this address
        self.used_at = 0.0
        self._delivered_by = 0.0  # of a long request
        self._reader = Reader(partial(_receive, connection), connection._parser.parse_error)

    def send(self, batch: list[Words]) -> None:
        data, self._delivered_by = pack(batch), 0
        if len(data) <= _PIECE:
            self.connection.send_packed_command([data], False)
            return
        self.connection.connect()
        _show_progress(self.connection._sock)
        self.connection.send_packed_command(_pieces(data))
        self._delivered_by = time.monotonic() + _time_in_buffers(data)

    def can_read(self, seconds: float) -> bool:
        if self._reader.has_data():
            return True
        connected = _socket_of(self.connection)
        connected.settimeout(max(seconds, _SHORTEST_WAIT))
        try:
            self._reader.fill()
        except redis.TimeoutError:
            return False
        finally:
            connected.settimeout(self.connection.socket_timeout)
        return True

    def has_data(self) -> bool:
        """Whether some of a reply has been received already."""
        return self._reader.has_data()

    def expect_reply(self, seconds: float) -> None:
        delivery = max(self._delivered_by - time.monotonic(), 0)
        if not self.can_read(max(seconds, 0) + delivery):
            raise redis.TimeoutError

    def read(self) -> Any:
        """A reply, or Redis's refusal as an exception."""
        if self._delivered_by:
            self.expect_reply(self.connection.socket_timeout)
        return self._reader.read()

    def read_message(self) -> Any:
        """As `read`, and quicker for a notice of one name."""
        if self._reader.skip(_ONE_NOTICE):
            return [b"message", [self._reader.read()]]
        return self.read()

    def ask(self, *words: bytes | str | int) -> Any:
        self.send([words])
        return self.read()

    def close(self) -> None:
        self.connection.disconnect()


class ForeignLink(Link):
    """For a connection class of the user's, which may have no socket at all."""

    def can_read(self, seconds: float) -> bool:
        return bool(self.connection.can_read(seconds))

    def has_data(self) -> bool:
        return self.can_read(0)

    def read(self) -> Any:
        if self._delivered_by:
            self.expect_reply(self.connection.socket_timeout)
        try:
            return self.connection.read_response()
        except redis.ResponseError as error:
            return error.with_traceback(None)


def _socket_of(connection: Any) -> Any:
    if connection._sock is None:  # in a forked child
        raise redis.ConnectionError("the connection is closed")
    return connection._sock


def _receive(connection: Any) -> bytes:
    try:
        data: bytes = _socket_of(connection).recv(_PIECE)
    except OSError as error:
        if isinstance(error, TimeoutError) and error.errno is None:  # else the kernel gave up
            raise redis.TimeoutError from None
        raise redis.ConnectionError(f"the connection broke: {error}") from None
    if not data:
        raise redis.ConnectionError("the server closed the connection")
    return data


class AsyncLink:
    """redis-py's asyncio timeouts bound a whole reply, so this has none of them."""

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.server: bytes | None = None
        self.used_at = 0.0
        self._active_at = 0.0  # when bytes last moved, or those on their way must have arrived

    async def ask(self, batch: list[Words], timeout: float) -> list[Any]:
        """Replies, with Redis's refusals among them. Any failure closes the connection."""
        loop = asyncio.get_running_loop()
        self._active_at = time.monotonic()
        timer: asyncio.TimerHandle

        def check(silent_since: float | None) -> None:
            nonlocal timer
            left = self._active_at + timeout - time.monotonic()
            if left > 0:
                timer = loop.call_later(left, check, None)
            elif silent_since != self._active_at:
                # If this check is late, the loop stood still, and that is not Redis's silence.
                grace = min(_SECOND_LOOK_SECONDS - left, timeout)
                timer = loop.call_later(grace, check, self._active_at)
            else:
                scope.reschedule(0)

        timer = loop.call_later(timeout, check, None)
        try:
            async with asyncio.timeout(None) as scope:
                return await self._converse(batch)
        except BaseException as error:
            timer.cancel()
            await self.close()  # replies may still be on their way
            if isinstance(error, TimeoutError):
                raise redis.TimeoutError from None
            raise
        finally:
            timer.cancel()

    async def close(self) -> None:
        await self.connection.disconnect(nowait=True)

    async def _converse(self, batch: list[Words]) -> list[Any]:
        connection, data, replies = self.connection, pack(batch), []
        if not connection.is_connected:
            await self._connect()
        if len(data) <= _PIECE:
            await connection.send_packed_command([data])
        else:
            _show_progress(connection._writer.get_extra_info("socket"))
            for piece in _pieces(data):
                await connection.send_packed_command([piece])
                self._active_at = time.monotonic()
            self._active_at += _time_in_buffers(data)
        for _ in batch:
            try:
                replies.append(await connection.read_response())
            except redis.ResponseError as error:
                replies.append(error.with_traceback(None))
        return replies

    async def _connect(self) -> None:
        await self.connection.connect()
        self._active_at = time.monotonic()
        reader = self.connection._reader
        feed = reader.feed_data

        def feed_data(data: bytes) -> None:
            self._active_at = max(self._active_at, time.monotonic())
            feed(data)

        reader.feed_data = feed_data
