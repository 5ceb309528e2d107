"""Never much worse than LRU, however the costs mislead; and the count of what LRU would pay."""

import asyncio
import functools
import random
import sys
import threading

import cachetools
import pytest

from tests.cache.phases import both, paid, program, promised
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache, _core


def ratio_after(warm_up, requests, entries, **options):
    costs = []
    for cache in both(entries, **options):
        paid(cache, warm_up)
        costs.append(paid(cache, requests))
    return costs[0] / costs[1]


def drawn(keys, count, cost, space=0):
    rng = random.Random(space)
    return [((space, rng.randrange(keys)), cost, 1) for _ in range(count)]


def popular(keys, count, seed=0):
    rng = random.Random(seed)
    return [int(keys ** rng.random()) for _ in range(count)]


@pytest.mark.parametrize("sized", [False, True], ids=["entries", "bytes"])
@pytest.mark.parametrize(("entries", "programs"), [(4, 60), (16, 60), (128, 25), (1000, 3)])
def test_generated_programs_keep_the_promise(entries, programs, sized):
    for seed in range(programs):
        requests = list(program(seed, entries, sized))
        ours, lru = (paid(cache, requests) for cache in both(entries, sized))
        assert ours <= promised(lru, requests, entries), seed


@pytest.mark.parametrize("sized", [False, True], ids=["entries", "bytes"])
@pytest.mark.parametrize("entries", [64, 500, 5000])
def test_dear_keys_that_are_abandoned_give_way(entries, sized):
    dear, cheap = drawn(entries, 5 * entries, 1.0), drawn(entries // 2, 30 * entries, 0.001, 1)
    if sized:
        dear, cheap = ([(key, cost, 12) for key, cost, _ in part] for part in (dear, cheap))
    assert ratio_after(dear, cheap, entries, sized=sized) < 2


@pytest.mark.parametrize("cost", [86400, sys.maxsize])
@pytest.mark.parametrize("deleted", [False, True])
def test_a_pinned_key_does_not_silence_the_guard(cost, deleted):
    cache, _ = both(128)
    paid(cache, [("pinned", cost, 1), *drawn(127, 1000, 1.0)])
    if deleted:
        del cache["pinned"]
    assert paid(cache, drawn(64, 5000, 0.001, 1)) < 2 * 64 * 0.001


def test_costs_from_a_slow_spell_are_not_believed_for_long():
    """The keys that stay are never measured again, and would seem to save the most."""
    keys = [key + at // 20 for at, key in enumerate(popular(256, 16_000))]
    slow = [(key, 5.0, 1) for key in keys[:3000]]
    assert ratio_after(slow, [(key, 0.005, 1) for key in keys[3000:]], 128) < 1.3


@pytest.mark.parametrize("seed", range(6))
def test_stray_hits_on_keys_from_a_slow_spell_excuse_no_lag(seed):
    rng = random.Random(seed)
    keys = [at // 20 - int(rng.expovariate(5 / 500)) for at in range(70_000)]
    requests = [(key, 0.5 if 10_000 <= at < 20_000 else 0.005, 1) for at, key in enumerate(keys)]
    assert ratio_after(requests[:20_000], requests[20_000:], 500) < 1.6


@pytest.mark.parametrize("entries", [32, 128, 5000])
def test_a_cheap_job_at_night_evicts_the_dear_keys_of_the_day_only_once(entries):
    requests = []
    for night in range(6):
        requests += drawn(entries * 3 // 4, 5 * entries, 0.1)
        requests += [((night, at % (entries * 9 // 10), 0), 0.001, 1) for at in range(5 * entries)]
    assert ratio_after(requests[: 20 * entries], requests[20 * entries :], entries) < 0.3


def test_the_guard_says_that_it_leads_and_gives_the_lead_back():
    cache, _ = both(128)
    assert (cache.stats().rule, cache.stats().leader) == ("price-split", "predictions")
    paid(cache, drawn(128, 1000, 1.0) + drawn(64, 1000, 0.001, 1))
    assert (cache.stats().rule, cache.stats().leader) == ("lru", "fallback")
    paid(cache, [(key % 160, 1.0, 1) for key in range(30_000)])  # a loop, where LRU never hits
    stats = cache.stats()
    assert (stats.rule, stats.leader) == ("price-split", "predictions")
    assert stats.leader_changes >= 2


def test_a_small_cache_that_follows_gdsf_keeps_what_gdsf_keeps():
    requests = [(key, 1.0 if key % 10 == 0 else 0.001, 1) for key in popular(1000, 40_000)]
    misled, fresh = both(128)[0], both(128)[0]
    paid(misled, drawn(128, 1000, 1.0) + drawn(64, 1000, 0.001, 1) + requests[:20_000])
    paid(fresh, requests[:20_000])
    assert misled.stats().rule == "gdsf"
    assert paid(misled, requests[20_000:]) < 2 * paid(fresh, requests[20_000:])


@pytest.mark.parametrize("sized", [False, True], ids=["entries", "bytes"])
@pytest.mark.parametrize("policy", _core.POLICIES)
def test_a_small_cache_knows_exactly_what_lru_would_pay(policy, sized):
    rng = random.Random(3)
    ours, lru = both(50, sized, policy=policy)
    total = 0
    for key in popular(400, 20_000):
        request, choice = (key, 2.0 ** (key % 7), 1 + key % 23), rng.random()
        for cache in (ours, lru):
            if choice < 0.0005:
                cache.clear()
            elif choice < 0.03:
                cache.pop(key, None)
            elif choice < 0.06 and cache is ours:
                cache.set(key, request[2], cost=request[1])
            elif choice < 0.06:
                cache[key] = request[2]
            else:
                total += paid(cache, [request]) * (cache is lru)
    assert ours.stats().lru_miss_cost == total != ours.stats().miss_cost


@pytest.mark.parametrize("sized", [False, True], ids=["entries", "bytes"])
def test_a_large_cache_estimates_what_lru_would_pay(sized):
    requests = [(key, 2.0 ** (key % 7), 1 + key % 23) for key in popular(200_000, 200_000)]
    ours, lru = both(6000, sized)
    paid(ours, requests)
    assert ours.stats().lru_miss_cost == pytest.approx(paid(lru, requests), rel=0.03)
    assert ours.stats().miss_cost < 0.9 * ours.stats().lru_miss_cost


def recurrence(decorate, steps, goals):
    runs = []

    @decorate
    def solve(number):
        runs.append(number)
        assert len(runs) < 100_000
        return sum(solve(number - step) for step in steps if step <= number) % 97

    for goal in goals:
        solve(goal)
    return len(runs)


RECURRENCES = [(4, (1, 2), [100]), (128, (1, 5, 10, 25, 50), [200]), (16, (1, 7), [150])]


@pytest.mark.parametrize(("entries", "steps", "goals"), RECURRENCES)
def test_a_recursion_runs_as_often_as_under_lru(entries, steps, goals):
    ours = cachetools.cached(WeightedPredictiveCache(entries, seed=1))
    assert recurrence(ours, steps, goals) == recurrence(functools.lru_cache(entries), steps, goals)


@pytest.mark.parametrize(("entries", "steps"), [(4, (1, 2)), (16, (1, 2, 9)), (20, (2, 3, 11))])
def test_a_table_that_is_filled_from_the_bottom_is_filled_once(entries, steps):
    """Every nested look-up hits. After one wrong eviction, even LRU would never recover."""
    cache = WeightedPredictiveCache(entries, seed=1, getcost=lambda key, _: 10.0 ** (key[0] % 3))
    assert recurrence(cachetools.cached(cache), steps, range(200)) == 200


def test_what_other_tasks_read_meanwhile_is_no_part_of_a_load():
    cache = WeightedPredictiveCache(1000, seed=1)

    async def read(key):
        return (lambda: cache.get(key))()

    async def chain():
        for key in range(20):
            cache.get(key)
            await asyncio.create_task(read(key - 1))
            cache[key] = key

    asyncio.run(chain())
    assert cache.stats().leader_changes == 0


def test_recursions_in_several_threads_are_each_noticed():
    cache, turns, rules = WeightedPredictiveCache(64, seed=1), threading.Barrier(3), []

    @cachetools.cached(cache)
    def descend(thread, number):
        turns.wait(10)
        if number:
            descend(thread, number - 1)
        rules.append((number, cache.stats().rule))

    threads = [threading.Thread(target=descend, args=(thread, 9)) for thread in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [rule for number, rule in rules if number == 9] == ["recursion"] * 3


def test_the_predictions_return_after_a_recursion():
    cache = WeightedPredictiveCache(128, seed=1, getcost=lambda *_: 0.001)
    recurrence(cachetools.cached(cache), (1, 2), [150])
    assert cache.stats().rule == "recursion"
    paid(cache, [(key, 0.001, 1) for key in range(40)])
    assert cache.stats().rule == "price-split"


def test_batches_and_layers_are_no_recursion():
    cache = WeightedPredictiveCache(1000, seed=1)

    @cachetools.cached(cache)
    def layer(number, depth):
        return depth and layer(number, depth - 1)

    for key in range(50):
        cache.get(key)
    for key in reversed(range(50)):
        cache[key] = key
    for number in range(50):
        layer(number, 3)
    assert cache.stats().leader_changes == 0


def test_an_offer_that_is_worth_less_than_its_victims_is_declined():
    cache = WeightedPredictiveCache(1000, int, seed=1)
    paid(cache, [(key, 1.0, 10) for key in [*popular(100, 3000), *range(100)]])
    held = set(cache)
    assert cache.get("huge") is None
    assert not cache._offer("huge", 900, cost=0.5)
    assert not cache._offer("too large", 1001, cost=1e9)
    assert set(cache) == held
    assert cache.stats().miss_cost == 100.5
    assert cache._offer("dear", 900, cost=1e6)
    cache.set("huge", 900, cost=0.5)
    assert "huge" in cache
    check_invariants(cache)
