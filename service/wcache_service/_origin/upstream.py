"""Requests to the upstream, with every convenience that would alter them turned off."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator

import aiohttp
from yarl import URL

from wcache_service._config.settings import Settings
from wcache_service._http import forwarding
from wcache_service._http.fields import Headers, field, is_event_stream

_LONGEST_FIELD = 65_536
_MOST_FIELDS = 256
_IDLE_TIMEOUT = 4  # under the five seconds after which many servers hang up
_FAILURES = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError)
_WARNING_INTERVAL = 10

_log = logging.getLogger("wcache")


class OriginError(Exception):
    """The origin gave no usable answer. `status` is what the client is told."""

    def __init__(self, cause: Exception) -> None:
        slow = isinstance(cause, TimeoutError)
        super().__init__(f"The origin {'took too long' if slow else 'gave no valid answer'}.")
        self.status = 504 if slow else 502
        self.unsent = isinstance(cause, aiohttp.ClientConnectorError)


class Response:
    """An answer whose body is still to be read. `cost` is the time spent waiting for it."""

    def __init__(self, raw: aiohttp.ClientResponse, cost: float, settings: Settings) -> None:
        received = [(name.lower(), value) for name, value in raw.raw_headers]
        self.status = raw.status
        self.received = time.time()
        self.headers = forwarding.response_headers(
            raw.status, received, self.received, settings.upstream.encode()
        )
        self.upgrade = field(received, b"upgrade")
        self.endless = is_event_stream(self.headers)
        self.cost = cost
        self._raw = raw
        self._timeout = None if self.endless else settings.origin_timeout

    async def read(self) -> bytes:
        """Return the next bytes, or none at the end. A body cut short raises OriginError."""
        started = time.perf_counter()
        try:
            async with asyncio.timeout(self._timeout):
                return await self._raw.content.readany()
        except _FAILURES as error:
            raise OriginError(error) from error
        finally:
            if not self.endless:
                self.cost += time.perf_counter() - started

    async def chunks(self) -> AsyncIterator[bytes]:
        while chunk := await self.read():
            yield chunk

    def detach(self) -> tuple[asyncio.Transport, bytes]:
        """After a 101, hand over the connection and the bytes that followed the head."""
        protocol = self._raw.connection and self._raw.connection.protocol
        if protocol is None or protocol.transport is None:
            raise OriginError(ConnectionError())
        return protocol.transport, protocol._tail

    def close(self) -> None:
        # A connection whose body was read to the end is already back in the pool.
        self._raw.close()


class Origin:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._quiet_until = 0.0
        self._session = aiohttp.ClientSession(
            # No limit of its own, which open streams would use up: clients are limited instead.
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_IDLE_TIMEOUT),
            timeout=aiohttp.ClientTimeout(total=None),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
            read_bufsize=_LONGEST_FIELD,
            max_field_size=_LONGEST_FIELD,
            max_headers=_MOST_FIELDS,
        )

    async def send(
        self, method: str, key: str, headers: Headers, body: AsyncIterator[bytes] | None = None
    ) -> Response:
        started = time.perf_counter()
        limit = self._settings.origin_timeout
        answered = False

        async def upload(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
            # The origin's clock stands still while it is the client that we wait for.
            while True:
                if not answered and not deadline.expired():
                    deadline.reschedule(None)
                chunk = await anext(chunks, None)
                if not answered and not deadline.expired():
                    deadline.reschedule(asyncio.get_running_loop().time() + limit)
                if chunk is None:
                    return
                yield chunk

        try:
            async with asyncio.timeout(limit) as deadline:
                raw = await self._session.request(
                    method,
                    URL(self._settings.upstream + key, encoded=True),
                    headers=[(name.decode(), _as_text(value)) for name, value in headers],
                    data=body and upload(body),
                    allow_redirects=False,
                )
        except _FAILURES as error:
            self._warn(error)
            raise OriginError(error) from error
        finally:
            answered = True
        if not 200 <= raw.status < 600 and not (raw.status == 101 and field(headers, b"upgrade")):
            raw.close()
            raise OriginError(ValueError(raw.status))
        return Response(raw, time.perf_counter() - started, self._settings)

    async def close(self) -> None:
        await self._session.close()

    def _warn(self, error: Exception) -> None:
        """Tell the operator the cause, which clients are not told."""
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _WARNING_INTERVAL
            # The text of other errors can quote what a client sent.
            connecting = isinstance(error, aiohttp.ClientConnectorError)
            _log.warning("a fetch failed: %s", error if connecting else type(error).__name__)


def _as_text(value: bytes) -> str:
    # aiohttp writes UTF-8, so only a value that is not UTF-8 changes on the way.
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")
