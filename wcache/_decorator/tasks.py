"""Loads for an `async def`. Only a program that has one imports this, and with it asyncio."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Coroutine
from typing import Any

from wcache._core import MISSING, Flight
from wcache._decorator.flight import LOOP_CHECK_SECONDS, Waiter, is_stranded
from wcache._decorator.loader import Args, Kwargs, Loader


class _TaskWaiter(Waiter):
    __slots__ = ("woken",)

    def __init__(self, own: Flight, loop: asyncio.AbstractEventLoop) -> None:
        self.parent, self.value, self.error = own.parent, MISSING, None
        self.woken = loop.create_future()

    def wake(self, value: object, error: BaseException | None) -> None:
        self.value, self.error = value, error
        loop = self.woken.get_loop()
        if loop is asyncio._get_running_loop():
            self._resume()
        else:
            with contextlib.suppress(RuntimeError):  # its loop has closed
                loop.call_soon_threadsafe(self._resume)

    def _resume(self) -> None:
        if not self.woken.done():
            self.woken.set_result(None)


class TaskLoader(Loader):
    """The function runs in a task of its own, so that no one caller's cancellation stops it."""

    __slots__ = ()

    def coroutine_function(self) -> Callable[..., Coroutine[Any, Any, Any]]:
        look_up, miss = self.caller.look_up, self._miss

        async def call(*args: Any, **kwargs: Any) -> Any:
            found = look_up(args, kwargs)
            return await miss(found, args, kwargs) if type(found) is Flight else found

        return call

    async def refresh(self, args: Args, kwargs: Kwargs) -> Any:
        flight = self.caller.new_refresh(args, kwargs)
        self._take_over(flight)
        return await self._miss(flight, args, kwargs)

    async def _miss(self, flight: Flight, args: Args, kwargs: Kwargs) -> Any:
        key, loop = flight.key, asyncio.get_running_loop()
        while not flight.alone:
            leader, waiter = self.shared.flights.board(flight), _TaskWaiter(flight, loop)
            if not leader.add_waiter(waiter):
                continue
            task = None
            try:
                if leader is flight:
                    task = self._start(flight, args, kwargs, loop)
                    await waiter.woken
                elif waiter.would_deadlock(leader):
                    self._stop_following(flight, leader)
                    flight.go_alone()
                    break
                else:
                    await self._follow(leader, waiter)
            finally:
                leader.waiters.remove(waiter)
                if leader is flight and task is None:  # the loop would not start it
                    self.caller.finish(flight, MISSING, None)
                elif not (leader.done or leader.waiters or leader.task is None):
                    cancel(leader)
            if task is not None and waiter.value is MISSING and waiter.error is None:
                return await task  # it was interrupted, or its loop stood still for a while
            if waiter.value is not MISSING or waiter.error is not None:
                self._stop_following(flight, leader)
                if waiter.error is not None:
                    return await self._stale_or_raise(flight, key, waiter.error)
                self.account.hits += task is None
                return waiter.value
        self.account.misses += not flight.is_refresh
        return await self._function(*args, **kwargs or {})

    async def _follow(self, leader: Flight, waiter: _TaskWaiter) -> None:
        task = leader.task
        if task is not None and task.get_loop() is waiter.woken.get_loop():
            await waiter.woken
        while not waiter.woken.done():
            await asyncio.wait([waiter.woken], timeout=LOOP_CHECK_SECONDS)
            if is_stranded(leader):
                self.caller.end(leader, MISSING, None)

    async def _stale_or_raise(self, flight: Flight, key: Any, error: BaseException) -> Any:
        if self._lifetime.stale_for and isinstance(error, Exception) and not flight.is_refresh:
            stale = self.serve_stale(await self.backend.peek_async(key, flight.tags), error)
            if stale is not MISSING:
                return stale
        raise error

    def _start(
        self, flight: Flight, args: Args, kwargs: Kwargs, loop: asyncio.AbstractEventLoop
    ) -> "asyncio.Task[Any]":
        # A callback, since a task that is cancelled before it starts runs none of its code.
        finish = functools.partial(self._finish, flight)
        task = flight.task = loop.create_task(self._lead(flight, args, kwargs, finish))
        task.add_done_callback(finish)
        return task

    def _finish(self, flight: Flight, task: "asyncio.Task[Any]") -> None:
        self.caller.finish(flight, MISSING, None)

    def _start_refresh(self, flight: Flight, args: Args, kwargs: Kwargs) -> None:
        self._start(flight, args, kwargs, asyncio.get_running_loop())

    async def _lead(
        self, flight: Flight, args: Args, kwargs: Kwargs, finish: Callable[[Any], None]
    ) -> Any:
        caller, value = self.caller, MISSING
        try:
            if caller.enter(flight):
                value = await self.backend.claim_async(flight, self.fresh_for(flight))
            if caller.must_run(flight, value):
                value = await self._function(*args, **kwargs or {})
                cost = caller.charge(flight, value)
                if not caller.keep_directly(flight, value, cost):
                    await self._keep(flight, value, cost)
        except Exception as error:
            if flight.claimant is not None:
                await self.backend.give_up_async(flight)
            if flight.done:  # it was stranded, and its first caller now awaits the task itself
                raise
            caller.end(flight, MISSING, error)
            return MISSING
        if flight.task is not None:  # it is None if the task started eagerly
            flight.task.remove_done_callback(finish)
        caller.finish(flight, value, None)
        return value

    async def _keep(self, flight: Flight, value: object, cost: float) -> None:
        if terms := self._terms(flight, value):
            await self.backend.keep_async(flight, terms[0], cost, terms[1])
        else:
            await self.backend.give_up_async(flight)


def cancel(flight: Flight) -> None:
    flight.unlist()
    if (task := flight.task) is not None:
        with contextlib.suppress(RuntimeError):  # its loop has closed
            task.get_loop().call_soon_threadsafe(task.cancel)


async def close(loader: Loader, wait: bool) -> None:
    loop, tasks = asyncio.get_running_loop(), []
    for flight in filter(loader.owns, loader.shared.flights):
        if flight.task is not None and flight.task.get_loop() is loop:
            tasks.append(flight.task)
            if not wait:
                flight.end(MISSING, asyncio.CancelledError())  # or its waiters would try again
                cancel(flight)
    await asyncio.gather(*tasks, return_exceptions=True)
