"""One worker's stored responses, found by request and purged by URL, prefix or tag."""

import time
from typing import Literal, NamedTuple

from wcache import WeightedPredictiveCache
from wcache_service._caching.allowance import Allowance
from wcache_service._caching.entry import Entry, slot_of
from wcache_service._caching.request import Request
from wcache_service._config.settings import Settings

_MOST_VARIANTS = 64


class Purge(NamedTuple):
    by: Literal["url", "prefix", "tag"]
    value: str

    def covers_key(self, key: str) -> bool:
        if self.by == "prefix":
            return key.startswith(self.value)
        return self.by == "url" and key == self.value


class _Variants(NamedTuple):
    names: tuple[bytes, ...]
    slots: list[str]  # oldest first


class MemoryTier:
    def __init__(self, settings: Settings) -> None:
        limit = settings.worker_memory
        self.cache: WeightedPredictiveCache[str, Entry] = WeightedPredictiveCache(
            limit, lambda entry: entry.size, predictor=settings.model, on_removal=self._unindex
        )
        self.largest_body = settings.largest_body
        self.allowance = Allowance(limit + max(limit // 4, 4 * self.largest_body))
        # Both indexes list only what the cache holds, so its bound is theirs too.
        self.varying: dict[str, _Variants] = {}
        self._tagged: dict[str, set[str]] = {}

    def slot(self, request: Request) -> str:
        variants = self.varying.get(request.key)
        return slot_of(request.key, variants.names if variants else (), request.headers)

    def look_up(self, request: Request) -> Entry | None:
        """Find the entry for a request, and tell the policy of the request."""
        entry = self.cache.get(self.slot(request))
        return entry if entry and entry.is_open_to(request) else None

    def peek(self, request: Request) -> Entry | None:
        entry = self.cache._peek(self.slot(request))
        return entry if entry and entry.is_open_to(request) else None

    def put(self, entry: Entry) -> bool:
        """Store an entry, unless it is useless or one requested later got here first."""
        ttl = entry.useful_until - time.time()
        held = self.cache._peek(entry.slot)
        if (
            ttl <= 0
            or entry.size > self.cache.maxsize
            or (held and held.requested > entry.requested)
        ):
            return False
        variants = self.varying.get(entry.key)
        if entry.vary != (variants.names if variants else ()):
            self.purge(Purge("url", entry.key))
        self.cache.set(entry.slot, entry, cost=entry.cost, ttl=ttl)
        self._index(entry)
        return True

    def discard(self, slot: str) -> None:
        self.cache.pop(slot, None)

    def purge(self, purge: Purge) -> list[str]:
        """Remove what a purge covers, and return the slots that it emptied."""
        if purge.by == "tag":
            slots = list(self._tagged.get(purge.value, ()))
        elif purge.by == "prefix":
            slots = [slot for slot in self.cache if slot.startswith(purge.value)]
        else:
            variants = self.varying.get(purge.value)
            slots = list(variants.slots) if variants else [purge.value]
        return [slot for slot in slots if self.cache.pop(slot, None)]

    def _index(self, entry: Entry) -> None:
        for tag in entry.tags:
            self._tagged.setdefault(tag, set()).add(entry.slot)
        if entry.vary:
            slots = self.varying.setdefault(entry.key, _Variants(entry.vary, [])).slots
            slots.append(entry.slot)
            if len(slots) > _MOST_VARIANTS:
                self.discard(slots[0])

    def _unindex(self, slot: str, entry: Entry, cause: str) -> None:
        for tag in entry.tags:
            self._tagged[tag].remove(slot)
            if not self._tagged[tag]:
                del self._tagged[tag]
        if entry.vary:
            slots = self.varying[entry.key].slots
            slots.remove(slot)
            if not slots:
                del self.varying[entry.key]
