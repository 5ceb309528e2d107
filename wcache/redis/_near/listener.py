"""Hears from one server which keys have changed, and proves that it still can."""

import threading
import time
from collections.abc import Callable
from typing import Any

import redis

from wcache.redis._connections.topology import IDENTIFY, Topology
from wcache.redis._health import log
from wcache.redis._near.copies import NearCache
from wcache.redis._near.watches import Subscription
from wcache.redis._protocol.command import Address

# The answer to a ping comes after the notices of all earlier writes. So if copies are served
# only for this long after an answered ping was sent, none is ever a second out of date.
_TRUST_SECONDS = 0.9
_PING_SECONDS = 0.2
_POLL_SECONDS = 0.05
# Waking for each notice would take the interpreter from the thread that is writing.
_GATHER_SECONDS = 0.005
_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 1.0  # while the server cannot be reached
_REFUSED_RETRY_SECONDS = 30.0  # while it refuses to be listened to


class Listener(threading.Thread):
    """`on_change` is given the changed names too, or None if anything may have changed.

    `on_flush` is called when a database has been emptied: Redis does not say which.
    """

    def __init__(
        self,
        node: Address,
        topology: Topology,
        near: NearCache,
        on_change: Callable[[list[bytes] | None], object],
        on_flush: Callable[[], object],
    ) -> None:
        super().__init__(name="wcache-redis-listener", daemon=True)
        self.tried = threading.Event()  # the first attempt to connect is over
        self.stopped = False
        self._wake = threading.Event()
        self._node = node
        self._topology = topology
        self._near = near
        self._on_change = on_change
        self._on_flush = on_flush
        self._failures = 0

    def stop(self) -> None:
        self.stopped = True
        self._wake.set()

    def run(self) -> None:
        while not self.stopped:
            pause = _FIRST_RETRY_SECONDS
            try:
                self._connect_and_listen()
            except Exception as error:
                if self.stopped:
                    break
                pause = self._pause_after(error)
            self.tried.set()
            self._wake.wait(pause)

    def _pause_after(self, error: Exception) -> float:
        problem = self._topology.failure(self._node, error)
        if not self._failures:
            log.warning("keeping no local copies. %s", problem)
        self._failures += 1
        if isinstance(error, redis.ResponseError):  # a first refusal may be a passing one
            return _LONGEST_RETRY_SECONDS if self._failures < 3 else _REFUSED_RETRY_SECONDS
        return min(_FIRST_RETRY_SECONDS * self._failures, _LONGEST_RETRY_SECONDS)

    def _connect_and_listen(self) -> None:
        connection, subscription = self._topology.connection(self._node), None
        try:
            connection.send_command("CLIENT", "ID")
            tracking = ("ON", "REDIRECT", connection.read_response(), "BCAST", "PREFIX")
            start = time.monotonic()
            connection.send_command("CLIENT", "TRACKING", *tracking, self._near.names.prefix)
            connection.read_response()
            moves = self._identify(connection)
            connection.send_command("SUBSCRIBE", "__redis__:invalidate")  # how RESP2 hears
            connection.read_response()
            subscription = Subscription(start + _TRUST_SECONDS)
            self._near.subscribed(self._node, subscription)
            self._topology.timed_out_at.pop(self._node, None)
            self._on_change(None)
            self.tried.set()
            if self._failures:
                log.info("keeping local copies again")
            self._failures = 0
            self._listen(connection, subscription, moves)
        finally:
            if subscription is not None:
                self._near.unsubscribed(self._node, subscription)
            connection.disconnect()

    def _identify(self, connection: Any) -> int:
        connection.send_command(*IDENTIFY)
        try:
            reply = connection.read_response()
        except redis.ResponseError:
            reply = None
        self._topology.identified(self._node, reply)
        return self._topology.moves[self._node]

    def _listen(self, connection: Any, subscription: Subscription, moves: int) -> None:
        """Until the address leads to another server, for which this one cannot vouch."""
        pinged_at = heard_at = time.monotonic()
        answered = True
        while not self.stopped and self._topology.moves[self._node] == moves:
            now = time.monotonic()
            if answered and (subscription.ping_wanted or now > pinged_at + _PING_SECONDS):
                subscription.ping_wanted = False
                connection.send_command("PING")
                pinged_at, answered = now, False
            if not connection.can_read(_POLL_SECONDS):
                if not answered and now > max(pinged_at, heard_at) + self._topology.timeout:
                    raise redis.TimeoutError
                continue
            while not self.stopped:
                if self._hear(connection.read_response(), subscription):
                    subscription.heard_until, answered = pinged_at, True
                    subscription.trusted_until = pinged_at + _TRUST_SECONDS
                    self._topology.timed_out_at.pop(self._node, None)
                heard_at = time.monotonic()
                if heard_at > now + _POLL_SECONDS:
                    break
                if not connection.can_read(0):
                    time.sleep(_GATHER_SECONDS)
                    break

    def _hear(self, message: list[Any], subscription: Subscription) -> bool:
        """Returns whether it is the answer to the ping."""
        kind, *_, names = message
        if kind == b"pong":
            return True
        if names is None:
            self._near.forget_all()
            self._on_flush()
        elif isinstance(names, list):
            self._near.notice(names, subscription)
            self._on_change(names)
        return False
