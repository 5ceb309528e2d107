"""Slow links, firewalls, and what the user's client brings with it."""

import asyncio
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
import redis.asyncio

from tests.redis.probes import warm
from tests.redis.servers import HOST, Server, eventually
from wcache import cached
from wcache.redis import AsyncRedisBackedCache, RedisCacheError
from wcache.redis._connections import transport
from wcache.redis._connections.resp import Reader, pack


class Redirected(redis.Connection):
    """Ignores its address, as a fake or a tunnel does."""

    def __init__(self, really_at, **options):
        super().__init__(**options | {"port": really_at})


class AsyncRedirected(redis.asyncio.Connection):
    async def _connect(self):
        raise NotImplementedError


def test_a_connection_class_is_honoured(connect, server, admin):
    admin.set("app:real", 1)
    with Server() as other:
        place = {"host": HOST, "port": server.port, "really_at": other.port}
        client = redis.Redis.from_pool(redis.ConnectionPool(connection_class=Redirected, **place))
        cache = connect(client=client)
        cache.clear()
        cache["a"] = 1
        assert warm(cache, "a") == 1
        assert asyncio.run(cached(cache, key=lambda *_: "b")(asyncio.sleep)(0, 2)) == 2
        assert sorted(other.admin.keys()) == [b"app:a", b"app:b"]
    assert admin.keys() == [b"app:real"]


def test_an_asyncio_connection_class_that_cannot_be_honoured_is_refused(connect, server):
    pool = redis.asyncio.ConnectionPool(
        connection_class=AsyncRedirected, host=HOST, port=server.port
    )
    with pytest.raises(TypeError, match="AsyncRedirected"):
        connect(client=redis.asyncio.Redis(connection_pool=pool))


def test_the_timeout_is_for_silence_not_for_a_transfer(connect, relay):
    relay.bytes_per_second, value = 5_000_000, bytes(2_000_000)
    cache = connect(0, client=relay.client, timeout=0.25)
    cache["a"] = value
    assert cache["a"] == value

    async def scenario():
        async with AsyncRedisBackedCache(relay.client, 0, prefix="app:", timeout=0.25) as cache:
            await cache.set("b", value)
            assert await cache["b"] == value

    asyncio.run(scenario())


def test_no_write_fails_after_a_firewall_dropped_idle_links(connect, relay, admin, monkeypatch):
    monkeypatch.setattr(transport, "_IDLE_SECONDS", 0.1)
    cache = connect(0, client=relay.client, timeout=1)
    relay.replies.clear()
    with ThreadPoolExecutor(8) as pool:
        writes = pool.map(cache.set, "abcdefgh", range(8))
        eventually(lambda: admin.dbsize() == 8)
        relay.replies.set()
        list(writes)

    async def scenario():
        async with AsyncRedisBackedCache(relay.client, 0, prefix="app:", timeout=1) as other:
            await asyncio.gather(*map(other.set, "abcdefgh", range(8)))
            relay.drop_silently()
            await asyncio.sleep(0.1)
            for key in "abcdefgh":
                cache[key] = 1
                await other.set(key, 2)

    asyncio.run(scenario())
    assert cache["h"] == 2


def test_a_credential_providers_failure_is_one_of_redis(connect, server, caplog):
    class Vault(redis.CredentialProvider):
        is_up = False

        def get_credentials(self):
            if not self.is_up:
                raise LookupError("hunter2")
            return "default", "any"

        async def get_credentials_async(self):
            return self.get_credentials()

    cache = connect(client=redis.Redis(HOST, server.port, credential_provider=Vault()))
    assert (cache.get("a"), cached(cache, key=str)(abs)(-1)) == (None, 1)
    assert asyncio.run(cached(cache)(asyncio.sleep)(0, 2)) == 2
    with pytest.raises(RedisCacheError, match="LookupError in get_credentials"):
        cache["a"] = 1
    assert "hunter2" not in caplog.text
    Vault.is_up = True
    cache["a"] = 1
    assert warm(cache, "a") == 1


def test_replies_are_read_however_they_are_cut():
    draw = random.Random(1)
    for _ in range(200):
        words = [draw.choice([b"", b"\r\n", b"$1", draw.randbytes(30)]) for _ in range(3)]
        stream = bytearray(b"+OK\r\n:-2\r\n$-1\r\n*-1\r\n*2\r\n" + pack([words]) + b"*0\r\n-NO\r\n")

        def receive(stream=stream):
            piece = bytes(stream[: draw.randint(1, 40)])
            del stream[: len(piece)]
            return piece

        reader = Reader(receive, redis.ResponseError)
        assert [reader.read() for _ in range(5)] == [b"OK", -2, None, None, [words, []]]
        assert reader.read().args == ("NO",)
        assert not stream
        assert not reader.has_data()
