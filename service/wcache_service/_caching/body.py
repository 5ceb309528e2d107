"""Bodies of stored responses, and the bound on the memory that large ones take.

A large body has pages of its own, since the heap would not give its space back. The cache counts
it while it holds it. Before and after, while it arrives or a slow client still reads it, it needs
a share of a small allowance, and otherwise it waits on disk.
"""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from wcache_service._support.allowance import Allowance, Claim
from wcache_service._support.rare_warnings import warn_rarely
from wcache_service._support.spool import BLOCK, SpillFile


class Room(NamedTuple):
    """For the large bodies that are outside the cache."""

    memory: Allowance
    disk: Allowance


class LargeBody:
    def __init__(self, room: Room, capacity: int) -> None:
        self.readers = 0
        self._room = room
        self._capacity = capacity
        self._size = 0
        self._claim = Claim(room.memory)
        self._place: mmap.mmap | SpillFile | None = None

    def __len__(self) -> int:
        return self._size

    def __bytes__(self) -> bytes:
        return self.read(0, self._size)

    def read(self, start: int, stop: int) -> bytes:
        place = self._place
        if isinstance(place, SpillFile):
            return place.read(start, stop)
        return b"" if place is None else place[start : min(stop, self._size)]

    def reserve(self, size: int) -> bool:
        if size > self._capacity:
            return False
        if isinstance(self._place, SpillFile):
            return self._place.reserve(size)
        if not self._claim.grow_to(size):
            if self._spill(size):
                return True
            if not self._claim.is_alone:  # one body may overdraw, or it could never be stored
                warn_rarely("a large body was not stored: too many others are arriving or unread")
                return False
            self._claim.overdraw(size)
        if self._place is None:
            self._place = _pages(self._capacity)
        return self._place is not None

    def append(self, chunk: bytes) -> bool:
        """Add all of the chunk, or say that there is no room for it."""
        size = self._size + len(chunk)
        if not self.reserve(size):
            return False
        if isinstance(self._place, mmap.mmap):
            self._place[self._size : size] = chunk
        elif not (self._place and self._place.append(chunk)):
            return False
        self._size = size
        return True

    def enter_cache(self) -> None:
        """Call it after the evictions, so that their memory is what this body takes."""
        self._claim.release()
        if isinstance(self._place, mmap.mmap):
            with suppress(SystemError, OSError):  # only Linux can; unwritten pages take no memory
                self._place.resize(self._size)
        elif (pages := _pages(self._size)) is not None:
            for piece in pieces(self):
                pages.write(piece)
            self._place = pages

    def leave_cache(self) -> None:
        if not self._claim.grow_to(self._size) and not (self.readers and self._spill(self._size)):
            self._claim.overdraw(self._size)

    def _spill(self, size: int) -> bool:
        file = SpillFile(self._room.disk)
        if not file.reserve(size) or not all(map(file.append, pieces(self))):
            return False
        self._place = file
        self._claim.release()
        return True


Body = bytes | LargeBody


def pieces(body: Body, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
    stop = len(body) if stop is None else stop
    if isinstance(body, bytes):
        if start < stop:
            yield body[start:stop]
        return
    with reading(body):
        for offset in range(start, stop, BLOCK):
            yield body.read(offset, min(offset + BLOCK, stop))


@contextmanager
def reading(body: Body) -> Iterator[None]:
    """Say that an eviction meanwhile would not free the body."""
    if isinstance(body, bytes):
        yield
        return
    body.readers += 1
    try:
        yield
    finally:
        body.readers -= 1


def as_body(content: bytes, room: Room) -> Body | None:
    """Return None if there is no room for it."""
    if len(content) <= BLOCK:
        return content
    body = LargeBody(room, len(content))
    return body if body.append(content) else None


def _pages(size: int) -> mmap.mmap | None:
    try:
        return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        warn_rarely("there is no memory for a large body: %s", error)
        return None
