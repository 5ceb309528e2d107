"""What one worker's requests cost, beside what an LRU cache of the same size would have paid."""

import heapq
import time
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass

from wcache_service._caching.entry import Entry

_DEAREST_TRACKED = 256


@dataclass(slots=True)
class Counts:
    """Counted per HTTP request: to the cache class, a stale entry would be a hit."""

    hits: int = 0
    misses: int = 0
    miss_cost: float = 0.0
    saved_cost: float = 0.0
    lru_miss_cost: float = 0.0
    collapsed: int = 0
    stale: int = 0
    revalidated: int = 0
    bypassed: int = 0
    origin_errors: int = 0


class Meter:
    def __init__(self, capacity: int) -> None:
        self.counts = Counts()
        self._dearest: dict[str, tuple[float, int]] = {}  # key -> seconds paid, fetches
        self._lru: OrderedDict[str, tuple[int, float]] = OrderedDict()  # slot -> size, expiry
        self._lru_room = capacity

    def hit(self, entry: Entry) -> None:
        counts = self.counts
        counts.hits += 1
        counts.saved_cost += entry.cost
        if entry.slot in self._lru:
            self._lru.move_to_end(entry.slot)
        else:
            counts.lru_miss_cost += entry.cost
            self._lru_store(entry)

    def paid(self, key: str, cost: float, stored: Entry | None, *, refresh: bool) -> None:
        """Count a fetch. `refresh` says that the cache held an entry that would not do."""
        self.counts.miss_cost += cost
        self._note_dear(key, cost)
        if stored is None:
            self.counts.lru_miss_cost += cost
            return
        held = self._lru.get(stored.slot)
        if held is None:
            self.counts.lru_miss_cost += stored.cost
        elif refresh or held[1] <= time.time():
            self.counts.lru_miss_cost += cost
        self._lru_store(stored)

    def forget(self, slots: Iterable[str]) -> None:
        for slot in slots:
            if held := self._lru.pop(slot, None):
                self._lru_room += held[0]

    def dearest(self, count: int) -> list[tuple[str, tuple[float, int]]]:
        return heapq.nlargest(count, self._dearest.items(), key=lambda item: item[1])

    def _lru_store(self, entry: Entry) -> None:
        self.forget([entry.slot])
        self._lru[entry.slot] = (entry.size, entry.freshness.expires)
        self._lru_room -= entry.size
        while self._lru_room < 0:
            self._lru_room += self._lru.popitem(last=False)[1][0]

    def _note_dear(self, key: str, cost: float) -> None:
        paid, fetches = self._dearest.get(key, (0.0, 0))
        self._dearest[key] = (paid + cost, fetches + 1)
        if len(self._dearest) > 2 * _DEAREST_TRACKED:
            self._dearest = dict(self.dearest(_DEAREST_TRACKED))
