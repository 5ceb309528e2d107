"""Operations that list or remove what is under the prefix."""

from collections.abc import Hashable
from typing import Any

from wcache._decorator.backend import MISSING
from wcache.redis._connections.scan import Scan
from wcache.redis._connections.topology import Topology
from wcache.redis._entries.operations import Entries
from wcache.redis._protocol.command import (
    Operation,
    on_key,
    require,
)

_PAGE = 1_000


class Keyspace:
    def __init__(self, entries: Entries, topology: Topology) -> None:
        self._entries = entries
        self._names = entries.names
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
            found |= yield from self._entries.peek(keys[at : at + _PAGE])
        return found

    def delete(self, key: Hashable) -> Operation[bool]:
        return bool((yield from self._remove(key, "UNLINK")))

    def pop(self, key: Hashable, default: Any) -> Operation[Any]:
        value = self._entries.decode((yield from self._remove(key, "GETDEL")))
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
                self._entries.near.forget_all()

    def _wanted(self, name: bytes, start: str) -> bool:
        """With a `start`, only string keys are."""
        return self._names.is_plain(name) if start else self._names.is_entry(name)

    def _unlink(self, names: list[bytes]) -> Operation[None]:
        try:
            yield from require([on_key("UNLINK", name) for name in names])
        finally:
            self._entries.near.forget(names)

    def _remove(self, key: Hashable, verb: str) -> Operation[Any]:
        name = self._names.entry(key)
        try:
            revoke = on_key("UNLINK", self._names.lease(name))
            return (yield from require([revoke, on_key(verb, name)]))[1]
        finally:
            self._entries.near.forget([name])
