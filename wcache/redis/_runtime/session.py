"""A cache's threads and connections, from its creation through forks to its closing."""

import asyncio
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import TypeVar

from wcache.redis._connections.routing import Router
from wcache.redis._connections.topology import Topology
from wcache.redis._connections.transport import AsyncTransport, Transport
from wcache.redis._entries.operations import Entries
from wcache.redis._governor.election import Governor
from wcache.redis._protocol.command import Operation, RedisCacheError
from wcache.redis._protocol.lease import Lease
from wcache.redis._runtime.background import Background

T = TypeVar("T")

_READY_POLL_SECONDS = 0.005

_sessions: "weakref.WeakSet[Session]" = weakref.WeakSet()
# Closing a parent's asyncio connections would take them out of the parent's own selector.
_inherited: list[AsyncTransport] = []


class Session:
    def __init__(
        self, entries: Entries, topology: Topology, new_governor: Callable[[], Governor | None]
    ) -> None:
        self._entries = entries
        self._topology = topology
        self._new_governor = new_governor
        self._router = Router(topology, on_redirect=lambda name: entries.near.forget([name]))
        self._closed = False
        self._startup_deadline = 0.0
        self._reset()
        self.background()
        _sessions.add(self)

    def _reset(self) -> None:
        self._lock = threading.Lock()  # so that the threads start and stop once
        self._background: Background | None = None
        self._blocking = Transport(self._topology, self._router)
        self._asyncio = AsyncTransport(self._topology, self._router)

    def background(self) -> Background:
        with self._lock:
            if self._background is None:
                self._check_open()
                self._entries.near.forget_all()
                # A little over the timeout, so that a silent server is known to be so by then.
                self._startup_deadline = time.monotonic() + 1.1 * self._topology.timeout
                governor = self._new_governor()
                self._background = Background(self._entries, self._topology, self._router, governor)
            return self._background

    def run(self, operation: Operation[T]) -> T:
        return self._blocking.run(self._when_ready(operation))

    async def run_async(self, operation: Operation[T]) -> T:
        return await self._asyncio.run(self._when_ready(operation))

    def release(self, lease: Lease) -> None:
        if self._background is not None and not self._closed:
            self._background.release(lease)

    def close(self) -> None:
        with self._lock:
            was_open, self._closed = not self._closed, True
        if was_open and self._background is not None:
            self._background.close()
        self._blocking.close()
        self._asyncio.close()

    async def close_async(self) -> None:
        await self._asyncio.close_this_loop()
        await asyncio.to_thread(self.close)

    def after_fork(self) -> None:
        """The child starts threads and connections of its own when it first needs Redis."""
        _inherited.append(self._asyncio)
        self._topology.rediscover = threading.Event()
        self._entries.near.after_fork()
        self._entries.reports.reset()
        self._reset()

    def _check_open(self) -> None:
        if self._closed:
            raise RedisCacheError("the cache is closed")

    def _when_ready(self, operation: Operation[T]) -> Operation[T]:
        self._check_open()
        ready = (self._background or self.background()).ready
        while not ready.is_set() and time.monotonic() < self._startup_deadline:
            yield _READY_POLL_SECONDS
        return (yield from operation)


def _after_fork() -> None:
    for session in _sessions:
        session.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
