"""The threads that work off the request path: listeners, discovery, upkeep and the governor."""

import collections
import logging
import threading
import time
from collections.abc import Callable

from wcache.redis._connections.routing import Router
from wcache.redis._connections.topology import Topology
from wcache.redis._connections.transport import Transport
from wcache.redis._entries.operations import LEASE_MILLISECONDS, Entries
from wcache.redis._governor.election import Governor, budget_of
from wcache.redis._near.listener import Listener
from wcache.redis._protocol import scripts
from wcache.redis._protocol.command import (
    Address,
    Operation,
    RedisCacheError,
    failed,
    on_key,
    script,
    seconds_left,
)
from wcache.redis._protocol.lease import Lease

_DISCOVERY_SECONDS = 0.4
_UPKEEP_SECONDS = 0.05
_RENEWAL_SECONDS = 1.0
_RETRY_SECONDS = 0.25

_log = logging.getLogger("wcache.redis")


class Background:
    def __init__(
        self, entries: Entries, topology: Topology, router: Router, governor: Governor | None
    ) -> None:
        self.ready = threading.Event()  # the first attempt to find and hear the servers is over
        self.leases: set[Lease] = set()  # renewed until they are released
        self._entries = entries
        self._topology = topology
        self._governor = governor
        self._transport = Transport(topology, router)
        self._stopping = threading.Event()
        self._listeners: dict[Address, Listener] = {}
        self._released: collections.deque[Lease] = collections.deque()
        self._renewed_at = 0.0
        self._discovery = self._thread("discovery", self._discover, topology.rediscover)
        self._workers = [self._thread("upkeep", self._keep_up, entries.reports.urgent)]
        if governor is not None:
            run = self._transport.run
            self._workers += [self._thread("governor", lambda: run(governor.step()), governor.wake)]
        for thread in (self._discovery, *self._workers):
            thread.start()

    def release(self, lease: Lease) -> None:
        self.leases.discard(lease)
        self._released.append(lease)
        self._entries.reports.urgent.set()

    def close(self) -> None:
        self._stopping.set()
        self.ready.set()
        self._topology.rediscover.set()
        self._entries.reports.urgent.set()
        if self._governor is not None:
            self._governor.wake.set()
        threads = [self._discovery, *self._workers]
        if threading.current_thread() in (*threads, *self._listeners.values()):
            # The collector ran here, and a thread cannot wait for itself.
            threading.Thread(target=self.close, name="wcache-redis-close", daemon=True).start()
            return
        for thread in threads:
            thread.join()
        for listener in self._listeners.values():
            listener.stopping.set()
        self._released += self.leases.copy()
        self._transport.run(self._give_up_leases())
        self._transport.close()
        for listener in self._listeners.values():
            listener.join()

    def _thread(
        self, job: str, step: Callable[[], float], wake: threading.Event
    ) -> threading.Thread:
        """A thread that repeats `step`, resting as long as it says or until `wake` is set."""

        def repeat() -> None:
            if job != "discovery":
                self.ready.wait()
            complained = False
            while True:
                wake.clear()
                if self._stopping.is_set():
                    return
                try:
                    wake.wait(step())
                    complained = False
                except Exception as error:
                    if not complained:
                        unexpected = not isinstance(error, RedisCacheError)
                        _log.warning("%s will retry: %s", job, error, exc_info=unexpected)
                    complained = True
                    self._stopping.wait(_RETRY_SECONDS)

        return threading.Thread(target=repeat, name=f"wcache-redis-{job}", daemon=True)

    def _discover(self) -> float:
        try:
            if self._transport.run(self._topology.discover()):
                self._entries.near.forget_all()
            self._listen_to(self._topology.primaries)
        finally:
            self.ready.set()
        self._stopping.wait(_UPKEEP_SECONDS)  # however many failures ask for another look
        return _DISCOVERY_SECONDS

    def _listen_to(self, primaries: list[Address]) -> None:
        for node in self._listeners.keys() - primaries:
            self._listeners.pop(node).stopping.set()
        on_change = self._governor.on_change if self._governor else lambda names: None
        for node in primaries - self._listeners.keys():
            prefix, near = self._entries.names.prefix, self._entries.near
            listener = Listener(node, self._topology, prefix, near, on_change)
            listener.start()
            self._listeners[node] = listener
        if not self.ready.is_set():
            for listener in self._listeners.values():
                listener.tried.wait()

    def _keep_up(self) -> float:
        self._transport.run(self._send())
        self._transport.run(self._check_own_writes())
        if time.monotonic() > self._renewed_at + _RENEWAL_SECONDS:
            self._renewed_at = time.monotonic()
            self._transport.run(self._renew())
        return _UPKEEP_SECONDS

    def _send(self) -> Operation[None]:
        released = [self._released.popleft() for _ in range(len(self._released))]
        yield [lease.renewal(0) for lease in released] + self._entries.reports.messages()

    def _check_own_writes(self) -> Operation[None]:
        near = self._entries.near
        write_checks = [near.write_checks.popleft() for _ in range(len(near.write_checks))]
        replies = yield [
            script(scripts.INSPECT, [c.copy.name], optional=True) for c in write_checks
        ]
        for check, reply in zip(write_checks, replies, strict=True):
            stamp, _, pttl = reply if isinstance(reply, list) else (None, 0, 0)
            near.settle(check, stamp, seconds_left(pttl))

    def _renew(self) -> Operation[None]:
        yield [lease.renewal(LEASE_MILLISECONDS) for lease in self.leases.copy()]
        if self._governor is None:
            # A client with no budget of its own still reports to whoever governs its prefix.
            (token,) = yield [
                on_key("GETRANGE", self._entries.names.governor, 0, 32, optional=True)
            ]
            if not failed(token):
                self._entries.reports.follow(budget_of(token))

    def _give_up_leases(self) -> Operation[None]:
        yield from self._send()
        yield self._governor.resignation() if self._governor else []
