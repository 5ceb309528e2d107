"""The real cache under replay, watched for its predictions and its split between classes."""

from dataclasses import dataclass

import numpy as np

from wcache_predictor._replay.simulation.real_cache import CacheOptions, RealCache
from wcache_predictor._replay.simulation.reuse import successive_rows
from wcache_predictor._replay.simulation.workload import Workload

_SNAPSHOTS = 120


@dataclass(frozen=True, slots=True)
class Split:
    """The room that each class held, by its weight, after a number of look-ups."""

    requests: int
    room: dict[float, float]


class ObservedCache(RealCache):
    def __init__(self, workload: Workload, options: CacheOptions) -> None:
        super().__init__(workload, options)
        self.splits: list[Split] = []
        self._keys = workload.trace.keys[~workload.trace.deletes]
        self._period = max(1, len(self._keys) // _SNAPSHOTS)
        self._key_weights = [0.0] * len(workload.trace.names)
        # By look-up. A value that is not stored gets no prediction, and so weighs nothing.
        self._waits = np.zeros(len(self._keys))
        self._weights = np.zeros(len(self._keys))
        self._now = 0

    def request(self, row: int, key: int, size: int, cost: float) -> bool:
        hit = super().request(row, key, size, cost)
        if not hit:
            self._key_weights[key] = cost / size
        if hit or self._names[key] in self.cache:
            self._waits[self._now] = self.cache._last_prediction()
            self._weights[self._now] = self._key_weights[key]
        self._now += 1
        if self._now % self._period == 0 or self._now == len(self._keys):
            room = {each.weight: each.size for each in self.cache.stats().classes if each.size}
            self.splits.append(Split(self._now, room))
        return hit

    def eta(self) -> float:
        """The weighted distance between predicted and true next arrivals (paper, section 1.1).

        As there, a key that never returns arrives just after the end. So does one predicted to
        return later than that, since the log cannot show that prediction to be wrong.
        """
        end = len(self._keys)
        arrivals = np.full(end, end)
        earlier, later = successive_rows(self._keys)
        arrivals[earlier] = later
        predicted = np.minimum(np.arange(end) + self._waits, end)
        return float((self._weights * np.abs(predicted - arrivals)).sum())
