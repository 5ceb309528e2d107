"""What all rivals share: the bookkeeping of room, and two structures to order keys in."""

import heapq
from abc import ABC, abstractmethod
from collections import OrderedDict


class Rival(ABC):
    """A `Policy` that leaves only the choice of victim to its subclass."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.sizes: dict[int, int] = {}  # of the keys held
        self.used = 0
        self.now = 0  # the row being replayed

    def request(self, row: int, key: int, size: int, cost: float) -> bool:
        self.now = row
        if key in self.sizes:
            self.touch(key)
            return True
        if size <= self.capacity:
            while self.used + size > self.capacity:
                self.used -= self.sizes.pop(self.evict(size))
            self.sizes[key] = size
            self.used += size
            self.admit(key, size, cost)
        return False

    def delete(self, key: int) -> None:
        if key in self.sizes:
            self.forget(key)
            self.used -= self.sizes.pop(key)

    def expire(self, key: int) -> None:
        self.delete(key)

    @abstractmethod
    def touch(self, key: int) -> None:
        """Note a hit."""

    @abstractmethod
    def admit(self, key: int, size: int, cost: float) -> None:
        """Take in a key, for which there is now room."""

    @abstractmethod
    def evict(self, incoming: int) -> int:
        """Give up a key, to make room for a value of size `incoming`, and return it."""

    @abstractmethod
    def forget(self, key: int) -> None:
        """Give up a key that was deleted."""


class SizedQueue:
    """Keys from oldest to newest, with their total size."""

    def __init__(self) -> None:
        self.sizes: OrderedDict[int, int] = OrderedDict()
        self.used = 0

    def oldest(self) -> int:
        return next(iter(self.sizes))

    def push(self, key: int, size: int) -> None:
        self.sizes[key] = size
        self.used += size

    def pop(self) -> tuple[int, int]:
        """Remove the oldest key; return it and its size."""
        key, size = self.sizes.popitem(last=False)
        self.used -= size
        return key, size

    def discard(self, key: int) -> int:
        """Remove `key`; return its size, or 0 if it was not here."""
        size = self.sizes.pop(key, 0)
        self.used -= size
        return size


class Ranking:
    """Keys by a priority that may change; among equals, the smaller `order` is lower."""

    def __init__(self) -> None:
        self._current: dict[int, tuple[float, int, int]] = {}
        self._heap: list[tuple[float, int, int]] = []  # outdated entries too

    def place(self, key: int, priority: float, order: int) -> None:
        entry = self._current[key] = (priority, order, key)
        heapq.heappush(self._heap, entry)
        if len(self._heap) > 4 * len(self._current) + 64:
            self._heap = list(self._current.values())
            heapq.heapify(self._heap)

    def pop_lowest(self) -> tuple[int, float]:
        """Remove the lowest key; return it and its priority."""
        while True:
            priority, _, key = entry = heapq.heappop(self._heap)
            if self._current.get(key) is entry:
                del self._current[key]
                return key, priority

    def remove(self, key: int) -> None:
        del self._current[key]
