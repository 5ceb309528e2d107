"""Why entries left the cache, so that a later miss can be explained."""

from array import array
from typing import Literal, get_args

MissReason = Literal["first_request", "expired", "evicted", "purged", "reload", "not_storable"]
MISS_REASONS: tuple[MissReason, ...] = get_args(MissReason)

_CACHE_BYTES_PER_NOTE = 512  # so the notes take under 1% of the cache's size
_FEWEST_NOTES = 65_536
_MOST_NOTES = 2**22
_REASON_BITS = 0b111


class Departures:
    """A table by hash, in which a note may overwrite another. That key then looks new."""

    def __init__(self, cache_size: int) -> None:
        self._count = min(max(cache_size // _CACHE_BYTES_PER_NOTE, _FEWEST_NOTES), _MOST_NOTES)
        self._notes = array("I", [0]) * self._count

    def note(self, slot: str, reason: MissReason) -> None:
        hashed = hash(slot)
        self._notes[hashed % self._count] = _mark(hashed) | MISS_REASONS.index(reason)

    def reason(self, slot: str) -> MissReason:
        hashed = hash(slot)
        note = self._notes[hashed % self._count]
        return MISS_REASONS[note & _REASON_BITS if note & ~_REASON_BITS == _mark(hashed) else 0]


def _mark(hashed: int) -> int:
    return hashed >> 32 & 0xFFFF_FFFF & ~_REASON_BITS
