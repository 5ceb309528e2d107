"""Time a hit through wcache.cached beside cachetools.cached over a locked LRUCache."""

import random
import threading
import time
from collections.abc import Callable
from typing import Any

import cachetools

from wcache import WeightedPredictiveCache, cached

ENTRIES = 1_000
CALLS = 50_000
ROUNDS = 15

Decorator = Callable[[Callable[..., Any]], Any]


def positional(decorator: Decorator) -> Callable[[list[int]], object]:
    function = decorator(lambda key: key)
    return lambda keys: [function(key) for key in keys]


def keyword(decorator: Decorator) -> Callable[[list[int]], object]:
    function = decorator(lambda key: key)
    return lambda keys: [function(key=key) for key in keys]


def method(decorator: Decorator) -> Callable[[list[int]], object]:
    class Table:
        row = decorator(lambda self, key: key)

    table = Table()
    return lambda keys: [table.row(key) for key in keys]


def main() -> None:
    popularity = [(rank + 1) ** -0.9 for rank in range(ENTRIES)]
    keys = random.Random(7).choices(range(ENTRIES), popularity, k=CALLS)
    print(f"a hit among {ENTRIES} entries, best of {ROUNDS}; cachetools {cachetools.__version__}")
    for style in (positional, keyword, method):
        runs = (
            style(cached(WeightedPredictiveCache(ENTRIES))),
            style(cachetools.cached(cachetools.LRUCache(ENTRIES), lock=threading.Lock())),
        )
        times: tuple[list[int], list[int]] = ([], [])
        for _ in range(ROUNDS + 1):  # the first round fills the caches
            for run, taken in zip(runs, times, strict=True):
                start = time.process_time_ns()
                run(keys)
                taken.append(time.process_time_ns() - start)
        ours, theirs = (min(taken[1:]) / CALLS for taken in times)
        print(f"{style.__name__:11} {ours:5.0f} ns, {ours / theirs:.2f} x cachetools")


if __name__ == "__main__":
    main()
