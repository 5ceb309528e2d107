"""What a cached function asks of a cache, and how the caches of this process provide it."""

import contextlib
import math
from collections.abc import Hashable, MutableMapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

from wcache._core import MISSING as MISSING
from wcache._core import Account as Account
from wcache._core import Core, TaggedKey, account_of, is_plain, request_with_account
from wcache._decorator.flight import Flight as Flight
from wcache._decorator.flight import Shared

_NO_LOCK = contextlib.nullcontext()


class Backend(Protocol):
    """Each function has its own. A load goes: claim, then keep or give_up, then release."""

    def get(self, key: Hashable, default: Any, /) -> Any:
        """One request, answered without I/O."""

    def time_left(self, key: Hashable, /) -> float | None: ...

    def claim(self, flight: Flight, fresh_for: float) -> Any:
        """A held value with over `fresh_for` seconds left, or MISSING: the flight must compute.

        With infinity, it also waits for nobody.
        """

    async def claim_async(self, flight: Flight, fresh_for: float) -> Any: ...

    def keep(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        """Store a computed value, unless it was invalidated meanwhile or cannot be kept.

        A `ttl` of zero only removes the old value.
        """

    async def keep_async(
        self, flight: Flight, value: Any, cost: float, ttl: float | None
    ) -> None: ...

    def give_up(self, flight: Flight) -> None:
        """There is nothing to keep, so other processes should stop waiting. Never raises."""

    async def give_up_async(self, flight: Flight) -> None: ...

    def release(self, flight: Flight) -> None:
        """Follows every claim, however it ended. Never blocks."""

    def contains(self, key: Hashable, /) -> bool: ...

    def discard(self, key: Hashable, /) -> bool: ...

    def clear(self) -> None: ...


class FunctionBackend(Backend, Protocol):
    """For `memoize`. Each key starts with the function's Account, and `clear` takes only those."""

    @property
    def local(self) -> Core[Any, Any]:
        """What this process holds, under the same keys."""

    def check_key(self, part: Hashable, /) -> None:
        """Raise TypeError if this cannot be part of a key."""

    def peek(self, key: Hashable, tags: tuple[str, ...], /) -> Any:
        """The value, however little time it has left, or MISSING. It is no request."""

    async def peek_async(self, key: Hashable, tags: tuple[str, ...], /) -> Any: ...

    def contains(self, key: Hashable, fresh_for: float = 0, /) -> bool: ...


class MappingBackend:
    """Any mutable mapping, used only under a lock."""

    __slots__ = ("_account", "_cache", "_given_lock", "_shared")

    def __init__(
        self,
        cache: MutableMapping[Any, Any],
        account: Account,
        lock: AbstractContextManager[Any] | None,
    ) -> None:
        self._cache, self._account, self._given_lock = cache, account, lock
        self._shared = Shared.of(cache)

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
        held = fresh_for < math.inf and self.contains(flight.key)
        return self.get(flight.key, MISSING) if held else MISSING

    async def claim_async(self, flight: Flight, fresh_for: float) -> Any:
        return self.claim(flight, fresh_for)

    def keep(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        # The cache's lock comes first, as it does for a user who invalidates while holding it.
        with self._lock():
            if not flight.begin_store():
                return
            stored = False
            try:
                if ttl != 0:
                    self._put(flight, value, cost, ttl)
                    stored = True
            except ValueError as error:
                self.not_stored(error)
            finally:
                if not flight.end_store() or (flight.is_refresh and not stored):
                    self._cache.pop(flight.key, None)

    async def keep_async(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        self.keep(flight, value, cost, ttl)

    def not_stored(self, error: ValueError) -> None:
        self._account.not_stored += 1
        if self._account.not_stored == 1 and getattr(self._cache, "maxsize", None) != 0:
            warn("a result of %s was returned but not stored: %s", self._account.name, error)

    def give_up(self, flight: Flight) -> None:
        pass

    async def give_up_async(self, flight: Flight) -> None:
        pass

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

    def _put(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        self._cache[flight.key] = value


class WeightedBackend(MappingBackend):
    """A WeightedPredictiveCache: it needs no lock, and takes costs and expiry times."""

    __slots__ = ("_is_plain",)

    _cache: Core[Any, Any]

    def __init__(
        self, cache: Core[Any, Any], account: Account, lock: AbstractContextManager[Any] | None
    ) -> None:
        super().__init__(cache, account, lock or _NO_LOCK)
        kind = type(cache)
        self._is_plain = is_plain(cache) and kind.get is Core.get and kind.set is Core.set

    @property
    def can_be_bypassed(self) -> bool:
        """Whether the compiled call may use the cache by itself."""
        return self._is_plain and self._given_lock is _NO_LOCK

    def get(self, key: Hashable, default: Any, /) -> Any:
        with self._lock():
            if self._is_plain:
                value = request_with_account(self._account, self._cache, key)
                return default if value is MISSING else value
            value = self._cache.get(key, default)
        if value is not default:  # a subclass does not say what the entry cost
            self._account.saved_cost += self._account.miss_cost / max(self._account.misses, 1)
        return value

    def time_left(self, key: Hashable, /) -> float | None:
        return self._cache._time_left(key)

    def claim(self, flight: Flight, fresh_for: float) -> Any:
        fresh = (self.time_left(flight.key) or 0) > fresh_for
        return self._cache._peek(flight.key, MISSING) if fresh else MISSING

    def _put(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        self._cache.set(flight.key, value, cost=cost, ttl=ttl)


class MemoizedBackend(WeightedBackend):
    """One function's part of a WeightedPredictiveCache."""

    __slots__ = ()

    @property
    def local(self) -> Core[Any, Any]:
        return self._cache

    def check_key(self, part: Hashable, /) -> None:
        pass

    def peek(self, key: Hashable, tags: tuple[str, ...], /) -> Any:
        return self._cache._peek(key, MISSING)

    async def peek_async(self, key: Hashable, tags: tuple[str, ...], /) -> Any:
        return self.peek(key, tags)

    def contains(self, key: Hashable, fresh_for: float = 0, /) -> bool:
        return super().contains(key) and (not fresh_for or (self.time_left(key) or 0) > fresh_for)

    def clear(self) -> None:
        with self._lock():
            for key in self._cache:
                if account_of(key) is self._account:
                    self._cache.pop(key, None)

    def _put(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        key = flight.key
        if flight.tags:
            key = TaggedKey(key)
            key.tags = flight.tags
            if key in self._cache:  # or the old key object would stay, with the old tags
                self._cache.pop(key, None)
        self._cache.set(key, value, cost=cost, ttl=ttl)


def warn(message: str, *arguments: object, error: BaseException | None = None) -> None:
    import logging

    logging.getLogger("wcache").warning(message, *arguments, exc_info=error)
