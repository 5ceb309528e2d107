"""The local copies, and the rules that keep them from going stale."""

import collections
import contextlib
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from wcache._cache import WeightedPredictiveCache
from wcache.redis._command import Address
from wcache.redis._topology import Topology

_TTL_TOLERANCE = 0.1


@dataclass(slots=True)
class Watch:
    """One listener connection. Copies that depend on it may be served until `trusted_until`."""

    trusted_until: float = 0


@dataclass(slots=True, eq=False)
class Copy:
    key: Hashable
    name: bytes
    value: Any
    cost: float  # of computing the value: what a hit saves
    watch: Watch
    own_stamp: bytes | None = None  # of our own write, until Redis has told us of that write


@dataclass(slots=True, eq=False)
class Ticket:
    """Records what happens to a name while a command for it is in flight."""

    name: bytes
    watch: Watch | None  # None: the reply must not be kept
    noticed: bool = False


@dataclass(slots=True)
class Doubt:
    """A notice for a name we wrote. Redis merges notices, so it may hide another's write."""

    copy: Copy
    stamp: bytes
    watch: Watch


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
        self.doubts: collections.deque[Doubt] = collections.deque()
        self._topology = topology
        self._watches: dict[Address | None, Watch] = {}
        self._by_name: dict[bytes, Copy] = {}
        self._tickets: dict[bytes, list[Ticket]] = {}
        # Makes "no notice has come, so keep it" one step. Hits do not take it.
        self._lock = threading.RLock()

    @contextlib.contextmanager
    def tickets(self, names: Iterable[bytes]) -> Iterator[list[Ticket]]:
        """Hold these from before a command is sent until its reply has been dealt with."""
        with self._lock:
            tickets = [Ticket(n, self._watches.get(self._topology.holder(n))) for n in names]
            for ticket in tickets:
                self._tickets.setdefault(ticket.name, []).append(ticket)
        try:
            yield tickets
        finally:
            with self._lock:
                for ticket in tickets:
                    self._tickets[ticket.name].remove(ticket)
                    if not self._tickets[ticket.name]:
                        del self._tickets[ticket.name]

    def keep(
        self,
        ticket: Ticket,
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
            watch = ticket.watch
            if own_stamp is not None:
                self.forget([ticket.name])  # older reads still in flight must not replace it
            elif ticket.noticed:
                return
            if watch is None or ttl <= 0:
                return
            self._drop(ticket.name)
            copy = Copy(key, ticket.name, value, cost, watch, own_stamp)
            with contextlib.suppress(ValueError):  # too large for this tier
                self._by_name[copy.name] = copy
                try:
                    self.copies.set(key, copy, cost=fetch_cost, ttl=ttl)
                except BaseException:
                    self._by_name.pop(copy.name, None)
                    raise
            if ticket.noticed:
                self._doubt(copy)

    def notice(self, names: Iterable[bytes]) -> None:
        """Redis says that these names have changed."""
        with self._lock:
            for name in names:
                for ticket in self._tickets.get(name, ()):
                    ticket.noticed = True
                copy = self._by_name.get(name)
                if copy is not None and not self._doubt(copy):
                    self._drop(name)

    def settle(self, doubt: Doubt, stamp: bytes | None, ttl: float) -> None:
        """Go on serving our own write only if it is what Redis held after the notice."""
        copy = doubt.copy
        with self._lock:
            if self._by_name.get(copy.name) is not copy:
                return
            left = self.copies._time_left(copy.key) or math.inf
            if stamp == doubt.stamp and left <= ttl + _TTL_TOLERANCE:
                copy.watch = doubt.watch
            else:
                self._drop(copy.name)

    def forget(self, names: Iterable[bytes]) -> None:
        """Drop these copies, and keep no reply that is now in flight for them."""
        with self._lock:
            for name in names:
                for ticket in self._tickets.get(name, ()):
                    ticket.watch = None
                self._drop(name)

    def forget_all(self) -> None:
        with self._lock:
            self._by_name.clear()
            self.copies.clear()
            self.forget(list(self._tickets))

    def watch(self, node: Address, watch: Watch) -> None:
        if self.copies.maxsize:  # else no ticket gets a watch, and no copy is even prepared
            self._watches[node] = watch

    def unwatch(self, node: Address, watch: Watch) -> None:
        watch.trusted_until = 0
        with self._lock:
            if self._watches.get(node) is watch:
                del self._watches[node]
            self.forget_all()

    def after_fork(self) -> None:
        """No listener runs in the child, so nothing it inherited may be served."""
        self._lock = threading.RLock()
        for watch in (*self._watches.values(), *(doubt.copy.watch for doubt in self.doubts)):
            watch.trusted_until = 0
        self._watches.clear()
        self.doubts.clear()

    def _doubt(self, copy: Copy) -> bool:
        if copy.own_stamp is None:
            return False
        self.doubts.append(Doubt(copy, copy.own_stamp, copy.watch))
        # Later pings must not extend its life: they vouch only for notices that were obeyed.
        copy.own_stamp, copy.watch = None, Watch(copy.watch.trusted_until)
        return True

    def _drop(self, name: bytes) -> None:
        copy = self._by_name.pop(name, None)
        if copy is not None:
            self.copies.pop(copy.key, None)

    def _removed(self, key: Hashable, copy: Copy, cause: str) -> None:
        with self._lock:
            if self._by_name.get(copy.name) is copy:
                del self._by_name[copy.name]
