"""`wcache demo`: a short generated workload through this cache and cachetools' LRU."""

import argparse
import random
from collections.abc import MutableMapping
from typing import NamedTuple

import cachetools

from wcache import WeightedPredictiveCache

_REQUESTS = 100_000
_ENTRIES = 1_000
_POPULARITY = 0.9  # Zipf's exponent


class _Backend(NamedTuple):
    name: str
    keys: int
    seconds: float  # the median cost of a miss


_BACKENDS = (
    _Backend("row", keys=14_000, seconds=0.002),
    _Backend("search", keys=5_000, seconds=0.03),
    _Backend("report", keys=1_000, seconds=0.4),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "To see the HTTP proxy and its dashboard instead: wcache demo --serve"


def run(arguments: argparse.Namespace) -> int:
    requests, costs = _generate()
    print(f"A generated workload, not real traffic: {_REQUESTS:,} requests, Zipf {_POPULARITY}.")
    for backend in _BACKENDS:
        print(f"{backend.keys:8,} {backend.name} keys, about {1000 * backend.seconds:g} ms a miss")
    print(f"Each cache holds {_ENTRIES:,} entries. Costs are added up, not waited for.\n")

    caches: dict[str, MutableMapping[str, bool]] = {
        "cachetools.LRUCache": cachetools.LRUCache(_ENTRIES),
        "WeightedPredictiveCache": WeightedPredictiveCache(
            _ENTRIES, getcost=lambda key, _: costs[key], seed=1
        ),
    }
    print(f"{'cache':24} {'hit ratio':>9} {'paid for misses':>16}")
    paid = []
    for name, cache in caches.items():
        missed = _misses(cache, requests)
        paid.append(sum(costs[key] for key in missed))
        print(f"{name:24} {1 - len(missed) / len(requests):9.1%} {paid[-1]:14,.1f} s")
    lru, ours = paid
    print(f"\nWeightedPredictiveCache paid {ours / lru:.2f} x what LRU paid.")
    print("To compare them on your own traffic: wcache replay access.log")
    return 0


def _generate() -> tuple[list[str], dict[str, float]]:
    """Return the requests and each key's cost. How popular a key is says nothing of its cost."""
    draw = random.Random(1)
    costs = {
        f"{backend.name}:{number}": backend.seconds * draw.lognormvariate(0, 0.5)
        for backend in _BACKENDS
        for number in range(backend.keys)
    }
    keys = draw.sample(list(costs), len(costs))
    popularity = [rank**-_POPULARITY for rank in range(1, len(keys) + 1)]
    return draw.choices(keys, popularity, k=_REQUESTS), costs


def _misses(cache: MutableMapping[str, bool], requests: list[str]) -> list[str]:
    missed = []
    for key in requests:
        if cache.get(key) is None:
            cache[key] = True
            missed.append(key)
    return missed
