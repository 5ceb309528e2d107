"""The Redis tier under `wcache.cached`."""

import asyncio
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
import redis.asyncio

from tests.decorator.callers import PATIENCE, TaskSource, ThreadSource
from tests.redis.probes import warm
from tests.redis.servers import eventually
from wcache import cached
from wcache.redis import AsyncRedisBackedCache

STUCK_LOADER = """
import sys, time, redis, wcache, wcache.redis
wcache.redis._entries.loads._LEASE_SECONDS = 2
cache = wcache.redis.RedisBackedCache(redis.from_url(sys.argv[1]), 9, prefix="app:", timeout=10)
wcache.cached(cache)(lambda key: (print("loading", flush=True), time.sleep(60)))("a")
"""


@pytest.fixture(params=[ThreadSource, TaskSource])
def pair(request, connect):
    """Two caches that share nothing but Redis, as two processes would."""
    with request.param(connect()) as one, request.param(connect()) as other:
        other.outcome = "second"
        other.gate.set()
        yield one, other


def test_one_computes_and_the_other_gets_its_value_and_cost(pair):
    one, other = pair
    (first,) = one.crowd("a", 1)
    second = other.start("a")
    time.sleep(0.1)
    one.gate.set()
    assert (first.result(PATIENCE), second.result(PATIENCE), other.runs) == ("first", "first", [])
    assert other.function.cache.stats().saved_cost == one.function.cache.stats().miss_cost >= 0.1
    assert other.function.cache_info()[:2] == (1, 0)


def test_a_failed_load_hands_over_at_once(pair):
    one, other = pair
    one.outcome = OSError()
    one.crowd("a", 1)
    second = other.start("a")
    one.gate.set()
    assert second.result(3) == "second"


@pytest.mark.parametrize(
    ("change", "left"),
    [
        (lambda function: function.cache_invalidate("a"), {}),
        (lambda function: function.cache_clear(), {}),
        (lambda function: function.cache.set(("a",), "newer"), {("a",): "newer"}),
    ],
)
def test_a_change_from_elsewhere_during_a_load_is_not_undone(pair, change, left):
    one, other = pair
    (call,) = one.crowd("a", 1)
    change(other.function)
    one.gate.set()
    assert call.result(PATIENCE) == "first"
    assert other.function.cache == left


def test_the_lease_lasts_while_its_holder_lives_and_no_longer(cache, server, admin):
    command = [sys.executable, "-c", STUCK_LOADER, server.url]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder, ThreadPoolExecutor(1) as pool:
        try:
            assert holder.stdout.readline() == b"loading\n"
            call = pool.submit(cached(cache)(str.upper), "a")
            (lease,) = admin.keys()
            eventually(lambda: admin.pttl(lease) < 1500)
            eventually(lambda: admin.pttl(lease) > 1500)
            assert not call.done()
        finally:
            holder.kill()
        assert call.result(PATIENCE) == "A"


def test_a_load_left_on_a_stopped_loop_gives_up_its_lease(cache):
    source, loop = TaskSource(cache), asyncio.new_event_loop()
    stranded = loop.create_task(source.function("a"))
    while not source.runs:
        loop.run_until_complete(asyncio.sleep(0.01))
    source.gate.set()
    assert asyncio.run(asyncio.wait_for(source.function("a"), PATIENCE)) == "first"
    loop.run_until_complete(stranded)
    loop.run_until_complete(loop.shutdown_asyncgens())
    loop.close()


def test_many_waiters_need_few_connections(connect, server, admin):
    gate, keys = threading.Event(), range(60)
    holder = cached(connect())(lambda key: gate.wait(PATIENCE) and key)
    client = redis.Redis.from_url(server.url, max_connections=1)
    waiter = cached(connect(client=client))(lambda key: "computed twice")
    with ThreadPoolExecutor(120) as pool:
        pool.map(holder, keys)
        eventually(lambda: admin.dbsize() == len(keys))
        waited = pool.map(waiter, keys)
        time.sleep(0.2)
        assert client.ping()
        assert len(admin.client_list()) < 45
        gate.set()
        assert list(waited) == list(keys)


def test_a_value_that_cannot_be_stored_is_returned(cache, admin, caplog):
    assert type(cached(cache)(object)()) is object
    assert "returned but not stored" in caplog.text
    eventually(lambda: admin.dbsize() == 0, 3)


def test_an_undecodable_entry_is_computed_again(cache, admin):
    admin.set("app:a", "junk")
    assert cached(cache, key=str)(str.upper)("a") == cache["a"] == "A"


def test_refresh_ahead_replaces_the_entry(connect, admin):
    cache, values = connect(ttl=100), iter(["new"])
    cache.set("a", "old", ttl=30)
    warm(cache, "a")
    function = cached(cache, key=str, refresh_ahead=50)(lambda key: next(values))
    assert function("a") == "old"
    eventually(lambda: function("a") == "new")
    assert admin.ttl("app:a") > 50


def test_the_asyncio_class_serves_both_kinds_of_function(server):
    cache = AsyncRedisBackedCache(redis.asyncio.from_url(server.url), 9, prefix="app:", timeout=10)

    @cached(cache)
    async def nothing(key):
        return None

    async def scenario():
        async with cache:
            assert await asyncio.gather(*map(nothing, "aaa")) == [None] * 3
            assert nothing.cache_info()[:2] == (2, 1)
            assert cached(cache, key=str)(abs)(-1) == await cache["-1"] == 1

    asyncio.run(scenario())
