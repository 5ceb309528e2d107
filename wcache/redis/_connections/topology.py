"""Which server holds which name, and how to reach it, learnt from the user's client."""

import threading
import time
from typing import Any

import redis
import redis.asyncio
from redis.crc import key_slot

from wcache.redis._protocol.command import Address, Command, Operation, RedisCacheError, failed

Client = redis.Redis | redis.RedisCluster | redis.asyncio.Redis | redis.asyncio.RedisCluster
_Options = dict[str, Any]

_COPIED = ("db", "username", "password", "credential_provider", "client_name")
_TIMEOUT = 1.0
_SECURE = (redis.SSLConnection, redis.asyncio.SSLConnection)


def _options(given: _Options, kind: type | None, timeout: float) -> _Options:
    """The user's credentials, database and TLS settings, under our own timeout and no retries."""
    options = {name: given[name] for name in _COPIED if name in given}
    options.update(protocol=2, socket_timeout=timeout, socket_connect_timeout=timeout)
    options["ssl"] = bool(given.get("ssl")) or (kind is not None and issubclass(kind, _SECURE))
    if options["ssl"]:
        # Unset ones are left out, since blocking and asyncio connections know different ones.
        chosen = {n: v for n, v in given.items() if v is not None and (v or "ocsp" not in n)}
        options.update({n: v for n, v in chosen.items() if n.startswith("ssl_")})
    # No CLIENT SETINFO: it would add round trips to every new connection.
    unnamed = ["driver_info"] if hasattr(redis, "DriverInfo") else ["lib_name", "lib_version"]
    return options | dict.fromkeys(unnamed)


def _pool_options(pool: Any, timeout: float) -> _Options:
    return _options(pool.connection_kwargs, pool.connection_class, timeout)


def _pool_address(pool: Any) -> Address:
    given = pool.connection_kwargs
    if "path" in given:
        return given["path"], 0
    return given.get("host", "localhost"), int(given.get("port", 6379))


class Topology:
    """One server at a fixed address. The subclasses find theirs, and follow changes."""

    clustered = False

    def __init__(self, options: _Options, timeout: float, primaries: list[Address]) -> None:
        self.timeout = timeout
        self.primaries = primaries
        self.rediscover = threading.Event()  # set to ask for `discover` now
        self.timed_out_at: dict[Address, float] = {}
        self._options = options

    def holder(self, name: bytes) -> Address | None:
        return next(iter(self.primaries), None)

    def discover(self) -> Operation[bool]:
        """Look for the primaries again, and return whether anything moved."""
        yield from ()
        return False

    def remap(self, address: Address) -> Address:
        return address

    def options(self, address: Address) -> _Options:
        return self._options

    def connection(self, address: Address, library: Any = redis) -> Any:
        """An unopened connection from `redis` or `redis.asyncio`."""
        options = dict(self.options(address))
        kind = library.SSLConnection if options.pop("ssl") else library.Connection
        host, port = address
        if port:
            return kind(host=host, port=port, **options)
        return library.UnixDomainSocketConnection(path=host, **options)

    def failure(self, address: Address, error: Exception) -> RedisCacheError:
        """Note a failure, and word it without what Redis echoes, which can be a password."""
        if isinstance(error, redis.TimeoutError):
            self.timed_out_at[address] = time.monotonic()
            reason = f"no answer within {self.timeout:g} s"
        else:
            reason = str(error).partition(", with args beginning with")[0]
        if isinstance(error, redis.ReadOnlyError) or not isinstance(error, redis.ResponseError):
            self.rediscover.set()
        host, port = address
        return RedisCacheError(f"Redis at {host}{f':{port}' if port else ''}: {reason}")


class SentinelTopology(Topology):
    def __init__(self, pool: Any, timeout: float) -> None:
        super().__init__(_pool_options(pool, timeout), timeout, [])
        self._service = pool.service_name
        self._forced_host = getattr(pool.sentinel_manager, "_force_master_ip", None)
        self._min_others = pool.sentinel_manager.min_other_sentinels
        pools = [sentinel.connection_pool for sentinel in pool.sentinel_manager.sentinels]
        self._sentinels = {_pool_address(each): _pool_options(each, timeout) for each in pools}

    def options(self, address: Address) -> _Options:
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
        super().__init__(_options(given, given.get("connection_class"), timeout), timeout, [])
        nodes = [*client.nodes_manager.startup_nodes.values(), *client.get_nodes()]
        self._seeds = dict.fromkeys((node.host, int(node.port)) for node in nodes)
        self._remap = client.nodes_manager.address_remap
        self._ranges: list[tuple[int, int, Address]] = []
        self._slots: dict[int, Address] = {}

    def holder(self, name: bytes) -> Address | None:
        return self._slots.get(key_slot(name))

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
    return Topology(_pool_options(pool, timeout), timeout, [_pool_address(pool)])
