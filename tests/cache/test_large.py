"""The shortcuts of a cache of 4,096 entries or more must not show."""

import math
import random

import pytest

from tests.cache.parts import request, skewed_keys
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache, _core
from wcache._model import Model

SIZE = 4096
KEYS = skewed_keys(30 * SIZE, 10 * SIZE)
_draw = random.Random(1)
COSTS = [_draw.lognormvariate(-4, 1.5) for _ in range(10 * SIZE)]


def run(cache, keys=KEYS):
    """Return what the misses cost."""
    return sum(COSTS[key] for key in keys if not request(cache, key, COSTS[key]))


def test_stats_count_the_hits_that_still_wait():
    cache = WeightedPredictiveCache(SIZE, seed=0)
    run(cache)
    before = cache.stats()
    for count, key in enumerate(list(cache)[:100], 1):
        cache[key]
        assert cache.stats().hits == before.hits + count
    saved = sum(COSTS[key] for key in list(cache)[:100])
    assert cache.stats().saved_cost - before.saved_cost == pytest.approx(saved, rel=1e-5)


def test_watching_a_seeded_run_does_not_change_it():
    alone, watched = (WeightedPredictiveCache(SIZE, seed=0) for _ in range(2))
    run(alone)
    for at in range(0, len(KEYS), 50):
        run(watched, KEYS[at : at + 50])
        watched.stats()
        assert 0 < watched._last_prediction() < math.inf
    assert list(watched) == list(alone)


def test_a_hit_counts_before_its_key_can_be_evicted():
    caches = [WeightedPredictiveCache(SIZE, seed=0) for _ in range(2)]
    for cache in caches:
        run(cache)
    victim, _ = caches[0].popitem()
    for _ in range(10):
        caches[1][victim]
    assert caches[1].popitem()[0] != victim


def test_ranks_stay_bounded_under_churn():
    cache = WeightedPredictiveCache(SIZE, seed=0)
    run(cache, KEYS * 2)
    check_invariants(cache)
    assert sum(len(group["ranks"]) for group in _core.inspect(cache)["classes"]) < 3 * SIZE


def test_the_sampled_guard_takes_over_from_a_wrong_model_only(tmp_path):
    """The wrong model expects a key the sooner, the longer it has stayed away."""
    path = tmp_path / "wrong.json"
    base = [8.0 * bucket - 30 for bucket in range(_core.FOREST_LIMITS["buckets"])]
    path.write_text(Model(base, [], "wrong").to_json())
    misled, good = (WeightedPredictiveCache(SIZE, predictor=p, seed=0) for p in (path, None))
    assert run(misled) < 1.2 * run(good)
    assert (misled.stats().leader, good.stats().leader_changes) == ("fallback", 0)
    check_invariants(misled)
