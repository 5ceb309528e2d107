"""Evictions that other caches have been reported to get wrong."""

import pytest

from tests.cache.parts import request, skewed_keys
from wcache import WeightedPredictiveCache

pytestmark = [
    pytest.mark.parametrize("size", [4, 20, 100, 1000]),
    pytest.mark.parametrize("seed", range(3)),
]


@pytest.mark.parametrize("looked_up", [True, False])
def test_a_dear_entry_just_stored_is_not_the_next_to_go(size, seed, looked_up):
    cache = WeightedPredictiveCache(size, seed=seed)
    for key in skewed_keys(20 * size, 3 * size, seed):
        request(cache, key, cost=0.001)
    if looked_up:
        cache.get("dear")
    cache.set("dear", 1, cost=10)
    for key in range(size // 2):
        request(cache, ("next", key), cost=0.001)
    assert "dear" in cache


def test_a_cheap_key_in_constant_use_outlives_a_dear_one_never_used_again(size, seed):
    cache = WeightedPredictiveCache(size, seed=seed)
    request(cache, "dear", cost=1)
    hits = []
    for key in skewed_keys(max(100 * size, 5000), 3 * size, seed):
        request(cache, key, cost=0.1)
        hits.append(request(cache, "cheap", cost=0.01))
        if "dear" not in cache and len(hits) > 5000:
            break
    assert "dear" not in cache
    assert sum(hits) > 0.9 * len(hits)


@pytest.mark.parametrize("cost", [0.01, None])
def test_a_scan_does_not_flush_the_hot_set(size, seed, cost):
    cache = WeightedPredictiveCache(size, seed=seed, timer=lambda: 0)
    hot = range(size // 2)
    for key in [*hot] * 20:
        request(cache, key, cost)
    for key in range(5 * size):
        request(cache, ("scan", key), cost)
    assert sum(key in cache for key in hot) >= 0.9 * len(hot)


def test_of_keys_in_equal_use_the_dear_ones_stay(size, seed):
    cache = WeightedPredictiveCache(size, seed=seed)
    keys = range(4 * size)
    for key in [*keys] * 10:
        request(cache, key, cost=1 if key % 8 == 0 else 0.001)
    assert sum(key in cache for key in keys[::8]) >= 0.9 * len(keys[::8])
