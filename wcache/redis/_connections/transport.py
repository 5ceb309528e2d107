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

from wcache.redis._connections.link import AsyncLink, Link
from wcache.redis._connections.routing import Batches, Router
from wcache.redis._connections.topology import IDENTIFY, Topology
from wcache.redis._protocol.command import Address, Operation, Words

T = TypeVar("T")

_MAX_IN_FLIGHT = 16  # round trips at once, and so connections to each server
# A firewall can drop an idle connection without a word, so after this long it is pinged first.
_IDLE_SECONDS = 1.0
_PING_SHARE = 0.25  # of the timeout
_PING: list[Words] = [("PING",)]


class _Transport:
    def __init__(self, topology: Topology, router: Router) -> None:
        self._topology = topology
        self._router = router

    def _check_since(self, node: Address, start: float) -> None:
        """Those who queued behind a round trip that timed out share its fate."""
        if self._topology.timed_out_at.get(node, start) > start:
            raise redis.TimeoutError

    def _introduced(self, node: Address, link: Link | AsyncLink, batch: list[Words]) -> list[Words]:
        """A new connection asks who answers, if a listener relies on that."""
        is_new = link.server is None and self._topology.identities.get(node)
        return [IDENTIFY, *batch] if is_new else batch

    def _answered(
        self, node: Address, link: Link | AsyncLink, replies: list[Any], count: int
    ) -> bool:
        """Take any introduction off the replies, and return whether the link can be used again."""
        if len(replies) > count:
            link.server = self._topology.identified(node, replies.pop(0))
        link.used_at = time.monotonic()
        # If the server was demoted, the same host name may now lead to the new primary.
        return redis.ReadOnlyError not in map(type, replies)

    def _leads_elsewhere(self, node: Address, link: Link | AsyncLink) -> bool:
        """Whether its server may not be the one that the address leads to now."""
        return (link.server or b"") != self._topology.identities.get(node, b"")

    def _note(self, node: Address, error: Exception) -> Exception:
        self._topology.failure(node, error)  # now, before the next in the queue goes
        return error


class Transport(_Transport):
    def __init__(self, topology: Topology, router: Router) -> None:
        super().__init__(topology, router)
        self.abandoned = False  # set in a forked child, where greenlets may still try to use it
        self._idle: dict[Address, list[Link]] = collections.defaultdict(list)
        self._first_turn = threading.Lock()  # never waited for, and quicker than a semaphore
        self._other_turns = threading.Semaphore(_MAX_IN_FLIGHT - 1)

    def run(self, operation: Operation[T]) -> T:
        steps = self._router.route(operation)
        try:
            step = next(steps)
            while True:
                if isinstance(step, dict):
                    step = steps.send(self._exchange(step))
                else:
                    time.sleep(step)
                    step = steps.send({})
        except StopIteration as stop:
            result: T = stop.value
            return result
        finally:
            steps.close()

    def close(self) -> None:
        """Close the idle connections. Any later use opens new ones."""
        for node in list(self._idle):
            self._close_idle(node)

    def _exchange(self, batches: Batches) -> dict[Address, Any]:
        """Send to every server before reading from any, so that it is one round trip."""
        start = time.monotonic()
        turn: Any = self._first_turn
        if not turn.acquire(False):
            turn = self._other_turns
            turn.acquire()
        try:
            answers = self._round_trip(batches, start)
            if None in answers.values():
                again = {node: batches[node] for node in batches if answers[node] is None}
                answers |= self._round_trip(again, start, reuse=False)
        finally:
            turn.release()
        return answers

    def _round_trip(self, batches: Batches, start: float, reuse: bool = True) -> dict[Address, Any]:
        """An answer of None means that the server had closed an idle connection."""
        if self.abandoned:
            return dict.fromkeys(batches, redis.ResponseError("this is the parent process's work"))
        answers: dict[Address, Any] = {}
        sent = {}
        for node, batch in batches.items():
            link = None
            try:
                self._check_since(node, start)
                link = (reuse and self._reuse(node)) or self._topology.link(node)
                words = self._introduced(node, link, batch)
                link.send(words)
                sent[node] = link, len(words)
            except Exception as error:  # of any kind: connecting runs the user's code too
                answers[node] = self._failed(node, link, error)
        deadline = time.monotonic() + self._topology.timeout
        for node, (link, count) in sent.items():
            try:
                if len(sent) > 1:
                    link.expect_reply(deadline - time.monotonic())
                answers[node] = [link.read() for _ in range(count)]
                if self._answered(node, link, answers[node], len(batches[node])):
                    self._idle[node].append(link)
                else:
                    link.close()
                    self._close_idle(node)
            except Exception as error:
                answers[node] = self._failed(node, link, error)
        return answers

    def _reuse(self, node: Address) -> Link | None:
        try:
            link = self._idle[node].pop()
        except IndexError:
            return None
        if not self._leads_elsewhere(node, link):
            if time.monotonic() < link.used_at + _IDLE_SECONDS:
                return link
            with contextlib.suppress(redis.RedisError, OSError):
                link.send(_PING)
                link.expect_reply(_PING_SHARE * self._topology.timeout)
                link.read()
                return link
        link.close()
        self._close_idle(node)
        return None

    def _failed(self, node: Address, link: Link | None, error: Exception) -> Exception | None:
        if link is not None:
            link.close()
            self._close_idle(node)  # whatever broke this one has probably broken those
            if link.used_at and isinstance(error, redis.ConnectionError):
                return None
        return self._note(node, error)

    def _close_idle(self, node: Address) -> None:
        idle = self._idle[node]
        with contextlib.suppress(IndexError):
            while True:
                idle.pop().close()


class _LoopPool(NamedTuple):
    idle: dict[Address, list[AsyncLink]]
    turns: asyncio.Semaphore
    closer: AsyncGenerator[None, None]


async def _close_later(
    idle: dict[Address, list[AsyncLink]], timeout: float
) -> AsyncGenerator[None, None]:
    """A loop finishes its async generators when they are dropped, and before it closes."""
    try:
        yield
    finally:
        closings = [link.connection.disconnect() for links in idle.values() for link in links]
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*closings, return_exceptions=True), timeout)


async def _close_all(idle: list[AsyncLink]) -> None:
    while idle:
        await idle.pop().close()


class AsyncTransport(_Transport):
    """A connection belongs to one event loop, so each loop has its own pool."""

    def __init__(self, topology: Topology, router: Router, blocking: Transport) -> None:
        super().__init__(topology, router)
        self._blocking = blocking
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
            idle: dict[Address, list[AsyncLink]] = collections.defaultdict(list)
            closer = _close_later(idle, self._topology.timeout)
            pool = self._pools[loop] = _LoopPool(idle, asyncio.Semaphore(_MAX_IN_FLIGHT), closer)
            await anext(closer)
        return pool

    async def _exchange(self, batches: Batches) -> dict[Address, Any]:
        if self._topology.only_blocks:
            return await asyncio.to_thread(self._blocking._exchange, batches)
        start = time.monotonic()
        pool = await self._pool()
        async with pool.turns:
            asks = [
                self._ask(pool.idle[node], node, batch, start) for node, batch in batches.items()
            ]
            answers = [await asks[0]] if len(asks) == 1 else await asyncio.gather(*asks)
        return dict(zip(batches, answers, strict=True))

    async def _ask(
        self, idle: list[AsyncLink], node: Address, batch: list[Words], start: float
    ) -> Any:
        while True:
            link = None
            try:
                self._check_since(node, start)
                link = await self._reuse(idle, node)
                link = link or self._topology.async_link(node)
                words = self._introduced(node, link, batch)
                replies = await link.ask(words, self._topology.timeout)
            except Exception as error:  # of any kind: connecting runs the user's code too
                if link is not None:
                    await _close_all(idle)  # whatever broke this one has probably broken those
                    if link.used_at and isinstance(error, redis.ConnectionError):
                        continue  # the server closed it while it was idle
                return self._note(node, error)
            if self._answered(node, link, replies, len(batch)):
                idle.append(link)
            else:
                await link.close()
                await _close_all(idle)
            return replies

    async def _reuse(self, idle: list[AsyncLink], node: Address) -> AsyncLink | None:
        if not idle:
            return None
        link = idle.pop()
        if not self._leads_elsewhere(node, link):
            if time.monotonic() < link.used_at + _IDLE_SECONDS:
                return link
            with contextlib.suppress(redis.RedisError, OSError):
                await link.ask(_PING, _PING_SHARE * self._topology.timeout)
                return link
        await link.close()
        await _close_all(idle)
        return None
