"""What `cached` asks of a cache, and how the caches of this process provide it."""

import contextlib
import os
import threading
import weakref
from collections.abc import Hashable, MutableMapping
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Protocol

from wcache._cache import WeightedPredictiveCache
from wcache._decorator.flight import Flight

MISSING: Any = object()


class Backend(Protocol):
    def get(self, key: Hashable, default: Any, /) -> Any:
        """One request, answered without I/O."""

    def time_left(self, key: Hashable, /) -> float | None: ...

    def claim(self, flight: Flight, fresh_for: float) -> Any:
        """A held value with over `fresh_for` seconds left, or MISSING: the flight must compute."""

    async def claim_async(self, flight: Flight, fresh_for: float) -> Any: ...

    def keep(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        """Store a computed value, unless it was invalidated meanwhile or cannot be kept."""

    async def keep_async(
        self, flight: Flight, value: Any, cost: float, ttl: float | None
    ) -> None: ...

    def release(self, flight: Flight) -> None:
        """Follows every claim, however it ended. Never blocks."""

    def contains(self, key: Hashable, /) -> bool: ...

    def discard(self, key: Hashable, /) -> bool: ...

    def clear(self) -> None: ...


class Shared:
    """What the functions that use one cache have in common."""

    _by_cache: ClassVar[MutableMapping[int, "Shared"]] = weakref.WeakValueDictionary()

    def __init__(self, cache: object) -> None:
        self.cache = cache  # held, so that no other object takes its id
        self.flights: dict[Hashable, Flight] = {}
        self.refreshes: set[Flight] = set()
        self.lock = threading.RLock()  # for a mapping that is not thread-safe

    @classmethod
    def of(cls, cache: object) -> "Shared":
        return cls._by_cache.setdefault(id(cache), cls(cache))

    @classmethod
    def forget_other_threads(cls) -> None:
        """In a forked child, nobody will finish the parent's loads or release its locks."""
        for shared in cls._by_cache.values():
            shared.lock = threading.RLock()
            shared.refreshes.clear()
            for flight in list(shared.flights.values()):
                flight.lock = threading.RLock()
                flight.unlist()
            shared.flights.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=Shared.forget_other_threads)


class MappingBackend:
    """Any mutable mapping, used only under a lock."""

    def __init__(
        self, cache: MutableMapping[Any, Any], lock: AbstractContextManager[Any] | None
    ) -> None:
        self._cache = cache
        self._shared = Shared.of(cache)
        self._given_lock = lock

    def _lock(self) -> AbstractContextManager[Any]:
        return self._given_lock or self._shared.lock

    def get(self, key: Hashable, default: Any, /) -> Any:
        with self._given_lock or self._shared.lock:
            try:
                return self._cache[key]
            except KeyError:
                return default

    def time_left(self, key: Hashable, /) -> float | None:
        return None

    def claim(self, flight: Flight, fresh_for: float) -> Any:
        # Look again: another flight may have stored and ended since this caller's miss.
        return self.get(flight.key, MISSING) if self.contains(flight.key) else MISSING

    async def claim_async(self, flight: Flight, fresh_for: float) -> Any:
        return self.claim(flight, fresh_for)

    def keep(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        # The cache's lock comes first, as it does for a user who invalidates while holding it.
        with self._lock(), flight.lock, contextlib.suppress(ValueError):  # value too large
            if flight.listed:
                self._put(flight.key, value, cost, ttl)

    async def keep_async(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        self.keep(flight, value, cost, ttl)

    def release(self, flight: Flight) -> None:
        pass

    def contains(self, key: Hashable, /) -> bool:
        with self._lock():
            return key in self._cache

    def discard(self, key: Hashable, /) -> bool:
        with self._lock():
            return self._cache.pop(key, MISSING) is not MISSING

    def clear(self) -> None:
        with self._lock():
            self._cache.clear()

    def _put(self, key: Hashable, value: Any, cost: float, ttl: float | None) -> None:
        self._cache[key] = value


class WeightedBackend(MappingBackend):
    """A WeightedPredictiveCache: it needs no lock, and takes costs and expiry times."""

    _cache: WeightedPredictiveCache[Any, Any]

    def __init__(
        self, cache: WeightedPredictiveCache[Any, Any], lock: AbstractContextManager[Any] | None
    ) -> None:
        super().__init__(cache, lock or contextlib.nullcontext())
        self._has_getcost = cache._getcost is not None
        if lock is None:
            self.get = cache.get  # type: ignore[method-assign]  # a hit runs no Python here

    def time_left(self, key: Hashable, /) -> float | None:
        return self._cache._time_left(key)

    def claim(self, flight: Flight, fresh_for: float) -> Any:
        fresh = (self.time_left(flight.key) or 0) > fresh_for
        return self._cache._peek(flight.key, MISSING) if fresh else MISSING

    def _put(self, key: Hashable, value: Any, cost: float, ttl: float | None) -> None:
        self._cache.set(key, value, cost=None if self._has_getcost else cost, ttl=ttl)


def backend_for(cache: Any, lock: AbstractContextManager[Any] | None) -> Backend:
    if isinstance(cache, WeightedPredictiveCache):
        return WeightedBackend(cache, lock)
    if hasattr(type(cache), "_as_backend"):  # the Redis tier, which this package does not import
        backend: Backend = cache._as_backend()
        return backend
    if hasattr(cache, "__getitem__") and hasattr(cache, "__setitem__") and hasattr(cache, "pop"):
        return MappingBackend(cache, lock)
    raise TypeError(
        f"cache must be a mutable mapping or a size, not {type(cache).__name__}"
        " (maxsize=None is unbounded, and maxsize=0 keeps nothing)"
    )
