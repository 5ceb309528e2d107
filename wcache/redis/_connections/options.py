"""How to open connections like those of the user's client."""

import inspect
from typing import Any, NamedTuple

import redis
import redis.asyncio

from wcache.redis._protocol.command import Address

_COPIED = ("db", "username", "password", "credential_provider", "client_name")
_SECURE = (redis.SSLConnection, redis.asyncio.SSLConnection)
_SENTINEL_MANAGED = (redis.SentinelManagedConnection, redis.asyncio.SentinelManagedConnection)
# A class with one of these of its own may lead somewhere other than its address says.
_CONNECTING = {"__init__", "connect", "_connect", "_connection_arguments"}


class Options(NamedTuple):
    arguments: dict[str, Any]
    secure: bool
    own_class: type | None  # the user's kind of blocking connection, if it is not redis-py's

    def connection(self, address: Address, timeout: float | None, library: Any = redis) -> Any:
        """An unopened connection from `redis` or `redis.asyncio`."""
        host, port = address
        if port:
            kind = library.SSLConnection if self.secure else library.Connection
            place = {"host": host, "port": port, "socket_keepalive": True}
        else:
            kind, place = library.UnixDomainSocketConnection, {"path": host}
        timeouts = {"socket_timeout": timeout, "socket_connect_timeout": timeout}
        return (self.own_class or kind)(**place | timeouts | self.arguments)


def options_of(given: dict[str, Any], kind: type | None) -> Options:
    """The user's credentials, database, TLS settings and class; not their timeouts or retries."""
    arguments = {name: given[name] for name in _COPIED if name in given} | {"protocol": 2}
    secure = bool(given.get("ssl")) or (kind is not None and issubclass(kind, _SECURE))
    if secure:
        # Unset ones are left out, since blocking and asyncio connections know different ones.
        chosen = {n: v for n, v in given.items() if v is not None and (v or "ocsp" not in n)}
        arguments.update({n: v for n, v in chosen.items() if n.startswith("ssl_")})
    own_class = _own_class(kind) if kind else None
    if own_class is not None:
        known = _parameters_of_redis_py(own_class)
        arguments.update({name: value for name, value in given.items() if name not in known})
    # No CLIENT SETINFO: it would add round trips to every new connection.
    unnamed = ["driver_info"] if hasattr(redis, "DriverInfo") else ["lib_name", "lib_version"]
    return Options(arguments | dict.fromkeys(unnamed), secure, own_class)


def pool_options(pool: Any) -> Options:
    return options_of(pool.connection_kwargs, pool.connection_class)


def pool_address(pool: Any) -> Address:
    given = pool.connection_kwargs
    if "path" in given:
        return given["path"], 0
    return given.get("host", "localhost"), int(given.get("port", 6379))


def _is_foreign(kind: type) -> bool:
    return kind.__module__.split(".")[0] not in ("redis", "builtins", "abc", "typing")


def _own_class(kind: type) -> type | None:
    foreign = list(filter(_is_foreign, kind.__mro__))
    is_blocking = issubclass(kind, redis.connection.AbstractConnection)
    if foreign and is_blocking and not issubclass(kind, _SENTINEL_MANAGED):
        return kind
    if any(_CONNECTING & vars(each).keys() for each in foreign):
        raise TypeError(
            f"client uses {kind.__module__}.{kind.__qualname__}, which connects in a way of its"
            " own that the cache's threads cannot follow. Give a blocking client with such a"
            " connection class: it serves the asyncio class too"
        )
    return None


def _parameters_of_redis_py(kind: type) -> set[str]:
    own = (vars(each).get("__init__") for each in kind.__mro__ if not _is_foreign(each))
    return {name for start in own if start for name in inspect.signature(start).parameters}
