"""What a running cache makes of its own traffic: rates, noisy costs and short lives."""

import random

from tests.cache.parts import request
from wcache import WeightedPredictiveCache


def test_the_model_learns_when_newcomers_return():
    def predicted_wait(returns):
        cache = WeightedPredictiveCache(500, seed=0)
        for key in range(20_000):
            request(cache, key)
            request(cache, key - 5 if returns else "hot")
        request(cache, "newcomer")
        return cache._last_prediction()

    assert 100 * predicted_wait(returns=True) < predicted_wait(returns=False)


def test_one_slow_load_is_believed_only_while_costs_are_steady():
    def weight_after_outlier(noise):
        draw = random.Random(0)
        cache = WeightedPredictiveCache(50, seed=0)
        for step in range(3000):
            cache.set(step % 50, 1, cost=0.01 * draw.lognormvariate(0, noise))
        cache.clear()
        cache.set("new", 1, cost=64)
        return next(row.weight for row in cache.stats().classes if row.entries)

    assert weight_after_outlier(noise=0) == 64
    assert weight_after_outlier(noise=1) <= 1


def test_an_entry_that_expires_before_its_return_is_evicted_first(clock):
    waits = {"warm-up": 1, "lasting": 900, "brief": 800, "third": 10}
    cache = WeightedPredictiveCache(2, timer=clock, predictor=lambda key, now: now + waits[key])
    cache.set("warm-up", 1, cost=1, ttl=1000)
    for _ in range(100):  # one look-up a second
        clock.now += 1
        cache["warm-up"]
    del cache["warm-up"]
    for key, ttl in (("lasting", 5000), ("brief", 50), ("third", 5000)):
        cache.get(key)
        cache.set(key, 1, cost=1, ttl=ttl)
    assert list(cache) == ["lasting", "third"]
