"""Generated programs whose traffic, costs and sizes change from phase to phase."""

import math
import random
from collections.abc import Iterator

import cachetools

from wcache import WeightedPredictiveCache


def _popular(rng, keys):
    while True:
        yield int(keys ** rng.random())


def _uniform(rng, keys):
    while True:
        yield rng.randrange(keys)


def _loop(_rng, keys):
    while True:
        yield from range(keys)


def _scan(_rng, _keys):
    yield from range(10**9)


def _recent(rng, keys):
    newest, pace = 0, rng.choice([0.02, 0.1, 0.4])
    while True:
        newest += rng.random() < pace
        yield newest - int(rng.expovariate(3 / keys))


def _jobs(rng, keys):
    reads = rng.choice([3, 10, 20])
    for job in range(10**9):
        for _ in range(reads * keys):
            yield job * keys + rng.randrange(keys)


PATTERNS = [_popular, _uniform, _loop, _scan, _recent, _jobs]


def program(seed: int, entries: int, sized: bool) -> Iterator[tuple[object, float, int]]:
    """Yield requests as key, cost and size. Each phase mixes one or two streams of keys."""
    rng = random.Random(seed)
    spread, noise = rng.choice([0, 0, 1, 2]), rng.choice([0, 0.2, 0.7])
    costs, sizes = {}, {}
    for _ in range(rng.randint(2, 8)):
        streams = [
            (
                rng.randrange(4),  # so that keys come back in later phases, at other costs
                rng.choice(PATTERNS)(rng, max(2, int(entries * rng.choice([0.3, 0.8, 1.5, 6])))),
                0.001 * rng.choice([1, 1, 1, 10, 100, 1000]),
            )
            for _ in range(rng.randint(1, 2))
        ]
        shares = [1, rng.choice([1, 0.1, 0.01])][: len(streams)]
        for space, numbers, scale in rng.choices(
            streams, shares, k=entries * rng.choice([2, 10, 40])
        ):
            key = (space, next(numbers))
            if key not in costs:
                costs[key] = rng.lognormvariate(0, spread)
                sizes[key] = min(math.ceil(rng.lognormvariate(2, 1)), 3 * entries) if sized else 1
            yield key, scale * costs[key] * rng.lognormvariate(0, noise), sizes[key]


def both(entries, sized=False, **options):
    size = (12 * entries, int) if sized else (entries,)
    return WeightedPredictiveCache(*size, seed=1, **options), cachetools.LRUCache(*size)


def paid(cache, requests):
    total = 0.0
    for key, cost, size in requests:
        if cache.get(key) is None:
            total += cost
            if isinstance(cache, WeightedPredictiveCache):
                cache.set(key, size, cost=cost)
            else:
                cache[key] = size
    return total


def promised(lru_cost, requests, entries):
    """The most that the README says a cache will pay."""
    highest = {key: cost for key, cost, _ in sorted(requests, key=lambda request: request[1])}
    return 1.15 * lru_cost + sum(sorted(highest.values())[-int(4 * entries**0.5) :])
