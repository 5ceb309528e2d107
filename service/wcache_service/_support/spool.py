"""Bytes that wait for a slower reader: a few in memory, and the rest in a temporary file."""

import os
import tempfile
from collections import deque

from wcache_service._support.allowance import Allowance, Claim
from wcache_service._support.rare_warnings import warn_rarely

# The most that is moved at a time. Up to this size, the limit on connections is bound enough.
BLOCK = 128 * 1024

_CHUNK_OVERHEAD = 64
_LARGEST_SHARE = 0.25  # of the disk allowance, so that one body cannot starve the others


class SpillFile:
    """A file with no name, within an allowance. It is gone when the last holder lets go."""

    def __init__(self, disk: Allowance) -> None:
        self.size = 0
        self._descriptor = -1
        self._disk = disk
        self._claim = Claim(disk)

    def reserve(self, size: int) -> bool:
        if size <= self._disk.total * _LARGEST_SHARE and self._claim.grow_to(size):
            return True
        return self._refuse("--max-spool is used up, or the body is over a quarter of it")

    def append(self, chunk: bytes) -> bool:
        """Write all of the chunk, or say that there is no room for it."""
        if not self.reserve(self.size + len(chunk)):
            return False
        try:
            if self._descriptor < 0:
                with tempfile.TemporaryFile(buffering=0, prefix="wcache-") as file:
                    self._descriptor = os.dup(file.fileno())
            if os.pwrite(self._descriptor, chunk, self.size) < len(chunk):
                return self._refuse("the disk is full")
        except OSError as error:
            return self._refuse(error)
        self.size += len(chunk)
        return True

    def read(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.size)
        return os.pread(self._descriptor, stop - start, start) if start < stop else b""

    def _refuse(self, reason: object) -> bool:
        if self._disk.total:
            self._disk.refusals += 1
            warn_rarely("a body was not buffered on disk: %s", reason)
        return False

    def __del__(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)


class Spool:
    """First in, first out. It loses nothing: when `full`, it is for the writer to stop."""

    __slots__ = ("_file", "_in_memory", "_offset", "_parts", "_refused", "disk", "size")

    def __init__(self, disk: Allowance | None = None) -> None:
        self.disk = disk  # without it, nothing spills
        self.size = 0
        self._parts: deque[bytes | int] = deque()  # a number stands for the file's next bytes
        self._in_memory = 0
        self._file: SpillFile | None = None
        self._offset = 0
        self._refused = False

    @property
    def full(self) -> bool:
        return self._in_memory >= BLOCK and (self.disk is None or self._refused)

    def add(self, chunk: bytes) -> None:
        self.size += len(chunk)
        if self._in_memory < BLOCK or not self._spill(chunk):
            self._parts.append(chunk)
            self._in_memory += len(chunk) + _CHUNK_OVERHEAD

    def take(self) -> bytes:
        """Return the oldest bytes, or none if it is empty."""
        parts, taken = self._parts, []
        while parts and isinstance(part := parts[0], bytes):
            parts.popleft()
            taken.append(part)
            self._in_memory -= len(part) + _CHUNK_OVERHEAD
        chunk = b"".join(taken) if taken or not parts else self._take_from_file()
        self.size -= len(chunk)
        return chunk

    def _spill(self, chunk: bytes) -> bool:
        if self.disk is None or self._refused:
            return False
        self._file = self._file or SpillFile(self.disk)
        if not self._file.append(chunk):
            self._refused = True
            return False
        if isinstance(last := self._parts[-1], int):
            self._parts[-1] = last + len(chunk)
        else:
            self._parts.append(len(chunk))
        return True

    def _take_from_file(self) -> bytes:
        waiting = self._parts.popleft()
        assert self._file and isinstance(waiting, int)
        chunk = self._file.read(self._offset, self._offset + min(waiting, BLOCK))
        self._offset += len(chunk)
        if waiting > len(chunk):
            self._parts.appendleft(waiting - len(chunk))
        elif self._offset == self._file.size:
            self._file, self._offset = None, 0
        return chunk
