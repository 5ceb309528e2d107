"""The totals do not flatter the cache."""

import asyncio
import inspect
import random
import time

import cachetools
import pytest

from tests.cache.phases import both, paid
from wcache import WeightedPredictiveCache


@pytest.mark.parametrize("stall", [30, 1000])
@pytest.mark.parametrize("entries", [128, 1000])
def test_a_stall_is_not_credited_at_every_later_hit(entries, stall):
    rng = random.Random(entries)
    keys = rng.choices(
        range(10 * entries), [(n + 1) ** -0.7 for n in range(10 * entries)], k=60_000
    )
    requests = [(key, stall if rng.random() < 1 / 200 else 1.0, 1) for key in keys]
    ours, lru = both(entries)
    paid(ours, requests)
    saved = ours.stats().hits * (199 + stall) / 200  # which hits would have stalled is chance
    assert ours.stats().lru_miss_cost == pytest.approx(paid(lru, requests), rel=0.2)
    assert ours.stats().saved_cost == pytest.approx(saved, rel=0.2)


@pytest.mark.parametrize("seed", range(8))
def test_hits_before_the_stalls_were_noticed_are_valued_again(seed):
    rng, cache = random.Random(seed), WeightedPredictiveCache(200, seed=1)
    stalling = cache.memoize(name="stalling", cost=lambda *_: 100 if rng.random() < 1 / 200 else 1)
    steady = cache.memoize(name="steady", cost=lambda *_: 1 / 1024)
    stalling, steady = stalling(lambda key: key), steady(lambda key: key)
    for key in rng.choices(range(2000), [(n + 1) ** -0.8 for n in range(2000)], k=7000):
        stalling(key), steady(0), steady(0)
    stats = cache.stats()
    for row in stats.functions.values():
        assert row.saved_cost == pytest.approx(row.hits * row.miss_cost / row.misses, rel=0.2)
    for rows in stats.classes, stats.functions.values():
        assert sum(row.saved_cost for row in rows) == pytest.approx(stats.saved_cost, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_rare_keys_that_are_always_dear_save_their_whole_cost(seed):
    rng, cache = random.Random(seed), WeightedPredictiveCache(200, seed=1)
    costs = [rng.choice([16, 64, 256]) if rng.random() < 1 / 200 else 1 for _ in range(20_000)]
    keys = rng.choices(range(20_000), [(n + 1) ** -0.8 for n in range(20_000)], k=40_000)
    total = paid(cache, [(key, costs[key], 1) for key in keys])
    assert cache.stats().saved_cost == sum(costs[key] for key in keys) - total


def test_a_few_stalls_take_little_from_keys_that_are_always_as_slow():
    rng, cache = random.Random(1), WeightedPredictiveCache(128, seed=1)
    cheap = [(rng.randrange(1280), 1e-6, 1) for _ in range(20_000)]
    paid(cache, cheap + [(-key, 1.0, 1) for key in range(1, 21)] * 51)
    for key in [key for key in range(1280) if key not in cache][:3]:
        paid(cache, [(key, 1.0, 1)])
    assert 700 < cache.stats().saved_cost < 1010


def test_nested_loads_count_their_time_once(clock):
    cache = WeightedPredictiveCache(100, timer=clock)

    @cachetools.cached(cache)
    def load(depth):
        clock.now += 1
        for below in range(depth):
            load(below)

    load(3)
    stats = cache.stats()
    assert stats.miss_cost == sum(row.miss_cost for row in stats.classes) == clock.now == 4
    load(3)
    assert cache.stats().saved_cost - stats.saved_cost == 4


def test_given_costs_of_nested_loads_add_up():
    cache = WeightedPredictiveCache(100, getcost=lambda *_: 10)

    @cachetools.cached(cache)
    def load(depth):
        return depth and load(depth - 1)

    load(2)
    assert cache.stats().miss_cost == 30
    assert " s" not in str(cache.stats()).splitlines()[1]


@pytest.mark.parametrize("kinds", ["sss", "aaa", "aas", "ass"])
def test_nested_memoized_calls_count_their_time_once(kinds):
    cache = WeightedPredictiveCache(100)

    def level(kind, inner):
        async def awaits(key):
            result = inner(key)
            return await result if inspect.isawaitable(result) else result

        return cache.memoize(name=kind + str(id(inner)))(
            awaits if kind == "a" else lambda k: inner(k)
        )

    function = time.sleep
    for kind in reversed(kinds):
        function = level(kind, function)
    asyncio.run(function(0.02)) if kinds[0] == "a" else function(0.02)
    stats = cache.stats()
    outermost = max(row.miss_cost for row in stats.functions.values())
    assert stats.miss_cost == pytest.approx(outermost)
