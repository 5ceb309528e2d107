"""A bound on the large bodies in memory, whether cached, arriving, or held by a slow client."""

SMALL_BODY = 128 * 1024  # up to this size, the limit on connections is bound enough


class Allowance:
    def __init__(self, total: int) -> None:
        self.free = total


class Claim:
    """One body's share of an allowance. It goes back when the last holder lets go."""

    __slots__ = ("_allowance", "_size")

    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._size = 0

    def grow_to(self, size: int) -> bool:
        """Cover a body of `size` bytes if there is room, and say whether it is covered."""
        if size > max(SMALL_BODY, self._size):
            if size - self._size > self._allowance.free:
                return False
            self._allowance.free -= size - self._size
            self._size = size
        return True

    def __del__(self) -> None:
        self._allowance.free += self._size
