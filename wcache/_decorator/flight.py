"""A flight is one load of one key, shared by every thread and task that wants the key."""

import asyncio
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any

_LOOP_CHECK_SECONDS = 0.1

# The flight whose function is running here. Tasks that the function starts inherit it.
_current: ContextVar["Flight | None"] = ContextVar("wcache_flight", default=None)


class Flight:
    """Listed in `table` until it ends or is invalidated; only a listed flight may store."""

    def __init__(
        self, table: dict[Hashable, "Flight"], key: Hashable, on_end: Callable[["Flight"], None]
    ) -> None:
        self.key = key
        self.listed = True
        # Makes "still listed, so store" one step, which an invalidation cannot come between.
        self.lock = threading.RLock()
        self.thread: int | None = None
        self.task: asyncio.Task[None] | None = None
        self.is_refresh = False  # if so, it runs on with nobody waiting
        self.answered = False  # False once done means abandoned: its waiters start again
        self.error: BaseException | None = None
        self._table = table
        self._on_end = on_end
        self._done = False
        self._value: Any = None
        self._wakers: list[Callable[[], object]] = []
        self._needs: list[Flight] = []

    def unlist(self) -> None:
        with self.lock:
            if self.listed:
                self.listed = False
                self._table.pop(self.key, None)

    def answer(self, value: object = None, error: BaseException | None = None) -> None:
        self._value, self.error, self.answered = value, error, True

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self._value

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Run the load in this block. Its exception is the waiters' answer too."""
        self.thread = threading.get_ident()
        token = _current.set(self)
        try:
            yield
        except Exception as error:
            self.answer(error=error)
            raise
        finally:
            with contextlib.suppress(ValueError):  # collected with its loop, in another context
                _current.reset(token)

    def end(self) -> None:
        """Harmless to repeat: a flight on a stopped loop is ended by a waiter, and may resume."""
        self.unlist()
        self._done = True
        for wake in self._wakers[:]:
            with contextlib.suppress(RuntimeError):  # that waiter's loop has closed
                wake()
        self._on_end(self)

    @contextlib.contextmanager
    def needed(self) -> Iterator[bool]:
        """Note that the running load needs this one. Yields whether waiting would deadlock."""
        caller = _current.get()
        if caller is None:
            yield False
            return
        # Noted before the search, so that of two loads closing a cycle at once, one sees it.
        caller._needs.append(self)
        try:
            yield self._leads_to(caller)
        finally:
            caller._needs.remove(self)

    def _leads_to(self, target: "Flight") -> bool:
        seen, frontier = {self}, [self]
        while frontier and target not in seen:
            found = set(frontier.pop()._needs) - seen
            seen |= found
            frontier += found
        return target in seen

    def wait(self) -> None:
        woken = threading.Event()
        self._wakers.append(woken.set)
        while not self._done:
            woken.wait(self._patience(None))
            self._end_if_stranded()

    async def wait_async(self) -> None:
        """Wait on any loop. The last waiter to be cancelled cancels the load."""
        loop, woken = asyncio.get_running_loop(), asyncio.Event()
        wake = functools.partial(loop.call_soon_threadsafe, woken.set)
        self._wakers.append(wake)
        try:
            while not self._done:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._patience(loop)):
                        await woken.wait()
                self._end_if_stranded()
        finally:
            self._wakers.remove(wake)
            if not (self._done or self._wakers or self.is_refresh):
                self.cancel()

    def cancel(self) -> None:
        self.unlist()
        if self.task is not None:
            with contextlib.suppress(RuntimeError):  # its loop has closed
                self.task.get_loop().call_soon_threadsafe(self.task.cancel)

    def _patience(self, loop: asyncio.AbstractEventLoop | None) -> float | None:
        """Another loop may stop without a word, so those who wait on one look in on it."""
        same_loop = self.task is not None and self.task.get_loop() is loop
        return None if same_loop else _LOOP_CHECK_SECONDS

    def _end_if_stranded(self) -> None:
        if self.task is not None and not self.task.get_loop().is_running():
            self.end()
