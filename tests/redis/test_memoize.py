"""`memoize` on the Redis tier. Two caches share nothing but Redis, as two processes would."""

import asyncio
import gc
import itertools
import subprocess
import sys
import time

import pytest
import redis.asyncio

from tests.redis.probes import SOON, restricted
from tests.redis.servers import eventually
from tests.redis.test_leases import evict_everything
from tests.redis.test_typed import ROW, Row
from wcache.redis import AsyncRedisBackedCache, RedisBackedCache
from wcache.redis._entries.tags import TagIndex

SCRIPT = """
import dataclasses, multiprocessing, os, sys, redis, wcache.redis
cache = wcache.redis.RedisBackedCache(redis.from_url(sys.argv[1]), "1MB", prefix="app:", timeout=10)

@dataclasses.dataclass
class Query:
    words: set[str]
    process: int = 0

@cache.memoize(ignore=["db"])
def search(db, query: Query, limit=3) -> list[Query]:
    return [Query(query.words, os.getpid())]

def work():
    assert search(object(), limit=3, query=Query(set("cba"))) == [Query(set("abc"), os.getppid())]

if __name__ == "__main__":
    search(object(), Query(set("abc")))
    (worker := multiprocessing.get_context("spawn").Process(target=work)).start()
    worker.join()
    sys.exit(worker.exitcode)
"""


@pytest.fixture
def counting(connect):
    """Makes a function, in a new cache, whose result is the number of runs so far in all."""
    runs = itertools.count(1)

    def counting(cache=None, during=lambda: None, name="f", **options):
        def function(user):
            during()
            return next(runs)

        return (connect() if cache is None else cache).memoize(name=name, **options)(function)

    return counting


def by_user(user):
    return [f"user:{user}", "users"]


def index_size(admin):
    return sum(map(admin.zcard, admin.keys("app:~wcache1:tags:*")))


def test_another_process_gets_the_typed_result(server, tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, script, server.url], check=True, timeout=60)


def test_names_and_versions_keep_functions_apart(counting, admin):
    functions = [counting(), counting(version=2), counting(name="f*"), counting(name="f:(1,)")]
    assert [function(1) for function in functions] == [1, 2, 3, 4]
    assert admin.exists("app:~wcache1:key:@f:(1,)", "app:~wcache1:key:@f@2:(1,)") == 2
    functions[0].cache["plain"] = 0
    counting().cache_clear()
    eventually(lambda: not functions[0].cache_contains(1), SOON)
    assert len(functions[0].cache) == 4


def test_an_argument_with_no_name_in_redis_is_named(counting):
    with pytest.raises(TypeError, match=r"user.*ignore"):
        counting()(object())


def test_a_result_of_an_older_type_is_a_miss(connect):
    @connect().memoize(name="f")
    def old() -> dict:
        return {"id": 1}

    def new() -> Row:
        return ROW

    old()
    assert connect().memoize(name="f")(new)() == ROW
    assert old.cache.memoize(name="f")(new)() == ROW


@pytest.mark.parametrize("rules", [(), ("-@scripting", "-client")], ids=["all", "restricted"])
def test_tags_reach_other_processes(connect, server, counting, rules):
    one, other = (counting(connect(client=restricted(server, *rules)), tags=by_user) for _ in "12")
    assert [one(1), one(2), other(1), other(2)] == [1, 2, 1, 2]
    assert one.cache.invalidate_tags("user:1", "unused") == 1
    assert (one(1), one(2)) == (3, 2)
    eventually(lambda: other(1) == 3, SOON)
    assert other.cache.invalidate_tags("users", "user:2") == 2
    assert len(one.cache) == 0


@pytest.mark.parametrize("loses_lease", [False, True])
@pytest.mark.parametrize(
    ("change", "is_stored"),
    [
        (lambda function: function.cache.invalidate_tags("user:1"), False),
        (lambda function: function.cache.invalidate_tags("user:2"), True),
        (lambda function: function.cache_clear(), False),
        (lambda function: function.cache.memoize(name="g")(abs).cache_clear(), True),
    ],
)
def test_a_load_under_way_elsewhere_is_reached(counting, admin, loses_lease, change, is_stored):
    other = counting(tags=by_user)
    loading = counting(
        tags=by_user, during=lambda: (loses_lease and evict_everything(admin), change(other))
    )
    assert loading(1) == 1
    assert other(1) == (1 if is_stored else 2)


def test_an_evicted_index_gives_no_stale_hits(counting, admin):
    one, other = counting(tags=by_user), counting(tags=by_user)
    assert [one(1), one(2)] == [1, 2]
    admin.delete(*admin.keys("app:~wcache1:tags:*"))
    other.cache.invalidate_tags("users")
    assert other(1) == 3
    eventually(lambda: one(2) == 4, SOON)


@pytest.mark.parametrize("leaving", ["expiry", "eviction", "clear"])
def test_the_index_shrinks(connect, counting, admin, leaving):
    cache = connect(budget=10**6)
    kept = counting(cache, name="kept", tags=["users"])
    function = counting(cache, tags=by_user, ttl=0.3 if leaving == "expiry" else None)
    kept(0)
    for user in range(100):
        function(user)
    assert index_size(admin) > 10
    if leaving == "eviction":
        admin.delete(*admin.keys("app:~wcache1:key:@f:*"))
    elif leaving == "clear":
        function.cache_clear()
    eventually(lambda: index_size(admin) <= 2)
    assert counting(name="kept", tags=["users"])(0) == 1
    eventually(lambda: len(cache._entries.near._by_tag) == 1)
    cache.clear()
    assert index_size(admin) == 0


def test_an_entry_that_is_refreshed_leaves_no_trail_in_the_index(counting, admin, monkeypatch):
    monkeypatch.setattr(TagIndex, "_sample_sizes", lambda index: {})
    function = counting(tags=["users"], keep=lambda result: result % 5)
    for _ in range(19):
        function.cache_refresh(1)
    eventually(lambda: index_size(admin) == 1)
    assert counting(tags=["users"])(1) == 19


def test_raw_entries_cannot_have_tags(connect, counting):
    with pytest.raises(TypeError, match="raw"):
        counting(connect(codec="raw"), tags=["a"])(1)


def test_a_stale_entry_answers_only_errors_and_never_after_an_invalidation(counting):
    options = {"ttl": 0.05, "stale_if_error": 100, "tags": by_user}
    working, failing = counting(**options), counting(during=lambda: 1 / 0, **options)
    assert working(1) == 1
    time.sleep(0.06)
    assert (failing(1), failing.cache_contains(1), working(1)) == (1, False, 2)
    working.cache.invalidate_tags("users")
    with pytest.raises(ZeroDivisionError):
        failing(1)
    assert failing.cache.stats().functions["f"].stale_hits == 1


@pytest.mark.parametrize("loses_lease", [False, True])
def test_a_refresh_wins_over_an_older_load(counting, admin, loses_lease):
    other = counting()
    older = counting(
        during=lambda: (loses_lease and evict_everything(admin), other.cache_refresh(1))
    )
    assert (older(1), counting()(1)) == (2, 1)
    assert other.cache_refresh(1) == counting()(1) == 3


def test_a_result_that_is_not_to_be_kept_leaves_nothing(counting, admin):
    function = counting(keep=lambda result: result == 2)
    assert [function(1), function(1), function(1), function.cache_refresh(1)] == [1, 2, 2, 3]
    assert len(function.cache) == 0
    assert not admin.keys("*load*")


def test_each_function_has_its_stats(connect, counting, caplog):
    one, other = counting(during=lambda: time.sleep(0.01)), counting(connect("1MB"))
    refused = other.cache.memoize(name="refused")(lambda: ROW)
    one(1), other(1), other(1), refused()
    paid, stats = one.cache.stats().functions["f"].miss_cost, other.cache.stats()
    row = stats.functions["f"]
    assert (row.hits, row.misses, row.saved_cost, row.entries) == (2, 0, 2 * paid, 1)
    assert 100 < row.size == other.cache.currsize < 2000
    assert stats.functions["refused"].not_stored == stats.refused == 1
    assert "refused: cannot store a value of type Row" in caplog.text


def test_the_asyncio_class(server):
    cache = AsyncRedisBackedCache(redis.asyncio.from_url(server.url), 9, prefix="app:", timeout=10)
    results = [[ROW], []]

    @cache.memoize(name="rows", tags=by_user, ttl=0.05, stale_if_error=100)
    async def rows(user) -> list[Row]:
        return results.pop()

    async def scenario():
        async with cache:
            assert await asyncio.gather(rows(1), rows(user=1)) == [[], []]
            assert await cache.invalidate_tags("user:1") == 1
            assert await rows(1) == [ROW]
            await asyncio.sleep(0.06)
            assert await rows(1) == [ROW]

    asyncio.run(scenario())
    assert cache.stats().functions["rows"].stale_hits == 1


def test_a_function_does_not_keep_its_cache_open(server, admin):
    def use():
        cache = RedisBackedCache(redis.from_url(server.url), 9, prefix="app:", timeout=10)
        assert cache.memoize(name="f")(lambda: cache.prefix)() == "app:"

    use()
    gc.collect()
    eventually(lambda: len(admin.client_list()) == 1)
