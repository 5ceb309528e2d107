"""Which server holds which name, and how to reach it, learnt from the user's client."""

import collections
import re
import threading
import time
import traceback
import weakref
from typing import Any

import redis
import redis.asyncio
from redis.crc import key_slot
from redis.exceptions import NoPermissionError

from wcache.redis._connections.link import AsyncLink, ForeignLink, Link
from wcache.redis._connections.options import Options, options_of, pool_address, pool_options
from wcache.redis._protocol.command import (
    Address,
    Command,
    Denied,
    Operation,
    RedisCacheError,
    failed,
)

Client = redis.Redis | redis.RedisCluster | redis.asyncio.Redis | redis.asyncio.RedisCluster

_TIMEOUT = 1.0
IDENTIFY = ("INFO", "server")


def info_field(reply: object, name: bytes) -> bytes:
    """A field of a reply to INFO; empty if there is none, or INFO was refused."""
    found = isinstance(reply, bytes) and re.search(rb"(?m)^%s:([^\r\n,]*)" % name, reply)
    return found[1] if found else b""


def _is_denial(error: Exception) -> bool:
    signs = ("unknown command", "unknown subcommand", "same slot", "can't run this command")
    return isinstance(error, NoPermissionError) or any(sign in str(error) for sign in signs)


class Topology:
    """One server at a fixed address. The subclasses find theirs, and follow changes."""

    clustered = False

    def __init__(self, options: Options, timeout: float, primaries: list[Address]) -> None:
        self.timeout = timeout
        self.primaries = primaries
        self.rediscover = threading.Event()  # set to ask for `discover` now
        self.timed_out_at: dict[Address, float] = {}
        # Which server each address last led to: empty if it would not say.
        self.identities: dict[Address, bytes] = {}
        self.moves: collections.Counter[Address] = collections.Counter()  # to another server
        self.scripting = True
        self._options = options
        self._connections: weakref.WeakSet[Any] = weakref.WeakSet()

    def holder(self, name: bytes) -> Address | None:
        return self.primaries[0] if self.primaries else None

    def discover(self) -> Operation[bool]:
        """Look for the primaries again, and return whether anything moved."""
        yield from ()
        return False

    def remap(self, address: Address) -> Address:
        return address

    def slot_samples(self) -> list[int]:
        """A cluster slot of each primary."""
        return [0]

    def options(self, address: Address) -> Options:
        return self._options

    def link(self, address: Address) -> Link:
        """It connects when it is first used."""
        options = self.options(address)
        connection = options.connection(address, self.timeout)
        self._connections.add(connection)
        return Link(connection) if options.own_class is None else ForeignLink(connection)

    @property
    def only_blocks(self) -> bool:
        """Whether the user's connection class rules out asyncio's connections."""
        return self._options.own_class is not None

    def async_link(self, address: Address) -> AsyncLink:
        return AsyncLink(self.options(address).connection(address, None, redis.asyncio))

    def identified(self, address: Address, reply: object) -> bytes:
        """Note which server a new connection has reached, from its reply to IDENTIFY."""
        identity = info_field(reply, b"run_id")
        if self.identities.get(address, identity) != identity:
            self.moves[address] += 1
        self.identities[address] = identity
        return identity

    def failure(self, address: Address, error: Exception) -> RedisCacheError:
        """Note a failure, and word it without what Redis echoes, which can be a password."""
        if isinstance(error, redis.TimeoutError):
            self.timed_out_at[address] = time.monotonic()
            reason = f"no answer within {self.timeout:g} s"
        elif isinstance(error, redis.RedisError | OSError):
            reason = str(error).partition(", with args beginning with")[0]
        else:  # from a credential provider, say, whose message can hold a secret
            places = traceback.extract_tb(error.__traceback__)[-1:]
            reason = type(error).__name__ + "".join(
                f" in {place.name} ({place.filename}:{place.lineno})" for place in places
            )
        if isinstance(error, redis.ReadOnlyError) and not self.identities.get(address):
            self.moves[address] += 1  # the only sign there is, from a server that has no name
        if isinstance(error, redis.ReadOnlyError) or not isinstance(error, redis.ResponseError):
            self.rediscover.set()
        host, port = address
        kind = Denied if _is_denial(error) else RedisCacheError
        return kind(f"Redis at {host}{f':{port}' if port else ''}: {reason}")

    def after_fork(self) -> None:
        """Close the child's handles on the parent's sockets, which stay open for the parent."""
        self.rediscover = threading.Event()
        for connection in list(self._connections):
            connection.disconnect()


class SentinelTopology(Topology):
    def __init__(self, pool: Any, timeout: float) -> None:
        super().__init__(pool_options(pool), timeout, [])
        self._service = pool.service_name
        self._forced_host = getattr(pool.sentinel_manager, "_force_master_ip", None)
        self._min_others = pool.sentinel_manager.min_other_sentinels
        pools = [sentinel.connection_pool for sentinel in pool.sentinel_manager.sentinels]
        self._sentinels = {pool_address(each): pool_options(each) for each in pools}

    def options(self, address: Address) -> Options:
        return self._sentinels.get(address, self._options)

    def discover(self) -> Operation[bool]:
        problem = RedisCacheError(f"no sentinel knows a live primary for {self._service!r}")
        for sentinel in list(self._sentinels):
            (reply,) = yield [Command(sentinel, ("SENTINEL", "MASTER", self._service))]
            if failed(reply):
                problem = reply
            elif primary := self._primary(dict(zip(reply[::2], reply[1::2], strict=True))):
                before, self.primaries = self.primaries, [primary]
                return before != self.primaries
            self._sentinels[sentinel] = self._sentinels.pop(sentinel)  # ask it last next time
        raise problem

    def _primary(self, state: dict[bytes, bytes]) -> Address | None:
        if b"_down" in state[b"flags"] or int(state[b"num-other-sentinels"]) < self._min_others:
            return None
        return self._forced_host or state[b"ip"].decode(), int(state[b"port"])


class ClusterTopology(Topology):
    clustered = True

    def __init__(self, client: Any, timeout: float) -> None:
        given = client.get_connection_kwargs()
        super().__init__(options_of(given, given.get("connection_class")), timeout, [])
        nodes = [*client.nodes_manager.startup_nodes.values(), *client.get_nodes()]
        self._seeds = dict.fromkeys((node.host, int(node.port)) for node in nodes)
        self._remap = client.nodes_manager.address_remap
        self._ranges: list[tuple[int, int, Address]] = []
        self._slots: dict[int, Address] = {}

    def holder(self, name: bytes) -> Address | None:
        return self._slots.get(key_slot(name))

    def slot_samples(self) -> list[int]:
        return list({node: first for first, _, node in self._ranges}.values())

    def remap(self, address: Address) -> Address:
        host, port = self._remap(address) if self._remap else address
        return host, port

    def discover(self) -> Operation[bool]:
        problem = RedisCacheError("no node of the cluster knows its slots")
        for seed in list(self._seeds):
            (reply,) = yield [Command(seed, ("CLUSTER", "SLOTS"))]
            if failed(reply):
                problem = reply
            elif reply:
                return self._adopt(reply, asked=seed)
            self._seeds[seed] = self._seeds.pop(seed)  # ask it last next time
        raise problem

    def _adopt(self, reply: list[Any], asked: Address) -> bool:
        ranges = []
        for first, last, *nodes in reply:
            # A node that does not know its own address gives none.
            found = [self.remap(((node[0] or b"").decode() or asked[0], node[1])) for node in nodes]
            self._seeds.update(dict.fromkeys(found))
            ranges.append((first, last, found[0]))
        ranges.sort()
        if ranges == self._ranges:
            return False
        self._ranges = ranges
        self._slots = {
            slot: node for first, last, node in ranges for slot in range(first, last + 1)
        }
        self.primaries = sorted({node for _, _, node in ranges})
        return True


def topology_of(client: Any, timeout: float | None) -> Topology:
    if not isinstance(client, Client):
        raise TypeError(f"client must be a redis-py client, not {type(client).__name__}")
    if timeout is None:
        timeout = min(client.get_connection_kwargs().get("socket_timeout") or _TIMEOUT, _TIMEOUT)
    if isinstance(client, redis.RedisCluster | redis.asyncio.RedisCluster):
        return ClusterTopology(client, timeout)
    pool = client.connection_pool
    if hasattr(pool, "sentinel_manager"):
        return SentinelTopology(pool, timeout)
    return Topology(pool_options(pool), timeout, [pool_address(pool)])
