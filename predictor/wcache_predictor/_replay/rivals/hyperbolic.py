"""Hyperbolic caching (Blankstein, Sen and Freedman, 2017), with costs and sizes.

Of a random sample, evict the key with the least requests x cost / size per unit of time held.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.rivals.base import Rival

_SAMPLE = 64


def _draws() -> Iterator[NDArray[np.int64]]:
    generator = np.random.default_rng(0)
    while True:
        yield from generator.integers(2**62, size=(256, _SAMPLE))


class Hyperbolic(Rival):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._draws = _draws()
        self._entries: dict[int, tuple[int, float]] = {}  # key: (slot, cost / size)
        # By slot, and without holes, so that a sample is scored in one step.
        self._keys: list[int] = []
        self._earned = np.zeros(_SAMPLE)
        self._stored_at = np.zeros(_SAMPLE)

    def touch(self, key: int) -> None:
        slot, weight = self._entries[key]
        self._earned[slot] += weight

    def admit(self, key: int, size: int, cost: float) -> None:
        slot = len(self._keys)
        if slot == len(self._earned):
            self._earned = np.resize(self._earned, 2 * slot)
            self._stored_at = np.resize(self._stored_at, 2 * slot)
        self._keys.append(key)
        self._entries[key] = slot, cost / size
        self._earned[slot], self._stored_at[slot] = cost / size, self.now

    def evict(self, incoming: int) -> int:
        held = len(self._keys)
        slots = next(self._draws) % held if held > _SAMPLE else np.arange(held)
        rates = self._earned[slots] / (self.now - self._stored_at[slots])
        key = self._keys[int(slots[rates.argmin()])]
        self.forget(key)
        return key

    def forget(self, key: int) -> None:
        slot, _ = self._entries.pop(key)
        moved = self._keys.pop()
        if moved != key:
            last = len(self._keys)
            self._keys[slot] = moved
            self._entries[moved] = slot, self._entries[moved][1]
            self._earned[slot], self._stored_at[slot] = self._earned[last], self._stored_at[last]
