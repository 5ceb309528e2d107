"""A client from a URL, for the command line and for settings files."""

import contextlib

import redis

from wcache.redis._connections.routing import Router
from wcache.redis._connections.topology import info_field, topology_of
from wcache.redis._connections.transport import Transport
from wcache.redis._protocol.command import Command, RedisCacheError, require

_TIMEOUT = 1.0


def plain_client(url: str) -> redis.Redis:
    try:
        client: redis.Redis = redis.Redis.from_url(url)
    except ValueError:  # its message can quote the password
        raise ValueError("expected a URL such as redis://:PASSWORD@HOST:PORT/0") from None
    return client


def fitting_client(url: str) -> redis.Redis | redis.RedisCluster:
    """Asks the server whether it is a node of a cluster."""
    client = plain_client(url)
    topology = topology_of(client, _TIMEOUT)
    with contextlib.closing(Transport(topology, Router(topology))) as transport:
        (reply,) = transport.run(require([Command(b"", ("INFO", "cluster"))]))
    if info_field(reply, b"cluster_enabled") != b"1":
        return client
    try:
        cluster: redis.RedisCluster = redis.RedisCluster.from_url(url, socket_timeout=_TIMEOUT)
    except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
        raise RedisCacheError(f"cannot read the cluster's slots: {type(error).__name__}") from None
    return cluster
