"""Looks for the changes that Redis sends no notice of: SWAPDB, and an address that has moved."""

import time
from collections.abc import Callable

from wcache.redis._connections.topology import IDENTIFY, Topology, info_field
from wcache.redis._health import log
from wcache.redis._protocol.command import Address, Command, Denied, Operation, failed

_LOOK_SECONDS = 0.3
_REFUSED_LOOK_SECONDS = 600.0
# Only a new connection shows where an address leads, and each one costs the server a handshake.
# So they are rare, except for a while after a sign of a failover.
_CALM_PROBE_SECONDS = 5.0
_ALERT_SECONDS = 60.0
_SIGNS_OF_FAILOVER = (b"role", b"connected_slaves")


class Sentry:
    """Watches one address. `on_swap` is called when any two databases have been swapped."""

    def __init__(self, node: Address, topology: Topology, on_swap: Callable[[], object]) -> None:
        self._node = node
        self._topology = topology
        self._on_swap = on_swap
        self._swaps = b""
        self._replication: list[bytes] | None = None
        self._look_at = self._alert_until = 0.0
        self._probed_at = time.monotonic()
        self._hits_at_probe = 0

    def look(self) -> Operation[None]:
        now = time.monotonic()
        if now < self._look_at:
            return
        self._look_at = now + _LOOK_SECONDS
        (reply,) = yield [Command(self._node, ("INFO", "commandstats", "replication"), True)]
        if isinstance(reply, Denied):
            if self._replication is None:
                log.warning("a SWAPDB or a moved address can go unnoticed for a minute. %s", reply)
            self._replication, self._look_at = [], now + _REFUSED_LOOK_SECONDS
        elif not failed(reply):
            swaps = info_field(reply, b"cmdstat_swapdb")
            if swaps != self._swaps:
                self._on_swap()
            replication = [info_field(reply, name) for name in _SIGNS_OF_FAILOVER]
            if self._replication not in (None, replication):
                self._alert_until = now + _ALERT_SECONDS
            self._swaps, self._replication = swaps, replication

    def probe(self, hits: int) -> None:
        """Ask who answers a new connection, if copies have been served since the last time."""
        now = time.monotonic()
        if now < self._alert_until:
            is_due = now > self._probed_at + _LOOK_SECONDS
        else:
            is_due = now > self._probed_at + _CALM_PROBE_SECONDS and hits != self._hits_at_probe
        if not is_due or not self._topology.identities.get(self._node):
            return
        self._probed_at, self._hits_at_probe = now, hits
        link = self._topology.link(self._node)
        try:
            self._topology.identified(self._node, link.ask(*IDENTIFY))
        except Exception as error:  # the connections that we have may still be good
            log.debug("no new connection to Redis: %s", type(error).__name__)
        finally:
            link.close()
