"""The Redis tier under `wcache.cached`: one process computes a missing key, by a lease."""

import logging
from collections.abc import Hashable
from typing import Any

from wcache._decorator.backend import MISSING
from wcache._decorator.flight import Flight
from wcache.redis._entries.keyspace import Keyspace
from wcache.redis._entries.operations import Entries
from wcache.redis._protocol.command import Operation, RedisCacheError
from wcache.redis._protocol.lease import Lease
from wcache.redis._runtime.session import Session

_log = logging.getLogger("wcache.redis")


class RedisBackend:
    """A `wcache._decorator.backend.Backend`. A load never fails because Redis did."""

    def __init__(self, entries: Entries, keyspace: Keyspace, session: Session) -> None:
        self.get = entries.local
        self.time_left = entries.near.copies._time_left
        self._entries = entries
        self._keyspace = keyspace
        self._session = session
        self._leases: dict[Flight, Lease] = {}
        self._complained = False

    def claim(self, flight: Flight, fresh_for: float) -> Any:
        try:
            return self._session.run(self._claim(flight, fresh_for))
        except RedisCacheError:
            return MISSING

    async def claim_async(self, flight: Flight, fresh_for: float) -> Any:
        try:
            return await self._session.run_async(self._claim(flight, fresh_for))
        except RedisCacheError:
            return MISSING

    def keep(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        try:
            self._session.run(self._commit(flight, value, cost, ttl))
        except Exception as error:
            self._complain(error)

    async def keep_async(self, flight: Flight, value: Any, cost: float, ttl: float | None) -> None:
        try:
            await self._session.run_async(self._commit(flight, value, cost, ttl))
        except Exception as error:
            self._complain(error)

    def release(self, flight: Flight) -> None:
        if lease := self._leases.pop(flight, None):
            self._session.release(lease)

    def contains(self, key: Hashable, /) -> bool:
        return self._session.run(self._entries.contains(key))

    def discard(self, key: Hashable, /) -> bool:
        return self._session.run(self._keyspace.delete(key))

    def clear(self) -> None:
        self._session.run(self._keyspace.clear(""))

    def _claim(self, flight: Flight, fresh_for: float) -> Operation[Any]:
        # Noted first: Redis may grant the lease to a task that is cancelled before it hears so.
        lease = self._leases[flight] = self._entries.new_lease(flight.key)
        value = yield from self._entries.claim(flight.key, lease, fresh_for)
        if lease.held:
            self._session.background().leases.add(lease)
        elif value is not MISSING:
            del self._leases[flight]
        return value

    def _commit(
        self, flight: Flight, value: Any, cost: float, ttl: float | None
    ) -> Operation[None]:
        lease = self._leases.get(flight)
        if lease and lease.held and flight.listed:
            entry = self._entries.entry(
                flight.key, value, None if self._entries.getcost else cost, ttl
            )
            yield from self._entries.commit(entry, lease)
            self._leases.pop(flight, None)
            self._session.background().leases.discard(lease)
            self._complained = False

    def _complain(self, error: Exception) -> None:
        if not self._complained:
            _log.warning("a computed value was returned but not stored: %s", error)
        self._complained = True
