"""A policy that knows each key's next look-up. It is replayed like any other, so it is feasible."""

import math

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.rivals.base import Ranking, Rival
from wcache_predictor._replay.simulation.workload import Workload


class Clairvoyant(Rival):
    """Evicts the key whose next hit saves least, per unit of room, after the rent until then.

    `savings` and the running total `rents` are by row. The rent up to now is the same for all
    keys, so the order never changes. With equal savings and sizes this is Belady's rule.
    """

    def __init__(
        self, workload: Workload, savings: NDArray[np.float64], rents: NDArray[np.float64]
    ) -> None:
        super().__init__(workload.capacity)
        earlier, later = workload.reuses
        next_saving, rent_by_then = np.zeros(len(savings)), np.full(len(savings), math.inf)
        next_saving[earlier], rent_by_then[earlier] = savings[later], rents[later]
        self._next_saving: list[float] = next_saving.tolist()
        self._rent_by_then: list[float] = rent_by_then.tolist()
        self._ranking = Ranking()

    def touch(self, key: int) -> None:
        gain = self._next_saving[self.now] / self.sizes[key] - self._rent_by_then[self.now]
        self._ranking.place(key, gain, self.now)

    def admit(self, key: int, size: int, cost: float) -> None:
        self.touch(key)

    def evict(self, incoming: int) -> int:
        return self._ranking.pop_lowest()[0]

    def forget(self, key: int) -> None:
        self._ranking.remove(key)
