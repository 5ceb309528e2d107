"""Redis down, silent or full; forks; passwords."""

import asyncio
import contextlib
import logging
import multiprocessing
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
import redis.asyncio

from tests.redis.probes import SOON, warm, writable
from tests.redis.servers import HOST, Server, eventually
from wcache import cached
from wcache.redis import AsyncRedisBackedCache, RedisCacheError


@contextlib.contextmanager
def killed(server):
    server.kill()
    yield
    server.start()


@pytest.mark.parametrize("fault", [killed, Server.frozen])
def test_an_outage_gives_misses_and_errors_and_then_passes(connect, server, fault):
    cache = connect(timeout=0.3, budget=10**6)
    function = cached(cache)(lambda number: number + 1)
    eventually(lambda: writable(cache, "a"))
    with fault(server):
        start = time.monotonic()
        eventually(lambda: cache.get("a") is None, SOON)
        with ThreadPoolExecutor(100) as pool:
            assert list(pool.map(cache.get, range(100))) == [None] * 100
        assert (cache.get_many("ab"), "a" in cache, function(1)) == ({}, False, 2)
        for change in (lambda: cache.set("a", 2), lambda: cache.delete("a"), cache.clear):
            with pytest.raises(RedisCacheError, match=f"Redis at {HOST}:{server.port}"):
                change()
        assert time.monotonic() - start < 10
    eventually(lambda: writable(cache, "b"))
    assert warm(cache, "b") == "written"


@pytest.mark.parametrize("fault", [killed, Server.frozen])
def test_an_outage_under_asyncio(server, fault):
    async def scenario():
        client = redis.asyncio.from_url(server.url)
        async with AsyncRedisBackedCache(client, 0, prefix="app:", timeout=0.5) as cache:
            await cache.get("a")
            with fault(server):
                async with asyncio.timeout(10):
                    assert await asyncio.gather(*map(cache.get, range(500))) == [None] * 500
                    assert await cached(cache)(asyncio.sleep)(0, "value") == "value"
                    with pytest.raises(RedisCacheError):
                        await cache.set("a", 1)
            await cache.set("a", 2)
            async with asyncio.timeout(10):
                while await cache.get("a") != 2:
                    await asyncio.sleep(0.01)

    asyncio.run(scenario())


def test_a_cancelled_read_leaves_no_reply_for_the_next(server):
    async def scenario():
        client = redis.asyncio.from_url(server.url)
        async with AsyncRedisBackedCache(client, 0, prefix="app:", timeout=10) as cache:
            await cache.set_many({"a": 1, "b": 2})
            with server.frozen(), pytest.raises(TimeoutError):
                await asyncio.wait_for(cache.get("a"), 0.05)
            assert await cache.get("b") == 2

    asyncio.run(scenario())


def test_the_first_write_after_a_restart_succeeds(cache, server):
    cache["a"] = 1
    server.kill()
    server.start()
    cache["b"] = 2
    assert cache == {"b": 2}


def test_a_cache_made_while_redis_is_down_starts_working(connect, server):
    with killed(server):
        cache = connect()
        assert cache.get("a") is None
    cache["a"] = 1
    assert warm(cache, "a") == 1


def test_a_full_redis_refuses_writes_and_still_serves(cache, admin):
    cache["a"] = 1
    admin.config_set("maxmemory", 1)
    with pytest.raises(RedisCacheError, match="maxmemory"):
        cache["a"] = 2
    assert cache["a"] == 1
    assert cached(cache)(abs)(-3) == 3
    del cache["a"]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_parent_and_child_both_work_after_a_fork(connect, admin):
    cache = connect(codec="raw", budget=10**6)
    cache["a"] = b"parent"
    warm(cache, "a")
    governor = eventually(lambda: admin.get(cache._entries.names.governor))

    def child():
        admin.set("app:a", b"changed")
        assert warm(cache, "a") == b"changed"
        cache["a"] = b"child"
        cache.close()

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(20)
    assert process.exitcode == 0
    eventually(lambda: cache["a"] == b"child", SOON)
    assert admin.get(cache._entries.names.governor) == governor


@pytest.mark.parametrize(
    "start",
    [lambda: Server(password="other"), lambda: Server('rename-command AUTH ""')],
    ids=["refused", "echoed"],
)
def test_the_password_is_never_shown(connect, caplog, start):
    caplog.set_level(logging.DEBUG, "wcache")
    password = "hunter2"
    with start() as server:
        cache = connect(client=redis.Redis(HOST, server.port, password=password), budget=999)
        with pytest.raises(RedisCacheError) as failure:
            cache["a"] = 1
    assert caplog.text
    shown = [caplog.text, repr(cache), *traceback.format_exception(failure.value)]
    assert password not in "".join(shown)
