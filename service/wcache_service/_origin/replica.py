"""One replica of the origin: its idle connections, and how it has fared."""

import asyncio
import os
import socket
import ssl
import time
from collections import deque

from wcache_service._config.values import Upstream
from wcache_service._http.hosts import authority
from wcache_service._origin.connection import OriginConnection
from wcache_service._origin.errors import ConnectTimedOut, NotConnected, OriginError

_MOST_IDLE = 256
_REST = 5  # seconds for which a replica that failed is passed over
_ADDRESS_KEPT = 10  # seconds between look-ups of its name


class Replica:
    def __init__(self, upstream: Upstream) -> None:
        self.upstream = upstream
        self.host_line = f"host: {upstream.host}\r\n".encode()
        self.waiting = 0  # requests that it has not begun to answer
        self.failure: OriginError | None = None  # of the last request
        self.failed_at = 0.0
        self._tls = ssl.create_default_context() if upstream.scheme == "https" else None
        self._idle: deque[OriginConnection] = deque()
        self._most_idle = _MOST_IDLE
        self._address = ""
        self._address_until = 0.0

    @property
    def is_worth_trying(self) -> bool:
        """After a failure and a rest, one request at a time finds out whether it is back."""
        return not self.failure or (not self.waiting and time.monotonic() > self.failed_at + _REST)

    def idle_connection(self) -> OriginConnection | None:
        while self._idle:
            if (connection := self._idle.pop()).is_open:  # the latest is the likeliest to live
                return connection
        return None

    async def new_connection(self, timeout: float) -> OriginConnection:
        try:
            async with asyncio.timeout(timeout):
                return await self._connect()
        except TimeoutError:
            self._address_until = 0
            raise ConnectTimedOut(f"Cannot connect to {self._place()} in {timeout:g} s") from None
        except OSError as error:
            self._address_until = 0
            plain = error.errno and not isinstance(error, ssl.SSLError | socket.gaierror)
            reason = os.strerror(error.errno or 0) if plain else error
            raise NotConnected(f"Cannot connect to {self._place()}: {reason}") from None

    def close_idle(self) -> None:
        while self._idle:
            self._idle.pop().transport.abort()

    def retire(self) -> None:
        """Exchanges under way go on, and their connections close after them."""
        self._most_idle = 0
        self.close_idle()

    async def _connect(self) -> OriginConnection:
        loop, address = asyncio.get_running_loop(), self.upstream.address
        if isinstance(address, str):
            return (await loop.create_unix_connection(self._protocol, address))[1]
        name, port = address
        known = time.monotonic() < self._address_until
        transport, connection = await loop.create_connection(
            self._protocol,
            self._address if known else name,
            port,
            ssl=self._tls,
            server_hostname=name if self._tls else None,
        )
        if not known and (peer := transport.get_extra_info("peername")):
            self._address, self._address_until = peer[0], time.monotonic() + _ADDRESS_KEPT
        return connection

    def _protocol(self) -> OriginConnection:
        return OriginConnection(self._keep)

    def _keep(self, connection: OriginConnection) -> None:
        self._idle.append(connection)
        if len(self._idle) > self._most_idle:
            self._idle.popleft().transport.abort()

    def _place(self) -> str:
        address = self.upstream.address
        return f"socket {address}" if isinstance(address, str) else f"host {authority(*address)}"
