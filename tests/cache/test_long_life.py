"""Filling up for the first time, and running for longer than the engine's 32-bit ages."""

import random

import pytest

from tests.cache.phases import paid
from tests.paper.invariants import RANKED, check_invariants
from wcache import WeightedPredictiveCache, _core


def traffic(entries, count):
    rng = random.Random(5)
    keys = (int((20 * entries) ** rng.random()) for _ in range(count))
    return [(key, 2.0 ** (key % 9), 1) for key in keys]


def ranked(cache):
    return sum(bool(node["flags"] & RANKED) for node in _core.inspect(cache)["nodes"].values())


@pytest.mark.parametrize("policy", _core.POLICIES)
@pytest.mark.parametrize("entries", [100, 5000])
def test_the_clock_may_pass_2_to_the_32(entries, policy):
    requests = traffic(entries, 60_000)
    young, old = (WeightedPredictiveCache(entries, policy=policy, seed=1) for _ in range(2))
    _core.skip_requests(old, 2**32 - 30_000)
    luck = 0.08 if policy == "robust-randomized" else 0.03  # its leader changes at random
    assert paid(old, requests) == pytest.approx(paid(young, requests), rel=luck)
    assert old.stats().lru_miss_cost == pytest.approx(young.stats().lru_miss_cost, rel=0.01)
    check_invariants(old)


def test_keys_that_idle_for_2_to_the_32_requests_still_go():
    cache = WeightedPredictiveCache(100, seed=1)
    paid(cache, [((key,), cost, 1) for key, cost, _ in traffic(100, 3000)])
    for _ in range(16):
        _core.skip_requests(cache, 2**28)
        paid(cache, [("awake", 1, 1)] * 100)
    paid(cache, traffic(100, 5000))
    assert not any(isinstance(key, tuple) for key in cache)
    check_invariants(cache)


def test_a_cache_that_has_never_been_full_ranks_nothing_and_is_never_surprised():
    cache = WeightedPredictiveCache(100, seed=1)
    paid(cache, [(key % 100, 1, 1) for key in range(1000)])
    assert (ranked(cache), cache.stats().surprises, cache.stats().hits) == (0, 0, 900)
    paid(cache, [(100, 1, 1)])
    assert ranked(cache) == 101


def test_what_was_popular_before_the_first_eviction_is_kept():
    cache = WeightedPredictiveCache(100, seed=1)
    paid(cache, [(key, 1, 1) for key in [*range(10)] * 50 + [*range(10, 150)]])
    assert set(range(10)) <= set(cache)


@pytest.mark.parametrize("sized", [False, True], ids=["entries", "bytes"])
@pytest.mark.parametrize("entries", [3, 16, 100, 5000])
def test_the_first_evictions_spare_dear_keys_wherever_they_came(entries, sized):
    for dear in (0, entries // 2, entries - 1):
        cache = WeightedPredictiveCache(*((10 * entries, int) if sized else (entries,)), seed=1)
        paid(cache, [(key, 1000 if key == dear else 1, 10) for key in range(entries + 10)])
        assert dear in cache


def test_a_large_cache_ranks_its_keys_a_few_at_a_time_before_it_is_full():
    cache, rng, counts = WeightedPredictiveCache(8192, seed=1), random.Random(1), []
    key = 0
    while len(cache) < 8192:
        key += 1
        cache.set(key, key, cost=2.0 ** (key % 9))
        cache.get(rng.randint(1, key))
        if key % 5 == 0:
            cache.set(rng.randint(1, key), key, cost=1)
            cache.pop(rng.randint(1, key), None)
        if len(cache) > 7900 and key % 40 == 0:
            counts.append(ranked(cache))
            check_invariants(cache)
    assert counts[0] == 0
    assert any(0 < count < 7000 for count in counts)
    assert ranked(cache) == 8192
