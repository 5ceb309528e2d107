"""The store behind `wcache.django.Cache` when its LOCATION is a Redis URL."""

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from wcache.redis._cache import RedisBackedCache
from wcache.redis._connections.urls import fitting_client, plain_client
from wcache.redis._entries import edits
from wcache.redis._protocol.command import RedisCacheError

Value: TypeAlias = bytes | int

_BYTES_PER_COPY = 700  # its key, its name and the bookkeeping


class Store:
    """Times to live are in seconds, and math.inf is for ever."""

    def __init__(self, cache: RedisBackedCache[str, Value]) -> None:
        self.cache = cache
        self.get = cache.get
        self.get_many = cache.get_many
        self.contains = cache.__contains__
        self._entries = cache._entries
        self._run = cache._session.run

    def set_many(
        self, items: Mapping[str, Value], ttl: float, cost: float | None = None
    ) -> list[str]:
        """Returns the keys whose values are over the budget. Their old values are removed."""
        entries, too_large = [], []
        for key, value in items.items():
            try:
                entries.append(self._entries.entry(key, value, cost, ttl))
            except ValueError:
                too_large.append(key)
        self._run(self._entries.write(entries))
        if too_large:
            self._entries.health.refusal("it is larger than the budget")
            self.delete_many(too_large)
        return too_large

    def add(self, key: str, value: Value, ttl: float) -> bool:
        try:
            entry = self._entries.entry(key, value, None, ttl)
        except ValueError:
            self._entries.health.refusal("it is larger than the budget")
            return False
        return self._run(self._entries.write([entry], "NX"))

    def touch(self, key: str, ttl: float) -> bool:
        return self._run(edits.touch(self._entries, key, ttl))

    def update(self, key: str, change: Callable[[Value], Value]) -> Value:
        """Atomic, so `change` may be called again. Raises KeyError if there is no entry."""
        new: Value = self._run(edits.update(self._entries, key, change))
        return new

    def delete_many(self, keys: Iterable[str]) -> int:
        return self._run(self.cache._keyspace.delete(keys))

    def clear(self) -> None:
        self.cache.clear()


def open_store(url: str, maxsize: int, **options: Any) -> Store:
    """`maxsize` is the bytes of local copies, and the options are RedisBackedCache's."""
    try:
        client = fitting_client(url)
    except RedisCacheError:  # a site must start while Redis is down
        client = plain_client(url)
    options = {"prefix": "django:", "getsizeof": _size_of_copy, **options}
    return Store(RedisBackedCache(client, maxsize, **options))


def _size_of_copy(value: Value) -> int:
    return sys.getsizeof(value) + _BYTES_PER_COPY
