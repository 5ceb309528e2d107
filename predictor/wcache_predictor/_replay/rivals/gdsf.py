"""GDSF (Cherkasova, 1998): GreedyDual-Size, with a key's worth multiplied by its requests."""

from wcache_predictor._replay.rivals.greedy_dual_size import GreedyDualSize


class RememberingGdsf(GreedyDualSize):
    """A key's count outlives its eviction or deletion, for ever."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self.counts: dict[int, int] = {}

    def worth(self, key: int) -> float:
        return self.counts[key] * self.costs[key] / self.sizes[key]

    def touch(self, key: int) -> None:
        self.counts[key] = self.counts.get(key, 0) + 1
        super().touch(key)


class Gdsf(RememberingGdsf):
    """A key's count starts again each time it is stored."""

    def admit(self, key: int, size: int, cost: float) -> None:
        self.counts[key] = 0
        super().admit(key, size, cost)
