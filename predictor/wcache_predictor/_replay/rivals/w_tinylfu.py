"""W-TinyLFU (Einziger, Friedman and Manes, 2017): an LRU window before a segmented LRU.

A key leaving the window displaces the main part's victim only if it has been requested more often
of late. The window does not adapt, and counts are exact where the paper uses a sketch.
"""

from wcache_predictor._replay.rivals.base import Rival, SizedQueue

_WINDOW_SHARE = 0.01
_PROTECTED_SHARE = 0.8  # of the main part
_MOST_COUNTED = 15
_SAMPLES_PER_ENTRY = 10  # between halvings of the counts


class WTinyLfu(Rival):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._window, self._probation, self._protected = SizedQueue(), SizedQueue(), SizedQueue()
        self._window_room = max(1, int(_WINDOW_SHARE * capacity))
        self._protected_room = _PROTECTED_SHARE * (capacity - self._window_room)
        self._counts: dict[int, int] = {}
        self._samples = 0

    def touch(self, key: int) -> None:
        self._count(key)
        if size := self._probation.discard(key):
            self._protected.push(key, size)
            while self._protected.used > self._protected_room:
                self._probation.push(*self._protected.pop())
        else:
            queue = self._window if key in self._window.sizes else self._protected
            queue.sizes.move_to_end(key)

    def admit(self, key: int, size: int, cost: float) -> None:
        self._count(key)
        while self._window.used and self._window.used + size > self._window_room:
            self._probation.push(*self._window.pop())
        self._window.push(key, size)

    def evict(self, incoming: int) -> int:
        window = self._window
        main = self._probation if self._probation.used else self._protected
        if not main.used:
            return window.pop()[0]
        if window.used and window.used + incoming > self._window_room:
            candidate, size = window.pop()
            if self._counts.get(candidate, 0) <= self._counts.get(main.oldest(), 0):
                return candidate
            self._probation.push(candidate, size)
        return main.pop()[0]

    def forget(self, key: int) -> None:
        for queue in (self._window, self._probation, self._protected):
            queue.discard(key)

    def _count(self, key: int) -> None:
        count = self._counts.get(key, 0)
        if count == _MOST_COUNTED:
            return
        self._counts[key] = count + 1
        self._samples += 1
        entries_when_full = len(self.sizes) * self.capacity / self.used
        if self._samples >= _SAMPLES_PER_ENTRY * entries_when_full:
            self._counts = {other: seen // 2 for other, seen in self._counts.items() if seen > 1}
            self._samples //= 2
