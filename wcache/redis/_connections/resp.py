"""RESP2 on the request path, where redis-py's own packer and parser take three times as long."""

import functools
from collections.abc import Callable
from typing import Any

import redis

from wcache.redis._protocol.command import Words

_BULK, _SIMPLE, _INTEGER, _ARRAY, _ERROR = b"$+:*-"


@functools.lru_cache(maxsize=256, typed=True)
def _packed(word: str | float) -> bytes:
    data = str(word).encode()
    return b"$%d\r\n%b\r\n" % (len(data), data)


def pack(batch: list[Words]) -> bytes:
    parts: list[bytes] = []
    for words in batch:
        parts.append(b"*%d\r\n" % len(words))
        for word in words:
            parts.append(
                b"$%d\r\n%b\r\n" % (len(word), word) if isinstance(word, bytes) else _packed(word)
            )
    return b"".join(parts)


class Reader:
    """`receive` gives some more bytes, and `make_error` the exception for Redis's words."""

    def __init__(
        self, receive: Callable[[], bytes], make_error: Callable[[str], Exception]
    ) -> None:
        self._receive = receive
        self._make_error = make_error
        self._data = b""
        self._at = 0

    def has_data(self) -> bool:
        return self._at < len(self._data)

    def skip(self, expected: bytes) -> bool:
        """Pass over these bytes if they have been received and come next."""
        is_next = self._data.startswith(expected, self._at)
        self._at += is_next * len(expected)
        return is_next

    def fill(self, size: int = 0) -> None:
        """Receive once, or until there are `size` unread bytes."""
        pieces = [self._data[self._at :], self._receive()]
        size -= len(pieces[0]) + len(pieces[1])
        while size > 0:
            pieces.append(self._receive())
            size -= len(pieces[-1])
        self._data, self._at = b"".join(pieces), 0

    def read(self) -> Any:
        """The next reply. A refusal is returned as an exception."""
        while (end := self._data.find(b"\r\n", self._at)) < 0:
            self.fill()
        kind, line = self._data[self._at], self._data[self._at + 1 : end]
        self._at = end + 2
        if kind == _BULK:
            size = int(line)
            if size < 0:
                return None
            if self._at + size + 2 > len(self._data):
                self.fill(size + 2)
                # An idle connection must not hold on to a large value.
                value, self._data = self._data[:size], self._data[size + 2 :]
                return value
            self._at += size + 2
            return self._data[end + 2 : self._at - 2]
        if kind == _INTEGER:
            return int(line)
        if kind == _SIMPLE:
            return line
        if kind == _ARRAY:
            return None if line == b"-1" else [self.read() for _ in range(int(line))]
        if kind != _ERROR:
            raise redis.InvalidResponse("the answer is not in Redis's protocol")
        error = self._make_error(line.decode(errors="replace"))
        if not isinstance(error, redis.ResponseError):  # such as "loading", or "no password"
            raise error
        return error
