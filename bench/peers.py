"""Python's in-memory caches behind one interface: `serve(keys)` looks each up, and loads a miss."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import cachebox
import cachetools
import moka_py
import theine

from wcache import WeightedPredictiveCache

Load = Callable[[Any], float]  # returns the key's cost, which is also its value
Serve = Callable[[Iterable[Hashable]], None]


def _mapping(cache: Any, load: Load) -> Serve:
    def serve(keys: Iterable[Hashable]) -> None:
        get = cache.get
        for key in keys:
            if get(key) is None:
                cache[key] = load(key)

    return serve


def _wcache(entries: int, load: Load, **options: Any) -> Serve:
    cache = WeightedPredictiveCache(entries, seed=1, **options)

    def serve(keys: Iterable[Hashable]) -> None:
        get, put = cache.get, cache.set
        for key in keys:
            if get(key) is None:
                cost = load(key)
                put(key, cost, cost=cost)

    return serve


def _functools(entries: int, load: Load) -> Serve:
    function = functools.lru_cache(entries)(load)

    def serve(keys: Iterable[Hashable]) -> None:
        for key in keys:
            function(key)

    return serve


def _theine(entries: int, load: Load) -> Serve:
    cache = theine.Cache(entries)

    def serve(keys: Iterable[Hashable]) -> None:
        get = cache.get
        for key in keys:
            if not get(key)[1]:
                cache.set(key, load(key))

    return serve


def _moka(entries: int, load: Load) -> Serve:
    cache = moka_py.Moka(entries)

    def serve(keys: Iterable[Hashable]) -> None:
        get = cache.get
        for key in keys:
            if get(key) is None:
                cache.set(key, load(key))

    return serve


OURS, BASELINE = "wcache", "cachetools LRU"
PEERS: dict[str, Callable[..., Serve]] = {
    OURS: _wcache,
    BASELINE: lambda entries, load: _mapping(cachetools.LRUCache(entries), load),
    "cachetools LFU": lambda entries, load: _mapping(cachetools.LFUCache(entries), load),
    "functools.lru_cache": _functools,
    "cachebox LRU": lambda entries, load: _mapping(cachebox.LRUCache(entries), load),
    "theine": _theine,
    "moka-py": _moka,
}
