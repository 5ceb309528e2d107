"""Leases that are lost, waiters who are released, and servers that refuse the claim."""

import ctypes
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from tests.decorator.callers import PATIENCE
from tests.redis.probes import calls, restricted
from tests.redis.servers import Server, eventually, free_port
from wcache import cached
from wcache.redis._entries import loads

SHORT_LEASE = 0.1

CHANGES = {
    "nothing": (lambda cache: cache.delete("unrelated"), "loaded"),
    "delete": (lambda cache: cache.delete("a"), None),
    "clear": (lambda cache: cache.clear(), None),
    "write": (lambda cache: cache.set("a", "newer"), "newer"),
    "expired write": (lambda cache: cache.set("a", "newer", ttl=0), None),
}


@pytest.fixture
def short_leases(monkeypatch):
    monkeypatch.setattr(loads, "_LEASE_SECONDS", SHORT_LEASE)


def hold_the_interpreter(admin):
    ctypes.PyDLL(None).usleep(round(1.5e6 * SHORT_LEASE))


def evict_everything(admin):
    admin.config_set("maxmemory-policy", "allkeys-lru")
    admin.config_set("maxmemory", 1)
    eventually(lambda: admin.dbsize() == 0)
    admin.config_set("maxmemory", 0)


@pytest.mark.parametrize(("change", "left"), CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("loss", [hold_the_interpreter, evict_everything])
def test_a_lost_lease_stores_unless_there_was_a_change(connect, admin, request, loss, change, left):
    if loss is hold_the_interpreter:
        request.getfixturevalue("short_leases")
    cache, other = connect(), connect(0)

    @cached(cache, key=str)
    def load(key):
        loss(admin)
        assert not admin.keys("*load*")
        change(other)
        return "loaded"

    assert load("a") == "loaded"
    assert other.get("a") == left
    eventually(lambda: not admin.keys("*load*"), 3)


def test_the_expiry_that_a_claim_uncovers_is_no_invalidation(connect, short_leases):
    with Server("enable-debug-command local") as server:
        server.admin.execute_command("DEBUG", "SET-ACTIVE-EXPIRE", 0)
        cache = connect(client=redis.Redis.from_url(server.url))
        cache.get("ready")
        server.admin.set("app:b", "expires", px=1)
        time.sleep(0.02)
        cached(cache, key=str)(hold_the_interpreter)("b")
        assert "b" in cache


def test_a_flush_during_a_load_wins(connect, admin, short_leases):
    cache = connect()
    cached(cache)(lambda: (hold_the_interpreter(admin), admin.flushdb()))()
    assert cache == {}


def test_a_late_load_stores_though_a_rival_has_taken_over(connect, admin, short_leases):
    cache = connect()

    @cached(cache, key=str)
    def load(key):
        hold_the_interpreter(admin)
        admin.set(cache._entries.names.lease(b"app:a"), "a rival's")
        return "loaded"

    assert load("a") == connect()["a"] == "loaded"


def test_with_no_listener_the_loss_is_reported_and_not_repeated(
    connect, server, admin, short_leases, caplog
):
    cache = connect(client=restricted(server, "-client"))
    load = cached(cache, key=str)(lambda key: hold_the_interpreter(admin))
    load("a")
    assert "a" not in cache
    assert "not stored: its lease was lost" in caplog.text
    load("a")
    assert "a" in cache


@pytest.mark.parametrize("outcome", [lambda: 1 / 0, object], ids=["raises", "refused"])
@pytest.mark.parametrize("rules", [(), ("-@scripting",)], ids=["scripts", "no scripts"])
def test_waiters_are_released_together_when_nothing_is_stored(connect, server, outcome, rules):
    started, go, together = threading.Event(), threading.Event(), threading.Barrier(3)
    caches = [connect(client=restricted(server, *rules)) for _ in range(4)]

    def load():
        if started.is_set():
            together.wait(5)
        started.set()
        go.wait(PATIENCE)
        return outcome()

    with ThreadPoolExecutor(4) as pool:
        pool.submit(cached(caches[0])(load))
        started.wait(PATIENCE)
        for cache in caches[1:]:
            pool.submit(cached(cache)(load))
        eventually(lambda: all(cache.stats().wait_time for cache in caches[1:]))
        go.set()
    assert not together.broken


def test_a_hung_load_is_waited_for_only_so_long(connect, admin, caplog):
    go, cache = threading.Event(), connect(max_wait=0.1)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(cached(connect(), key=str)(lambda key: go.wait(PATIENCE)), "a")
        eventually(admin.dbsize)
        start = time.monotonic()
        assert cached(cache, key=str)(str.upper)("a") == "A"
        assert 0.1 <= time.monotonic() - start < 5
        go.set()
    assert connect()["a"] == "A"
    assert "max_wait" in caplog.text


def test_functions_are_cached_where_scripts_are_denied(connect, server, caplog):
    cache, other = (connect(client=restricted(server, "-@scripting")) for _ in "12")
    assert cached(cache, key=str)(str.upper)("a") == cached(other, key=str)(str.lower)("a") == "A"
    assert cached(cache, key=str)(other.delete)("b") is False
    assert other == {"a": "A"}
    assert "scripts are denied" in caplog.text


def test_a_plain_client_works_on_a_cluster_of_one_shard(connect):
    settings = ("cluster-enabled yes", f"cluster-port {free_port()}")
    with Server(*settings) as node:
        node.admin.execute_command("CLUSTER ADDSLOTSRANGE", 0, 16383)
        eventually(lambda: node.admin.execute_command("CLUSTER INFO")["cluster_state"] == "ok")
        cache, other = (connect(client=redis.Redis.from_url(node.url)) for _ in "12")
        cached(cache, key=str)(str.upper)("a")
        cached(cache, key=str)(other.delete)("b")
        assert other == {"a": "A"}
        assert not cache.stats().errors


def test_a_refused_claim_is_logged_once(connect, server, caplog):
    cache = connect(client=restricted(server, "-set"))
    function = cached(cache)(abs)
    assert [function(-1), function(-2), function(-3)] == [1, 2, 3]
    assert caplog.text.count("returned but not stored") == 1
    assert cache.stats().refused == 3 <= cache.stats().errors


def test_a_write_and_a_miss_take_few_commands(cache, admin):
    def commands():
        idle = ("ping", "info", "mget")
        return sum(
            calls(admin, name[8:]) for name in admin.info("commandstats") if name[8:] not in idle
        )

    cache.get("ready")
    for call, most in ((lambda key: cache.set(key, 1), 3), (cached(cache)(str), 7)):
        before = commands()
        for key in range(50):
            call(key)
        time.sleep(0.2)
        assert commands() - before <= 50 * most
