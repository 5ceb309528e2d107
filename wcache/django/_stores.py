"""Where the back end keeps its values. Django makes a back end for each thread, so they share."""

import logging
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeAlias

from wcache._cache import WeightedPredictiveCache

Stored: TypeAlias = bytes | int

_log = logging.getLogger("wcache")


class Store(Protocol):
    """A `ttl` is in seconds: above zero, and infinite for never."""

    @property
    def cache(self) -> Any: ...

    def get(self, key: str, /) -> Stored | None: ...

    def get_many(self, keys: Iterable[str], /) -> dict[str, Stored]: ...

    def set_many(self, values: dict[str, Stored], ttl: float, cost: float | None, /) -> list[str]:
        """Return the keys that were not stored. Their old values are gone too."""

    def add(self, key: str, value: Stored, ttl: float, /) -> bool: ...

    def touch(self, key: str, ttl: float, /) -> bool: ...

    def update(self, key: str, change: Callable[[Stored], Stored], /) -> Stored:
        """Change a value in one step and keep its expiry, or raise KeyError."""

    def delete_many(self, keys: Iterable[str], /) -> int: ...

    def contains(self, key: str, /) -> bool: ...

    def clear(self) -> None: ...


class LocalStore:
    """Reads need no lock. Writes take one, since some of them read first."""

    def __init__(self, maxsize: int, **options: Any) -> None:
        self.cache: WeightedPredictiveCache[str, Stored]
        self.cache = WeightedPredictiveCache(f"{maxsize}B", **options)
        self.get: Callable[[str], Stored | None] = self.cache.get
        self.contains = self.cache.__contains__
        self.refused = 0
        self._renew_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.RLock()

    def get_many(self, keys: Iterable[str], /) -> dict[str, Stored]:
        return {key: value for key in keys if (value := self.cache.get(key)) is not None}

    def set_many(self, values: dict[str, Stored], ttl: float, cost: float | None, /) -> list[str]:
        with self._lock:
            return [key for key, value in values.items() if not self._set(key, value, ttl, cost)]

    def add(self, key: str, value: Stored, ttl: float, /) -> bool:
        with self._lock:
            return key not in self.cache and self._set(key, value, ttl)

    def touch(self, key: str, ttl: float, /) -> bool:
        with self._lock:
            value = self.cache._peek(key)
            return value is not None and self._set(key, value, ttl)

    def update(self, key: str, change: Callable[[Stored], Stored], /) -> Stored:
        with self._lock:
            ttl, value = self.cache._time_left(key), self.cache.get(key)
            if ttl is None or value is None:
                raise KeyError(key)
            value = change(value)
            self._set(key, value, ttl)
            return value

    def delete_many(self, keys: Iterable[str], /) -> int:
        with self._lock:
            return sum(self.cache.pop(key, None) is not None for key in keys)

    def clear(self) -> None:
        with self._lock:
            self.cache.clear()

    def _set(self, key: str, value: Stored, ttl: float, cost: float | None = None) -> bool:
        try:
            self.cache.set(key, value, cost=cost, ttl=ttl)
        except ValueError as error:
            self.cache.pop(key, None)
            self.refused += 1
            if self.refused == 1:
                _log.warning("%r was not stored in %d bytes: %s", key, self.cache.maxsize, error)
            return False
        return True
