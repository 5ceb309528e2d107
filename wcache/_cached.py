"""The `cached` decorator, and the switch that turns caching off."""

from __future__ import annotations

import contextlib
import functools
import math
import sys

from cachetools.keys import hashkey

from wcache._cache import WeightedPredictiveCache
from wcache._core import MISSING, count_disabling

TYPE_CHECKING = False  # so that `import wcache` does not load typing
if TYPE_CHECKING:
    from collections.abc import Callable, Hashable, Iterator
    from datetime import timedelta
    from typing import Any, Protocol, overload

    from wcache._decorator.function import CachedFunction, Decorator, P, R

    class _Cache(Protocol):
        """A mutable mapping, or the asyncio Redis tier."""

        def __getitem__(self, key: Any, /) -> Any: ...


_DEFAULT_MAXSIZE = 128  # as functools.lru_cache
_LRU_CACHE = functools.lru_cache


if TYPE_CHECKING:

    @overload
    def cached(
        cache: _Cache | int | None = ...,
        key: Callable[..., Hashable] = ...,
        lock: contextlib.AbstractContextManager[Any] | None = None,
        condition: contextlib.AbstractContextManager[Any] | None = None,
        info: bool = True,
        *,
        maxsize: float | str | None = ...,
        typed: bool = False,
        ttl: float | timedelta | None = None,
        jitter: float | timedelta | None = None,
        refresh_ahead: float | timedelta | None = None,
    ) -> Decorator: ...
    @overload
    def cached(cache: Callable[P, R], /) -> CachedFunction[P, R]: ...


def cached(
    cache: Any = MISSING,
    key: Callable[..., Hashable] = hashkey,
    lock: contextlib.AbstractContextManager[Any] | None = None,
    condition: contextlib.AbstractContextManager[Any] | None = None,
    info: bool = True,
    *,
    maxsize: float | str | None = MISSING,
    typed: bool = False,
    ttl: float | timedelta | None = None,
    jitter: float | timedelta | None = None,
    refresh_ahead: float | timedelta | None = None,
) -> Any:
    """Cache the results of a function, method or `async def`, with its running time as the cost.

    `cache` is any mutable mapping or a Redis tier, or None to cache nothing. Without one, each
    function gets a WeightedPredictiveCache of `maxsize`. `key`, `lock` and `condition` are those
    of cachetools.cached, and `info` is always on. A hit within `refresh_ahead` seconds of its
    entry's expiry returns the entry and reloads it in the background.
    """
    if isinstance(key, bool):  # as in lru_cache(128, True)
        key, typed = hashkey, key
    if _is_too_early():
        size = _DEFAULT_MAXSIZE if maxsize is MISSING else maxsize
        return _LRU_CACHE(size if cache is MISSING else cache, typed)  # type: ignore[arg-type]

    from wcache._decorator import options, wrap
    from wcache._seconds import seconds

    function = None
    if wrap.is_decorated_bare(cache):
        function, cache = cache, MISSING
    if cache is not MISSING and maxsize is not MISSING:
        raise TypeError("give a cache or a maxsize, not both")
    if isinstance(cache, int | float) or (isinstance(cache, str) and cache[:1].isdigit()):
        cache, maxsize = MISSING, cache
    ttl = None if ttl is None else seconds("ttl", ttl)
    lifetime = options.Lifetime(ttl, jitter, refresh_ahead)
    chosen = options.Options(lifetime, None if key is hashkey else key, typed, lock or condition)

    def decorate(function: Callable[P, R], /) -> CachedFunction[P, R]:
        target = _new_cache(maxsize, lifetime.ttl) if cache is MISSING else cache
        return wrap.cache_function(function, target, chosen)

    return decorate if function is None else decorate(function)


def _is_too_early() -> bool:
    """Whether this stands in for `functools.lru_cache` in a module that it may itself need.

    The decorator's first use imports `typing`, `re` and others, which use `lru_cache` as they load.
    """
    if functools.lru_cache is _LRU_CACHE:
        return False
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    is_importing = frame.f_code.co_name == "<module>"
    return is_importing and (package == "wcache" or package in sys.stdlib_module_names)


def _new_cache(maxsize: float | str | None, ttl: Any) -> WeightedPredictiveCache[Any, Any]:
    if maxsize is MISSING:
        maxsize = _DEFAULT_MAXSIZE
    elif not isinstance(maxsize, str):
        maxsize = math.inf if maxsize is None else max(maxsize, 0)
    return WeightedPredictiveCache(maxsize, ttl=ttl)


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """For tests: in this block, every cached or memoized function just runs, in every thread."""
    count_disabling(1)
    try:
        yield
    finally:
        count_disabling(-1)
