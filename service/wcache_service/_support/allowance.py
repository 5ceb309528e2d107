"""A number of bytes, of memory or of disk, that many bodies share."""


class Allowance:
    def __init__(self, total: int) -> None:
        self.total = total
        self.used = 0
        self.refusals = 0


class Claim:
    """One body's share of an allowance. It goes back when the last holder lets go."""

    __slots__ = ("_allowance", "_size")

    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._size = 0

    @property
    def is_alone(self) -> bool:
        return self._allowance.used == self._size

    def grow_to(self, size: int) -> bool:
        """Cover `size` bytes if there is room, and say whether they are covered."""
        if size > self._size:
            if self._allowance.used + size - self._size > self._allowance.total:
                return False
            self.overdraw(size)
        return True

    def overdraw(self, size: int) -> None:
        self._allowance.used += size - self._size
        self._size = size

    def release(self) -> None:
        self._allowance.used -= self._size
        self._size = 0

    __del__ = release
