"""In a recursion one wrong eviction makes new calls, so the cache must evict as LRU does."""

import asyncio
import functools
import random

import pytest

from wcache import WeightedPredictiveCache, cached

LEFT, RIGHT = ("".join(random.Random(seed).choices("abcd", k=40)) for seed in (1, 2))


def fibonacci(n):
    """The calls that it needs, and what it makes of their results."""
    return ([(n - 1,), (n - 2,)], sum) if n > 1 else ([], lambda _: n)


def edit_distance(i, j):
    if not i or not j:
        return [], lambda _: i + j
    changed = LEFT[i - 1] != RIGHT[j - 1]
    calls = [(i - 1, j), (i, j - 1), (i - 1, j - 1)]
    return calls, lambda found: min(found[0] + 1, found[1] + 1, found[2] + changed)


def solve(problem, start, decorate, style, most_runs=10**6):
    runs = 0

    def step(args):
        nonlocal runs
        runs += 1
        assert runs <= most_runs
        return problem(*args)

    @decorate
    def plain(*args):
        calls, combine = step(args)
        return combine([plain(*call) for call in calls])

    async def in_a_task(call):
        return (await asyncio.gather(later(*call)))[0]

    async def awaited(*args):
        calls, combine = step(args)
        return combine([await (in_a_task(c) if style == "gather" else later(*c)) for c in calls])

    if style == "plain":
        return plain(*start), runs
    later = decorate(awaited)
    return asyncio.run(later(*start)), runs


@pytest.mark.parametrize("style", ["plain", "await", "gather"])
@pytest.mark.parametrize(
    "decorator_for",
    [lambda size: cached(maxsize=size), lambda size: WeightedPredictiveCache(size).memoize],
    ids=["cached", "memoize"],
)
@pytest.mark.parametrize(
    ("problem", "start", "size"), [(fibonacci, (100,), 4), (edit_distance, (40, 40), 128)]
)
def test_it_runs_as_often_as_under_lru_cache(problem, start, size, decorator_for, style):
    expected = solve(problem, start, functools.lru_cache(size), "plain")
    assert solve(problem, start, decorator_for(size), style, 2 * expected[1]) == expected


@pytest.mark.parametrize("style", ["await", "gather"])
def test_coroutines_fill_a_table_from_the_bottom_once(style):
    runs = []

    @cached(WeightedPredictiveCache(16, getcost=lambda key, _: 10.0 ** (key[0] % 3)))
    async def ways(number):
        runs.append(number)
        assert len(runs) <= 200
        calls = [ways(number - step) for step in (1, 2, 9) if step <= number]
        return sum(await asyncio.gather(*calls) if style == "gather" else [await c for c in calls])

    async def fill():
        for number in range(200):
            await ways(number)

    asyncio.run(fill())
    assert runs == [*range(200)]
