"""Puts a cached function together: its back end, account, loader and outward form."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from wcache._core import Account, Core
from wcache._decorator.backend import (
    Backend,
    FunctionBackend,
    MappingBackend,
    MemoizedBackend,
    WeightedBackend,
)
from wcache._decorator.class_methods import bind_if_class_method
from wcache._decorator.function import CachedFunction, P, R
from wcache._decorator.loader import Loader, ThreadLoader
from wcache._decorator.options import Options
from wcache._decorator.registry import Registry, full_name

if TYPE_CHECKING:
    from wcache._decorator.arguments import Arguments

_DESCRIPTORS = (classmethod, staticmethod, property, functools.cached_property)


def is_decorated_bare(first: object) -> bool:
    """Whether a decorator's first argument is the function, as with no parentheses."""
    is_function = callable(first) and not hasattr(type(first), "__getitem__")
    return is_function or isinstance(first, (functools.partialmethod, *_DESCRIPTORS))


def cache_function(function: Callable[P, R], cache: Any, options: Options) -> CachedFunction[P, R]:
    function = _checked(function)
    account = Account(full_name(function))
    backend = _backend(cache, account, options)
    wrapper: CachedFunction[P, R] = _wrap(function, cache, backend, account, options, None)
    if options.key is None and cache is not None:
        shared = wrapper._loader.shared
        if shared.plainly_keyed is None:
            shared.plainly_keyed = function
        elif shared.plainly_keyed != function:
            warnings.warn(
                f"{full_name(shared.plainly_keyed)} and {account.name} share a cache, and their"
                " keys hold only the arguments, so each can return the other's results:"
                " use @cache.memoize(), or give each its own key=",
                stacklevel=3,
            )
    return wrapper


def memoize_function(
    function: Callable[P, R], cache: Any, options: Options
) -> CachedFunction[P, R]:
    from wcache._decorator.arguments import Arguments

    function, registry = _checked(function), Registry.of(cache)
    options.lifetime.check_against(cache.ttl)
    backend: FunctionBackend
    if isinstance(cache, Core):
        account = registry.open_local(function, options.name, options.version)
        backend = MemoizedBackend(cache, account, options.lock)
    else:
        account = registry.open_shared(function, options.name, options.version)
        backend = cache._as_backend(account, function)
    registry.ledger.watch(backend.local)
    arguments = Arguments(function, account, options, backend.check_key)
    return _wrap(function, cache, backend, account, options, arguments)


def _checked(function: Any) -> Any:
    if isinstance(function, functools.partialmethod):
        return _unbound(function)
    if not callable(function) or isinstance(function, staticmethod):
        raise TypeError(
            f"cannot cache a {type(function).__name__}:"
            " put the decorator below @classmethod, @staticmethod or @property"
        )
    if _is(inspect.isgeneratorfunction, function) or _is(inspect.isasyncgenfunction, function):
        raise TypeError(
            f"cannot cache {full_name(function)}: it is a generator, which would be empty for"
            " the second caller. Cache a function that returns a list"
        )
    return function


def _is(kind: Callable[[Any], bool], function: Any) -> bool:
    return kind(function) or kind(type(function).__call__)


def _unbound(method: "functools.partialmethod[Any]") -> Callable[..., Any]:
    """A function of the instance and the remaining arguments."""
    inner: Any = method.func
    if isinstance(inner, _DESCRIPTORS):
        return _checked(inner)  # type: ignore[no-any-return]

    def call(instance: object, /, *args: Any, **kwargs: Any) -> Any:
        return inner(instance, *method.args, *args, **method.keywords | kwargs)

    async def call_async(instance: object, /, *args: Any, **kwargs: Any) -> Any:
        return await call(instance, *args, **kwargs)

    unbound: Any = call_async if inspect.iscoroutinefunction(_checked(inner)) else call
    unbound.__module__, unbound.__doc__ = inner.__module__, inner.__doc__
    unbound.__name__ = getattr(inner, "__name__", "partialmethod")
    unbound.__qualname__ = f"{getattr(inner, '__qualname__', '')}.<partialmethod>"
    unbound.__signature__ = inspect.signature(method.__get__(None, object))
    return unbound  # type: ignore[no-any-return]


def _backend(cache: Any, account: Account, options: Options) -> Backend:
    lifetime = options.lifetime
    if isinstance(cache, Core):
        lifetime.check_against(cache.ttl)
        return WeightedBackend(cache, account, options.lock)
    if hasattr(type(cache), "_as_backend"):  # the Redis tier, which this package does not import
        lifetime.check_against(cache.ttl)
        backend: Backend = cache._as_backend()
        return backend
    if cache is None:
        return MappingBackend({}, account, options.lock)
    if not all(hasattr(cache, method) for method in ("__getitem__", "__setitem__", "pop")):
        raise TypeError(
            f"cache must be a mutable mapping or a size, not {type(cache).__name__}"
            " (maxsize=None is unbounded, and maxsize=0 keeps nothing)"
        )
    if lifetime.ttl is not None or lifetime.refresh_ahead:
        raise TypeError(f"ttl and refresh_ahead need a wcache cache, not a {type(cache).__name__}")
    return MappingBackend(cache, account, options.lock)


def _wrap(
    function: Callable[P, R],
    cache: Any,
    backend: Backend,
    account: Account,
    options: Options,
    arguments: "Arguments | None",
) -> CachedFunction[P, R]:
    loader: Loader
    if _is(inspect.iscoroutinefunction, function):
        from wcache._decorator.tasks import TaskLoader

        loader = TaskLoader(function, cache, backend, account, options, arguments)
        named = functools.wraps(function, updated=())
        loader.caller.coroutine_function = named(loader.coroutine_function())
    else:
        loader = ThreadLoader(function, cache, backend, account, options, arguments)
    wrapper: CachedFunction[P, R] = CachedFunction(loader.caller)
    # A partial has no names, and every function must.
    wrapper.__name__ = wrapper.__qualname__ = account.name.rpartition(".")[2]
    if sys.version_info < (3, 14):
        wrapper.__annotations__ = {}
    functools.update_wrapper(
        wrapper, function, updated=() if inspect.isclass(function) else ["__dict__"]
    )
    # An inner lru_cache's attributes, copied just now, must not hide the methods here.
    for name in list(vars(wrapper)):
        if name.startswith("cache_") and hasattr(CachedFunction, name):
            delattr(wrapper, name)
    wrapper.cache, wrapper.cache_key, wrapper.cache_lock = (
        cache,
        loader.key_function(),
        options.lock,
    )
    bind_if_class_method(wrapper.__qualname__)
    return wrapper
