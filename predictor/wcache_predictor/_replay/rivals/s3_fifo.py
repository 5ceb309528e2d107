"""S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, 2023): a small queue filters keys for a main one.

The parameters are libCacheSim's defaults.
"""

from wcache_predictor._replay.rivals.base import Rival, SizedQueue

_SMALL_SHARE = 0.1
_HITS_TO_PROMOTE = 2
_MOST_HITS = 3


class S3Fifo(Rival):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._small, self._main, self._ghosts = SizedQueue(), SizedQueue(), SizedQueue()
        self._main_room = capacity - int(_SMALL_SHARE * capacity)  # the ghosts' room too
        self._hits: dict[int, int] = {}

    def touch(self, key: int) -> None:
        if self._hits[key] < _MOST_HITS:
            self._hits[key] += 1

    def admit(self, key: int, size: int, cost: float) -> None:
        self._hits[key] = 0
        queue = self._main if self._ghosts.discard(key) else self._small
        queue.push(key, size)
        while self._ghosts.used > self._main_room:
            self._ghosts.pop()

    def evict(self, incoming: int) -> int:
        while True:
            from_main = self._main.used > self._main_room or not self._small.used
            key, size = (self._main if from_main else self._small).pop()
            if self._hits[key] < (1 if from_main else _HITS_TO_PROMOTE):
                if not from_main:
                    self._ghosts.push(key, size)
                del self._hits[key]
                return key
            self._hits[key] = self._hits[key] - 1 if from_main else 0
            self._main.push(key, size)

    def forget(self, key: int) -> None:
        self._small.discard(key)
        self._main.discard(key)
        del self._hits[key]
