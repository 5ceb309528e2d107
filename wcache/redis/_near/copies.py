"""The local copies, and the rules that keep them from going stale."""

import collections
import contextlib
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from wcache._cache import WeightedPredictiveCache
from wcache.redis._connections.topology import Topology
from wcache.redis._protocol.command import Address

_TTL_TOLERANCE = 0.1


@dataclass(slots=True)
class Subscription:
    """One listener connection. Copies that depend on it may be served until `trusted_until`."""

    trusted_until: float = 0


@dataclass(slots=True, eq=False)
class Copy:
    key: Hashable
    name: bytes
    value: Any
    cost: float  # of computing the value: what a hit saves
    subscription: Subscription
    own_stamp: bytes | None = None  # of our own write, until Redis has told us of that write


@dataclass(slots=True, eq=False)
class Pending:
    """Records what happens to a name while a command for it is in flight."""

    name: bytes
    subscription: Subscription | None  # None: the reply must not be kept
    noticed: bool = False


@dataclass(slots=True)
class WriteCheck:
    """A notice for a name we wrote. Redis merges notices, so it may hide another's write."""

    copy: Copy
    stamp: bytes
    subscription: Subscription


class NearCache:
    def __init__(
        self,
        topology: Topology,
        maxsize: float,
        getsizeof: Callable[[Any], float] | None,
        **options: Any,
    ) -> None:
        self.copies: WeightedPredictiveCache[Hashable, Copy] = WeightedPredictiveCache(
            maxsize,
            None if getsizeof is None else lambda copy: getsizeof(copy.value),
            on_removal=self._removed,
            **options,
        )
        self.write_checks: collections.deque[WriteCheck] = collections.deque()
        self._topology = topology
        self._subscriptions: dict[Address | None, Subscription] = {}
        self._by_name: dict[bytes, Copy] = {}
        self._awaited: dict[bytes, list[Pending]] = {}
        # Makes "no notice has come, so keep it" one step. Hits do not take it.
        self._lock = threading.RLock()

    @contextlib.contextmanager
    def awaiting(self, names: Iterable[bytes]) -> Iterator[list[Pending]]:
        """Hold these from before a command is sent until its reply has been dealt with."""
        with self._lock:
            awaited = [Pending(n, self._subscriptions.get(self._topology.holder(n))) for n in names]
            for pending in awaited:
                self._awaited.setdefault(pending.name, []).append(pending)
        try:
            yield awaited
        finally:
            with self._lock:
                for pending in awaited:
                    self._awaited[pending.name].remove(pending)
                    if not self._awaited[pending.name]:
                        del self._awaited[pending.name]

    def keep(
        self,
        pending: Pending,
        key: Hashable,
        value: object,
        *,
        cost: float,
        fetch_cost: float,
        ttl: float,
        own_stamp: bytes | None = None,
    ) -> None:
        """Keep what was read, or with `own_stamp` written, unless it may be stale already."""
        with self._lock:
            subscription = pending.subscription
            if own_stamp is not None:
                self.forget([pending.name])  # older reads still in flight must not replace it
            elif pending.noticed:
                return
            if subscription is None or ttl <= 0:
                return
            self._drop(pending.name)
            copy = Copy(key, pending.name, value, cost, subscription, own_stamp)
            with contextlib.suppress(ValueError):  # too large for this tier
                self._by_name[copy.name] = copy
                try:
                    self.copies.set(key, copy, cost=fetch_cost, ttl=ttl)
                except BaseException:
                    self._by_name.pop(copy.name, None)
                    raise
            if pending.noticed:
                self._check_if_own(copy)

    def notice(self, names: Iterable[bytes]) -> None:
        """Redis says that these names have changed."""
        with self._lock:
            for name in names:
                for pending in self._awaited.get(name, ()):
                    pending.noticed = True
                copy = self._by_name.get(name)
                if copy is not None and not self._check_if_own(copy):
                    self._drop(name)

    def settle(self, check: WriteCheck, stamp: bytes | None, ttl: float) -> None:
        """Go on serving our own write only if it is what Redis held after the notice."""
        copy = check.copy
        with self._lock:
            if self._by_name.get(copy.name) is not copy:
                return
            left = self.copies._time_left(copy.key) or math.inf
            if stamp == check.stamp and left <= ttl + _TTL_TOLERANCE:
                copy.subscription = check.subscription
            else:
                self._drop(copy.name)

    def forget(self, names: Iterable[bytes]) -> None:
        """Drop these copies, and keep no reply that is now in flight for them."""
        with self._lock:
            for name in names:
                for pending in self._awaited.get(name, ()):
                    pending.subscription = None
                self._drop(name)

    def forget_all(self) -> None:
        with self._lock:
            self._by_name.clear()
            self.copies.clear()
            self.forget(list(self._awaited))

    def subscribed(self, node: Address, subscription: Subscription) -> None:
        if self.copies.maxsize:  # else no pending gets a subscription, and no copy is even prepared
            self._subscriptions[node] = subscription

    def unsubscribed(self, node: Address, subscription: Subscription) -> None:
        subscription.trusted_until = 0
        with self._lock:
            if self._subscriptions.get(node) is subscription:
                del self._subscriptions[node]
            self.forget_all()

    def after_fork(self) -> None:
        """No listener runs in the child, so nothing it inherited may be served."""
        self._lock = threading.RLock()
        for subscription in (
            *self._subscriptions.values(),
            *(check.copy.subscription for check in self.write_checks),
        ):
            subscription.trusted_until = 0
        self._subscriptions.clear()
        self.write_checks.clear()

    def _check_if_own(self, copy: Copy) -> bool:
        if copy.own_stamp is None:
            return False
        self.write_checks.append(WriteCheck(copy, copy.own_stamp, copy.subscription))
        # Later pings must not extend its life: they vouch only for notices that were obeyed.
        copy.own_stamp, copy.subscription = None, Subscription(copy.subscription.trusted_until)
        return True

    def _drop(self, name: bytes) -> None:
        copy = self._by_name.pop(name, None)
        if copy is not None:
            self.copies.pop(copy.key, None)

    def _removed(self, key: Hashable, copy: Copy, cause: str) -> None:
        with self._lock:
            if self._by_name.get(copy.name) is copy:
                del self._by_name[copy.name]
