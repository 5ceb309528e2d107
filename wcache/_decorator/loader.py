"""Calls a cached function: once per missing key, and again shortly before an entry expires."""

import abc
import asyncio
import contextlib
import contextvars
import functools
import inspect
import logging
import random
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from cachetools.keys import hashkey

from wcache._decorator.backend import MISSING, Backend, Shared
from wcache._decorator.flight import Flight

_MAX_REFRESHES = 32  # at once, for one cache; a later hit starts those left out

_log = logging.getLogger("wcache")
_random = random.SystemRandom()  # differs between forked workers, and uses up nobody's seed


class Lifetime(NamedTuple):
    """In seconds. With no `ttl`, the cache's own applies."""

    ttl: float | None
    jitter: float
    refresh_ahead: float

    def draw_ttl(self) -> float | None:
        return self.ttl + _random.uniform(0, self.jitter) if self.ttl and self.jitter else self.ttl


class Loader(abc.ABC):
    """What plain and async functions share. A miss is a call that had to run the function."""

    def __init__(
        self,
        function: Callable[..., Any],
        backend: Backend,
        shared: Shared,
        lifetime: Lifetime,
    ) -> None:
        self.hits = self.misses = 0
        self.backend = backend
        self._function = function
        self._shared = shared
        self._draw_ttl = lifetime.draw_ttl
        self._refresh_ahead = lifetime.refresh_ahead

    @abc.abstractmethod
    def caller(self, make_key: Callable[..., Hashable]) -> Callable[..., Any]:
        """The function that users call: a closure, which is the quickest way to a hit."""

    @abc.abstractmethod
    def _start_refresh(self, flight: Flight, compute: Callable[[], Any]) -> None: ...

    def invalidate(self, key: Hashable) -> bool:
        # Before, so that a load under way cannot store. After, so that nobody joins a load
        # that began in between and found the old value.
        self._unlist(key)
        removed = self.backend.discard(key)
        self._unlist(key)
        return removed

    def clear(self) -> None:
        self._unlist(*self._shared.flights)
        self.backend.clear()
        self._unlist(*self._shared.flights)
        self.hits = self.misses = 0

    def _unlist(self, *keys: Hashable) -> None:
        for key in keys:
            if flight := self._shared.flights.get(key):
                flight.unlist()

    def _board(self, key: Hashable) -> tuple[Flight, bool]:
        """The key's flight, and whether it is new and so the caller's to run."""
        new = Flight(self._shared.flights, key, self._ended)
        flight = self._shared.flights.setdefault(key, new)
        return flight, flight is new

    def _count(self, flight: Flight, claimed: object) -> None:
        if not flight.is_refresh:
            self.hits += claimed is not MISSING
            self.misses += claimed is MISSING

    def _fresh_for(self, flight: Flight) -> float:
        return self._refresh_ahead if flight.is_refresh else 0

    def _refresh_if_due(self, key: Hashable, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        left = self.backend.time_left(key)
        refreshes = self._shared.refreshes
        if left is None or left > self._refresh_ahead or len(refreshes) >= _MAX_REFRESHES:
            return
        flight, new = self._board(key)
        if new:
            flight.is_refresh = True
            refreshes.add(flight)
            self._start_refresh(flight, functools.partial(self._function, *args, **kwargs))

    def _ended(self, flight: Flight) -> None:
        self.backend.release(flight)
        self._shared.refreshes.discard(flight)
        if flight.is_refresh and isinstance(flight.error, Exception):
            _log.warning("could not refresh an entry of %r", self._function, exc_info=flight.error)


class ThreadLoader(Loader):
    """The first caller runs the function in its own thread."""

    def caller(self, make_key: Callable[..., Hashable]) -> Callable[..., Any]:
        function, get, refreshing = self._function, self.backend.get, self._refresh_ahead
        custom_key = make_key is not hashkey

        def call(*args: Any, **kwargs: Any) -> Any:
            key = make_key(*args, **kwargs) if kwargs or custom_key else args
            value = get(key, MISSING)
            if value is not MISSING:
                self.hits += 1
                if refreshing:
                    self._refresh_if_due(key, args, kwargs)
                return value
            # Called from this frame, so that a recursive function gets as deep as with cachetools.
            with self._miss(key) as box:
                if not box:
                    box.append(function(*args, **kwargs))
            return box[0]

        return call

    @contextlib.contextmanager
    def _miss(self, key: Hashable) -> Iterator[list[Any]]:
        """Yields a box with the value in it, or an empty one that the caller must fill."""
        while True:
            flight, new = self._board(key)
            if new:
                try:
                    with flight.needed():
                        yield from self._lead(flight)
                finally:
                    flight.end()
                return
            with flight.needed() as circular:
                if circular or flight.thread == threading.get_ident():
                    break
                flight.wait()
            if flight.answered:
                box = [flight.result()]
                self.hits += 1
                yield box
                return
        self.misses += 1
        yield []

    def _lead(self, flight: Flight) -> Iterator[list[Any]]:
        with flight.running():
            value = self.backend.claim(flight, self._fresh_for(flight))
            self._count(flight, value)
            box = [] if value is MISSING else [value]
            start = time.perf_counter()
            yield box
            if value is MISSING:
                cost = time.perf_counter() - start
                self._refuse_coroutine(box[0])
                self.backend.keep(flight, box[0], cost, self._draw_ttl())
            flight.answer(box[0])

    def _refuse_coroutine(self, value: object) -> None:
        if inspect.iscoroutine(value):
            value.close()
            raise TypeError(
                f"{self._function!r} returned a coroutine, which can be awaited only once:"
                " put cached() directly on the async def"
            )

    def _start_refresh(self, flight: Flight, compute: Callable[[], Any]) -> None:
        def refresh() -> None:
            lead = contextlib.contextmanager(self._lead)
            try:
                with contextlib.suppress(Exception), lead(flight) as box:  # _ended logs it
                    if not box:
                        box.append(compute())
            finally:
                flight.end()

        run = contextvars.copy_context().run
        try:
            threading.Thread(target=run, args=[refresh], name="wcache-refresh", daemon=True).start()
        except RuntimeError:  # out of threads, or shutting down: the entry will just expire
            flight.end()


class TaskLoader(Loader):
    """The function runs in a task of its own, so that no one caller's cancellation stops it."""

    def caller(self, make_key: Callable[..., Hashable]) -> Callable[..., Any]:
        function, get, refreshing = self._function, self.backend.get, self._refresh_ahead
        custom_key = make_key is not hashkey

        async def call(*args: Any, **kwargs: Any) -> Any:
            key = make_key(*args, **kwargs) if kwargs or custom_key else args
            value = get(key, MISSING)
            if value is MISSING:
                return await self._miss(key, functools.partial(function, *args, **kwargs))
            self.hits += 1
            if refreshing:
                self._refresh_if_due(key, args, kwargs)
            return value

        return call

    async def _miss(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        while True:
            flight, new = self._board(key)
            with flight.needed() as circular:
                if new:
                    self._start(flight, compute)
                elif circular:
                    break
                await flight.wait_async()
            if flight.answered:
                value = flight.result()
                self.hits += not new
                return value
            if new and flight.task is not None and flight.task.done():
                flight.task.result()  # a BaseException of the function's own: no use trying again
        self.misses += 1
        return await compute()

    def _start(self, flight: Flight, compute: Callable[[], Any]) -> None:
        flight.thread = threading.get_ident()
        flight.task = asyncio.create_task(self._lead(flight, compute))
        # A callback, since a task that is cancelled before it starts runs none of its code.
        flight.task.add_done_callback(lambda _: flight.end())

    _start_refresh = _start

    async def _lead(self, flight: Flight, compute: Callable[[], Any]) -> None:
        with contextlib.suppress(Exception), flight.running():  # the waiters raise it
            value = await self.backend.claim_async(flight, self._fresh_for(flight))
            self._count(flight, value)
            if value is MISSING:
                start = time.perf_counter()
                value = await compute()
                await self.backend.keep_async(
                    flight, value, time.perf_counter() - start, self._draw_ttl()
                )
            flight.answer(value)
