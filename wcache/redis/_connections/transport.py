"""Runs operations over blocking sockets or asyncio, on pooled connections of our own.

The user's pool is left alone: its timeouts and retries would break the stated timeout.
"""

import asyncio
import collections
import contextlib
import threading
import time
from collections.abc import AsyncGenerator
from typing import Any, NamedTuple, TypeVar

import redis
import redis.asyncio

from wcache.redis._connections.routing import Batches, Router
from wcache.redis._connections.topology import Topology
from wcache.redis._protocol.command import Address, Operation, Words

T = TypeVar("T")

_MAX_IN_FLIGHT = 16  # round trips at once, and so connections to each server
FAILURES = (redis.RedisError, OSError)

_Idle = collections.defaultdict[Address, list[Any]]


class _Transport:
    def __init__(self, topology: Topology, router: Router) -> None:
        self._topology = topology
        self._router = router

    def _check_since(self, node: Address, start: float) -> None:
        """Those who queued behind a round trip that timed out share its fate."""
        if self._topology.timed_out_at.get(node, start) > start:
            raise redis.TimeoutError

    def _note(self, node: Address, error: Exception) -> Exception:
        self._topology.failure(node, error)  # now, before the next in the queue goes
        return error


class Transport(_Transport):
    def __init__(self, topology: Topology, router: Router) -> None:
        super().__init__(topology, router)
        self._idle: _Idle = collections.defaultdict(list)
        self._turns = threading.Semaphore(_MAX_IN_FLIGHT)

    def run(self, operation: Operation[T]) -> T:
        with contextlib.closing(self._router.route(operation)) as steps:
            try:
                step = next(steps)
                while True:
                    if not isinstance(step, dict):
                        time.sleep(step)
                    step = steps.send(self._exchange(step) if isinstance(step, dict) else {})
            except StopIteration as stop:
                result: T = stop.value
                return result

    def close(self) -> None:
        idle, self._idle = self._idle, collections.defaultdict(list)
        for connections in idle.values():
            for connection in connections:
                connection.disconnect()

    def _exchange(self, batches: Batches) -> dict[Address, Any]:
        """Send to every server before reading from any, so that it is one round trip."""
        start = time.monotonic()
        answers: dict[Address, Any] = {}
        sent = {}
        with self._turns:
            for node, batch in batches.items():
                try:
                    self._check_since(node, start)
                    sent[node] = self._send(node, batch)
                except FAILURES as error:
                    answers[node] = self._note(node, error)
            deadline = time.monotonic() + self._topology.timeout
            for node, connection in sent.items():
                try:
                    if len(sent) > 1 and not connection.can_read(
                        max(deadline - time.monotonic(), 0)
                    ):
                        raise redis.TimeoutError
                    answers[node] = [_read(connection) for _ in batches[node]]
                    if _reusable(answers[node]):
                        self._idle[node].append(connection)
                    else:
                        connection.disconnect()
                except FAILURES as error:
                    connection.disconnect()
                    answers[node] = self._note(node, error)
        return answers

    def _send(self, node: Address, batch: list[Words]) -> Any:
        connection = self._reuse(node) or self._topology.connection(node)
        connection.send_packed_command(connection.pack_commands(batch))
        return connection

    def _reuse(self, node: Address) -> Any:
        """An idle connection that the server has not closed meanwhile, if there is one."""
        while True:
            try:
                connection = self._idle[node].pop()
            except IndexError:
                return None
            with contextlib.suppress(*FAILURES):
                if not connection.can_read(0):
                    return connection
            connection.disconnect()


def _read(connection: Any) -> Any:
    try:
        return connection.read_response()
    except redis.ResponseError as error:
        return error.with_traceback(None)


def _reusable(replies: list[Any]) -> bool:
    """Not if its server was demoted: the same host name may now lead to the new primary."""
    return redis.ReadOnlyError not in map(type, replies)


class _LoopPool(NamedTuple):
    idle: _Idle
    turns: asyncio.Semaphore
    closer: AsyncGenerator[None, None]


async def _close_later(idle: _Idle) -> AsyncGenerator[None, None]:
    """A loop finishes its async generators when they are dropped, and before it closes."""
    try:
        yield
    finally:
        closings = [connection.disconnect() for each in idle.values() for connection in each]
        await asyncio.gather(*closings, return_exceptions=True)


class AsyncTransport(_Transport):
    """A connection belongs to one event loop, so each loop has its own pool."""

    def __init__(self, topology: Topology, router: Router) -> None:
        super().__init__(topology, router)
        self._pools: dict[asyncio.AbstractEventLoop, _LoopPool] = {}

    async def run(self, operation: Operation[T]) -> T:
        with contextlib.closing(self._router.route(operation)) as steps:
            try:
                step = next(steps)
                while True:
                    turn = self._exchange(step) if isinstance(step, dict) else asyncio.sleep(step)
                    step = steps.send(await turn or {})
            except StopIteration as stop:
                result: T = stop.value
                return result

    def close(self) -> None:
        self._pools.clear()

    async def close_this_loop(self) -> None:
        if pool := self._pools.pop(asyncio.get_running_loop(), None):
            await pool.closer.aclose()

    async def _pool(self) -> _LoopPool:
        loop = asyncio.get_running_loop()
        pool = self._pools.get(loop)
        if pool is None:
            for closed in [other for other in list(self._pools) if other.is_closed()]:
                self._pools.pop(closed, None)
            idle: _Idle = collections.defaultdict(list)
            pool = _LoopPool(idle, asyncio.Semaphore(_MAX_IN_FLIGHT), _close_later(idle))
            self._pools[loop] = pool
            await anext(pool.closer)
        return pool

    async def _exchange(self, batches: Batches) -> dict[Address, Any]:
        start = time.monotonic()
        pool = await self._pool()
        async with pool.turns:
            asks = [
                self._ask(pool.idle[node], node, batch, start) for node, batch in batches.items()
            ]
            answers = [await asks[0]] if len(asks) == 1 else await asyncio.gather(*asks)
        return dict(zip(batches, answers, strict=True))

    async def _ask(self, idle: list[Any], node: Address, batch: list[Words], start: float) -> Any:
        while True:
            reused = bool(idle)
            try:
                self._check_since(node, start)
                connection = (
                    idle.pop() if reused else self._topology.connection(node, redis.asyncio)
                )
                replies = await _converse(connection, batch)
            except FAILURES as error:
                if reused and isinstance(error, redis.ConnectionError):
                    continue  # the server closed it while it was idle
                return self._note(node, error)
            if _reusable(replies):
                idle.append(connection)
            else:
                await connection.disconnect(nowait=True)
            return replies


async def _converse(connection: Any, batch: list[Words]) -> list[Any]:
    replies = []
    try:
        await connection.send_packed_command(connection.pack_commands(batch))
        for _ in batch:
            try:
                replies.append(await connection.read_response())
            except redis.ResponseError as error:
                replies.append(error.with_traceback(None))
    except BaseException:
        await connection.disconnect(nowait=True)  # replies may still be on their way
        raise
    return replies
