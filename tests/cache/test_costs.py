"""Where a cost comes from, what counts as a request, and what `stats()` then says."""

import math
import threading
from decimal import Decimal

import cachetools
import pytest

from tests.cache.parts import counted, request, skewed_keys
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache, _core

BAD_COSTS = [
    (-1e-9, ValueError),
    (math.nan, ValueError),
    (math.inf, ValueError),
    ("1", TypeError),
    (1j, TypeError),
    ([1], TypeError),
]
GUARDS = {
    "no lock": lambda: {},
    "lock": lambda: {"lock": threading.Lock()},
    "condition": lambda: {"condition": threading.Condition()},
}


def test_the_cost_is_the_given_one_else_getcost_else_the_time_since_the_miss(clock):
    def paid(cost=None, **options):
        cache = WeightedPredictiveCache(9, timer=clock, **options)
        cache.get("abc")
        clock.now += 5
        cache.set("abc", 4, cost=cost)
        cache.get("abc")
        assert cache.stats().saved_cost == cache.stats().miss_cost
        return cache.stats().miss_cost

    def getcost(key, value):
        return len(key) * value

    assert (paid(2, getcost=getcost), paid(getcost=getcost), paid()) == (2, 12, 5)
    assert (paid(0), paid(Decimal("0.5"))) == (0, 0.5)


def test_overlapping_misses_are_timed_apart(clock):
    cache = WeightedPredictiveCache(9, timer=clock)
    cache.get("outer")
    clock.now = 1
    cache.get("inner")
    clock.now = 3
    cache["inner"] = 1
    clock.now = 8
    storer = threading.Thread(target=cache.set, args=("outer", 1))
    storer.start()
    storer.join()
    assert cache.stats().miss_cost == 2 + 8


def test_misses_that_get_no_store_do_not_stop_the_timing_of_others(clock):
    cache = WeightedPredictiveCache(9, timer=clock)
    for key in range(20_000):
        cache.get(key)
    cache.get("real")
    clock.now = 2
    cache["real"] = 1
    assert (cache.stats().misses, cache.stats().miss_cost) == (20_001, 2)


@pytest.mark.parametrize("store", ["__setitem__", "setdefault"])
def test_a_value_of_unknown_cost_is_taken_as_typical(store):
    cache = WeightedPredictiveCache(9)
    request(cache, "known", cost=4)
    getattr(cache, store)("unknown", 1)
    cache.get("unknown")
    assert cache.stats().miss_cost == 4
    assert cache.stats().saved_cost == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize(("cost", "error"), BAD_COSTS)
@pytest.mark.parametrize("key", ["held", "missed", "new"])
@pytest.mark.parametrize("by_getcost", [False, True])
def test_a_bad_cost_changes_nothing(cost, error, key, by_getcost):
    cache = WeightedPredictiveCache(1, getcost=lambda *_: cost)
    cache.set("held", "old", cost=1)
    cache.get("missed")
    before = cache.stats(), _core.inspect(cache)
    with pytest.raises(error, match="cost must be"):
        cache.set(key, "new", cost=None if by_getcost else cost)
    assert (cache.stats(), _core.inspect(cache)) == before
    assert cache == {"held": "old"}


def test_the_widest_range_of_costs_works_together(make):
    costs = [0, 5e-324, 1e-6, 1e-3, 1, 3600 * 5, 1e300]
    cache = make(30)
    for number, key in enumerate(skewed_keys(5000, 300)):
        request(cache, key, costs[(key + number // 2000) % len(costs)])
    assert len(cache) == 30
    assert math.isfinite(cache.stats().saved_cost + cache.stats().weighted_surprises)
    check_invariants(cache)


def test_a_key_moves_to_the_class_of_its_new_cost(make):
    cache = make(9)
    weights = []
    for cost in (1e-6, 3600):
        cache.set("key", 1, cost=cost)
        weights += [row.weight for row in cache.stats().classes if row.entries]
    assert len(weights) == 2
    assert weights[1] > 1000 * weights[0]


def test_only_look_ups_are_requests(make):
    cache = make(9)
    cache.update(a=1, b=2, c=3)
    assert "a" in cache
    assert "z" not in cache
    assert cache == dict(cache.items()) == dict(zip(cache, cache.values(), strict=True))
    assert ("a", 1) in cache.items()
    assert 2 in cache.values()
    assert "'a': 1" in repr(cache)
    cache.pop("b")
    cache.pop("z", None)
    assert counted(cache) == (0, 0)
    assert cache["a"] == cache.get("a") == cache.setdefault("a")
    cache.get("y")
    cache.setdefault("z")
    assert counted(cache) == (3, 2)


def test_stats_agree_with_the_callers_own_count(make):
    cache = make(25)
    paid = {True: [], False: []}
    for key in skewed_keys(4000, 200):
        cost = 8.0 ** (key % 3)
        paid[request(cache, key, cost)].append(cost)
    stats = cache.stats()
    assert (stats.hits, stats.saved_cost) == (len(paid[True]), sum(paid[True]))
    assert (stats.misses, stats.miss_cost) == (len(paid[False]), sum(paid[False]))
    assert stats.evictions == stats.misses - 25
    assert 0 < stats.surprise_misses <= stats.misses
    assert 0 < stats.surprises <= 4000
    assert stats.leader in ("predictions", "fallback")
    assert len(stats.classes) == 3
    for field, total in {"entries": 25, "size": 25, "misses": stats.misses}.items():
        assert sum(getattr(row, field) for row in stats.classes) == total


@pytest.mark.parametrize("guard", GUARDS)
@pytest.mark.parametrize("as_method", [False, True])
def test_a_call_through_a_stock_decorator_is_one_timed_request(clock, guard, as_method):
    cache = WeightedPredictiveCache(9, getsizeof=int, timer=clock)
    guards = GUARDS[guard]()

    def slow(seconds):
        clock.now += seconds
        return seconds

    class Owner:
        @cachetools.cachedmethod(
            lambda _: cache, **{name: lambda _, it=it: it for name, it in guards.items()}
        )
        def method(self, seconds):
            return slow(seconds)

    call = Owner().method if as_method else cachetools.cached(cache, **guards)(slow)
    too_large = 10
    calls = [2, 3, 2, 2, too_large, too_large]
    assert [call(seconds) for seconds in calls] == calls
    assert counted(cache) == (2, 4)
    assert (cache.stats().miss_cost, cache.stats().saved_cost) == (25, 4)


def test_two_threads_that_miss_together_under_the_stock_lock_make_two_requests():
    cache = WeightedPredictiveCache(9, getcost=lambda *_: 1)
    both_missed = threading.Barrier(2)
    load = cachetools.cached(cache, lock=threading.Lock())(lambda: both_missed.wait(60))
    other = threading.Thread(target=load)
    other.start()
    load()
    other.join()
    assert counted(cache) == (0, 2)
    assert cache.stats().miss_cost == 2


def test_a_callable_predictor_is_asked_once_per_request_with_the_count_of_earlier_ones(make):
    asked = []
    cache = make(9, predictor=lambda key, now: asked.append((key, now)) or now + 1)
    for key in "aba":
        request(cache, key)
    cache.setdefault("c")
    cache["a"] = 2
    assert asked == [("a", 0), ("b", 1), ("a", 2), ("c", 3)]


@pytest.mark.parametrize(("answer", "error"), [(math.nan, ValueError), ("soon", TypeError)])
def test_a_bad_prediction_changes_nothing(answer, error):
    cache = WeightedPredictiveCache(1, predictor=lambda key, _: answer if key == "bad" else 5)
    cache["good"] = 1
    for use in (cache.get, cache.setdefault, lambda key: cache.set(key, 1)):
        with pytest.raises(error, match="predictor"):
            use("bad")
    assert (cache, counted(cache)) == ({"good": 1}, (0, 0))
