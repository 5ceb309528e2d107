"""The `cached` decorator: its options, and the object that it returns."""

import asyncio
import functools
import inspect
import math
import types
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from datetime import timedelta
from typing import (
    TYPE_CHECKING,
    Any,
    Concatenate,
    Generic,
    NamedTuple,
    ParamSpec,
    Protocol,
    Self,
    TypeVar,
    overload,
)

from cachetools.keys import hashkey, typedkey

from wcache._cache import WeightedPredictiveCache
from wcache._decorator.backend import MISSING, MappingBackend, Shared, backend_for
from wcache._decorator.loader import Lifetime, Loader, TaskLoader, ThreadLoader
from wcache._seconds import seconds

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")
S = TypeVar("S")
T = TypeVar("T")

_DEFAULT_MAXSIZE = 128  # as functools.lru_cache


class CacheInfo(NamedTuple):
    hits: int
    misses: int
    maxsize: float | None
    currsize: float


class _Cache(Protocol):
    """A mutable mapping, or the asyncio Redis tier."""

    def __getitem__(self, key: Any, /) -> Any: ...


# A partial, because it calls through at C speed and inspect.iscoroutinefunction sees through it.
class CachedFunction(functools.partial[R], Generic[P, R]):
    """A function under `cached`."""

    __name__: str
    __qualname__: str
    __wrapped__: Callable[P, R]
    cache: Any
    cache_key: Callable[..., Hashable]
    cache_lock: AbstractContextManager[Any] | None
    _loader: Loader

    if TYPE_CHECKING:

        def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R: ...

    def cache_info(self) -> CacheInfo:
        """Calls answered without and with running the function, and the cache's size."""
        size = self.cache.currsize if hasattr(self.cache, "currsize") else len(self.cache)
        maxsize = self.cache_parameters()["maxsize"]
        return CacheInfo(self._loader.hits, self._loader.misses, maxsize, size)

    def cache_parameters(self) -> dict[str, Any]:
        maxsize = getattr(self.cache, "maxsize", None)
        typed = self.cache_key is typedkey
        return {"maxsize": None if maxsize == math.inf else maxsize, "typed": typed}

    def cache_contains(self, /, *args: P.args, **kwargs: P.kwargs) -> bool:
        """Whether this call's entry is held. It counts as no request."""
        return self._loader.backend.contains(self.cache_key(*self.args, *args, **kwargs))

    def cache_invalidate(self, /, *args: P.args, **kwargs: P.kwargs) -> bool:
        """Remove this call's entry and return whether there was one.

        A load under way still answers its callers, but its value is not stored.
        """
        return self._loader.invalidate(self.cache_key(*self.args, *args, **kwargs))

    def cache_clear(self) -> None:
        """Invalidate every entry of the cache, and reset the counts."""
        self._loader.clear()

    async def cache_close(self, *, wait: bool = False) -> None:
        """Cancel the cache's loads that run on this event loop, or with `wait` let them finish."""
        loop = asyncio.get_running_loop()
        tasks = []
        for flight in list(Shared.of(self.cache).flights.values()):
            if flight.task is not None and flight.task.get_loop() is loop:
                tasks.append(flight.task)
                if not wait:
                    flight.answer(error=asyncio.CancelledError())  # or its waiters would try again
                    flight.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    # For type checkers, in order: a class method, an unbound method, a method, a static method.
    @overload
    def __get__(
        self: Callable[Concatenate[S, Q], T], instance: object, owner: S
    ) -> "CachedFunction[Q, T]": ...
    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(
        self: Callable[Concatenate[S, Q], T], instance: S, owner: type | None = None
    ) -> "CachedFunction[Q, T]": ...
    @overload
    def __get__(self, instance: object, owner: type | None = None) -> Self: ...
    def __get__(self, instance: object, owner: object = None) -> Any:
        if instance is None or self.args:
            return self
        method: _CachedMethod[..., R] = _CachedMethod(self.func, instance)
        method.__dict__ = self.__dict__
        return method

    def __reduce__(self) -> Any:
        return self.__qualname__  # pickled and copied by name, as functions are

    def __repr__(self) -> str:
        return f"<cached {self.__wrapped__!r}>"


class _CachedMethod(CachedFunction[P, R]):
    """Bound to an instance, which `cache_invalidate` and `cache_contains` pass on too."""

    @property
    def __self__(self) -> object:
        return self.args[0]

    @property
    def __wrapped__(self) -> Callable[P, R]:  # type: ignore[override]
        return types.MethodType(self.__dict__["__wrapped__"], self.__self__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _CachedMethod) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[object, int]:
        return self.func, id(self.__self__)

    def __reduce__(self) -> Any:
        return getattr, (self.__self__, self.__name__)


class _Decorator(Protocol):
    def __call__(self, function: Callable[P, R], /) -> CachedFunction[P, R]: ...


@overload
def cached(
    cache: _Cache | int = ...,
    key: Callable[..., Hashable] = ...,
    lock: AbstractContextManager[Any] | None = None,
    condition: AbstractContextManager[Any] | None = None,
    info: bool = True,
    *,
    maxsize: float | None = ...,
    typed: bool = False,
    ttl: float | timedelta | None = None,
    jitter: float | timedelta | None = None,
    refresh_ahead: float | timedelta | None = None,
) -> _Decorator: ...
@overload
def cached(cache: Callable[P, R], /) -> CachedFunction[P, R]: ...
def cached(
    cache: Any = MISSING,
    key: Callable[..., Hashable] = hashkey,
    lock: AbstractContextManager[Any] | None = None,
    condition: AbstractContextManager[Any] | None = None,
    info: bool = True,
    *,
    maxsize: float | None = MISSING,
    typed: bool = False,
    ttl: float | timedelta | None = None,
    jitter: float | timedelta | None = None,
    refresh_ahead: float | timedelta | None = None,
) -> Any:
    """Cache the results of a function, method or `async def`, with its running time as the cost.

    `cache` is any mutable mapping or a Redis tier. Without one, each function gets a
    WeightedPredictiveCache of `maxsize` entries. `key`, `lock` and `condition` are those of
    cachetools.cached, and `info` is always on. A hit within `refresh_ahead` seconds of its
    entry's expiry returns the entry and reloads it in the background.
    """
    function = None
    if callable(cache) and not hasattr(type(cache), "__getitem__"):  # a bare @cached
        function, cache = cache, MISSING
    if cache is not MISSING and maxsize is not MISSING:
        raise TypeError("give a cache or a maxsize, not both")
    if isinstance(cache, int | float):
        cache, maxsize = MISSING, cache
    if not callable(key):
        raise TypeError(f"key must be a function, not {type(key).__name__}")
    if typed and key is not hashkey:
        raise TypeError("give a key or typed=True, not both")
    lifetime = Lifetime(
        None if ttl is None else seconds("ttl", ttl),
        seconds("jitter", jitter or 0),
        seconds("refresh_ahead", refresh_ahead or 0),
    )
    if jitter and ttl is None:
        raise ValueError("jitter needs a ttl to add to")

    def decorate(function: Callable[P, R], /) -> CachedFunction[P, R]:
        target = _new_cache(maxsize, lifetime.ttl) if cache is MISSING else cache
        make_key = typedkey if typed else key
        return _wrap(function, target, make_key, lock or condition, lifetime)

    return decorate if function is None else decorate(function)


def _new_cache(maxsize: float | None, ttl: float | None) -> WeightedPredictiveCache[Any, Any]:
    if maxsize is MISSING:
        maxsize = _DEFAULT_MAXSIZE
    return WeightedPredictiveCache(math.inf if maxsize is None else max(maxsize, 0), ttl=ttl)


def _wrap(
    function: Callable[P, R],
    cache: Any,
    key: Callable[..., Hashable],
    lock: AbstractContextManager[Any] | None,
    lifetime: Lifetime,
) -> CachedFunction[P, R]:
    if not callable(function) or isinstance(function, staticmethod):
        raise TypeError(
            f"cannot cache a {type(function).__name__}:"
            " put cached() below @classmethod, @staticmethod or @property"
        )
    backend = backend_for(cache, lock)
    ttl, _, refresh_ahead = lifetime
    if type(backend) is MappingBackend and (ttl is not None or refresh_ahead):
        raise TypeError(f"ttl and refresh_ahead need a wcache cache, not a {type(cache).__name__}")
    if refresh_ahead and refresh_ahead >= (longest := seconds("ttl", ttl or cache.ttl or 0)):
        raise ValueError(f"refresh_ahead={refresh_ahead} needs a longer ttl than {longest}")

    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    kind = TaskLoader if is_async else ThreadLoader
    loader = kind(function, backend, Shared.of(cache), lifetime)
    wrapper: CachedFunction[P, R] = CachedFunction(functools.wraps(function)(loader.caller(key)))
    functools.update_wrapper(
        wrapper, function, updated=() if inspect.isclass(function) else ["__dict__"]
    )
    # An inner lru_cache's attributes, copied just now, must not hide the methods here.
    for name in vars(CachedFunction).keys() & vars(wrapper).keys():
        if name.startswith("cache_"):
            delattr(wrapper, name)
    wrapper.cache, wrapper.cache_key, wrapper.cache_lock = cache, key, lock
    wrapper._loader = loader
    return wrapper
