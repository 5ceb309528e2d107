"""The parts of a call that the compiled `Caller` leaves to Python: options, and waiting."""

import abc
import contextlib
import contextvars
import itertools
import math
import threading
import types
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

from cachetools.keys import hashkey, typedkey

from wcache._core import MISSING, Account, Caller, Core, Flight, account_of, native_thread
from wcache._decorator.backend import WeightedBackend, warn
from wcache._decorator.flight import LOOP_CHECK_SECONDS, Shared, Waiter, is_stranded
from wcache._decorator.options import Options

if TYPE_CHECKING:
    from wcache._decorator.arguments import Arguments

Args: TypeAlias = tuple[Any, ...]
Kwargs: TypeAlias = dict[str, Any] | None

_MAX_REFRESHES = 32  # at once, for one cache; a later hit starts those left out
_LAZY_RESULTS: tuple[type, ...] = (
    *(types.GeneratorType, types.AsyncGeneratorType, map, filter, zip, enumerate, reversed),
    *(itertools.chain, itertools.islice, type(iter([])), type(iter(())), type(reversed([]))),
)


def _keyword_mark() -> object:
    """What cachetools puts before the keywords in a key, or None if it lays them out otherwise."""
    key = hashkey(b=2, a=1)
    return key[0] if key[1:] == (("a", 1), ("b", 2)) else None


class Loader(abc.ABC):
    """What plain and async functions share. Only a memoized function has `arguments`."""

    __slots__ = (
        *("_arguments", "_counts_at_clear", "_function", "_lifetime"),
        *("account", "backend", "caller", "options", "shared"),
    )

    def __init__(
        self,
        function: Callable[..., Any],
        cache: object,
        backend: Any,
        account: Account,
        options: Options,
        arguments: "Arguments | None",
    ) -> None:
        self.account, self.backend, self.options = account, backend, options
        self.shared = Shared.of(backend if cache is None else cache)
        self._function, self._arguments, self._lifetime = function, arguments, options.lifetime
        self._counts_at_clear = 0, 0
        make_key = arguments.make_key if arguments else self.key_function()
        direct = isinstance(backend, WeightedBackend) and backend.can_be_bypassed
        self.caller = Caller(
            self,
            function,
            backend,
            account,
            self.shared.flights,
            make_key=make_key,
            keeps_args=make_key is hashkey,
            keyword_mark=_keyword_mark() if make_key is hashkey else None,
            cache=cache if isinstance(cache, Core) else None,
            reads_directly=direct,
            loads_directly=self._lifetime.is_fixed and not options.tags,
            ttl=self._lifetime.ttl,
            stale_for=self._lifetime.stale_for,
            refreshes_ahead=bool(self._lifetime.refresh_ahead),
            never_caches=cache is None,
        )

    # For the decorated function's methods.

    def key_function(self) -> Callable[..., Hashable]:
        if self._arguments:
            return lambda *args, **kwargs: self.caller.key(args, kwargs)
        return self.options.key or (typedkey if self.options.typed else hashkey)

    @property
    def is_memoized(self) -> bool:
        return self._arguments is not None

    def counts(self) -> tuple[int, int]:
        """Hits and misses since `clear`. The account's own never fall, as metrics need."""
        hits, misses = self._counts_at_clear
        return self.account.hits - hits, self.account.misses - misses

    def contains(self, args: Args, kwargs: Kwargs) -> bool:
        key, stale_for = self._checked_key(args, kwargs), self._lifetime.stale_for
        return bool(self.backend.contains(key, *([stale_for] if stale_for else [])))

    def invalidate(self, args: Args, kwargs: Kwargs) -> bool:
        key = self._checked_key(args, kwargs)
        self.shared.unlist(key)  # before and after, for the reasons in `Shared.unlisting`
        removed: bool = self.backend.discard(key)
        self.shared.unlist(key)
        return removed

    def clear(self) -> None:
        with self.shared.unlisting(self.owns):
            self.backend.clear()
        self._counts_at_clear = self.account.hits, self.account.misses

    def owns(self, flight: Flight) -> bool:
        """`cached` cannot tell its keys from those of others, so it takes them all."""
        return not self.is_memoized or account_of(flight.key) is self.account

    @abc.abstractmethod
    def refresh(self, args: Args, kwargs: Kwargs) -> Any: ...

    def _checked_key(self, args: Args, kwargs: Kwargs) -> Hashable:
        key = self.caller.key(args, kwargs)
        if self._arguments:
            self._arguments.check(key, args, kwargs)
        return key

    def _take_over(self, flight: Flight) -> None:
        """Board in place of any earlier load, which may have read older data."""
        while not flight.alone and (earlier := self.shared.flights.board(flight)) is not flight:
            earlier.unlist()

    # For the compiled call.

    def prepare(self, flight: Flight, args: Args, kwargs: Kwargs) -> None:
        if self._arguments:
            self._arguments.check(flight.key, args, kwargs)
            flight.tags = self._arguments.tags(args, kwargs)

    def name_bad_argument(self, args: Args, kwargs: Kwargs) -> None:
        if self._arguments:
            self._arguments.name_bad_argument(args, kwargs)

    def fresh_for(self, flight: Flight) -> float:
        if flight.in_background:
            return self._lifetime.stale_for + self._lifetime.refresh_ahead
        return math.inf if flight.is_refresh else self._lifetime.stale_for

    def refuse_single_use(self, value: object) -> None:
        if isinstance(value, types.CoroutineType):
            value.close()
            raise TypeError(
                f"{self.account.name} returned a coroutine, which can be awaited only once:"
                " put the decorator directly on the async def"
            )
        if type(value) in _LAZY_RESULTS:
            raise TypeError(
                f"{self.account.name} returned a {type(value).__name__} object, which would be"
                " empty for the second caller: return a list"
            )

    def serve_stale(self, stale: object, error: BaseException) -> object:
        if stale is not MISSING:
            self.account.stale_hits += 1
            if self.account.stale_hits == 1:
                warn("%s raised, so a stale result was returned", self.account.name, error=error)
        return stale

    def refresh_if_due(self, key: Hashable, args: Args, kwargs: Kwargs) -> None:
        left, refreshes = self.backend.time_left(key), self.shared.refreshes
        if left is None or left > self._lifetime.stale_for + self._lifetime.refresh_ahead:
            return
        if len(refreshes) < _MAX_REFRESHES and self.shared.flights.get(key) is None:
            flight = self.caller.new_refresh(args, kwargs)
            flight.send_to_background()
            if self.shared.flights.board(flight) is flight:
                refreshes[flight] = None
                flight.add_waiter(_RefreshWatcher(flight, self))
                self._start_refresh(flight, args, kwargs and dict(kwargs))

    @abc.abstractmethod
    def _start_refresh(self, flight: Flight, args: Args, kwargs: Kwargs) -> None: ...

    def _terms(self, flight: Flight, value: object) -> tuple[object, float | None] | None:
        """What to store and for how long, or None. A refresh must still remove the old value."""
        ttl = self._lifetime.of(value, getattr(self.shared.cache, "ttl", None))
        if ttl == 0:
            return (b"", 0) if flight.is_refresh else None
        return value, ttl

    def _stop_following(self, flight: Flight, leader: Flight) -> None:
        # The cache knows a miss by its key and thread, so in one thread it is the leader's too.
        if flight.thread != leader.thread:
            self.caller.abandon(flight)


class _RefreshWatcher(Waiter):
    __slots__ = ("_flight", "_loader")

    def __init__(self, flight: Flight, loader: Loader) -> None:
        super().__init__(flight)
        self._flight, self._loader = flight, loader

    def wake(self, value: object, error: BaseException | None) -> None:
        self._loader.shared.refreshes.pop(self._flight, None)
        del self._flight
        if error is not None:
            warn("could not refresh an entry of %s", self._loader.account.name, error=error)


class _ThreadWaiter(Waiter):
    __slots__ = ("woken",)

    def __init__(self, own: Flight) -> None:
        super().__init__(own)
        self.woken = threading.Event()

    def wake(self, value: object, error: BaseException | None) -> None:
        super().wake(value, error)
        self.woken.set()


class ThreadLoader(Loader):
    """The first caller runs the function in its own thread."""

    __slots__ = ()

    def follow(self, flight: Flight) -> Any:
        """The answer of the key's flight; or MISSING if this one is to run the function."""
        while (leader := self.shared.flights.board(flight)) is not flight:
            waiter = self._wait(flight, leader)
            if waiter is None:
                self._stop_following(flight, leader)
                flight.go_alone()
                break
            if waiter.value is not MISSING:
                self._stop_following(flight, leader)
                self.account.hits += 1
                return waiter.value
            if waiter.error is not None:
                self._stop_following(flight, leader)
                stale = MISSING
                if self._lifetime.stale_for:
                    stale = self.backend.peek(flight.key, flight.tags)
                if self.serve_stale(stale, waiter.error) is MISSING:
                    raise waiter.error
                return stale
        return MISSING

    def _wait(self, flight: Flight, leader: Flight) -> Waiter | None:
        """None if it would be for ever."""
        # Under gevent, the callers in one thread do not block each other.
        blocks_thread = leader.task is not None or threading.get_ident() == native_thread()
        if leader.thread == flight.thread and blocks_thread:
            return None
        waiter = _ThreadWaiter(flight)
        if leader.add_waiter(waiter):
            try:
                if waiter.would_deadlock(leader):
                    return None
                while not (waiter.woken.wait(LOOP_CHECK_SECONDS) or leader.done):
                    if is_stranded(leader):
                        self.caller.end(leader, MISSING, None)
            finally:
                leader.waiters.remove(waiter)
        return waiter

    def keep(self, flight: Flight, value: object, cost: float) -> None:
        if terms := self._terms(flight, value):
            self.backend.keep(flight, terms[0], cost, terms[1])
        else:
            self.backend.give_up(flight)

    def refresh(self, args: Args, kwargs: Kwargs) -> Any:
        flight = self.caller.new_refresh(args, kwargs)
        self._take_over(flight)
        return self.caller.run(flight, args, kwargs)

    def _start_refresh(self, flight: Flight, args: Args, kwargs: Kwargs) -> None:
        def refresh() -> None:
            with contextlib.suppress(Exception):  # its watcher logs it
                self.caller.run(flight, args, kwargs)

        flight.thread = 0
        run = contextvars.copy_context().run
        try:
            threading.Thread(target=run, args=[refresh], name="wcache-refresh", daemon=True).start()
        except RuntimeError:  # out of threads, or shutting down: the entry will just expire
            self.caller.finish(flight, MISSING, None)
