"""The store in this process. Django makes a back end for each thread, and they all share it."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from wcache._cache import WeightedPredictiveCache
from wcache._core import Account, add_to
from wcache._decorator.memory import MemoryTier
from wcache._decorator.notices import warn
from wcache._forks import notice_fork
from wcache._stats import Stats
from wcache.django._pickles import Stored


def _wall_clock() -> float:
    """As LocMemCache's. `time.time` is looked up at each call, so that tests can replace it."""
    return time.time()


class MemoryStore(MemoryTier):
    """A `wcache._tier.Store`. Reads need no lock. Writes take one, since some read first."""

    cache: WeightedPredictiveCache[str, Stored]

    def __init__(self, maxsize: int, **options: Any) -> None:
        cache: WeightedPredictiveCache[str, Stored]
        cache = WeightedPredictiveCache(f"{maxsize}B", **{"timer": _wall_clock, **options})
        super().__init__(cache, Account("Django's cache"), None)
        self.get: Callable[[str], Stored | None] = cache.get
        self.refused = 0

    def stats(self) -> Stats:
        return dataclasses.replace(self.cache.stats(), refused=self.refused)

    def get_many(self, keys: Iterable[str], /) -> dict[str, Stored]:
        return {key: value for key in keys if (value := self.get(key)) is not None}

    def set_many(
        self, values: Mapping[str, Stored], ttl: float, cost: float | None, /
    ) -> list[str]:
        with self._lock():
            return [key for key, value in values.items() if not self._set(key, value, ttl, cost)]

    def add(self, key: str, value: Stored, ttl: float, cost: float | None, /) -> bool:
        with self._lock():
            return key not in self.cache and self._set(key, value, ttl, cost)

    def touch(self, key: str, ttl: float, /) -> bool:
        with self._lock():
            return self.cache._touch(key, ttl)

    def update(self, key: str, change: Callable[[Stored], Stored], /) -> Stored:
        with self._lock():
            ttl, value = self.time_left(key), self.get(key)
            if ttl is None or value is None:
                raise KeyError(key)
            value = change(value)
            self._set(key, value, ttl, None)
            return value

    def remove(self, keys: Iterable[Any], /) -> int:
        with self._lock():
            return super().remove(map(self._outdate_loads, keys))

    def clear(self) -> None:
        with self._lock():
            for flight in self._shared.flights:
                flight.unlist()
            self.cache.clear()

    def refuse(self, reason: object) -> None:
        is_first = not self.refused  # asked afterwards, two threads could both miss it
        add_to(self, "refused", 1)
        if is_first:
            warn("a value was not stored in Django's cache: %s", reason)

    def _lock(self) -> AbstractContextManager[Any]:
        notice_fork()
        return self._shared.lock

    def _outdate_loads(self, key: str) -> str:
        """A `get_or_set` that is under way must not undo a write."""
        if self._shared.flights:
            for flight in self._shared.flights.of_key(key):
                flight.unlist()
        return key

    def _set(self, key: str, value: Stored, ttl: float, cost: float | None) -> bool:
        self._outdate_loads(key)
        try:
            if cost is None:
                if not self.cache._offer(key, value, ttl=ttl, is_state=True):
                    raise ValueError("value too large")
            elif self.getcost is not None:
                self.cache.set(key, value, ttl=ttl)
            else:
                self.cache._set_measured(key, value, cost, ttl)
        except ValueError as error:
            self.cache.pop(key, None)
            self.refuse(f"{key!r}: {error}")
            return False
        return True
