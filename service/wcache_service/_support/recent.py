"""Bounded notes on keys. cachetools' classes do the same at several times the cost."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

V = TypeVar("V")


class Recent(Generic[V]):
    """Keeps the latest notes under the hashes of their keys, so a long key takes no room."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._notes: OrderedDict[int, V] = OrderedDict()

    def get(self, key: Hashable, default: V) -> V:
        return self._notes.get(hash(key), default)

    def note(self, key: Hashable, value: V) -> None:
        self._notes[hashed := hash(key)] = value
        self._notes.move_to_end(hashed)
        if len(self._notes) > self._most:
            self._notes.popitem(last=False)

    def forget(self, key: Hashable) -> None:
        self._notes.pop(hash(key), None)
