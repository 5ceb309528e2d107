"""Waiting for a flight: one load of one key, shared by every thread and task that wants it."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, MutableMapping
from typing import Any, ClassVar

from wcache._core import MISSING, Flights
from wcache._core import Flight as Flight

LOOP_CHECK_SECONDS = 0.1  # another loop may stop without a word, so its waiters look in on it


class Shared:
    """What the functions that use one cache have in common."""

    __slots__ = ("__weakref__", "cache", "flights", "lock", "plainly_keyed", "refreshes")

    _by_cache: ClassVar[MutableMapping[int, "Shared"]] = weakref.WeakValueDictionary()

    def __init__(self, cache: object) -> None:
        self.cache = cache  # held, so that no other object takes its id
        self.flights = Flights()
        self.refreshes: dict[Flight, None] = {}  # those in the background
        self.lock = threading.RLock()  # for a mapping that is not thread-safe
        self.plainly_keyed: object = None  # the first function whose keys are just its arguments

    @classmethod
    def of(cls, cache: object) -> "Shared":
        return cls._by_cache.setdefault(id(cache), cls(cache))

    @contextlib.contextmanager
    def unlisting(self, is_affected: Callable[[Flight], bool]) -> Iterator[None]:
        """Around a removal. Before, so that a load under way cannot store. After, so that nobody
        joins a load that began in between and found the old value."""
        for flight in filter(is_affected, self.flights):
            flight.unlist()
        yield
        for flight in filter(is_affected, self.flights):
            flight.unlist()

    def unlist(self, key: Hashable) -> None:
        if flight := self.flights.get(key):
            flight.unlist()

    @classmethod
    def forget_other_threads(cls) -> None:
        """In a forked child, nobody will finish the parent's loads or release its locks."""
        for shared in cls._by_cache.values():
            shared.lock = threading.RLock()
            shared.refreshes.clear()
            shared.flights.forget()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=Shared.forget_other_threads)


class Waiter:
    """A call that waits for a flight's answer. If it gets none, it starts again."""

    __slots__ = ("error", "parent", "value")

    def __init__(self, own: Flight) -> None:
        self.parent = own.parent  # the load that made the call
        self.value: Any = MISSING
        self.error: BaseException | None = None

    def wake(self, value: object, error: BaseException | None) -> None:
        self.value, self.error = value, error

    def would_deadlock(self, leader: Flight) -> bool:
        """Whether the leader needs this very call, directly or through other loads.

        Ask after joining its waiters, so that of two loads closing a cycle at once, one sees it.
        """
        seen, frontier = set(), [self.parent]
        while frontier:
            needy = frontier.pop()
            if needy is leader:
                return True
            if needy is not None and needy not in seen:
                seen.add(needy)
                frontier += [needy.parent, *(waiter.parent for waiter in needy.waiters or ())]
        return False


def is_stranded(flight: Flight) -> bool:
    task = flight.task
    return task is not None and not task.get_loop().is_running()
