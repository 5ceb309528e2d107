"""Operations that list or remove what is under the prefix."""

from collections.abc import Hashable
from typing import Any

from wcache._decorator.backend import MISSING
from wcache.redis._command import Address, Command, Operation, RedisCacheError, on_key, require
from wcache.redis._core import Core
from wcache.redis._topology import Topology

_PAGE = 1_000


class Scan:
    """A walk over the names that match a pattern, on every primary. Names may repeat."""

    def __init__(self, topology: Topology, pattern: bytes) -> None:
        if not topology.primaries:
            raise RedisCacheError("no Redis primary has been found")
        self.cursors: dict[Address, bytes] = dict.fromkeys(topology.primaries, b"0")
        self.progress = 0.0  # about what share of the walk is done
        self._filter = ("MATCH", pattern, "COUNT", _PAGE)

    def page(self) -> Operation[list[bytes]]:
        """The next names. The walk is over when `cursors` is empty."""
        scans = [Command(node, ("SCAN", at, *self._filter)) for node, at in self.cursors.items()]
        replies = yield from require(scans + [Command(node, ("DBSIZE",)) for node in self.cursors])
        replies, sizes = replies[: len(scans)], replies[len(scans) :]
        self.progress = min(self.progress + _PAGE / max(1, *sizes), 1)
        moved = zip(self.cursors, replies, strict=True)
        self.cursors = {node: at for node, (at, _) in moved if at != b"0"}
        return [name for _, names in replies for name in names]


class Keyspace:
    def __init__(self, core: Core, topology: Topology) -> None:
        self._core = core
        self._names = core.names
        self._topology = topology

    def keys(self, start: str = "") -> Operation[list[Any]]:
        scan = Scan(self._topology, self._names.entry_pattern(start))
        names: set[bytes] = set()
        while scan.cursors:
            names.update((yield from scan.page()))
        return [self._names.key(name) for name in names if self._wanted(name, start)]

    def items(self) -> Operation[dict[Any, Any]]:
        keys = yield from self.keys()
        found: dict[Any, Any] = {}
        for at in range(0, len(keys), _PAGE):
            found |= yield from self._core.peek(keys[at : at + _PAGE])
        return found

    def delete(self, key: Hashable) -> Operation[bool]:
        return bool((yield from self._remove(key, "UNLINK")))

    def pop(self, key: Hashable, default: Any) -> Operation[Any]:
        value = self._core.decode((yield from self._remove(key, "GETDEL")))
        if value is MISSING and default is MISSING:
            raise KeyError(key)
        return default if value is MISSING else value

    def clear(self, start: str) -> Operation[None]:
        # Leases first: a load that loses its lease cannot store behind the second walk.
        leases = Scan(self._topology, self._names.lease_pattern(start))
        entries = Scan(self._topology, self._names.entry_pattern(start))
        try:
            while leases.cursors:
                yield from self._unlink((yield from leases.page()))
            while entries.cursors:
                names = yield from entries.page()
                yield from self._unlink([name for name in names if self._wanted(name, start)])
        finally:
            if not start:
                self._core.near.forget_all()

    def _wanted(self, name: bytes, start: str) -> bool:
        """With a `start`, only string keys are."""
        return self._names.is_plain(name) if start else self._names.is_entry(name)

    def _unlink(self, names: list[bytes]) -> Operation[None]:
        try:
            yield from require([on_key("UNLINK", name) for name in names])
        finally:
            self._core.near.forget(names)

    def _remove(self, key: Hashable, verb: str) -> Operation[Any]:
        name = self._names.entry(key)
        try:
            revoke = on_key("UNLINK", self._names.lease(name))
            return (yield from require([revoke, on_key(verb, name)]))[1]
        finally:
            self._core.near.forget([name])
