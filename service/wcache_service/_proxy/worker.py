"""The state of one serving process, and the commands that act on every one of them."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

from wcache._errors import ModelError
from wcache_service._caching.entry import Entry
from wcache_service._caching.fetches import Fetches
from wcache_service._caching.memory_tier import MemoryTier, Purge
from wcache_service._caching.meter import Meter
from wcache_service._caching.request import RequestReader
from wcache_service._config.settings import Settings
from wcache_service._origin.upstream import Origin
from wcache_service._proxy.access_log import AccessLog
from wcache_service._proxy.peers import Peers, WorkerId
from wcache_service._support.tasks import Tasks

if TYPE_CHECKING:
    from wcache_service._caching.redis.tier import RedisTier

_DEAREST_REPORTED = 32


class Purged(NamedTuple):
    entries: int
    confirmed: bool


class Worker:
    def __init__(self, settings: Settings, identity: WorkerId | None) -> None:
        self.settings = settings
        self.reader = RequestReader(settings)
        self.memory = MemoryTier(settings)
        self.meter = Meter(settings.worker_memory)
        self.access_log = AccessLog(settings.access_log) if settings.access_log else None
        self.origin = Origin(settings)
        self.fetches = Fetches(self.origin, self.memory, self.meter, self._share)
        self.peers = Peers(identity, self._run_command)
        self.tasks = Tasks()
        self.redis: RedisTier | None = None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self.origin.close)
            if self.settings.redis:
                from wcache_service._caching.redis.tier import RedisTier  # needs the redis extra

                self.redis = RedisTier(self.settings, self.memory, self._purge_here)
                await stack.enter_async_context(self.redis.running())
            if self.access_log:
                stack.push_async_callback(self.access_log.flush)
                self.tasks.start(self.access_log.keep_flushing())
            stack.push_async_callback(self.tasks.stop)
            stack.push_async_callback(self.fetches.tasks.stop)
            await self.peers.open()
            stack.callback(self.peers.close)
            yield

    async def purge_everywhere(self, purges: list[Purge]) -> Purged:
        answers = await self.peers.ask_all("purge", purges)
        confirmed = not answers.silent
        if self.redis:
            # Until a worker has read of the purge in Redis, it may take the entry back from there.
            confirmed &= await self.redis.publish(purges)
            caught_up = await self.peers.ask_all("catch up")
            confirmed &= all(caught_up.values) and not caught_up.silent
        return Purged(sum(answers.values), confirmed)

    async def _run_command(self, command: str, argument: Any) -> Any:
        match command:
            case "purge":
                return sum(self._purge_here(Purge(*purge)) for purge in argument)
            case "catch up":
                return self.redis and await self.redis.catch_up()
            case "reload":
                return self._reload_model()
            case "report":
                return self._report()

    def _purge_here(self, purge: Purge) -> int:
        self.fetches.note(purge)
        slots = self.memory.purge(purge)
        self.meter.forget([*slots, purge.value] if purge.by == "url" else slots)
        return len(slots)

    def _reload_model(self) -> str | None:
        """Return what is wrong with the model file, if anything."""
        try:
            self.memory.cache.load_model(self.settings.model)
        except (ModelError, OSError) as error:
            return str(error)
        return None

    def _report(self) -> dict[str, Any]:
        cache = self.memory.cache
        return {
            **asdict(cache.stats()),
            **asdict(self.meter.counts),
            "entries": len(cache),
            "size": cache.currsize,
            "maxsize": cache.maxsize,
            "dearest": self.meter.dearest(_DEAREST_REPORTED),
            "redis_up": self.redis and self.redis.is_up,
        }

    def _share(self, entry: Entry) -> None:
        # One that is revalidated for every request would be written again for every request.
        if self.redis and not entry.freshness.always_revalidates:
            self.redis.push(entry)
