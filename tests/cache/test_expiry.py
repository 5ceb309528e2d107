"""Times to live, and the listener that hears of every removal."""

import math
import time
import weakref
from datetime import UTC, datetime, timedelta

import pytest

from tests.cache.parts import Removals, Thing, counted, request
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache, _core


@pytest.mark.parametrize(
    "finds_it",
    [
        lambda cache: "a" in cache,
        lambda cache: cache.get("a"),
        lambda cache: cache.pop("a", None),
        lambda cache: cache.setdefault("a", 0),
        lambda cache: list(cache),
        lambda cache: list(cache.values()),
        lambda cache: ("a", 1) in cache.items(),
        lambda cache: "'a'" in repr(cache),
        lambda cache: cache.currsize,
        len,
    ],
)
@pytest.mark.parametrize(("now", "alive"), [(1.999, True), (2, False)])
def test_an_entry_is_gone_from_its_deadline_on(clock, finds_it, now, alive):
    cache = WeightedPredictiveCache(9, ttl=2, timer=clock)
    cache["a"] = 1
    clock.now = now
    assert bool(finds_it(cache)) == alive


@pytest.mark.parametrize("call", [("__getitem__", "a"), ("__delitem__", "a"), ("popitem",)])
def test_an_expired_entry_is_a_key_error(clock, call):
    cache = WeightedPredictiveCache(9, ttl=2, timer=clock)
    cache["a"] = 1
    clock.now = 2
    with pytest.raises(KeyError):
        getattr(cache, call[0])(*call[1:])


def test_an_entrys_own_ttl_wins_and_only_a_store_renews_it(make, clock):
    cache = make(9, ttl=5, timer=clock)
    cache.update(read=1, renewed=2)
    cache.set("short", 3, ttl=1)
    cache.set("lasting", 4, ttl=math.inf)
    clock.now = 0.5
    cache["renewed"] = cache["read"] + 1
    assert cache.expire() == []
    assert cache.expire(5) == [("short", 3), ("read", 1)]
    assert cache.expire(math.inf) == [("renewed", 2)]
    assert (cache, cache.stats().expirations, cache.stats().evictions) == ({"lasting": 4}, 3, 0)
    check_invariants(cache)


def test_a_store_without_a_ttl_ends_the_old_one(clock):
    cache = WeightedPredictiveCache(9, timer=clock)
    cache.set("a", 1, ttl=1)
    cache["a"] = 2
    clock.now = 9
    assert cache["a"] == 2


def test_the_default_timer_is_the_monotonic_clock():
    cache = WeightedPredictiveCache(9, ttl=3600)
    cache["long"] = 1
    cache.set("short", 1, ttl=0.001)
    time.sleep(0.02)
    assert ("long" in cache, "short" in cache) == (True, False)
    assert cache.expire(time.monotonic() + 3600) == [("short", 1), ("long", 1)]


@pytest.mark.parametrize("zone", [None, UTC])
def test_datetimes_and_timedeltas(clock, zone):
    clock.now = datetime(2030, 1, 1, tzinfo=zone)
    cache = WeightedPredictiveCache(9, ttl=timedelta(hours=1), timer=clock)
    cache.get("a")
    clock.now += timedelta(seconds=2)
    cache["a"] = 1
    assert cache.stats().miss_cost == 2
    assert cache.expire(clock.now + timedelta(minutes=59)) == []
    assert cache.expire(clock.now + timedelta(minutes=60)) == [("a", 1)]


@pytest.mark.parametrize(("now", "error"), [(math.nan, ValueError), (None, TypeError)])
def test_a_bad_time_changes_nothing(clock, now, error):
    cache = WeightedPredictiveCache(1, ttl=1, timer=clock)
    cache["a"] = 1
    clock.now = now
    with pytest.raises(error, match="timer"):
        cache["b"] = 2
    clock.now = 0
    assert cache == {"a": 1}


def test_time_stands_still_inside_with(clock):
    cache = WeightedPredictiveCache(9, ttl=1, timer=clock)
    cache["a"] = 1
    with cache.timer as now:
        clock.now = 5
        assert (now, cache.timer(), cache.timer.now, cache["a"]) == (0, 0, 5, 1)
    assert "a" not in cache


def test_a_key_that_an_iterator_has_just_given_can_be_read(clock):
    cache = WeightedPredictiveCache(9, ttl=1, timer=clock)
    cache.update(a=1, b=2)
    values = []
    for key in cache:
        clock.now = 5
        values.append(cache[key])
    assert values == [1]


def test_expired_entries_go_before_any_live_one(make, clock):
    cache = make(1000, getsizeof=int, timer=clock)
    cache.set("cheap", 1, cost=1e-6)
    for key in range(999):
        cache.set(key, 1, cost=100, ttl=1)
    clock.now = 1
    cache.set("large", 999, cost=1)
    assert list(cache) == ["cheap", "large"]


@pytest.mark.parametrize("ttl", [0, -1])
def test_an_entry_that_is_born_expired_evicts_nothing(make, clock, ttl):
    removals = Removals()
    cache = make(1, timer=clock, on_removal=removals)
    cache["live"] = 1
    cache.set("dead", 2, ttl=ttl)
    assert removals == [("dead", 2, "expired")]
    assert cache == {"live": 1}
    check_invariants(cache)


@pytest.mark.parametrize("use", [lambda cache: cache.get("a"), lambda cache: cache.set("a", 1)])
def test_ordinary_use_frees_expired_values(clock, use):
    cache = WeightedPredictiveCache(math.inf, ttl=1, timer=clock)
    cache.update((key, Thing()) for key in range(1000))
    alive = weakref.WeakSet(cache.values())
    clock.now = 1
    for _ in range(5):
        use(cache)
    assert not alive


def test_a_keys_history_survives_its_expiry(clock):
    cache = WeightedPredictiveCache(9, ttl=1, timer=clock)
    for _ in range(50):
        request(cache, "popular")
    clock.now = 1
    request(cache, "popular")
    request(cache, "new")
    assert counted(cache) == (49, 3)
    popular, new = (max(counts) for *_, counts in _core.save_entries(cache))
    assert popular > 20 * new


def test_the_listener_hears_each_removal_with_its_cause(make, clock):
    removals = Removals()
    cache = make(1, ttl=5, timer=clock, on_removal=removals)
    cache["a"] = 1
    cache["a"] = 2
    cache["b"] = 3
    del cache["b"]
    cache["c"] = 4
    clock.now = 5
    cache["c"] = 5
    cache.popitem()
    cache["d"] = 6
    cache.clear()
    assert [(value, cause) for _, value, cause in removals] == [
        (1, "replaced"),
        (2, "evicted"),
        (3, "deleted"),
        (4, "expired"),
        (5, "evicted"),
        (6, "deleted"),
    ]


def test_storing_the_same_object_again_is_no_removal():
    """A listener would close a resource that the cache still serves."""
    removals = Removals()
    cache = WeightedPredictiveCache(1, on_removal=removals)
    cache["a"] = cache["a"] = Thing()
    assert removals == []


def test_the_listener_sees_the_finished_operation():
    seen = []
    cache = WeightedPredictiveCache(1, on_removal=lambda *_: seen.append(list(cache)))
    cache.update(a=1, b=2)
    assert seen == [["b"]]


def test_a_listener_that_raises_is_logged_and_does_no_harm(caplog):
    cache = WeightedPredictiveCache(2, getsizeof=int, on_removal=lambda *_: 1 / 0)
    cache.update(a=1, b=1, c=2)
    assert cache == {"c": 2}
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError] * 2


def test_an_interrupt_in_the_listener_waits_for_the_other_removals():
    def interrupt(key, *_):
        heard.append(key)
        raise KeyboardInterrupt

    heard = []
    cache = WeightedPredictiveCache(2, on_removal=interrupt)
    cache.update(a=1, b=2)
    with pytest.raises(KeyboardInterrupt):
        cache.clear()
    assert (heard, cache) == (["a", "b"], {})
