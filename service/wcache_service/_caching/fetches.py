"""The fetches under way: who may wait for which, and what becomes of their results."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cachetools import TTLCache

from wcache_service._caching.entry import Entry
from wcache_service._caching.fetch import Fetch
from wcache_service._caching.memory_tier import MemoryTier, Purge
from wcache_service._caching.meter import Meter
from wcache_service._caching.request import Request
from wcache_service._origin.upstream import Origin
from wcache_service._support.tasks import Tasks

_UNSHARED_REMEMBERED = 10_000
_UNSHARED_FOR = 60
_MOST_FOR_BACKGROUND = 1000


class Fetches:
    def __init__(
        self, origin: Origin, memory: MemoryTier, meter: Meter, on_stored: Callable[[Entry], None]
    ) -> None:
        self.tasks = Tasks()
        self._origin = origin
        self._memory = memory
        self._meter = meter
        self._on_stored = on_stored
        self._running: dict[Fetch, tuple[str, bool]] = {}
        self._joinable: dict[tuple[str, bool], Fetch] = {}
        self._owned: set[Fetch] = set()
        # Hashes of the keys whose last response was for one client: waiting for those is futile.
        self._unshared: TTLCache[int, bool] = TTLCache(_UNSHARED_REMEMBERED, _UNSHARED_FOR)

    def __len__(self) -> int:
        return len(self._running)

    def is_unshared(self, request: Request) -> bool:
        return _unshared_key(request) in self._unshared

    def joinable(self, request: Request, slot: str) -> Fetch | None:
        fetch = self._joinable.get((slot, request.authorized))
        return None if fetch is None or fetch.purged else fetch

    @contextmanager
    def own(self, request: Request, slot: str, stale: Entry | None) -> Iterator[Fetch]:
        """Start a fetch for a client. If it is being stored, it outlives the block."""
        fetch = self._start(request, slot, stale)
        self._owned.add(fetch)
        try:
            yield fetch
        finally:
            self._owned.remove(fetch)
            if fetch not in self._running and not fetch.complete:
                self._settle(fetch)

    def refresh(self, request: Request, stale: Entry | None) -> None:
        """Fetch in the background, unless that is being done already."""
        slot = self._memory.slot(request)
        if not self.joinable(request, slot) and len(self) - len(self._owned) < _MOST_FOR_BACKGROUND:
            self._start(request, slot, stale)

    def note(self, purge: Purge) -> None:
        for fetch in self._running:
            fetch.note(purge)

    def _start(self, request: Request, slot: str, stale: Entry | None) -> Fetch:
        fetch = Fetch(request, stale, self._memory)
        self._running[fetch] = name = (slot, request.authorized)
        if b"no-store" not in request.directives and not self.joinable(request, slot):
            self._joinable[name] = fetch
        self.tasks.start(fetch.run(self._origin, self._finish))
        return fetch

    def _finish(self, fetch: Fetch) -> None:
        name = self._running.pop(fetch)
        if self._joinable.get(name) is fetch:
            del self._joinable[name]
        if fetch.error or fetch.status >= 500:
            self._meter.counts.origin_errors += 1
        elif b"no-store" not in fetch.request.directives:
            self._learn(fetch)
        if fetch.complete and fetch.entry and not fetch.purged and self._memory.put(fetch.entry):
            self._on_stored(fetch.entry)
        if fetch.complete or fetch not in self._owned:
            self._settle(fetch)

    def _learn(self, fetch: Fetch) -> None:
        request, stale = fetch.request, fetch.stale
        if fetch.entry and not fetch.entry.freshness.always_revalidates:
            self._unshared.pop(_unshared_key(request), None)
        else:
            self._unshared[_unshared_key(request)] = True
        superseded = not (fetch.entry or fetch.revalidated or request.authorized)
        if superseded and stale and stale.freshness.expires <= time.time():
            self._memory.discard(stale.slot)

    def _settle(self, fetch: Fetch) -> None:
        fetch.close()
        self._meter.counts.revalidated += fetch.revalidated
        stored = fetch.entry if fetch.complete and not fetch.purged else None
        self._meter.paid(fetch.request.key, fetch.cost, stored, refresh=fetch.stale is not None)


def _unshared_key(request: Request) -> int:
    return hash((request.key, request.authorized))
