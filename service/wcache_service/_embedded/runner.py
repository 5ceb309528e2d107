"""Keeps a worker running for as long as its app or its event loop does."""

import asyncio
import threading
from contextlib import ExitStack, closing

from wcache_service._caching.state import StateFolder
from wcache_service._proxy.worker import Worker


class Runner:
    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self._task: asyncio.Task[None] | None = None
        self._starting = threading.Lock()  # the loops of two threads may both find it stopped

    async def ensure_running(self) -> None:
        """A mounted app gets no lifespan, and a TestClient may bring a loop for each request."""
        loop, task = asyncio.get_running_loop(), self._task
        if task is None or _has_ended(task):
            task = self._start(loop)
        if task.get_loop() is not loop:
            raise RuntimeError("an app with wcache in it can serve only one event loop at a time")
        if not self._ready.done():
            await asyncio.wait([self._ready, task], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                task.result()

    async def stop(self) -> None:
        if self._task:
            self._stopping.set()
            await self._task

    def _start(self, loop: asyncio.AbstractEventLoop) -> asyncio.Task[None]:
        with self._starting:
            if self._task is None or _has_ended(self._task):
                self._ready, self._stopping = loop.create_future(), asyncio.Event()
                self._task = loop.create_task(self._run())
            return self._task

    async def _run(self) -> None:
        with ExitStack() as stack:
            folder = self.worker.settings.state_dir
            state = stack.enter_context(closing(StateFolder(folder))) if folder else None
            async with self.worker.running(state):
                self._ready.set_result(None)
                await self._stopping.wait()


def _has_ended(task: asyncio.Task[None]) -> bool:
    return task.done() or task.get_loop().is_closed()
