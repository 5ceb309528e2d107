"""Local copies are served without Redis, and never go stale."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from tests.redis.probes import SOON, Relay, is_local, warm
from tests.redis.servers import HOST, eventually


@pytest.fixture
def relay(server):
    with Relay(server) as relay:
        yield relay


def reads(admin):
    return admin.info("commandstats").get("cmdstat_get", {"calls": 0})["calls"]


def test_a_local_hit_does_not_ask_redis(connect, admin):
    connect()["a"] = 1
    cache = connect()
    warm(cache, "a")
    before = reads(admin)
    assert all(cache["a"] == 1 for _ in range(100))
    assert reads(admin) == before


def test_our_own_write_stays_local_and_is_still_tracked(connect, admin):
    cache = connect()
    cache["a"] = 1
    eventually(lambda: "cmdstat_mget" in admin.info("commandstats"))
    time.sleep(1)
    eventually(lambda: is_local(cache, "a"), SOON)
    connect()["a"] = 2
    eventually(lambda: cache["a"] == 2, SOON)


@pytest.mark.parametrize(
    "command",
    [("SET", "app:a", "x"), ("DEL", "app:a"), ("PEXPIRE", "app:a", 1), ("FLUSHDB",), ("FLUSHALL",)],
    ids=lambda command: command[0],
)
def test_another_clients_change_removes_the_copy(cache, admin, command):
    cache["a"] = 1
    admin.execute_command(*command)
    eventually(lambda: cache.get("a") is None, SOON)


def test_a_write_hidden_in_the_notice_of_our_own_is_found(connect, server, admin):
    cache = connect(codec="raw")
    cache.get("b")
    admin.execute_command("CLIENT", "PAUSE", 10_000, "WRITE")
    with ThreadPoolExecutor(2) as pool:
        # Both run in one turn of Redis's loop, which sends one notice for the two.
        pool.submit(cache.set, "b", b"ours")
        eventually(lambda: admin.info()["blocked_clients"] >= 1)
        pool.submit(redis.Redis.from_url(server.url).set, "app:b", b"theirs")
        eventually(lambda: admin.info()["blocked_clients"] >= 2)
        admin.execute_command("CLIENT", "UNPAUSE")
    eventually(lambda: cache["b"] == b"theirs", SOON)


def test_a_copy_expires_without_a_notice(connect, admin):
    now = [0]
    admin.set("app:a", "1", ex=100)
    cache = connect(codec="raw", timer=lambda: now[0])
    warm(cache, "a")
    now[0] = 100
    assert not is_local(cache, "a")


def test_a_read_that_an_invalidation_overtook_is_not_kept(connect, relay, admin):
    cache = connect(client=relay.client, codec="raw")
    admin.mset({"app:a": "old", "app:marker": "1"})
    warm(cache, "marker")
    relay.replies.clear()
    with ThreadPoolExecutor(1) as pool:
        before = reads(admin)
        read = pool.submit(cache.get, "a")
        eventually(lambda: reads(admin) > before)
        admin.mset({"app:a": "new", "app:marker": "2"})
        eventually(lambda: not is_local(cache, "marker"))
        relay.replies.set()
        assert read.result() == b"old"
    assert cache["a"] == b"new"


def test_copies_are_not_served_while_the_listener_hears_nothing(connect, relay, admin):
    cache = connect(client=relay.client, codec="raw")
    admin.set("app:a", "old")
    warm(cache, "a")
    relay.notices.clear()
    admin.set("app:a", "new")
    time.sleep(1)
    assert cache["a"] == b"new"


def test_a_silent_listener_is_replaced_and_the_copies_dropped(connect, relay, admin):
    cache = connect(client=relay.client, codec="raw", timeout=0.5)
    admin.set("app:a", "old")
    warm(cache, "a")
    relay.notices.clear()
    eventually(lambda: cache.currsize == 0)
    relay.notices.set()
    assert warm(cache, "a") == b"old"


def test_a_change_made_while_the_listener_was_cut_off_is_seen(cache, admin):
    cache["a"] = 1
    warm(cache, "a")
    admin.pipeline(transaction=False).client_kill_filter(_type="pubsub").delete("app:a").execute()
    eventually(lambda: cache.get("a") is None, SOON)


def test_without_permission_to_listen_every_read_goes_to_redis(connect, server, admin, caplog):
    admin.execute_command("ACL", "SETUSER", "deaf", "on", ">hunter2", "~app:*", "+@all")
    cache = connect(client=redis.Redis(HOST, server.port, username="deaf", password="hunter2"))
    cache["a"] = 1
    assert (cache["a"], cache.currsize) == (1, 0)
    assert "keeping no local copies" in caplog.text


def test_racing_writers_and_readers_all_end_on_what_redis_holds(connect):
    caches, keys = [connect() for _ in range(3)], list("abcd")

    def work(seed):
        draw, cache = random.Random(seed), caches[seed % 3]
        for step in range(200):
            cache[f"own{seed}"] = step
            cache.get(f"own{(seed + 3) % 6}")
            assert cache[f"own{seed}"] == step
            cache.set(draw.choice(keys), (seed, step))
            cache.get(draw.choice(keys))

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(6)))
    time.sleep(1)
    truth = connect(0).get_many(keys)
    assert [cache.get_many(keys) for cache in caches] == [truth] * 3
