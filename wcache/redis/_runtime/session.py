"""A cache's threads and connections, from its creation through forks to its closing."""

import asyncio
import time
import weakref
from collections.abc import Callable
from typing import TypeVar

from wcache._forks import after_fork, notice_fork
from wcache.redis._connections.routing import Router
from wcache.redis._connections.topology import Topology
from wcache.redis._connections.transport import AsyncTransport, Transport
from wcache.redis._entries.loads import Loads
from wcache.redis._entries.operations import Entries
from wcache.redis._governor.election import Governor
from wcache.redis._protocol.command import Operation, RedisCacheError
from wcache.redis._runtime.background import Background

T = TypeVar("T")

_READY_POLL_SECONDS = 0.005

_sessions: "weakref.WeakSet[Session]" = weakref.WeakSet()
# Closing a parent's asyncio connections would take them out of the parent's own selector.
_inherited: list[AsyncTransport] = []


class _Process:
    """What one process has. A forked child makes its own when it first needs Redis.

    Nothing here is made at the fork, and no lock guards the making: gevent may patch the child
    afterwards, and an older lock would then block all its greenlets.
    """

    def __init__(self, topology: Topology, router: Router, background: Background) -> None:
        self.blocking = Transport(topology, router)
        self.asyncio = AsyncTransport(topology, router, self.blocking)
        self.background = background
        # A little over the timeout, so that a silent server is known to be so by then.
        self.startup_deadline = time.monotonic() + 1.1 * topology.timeout


class Session:
    def __init__(
        self,
        entries: Entries,
        loads: Loads,
        topology: Topology,
        new_governor: Callable[[], Governor | None],
    ) -> None:
        self._entries = entries
        self._loads = loads
        self._topology = topology
        self._new_governor = new_governor
        self._closed = False
        self._processes: dict[int, _Process] = {}  # at most one, under 0
        self._process()
        _sessions.add(self)

    def run(self, operation: Operation[T]) -> T:
        process = self._process()
        if not process.background.is_ready:
            operation = _when_ready(process, operation)
        return process.blocking.run(operation)

    async def run_async(self, operation: Operation[T]) -> T:
        process = self._process()
        if not process.background.is_ready:
            operation = _when_ready(process, operation)
        return await process.asyncio.run(operation)

    def close(self) -> None:
        notice_fork()  # or a child would give up its parent's leases
        self._closed = True
        if process := self._processes.pop(0, None):
            process.background.close()
            process.blocking.close()
            process.asyncio.close()

    async def close_async(self) -> None:
        notice_fork()
        if process := self._processes.get(0):
            await process.asyncio.close_this_loop()
        await asyncio.to_thread(self.close)

    def after_fork(self) -> None:
        """Under gevent the parent's greenlets run on in the child, so they must be stopped."""
        if process := self._processes.pop(0, None):
            _inherited.append(process.asyncio)
            process.blocking.abandoned = True
            process.background.abandon()
        self._topology.after_fork()
        self._entries.near.after_fork()
        self._entries.outdated.after_fork()
        self._entries.reports.reset()
        self._loads.reset()

    def _process(self) -> _Process:
        notice_fork()
        if self._closed:
            raise RedisCacheError("the cache is closed")
        process = self._processes.get(0) or self._new_process()
        if not process.background.is_started:
            process.background.start()
            if self._closed:
                self.close()
        return process

    def _new_process(self) -> _Process:
        entries, topology = self._entries, self._topology
        background = Background(entries, self._loads, topology, self._new_governor())
        router = Router(topology, lambda name: entries.near.forget([name]), entries.health.error)
        new = _Process(topology, router, background)
        process = self._processes.setdefault(0, new)  # of several who race, one wins
        if process is new:
            entries.near.forget_all()
        return process


def _when_ready(process: _Process, operation: Operation[T]) -> Operation[T]:
    while not process.background.is_ready and time.monotonic() < process.startup_deadline:
        yield _READY_POLL_SECONDS
    return (yield from operation)


def _after_fork() -> None:
    for session in _sessions:
        session.after_fork()


after_fork(_after_fork)
