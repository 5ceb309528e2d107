"""One worker behind an ASGI interface. It runs for as long as its app or its event loop does."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing

from starlette.types import Receive, Scope, Send

from wcache_service._caching.state import StateFolder
from wcache_service._config.settings import Settings
from wcache_service._embedded.http import HttpClient
from wcache_service._embedded.websocket import WebSocketClient
from wcache_service._proxy.handler import handle
from wcache_service._proxy.worker import Worker


class EmbeddedProxy:
    def __init__(self, settings: Settings) -> None:
        self.worker = Worker(settings, None)
        self._runner: asyncio.Task[None] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self.ensure_running()
        client = (HttpClient if scope["type"] == "http" else WebSocketClient)(scope, receive, send)
        answering = asyncio.create_task(handle(self.worker, client))
        listening = asyncio.create_task(client.listen(on_leaving=answering.cancel))
        try:
            await asyncio.wait([answering])
        finally:
            answering.cancel()
            listening.cancel()
        if not answering.cancelled():
            answering.result()
        await client.finish()

    @asynccontextmanager
    async def lifespan(self, _: object) -> AsyncIterator[None]:
        await self.ensure_running()
        try:
            yield
        finally:
            if self._runner:
                self._stopping.set()
                await self._runner

    async def ensure_running(self) -> None:
        """A mounted app gets no lifespan, and a TestClient may bring a loop for each request."""
        loop, runner = asyncio.get_running_loop(), self._runner
        if runner is None or runner.done() or runner.get_loop().is_closed():
            self._ready, self._stopping = loop.create_future(), asyncio.Event()
            self._runner = runner = loop.create_task(self._run())
        elif runner.get_loop() is not loop:
            raise RuntimeError("an app from create_app can serve only one event loop at a time")
        if not self._ready.done():
            await asyncio.wait([self._ready, runner], return_when=asyncio.FIRST_COMPLETED)
            if runner.done():
                runner.result()

    async def _run(self) -> None:
        with ExitStack() as stack:
            folder = self.worker.settings.state_dir
            state = stack.enter_context(closing(StateFolder(folder))) if folder else None
            async with self.worker.running(state):
                self._ready.set_result(None)
                await self._stopping.wait()
