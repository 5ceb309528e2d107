"""Every cache operation, free of I/O, for both the blocking and the asyncio class."""

import logging
import math
import os
import time
from collections.abc import Callable, Hashable, Iterable
from datetime import timedelta
from time import monotonic
from typing import Any, NamedTuple, TypeAlias

from wcache._decorator.backend import MISSING
from wcache._seconds import seconds
from wcache.redis._encoding.codec import Codec, cost_of, stamp_of
from wcache.redis._encoding.names import Names
from wcache.redis._governor.reports import Reports, WriteReport
from wcache.redis._near.copies import NearCache, Pending
from wcache.redis._protocol import scripts
from wcache.redis._protocol.command import (
    Command,
    Operation,
    RedisCacheError,
    failed,
    on_key,
    script,
    seconds_left,
)
from wcache.redis._protocol.lease import Lease

LEASE_MILLISECONDS = 5_000
_LONGEST_TTL = 1e12  # seconds; Redis refuses much more, so longer means never
_REMEMBERED_MISSES = 10_000
_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.002, 0.1  # for another process's load

Ttl: TypeAlias = float | timedelta | None

_log = logging.getLogger("wcache.redis")


class Entry(NamedTuple):
    """A value that is ready to be written."""

    key: Hashable
    name: bytes
    data: bytes
    cost: float | None
    ttl: float

    @property
    def size(self) -> int:
        return len(self.name) + len(self.data)

    def set_arguments(self) -> tuple[bytes | str | int, ...]:
        if self.ttl == math.inf:
            return (self.data,)
        # A time in the past makes Redis drop the old value and keep nothing.
        return (self.data, "PX", math.ceil(1000 * self.ttl)) if self.ttl else (self.data, "PXAT", 1)


class Entries:
    def __init__(
        self,
        names: Names,
        codec: Codec,
        near: NearCache,
        reports: Reports,
        getcost: Callable[[Any, Any], float] | None,
        ttl: Ttl,
    ) -> None:
        self.names, self.near, self.reports = names, near, reports
        self.getcost = getcost
        self.hits = self.misses = 0
        self.miss_cost = self.saved_cost = 0.0
        self._codec = codec
        self._ttl = math.inf if ttl is None else seconds("ttl", ttl)
        self._look_up = near.copies.get
        self._missed_at: dict[bytes, float] = {}
        self._round_trip = math.inf  # seconds for a small command, smoothed

    def local(self, key: Hashable, default: Any) -> Any:
        """A look-up in the local tier. It is the hot path, so `accessed` is written out."""
        copy = self._look_up(key)
        if copy is None or copy.subscription.trusted_until < monotonic():
            return default
        self.hits += 1
        self.saved_cost += copy.cost
        reports = self.reports
        if reports.room and len(reports.events) < reports.room:
            reports.events.append(copy.name)
        return copy.value

    def fetch(self, keys: list[Any]) -> Operation[dict[Any, Any]]:
        """Look up keys that the local tier lacks. Whatever fails is a miss."""
        found = {}
        with self.near.awaiting([self.names.entry(key) for key in keys]) as awaited:
            start = monotonic()
            verbs = ("GET", "PTTL")
            replies = yield [on_key(v, t.name, optional=True) for t in awaited for v in verbs]
            if len(keys) == 1:
                self._time_round_trip(start, replies[0])
            for key, pending, *reply in zip(
                keys, awaited, replies[::2], replies[1::2], strict=True
            ):
                value = self._accept(key, pending, reply, start)
                if value is MISSING:
                    self._missed(pending.name)
                else:
                    found[key] = value
        return found

    def peek(self, keys: list[Any]) -> Operation[dict[Any, Any]]:
        """What Redis holds for these keys. It counts as no request."""
        replies = yield [on_key("GET", self.names.entry(key), optional=True) for key in keys]
        values = zip(keys, map(self.decode, replies), strict=True)
        return {key: value for key, value in values if value is not MISSING}

    def contains(self, key: Hashable) -> Operation[bool]:
        copy = self.near.copies._peek(key)
        trusted = copy is not None and copy.subscription.trusted_until >= monotonic()
        return trusted or bool((yield from self.peek([key])))

    def decode(self, reply: object) -> Any:
        if not isinstance(reply, bytes):
            return MISSING
        try:
            return self._codec.decode(reply)
        except Exception as error:
            _log.debug("an entry cannot be decoded, so it is a miss: %s", type(error).__name__)
            return MISSING

    def entry(self, key: Hashable, value: object, cost: float | None, ttl: Ttl) -> Entry:
        """Check and encode a value. Nothing has changed if this raises."""
        hash(key)
        name = self.names.entry(key)
        if cost is None and self.getcost is not None:
            cost = seconds("cost", self.getcost(key, value))
        elif cost is not None:
            cost = seconds("cost", cost)
        elif missed_at := self._missed_at.get(name):
            cost = time.perf_counter() - missed_at
        if cost == math.inf:
            raise ValueError("cost must be finite")
        ttl = self._ttl if ttl is None else seconds("ttl", ttl, past_is_zero=True)
        data = self._codec.encode(value, cost)
        entry = Entry(key, name, data, cost, math.inf if ttl > _LONGEST_TTL else ttl)
        if entry.size > (self.reports.budget or math.inf):
            raise ValueError("value too large")
        return entry

    def write(self, entries: Iterable[Entry], *flags: str) -> Operation[bool]:
        """SET each entry, and return whether all were stored."""
        stored = True
        for batch in _batches(entries, self.reports.write_limit):
            # The lease goes first, so that no load can land between the two.
            revoke = [on_key("UNLINK", self.names.lease(entry.name)) for entry in batch]
            sets = [on_key("SET", entry.name, *entry.set_arguments(), *flags) for entry in batch]
            stored &= yield from self._send_writes(batch, revoke + sets)
        return stored

    def setdefault(self, key: Hashable, default: object) -> Operation[Any]:
        """For a key that the local tier lacks. Of several clients that race, one wins."""
        found = yield from self.fetch([key])
        if not found:
            entry = self.entry(key, default, None, None)
            if not (yield from self.write([entry], "NX")):
                found = yield from self.peek([key])
                if not found:  # what is there cannot be decoded
                    yield from self.write([entry])
        return found.get(key, default)

    def new_lease(self, key: Hashable) -> Lease:
        return Lease(self.names.lease(self.names.entry(key)), os.urandom(16))

    def claim(self, key: Hashable, lease: Lease, fresh_for: float) -> Operation[Any]:
        """The key's value, once whoever is computing it has stored it; or MISSING.

        After MISSING the lease is held, unless Redis failed. No connection is held while waiting.
        """
        name, undecodable, pause = self.names.entry(key), b"", _FIRST_POLL_SECONDS
        terms = (lease.token, LEASE_MILLISECONDS, round(1000 * fresh_for))
        is_request = not fresh_for  # a refresh follows a hit that has been counted
        while True:
            with self.near.awaiting([name]) as (pending,):
                start = monotonic()
                (reply,) = yield [
                    script(scripts.CLAIM, [name, lease.name], *terms, undecodable, optional=True)
                ]
                self._time_round_trip(start, reply)
                if isinstance(reply, list):
                    value = self._accept(key, pending, reply, start, is_request)
                    if value is not MISSING:
                        return value
                    undecodable = stamp_of(reply[0])
                elif reply is not None:
                    lease.held = not failed(reply)
                    if is_request:
                        self._missed(name)
                    return MISSING
            yield pause
            pause = min(1.5 * pause, _LONGEST_POLL_SECONDS)

    def commit(self, entry: Entry, lease: Lease) -> Operation[bool]:
        """Store a computed value, unless the entry was written or deleted since the claim."""
        names = [entry.name, lease.name]
        command = script(scripts.COMMIT, names, lease.token, *entry.set_arguments(), optional=True)
        return self._send_writes([entry], [command])

    def _send_writes(self, entries: list[Entry], commands: list[Command]) -> Operation[bool]:
        """Run commands of which the last ones each store one of the entries."""
        unsettled = {entry.name for entry in entries}
        with self.near.awaiting(entry.name for entry in entries) as awaited:
            try:
                start = monotonic()
                replies = yield from self.reports.paced(commands, sum(e.size for e in entries))
                outcomes = replies[-len(entries) :]
                for entry, pending, reply in zip(entries, awaited, outcomes, strict=True):
                    if reply == b"OK":
                        self._written(entry, pending, start)
                        unsettled.discard(entry.name)
            finally:
                self.near.forget(unsettled)  # a write that failed here may yet have happened
                self.reports.hurry_if_behind()
        for reply in filter(failed, replies):
            raise RedisCacheError(*reply.args)
        return not unsettled

    def _written(self, entry: Entry, pending: Pending, start: float) -> None:
        stamp, cost = stamp_of(entry.data), entry.cost or 0
        if self._missed_at.pop(entry.name, None):
            self.miss_cost += cost
        self.reports.written(
            WriteReport(entry.name, entry.size, stamp, entry.cost, entry.ttl or 1e-3)
        )
        if pending.subscription is None:
            self.near.forget([entry.name])
            return
        # Decoded again, so that this process sees what the others do, whatever the caller
        # does to its own object next.
        value, fetch_cost = self._timed_decode(entry.data, start)
        ttl = 0 if value is MISSING else entry.ttl - (monotonic() - start)
        self.near.keep(
            pending, entry.key, value, cost=cost, fetch_cost=fetch_cost, ttl=ttl, own_stamp=stamp
        )

    def _accept(
        self,
        key: Hashable,
        pending: Pending,
        reply: list[Any],
        start: float,
        is_request: bool = True,
    ) -> Any:
        """Decode an entry and its PTTL, and keep a copy."""
        data, pttl = reply
        value, fetch_cost = self._timed_decode(data, start)
        if value is not MISSING:
            cost, ttl = cost_of(data) or 0, seconds_left(pttl) - (monotonic() - start)
            self.near.keep(pending, key, value, cost=cost, fetch_cost=fetch_cost, ttl=ttl)
            if is_request:
                self.hits += 1
                self.saved_cost += cost
                self.reports.accessed(pending.name)
        return value

    def _timed_decode(self, data: object, start: float) -> tuple[Any, float]:
        """The value, and what a local miss on it costs: a round trip and this decoding."""
        before = monotonic()
        value = self.decode(data)
        return value, min(self._round_trip, before - start) + monotonic() - before

    def _time_round_trip(self, start: float, reply: object) -> None:
        # Follows a fall at once and a rise slowly, since a pause only ever adds time.
        if not failed(reply):
            self._round_trip = min(monotonic() - start, 1.01 * self._round_trip)

    def _missed(self, name: bytes) -> None:
        self.misses += 1
        self.reports.accessed(name)
        if len(self._missed_at) >= _REMEMBERED_MISSES:
            self._missed_at = dict(list(self._missed_at.items())[_REMEMBERED_MISSES // 2 :])
        self._missed_at[name] = time.perf_counter()


def _batches(entries: Iterable[Entry], limit: float) -> list[list[Entry]]:
    batches: list[list[Entry]] = []
    room = 0.0
    for entry in entries:
        if room <= 0:
            batches.append([])
            room = limit
        batches[-1].append(entry)
        room -= entry.size
    return batches
