"""Chooses what Redis keeps, by running the engine over the names that Redis holds."""

import collections
import itertools
import logging
import math
import os
import threading
import time
from typing import Any, NamedTuple

from wcache._cache import WeightedPredictiveCache
from wcache.redis import _scripts
from wcache.redis._codec import cost_of
from wcache.redis._command import Command, Operation, RedisCacheError, failed, require, script
from wcache.redis._core import Lease, seconds_left
from wcache.redis._keyspace import Scan
from wcache.redis._names import Names
from wcache.redis._reports import Stored, read_message
from wcache.redis._topology import Topology

_LEASE_SECONDS = 2.0
_CANDIDATE_PAUSE = 0.25
_IDLE_PAUSE = 0.1
_MESSAGES_PER_STEP = 32
_INSPECTIONS_PER_STEP = 2_000
_REPORT_DELAY = 0.25  # how long a changed name waits for its writer's report
_WRITE_OFF_SECONDS = 1.0
_EVERYTHING = 2**62
_MAX_CHANGES = 100_000  # reached only in an outage, after which the governor looks at everything
_REBUILD_SHARE = 0.04  # of the budget: what may be written before a new governor knows it all

_log = logging.getLogger("wcache.redis")


class _Held(NamedTuple):
    size: int
    stamp: bytes


def budget_of(token: object) -> int | None:
    """The budget that a governor announces in its lease."""
    budget = token.partition(b" ")[0] if isinstance(token, bytes) else b""
    return int(budget) or None if budget.isdigit() else None


class Governor:
    """Every client with a budget has one. Only the one that holds the lease acts."""

    def __init__(self, names: Names, topology: Topology, budget: int, **options: Any) -> None:
        self.wake = threading.Event()
        self._names = names
        self._topology = topology
        self._budget = budget
        self._options = options
        self._lease = Lease(names.governor, b"%d %s" % (budget, os.urandom(8).hex().encode()))
        self._changes: collections.deque[list[bytes] | None] = collections.deque(
            maxlen=_MAX_CHANGES
        )
        self._term: _Term | None = None
        self._dealt_with = 0
        self._written_off_at = 0.0

    def on_change(self, names: list[bytes] | None) -> None:
        """Called by the listeners."""
        if self._lease.held:
            self._changes.append(names)
            if names is None or self._names.reports in names:
                self.wake.set()

    def resignation(self) -> list[Command]:
        return [self._lease.renewal(0)] if self._lease.held else []

    def step(self) -> Operation[float]:
        """Win or renew the lease, and do a round of work. Returns how long to rest."""
        start = time.monotonic()
        keys = [self._names.governor, self._names.reports, self._names.backlog]
        terms = (self._lease.token, round(1000 * _LEASE_SECONDS))
        dealt_with, self._dealt_with = self._dealt_with, 0
        (reply,) = yield from require(
            [script(_scripts.GOVERN, keys, *terms, dealt_with, _MESSAGES_PER_STEP)]
        )
        if reply is None:
            if self._lease.held:
                _log.info("another process now governs %r", self._names.prefix)
            self._lease.held, self._term = False, None
            self._changes.clear()
            return _CANDIDATE_PAUSE
        newly_won, messages = reply
        if self._term is None:
            _log.info("governing %r within %d bytes", self._names.prefix, self._budget)
            self._term = _Term(self._names, self._topology, self._budget, self._options)
        term, self._lease.held = self._term, True
        if newly_won:
            term.note(None)
        while self._changes:
            term.note(self._changes.popleft())
        behind = len(messages) == _MESSAGES_PER_STEP
        reported = sum(term.replay(fields, stores_only=behind) for _, fields in messages)
        busy = yield from term.survey()
        yield from term.evict(deadline=start + _LEASE_SECONDS)
        self._dealt_with = reported
        if term.rebuilding_pace is not None:
            self._dealt_with = int(_REBUILD_SHARE * self._budget * term.rebuilding_pace)
        elif not behind and start > self._written_off_at + _WRITE_OFF_SECONDS:
            # The backlog also counts writes that failed, or whose reports were lost.
            self._dealt_with, self._written_off_at = _EVERYTHING, start
        return 0 if reported or behind or busy else _IDLE_PAUSE


class _Term:
    """What a governor knows while it holds the lease."""

    def __init__(
        self, names: Names, topology: Topology, budget: int, options: dict[str, Any]
    ) -> None:
        self._names = names
        self._topology = topology
        self._held: WeightedPredictiveCache[bytes, _Held] = WeightedPredictiveCache(
            budget, lambda held: held.size, on_removal=self._removed, **options
        )
        self._victims: dict[bytes, bytes] = {}  # name -> stamp
        # Name -> when to inspect it, and how many of its changes no report has explained.
        self._suspects: dict[bytes, tuple[float, int]] = {}
        self._scan: Scan | None = None
        self._scan_due = 0.0
        self._rebuilt = False
        self._typical_cost = 1.0  # for entries that carry none
        self._costs_seen = 0

    @property
    def rebuilding_pace(self) -> float | None:
        """During the first walk over Redis, the share of it that one step covers."""
        return None if self._rebuilt or self._scan is None else self._scan.page_share

    def note(self, changed: list[bytes] | None) -> None:
        if changed is None:
            self._scan, self._scan_due = None, 0
            changed = list(self._held)
        due = time.monotonic() + _REPORT_DELAY
        for name in filter(self._names.is_entry, changed):
            first_due, changes = self._suspects.get(name, (due, 0))
            self._suspects[name] = first_due, changes + 1

    def replay(self, message: list[bytes], stores_only: bool) -> int:
        """Feed one report to the engine. Returns the bytes that it says were written."""
        written = 0
        for event in read_message(message):
            if not isinstance(event, Stored):
                if not stores_only:
                    self._held.get(event)
            elif self._names.is_entry(event.name):  # the stream is no licence to go outside
                written += event.size
                self._admit(event)
                due, changes = self._suspects.get(event.name, (0, 0))
                if changes > 1:
                    self._suspects[event.name] = due, changes - 1
                else:
                    self._suspects.pop(event.name, None)
        return written

    def survey(self) -> Operation[bool]:
        """Look at entries that no report accounts for. Returns whether more are waiting."""
        now = time.monotonic()
        due = itertools.takewhile(lambda name: self._suspects[name][0] <= now, self._suspects)
        names = list(itertools.islice(due, _INSPECTIONS_PER_STEP))
        for name in names:
            del self._suspects[name]
        names += yield from self._next_page()
        replies = yield [script(_scripts.INSPECT, [name], optional=True) for name in names]
        for name, reply in zip(names, replies, strict=True):
            if failed(reply):
                self.note([name])
            elif reply is None:
                self._held.pop(name, None)
            else:
                stamp, length, pttl = reply
                held = _Held(len(name) + length, stamp)
                if self._held._peek(name) != held:
                    ttl = seconds_left(pttl) or 1e-3
                    self._admit(Stored(name, held.size, stamp, cost_of(stamp), ttl))
        return self._scan is not None or len(names) >= _INSPECTIONS_PER_STEP

    def evict(self, deadline: float) -> Operation[None]:
        """Unlink the victims, unless the lease may have run out."""
        if time.monotonic() < deadline:
            victims, self._victims = self._victims, {}
            replies = yield [
                script(_scripts.EVICT, [name], stamp, optional=True)
                for name, stamp in victims.items()
            ]
            self.note([name for name, reply in zip(victims, replies, strict=True) if reply != 1])

    def _next_page(self) -> Operation[list[bytes]]:
        """The next names in the walk that rebuilds from Redis, if one is due."""
        if time.monotonic() < self._scan_due:
            return []
        try:
            self._scan = self._scan or Scan(self._topology, self._names.entry_pattern())
            names = yield from self._scan.page()
        except RedisCacheError:
            self._scan, self._scan_due = None, time.monotonic() + _LEASE_SECONDS
            return []
        if not self._scan.cursors:
            self._scan, self._scan_due, self._rebuilt = None, math.inf, True
        return list(filter(self._names.is_entry, names))

    def _admit(self, entry: Stored) -> None:
        if entry.cost is not None:
            self._costs_seen += 1
            self._typical_cost += (entry.cost - self._typical_cost) / min(self._costs_seen, 100)
        self._victims.pop(entry.name, None)
        if entry.size > self._held.maxsize:
            self._held.pop(entry.name, None)
            self._victims[entry.name] = entry.stamp
        else:
            cost = self._typical_cost if entry.cost is None else entry.cost
            self._held.set(entry.name, _Held(entry.size, entry.stamp), cost=cost, ttl=entry.ttl)

    def _removed(self, name: bytes, held: _Held, cause: str) -> None:
        if cause == "evicted":
            self._victims[name] = held.stamp
        elif cause == "expired":
            self.note([name])  # someone may have extended its life
