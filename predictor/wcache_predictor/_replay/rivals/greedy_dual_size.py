"""GreedyDual-Size (Cao and Irani, 1997): evict the key with the least credit.

A request sets a key's credit to cost / size above a floor. The floor rises to the credit of each
victim, which ages all the other keys at once.
"""

from wcache_predictor._replay.rivals.base import Ranking, Rival


class GreedyDualSize(Rival):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self.costs: dict[int, float] = {}
        self._floor = 0.0
        self._ranking = Ranking()

    def worth(self, key: int) -> float:
        return self.costs[key] / self.sizes[key]

    def touch(self, key: int) -> None:
        self._ranking.place(key, self._floor + self.worth(key), self.now)

    def admit(self, key: int, size: int, cost: float) -> None:
        self.costs[key] = cost
        self.touch(key)

    def evict(self, incoming: int) -> int:
        key, self._floor = self._ranking.pop_lowest()
        del self.costs[key]
        return key

    def forget(self, key: int) -> None:
        self._ranking.remove(key)
        del self.costs[key]
