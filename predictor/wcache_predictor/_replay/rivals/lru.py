"""LRU: evict the key requested longest ago."""

from collections import OrderedDict

from wcache_predictor._replay.rivals.base import Rival


class Lru(Rival):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._order: OrderedDict[int, None] = OrderedDict()

    def touch(self, key: int) -> None:
        self._order.move_to_end(key)

    def admit(self, key: int, size: int, cost: float) -> None:
        self._order[key] = None

    def evict(self, incoming: int) -> int:
        return self._order.popitem(last=False)[0]

    def forget(self, key: int) -> None:
        del self._order[key]
