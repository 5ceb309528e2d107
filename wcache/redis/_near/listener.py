"""Hears from one server which keys have changed, and proves that it still can."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

import redis

from wcache.redis._connections.topology import Topology
from wcache.redis._connections.transport import FAILURES
from wcache.redis._near.copies import NearCache, Subscription
from wcache.redis._protocol.command import Address

# The answer to a ping comes after the notices of all earlier writes. So if copies are served
# only for this long after an answered ping was sent, none is ever a second out of date.
_TRUST_SECONDS = 0.9
_PING_SECONDS = 0.2
_POLL_SECONDS = 0.05
_RETRY_SECONDS = 0.1

_log = logging.getLogger("wcache.redis")


class Listener(threading.Thread):
    """`on_change` is given the changed names too, or None if anything may have changed."""

    def __init__(
        self,
        node: Address,
        topology: Topology,
        prefix: bytes,
        near: NearCache,
        on_change: Callable[[list[bytes] | None], object],
    ) -> None:
        super().__init__(name="wcache-redis-listener", daemon=True)
        self.tried = threading.Event()  # the first attempt to connect is over
        self.stopping = threading.Event()
        self._node = node
        self._topology = topology
        self._prefix = prefix
        self._near = near
        self._on_change = on_change
        self._complained = False

    def run(self) -> None:
        while not self.stopping.is_set():
            try:
                self._connect_and_listen()
            except Exception as error:
                problem = self._topology.failure(self._node, error)
                if not self._complained:
                    unexpected = not isinstance(error, FAILURES)
                    _log.warning("keeping no local copies. %s", problem, exc_info=unexpected)
                self._complained = True
            self.tried.set()
            self.stopping.wait(_RETRY_SECONDS)

    def _connect_and_listen(self) -> None:
        connection, subscription = self._topology.connection(self._node), None
        try:
            connection.send_command("CLIENT", "ID")
            tracking = ("ON", "REDIRECT", connection.read_response(), "BCAST", "PREFIX")
            start = time.monotonic()
            for command in (
                ("CLIENT", "TRACKING", *tracking, self._prefix),
                ("SUBSCRIBE", "__redis__:invalidate"),  # how RESP2 receives the notices
            ):
                connection.send_command(*command)
                connection.read_response()
            subscription = Subscription(start + _TRUST_SECONDS)
            self._near.subscribed(self._node, subscription)
            self._topology.timed_out_at.pop(self._node, None)
            self._on_change(None)
            self.tried.set()
            if self._complained:
                _log.info("keeping local copies again")
            self._complained = False
            self._listen(connection, subscription)
        finally:
            if subscription is not None:
                self._near.unsubscribed(self._node, subscription)
            connection.disconnect()

    def _listen(self, connection: Any, subscription: Subscription) -> None:
        pinged_at = heard_at = time.monotonic()
        answered = True
        while not self.stopping.is_set():
            now = time.monotonic()
            if answered and now > pinged_at + _PING_SECONDS:
                connection.send_command("PING")
                pinged_at, answered = now, False
            if not connection.can_read(_POLL_SECONDS):
                if not answered and now > max(pinged_at, heard_at) + self._topology.timeout:
                    raise redis.TimeoutError
                continue
            kind, *_, names = connection.read_response()
            heard_at = now
            if kind == b"pong":
                subscription.trusted_until, answered = pinged_at + _TRUST_SECONDS, True
                self._topology.timed_out_at.pop(self._node, None)
            elif names is None:  # a flush
                self._near.forget_all()
                self._on_change(None)
            elif isinstance(names, list):
                self._near.notice(names)
                self._on_change(names)
