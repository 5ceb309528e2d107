"""LFU: evict the key requested least often since it was stored; among equals, longest ago."""

from wcache_predictor._replay.rivals.base import Ranking, Rival


class Lfu(Rival):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._counts: dict[int, int] = {}
        self._ranking = Ranking()

    def touch(self, key: int) -> None:
        self._counts[key] += 1
        self._ranking.place(key, self._counts[key], self.now)

    def admit(self, key: int, size: int, cost: float) -> None:
        self._counts[key] = 0
        self.touch(key)

    def evict(self, incoming: int) -> int:
        key, _ = self._ranking.pop_lowest()
        del self._counts[key]
        return key

    def forget(self, key: int) -> None:
        self._ranking.remove(key)
        del self._counts[key]
